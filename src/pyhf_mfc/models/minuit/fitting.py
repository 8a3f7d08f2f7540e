"""Fit a cost function whose parameters have scales that nobody has stated."""

import math

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.models.migrad import minimise
from pyhf_mfc.models.minuit.deviance import Deviance
from pyhf_mfc.models.minuit.newton import settle

_ROUNDS = 12
# After a larger fall in -2 ln L, the steps that the fit began with no longer describe the place.
_LARGE_GAIN = 50.0
# Costs beyond the inverse of this are too coarsely rounded to be fitted to a fixed tolerance.
_RESOLUTION = 1e-8
_STEP_PROBES = 24
_DECADES = 100
# Nearer to a bound than this many steps, the bound itself is tried.
_NEAR_BOUND = 0.01


def fit(deviance: Deviance, start: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """Minimise within the bounds. None on failure; the start if no point nearby is possible."""
    point = np.clip(start, lower, upper)
    free = np.flatnonzero(lower < upper).tolist()
    if not math.isfinite(deviance(point)):
        point = _step_inside(deviance, point, lower, upper)
    if not (free and math.isfinite(deviance(point))):
        return point if deviance(point) > -math.inf else None

    steps = np.ones(len(point))
    for _ in range(_ROUNDS):
        level = deviance(point)
        unit = max(1.0, _RESOLUTION * abs(level))
        for i in free:
            measured = deviance.steps.get(i) if unit == 1 else None
            steps[i] = measured or _measure_step(deviance, point, i, lower[i], upper[i], unit)

        def relative(trial: Floats, level: float = level, unit: float = unit) -> float:
            return (deviance(trial) - level) / unit

        found = settle(deviance, point, lower, upper, steps) if unit == 1 else None
        if found is None:
            found = minimise(relative, point, lower, upper, steps=steps)
        if found is None:
            return None
        found = _snap_to_bounds(deviance, found, lower, upper, steps)
        point = min(found, point, key=deviance)
        if relative(point) > -_LARGE_GAIN:
            if unit == 1:
                deviance.steps.update(zip(free, steps[free], strict=True))
            return point
        deviance.steps.clear()
    return None


def scan_decades(deviance: Deviance, point: Floats, index: int, low: float, high: float) -> Floats:
    """Return the best of the points at which one parameter is ``low`` plus a power of ten."""

    def at(distance: float) -> Floats:
        return _moved(point, index, min(low + distance, high))

    best, on_bound = at(0.0), deviance(at(0.0))
    for factor in (10.0, 0.1):
        distance, previous = 1.0, math.inf
        for _ in range(_DECADES):
            value = deviance(at(distance))
            if value < deviance(best) or math.isnan(deviance(best)):
                best = at(distance)
            if previous < math.inf and not value < previous + 10:
                break
            if low + distance >= high if factor > 1 else abs(value - on_bound) < 1e-3:
                break
            previous = min(previous, value)
            distance *= factor
    return best


def _moved(point: Floats, index: int, value: float) -> Floats:
    moved = point.copy()
    moved[index] = value
    return moved


def _step_inside(deviance: Deviance, point: Floats, lower: Floats, upper: Floats) -> Floats:
    """Leave a start that makes the data impossible, such as a background of zero."""
    for i in np.flatnonzero(lower < upper).tolist():
        if point[i] == lower[i]:
            point = _moved(point, i, lower[i] + min(1.0, (upper[i] - lower[i]) / 2))
        elif point[i] == upper[i]:
            point = _moved(point, i, upper[i] - min(1.0, (upper[i] - lower[i]) / 2))
    return point


def _measure_step(
    deviance: Deviance, point: Floats, index: int, low: float, high: float, unit: float
) -> float:
    """Find a change of one parameter that moves the cost by about ``unit``."""
    x, level = point[index], deviance(point)
    room = max(x - low, high - x)
    step = guess = min(0.1 * abs(x) or 1.0, room)
    too_small, too_large = 0.0, math.inf
    for probe in range(_STEP_PROBES):
        trial = x + step if high - x >= min(step, x - low) else x - step
        change = abs(deviance(_moved(point, index, np.clip(trial, low, high))) - level) / unit
        if 0.1 < change < 10:
            return float(step / math.sqrt(change))
        if change <= 0.1:
            if step >= room:
                return float(room)
            too_small = step
        else:
            too_large = step
        if too_small > 0 and too_large < math.inf:
            step = math.sqrt(too_small * too_large)
        else:
            # Near a minimum the cost is quadratic. The reach grows, to cross many decades.
            reach = 10.0 ** min(probe + 2, 6)
            factor = 1 / reach if math.isnan(change) else 1 / math.sqrt(change or 1e-300)
            step = min(step * min(max(factor, 1 / reach), reach), room)
    # The cost jumps here, or does not depend on this parameter.
    return float(too_large if too_large < math.inf else guess)


def _snap_to_bounds(
    deviance: Deviance, point: Floats, lower: Floats, upper: Floats, steps: Floats
) -> Floats:
    """Minuit only approaches a bound; a fit that belongs on one should be exactly there."""
    for bounds in (lower, upper):
        for i in np.flatnonzero(
            (point != bounds) & (np.abs(point - bounds) < _NEAR_BOUND * steps)
        ).tolist():
            if deviance(trial := _moved(point, i, bounds[i])) <= deviance(point):
                point = trial
    return point
