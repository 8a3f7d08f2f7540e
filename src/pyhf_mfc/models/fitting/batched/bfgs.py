"""The arithmetic of a descent between two evaluations of the cost, compiled by numba.

A step goes to the minimum of a quadratic model within the bounds, shortened to a trust radius.
Its *gain* is how much the model says that the cost will fall. The model starts from a measured
curvature, which BFGS updates correct. Steps and gradients are in units of the scales.

The inverse Hessian is never written out. It is a diagonal plus terms w v vᵀ: those of the measured
curvature, which many descents can share, two for each update, and one for each parameter that a
bound holds. So a step with hundreds of parameters needs neither their square in time nor in memory.
"""

import math
from typing import NamedTuple

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.compiling import kernel

# A descent keeps this many scales inside its bounds. Exactly on one, or on a kink, an automatic
# gradient is that of either side, or the mean of both.
MARGIN = 1e-6
# The trust radius of the first step, in scales, and its growth after a step that lowers the cost
FIRST_RADIUS, _GROWTH = 4.0, 3.0
# After a step that fails, it shrinks to the minimum of a parabola, but within these factors.
_MOST_SHRINKING, _LEAST_SHRINKING = 0.1, 0.5
# A step must bring this fraction of the fall that the gradient promises (Armijo's rule).
_LEAST_FALL = 1e-4
# If the cost has risen by this many times that fall, it is far from a parabola along the step, and
# the curvature is not updated.
_WILD_RISE = 3.0
# Nor is it if the cost has risen at all, and its slope by this many falls, as next to the pole of a
# rate at zero. Along a parabola that rises less than wildly, it is at most 8.
_WILD_SLOPE = 30.0
# One update lowers the curvature along a step to no less than this fraction (Powell's damping).
_LEAST_SOFTENING = 0.2
# At a kink, updates inflate the curvature until any gradient seems small. So a descent has only
# converged if the curvature that it began with predicts a gain of under this many tolerances.
_FIRST_CURVATURE_SLACK = 30.0

