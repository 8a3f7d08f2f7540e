"""Second-order corrections, which lead a step back to the floor of a curved valley.

Where large terms cancel in a bin, as a signal and a negative sample can, a good step still misses
the rate that it aimed at, because the rate is not linear in the parameters. F then rises steeply,
or becomes infinite. A *correction* is the shortest move that restores the bins' *target rates*, the
ones that the step predicted. See "The line search" in docs/kernel.md.
"""

from pyhf_mfc._util.compiling import inner
from pyhf_mfc.models.histfactory.kernel.lanes import Lanes, Mask, log, maximum, where
from pyhf_mfc.models.histfactory.kernel.likelihood import NO_EVENTS, empty_bin_term
from pyhf_mfc.models.histfactory.kernel.model_arrays import ModelArrays
from pyhf_mfc.models.histfactory.kernel.newton import LARGEST_SHRINK
from pyhf_mfc.models.histfactory.kernel.scratch import STATE, Scratch


@inner
def remember_prediction(model: ModelArrays, scratch: Scratch, fraction: Lanes, lanes: Mask) -> None:
    """In the lanes that have a new base, keep what ``fraction`` of the Newton step predicts."""
    state = scratch.state
    constraints = where(lanes, state[STATE.constraints], state[STATE.base_constraints])
    state[STATE.base_constraints] = constraints
    for b in range(model.n_bins):
        change, residual = fraction * scratch.rate_change[b], scratch.predicted_residual[b]
        scratch.base_rate[b] = where(lanes, scratch.rate[b], scratch.base_rate[b])
        scratch.base_rate_change[b] = where(lanes, change, scratch.base_rate_change[b])
        scratch.expected_residual[b] = where(lanes, residual, scratch.expected_residual[b])


@inner
def _target_rate(scratch: Scratch, b: int) -> Lanes:
    """Return the rate that the step on trial was to reach in a bin."""
    base, length = scratch.base_rate[b], scratch.state[STATE.step_length]
    target = base + length * scratch.base_rate_change[b]
    return where(scratch.counts[b] < NO_EVENTS, target, maximum(target, LARGEST_SHRINK * base))


@inner
def corrected_rise(model: ModelArrays, scratch: Scratch) -> Lanes:
    """After ``evaluate``, estimate how far F would lie above its base once the rates are restored.

    The bins' terms are taken at the target rates. Restoring a rate pulls on the parameters. At a
    minimum, the constraints' slope in that rate is minus the bin's residual, so the constraints
    change by residual x (rate - target).
    """
    rise = scratch.state[STATE.constraints] - scratch.state[STATE.base_constraints]
    for b in range(model.n_bins):
        target, base, counts = _target_rate(scratch, b), scratch.base_rate[b], scratch.counts[b]
        if_filled = target - base - counts * log(where(base > 0.0, target / base, 1.0))
        if_empty = empty_bin_term(model, scratch, b, target)[0]
        if_empty -= empty_bin_term(model, scratch, b, base)[0]
        rise += where(counts < NO_EVENTS, if_empty, if_filled)
        rise += scratch.expected_residual[b] * (scratch.rate[b] - target)
    return rise


@inner
def aim_at_targets(model: ModelArrays, scratch: Scratch, lanes: Mask) -> None:
    """Change the derivatives of F in these lanes, so that their Newton step is a correction.

    Every term keeps its curvature, and has its minimum moved: a bin's to its target rate, and a
    constraint's to the present point. An empty bin has a curvature only if it is at its floor.
    """
    for b in range(model.n_bins):
        counts, target = scratch.counts[b], _target_rate(scratch, b)
        weight = where(counts < NO_EVENTS, scratch.weight[b], counts / (target * target))
        residual = weight * (scratch.rate[b] - target)
        scratch.weight[b] = where(lanes, weight, scratch.weight[b])
        scratch.residual[b] = where(lanes, residual, scratch.residual[b])
    for j in range(model.n_free):
        scratch.constraint_slope[j] = where(lanes, 0.0, scratch.constraint_slope[j])
