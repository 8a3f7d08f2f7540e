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
from pyhf_mfc.models.minuit.extended import (
    ExtendedBinned,
    ExtendedLikelihood,
    ExtendedUnbinned,
)

# The sampler evaluates the density at this many points in a call, so that it is compiled once.
_POINTS_IN_CALL = 4096


class JaxBinned(ExtendedBinned):
    """Poisson counts. As in ``ExtendedBinnedNLL``, a bin expects no less than zero."""

    def cost(self, data: Any) -> Any:
        """Return the cost function of one data set."""
        return _with_signature(self, partial(self._deviance, data))

    def _deviance(self, counts: Any, args: list[Any]) -> Any:
        jnp, expected = import_jax().numpy, self._traced_counts(args)
        # The logarithm must not see an empty bin, whose gradient would be 0/0.
        ratio = jnp.where(counts > 0, expected, 1.0) / jnp.maximum(counts, 1.0)
        return 2 * (expected - counts - counts * jnp.log(ratio)).sum()

    def _traced_counts(self, args: Any) -> Any:
        jnp, corners = import_jax().numpy, self._edges
        if isinstance(corners, list):
            corners = np.array([it.ravel() for it in np.meshgrid(*corners, indexing="ij")])
        below = _checked_output(self.function(corners, *args), corners.shape[-1], "edge")
        counts = below.reshape([size + 1 for size in self._shape])
        for axis in range(counts.ndim):
            counts = jnp.diff(counts, axis=axis)
        return jnp.where(counts < 0, 0.0, counts)

    def _expected(self, args: tuple[float, ...]) -> Floats:
        compiled = self._compiled = self._compiled or JaxFunction(self._traced_counts)
        return np.asarray(compiled(np.array(args)))


class JaxUnbinned(ExtendedUnbinned):
    """A Poisson number of events."""

    _batch_size = BATCH_SIZE

    def cost(self, data: Any) -> Any:
        """Return the cost function of one data set."""
        return _with_signature(self, partial(self._deviance, data))

    def _deviance(self, events: Any, args: list[Any]) -> Any:
        total, density = self._traced_density(events, args)
        return 2 * (total - import_jax().numpy.log(density).sum())

    def _traced_density(self, events: Any, args: Any) -> tuple[Any, Any]:
        total, density = self.function(events, *args)
        if np.ndim(density) == 0:
            density = import_jax().numpy.full(events.shape[-1], density)
        return total, _checked_output(density, events.shape[-1], "event")

    def _scaled_pdf(self, events: Floats, args: tuple[float, ...]) -> Any:
        compiled = self._compiled = self._compiled or JaxFunction(self._traced_density)
        count = events.shape[-1]
        blocks = np.arange(count + -count % _POINTS_IN_CALL).reshape(-1, _POINTS_IN_CALL)
        parts = [compiled(events.take(it, -1, mode="clip"), np.array(args)) for it in blocks]
        return parts[0][0], np.concatenate([density for _, density in parts])[:count]


def _with_signature(likelihood: ExtendedLikelihood, main: Callable[[list[Any]], Any]) -> Any:
    """Return the cost as a function with named parameters."""
    parameters = dict(list(describe(likelihood.function, annotations=True).items())[1:])

    def cost(*args: Any) -> Any:
        return main(list(args))

    # This attribute is iminuit's documented way to state a signature and its limits.
    cost._parameters = parameters  # type: ignore[attr-defined]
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
