"""Building the grid: its range comes from the model's scale, its knots from the curves' shape."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.toys.grid import Grid, ObservedFits
from pyhf_mfc.toys.grid.assumptions import check_one_peak, check_smooth
from pyhf_mfc.toys.grid.curves import FIT_NOISE
from pyhf_mfc.toys.grid.knots import choose_knots
from pyhf_mfc.toys.grid.steps import (
    SATURATES_FROM,
    ConditionalFit,
    mimicked_signal,
    next_fit_along_poi,
    signals_and_distances,
)
from pyhf_mfc.toys.weights import INTERVALS_PER_PIECE

# Every grid spans at least this many standard deviations. That holds a 5σ threshold, so the same
# toys serve all usual levels.
DEFAULT_SPAN = 8.0
# After an excess the grid goes on until sqrt(R) of the data exceeds the span minus this. At the
# default span the data then exclude its end by 4.5σ, which is safely beyond the upper limit.
_EXCLUSION_BELOW_SPAN = 3.5
# A grid leaves out the null only if that lies nearly two spans, some 15σ, below the best fit.
# Measuring that takes time, which data with R(s0) below this are spared.
_NEAR_NULL = 100.0
# A bound on the steps of 1σ, for a model that never excludes the signal.
_MAX_STEPS = 60
# The widest piece of INTERVALS_PER_PIECE gaps between nodes, in standard deviations. Reweighted
# toys overlap well at a third of this. Plain toys are mixed from two nodes, which must be closer.
_WIDEST_PIECE, _WIDEST_PLAIN_PIECE = 1.6, 0.8


def build_grid(problem: Problem, span: float, *, reweight: bool) -> Grid:
    """Return a grid from the null on; or around the best fit only, for data very far from it."""
    if (span, reweight) not in problem.grids:
        one_node, first_step = _first_node(problem, span, reweight)
        check_one_peak(problem, grid := extend_grid(problem, one_node, span, first_step))
        problem.grids[span, reweight] = grid
    return cast(Grid, problem.grids[span, reweight])


def fits_along_poi(problem: Problem, span: float) -> Floats:
    """Return fits to the data, about 1σ apart, over the range that a grid would have."""
    one_node, first_step = _first_node(problem, span, reweight=True)
    path, _ = _walk_up(problem, one_node, span, first_step)
    return np.array([fit.point for fit in path])


def _first_node(problem: Problem, span: float, reweight: bool) -> tuple[Grid, float]:
    """Return a grid of the first node alone, and a guess at the step from there."""
    best = problem.fit(None)
    best_fit = float(best[poi_index(problem.model)])
    null_ratio = _null_ratio(problem, best)
    if null_ratio < FIT_NOISE:
        best_fit = problem.null
    first = None
    if null_ratio > _NEAR_NULL:
        first = _start_far_from_null(problem, ConditionalFit(best_fit, 0.0, best), span)
    first_step = best_fit - first.s if first else 1.0
    first = first or ConditionalFit(problem.null, 0.0, problem.fit(problem.null))
    one_node = Grid(
        *problem.poi_range,
        reweight=reweight,
        knots=np.array([first.s]),
        nodes=np.array([first.s]),
        distances=np.zeros(1),
        points=first.point[None],
        span=0.0,
        observed=ObservedFits(np.empty(0), np.empty(0), best_fit, null_ratio),
    )
    return one_node, first_step


def extend_grid(problem: Problem, grid: Grid, span: float, first_step: float | None = None) -> Grid:
    """Continue a grid upwards. Its nodes stay as they are, so that its toys stay valid."""
    first_step = grid.nodes[-1] - grid.nodes[-2] if first_step is None else first_step
    path, can_go_on = _walk_up(problem, grid, span, first_step)
    span = span if can_go_on else np.inf
    if len(path) == 1:
        if len(grid.nodes) > 1:
            return replace(grid, span=span)
        if (end := mimicked_signal(problem, path[0])) is None:
            raise ComputationError(
                f"No value of {problem.model.poi!r} could be told from {grid.nodes[0]:g}. Check "
                "that the likelihood depends on it, and that no free parameter can take its place."
            )
        path.append(end)

    if problem.model.traits.runs_user_code:
        check_smooth(problem, path[0].point, path[1].point)
    signals, distances = signals_and_distances(path)
    knots = choose_knots(problem, path)
    widest = _WIDEST_PIECE if grid.reweight else _WIDEST_PLAIN_PIECE
    nodes = _nodes_between(knots, signals, distances, widest)[1:]
    nearest = np.abs(nodes[:, None] - signals).argmin(axis=1)
    points = [problem.fit(s, path[k].point) for s, k in zip(nodes, nearest, strict=True)]
    knots = np.r_[grid.knots, knots[1:]]
    return replace(
        grid,
        knots=knots,
        nodes=np.r_[grid.nodes, nodes],
        distances=np.r_[grid.distances, np.interp(nodes, signals, distances)],
        points=np.vstack([grid.points, points]),
        span=span,
        observed=observed_fits(problem, grid, knots),
    )


def observed_fits(problem: Problem, grid: Grid, knots: Floats) -> ObservedFits:
    """Fit the data at the knots. If no signal fits them better, the best fit is the null."""
    fits = problem.profile(knots)
    ratio, slope, best_fit = fits.ratio[0], fits.slope[0], float(fits.best_fit[0])
    # Where nuisance parameters make up for any change of the signal, R stays at zero over several
    # knots or to the end of the grid. Its noise there must not exclude a signal.
    is_flat = ratio < FIT_NOISE
    if is_flat.sum() > 1 or (is_flat[-1] and knots[-1] < grid.poi_max):
        ratio, slope = np.where(is_flat, 0.0, [ratio, slope])
    if not grid.starts_at_null:
        return ObservedFits(ratio, slope, best_fit, grid.observed.null_ratio)
    if is_flat[0]:
        return ObservedFits(ratio, slope, grid.null, 0.0)
    return ObservedFits(ratio, slope, best_fit, float(ratio[0]))


def _walk_up(
    problem: Problem, grid: Grid, span: float, step: float
) -> tuple[list[ConditionalFit], bool]:
    """Return fits 1σ apart from the end of the grid on, and whether more could follow them."""

    def log_likelihood(point: Floats) -> float:
        return float(problem.model.log_density([problem.data], point[None])[0, 0])

    at_best = log_likelihood(problem.fit(None))

    def ratio_at(fit: ConditionalFit) -> float:
        is_above = fit.s > grid.observed.best_fit
        return 2 * (at_best - log_likelihood(fit.point)) if is_above else 0.0

    path = [ConditionalFit(grid.nodes[-1], grid.distances[-1], grid.points[-1])]
    excluded = (span - _EXCLUSION_BELOW_SPAN) ** 2
    while not (path[-1].distance >= span and ratio_at(path[-1]) > excluded):
        last = path[-1]
        if len(path) >= _MAX_STEPS:
            return path, False
        if (key := (last.distance, last.point.tobytes(), step)) not in problem.steps:
            problem.steps[key] = next_fit_along_poi(problem, last, step)
        if (fit := problem.steps[key]) is None:
            return path, False
        step = fit.s - last.s
        if last.distance > SATURATES_FROM and step > last.s - problem.null:
            # Larger signals are no more significant, so toys from there would serve nothing. The
            # grid ends as soon as the data exclude the signal, which may be early in this step.
            end = next(
                (it for it in _doublings(problem, last, fit) if ratio_at(it) > excluded), None
            )
            if end is not None:
                return [*path, end], end.s < grid.poi_max
        path.append(fit)
    return path, path[-1].s < grid.poi_max


def _doublings(
    problem: Problem, start: ConditionalFit, end: ConditionalFit
) -> Iterator[ConditionalFit]:
    """Yield fits from above ``start`` up to ``end``, whose signals differ by factors of about 2."""
    first, last = start.s - problem.null, end.s - problem.null
    count, point = round(np.log2(last / first)), start.point
    for k in range(1, count):
        s = problem.null + first * (last / first) ** (k / count)
        point = problem.fit(s, point)
        yield ConditionalFit(s, start.distance + (end.distance - start.distance) * k / count, point)
    yield end


def _null_ratio(problem: Problem, best: Floats) -> float:
    """R(s0) of the data."""
    points = np.array([best, problem.fit(problem.null, best)])
    at_best, at_null = problem.model.log_density([problem.data], points)[0]
    if not np.isfinite(at_best):
        raise ComputationError(
            "The likelihood of the data is zero or undefined even at the best fit. Look for "
            "events where the model expects none."
        )
    return float(max(2 * (at_best - at_null), 0.0))


def _start_far_from_null(
    problem: Problem, best: ConditionalFit, span: float
) -> ConditionalFit | None:
    """Return where a grid around the best fit starts; None if it may as well start at the null.

    It starts span - 1 below the best fit, if the null lies at least one more span below that.
    """
    below_best = span - 1
    # If the walk is to succeed, the null lies some 16 steps away or more.
    path, step = [best], (problem.null - best.s) / 16
    while path[-1].distance < below_best + span:
        fit = next_fit_along_poi(problem, path[-1], step)
        if fit is None or fit.s == problem.null:
            return None
        step = fit.s - path[-1].s
        path.append(fit)
    return next(fit for fit in path if fit.distance >= below_best)._replace(distance=0.0)


def _nodes_between(knots: Floats, signals: Floats, distances: Floats, widest: float) -> Floats:
    """Cut the gaps between knots into pieces of at most ``widest`` σ, and fill those with nodes."""
    nodes = [knots[:1]]
    for left, right in pairwise(knots):
        start, end = np.interp([left, right], signals, distances)
        count = int(np.ceil((end - start) / widest))
        inner = np.interp(np.linspace(start, end, count + 1)[1:-1], distances, signals)
        cuts = np.r_[left, inner, right]
        nodes += [np.linspace(a, b, INTERVALS_PER_PIECE + 1)[1:] for a, b in pairwise(cuts)]
    return np.concatenate(nodes)
