"""How many toys to throw, and at which nodes.

A toy counts most at signals within about 1σ of where it was thrown, so toys go where the result is
read off:

* **At the upper limit** (and the lower one), whose error is what ``precision`` bounds.
* **Up to the threshold.** Background alone passes 3σ once in 740 toys, but a signal of 3σ does so
  every second time. Such toys, weighted back to the null, measure the threshold and p0. The same
  toys hold the envelope and the expected limits.
* **At the null**, since the expected limits are those of background-only toys.

The first round must guess the limits from the best fit. Later rounds know them, and answer
*requests*: each says how many more toys one number needs, and where.

The weights allow for any allocation, and the coverage holds for all. So the constants here are
judgements that decide how soon a result is precise. The one number that depends on them is the
envelope, a maximum over toys, which rises as more are thrown near the threshold.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import HUGE, Floats, Integers
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Ensemble, effective_size
from pyhf_mfc.construction.solution import Levels, Solution
from pyhf_mfc.construction.toys import TAIL_EDGE, ToyEnsemble
from pyhf_mfc.construction.uncertainty import MonteCarloErrors, is_undecided
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.memory_needs import can_throw
from pyhf_mfc.inference.options import MOST_TOYS_FOR_PRECISION, Options, is_given
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.weights import MixtureWeights

# --- The size of a round ---
# The error of a limit falls as 1 / sqrt(toys), and this / precision² toys suffice for most data.
_FIRST_ROUND_FACTOR = 4
_FIRST_ROUND_RANGE = (2_000, 20_000)
# The run gives up at this / precision² toys, since a limit on a flat p(s) could take any number.
_CAP_FACTOR = 40
_CAP_RANGE = (50_000, MOST_TOYS_FOR_PRECISION)
# With this share of the cap, the error tells whether the cap would do. If not, it gives up there.
_SHARE_TO_JUDGE = 0.3
# It gives up at this share if the limit is the end of an island, this many σ or more beyond the
# other accepted signals. p(s) is flat over such an island, and its toys are the hardest to fit.
_SHARE_FOR_ISLAND, _FAR_ISLAND = 0.2, 1.0
# Of a fixed number of toys, this share is thrown first, and the rest once the limits are known.
_FIRST_SHARE_OF_NTOYS = 0.7
# Each round repeats the whole construction, so it adds at least this share of the toys so far.
_LEAST_GROWTH = 0.15
# It adds at most this multiple of them. An error is too rough to justify more, and one that comes
# from an island near the envelope can vanish with a few more toys.
_MOST_GROWTH = 1
# Toys for one request also serve the others in part, so all but the largest count with this share.
_SHARE_OF_SMALLER_REQUESTS = 0.5
# Of several pools, one bears on a p-value if its own is at least this share of the largest.
_SHARE_TO_BEAR = 0.7

# --- The first round: its parts are relative to one another ---
# The largest part is spread evenly. It serves the threshold, the envelope and the expected limits,
# and insures against a wrong guess of the limits.
_EVEN_PART = 0.6
_UPPER_LIMIT_PART = 0.25
# The lower limit gets less, since ``precision`` does not bound its error.
_LOWER_LIMIT_PART = 0.15
# The null lies at the end of the grid, so it gets toys from one side only, and needs some extra.
_NULL_PART = 0.1
# The even part goes this many σ beyond the median expected limit, to hold the +2σ one.
_BEYOND_EXPECTED = 2.5
# It also goes this many σ beyond the threshold and the observed limit, to fill both their sides.
_BEYOND_OBSERVED = 1
# For a coverage study it goes this many σ beyond the highest signal, to fill the belt's upper tail.
_BEYOND_SIGNALS = 1.5
# Further out the toys thin out to this density, so that no s of the grid is without any.
_OUTER_DENSITY = 0.25
# They also thin out where the data's significance rises by less than this for each σ of the grid,
# in proportion, and down to this density.
_ORDINARY_RISE, _LEAST_DENSITY = 0.6, 0.15
# What decides a limit is how many toys lie beyond the data. Reweighted toys from this many σ
# towards the best fit land there more often than toys from the limit itself.
_TOWARDS_BEST_FIT = 0.5
# The width, in σ, of a group of toys that is aimed at one signal.
_GROUP_WIDTH = 0.7
# Without reweighting, toys count only next to their node, so the group is narrower.
_UNWEIGHTED_GROUP_WIDTH = 0.3
# Without reweighting, every node also needs toys of its own: at least this share of the round.
_LEAST_UNWEIGHTED_SHARE = 0.004

# --- Later rounds for the upper limit: the nodes that reduce its noise most get a part of 1 ---
# The toys so far may misjudge those nodes, so this part goes to the limit itself.
_AT_LIMIT_PART = 0.5
# If the envelope moves the limit, this part goes to where the envelope's toys come from.
_ENVELOPE_PART = 0.5
# Those are the toys next to the threshold, and this many of them are asked for their best fit.
_TOYS_AT_THRESHOLD = 30
# A power constraint is a property of background-only toys, so it sends this part to the null.
_POWER_FLOOR_PART = 0.7
# In the last round of a fixed number of toys, the limit asks for this share, beside thin tails.
_LIMIT_SHARE_OF_LAST_ROUND = 0.5
# Only this many of the largest terms of a sum are asked where its noise comes from, to save time.
_LARGEST_TERMS = 5000
# A round aims at a variance this many times below the target, so that it is often the last.
_VARIANCE_MARGIN = 1.1
# Unequal weights make each effective toy at the limit cost about this many thrown ones.
_THROWN_PER_EFFECTIVE = 1.5

# --- Later rounds for tails ---
# A tail that holds fewer effective toys than this is too rough for its error to be estimated.
FEWEST_IN_TAIL = 20
# A limit with too few gets this multiple of the missing ones, so that one round is enough.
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
# Without reweighting, the threshold may take this share of ``ntoys``; the limits need the rest.
_MOST_NULL_SHARE = 0.8
# If ``ntoys`` is not given, it may take this many toys.
_MOST_NULL_TOYS = 1_000_000
# The error message advises this multiple of the threshold's toys, to leave some for the limits.
_ADVISED_MULTIPLE = 1.5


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


def toy_cap(options: Options) -> int:
    """The pool size at which no further round is thrown: 100,000 at the default precision."""
    return options.ntoys or int(np.clip(round(_CAP_FACTOR / options.precision**2), *_CAP_RANGE))


def first_round(grid: Grid, options: Options, is_only_round: bool) -> Integers:
    """The number of toys at each node. The limits are guessed as for a Gaussian."""
    levels, null_toys = options.levels, extra_null_toys(grid, options.levels, options.ntoys)
    total = first_round_size(options)
    if options.ntoys:
        total = int((1.0 if is_only_round else _FIRST_SHARE_OF_NTOYS) * (options.ntoys - null_toys))

    best, z = float(grid.distance(grid.observed.best_fit)), levels.interval_sigma
    inwards = _TOWARDS_BEST_FIT if grid.reweight else 0.0
    end = max(_end_of_limits(grid, levels), levels.discovery_sigma + _BEYOND_OBSERVED)
    shares = _UPPER_LIMIT_PART * _around(grid, best + z - inwards)
    even = _up_to(grid, end) * (_rise_of_significance(grid) if grid.reweight else 1.0)
    shares += _EVEN_PART * even / even.sum()
    if grid.starts_at_null:
        shares += _NULL_PART * _at_null(grid)
    # An excess within 1σ of the threshold may well turn out to have a lower limit.
    if best > levels.discovery_sigma - 1:
        shares += _LOWER_LIMIT_PART * _around(grid, best - z + inwards)
    if not grid.reweight:
        shares = np.maximum(shares, _LEAST_UNWEIGHTED_SHARE)
    counts = whole_numbers(shares, total)
    counts[0] += null_toys
    return counts


def even_round(grid: Grid, levels: Levels, total: int, highest_signal: float) -> Integers:
    """Toys for a belt that is equally good at all signals up to one, as a coverage study needs."""
    if total <= 0:
        return np.zeros(0, dtype=np.int64)
    end = max(
        float(grid.distance(highest_signal)) + _BEYOND_SIGNALS,
        levels.discovery_sigma + _BEYOND_OBSERVED,
    )
    shares = (1 - _NULL_PART) * _up_to(grid, end) + _NULL_PART * _at_null(grid)
    counts = whole_numbers(shares, total)
    counts[0] += extra_null_toys(grid, levels, None)
    return counts


def shares_for_limits(grid: Grid, levels: Levels) -> Floats:
    """Even shares as far as the observed and expected upper limits may lie, and fewer beyond."""
    return _up_to(grid, _end_of_limits(grid, levels))


def _end_of_limits(grid: Grid, levels: Levels) -> float:
    best = float(grid.distance(grid.observed.best_fit))
    return levels.interval_sigma + max(_BEYOND_EXPECTED, best + _BEYOND_OBSERVED)


def first_round_size(options: Options) -> int:
    """How many toys suffice for ``precision`` with most data."""
    return int(np.clip(round(_FIRST_ROUND_FACTOR / options.precision**2), *_FIRST_ROUND_RANGE))


def next_round(state: PoolState, requests: list[ToyRequest]) -> Integers:
    """The toys at each node that meet the requests; none if the pool is at its cap."""
    counts, size = [0.0, *(it.count for it in requests)], state.toys.size
    wanted = max(counts) + _SHARE_OF_SMALLER_REQUESTS * (sum(counts) - max(counts))
    total = np.clip(wanted, _LEAST_GROWTH * size, _MOST_GROWTH * size) if wanted else 0
    return _share_out(requests, int(min(total, state.room)))


def last_round(state: PoolState) -> Integers:
    """Place the rest of a fixed number of toys: on the upper limit, and on any thin tail."""
    requests = open_requests(state, MonteCarloErrors())
    shares = _for_upper_limit(state.toys, state.solution, state.grid)
    requests.append(ToyRequest(_LIMIT_SHARE_OF_LAST_ROUND * state.room, shares))
    return _share_out(requests, state.room)


def open_requests(state: PoolState, errors: MonteCarloErrors) -> list[ToyRequest]:
    """What the result still lacks of this pool."""
    toys, grid, solution, options = state.toys, state.grid, state.solution, state.options
    requests = _for_thin_limits(toys, solution, grid, options.levels)
    if grid.starts_at_null:
        requests += _for_discovery_test(state, errors.p0)
    target = options.precision * _scale_of_limit(solution)
    if errors.upper > target > 0 and not options.ntoys and state.bears_on_upper_limit():
        growth = _VARIANCE_MARGIN * (errors.upper / target) ** 2 - 1
        count = _THROWN_PER_EFFECTIVE * toys.effective_size(solution.upper) * growth
        cap, cause = toy_cap(options), "would take more than the cap of {:,} toys"
        # A precision that the user chose is pursued up to the cap.
        share = 0.0 if is_given(options.precision) else toys.size / cap
        if share >= _SHARE_TO_JUDGE and toys.size + count > cap:
            count = 0
        elif share >= _SHARE_FOR_ISLAND and _ends_on_far_island(solution, grid):
            count, cause = 0, "is not pursued for the end of a distant segment"
        reached, asked = 100 * options.precision * errors.upper / target, 100 * options.precision
        warning = (
            f"The Monte Carlo error of the upper limit is {reached:.2g} %, not the {asked:.2g} % "
            f"asked for, which {cause.format(cap)}. For more, pass ntoys in place of precision."
        )
        requests.append(ToyRequest(count, _for_upper_limit(toys, solution, grid), warning))
    return requests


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
    return max(length, (float(np.median(solution.expected)) - null) / 2)


def null_toys_needed(levels: Levels) -> int:
    """How many background-only toys the threshold needs if toys are not reweighted."""
    return int(np.ceil(FEWEST_IN_TAIL / levels.gamma))


def extra_null_toys(grid: Grid, levels: Levels, ntoys: int | None) -> int:
    """The background-only toys to add for the threshold, which is none if toys are reweighted."""
    check_threshold_is_affordable(grid, levels, ntoys)
    return 0 if grid.reweight or not grid.starts_at_null else null_toys_needed(levels)


def check_threshold_is_affordable(grid: Grid, levels: Levels, ntoys: int | None) -> None:
    """Refuse a threshold that would take too many toys without reweighting."""
    if grid.reweight or not grid.starts_at_null:
        return
    needed = null_toys_needed(levels)
    if needed > (_MOST_NULL_SHARE * ntoys if ntoys else _MOST_NULL_TOYS):
        advised = int(_ADVISED_MULTIPLE * needed)
        remedy = f"Pass ntoys={advised} or more" if can_throw(advised) else "Keep reweighting on"
        raise InputError(
            f"Without reweighting, a {levels.discovery_sigma:.3g}σ threshold needs {needed:,} "
            f"background-only toys to see {FEWEST_IN_TAIL} beyond it. {remedy}, or lower the "
            "threshold."
        )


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
        ToyRequest(_THROWN_PER_MISSING * missing, _around_signal(grid, s), warning)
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


def _for_upper_limit(toys: ToyEnsemble, solution: Solution, grid: Grid) -> Floats:
    """Shares for the toys that reduce the error of the upper limit."""
    s, rule = np.array([max(solution.upper, toys.scan[0])]), solution.rule
    at_limit = toys.at(s)
    folded = rule.fold(at_limit)
    observed = folded.statistic(solution.observed(s), np.array([solution.null_ratio]))
    in_tail = folded.statistic(at_limit.ratio, at_limit.null_ratio) >= observed
    # The limit is where p(s) - α vanishes, which is the sum of these terms.
    terms = (at_limit.weight * (in_tail - rule.alpha))[0]
    shares = _AT_LIMIT_PART * _around_signal(grid, s[0])
    shares += _for_least_noise(toys, grid, terms, float(s[0]))
    if solution.accepted.upper < solution.fc.upper and grid.reweight:
        nearest = np.argsort(np.abs(toys.curves.null_ratio - rule.threshold), kind="stable")
        best_fit = np.median(toys.curves.best_fit[nearest[:_TOYS_AT_THRESHOLD]])
        shares += _ENVELOPE_PART * _around_signal(grid, best_fit)
    if solution.floor > solution.accepted.upper:
        shares += _POWER_FLOOR_PART * _at_null(grid) + _for_null_tail(toys, grid, rule.threshold)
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
        return _at_null(grid) if s == grid.null else _around_signal(grid, s)
    largest = np.argsort(-np.abs(terms), kind="stable")[:_LARGEST_TERMS]
    variance = (terms[largest] / max(np.abs(terms).max(), 1e-300)) ** 2
    gain = (np.exp(toys.weights.log_weight[:, largest]) * variance).sum(axis=1)
    return _shares(grid, (gain / max(gain.max(), 1e-300)) ** 2)


def _shares(grid: Grid, density: Floats) -> Floats:
    """Each node's share of toys that have this density in each standard deviation along s."""
    shares = (density + 1e-12) * np.gradient(grid.distances)
    return np.asarray(shares / shares.sum())


