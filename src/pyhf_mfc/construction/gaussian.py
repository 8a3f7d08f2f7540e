"""A Gaussian measurement: exact for a Gaussian, and the large-sample limit of every model.

The outcome x is normal with unit width around u(s), the signal's distance from the null in standard
deviations. The best fit is x, held between 0 and the *ceiling*: u at the POI's upper bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import erfcx, ndtr, ndtri

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.construction.ensemble import Curves
from pyhf_mfc.construction.method import Threshold


def _signed_ratio(x: Floats | float, u: Floats, ceiling: float) -> Floats:
    """R' at u for the outcome x: (x - u)² - (x - best fit)², with the sign of best fit - u."""
    best = np.clip(x, 0, ceiling)
    return np.asarray(np.abs(best - u) * (2 * x - best - u))


@dataclass(frozen=True)
class _Normal:
    """The ``Distribution`` of R' in closed form."""

    u: Floats
    """A column."""
    ceiling: float
    shift: Floats | float = 0.0
    """How many standard deviations the true signal lies below s."""

    def __len__(self) -> int:
        return len(self.u)

    def outside(self, low: Floats, high: Floats, threshold: Threshold | None = None) -> Floats:
        if threshold is not None:
            # R'(s) rises with x, so the discoveries are the outcomes above the envelope.
            high = np.maximum(high, self.envelope(threshold))
        # With s on a bound of the fit, every x beyond it has R' = 0, and ties count as outside.
        below = np.where((self.u >= self.ceiling) & (low >= 0), np.inf, self._pull(low))
        above = np.where((self.u <= 0) & (high <= 0), -np.inf, self._pull(high))
        return np.asarray(np.minimum(ndtr(below + self.shift) + ndtr(-above - self.shift), 1.0))

    def envelope(self, threshold: Threshold, tolerance: float = 0.0) -> Floats:
        return np.maximum(_signed_ratio(self._critical(threshold), self.u, self.ceiling), 0.0)

    def power(self, threshold: Threshold) -> Floats:
        return np.asarray(ndtr(self.u - self._critical(threshold)))

    def slack(self, value: Floats) -> Floats:
        return 1e-12 * np.abs(value)

    def _critical(self, threshold: Threshold) -> Floats:
        """The outcome x whose R'(s0) is ``threshold``."""
        at_null = _Normal(np.zeros((1, 1)), self.ceiling)
        return at_null._pull(np.atleast_2d(threshold))

    def _pull(self, ratio: Floats) -> Floats:
        """x - u of the outcome with this R'. Beyond a bound of the fit, R' is linear in x."""
        size, room = np.abs(ratio), np.where(ratio < 0, self.u, self.ceiling - self.u)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            pull = np.where(size <= room**2, np.sqrt(size), (size / room + room) / 2)
        return np.copysign(pull, ratio)


@dataclass(frozen=True)
class GaussianEnsemble:
    """The ``Ensemble`` of a Gaussian measurement."""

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
        """The distribution of R'(s) when there is no signal."""
        u = self.at(s).u
        return _Normal(u, self.ceiling, shift=u)

    def cls(self, curves: Curves, s: Floats) -> Floats:
        """CLs of some outcomes: Φ(x - u) / Φ(x), and 1 if x lies above u."""
        normal, ratio = self.at(s), curves(s)
        pull = normal._pull(ratio)
        x = pull + normal.u
        with np.errstate(all="ignore"):
            # In a deficit both Φ can underflow. Their Gaussian factors have the ratio exp(R' / 2),
            # and erfcx is what remains of each.
            rest = np.nan_to_num(erfcx(-pull / np.sqrt(2)) / erfcx(-x / np.sqrt(2)), nan=1.0)
            value = np.where(x < 0, np.exp(ratio / 2) * rest, ndtr(pull) / ndtr(x))
        return np.where(ratio < 0, value, 1.0)

    def curves(self, x: Floats) -> Curves:
        """R'(s) of these outcomes."""
        return partial(self._ratio, x)

    def expected_outcomes(self, quantiles: Floats, rank: Callable[[Curves], Floats]) -> Curves:
        return self.curves(ndtri(quantiles))

    def _ratio(self, x: Floats, s: Floats) -> Floats:
        return _signed_ratio(x, self.at(s).u, self.ceiling)
