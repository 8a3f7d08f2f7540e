"""The distribution of a scan's smallest local p0 under background alone. Arrays only."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.construction.ensemble import WeightedOutcomes, effective_size
from pyhf_mfc.construction.toys import TAIL_EDGE
from pyhf_mfc.construction.uncertainty import half_sample_error, random_halves

# Each half costs a pass over all global toys and hypotheses. These give the error to about 15 %.
_HALVES = 24


class LocalTest:
    """The local p0 of one hypothesis, for many values of R'(s0).

    This is ``method.discovery_p``, made fast by sorting the pool once. Without toys at the null,
    p0 is asymptotic, as it is in that hypothesis' own result.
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
        """The p-values, from all toys of the pool; or with ``rng``, from a random half of them."""
        if self._order is None:
            return np.where(self._has_excess, self._asymptotic, 1.0)
        weight = self._weight
        if rng is not None:
            weight = weight * random_halves(rng, 1, len(weight))[0, self._order]
        tail = np.r_[0.0, np.cumsum(weight)]
        return np.where(self._has_excess, tail[self._beyond] / tail[-1], 1.0)

    def threshold(self, p0: float) -> tuple[float, float]:
        """The R'(s0) at which the local p-value falls to ``p0``, and the effective toys beyond."""
        if self._order is None:
            return float(ndtri(p0)) ** 2, np.inf
        last = min(np.searchsorted(np.cumsum(self._weight), p0), len(self._weight) - 1)
        ratio = float(self._falling[last])
        return ratio, effective_size(self._weight[self._falling >= TAIL_EDGE * ratio])


@dataclass(frozen=True)
class Estimate:
    """A number from the global toys, with its Monte Carlo error."""

    value: float
    error: float
    effective_toys: float
    """The effective number of global toys that it rests on."""


@dataclass(frozen=True)
class SmallestP:
    """The smallest local p0 of the data and of each global toy.

    ``tests`` has a list for each hypothesis, with a test for each ensemble of the construction; its
    local p0 is the largest of theirs. A test's first value is the data's, and the others the toys'.
    """

    tests: Sequence[Sequence[LocalTest]]
    weight: Floats
    """Of each toy; they sum to 1."""
    has_failed_fit: Floats
    """1 for a toy with a failed fit, which counts as no excess under that hypothesis."""

    def global_p0(self) -> Estimate:
        """How often a global toy has as small a local p0 as the data."""

        def rate(smallest: Floats) -> float:
            return float(self.weight[smallest[1:] <= smallest[0]].sum())

        whole = self._rate(self._smallest[0])
        # The local p-values have the noise of the pools, which can carry a toy across the data's.
        halves = np.array([rate(half) for half in self._halves()])
        error = np.hypot(whole.error, half_sample_error(halves, whole.value))
        return Estimate(whole.value, float(error), whole.effective_toys)

    def local_threshold(self, gamma: float) -> Estimate:
        """The local p0 that the smallest reaches with probability γ, or less for discrete data."""
        threshold, too_weak = self._threshold(self._smallest[1:], gamma)
        rate = self._rate(too_weak)
        halves = np.array([self._threshold(half[1:], gamma)[0] for half in self._halves()])
        error = np.hypot(threshold * rate.error / rate.value, half_sample_error(halves, threshold))
        return Estimate(threshold, float(error), rate.effective_toys)

    def _threshold(self, smallest: Floats, gamma: float) -> tuple[float, float]:
        """Return the threshold, and the smallest p0 of a toy that is reached more often than γ."""
        order = np.argsort(smallest, kind="stable")
        place = int(np.searchsorted(np.cumsum(self.weight[order]), gamma, side="right"))
        too_weak = float(smallest[order[min(place, len(order) - 1)]])
        # The threshold lies midway between two toys. A discrete outcome then stays on its side,
        # even if its p0 moves a little when toys are added to its pool.
        # If no toy lies below, it is put at half the first one.
        below = smallest[smallest < too_weak].max(initial=0.0) or too_weak / 4
        return min(float(np.sqrt(below * too_weak)), gamma), too_weak

    def _rate(self, p0: float) -> Estimate:
        """How often a global toy has a local p-value of ``p0`` or less."""
        passes = self._smallest[1:] <= p0
        value = min(float(self.weight[passes].sum()), 1.0)
        sampling = np.sqrt(((self.weight * (passes - value)) ** 2).sum())
        unknown = (self.weight * self.has_failed_fit)[~passes].sum() / 2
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
        for tests in self.tests:
            np.minimum(smallest, np.max([test.p0(rng) for test in tests], axis=0), out=smallest)
        return smallest
