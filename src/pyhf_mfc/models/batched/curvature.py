"""Measuring the steps and the second derivatives, which a batch of toys can share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.models.batched.objective import Objective, moved_one_by_one
from pyhf_mfc.search import StepSearch

# Starts are shifted by this many steps, so that none stays on a maximum where the gradient is zero.
NUDGE = 0.02
# A step may be extrapolated along a parabola from a change of the cost within this range.
_USABLE_CHANGE = (0.1, 10.0)
# With factors of up to a million, this many tries cross over a hundred powers of ten.
_MOST_STEP_TRIES = 24
# Second differences, in steps: small enough to see a parabola, and far above the rounding.
_DIFFERENCE = 0.01
# Along a parabola the second derivative is 2 per step squared. A cost that is straight, or does not
# depend on a parameter at all, is given this one.
_LEAST_CURVATURE = 0.01
# While all second derivatives are within this range, the same steps serve the next fit too.
_GOOD_CURVATURE = (0.05, 20.0)
# A data set whose curvature is over this many times the median is left out of the mean.
_OUTLIER = 10.0
# These multiples of its diagonal are tried in turn, until adding one makes a Hessian positive.
_DAMPINGS = (0.0, *np.logspace(-5, 3, 9))
# A pivot below this share of its diagonal entry is lost in the error of the differences.
_LEAST_PIVOT = 1e-7


class Curvature(NamedTuple):
    """The shape of the cost in the free parameters, with a row for each data set."""

    steps: Floats
    inverse: Floats
    """The inverse of the Hessian, in units of the steps. It is positive definite."""

    def take(self, rows: Integers) -> "Curvature":
        """Return that of some data sets."""
        return Curvature(self.steps[rows], self.inverse[rows])


class CurvatureMeter:
    """Measures the curvature for one fit of a batch after another."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._count = objective, 0
        self._last_steps: dict[bytes, Floats] = {}
        """For each set of free parameters, the steps of the last fit."""
        self._are_steps_good = False

    def measure(
        self,
        rows: Integers,
        points: Floats,
        values: Floats,
        free: Integers,
        bounds: tuple[Floats, Floats],
        sides: Floats,
        count: int,
    ) -> Curvature:
        """Measure it on these data sets. If ``count`` is more than they are, so many share it.

        ``sides`` are 1 or -1, and say which way each parameter has room for differences.
        """
        objective, is_shared = self._objective, count > len(rows)
        last = self._last_steps.get(free.tobytes())
        if is_shared and self._are_steps_good and last is not None:
            steps = np.tile(last, (len(rows), 1))
        else:
            steps = measure_steps(
                lambda index, trials: objective.values(rows[index], trials) - values[index],
                *(points, free, bounds, last),
            )
            self._last_steps = {free.tobytes(): np.median(steps, axis=0)}
            if is_shared:
                steps[:] = self._last_steps[free.tobytes()]
        # A point may lie on a kink or a bound, where a gradient is not that of its cell.
        inside, signed = points.copy(), sides * steps
        inside[:, free] += NUDGE * signed
        self._count += 1
        if self._count.bit_count() == 1 or last is None:
            objective.check_gradient(rows[:1], inside[:1], free, signed[:1])
        hessians = _hessians(objective, rows, inside, free, signed)
        if not is_shared:
            self._are_steps_good = False
            return Curvature(steps, _positive_inverses(hessians))
        typical, (least, most) = _typical(hessians), _GOOD_CURVATURE
        self._are_steps_good = all(least < each < most for each in typical[0].diagonal())
        return Curvature(steps, _positive_inverses(typical)).take(np.zeros(count, dtype=np.int64))


def measure_steps(
    change_at: Callable[[Integers, Floats], Floats],
    points: Floats,
    free: Integers,
    bounds: tuple[Floats, Floats],
    guess: Floats | None = None,
) -> Floats:
    """For each point and free parameter, find a shift that changes the cost by about 1.

    ``change_at(index, trials)`` is the cost at each trial less that at ``points[index]``.
    """
    here, low, high = points[:, free], bounds[0][free], bounds[1][free]
    room = np.maximum(here - low, high - here)
    steps = np.minimum(np.where(here, 0.1 * np.abs(here), 1.0) if guess is None else guess, room)
    searches = {at: StepSearch(steps.item(at), room.item(at)) for at in np.ndindex(steps.shape)}
    least, most = _USABLE_CHANGE
    for attempt in range(_MOST_STEP_TRIES):
        index, column = np.array(list(searches)).T
        x, step = here[index, column], np.array([search.step for search in searches.values()])
        is_upwards = high[column] - x >= np.minimum(step, x - low[column])
        trials = points[index]
        trials[np.arange(len(x)), free[column]] = np.clip(
            np.where(is_upwards, x + step, x - step), low[column], high[column]
        )
        changes = np.abs(change_at(index, trials)).tolist()
        for (at, search), change in zip(list(searches.items()), changes, strict=True):
            if least < change < most:
                steps[at] = searches.pop(at).step / math.sqrt(change)
            elif change <= least and search.step >= search.longest:
                steps[at] = searches.pop(at).longest
            else:
                # A parabola suggests the factor. The limit on it starts at 100 and grows to a
                # million, so that a first guess is not overshot and a very wrong one is mended.
                limit = 10.0 ** min(attempt + 2, 6)
                factor = 1 / limit if math.isnan(change) else 1 / math.sqrt(change or 1e-300)
                search.rescale(min(max(factor, 1 / limit), limit))
        if not searches:
            break
    # For those that are left, the cost jumps or does not depend on the parameter.
    for at, search in searches.items():
        steps[at] = search.too_large if search.too_large < math.inf else steps[at]
    return np.asarray(steps)


