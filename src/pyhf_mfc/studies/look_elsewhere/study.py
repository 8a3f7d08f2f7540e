"""The look-elsewhere effect: the global p-value of the largest excess, and a global threshold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc._util.arguments import choice, whole_number
from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.ensemble import WeightedOutcomes
from pyhf_mfc.construction.uncertainty import is_undecided
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.options import FEWEST_TOYS, MOST_TOYS, Options
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.rounds.allocation import FEWEST_IN_TAIL
from pyhf_mfc.inference.rounds.checks import LARGEST_PULL
from pyhf_mfc.inference.rounds.interval_toys import ToySolution
from pyhf_mfc.models.hybrid.model import HybridModel
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.studies.look_elsewhere import global_toys
from pyhf_mfc.studies.look_elsewhere.shared_data import Member
from pyhf_mfc.studies.look_elsewhere.smallest_p import Estimate, LocalTest, SmallestP
from pyhf_mfc.studies.scan.folder import derived_seed, digest
from pyhf_mfc.studies.scan.result import LookElsewhere
from pyhf_mfc.toys.ensembles import ENSEMBLES, ToySampler, samplers_for
from pyhf_mfc.toys.generation import MOST_FAILED
from pyhf_mfc.toys.grid.curves import without_noise
from pyhf_mfc.toys.grid.steps import ConditionalFit, next_fit_along_poi
from pyhf_mfc.toys.pool import StoredPools

# Reweighted, this many global toys give a global p-value to a few per cent.
_DEFAULT_TOYS = 10_000
# Without reweighting a threshold needs more, but gets no more than this unless the user asks.
_MOST_DEFAULT_TOYS = 1_000_000
# A global p0 is quoted from this many effective toys beyond the data on. Below, a bound is safer.
_FOR_VALUE = 10
# A number with a larger relative error than this is not quoted.
_LARGEST_RELATIVE_ERROR = 0.5
# A global p0 this many of its errors below the local one is not believed.
_FAR_BELOW = 5
# A threshold with a larger relative error than this gets a warning.
_NOTABLE_RELATIVE_ERROR = 0.15
# To reach a rare excess, signals of each hypothesis are mixed into the toys. At this spacing, in
# standard deviations, the toys of neighbouring signals still overlap.
_SIGNAL_SPACING = 1.5
# So the highest of these signals lies between 4.5σ and 12σ.
_FEWEST_SIGNALS, _MOST_SIGNALS = 3, 8
# Part of the name of the file of global toys. Raise it when a seed comes to mean other toys.
_TOYS_VERSION = 1


@dataclass(frozen=True)
class Request:
    """What the user asks of the look-elsewhere effect."""

    gamma: float | None
    """The global discovery threshold; None if the global p-value is only reported."""
    ntoys: int


@dataclass(frozen=True)
class Solved:
    """A hypothesis with its local result, and what the global toys need of its own."""

    problem: Problem
    result: Result
    pools: StoredPools
    """For their grids and fingerprint. They need not hold their toys."""
    null_ratio: float
    """R'(s0) of the data."""
    at_null: dict[str, WeightedOutcomes | None]
    """The distribution of R'(s0) in each ensemble; None if no toys were thrown there."""

    @classmethod
    def of(
        cls, problem: Problem, result: Result, found: ToySolution, pools: StoredPools
    ) -> "Solved":
        """Keep this much of ``found``."""
        grid = found.grid
        at_null = {
            name: toys.at(np.array([grid.null])) if grid.starts_at_null else None
            for name, toys in found.ensembles.items()
        }
        return cls(problem, result, pools, found.solution.null_ratio, at_null)


