"""An *ensemble* is all that an experiment could have seen, for every true signal.

The construction runs on three kinds: a Gaussian measurement (gaussian.py), enumerated counts
(poisson.py) and toys (toys.py). This file has what it asks of them, and what the last two share.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.construction.method import Distribution, Threshold

Curves: TypeAlias = Callable[[Floats], Floats]
"""R'(s) of some data sets: a row for each s, a column for each data set."""

# How many numbers, values of s times outcomes, are handled at once. This many fit the cache.
_BLOCK_SIZE = 120_000
# The square of a smaller weight underflows.
_LEAST_WEIGHT = 1e-150


class Ensemble(Protocol):
    """The possible outcomes of an experiment, with their probabilities at each s."""

    @property
    def null(self) -> float:
        """s0, the value of s that stands for no signal."""

    @property
    def scan(self) -> Floats:
        """Ascending values of s above the null, close enough to follow p(s)."""

    @property
    def size(self) -> int:
        """The number of outcomes at one s."""

    @property
    def exact(self) -> bool:
        """Whether the probabilities are free of Monte Carlo noise."""

    def at(self, s: Floats) -> Distribution:
        """The distribution of R'(s) when s is true, for each of these values."""

    def expected_outcomes(self, quantiles: Floats, rank: Callable[[Curves], Floats]) -> Curves:
        """The background-only outcomes at these quantiles of the upper limit.

        Counts and Gaussian values have a natural order. Toys have none, and are sorted by ``rank``,
        which gives their rough upper limits.
        """


def in_blocks(ensemble: Ensemble, s: Floats) -> Iterator[tuple[slice, Distribution]]:
    """Yield the distributions at ``s`` a few at a time, so that memory stays linear in toys."""
    rows = max(1, _BLOCK_SIZE // ensemble.size)
    for first in range(0, len(s), rows):
        block = slice(first, first + rows)
        yield block, ensemble.at(s[block])


def side_by_side(curves: Sequence[Curves]) -> Curves:
    """The curves of several groups of data sets, as one."""
    return lambda s: np.hstack([part(s) for part in curves])


def effective_size(weight: Floats) -> float:
    """How many unweighted toys would be as precise as toys with these weights (Kish's formula)."""
    if not weight.max(initial=0.0) > _LEAST_WEIGHT:
        return 0.0
    return float(weight.sum() ** 2 / (weight**2).sum())


@dataclass(frozen=True)
class WeightedOutcomes:
    """A ``Distribution`` of toys or counts, with a row for each s and a column for each outcome."""

    ratio: Floats
    """R'(s)."""
    weight: Floats
    """Each row sums to 1."""
    null_ratio: Floats
    """R'(s0), which decides whether an outcome is a discovery."""
    tie_tolerance: float
    """Another value of the statistic ties with x if it lies within this times |x| + tie_floor."""
    tie_floor: Floats
    """A column. It lets values near zero tie, where a relative tolerance would not."""

    def __len__(self) -> int:
        return len(self.ratio)

    def outside(self, low: Floats, high: Floats, threshold: Threshold | None = None) -> Floats:
        upwards = self.ratio
        if threshold is not None:
            upwards = np.where(self.null_ratio > threshold, self.ratio, -np.inf)
        columns = [
            self._probability((self.ratio <= below[:, None]) | (upwards >= above[:, None]))
            for below, above in zip(low.T, high.T, strict=True)
        ]
        return np.hstack(columns)

    def envelope(self, threshold: Threshold, tolerance: float) -> Floats:
        # This serves counts, which one number orders. Toys have their own, in toy_outcomes.py.
        inside = self.ratio * (self.null_ratio <= threshold)
        return np.asarray(inside.max(axis=1, keepdims=True, initial=0.0))

    def power(self, threshold: Threshold) -> Floats:
        return self._probability(np.broadcast_to(self.null_ratio > threshold, self.ratio.shape))

    def slack(self, value: Floats) -> Floats:
        return self.tie_tolerance * (np.abs(value) + self.tie_floor)

    def _probability(self, selected: Flags) -> Floats:
        # einsum, unlike BLAS, gives the same digits on any number of cores.
        return np.minimum(np.einsum("sn,sn->s", self.weight, selected), 1.0)[:, None]  # type: ignore[no-any-return]
