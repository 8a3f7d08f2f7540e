"""Turning a density function into a table, and measuring how well the table follows it.

In one dimension, cells are halved until a straight line fits the function in each. In more
dimensions the number of nodes is fixed, and they are moved to where the events are. The table's
*error* is an estimate of the fraction of events that it misplaces: the integrated difference
between the table and the function.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned.ranges import Range
from pyhf_mfc.models.unbinned.table import DensityTable, tent_areas

# A density function. It takes points with a row for each axis.
Density = Callable[[Floats], Floats]

# The closest that points may come to each other, or to an end of the range. The first limit is
# relative to their value, and is a few rounding errors. The second is relative to the range, and
# applies near zero, where halving could otherwise go on almost for ever.
_RESOLUTION_OF_VALUE = 1e-15
_RESOLUTION_OF_RANGE = 1e-20

# One dimension.
# The equal cells to start from. A spike that is much narrower than one of them may be missed.
_FIRST_CELLS = 8192
# Halving stops at this many cells, which bounds the time and memory spent on a rough function.
_MOST_CELLS = 2**20
# A cell is halved until the table is this close to the function. Each event adds such an error to
# ln L, so it must be far smaller than 1 / (number of events).
_RELATIVE_ERROR = 1e-6
# A cell whose error is under this fraction of the integral lies in a far tail. It gets a looser
# relative error, or the tails would use up all the cells.
_TAIL_FRACTION = 1e-13
_TAIL_RELATIVE_ERROR = 1e-3
# A table with a larger error is refused. A smooth function stays well below this.
_MOST_ERROR_1D = 1e-5

# Several dimensions.
# The function is evaluated on this many grids, each with its nodes placed by the one before.
_GRID_PASSES = 3
# Nodes are spread like the marginal density to this power. A small power leaves nodes for the
# tails, where the density changes by the largest factors.
_NODE_DENSITY_POWER = 0.2
# A grid with a larger error is refused. A grid cannot be refined, so this limit has to be looser.
_MOST_ERROR_GRID = 1e-2


def tabulate(
    density: Density, region: Range, label: str, seed_nodes: Floats | None = None
) -> tuple[DensityTable, float]:
    """Return the table of a density, and its error.

    It is zero in the gaps of ``region``, and ``label`` names the shape in messages. In one
    dimension, ``seed_nodes`` are added to the first nodes, so that a narrow peak is not missed.
    """
    limits = region.limits
    # A density may be undefined or infinite exactly on the range's ends, so stay just inside them.
    margin = np.maximum(
        _RESOLUTION_OF_VALUE * np.abs(limits), _RESOLUTION_OF_RANGE * np.diff(limits)
    )
    inner = limits + margin * [1, -1]

    def evaluate(points: Floats) -> Floats:
        points = np.clip(points, inner[:, :1], inner[:, 1:])
        if not region.has_gaps:
            return _evaluate_checked(density, points, label)
        values = np.zeros(points.shape[1])
        if (inside := region.contains(points)).any():
            values[inside] = _evaluate_checked(density, points[:, inside], label)
        return values

    if len(limits) == 1:
        low, high = limits[0]
        seeds = np.append(region.gap_nodes(0), () if seed_nodes is None else seed_nodes)
        table, error = _refine_1d(lambda x: evaluate(x[None]), low, high, seeds)
        # The margins were never evaluated, so what the table puts there counts as misplaced.
        error += float(table.values[[0, -1]] @ margin[0])
        remedy = "Smooth it, narrow the range to keep clear of a pole, or give it as a histogram."
    else:
        table = _adapt_grid(evaluate, region)
        error = _grid_error(table, evaluate, limits)
        remedy = "Narrow the range, or give it as a histogram or a list of independent 1-D shapes."
    if not error <= (_MOST_ERROR_1D if len(limits) == 1 else _MOST_ERROR_GRID):
        raise InputError(
            f"The shape of {label} varies too quickly to be tabulated: a share of {error:.1g} of "
            f"its events would be misplaced. {remedy}"
        )
    return table, error


def _evaluate_checked(density: Density, points: Floats, label: str) -> Floats:
    """Call the user's density, and refuse it if it fails, is negative or is not finite."""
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


