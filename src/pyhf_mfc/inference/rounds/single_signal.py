"""Toys that answer for one signal only, at a fraction of the cost of a whole belt.

Whether a belt accepts s needs R'(s), and for the threshold and the envelope R'(s0). So these toys
are fitted at two knots, and thrown at s and at a few nodes up to the threshold.
"""

from dataclasses import replace

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.toys.ensembles import ToySampler
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.grid import Grid

# This fraction of the toys is thrown at the signal. The others measure the rarer tail at the null.
_FRACTION_AT_SIGNAL = 0.4


def knots_for(base: Grid, s: float) -> Floats:
    """The start of the grid, and s. If those are one, a second knot gives the POI's scale."""
    first = base.nodes[0]
    return np.array([first, s if s > first else first + base.sigma])


def single_signal_toys(
    sampler: ToySampler, base: Grid, s: float, sigmas: float, stream: str
) -> tuple[ToyGenerator, Floats]:
    """Return the generator of toys that count at s and at the null, and where to throw them.

    The array has each node's fraction of the toys, in two rows: for the background-only tail up to
    a significance of ``sigmas``, and for the signal.
    """
    # No weight is interpolated between these nodes, so they may lie a whole σ apart.
    tail = base.signal_at(np.arange(0, sigmas + 1) if base.signals_count_at_null else np.zeros(1))
    knots = knots_for(base, s)
    nodes = np.union1d(tail, knots)
    for_tail = 1 - _FRACTION_AT_SIGNAL if base.starts_at_null else 0.0
    fractions = [for_tail * np.isin(nodes, tail) / len(tail), (1 - for_tail) * (nodes == s)]
    points, distances = sampler.points_at(nodes, base), base.distance(nodes)
    grid = replace(base, knots=knots, nodes=nodes, distances=distances, points=points)
    return ToyGenerator(sampler.model(base, knots), grid, stream), np.array(fractions)
