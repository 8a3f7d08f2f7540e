"""What is checked before toys are believed: their fits and their sampler."""

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.inversion import Rule
from pyhf_mfc.construction.solution import Levels, make_rules
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.checks.sampler import beyond_poi_limit, calibration_pull, check_sampler
from pyhf_mfc.models.problem import Problem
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
# A toy that alone makes up this fraction of the tail beyond the threshold is refitted too.
_HEAVY_FRACTION_OF_TAIL = 0.1
# An envelope below this fraction of the Gaussian Feldman-Cousins edge cannot change the belt.
_HARMLESS_FRACTION_OF_EDGE = 0.25


def check_model_sampler(problem: Problem, grid: Grid) -> None:
    """Before any toy is fitted, test a user's sampler against the likelihood, at a 1σ signal."""
    if grid.reweight and not problem.model.traits.exact_sampler:
        point = grid.points[grid.node_near(1.0)]
        check_sampler(problem.model, point, problem.poi_range, (problem.data, grid.points[0]))


class CheckedPool:
    """The toys of a pool as an ensemble, after their checks. ``base`` is the profile grid."""

    def __init__(self, pool: Pool, generator: ToyGenerator, base: Grid) -> None:
        self._pool, self._generator, self._base = pool, generator, base
        self._fitted, node = pool.gather(), pool.node_of_toys()
        grid, model = pool.grid, generator.model
        self.warnings = _check_failures(self._fitted, grid.nodes[node], model.poi)
        if grid.reweight and not model.traits.exact_sampler:
            _check_weights(self._fitted.log_density, node, grid, model)
        self._weights = pool.weights(self._fitted.log_density)
        # The densities are the larger part of the copy, and the weights now hold all that they say.
        self._fitted = self._fitted._replace(log_density=np.empty((len(node), 0)))
        self._refitted = np.empty(0, dtype=np.int64)
        self.toys = self._as_ensemble()

    def refit(self, rows: Integers, known: dict[int, FittedToys]) -> bool | None:
        """Fit these toys again from several starts. Return whether any changed; None on failure.

        ``known`` remembers refits from round to round. They are not stored in the pool, whose toys
        must stay what their seeds alone give.
        """
        rows, fitted, changed = np.setdiff1d(rows, self._refitted), self._fitted, False
        self._refitted = np.union1d(self._refitted, rows)
        batches = list(self._pool.batches.items())
        starts = np.cumsum([0, *(batch.size for batch, _ in batches)])
        new = np.setdiff1d(rows, list(known)).astype(int)
        owners = np.searchsorted(starts, new, side="right") - 1
        for owner in np.unique(owners):
            (batch, stored), wanted = batches[owner], new[owners == owner]
            assert stored is not None
            if (better := self._generator.refit(batch, wanted - starts[owner], stored)) is None:
                return None
            for place, row in enumerate(wanted.tolist()):
                known[row] = FittedToys(*(part[place] for part in better))
        for row in rows.tolist():
            refit = known[row]
            if not refit.failed and not np.allclose(refit.ratio, fitted.ratio[row], 0, _SAME_FIT):
                fitted.ratio[row], fitted.slope[row] = refit.ratio, refit.slope
                fitted.offset[row], changed = refit.offset, True
        if changed:
            self.toys = self._as_ensemble()
        return changed

    def _as_ensemble(self) -> ToyEnsemble:
        curves, base = self._pool.curves(self._fitted), self._base
        return ToyEnsemble(curves, self._weights, self._fitted.failed, base.scan(), base.sigma)


def refit_decisive_toys(
    pools: list[CheckedPool], known: list[dict[int, FittedToys]], levels: Levels
) -> list[Notice]:
    """Refit the toys of which a single one moves the result, and return any warning.

    One toy in a local minimum can move the threshold if it has a large weight, and the envelope if
    that is a maximum. One refit may bring up another, so this is repeated until nothing changes.
    """
    for _ in range(_MAX_REFIT_ROUNDS):
        at_null = [pool.toys.at(np.array([pool.toys.null])) for pool in pools]
        rule, _ = make_rules(at_null, levels)
        outcomes = [
            pool.refit(_decisive_toys(pool.toys, distribution.weight[0], rule, levels), refits)
            for pool, distribution, refits in zip(pools, at_null, known, strict=True)
        ]
        if None in outcomes:
            return [
                Notice(
                    "toys-not-refitted",
                    "Toys cannot be drawn again from their seeds, so the decisive ones were not "
                    "refitted. A sampler must draw from its rng alone. If it or NumPy has changed "
                    "since the toys were stored, throw new ones.",
                )
            ]
        if not any(outcomes):
            return []
    return [
        Notice(
            "toys-not-refitted",
            "Refits kept finding better minima for the decisive toys. Coverage holds, but a lower "
            "limit just above the threshold is uncertain.",
        )
    ]


def _decisive_toys(toys: ToyEnsemble, null_weight: Floats, rule: Rule, levels: Levels) -> Integers:
    """The toys that are heavy in the tail beyond the threshold, or make the paper's maximum."""
    if not rule.folded:
        return np.empty(0, dtype=np.int64)
    below = (toys.curves.null_ratio <= rule.threshold) & ~toys.failed
    found = np.flatnonzero(~below & (null_weight > _HEAVY_FRACTION_OF_TAIL * levels.gamma)).tolist()
    rows = np.flatnonzero(below & (toys.curves.best_fit > toys.null) & (rule.tolerance == 0))
    candidates = toys.curves.take(rows)
    # One toy holds the envelope over a stretch of s, so every second point of the scan will do.
    for s in toys.scan[2::2] if len(rows) else ():
        ratio = candidates(np.array([s]))[0]
        if ratio.max() < _HARMLESS_FRACTION_OF_EDGE * levels.interval_sigma**2:
            break
        found.append(rows[ratio.argmax()])
    return np.unique(found).astype(np.int64)


def _check_failures(fitted: FittedToys, thrown_at: Floats, poi: str) -> list[Notice]:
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
        return [
            Notice(
                "failed-fits",
                f"The fits of {count:,} of {total:,} toys failed; their weight is in the errors.",
            )
        ]
    return []


def _check_weights(log_density: Floats, node: Integers, grid: Grid, model: BaseModel) -> None:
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
                beyond_poi_limit(model, grid.nodes[second])
                + f"The sampler does not match the likelihood: toys at {model.poi} = "
                f"{grid.nodes[first]:.3g} and {grid.nodes[second]:.3g} disagree with it by "
                f"{pull:.1f}σ. Correct one of them, or pass reweight=False for plain toys."
            )
