"""How many toys to throw, and at which nodes.

A toy counts most at signals within about 1σ of where it was thrown, so toys go where the result is
read off:

* **At the upper limit** (and the lower one), whose error is what ``precision`` bounds.
* **Up to the threshold.** Background alone passes 3σ once in 740 toys, but a signal of 3σ does so
  every second time. Such toys, weighted back to the null, measure the threshold and p0. The same
  toys hold the expected limits.
* **At the null**, since the expected limits are those of background-only toys.

The first round must guess the limits from the best fit. Later rounds know them, and are planned
in ``toy_requests.py``.

The weights allow for any allocation, and the coverage holds for all. So the constants here are
judgements that decide how soon a result is precise.
"""

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc.construction.solution import Levels
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.memory_needs import can_throw
from pyhf_mfc.inference.options import MOST_TOYS_FOR_PRECISION, Options
from pyhf_mfc.toys.ensembles import HYBRID_NOT_REWEIGHTED
from pyhf_mfc.toys.grid import Grid

# --- The size of a round ---
# The error of a limit falls as 1 / sqrt(toys), and this / precision² toys suffice for most data.
_FIRST_ROUND_FACTOR = 4
_FIRST_ROUND_RANGE = (2_000, 20_000)
# The run gives up at this / precision² toys, since a limit on a flat p(s) could take any number.
_CAP_FACTOR = 40
_CAP_RANGE = (50_000, MOST_TOYS_FOR_PRECISION)
# Of a fixed number of toys, this share is thrown first, and the rest once the limits are known.
_FIRST_SHARE_OF_NTOYS = 0.7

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

# --- The tail beyond the threshold ---
# A tail that holds fewer effective toys than this is too rough for its error to be estimated.
FEWEST_IN_TAIL = 20
# Without reweighting, the threshold may take this share of ``ntoys``; the limits need the rest.
_MOST_NULL_SHARE = 0.8
# If ``ntoys`` is not given, it may take this many toys.
_MOST_NULL_TOYS = 1_000_000
# The error message advises this multiple of the threshold's toys, to leave some for the limits.
_ADVISED_MULTIPLE = 1.5


def toy_cap(options: Options) -> int:
    """The pool size at which no further round is thrown: 100,000 at the default precision."""
    return options.ntoys or int(np.clip(round(_CAP_FACTOR / options.precision**2), *_CAP_RANGE))


def first_round(grid: Grid, options: Options, is_only_round: bool) -> Integers:
    """The number of toys at each node. The limits are guessed as for a Gaussian."""
    levels, null_toys = options.levels, extra_null_toys(grid, options, options.ntoys)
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
        shares += _NULL_PART * shares_at_null(grid)
    # An excess within 1σ of the threshold may well turn out to have a lower limit.
    if best > levels.discovery_sigma - 1:
        shares += _LOWER_LIMIT_PART * _around(grid, best - z + inwards)
    if not grid.reweight:
        shares = np.maximum(shares, _LEAST_UNWEIGHTED_SHARE)
    counts = whole_numbers(shares, total)
    counts[0] += null_toys
    return counts


def even_round(grid: Grid, options: Options, total: int, highest_signal: float) -> Integers:
    """Toys for a belt that is equally good at all signals up to one, as a coverage study needs."""
    if total <= 0:
        return np.zeros(0, dtype=np.int64)
    end = max(
        float(grid.distance(highest_signal)) + _BEYOND_SIGNALS,
        options.levels.discovery_sigma + _BEYOND_OBSERVED,
    )
    shares = (1 - _NULL_PART) * _up_to(grid, end) + _NULL_PART * shares_at_null(grid)
    counts = whole_numbers(shares, total)
    counts[0] += extra_null_toys(grid, options, None)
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


def toys_as_planned(options: Options, thrown: int) -> int:
    """A result's toys without the later rounds. Side questions get a share of these."""
    return min(thrown, options.ntoys or first_round_size(options))


def null_toys_needed(levels: Levels) -> int:
    """How many background-only toys the threshold needs if toys are not reweighted."""
    return int(np.ceil(FEWEST_IN_TAIL / levels.gamma))


def extra_null_toys(grid: Grid, options: Options, ntoys: int | None) -> int:
    """The background-only toys to add for the threshold, which is none if toys are reweighted."""
    check_threshold_is_affordable(grid, options, ntoys)
    return 0 if grid.reweight or not grid.starts_at_null else null_toys_needed(options.levels)


def check_threshold_is_affordable(grid: Grid, options: Options, ntoys: int | None) -> None:
    """Refuse a threshold that would take too many toys without reweighting."""
    if grid.reweight or not grid.starts_at_null:
        return
    needed = null_toys_needed(levels := options.levels)
    if needed > (_MOST_NULL_SHARE * ntoys if ntoys else _MOST_NULL_TOYS):
        advised = int(_ADVISED_MULTIPLE * needed)
        cause, remedy = "", "Keep reweighting on"
        if options.reweight:
            cause, remedy = f"{HYBRID_NOT_REWEIGHTED} ", "Use construction='profile'"
        remedy = f"Pass ntoys={advised} or more" if can_throw(advised) else remedy
        raise InputError(
            f"{cause}Without reweighting, a {levels.discovery_sigma:.3g}σ threshold needs "
            f"{needed:,} background-only toys to see {FEWEST_IN_TAIL} beyond it. {remedy}, or "
            "lower the threshold."
        )


def shares_of_density(grid: Grid, density: Floats) -> Floats:
    """Each node's share of toys that have this density in each standard deviation along s."""
    shares = (density + 1e-12) * np.gradient(grid.distances)
    return np.asarray(shares / shares.sum())


def _around(grid: Grid, distance: float) -> Floats:
    """Shares for toys that are to count at one distance."""
    width = _GROUP_WIDTH if grid.reweight else _UNWEIGHTED_GROUP_WIDTH
    centre = np.clip(distance, 0, grid.distances[-1])
    return shares_of_density(grid, np.exp(-0.5 * ((grid.distances - centre) / width) ** 2))


def shares_around_signal(grid: Grid, s: float) -> Floats:
    """Shares for toys that are to count at s."""
    return _around(grid, float(grid.distance(s)))


def _up_to(grid: Grid, distance: float) -> Floats:
    """Even shares up to a distance, and smaller ones beyond."""
    return shares_of_density(grid, np.where(grid.distances <= distance, 1.0, _OUTER_DENSITY))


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


def shares_at_null(grid: Grid) -> Floats:
    """All toys at the first node."""
    return np.asarray(np.eye(len(grid.nodes))[0])


def whole_numbers(shares: Floats, total: int) -> Integers:
    """Round shares to counts that sum to ``total``."""
    running = np.round(np.cumsum(shares) / shares.sum() * total).astype(np.int64)
    return np.asarray(np.diff(running, prepend=0))
