"""Finishing the fits at which the kernel has stalled; see docs/kernel.md."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc._util.progress import report
from pyhf_mfc.models.fitting.migrad import minimise
from pyhf_mfc.models.histfactory.kernel.fitter import DISTINCT_MINIMA, evaluate_toys
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI
from pyhf_mfc.models.histfactory.kernel.scratch import allocate_scratch
from pyhf_mfc.models.histfactory.toy_fits import FREE, NO_KNOTS, ToyFits
from pyhf_mfc.models.protocol import PoiRange

if TYPE_CHECKING:
    from pyhf_mfc.models.histfactory.compiled import CompiledModel

# A stalled fit can have too low a -ln L, as it may have left a bin's rate under its floor. So a
# converged fit replaces it even if that is higher by up to this much.
_STALLED_SLACK = 0.05
# A fit that has stalled at a knot is approached again from the next knot, in this many steps.
_SHORT_STEPS = 6
# Along the profile, the signal changes by this factor at most, so that each fit can start from the
# last. This many fits go out by four decades, and leave enough to close in on a minimum there.
_FIRST_FACTOR, _MOST_FITS = 1.5, 40
# In the narrowest valleys a fit still advances when the kernel gives up, and may go on this often.
_MOST_CONTINUATIONS = 6
# iminuit has no Lagrange multipliers, so the penalty alone must hold the rate floors, and is made
# this much stronger. More would hold them better, and make the minimum harder for Migrad to find.
_MINUIT_PENALTY_FACTOR = 500
# One fit of iminuit can take as long as hundreds of toys. So once it has evaluated the likelihood
# this often for one batch, the fits that are left count as failed.
_MINUIT_BUDGET = 100_000


def repair_unconverged(
    model: CompiledModel, fits: ToyFits, data: Floats, knots: Floats, poi_range: PoiRange
) -> None:
    """Finish each fit that did not converge, as a last resort with iminuit, in place."""
    spent = 0
    for row, column in np.argwhere(~fits.converged).tolist():
        is_free = column == len(knots)
        if is_free and poi_range[0] < poi_range[1]:
            stalled = np.nan_to_num(fits.point[row, FREE])
            found = finish_free_fit(model, data[row], stalled, poi_range)
            if found and found.value[0, FREE] < fits.value[row].min() + _STALLED_SLACK:
                fits.overwrite(row, FREE, found, FREE)
                continue
        if not is_free and _approach_in_steps(model, fits, data, knots, row, column):
            continue
        if spent > _MINUIT_BUDGET:
            continue
        start_column = np.argmin(fits.value[row]) if is_free else column
        start = np.nan_to_num(fits.point[row, start_column, model.to_pyhf])
        fit_range = poi_range if is_free else (knots[column], knots[column])
        point, calls = _fit_with_minuit(model, data[row], fit_range, start)
        spent += calls
        if point is not None:
            value, _, gradient = model.evaluate(data[row, None], point[None])
            possible = np.isfinite(model.log_density(data[row, None], point[None])).all()
            fits.value[row, column] = value[0] if possible else np.inf
            fits.slope[row, column] = gradient[0, model.table.poi]
            fits.point[row, column], fits.converged[row, column] = point[model.to_kernel], True


def finish_free_fit(
    model: CompiledModel, data: Floats, stalled: Floats, poi_range: PoiRange
) -> ToyFits | None:
    """Follow the profile from the point ``stalled`` to its minimum; None if there is none.

    Where nuisance parameters can make up for a larger signal, the minimum lies in a long, curved
    valley, which Newton steps follow only slowly. With the POI fixed, a fit merely has to find the
    floor of that valley. If a systematic can scale the signal to nothing, the valley has no end.
    """
    low, high = poi_range
    if not low < stalled[POI] < HUGE:
        return None
    best, factor = _conditional_fit(model, data, float(stalled[POI]), stalled), _FIRST_FACTOR
    for _ in range(_MOST_FITS):
        if not best.converged.all():
            return None
        point, slope = best.point[0, 0], best.slope[0, 0]
        s = float(np.clip(low + (point[POI] - low) * factor ** -np.sign(slope), low, high))
        # The profile is convex next to a minimum, so the tangent bounds what this step can gain.
        if not abs(slope * (s - point[POI])) > DISTINCT_MINIMA:
            return best
        trial = _conditional_fit(model, data, s, point)
        is_lower = bool(trial.converged.all() and trial.value[0, 0] < best.value[0, 0])
        if not (is_lower and trial.slope[0, 0] * slope > 0):
            factor = np.sqrt(factor)
        best = trial if is_lower else best
    return None


def _conditional_fit(model: CompiledModel, data: Floats, s: float, start: Floats) -> ToyFits:
    """Fit one data set at s, from a point in the kernel's order."""
    for _ in range(_MOST_CONTINUATIONS):
        fit = model.run_kernel(data[None], start[None, model.to_pyhf], NO_KNOTS, (s, s))
        if fit.converged.all():
            break
        start = np.nan_to_num(fit.point[0, FREE])
    return fit


def _approach_in_steps(
    model: CompiledModel, fits: ToyFits, data: Floats, knots: Floats, row: int, column: int
) -> bool:
    """Fit at a knot again, in short steps from a neighbour; return whether that converged.

    A long step to a much larger signal can leave a rate at the edge of zero, where it sticks.
    """
    for other in (column - 1, column + 1):
        if not (0 <= other < len(knots) and fits.converged[row, other]):
            continue
        signals = np.linspace(knots[other], knots[column], _SHORT_STEPS + 1)
        start, at_knot = fits.point[row, other, model.to_pyhf], (knots[column], knots[column])
        found = model.run_kernel(data[row, None], start[None], signals, at_knot)
        is_lower = found.value[0, _SHORT_STEPS] < fits.value[row, column] + _STALLED_SLACK
        if found.converged[0, _SHORT_STEPS] and is_lower:
            fits.overwrite(row, column, found, _SHORT_STEPS)
            return True
    return False


def _fit_with_minuit(
    model: CompiledModel, data: Floats, poi_range: PoiRange, start: Floats
) -> tuple[Floats | None, int]:
    """Fit one data set with iminuit, on the kernel's likelihood. Also return its calls."""
    calls = 0
    arrays = model.arrays._replace(penalty=_MINUIT_PENALTY_FACTOR * model.arrays.penalty)
    scratch, toy = allocate_scratch(arrays), model.toy_rows(data[None], start[None])
    values, rates, gradients = np.zeros(1), np.zeros((1, arrays.n_bins)), np.zeros((1, len(start)))

    def deviance(point: Floats) -> float:
        nonlocal calls
        calls += 1
        report(f"finishing a hard fit with iminuit, call {calls:,}")
        toy[0, -arrays.n_params :] = point[model.to_kernel]
        evaluate_toys(arrays, *scratch, toy, values, rates, gradients)
        return 2 * float(values[0])

    def gradient(point: Floats) -> Floats:
        deviance(point)
        return np.asarray(2 * gradients[0, model.to_pyhf])

    bounds, steps = model.table.bounds(poi_range), model.rough_widths(start)
    point = minimise(deviance, start, *bounds, steps=steps, gradient=gradient)
    return point, calls
