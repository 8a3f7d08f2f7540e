"""Sharing toys out among the nodes."""

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.toys.grid import Grid


def spread(grid: Grid, density: Floats) -> Floats:
    """Each node's share, for toys with this density along the distance in standard deviations."""
    shares = (density + 1e-12) * np.gradient(grid.distances)
    return np.asarray(shares / shares.sum())


def around(grid: Grid, distance: float) -> Floats:
    """Shares for toys that are to count at one distance."""
    width = 0.7 if grid.reweight else 0.3
    centre = np.clip(distance, 0, grid.distances[-1])
    return spread(grid, np.exp(-0.5 * ((grid.distances - centre) / width) ** 2))


def up_to(grid: Grid, distance: float) -> Floats:
    """Even shares up to a distance, and fewer beyond, so that no s is without toys."""
    return spread(grid, np.where(grid.distances <= distance, 1.0, 0.25))


def at_null(grid: Grid) -> Floats:
    return np.asarray(np.eye(len(grid.nodes))[0])


def whole_numbers(shares: Floats, total: int) -> Integers:
    """Round shares to counts that sum to ``total``."""
    running = np.round(np.cumsum(shares) / shares.sum() * total).astype(np.int64)
    return np.asarray(np.diff(running, prepend=0))
