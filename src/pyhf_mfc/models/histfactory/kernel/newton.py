"""The Newton step of eight toys: the minimum of a quadratic model of F = -ln L, within bounds.

The model's Hessian is JᵀWJ + D: the Gauss-Newton term of the bins, plus a diagonal. Local
parameters are eliminated first. What remains is solved among the bins (the Woodbury identity) or
among the shared parameters, whichever are fewer. Parameters that are held at a bound form the
*active set*. See "The Newton step" and "Bounds and kinks" in docs/kernel.md, whose symbols the
comments use.
"""

from pyhf_mfc._util.compiling import inner
from pyhf_mfc.models.histfactory.kernel.clipping import loss_at_kinks, switch_kinks
from pyhf_mfc.models.histfactory.kernel.lanes import (
    Lanes,
    Mask,
    any_lane,
    maximum,
    minimum,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.kernel.likelihood import (
    LEAST_WEIGHT,
    NO_EVENTS,
    TINY,
    add_interpolation_curvature,
    fill_gradient,
)
from pyhf_mfc.models.histfactory.kernel.linear import (
    add_multiple,
    dot,
    factorise,
    fill_gram_matrix,
    solve_factorised,
    solve_iteratively,
)
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI, ModelArrays
from pyhf_mfc.models.histfactory.kernel.scratch import STATE, Scratch

# A parameter at a kink stands this far to one side of it, so that its sign says which of the two
# slopes applies. The distance is too small to change F.
KINK_OFFSET = 1e-12
# The step needs 1 / D, but a parameter without a constraint has D = 0. It gets this fraction of
# its Gauss-Newton curvature. More would shorten the step, and less would lose digits to rounding.
_RIDGE = 1e-11
# A change of a factor x is measured in units of √(x² + this): as a relative one, except near zero.
LEAST_SQUARE = 0.1
# In one step, the mean of a Poisson term with counts shrinks to this fraction of itself at most.
# From next to the logarithm's pole, Newton's method would take many steps to come back.
LARGEST_SHRINK = 0.1
# Each round solves a linear system. A step that needs more is taken as far as it has come.
_ACTIVE_SET_ROUNDS = 20
# The ratio test aims beyond the nearest bound by this fraction, lest rounding leave it short of it.
_OVERSHOOT = 1e-9


@inner
def _solve_for_direction(model: ModelArrays, scratch: Scratch, n_rows: int, wanted: Mask) -> None:
    """Find the ``direction`` from ``newton_step`` to the quadratic model's minimum.

    Parameters in the active set stay where they are, and other bounds are ignored. The residuals
    at that minimum are left in ``predicted_residual``. The rows of kinks count as further bins.
    """
    n_shared, jacobian, local = model.n_shared, scratch.jacobian, model.most_rows * model.n_shared
    matrix, buffer, variance = scratch.matrix, scratch.buffer, scratch.variance
    inverse_diagonal = scratch.inverse_diagonal
    # The system is solved in place: these two start as the right-hand sides h and u.
    direction, residual = scratch.direction, scratch.predicted_residual
    for j in range(model.n_free):
        direction[j] = scratch.constraint_slope[j] + scratch.diagonal[j] * scratch.newton_step[j]
    for b in range(n_rows):
        variance[b] = 1.0 / scratch.weight[b]
        residual[b] = scratch.residual[b] * variance[b] + scratch.rate_change[b]
    # Eliminating a local parameter adds to its bin's variance, and turns u into ũ.
    for j in range(n_shared, model.n_free):
        response = jacobian[local + j] * inverse_diagonal[j]
        variance[model.local_bin[j]] += response * jacobian[local + j]
        residual[model.local_bin[j]] -= response * direction[j]

    if model.solves_among_bins:
        # Among the bins: (V + JCJᵀ) y = ũ - JCh, and then d = -C (h + Jᵀy).
        fill_gram_matrix(matrix, n_rows, jacobian, n_shared, 1, n_shared, inverse_diagonal, buffer)
        for j in range(n_shared):
            buffer[j] = inverse_diagonal[j] * direction[j]
        for b in range(n_rows):
            matrix[b * n_rows + b] += variance[b]
            residual[b] -= dot(jacobian, b * n_shared, buffer, n_shared)
        factorise(matrix, n_rows, buffer)
        solve_factorised(matrix, n_rows, residual)
        for b in range(n_rows):
            add_multiple(jacobian, b * n_shared, residual[b], direction, n_shared)
        for j in range(n_shared):
            direction[j] *= -inverse_diagonal[j]
    else:
        # Among the parameters: (D + JᵀV⁻¹J) d = -(h + JᵀV⁻¹ũ), and then y = V⁻¹ (ũ + Jd).
        weights = variance
        for j in range(n_shared):
            direction[j] = -direction[j]
        for b in range(n_rows):
            weights[b] = 1.0 / variance[b]
            add_multiple(jacobian, b * n_shared, -residual[b] * weights[b], direction, n_shared)
        if not (
            model.most_iterations and solve_iteratively(model, scratch, n_rows, weights, wanted)
        ):
            fill_gram_matrix(matrix, n_shared, jacobian, 1, n_shared, n_rows, weights, buffer)
            for j in range(n_shared):
                scratch.factorised_curvature[j] = matrix[j * n_shared + j] + scratch.diagonal[j]
                # This is infinite in the active set, which gives those parameters no direction.
                matrix[j * n_shared + j] += 1.0 / inverse_diagonal[j]
            factorise(matrix, n_shared, buffer)
            solve_factorised(matrix, n_shared, direction)
        for b in range(n_rows):
            change = dot(jacobian, b * n_shared, direction, n_shared)
            residual[b] = (residual[b] + change) * weights[b]

    for j in range(n_shared, model.n_free):
        slope = direction[j] + jacobian[local + j] * residual[model.local_bin[j]]
        direction[j] = -inverse_diagonal[j] * slope


@inner
def _set_up_step(model: ModelArrays, scratch: Scratch) -> None:
    """Complete the gradient and the diagonal, and set the step's bounds and first active set."""
    fill_gradient(model, scratch)
    add_interpolation_curvature(model, scratch)
    state = scratch.state
    poi_low, poi_high, damping = state[STATE.poi_low], state[STATE.poi_high], state[STATE.damping]
    for j in range(model.n_free):
        x = scratch.point[j]
        low = poi_low if j == POI else splat(model.lower[j])
        high = poi_high if j == POI else splat(model.upper[j])
        if model.kinked[j]:
            # The derivatives hold on this side of the kink only, so the kink is a bound.
            low = where(x > 0.0, maximum(low, minimum(x, KINK_OFFSET)), low)
            high = where(x > 0.0, high, minimum(high, maximum(x, -KINK_OFFSET)))
        if model.tau[j] > 0.0:
            low = where(scratch.aux[j] > 0.0, maximum(low, LARGEST_SHRINK * x), low)

        if model.precision[j] == 0.0:
            gauss_newton = splat(0.0)
            if j < model.n_shared:
                for b in range(model.n_bins):
                    entry = scratch.jacobian[b * model.n_shared + j]
                    gauss_newton += scratch.weight[b] * entry * entry
            else:
                entry = scratch.jacobian[model.most_rows * model.n_shared + j]
                gauss_newton = scratch.weight[model.local_bin[j]] * entry * entry
            scratch.diagonal[j] += _RIDGE * gauss_newton + TINY
            if j != POI:
                scratch.diagonal[j] += damping / (x * x + LEAST_SQUARE)
        else:
            scratch.diagonal[j] += state[STATE.gaussian_damping] * model.precision[j]

        gradient = scratch.gradient[j]
        active = ((x <= low) & (gradient >= 0.0)) | ((x >= high) & (gradient <= 0.0))
        active |= scratch.pinned[j] > 0.0
        scratch.inverse_diagonal[j] = where(active, 0.0, 1.0 / scratch.diagonal[j])
        scratch.box_low[j], scratch.box_high[j], scratch.newton_step[j] = low, high, splat(0.0)
    for b in range(model.n_bins):
        scratch.rate_change[b] = scratch.rounded_off[b]


@inner
def _switch_floor_penalties(model: ModelArrays, scratch: Scratch) -> tuple[Mask, Lanes]:
    """Add the rate floor's penalty to the quadratic model for the empty bins that would hit it.

    An empty bin above its floor has no penalty at the present point, so the quadratic model does
    not know of that floor. The penalty's parabola is switched on if ``direction`` takes the rate
    into its range, and off again if a later direction does not.

    Return the lanes in which a penalty was switched, and by how much the parabolas that are
    switched on overstate F at the present point.
    """
    switched, excess = splat(0.0) > 0.0, splat(0.0)
    n_shared, weight, residual = model.n_shared, scratch.weight, scratch.residual
    for b in range(model.n_bins):
        # The estimate λ - κ (ν - floor) of the multiplier is positive in the penalty's range.
        penalty = model.penalty[b]
        estimate = scratch.multiplier[b] - penalty * (scratch.rate[b] - model.empty_bin_floor)
        above = (scratch.counts[b] < NO_EVENTS) & (estimate <= 0.0)
        if not any_lane(above):
            continue
        change = scratch.rate_change[b]
        change += dot(scratch.jacobian, b * n_shared, scratch.direction, n_shared)
        for j in range(n_shared, model.n_free):
            if model.local_bin[j] == b:
                change += scratch.jacobian[model.most_rows * n_shared + j] * scratch.direction[j]
        was_on, enters = above & (weight[b] == penalty), penalty * change < estimate
        on, off = above & enters & ~was_on, was_on & ~enters
        weight[b] = where(on, penalty, where(off, LEAST_WEIGHT, weight[b]))
        residual[b] = where(on, 1.0 - estimate, where(off, 1.0, residual[b]))
        excess += where(on | (was_on & ~off), estimate * estimate * (0.5 / penalty), 0.0)
        switched |= on | off
    return switched, excess


@inner
def find_newton_step(
    model: ModelArrays, scratch: Scratch, wanted: Mask, ratio_test: Mask
) -> tuple[Lanes, Mask]:
    """After ``evaluate``, fill ``newton_step``, at least in the ``wanted`` lanes.

    Each round solves for a direction, moves along it, and adds the parameters that meet a bound to
    the active set. Normally the whole move is *projected* onto the bounds, which can add many
    parameters at once but may lead uphill. In the lanes of ``ratio_test`` the move ends at the
    first bound, which takes more rounds and always leads downhill.

    Return the *gain*, by which the step should lower F, and the lanes in which the step is *exact*:
    it was not projected, and the rounds sufficed. Only there does a small gain mean a minimum.
    """
    _set_up_step(model, scratch)
    n_shared, jacobian = model.n_shared, scratch.jacobian
    step, rate_change = scratch.newton_step, scratch.rate_change
    exact = blocked = wanted
    gain, n_rows = splat(0.0), model.n_bins
    for _ in range(_ACTIVE_SET_ROUNDS):
        _solve_for_direction(model, scratch, n_rows, wanted)
        # A lane whose penalties changed solves again before it moves. Its direction ignored a
        # floor, and could put parameters in the active set that do not belong there.
        switched, excess = _switch_floor_penalties(model, scratch)
        if model.most_rows > model.n_bins:
            n_rows, at_kink = switch_kinks(model, scratch, n_rows, wanted)
            switched |= at_kink
        fraction, gain = where(switched, 0.0, 1.0), -excess
        if any_lane(ratio_test & wanted):
            for j in range(model.n_free):
                direction, x = scratch.direction[j], scratch.point[j] + step[j]
                room = where(direction > 0.0, scratch.box_high[j], scratch.box_low[j]) - x
                limiting = ratio_test & (abs(direction) * fraction > abs(room))
                to_bound = abs(room / direction) * (1 + _OVERSHOOT) + TINY
                fraction = where(limiting, to_bound, fraction)
        blocked = fraction < 1.0
        for j in range(model.n_free):
            x, direction = scratch.point[j], scratch.direction[j]
            moved = step[j] + where(switched, 0.0, fraction * direction)
            down, up = scratch.box_low[j] - x, scratch.box_high[j] - x
            at_bound = ((moved <= down) & (direction < 0.0)) | ((moved >= up) & (direction > 0.0))
            at_bound &= ~switched
            step[j] = minimum(maximum(moved, down), up)
            scratch.inverse_diagonal[j] = where(at_bound, 0.0, scratch.inverse_diagonal[j])
            blocked |= at_bound
        exact &= ratio_test | switched | ~blocked

        for b in range(n_rows):
            rate_change[b] = dot(jacobian, b * n_shared, step, n_shared)
        add_multiple(scratch.rounded_off, 0, splat(1.0), rate_change, model.n_bins)
        for j in range(n_shared, model.n_free):
            rate_change[model.local_bin[j]] += jacobian[model.most_rows * n_shared + j] * step[j]
        if not any_lane(blocked & wanted):
            break

    for b in range(model.n_bins):
        residual, weight, rounding = scratch.residual[b], scratch.weight[b], scratch.rounding[b]
        if any_lane(rounding > 0.0):
            # As the rate itself, its change is taken to be the intended one, within the rounding.
            miss = (scratch.predicted_residual[b] - residual) / weight - rate_change[b]
            rate_change[b] += minimum(maximum(miss, -rounding), rounding)
        gain -= rate_change[b] * (residual + 0.5 * weight * rate_change[b])
    for j in range(model.n_free):
        gain -= step[j] * (scratch.constraint_slope[j] + 0.5 * scratch.diagonal[j] * step[j])
    loss, meets_kink = loss_at_kinks(model, scratch, n_rows)
    # The gradient jumps at a kink, so its change there says nothing of the curvature.
    scratch.state[STATE.meets_kink] = where(meets_kink, 1.0, 0.0)
    return gain - loss, exact & ~blocked
