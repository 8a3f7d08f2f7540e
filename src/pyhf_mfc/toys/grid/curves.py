"""R'(s) at any s, from fits at a few knots."""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import HUGE, Floats, Integers

# R is infinite where a negative signal has used up a rate. This stands in for it: large enough to
# be excluded at any level, and small enough to interpolate to.
IMPOSSIBLE_RATIO = 1e4
# Fits of equal likelihood end some 1e-5 apart in R. Up to this value, which is 0.01σ, R is taken to
# be such noise.
FIT_NOISE = 1e-4
# True excesses that small make up 0.4 % of background-only toys. This share is well above that.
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

    @classmethod
    def from_fits(
        cls, knots: Floats, ratio: Floats, slope: Floats, best_fit: Floats
    ) -> "KnotCurves":
        """Take arrays with a row for each data set. The first knot serves as the null."""
        ratio, slope = np.array(ratio.T, float, order="C"), np.array(slope.T, float, order="C")
        ratio[0] = ratio[0].clip(0, HUGE)
        ratio[1:] = np.where(np.isfinite(ratio[1:]), ratio[1:].clip(0), IMPOSSIBLE_RATIO)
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
        result = np.empty((len(s), len(self.best_fit)))
        segments = np.searchsorted(self.knots[1:-1], s, side="right")
        for segment in np.unique(segments):
            rows = segments == segment
            result[rows] = self._on_segment(segment, s[rows, None])
        result[s == self.null] = self.null_ratio
        return result

    def _on_segment(self, k: int, s: Floats) -> Floats:
        """R' for a column of values of s between knot k and the next."""
        left, right = self.knots[k : k + 2]
        width, best = right - left, self.best_fit
        t = ((s - left) / width).clip(0, 1)
        basis = np.hstack(
            [
                (1 + 2 * t) * (1 - t) ** 2,
                t**2 * (3 - 2 * t),
                width * t * (1 - t) ** 2,
                width * t**2 * (t - 1),
            ]
        )
        ends = np.vstack([self.ratio[k : k + 2], self.slope[k : k + 2]])
        left_ratio, right_ratio, left_slope, right_slope = ends
        ratio: Floats = np.einsum("sk,kn->sn", basis, ends)

        # A best fit between the two knots is one more known point, with R = 0 and dR/ds = 0.
        # With x the share of the way from there to a knot, where R = v and dR/dx = r, the cubic is
        # x² (3v - r + x (r - 2v)).
        split = np.flatnonzero((best > left) & (best < right))
        offset = s - best[split]
        before = offset < 0
        to_knot = np.where(before, left, right) - best[split]
        value = np.where(before, left_ratio[split], right_ratio[split])
        rise = np.where(before, left_slope[split], right_slope[split]) * to_knot
        share = offset / to_knot
        ratio[:, split] = share * share * (3 * value - rise + share * (rise - 2 * value))

        if k == 0 and len(poles := np.flatnonzero(left_ratio >= HUGE)):
            # If only the signal can explain some event, R falls from infinity like -ln(s - s0).
            # Its strength follows from the slope at the next knot, and must be negative.
            strength = np.minimum(right_slope[poles] * width, -1e-3)
            ratio[:, poles] = right_ratio[poles] + strength * np.log(np.maximum(t, 1e-300))
        np.maximum(ratio, 0, out=ratio)
        return np.copysign(ratio, best - s, out=ratio)
