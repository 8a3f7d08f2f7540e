"""The one form of a histogram in this package, and reading it from those of other libraries.

A workspace needs a histogram's flow bins and statistical errors, which ``from_root`` and
``from_object`` read. The shape of an unbinned model needs only the contents, so ``from_shape`` also
takes NumPy's ``(values, edges)``.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import rounded_counts
from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.axis_order import Called
from pyhf_mfc.io.messages import Notices, bin_numbers, listing
from pyhf_mfc.io.root.histograms import bin_labels, check_holds_yields, is_zoomed, read_contents

# Two edges are equal if they differ by less than this fraction of the narrowest bin. That allows
# for edges that were stored in single precision, and is too little to move many events.
_EDGE_TOLERANCE = 1e-3
# hist and uproot make up these names from an axis's place, and they stay when it is moved.
_MADE_UP_NAME = re.compile(r"^([xyz]axis|Axis \d+)$")


@dataclass(frozen=True)
class Axis:
    """The bins of one dimension.

    Attributes:
        edges: Their edges.
        names: The label of each, or "" for one without; empty if none has a label.
        has_edges: False for the rows of a table, whose edges merely count them.
        called: The name and the title of the axis itself.
    """

    edges: Floats
    names: tuple[str, ...] = ()
    has_edges: bool = True
    called: Called = ("", "")

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels if every bin has one, which makes the bins categories; else empty."""
        return self.names if all(self.names) else ()

    @property
    def edge_tolerance(self) -> float:
        """How far an edge may lie from one of these, and still be the same."""
        widths = np.diff(self.edges)
        return _EDGE_TOLERANCE * float(np.min(widths, initial=HUGE, where=np.isfinite(widths)))

    def matches(self, other: "Axis") -> bool:
        """Whether the bins are the same, allowing for edges stored in single precision."""
        if len(self.edges) != len(other.edges):
            return False
        if not (self.has_edges and other.has_edges):
            return True
        if self.labels or other.labels:
            return self.labels == other.labels
        # Labels on only some bins, such as "4 or more", are for plots, so one side may lack them.
        if any(self.names) and any(other.names) and self.names != other.names:
            return False
        return bool(np.allclose(self.edges, other.edges, rtol=0, atol=self.edge_tolerance))

    def __str__(self) -> str:
        count = len(self.edges) - 1
        if not self.has_edges:
            return f"{count} rows"
        if any(self.names):
            return f"{count} bins with the labels {listing(self.names)}"
        edges = listing(float(f"{edge:.7g}") for edge in self.edges)
        return f"{count} bins up to {self.edges[-1]:g} (edges {edges})"


@dataclass(frozen=True)
class Histogram:
    """A histogram, with an underflow and an overflow bin on each axis.

    Attributes:
        where: What messages call it.
        axes: The bins of each dimension, without the flow bins.
        values: The sum of the weights in each bin.
        variances: The sum of the squared weights in each bin, which ROOT calls Sumw2.
        error_notice: If the squared weights were not stored, what replaces them.
        is_zoomed: Whether ROOT would draw it with some filled bins out of view.
    """

    where: str
    axes: tuple[Axis, ...]
    values: Floats
    variances: Floats
    error_notice: Notice | None = None
    is_zoomed: bool = False

    @property
    def contents(self) -> Floats:
        """The values without the flow bins."""
        return self.values[(slice(1, -1),) * self.values.ndim]

    def check_same_bins(self, other: "Histogram") -> None:
        """Refuse a histogram with other bins."""
        if len(self.axes) != len(other.axes) or not all(map(Axis.matches, self.axes, other.axes)):
            these, those = (" by ".join(map(str, it.axes)) for it in (self, other))
            is_labelled = any(any(axis.names) for axis in (*self.axes, *other.axes))
            raise InputError(
                f"The binning differs: {self.where} has {these}, but {other.where} has {those}. "
                f"Give them the same {'labels' if is_labelled else 'bins'}."
            )

    def note_zoom(self, notices: Notices) -> None:
        """Say that the range on display, to which ROOT's ``Integral`` keeps, is no cut here."""
        if self.is_zoomed:
            sentence = (
                f"The axis range (SetRange or SetRangeUser) of {self.where} was ignored: the "
                "filled bins that it hides count like any other."
            )
            notices.add("input-ignored", sentence, self.where, key="axis range")

    def scaled(self, factor: float) -> "Histogram":
        """The histogram with every weight multiplied."""
        return replace(self, values=self.values * factor, variances=self.variances * factor**2)


