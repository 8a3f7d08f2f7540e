"""A published covariance matrix: its checks, and the independent shifts that it stands for."""

from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import bin_numbers

# Printing a matrix to three digits can make it asymmetric or indefinite. It is mended if that
# changes no entry by more than this fraction of the product of its two errors.
_ROUNDING = 0.004
# A smaller fraction than this is the noise of the arithmetic.
_NOISE = 1e-9


def independent_shifts(covariance: Any, size: int) -> tuple[Floats, list[Notice]]:
    """Return rows v whose outer products add up to the matrix, and the notices about it."""
    matrix = _checked(covariance, size)
    errors = np.sqrt(matrix.diagonal())
    # A bin without an error is held to the scale of the smallest other one.
    scales = np.where(errors > 0, errors, errors[errors > 0].min(initial=1.0))
    correlation = matrix / np.outer(scales, scales)
    if (asymmetry := np.abs(correlation - correlation.T)).max() > 2 * _ROUNDING:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise InputError(
            f"covariance is not symmetric: it has {matrix[i, j]:g} in row {i + 1}, column {j + 1}, "
            f"but {matrix[j, i]:g} in row {j + 1}, column {i + 1}. Give both of its triangles."
        )
    correlation = (correlation + correlation.T) / 2

    notices = []
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -_NOISE:
        change = np.einsum("ik,jk->ij", vectors * -values.clip(max=0), vectors)
        if change.max() > _ROUNDING:
            raise InputError(
                "covariance is not positive semi-definite: its correlation matrix has the "
                f"eigenvalue {values[0]:.2g}, which rounding to three digits does not explain. "
                f"Check the entries of bin {change.diagonal().argmax() + 1}, or use more digits."
            )
        correlation += change
        sentence = (
            "covariance is slightly indefinite, as if rounded for print. Its negative eigenvalues "
            f"are set to zero, which raises no variance by more than {change.max():.2%}."
        )
        notices.append(Notice("input-changed", sentence))
    if size > 1 and set(matrix.diagonal().tolist()) in ({1.0}, {100.0}):
        sentence = (
            f"Every variance in covariance is {matrix[0, 0]:g}. If that is a correlation matrix, "
            "multiply its entries, as fractions, by the errors of both their bins."
        )
        notices.append(Notice("input-suspect", sentence))
    return _cholesky(correlation) * errors, notices


def _checked(covariance: Any, size: int) -> Floats:
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"covariance must be a {size} × {size} matrix of numbers.") from error
    if matrix.shape != (size, size):
        advice = " For uncorrelated errors, give numpy.diag(numpy.square(errors))."
        raise InputError(
            f"covariance has the shape {matrix.shape}, but must be a {size} × {size} matrix."
            + (advice if matrix.size == size else "")
        )
    if (faulty := ~np.isfinite(matrix).all(axis=1) | (matrix.diagonal() < 0)).any():
        raise InputError(
            f"covariance is not positive semi-definite: {bin_numbers(faulty)} has a negative "
            "variance, or an entry that is NaN or infinite."
        )
    return matrix


def _cholesky(matrix: Floats) -> Floats:
    """Return the rows of a Cholesky factor with pivoting, as many as the matrix's rank.

    Toy files hold a hash of these numbers. Unlike LAPACK's factors and eigenvectors, they have the
    same digits on every machine.
    """
    rest, rows = matrix.copy(), []
    while rest.diagonal().max() > _NOISE:
        pivot = rest.diagonal().argmax()
        rows.append(rest[pivot] / np.sqrt(rest[pivot, pivot]))
        rest -= np.outer(rows[-1], rows[-1])
        rest[pivot], rest[:, pivot] = 0.0, 0.0
    return np.reshape(rows, (-1, len(matrix)))
