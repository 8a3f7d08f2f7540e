"""One source of events in an unbinned model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned.table import DensityTable
from pyhf_mfc.models.unbinned.tabulate import tabulate


@dataclass(frozen=True, eq=False)
class Component:
    """A signal or a background of an ``UnbinnedModel``.

    Args:
        shape: A frozen ``scipy.stats`` distribution; a function of one array for each dimension;
            a histogram of event counts, as ``(values, edges)`` or as a ``hist`` object; or a list
            of independent 1-D shapes, one for each dimension. It is normalised to the range.
        rate: The expected number of events inside the range; for the signal, at a POI of 1.
        uncertainty: Makes ``rate`` a Gaussian measurement with this error, in events.
        free: Fits the rate with no constraint; ``rate`` is then a rough estimate.
        name: Names a background in messages, and its rate among the parameters.
    """

    shape: Any
    rate: float
    _: KW_ONLY
    uncertainty: float | None = None
    free: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        for option, value in (("rate", self.rate), ("uncertainty", self.uncertainty or 0.0)):
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(
                    f"A component's {option} is {value!r}. Give a finite number of events, "
                    "zero or more."
                )
        if self.free and self.uncertainty is not None:
            raise InputError(
                "A component is free and also has an uncertainty. Give free=True for a rate that "
                "only the events determine, or the uncertainty for one that was measured."
            )


# Quantiles that lead the tabulation to a distribution, however narrow it is.
_LANDMARKS = np.array([0, 1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.8, 0.97, 1 - 1e-3, 1 - 1e-6, 1])


@dataclass(frozen=True)
class Shape:
    """A product of tables over successive axes. Points have one row for each axis."""

    factors: tuple[DensityTable, ...]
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

    def _with_axes(self) -> Iterator[tuple[DensityTable, slice]]:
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


def _distribution_table(
    distribution: Any, limits: Floats, label: str
) -> tuple[DensityTable, float]:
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


class Histogram(NamedTuple):
    contents: Floats
    edges: list[Floats]


def read_histogram(shape: Any, label: str) -> Histogram | None:
    """Return the checked histogram, or None if ``shape`` is something else."""
    if hasattr(shape, "axes") and hasattr(shape, "kind"):
        if shape.kind != "COUNT" or any(axis.traits.discrete for axis in shape.axes):
            raise InputError(
                f"The histogram of {label} does not hold counts on continuous axes. Give a plain "
                "histogram, not a profile or one of categories."
            )
        # Not to_numpy, which lowers the last edge and would leave events on it with no density.
        shape = shape.values(), [[axis[0][0], *(top for _, top in axis)] for axis in shape.axes]
    if not (isinstance(shape, tuple | list) and len(shape) > 1):
        return None
    if (contents := _numbers(shape[0])) is None:
        return None
    # numpy.histogramdd gathers the edges in one list; histogram and histogram2d do not.
    given: Any = shape[1:]
    if len(given) == 1 and np.iterable(given[0]) and all(map(np.iterable, given[0])):
        given = given[0]
    edges = [axis for axis in map(_numbers, given) if axis is not None]
    if not contents.size or [axis.shape for axis in edges] != [(n + 1,) for n in contents.shape]:
        raise InputError(
            f"The histogram of {label} has values of shape {contents.shape} that do not suit its "
            "edges. Give (values, edges), with one more edge than bins on each axis."
        )
    if not all(np.isfinite(axis).all() and (np.diff(axis) > 0).all() for axis in edges):
        raise InputError(f"The bin edges of {label} must be finite and increasing. Mend them.")
    if (bad := ~(np.isfinite(contents) & (contents >= 0))).any():
        raise InputError(
            f"The histogram of {label} holds {contents[bad][0]:g} in bin "
            f"{np.argwhere(bad)[0].tolist()}. Merge bins until all are finite and not negative."
        )
    return Histogram(contents, edges)


def histogram_table(histogram: Histogram, limits: Floats, label: str) -> DensityTable:
    """The density over ``limits``; it is zero where the histogram does not reach."""
    if len(histogram.edges) != len(limits):
        raise InputError(
            f"The histogram of {label} has {len(histogram.edges)} axes where {len(limits)} are "
            "needed. Give one axis for each (low, high) pair of the range."
        )
    volumes = reduce(np.multiply.outer, map(np.diff, histogram.edges))
    densities = np.pad(histogram.contents / volumes, 1)
    nodes, bins = [], []
    for edges, (low, high) in zip(histogram.edges, limits, strict=True):
        nodes.append(np.r_[low, edges[(edges > low) & (edges < high)], high])
        bins.append(np.searchsorted(edges, nodes[-1][:-1], side="right"))
    return DensityTable(nodes, densities[np.ix_(*bins)])


def _numbers(values: Any) -> Floats | None:
    if not isinstance(values, np.ndarray | list | tuple | range):
        return None
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None
