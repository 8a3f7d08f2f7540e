"""Monte Carlo errors, from repeating the construction on random halves of the toys.

A half has twice the variance of the whole, so it differs from the whole by as much as the whole
does from the truth. Each half has its own threshold, envelope and background-only quantiles.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.band_errors import limits_in_halves
from pyhf_mfc.construction.ensemble import WeightedOutcomes
from pyhf_mfc.construction.inversion import signal_with_power
from pyhf_mfc.construction.solution import BAND_QUANTILES, Levels, Solution
from pyhf_mfc.construction.toy_outcomes import HalfOutcomes, Halves
from pyhf_mfc.construction.toys import TIE_TOLERANCE, ToyEnsemble

# This many halves give the error to about 12 %.
_HALVES = 32
# A half's limit is interpolated from p(s) at these distances to either side of the whole's, in
# steps of the scan; and at a few of the close calls, where it may find an island.
_OFFSETS = np.array([0.05, 0.2, 0.5, 1, 2, 4, 8, 16, 32])
_MAX_CLOSE_CALLS = 8
# A p-value within this many of its errors of the threshold could be on either side of it.
_UNDECIDED_ERRORS = 2.5


def is_undecided(p0: float, error: float, gamma: float) -> bool:
    """Whether other toys could well turn the upper limit into a two-sided interval, or back."""
    return abs(p0 - gamma) < _UNDECIDED_ERRORS * error


def random_halves(rng: np.random.Generator, count: int, size: int) -> Flags:
    """Select half of ``size`` toys, ``count`` times, with a row for each.

    One of each two neighbours in the pool is taken, so that every node keeps its fraction.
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
class MonteCarloErrors:
    """The standard errors of a solution. Each is computed when it is first asked for.

    Those of p0, the threshold and the expected limits need toys that start at the null.
    """

    ensembles: Sequence[ToyEnsemble]
    solution: Solution
    levels: Levels

    @cached_property
    def upper(self) -> float:
        solution = self.solution
        if solution.floor <= solution.accepted.upper:
            return self._limit_error(solution.accepted.upper, upper=True)
        assert self.levels.power is not None
        if self.levels.power_type == "rejection":
            return float(self._expected_errors(np.array([self.levels.power]))[0])
        return self._discovery_floor_error(self.levels.power)

    @cached_property
    def lower(self) -> float:
        solution = self.solution
        if not solution.two_sided:
            return 0.0
        return self._limit_error(solution.accepted.lower, upper=False)

    @cached_property
    def p0(self) -> float:
        return self.p0_error_of(self.solution.null_ratio)

    def p0_of(self, ratios: Floats) -> Floats:
        """p0 of any data sets that have these R'(s0)."""
        return np.asarray(
            np.max([method.discovery_p(it, ratios[None])[0] for it in self._at_null], 0)
        )

    def p0_error_of(self, ratio: float) -> float:
        """The error of one such p0."""
        each = [
            method.discovery_p(HalfOutcomes(at_null, own), np.array([[ratio]]))
            for at_null, own in zip(self._at_null, self._halves, strict=True)
        ]
        whole = float(self.p0_of(np.array([ratio]))[0]) if ratio > 0 else 1.0
        scatter = half_sample_error(np.max(each, axis=0)[1:], whole)
        return float(np.hypot(scatter, self._failed_at_null / 2))

    @cached_property
    def threshold(self) -> float:
        threshold = highest = self.solution.rule.threshold
        if self._failed_at_null:
            # The toys whose fits failed may all lie beyond the threshold.
            rest = max(self.levels.gamma - self._failed_at_null, 0.0)
            highest = max(method.discovery_threshold(each, rest) for each in self._at_null)
        scatter = half_sample_error(self.thresholds[1:], threshold)
        return float(np.hypot(scatter, (highest - threshold) / 2))

    @cached_property
    def expected(self) -> list[float]:
        """The errors of the band; none if the solution has no band."""
        return self._expected_errors(BAND_QUANTILES).tolist() if self.solution.expected else []

    @cached_property
    def _failed_at_null(self) -> float:
        return float(max(toys.failed_fraction(np.array([toys.null]))[0] for toys in self.ensembles))

    @cached_property
    def _at_null(self) -> list[WeightedOutcomes]:
        return [toys.at(np.array([toys.null])) for toys in self.ensembles]

    @cached_property
    def _halves(self) -> list[Halves]:
        """The halves of each pool. Each result of theirs has that of the whole pool first."""
        return [halves.with_whole() for halves in halves_of(self.ensembles)]

    @property
    def _pools(self) -> Iterator[tuple[ToyEnsemble, Halves]]:
        return zip(self.ensembles, self._halves, strict=True)

    @cached_property
    def thresholds(self) -> Floats:
        """The threshold of all toys, and then that which each half's own give, as a column."""
        thresholds = np.full((1 + _HALVES, 1), self.solution.rule.threshold)
        if self.ensembles[0].starts_at_null:
            # Sums from the top keep their digits in a tail of 1e-20.
            level = np.array([self.levels.gamma])
            each = [
                -halves.quantiles(-at_null.ratio, at_null.weight[0], level)
                for at_null, halves in zip(self._at_null, self._halves, strict=True)
            ]
            thresholds[1:] = np.max(each, axis=0)[1:] * (1 + TIE_TOLERANCE)
        return thresholds

    def _expected_errors(self, quantiles: Floats) -> Floats:
        """The errors of the background-only upper limits at these quantiles."""
        limits, weight, halves = self._background_limits
        # The toys whose fits failed may lie on either side of a quantile.
        levels = (quantiles + self._failed_at_null / 2 * np.array([[0], [-1], [1]])).clip(0, 1)
        found = halves.quantiles(limits.T, weight, levels.ravel()).astype(float)
        found = found.reshape(halves.count, *levels.shape)
        (whole, least, most), others = found[0], found[1:, 0]
        return np.asarray(np.hypot(np.sqrt(np.mean((others - whole) ** 2, 0)), (most - least) / 2))

    @cached_property
    def _background_limits(self) -> tuple[Floats, Floats, Halves]:
        """The limits of the likely background-only toys, their weights, and who has them."""
        first, weight, own = self.ensembles[0], self._at_null[0].weight[0], self._halves[0]
        likely = first.likely_at_null(weight, min(BAND_QUANTILES[0], 1 - (self.levels.power or 0)))
        belt = self.solution.rule, self.thresholds, first.curves.take(likely)
        each = (limits_in_halves(toys, halves, *belt) for toys, halves in self._pools)
        return reduce(np.maximum, each), weight[likely], Halves(own.count, own.members[likely])

    def _p_values(self, toys: ToyEnsemble, halves: Halves, s: Floats) -> Floats:
        """p(s) of the data, with a row for each half."""
        solution = self.solution
        folds = (
            solution.rule.fold(HalfOutcomes(toys.at(at), halves), self.thresholds)
            for at in s[:, None]
        )
        ratios, null_ratio = solution.observed(s)[:, None], np.array([solution.null_ratio])
        return np.hstack([it.p_value(r, null_ratio) for it, r in zip(folds, ratios, strict=True)])

    def _limit_error(self, limit: float, *, upper: bool) -> float:
        """The error of the data's upper or lower limit."""
        solution, scan = self.solution, self.ensembles[0].scan
        if limit >= scan[-1]:
            return 0.0
        calls = solution.accepted.close_calls
        calls = calls[(calls > solution.best_fit) == upper]
        s = np.union1d(window_around(limit, scan), calls[:: len(calls) // _MAX_CLOSE_CALLS + 1])
        s = s if upper else s[::-1]
        p = np.max([self._p_values(*pool, s) for pool in self._pools], axis=0)
        lost = np.max([toys.failed_fraction(s) for toys in self.ensembles], axis=0)
        extremes = p[0] * (1 - lost), p[0] * (1 - lost) + lost
        return scatter_of_limit(s, self.levels.alpha, p[0], p[1:], extremes)

    def _discovery_floor_error(self, power: float) -> float:
        """The error of the signal that is discovered with a given probability.

        That probability is measured with a binomial error, and the threshold has its own.
        """
        ensembles, solution, toys = self.ensembles, self.solution, self.ensembles[0]
        size = toys.effective_size(solution.floor)
        powers = np.clip(power + np.sqrt(power * (1 - power) / size) * np.array([-1, 0, 1]), 0, 1)
        end = toys.scan[-1]
        floors = signal_with_power(ensembles, solution.rule.threshold, powers).clip(max=end)
        # Every third of the sorted thresholds shows their spread, at a third of the cost.
        thresholds = np.sort(self.thresholds[1:, 0])[1::3]
        moved = np.ravel([signal_with_power(ensembles, it, np.array([power])) for it in thresholds])
        of_threshold = half_sample_error(moved.clip(max=end), solution.floor)
        return float(np.hypot(np.ptp(floors) / 2, of_threshold))


def _last_crossing(s: Floats, margin: Floats) -> float:
    """Where ``margin``, which is p(s) - α, last falls through 0; an end of ``s`` if it does not."""
    inside = np.flatnonzero(margin > 0)
    if not len(inside) or inside[-1] == len(s) - 1:
        return float(s[-1] if len(inside) else s[0])
    k = inside[-1]
    return float(s[k] + (s[k + 1] - s[k]) * margin[k] / (margin[k] - margin[k + 1]))
