"""The distribution of R'(s) over the toys of a pool, and over its random halves.

An interval asks for a few thousand sums over all toys, so these are compiled loops.
"""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.lazy_compiling import compiled
from pyhf_mfc.construction.ensemble import WeightedOutcomes
from pyhf_mfc.construction.method import Threshold

# Added to each weight, so that at a tolerance of 0 even a toy without weight lifts the envelope.
_LEAST_WEIGHT = 1e-300
# Sorting all toys at each s would be most of the work, so R' is only put in this many bins.
BINS = 2048
# For the envelope the bins are some 0.5 % wide, and run from 0.008 to 512, which is 22σ.
_LOWEST_LEVEL, _BITS_OF_LEVEL = 2.0**-7, 7


class ToyOutcomes(WeightedOutcomes):
    """A ``Distribution`` of toys. They are the same at every s, so ``null_ratio`` has one row."""

    def outside(self, low: Floats, high: Floats, threshold: Threshold | None = None) -> Floats:
        result = np.empty((len(self), low.shape[1]))
        low, high = (np.full(result.shape, edge, dtype=float) for edge in (low, high))
        toys = self.ratio, self.null_ratio[0], self.weight
        belts = low, high, _for_rows(threshold, len(self))
        compiled(_outside, any_order=True)(*toys, *belts, result)
        return result

    def envelope(self, threshold: Threshold, tolerance: float) -> Floats:
        thresholds = _for_rows(threshold, len(self))[:, None]
        whole = np.ones(self.ratio.shape[1], dtype=np.int64)
        rows = zip(self.ratio, self.weight, thresholds, strict=True)
        levels = [
            _envelopes(ratio, self.null_ratio[0], weight, whole, own, tolerance)
            for ratio, weight, own in rows
        ]
        return np.reshape(levels, (-1, 1))

    def raised(self, envelope: Floats, threshold: float, ceiling: Floats) -> Floats:
        """Raise an envelope past the toys that are no discovery, up to the first that is one.

        That changes no toy's T. The envelope then meets the threshold at the null, and for a
        Gaussian or a count it is the paper's. It stays below ``ceiling``, a column.
        """
        is_discovery = self.null_ratio > threshold
        is_above = is_discovery & (self.ratio > envelope + self.slack(envelope))
        first = self.ratio.min(axis=1, keepdims=True, initial=np.inf, where=is_above)
        is_passed = ~is_discovery & (self.ratio < np.minimum(first, ceiling))
        return np.asarray(np.maximum(envelope, (self.ratio * is_passed).max(axis=1, keepdims=True)))


@dataclass(frozen=True)
class Halves:
    """Random halves of a pool, of which there may be up to 62."""

    count: int
    members: Integers
    """For each toy, a number whose k-th bit says whether the toy is in half k."""

    @classmethod
    def from_flags(cls, selected: Flags) -> "Halves":
        """``selected`` has a row for each half, and a column for each toy."""
        members = np.zeros(selected.shape[1], dtype=np.int64)
        for flags in selected[::-1]:
            members <<= 1
            members |= flags
        return cls(len(selected), members)

    def with_whole(self) -> "Halves":
        """The same, after a first "half" that has all toys."""
        return Halves(self.count + 1, self.members << 1 | 1)

    def quantiles(self, values: Floats, weight: Floats, levels: Floats) -> Floats:
        """The weighted quantiles (columns) in each half (row).

        ``values`` has a row for each half, or one row for all.
        """
        result = np.empty((self.count, len(levels)))
        for k in range(self.count):
            if k < len(values):
                order = np.argsort(own := values[k])
                weights, members = weight[order], self.members[order]
            running = np.cumsum(weights * (members >> k & 1))
            result[k] = own[order[np.searchsorted(running, levels * running[-1])]]
        return result


@dataclass(frozen=True)
class HalfOutcomes:
    """A ``Distribution`` at a single s, with a row for each half of the toys in place of each s.

    The halves share the curves and weights of the whole, and one pass over the toys serves all.
    """

    whole: WeightedOutcomes
    """All toys, at that s."""
    halves: Halves

    def __len__(self) -> int:
        return self.halves.count

    def outside(self, low: Floats, high: Floats, threshold: Threshold | None = None) -> Floats:
        thresholds = _for_rows(threshold, len(self))
        tail, total = np.zeros((2, low.shape[1], len(self)))
        toys = self.whole.ratio[0], self.whole.null_ratio[0], self.whole.weight[0]
        for k, (below, above) in enumerate(zip(low.T, high.T, strict=True)):
            belts = _for_rows(below, len(self)), _for_rows(above, len(self)), thresholds
            compiled(_outside_of_halves)(*toys, self.halves.members, *belts, tail[k], total[k])
        return np.asarray(tail / np.maximum(total, 1e-300)).T

    def envelope(self, threshold: Threshold, tolerance: float) -> Floats:
        toys = self.whole.ratio[0], self.whole.null_ratio[0], self.whole.weight[0]
        thresholds = _for_rows(threshold, len(self))
        return _envelopes(*toys, self.halves.members, thresholds, tolerance)[:, None]

    def power(self, threshold: Threshold) -> Floats:
        no_edge = np.full((len(self), 1), -np.inf)
        return self.outside(no_edge, no_edge, threshold)

    def slack(self, value: Floats) -> Floats:
        return self.whole.slack(value)


