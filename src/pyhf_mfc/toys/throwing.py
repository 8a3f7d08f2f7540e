"""Working off a pool's pending batches, with checkpoints and a progress bar."""

import os
import time
from contextlib import suppress
from typing import Any

import numpy as np
from tqdm import tqdm

from pyhf_mfc.arrays import Integers
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.protocol import Model
from pyhf_mfc.toys.batches import Batch, Thrower, Thrown
from pyhf_mfc.toys.pool import Pool, Toys
from pyhf_mfc.toys.runner import Runner

# A checkpoint rewrites the file, so they come further apart as it grows.
_LEAST_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_WORK_PER_CHECKPOINT = 20


def progress_bar(total: int, track_progress: bool | None, unit: str = "toy", **more: Any) -> Any:
    """A bar on standard error; unless asked for, only if that is a terminal."""
    disable = None if track_progress is None else not track_progress
    return tqdm(total=total, unit=unit, leave=False, disable=disable, **more)


class Throwing:
    def __init__(
        self,
        pool: Pool,
        model: Model,
        *,
        path: str | os.PathLike[str] | None,
        jobs: int | None,
        executor: Any,
        track_progress: bool | None,
    ) -> None:
        self._pool, self._path, self._track_progress = pool, path, track_progress
        self._thrower = Thrower(model, pool.grid)
        self._runner = Runner(self._thrower, jobs, executor, threads=model.traits.compiled)
        self._next_checkpoint = 0.0
        self._refitted: dict[int, Thrown | None] = {}

    def finish_pending(self) -> None:
        pool, pending = self._pool, self._pool.pending
        if not pending:
            return
        total = pool.size + sum(batch.size for batch in pending)
        self._checkpoint()
        try:
            with progress_bar(total, self._track_progress, initial=pool.size) as bar:
                for batch, thrown in self._runner.run(pending):
                    pool.batches[batch] = thrown
                    bar.update(batch.size)
                    if time.monotonic() > self._next_checkpoint:
                        self._checkpoint()
        except BaseException:
            with suppress(ComputationError):
                self._checkpoint()
            raise
        self._checkpoint()

    def _checkpoint(self) -> None:
        start = time.monotonic()
        if self._path is not None:
            Toys(self._pool).save(self._path)
        pause = _WORK_PER_CHECKPOINT * (time.monotonic() - start)
        self._next_checkpoint = time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_CHECKPOINTS)

    def refit(self, rows: Integers) -> list[Thrown | None]:
        """Draw these toys again from their seeds and fit them with more care.

        None stands for a toy that came out differently, as after a change of NumPy's generators.
        """
        batches, thrower, grid = list(self._pool.batches), self._thrower, self._pool.grid
        starts = np.cumsum([0, *(batch.size for batch in batches)])
        new = np.setdiff1d(rows, list(self._refitted)).astype(int)
        owners = np.searchsorted(starts, new, side="right") - 1
        for owner in np.unique(owners):
            wanted = new[owners == owner]
            datasets = self._draw_again(batches[owner], wanted - starts[owner])
            if datasets is None:
                self._refitted |= dict.fromkeys(wanted.tolist())
                continue
            model = thrower.model_for(batches[owner])
            fits = model.refit(datasets, grid.knots, (grid.null, grid.poi_max))
            kept = thrower.keep(fits, np.empty((len(wanted), 0)))
            for place, row in enumerate(wanted.tolist()):
                self._refitted[row] = Thrown(*(part[place] for part in kept))
        return [self._refitted[row] for row in rows.tolist()]

    def _draw_again(self, batch: Batch, places: Integers) -> list[Any] | None:
        thrower, stored = self._thrower, self._pool.batches[batch]
        assert stored is not None
        everything, grid = thrower.datasets(batch), thrower.grid
        datasets = [everything[place] for place in places]
        if grid.reweight:
            now, before = thrower.log_densities(datasets, batch.node), stored.log_density[places]
        else:
            now = (
                thrower.model_for(batch)
                .profile(datasets, grid.knots, (grid.null, grid.poi_max))
                .ratio
            )
            before = stored.ratio[places]
        return datasets if np.allclose(now, before, rtol=1e-3, atol=1e-2) else None
