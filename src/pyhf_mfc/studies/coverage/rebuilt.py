"""Analysing each pseudo-experiment as the real one is: with its own fits and its own toys.

A whole belt for each would take hours, and coverage asks only whether the true signal is accepted.
So a pseudo-experiment goes through up to three steps, and stops at the first that decides it:

1. A few toys at the true signal. Three quarters of all lie so far inside every belt that the
   threshold and the envelope cannot matter.
2. Toys that give the threshold, the envelope and the belt at the true signal alone.
3. The whole belt. That is needed if discrete data narrowly refuse the true signal: it may lie in a
   gap of the accepted set, which the interval's hull covers.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.construction.inversion import Rule, accepted_by_any, discovery_power, p_values
from pyhf_mfc.construction.solution import make_rules
from pyhf_mfc.construction.toys import TIE_TOLERANCE, ToyEnsemble
from pyhf_mfc.errors import MFCError
from pyhf_mfc.inference.bounds import widened, widened_for
from pyhf_mfc.inference.on_grid import solve_on_grid
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.allocation import (
    divide_toys,
    first_round,
    options_of_each,
    whole_numbers,
)
from pyhf_mfc.inference.rounds.growing import GrowingPools
from pyhf_mfc.inference.rounds.single_signal import knots_for, single_signal_toys
from pyhf_mfc.inference.rounds.stored import growing_pools, open_pools
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Profiles
from pyhf_mfc.studies.coverage.trials import (
    METHODS,
    Experimenter,
    Trials,
    by_method,
    covered,
    three_belts,
)
from pyhf_mfc.toys.ensembles import ToySampler, samplers_for
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.curves import without_noise
from pyhf_mfc.toys.storage.collection import Checkpoints

# The first step looks after each of these numbers of further toys.
_FIRST_LOOKS = (32, 96, 256)
# It accepts once the p-value is this many binomial errors above α. Hardly one in a thousand of the
# pseudo-experiments that a whole belt would refuse then slips through.
_SURE_ERRORS = 3.0
# The data are discrete if outcomes that tie with them have this fraction of α as their probability.
_DISCRETE_FRACTION = 0.05
# In the gaps between the islands of discrete data, p(s) stays above this fraction of α.
_NARROW_FRACTION = 0.5


@dataclass(frozen=True)
class Rebuilder:
    """Turns ``Trials`` into what each covers. It holds all that a worker needs to be sent."""

    source: Experimenter
    options: Options
    signals: Floats
    grid: Grid
    """That of the real data. It gives the scale of the POI, and starting points."""

    def __call__(self, trials: Trials) -> list[Flags | str]:
        """Return for each a flag for each of METHODS, or why it failed."""
        keys = (trials.signal, trials.serial, 1)
        seeds = np.random.SeedSequence(trials.seed, spawn_key=keys).generate_state(trials.size)
        outcomes: list[Flags | str] = []
        for data, seed in zip(self.source.datasets(trials), seeds.tolist(), strict=True):
            try:
                outcomes.append(self._analyse(data, seed, float(self.signals[trials.signal])))
            except MFCError as error:
                outcomes.append(str(error))
        return outcomes

    def _analyse(self, data: Any, seed: int, s: float) -> Flags:
        problem, grid = replace(self.source.problem, data=data), self.grid
        options = replace(self.options, seed=seed, jobs=1, executor=None, track_progress=False)
        if not (grid.starts_at_null and s <= grid.nodes[-1]):
            return _by_whole_belt(problem, options, s)
        problem = _with_bounds_lifted(problem, s)
        samplers = samplers_for(problem, options.construction)
        fits = problem.profile(knots_for(grid, s))
        null_ratio = without_noise(fits.ratio[:, 0])
        ratio = null_ratio if s == grid.null else _signed_ratio(fits, s)
        if _is_well_inside(samplers, grid, s, float(ratio[0]), options.levels.alpha, seed):
            return np.ones(len(METHODS), dtype=bool)

        generators, counts = [], []
        for it, size in zip(samplers, divide_toys(options.ntoys or 0, len(samplers)), strict=True):
            sigmas = options.levels.discovery_sigma
            generator, fractions = single_signal_toys(it, grid, s, sigmas, it.name)
            generators.append(generator)
            counts.append(whole_numbers(fractions.sum(axis=0), size))
        ensembles = GrowingPools(generators, grid, options, seed).add(counts)
        verdict = _by_true_signal(ensembles, options, s, ratio, null_ratio)
        return _by_whole_belt(problem, options, s) if verdict is None else verdict


def _with_bounds_lifted(problem: Problem, s: float) -> Problem:
    """Lift the default bounds that hold one of the three fits which decide on s."""
    while np.isfinite(problem.model.traits.default_bounds).any():
        wider = widened_for(problem, np.array([problem.fit(at) for at in (None, problem.null, s)]))
        if wider is problem:
            break
        problem = wider
    return problem


def _signed_ratio(fits: Profiles, s: float) -> Floats:
    """R'(s) of data sets whose last knot is s."""
    return np.asarray(np.where(fits.best_fit < s, -1, 1) * fits.ratio[:, -1].clip(0))


