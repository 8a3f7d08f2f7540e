"""Nodes below the null, from which toys reach a deep deficit.

CLs divides two probabilities of a deficit. For a deficit of 4σ, one background-only toy in 30,000
counts. A negative signal that fits the data gives such toys every second time, and their weights
carry them back to the null and to any signal. No result depends on what a negative signal means:
the toys need only follow the model's own density there.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.checks.sampler import check_sampler
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Datasets, poi_index
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.weights import INTERVALS_PER_PIECE

# The nodes go at least this many σ below the null, where the expected band ends.
_LEAST_DEPTH = 2.0
# The walk down takes at most this many steps, of this many σ.
_MOST_STEPS, _STEP = 80, 0.5
# Next to a signal that uses up a rate, the step is halved this many times.
_MOST_HALVINGS = 3
# This many toys show how deep a deficit is typical of a point.
_TRIAL_TOYS = 32


def deficit_points(problem: Problem, base: Grid) -> Floats:
    """Return the parameters of one piece of nodes below the null, the deepest first.

    There are none if the model cannot be used there.
    """
    point_at = _line_below_null(problem, base)
    signals = _walk_down(problem, base, point_at)

    def fails(s: float) -> bool:
        return _sampler_fails(problem, base, point_at(s))

    if signals and fails(signals[-1]):
        signals = signals[: bisect_left(signals[:-1], True, key=fails)]
    if not signals:
        return np.empty(0)
    nodes = np.linspace(signals[-1], base.null, INTERVALS_PER_PIECE + 1)[:-1]
    return np.array([point_at(s) for s in nodes])


def with_nodes_below(grid: Grid, points: Floats, signals: Floats, sigma: float) -> Grid:
    """Put these nodes before those of the grid."""
    return replace(
        grid,
        nodes=np.r_[signals, grid.nodes],
        distances=np.r_[(signals - grid.null) / sigma, grid.distances],
        points=np.vstack([points, grid.points]),
    )


def _line_below_null(problem: Problem, base: Grid) -> Callable[[float], Floats]:
    """The parameters at a signal below the null: those of the grid's first σ, continued straight.

    Fits would serve worse. One bin with next to no background would hold them at the null.
    """
    model, node = problem.model, max(int(base.node_near(1.0)), 1)
    at_null = base.points[0]
    slope = (base.points[node] - at_null) / (base.nodes[node] - base.null)
    bounds = np.array(model.traits.bounds or [(-np.inf, np.inf)] * len(at_null))
    if terms := model.constraints(problem.data):
        bounds[terms.indices] = np.column_stack([terms.lower, terms.upper])
    bounds[poi_index(model)] = -np.inf, np.inf
    return lambda s: np.asarray((at_null + (s - base.null) * slope).clip(*bounds.T))


def _walk_down(problem: Problem, base: Grid, point_at: Callable[[float], Floats]) -> list[float]:
    """Return ever lower signals, until most of their toys are as deep a deficit as the data."""
    model, sigma, null = problem.model, base.sigma, base.null
    pair = base.points[[0, max(int(base.node_near(1.0)), 1)]]

    def preference_for_signal(datasets: Datasets) -> float:
        return float(np.median(np.diff(model.log_density(datasets, pair), axis=1)))

    signals, step = [null], _STEP * sigma
    with np.errstate(all="ignore"):
        observed = preference_for_signal([problem.data])
        while len(signals) <= _MOST_STEPS and step >= _STEP * sigma / 2**_MOST_HALVINGS:
            if (toys := _trial_toys(model, point_at(signals[-1] - step))) is None:
                step /= 2
                continue
            signals.append(signals[-1] - step)
            is_deep = signals[-1] <= null - _LEAST_DEPTH * sigma
            if is_deep and not preference_for_signal(toys) > observed:
                break
    return signals[1:]


def _trial_toys(model: BaseModel, point: Floats) -> Datasets | None:
    """Return some toys from a point, if they can be thrown there and have a density."""
    # A model need not be defined below the null, and a user's code can fail there in any way.
    try:
        size = min(_TRIAL_TOYS, model.traits.batch_size)
        toys = model.sample(np.random.default_rng(0), point.copy(), size)
        return toys if np.isfinite(model.log_density(toys, point[None])).all() else None
    except Exception:
        return None


def _sampler_fails(problem: Problem, base: Grid, point: Floats) -> bool:
    """Whether the sampler leaves the likelihood at this point, as by clipping a rate at 0."""
    model, at_null = problem.model, (problem.data, base.points[0])
    if model.traits.defined_below_null:
        return False
    try:
        with np.errstate(all="ignore"):
            check_sampler(model, point, (point[poi_index(model)], base.null), at_null)
    except Exception:
        return True
    return False
