"""A HistFactory model whose fits run in the compiled kernel.

This is the kernel's Python side, which translates between pyhf's order of parameters and the
kernel's. ``starts.py`` chooses where fits start, and ``repair.py`` finishes those that stall.
"""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Flags, Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.flatten import flatten
from pyhf_mfc.models.histfactory.kernel import fitter
from pyhf_mfc.models.histfactory.kernel.lanes import WIDTH
from pyhf_mfc.models.histfactory.kernel.scratch import allocate_scratch
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.histfactory.repair import repair_unconverged
from pyhf_mfc.models.histfactory.starts import (
    amplifying_shifts,
    fit_from_many_starts,
    fit_thoroughly,
    usual_starts,
    with_learnt_starts,
)
from pyhf_mfc.models.histfactory.toy_fits import FREE, NO_KNOTS, ToyFits, as_profiles
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles

# The kernel returns every parameter of every fit, so this limits the memory of one call.
_MAX_TOYS_PER_CALL = 1024
# Toys that consist of at most this many counts often repeat, and each distinct one is fitted once.
_FEW_COUNTS = 4
# A fit may leave a rate this far below zero, in units of 1 / √penalty. The floor's penalty there is
# about 1e-5 in -ln L, and a converged descent stays well within it.
_RATE_SLACK = 0.005
# A point at which -ln L lies this far above a fit's result is not that fit's minimum.
_LEFT_THE_MINIMUM = 1.0
# The result warns if a negative sample cancels the signal in this fraction of the trial toys.
_NOTABLE_FRACTION = 0.2
# A toy's best fit leaves about 1/2 in -ln L for each bin. If its fit at the first knot ends this
# far above the number of bins, it is 10σ away, and a second minimum there would decide nothing.
_FAR_BEYOND_THRESHOLD = 50.0


