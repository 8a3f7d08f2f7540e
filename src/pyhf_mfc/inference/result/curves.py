"""The curves against the signal that the plots of one result draw, and that its JSON keeps.

A belt needs all its toys, and so cannot be saved. Its curves can. They are tabulated only when a
plot or the JSON asks for them, and a loaded result interpolates that table.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy.special import ndtri

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.construction.cls import ToyCls
from pyhf_mfc.construction.ensemble import side_by_side
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.solution import BAND_QUANTILES, Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result.belt import Belt, solution_of

# In widths of the interval: the margin on either side of it, and the largest distance from which
# the range is extended to the start of the belt, which is usually the null.
_MARGIN, _NEAR_THE_START = 0.4, 1.5
# Each signal costs a pass over all toys. The JSON has as many as make this many toys in all, but
# from 40, with which a belt from toys looks smooth, to 160, which the steps of a count need.
_TOYS_TIMES_SIGNALS, _SAVED_SIGNALS = 400_000, (40, 160)
# With fewer effective toys in a tail at its limit, a curve of CLs is noise, and is left out.
_FEWEST_FOR_CURVE = 6
_NO_BELT = (
    "A result that was loaded from JSON has its numbers, but no belt. Compute it again to use its "
    "belt; the saved seed and the same options give the same result."
)
_NO_CURVES = (
    "This result has no curves to draw, as JSON holds no belt, and the points of a scan and the "
    "results of earlier releases are saved without curves. Compute it again to draw it; the saved "
    "seed and the same options give the same result."
)


class SavedBelt(Belt):
    """Stands for the belt of a loaded result. It has the saved curves, and refuses all else."""

    def __init__(self, table: dict[str, Floats] | None) -> None:
        self._table = table

    def __repr__(self) -> str:
        return f"<{_NO_BELT}>"

    @property
    def table(self) -> dict[str, Floats]:
        """The signals "s", and the curves at those."""
        if self._table is None:
            raise InputError(_NO_CURVES)
        return self._table

    def _refuse(self) -> NoReturn:
        raise InputError(_NO_BELT)

    s = _solution = _read_data = _start = property(_refuse)


def gaussian_cls_curves(solution: Solution) -> Callable[[Floats], Floats]:
    """CLs of the data, and of the five outcomes of the band, if the ensemble is Gaussian."""
    ensemble = solution.ensemble
    assert isinstance(ensemble, GaussianEnsemble)
    outcomes = side_by_side([solution.observed, ensemble.curves(ndtri(BAND_QUANTILES))])
    return partial(ensemble.cls, outcomes)


def _cls(result: Any, s: Floats) -> Floats:
    """A row for each s, with the observed CLs and the five of the band."""
    solution, of_count = solution_of(result.belt), result.belt._cls_of_count
    toys = [it for it in solution.ensembles if isinstance(it, ToyEnsemble)]
    if toys:
        cls = ToyCls(toys, solution.observed)
        found = cls(s)
        # After a deep deficit the limits come from further toys, which the belt does not keep.
        limits = [result.cls.get("upper", math.inf), *result.cls["expected_upper"]]
        for k, limit in enumerate(np.fmin(limits, s[-1]).clip(s[0])[: found.shape[1]]):
            if math.isnan(limits[k]) or cls.tail_sizes(limit).without[k] < _FEWEST_FOR_CURVE:
                found[:, k] = np.nan
    else:
        found = (of_count or gaussian_cls_curves(solution))(s)
    values = np.full((len(s), 1 + len(BAND_QUANTILES)), np.nan)
    # A belt that does not start at the null has no background-only outcomes, and so no band.
    known = found.shape[1] if result.belt.s[0] == solution.ensemble.null else 1
    values[:, :known] = found[:, :known]
    if "upper" not in result.cls:
        values[:, 0] = np.nan  # A sensitivity's data only stand in for the observed ones.
    return values


_OF_BELT = ("lower_edge", "upper_edge", "fc_edge", "power")
_OF_DATA = ("observed", "p_value", "fc_p_value")


def curve(result: Any, name: str, s: Floats) -> Floats:
    """A curve of an interval or a sensitivity: "cls", "fc_p_value", or a function of its belt."""
    belt = result.belt
    if isinstance(belt, SavedBelt):
        along = partial(np.interp, s, belt.table["s"])
        return np.asarray(np.apply_along_axis(along, 0, belt.table[name]))
    if name == "cls":
        return _cls(result, s)
    return np.asarray(belt.p_value(s, fc=True) if name == "fc_p_value" else getattr(belt, name)(s))


def curve_names(*, has_data: bool) -> tuple[str, ...]:
    """The curves that are saved for an interval, or without data for a sensitivity."""
    return (*_OF_BELT, *_OF_DATA * has_data, "cls")


def signal_range(result: Any, *wanted: float) -> tuple[float, float]:
    """A range that holds the limits and ``wanted`` with a margin, and the null if it is near."""
    belt = result.belt or SavedBelt(None)
    first, last = (belt.table["s"] if isinstance(belt, SavedBelt) else belt.s)[[0, -1]]
    low, high, best = first, first, first
    if hasattr(result, "upper"):
        low, best = min(result.lower, result.fc["lower"]), result.best_fit
        high = max(result.upper, result.fc["upper"])
    # After a deficit the observed limits alone would show next to nothing of the belt, so the
    # range holds the +1σ expected limit too.
    high = np.nanmax([high, result.expected_upper[3], *filter(math.isfinite, wanted)])
    if high == math.inf and not isinstance(belt, SavedBelt):
        # There is no upper limit: show most of the belt, and both sides of the best fit.
        scan = solution_of(belt).ensemble.scan
        high = max(scan[len(scan) * 3 // 4], 2 * best - low)
    width = high - low or last - first
    start = first if low - first < _NEAR_THE_START * width else low - _MARGIN * width
    return float(start), float(min(high + _MARGIN * width, last))


def signals_between(start: float, end: float, count: int) -> Floats:
    """Evenly spaced signals, but for the first: the belt jumps at the null, so it lies above."""
    s = np.linspace(start, end, count)
    s[0] += 1e-2 * (s[1] - s[0])
    return s


def landmarks(result: Any) -> list[float]:
    """What the plots of CLs and of the power must show, besides the interval."""
    cls = result.cls or {"expected_upper": []}
    found = [cls.get("upper"), *cls["expected_upper"][3:4], getattr(result, "discovery_signal", 0)]
    return [it for it in found if it is not None]


def _as_list(values: Floats) -> list[Any]:
    """The values as JSON has them, with None where a curve has a gap."""
    return list(np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist())


def saved_curves(result: Any) -> dict[str, list[Any]] | None:
    """The key "curves" of an interval or a sensitivity; None for a point of a scan."""
    belt = result.belt
    if isinstance(belt, SavedBelt) and belt._table:
        return {name: _as_list(values) for name, values in belt.table.items()}
    if belt is None or "_solution" not in vars(belt):
        # A scan has let go of these toys, and would have to throw them again.
        return None
    start, end = signal_range(result, *landmarks(result))
    count = np.clip(_TOYS_TIMES_SIGNALS // solution_of(belt).ensemble.size, *_SAVED_SIGNALS)
    s = signals_between(start, end, count)
    # The curves have a cusp at the best fit, and the plots mark their values at the limits.
    marked = [getattr(result, key, end) for key in ("best_fit", "lower", "upper_unconstrained")]
    s = np.union1d(s, np.clip(marked, s[0], end))
    rounded = np.vectorize(lambda value: float(f"{value:.5g}"))
    names = curve_names(has_data=hasattr(result, "upper"))
    table = {name: _as_list(rounded(curve(result, name, s))) for name in names}
    return {"s": [start, *s[1:].tolist()], **table}
