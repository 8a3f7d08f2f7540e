"""GERDA's default interval with 831 parameters, and with 9: python -m benchmarks.gerda DATA

Times are processor times on one core, with JAX's compiling. The small model has one pull each for
all efficiencies, widths and biases. It is compiled with JAX too, and runs at commit 581ce58.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import pyhf_mfc as mfc
from benchmarks.baseline import ROOT, source_at
from benchmarks.one_job import peak_megabytes
from examples.partitions import line_model
from validation.gerda import Q_VALUE, read
from validation.verdicts import run_sections, sized

BASELINE = "581ce58"


def small_model(table, ranges):
    """It draws its own constraints, as the baseline has no argument for them."""
    count, (starts, ends) = len(table["group"]), np.transpose(ranges)
    groups, group = np.unique(table["group"], return_inverse=True)
    fraction = table["exposure"] / np.bincount(group, table["exposure"])[group]
    edges, kinds = np.r_[0, np.cumsum(ends - starts)], ("signal", "width", "bias")

    def split(par):
        signal, width, bias = (
            table[it] + par[k - 3] * table[f"{it}_error"] for k, it in enumerate(kinds)
        )
        return par[0] * signal, par[1 + group] * fraction, width, bias

    def cost(data):
        def deviance(par):
            (signal, background, width, bias), k = split(par), data["partition"]
            peak = signal[k] * norm.pdf(data["energy"], Q_VALUE - bias[k], width[k])
            main = signal.sum() + background.sum() - jnp.log(peak + background[k] / edges[-1]).sum()
            return 2 * main + ((par[-3:] - data["pulls"]) ** 2).sum()

        return deviance

    def sample(rng, params):
        signal, background, width, bias = split(par := np.fromiter(params.values(), float))
        peak, flat = (np.arange(count).repeat(rng.poisson(it)) for it in (signal, background))
        along = rng.uniform(0, edges[-1], len(flat))
        along += (starts - edges[:-1])[np.searchsorted(edges[1:-1], along)]
        energy = np.concatenate([rng.normal(Q_VALUE - bias[peak], width[peak]), along])
        partition = np.concatenate([peak, flat])
        return {"partition": partition, "energy": energy, "pulls": rng.normal(par[-3:])}

    init = {"s": 0.0, **dict.fromkeys(groups.tolist(), 10.0), **dict.fromkeys(kinds, 0.0)}
    limits = dict.fromkeys(groups.tolist(), (0, None)) | {"signal": (-3, None)}
    return mfc.MinuitModel(cost, sample, "s", init, limits, backend="jax")


def one_interval(size, folder):
    """Print the seconds, the peak MB, the toys and the half-life limit of plain FC."""
    table, events, ranges = read(Path(folder))
    if size == "small":
        model, events = small_model(table, ranges), events | {"pulls": np.zeros(3)}
    else:
        model = line_model(table, Q_VALUE, ranges)
    # numba compiles once after installing, and that is not what is being timed.
    line = mfc.MinuitModel.binned(lambda x, s, b: s * x**2 + b * x, [0, 0.5, 1], init={"b": 50})
    mfc.interval([25, 25], line, ntoys=200, jobs=1)
    start = time.process_time()
    result = mfc.interval(events, model, seed=1, jobs=1, ntoys=sized(None, 200))
    print(time.process_time() - start, peak_megabytes(), result.ntoys, 1 / result.fc["upper"])


def compare(checks, folder):
    """831 parameters against the baseline's 9"""
    if not (folder / "gerda").exists():
        checks.skip("there is no folder gerda")
        return
    costs = {}
    with source_at(BASELINE) as baseline:
        for size, source in [("full", ROOT / "src"), ("small", baseline)]:
            job = f"from benchmarks.gerda import *; one_interval({size!r}, {str(folder)!r})"
            done = subprocess.run(
                [sys.executable, "-c", job],
                stdout=subprocess.PIPE,
                check=True,
                cwd=ROOT,
                env=os.environ | {"PYTHONPATH": str(source)},
            )
            seconds, megabytes, toys, limit = costs[size] = list(map(float, done.stdout.split()))
            print(f"  {size}: {seconds:.0f} s, {megabytes:.0f} MB, {toys:,.0f} toys, {limit:.3g}")
    checks.at_most("the time, in the small model's", costs["full"][0] / costs["small"][0], 5)
    checks.at_most("MB", costs["full"][1], 1500)


if __name__ == "__main__":
    run_sections(__doc__, [compare])
