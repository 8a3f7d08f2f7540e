"""Fit a user's cost function, whose parameters have scales that nobody has stated.

A *step* is a rough standard deviation of one parameter, with the others held fixed. A fit measures
the steps, and then tries Newton's method, which is the quickest for a few parameters that start
near a minimum inside their bounds. At the first sign of trouble it leaves the job to Migrad.

Changes of the cost are in -2 ln L, where 1 is a standard deviation.
"""

import math

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.models.migrad import minimise
from pyhf_mfc.models.minuit.deviance import Deviance
from pyhf_mfc.search import StepSearch

# A fit that lowers the cost by more than this has moved some 7σ, and the steps that it began with
# may no longer suit. It is then repeated with new steps, and fails after this many rounds.
_LARGE_GAIN = 50.0
_MOST_ROUNDS = 12
# Far from its minimum, a cost may be so large that rounding hides changes of 1. Changes are then
# measured in units of this share of the cost, which leaves them half of a double's digits.
_RESOLUTION = 1e-8
# A fit that ends within this many steps of a bound is compared with the bound itself.
_NEAR_BOUND = 0.01

# A step may be extrapolated along a parabola from a change of the cost within this range.
_USABLE_CHANGE = (0.1, 10.0)
# With factors of up to a million, this many tries cross over a hundred powers of ten.
_MOST_STEP_TRIES = 24

# The search for the POI's scale tries this many powers of ten in each direction. It stops once the
# cost has risen clearly above its lowest value, or can hardly be told from that at the bound.
_MOST_DECADES = 100
_CLEAR_RISE, _NO_CHANGE = 10.0, 1e-3

# With more parameters than this, measuring every second derivative costs more than Migrad does.
_NEWTON_PARAMETERS = 4
# Near a minimum Newton's method converges in a few iterations. If it has not, Migrad is safer.
_NEWTON_ITERATIONS = 5
# The finite differences, in steps: small enough to see a parabola, and far above the rounding.
_DIFFERENCE = 0.01
# Newton's method stops when it expects to gain less than this.
_NEWTON_TOLERANCE = 1e-6
# Over a move that gains less than this, about 0.05σ, terms beyond the cubic one are neglected.
_SMALL_GAIN = 3e-3


def fit(deviance: Deviance, start: Floats, lower: Floats, upper: Floats) -> Floats | None:
    """Return the minimum within the bounds, or None on failure. Equal bounds fix a parameter.

    If the data are impossible at the start and next to it, that point is returned as it is.
    """
    point = np.clip(start, lower, upper)
    free = np.flatnonzero(lower < upper).tolist()
    if not math.isfinite(deviance(point)):
        point = _move_off_bounds(point, lower, upper)
    if not (free and math.isfinite(deviance(point))):
        return point if deviance(point) > -math.inf else None

    steps = np.ones(len(point))
    for _ in range(_MOST_ROUNDS):
        level = deviance(point)
        unit = max(1.0, _RESOLUTION * abs(level))
        for i in free:
            measured = deviance.steps.get(i) if unit == 1 else None
            steps[i] = measured or _measure_step(deviance, point, i, lower[i], upper[i], unit)

        def relative(trial: Floats, level: float = level, unit: float = unit) -> float:
            return (deviance(trial) - level) / unit

        found = _newton(deviance, point, lower, upper, steps) if unit == 1 else None
        if found is None:
            found = minimise(relative, point, lower, upper, steps=steps)
        if found is None:
            return None
        found = _snap_to_bounds(deviance, found, lower, upper, steps)
        point = min(found, point, key=deviance)
        if relative(point) > -_LARGE_GAIN:
            if unit == 1:
                # The next fit of this data set will be nearby, and can use the same steps.
                deviance.steps.update(zip(free, steps[free], strict=True))
            return point
        deviance.steps.clear()
    return None


def scan_decades(deviance: Deviance, point: Floats, index: int, low: float, high: float) -> Floats:
    """Return the best of the points at which one parameter is ``low`` plus a power of ten.

    This gives the POI a start of the right size, be it a number of events or a cross-section.
    """

    def at(distance: float) -> Floats:
        return _moved(point, index, min(low + distance, high))

    best, on_bound = at(0.0), deviance(at(0.0))
    for factor in (10.0, 0.1):
        distance, lowest = 1.0, math.inf
        for _ in range(_MOST_DECADES):
            value = deviance(at(distance))
            if value < deviance(best) or math.isnan(deviance(best)):
                best = at(distance)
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


