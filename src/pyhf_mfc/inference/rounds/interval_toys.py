"""Throwing toys in rounds until the interval is as precise as asked.

After each round the construction is repeated, and ``toy_requests`` says what it still lacks. Each
round follows from the toys so far alone. So the result does not depend on the number of cores, and
a run that is resumed from its file ends as an unbroken one would.
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyhf_mfc._util.arrays import Integers
from pyhf_mfc._util.atomic import check_writable
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.on_grid import solve_on_grid, span_for
from pyhf_mfc.inference.options import FEWEST_TOYS, Options
from pyhf_mfc.inference.rounds import allocation
from pyhf_mfc.inference.rounds import checks as toy_checks
from pyhf_mfc.inference.rounds import requests as toy_requests
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.ensembles import reaches_threshold, samplers_for
from pyhf_mfc.toys.generation import FittedToys, ToyGenerator, random_seed
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import build_grid, extend_grid
from pyhf_mfc.toys.parallel.executors import Runner, progress_bar
from pyhf_mfc.toys.pool import Pool, Pools
from pyhf_mfc.toys.storage.collection import Toys, ToySource, load_toys, pools_of
from pyhf_mfc.toys.storage.fingerprint import check_belongs, take_fingerprint

# If the data still accept the end of the grid, it grows by this many standard deviations at a time.
# At the longest span there is taken to be no upper limit.
_EXTENSION, _LONGEST_SPAN = 4, 16


@dataclass(frozen=True)
class ToySolution:
    """The outcome of all rounds."""

    pools: Pools
    """All stored toys, also those of ensembles that this construction does not take."""
    ensembles: dict[str, ToyEnsemble]
    """The toys that it does take, by the name of their ensemble."""
    solution: Solution
    errors: MonteCarloErrors
    warnings: list[str]

    @property
    def grid(self) -> Grid:
        return self.pools.grid

    @property
    def ntoys(self) -> int:
        return sum(toys.size for toys in self.ensembles.values())

    @property
    def seed(self) -> int:
        """The seed that the result reports."""
        return self.pools.by_ensemble[next(iter(self.ensembles))].seeds[0]


class ToyRounds:
    """The toys of one interval, while they are being thrown.

    Each ensemble of the construction has a pool. They go through the rounds together, and share
    ``ntoys`` equally. Lists in this class have an entry for each.
    """

    def __init__(self, problem: Problem, options: Options, source: ToySource) -> None:
        self._problem, self._samplers = problem, samplers_for(problem, options.construction)
        self._path = source if isinstance(source, str | os.PathLike) else None
        self.stored = _open_pools(problem, options, source)
        while self._lacks_hybrid_tail(options):
            _extend_pools(self.stored, problem, self.stored.grid.span + _EXTENSION)
        seeds = [options.seed, *self.stored.seeds, random_seed()]
        self._seed = next(seed for seed in seeds if seed is not None)
        self._options = options
        self._use_grid()

    def run(self) -> ToySolution:
        """Throw toys until none are lacking, or the cap is reached."""
        self.throw_first_round()
        while True:
            ensembles, warnings = self.ensembles()
            grid, levels = self.stored.grid, self._options.levels
            solution = solve_on_grid(ensembles, grid, levels)
            if solution.fc.upper >= grid.nodes[-1] and grid.span < _LONGEST_SPAN:
                _extend_pools(self.stored, self._problem, grid.span + _EXTENSION)
                self._use_grid()
                self.finish_pending()
                continue
            batch_size = self._problem.model.traits.batch_size
            states = [
                toy_requests.PoolState(toys, pool.grid, solution, options, batch_size)
                for toys, pool, options in zip(ensembles, self.pools, self._shares, strict=True)
            ]
            if self._options.ntoys and any(state.room for state in states):
                self.throw([toy_requests.last_round(state) for state in states])
                continue
            errors = MonteCarloErrors(ensembles, solution, levels, grid.starts_at_null)
            requests = [toy_requests.open_requests(state, errors) for state in states]
            counts = list(map(toy_requests.next_round, states, requests))
            if not any(each.any() for each in counts):
                unmet = [it.warning for own in requests for it in own if it.warning]
                by_name = {
                    it.name: toys for it, toys in zip(self._samplers, ensembles, strict=True)
                }
                warnings = list(dict.fromkeys(warnings + unmet))
                return ToySolution(self.stored, by_name, solution, errors, warnings)
            self.throw(counts)

    def throw_first_round(self, *, is_only_round: bool = False) -> None:
        """Give each empty pool its first toys, and finish those of an interrupted run."""
        counts = []
        for pool, options in zip(self.pools, self._shares, strict=True):
            if pool.batches:
                # Without reweighting, stored toys may be too few for a higher threshold.
                ntoys = options.ntoys and max(options.ntoys, pool.size)
                allocation.check_threshold_is_affordable(pool.grid, options, ntoys)
                counts.append(np.zeros(0, dtype=np.int64))
            else:
                counts.append(allocation.first_round(pool.grid, options, is_only_round))
        self.throw(counts)

    def throw(self, counts: list[Integers]) -> None:
        """Throw and fit this many more toys at each node of each pool."""
        for pool, own in zip(self.pools, counts, strict=True):
            pool.plan(own, self._seed, self._problem.model.traits.batch_size)
        self.finish_pending()

    def finish_pending(self) -> None:
        """Do the batches that are planned."""
        total = sum(batch.size for pool in self.pools for batch in pool.batches)
        for pool, runner in zip(self.pools, self._runners, strict=True):
            if pending := pool.pending_bundles(self._problem.model.traits.bundle_size):
                done = sum(each.size for each in self.pools)
                bar = progress_bar(total, self._options.track_progress, initial=done)
                runner.run_with_checkpoints(pending, pool.keep, self._save, bar)

    def ensembles(self) -> tuple[list[ToyEnsemble], list[str]]:
        """The toys so far, checked, and the warnings of those checks."""
        grid, pairs = self.stored.grid, zip(self.pools, self._generators, strict=True)
        checked = [toy_checks.CheckedPool(pool, generator, grid) for pool, generator in pairs]
        warnings = [sentence for pool in checked for sentence in pool.warnings]
        if grid.starts_at_null and not self._problem.model.traits.single_minimum:
            warnings += toy_checks.refit_decisive_toys(checked, self._refits, self._options.levels)
        return [pool.toys for pool in checked], warnings

    def _lacks_hybrid_tail(self, options: Options) -> bool:
        """Whether the grid must grow before hybrid toys can fill the tail beyond the threshold."""
        grid = self.stored.grid
        if all(it.name != "hybrid" for it in self._samplers) or grid.span >= _LONGEST_SPAN:
            return False
        sigmas = options.levels.discovery_sigma
        return (
            grid.starts_at_null
            and grid.reweight
            and not reaches_threshold(self._problem, grid, sigmas)
        )

    def _use_grid(self) -> None:
        """Set up all that depends on the grid, at the start and whenever it has grown."""
        options, stored, count = self._options, self.stored.by_ensemble, len(self._samplers)
        base = self.stored.grid
        for sampler in self._samplers:
            if sampler.name not in stored:
                stored[sampler.name] = Pool(sampler.grid(base), {})
        self.pools = [stored[sampler.name] for sampler in self._samplers]
        self._generators = [
            ToyGenerator(sampler.model(base, base.knots), pool.grid, sampler.name)
            for sampler, pool in zip(self._samplers, self.pools, strict=True)
        ]
        threads = self._problem.model.traits.compiled
        self._runners = [
            Runner(generator, options.jobs, options.executor, threads=threads)
            for generator in self._generators
        ]
        self._refits: list[dict[int, FittedToys]] = [{} for _ in self._samplers]
        self._shares = [options] * count
        if options.ntoys:
            sizes = share_of_toys(options.ntoys, count)
            self._shares = [replace(options, ntoys=size) for size in sizes]

    def _save(self) -> None:
        if self._path is not None:
            Toys(self.stored).save(self._path)


def share_of_toys(total: int, count: int) -> list[int]:
    """Divide a number of toys among ``count`` ensembles."""
    return [max((total + k) // count, FEWEST_TOYS) for k in range(count)]


def _open_pools(problem: Problem, options: Options, source: ToySource) -> Pools:
    """Return the user's toys, if they belong to this problem, or else a grid without toys."""
    span = span_for(options.levels)
    if isinstance(source, str | os.PathLike):
        if Path(source).exists():
            source = load_toys(source)
        else:
            check_writable(source)
            source = None
    if source is None:
        grid = build_grid(problem, span, reweight=options.reweight)
        toy_checks.check_model_sampler(problem, grid)
        return Pools(take_fingerprint(problem, grid), {"profile": Pool(grid, {})})
    if not isinstance(source, Toys):
        raise InputError("toys must be what throw_toys or load_toys returns, or a file name.")

    pools = pools_of(source)
    check_belongs(pools.fingerprint, pools.grid, problem, options.reweight)
    if pools.grid.span < span:
        if not pools.grid.starts_at_null:
            raise InputError(
                "These toys lie around the best fit only, and do not reach as far as these levels "
                "need. Throw new toys into another file."
            )
        _extend_pools(pools, problem, span)
    return pools


def _extend_pools(pools: Pools, problem: Problem, span: float) -> None:
    """Extend the grids. The toys keep their seeds, but must be fitted again at the new knots."""
    base = extend_grid(problem, pools.grid, span)
    if len(base.knots) == len(pools.grid.knots):
        for each in pools.by_ensemble.values():
            each.grid = replace(each.grid, span=base.span)
        return
    construction = "profile" if len(pools.by_ensemble) == 1 else "conservative"
    extended = {
        sampler.name: Pool(sampler.grid(base), dict.fromkeys(pool.batches))
        for sampler in samplers_for(problem, construction)
        if (pool := pools.by_ensemble.get(sampler.name))
    }
    pools.fingerprint, pools.by_ensemble = take_fingerprint(problem, base), extended
