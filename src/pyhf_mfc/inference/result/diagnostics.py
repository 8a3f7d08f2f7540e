"""The warnings of a result. Each function looks at one topic, and returns no notice or one.

A warning says what was found, with its number, and what to do. docs/results.md lists them all.
Warnings that arise before there is a result come from elsewhere: those on the options from
``Options.warnings``, on the model from its ``traits.notices``, on the fits of toys from
``rounds/checks.py``, and on too few toys from ``rounds/requests.py``.
"""

import math
from dataclasses import replace

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats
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
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.ensembles import HYBRID_NOT_REWEIGHTED
from pyhf_mfc.toys.grid import Grid

# Limits from toys and from the asymptotic formulae that differ by more than this fraction are
# noted.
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

ENVELOPE_DRIFTS = Notice(
    "envelope-drift",
    "With envelope_tolerance=0 the envelope is a maximum over toys, so the limits drift as more "
    "are thrown, by more than their errors. The coverage holds. The default does not drift.",
)


def about_any_result(result: Result, options: Options) -> list[Notice]:
    """The warnings that every method shares."""
    return [
        *options.warnings,
        *_separate_segments(result),
        *_without_power(result, options),
        *_power_constraint(result, options),
        *_no_upper_limit(result, options),
    ]


def about_toys(
    result: Result,
    found: ToySolution,
    approximate: Solution | None,
    problem: Problem,
    levels: Levels,
) -> list[Notice]:
    """The warnings of a result from toys. ``approximate`` is the asymptotic solution, if any."""
    failure = _failed_nuisance_check(result, levels)
    advice = _which_to_quote(result, problem, levels, has_failed=bool(failure))
    return [
        *_far_from_null(result, found),
        *found.warnings,
        *_p0_beyond_toys(result, found),
        *_on_the_threshold(found, levels),
        *[ENVELOPE_DRIFTS] * (found.solution.rule.tolerance == 0),
        *_unweighted_threshold(found, levels),
        *(failure or _inconclusive_nuisance_check(result, levels)),
        *_truncated_constraints(result, problem),
        *_unlike_asymptotic(found.solution, approximate, advice),
        *_unlike_asymptotic_significance(result, found.solution, advice),
    ]


def about_the_model(result: Result, problem: Problem, grid: Grid) -> list[Notice]:
    """The warnings that concern the model, whatever the method."""
    highest = max(result.upper, result.fc["upper"], *result.expected_upper)
    return [
        *_beyond_stated_poi_bound(result, problem),
        *about_bounds(problem, grid, highest),
        *problem.model.traits.notices,
    ]


def _separate_segments(result: Result) -> list[Notice]:
    if len(result.segments) == 1:
        return []
    return [
        Notice(
            "separate-segments",
            f"The accepted values of {result.poi} form {len(result.segments)} separate segments; "
            "the interval is their hull.",
        )
    ]


def _without_power(result: Result, options: Options) -> list[Notice]:
    null, median = options.null, result.expected_upper[MEDIAN]
    is_low = result.upper - null < _FRACTION_WITHOUT_POWER * (median - null) < math.inf
    if result.upper == null:
        finding = f"Only {result.poi} = {null:g} is accepted"
    elif is_low and options.power_constraint is None:
        finding = f"The upper limit is {result.upper:.3g}, where {median:.3g} is expected"
    else:
        return []
    return [
        Notice(
            "no-power",
            f"{finding}: the data lie far below the background. That is the method's answer, but "
            "it excludes signals that the experiment has no power to see; consider a power "
            "constraint (power_constraint=0.16, or 0.5 for the median).",
        )
    ]


def _power_constraint(result: Result, options: Options) -> list[Notice]:
    if result.upper_unconstrained < result.upper:
        return [
            Notice(
                "limit-raised",
                "The power constraint raised the upper limit from "
                f"{result.upper_unconstrained:.4g} to {result.upper:.4g}.",
            )
        ]
    if options.power_constraint is None and options.power_type != "rejection":
        return [Notice("option-ignored", "power_type has no effect without power_constraint.")]
    return []


