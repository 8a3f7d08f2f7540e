"""Quasi-Newton descents to a local minimum within bounds, for many data sets side by side.

Each starts from a measured curvature, and corrects it by BFGS updates. A move is the minimum of
that quadratic model within the bounds, shortened to a trusted length. Its *gain* is how much the
model says that the cost will fall. Moves and gradients are in units of the steps.
"""

from typing import NamedTuple

import numpy as np

from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.models.batched.curvature import Curvature, towards_room
from pyhf_mfc.models.batched.objective import Objective

# The bounds are moved inwards by this many steps. Exactly on one, or on a kink, an automatic
# gradient is that of either side, or the mean of both.
MARGIN = 1e-6
# Most descents take four or five moves. One that takes this many needs a better curvature.
_MOST_MOVES = 25
# The trusted length of the first move, in steps, and its growth after a move that lowers the cost
_FIRST_RADIUS, _GROWTH = 4.0, 3.0
# After a move that fails, it shrinks to the minimum of a parabola, but within these factors.
_SHRINKING = (0.1, 0.5)
# A move must bring this share of the fall that the gradient promises (Armijo's rule).
_LEAST_FALL = 1e-4
# A move after which the cost has risen by this many times that fall has left the region in which
# it is like a parabola, and says nothing about the curvature.
_WILD_RISE = 3.0
# One update lowers the curvature along a move to no less than this share (Powell's damping).
_LEAST_SOFTENING = 0.2
# At a kink, updates inflate the curvature until any gradient promises no gain. So the gain must
# also be within this many tolerances by the curvature that the descent began with.
_FIRST_CURVATURE_SLACK = 30.0


class Descents(NamedTuple):
    """Where the descents ended, with a row for each."""

    points: Floats
    values: Floats
    converged: Flags
    inverse: Floats
    """The inverse Hessian after the updates."""


def descend(
    objective: Objective,
    rows: Integers,
    starts: Floats,
    free: Integers,
    bounds: tuple[Floats, Floats],
    curvature: Curvature,
    tolerance: float,
) -> Descents:
    """Descend until the gain is below ``tolerance``. ``bounds`` are each row's, for ``free``."""
    steps = curvature.steps
    margin = np.minimum(MARGIN * steps, (bounds[1] - bounds[0]) / 4)
    low, high = bounds[0] + margin, bounds[1] - margin

    def evaluate(index: Integers, trials: Floats) -> tuple[Floats, Floats]:
        signed = towards_room(trials[:, free], low[index], high[index], steps[index])
        values, gradients = objective.gradients(rows[index], trials, free, signed)
        return np.where(np.isfinite(values + gradients.sum(axis=1)), values, np.inf), gradients

    def best_moves(index: Integers, matrices: Floats) -> tuple[Floats, Floats]:
        here, unit = points[index][:, free], steps[index]
        below, above = (low[index] - here) / unit, (high[index] - here) / unit
        return _bounded_moves(matrices[index], gradients[index], below, above)

    def moved(index: Integers, moves: Floats) -> Floats:
        trials = points[index]
        there = trials[:, free] + moves * steps[index]
        # A move to a bound must end on it, in spite of the rounding.
        there = np.where(there < low[index] + margin[index] / 2, low[index], there)
        trials[:, free] = np.where(there > high[index] - margin[index] / 2, high[index], there)
        return trials

    points, inverse = starts.copy(), curvature.inverse.copy()
    points[:, free] = points[:, free].clip(low, high)
    values, gradients = evaluate(np.arange(len(rows)), points)
    converged, last_moves = np.zeros(len(rows), dtype=bool), np.zeros(steps.shape)
    radius, active = np.full(len(rows), _FIRST_RADIUS), np.flatnonzero(values < np.inf)
    for _ in range(_MOST_MOVES):
        moves, gains = best_moves(active, inverse)
        is_done = np.abs(gains) < tolerance
        converged[active[is_done]], last_moves[active[is_done]] = True, moves[is_done]
        goes_on = ~is_done & (gains > 0) & (radius[active] > MARGIN)
        active, moves = active[goes_on], moves[goes_on]
        if not len(active):
            break
        lengths = np.abs(moves).max(axis=1)
        shares = np.minimum(radius[active] / lengths, 1.0)
        moves *= shares[:, None]
        trials = moved(active, moves)
        new_values, new_gradients = evaluate(active, trials)

        fall, rise = -np.einsum("ni,ni->n", gradients[active], moves), new_values - values[active]
        is_lower, is_tame = rise < -_LEAST_FALL * fall, rise < _WILD_RISE * fall
        tame = active[is_tame]
        inverse[tame] = _updated(
            inverse[tame], moves[is_tame], gradients[tame], new_gradients[is_tame], shares[is_tame]
        )
        factors = np.where(is_lower, _GROWTH, (fall / (2 * (rise + fall))).clip(*_SHRINKING))
        radius[active] = np.maximum(factors * shares * lengths, is_lower * radius[active])
        lower = active[is_lower]
        points[lower], values[lower] = trials[is_lower], new_values[is_lower]
        gradients[lower] = new_gradients[is_lower]

    done = np.flatnonzero(converged)
    converged[done] = best_moves(done, curvature.inverse)[1] < _FIRST_CURVATURE_SLACK * tolerance
    # The last move needs no gradient. It also takes a parameter across the margin, onto its bound.
    trials = moved(done, last_moves[done])
    for inner, outer in zip((low, high), bounds, strict=True):
        trials[:, free] = np.where(trials[:, free] == inner[done], outer[done], trials[:, free])
    new_values = objective.values(rows[done], trials)
    is_lower = new_values <= values[done] + MARGIN * tolerance
    points[done[is_lower]], values[done[is_lower]] = trials[is_lower], new_values[is_lower]
    return Descents(points, values, converged, inverse)


