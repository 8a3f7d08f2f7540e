"""A HistFactory model whose fits run in the compiled kernel.

This is the kernel's Python side. It translates between pyhf's order of parameters and the kernel's,
chooses starting points, and finishes the fits that do not converge. See "Several starting
points" and "Fits that do not converge" in docs/kernel.md.
"""

import copy
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Flags, Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.models.fitting.migrad import minimise
from pyhf_mfc.models.histfactory.amplified import amplifying_moves
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.flatten import flatten
from pyhf_mfc.models.histfactory.free_fit import finish_free_fit
from pyhf_mfc.models.histfactory.kernel import fitter
from pyhf_mfc.models.histfactory.kernel.lanes import WIDTH
from pyhf_mfc.models.histfactory.kernel.scratch import allocate_scratch
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.histfactory.toy_fits import FREE, ToyFits, as_profiles, best_of, interleaved
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles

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
# A stalled fit may lie this far below the minimum of -ln L, if it has left a rate under its floor.
_STALLED_SLACK = 0.05
# A point at which -ln L lies this far above a fit's result is not that fit's minimum.
_LEFT_THE_MINIMUM = 1.0
# In the narrowest valleys a fit still advances when the kernel gives up, and may go on this often.
_MOST_CONTINUATIONS = 6
# A fit that has stalled at a knot is approached again from the next knot, in this many steps.
_SHORT_STEPS = 6
# iminuit has no Lagrange multipliers, so the penalty alone must hold the rate floors, and is made
# this much stronger. More would hold them better, and make the minimum harder for Migrad to find.
_MINUIT_PENALTY_FACTOR = 500

# A trial toy has missed its minimum if a thorough fit gains this much in -ln L, at a knot where its
# R is below this. Larger values of R lie outside nearly every belt, whichever minimum is taken.
_MISSED_GAIN, _RELEVANT_RATIO = 0.05, 30.0
# The result warns if this share of the trial toys have a minimum that rests on an amplified cell.
_NOTABLE_SHARE = 0.2
# Each start that is learnt from trial toys costs every toy a descent, so only this many are tried.
_MOST_LEARNT_STARTS = 4
# It is kept if it mends two trial toys, or one whose R is below this, where most belts end.
_DECISIVE_RATIO = 12.0
# A toy's best fit leaves about 1/2 in -ln L for each bin. If its fit at the first knot ends this
# far above the number of bins, it is 10σ away, and a second minimum there would decide nothing.
_FAR_BEYOND_THRESHOLD = 50.0

_NO_KNOTS = np.empty(0)


class _FurtherStart(NamedTuple):
    """A point from which every toy is fitted once more, at the knot that is nearest to ``s``."""

    s: float
    point: Floats