def without_flow(contents: Floats, *, fold: bool) -> Floats:
    """The inner bins. With ``fold``, each flow bin is added to its neighbour."""
    for axis in range(contents.ndim):
        rows = np.moveaxis(contents, axis, 0)
        inner = rows[1:-1].copy()
        if fold:
            inner[0] += rows[0]
            inner[-1] += rows[-1]
        contents = np.moveaxis(inner, 0, axis)
    return contents


def check_bin_count(shape: list[int], where: str) -> None:
    count = int(np.prod(shape, dtype=object))
    limits.check_limit(count, limits.BINS, "bins", where=where, remedy="Use fewer.")


def from_root(found: Any, where: str) -> Histogram:
    """One of uproot's TH1, TH2 or TH3 objects, as ROOT reads it."""
    values, variances, entries = read_contents(found, where)
    axes = _read_axes(found)
    if variances is not None:
        histogram = checked(Histogram(where, axes, values, variances))
    else:
        # The contents add up to the number of entries only if they were not weighted or scaled.
        histogram = _without_sumw2(where, axes, values, rounded_counts(values).sum() == entries)
    check_holds_yields(found, float(histogram.contents.sum()), where)
    return replace(histogram, is_zoomed=is_zoomed(found, histogram.contents))


def from_object(histogram: Any, where: str) -> Histogram:
    """A histogram of hist, boost-histogram or uproot."""
    if getattr(histogram, "kind", None) != "COUNT":
        raise InputError(
            f"{where} is not a histogram of counts. Give 'FILE:OBJECT', a hist or boost-histogram "
            "object, or a list of these."
        )
    if _is_from_uproot(histogram):
        return from_root(histogram, where)
    axes = _read_axes(histogram)
    # An axis may have been made without flow bins. Empty ones are added in their place.
    absent = [(int(not it.traits.underflow), int(not it.traits.overflow)) for it in histogram.axes]
    values = np.pad(np.asarray(histogram.values(flow=True), dtype=float), absent)
    variances = histogram.variances(flow=True)
    # Only a storage with several fields for each bin keeps the squared weights. Any other gives
    # None for the variances once it has been filled with weights or scaled.
    if histogram.view().dtype.names:
        return checked(Histogram(where, axes, values, np.pad(variances, absent)))
    return _without_sumw2(where, axes, values, variances is not None)


def from_shape(shape: Any, label: str) -> Histogram | None:
    """Read the shape of an unbinned component as a histogram; None if it is something else.

    Flow bins and errors play no part in a shape, so they are not read and are left at zero.
    """
    called: list[Called] = []
    if hasattr(shape, "axes") and hasattr(shape, "kind"):
        if shape.kind != "COUNT" or any(axis.traits.discrete for axis in shape.axes):
            raise InputError(
                f"The histogram of {label} does not hold counts on continuous axes. Give a plain "
                "histogram, not a profile or one of categories."
            )
        if _is_from_uproot(shape):
            with_flow, *_ = read_contents(shape, f"The histogram of {label}")
            inner = without_flow(with_flow, fold=False)
        else:
            inner = shape.values()
        read = _read_axes(shape)
        shape, called = (inner, [it.edges for it in read]), [it.called for it in read]
    if not (isinstance(shape, tuple | list) and len(shape) > 1):
        return None
    values, *given = shape
    if (contents := _numbers(values)) is None:
        return None
    # numpy.histogramdd gathers the edges in one list; histogram and histogram2d do not.
    if len(given) == 1 and np.iterable(given[0]) and all(map(np.iterable, given[0])):
        given = list(given[0])
    edges = [axis for axis in map(_numbers, given) if axis is not None]
    if not contents.size or [axis.shape for axis in edges] != [(n + 1,) for n in contents.shape]:
        raise InputError(
            f"The histogram of {label} has values of shape {contents.shape} that do not suit its "
            "edges. Give (values, edges), with one more edge than bins on each axis."
        )
    if not all(np.isfinite(axis).all() and (np.diff(axis) > 0).all() for axis in edges):
        raise InputError(f"The bin edges of {label} must be finite and increasing. Correct them.")
    if (bad := ~(np.isfinite(contents) & (contents >= 0))).any():
        raise InputError(
            f"The histogram of {label} holds {contents[bad][0]:g} in {bin_numbers(bad, most=1)}. "
            "Merge bins until all are finite and not negative."
        )
    with_flow = np.pad(contents, 1)
    pairs = zip(edges, called or [("", "")] * len(edges), strict=True)
    axes = tuple(Axis(its_edges, called=it) for its_edges, it in pairs)
    return Histogram(label, axes, with_flow, np.zeros(with_flow.shape))


