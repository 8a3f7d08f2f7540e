"""The descent of eight toys, each to its nearest minimum and at its own pace."""

import numpy as np

from pyhf_mfc.models.compiling import inner
from pyhf_mfc.models.histfactory.kernel.flatten import Flat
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
from pyhf_mfc.models.histfactory.kernel.newton import KINK, propose
from pyhf_mfc.models.histfactory.kernel.scratch import STATE_SIZE, Scratch

# A fit ends when the next step would gain less than this in -ln L; that gain is then subtracted.
_TOLERANCE = 5e-6
_MAX_EVALUATIONS = 80
_BOLD_EVALUATIONS = 12
_SHORTEST_STEP = 1e-7
# In a curved valley a good step climbs the wall, and the next ones come down further along.
_DETOUR_STEPS = 2
# No interpolated parameter moves further in one step.
_TRUST_RADIUS = 1.5
_FIRST_DAMPING, _DAMPING_UNIT = 0.5, 0.3
# Below this gain the likelihood is near enough to a parabola for a secant correction.
_SECANT_GAIN = 0.3


# The rows of `scratch.state`. `base` is the best point so far, with the value _LOWEST, and `step`
# was to gain _PROMISED; _LENGTH of it is being tried.
STATUS, RESULT, RESULT_SLOPE, EVALUATIONS, _POI_LOW, _POI_HIGH = range(6)
_LOWEST, _PROMISED, _LENGTH, _DETOURS, _DAMPING, _CAREFUL, _WAS_QUIET, _HAS_HISTORY = range(6, 14)
_POSSIBLE = 14
IDLE, RUNNING, CONVERGED, STUCK = 0.0, 1.0, 2.0, 3.0


@inner
def begin(m: Flat, w: Scratch, lane: int, poi_low: float, poi_high: float) -> None:
    """Start a descent from the lane's ``scratch.point``."""
    has_free_factors = False
    put(w.point, 0, lane, min(max(get(w.point, 0, lane), poi_low), poi_high))
    for j in range(m.n_free):
        put(w.base, j, lane, get(w.point, j, lane))
        put(w.step, j, lane, 0.0)
        has_free_factors |= j > 0 and m.precision[j] == 0.0
    for b in range(m.n_bins):
        # The last fit's multipliers and residuals are a good guess, unless they went astray.
        if get(w.state, STATUS, lane) == STUCK:
            put(w.multiplier, b, lane, 0.0)
        put(w.dual, b, lane, min(max(get(w.dual, b, lane), -1.0), 1.0))
    for row in range(STATE_SIZE):
        put(w.state, row, lane, 0.0)
    put(w.state, STATUS, lane, RUNNING)
    put(w.state, _POI_LOW, lane, poi_low)
    put(w.state, _POI_HIGH, lane, poi_high)
    put(w.state, _LOWEST, lane, np.inf)
    put(w.state, _LENGTH, lane, 1.0)
    put(w.state, _DAMPING, lane, _FIRST_DAMPING if has_free_factors else 0.0)


