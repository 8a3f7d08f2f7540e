"""iminuit's two extended likelihoods, each with a sampler that draws from it.

They are what ``MinuitModel.binned`` and ``MinuitModel.unbinned`` are built from.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from iminuit.cost import Cost, ExtendedBinnedNLL, ExtendedUnbinnedNLL
from iminuit.util import describe

from pyhf_mfc._util.arguments import rounded_counts
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.memory import require_memory
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import Traits
from pyhf_mfc.models.minuit.deviance import array_advice
from pyhf_mfc.models.unbinned.events import checked_points, checked_range
from pyhf_mfc.models.unbinned.table import DensityTable
from pyhf_mfc.models.unbinned.tabulate import tabulate

# The integral that scaled_pdf states may differ from that of its density by this fraction. Toys
# are drawn from the density, so a larger difference would make them disagree with the likelihood.
_INTEGRAL_TOLERANCE = 1e-3
# Each coordinate of the events in a batch of toys is held twice: drawn, and in its cost.
_BYTES_PER_COORDINATE = 2 * 8


class _Named:
    """A function f(x, par) or f(x, *args), which iminuit then sees as f(x, s, b)."""

    def __init__(self, function: Callable[..., Any], names: list[str], takes_array: bool) -> None:
        self.function, self.takes_array = function, takes_array
        # This attribute is iminuit's documented way to state a signature.
        self._parameters = dict.fromkeys(["the data", *names])

    def __call__(self, x: Any, *args: Any) -> Any:
        if not self.takes_array:
            return self.function(x, *args)
        # JAX's traced numbers must be joined by JAX.
        numpy = args[0].__array_namespace__() if hasattr(args[0], "aval") else np
        return self.function(x, numpy.array(args))


class ExtendedLikelihood(ABC):
    """A main measurement, with its cost and its sampler.

    ``function`` is the user's ``scaled_cdf`` or ``scaled_pdf``, and ``arguments`` are the names of
    its parameters.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function) or isinstance(function, Cost):
            raise InputError(
                f"The model function is of type {type(function).__name__}. Give the function "
                "f(x, s, b) that iminuit's cost is built from; the data go to interval."
            )
        self.function = function
        self.arguments: list[str] = describe(function)[1:]
        self.clear_cache()

    def clear_cache(self) -> None:
        """Forget what the sampler has computed from ``function``."""
        # Many toys in a row are thrown at one point, so the last one is kept with its expectation.
        self._last: tuple[tuple[float, ...], Any] | None = None
        self._compiled: Any = None  # For JAX

    def __getstate__(self) -> dict[str, Any]:
        """Leave the expectation out of a pickle; a worker computes the one that it needs."""
        return self.__dict__ | {"_last": None}

    def name_parameters(self, poi: str, parameters: list[str]) -> None:
        """Match the function to the model's ``parameters``, or refuse them.

        A function of one array, f(x, par), or of ``*args`` gets all of them, in their order.
        """
        stated = self.arguments
        takes_array = len(stated) == 1 < len(parameters) and stated[0] not in parameters
        if takes_array or not stated:
            self.function = _Named(self.function, parameters, takes_array)
            self.arguments = list(parameters)
        elif poi not in stated or not set(stated) <= set(parameters):
            raise InputError(
                f"The model function has the parameters {stated}, but the POI is {poi!r} and with "
                f"init there are {parameters}. Name one of them as poi, and give init a starting "
                "value for each of the others." + array_advice(stated, parameters)
            )

    @abstractmethod
    def checked(self, data: Any) -> Floats:
        """Return the user's events or counts as an array, or raise InputError."""

    @abstractmethod
    def _main_cost(self, data: Floats) -> Any:
        """Return iminuit's cost function of the events or counts."""

    @abstractmethod
    def _expected(self, args: tuple[float, ...]) -> Any:
        """Return the expected counts or a table of the density, for values of ``arguments``."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, expected: Any) -> Floats:
        """Draw events or counts from what ``_expected`` returns."""

    def __call__(self, data: Any) -> Any:
        return self.cost(data)

    def cost(self, data: Any) -> Any:
        """Return the cost function of one data set."""
        return self._main_cost(data)

    def sample(self, rng: np.random.Generator, params: dict[str, float]) -> Floats:
        """Draw one data set."""
        args, last = tuple(params[name] for name in self.arguments), self._last
        if last is None or last[0] != args:
            last = self._last = args, self._expected(args)
        return self._draw(rng, last[1])

    def _as_text(self, args: tuple[float, ...]) -> str:
        """Write the values of ``arguments`` for a message, as in "s=1, b=20"."""
        return ", ".join(f"{name}={x:g}" for name, x in zip(self.arguments, args, strict=True))


class ExtendedBinned(ExtendedLikelihood):
    """Poisson counts, with the expectation that ExtendedBinnedNLL itself computes."""

    def __init__(self, scaled_cdf: Callable[..., Any], edges: Any) -> None:
        super().__init__(scaled_cdf)
        try:
            axes = [np.array(axis, float) for axis in (edges if np.iterable(edges[0]) else [edges])]
        except (TypeError, ValueError, IndexError):
            axes = [np.empty(0)]
        if not all(axis.ndim == 1 < len(axis) and (np.diff(axis) > 0).all() for axis in axes):
            raise InputError("Give the edges as an increasing array, or one such for each axis.")
        self._edges = axes[0] if len(axes) == 1 else axes
        self._shape = tuple(len(axis) - 1 for axis in axes)

    @cached_property
    def _empty_cost(self) -> Any:
        """The sampler needs only the prediction of this cost, so its counts do not matter."""
        return self._main_cost(np.zeros(self._shape))

    def checked(self, data: Any) -> Floats:
        remedy = f"Give the unweighted counts as an array of shape {self._shape}."
        try:
            counts = rounded_counts(np.array(data, dtype=float, ndmin=1))
        except (TypeError, ValueError) as error:
            raise InputError(f"The data are not an array of numbers. {remedy}") from error
        if counts.shape != self._shape:
            raise InputError(f"The data have shape {counts.shape}. {remedy}")
        if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))).any():
            raise InputError(f"The data hold {counts[bad][0]:g}, which is not a count. {remedy}")
        return counts

    def _main_cost(self, data: Floats) -> Any:
        return ExtendedBinnedNLL(data, self._edges, self.function)

    def _draw(self, rng: np.random.Generator, expected: Floats) -> Floats:
        return np.asarray(rng.poisson(expected), dtype=float)

    def _expected(self, args: tuple[float, ...]) -> Floats:
        return np.asarray(self._empty_cost.prediction(args))


class ExtendedUnbinned(ExtendedLikelihood):
    """A Poisson number of events, drawn from a table of the scaled density."""

    _batch_size = Traits.batch_size

    def __init__(self, scaled_pdf: Callable[..., Any], limits: Any) -> None:
        super().__init__(scaled_pdf)
        self._limits = checked_range(limits)

    def checked(self, data: Any) -> Floats:
        return self._as_iminuit(checked_points(data, self._limits, axis_first=True))

    def _main_cost(self, data: Floats) -> Any:
        return ExtendedUnbinnedNLL(data, self.function)

    def _draw(self, rng: np.random.Generator, expected: DensityTable) -> Floats:
        uniforms = rng.random((len(self._limits), rng.poisson(expected.integral)))
        return self._as_iminuit(expected.draw(uniforms))

    def _scaled_pdf(self, events: Floats, args: tuple[float, ...]) -> Any:
        return self.function(events, *args)

    def _expected(self, args: tuple[float, ...]) -> DensityTable:
        """Tabulate the density, and check it against the integral that scaled_pdf states."""

        def density(points: Floats) -> Any:
            return self._scaled_pdf(self._as_iminuit(points), args)[1]

        table, error = tabulate(density, self._limits, f"scaled_pdf with {self._as_text(args)}")
        stated = float(self._scaled_pdf(self._as_iminuit(self._limits.mean(1)[:, None]), args)[0])
        if not abs(stated - table.integral) <= (_INTEGRAL_TOLERANCE + 2 * error) * stated:
            raise InputError(
                f"With {self._as_text(args)}, scaled_pdf states an integral of {stated:g}, but its "
                f"density integrates to {table.integral:g} over the range. Normalise each shape "
                "to the range, as scipy.stats.truncnorm does."
            )
        require_memory(
            stated * len(self._limits) * self._batch_size * _BYTES_PER_COORDINATE,
            f"Toys of {stated:.3g} events each, for {self._as_text(args)},",
            "Check the rates, which are numbers of events. If they are right, use a binned model.",
        )
        return table

    @staticmethod
    def _as_iminuit(points: Floats) -> Floats:
        """iminuit takes an array of (dimensions, events), but a flat one in one dimension."""
        return points[0] if len(points) == 1 else points