def _numbers(values: Any) -> Floats | None:
    """The values as an array of floats; None if they are not a sequence of numbers."""
    if not isinstance(values, np.ndarray | list | tuple | range):
        return None
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None


def _is_from_uproot(histogram: Any) -> bool:
    """Whether uproot made the object. Asked of the object, because uproot is slow to import."""
    return hasattr(histogram, "member")


def _read_axes(histogram: Any) -> tuple[Axis, ...]:
    """The axes of any histogram object that follows the Unified Histogram Interface (UHI)."""

    def read(axis: Any) -> Axis:
        if _is_from_uproot(histogram):
            return Axis(np.asarray(axis.edges(), dtype=float), bin_labels(axis))
        if not axis.traits.discrete:
            # Each bin gives its two edges. to_numpy is avoided, because it shifts the last edge.
            first_edge, _ = axis[0]
            return Axis(np.array([first_edge, *(upper for _, upper in axis)], dtype=float))
        # In boost-histogram, an axis of integers is ordered and an axis of categories is not.
        labels = () if axis.traits.ordered else tuple(map(str, axis))
        return Axis(np.asarray(axis.edges, dtype=float), labels)

    def called(axis: Any) -> Called:
        if _is_from_uproot(histogram):
            given = ["", axis.member("fTitle")]
        else:
            given = [getattr(axis, key, None) or "" for key in ("name", "label")]
        name, title = (_MADE_UP_NAME.sub("", str(it)) for it in given)
        return name, title

    return tuple(replace(read(axis), called=called(axis)) for axis in histogram.axes)


def _without_sumw2(
    where: str, axes: tuple[Axis, ...], values: Floats, filled_unweighted: bool
) -> Histogram:
    """A histogram whose squared weights were not stored. Only plain counts have known errors."""
    missing = f"{where} has no Sumw2 (sums of squared weights)"
    if filled_unweighted and np.all(rounded_counts(values) == np.abs(np.round(values))):
        sentence = f"{missing}; it holds plain counts, so each error is the count's square root."
        notice = Notice("input-assumed", sentence, where)
        return checked(Histogram(where, axes, values, np.abs(values), notice))
    notice = Notice(
        "input-suspect",
        f"{missing} and is weighted or scaled, so its MC statistical error is unknown and is left "
        "out. Store Sumw2 when filling it.",
        where,
    )
    return checked(Histogram(where, axes, values, np.zeros_like(values), notice))


def checked(histogram: Histogram) -> Histogram:
    """Return the histogram, unless it has too many bins or one that is not finite."""
    check_bin_count([len(axis.edges) - 1 for axis in histogram.axes], histogram.where)
    if (broken := ~np.isfinite(histogram.values + histogram.variances)).any():
        inner = broken[(slice(1, -1),) * broken.ndim]
        place = bin_numbers(inner) if inner.any() else "its underflow or overflow"
        raise InputError(
            f"{histogram.where} has a NaN or an infinity in {place}. Correct what filled it."
        )
    return histogram
