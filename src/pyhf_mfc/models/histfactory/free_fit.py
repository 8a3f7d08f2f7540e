"""Finishing a free fit that has stalled, by a search along the POI with conditional fits.

Where nuisance parameters can make up for a larger signal, the minimum lies in a long, curved
valley, which Newton steps follow only slowly. With the POI fixed, a fit merely has to find the
floor of that valley. If a systematic can scale the signal to nothing, the valley has no end, and
-ln L levels off as the POI grows.
"""

from collections.abc import Callable

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc.models.histfactory.kernel.fitter import DISTINCT_MINIMA
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI
from pyhf_mfc.models.histfactory.toy_fits import ToyFits
from pyhf_mfc.models.protocol import PoiRange

# The first step multiplies the signal, measured from its lower bound, by this. That is short enough
# for each fit to start from the last.
_FIRST_FACTOR = 1.5
# This many fits go out by four decades, and leave enough to close in on a minimum there.
_MOST_FITS = 40


def finish_free_fit(
    fit_at: Callable[[float, Floats], ToyFits], stalled: Floats, poi_range: PoiRange
) -> ToyFits | None:
    """Return the conditional fit at the minimum of one toy's profile; None if there is none.

    ``fit_at(s, start)`` makes a conditional fit. ``stalled`` is where the free fit stopped.
    """
    low, high = poi_range
    if not low < stalled[POI] < HUGE:
        return None
    best, factor = fit_at(float(stalled[POI]), stalled), _FIRST_FACTOR
    for _ in range(_MOST_FITS):
        if not best.converged.all():
            return None
        point, slope = best.point[0, 0], best.slope[0, 0]
        s = float(np.clip(low + (point[POI] - low) * factor ** -np.sign(slope), low, high))
        # The profile is convex next to a minimum, so the tangent bounds what this step can gain.
        if not abs(slope * (s - point[POI])) > DISTINCT_MINIMA:
            return best
        trial = fit_at(s, point)
        is_lower = bool(trial.converged.all() and trial.value[0, 0] < best.value[0, 0])
        if not (is_lower and trial.slope[0, 0] * slope > 0):
            factor = np.sqrt(factor)
        best = trial if is_lower else best
    return None
