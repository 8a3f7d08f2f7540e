"""The warnings of a result. Each function looks at one topic, and returns no sentence or one.

A warning says what was found, with its number, and what to do. docs/results.md lists them all.
Warnings that arise before there is a result come from elsewhere: those on the options from
``Options.warnings``, on the model from its ``traits.notices``, on the fits of toys from
``toy_checks``, and on too few toys from ``toy_requests``.
"""

import math
from dataclasses import replace

import numpy as np

from pyhf_mfc.arrays import HUGE
from pyhf_mfc.construction.inversion import invert
from pyhf_mfc.construction.solution import Levels, Solution
from pyhf_mfc.construction.uncertainty import MORE_TOYS, drifted_upper_limit, is_undecided
from pyhf_mfc.inference.allocation import null_toys_needed
from pyhf_mfc.inference.bounds import about_bounds
from pyhf_mfc.inference.nuisance_check import MOST_DISCOVERIES, MOST_MISSES, has_passed
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.result import Result, percent
from pyhf_mfc.inference.toy_rounds import ToySolution
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.constraints import constraints_of
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.grid import Grid

# Limits from toys and from the asymptotic formulae that differ by more than this share are noted.
_NOTABLE_DIFFERENCE = 0.1
# More toys can lift the envelope far. If it is already at this share of the observed R' at the
# lower limit, they may lift it above the data.
_ENVELOPE_IS_NEAR = 0.5
# An upper limit's drift is noted if it exceeds this many errors, and this share of the interval.
_DRIFT_ERRORS, _DRIFT_SHARE = 2, 0.03
# The significances from toys and from sqrt(R) are noted if they differ by more than this many σ.
_NOTABLE_SIGMAS = 0.5
# A default bound is noted if it cuts this share off a constraint's density.
_NOTABLE_CUT = 0.01

ASYMPTOTIC_ONLY = (
    "This is the asymptotic approximation, which can be far off with few events or large "
    "systematics. Confirm it with toys before you publish."
)


def about_any_result(result: Result, options: Options) -> list[str]:
    """The warnings that every method shares."""
    return [
        *options.warnings,
        *_separate_segments(result),
        *_only_the_null(result, options),
        *_power_constraint(result, options),
        *_no_upper_limit(result, options),
    ]


def about_toys(
    result: Result,
    found: ToySolution,
    approximate: Solution | None,
    problem: Problem,
    levels: Levels,
) -> list[str]:
    """The warnings of a result from toys. ``approximate`` is the asymptotic solution, if any."""
    doubts = _failed_nuisance_check(result, levels)
    advice = _which_to_quote(result, problem, levels, is_in_doubt=bool(doubts))
    return [
        *_far_from_null(result, found),
        *found.warnings,
        *_p0_beyond_toys(result, found),
        *_on_the_threshold(found, levels),
        *_near_the_envelope(result, found.solution, problem),
        *_unweighted_threshold(found, levels),
        *(doubts or _inconclusive_nuisance_check(result, levels)),
        *_truncated_constraints(result, problem),
        *_unlike_asymptotic(result, approximate, advice),
        *_unlike_asymptotic_significance(result, found.solution, advice),
    ]


def about_the_model(result: Result, problem: Problem, grid: Grid) -> list[str]:
    """The warnings that concern the model, whatever the method."""
    highest = max(result.upper, result.fc["upper"], *result.expected_upper)
    return [
        *_beyond_stated_poi_bound(result, problem),
        *about_bounds(problem, grid, highest),
        *problem.model.traits.notices,
    ]


def _separate_segments(result: Result) -> list[str]:
    if len(result.segments) == 1:
        return []
    return [
        f"The accepted values of {result.poi} form {len(result.segments)} separate segments; the "
        "interval is their hull."
    ]


def _only_the_null(result: Result, options: Options) -> list[str]:
    if result.upper != options.null:
        return []
    return [
        f"Only {result.poi} = {options.null:g} is accepted: the data lie far below the background. "
        "That is the method's answer, but it excludes signals that the experiment cannot see; "
        "consider a power constraint (power_constraint=0.16)."
    ]


