"""What is checked before toys are believed: their fits, their sampler, and the envelope."""

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.construction.solution import Levels, make_rules
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.sampler_check import calibration_pull, check_sampler
from pyhf_mfc.toys.generation import MOST_FAILED, FittedToys, ToyGenerator
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.pool import Pool

# Weights that are off by more standard deviations than this show a sampler that does not match its
# likelihood. A correct one is refused about once in a million tests.
LARGEST_PULL = 5.5
# Two nodes are compared only if each has this many toys.
_FEWEST_TO_COMPARE = 30
_MAX_REFIT_ROUNDS = 30
# A refit that moves R by less than this found the same minimum.
_SAME_FIT = 2e-3
# A toy that alone makes up this share of the tail beyond the threshold is refitted too.
_HEAVY_SHARE_OF_TAIL = 0.1
# An envelope below this share of the Gaussian Feldman-Cousins edge is too low to change the belt.
_HARMLESS_SHARE_OF_EDGE = 0.25


def check_model_sampler(problem: Problem, grid: Grid) -> None:
    """Before any toy is fitted, test a user's sampler against the likelihood, at a 1σ signal."""
    if grid.reweight and not problem.model.traits.exact_sampler:
        point = grid.points[np.abs(grid.distances - 1).argmin()]
        check_sampler(problem.model, point, problem.poi_range)


class Refits:
    """Careful second fits of single toys, remembered from one round to the next.

    They are not stored in the pool, whose toys must stay what their seeds alone give.
    """

    def __init__(self, pool: Pool, generator: ToyGenerator) -> None:
        self._pool, self.generator = pool, generator
        self._done: dict[int, FittedToys] = {}

    def of(self, rows: Integers) -> list[FittedToys] | None:
        """Refit the toys at these places in the pool. None if they cannot be drawn again."""
        batches = list(self._pool.batches.items())
        starts = np.cumsum([0, *(batch.size for batch, _ in batches)])
        new = np.setdiff1d(rows, list(self._done)).astype(int)
        owners = np.searchsorted(starts, new, side="right") - 1
        for owner in np.unique(owners):
            (batch, stored), wanted = batches[owner], new[owners == owner]
            assert stored is not None
            if (fitted := self.generator.refit(batch, wanted - starts[owner], stored)) is None:
                return None
            for place, row in enumerate(wanted.tolist()):
                self._done[row] = FittedToys(*(part[place] for part in fitted))
        return [self._done[row] for row in rows.tolist()]


def checked_ensemble(pool: Pool, levels: Levels, refits: Refits) -> tuple[ToyEnsemble, list[str]]:
    """Return the pool as an ensemble, with the envelope's toys refitted, and any warnings."""
    grid, model = pool.grid, refits.generator.model
    fitted, node = pool.gather(), pool.node_of_toys()
    warnings = _check_failures(fitted, grid.nodes[node], model.poi)
    if grid.reweight and not model.traits.exact_sampler:
        _check_weights(fitted.log_density, node, grid, model.poi)
    weights = pool.weights(fitted.log_density)

    def ensemble() -> ToyEnsemble:
        return ToyEnsemble(pool.curves(fitted), weights, fitted.failed, grid.scan(), grid.sigma)

    toys = ensemble()
    if model.traits.single_minimum or not grid.starts_at_null:
        return toys, warnings
    # The envelope is a maximum, which a single fit in a local minimum would move. Mending one toy
    # may put another on the envelope, so this is repeated until nothing changes.
    seen = np.empty(0, dtype=np.int64)
    for _ in range(_MAX_REFIT_ROUNDS):
        rows = np.setdiff1d(_decisive_toys(toys, levels), seen)
        seen, changed = np.union1d(seen, rows), False
        if (better := refits.of(rows)) is None:
            warnings.append(
                "Toys cannot be drawn again from their seeds, so those on the envelope were not "
                "refitted. A sampler must draw from its rng alone. If it or NumPy has changed "
                "since the toys were stored, throw new ones."
            )
            break
        for row, refit in zip(rows, better, strict=True):
            if not refit.failed and not np.allclose(refit.ratio, fitted.ratio[row], 0, _SAME_FIT):
                fitted.ratio[row], fitted.slope[row] = refit.ratio, refit.slope
                fitted.offset[row], changed = refit.offset, True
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
    """The toys of which a single one moves the result: on the envelope, or heavy in the tail."""
    at_null = toys.at(np.array([toys.null]))
    rule, _ = make_rules(at_null, levels)
    if not rule.folded:
        return np.empty(0, dtype=np.int64)
    below = (toys.curves.null_ratio <= rule.threshold) & ~toys.failed
    is_heavy = at_null.weight[0] > _HEAVY_SHARE_OF_TAIL * levels.gamma
    found = np.flatnonzero(~below & is_heavy).tolist()
    rows = np.flatnonzero(below & (toys.curves.best_fit > toys.null))
    candidates = toys.curves.take(rows)
    # One toy holds the envelope over a stretch of s, so every second point of the scan will do.
    for s in toys.scan[2::2] if len(rows) else ():
        ratio = candidates(np.array([s]))[0]
        if ratio.max() < _HARMLESS_SHARE_OF_EDGE * levels.interval_sigma**2:
            break
        found.append(rows[ratio.argmax()])
    return np.unique(found).astype(np.int64)


def _check_failures(fitted: FittedToys, thrown_at: Floats, poi: str) -> list[str]:
    """Refuse a pool with many failed fits, and warn of a few."""
    count, total = int(fitted.failed.sum()), len(fitted.failed)
    if count > MOST_FAILED * total:
        low, high = np.quantile(thrown_at[fitted.failed], [0.1, 0.9])
        raise ComputationError(
            f"The fits of {count:,} of {total:,} toys did not converge, even on a second try; most "
            f"were thrown at {poi} from {low:.3g} to {high:.3g}. Look for parameters that toys "
            "leave unconstrained, and bound or fix them."
        )
    if count:
        return [f"The fits of {count:,} of {total:,} toys failed; their weight is in the errors."]
    return []


def _check_weights(log_density: Floats, node: Integers, grid: Grid, poi: str) -> None:
    """Repeat the sampler's test with the pool itself, for each node and the one 1σ above it."""
    for first in range(len(grid.nodes) - 1):
        second = min(
            np.searchsorted(grid.distances, grid.distances[first] + 1), len(grid.nodes) - 1
        )
        pair = (node == first) | (node == second)
        if min((node == first).sum(), (node == second).sum()) < _FEWEST_TO_COMPARE:
            continue
        log_ratio = log_density[pair, second].astype(float) - log_density[pair, first]
        if (pull := calibration_pull(log_ratio, node[pair] == second)) > LARGEST_PULL:
            raise InputError(
                f"The sampler does not match the likelihood: toys at {poi} = "
                f"{grid.nodes[first]:.3g} and {grid.nodes[second]:.3g} disagree with it by "
                f"{pull:.1f}σ. Correct one of them, or pass reweight=False for plain toys."
            )
