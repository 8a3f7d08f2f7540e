"""Toys for a side question: thrown in fixed shares on a grid of their own, and not stored."""

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.allocation import whole_numbers
from pyhf_mfc.inference.rounds.checks import CheckedPool
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.parallel.executors import Runner, progress_bar
from pyhf_mfc.toys.pool import Pool


class UnstoredToys:
    """A pool that grows on request. Each node of the generator's grid gets its part of ``shares``.

    ``base`` is the profile construction's grid.
    """

    def __init__(
        self, generator: ToyGenerator, base: Grid, shares: Floats, options: Options
    ) -> None:
        self._generator, self._base, self._options = generator, base, options
        self._pool, self._shares = Pool(generator.grid, {}), shares
        threads = generator.model.traits.compiled
        self._runner = Runner(generator, options.jobs, options.executor, threads=threads)
        self.warnings: list[str] = []
        """What the checks of the toys so far have found."""

    def add(self, size: int, seed: int, label: str = "Check") -> ToyEnsemble:
        """Throw ``size`` more toys, and return all so far."""
        return self.add_at_nodes(whole_numbers(self._shares, size), seed, label)

    def add_at_nodes(self, counts: Integers, seed: int, label: str = "Check") -> ToyEnsemble:
        """Throw this many more toys at each node, and return all so far."""
        pool, traits = self._pool, self._generator.model.traits
        pool.plan(counts, seed, traits.batch_size)
        bar = progress_bar(counts.sum(), self._options.track_progress, desc=label)
        bundles = pool.pending_bundles(traits.bundle_size)
        self._runner.run_with_checkpoints(bundles, pool.keep, lambda: None, bar)
        checked = CheckedPool(pool, self._generator, self._base)
        self.warnings = checked.warnings
        return checked.toys
