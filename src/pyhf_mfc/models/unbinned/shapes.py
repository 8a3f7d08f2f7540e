"""The user's description of a shape, as a normalised density that can be sampled."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned.histograms import histogram_table, read_histogram
from pyhf_mfc.models.unbinned.table import Table
from pyhf_mfc.models.unbinned.tabulate import tabulate

# Quantiles that lead the tabulation to a distribution, however narrow it is.
_LANDMARKS = np.array([0, 1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.8, 0.97, 1 - 1e-3, 1 - 1e-6, 1])


@dataclass(frozen=True)
class Shape:
    """A product of tables over successive axes. Points have one row for each axis."""

    factors: tuple[Table, ...]
    error: float = 0.0
    """The share of events that the tables misplace, against the user's functions."""

    def density(self, points: Floats) -> Floats:
        first, *others = (table.density(points[axes]) for table, axes in self._with_axes())
        for other in others:
            first *= other
        return first

    def draw(self, uniforms: Floats) -> Floats:
        parts = [table.draw(uniforms[axes]) for table, axes in self._with_axes()]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _with_axes(self) -> Iterator[tuple[Table, slice]]:
        start = 0
        for table in self.factors:
            yield table, slice(start, start + len(table.nodes))
            start += len(table.nodes)


def build_shape(shape: Any, limits: Floats, label: str) -> Shape:
    """Normalise any kind of shape to ``limits`` (axes, 2)."""
    error = 0.0
    if (histogram := read_histogram(shape, label)) is not None:
        table = histogram_table(histogram, limits, label)
    elif isinstance(shape, list | tuple):
        return _product(shape, limits, label)
    elif hasattr(shape, "pdf"):
        table, error = _distribution_table(shape, limits, label)
    elif callable(shape) and not hasattr(shape, "pmf"):
        table, error = tabulate(lambda points: shape(*points), limits, label)
    else:
        raise InputError(
            f"The shape of {label} is of type {type(shape).__name__}. Give a continuous "
            "scipy.stats distribution, a function, or a histogram as (values, edges)."
        )
    if not 0 < table.integral < np.inf:
        raise InputError(
            f"The shape of {label} integrates to {table.integral:g} over the range. Check the "
            "range and the units; give a very narrow peak as a scipy.stats distribution."
        )
    return Shape((table,), error)


def common_span(shapes: Mapping[str, Any]) -> Floats:
    """The range that all histograms among the labelled shapes share."""
    histograms = filter(None, (read_histogram(shape, label) for label, shape in shapes.items()))
    spans = {tuple((axis[0], axis[-1]) for axis in each.edges) for each in histograms}
    if len(spans) != 1:
        cause = "The histograms span different ranges" if spans else "No shape is a histogram"
        raise InputError(f"{cause}, so the range is not known. Give range=(low, high).")
    return np.array(spans.pop())


def _product(shapes: list[Any] | tuple[Any, ...], limits: Floats, label: str) -> Shape:
    if len(shapes) != len(limits):
        raise InputError(
            f"The shape of {label} lists {len(shapes)} factors for {len(limits)} dimensions. "
            "Give one 1-D shape for each (low, high) pair of the range."
        )
    parts = [
        build_shape(shape, limits[axis : axis + 1], f"{label} on axis {axis}")
        for axis, shape in enumerate(shapes)
    ]
    return Shape(tuple(part.factors[0] for part in parts), sum(part.error for part in parts))


def _distribution_table(distribution: Any, limits: Floats, label: str) -> tuple[Table, float]:
    if len(limits) > 1:
        return tabulate(lambda points: distribution.pdf(points.T), limits, label)
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        landmarks = np.asarray(quantile(_LANDMARKS), dtype=float) if quantile else None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The distribution of {label} cannot be evaluated ({error}). Freeze it with one value "
            "for each parameter, as in scipy.stats.gamma(2.0)."
        ) from error
    return tabulate(lambda points: distribution.pdf(points[0]), limits, label, landmarks)
