"""The later rounds: what a result still lacks, and the toys that will supply it.

After the first round the limits are known. Each number that is still too rough makes a *request*,
which says how many more toys it needs, and at which nodes. As in ``allocation.py``, the rules
decide only how soon a result is precise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Ensemble, effective_size
from pyhf_mfc.construction.inversion import ROUGH_STEPS
from pyhf_mfc.construction.solution import MEDIAN, Solution
from pyhf_mfc.construction.toys import TAIL_EDGE, ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors, is_undecided
from pyhf_mfc.inference.options import Options, is_given
from pyhf_mfc.inference.rounds.allocation import (
    FEWEST_IN_TAIL,
    SLOW_FRACTION,
    fractions_around,
    fractions_of,
    round_size,
    toy_cap,
    whole_numbers,
)
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.weights import MixtureWeights

# Of several pools, one bears on a p-value if its own is at least this fraction of the largest.
_FRACTION_TO_BEAR = 0.7
# From this fraction of the cap on, an error tells whether the cap would do for the precision.
_FRACTION_TO_JUDGE = 0.2
# Toys for the threshold end at this fraction of the cap, by default at 40,000.
_FRACTION_FOR_THRESHOLD = 0.4
# Reweighted toys from either side fill the tails, so no level needs more of them than 99 % does.
_SMALLEST_ALPHA_TO_FILL = 0.01
# This many effective toys beyond a 3σ threshold fix it to 1.6 %. The tail falls more steeply at a
# higher threshold Z, where (3 / Z)⁴ as many do the same.
_BEYOND_THREE_SIGMA = 200
# If p0 is over this many times γ, the threshold decides nothing. It then gets only the fewest toys
# from which its error can be told, which fix it to 5 %.
_FAR_FROM_THRESHOLD = 10
# A background-only toy moves the median of all by half its weight. For a Gaussian, that shifts the
# median's limit as much as a change of p(s) by this times α, times the weight.
_PART_OF_MEDIAN = 2.5


@dataclass(frozen=True)
class ToyRequest:
    """More toys for one of the result's numbers."""

    count: float
    fractions: Floats
    """Each node's part of them."""
    warning: Notice | None = None
    """What the result must say if the toys are not thrown."""


@dataclass(frozen=True)
class PoolState:
    """One pool after a round, and the solution that it has a part in."""

    toys: ToyEnsemble
    grid: Grid
    solution: Solution
    errors: MonteCarloErrors
    options: Options
    """With this pool's part of ``ntoys``."""
    is_slow: bool
    is_blind: bool = False
    """For a sensitivity: there is no observed limit, and the threshold decides the reach."""

    @property
    def cap_for_limits(self) -> int:
        """The toys that the limits may take. By default a slow model gets fewer than the cap."""
        return int(
            toy_cap(self.options) * (SLOW_FRACTION if self.is_slow and self._is_default else 1)
        )

    def gives_up(self, count: float) -> bool:
        """Whether a limit that needs this many more toys is better left as it is.

        What the user asked for is pursued up to the cap, even if that will not do.
        """
        size, cap = self.toys.size, self.cap_for_limits
        return self._is_default and size >= _FRACTION_TO_JUDGE * cap and size + count > cap

    @property
    def _is_default(self) -> bool:
        return not (self.options.ntoys or is_given(self.options.precision))

    def bears_on(self, p_value: Callable[[Ensemble], Floats]) -> bool:
        """Whether more toys in this pool could change a p-value.

        The conservative construction takes the largest of several pools, whatever the others are.
        """
        others = [p_value(it).item() for it in self.solution.ensembles if it is not self.toys]
        return not others or p_value(self.toys).item() >= _FRACTION_TO_BEAR * max(others)


def next_round(state: PoolState, requests: list[ToyRequest]) -> Integers:
    """The toys at each node that meet the requests; none if the pool is at its cap."""
    size, cap = state.toys.size, toy_cap(state.options)
    if size >= cap:
        return np.zeros(0, dtype=np.int64)
    if state.options.ntoys:
        # The rest of a fixed number is thrown at once, and the upper limit asks for half of it.
        total, at_limit = cap - size, _fractions_for_limit(state, state.solution.upper)
        requests = [*requests, ToyRequest(total / 2, at_limit)]
    elif not (total := round_size(sum(it.count for it in requests), size, cap)):
        return np.zeros(0, dtype=np.int64)
    return whole_numbers(np.sum([it.count * it.fractions for it in requests], axis=0), total)


def open_requests(state: PoolState) -> list[ToyRequest]:
    """What the result still lacks of this pool."""
    requests = _for_tails_at_limits(state)
    if state.grid.starts_at_null:
        requests += _for_discovery_test(state)
    return requests if state.options.ntoys else requests + _for_precision(state)