# Nothing here allocates. Without numba's counting of references, it compiles sooner.
_INNER = {"_nrt": False, "cache": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inner = kernel(**_INNER)


class State(NamedTuple):
    """Some descents, with a row for each. All arrays but the points are of the free parameters."""

    lower: Floats
    upper: Floats
    margins: Floats
    scales: Floats
    source: Integers
    diagonals: Floats
    factors: Floats
    """These three are the measured curvature, as in ``Curvature``."""
    updates: Floats
    weights: Floats
    """The v and w of the updates' terms. Here the first axis counts terms, the second descents."""
    n_updates: Integers
    watched: Integers
    covariances: Floats
    """After convergence, the inverse Hessian's rows of the ``watched`` parameters. They are zero
    for the parameters that a bound holds."""
    points: Floats
    """The lowest point so far."""
    values: Floats
    """Its cost, which is infinite before the first evaluation."""
    gradients: Floats
    trials: Floats
    """The point to evaluate next. After convergence, it is where the last step leads."""
    steps: Floats
    """From the point to the trial."""
    fractions: Floats
    """The fraction of the whole step that lies within the trust radius."""
    radii: Floats
    is_running: Flags
    converged: Flags
    held_terms: Floats
    held_variances: Floats
    scratch: Floats
    is_held: Flags
    """These four are working memory: a square matrix, one row, six rows and one row."""


@kernel(_nrt=False, no_cfunc_wrapper=True)
def advance(
    state: State,
    free: Integers,
    rows: Integers,
    values: Floats,
    gradients: Floats,
    tolerance: float,
) -> None:
    """Take in the cost at the trials of these rows; then choose their next trials, or end them."""
    scratch = state.scratch
    below, above = scratch[0], scratch[1]
    for place, n in enumerate(rows):
        point, step, scales = state.points[n], state.steps[n], state.scales[n]
        _judge_trial(state, n, values[place], gradients[place], scratch[2], scratch[3])
        for i, index in enumerate(free):
            below[i] = (state.lower[n, i] + state.margins[n, i] - point[index]) / scales[i]
            above[i] = (state.upper[n, i] - state.margins[n, i] - point[index]) / scales[i]
        gain, n_held = _bounded_step(state, n, state.n_updates[n])
        is_possible, is_done = state.values[n] < math.inf, abs(gain) < tolerance
        state.is_running[n] = is_possible and gain >= tolerance and state.radii[n] > MARGIN
        state.fractions[n] = min(state.radii[n] / _length(step), 1.0)
        for i, index in enumerate(free):
            step[i] *= state.fractions[n]
            # A step to a bound must end on it, in spite of the rounding. The last one needs no
            # gradient, and so goes on across the margin.
            there, margin = point[index] + step[i] * scales[i], state.margins[n, i]
            if there <= state.lower[n, i] + 1.5 * margin:
                there = state.lower[n, i] + (0.0 if is_done else margin)
            elif there >= state.upper[n, i] - 1.5 * margin:
                there = state.upper[n, i] - (0.0 if is_done else margin)
            state.trials[n, index] = there
        if is_possible and is_done:
            for k, i in enumerate(state.watched):
                _fill_column(state, n, state.n_updates[n], n_held, i, state.covariances[n, k])
            gain, _ = _bounded_step(state, n, 0)
            state.converged[n] = gain < _FIRST_CURVATURE_SLACK * tolerance


@_inner
def _judge_trial(
    state: State, n: int, value: float, gradient: Floats, change: Floats, predicted: Floats
) -> None:
    """Learn from a trial, and go there if it is lower. The last two arrays are scratch space."""
    step, before, count = state.steps[n], state.gradients[n], state.n_updates[n]
    rise = value - state.values[n] if math.isfinite(value + _dot(gradient, gradient)) else math.inf
    fall = -_dot(before, step)
    measured = _dot(gradient, step) + fall
    if -math.inf < rise < _WILD_RISE * fall and (rise < 0 or measured < _WILD_SLOPE * fall):
        # The BFGS update. By the model, the slope along the step changes by fraction x fall.
        along = max(measured, _LEAST_SOFTENING * state.fractions[n] * fall)
        for i in range(len(step)):
            damping = (along - measured) / fall * before[i] if step[i] else 0.0
            change[i] = gradient[i] - before[i] - damping
        _multiply(state, n, count, change, predicted)
        # With p = H⁻¹y, the update is w s sᵀ - (s pᵀ + p sᵀ) / s·y, and that is two squares.
        stretch = along + _dot(predicted, change)
        for i in range(len(step)):
            state.updates[count, n, i] = step[i] - predicted[i] * (along / stretch)
            state.updates[count + 1, n, i] = predicted[i]
        state.weights[count, n], state.weights[count + 1, n] = stretch / along**2, -1 / stretch
        state.n_updates[n] = count + 2
    if rise < -_LEAST_FALL * fall:
        state.values[n], state.radii[n] = value, max(state.radii[n], _GROWTH * _length(step))
        for i in range(len(step)):
            before[i] = gradient[i]
        for i in range(state.points.shape[1]):
            state.points[n, i] = state.trials[n, i]
    else:
        factor = min(max(fall / (2 * (rise + fall)), _MOST_SHRINKING), _LEAST_SHRINKING)
        state.radii[n] = factor * _length(step)


@_inner
def _bounded_step(state: State, n: int, n_updates: int) -> tuple[float, int]:
    """Find the step between the first two rows of ``scratch``; return its gain and the number held.

    A parameter is *held* if the gradient pushes it against its bound, or once the way to the
    model's minimum meets that bound. Holding one is conditioning a Gaussian on its value, with the
    inverse Hessian as the covariance. The way then goes on to the minimum of the others.
    """
    step, gradient, is_held = state.steps[n], state.gradients[n], state.is_held
    size, below, above, reached = len(step), state.scratch[0], state.scratch[1], state.scratch[4]
    _multiply(state, n, n_updates, gradient, step)
    for i in range(size):
        step[i], reached[i], is_held[i] = -step[i], 0.0, False
    gain, n_held = -_dot(gradient, step) / 2, 0
    while True:
        first, fraction = -1, math.inf
        for i in range(size):
            if is_held[i]:
                continue
            if (below[i] >= 0 and gradient[i] > 0) or (above[i] <= 0 and gradient[i] < 0):
                first, fraction = i, 0.0
                break
            allowed = min(max(step[i], below[i]), above[i])
            if allowed != step[i] and (allowed - reached[i]) / (step[i] - reached[i]) < fraction:
                first, fraction = i, max((allowed - reached[i]) / (step[i] - reached[i]), 0.0)
        if first < 0:
            return gain, n_held
        column = state.held_terms[n_held]
        _fill_column(state, n, n_updates, n_held, first, column)
        for i in range(size):
            reached[i] += fraction * (step[i] - reached[i])
        shift, is_held[first] = reached[first] - step[first], True
        gain -= shift**2 / (2 * column[first])
        for i in range(size):
            step[i] = reached[i] if is_held[i] else step[i] + shift * column[i] / column[first]
        state.held_variances[n_held] = column[first]
        n_held += 1


@_inner
def _multiply(state: State, n: int, n_updates: int, vector: Floats, result: Floats) -> None:
    """Multiply a vector by the inverse Hessian of descent n, after this many terms of updates."""
    diagonal, factors = state.diagonals[state.source[n]], state.factors[state.source[n]]
    for i in range(len(vector)):
        result[i] = diagonal[i] * vector[i]
    for k in range(len(factors)):
        _add(_dot(factors[k], vector), factors[k], result)
    for k in range(n_updates):
        term = state.updates[k, n]
        _add(state.weights[k, n] * _dot(term, vector), term, result)


@_inner
def _fill_column(
    state: State, n: int, n_updates: int, n_held: int, index: int, column: Floats
) -> None:
    """Find one column of the inverse Hessian, given the values of the parameters that are held."""
    unit = state.scratch[5]
    for i in range(len(unit)):
        unit[i] = i == index
    _multiply(state, n, n_updates, unit, column)
    for k in range(n_held):
        _add(-state.held_terms[k, index] / state.held_variances[k], state.held_terms[k], column)
    for i in range(len(unit)):
        column[i] = 0.0 if state.is_held[i] or state.is_held[index] else column[i]


# The sum may be taken in any order, which lets the processor take several terms at once.
@kernel(fastmath={"reassoc"}, **_INNER)
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@_inner
def _add(factor: float, vector: Floats, total: Floats) -> None:
    for i in range(len(vector)):
        total[i] += factor * vector[i]


@_inner
def _length(step: Floats) -> float:
    longest = 0.0
    for i in range(len(step)):
        longest = max(longest, abs(step[i]))
    return longest
