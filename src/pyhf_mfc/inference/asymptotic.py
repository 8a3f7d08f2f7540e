"""The large-sample approximation: the belt of a Gaussian, on a scale that Asimov data give.

Wald's theorem makes every model a Gaussian measurement of u(s) = sqrt(R(s)) of background-only
Asimov data (G. Cowan et al., arXiv:1007.1727).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.solution import BAND_QUANTILES, Levels, Solution
from pyhf_mfc.errors import ComputationError, MFCError
from pyhf_mfc.inference.exact import gaussian_cls
from pyhf_mfc.inference.on_grid import solve_on_grid, span_for
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Datasets, batch_sizes, poi_index
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import DEFAULT_SPAN, build_grid
from pyhf_mfc.toys.grid.curves import KnotCurves

# These toys replace the Asimov data of a model that has none. Up to this fraction may fail: the
# mean of the others is still a good first look.
_AVERAGED_TOYS, _MOST_FAILED_OF_AVERAGE = 200, 0.1


def solve_asymptotically(
    problem: Problem,
    grid: Grid,
    levels: Levels,
    *,
    null_toys: KnotCurves | None = None,
    with_expected: bool = True,
) -> Solution:
    """Hold the observed curve against the Gaussian belt.

    A model without Asimov data needs background-only toys. ``null_toys`` saves fitting new ones.
    """
    distance: Any
    if grid.is_degenerate:
        # Asimov data would give only the noise of their fits.
        distance = np.zeros_like
    elif grid.starts_at_null:
        distance = _AsimovDistance(_asimov_curve(problem, grid, null_toys))
    else:
        # The null is too far away to shape the belt, so any large distance from it will do.
        distance = partial(np.interp, xp=grid.nodes, fp=grid.distances + 2 * DEFAULT_SPAN)
    ceiling = float(distance(grid.nodes[-1:])[0]) if grid.nodes[-1] == grid.poi_max else np.inf
    ensemble = GaussianEnsemble(grid.null, grid.scan(), distance, ceiling or np.inf)
    return solve_on_grid([ensemble], grid, levels, with_expected=with_expected)


def expected_far_from_null(problem: Problem, grid: Grid, levels: Levels) -> list[list[float]]:
    """The bands of the modified, plain FC and CLs limits, if the data lie far from the null.

    They are NaN if fits fail. Otherwise they are those of a background-only data set with the
    nuisance parameters of the best fit. The fit at the null would not do, since it has bent them to
    explain the signal.
    """
    model = problem.model
    point = grid.points[np.abs(grid.nodes - grid.observed.best_fit).argmin()].copy()
    point[poi_index(model)] = grid.null
    if (data := model.asimov(point)) is None:
        data = model.sample(np.random.default_rng(0), point, 1)[0]
    background = Problem(model, data, problem.poi_range)
    try:
        near_null = build_grid(background, span_for(levels), reweight=True)
        solution = solve_asymptotically(background, near_null, levels)
    except MFCError:
        return [[np.nan] * len(BAND_QUANTILES) for _ in range(3)]
    end = near_null.nodes[-1] if near_null.nodes[-1] < grid.poi_max else np.inf
    bands = solution.expected, solution.fc_expected
    bounded = [[limit if limit < end else np.inf for limit in band] for band in bands]
    return [*bounded, gaussian_cls(solution)[0]["expected_upper"]]


@dataclass(frozen=True)
class _AsimovDistance:
    """u(s) = sqrt(R(s)) of background-only Asimov data."""

    curve: KnotCurves

    def __call__(self, s: Floats) -> Floats:
        return np.sqrt(np.abs(self.curve(s)[:, 0]))


def _asimov_curve(problem: Problem, grid: Grid, null_toys: KnotCurves | None) -> KnotCurves:
    """R'(s) of background-only Asimov data, with its minimum put exactly at the null."""
    model = problem.model
    if (data := model.asimov(grid.points[0])) is not None:
        # The grid's knots suit the observed data and toys. With few events this curve bends more
        # sharply next to the null, where the limit after a deficit is most sensitive to it.
        near_null = grid.null + (grid.nodes[1] - grid.null) / 2.0 ** np.arange(1, 5)
        grid = replace(grid, knots=np.union1d(grid.nodes, near_null))
        fits = Problem(model, data, problem.poi_range).profile(grid.knots)
        ratio, slope = fits.ratio[0], fits.slope[0]
    else:
        ratio, slope = _average(null_toys or _fit_null_toys(problem, grid))
    return grid.curves((ratio - ratio[0])[None], slope.clip(0)[None], np.array([grid.null]))


def _fit_null_toys(problem: Problem, grid: Grid) -> KnotCurves:
    """Throw and fit background-only toys, with a fixed seed so that the result has none."""
    model, rng = problem.model.roughly(), np.random.default_rng(0)
    parts = []
    for size in batch_sizes(_AVERAGED_TOYS, model.traits.batch_size):
        toys: Datasets = model.sample(rng, grid.points[0], size)
        parts.append(model.profile(toys, grid.knots, problem.poi_range))
    ratio, slope, best_fit, failed = map(np.concatenate, zip(*parts, strict=True))
    if failed.mean() > _MOST_FAILED_OF_AVERAGE:
        raise ComputationError(
            f"The fits of {failed.sum()} of {len(failed)} toys did not converge."
        )
    return grid.curves(ratio[~failed], slope[~failed], best_fit[~failed])


def _average(toys: KnotCurves) -> tuple[Floats, Floats]:
    """The mean curve of background-only toys, which is the Asimov one.

    A toy's slope at the null is zero on average, and its fluctuation causes nearly all the noise of
    the curve. It serves as a control variate: the part that is correlated with it is subtracted.
    """
    curves = np.vstack([toys.ratio - toys.ratio[0], toys.slope])
    score = toys.slope[0] - toys.slope[0].mean()
    mean = curves.mean(axis=1)
    # Without background every toy is the same, and there is no fluctuation to subtract.
    if score.std() > 1e-3 * abs(toys.slope[0].mean()):
        mean -= (curves * score).mean(axis=1) / score.var() * toys.slope[0].mean()
    ratio, slope = mean.reshape(2, -1)
    return ratio, slope
