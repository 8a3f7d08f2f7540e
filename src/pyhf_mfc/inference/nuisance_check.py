"""How much a result owes to the true values of its nuisance parameters.

The profile construction throws toys at the fitted values. If the true ones are spread as their
constraints say, R'(s) may be distributed otherwise, above all with one-sided systematics. So some
hybrid toys are held against the result's own threshold and belt.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyhf_mfc._util.arrays import Flags, Integers
from pyhf_mfc.construction.ensemble import effective_size
from pyhf_mfc.construction.inversion import accepted_by_any
from pyhf_mfc.construction.solution import Levels, Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.allocation import toys_as_planned, whole_numbers
from pyhf_mfc.inference.rounds.growing import GrowingPools, Round
from pyhf_mfc.inference.rounds.interval_toys import ToySolution
from pyhf_mfc.inference.rounds.single_signal import knots_for, single_signal_toys
from pyhf_mfc.models.hybrid.model import responses
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.ensembles import known_constraints, samplers_for
from pyhf_mfc.toys.grid import Grid

# The check fails if false discoveries are more than this many times as frequent as stated, or if
# the belt misses the true signal more than this many times as often.
MOST_DISCOVERIES, MOST_MISSES = 3, 1.5
# It may throw this many toys for each that the options stand for. They take 3 fits in place of
# some 10, though harder ones, and so add a tenth to a third to the time.
_TOYS_PER_TOY = 0.25
_FEWEST_TOYS = 40
# It starts with at most this many, which settle most results, and doubles them while needed.
_FIRST_TOYS, _FIRST_SLOW_TOYS = 1000, 500
# More are needed while a number is within this many errors of failing the check,
_UNDECIDED_ERRORS = 2
# until that number is known to this relative precision.
_PRECISION = 0.1
# With fewer effective toys than this, their own scatter says little about the error.
_FEW_TOYS = 5
# The biases are taken at a signal of this many σ, from which a shift of 1σ does not reach the null.
_BIAS_DISTANCE = 2.0
# A bias below this many σ moves no limit by more than its Monte Carlo error.
_LEAST_BIAS = 0.01
_MOST_NAMED = 5
# A model without Asimov data averages toys in their place: this fraction of those of the check.
_FRACTION_FOR_BIASES = 0.25


def check_nuisances(problem: Problem, options: Options, found: ToySolution) -> dict[str, Any]:
    """Return the result's ``nuisance_check``. The model must have constrained parameters."""
    grid, solution = found.grid, found.solution
    (sampler,) = samplers_for(problem, "hybrid")
    levels, threshold = options.levels, solution.rule.threshold
    is_slow = problem.model.traits.is_slow
    sigmas = max(math.sqrt(max(threshold, 0.0)), levels.discovery_sigma)
    generator, fractions = single_signal_toys(sampler, grid, solution.upper, sigmas, "check")
    budget = max(int(_TOYS_PER_TOY * toys_as_planned(options)), _FEWEST_TOYS)
    # The toys of the rate and of the coverage are counted apart. Those at a distant limit can cost
    # ten times as much, and would do nothing for the rate.
    thrown = np.zeros(2, dtype=int)

    def round_of(sizes: Integers) -> Round:
        thrown[:] += sizes
        counts = (sizes[:, None] * fractions).sum(axis=0)
        return [whole_numbers(counts, max(round(counts.sum()), 1))] if sizes.any() else []

    def review(ensembles: list[ToyEnsemble]) -> tuple[dict[str, float], Round]:
        check = _measure(ensembles[0], solution, grid)
        is_rough = np.array(
            [_rate_is_rough(check, levels, is_slow), _coverage_is_rough(check, levels)]
        )
        # A limit at the null has no toys of its own: its misses are the false discoveries.
        is_rough |= is_rough.any() and solution.upper == grid.null
        return check, round_of(np.minimum(thrown, budget - thrown) * is_rough)

    toys = GrowingPools([generator], grid, options, found.seed, "Check")
    first = min(budget, _FIRST_SLOW_TOYS if is_slow else _FIRST_TOYS)
    check = toys.grow(round_of(np.full(2, first)), review)
    for_biases = int(_FRACTION_FOR_BIASES * thrown.max())
    return {**check, "parameters": _most_biasing(problem, grid, for_biases)}