def _for_precision(state: PoolState) -> list[ToyRequest]:
    """Requests for the observed and the median expected limit, if their errors are too large."""
    solution, errors, options, null = state.solution, state.errors, state.options, state.grid.null
    median = solution.expected[MEDIAN] if solution.expected else null
    # After a deep deficit the limit lies next to the null, and no number of toys would fix it to a
    # fraction of itself. Half the median expected limit then stands for the interval's length.
    length = max(solution.upper - solution.accepted.lower, (median - null) / 2)
    requests = []
    if state.is_blind:
        requests += _for_reach(state)
    elif errors.upper > options.precision * length > 0 and _bears_on_upper_limit(state):
        requests.append(_for_limit(state, solution.upper, errors.upper / length))
    # With the paper's maximum the expected limits drift, so no number of toys would fix them.
    converges = options.envelope_tolerance > 0 or not solution.rule.folded
    if converges and median > null:
        relative = errors.expected[MEDIAN] / (median - null)
        if relative > options.precision:
            requests.append(_for_limit(state, median, relative, is_expected=True))
    return requests


def _for_reach(state: PoolState) -> list[ToyRequest]:
    """A request if the threshold is too rough, as where it could jump from one count to the next.

    The reach has half its relative error or a little more, and a warning of its own.
    """
    threshold, size = state.solution.rule.threshold, state.toys.size
    error, aim = state.errors.threshold, state.options.precision * max(threshold, 1.0)
    if error <= aim or size >= state.cap_for_limits or not _bears_on_null_tail(state, threshold):
        return []
    return [ToyRequest(size * ((error / aim) ** 2 - 1) / 2, _fractions_for_tail(state, threshold))]


def _bears_on_upper_limit(state: PoolState) -> bool:
    solution, s = state.solution, np.array([max(state.solution.upper, state.toys.scan[0])])
    data = solution.observed(s), np.array([solution.null_ratio])
    is_floor = solution.floor > solution.accepted.upper
    return is_floor or state.bears_on(lambda it: solution.rule.fold(it.at(s)).p_value(*data))


def _for_limit(
    state: PoolState, limit: float, error: float, *, is_expected: bool = False
) -> ToyRequest:
    """The request of a limit whose relative ``error`` exceeds the precision."""
    precision = state.options.precision
    # The error falls as 1 / sqrt(toys), and a toy that is thrown for the limit counts about fully.
    size = max(state.toys.effective_size(limit), _fewest_at_limit(state))
    count = size * ((error / precision) ** 2 - 1)
    remedy = "ntoys in place of precision" if is_given(precision) else "precision or ntoys"
    warning = Notice(
        "precision-not-reached",
        f"The Monte Carlo error of the {'median expected' if is_expected else 'upper'} limit is "
        f"{100 * error:.2g} %, not the {100 * precision:.2g} % asked for, which would take more "
        f"than the cap of {state.cap_for_limits:,} toys. For more, pass {remedy}.",
    )
    fractions = _fractions_for_limit(state, limit, is_expected=is_expected)
    return ToyRequest(0 if state.gives_up(count) else count, fractions, warning)


def _fewest_at_limit(state: PoolState) -> float:
    """The effective toys at a limit of which enough lie outside the belt."""
    least = _SMALLEST_ALPHA_TO_FILL if state.grid.reweight else 0.0
    return FEWEST_IN_TAIL / max(state.options.levels.alpha, least)


def _for_tails_at_limits(state: PoolState) -> list[ToyRequest]:
    """A request for each reported limit at which too few toys lie outside the belt."""
    solution, grid, toys, fewest = state.solution, state.grid, state.toys, _fewest_at_limit(state)
    limits = [solution.accepted.lower, solution.accepted.upper, solution.upper, *solution.expected]
    limits += [solution.fc.lower, solution.fc.upper]
    warning = Notice(
        "few-toys",
        "Few toys count at some of the observed and expected limits, so these and their errors are "
        "rough. Throw more toys.",
    )
    requests = []
    for s in np.unique([it for it in limits if grid.nodes[0] < it < grid.nodes[-1]]):
        if (size := toys.effective_size(s)) < fewest:
            # Three times the missing toys are asked for, so that one more round will do. Where
            # systematics cancel a huge signal, though, even toys from next to it hardly count.
            is_hopeless = state.gives_up(toys.size * (fewest / max(size, 1) - 1))
            count = 0 if is_hopeless else 3 * (fewest - size)
            requests.append(ToyRequest(count, fractions_around(grid, s), warning))
    return requests