def read_request(mode: str | None, ntoys: int | None, options: Options) -> Request | None:
    """Check the options ``look_elsewhere`` and ``global_ntoys``. None if neither is given."""
    if ntoys is not None:
        ntoys = whole_number("global_ntoys", ntoys, FEWEST_TOYS, MOST_TOYS)
    if mode is None:
        if ntoys:
            raise InputError("global_ntoys is for the look-elsewhere effect. Give look_elsewhere.")
        return None
    mode = choice("look_elsewhere", mode, ("report", "threshold"))
    if options.method != "toys":
        raise InputError("The look-elsewhere effect needs toys. Leave out method='asymptotic'.")
    if mode == "report":
        return Request(None, ntoys or _DEFAULT_TOYS)
    if options.threshold_sigma is None:
        raise InputError(
            "Plain Feldman-Cousins has no discovery threshold to make global. Give "
            "discovery_sigma, or look_elsewhere='report'."
        )
    gamma = float(ndtr(-options.threshold_sigma))
    if options.reweight:
        return Request(gamma, ntoys or _DEFAULT_TOYS)
    # A tenth more than the tail needs on average allows for its fluctuation. The default is five
    # times that, for a 10 % error.
    needed = math.ceil(1.1 * FEWEST_IN_TAIL / gamma)
    ntoys = ntoys or int(np.clip(5 * needed, _DEFAULT_TOYS, _MOST_DEFAULT_TOYS))
    if ntoys < needed:
        remedy = "Pass that many as global_ntoys" if needed <= MOST_TOYS else "Keep reweighting on"
        raise InputError(
            f"Without reweighting, a global {options.threshold_sigma:.3g}σ threshold needs "
            f"{needed:,} toys to see {FEWEST_IN_TAIL} beyond it. {remedy}, "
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
    options: Options,
    seed: int,
    folder: Path | None,
) -> tuple[LookElsewhere, list[Notice]]:
    """Return the global result and its warnings."""
    # Sorted, so that the order of the hypotheses does not change the toys.
    solved = dict(sorted(solved.items()))
    name = min(solved, key=lambda it: (solved[it].result.p0, -solved[it].null_ratio))
    best, warnings = solved[name].result, []
    estimate, threshold, ntoys, failed = None, None, 0, 0
    # The conservative construction has global toys of each ensemble, and takes the worst of them.
    ensembles = [it for it in ENSEMBLES if any(it in each.at_null for each in solved.values())]
    if options.construction == "hybrid":
        ensembles = ensembles[-1:]
    try:
        thrown = [_throw(solved, it, request, options, seed, folder) for it in ensembles]
        ntoys = request.ntoys * len(thrown)
        failed = sum(int(np.isnan(toys.null_ratio).any(axis=1).sum()) for toys in thrown)
        smallest = [_smallest_p(solved, toys) for toys in thrown]
    except ComputationError as error:
        if request.gamma:
            raise
        warnings.append(
            Notice("global-p0-bound", f"The global toys failed, so there is only a bound. {error}")
        )
    else:
        estimate = _global_p0(smallest, [each.result for each in solved.values()], warnings)
        if request.gamma:
            threshold = _threshold(smallest, list(solved), request.gamma, warnings)
    if failed:
        warnings.append(
            Notice(
                "failed-fits",
                f"{failed:,} of {ntoys:,} global toys have a failed fit; their weight is in the "
                "errors.",
            )
        )
    if any(not each.pools.grid.starts_at_null for each in solved.values()):
        warnings.append(
            Notice(
                "p0-asymptotic",
                "Some hypotheses have no toys at the null, as the data are far from it. Their "
                "local p-values are asymptotic for the global toys too.",
            )
        )
    if estimate and request.gamma and is_undecided(estimate.value, estimate.error, request.gamma):
        warnings.append(
            Notice(
                "at-threshold",
                "The global p0 is at the threshold within its Monte Carlo error, so other toys "
                "could change whether the largest excess is two-sided. Raise global_ntoys and "
                "ntoys.",
            )
        )
    found = LookElsewhere(
        name=name,
        local_p0=best.p0,
        p0=estimate.value if estimate else None,
        p0_error=estimate.error if estimate else None,
        significance=max(0.0, float(-ndtri(estimate.value))) if estimate else None,
        # The global p0 is at most the sum of the local ones (Bonferroni's inequality).
        p0_bound=None if estimate else float(np.clip(len(solved) * best.p0, 1e-300, 1)),
        local_threshold=threshold.value if threshold else None,
        local_threshold_error=threshold.error if threshold else None,
        ntoys=ntoys,
        failed_toys=failed,
    )
    return found, warnings


