"""Where to restart a fit that has converged, in order to find a lower local minimum.

If both variations of a systematic move a rate the same way, F = -ln L can have a minimum on each
side of α = 0. With the bins' residuals held at their values in the present minimum, the change of
F is bounded from below by a function of each α alone. Where that bound is near zero or negative,
the fit is repeated from there. So it is for a factor that has fallen to zero, or a clipped cell.
Without restarts, 6 % of atlas_sbottom_A's toys with a 3σ signal miss their minimum at the null.
See "Second minima" in docs/kernel.md. These functions work on one lane at a time.
"""

import numpy as np

from pyhf_mfc._util.compiling import inner
from pyhf_mfc.models.histfactory.kernel.lanes import get, put
from pyhf_mfc.models.histfactory.kernel.likelihood import code4p_even_part
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI, ModelArrays
from pyhf_mfc.models.histfactory.kernel.scratch import BASIS, BASIS_ROWS, Scratch

# The values of α at which the bound is evaluated. They are closest where the interpolation bends,
# and end where the constraint alone makes a minimum unlikely.
_TRIAL_ALPHAS = (-2.5, -1.7, -1.1, -0.7, -0.35, 0.35, 0.7, 1.1, 1.7, 2.5)
# The bound is near zero around the present minimum too, so nearer trial values do not count.
_LEAST_DISTANCE = 0.55
# A restart is made if the bound is below this. It is above zero because the bound is only
# approximate for a normsys, and the trial values are coarse. A larger value costs more descents.
_LARGEST_BOUND = 0.05
# |E''(α)| is at most 3.75, so the bound is convex, and has no second minimum, while |dF / dE| is
# below 1 / 3.75 of the constraint's curvature. This fraction leaves a margin.
_CONVEX_FRACTION = 0.2
# A factor below this is zero, allowing for a lower bound such as pyhf's 1e-10.
ZERO_FACTOR = 1e-9
# A local factor is not restarted if its bin's residual is below this, as there is little to gain.
_SMALL_RESIDUAL = 0.05
# The other side of a clipped cell's kink is tried if this many times the bin's pull would get it
# there, as the histosys bend; and if the pull can gain more than this.
_LARGEST_PULL, _LEAST_GAIN = 1.5, 1e-3
# Special values of `scratch.restart_bound`. At a new minimum, all but those tried are bounded anew.
_NO_CANDIDATE, _ALREADY_TRIED = 1e9, np.inf


@inner
def _even_part(alpha: float, kinked: bool) -> tuple[float, float]:
    """Return E(α) and E'(α). code4p's function stands in for every smooth interpolation."""
    if kinked or abs(alpha) >= 1.0:
        return abs(alpha), 1.0 if alpha > 0.0 else -1.0
    value, slope, _ = code4p_even_part(alpha)
    return value, slope


@inner
def _best_restart(model: ModelArrays, scratch: Scratch, lane: int, j: int) -> tuple[float, float]:
    """Return the bound on the change of F for parameter j's best restart, and its value there."""
    x, precision, tau = get(scratch.point, j, lane), model.precision[j], model.tau[j]
    if precision == 0.0:
        # A factor at zero removes its sample, whose other parameters then have no gradient,
        # although at other values they might make the sample useful. The restart is at 1, or,
        # under a Poisson constraint that expects less than one count, where it expects one.
        can_gain = (
            j < model.n_shared
            or abs(get(scratch.residual, model.local_bin[j], lane)) > _SMALL_RESIDUAL
        )
        is_candidate = abs(x) < ZERO_FACTOR and tau < 1.0 and can_gain
        return 0.0 if is_candidate else _NO_CANDIDATE, min(1 / tau if tau else 1.0, model.upper[j])

    even_gradient, kinked = get(scratch.even_gradient, j, lane), model.kinked[j] > 0
    lowest, best_alpha = _NO_CANDIDATE, 0.0
    # A kink separates two minima only if it points upwards.
    may_be_concave = (
        even_gradient < 0.0 if kinked else abs(even_gradient) > _CONVEX_FRACTION * precision
    )
    if may_be_concave:
        even, even_slope = _even_part(x, kinked)
        for alpha in _TRIAL_ALPHAS:
            move = alpha - x
            bound = move * (get(scratch.gradient, j, lane) + 0.5 * precision * move)
            bound += even_gradient * (_even_part(alpha, kinked)[0] - even - even_slope * move)
            elsewhere = alpha * x < 0.0 if kinked else abs(move) > _LEAST_DISTANCE
            if elsewhere and bound < lowest and model.lower[j] < alpha < model.upper[j]:
                lowest, best_alpha = bound, alpha
    return lowest, best_alpha


