"""Large, clipped and wildly scaled workspaces: python -m benchmarks.hard_workspaces DATA

All times are processor times on one core. The baseline is commit 581ce58, taken from the
repository. LARGE_WORKSPACE may name a JSON file to take in place of the generated one, and EVERY=N
takes each Nth patch of the two patchsets, which whole take some hours.
"""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.baseline import source_at
from benchmarks.run import generated_workspace
from pyhf_mfc.io.workspace.load import load_workspace
from validation.common import ROOT, load, load_patch, patch_names
from validation.verdicts import TINY, each, run_sections, sized

BASELINE = "581ce58"
SMALLER = ["two_bin", "atlas_displaced_leptons", "atlas_sbottom_A", "atlas_3l_erjr", "atlas_1lbb"]
TO_REMOVE = ExitStack()


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    upper: float


@cache
def baseline():
    return TO_REMOVE.enter_context(source_at(BASELINE))


def cost(job, inputs, source=None):
    """Run a job of ``one_job`` on (data, model), by default with the package that is installed."""
    data, model = inputs
    config = model.config
    observed = [{"name": it, "data": list(data[at])} for it, at in config.channel_slices.items()]
    settings = {"poi": config.poi_name, "parameters": model.spec.get("parameters", [])}
    workspace = {
        "version": "1.0.0",
        "channels": model.spec["channels"],
        "observations": observed,
        "measurements": [{"name": "m", "config": settings}],
    }
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(workspace, file, default=float)
        file.flush()
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.one_job", job, file.name],
            capture_output=True,
            check=True,
            cwd=ROOT,
            env=os.environ | ({"PYTHONPATH": str(source)} if source else {}),
        )
    return Cost(*map(float, done.stdout.split()[-3:]))


def large_inputs():
    with tempfile.TemporaryDirectory() as folder:
        if not (path := os.environ.get("LARGE_WORKSPACE")):
            spec = generated_workspace(*sized((300, 200), (10, 3)))
            (path := Path(folder, "large.json")).write_text(json.dumps(spec))
        loaded = load_workspace(path)
    return loaded.data, loaded.model


def large(checks, _):
    """300 bins and 500 parameters: how many times as fast as the baseline"""
    inputs = large_inputs()
    for job in each(["toy", "look"]):
        ours, before = cost(job, inputs).seconds, cost(job, inputs, baseline()).seconds
        checks.at_least(f"{job}, {ours:.3g} s for {before:.3g} s", before / ours, 5)
    whole = cost("interval", inputs)
    checks.at_most(f"a default interval ({whole.seconds:.0f} s), MB", whole.megabytes, 1000)


def peers(checks, _):
    """A toy of the same workspace: how many times as fast as each peer"""
    inputs = large_inputs()
    for peer, package in [("nextstat", "nextstat"), ("pyhf_jax", "jax")]:
        if TINY or not importlib.util.find_spec(package):
            checks.skip(f"{package} is not run")
            continue
        theirs = cost(peer, inputs).seconds
        checks.at_least(f"{peer}, {theirs:.3g} s", theirs / cost("toy", inputs).seconds, 1)


def smaller(checks, folder):
    """A toy of the smaller workspaces, as a multiple of the baseline's time"""
    for name in SMALLER[: sized(None, 0)]:
        # The two take turns, as the machine's speed drifts.
        inputs, sources = load(name, folder), [None, baseline()]
        times = [[cost("toy", inputs, source).seconds for source in sources] for _ in range(2)]
        ours, before = np.min(times, axis=0)
        checks.at_most(f"{name}, {1e6 * ours:.3g} µs", ours / before, 1.1)
    if TINY:
        checks.skip("the large workspace has run the same job")


def clipping(checks, folder):
    """Default intervals of stau patches with clip_sample_data=0, as multiples of those without"""
    seconds = []
    for name in each(patch_names(folder, "atlas_stau")[::12]):
        inputs = load_patch(folder, "atlas_stau", name)
        seconds.append([cost(job, inputs).seconds for job in ("clipped", "interval")])
        print(f"  {name}: {seconds[-1][0]:.1f} s for {seconds[-1][1]:.1f} s", flush=True)
    checks.at_most("all together", np.divide(*np.sum(seconds, axis=0)), 2)


def patchsets(checks, folder):
    """Default intervals of the patchsets: how many times as fast as the baseline"""
    for archive, target in each([("atlas_1lbb", 2.5), ("atlas_stau", 1.5)]):
        every, seconds = int(os.environ.get("EVERY", 1)), []
        for name in each(patch_names(folder, archive)[every // 2 :: every]):
            inputs = load_patch(folder, archive, name)
            ours, before = cost("interval", inputs), cost("interval", inputs, baseline())
            seconds.append([ours.seconds, before.seconds])
            print(
                f"  {name}: {ours.seconds:.1f} s for {before.seconds:.1f} s; "
                f"limit {ours.upper:.3g} for {before.upper:.3g}",
                flush=True,
            )
        ours, before = np.transpose(seconds)
        checks.at_least(f"{archive}, {len(ours)} patches", before.sum() / ours.sum(), target)
        checks.at_most("the slowest, in medians", ours.max() / np.median(ours), 4)


def sleptons(checks, folder):
    """The default interval of ATLAS's sleptons, in typical patches of 1lbb"""
    files = folder / "atlas_sleptons"
    if not files.exists():
        checks.skip("there is no folder atlas_sleptons")
        return
    loaded = load_workspace(files / "BkgOnly.json", patches=[files / "patch.invented.json"])
    seconds = cost("interval", (loaded.data, loaded.model)).seconds
    patches = [
        load_patch(folder, "atlas_1lbb", it) for it in patch_names(folder, "atlas_1lbb")[::25]
    ]
    typical = np.median([cost("interval", it).seconds for it in patches])
    checks.at_most(f"{seconds:.0f} s, against {typical:.1f} s", seconds / typical, 5)


if __name__ == "__main__":
    with TO_REMOVE:
        run_sections(__doc__, [large, peers, smaller, clipping, patchsets, sleptons])
