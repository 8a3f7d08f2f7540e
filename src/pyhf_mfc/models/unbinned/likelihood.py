"""Compiled kernels for -ln L of the extended likelihood, and its derivatives in the rates.

    -ln L = Σ_c x_c - Σ_i w_i ln(Σ_c x_c t_ci + t_Fi) + Σ_c precision_c (x_c - measured_c)² / 2

x_c is the rate of fitted component c in events, with the signal first, and w_i is the weight of
event i. t_ci is the density of component c at that event. t_Fi, the last row of t, is the sum of
rate times density over the fixed backgrounds. The argument of the logarithm is the event's
*intensity*.

Each event's t are divided by its intensity at fixed, typical rates: the ``reference`` rates. That
changes ln L only by a constant and keeps the intensities near 1, so that many can be multiplied
before one logarithm is taken.
"""

from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.compiling import kernel

# These fastmath flags let the compiler reorder sums and products, and so use vector instructions.
# Full fastmath would also assume that no value is infinite, but impossible data give -ln L = inf.
_REORDER = {"reassoc", "contract"}
# The factors above 1 in a product may give at most exp(this). If the product ends above exp(-this),
# no partial product was under exp(-2 × this), which is about 1e-300 and has not underflowed.
_SAFE_EXPONENT = 345.0


class FitInput(NamedTuple):
    """A batch of data sets and the model's constraints, as arrays that numba can take."""

    terms: Floats
    """(rates + 1, events): t, for the events of all data sets end to end."""
    weights: Floats
    """(events,), or empty if every weight is 1."""
    offsets: Integers
    """(data sets + 1,): data set ``row`` has the events from offsets[row] to offsets[row + 1]."""
    measured: Floats
    """(data sets, rates): the auxiliary measurement of each constrained rate."""
    precision: Floats
    """(rates,): 1/σ² of each constraint, and 0 where there is none."""
    reference: Floats
    """(rates,): typical positive rates, which scale t and from which the fits start."""


@kernel
def divide_by_intensity(terms: Floats, reference: Floats) -> None:
    """Divide each event's t, in place, by its intensity at the reference rates, if not 0."""
    intensity = terms[-1].copy()
    for c in range(len(reference)):
        for i in range(len(intensity)):
            intensity[i] += reference[c] * terms[c, i]
    for c in range(len(terms)):
        for i in range(len(intensity)):
            terms[c, i] /= intensity[i] if intensity[i] > 0 else 1.0


@kernel
def new_scratch(inputs: FitInput) -> Floats:
    """Allocate an array that can hold the intensities of the largest data set."""
    longest = 0
    for row in range(len(inputs.offsets) - 1):
        longest = max(longest, inputs.offsets[row + 1] - inputs.offsets[row])
    return np.empty(longest)


@kernel(fastmath=_REORDER)
def _sum_of_logs(values: Floats, ceiling: float) -> float:
    """Σ ln(values), where no value is above ``ceiling``.

    Logarithms are slow, so the values are multiplied in blocks and one is taken for each block.
    """
    # Over 1024 factors would save little more time. The floor of 1.1 keeps the logarithm from 0.
    length = max(int(min(_SAFE_EXPONENT / np.log(max(ceiling, 1.1)), 1024)), 1)
    total, start = 0.0, 0
    while start < len(values):
        block = values[start : start + length]
        product = 1.0
        for i in range(len(block)):
            product *= block[i]
        if length > 1 and not product > np.exp(-_SAFE_EXPONENT):
            length //= 2  # The product may have underflowed, so redo it with fewer factors.
        elif product == 0:
            return -np.inf
        else:
            total += np.log(product)
            start += length
    return total


@kernel(fastmath=_REORDER)
def negative_log_likelihood(inputs: FitInput, row: int, rates: Floats, scratch: Floats) -> float:
    """Return -ln L of data set ``row``, and leave each event's intensity in ``scratch``."""
    first, last = inputs.offsets[row], inputs.offsets[row + 1]
    intensity = scratch[: last - first]
    signal, fixed = inputs.terms[0, first:last], inputs.terms[-1, first:last]
    rate = rates[0]
    for i in range(len(intensity)):
        intensity[i] = fixed[i] + rate * signal[i]
    for c in range(1, len(rates)):
        rate, term = rates[c], inputs.terms[c, first:last]
        for i in range(len(intensity)):
            intensity[i] += rate * term[i]

    # Every intensity is 1 at the reference rates, so none exceeds the largest rate / reference.
    value, ceiling = 0.0, 1.0
    for c in range(len(rates)):
        value += rates[c] + inputs.precision[c] * (rates[c] - inputs.measured[row, c]) ** 2 / 2
        ceiling = max(ceiling, rates[c] / inputs.reference[c])
    if not len(inputs.weights):
        return value - _sum_of_logs(intensity, ceiling)
    for i in range(len(intensity)):
        value -= inputs.weights[first + i] * np.log(intensity[i])
    return value


@kernel(fastmath=_REORDER)
def derivatives(
    inputs: FitInput, row: int, rates: Floats, scratch: Floats, gradient: Floats, hessian: Floats
) -> None:
    """Fill in the gradient and Hessian of -ln L.

    ``scratch`` must hold the intensities that ``negative_log_likelihood`` left for the same rates.
    They are overwritten.
    """
    first, last = inputs.offsets[row], inputs.offsets[row + 1]
    inverse = scratch[: last - first]
    for i in range(len(inverse)):
        inverse[i] = 1 / inverse[i]
    weights = inputs.weights[first:last]
    weighted = len(weights) > 0
    for c in range(len(rates)):
        term = inputs.terms[c, first:last]
        for d in range(c + 1):
            other = inputs.terms[d, first:last]
            score, curvature = 0.0, 0.0
            for i in range(len(inverse)):
                addend = term[i] * inverse[i] * (weights[i] if weighted else 1.0)
                score += addend
                curvature += addend * (other[i] * inverse[i])
            hessian[c, d] = hessian[d, c] = curvature
        # ``score`` does not depend on d, so the last pass of the loop has left the right value.
        gradient[c] = 1 - score + inputs.precision[c] * (rates[c] - inputs.measured[row, c])
        hessian[c, c] += inputs.precision[c]


@kernel
def log_likelihoods(inputs: FitInput, points: Floats) -> Floats:
    """ln L of every data set at every row of rates."""
    out = np.empty((len(inputs.measured), len(points)))
    scratch = new_scratch(inputs)
    for row in range(len(out)):
        for k in range(len(points)):
            out[row, k] = -negative_log_likelihood(inputs, row, points[k], scratch)
    return out
