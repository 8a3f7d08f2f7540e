"""Speed and memory against their targets, in one run: python -m benchmarks.run DATA

The peers are optional: pip install jax nextstat, and pip install --pre root.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyhf

import pyhf_mfc as mfc
from benchmarks.peers import best_time
from pyhf_mfc.inference import intervals
from pyhf_mfc.inference.cls.alone import ClsOfData
from pyhf_mfc.inference.options import Options
from validation.common import PATCHES, ROOT, load
from validation.verdicts import TINY, each, run_sections, sized

PUBLISHED = sized(("atlas_sbottom_A", "atlas_1lbb"), ("two_bin",))
EXAMPLE = ROOT / "examples" / "workspace.json"


@cache
def toy_seconds(tool, name, folder):
    """Time one toy's statistic in a process of its own on one core; NaN if the tool is missing."""
    one_core = {min(os.sched_getaffinity(0))}
    command = [sys.executable, "-m", "benchmarks.peers", tool, name, folder]
    done = subprocess.run(
        command,
        capture_output=True,
        check=True,
        preexec_fn=lambda: os.sched_setaffinity(0, one_core),
    )
    return float(done.stdout.split()[-1])


class CommandCost(NamedTuple):
    """The time and the peak memory of a command, and what it printed."""

    seconds: float
    megabytes: float
    printed: bytes


def command_cost(*arguments):
    """Run pyhf-mfc with these arguments, and measure it."""
    # A small process in between, as a child's peak includes that of the process that forked it.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True); print(time.perf_counter() - start,"
        "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    command = [
        sys.executable,
        "-c",
        measure,
        sys.executable,
        "-m",
        "pyhf_mfc",
        *map(str, arguments),
    ]
    *printed, cost = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    return CommandCost(*map(float, cost.split()), b"".join(printed))


if TINY:
    # Only a timing gains from running the same command again.
    command_cost = cache(command_cost)


def statistic(checks, folder):
    """One toy's statistic on one core: how many times as fast as each peer"""
    targets = dict.fromkeys(PUBLISHED, (("pyhf-numpy", 5000), ("pyhf-jax", 500)))
    targets["two_bin"] = (("nextstat", 10), ("roostats", 100), ("pyhf-numpy", 1000))
    for name, peers in targets.items():
        ours = toy_seconds("pyhf-mfc", name, folder)
        print(f"{name}: {1e6 * ours:.3g} µs")
        for peer, target in peers:
            if np.isnan(theirs := toy_seconds(peer, name, folder)):
                checks.skip(f"{peer} is not installed")
            else:
                checks.at_least(f"{peer} ({1e3 * theirs:.3g} ms)", theirs / ours, target)


def interval(checks, folder):
    """The whole default interval, in toys of pyhf with NumPy"""
    for name in PUBLISHED:
        data, model = load(name, folder)
        mfc.signed_ratio(1.0, data, model)
        peer, costs = toy_seconds("pyhf-numpy", name, folder), {}
        for sigma, jobs in [(3, 2), (5, 2), (3, 1)]:
            start = time.perf_counter()
            options = {"discovery_sigma": sigma, "jobs": jobs}
            counts = [
                mfc.interval(data, model, seed=seed, **options).ntoys for seed in each([1, 2, 3])
            ]
            costs[sigma, jobs] = (time.perf_counter() - start) / 3
            print(
                f"{name}, {sigma}σ, {jobs} cores: {costs[sigma, jobs]:.2f} s, "
                f"{np.mean(counts):,.0f} toys"
            )
        checks.at_most("at 3σ", costs[3, 2] / peer, 20)
        checks.at_most("at 5σ", costs[5, 2] / peer, 40)
        checks.at_most("5σ against 3σ", costs[5, 2] / costs[3, 2], 2)
        checks.at_least("two cores against one", costs[3, 1] / costs[3, 2], 1.7)


