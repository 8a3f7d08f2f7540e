"""Finding the second minimum that a one-sided systematic often has.

If both variations of a systematic move a rate the same way, the likelihood can have a well on
each side of zero. With the bins' residuals held at their values in the minimum, -ln L is bounded
from below by a function of each parameter alone. Where that function dips under its present
value, the fit is repeated from the dip.
"""

import numpy as np

from pyhf_mfc.models.compiling import inner
from pyhf_mfc.models.histfactory.kernel.flatten import Flat
from pyhf_mfc.models.histfactory.kernel.lanes import get, put
from pyhf_mfc.models.histfactory.kernel.scratch import Scratch

_PROBES = (-2.5, -1.7, -1.1, -0.7, -0.35, 0.35, 0.7, 1.1, 1.7, 2.5)
_OTHER_WELL = 0.55
# The bound is only approximate for normsys, and is probed coarsely.
_WORTH_A_TRY = 0.05
# With less force on the even part than this, a unit constraint keeps the function convex.
_CONVEX_FORCE = 0.2
_STRAINED = 0.05
_NOTHING, _TRIED = 1e9, np.inf


@inner
def _even_part(alpha: float, kinked: bool) -> tuple[float, float]:
    """The even part of the interpolation, and its derivative."""
    if kinked or abs(alpha) >= 1.0:
        return abs(alpha), 1.0 if alpha > 0.0 else -1.0
    square = alpha * alpha
    value = square * (1.875 + square * (-1.25 + square * 0.375))
    return value, alpha * (3.75 + square * (-5.0 + square * 2.25))


@inner
def _other_well(m: Flat, w: Scratch, lane: int, j: int) -> tuple[float, float]:
    """Return how much -ln L would change at best in the parameter's other well, and its place."""
    x, force, kinked = get(w.point, j, lane), get(w.even_force, j, lane), m.kinked[j] > 0
    if m.precision[j] == 0.0:
        # A sample that is scaled to nothing no longer feels its other parameters.
        strained = j < m.n_shared or abs(get(w.residual, m.local_bin[j], lane)) > _STRAINED
        switched_off = abs(x) < 1e-9 and m.tau[j] < 1.0 and strained
        return 0.0 if switched_off else _NOTHING, min(1 / m.tau[j] if m.tau[j] else 1.0, m.upper[j])

    promise, target = _NOTHING, 0.0
    may_dip = force < 0.0 if kinked else abs(force) > _CONVEX_FORCE * m.precision[j]
    if may_dip:
        even, even_slope = _even_part(x, kinked)
        for probe in _PROBES:
            move = probe - x
            bound = move * (get(w.gradient, j, lane) + 0.5 * m.precision[j] * move)
            bound += force * (_even_part(probe, kinked)[0] - even - even_slope * move)
            elsewhere = probe * x < 0.0 if kinked else abs(move) > _OTHER_WELL
            if elsewhere and bound < promise and m.lower[j] < probe < m.upper[j]:
                promise, target = bound, probe
    return promise, target


@inner
def rank_second_minima(m: Flat, w: Scratch, lane: int, is_first: bool) -> None:
    """Fill ``promise`` and ``target`` for a lane that has just reached a new minimum."""
    for j in range(1, m.n_free):
        if is_first or get(w.promise, j, lane) < _TRIED:
            promise, target = _other_well(m, w, lane, j)
            put(w.promise, j, lane, promise)
            put(w.target, j, lane, target)


@inner
def hop(m: Flat, w: Scratch, lane: int) -> bool:
    """Move the lane's most promising parameter to its target, if it has one."""
    chosen, best = 0, _WORTH_A_TRY
    for j in range(1, m.n_free):
        if get(w.promise, j, lane) < best:
            chosen, best = j, get(w.promise, j, lane)
    if chosen:
        put(w.point, chosen, lane, get(w.target, chosen, lane))
        put(w.pinned, chosen, lane, m.precision[chosen] == 0.0)
        put(w.promise, chosen, lane, _TRIED)
    return chosen > 0
