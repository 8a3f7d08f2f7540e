"""R'(s) at any s, from fits at a few knots."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc._util.lazy_compiling import compiled_if_worthwhile

# R is infinite where a negative signal has used up a rate. This stands in for it: large enough to
# be excluded at any level, and small enough to interpolate to.
IMPOSSIBLE_RATIO = 1e4
# Fits of equal likelihood end some 1e-5 apart in R. Up to this value, which is 0.01σ, R is taken to
# be such noise.
FIT_NOISE = 1e-4
# True excesses that small make up 0.4 % of background-only toys. This fraction is well above that.
_COMMON_NOISE = 0.02


def without_noise(null_ratio: Floats) -> Floats:
    """Return R(s0) of some data sets, with zero where it is only the noise of the fits.

    If a free background can mimic the signal, R(s0) is zero for all data. Its noise would then be
    all that orders them, and some would pass for an excess or even a discovery.
    """
    is_noise = (null_ratio != 0) & (null_ratio < FIT_NOISE)
    is_common = is_noise.sum() > _COMMON_NOISE * len(null_ratio)
    return np.where(is_noise & is_common, 0.0, null_ratio).clip(0)


@dataclass(frozen=True)
class KnotCurves:
    """The curves R'(s) of some data sets. Call it with values of s to get a row for each.

    Between two knots R is the cubic with the fitted R and dR/ds at both ends (Hermite
    interpolation). A cubic is exact for a Gaussian, and the slopes come free with the fits.
    """

    knots: Floats
    ratio: Floats
    """A row for each knot, a column for each data set; likewise ``slope``."""
    slope: Floats
    best_fit: Floats
    null: float
    null_ratio: Floats

    def __post_init__(self) -> None:
        # The compiled interpolation would read beyond the end of an array that is too small.
        shape = (len(self.knots), len(self.best_fit))
        if not self.ratio.shape == self.slope.shape == shape:
            raise ValueError(f"R and its slope must have the shape {shape} of knots and data sets.")

    @classmethod
    def from_fits(
        cls, knots: Floats, ratio: Floats, slope: Floats, best_fit: Floats
    ) -> "KnotCurves":
        """Take arrays with a row for each data set. The first knot serves as the null."""
        ratio, slope = np.array(ratio.T, float, order="C"), np.array(slope.T, float, order="C")
        ratio[0] = ratio[0].clip(0, HUGE)
        ratio[1:][~np.isfinite(ratio[1:])] = IMPOSSIBLE_RATIO
        np.maximum(ratio, 0, out=ratio)
        # Where a rate nears zero, at either end of the grid, R rises like a logarithm. A cubic with
        # so steep an end would undershoot inside, so limit the slope to three times the mean one,
        # which keeps it monotonic (Fritsch and Carlson).
        for end, inner in [(0, 1), (-1, -2)]:
            between = (best_fit - knots[end]) * (best_fit - knots[inner]) < 0
            way = np.where(between, best_fit, knots[inner]) - knots[end]
            steepest = 3 * np.abs(ratio[end] - np.where(between, 0, ratio[inner])) / np.abs(way)
            outwards = -np.sign(way)
            slope[end] = outwards * np.minimum(outwards * slope[end], steepest)
        null_ratio = without_noise(ratio[0])
        return cls(knots, ratio, slope, best_fit.astype(float), float(knots[0]), null_ratio)

    def take(self, columns: Integers) -> "KnotCurves":
        """The curves of some of the data sets."""
        ratio, slope = self.ratio.take(columns, axis=1), self.slope.take(columns, axis=1)
        rest = self.best_fit[columns], self.null, self.null_ratio[columns]
        return KnotCurves(self.knots, ratio, slope, *rest)

    def __call__(self, s: Floats) -> Floats:
        s, result = np.array(s, float), np.empty((len(s), len(self.best_fit)))
        segments = np.searchsorted(self.knots[1:-1], s, side="right")
        interpolate = compiled_if_worthwhile(_interpolate, result.size)
        knots = np.array(self.knots, float)
        interpolate(knots, self.ratio, self.slope, self.best_fit, s, segments, result)
        if len(self._poles):
            result[np.ix_(segments == 0, self._poles)] = self._next_to_poles(s[segments == 0, None])
        result[s == self.null] = self.null_ratio
        return result

    @cached_property
    def _poles(self) -> Integers:
        """The data sets with an event that only the signal can explain, so that R(s0) = ∞."""
        return np.flatnonzero(self.ratio[0] >= HUGE)

    def _next_to_poles(self, s: Floats) -> Floats:
        """Their R' for a column of values of s below the second knot: R falls like -ln(s - s0)."""
        poles, width = self._poles, self.knots[1] - self.knots[0]
        # The strength of the logarithm follows from the slope at that knot, and must be negative.
        strength = np.minimum(self.slope[1, poles] * width, -1e-3)
        t = ((s - self.knots[0]) / width).clip(1e-300, 1)
        ratio = np.maximum(self.ratio[1, poles] + strength * np.log(t), 0)
        return np.asarray(np.copysign(ratio, self.best_fit[poles] - s))


def _interpolate(
    knots: Floats,
    ratio: Floats,
    slope: Floats,
    best_fit: Floats,
    signals: Floats,
    segments: Integers,
    result: Floats,
) -> None:
    """Fill ``result`` with R'. ``segments`` has the index of the knot to the left of each s."""
    for row in range(len(signals)):
        s, k = signals[row], segments[row]
        left, right = knots[k], knots[k + 1]
        width = right - left
        t = min(max((s - left) / width, 0.0), 1.0)
        t2, rest2 = t * t, (1 - t) * (1 - t)
        of_left_ratio, of_left_slope = (1 + 2 * t) * rest2, width * t * rest2
        of_right_ratio, of_right_slope = t2 * (3 - 2 * t), width * t2 * (t - 1)
        for n in range(len(best_fit)):
            left_ratio, right_ratio, best = ratio[k, n], ratio[k + 1, n], best_fit[n]
            left_slope, right_slope = slope[k, n], slope[k + 1, n]
            value = of_left_ratio * left_ratio + of_right_ratio * right_ratio
            value = value + of_left_slope * left_slope + of_right_slope * right_slope
            if (left < best) & (best < right):
                # A best fit between the two knots is one more known point, with R = 0 and
                # dR/ds = 0. With x the fraction of the way from there to a knot, where R = v and
                # dR/dx = r, the cubic is x² (3v - r + x (r - 2v)).
                to_knot = (left if s < best else right) - best
                v = left_ratio if s < best else right_ratio
                r = (left_slope if s < best else right_slope) * to_knot
                x = (s - best) / to_knot
                value = x * x * (3 * v - r + x * (r - 2 * v))
            value = 0.0 if value < 0 else value
            result[row, n] = -value if best < s else value
