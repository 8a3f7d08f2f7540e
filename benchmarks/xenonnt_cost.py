"""XENONnT's likelihood as a user would write it, in code that runs on NumPy and on jax.numpy.

A data set is the counts of both runs' 81 bins, and the measured value of each nuisance parameter.

python -m benchmarks.xenonnt_cost JOB BACKEND times a job for ``python_likelihoods.py``, which sends
the templates and the data. It uses nothing that an earlier commit of the package lacks.
"""

import os
import pickle
import sys
import time
from functools import partial

import numpy as np

import pyhf_mfc as mfc
from validation.verdicts import each, sized

POI = "s"
INIT = dict.fromkeys(["eff", "b8", "ac0", "ac1", "er", "nr"], 1.0) | {"t_ly": 0.0, "t_qy": 0.0}
LIMITS = dict.fromkeys(INIT, (0, 100)) | {"eff": (0.5, 1.5), "t_ly": (-3, 3), "t_qy": (-3, 3)}
SIGMA = np.array([0.25, 0.0381, 0.0904, 0.0576, 1.0, 0.58, 1.0, 1.0])
# About those of a default interval
KNOTS = np.array([0, 0.8, 1.7, 3, 4.5, 6.5, 9, 12, 16, 22])


def arrays_of(terms, livetimes):
    """Return the templates of the terms that the alea reader gives, for ``Likelihood``."""
    runs = [{source.name: source for source in term.sources} for term in terms]
    morphed = [[run[name] for name in ("wimp", "b8", "nr")] for run in runs]
    totals = np.array([[it.totals for it in run] for run in morphed])
    shapes = np.array([[it.shapes for it in run] for run in morphed])
    fixed = np.zeros((3, 2, 81))
    for number, run in enumerate(runs):
        for row, name in (number, f"ac_sr{number}"), (2, "er"):
            fixed[row, number] = livetimes[number] * run[name].totals * run[name].shapes
    return {
        "totals": (totals.reshape(2, 3, 49).T * livetimes).swapaxes(1, 2),
        "shapes": shapes.reshape(2, 3, 49, 81).transpose(2, 0, 1, 3),
        "fixed": fixed.reshape(3, -1),
    }


class Likelihood:
    """Totals and shapes are interpolated between the 7 × 7 anchors of t_ly and t_qy, as in alea."""

    def __init__(self, arrays):
        self.totals, self.shapes = (arrays[it].reshape(49, -1) for it in ("totals", "shapes"))
        self.fixed, self.corners = arrays["fixed"], np.array([0, 1, 7, 8])

    def expected(self, xp, s, eff, b8, ac0, ac1, er, nr, t_ly, t_qy):
        i, j = (t_ly + 3) // 1 - (t_ly >= 3), (t_qy + 3) // 1 - (t_qy >= 3)
        u, v = t_ly + 3 - i, t_qy + 3 - j
        weights = xp.array([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])
        rows = self.corners + xp.int64(7 * i + j)
        totals = (weights @ xp.asarray(self.totals)[rows]).reshape(2, 1, 3)
        shapes = (weights @ xp.asarray(self.shapes)[rows]).reshape(2, 3, -1)
        morphed = (totals * xp.array([s * eff, b8 * eff, nr])) @ shapes
        return morphed.ravel() + xp.array([ac0, ac1, er]) @ self.fixed

    def cost(self, data, xp=np):
        counts, measured = data

        def deviance(s, eff, b8, ac0, ac1, er, nr, t_ly, t_qy):
            expected = self.expected(xp, s, eff, b8, ac0, ac1, er, nr, t_ly, t_qy)
            pulls = (xp.array([eff, b8, ac0, ac1, er, nr, t_ly, t_qy]) - measured) / SIGMA
            return 2 * (expected.sum() - counts @ xp.log(expected)) + pulls @ pulls

        return deviance

    def sample(self, rng, params):
        expected = self.expected(np, **params)
        return rng.poisson(expected) * 1.0, rng.normal([params[name] for name in INIT], SIGMA)


def curve(model, data, backend):
    """The processor time of a toy's curve in a batch, once compiled; and R of the first toys."""
    count = sized({"baseline": 24, "python": 64, "jax": 512}[backend], 2)
    toys = model.sample(np.random.default_rng(1), model.fit(data, (2.5, 2.5), None), count)
    times = []
    for _ in each(range(3)):
        start = time.process_time()
        fits = model.profile(toys, KNOTS, (0.0, np.inf))
        times.append(time.process_time() - start)
    return min(times) / count, *fits.ratio[:24].ravel()


def look(model, data, backend):
    """The processor time of the asymptotic interval, and its upper limit."""
    # A trivial model first loads the code that any interval needs.
    trivial = mfc.MinuitModel(lambda n: lambda s: (n - s) ** 2, lambda rng, p: rng.normal(p["s"]))
    mfc.interval(1.0, trivial, method="asymptotic")
    start = time.process_time()
    result = mfc.interval(data, model, method="asymptotic")
    return time.process_time() - start, result.upper


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    (arrays, data), (_, job, backend) = pickle.load(sys.stdin.buffer), sys.argv
    likelihood = Likelihood(arrays)
    cost, options = likelihood.cost, {}
    if backend == "jax":
        import jax.numpy as jnp

        cost, options = partial(cost, xp=jnp), {"backend": "jax"}
    model = mfc.MinuitModel(cost, likelihood.sample, POI, INIT, LIMITS, **options)
    print(*{"curve": curve, "look": look}[job](model, data, backend))
