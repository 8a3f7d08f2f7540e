"""The exclusion plot of a scan: limits along one axis, or contours in a plane of two values."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc.arguments import number
from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result import Result
from pyhf_mfc.plot import style
from pyhf_mfc.studies.scan.belt import null_of
from pyhf_mfc.studies.scan.result import ScanResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most names that fit along an axis. A larger scan in two values is drawn as a plane.
_MOST_NAMES = 24
# Names are slanted if, side by side, they would need more letters than this.
_LETTERS_ALONG_AXIS = 60
# The axis is logarithmic if the largest limit is over this many times the smallest median one.
_LOGARITHMIC_SPAN = 20
# Contours interpolate the logarithm of the limits. A limit at the null or at infinity has none, so
# each limit is kept within this factor of the signal.
_FARTHEST = 30.0
# The columns of the expected limits.
_MINUS_TWO, _MINUS_ONE, _MEDIAN, _PLUS_ONE, _PLUS_TWO = range(5)


@dataclass(frozen=True)
class _ScanLimits:
    """A scan's limits as arrays, with a row for each hypothesis and NaN for one that failed."""

    first: Result
    """The first result, for the settings that all have in common."""
    share_poi: bool
    """Whether all hypotheses give their POI the same name."""
    lower: Floats
    upper: Floats
    expected: Floats
    two_sided: Flags
    constrained: Flags
    """Whether a power constraint raised the upper limit."""

    @classmethod
    def of(cls, scan: ScanResult) -> "_ScanLimits":
        """Collect the limits of a scan."""
        results = [point.result for point in scan.points]
        done = [result for result in results if result]

        def column(name: str, missing: Any) -> Any:
            return np.array([getattr(result, name) if result else missing for result in results])

        upper = column("upper", np.nan)
        return cls(
            first=done[0],
            share_poi=len({result.poi for result in done}) == 1,
            lower=column("lower", np.nan),
            upper=upper,
            expected=column("expected_upper", [np.nan] * 5),
            two_sided=column("two_sided", False),
            constrained=column("upper_unconstrained", np.nan) < upper,
        )

    @property
    def null(self) -> float:
        """The POI's null value."""
        return null_of(self.first.belt)

    def take(self, rows: Integers) -> "_ScanLimits":
        """Return the limits of these hypotheses, in this order."""
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


