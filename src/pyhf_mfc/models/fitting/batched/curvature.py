"""Measuring the scales and the second derivatives, which a batch of toys can share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.search import StepSearch
from pyhf_mfc.models.fitting.batched.objective import Objective, moved_one_by_one

# Starts are shifted by this many scales, so that none stays on a maximum, which has no gradient.
NUDGE = 0.02
# A scale may be extrapolated along a parabola from a change of the cost within this range.
_USABLE_CHANGE = (0.1, 10.0)
# With factors of up to a million, this many tries cross over a hundred powers of ten.
_MOST_SCALE_TRIES = 24
# The length of the differences that give a Hessian, in scales: of a gradient, and of the cost
_GRADIENT_DIFFERENCE, _COST_DIFFERENCE = 1e-4, 0.01
# Along a parabola the second derivative is 2 per scale squared. A cost that is straight, or does
# not depend on a parameter at all, is given this one.
_LEAST_CURVATURE = 0.01
# If all second derivatives lie in this range, the next fit does not measure its scales again.
_GOOD_CURVATURE = (0.05, 20.0)
# A data set whose curvature is over this many times the median is left out of the mean.
_OUTLIER = 10.0
# With a Hessian scaled to a unit diagonal, an eigenvalue below this marks a narrow valley. Second
# differences of the cost err by about as much, and so do the Hessians of other toys.
_NARROW = 0.01
# No eigenvalue is taken to be less than this, so that there is an inverse.
_FLATTEST = 1e-10


class Curvature(NamedTuple):
    """The shape of the cost in the free parameters, with a row for each data set."""

    scales: Floats
    inverse: Floats
    """The inverse of the Hessian, in units of the scales. It is positive definite."""
    has_valley: Flags
    """Whether parameters are so correlated that a descent might stop far along their valley."""

    def take(self, rows: Integers) -> "Curvature":
        """Return that of some data sets."""
        return Curvature._make(part[rows] for part in self)


class CurvatureMeter:
    """Measures the curvature for one fit of a batch after another."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._count = objective, 0
        self._last_scales: dict[bytes, Floats] = {}
        """For each set of free parameters, the scales of the last fit."""
        self._are_scales_good = False

    def measure(
        self,
        rows: Integers,
        points: Floats,
        values: Floats,
        free: Integers,
        bounds: tuple[Floats, Floats],
        cells: tuple[Floats, Floats],
        count: int,
    ) -> Curvature:
        """Measure it on these data sets. If ``count`` is larger, that many get their mean.

        ``cells`` are the bounds or kinks on either side of each point's free parameters.
        """
        objective, is_shared = self._objective, count > len(rows)
        last = self._last_scales.get(free.tobytes())
        if is_shared and self._are_scales_good and last is not None:
            scales = np.tile(last, (len(rows), 1))
        else:
            scales = measure_scales(
                lambda index, trials: objective.values(rows[index], trials) - values[index],
                *(points, free, bounds, last),
            )
            self._last_scales = {free.tobytes(): np.median(scales, axis=0)}
            if is_shared:
                scales[:] = self._last_scales[free.tobytes()]
        # A point may lie on a kink or a bound, where a gradient is not that of its cell.
        inside, signed = points.copy(), towards_room(points[:, free], *cells) * scales
        inside[:, free] += NUDGE * signed
        self._count += 1
        if self._count.bit_count() == 1 or last is None:
            objective.check_gradient(rows[:1], inside[:1], free, signed[:1])
        hessians = _hessians(objective, rows, inside, free, signed)
        is_on_edge = (points[:, free] == cells[0]) | (points[:, free] == cells[1])
        inverses, has_valley = _inverted(hessians, is_on_edge)
        if not is_shared:
            self._are_scales_good = False
            return Curvature(scales, inverses, has_valley)
        typical, (least, most) = _typical(hessians), _GOOD_CURVATURE
        self._are_scales_good = all(least < each < most for each in typical[0].diagonal())
        inverse, _ = _inverted(typical, is_on_edge.any(axis=0, keepdims=True))
        shared = Curvature(scales, inverse, has_valley.mean(keepdims=True) > 1 / 2)
        return shared.take(np.zeros(count, dtype=np.int64))


