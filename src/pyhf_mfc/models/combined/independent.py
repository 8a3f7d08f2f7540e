"""The fits of parts that share only the POI. Each is fitted by itself, and their curves R(s) add.

The parts' best fits differ, so the minimum of the sum is still to be found. It lies in the gap that
is downhill from the lowest knot, where the sum is interpolated by a cubic. Where that is not exact
enough, the gap is divided, and the parts are fitted again. Toys with the same gap go together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.models.combined.product import POI, Product, take
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles, fit_with_retry

# The error allowed in the minimum, and so in every R. It is a quarter of what counts as a tie.
_TOLERANCE = 5e-5
# The same for rough fits, which are themselves no more exact.
_ROUGH_TOLERANCE = 0.02
# A gap is divided at this many knots, its ends among them. For most toys, once is then enough.
_KNOTS = 9
# Each round divides a gap or looks twice as far, so this many find the minimum at any usual scale.
_MOST_ROUNDS = 40


class _Sum(NamedTuple):
    """The sum of the parts' curves, with a row for each data set. It is NaN where a fit failed."""

    knots: Floats
    value: Floats
    slope: Floats


class Independent(Product):
    """Parts that have no nuisance parameter in common."""

    _tolerance = _TOLERANCE

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the parts' own fits at the signal where their sum is best."""
        point, signals = np.empty(len(self.parameters)), []
        for model, columns, (own,) in self.each([data]):
            fit = fit_with_retry(model, own, poi_range, None if start is None else start[columns])
            if fit is None:
                return None
            point[columns] = fit
            signals.append(point[POI])
        if poi_range[0] == poi_range[1] or min(signals) == max(signals):
            return point
        # The minimum lies between the parts' own. But that of a part with next to no signal can be
        # so far out that the others cannot be fitted there.
        for knots in (np.linspace(poi_range[0], max(signals), _KNOTS), np.array([min(signals)])):
            if not (fits := self.refit([data], knots, poi_range)).failed[0]:
                return self.fit(data, (fits.best_fit[0], fits.best_fit[0]), point)
        return None

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Add the parts' ``profile``."""
        return self._profile("profile", datasets, knots, poi_range)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Add the parts' ``refit``."""
        return self._profile("refit", datasets, knots, poi_range)

    def _rough_copy(self) -> Self:
        if (rough := super()._rough_copy()) is not self:
            rough._tolerance = _ROUGH_TOLERANCE
        return rough

    @np.errstate(all="ignore")
    def _profile(
        self, method: str, datasets: Datasets, knots: Floats, poi_range: PoiRange
    ) -> Profiles:
        shares = [(getattr(model, method), data) for model, _, data in self.each(datasets)]

        def fit_again(rows: Integers, gap: PoiRange) -> _Sum:
            finer = np.linspace(*gap, _KNOTS)
            return _added(finer, [fit(take(data, rows), finer, gap) for fit, data in shares])

        knots = np.asarray(knots, dtype=float)
        fits = [Profiles._make(map(np.asarray, fit(x, knots, poi_range))) for fit, x in shares]
        guide = total = _added(knots, fits)
        if knots.tolist() == [poi_range[0]] and not self.traits.exact_slopes:
            # The step of the finite difference was a guess, so a rising slope is not trusted.
            guide = total._replace(slope=np.full_like(total.slope, -np.inf))
        search = _Search(fit_again, self._tolerance if method == "profile" else _TOLERANCE)
        rows = np.arange(len(datasets))
        lowest, best_fit = search.minima(rows, guide, poi_range, _reach(guide, fits), _MOST_ROUNDS)

        failed = ~np.isfinite(lowest)
        ratio = total.value - lowest[:, None]
        slope = np.where(np.isfinite(total.slope), total.slope, 0.0)
        ratio[failed], slope[failed], best_fit[failed] = 0.0, 0.0, 0.0
        return Profiles(ratio, slope, best_fit, failed)


def _added(knots: Floats, fits: list[Profiles]) -> _Sum:
    """Add the curves. Where one is infinite, its slope is too, and leads to its best fit."""
    value, slope = np.zeros((2, len(fits[0].failed), len(knots)))
    for fit in fits:
        ratio, own_slope, best_fit, failed = (np.asarray(it, dtype=float) for it in fit)
        value += np.where(failed[:, None], np.nan, ratio)
        slope += np.where(ratio == np.inf, (knots - best_fit[:, None]) * np.inf, own_slope)
    return _Sum(knots, value, slope)


