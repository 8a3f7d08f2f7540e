"""One job on one workspace, on one core: python -m benchmarks.one_job JOB WORKSPACE.json

It prints the processor seconds, the peak memory in MB and, for an interval, the upper limit. It
uses only the public interface, so that it runs with any release. ``hard_workspaces.py`` starts it.
"""

import json
import resource
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pyhf

import pyhf_mfc as mfc

# Toys are fitted in batches that take at least this long.
LEAST_SECONDS = 0.5


def seconds_of(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def draw(model, count):
    """Toys at the model's initial values, by pyhf's own sampler."""
    np.random.seed(1)  # noqa: NPY002 (pyhf draws from the global state)
    return model.make_pdf(np.array(model.config.suggested_init())).sample((count,))


def toy(workspace, model):
    """A toy's two fits. The cost of a call itself is taken off, and the best of five counts."""
    count, toys = 16, draw(model, 16)
    mfc.signed_ratio(1.0, toys, model)
    overhead = min(seconds_of(mfc.signed_ratio, 1.0, toys[:8], model)[0] for _ in range(3))
    while seconds_of(mfc.signed_ratio, 1.0, toys, model)[0] < LEAST_SECONDS + overhead:
        toys = draw(model, count := 2 * count)
    seconds = min(seconds_of(mfc.signed_ratio, 1.0, toys, model)[0] for _ in range(5))
    return (seconds - overhead) / (count - 8), np.nan


def pyhf_jax(workspace, model):
    """The same in pyhf with JAX, once that has compiled."""
    (data,), config = draw(model, 1), model.config
    pyhf.set_backend("jax")
    given = (model, config.suggested_init(), config.suggested_bounds(), config.suggested_fixed())
    data = pyhf.tensorlib.astensor(data)
    # Fits that are cut off after one step compile the same code.
    for fit in (pyhf.infer.mle.fit, partial(pyhf.infer.mle.fixed_poi_fit, 1.0)):
        with suppress(pyhf.exceptions.FailedMinimization):
            fit(data, *given, maxiter=1)
    return seconds_of(pyhf.infer.test_statistics.qmu_tilde, 1.0, data, *given)[0], np.nan


def nextstat(workspace, model):
    """The same in NextStat. Two sizes of its toy test tell a toy from the fits to the data."""
    import nextstat

    nextstat.set_threads(1)
    theirs = nextstat.from_pyhf(json.dumps(workspace))
    few, more = (seconds_of(nextstat.hypotest_toys, 1.0, theirs, n_toys=n)[0] for n in (1, 3))
    # It throws that many toys under each of two hypotheses.
    return (more - few) / 4, np.nan


def interval(workspace, model, **options):
    """A whole interval at 95 % CL, with the compiled code already loaded."""
    small = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
    mfc.interval([24, 25], small, ntoys=200, jobs=1)
    options |= {"cl": 0.95, "seed": 1, "jobs": 1}
    seconds, result = seconds_of(mfc.interval, workspace.data(model), model, **options)
    return seconds, result.upper


def look(workspace, model):
    return interval(workspace, model, method="asymptotic")


def peak_megabytes():
    # Unlike getrusage, this leaves out the memory of the process that started ours.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(job, path):
    workspace = pyhf.Workspace(json.loads(Path(path).read_text()), validate=False)
    model = workspace.model(validate=False, clip_sample_data=0 if job == "clipped" else None)
    jobs = {it.__name__: it for it in (toy, pyhf_jax, nextstat, interval, look)}
    seconds, upper = (jobs | {"clipped": interval})[job](workspace, model)
    print(seconds, peak_megabytes(), upper)


if __name__ == "__main__":
    main(*sys.argv[1:])
