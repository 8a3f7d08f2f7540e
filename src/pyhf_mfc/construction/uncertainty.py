"""Monte Carlo errors, from repeating the construction on random halves of the toys.

A half has twice the variance of the whole, so it differs from the whole by as much as the whole
does from the truth. Each half has its own threshold and envelope. Deviations are taken from the
whole, not from the mean of the halves, so that the envelope's slow rise with the number of toys is
part of the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, WeightedOutcomes, in_blocks
from pyhf_mfc.construction.inversion import Accepted, invert, signal_with_power
from pyhf_mfc.construction.solution import Levels, Solution, expected_outcomes
from pyhf_mfc.construction.toy_outcomes import HalfOutcomes, Halves
from pyhf_mfc.construction.toys import ToyEnsemble

# This many halves give the error to about 12 %.
_HALVES = 32
# A half's limit is interpolated from p(s) at these distances to either side of the whole's, in
# steps of the scan; and at a few of the close calls, where it may find an island.
_OFFSETS = np.array([0.05, 0.2, 0.5, 1, 2, 4, 8, 16, 32])
_MAX_CLOSE_CALLS = 8
# A p-value within this many of its errors of the threshold could be on either side of it.
_UNDECIDED_ERRORS = 2.5
# The drift of an upper limit is estimated for this many times the toys.
MORE_TOYS = 10


@dataclass(frozen=True)
class MonteCarloErrors:
    """Standard errors of the limits and of the discovery p-value."""

    lower: float = 0.0
    upper: float = 0.0
    p0: float = 0.0


def monte_carlo_errors(
    ensembles: Sequence[ToyEnsemble], solution: Solution, levels: Levels, starts_at_null: bool
) -> MonteCarloErrors:
    """The errors of a solution. If the toys do not start at the null, p0 is not from them."""
    halves = _HalfSamples(ensembles, solution, levels, starts_at_null)
    p0_error = halves.p0_error() if starts_at_null else 0.0
    return MonteCarloErrors(halves.lower_error(), halves.upper_error(), p0_error)


def is_undecided(p0: float, error: float, gamma: float) -> bool:
    """Whether other toys could well turn the upper limit into a two-sided interval, or back."""
    return abs(p0 - gamma) < _UNDECIDED_ERRORS * error


def drifted_upper_limit(solution: Solution) -> float:
    """Estimate the upper limit, before any power constraint, from ``MORE_TOYS`` times the toys.

    The halves can only lower the envelope, so they miss an envelope that is about to rise into the
    belt. A tenth of the toys would have put it at about the tenth largest R', and it is taken to
    rise by as much again.
    """
    limit, rule = solution.accepted.upper, solution.rule
    window = window_around(limit, solution.ensemble.scan)
    s = np.r_[window[window < limit], limit]
    data, p = (solution.observed(s), np.array([solution.null_ratio])), np.zeros(len(s))
    for ensemble in solution.ensembles:
        for block, toys in in_blocks(ensemble, s):
            assert isinstance(toys, WeightedOutcomes)
            candidates = (toys.ratio * (toys.null_ratio <= rule.threshold)).clip(0)
            earlier = np.partition(candidates, -MORE_TOYS, axis=1)[:, [-MORE_TOYS]]
            folded = method.Folded(toys, 2 * toys.envelope(rule.threshold) - earlier)
            p[block] = np.maximum(p[block], folded.p_value(data[0][block], data[1])[:, 0])
    return _last_crossing(s, p - rule.alpha)


def random_halves(rng: np.random.Generator, count: int, size: int) -> Flags:
    """Select half of ``size`` toys, ``count`` times, with a row for each.

    One of each two neighbours in the pool is taken, so that every node keeps its share.
    """
    first = rng.integers(0, 2, (count, (size + 1) // 2), dtype=bool)
    return np.stack([first, ~first], axis=2).reshape(count, -1)[:, :size]


def half_sample_error(halves: Floats, whole: float) -> float:
    """The error of an estimate, from its values on random halves of the toys."""
    return float(np.sqrt(np.mean((halves - whole) ** 2)))


def halves_of(ensembles: Sequence[ToyEnsemble]) -> list[Halves]:
    """The random halves of each pool, the same ones every time."""
    rng = np.random.default_rng(0)
    return [Halves.from_flags(random_halves(rng, _HALVES, toys.size)) for toys in ensembles]


def window_around(limit: float, scan: Floats) -> Floats:
    """The values of s at which the halves look for their own value of a limit."""
    place = np.interp(limit, scan, np.arange(len(scan))) + np.r_[-_OFFSETS, _OFFSETS]
    return np.unique(np.interp(place, np.arange(len(scan)), scan))


def scatter_of_limit(
    s: Floats, alpha: float, whole: Floats, halves: Floats, extremes: tuple[Floats, Floats]
) -> float:
    """The error of the last s at which a p-value exceeds α.

    ``whole`` is p(s) from all toys, and ``halves`` has a row for each half. The toys whose fits
    failed may all lie outside the tail or all inside, which gives the two ``extremes`` of p(s).
    Half the range between those is their error.
    """
    least, most, own, *others = (_last_crossing(s, p - alpha) for p in [*extremes, whole, *halves])
    return float(np.hypot(half_sample_error(np.array(others), own), (most - least) / 2))


@dataclass(frozen=True)
class _HalfSamples:
    """The halves of each pool, which all errors share."""

    ensembles: Sequence[ToyEnsemble]
    solution: Solution
    levels: Levels
    starts_at_null: bool

    def upper_error(self) -> float:
        solution = self.solution
        if solution.floor > solution.accepted.upper:
            return self._floor_error()
        return self._limit_error(solution.observed, solution.accepted, upper=True)

    def lower_error(self) -> float:
        solution = self.solution
        if not solution.two_sided:
            return 0.0
        return self._limit_error(solution.observed, solution.accepted, upper=False)

    def p0_error(self) -> float:
        ratio = np.array([[self.solution.null_ratio]])
        halves = [
            method.discovery_p(HalfOutcomes(at_null, own), ratio)
            for at_null, own in zip(self._at_null, self._halves, strict=True)
        ]
        lost = max(toys.failed_share(np.array([toys.null]))[0] for toys in self.ensembles)
        scatter = half_sample_error(np.max(halves, axis=0), self.solution.p0)
        return float(np.hypot(scatter, lost / 2))

    @cached_property
    def _at_null(self) -> list[WeightedOutcomes]:
        return [toys.at(np.array([toys.null])) for toys in self.ensembles]

    @cached_property
    def _halves(self) -> list[Halves]:
        return halves_of(self.ensembles)

    @cached_property
    def _thresholds(self) -> Floats:
        """The threshold that each half's own toys give, as a column."""
        rule = self.solution.rule
        if not (rule.folded and self.starts_at_null):
            return np.full((_HALVES, 1), rule.threshold)
        thresholds = [
            _thresholds_of_halves(at_null, halves, self.levels.gamma)
            for at_null, halves in zip(self._at_null, self._halves, strict=True)
        ]
        return np.asarray(np.max(thresholds, axis=0))[:, None]

    def _p_values(self, toys: ToyEnsemble, halves: Halves, curve: Curves, s: Floats) -> Floats:
        """p(s) of one data set: a row for the whole pool, and then one for each half."""
        rule, null_ratio, columns = self.solution.rule, curve(np.array([toys.null])), []
        for here, ratio in zip(s[:, None], curve(s)[:, None], strict=True):
            whole = toys.at(here)
            folds = rule.fold(whole), rule.fold(HalfOutcomes(whole, halves), self._thresholds)
            columns.append(np.vstack([folded.p_value(ratio, null_ratio) for folded in folds]))
        return np.hstack(columns)

    def _limit_error(self, curve: Curves, accepted: Accepted, *, upper: bool) -> float:
        """The error of the upper or lower end of ``accepted``, which is that of ``curve``."""
        limit, scan = accepted.upper if upper else accepted.lower, self.ensembles[0].scan
        if limit >= scan[-1]:
            return 0.0
        calls = accepted.close_calls[(accepted.close_calls > self.solution.best_fit) == upper]
        s = np.union1d(window_around(limit, scan), calls[:: len(calls) // _MAX_CLOSE_CALLS + 1])
        s = s if upper else s[::-1]
        pools = zip(self.ensembles, self._halves, strict=True)
        p = np.max([self._p_values(toys, halves, curve, s) for toys, halves in pools], axis=0)
        lost = np.max([toys.failed_share(s) for toys in self.ensembles], axis=0)
        extremes = p[0] * (1 - lost), p[0] * (1 - lost) + lost
        return scatter_of_limit(s, self.levels.alpha, p[0], p[1:], extremes)

    def _floor_error(self) -> float:
        """The error of an upper limit that the power constraint sets.

        It has two parts: the quantile or power is measured with a binomial error, and the belt or
        threshold that it refers to has its own.
        """
        ensembles, solution, power = self.ensembles, self.solution, self.levels.power
        toys = ensembles[0]
        assert power is not None
        by_rejection = self.levels.power_type == "rejection"
        size = toys.effective_size(toys.null if by_rejection else solution.floor)
        powers = np.clip(power + np.sqrt(power * (1 - power) / size) * np.array([-1, 0, 1]), 0, 1)
        if by_rejection:
            curves = expected_outcomes(ensembles, solution.rule, powers)
            below, middle, above = invert(ensembles, curves, [solution.rule] * 3, solution.floor)
            of_belt = self._limit_error(lambda s: curves(s)[:, 1:2], middle, upper=True)
            return float(np.hypot(of_belt, (above.upper - below.upper) / 2))
        end = toys.scan[-1]
        floors = signal_with_power(ensembles, solution.rule.threshold, powers).clip(max=end)
        # Every third of the sorted thresholds shows their spread, at a third of the cost.
        thresholds = np.sort(self._thresholds[:, 0])[1::3]
        moved = np.ravel([signal_with_power(ensembles, it, np.array([power])) for it in thresholds])
        of_threshold = half_sample_error(moved.clip(max=end), solution.floor)
        return float(np.hypot(np.ptp(floors) / 2, of_threshold))


def _thresholds_of_halves(at_null: WeightedOutcomes, halves: Halves, gamma: float) -> list[float]:
    """``method.discovery_threshold`` of each half, with one sort in place of many bisections."""
    order = np.argsort(-at_null.ratio[0])
    ratio, weight = at_null.ratio[0, order], at_null.weight[0, order]
    members = halves.members[order]
    tails = (np.cumsum(weight * (members & (1 << k) != 0)) for k in range(halves.count))
    last = [ratio[np.searchsorted(tail, gamma * tail[-1], side="right")] for tail in tails]
    return [value * (1 + at_null.tie_tolerance) for value in last]


def _last_crossing(s: Floats, margin: Floats) -> float:
    """Where ``margin``, which is p(s) - α, last falls through 0; an end of ``s`` if it does not."""
    inside = np.flatnonzero(margin > 0)
    if not len(inside) or inside[-1] == len(s) - 1:
        return float(s[-1] if len(inside) else s[0])
    k = inside[-1]
    return float(s[k] + (s[k + 1] - s[k]) * margin[k] / (margin[k] - margin[k + 1]))
