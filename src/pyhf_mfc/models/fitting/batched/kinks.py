"""Kinks of the cost at fixed values of a parameter, such as the anchors of template morphing.

Where the slope jumps up, a minimum often sits on the kink, and Newton's method would never settle.
Where it jumps down, there can be a minimum on each side. So a descent keeps to one *cell* between
kinks, in which the cost is smooth, and ``across_kinks.py`` then looks into the others.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.progress import report
from pyhf_mfc.models.fitting.batched.curvature import (
    MANY_PARAMETERS,
    measure_scales,
    scales_by_curvature,
)
from pyhf_mfc.models.fitting.batched.objective import Objective

Kinks: TypeAlias = dict[int, Floats]
"""For each parameter that has any, by its index, the ascending values at which they lie."""

# Kinks are looked for with the POI this many scales above the trial toys' own, so that the signal's
# kinks show, and the others are stronger.
_SIGNAL = 3.0
# The search goes this many scales each way from the starting value, and ever further if it has
# found kinks. A parameter that changes the signal steeply has short scales, yet fits take it far.
_REACHES = (12.0, 60.0, 300.0)
# It starts with this many pieces. Their ends are shifted by a fraction of the range, to keep them
# off round numbers.
_PIECES, _SHIFT = 6, 1e-3 * np.e
# A piece is halved while it differs from a polynomial by this slope, per scale. A kink makes it
# differ by at least 3 % of its jump, and a jump of under 0.01 changes no minimum by 1e-4.
_ROUGH = 2e-4
# Slopes are differences over this fraction of a piece, and the halving ends at this many scales.
_DIFFERENCE, _NARROWEST = 1e-3, 2e-4
# With more rough pieces than this, the cost is noisy or has a kink for each event.
_MOST_PIECES = 80
# A kink is put on the roundest number within this many scales.
_PRECISION = 1e-5


class Survey(NamedTuple):
    """What trial toys show of a cost, once for all fits."""

    kinks: Kinks
    scales: Floats | None = None
    """Those of all parameters; None if there were no trial toys."""


@np.errstate(all="ignore")
def survey(objective: Objective, start: Floats, poi: int, bounds: tuple[Floats, Floats]) -> Survey:
    """Find the kinks in the nuisance parameters that the first two data sets have in common.

    iminuit takes over the fits that a missed kink stops, but no minimum is looked for beyond it.
    """

    def scales_at(point: Floats, free: Integers) -> Floats:
        level = objective.values(np.zeros(1, np.int64), point[None])
        return np.asarray(
            measure_scales(
                lambda index, trials: objective.values(index, trials) - level,
                *(point[None], free, bounds),
            )[0]
        )

    free = np.setdiff1d(np.flatnonzero(bounds[0] < bounds[1]), poi)
    if not len(free):
        return Survey({})
    point, scales = start.copy(), np.ones(len(start))
    if start[poi] < bounds[1][poi]:
        (scales[poi],) = scales_at(start, np.array([poi]))
        point[poi] = min(start[poi] + _SIGNAL * scales[poi], bounds[1][poi])
    kinks, scales[free] = {}, scales_at(point, free)
    for index, scale in zip(free.tolist(), scales[free], strict=True):
        report(f"looking for kinks, parameter {index + 1} of {len(start)}")
        found, searched = np.empty(0), None
        for reach in _REACHES:
            low = max(point[index] - reach * scale, bounds[0][index])
            high = min(point[index] + reach * scale, bounds[1][index])
            if (low, high) != searched:
                more = _common_kinks(objective, point, index, (low, high), scale)
                found = _merged(found, more, scale)
            if not len(found):
                break
            searched = low, high
            kinks[index] = found[(found > bounds[0][index]) & (found < bounds[1][index])]
    if len(free) >= MANY_PARAMETERS:
        scales[free] = scales_by_curvature(objective, point, free, scales[free], bounds)
    return Survey(kinks, scales)


def _common_kinks(
    objective: Objective, point: Floats, index: int, span: tuple[float, float], scale: float
) -> Floats:
    """Return the kinks of the first two data sets along one parameter, unless they share none."""
    if not len(first := _kinks_along(objective, 0, point, index, span, scale)):
        return first
    second = _kinks_along(objective, 1, point, index, span, scale)
    both = _merged(first, second, scale)
    # A weak kink may show in one data set only. If none is in both, they follow the data.
    return both if len(both) < len(first) + len(second) else np.empty(0)


def _merged(first: Floats, second: Floats, scale: float) -> Floats:
    both = np.union1d(first, second)
    return np.asarray(both[np.diff(both, prepend=-np.inf) > 2 * _NARROWEST * scale])


def _kinks_along(
    objective: Objective,
    row: int,
    point: Floats,
    index: int,
    span: tuple[float, float],
    scale: float,
) -> Floats:
    """Halve the pieces of ``span`` that are not smooth, and return the kinks that they end on."""
    width = (span[1] - span[0]) * (1 - 3 * _SHIFT) / _PIECES
    starts = span[0] + (span[1] - span[0]) * _SHIFT + width * np.arange(_PIECES)
    while 0 < len(starts) <= _MOST_PIECES:
        # The start, middle and end of each piece, and a point on either side of each
        places = starts[:, None] + width * np.array([0.0, 0.5, 1.0])
        trials = np.tile(point, (places.size * 2, 1))
        trials[:, index] = (
            places[:, :, None] + width * _DIFFERENCE * np.array([-0.5, 0.5])
        ).ravel()
        costs = objective.values(np.full(len(trials), row), trials).reshape(-1, 3, 2).T
        (a, m, b), (da, dm, db) = costs.mean(axis=0), (costs[1] - costs[0]) / (width * _DIFFERENCE)
        # Both vanish for a cubic. Each is blind to a kink at some place, but not the same one.
        simpson = (b - a) / width - (da + 4 * dm + db) / 6
        hermite = (m - (a + b) / 2) / width - (da - db) / 8
        roughness = np.maximum(np.abs(simpson), np.abs(hermite)) * scale
        is_rough = np.isfinite(roughness) & (roughness > _ROUGH)
        if width < _NARROWEST * scale:
            # The kink is where the tangents at the two ends meet.
            meeting = np.nan_to_num((b - a - db * width) / (da - db)).clip(0, width)
            return np.array([_rounded(x, _PRECISION * scale) for x in (starts + meeting)[is_rough]])
        width /= 2
        starts = (starts[is_rough, None] + np.array([0.0, width])).ravel()
    return np.empty(0)


def _rounded(value: float, tolerance: float) -> float:
    """Return the number with the fewest digits that lies within ``tolerance`` of ``value``."""
    roundings = (0.0, *(float(f"{value:.{digits}e}") for digits in range(17)))
    return next(number for number in roundings if abs(number - value) <= tolerance)


def cells(
    kinks: Kinks, points: Floats, free: Integers, bounds: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Return the ends of each point's cell, for the free parameters. On a kink, the cell above."""
    low, high = (np.tile(bound[free], (len(points), 1)) for bound in bounds)
    for column, index in enumerate(free.tolist()):
        if index in kinks:
            ends = np.concatenate([bounds[0][[index]], kinks[index], bounds[1][[index]]])
            cell = np.searchsorted(kinks[index], points[:, index], side="right")
            low[:, column], high[:, column] = ends[cell], ends[cell + 1]
    return low, high
