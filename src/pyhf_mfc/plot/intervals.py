"""Where an interval comes from: the observed curve in the belt, and p(s)."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.inference.result import Result
from pyhf_mfc.plot import style, view

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def belt(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the observed R'(s) in the belt, and mark the limits; plain FC is drawn beside it."""
    solution, ax = view.solution_behind(result), style.axes(ax)
    start, end = view.around_interval(result)
    s, edges = view.along(result, start, end), result.belt
    low, high = edges.lower_edge(s), edges.upper_edge(s)
    ax.fill_between(s, low, high, color=style.MODIFIED, alpha=0.14, linewidth=0)
    ax.plot(s, high, color=style.MODIFIED, linewidth=2.2, label=view.belt_name(result))
    ax.plot(s, low, color=style.MODIFIED, linewidth=2.2)
    if solution.rule.folded:
        fc = edges.fc_edge(s)
        ax.plot(s, fc, "--", color=style.FC, linewidth=1.6, label="Feldman-Cousins")
        ax.plot(s, -fc, "--", color=style.FC, linewidth=1.6)
        low = np.minimum(low, -fc)

    observed = edges.observed(s)
    ax.plot(s, observed, color=style.OBSERVED, linewidth=2.2, label="Observed")
    span = max(high.max() - low.min(), 1.0)
    top = max(high.max(), min(observed.max(), high.max() + 0.6 * span))
    bottom = min(low.min() - 0.4 * span, observed.max() - 0.2 * span)
    ax.set(xlim=(start, end), ylim=(bottom, top + 0.08 * span))
    _mark_limits(ax, result, edges.observed)
    poi = style.short(result.poi)
    return style.finish(ax, view.headline(result), poi, "Signed likelihood ratio R′")


def p_value(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw p(s) of the observed data. The interval is where it is above 1 - CL. It is not CLs."""
    solution, ax = view.solution_behind(result), style.axes(ax)
    start, end = view.around_interval(result)
    s, alpha = view.along(result, start, end), solution.rule.alpha
    s = np.union1d(s, np.clip(result.best_fit, s[0], s[-1]))
    p = result.belt.p_value(s)
    ax.plot(s, p, color=style.MODIFIED, linewidth=2.2, label=view.belt_name(result))
    if solution.rule.folded:
        fc = result.belt.p_value(s, fc=True)
        ax.plot(s, fc, "--", color=style.FC, linewidth=1.6, label="Feldman-Cousins")
    ax.axhline(alpha, color=style.MUTED, linewidth=1.2, label=f"1 - CL = {alpha:.3g}")
    if alpha < 0.03:
        ax.set(yscale="log", ylim=(alpha / 100, 1.5))
    else:
        ax.set_ylim(-0.1, 1.04)
    ax.set_xlim(start, end)
    _mark_limits(ax, result, partial(np.full_like, fill_value=alpha))
    return style.finish(ax, view.headline(result), style.short(result.poi), "p-value")


def _mark_limits(ax: "Axes", result: Result, height: Callable[[Floats], Any]) -> None:
    """Put dots where the curve leaves each belt, and the interval as a bar along the axis."""
    solution, (start, end) = view.solution_behind(result), ax.get_xlim()

    def dots(lower: float, upper: float, **look: Any) -> Floats:
        limits = np.array([lower, upper] if lower > solution.ensemble.null else [upper])
        limits = limits[(limits >= start) & (limits <= end) & (limits < solution.poi_max)]
        if len(limits):
            heights = np.clip(height(limits), *ax.get_ylim())
            ax.plot(limits, heights, "o", clip_on=False, zorder=5, **look)
        return limits

    def bar(low: float, high: float, colour: str, label: str | None, alpha: float = 1) -> None:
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
    if solution.rule.folded:
        dots(result.fc["lower"], result.fc["upper"], color=style.FC, markersize=5.5)
    if len(result.segments) > 1:
        bar(result.lower, unconstrained, style.MODIFIED, "Gap in the interval", alpha=0.35)
    for number, (low, high) in enumerate(result.segments):
        bar(low, min(high, unconstrained), style.MODIFIED, None if number else "Interval")
    if unconstrained < result.upper:
        bar(unconstrained, result.upper, style.POWER, "Power constraint")
    if end == solution.poi_max:
        ax.axvline(end, color=style.MUTED, linewidth=4, clip_on=False, label="Physical bound")
