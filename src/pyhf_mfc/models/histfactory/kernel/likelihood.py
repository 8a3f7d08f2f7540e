"""F = -ln L of eight toys at ``scratch.point``, with the derivatives that a Newton step needs.

See "The likelihood" and "The rate floor" in docs/kernel.md. In the kernel, ``b`` always counts
bins and ``j`` parameters.
"""

import math

from pyhf_mfc._util.compiling import inlined, inner
from pyhf_mfc.models.histfactory.kernel.lanes import (
    Lanes,
    Mask,
    exp,
    log,
    maximum,
    minimum,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.kernel.linear import add_multiple
from pyhf_mfc.models.histfactory.kernel.model_arrays import (
    CODE0,
    CODE2,
    NORMSYS_DEGREE,
    ModelArrays,
)
from pyhf_mfc.models.histfactory.kernel.scratch import BASIS, BASIS_ROWS, STATE, Scratch

# A bin with fewer counts than this is empty. Workspaces hold such tiny counts in place of zero.
NO_EVENTS = 1e-6
# This stands in for zero, as in a rate, where a logarithm or an inverse must stay finite.
TINY = 1e-200
# The same for a parameter with a Poisson constraint, whose inverse square must be finite too
_NO_FACTOR = 1e-100
# Where a bin has events but no rate, F is infinite. In its place stands a line that falls by this
# much for each event and unit of rate, steep enough to outweigh the other terms.
_IMPOSSIBLE_SLOPE = 1e9
# The term of an empty bin is linear in the rate. This much curvature keeps 1 / weight finite, and
# is too little to shorten a step noticeably.
LEAST_WEIGHT = 1e-6
# The interpolation's curvature can be negative. Keeping this fraction of the constraint's curvature
# keeps the Hessian positive. Less allows longer steps, which overshoot more often.
_LEAST_CURVATURE_FRACTION = 0.1
# A cell is *amplified* if it takes away more than one event while its normsys factors multiply it
# by more than three. That is an artefact of the interpolations, and no estimate of a yield.
# The fits follow it, as pyhf's would, and the result says so.
_NOTABLY_NEGATIVE, _MOST_AMPLIFICATION = -1.0, 3.0
# A large normsys polynomial can pass through zero. Other normsys may multiply its sample by 1e20,
# and no double then puts α near enough to that root to give the bin a sensible rate. So a rate is
# taken to be the best one if a change of α by this much would bring it there.
_ALPHA_ROUNDING = 1e-9
# This keeps a normsys factor from being exactly zero, where its logarithm has no slope.
_NO_NORMSYS = 1e-30
# code4p's even function is (15 α² - 10 α⁴ + 3 α⁶) / 8 for |α| <= 1.
_E2, _E4, _E6 = 15 / 8, -10 / 8, 3 / 8


@inner
def jacobian_index(n_rows: int, n_shared: int, b: int, j: int) -> int:
    """Return where d(rate of bin b) / d(parameter j) stands in ``scratch.jacobian``.

    A dense matrix of rows by shared parameters comes first. Any other parameter has a single
    entry, at ``n_rows * n_shared + j``.
    """
    return (b if j < n_shared else n_rows) * n_shared + j


@inner
def code4p_even_part(alpha: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return code4p's E(α), E'(α) and E''(α) for |α| <= 1. α may also be a single float."""
    square = alpha * alpha
    return (
        square * (_E2 + square * (_E4 + square * _E6)),
        alpha * (2 * _E2 + square * (4 * _E4 + square * (6 * _E6))),
        2 * _E2 + square * (12 * _E4 + square * (30 * _E6)),
    )


@inner
def _fill_basis(model: ModelArrays, scratch: Scratch) -> None:
    """Evaluate the interpolating functions of each α once, for all the cells that use them."""
    basis = scratch.basis
    for index in range(model.n_interpolated):
        j = model.interpolated[index]
        alpha = scratch.point[j]
        sign, inside = where(alpha > 0.0, 1.0, -1.0), abs(alpha) <= 1.0
        # These are code0's functions, and code4p's for |α| > 1.
        odd, even, even_slope, even_curvature = alpha, abs(alpha), sign, splat(0.0)
        if model.histosys_code == CODE2:
            odd_offset = where(alpha > 0.0, model.code2_intercepts[0], model.code2_intercepts[2])
            even_offset = where(alpha > 0.0, model.code2_intercepts[1], model.code2_intercepts[3])
            odd = where(inside, alpha, alpha + odd_offset)
            even = where(inside, alpha * alpha, 2.0 * even + even_offset)
            even_slope = 2.0 * where(inside, alpha, sign)
            even_curvature = where(inside, 2.0, 0.0)
        elif model.histosys_code != CODE0:
            value, slope, curvature = code4p_even_part(alpha)
            even = where(inside, value, even)
            even_slope = where(inside, slope, sign)
            even_curvature = where(inside, curvature, 0.0)
        at, in_range = j * BASIS_ROWS, where(abs(alpha) < model.normsys_polynomial_range, 1.0, 0.0)
        basis[at + BASIS.in_polynomial_range] = in_range
        basis[at + BASIS.polynomial_alpha] = alpha * in_range
        basis[at + BASIS.odd] = odd
        basis[at + BASIS.even] = even
        basis[at + BASIS.even_slope] = even_slope
        basis[at + BASIS.even_curvature] = even_curvature
        basis[at + BASIS.histosys_even_gradient] = scratch.even_gradient[j] = splat(0.0)
        basis[at + BASIS.weak_even_gradient] = splat(0.0)


@inlined
def _normsys(model: ModelArrays, scratch: Scratch, entry: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return a normsys factor N as a polynomial and an exponent, and then (ln N)' and (ln N)''.

    Within the polynomial's range the exponent is 0, and beyond it the polynomial is 1.
    """
    j, at = model.normsys_param[entry], entry * (NORMSYS_DEGREE + 1)
    alpha, x = scratch.point[j], scratch.basis[j * BASIS_ROWS + BASIS.polynomial_alpha]
    inside = scratch.basis[j * BASIS_ROWS + BASIS.in_polynomial_range] > 0.0
    # Horner's scheme, with its first rounds written out to spare the products with zero
    polynomial = model.normsys_polynomial
    leading = polynomial[at + NORMSYS_DEGREE]
    value = leading * x + polynomial[at + NORMSYS_DEGREE - 1]
    slope = leading * x + value
    half_curvature = splat(leading)
    value = value * x + polynomial[at + NORMSYS_DEGREE - 2]
    for power in range(NORMSYS_DEGREE - 3, -1, -1):
        half_curvature = half_curvature * x + slope
        slope = slope * x + value
        value = value * x + polynomial[at + power]
    value += _NO_NORMSYS
    inverse = 1.0 / value
    above, below = model.normsys_log_slope_above[entry], model.normsys_log_slope_below[entry]
    log_slope = where(alpha > 0.0, above, below)
    slope = where(inside, slope * inverse, log_slope)
    curvature = where(inside, 2.0 * half_curvature * inverse - slope * slope, 0.0)
    return value, log_slope * (alpha - x), slope, curvature


@inlined
def _normalisation(model: ModelArrays, scratch: Scratch, sample: int) -> tuple[Lanes, Lanes]:
    """Return the product of a sample's normsys factors, and its relative rounding error.

    Also fill in the factors' derivatives.
    """
    first, last = model.normsys_start[sample], model.normsys_start[sample + 1]
    first_weak = model.normsys_weak_start[sample]
    # The exponents are summed, so that a sample needs only one call of exp.
    norm, exponent, all_slopes = splat(1.0), splat(0.0), splat(TINY)
    for entry in range(first, first_weak):
        value, power, slope, scratch.normsys_curvature[entry] = _normsys(model, scratch, entry)
        norm, exponent, all_slopes = norm * value, exponent + power, all_slopes + slope * slope
        scratch.normsys_slope[entry - first] = slope
    # Most normsys are weak, and leaving out their curvature saves a fifth of a fit's time.
    for entry in range(first_weak, last):
        value, power, slope, _ = _normsys(model, scratch, entry)
        norm, exponent = norm * value, exponent + power
        scratch.normsys_slope[entry - first] = slope
    # With u = d ln(norm) / dα, the Hessian of the norm also has the term u uᵀ, which bends F along
    # u alone. On the diagonal it would bend F in every direction, so each α gets its u² only in
    # proportion to its part of |u|²: all of it if that normsys dominates, little if it does not.
    inverse, steepest = 1.0 / all_slopes, splat(0.0)
    for entry in range(first, first_weak):
        square = scratch.normsys_slope[entry - first] * scratch.normsys_slope[entry - first]
        scratch.normsys_curvature[entry] += square * (square * inverse)
        steepest = maximum(abs(scratch.normsys_slope[entry - first]), steepest)
    return norm * exp(exponent) if last > first else norm, _ALPHA_ROUNDING * steepest


@inlined
def histosys_slope(model: ModelArrays, scratch: Scratch, entry: int) -> Lanes:
    """Return the derivative of a histosys' shift in its α."""
    even_slope = scratch.basis[model.histosys_param[entry] * BASIS_ROWS + BASIS.even_slope]
    return model.histosys_odd[entry] + model.histosys_even[entry] * even_slope


@inner
def _fill_rates(model: ModelArrays, scratch: Scratch) -> None:
    """Compute the rate of each bin and the Jacobian, sample by sample."""
    _fill_basis(model, scratch)
    n_rows, n_shared = model.most_rows, model.n_shared
    basis, jacobian = scratch.basis, scratch.jacobian
    for index in range(model.n_bins * n_shared):
        jacobian[index] = splat(0.0)
    for j in range(n_shared, model.n_params):
        jacobian[n_rows * n_shared + j] = splat(0.0)
    for b in range(model.n_bins):
        scratch.rate[b], scratch.rounding[b] = splat(model.bin_offset[b]), splat(0.0)

    amplified = splat(0.0)
    for sample in range(model.n_samples):
        first, last = model.normsys_start[sample], model.normsys_start[sample + 1]
        norm, rounding = _normalisation(model, scratch, sample)
        for cell in range(model.cell_start[sample], model.cell_start[sample + 1]):
            b = model.cell_bin[cell]
            histosys = range(model.histosys_start[cell], model.histosys_start[cell + 1])
            factors = range(model.factor_start[cell], model.factor_start[cell + 1])
            odd, even, scale = splat(model.nominal[cell]), splat(0.0), norm
            for entry in histosys:
                at = model.histosys_param[entry] * BASIS_ROWS
                odd += model.histosys_odd[entry] * basis[at + BASIS.odd]
                even += model.histosys_even[entry] * basis[at + BASIS.even]
            for entry in factors:
                scale *= scratch.point[model.factor_param[entry]]
            rate = (odd + even) * scale
            scratch.rate[b] += maximum(rate, model.sample_floor)
            is_negative = maximum(rate, model.sample_floor) < _NOTABLY_NEGATIVE
            amplified = where(is_negative & (norm > _MOST_AMPLIFICATION), cell + 1.0, amplified)

            if n_rows > model.n_bins:
                scratch.cell_factor[cell] = scale
                scratch.cell_height[cell] = odd + even - model.sample_floor / scale

            # The derivatives of the cell's rate, which vanish where pyhf clips it
            unclipped = where(rate >= model.sample_floor, 1.0, 0.0)
            rate, scale = rate * unclipped, scale * unclipped
            scratch.cell_rate[cell], scratch.cell_scale[cell] = rate, scale
            scratch.rounding[b] += rounding * abs(rate)
            for entry in range(first, last):
                at = jacobian_index(n_rows, n_shared, b, model.normsys_param[entry])
                jacobian[at] += rate * scratch.normsys_slope[entry - first]
            for entry in histosys:
                at = jacobian_index(n_rows, n_shared, b, model.histosys_param[entry])
                jacobian[at] += scale * histosys_slope(model, scratch, entry)
            for entry in factors:
                # A factor may be 0, so we multiply the others instead of dividing the rate by it.
                others = (odd + even) * norm * unclipped
                for other in factors:
                    if other != entry:
                        others *= scratch.point[model.factor_param[other]]
                jacobian[jacobian_index(n_rows, n_shared, b, model.factor_param[entry])] += others
    scratch.state[STATE.amplified_cell] = amplified


@inner
def _round_rates(model: ModelArrays, scratch: Scratch) -> None:
    """Give each bin the rate at which its term is lowest, if that is within the rounding."""
    for b in range(model.n_bins):
        rate, counts = scratch.rate[b], scratch.counts[b]
        if_empty = model.empty_bin_floor + (scratch.multiplier[b] - 1.0) * (1 / model.penalty[b])
        best = where(counts < NO_EVENTS, if_empty, counts)
        is_same = abs(rate - best) < scratch.rounding[b]
        scratch.rate[b] = where(is_same, best, rate)
        scratch.rounded_off[b] = where(is_same, rate - best, 0.0)


@inner
def empty_bin_term(
    model: ModelArrays, scratch: Scratch, b: int, rate: Lanes
) -> tuple[Lanes, Lanes, Mask]:
    """Return an empty bin's term of F, the estimate of its multiplier, and if the penalty acts.

    An empty bin adds its rate to F, so the fit would make that rate negative. An augmented
    Lagrangian keeps it at or above the floor.
    """
    above_floor = rate - model.empty_bin_floor
    penalty, multiplier = model.penalty[b], scratch.multiplier[b]
    # If pyhf clips the bins, F is flat below the floor: the multiplier only has to cancel the
    # empty bin's own slope of 1. Otherwise the floor is a constraint, with any multiplier.
    largest_multiplier = 1.0 if model.bin_floor >= 0.0 else math.inf
    unlimited = multiplier - penalty * above_floor
    estimate = minimum(maximum(unlimited, 0.0), largest_multiplier)
    shift = estimate - multiplier
    value = rate - estimate * above_floor - shift * shift * (0.5 / penalty)
    return value, estimate, (unlimited > 0.0) & (unlimited <= estimate)


@inner
def _poisson_terms(model: ModelArrays, scratch: Scratch) -> tuple[Lanes, Mask]:
    """Return the bins' part of F, and the lanes in which a bin has events but no rate.

    Also fill each bin's residual and weight, which give the slope and the curvature in its rate.
    """
    total, impossible = splat(0.0), splat(0.0) > 0.0
    for b in range(model.n_bins):
        counts, raw_rate = scratch.counts[b], scratch.rate[b]
        empty = counts < NO_EVENTS

        # A bin with events. The deviance keeps its precision at large counts, where
        # rate - n ln(rate) loses it.
        rate = maximum(raw_rate, model.bin_floor) if model.bin_floor > 0.0 else raw_rate
        ratio = maximum(rate, TINY) / maximum(counts, NO_EVENTS)
        value = counts * (ratio - 1.0 - log(ratio))
        inverse = 1.0 / ratio
        unclipped = rate <= raw_rate
        residual = where(unclipped, 1.0 - inverse, 0.0)
        # The second derivative is (counts / rate) / rate. Far from the minimum it is a poor guide:
        # steps overshoot from a rate that is too high, and creep up from one that is too low. So
        # the first factor is the one expected at the minimum, as in a primal-dual method.
        expected = maximum(1.0 - scratch.expected_residual[b], minimum(inverse, 1.0))
        expected = minimum(expected, maximum(inverse, 1.0))
        weight = where(unclipped, expected * inverse / maximum(counts, NO_EVENTS), 0.0)

        # A bin with events but no rate. A steep slope leads the fit back, and the weight makes a
        # step end where the rate equals the count.
        no_rate = ~empty & (rate <= TINY)
        value = where(no_rate, value - _IMPOSSIBLE_SLOPE * counts * rate, value)
        residual = where(no_rate, -_IMPOSSIBLE_SLOPE * counts, residual)
        weight = where(no_rate, _IMPOSSIBLE_SLOPE * counts / (counts - rate), weight)
        impossible |= no_rate

        lagrangian, estimate, is_penalised = empty_bin_term(model, scratch, b, raw_rate)
        total += where(empty, lagrangian, value)
        scratch.residual[b] = where(empty, 1.0 - estimate, residual)
        weight = where(empty, where(is_penalised, model.penalty[b], 0.0), weight)
        scratch.weight[b] = maximum(weight, LEAST_WEIGHT / (1.0 + abs(raw_rate)))
    return total, impossible


@inner
def _constraint_terms(model: ModelArrays, scratch: Scratch) -> Lanes:
    """Return the constraints' part of F, and fill in their first and second derivatives."""
    total = splat(0.0)
    for j in range(model.n_free):
        x, aux = scratch.point[j], scratch.aux[j]
        if model.tau[j] > 0.0:
            empty, x = aux < TINY, maximum(x, _NO_FACTOR)
            expected, inverse = model.tau[j] * x, 1.0 / x
            ratio = expected / where(empty, 1.0, aux)
            total += where(empty, expected, aux * (ratio - 1.0 - log(ratio)))
            scratch.constraint_slope[j] = model.tau[j] - aux * inverse
            scratch.diagonal[j] = aux * inverse * inverse
        else:
            # This also serves a parameter without a constraint, whose precision is 0.
            scratch.constraint_slope[j] = (x - aux) * model.precision[j]
            total += 0.5 * (x - aux) * scratch.constraint_slope[j]
            scratch.diagonal[j] = splat(model.precision[j])
    return total


@inner
def evaluate(model: ModelArrays, scratch: Scratch) -> tuple[Lanes, Mask]:
    """Return F, which is 0 for a perfect fit, and the lanes in which the data are impossible.

    In those lanes the true F is infinite, and the value is a finite substitute.
    """
    _fill_rates(model, scratch)
    if model.n_interpolated:
        _round_rates(model, scratch)
    value, impossible = _poisson_terms(model, scratch)
    scratch.state[STATE.constraints] = _constraint_terms(model, scratch)
    return value + scratch.state[STATE.constraints], impossible


@inner
def fill_gradient(model: ModelArrays, scratch: Scratch) -> None:
    """After ``evaluate``, put dF / d(parameter) in ``scratch.gradient``."""
    for j in range(model.n_shared):
        scratch.gradient[j] = scratch.constraint_slope[j]
    for b in range(model.n_bins):
        residual = scratch.residual[b]
        add_multiple(
            scratch.jacobian, b * model.n_shared, residual, scratch.gradient, model.n_shared
        )
    for j in range(model.n_shared, model.n_free):
        local = scratch.jacobian[model.most_rows * model.n_shared + j]
        residual = scratch.residual[model.local_bin[j]]
        scratch.gradient[j] = scratch.constraint_slope[j] + residual * local


@inner
def add_interpolation_curvature(model: ModelArrays, scratch: Scratch) -> None:
    """After ``evaluate``, add Σ residual x d²(rate) / dα² to the diagonal; fill ``even_gradient``.

    Gauss-Newton omits this term, and converges slowly where it is large. We use the residuals that
    the last step predicted for the minimum, because those at the present point can be far larger.
    """
    basis = scratch.basis
    for sample in range(model.n_samples):
        # dF / d ln(the sample's normalisation)
        norm_gradient = splat(0.0)
        for cell in range(model.cell_start[sample], model.cell_start[sample + 1]):
            residual = scratch.expected_residual[model.cell_bin[cell]]
            norm_gradient += residual * scratch.cell_rate[cell]
            shift_gradient = residual * scratch.cell_scale[cell]
            for entry in range(model.histosys_start[cell], model.histosys_start[cell + 1]):
                at = model.histosys_param[entry] * BASIS_ROWS + BASIS.histosys_even_gradient
                basis[at] += shift_gradient * model.histosys_even[entry]
        first_weak = model.normsys_weak_start[sample]
        for entry in range(model.normsys_start[sample], first_weak):
            j = model.normsys_param[entry]
            scratch.diagonal[j] += norm_gradient * scratch.normsys_curvature[entry]
            scratch.even_gradient[j] += norm_gradient * model.normsys_even[entry]
        for entry in range(first_weak, model.normsys_start[sample + 1]):
            at = model.normsys_param[entry] * BASIS_ROWS + BASIS.weak_even_gradient
            basis[at] += norm_gradient * model.normsys_even[entry]
    for index in range(model.n_interpolated):
        j = model.interpolated[index]
        at = j * BASIS_ROWS
        of_histosys = basis[at + BASIS.histosys_even_gradient]
        of_weak = basis[at + BASIS.weak_even_gradient]
        scratch.even_gradient[j] += of_histosys + of_weak
        # To first order in its size, a normsys bends as a code4p histosys does.
        _, _, bend = code4p_even_part(basis[at + BASIS.polynomial_alpha])
        curvature = of_histosys * basis[at + BASIS.even_curvature]
        curvature += of_weak * bend * basis[at + BASIS.in_polynomial_range]
        least = _LEAST_CURVATURE_FRACTION * model.precision[j]
        scratch.diagonal[j] = maximum(scratch.diagonal[j] + curvature, least)
