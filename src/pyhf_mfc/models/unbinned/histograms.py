"""Read the usual forms of a histogram, and cut one to a range."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned.table import Table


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


def histogram_table(histogram: Histogram, limits: Floats, label: str) -> Table:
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
    return Table(nodes, densities[np.ix_(*bins)])


def _numbers(values: Any) -> Floats | None:
    if not isinstance(values, np.ndarray | list | tuple | range):
        return None
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None
