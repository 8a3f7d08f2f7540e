"""The look-elsewhere effect: the global p-value of the largest excess, and a global threshold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc.arrays import HUGE, Floats
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.options import Settings, whole_number
from pyhf_mfc.inference.result import Result
from pyhf_mfc.inference.toy_method import ToySolution
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.studies import global_toys
from pyhf_mfc.studies.scan_folder import derived_seed, digest
from pyhf_mfc.studies.scan_result import LookElsewhere
from pyhf_mfc.studies.shared_data import Member
from pyhf_mfc.studies.smallest_p import Estimate, LocalTest, SmallestP
from pyhf_mfc.toys.ruler import Mark, step_from

_DEFAULT_TOYS, _MOST_TOYS, _MOST_DEFAULT_TOYS = 10_000, 100_000_000, 1_000_000
# Effective toys that must lie beyond a threshold, and beyond the data for p0 to be a value.
_FOR_THRESHOLD, _FOR_VALUE = 20, 10
_LARGEST_RELATIVE_ERROR, _NOTABLE_RELATIVE_ERROR = 0.5, 0.15
_MOST_FAILED, _LARGEST_PULL = 0.01, 5.5
# Signals are mixed in this many standard deviations apart, from the first rung to at most the last.
_RUNG, _FEWEST_RUNGS, _MOST_RUNGS = 1.5, 3, 8
# Part of the file's name. Raise it when a seed comes to mean other toys.
_TOYS_VERSION = 1


@dataclass(frozen=True)
class Request:
    gamma: float | None
    """The global discovery threshold; None if the global p-value is only reported."""
    ntoys: int


@dataclass(frozen=True)
class Solved:
    problem: Problem
    found: ToySolution
    result: Result


def read_request(mode: str | None, ntoys: int | None, settings: Settings) -> Request | None:
    ntoys = whole_number("global_ntoys", ntoys, 100, _MOST_TOYS)
    if mode is None:
        if ntoys:
            raise InputError("global_ntoys is for the look-elsewhere effect. Give look_elsewhere.")
        return None
    if mode not in ("report", "threshold"):
        raise InputError(f"look_elsewhere is {mode!r}, but must be 'report' or 'threshold'.")
    if settings.method != "toys":
        raise InputError("The look-elsewhere effect needs toys. Leave out method='asymptotic'.")
    if mode == "report":
        return Request(None, ntoys or _DEFAULT_TOYS)
    if settings.discovery_sigma is None:
        raise InputError(
            "Plain Feldman-Cousins has no discovery threshold to make global. Give "
            "discovery_sigma, or look_elsewhere='report'."
        )
    gamma = float(ndtr(-settings.discovery_sigma))
    if settings.reweight:
        return Request(gamma, ntoys or _DEFAULT_TOYS)
    needed = math.ceil(1.1 * _FOR_THRESHOLD / gamma)
    ntoys = ntoys or int(np.clip(5 * needed, _DEFAULT_TOYS, _MOST_DEFAULT_TOYS))
    if ntoys < needed:
        raise InputError(
            f"Without reweighting, a global {settings.discovery_sigma:.3g}σ threshold needs "
            f"{needed:,} toys to see {_FOR_THRESHOLD} beyond it. Pass that many as global_ntoys, "
            "or lower the threshold."
        )
    return Request(gamma, ntoys)


def check_shared(problems: Mapping[str, Problem]) -> None:
    """Refuse now what would be refused after all the toys are thrown."""
    members = []
    for name, problem in problems.items():
        try:
            members.append(Member(name, problem, problem.fit(problem.null)))
        except ComputationError:
            continue  # It is reported when its interval fails.
    if members:
        global_toys.share_data(members, members[0])


def look_elsewhere(
    solved: Mapping[str, Solved],
    request: Request,
    settings: Settings,
    seed: int,
    folder: Path | None,
) -> tuple[LookElsewhere, list[str]]:
    """Return the global result and its warnings."""
    # Sorted, so that the order of the hypotheses does not change the toys.
    solved = dict(sorted(solved.items()))
    name = min(solved, key=lambda it: (solved[it].result.p0, -solved[it].found.solution.null_ratio))
    best, warnings = solved[name].result, []
    estimate, threshold, ntoys, failed = None, None, 0, 0
    try:
        toys = _throw(solved, request, settings, seed, folder)
        ntoys, failed = request.ntoys, int(np.isnan(toys.null_ratio).any(axis=1).sum())
        smallest = _smallest_p(solved, toys)
    except ComputationError as error:
        if request.gamma:
            raise
        warnings.append(f"The global toys failed, so there is only a bound. {error}")
    else:
        estimate = _global_p0(smallest, [each.result for each in solved.values()], warnings)
        if request.gamma:
            threshold = _threshold(smallest, list(solved), request.gamma, warnings)
    if failed:
        warnings.append(
            f"{failed:,} of {ntoys:,} global toys have a failed fit; their weight is in the errors."
        )
    if any(not each.found.pool.grid.reaches_null for each in solved.values()):
        warnings.append(
            "Some hypotheses have no toys at the null, as the data are far from it. Their local "
            "p-values are asymptotic for the global toys too."
        )
    if estimate and request.gamma and abs(estimate.value - request.gamma) < 2.5 * estimate.error:
        warnings.append(
            "The global p0 is at the threshold within its Monte Carlo error, so other toys could "
            "change whether the largest excess is two-sided. Raise global_ntoys and ntoys."
        )
    found = LookElsewhere(
        name=name,
        local_p0=best.p0,
        p0=estimate.value if estimate else None,
        p0_error=estimate.error if estimate else None,
        significance=max(0.0, float(-ndtri(estimate.value))) if estimate else None,
        # Bonferroni's inequality
        p0_bound=None if estimate else float(np.clip(len(solved) * best.p0, 1e-300, 1)),
        local_threshold=threshold.value if threshold else None,
        local_threshold_error=threshold.error if threshold else None,
        ntoys=ntoys,
        failed_toys=failed,
    )
    return found, warnings


def _global_p0(smallest: SmallestP, results: list[Result], warnings: list[str]) -> Estimate | None:
    if all(result.p0 >= 1 for result in results):
        return Estimate(1.0, 0.0, np.inf)
    bound = "so there is only a bound: the number of hypotheses times the local p0"
    if any(result.p0_method != "toys" or result.p0 == 0 for result in results):
        kind = "asymptotic" if all(result.p0 for result in results) else "too small to tell from 0"
        warnings.append(f"The largest excess is beyond its toys, {bound}, which is {kind}.")
        return None
    estimate = smallest.global_p0()
    if estimate.toys < _FOR_VALUE or estimate.error > _LARGEST_RELATIVE_ERROR * estimate.value:
        warnings.append(
            f"The toys cannot measure a global p0 this small, {bound}. Raise global_ntoys and "
            "ntoys."
        )
        return None
    return estimate


def _threshold(
    smallest: SmallestP, names: list[str], gamma: float, warnings: list[str]
) -> Estimate:
    threshold = smallest.local_threshold(gamma)
    for name, test in zip(names, smallest.tests, strict=True):
        if (size := test.toys_behind(threshold.value)) < _FOR_VALUE:
            raise ComputationError(
                f"The toys of {name!r} do not reach the global threshold: only {size:.0f} count "
                "beyond it. Pass a larger ntoys, or lower the threshold."
            )
    share = threshold.error / threshold.value
    if threshold.toys < _FOR_THRESHOLD or share > _LARGEST_RELATIVE_ERROR:
        raise ComputationError(
            f"The global threshold rests on {threshold.toys:.0f} effective toys and is uncertain "
            f"by {share:.0%}. Raise global_ntoys and ntoys, or lower the threshold."
        )
    if share > _NOTABLE_RELATIVE_ERROR:
        warnings.append(
            f"The local p0 of the global threshold is uncertain by {share:.0%}. Raise global_ntoys "
            "and ntoys."
        )
    return threshold


def _throw(
    solved: Mapping[str, Solved],
    request: Request,
    settings: Settings,
    seed: int,
    folder: Path | None,
) -> global_toys.GlobalToys:
    ratios = [each.found.solution.null_ratio for each in solved.values()]
    # Far beyond the last rung there is only a bound, and toys up there would be wasted.
    sigmas = [ratio**0.5 for ratio in ratios if ratio < min((_RUNG * _MOST_RUNGS) ** 2, HUGE)]
    if request.gamma:
        sigmas.append(-ndtri(request.gamma / len(solved)))
    rungs = int(np.clip(round(max(sigmas, default=0) / _RUNG), _FEWEST_RUNGS, _MOST_RUNGS))
    rungs *= settings.reweight
    members = [_member(name, each, rungs) for name, each in solved.items()]
    # The background as it is fitted under the largest excess, whose local p0 it thus reproduces.
    reference = members[int(np.argmax(ratios))]
    thrower = global_toys.GlobalThrower(
        members,
        global_toys.share_data(members, reference),
        list(map(_knots, solved.values())),
        derived_seed(seed, "global"),
    )
    identities = [[name, *_identity(each)] for name, each in solved.items()]
    key = digest(_TOYS_VERSION, seed, rungs, reference.name, settings.poi_range, identities)
    path = folder and folder / f"global.{key[:16]}.npz"
    return global_toys.throw(thrower, request.ntoys, path, settings)


def _identity(each: Solved) -> list[object]:
    """What tells this model and its data from others; rounded, as last bits differ by machine."""
    pool = each.found.pool
    mark = pool.fingerprint
    behaviour = np.array([*mark.likelihood, *pool.grid.observed], dtype=float)
    return [mark.poi, mark.parameters, mark.model, mark.data, (behaviour.round(3) + 0.0).tolist()]


def _knots(each: Solved) -> Floats:
    """The null. Fits that take slopes by differences need a second knot for the POI's scale."""
    problem, grid = each.problem, each.found.pool.grid
    knots = np.array([problem.null, min(problem.null + grid.unit, grid.poi_max)])
    return knots[:1] if problem.model.traits.compiled else knots