def exclusion(
    result: ScanResult, *, signal: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each hypothesis' limit over the expected bands; two-sided intervals are bars.

    Args:
        result: What ``pyhf_mfc.scan`` returns.
        signal: A value of the POI to compare the limits with, drawn as a horizontal line. For a
            scan in two values, such as masses, their plane is drawn instead, with the contour
            where the upper limit equals it. That is the default, at 1, for over 24 hypotheses.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If ``signal`` is not a number above the null, an argument is of another kind,
            or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> import pyhf
        >>> def model(rate):
        ...     return pyhf.simplemodels.uncorrelated_background([rate], [20.0], [4.0])
        >>> scan = mfc.scan([24], model, values={"rate": [5.0, 10.0]}, method="asymptotic")
        >>> mfc.plot.exclusion(scan, signal=1).get_xlabel()
        'rate'
    """
    if not isinstance(result, ScanResult):
        raise InputError(f"This plot needs what scan returns, not a {type(result).__name__}.")
    limits, varying = _ScanLimits.of(result), _numeric_axes(result)
    places = np.column_stack([*varying.values()]) if varying else np.empty((0, 0))
    # The numbers can serve as axes only if no two hypotheses have the same ones, as those that
    # differ in a text value alone do.
    dimensions = len(varying) if len(np.unique(places, axis=0)) == len(result.points) else 0
    is_plane = dimensions == 2 and np.linalg.matrix_rank(places - places[0]) == 2
    if signal is not None:
        signal = number("signal", signal, low=limits.null)
    elif is_plane and len(places) > _MOST_NAMES and limits.null < 1:
        signal = 1.0

    ax, first = style.axes(ax), limits.first
    title = f"Limits at {style.level(first.cl)}{_threshold(result)}{style.caveat(first)}"
    poi = style.short(first.poi) if limits.share_poi else "Parameter of interest"
    if is_plane and signal is not None:
        _draw_plane(ax, places[:, 0], places[:, 1], limits, signal)
        return style.finish(ax, f"{title}, for {poi} = {signal:g}", *map(style.short, varying))

    if dimensions == 1:
        x, xlabel = places[:, 0], style.short(*varying)
    else:
        x, xlabel = np.arange(float(len(result.points))), ""
        step = math.ceil(len(x) / _MOST_NAMES)
        names = [style.short(point.name) for point in result.points[::step]]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        is_crowded = len(names) * max(map(len, names)) > _LETTERS_ALONG_AXIS
        ax.set_xticks(x[::step], names, **style.PLAIN, **(slant if is_crowded else {}))
    order = np.argsort(x)
    _draw_limits(ax, x[order], limits.take(order), joined=dimensions == 1)
    if signal is not None:
        ax.axhline(signal, color=style.FC, linewidth=1.4, label=f"Signal: {signal:g}")
    return style.finish(ax, title, xlabel, poi)


def _threshold(result: ScanResult) -> str:
    """The part of the title that states the discovery threshold."""
    if result.discovery_sigma is None:
        return ", plain FC"
    is_global = result.look_elsewhere and result.look_elsewhere.local_threshold
    return f", {'global ' if is_global else ''}{result.discovery_sigma:.3g}σ threshold"


def _numeric_axes(result: ScanResult) -> dict[str, Floats]:
    """Return the values of each label that is a number and differs between hypotheses."""
    columns = {label: [point.values[label] for point in result.points] for label in result.labels}
    return {
        label: np.array(column, dtype=float)
        for label, column in columns.items()
        if all(isinstance(value, int | float) and math.isfinite(value) for value in column)
        and len(set(column)) > 1
    }


def _draw_limits(ax: "Axes", x: Floats, limits: _ScanLimits, *, joined: bool) -> None:
    """Draw the limits against the ascending ``x``; with ``joined``, as lines and bands."""
    bottom, top = _set_vertical_range(ax, limits)
    expected, upper = limits.expected.clip(bottom, top), limits.upper.clip(bottom, top)
    known = ~np.isnan(upper)
    # A band is drawn between neighbours. A point that has none gets a box, so that its bands show.
    alone = known & ~(joined & (np.r_[known[1:], False] | np.r_[False, known[:-1]]))
    width = 0.6 * np.diff(x).min() if len(x) > 1 else 0.6
    for low, high, colour, label in [
        (_MINUS_TWO, _PLUS_TWO, style.TWO_SIGMA, "Expected ±2σ"),
        (_MINUS_ONE, _PLUS_ONE, style.ONE_SIGMA, "Expected ±1σ"),
    ]:
        below, above = expected[:, low], expected[:, high]
        ax.fill_between(x, below, above, where=~alone, color=colour, linewidth=0, label=label)
        ax.bar(x[alone], (above - below)[alone], width, below[alone], color=colour)
    median = np.where(alone, np.nan, expected[:, _MEDIAN])
    ax.plot(x, median, "--", color=style.OBSERVED, linewidth=1.5, label="Expected median")
    sides = x[alone] - width / 2, x[alone] + width / 2
    ax.hlines(expected[alone, _MEDIAN], *sides, style.OBSERVED, "dashed", linewidth=1.5)

    def draw_points(chosen: Any, y: Floats, marker: str, colour: str, label: str | None) -> None:
        if chosen.any():
            look: dict[str, Any] = {"markersize": 7, "clip_on": False, "zorder": 4}
            ax.plot(x[chosen], y[chosen], marker, color=colour, label=label, **look)

    if joined:
        ax.plot(x, np.where(limits.upper < np.inf, upper, np.nan), color=style.OBSERVED)
    is_open, at_null = limits.upper == np.inf, limits.upper == limits.null
    ordinary = known & ~is_open & ~at_null & ~limits.two_sided
    draw_points(ordinary & ~limits.constrained, upper, "o", style.OBSERVED, "Upper limit")
    draw_points(ordinary & limits.constrained, upper, "D", style.POWER, "Power-constrained")
    draw_points(at_null, upper, "v", style.OBSERVED, "Only the null accepted")
    draw_points(is_open, upper, "^", style.OBSERVED, "No upper limit")
    draw_points(~known, np.full_like(x, bottom), "X", style.MUTED, "Failed")
    if (both := limits.two_sided).any():
        lower = limits.lower.clip(bottom, top)
        ends = x[both], lower[both], upper[both]
        ax.vlines(*ends, style.MODIFIED, linewidth=3.5, label="Two-sided interval", zorder=4)
        draw_points(both & ~is_open, upper, "s", style.MODIFIED, None)
        draw_points(both, lower, "s", style.MODIFIED, None)
    margin = width if alone[[0, -1]].any() or not joined else 0.03 * np.ptp(x)
    ax.set(xlim=(x[0] - margin, x[-1] + margin), ylim=(bottom, top))


def _set_vertical_range(ax: "Axes", limits: _ScanLimits) -> tuple[float, float]:
    """Return a range that holds all limits, and make the axis logarithmic if they differ much."""
    values = np.r_[limits.upper, limits.lower, limits.expected.ravel()]
    values = values[np.isfinite(values) & (values > limits.null)]
    if not len(values):
        return limits.null, limits.null + 1
    typical = limits.expected[:, _MEDIAN]
    typical = typical[np.isfinite(typical) & (typical > 0)]
    if limits.null >= 0 and len(typical) and values.max() > _LOGARITHMIC_SPAN * typical.min():
        ax.set_yscale("log")
        observed = np.r_[limits.upper, limits.lower[limits.two_sided]]
        least = observed[observed > 0].min(initial=typical.min() / 5)
        return float(least / 2), float(values.max() * 2)
    return limits.null, float(values.max() + 0.08 * (values.max() - limits.null))


def _draw_plane(ax: "Axes", x: Floats, y: Floats, limits: _ScanLimits, signal: float) -> None:
    """Draw where the limits equal ``signal``, interpolating their logarithms over triangles."""
    from matplotlib.tri import Triangulation

    # Triangles are chosen in units of the two ranges, which may differ by orders of magnitude.
    triangles = Triangulation((x - x.min()) / np.ptp(x), (y - y.min()) / np.ptp(y)).triangles

    def surface(values: Floats) -> tuple[Any, Floats] | None:
        """Return the triangles and ln(limit / signal) at their corners; None if none is left."""
        share = (values - limits.null) / (signal - limits.null)
        # Nothing is drawn next to a point that failed.
        whole = triangles[~np.isnan(share)[triangles].any(axis=1)]
        height = np.log(np.nan_to_num(share, nan=1.0).clip(1 / _FARTHEST, _FARTHEST))
        return (Triangulation(x, y, whole), height) if len(whole) else None

    # Each expected limit excludes a region, that of -2σ the widest. Painting each over the one
    # before, and the last in white, leaves the bands.
    colours = [style.TWO_SIGMA, style.ONE_SIGMA, style.TWO_SIGMA, "white"]
    for column, colour in zip([_MINUS_TWO, _MINUS_ONE, _PLUS_ONE, _PLUS_TWO], colours, strict=True):
        if (found := surface(limits.expected[:, column])) and found[1].min() < 0:
            ax.tricontourf(*found, levels=[-_FARTHEST, 0], colors=[colour])
    ax.fill([], [], color=style.TWO_SIGMA, label="Expected ±2σ")
    ax.fill([], [], color=style.ONE_SIGMA, label="Expected ±1σ")
    for values, dashes, width, label in [
        (limits.expected[:, _MEDIAN], "--", 1.5, "Expected median"),
        (limits.upper, "-", 2.4, "Observed"),
    ]:
        if (found := surface(values)) and found[1].min() < 0 < found[1].max():
            ax.tricontour(*found, [0], colors=style.OBSERVED, linestyles=dashes, linewidths=width)
            ax.plot([], [], dashes, color=style.OBSERVED, linewidth=width, label=label)

    excluded, failed = (limits.upper < signal) | (limits.lower > signal), np.isnan(limits.upper)
    for chosen, marker, size, edge, face, label in [
        (excluded, "o", 5, style.OBSERVED, style.OBSERVED, "Excluded"),
        (~excluded & ~failed, "o", 5, style.MUTED, "none", "Not excluded"),
        (limits.two_sided, "s", 11, style.MODIFIED, "none", "Two-sided interval"),
        (failed, "X", 8, style.MUTED, style.MUTED, "Failed"),
    ]:
        if chosen.any():
            look: dict[str, Any] = {"markersize": size, "markerfacecolor": face, "clip_on": False}
            ax.plot(x[chosen], y[chosen], marker, color=edge, label=label, **look)
    ax.use_sticky_edges = False
    ax.margins(0.03)
