"""The exclusion plot of a scan."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc.arguments import number
from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.plot import style, view
from pyhf_mfc.plot.limits import Limits
from pyhf_mfc.plot.plane import draw_plane
from pyhf_mfc.studies.scan.result import ScanResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 24


def exclusion(
    result: ScanResult, *, signal: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each hypothesis' limit over the expected bands; two-sided intervals are bars.

    For a scan in two values, such as masses, ``signal`` draws their plane instead, with the contour
    where the upper limit equals it. That is the default, at 1, for over 24 hypotheses.
    """
    if not isinstance(result, ScanResult):
        raise InputError(f"This plot needs what scan returns, not a {type(result).__name__}.")
    limits, varying = Limits.of(result), _numeric_axes(result)
    places = np.column_stack([*varying.values()]) if varying else np.empty((0, 0))
    # Text values may tell apart two hypotheses that have the same numbers.
    dimensions = len(varying) if len(np.unique(places, axis=0)) == len(result.points) else 0
    is_plane = dimensions == 2 and np.linalg.matrix_rank(places - places[0]) == 2
    if signal is not None:
        signal = number("signal", signal, low=limits.null)
    elif is_plane and len(places) > _MOST_NAMES and limits.null < 1:
        signal = 1.0

    ax, first = style.axes(ax), limits.first
    title = f"Limits at {style.level(first.cl)}{_threshold(result)}{view.caveat(first)}"
    poi = style.short(first.poi) if limits.share_poi else "Parameter of interest"
    if is_plane and signal is not None:
        draw_plane(ax, places[:, 0], places[:, 1], limits, signal)
        return style.finish(ax, f"{title}, for {poi} = {signal:g}", *map(style.short, varying))

    if dimensions == 1:
        x, xlabel = places[:, 0], style.short(*varying)
    else:
        x, xlabel = np.arange(float(len(result.points))), ""
        step = math.ceil(len(x) / _MOST_NAMES)
        names = [style.short(point.name) for point in result.points[::step]]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        is_crowded = len(names) * max(map(len, names)) > 60
        ax.set_xticks(x[::step], names, **style.PLAIN, **(slant if is_crowded else {}))
    order = np.argsort(x)
    _draw_limits(ax, x[order], limits.take(order), joined=dimensions == 1)
    if signal is not None:
        ax.axhline(signal, color=style.FC, linewidth=1.4, label=f"Signal: {signal:g}")
    return style.finish(ax, title, xlabel, poi)


def _threshold(result: ScanResult) -> str:
    if result.discovery_sigma is None:
        return ", plain FC"
    is_global = result.look_elsewhere and result.look_elsewhere.local_threshold
    return f", {'global ' if is_global else ''}{result.discovery_sigma:.3g}σ threshold"


def _numeric_axes(result: ScanResult) -> dict[str, Floats]:
    """The labels whose values are numbers that vary."""
    columns = {label: [point.values[label] for point in result.points] for label in result.labels}
    return {
        label: np.array(column, dtype=float)
        for label, column in columns.items()
        if all(isinstance(value, int | float) and math.isfinite(value) for value in column)
        and len(set(column)) > 1
    }


def _draw_limits(ax: "Axes", x: Floats, limits: Limits, *, joined: bool) -> None:
    bottom, top = _set_vertical_range(ax, limits)
    expected, upper = limits.expected.clip(bottom, top), limits.upper.clip(bottom, top)
    known = ~np.isnan(upper)
    # A line needs two neighbours; a point without one gets a box, so that its bands show.
    alone = known & ~(joined & (np.r_[known[1:], False] | np.r_[False, known[:-1]]))
    width = 0.6 * np.diff(x).min() if len(x) > 1 else 0.6
    for low, high, colour, label in [
        (0, 4, style.TWO_SIGMA, "Expected ±2σ"),
        (1, 3, style.ONE_SIGMA, "Expected ±1σ"),
    ]:
        below, above = expected[:, low], expected[:, high]
        ax.fill_between(x, below, above, where=~alone, color=colour, linewidth=0, label=label)
        ax.bar(x[alone], (above - below)[alone], width, below[alone], color=colour)
    median = np.where(alone, np.nan, expected[:, 2])
    ax.plot(x, median, "--", color=style.OBSERVED, linewidth=1.5, label="Expected median")
    sides = x[alone] - width / 2, x[alone] + width / 2
    ax.hlines(expected[alone, 2], *sides, style.OBSERVED, "dashed", linewidth=1.5)

    def mark(chosen: Any, y: Floats, marker: str, colour: str, label: str | None) -> None:
        if chosen.any():
            look: dict[str, Any] = {"markersize": 7, "clip_on": False, "zorder": 4}
            ax.plot(x[chosen], y[chosen], marker, color=colour, label=label, **look)

    if joined:
        ax.plot(x, np.where(limits.upper < np.inf, upper, np.nan), color=style.OBSERVED)
    is_open, at_null = limits.upper == np.inf, limits.upper == limits.null
    ordinary = known & ~is_open & ~at_null & ~limits.two_sided
    mark(ordinary & ~limits.constrained, upper, "o", style.OBSERVED, "Upper limit")
    mark(ordinary & limits.constrained, upper, "D", style.POWER, "Power-constrained")
    mark(at_null, upper, "v", style.OBSERVED, "Only the null accepted")
    mark(is_open, upper, "^", style.OBSERVED, "No upper limit")
    mark(~known, np.full_like(x, bottom), "X", style.MUTED, "Failed")
    if (both := limits.two_sided).any():
        lower = limits.lower.clip(bottom, top)
        ends = x[both], lower[both], upper[both]
        ax.vlines(*ends, style.MODIFIED, linewidth=3.5, label="Two-sided interval", zorder=4)
        mark(both & ~is_open, upper, "s", style.MODIFIED, None)
        mark(both, lower, "s", style.MODIFIED, None)
    margin = width if alone[[0, -1]].any() or not joined else 0.03 * np.ptp(x)
    ax.set(xlim=(x[0] - margin, x[-1] + margin), ylim=(bottom, top))


def _set_vertical_range(ax: "Axes", limits: Limits) -> tuple[float, float]:
    """Logarithmic if the hypotheses' sensitivities differ by much."""
    values = np.r_[limits.upper, limits.lower, limits.expected.ravel()]
    values = values[np.isfinite(values) & (values > limits.null)]
    if not len(values):
        return limits.null, limits.null + 1
    typical = limits.expected[:, 2]
    typical = typical[np.isfinite(typical) & (typical > 0)]
    if limits.null >= 0 and len(typical) and values.max() > 20 * typical.min():
        ax.set_yscale("log")
        observed = np.r_[limits.upper, limits.lower[limits.two_sided]]
        least = observed[observed > 0].min(initial=typical.min() / 5)
        return float(least / 2), float(values.max() * 2)
    return limits.null, float(values.max() + 0.08 * (values.max() - limits.null))
