"""Nodes below the null, from which toys reach a deep deficit.

CLs divides two probabilities of a deficit. For a deficit of 4σ, one background-only toy in 30,000
counts. A negative signal that fits the data gives such toys every second time, and their weights
carry them back to the null and to any signal. No result depends on what a negative signal means:
the toys need only follow the model's own density there.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import partial

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Model, poi_index
from pyhf_mfc.models.sampler_check import check_sampler
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.weights import INTERVALS_PER_PIECE

# The nodes go at least this many σ below the null, where the expected band ends.
_LEAST_DEPTH = 2.0
# The walk down takes at most this many steps, of this many σ.
_MOST_STEPS, _STEP = 50, 0.7
# Next to a signal that uses up a rate, the step is halved this many times.
_MOST_HALVINGS = 3
# This many toys test whether the model can be used at a point.
_TRIAL_TOYS = 32


def with_deficit_nodes(grid: Grid, problem: Problem, model: Model, sigma: float) -> Grid:
    """Put a piece of nodes below the null, if ``model``, which throws the toys, can go there."""
    points = _walk_down(problem, model, grid.points[0], sigma)
    if len(points) and _sampler_fails(model, grid.null, points[-1]):
        fails = partial(_sampler_fails, model, grid.null)
        points = points[: bisect_left(list(points[:-1]), True, key=fails)]
    if not len(points):
        return grid
    index, deepest = poi_index(model), points[-1]
    signals = np.linspace(deepest[index], grid.null, INTERVALS_PER_PIECE + 1)[:-1]
    starts = points[np.abs(points[:, index] - signals[:, None]).argmin(axis=1)]
    found = [
        _usable_fit(problem, model, s, start) for s, start in zip(signals, starts, strict=True)
    ]
    if any(point is None for point in found):
        return grid
    return replace(
        grid,
        nodes=np.r_[signals, grid.nodes],
        distances=np.r_[(signals - grid.null) / sigma, grid.distances],
        points=np.vstack([np.array(found), grid.points]),
    )


def _walk_down(problem: Problem, model: Model, at_null: Floats, sigma: float) -> Floats:
    """Return fits to the data at ever lower signals, until the likelihood falls again."""
    index, step = poi_index(model), _STEP * sigma
    path, least_step = [at_null], step / 2**_MOST_HALVINGS
    while len(path) <= _MOST_STEPS and step >= least_step:
        point = _usable_fit(problem, model, path[-1][index] - step, path[-1])
        if point is None:
            step /= 2
            continue
        before, after = problem.model.log_density([problem.data], np.array([path[-1], point]))[0]
        if after < before and path[-1][index] < problem.null - _LEAST_DEPTH * sigma:
            break
        path.append(point)
    return np.array(path[1:])


def _usable_fit(problem: Problem, model: Model, s: float, start: Floats) -> Floats | None:
    """Return the fit at s, if toys can be thrown there and have a density."""
    # A model need not be defined below the null, and a user's code can fail there in any way.
    try:
        with np.errstate(all="ignore"):
            point = problem.model.fit(problem.data, (s, s), start)
            if point is None:
                return None
            size = min(_TRIAL_TOYS, model.traits.batch_size)
            toys = model.sample(np.random.default_rng(0), point.copy(), size)
            return point if np.isfinite(model.log_density(toys, point[None])).all() else None
    except Exception:
        return None


def _sampler_fails(model: Model, null: float, point: Floats) -> bool:
    """Whether the sampler leaves the likelihood at this point, as by clipping a rate at 0."""
    if model.traits.default_bounds:
        # Only pyhf models list these, and their density is zero wherever a rate is negative.
        return False
    try:
        with np.errstate(all="ignore"):
            check_sampler(model, point, (point[poi_index(model)], null))
    except Exception:
        return True
    return False
