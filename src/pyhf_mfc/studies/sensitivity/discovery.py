"""How a true signal would show: its median significance, and the signal that is found half the time.

These pseudo-experiments keep the true nuisance parameters, which the belt's toys do at the null
only. Each needs R'(s0) alone, so it costs a third of a toy of the belt. It is then read in that
belt: against its threshold, and its background-only distribution.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import effective_size
from pyhf_mfc.construction.inversion import discovery_power, signal_with_power
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors, half_sample_error
from pyhf_mfc.inference.bounds import widened_for
from pyhf_mfc.inference.options import FEWEST_TOYS, Options
from pyhf_mfc.inference.rounds.allocation import first_round_size, toy_cap
from pyhf_mfc.inference.rounds.growing import GrowingPools, Round
from pyhf_mfc.inference.rounds.single_signal import knots_for
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.studies.sensitivity.truth import BlindProblem
from pyhf_mfc.toys.ensembles import samplers_for
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.grid import Grid

# The power is measured on a *ladder* of signals with this ratio, and interpolated as a number of
# σ. That is exact for a Gaussian, and moves the reach of a few counts by 0.3 % at most.
_RATIO = 1.2
# The ladder runs this many steps to either side of a first guess at the reach: a factor of 100.
_STEPS = 25
# The search starts with this many steps to either side, and goes on by as many until the power
# passes this value, or the belt ends.
_FIRST_STEPS, _FULL_POWER = 4, 0.99
# The signal, and the two steps around the reach, each start with this fraction of the belt's first
# round. The other steps only draw the power curve, and get this fraction of that.
_FRACTION_OF_BELT, _FRACTION_FOR_CURVE = 1 / 3, 1 / 6
# ``precision`` is a fraction of the significance, or of this many σ if that is more.
_LEAST_SIGMAS = 2.0
# With fewer effective toys than this beyond the median, the asymptotic p0 is the better estimate.
_FEWEST_IN_TAIL = 3
# No belt has background-only toys beyond this many σ, so no toys are thrown for such a signal.
_BEYOND_TOYS = 12.0
# The scatter of a median, in units of its binomial error, as 32 equally likely values
_SCATTER = ndtri((np.arange(32) + 0.5) / 32)


class Estimate(NamedTuple):
    """A number and its Monte Carlo error."""

    value: float
    error: float = 0.0


@dataclass(frozen=True)
class PowerCurve:
    """The probability of a discovery, from its values in σ at some ascending signals."""

    signals: Floats
    sigmas: Floats

    def __call__(self, s: Floats) -> Floats:
        return np.asarray(ndtr(np.interp(s, self.signals, self.sigmas)))

    @property
    def crossing(self) -> tuple[int, float]:
        """The first point with a power of one half or more, and where the curve reaches that."""
        if not (k := int(np.argmax(self.sigmas >= 0))):
            return 0, float(self.signals[0]) if self.sigmas[0] >= 0 else math.inf
        return k, float(np.interp(0, self.sigmas[k - 1 : k + 1], self.signals[k - 1 : k + 1]))


@dataclass(frozen=True)
class Discovery:
    """What true signals would give."""

    significance: Estimate
    reach: Estimate
    power: PowerCurve
    warnings: list[Notice]


def expected_discovery(
    problem: BlindProblem,
    options: Options,
    grid: Grid,
    solution: Solution,
    errors: MonteCarloErrors | None,
    *,
    signal: float,
    seed: int,
) -> Discovery:
    """Read true signals in the belt of ``solution``. It is asymptotic if ``errors`` is None."""
    search = _Search(problem, options, grid, solution, errors, signal)
    if errors is None and problem.model.asimov(problem.truth) is not None:
        return search.with_asimov_data()
    return search.with_toys(seed)


class _Search:
    """The signals at which the power may be measured, and the two ways to measure it."""

    def __init__(
        self,
        problem: BlindProblem,
        options: Options,
        grid: Grid,
        solution: Solution,
        errors: MonteCarloErrors | None,
        signal: float,
    ) -> None:
        self._options, self._grid, self._errors, self._signal = options, grid, errors, signal
        self._threshold, first, null = solution.rule.threshold, solution.ensembles[:1], grid.null
        self._at_null = discovery_power(first, self._threshold, np.array([null])).clip(1e-300)
        # The belt's own toys have nuisance parameters that give way to the signal, but are close.
        guess = float(signal_with_power(first, self._threshold, np.array([0.5]))[0])
        self._guess = guess = float(np.clip(guess, grid.scan()[0], grid.nodes[-1]))
        ladder = null + (guess - null) * _RATIO ** np.arange(-_STEPS, _STEPS + 1.0)
        # Beyond a limit that the user has stated, a model may well be undefined.
        end = min(grid.poi_max, max(problem.model.traits.poi_bounds[1], grid.nodes[-1]))
        self._ladder = np.unique(ladder.clip(max=end))
        self._problem = _free_for_excesses(problem, [signal, min(2 * guess - null, end)])

    def _steps_wanted(self, done: Integers, curve: PowerCurve | None) -> tuple[Integers, Integers]:
        """The steps that the power curve needs, and those to either side of the reach."""
        steps = np.arange(len(self._ladder))
        if curve is None:
            return steps[_STEPS - _FIRST_STEPS : _STEPS + _FIRST_STEPS + 1], steps[:0]
        (_, reach), last = curve.crossing, self._ladder[done[-1]]
        goes_on = reach == math.inf or (curve(last) < _FULL_POWER and last < self._grid.nodes[-1])
        above = int(np.searchsorted(self._ladder, reach))
        around = steps[max(above - 1, 0) : above + 1] if reach < math.inf else steps[:0]
        return steps[done[-1] + 1 :][: _FIRST_STEPS * int(goes_on)], around

    def _curve(self, signals: Floats, sigmas: Floats) -> PowerCurve:
        return PowerCurve(np.r_[self._grid.null, signals], np.r_[ndtri(self._at_null), sigmas])

    def _asimov_sigmas(self, s: float) -> float:
        """sqrt(R(s0)) of the Asimov data with a signal; NaN for a model that has none."""
        if (excess := _excess(self._problem, s)) is None:
            return math.nan
        ratio = excess.profile(knots_for(self._grid, s)).ratio[0, 0]
        return math.sqrt(max(ratio, 0.0)) if ratio < HUGE else math.inf

    def with_asimov_data(self) -> Discovery:
        """The asymptotic formulae: the significance is normal around that of the Asimov data."""
        found: dict[float, float] = {}

        def with_signals(signals: Floats) -> PowerCurve:
            found.update({s: self._asimov_sigmas(s) for s in signals.tolist() if s not in found})
            s, sigmas = np.transpose(sorted(found.items()))
            return self._curve(s, sigmas.clip(max=HUGE) - math.sqrt(self._threshold))

        done, curve = np.zeros(0, dtype=np.int64), None
        while len(new := np.setdiff1d(np.union1d(*self._steps_wanted(done, curve)), done)):
            done, curve = np.union1d(done, new), with_signals(self._ladder[new])
        assert curve is not None
        if (reach := curve.crossing[1]) < math.inf:
            # One more point, at the reach itself, leaves a hundredth of the interpolation's error.
            curve = with_signals(np.array([reach]))
        significance = Estimate(self._asimov_sigmas(self._signal))
        return Discovery(significance, Estimate(curve.crossing[1]), curve, [])

    def with_toys(self, seed: int) -> Discovery:
        """Throw pseudo-experiments until both numbers are as precise as the options ask."""
        options, problem, base = self._options, self._problem, self._grid
        planned = options.ntoys or first_round_size(options, is_slow=problem.model.traits.is_slow)
        if self._errors is None:
            planned = cap = 0
        else:
            cap = int(_FRACTION_OF_BELT * toy_cap(options))
        size = max(int(_FRACTION_OF_BELT * planned), 2 * FEWEST_TOYS)
        asimov = self._asimov_sigmas(self._signal)
        # The signal has the last node, whatever its size: no toy counts away from its own node.
        nodes, knots = np.r_[self._ladder, self._signal], knots_for(base, self._guess)
        points = np.array([problem.with_signal(s) for s in nodes])
        plain = replace(base, reweight=False)
        grid = replace(plain, knots=knots, nodes=nodes, distances=nodes, points=points)
        # As for the expected limits, the pseudo-experiments are those of the first ensemble.
        model = samplers_for(problem, options.construction)[0].model(plain, knots)
        toys = GrowingPools([ToyGenerator(model, grid)], base, options, seed, "Signals")

        def review(ensembles: list[ToyEnsemble]) -> tuple[Discovery, Round]:
            node, failed = toys.pools[0].node_of_toys(), ensembles[0].failed
            ratios = np.where(failed, np.nan, ensembles[0].curves.null_ratio)
            *steps, at_signal = (ratios[node == k] for k in range(len(nodes)))
            thrown = np.bincount(node, minlength=len(nodes))
            curve, reach, of_reach = self._reach(steps)
            median, of_median, warnings = self._significance(at_signal, asimov)
            further, around = self._steps_wanted(np.flatnonzero(thrown[:-1]), curve)

            wanted = thrown.copy()
            wanted[further] = int(_FRACTION_FOR_CURVE * size)
            lacking = [
                ("discovery reach", around, of_reach, reach.error, reach.value - base.null),
                (
                    "median significance",
                    [-1],
                    of_median,
                    median.error,
                    max(median.value, _LEAST_SIGMAS),
                ),
            ]
            for name, own, of_these, error, scale in lacking:
                aim, fewest = options.precision * scale, min(thrown[own], default=0)
                # The belt has its own part of the error, which these toys cannot lower.
                is_rough = error > aim and of_these > aim / 2 and fewest >= size
                if fewest or name == "discovery reach":
                    wanted[own] = max(min(2 * fewest, cap) * is_rough, size)
                if error > aim and cap and not options.ntoys:
                    warnings.append(_too_rough(name, error / scale, options))
            found = Discovery(median, reach, curve, [*toys.warnings, *warnings])
            return found, [np.maximum(wanted - thrown, 0)]

        first = np.zeros(len(nodes), dtype=np.int64)
        first[self._steps_wanted(first[:0], None)[0]] = int(_FRACTION_FOR_CURVE * size)
        first[-1] = 0 if asimov > _BEYOND_TOYS else size
        return toys.grow([first], review)

    def _reach(self, steps: list[Floats]) -> tuple[PowerCurve, Estimate, float]:
        """The power curve, the reach, and that part of its error which is due to these toys.

        ``steps`` has R'(s0) of the toys on each step of the ladder, with NaN for a failed fit.
        """

        def curve(threshold: float) -> PowerCurve:
            signals, sigmas = [], []
            for s, ratios in zip(self._ladder, steps, strict=True):
                count, passed = np.isfinite(ratios).sum(), (ratios > threshold).sum()
                if count:
                    signals.append(s)
                    # A step with no discovery has at least the power that background alone has.
                    power = np.clip(passed / count, self._at_null[0], 1 - 0.5 / count)
                    sigmas.append(ndtri(power))
            return self._curve(np.array(signals), np.array(sigmas))

        whole = curve(self._threshold)
        k, reach = whole.crossing
        if not k:
            return whole, Estimate(reach), 0.0
        pair = whole.signals[k - 1 : k + 1]
        slope = float(np.diff(whole.sigmas[k - 1 : k + 1])[0] / np.diff(pair)[0])
        parts = np.abs(pair[::-1] - reach) / np.diff(pair)
        used = [steps[int(np.searchsorted(self._ladder, s))] for s in pair]
        # An error of the power near one half is sqrt(2π) times as large in σ.
        own = math.sqrt(2 * math.pi) * math.hypot(*(parts * [_error_of_half(it) for it in used]))
        thresholds = [self._threshold] if self._errors is None else self._errors.thresholds[1:, 0]
        moved = ndtri([curve(it)(np.array(reach)) for it in thresholds])
        error = math.hypot(own, half_sample_error(moved, 0.0))
        return whole, Estimate(reach, error / slope), own / slope

    def _significance(self, ratios: Floats, asimov: float) -> tuple[Estimate, float, list[Notice]]:
        """That of the median R'(s0), the part of its error that is due to these toys, and notices."""
        errors, median, others = self._errors, asimov**2, np.full(1, asimov**2)
        if len(ratios):
            levels = (0.5 + np.r_[0, _SCATTER] * _error_of_half(ratios)).clip(0, 1)
            median, *rest = np.quantile(ratios[~np.isnan(ratios)], levels, method="inverted_cdf")
            others = np.array(rest)
        if not 0 < median < math.inf:
            return Estimate(math.sqrt(median)), 0.0, []
        to_sigmas: Callable[[Floats], Floats] = _asymptotic_sigmas
        of_belt, warnings = 0.0, []
        if errors and median < HUGE:
            tail = max((toys.null_tail(median) for toys in errors.ensembles), key=np.sum)
            if len(ratios) and effective_size(tail) >= _FEWEST_IN_TAIL:
                to_sigmas = lambda it: _sigmas(errors.p0_of(it))
                p0 = errors.p0_of(np.array([median]))
                of_belt = float(np.ptp(_sigmas(p0 + [0, errors.p0_error_of(median)])))
            else:
                warnings = [_BEYOND_BELT]
        value = float(to_sigmas(np.array([median]))[0])
        own = half_sample_error(to_sigmas(others), value) if value < math.inf else 0.0
        return Estimate(value, math.hypot(own, of_belt)), own, warnings


