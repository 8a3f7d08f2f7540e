"""The pool: the toys of one ensemble, from all nodes."""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.models.protocol import batch_sizes
from pyhf_mfc.toys.generation import Batch, Bundle, FittedToys
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.curves import KnotCurves
from pyhf_mfc.toys.storage.fingerprint import Fingerprint
from pyhf_mfc.toys.weights import MixtureWeights, PlainWeights


@dataclass(eq=False)
class Pool:
    """Batches of toys in a fixed order, each with its result, or None while it is only planned."""

    grid: Grid
    batches: dict[Batch, FittedToys | None]

    @property
    def size(self) -> int:
        """The number of toys that are done."""
        return sum(batch.size for batch, fitted in self.batches.items() if fitted is not None)

    @property
    def planned_size(self) -> int:
        """The number of toys once those that are pending are done."""
        return sum(batch.size for batch in self.batches)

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

    def pending_bundles(self, bundle_size: int) -> list[Bundle]:
        """The pending batches as tasks, with neighbours joined up to ``bundle_size`` toys.

        A toy's last digits depend on its bundle. So the finished batches count in placing the
        boundaries, which are then the same after an interruption.
        """
        groups: list[list[Batch]] = []
        room = 0
        for batch, fitted in self.batches.items():
            if batch.size > room:
                groups.append([])
                room = bundle_size
            room -= batch.size
            if fitted is None:
                groups[-1].append(batch)
        return [Bundle(tuple(group)) for group in groups if group]

    def keep(self, _: Bundle, fitted: dict[Batch, FittedToys]) -> None:
        """Store the toys of a bundle."""
        self.batches.update(fitted)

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


@dataclass(eq=False)
class StoredPools:
    """All toys of one model and data set: a pool for each ensemble that has been asked for."""

    fingerprint: Fingerprint
    by_ensemble: dict[str, Pool]
    """It always has "profile", perhaps without toys, since the other grids derive from its grid."""

    @property
    def grid(self) -> Grid:
        """The grid of the profile construction."""
        return self.by_ensemble["profile"].grid

    @property
    def size(self) -> int:
        """The number of toys that are done."""
        return sum(pool.size for pool in self.by_ensemble.values())

    @property
    def seeds(self) -> list[int]:
        """The seeds of the toys of all ensembles."""
        return list(dict.fromkeys(seed for it in self.by_ensemble.values() for seed in it.seeds))

    def snapshot(self) -> "StoredPools":
        """A copy that stays as it is when these pools grow."""
        pools = {name: Pool(it.grid, dict(it.batches)) for name, it in self.by_ensemble.items()}
        return StoredPools(self.fingerprint, pools)

    def finished(self) -> dict[tuple[str, Batch], FittedToys]:
        """The batches that are done, with the name of their ensemble."""
        return {
            (name, batch): fitted
            for name, pool in self.by_ensemble.items()
            for batch, fitted in pool.batches.items()
            if fitted is not None
        }
