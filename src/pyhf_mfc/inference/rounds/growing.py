"""Pools that grow in rounds. All toys are thrown here, for an interval, for CLs or for a check.

Each round follows from the toys so far alone. So a result does not depend on the number of cores,
and a run that is resumed from its file ends as an unbroken one would.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

from pyhf_mfc._util.arrays import Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc._util.progress import progress_bar
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.checks import CheckedPool, refit_decisive_toys
from pyhf_mfc.toys.generation import FittedToys, ToyGenerator
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.parallel.executors import Runner
from pyhf_mfc.toys.pool import Pool

_Answer = TypeVar("_Answer")

Round = Sequence[Integers]
"""For each pool, how many toys to throw at each of its nodes."""


class GrowingPools:
    """A pool for each ensemble of a construction, while toys are added to them.

    Args:
        generators: What throws and fits the toys of each pool.
        base: The grid of the profile construction, along which the toys are read.
        options: Their ``jobs``, ``executor`` and ``track_progress`` say how the work is done.
        seed: That of the new toys.
        label: Stands before the progress bar.
        pools: The toys to start from, which grow in place; by default none.
        save: Writes them to their file, if they have one.
        refit: Whether to fit again the toys that decide the discovery threshold.
    """

    def __init__(
        self,
        generators: Sequence[ToyGenerator],
        base: Grid,
        options: Options,
        seed: int,
        label: str | None = None,
        *,
        pools: Sequence[Pool] = (),
        save: Callable[[], None] = lambda: None,
        refit: bool = False,
    ) -> None:
        self.pools = pools or [Pool(generator.grid, {}) for generator in generators]
        self.warnings: list[Notice] = []
        """What the checks of the toys so far have found."""
        self._generators, self._base, self._options, self._seed = generators, base, options, seed
        self._label, self._save, self._traits = label, save, generators[0].model.traits
        self._runners = [
            Runner(generator, options.jobs, options.executor, threads=self._traits.compiled)
            for generator in generators
        ]
        self._refits: list[dict[int, FittedToys]] = [{} for _ in generators] if refit else []

    def grow(
        self, first: Round, review: Callable[[list[ToyEnsemble]], tuple[_Answer, Round]]
    ) -> _Answer:
        """Throw rounds of toys until no more are wanted, and return the last answer.

        ``review`` takes all toys so far, and returns its answer from them and the next round.
        """
        counts = first
        while True:
            answer, counts = review(self.add(counts))
            if not any(own.any() for own in counts):
                return answer

    def add(self, counts: Round) -> list[ToyEnsemble]:
        """Throw one round, and finish any that was interrupted. Return all toys, checked."""
        for pool, own in zip(self.pools, counts, strict=False):
            pool.plan(own, self._seed, self._traits.batch_size)
        total = sum(pool.planned_size for pool in self.pools)
        for pool, runner in zip(self.pools, self._runners, strict=True):
            if pending := pool.pending_bundles(self._traits.bundle_size):
                done = sum(each.size for each in self.pools)
                bar = progress_bar(
                    total, self._options.track_progress, initial=done, desc=self._label
                )
                runner.run_with_checkpoints(pending, pool.keep, self._save, bar)

        pairs = zip(self.pools, self._generators, strict=True)
        checked = [CheckedPool(pool, generator, self._base) for pool, generator in pairs]
        self.warnings = [notice for pool in checked for notice in pool.warnings]
        if self._refits:
            self.warnings += refit_decisive_toys(checked, self._refits, self._options.levels)
        return [pool.toys for pool in checked]
