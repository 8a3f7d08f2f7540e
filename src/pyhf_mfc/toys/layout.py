"""Finding the grid: its range from the model's scale, its knots from the curves' shape."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.knots import choose_knots
from pyhf_mfc.toys.ruler import Mark, step_from
from pyhf_mfc.toys.weights import INTERVALS_PER_PIECE

# The grid goes at least this many standard deviations up, enough for a 5σ threshold.
DEFAULT_REACH = 8.0
# Below this R(s0), the null is near for certain.
_NEAR_NULL = 100.0
_MAX_MARKS = 60


def lay_out(problem: Problem, reach: float, *, reweight: bool) -> Grid:
    """Return a grid from the null, or, for data very far from it, around the best fit only."""
    best = problem.fit(None)
    best_fit = float(best[poi_index(problem.model)])
    null_ratio = _null_ratio(problem, best)
    first = None
    if null_ratio > _NEAR_NULL:
        first = _start_far_from_null(problem, Mark(best_fit, 0.0, best), reach)
    guess = best_fit - first.s if first else 1.0
    first = first or Mark(problem.null, 0.0, problem.fit(problem.null))
    empty = Grid(
        *problem.poi_range,
        reweight=reweight,
        knots=np.array([first.s]),
        nodes=np.array([first.s]),
        distances=np.zeros(1),
        points=first.point[None],
        reach=0.0,
        observed=np.array([best_fit, null_ratio]),
    )
    return extend(problem, empty, reach, guess)


def extend(problem: Problem, grid: Grid, reach: float, guess: float | None = None) -> Grid:
    """Continue a grid upwards. Its nodes stay as they are."""
    marks = [Mark(grid.nodes[-1], grid.distances[-1], grid.points[-1])]
    guess = grid.nodes[-1] - grid.nodes[-2] if guess is None else guess
    best_density = problem.model.log_density([problem.data], problem.fit(None)[None])[0, 0]

    def is_far_enough(mark: Mark) -> bool:
        ratio = 2 * (best_density - problem.model.log_density([problem.data], mark.point[None]))
        excluded = mark.s > grid.best_fit and ratio[0, 0] > (reach - 3.5) ** 2
        return bool(mark.distance >= reach and excluded)

    while not is_far_enough(marks[-1]):
        mark = step_from(problem, marks[-1], guess) if len(marks) < _MAX_MARKS else None
        if mark is None:
            reach = np.inf
            break
        guess = mark.s - marks[-1].s
        marks.append(mark)
    reach = np.inf if marks[-1].s == grid.poi_max else reach
    if len(marks) == 1:
        if len(grid.nodes) == 1:
            raise ComputationError(
                f"No value of {problem.model.poi!r} could be told from {grid.nodes[0]:g}. Check "
                "that the likelihood depends on it, and that no free parameter can take its place."
            )
        return replace(grid, reach=reach)

    places, distances = np.array([mark[:2] for mark in marks]).T
    knots = choose_knots(problem, marks)
    nodes = _nodes_between(knots, places, distances, widest=1.6 if grid.reweight else 0.8)[1:]
    nearest = np.abs(nodes[:, None] - places).argmin(axis=1)
    points = [problem.fit(s, marks[k].point) for s, k in zip(nodes, nearest, strict=True)]
    knots = np.r_[grid.knots, knots[1:]]
    observed = problem.profile(knots)
    null_ratio = observed.ratio[0, 0] if grid.reaches_null else grid.observed[-1]
    return replace(
        grid,
        knots=knots,
        nodes=np.r_[grid.nodes, nodes],
        distances=np.r_[grid.distances, np.interp(nodes, places, distances)],
        points=np.vstack([grid.points, points]),
        reach=reach,
        observed=np.r_[observed.ratio[0], observed.slope[0], observed.best_fit, null_ratio],
    )


def _null_ratio(problem: Problem, best: Floats) -> float:
    points = np.array([best, problem.fit(problem.null, best)])
    at_best, at_null = problem.model.log_density([problem.data], points)[0]
    if not np.isfinite(at_best):
        raise ComputationError(
            "The likelihood of the data is zero or undefined even at the best fit. Look for "
            "events where the model expects none."
        )
    return float(max(2 * (at_best - at_null), 0.0))


def _start_far_from_null(problem: Problem, best: Mark, reach: float) -> Mark | None:
    """Walk down from the best fit. Return where to start, or None if the null comes too near."""
    marks, guess = [best], (problem.null - best.s) / 16
    margin = reach - 1
    while marks[-1].distance < margin + reach:
        mark = step_from(problem, marks[-1], guess)
        if mark is None or mark.s == problem.null:
            return None
        guess = mark.s - marks[-1].s
        marks.append(mark)
    return next(mark for mark in marks if mark.distance >= margin)._replace(distance=0.0)


def _nodes_between(knots: Floats, places: Floats, distances: Floats, widest: float) -> Floats:
    """Cut each interval between knots into pieces of at most ``widest`` standard deviations."""
    nodes = [knots[:1]]
    for left, right in pairwise(knots):
        ends = np.interp([left, right], places, distances)
        count = int(np.ceil((ends[1] - ends[0]) / widest))
        cuts = np.r_[
            left,
            np.interp(np.linspace(ends[0], ends[1], count + 1)[1:-1], distances, places),
            right,
        ]
        nodes += [np.linspace(a, b, INTERVALS_PER_PIECE + 1)[1:] for a, b in pairwise(cuts)]
    return np.concatenate(nodes)
