"""A counting experiment with known background, by enumeration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaln, pdtr, pdtrik, xlog1py

from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc.construction.ensemble import Curves, WeightedOutcomes

# At most this many counts are enumerated. If the distribution is wider, only every n-th count is,
# which is still finer than a thousandth of a standard deviation.
_MAX_OUTCOMES = 30_000
# From this count on, ln P(n | n) comes from Stirling's series; n ln n - ln n! would lose digits.
_STIRLING_FROM = 1e4
# Below this probability of the observed count or fewer, CLs is taken from logarithms.
_DEEP_DEFICIT = 1e-250


def _deviance(n: Floats, mean: Floats) -> Floats:
    """2 ln[P(n | n) / P(n | mean)], without cancellation at large n."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        value = 2 * (mean - n + xlog1py(n, (n - mean) / mean))
    return np.minimum(np.where(n > 0, value, 2 * mean), HUGE)


def _scaled_lower_tail(n: Floats, mean: Floats | float) -> Floats:
    """P(N <= n) / (mean P(N = n)) for n far below the mean.

    These are the first terms of Legendre's continued fraction (DLMF 8.9.2), good to 1e-9 at 30σ.
    """
    gap = mean - n
    return np.asarray(1 / (gap + n / (gap + 2 + 2 * (n - 1) / (gap + 4))))


@dataclass(frozen=True)
class PoissonEnsemble:
    """The ``Ensemble`` of a count n, which is Poisson around s + background."""

    background: float
    null: float
    poi_max: float
    scan: Floats
    depth: float
    """Counts are enumerated to this many standard deviations from their mean."""
    exact = True

    @property
    def size(self) -> int:
        return self._window(self.scan[-1:])[1]

    def at(self, s: Floats) -> WeightedOutcomes:
        first, count, stride = self._window(s)
        n, mean = first[:, None] + stride * np.arange(count), (s + self.background)[:, None]
        deviance = _deviance(n, mean)
        # ln P(n | mean) is ln P(n | n), the peak, less half the deviance.
        large = np.maximum(n, 1.0)
        stirling = -np.log(2 * np.pi * large) / 2 - 1 / (12 * large)
        peak = np.where(n > _STIRLING_FROM, stirling, n * np.log(large) - n - gammaln(n + 1))
        weight = np.exp(peak - deviance / 2)
        return WeightedOutcomes(
            self._signed_ratio(n, s[:, None]),
            weight / weight.sum(axis=1, keepdims=True),
            self._signed_ratio(n, np.array(self.null)),
            tie_tolerance=1e-10,
            tie_floor=np.zeros((len(s), 1)),
        )

    def best_fit(self, n: Floats) -> Floats:
        """The signal that fits each count best."""
        return np.clip(n - self.background, self.null, self.poi_max)

    def curves(self, n: Floats) -> Curves:
        """R'(s) of these counts."""
        return partial(self._ratio, n)

    def expected_outcomes(self, quantiles: Floats, rank: Callable[[Curves], Floats]) -> Curves:
        return self.curves(self.expected_counts(quantiles))

    def expected_counts(self, quantiles: Floats) -> Floats:
        """The quantiles of the count without signal."""
        mean = self.background + self.null
        return np.asarray(np.ceil(np.nan_to_num(pdtrik(quantiles, mean))) * (mean > 0))

    def cls(self, n: Floats, s: Floats) -> Floats:
        """CLs of these counts: P(N <= n | s) / P(N <= n | s0), and 1 if they prefer more than s."""
        without, signal = self.background + self.null, s[:, None] - self.null
        cl_b = pdtr(n, without)
        with np.errstate(all="ignore"):
            scaled = _scaled_lower_tail(n, without + signal) / _scaled_lower_tail(n, without)
            deep = np.exp(xlog1py(n + 1, signal / without) - signal) * scaled
            value = np.where(cl_b < _DEEP_DEFICIT, deep, pdtr(n, without + signal) / cl_b)
        return np.where(self.best_fit(n) < s[:, None], value, 1.0)

    def _ratio(self, n: Floats, s: Floats) -> Floats:
        return self._signed_ratio(n, s[:, None])

    def _signed_ratio(self, n: Floats, s: Floats) -> Floats:
        best = self.best_fit(n)
        ratio = _deviance(n, s + self.background) - _deviance(n, best + self.background)
        return np.asarray(np.sign(best - s) * np.maximum(ratio, 0))

    def _window(self, s: Floats) -> tuple[Floats, int, int]:
        """The counts to enumerate: the first at each s, how many follow, and how far apart."""
        mean = s + self.background
        first = np.floor(np.maximum(mean - self.depth * np.sqrt(mean), 0))
        # The upper tail is longer than a Gaussian's, which the term in depth² allows for.
        span = (mean + self.depth * np.sqrt(mean) + self.depth**2 / 4 + 2 - first).max()
        stride = int(np.ceil(span / _MAX_OUTCOMES))
        return first, int(span / stride) + 1, stride
