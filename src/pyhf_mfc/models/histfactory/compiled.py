"""A HistFactory model on the compiled path."""

import copy
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.kernel import fitter
from pyhf_mfc.models.histfactory.kernel.flatten import flatten
from pyhf_mfc.models.histfactory.kernel.scratch import allocate_scratch
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.migrad import minimise
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles

# Toys in one call of the kernel, which records every parameter of every fit.
_MAX_TOYS_PER_CALL = 1024
# Starting points of a careful fit
_STARTS = 8


class _Fits(NamedTuple):
    """A row for each toy; a column for each knot and a last one for the free fit."""

    value: Floats
    slope: Floats
    converged: Flags
    point: Floats
    """In the kernel's order of parameters."""


class CompiledModel(BinnedModel):
    def __init__(self, pdf: Any, table: Parameters) -> None:
        super().__init__(pdf, table)
        self.flat, self._order = flatten(pdf, table)
        self._position = np.argsort(self._order)
        self.rate_slack = 0.005 / np.sqrt(self.flat.stiffness)
        self._truth: Floats | None = None

    def near(self, truth: Floats) -> "CompiledModel":
        """Return a copy that also starts a fit of each toy from where it was thrown."""
        model = copy.copy(self)
        model._truth = truth if self.flat.n_interpolated else None
        return model

    def evaluate(self, data: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -ln L, the rates and the gradient, for each data vector at its own point."""
        flat, n_bins = self.flat, self.flat.n_bins
        out = np.zeros((len(data), 1 + n_bins + flat.n_params))
        fitter.evaluate_toys(flat, *allocate_scratch(flat), self._toy_table(data, points), out)
        return out[:, 0], out[:, 1 : 1 + n_bins], out[:, 1 + n_bins + self._position]

    def raw_rates(self, points: Floats) -> Floats:
        no_data = np.zeros((len(points), len(self.bins) + len(self.nominal_aux)))
        return self.evaluate(no_data, points)[1]

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        best = self._fit_from_many_starts(data, poi_range, start)
        self._rescue(best, data[None], np.empty(0), poi_range)
        return best.point[0, 0, self._position] if best.converged.all() else None

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        data = np.asarray(datasets, dtype=float)
        copies: Any = slice(None)
        if not len(self.table.gaussian) and data.shape[1] <= 4:
            data, copies = np.unique(data, axis=0, return_inverse=True)
        parts = []
        for first in range(0, len(data), _MAX_TOYS_PER_CALL):
            part = data[first : first + _MAX_TOYS_PER_CALL]
            parts.append(_profiles(self.fit_toys(part, knots, poi_range)))
        return Profiles(*(np.concatenate(column)[copies] for column in zip(*parts, strict=True)))

    def fit_toys(self, data: Floats, knots: Floats, poi_range: PoiRange) -> _Fits:
        fits = self._run(data, self.table.centres(data), knots, poi_range)
        self._rescue(fits, data, knots, poi_range)
        return fits

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        data = np.asarray(datasets, dtype=float)
        starts = np.vstack([self._scattered_starts(row) for row in data])
        repeated = np.repeat(data, _STARTS, axis=0)
        upwards = self._run(repeated, starts, knots, poi_range)
        downwards = self._run(repeated, starts, knots[::-1], poi_range)
        columns = [*range(len(knots) - 1, -1, -1), len(knots)]
        both = _Fits(
            *(
                np.stack([up, down[:, columns]], axis=1).reshape(-1, *up.shape[1:])
                for up, down in zip(upwards, downwards, strict=True)
            )
        )
        fits = _best_of(both, 2 * _STARTS)
        for row in range(len(data)):
            free = self._fit_from_many_starts(data[row], poi_range, None)
            if free.value[0, 0] < fits.value[row, -1] - 1e-4:
                for ours, theirs in zip(fits, free, strict=True):
                    ours[row, -1] = theirs[0, 0]
        self._rescue(fits, data, knots, poi_range)
        return _profiles(fits)

    def _fit_from_many_starts(
        self, data: Floats, poi_range: PoiRange, start: Floats | None
    ) -> _Fits:
        starts, poi = self._scattered_starts(data), self.table.poi
        starts[:, poi] = poi_range[0]
        if poi_range[0] < poi_range[1]:
            # Without signal its systematics feel no force, and may stay where it is negative.
            starts[1::2, poi] += self.rough_widths(starts[1])[poi] * 2.0 ** np.arange(_STARTS // 2)
        if start is not None:
            starts[-1] = start
        fits = self._run(np.tile(data, (_STARTS, 1)), starts, np.empty(0), poi_range)
        return _best_of(fits, _STARTS)

    def _scattered_starts(self, data: Floats) -> Floats:
        """The usual start, the model's own, and others around them for a second minimum."""
        starts = self.table.centres(np.tile(data, (_STARTS, 1)))
        starts[1] = self.table.init
        interpolated = self._order[self.flat.interpolated]
        starts[2:, interpolated] += _scatter(len(interpolated))
        return starts

    def _toy_table(self, data: Floats, points: Floats) -> Floats:
        """Return a row for each toy: counts, auxiliary data and a point, in the kernel's order."""
        columns = np.r_[np.arange(self.flat.n_bins), self.table.column[self._order]]
        return np.ascontiguousarray(np.hstack([data[:, columns], points[:, self._order]]))

    def _run(self, data: Floats, starts: Floats, knots: Floats, poi_range: PoiRange) -> _Fits:
        flat, (low, high) = self.flat, map(float, poi_range)
        toys = self._toy_table(data, np.clip(starts, *self.table.bounds(poi_range)))
        out = np.zeros((len(data), len(knots) + 1, fitter.POINT + flat.n_params))
        ranges = np.array([*zip(knots, knots, strict=True), (low, high)], dtype=float)
        tasks = np.zeros(fitter.TASKS_SHAPE, dtype=np.int64)
        anchor, truth = -1, self.table.init
        if self._truth is not None and len(knots):
            truth = self._truth
            anchor = int(np.abs(knots - truth[self.table.poi]).argmin())
        scratch = allocate_scratch(flat)
        fitter.fit_toys(flat, *scratch, toys, ranges, anchor, truth[self._order], tasks, out)
        return _Fits(
            out[..., fitter.VALUE],
            out[..., fitter.SLOPE],
            out[..., fitter.CONVERGED] > 0,
            out[..., fitter.POINT :],
        )

    def _rescue(self, fits: _Fits, data: Floats, knots: Floats, poi_range: PoiRange) -> None:
        """Hand each fit that did not converge to iminuit, and mend ``fits`` in place."""
        for row, column in np.argwhere(~fits.converged):
            is_free = column == len(knots)
            if (
                is_free
                and poi_range[1] == np.inf
                and self._follow_runaway(fits, row, data[row], poi_range)
            ):
                continue
            begin = np.argmin(fits.value[row]) if is_free else column
            start = np.nan_to_num(fits.point[row, begin, self._position])
            fit_range = poi_range if is_free else (knots[column], knots[column])
            point = self._fit_with_minuit(data[row], fit_range, start)
            if point is not None:
                value, _, gradient = self.evaluate(data[row, None], point[None])
                possible = np.isfinite(self.log_density(data[row, None], point[None])).all()
                fits.value[row, column] = value[0] if possible else np.inf
                fits.slope[row, column] = gradient[0, self.table.poi]
                fits.point[row, column], fits.converged[row, column] = point[self._order], True

    def _follow_runaway(self, fits: _Fits, row: int, data: Floats, poi_range: PoiRange) -> bool:
        """Settle a free fit that creeps towards an infinite signal, by fits at ever larger ones.

        That happens when a systematic can scale the signal to nothing. Return whether it did.
        """
        start = np.nan_to_num(fits.point[row, -1, self._position])
        rungs = poi_range[0] + (start[self.table.poi] - poi_range[0]) * 3.0 ** np.arange(1, 11)
        ladder = self._run(data[None], start[None], rungs, poi_range)
        value = ladder.value[0, :-1]
        is_flat = abs(value[-1] - value[-2]) < 1e-4 and value[-1] < value.min() + 1e-4
        if not (ladder.converged[0, :-1].all() and is_flat and value[-1] <= fits.value[row].min()):
            return False
        for ours, theirs in zip(fits, ladder, strict=True):
            ours[row, -1] = theirs[0, -2]
        return True

    def _fit_with_minuit(self, data: Floats, poi_range: PoiRange, start: Floats) -> Floats | None:
        # The penalty stands alone here, without its multiplier, so it must be stiffer.
        flat = self.flat._replace(stiffness=500 * self.flat.stiffness)
        scratch, toy = allocate_scratch(flat), self._toy_table(data[None], start[None])
        record = np.zeros((1, 1 + flat.n_bins + flat.n_params))

        def deviance(point: Floats) -> float:
            toy[0, -flat.n_params :] = point[self._order]
            fitter.evaluate_toys(flat, *scratch, toy, record)
            return 2 * float(record[0, 0])

        def gradient(point: Floats) -> Floats:
            deviance(point)
            return np.asarray(2 * record[0, 1 + flat.n_bins + self._position])

        lower, upper = self.table.bounds(poi_range)
        steps = self.rough_widths(start)
        return minimise(deviance, start, lower, upper, steps=steps, gradient=gradient)


@lru_cache(maxsize=8)
def _scatter(count: int) -> Floats:
    """Fixed offsets in opposite pairs, so that each parameter starts on both sides."""
    half = np.random.default_rng(0).normal(0, 1.5, ((_STARTS - 2) // 2, count))
    return np.vstack([half, -half])


def _best_of(fits: _Fits, attempts: int) -> _Fits:
    """Keep the lowest of consecutive attempts, for each fit; of equals, a converged one."""
    grouped: list[Any] = [part.reshape(-1, attempts, *part.shape[1:]) for part in fits]
    score = np.nan_to_num(grouped[0], nan=1e300, posinf=1e200) + 1e-3 * ~grouped[2]
    toy, column = np.indices(score[:, 0].shape)
    return _Fits(*(part[toy, score.argmin(axis=1), column] for part in grouped))


def _profiles(fits: _Fits) -> Profiles:
    rows, best = np.arange(len(fits.value)), fits.value.argmin(axis=1)
    lowest = fits.value[rows, best]
    failed = ~fits.converged.all(axis=1) | ~np.isfinite(lowest)
    ratio = 2 * (fits.value[:, :-1] - np.where(failed, 0, lowest)[:, None])
    slope = np.where(np.isfinite(ratio), 2 * fits.slope[:, :-1], 0.0)
    return Profiles(ratio, slope, fits.point[rows, best, 0], failed)