def _no_upper_limit(result: Result, options: Options) -> list[Notice]:
    end = f"{result.poi} = {result.belt.s[-1]:.3g}"
    if result.upper == math.inf:
        return [
            Notice(
                "no-upper-limit",
                f"There is no upper limit: {end}, the end of the belt, is still accepted. Can a "
                "nuisance parameter remove the signal? If a negative signal makes larger values "
                "impossible, pass poi_max.",
            )
        ]
    if result.upper == options.poi_max:
        return [
            Notice(
                "no-upper-limit",
                f"The interval reaches poi_max = {result.upper:g}, so the data give no upper "
                "limit.",
            )
        ]
    # For data far from the null, the expected limits come from another belt.
    if math.inf in result.expected_upper and result.belt.s[0] == options.null:
        return [
            Notice(
                "expected-beyond-belt",
                f"An expected limit lies beyond the belt, which ends at {end}, and is given as "
                "infinite.",
            )
        ]
    return []


def _far_from_null(result: Result, found: ToySolution) -> list[Notice]:
    if found.grid.starts_at_null:
        return []
    return [
        Notice(
            "p0-asymptotic",
            f"The best fit is far from {result.poi} = {found.grid.null:g}, so toys were thrown "
            "near the interval only. p0, the threshold and the expected limits are asymptotic.",
        )
    ]


def _p0_beyond_toys(result: Result, found: ToySolution) -> list[Notice]:
    if result.p0_method == "toys" or not found.grid.starts_at_null:
        return []
    return [
        Notice(
            "p0-asymptotic",
            "Almost no background-only toy is as extreme as the data, so p0 is asymptotic.",
        )
    ]


def _on_the_threshold(found: ToySolution, levels: Levels) -> list[Notice]:
    if not found.grid.starts_at_null:
        return []
    p0, error = found.solution.p0, found.errors.p0
    if not is_undecided(p0, error, levels.gamma):
        return []
    return [
        Notice(
            "at-threshold",
            f"p0 = {p0:.3g} ± {error:.2g} is at the threshold {levels.gamma:.3g} within its Monte "
            "Carlo error, so other toys could change whether the result is two-sided. Throw more "
            "toys.",
        )
    ]


def _unweighted_threshold(found: ToySolution, levels: Levels) -> list[Notice]:
    pools = [found.pools.by_ensemble[name] for name in found.ensembles]
    counts = [(pool.node_of_toys() == 0).sum() for pool in pools if not pool.grid.reweight]
    sentences = [HYBRID_NOT_REWEIGHTED] if counts and found.grid.reweight else []
    if counts and found.grid.starts_at_null:
        sentences.append(
            f"Without reweighting, the threshold needs {null_toys_needed(levels):,} "
            f"background-only toys; it has {min(counts):,}."
        )
    return [Notice("not-reweighted", " ".join(sentences))] if sentences else []


def _failed_nuisance_check(result: Result, levels: Levels) -> list[Notice]:
    """The hybrid ensemble is part of the other constructions, so only the profile one can fail."""
    if (check := result.nuisance_check) is None or result.construction != "profile":
        return []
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
        return []
    names = check["parameters"]
    blame = f" The systematics that bias it most are {listing(names)}." if names else ""
    return [
        Notice(
            "nuisance-dependence",
            "The result depends on the true values of the nuisance parameters. If they are spread "
            f"as their constraints say, {', and '.join(findings)}.{blame} Use "
            "construction='conservative' (--construction conservative).",
        )
    ]


def _inconclusive_nuisance_check(result: Result, levels: Levels) -> list[Notice]:
    """A check that has too few toys to find a fault must not read as one that found none."""
    check = result.nuisance_check
    if not check or result.construction != "profile" or has_passed(check, levels):
        return []
    return [
        Notice(
            "nuisance-check-inconclusive",
            f"The nuisance check is inconclusive ({describe_check(check)}): its toys cannot tell "
            "whether the result depends on the true values of the nuisance parameters. Throw more "
            "toys, or use construction='conservative'.",
        )
    ]