def _refine_1d(
    evaluate: Callable[[Floats], Floats], low: float, high: float, seed_nodes: Floats
) -> tuple[DensityTable, float]:
    """Halve each cell until the straight line through it meets the function at its middle."""
    nodes = np.linspace(low, high, _FIRST_CELLS + 1)
    if low > 0 and high > 1e3 * low:  # A range of over three decades gets logarithmic nodes too.
        nodes = np.union1d(nodes, np.geomspace(low, high, _FIRST_CELLS)[1:-1])
    nodes = np.union1d(nodes, seed_nodes[(seed_nodes > low) & (seed_nodes < high)])
    values = evaluate(nodes)
    # The cells that are still to be tested, by the index of their lower node.
    cells = np.arange(len(nodes) - 1)
    misplaced = 0.0
    while cells.size:
        width = nodes[cells + 1] - nodes[cells]
        middle = nodes[cells] + width / 2
        actual = evaluate(middle)
        miss = np.abs(actual - (values[cells] + values[cells + 1]) / 2)
        in_tail = miss * width < _TAIL_FRACTION * (values @ tent_areas(nodes))
        tolerance = np.where(in_tail, _TAIL_RELATIVE_ERROR, _RELATIVE_ERROR)
        split = miss > tolerance * actual + 1e-300  # Halving cannot remove underflow.
        split &= width > np.maximum(
            _RESOLUTION_OF_VALUE * np.abs(middle), _RESOLUTION_OF_RANGE * (high - low)
        )
        split &= len(nodes) < _MOST_CELLS
        misplaced += float(miss[~split] @ width[~split])
        nodes = np.insert(nodes, cells[split] + 1, middle[split])
        values = np.insert(values, cells[split] + 1, actual[split])
        left_halves = cells[split] + np.arange(split.sum())
        cells = np.column_stack([left_halves, left_halves + 1]).ravel()
    table = DensityTable([nodes], values)
    return table, misplaced / (table.integral or 1.0)


def _adapt_grid(evaluate: Density, region: Range) -> DensityTable:
    """Move the nodes of each axis, over a few passes, to where the events are."""
    dimensions = len(region)
    total = 2**20 if dimensions == 2 else 2**22  # More nodes would take more memory and time.
    count = max(round(total ** (1 / dimensions)), 2)
    nodes = [np.linspace(low, high, count) for low, high in region.limits]

    def on_grid() -> Floats:
        nodes[:] = [np.union1d(own, region.gap_nodes(axis)) for axis, own in enumerate(nodes)]
        points = np.reshape(np.meshgrid(*nodes, indexing="ij", copy=False), (dimensions, -1))
        return evaluate(points).reshape([len(own) for own in nodes])

    values = on_grid()
    for _ in range(_GRID_PASSES - 1):
        masses = values * reduce(np.multiply.outer, map(tent_areas, nodes))
        if not masses.any():
            break
        for axis, old in enumerate(nodes):
            sums = np.moveaxis(masses, axis, 0).reshape(len(old), -1).sum(axis=1)
            marginal = sums / tent_areas(old)
            node_density = (marginal[1:] + marginal[:-1]) ** _NODE_DENSITY_POWER
            wanted = np.r_[0.0, np.cumsum(node_density * np.diff(old))]
            # The fraction of the new nodes that should lie below each old one. A fifth of them are
            # spread evenly, to cover regions that the previous grid took for empty.
            rank = 0.8 * wanted / wanted[-1] + 0.2 * (old - old[0]) / (old[-1] - old[0])
            nodes[axis] = np.interp(np.linspace(0, rank[-1], count), rank, old)
        values = on_grid()
    return DensityTable(nodes, values)


def _grid_error(table: DensityTable, evaluate: Density, limits: Floats) -> float:
    """Estimate half the integrated absolute difference between the table and the function.

    Half of the random points are drawn from the table. The others are uniform, to find events where
    the table has none.
    """
    if not table.integral:
        return 0.0
    uniforms = np.random.default_rng(0).random((2, len(limits), 2**16))
    widths = np.diff(limits)
    points = np.hstack([table.draw(uniforms[0]), limits[:, :1] + widths * uniforms[1]])
    tabulated = table.density(points)
    drawn_from = (tabulated + 1 / widths.prod()) / 2
    return float(np.mean(np.abs(evaluate(points) / table.integral - tabulated) / drawn_from) / 2)
