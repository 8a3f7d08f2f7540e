"""The belt of a scan's point, which lets go of its toys and gets them back on first use."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.intervals import compute_interval
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.result.belt import Belt, DataReader
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.studies.scan.hypotheses import Built, prepare
from pyhf_mfc.toys.pool import Pool, StoredPools
from pyhf_mfc.toys.storage.collection import Toys, load_toys, pools_of

# A belt that is rebuilt must give the same limits to this fraction of the interval's length, which
# allows for the rounding of another processor, and lies far below any Monte Carlo error.
_SAME_LIMIT = 1e-4


def only_planned(pools: StoredPools) -> StoredPools:
    """A copy in which each batch is only planned: its seed and size, which determine its toys."""
    planned = {
        name: Pool(pool.grid, dict.fromkeys(pool.batches))
        for name, pool in pools.by_ensemble.items()
    }
    return StoredPools(pools.fingerprint, planned)


@dataclass(frozen=True)
class Recipe:
    """All that it takes to compute one hypothesis' result again."""

    source: Problem | Callable[[], Built]
    """The model and data; or, to save their memory, what builds them from a workspace."""
    options: Options
    planned: StoredPools | None
    """The batches of its toys; None for the asymptotic method."""
    files: tuple[Path, ...]
    """Where those toys were stored."""

    def result(self) -> Result:
        """Compute the result, from the toys that the files still have, and from seeds otherwise."""
        problem = self.source
        if not isinstance(problem, Problem):
            problem = prepare(problem, self.options).problem
        if self.planned is None:
            return compute_interval(problem, self.options)
        pools = only_planned(self.planned)
        for file in self.files:
            # A file may have been deleted, or have gained toys, since the scan.
            with suppress(InputError):
                _fill(pools, pools_of(load_toys(file)))
        return compute_interval(problem, self.options, Toys(pools))


def _fill(pools: StoredPools, stored: StoredPools) -> None:
    """Take the planned batches from ``stored``, if they were fitted in the same way."""
    ours, theirs = pools.fingerprint, stored.fingerprint
    if (ours.model, ours.data) != (theirs.model, theirs.data):
        return
    for name, pool in pools.by_ensemble.items():
        other = stored.by_ensemble.get(name)
        if other and all(
            np.array_equal(getattr(pool.grid, part), getattr(other.grid, part))
            for part in ("knots", "points")
        ):
            pool.batches = {it: done or other.batches.get(it) for it, done in pool.batches.items()}


class DeferredBelt(Belt):
    """A ``Belt`` that is computed again when it is first asked for more than its ``s``."""

    def __init__(self, result: Result, recipe: Recipe) -> None:
        self.s = result.belt.s
        self._limits = result.lower, result.upper
        # The scan's executor may be closed by then. A model that ran on the user's threads may
        # not be one that can be sent to processes.
        on_threads = isinstance(recipe.options.executor, ThreadPoolExecutor)
        jobs = 1 if on_threads and isinstance(recipe.source, Problem) else recipe.options.jobs
        self._recipe = replace(recipe, options=replace(recipe.options, executor=None, jobs=jobs))

    @cached_property
    def _rebuilt(self) -> Belt:
        result, (lower, upper) = self._recipe.result(), self._limits
        allowed = _SAME_LIMIT * (min(upper, self.s[-1]) - lower)
        pairs = (result.lower, lower), (result.upper, upper)
        if not all(math.isclose(now, before, abs_tol=allowed) for now, before in pairs):
            raise ComputationError(
                f"This belt cannot be rebuilt: the interval [{lower:g}, {upper:g}] now comes out "
                f"as [{result.lower:g}, {result.upper:g}]. The model has changed since the scan, "
                "or its sampler does not take all its random numbers from the rng that it is given."
            )
        return result.belt

    @property
    def _solution(self) -> Solution:  # type: ignore[override]
        return self._rebuilt._solution

    @property
    def _read_data(self) -> DataReader:  # type: ignore[override]
        return self._rebuilt._read_data

    @property
    def _start(self) -> float:  # type: ignore[override]
        return self._rebuilt._start
