"""Draw the pictures in docs/images: python docs/make_images.py [SCAN]

Given SCAN, it draws only the README's figure. That is the JSON of pyhf-mfc scan --cl 0.95 on the
HEPData archive of ATLAS SUSY-2019-08, which takes about 40 minutes on two cores.
"""

import contextlib
import io
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyhf
from matplotlib.figure import Figure
from PIL import Image

import pyhf_mfc as mfc
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.plot import style

DOCS = Path(__file__).resolve().parent


def save(function, *arguments, name=None):
    figure, drawn = Figure(figsize=(8, 5.2), layout="constrained"), io.BytesIO()
    function(*arguments, ax=figure.add_subplot())
    figure.savefig(drawn, format="png", dpi=80)
    # A palette makes the file a third of the size.
    picture = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    picture.save(DOCS / "images" / f"{name or function.__name__}.png", optimize=True)


def constructions(*, ax):
    """The tails of R'(s0) without signal, for the model of constructions.md."""
    jets = {"name": "jets", "type": "histosys", "data": {"hi_data": [115.0], "lo_data": [113.0]}}
    mu = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "signal", "data": [10.0], "modifiers": [mu]},
        {"name": "background", "data": [100.0], "modifiers": [jets]},
    ]
    model = pyhf.Model({"channels": [{"name": "region", "samples": samples}]}, poi_name="mu")
    ratio, at_threshold = np.linspace(0.01, 13, 300)[None], None
    for name, colour in [("profile", style.FC), ("hybrid", style.MODIFIED)]:
        result = mfc.interval([105, 0], model, construction=name, ntoys=100_000, seed=1)
        toys = solution_of(result.belt).ensemble.at(np.zeros(1))
        (tail,) = toys.outside(np.full_like(ratio, -np.inf), ratio)
        ax.plot(ratio[0], tail, color=colour, linewidth=2.2, label=f"{name.capitalize()} toys")
        ax.axvline(result.discovery_threshold, color=colour, linestyle=":")
        at_threshold = at_threshold or result.discovery_threshold
    rate = np.interp(at_threshold, ratio[0], tail)
    ax.plot(at_threshold, rate, "o", color=style.OBSERVED)
    note = f"{100 * rate:.1f} % pass the profile threshold"
    ax.annotate(note, (at_threshold, rate), xytext=(10, 8), textcoords="offset points")
    ax.axhline(0.00135, color=style.MUTED, linestyle="--", label="3σ: 0.135 %")
    ax.set(yscale="log", xlim=(0, 13), ylim=(1e-4, 1))
    title = "Background alone, with a one-sided systematic"
    style.finish(
        ax, title, "Signed likelihood ratio at the null, R′(s0)", "Probability to exceed it"
    )


def cross_sections(scan, *, ax):
    """The limits of examples/make_patchset.py, for an invented theory with an error of 10 %."""
    values = {it.name: 30 * (120 / it.values["mass"]) ** 4 for it in scan.points}
    theory = {name: (value, 0.1 * value) for name, value in values.items()}
    mfc.plot.exclusion(scan, limit="cls", cross_sections=theory, unit="fb", ax=ax)


def archive(scan, *, ax):
    """The figure of archive.md."""
    mfc.plot.exclusion(scan, limit="cls", ax=ax)
    ax.set_title("An invented search, CLs limits at 95 % CL", loc="left", fontsize=14)
    ax.set_xlabel(r"$m_\mathrm{heavy}$ [GeV]", parse_math=True)
    ax.set_ylabel(r"$m_\mathrm{light}$ [GeV]", parse_math=True)


def atlas_1lbb(scan, *, ax):
    """The figure of the README."""
    ax.figure.set_size_inches(7.4, 4.3)
    mfc.plot.exclusion(scan, limit="cls", smooth=True, ax=ax)
    ax.set_title("Toy CLs at 95 % CL, from ATLAS's public likelihood", loc="left", fontsize=14)
    ax.set_xlabel("Chargino mass [GeV]")
    ax.set_ylabel("Neutralino mass [GeV]")


def main():
    if sys.argv[1:]:
        save(atlas_1lbb, mfc.load_result(sys.argv[1]))
        return
    save(constructions)
    save(mfc.plot.belt, mfc.gaussian(2.4, envelope=False), name="envelope_free")

    model = mfc.simplemodels.line_search(mass=60)
    energies = model.sample(np.random.default_rng(1), [8.0], 1)[0].events
    result = mfc.interval(energies, model, ntoys=40_000, seed=1)
    for function in (mfc.plot.belt, mfc.plot.envelope, mfc.plot.p_value):
        save(function, result)
    for function in (mfc.plot.cls, mfc.plot.likelihood):
        save(function, result)
    save(mfc.plot.distribution, result, 3)
    save(mfc.plot.coverage, mfc.coverage(energies, model, ntoys=40_000, seed=1))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(DOCS.parent / "examples" / "make_patchset.py")
        options = {"look_elsewhere": "threshold", "ntoys": 10_000, "seed": 1}
        scan = mfc.scan("background.json", "patchset.json", **options)
        for function in (mfc.plot.exclusion, mfc.plot.p0, cross_sections):
            save(function, scan)

        runpy.run_path(DOCS.parent / "examples" / "make_archive.py")
        scan = mfc.scan("search.tar.gz", cl=0.95, seed=1)
        save(mfc.plot.exclusion, scan, name="plane")
        save(archive, scan)


if __name__ == "__main__":
    main()
