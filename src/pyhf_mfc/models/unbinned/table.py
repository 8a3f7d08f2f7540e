"""A density on a rectangular grid, which is evaluated and sampled without approximation."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.models.compiling import kernel

# A guide cuts an axis into equal parts and holds the first node of each, to shorten searches.
_GUIDE_PARTS = 2**16


class DensityTable:
    """A normalised density: constant in each cell, or multilinear between the nodes.

    ``values`` has an entry for each cell in the first case, and for each node in the second.
    Points have one row for each axis.
    """

    def __init__(self, nodes: Sequence[Floats], values: Floats) -> None:
        self.nodes = [np.array(axis, dtype=float) for axis in nodes]
        self.linear = values.shape[0] == len(nodes[0])
        widths = [tent_areas(axis) if self.linear else np.diff(axis) for axis in self.nodes]
        masses = np.cumsum(values * reduce(np.multiply.outer, widths))
        self.integral = float(masses[-1])
        """The integral of the values as they were given."""
        self.values = np.ascontiguousarray(values / (self.integral or 1.0))
        self._cumulative = np.r_[0.0, masses / (self.integral or 1.0)]
        self._cumulative_guide = _guide(self._cumulative)
        self._guides = [_guide(axis) for axis in self.nodes]

    def density(self, points: Floats) -> Floats:
        """Evaluate at points that lie on the grid's span."""
        points = np.ascontiguousarray(points)
        cells = np.empty(points.shape, np.int64)
        shares = np.empty(points.shape)
        for axis, nodes in enumerate(self.nodes):
            _locate(nodes, self._guides[axis], points[axis], cells[axis], shares[axis])
        if not self.linear:
            return np.asarray(self.values[tuple(cells)])
        if len(points) == 1:
            return _interpolate_line(self.values, cells[0], shares[0])
        strides = np.array(self.values.strides) // self.values.itemsize
        return _interpolate_grid(self.values.ravel(), strides, cells, shares)

    def draw(self, uniforms: Floats) -> Floats:
        """Turn uniform numbers in [0, 1), one row for each axis, into points of this density."""
        # The first number picks an entry; where it falls in that entry's share is uniform again.
        entries = np.empty(uniforms.shape[1], np.int64)
        points = np.array(uniforms, order="C")
        _locate(self._cumulative, self._cumulative_guide, uniforms[0], entries, points[0])
        indices = np.unravel_index(entries, self.values.shape) if len(points) > 1 else [entries]
        spread = _spread_over_tents if self.linear else _spread_over_cells
        for nodes, index, row in zip(self.nodes, indices, points, strict=True):
            spread(nodes, np.ascontiguousarray(index), row)
        return points


def tent_areas(nodes: Floats) -> Floats:
    """A broken line is a sum of triangles, one on each node; these are their areas at height 1."""
    halves = np.diff(nodes) / 2
    return np.asarray(np.r_[0.0, halves] + np.r_[halves, 0.0])


def _guide(nodes: Floats) -> NDArray[np.uint32]:
    # The arithmetic is that of _locate, so that rounding cannot put a point in the wrong part.
    parts = ((nodes - nodes[0]) * (_GUIDE_PARTS / (nodes[-1] - nodes[0] or 1.0))).astype(np.int64)
    below = np.searchsorted(parts, np.arange(_GUIDE_PARTS + 2)) - 1
    return np.clip(below, 0, len(nodes) - 2).astype(np.uint32)


@kernel
def _locate(
    nodes: Floats, guide: NDArray[np.uint32], x: Floats, cells: Integers, shares: Floats
) -> None:
    """Find the cell of each x, and the share of that cell's width that lies below x."""
    origin, scale = nodes[0], _GUIDE_PARTS / (nodes[-1] - nodes[0])
    # Unsigned indices spare numba its test for negative ones. Separate short loops, with sums in
    # place of branches that cannot be predicted, let the processor overlap their loads.
    one, last = np.uint64(1), np.uint64(len(nodes) - 2)
    for i in range(len(x)):
        cells[i] = np.int64(min(max(0.0, (x[i] - origin) * scale), _GUIDE_PARTS))
    for i in range(len(x)):
        part = np.uint64(cells[i])
        low = np.uint64(guide[part])
        ahead = np.uint64(guide[part + one]) - low
        while ahead > np.uint64(3):
            half = ahead >> one
            low += half * np.uint64(nodes[low + half] <= x[i])
            ahead -= half
        cells[i] = low
    for i in range(len(x)):
        cell = low = np.uint64(cells[i])
        for step in range(1, 4):
            cell += np.uint64(nodes[min(low + np.uint64(step), last)] <= x[i])
        cells[i] = min(cell, last)
    for i in range(len(x)):
        cell = np.uint64(cells[i])
        shares[i] = (x[i] - nodes[cell]) / (nodes[cell + one] - nodes[cell])


@kernel
def _interpolate_line(values: Floats, cells: Integers, shares: Floats) -> Floats:
    """Overwrite the shares with the values there, and return them."""
    left, right = values[:-1], values[1:]
    for i in range(len(cells)):
        cell = np.uint64(cells[i])
        shares[i] = left[cell] * (1 - shares[i]) + right[cell] * shares[i]
    return shares


@kernel
def _interpolate_grid(values: Floats, strides: Integers, cells: Integers, shares: Floats) -> Floats:
    dimensions, size = cells.shape
    out = np.zeros(size)
    for i in range(size):
        for corner in range(1 << dimensions):
            weight, entry = 1.0, 0
            for axis in range(dimensions):
                far = (corner >> axis) & 1
                weight *= shares[axis, i] if far else 1 - shares[axis, i]
                entry += (cells[axis, i] + far) * strides[axis]
            out[i] += weight * values[entry]
    return out


@kernel
def _spread_over_cells(nodes: Floats, cells: Integers, uniforms: Floats) -> None:
    for i in range(len(cells)):
        low, high = nodes[cells[i]], nodes[cells[i] + 1]
        x = low + uniforms[i] * (high - low)
        # Rounding must not carry a point into the next cell, which may be empty.
        uniforms[i] = x if x < high else low


@kernel
def _spread_over_tents(nodes: Floats, peaks: Integers, uniforms: Floats) -> None:
    last = len(nodes) - 1
    for i in range(len(peaks)):
        peak = nodes[np.uint64(peaks[i])]
        low = nodes[np.uint64(max(peaks[i] - 1, 0))]
        high = nodes[np.uint64(min(peaks[i] + 1, last))]
        flat = low + uniforms[i] * (high - low)
        foot = low if flat < peak else high
        uniforms[i] = foot + np.copysign(np.sqrt(abs((peak - foot) * (flat - foot))), peak - foot)