def _is_well_inside(
    samplers: list[ToySampler], grid: Grid, s: float, ratio: float, alpha: float, seed: int
) -> bool:
    """Whether every belt surely accepts s, whatever its threshold and envelope.

    For a deficit the least p-value of any belt is that of a pure upper limit, P(R' <= ratio). For
    an excess it is about that of plain Feldman-Cousins, P(|R'| >= ratio); the envelope-free rule
    has a smaller one only near the null, where a discovery is all but never so far inside.
    """
    rng, at = np.random.default_rng(seed), np.array([s])
    knots = at if samplers[0].problem.model.traits.exact_slopes else knots_for(grid, s)
    unweighted = replace(grid, reweight=False)
    column = int(np.searchsorted(knots, s))
    for sampler in samplers:
        (point,), thrown, beyond = sampler.points_at(at, grid), 0, 0
        model = sampler.model(unweighted, knots).near(point)
        for size in _FIRST_LOOKS:
            fits = model.profile(model.sample(rng, point.copy(), size), knots, grid.poi_range)
            is_beyond = fits.ratio[:, column].clip(0) >= abs(ratio) * (1 - TIE_TOLERANCE)
            is_beyond &= ~fits.failed & ((fits.best_fit < s) | (ratio >= 0))
            thrown, beyond = thrown + size, beyond + int(is_beyond.sum())
            if beyond - alpha * thrown > _SURE_ERRORS * np.sqrt(thrown * alpha * (1 - alpha)):
                return True
            # More toys are unlikely to lift a p-value that stands below α so far above it.
            if beyond < alpha * thrown:
                break
    return False


def _by_true_signal(
    ensembles: list[ToyEnsemble], options: Options, s: float, ratio: Floats, null_ratio: Floats
) -> Flags | None:
    """The flags of METHODS from toys that count at s and the null; None if they cannot say."""
    null, at, levels = ensembles[0].null, np.array([s]), options.levels
    rules = three_belts(*make_rules([it.at(np.array([null])) for it in ensembles], levels))
    holds_null = np.array([null_ratio <= rule.threshold for rule in rules])
    if s == null:
        return by_method(holds_null, np.ones_like(holds_null), ~holds_null[0], at == null)[:, 0]

    (p,) = p_values(ensembles, at, np.tile(ratio, (1, 3)), np.tile(null_ratio, 3), rules)
    is_narrow = (p <= levels.alpha) & (p > _NARROW_FRACTION * levels.alpha)
    ties = max(_probability_of_ties(toys, at, ratio) for toys in ensembles)
    if is_narrow.any() and ties > _DISCRETE_FRACTION * levels.alpha:
        return None
    # An excess that refuses s puts the interval above it, and a deficit below it.
    accepted = (p > levels.alpha)[:, None]
    from_below, from_above = accepted | holds_null | (ratio < 0), accepted | (ratio > 0)
    under_floor = np.array([_is_under_floor(ensembles, rules[0], options, at)])
    return by_method(from_below, from_above, ~holds_null[0], under_floor)[:, 0]


def _probability_of_ties(toys: ToyEnsemble, s: Floats, ratio: Floats) -> float:
    outcomes = toys.at(s)
    return float(outcomes.weight[np.abs(outcomes.ratio - ratio) <= outcomes.slack(ratio)].sum())


def _is_under_floor(ensembles: list[ToyEnsemble], rule: Rule, options: Options, s: Floats) -> bool:
    """Whether the power constraint lifts every upper limit to s or above."""
    power = options.power_constraint
    assert power is not None
    if options.power_type == "discovery":
        return bool(discovery_power(ensembles, rule.threshold, s)[0] < power)
    background = ensembles[0].under_null(s)
    accepted = accepted_by_any(ensembles, rule, s, background.ratio, background.null_ratio[0])
    return bool(background.weight[~accepted & (background.ratio < 0)].sum() < power)


def _by_whole_belt(problem: Problem, options: Options, s: float) -> Flags:
    """The flags of METHODS from the pseudo-experiment's own interval."""
    problem = widened(problem, reweight=options.reweight)
    stored = open_pools(problem, options, no_file := Checkpoints(None))
    grid, toys = stored.grid, growing_pools(problem, options, stored, no_file)
    pools = zip(toys.pools, options_of_each(options, len(toys.pools)), strict=True)
    ensembles = toys.add([first_round(pool, own, is_only_round=True) for pool, own in pools])
    solution = solve_on_grid(ensembles, grid, options.levels, with_expected=False)
    if s < grid.nodes[0]:
        return np.zeros(len(METHODS), dtype=bool)
    # An interval that holds the end of its grid has no upper limit, and covers all beyond.
    s = min(s, float(grid.nodes[-1]))
    # The ends of the accepted segments are known, so the hull needs no scan.
    inside = [np.mean(ends) for it in (solution.accepted, solution.fc) for ends in it.segments]
    scan = np.array([value for value in inside if value > grid.nodes[0]], dtype=float)
    return covered(solution, [solution.observed], np.array([s]), scan)[0][:, 0]
