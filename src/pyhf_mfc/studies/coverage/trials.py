"""Pseudo-experiments, and which of several ways to report them covers the true signal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, in_blocks
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.errors import MFCError
from pyhf_mfc.inference import allocation
from pyhf_mfc.inference.on_grid import solve_on_grid
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.toy_rounds import ToyRounds
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Datasets, for_toys_at

# The kinds of interval that are compared; docs/coverage.md defines them.
METHODS = ("modified", "fc", "fc_upper_only", "flip_flop", "power_constrained")
# Bisections of a belt's edge. They misplace about one trial in 100,000.
_EDGE_STEPS = 22


class Trials(NamedTuple):
    """Some pseudo-experiments at one true point, which their seed determines."""

    seed: int
    signal: int
    """Its place in the list of signals."""
    serial: int
    size: int


def covered(
    solution: Solution, experiments: Sequence[Curves], signals: Floats, scan: Floats
) -> list[Flags]:
    """For each signal's experiments, whether they cover it: a row for each of METHODS.

    An interval is a hull, so it holds the signal if it accepts a value on either side.
    """
    ensemble, rule, null = solution.ensemble, solution.rule, solution.ensemble.null
    # Three belts make up all METHODS, and are the rows here: the modified one, plain FC, and that
    # of a pure upper limit. The null itself is accepted or not by their discovery tests.
    thresholds = np.array([[rule.threshold], [solution.fc_rule.threshold], [rule.threshold]])
    holds_null = [curves(np.array([null])) <= thresholds for curves in experiments]
    from_below = [flags.copy() for flags in holds_null]
    from_above = [flags & (s == null) for flags, s in zip(holds_null, signals, strict=True)]

    s = np.union1d(scan, signals[signals > null])
    for block, distribution in in_blocks(ensemble, s):
        flat = np.zeros((len(distribution), 1))
        envelopes = [rule.envelope(distribution), flat, flat + np.inf]
        edges = [method.edge(distribution, it, rule.alpha, _EDGE_STEPS) for it in envelopes]
        for k, (curves, signal) in enumerate(zip(experiments, signals, strict=True)):
            ratio = curves(s[block])
            for row, (envelope, edge) in enumerate(zip(envelopes, edges, strict=True)):
                accepted = method.accepts(distribution, envelope, edge, ratio)
                from_below[k][row] |= accepted[s[block] <= signal].any(axis=0)
                from_above[k][row] |= accepted[s[block] >= signal].any(axis=0)

    results = []
    for signal, null_flags, below, above in zip(
        signals, holds_null, from_below, from_above, strict=True
    ):
        modified, fc, _ = below & above
        # "above" alone says whether the belt's upper limit lies above the signal.
        under_modified_limit, under_fc_limit, under_pure_limit = above
        is_no_discovery = null_flags[0]
        fc_upper_only = np.where(is_no_discovery, under_fc_limit, fc)
        flip_flop = np.where(is_no_discovery, under_pure_limit, fc)
        constrained = below[0] & (under_modified_limit | (signal <= solution.floor))
        results.append(np.array([modified, fc, fc_upper_only, flip_flop, constrained]))
    return results


@dataclass(frozen=True)
class Experimenter:
    """Draws pseudo-experiments from a stream of random numbers that no belt's toys use."""

    problem: Problem
    points: Floats

    def datasets(self, trials: Trials) -> Datasets:
        entropy = np.random.SeedSequence(trials.seed, spawn_key=(trials.signal, trials.serial))
        point = self.points[trials.signal].copy()
        return self.problem.model.sample(np.random.default_rng(entropy), point, trials.size)


@dataclass(frozen=True)
class Fitter(Experimenter):
    """For a fixed belt, where a pseudo-experiment needs its curve only."""

    knots: Floats

    def __call__(self, trials: Trials) -> tuple[Floats, Floats, Floats, Flags]:
        model = for_toys_at(self.problem.model, self.points[trials.signal])
        return model.profile(self.datasets(trials), self.knots, self.problem.poi_range)


@dataclass(frozen=True)
class Rebuilder(Experimenter):
    """Analyses each pseudo-experiment as the real one: its own conditional fits, its own toys."""

    options: Options
    signals: Floats

    def __call__(self, trials: Trials) -> list[Flags | str]:
        """Return what each covers, or why it failed."""
        keys = (trials.signal, trials.serial, 1)
        seeds = np.random.SeedSequence(trials.seed, spawn_key=keys).generate_state(trials.size)
        outcomes: list[Flags | str] = []
        for data, seed in zip(self.datasets(trials), seeds.tolist(), strict=True):
            try:
                outcomes.append(self._analyse(data, seed, float(self.signals[trials.signal])))
            except MFCError as error:
                outcomes.append(str(error))
        return outcomes

    def _analyse(self, data: object, seed: int, signal: float) -> Flags:
        options = replace(self.options, seed=seed, jobs=1, executor=None, track_progress=False)
        rounds = ToyRounds(replace(self.problem, data=data), options, None)
        grid = rounds.pool.grid
        rounds.throw(allocation.first_round(grid, options, is_only_round=True))
        solution = solve_on_grid(rounds.ensemble()[0], grid, options.levels, with_expected=False)
        if not grid.nodes[0] <= signal <= grid.nodes[-1]:
            return np.zeros(len(METHODS), dtype=bool)
        # The ends of the accepted segments are known, so the hull needs no scan.
        inside = [np.mean(ends) for it in (solution.accepted, solution.fc) for ends in it.segments]
        scan = np.array([s for s in inside if s > grid.nodes[0]], dtype=float)
        return covered(solution, [solution.observed], np.array([signal]), scan)[0][:, 0]