class CompiledModel(BinnedModel):
    """A pyhf model with pyhf's own modifiers only. Its methods take points in pyhf's order."""

    def __init__(self, pdf: Any, table: Parameters) -> None:
        super().__init__(pdf, table)
        # point[to_kernel] is in the kernel's order, and indexing that by to_pyhf undoes it.
        self.arrays, self.to_kernel, self._cell_samples = flatten(pdf, table)
        self.to_pyhf = np.argsort(self.to_kernel)
        self.rate_slack = _RATE_SLACK / np.sqrt(self.arrays.penalty)
        self.amplifying_shifts = amplifying_shifts(self.arrays)[:, self.to_pyhf] * ~table.fixed
        self.further_starts: tuple[tuple[float, Floats], ...] = ()
        """Pairs of s and a point, from which each toy is fitted again at the knot nearest to s."""
        self._first_ceiling = np.inf

    @property
    def may_have_second_minima(self) -> bool:
        """They arise from the interpolations in α, and from their products with factors."""
        return self.arrays.n_interpolated > 0

    def near(self, truth: Floats) -> "CompiledModel":
        """Return a copy that also starts from ``truth``, at the toys' own signal and at the null.

        Without these two starts, 0.4 % of atlas_1lbb's toys with a 3σ signal miss their minimum at
        that signal, and 0.6 % at the null. With a 5σ signal, 1.8 % miss it at that signal.
        """
        if not self.may_have_second_minima:
            return self
        model = self.with_start(truth[self.table.poi], truth).with_start(-HUGE, truth)
        model._first_ceiling = self.arrays.n_bins + _FAR_BEYOND_THRESHOLD
        return model

    def with_start(self, s: float, point: Floats) -> "CompiledModel":
        """Return a copy with one more of the ``further_starts``."""
        model = copy.copy(self)
        model.further_starts = (*self.further_starts, (s, point))
        return model

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> "CompiledModel":
        """Return a copy that also starts from the minima that the usual fits miss in ``trials``."""
        model, cells = with_learnt_starts(self, np.asarray(trials, dtype=float), knots, poi_range)
        if cells.any(axis=1).mean() < _NOTABLE_FRACTION:
            return model
        cell = int(np.bincount(cells[cells > 0]).argmax()) - 1
        notice = Notice(
            "signal-cancelled",
            f"Systematics can make the sample {self._cell_samples[cell]!r} negative in "
            f"{self.describe_bin(self.arrays.cell_bin[cell])}, and multiply it until it cancels "
            "the signal. pyhf allows that, and the fits follow it, which weakens the expected "
            "limits above all. Remove that sample's histosys there. Or clip it at zero as ROOT "
            "does, with --clip-sample-data 0.",
            self._cell_samples[cell],
        )
        if notice not in self.traits.notices:
            model = copy.copy(model)
            model.traits = replace(self.traits, notices=(*self.traits.notices, notice))
        return model

    def lift_bounds(self, which: Flags) -> Self:
        """Return a copy without some of pyhf's default bounds, in the kernel too."""
        model = super().lift_bounds(which)
        lower, upper = (it[self.to_kernel] for it in model.table.bounds((-np.inf, np.inf)))
        model.arrays = self.arrays._replace(lower=lower, upper=upper)
        return model

    def evaluate(self, data: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -ln L, the rates and the gradient, for each data vector at its own point."""
        arrays, toys, values = self.arrays, self.toy_rows(data, points), np.zeros(len(data))
        rates, gradients = np.zeros((len(data), arrays.n_bins)), np.zeros(points.shape)
        fitter.evaluate_toys(arrays, *allocate_scratch(arrays), toys, values, rates, gradients)
        return values, rates, gradients[:, self.to_pyhf]

    def raw_rates(self, points: Floats) -> Floats:
        """Return the kernel's expected counts, a row for each point. They may be negative."""
        no_data = np.zeros((len(points), len(self.bins) + len(self.nominal_aux)))
        _, rates, _ = self.evaluate(no_data, points)
        return rates

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the best fit of one data set from several starting points; None on failure."""
        best = fit_from_many_starts(self, data, poi_range, start)
        # The kernel does not evaluate its last step. In a valley without end, a step that gains
        # next to nothing can be long enough to leave the valley.
        (there,), _, _ = self.evaluate(data[None], best.point[:, FREE, self.to_pyhf])
        if there > best.value[0, FREE] + _LEFT_THE_MINIMUM:
            best.converged[0, FREE] = False
        repair_unconverged(self, best, data[None], NO_KNOTS, poi_range)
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
        fits = self.run_kernel(data, usual_starts(self, data), knots, poi_range)
        repair_unconverged(self, fits, data, knots, poi_range)
        return fits

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Do what ``profile`` does, from several starts and with the knots in both orders."""
        data = np.asarray(datasets, dtype=float)
        fits = fit_thoroughly(self, data, knots, poi_range)
        for row in range(len(data)):
            free = fit_from_many_starts(self, data[row], poi_range, None)
            if free.value[0, FREE] < fits.value[row, FREE] - fitter.DISTINCT_MINIMA:
                fits.overwrite(row, FREE, free, FREE)
        repair_unconverged(self, fits, data, knots, poi_range)
        return as_profiles(fits)

    def toy_rows(self, data: Floats, points: Floats) -> Floats:
        """Return the kernel's row for each toy: its counts, its auxiliary data and a point."""
        # A parameter without a constraint gets the last column's datum, which has no effect.
        columns = np.r_[np.arange(self.arrays.n_bins), self.table.column[self.to_kernel]]
        return np.ascontiguousarray(np.hstack([data[:, columns], points[:, self.to_kernel]]))

    def run_kernel(
        self, data: Floats, starts: Floats, knots: Floats, poi_range: PoiRange
    ) -> ToyFits:
        """Make all fits of each row of ``data`` in the kernel, from its row of ``starts``."""
        bounds = self.table.bounds(poi_range)
        toys = self.toy_rows(data, np.clip(starts, *bounds))
        at, further = self._starts_by_knot(knots)
        further = np.ascontiguousarray(further.clip(*bounds)[:, self.to_kernel])
        plans = np.zeros(len(knots) + 1, fitter.FIT_PLAN)
        plans["low"], plans["high"] = np.transpose([*zip(knots, knots, strict=True), poi_range])
        plans["n_starts"] = np.bincount(at, minlength=len(plans))
        plans["first_start"] = np.cumsum(plans["n_starts"]) - plans["n_starts"]
        plans["ceiling"] = np.inf
        if len(knots):
            plans["ceiling"][0] = self._first_ceiling
        results = np.zeros((len(data), len(plans)), fitter.FIT_RESULT)
        points = np.zeros((*results.shape, self.arrays.n_params))
        scratch, tasks = allocate_scratch(self.arrays), np.zeros(WIDTH, fitter.TASK)
        fitter.fit_toys(self.arrays, *scratch, toys, plans, further, tasks, results, points)
        return ToyFits._make([*(results[name] for name in ToyFits._fields[:-1]), points])

    def _starts_by_knot(self, knots: Floats) -> tuple[Integers, Floats]:
        """Return the further starts, each with the index of its knot, in the order of the knots."""
        # A set, because toys that were thrown next to the null are given the same start twice.
        rows = {
            (np.abs(knots - max(s, knots.min())).argmin(), *point.tolist())
            for s, point in (self.further_starts if len(knots) else ())
        }
        table = np.reshape(sorted(rows), (-1, 1 + self.arrays.n_params))
        return table[:, 0].astype(np.int64), table[:, 1:]
