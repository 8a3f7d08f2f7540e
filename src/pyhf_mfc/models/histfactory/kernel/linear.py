"""Linear algebra for eight toys at once: the symmetric systems of the Newton step.

A matrix is stored row by row, and only its lower triangle is used. See "The linear system" and
"Large models" in docs/kernel.md.
"""

from pyhf_mfc._util.compiling import inner
from pyhf_mfc.models.histfactory.kernel.lanes import (
    Lanes,
    Mask,
    Rows,
    any_lane,
    maximum,
    splat,
    where,
)
from pyhf_mfc.models.histfactory.kernel.model_arrays import ModelArrays
from pyhf_mfc.models.histfactory.kernel.scratch import GRAM_ROWS, Scratch

# A pivot that is smaller than this fraction of its diagonal entry is rounding error, and is raised.
_LEAST_PIVOT = 1e-15
# Conjugate gradients stop when this fraction of the step's gain is missing. The Hessian omits
# mixed derivatives that matter more, so a more exact step would save no evaluation.
_MISSING_GAIN = 1e-2
# The gain is judged by the earlier matrix. That misleads if the curvature in some parameter has
# changed by this factor, as when a rate reaches its floor or leaves it.
_MOST_CHANGE = 30.0


@inner
def dot(matrix: Rows, start: int, vector: Rows, length: int) -> Lanes:
    """Return the scalar product of ``matrix[start : start + length]`` and ``vector``."""
    # Two partial sums let the processor overlap the additions.
    even = odd = splat(0.0)
    for n in range(0, length - 1, 2):
        even += matrix[start + n] * vector[n]
        odd += matrix[start + n + 1] * vector[n + 1]
    if length % 2:
        even += matrix[start + length - 1] * vector[length - 1]
    return even + odd


@inner
def add_multiple(matrix: Rows, start: int, factor: Lanes, vector: Rows, length: int) -> None:
    """Add ``factor`` times ``matrix[start : start + length]`` to ``vector``."""
    for n in range(length):
        vector[n] += factor * matrix[start + n]


@inner
def fill_gram_matrix(
    matrix: Rows,
    size: int,
    vectors: Rows,
    vector_stride: int,
    entry_stride: int,
    length: int,
    weights: Rows,
    buffer: Rows,
) -> None:
    """Fill the lower triangle of ``matrix`` with the weighted scalar products of ``size`` vectors.

    Entry n of vector i is ``vectors[i * vector_stride + n * entry_stride]``, so the vectors can be
    the Jacobian's rows or its columns. Four rows of the result are formed together, which uses
    each loaded entry four times. At the end of the matrix, the last row fills the spare places.
    """
    for i0 in range(0, size, GRAM_ROWS):
        i1, i2, i3 = min(i0 + 1, size - 1), min(i0 + 2, size - 1), min(i0 + 3, size - 1)
        for n in range(length):
            at, offset = GRAM_ROWS * n, n * entry_stride
            buffer[at] = weights[n] * vectors[i0 * vector_stride + offset]
            buffer[at + 1] = weights[n] * vectors[i1 * vector_stride + offset]
            buffer[at + 2] = weights[n] * vectors[i2 * vector_stride + offset]
            buffer[at + 3] = weights[n] * vectors[i3 * vector_stride + offset]
        for k in range(i3 + 1):
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for n in range(length):
                at, entry = GRAM_ROWS * n, vectors[k * vector_stride + n * entry_stride]
                sum0 += buffer[at] * entry
                sum1 += buffer[at + 1] * entry
                sum2 += buffer[at + 2] * entry
                sum3 += buffer[at + 3] * entry
            matrix[i0 * size + k], matrix[i1 * size + k] = sum0, sum1
            matrix[i2 * size + k], matrix[i3 * size + k] = sum2, sum3


