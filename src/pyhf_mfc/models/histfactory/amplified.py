"""Starting points at which a small sample is multiplied by all its normsys at once.

A sample from few simulated events has large, noisy variations. Each alone changes little, but their
product can make the sample as large as the signal: positive, so that it explains an excess, or
negative through a histosys, so that it cancels the signal. Such a minimum needs many parameters to
move together, which random starting points hardly ever do.
"""

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.models.histfactory.kernel.model_arrays import ModelArrays

# A sample's normsys are moved by this many standard deviations in all, added in quadrature. A
# minimum that is much further away is too unlikely to matter.
_DISTANCE = 3.0
# A cell counts only if that multiplies it by more than this. Ordinary systematics stay well below.
_LEAST_FACTOR = 20.0
# Each start costs a descent in every thorough fit, so only this many cells get their two.
_MOST_CELLS = 2
# The histosys are moved by this many in all, which takes such a sample well past zero.
_HISTOSYS_DISTANCE = 2.0


def amplifying_moves(arrays: ModelArrays) -> Floats:
    """Return changes of the parameters, a row for each start, in the kernel's order."""
    candidates = []
    for sample in range(arrays.n_samples):
        entries = slice(*arrays.normsys_start[sample : sample + 2])
        above, below = arrays.normsys_log_slope_above, arrays.normsys_log_slope_below
        move, log_factor = _steepest(above[entries], -below[entries], _DISTANCE)
        if log_factor < np.log(_LEAST_FACTOR):
            continue
        amplifying = np.zeros(arrays.n_params)
        amplifying[arrays.normsys_param[entries]] = move
        for cell in range(*arrays.cell_start[sample : sample + 2]):
            size = abs(arrays.nominal[cell]) * np.exp(log_factor)
            candidates.append((size, _with_histosys(arrays, cell, amplifying)))
    candidates.sort(key=lambda it: -it[0])
    moves = [move for _, own in candidates[:_MOST_CELLS] for move in own]
    return np.reshape(moves, (-1, arrays.n_params))


def _with_histosys(arrays: ModelArrays, cell: int, amplifying: Floats) -> list[Floats]:
    """The move itself; and, if its histosys can make the cell negative, the move with those."""
    entries = slice(*arrays.histosys_start[cell : cell + 2])
    odd, even = arrays.histosys_odd[entries], arrays.histosys_even[entries]
    move, loss = _steepest(-even - odd, odd - even, _HISTOSYS_DISTANCE)
    if not loss > arrays.nominal[cell]:
        return [amplifying]
    negative = amplifying.copy()
    negative[arrays.histosys_param[entries]] = move
    return [amplifying, negative]


def _steepest(at_plus: Floats, at_minus: Floats, distance: float) -> tuple[Floats, float]:
    """The move of this length in some α that most raises a sum of their effects, and by how much.

    The effects are given at α = 1 and α = -1, and taken to be linear on each side.
    """
    slopes = np.where(at_plus > at_minus, at_plus.clip(0), -at_minus.clip(0))
    length = float(np.sqrt((slopes**2).sum()))
    return distance * slopes / (length or 1.0), distance * length
