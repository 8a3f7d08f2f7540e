"""CLs (A. L. Read, J. Phys. G 28, 2693), from the ensembles that serve the belt.

The statistic is q(s) = max(-R'(s), 0), which is pyhf's ``qmu_tilde``. Then

    CLs+b = P(q >= observed | s),  CLb = P(q >= observed | s0),  CLs = CLs+b / CLb

with ties included in both, and the limit is where CLs first falls to α. The expected band is the
CLs of the background-only quantiles of q(s).

Arrays have a row for each s. Their first column is for the data, and five more are for the band.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.search import bisect
from pyhf_mfc.construction.ensemble import Curves, WeightedOutcomes, effective_size, in_blocks
from pyhf_mfc.construction.method import Distribution
from pyhf_mfc.construction.solution import BAND_QUANTILES
from pyhf_mfc.construction.toy_outcomes import HalfOutcomes, Halves
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.construction.uncertainty import (
    half_sample_error,
    halves_of,
    scatter_of_limit,
    window_around,
)

# CLs has no narrow islands, so every fourth point of a scan brackets its crossing.
_STRIDE = 4
# These locate a limit to 0.001σ, which is far below the noise of toys.
_TOY_BISECTIONS = 8
# After a deficit of 1e9σ a Gaussian's limit is 1e-9σ, and these still give it nine digits.
_EXACT_BISECTIONS = 60


def cls_limits(
    cls_at: Callable[[Floats], Floats], null: float, scan: Floats, alpha: float, *, exact: bool
) -> tuple[Floats, Floats]:
    """For each column of ``cls_at(s)``, the least s with CLs <= α; at most the end of the scan.

    Also return the values of s above the observed limit that CLs does not exclude after all.
    """
    s = np.r_[null, scan[_STRIDE - 1 : -1 : _STRIDE], scan[-1]]
    is_allowed = cls_at(s[1:]) > alpha
    last = np.logical_and.accumulate(is_allowed).sum(axis=0)
    low, high = bisect(
        lambda middle: np.diag(cls_at(middle)) > alpha,
        s[last],
        s[np.minimum(last + 1, len(s) - 1)],
        _EXACT_BISECTIONS if exact else _TOY_BISECTIONS,
    )
    return (low + high) / 2, s[1:][is_allowed[:, 0] & (s[1:] > high[0])]


class Tails(NamedTuple):
    """The two probabilities of which CLs is the ratio."""

    with_signal: Floats
    """CLs+b."""
    without: Floats
    """CLb."""

    @property
    def cls(self) -> Floats:
        """Their ratio; 0 if no toy lies in the tail."""
        return np.minimum(self.with_signal / np.maximum(self.without, 1e-300), 1.0)


def deficit_tail(distribution: Distribution, ratio: Floats) -> Floats:
    """P(q >= the q of data with this R'). That is 1 for an excess, whose q is 0."""
    return distribution.outside(_edge(distribution, ratio), np.full_like(ratio, np.inf))


def _edge(distribution: Distribution, ratio: Floats) -> Floats:
    """The largest R' in that tail, ties included."""
    edge = ratio + distribution.slack(ratio)
    return np.where(edge < 0, edge, np.inf)


@dataclass(frozen=True)
class ToyCls:
    """CLs from toys. Call it with values of s.

    Of the several ensembles of the conservative construction, the largest CLs counts. The first
    gives the background-only data sets of the band. If the toys do not start at the null, the data
    lie so far above the background that CLb is 1, and there is no band.
    """

    ensembles: Sequence[ToyEnsemble]
    observed: Curves

    def __call__(self, s: Floats) -> Floats:
        return self.tails(s).cls

    def limits(self, alpha: float) -> tuple[Floats, Floats]:
        """What ``cls_limits`` returns."""
        toys = self.ensembles[0]
        return cls_limits(self, toys.null, toys.scan, alpha, exact=False)

    def ratios(self, s: Floats) -> Floats:
        """R'(s) of the data, and at the quantiles of background-only toys."""
        if not self.ensembles[0].starts_at_null:
            return self.observed(s)
        _, curves, weight = self._background_only
        rows = []
        for here in s[:, None]:
            ratio = curves(here)[0]
            order = np.argsort(ratio)
            places = np.searchsorted(np.cumsum(weight[order]), BAND_QUANTILES * weight.sum())
            rows.append(ratio[order[places]])
        return np.hstack([self.observed(s), rows])

    def tails(self, s: Floats, ratio: Floats | None = None) -> Tails:
        """CLs+b and CLb; with ``ratio``, those of data sets with these R'(s)."""
        ratio = self.ratios(s) if ratio is None else ratio
        each = np.ones((len(self.ensembles), 2, *ratio.shape))
        for toys, null_weight, own in zip(self.ensembles, self._null_weights, each, strict=True):
            for block, outcomes in in_blocks(toys, s):
                assert isinstance(outcomes, WeightedOutcomes)
                own[0, block] = deficit_tail(outcomes, ratio[block])
                if toys.starts_at_null:
                    own[1, block] = deficit_tail(_reweighted(outcomes, null_weight), ratio[block])
        largest = Tails(each[:, 0], each[:, 1]).cls.argmax(axis=0)
        return Tails(*np.take_along_axis(each, largest[None, None], axis=0)[0])

    def tail_sizes(self, s: float) -> Tails:
        """The effective toys in each tail at one s, in the ensemble that has the fewest."""
        at, sizes = np.array([s]), []
        ratio = self.ratios(at)
        for toys, null_weight in zip(self.ensembles, self._null_weights, strict=True):
            outcomes = toys.at(at)
            in_tail = outcomes.ratio <= _edge(outcomes, ratio).T
            weights = outcomes.weight[0], null_weight if toys.starts_at_null else outcomes.weight[0]
            sizes.append([[effective_size(it[row]) for row in in_tail] for it in weights])
        return Tails(*np.min(sizes, axis=0))

    def errors(self, s: float) -> Floats:
        """The Monte Carlo errors of CLs at one s. Those of the band leave out its own place's."""
        at = np.array([s])
        columns = [self._of_halves(at, ratio[None, None]) for ratio in self.ratios(at)[0]]
        return np.array(
            [np.hypot(half_sample_error(it[3:], it[0]), (it[2] - it[1]) / 2) for it in columns]
        )

    def limit_error(self, limit: float, alpha: float, quantile: float | None = None) -> float:
        """The Monte Carlo error of the observed limit, or of that at a quantile of the band."""
        scan = self.ensembles[0].scan
        if limit >= scan[-1]:
            return 0.0
        s = window_around(limit, scan)
        ratio = self.observed if quantile is None else partial(self._ratio_in_halves, quantile)
        values = np.column_stack([self._of_halves(at, ratio(at)) for at in s[:, None]])
        # Only the first crossing counts.
        whole, least, most, *halves = np.minimum.accumulate(values, axis=1)
        return scatter_of_limit(s, alpha, whole, np.array(halves), (least, most))

    def _ratio_in_halves(self, quantile: float, at: Floats) -> Floats:
        """A quantile of the background-only R'(s), as a column: of all toys, and of each half."""
        (likely, curves, weight), halves = self._background_only, self._halves[0].with_whole()
        own = Halves(halves.count, halves.members[likely])
        return own.quantiles(curves(at), weight, np.array([quantile]))

    def _of_halves(self, at: Floats, ratio: Floats) -> Floats:
        """CLs at one s: of all toys; with failed toys outside and inside the tail; of each half.

        ``ratio`` is a column with the R'(s) of the data; or with one for all toys and each half.
        """
        results = []
        pools = zip(self.ensembles, self._null_weights, self._halves, strict=True)
        for toys, null_weight, halves in pools:
            outcomes = toys.at(at)
            with_signal, without = _tail_of_halves(outcomes, halves, ratio, toys, at), np.ones(1)
            if toys.starts_at_null:
                at_null = _reweighted(outcomes, null_weight), halves, ratio
                without = _tail_of_halves(*at_null, toys, np.array([toys.null]))
            results.append(Tails(with_signal, without).cls)
        return np.asarray(np.max(results, axis=0))

    @cached_property
    def _null_weights(self) -> list[Floats]:
        return [toys.at(np.array([toys.null])).weight[0] for toys in self.ensembles]

    @cached_property
    def _background_only(self) -> tuple[Integers, Curves, Floats]:
        toys, weight = self.ensembles[0], self._null_weights[0]
        likely = toys.likely_at_null(weight, BAND_QUANTILES[0])
        return likely, toys.curves.take(likely), weight[likely]

    @cached_property
    def _halves(self) -> list[Halves]:
        return halves_of(self.ensembles)


def _reweighted(outcomes: WeightedOutcomes, weight: Floats) -> WeightedOutcomes:
    return replace(outcomes, weight=np.tile(weight, (len(outcomes), 1)))


def _tail_of_halves(
    outcomes: WeightedOutcomes, halves: Halves, ratio: Floats, toys: ToyEnsemble, truth: Floats
) -> Floats:
    """One of the two tails, in the order of ``ToyCls._of_halves``."""
    whole, lost = deficit_tail(outcomes, ratio[:1]).item(), toys.failed_fraction(truth).item()
    of_halves = deficit_tail(HalfOutcomes(outcomes, halves), ratio[-halves.count :])[:, 0]
    return np.asarray(np.r_[whole, whole * (1 - lost), whole * (1 - lost) + lost, of_halves])
