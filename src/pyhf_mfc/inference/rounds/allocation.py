"""How many toys a round has, and at which nodes the first round throws them.

A toy counts most at signals within about 1σ of where it was thrown. The first round spreads its
toys evenly as far as the limits and the threshold may lie. Background alone passes 3σ once in 740
toys, but a signal of 3σ does so every second time; so such toys, weighted back to the null, measure
the threshold and p0. Later rounds know the limits, and are planned in ``requests.py``.

The weights allow for any allocation, and the coverage holds for all. So the rules here decide only
how soon a result is precise. Each says how much longer ATLAS's patchsets take without it.
"""

from dataclasses import replace

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc.construction.solution import Levels
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.memory_needs import can_throw
from pyhf_mfc.inference.options import FEWEST_TOYS, MOST_TOYS_FOR_PRECISION, Options
from pyhf_mfc.toys.ensembles import HYBRID_NOT_REWEIGHTED
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.pool import Pool

# The error of a limit falls as 1 / sqrt(toys), and this / precision² toys suffice for most data.
_FIRST_ROUND_FACTOR = 4
_FIRST_ROUND_RANGE = (2_000, 20_000)
# The run gives up at this / precision² toys, since a limit on a flat p(s) could take any number.
_CAP_FACTOR = 40
_CAP_RANGE = (50_000, MOST_TOYS_FOR_PRECISION)
# Costly toys start with this fraction of the first round, which is often enough. For cheap ones, a
# further round would take longer than the toys that it might save.
SLOW_FRACTION = 0.25
# Of a fixed number of toys, this fraction is thrown first, and the rest once the limits are known.
_FIRST_FRACTION_OF_NTOYS = 0.7

# The expected limits are those of background-only toys, and the null has nodes on one side only. So
# it gets this fraction for itself. Without that, the stau and 3l patches take 25 % longer.
_FRACTION_AT_NULL = 0.1
# Beyond the limits and the threshold, where fits cost most, toys are only this dense. That still
# leaves no s without any. At the full density, the stau patches take 23 % longer.
_OUTER_DENSITY = 0.25
# A node is fully useful where the data's significance rises by this much for each σ along the grid.
# The second number is the least usefulness.
_ORDINARY_RISE, _LEAST_USEFULNESS = 0.6, 0.15
# A tail that holds fewer effective toys than this is too rough for its error to be estimated.
FEWEST_IN_TAIL = 20
# Without reweighting, the threshold may take this many toys; or this fraction of a given ``ntoys``.
_MOST_NULL_TOYS, _MOST_NULL_FRACTION = 1_000_000, 0.8


def toy_cap(options: Options) -> int:
    """The pool size at which no further round is thrown: 100,000 at the default precision."""
    return options.ntoys or int(np.clip(round(_CAP_FACTOR / options.precision**2), *_CAP_RANGE))


def first_round_size(options: Options, *, is_slow: bool = False) -> int:
    """How many toys suffice for ``precision`` with most data; or often, for a slow model."""
    factor = _FIRST_ROUND_FACTOR * (SLOW_FRACTION if is_slow else 1)
    return int(np.clip(round(factor / options.precision**2), *_FIRST_ROUND_RANGE))


def round_size(wanted: float, thrown: int, cap: int) -> int:
    """The toys of a later round, if ``wanted`` more seem to be needed.

    Each round repeats the whole construction, so it adds at least a tenth of the toys so far. It at
    most doubles them, since the error that asks for more is itself rough.
    """
    return int(max(min(np.clip(wanted, 0.1 * thrown, thrown), cap - thrown), 0)) if wanted else 0


def toys_as_planned(options: Options) -> int:
    """The toys that the options stand for. The nuisance check and CLs may add a fraction."""
    return options.ntoys or first_round_size(options)


