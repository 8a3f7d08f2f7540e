"""The kernel's working memory: one block, cut into named parts, so that it never allocates.

Each part is a run of *rows*, and a row holds one number for each of the eight lanes. To add a
part, add a field to ``Scratch`` whose annotation gives its number of rows. The symbols in the
docstrings are those of docs/kernel.md, where F is -ln L.
"""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.models.histfactory.kernel.lanes import ROWS, Rows, allocate
from pyhf_mfc.models.histfactory.kernel.model_arrays import ModelArrays


class _StateRows(NamedTuple):
    """The rows of ``Scratch.state``: how far each lane's descent has come. Flags are 0 or 1."""

    status: int
    """IDLE, RUNNING, CONVERGED or STALLED."""
    result: int
    """F at the end of the descent."""
    result_slope: int
    """dF / d(POI) at the end of the descent."""
    evaluations: int
    """How often the descent has evaluated F."""
    poi_low: int
    poi_high: int
    """The range of the POI in this fit. Equal ends fix it."""
    base_value: int
    """F at ``Scratch.base``."""
    constraints: int
    base_constraints: int
    """The constraints' part of F, at ``Scratch.point`` and at ``Scratch.base``."""
    base_is_possible: int
    """Whether every bin that has events has a positive rate at ``Scratch.base``."""
    predicted_gain: int
    """How much the whole of ``Scratch.base_step`` should lower F."""
    step_length: int
    """The fraction t of ``Scratch.base_step`` that the line search is trying."""
    corrections: int
    """How many second-order corrections the step on trial has had."""
    damping: int
    """The Levenberg damping μ of the factors without a Gaussian constraint."""
    gaussian_damping: int
    """The Levenberg damping η of the other parameters, in units of their 1 / σ²."""
    needs_ratio_test: int
    """Whether steps must go from bound to bound, and not be projected onto the bounds."""
    was_stationary: int
    """Whether the previous accepted point passed the convergence test."""
    has_secant: int
    """Whether ``Scratch.last_point`` and its companions can serve for a BFGS update."""
    meets_kink: int
    """Whether the Newton step ends on, or passes, the kink of a clipped cell."""
    amplified_cell: int
    """1 + the index of a cell that is negative and amplified at this point; 0 if there is none."""
    known_value: int
    """F at ``Scratch.known_minimum``; infinite if the fit has not found a minimum yet."""


class _BasisRows(NamedTuple):
    """The rows of ``Scratch.basis`` for one α: what all its modifiers have in common."""

    in_polynomial_range: int
    """1 where a normsys follows its polynomial, and 0 where it follows an exponential."""
    polynomial_alpha: int
    """α in that range, and 0 outside, which makes the polynomial 1."""
    odd: int
    """O(α), which multiplies the odd part of a histosys."""
    even: int
    """E(α), which multiplies the even part."""
    even_slope: int
    """E'(α)."""
    even_curvature: int
    """E''(α)."""
    histosys_even_gradient: int
    """dF / dE(α), summed over the histosys."""
    weak_even_gradient: int
    """The same for the weak normsys."""


# Each field holds its own index, so that the names can serve as indices in compiled code.
STATE = _StateRows._make(range(len(_StateRows._fields)))
BASIS = _BasisRows._make(range(len(_BasisRows._fields)))
BASIS_ROWS = len(BASIS)
IDLE, RUNNING, CONVERGED, STALLED = 0.0, 1.0, 2.0, 3.0
# The rows of a matrix product that `linear.fill_gram_matrix`, unrolled by hand, forms at once
GRAM_ROWS = 4

_PerParameter: TypeAlias = Annotated[Rows, lambda model: model.n_params]
_PerBin: TypeAlias = Annotated[Rows, lambda model: model.n_bins]
_PerRow: TypeAlias = Annotated[Rows, lambda model: model.most_rows]
_PerShared: TypeAlias = Annotated[Rows, lambda model: model.n_shared]
_PerCell: TypeAlias = Annotated[Rows, lambda model: len(model.nominal)]


