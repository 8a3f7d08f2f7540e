"""The warnings of a result. Their codes put them in order, so they may be yielded in any.

A warning says what was found, with its number, and what to do. docs/results.md lists them all.
Warnings that arise before there is a result come from elsewhere: those on the options from
``Options.warnings``, on the model from its ``traits.notices``, on the fits of toys from
``rounds/checks.py``, and on too few toys from ``rounds/requests.py``.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import rounded_counts
from pyhf_mfc._util.arrays import HUGE, Flags
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.inversion import invert
from pyhf_mfc.construction.solution import MEDIAN, Levels, Solution
from pyhf_mfc.construction.uncertainty import is_undecided
from pyhf_mfc.inference.bounds import about_bounds
from pyhf_mfc.inference.nuisance_check import MOST_DISCOVERIES, MOST_MISSES, has_passed
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.result.summary import describe_check, percent
from pyhf_mfc.inference.rounds.allocation import null_toys_needed
from pyhf_mfc.inference.rounds.interval_toys import ToySolution
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.fitting.poi_bounds import about_best_fit
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.ensembles import HYBRID_NOT_REWEIGHTED
from pyhf_mfc.toys.grid import Grid

# Limits from toys and from the asymptotic formulae are noted if they differ by over this fraction.
_NOTABLE_DIFFERENCE = 0.1
# The envelope is named as a cause if at most this fraction of the difference is left without it.
_LEFT_WITHOUT_ENVELOPE = 0.75
# An upper limit under this fraction of the median expected one has no power. A Gaussian at 90 %
# excludes such a signal 17 % of the time if it is absent, and 10 % of the time if it is there.
_FRACTION_WITHOUT_POWER = 0.2
# The significances from toys and from sqrt(R) are noted if they differ by more than this many σ.
_NOTABLE_SIGMAS = 0.5
# A default bound is noted if it cuts this fraction off a constraint's density.
_NOTABLE_CUT = 0.01

ASYMPTOTIC_ONLY = Notice(
    "asymptotic-only",
    "This is the asymptotic approximation, which can be far off with few events or large "
    "systematics. Confirm it with toys before you publish.",
)


def about_any_result(result: Result, options: Options) -> Iterator[Notice]:
    """The warnings that every method has."""
    yield from options.warnings
    poi, upper, null, median = result.poi, result.upper, options.null, result.expected_upper[MEDIAN]
    if len(result.segments) > 1:
        yield Notice(
            "separate-segments",
            f"The accepted values of {poi} form {len(result.segments)} separate segments; the "
            "interval is their hull.",
        )

    is_low = upper - null < _FRACTION_WITHOUT_POWER * (median - null) < math.inf
    if upper == null or (is_low and options.power_constraint is None):
        finding = f"The upper limit is {upper:.3g}, where {median:.3g} is expected"
        finding = f"Only {poi} = {null:g} is accepted" if upper == null else finding
        yield Notice(
            "no-power",
            f"{finding}: the data lie far below the background. That is the method's answer, but "
            "it excludes signals that the experiment has no power to see; consider a power "
            "constraint (power_constraint=0.16, or 0.5 for the median).",
        )
    if result.upper_unconstrained < upper:
        change = f"from {result.upper_unconstrained:.4g} to {upper:.4g}"
        yield Notice("limit-raised", f"The power constraint raised the upper limit {change}.")
    if options.power_constraint is None and options.power_type != "rejection":
        yield Notice("option-ignored", "power_type has no effect without power_constraint.")

    end = f"{poi} = {result.belt.s[-1]:.3g}"
    if upper == math.inf:
        yield Notice(
            "no-upper-limit",
            f"There is no upper limit: {end}, the end of the belt, is still accepted. Can a "
            "nuisance parameter remove the signal, or does its yield saturate? If a negative "
            "signal makes larger values impossible, pass poi_max.",
        )
    elif upper == options.poi_max:
        text = f"The interval reaches poi_max = {upper:g}, so the data give no upper limit."
        yield Notice("no-upper-limit", text)
    # For data far from the null, the expected limits come from another belt.
    elif math.inf in result.expected_upper and result.belt.s[0] == null:
        yield Notice(
            "expected-beyond-belt",
            f"An expected limit lies beyond the belt, which ends at {end}, and is given as "
            "infinite.",
        )


def about_the_model(result: Result, problem: Problem, grid: Grid) -> Iterator[Notice]:
    """The warnings that concern the model, whatever the method."""
    expected, bound = result.expected_upper, problem.model.traits.poi_bounds[1]
    yield from problem.model.traits.notices
    yield from about_best_fit(problem.model, result.best_fit, result.upper)
    yield from about_bounds(problem, grid, max(result.upper, result.fc["upper"], *expected))
    highest = max([result.upper, *(value for value in expected if value < math.inf)])
    if highest > bound and problem.poi_range[1] == math.inf:
        yield Notice(
            "poi-bound-widened",
            f"The stated upper bound {bound:g} of {result.poi} was widened, as the observed or an "
            "expected limit lies beyond it. If the bound is physical, pass it as poi_max.",
        )


def about_the_data(problem: Problem, grid: Grid) -> Iterator[Notice]:
    """The warning for counts that are not whole numbers. A toy shows which data are counts."""
    model, data = problem.model, problem.data
    if not isinstance(data, np.ndarray) or data.dtype != float:
        return
    toy = model.sample(np.random.default_rng(0), grid.points[-1], 1)[0]
    if model.constraints(data):
        toy = model.with_auxiliary(toy, data)
    if (
        np.shape(toy) == data.shape
        and ((toy == np.round(toy)) & (rounded_counts(data) % 1 > 0)).any()
    ):
        yield Notice(
            "asimov-data",
            "The data look like Asimov counts: they are not whole numbers. With few events those "
            "are no median experiment, and can overstate the significance. For expected limits "
            "and the median significance, use sensitivity (pyhf-mfc sensitivity).",
        )


def about_toys(
    result: Result,
    found: ToySolution,
    asymptotic: Solution | None,
    problem: Problem,
    levels: Levels,
) -> Iterator[Notice]:
    """The warnings of a result from toys. ``asymptotic`` is None if that solution's fits failed."""
    yield from found.warnings
    yield from _discovery_test(result, found, levels)
    yield from _truncated_constraints(result, problem)
    if found.solution.rule.tolerance == 0:
        yield Notice(
            "envelope-drift",
            "With envelope_tolerance=0 the envelope is a maximum over toys, so the limits drift as "
            "more are thrown, by more than their errors. The coverage holds. The default does not "
            "drift.",
        )
    # The hybrid ensemble is part of the other constructions, so only the profile one can fail.
    check = result.nuisance_check if result.construction == "profile" else None
    failure = check and _failure_of_nuisance_check(check, levels)
    if failure:
        yield failure
    elif check and not has_passed(check, levels):
        # A check that has too few toys to find a fault must not read as one that found none.
        yield Notice(
            "nuisance-check-inconclusive",
            f"The nuisance check is inconclusive ({describe_check(check)}): its toys cannot tell "
            "whether the result depends on the true values of the nuisance parameters. Throw more "
            "toys, or use construction='conservative'.",
        )
    advice = _which_to_quote(result, problem, levels, has_failed=bool(failure))
    for difference in _differences(result, found.solution, asymptotic, advice):
        yield Notice("differs-from-asymptotic", difference)