def _move_off_bounds(point: Floats, lower: Floats, upper: Floats) -> Floats:
    """Move inwards from each bound, where the data may be impossible, as with no background."""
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
    least, most = _USABLE_CHANGE
    room = max(x - low, high - x)
    guess = min(0.1 * abs(x) or 1.0, room)
    search = StepSearch(guess, longest=room)
    for attempt in range(_MOST_STEP_TRIES):
        step = search.step
        trial = x + step if high - x >= min(step, x - low) else x - step
        change = abs(deviance(_moved(point, index, np.clip(trial, low, high))) - level) / unit
        if least < change < most:
            return float(step / math.sqrt(change))
        if change <= least and step >= room:
            return float(room)
        # A parabola suggests the factor. The limit on it starts at 100 and grows to a million, so
        # that a first guess is not overshot and a very wrong one is still mended in time.
        limit = 10.0 ** min(attempt + 2, 6)
        factor = 1 / limit if math.isnan(change) else 1 / math.sqrt(change or 1e-300)
        search.rescale(min(max(factor, 1 / limit), limit))
    # The cost jumps here, or does not depend on this parameter.
    return float(search.too_large if search.too_large < math.inf else guess)


def _newton(
    deviance: Deviance, start: Floats, lower: Floats, upper: Floats, steps: Floats
) -> Floats | None:
    """Return the minimum if Newton's method finds it, and None at the first sign of trouble.

    Migrad needs about twice the evaluations for such a fit, as it learns the curvature as it goes.
    """
    free = np.flatnonzero(lower < upper)
    if len(free) > _NEWTON_PARAMETERS:
        return None
    # A row for each free parameter. Derivatives and moves are in units of these shifts.
    shifts = np.diag(_DIFFERENCE * steps)[free]
    margin = shifts.sum(axis=0)
    point, value = start, deviance(start)
    for _ in range(_NEWTON_ITERATIONS):
        if (point - margin < lower).any() or (point + margin > upper).any():
            return None
        if (derivatives := _derivatives(deviance, point, shifts)) is None:
            return None
        gradient, hessian = derivatives
        curvatures, axes = np.linalg.eigh(hessian)
        # The differences err by about _DIFFERENCE times the largest curvature. A smaller one, as
        # along the valley of two strongly correlated parameters, is not measured.
        if not curvatures[0] > _DIFFERENCE * curvatures[-1] > 0:
            return None
        move = -axes @ (gradient @ axes / curvatures)
        if (predicted := -(gradient @ move) / 2) < _NEWTON_TOLERANCE:
            return point
        point = np.asarray(point + move @ shifts, dtype=np.float64)
        if (point < lower).any() or (point > upper).any():
            return None
        gain, value = value - deviance(point), deviance(point)
        if not gain > 0:
            return None
        # If a cubic term makes the gain miss its prediction by m, then 9 m² / (4 predicted) is
        # left to gain. Where that is within the tolerance, new derivatives would be wasted.
        miss = gain - predicted
        if predicted < _SMALL_GAIN and 9 * miss**2 < 4 * predicted * _NEWTON_TOLERANCE:
            return point
    return None


def _derivatives(deviance: Deviance, point: Floats, shifts: Floats) -> tuple[Floats, Floats] | None:
    """Return the gradient and the Hessian by finite differences; None unless all are finite."""
    value = deviance(point)
    up = np.array([deviance(point + shift) - value for shift in shifts])
    down = np.array([deviance(point - shift) - value for shift in shifts])
    if not np.isfinite([up, down]).all():
        return None
    gradient, hessian = (up - down) / 2, np.diag(up + down)
    for i in range(len(shifts)):
        for j in range(i):
            both = deviance(point + shifts[i] + shifts[j]) - value
            hessian[i, j] = hessian[j, i] = both - float(up[i] + up[j])
    return (gradient, hessian) if np.isfinite(hessian).all() else None


def _snap_to_bounds(
    deviance: Deviance, point: Floats, lower: Floats, upper: Floats, steps: Floats
) -> Floats:
    """Put parameters exactly on a bound if that is no worse. Minuit only ever approaches one."""
    for bounds in (lower, upper):
        is_near = (point != bounds) & (np.abs(point - bounds) < _NEAR_BOUND * steps)
        for i in np.flatnonzero(is_near).tolist():
            if deviance(trial := _moved(point, i, bounds[i])) <= deviance(point):
                point = trial
    return point
