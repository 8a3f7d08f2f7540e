"""The constraint terms of a combination, in which that of a shared parameter counts once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.hybrid.constraints import Constraints

# Two terms are the same if they differ by this fraction of their width, as by rounding in a file.
AGREEMENT = 1e-5


class Term(NamedTuple):
    """What one part knows of a shared parameter. The width is 0 if fixed, and infinite if free."""

    centre: float = 0.0
    sigma: float = math.inf

    def __str__(self) -> str:
        if self.sigma == 0:
            return f"fixed at {self.centre:.7g}"
        return "free" if self.sigma == math.inf else f"{self.centre:.7g} ± {self.sigma:.7g}"


def check_agreement(name: str, terms: Mapping[str, Term]) -> None:
    """Refuse a shared parameter whose terms, by the label of their part, are not all the same."""
    (first, ours), *others = terms.items()
    allowed = AGREEMENT * (ours.sigma or abs(ours.centre)) if ours.sigma < math.inf else 0.0
    for label, theirs in others:
        if not np.allclose(ours, theirs, rtol=0, atol=allowed):
            raise InputError(
                f"The shared parameter {name!r} is {ours} in {first!r}, but {theirs} in {label!r}. "
                "Give it the same constraint in both, which then counts once; or do not share it."
            )


def no_common_range(name: str) -> InputError:
    """The error for a shared parameter whose bounds in the parts do not overlap."""
    return InputError(f"No value of the shared parameter {name!r} is within every part's bounds.")


def covariance(terms: Constraints) -> Floats:
    """The covariance matrix of the terms."""
    if terms.cholesky is None:
        return np.diag(terms.sigma**2)
    return np.asarray(np.einsum("ik,jk->ij", terms.cholesky, terms.cholesky))


def joined(pieces: Sequence[Constraints]) -> Constraints:
    """Join the parts' terms, whose indices are the combination's. Of repeated ones, one stays."""
    columns = [np.concatenate(each) for each in zip(*map(_arrays, pieces), strict=True)]
    indices, *_, lower, upper = columns
    _, first, inverse = np.unique(indices, return_index=True, return_inverse=True)
    # The term that stays keeps to the bounds of all its repetitions.
    np.maximum.at(lower, first[inverse], lower.copy())
    np.minimum.at(upper, first[inverse], upper.copy())
    kept = np.sort(first)
    if all(it.cholesky is None for it in pieces):
        return Constraints(*(column[kept] for column in columns))
    matrix = block_diag(*(covariance(it) for it in pieces if it))[np.ix_(kept, kept)]
    return replace(_Mixed(*(it[kept] for it in columns)), cholesky=np.linalg.cholesky(matrix))


class _Mixed(Constraints):
    """Correlated Gaussian terms beside Poisson ones, which one ``Constraints`` cannot hold."""

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        values = np.empty((size, len(self)))
        for columns, terms in self._kinds():
            values[:, columns] = terms.draw(rng, size)
        return values

    def log_density(self, values: Floats) -> Floats:
        return np.asarray(sum(terms.log_density(values[..., own]) for own, terms in self._kinds()))

    def _kinds(self) -> list[tuple[Integers, Constraints]]:
        assert self.cholesky is not None
        gaussian, poisson = kinds = np.flatnonzero(self.tau == 0), np.flatnonzero(self.tau > 0)
        normal, gamma = (Constraints(*(it[own] for it in _arrays(self))) for own in kinds)
        cholesky = self.cholesky[np.ix_(gaussian, gaussian)]
        return [(gaussian, replace(normal, cholesky=cholesky)), (poisson, gamma)]


def _arrays(terms: Constraints) -> tuple[Any, ...]:
    return terms.indices, terms.centre, terms.sigma, terms.tau, terms.lower, terms.upper
