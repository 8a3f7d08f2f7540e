"""Toys as the outcomes of the construction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.construction.ensemble import Curves, WeightedOutcomes, effective_size
from pyhf_mfc.construction.toy_outcomes import ToyOutcomes
from pyhf_mfc.toys.grid.curves import KnotCurves

# Toys with the same counts must tie, although their fits end a little apart. This is well above
# that noise, and too small to move a limit by 0.05 %.
TIE_TOLERANCE = 2e-4
# When the toys in a tail are counted, those above this fraction of its edge count, ties included.
TAIL_EDGE = 0.999
# Toys that together hold less than this fraction of the outermost quantile are not worth ranking.
_NEGLIGIBLE_WEIGHT = 0.05


@dataclass(frozen=True)
class ToyEnsemble:
    """The ``Ensemble`` of a pool: the same toys at every s, with weights that depend on s."""

    curves: KnotCurves
    weights: Callable[[Floats], Floats]
    failed: Flags
    scan: Floats
    sigma: float
    """About one standard deviation of the POI, next to the null."""
    exact = False

    @property
    def null(self) -> float:
        return self.curves.null

    @property
    def starts_at_null(self) -> bool:
        """False if the data lie so far from the null that there are no toys without signal."""
        return bool(self.curves.knots[0] == self.null)

    @property
    def size(self) -> int:
        return len(self.failed)

    @cached_property
    def _null_ratio(self) -> Floats:
        # A failed toy has no weight, and must not reach the envelope either.
        return np.where(self.failed, np.inf, self.curves.null_ratio)[None]

    def at(self, s: Floats) -> WeightedOutcomes:
        weight = self.weights(s)
        weight[:, np.flatnonzero(self.failed)] = 0.0
        weight *= 1 / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        # Close to the null all values of R' are small, and a fixed floor would make them all tie.
        floor = np.minimum((s[:, None] - self.null) / self.sigma, 1.0)
        return ToyOutcomes(self.curves(s), weight, self._null_ratio, TIE_TOLERANCE, floor)

    def under_null(self, s: Floats) -> WeightedOutcomes:
        """The distribution of R'(s) when there is no signal."""
        return replace(self.at(s), weight=self.at(np.full_like(s, self.null)).weight)

    def effective_size(self, s: float) -> float:
        """How many toys thrown at s would be as precise there as the pool is."""
        return effective_size(self.at(np.array([s])).weight[0])

    def null_tail(self, ratio: float) -> Floats:
        """The background-only weights of the toys with R'(s0) >= ratio; 0 for the others."""
        at_null = self.at(np.array([self.null]))
        return np.asarray((at_null.weight * (at_null.ratio >= ratio * TAIL_EDGE - 1e-9))[0])

    def failed_fraction(self, s: Floats) -> Floats:
        """The fraction of the weight at each s that belongs to toys whose fits failed."""
        if not self.failed.any():
            return np.zeros(len(s))
        # One s at a time, as the weights of a million toys at all of them would fill the memory.
        weights = (self.weights(np.array([value]))[0] for value in s)
        return np.array([weight[self.failed].sum() / weight.sum() for weight in weights])

    def likely_at_null(self, weight: Floats, rarest: float) -> Integers:
        """The toys whose background-only ``weight`` matters to quantiles down to this tail."""
        return np.flatnonzero(weight > _NEGLIGIBLE_WEIGHT * rarest / self.size)

    def expected_outcomes(self, quantiles: Floats, rank: Callable[[Curves], Floats]) -> Curves:
        weight = self.at(np.array([self.null])).weight[0]
        likely = self.likely_at_null(weight, 1 - quantiles.max())
        order = likely[np.argsort(rank(self.curves.take(likely)), kind="stable")]
        places = np.searchsorted(np.cumsum(weight[order]), quantiles)
        return self.curves.take(order[np.minimum(places, len(order) - 1)])