def _for_rows(value: Threshold | None, rows: int) -> Floats:
    """One value for each row. Without a threshold, every toy passes it."""
    return np.full(rows, np.ravel(-np.inf if value is None else value), dtype=float)


def bins_of(values: Floats, lowest: float, bits: int) -> Integers:
    """Logarithmic bins from ``lowest`` on, 2 ** ``bits`` to a factor of 2. The ends take the rest.

    Read as an integer, a positive float is its power of 2 followed by its binary digits.
    """
    steps = np.maximum(values, lowest).view(np.int64) - np.float64(lowest).view(np.int64)
    return np.asarray(np.minimum(steps >> (52 - bits), BINS - 1))


def _envelopes(
    ratio: Floats,
    null_ratio: Floats,
    weight: Floats,
    members: Integers,
    thresholds: Floats,
    tolerance: float,
) -> Floats:
    """E at one s, for each of some subsets of the toys. They are given as in ``Halves``."""
    result = np.zeros(len(thresholds))
    # At large s all excesses are discoveries.
    if ((ratio > 0) & (null_ratio <= thresholds.max())).any():
        toys = bins_of(ratio, _LOWEST_LEVEL, _BITS_OF_LEVEL), ratio, null_ratio, weight, members
        compiled(_lowest_levels)(*toys, thresholds, tolerance, result)
    return result


def _lowest_levels(
    bins: Integers,
    ratio: Floats,
    null_ratio: Floats,
    weight: Floats,
    members: Integers,
    thresholds: Floats,
    tolerance: float,
    levels: Floats,
) -> None:
    """Fill ``levels`` with the lowest R' above which the tolerance is kept.

    It is kept if the surplus, P(above and no discovery) - tolerance P(above), is not positive. The
    levels that are tried are 0 and, in each bin, the highest toy that is no discovery.
    """
    surplus, highest = np.zeros((BINS, len(levels))), np.zeros((BINS, len(levels)))
    for n in range(len(ratio)):
        if ratio[n] > 0:
            place, value, at_null, bits = bins[n], ratio[n], null_ratio[n], members[n]
            own = weight[n] + _LEAST_WEIGHT
            for k in range(len(levels)):
                is_member = float((bits >> k) & 1)
                is_none = is_member if at_null <= thresholds[k] else 0.0
                surplus[place, k] += own * (is_none - tolerance * is_member)
                highest[place, k] = max(highest[place, k], value * is_none)
    above = np.zeros(len(levels))
    for place in range(BINS - 1, -1, -1):
        for k in range(len(levels)):
            is_kept = (above[k] <= 0) & (highest[place, k] > 0)
            levels[k] = highest[place, k] if is_kept else levels[k]
            above[k] += surplus[place, k]
    levels[above <= 0] = 0.0


def _outside(
    ratio: Floats,
    null_ratio: Floats,
    weight: Floats,
    low: Floats,
    high: Floats,
    thresholds: Floats,
    result: Floats,
) -> None:
    """Fill ``result`` with the weight of toys up to ``low`` and of discoveries from ``high``."""
    for row in range(low.shape[0]):
        for column in range(low.shape[1]):
            below, above, threshold = low[row, column], high[row, column], thresholds[row]
            tail = 0.0
            for n in range(ratio.shape[1]):
                value, own = ratio[row, n], weight[row, n]
                is_outside = (value <= below) | ((value >= above) & (null_ratio[n] > threshold))
                tail += own if is_outside else 0.0
            result[row, column] = tail if tail < 1 else 1.0


def _outside_of_halves(
    ratio: Floats,
    null_ratio: Floats,
    weight: Floats,
    members: Integers,
    low: Floats,
    high: Floats,
    thresholds: Floats,
    tail: Floats,
    total: Floats,
) -> None:
    """Add each toy's weight to the ``total`` of its halves, and to their ``tail`` if outside."""
    for n in range(len(ratio)):
        value, at_null, own, bits = ratio[n], null_ratio[n], weight[n], members[n]
        for k in range(len(total)):
            counted = own if (bits >> k) & 1 else 0.0
            is_outside = (value <= low[k]) | ((value >= high[k]) & (at_null > thresholds[k]))
            total[k] += counted
            tail[k] += counted if is_outside else 0.0
