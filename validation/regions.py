"""Built workspaces against cabinetry's for the same inputs: python -m validation.regions DATA

Needs `pip install cabinetry`. Each side reads the ROOT files itself. The two likelihoods are
compared at random points. The limit with our default conventions is printed too; it may differ.
"""

import contextlib
import importlib.util
import json
import logging
import re
import runpy
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyhf

import pyhf_mfc as mfc
from validation.common import ROOT
from validation.verdicts import run_sections

POINTS = 50
# Both sides do the same sums, so ln L differs by rounding alone. Single precision sets the scale.
LARGEST_DIFFERENCE = 1e-4


def cabinetrys(regions, samples, systematics, free, *, from_trees=False, **general):
    """The workspace that cabinetry builds from these parts of its configuration."""
    import cabinetry

    logging.getLogger("cabinetry").setLevel(logging.ERROR)
    factors = [{"Name": f"mu_{name}", "Samples": name} for name in free]
    with tempfile.TemporaryDirectory() as folder:
        config = {
            "General": {"Measurement": "m", "POI": "mu", "HistogramFolder": folder, **general},
            "Regions": regions,
            "Samples": samples,
            "Systematics": systematics,
            "NormFactors": [{"Name": "mu", "Samples": "signal"}, *factors],
        }
        cabinetry.configuration.validate(config)
        (cabinetry.templates.build if from_trees else cabinetry.templates.collect)(config)
        return pyhf.Workspace(cabinetry.workspace.build(config))


def samples_at(paths, **settings):
    """cabinetry's samples, from the path of each. That called "data" is the data."""
    return [
        {"Name": name, "SamplePath": path, **({"Data": True} if name == "data" else settings)}
        for name, path in paths.items()
    ]


def rate(name, size):
    up, down = ({"Normalization": sign * size} for sign in (1, -1))
    return {"Name": name, "Type": "Normalization", "Up": up, "Down": down}


def shape(name, samples, down, up):
    """A shape uncertainty. A side is the ending of its histogram's name, or its settings."""
    down, up = ({"VariationPath": it} if isinstance(it, str) else it for it in (down, up))
    return {"Name": name, "Type": "NormPlusShape", "Samples": samples, "Down": down, "Up": up}


def upper_limit(workspace):
    model = workspace.model()
    return mfc.interval(workspace.data(model), model, method="asymptotic").upper


def compare(checks, ours, theirs):
    """Check that two workspaces have the same parameters, data and likelihood."""
    models = ours.model(), theirs.model()
    names = [model.config.par_names for model in models]
    checks.holds("the same parameters", sorted(names[0]) == sorted(names[1]), f"{len(names[0])}")
    rng, pairs = np.random.default_rng(1), []
    start = np.array(models[0].config.suggested_init())
    for _ in range(POINTS):
        # Each α lies beyond ±1σ at times, where the interpolation changes its form.
        values = np.where(start == 0, rng.normal(0, 1, len(start)), rng.normal(1, 0.03, len(start)))
        point = dict(zip(names[0], values, strict=True))
        first, second = (
            model.logpdf([point[name] for name in order], workspace.data(model))[0]
            for workspace, model, order in zip((ours, theirs), models, names, strict=True)
        )
        pairs.append((first, second))
    # Where an expected count is negative, pyhf gives NaN. It must then do so for both.
    defined = np.array([pair for pair in pairs if not np.isnan(pair).all()])
    what = f"largest difference of ln L at {len(defined)} points"
    checks.at_most(what, float(np.abs(np.diff(defined)).max()), LARGEST_DIFFERENCE)
    limit = upper_limit(theirs)
    checks.near("asymptotic upper limit", upper_limit(ours), limit, LARGEST_DIFFERENCE * limit)


def compare_both_conventions(checks, theirs, **arguments):
    """Compare with ``like_cabinetry``, and see how far the default moves the limit."""
    with warnings.catch_warnings(action="ignore", category=mfc.MFCWarning):
        alike, default = (
            mfc.build_workspace(**arguments, like_cabinetry=it) for it in (True, False)
        )
    compare(checks, alike, theirs)
    print(f"       with the default conventions: {upper_limit(default):.5g}")


def can_run(checks, *needed):
    """Whether cabinetry and these files are there. If not, say so."""
    missing = [str(it) for it in needed if not it.exists()]
    missing += [] if importlib.util.find_spec("cabinetry") else ["cabinetry"]
    if missing:
        checks.skip(f"needs {' and '.join(missing)}")
    return not missing


