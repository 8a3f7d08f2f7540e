"""The toys of one model and data set."""

import os
from collections.abc import Sequence

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.toys import store
from pyhf_mfc.toys.batches import Batch, Thrown
from pyhf_mfc.toys.curves import KnotCurves
from pyhf_mfc.toys.fingerprint import Fingerprint, difference
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.weights import MixtureWeights, PlainWeights


class Pool:
    """Planned batches in a fixed order, and the results of those that are done."""

    def __init__(
        self, grid: Grid, fingerprint: Fingerprint, batches: dict[Batch, Thrown | None]
    ) -> None:
        self.grid, self.fingerprint, self.batches = grid, fingerprint, batches

    @property
    def size(self) -> int:
        return sum(batch.size for batch, thrown in self.batches.items() if thrown is not None)

    @property
    def pending(self) -> list[Batch]:
        return [batch for batch, thrown in self.batches.items() if thrown is None]

    @property
    def seeds(self) -> list[int]:
        return list(dict.fromkeys(batch.seed for batch in self.batches))

    def plan(self, counts: Integers, seed: int, batch_size: int) -> None:
        """Add this many toys at each node to the work that is pending."""
        serial = 1 + max((batch.serial for batch in self.batches if batch.seed == seed), default=-1)
        planned: dict[Batch, Thrown | None] = {}
        for node, count in enumerate(counts.tolist()):
            for first in range(0, count, batch_size):
                size = min(batch_size, count - first)
                planned[Batch(seed, serial + len(planned), node, size)] = None
        # In one step, so that an interrupt cannot leave half a plan to be saved.
        self.batches = self.batches | planned

    def node_of_toys(self) -> Integers:
        return np.repeat([b.node for b in self.batches], [b.size for b in self.batches])

    def gather(self) -> Thrown:
        """All toys in order. No batch may be pending."""
        return Thrown(*map(np.concatenate, zip(*self.batches.values(), strict=True)))

    def curves(self, toys: Thrown) -> KnotCurves:
        first, last = self.grid.knots[[0, -1]]
        best_fit = first + toys.offset.astype(float) * (last - first)
        return self.grid.curves(toys.ratio, toys.slope.astype(float) / (last - first), best_fit)

    def weights(self, log_density: Floats) -> MixtureWeights | PlainWeights:
        if self.grid.reweight:
            return MixtureWeights.from_densities(self.grid.nodes, log_density, self.node_of_toys())
        return PlainWeights(self.grid.nodes, self.node_of_toys())


class Toys:
    """Fitted toys, from ``throw_toys``, ``load_toys`` or ``merge_toys``. ``len`` counts them."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def __len__(self) -> int:
        return self._pool.size

    def __repr__(self) -> str:
        pool = self._pool
        low, high = pool.grid.nodes[[0, -1]]
        return f"<Toys: {len(self):,} for {pool.fingerprint.poi} from {low:.4g} to {high:.4g}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a toy file. It is complete or absent, whatever happens meanwhile."""
        store.write(path, self._pool.grid, self._pool.fingerprint, self._pool.batches)


def pool_of(toys: Toys) -> Pool:
    return toys._pool


def load_toys(path: str | os.PathLike[str]) -> Toys:
    """Read a file that ``Toys.save``, ``toys=`` or ``pyhf-mfc toys`` wrote."""
    return Toys(Pool(*store.read(path)))


def merge_toys(parts: Sequence[Toys | str | os.PathLike[str]]) -> Toys:
    """Combine the toys, or toy files, of jobs with different seeds. Their sizes may differ.

    Of a job that was interrupted, the finished toys are taken.
    """
    if not parts or isinstance(parts, str):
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
    a, b = first.grid, second.grid
    if (a.null, a.poi_max, a.reweight) != (b.null, b.poi_max, b.reweight):
        return "another null, poi_max or reweight"
    if cause := difference(first.fingerprint, second.fingerprint):
        return cause
    same = all(
        x.shape == y.shape and np.allclose(x, y, rtol=0, atol=1e-6 * a.unit)
        for x, y in [(a.knots, b.knots), (a.nodes, b.nodes)]
    )
    return None if same else "another range of the POI"
