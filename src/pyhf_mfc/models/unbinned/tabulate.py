"""Turn a density function into a table, and measure how well the table follows it."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned.table import DensityTable, tent_areas

Density = Callable[[Floats], Floats]
"""Takes points with one row for each axis."""

_FIRST_CELLS = 8192
_MOST_CELLS = 2**20
_RELATIVE_ERROR = 1e-6
# Cells whose error is under this share of the integral need less precision.
_TAIL_SHARE = 1e-13
_TAIL_RELATIVE_ERROR = 1e-3
_GRID_NODES = {2: 2**20}
_MOST_GRID_NODES = 2**22
_GRID_PASSES = 3
_PROBES = 2**16
# The largest share of events that a table may misplace, in one dimension and in more.
_LINE_LIMIT = 1e-5
_GRID_LIMIT = 1e-2


def tabulate(
    density: Density, limits: Floats, label: str, landmarks: Floats | None = None
) -> tuple[DensityTable, float]:
    """Return the table over ``limits`` (axes, 2), and the share of events that it misplaces.

    ``landmarks`` are places on a single axis that the search for structure must not miss.
    """
    # A density may be undefined or infinite exactly on the range's ends.
    nudge = np.maximum(1e-15 * np.abs(limits), 1e-20 * np.diff(limits))
    inner = limits + nudge * [1, -1]

    def evaluate(points: Floats) -> Floats:
        return _checked(density, np.clip(points, inner[:, :1], inner[:, 1:]), label)

    if len(limits) == 1:
        low, high = limits[0]
        table, error = _refine_line(lambda x: evaluate(x[None]), low, high, landmarks)
        error += float(table.values[[0, -1]] @ nudge[0])
        remedy = "Smooth it, narrow the range to keep clear of a pole, or give it as a histogram."
    else:
        table = _adapt_grid(evaluate, limits)
        error = _grid_error(table, evaluate, limits)
        remedy = "Narrow the range, or give it as a histogram or a list of independent 1-D shapes."
    if not error <= (_LINE_LIMIT if len(limits) == 1 else _GRID_LIMIT):
        raise InputError(
            f"The shape of {label} varies too quickly to be tabulated: a share of {error:.1g} of "
            f"its events would be misplaced. {remedy}"
        )
    return table, error


def _checked(density: Density, points: Floats, label: str) -> Floats:
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(density(points), dtype=float), points.shape[1:])
    except Exception as error:
        raise InputError(
            f"The shape of {label} cannot be evaluated ({type(error).__name__}: {error}). It must "
            f"take arrays of {len(points)}-D points and return one density for each point."
        ) from error
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        place = ", ".join(f"{x:g}" for x in points[:, bad[0]])
        raise InputError(
            f"The shape of {label} is {values[bad[0]]:g} at {place}. A density must be finite and "
            "not negative over the whole range: mend it, or narrow the range."
        )
    return values


def _refine_line(
    evaluate: Callable[[Floats], Floats], low: float, high: float, landmarks: Floats | None
) -> tuple[DensityTable, float]:
    """Halve each cell until the straight line through it meets the function at its middle."""
    nodes = np.linspace(low, high, _FIRST_CELLS + 1)
    if low > 0 and high > 1e3 * low:
        nodes = np.union1d(nodes, np.geomspace(low, high, _FIRST_CELLS)[1:-1])
    if landmarks is not None:
        nodes = np.union1d(nodes, landmarks[(landmarks > low) & (landmarks < high)])
    values = evaluate(nodes)
    cells = np.arange(len(nodes) - 1)
    misplaced = 0.0
    while cells.size:
        width = nodes[cells + 1] - nodes[cells]
        middle = nodes[cells] + width / 2
        actual = evaluate(middle)
        miss = np.abs(actual - (values[cells] + values[cells + 1]) / 2)
        in_tail = miss * width < _TAIL_SHARE * (values @ tent_areas(nodes))
        tolerance = np.where(in_tail, _TAIL_RELATIVE_ERROR, _RELATIVE_ERROR)
        split = miss > tolerance * actual + 1e-300
        split &= width > np.maximum(1e-15 * np.abs(middle), 1e-20 * (high - low))
        split &= len(nodes) < _MOST_CELLS
        misplaced += float(miss[~split] @ width[~split])
        nodes = np.insert(nodes, cells[split] + 1, middle[split])
        values = np.insert(values, cells[split] + 1, actual[split])
        left_halves = cells[split] + np.arange(split.sum())
        cells = np.column_stack([left_halves, left_halves + 1]).ravel()
    table = DensityTable([nodes], values)
    return table, misplaced / (table.integral or 1.0)


def _adapt_grid(evaluate: Density, limits: Floats) -> DensityTable:
    """Move the nodes of each axis, over a few passes, to where the events are."""
    dimensions = len(limits)
    count = max(round(_GRID_NODES.get(dimensions, _MOST_GRID_NODES) ** (1 / dimensions)), 2)
    nodes = [np.linspace(low, high, count) for low, high in limits]

    def on_grid() -> Floats:
        points = np.reshape(np.meshgrid(*nodes, indexing="ij", copy=False), (dimensions, -1))
        return evaluate(points).reshape((count,) * dimensions)

    values = on_grid()
    for _ in range(_GRID_PASSES - 1):
        masses = values * reduce(np.multiply.outer, map(tent_areas, nodes))
        if not masses.any():
            break
        for axis, old in enumerate(nodes):
            marginal = np.moveaxis(masses, axis, 0).reshape(count, -1).sum(axis=1) / tent_areas(old)
            # A high root spares nodes for the tails, where a density changes by the most.
            wanted = np.r_[0.0, np.cumsum((marginal[1:] + marginal[:-1]) ** 0.2 * np.diff(old))]
            rank = 0.8 * wanted / wanted[-1] + 0.2 * (old - old[0]) / (old[-1] - old[0])
            nodes[axis] = np.interp(np.linspace(0, rank[-1], count), rank, old)
        values = on_grid()
    return DensityTable(nodes, values)


def _grid_error(table: DensityTable, evaluate: Density, limits: Floats) -> float:
    """Half the integrated absolute difference, from points of the table and uniform points."""
    if not table.integral:
        return 0.0
    uniforms = np.random.default_rng(0).random((2, len(limits), _PROBES))
    widths = np.diff(limits)
    points = np.hstack([table.draw(uniforms[0]), limits[:, :1] + widths * uniforms[1]])
    tabulated = table.density(points)
    drawn_from = (tabulated + 1 / widths.prod()) / 2
    return float(np.mean(np.abs(evaluate(points) / table.integral - tabulated) / drawn_from) / 2)
