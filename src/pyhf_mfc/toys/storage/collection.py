"""``Toys``, which users hold: saving, loading and merging them."""

import os
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from pyhf_mfc._util.atomic import check_writable
from pyhf_mfc._util.locking import locked
from pyhf_mfc.errors import InputError
from pyhf_mfc.toys.ensembles import ENSEMBLES
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.pool import Pool, StoredPools
from pyhf_mfc.toys.storage import file
from pyhf_mfc.toys.storage.fingerprint import difference


class Toys:
    """Fitted toys, to pass to ``interval`` as ``toys``. ``len`` counts them.

    They come from ``throw_toys``, ``load_toys`` or ``merge_toys``, and belong to one model and
    data set. They serve any confidence level, threshold and power constraint. Another
    construction adds the toys that it lacks.
    """

    def __init__(self, pools: StoredPools) -> None:
        self._pools = pools

    def __len__(self) -> int:
        return self._pools.size

    def __repr__(self) -> str:
        poi, (low, high) = self._pools.fingerprint.poi, self._pools.grid.nodes[[0, -1]]
        return f"<Toys: {len(self):,} for {poi} from {low:.4g} to {high:.4g}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a toy file. An earlier file of that name is replaced only once this one is whole.

        Args:
            path: The name of the file, by convention with the ending .npz.

        Raises:
            InputError: The folder does not exist or is not writable, or a run is writing the file.
            ComputationError: Writing failed, as on a full disk.
        """
        with locked(Path(path), f"The toy file {path}"):
            file.write(path, self._pools)


ToySource = Toys | str | os.PathLike[str] | None
"""What the option ``toys`` may be: toys, the name of a toy file, or nothing."""

# An interval adds toys to the object that it is given, so threads that share one take turns.
_IN_USE: "WeakKeyDictionary[Toys, threading.Lock]" = WeakKeyDictionary()


def pools_of(toys: Toys) -> StoredPools:
    """The package's own access to the pools, which are not public."""
    return toys._pools


class Checkpoints(ExitStack):
    """Reads the option ``toys``, and keeps its file up to date, if it is one, until the exit.

    The lock is taken at the first write, so any number of runs may read a finished file.
    """

    def __init__(self, source: ToySource) -> None:
        super().__init__()
        if not isinstance(source, Toys | str | os.PathLike | None):
            raise InputError("toys must be what throw_toys or load_toys returns, or a file name.")
        self._source, self._has_lock = source, False
        self._path = Path(source) if isinstance(source, str | os.PathLike) else None
        self._as_read = self._state()

    def load(self) -> StoredPools | None:
        """The toys to start from, if there are any."""
        if isinstance(self._source, Toys):
            self.enter_context(_IN_USE.setdefault(self._source, threading.Lock()))
            return pools_of(self._source)
        if self._path is None:
            return None
        if self._path.exists():
            return file.read(self._path)
        check_writable(self._path)
        return None

    def save(self, pools: StoredPools) -> None:
        """Write the file, unless that would lose another run's toys."""
        if self._path is None:
            return
        if not self._has_lock:
            self.enter_context(locked(self._path, f"The toy file {self._path}"))
            if self._state() != self._as_read:
                raise InputError(
                    f"Another run has written the toy file {self._path} since this one read it. "
                    "Run the same command again."
                )
            self._has_lock = True
        file.write(self._path, pools)

    def _state(self) -> tuple[int, ...]:
        status = self._path.stat() if self._path and self._path.exists() else None
        return (status.st_ino, status.st_mtime_ns, status.st_size) if status else ()


def load_toys(path: str | os.PathLike[str]) -> Toys:
    """Read a toy file.

    Args:
        path: A file that ``Toys.save``, the option ``toys`` or ``pyhf-mfc toys`` wrote, in this or
            any earlier release.

    Returns:
        The toys. If the run that wrote them was interrupted, ``interval`` finishes it.

    Raises:
        InputError: The file is missing or damaged, is no toy file, or is from a later release.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> mfc.throw_toys([24, 25], model, ntoys=500, seed=1).save("toys.npz")
        >>> len(mfc.load_toys("toys.npz"))
        500
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}, but must be the name of a toy file.")
    return Toys(file.read(path))


def merge_toys(parts: Sequence[Toys | str | os.PathLike[str]]) -> Toys:
    """Combine the toys of jobs that ran with different seeds.

    Args:
        parts: ``Toys``, or names of toy files. Their sizes may differ, and of a job that was
            interrupted the finished toys are taken.

    Returns:
        All the toys. The order of ``parts`` does not matter.

    Raises:
        InputError: Two parts share a seed, or were thrown for different models, data or ranges.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> jobs = [mfc.throw_toys([24, 25], model, ntoys=500, seed=seed) for seed in (1, 2)]
        >>> len(mfc.merge_toys(jobs))
        1000
    """
    if not parts or isinstance(parts, str | os.PathLike | Toys):
        raise InputError("Give a list of the toys or toy files to merge.")
    names = [f"part {n + 1}" if isinstance(p, Toys) else str(p) for n, p in enumerate(parts)]
    pools = [pools_of(part if isinstance(part, Toys) else load_toys(part)) for part in parts]
    owners: dict[tuple[str, int], str] = {}
    for name, pool in zip(names, pools, strict=True):
        if cause := _mismatch(pools[0], pool):
            raise InputError(
                f"{name} does not belong with {names[0]}: it was thrown for {cause}. Merge only "
                "jobs that ran with the same inputs and options."
            )
        # Each ensemble has random numbers of its own, also for the same seed.
        for key in [(kind, seed) for kind, it in pool.by_ensemble.items() for seed in it.seeds]:
            if key in owners:
                raise InputError(
                    f"{name} and {owners[key]} share the seed {key[1]}, so they hold the same "
                    "toys. Leave one out, or throw it again with another seed."
                )
            owners[key] = name
    # The order of the files must not change the result, so the jobs are taken by their seeds.
    pools.sort(key=lambda job: job.seeds)
    merged = {}
    for name in ENSEMBLES:
        if own := [job.by_ensemble[name] for job in pools if name in job.by_ensemble]:
            if not all(_same_grid(own[0].grid, pool.grid) for pool in own):
                raise InputError(
                    f"The {name} toys of these jobs were thrown at different signals. Merge only "
                    "jobs that ran with the same inputs, options and release."
                )
            done = (item for pool in own for item in pool.batches.items() if item[1] is not None)
            merged[name] = Pool(own[0].grid, dict(sorted(done)))
    return Toys(StoredPools(pools[0].fingerprint, merged))


def _mismatch(first: StoredPools, second: StoredPools) -> str | None:
    """Say why the toys of two jobs cannot be merged, if they cannot."""
    a, b = first.grid, second.grid
    if (a.null, a.poi_max, a.reweight) != (b.null, b.poi_max, b.reweight):
        return "another null, poi_max or reweight"
    if cause := difference(first.fingerprint, second.fingerprint):
        return cause
    return None if _same_grid(a, b) else "another range of the POI"


def _same_grid(a: Grid, b: Grid) -> bool:
    return a.reweight == b.reweight and all(
        x.shape == y.shape and np.allclose(x, y, rtol=0, atol=1e-6 * a.sigma)
        for x, y in [(a.knots, b.knots), (a.nodes, b.nodes)]
    )
