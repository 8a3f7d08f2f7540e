"""The modified Feldman-Cousins method (K. D. Morå, arXiv:1809.02024, section 3).

R'(s) is the signed profile likelihood ratio, positive for an excess. Data are a *discovery* when
R'(s0) is above the threshold that background alone passes with probability γ. The paper's
*envelope* E(s) is the largest R'(s) of any outcome that is no discovery. Its belt is
R+ = max(E, R_FC), with R- leaving 1 - α between the two. That is the ordinary Neyman construction
on the folded statistic

    T = R'  if R' > E and the data are a discovery,  else  -R'

whose 1 - α quantile t gives R- = -t and R+ = max(E, t). Plain Feldman-Cousins has T = |R'|.

With nuisance parameters, ever rarer outcomes keep lifting that maximum. But any E gives a valid
construction, so ours has a *tolerance* q: E is the lowest level, from 0 on, above which outcomes
that are no discovery make up at most the fraction q of the probability. The paper's maximum is
q = 0, and the *envelope-free rule*, E = 0, is q = 1. Where one number orders the outcomes, as for a
Gaussian or a count, every q gives the same intervals.

Arrays have a row for each value of s and, where there are several, a column for each data set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.search import bisect

# No quantile that we look for lies beyond this many standard deviations.
_SEARCH_RANGE = 32.0
# This many bisections of that range find a quantile to the last digit.
_ALL_STEPS = 52

Threshold: TypeAlias = float | Floats
"""The largest R'(s0) that is no discovery: one number, or a column with one for each row."""


class Distribution(Protocol):
    """The distribution of R'(s) when s is true, for several values of s."""

    def __len__(self) -> int: ...

    def outside(self, low: Floats, high: Floats, threshold: Threshold | None = None) -> Floats:
        """P(R' <= low or R' >= high). With a ``threshold``, the second needs R'(s0) above it."""

    def envelope(self, threshold: Threshold, tolerance: float) -> Floats:
        """E as a column. If one number orders the outcomes, the maximum serves every tolerance."""

    def power(self, threshold: Threshold) -> Floats:
        """P(R'(s0) > threshold), as a column."""

    def slack(self, value: Floats) -> Floats:
        """How far from ``value`` another value of the statistic still counts as a tie."""


def discovery_p(at_null: Distribution, ratio: Floats) -> Floats:
    """p0 = P(R'(s0) >= ratio | s0)."""
    return at_null.outside(np.full_like(ratio, -np.inf), ratio - at_null.slack(ratio))


def discovery_threshold(at_null: Distribution, gamma: float) -> float:
    """The largest R'(s0) that is no discovery, ties included."""
    threshold = _last_above(
        lambda ratio: discovery_p(at_null, ratio), gamma, rows=1, steps=_ALL_STEPS
    )
    return float(threshold[0, 0])


@dataclass(frozen=True)
class Folded:
    """The folded statistic T, and its distribution.

    Data sets are given by their R'(s), ``ratio``, and by their R'(s0), ``null_ratio``.
    """

    distribution: Distribution
    envelope: Floats
    """E as a column: T is +R' only above it."""
    threshold: Threshold | None = None
    """T is +R' only if R'(s0) is above this. Plain Feldman-Cousins has none."""

    def statistic(self, ratio: Floats, null_ratio: Floats) -> Floats:
        """T, lowered by its slack: ties count as at least as extreme, and so as accepted."""
        is_excess = ratio > self.least_excess
        if self.threshold is not None:
            is_excess = is_excess & (null_ratio > self.threshold)
        folded = np.where(is_excess, ratio, -ratio)
        return folded - self.distribution.slack(folded)

    def tail(self, t: Floats) -> Floats:
        """P(T >= t): the probability outside the belt with R- = -t and R+ = max(E, t)."""
        return self.distribution.outside(-t, np.maximum(t, self.least_excess), self.threshold)

    def p_value(self, ratio: Floats, null_ratio: Floats) -> Floats:
        """p(s) of these data. The interval holds s > s0 when p(s) > α, which is when T <= t."""
        return self.tail(self.statistic(ratio, null_ratio))

    def edge(self, alpha: float, steps: int) -> Floats:
        """t, the 1 - α quantile of T, by ``steps`` bisections. It errs towards a wider belt."""
        return _last_above(self.tail, alpha, len(self.envelope), steps)

    @property
    def least_excess(self) -> Floats:
        """The lowest R' that lies above the envelope, and does not tie with it."""
        return self.envelope + self.distribution.slack(self.envelope)


def quantile_of_ratio(distribution: Distribution, probability: float) -> Floats:
    """The value that R' stays below with this probability."""

    def above(ratio: Floats) -> Floats:
        return distribution.outside(np.full_like(ratio, -np.inf), ratio)

    return _last_above(above, 1 - probability, len(distribution), _ALL_STEPS)


def interpolation_weight(upper_edge: Floats, fc_edge: Floats, threshold: float) -> Floats:
    """The paper's w(s), defined by R+ = w threshold + (1 - w) R_FC."""
    gap = threshold - fc_edge
    return np.divide(upper_edge - fc_edge, gap, out=np.zeros_like(gap), where=gap > 1e-9)


def _last_above(falling: Callable[[Floats], Floats], level: float, rows: int, steps: int) -> Floats:
    """Bisect, in the signed square root, for the value from which on ``falling`` <= ``level``."""
    end = np.full((rows, 1), _SEARCH_RANGE)
    _, root = bisect(lambda trial: falling(trial * np.abs(trial)) > level, -end, end, steps)
    return np.asarray(root * np.abs(root))
