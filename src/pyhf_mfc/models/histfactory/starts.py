"""Where the fits of a compiled model start, so that they find the lowest of several minima.

A toy has one start of its own, and a few that all toys have in common. Those are learnt from
*thorough* fits, which have many starts. See "Several starting points" in docs/kernel.md.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc.models.histfactory.kernel.fitter import DISTINCT_MINIMA
from pyhf_mfc.models.histfactory.kernel.model_arrays import ModelArrays
from pyhf_mfc.models.histfactory.toy_fits import FREE, NO_KNOTS, ToyFits, best_of
from pyhf_mfc.models.protocol import PoiRange

if TYPE_CHECKING:
    from pyhf_mfc.models.histfactory.compiled import CompiledModel

# The starting points of a thorough fit. Eight fill the lanes, and so cost little more than one.
_STARTS = 8
# They scatter each α by this much: enough to cross α = 0, which second minima lie beyond, while its
# constraint still allows the value.
_SCATTER_WIDTH = 1.5
# A single start avoids α = 0 by this much, from where one step gains more than the tolerance.
_OFF_CENTRE = 0.1
# A trial toy has missed its minimum if a thorough fit gains this much in -ln L, at a knot where its
# R is below this. Larger values of R lie outside nearly every belt, whichever minimum is taken.
_MISSED_GAIN, _RELEVANT_RATIO = 0.05, 30.0
# Each start that is learnt from trial toys costs every toy a descent, so only this many are tried.
_MOST_LEARNT_STARTS = 4
# It is kept if it fixes two trial toys, or one whose R is below this, where most belts end.
_DECISIVE_RATIO = 12.0
# To amplify a sample, its normsys are shifted by this many σ in quadrature; a minimum much further
# away is too unlikely to matter. To make it negative too, its histosys are shifted by this many.
_NORMSYS_DISTANCE, _HISTOSYS_DISTANCE = 3.0, 2.0
# A sample counts only if that multiplies it by more than this. Ordinary ones stay well below.
_LEAST_FACTOR = 20.0
# Each start costs a descent in every thorough fit, so only this many cells get their two.
_MOST_CELLS = 2


def usual_starts(model: CompiledModel, data: Floats) -> Floats:
    """Return the one starting point of each toy: about where its auxiliary data put it.

    If a systematic's two variations are equal, the gradient vanishes at α = 0, also where that is a
    maximum. Nominal auxiliary data would start the fit just there, and it would stay.
    """
    starts, alphas = model.table.centres(data), model.to_kernel[model.arrays.interpolated]
    alphas = alphas[~model.table.fixed[alphas]]
    starts[:, alphas] = np.where(starts[:, alphas] == 0, _OFF_CENTRE, starts[:, alphas])
    return starts


def _scattered_starts(model: CompiledModel, data: Floats) -> Floats:
    """Return the auxiliary data's point, the initial values, and opposite pairs with α scattered.

    The pairs get a fit off the maximum at α = 0. For 28 events over 10, with both variations at 20,
    R(0) is 2.6 with them and 21.7 without. Toys' auxiliary data scatter α anyway: without the
    pairs, R changes by over 0.05 in 1 of 980 toys of seven published signal hypotheses.
    """
    starts = model.table.centres(np.tile(data, (_STARTS, 1)))
    alphas = model.to_kernel[model.arrays.interpolated]
    offsets = np.random.default_rng(0).normal(0, _SCATTER_WIDTH, (_STARTS // 2 - 1, len(alphas)))
    starts[1] = model.table.init
    starts[2:, alphas] += np.vstack([offsets, -offsets])
    return starts


def fit_from_many_starts(
    model: CompiledModel, data: Floats, poi_range: PoiRange, start: Floats | None
) -> ToyFits:
    """Return the best of several fits of one data set, one of them from ``start``."""
    starts, poi, (low, high) = _scattered_starts(model, data), model.table.poi, poi_range
    starts[:, poi] = low
    if low < high:
        # At zero signal, the signal's systematics have no gradient. They could stay at values
        # that make the signal negative, so every second start has 1, 2, 4 or 8σ of signal.
        starts[1::2, poi] += model.rough_widths(starts[1])[poi] * 2.0 ** np.arange(_STARTS // 2)
    if start is not None:
        starts[-1] = start
    starts = np.vstack([*(point for _, point in model.further_starts), starts])
    fits = model.run_kernel(np.tile(data, (len(starts), 1)), starts, NO_KNOTS, poi_range)
    best, continued = best_of([fits], len(starts)), ToyFits._make(field[-1:] for field in fits)
    # Equal up and down variations give equal minima at ±α. Fits along s must stay in one.
    is_as_good = continued.converged & (continued.value < best.value + DISTINCT_MINIMA)
    is_mirrored = (continued.point * best.point)[..., model.arrays.interpolated] < -(_OFF_CENTRE**2)
    return continued if start is not None and is_as_good.all() and is_mirrored.any() else best


def fit_thoroughly(
    model: CompiledModel, data: Floats, knots: Floats, poi_range: PoiRange
) -> ToyFits:
    """Return the best fits from many starts, with the knots taken in both orders."""
    amplified = model.table.init + model.amplifying_shifts
    starts = np.vstack([[*_scattered_starts(model, row), *amplified] for row in data])
    count = _STARTS + len(amplified)
    repeated = np.repeat(data, count, axis=0)
    upwards = model.run_kernel(repeated, starts, knots, poi_range)
    downwards = model.run_kernel(repeated, starts, knots[::-1], poi_range)
    ascending = [*reversed(range(len(knots))), FREE]
    return best_of([upwards, ToyFits._make(field[:, ascending] for field in downwards)], count)


def _only_minima(
    model: CompiledModel, trials: Floats, knots: Floats, poi_range: PoiRange
) -> ToyFits | None:
    """Return the fits of ``trials`` if no scattered start ends in another minimum, else None.

    That takes an eighth of the time of thorough fits, which a large combination with small
    systematics is thus spared. A smaller model can afford them, and always has them.
    """
    if len(model.amplifying_shifts) or not model.arrays.most_iterations:
        return None
    starts, alphas = usual_starts(model, trials), model.to_kernel[model.arrays.interpolated]
    scattered = starts.copy()
    scattered[:, alphas] = np.random.default_rng(0).normal(
        0, _SCATTER_WIDTH, starts[:, alphas].shape
    )
    upwards = model.run_kernel(trials, starts, knots, poi_range)
    downwards = model.run_kernel(trials, scattered, knots[::-1], poi_range)
    values = upwards.value[:, :FREE], downwards.value[:, :FREE][:, ::-1]
    is_same = np.allclose(*values, rtol=0, atol=10 * DISTINCT_MINIMA)
    return upwards if is_same and upwards.converged.all() and downwards.converged.all() else None


def with_learnt_starts(
    model: CompiledModel, trials: Floats, knots: Floats, poi_range: PoiRange
) -> tuple[CompiledModel, Integers]:
    """Add the minima that usual fits of ``trials`` miss as starts. Also return ``amplified_cell``.

    The kernel looks for second minima one parameter at a time, and overlooks those that need
    several to move together. The toys of one model have such minima in common, so thorough fits of
    a few find them for all. Without these starts, 26 of 100 toys of atlas_3l_erjr with a 3σ
    signal miss their minimum at the null; with them, none does.
    """
    only = _only_minima(model, trials, knots, poi_range)
    best = only or fit_thoroughly(model, trials, knots, poi_range)
    lowest = np.where(best.converged, best.value, np.inf)[:, :FREE]
    ratio = 2 * (lowest - best.value.min(axis=1, keepdims=True))
    is_relevant = ratio < _RELEVANT_RATIO
    cells = np.where(is_relevant, best.amplified_cell[:, :FREE], 0)
    if only:
        return model, cells

    def excess(candidate: CompiledModel) -> Floats:
        """Return how far the usual fits end above the thorough ones, by toy and knot."""
        fits = candidate.run_kernel(trials, usual_starts(candidate, trials), knots, poi_range)
        with np.errstate(invalid="ignore"):
            above = fits.value[:, :FREE] - lowest
        return np.where(is_relevant & (above > _MISSED_GAIN), above.clip(max=HUGE), 0.0)

    missed, untried = excess(model), np.ones(len(trials), dtype=bool)
    for _ in range(_MOST_LEARNT_STARTS):
        if not missed[untried].any():
            break
        row, knot = np.unravel_index((missed * untried[:, None]).argmax(), missed.shape)
        untried[row] = False
        # One knot is enough, as the kernel follows a new minimum to the others.
        candidate = model.with_start(knots[knot], best.point[row, knot, model.to_pyhf])
        left = excess(candidate)
        fixed_toys = (left.sum(axis=1) < missed.sum(axis=1) / 2).sum()
        if fixed_toys >= (1 if ratio[row, knot] < _DECISIVE_RATIO else 2):
            model, missed = candidate, left
    return model, cells


def amplifying_shifts(arrays: ModelArrays) -> Floats:
    """Return shifts of the parameters, in the kernel's order, that multiply a small sample.

    A sample from few simulated events has large, noisy normsys. Their product can make it as large
    as the signal: positive, so that it explains an excess, or negative through a histosys, so that
    it cancels the signal. Random starts hardly ever find that. Without these, no start is learnt on
    atlas_3l_erjr, and the data's R at a large signal is 152 in place of 24.
    """
    candidates = []
    for sample in range(arrays.n_samples):
        entries = slice(*arrays.normsys_start[sample : sample + 2])
        above, below = arrays.normsys_log_slope_above, arrays.normsys_log_slope_below
        alphas, log_factor = _steepest(above[entries], -below[entries], _NORMSYS_DISTANCE)
        if log_factor < np.log(_LEAST_FACTOR):
            continue
        shift = np.zeros(arrays.n_params)
        shift[arrays.normsys_param[entries]] = alphas
        for cell in range(*arrays.cell_start[sample : sample + 2]):
            size = abs(arrays.nominal[cell]) * np.exp(log_factor)
            candidates.append((size, [shift, *_made_negative(arrays, cell, shift)]))
    candidates.sort(key=lambda it: -it[0])
    shifts = [shift for _, own in candidates[:_MOST_CELLS] for shift in own]
    return np.reshape(shifts, (-1, arrays.n_params))


def _made_negative(arrays: ModelArrays, cell: int, shift: Floats) -> list[Floats]:
    """Return ``shift`` with the histosys that make the cell negative; nothing if they cannot."""
    entries = slice(*arrays.histosys_start[cell : cell + 2])
    odd, even, shift = arrays.histosys_odd[entries], arrays.histosys_even[entries], shift.copy()
    alphas, loss = _steepest(-even - odd, odd - even, _HISTOSYS_DISTANCE)
    shift[arrays.histosys_param[entries]] = alphas
    return [shift] if loss > arrays.nominal[cell] else []


def _steepest(at_plus: Floats, at_minus: Floats, distance: float) -> tuple[Floats, float]:
    """Return the α at this distance from 0 that most raise a sum of their effects, and that sum.

    The effects are given at α = 1 and α = -1, and taken to be linear on each side.
    """
    slopes = np.where(at_plus > at_minus, at_plus.clip(0), -at_minus.clip(0))
    length = float(np.sqrt((slopes**2).sum()))
    return distance * slopes / (length or 1.0), distance * length
