"""The pool: all toys of one model and data set, and its public face, ``Toys``."""

import os
from collections.abc import Sequence

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.protocol import batch_sizes
from pyhf_mfc.toys import file
from pyhf_mfc.toys.fingerprint import Fingerprint, difference
from pyhf_mfc.toys.generation import Batch, FittedToys
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.curves import KnotCurves
from pyhf_mfc.toys.weights import MixtureWeights, PlainWeights


class Pool:
    """Batches of toys in a fixed order, each with its result, or None while it is only planned."""

    def __init__(
        self, grid: Grid, fingerprint: Fingerprint, batches: dict[Batch, FittedToys | None]
    ) -> None:
        self.grid, self.fingerprint, self.batches = grid, fingerprint, batches

    @property
    def size(self) -> int:
        """The number of toys that are done."""
        return sum(batch.size for batch, fitted in self.batches.items() if fitted is not None)

    @property
    def pending(self) -> list[Batch]:
        """The batches that are planned and not done."""
        return [batch for batch, fitted in self.batches.items() if fitted is None]

    @property
    def seeds(self) -> list[int]:
        """The seeds of the toys: several, if the toys of several jobs were merged."""
        return list(dict.fromkeys(batch.seed for batch in self.batches))

    def plan(self, counts: Integers, seed: int, batch_size: int) -> None:
        """Add this many toys at each node to the work that is pending."""
        serial = 1 + max((batch.serial for batch in self.batches if batch.seed == seed), default=-1)
        planned: dict[Batch, FittedToys | None] = {}
        for node, count in enumerate(counts.tolist()):
            for size in batch_sizes(count, batch_size):
                planned[Batch(seed, serial + len(planned), node, size)] = None
        # One assignment, so that Ctrl-C cannot leave half a plan to be saved.
        self.batches = self.batches | planned

    def node_of_toys(self) -> Integers:
        """For each toy, the index of the node at which it was thrown."""
        return np.repeat([b.node for b in self.batches], [b.size for b in self.batches])

    def gather(self) -> FittedToys:
        """A copy of all toys, in order. No batch may be pending."""
        return FittedToys(*map(np.concatenate, zip(*self.batches.values(), strict=True)))

    def curves(self, toys: FittedToys) -> KnotCurves:
        """R'(s) of the gathered toys."""
        first, last = self.grid.knots[[0, -1]]
        best_fit = first + toys.offset.astype(float) * (last - first)
        return self.grid.curves(toys.ratio, toys.slope.astype(float) / (last - first), best_fit)

    def weights(self, log_density: Floats) -> MixtureWeights | PlainWeights:
        """The weights of the gathered toys, as a function of s."""
        if self.grid.reweight:
            return MixtureWeights.from_densities(self.grid.nodes, log_density, self.node_of_toys())
        return PlainWeights(self.grid.nodes, self.node_of_toys())


class Toys:
    """Fitted toys, to pass to ``interval`` as ``toys``. ``len`` counts them.

    They come from ``throw_toys``, ``load_toys`` or ``merge_toys``, and belong to one model and
    data set. They serve any confidence level, threshold and power constraint.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def __len__(self) -> int:
        return self._pool.size

    def __repr__(self) -> str:
        pool = self._pool
        low, high = pool.grid.nodes[[0, -1]]
        return f"<Toys: {len(self):,} for {pool.fingerprint.poi} from {low:.4g} to {high:.4g}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a toy file. An earlier file of that name is replaced only once this one is whole.

        Args:
            path: The name of the file, by convention with the ending .npz.

        Raises:
            InputError: The folder does not exist, or is not writable.
            ComputationError: Writing failed, as on a full disk.
        """
        file.write(path, self._pool.grid, self._pool.fingerprint, self._pool.batches)


ToySource = Toys | str | os.PathLike[str] | None
"""What the option ``toys`` may be: toys, the name of a toy file, or nothing."""


def pool_of(toys: Toys) -> Pool:
    """The package's own access to the pool, which is not public."""
    return toys._pool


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
    return Toys(Pool(*file.read(path)))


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
    pools = [pool_of(part if isinstance(part, Toys) else load_toys(part)) for part in parts]
    owners: dict[int, str] = {}
    for name, pool in zip(names, pools, strict=True):
        if cause := _mismatch(pools[0], pool):
            raise InputError(
                f"{name} does not belong with {names[0]}: it was thrown for {cause}. Merge only "
                "jobs that ran with the same inputs and options."
            )
        for seed in pool.seeds:
            if seed in owners:
                raise InputError(
                    f"{name} and {owners[seed]} share the seed {seed}, so they hold the same toys. "
                    "Leave one out, or throw it again with another seed."
                )
            owners[seed] = name
    # Sorted, so that the order of the files does not change the result.
    done = sorted(item for pool in pools for item in pool.batches.items() if item[1] is not None)
    lead = min(pools, key=lambda pool: pool.seeds)
    return Toys(Pool(lead.grid, lead.fingerprint, dict(done)))


def _mismatch(first: Pool, second: Pool) -> str | None:
    """Say why two pools cannot be merged, if they cannot."""
    a, b = first.grid, second.grid
    if (a.null, a.poi_max, a.reweight) != (b.null, b.poi_max, b.reweight):
        return "another null, poi_max or reweight"
    if cause := difference(first.fingerprint, second.fingerprint):
        return cause
    same = all(
        x.shape == y.shape and np.allclose(x, y, rtol=0, atol=1e-6 * a.sigma)
        for x, y in [(a.knots, b.knots), (a.nodes, b.nodes)]
    )
    return None if same else "another range of the POI"