@inner
def advance(m: Flat, w: Scratch, has_kinks: bool) -> bool:
    """Evaluate all lanes once and move them on. Return whether one has ended its descent.

    It then has its STATUS, RESULT (-ln L) and RESULT_SLOPE (in the POI), and its last point.
    """
    state = w.state
    value, impossible = evaluate(m, w)
    running = state[STATUS] == RUNNING
    state[EVALUATIONS] += 1.0
    accepted, detour = _judge_step(state, value, running, impossible)

    done = running & ~running
    if any_lane(accepted | detour):
        careful = (state[_CAREFUL] > 0.0) | (state[EVALUATIONS] > _BOLD_EVALUATIONS)
        gain, complete = propose(
            m, w, state[_POI_LOW], state[_POI_HIGH], state[_DAMPING], accepted | detour, careful
        )
        is_pinned = _release_pins(m, w, accepted & (gain < _SECANT_GAIN))
        small = accepted & ~is_pinned & (gain * (1.0 + 30.0 * state[_DAMPING]) < _TOLERANCE)
        state[_CAREFUL] = where(small & ~complete, 1.0, state[_CAREFUL])
        quiet = small & complete & (gain > -_TOLERANCE)
        # Both sides of a kink must be seen before it counts as the minimum.
        settled = quiet & (state[_WAS_QUIET] > 0.0) if has_kinks else quiet
        state[_WAS_QUIET] = where(accepted, where(quiet, 1.0, 0.0), state[_WAS_QUIET])

        done = settled & (_update_multipliers(m, w, settled) < 0.01 * _TOLERANCE)
        state[RESULT] = where(impossible, np.inf, value - gain)
        state[RESULT_SLOPE] = _poi_slope(m, w)

        near = (accepted | detour) & complete & (gain < _SECANT_GAIN)
        _correct_by_secant(m, w, near & (state[_HAS_HISTORY] > 0.0) & ~small, near)
        state[_HAS_HISTORY] = where(near, 1.0, where(accepted, 0.0, state[_HAS_HISTORY]))
        share = where(gain > 0.0, _trusted_share(m, w), 0.0)
        state[_LOWEST] = where(accepted, where(settled, np.inf, value), state[_LOWEST])
        state[_PROMISED] = where(accepted, where(small, 0.0, gain * share), state[_PROMISED])
        _adopt_step(m, w, share, accepted)

    exhausted = ~(state[_LENGTH] > _SHORTEST_STEP) | (state[EVALUATIONS] >= _MAX_EVALUATIONS)
    stuck = running & ~done & exhausted
    state[RESULT] = where(stuck, state[_LOWEST], state[RESULT])
    state[STATUS] = where(done, CONVERGED, where(stuck, STUCK, state[STATUS]))
    _move(m, w, where(running & ~stuck, state[_LENGTH], 0.0), detour & ~stuck)
    return any_lane(done | stuck)  # type: ignore[no-any-return]


@inner
def _judge_step(state: Rows, value: Lanes, running: Mask, impossible: Mask) -> tuple[Mask, Mask]:
    """Return where the new point becomes the base, and where the search goes on from it anyway."""
    length, promised, detours = state[_LENGTH], state[_PROMISED], state[_DETOURS]
    damping, rise = state[_DAMPING], value - state[_LOWEST] - 1e-9
    # Whatever their stand-in values, a possible point beats an impossible one.
    was_possible = state[_POSSIBLE] > 0.0
    downhill = (rise <= -0.1 * length * promised) & ~(impossible & was_possible)
    accepted = running & (downhill | (~impossible & ~was_possible))
    state[_POSSIBLE] = where(accepted, where(impossible, 0.0, 1.0), state[_POSSIBLE])
    rejected = running & ~accepted & (length == 1.0)
    detour = rejected & ~impossible & (detours < _DETOUR_STEPS) & (damping < _DAMPING_UNIT)

    # Free factors multiply other parameters, and overshoot for want of those mixed derivatives.
    direct = (length == 1.0) & (detours == 0.0) & (damping > 0.0)
    damping = where(direct & accepted & (rise < -0.6 * promised), 0.25 * damping, damping)
    state[_DAMPING] = where(direct & rejected, 4.0 * damping + _DAMPING_UNIT, damping)

    # The minimum of the parabola through a rejected step, kept within reason
    descent = 2.0 * promised * length
    shorter = length * minimum(maximum(0.5 * descent / (rise + descent), 0.1), 0.5)
    state[_LENGTH] = where(accepted | detour, 1.0, where(detours > 0.0, 0.3, shorter))
    state[_DETOURS] = where(detour, detours + 1.0, 0.0)
    return accepted, detour


@inner
def _move(m: Flat, w: Scratch, length: Lanes, detour: Mask) -> None:
    for j in range(m.n_free):
        x = where(detour, w.point[j] + w.proposal[j], w.base[j] + length * w.step[j])
        if m.kinked[j]:
            x = where(w.base[j] > 0.0, maximum(x, KINK), minimum(x, -KINK))
        low = w.state[_POI_LOW] if j == 0 else splat(m.lower[j])
        high = w.state[_POI_HIGH] if j == 0 else splat(m.upper[j])
        w.point[j] = minimum(maximum(x, low), high)