@inner
def _offer_other_side(model: ModelArrays, scratch: Scratch, lane: int, cell: int) -> None:
    """Offer a restart beyond the kink of a clipped cell, if F may have a minimum there too.

    That is so if the bin lacks events. Its pull then raises the cell by strength x variance, but
    only while the cell is not clipped. With clipping, 1.2 % of the stau toys miss their minimum
    without these restarts, and 0.1 % with them.
    """
    strength = -get(scratch.residual, model.cell_bin[cell], lane)
    strength *= abs(get(scratch.cell_factor, cell, lane))
    if not strength > 0.0:
        return
    chosen, steepest, variance = POI, 0.0, 0.0
    for entry in range(model.histosys_start[cell], model.histosys_start[cell + 1]):
        j = model.histosys_param[entry]
        if POI < j < model.n_shared:
            even_slope = get(scratch.basis, j * BASIS_ROWS + BASIS.even_slope, lane)
            slope = model.histosys_odd[entry] + model.histosys_even[entry] * even_slope
            variance += slope * slope
            if abs(slope) > abs(steepest):
                chosen, steepest = j, slope
    height, pull = get(scratch.cell_height, cell, lane), strength * variance
    if abs(height) < _LARGEST_PULL * pull and strength * pull > _LEAST_GAIN:
        bound = strength * (abs(height) - _LARGEST_PULL * pull)
        if bound < get(scratch.restart_bound, chosen, lane) < _ALREADY_TRIED:
            beyond = height + np.sign(height) * _LEAST_DISTANCE * abs(steepest)
            value = get(scratch.point, chosen, lane) - beyond / steepest
            put(scratch.restart_bound, chosen, lane, bound)
            value = min(max(value, model.lower[chosen]), model.upper[chosen])
            put(scratch.restart_value, chosen, lane, value)


@inner
def find_restarts(model: ModelArrays, scratch: Scratch, lane: int, is_first: bool) -> None:
    """Fill ``restart_bound`` and ``restart_value`` for a lane that has just found a minimum.

    Unless it is the fit's first minimum, parameters that were already tried stay excluded.
    """
    for j in range(POI + 1, model.n_free):
        if is_first or get(scratch.restart_bound, j, lane) < _ALREADY_TRIED:
            bound, value = _best_restart(model, scratch, lane, j)
            put(scratch.restart_bound, j, lane, bound)
            put(scratch.restart_value, j, lane, value)
    if model.most_rows > model.n_bins:
        for cell in range(model.cell_start[model.n_samples]):
            _offer_other_side(model, scratch, lane, cell)


@inner
def move_to_restart(model: ModelArrays, scratch: Scratch, lane: int) -> bool:
    """Move the parameter with the lowest bound to its restart value; False if none is worth it.

    A factor is pinned there until the other parameters have adapted, or it would fall back to zero.
    """
    chosen, lowest = -1, _LARGEST_BOUND
    for j in range(POI + 1, model.n_free):
        if get(scratch.restart_bound, j, lane) < lowest:
            chosen, lowest = j, get(scratch.restart_bound, j, lane)
    if chosen < 0:
        return False
    put(scratch.point, chosen, lane, get(scratch.restart_value, chosen, lane))
    put(scratch.pinned, chosen, lane, model.precision[chosen] == 0.0)
    put(scratch.restart_bound, chosen, lane, _ALREADY_TRIED)
    return True