def nuisance_check(checks, folder):
    """The time of the nuisance check, as a share of that of the rest of a default interval"""
    check, seconds = intervals.check_nuisances, []

    def timed(*arguments):
        start = time.perf_counter()
        outcome = check(*arguments)
        seconds.append(time.perf_counter() - start)
        return outcome

    intervals.check_nuisances = timed
    for name in [
        "example",
        "two_bin",
        "two_bin_low_count",
        "atlas_displaced_leptons",
        "atlas_sbottom_A",
        "atlas_3l_erjr",
        "atlas_1lbb",
        "atlas_ttbar_ljets",
    ]:
        inputs = load(name, folder)
        mfc.signed_ratio(1.0, *inputs)
        start = time.perf_counter()
        mfc.interval(*inputs, seed=2)
        rest = time.perf_counter() - start - seconds[-1]
        checks.at_most(f"{name} ({rest:.2g} s)", seconds[-1] / rest, 0.25)
    intervals.check_nuisances = check


def constructions(checks, folder):
    """A hybrid and a conservative interval of 10,000 toys an ensemble, in profile intervals"""
    for name in each(["example", "atlas_sbottom_A", "atlas_3l_erjr"]):
        inputs, seconds = load(name, folder), {}
        mfc.signed_ratio(1.0, *inputs)
        for construction, ntoys in [
            ("profile", 10_000),
            ("hybrid", 10_000),
            ("conservative", 20_000),
        ]:
            start = time.perf_counter()
            mfc.interval(*inputs, construction=construction, ntoys=ntoys, seed=1)
            seconds[construction] = time.perf_counter() - start
        print(f"{name}: {seconds['profile']:.2g} s")
        checks.at_most("hybrid", seconds["hybrid"] / seconds["profile"], 4)
        checks.at_most("conservative", seconds["conservative"] / seconds["profile"], 5)


def commands(checks, folder):
    """Whole commands, once compiled"""
    command_cost("interval", EXAMPLE)
    checks.at_most("--help, s", min(command_cost("--help").seconds for _ in each(range(3))), 0.3)
    fastest = min(command_cost("interval", EXAMPLE).seconds for _ in each(range(3)))
    checks.at_most("the example, s", fastest, 3)
    sbottom = folder / "atlas_sbottom_A"
    patch = sbottom / f"patch.{PATCHES['atlas_sbottom_A']}.json"
    seconds, megabytes, _ = command_cost(
        "interval", sbottom / "BkgOnly.json", "-p", patch, "--seed", 1
    )
    checks.at_most(f"atlas_sbottom_A ({seconds:.1f} s), MB", megabytes, 1000)


def exact(checks, _):
    """The slowest row of each reference table, in seconds"""
    for path in sorted((ROOT / "tests/data/reference").glob("*.csv")):
        times = []
        for row in each(csv.DictReader(path.read_text().splitlines())):
            values = {key: None if text == "none" else float(text) for key, text in row.items()}
            names = ["value"] if "value" in row else ["observed", "background"]
            function = mfc.gaussian if "value" in row else mfc.counting
            options = {name: values.get(name) for name in [*names, "cl", "discovery_sigma"]}
            times.append(best_time(lambda f=function, o=options: f(**o), 1, repeats=2))
        checks.at_most(path.name, max(times), 0.1)


def calculator(checks, _):
    """A 20-point hypotest scan, in calls of interval"""
    mfc.register()
    (data, model), seeds = load("example"), iter(range(9))

    def scan():
        options = {"calctype": "mfc", "seed": next(seeds), "return_expected_set": True}
        return [pyhf.infer.hypotest(s, data, model, **options) for s in np.linspace(0, 4, 20)]

    one = best_time(lambda: mfc.interval(data, model, seed=1), 1)
    checks.at_most(f"the example ({one:.2f} s a call)", best_time(scan, 1) / one, 2)


def cls(checks, folder):
    """One toy CLs value with its band and a 3 % error, against pyhf's asymptotic test"""
    mfc.register()
    options = {"calctype": "mfc-cls", "precision": 0.03, "seed": 1}
    pyhf.infer.hypotest(1.0, *load("example"), **options)  # This loads the compiled code.

    def seconds(**options):
        # Each run gets a new model, so that it reuses nothing of the last.
        inputs = [load("atlas_sbottom_A", folder) for _ in range(3)]
        test = partial(pyhf.infer.hypotest, 1.0, return_expected_set=True, **options)
        return best_time(lambda: test(*inputs.pop()), 1)

    ours, theirs = seconds(**options), seconds()
    value = ClsOfData(*load("atlas_sbottom_A", folder), Options(precision=0.03, seed=1)).value(1.0)
    error = 100 * value.error / value.tails.cls[0]
    checks.at_most(f"atlas_sbottom_A: the error of {value.ntoys:,} toys, %", error, 3)
    checks.at_most(f"atlas_sbottom_A: {ours:.2f} s against {theirs:.2f} s", ours / theirs, 1)


