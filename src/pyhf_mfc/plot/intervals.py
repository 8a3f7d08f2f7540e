"""Where an interval comes from: the observed curve in the belt, and p(s).

The range and the labels of these plots serve those of ``construction`` too.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result.curves import curve, signal_range, signals_between
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.result.summary import format_limit, is_modified, variant_of
from pyhf_mfc.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def belt(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the observed R'(s) in the belt, with its limits, and plain Feldman-Cousins beside it.

    Under the envelope-free rule, data that are no discovery have a belt that is open upwards.

    Args:
        result: What ``interval``, ``counting``, ``gaussian`` or ``load_result`` returns.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> ax = mfc.plot.belt(mfc.gaussian(2.6))
        >>> ax.get_title("left")
        's < 4.24 at 90 % CL'
    """
    start, end = signal_range(checked_interval(result))
    s, ax = curve_points(result, start, end), style.axes(ax)
    lower_edge, high = curve(result, "lower_edge", s), curve(result, "upper_edge", s)
    low = lower_edge
    is_open_above = is_envelope_free(result) and not result.two_sided
    look: dict[str, Any] = {"color": style.MODIFIED, "linewidth": 2.2}
    if is_open_above:
        ax.plot(s, low, label=belt_name(result), **look)
        ax.plot(s, high, ":", label="Edge for discoveries only", **look)
    else:
        ax.plot(s, high, label=belt_name(result), **look)
        ax.plot(s, low, **look)
    if is_modified(result):
        fc = curve(result, "fc_edge", s)
        ax.plot(s, fc, "--", color=style.FC, linewidth=1.6, label="Feldman-Cousins")
        ax.plot(s, -fc, "--", color=style.FC, linewidth=1.6)
        low = np.minimum(low, -fc)

    observed = curve(result, "observed", s)
    ax.plot(s, observed, color=style.OBSERVED, linewidth=2.2, label="Observed")
    # Show the whole belt, and as much of the observed curve as leaves the belt readable.
    span = max(high.max() - low.min(), 1.0)
    top = max(high.max(), min(observed.max(), high.max() + 0.6 * span))
    bottom = min(low.min() - 0.4 * span, observed.max() - 0.2 * span)
    ax.set(xlim=(start, end), ylim=(bottom, top + 0.08 * span))
    ceiling = ax.get_ylim()[1] if is_open_above else high
    ax.fill_between(s, lower_edge, ceiling, color=style.MODIFIED, alpha=0.14, linewidth=0)
    _draw_interval(ax, result, partial(curve, result, "observed"))
    poi = style.short(result.poi)
    return style.finish(ax, _headline(result), poi, "Signed likelihood ratio R′")


