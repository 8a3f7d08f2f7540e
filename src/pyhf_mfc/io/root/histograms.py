"""The parts of a ROOT histogram that uproot reads differently from ROOT.

uproot ignores entries that wait in the histogram's buffer, its normalisation factor and the ranges
of its axes, and lists bin labels in the order in which they were set. The functions here take
uproot's TH1, TH2 and TH3 objects.
"""

from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError

# The bit TAxis::kCanExtend of fBits2: the axis grows to hold an entry outside its range.
_CAN_EXTEND = 1 << 1
# The bits TAxis::kAxisRange and TH1::kIsAverage of fBits.
_AXIS_RANGE, _IS_AVERAGE = 1 << 11, 1 << 18


def bin_labels(axis: Any) -> tuple[str, ...]:
    """The label of each bin, which is "" where it has none; empty if no bin has one."""
    labels = list(axis.member("fLabels", none_if_missing=True) or [])
    # ROOT keeps the number of a label's bin as its unique ID. Other writers may leave that at 0.
    numbers = [label.all_members.get("@fUniqueID", 0) for label in labels]
    if not any(numbers) and len(labels) == len(axis):
        numbers = list(range(1, len(axis) + 1))
    by_number = dict(zip(numbers, map(str, labels), strict=True))
    in_order = tuple(by_number.get(number, "") for number in range(1, len(axis) + 1))
    return in_order if any(in_order) else ()


def check_holds_yields(histogram: Any, total: float, where: str) -> None:
    """Refuse a histogram whose bins, which add up to ``total``, ROOT would not add as they are."""
    if _has_bit(histogram, _IS_AVERAGE):
        raise InputError(f"{where} is marked kIsAverage, so holds means. Give one of yields.")
    # Draw and Add apply the factor, but GetBinContent and Integral do not, so either may be meant.
    if (norm := histogram.member("fNormFactor")) and not np.isclose(norm, total):
        raise InputError(
            f"The bins of {where} add up to {total:g}, but SetNormFactor has ROOT draw and add it "
            f"as {norm:g}. Scale it to the yield that you mean, and call SetNormFactor(0)."
        )


def is_zoomed(histogram: Any, contents: Floats) -> bool:
    """Whether the range that is set on an axis hides a filled bin."""
    shown = tuple(
        slice(max(axis.member("fFirst") - 1, 0), axis.member("fLast"))
        if _has_bit(axis, _AXIS_RANGE)
        else slice(None)
        for axis in histogram.axes
    )
    return bool(np.count_nonzero(contents[shown]) < np.count_nonzero(contents))


def _has_bit(found: Any, bit: int) -> bool:
    return bool(found.all_members.get("@fBits", 0) & bit)


def read_contents(histogram: Any, where: str) -> tuple[Floats, Floats | None, float]:
    """Return the sums of weights, those of squared weights, and the number of entries.

    The sums include the flow bins and the buffer. The second is None if there is no Sumw2.
    """
    stored = histogram.values(flow=True)
    values = np.array(stored, dtype=float)
    variances = np.array(histogram.variances(flow=True)) if histogram.weighted else None
    weights, *coordinates = _waiting_entries(histogram).T
    if not len(weights):
        return values, variances, histogram.member("fEntries")
    places = tuple(
        _find_bins(axis, along, where)
        for axis, along in zip(histogram.axes, coordinates, strict=True)
    )
    # ROOT starts to keep Sumw2 at the first weight that is not 1.
    if variances is None and np.any(weights != 1):
        variances = np.abs(values)
    if variances is not None:
        np.add.at(variances, places, weights**2)
    # A histogram of integers, such as a TH1I, drops the fraction of each weight.
    np.add.at(values, places, np.trunc(weights) if stored.dtype.kind == "i" else weights)
    return values, variances, histogram.member("fEntries") + len(weights)


def _waiting_entries(histogram: Any) -> Floats:
    """The entries that are not in the bins yet, as rows of a weight and the coordinates.

    fBuffer starts with the number of its entries, which is negative once they are in the bins.
    """
    buffer = histogram.member("fBuffer", none_if_missing=True)
    numbers = np.asarray([] if buffer is None else buffer, dtype=float)
    count = max(int(numbers[0]), 0) if len(numbers) else 0
    width = 1 + len(histogram.axes)
    return numbers[1 : 1 + count * width].reshape(count, width)


def _find_bins(axis: Any, coordinates: Floats, where: str) -> Any:
    """The bin of each coordinate, with 0 for the underflow. As in ROOT, NaN is an overflow."""
    inside = (coordinates >= axis.low) & (coordinates < axis.high)
    extends = (axis.member("fBits2", none_if_missing=True) or 0) & _CAN_EXTEND
    if not axis.low < axis.high or (extends and not inside.all()):
        raise InputError(
            f"{where} has entries in its buffer, and ROOT has yet to choose its range from them. "
            "Book it with a fixed range, or call BufferEmpty(1) before writing it."
        )
    return np.searchsorted(axis.edges(), coordinates, side="right")
