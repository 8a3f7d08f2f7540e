"""Migrad for a data set whose descents have failed, and the search for the POI's magnitude."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.models.fitting.batched.curvature import measure_scales
from pyhf_mfc.models.fitting.batched.objective import Objective
from pyhf_mfc.models.fitting.migrad import minimise

Cost: TypeAlias = Callable[[Floats], float]

# A fit that lowers the cost by more than this has moved some 7σ, and the scales that it began with
# may no longer suit. It is then repeated with new scales, and fails after this many rounds.
_LARGE_GAIN = 50.0
_MOST_ROUNDS = 12
# Far from its minimum, a cost may be so large that rounding hides changes of 1. Changes are then
# measured in units of this fraction of the cost, which leaves them half of a double's digits.
_RESOLUTION = 1e-8
# A fit that ends within this many scales of a bound is compared with the bound itself.
_NEAR_BOUND = 0.01
# Up to this many free parameters, Migrad takes differences even if there is a gradient.
_MOST_DIFFERENCED = 10

# The search for the POI's magnitude tries this many powers of ten each way. It stops once the
# cost has risen clearly above its lowest value, or can hardly be told from that at the bound.
_MOST_DECADES = 100
_CLEAR_RISE, _NO_CHANGE = 10.0, 1e-3


def fit(
    objective: Objective, row: int, start: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, float]:
    """Return Migrad's minimum within the bounds and its value, which is NaN on failure."""
    deviance, free, point = objective.of_row(row), np.flatnonzero(lower < upper), start
    for _ in range(_MOST_ROUNDS):
        if not math.isfinite(level := deviance(point)):
            break
        unit = max(1.0, _RESOLUTION * abs(level))

        def relative(trial: Floats, level: float = level, unit: float = unit) -> float:
            return (deviance(trial) - level) / unit

        def gradient(trial: Floats, unit: float = unit) -> Floats:
            return np.asarray(objective.stated_gradients(np.array([row]), trial[None])[1][0] / unit)

        scales = np.ones(len(point))
        scales[free] = measure_scales(
            lambda _, trials: np.array([relative(trial) for trial in trials]),
            *(point[None], free, (lower, upper)),
        )[0]
        # A kink or a pole has stopped the descents, and differences cope better with both. But
        # they take too long for many parameters.
        stated = gradient if objective.has_gradient and len(free) > _MOST_DIFFERENCED else None
        found = minimise(relative, point, lower, upper, steps=scales, gradient=stated)
        if found is None:
            break
        point = min(_snap_to_bounds(deviance, found, lower, upper, scales), point, key=deviance)
        if relative(point) > -_LARGE_GAIN:
            return point, deviance(point)
    return start, math.nan


def scan_decades(deviance: Cost, point: Floats, index: int, low: float, high: float) -> Floats:
    """Return the best of the points at which one parameter is ``low`` plus a power of ten.

    This gives the POI a start of the right size, be it a number of events or a cross-section.
    """

    def at(distance: float) -> Floats:
        return _moved(point, index, min(low + distance, high))

    best = at(0.0)
    least = on_bound = deviance(best)
    for factor in (10.0, 0.1):
        distance, lowest = 1.0, math.inf
        for _ in range(_MOST_DECADES):
            value = deviance(at(distance))
            if value < least or math.isnan(least):
                best, least = at(distance), value
            if lowest < math.inf and not value < lowest + _CLEAR_RISE:
                break
            if low + distance >= high if factor > 1 else abs(value - on_bound) < _NO_CHANGE:
                break
            lowest = min(lowest, value)
            distance *= factor
    return best


def _moved(point: Floats, index: int, value: float) -> Floats:
    """Return a copy of ``point`` with one parameter changed."""
    moved = point.copy()
    moved[index] = value
    return moved


def _snap_to_bounds(
    deviance: Cost, point: Floats, lower: Floats, upper: Floats, scales: Floats
) -> Floats:
    """Put parameters exactly on a bound if that is no worse. Minuit only ever approaches one."""
    for bounds in (lower, upper):
        is_near = (point != bounds) & (np.abs(point - bounds) < _NEAR_BOUND * scales)
        for i in np.flatnonzero(is_near).tolist():
            if deviance(trial := _moved(point, i, bounds[i])) <= deviance(point):
                point = trial
    return point
