"""The two extended likelihoods for ``backend="jax"``, which cannot trace iminuit's own classes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from iminuit.util import describe

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.fitting.jax.cost import BATCH_SIZE, JaxFunction, import_jax
from pyhf_mfc.models.minuit.builtin_costs import SINGLE_PRECISION
from pyhf_mfc.models.minuit.terms import PoissonCounts, PoissonEvents

# The sampler evaluates the density at this many points in a call, so that it is compiled once.
_POINTS_IN_CALL = 4096


class JaxCounts(PoissonCounts):
    """Poisson counts. As in ``ExtendedBinnedNLL``, a bin expects no less than zero."""

    def cost_of(self, data: Floats) -> Any:
        return _with_signature(partial(self._deviance, data), self.cost)

    def _deviance(self, counts: Any, *args: Any) -> Any:
        jnp, expected = import_jax().numpy, self._traced_counts(args)
        # The logarithm must not see an empty bin, whose gradient would be 0/0.
        ratio = jnp.where(counts > 0, expected, 1.0) / jnp.maximum(counts, 1.0)
        return 2 * (expected - counts - counts * jnp.log(ratio)).sum()

    def _traced_counts(self, args: Any) -> Any:
        jnp, corners = import_jax().numpy, self.cost.xe
        if isinstance(corners, tuple):
            corners = np.array([it.ravel() for it in np.meshgrid(*corners, indexing="ij")])
        below = _checked_output(self.cost.scaled_cdf(corners, *args), corners.shape[-1], "edge")
        counts = below.reshape([size + 1 for size in self.cost.data.shape])
        for axis in range(counts.ndim):
            counts = jnp.diff(counts, axis=axis)
        return jnp.where(counts < 0, 0.0, counts)

    def _expected(self, point: Floats, subject: str) -> Floats:
        compiled = self._compiled = self._compiled or JaxFunction(self._counts_at)
        return np.asarray(compiled(point))

    def _counts_at(self, point: Any) -> Any:
        return self._traced_counts(self.place.arguments(point))


class JaxEvents(PoissonEvents):
    """A Poisson number of events."""

    _batch_size = BATCH_SIZE

    def cost_of(self, data: Floats) -> Any:
        return _with_signature(partial(self._deviance, data), self.cost)

    def _deviance(self, events: Any, *args: Any) -> Any:
        total, density = self._traced_density(events, args)
        return 2 * (total - import_jax().numpy.log(density).sum())

    def _traced_density(self, events: Any, args: Any) -> tuple[Any, Any]:
        total, density = self.cost._model(events, *args)
        if np.ndim(density) == 0:
            density = import_jax().numpy.full(events.shape[-1], density)
        return total, _checked_output(density, events.shape[-1], "event")

    def _density_at(self, events: Any, point: Any) -> tuple[Any, Any]:
        return self._traced_density(events, self.place.arguments(point))

    def _scaled_pdf(self, events: Floats, point: Floats) -> Any:
        compiled = self._compiled = self._compiled or JaxFunction(self._density_at)
        count = events.shape[-1]
        blocks = np.arange(count + -count % _POINTS_IN_CALL).reshape(-1, _POINTS_IN_CALL)
        parts = [compiled(events.take(it, -1, mode="clip"), point) for it in blocks]
        return parts[0][0], np.concatenate([density for _, density in parts])[:count]


def _with_signature(function: Callable[..., Any], like: Any) -> Any:
    """Return ``function`` with the parameters and the limits of iminuit's cost ``like``."""

    def cost(*args: Any) -> Any:
        return function(*args)

    # This attribute is iminuit's documented way to state a signature and its limits.
    cost._parameters = describe(like, annotations=True)  # type: ignore[attr-defined]
    return cost


def _checked_output(values: Any, count: int, what: str) -> Any:
    """Return what the user's function gave, if that is a double for each of ``count`` places."""
    values = import_jax().numpy.asarray(values)
    if values.shape != (count,):
        raise InputError(
            f"The model function returns an array of shape {values.shape}, but must return one "
            f"value for each {what}."
        )
    if values.dtype == np.float32:
        raise InputError(SINGLE_PRECISION)
    return values
