"""Finding the second minimum that a one-sided systematic often has.

If both variations of a systematic move a rate the same way, the likelihood can have a well on
each side of zero. With the bins' residuals held at their values in the minimum, -ln L is bounded
from below by a function of each parameter alone. Where that function dips under its present
value, the fit is repeated from the dip.
"""

import numpy as np

from pyhf_mfc.models.compiling import kernel
from pyhf_mfc.models.histfactory.flatten import Flat
from pyhf_mfc.models.histfactory.lanes import Mask, any_lane, minimum, splat, where
from pyhf_mfc.models.histfactory.likelihood import smooth_abs
from pyhf_mfc.models.histfactory.scratch import Scratch

_PROBES = (-2.5, -1.7, -1.1, -0.7, -0.35, 0.35, 0.7, 1.1, 1.7, 2.5)
_OTHER_WELL = 0.55
# The bound is only approximate for normsys, and is probed coarsely.
_WORTH_A_TRY = 0.05
# With less force on the even part than this, a unit constraint keeps the function convex.
_CONVEX_FORCE = 0.2
_STRAINED = 0.05
_NOTHING, _TRIED = 1e9, np.inf


@kernel
def rank_second_minima(m: Flat, w: Scratch, lanes: Mask, is_first: bool) -> None:
    """Fill ``promise`` and ``target`` for the lanes that have just reached a new minimum."""
    force = w.direction
    for j in range(m.n_params):
        force[j] = splat(0.0)
    for group in range(len(m.row_start) - 1):
        pressure = splat(0.0)
        for row in range(m.row_start[group], m.row_start[group + 1]):
            residual = w.residual[m.row_bin[row]]
            pressure += residual * w.row_rate[row]
            for e in range(m.shift_start[row], m.shift_start[row + 1]):
                force[m.shift_param[e]] += residual * w.row_scale[row] * m.shift_terms[e, 1]
        for e in range(m.norm_start[group], m.norm_start[group + 1]):
            force[m.norm_param[e]] += pressure * m.norm_terms[e, 8]

    for j in range(1, m.n_free):
        x, promise, target = w.point[j], splat(_NOTHING), splat(0.0)
        if m.precision[j] == 0.0:
            # A sample that is scaled to nothing no longer feels its other parameters.
            target = splat(min(1 / m.tau[j] if m.tau[j] else 1.0, m.upper[j]))
            switched_off = (abs(x) < 1e-9) & (splat(m.tau[j]) < 1.0)
            if j >= m.n_shared:
                switched_off &= abs(w.residual[m.local_bin[j]]) > _STRAINED
            promise = where(switched_off, 0.0, promise)
        elif any_lane(abs(force[j]) > (0.0 if m.kinked[j] else _CONVEX_FORCE * m.precision[j])):
            even, even_slope = smooth_abs(x)
            if m.kinked[j]:
                even, even_slope = abs(x), where(x > 0.0, 1.0, -1.0)
            for probe in _PROBES:
                move = probe - x
                there = splat(abs(probe)) if m.kinked[j] else smooth_abs(splat(probe))[0]
                bound = move * (w.gradient[j] + 0.5 * m.precision[j] * move)
                bound += force[j] * (there - even - even_slope * move)
                elsewhere = (probe * x < 0.0) if m.kinked[j] else abs(move) > _OTHER_WELL
                if m.lower[j] < probe < m.upper[j]:
                    deeper = elsewhere & (bound < promise) & (abs(x) > 1e-9)
                    promise, target = where(deeper, bound, promise), where(deeper, probe, target)
        update = lanes if is_first else lanes & (w.promise[j] < _TRIED)
        w.promise[j] = where(update, promise, w.promise[j])
        w.target[j] = where(update, target, w.target[j])


@kernel
def start_next_hop(m: Flat, w: Scratch) -> Mask:
    """Move each lane's most promising parameter to its target; return the lanes that have one."""
    best = splat(_WORTH_A_TRY)
    for j in range(1, m.n_free):
        best = minimum(w.promise[j], best)
    hopping = waiting = best < _WORTH_A_TRY
    if any_lane(hopping):
        for j in range(1, m.n_free):
            chosen = waiting & (w.promise[j] == best)
            w.point[j] = where(chosen, w.target[j], w.point[j])
            w.pinned[j] = where(chosen, 1.0 if m.precision[j] == 0.0 else 0.0, 0.0)
            w.promise[j] = where(chosen, _TRIED, w.promise[j])
            waiting &= ~chosen
    return hopping
