"""A HistFactory model whose fits run in the compiled kernel.

This is the kernel's Python side. It translates between pyhf's order of parameters and the kernel's,
chooses starting points, and hands the fits that do not converge to iminuit. See "Several starting
points" and "The fall-back to iminuit" in docs/kernel.md.
"""

import copy
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc.arrays import HUGE, Flags, Floats
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.flatten import flatten
from pyhf_mfc.models.histfactory.kernel import fitter
from pyhf_mfc.models.histfactory.kernel.lanes import WIDTH
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI
from pyhf_mfc.models.histfactory.kernel.scratch import allocate_scratch
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.migrad import minimise
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles, StartsFromTruth

# The kernel returns every parameter of every fit, so this limits the memory of one call.
_MAX_TOYS_PER_CALL = 1024
# Toys that consist of at most this many counts often repeat, and each distinct one is fitted once.
_FEW_COUNTS = 4
# The starting points of a thorough fit. Eight fill the lanes, and so cost little more than one.
_STARTS = 8
# The first two are the point that the auxiliary data prefer, and the model's initial values.
_FROM_INITIAL_VALUES, _FIRST_SCATTERED = 1, 2
# The others scatter each α by this much: enough to cross α = 0, which second minima lie beyond,
# while its constraint still allows the value.
_SCATTER_WIDTH = 1.5
# A single start avoids α = 0 by this much, from where one step gains more than the tolerance.
_OFF_CENTRE = 0.1
# A fit may leave a rate this far below zero, in units of 1 / √penalty. The floor's penalty there is
# about 1e-5 in -ln L, and a converged descent stays well within it.
_RATE_SLACK = 0.005
# An attempt that did not converge is chosen only if its -ln L is lower by this, since choosing it
# costs a fit with iminuit.
_UNCONVERGED_HANDICAP = 1e-3
# Finite scores that rank an impossible attempt after all possible ones, and NaN last
_INFINITE_SCORE, _NAN_SCORE = 1e200, 1e300
# A free fit that runs away is followed out to these multiples of its signal. They span more than
# four decades, in steps short enough for each fit to start from the last.
_RUNAWAY_MULTIPLES = 3.0 ** np.arange(1, 11)
# iminuit has no Lagrange multipliers, so the penalty alone must hold the rate floors, and is made
# this much stronger. More would hold them better, and make the minimum harder for Migrad to find.
_MINUIT_PENALTY_FACTOR = 500

# A trial toy has missed its minimum if a thorough fit gains this much in -ln L, at a knot where its
# R is below this. Larger values of R are beyond any threshold, whichever minimum is taken.
_MISSED_GAIN, _RELEVANT_RATIO = 0.05, 50.0
# Each further start doubles the time of a toy, so it must mend at least this many trial toys, and
# there are at most this many.
_FEWEST_MENDED, _MOST_FURTHER_STARTS = 2, 3

# The free fit's column in `ToyFits`
_FREE = -1
_NO_KNOTS = np.empty(0)


class ToyFits(NamedTuple):
    """Fit results with a row for each toy, a column for each knot, and a last for the free fit."""

    value: Floats
    """-ln L at the minimum."""
    slope: Floats
    """Its derivative in the POI."""
    converged: Flags
    point: Floats
    """The parameters along a third axis, in the kernel's order."""

    def replace_free_fit(self, row: int, source: "ToyFits", column: int) -> None:
        """Overwrite one toy's free fit with a fit of the single toy in ``source``."""
        for ours, theirs in zip(self, source, strict=True):
            ours[row, _FREE] = theirs[0, column]


class _FurtherStart(NamedTuple):
    """A second minimum that many toys have, from which all their fits are made once more."""

    point: Floats
    downwards: bool
    """Whether the knots are taken from the top. They start where that minimum is deepest."""


