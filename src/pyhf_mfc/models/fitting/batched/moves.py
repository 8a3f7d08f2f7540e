"""The arithmetic of a descent between two evaluations of the cost, compiled by numba.

A *move* goes to the minimum of a quadratic model within the bounds, shortened to a trusted length.
Its *gain* is how much the model says that the cost will fall. The model starts from a measured
curvature, which BFGS updates correct. Moves and gradients are in units of the steps.
"""

import math
from typing import NamedTuple

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.compiling import kernel

# A descent keeps this many steps inside its bounds. Exactly on one, or on a kink, an automatic
# gradient is that of either side, or the mean of both.
MARGIN = 1e-6
# The trusted length of the first move, in steps, and its growth after a move that lowers the cost
FIRST_RADIUS, _GROWTH = 4.0, 3.0
# After a move that fails, it shrinks to the minimum of a parabola, but within these factors.
_MOST_SHRINKING, _LEAST_SHRINKING = 0.1, 0.5
# A move must bring this share of the fall that the gradient promises (Armijo's rule).
_LEAST_FALL = 1e-4
# A move after which the cost has risen by this many times that fall has left the region in which
# it is like a parabola, and says nothing about the curvature.
_WILD_RISE = 3.0
# One update lowers the curvature along a move to no less than this share (Powell's damping).
_LEAST_SOFTENING = 0.2
# At a kink, updates inflate the curvature until any gradient promises no gain. So the gain must
# also be within this many tolerances by the curvature that the descent began with.
_FIRST_CURVATURE_SLACK = 30.0

