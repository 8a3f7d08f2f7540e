"""Compiled kernels that fit the rates by Newton's method, with bounds.

-ln L is convex in the rates, so any minimum is the global one. Each iteration approximates -ln L by
a quadratic, minimises that within the bounds, and halves the resulting step until -ln L itself
falls enough. likelihood.py defines the notation.
"""

from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.compiling import kernel
from pyhf_mfc.models.unbinned.likelihood import (
    FitInput,
    derivatives,
    negative_log_likelihood,
    new_scratch,
)

# A fit ends when the next step is predicted to lower -ln L by less than this.
_TOLERANCE = 1e-9
# A fit fails after this many steps. The limit is generous, because a rate that starts far too low
# only about doubles in each Newton step.
_MOST_STEPS = 500
# A step is accepted if -ln L falls by this fraction of the predicted fall (the Armijo condition).
_SUFFICIENT_DECREASE = 0.1
# That test allows for this relative rounding error in the sums that make up -ln L.
_ROUNDING_ERROR = 1e-13
# A rate above one event may shrink by at most this factor in one step. If it jumped to zero, some
# intensity might nearly vanish, and from there Newton's method recovers only slowly.
_MOST_SHRINKAGE = 10
# For the same reason the free fit starts with at least this many signal events.
_LEAST_SIGNAL_START = 0.5
# Floors under the pivots of the Cholesky factorisation, relative to the diagonal and absolute. They
# keep the Hessian invertible if two components have the same shape, or if there are no events.
_RELATIVE_DAMPING = 1e-11
_LEAST_CURVATURE = 1e-30
# The search for the rates that end on a bound has this many passes for each rate. It needs one to
# hold or release a rate, and the limit keeps rounding errors from making it cycle.
_PASSES_PER_RATE = 4


class _Work(NamedTuple):
    """Arrays that all fits of a batch share, so that a fit allocates nothing."""

    scratch: Floats
    """The intensity of each event."""
    gradient: Floats
    hessian: Floats
    cholesky: Floats
    """The Cholesky factor of the Hessian of the moving rates."""
    trial: Floats
    """The rates at which a step is tried."""
    step: Floats
    """The Newton step of each rate, between ``least_step`` and ``most_step``."""
    least_step: Floats
    most_step: Floats
    move: Floats
    """The change of ``step`` in one pass of ``_bounded_step``, in the order of ``moving``."""
    held: Flags
    """Whether each rate is held on a bound."""
    moving: Integers
    """The indices of the rates that are not held, at the start of the array."""


@kernel
def _new_work(inputs: FitInput) -> _Work:
    n = len(inputs.reference)
    return _Work(
        scratch=new_scratch(inputs),
        gradient=np.zeros(n),
        hessian=np.zeros((n, n)),
        cholesky=np.zeros((n, n)),
        trial=np.zeros(n),
        step=np.zeros(n),
        least_step=np.zeros(n),
        most_step=np.zeros(n),
        move=np.zeros(n),
        held=np.zeros(n, np.bool_),
        moving=np.zeros(n, np.int64),
    )


@kernel
def _quadratic_slope(work: _Work, c: int) -> float:
    """The derivative of the quadratic approximation in rate c, at the step found so far."""
    slope = work.gradient[c]
    for d in range(len(work.step)):
        if work.step[d] != 0:
            slope += work.hessian[c, d] * work.step[d]
    return float(slope)


@kernel
def _solve_moving(work: _Work, count: int) -> None:
    """Set ``work.move`` to lead to the quadratic's minimum in the ``count`` moving rates.

    The first loop is a Cholesky factorisation with forward substitution, and the second is the back
    substitution.
    """
    cholesky, move, moving = work.cholesky, work.move, work.moving
    for a in range(count):
        move[a] = -_quadratic_slope(work, moving[a])
        for b in range(a + 1):
            entry = rest = work.hessian[moving[a], moving[b]]
            for k in range(b):
                rest -= cholesky[a, k] * cholesky[b, k]
            if b < a:
                cholesky[a, b] = rest / cholesky[b, b]
                move[a] -= cholesky[a, b] * move[b]
            else:
                cholesky[a, a] = np.sqrt(max(rest, _RELATIVE_DAMPING * entry, _LEAST_CURVATURE))
        move[a] /= cholesky[a, a]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            move[a] -= cholesky[b, a] * move[b]
        move[a] /= cholesky[a, a]