def _for_discovery_test(state: PoolState) -> list[ToyRequest]:
    """Requests for the background-only tails beyond the threshold and beyond the data."""
    toys, solution, levels = state.toys, state.solution, state.options.levels
    threshold, null_ratio = solution.rule.threshold, solution.null_ratio
    requests = _for_null_tail(
        state, "The discovery threshold", threshold, levels.discovery_sigma**2
    )
    if state.grid.reweight and null_ratio < HUGE:
        requests += _for_null_tail(state, "p0", null_ratio, null_ratio)
    # Data on the threshold would take toys without end, so they get them only up to ``precision``.
    is_rough = state.errors.p0 > state.options.precision * levels.gamma
    is_open = is_rough and is_undecided(solution.p0, state.errors.p0, levels.gamma)
    if is_open and _bears_on_null_tail(state, null_ratio):
        requests.append(ToyRequest(toys.size / 2, _fractions_for_tail(state, threshold)))
    return requests


def _for_null_tail(state: PoolState, name: str, ratio: float, z_squared: float) -> list[ToyRequest]:
    """A request if few background-only toys have R'(s0) >= ratio, a significance of about Z."""
    toys, gamma = state.toys, state.options.levels.gamma
    size, least = effective_size(toys.null_tail(ratio)), FEWEST_IN_TAIL / 2
    # Without reweighting the first round has filled this tail, but for a downward fluctuation.
    wanted, count = least, least / gamma
    if state.grid.reweight:
        wanted = _BEYOND_THREE_SIGMA * (9 / max(z_squared, 9)) ** 2
        most = _FRACTION_FOR_THRESHOLD * toy_cap(state.options)
        if state.solution.p0 > _FAR_FROM_THRESHOLD * gamma and not state.is_blind:
            wanted, most = FEWEST_IN_TAIL, most / 2
        wanted = max(wanted, FEWEST_IN_TAIL)
        # Toys that are aimed at the tail fill it about twice as fast as those so far did.
        count = min(toys.size * min((wanted / max(size, 1) - 1) / 2, 1), max(most - toys.size, 0))
    if not (0 < size < wanted and _bears_on_null_tail(state, ratio)):
        return []
    # With a quarter of the toys, the error is twice what was aimed at.
    warning = Notice(
        "few-toys", f"{name} rests on few effective toys ({size:.0f}). Throw more toys."
    )
    is_rough = size < max(wanted / 4, least)
    return [ToyRequest(count, _fractions_for_tail(state, ratio), warning if is_rough else None)]


def _bears_on_null_tail(state: PoolState, ratio: float) -> bool:
    null, edge = np.array([state.grid.null]), np.array([[TAIL_EDGE * ratio]])
    return state.bears_on(lambda it: method.discovery_p(it.at(null), edge))


def _fractions_for_tail(state: PoolState, ratio: float) -> Floats:
    """The nodes whose toys most reduce the error of P(R'(s0) >= ratio) without signal."""
    if not state.grid.reweight:
        return np.asarray(np.eye(len(state.grid.nodes))[0])
    return _most_useful(state, state.toys.null_tail(ratio))


def _fractions_for_limit(state: PoolState, limit: float, *, is_expected: bool = False) -> Floats:
    """The nodes whose toys most reduce the error of p(s) at a limit."""
    toys, rule = state.toys, state.solution.rule
    if not state.grid.reweight:
        return fractions_around(state.grid, limit)
    outcomes = toys.at(np.clip([limit], toys.scan[0], toys.scan[-1]))
    folded = rule.fold(outcomes)
    edge = folded.edge(rule.alpha, ROUGH_STEPS)
    is_outside = folded.statistic(outcomes.ratio, toys.curves.null_ratio) >= edge
    parts = outcomes.weight * (is_outside - rule.alpha)
    if is_expected:
        at_null = toys.at(np.array([toys.null])).weight
        parts = np.hypot(parts, _PART_OF_MEDIAN * rule.alpha * at_null)
    return _most_useful(state, parts[0])


def _most_useful(state: PoolState, parts: Floats) -> Floats:
    """The nodes whose toys most reduce the error of a sum, to which each toy adds its part.

    The variance is the sum of the squared parts. A new toy at node k lowers each part in proportion
    to that toy's weight at k. The fractions go as the square of the resulting gain, which favours
    the best nodes without staking everything on one. With toys thrown around each limit instead,
    the stau patches need 1.7 times as many, and a median expected limit twice as many.
    """
    weights = state.toys.weights
    assert isinstance(weights, MixtureWeights)
    rows = np.flatnonzero(parts)
    variance = (parts[rows] / np.abs(parts).max()) ** 2
    gain = np.array([(np.exp(row[rows]) * variance).sum() for row in weights.log_weight])
    return fractions_of(state.grid, (gain / max(gain.max(), 1e-300)) ** 2)
