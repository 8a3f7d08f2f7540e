"""Throwing toys in rounds until the interval is as precise as asked.

Each round follows from the toys so far alone. So the result does not depend on the number of
cores, and a run that is resumed from its file ends as an unbroken one would.
"""

import os
import secrets
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pyhf_mfc.atomic import check_writable
from pyhf_mfc.construction.solution import Solution, solve
from pyhf_mfc.construction.toy_ensemble import ToyEnsemble
from pyhf_mfc.construction.uncertainty import Resampling
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference import demands, vetting
from pyhf_mfc.inference.asymptotic import gaussian_at_null, reach_for
from pyhf_mfc.inference.demands import Demand, Errors
from pyhf_mfc.inference.options import Settings
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys import placement
from pyhf_mfc.toys.fingerprint import check_belongs, take_fingerprint
from pyhf_mfc.toys.layout import extend, lay_out
from pyhf_mfc.toys.pool import Pool, Toys, load_toys, pool_of
from pyhf_mfc.toys.throwing import Throwing

# A grid whose end the data still accept is extended, up to this many standard deviations.
_LONGEST_REACH = 16

ToySource = Toys | str | os.PathLike[str] | None


@dataclass(frozen=True)
class ToySolution:
    pool: Pool
    toys: ToyEnsemble
    solution: Solution
    errors: Errors
    warnings: list[str]


class ToyMethod:
    def __init__(self, problem: Problem, settings: Settings, source: ToySource) -> None:
        self._problem, self._settings = problem, settings
        self._path = source if isinstance(source, str | os.PathLike) else None
        self.pool = _open_pool(problem, settings, source)
        # 48 bits survive a JSON reader that turns integers into floats.
        seeds = [settings.seed, *self.pool.seeds, secrets.randbits(48)]
        self._seed = next(seed for seed in seeds if seed is not None)
        self._throwing = self._start_throwing()

    def _start_throwing(self) -> Throwing:
        return Throwing(
            self.pool,
            self._problem.model,
            path=self._path,
            jobs=self._settings.jobs,
            executor=self._settings.executor,
            track_progress=self._settings.track_progress,
        )

    def run(self) -> ToySolution:
        pool, settings = self.pool, self._settings
        if not pool.batches:
            self.throw(demands.first_counts(pool.grid, settings))
        demands.plain_null_toys(
            pool.grid, replace(settings, ntoys=settings.ntoys and max(settings.ntoys, pool.size))
        )
        self._throwing.finish_pending()
        cap = demands.toy_cap(settings)
        while True:
            toys, warnings = self.ensemble()
            solution = self.solve(toys)
            if solution.fc.upper >= pool.grid.nodes[-1] and pool.grid.reach < _LONGEST_REACH:
                _extend_pool(pool, self._problem, pool.grid.reach + 4)
                self._throwing = self._start_throwing()
                self._throwing.finish_pending()
                continue
            will_grow = bool(settings.ntoys) and pool.size < cap
            errors = Errors(0.0, 0.0, 0.0) if will_grow else self._errors(toys, solution)
            wanted = demands.open_demands(toys, solution, errors, pool.grid, settings)
            if will_grow:
                near_limit = demands.near_upper_limit(toys, solution, pool.grid)
                wanted.append(Demand((cap - pool.size) / 2, near_limit, ""))
                shares = np.sum([demand.count * demand.shares for demand in wanted], axis=0)
                self.throw(placement.whole_numbers(shares, cap - pool.size))
            elif any(demand.count for demand in wanted) and pool.size < cap:
                self.throw(demands.combine(wanted, pool.size, cap))
            else:
                warnings += dict.fromkeys(demand.warning for demand in wanted if demand.warning)
                return ToySolution(pool, toys, solution, errors, warnings)

    def throw(self, counts: np.ndarray) -> None:
        self.pool.plan(counts, self._seed, self._problem.model.traits.batch_size)
        self._throwing.finish_pending()

    def ensemble(self) -> tuple[ToyEnsemble, list[str]]:
        """The toys so far, vetted, and the warnings of that."""
        return vetting.vetted_ensemble(
            self.pool, self._problem.model, self._settings.levels, self._throwing
        )

    def solve(self, toys: ToyEnsemble, *, with_expected: bool = True) -> Solution:
        grid = self.pool.grid
        return solve(
            toys,
            grid.observed_curve(),
            grid.best_fit,
            self._settings.levels,
            grid.poi_max,
            at_null=None if grid.reaches_null else gaussian_at_null(),
            with_expected=with_expected,
        )

    def _errors(self, toys: ToyEnsemble, solution: Solution) -> Errors:
        reaches_null = self.pool.grid.reaches_null
        halves = Resampling(toys, solution, self._settings.levels, reaches_null)
        p0_error = halves.p0_error() if reaches_null else 0.0
        return Errors(halves.lower_error(), halves.upper_error(), p0_error)


def _open_pool(problem: Problem, settings: Settings, source: ToySource) -> Pool:
    reach = reach_for(settings.levels)
    if isinstance(source, str | os.PathLike):
        if Path(source).exists():
            source = load_toys(source)
        else:
            check_writable(source)
            source = None
    if source is None:
        grid = lay_out(problem, reach, reweight=settings.reweight)
        vetting.check_model_sampler(problem, grid)
        return Pool(grid, take_fingerprint(problem, grid), {})
    if not isinstance(source, Toys):
        raise InputError("toys must be what throw_toys or load_toys returns, or a file name.")

    pool = pool_of(source)
    check_belongs(pool.fingerprint, pool.grid, problem, settings.reweight)
    if pool.grid.reach < reach:
        if not pool.grid.reaches_null:
            raise InputError(
                "These toys lie around the best fit only, and do not reach as far as these levels "
                "need. Throw new toys into another file."
            )
        _extend_pool(pool, problem, reach)
    return pool


def _extend_pool(pool: Pool, problem: Problem, reach: float) -> None:
    """The toys keep their seeds, and are fitted again if there are more knots."""
    grid = extend(problem, pool.grid, reach)
    batches = (
        dict.fromkeys(pool.batches) if len(grid.knots) > len(pool.grid.knots) else pool.batches
    )
    pool.grid, pool.fingerprint, pool.batches = grid, take_fingerprint(problem, grid), batches
