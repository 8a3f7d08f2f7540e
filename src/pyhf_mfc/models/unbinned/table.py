"""A density on a rectangular grid, which is evaluated and sampled with no further approximation.

Fits and toys use the same table, so the toys follow the fitted density exactly. Here the *nodes* of
an axis are its grid coordinates, and a *cell* is the stretch between two neighbouring nodes. A
density that is linear between the nodes is a sum of *tents*: triangles that peak at one node and
fall to zero at its neighbours. To draw from it, pick a tent by its area and then a point under it.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.compiling import kernel

# A *guide table* speeds up the search for a point's cell. It cuts the axis into this many equal
# parts, and holds the cell in which each part starts. More parts leave fewer cells to search, but
# take more of the processor's cache.
_GUIDE_PARTS = 2**16
# Bisection stops with this many cells left, and these are then all tested.
_LINEAR_SEARCH_CELLS = 3


class DensityTable:
    """A normalised density that is constant in each cell, or multilinear between the nodes.

    Args:
        nodes: The grid coordinates of each axis.
        values: The density, at any scale: one value for each cell if it is constant in them, or
            one for each node if it is multilinear.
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
        """The density at each point. The points must lie inside the grid."""
        points = np.ascontiguousarray(points)
        cells = np.empty(points.shape, np.int64)
        fractions = np.empty(points.shape)
        for axis, nodes in enumerate(self.nodes):
            _locate(nodes, self._guides[axis], points[axis], cells[axis], fractions[axis])
        if not self.linear:
            return np.asarray(self.values[tuple(cells)])
        if len(points) == 1:
            return _interpolate_line(self.values, cells[0], fractions[0])
        strides = np.array(self.values.strides) // self.values.itemsize
        return _interpolate_grid(self.values.ravel(), strides, cells, fractions)

    def draw(self, uniforms: Floats) -> Floats:
        """Turn uniform numbers in [0, 1), one row for each axis, into points of this density."""
        # The first number picks a cell or tent. Its position within that one's probability is
        # uniform again, and is used for the first coordinate.
        entries = np.empty(uniforms.shape[1], np.int64)
        points = np.array(uniforms, order="C")
        _locate(self._cumulative, self._cumulative_guide, uniforms[0], entries, points[0])
        indices = np.unravel_index(entries, self.values.shape) if len(points) > 1 else [entries]
        spread = _spread_over_tents if self.linear else _spread_over_cells
        for nodes, index, row in zip(self.nodes, indices, points, strict=True):
            spread(nodes, np.ascontiguousarray(index), row)
        return points


def tent_areas(nodes: Floats) -> Floats:
    """The area of each node's tent at a height of 1: the weights of the trapezoidal rule."""
    halves = np.diff(nodes) / 2
    return np.asarray(np.r_[0.0, halves] + np.r_[halves, 0.0])


def _guide(nodes: Floats) -> NDArray[np.uint32]:
    """The guide table: for each equal part of the axis, the cell in which it starts."""
    # This repeats the arithmetic of _locate, so that both round a value into the same part.
    parts = ((nodes - nodes[0]) * (_GUIDE_PARTS / (nodes[-1] - nodes[0] or 1.0))).astype(np.int64)
    below = np.searchsorted(parts, np.arange(_GUIDE_PARTS + 2)) - 1
    return np.clip(below, 0, len(nodes) - 2).astype(np.uint32)


@kernel
def _locate(
    nodes: Floats, guide: NDArray[np.uint32], x: Floats, cells: Integers, fractions: Floats
) -> None:
    """Find the cell of each x, and the fraction of that cell's width that lies below x."""
    origin, scale = nodes[0], _GUIDE_PARTS / (nodes[-1] - nodes[0])
    # The form is chosen for speed. With unsigned indices, numba omits its test for negative ones.
    # Short loops that add comparisons, and do not branch on them, let the processor work on several
    # points while it waits for memory.
    one, last = np.uint64(1), np.uint64(len(nodes) - 2)
    # Find the part of the guide table.
    for i in range(len(x)):
        cells[i] = np.int64(min(max(0.0, (x[i] - origin) * scale), _GUIDE_PARTS))
    # Bisect among the cells of that part until few are left.
    for i in range(len(x)):
        part = np.uint64(cells[i])
        low = np.uint64(guide[part])
        ahead = np.uint64(guide[part + one]) - low
        while ahead > np.uint64(_LINEAR_SEARCH_CELLS):
            half = ahead >> one
            low += half * np.uint64(nodes[low + half] <= x[i])
            ahead -= half
        cells[i] = low
    # Count how many of the remaining nodes lie at or below x.
    for i in range(len(x)):
        cell = low = np.uint64(cells[i])
        for step in range(1, _LINEAR_SEARCH_CELLS + 1):
            cell += np.uint64(nodes[min(low + np.uint64(step), last)] <= x[i])
        cells[i] = min(cell, last)
    for i in range(len(x)):
        cell = np.uint64(cells[i])
        fractions[i] = (x[i] - nodes[cell]) / (nodes[cell + one] - nodes[cell])


@kernel
def _interpolate_line(values: Floats, cells: Integers, fractions: Floats) -> Floats:
    """Interpolate linearly on one axis. The result overwrites ``fractions``, to save an array."""
    left, right = values[:-1], values[1:]
    for i in range(len(cells)):
        cell = np.uint64(cells[i])
        fractions[i] = left[cell] * (1 - fractions[i]) + right[cell] * fractions[i]
    return fractions


@kernel
def _interpolate_grid(
    values: Floats, strides: Integers, cells: Integers, fractions: Floats
) -> Floats:
    """Interpolate multilinearly between the corners of each cell. ``values`` is flattened."""
    dimensions, size = cells.shape
    out = np.zeros(size)
    for i in range(size):
        for corner in range(1 << dimensions):
            weight, entry = 1.0, 0
            for axis in range(dimensions):
                far = (corner >> axis) & 1
                weight *= fractions[axis, i] if far else 1 - fractions[axis, i]
                entry += (cells[axis, i] + far) * strides[axis]
            out[i] += weight * values[entry]
    return out


@kernel
def _spread_over_cells(nodes: Floats, cells: Integers, uniforms: Floats) -> None:
    """Replace each uniform number by a point that is uniform in its cell."""
    for i in range(len(cells)):
        low, high = nodes[cells[i]], nodes[cells[i] + 1]
        x = low + uniforms[i] * (high - low)
        # Rounding must not carry a point into the next cell, which may be empty.
        uniforms[i] = x if x < high else low


@kernel
def _spread_over_tents(nodes: Floats, peaks: Integers, uniforms: Floats) -> None:
    """Replace each uniform number by a point under the tent of its node, ``peaks[i]``."""
    last = len(nodes) - 1
    for i in range(len(peaks)):
        peak = nodes[np.uint64(peaks[i])]
        low = nodes[np.uint64(max(peaks[i] - 1, 0))]
        high = nodes[np.uint64(min(peaks[i] + 1, last))]
        # This inverts the triangle's cumulative distribution, on the side where ``flat`` falls.
        flat = low + uniforms[i] * (high - low)
        foot = low if flat < peak else high
        uniforms[i] = foot + np.copysign(np.sqrt(abs((peak - foot) * (flat - foot))), peak - foot)
