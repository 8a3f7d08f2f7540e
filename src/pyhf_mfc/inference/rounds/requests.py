"""The later rounds: what a result still lacks, and the toys that will supply it.

After the first round the limits are known. Each number that is still too rough makes a *request*,
which says how many more toys it needs, and at which nodes. ``allocation.py`` says why the constants
here decide only how soon a result is precise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Ensemble, effective_size
from pyhf_mfc.construction.inversion import ROUGH_STEPS
from pyhf_mfc.construction.solution import MEDIAN, Levels, Solution
from pyhf_mfc.construction.toys import TAIL_EDGE, ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors, is_undecided
from pyhf_mfc.inference.options import Options, is_given
from pyhf_mfc.inference.rounds.allocation import (
    FEWEST_IN_TAIL,
    shares_around_signal,
    shares_at_null,
    shares_of_density,
    toy_cap,
    whole_numbers,
)
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.weights import MixtureWeights

# --- The size of a round ---
# Each round repeats the whole construction, so it adds at least this share of the toys so far.
_LEAST_GROWTH = 0.1
# It adds at most this multiple of them. An error is too rough to justify more, and one that comes
# from an island near the envelope can vanish with a few more toys.
_MOST_GROWTH = 1
# Toys for one request also serve the others in part, so all but the largest count with this share.
_SHARE_OF_SMALLER_REQUESTS = 0.5
# Of several pools, one bears on a p-value if its own is at least this share of the largest.
_SHARE_TO_BEAR = 0.7

# --- When the default precision is given up; one that the user chose is pursued up to the cap ---
# With this share of the cap, the error tells whether the cap would do.
_SHARE_TO_JUDGE = 0.2
# An island this many σ or more beyond the other accepted signals is not pursued either. p(s) is
# flat over such an island, and its toys are the hardest to fit.
_FAR_ISLAND = 1.0
# A model with at most this many toys in a batch is slow: some 0.1 ms or more each. It stops at this
# share of the cap, which is four first rounds, so that no signal holds up a whole scan.
_SLOW_BATCH, _SHARE_IF_SLOW = 256, 0.4

# --- The upper limit: the nodes that reduce its noise most get a part of 1 ---
# The toys so far may misjudge those nodes, so this part goes to the limit itself.
_AT_LIMIT_PART = 0.5
# An expected limit or a power floor is a property of background-only toys, so this part goes to
# the null.
_NULL_PART = 1.5
# In the last round of a fixed number of toys, the limit asks for this share, beside thin tails.
_LIMIT_SHARE_OF_LAST_ROUND = 0.5
# Only this many of the largest terms of a sum are asked where its noise comes from, to save time.
_LARGEST_TERMS = 5000
# A round aims at a variance this many times below the target, so that it is often the last.
_VARIANCE_MARGIN = 1.1

# --- Tails ---
# A limit with too few toys in its tail gets this multiple of the missing ones, so one round does.
_THROWN_PER_MISSING = 3
# Reweighted toys from either side fill the tails, so no level needs more of them than 99 % does.
_SMALLEST_ALPHA_TO_FILL = 0.01
# This many effective toys beyond a 3σ threshold fix it to 1.6 %. The tail falls more steeply at a
# higher threshold Z, where (3 / Z)⁴ as many do the same.
_BEYOND_THREE_SIGMA = 200
# Toys that are aimed at that tail fill it about this many times as fast as the pool so far did.
_GAIN_OF_AIMING = 2
# With nuisance parameters the tail can be costly, so it gets toys only up to this share of the cap.
_TAIL_SHARE_OF_CAP = 0.4
# The result warns of it only if it has less than this share of the toys that it should have.
_TAIL_SHARE_TO_WARN = 0.25
# If p0 is this many times γ, the threshold decides nothing, and what it does to a limit is part of
# that limit's error. The tail then gets this share of its toys, and of its part of the cap, which
# fixes a 3σ threshold to 2.3 %.
_FAR_FROM_THRESHOLD, _TAIL_SHARE_IF_FAR = 10, 0.5
# If also under this share of the pool passes the threshold, the significance saturates: no node
# reaches the tail, and aiming does not help. This share of its toys fixes the threshold to 4 %.
_OUT_OF_REACH, _TAIL_SHARE_IF_OUT_OF_REACH = 0.1, 0.2
# While the data may lie on either side of the threshold, each round adds this share of the pool.
_GROWTH_WHILE_UNDECIDED = 0.5


@dataclass(frozen=True)
class ToyRequest:
    """More toys for one of the result's numbers."""

    count: float
    shares: Floats
    """The share of each node."""
    warning: str = ""
    """What the result must say if the toys are not thrown."""


