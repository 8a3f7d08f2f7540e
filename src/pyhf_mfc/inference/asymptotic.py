"""The large-sample approximation: the Gaussian belt, on a scale that Asimov data give."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.construction.ensemble import Curves
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.method import Distribution
from pyhf_mfc.construction.solution import Levels, Solution, solve
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Datasets, poi_index
from pyhf_mfc.toys.curves import KnotCurves
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.layout import DEFAULT_REACH, lay_out

_AVERAGED_TOYS = 200


def reach_for(levels: Levels) -> float:
    """How many standard deviations a grid must span to hold the threshold and all limits."""
    return max(
        DEFAULT_REACH, np.ceil(levels.discovery_sigma + 2.99), np.ceil(levels.interval_sigma + 4.5)
    )


def gaussian_at_null() -> Distribution:
    return GaussianEnsemble(0.0, np.ones(1), np.asarray, np.inf).at(np.zeros(1))


def read_data(problem: Problem, grid: Grid, data: Any) -> tuple[Curves, float]:
    """The curve and the best fit of other data than the observed."""
    fits = Problem(problem.model, problem.model.prepare(data), problem.poi_range).profile(
        grid.knots
    )
    return grid.curves(fits.ratio, fits.slope, fits.best_fit), float(fits.best_fit[0])


def solve_asymptotically(
    problem: Problem,
    grid: Grid,
    levels: Levels,
    *,
    null_toys: KnotCurves | None = None,
    with_expected: bool = True,
) -> Solution:
    """``null_toys`` are fitted background-only toys, for a model that has no Asimov data."""
    distance: Any
    if grid.reaches_null:
        distance = _AsimovDistance(_asimov_curve(problem, grid, null_toys))
    else:
        # So far from the null, only differences in distance matter.
        distance = partial(np.interp, xp=grid.nodes, fp=grid.distances + 2 * DEFAULT_REACH)
    ceiling = float(distance(grid.nodes[-1:])[0]) if grid.nodes[-1] == grid.poi_max else np.inf
    return solve(
        GaussianEnsemble(grid.null, grid.scan(), distance, ceiling),
        grid.observed_curve(),
        grid.best_fit,
        levels,
        grid.poi_max,
        at_null=None if grid.reaches_null else gaussian_at_null(),
        with_expected=with_expected,
    )


def expected_far_from_null(problem: Problem, grid: Grid, levels: Levels) -> list[float]:
    """Background-only limits for data that are nothing like background; empty if fits fail."""
    model = problem.model
    point = grid.points[np.abs(grid.nodes - grid.best_fit).argmin()].copy()
    point[poi_index(model)] = grid.null
    if (data := model.asimov(point)) is None:
        data = model.sample(np.random.default_rng(0), point, 1)[0]
    background = Problem(model, data, problem.poi_range)
    try:
        near_null = lay_out(background, reach_for(levels), reweight=True)
        solution = solve_asymptotically(background, near_null, levels)
    except ComputationError:
        return []
    end = near_null.nodes[-1] if near_null.nodes[-1] < grid.poi_max else np.inf
    return [limit if limit < end else np.inf for limit in solution.expected]


@dataclass(frozen=True)
class _AsimovDistance:
    """u(s) = sqrt(R(s)) of background-only Asimov data."""

    curve: KnotCurves

    def __call__(self, s: Floats) -> Floats:
        return np.sqrt(np.abs(self.curve(s)[:, 0]))


def _asimov_curve(problem: Problem, grid: Grid, null_toys: KnotCurves | None) -> KnotCurves:
    model = problem.model
    if (data := model.asimov(grid.points[0])) is not None:
        fits = Problem(model, data, problem.poi_range).profile(grid.knots)
        ratio, slope = fits.ratio[0], fits.slope[0]
    else:
        ratio, slope = _average(null_toys or _fit_null_toys(problem, grid))
    return grid.curves((ratio - ratio[0])[None], slope.clip(0)[None], np.array([grid.null]))


def _fit_null_toys(problem: Problem, grid: Grid) -> KnotCurves:
    model, rng = problem.model, np.random.default_rng(0)
    parts = []
    for done in range(0, _AVERAGED_TOYS, model.traits.batch_size):
        size = min(model.traits.batch_size, _AVERAGED_TOYS - done)
        toys: Datasets = model.sample(rng, grid.points[0], size)
        parts.append(model.profile(toys, grid.knots, problem.poi_range))
    ratio, slope, best_fit, failed = map(np.concatenate, zip(*parts, strict=True))
    if failed.mean() > 0.1:
        raise ComputationError(
            f"The fits of {failed.sum()} of {len(failed)} toys did not converge."
        )
    return grid.curves(ratio[~failed], slope[~failed], best_fit[~failed])


def _average(toys: KnotCurves) -> tuple[Floats, Floats]:
    """The mean curve of background-only toys, which is the Asimov one.

    The slope at the null averages to zero and carries nearly all the noise, so it is regressed out.
    """
    curves = np.vstack([toys.ratio - toys.ratio[0], toys.slope])
    score = toys.slope[0] - toys.slope[0].mean()
    mean = curves.mean(axis=1)
    if score.std() > 1e-3 * abs(toys.slope[0].mean()):
        mean -= (curves * score).mean(axis=1) / score.var() * toys.slope[0].mean()
    ratio, slope = mean.reshape(2, -1)
    return ratio, slope
