"""The interval for a model and its data, from toys or from the asymptotic formulae."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from pyhf_mfc._util.arrays import HUGE
from pyhf_mfc._util.notices import Notice, warn
from pyhf_mfc._util.progress import showing_set_up
from pyhf_mfc.construction.ensemble import effective_size
from pyhf_mfc.construction.solution import Levels, Solution
from pyhf_mfc.errors import ComputationError, MFCError
from pyhf_mfc.inference import asymptotic
from pyhf_mfc.inference.cls.limits import cls_of_interval
from pyhf_mfc.inference.exact import gaussian_cls
from pyhf_mfc.inference.nuisance_check import check_nuisances
from pyhf_mfc.inference.on_grid import span_for
from pyhf_mfc.inference.options import Options, without_toys
from pyhf_mfc.inference.result import diagnostics
from pyhf_mfc.inference.result.belt import Belt, fit_other_data
from pyhf_mfc.inference.result.result import Result, make_result
from pyhf_mfc.inference.rounds.interval_toys import ToySolution, solve_with_toys
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import fit_with_retry
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import build_grid
from pyhf_mfc.toys.storage.collection import ToySource

# With fewer effective toys than this beyond the data, the asymptotic p0 is the better estimate.
_FEWEST_TOYS_FOR_P0 = 3
# From this many background-only toys on, the pool's own can stand in for missing Asimov data.
_FEWEST_TOYS_TO_AVERAGE = 30


def compute_interval(problem: Problem, options: Options, toys: ToySource = None) -> Result:
    """Return the result by the method that the options name."""
    if options.method == "toys":
        return toy_result(problem, options, solve_with_toys(problem, options, toys))
    if toys is not None:
        raise without_toys("toys")
    with showing_set_up(options.track_progress):
        grid = build_grid(problem, span_for(options.levels), reweight=True)
        solution = asymptotic.solve_asymptotically(problem, grid, options.levels)
    cls, about_cls = gaussian_cls(solution, problem.model.poi)
    result = _result_on_grid(problem, options, grid, solution, cls)
    return warn(result, diagnostics.ASYMPTOTIC_ONLY, *about_cls)


def toy_result(problem: Problem, options: Options, found: ToySolution) -> Result:
    """Return the result of toys that have been thrown."""
    grid, solution, levels = found.grid, found.solution, options.levels
    is_beyond_toys = grid.starts_at_null and solution.two_sided and solution.null_ratio < HUGE
    if is_beyond_toys:
        tails = [toys.null_tail(solution.null_ratio) for toys in found.ensembles.values()]
        is_beyond_toys = effective_size(max(tails, key=np.sum)) < _FEWEST_TOYS_FOR_P0
    if is_beyond_toys:
        # The toys do show that the data pass the threshold, so p0 is at most γ.
        p0 = min(float(ndtr(-np.sqrt(solution.null_ratio))), levels.gamma)
        solution = replace(solution, p0=p0)
    cls, about_cls = cls_of_interval(problem, options, found)
    result, errors = _result_on_grid(problem, options, grid, solution, cls), found.errors
    result = replace(
        result,
        p0_method="asymptotic" if is_beyond_toys else result.p0_method,
        lower_error=errors.lower,
        upper_error=errors.upper,
        p0_error=errors.p0 if grid.starts_at_null and not is_beyond_toys else None,
        discovery_threshold_error=errors.threshold if grid.starts_at_null else None,
        expected_upper_error=errors.expected or None,
        ntoys=found.ntoys,
        failed_toys=sum(int(toys.failed.sum()) for toys in found.ensembles.values()),
        seed=found.seed,
    )
    result = with_nuisance_check(result, problem, options, found)
    approximate = _asymptotic_to_compare(problem, found, levels)
    of_toys = diagnostics.about_toys(result, found, approximate, problem, levels)
    return warn(result, *of_toys, *about_cls)


def with_nuisance_check(
    result: Result, problem: Problem, options: Options, found: ToySolution
) -> Result:
    """Add the check to a result, if its model has constrained parameters."""
    if not problem.model.constraints(problem.data):
        return result
    try:
        return replace(result, nuisance_check=check_nuisances(problem, options, found))
    except MFCError as error:
        # A model may fail at some values that its constraints allow. The interval stands.
        text = f"The nuisance check could not be made. {error}"
        return warn(result, Notice("nuisance-check-inconclusive", text))


def _result_on_grid(
    problem: Problem, options: Options, grid: Grid, solution: Solution, cls: dict[str, Any]
) -> Result:
    """The part of the result that toys and the asymptotic formulae share."""
    belt = Belt(solution, partial(fit_other_data, problem, grid), float(grid.nodes[0]))
    result = make_result(solution, options, belt, problem.model.poi, options.method)
    if not grid.starts_at_null:
        expected, of_fc, of_cls = asymptotic.expected_far_from_null(problem, grid, options.levels)
        fc = result.fc | {"expected_upper": of_fc}
        result = replace(result, p0_method="asymptotic", expected_upper=expected, fc=fc)
        cls = cls | {"expected_upper": of_cls}
    result = replace(result, cls=cls, fitted=_fitted(problem, grid))
    of_model = diagnostics.about_the_model(result, problem, grid)
    of_data = diagnostics.about_the_data(problem, grid)
    return warn(result, *diagnostics.about_any_result(result, options), *of_model, *of_data)


def _fitted(problem: Problem, grid: Grid) -> dict[str, float] | None:
    """The parameters at the grid's best fit, which has tried more starts than a free fit would."""
    model, s = problem.model, grid.observed.best_fit
    start = grid.points[np.abs(grid.nodes - s).argmin()]
    point = fit_with_retry(model, problem.data, (s, s), start)
    return None if point is None else dict(zip(model.parameters, point.tolist(), strict=True))


def _asymptotic_to_compare(problem: Problem, found: ToySolution, levels: Levels) -> Solution | None:
    """The asymptotic interval on the toys' grid; None if its fits fail."""
    name, toys = next(iter(found.ensembles.items()))
    rows = np.flatnonzero((found.pools.by_ensemble[name].node_of_toys() == 0) & ~toys.failed)
    null_toys = toys.curves.take(rows) if len(rows) >= _FEWEST_TOYS_TO_AVERAGE else None
    try:
        return asymptotic.solve_asymptotically(
            problem,
            found.grid,
            replace(levels, power=None),
            null_toys=null_toys,
            with_expected=False,
        )
    except ComputationError:
        return None
