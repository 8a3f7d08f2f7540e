"""The bounded Newton step of eight toys.

The Hessian is a diagonal plus J'WJ. Local parameters are eliminated into their bin's variance.
What remains is solved among the bins (Woodbury) or among the shared parameters, whichever are
fewer.
"""

from pyhf_mfc.models.compiling import inner
from pyhf_mfc.models.histfactory.kernel.flatten import Flat
from pyhf_mfc.models.histfactory.kernel.lanes import (
    Lanes,
    Mask,
    Rows,
    any_lane,
    maximum,
    minimum,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.kernel.likelihood import (
    LEAST_WEIGHT,
    NO_EVENTS,
    add_interpolation_curvature,
    fill_gradient,
)
from pyhf_mfc.models.histfactory.kernel.scratch import Scratch

# A parameter at a kink stays this far to one side, which tells the slope that it sees.
KINK = 1e-12
# Unconstrained parameters get this share of their information as a stand-in constraint.
_RIDGE = 1e-11
_ACTIVE_SET_ROUNDS = 10


@inner
def _gram(
    matrix: Rows,
    size: int,
    jacobian: Rows,
    stride: int,
    step: int,
    length: int,
    weights: Rows,
    scaled: Rows,
) -> None:
    """Fill the lower triangle with weighted products of vectors, four rows at a time.

    Entry n of vector i is ``jacobian[i * stride + n * step]``.
    """
    for i in range(0, size, 4):
        i1, i2, i3 = min(i + 1, size - 1), min(i + 2, size - 1), min(i + 3, size - 1)
        for n in range(length):
            scaled[4 * n] = weights[n] * jacobian[i * stride + n * step]
            scaled[4 * n + 1] = weights[n] * jacobian[i1 * stride + n * step]
            scaled[4 * n + 2] = weights[n] * jacobian[i2 * stride + n * step]
            scaled[4 * n + 3] = weights[n] * jacobian[i3 * stride + n * step]
        for k in range(i3 + 1):
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for n in range(length):
                entry = jacobian[k * stride + n * step]
                sum0 += scaled[4 * n] * entry
                sum1 += scaled[4 * n + 1] * entry
                sum2 += scaled[4 * n + 2] * entry
                sum3 += scaled[4 * n + 3] * entry
            matrix[i * size + k], matrix[i1 * size + k] = sum0, sum1
            matrix[i2 * size + k], matrix[i3 * size + k] = sum2, sum3


@inner
def _solve_symmetric(matrix: Rows, size: int, vector: Rows, scaled: Rows) -> None:
    """Solve in place by LDL'. A row with an infinite diagonal gets the solution 0."""
    for i in range(size):
        row = i * size
        for k in range(i):
            even, odd = matrix[row + k], splat(0.0)
            for n in range(0, k - 1, 2):
                even -= scaled[n] * matrix[k * size + n]
                odd -= scaled[n + 1] * matrix[k * size + n + 1]
            if k % 2:
                even -= scaled[k - 1] * matrix[k * size + k - 1]
            scaled[k] = even + odd
        pivot, value = matrix[row + i], vector[i]
        for k in range(i):
            matrix[row + k] = scaled[k] * matrix[k * size + k]
            pivot -= scaled[k] * matrix[row + k]
            value -= matrix[row + k] * vector[k]
        matrix[row + i] = 1.0 / maximum(pivot, 1e-15 * matrix[row + i])
        vector[i] = value
    for i in range(size):
        vector[i] *= matrix[i * size + i]
    for i in range(size - 1, 0, -1):
        for k in range(i):
            vector[k] -= matrix[i * size + k] * vector[i]


@inner
def _solve_face(m: Flat, w: Scratch) -> None:
    """Find the ``direction`` from ``proposal`` to the model's minimum, with held parameters held.

    ``dual`` ends as the bins' residuals at that minimum.
    """
    n_bins, n_shared = m.n_bins, m.n_shared
    local = n_bins * n_shared
    for j in range(m.n_free):
        w.direction[j] = w.pull[j] + w.curvature[j] * w.proposal[j]
    for b in range(n_bins):
        w.variance[b] = 1.0 / w.weight[b]
        w.dual[b] = w.residual[b] * w.variance[b] + w.change[b]
    for j in range(n_shared, m.n_free):
        response = w.jacobian[local + j] * w.freedom[j]
        w.variance[m.local_bin[j]] += response * w.jacobian[local + j]
        w.dual[m.local_bin[j]] -= response * w.direction[j]

    if n_bins < n_shared:
        _gram(w.matrix, n_bins, w.jacobian, n_shared, 1, n_shared, w.freedom, w.scaled)
        for j in range(n_shared):
            w.scaled[j] = w.freedom[j] * w.direction[j]
        for b in range(n_bins):
            w.matrix[b * n_bins + b] += w.variance[b]
            w.dual[b] -= _dot(w.jacobian, b * n_shared, w.scaled, n_shared)
        _solve_symmetric(w.matrix, n_bins, w.dual, w.scaled)
        for b in range(n_bins):
            for j in range(n_shared):
                w.direction[j] += w.jacobian[b * n_shared + j] * w.dual[b]
        for j in range(n_shared):
            w.direction[j] *= -w.freedom[j]
    else:
        for b in range(n_bins):
            w.variance[b] = 1.0 / w.variance[b]
            for j in range(n_shared):
                w.direction[j] += w.jacobian[b * n_shared + j] * (w.dual[b] * w.variance[b])
        _gram(w.matrix, n_shared, w.jacobian, 1, n_shared, n_bins, w.variance, w.scaled)
        for j in range(n_shared):
            w.matrix[j * n_shared + j] += 1.0 / w.freedom[j]
            w.direction[j] = -w.direction[j]
        _solve_symmetric(w.matrix, n_shared, w.direction, w.scaled)
        for b in range(n_bins):
            moved = _dot(w.jacobian, b * n_shared, w.direction, n_shared)
            w.dual[b] = (w.dual[b] + moved) * w.variance[b]
    for j in range(n_shared, m.n_free):
        force = w.direction[j] + w.jacobian[local + j] * w.dual[m.local_bin[j]]
        w.direction[j] = -w.freedom[j] * force


@inner
def _dot(matrix: Rows, start: int, vector: Rows, length: int) -> Lanes:
    total = splat(0.0)
    for n in range(length):
        total += matrix[start + n] * vector[n]
    return total


@inner
def _open_box(m: Flat, w: Scratch, poi_low: Lanes, poi_high: Lanes, damping: Lanes) -> None:
    """Set how far each parameter may move, and hold those that press against that box."""
    fill_gradient(m, w)
    add_interpolation_curvature(m, w)
    for j in range(m.n_free):
        x = w.point[j]
        low = poi_low if j == 0 else splat(m.lower[j])
        high = poi_high if j == 0 else splat(m.upper[j])
        if m.kinked[j]:
            low = where(x > 0.0, maximum(low, minimum(x, KINK)), low)
            high = where(x > 0.0, high, minimum(high, maximum(x, -KINK)))
        if m.tau[j] > 0.0:
            # From next to the logarithm's pole, Newton's method would only creep back.
            low = where(w.aux[j] > 0.0, maximum(low, 0.1 * x), low)
        if m.precision[j] == 0.0:
            information = splat(0.0)
            if j < m.n_shared:
                for b in range(m.n_bins):
                    entry = w.jacobian[b * m.n_shared + j]
                    information += w.weight[b] * entry * entry
            else:
                entry = w.jacobian[m.n_bins * m.n_shared + j]
                information = w.weight[m.local_bin[j]] * entry * entry
            w.curvature[j] += _RIDGE * information + 1e-200
            if j > 0:
                w.curvature[j] += damping / (x * x + 0.1)
        gradient = w.gradient[j]
        held = ((x <= low) & (gradient >= 0.0)) | ((x >= high) & (gradient <= 0.0))
        w.freedom[j] = where(held | (w.pinned[j] > 0.0), 0.0, 1.0 / w.curvature[j])
        w.low[j], w.high[j], w.proposal[j] = low, high, splat(0.0)
    for b in range(m.n_bins):
        w.change[b] = splat(0.0)


@inner
def _meet_floors(m: Flat, w: Scratch) -> tuple[Mask, Lanes]:
    """Have the penalty on for just those empty bins that the direction takes below their floor.

    Return the lanes where that changed, and how far the penalties' parabolas lie above the
    present value.
    """
    changed, cost = splat(0.0) > 0.0, splat(0.0)
    for b in range(m.n_bins):
        stiffness = m.stiffness[b]
        force = w.multiplier[b] - stiffness * (w.rate[b] - max(m.bin_floor, 0.0))
        above = (w.counts[b] < NO_EVENTS) & (force <= 0.0)
        if not any_lane(above):
            continue
        change = w.change[b] + _dot(w.jacobian, b * m.n_shared, w.direction, m.n_shared)
        for j in range(m.n_shared, m.n_free):
            if m.local_bin[j] == b:
                change += w.jacobian[m.n_bins * m.n_shared + j] * w.direction[j]
        was_on, crosses = above & (w.weight[b] == stiffness), stiffness * change < force
        on, off = above & crosses & ~was_on, was_on & ~crosses
        w.weight[b] = where(on, stiffness, where(off, LEAST_WEIGHT, w.weight[b]))
        w.residual[b] = where(on, 1.0 - force, where(off, 1.0, w.residual[b]))
        cost += where(on | (was_on & ~off), force * force * (0.5 / stiffness), 0.0)
        changed |= on | off
    return changed, cost


@inner
def propose(
    m: Flat,
    w: Scratch,
    poi_low: Lanes,
    poi_high: Lanes,
    damping: Lanes,
    wanted: Mask,
    careful: Mask,
) -> tuple[Lanes, Mask]:
    """Put a step in ``proposal``; return its predicted gain, and whether that is the full gain.

    A bold step stops all parameters that leave the box at once. A careful one goes from bound to
    bound, which is slower and always downhill. ``damping`` holds back the factors that have no
    Gaussian constraint.
    """
    _open_box(m, w, poi_low, poi_high, damping)
    complete = wanted
    blocked = wanted
    gain = splat(0.0)
    for _ in range(_ACTIVE_SET_ROUNDS):
        _solve_face(m, w)
        # Floors come first: a direction that ignores one runs into bounds that it never would.
        floored, cost = _meet_floors(m, w)
        share, gain = where(floored, 0.0, 1.0), -cost
        if any_lane(careful & wanted):
            for j in range(m.n_free):
                direction, x = w.direction[j], w.point[j] + w.proposal[j]
                room = where(direction > 0.0, w.high[j], w.low[j]) - x
                limiting = careful & (abs(direction) * share > abs(room))
                share = where(limiting, abs(room / direction) * (1 + 1e-9) + 1e-300, share)
        blocked = share < 1.0
        for j in range(m.n_free):
            direction, step = (
                w.direction[j],
                w.proposal[j] + where(floored, 0.0, share * w.direction[j]),
            )
            down, up = w.low[j] - w.point[j], w.high[j] - w.point[j]
            stopped = ((step <= down) & (direction < 0.0)) | ((step >= up) & (direction > 0.0))
            stopped &= ~floored
            w.proposal[j] = minimum(maximum(step, down), up)
            w.freedom[j] = where(stopped, 0.0, w.freedom[j])
            blocked |= stopped
        complete &= careful | floored | ~blocked

        for b in range(m.n_bins):
            w.change[b] = _dot(w.jacobian, b * m.n_shared, w.proposal, m.n_shared)
        for j in range(m.n_shared, m.n_free):
            w.change[m.local_bin[j]] += w.jacobian[m.n_bins * m.n_shared + j] * w.proposal[j]
        if not any_lane(blocked & wanted):
            break

    for b in range(m.n_bins):
        gain -= w.change[b] * (w.residual[b] + 0.5 * w.weight[b] * w.change[b])
    for j in range(m.n_free):
        gain -= w.proposal[j] * (w.pull[j] + 0.5 * w.curvature[j] * w.proposal[j])
    return gain, complete & ~blocked
