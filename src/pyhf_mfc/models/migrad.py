"""One careful minimisation with iminuit."""

import math
import warnings
from collections.abc import Callable

import numpy as np
from iminuit import Minuit

from pyhf_mfc.arrays import Floats

# Migrad stops at an estimated distance to the minimum of 0.002 times this, in -2 ln L.
_TOLERANCE = 1e-3
# That estimate falls short until Migrad has learnt the correlations, if there are any.
_JOINT_TOLERANCE = 1e-6
_ATTEMPTS = 4
# At a kink Migrad cannot certify a minimum. A fresh attempt that gains less than this does.
_NO_GAIN = 1e-5
# A fit starts this many steps inside the bounds.
_MARGIN = 0.05
# Minuit's transformation loses precision with a bound this many steps away, so it is clipped to.
_FAR_BOUND = 1e4


def minimise(
    deviance: Callable[[Floats], float],
    start: Floats,
    lower: Floats,
    upper: Floats,
    *,
    steps: Floats,
    gradient: Callable[[Floats], Floats] | None = None,
) -> Floats | None:
    """Minimise -2 ln L within bounds; equal bounds fix a parameter. None if it does not converge.

    ``steps`` are rough standard deviations of the parameters.
    """
    point: Floats = np.clip(np.array(start, dtype=float), lower, upper)
    free = lower < upper
    if not free.any():
        return point

    # Minuit's transformation at a bound assumes parameters of order 1, so it works in steps.
    origin, unit = point[free], np.minimum(steps[free], upper[free] - lower[free])
    low, high = (lower[free] - origin) / unit, (upper[free] - origin) / unit
    lower, upper = lower[free], upper[free]

    def expand(offsets: Floats) -> Floats:
        full = point.copy()
        full[free] = np.minimum(np.maximum(origin + unit * offsets, lower), upper)
        return full

    def cost(offsets: Floats) -> float:
        value = deviance(expand(offsets))
        return value if math.isfinite(value) else 1e30

    def cost_gradient(offsets: Floats) -> Floats:
        assert gradient is not None
        return np.asarray(np.nan_to_num(gradient(expand(offsets))[free] * unit))

    best, lowest = np.zeros(len(origin)), np.inf
    for attempt in range(_ATTEMPTS):
        # On a bound Minuit's transformed gradient vanishes, and the fit would stay there.
        inside = np.clip(best, low + _MARGIN, high - _MARGIN)
        minuit = Minuit(cost, inside, grad=cost_gradient if gradient else False)
        minuit.errordef, minuit.strategy = 1.0, min(attempt, 1)
        minuit.tol = _TOLERANCE if len(origin) == 1 else _JOINT_TOLERANCE
        floor = np.where(inside - low < _FAR_BOUND, low, -np.inf)
        ceiling = np.where(high - inside < _FAR_BOUND, high, np.inf)
        minuit.limits = list(zip(floor, ceiling, strict=True))
        minuit.errors = 1.0
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if attempt:
                minuit.simplex()
            minuit.migrad(iterate=1)
        found = np.clip(minuit.values, low, high)
        # Beyond a far bound the cost is flat, which Migrad takes for a minimum.
        valid = minuit.valid and np.array_equal(found, minuit.values)
        gain = lowest - (value := cost(found))
        if gain > 0:
            best, lowest = found, value
        if lowest < 1e30 and (valid or gain < _NO_GAIN):
            return expand(best)
    return None