def toys(checks, _):
    """From 100,000 to a million toys, on the example"""
    with tempfile.TemporaryDirectory() as name:
        costs = []
        for count in sized((100_000, 1_000_000), (500, 1000)):
            path = Path(name) / f"{count}.npz"
            flags = ["interval", EXAMPLE, "--ntoys", count, "--seed", 1, "--toys", path]
            costs.append(cost := command_cost(*flags))
            print(
                f"{count:,} toys: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB; the file has "
                f"{path.stat().st_size / 1e6:.0f} MB, and gives the result in "
                f"{command_cost(*flags).seconds:.1f} s"
            )
    small, large = costs
    checks.at_most("growth of the time", large.seconds / small.seconds, 10)
    checks.at_most("growth of the memory", large.megabytes / small.megabytes, 10)


def generated_workspace(bins, shared):
    """Three backgrounds, a staterror in each bin, and systematics that each act on one sample."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, bins)
    signal = 3 * np.exp(-0.5 * ((x - 0.6) / 0.05) ** 2) * 300 / bins
    poi = {"name": "mu", "type": "normfactor", "data": None}
    samples = [{"name": "signal", "data": signal.tolist(), "modifiers": [poi]}]
    for k in range(3):
        yields = 100 * np.exp(-(k + 1) * x) * 300 / bins
        modifiers = [{"name": "stat", "type": "staterror", "data": (0.05 * yields).tolist()}]
        for n in range(k, shared - 1, 3):
            if n % 2:
                shift = 0.02 * yields * np.cos(rng.uniform(0, 9) * x + rng.uniform(0, 6))
                data = {
                    "hi_data": (yields + shift).tolist(),
                    "lo_data": (yields - 0.9 * shift).tolist(),
                }
            else:
                data = {"hi": rng.uniform(1.01, 1.04), "lo": rng.uniform(0.96, 0.99)}
            modifiers.append(
                {"name": f"n{n}", "type": "histosys" if n % 2 else "normsys", "data": data}
            )
        samples.append({"name": f"b{k}", "data": yields.tolist(), "modifiers": modifiers})
    counts = rng.poisson(np.sum([sample["data"] for sample in samples], axis=0)).tolist()
    return {
        "version": "1.0.0",
        "channels": [{"name": "c", "samples": samples}],
        "observations": [{"name": "c", "data": counts}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }


def size(checks, _):
    """Generated workspaces: milliseconds for one toy's statistic, by bins and shared parameters"""
    from pyhf_mfc.models.histfactory.adapter import adapt

    for bins in each([30, 100, 300, 1000]):
        cells = []
        for shared in each([20, 60, 200]):
            pdf = pyhf.Workspace(generated_workspace(bins, shared)).model()
            model = adapt(pdf)
            data = model.sample(np.random.default_rng(1), model.table.init, 64)
            seconds = best_time(lambda d=data, p=pdf: mfc.signed_ratio(1.0, d, p), 64)
            cells.append(f"{shared} shared {1e3 * seconds:6.3f}")
        print(f"  {bins:>4} bins: {', '.join(cells)}", flush=True)
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(generated_workspace(*sized((300, 200), (10, 3))), file)
        file.flush()
        seconds, megabytes, printed = command_cost("interval", file.name, "--ntoys", 2000)
    what = f"300 bins, 500 parameters ({seconds:.0f} s, {json.loads(printed)['ntoys']:,} toys), MB"
    checks.at_most(what, megabytes, 2000)


if __name__ == "__main__":
    run_sections(
        __doc__,
        [
            statistic,
            interval,
            nuisance_check,
            constructions,
            commands,
            exact,
            calculator,
            cls,
            toys,
            size,
        ],
    )
