"""Monte Carlo errors, from repeating the construction on random halves of the toys.

A half deviates from the whole as much as the whole does from the truth. Each half has its own
threshold and envelope, and deviations are taken from the whole, not from the halves' mean, so
the envelope's slow rise with the number of toys is part of the error.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, WeightedOutcomes
from pyhf_mfc.construction.inversion import Accepted, Rule, invert, signal_with_power
from pyhf_mfc.construction.solution import Levels, Solution, typical_outcomes
from pyhf_mfc.construction.toy_ensemble import ToyEnsemble

_HALVES = 32
# Where p(s) is computed around a limit, in steps of the scan.
_OFFSETS = np.array([0.05, 0.2, 0.5, 1, 2, 4, 8, 16, 32])
_MAX_CLOSE_CALLS = 8
_MAX_VALUES = 2_000_000


@dataclass(frozen=True)
class Resampling:
    toys: ToyEnsemble
    solution: Solution
    levels: Levels
    reaches_null: bool

    def upper_error(self) -> float:
        solution = self.solution
        if solution.floor > solution.accepted.upper:
            return self._floor_error()
        return self._limit_error(solution.observed, solution.accepted, upper=True)

    def lower_error(self) -> float:
        solution = self.solution
        if not solution.two_sided:
            return 0.0
        return self._limit_error(solution.observed, solution.accepted, upper=False)

    def p0_error(self) -> float:
        ratio = np.array([[self.solution.null_ratio]])
        halves = [method.discovery_p(self._at_null.subset(half), ratio) for half in self._halves]
        lost = self.toys.failed_share(np.array([self.toys.null]))[0]
        return float(np.hypot(_spread(np.ravel(halves), self.solution.p0), lost / 2))

    @cached_property
    def _at_null(self) -> WeightedOutcomes:
        return self.toys.at(np.array([self.toys.null]))

    @cached_property
    def _halves(self) -> Flags:
        """One of each two neighbouring toys, so that every node keeps its share."""
        size = self.toys.size
        first = np.random.default_rng(0).integers(0, 2, (_HALVES, (size + 1) // 2), dtype=bool)
        return np.stack([first, ~first], axis=2).reshape(_HALVES, -1)[:, :size]

    @cached_property
    def _rules(self) -> list[Rule]:
        rule = self.solution.rule
        if not (rule.folded and self.reaches_null):
            return [rule] * _HALVES
        # One sort serves all halves.
        order = np.argsort(-self._at_null.ratio[0], kind="stable")
        ratio, weight = self._at_null.ratio[0, order], self._at_null.weight[0, order]
        rules = []
        for half in self._halves:
            tail = np.cumsum(weight * half[order])
            last = ratio[np.searchsorted(tail, self.levels.gamma * tail[-1], side="right")]
            rules.append(replace(rule, threshold=last * (1 + self._at_null.tie_tolerance)))
        return rules

    def _limit_error(self, curve: Curves, accepted: Accepted, *, upper: bool) -> float:
        limit, scan = accepted.upper if upper else accepted.lower, self.toys.scan
        s = self._window(limit, accepted.close_calls, upper)
        p = np.empty((1 + _HALVES, len(s)))
        lost = np.empty(len(s))
        rows = max(1, _MAX_VALUES // self.toys.size)
        for block in (slice(first, first + rows) for first in range(0, len(s), rows)):
            whole, ratio = self.toys.at(s[block]), curve(s[block])
            lost[block] = self.toys.failed_share(s[block])
            p[0, block] = method.p_value(whole, self.solution.rule.envelope(whole), ratio)[:, 0]
            for index, (half, rule) in enumerate(zip(self._halves, self._rules, strict=True)):
                part = whole.subset(half)
                p[1 + index, block] = method.p_value(part, rule.envelope(part), ratio)[:, 0]

        def crossing(values: Floats) -> float:
            direction = slice(None, None, 1 if upper else -1)
            return _last_crossing(s[direction], values[direction] - self.levels.alpha)

        scatter = _spread(np.array([crossing(row) for row in p[1:]]), crossing(p[0]))
        # Failed toys may all lie inside the belt, or all outside.
        unknown = crossing(p[0] * (1 - lost) + lost) - crossing(p[0] * (1 - lost))
        return 0.0 if limit >= scan[-1] else float(np.hypot(scatter, unknown / 2))

    def _window(self, limit: float, close_calls: Floats, upper: bool) -> Floats:
        scan, best = self.toys.scan, self.solution.best_fit
        place = np.interp(limit, scan, np.arange(len(scan))) + np.r_[-_OFFSETS, _OFFSETS]
        around = np.interp(place, np.arange(len(scan)), scan)
        calls = close_calls[(close_calls > best) == upper]
        return np.union1d(around, calls[:: len(calls) // _MAX_CLOSE_CALLS + 1])

    def _floor_error(self) -> float:
        solution, power = self.solution, self.levels.power
        assert power is not None
        by_rejection = self.levels.power_type == "rejection"
        source = self._at_null if by_rejection else self.toys.at(np.array([solution.floor]))
        binomial = np.sqrt(power * (1 - power) / source.effective_size()[0])
        powers = np.clip(power + binomial * np.array([-1, 0, 1]), 0, 1)
        if not by_rejection:
            floors = signal_with_power(self.toys, solution.rule.threshold, powers)
            thresholds = sorted(rule.threshold for rule in self._rules)[1::3]
            moved = [signal_with_power(self.toys, it, powers[1:2]) for it in thresholds]
            end = self.toys.scan[-1]
            return float(
                np.hypot(
                    np.ptp(floors.clip(max=end)) / 2,
                    _spread(np.ravel(moved).clip(max=end), solution.floor),
                )
            )
        curves = typical_outcomes(self.toys, solution.rule, powers)
        below, middle, above = invert(self.toys, curves, [solution.rule] * 3, solution.floor)
        belt_error = self._limit_error(lambda s: curves(s)[:, 1:2], middle, upper=True)
        return float(np.hypot(belt_error, (above.upper - below.upper) / 2))


def _spread(values: Floats, centre: float) -> float:
    return float(np.sqrt(np.mean((values - centre) ** 2)))


def _last_crossing(s: Floats, margin: Floats) -> float:
    """Where a sampled margin last falls through 0; an end of ``s`` if it does not."""
    inside = np.flatnonzero(margin > 0)
    if not len(inside) or inside[-1] == len(s) - 1:
        return float(s[-1] if len(inside) else s[0])
    k = inside[-1]
    return float(s[k] + (s[k + 1] - s[k]) * margin[k] / (margin[k] - margin[k + 1]))
