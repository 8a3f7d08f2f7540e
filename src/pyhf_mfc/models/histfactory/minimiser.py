"""The descent of eight toys, in step, each to its nearest minimum."""

import numpy as np

from pyhf_mfc.models.compiling import kernel
from pyhf_mfc.models.histfactory.flatten import Flat
from pyhf_mfc.models.histfactory.lanes import (
    Lanes,
    Mask,
    any_lane,
    maximum,
    minimum,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.likelihood import evaluate
from pyhf_mfc.models.histfactory.newton import KINK, propose
from pyhf_mfc.models.histfactory.scratch import Scratch

# A fit ends when the next step would gain less than this in -ln L; that gain is then subtracted.
_TOLERANCE = 5e-6
_MAX_EVALUATIONS = 200
_BOLD_EVALUATIONS = 12
_SHORTEST_STEP = 1e-7
# In a curved valley a good step climbs the wall, and the next ones come down further along.
_DETOUR_STEPS = 2
# No interpolated parameter moves further in one step.
_TRUST_RADIUS = 1.5
_FIRST_DAMPING, _DAMPING_UNIT = 0.5, 0.3
# Below this gain the likelihood is near enough to a parabola for a secant correction.
_SECANT_GAIN = 0.3


@kernel
def minimise(
    m: Flat, w: Scratch, poi_low: float, poi_high: float, running: Mask
) -> tuple[Lanes, Lanes, Mask, int]:
    """Move ``scratch.point`` to the minimum in the ``running`` lanes.

    Return -ln L, its slope in the POI, where the fit converged, and the number of evaluations.
    """
    has_kinks = m.kinked.any()
    has_free_factors = False
    for j in range(1, m.n_free):
        has_free_factors |= m.precision[j] == 0.0
    w.point[0] = minimum(maximum(w.point[0], poi_low), poi_high)
    for j in range(m.n_params):
        w.base[j], w.step[j] = w.point[j], splat(0.0)
    for b in range(m.n_bins):
        w.dual[b] = splat(0.0)
    # `base` is the best point so far, with the value `lowest`; `step` was to gain `promised`.
    lowest, promised, length = splat(np.inf), splat(0.0), splat(1.0)
    result, slope, detours = splat(np.inf), splat(0.0), splat(0.0)
    damping = splat(_FIRST_DAMPING if has_free_factors else 0.0)
    converged = careful = was_quiet = has_history = running & ~running

    evaluations = 0
    while any_lane(running) and evaluations < _MAX_EVALUATIONS:
        evaluations += 1
        value, impossible = evaluate(m, w)
        accepted = running & (value <= lowest - 0.1 * length * promised + 1e-9)
        rejected = running & ~accepted & (length == 1.0)
        detour = rejected & ~impossible & (detours < _DETOUR_STEPS) & (damping < _DAMPING_UNIT)
        # Free factors multiply other parameters, and overshoot for want of those mixed derivatives.
        if has_free_factors:
            as_promised = accepted & (length == 1.0) & (value < lowest - 0.6 * promised + 1e-9)
            damping = where(as_promised & (detours == 0.0), 0.25 * damping, damping)
            damping = where(rejected & (detours == 0.0), 4.0 * damping + _DAMPING_UNIT, damping)
        shorter = where(detours > 0.0, 0.3, _shorter(length, promised, value - lowest))
        length = where(accepted | detour, 1.0, shorter)
        detours = where(detour, detours + 1.0, 0.0)
        running &= length > _SHORTEST_STEP

        if any_lane(accepted | detour):
            careful |= splat(evaluations) > _BOLD_EVALUATIONS
            gain, complete = propose(m, w, poi_low, poi_high, damping, accepted | detour, careful)
            is_pinned = _release_pins(m, w, accepted & (gain < _SECANT_GAIN))
            small = accepted & ~is_pinned & (gain * (1.0 + 30.0 * damping) < _TOLERANCE)
            careful |= small & ~complete
            quiet = small & complete & (gain > -_TOLERANCE)
            # Both sides of a kink must be seen before it counts as the minimum.
            settled = quiet & was_quiet if has_kinks else quiet
            was_quiet = quiet | (was_quiet & ~accepted)

            done = settled & (_update_multipliers(m, w, settled) < 0.1 * _TOLERANCE)
            result = where(done, where(impossible, np.inf, value - gain), result)
            slope = where(done, _poi_slope(m, w), slope)
            converged |= done
            running &= ~done

            near = (accepted | detour) & complete & (gain < _SECANT_GAIN)
            _correct_by_secant(m, w, near & has_history & ~small, near)
            has_history = near | (has_history & ~accepted)
            share = where(gain > 0.0, _trusted_share(m, w), 0.0)
            lowest = where(accepted, where(settled, np.inf, value), lowest)
            promised = where(accepted, where(small, 0.0, gain * share), promised)
            _adopt_step(m, w, share, accepted)

        length = where(converged, 1.0, where(running, length, 0.0))
        for j in range(m.n_free):
            x = where(detour, w.point[j] + w.proposal[j], w.base[j] + length * w.step[j])
            if m.kinked[j]:
                x = where(w.base[j] > 0.0, maximum(x, KINK), minimum(x, -KINK))
            low, high = (poi_low, poi_high) if j == 0 else (m.lower[j], m.upper[j])
            w.point[j] = minimum(maximum(x, low), high)
    _release_pins(m, w, running | ~running)
    return where(converged, result, lowest), slope, converged, evaluations


@kernel
def _release_pins(m: Flat, w: Scratch, adapted: Mask) -> Mask:
    """Free pinned parameters once the others have adapted; return the lanes that had one."""
    pins = splat(0.0)
    for j in range(m.n_free):
        pins += w.pinned[j]
        w.pinned[j] = where(adapted, 0.0, w.pinned[j])
    return pins > 0.0


@kernel
def _trusted_share(m: Flat, w: Scratch) -> Lanes:
    longest = splat(_TRUST_RADIUS)
    for j in m.interpolated:
        longest = maximum(abs(w.proposal[j]), longest)
    return _TRUST_RADIUS / longest


@kernel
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


@kernel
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


@kernel
def _shorter(length: Lanes, promised: Lanes, rise: Lanes) -> Lanes:
    """The minimum of the parabola through a rejected step, kept within reason."""
    descent = 2.0 * promised * length
    return length * minimum(maximum(0.5 * descent / (rise + descent), 0.1), 0.5)


@kernel
def _update_multipliers(m: Flat, w: Scratch, settled: Mask) -> Lanes:
    """Move the multipliers of rate floors where the fit has settled; return what that is worth."""
    worth = splat(0.0)
    for b in range(m.n_bins):
        shift = where(settled, w.next_multiplier[b] - w.multiplier[b], 0.0)
        worth += shift * shift * (0.5 / m.stiffness[b])
        w.multiplier[b] += shift
    return worth


@kernel
def _poi_slope(m: Flat, w: Scratch) -> Lanes:
    """d(-ln L)/ds after the proposed step: at a conditional minimum, the profile's slope."""
    slope = w.pull[0]
    for b in range(m.n_bins):
        slope += (w.residual[b] + w.weight[b] * w.change[b]) * w.jacobian[b * m.n_shared]
    return slope
