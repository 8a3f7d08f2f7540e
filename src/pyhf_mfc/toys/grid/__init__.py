"""The values of s at which toys are thrown (nodes) and fitted (knots).

Spacings are stated as *distances* in standard deviations, since the POI may have any unit.
``steps.py`` measures them, ``knots.py`` chooses the knots, ``build.py`` puts the grid together,
and ``curves.py`` interpolates between the knots.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc.toys.grid.curves import FIT_NOISE, KnotCurves, without_noise

# p(s) is computed this many standard deviations apart. With few events it has gaps of about 0.1σ.
_SCAN_STEP = 0.07
_FEWEST_SCAN_POINTS = 16
# p(s) jumps at the null, so the first step of the scan is divided at these fractions.
_NEXT_TO_NULL = np.array([1e-3, 0.03, 0.3])
# Fits that expect the same data end less than this many standard deviations apart.
NO_DISTANCE = 0.01


@dataclass(frozen=True)
class ObservedFits:
    """The fits to the observed data."""

    ratio: Floats
    """R at each knot."""
    slope: Floats
    """dR/ds at each knot."""
    best_fit: float
    null_ratio: float
    """R at the null, which is no knot if the data lie very far from it."""

    def to_array(self) -> Floats:
        """All values in one row, as toy files hold them."""
        return np.asarray(np.r_[self.ratio, self.slope, self.best_fit, self.null_ratio])

    @classmethod
    def from_array(cls, values: Floats) -> "ObservedFits":
        """The inverse of ``to_array``."""
        at_knots, (best_fit, null_ratio) = np.split(values, [-2])
        ratio, slope = np.split(at_knots, 2)
        return cls(ratio, slope, float(best_fit), float(null_ratio))


@dataclass(frozen=True)
class Grid:
    """The nodes and knots for one model and data set.

    No seed enters a grid, so separate jobs arrive at the same one, and their toys can be merged.
    """

    null: float
    poi_max: float
    reweight: bool
    """Whether toys count at every s. If not, the nodes lie closer together."""
    knots: Floats
    nodes: Floats
    distances: Floats
    """How many standard deviations each node lies from the first."""
    points: Floats
    """The parameters that toys are thrown with, a row for each node: the fits to the data there."""
    span: float
    """The distance that the grid was asked to cover; infinite if it cannot be extended."""
    observed: ObservedFits

    @property
    def starts_at_null(self) -> bool:
        """False for data so far from the null that the grid lies around the best fit only."""
        return bool(self.knots[0] == self.null)

    @property
    def signals_count_at_null(self) -> bool:
        """Whether toys that have a signal also serve, with weights, as background-only ones."""
        return self.reweight and self.starts_at_null

    @property
    def is_degenerate(self) -> bool:
        """Whether no signal on the grid can be told from the null, as a background mimics it."""
        return bool(self.distances[-1] < NO_DISTANCE and self.observed.ratio.max() < FIT_NOISE)

    @property
    def poi_range(self) -> tuple[float, float]:
        """The range of the free fit."""
        return self.null, self.poi_max

    @property
    def sigma(self) -> float:
        """One standard deviation of the POI, at the start of the grid."""
        return float(self.signal_at(1.0) - self.nodes[0])

    def distance(self, s: Floats | float) -> Floats:
        """How many standard deviations s lies from the first node."""
        return np.asarray(np.interp(s, self.nodes, self.distances))

    def signal_at(self, distance: Floats | float) -> Floats:
        """The inverse of ``distance``."""
        return np.asarray(np.interp(distance, self.distances, self.nodes))

    def node_near(self, distance: Floats | float) -> Integers:
        """The index of the node that is nearest to each distance."""
        return np.asarray(np.abs(self.distances - np.expand_dims(distance, -1)).argmin(axis=-1))

    def scan(self) -> Floats:
        """Values of s above the first node that are close enough to follow p(s)."""
        end = self.distances[-1]
        even = np.linspace(0, end, max(int(end / _SCAN_STEP), _FEWEST_SCAN_POINTS))
        return self.signal_at(np.r_[even[1] * _NEXT_TO_NULL, even[1:]])

    def curves(self, ratio: Floats, slope: Floats, best_fit: Floats) -> KnotCurves:
        """The curves R'(s) of data sets that were fitted at the knots, with a row for each."""
        curves = KnotCurves.from_fits(self.knots, ratio, slope, best_fit)
        if self.starts_at_null:
            return curves
        # So far from the null, every data set is a discovery.
        return replace(curves, null=self.null, null_ratio=np.full(len(best_fit), HUGE))

    def observed_curve(self) -> KnotCurves:
        """R'(s) of the observed data."""
        fits = self.observed
        curve = self.curves(fits.ratio[None], fits.slope[None], np.array([fits.best_fit]))
        return replace(curve, null_ratio=without_noise(np.array([min(fits.null_ratio, HUGE)])))