def p_value(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw p(s) of the observed data. The interval is where it is above 1 - CL. It is not CLs.

    Args:
        result: What ``interval``, ``counting``, ``gaussian`` or ``load_result`` returns.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> ax = mfc.plot.p_value(mfc.gaussian(4.0))
        >>> ax.get_title("left")
        '2.36 < s < 5.64 at 90 % CL'
    """
    start, end = signal_range(checked_interval(result))
    s, alpha, ax = curve_points(result, start, end), 1 - result.cl, style.axes(ax)
    s = np.union1d(s, np.clip(result.best_fit, s[0], s[-1]))
    p = curve(result, "p_value", s)
    ax.plot(s, p, color=style.MODIFIED, linewidth=2.2, label=belt_name(result))
    if is_modified(result):
        fc = curve(result, "fc_p_value", s)
        ax.plot(s, fc, "--", color=style.FC, linewidth=1.6, label="Feldman-Cousins")
    ax.axhline(alpha, color=style.MUTED, linewidth=1.2, label=f"1 - CL = {alpha:.3g}")
    if alpha < 0.03:  # A linear axis would hide where p(s) crosses 1 - CL.
        ax.set(yscale="log", ylim=(alpha / 100, 1.5))
    else:
        ax.set_ylim(-0.1, 1.04)
    ax.set_xlim(start, end)
    _draw_interval(ax, result, partial(np.full_like, fill_value=alpha))
    return style.finish(ax, _headline(result), style.short(result.poi), "p-value")


def _draw_interval(ax: "Axes", result: Result, height: Callable[[Floats], Any]) -> None:
    """Put dots where the curve leaves each belt, and the interval as a bar along the axis."""
    (null, poi_max), (start, end) = poi_range(result), ax.get_xlim()

    def dots(lower: float, upper: float, **look: Any) -> Floats:
        """Draw the limits that are in view and not at an end of the POI's range; return them."""
        limits = np.array([lower, upper] if lower > null else [upper])
        limits = limits[(limits >= start) & (limits <= end) & (limits < poi_max)]
        if len(limits):
            heights = np.clip(height(limits), *ax.get_ylim())
            ax.plot(limits, heights, "o", clip_on=False, zorder=5, **look)
        return limits

    def bar(low: float, high: float, colour: str, label: str | None, alpha: float = 1) -> None:
        """Draw a range of the POI as a thick line just above the axis."""
        ax.plot(
            np.clip([low, high], start, end),
            [0.035, 0.035],
            transform=ax.get_xaxis_transform(),
            color=colour,
            linewidth=7,
            solid_capstyle="butt",
            label=label,
            alpha=alpha,
        )

    unconstrained = result.upper_unconstrained
    for limit in dots(result.lower, unconstrained, color=style.MODIFIED, markersize=11):
        ax.axvline(limit, color=style.MODIFIED, linestyle=":", linewidth=1.2)
    if is_modified(result):
        dots(result.fc["lower"], result.fc["upper"], color=style.FC, markersize=5.5)
    if len(result.segments) > 1:
        bar(result.lower, unconstrained, style.MODIFIED, "Gap in the interval", alpha=0.35)
    for number, (low, high) in enumerate(result.segments):
        bar(low, min(high, unconstrained), style.MODIFIED, None if number else "Interval")
    if unconstrained < result.upper:
        bar(unconstrained, result.upper, style.POWER, "Power constraint")
    if end == poi_max:
        ax.axvline(end, color=style.MUTED, linewidth=4, clip_on=False, label="Physical bound")


def checked_interval(result: Result) -> Result:
    """Refuse anything but an interval."""
    if not isinstance(result, Result):
        raise InputError(
            f"This plot needs what interval, counting or gaussian returns, not a "
            f"{type(result).__name__}. For a point of a scan, pass scan.points[i].result."
        )
    return result


def poi_range(result: Result) -> tuple[float, float]:
    """The null and the physical bound."""
    options = result.options or {"null": 0.0, "poi_max": None}
    return options["null"], np.inf if options["poi_max"] is None else options["poi_max"]


def curve_points(result: Any, start: float, end: float) -> Floats:
    """Values to draw a curve through."""
    # With toys, each point costs a pass over all of them. A count's steps need 800 to look sharp.
    return signals_between(start, end, 160 if result.method == "toys" else 800)


def _headline(result: Result) -> str:
    """State the interval for a title, as in "s < 4.24 at 90 % CL"."""
    poi, width = style.short(result.poi), result.upper - result.lower
    lower, upper = (format_limit(limit, result, 3) for limit in (result.lower, result.upper))
    if result.upper >= poi_range(result)[1]:
        claim = f"{poi} > {lower}" if result.two_sided else f"No upper limit on {poi}"
    elif result.two_sided:
        claim = f"{lower} < {poi} < {upper}"
    else:
        claim = f"{poi} {'<' if width else '='} {upper}"
    return f"{claim} at {style.level(result.cl)}{style.caveat(result)}"


def is_envelope_free(result: Result) -> bool:
    """Whether the belt's upper edge applies to discoveries only."""
    return is_modified(result) and not result.envelope


def belt_name(result: Result) -> str:
    """The belt's label in the legend."""
    name = "Feldman-Cousins"
    if is_modified(result):
        name = f"Modified FC, {result.discovery_sigma:.3g}σ"
    variant = variant_of(result)
    # A second line keeps the legend as narrow as the figure.
    return name + variant.replace(" construction", "").replace(", ", "\n", 1)