@dataclass(frozen=True)
class PoolState:
    """One pool after a round, and the solution that it has a part in.

    The conservative construction takes the largest p-value of several pools. A pool whose own is
    far below that does not bear on the number, and gets no toys for it.
    """

    toys: ToyEnsemble
    grid: Grid
    solution: Solution
    options: Options
    """With this pool's share of ``ntoys``."""
    batch_size: int
    """The model's, which is the smaller the more a toy costs."""

    @property
    def room(self) -> int:
        """How many more toys the pool may have."""
        return max(toy_cap(self.options) - self.toys.size, 0)

    def bears_on_upper_limit(self) -> bool:
        solution, s = self.solution, np.array([max(self.solution.upper, self.toys.scan[0])])
        if solution.floor > solution.accepted.upper:
            return True
        data = solution.observed(s), np.array([solution.null_ratio])
        return self._bears_on(lambda it: solution.rule.fold(it.at(s)).p_value(*data))

    def bears_on_null_tail(self, ratio: float) -> bool:
        null, edge = np.array([self.grid.null]), np.array([[TAIL_EDGE * ratio]])
        return self._bears_on(lambda it: method.discovery_p(it.at(null), edge))

    def _bears_on(self, p_value: Callable[[Ensemble], Floats]) -> bool:
        others = [p_value(it).item() for it in self.solution.ensembles if it is not self.toys]
        return not others or p_value(self.toys).item() >= _SHARE_TO_BEAR * max(others)


def next_round(state: PoolState, requests: list[ToyRequest]) -> Integers:
    """The toys at each node that meet the requests; none if the pool is at its cap."""
    counts, size = [0.0, *(it.count for it in requests)], state.toys.size
    wanted = max(counts) + _SHARE_OF_SMALLER_REQUESTS * (sum(counts) - max(counts))
    total = np.clip(wanted, _LEAST_GROWTH * size, _MOST_GROWTH * size) if wanted else 0
    return _share_out(requests, int(min(total, state.room)))


def last_round(state: PoolState) -> Integers:
    """Place the rest of a fixed number of toys: on the upper limit, and on any thin tail."""
    requests = open_requests(state, None)
    solution = state.solution
    shares = _for_upper_limit(state, solution.upper, solution.floor > solution.accepted.upper)
    requests.append(ToyRequest(_LIMIT_SHARE_OF_LAST_ROUND * state.room, shares))
    return _share_out(requests, state.room)


def open_requests(state: PoolState, errors: MonteCarloErrors | None) -> list[ToyRequest]:
    """What the result still lacks of this pool. Without ``errors``, only thin tails count."""
    grid, solution, options = state.grid, state.solution, state.options
    requests = _for_thin_limits(state.toys, solution, grid, options.levels)
    if grid.starts_at_null:
        requests += _for_discovery_test(state, errors.p0 if errors else 0.0)
    if options.ntoys or not errors:
        return requests
    target = options.precision * _scale_of_limit(solution)
    if errors.upper > target > 0 and state.bears_on_upper_limit():
        requests.append(_for_precision(state, errors.upper / target, is_expected=False))
    # With the paper's maximum the expected limits drift, so no number of toys would fix them.
    if solution.expected and (options.envelope_tolerance > 0 or not solution.rule.folded):
        target = options.precision * (solution.expected[MEDIAN] - grid.null)
        if (error := errors.expected[MEDIAN]) > target > 0:
            requests.append(_for_precision(state, error / target, is_expected=True))
    return requests


