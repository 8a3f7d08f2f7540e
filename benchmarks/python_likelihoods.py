"""Likelihoods in Python and JAX, on XENONnT's: python -m benchmarks.python_likelihoods DATA

Each timing has a process of its own. The baseline is MinuitModel at commit acdbe21, taken from the
repository. For alea's fit, set ALEA_PYTHON to an interpreter that has alea-inference 0.3.5.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import cache, partial

import numpy as np
import psutil
from iminuit import Minuit

import pyhf_mfc as mfc
from benchmarks.baseline import source_at
from benchmarks.xenonnt_cost import INIT, LIMITS, POI, Likelihood, arrays_of
from pyhf_mfc.io.alea.terms import load_config, read_config
from pyhf_mfc.io.messages import Notices
from validation.common import ROOT
from validation.verdicts import TINY, each, run_sections, sized

BASELINE = "acdbe21"
# One of alea's fits took this long on the machine of docs/performance.md.
ALEA_SECONDS = 1.9


def xenonnt(folder):
    """Return the templates and the observed data at 6 GeV, as ``xenonnt_cost`` takes them."""
    folder = folder / "xenonnt_light_wimp"
    parameters, terms = read_config(load_config(folder / "model.yaml"), {}, Notices())
    arrays = arrays_of(terms, [parameters[f"livetime_sr{run}"].nominal for run in (0, 1)])
    events = {f"SR{run}": folder / f"sr{run}.csv" for run in (0, 1)}
    data, model = mfc.read_alea(folder / "model.yaml", events)
    observed = np.concatenate(data["counts"]), data["measured"]

    # The reader's likelihood has the POI second, and the constants that this one leaves out.
    points = np.array([[2.5, 0.9, 1.02, 1.1, 0.95, 0.5, 1.3, 0.4, -1.3], [0, *INIT.values()]])
    ours = [Likelihood(arrays).cost(observed)(*point) for point in points]
    theirs = -2 * model.log_density([data], points[:, [1, 0, *range(2, 9)]])[0]
    assert np.ptp(ours - theirs) < 1e-9
    return arrays, observed


@contextmanager
def timer(folder):
    """Yield a function that runs a job of ``xenonnt_cost`` on one core, and returns its numbers."""
    with source_at(BASELINE) as old:
        inputs = pickle.dumps(xenonnt(folder))

        @cache
        def run(job, backend):
            # The baseline is slow.
            if TINY and backend == "baseline":
                return run(job, "python")
            source = old if backend == "baseline" else ROOT / "src"
            done = subprocess.run(
                [sys.executable, "-m", "benchmarks.xenonnt_cost", job, backend],
                input=inputs,
                stdout=subprocess.PIPE,
                check=True,
                cwd=ROOT,
                env=os.environ | {"PYTHONPATH": str(source)},
            )
            return [float(word) for word in done.stdout.split()]

        yield run


def curve(checks, folder):
    """One toy's curve of ten knots on one core: how many times as fast as the baseline"""
    with timer(folder) as run:
        before, *expected = run("curve", "baseline")
        print(f"  The baseline takes {1e3 * before:.0f} ms")
        for backend, target in ("jax", 50), ("python", 3):
            seconds, *found = run("curve", backend)
            checks.at_least(f"{backend}, {1e3 * seconds:.3g} ms", before / seconds, target)
            difference = np.median(np.abs(np.subtract(found, expected)))
            checks.at_most(f"{backend}, median difference in R", difference, 1e-3)


def look(checks, folder):
    """The asymptotic look on one core: how many times as fast as the baseline"""
    with timer(folder) as run:
        (before, expected), (seconds, upper) = (run("look", it) for it in ("baseline", "python"))
    checks.at_least(f"python, {seconds:.1f} s against {before:.0f} s", before / seconds, 10)
    checks.near("its upper limit", upper, expected, 0.01 * expected)


def alea_seconds(folder):
    """Return the median time of alea's free fit of its own toys; None without alea."""
    code = """
import statistics, sys, time
from alea.models import BlueiceExtendedModel
model, times = BlueiceExtendedModel.from_config(sys.argv[1], template_path=sys.argv[2]), []
for _ in range(5):
    model.data, start = model.generate_data(), time.perf_counter()
    model.fit()
    times.append(time.perf_counter() - start)
print(statistics.median(times))
"""
    python, folder = os.environ.get("ALEA_PYTHON", sys.executable), folder.resolve()
    if subprocess.run([python, "-c", "import alea"], capture_output=True).returncode:
        return None
    # alea writes a cache into the working directory.
    with tempfile.TemporaryDirectory() as scratch:
        command = [python, "-c", code, folder / "model.yaml", folder]
        done = subprocess.run(command, capture_output=True, check=True, cwd=scratch)
    return float(done.stdout.split()[-1])


