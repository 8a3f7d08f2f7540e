"""Throwing the toys that have a true signal, and searching for the discovery reach.

These toys keep the true nuisance parameters, which those of the belt do at the null only. Each
needs R'(s0) alone, so it costs a third of a toy of the belt. None counts away from its own signal.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.inversion import discovery_power, signal_with_power
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors
from pyhf_mfc.inference.bounds import widened_at_null
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.allocation import first_round_size, toy_cap
from pyhf_mfc.inference.rounds.growing import GrowingPools, Round
from pyhf_mfc.inference.rounds.single_signal import knots_for
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.studies.sensitivity import estimates
from pyhf_mfc.studies.sensitivity.estimates import Estimate, PowerCurve
from pyhf_mfc.studies.sensitivity.truth import BlindProblem
from pyhf_mfc.toys.ensembles import samplers_for
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.grid import Grid

# The power is measured on a *ladder* of signals with this ratio, and interpolated as a number of
# σ. That is exact for a Gaussian, and moves the reach of a few counts by 0.3 % at most.
_RATIO = 1.2
# The ladder runs this many steps to either side of a first guess at the reach: a factor of 100.
_STEPS = 25
# The power curve starts with these steps from the guess. It goes on with these from its last one,
# until the power is nearly 1 or the belt ends.
_FIRST_STEPS, _FURTHER_STEPS, _FULL_POWER = np.arange(-8, 5, 2), np.array([2, 4]), 0.99
# The signal, and the two steps around the reach, each start with this fraction of the belt's first
# round, or this many. The steps that only draw the power curve get this fraction of that.
_FRACTION_OF_BELT, _FEWEST_TOYS, _FRACTION_FOR_CURVE = 1 / 3, 200, 1 / 6
# ``precision`` is a fraction of the significance, or of this many σ if that is more.
_LEAST_SIGMAS = 2.0
# No threshold is this high, and the belt has no toys as far out. So a signal whose Asimov data have
# this many σ gets no toys either.
_BEYOND_TOYS = 12.0

_BEYOND_BELT = Notice(
    "p0-asymptotic",
    "Almost no background-only toy is as extreme as the signal, so the median significance is "
    "asymptotic.",
)


@dataclass(frozen=True)
class Discovery:
    """What true signals would give."""

    significance: Estimate
    reach: Estimate
    power: PowerCurve
    warnings: list[Notice]


class DiscoverySearch:
    """True signals, read in the belt of ``solution``."""

    def __init__(
        self, problem: BlindProblem, options: Options, grid: Grid, solution: Solution, signal: float
    ) -> None:
        self._options, self._grid, self._signal = options, grid, signal
        self._threshold, first, null = solution.rule.threshold, solution.ensembles[:1], grid.null
        self._rate = max(discovery_power(first, self._threshold, np.array([null]))[0], 1e-300)
        # The belt's own toys give a first guess, although their nuisance parameters move with s.
        guess = signal_with_power(first, self._threshold, np.array([0.5]))[0]
        self._guess = guess = float(np.clip(guess, grid.scan()[0], grid.nodes[-1]))
        ladder = null + (guess - null) * _RATIO ** np.arange(-_STEPS, _STEPS + 1.0)
        # Beyond a limit that the user has stated, a model may well be undefined.
        end = min(grid.poi_max, max(problem.model.traits.poi_bounds[1], grid.nodes[-1]))
        self._ladder = np.unique(ladder.clip(max=end))
        self._first_steps = np.unique((_STEPS + _FIRST_STEPS).clip(max=len(self._ladder) - 1))
        # Real data with such signals would lift the default bounds that hold their fit.
        for s in (signal, self._ladder[self._first_steps[-1]]):
            if problem.model.traits.default_bounds and (excess := _asimov_problem(problem, s)):
                problem = replace(problem, model=widened_at_null(excess)[0].model)
        self._problem = problem

    def asymptotically(self) -> Discovery:
        """The significance is normal around that of the Asimov data, or of a few toys' median."""
        if math.isnan(median := self._asimov_sigmas(self._signal)):
            return self.with_toys(None, seed=0)
        found = {self._grid.null: float(ndtri(self._rate))}

        def curve_with(signals: Floats) -> PowerCurve:
            for s in set(signals.tolist()) - found.keys():
                found[s] = min(self._asimov_sigmas(s), HUGE) - math.sqrt(self._threshold)
            return PowerCurve(*np.transpose(sorted(found.items())))

        curve = curve_with(self._ladder[self._first_steps])
        while len(further := self._further_steps(curve)):
            curve = curve_with(self._ladder[further])
        # Each point at the reach itself leaves a tenth of the interpolation's error, or less.
        for _ in range(2 * (curve.reach < math.inf)):
            curve = curve_with(np.array([curve.reach]))
        return Discovery(Estimate(median), Estimate(curve.reach), curve, [])

    def with_toys(self, errors: MonteCarloErrors | None, seed: int) -> Discovery:
        """Throw toys until both numbers are as precise as the options ask, or the belt allows."""
        options, null, ladder = self._options, self._grid.null, self._ladder
        planned = first_round_size(options, is_slow=self._problem.model.traits.is_slow)
        planned, cap = (options.ntoys or planned, toy_cap(options)) if errors else (0, 0)
        size = max(int(_FRACTION_OF_BELT * planned), _FEWEST_TOYS)
        for_curve, most = int(_FRACTION_FOR_CURVE * size), int(_FRACTION_OF_BELT * cap)
        asimov = self._asimov_sigmas(self._signal)
        # The signal has the last node, whatever its size.
        toys = GrowingPools([self._generator()], self._grid, options, seed, "Signals")

        def review(ensembles: list[ToyEnsemble]) -> tuple[Discovery, Round]:
            node = toys.pools[0].node_of_toys()
            ratios = np.where(ensembles[0].failed, np.nan, ensembles[0].curves.null_ratio)
            thrown = np.bincount(node, minlength=len(ladder) + 1)
            steps = {float(ladder[k]): ratios[node == k] for k in np.flatnonzero(thrown[:-1])}
            curve = estimates.power_of_toys(steps, self._threshold, null, self._rate)
            reach = estimates.discovery_reach(steps, curve, errors)
            median, is_beyond = Estimate(asimov), asimov < math.inf
            if thrown[-1]:
                median, is_beyond = estimates.median_significance(
                    ratios[node == node.max()], errors
                )

            wanted, warnings = thrown.copy(), [*toys.warnings, *[_BEYOND_BELT] * is_beyond]
            wanted[self._further_steps(curve)] = for_curve
            at_signal = np.array([len(ladder)] * bool(thrown[-1]), dtype=np.int64)
            sigmas = min(max(median.value, _LEAST_SIGMAS), _BEYOND_TOYS)
            for name, estimate, scale, nodes in [
                ("discovery reach", reach, reach.value - null, self._steps_around(reach.value)),
                ("median significance", median, sigmas, at_signal),
            ]:
                aim = options.precision * scale
                # More of these toys do nothing for the part of the error that the belt has.
                is_rough = estimate.error > aim and estimate.own_error > aim / 2
                wanted[nodes] = max(min(2 * thrown[nodes].min(initial=most), most) * is_rough, size)
                if estimate.error > aim and errors and not options.ntoys:
                    warnings.append(_too_rough(name, estimate.error / scale, options.precision))
            return Discovery(median, reach, curve, warnings), [(wanted - thrown).clip(0)]

        first = np.zeros(len(ladder) + 1, dtype=np.int64)
        first[self._first_steps], first[-1] = for_curve, 0 if asimov > _BEYOND_TOYS else size
        return toys.grow([first], review)

    def _generator(self) -> ToyGenerator:
        """As for the expected limits, the toys are those of the construction's first ensemble."""
        base, nodes = replace(self._grid, reweight=False), np.r_[self._ladder, self._signal]
        knots, points = (
            knots_for(base, self._guess),
            np.array([*map(self._problem.truth_at, nodes)]),
        )
        grid = replace(
            base, knots=knots, nodes=nodes, distances=base.distance(nodes), points=points
        )
        sampler = samplers_for(self._problem, self._options.construction)[0]
        return ToyGenerator(sampler.model(base, knots), grid)

    def _further_steps(self, curve: PowerCurve) -> Integers:
        """The steps that the curve still lacks at its top."""
        last = curve.signals[-1:]
        is_whole = curve(last) >= _FULL_POWER or last >= self._grid.nodes[-1]
        if last == self._ladder[-1] or (is_whole and curve.reach < math.inf):
            return np.zeros(0, dtype=np.int64)
        steps = np.searchsorted(self._ladder, last) + _FURTHER_STEPS
        return np.asarray(steps.clip(max=len(self._ladder) - 1))

    def _steps_around(self, s: float) -> Integers:
        above = int(np.searchsorted(self._ladder, s))
        return np.arange(max(above - 1, 0), above + 1 if s < math.inf else 0)

    def _asimov_sigmas(self, s: float) -> float:
        """sqrt(R(s0)) of the Asimov data with a signal; NaN for a model that has none."""
        if (excess := _asimov_problem(self._problem, s)) is None:
            return math.nan
        ratio = excess.profile(knots_for(self._grid, s)).ratio
        return float(estimates.asymptotic_sigmas(ratio)[0, 0])


def _asimov_problem(problem: BlindProblem, s: float) -> Problem | None:
    """The model with the Asimov data of a true signal, if it has such data."""
    data = problem.model.asimov(problem.truth_at(s))
    return None if data is None else Problem(problem.model, data, problem.poi_range)


def _too_rough(name: str, error: float, precision: float) -> Notice:
    return Notice(
        "precision-not-reached",
        f"The Monte Carlo error of the {name} is {100 * error:.2g} %, not the "
        f"{100 * precision:.2g} % asked for. For more toys, pass ntoys in place of precision.",
    )
