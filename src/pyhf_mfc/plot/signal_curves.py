"""The usual curves of one search against its signal: CLs, the likelihood ratio and the power."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result.curves import curve, landmarks, signal_range
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.result.summary import describe_variant, format_limit, is_modified
from pyhf_mfc.plot import style
from pyhf_mfc.plot.intervals import checked_interval, curve_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The likelihood scan shows R up to this, a little over 3σ, or a little over its value at the null.
_HIGHEST_RATIO = 10.0


def cls(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw CLs against the signal, over its expected band. The limit is where it falls to 1 - CL.

    Args:
        result: An interval or a sensitivity, which may come from ``load_result``.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> mfc.plot.cls(mfc.counting(0, 3.0, cl=0.95)).get_title("left")
        'CLs limit: s < 3 at 95 % CL'
    """
    start, end = signal_range(_checked(result), *landmarks(result))
    s, ax, alpha = curve_points(result, start, end), style.axes(ax), 1 - result.cl
    observed, *band = curve(result, "cls", s).T
    poi, has_data = style.short(result.poi), isinstance(result, Result)
    if not np.isnan(observed).all():
        ax.plot(s, observed, color=style.OBSERVED, linewidth=2.2, label="Observed", zorder=3)
    if not np.isnan(band[2]).all():
        ax.plot(s, band[2], "--", color=style.OBSERVED, linewidth=1.5, label="Expected median")
    for low, high, colour, label, zorder in [
        (band[1], band[3], style.ONE_SIGMA, "Expected ±1σ", 1),
        (band[0], band[4], style.TWO_SIGMA, "Expected ±2σ", 0.9),
    ]:
        if not np.isnan(high - low).all():
            ax.fill_between(s, low, high, color=colour, linewidth=0, label=label, zorder=zorder)
    ax.axhline(alpha, color=style.EXCLUDED, linewidth=1.2, label=f"1 - CL = {alpha:.3g}")
    limit = result.cls["upper"] if has_data else result.cls["expected_upper"][2]
    claim = "Too few toys for a CLs limit" if math.isnan(limit) else "No CLs limit"
    if limit < end:
        ax.plot(limit, alpha, "o", color=style.OBSERVED, markersize=8, zorder=4)
        digits = format_limit(limit, result, 3) if has_data else f"{limit:.3g}"
        claim = f"{'' if has_data else 'Expected '}CLs limit: {poi} < {digits}"
    ax.set(xlim=(start, end), ylim=(alpha / 20, 1.3), yscale="log")
    title = f"{claim} at {style.level(result.cl)}{describe_variant(result.construction)}"
    return style.finish(ax, title + style.caveat(result), poi, "CLs")


def likelihood(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the profile likelihood ratio R(s) of the data, with the range in which it is below 1.

    Args:
        result: What ``interval``, ``counting``, ``gaussian`` or ``load_result`` returns.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> mfc.plot.likelihood(mfc.gaussian(2.5)).get_title("left")
        'Best fit s = 2.5, with -2Δ ln L ≤ 1 from 1.5 to 3.5'
    """
    start, end = signal_range(checked_interval(result))
    s, ax, poi = curve_points(result, start, end), style.axes(ax), style.short(result.poi)
    ratio = np.abs(curve(result, "observed", s))
    ax.plot(s, ratio, color=style.OBSERVED, linewidth=2.2, label="Observed")
    low, high = result.best_fit_range or (math.nan, math.nan)
    ax.axvspan(low, min(high, end), color=style.FC, alpha=0.15, linewidth=0, label="-2Δ ln L ≤ 1")
    for level in (1, 4, 9):
        ax.axhline(level, color=style.MUTED, linewidth=0.8, linestyle=":")
    look: dict[str, Any] = {"color": style.OBSERVED, "markersize": 8, "clip_on": False}
    ax.plot(result.best_fit, 0, "o", label="Best fit", **look)
    top = np.clip(1.08 * ratio[0], _HIGHEST_RATIO, 4 * _HIGHEST_RATIO)
    ax.set(xlim=(start, end), ylim=(0, min(top, max(1.08 * np.nanmax(ratio), 1.5))))
    best, *ends = (format_limit(it, result, 3) for it in (result.best_fit, low, high))
    title = "Best fit {} = {}, with -2Δ ln L ≤ 1 from {} to {}".format(poi, best, *ends)
    return style.finish(ax, title, poi, "Profile likelihood ratio, -2Δ ln L")


def power(result: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the probability of a discovery against the true signal, with a sensitivity's reach.

    Args:
        result: A sensitivity or an interval, which may come from ``load_result``.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> mfc.plot.power(mfc.gaussian(0.0)).get_title("left")
        'Probability to pass the 3σ threshold'
    """
    start, end = signal_range(_checked(result), *landmarks(result))
    s, ax, poi = curve_points(result, start, end), style.axes(ax), style.short(result.poi)
    ax.plot(s, curve(result, "power", s), color=style.DISCOVERY, linewidth=2.2, label="Power")
    ax.axhline(0.5, color=style.MUTED, linewidth=0.8, linestyle=":")
    if (reach := getattr(result, "discovery_signal", math.inf)) <= end:
        label = f"Discovery reach: {poi} = {reach:.3g}"
        ax.plot(reach, 0.5, "o", color=style.DISCOVERY, markersize=9, label=label)
    ax.set(xlim=(start, end), ylim=(0, 1.04))
    threshold = f"{result.discovery_sigma:.3g}σ" if is_modified(result) else "plain FC"
    title = f"Probability to pass the {threshold} threshold{describe_variant(result.construction)}"
    return style.finish(
        ax, title + style.caveat(result), f"True {poi}", "Probability of a discovery"
    )


def _checked(result: Any) -> Any:
    if not hasattr(result, "belt"):
        raise InputError(
            f"This plot needs an interval or a sensitivity, not a {type(result).__name__}. For a "
            "point of a scan, pass scan.points[i].result."
        )
    return result
