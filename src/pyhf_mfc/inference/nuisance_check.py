"""How much a result owes to the true values of its nuisance parameters.

The profile construction throws toys at the fitted values. If the true ones are spread as their
constraints say, R'(s) may be distributed otherwise, above all with one-sided systematics. So some
hybrid toys are held against the result's own threshold and belt.
"""

import math
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction.ensemble import effective_size
from pyhf_mfc.construction.inversion import accepted_by_any
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.single_signal import knots_for, throw_for_signal
from pyhf_mfc.inference.toy_rounds import ToySolution
from pyhf_mfc.models.constraints import ConstrainedModel, Constraints
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.ensembles import known_constraints, samplers_for
from pyhf_mfc.toys.grid import Grid

# The check has this many toys for each of the result's. With 3 fits in place of some 10, they add
# about a tenth to the time, and at the default precision give the discovery rate to 10 %.
_TOYS_PER_TOY = 0.2
_FEWEST_TOYS, _MOST_TOYS = 40, 20_000
# With fewer effective toys than this, their own scatter says little about the error.
_FEW_TOYS = 5
# The biases are taken at a signal of this many σ, from which a shift of 1σ does not reach the null.
_BIAS_DISTANCE = 2.0
# A bias below this many σ moves no limit by more than its Monte Carlo error.
_LEAST_BIAS = 0.01
_MOST_NAMED = 5
# A model without Asimov data averages toys in their place: this share of those of the check.
_SHARE_FOR_BIASES = 0.25


def check_nuisances(problem: Problem, options: Options, found: ToySolution) -> dict[str, Any]:
    """Return the result's ``nuisance_check``. The model must have constrained parameters."""
    grid, solution = found.grid, found.solution
    (sampler,) = samplers_for(problem, "hybrid")
    size = int(np.clip(_TOYS_PER_TOY * found.ntoys, _FEWEST_TOYS, _MOST_TOYS))
    threshold, s = solution.rule.threshold, solution.upper
    toys = throw_for_signal(
        sampler,
        grid,
        s,
        options,
        sigmas=max(math.sqrt(max(threshold, 0.0)), options.levels.discovery_sigma),
        size=size,
        seed=found.seed,
        stream="check",
    )
    rate = rate_error = coverage = coverage_error = math.nan
    if grid.starts_at_null:
        rate, rate_error = _probability(toys, grid.null, toys.curves.null_ratio > threshold)
    if s == grid.null:
        coverage, coverage_error = 1 - rate, rate_error
    elif s < grid.nodes[-1] or s == grid.poi_max:
        misses, coverage_error = _probability(toys, s, ~_accept(solution, toys, s))
        coverage = 1 - misses
    terms = known_constraints(problem, "hybrid")
    return {
        "discovery_rate": rate,
        "discovery_rate_error": rate_error,
        "coverage": coverage,
        "coverage_error": coverage_error,
        "parameters": _most_biasing(problem, terms, grid, int(_SHARE_FOR_BIASES * size)),
    }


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
    return value, math.hypot(error, toys.failed_share(np.array([s]))[0] / 2)


def _most_biasing(problem: Problem, terms: Constraints, grid: Grid, ntoys: int) -> list[str]:
    """The constrained parameters that bias R' most, largest first."""
    bias, error = signed_root_biases(problem, terms, grid, ntoys)
    order = np.argsort(-np.abs(bias), kind="stable")[:_MOST_NAMED]
    notable = order[np.abs(bias[order]) > max(_LEAST_BIAS, 2 * error)]
    return [problem.model.parameters[index] for index in terms.indices[notable]]


def signed_root_biases(
    problem: Problem, terms: Constraints, grid: Grid, ntoys: int
) -> tuple[Floats, float]:
    """For each constrained parameter, how far it shifts the signed root of R' on average.

    The parameter is moved to +1σ and to -1σ, and the Asimov data there are fitted with the
    auxiliary data unmoved. For a linear effect the two signed roots cancel. Also return the error
    of the biases, which is 0 unless some ``ntoys`` toys have to replace the Asimov data.
    """
    model = problem.model
    assert isinstance(model, ConstrainedModel)
    best = 0.0 if grid.starts_at_null else grid.distance(grid.observed.best_fit)
    node = int(np.abs(grid.distances - best - _BIAS_DISTANCE).argmin()) or 1
    s, centre = float(grid.nodes[node]), grid.points[node].copy()
    centre[terms.indices] = terms.centre.clip(terms.lower, terms.upper)
    points = np.tile(centre, (len(terms), 2, 1))
    moved = terms.centre[:, None] + terms.sigma[:, None] * np.array([-1, 1])
    bounded = moved.clip(terms.lower[:, None], terms.upper[:, None])
    points[np.arange(len(terms)), :, terms.indices] = bounded
    points = points.reshape(-1, len(centre))

    datasets: Any
    if has_asimov := model.asimov(centre) is not None:
        datasets = [model.with_auxiliary(model.asimov(point), problem.data) for point in points]
    else:
        repeated = np.repeat(points, max(ntoys // len(points), 1), axis=0)
        datasets = model.sample_main(np.random.default_rng(0), repeated, problem.data)
    knots = np.array([s]) if model.traits.exact_slopes else knots_for(grid, s)
    fits = model.profile(datasets, knots, problem.poi_range)
    ratio = np.where(fits.failed | ~np.isfinite(fits.ratio[:, -1]), 0.0, fits.ratio[:, -1])
    roots = (np.sign(fits.best_fit - s) * np.sqrt(ratio.clip(0))).reshape(len(terms), -1)
    return roots.mean(axis=1), 0.0 if has_asimov else roots.shape[1] ** -0.5
