"""The two functions that Python calls, and the order in which a toy's fits are made.

A toy is fitted with the POI fixed at each knot in turn, each fit starting from the last, and then
with the POI free. A *fit* keeps the best result of one or more descents. When a fit finds a lower
local minimum than the one that it started in, earlier knots are fitted again from there. Each lane
takes a toy through all its fits, and then takes the next toy. See "The order of a toy's fits" in
docs/kernel.md.
"""

from typing import Any, TypeAlias

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.compiling import inner, kernel
from pyhf_mfc.models.histfactory.kernel.lanes import WIDTH, get, put
from pyhf_mfc.models.histfactory.kernel.likelihood import evaluate, fill_gradient
from pyhf_mfc.models.histfactory.kernel.minimiser import advance, start_descent
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI, ModelArrays
from pyhf_mfc.models.histfactory.kernel.scratch import (
    CONVERGED,
    IDLE,
    RUNNING,
    STATE,
    Scratch,
    as_pointers,
    cut_scratch,
)
from pyhf_mfc.models.histfactory.kernel.second_minima import find_restarts, move_to_restart

# An array, or one element, of the structured types below. In compiled code, fields are attributes.
Records: TypeAlias = Any

# What is asked of one fit of every toy
FIT_PLAN = np.dtype(
    [
        ("low", float),  # the range of the POI; both ends are the knot in a conditional fit
        ("high", float),
        ("first_start", np.int64),  # the fit's further starting points, as rows of `starts`
        ("n_starts", np.int64),
        ("ceiling", float),  # the highest -ln L at which a second minimum is worth looking for
    ],
    align=True,
)
# The best result so far of one fit of one toy
FIT_RESULT = np.dtype(
    [
        ("value", float),  # -ln L
        ("slope", float),  # its derivative in the POI
        ("evaluations", float),  # of -ln L, in all of the fit's descents
        ("converged", bool),
        ("amplified_cell", np.int64),  # as in `STATE`
    ],
    align=True,
)
# What one lane is working on
TASK = np.dtype(
    [
        ("toy", np.int64),
        ("fit", np.int64),  # the index of the fit at hand
        ("furthest", np.int64),  # the last fit begun so far; it is beyond `fit` during a revisit
        ("descents", np.int64),  # since the lane turned to this fit
        ("starts", np.int64),  # how many of the given starting points this fit has used
        ("restarts", np.int64),  # descents from candidates for a second minimum that found none
        ("retries", np.int64),  # descents of this fit that continued a stalled one
        ("is_retry", bool),  # whether the descent at hand is one of those
        ("improved", bool),  # whether a restart or a revisit has lowered this fit
    ],
    align=True,
)

# The most likely candidates for a second minimum come first, so a fit ends when this many in a row
# have found nothing.
_MAX_RESTARTS = 5
# Where -ln L has risen by this much from an earlier knot, the toy excludes the signal by 5.5σ, and
# has no weight. Its strongly pulled parameters would give many restarts, so none is made.
_EXCLUDED = 15.0
# A fit that still has not converged after this many retries is left to iminuit. They are needed
# in narrow, curved valleys, and all of them together take a hundredth of iminuit's time.
_MAX_RETRIES = 12
# A free fit gets fewer, since it can be finished by conditional fits, which converge more easily.
_MAX_FREE_RETRIES = 2
# Two minima are distinct if -ln L differs by more than this, 20 times a descent's tolerance.
DISTINCT_MINIMA = 1e-4
# If -ln L falls from one knot to the next by this much more than the slopes at both allow, the fit
# has changed to another minimum. A smaller excess can come from a slope that is not monotonic.
_PROFILE_MARGIN = 0.02
# The starting point at a knot is extrapolated along the last two fits. It goes only this fraction
# of the way, because the path curves, and at most this multiple of the last move.
_EXTRAPOLATION, _LONGEST_EXTRAPOLATION = 0.8, 1.5
# A factor is not extrapolated below this fraction of its value, because fits can stick at zero.
_LEAST_FACTOR_FRACTION = 0.5


@inner
def _load_toy(model: ModelArrays, scratch: Scratch, lane: int, toys: Floats, toy: int) -> None:
    """Copy a toy into a lane. Its row holds the counts, the auxiliary data and a starting point."""
    first_aux, first_param = model.n_bins, model.n_bins + model.n_params
    for b in range(model.n_bins):
        put(scratch.counts, b, lane, toys[toy, b])
        put(scratch.multiplier, b, lane, 0.0)
        put(scratch.expected_residual, b, lane, 0.0)
    for j in range(model.n_params):
        put(scratch.aux, j, lane, toys[toy, first_aux + j])
        put(scratch.point, j, lane, toys[toy, first_param + j])