def _around(grid: Grid, distance: float) -> Floats:
    """Shares for toys that are to count at one distance."""
    width = _GROUP_WIDTH if grid.reweight else _UNWEIGHTED_GROUP_WIDTH
    centre = np.clip(distance, 0, grid.distances[-1])
    return _shares(grid, np.exp(-0.5 * ((grid.distances - centre) / width) ** 2))


def _around_signal(grid: Grid, s: float) -> Floats:
    return _around(grid, float(grid.distance(s)))


def _up_to(grid: Grid, distance: float) -> Floats:
    """Even shares up to a distance, and smaller ones beyond."""
    return _shares(grid, np.where(grid.distances <= distance, 1.0, _OUTER_DENSITY))


def _rise_of_significance(grid: Grid) -> Floats:
    """How many σ the signed root of the data's R' changes by, for each σ along the grid.

    That is about 1, unless nuisance parameters make up for the signal. Toys from there look like
    those from smaller signals, and tell little about a limit or the threshold.
    """
    ratio = grid.observed_curve()(grid.nodes)[:, 0].clip(-HUGE, HUGE)
    change = np.abs(np.gradient(np.sign(ratio) * np.sqrt(np.abs(ratio))))
    # Next to ``poi_max``, nodes can lie at the same distance.
    rise = change / np.maximum(np.gradient(grid.distances), 1e-12)
    return np.asarray((rise / _ORDINARY_RISE).clip(_LEAST_DENSITY, 1.0))


def _at_null(grid: Grid) -> Floats:
    return np.asarray(np.eye(len(grid.nodes))[0])


def _share_out(requests: list[ToyRequest], total: int) -> Integers:
    """Divide ``total`` toys among the requests, in proportion to what they ask for."""
    if not total:
        return np.zeros(0, dtype=np.int64)
    return whole_numbers(np.sum([it.count * it.shares for it in requests], axis=0), total)


def whole_numbers(shares: Floats, total: int) -> Integers:
    """Round shares to counts that sum to ``total``."""
    running = np.round(np.cumsum(shares) / shares.sum() * total).astype(np.int64)
    return np.asarray(np.diff(running, prepend=0))
