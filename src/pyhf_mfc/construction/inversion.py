"""From p(s) to intervals."""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, Ensemble, in_blocks

# Where p(s) is this close to α, in proportion, a narrow island or gap may hide between points.
_CLOSE_CALL = 0.15


@dataclass(frozen=True)
class Rule:
    """One of the method's belts."""

    alpha: float
    threshold: float
    """The largest R'(s0) for which s0 is accepted."""
    folded: bool
    """False for plain Feldman-Cousins."""

    def envelope(self, distribution: method.Distribution) -> Floats:
        if self.folded:
            return distribution.envelope(self.threshold)
        return np.zeros((len(distribution), 1))


@dataclass(frozen=True)
class Accepted:
    """The accepted values of s for one data set."""

    segments: list[tuple[float, float]]
    close_calls: Floats
    """Values of s where p(s) was found near α."""

    @property
    def lower(self) -> float:
        return self.segments[0][0]

    @property
    def upper(self) -> float:
        return self.segments[-1][1]


def p_values(ensemble: Ensemble, s: Floats, ratio: Floats, rules: list[Rule]) -> Floats:
    """p(s), for data sets with these R'(s), each under its own rule."""
    result = np.empty_like(ratio)
    for block, distribution in in_blocks(ensemble, s):
        envelopes = {rule: rule.envelope(distribution) for rule in set(rules)}
        envelope = np.hstack([envelopes[rule] for rule in rules])
        result[block] = method.p_value(distribution, envelope, ratio[block])
    return result


def invert(ensemble: Ensemble, curves: Curves, rules: list[Rule], hint: float) -> list[Accepted]:
    """Find where each data set has p(s) > α. ``hint`` is a value that the scan must not miss."""
    alpha, null = np.array([rule.alpha for rule in rules]), ensemble.null

    def margin(s: Floats) -> Floats:
        return np.asarray(p_values(ensemble, s, curves(s), rules) / alpha - 1)

    s = np.union1d(ensemble.scan, np.clip(hint, ensemble.scan[0], ensemble.scan[-1]))
    margins = margin(s)
    close = np.abs(margins).min(axis=1) < _CLOSE_CALL
    cells = np.flatnonzero(close[:-1] | close[1:])
    shares = np.linspace(0, 1, 17 if ensemble.exact else 4)[1:-1]
    extra = (s[cells, None] + np.diff(s)[cells, None] * shares).ravel()
    s, first = np.unique(np.r_[s, extra], return_index=True)
    margins = np.vstack([margins, margin(extra)])[first]

    holds_null = curves(np.array([null]))[0] <= [rule.threshold for rule in rules]
    inside = np.vstack([holds_null, margins > 0])
    s = np.r_[null, s]
    if not ensemble.exact:
        inside = _close_noise_gaps(inside)
    cell, column = np.nonzero(inside[:-1] != inside[1:])
    low, high = s[cell], s[cell + 1]
    for _ in range(34 if ensemble.exact else 7):
        middle = (low + high) / 2
        like_low = (margin(middle)[np.arange(len(cell)), column] > 0) == inside[cell, column]
        low, high = np.where(like_low, middle, low), np.where(like_low, high, middle)
    # A refusal of the first point above the null leaves the null alone, however p(s) gets there.
    crossing = np.where((cell == 0) & inside[cell, column], null, (low + high) / 2)

    results = []
    for index in range(len(rules)):
        ends = [*s[:1][inside[:1, index]], *crossing[column == index], *s[-1:][inside[-1:, index]]]
        segments = [(float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)]
        close_calls = s[1:][np.abs(margins[:, index]) < _CLOSE_CALL]
        results.append(Accepted(segments or [(hint, hint)], close_calls))
    return results


def _close_noise_gaps(inside: Flags) -> Flags:
    """Fill gaps of one point: toys crossing the observed curve make p(s) jitter on that scale."""
    closed = inside.copy()
    closed[2:-1] |= inside[1:-2] & inside[3:]
    return closed


def rough_upper_limits(ensemble: Ensemble, rule: Rule, curves: Curves) -> Floats:
    """Upper limits of many data sets at once, interpolated between some points of the scan."""
    s = ensemble.scan[::3]
    count = curves(s[:1]).shape[1]
    limits, last_s, last_room = np.full(count, ensemble.null), ensemble.null, np.full(count, -1.0)
    for block, distribution in in_blocks(ensemble, s):
        envelope = rule.envelope(distribution)
        edge = method.edge(distribution, envelope, rule.alpha, steps=16)
        rooms = edge - method.fold(distribution, envelope, curves(s[block]))
        for here, room in zip(s[block], rooms, strict=True):
            leaving = np.flatnonzero((last_room >= 0) & (room < 0))
            share = last_room[leaving] / (last_room[leaving] - room[leaving])
            limits[room >= 0] = here
            limits[leaving] = last_s + (here - last_s) * share
            last_s, last_room = here, room
        if (last_room < -10).all():
            break
    return limits


def signal_with_power(ensemble: Ensemble, threshold: float, powers: Floats) -> Floats:
    """The least signals that are discovered with these probabilities; infinite if there is none."""

    def power(s: Floats) -> Floats:
        return np.vstack([part.power(threshold) for _, part in in_blocks(ensemble, s)])[:, 0]

    s = np.r_[ensemble.null, ensemble.scan[:-1:4], ensemble.scan[-1]]
    enough = power(s)[:, None] >= powers
    first = enough.argmax(axis=0)
    low, high = s[np.maximum(first - 1, 0)], s[first]
    for _ in range(40 if ensemble.exact else 10):
        middle = (low + high) / 2
        reached = power(middle) >= powers
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(enough.any(axis=0), high, np.inf)
