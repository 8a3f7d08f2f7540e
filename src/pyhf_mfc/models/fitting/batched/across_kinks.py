"""The lowest minimum of a cost with kinks, from descents in several of its cells.

A fit descends in the cell that it starts in, and goes on to a neighbouring cell for as long as one
is lower. That is enough for weak kinks. Strong ones can hide the lowest cell behind a higher one,
so a fit can be told to repeat itself from other cells too.

On XENONnT's likelihood at 3 GeV, 8 % of toys miss a minimum at some R < 6 if they cross only the
kinks that stop them. That falls to 1 % with the neighbouring cells, and to 0.2 % with the repeats.
"""

from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.models.fitting.batched.curvature import Curvature
from pyhf_mfc.models.fitting.batched.descent import Descents, descend
from pyhf_mfc.models.fitting.batched.kinks import Kinks, cells
from pyhf_mfc.models.fitting.batched.objective import Objective
from pyhf_mfc.models.protocol import DISTINCT

# The cost is probed at least this many scales beyond a kink, which leaves less than 1e-5 to gain.
_LEAST_PROBE = 0.005
# A descent starts from a probe if the cost there has risen by less than this fraction of what it
# would without a kink. With an exact curvature, only a probe that has fallen would be worth one.
_PROMISING = 0.25
# A fit may go on to a neighbouring cell this many times.
_MOST_CROSSINGS = 20
# A parameter's kinks are strong if the slope of the cost jumps by more than this per σ.
_STRONG_JUMP = 1.0
# The fit is then repeated from this many cells on each side. On XENONnT's likelihood at 3 GeV, that
# finds 85 % of the hidden minima, and one cell would find 70 %.
_CELLS_TRIED = 2
# Second minima count if their costs differ by this much, as in other toys either can be the lower.
_COMPARABLE_GAP = (0.01, 10.0)


class CellSearch(NamedTuple):
    """The search for the minima of some data sets in the ``free`` parameters."""

    objective: Objective
    kinks: Kinks
    free: Integers
    bounds: tuple[Floats, Floats]
    tolerance: float
    reach: float
    """As in ``FitSettings``."""

    @property
    def kinked(self) -> Integers:
        """Where the parameters that have kinks stand among the free ones."""
        return np.flatnonzero(np.isin(self.free, list(self.kinks)))


class _Probes(NamedTuple):
    """What the cost beyond the nearest kinks has shown."""

    owners: Integers
    starts: Floats
    """Points in neighbouring cells that are worth a descent, and which fit each is for."""
    jumps: Floats
    """For each fit and free parameter, the larger jump of the slope at those kinks, per σ."""


def descend_across_kinks(
    search: CellSearch, rows: Integers, starts: Floats, curvature: Curvature, ceilings: Floats
) -> tuple[Descents, int]:
    """Return the lowest minimum that is found from each start, and how many have a second one.

    A fit that ends above its ceiling matters too little to be repeated from other cells.
    """
    found, jumps = _from_cell_to_cell(search, rows, starts, curvature)
    is_strong = (jumps > _STRONG_JUMP) & (found.values < ceilings)[:, None]
    if not is_strong.any():
        return found, 0
    owners, others = _starts_in_other_cells(search, found.points, is_strong, curvature.scales)
    further, _ = _from_cell_to_cell(search, rows[owners], others, curvature.take(owners))
    gaps, (least, most) = np.abs(further.values - found.values[owners]), _COMPARABLE_GAP
    is_second = further.converged & found.converged[owners] & (least < gaps) & (gaps < most)
    _keep_lower(found, further, owners, max(search.tolerance, DISTINCT))
    return found, len(np.unique(owners[is_second]))


def _from_cell_to_cell(
    search: CellSearch, rows: Integers, starts: Floats, curvature: Curvature
) -> tuple[Descents, Floats]:
    """Descend, and go on in any neighbouring cell that is lower. Also return the last jumps."""
    objective, kinks, free, bounds, tolerance, _ = search

    def in_cells(index: Integers, points: Floats) -> Descents:
        edges, own = cells(kinks, points, free, bounds), curvature.take(index)
        return descend(objective, rows[index], points, free, edges, own, tolerance, search.kinked)

    found, jumps = in_cells(np.arange(len(rows)), starts), np.zeros(curvature.scales.shape)
    pending = np.flatnonzero(found.converged & bool(len(search.kinked)))
    for _ in range(_MOST_CROSSINGS):
        if not len(pending):
            break
        latest = Descents._make(part[pending] for part in found)
        probes = _probe(search, rows[pending], latest, curvature.scales[pending])
        jumps[pending] = probes.jumps
        if not len(owners := pending[probes.owners]):
            return found, jumps
        lowered = _keep_lower(found, in_cells(owners, probes.starts), owners, tolerance)
        pending = lowered[found.converged[lowered]]
    found.converged[pending] = False
    return found, jumps


