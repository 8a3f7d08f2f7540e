"""The kinks of pyhf's ``clip_sample_data``, as the Newton step sees them.

A cell's histosys can take its rate down to the floor, below which it stays constant. If the bin has
too many events expected, F is often lowest just there. So a cell whose kink a step would cross gets
a *row* of its own after the bins, which holds it on the kink or lets it pass. See "Clipped samples"
in docs/kernel.md.
"""

from pyhf_mfc._util.compiling import inner
from pyhf_mfc.models.histfactory.kernel.lanes import (
    Lanes,
    Mask,
    any_lane,
    get,
    maximum,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.kernel.likelihood import TINY, histosys_slope
from pyhf_mfc.models.histfactory.kernel.linear import dot
from pyhf_mfc.models.histfactory.kernel.model_arrays import ModelArrays
from pyhf_mfc.models.histfactory.kernel.scratch import Scratch

# A row holds its cell with this many times the stiffness of the histosys' constraints. The cell
# then ends too near its kink to change F, and the linear system keeps seven digits.
_STIFFNESS = 1e9
# The weight of a row that does not hold its cell. It is not zero, so that it has an inverse.
_NO_WEIGHT = 1e-100
# A kink is passed over if it takes less than this fraction of the fall that the gradient promises.
# A long step crosses those of many small cells, and each row costs further rounds.
_LEAST_LOSS = 0.01


@inner
def _cell_of(scratch: Scratch, row: int) -> int:
    return int(get(scratch.row_cell, row, 0))


@inner
def _strength(model: ModelArrays, scratch: Scratch, cell: int) -> Lanes:
    """Return by how much the slope of F grows at a cell's kink. It is zero if the slope falls.

    Of the bin's residuals before and after the step the larger counts, so that F falls all the way.
    """
    b = model.cell_bin[cell]
    residual = maximum(scratch.residual[b], scratch.predicted_residual[b])
    return maximum(residual * abs(scratch.cell_factor[cell]), 0.0)


@inner
def _loss_at_kink(model: ModelArrays, scratch: Scratch, cell: int) -> Lanes:
    """Return the gain that ``direction`` loses by taking a cell across its kink."""
    height, change = scratch.cell_height[cell], splat(0.0)
    for entry in range(model.histosys_start[cell], model.histosys_start[cell + 1]):
        j = model.histosys_param[entry]
        if j < model.n_shared:
            move = scratch.newton_step[j] + scratch.direction[j]
            change += histosys_slope(model, scratch, entry) * move
    return _strength(model, scratch, cell) * (where(height < 0.0, change, -change) - abs(height))


@inner
def _fill_row(model: ModelArrays, scratch: Scratch, row: int, cell: int) -> None:
    """Start a row that leaves its cell free. Its "rate" grows as the cell nears the kink."""
    size, towards = model.n_shared, where(scratch.cell_height[cell] < 0.0, 1.0, -1.0)
    for j in range(size):
        scratch.jacobian[row * size + j] = splat(0.0)
    for entry in range(model.histosys_start[cell], model.histosys_start[cell + 1]):
        if model.histosys_param[entry] < size:
            slope = histosys_slope(model, scratch, entry)
            scratch.jacobian[row * size + model.histosys_param[entry]] = towards * slope
    scratch.row_cell[row], scratch.weight[row] = splat(cell), splat(_NO_WEIGHT)
    scratch.residual[row] = scratch.predicted_residual[row] = splat(0.0)
    scratch.rate_change[row] = dot(scratch.jacobian, row * size, scratch.newton_step, size)


@inner
def _add_rows(model: ModelArrays, scratch: Scratch, n_rows: int, wanted: Mask) -> int:
    """Give a row to each cell that crosses its kink and has none; return the new number."""
    fall = -dot(scratch.gradient, 0, scratch.direction, model.n_free)
    fall -= dot(scratch.gradient, 0, scratch.newton_step, model.n_free)
    least_loss = _LEAST_LOSS * maximum(fall, 0.0)
    for cell in range(model.cell_start[model.n_samples]):
        is_new = n_rows < model.most_rows
        for row in range(model.n_bins, n_rows):
            is_new &= _cell_of(scratch, row) != cell
        if is_new and any_lane(wanted & (_loss_at_kink(model, scratch, cell) > least_loss)):
            _fill_row(model, scratch, n_rows, cell)
            n_rows += 1
    return n_rows


@inner
def switch_kinks(
    model: ModelArrays, scratch: Scratch, n_rows: int, wanted: Mask
) -> tuple[int, Mask]:
    """Make the rows agree with ``direction``; return their number, and the lanes that changed.

    A row leaves its cell *free* on this side of the kink, *holds* it there, or has let it *pass*.
    It holds while the force that this takes lies between zero and the kink's strength.
    """
    n_rows, size, switched = _add_rows(model, scratch, n_rows, wanted), model.n_shared, splat(0.0)
    for row in range(model.n_bins, n_rows):
        cell, jacobian = _cell_of(scratch, row), scratch.jacobian
        distance, strength = abs(scratch.cell_height[cell]), _strength(model, scratch, cell)
        move = scratch.rate_change[row] + dot(jacobian, row * size, scratch.direction, size)
        was_held, force = scratch.weight[row] > _NO_WEIGHT, scratch.predicted_residual[row]
        had_passed = ~was_held & (scratch.residual[row] > 0.0)
        is_beyond, is_convex = move > distance, strength > 0.0
        passes = is_convex & ((was_held & (force > strength)) | (had_passed & is_beyond))
        arrives = ~was_held & ((had_passed & ~is_beyond) | (~had_passed & is_beyond))
        holds = is_convex & ~passes & (arrives | (was_held & (force > 0.0)))

        variance = splat(TINY)
        for j in range(size):
            variance += jacobian[row * size + j] * jacobian[row * size + j]
        weight = _STIFFNESS / variance
        scratch.weight[row] = where(holds, weight, _NO_WEIGHT)
        passed = where(had_passed, scratch.residual[row], strength)
        scratch.residual[row] = where(holds, -weight * distance, where(passes, passed, 0.0))
        switched += abs(where(holds, 1.0, 0.0) - where(was_held, 1.0, 0.0))
    return n_rows, switched > 0.0


@inner
def loss_at_kinks(model: ModelArrays, scratch: Scratch, n_rows: int) -> tuple[Lanes, Mask]:
    """Return the gain that the step loses beyond kinks, and the lanes in which it meets one."""
    loss, meets = splat(0.0), splat(0.0) > 0.0
    for row in range(model.n_bins, n_rows):
        beyond = scratch.rate_change[row] - abs(scratch.cell_height[_cell_of(scratch, row)])
        force = scratch.residual[row]
        loss += maximum(force, 0.0) * maximum(beyond, 0.0)
        meets |= (force > 0.0) | (scratch.weight[row] > _NO_WEIGHT)
    return loss, meets
