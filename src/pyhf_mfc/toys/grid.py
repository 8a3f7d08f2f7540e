"""The values of s at which toys are fitted and thrown."""

from dataclasses import dataclass, replace

import numpy as np

from pyhf_mfc.arrays import HUGE, Floats
from pyhf_mfc.toys.curves import KnotCurves

_SCAN_STEP = 0.07


@dataclass(frozen=True)
class Grid:
    """It follows from the model and the data alone, so that separate jobs arrive at the same."""

    null: float
    poi_max: float
    reweight: bool
    knots: Floats
    """Where every toy is fitted."""
    nodes: Floats
    """Where toys are thrown, and their densities kept."""
    distances: Floats
    """How many standard deviations each node lies from the first."""
    points: Floats
    """The conditional fit to the data at each node."""
    reach: float
    """The distance that was asked for; infinite if the model allows no more."""
    observed: Floats
    """The data's R at the knots, then dR/ds there, the best fit, and R at the null."""

    @property
    def reaches_null(self) -> bool:
        return bool(self.knots[0] == self.null)

    @property
    def best_fit(self) -> float:
        return float(self.observed[-2])

    @property
    def unit(self) -> float:
        return float(self.position(1.0) - self.nodes[0])

    def distance(self, s: Floats | float) -> Floats:
        return np.asarray(np.interp(s, self.nodes, self.distances))

    def position(self, distance: Floats | float) -> Floats:
        return np.asarray(np.interp(distance, self.distances, self.nodes))

    def scan(self) -> Floats:
        """Values of s close enough to follow p(s), and closer still next to the null."""
        end = self.distances[-1]
        even = np.linspace(0, end, max(int(end / _SCAN_STEP), 16))
        return self.position(np.r_[even[1] * np.array([1e-3, 0.03, 0.3]), even[1:]])

    def curves(self, ratio: Floats, slope: Floats, best_fit: Floats) -> KnotCurves:
        curves = KnotCurves.from_fits(self.knots, ratio, slope, best_fit)
        if self.reaches_null:
            return curves
        return replace(curves, null=self.null, null_ratio=np.full(len(best_fit), HUGE))

    def observed_curve(self) -> KnotCurves:
        ratio, slope = self.observed[:-2].reshape(2, 1, -1)
        curve = self.curves(ratio, slope, self.observed[-2:-1])
        return replace(curve, null_ratio=self.observed[-1:].clip(0, HUGE))