class CompiledModel(BinnedModel):
    """A pyhf model with pyhf's own modifiers only. Its methods take points in pyhf's order."""

    def __init__(self, pdf: Any, table: Parameters) -> None:
        super().__init__(pdf, table)
        # point[to_kernel] is in the kernel's order, and indexing that by to_pyhf undoes it.
        self.arrays, self.to_kernel, self._cell_samples = flatten(pdf, table)
        self.to_pyhf = np.argsort(self.to_kernel)
        self.rate_slack = _RATE_SLACK / np.sqrt(self.arrays.penalty)
        self._amplifying_moves = amplifying_moves(self.arrays)[:, self.to_pyhf] * ~table.fixed
        self._further_starts: tuple[_FurtherStart, ...] = ()
        self._first_ceiling = np.inf

    @property
    def may_have_second_minima(self) -> bool:
        """They arise from the interpolations in α, and from their products with factors."""
        return self.arrays.n_interpolated > 0

    def near(self, truth: Floats) -> "CompiledModel":
        """Return a copy that also starts from ``truth``, where the toys were thrown.

        It does so at their own signal and at the null, the two fits that matter most.
        """
        if not self.may_have_second_minima:
            return self
        own, null = _FurtherStart(truth[self.table.poi], truth), _FurtherStart(-HUGE, truth)
        model = self._with_starts(own, null)
        model._first_ceiling = self.arrays.n_bins + _FAR_BEYOND_THRESHOLD
        return model

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> "CompiledModel":
        """Return a copy that also starts from the minima that the usual fits miss in ``trials``.

        The kernel looks for second minima one parameter at a time, and overlooks those that need
        several to move together. The toys of one model share such minima, so thorough fits of a
        few find them for all. One knot is enough for each, as the kernel follows it to the others.
        """
        if not self.may_have_second_minima:
            return self
        data, model = np.asarray(trials, dtype=float), self
        best = self._fit_thoroughly(data, knots, poi_range)
        lowest = np.where(best.converged, best.value, np.inf)[:, :FREE]
        ratio = 2 * (lowest - best.value.min(axis=1, keepdims=True))
        is_relevant = ratio < _RELEVANT_RATIO

        def gains(candidate: CompiledModel) -> Floats:
            fits = candidate.run_kernel(data, self._first_starts(data), knots, poi_range)
            with np.errstate(invalid="ignore"):
                gain = fits.value[:, :FREE] - lowest
            return np.where(is_relevant & (gain > _MISSED_GAIN), gain.clip(max=HUGE), 0.0)

        missed, untried = gains(self), np.ones(len(data), dtype=bool)
        for _ in range(_MOST_LEARNT_STARTS):
            if not missed[untried].any():
                break
            row, knot = np.unravel_index((missed * untried[:, None]).argmax(), missed.shape)
            untried[row] = False
            start = _FurtherStart(knots[knot], best.point[row, knot, self.to_pyhf])
            left = gains(candidate := model._with_starts(start))
            mended = (left.sum(axis=1) < missed.sum(axis=1) / 2).sum()
            if mended >= (1 if ratio[row, knot] < _DECISIVE_RATIO else 2):
                model, missed = candidate, left
        return model._with_notice_of(np.where(is_relevant, best.amplified_cell[:, :FREE], 0))

    def _with_notice_of(self, amplified: Integers) -> "CompiledModel":
        """Add a notice if many rows of ``amplified``, as in ``ToyFits``, name a cell."""
        if amplified.any(axis=1).mean() < _NOTABLE_SHARE:
            return self
        cell = int(np.bincount(amplified[amplified > 0]).argmax()) - 1
        notice = Notice(
            "signal-cancelled",
            f"Systematics can make the sample {self._cell_samples[cell]!r} negative in "
            f"{self.describe_bin(self.arrays.cell_bin[cell])}, and multiply it until it cancels "
            "the signal. pyhf allows that, and the fits follow it, which weakens the expected "
            "limits above all. Remove that sample's histosys there. Or clip it at zero as ROOT "
            "does, with --clip-sample-data 0; toys are then much slower.",
            self._cell_samples[cell],
        )
        if notice in self.traits.notices:
            return self
        model = copy.copy(self)
        model.traits = replace(self.traits, notices=(*self.traits.notices, notice))
        return model

    def _with_starts(self, *starts: _FurtherStart) -> "CompiledModel":
        model = copy.copy(self)
        model._further_starts = (*self._further_starts, *starts)
        return model

    def lift_bounds(self, which: Flags) -> Self:
        """Return a copy without some of pyhf's default bounds, in the kernel too."""
        model = super().lift_bounds(which)
        lower, upper = (it[self.to_kernel] for it in model.table.bounds((-np.inf, np.inf)))
        model.arrays = self.arrays._replace(lower=lower, upper=upper)
        return model

    def evaluate(self, data: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -ln L, the rates and the gradient, for each data vector at its own point."""
        arrays, toys = self.arrays, self._toy_rows(data, points)
        values, rates, gradients = self._evaluation_outputs(len(data))
        fitter.evaluate_toys(arrays, *allocate_scratch(arrays), toys, values, rates, gradients)
        return values, rates, gradients[:, self.to_pyhf]

    def raw_rates(self, points: Floats) -> Floats:
        """Return the kernel's expected counts, a row for each point. They may be negative."""
        no_data = np.zeros((len(points), len(self.bins) + len(self.nominal_aux)))
        _, rates, _ = self.evaluate(no_data, points)
        return rates

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the best fit of one data set from several starting points; None on failure."""
        best = self._fit_from_many_starts(data, poi_range, start)
        # The kernel does not evaluate its last step. In a valley without end, a step that gains
        # next to nothing can be long enough to leave the valley.
        (there,), _, _ = self.evaluate(data[None], best.point[:, FREE, self.to_pyhf])
        if there > best.value[0, FREE] + _LEFT_THE_MINIMUM:
            best.converged[0, FREE] = False
        self._repair_unconverged(best, data[None], _NO_KNOTS, poi_range)
        return best.point[0, FREE, self.to_pyhf] if best.converged.all() else None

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
            parts.append(as_profiles(self.fit_toys(part, knots, poi_range)))
        return Profiles(*(np.concatenate(field)[rows] for field in zip(*parts, strict=True)))

    def fit_toys(self, data: Floats, knots: Floats, poi_range: PoiRange) -> ToyFits:
        """Fit each row of ``data`` at each knot, and with the POI free in ``poi_range``."""
        fits = self.run_kernel(data, self._first_starts(data), knots, poi_range)
        self._repair_unconverged(fits, data, knots, poi_range)
        return fits

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Do what ``profile`` does, from several starts and with the knots in both orders."""
        data = np.asarray(datasets, dtype=float)
        fits = self._fit_thoroughly(data, knots, poi_range)
        for row in range(len(data)):
            free = self._fit_from_many_starts(data[row], poi_range, None)
            if free.value[0, FREE] < fits.value[row, FREE] - fitter.DISTINCT_MINIMA:
                fits.replace_free_fit(row, free, FREE)
        self._repair_unconverged(fits, data, knots, poi_range)
        return as_profiles(fits)

    def _fit_thoroughly(self, data: Floats, knots: Floats, poi_range: PoiRange) -> ToyFits:
        """Return the best fits from many starts, with the knots taken in both orders."""
        own = [self._starting_points(row) for row in data]
        starts = np.vstack([[*it, *(self.table.init + self._amplifying_moves)] for it in own])
        count = _STARTS + len(self._amplifying_moves)
        repeated = np.repeat(data, count, axis=0)
        upwards = self.run_kernel(repeated, starts, knots, poi_range)
        downwards = self._run_downwards(repeated, starts, knots, poi_range)
        return best_of(interleaved([upwards, downwards]), 2 * count)

    def _run_downwards(
        self, data: Floats, starts: Floats, knots: Floats, poi_range: PoiRange
    ) -> ToyFits:
        """Run the kernel from the last knot to the first; return the fits in the usual order."""
        ascending = [*reversed(range(len(knots))), FREE]
        fits = self.run_kernel(data, starts, knots[::-1], poi_range)
        return ToyFits._make(field[:, ascending] for field in fits)

    def _fit_from_many_starts(
        self, data: Floats, poi_range: PoiRange, start: Floats | None
    ) -> ToyFits:
        """Return the best of several fits of one data set, one of them from ``start``."""
        starts, poi, (low, high) = self._starting_points(data), self.table.poi, poi_range
        starts[:, poi] = low
        if low < high:
            # At zero signal, the signal's systematics have no gradient. They could stay at values
            # that make the signal negative, so every second start has 1, 2, 4 or 8σ of signal.
            width = self.rough_widths(starts[_FROM_INITIAL_VALUES])[poi]
            starts[1::2, poi] += width * 2.0 ** np.arange(_STARTS // 2)
        if start is not None:
            starts[-1] = start
        starts = np.vstack([*(it.point for it in self._further_starts), starts])
        fits = self.run_kernel(np.tile(data, (len(starts), 1)), starts, _NO_KNOTS, poi_range)
        best, continued = best_of(fits, len(starts)), ToyFits._make(field[-1:] for field in fits)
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
        starts, alphas = self.table.centres(data), self.to_kernel[self.arrays.interpolated]
        alphas = alphas[~self.table.fixed[alphas]]
        starts[:, alphas] = np.where(starts[:, alphas] == 0, _OFF_CENTRE, starts[:, alphas])
        return starts

    def _starting_points(self, data: Floats) -> Floats:
        """Return ``_STARTS`` points from which fits of one data set can find different minima."""
        starts = self.table.centres(np.tile(data, (_STARTS, 1)))
        starts[_FROM_INITIAL_VALUES] = self.table.init
        interpolated = self.to_kernel[self.arrays.interpolated]
        starts[_FIRST_SCATTERED:, interpolated] += _scatter(len(interpolated))
        return starts

    def _toy_rows(self, data: Floats, points: Floats) -> Floats:
        """Return the kernel's row for each toy: its counts, its auxiliary data and a point."""
        # A parameter without a constraint gets the last column's datum, which has no effect.
        columns = np.r_[np.arange(self.arrays.n_bins), self.table.column[self.to_kernel]]
        return np.ascontiguousarray(np.hstack([data[:, columns], points[:, self.to_kernel]]))

    def _evaluation_outputs(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Return zeros for the values, rates and gradients of ``count`` toys."""
        n_bins, n_params = self.arrays.n_bins, self.arrays.n_params
        return np.zeros(count), np.zeros((count, n_bins)), np.zeros((count, n_params))

    def run_kernel(
        self, data: Floats, starts: Floats, knots: Floats, poi_range: PoiRange
    ) -> ToyFits:
        """Make all fits of each row of ``data`` in the kernel, from its row of ``starts``."""
        bounds = self.table.bounds(poi_range)
        toys = self._toy_rows(data, np.clip(starts, *bounds))
        at, further = self._starts_by_knot(knots)
        further = further.clip(*bounds)
        plans = np.zeros(len(knots) + 1, fitter.FIT_PLAN)
        plans["low"], plans["high"] = np.transpose([*zip(knots, knots, strict=True), poi_range])
        plans["n_starts"] = np.bincount(at, minlength=len(plans))
        plans["first_start"] = np.cumsum(plans["n_starts"]) - plans["n_starts"]
        plans["ceiling"] = np.inf
        if len(knots):
            plans["ceiling"][0] = self._first_ceiling
        results = np.zeros((len(data), len(plans)), fitter.FIT_RESULT)
        points = np.zeros((*results.shape, self.arrays.n_params))
        fitter.fit_toys(
            self.arrays,
            *allocate_scratch(self.arrays),
            toys,
            plans,
            np.ascontiguousarray(further[:, self.to_kernel]),
            np.zeros(WIDTH, fitter.TASK),
            results,
            points,
        )
        return ToyFits._make([*(results[name] for name in ToyFits._fields[:-1]), points])

    def _starts_by_knot(self, knots: Floats) -> tuple[Integers, Floats]:
        """Return the further starts, each with the index of its knot, in the order of the knots."""
        # Toys that were thrown next to the null are given the same start twice.
        rows = {
            (np.abs(knots - max(it.s, knots.min())).argmin(), *it.point.tolist())
            for it in (self._further_starts if len(knots) else ())
        }
        table = np.reshape(sorted(rows), (-1, 1 + self.arrays.n_params))
        return table[:, 0].astype(np.int64), table[:, 1:]

    def _repair_unconverged(
        self, fits: ToyFits, data: Floats, knots: Floats, poi_range: PoiRange
    ) -> None:
        """Finish each fit that did not converge, as a last resort with iminuit, in place."""
        for row, column in np.argwhere(~fits.converged):
            is_free = column == len(knots)
            if is_free and poi_range[0] < poi_range[1]:
                fit_at = partial(self._conditional_fit, data[row])
                found = finish_free_fit(fit_at, np.nan_to_num(fits.point[row, FREE]), poi_range)
                if found and found.value[0, FREE] < fits.value[row].min() + _STALLED_SLACK:
                    fits.replace_free_fit(row, found, FREE)
                    continue
            if not is_free and self._approach_in_steps(fits, data, knots, row, column):
                continue
            start_column = np.argmin(fits.value[row]) if is_free else column
            start = np.nan_to_num(fits.point[row, start_column, self.to_pyhf])
            fit_range = poi_range if is_free else (knots[column], knots[column])
            point = self._fit_with_minuit(data[row], fit_range, start)
            if point is not None:
                value, _, gradient = self.evaluate(data[row, None], point[None])
                possible = np.isfinite(self.log_density(data[row, None], point[None])).all()
                fits.value[row, column] = value[0] if possible else np.inf
                fits.slope[row, column] = gradient[0, self.table.poi]
                fits.point[row, column], fits.converged[row, column] = point[self.to_kernel], True

    def _approach_in_steps(
        self, fits: ToyFits, data: Floats, knots: Floats, row: Any, column: Any
    ) -> bool:
        """Fit at a knot again, in short steps from a neighbour; return whether that converged.

        A long step to a much larger signal can leave a rate at the edge of zero, where it sticks.
        """
        for other in (column - 1, column + 1):
            if not (0 <= other < len(knots) and fits.converged[row, other]):
                continue
            signals = np.linspace(knots[other], knots[column], _SHORT_STEPS + 1)
            start, at_knot = fits.point[row, other, self.to_pyhf], (knots[column], knots[column])
            found = self.run_kernel(data[row, None], start[None], signals, at_knot)
            last = len(signals) - 1
            is_lower = found.value[0, last] < fits.value[row, column] + _STALLED_SLACK
            if found.converged[0, last] and is_lower:
                for ours, theirs in zip(fits, found, strict=True):
                    ours[row, column] = theirs[0, last]
                return True
        return False

    def _conditional_fit(self, data: Floats, s: float, start: Floats) -> ToyFits:
        """Fit one data set at s, from a point in the kernel's order."""
        for _ in range(_MOST_CONTINUATIONS):
            fit = self.run_kernel(data[None], start[None, self.to_pyhf], _NO_KNOTS, (s, s))
            if fit.converged.all():
                break
            start = np.nan_to_num(fit.point[0, FREE])
        return fit

    def _fit_with_minuit(self, data: Floats, poi_range: PoiRange, start: Floats) -> Floats | None:
        """Fit one data set with iminuit, on the kernel's likelihood and gradient."""
        arrays = self.arrays._replace(penalty=_MINUIT_PENALTY_FACTOR * self.arrays.penalty)
        scratch, toy = allocate_scratch(arrays), self._toy_rows(data[None], start[None])
        values, rates, gradients = self._evaluation_outputs(1)

        def deviance(point: Floats) -> float:
            toy[0, -arrays.n_params :] = point[self.to_kernel]
            fitter.evaluate_toys(arrays, *scratch, toy, values, rates, gradients)
            return 2 * float(values[0])

        def gradient(point: Floats) -> Floats:
            deviance(point)
            return np.asarray(2 * gradients[0, self.to_pyhf])

        lower, upper = self.table.bounds(poi_range)
        steps = self.rough_widths(start)
        return minimise(deviance, start, lower, upper, steps=steps, gradient=gradient)


@lru_cache(maxsize=8)
def _scatter(count: int) -> Floats:
    """Return fixed offsets for ``count`` parameters, in opposite pairs to cover both signs."""
    pairs = (_STARTS - _FIRST_SCATTERED) // 2
    half = np.random.default_rng(0).normal(0, _SCATTER_WIDTH, (pairs, count))
    return np.vstack([half, -half])
