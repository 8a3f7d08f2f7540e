"""Merging the bins of a histogram, and giving the histograms of one region the same bins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.histograms import Axis, Histogram
from pyhf_mfc.io.messages import listing


class CommonBins:
    """Checks that all histograms of one region have the same bins."""

    def __init__(self) -> None:
        # A column of a table has no edges, and most histograms have no labels. Two histograms could
        # both match such a one and still differ, so the first of each kind is kept to compare with.
        self._firsts: dict[object, Histogram] = {}

    def check(self, histogram: Histogram) -> None:
        """Refuse a histogram whose bins differ from those of the earlier ones."""
        kind = tuple((axis.has_edges, any(axis.names)) for axis in histogram.axes)
        self._firsts.setdefault(kind, histogram)
        for first in self._firsts.values():
            first.check_same_bins(histogram)


def in_label_order(histogram: Histogram, orders: dict[int, tuple[str, ...]]) -> Histogram:
    """Sort labelled bins as the first histogram with those labels has them, as ``hadd`` does.

    ``orders`` has the labels of each dimension, and is filled on first sight. Labels that cannot be
    matched one to one are left alone, for ``check_same_bins`` to refuse.
    """
    for dimension, axis in enumerate(histogram.axes):
        if not axis.names:
            continue
        wanted = orders.setdefault(dimension, axis.names)
        rows = np.moveaxis(histogram.values, dimension, 0)[1:-1]
        # An axis that grew as it was filled ends in spare bins, which are empty and unlabelled.
        used = [name for name, row in zip(axis.names, rows, strict=True) if name or row.any()]
        if sorted(wanted) != sorted(axis.names) or "" in used or len(set(used)) < len(used):
            continue
        places = [0, *(1 + axis.names.index(name) for name in wanted), len(wanted) + 1]
        histogram = replace(
            histogram,
            axes=_with_axis(histogram, dimension, replace(axis, names=wanted)),
            values=histogram.values.take(places, dimension),
            variances=histogram.variances.take(places, dimension),
        )
    return histogram


def merged_in_groups(histogram: Histogram, sizes: Sequence[int]) -> Histogram:
    """Merge this many neighbouring bins on each axis, as ``TH1::Rebin`` does."""
    _check_dimensions(histogram, len(sizes), "--rebin")
    for dimension, (axis, size) in enumerate(zip(histogram.axes, sizes, strict=True)):
        count = len(axis.edges) - 1
        if count % size:
            divisors = listing(it for it in range(1, count + 1) if count % it == 0)
            other_way = ", or instead give --bins the edges to keep" if axis.has_edges else ""
            raise InputError(
                f"{histogram.where} has {count} bins, which cannot be merged in groups of {size}. "
                f"Give --rebin one of {divisors}{other_way}."
            )
        starts = np.arange(0, count + 1, size)
        histogram = _merged(histogram, dimension, starts, axis.edges[starts])
    return histogram


def merged_to_edges(histogram: Histogram, edges: Sequence[Floats]) -> Histogram:
    """Keep only these edges on each axis. What lies beyond the outermost goes to the flow bins."""
    _check_dimensions(histogram, len(edges), "--bins")
    for dimension, (axis, wanted) in enumerate(zip(histogram.axes, edges, strict=True)):
        if axis.has_edges:
            starts = np.array([_find_edge(axis, edge, histogram.where) for edge in wanted])
        elif len(wanted) == len(axis.edges):
            starts = np.arange(len(wanted))
        else:
            raise InputError(
                f"{histogram.where} has {axis} and no edges, so cannot be merged to the "
                f"{len(wanted) - 1} bins of --bins. Give it a row for each, or --rebin instead."
            )
        if (np.diff(starts) == 0).any():
            raise InputError(f"Two edges of --bins are the same edge of {histogram.where}.")
        histogram = _merged(histogram, dimension, starts, wanted)
    return histogram


def _check_dimensions(histogram: Histogram, given: int, option: str) -> None:
    if given != len(histogram.axes):
        raise InputError(
            f"{histogram.where} has {len(histogram.axes)} dimension(s), but {option} is given for "
            f"{given}. Give it once for each."
        )


def _find_edge(axis: Axis, edge: float, where: str) -> int:
    """The index of an edge. An infinite one lies beyond a flow bin, at -1 or after the last."""
    if (same := np.isclose(axis.edges, edge, rtol=0, atol=axis.edge_tolerance)).any():
        return int(same.argmax())
    if np.isinf(edge):
        return -1 if edge < 0 else len(axis.edges)
    above = int(np.searchsorted(axis.edges, edge))
    neighbours = " and ".join(f"{it:.10g}" for it in axis.edges[max(above - 1, 0) : above + 1])
    raise InputError(
        f"{where} has no bin edge at {edge:g}, and a bin cannot be split. Give --bins only edges "
        f"that it has, such as {neighbours}."
    )


def _merged(histogram: Histogram, dimension: int, starts: Integers, edges: Floats) -> Histogram:
    """Add up the bins between the old edges with the indices ``starts``, which become ``edges``."""
    axis = histogram.axes[dimension]
    # The new bin of each old one. Both count from the underflow, and old bin i starts at edge i-1.
    targets = np.searchsorted(starts, np.arange(-1, len(axis.edges)), side="right")

    def add_up(contents: Floats) -> Floats:
        rows = np.moveaxis(contents, dimension, 0)
        sums = np.zeros((len(edges) + 1, *rows.shape[1:]))
        np.add.at(sums, targets, rows)
        return np.moveaxis(sums, 0, dimension)

    names: tuple[str, ...] = ()
    if axis.names:
        groups = (np.compress(targets[1:-1] == it, axis.names) for it in range(1, len(edges)))
        names = tuple(" + ".join(filter(None, group)) for group in groups)
    return replace(
        histogram,
        axes=_with_axis(histogram, dimension, replace(axis, edges=edges, names=names)),
        values=add_up(histogram.values),
        variances=add_up(histogram.variances),
    )


def _with_axis(histogram: Histogram, dimension: int, axis: Axis) -> tuple[Axis, ...]:
    return (*histogram.axes[:dimension], axis, *histogram.axes[dimension + 1 :])
