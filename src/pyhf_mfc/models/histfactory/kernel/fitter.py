"""The kernels that Python calls. Each lane takes a toy through all its fits, then takes the next.

A toy is fitted at each knot in turn, each fit starting from the last, and then freely from the
best. When a fit lands in a better well than the one before it, the earlier knots are revisited.
"""

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.models.compiling import inner, kernel
from pyhf_mfc.models.histfactory.kernel import minimiser
from pyhf_mfc.models.histfactory.kernel.flatten import Flat
from pyhf_mfc.models.histfactory.kernel.lanes import WIDTH, get, put
from pyhf_mfc.models.histfactory.kernel.likelihood import evaluate, fill_gradient
from pyhf_mfc.models.histfactory.kernel.minimiser import advance, begin
from pyhf_mfc.models.histfactory.kernel.scratch import Scratch, as_pointers, cut_scratch
from pyhf_mfc.models.histfactory.kernel.second_minima import hop, rank_second_minima

# The first entries of a fit's record; the parameters follow.
VALUE, SLOPE, CONVERGED, EVALUATIONS, POINT = range(5)
# A lane's task: its toy, the fit at hand, the furthest fit so far, and how the search has gone.
_TOY, _FIT, _FURTHEST, _HOPS, _RESTARTS, _IMPROVED = range(6)
TASKS_SHAPE = (WIDTH, 6)
_MAX_HOPS, _MAX_RESTARTS = 5, 2
# A second minimum must be lower by this, in -ln L, to count as another.
_BETTER = 1e-4


@inner
def _load(m: Flat, w: Scratch, lane: int, toys: Floats, toy: int) -> None:
    for b in range(m.n_bins):
        put(w.counts, b, lane, toys[toy, b])
        put(w.multiplier, b, lane, 0.0)
        put(w.dual, b, lane, 0.0)
    for j in range(m.n_params):
        put(w.aux, j, lane, toys[toy, m.n_bins + j])
        put(w.point, j, lane, toys[toy, m.n_bins + m.n_params + j])


@inner
def _restore(m: Flat, w: Scratch, lane: int, records: Floats, toy: int, fit: int) -> None:
    for j in range(m.n_free):
        put(w.point, j, lane, records[toy, fit, POINT + j])
        put(w.pinned, j, lane, 0.0)


@inner
def _record(m: Flat, w: Scratch, lane: int, records: Floats, toy: int, fit: int) -> bool:
    """Keep the lane's result if it is the fit's first or its best; return whether it was."""
    value = get(w.state, minimiser.RESULT, lane)
    converged = get(w.state, minimiser.STATUS, lane) == minimiser.CONVERGED
    is_first = records[toy, fit, EVALUATIONS] == 0
    records[toy, fit, EVALUATIONS] += get(w.state, minimiser.EVALUATIONS, lane)
    margin = -_BETTER if records[toy, fit, CONVERGED] else _BETTER
    if not (is_first or value < records[toy, fit, VALUE] + margin):
        return False
    records[toy, fit, VALUE], records[toy, fit, CONVERGED] = value, converged
    records[toy, fit, SLOPE] = get(w.state, minimiser.RESULT_SLOPE, lane)
    for j in range(m.n_params):
        records[toy, fit, POINT + j] = get(w.point, j, lane)
    return True


@inner
def _lowest_knot(records: Floats, toy: int) -> int:
    lowest = 0
    for fit in range(records.shape[1] - 1):
        if records[toy, fit, VALUE] < records[toy, lowest, VALUE]:
            lowest = fit
    return lowest


@inner
def _fell_off_the_curve(records: Floats, toy: int, fit: int) -> bool:
    """Whether a fit lies lower than the slopes at both ends allow, as after a change of well."""
    way = records[toy, fit, POINT] - records[toy, fit - 1, POINT]
    least = min(way * records[toy, fit - 1, SLOPE], way * records[toy, fit, SLOPE])
    return bool(records[toy, fit, VALUE] - records[toy, fit - 1, VALUE] < least - 0.02)


@inner
def _extrapolate(
    m: Flat, w: Scratch, lane: int, records: Floats, toy: int, s: float, fit: int
) -> None:
    """Start the next knot where the last two fits point."""
    last, before = records[toy, fit, POINT], records[toy, fit - 1, POINT]
    share = min(0.8 * (s - last) / (last - before), 1.5)
    for j in range(1, m.n_free):
        x = records[toy, fit, POINT + j]
        guess = x + share * (x - records[toy, fit - 1, POINT + j])
        if m.precision[j] > 0.0 or guess > 0.5 * x:
            put(w.point, j, lane, min(max(guess, m.lower[j]), m.upper[j]))


