"""Gaussian constraints that we add to a cost, and whose measured values we draw in toys."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from iminuit.cost import CostSum, NormalConstraint
from iminuit.util import describe

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.hybrid.constraints import Constraints


@dataclass(frozen=True, eq=False)
class Experiment:
    """One data set: its main data, and the measured values of each constraint.

    The names of the fields enter the hash that toy files hold, so they must not change.
    """

    data: Any
    measurements: tuple[Floats, ...]


class NormalTerm:
    """One ``NormalConstraint`` on some of ``parameters``. Uncorrelated errors need no matrix."""

    def __init__(self, constraint: Any, parameters: Sequence[str]) -> None:
        places = {name: place for place, name in enumerate(parameters)}
        self.stated: Floats = np.array(constraint.value, dtype=float)
        self.names: list[str] = describe(constraint)
        # A cost that takes its parameters as one array may have a constraint on all of that array.
        is_array = len(self.names) == 1 < len(self.stated) == len(parameters)
        if is_array and self.names[0] not in places:
            self.names = list(parameters)
        if unknown := [name for name in self.names if name not in places]:
            raise InputError(
                f"A NormalConstraint names {listing(unknown)}, but the parameters are "
                f"{listing(parameters)}. Correct the name, or give it a starting value."
            )
        covariance = np.array(constraint.covariance, dtype=float)
        variances = covariance if covariance.ndim == 1 else np.diag(covariance)
        is_finite = np.isfinite(self.stated).all() and np.isfinite(covariance).all()
        if len(self.names) != len(self.stated) or not (is_finite and (variances > 0).all()):
            raise InputError(
                f"The NormalConstraint on {listing(self.names)} needs one finite value and one "
                "error above zero for each parameter that it names. Fix a parameter that is exact."
            )
        self.indices = np.array([places[name] for name in self.names])
        self.is_correlated = np.count_nonzero(covariance) > len(variances)
        self.precision = np.linalg.inv(covariance) if self.is_correlated else 1 / variances
        """The inverse of the covariance matrix, or of each variance."""
        self._root = np.linalg.cholesky(covariance) if self.is_correlated else np.sqrt(variances)

    def weighted(self, values: Any) -> Any:
        """Multiply by the inverse covariance. JAX can trace this."""
        return (self.precision * values).sum(-1) if self.is_correlated else self.precision * values

    def draw(self, rng: np.random.Generator, point: Floats) -> Floats:
        """Draw the measured values, given the true values of all parameters."""
        noise = rng.standard_normal(len(self.indices))
        offsets = self._root @ noise if self.is_correlated else self._root * noise
        return np.asarray(point[self.indices] + offsets)


class NormalCost:
    """-2 ln L of a constraint's measured values, as a function of the array of its parameters."""

    def __init__(self, term: NormalTerm, measured: Any) -> None:
        self._term, self._measured = term, measured

    def __call__(self, values: Any) -> Any:
        offsets = values - self._measured
        return (offsets * self._term.weighted(offsets)).sum()

    def grad(self, values: Floats) -> Any:
        """Return the gradient, under the name that iminuit looks for."""
        return 2 * self._term.weighted(values - self._measured)


def normal_terms(constraints: Any, parameters: Sequence[str]) -> list[NormalTerm]:
    """Check the argument ``constraints``, and return a term for each of them."""
    listed = constraints if isinstance(constraints, list | tuple | CostSum) else [constraints]
    if not all(isinstance(each, NormalConstraint) for each in listed):
        raise InputError(
            "Give constraints as an iminuit.cost.NormalConstraint, or a list of them. Other "
            "kinds belong in the two functions of MinuitModel(cost, sample)."
        )
    return [NormalTerm(each, parameters) for each in listed]


def joint_density(terms: Sequence[NormalTerm], data: Experiment, bounds: Floats) -> Constraints:
    """Return the product of the terms, as a density of the parameters that are not fixed."""
    lower, upper = bounds.T
    is_correlated = any(term.is_correlated for term in terms)
    diagonal, weighted = np.zeros((2, len(bounds)))
    matrix = np.zeros((len(bounds) * is_correlated,) * 2)
    for term, measured in zip(terms, data.measurements, strict=True):
        weighted[term.indices] += term.weighted(measured)
        if term.is_correlated:
            matrix[np.ix_(term.indices, term.indices)] += term.precision
        else:
            diagonal[term.indices] += term.precision
    cholesky = None
    if is_correlated:
        matrix += np.diag(diagonal)
        free = np.flatnonzero((lower < upper) & (np.diag(matrix) > 0))
        # A fixed parameter shifts the density of those that it is correlated with.
        weighted -= matrix @ np.where(lower < upper, 0.0, lower)
        covariance = np.linalg.inv(matrix[np.ix_(free, free)])
        centre, variances = covariance @ weighted[free], np.diag(covariance)
        if np.count_nonzero(covariance) > len(free):
            cholesky = np.linalg.cholesky(covariance)
    else:
        free = np.flatnonzero((lower < upper) & (diagonal > 0))
        variances = 1 / diagonal[free]
        centre = variances * weighted[free]
    sigma, tau = np.sqrt(variances), np.zeros(len(free))
    return Constraints(free, centre, sigma, tau, lower[free], upper[free], cholesky)