def _global_p0(
    smallest: list[SmallestP], results: list[Result], warnings: list[Notice]
) -> Estimate | None:
    """The global p0; or None and a warning, if the toys cannot measure it."""
    if all(result.p0 >= 1 for result in results):
        return Estimate(1.0, 0.0, np.inf)
    bound = "so there is only a bound: the number of hypotheses times the local p0"
    if any(result.p0_method != "toys" or result.p0 == 0 for result in results):
        kind = "asymptotic" if all(result.p0 for result in results) else "too small to tell from 0"
        warnings.append(
            Notice(
                "global-p0-bound",
                f"The largest excess is beyond its toys, {bound}, which is {kind}.",
            )
        )
        return None
    estimate = max((each.global_p0() for each in smallest), key=lambda it: it.value)
    if (
        estimate.effective_toys < _FOR_VALUE
        or estimate.error > _LARGEST_RELATIVE_ERROR * estimate.value
        # It cannot lie below the local p0. If it does, the toys miss a part of the tail.
        or estimate.value + _FAR_BELOW * estimate.error < min(result.p0 for result in results)
    ):
        warnings.append(
            Notice(
                "global-p0-bound",
                f"The toys cannot measure a global p0 this small, {bound}. Raise global_ntoys and "
                "ntoys.",
            )
        )
        return None
    return estimate


def _threshold(
    smallest: list[SmallestP], names: list[str], gamma: float, warnings: list[Notice]
) -> Estimate:
    """The local p0 of a global threshold γ. It decides the results, so a rough one is an error."""
    threshold = min((each.local_threshold(gamma) for each in smallest), key=lambda it: it.value)
    for name, tests in zip(names, smallest[0].tests, strict=True):
        _, size = max(test.threshold(threshold.value) for test in tests)
        if size < _FOR_VALUE:
            raise ComputationError(
                f"The toys of {name!r} do not reach the global threshold: only {size:.0f} count "
                "beyond it. Pass a larger ntoys, or lower the threshold."
            )
    relative = threshold.error / threshold.value
    if threshold.effective_toys < FEWEST_IN_TAIL or relative > _LARGEST_RELATIVE_ERROR:
        raise ComputationError(
            f"The global threshold rests on {threshold.effective_toys:.0f} effective toys and is "
            f"uncertain by {relative:.0%}. Raise global_ntoys and ntoys, or lower the threshold."
        )
    if relative > _NOTABLE_RELATIVE_ERROR:
        warnings.append(
            Notice(
                "few-toys",
                f"The local p0 of the global threshold is uncertain by {relative:.0%}. Raise "
                "global_ntoys and ntoys.",
            )
        )
    return threshold


def _throw(
    solved: Mapping[str, Solved],
    ensemble: str,
    request: Request,
    options: Options,
    seed: int,
    folder: Path | None,
) -> global_toys.GlobalToys:
    """Throw the global toys of one ensemble, or read them from the scan's folder."""
    ratios = [each.null_ratio for each in solved.values()]
    # The signals go up to the largest excess. One beyond their range gets only a bound anyway.
    sigmas = [
        ratio**0.5 for ratio in ratios if ratio < min((_SIGNAL_SPACING * _MOST_SIGNALS) ** 2, HUGE)
    ]
    if request.gamma:
        sigmas.append(-ndtri(request.gamma / len(solved)))
    count = int(
        np.clip(round(max(sigmas, default=0) / _SIGNAL_SPACING), _FEWEST_SIGNALS, _MOST_SIGNALS)
    )
    count *= options.reweight
    members = [_member(name, each, count, ensemble) for name, each in solved.items()]
    # Toys take the background as it is fitted under the largest excess, so that they reproduce the
    # local p0 of that hypothesis.
    reference = members[int(np.argmax(ratios))]
    purpose = [] if ensemble == "profile" else [ensemble]
    generator = global_toys.GlobalGenerator(
        members,
        global_toys.share_data(members, reference, hybrid=ensemble == "hybrid"),
        list(map(_knots, solved.values())),
        derived_seed(seed, "global", *purpose),
    )
    identities = [[name, *_identity(each)] for name, each in solved.items()]
    key = digest(
        _TOYS_VERSION, seed, count, reference.name, options.poi_range, identities, *purpose
    )
    path = folder and folder / f"global.{key[:16]}.npz"
    return global_toys.throw(generator, request.ntoys, path, options)