def _for_precision(state: PoolState, shortfall: float, *, is_expected: bool) -> ToyRequest:
    """The request of the observed or median limit, whose error is ``shortfall`` times too large."""
    toys, grid, solution, options = state.toys, state.grid, state.solution, state.options
    limit = solution.expected[MEDIAN] if is_expected else solution.upper
    growth = _VARIANCE_MARGIN * shortfall**2 - 1
    # An aimed toy does about as much as an effective one: it has less weight at the limit, but lies
    # in the tail more often.
    count, cap = toys.effective_size(limit) * growth, toy_cap(options)
    cause = f"would take more than the cap of {cap:,} toys"
    if not is_given(options.precision) and toys.size >= _SHARE_TO_JUDGE * cap:
        most = int(_SHARE_IF_SLOW * cap)
        if toys.size + count > cap:
            count = 0
        elif not is_expected and _ends_on_far_island(solution, grid):
            count, cause = 0, "is not pursued for the end of a distant segment"
        elif state.batch_size <= _SLOW_BATCH:
            count = min(count, most - toys.size) if (1 + _LEAST_GROWTH) * toys.size < most else 0
            cause = f"would take more than the {most:,} toys that a slow model gets by default"
    asked, name = 100 * options.precision, "median expected" if is_expected else "upper"
    warning = (
        f"The Monte Carlo error of the {name} limit is {shortfall * asked:.2g} %, not the "
        f"{asked:.2g} % asked for, which {cause}. For more, pass ntoys in place of precision."
    )
    is_of_background = is_expected or solution.floor > solution.accepted.upper
    return ToyRequest(count, _for_upper_limit(state, limit, is_of_background), warning)


def _ends_on_far_island(solution: Solution, grid: Grid) -> bool:
    ends = grid.distance(np.ravel(solution.accepted.segments))
    return bool((np.diff(ends)[1::2] > _FAR_ISLAND).any())


def _scale_of_limit(solution: Solution) -> float:
    """What ``precision`` is a share of: the interval's length, or half the median expected limit.

    The second serves after a deep deficit. Such a limit lies next to the null, and no number of
    toys would fix it to a share of itself.
    """
    length, null = solution.upper - solution.accepted.lower, solution.ensemble.null
    if not solution.expected:
        return length
    return max(length, (solution.expected[MEDIAN] - null) / 2)


def _for_thin_limits(
    toys: ToyEnsemble, solution: Solution, grid: Grid, levels: Levels
) -> list[ToyRequest]:
    """A request for each reported limit at which too few toys lie outside the belt."""
    limits = [solution.accepted.lower, solution.accepted.upper, solution.upper, *solution.expected]
    limits += [solution.fc.lower, solution.fc.upper]
    alpha = max(levels.alpha, _SMALLEST_ALPHA_TO_FILL) if grid.reweight else levels.alpha
    warning = (
        "Few toys count at some of the observed and expected limits, so these and their errors are "
        "rough. Throw more toys."
    )
    return [
        ToyRequest(_THROWN_PER_MISSING * missing, shares_around_signal(grid, s), warning)
        for s in np.unique([it for it in limits if grid.nodes[0] < it < grid.nodes[-1]])
        if (missing := FEWEST_IN_TAIL / alpha - toys.effective_size(s)) > 0
    ]


