"""The weights with which the toys of a pool count at each s.

Both kinds are called with values of s, and return a row for each and a column for each toy.
"""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import Floats, Integers

# Densities are stored at the nodes only. In between, the log weight is a cubic through four nodes:
# a *piece* of this many intervals. For a Gaussian the log weight is quadratic, so that is exact.
INTERVALS_PER_PIECE = 3


@dataclass(frozen=True)
class MixtureWeights:
    """Mixture importance sampling (L. Berns, arXiv:2303.11290).

    With n_k toys thrown at node k, the weight of toy x at s is p(x | s) / sum of n_k p(x | s_k).
    """

    nodes: Floats
    log_weight: Floats
    """A row for each node, a column for each toy."""

    @classmethod
    def from_densities(cls, nodes: Floats, log_density: Floats, node: Integers) -> "MixtureWeights":
        """``log_density`` has a row for each toy, and ``node`` says where the toy was thrown."""
        log_weight = np.array(log_density.T, order="C")
        peak, mixture = log_weight.max(axis=0).astype(float), np.zeros(len(node))
        for count, row in zip(np.bincount(node, minlength=len(nodes)), log_weight, strict=True):
            mixture += count * np.exp(row - peak)
        log_weight -= peak + np.log(mixture)
        return cls(nodes, log_weight)

    def __call__(self, s: Floats) -> Floats:
        result = np.empty((len(s), self.log_weight.shape[1]))
        inner_ends = self.nodes[INTERVALS_PER_PIECE:-1:INTERVALS_PER_PIECE]
        pieces = np.searchsorted(inner_ends, s, side="right")
        for piece in np.unique(pieces):
            rows = pieces == piece
            result[rows] = self._on_piece(piece * INTERVALS_PER_PIECE, s[rows])
        return result

    def _on_piece(self, first: int, s: Floats) -> Floats:
        """Interpolate with Lagrange's polynomial, on the piece that starts at node ``first``."""
        piece = slice(first, first + INTERVALS_PER_PIECE + 1)
        nodes, values = self.nodes[piece], self.log_weight[piece].astype(float)
        basis = np.ones((len(s), len(nodes)))
        for k, node in enumerate(nodes):
            others = np.delete(nodes, k)
            basis[:, k] = ((s[:, None] - others) / (node - others)).prod(axis=1)
        # A toy that is impossible at a node has no log weight, so interpolate its weight linearly.
        impossible = np.flatnonzero(values.min(axis=0) == -np.inf)
        linear = np.einsum("sk,kn->sn", _linear_shares(nodes, s), np.exp(values[:, impossible]))
        values[:, impossible] = 0.0
        weight: Floats = np.einsum("sk,kn->sn", basis, values)
        # A cubic through very unequal values can overshoot, so cap it just above the largest.
        np.exp(np.minimum(weight, values.max(axis=0) + 1, out=weight), out=weight)
        weight[:, impossible] = linear
        return weight


@dataclass(frozen=True)
class PlainWeights:
    """No reweighting: at a node its own toys count, and between two nodes a mixture of theirs."""

    nodes: Floats
    node: Integers
    """Where each toy was thrown."""

    def __call__(self, s: Floats) -> Floats:
        counts = np.maximum(np.bincount(self.node, minlength=len(self.nodes)), 1)
        return np.asarray((_linear_shares(self.nodes, s) / counts).take(self.node, axis=1))


def _linear_shares(nodes: Floats, s: Floats) -> Floats:
    """The share of each node (column) in a linear interpolation at each s (row)."""
    return np.column_stack([np.interp(s, nodes, unit) for unit in np.eye(len(nodes))])
