"""The components of an unbinned model, and their shapes as densities that can be sampled."""

import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import flag
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.axis_order import AxisOrder
from pyhf_mfc.io.histograms import Histogram, from_shape
from pyhf_mfc.models.unbinned.ranges import Range
from pyhf_mfc.models.unbinned.table import DensityTable
from pyhf_mfc.models.unbinned.tabulate import tabulate

# The table of a scipy.stats distribution starts with nodes at these quantiles, from the far tails
# to the centre, so that its peak is found however narrow it is.
_SEED_QUANTILES = np.array([0, 1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.8, 0.97, 1 - 1e-3, 1 - 1e-6, 1])


@dataclass(frozen=True, eq=False)
class Component:
    """A signal or a background of an ``UnbinnedModel``: a shape, and a number of events.

    Args:
        shape: A frozen ``scipy.stats`` distribution; a function of one array for each dimension;
            a histogram of event counts, as ``(values, edges)`` or as a ``hist`` object; or a list
            of independent 1-D shapes, one for each dimension. The model checks it, and normalises
            it to the range.
        rate: The expected number of events inside the range. For the signal, it is the number at
            a parameter of interest (POI) of 1.
        uncertainty: The Gaussian error, in events, with which ``rate`` was measured. The rate is
            then a constrained nuisance parameter. By default it is known exactly.
        free: Whether the rate is a nuisance parameter with no constraint. ``rate`` then need only
            be a rough estimate.
        name: The name of a background in messages and among the model's parameters. The default
            is ``b``, or ``b1``, ``b2`` and so on if there are several.

    Raises:
        InputError: If an argument has the wrong type, the rate or uncertainty is negative or not
            finite, or the rate is both free and constrained.

    Example:
        >>> import numpy as np
        >>> import pyhf_mfc as mfc
        >>> falling = mfc.Component(lambda x: np.exp(-x / 3), 40, uncertainty=5, name="falling")
        >>> binned = mfc.Component(([6, 3, 1], [0, 2, 5, 10]), 10, free=True)
        >>> falling.rate, binned.free
        (40, True)
    """

    shape: Any
    rate: float
    _: KW_ONLY
    uncertainty: float | None = None
    free: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        flag("free", self.free)
        if not isinstance(self.name, str | None):
            raise InputError(f"A component's name is {self.name!r}. Give a string.")
        uncertainty = 0.0 if self.uncertainty is None else self.uncertainty
        for option, value in (("rate", self.rate), ("uncertainty", uncertainty)):
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and 0 <= float(value) < math.inf):
                raise InputError(
                    f"A component's {option} is {value!r}. Give a finite number of events, "
                    "zero or more."
                )
        if self.free and self.uncertainty is not None:
            raise InputError(
                "A component is free and also has an uncertainty. Give free=True for a rate that "
                "only the events determine, or the uncertainty for one that was measured."
            )


@dataclass(frozen=True)
class Shape:
    """A normalised density: one table, or a product of tables that each cover the next axes."""

    factors: tuple[DensityTable, ...]
    error: float = 0.0
    """The fraction of events that the tables put elsewhere than the user's functions would."""

    def density(self, points: Floats) -> Floats:
        """The density at each point."""
        first, *others = (table.density(points[axes]) for table, axes in self._with_axes())
        for other in others:
            first *= other
        return first

    def draw(self, uniforms: Floats) -> Floats:
        """Turn uniform numbers in [0, 1), with a row for each axis, into points of this density."""
        parts = [table.draw(uniforms[axes]) for table, axes in self._with_axes()]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _with_axes(self) -> Iterator[tuple[DensityTable, slice]]:
        """Each table, with the axes that it covers."""
        start = 0
        for table in self.factors:
            yield table, slice(start, start + len(table.nodes))
            start += len(table.nodes)


def build_shape(shape: Any, region: Range, label: str) -> Shape:
    """Turn any shape that ``Component`` takes into a density that is normalised to the range.

    ``label`` names the component in messages.
    """
    error = 0.0
    if (histogram := from_shape(shape, label)) is not None:
        table = _histogram_table(histogram, region, label)
    elif isinstance(shape, list | tuple):
        return _product(shape, region, label)
    elif hasattr(shape, "pdf"):
        table, error = _distribution_table(shape, region, label)
    elif callable(shape) and not hasattr(shape, "pmf"):
        table, error = tabulate(lambda points: shape(*points), region, label)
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