def interval_cost(folder, seed):
    """Return the seconds of a default interval, and the seconds and GB of its whole process."""
    code = """
import sys, time, pyhf_mfc as mfc
from validation.verdicts import sized
folder, seed = sys.argv[1], int(sys.argv[2])
events = {f"SR{run}": f"{folder}/sr{run}.csv" for run in (0, 1)}
inputs, start = mfc.read_alea(f"{folder}/model.yaml", events), time.perf_counter()
result = mfc.interval(*inputs, seed=seed, jobs=2, ntoys=sized(None, 100))
print(time.perf_counter() - start, result.ntoys, result.upper)
"""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-c", code, folder, str(seed)], stdout=subprocess.PIPE)
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.1)
    whole = time.perf_counter() - start
    seconds, ntoys, upper = map(float, process.communicate()[0].split())
    print(f"  {ntoys:,.0f} toys, limit {upper:.3g}: {seconds:.1f} s; the process {whole:.1f} s")
    return seconds, whole, peak / 1e9


def interval(checks, folder):
    """Default intervals of read_alea's model on two cores, compiling included, for five seeds"""
    folder = folder / "xenonnt_light_wimp"
    runs = [(*interval_cost(folder, seed), alea_seconds(folder)) for seed in each(range(1, 6))]
    seconds, whole, gigabytes, fits = zip(*runs, strict=True)
    checks.at_most("GB in all its processes", max(gigabytes), 1.5)
    checks.at_most(
        f"the slowest process, in fits of {ALEA_SECONDS} s", max(whole) / ALEA_SECONDS, 20
    )
    if None in fits:
        checks.skip("alea is not installed")
        return
    # Like that of the interval, alea's time leaves out its imports and the reading of the model.
    fit = np.median(fits)
    checks.at_most(f"the median, in alea's fits of {fit:.2f} s here", np.median(seconds) / fit, 20)
    print(f"  The slowest: {max(seconds) / fit:.1f}")
    print(f"  The median process, with imports and reading: {np.median(whole) / fit:.1f}")


def tight_minimum(cost, start, s=None):
    """Return Minuit's minimum, repeated with a simplex search until it no longer falls."""
    minuit = Minuit(cost, **start)
    minuit.strategy, minuit.tol = 1, 1e-5
    for name, limits in (LIMITS | {POI: (0, None)}).items():
        minuit.limits[name] = limits
    if s is not None:
        minuit.fixto(POI, s)
    lowest = minuit.migrad().fval
    while minuit.simplex().migrad().fval < lowest - 1e-6:
        lowest = minuit.fval
    return min(lowest, minuit.fval)


def statistic(checks, folder):
    """R of 200 toys from JAX, beside a tightly converged Minuit"""
    import jax.numpy as jnp

    (arrays, observed), s = xenonnt(folder), 2.5
    likelihood = Likelihood(arrays)
    cost = partial(likelihood.cost, xp=jnp)
    model = mfc.MinuitModel(cost, likelihood.sample, POI, INIT, LIMITS, backend="jax")
    truth = model.fit(observed, (s, s), None)
    toys = model.sample(np.random.default_rng(1), truth, sized(200, 2))
    fits = model.profile(toys, np.array([0.0, 1.0, s, 5.0]), (0.0, np.inf))
    start, outcomes = dict(zip(model.parameters, truth, strict=True)), []
    for toy, ratio in zip(toys, fits.ratio[:, 2], strict=True):
        deviance = likelihood.cost(toy)
        theirs = np.array([tight_minimum(deviance, start, it) for it in (s, None)])
        if abs(ratio - (theirs[0] - theirs[1])) <= 2e-3:
            outcomes.append("agrees")
            continue
        # A profile keeps no values, so the two minima that give this R are fitted again.
        ours = np.array([deviance(*model.fit(toy, it, None)) for it in ((s, s), (0, np.inf))])
        is_same = abs(ratio - (ours[0] - ours[1])) < 1e-4
        outcomes.append("lower" if is_same and (ours < theirs + 1e-4).all() else "worse")
    agreeing, lower = outcomes.count("agrees"), outcomes.count("lower")
    detail = f"{agreeing} agree to 0.002, and for {lower} our minimum is the lower one"
    checks.holds("all 200", agreeing + lower == 200 and not fits.failed.any(), detail)


if __name__ == "__main__":
    run_sections(__doc__, [curve, look, interval, statistic])
