"""The main job."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from scipy.special import ndtr

from pyhf_mfc.arrays import HUGE
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference import asymptotic, demands
from pyhf_mfc.inference.belt import Belt
from pyhf_mfc.inference.options import Options, Settings, read_options
from pyhf_mfc.inference.reporting import report, warn, with_model_notices
from pyhf_mfc.inference.result import Result
from pyhf_mfc.inference.toy_method import ToyMethod, ToySolution, ToySource
from pyhf_mfc.models.problem import Problem, pose
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.layout import lay_out
from pyhf_mfc.toys.pool import Toys

_NOTABLE_DIFFERENCE = 0.1
_FEWEST_TOYS_FOR_P0 = 3


def interval(
    data: Any, model: Any, *, toys: ToySource = None, **options: Unpack[Options]
) -> Result:
    """Return an upper limit, or a two-sided interval if the excess passes the discovery threshold.

    ``data`` and ``model`` are as in pyhf, or a ``pyhf_mfc.Model`` and one of its data sets.

    Options:
        cl: The confidence level, 0.9.
        discovery_sigma: The threshold, 3. None gives plain Feldman-Cousins.
        discovery_pvalue: The threshold as a one-sided p-value, in place of ``discovery_sigma``.
        null: The POI's null value and lower bound, 0.
        poi_max: A physical upper bound on the POI.
        power_constraint: Put a floor under the upper limit, at this quantile or probability.
        power_type: "rejection": the floor is that quantile of background-only limits.
            "discovery": it is the signal that is discovered with that probability.
        method: "toys", or "asymptotic" for a first look.
        precision: The Monte Carlo error to reach on the upper limit, as a share of the
            interval's length, 0.02.
        ntoys: A fixed number of toys, in place of ``precision``.
        toys: Toys to start from, which gain any that must be added; or the name of a toy file,
            which is read if it exists and kept up to date.
        reweight: False throws plain toys at each point, for a sampler that is not the likelihood's.
        seed: The same seed gives the same result on any number of cores.
        jobs: How many cores to use; all by default.
        executor: A ``concurrent.futures`` executor or a Dask client to throw the toys on.
        track_progress: Show a progress bar; by default only on a terminal.
        init_pars, par_bounds, fixed_params: As in pyhf.
    """
    settings = read_options(options)
    return compute(pose(data, model, settings.poi_range, settings.overrides), settings, toys)


def throw_toys(
    data: Any, model: Any, *, toys: ToySource = None, **options: Unpack[Options]
) -> Toys:
    """Throw and fit the toys that ``interval`` would with these options, to use more than once."""
    settings = read_options(options)
    if settings.method != "toys":
        raise InputError("method='asymptotic' has no toys to throw.")
    problem = pose(data, model, settings.poi_range, settings.overrides)
    return Toys(ToyMethod(problem, settings, toys).run().pool)


def compute(problem: Problem, settings: Settings, toys: ToySource = None) -> Result:
    if settings.method == "toys":
        result = report_toys(problem, settings, ToyMethod(problem, settings, toys).run())
    elif toys is not None:
        raise InputError("method='asymptotic' uses no toys. Leave out one of the two options.")
    else:
        grid = lay_out(problem, asymptotic.reach_for(settings.levels), reweight=True)
        solution = asymptotic.solve_asymptotically(problem, grid, settings.levels)
        result = warn(
            _report(problem, settings, grid, solution, "asymptotic"),
            "This is the asymptotic approximation, which can be far off with few events or large "
            "systematics. Confirm it with toys before you publish.",
        )
    return with_model_notices(result, problem.model)


def _report(
    problem: Problem, settings: Settings, grid: Grid, solution: Solution, method: str
) -> Result:
    belt = Belt(solution, partial(asymptotic.read_data, problem, grid), float(grid.nodes[0]))
    result = report(solution, settings, belt, problem.model.poi, method)
    if grid.reaches_null:
        return result
    expected = asymptotic.expected_far_from_null(problem, grid, settings.levels)
    result = replace(
        result, p0_method="asymptotic", expected_upper=expected or result.expected_upper
    )
    if method != "toys":
        return result
    return warn(
        result,
        f"The best fit is far from {result.poi} = {grid.null:g}, so toys were thrown near the "
        "interval only. p0, the threshold and the expected limits are asymptotic.",
    )


def report_toys(problem: Problem, settings: Settings, found: ToySolution) -> Result:
    grid, solution, errors, levels = found.pool.grid, found.solution, found.errors, settings.levels
    p0_is_beyond_toys = (
        grid.reaches_null
        and solution.two_sided
        and solution.null_ratio < HUGE
        and demands.tail_size(found.toys, solution.null_ratio) < _FEWEST_TOYS_FOR_P0
    )
    if p0_is_beyond_toys:
        solution = replace(
            solution, p0=min(float(ndtr(-np.sqrt(solution.null_ratio))), levels.gamma)
        )
    result = replace(
        _report(problem, settings, grid, solution, "toys"),
        lower_error=errors.lower,
        upper_error=errors.upper,
        ntoys=found.pool.size,
        failed_toys=int(found.toys.failed.sum()),
        seed=found.pool.seeds[0],
    )
    warnings = list(found.warnings)
    if p0_is_beyond_toys:
        result = replace(result, p0_method="asymptotic")
        warnings.append(
            "Almost no background-only toy is as extreme as the data, so p0 is asymptotic."
        )
    if demands.is_undecided(found.solution, errors.p0, levels.gamma):
        warnings.append(
            f"p0 = {found.solution.p0:.3g} ± {errors.p0:.2g} is at the threshold "
            f"{levels.gamma:.3g} within its Monte Carlo error, so other toys could change whether "
            "the result is two-sided. Throw more toys."
        )
    if _lower_limit_feels_envelope(result, len(problem.model.parameters) > 1):
        warnings.append(
            "The lower limit is close to the envelope, which is a maximum over toys. More toys can "
            "lower it by more than its error; the coverage holds either way."
        )
    null_toys = found.pool.node_of_toys() == 0
    if not grid.reweight and grid.reaches_null:
        warnings.append(
            f"Without reweighting, the threshold needs {demands.null_toys_needed(levels):,} "
            f"background-only toys; it has {null_toys.sum():,}."
        )
    rows = np.flatnonzero(null_toys & ~found.toys.failed)
    try:
        approximate = asymptotic.solve_asymptotically(
            problem,
            grid,
            replace(levels, power=None),
            null_toys=found.toys.curves.take(rows) if len(rows) >= 30 else None,
            with_expected=False,
        )
    except ComputationError:
        return warn(
            result, *warnings, "The asymptotic interval could not be fitted to compare with."
        )
    return warn(result, *warnings, *_difference(result, approximate))


def _lower_limit_feels_envelope(result: Result, has_nuisances: bool) -> bool:
    """With nuisance parameters, rare toys that are not yet thrown can lift the envelope far."""
    if not (result.two_sided and has_nuisances):
        return False
    return bool(result.belt.envelope(result.lower) > 0.5 * result.belt.observed(result.lower))


def _difference(result: Result, approximate: Solution) -> list[str]:
    ours = np.array([result.lower, result.upper_unconstrained]) - approximate.ensemble.null
    theirs = np.array([approximate.accepted.lower, approximate.accepted.upper])
    gap = np.abs(theirs - approximate.ensemble.null - ours)
    if not (gap > _NOTABLE_DIFFERENCE * ours).any() or ours[1] == np.inf:
        return []
    return [
        f"The asymptotic interval, [{theirs[0]:.3g}, {theirs[1]:.3g}], differs from this one by "
        f"more than {100 * _NOTABLE_DIFFERENCE:.0f} %. Quote the toys."
    ]