def check_axis_order(shapes: Mapping[str, Any]) -> None:
    """Refuse histograms whose axes are in different orders. The keys are the shapes' labels."""
    order = AxisOrder()
    for label, shape in shapes.items():
        if (histogram := from_shape(shape, label)) is not None:
            order.check([axis.called for axis in histogram.axes], label)


def is_one_dimensional(shape: Any, label: str) -> bool:
    """Whether a shape can only be one of a single variable."""
    if (histogram := from_shape(shape, label)) is not None:
        return len(histogram.axes) == 1
    if hasattr(shape, "pdf"):
        return hasattr(shape, "ppf") or hasattr(shape, "icdf")
    try:
        arguments = list(inspect.signature(shape).parameters.values())
    except (TypeError, ValueError):
        return False
    return len(arguments) == 1 and arguments[0].kind != arguments[0].VAR_POSITIONAL


def common_span(shapes: Mapping[str, Any]) -> Range:
    """The range of the histograms among the shapes. The keys are the shapes' labels."""
    histograms = filter(None, (from_shape(shape, label) for label, shape in shapes.items()))
    spans = {tuple((axis.edges[0], axis.edges[-1]) for axis in each.axes) for each in histograms}
    if len(spans) != 1:
        cause = "The histograms span different ranges" if spans else "No shape is a histogram"
        raise InputError(f"{cause}, so the range is not known. Give range=(low, high).")
    return Range(tuple(np.array([span], dtype=float) for span in spans.pop()))


def _product(shapes: list[Any] | tuple[Any, ...], region: Range, label: str) -> Shape:
    """The product of independent 1-D shapes, one for each axis."""
    if len(shapes) != len(region):
        raise InputError(
            f"The shape of {label} lists {len(shapes)} factors for {len(region)} dimensions. "
            "Give one 1-D shape for each (low, high) pair of the range."
        )
    parts = [
        build_shape(shape, Range(region.pieces[axis : axis + 1]), f"{label} on axis {axis + 1}")
        for axis, shape in enumerate(shapes)
    ]
    return Shape(tuple(part.factors[0] for part in parts), sum(part.error for part in parts))


def _distribution_table(distribution: Any, region: Range, label: str) -> tuple[DensityTable, float]:
    """Tabulate a ``scipy.stats`` distribution; return the table and its error."""
    if len(region) > 1:
        return tabulate(lambda points: distribution.pdf(points.T), region, label)
    # The quantile function is ppf in scipy's classic distributions, and icdf in its newer ones.
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    try:
        seed_nodes = np.asarray(quantile(_SEED_QUANTILES), dtype=float) if quantile else None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The distribution of {label} cannot be evaluated ({error}). Freeze it with one value "
            "for each parameter, as in scipy.stats.gamma(2.0)."
        ) from error
    return tabulate(lambda points: distribution.pdf(points[0]), region, label, seed_nodes)


def _histogram_table(histogram: Histogram, region: Range, label: str) -> DensityTable:
    """The histogram's density inside ``region``. It is zero beyond the histogram's edges."""
    if len(histogram.axes) != len(region):
        raise InputError(
            f"The histogram of {label} has {len(histogram.axes)} axes where {len(region)} are "
            "needed. Give one axis for each (low, high) pair of the range."
        )
    all_edges = [axis.edges for axis in histogram.axes]
    volumes = reduce(np.multiply.outer, map(np.diff, all_edges))
    # The padding gives the density beyond the outermost edges.
    densities = np.pad(histogram.contents / volumes, 1)
    nodes, bins = [], []
    for axis, (edges, (low, high)) in enumerate(zip(all_edges, region.limits, strict=True)):
        inner = edges[(edges > low) & (edges < high)]
        nodes.append(np.union1d(np.r_[low, inner, high], region.gap_nodes(axis)))
        bins.append(np.searchsorted(edges, nodes[-1][:-1], side="right"))
    # A cell holds its lower edge, so that tells whether it lies in a gap.
    inside = [
        Range((pieces,)).contains(own[None, :-1])
        for pieces, own in zip(region.pieces, nodes, strict=True)
    ]
    return DensityTable(nodes, densities[np.ix_(*bins)] * reduce(np.multiply.outer, inside))
