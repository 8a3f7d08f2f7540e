"""One careful minimisation with iminuit."""

import warnings
from collections.abc import Callable

import numpy as np
from iminuit import Minuit

from pyhf_mfc.arrays import Floats

# Migrad stops at an estimated distance to the minimum of 0.002 times this, in -2 ln L.
_TOLERANCE = 1e-3
_ATTEMPTS = 4
# At a kink Migrad cannot certify a minimum. A fresh attempt that gains less than this does.
_NO_GAIN = 1e-5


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
    point = np.clip(np.array(start, dtype=float), lower, upper)
    free = lower < upper
    if not free.any():
        return point

    def expand(values: Floats) -> Floats:
        full = point.copy()
        full[free] = values
        return full

    def cost(values: Floats) -> float:
        value = deviance(expand(values))
        return value if np.isfinite(value) else 1e30

    def cost_gradient(values: Floats) -> Floats:
        assert gradient is not None
        return np.nan_to_num(gradient(expand(values))[free])

    low, high, step = lower[free], upper[free], steps[free]
    margin = 0.05 * np.minimum(step, high - low)
    best, lowest = point[free], np.inf
    for attempt in range(_ATTEMPTS):
        # On a bound Minuit's transformed gradient vanishes, and the fit would stay there.
        inside = np.clip(best, low + margin, high - margin)
        minuit = Minuit(cost, inside, grad=cost_gradient if gradient else False)
        minuit.errordef, minuit.tol, minuit.strategy = 1.0, _TOLERANCE, min(attempt, 1)
        minuit.limits = list(zip(low, high, strict=True))
        minuit.errors = step
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if attempt:
                minuit.simplex()
            minuit.migrad(iterate=1)
        found = np.array(minuit.values)
        gain = lowest - cost(found)
        if gain > 0:
            best, lowest = found, cost(found)
        if lowest < 1e30 and (minuit.valid or gain < _NO_GAIN):
            return expand(best)
    return None
