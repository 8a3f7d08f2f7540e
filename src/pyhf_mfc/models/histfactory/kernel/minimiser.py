"""The *descent* of eight toys, each from its starting point to the nearest local minimum.

A descent takes damped Newton steps, checked by a backtracking line search. The lanes evaluate
F = -ln L together, but each keeps its own progress in ``scratch.state``: one may be shortening its
step while another starts a new fit. The *gain* of a step is how much it lowers F.
See "The descent" in docs/kernel.md.
"""

import numpy as np

from pyhf_mfc._util.compiling import inner
from pyhf_mfc.models.histfactory.kernel.corrections import (
    aim_at_targets,
    corrected_rise,
    remember_prediction,
)
from pyhf_mfc.models.histfactory.kernel.lanes import (
    Lanes,
    Mask,
    Rows,
    any_lane,
    get,
    maximum,
    minimum,
    put,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.kernel.likelihood import NO_EVENTS, evaluate
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI, ModelArrays
from pyhf_mfc.models.histfactory.kernel.newton import KINK_OFFSET, LEAST_SQUARE, find_newton_step
from pyhf_mfc.models.histfactory.kernel.scratch import (
    CONVERGED,
    RUNNING,
    STALLED,
    STATE,
    Scratch,
)

# A descent has converged when the next step would gain less than this. It is 1e-5 in the test
# statistic, far below the toys' statistical error, and the result includes that last gain.
_TOLERANCE = 5e-6
# A damped step understates what is left to gain, so the test multiplies its gain by 1 + this x μ.
_DAMPING_ALLOWANCE = 30.0
# An update of the rate floors' multipliers must be worth less than this. It is tighter than the
# tolerance because it also decides how far below its floor a rate can end.
_MULTIPLIER_TOLERANCE = 0.01 * _TOLERANCE
# They are not updated while more than this is left to gain, as their estimates are then poor.
_GAIN_FOR_MULTIPLIERS = 1.0
# A descent stalls after this many evaluations, or when the line search has cut the step to this
# fraction. By then a restart, or iminuit, is a better use of the time.
_MAX_EVALUATIONS = 80
_SHORTEST_STEP = 1e-7
# Projected steps are cheap but can go in circles. After this many evaluations, steps use the
# ratio test instead.
_EVALUATIONS_WITH_PROJECTION = 12
# No α moves further than this in one step. The interpolations change their form between 0 and ±1,
# so derivatives say little about points much further away.
_TRUST_RADIUS = 1.5
# A descent starts from the bins' residuals of the last one, limited to ± this in case that failed.
_LARGEST_INHERITED_RESIDUAL = 1.0

# The line search accepts a point that brings this fraction of the predicted gain (Armijo's rule).
_SUFFICIENT_GAIN = 0.1
# F may rise by this much, so that rounding does not reject a step that changes nothing.
_ROUNDING = 1e-9
# A rejected step is cut to between these fractions of its length, the usual safeguards of
# backtracking: it must shrink, and one huge value of F must not shrink it to nothing.
_LEAST_BACKTRACK, _MOST_BACKTRACK = 0.1, 0.5
# A rejected step gets up to this many second-order corrections, each at the cost of an evaluation.
_MOST_CORRECTIONS = 2

# Factors without a Gaussian constraint multiply other parameters. The Hessian omits those mixed
# derivatives, so their steps overshoot, and get a Levenberg damping μ. A value of 1 acts like a
# constraint of 100 % on each factor. The first steps are the longest, so μ starts above zero.
_FIRST_DAMPING = 0.5
# μ is divided by _DAMPING_FACTOR after a step that achieves this fraction of its predicted gain.
_GOOD_GAIN = 0.6
# After a rejected step, μ is multiplied by the factor and raised by the increment, which makes
# even a tiny μ effective at once.
_DAMPING_FACTOR, _DAMPING_INCREMENT = 4.0, 0.3
# Steps also fail for other causes than these factors. μ would then grow without end and freeze
# them, so it stops here.
_MOST_DAMPING = 5.0
# The damping η of the parameters with a Gaussian constraint starts at zero, and changes by the same
# factor. The increment halves a step that only the constraints limit. Below the least, η is zero.
_ETA_INCREMENT, _LEAST_ETA, _MOST_ETA = 1.0, 0.2, 300.0
# η grows after a full step that raises F by more than this, even if it was corrected.
_NOTABLE_RISE = 0.1

# With less than this to gain, the point is within a standard deviation of the minimum, and F is
# nearly quadratic.
_NEAR_MINIMUM = 0.3
# The BFGS update is dropped unless it changes the slope along the step by a factor in this range.
# A larger change is more likely to come from rounding or a kink than from real curvature.
_LEAST_BFGS_FACTOR, _LARGEST_BFGS_FACTOR = 0.2, 20.0

# Most restarts lead back to the known minimum, or to a higher one, which shows after a step or two.
# Near a minimum, a descent is therefore given up if every parameter is this close to the known one,
# in σ or as a fraction of a free factor; or if this many times the gain would still leave F higher.
_SAME_MINIMUM, _HOPEFUL_GAINS = 0.15, 4.0


@inner
def start_descent(
    model: ModelArrays, scratch: Scratch, lane: int, poi_low: float, poi_high: float
) -> None:
    """Start a descent from the lane's ``scratch.point``, with the POI kept in the given range."""
    state, needs_damping = scratch.state, False
    put(scratch.point, POI, lane, min(max(get(scratch.point, POI, lane), poi_low), poi_high))
    for j in range(model.n_free):
        put(scratch.base, j, lane, get(scratch.point, j, lane))
        put(scratch.base_step, j, lane, 0.0)
        needs_damping |= j != POI and model.precision[j] == 0.0
    # The last descent's multipliers and residuals are a good guess, unless its line search failed.
    has_failed = get(state, STATE.status, lane) == STALLED
    has_failed &= get(state, STATE.evaluations, lane) < _MAX_EVALUATIONS
    for b in range(model.n_bins):
        if has_failed:
            put(scratch.multiplier, b, lane, 0.0)
        residual, limit = get(scratch.expected_residual, b, lane), _LARGEST_INHERITED_RESIDUAL
        put(scratch.expected_residual, b, lane, min(max(residual, -limit), limit))
    for row in range(len(STATE)):
        put(state, row, lane, 0.0)
    put(state, STATE.status, lane, RUNNING)
    put(state, STATE.poi_low, lane, poi_low)
    put(state, STATE.poi_high, lane, poi_high)
    put(state, STATE.base_value, lane, np.inf)
    put(state, STATE.known_value, lane, np.inf)
    put(state, STATE.step_length, lane, 1.0)
    put(state, STATE.damping, lane, _FIRST_DAMPING if needs_damping else 0.0)


@inner
def advance(model: ModelArrays, scratch: Scratch, has_kinks: bool) -> bool:
    """Evaluate F once in all lanes, and move each to its next point.

    Return whether a lane has ended its descent. That lane's status, result and slope are then in
    ``scratch.state``, and its final parameters in ``scratch.point``.
    """
    state = scratch.state
    value, impossible = evaluate(model, scratch)
    running = state[STATE.status] == RUNNING
    state[STATE.evaluations] += 1.0
    accepted, correcting = _line_search(model, scratch, value, running, impossible)

    converged = running & ~running  # False in every lane
    if any_lane(correcting):
        aim_at_targets(model, scratch, correcting)
    if any_lane(accepted | correcting):
        converged = _next_step(model, scratch, value, impossible, accepted, correcting, has_kinks)

    # The negation makes a length of NaN count as too short.
    length = state[STATE.step_length]
    exhausted = ~(length > _SHORTEST_STEP) | (state[STATE.evaluations] >= _MAX_EVALUATIONS)
    stalled = running & ~converged & exhausted
    state[STATE.result] = where(stalled, state[STATE.base_value], state[STATE.result])
    state[STATE.status] = where(converged, CONVERGED, where(stalled, STALLED, state[STATE.status]))
    _move(model, scratch, where(running & ~stalled, length, 0.0), correcting & ~stalled)
    return any_lane(converged | stalled)  # type: ignore[no-any-return]


@inner
def _next_step(
    model: ModelArrays,
    scratch: Scratch,
    value: Lanes,
    impossible: Mask,
    accepted: Mask,
    correcting: Mask,
    has_kinks: bool,
) -> Mask:
    """Choose the direction of the next line search; return the lanes that have converged."""
    state = scratch.state
    is_slow = state[STATE.evaluations] > _EVALUATIONS_WITH_PROJECTION
    ratio_test = (state[STATE.needs_ratio_test] > 0.0) | is_slow
    gain, exact = find_newton_step(model, scratch, accepted | correcting, ratio_test)
    was_pinned = _release_pins(model, scratch, accepted & (gain < _NEAR_MINIMUM))

    # The convergence test. A small gain of an inexact step must be confirmed by an exact one.
    allowance = 1.0 + _DAMPING_ALLOWANCE * state[STATE.damping] + state[STATE.gaussian_damping]
    undamped_gain = gain * allowance
    small = accepted & ~was_pinned & (undamped_gain < _TOLERANCE)
    state[STATE.needs_ratio_test] = where(small & ~exact, 1.0, state[STATE.needs_ratio_test])
    stationary = small & exact & (gain > -_TOLERANCE)
    # A parameter at a kink changes sides at each step, so two passes in a row test both sides.
    was_stationary = state[STATE.was_stationary]
    at_minimum = stationary & (was_stationary > 0.0) if has_kinks else stationary
    state[STATE.was_stationary] = where(accepted, where(stationary, 1.0, 0.0), was_stationary)
    multiplier_change = _multiplier_change(model, scratch)
    # The multipliers are updated early once that changes F by more than the next step would.
    is_close = abs(gain) < minimum(multiplier_change, _GAIN_FOR_MULTIPLIERS)
    is_updated = at_minimum | (accepted & exact & is_close)
    if any_lane(is_updated):
        _update_multipliers(model, scratch, is_updated)
    converged = at_minimum & (multiplier_change < _MULTIPLIER_TOLERANCE)
    is_settled = accepted & exact & ~was_pinned & (abs(gain) < _NEAR_MINIMUM)
    is_settled &= state[STATE.gaussian_damping] == 0.0
    given_up = _is_futile(model, scratch, value, gain, is_settled) & ~converged
    state[STATE.result] = where(impossible | given_up, np.inf, value - gain)
    state[STATE.result_slope] = _poi_slope(model, scratch)

    near, has_secant = accepted & exact & (gain < _NEAR_MINIMUM), state[STATE.has_secant]
    near &= state[STATE.meets_kink] == 0.0
    _apply_bfgs_update(model, scratch, near & (has_secant > 0.0) & ~small, near)
    state[STATE.has_secant] = where(near, 1.0, where(accepted, 0.0, has_secant))

    # Accepted points become the base of a new line search. New multipliers change F, so after
    # their update the base gets an infinite value, and the next point is accepted in any case.
    fraction = where(gain > 0.0, _trusted_fraction(model, scratch), 0.0)
    base_value = where(is_updated, np.inf, value)
    # Next to a rate of zero the quadratic model predicts a gain far above F itself, which no step
    # can bring. The rate floors can take F a little below zero, hence the margin.
    predicted_gain = where(small, 0.0, minimum(gain * fraction, abs(value) + 1.0))
    state[STATE.base_value] = where(accepted, base_value, state[STATE.base_value])
    state[STATE.predicted_gain] = where(accepted, predicted_gain, state[STATE.predicted_gain])
    _adopt_step(model, scratch, fraction, accepted)
    remember_prediction(model, scratch, fraction, accepted)
    # A step that meets too many bounds and floors gains nothing. A damped one meets fewer.
    is_stuck = accepted & ratio_test & ~(undamped_gain > _TOLERANCE) & ~stationary & ~was_pinned
    _raise_eta(state, is_stuck)
    return converged | given_up


@inner
def _line_search(
    model: ModelArrays, scratch: Scratch, value: Lanes, running: Mask, impossible: Mask
) -> tuple[Mask, Mask]:
    """Judge the point at which F is ``value``, and set the next step length and damping.

    Return the lanes that accept the point, and those that go on from it with a second-order
    correction. The other running lanes go back, and try a shorter step from their base.
    """
    state = scratch.state
    length, predicted_gain = state[STATE.step_length], state[STATE.predicted_gain]
    rise = value - state[STATE.base_value] - _ROUNDING
    enough = -_SUFFICIENT_GAIN * length * predicted_gain
    # F is only a substitute where the data are impossible, so any possible point is better.
    was_possible = state[STATE.base_is_possible] > 0.0
    downhill = (rise <= enough) & ~(impossible & was_possible)
    accepted = running & (downhill | (~impossible & ~was_possible))
    is_possible = where(impossible, 0.0, 1.0)
    state[STATE.base_is_possible] = where(accepted, is_possible, state[STATE.base_is_possible])

    # A rejected step gets a correction if that should make it acceptable, and it has not had two.
    rejected, corrections = running & ~accepted, state[STATE.corrections]
    correcting = rejected & was_possible
    if any_lane(correcting):
        corrected = corrected_rise(model, scratch)
        is_used_up = (corrected < enough) & (corrections >= _MOST_CORRECTIONS)
        rise = where(correcting & ~is_used_up, minimum(corrected, rise), rise)
        correcting &= (corrected < enough) & ~is_used_up
    _adapt_damping(state, rise, accepted, rejected & ~correcting)

    # Backtrack to the minimum of the parabola that has the base's value and slope, and passes
    # through this point. Along a Newton step, that slope is twice the predicted gain.
    linear_gain = 2.0 * predicted_gain * length
    vertex = 0.5 * linear_gain / (rise + linear_gain)
    factor = minimum(maximum(vertex, _LEAST_BACKTRACK), _MOST_BACKTRACK)
    # After corrections, F here says nothing about the original step, so there is no parabola.
    factor = where(corrections > 0.0, (_LEAST_BACKTRACK + _MOST_BACKTRACK) / 2, factor)
    state[STATE.step_length] = where(accepted, 1.0, where(correcting, length, factor * length))
    state[STATE.corrections] = where(correcting, corrections + 1.0, 0.0)
    return accepted, correcting


@inner
def _adapt_damping(state: Rows, rise: Lanes, accepted: Mask, failed: Mask) -> None:
    """Let μ and η follow how well the ``rise`` of F over a full step was predicted."""
    damping, eta = state[STATE.damping], state[STATE.gaussian_damping]
    is_full = state[STATE.step_length] == 1.0
    predicted_gain = state[STATE.predicted_gain]
    went_well = is_full & ~failed & (rise < -_GOOD_GAIN * predicted_gain)
    first_trial = is_full & (state[STATE.corrections] == 0.0) & (damping > 0.0)
    damping = where(first_trial & went_well, (1 / _DAMPING_FACTOR) * damping, damping)
    raised = minimum(_DAMPING_FACTOR * damping + _DAMPING_INCREMENT, _MOST_DAMPING)
    state[STATE.damping] = where(first_trial & failed, raised, damping)

    # Unlike a shorter step, one that η has damped still leads back to the floor of a curved valley.
    relaxed = where(eta > _LEAST_ETA, (1 / _DAMPING_FACTOR) * eta, 0.0)
    state[STATE.gaussian_damping] = where(
        accepted & went_well & (predicted_gain > 0.0), relaxed, eta
    )
    _raise_eta(state, is_full & failed & (rise > _NOTABLE_RISE))


@inner
def _raise_eta(state: Rows, lanes: Mask) -> None:
    """Raise the damping η of the parameters with a Gaussian constraint in these lanes."""
    eta = state[STATE.gaussian_damping]
    raised = minimum(_DAMPING_FACTOR * eta + _ETA_INCREMENT, _MOST_ETA)
    state[STATE.gaussian_damping] = where(lanes, raised, eta)


@inner
def _is_futile(
    model: ModelArrays, scratch: Scratch, value: Lanes, gain: Lanes, is_settled: Mask
) -> Mask:
    """Return those of the settled lanes that are not going to beat their known minimum."""
    above = value - scratch.state[STATE.known_value]
    candidates = is_settled & (above > 0.0)
    if not any_lane(candidates):
        return candidates
    furthest = splat(0.0)
    for j in range(model.n_free):
        known = scratch.known_minimum[j]
        move = scratch.point[j] + scratch.newton_step[j] - known
        if model.precision[j] > 0.0:
            furthest = maximum(furthest, move * move * model.precision[j])
        else:
            furthest = maximum(furthest, move * move / (known * known + LEAST_SQUARE))
    is_same = furthest < _SAME_MINIMUM**2
    return candidates & (is_same | (above > _HOPEFUL_GAINS * gain + _NEAR_MINIMUM))


@inner
def _move(model: ModelArrays, scratch: Scratch, length: Lanes, correcting: Mask) -> None:
    """Set the next point: ``length`` along the step from the base, or on by a correction."""
    for j in range(model.n_free):
        base, onwards = scratch.base[j], scratch.point[j] + scratch.newton_step[j]
        x = where(correcting, onwards, base + length * scratch.base_step[j])
        if model.kinked[j]:
            x = where(base > 0.0, maximum(x, KINK_OFFSET), minimum(x, -KINK_OFFSET))
        low = scratch.state[STATE.poi_low] if j == POI else splat(model.lower[j])
        high = scratch.state[STATE.poi_high] if j == POI else splat(model.upper[j])
        scratch.point[j] = minimum(maximum(x, low), high)


@inner
def _release_pins(model: ModelArrays, scratch: Scratch, release: Mask) -> Mask:
    """Free the pinned parameters in the lanes of ``release``; return all lanes that had one."""
    pins = splat(0.0)
    for j in range(model.n_free):
        pins += scratch.pinned[j]
        scratch.pinned[j] = where(release, 0.0, scratch.pinned[j])
    return pins > 0.0


@inner
def _trusted_fraction(model: ModelArrays, scratch: Scratch) -> Lanes:
    """Return the largest fraction of the Newton step that keeps every α in the trust radius."""
    longest = splat(_TRUST_RADIUS)
    for index in range(model.n_interpolated):
        longest = maximum(abs(scratch.newton_step[model.interpolated[index]]), longest)
    return _TRUST_RADIUS / longest


@inner
def _adopt_step(model: ModelArrays, scratch: Scratch, fraction: Lanes, accepted: Mask) -> None:
    """Scale the Newton step by ``fraction``, and start a line search in the accepted lanes.

    A parameter that is held at a kink is put on the other side, where F may fall further.
    """
    for j in range(model.n_free):
        x, step = scratch.point[j], where(fraction > 0.0, fraction * scratch.newton_step[j], 0.0)
        if (
            model.kinked[j]
            and j != POI
            and model.lower[j] < -KINK_OFFSET
            and model.upper[j] > KINK_OFFSET
        ):
            crossing = (abs(x) < 2 * KINK_OFFSET) & (scratch.inverse_diagonal[j] == 0.0)
            x = where(crossing, where(x > 0.0, -KINK_OFFSET, KINK_OFFSET), x)
            step = where(crossing, 0.0, step)
        scratch.newton_step[j] = step
        scratch.base[j] = where(accepted, x, scratch.base[j])
        scratch.base_step[j] = where(accepted, step, scratch.base_step[j])


@inner
def _apply_bfgs_update(model: ModelArrays, scratch: Scratch, wanted: Mask, remember: Mask) -> None:
    """Correct the Newton step for the mixed second derivatives that its Hessian H omits.

    This is one BFGS update of H, from the last move s and the change y of the gradient g. With the
    step p = -H⁻¹g, the difference z of the last two steps stands in for H⁻¹y, so no system has to
    be solved. The lanes of ``remember`` keep the present point for the next update.
    """
    last_point, last_step = scratch.last_point, scratch.last_newton_step
    last_gradient = scratch.last_gradient
    # The scalar products s·y, s·g and so on
    sy = sg = yp = yz = gp = gz = splat(0.0)
    for j in range(model.n_free):
        g, p = scratch.gradient[j], scratch.newton_step[j]
        s, y, z = scratch.point[j] - last_point[j], g - last_gradient[j], last_step[j] - p
        # The update is valid only if the parameters in the active set have stayed in place. The
        # two sides of a kink, 2 KINK_OFFSET apart, count as one place.
        wanted &= (scratch.inverse_diagonal[j] > 0.0) | (abs(s) + abs(z) < 3 * KINK_OFFSET)
        sy, sg, yp, yz = sy + s * y, sg + s * g, yp + y * p, yz + y * z
        gp, gz = gp + g * p, gz + g * z
    along_z = sg / sy
    along_s = -(yp + along_z * yz) / sy - along_z
    slope_factor = (gp + along_z * gz + along_s * sg) / gp
    wanted &= (
        (sy > 0.0) & (slope_factor > _LEAST_BFGS_FACTOR) & (slope_factor < _LARGEST_BFGS_FACTOR)
    )
    for j in range(model.n_free):
        x, p = scratch.point[j], scratch.newton_step[j]
        updated = p + along_z * (last_step[j] - p) + along_s * (x - last_point[j])
        updated = minimum(maximum(updated, scratch.box_low[j] - x), scratch.box_high[j] - x)
        scratch.newton_step[j] = where(wanted, updated, p)
        last_point[j] = where(remember, x, last_point[j])
        last_gradient[j] = where(remember, scratch.gradient[j], last_gradient[j])
        last_step[j] = where(remember, p, last_step[j])


@inner
def _multiplier_shift(scratch: Scratch, b: int) -> Lanes:
    """Return how far the Lagrange multiplier of a rate floor is from its new estimate."""
    # An empty bin has the residual r = 1 - λ', where λ' is the new estimate of its multiplier.
    # We take λ' from the residual that is expected after the step, r + weight x rate_change.
    residual = scratch.residual[b] + scratch.weight[b] * scratch.rate_change[b]
    shift = maximum(1.0 - residual, 0.0) - scratch.multiplier[b]
    return where(scratch.counts[b] < NO_EVENTS, shift, 0.0)


@inner
def _multiplier_change(model: ModelArrays, scratch: Scratch) -> Lanes:
    """Return what an update of the multipliers is worth in F; 0 if the rates obey their floors."""
    size = splat(0.0)
    for b in range(model.n_bins):
        shift = _multiplier_shift(scratch, b)
        size += shift * shift * (0.5 / model.penalty[b])
    return size


@inner
def _update_multipliers(model: ModelArrays, scratch: Scratch, lanes: Mask) -> None:
    """Give the multipliers their new estimates in these lanes."""
    for b in range(model.n_bins):
        scratch.multiplier[b] += where(lanes, _multiplier_shift(scratch, b), 0.0)


@inner
def _poi_slope(model: ModelArrays, scratch: Scratch) -> Lanes:
    """Return dF / d(POI) after the Newton step. At a conditional minimum it is the profile's."""
    slope = scratch.constraint_slope[POI]
    for b in range(model.n_bins):
        residual = scratch.residual[b] + scratch.weight[b] * scratch.rate_change[b]
        slope += residual * scratch.jacobian[b * model.n_shared + POI]
    return slope