def manual(checks, _folder):
    """The signal and control region of docs/root.md, by the commands on that page"""
    if not can_run(checks):
        return
    blocks = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs/root.md").read_text(), re.M | re.S)
    commands = next(it for it in blocks if "pyhf combine" in it).partition("pyhf-mfc interval")[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(str(ROOT / "examples/make_root_files.py"))
        subprocess.run(["bash", "-ec", commands], check=True)
        ours = pyhf.Workspace(json.loads(Path("regions.json").read_text()))
        samples = samples_at({name: name for name in ("data", "continuum", "fakes")})
        theirs = cabinetrys(
            [{"Name": name, "RegionPath": name} for name in ("SR", "CR")],
            [*samples, *samples_at({"signal": "signal"}, Regions="SR")],
            [
                {**rate("lumi", 0.02), "Samples": ["signal", "continuum"]},
                shape("slope", ["signal", "continuum", "fakes"], "_slopeDown", "_slopeUp"),
            ],
            ["fakes"],
            InputPath="regions.root:{RegionPath}/{SamplePath}{VariationPath}",
            VariationPath="",
        )
    compare(checks, ours, theirs)


def cms_shapes(checks, folder):
    """CMS Combine's tutorial: five samples with five shape uncertainties, in variable bins"""
    path = folder / "root_cms_combine/datacard_part2.shapes.root"
    if not can_run(checks, path):
        return
    backgrounds = {name: name for name in ("ttbar", "diboson", "Ztautau", "jetFakes")}
    paths = {"data": "data_obs", "signal": "bbHtautau800", **backgrounds}
    decays = ("1prong0pi0", "1prong1pi0", "3prong0pi0")
    of_taus = ["CMS_eff_t_highpt", *(f"CMS_scale_t_{decay}_13TeV" for decay in decays)]
    acts_on = dict.fromkeys(of_taus, ("signal", "ttbar", "diboson", "Ztautau"))
    acts_on["top_pt_ttbar_shape"] = ("ttbar",)
    shapes = [shape(it, list(on), f"_{it}Down", f"_{it}Up") for it, on in acts_on.items()]
    theirs = cabinetrys(
        [{"Name": "SR"}],
        samples_at(paths),
        [rate("lumi", 0.025), *shapes],
        ["Ztautau"],
        InputPath=f"{path}:signal_region/{{SamplePath}}{{VariationPath}}",
        VariationPath="",
    )
    sources = {name: f"{path}:signal_region/{it}" for name, it in paths.items()}
    compare_both_conventions(
        checks,
        theirs,
        channel="SR",
        data=sources.pop("data"),
        signal=sources.pop("signal"),
        backgrounds=sources,
        free="Ztautau",
        normsys={"lumi": {"*": (0.975, 1.025)}},
        histosys={
            it: {on: (f"{{file}}:{{object}}_{it}Down", f"{{file}}:{{object}}_{it}Up")}
            for it, on in acts_on.items()
        },
    )


def cms_without_sumw2(checks, folder):
    """CMS Combine's simple shapes, in single precision and without MC errors"""
    path = folder / "root_cms_combine/simple-shapes-TH1_input.root"
    if not can_run(checks, path):
        return
    paths = {"data": "data_obs", "signal": "signal", "background": "background"}
    acts_on = {"sigma": "signal", "alpha": "background"}
    theirs = cabinetrys(
        [{"Name": "SR"}],
        samples_at(paths, DisableStaterror=True),
        [shape(it, on, f"_{it}Down", f"_{it}Up") for it, on in acts_on.items()],
        [],
        InputPath=f"{path}:{{SamplePath}}{{VariationPath}}",
        VariationPath="",
    )
    compare_both_conventions(
        checks,
        theirs,
        channel="SR",
        data=f"{path}:data_obs",
        signal=f"{path}:signal",
        backgrounds={"background": f"{path}:background"},
        histosys={
            it: {on: (f"{path}:{on}_{it}Down", f"{path}:{on}_{it}Up")} for it, on in acts_on.items()
        },
        staterror=False,
    )


def trees(checks, folder):
    """cabinetry's tutorial: two regions from weighted trees, with a mirrored variation"""
    data, prediction = (folder / f"root_cabinetry/{it}.root" for it in ("data", "prediction"))
    if not can_run(checks, data, prediction):
        return
    cuts = {"SR": "lep_charge > 0", "CR": "lep_charge < 0"}
    bins = {"SR": [200, 300, 400, 500, 600], "CR": [200, 600]}
    samples = samples_at({"data": str(data)})
    samples += samples_at(dict.fromkeys(["signal", "top"], str(prediction)), Weight="weight")
    for sample, tree in zip(samples, ["pseudodata", "signal", "background"], strict=True):
        sample["Tree"] = tree
    theirs = cabinetrys(
        [
            {"Name": it, "Variable": "jet_pt", "Filter": cuts[it], "Binning": bins[it]}
            for it in cuts
        ],
        samples,
        [
            rate("lumi", 0.05),
            shape("model", "top", {"Symmetrize": True}, {"Tree": "background_varied"}),
            shape("weights", "top", {"Weight": "0.7*weight"}, {"Weight": "weight_up"}),
        ],
        ["top"],
        from_trees=True,
        InputPath="{SamplePath}",
    )
    compare_both_conventions(
        checks,
        theirs,
        data=f"{data}:pseudodata",
        signal=f"{prediction}:signal",
        backgrounds={"top": f"{prediction}:background"},
        regions={it: {"cut": cuts[it], "bins": bins[it]} for it in cuts},
        variable="jet_pt",
        weight="weight",
        free="top",
        normsys={"lumi": {"*": (0.95, 1.05)}},
        histosys={
            "model": {"top": (None, "{file}:background_varied")},
            "weights": {"top": ("{file}:{object}:0.7*weight", "{file}:{object}:weight_up")},
        },
    )


if __name__ == "__main__":
    run_sections(__doc__, [manual, cms_shapes, cms_without_sumw2, trees])
