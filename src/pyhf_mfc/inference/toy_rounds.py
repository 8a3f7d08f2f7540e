"""Throwing toys in rounds until the interval is as precise as asked.

After each round the construction is repeated, and ``allocation`` says what it still lacks. Each
round follows from the toys so far alone. So the result does not depend on the number of cores, and
a run that is resumed from its file ends as an unbroken one would.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from pyhf_mfc.arrays import Integers
from pyhf_mfc.atomic import check_writable
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors, monte_carlo_errors
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference import allocation, toy_checks
from pyhf_mfc.inference.on_grid import solve_on_grid, span_for
from pyhf_mfc.inference.options import Options
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.executors import Runner, progress_bar
from pyhf_mfc.toys.fingerprint import check_belongs, take_fingerprint
from pyhf_mfc.toys.generation import ToyGenerator, random_seed
from pyhf_mfc.toys.grid.build import build_grid, extend_grid
from pyhf_mfc.toys.pool import Pool, Toys, ToySource, load_toys, pool_of

# If the data still accept the end of the grid, it grows by this many standard deviations at a time.
# At the longest span there is taken to be no upper limit.
_EXTENSION, _LONGEST_SPAN = 4, 16


@dataclass(frozen=True)
class ToySolution:
    """The outcome of all rounds."""

    pool: Pool
    toys: ToyEnsemble
    solution: Solution
    errors: MonteCarloErrors
    warnings: list[str]


class ToyRounds:
    """The toys of one interval, while they are being thrown."""

    def __init__(self, problem: Problem, options: Options, source: ToySource) -> None:
        self._problem, self._options = problem, options
        self._path = source if isinstance(source, str | os.PathLike) else None
        self.pool = _open_pool(problem, options, source)
        seeds = [options.seed, *self.pool.seeds, random_seed()]
        self._seed = next(seed for seed in seeds if seed is not None)
        self._use_grid()

    def run(self) -> ToySolution:
        """Throw toys until none are lacking, or the cap is reached."""
        pool, options = self.pool, self._options
        if not pool.batches:
            self.throw(allocation.first_round(pool.grid, options))
        # Without reweighting, stored toys may be too few for a higher threshold than their own.
        ntoys = options.ntoys and max(options.ntoys, pool.size)
        allocation.check_threshold_is_affordable(pool.grid, options.levels, ntoys)
        self.finish_pending()
        cap = allocation.toy_cap(options)
        while True:
            toys, warnings = self.ensemble()
            grid = pool.grid
            solution = solve_on_grid(toys, grid, options.levels)
            if solution.fc.upper >= grid.nodes[-1] and grid.span < _LONGEST_SPAN:
                _extend_pool(pool, self._problem, grid.span + _EXTENSION)
                self._use_grid()
                self.finish_pending()
                continue
            if options.ntoys and pool.size < cap:
                self.throw(allocation.last_round(toys, solution, grid, options, cap - pool.size))
                continue
            errors = monte_carlo_errors(toys, solution, options.levels, grid.starts_at_null)
            requests = allocation.open_requests(toys, solution, errors, grid, options)
            if pool.size >= cap or not any(request.count for request in requests):
                warnings += dict.fromkeys(it.warning for it in requests if it.warning)
                return ToySolution(pool, toys, solution, errors, warnings)
            self.throw(allocation.next_round(requests, pool.size, cap))

    def throw(self, counts: Integers) -> None:
        """Throw and fit this many more toys at each node."""
        self.pool.plan(counts, self._seed, self._problem.model.traits.batch_size)
        self.finish_pending()

    def finish_pending(self) -> None:
        """Do the batches that are planned, such as those that an interrupted run left."""
        pool = self.pool
        if pending := pool.pending:
            total = pool.size + sum(batch.size for batch in pending)
            bar = progress_bar(total, self._options.track_progress, initial=pool.size)
            self._runner.run_with_checkpoints(pending, pool.batches, self._save, bar)

    def ensemble(self) -> tuple[ToyEnsemble, list[str]]:
        """The toys so far, checked, and the warnings of those checks."""
        return toy_checks.checked_ensemble(self.pool, self._options.levels, self._refits)

    def _use_grid(self) -> None:
        """Set up all that depends on the grid, at the start and whenever it has grown."""
        model, options = self._problem.model, self._options
        generator = ToyGenerator(model, self.pool.grid)
        self._runner = Runner(
            generator, options.jobs, options.executor, threads=model.traits.compiled
        )
        self._refits = toy_checks.Refits(self.pool, generator)

    def _save(self) -> None:
        if self._path is not None:
            Toys(self.pool).save(self._path)


def _open_pool(problem: Problem, options: Options, source: ToySource) -> Pool:
    """Return the user's toys, if they belong to this problem, or else an empty pool."""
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
        return Pool(grid, take_fingerprint(problem, grid), {})
    if not isinstance(source, Toys):
        raise InputError("toys must be what throw_toys or load_toys returns, or a file name.")

    pool = pool_of(source)
    check_belongs(pool.fingerprint, pool.grid, problem, options.reweight)
    if pool.grid.span < span:
        if not pool.grid.starts_at_null:
            raise InputError(
                "These toys lie around the best fit only, and do not reach as far as these levels "
                "need. Throw new toys into another file."
            )
        _extend_pool(pool, problem, span)
    return pool


def _extend_pool(pool: Pool, problem: Problem, span: float) -> None:
    """Extend the grid. The toys keep their seeds, but must be fitted again at the new knots."""
    grid = extend_grid(problem, pool.grid, span)
    has_new_knots = len(grid.knots) > len(pool.grid.knots)
    batches = dict.fromkeys(pool.batches) if has_new_knots else pool.batches
    pool.grid, pool.fingerprint, pool.batches = grid, take_fingerprint(problem, grid), batches