def _discovery_test(result: Result, found: ToySolution, levels: Levels) -> Iterator[Notice]:
    """Say where p0 and the threshold come from, if not from enough reweighted toys."""
    pools = [found.pools.by_ensemble[name] for name in found.ensembles]
    counts = [(pool.node_of_toys() == 0).sum() for pool in pools if not pool.grid.reweight]
    if counts and found.grid.reweight:
        yield Notice("not-reweighted", HYBRID_NOT_REWEIGHTED)
    if not found.grid.starts_at_null:
        yield Notice(
            "p0-asymptotic",
            f"The best fit is far from {result.poi} = {found.grid.null:g}, so toys were thrown "
            "near the interval only. p0, the threshold and the expected limits are asymptotic.",
        )
        return
    if counts:
        yield Notice(
            "not-reweighted",
            f"Without reweighting, the threshold needs {null_toys_needed(levels):,} "
            f"background-only toys; it has {min(counts):,}.",
        )
    if result.p0_method != "toys":
        text = "Almost no background-only toy is as extreme as the data, so p0 is asymptotic."
        yield Notice("p0-asymptotic", text)
    if is_undecided(p0 := found.solution.p0, error := found.errors.p0, levels.gamma):
        yield Notice(
            "at-threshold",
            f"p0 = {p0:.3g} ± {error:.2g} is at the threshold {levels.gamma:.3g} within its Monte "
            "Carlo error, so other toys could change whether the result is two-sided. Throw more "
            "toys.",
        )


