"""Kernels for -ln L of an extended mixture, and for its derivatives in the rates.

    -ln L = Σ_c x_c - Σ_i w_i ln(Σ_c x_c t_ci + t_Fi) + Σ_c precision_c (x_c - measured_c)² / 2

x holds the fitted rates in events, the signal first. t_ci is the density of component c at event
i, and the last row t_F is the summed intensity of the fixed backgrounds. Each event's terms are
divided by its intensity at the ``reference`` rates, which changes ln L by a constant and keeps the
arguments of the logarithm near 1.
"""

from typing import NamedTuple

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.models.compiling import kernel

# Lets sums and products use vector instructions, and leaves infinities their meaning.
_REORDER = {"reassoc", "contract"}
# A product between exp(-this) and exp(this) cannot have underflowed on its way.
_SAFE_EXPONENT = 345.0
_LONGEST_PRODUCT = 1024


class FitInput(NamedTuple):
    """A batch of data sets as the kernels see it."""

    terms: Floats
    """(rates + 1, events)"""
    weights: Floats
    """(events,), or empty if every weight is 1."""
    offsets: Integers
    """(data sets + 1,)"""
    measured: Floats
    """(data sets, rates)"""
    precision: Floats
    """(rates,): 1/σ² of each constraint, and 0 where there is none."""
    reference: Floats
    """(rates,): positive and typical."""


@kernel
def new_scratch(problem: FitInput) -> Floats:
    """Room for the intensities of the largest data set."""
    longest = 0
    for row in range(len(problem.offsets) - 1):
        longest = max(longest, problem.offsets[row + 1] - problem.offsets[row])
    return np.empty(longest)


@kernel(fastmath=_REORDER)
def _sum_of_logs(values: Floats, ceiling: float) -> float:
    """Σ ln(values), with one logarithm for many factors. No value is above ``ceiling``."""
    length = max(int(min(_SAFE_EXPONENT / np.log(max(ceiling, 1.1)), _LONGEST_PRODUCT)), 1)
    total, start = 0.0, 0
    while start < len(values):
        block = values[start : start + length]
        product = 1.0
        for i in range(len(block)):
            product *= block[i]
        if length > 1 and not product > np.exp(-_SAFE_EXPONENT):
            length //= 2
        elif product == 0:
            return -np.inf
        else:
            total += np.log(product)
            start += length
    return total


@kernel(fastmath=_REORDER)
def negative_log_likelihood(problem: FitInput, row: int, rates: Floats, scratch: Floats) -> float:
    """Return -ln L of one data set, and leave each event's intensity in ``scratch``."""
    first, last = problem.offsets[row], problem.offsets[row + 1]
    intensity = scratch[: last - first]
    signal, fixed = problem.terms[0, first:last], problem.terms[-1, first:last]
    rate = rates[0]
    for i in range(len(intensity)):
        intensity[i] = fixed[i] + rate * signal[i]
    for c in range(1, len(rates)):
        rate, term = rates[c], problem.terms[c, first:last]
        for i in range(len(intensity)):
            intensity[i] += rate * term[i]

    value, ceiling = 0.0, 1.0
    for c in range(len(rates)):
        value += rates[c] + problem.precision[c] * (rates[c] - problem.measured[row, c]) ** 2 / 2
        ceiling = max(ceiling, rates[c] / problem.reference[c])
    if not len(problem.weights):
        return value - _sum_of_logs(intensity, ceiling)
    for i in range(len(intensity)):
        value -= problem.weights[first + i] * np.log(intensity[i])
    return value


@kernel(fastmath=_REORDER)
def derivatives(
    problem: FitInput, row: int, rates: Floats, scratch: Floats, gradient: Floats, hessian: Floats
) -> None:
    """Fill in the derivatives at the rates of the last ``negative_log_likelihood``."""
    first, last = problem.offsets[row], problem.offsets[row + 1]
    inverse = scratch[: last - first]
    for i in range(len(inverse)):
        inverse[i] = 1 / inverse[i]
    weights = problem.weights[first:last]
    weighted = len(weights) > 0
    for c in range(len(rates)):
        term = problem.terms[c, first:last]
        for d in range(c + 1):
            other = problem.terms[d, first:last]
            score, curvature = 0.0, 0.0
            for i in range(len(inverse)):
                share = term[i] * inverse[i] * (weights[i] if weighted else 1.0)
                score += share
                curvature += share * (other[i] * inverse[i])
            hessian[c, d] = hessian[d, c] = curvature
        gradient[c] = 1 - score + problem.precision[c] * (rates[c] - problem.measured[row, c])
        hessian[c, c] += problem.precision[c]


@kernel
def log_likelihoods(problem: FitInput, points: Floats) -> Floats:
    """ln L of every data set at every row of rates."""
    out = np.empty((len(problem.measured), len(points)))
    scratch = new_scratch(problem)
    for row in range(len(out)):
        for k in range(len(points)):
            out[row, k] = -negative_log_likelihood(problem, row, points[k], scratch)
    return out
