"""What the construction needs of an experiment, and its commonest form: weighted outcomes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction.method import Distribution

Curves: TypeAlias = Callable[[Floats], Floats]
"""R'(s) of some data sets: a row for each s, a column for each data set."""

# Values of s times outcomes in one pass: small enough for the processor's cache.
_BLOCK_SIZE = 120_000


class Ensemble(Protocol):
    """All that an experiment could have seen, for every true signal."""

    @property
    def null(self) -> float: ...

    @property
    def scan(self) -> Floats:
        """Ascending values of s above the null, close enough to follow p(s)."""

    @property
    def size(self) -> int:
        """The number of outcomes at one s."""

    @property
    def exact(self) -> bool:
        """Whether the probabilities are free of Monte Carlo noise."""

    def at(self, s: Floats) -> Distribution: ...

    def typical(self, quantiles: Floats, rank: Callable[[Curves], Floats]) -> Curves:
        """The background-only outcomes at these quantiles of the upper limit.

        ``rank`` gives rough upper limits, for ensembles whose outcomes have no order of their own.
        """


def in_blocks(ensemble: Ensemble, s: Floats) -> Iterator[tuple[slice, Distribution]]:
    """Yield the distributions at ``s`` a few at a time, so that memory stays linear in toys."""
    rows = max(1, _BLOCK_SIZE // ensemble.size)
    for first in range(0, len(s), rows):
        block = slice(first, first + rows)
        yield block, ensemble.at(s[block])


def side_by_side(curves: Sequence[Curves]) -> Curves:
    return lambda s: np.hstack([part(s) for part in curves])


@dataclass(frozen=True)
class WeightedOutcomes:
    """Toys or enumerated counts: a row for each s, a column for each outcome."""

    ratio: Floats
    weight: Floats
    """Each row sums to 1."""
    null_ratio: Floats
    tie_tolerance: float
    """Relative to the statistic plus ``tie_floor``."""
    tie_floor: Floats
    """A column: 1, but less next to the null, where all values of the statistic are small."""

    def __len__(self) -> int:
        return len(self.ratio)

    def outside(self, low: Floats, high: Floats) -> Floats:
        columns = [
            self._probability((self.ratio <= below[:, None]) | (self.ratio >= above[:, None]))
            for below, above in zip(low.T, high.T, strict=True)
        ]
        return np.hstack(columns)

    def envelope(self, threshold: float) -> Floats:
        inside = self.ratio * (self.null_ratio <= threshold)
        return np.asarray(inside.max(axis=1, keepdims=True, initial=0.0))

    def power(self, threshold: float) -> Floats:
        return self._probability(np.broadcast_to(self.null_ratio > threshold, self.ratio.shape))

    def slack(self, value: Floats) -> Floats:
        return self.tie_tolerance * (np.abs(value) + self.tie_floor)

    def effective_size(self) -> Floats:
        squares = (self.weight**2).sum(axis=1)
        return np.asarray(self.weight.sum(axis=1) / np.maximum(squares, 1e-300))

    def subset(self, selected: Flags) -> "WeightedOutcomes":
        weight = self.weight.compress(selected, axis=1)
        return WeightedOutcomes(
            self.ratio.compress(selected, axis=1),
            weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300),
            self.null_ratio.compress(selected, axis=1),
            self.tie_tolerance,
            self.tie_floor,
        )

    def _probability(self, selected: Flags) -> Floats:
        # einsum, unlike BLAS, gives the same digits on any number of cores.
        return np.minimum(np.einsum("sn,sn->s", self.weight, selected), 1.0)[:, None]  # type: ignore[no-any-return]
