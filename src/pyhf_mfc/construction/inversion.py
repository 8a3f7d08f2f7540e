"""From p(s) to intervals: finding the values of s that a data set accepts.

The conservative construction has several ensembles, and accepts s if any of them does. So p(s) is
the largest of theirs. They share the null and the scan.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.search import bisect
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, Ensemble, in_blocks

# A *close call* is an s with p(s) within this fraction of α. Next to one, a narrow island or gap of
# accepted signals may hide between two points of the scan.
_CLOSE_CALL = 0.15
# A data set whose T lies this far beyond the edge of the belt accepts no larger signal.
_FAR_OUTSIDE = 10.0
# Rough limits only put toys in order. 16 bisections of the edge, which fix its square root to
# 0.001, do for that.
ROUGH_STEPS = 16
# An island is far from the other accepted signals beyond this many steps of the scan, or 0.4σ.
_FAR_ISLAND_STEPS = 6
# Bisections of an edge that trials are held against. They misplace about one in 100,000.
_TRIAL_STEPS = 22
# The power rises smoothly with s, so every fourth point of the scan brackets a crossing.
_POWER_STRIDE = 4


@dataclass(frozen=True)
class _Resolution:
    """How closely crossings are located: to rounding if exact, and well below the noise of toys."""

    parts: int
    """A step of the scan next to a close call is divided into this many."""
    limit_bisections: int
    power_bisections: int


_EXACT, _WITH_TOYS = _Resolution(16, 34, 40), _Resolution(3, 7, 10)


@dataclass(frozen=True)
class Rule:
    """What defines a belt, beside the ensemble."""

    alpha: float
    threshold: float
    """The largest R'(s0) for which s0 is accepted."""
    folded: bool
    """False for plain Feldman-Cousins."""
    tolerance: float = 1.0
    """The envelope's; 1 for none."""

    def fold(
        self, distribution: method.Distribution, thresholds: Floats | None = None
    ) -> method.Folded:
        """The statistic by which this rule orders the outcomes.

        ``thresholds`` is a column that replaces the rule's threshold, if each row has its own.
        """
        none = np.zeros((len(distribution), 1))
        if not self.folded:
            return method.Folded(distribution, none)
        threshold = self.threshold if thresholds is None else thresholds
        envelope = distribution.envelope(threshold, self.tolerance) if self.tolerance < 1 else none
        return method.Folded(distribution, envelope, threshold)


@dataclass(frozen=True)
class Accepted:
    """The accepted values of s for one data set. The interval is the hull of its segments."""

    segments: list[tuple[float, float]]
    close_calls: Floats
    """Values of s where p(s) is near α, so that other toys could move a limit there."""

    @property
    def lower(self) -> float:
        return self.segments[0][0]

    @property
    def upper(self) -> float:
        return self.segments[-1][1]

    @property
    def hull(self) -> Floats:
        return np.array([self.lower, self.upper])


def p_values(
    ensembles: Sequence[Ensemble], s: Floats, ratio: Floats, null_ratio: Floats, rules: list[Rule]
) -> Floats:
    """p(s), for data sets with these R'(s) and R'(s0), each under its own rule."""
    result = np.zeros_like(ratio)
    columns = {rule: np.flatnonzero([it == rule for it in rules]) for rule in rules}
    for ensemble in ensembles:
        for block, distribution in in_blocks(ensemble, s):
            for rule, own in columns.items():
                p = rule.fold(distribution).p_value(ratio[block, own], null_ratio[own])
                result[block, own] = np.maximum(result[block, own], p)
    return result


def accepted_by_any(
    ensembles: Sequence[Ensemble], rule: Rule, s: Floats, ratio: Floats, null_ratio: Floats
) -> Flags:
    """Whether p(s) > α, for thousands of data sets: each edge is found once for all of them."""
    result = np.zeros(ratio.shape, dtype=bool)
    for ensemble in ensembles:
        for block, distribution in in_blocks(ensemble, s):
            folded = rule.fold(distribution)
            edge = folded.edge(rule.alpha, _TRIAL_STEPS)
            result[block] |= folded.statistic(ratio[block], null_ratio) <= edge
    return result