@kernel
def _bounded_step(work: _Work) -> None:
    """Set ``work.step`` to the minimum of the quadratic between the least and most steps.

    This is an active-set method: it holds some rates on their bounds, solves for the others, and
    changes which are held until no change helps.
    """
    step, least, most, held = work.step, work.least_step, work.most_step, work.held
    for c in range(len(step)):
        step[c] = 0.0
        # Hold a rate that is fixed, or that sits on a bound with the gradient pushing it outwards.
        held[c] = (least[c] if work.gradient[c] > 0 else most[c]) == 0 or least[c] == most[c]
    for _ in range(_PASSES_PER_RATE * len(step)):
        count = 0
        for c in range(len(step)):
            if not held[c]:
                work.moving[count] = c
                count += 1
        _solve_moving(work, count)
        # Go as far along the move as the bounds allow, and hold the rate that stops it.
        fraction, blocked, blocking_bound = 1.0, -1, 0.0
        for a in range(count):
            c = work.moving[a]
            bound = least[c] if work.move[a] < 0 else most[c]
            if work.move[a] != 0 and (bound - step[c]) / work.move[a] < fraction:
                fraction, blocked, blocking_bound = (bound - step[c]) / work.move[a], c, bound
        for a in range(count):
            step[work.moving[a]] += fraction * work.move[a]
        if blocked >= 0:
            step[blocked], held[blocked] = blocking_bound, True
            continue
        # Release a held rate if the quadratic falls on leaving its bound. If none does, stop.
        for c in range(len(step)):
            if held[c] and least[c] < most[c]:
                slope = _quadratic_slope(work, c)
                if slope < 0 if step[c] == least[c] else slope > 0:
                    held[c] = False
                    break
        else:
            return


@kernel
def _minimise(
    inputs: FitInput, row: int, rates: Floats, low: float, high: float, work: _Work
) -> float:
    """Fit data set ``row``, in place in ``rates``, with the signal rate in [low, high].

    Returns -ln L, which is NaN if the fit fails. If any allowed rates make the data possible, the
    starting rates must do so too. ``work.gradient`` is left holding the gradient at the minimum.
    """
    value = negative_log_likelihood(inputs, row, rates, work.scratch)
    if not np.isfinite(value):
        work.gradient[0] = 0.0
        return value
    for _ in range(_MOST_STEPS):
        derivatives(inputs, row, rates, work.scratch, work.gradient, work.hessian)
        for c in range(len(rates)):
            floor = rates[c] / _MOST_SHRINKAGE if rates[c] > 1 else 0.0
            work.least_step[c] = max(floor, low if c == 0 else 0.0) - rates[c]
            work.most_step[c] = high - rates[c] if c == 0 else np.inf
        _bounded_step(work)
        predicted_fall, magnitude = 0.0, abs(value)
        for c in range(len(rates)):
            if work.least_step[c] < work.most_step[c] and not np.isfinite(work.hessian[c, c]):
                return np.nan
            if work.step[c] != 0:
                predicted_fall -= work.gradient[c] * work.step[c]
            magnitude += rates[c]
        if abs(predicted_fall) < _TOLERANCE:
            return value

        length = 1.0
        for _ in range(60):  # After 60 halvings, a step is below the rounding of its first length.
            for c in range(len(rates)):
                work.trial[c] = max(rates[c] + length * work.step[c], 0.0)
            work.trial[0] = min(max(work.trial[0], low), high)
            found = negative_log_likelihood(inputs, row, work.trial, work.scratch)
            required = value - _SUFFICIENT_DECREASE * length * predicted_fall
            if found <= required + _ROUNDING_ERROR * magnitude + _TOLERANCE:
                break
            length /= 2
        else:
            return np.nan
        value = found
        for c in range(len(rates)):
            rates[c] = work.trial[c]
    return np.nan


@kernel
def fit_rates(inputs: FitInput, low: float, high: float) -> tuple[Floats, float]:
    """Fit a batch of one data set, with the signal in [low, high]; return the rates and -ln L."""
    rates = inputs.reference.copy()
    rates[0] = min(max(rates[0], low), high)
    return rates, _minimise(inputs, len(inputs.measured) - 1, rates, low, high, _new_work(inputs))


@kernel
def profile_rates(
    inputs: FitInput, knots: Floats, low: float, high: float
) -> tuple[Floats, Floats, Floats]:
    """Profile every data set at the ascending signal rates ``knots``.

    Returns the likelihood ratio R and its derivative in the signal rate, each with a row for each
    data set, and the signal rates of the free fits, which keep to [low, high].
    """
    size = len(inputs.measured)
    ratio, slope = np.empty((size, len(knots))), np.empty((size, len(knots)))
    best_signal = np.empty(size)
    work = _new_work(inputs)
    rates, best = inputs.reference.copy(), inputs.reference.copy()
    for row in range(size):
        for c in range(len(rates)):
            rates[c] = best[c] = inputs.reference[c]
        lowest, rising = np.inf, False
        for k in range(len(knots)):
            # More signal never makes the data impossible, so the previous fit is a valid start.
            rates[0] = knots[k]
            value = _minimise(inputs, row, rates, knots[k], knots[k], work)
            ratio[row, k], slope[row, k] = value, 2 * work.gradient[0]
            if value < lowest and low <= knots[k] <= high:
                lowest, rising = value, work.gradient[0] > 0
                for c in range(len(rates)):
                    best[c] = rates[c]
        # If -ln L rises from the lower bound, that is the best fit, and no free fit is needed.
        if not (rising and best[0] == low):
            best[0] = min(max(best[0], _LEAST_SIGNAL_START, low), high)
            value = _minimise(inputs, row, best, low, high, work)
            # Written so that a failed fit, which gives NaN, passes its NaN on.
            lowest = lowest if value > lowest else value
        best_signal[row] = best[0]
        for k in range(len(knots)):
            ratio[row, k] = 2 * (ratio[row, k] - lowest)
    return ratio, slope, best_signal
