"""A HistFactory model on the compiled path."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.models.histfactory import fitter
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.flatten import flatten
from pyhf_mfc.models.histfactory.lanes import WIDTH, allocate
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.histfactory.scratch import allocate_scratch
from pyhf_mfc.models.migrad import minimise
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles

# Toys in one call of the kernel, which records every parameter of every fit.
_MAX_TOYS_PER_CALL = 1024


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

    def evaluate(self, data: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -ln L, the rates and the gradient, for each data vector at its own point."""
        flat, n_bins = self.flat, self.flat.n_bins
        toys, size = self._pack(data, points), 1 + n_bins + flat.n_params
        records = allocate(-(-len(data) // WIDTH) * size)
        fitter.evaluate_toys(flat, *allocate_scratch(flat), toys, records)
        out = _unpack(records, size)[: len(data)]
        return out[:, 0], out[:, 1 : 1 + n_bins], out[:, 1 + n_bins + self._position]

    def raw_rates(self, points: Floats) -> Floats:
        no_data = np.zeros((len(points), len(self.bins) + len(self.nominal_aux)))
        return self.evaluate(no_data, points)[1]

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        starts = self._scattered_starts(data)
        starts[:, self.table.poi] = poi_range[0]
        if start is not None:
            starts[-1] = start
        fits = self._run(np.tile(data, (len(starts), 1)), starts, np.empty(0), poi_range)
        best = _best_of(fits, len(starts))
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
            fits = self._run(part, self.table.centres(part), knots, poi_range)
            self._rescue(fits, part, knots, poi_range)
            parts.append(_profiles(fits))
        return Profiles(*(np.concatenate(column)[copies] for column in zip(*parts, strict=True)))

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        data = np.asarray(datasets, dtype=float)
        starts = np.vstack([self._scattered_starts(row) for row in data])
        repeated = np.repeat(data, WIDTH, axis=0)
        upwards = self._run(repeated, starts, knots, poi_range)
        downwards = self._run(repeated, starts, knots[::-1], poi_range)
        columns = [*range(len(knots) - 1, -1, -1), len(knots)]
        both = _Fits(
            *(
                np.stack([up, down[:, columns]], axis=1).reshape(-1, *up.shape[1:])
                for up, down in zip(upwards, downwards, strict=True)
            )
        )
        fits = _best_of(both, 2 * WIDTH)
        self._rescue(fits, data, knots, poi_range)
        return _profiles(fits)

    def _scattered_starts(self, data: Floats) -> Floats:
        """The usual start, the model's own, and others around them for a second minimum."""
        starts = self.table.centres(np.tile(data, (WIDTH, 1)))
        starts[1] = self.table.init
        interpolated = self._order[self.flat.interpolated]
        starts[2:, interpolated] += _scatter(len(interpolated))
        return starts

    def _pack(self, data: Floats, points: Floats) -> Floats:
        """Lay toys side by side in lanes; the last pack is filled up with the first toys."""
        columns = np.r_[np.arange(self.flat.n_bins), self.table.column[self._order]]
        table = np.hstack([data[:, columns], points[:, self._order]])
        packs, size = -(-len(table) // WIDTH), table.shape[1]
        packed = allocate(packs * size)
        filled = table[np.arange(packs * WIDTH) % len(table)].reshape(packs, WIDTH, size)
        packed.reshape(packs, size, WIDTH)[...] = filled.transpose(0, 2, 1)
        return packed

    def _run(self, data: Floats, starts: Floats, knots: Floats, poi_range: PoiRange) -> _Fits:
        flat, size = self.flat, fitter.POINT + self.flat.n_params
        toys = self._pack(data, np.clip(starts, *self.table.bounds(poi_range)))
        records = allocate(-(-len(data) // WIDTH) * (len(knots) + 1) * size)
        low, high = map(float, poi_range)
        knots = np.array(knots, dtype=float)
        fitter.fit_toys(flat, *allocate_scratch(flat), toys, knots, low, high, records)
        out = _unpack(records, (len(knots) + 1) * size)[: len(data)].reshape(len(data), -1, size)
        self.evaluations = out[..., fitter.EVALUATIONS]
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

    def _fit_with_minuit(self, data: Floats, poi_range: PoiRange, start: Floats) -> Floats | None:
        # The penalty stands alone here, without its multiplier, so it must be stiffer.
        flat = self.flat._replace(stiffness=100 * self.flat.stiffness)
        scratch, toy = allocate_scratch(flat), self._pack(data[None], start[None])
        record = allocate(1 + flat.n_bins + flat.n_params)

        def deviance(point: Floats) -> float:
            toy[-flat.n_params :] = point[self._order, None]
            fitter.evaluate_toys(flat, *scratch, toy, record)
            return 2 * float(record[0, 0])

        def gradient(point: Floats) -> Floats:
            deviance(point)
            return 2 * record[1 + flat.n_bins + self._position, 0]

        lower, upper = self.table.bounds(poi_range)
        steps = self.rough_widths(start)
        return minimise(deviance, start, lower, upper, steps=steps, gradient=gradient)


@lru_cache(maxsize=8)
def _scatter(count: int) -> Floats:
    """Fixed offsets in opposite pairs, so that each parameter starts on both sides."""
    half = np.random.default_rng(0).normal(0, 1.5, ((WIDTH - 2) // 2, count))
    return np.vstack([half, -half])


def _unpack(records: Floats, size: int) -> Floats:
    return records.reshape(-1, size, WIDTH).transpose(0, 2, 1).reshape(-1, size)


def _best_of(fits: _Fits, attempts: int) -> _Fits:
    """Keep the lowest of consecutive attempts, for each fit; of equals, a converged one."""
    grouped = [part.reshape(-1, attempts, *part.shape[1:]) for part in fits]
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