@inner
def _load_point(
    model: ModelArrays, scratch: Scratch, lane: int, points: Floats, toy: int, fit: int
) -> None:
    """Put the lane at the best point of one of its toy's fits."""
    for j in range(model.n_free):
        put(scratch.point, j, lane, points[toy, fit, j])
        put(scratch.pinned, j, lane, 0.0)


@inner
def _keep_if_best(
    model: ModelArrays, scratch: Scratch, lane: int, task: Records, result: Records, points: Floats
) -> bool:
    """Store the lane's descent if it is its fit's first or best; return whether it was.

    It must be clearly lower to replace a converged result, and about as low to replace another.
    """
    state = scratch.state
    value, is_first = get(state, STATE.result, lane), result.evaluations == 0
    result.evaluations += get(state, STATE.evaluations, lane)
    margin = -DISTINCT_MINIMA if result.converged else DISTINCT_MINIMA
    converged = get(state, STATE.status, lane) == CONVERGED
    # A stalled descent may have left a rate below its floor, so its retry can end a little higher.
    is_finished = converged and task.is_retry
    if not (is_first or is_finished or value < result.value + margin):
        return False
    result.value, result.slope = value, get(state, STATE.result_slope, lane)
    result.converged = converged
    result.amplified_cell = int(get(state, STATE.amplified_cell, lane))
    for j in range(model.n_params):
        points[task.toy, task.fit, j] = get(scratch.point, j, lane)
    return True


@inner
def _best_knot(results: Records, toy: int, n_knots: int) -> int:
    """Return the index of the toy's conditional fit with the lowest -ln L."""
    lowest = 0
    for fit in range(n_knots):
        if results[toy, fit].value < results[toy, lowest].value:
            lowest = fit
    return lowest


@inner
def _changed_minimum(results: Records, points: Floats, toy: int, fit: int) -> bool:
    """Whether -ln L fell more since the last knot than the slopes at both knots can explain."""
    here, before = results[toy, fit], results[toy, fit - 1]
    distance = points[toy, fit, POI] - points[toy, fit - 1, POI]
    least_change = min(distance * before.slope, distance * here.slope)
    return bool(here.value - before.value < least_change - _PROFILE_MARGIN)


@inner
def _extrapolate(
    model: ModelArrays, scratch: Scratch, lane: int, points: Floats, toy: int, fit: int, knot: float
) -> None:
    """Guess the nuisance parameters at ``knot`` from the fits ``fit - 1`` and ``fit``."""
    last, before = points[toy, fit, POI], points[toy, fit - 1, POI]
    multiple = min(_EXTRAPOLATION * (knot - last) / (last - before), _LONGEST_EXTRAPOLATION)
    for j in range(POI + 1, model.n_free):
        x = points[toy, fit, j]
        guess = x + multiple * (x - points[toy, fit - 1, j])
        if model.precision[j] > 0.0 or guess > _LEAST_FACTOR_FRACTION * x:
            put(scratch.point, j, lane, min(max(guess, model.lower[j]), model.upper[j]))


@inner
def _choose_next_descent(
    model: ModelArrays,
    scratch: Scratch,
    lane: int,
    task: Records,
    plans: Records,
    starts: Floats,
    results: Records,
    points: Floats,
) -> bool:
    """Store the descent that has just ended, and choose the fit and starting point of the next.

    Return False if the toy has no fit left to make.
    """
    toy, fit, furthest = task.toy, task.fit, task.furthest
    n_knots = free_fit = len(plans) - 1
    result, is_revisit = results[toy, fit], fit < furthest
    if _keep_if_best(model, scratch, lane, task, result, points):
        task.improved |= not task.is_retry and (is_revisit or task.descents > 0)
        task.restarts = 0
        find_restarts(model, scratch, lane, task.descents == 0)
    task.descents += 1
    _load_point(model, scratch, lane, points, toy, fit)

    # The same fit again. A descent mostly stalls on a bad damping or BFGS update, and a new one
    # from the same point starts without them.
    most_retries = _MAX_RETRIES if plans[fit].low == plans[fit].high else _MAX_FREE_RETRIES
    task.is_retry = not result.converged and task.retries < most_retries
    if task.is_retry:
        task.retries += 1
        return True
    if not is_revisit and task.starts < plans[fit].n_starts:
        for j in range(model.n_free):
            put(scratch.point, j, lane, starts[plans[fit].first_start + task.starts, j])
        task.starts += 1
        return True
    may_restart = (task.improved or not is_revisit) and task.restarts < _MAX_RESTARTS
    may_restart &= not result.value > plans[fit].ceiling
    if may_restart and 0 < fit < free_fit:
        may_restart = result.value < results[toy, _best_knot(results, toy, fit)].value + _EXCLUDED
    if may_restart and move_to_restart(model, scratch, lane):
        task.restarts += 1
        return True

    # An earlier fit again, because the minimum that this one found may be lower there too.
    improved = task.improved
    task.descents, task.starts, task.restarts, task.retries, task.improved = 0, 0, 0, 0, False
    if fit > 0 and (
        improved or (furthest == fit < free_fit and _changed_minimum(results, points, toy, fit))
    ):
        task.fit = _best_knot(results, toy, n_knots) if fit == free_fit else fit - 1
        return True
    if furthest == free_fit:
        return False

    # The next knot, or after the last knot the free fit.
    task.fit = task.furthest = furthest + 1
    if task.fit < free_fit:
        _load_point(model, scratch, lane, points, toy, furthest)
        if furthest > 0 and not is_revisit:
            _extrapolate(model, scratch, lane, points, toy, furthest, plans[task.fit].low)
        return True
    lowest = _best_knot(results, toy, n_knots)
    _load_point(model, scratch, lane, points, toy, lowest)
    if plans[lowest].low == plans[free_fit].low and results[toy, lowest].slope > 0.0:
        # The best knot is the POI's lower bound, and -ln L rises from it: it is the free fit.
        results[toy, free_fit] = results[toy, lowest]
        for j in range(model.n_params):
            points[toy, free_fit, j] = points[toy, lowest, j]
        return False
    return True