class Scratch(NamedTuple):
    """The parts of the working memory, each with its number of rows as a function of the model."""

    state: Annotated[Rows, lambda _: len(STATE)]
    """Indexed by ``STATE``."""

    # The toy
    counts: _PerBin
    aux: _PerParameter
    """The auxiliary datum of the parameter's constraint."""

    # The likelihood and its derivatives
    point: _PerParameter
    """The parameters θ at which F is evaluated."""
    basis: Annotated[Rows, lambda model: model.n_params * BASIS_ROWS]
    """Indexed by ``parameter * BASIS_ROWS`` plus a field of ``BASIS``."""
    normsys_slope: Annotated[Rows, lambda model: np.diff(model.normsys_start).max()]
    """N'(α) / N(α) for each normsys factor N of the sample at hand."""
    normsys_curvature: Annotated[Rows, lambda model: len(model.normsys_param)]
    """What each strong normsys of every sample adds to the diagonal, for each event."""
    cell_rate: _PerCell
    cell_scale: _PerCell
    """The product of the cell's linear and normsys factors; 0 where the cell is clipped."""
    cell_factor: _PerCell
    """That product, clipped or not."""
    cell_height: _PerCell
    """How far the cell's nominal yield and histosys shifts lie above those that get it clipped."""
    rate: _PerBin
    """The expected count ν, before pyhf's ``clip_bin_data``."""
    rounding: _PerBin
    """How much of the rate a rounding error of the parameters can change."""
    rounded_off: _PerBin
    """What was taken off ``rate`` to round it to the best rate. The next step makes up for it."""
    jacobian: Annotated[Rows, lambda model: model.most_rows * model.n_shared + model.n_params]
    """J = dν / dθ, in the order of ``likelihood.jacobian_index``."""
    residual: _PerRow
    """r = dF / dν, which is (ν - n) / ν for a bin with n > 0 events."""
    weight: _PerRow
    """w = d²F / dν²."""
    multiplier: _PerBin
    """The Lagrange multiplier λ of an empty bin's rate floor."""
    constraint_slope: _PerParameter
    """The derivative of the parameter's constraint term."""
    gradient: _PerParameter
    """g = dF / dθ."""
    diagonal: _PerParameter
    """D, the part of the Hessian that is added to the Gauss-Newton term JᵀWJ."""

    # The Newton step
    inverse_diagonal: _PerParameter
    """C = 1 / D, or 0 for a parameter in the active set, which does not move."""
    box_low: _PerParameter
    box_high: _PerParameter
    """The bounds of this step, which can be tighter than the model's."""
    newton_step: _PerParameter
    """The step p from ``point``."""
    direction: _PerParameter
    """The way d from ``newton_step`` to the minimum for the present active set."""
    rate_change: _PerRow
    """Jp, the change of the rate that ``newton_step`` causes to first order."""
    variance: _PerRow
    """V: 1 / w, plus the variance that the bin's local parameters give its rate."""
    predicted_residual: _PerRow
    """y, the residual that the last Newton step expects at the minimum."""
    row_cell: _PerRow
    """For each row after the bins, the clipped cell whose kink it stands for."""
    matrix: Annotated[Rows, lambda it: (it.most_rows if it.solves_among_bins else it.n_shared) ** 2]
    """The matrix of the linear system, and then its factorisation."""
    buffer: Annotated[Rows, lambda model: GRAM_ROWS * max(model.most_rows, model.n_shared)]
    """Intermediate results of the linear algebra."""

    # Conjugate gradients
    curvature: _PerShared
    factorised_curvature: _PerShared
    """The diagonal of the system's matrix: at this point, and when it was last factorised."""
    solution: _PerShared
    remainder: _PerShared
    """The part of the right-hand side that ``solution`` does not yet account for."""
    search: _PerShared
    product: _PerShared
    """The direction of the next iteration, and the matrix times that."""

    # The line search and the BFGS update
    base: _PerParameter
    """The last point that the line search accepted."""
    base_step: _PerParameter
    """The step from ``base`` along which it searches."""
    base_rate: _PerBin
    base_rate_change: _PerBin
    """The rate at ``base``, and how ``base_step`` changes it to first order."""
    expected_residual: _PerBin
    """The ``predicted_residual`` of the step from ``base``, which later trials leave as it is."""
    last_point: _PerParameter
    last_gradient: _PerParameter
    last_newton_step: _PerParameter

    # The search for second minima
    known_minimum: _PerParameter
    """The lowest minimum that earlier descents of this fit have found."""
    even_gradient: _PerParameter
    """A = dF / dE(α), summed over the parameter's histosys and normsys."""
    restart_value: _PerParameter
    """The value of the parameter near which a second minimum may lie."""
    restart_bound: _PerParameter
    """A lower bound on the change of F from the present minimum to that one."""
    pinned: _PerParameter
    """1 while the parameter must stay at its ``restart_value``."""


_ROW_COUNTS = [part.__metadata__[0] for part in Scratch.__annotations__.values()]


def allocate_scratch(model: ModelArrays) -> tuple[Floats, Integers]:
    """Return a block of zeros, and the row at which each part of ``Scratch`` starts in it."""
    edges = np.cumsum([0, *(count(model) for count in _ROW_COUNTS)])
    return allocate(int(edges[-1])), edges[:-1]


def _cut_scratch(_: Any, block: Any, offsets: Any) -> Any:
    """In compiled code: turn the result of ``allocate_scratch`` into a ``Scratch``."""
    result = types.NamedUniTuple(ROWS, len(Scratch._fields), Scratch)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block_data, offset_data = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args, args, strict=True)
        )
        first = builder.bitcast(block_data, context.get_value_type(ROWS))
        places = (cgutils.gep(builder, offset_data, index) for index in range(len(result)))
        parts = [builder.gep(first, [builder.load(place)]) for place in places]
        return context.make_tuple(builder, result, parts)

    return result(block, offsets), lower


def _as_pointers(_: Any, model: Any) -> Any:
    """In compiled code: return ``ModelArrays`` with a bare pointer in place of each array.

    numba would otherwise count references to every array in every call. A pointer has no length
    and no bounds check.
    """
    fields = [types.CPointer(it.dtype) if isinstance(it, types.Array) else it for it in model]
    result = types.NamedTuple(fields, ModelArrays)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(model, cgutils.unpack_tuple(builder, args[0]), strict=True)
        ]
        return context.make_tuple(builder, result, values)

    return result(model), lower


cut_scratch, as_pointers = intrinsic(_cut_scratch), intrinsic(_as_pointers)