@inner
def _release_pins(m: Flat, w: Scratch, adapted: Mask) -> Mask:
    """Free pinned parameters once the others have adapted; return the lanes that had one."""
    pins = splat(0.0)
    for j in range(m.n_free):
        pins += w.pinned[j]
        w.pinned[j] = where(adapted, 0.0, w.pinned[j])
    return pins > 0.0


@inner
def _trusted_share(m: Flat, w: Scratch) -> Lanes:
    longest = splat(_TRUST_RADIUS)
    for index in range(m.n_interpolated):
        j = m.interpolated[index]
        longest = maximum(abs(w.proposal[j]), longest)
    return _TRUST_RADIUS / longest


@inner
def _adopt_step(m: Flat, w: Scratch, share: Lanes, accepted: Mask) -> None:
    """Scale the proposal, and make it the step from a new base in the accepted lanes."""
    for j in range(m.n_free):
        x, step = w.point[j], where(share > 0.0, share * w.proposal[j], 0.0)
        if m.kinked[j] and j > 0 and m.lower[j] < -KINK and m.upper[j] > KINK:
            crossing = (abs(x) < 2 * KINK) & (w.freedom[j] == 0.0)
            x = where(crossing, where(x > 0.0, -KINK, KINK), x)
            step = where(crossing, 0.0, step)
        w.proposal[j] = step
        w.base[j] = where(accepted, x, w.base[j])
        w.step[j] = where(accepted, step, w.step[j])


@inner
def _correct_by_secant(m: Flat, w: Scratch, wanted: Mask, remember: Mask) -> None:
    """Apply one BFGS update to the proposal: it learns the mixed derivatives that we omit."""
    sy = sg = yd = yz = gd = gz = splat(0.0)
    for j in range(m.n_free):
        g, d = w.gradient[j], w.proposal[j]
        s, y, z = w.point[j] - w.last_point[j], g - w.last_gradient[j], w.last_proposal[j] - d
        wanted &= (w.freedom[j] > 0.0) | (abs(s) + abs(z) < 3 * KINK)
        sy, sg, yd, yz = sy + s * y, sg + s * g, yd + y * d, yz + y * z
        gd, gz = gd + g * d, gz + g * z
    along_z = sg / sy
    along_s = -(yd + along_z * yz) / sy - along_z
    descent = (gd + along_z * gz + along_s * sg) / gd
    wanted &= (sy > 0.0) & (descent > 0.2) & (descent < 20.0)
    for j in range(m.n_free):
        x, d = w.point[j], w.proposal[j]
        better = d + along_z * (w.last_proposal[j] - d) + along_s * (x - w.last_point[j])
        better = minimum(maximum(better, w.low[j] - x), w.high[j] - x)
        w.proposal[j] = where(wanted, better, d)
        w.last_point[j] = where(remember, x, w.last_point[j])
        w.last_gradient[j] = where(remember, w.gradient[j], w.last_gradient[j])
        w.last_proposal[j] = where(remember, d, w.last_proposal[j])


@inner
def _update_multipliers(m: Flat, w: Scratch, settled: Mask) -> Lanes:
    """Move the multipliers of rate floors where the fit has settled; return what that is worth."""
    worth = splat(0.0)
    for b in range(m.n_bins):
        # An empty bin's residual is 1 less the floor's force, here as it is after the step.
        force = maximum(1.0 - w.residual[b] - w.weight[b] * w.change[b], 0.0)
        shift = where(settled & (w.counts[b] < NO_EVENTS), force - w.multiplier[b], 0.0)
        worth += shift * shift * (0.5 / m.stiffness[b])
        w.multiplier[b] += shift
    return worth


@inner
def _poi_slope(m: Flat, w: Scratch) -> Lanes:
    """d(-ln L)/ds after the proposed step: at a conditional minimum, the profile's slope."""
    slope = w.pull[0]
    for b in range(m.n_bins):
        slope += (w.residual[b] + w.weight[b] * w.change[b]) * w.jacobian[b * m.n_shared]
    return slope
