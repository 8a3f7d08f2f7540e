"""A sensitivity: the belt of an interval without its observed data, and true signals read in it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_mfc._util.notices import Notice, warn
from pyhf_mfc._util.progress import showing_set_up
from pyhf_mfc.construction.solution import BAND_QUANTILES, Solution
from pyhf_mfc.construction.uncertainty import MonteCarloErrors
from pyhf_mfc.inference.asymptotic import solve_asymptotically
from pyhf_mfc.inference.cls.limits import expected_cls
from pyhf_mfc.inference.exact import gaussian_cls
from pyhf_mfc.inference.intervals import with_nuisance_check
from pyhf_mfc.inference.memory_needs import check_toys_fit
from pyhf_mfc.inference.on_grid import span_for
from pyhf_mfc.inference.options import Options, without_toys
from pyhf_mfc.inference.result import diagnostics
from pyhf_mfc.inference.result.belt import Belt, fit_other_data
from pyhf_mfc.inference.result.result import Result, make_result
from pyhf_mfc.inference.rounds.interval_toys import ToySolution, solve_with_toys
from pyhf_mfc.io.messages import listing
from pyhf_mfc.io.workspace.blinding import Unblinded
from pyhf_mfc.studies.scan.folder import derived_seed
from pyhf_mfc.studies.sensitivity.discovery import Discovery, DiscoverySearch
from pyhf_mfc.studies.sensitivity.estimates import PowerCurve
from pyhf_mfc.studies.sensitivity.result import Sensitivity
from pyhf_mfc.studies.sensitivity.truth import BlindProblem, blind_problem
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import build_grid
from pyhf_mfc.toys.storage.collection import ToySource

# An interval's warnings with these codes are about its observed data.
_OF_OBSERVED_DATA = (
    "no-power",
    "limit-raised",
    "at-threshold",
    "p0-asymptotic",
    "differs-from-asymptotic",
)
_NO_ERRORS = [0.0] * len(BAND_QUANTILES)


def measure_sensitivity(
    model: Any,
    truth: Mapping[str, float] | None,
    signal: float,
    options: Options,
    toys: ToySource,
    unblinded: Unblinded | None = None,
) -> Sensitivity:
    """Run the study that ``api.sensitivity`` describes."""
    signal = options.in_range("signal", signal)
    check_toys_fit(options, toys)
    problem = blind_problem(model, truth, options, unblinded)
    return compute_sensitivity(problem, options, toys, signal)


def compute_sensitivity(
    problem: BlindProblem, options: Options, toys: ToySource, signal: float
) -> Sensitivity:
    """The same for a problem that is ready."""
    if options.method == "toys":
        found = solve_with_toys(problem, options, toys, is_blind=True)
        solution, median = found.solution, _with_toys(problem, options, found)
        search = DiscoverySearch(problem, options, found.grid, solution, signal)
        discovery = search.with_toys(found.errors, derived_seed(found.seed, "signals"))
    elif toys is not None:
        raise without_toys("toys")
    else:
        with showing_set_up(options.track_progress):
            grid = build_grid(problem, span_for(options.levels), reweight=True)
            solution = solve_asymptotically(problem, grid, options.levels).at_median()
        cls, about_cls = gaussian_cls(solution, problem.model.poi)
        median = replace(_median_result(problem, options, grid, solution), cls=cls)
        median = warn(median, diagnostics.ASYMPTOTIC_ONLY, *about_cls)
        discovery = DiscoverySearch(problem, options, grid, solution, signal).asymptotically()
    # The belt's own toys would give the power for nuisance parameters that are not the true ones.
    median.belt.power = partial(_true_power, discovery.power, median.belt)  # type: ignore[method-assign]
    study = _as_sensitivity(median, discovery, problem, signal)
    return warn(study, *discovery.warnings, *_about_power(solution, options, discovery, study.poi))


def _true_power(curve: PowerCurve, belt: Belt, s: ArrayLike) -> Any:
    return curve(belt._checked(s)).reshape(np.shape(s))[()]


def _median_result(
    problem: BlindProblem, options: Options, grid: Grid, solution: Solution
) -> Result:
    """The interval of a median background-only experiment, with the warnings of any method."""
    belt = Belt(solution, partial(fit_other_data, problem, grid), grid.null)
    result = make_result(solution, options, belt, problem.model.poi, options.method)
    of_model = [*diagnostics.about_the_model(result, problem, grid)]
    if problem.assumed:
        text = (
            f"The free parameters {listing(problem.assumed)} act in no unblinded channel, so their "
            "starting values are taken as true. Check that a sample has one name in all regions."
        )
        of_model.append(Notice("input-assumed", text))
    return warn(result, *diagnostics.about_any_result(result, options), *of_model)


def _with_toys(problem: BlindProblem, options: Options, found: ToySolution) -> Result:
    """That interval with the toys' part: the errors, CLs and the nuisance check."""
    result, levels = _median_result(problem, options, found.grid, found.solution), options.levels
    plain = replace(found.solution, rule=found.solution.fc_rule)
    of_fc = MonteCarloErrors(found.errors.ensembles, plain, replace(levels, gamma=levels.alpha))
    cls, about_cls = expected_cls(problem, options, found)
    result = replace(
        result,
        expected_upper_error=found.errors.expected,
        fc=result.fc | {"expected_upper_error": of_fc.expected},
        cls=cls,
        discovery_threshold_error=found.errors.threshold,
        ntoys=found.ntoys,
        failed_toys=sum(int(toys.failed.sum()) for toys in found.ensembles.values()),
        seed=found.seed,
    )
    result = with_nuisance_check(result, problem, options, found)
    return warn(result, *diagnostics.about_toys(result, found, None, problem, levels), *about_cls)


def _as_sensitivity(
    median: Result, discovery: Discovery, problem: BlindProblem, signal: float
) -> Sensitivity:
    def band(limits: Any) -> dict[str, Any]:
        errors = limits.get("expected_upper_error", list(_NO_ERRORS))
        return {"expected_upper": limits["expected_upper"], "expected_upper_error": errors}

    shared = vars(median).keys() & Sensitivity.__dataclass_fields__.keys() - {"undefined"}
    truth = dict(zip(problem.model.parameters, problem.truth.tolist(), strict=True))
    del truth[median.poi]
    own: dict[str, Any] = {
        "fc": band(median.fc),
        "cls": band(median.cls),
        "signal": signal,
        "median_significance": discovery.significance.value,
        "median_significance_error": discovery.significance.error,
        "discovery_signal": discovery.reach.value,
        "discovery_signal_error": discovery.reach.error,
        "truth": truth,
        "unblinded": list(problem.unblinded),
        "warnings": [],
        "warning_codes": [],
    }
    notices = map(Notice, median.warning_codes, median.warnings)
    study = Sensitivity(**{key: getattr(median, key) for key in shared} | own)
    return warn(study, *(it for it in notices if it.code not in _OF_OBSERVED_DATA))


def _about_power(
    solution: Solution, options: Options, discovery: Discovery, poi: str
) -> list[Notice]:
    notices = []
    if discovery.reach.value == math.inf:
        text = (
            f"No signal up to {poi} = {discovery.power.signals[-1]:.3g} passes the discovery "
            "threshold half the time, so the reach is given as infinite."
        )
        notices.append(Notice("expected-beyond-belt", text))
    if options.power_constraint is not None:
        text = (
            "Expected limits are given before the power constraint, which would raise any below "
            f"{poi} = {solution.floor:.3g} to that."
        )
        notices.append(Notice("option-ignored", text))
    return notices