def measure_scales(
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
    scales = np.minimum(np.where(here, 0.1 * np.abs(here), 1.0) if guess is None else guess, room)
    searches = {at: StepSearch(scales.item(at), room.item(at)) for at in np.ndindex(scales.shape)}
    least, most = _USABLE_CHANGE
    for attempt in range(_MOST_SCALE_TRIES):
        index, column = np.array(list(searches)).T
        x, shift = here[index, column], np.array([search.step for search in searches.values()])
        is_upwards = high[column] - x >= np.minimum(shift, x - low[column])
        trials = points[index]
        trials[np.arange(len(x)), free[column]] = np.clip(
            np.where(is_upwards, x + shift, x - shift), low[column], high[column]
        )
        changes = np.abs(change_at(index, trials)).tolist()
        for (at, search), change in zip(list(searches.items()), changes, strict=True):
            if least < change < most:
                scales[at] = searches.pop(at).step / math.sqrt(change)
            elif change <= least and search.step >= search.longest:
                scales[at] = searches.pop(at).longest
            else:
                # A parabola suggests the factor. The limit on it starts at 100 and grows to a
                # million, so that a first guess is not overshot and a very wrong one is fixed.
                limit = 10.0 ** min(attempt + 2, 6)
                factor = 1 / limit if math.isnan(change) else 1 / math.sqrt(change or 1e-300)
                search.rescale(min(max(factor, 1 / limit), limit))
        if not searches:
            break
    # For those that are left, the cost jumps or does not depend on the parameter.
    for at, search in searches.items():
        scales[at] = search.too_large if search.too_large < math.inf else scales[at]
    return np.asarray(scales)


def towards_room(here: Floats, low: Floats, high: Floats) -> Floats:
    """Return -1 where there is more room below, and otherwise 1."""
    return np.where(high - here < here - low, -1.0, 1.0)


def _hessians(
    objective: Objective, rows: Integers, points: Floats, free: Integers, scales: Floats
) -> Floats:
    """Return the Hessians in units of the scales, whose signs say which way there is room."""
    count, size = scales.shape
    length = _GRADIENT_DIFFERENCE if objective.has_gradient else _COST_DIFFERENCE
    shifts = length * scales
    moved = moved_one_by_one(points, free, shifts)
    if objective.has_gradient:
        trials = np.concatenate([points[:, None], moved], axis=1).reshape(-1, points.shape[1])
        _, gradients = objective.gradients(
            rows.repeat(size + 1), trials, free, scales.repeat(size + 1, axis=0)
        )
        gradients = gradients.reshape(count, size + 1, size)
        hessians = (gradients[:, 1:] - gradients[:, :1]) * np.sign(scales)[:, :, None] / length
        return np.asarray(hessians + hessians.swapaxes(1, 2)) / 2
    i, j = np.triu_indices(size)
    twice = moved[:, i]
    twice[:, np.arange(len(j)), free[j]] += shifts[:, j]
    trials = np.concatenate([points[:, None], moved, twice], axis=1)
    values = objective.values(rows.repeat(trials.shape[1]), trials.reshape(-1, points.shape[1]))
    level, once, both = np.split(values.reshape(count, -1), [1, size + 1], axis=1)
    hessians = np.empty((count, size, size))
    second = ((both - once[:, i]) - (once[:, j] - level)) * np.sign(scales[:, i] * scales[:, j])
    hessians[:, i, j] = hessians[:, j, i] = second / length**2
    return hessians


def _typical(hessians: Floats) -> Floats:
    """Return the mean of the Hessians that are finite and not far steeper than the others."""
    finite = hessians[np.isfinite(hessians).all(axis=(1, 2))]
    if not len(finite):
        return hessians[:1]
    diagonals = np.maximum(np.abs(finite.diagonal(axis1=1, axis2=2)), _LEAST_CURVATURE)
    excess = (diagonals / np.median(diagonals, axis=0)).max(axis=1)
    return np.asarray(finite[excess <= max(excess.min(), _OUTLIER)].mean(axis=0, keepdims=True))


def _inverted(hessians: Floats, is_on_edge: Flags) -> tuple[Floats, Flags]:
    """Return positive definite inverses, and which of the Hessians have a narrow valley."""
    identity = np.eye(hessians.shape[1])
    is_finite = np.isfinite(hessians).all(axis=(1, 2), keepdims=True)
    hessians = np.where(is_finite, hessians, 2 * identity)
    roots = np.sqrt(np.maximum(np.abs(hessians.diagonal(axis1=1, axis2=2)), _LEAST_CURVATURE))
    products = roots[:, :, None] * roots[:, None]
    scaled = np.where(identity, 1.0, hessians / products)
    curvatures, axes = np.linalg.eigh(scaled)
    # On a bound, the Hessian of a minimum can have a negative eigenvalue. The parameters there
    # are then taken to be uncorrelated, so that it does not distort the curvature of the others.
    is_cut = is_on_edge & (curvatures[:, :1] < -_NARROW)
    if is_cut.any():
        curvatures, axes = np.linalg.eigh(
            np.where(is_cut[:, :, None] | is_cut[:, None], identity, scaled)
        )
    curvatures = np.maximum(np.abs(curvatures), _FLATTEST)
    inverses = np.einsum("nik,njk->nij", axes / curvatures[:, None], axes) / products
    return inverses, curvatures.min(axis=1) < _NARROW