def _reach(total: _Sum, fits: list[Profiles]) -> Floats:
    """How far to look beyond the knots: to the nearest best fit, of the parts that gain there.

    That is 0 if none does. It is rounded up to a power of 2, so that toys go together.
    """
    lowest = np.arange(len(total.value)), total.value.argmin(axis=1)
    offsets = np.array([it.best_fit for it in fits]) - total.knots[lowest[1]]
    gains = np.array([it.ratio[lowest] for it in fits]) > _TOLERANCE
    gains &= offsets * total.slope[lowest] < 0
    nearest = np.where(gains, np.abs(offsets), np.inf).min(axis=0)
    return np.where(gains.any(axis=0), 2.0 ** np.ceil(np.log2(nearest)), 0.0)


class _Search(NamedTuple):
    """The search for the minima of sums."""

    fit_again: Callable[[Integers, PoiRange], _Sum]
    """Returns the sums of some data sets across a gap, each up to a constant."""
    tolerance: float

    def minima(
        self, rows: Integers, total: _Sum, limits: PoiRange, reach: Floats, rounds: int
    ) -> tuple[Floats, Floats]:
        """Return the lowest value within ``limits``, which is not finite on failure, and its s.

        ``rows`` says which data sets ``total`` has. A curve that falls beyond the knots is followed
        for its ``reach`` at first.
        """
        knots, best = total.knots, total.value.argmin(axis=1)
        value, slope = (it[np.arange(len(rows)), best] for it in (total.value, total.slope))
        downhill = -np.sign(np.nan_to_num(slope)).astype(int)
        other = (best + downhill).clip(0, len(knots) - 1)
        is_inside, here = other != best, knots[best]
        there = np.where(is_inside, knots[other], (here + downhill * reach).clip(*limits))

        at_minimum, fraction, error = _cubic_minimum(total, best, other)
        is_exact = is_inside & (error < self.tolerance)
        lowest = np.where(is_exact, at_minimum, value)
        best_fit = np.where(is_exact, here + fraction * (there - here), here)
        # A convex curve stays above its tangent, which bounds what is left to gain.
        is_open = ~is_exact & ~np.isnan(value) & (np.abs(slope * (there - here)) > self.tolerance)
        if not rounds:
            return np.where(is_open, np.nan, lowest), best_fit

        # The search keeps to a gap between two knots. Beyond them, it may go on to the limit.
        ends = np.where(is_inside, there, np.where(downhill > 0, limits[1], limits[0]))
        plans = np.sort([[here, there], [here, ends]], axis=1).reshape(4, -1).T
        for start, end, low, high in set(map(tuple, plans[is_open].tolist())):
            own = np.flatnonzero(is_open & (plans == (start, end, low, high)).all(axis=1))
            finer = self.fit_again(rows[own], (start, end))
            shift = value[own] - np.where(downhill[own] > 0, finer.value[:, 0], finer.value[:, -1])
            # If the data are impossible at every knot, R is infinite whatever the constant.
            finer.value[:] += np.where(value[own] < np.inf, shift, 0.0)[:, None]
            further = np.full(len(own), 2 * (end - start))
            found = self.minima(rows[own], finer, (low, high), further, rounds - 1)
            lowest[own], best_fit[own] = found
        return lowest, best_fit


def _cubic_minimum(total: _Sum, best: Integers, other: Integers) -> tuple[Floats, Floats, Floats]:
    """Interpolate each sum from the knot ``best`` downhill to the next one, ``other``.

    Return the minimum, the fraction t of the way at which it lies, and the error of the cubic. That
    is about q t² (1 - t)², and the next knot on either side tells q. Without one, it is NaN.
    """
    knots, each = total.knots, np.arange(len(best))
    width = knots[other] - knots[best]

    def at(knot: Integers) -> tuple[Floats, Floats]:
        return total.value[each, knot], total.slope[each, knot] * width

    (first, a), (last, last_slope) = at(best), at(other)
    b, c = 3 * (last - first) - 2 * a - last_slope, a + last_slope - 2 * (last - first)
    cubic, q = np.array([first, a, b, c]), np.full(len(best), np.nan)
    for beyond in (2 * best - other, 2 * other - best):
        knot = beyond.clip(0, len(knots) - 1)
        t, (value, slope) = (knots[knot] - knots[best]) / width, at(knot)
        by_value = (value - polyval(t, cubic, tensor=False)) / (t * (t - 1)) ** 2
        by_slope = (slope - polyval(t, polyder(cubic), tensor=False)) / (
            2 * t * (t - 1) * (2 * t - 1)
        )
        q = np.where(knot == beyond, np.fmax(q, np.hypot(by_value, by_slope)), q)
    t = -a / (b + np.sqrt(b * b - 3 * a * c))
    return np.asarray(polyval(t, cubic, tensor=False), float), t, q / 16
