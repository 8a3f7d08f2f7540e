"""What the plots of one interval share: their range of the POI, and their words."""

import math

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.belt import solution_of
from pyhf_mfc.inference.result import Result
from pyhf_mfc.plot.style import level, short


def solution_behind(result: Result) -> Solution:
    if not isinstance(result, Result):
        raise InputError(
            f"This plot needs what interval, counting or gaussian returns, not a "
            f"{type(result).__name__}. For a point of a scan, pass scan.points[i].result."
        )
    return solution_of(result.belt)


def around_interval(result: Result) -> tuple[float, float]:
    """A range that holds both intervals with a margin, and the null unless it is far away."""
    first, last = result.belt.s[[0, -1]]
    low = min(result.lower, result.fc["lower"])
    # After a deficit the observed limits alone would show next to nothing of the belt.
    high = max(result.upper, result.fc["upper"], np.nan_to_num(result.expected_upper[3], nan=low))
    if high == math.inf:
        scan = solution_of(result.belt).ensemble.scan
        high = max(scan[len(scan) * 3 // 4], 2 * result.best_fit - low)
    width = high - low or last - first
    start = first if low - first < 1.5 * width else low - 0.4 * width
    return float(start), float(min(high + 0.4 * width, last))


def along(result: Result, start: float, end: float) -> Floats:
    """Values to draw a curve through. They leave out the null, where the belt jumps."""
    # Exact belts are cheap, and those of counts have steps.
    s = np.linspace(start, end, 160 if result.method == "toys" else 800)
    s[0] += 1e-2 * (s[1] - s[0])
    return s


def headline(result: Result) -> str:
    poi, width = short(result.poi), result.upper - result.lower
    extra = math.log10(abs(result.upper) / width) if 0 < width < abs(result.upper) else 0
    lower, upper = (f"{limit:.{3 + round(extra)}g}" for limit in (result.lower, result.upper))
    if result.upper >= solution_of(result.belt).poi_max:
        claim = f"{poi} > {lower}" if result.two_sided else f"No upper limit on {poi}"
    elif result.two_sided:
        claim = f"{lower} < {poi} < {upper}"
    else:
        claim = f"{poi} {'<' if width else '='} {upper}"
    return f"{claim} at {level(result.cl)}{caveat(result)}"


def caveat(result: Result) -> str:
    return " (asymptotic)" if result.method == "asymptotic" else ""


def belt_name(result: Result) -> str:
    if solution_of(result.belt).rule.folded:
        return f"Modified FC, {result.discovery_sigma:.3g}σ"
    return "Feldman-Cousins"
