"""Toys as the outcomes of the construction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction.ensemble import Curves, WeightedOutcomes
from pyhf_mfc.toys.curves import KnotCurves

# Well above the noise of a fit, and too small to move a limit by 0.05 %.
_TIE_TOLERANCE = 2e-4


@dataclass(frozen=True)
class ToyEnsemble:
    curves: KnotCurves
    weights: Callable[[Floats], Floats]
    failed: Flags
    scan: Floats
    unit: float
    """About one standard deviation of the POI, next to the null."""
    exact = False

    @property
    def null(self) -> float:
        return self.curves.null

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
        weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
        floor = np.minimum((s[:, None] - self.null) / self.unit, 1.0)
        return WeightedOutcomes(self.curves(s), weight, self._null_ratio, _TIE_TOLERANCE, floor)

    def under_null(self, s: Floats) -> WeightedOutcomes:
        """The distribution of R'(s) when there is no signal."""
        return replace(self.at(s), weight=self.at(np.full_like(s, self.null)).weight)

    def failed_share(self, s: Floats) -> Floats:
        if not self.failed.any():
            return np.zeros(len(s))
        weight = self.weights(s)
        return np.asarray(weight[:, self.failed].sum(axis=1) / weight.sum(axis=1))

    def typical(self, quantiles: Floats, rank: Callable[[Curves], Floats]) -> Curves:
        weight = self.at(np.array([self.null])).weight[0]
        likely = np.flatnonzero(weight > 0.05 * (1 - quantiles.max()) / self.size)
        order = likely[np.argsort(rank(self.curves.take(likely)), kind="stable")]
        places = np.searchsorted(np.cumsum(weight[order]), quantiles)
        return self.curves.take(order[np.minimum(places, len(order) - 1)])
