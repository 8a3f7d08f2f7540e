"""The median significance and the discovery reach, from R'(s0) of toys that have a true signal.

Each toy is read in one belt: against its threshold, and its background-only distribution. Arrays of
R'(s0) have NaN for a toy whose fit failed. ``errors`` are those of the belt, or None if it is
asymptotic.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc.construction.ensemble import effective_size
from pyhf_mfc.construction.uncertainty import MonteCarloErrors, half_sample_error

# With fewer effective toys than this beyond the median, the asymptotic p0 is the better estimate.
_FEWEST_IN_TAIL = 3
# A normal scatter as 32 equally likely values. With few events the median jumps from one count to
# the next, and these find such a jump up to 2σ away.
_SCATTER = ndtri((np.arange(32) + 0.5) / 32)


class Estimate(NamedTuple):
    """A number and its Monte Carlo error."""

    value: float
    error: float = 0.0
    own_error: float = 0.0
    """The part of the error that is due to the toys with a signal, and not to the belt."""


@dataclass(frozen=True)
class PowerCurve:
    """The probability of a discovery, from its values in σ at the null and at some signals."""

    signals: Floats
    sigmas: Floats

    def __call__(self, s: Floats) -> Floats:
        # Without background the null lies at -∞ σ, so the first step is taken in probability.
        first = np.interp(s, self.signals[:2], ndtr(self.sigmas[:2]))
        others = ndtr(np.interp(s, self.signals, self.sigmas))
        return np.asarray(np.where(s < self.signals[1], first, others))

    @property
    def half_way(self) -> int:
        """The first point with a power of one half or more; 0 if there is none."""
        return int(np.argmax(self.sigmas >= 0))

    @property
    def reach(self) -> float:
        """The signal at which the power is one half."""
        if not (k := self.half_way):
            return float(self.signals[0]) if self.sigmas[0] >= 0 else math.inf
        return float(np.interp(0, self.sigmas[k - 1 : k + 1], self.signals[k - 1 : k + 1]))


def power_of_toys(
    ratios: dict[float, Floats], threshold: float, null: float, rate: float
) -> PowerCurve:
    """The power of toys at ascending signals. Background alone passes the threshold at ``rate``."""
    counts = np.array([np.isfinite(it).sum() for it in ratios.values()]).clip(1)
    passed = np.array([(it > threshold).sum() for it in ratios.values()])
    power = np.clip(passed / counts, rate, 1 - 0.5 / counts)
    return PowerCurve(np.r_[null, list(ratios)], ndtri(np.r_[rate, power]))


def discovery_reach(
    ratios: dict[float, Floats], curve: PowerCurve, errors: MonteCarloErrors | None
) -> Estimate:
    """The reach of the ``curve`` that these toys give, with its error."""
    if (k := curve.half_way) < 2:
        return Estimate(curve.reach)
    pair, reach = curve.signals[k - 1 : k + 1], curve.reach
    parts = np.abs(pair[::-1] - reach) / np.ptp(pair)
    own = math.hypot(*(parts * [_error_of_half(ratios[s]) for s in pair]))
    of_belt = 0.0
    if errors:
        each = np.array([(ratios[s] > errors.thresholds).mean(axis=1) for s in pair])
        whole, *halves = (parts[:, None] * each).sum(axis=0)
        of_belt = half_sample_error(np.array(halves), whole)
    # Near one half, the power rises by 1 / sqrt(2π) for each σ.
    slope = float(np.ptp(curve.sigmas[k - 1 : k + 1]) / np.ptp(pair)) / math.sqrt(2 * math.pi)
    return Estimate(reach, math.hypot(own, of_belt) / slope, own / slope)


def median_significance(ratios: Floats, errors: MonteCarloErrors | None) -> tuple[Estimate, bool]:
    """The significance of the median toy, and whether it is asymptotic for lack of a tail."""
    levels = (0.5 + np.r_[0, _SCATTER] * _error_of_half(ratios)).clip(0, 1)
    medians = np.quantile(ratios[~np.isnan(ratios)], levels, method="inverted_cdf")
    sigmas, of_belt, is_beyond = asymptotic_sigmas(medians), 0.0, False
    # Events that no background can give have an infinite significance, and so has the error if
    # other toys could decide otherwise.
    error = 0.0 if np.isinf(sigmas).all() else math.inf
    if sigmas[0] == math.inf:
        return Estimate(math.inf, error, error), False
    if errors:
        tail = max((toys.null_tail(medians[0]) for toys in errors.ensembles), key=np.sum)
        if not (is_beyond := effective_size(tail) < _FEWEST_IN_TAIL):
            p0 = errors.p0_of(medians)
            sigmas = _in_sigmas(p0)
            of_belt = sigmas[0] - _in_sigmas(p0[:1] + errors.p0_error_of(medians[0]))[0]
    own = half_sample_error(sigmas[1:], sigmas[0])
    return Estimate(float(sigmas[0]), math.hypot(own, of_belt), own), is_beyond


def asymptotic_sigmas(ratios: Floats) -> Floats:
    """sqrt(R'(s0)); infinite for data that the background cannot give."""
    return np.asarray(np.where(ratios < HUGE, np.sqrt(ratios.clip(0)), np.inf))


def _in_sigmas(p0: Floats) -> Floats:
    return np.asarray(np.abs(ndtri(p0.clip(0, 0.5))))


def _error_of_half(ratios: Floats) -> float:
    """The error of a fraction near one half of these toys. Failed ones may go either way."""
    return math.hypot(0.5 / math.sqrt(len(ratios)), np.isnan(ratios).mean() / 2)