def _power_constraint(result: Result, options: Options) -> list[str]:
    if result.upper_unconstrained < result.upper:
        return [
            f"The power constraint raised the upper limit from {result.upper_unconstrained:.4g} to "
            f"{result.upper:.4g}."
        ]
    if options.power_constraint is None and options.power_type != "rejection":
        return ["power_type has no effect without power_constraint."]
    return []


def _no_upper_limit(result: Result, options: Options) -> list[str]:
    end = f"{result.poi} = {result.belt.s[-1]:.3g}"
    if result.upper == math.inf:
        return [
            f"There is no upper limit: {end}, the end of the belt, is still accepted. Can a "
            "nuisance parameter remove the signal? If a negative signal makes larger values "
            "impossible, pass poi_max."
        ]
    if result.upper == options.poi_max:
        return [
            f"The interval reaches poi_max = {result.upper:g}, so the data give no upper limit."
        ]
    # For data far from the null, the expected limits come from another belt.
    if math.inf in result.expected_upper and result.belt.s[0] == options.null:
        return [
            f"An expected limit lies beyond the belt, which ends at {end}, and is given as "
            "infinite."
        ]
    return []


def _far_from_null(result: Result, found: ToySolution) -> list[str]:
    if found.grid.starts_at_null:
        return []
    return [
        f"The best fit is far from {result.poi} = {found.grid.null:g}, so toys were thrown "
        "near the interval only. p0, the threshold and the expected limits are asymptotic."
    ]


def _p0_beyond_toys(result: Result, found: ToySolution) -> list[str]:
    if result.p0_method == "toys" or not found.grid.starts_at_null:
        return []
    return ["Almost no background-only toy is as extreme as the data, so p0 is asymptotic."]


def _on_the_threshold(found: ToySolution, levels: Levels) -> list[str]:
    p0, error = found.solution.p0, found.errors.p0
    if not is_undecided(p0, error, levels.gamma):
        return []
    return [
        f"p0 = {p0:.3g} ± {error:.2g} is at the threshold {levels.gamma:.3g} within its Monte "
        "Carlo error, so other toys could change whether the result is two-sided. Throw more toys."
    ]


def _near_the_envelope(result: Result, solution: Solution, problem: Problem) -> list[str]:
    """With nuisance parameters the envelope has no limit: ever rarer toys keep lifting it."""
    if not (result.envelope and solution.rule.folded and len(problem.model.parameters) > 1):
        return []
    belt, findings = result.belt, {}
    if result.two_sided and (
        belt.envelope(result.lower) > _ENVELOPE_IS_NEAR * belt.observed(result.lower)
    ):
        findings["lower"] = (
            "The lower limit is close to the envelope, which is a maximum over toys. More toys can "
            "lower it by more than its error"
        )
    if result.upper == solution.accepted.upper > result.lower:
        drifted = max(drifted_upper_limit(solution), solution.floor)
        length = result.upper - result.lower
        if result.upper - drifted > max(_DRIFT_ERRORS * result.upper_error, _DRIFT_SHARE * length):
            findings["upper"] = (
                "The upper limit depends on the envelope, which is a maximum over toys. With "
                f"{MORE_TOYS} times as many it may fall to about {drifted:.2g}"
            )
    if not findings:
        return []
    rule = replace(solution.rule, by_envelope=False)
    (free,) = invert(solution.ensembles, solution.observed, [rule], solution.best_fit)
    return [
        f"{finding}; the coverage holds either way. The envelope-free rule (envelope=False, "
        f"--no-envelope) does not drift, and gives {getattr(free, side):.3g} from the same toys."
        for side, finding in findings.items()
    ]


def _unweighted_threshold(found: ToySolution, levels: Levels) -> list[str]:
    pools = [found.pools.by_ensemble[name] for name in found.ensembles]
    counts = [(pool.node_of_toys() == 0).sum() for pool in pools if not pool.grid.reweight]
    if not (counts and found.grid.starts_at_null):
        return []
    cause = "The hybrid toys of neighbouring signals differ too much to be reweighted. "
    return [
        f"{cause if found.grid.reweight else ''}Without reweighting, the threshold needs "
        f"{null_toys_needed(levels):,} background-only toys; it has {min(counts):,}."
    ]


