"""The weights with which the toys of a pool count at each s.

Both kinds are called with values of s, and return a row for each and a column for each toy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.lazy_compiling import compiled

# Densities are stored at the nodes only. In between, the log weight is a cubic through four nodes:
# a *piece* of this many intervals. For a Gaussian the log weight is quadratic, so that is exact.
INTERVALS_PER_PIECE = 3
# The densities of this many toys fit the cache.
_TOYS_AT_ONCE = 4096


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
        counts = np.bincount(node, minlength=len(nodes))[:, None]
        log_weight = np.empty((len(nodes), len(node)), log_density.dtype)
        for first in range(0, len(node), _TOYS_AT_ONCE):
            toys = slice(first, first + _TOYS_AT_ONCE)
            density = np.array(log_density[toys].T, float, order="C")
            peak = density.max(axis=0)
            mixture = (counts * np.exp(density - peak)).sum(axis=0)
            log_weight[:, toys] = density - (peak + np.log(mixture))
        return cls(nodes, log_weight)

    def __call__(self, s: Floats) -> Floats:
        weight = np.empty((len(s), self.log_weight.shape[1]))
        pieces = np.searchsorted(self._inner_ends, s, side="right")
        for piece in np.unique(pieces):
            own, rows = self._nodes_of(piece), np.flatnonzero(pieces == piece)
            nodes, values = self.nodes[own], self.log_weight[own]
            compiled(_interpolate)(_lagrange_basis(nodes, s[rows]), values, rows, weight)
            for row in rows:
                np.exp(weight[row], out=weight[row])
            # A toy that is impossible at a node has no log weight, so its weight is interpolated
            # linearly.
            if len(toys := self._impossible[piece]):
                basis = _linear_basis(nodes, s[rows])
                at_nodes = np.exp(values[:, toys].astype(float))
                weight[np.ix_(rows, toys)] = np.einsum("sk,kn->sn", basis, at_nodes)
        return weight

    @property
    def _inner_ends(self) -> Floats:
        """The nodes at which one piece ends and the next begins."""
        return self.nodes[INTERVALS_PER_PIECE:-1:INTERVALS_PER_PIECE]

    @staticmethod
    def _nodes_of(piece: int) -> slice:
        return slice(piece * INTERVALS_PER_PIECE, (piece + 1) * INTERVALS_PER_PIECE + 1)

    @cached_property
    def _impossible(self) -> list[Integers]:
        """For each piece, the toys that cannot occur at one of its nodes."""
        pieces = range(len(self._inner_ends) + 1)
        lowest = (self.log_weight[self._nodes_of(piece)].min(axis=0) for piece in pieces)
        return [np.flatnonzero(it == -np.inf) for it in lowest]


def _lagrange_basis(nodes: Floats, s: Floats) -> Floats:
    """The coefficient of each node (column) in the polynomial through all of them, at each s (row).

    A grid may end in a shorter piece, whose missing nodes get a coefficient of zero.
    """
    is_other = ~np.eye(len(nodes), dtype=bool)
    gaps = np.where(is_other, nodes[:, None] - nodes, 1.0)
    basis = np.zeros((len(s), INTERVALS_PER_PIECE + 1))
    basis[:, : len(nodes)] = ((s[:, None, None] - nodes) / gaps).prod(axis=2, where=is_other)
    return basis


def _interpolate(basis: Floats, values: Floats, rows: Integers, result: Floats) -> None:
    """Fill these rows of ``result`` with the log weights, from their ``values`` on one piece."""
    # A short piece repeats its last node, with a coefficient of zero.
    last = len(values) - 1
    second, third, fourth = min(1, last), min(2, last), min(3, last)
    for k in range(len(rows)):
        row, of_a, of_b, of_c, of_d = rows[k], basis[k, 0], basis[k, 1], basis[k, 2], basis[k, 3]
        for n in range(values.shape[1]):
            a, b, c, d = values[0, n], values[second, n], values[third, n], values[fourth, n]
            cubic = of_a * a + of_b * b + of_c * c + of_d * d
            # A cubic through very unequal values can overshoot, so cap it just above the largest.
            cap = max(max(a, b), max(c, d)) + 1.0
            result[row, n] = cubic if cubic < cap else cap


@dataclass(frozen=True)
class PlainWeights:
    """No reweighting: at a node its own toys count, and between two nodes a mixture of theirs."""

    nodes: Floats
    node: Integers
    """Where each toy was thrown."""

    def __call__(self, s: Floats) -> Floats:
        counts = np.maximum(np.bincount(self.node, minlength=len(self.nodes)), 1)
        return np.asarray((_linear_basis(self.nodes, s) / counts).take(self.node, axis=1))


def _linear_basis(nodes: Floats, s: Floats) -> Floats:
    """The coefficient of each node (column) in a linear interpolation at each s (row)."""
    return np.column_stack([np.interp(s, nodes, unit) for unit in np.eye(len(nodes))])