def towards_room(here: Floats, low: Floats, high: Floats) -> Floats:
    """Return -1 where there is more room below, and otherwise 1."""
    return np.where(high - here < here - low, -1.0, 1.0)


def _hessians(
    objective: Objective, rows: Integers, points: Floats, free: Integers, steps: Floats
) -> Floats:
    """Return the Hessians in units of the steps, whose signs say which way there is room."""
    count, size = steps.shape
    shifts = _DIFFERENCE * steps
    moved = moved_one_by_one(points, free, shifts)
    if objective.has_gradient:
        trials = np.concatenate([points[:, None], moved], axis=1).reshape(-1, points.shape[1])
        _, gradients = objective.gradients(
            rows.repeat(size + 1), trials, free, steps.repeat(size + 1, axis=0)
        )
        gradients = gradients.reshape(count, size + 1, size)
        hessians = (gradients[:, 1:] - gradients[:, :1]) * np.sign(steps)[:, :, None] / _DIFFERENCE
        return np.asarray(hessians + hessians.swapaxes(1, 2)) / 2
    i, j = np.triu_indices(size)
    twice = moved[:, i]
    twice[:, np.arange(len(j)), free[j]] += shifts[:, j]
    trials = np.concatenate([points[:, None], moved, twice], axis=1)
    values = objective.values(rows.repeat(trials.shape[1]), trials.reshape(-1, points.shape[1]))
    level, once, both = np.split(values.reshape(count, -1), [1, size + 1], axis=1)
    hessians = np.empty((count, size, size))
    second = ((both - once[:, i]) - (once[:, j] - level)) * np.sign(steps[:, i] * steps[:, j])
    hessians[:, i, j] = hessians[:, j, i] = second / _DIFFERENCE**2
    return hessians


def _typical(hessians: Floats) -> Floats:
    """Return the mean of the Hessians that are finite and not far steeper than the others."""
    finite = hessians[np.isfinite(hessians).all(axis=(1, 2))]
    if not len(finite):
        return hessians[:1]
    diagonals = np.maximum(np.abs(finite.diagonal(axis1=1, axis2=2)), _LEAST_CURVATURE)
    excess = (diagonals / np.median(diagonals, axis=0)).max(axis=1)
    return np.asarray(finite[excess <= max(excess.min(), _OUTLIER)].mean(axis=0, keepdims=True))


def _positive_inverses(hessians: Floats) -> Floats:
    """Invert the Hessians, after adding to the diagonal of those that are not positive definite."""
    size = hessians.shape[1]
    inverses = np.tile(np.eye(size) / 2, (len(hessians), 1, 1))
    left = np.flatnonzero(np.isfinite(hessians).all(axis=(1, 2)))
    diagonals = np.maximum(np.abs(hessians.diagonal(axis1=1, axis2=2)), _LEAST_CURVATURE)
    for damping in _DAMPINGS:
        if not len(left):
            break
        matrices = hessians[left]
        matrices[:, np.arange(size), np.arange(size)] = diagonals[left] * (1 + damping)
        is_positive = _invert_in_place(matrices, _LEAST_PIVOT * diagonals[left])
        inverses[left[is_positive]] = matrices[is_positive]
        left = left[~is_positive]
    return inverses


def _invert_in_place(matrices: Floats, least_pivots: Floats) -> Flags:
    """Invert by Gauss-Jordan elimination, and return which matrices had large enough pivots.

    Unlike LAPACK, this gives the same digits on any number of cores.
    """
    pivots = np.empty_like(least_pivots)
    for k in range(matrices.shape[1]):
        column = matrices[:, :, k].copy()
        pivots[:, k] = column[:, k]
        matrices[:, :, k] = 0.0
        matrices[:, k, k] = 1.0
        row = matrices[:, k] / column[:, k, None]
        matrices -= column[:, :, None] * row[:, None]
        matrices[:, k] = row
    return np.asarray((pivots > least_pivots).all(axis=1))
