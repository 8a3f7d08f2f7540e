"""Toys that answer for one signal only, at a fraction of the cost of a whole belt.

Whether a belt accepts s needs R'(s), and for the threshold and the envelope R'(s0). So these toys
are fitted at two knots, and thrown at s and at a few nodes up to the threshold.
"""

from dataclasses import replace

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.allocation import whole_numbers
from pyhf_mfc.inference.rounds.unstored_toys import UnstoredToys
from pyhf_mfc.toys.ensembles import ToySampler
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.grid import Grid

# This share of the toys is thrown at the signal. The others measure the rarer tail at the null.
_SHARE_AT_SIGNAL = 0.4
# Nodes this many σ apart overlap enough, as no weight is interpolated between them.
_NODE_SPACING = 1.0


def knots_for(base: Grid, s: float) -> Floats:
    """The start of the grid, and s. If those are one, a second knot gives the POI's scale."""
    first = base.nodes[0]
    return np.array([first, s if s > first else first + base.sigma])


class SingleSignalToys(UnstoredToys):
    """Toys of one ensemble that count at s and at the null, and nowhere else.

    The tail at the null is filled up to a significance of ``sigmas``.
    """

    def __init__(
        self,
        sampler: ToySampler,
        base: Grid,
        s: float,
        sigmas: float,
        options: Options,
        stream: str,
    ) -> None:
        tail = base.nodes[:1]
        if base.starts_at_null and base.reweight:
            tail = base.signal_at(np.arange(0, sigmas + _NODE_SPACING, _NODE_SPACING))
        knots = knots_for(base, s)
        nodes = np.union1d(tail, knots)
        tail_share = 1 - _SHARE_AT_SIGNAL if base.starts_at_null else 0.0
        self._in_tail = tail_share * np.isin(nodes, tail) / len(tail)
        self._at_signal = (1 - tail_share) * (nodes == s)

        points, distances = sampler.points_at(nodes, base), base.distance(nodes)
        grid = replace(base, knots=knots, nodes=nodes, distances=distances, points=points)
        generator = ToyGenerator(sampler.model(base, knots), grid, stream)
        super().__init__(generator, base, self._at_signal + self._in_tail, options)

    def add_parts(self, for_tail: int, for_signal: int, seed: int) -> ToyEnsemble:
        """Do what ``add`` does, with one size for the tail's share and one for the signal's."""
        counts = for_tail * self._in_tail + for_signal * self._at_signal
        return self.add_at_nodes(whole_numbers(counts, max(round(counts.sum()), 1)), seed)
