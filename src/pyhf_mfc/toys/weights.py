"""One pool of toys, weighted to serve every s (mixture importance sampling, arXiv:2303.11290)."""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import Floats, Integers

# Log weights are interpolated by a cubic through each run of this many intervals between nodes.
INTERVALS_PER_PIECE = 3


@dataclass(frozen=True)
class MixtureWeights:
    """The weight of toy x at s: p(x | s) / sum over nodes k of n_k p(x | s_k)."""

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
        span = slice(first, first + INTERVALS_PER_PIECE + 1)
        nodes, values = self.nodes[span], self.log_weight[span].astype(float)
        basis = np.ones((len(s), len(nodes)))
        for k, node in enumerate(nodes):
            others = np.delete(nodes, k)
            basis[:, k] = ((s[:, None] - others) / (node - others)).prod(axis=1)
        # A toy that is impossible at a node has no logarithm there; its weight goes linearly.
        broken = np.flatnonzero(values.min(axis=0) == -np.inf)
        linear = np.einsum("sk,kn->sn", _tents(nodes, s), np.exp(values[:, broken]))
        values[:, broken] = 0.0
        weight: Floats = np.einsum("sk,kn->sn", basis, values)
        np.exp(np.minimum(weight, values.max(axis=0) + 1, out=weight), out=weight)
        weight[:, broken] = linear
        return weight


@dataclass(frozen=True)
class PlainWeights:
    """Toys count at their own node only; between nodes, those of the two neighbours share."""

    nodes: Floats
    node: Integers

    def __call__(self, s: Floats) -> Floats:
        counts = np.maximum(np.bincount(self.node, minlength=len(self.nodes)), 1)
        return np.asarray((_tents(self.nodes, s) / counts).take(self.node, axis=1))


def _tents(nodes: Floats, s: Floats) -> Floats:
    return np.column_stack([np.interp(s, nodes, unit) for unit in np.eye(len(nodes))])
