"""A model's constraint terms, read as probability densities of its nuisance parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtr, ndtri, xlogy

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.errors import ComputationError

# Correlated values that leave their bounds are drawn again, at most this many times.
_MAX_REDRAWS = 2000
# A bound further than this many σ from the centre cuts off too little to matter.
_FAR_BOUND = 8.0
# Normal scores end here, where the distribution function runs out of digits.
_LARGEST_SCORE = 8.0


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
    """The bounds that fits keep to, this and ``upper``; infinite where there is none."""
    upper: Floats
    cholesky: Floats | None = None
    """The Cholesky factor of the covariance, if the terms are Gaussian and correlated."""

    @classmethod
    def none(cls) -> "Constraints":
        """Those of a model without constrained parameters."""
        return cls(np.empty(0, np.int64), *np.empty((5, 0)))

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

    def to_scores(self, values: Floats) -> Floats:
        """Map values to *scores*, in which a shift cannot carry them across a lower bound.

        A Gaussian term's is standard normal, also if bounds truncate it. A Poisson term's is the
        logarithm of the distance from its lower bound.
        """
        scores = (values - self.centre) / self.sigma
        gamma, cut = self.tau > 0, self._is_truncated
        scores[..., gamma] = np.log(np.maximum(values[..., gamma] - self.lower[gamma], 1e-300))
        sign, start, end = self._normal_range(cut)
        fraction = (ndtr(sign * scores[..., cut]) - start) / (end - start)
        scores[..., cut] = ndtri(fraction.clip(0, 1)).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        return scores

    def from_scores(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the values, and for each row the log Jacobian of that map, up to a constant."""
        values = self.centre + self.sigma * scores
        gamma, cut = self.tau > 0, self._is_truncated
        values[..., gamma] = self.lower[gamma] + np.exp(scores[..., gamma])
        sign, start, end = self._normal_range(cut)
        pulls = sign * ndtri(start + (end - start) * ndtr(scores[..., cut]))
        inside = self.centre[cut] + self.sigma[cut] * pulls.clip(-40, 40)
        values[..., cut] = inside.clip(self.lower[cut], self.upper[cut])
        pulls = (values[..., cut] - self.centre[cut]) / self.sigma[cut]
        stretch = (pulls**2 - scores[..., cut] ** 2).sum(axis=-1) / 2
        return values, np.asarray(stretch + scores[..., gamma].sum(axis=-1))

    def score_shift(self, fitted: Floats) -> Floats:
        """The shift of the scores that tilts the densities as a fit pulled them to ``fitted``."""
        shift = (fitted - self.centre.clip(self.lower, self.upper)) / self.sigma
        gamma, cut = self.tau > 0, self._is_truncated
        # A truncated density is narrower than its constraint, and yields less to the same pull.
        one_sigma = np.outer([-1, 1], np.ones(len(self)))
        width = np.diff(self.from_scores(one_sigma)[0], axis=0)[0] / (2 * self.sigma)
        shift[..., cut] *= width[cut]
        # The mean of a gamma density lies one count above its peak.
        peaks = np.maximum(fitted[..., gamma], 0), self.centre[gamma]
        shift[..., gamma] = np.log1p(peaks[0] * self.tau[gamma]) - np.log1p(
            peaks[1] * self.tau[gamma]
        )
        return np.asarray(shift)

    def fraction_above_bound(self) -> Floats:
        """The fraction of each Poisson term's density above its upper bound; 0 for others."""
        is_gamma, shape = self.tau > 0, self.centre * self.tau + 1
        end = np.where(is_gamma, self.upper, np.inf) * np.where(is_gamma, self.tau, 1.0)
        return np.asarray(1 - gammainc(np.where(is_gamma, shape, 1.0), end))

    @property
    def _is_truncated(self) -> Flags:
        room = np.minimum(self.centre - self.lower, self.upper - self.centre)
        return np.asarray((self.tau == 0) & (room < _FAR_BOUND * self.sigma))

    def _normal_range(self, columns: Any) -> tuple[Floats, Floats, Floats]:
        """A sign for each of these Gaussian terms, and ndtr(sign × pull) at its two bounds.

        That function is precise in its lower tail only, so a range in the upper one is mirrored.
        """
        bounds = np.array([self.lower[columns], self.upper[columns]])
        pulls = (bounds - self.centre[columns]) / self.sigma[columns]
        sign = np.where(pulls[0] > 0, -1.0, 1.0)
        start, end = ndtr(sign * pulls)
        return sign, start, end

    def _within_bounds(self, values: Floats) -> Flags:
        return (values >= self.lower) & (values <= self.upper)

    def _truncated_quantile(self, column: Integers, fraction: Floats) -> Floats:
        """For each entry, the value below which ``fraction`` of that column's density lies."""
        centre, sigma, tau = self.centre[column], self.sigma[column], self.tau[column]
        bounds = np.array([self.lower[column], self.upper[column]])
        sign, start, end = self._normal_range(column)
        values = centre + sign * sigma * ndtri(start + fraction * (end - start))
        if (gamma := tau > 0).any():
            shape = centre[gamma] * tau[gamma] + 1
            start, end = gammainc(shape, (bounds[:, gamma] * tau[gamma]).clip(0))
            values[gamma] = gammaincinv(shape, start + fraction[gamma] * (end - start)) / tau[gamma]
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
