"""The kernels that Python calls: whole curves for packs of eight toys."""

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.models.compiling import kernel
from pyhf_mfc.models.histfactory.flatten import Flat
from pyhf_mfc.models.histfactory.hopping import rank_second_minima, start_next_hop
from pyhf_mfc.models.histfactory.lanes import Rows, any_lane, maximum, minimum, rows, splat, where
from pyhf_mfc.models.histfactory.likelihood import evaluate, fill_gradient
from pyhf_mfc.models.histfactory.minimiser import minimise
from pyhf_mfc.models.histfactory.scratch import Scratch, cut_scratch

# The first rows of a fit's record; the parameters follow.
VALUE, SLOPE, CONVERGED, EVALUATIONS, POINT = range(5)
_MAX_HOPS = 5


@kernel
def _fit(m: Flat, w: Scratch, poi_low: float, poi_high: float, out: Rows, at: int) -> None:
    """Minimise, try the other minima that look promising, and record the best at row ``at``."""
    running = splat(1.0) > 0.0
    for hop in range(_MAX_HOPS + 1):
        value, slope, converged, evaluations = minimise(m, w, poi_low, poi_high, running)
        better = running & converged & (value < out[at + VALUE] - 1e-4) if hop else running
        out[at + VALUE] = where(better, value, out[at + VALUE])
        out[at + SLOPE] = where(better, slope, out[at + SLOPE])
        out[at + CONVERGED] = where(better & converged, 1.0, out[at + CONVERGED])
        out[at + EVALUATIONS] += evaluations
        if any_lane(better):
            rank_second_minima(m, w, better, hop == 0)
        for j in range(m.n_params):
            w.point[j] = out[at + POINT + j] = where(better, w.point[j], out[at + POINT + j])
        if hop == _MAX_HOPS:
            break
        running = start_next_hop(m, w)
        if not any_lane(running):
            break


@kernel
def _load(m: Flat, w: Scratch, source: Rows, at: int) -> None:
    """Take counts, auxiliary data and a parameter point from consecutive rows."""
    for b in range(m.n_bins):
        w.counts[b], w.multiplier[b] = source[at + b], splat(0.0)
    for j in range(m.n_params):
        w.aux[j] = source[at + m.n_bins + j]
        w.point[j] = source[at + m.n_bins + m.n_params + j]


@kernel
def fit_toys(
    m: Flat,
    block: Floats,
    starts: Integers,
    toys: Floats,
    knots: Floats,
    poi_low: float,
    poi_high: float,
    records: Floats,
) -> None:
    """Fit at each knot in turn, each fit starting from the last, then freely from the best."""
    w, source, out = cut_scratch(block, starts), rows(toys), rows(records)
    toy_size, record_size = m.n_bins + 2 * m.n_params, POINT + m.n_params
    for pack in range(len(toys) // toy_size):
        _load(m, w, source, pack * toy_size)
        first = pack * (len(knots) + 1) * record_size
        for k in range(len(knots) + 1):
            low, high = (knots[k], knots[k]) if k < len(knots) else (poi_low, poi_high)
            if k == len(knots):
                lowest = splat(np.inf)
                for at in range(first, first + k * record_size, record_size):
                    better = out[at + VALUE] < lowest
                    lowest = minimum(out[at + VALUE], lowest)
                    for j in range(m.n_free):
                        w.point[j] = where(better, out[at + POINT + j], w.point[j])
            _fit(m, w, low, high, out, first + k * record_size)


@kernel
def evaluate_toys(m: Flat, block: Floats, starts: Integers, toys: Floats, records: Floats) -> None:
    """Record -ln L, the rates and the gradient of each toy at its own point."""
    w, source, out = cut_scratch(block, starts), rows(toys), rows(records)
    toy_size, record_size = m.n_bins + 2 * m.n_params, 1 + m.n_bins + m.n_params
    for pack in range(len(toys) // toy_size):
        _load(m, w, source, pack * toy_size)
        at = pack * record_size
        out[at] = evaluate(m, w)[0]
        fill_gradient(m, w)
        for b in range(m.n_bins):
            out[at + 1 + b] = maximum(w.rate[b], m.bin_floor)
        for j in range(m.n_free):
            out[at + 1 + m.n_bins + j] = w.direction[j]