def _failed_nuisance_check(result: Result, levels: Levels) -> list[str]:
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
        "The result depends on the true values of the nuisance parameters. If they are spread as "
        f"their constraints say, {', and '.join(findings)}.{blame} Use "
        "construction='conservative' (--construction conservative)."
    ]


def _inconclusive_nuisance_check(result: Result, levels: Levels) -> list[str]:
    """A discovery must not rest on a check that has too few toys to find a fault."""
    check = result.nuisance_check
    if not (check and result.two_sided and result.construction == "profile"):
        return []
    if has_passed(check, levels):
        return []
    return [
        "The nuisance check is inconclusive: its toys put the rate of false discoveries at "
        f"{percent(check['discovery_rate'], check['discovery_rate_error'])}. Throw more toys, or "
        "confirm the discovery with construction='conservative'."
    ]


def _truncated_constraints(result: Result, problem: Problem) -> list[str]:
    """pyhf's default bound of 10 on a factor is arbitrary, and can cut deep into a wide term."""
    terms, model = constraints_of(problem.model, problem.data), problem.model
    if result.construction == "profile" or not (terms and model.traits.default_bounds):
        return []
    _, default = np.array(model.traits.default_bounds)[terms.indices].T
    shares = np.where(np.isfinite(default), terms.share_above_bound(), 0.0)
    if not (cut := terms.indices[shares > _NOTABLE_CUT].tolist()):
        return []
    return [
        f"Hybrid toys keep to pyhf's default upper bound, which cuts off up to "
        f"{100 * shares.max():.0f} % of the constraint of "
        f"{listing(model.parameters[index] for index in cut)}. State the bound that you mean."
    ]


def _which_to_quote(result: Result, problem: Problem, levels: Levels, *, is_in_doubt: bool) -> str:
    """Toys deserve more trust than the asymptotic formulae only if the nuisance check passes."""
    if is_in_doubt:
        return "The toys fail the nuisance check, so quote neither as it is."
    terms = constraints_of(problem.model, problem.data)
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


def _unlike_asymptotic_significance(result: Result, solution: Solution, advice: str) -> list[str]:
    if result.p0_method != "toys" or solution.null_ratio >= HUGE:
        return []
    theirs = math.sqrt(max(solution.null_ratio, 0.0))
    if abs(result.significance - theirs) <= _NOTABLE_SIGMAS:
        return []
    return [
        f"The significance from toys, {result.significance:.2f}σ, differs from the asymptotic "
        f"{theirs:.2f}σ by more than {_NOTABLE_SIGMAS:g}σ. {advice}"
    ]


def _unlike_asymptotic(result: Result, approximate: Solution | None, advice: str) -> list[str]:
    if approximate is None:
        return ["The asymptotic interval could not be fitted to compare with."]
    null = approximate.ensemble.null
    ours = np.array([result.lower, result.upper_unconstrained])
    theirs = np.array([approximate.accepted.lower, approximate.accepted.upper])
    if ours[1] == np.inf or not (np.abs(theirs - ours) > _NOTABLE_DIFFERENCE * (ours - null)).any():
        return []
    return [
        f"The asymptotic interval, [{theirs[0]:.3g}, {theirs[1]:.3g}], differs from this one by "
        f"more than {100 * _NOTABLE_DIFFERENCE:.0f} %. {advice}"
    ]


def _beyond_stated_poi_bound(result: Result, problem: Problem) -> list[str]:
    bound = problem.model.traits.poi_bounds[1]
    highest = max([result.upper, *(value for value in result.expected_upper if value < math.inf)])
    if highest <= bound or problem.poi_range[1] < math.inf:
        return []
    return [
        f"The stated upper bound {bound:g} of {result.poi} was widened, as the observed or an "
        "expected limit lies beyond it. If the bound is physical, pass it as poi_max."
    ]
