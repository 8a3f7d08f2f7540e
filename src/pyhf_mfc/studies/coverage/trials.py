"""Pseudo-experiments, and which of several ways to report them covers the true signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Flags, Floats
from pyhf_mfc.construction.ensemble import Curves, side_by_side
from pyhf_mfc.construction.inversion import Rule, accepted_by_any
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.hybrid.model import HybridToys
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Datasets, Profiles

# The kinds of interval that are compared; docs/coverage.md defines them.
METHODS = ("modified", "fc", "fc_upper_only", "flip_flop", "power_constrained")


class Trials(NamedTuple):
    """Some pseudo-experiments at one true point, which their seed determines."""

    seed: int
    signal: int
    """Its place in the list of signals."""
    serial: int
    size: int


@dataclass(frozen=True)
class Experimenter:
    """Draws pseudo-experiments from a stream of random numbers that no belt's toys use."""

    problem: Problem
    truth: BaseModel
    """What they are drawn from: the problem's model, or its hybrid ensemble."""
    points: Floats
    """The true parameters at each signal."""

    def datasets(self, trials: Trials) -> Datasets:
        entropy = np.random.SeedSequence(trials.seed, spawn_key=(trials.signal, trials.serial))
        point = self.points[trials.signal].copy()
        drawn = self.truth.sample(np.random.default_rng(entropy), point, trials.size)
        return drawn.datasets if isinstance(drawn, HybridToys) else drawn


@dataclass(frozen=True)
class Fitter:
    """For a fixed belt, where a pseudo-experiment needs its curve only."""

    source: Experimenter
    knots: Floats

    def __call__(self, trials: Trials) -> Profiles:
        problem = self.source.problem
        model = problem.model.near(self.source.points[trials.signal])
        return model.profile(self.source.datasets(trials), self.knots, problem.poi_range)


def three_belts(rule: Rule, fc_rule: Rule) -> list[Rule]:
    """The belts that make up all METHODS: the modified one, plain FC, and a pure upper limit."""
    # No outcome passes this threshold, so none is ever refused for being an excess.
    return [rule, fc_rule, Rule(rule.alpha, HUGE, folded=True)]


def by_method(
    from_below: Flags, from_above: Flags, is_discovery: Flags, under_floor: Flags
) -> Flags:
    """Whether each pseudo-experiment (column) covers the signal, by each of METHODS (row).

    The first two arguments have a row for each of ``three_belts``. They say whether its lower limit
    is at or below the signal, and its upper limit at or above it.
    """
    modified, fc, _ = from_below & from_above
    under_modified_limit, under_fc_limit, under_pure_limit = from_above
    fc_upper_only = np.where(is_discovery, fc, under_fc_limit)
    flip_flop = np.where(is_discovery, fc, under_pure_limit)
    constrained = from_below[0] & (under_modified_limit | under_floor)
    return np.array([modified, fc, fc_upper_only, flip_flop, constrained])


def covered(
    solution: Solution, experiments: Sequence[Curves], signals: Floats, scan: Floats
) -> list[Flags]:
    """For each signal's experiments, whether they cover it: a row for each of METHODS.

    An interval is a hull, so it holds the signal if it accepts a value on either side of it. Those
    are looked for at the signal itself, and at the values in ``scan``.
    """
    null, rules = solution.ensemble.null, three_belts(solution.rule, solution.fc_rule)
    null_ratios = [curves(np.array([null]))[0] for curves in experiments]
    sizes = [len(ratios) for ratios in null_ratios]
    null_ratio, truth = np.concatenate(null_ratios), np.repeat(signals, sizes)
    # The null itself is accepted or not by each belt's discovery test.
    from_below = np.array([null_ratio <= rule.threshold for rule in rules])
    from_above, is_discovery = from_below & (truth == null), ~from_below[0]

    curves = side_by_side(experiments)
    for s in np.union1d(scan, signals[signals > null])[:, None]:
        ratio = curves(s)
        for row, rule in enumerate(rules):
            (accepted,) = accepted_by_any(solution.ensembles, rule, s, ratio, null_ratio)
            from_below[row] |= accepted & (s <= truth)
            from_above[row] |= accepted & (s >= truth)
    hits = by_method(from_below, from_above, is_discovery, truth <= solution.floor)
    return np.split(hits, np.cumsum(sizes)[:-1], axis=1)
