"""The upper limits of all background-only toys, in the belt of each half of the toys.

An expected limit is a quantile of these. The quantile and the belt come from the same toys, and
their errors partly cancel, so a half must find both. Where nuisance parameters can cancel the
signal, a toy may accept large signals again, so the whole scan counts.
"""

from functools import partial
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.lazy_compiling import compiled
from pyhf_mfc.construction.ensemble import Curves
from pyhf_mfc.construction.inversion import ROUGH_STEPS, Rule
from pyhf_mfc.construction.toy_outcomes import BINS, HalfOutcomes, Halves, bins_of
from pyhf_mfc.construction.toys import ToyEnsemble

# The bins of |R'| reach this factor to either side of the belt's edge. They are then 0.1 % wide,
# which tells apart toys that have the same counts and differ in their auxiliary data alone.
_AROUND_EDGE, _BITS = 4, 9
# An edge of 0 has no logarithm.
_LEAST_EDGE = 1e-9


def limits_in_halves(
    toys: ToyEnsemble, halves: Halves, rule: Rule, thresholds: Floats, data: Curves
) -> Floats:
    """The upper limits of many data sets (rows), by each half (column) with its own threshold.

    Each is interpolated from p(s) at the points of the scan, and measured from the null.
    """
    # These are the largest arrays of an interval, so they have single precision.
    state: Any = np.zeros((2, data(toys.scan[:1]).size, halves.count), dtype=np.float32)
    limits, margins = state
    steps = np.r_[toys.null, toys.scan] - toys.null
    for s, before, here in zip(toys.scan[:, None], steps, steps[1:], strict=False):
        whole, tails = toys.at(s), np.zeros((BINS, halves.count))
        folded = rule.fold(HalfOutcomes(whole, halves), thresholds)
        belts = folded.least_excess[:, 0], np.where(rule.folded, thresholds[:, 0], -np.inf)
        edge = rule.fold(whole).edge(rule.alpha, ROUGH_STEPS).item()
        bins = partial(bins_of, lowest=max(edge, _LEAST_EDGE) / _AROUND_EDGE, bits=_BITS)
        ratio, deficit = whole.ratio[0], -data(s)
        pool = bins(np.abs(ratio)), ratio, whole.null_ratio[0], whole.weight[0]
        compiled(_tails)(*pool, halves.members, *belts, tails)
        places = bins((deficit - whole.slack(deficit))[0])
        compiled(_advance)(tails - rule.alpha, places, before, here, margins, limits)
    return np.asarray(limits)


def _tails(
    bins: Integers,
    ratio: Floats,
    null_ratio: Floats,
    weight: Floats,
    members: Integers,
    least_excess: Floats,
    thresholds: Floats,
    tails: Floats,
) -> None:
    """Fill ``tails`` with p(s) of a deficit in each bin of |R'| (row), by each half (column).

    The lowest bin has p = 1. It also serves an excess, whose upper limit lies further on.
    """
    total = np.zeros(len(thresholds))
    for n in range(len(ratio)):
        place, value, at_null, own, bits = bins[n], ratio[n], null_ratio[n], weight[n], members[n]
        for k in range(len(thresholds)):
            counted = own if (bits >> k) & 1 else 0.0
            is_outside = (value < 0) | ((value >= least_excess[k]) & (at_null > thresholds[k]))
            tails[place, k] += counted if is_outside else 0.0
            total[k] += counted
    above = np.zeros(len(thresholds))
    for place in range(len(tails) - 1, -1, -1):
        for k in range(len(thresholds)):
            above[k] += tails[place, k]
            tails[place, k] = above[k] / max(total[k], 1e-300)
    tails[0] = 1.0


def _advance(
    by_bin: Floats, bins: Integers, before: float, here: float, margins: Floats, limits: Floats
) -> None:
    """Go one step along the scan. ``by_bin`` and ``margins`` are p(s) - α, here and before."""
    for row in range(len(bins)):
        place = bins[row]
        for k in range(by_bin.shape[1]):
            old, new = margins[row, k], by_bin[place, k]
            crossing = before + (here - before) * old / max(old - new, 1e-30)
            limits[row, k] = here if new > 0 else (crossing if old > 0 else limits[row, k])
            margins[row, k] = new