def invert(
    ensembles: Sequence[Ensemble], curves: Curves, rules: list[Rule], hint: float
) -> list[Accepted]:
    """Find where each data set has p(s) > α, under its own rule.

    p(s) is scanned, more finely around close calls, and each crossing is then bisected. ``hint``
    is added to the scan, so that an interval narrower than one step is not missed.
    """
    ensemble = ensembles[0]
    alpha, null = np.array([rule.alpha for rule in rules]), ensemble.null
    null_ratio = curves(np.array([null]))[0]
    resolution = _EXACT if ensemble.exact else _WITH_TOYS

    def margin(s: Floats) -> Floats:
        return np.asarray(p_values(ensembles, s, curves(s), null_ratio, rules) / alpha - 1)

    s = np.union1d(ensemble.scan, np.clip(hint, ensemble.scan[0], ensemble.scan[-1]))
    margins = margin(s)
    close = np.abs(margins).min(axis=1) < _CLOSE_CALL
    steps = np.flatnonzero(close[:-1] | close[1:])
    fractions = np.linspace(0, 1, resolution.parts + 1)[1:-1]
    extra = (s[steps, None] + np.diff(s)[steps, None] * fractions).ravel()
    s, first = np.unique(np.r_[s, extra], return_index=True)
    margins = np.vstack([margins, margin(extra)])[first]

    # The null itself is decided by the discovery test.
    holds_null = null_ratio <= [rule.threshold for rule in rules]
    inside = np.vstack([holds_null, margins > 0])
    s = np.r_[null, s]
    if not ensemble.exact:
        inside = _close_noise_gaps(inside)
    step, column = np.nonzero(inside[:-1] != inside[1:])

    def is_as_at_start(middle: Floats) -> Flags:
        is_inside = margin(middle)[np.arange(len(step)), column] > 0
        return np.asarray(is_inside == inside[step, column])

    low, high = bisect(is_as_at_start, s[step], s[step + 1], resolution.limit_bisections)
    # If the null is accepted and the first point above it is not, the segment is the null alone.
    crossing = np.where((step == 0) & inside[step, column], null, (low + high) / 2)

    results = []
    for index in range(len(rules)):
        ends = [*s[:1][inside[:1, index]], *crossing[column == index], *s[-1:][inside[-1:, index]]]
        segments = [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)]
        close_calls = s[1:][np.abs(margins[:, index]) < _CLOSE_CALL]
        results.append(Accepted(segments or [(hint, hint)], close_calls))
    return results


def _close_noise_gaps(inside: Flags) -> Flags:
    """Fill gaps of a single point. p(s) jitters on that scale as toys cross the observed curve."""
    closed = inside.copy()
    closed[2:-1] |= inside[1:-2] & inside[3:]
    return closed


def rough_upper_limits(ensembles: Sequence[Ensemble], rule: Rule, curves: Curves) -> Floats:
    """Upper limits of thousands of data sets at once, for which ``invert`` would be too slow."""
    return np.asarray(np.max([_rough_limits(it, rule, curves) for it in ensembles], axis=0))


def limit_as_ranked(accepted: Accepted, ensemble: Ensemble) -> float:
    """The upper limit of the outcome that its rough limit has put at a quantile.

    A rough limit misses islands between the points of the scan. One that lies far out belongs to
    that toy alone, and would have given it another rank, so it is left out.
    """
    if ensemble.exact:
        return accepted.upper
    (starts, ends), s = np.transpose(accepted.segments), ensemble.scan
    is_seen = ((starts[:, None] <= s) & (s <= ends[:, None])).any(axis=1)
    steps_to_start, steps_to_end = np.searchsorted(s, [starts, ends])
    last_seen = steps_to_end[is_seen].max(initial=steps_to_end[0])
    return float(ends[steps_to_start <= last_seen + _FAR_ISLAND_STEPS].max())


def _rough_limits(ensemble: Ensemble, rule: Rule, curves: Curves) -> Floats:
    """The upper limits in the belt of one ensemble.

    The edge of the belt is found once for each s, and each limit is interpolated linearly from how
    far inside the belt its data set lies.
    """
    # The paper's maximum is there to repeat earlier results, whose toys were ranked more coarsely.
    s = ensemble.scan[:: 3 if rule.tolerance == 0 else 1]
    null_ratio = curves(np.array([ensemble.null]))[0]
    count = len(null_ratio)
    limits, last_s, last_depth = np.full(count, ensemble.null), ensemble.null, np.full(count, -1.0)
    for block, distribution in in_blocks(ensemble, s):
        folded = rule.fold(distribution)
        edge = folded.edge(rule.alpha, ROUGH_STEPS)
        depths = edge - folded.statistic(curves(s[block]), null_ratio)
        for here, depth in zip(s[block], depths, strict=True):
            leaving = np.flatnonzero((last_depth >= 0) & (depth < 0))
            fraction = last_depth[leaving] / (last_depth[leaving] - depth[leaving])
            limits[depth >= 0] = here
            limits[leaving] = last_s + (here - last_s) * fraction
            last_s, last_depth = here, depth
        if (last_depth < -_FAR_OUTSIDE).all():
            break
    return limits


def discovery_power(ensembles: Sequence[Ensemble], threshold: float, s: Floats) -> Floats:
    """The probability that each true signal is discovered: the least of any ensemble."""
    powers = [
        np.vstack([part.power(threshold) for _, part in in_blocks(ensemble, s)])[:, 0]
        for ensemble in ensembles
    ]
    return np.asarray(np.min(powers, axis=0))


def signal_with_power(ensembles: Sequence[Ensemble], threshold: float, powers: Floats) -> Floats:
    """The least signals that are discovered with these probabilities; infinite if there is none."""
    ensemble, power = ensembles[0], partial(discovery_power, ensembles, threshold)
    s = np.r_[ensemble.null, ensemble.scan[:-1:_POWER_STRIDE], ensemble.scan[-1]]
    enough = power(s)[:, None] >= powers
    first = enough.argmax(axis=0)
    steps = (_EXACT if ensemble.exact else _WITH_TOYS).power_bisections
    _, high = bisect(lambda at: power(at) < powers, s[np.maximum(first - 1, 0)], s[first], steps)
    return np.where(enough.any(axis=0), high, np.inf)
