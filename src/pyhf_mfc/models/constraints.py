"""A model's constraint terms, read as probability densities of its nuisance parameters."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri, xlogy

from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.protocol import Datasets, Model

# Correlated values that leave their bounds are drawn again, at most this many times.
_MAX_REDRAWS = 2000


@dataclass(frozen=True)
class Constraints:
    """The densities of the constrained parameters around some auxiliary data, within their bounds.

    A Gaussian term gives a normal density. A Poisson term with the count n gives a gamma density
    with the shape n + 1. Each array has an entry for each constrained parameter.
    """

    indices: Integers
    """Where each stands in a parameter point."""
    centre: Floats
    """The value that the auxiliary data prefer."""
    sigma: Floats
    """The standard deviation."""
    tau: Floats
    """The count that a Poisson term expects when the parameter is 1; 0 for a Gaussian term."""
    lower: Floats
    upper: Floats
    cholesky: Floats | None = None
    """The Cholesky factor of the covariance, if the terms are Gaussian and correlated."""

    def __len__(self) -> int:
        return len(self.indices)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Return ``size`` rows of values."""
        if self.cholesky is not None:
            return self._draw_correlated(rng, size, self.cholesky)
        gamma = self.tau > 0
        shape, tau = self.centre[gamma] * self.tau[gamma] + 1, self.tau[gamma]
        values = self.centre + self.sigma * rng.standard_normal((size, len(self)))
        values[:, gamma] = rng.gamma(shape, 1 / tau, (size, len(tau)))
        # Inverting the distribution is slow, so only the values that are out of bounds get it.
        row, column = np.nonzero(~self._within_bounds(values))
        values[row, column] = self._truncated_quantile(column, rng.random(len(row)))
        return values

    def log_density(self, values: Floats) -> Floats:
        """The log density of each row of ``values``, up to a constant; -inf out of bounds."""
        gamma, offset = self.tau > 0, values - self.centre
        if self.cholesky is None:
            pulls = offset[..., ~gamma] / self.sigma[~gamma]
        else:
            pulls = np.einsum("jk,...k->...j", np.linalg.inv(self.cholesky), offset)
        count, expected = self.centre[gamma] * self.tau[gamma], values[..., gamma] * self.tau[gamma]
        density = log_poisson(count, expected).sum(axis=-1) - (pulls**2).sum(axis=-1) / 2
        return np.where(self._within_bounds(values).all(axis=-1), density, -np.inf)

    def _within_bounds(self, values: Floats) -> Flags:
        return (values >= self.lower) & (values <= self.upper)

    def _truncated_quantile(self, column: Integers, share: Floats) -> Floats:
        """For each entry, the value below which ``share`` of that column's density lies."""
        centre, sigma, tau = self.centre[column], self.sigma[column], self.tau[column]
        bounds = np.array([self.lower[column], self.upper[column]])
        # The normal distribution function is precise in its lower tail only, so mirror the upper.
        sign = np.where(bounds[0] > centre, -1.0, 1.0)
        start, end = ndtr(sign * (bounds - centre) / sigma)
        values = centre + sign * sigma * ndtri(start + share * (end - start))
        if (gamma := tau > 0).any():
            shape = centre[gamma] * tau[gamma] + 1
            start, end = gammainc(shape, (bounds[:, gamma] * tau[gamma]).clip(0))
            values[gamma] = gammaincinv(shape, start + share[gamma] * (end - start)) / tau[gamma]
        # Bounds dozens of σ away leave no density to speak of, and the value goes to the nearer.
        return np.asarray(np.clip(np.where(np.isfinite(values), values, centre), *bounds))

    def _draw_correlated(self, rng: np.random.Generator, size: int, cholesky: Floats) -> Floats:
        values, missing = np.empty((size, len(self))), np.arange(size)
        for _ in range(_MAX_REDRAWS):
            noise = rng.standard_normal((len(missing), len(self)))
            values[missing] = self.centre + np.einsum("jk,nk->nj", cholesky, noise)
            missing = missing[~self._within_bounds(values[missing]).all(axis=1)]
            if not len(missing):
                return values
        raise ComputationError(
            "The limits of the constrained parameters exclude nearly all that their constraints "
            "allow. Check the limits against the constraints' values."
        )


def log_poisson(count: Floats, expected: Floats) -> Floats:
    """ln P(count | expected) less its maximum, which keeps the precision at large counts."""
    expected = np.maximum(expected, 0.0)
    return np.asarray(xlogy(count, expected / np.where(count > 0, count, 1.0)) + (count - expected))


class ConstrainedModel(Model):
    """A model of the package's own, which can tell its auxiliary data from its main measurement.

    The hybrid construction needs that. The last two methods serve any model, one toy at a time.
    """

    @abstractmethod
    def constraints(self, data: Any) -> Constraints | None:
        """Return the constraint terms around the auxiliary data in ``data``; None if unknown."""

    @abstractmethod
    def with_auxiliary(self, data: Any, source: Any | None) -> Any:
        """Return ``data`` with the auxiliary data of ``source``, or with the nominal ones."""

    def sample_main(self, rng: np.random.Generator, points: Floats, source: Any) -> Datasets:
        """Draw one main measurement at each point. The auxiliary data are those of ``source``."""
        return [self.with_auxiliary(self.sample(rng, point, 1)[0], source) for point in points]

    def log_density_each(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L of each data set at points of its own: ``points[i]`` has a row for each.

        All the data sets have the same auxiliary data.
        """
        pairs = zip(datasets, points, strict=True)
        return np.array([self.log_density([data], own)[0] for data, own in pairs])


def constraints_of(model: Model, data: Any) -> Constraints | None:
    """The constraint terms of any model; None if it has nuisance parameters and does not say."""
    known = model.constraints(data) if isinstance(model, ConstrainedModel) else None
    bounds = model.traits.bounds or [(0.0, 1.0)] * len(model.parameters)
    floating = {name for name, (a, b) in zip(model.parameters, bounds, strict=True) if a < b}
    if known is None and floating <= {model.poi}:
        return Constraints(np.empty(0, np.int64), *np.empty((5, 0)))
    return known