@inner
def _next_fit(
    m: Flat,
    w: Scratch,
    lane: int,
    tasks: Integers,
    ranges: Floats,
    anchor: int,
    truth: Floats,
    records: Floats,
) -> bool:
    """Take the result of a descent, and set up the toy's next. False when the toy is done."""
    toy, fit, furthest = tasks[lane, _TOY], tasks[lane, _FIT], tasks[lane, _FURTHEST]
    free, is_revisit = len(ranges) - 1, fit < furthest
    if _record(m, w, lane, records, toy, fit):
        tasks[lane, _IMPROVED] |= is_revisit or tasks[lane, _HOPS] > 0
        rank_second_minima(m, w, lane, tasks[lane, _HOPS] == 0)
    _restore(m, w, lane, records, toy, fit)
    if not records[toy, fit, CONVERGED] and tasks[lane, _RESTARTS] < _MAX_RESTARTS:
        # A descent that is stuck has mostly learnt a wrong damping or secant, and can forget it.
        tasks[lane, _RESTARTS] += 1
        return True
    if fit == anchor and not is_revisit and tasks[lane, _HOPS] == 0:
        for j in range(m.n_free):
            put(w.point, j, lane, truth[j])
        tasks[lane, _HOPS] += 1
        return True
    if not is_revisit and tasks[lane, _HOPS] < _MAX_HOPS and hop(m, w, lane):
        tasks[lane, _HOPS] += 1
        return True

    new_well = tasks[lane, _IMPROVED] > 0
    tasks[lane, _HOPS] = tasks[lane, _RESTARTS] = tasks[lane, _IMPROVED] = 0
    if fit > 0 and (
        new_well or (furthest == fit < free and _fell_off_the_curve(records, toy, fit))
    ):
        tasks[lane, _FIT] = _lowest_knot(records, toy) if fit == free else fit - 1
        return True
    if furthest == free:
        return False

    tasks[lane, _FIT] = tasks[lane, _FURTHEST] = furthest + 1
    if furthest + 1 < free:
        _restore(m, w, lane, records, toy, furthest)
        if furthest > 0 and not is_revisit:
            _extrapolate(m, w, lane, records, toy, ranges[furthest + 1, 0], furthest)
        return True
    lowest = _lowest_knot(records, toy)
    _restore(m, w, lane, records, toy, lowest)
    if ranges[lowest, 0] == ranges[free, 0] and records[toy, lowest, SLOPE] > 0.0:
        # The likelihood falls away from the bound, so the best fit is there.
        for entry in range(records.shape[2]):
            records[toy, free, entry] = records[toy, lowest, entry]
        return False
    return True


@kernel
def fit_toys(
    flat: Flat,
    block: Floats,
    starts: Integers,
    toys: Floats,
    ranges: Floats,
    anchor: int,
    truth: Floats,
    tasks: Integers,
    records: Floats,
) -> None:
    """Fit each toy with the POI in each of ``ranges``: the knots, and last the free fit's.

    At the knot ``anchor``, if it is not -1, a second descent starts from the point ``truth``.
    """
    m, w, has_kinks = as_pointers(flat), cut_scratch(block, starts), False
    for j in range(m.n_free):
        has_kinks |= m.kinked[j] > 0
    taken = busy = 0
    for lane in range(WIDTH):
        # A lane that stays idle still computes, and must have sound numbers to do it on.
        _load(m, w, lane, toys, min(lane, len(toys) - 1))
    while True:
        for lane in range(WIDTH):
            status = get(w.state, minimiser.STATUS, lane)
            if status == minimiser.RUNNING:
                continue
            if status == minimiser.IDLE or not _next_fit(
                m, w, lane, tasks, ranges, anchor, truth, records
            ):
                busy -= status != minimiser.IDLE
                if taken == len(toys):
                    put(w.state, minimiser.STATUS, lane, minimiser.IDLE)
                    continue
                tasks[lane, _TOY], tasks[lane, _FIT], tasks[lane, _FURTHEST] = taken, 0, 0
                _load(m, w, lane, toys, taken)
                taken, busy = taken + 1, busy + 1
            fit = tasks[lane, _FIT]
            begin(m, w, lane, ranges[fit, 0], ranges[fit, 1])
        if not busy:
            return
        while not advance(m, w, has_kinks):
            pass


@kernel
def evaluate_toys(
    flat: Flat, block: Floats, starts: Integers, toys: Floats, records: Floats
) -> None:
    """Record -ln L, the rates and the gradient of each toy at its own point."""
    m, w = as_pointers(flat), cut_scratch(block, starts)
    for first in range(0, len(toys), WIDTH):
        for lane in range(WIDTH):
            _load(m, w, lane, toys, min(first + lane, len(toys) - 1))
        w.state[0] = evaluate(m, w)[0]
        fill_gradient(m, w)
        for lane in range(min(WIDTH, len(toys) - first)):
            records[first + lane, 0] = get(w.state, 0, lane)
            for b in range(m.n_bins):
                records[first + lane, 1 + b] = max(get(w.rate, b, lane), m.bin_floor)
            for j in range(m.n_free):
                records[first + lane, 1 + m.n_bins + j] = get(w.gradient, j, lane)
