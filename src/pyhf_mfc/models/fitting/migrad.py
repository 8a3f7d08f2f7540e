"""Minimise -2 ln L within bounds with iminuit's Migrad, guarding against its false successes.

A *step* is a rough standard deviation of one parameter, which the caller supplies.
"""

import math
from collections.abc import Callable

import numpy as np
from iminuit import Minuit

from pyhf_mfc._util.arrays import HUGE, Floats

# Migrad stops when it estimates that less than 0.002 times its tolerance is left to gain. With
# several parameters that estimate is too low until Migrad has learnt their correlations, so the
# tolerance is tighter for them.
_TOLERANCE_FOR_ONE, _TOLERANCE_FOR_SEVERAL = 1e-3, 1e-6
# Each further attempt starts from the best point so far, with a simplex search before Migrad.
_ATTEMPTS = 4
# Minuit keeps a covariance matrix for each step of Migrad or Simplex. With a gradient, a step takes
# few calls, and Minuit's own limit on them would let a fit of 100 parameters fill gigabytes.
_LEAST_CALLS, _CALLS_PER_PARAMETER = 1000, 20
# Migrad never reports a valid minimum at a kink. A point is therefore accepted too if a further
# attempt lowers -2 ln L by less than this.
_NO_GAIN = 1e-5
# A fit starts this many steps inside the bounds. On a bound the gradient of Minuit's internal
# parameter vanishes, and the fit would stay there.
_MARGIN = 0.05
# Minuit's transformation loses precision if a bound is over this many steps away. Minuit is not
# told of such a bound; the parameter is clipped to it instead.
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
    """Return the point of least ``deviance`` (-2 ln L), or None if the fit does not converge.

    Equal bounds fix a parameter. Without ``gradient``, Migrad takes finite differences.
    """
    point: Floats = np.clip(np.array(start, dtype=float), lower, upper)
    free = lower < upper
    if not free.any():
        return point

    # Minuit's transformation at a bound assumes parameters of order 1. So Minuit is given the
    # offsets of the free parameters from the start, measured in steps.
    origin, unit = point[free], np.minimum(steps[free], upper[free] - lower[free])
    low, high = (lower[free] - origin) / unit, (upper[free] - origin) / unit
    lower, upper = lower[free], upper[free]

    def expand(offsets: Floats) -> Floats:
        """Return the whole parameter point that Minuit's offsets stand for."""
        full = point.copy()
        full[free] = np.minimum(np.maximum(origin + unit * offsets, lower), upper)
        return full

    def cost(offsets: Floats) -> float:
        value = deviance(expand(offsets))
        return value if math.isfinite(value) else HUGE

    def cost_gradient(offsets: Floats) -> Floats:
        assert gradient is not None
        return np.asarray(np.nan_to_num(gradient(expand(offsets))[free] * unit))

    most_calls = _LEAST_CALLS + _CALLS_PER_PARAMETER * len(origin) if gradient else None
    best, lowest = np.zeros(len(origin)), np.inf
    for attempt in range(_ATTEMPTS):
        inside = np.clip(best, low + _MARGIN, high - _MARGIN)
        minuit = Minuit(cost, inside, grad=cost_gradient if gradient else False)
        minuit.errordef, minuit.strategy = 1.0, min(attempt, 1)
        minuit.tol = _TOLERANCE_FOR_ONE if len(origin) == 1 else _TOLERANCE_FOR_SEVERAL
        floor = np.where(inside - low < _FAR_BOUND, low, -np.inf)
        ceiling = np.where(high - inside < _FAR_BOUND, high, np.inf)
        minuit.limits = list(zip(floor, ceiling, strict=True))
        minuit.errors = 1.0
        # Minuit tries points at which the likelihood overflows. NumPy's setting holds for this
        # thread alone, whereas Python's warning filters are shared, and so must not be touched.
        with np.errstate(all="ignore"):
            if attempt:
                minuit.simplex(most_calls)
            minuit.migrad(most_calls, iterate=1)
        found = np.clip(minuit.values, low, high)
        # Clipping makes the cost flat beyond a far bound, and Migrad takes that for a minimum.
        valid = minuit.valid and np.array_equal(found, minuit.values)
        # A Minuit refers to itself, so its steps would otherwise stay until the next collection.
        minuit.reset()
        gain = lowest - (value := cost(found))
        if gain > 0:
            best, lowest = found, value
        if lowest < HUGE and (valid or gain < _NO_GAIN):
            return expand(best)
    return None
