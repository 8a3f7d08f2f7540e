"""The distribution of R'(s) over the toys of a pool, and over its random halves.

An interval asks for a few thousand sums over all toys, so these are compiled loops. They compute
what ``WeightedOutcomes`` states in NumPy.
"""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.construction.ensemble import WeightedOutcomes
from pyhf_mfc.construction.method import Threshold
from pyhf_mfc.models.lazy_compiling import compiled


class ToyOutcomes(WeightedOutcomes):
    """A ``Distribution`` of toys. They are the same at every s, so ``null_ratio`` has one row."""

    def outside(self, low: Floats, high: Floats, threshold: Threshold | None = None) -> Floats:
        result = np.empty((len(self), low.shape[1]))
        low, high = (np.full(result.shape, edge, dtype=float) for edge in (low, high))
        upwards = self._upwards(threshold)
        compiled(_outside, any_order=True)(self.ratio, upwards, self.weight, low, high, result)
        return result

    def envelope(self, threshold: Threshold) -> Floats:
        result = np.zeros((len(self), 1))
        thresholds = np.full((len(self), 1), threshold, dtype=float)
        # Positive numbers have the order of their bits as integers, and negative ones lie below 0.
        # The compiler uses vector instructions for the maximum of integers, but not of floats.
        ratio, largest = self.ratio.view(np.int64), result.view(np.int64)
        compiled(_envelope)(ratio, self.null_ratio[0], thresholds, largest)
        return result


@dataclass(frozen=True)
class Halves:
    """Random halves of a pool, of which there may be up to 63."""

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
        thresholds = self._for_each(-np.inf if threshold is None else threshold)
        tail, total = np.zeros((2, low.shape[1], len(self)))
        toys = self.whole.ratio[0], self.whole.null_ratio[0], self.whole.weight[0]
        for k, (below, above) in enumerate(zip(low.T, high.T, strict=True)):
            belts = self._for_each(below), self._for_each(above), thresholds
            compiled(_outside_of_halves)(*toys, self.halves.members, *belts, tail[k], total[k])
        return np.asarray(tail / np.maximum(total, 1e-300)).T

    def envelope(self, threshold: Threshold) -> Floats:
        thresholds, result = self._for_each(threshold), np.zeros(len(self))
        toys = self.whole.ratio[0], self.whole.null_ratio[0], self.halves.members
        compiled(_envelope_of_halves)(*toys, thresholds, thresholds.max(), result)
        return result[:, None]

    def power(self, threshold: Threshold) -> Floats:
        no_edge = np.full((len(self), 1), -np.inf)
        return self.outside(no_edge, no_edge, threshold)

    def slack(self, value: Floats) -> Floats:
        return self.whole.slack(value)

    def _for_each(self, value: Threshold) -> Floats:
        return np.full(len(self), np.ravel(value), dtype=float)


def _outside(
    ratio: Floats, upwards: Floats, weight: Floats, low: Floats, high: Floats, result: Floats
) -> None:
    """Fill ``result`` with the weight of the toys that have ratio <= low or upwards >= high."""
    for row in range(low.shape[0]):
        for column in range(low.shape[1]):
            below, above, tail = low[row, column], high[row, column], 0.0
            for n in range(ratio.shape[1]):
                own = weight[row, n]
                tail += own if (ratio[row, n] <= below) | (upwards[row, n] >= above) else 0.0
            result[row, column] = tail if tail < 1 else 1.0


def _envelope(ratio: Integers, null_ratio: Floats, thresholds: Floats, result: Integers) -> None:
    """Fill ``result`` with the largest R' of any toy that is no discovery, or with 0."""
    for row in range(len(ratio)):
        threshold, largest = thresholds[row, 0], 0
        for n in range(len(null_ratio)):
            value = ratio[row, n] * (null_ratio[n] <= threshold)
            largest = value if value > largest else largest
        result[row, 0] = largest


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


def _envelope_of_halves(
    ratio: Floats,
    null_ratio: Floats,
    members: Integers,
    thresholds: Floats,
    highest_threshold: float,
    envelopes: Floats,
) -> None:
    """Raise the envelope of each half to the largest R' of its toys that are no discovery."""
    lowest = 0.0
    for n in range(len(ratio)):
        # Nearly all toys lie below every envelope so far, or are a discovery in every half.
        if ratio[n] > lowest and null_ratio[n] <= highest_threshold:
            lowest = np.inf
            for k in range(len(envelopes)):
                is_inside = (members[n] >> k) & 1 and null_ratio[n] <= thresholds[k]
                if is_inside and ratio[n] > envelopes[k]:
                    envelopes[k] = ratio[n]
                lowest = envelopes[k] if envelopes[k] < lowest else lowest