def _measure(toys: ToyEnsemble, solution: Solution, grid: Grid) -> dict[str, float]:
    """The two probabilities with their errors; NaN for one that does not apply."""
    s, rate, rate_error = solution.upper, math.nan, math.nan
    if grid.starts_at_null:
        is_discovery = toys.curves.null_ratio > solution.rule.threshold
        rate, rate_error = _probability(toys, grid.null, is_discovery)
    misses, misses_error = math.nan, math.nan
    if s == grid.null:
        misses, misses_error = rate, rate_error
    elif s < grid.nodes[-1] or s == grid.poi_max:
        misses, misses_error = _probability(toys, s, ~_accept(solution, toys, s))
    return {
        "discovery_rate": rate,
        "discovery_rate_error": rate_error,
        "coverage": 1 - misses,
        "coverage_error": misses_error,
    }


def has_passed(check: dict[str, Any], levels: Levels) -> bool:
    """Whether false discoveries and misses are shown to be rare enough, and not merely unseen."""
    misses = 1 - check["coverage"] + check["coverage_error"]
    return _rate_has_passed(check, levels) and not misses > MOST_MISSES * levels.alpha


def _rate_has_passed(check: dict[str, Any], levels: Levels) -> bool:
    rate = check["discovery_rate"] + check["discovery_rate_error"]
    return not rate > MOST_DISCOVERIES * levels.gamma


def _rate_is_rough(check: dict[str, float], levels: Levels, is_slow: bool) -> bool:
    """Whether the discovery rate could fail the check, and still has too large an error."""
    rate, error = check["discovery_rate"], check["discovery_rate_error"]
    # Cheap toys also measure a rate near γ well. Slow ones stop once it has clearly passed.
    least = levels.gamma / 2
    if is_slow:
        least = max(least, MOST_DISCOVERIES * levels.gamma - _UNDECIDED_ERRORS * error)
    if rate > least and error > _PRECISION * rate:
        return True
    return not _rate_has_passed(check, levels) and rate - error < levels.gamma / 2


def _coverage_is_rough(check: dict[str, float], levels: Levels) -> bool:
    """The same for the coverage."""
    misses, error = 1 - check["coverage"], check["coverage_error"]
    is_undecided = abs(misses - MOST_MISSES * levels.alpha) < _UNDECIDED_ERRORS * error
    return is_undecided and error > _PRECISION * misses


def _accept(solution: Solution, toys: ToyEnsemble, s: float) -> Flags:
    """Which of the toys lie inside the solution's belt at s."""
    at = np.array([s])
    ratio, null_ratio = toys.curves(at), toys.curves.null_ratio
    return np.asarray(accepted_by_any(solution.ensembles, solution.rule, at, ratio, null_ratio)[0])


def _probability(toys: ToyEnsemble, s: float, selected: Flags) -> tuple[float, float]:
    """The probability of the selected toys when s is true, and its Monte Carlo error."""
    weight = toys.at(np.array([s])).weight[0]
    value = float(weight[selected].sum())
    error = math.sqrt(((weight * (selected - value)) ** 2).sum())
    if effective_size(weight[selected]) < _FEW_TOYS:
        # One more toy of the typical weight could have been among them.
        error = max(error, 1 / effective_size(weight))
    return value, math.hypot(error, toys.failed_fraction(np.array([s]))[0] / 2)


def _most_biasing(problem: Problem, grid: Grid, ntoys: int) -> list[str]:
    """The constrained parameters that bias R' most, largest first.

    The bias is the mean of a parameter's responses at -1σ and +1σ, which cancel if its effect is
    linear. A model without Asimov data spends about ``ntoys`` toys on them.
    """
    model, terms = problem.model, known_constraints(problem, "hybrid")
    best = 0.0 if grid.starts_at_null else grid.distance(grid.observed.best_fit)
    node = max(int(grid.node_near(best + _BIAS_DISTANCE)), 1)
    point, knots = grid.points[node], knots_for(grid, float(grid.nodes[node]))
    knots = knots[1:] if model.traits.exact_slopes else knots
    each = 0
    if model.asimov(point) is None and not (each := ntoys // (2 * len(terms))):
        return []
    bias = responses(model, problem.data, terms, point, knots, problem.poi_range, each).mean(axis=1)
    # The signed root of one toy scatters by 1. That names some parameter once in twenty results.
    least = max(_LEAST_BIAS, -ndtri(0.025 / len(terms)) / math.sqrt(2 * each) if each else 0.0)
    order = np.argsort(-np.abs(bias), kind="stable")[:_MOST_NAMED]
    return [model.parameters[terms.indices[k]] for k in order if abs(bias[k]) > least]
