"""The distribution of a scan's smallest local p0 under background alone. Arrays only."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pyhf_mfc.arrays import Floats
from pyhf_mfc.construction.ensemble import WeightedOutcomes

_HALVES = 24


class LocalTest:
    """One hypothesis' p0 for some values of R'(s0): ``discovery_p``, by one sort.

    Without toys at the null, p0 is asymptotic, as it is in that hypothesis' own result.
    """

    def __init__(self, at_null: WeightedOutcomes | None, ratio: Floats) -> None:
        self._has_excess, self._order = ratio > 0, None
        if at_null is None:
            self._asymptotic = ndtr(-np.sqrt(ratio))
            return
        self._order = np.argsort(-at_null.ratio[0], kind="stable")
        self._weight, self._falling = at_null.weight[0, self._order], at_null.ratio[0, self._order]
        least = ratio - at_null.slack(ratio[None])[0]
        self._beyond = np.searchsorted(-self._falling, -least, side="right").astype(np.int32)

    def p0(self, rng: np.random.Generator | None = None) -> Floats:
        """With ``rng``, from a random half of the toys, which errs as much as the whole does."""
        if self._order is None:
            return np.where(self._has_excess, self._asymptotic, 1.0)
        weight = self._weight
        if rng is not None:
            # One of each two neighbours in the pool, so that every node keeps its share.
            first = rng.integers(0, 2, (len(weight) + 1) // 2, dtype=bool)
            weight = weight * np.column_stack([first, ~first]).ravel()[self._order]
        tail = np.r_[0.0, np.cumsum(weight)]
        return np.where(self._has_excess, tail[self._beyond] / tail[-1], 1.0)

    def toys_behind(self, p0: float) -> float:
        """The effective number of toys that fix where the local p-value falls to ``p0``."""
        if self._order is None:
            return np.inf
        last = min(np.searchsorted(np.cumsum(self._weight), p0), len(self._weight) - 1)
        return effective_size(self._weight[self._falling >= 0.999 * self._falling[last]])


def effective_size(weight: Floats) -> float:
    if not weight.any():
        return 0.0
    scaled = weight / weight.max()
    return float(scaled.sum() ** 2 / (scaled**2).sum())


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float
    toys: float
    """The effective number of global toys that it rests on."""


@dataclass(frozen=True)
class SmallestP:
    """In each test, the first value is the observed one and the others are the global toys'."""

    tests: Sequence[LocalTest]
    weight: Floats
    """Of each toy; they sum to 1."""
    unsure: Floats
    """1 for a toy with a failed fit, which counts as no excess under that hypothesis."""

    def global_p0(self) -> Estimate:
        def rate(smallest: Floats) -> float:
            return float(self.weight[smallest[1:] <= smallest[0]].sum())

        whole = self._rate(self._smallest[0])
        # The pools' noise decides which toys are more extreme than the data.
        scatter = np.array([rate(half) for half in self._halves()]) - whole.value
        error = np.hypot(whole.error, np.sqrt(np.mean(scatter**2)))
        return Estimate(whole.value, float(error), whole.toys)

    def local_threshold(self, gamma: float) -> Estimate:
        """The local p0 that the smallest reaches with probability γ, or less for discrete data."""
        threshold, too_weak = self._threshold(self._smallest[1:], gamma)
        rate = self._rate(too_weak)
        scatter = np.array([self._threshold(half[1:], gamma)[0] for half in self._halves()])
        error = np.hypot(
            threshold * rate.error / rate.value, np.sqrt(np.mean((scatter - threshold) ** 2))
        )
        return Estimate(threshold, float(error), rate.toys)

    def _threshold(self, smallest: Floats, gamma: float) -> tuple[float, float]:
        """Return it, and the first value of the toys that is reached more often than γ."""
        order = np.argsort(smallest, kind="stable")
        place = int(np.searchsorted(np.cumsum(self.weight[order]), gamma, side="right"))
        too_weak = float(smallest[order[min(place, len(order) - 1)]])
        # Midway, so that toys that are added later move no discrete outcome across it.
        below = smallest[smallest < too_weak].max(initial=0.0) or too_weak / 4
        return min(float(np.sqrt(below * too_weak)), gamma), too_weak

    def _rate(self, p0: float) -> Estimate:
        passes = self._smallest[1:] <= p0
        value = min(float(self.weight[passes].sum()), 1.0)
        sampling = np.sqrt(((self.weight * (passes - value)) ** 2).sum())
        unknown = (self.weight * self.unsure)[~passes].sum() / 2
        return Estimate(
            value, float(np.hypot(sampling, unknown)), effective_size(self.weight[passes])
        )

    @cached_property
    def _smallest(self) -> Floats:
        return self._minimum(None)

    def _halves(self) -> Iterator[Floats]:
        rng = np.random.default_rng(0)
        return (self._minimum(rng) for _ in range(_HALVES))

    def _minimum(self, rng: np.random.Generator | None) -> Floats:
        smallest = np.ones(1 + len(self.weight))
        for test in self.tests:
            np.minimum(smallest, test.p0(rng), out=smallest)
        return smallest