class CompiledModel(BinnedModel, StartsFromTruth):
    """A pyhf model with pyhf's own modifiers only. Its methods take points in pyhf's order."""

    def __init__(self, pdf: Any, table: Parameters) -> None:
        super().__init__(pdf, table)
        # point[_to_kernel] is in the kernel's order, and indexing that by _to_pyhf undoes it.
        self.arrays, self._to_kernel = flatten(pdf, table)
        self._to_pyhf = np.argsort(self._to_kernel)
        self.rate_slack = _RATE_SLACK / np.sqrt(self.arrays.penalty)
        self._truth: Floats | None = None
        self._further_starts: tuple[_FurtherStart, ...] = ()

    def near(self, truth: Floats) -> "CompiledModel":
        """Return a copy that also starts one fit of each toy from ``truth``, where it was thrown.

        That serves to find second minima in α, so a model without any α does not spend the time.
        """
        model = copy.copy(self)
        model._truth = truth if self.arrays.n_interpolated else None
        return model

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> "CompiledModel":
        """Return a copy that also starts from the minima that the usual fits miss in ``trials``.

        The kernel looks for second minima one parameter at a time, and overlooks those that need
        two to move together. Toys that share their auxiliary data also share such minima, so
        thorough fits of a few find them for all.
        """
        if not self.arrays.n_interpolated:
            return self
        data, model = np.asarray(trials, dtype=float), copy.copy(self)
        best = self._fit_thoroughly(data, knots, poi_range)
        lowest = best.value[:, :_FREE]
        is_relevant = 2 * (lowest - best.value.min(axis=1, keepdims=True)) < _RELEVANT_RATIO

        def gains(fits: ToyFits) -> Floats:
            with np.errstate(invalid="ignore"):
                gain = fits.value[:, :_FREE] - lowest
            return np.where(is_relevant & (gain > _MISSED_GAIN), gain, 0.0)

        fits = self._run_kernel(data, self._first_starts(data), knots, poi_range)
        untried = np.ones(len(data), dtype=bool)
        for _ in range(_MOST_FURTHER_STARTS):
            missed = gains(fits)
            if (missed.any(axis=1) & untried).sum() < _FEWEST_MENDED:
                break
            row, knot = np.unravel_index((missed * untried[:, None]).argmax(), missed.shape)
            is_deficit = bool(knots[knot] > best.point[row, _FREE, POI])
            start = _FurtherStart(best.point[row, knot, self._to_pyhf], is_deficit)
            untried[row] = False
            better = _lowest([fits, self._run_from(start, data, knots, poi_range)])
            if (gains(better).sum(axis=1) < missed.sum(axis=1) / 2).sum() >= _FEWEST_MENDED:
                model._further_starts, fits = (*model._further_starts, start), better
        return model

    def update_bounds(self) -> None:
        """Hand the bounds of a new ``table`` to the kernel."""
        lower, upper = (it[self._to_kernel] for it in self.table.bounds((-np.inf, np.inf)))
        self.arrays = self.arrays._replace(lower=lower, upper=upper)

    def evaluate(self, data: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -ln L, the rates and the gradient, for each data vector at its own point."""
        arrays, toys = self.arrays, self._toy_rows(data, points)
        values, rates, gradients = self._evaluation_outputs(len(data))
        fitter.evaluate_toys(arrays, *allocate_scratch(arrays), toys, values, rates, gradients)
        return values, rates, gradients[:, self._to_pyhf]

    def raw_rates(self, points: Floats) -> Floats:
        """Return the kernel's expected counts, a row for each point. They may be negative."""
        no_data = np.zeros((len(points), len(self.bins) + len(self.nominal_aux)))
        _, rates, _ = self.evaluate(no_data, points)
        return rates

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the best fit of one data set from several starting points; None on failure."""
        best = self._fit_from_many_starts(data, poi_range, start)
        self._repair_unconverged(best, data[None], _NO_KNOTS, poi_range)
        return best.point[0, _FREE, self._to_pyhf] if best.converged.all() else None

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Return each data set's profile likelihood ratio at the ascending ``knots``."""
        data = np.asarray(datasets, dtype=float)
        rows: Any = slice(None)
        if not len(self.table.gaussian) and data.shape[1] <= _FEW_COUNTS:
            data, rows = np.unique(data, axis=0, return_inverse=True)
            rows = rows.ravel()  # NumPy 2.0.0 returns a column.
        parts = []
        for first in range(0, len(data), _MAX_TOYS_PER_CALL):
            part = data[first : first + _MAX_TOYS_PER_CALL]
            parts.append(_profiles(self.fit_toys(part, knots, poi_range)))
        return Profiles(*(np.concatenate(field)[rows] for field in zip(*parts, strict=True)))

    def fit_toys(self, data: Floats, knots: Floats, poi_range: PoiRange) -> ToyFits:
        """Fit each row of ``data`` at each knot, and with the POI free in ``poi_range``."""
        fits = self._run_kernel(data, self._first_starts(data), knots, poi_range)
        if further := [self._run_from(it, data, knots, poi_range) for it in self._further_starts]:
            fits = _lowest([fits, *further])
        self._repair_unconverged(fits, data, knots, poi_range)
        return fits

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Do what ``profile`` does, from several starts and with the knots in both orders."""
        data = np.asarray(datasets, dtype=float)
        fits = self._fit_thoroughly(data, knots, poi_range)
        for row in range(len(data)):
            free = self._fit_from_many_starts(data[row], poi_range, None)
            if free.value[0, _FREE] < fits.value[row, _FREE] - fitter.DISTINCT_MINIMA:
                fits.replace_free_fit(row, free, _FREE)
        self._repair_unconverged(fits, data, knots, poi_range)
        return _profiles(fits)

    def _fit_thoroughly(self, data: Floats, knots: Floats, poi_range: PoiRange) -> ToyFits:
        """Return the best fits from ``_STARTS`` starts, with the knots taken in both orders."""
        starts = np.vstack([self._starting_points(row) for row in data])
        repeated = np.repeat(data, _STARTS, axis=0)
        upwards = self._run_kernel(repeated, starts, knots, poi_range)
        downwards = self._run_downwards(repeated, starts, knots, poi_range)
        fits = _best_of(_interleaved([upwards, downwards]), 2 * _STARTS)
        further = [self._run_from(start, data, knots, poi_range) for start in self._further_starts]
        return _lowest([fits, *further])

    def _run_from(
        self, start: _FurtherStart, data: Floats, knots: Floats, poi_range: PoiRange
    ) -> ToyFits:
        run = self._run_downwards if start.downwards else self._run_kernel
        return run(data, np.tile(start.point, (len(data), 1)), knots, poi_range)

    def _run_downwards(
        self, data: Floats, starts: Floats, knots: Floats, poi_range: PoiRange
    ) -> ToyFits:
        """Run the kernel from the last knot to the first; return the fits in the usual order."""
        ascending = [*reversed(range(len(knots))), _FREE]
        fits = self._run_kernel(data, starts, knots[::-1], poi_range)
        return ToyFits._make(field[:, ascending] for field in fits)

    def _fit_from_many_starts(
        self, data: Floats, poi_range: PoiRange, start: Floats | None
    ) -> ToyFits:
        """Return the best of ``_STARTS`` fits of one data set, one of them from ``start``."""
        starts, poi, (low, high) = self._starting_points(data), self.table.poi, poi_range
        starts[:, poi] = low
        if low < high:
            # At zero signal, the signal's systematics have no gradient. They could stay at values
            # that make the signal negative, so every second start has 1, 2, 4 or 8σ of signal.
            width = self.rough_widths(starts[_FROM_INITIAL_VALUES])[poi]
            starts[1::2, poi] += width * 2.0 ** np.arange(_STARTS // 2)
        if start is not None:
            starts[-1] = start
        fits = self._run_kernel(np.tile(data, (_STARTS, 1)), starts, _NO_KNOTS, poi_range)
        best, continued = _best_of(fits, _STARTS), ToyFits._make(field[-1:] for field in fits)
        # Equal up and down variations give equal minima at ±α. Fits along s must stay in one.
        is_as_good = continued.value < best.value + fitter.DISTINCT_MINIMA
        alphas = self.arrays.interpolated
        is_mirrored = (continued.point * best.point)[..., alphas] < -(_OFF_CENTRE**2)
        if start is not None and (is_as_good & continued.converged).all() and is_mirrored.any():
            return continued
        return best

    def _first_starts(self, data: Floats) -> Floats:
        """Return the one starting point of each toy: about where its auxiliary data put it.

        If a systematic's two variations are equal, the gradient vanishes at α = 0, also where that
        is a maximum. Nominal auxiliary data would start the fit just there, and it would stay.
        """
        starts, alphas = self.table.centres(data), self._to_kernel[self.arrays.interpolated]
        alphas = alphas[~self.table.fixed[alphas]]
        starts[:, alphas] = np.where(starts[:, alphas] == 0, _OFF_CENTRE, starts[:, alphas])
        return starts

    def _starting_points(self, data: Floats) -> Floats:
        """Return ``_STARTS`` points from which fits of one data set can find different minima."""
        starts = self.table.centres(np.tile(data, (_STARTS, 1)))
        starts[_FROM_INITIAL_VALUES] = self.table.init
        interpolated = self._to_kernel[self.arrays.interpolated]
        starts[_FIRST_SCATTERED:, interpolated] += _scatter(len(interpolated))
        return starts

    def _toy_rows(self, data: Floats, points: Floats) -> Floats:
        """Return the kernel's row for each toy: its counts, its auxiliary data and a point."""
        # A parameter without a constraint gets the last column's datum, which has no effect.
        columns = np.r_[np.arange(self.arrays.n_bins), self.table.column[self._to_kernel]]
        return np.ascontiguousarray(np.hstack([data[:, columns], points[:, self._to_kernel]]))

    def _evaluation_outputs(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Return zeros for the values, rates and gradients of ``count`` toys."""
        n_bins, n_params = self.arrays.n_bins, self.arrays.n_params
        return np.zeros(count), np.zeros((count, n_bins)), np.zeros((count, n_params))

    def _run_kernel(
        self, data: Floats, starts: Floats, knots: Floats, poi_range: PoiRange
    ) -> ToyFits:
        """Make all fits of each row of ``data`` in the kernel, from its row of ``starts``."""
        toys = self._toy_rows(data, np.clip(starts, *self.table.bounds(poi_range)))
        ranges = np.array([*zip(knots, knots, strict=True), tuple(poi_range)], fitter.POI_RANGE)
        truth_knot, truth = -1, self.table.init
        if self._truth is not None and len(knots):
            truth = self._truth
            truth_knot = int(np.abs(knots - truth[self.table.poi]).argmin())
        results = np.zeros((len(data), len(ranges)), fitter.FIT_RESULT)
        points = np.zeros((*results.shape, self.arrays.n_params))
        fitter.fit_toys(
            self.arrays,
            *allocate_scratch(self.arrays),
            toys,
            ranges,
            truth_knot,
            truth[self._to_kernel],
            np.zeros(WIDTH, fitter.TASK),
            results,
            points,
        )
        return ToyFits(results["value"], results["slope"], results["converged"], points)

    def _repair_unconverged(
        self, fits: ToyFits, data: Floats, knots: Floats, poi_range: PoiRange
    ) -> None:
        """Hand each fit that did not converge to iminuit, and correct ``fits`` in place."""
        _, poi_high = poi_range
        for row, column in np.argwhere(~fits.converged):
            is_free = column == len(knots)
            can_run_away = is_free and poi_high == np.inf
            if can_run_away and self._follow_runaway(fits, row, data[row], poi_range):
                continue
            start_column = np.argmin(fits.value[row]) if is_free else column
            start = np.nan_to_num(fits.point[row, start_column, self._to_pyhf])
            fit_range = poi_range if is_free else (knots[column], knots[column])
            point = self._fit_with_minuit(data[row], fit_range, start)
            if point is not None:
                value, _, gradient = self.evaluate(data[row, None], point[None])
                possible = np.isfinite(self.log_density(data[row, None], point[None])).all()
                fits.value[row, column] = value[0] if possible else np.inf
                fits.slope[row, column] = gradient[0, self.table.poi]
                fits.point[row, column], fits.converged[row, column] = point[self._to_kernel], True

    def _follow_runaway(self, fits: ToyFits, row: int, data: Floats, poi_range: PoiRange) -> bool:
        """Finish a free fit whose best signal is infinite; return whether this was such a fit.

        If a systematic can scale the signal to nothing, -ln L may fall for ever as the POI grows,
        towards a limit. Fits at ever larger signals show whether it levels off, and at what value.
        """
        start, (low, _) = np.nan_to_num(fits.point[row, _FREE, self._to_pyhf]), poi_range
        if not start[self.table.poi] < HUGE:
            return False
        signals = low + (start[self.table.poi] - low) * _RUNAWAY_MULTIPLES
        scan = self._run_kernel(data[None], start[None], signals, poi_range)
        values, converged = scan.value[0, :_FREE], scan.converged[0, :_FREE]
        *_, previous, last = values.tolist()
        tolerance = fitter.DISTINCT_MINIMA
        levels_off = abs(last - previous) < tolerance and last < values.min() + tolerance
        if not (converged.all() and levels_off and last <= fits.value[row].min()):
            return False
        fits.replace_free_fit(row, scan, len(signals) - 1)
        return True

    def _fit_with_minuit(self, data: Floats, poi_range: PoiRange, start: Floats) -> Floats | None:
        """Fit one data set with iminuit, on the kernel's likelihood and gradient."""
        arrays = self.arrays._replace(penalty=_MINUIT_PENALTY_FACTOR * self.arrays.penalty)
        scratch, toy = allocate_scratch(arrays), self._toy_rows(data[None], start[None])
        values, rates, gradients = self._evaluation_outputs(1)

        def deviance(point: Floats) -> float:
            toy[0, -arrays.n_params :] = point[self._to_kernel]
            fitter.evaluate_toys(arrays, *scratch, toy, values, rates, gradients)
            return 2 * float(values[0])

        def gradient(point: Floats) -> Floats:
            deviance(point)
            return np.asarray(2 * gradients[0, self._to_pyhf])

        lower, upper = self.table.bounds(poi_range)
        steps = self.rough_widths(start)
        return minimise(deviance, start, lower, upper, steps=steps, gradient=gradient)


@lru_cache(maxsize=8)
def _scatter(count: int) -> Floats:
    """Return fixed offsets for ``count`` parameters, in opposite pairs to cover both signs."""
    pairs = (_STARTS - _FIRST_SCATTERED) // 2
    half = np.random.default_rng(0).normal(0, _SCATTER_WIDTH, (pairs, count))
    return np.vstack([half, -half])


def _interleaved(attempts: list[ToyFits]) -> ToyFits:
    """Join several attempts at the same toys, so that those at one toy are consecutive rows."""
    fields = zip(*attempts, strict=True)
    return ToyFits._make(np.stack(it, axis=1).reshape(-1, *it[0].shape[1:]) for it in fields)


def _lowest(attempts: list[ToyFits]) -> ToyFits:
    """Keep each fit's lowest result among several attempts at the same toys."""
    return _best_of(_interleaved(attempts), len(attempts))


def _best_of(fits: ToyFits, attempts: int) -> ToyFits:
    """Keep each fit's lowest result, where each toy has ``attempts`` consecutive rows."""
    fields: list[Any] = [field.reshape(-1, attempts, *field.shape[1:]) for field in fits]
    grouped = ToyFits(*fields)
    score = np.nan_to_num(grouped.value, nan=_NAN_SCORE, posinf=_INFINITE_SCORE)
    best = (score + _UNCONVERGED_HANDICAP * ~grouped.converged).argmin(axis=1)
    toy, column = np.indices(best.shape)
    return ToyFits(*(field[toy, best, column] for field in fields))


def _profiles(fits: ToyFits) -> Profiles:
    """Turn fits into likelihood ratios. The best fit is the lowest of all, so none is negative."""
    rows, best = np.arange(len(fits.value)), fits.value.argmin(axis=1)
    lowest = fits.value[rows, best]
    failed = ~fits.converged.all(axis=1) | ~np.isfinite(lowest)
    ratio = 2 * (fits.value[:, :_FREE] - np.where(failed, 0, lowest)[:, None])
    slope = np.where(np.isfinite(ratio), 2 * fits.slope[:, :_FREE], 0.0)
    return Profiles(ratio, slope, fits.point[rows, best, POI], failed)
