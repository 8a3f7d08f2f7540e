"""The kernel's working memory: one block, cut into named parts, so that it never allocates."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.models.histfactory.kernel.flatten import Flat
from pyhf_mfc.models.histfactory.kernel.lanes import ROWS, Rows, allocate


class Scratch(NamedTuple):
    state: Rows
    """The progress of each lane's descent."""
    # For each parameter
    point: Rows
    base: Rows
    step: Rows
    proposal: Rows
    direction: Rows
    aux: Rows
    pull: Rows
    """The derivative of the constraint term."""
    curvature: Rows
    """The Hessian's diagonal, without the part that the Jacobian gives."""
    freedom: Rows
    """1 / curvature, or 0 while the parameter is held."""
    low: Rows
    high: Rows
    gradient: Rows
    last_point: Rows
    last_gradient: Rows
    last_proposal: Rows
    even_force: Rows
    """d(-ln L) / d(the part of the variation that is even in the parameter)."""
    promise: Rows
    """A lower bound on the change of -ln L at the parameter's second minimum."""
    target: Rows
    """Where that minimum may be."""
    pinned: Rows
    """Positive while the parameter must stay at its target."""
    basis: Rows
    # For each bin
    counts: Rows
    rate: Rows
    residual: Rows
    """d(-ln L) / d(rate)."""
    weight: Rows
    """The second derivative."""
    multiplier: Rows
    change: Rows
    variance: Rows
    dual: Rows
    """The residuals that the last Newton step predicts at the minimum."""
    # For each row, each normsys entry, and the linear algebra
    row_rate: Rows
    row_scale: Rows
    norm_slope: Rows
    norm_bend: Rows
    jacobian: Rows
    """Dense in bins and shared parameters, then one entry for each other parameter."""
    matrix: Rows
    scaled: Rows


STATE_SIZE, BASIS_SIZE = 16, 7


def allocate_scratch(flat: Flat) -> tuple[Floats, Integers]:
    """Return the block, and where each part of ``Scratch`` starts in it."""
    side = min(flat.n_bins, flat.n_shared)
    sizes = [
        STATE_SIZE,
        *[flat.n_params] * 19,
        flat.n_params * BASIS_SIZE,
        *[flat.n_bins] * 8,
        *[len(flat.nominal)] * 2,
        int(np.diff(flat.norm_start).max()),
        len(flat.norm_param),
        flat.n_bins * flat.n_shared + flat.n_params,
        side * side,
        4 * max(flat.n_bins, flat.n_shared),
    ]
    return allocate(sum(sizes) + 1), np.cumsum([0, *sizes[:-1]])


def _cut(_: Any, block: Any, starts: Any) -> Any:
    result = types.NamedUniTuple(ROWS, len(Scratch._fields), Scratch)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, offsets = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args, args, strict=True)
        )
        first = builder.bitcast(data, context.get_value_type(ROWS))
        places = (cgutils.gep(builder, offsets, index) for index in range(len(result)))
        parts = [builder.gep(first, [builder.load(place)]) for place in places]
        return context.make_tuple(builder, result, parts)

    return result(block, starts), lower


cut_scratch = intrinsic(_cut)
"""In a kernel: the ``Scratch`` for what ``allocate_scratch`` returned."""


def _as_pointers(_: Any, flat: Any) -> Any:
    fields = [types.CPointer(it.dtype) if isinstance(it, types.Array) else it for it in flat]
    result = types.NamedTuple(fields, Flat)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(flat, cgutils.unpack_tuple(builder, args[0]), strict=True)
        ]
        return context.make_tuple(builder, result, values)

    return result(flat), lower


as_pointers = intrinsic(_as_pointers)
"""In a kernel: ``Flat`` with bare pointers, which spare every call its reference counting."""