def _for_discovery_test(state: PoolState, p0_error: float) -> list[ToyRequest]:
    """Requests for the background-only tails beyond the threshold and beyond the data."""
    toys, grid, solution, options = state.toys, state.grid, state.solution, state.options
    requests, levels, threshold = [], options.levels, solution.rule.threshold
    tails = [(threshold, levels.discovery_sigma**2, "The discovery threshold")]
    if grid.reweight and solution.null_ratio < HUGE:
        tails.append((solution.null_ratio, solution.null_ratio, "p0"))
    is_costly = np.mean(toys.curves.null_ratio > threshold) < _OUT_OF_REACH
    is_far = grid.reweight and solution.p0 > _FAR_FROM_THRESHOLD * levels.gamma
    most = _TAIL_SHARE_OF_CAP * toy_cap(options) * (_TAIL_SHARE_IF_FAR if is_far else 1)
    for ratio, sigma_squared, name in tails:
        wanted = max(_BEYOND_THREE_SIGMA * (9 / max(sigma_squared, 9)) ** 2, FEWEST_IN_TAIL)
        # Plain toys were thrown for the tail already, so only a downward fluctuation is made up.
        wanted = wanted if grid.reweight else FEWEST_IN_TAIL / 2
        size = effective_size(toys.null_tail(ratio))
        if is_far:
            share = _TAIL_SHARE_IF_OUT_OF_REACH if is_costly else _TAIL_SHARE_IF_FAR
            wanted = max(share * wanted, FEWEST_IN_TAIL)
        if not (0 < size < wanted and state.bears_on_null_tail(ratio)):
            continue
        if grid.reweight:
            count = toys.size * min((wanted / size - 1) / _GAIN_OF_AIMING, _MOST_GROWTH)
            count = min(count, max(most - toys.size, 0))
        else:
            count = wanted / levels.gamma
        is_thin = size < max(_TAIL_SHARE_TO_WARN * wanted, FEWEST_IN_TAIL / 2)
        warning = f"{name} rests on few effective toys ({size:.0f}). Throw more toys."
        shares = _for_null_tail(toys, grid, ratio)
        requests.append(ToyRequest(count, shares, warning if is_thin else ""))
    # Data on the threshold would take toys without end, so they get them only up to ``precision``.
    is_rough = p0_error > options.precision * levels.gamma
    is_open = is_rough and is_undecided(solution.p0, p0_error, levels.gamma)
    if is_open and state.bears_on_null_tail(solution.null_ratio):
        requests.append(
            ToyRequest(_GROWTH_WHILE_UNDECIDED * toys.size, _for_null_tail(toys, grid, threshold))
        )
    return requests


def _for_upper_limit(state: PoolState, limit: float, is_of_background: bool) -> Floats:
    """Shares for the toys that reduce the error of the observed or an expected upper limit."""
    toys, grid, rule = state.toys, state.grid, state.solution.rule
    s = np.array([max(limit, toys.scan[0])])
    at_limit = toys.at(s)
    folded = rule.fold(at_limit)
    edge = folded.edge(rule.alpha, ROUGH_STEPS)
    in_tail = folded.statistic(at_limit.ratio, at_limit.null_ratio) >= edge
    # The limit is where p(s) - α vanishes, which is the sum of these terms.
    terms = (at_limit.weight * (in_tail - rule.alpha))[0]
    shares = _AT_LIMIT_PART * shares_around_signal(grid, s[0])
    shares += _for_least_noise(toys, grid, terms, float(s[0]))
    if is_of_background:
        shares += _NULL_PART * shares_at_null(grid)
    return np.asarray(shares / shares.sum())


def _for_null_tail(toys: ToyEnsemble, grid: Grid, ratio: float) -> Floats:
    """Shares for the toys that reduce the error of P(R'(s0) >= ratio) without signal."""
    return _for_least_noise(toys, grid, toys.null_tail(ratio), grid.null)


def _for_least_noise(toys: ToyEnsemble, grid: Grid, terms: Floats, s: float) -> Floats:
    """Shares for the toys that most reduce the noise of a weighted sum at s, given its terms.

    The sum of the squared terms estimates the variance. A new toy at node k adds p(x | s_k) to the
    denominator of the weight of each toy x, and so lowers the variance in proportion to the sum of
    term² times the weight at k. The shares go as the square of that gain: a rule of thumb that
    favours the best nodes without staking everything on one.
    """
    if not isinstance(toys.weights, MixtureWeights):
        return shares_at_null(grid) if s == grid.null else shares_around_signal(grid, s)
    largest = np.argsort(-np.abs(terms), kind="stable")[:_LARGEST_TERMS]
    variance = (terms[largest] / max(np.abs(terms).max(), 1e-300)) ** 2
    gain = (np.exp(toys.weights.log_weight[:, largest]) * variance).sum(axis=1)
    return shares_of_density(grid, (gain / max(gain.max(), 1e-300)) ** 2)


def _share_out(requests: list[ToyRequest], total: int) -> Integers:
    """Divide ``total`` toys among the requests, in proportion to what they ask for."""
    if not total:
        return np.zeros(0, dtype=np.int64)
    return whole_numbers(np.sum([it.count * it.shares for it in requests], axis=0), total)