def _bounded_moves(
    inverse: Floats, gradients: Floats, below: Floats, above: Floats
) -> tuple[Floats, Floats]:
    """Return the moves between ``below`` and ``above``, and their gains. It overwrites ``inverse``.

    A parameter is *held* if the gradient pushes it against its bound, or once the way to the
    model's minimum meets that bound. Holding one is conditioning a Gaussian on its value, with the
    inverse Hessian as the covariance. The way then goes on to the minimum of the others.
    """
    targets = -np.einsum("nij,nj->ni", inverse, gradients)
    gains = -np.einsum("ni,ni->n", gradients, targets) / 2
    is_pushed = ((below >= 0) & (gradients > 0)) | ((above <= 0) & (gradients < 0))
    reached, is_held = np.zeros_like(targets), np.zeros_like(is_pushed)
    left = np.arange(len(targets))
    while len(left):
        start, target = reached[left], targets[left]
        allowed = target.clip(below[left], above[left])
        shares = np.where(allowed == target, np.inf, (allowed - start) / (target - start))
        shares[is_pushed[left]] = -1.0
        shares[is_held[left]] = np.inf
        share = shares.min(axis=1)
        meets = np.flatnonzero(share < np.inf)
        if not len(meets):
            break
        left, first, each = left[meets], shares[meets].argmin(axis=1), np.arange(len(meets))
        start, target, share = start[meets], target[meets], share[meets].clip(0)
        reached[left] = start + share[:, None] * (target - start)
        column = inverse[left, :, first]
        shift, pivot = reached[left, first] - target[each, first], column[each, first]
        targets[left] = target + column * (shift / pivot)[:, None]
        gains[left] -= shift**2 / (2 * pivot)
        inverse[left] -= column[:, :, None] * (column / pivot[:, None])[:, None]
        is_held[left, first] = True
    return np.where(is_held, reached, targets), gains


def _updated(
    inverse: Floats, moves: Floats, before: Floats, after: Floats, shares: Floats
) -> Floats:
    """Return the inverse Hessians after a BFGS update with the gradients around a move."""
    change, fall = after - before, -np.einsum("ni,ni->n", before, moves)
    measured = np.einsum("ni,ni->n", change, moves)
    # For this share of a Newton move, the model expects `measured` to be that share of `fall`.
    along = np.maximum(measured, _LEAST_SOFTENING * shares * fall)
    change -= ((along - measured) / fall)[:, None] * np.where(moves == 0, 0.0, before)
    predicted = np.einsum("nij,nj->ni", inverse, change) / along[:, None]
    weight = (1 + np.einsum("ni,ni->n", predicted, change)) / along
    half = moves[:, :, None] * (weight[:, None] / 2 * moves - predicted)[:, None]
    return np.asarray(inverse + half + half.swapaxes(1, 2))