def _member(name: str, each: Solved, rungs: int) -> Member:
    problem, grid = each.problem, each.found.pool.grid
    distances, points = grid.distances, grid.points
    if not grid.reaches_null:
        marks = [Mark(problem.null, 0.0, problem.fit(problem.null))]
        while marks[-1].distance < _RUNG * rungs and (
            mark := step_from(problem, marks[-1], grid.unit)
        ):
            marks.append(mark)
        distances, points = (np.array([mark[k] for mark in marks]) for k in (1, 2))
    nearest = np.abs(distances - _RUNG * np.arange(1, rungs + 1)[:, None]).argmin(axis=1)
    signals = [it for it in points[nearest] if it[poi_index(problem.model)] > problem.null]
    return Member(name, problem, points[0], tuple(signals))


def _smallest_p(solved: Mapping[str, Solved], toys: global_toys.GlobalToys) -> SmallestP:
    weight, failed = toys.weight, np.isnan(toys.null_ratio)
    if not abs(weight.mean() - 1) <= _LARGEST_PULL * weight.std() / len(weight) ** 0.5 + 1e-9:
        raise ComputationError(
            f"The weights of the global toys average {weight.mean():.3g}, not 1, so a sampler does "
            "not match its likelihood. Correct it, or pass reweight=False."
        )
    tests = []
    for column, (name, each) in enumerate(solved.items()):
        if failed[:, column].mean() > _MOST_FAILED:
            raise ComputationError(
                f"Under {name!r}, the fits of {failed[:, column].sum():,} of {len(weight):,} "
                "global toys did not converge. Bound or fix the parameters that toys leave "
                "unconstrained."
            )
        found = each.found
        at_null = (
            found.toys.at(np.array([found.toys.null])) if found.pool.grid.reaches_null else None
        )
        ratio = np.r_[found.solution.null_ratio, np.nan_to_num(toys.null_ratio[:, column])]
        tests.append(LocalTest(at_null, ratio))
    return SmallestP(tests, weight / weight.sum(), failed.any(axis=1).astype(float))