# Nothing here allocates. Without numba's counting of references, it compiles sooner.
_inner = kernel(_nrt=False, cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


class State(NamedTuple):
    """Some descents, with a row for each. All arrays but the points are of the free parameters."""

    lower: Floats
    upper: Floats
    margins: Floats
    steps: Floats
    first_inverse: Floats
    inverse: Floats
    """The inverse Hessian. After convergence, it is that of the parameters that no bound holds."""
    points: Floats
    """The lowest point so far."""
    values: Floats
    """Its cost, which is infinite before the first evaluation."""
    gradients: Floats
    trials: Floats
    """The point to evaluate next. After convergence, it is where the last move leads."""
    moves: Floats
    """From the point to the trial."""
    shares: Floats
    """The share of the whole move that the trusted length has left of it."""
    radii: Floats
    is_running: Flags
    converged: Flags
    matrix: Floats
    scratch: Floats
    is_held: Flags
    """These three are working memory: a square matrix, six rows and one row."""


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
    matrix, scratch, is_held = state.matrix, state.scratch, state.is_held
    below, above = scratch[0], scratch[1]
    for place, n in enumerate(rows):
        point, move, steps = state.points[n], state.moves[n], state.steps[n]
        _judge_trial(state, n, values[place], gradients[place], scratch[2], scratch[3])
        for i, index in enumerate(free):
            below[i] = (state.lower[n, i] + state.margins[n, i] - point[index]) / steps[i]
            above[i] = (state.upper[n, i] - state.margins[n, i] - point[index]) / steps[i]
        gradient = state.gradients[n]
        gain = _bounded_move(state.inverse[n], gradient, scratch, matrix, is_held, move)
        is_possible, is_done = state.values[n] < math.inf, abs(gain) < tolerance
        state.is_running[n] = is_possible and gain >= tolerance and state.radii[n] > MARGIN
        state.shares[n] = min(state.radii[n] / _length(move), 1.0)
        for i, index in enumerate(free):
            move[i] *= state.shares[n]
            # A move to a bound must end on it, in spite of the rounding. The last one needs no
            # gradient, and so goes on across the margin.
            there, margin = point[index] + move[i] * steps[i], state.margins[n, i]
            if there <= state.lower[n, i] + 1.5 * margin:
                there = state.lower[n, i] + (0.0 if is_done else margin)
            elif there >= state.upper[n, i] - 1.5 * margin:
                there = state.upper[n, i] - (0.0 if is_done else margin)
            state.trials[n, index] = there
        if is_possible and is_done:
            _copy(matrix, state.inverse[n])
            gain = _bounded_move(state.first_inverse[n], gradient, scratch, matrix, is_held, move)
            state.converged[n] = gain < _FIRST_CURVATURE_SLACK * tolerance


@_inner
def _judge_trial(
    state: State, n: int, value: float, gradient: Floats, change: Floats, predicted: Floats
) -> None:
    """Learn from a trial, and go there if it is lower. The last two arrays are scratch space."""
    move, before, inverse = state.moves[n], state.gradients[n], state.inverse[n]
    rise = value - state.values[n] if math.isfinite(value + _dot(gradient, gradient)) else math.inf
    fall = -_dot(before, move)
    if -math.inf < rise < _WILD_RISE * fall:
        # The model expected the slope along the move to change by the move's share of `fall`.
        measured = _dot(gradient, move) + fall
        along = max(measured, _LEAST_SOFTENING * state.shares[n] * fall)
        for i in range(len(move)):
            damping = (along - measured) / fall * before[i] if move[i] else 0.0
            change[i] = gradient[i] - before[i] - damping
        for i in range(len(move)):
            predicted[i] = _dot(inverse[i], change) / along
        weight = (1 + _dot(predicted, change)) / along
        for i in range(len(move)):
            for j in range(len(move)):
                mixed = move[i] * predicted[j] + predicted[i] * move[j]
                inverse[i, j] += weight * (move[i] * move[j]) - mixed
    if rise < -_LEAST_FALL * fall:
        state.values[n], state.radii[n] = value, max(state.radii[n], _GROWTH * _length(move))
        for i in range(len(move)):
            before[i] = gradient[i]
        for i in range(state.points.shape[1]):
            state.points[n, i] = state.trials[n, i]
    else:
        factor = min(max(fall / (2 * (rise + fall)), _MOST_SHRINKING), _LEAST_SHRINKING)
        state.radii[n] = factor * _length(move)


@_inner
def _bounded_move(
    inverse: Floats, gradient: Floats, scratch: Floats, matrix: Floats, is_held: Flags, move: Floats
) -> float:
    """Find the move between the first two rows of ``scratch``, and return its gain.

    A parameter is *held* if the gradient pushes it against its bound, or once the way to the
    model's minimum meets that bound. Holding one is conditioning a Gaussian on its value, with the
    inverse Hessian as the covariance, which ``matrix`` receives. The way then goes on to the
    minimum of the others.
    """
    size, below, above = len(move), scratch[0], scratch[1]
    reached, column = scratch[4], scratch[5]
    _copy(inverse, matrix)
    for i in range(size):
        move[i], reached[i], is_held[i] = -_dot(inverse[i], gradient), 0.0, False
    gain = -_dot(gradient, move) / 2
    while True:
        first, share = -1, math.inf
        for i in range(size):
            if is_held[i]:
                continue
            if (below[i] >= 0 and gradient[i] > 0) or (above[i] <= 0 and gradient[i] < 0):
                first, share = i, 0.0
                break
            allowed = min(max(move[i], below[i]), above[i])
            if allowed != move[i] and (allowed - reached[i]) / (move[i] - reached[i]) < share:
                first, share = i, max((allowed - reached[i]) / (move[i] - reached[i]), 0.0)
        if first < 0:
            return gain
        for i in range(size):
            reached[i] += share * (move[i] - reached[i])
            column[i] = matrix[first, i]
        shift, is_held[first] = reached[first] - move[first], True
        gain -= shift**2 / (2 * column[first])
        for i in range(size):
            factor = column[i] / column[first]
            move[i] = reached[i] if is_held[i] else move[i] + shift * factor
            for j in range(size):
                matrix[i, j] = (
                    0.0 if is_held[i] or is_held[j] else matrix[i, j] - factor * column[j]
                )


@_inner
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@_inner
def _length(move: Floats) -> float:
    longest = 0.0
    for i in range(len(move)):
        longest = max(longest, abs(move[i]))
    return longest


@_inner
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = source[i, j]
