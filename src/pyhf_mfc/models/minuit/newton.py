"""A short cut for the commonest fit: a few parameters, started near a minimum inside the bounds.

Migrad takes about twice the evaluations there, as it must learn the curvature as it goes.
"""

from collections.abc import Callable

import numpy as np

from pyhf_mfc.arrays import Floats

# With more parameters, measuring every second derivative costs more than Migrad does.
_MOST_PARAMETERS = 4
_MOST_STEPS = 5
# The finite differences, in standard deviations.
_DIFFERENCE = 0.01
# In -2 ln L: the gain that may be left, and the largest that is trusted to a parabola.
_TOLERANCE = 1e-6
_PARABOLIC_GAIN = 3e-3


def settle(
    deviance: Callable[[Floats], float], start: Floats, lower: Floats, upper: Floats, steps: Floats
) -> Floats | None:
    """Return the minimum if plain Newton steps reach it, and None at the first sign of trouble."""
    free = np.flatnonzero(lower < upper)
    if len(free) > _MOST_PARAMETERS:
        return None
    shifts = np.diag(_DIFFERENCE * steps)[free]
    reach = shifts.sum(axis=0)
    point, value = start, deviance(start)
    for _ in range(_MOST_STEPS):
        if (point - reach < lower).any() or (point + reach > upper).any():
            return None
        up = np.array([deviance(point + shift) - value for shift in shifts])
        down = np.array([deviance(point - shift) - value for shift in shifts])
        if not np.isfinite([up, down]).all():
            return None
        gradient, hessian = (up - down) / 2, np.diag(up + down)
        for i in range(len(free)):
            for j in range(i):
                both = deviance(point + shifts[i] + shifts[j]) - value
                hessian[i, j] = hessian[j, i] = both - float(up[i] + up[j])
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh(hessian)
        # A long valley is flatter than the error of these differences.
        if not curvatures[0] > _DIFFERENCE * curvatures[-1] > 0:
            return None
        move = -axes @ (gradient @ axes / curvatures)
        if (promise := -(gradient @ move) / 2) < _TOLERANCE:
            return point
        point = np.asarray(point + move @ shifts, dtype=np.float64)
        if (point < lower).any() or (point > upper).any():
            return None
        gain, value = value - deviance(point), deviance(point)
        if not gain > 0:
            return None
        # A cubic term that misses the promise by m leaves a gain of 9 m² / (4 promise).
        if promise < _PARABOLIC_GAIN and 9 * (gain - promise) ** 2 < 4 * promise * _TOLERANCE:
            return point
    return None