def _truncated_constraints(result: Result, problem: Problem) -> list[Notice]:
    """pyhf's default bound of 10 on a factor is arbitrary, and can cut deep into a wide term."""
    terms, model = problem.model.constraints(problem.data), problem.model
    if result.construction == "profile" or not (terms and model.traits.default_bounds):
        return []
    _, default = np.array(model.traits.default_bounds)[terms.indices].T
    fractions = np.where(np.isfinite(default), terms.fraction_above_bound(), 0.0)
    if not (cut := terms.indices[fractions > _NOTABLE_CUT].tolist()):
        return []
    return [
        Notice(
            "constraint-truncated",
            f"Hybrid toys keep to pyhf's default upper bound, which cuts off up to "
            f"{100 * fractions.max():.0f} % of the constraint of "
            f"{listing(model.parameters[index] for index in cut)}. State the bound that you mean.",
        )
    ]


def _which_to_quote(result: Result, problem: Problem, levels: Levels, *, has_failed: bool) -> str:
    """Toys deserve more trust than the asymptotic formulae only if the nuisance check passes."""
    if has_failed:
        return "The toys fail the nuisance check, so quote neither as it is."
    terms = problem.model.constraints(problem.data)
    if result.construction == "hybrid" and terms:
        return "Hybrid toys hold only on average over the constraints; try 'conservative'."
    check, is_guarded = result.nuisance_check, result.construction == "conservative"
    if (
        is_guarded
        or (check and has_passed(check, levels))
        or (terms is not None and not len(terms))
    ):
        return "Quote the toys."
    return "No nuisance check decides between them, so measure the coverage."


def _unlike_asymptotic_significance(
    result: Result, solution: Solution, advice: str
) -> list[Notice]:
    if result.p0_method != "toys" or solution.null_ratio >= HUGE:
        return []
    theirs = math.sqrt(max(solution.null_ratio, 0.0))
    if abs(result.significance - theirs) <= _NOTABLE_SIGMAS:
        return []
    return [
        Notice(
            "differs-from-asymptotic",
            f"The significance from toys, {result.significance:.2f}σ, differs from the asymptotic "
            f"{theirs:.2f}σ by more than {_NOTABLE_SIGMAS:g}σ. {advice}",
        )
    ]


def _unlike_asymptotic(
    solution: Solution, approximate: Solution | None, advice: str
) -> list[Notice]:
    if approximate is None:
        return [
            Notice(
                "differs-from-asymptotic",
                "The asymptotic interval could not be fitted to compare with.",
            )
        ]
    ours, theirs = solution.accepted.hull, approximate.accepted.hull
    differs = np.abs(theirs - ours) > _NOTABLE_DIFFERENCE * (ours - solution.ensemble.null)
    end = solution.ensemble.scan[-1]
    if end <= ours[1] < solution.poi_max or not differs.any():
        return []
    cause = ""
    if solution.rule.tolerance < 1:
        free, their_free = _envelope_free(solution), _envelope_free(approximate)
        shrinks = np.abs(their_free - free) < _LEFT_WITHOUT_ENVELOPE * np.abs(theirs - ours)
        if (differs & shrinks).any():
            cause = (
                "The envelope is a cause of that: the envelope-free rule (envelope=False, "
                f"--no-envelope) gives [{free[0]:.3g}, {free[1]:.3g}] from the same toys, and "
                f"[{their_free[0]:.3g}, {their_free[1]:.3g}] asymptotically. "
            )
    return [
        Notice(
            "differs-from-asymptotic",
            f"The asymptotic interval, [{theirs[0]:.3g}, {theirs[1]:.3g}], differs from this one "
            f"by more than {100 * _NOTABLE_DIFFERENCE:.0f} %. {cause}{advice}",
        )
    ]


def _envelope_free(solution: Solution) -> Floats:
    rule = replace(solution.rule, tolerance=1.0)
    return invert(solution.ensembles, solution.observed, [rule], solution.best_fit)[0].hull


def _beyond_stated_poi_bound(result: Result, problem: Problem) -> list[Notice]:
    bound = problem.model.traits.poi_bounds[1]
    highest = max([result.upper, *(value for value in result.expected_upper if value < math.inf)])
    if highest <= bound or problem.poi_range[1] < math.inf:
        return []
    return [
        Notice(
            "poi-bound-widened",
            f"The stated upper bound {bound:g} of {result.poi} was widened, as the observed or an "
            "expected limit lies beyond it. If the bound is physical, pass it as poi_max.",
        )
    ]
