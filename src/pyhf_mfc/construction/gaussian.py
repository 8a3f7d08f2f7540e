"""A Gaussian measurement: exact for a Gaussian, and the large-sample limit of every model.

The outcome x is normal with unit width around u(s), the signal's distance from the null.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc.arrays import Floats
from pyhf_mfc.construction.ensemble import Curves


def _signed_ratio(x: Floats | float, u: Floats, ceiling: float) -> Floats:
    best = np.clip(x, 0, ceiling)
    return np.asarray(np.abs(best - u) * (2 * x - best - u))


@dataclass(frozen=True)
class _Normal:
    u: Floats
    ceiling: float
    shift: Floats | float = 0.0
    """How far the true signal lies below s."""

    def __len__(self) -> int:
        return len(self.u)

    def outside(self, low: Floats, high: Floats) -> Floats:
        # On a bound, half of all outcomes have R' = 0, and a tie counts as outside.
        below = np.where((self.u >= self.ceiling) & (low >= 0), np.inf, self._pull(low))
        above = np.where((self.u <= 0) & (high <= 0), -np.inf, self._pull(high))
        return np.asarray(np.minimum(ndtr(below + self.shift) + ndtr(-above - self.shift), 1.0))

    def envelope(self, threshold: float) -> Floats:
        return np.maximum(_signed_ratio(self._critical(threshold), self.u, self.ceiling), 0.0)

    def power(self, threshold: float) -> Floats:
        return np.asarray(ndtr(self.u - self._critical(threshold)))

    def slack(self, value: Floats) -> Floats:
        return 1e-12 * np.abs(value)

    def _critical(self, threshold: float) -> float:
        at_null = _Normal(np.zeros((1, 1)), self.ceiling)
        return float(at_null._pull(np.array([[threshold]]))[0, 0])

    def _pull(self, ratio: Floats) -> Floats:
        """x - u of the outcome with this R'. Beyond a bound of the fit, R' is linear in x."""
        size, room = np.abs(ratio), np.where(ratio < 0, self.u, self.ceiling - self.u)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            pull = np.where(size <= room**2, np.sqrt(size), (size / room + room) / 2)
        return np.copysign(pull, ratio)


@dataclass(frozen=True)
class GaussianEnsemble:
    null: float
    scan: Floats
    distance: Callable[[Floats], Floats]
    """u(s)."""
    ceiling: float
    """u at the physical upper bound."""
    size = 1
    exact = True

    def at(self, s: Floats) -> _Normal:
        return _Normal(np.minimum(self.distance(s), self.ceiling)[:, None], self.ceiling)

    def under_null(self, s: Floats) -> _Normal:
        u = self.at(s).u
        return _Normal(u, self.ceiling, shift=u)

    def curves(self, x: Floats) -> Curves:
        return partial(self._ratio, x)

    def typical(self, quantiles: Floats, rank: Callable[[Curves], Floats]) -> Curves:
        return self.curves(ndtri(quantiles))

    def _ratio(self, x: Floats, s: Floats) -> Floats:
        return _signed_ratio(x, self.at(s).u, self.ceiling)
