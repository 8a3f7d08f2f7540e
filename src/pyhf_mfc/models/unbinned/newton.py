"""Kernels that fit the rates of an extended mixture, a convex problem, by bounded Newton steps."""

from typing import NamedTuple

import numpy as np

from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.models.compiling import kernel
from pyhf_mfc.models.unbinned.likelihood import (
    FitInput,
    derivatives,
    negative_log_likelihood,
    new_scratch,
)

# A fit ends when the next step promises less than this, in -ln L.
_TOLERANCE = 1e-9
_MOST_STEPS = 500
_MOST_HALVINGS = 60
# Keeps the Hessian invertible with no events, or with two components of the same shape.
_RELATIVE_DAMPING = 1e-11
_LEAST_CURVATURE = 1e-30


class _Work(NamedTuple):
    """Arrays that all fits of a batch share, so that a fit allocates nothing."""

    scratch: Floats
    gradient: Floats
    hessian: Floats
    factor: Floats
    trial: Floats
    step: Floats
    least_step: Floats
    most_step: Floats
    move: Floats
    held: Flags
    moving: Integers


@kernel
def _new_work(problem: FitInput) -> _Work:
    n = len(problem.reference)
    return _Work(
        new_scratch(problem),
        np.zeros(n),
        np.zeros((n, n)),
        np.zeros((n, n)),
        np.zeros(n),
        np.zeros(n),
        np.zeros(n),
        np.zeros(n),
        np.zeros(n),
        np.zeros(n, np.bool_),
        np.zeros(n, np.int64),
    )


@kernel
def _model_slope(work: _Work, c: int) -> float:
    """The gradient of the quadratic model at the step so far."""
    slope = work.gradient[c]
    for d in range(len(work.step)):
        if work.step[d] != 0:
            slope += work.hessian[c, d] * work.step[d]
    return float(slope)


@kernel
def _solve_moving(work: _Work, count: int) -> None:
    """Put the way to the quadratic model's minimum, over the moving rates, in ``move``."""
    factor, move, moving = work.factor, work.move, work.moving
    for a in range(count):
        move[a] = -_model_slope(work, moving[a])
        for b in range(a + 1):
            entry = rest = work.hessian[moving[a], moving[b]]
            for k in range(b):
                rest -= factor[a, k] * factor[b, k]
            if b < a:
                factor[a, b] = rest / factor[b, b]
                move[a] -= factor[a, b] * move[b]
            else:
                factor[a, a] = np.sqrt(max(rest, _RELATIVE_DAMPING * entry, _LEAST_CURVATURE))
        move[a] /= factor[a, a]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            move[a] -= factor[b, a] * move[b]
        move[a] /= factor[a, a]


@kernel
def _bounded_step(work: _Work) -> None:
    """Minimise the quadratic model between the least and most steps, by an active set."""
    step, least, most, held = work.step, work.least_step, work.most_step, work.held
    for c in range(len(step)):
        step[c] = 0.0
        held[c] = (least[c] if work.gradient[c] > 0 else most[c]) == 0 or least[c] == most[c]
    for _ in range(4 * len(step)):
        count = 0
        for c in range(len(step)):
            if not held[c]:
                work.moving[count] = c
                count += 1
        _solve_moving(work, count)
        reach, blocked, wall = 1.0, -1, 0.0
        for a in range(count):
            c = work.moving[a]
            bound = least[c] if work.move[a] < 0 else most[c]
            if work.move[a] != 0 and (bound - step[c]) / work.move[a] < reach:
                reach, blocked, wall = (bound - step[c]) / work.move[a], c, bound
        for a in range(count):
            step[work.moving[a]] += reach * work.move[a]
        if blocked >= 0:
            step[blocked], held[blocked] = wall, True
            continue
        for c in range(len(step)):
            if held[c] and least[c] < most[c]:
                slope = _model_slope(work, c)
                if slope < 0 if step[c] == least[c] else slope > 0:
                    held[c] = False
                    break
        else:
            return