def _identity(each: Solved) -> list[object]:
    """What identifies a hypothesis in the name of the file, rounded to be alike on all machines."""
    known = each.pools.fingerprint
    behaviour = np.array([*known.likelihood, *each.pools.grid.observed.to_array()], dtype=float)
    return [
        known.poi,
        known.parameters,
        known.model,
        known.data,
        (behaviour.round(3) + 0.0).tolist(),
    ]


def _knots(each: Solved) -> Floats:
    """Where global toys are fitted: at the null only, if the model gives exact slopes.

    The others take slopes by finite differences, and need a second knot to know the POI's scale.
    """
    problem, grid = each.problem, each.pools.grid
    knots = np.array([problem.null, min(problem.null + grid.sigma, grid.poi_max)])
    return knots[:1] if problem.model.traits.exact_slopes else knots


def _member(name: str, each: Solved, count: int, ensemble: str) -> Member:
    """The hypothesis with ``count`` of its signals, to be mixed into the global toys."""
    problem, grid = each.problem, each.pools.grid
    if ensemble == "nominal" and ensemble in each.at_null:
        problem = samplers_for(problem, "conservative")[-1].problem
        grid = each.pools.by_ensemble[ensemble].grid
    distances, points = grid.distances, grid.points
    if not grid.starts_at_null:
        path = [ConditionalFit(problem.null, 0.0, problem.fit(problem.null))]
        while path[-1].distance < _SIGNAL_SPACING * count and (
            fit := next_fit_along_poi(problem, path[-1], grid.sigma)
        ):
            path.append(fit)
        distances = np.array([fit.distance for fit in path])
        points = np.array([fit.point for fit in path])
    nearest = np.abs(distances - _SIGNAL_SPACING * np.arange(1, count + 1)[:, None]).argmin(axis=1)
    signals = [it for it in points[nearest] if it[poi_index(problem.model)] > problem.null]
    member = Member(name, problem, points[0], tuple(signals))
    if ensemble != "hybrid" or ensemble not in each.at_null or not grid.starts_at_null:
        return member
    hybrid = ToySampler(ensemble, problem).model(grid, grid.knots)
    assert isinstance(hybrid, HybridModel)
    return replace(member, shift=hybrid.shift, fitter=hybrid.fitter)


def _smallest_p(solved: Mapping[str, Solved], toys: global_toys.GlobalToys) -> SmallestP:
    """Check the global toys, and give each its local p-value under every hypothesis."""
    weight, failed = toys.weight, np.isnan(toys.null_ratio)
    if not abs(weight.mean() - 1) <= LARGEST_PULL * weight.std() / len(weight) ** 0.5 + 1e-9:
        raise ComputationError(
            f"The weights of the global toys average {weight.mean():.3g}, not 1, so a sampler does "
            "not match its likelihood. Correct it, or pass reweight=False."
        )
    tests = []
    for column, (name, each) in enumerate(solved.items()):
        if failed[:, column].mean() > MOST_FAILED:
            raise ComputationError(
                f"Under {name!r}, the fits of {failed[:, column].sum():,} of {len(weight):,} "
                "global toys did not converge. Bound or fix the parameters that toys leave "
                "unconstrained."
            )
        of_toys = without_noise(np.nan_to_num(toys.null_ratio[:, column]))
        ratio = np.r_[each.null_ratio, of_toys]
        if each.pools.grid.starts_at_null:
            tests.append([LocalTest(it, ratio) for it in each.at_null.values()])
        else:
            tests.append([LocalTest(None, ratio)])
    return SmallestP(tests, weight / weight.sum(), failed.any(axis=1).astype(float))
