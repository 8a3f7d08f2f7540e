"""The rounds of an interval: after each, run the construction and ask what it still lacks."""

from dataclasses import dataclass

from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors
from pyhf_mfc.inference.on_grid import solve_on_grid
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.allocation import first_round, options_of_each
from pyhf_mfc.inference.rounds.growing import GrowingPools, Round
from pyhf_mfc.inference.rounds.requests import PoolState, next_round, open_requests
from pyhf_mfc.inference.rounds.stored import (
    EXTENSION,
    LONGEST_SPAN,
    extend_pools,
    growing_pools,
    open_pools,
)
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.ensembles import samplers_for
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.pool import StoredPools
from pyhf_mfc.toys.storage.collection import Checkpoints, ToySource


@dataclass(frozen=True)
class ToySolution:
    """The outcome of all rounds."""

    pools: StoredPools
    """All stored toys, also those of ensembles that this construction does not take."""
    ensembles: dict[str, ToyEnsemble]
    """The toys that it does take, by the name of their ensemble."""
    solution: Solution
    errors: MonteCarloErrors
    warnings: list[Notice]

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


def solve_with_toys(
    problem: Problem, options: Options, source: ToySource, *, is_blind: bool = False
) -> ToySolution:
    """Throw toys until the result lacks none, or the cap is reached.

    If ``is_blind``, the data only stand in for observed ones, and the result is what is expected.
    """
    with Checkpoints(source) as file:
        stored = open_pools(problem, options, file)
        while True:
            toys = growing_pools(problem, options, stored, file)
            if found := _run_rounds(toys, problem, options, stored, is_blind):
                return found
            extend_pools(stored, problem, stored.grid.span + EXTENSION)


def _run_rounds(
    toys: GrowingPools, problem: Problem, options: Options, stored: StoredPools, is_blind: bool
) -> ToySolution | None:
    """Return the solution; or None as soon as the grid proves too short to hold the upper limit."""
    grid, levels, is_slow = stored.grid, options.levels, problem.model.traits.is_slow
    names = [sampler.name for sampler in samplers_for(problem, options.construction)]
    pools = list(zip(toys.pools, options_of_each(options, len(names)), strict=True))

    def review(ensembles: list[ToyEnsemble]) -> tuple[ToySolution | None, Round]:
        solution = solve_on_grid(ensembles, grid, levels)
        if solution.fc.upper >= grid.nodes[-1] and grid.span < LONGEST_SPAN:
            return None, []
        solution = solution.at_median() if is_blind else solution
        errors = MonteCarloErrors(ensembles, solution, levels)
        states = [
            PoolState(ensemble, pool.grid, solution, errors, own, is_slow, is_blind)
            for ensemble, (pool, own) in zip(ensembles, pools, strict=True)
        ]
        requests = list(map(open_requests, states))
        warnings = [*toys.warnings, *(it.warning for own in requests for it in own if it.warning)]
        by_name = dict(zip(names, ensembles, strict=True))
        found = ToySolution(stored.snapshot(), by_name, solution, errors, warnings)
        return found, list(map(next_round, states, requests))

    return toys.grow([first_round(pool, own, is_slow=is_slow) for pool, own in pools], review)
