"""Matching cost functions and samplers for iminuit's extended likelihoods."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from iminuit.cost import ExtendedBinnedNLL, ExtendedUnbinnedNLL, NormalConstraint
from iminuit.util import describe

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned.events import checked_points, checked_range
from pyhf_mfc.models.unbinned.table import DensityTable
from pyhf_mfc.models.unbinned.tabulate import tabulate

# How far, as a share, the integral that scaled_pdf states may be from that of its density.
_INTEGRAL_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Measured:
    """One experiment: its events or counts, and the measured values of each constraint."""

    data: Floats
    measurements: tuple[Floats, ...]


class Recipe(ABC):
    """A main measurement times Gaussian constraints, whose values fluctuate in toys."""

    def __init__(self, function: Callable[..., Any], constraints: Any) -> None:
        self.function = function
        self.arguments: list[str] = describe(function)[1:] if callable(function) else []
        if not self.arguments:
            raise InputError(
                "The model function must name its parameters after the data, as in f(x, s, b)."
            )
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        if not all(
            isinstance(each, NormalConstraint) and len(each.value) == each.npar for each in listed
        ):
            raise InputError(
                "Give constraints as an iminuit.cost.NormalConstraint, or a list of them, with "
                "one value for each parameter. Other kinds need MinuitModel(cost, sample)."
            )
        self._stated = tuple(each.value.astype(float) for each in listed)
        self._constraints = [
            (describe(each), np.diag(matrix) if (matrix := each.covariance).ndim == 1 else matrix)
            for each in listed
        ]

    @abstractmethod
    def _checked(self, data: Any) -> Floats: ...

    @abstractmethod
    def _main_cost(self, data: Floats) -> Any: ...

    @abstractmethod
    def _main_sample(self, rng: np.random.Generator, args: tuple[float, ...]) -> Floats: ...

    def prepare(self, data: Any) -> Measured:
        given = data if isinstance(data, Measured) else Measured(data, self._stated)
        return Measured(self._checked(given.data), given.measurements)

    def cost(self, data: Any) -> Any:
        given = data if isinstance(data, Measured) else self.prepare(data)
        total = self._main_cost(given.data)
        for (names, covariance), values in zip(self._constraints, given.measurements, strict=True):
            error = covariance if len(names) > 1 else np.sqrt(covariance[0])
            total = total + NormalConstraint(names, values, error)
        return total

    def sample(self, rng: np.random.Generator, params: dict[str, float]) -> Measured:
        data = self._main_sample(rng, tuple(params[name] for name in self.arguments))
        measurements = tuple(
            [params[name] for name in names]
            + np.linalg.cholesky(covariance) @ rng.standard_normal(len(names))
            for names, covariance in self._constraints
        )
        return Measured(data, measurements)

    def _name(self, args: tuple[float, ...]) -> str:
        return ", ".join(f"{name}={x:g}" for name, x in zip(self.arguments, args, strict=True))


class Binned(Recipe):
    """Poisson counts, with the expectation that ExtendedBinnedNLL itself computes."""

    def __init__(self, scaled_cdf: Callable[..., Any], edges: Any, constraints: Any) -> None:
        super().__init__(scaled_cdf, constraints)
        try:
            axes = [np.array(axis, float) for axis in (edges if np.iterable(edges[0]) else [edges])]
        except (TypeError, ValueError, IndexError):
            axes = [np.empty(0)]
        if not all(axis.ndim == 1 < len(axis) and (np.diff(axis) > 0).all() for axis in axes):
            raise InputError("Give the edges as an increasing array, or one such for each axis.")
        self._edges = axes[0] if len(axes) == 1 else axes
        self._shape = tuple(len(axis) - 1 for axis in axes)
        self._empty_cost = self._main_cost(np.zeros(self._shape))

    def _checked(self, data: Any) -> Floats:
        remedy = f"Give the unweighted counts as an array of shape {self._shape}."
        try:
            counts = np.array(data, dtype=float, ndmin=1)
        except (TypeError, ValueError) as error:
            raise InputError(f"The data are not an array of numbers. {remedy}") from error
        if counts.shape != self._shape:
            raise InputError(f"The data have shape {counts.shape}. {remedy}")
        if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))).any():
            raise InputError(f"The data hold {counts[bad][0]:g}, which is not a count. {remedy}")
        return counts

    def _main_cost(self, data: Floats) -> Any:
        return ExtendedBinnedNLL(data, self._edges, self.function)

    def _main_sample(self, rng: np.random.Generator, args: tuple[float, ...]) -> Floats:
        return np.asarray(rng.poisson(self._empty_cost.prediction(args)), dtype=float)


class Unbinned(Recipe):
    """A Poisson number of events, drawn from a table of the scaled density."""

    def __init__(self, scaled_pdf: Callable[..., Any], limits: Any, constraints: Any) -> None:
        super().__init__(scaled_pdf, constraints)
        self._limits = checked_range(limits)
        # Toys come in runs at one point, so the last table is kept.
        self._last: tuple[tuple[float, ...], DensityTable] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def _checked(self, data: Any) -> Floats:
        return self._as_iminuit(checked_points(data, self._limits, axis_first=True))

    def _main_cost(self, data: Floats) -> Any:
        return ExtendedUnbinnedNLL(data, self.function)

    def _main_sample(self, rng: np.random.Generator, args: tuple[float, ...]) -> Floats:
        last = self._last
        if last is None or last[0] != args:
            last = self._last = args, self._tabulate(args)
        uniforms = rng.random((len(self._limits), rng.poisson(last[1].integral)))
        return self._as_iminuit(last[1].draw(uniforms))

    def _tabulate(self, args: tuple[float, ...]) -> DensityTable:
        def density(points: Floats) -> Any:
            return self.function(self._as_iminuit(points), *args)[1]

        table, error = tabulate(density, self._limits, f"scaled_pdf with {self._name(args)}")
        stated = float(self.function(self._as_iminuit(self._limits.mean(1)[:, None]), *args)[0])
        if not abs(stated - table.integral) <= (_INTEGRAL_TOLERANCE + 2 * error) * stated:
            raise InputError(
                f"With {self._name(args)}, scaled_pdf states an integral of {stated:g}, but its "
                f"density integrates to {table.integral:g} over the range. Normalise each shape "
                "to the range, as scipy.stats.truncnorm does."
            )
        return table

    @staticmethod
    def _as_iminuit(points: Floats) -> Floats:
        return points[0] if len(points) == 1 else points
