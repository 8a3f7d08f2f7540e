"""Draw the pictures in docs/images: python docs/make_images.py"""

import contextlib
import io
import runpy
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import pyhf_mfc as mfc

DOCS = Path(__file__).resolve().parent


def save(function, *arguments):
    figure, drawn = Figure(figsize=(8, 5.2), layout="constrained"), io.BytesIO()
    function(*arguments, ax=figure.add_subplot())
    figure.savefig(drawn, format="png", dpi=80)
    # A palette makes the file a third of the size.
    picture = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    picture.save(DOCS / "images" / f"{function.__name__}.png", optimize=True)


def main():
    model = mfc.simplemodels.line_search(mass=60)
    energies = model.sample(np.random.default_rng(1), [8.0], 1)[0].events
    result = mfc.interval(energies, model, ntoys=40_000, seed=1)
    for function in (mfc.plot.belt, mfc.plot.envelope, mfc.plot.p_value):
        save(function, result)
    save(mfc.plot.distribution, result, 3)
    save(mfc.plot.coverage, mfc.coverage(energies, model, ntoys=40_000, seed=1))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        runpy.run_path(DOCS.parent / "examples" / "make_patchset.py")
        options = {"look_elsewhere": "threshold", "ntoys": 10_000, "seed": 1}
        save(mfc.plot.exclusion, mfc.scan("background.json", "patchset.json", **options))


if __name__ == "__main__":
    main()
