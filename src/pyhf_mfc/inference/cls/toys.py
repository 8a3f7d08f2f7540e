"""Toys that are thrown for CLs alone: for its value at one signal, or for its limits.

They need no discovery threshold, and so are fewer than those of an interval. They go to the null,
to the signals in question, and to where the data lie, which for a deficit is below the null.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.cls import ToyCls
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.errors import MFCError
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds import allocation
from pyhf_mfc.inference.rounds.growing import GrowingPools, Round
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.toys.ensembles import ToySampler, samplers_for
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import observed_fits
from pyhf_mfc.toys.grid.deficits import deficit_points, with_nodes_below

# The fractions of the toys. Those at the null measure CLb and place the band. Half the toys from
# the best fit lie in the observed tail. Those below the null serve the lower half of the band. The
# rest go to the signals that are tested.
_AT_NULL, _AT_BEST_FIT, _BELOW_NULL, _AT_SIGNALS = 0.25, 0.15, 0.2, 0.4
# For one signal, nodes lie these many σ above the null, where the upper half of the band lies.
_BAND_NODES = np.array([1.0, 2.0])
# Together they get this many toys for each at the signal itself.
_BAND_PER_SIGNAL = 0.4


@dataclass(frozen=True)
class ThrownCls:
    """CLs from toys of its own."""

    cls: ToyCls
    warnings: list[Notice]

    @property
    def ntoys(self) -> int:
        return sum(toys.size for toys in self.cls.ensembles)


class ClsToys:
    """The toys for CLs at the signal ``s``, or without one for the limits along ``base``."""

    def __init__(
        self, problem: Problem, options: Options, base: Grid, s: float | None = None
    ) -> None:
        self._options, self._base, self._s = options, base, s
        problem = replace(problem, model=problem.model.continued_below(problem.null))
        own = base
        if s is not None:
            knots = np.array([problem.null, s])
            at_null = replace(base, knots=knots)
            own = replace(at_null, observed=observed_fits(problem, at_null, knots))
        self._observed = own.observed_curve()
        below = deficit_points(problem, base) if base.signals_count_at_null else np.empty(0)
        self._from_null: list[ToyGenerator] = []
        self._from_below: list[ToyGenerator] = []
        for sampler in samplers_for(problem, options.construction):
            model = sampler.model(base, own.knots)
            grid = sampler.grid(base) if s is None else _grid_for_signal(sampler, base, own)
            self._from_null.append(ToyGenerator(model, grid, "cls"))
            if grid.reweight and len(below):
                grid = with_nodes_below(grid, below, below[:, poi_index(model)], base.sigma)
            self._from_below.append(ToyGenerator(model, grid, "cls"))
        self.reaches_deficits = any(it.grid.nodes[0] < base.null for it in self._from_below)
        """Whether the model lets toys be thrown below the null."""

    def throw_as_asked(self, seed: int, shortfall: Callable[[ToyCls], float]) -> ThrownCls:
        """Throw the options' ``ntoys``, or as many as ``shortfall`` wants for their precision."""
        options = self._options
        first, cap = allocation.first_round_size(options), allocation.toy_cap(options)
        thrown = self.throw(seed, options.ntoys or first, cap, shortfall)
        if options.ntoys or shortfall(thrown.cls) <= 1:
            return thrown
        warning = Notice(
            "precision-not-reached",
            f"CLs is less precise than asked for: the cap of {cap:,} toys was reached. For more, "
            "pass ntoys in place of precision.",
        )
        return replace(thrown, warnings=[*thrown.warnings, warning])

    def throw(
        self, seed: int, first: int, most: int, shortfall: Callable[[ToyCls], float]
    ) -> ThrownCls:
        """Throw ``first`` toys, and then more, up to ``most``.

        ``shortfall`` says how many times as many are needed, and is at most 1 if they are enough.
        """

        def rounds(generators: list[ToyGenerator]) -> ThrownCls:
            toys = GrowingPools(generators, self._base, self._options, seed, "CLs")

            def round_of(size: int) -> Round:
                parts = zip(generators, allocation.divide_toys(size, len(generators)), strict=True)
                return [allocation.whole_numbers(self._fractions(it.grid), n) for it, n in parts]

            def review(ensembles: list[ToyEnsemble]) -> tuple[ThrownCls, Round]:
                thrown = ThrownCls(ToyCls(ensembles, self._observed), toys.warnings)
                size = thrown.ntoys
                if size >= most or (factor := shortfall(thrown.cls)) <= 1:
                    return thrown, []
                return thrown, round_of(allocation.round_size((factor - 1) * size, size, most))

            return toys.grow(round_of(first), review)

        if self.reaches_deficits:
            # Below the null a rare toy can have a negative rate, which the trial toys did not show.
            with suppress(MFCError):
                return rounds(self._from_below)
        return rounds(self._from_null)

    def _fractions(self, grid: Grid) -> Floats:
        nodes, null = grid.nodes, grid.null
        if self._s is None:
            end = allocation.end_of_limits(grid, self._options.levels)
            tested = allocation.fractions_up_to(grid, end) * (nodes >= null)
        else:
            between = (null < nodes) & (nodes < self._s)
            tested = (nodes == self._s) + _BAND_PER_SIGNAL * between / max(between.sum(), 1)
        fractions = _AT_SIGNALS * tested / tested.sum() + _AT_NULL * (nodes == null)
        below = nodes < null if nodes[0] < null else nodes == null
        fractions += _BELOW_NULL * below / max(below.sum(), 1)
        # Without an excess the first node serves, which is the deepest.
        best_fit = grid.observed.best_fit
        fractions[np.abs(nodes - best_fit).argmin() if best_fit > null else 0] += _AT_BEST_FIT
        return np.asarray(fractions)


def _grid_for_signal(sampler: ToySampler, base: Grid, own: Grid) -> Grid:
    """Give ``own``, whose knots are the null and one signal, its few nodes."""
    null, s = own.knots
    nodes = own.knots
    if base.reweight:
        inner = np.r_[base.signal_at(_BAND_NODES), own.observed.best_fit]
        nodes = np.union1d(nodes, inner[(null < inner) & (inner < s)])
    # No weight is read between these nodes, so their distances need only ascend.
    distances = np.arange(len(nodes), dtype=float)
    return replace(own, nodes=nodes, distances=distances, points=sampler.points_at(nodes, base))