@inner
def factorise(matrix: Rows, size: int, buffer: Rows) -> None:
    """Overwrite ``matrix`` with the L and the inverse pivots of its LDLᵀ factorisation."""
    for i in range(size):
        # The buffer takes row i of L, times the pivots.
        row, diagonal = i * size, matrix[i * size + i]
        for k in range(i):
            buffer[k] = matrix[row + k] - dot(matrix, k * size, buffer, k)
        for k in range(i):
            matrix[row + k] = buffer[k] * matrix[k * size + k]
        pivot = diagonal - dot(matrix, row, buffer, i)
        matrix[row + i] = 1.0 / maximum(pivot, _LEAST_PIVOT * diagonal)


@inner
def solve_factorised(matrix: Rows, size: int, vector: Rows) -> None:
    """Replace ``vector`` by the solution of A x = vector, after ``factorise`` of A.

    A row with an infinite diagonal gets the solution 0.
    """
    for i in range(1, size):
        vector[i] -= dot(matrix, i * size, vector, i)
    for i in range(size):
        vector[i] *= matrix[i * size + i]
    for i in range(size - 1, 0, -1):
        add_multiple(matrix, i * size, -vector[i], vector, i)


@inner
def _precondition(model: ModelArrays, scratch: Scratch) -> Lanes:
    """Apply the last factorisation to ``remainder``; return twice the gain that it promises."""
    size, guess, remainder = model.n_shared, scratch.buffer, scratch.remainder
    for j in range(size):
        guess[j] = remainder[j] = where(scratch.inverse_diagonal[j] > 0.0, remainder[j], 0.0)
    solve_factorised(scratch.matrix, size, guess)
    for j in range(size):
        # A parameter that was in the active set then has only its own curvature to go by.
        was_free = scratch.matrix[j * size + j] > 0.0
        value = where(was_free, guess[j], remainder[j] / scratch.curvature[j])
        guess[j] = where(scratch.inverse_diagonal[j] > 0.0, value, 0.0)
    return dot(remainder, 0, guess, size)


@inner
def solve_iteratively(
    model: ModelArrays, scratch: Scratch, n_rows: int, weights: Rows, wanted: Mask
) -> bool:
    """Solve (D + Jᵀ diag(weights) J) x = ``direction`` in place, by conjugate gradients.

    The toys of a large model have nearly the same matrix at every point. So an earlier one, already
    factorised, leads to the solution in a few iterations. If it does not in all ``wanted`` lanes,
    return False, and leave ``direction`` as it is.
    """
    size, jacobian, guess = model.n_shared, scratch.jacobian, scratch.buffer
    remainder, search, solution = scratch.remainder, scratch.search, scratch.solution
    for j in range(size):
        scratch.curvature[j], remainder[j] = scratch.diagonal[j], scratch.direction[j]
        search[j] = solution[j] = splat(0.0)
    for b in range(n_rows):
        for j in range(size):
            scratch.curvature[j] += weights[b] * jacobian[b * size + j] * jacobian[b * size + j]
    for j in range(size):
        change = scratch.factorised_curvature[j] / scratch.curvature[j]
        if any_lane(wanted & ~((change > 1 / _MOST_CHANGE) & (change < _MOST_CHANGE))):
            return False

    missing, kept = _precondition(model, scratch), splat(0.0)
    enough = _MISSING_GAIN * missing
    for _ in range(model.most_iterations):
        product = scratch.product
        for j in range(size):
            search[j] = guess[j] + kept * search[j]
            product[j] = scratch.diagonal[j] * search[j]
        for b in range(n_rows):
            change = dot(jacobian, b * size, search, size)
            add_multiple(jacobian, b * size, weights[b] * change, product, size)
        length = where(missing > 0.0, missing / dot(product, 0, search, size), 0.0)
        add_multiple(search, 0, length, solution, size)
        add_multiple(product, 0, -length, remainder, size)
        before, missing = missing, _precondition(model, scratch)
        if not any_lane(wanted & ~(missing <= enough)):
            for j in range(size):
                scratch.direction[j] = solution[j]
            return True
        kept = where(before > 0.0, missing / before, 0.0)
    return False