@kernel
def fit_toys(
    arrays: ModelArrays,
    block: Floats,
    offsets: Integers,
    toys: Floats,
    plans: Records,
    starts: Floats,
    tasks: Records,
    results: Records,
    points: Floats,
) -> None:
    """Fit each toy with the POI in each of ``plans``. Parameters are in the kernel's order.

    Args:
        arrays: The model.
        block: The working memory, fresh from ``allocate_scratch``.
        offsets: Where its parts start, from the same call.
        toys: A row for each toy: the counts, an auxiliary datum for each parameter, and the
            starting point of its first fit.
        plans: A ``FIT_PLAN`` for each knot, and a last one for the free fit.
        starts: Further starting points, which all toys share.
        tasks: A zeroed ``TASK`` for each lane.
        results: A zeroed ``FIT_RESULT`` for each toy and range, which is filled in.
        points: Receives the fitted parameters for each toy and range.
    """
    model, scratch, has_kinks = as_pointers(arrays), cut_scratch(block, offsets), False
    for j in range(model.n_free):
        has_kinks |= model.kinked[j] > 0
    next_toy = busy_lanes = 0
    for lane in range(WIDTH):
        # A lane that gets no toy still computes, so it needs valid numbers.
        _load_toy(model, scratch, lane, toys, min(lane, len(toys) - 1))
    while True:
        for lane in range(WIDTH):
            status = get(scratch.state, STATE.status, lane)
            if status == RUNNING:
                continue
            task = tasks[lane]
            if status == IDLE or not _choose_next_descent(
                model, scratch, lane, task, plans, starts, results, points
            ):
                busy_lanes -= status != IDLE
                if next_toy == len(toys):
                    put(scratch.state, STATE.status, lane, IDLE)
                    continue
                task.toy, task.fit, task.furthest = next_toy, 0, 0
                _load_toy(model, scratch, lane, toys, next_toy)
                next_toy, busy_lanes = next_toy + 1, busy_lanes + 1
            plan = plans[task.fit]
            start_descent(model, scratch, lane, plan.low, plan.high)
            known = results[task.toy, task.fit]
            if known.converged:
                put(scratch.state, STATE.known_value, lane, known.value)
                for j in range(model.n_free):
                    put(scratch.known_minimum, j, lane, points[task.toy, task.fit, j])
        if not busy_lanes:
            return
        while not advance(model, scratch, has_kinks):
            pass


@kernel
def evaluate_toys(
    arrays: ModelArrays,
    block: Floats,
    offsets: Integers,
    toys: Floats,
    values: Floats,
    rates: Floats,
    gradients: Floats,
) -> None:
    """Fill a row of ``values`` (-ln L), ``rates`` and ``gradients`` for each toy, without a fit.

    The first four arguments are those of ``fit_toys``. Each toy is evaluated at its starting point.
    """
    model, scratch = as_pointers(arrays), cut_scratch(block, offsets)
    for first in range(0, len(toys), WIDTH):
        for lane in range(WIDTH):
            _load_toy(model, scratch, lane, toys, min(first + lane, len(toys) - 1))
        scratch.state[STATE.result], _ = evaluate(model, scratch)
        fill_gradient(model, scratch)
        for lane in range(min(WIDTH, len(toys) - first)):
            values[first + lane] = get(scratch.state, STATE.result, lane)
            for b in range(model.n_bins):
                rates[first + lane, b] = max(get(scratch.rate, b, lane), model.bin_floor)
            for j in range(model.n_free):
                gradients[first + lane, j] = get(scratch.gradient, j, lane)
