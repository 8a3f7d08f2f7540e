"""One form for the histograms of ROOT, hist and boost-histogram."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.messages import listing


@dataclass(frozen=True)
class Axis:
    """Bin edges, and the bins' labels if they have any."""

    edges: Floats
    labels: tuple[str, ...] = ()

    def matches(self, other: "Axis") -> bool:
        """Whether the bins are the same, allowing for edges stored in single precision."""
        if self.labels != other.labels or len(self.edges) != len(other.edges):
            return False
        widths = np.diff(self.edges)
        slack = 1e-3 * np.min(widths, initial=1e30, where=np.isfinite(widths))
        return bool(np.allclose(self.edges, other.edges, rtol=0, atol=slack))

    def __str__(self) -> str:
        if self.labels:
            return f"the bins {listing(self.labels)}"
        edges = listing(float(f"{edge:.7g}") for edge in self.edges)
        return f"{len(self.edges) - 1} bins up to {self.edges[-1]:g} (edges {edges})"


@dataclass(frozen=True)
class Histogram:
    """Sums of weights and of their squares, with a flow bin at both ends of each axis.

    ``error_notice`` says what stands in for the squares if they were not stored.
    """

    where: str
    axes: tuple[Axis, ...]
    values: Floats
    variances: Floats
    error_notice: str = ""

    def check_same_bins(self, other: "Histogram") -> None:
        """Refuse a histogram with other bins."""
        if len(self.axes) != len(other.axes) or not all(map(Axis.matches, self.axes, other.axes)):
            these, those = (" by ".join(map(str, it.axes)) for it in (self, other))
            raise InputError(
                f"The binning differs: {self.where} has {these}, but {other.where} has {those}. "
                "Rebin them alike."
            )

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
    """Refuse more bins than a workspace may have."""
    count = int(np.prod(shape, dtype=object))
    limits.check_limit(count, limits.BINS, "bins", where=where, remedy="Use fewer.")


def from_root(found: Any, where: str) -> Histogram:
    """A TH1, TH2 or TH3 as uproot reads it."""
    axes = tuple(
        Axis(np.asarray(axis.edges(), dtype=float), tuple(axis.labels() or ()))
        for axis in found.axes
    )
    values = np.asarray(found.values(flow=True), dtype=float)
    if found.weighted:
        return _checked(Histogram(where, axes, values, found.variances(flow=True)))
    # Weights and scaling leave the number of entries behind.
    return _without_squares(where, axes, values, values.sum() == found.member("fEntries"))


def from_object(histogram: Any, where: str) -> Histogram:
    """A histogram of hist, boost-histogram or uproot."""
    if getattr(histogram, "kind", None) != "COUNT":
        raise InputError(
            f"{where} is not a histogram of counts. Give 'FILE:OBJECT', a hist or boost-histogram "
            "object, or a list of these."
        )
    if hasattr(histogram, "member"):
        return from_root(histogram, where)
    axes = tuple(
        Axis(np.asarray(axis.edges, float), () if axis.traits.ordered else tuple(map(str, axis)))
        for axis in histogram.axes
    )
    absent = [(int(not it.traits.underflow), int(not it.traits.overflow)) for it in histogram.axes]
    values = np.pad(np.asarray(histogram.values(flow=True), dtype=float), absent)
    variances = histogram.variances(flow=True)
    if histogram.view().dtype.names:
        return _checked(Histogram(where, axes, values, np.pad(variances, absent)))
    return _without_squares(where, axes, values, variances is not None)


def _without_squares(
    where: str, axes: tuple[Axis, ...], values: Floats, filled_unweighted: bool
) -> Histogram:
    missing = f"{where} has no Sumw2 (sums of squared weights)"
    if filled_unweighted and np.all(values == np.abs(np.round(values))):
        notice = f"{missing}; it holds plain counts, so each error is the count's square root."
        return _checked(Histogram(where, axes, values, values, notice))
    notice = (
        f"{missing} and is weighted or scaled, so its MC statistical error is unknown and is left "
        "out. Store Sumw2 when filling it."
    )
    return _checked(Histogram(where, axes, values, np.zeros_like(values), notice))


def _checked(histogram: Histogram) -> Histogram:
    check_bin_count([len(axis.edges) - 1 for axis in histogram.axes], histogram.where)
    broken = np.argwhere(~np.isfinite(histogram.values + histogram.variances))
    if len(broken):
        raise InputError(
            f"{histogram.where} has a NaN or an infinity in bin {', '.join(map(str, broken[0]))} "
            "(the underflow is 0). Mend the weights that filled it."
        )
    return histogram