@kernel
def _minimise(
    problem: FitInput, row: int, rates: Floats, low: float, high: float, work: _Work
) -> float:
    """Move ``rates`` to the minimum, with the signal in [low, high]. Return -ln L; NaN on failure.

    The start must make the data possible if any rates do. ``work.gradient`` is left at the end.
    """
    value = negative_log_likelihood(problem, row, rates, work.scratch)
    if not np.isfinite(value):
        work.gradient[0] = 0.0
        return value
    for _ in range(_MOST_STEPS):
        derivatives(problem, row, rates, work.scratch, work.gradient, work.hessian)
        for c in range(len(rates)):
            # Near an intensity of zero Newton steps are tiny, so large rates may not jump there.
            floor = rates[c] / 10 if rates[c] > 1 else 0.0
            work.least_step[c] = max(floor, low if c == 0 else 0.0) - rates[c]
            work.most_step[c] = high - rates[c] if c == 0 else np.inf
        _bounded_step(work)
        promise, rounding = 0.0, abs(value)
        for c in range(len(rates)):
            if work.least_step[c] < work.most_step[c] and not np.isfinite(work.hessian[c, c]):
                return np.nan
            if work.step[c] != 0:
                promise -= work.gradient[c] * work.step[c]
            rounding += rates[c]
        if abs(promise) < _TOLERANCE:
            return value

        share = 1.0
        for _ in range(_MOST_HALVINGS):
            for c in range(len(rates)):
                work.trial[c] = max(rates[c] + share * work.step[c], 0.0)
            work.trial[0] = min(max(work.trial[0], low), high)
            found = negative_log_likelihood(problem, row, work.trial, work.scratch)
            if found <= value - 0.1 * share * promise + 1e-13 * rounding + _TOLERANCE:
                break
            share /= 2
        else:
            return np.nan
        value = found
        for c in range(len(rates)):
            rates[c] = work.trial[c]
    return np.nan


@kernel
def fit_rates(problem: FitInput, low: float, high: float) -> tuple[Floats, float]:
    """Fit a batch of one data set, with the signal in [low, high]; return the rates and -ln L."""
    rates = problem.reference.copy()
    rates[0] = min(max(rates[0], low), high)
    return rates, _minimise(
        problem, len(problem.measured) - 1, rates, low, high, _new_work(problem)
    )


@kernel
def profile_rates(
    problem: FitInput, knots: Floats, low: float, high: float
) -> tuple[Floats, Floats, Floats]:
    """Return R and dR/dx at the ascending signal rates ``knots``, and the best signal rate."""
    size = len(problem.measured)
    ratio, slope = np.empty((size, len(knots))), np.empty((size, len(knots)))
    best_fit = np.empty(size)
    work = _new_work(problem)
    rates, best = problem.reference.copy(), problem.reference.copy()
    for row in range(size):
        for c in range(len(rates)):
            rates[c] = best[c] = problem.reference[c]
        lowest, rising = np.inf, False
        for k in range(len(knots)):
            # More signal never makes the data impossible, so the last fit is a valid start.
            rates[0] = knots[k]
            value = _minimise(problem, row, rates, knots[k], knots[k], work)
            ratio[row, k], slope[row, k] = value, 2 * work.gradient[0]
            if value < lowest and low <= knots[k] <= high:
                lowest, rising = value, work.gradient[0] > 0
                for c in range(len(rates)):
                    best[c] = rates[c]
        if not (rising and best[0] == low):
            # Half an event keeps the start clear of a vanishing background.
            best[0] = min(max(best[0], 0.5, low), high)
            value = _minimise(problem, row, best, low, high, work)
            lowest = lowest if value > lowest else value
        best_fit[row] = best[0]
        for k in range(len(knots)):
            ratio[row, k] = 2 * (ratio[row, k] - lowest)
    return ratio, slope, best_fit