def _keep_lower(found: Descents, others: Descents, owners: Integers, tolerance: float) -> Integers:
    """Give each fit the lowest of its ``others``, if that is lower. Return the fits that change."""
    order = np.argsort(others.values, kind="stable")
    best = order[np.unique(owners[order], return_index=True)[1]]
    best = best[others.values[best] < found.values[owners[best]] - tolerance]
    for ours, theirs in zip(found, others, strict=True):
        ours[owners[best]] = theirs[best]
    return owners[best]


def _starts_in_other_cells(
    search: CellSearch, points: Floats, is_strong: Flags, scales: Floats
) -> tuple[Integers, Floats]:
    """Put each parameter with strong kinks, by itself, into the cells near its own.

    Return which fit each of these starts is for, and the starts.
    """
    owners, starts = [], []
    shifts = np.r_[-_CELLS_TRIED:0, 1 : _CELLS_TRIED + 1]
    for column in np.flatnonzero(is_strong.any(axis=0)):
        index, fits = search.free[column], np.flatnonzero(is_strong[:, column])
        kinks = search.kinks[index]
        others = np.searchsorted(kinks, points[fits, index], side="right")[:, None] + shifts
        place, which = np.nonzero((others >= 0) & (others <= len(kinks)))
        # The outermost cells may have no end, so they count as wide as the kinks' whole range.
        width = np.ptp(kinks) + 2 * np.median(scales[:, column])
        first = max(search.bounds[0][index], kinks[0] - width)
        last = min(search.bounds[1][index], kinks[-1] + width)
        ends = np.r_[first, kinks, last]
        moved = points[fits[place]]
        moved[:, index] = ((ends[:-1] + ends[1:]) / 2)[others[place, which]]
        owners.append(fits[place])
        starts.append(moved)
    return np.concatenate(owners), np.vstack(starts)


def _probe(search: CellSearch, rows: Integers, found: Descents, scales: Floats) -> _Probes:
    """Find the neighbouring cells that may hold a lower minimum.

    Take a parabola whose slope jumps at some distance from its minimum. It has a lower minimum
    beyond that kink exactly if it is lower at twice the distance. So one probe there settles it.
    The other parameters follow along the valley. No probe is more than ``reach`` σ away.
    """
    objective, kinks, free, bounds, _, reach = search
    here, (low, high) = found.points[:, free], cells(kinks, found.points, free, bounds)
    kinked, variances = search.kinked, np.ones(here.shape)
    variances[:, kinked] = found.covariances[:, np.arange(len(kinked)), kinked]
    is_held = (np.minimum(here - low, high - here) < _LEAST_PROBE * scales) | (variances <= 0)
    sigmas = scales * np.sqrt(np.where(is_held, 1.0, 2 * variances))
    # A point on a kink may have come from either side, so both are probed.
    top = np.where((here == low) & (low > bounds[0][free]), low, high)
    is_kink = np.stack([low > bounds[0][free], top < bounds[1][free]], axis=2)
    distances, least = np.stack([here - low, top - here], axis=2), _LEAST_PROBE * scales[:, :, None]
    lengths = (distances + np.maximum(distances, least)) / sigmas[:, :, None]
    fit, columns, side = chosen = np.nonzero(is_kink & ((lengths < reach) | (distances < least)))
    lengths, is_on_kink = lengths[chosen], (distances < least)[chosen]

    shifts = (2 * side - 1) * lengths * sigmas[fit, columns]
    follows = found.covariances[fit, np.searchsorted(kinked, columns)] * scales[fit]
    follows *= (shifts / (variances * scales)[fit, columns])[:, None]
    # Parameters on a kink or a bound stay there, and a probe of one of them shifts no other.
    follows[is_held[fit] | is_held[fit, columns, None]] = 0.0
    there = (here[fit] + follows).clip(low[fit], high[fit])
    there[np.arange(len(fit)), columns] = here[fit, columns] + shifts
    probes = found.points[fit]
    probes[:, free] = there.clip(bounds[0][free], bounds[1][free])
    rises = objective.values(rows[fit], probes) - found.values[fit]
    is_promising = rises < _PROMISING * lengths**2

    # Dozens of parameters may have stopped on kinks, so one start takes them all across. If the
    # cost falls on both sides of a kink, the side below it gets a start of its own.
    crosses = is_promising & is_on_kink
    crosses[:-1] &= ~(crosses[1:] & (np.diff(fit) == 0) & (np.diff(columns) == 0))
    crossed, moved = found.points.copy(), free[columns[crosses]]
    crossed[fit[crosses], moved] = probes[crosses, moved]
    together, alone = np.unique(fit[crosses]), is_promising & ~crosses
    starts = np.vstack([crossed[together], probes[alone]])

    # Beyond a kink, the cost departs from the parabola by the jump of its slope.
    beyond = lengths - distances[chosen] / sigmas[fit, columns]
    jumps = np.zeros(here.shape)
    np.fmax.at(jumps, (fit, columns), np.abs(rises - lengths**2) / beyond)
    return _Probes(np.concatenate([together, fit[alone]]), starts, jumps)