def _failure_of_nuisance_check(check: dict[str, Any], levels: Levels) -> Notice | None:
    rate, rate_error = check["discovery_rate"], check["discovery_rate_error"]
    coverage, coverage_error = check["coverage"], check["coverage_error"]
    findings = []
    if rate - rate_error > MOST_DISCOVERIES * levels.gamma:
        findings.append(
            f"background alone passes this result's discovery threshold "
            f"{percent(rate, rate_error)} of the time, {rate / levels.gamma:,.0f} times too often"
        )
    if 1 - coverage - coverage_error > MOST_MISSES * levels.alpha:
        findings.append(
            f"the belt covers a true signal at the upper limit only "
            f"{percent(coverage, coverage_error)} of the time"
        )
    if not findings:
        return None
    names = check["parameters"]
    blame = f" The systematics that bias it most are {listing(names)}." if names else ""
    return Notice(
        "nuisance-dependence",
        "The result depends on the true values of the nuisance parameters. If they are spread as "
        f"their constraints say, {', and '.join(findings)}.{blame} Use "
        "construction='conservative' (--construction conservative).",
    )


def _truncated_constraints(result: Result, problem: Problem) -> Iterator[Notice]:
    """pyhf's default bound of 10 on a factor is arbitrary, and can cut deep into a wide term."""
    terms, model = problem.model.constraints(problem.data), problem.model
    if result.construction == "profile" or not (terms and model.traits.default_bounds):
        return
    _, default = np.array(model.traits.default_bounds)[terms.indices].T
    fractions = np.where(np.isfinite(default), terms.fraction_above_bound(), 0.0)
    if cut := terms.indices[fractions > _NOTABLE_CUT].tolist():
        yield Notice(
            "constraint-truncated",
            f"Hybrid toys keep to pyhf's default upper bound, which cuts off up to "
            f"{100 * fractions.max():.0f} % of the constraint of "
            f"{listing(model.parameters[index] for index in cut)}. State the bound that you mean.",
        )


def _which_to_quote(result: Result, problem: Problem, levels: Levels, *, has_failed: bool) -> str:
    """Toys deserve more trust than the asymptotic formulae only if the nuisance check passes."""
    if has_failed:
        return "The toys fail the nuisance check, so quote neither as it is."
    terms, check = problem.model.constraints(problem.data), result.nuisance_check
    if result.construction == "hybrid" and terms:
        return "Hybrid toys hold only on average over the constraints; try 'conservative'."
    needs_no_check = result.construction == "conservative" or (terms is not None and not len(terms))
    if needs_no_check or (check and has_passed(check, levels)):
        return "Quote the toys."
    return "No nuisance check decides between them, so measure the coverage."


def _differences(
    result: Result, solution: Solution, asymptotic: Solution | None, advice: str
) -> Iterator[str]:
    """Say where the interval or the significance from toys is unlike the asymptotic one."""
    if asymptotic is None:
        yield "The asymptotic interval could not be fitted to compare with."
    elif not solution.ensemble.scan[-1] <= solution.accepted.upper < solution.poi_max:
        ours, theirs = solution.accepted.hull, asymptotic.accepted.hull
        differs = np.abs(theirs - ours) > _NOTABLE_DIFFERENCE * (ours - solution.ensemble.null)
        if differs.any():
            yield (
                f"The asymptotic interval, [{theirs[0]:.3g}, {theirs[1]:.3g}], differs from this "
                f"one by more than {100 * _NOTABLE_DIFFERENCE:.0f} %. "
                f"{_envelope_as_cause(solution, asymptotic, differs)}{advice}"
            )
    sigmas = math.sqrt(max(solution.null_ratio, 0.0))
    is_from_toys = result.p0_method == "toys" and solution.null_ratio < HUGE
    if is_from_toys and abs(result.significance - sigmas) > _NOTABLE_SIGMAS:
        yield (
            f"The significance from toys, {result.significance:.2f}σ, differs from the asymptotic "
            f"{sigmas:.2f}σ by more than {_NOTABLE_SIGMAS:g}σ. {advice}"
        )


def _envelope_as_cause(solution: Solution, asymptotic: Solution, differs: Flags) -> str:
    """A sentence if the two differ much less without their envelopes, at an end that differs."""
    if solution.rule.tolerance == 1:
        return ""
    ours, theirs = (
        invert(it.ensembles, it.observed, [replace(it.rule, tolerance=1.0)], it.best_fit)[0].hull
        for it in (solution, asymptotic)
    )
    before = np.abs(asymptotic.accepted.hull - solution.accepted.hull)
    if not (differs & (np.abs(theirs - ours) < _LEFT_WITHOUT_ENVELOPE * before)).any():
        return ""
    return (
        "The envelope is a cause of that: the envelope-free rule (envelope=False, --no-envelope) "
        f"gives [{ours[0]:.3g}, {ours[1]:.3g}] from the same toys, and [{theirs[0]:.3g}, "
        f"{theirs[1]:.3g}] asymptotically. "
    )
