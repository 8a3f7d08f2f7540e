"""What is checked before toys are believed: their fits, their sampler, and the envelope."""

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.construction.solution import Levels, make_rules
from pyhf_mfc.construction.toy_ensemble import ToyEnsemble
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Model
from pyhf_mfc.models.sampler_check import calibration_pull, check_sampler
from pyhf_mfc.toys.batches import Thrown
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.pool import Pool
from pyhf_mfc.toys.throwing import Throwing

_MOST_FAILED = 0.01
_LARGEST_PULL = 5.5
_MAX_REFIT_ROUNDS = 30
# A refit that moves R by less than this found the same minimum.
_SAME_FIT = 2e-3


def check_model_sampler(problem: Problem, grid: Grid) -> None:
    if grid.reweight and not problem.model.traits.exact_sampler:
        point = grid.points[np.abs(grid.distances - 1).argmin()]
        check_sampler(problem.model, point, problem.poi_range)


def vetted_ensemble(
    pool: Pool, model: Model, levels: Levels, throwing: Throwing
) -> tuple[ToyEnsemble, list[str]]:
    """Return the pool as an ensemble, with the envelope's toys refitted, and warnings."""
    grid, thrown, node = pool.grid, pool.gather(), pool.node_of_toys()
    warnings = _check_failures(thrown, grid.nodes[node], model.poi)
    if grid.reweight and not model.traits.exact_sampler:
        _check_weights(thrown.log_density, node, grid, model.poi)
    weights = pool.weights(thrown.log_density)

    def ensemble() -> ToyEnsemble:
        return ToyEnsemble(pool.curves(thrown), weights, thrown.failed, grid.scan(), grid.unit)

    toys = ensemble()
    if model.traits.single_minimum or not grid.reaches_null:
        return toys, warnings
    # The envelope is a maximum, which a single bad fit would move.
    seen = np.empty(0, dtype=np.int64)
    for _ in range(_MAX_REFIT_ROUNDS):
        rows = np.setdiff1d(_decisive_toys(toys, levels), seen)
        seen, changed = np.union1d(seen, rows), False
        refits = throwing.refit(rows)
        if any(refit is None for refit in refits):
            warnings.append(
                "Toys cannot be drawn again from their seeds, so those on the envelope were not "
                "refitted. A sampler must draw from its rng alone. If it or NumPy has changed "
                "since the toys were stored, throw new ones."
            )
            break
        for row, refit in zip(rows, refits, strict=True):
            assert refit is not None
            if not refit.failed and not np.allclose(refit.ratio, thrown.ratio[row], 0, _SAME_FIT):
                thrown.ratio[row], thrown.slope[row], thrown.offset[row] = refit[:3]
                changed = True
        if not changed:
            break
        toys = ensemble()
    else:
        warnings.append(
            "Refits kept finding better minima for the toys on the envelope. Coverage holds, but "
            "a lower limit just above the threshold is uncertain."
        )
    return toys, warnings


def _decisive_toys(toys: ToyEnsemble, levels: Levels) -> Integers:
    """The toys that define the envelope where it can rise above the Feldman-Cousins edge.

    Also any that, alone, make up much of the tail beyond the threshold.
    """
    at_null = toys.at(np.array([toys.null]))
    rule, _ = make_rules(at_null, levels)
    if not rule.folded:
        return np.empty(0, dtype=np.int64)
    inside = (toys.curves.null_ratio <= rule.threshold) & ~toys.failed
    rows = np.flatnonzero(inside & (toys.curves.best_fit > toys.null))
    found = np.flatnonzero(~inside & (at_null.weight[0] > 0.1 * levels.gamma)).tolist()
    candidates = toys.curves.take(rows)
    for s in toys.scan[2::2] if len(rows) else ():
        ratio = candidates(np.array([s]))[0]
        if ratio.max() < 0.25 * levels.interval_sigma**2:
            break
        found.append(rows[ratio.argmax()])
    return np.unique(found).astype(np.int64)


def _check_failures(thrown: Thrown, thrown_at: Floats, poi: str) -> list[str]:
    count, total = int(thrown.failed.sum()), len(thrown.failed)
    if count > _MOST_FAILED * total:
        low, high = np.quantile(thrown_at[thrown.failed], [0.1, 0.9])
        raise ComputationError(
            f"The fits of {count:,} of {total:,} toys did not converge, even on a second try; most "
            f"were thrown at {poi} from {low:.3g} to {high:.3g}. Look for parameters that toys "
            "leave unconstrained, and bound or fix them."
        )
    if count:
        return [f"The fits of {count:,} of {total:,} toys failed; their weight is in the errors."]
    return []


def _check_weights(log_density: Floats, node: Integers, grid: Grid, poi: str) -> None:
    """Toys of two nodes must be told apart as well as their densities say, and no better."""
    for first in range(len(grid.nodes) - 1):
        second = min(
            np.searchsorted(grid.distances, grid.distances[first] + 1), len(grid.nodes) - 1
        )
        pair = (node == first) | (node == second)
        if min((node == first).sum(), (node == second).sum()) < 30:
            continue
        log_ratio = log_density[pair, second].astype(float) - log_density[pair, first]
        if (pull := calibration_pull(log_ratio, node[pair] == second)) > _LARGEST_PULL:
            raise InputError(
                f"The sampler does not match the likelihood: toys at {poi} = "
                f"{grid.nodes[first]:.3g} and {grid.nodes[second]:.3g} disagree with it by "
                f"{pull:.1f}σ. Correct one of them, or pass reweight=False for plain toys."
            )