_BEYOND_BELT = Notice(
    "p0-asymptotic",
    "Almost no background-only toy is as extreme as the median signal, so the median significance "
    "is asymptotic.",
)


def _asymptotic_sigmas(ratios: Floats) -> Floats:
    return np.where(ratios < HUGE, np.sqrt(ratios), np.inf)


def _sigmas(p0: Floats) -> Floats:
    return np.asarray(-ndtri(p0.clip(1e-300, 0.5))) + 0.0


def _error_of_half(ratios: Floats) -> float:
    """The error of a fraction of these toys that is near one half. Failed ones may go either way."""
    return math.hypot(
        0.5 / math.sqrt(max(len(ratios), 1)), np.isnan(ratios).sum() / 2 / max(len(ratios), 1)
    )


def _too_rough(name: str, error: float, options: Options) -> Notice:
    return Notice(
        "precision-not-reached",
        f"The Monte Carlo error of the {name} is {100 * error:.2g} %, not the "
        f"{100 * options.precision:.2g} % asked for. For more toys, pass ntoys in place of precision.",
    )


def _excess(problem: BlindProblem, s: float) -> Problem | None:
    """The Asimov data of a true signal; None for a model that has none."""
    data = problem.model.asimov(problem.with_signal(s))
    return None if data is None else Problem(problem.model, data, problem.poi_range)


def _free_for_excesses(problem: BlindProblem, signals: list[float]) -> BlindProblem:
    """Lift the default bounds that would hold the fit without signal, as real data would have."""
    for s in signals:
        while np.isfinite(problem.model.traits.default_bounds).any() and (
            it := _excess(problem, s)
        ):
            if (wider := widened_for(it, it.fit(it.null)[None])) is it:
                break
            problem = replace(problem, model=wider.model)
    return problem