def divide_toys(total: int, count: int) -> list[int]:
    """Divide a number of toys among ``count`` ensembles."""
    return [max((total + k) // count, FEWEST_TOYS) for k in range(count)]


def options_of_each(options: Options, count: int) -> list[Options]:
    """The options of each of ``count`` ensembles, among which ``ntoys`` is divided."""
    if not options.ntoys:
        return [options] * count
    return [replace(options, ntoys=size) for size in divide_toys(options.ntoys, count)]


def first_round(
    pool: Pool, options: Options, *, is_slow: bool = False, is_only_round: bool = False
) -> Integers:
    """The number of toys at each node; none for a pool that has had its first round."""
    grid, ntoys = pool.grid, options.ntoys and max(options.ntoys, pool.size)
    # This comes first, as it also refuses stored toys that are too few for a higher threshold.
    null_toys = extra_null_toys(grid, options, ntoys)
    if pool.batches:
        return np.zeros(0, dtype=np.int64)
    total = first_round_size(options, is_slow=is_slow)
    if ntoys:
        total = int((1.0 if is_only_round else _FIRST_FRACTION_OF_NTOYS) * (ntoys - null_toys))
    return _spread(grid, options.levels, end_of_limits(grid, options.levels), total, null_toys)


def even_round(pool: Pool, options: Options, size: int, highest_signal: float) -> Integers:
    """Fill a pool up to ``size``, for a belt that is good at all signals of a coverage study."""
    if (total := size - pool.planned_size) <= 0:
        return np.zeros(0, dtype=np.int64)
    # The belt's upper tail at the highest signal is made of toys from some 1.5σ above it.
    grid, end = pool.grid, float(pool.grid.distance(highest_signal)) + 1.5
    return _spread(grid, options.levels, end, total, extra_null_toys(grid, options, None))


def end_of_limits(grid: Grid, levels: Levels) -> float:
    """The distance in σ that holds the +2σ expected limit, and 1σ more than the observed one."""
    return levels.interval_sigma + max(2.5, float(grid.distance(grid.observed.best_fit)) + 1)


def _spread(grid: Grid, levels: Levels, end: float, total: int, null_toys: int) -> Integers:
    """Spread toys up to the distance ``end``, and at least to 1σ beyond the threshold."""
    fractions = fractions_up_to(grid, max(end, levels.discovery_sigma + 1))
    if grid.reweight:
        fractions *= _usefulness(grid)
    fractions[0] += _FRACTION_AT_NULL * fractions.sum() * grid.starts_at_null
    counts = whole_numbers(fractions, total)
    counts[0] += null_toys
    return counts


def _usefulness(grid: Grid) -> Floats:
    """1 at most nodes, and less where nuisance parameters make up for a larger signal.

    The data's significance then rises by far less than 1σ for each σ along the grid. Toys from
    there look like those from smaller signals. Without this, the stau patches take 11 % longer.
    """
    ratio = grid.observed_curve()(grid.nodes)[:, 0].clip(-HUGE, HUGE)
    change = np.abs(np.gradient(np.sign(ratio) * np.sqrt(np.abs(ratio))))
    # Next to ``poi_max``, nodes can lie at the same distance.
    rise = change / np.maximum(np.gradient(grid.distances), 1e-12)
    return np.asarray((rise / _ORDINARY_RISE).clip(_LEAST_USEFULNESS, 1.0))


def null_toys_needed(levels: Levels) -> int:
    """How many background-only toys the threshold needs if toys are not reweighted."""
    return int(np.ceil(FEWEST_IN_TAIL / levels.gamma))


def extra_null_toys(grid: Grid, options: Options, ntoys: int | None) -> int:
    """The background-only toys that the threshold needs without reweighting. Refuse too many."""
    if grid.reweight or not grid.starts_at_null:
        return 0
    needed = null_toys_needed(levels := options.levels)
    if needed <= (_MOST_NULL_FRACTION * ntoys if ntoys else _MOST_NULL_TOYS):
        return needed
    # Half as many again are left for the limits.
    advised, cause, remedy = int(1.5 * needed), "", "Keep reweighting on"
    if options.reweight:
        cause, remedy = f"{HYBRID_NOT_REWEIGHTED} ", "Use construction='profile'"
    remedy = f"Pass ntoys={advised} or more" if can_throw(advised) else remedy
    raise InputError(
        f"{cause}Without reweighting, a {levels.discovery_sigma:.3g}σ threshold needs {needed:,} "
        f"background-only toys to see {FEWEST_IN_TAIL} beyond it. {remedy}, or lower the threshold."
    )


def fractions_around(grid: Grid, s: float) -> Floats:
    """Each node's fraction of toys that are to count at s."""
    # In σ. Without reweighting, a toy counts only next to its own node.
    width = 0.7 if grid.reweight else 0.3
    return fractions_of(grid, np.exp(-0.5 * ((grid.distances - grid.distance(s)) / width) ** 2))


def fractions_up_to(grid: Grid, distance: float) -> Floats:
    """The same for toys that are spread evenly up to a distance, and are fewer beyond."""
    return fractions_of(grid, np.where(grid.distances <= distance, 1.0, _OUTER_DENSITY))


def fractions_of(grid: Grid, density: Floats) -> Floats:
    """The same for toys that have this density in each standard deviation along s."""
    fractions = (density + 1e-12) * np.gradient(grid.distances)
    return np.asarray(fractions / fractions.sum())


def whole_numbers(fractions: Floats, total: int) -> Integers:
    """Round fractions to counts that sum to ``total``."""
    running = np.round(np.cumsum(fractions) / fractions.sum() * total).astype(np.int64)
    return np.asarray(np.diff(running, prepend=0))
