"""The fits of a batch of data sets, in their order.

All data sets are fitted at one knot, then at the next, and last with the POI free. Each such fit

1. starts where the data set's fits at the earlier knots point to;
2. descends (``descent.py``) with a curvature that is measured on a few of them (``curvature.py``);
3. looks for a lower minimum beyond any kinks (``across_kinks.py``);
4. is repeated if it has not converged or has moved over 2σ, at last with a curvature of its own;
5. goes to iminuit if that does not help (``minuit_fallback.py``).
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.models.fitting.batched import minuit_fallback
from pyhf_mfc.models.fitting.batched.across_kinks import CellSearch, descend_across_kinks
from pyhf_mfc.models.fitting.batched.curvature import (
    MANY_PARAMETERS,
    NUDGE,
    Curvature,
    CurvatureMeter,
    towards_room,
)
from pyhf_mfc.models.fitting.batched.kinks import Survey, cells
from pyhf_mfc.models.fitting.batched.objective import Objective, points_at_once
from pyhf_mfc.models.protocol import PoiRange, Profiles, profile_slopes

# The shared curvature is measured on one data set in this many, but within these numbers.
_TOYS_PER_REFERENCE, _REFERENCES = 32, (3, 8)
# A descent that lowers the cost by more than this has moved 2σ, and the curvature that it began
# with may be far from that at its end.
_LARGE_GAIN = 4.0
# A fit makes this many descents with a shared curvature, and this many in all.
_SHARED_ROUNDS, _MOST_ROUNDS = 2, 4
# With many parameters Migrad takes a minute for a fit, so it pays to make this many before it.
_MOST_ROUNDS_IF_MANY = 20


class FitSettings(NamedTuple):
    """How exact a fit is, and how hard it looks for a lower minimum."""

    tolerance: float
    """A descent ends with the first step that should gain less than this, and is 5 % of it off."""
    reach: float = 6.0
    """How many standard deviations from a minimum a lower one beyond a kink is looked for."""
    repeats_up_to: float = 0.0
    """A fit among strong kinks is repeated from other cells if its R is below this."""
    is_thorough: bool = False
    """Whether each data set has its own curvature, and is profiled from both ends."""


# For toys of which only the mean is wanted, for other toys, and for the data and decisive toys
ROUGH, USUAL = FitSettings(0.02, reach=0.0), FitSettings(2e-5)
CAREFUL = FitSettings(1e-7, repeats_up_to=math.inf, is_thorough=True)
# For the toys of a model whose kinks hide minima. That takes six times as long, so it stops at an
# R that lies outside the usual belts.
SEARCHING = USUAL._replace(repeats_up_to=16.0)


@dataclass
class BatchFitter:
    """Fits the data sets of an objective.

    A failed fit has the value NaN, and one of impossible data an infinite value.
    """

    objective: Objective
    starts: Floats
    """A starting point for each data set."""
    bounds: tuple[Floats, Floats]
    """Equal for a fixed parameter. Those of the POI are not used."""
    poi: int
    survey: Survey
    settings: FitSettings

    def __post_init__(self) -> None:
        self._meter = CurvatureMeter(self.objective, self.survey.scales)
        self.second_minima = 0
        """How many fits so far had a second minimum behind a kink, about as low as the first."""

    def fit(self, row: int, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the best point of one data set, as ``Model.fit`` does."""
        (low, high), bounds = poi_range, self._within(poi_range)
        point = np.array(self.starts[row] if start is None else start, dtype=float)
        if start is None:
            point[self.poi] = low if math.isfinite(low) else 0.0
        point, cost = point.clip(*bounds), self.objective.of_row(row)
        with np.errstate(all="ignore"):
            if low < high and (start is None or not math.isfinite(cost(point))):
                point = minuit_fallback.scan_decades(cost, point, self.poi, point[self.poi], high)
            (found,), (value,) = self._minimise(np.array([row]), [point[None]], bounds)
        # At one value of the POI, the data may well be impossible. If they seem to be so over a
        # whole range, the fit has failed to find where they are possible.
        return None if math.isnan(value) or (low < high and value == math.inf) else found

    def profile(self, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile all data sets, as ``Model.profile`` does."""
        with np.errstate(all="ignore"):
            points, values = self._follow(knots)
            if self.settings.is_thorough and len(knots) > 1:
                # Coming from the last knot escapes a local minimum that the first pass followed.
                others, theirs = (part[:, ::-1] for part in self._follow(knots[::-1]))
                is_lower = (theirs < values) | np.isnan(values)
                points[is_lower], values[is_lower] = others[is_lower], theirs[is_lower]
            rows = np.flatnonzero(~np.isnan(values).any(axis=1))
            slopes, best_fit = np.zeros(values.shape), np.zeros(len(values))
            lowest = np.full(len(values), np.nan)
            if len(rows):
                cost = partial(self.objective.values, rows.repeat(2 * len(knots)))
                slopes[rows] = profile_slopes(cost, points[rows], self.poi, knots, poi_range)
                best_fit[rows], lowest[rows] = self._free_fits(
                    rows, points[rows], values[rows], slopes[rows], poi_range
                )
            failed = ~np.isfinite(lowest)
            ratio = values - lowest[:, None]
        ratio[failed], slopes[failed], best_fit[failed] = 0.0, 0.0, 0.0
        return Profiles(ratio, slopes, best_fit, failed)

    def _within(self, poi_range: PoiRange) -> tuple[Floats, Floats]:
        """Return the bounds with this range for the POI."""
        lower, upper = self.bounds[0].copy(), self.bounds[1].copy()
        lower[self.poi], upper[self.poi] = poi_range
        return lower, upper

    def _follow(self, knots: Floats) -> tuple[Floats, Floats]:
        """Fit at each knot in turn. Return the points and the values, by data set and knot."""
        points = self.starts[:, None].repeat(len(knots), axis=1)
        values, rows = np.full(points.shape[:2], np.nan), np.arange(len(points))
        for k, s in enumerate(knots.tolist()):
            starts = [points[rows, max(k - 1, 0)]]
            if k > 1 and knots[k - 1] != knots[k - 2]:
                fraction = (s - knots[k - 1]) / (knots[k - 1] - knots[k - 2])
                starts.append(starts[0] + fraction * (starts[0] - points[rows, k - 2]))
            lowest = np.fmin.reduce(values[rows, :k], axis=1, initial=np.inf)
            found = self._minimise(rows, starts, self._within((s, s)), lowest)
            points[rows, k], values[rows, k] = found
            if not self.settings.is_thorough and not len(rows := rows[~np.isnan(values[rows, k])]):
                break
        return points, values

    def _free_fits(
        self, rows: Integers, points: Floats, values: Floats, slopes: Floats, poi_range: PoiRange
    ) -> tuple[Floats, Floats]:
        """Return the POI and the value of each free fit, given the fits at the knots."""
        each, best = np.arange(len(rows)), values.argmin(axis=1)
        start, lowest, slope = points[each, best], values[each, best], slopes[each, best]
        best_fit, last = start[:, self.poi].copy(), values.shape[1] - 1
        # If R rises from the lower bound, the best fit is on it. With a single knot the step of the
        # finite difference was a guess, so the slope is not trusted with that.
        is_known = (best_fit == poi_range[0]) & (slope > 0) & (last > 0)
        pending = np.flatnonzero(~is_known & (lowest < np.inf))
        # Another start lies towards the next knot downhill, where a parabola has its minimum.
        other = (best + np.where(slope < 0, 1, -1)).clip(0, last)
        fraction = np.nan_to_num(slope / (slope - slopes[each, other])).clip(0, 1)
        between = start + fraction[:, None] * (points[each, other] - start)
        found, value = self._minimise(
            rows[pending], [start[pending], between[pending]], self._within(poi_range)
        )
        is_taken = ~(value >= lowest[pending])
        best_fit[pending[is_taken]] = found[is_taken, self.poi]
        lowest[pending[is_taken]] = value[is_taken]
        # Where that has failed, or no knot is possible, the POI's magnitude is searched for anew.
        for place in np.flatnonzero(~np.isfinite(lowest)).tolist():
            if (point := self.fit(rows[place], poi_range, None)) is not None:
                value = self.objective.values(rows[[place]], point[None])
                if value[0] <= values[place].min() + USUAL.tolerance:
                    best_fit[place], lowest[place] = point[self.poi], min(*value, *values[place])
        return best_fit, lowest

    def _minimise(
        self,
        rows: Integers,
        starts: list[Floats],
        bounds: tuple[Floats, Floats],
        lowest: Floats | float = np.inf,
    ) -> tuple[Floats, Floats]:
        """Return the minima within ``bounds`` and their values, each from its best start.

        ``lowest`` is each data set's lowest value at the earlier knots.
        """
        tolerance, reach, repeats_up_to, is_thorough = self.settings
        ceilings = np.full(len(rows), lowest + repeats_up_to if repeats_up_to else -np.inf)
        points, values = self._best_starts(rows, starts, bounds)
        free = np.flatnonzero(bounds[0] < bounds[1])
        is_left = np.isfinite(values) & (len(free) > 0)
        is_for_iminuit, kinks = ~(values > -np.inf), self.survey.kinks
        search = CellSearch(self.objective, kinks, free, bounds, tolerance, reach)

        def curvature_at(chosen: Integers, count: int) -> Curvature:
            at, edges = points[chosen], cells(kinks, points[chosen], free, bounds)
            return self._meter.measure(rows[chosen], at, values[chosen], free, bounds, edges, count)

        def curvatures(pending: Integers, is_own: bool) -> Iterator[tuple[Integers, Curvature]]:
            """Yield the data sets with a shared curvature, or a few at a time with their own."""
            if not is_own:
                shared = curvature_at(pending[_references(len(pending))], len(pending))
                # Along a narrow valley, another data set's curvature is no guide.
                if not (
                    self.objective.has_gradient and _is_shared(shared) and shared.has_valley[0]
                ):
                    yield pending, shared
                    return
            at_once = points_at_once(len(free))
            for few in np.split(pending, range(at_once, len(pending), at_once)):
                yield few, curvature_at(few, len(few))

        def descend(pending: Integers, curvature: Curvature, is_first: bool) -> None:
            """Make one descent of each, and note which have to go on."""
            is_shared = _is_shared(curvature)
            if not self.objective.has_gradient:
                # Differences cannot follow a narrow valley, whereas Migrad tunes its own.
                is_for_iminuit[pending] = curvature.has_valley
            if not len(kept := np.flatnonzero(~is_for_iminuit[pending])):
                return
            pending, curvature = pending[kept], curvature.take(kept)
            here = points[pending]
            if is_first:
                low, high = cells(kinks, here, free, bounds)
                is_inside = (low < here[:, free]) & (here[:, free] < high)
                sides = is_inside * towards_room(here[:, free], low, high)
                here[:, free] += NUDGE * sides * curvature.scales
            found, second_minima = descend_across_kinks(
                search, rows[pending], here, curvature, ceilings[pending]
            )
            self.second_minima += second_minima
            gains = values[pending] - found.values
            came_far = gains > _LARGE_GAIN
            # If the curvature was measured far from the minima, all fits that used it are repeated.
            came_far |= is_shared and came_far[_references(len(pending))].mean() > 1 / 2
            has_risen = gains < -max(tolerance, USUAL.tolerance)
            is_left[pending] = came_far | ~found.converged | has_risen
            is_taken = (gains > 0) | ~is_left[pending]
            points[pending[is_taken]] = found.points[is_taken]
            values[pending[is_taken]] = found.values[is_taken]

        for round_ in range(_MOST_ROUNDS_IF_MANY if len(free) > MANY_PARAMETERS else _MOST_ROUNDS):
            if not len(left := np.flatnonzero(is_left & ~is_for_iminuit)):
                break
            for group in curvatures(left, is_thorough or round_ >= _SHARED_ROUNDS):
                descend(*group, is_first=round_ == 0)
        for k in np.flatnonzero(is_left | is_for_iminuit).tolist():
            points[k], values[k] = minuit_fallback.fit(self.objective, rows[k], points[k], *bounds)
        return points, values

    def _best_starts(
        self, rows: Integers, starts: list[Floats], bounds: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        """Return the lowest of each data set's starts; or another point, if none is possible."""
        trials = np.stack(starts, axis=1).clip(*bounds)
        costs = self.objective.values(rows.repeat(len(starts)), trials.reshape(-1, trials.shape[2]))
        costs = costs.reshape(trials.shape[:2])
        best = np.arange(len(rows)), np.where(np.isnan(costs), np.inf, costs).argmin(axis=1)
        points, values = trials[best], costs[best]
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            first = self.starts[rows].clip(*bounds)
            first[:, self.poi] = points[:, self.poi]
            for others in (_off_bounds(points, *bounds), first, _off_bounds(first, *bounds)):
                costs = self.objective.values(rows[bad], others[bad])
                is_better = np.isfinite(costs) | (np.isnan(values[bad]) & (costs == np.inf))
                points[bad[is_better]] = others[bad[is_better]]
                values[bad[is_better]] = costs[is_better]
                bad = bad[~np.isfinite(costs)]
        return points, values


def profile_all(fitters: Iterable[BatchFitter], knots: Floats, poi_range: PoiRange) -> Profiles:
    """Return the profiles of the data sets of all fitters, in their order."""
    knots, none = np.asarray(knots, dtype=float), np.empty((0, len(knots)))
    parts = [Profiles(none, none, np.empty(0), np.empty(0, dtype=bool))]
    parts += [fitter.profile(knots, poi_range) for fitter in fitters]
    return Profiles._make(map(np.concatenate, zip(*parts, strict=True)))


def _is_shared(curvature: Curvature) -> bool:
    return len(curvature.factors) < len(curvature.source)


def _references(count: int) -> Integers:
    """Return which of ``count`` data sets the shared curvature is measured on."""
    size = min(int(np.clip(count // _TOYS_PER_REFERENCE, *_REFERENCES)), count)
    return np.asarray((np.arange(size) * 2 + 1) * count // (2 * size))


def _off_bounds(points: Floats, lower: Floats, upper: Floats) -> Floats:
    """Leave each bound, on which the data may be impossible, as with no background."""
    inwards = np.minimum((upper - lower) / 2, 1.0)
    return np.asarray(points + inwards * (points == lower) - inwards * (points == upper))
