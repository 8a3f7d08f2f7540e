"""How the belt is made: the envelope over the outcomes' curves, and one slice of the belt."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arguments import number
from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.construction.ensemble import Curves
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.poisson import PoissonEnsemble
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.inference.result.curves import signal_range
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.plot import style
from pyhf_mfc.plot.intervals import (
    belt_name,
    checked_interval,
    curve_points,
    is_envelope_free,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The outcomes that are drawn: enough to fill the picture, and few enough to be told apart. Toys
# are random and leave gaps, so it takes more of them than of evenly spaced exact outcomes.
_TOY_CURVES, _EXACT_CURVES = 220, 60
# The bins of the distribution of R'. With more, each would hold too few toys to look smooth.
_BINS = 70


def envelope(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw R'(s) of some outcomes, and the belt's upper edge over those that are no discovery.

    Args:
        result: What ``interval``, ``counting`` or ``gaussian`` returns.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> ax = mfc.plot.envelope(mfc.counting(6, 3.0))
        >>> ax.get_title("left")
        "The belt's upper edge over some outcomes, 90 % CL"
    """
    solution, ax = solution_of(checked_interval(result).belt), style.axes(ax)
    from matplotlib.collections import LineCollection

    belt, threshold = result.belt, solution.rule.threshold
    start, end = _around_envelope(result, solution)
    s = curve_points(result, start, end)
    curves, discovered = _outcomes(solution, s, belt.envelope)
    ratio = curves(s)
    for chosen, colour, label in [
        (~discovered, style.MUTED, "No discovery"),
        (discovered, style.DISCOVERY, "Discovery"),
    ]:
        if chosen.any():
            lines = [np.column_stack([s, curve]) for curve in ratio.T[chosen]]
            alpha = 0.45 if len(discovered) > _EXACT_CURVES else 0.8
            ax.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, alpha=alpha))
            ax.plot([], [], color=colour, linewidth=1.2, label=label)
    high, fc = belt.upper_edge(s), belt.fc_edge(s)
    ax.plot(s, high, color=style.MODIFIED, linewidth=3.2, label=belt_name(result))
    if solution.rule.folded:
        ax.plot(s, fc, "--", color=style.FC, linewidth=2.2, label="Feldman-Cousins")
    top = max(high.max(), 1.0)
    if start == solution.ensemble.null:
        # The threshold applies to R' at the null, so that is where it is marked.
        ax.axhline(threshold, color=style.OBSERVED, linestyle=":", linewidth=1.8)
        look: dict[str, Any] = {"marker": "D", "markersize": 8, "clip_on": False, "zorder": 5}
        ax.plot(start, threshold, ":", color=style.OBSERVED, label="Discovery threshold", **look)
        top = max(top, threshold)
    ax.set(xlim=(start, end), ylim=(-0.5 * top, 1.6 * top))
    kind = "toys" if result.method == "toys" else "outcomes"
    edge = "The upper edge for discoveries" if is_envelope_free(result) else "The belt's upper edge"
    title = f"{edge} over some {kind}, {style.level(result.cl)}{style.caveat(result)}"
    return style.finish(ax, title, style.short(result.poi), "Signed likelihood ratio R′")


def _around_envelope(result: Result, solution: Solution) -> tuple[float, float]:
    """A range from the null to beyond the envelope's end; around the interval if it has none."""
    s = result.belt.s
    if s[0] > solution.ensemble.null:
        return signal_range(result)
    ends = [s[1], *s[result.belt.envelope(s) > 0], result.expected_upper[3]]
    width = max(end for end in ends if np.isfinite(end)) - s[0]
    if width == s[1] - s[0]:
        return signal_range(result)
    return float(s[0]), float(min(s[0] + 1.2 * width, s[-1]))


def _outcomes(solution: Solution, s: Floats, envelope: Curves) -> tuple[Curves, Flags]:
    """Return the curves of some outcomes that cross the picture, and which are discoveries."""
    ensemble, threshold = solution.ensemble, solution.rule.threshold
    curves: Curves
    if isinstance(ensemble, ToyEnsemble):
        toys, usable = ensemble.curves, np.flatnonzero(~ensemble.failed)
        chosen = np.random.default_rng(0).permutation(usable)[:_TOY_CURVES]
        # Add a few toys that touch the envelope, or it would float above those that are drawn.
        inside = usable[toys.null_ratio[usable] <= threshold]
        if len(inside):
            gaps = np.abs(toys.take(inside)(s[::16]) - envelope(s[::16])[:, None])
            chosen = np.union1d(chosen, inside[gaps.argmin(axis=1)])
        curves = toys.take(chosen)
    elif isinstance(ensemble, GaussianEnsemble):
        # From 2σ below the smallest signal in view to 3σ above the largest; likewise for a count.
        low, high = ensemble.distance(s[[0, -1]])
        curves = ensemble.curves(np.linspace(low - 2, high + 3, _EXACT_CURVES))
    else:
        assert isinstance(ensemble, PoissonEnsemble)
        low, high = ensemble.background + s[[0, -1]]
        counts = np.linspace(max(low - 2 * low**0.5, 0), high + 3 * high**0.5 + 3, _EXACT_CURVES)
        curves = ensemble.curves(np.unique(counts.round()))
    return curves, curves(np.array([ensemble.null]))[0] > threshold


def distribution(result: Result, s: float, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the distribution of R'(s) when ``s`` is true, and what each belt accepts of it.

    Args:
        result: What ``interval``, ``counting`` or ``gaussian`` returns.
        s: The true value of the POI, within the range of ``result.belt.s``.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If ``s`` is outside the belt, an argument is of another kind, or matplotlib is
            missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> ax = mfc.plot.distribution(mfc.counting(6, 3.0), 1.5)
        >>> ax.get_title("left")
        'Accepted for s = 1.5 at 90 % CL'
    """
    solution, belt, s = solution_of(checked_interval(result).belt), result.belt, number("s", s)
    low, high, fc, observed = (
        float(edge(s)) for edge in (belt.lower_edge, belt.upper_edge, belt.fc_edge, belt.observed)
    )
    ax = style.axes(ax)
    span = max(high, fc) - min(low, -fc) or 1.0
    # The bins extend about half of the belts' span beyond them on each side. Zero is the middle of
    # a bin, so that the many outcomes whose best fit is s, with R' = 0, are not split by rounding.
    step = 2.2 * span / _BINS
    edges = step * (np.arange(_BINS + 1) + np.floor((min(low, -fc) - 0.5 * span) / step) + 0.5)
    at_s = solution.ensemble.at(np.array([s]))
    chance = np.diff(at_s.outside(edges[None], np.full((1, len(edges)), np.inf))[0]).clip(0)
    # The logarithmic axis ends well below the tails that the belt cuts off.
    least = min(solution.rule.alpha / 300, 1e-4)
    ax.stairs(np.maximum(chance, least / 10), edges, baseline=least / 10, fill=True, color="0.72")

    name = belt_name(result)
    ax.axvspan(low, high, color=style.MODIFIED, alpha=0.14, linewidth=0)
    for place, label in [(low, name), (high, None)]:
        ax.axvline(place, color=style.MODIFIED, linewidth=2.2, label=label)
    if is_envelope_free(result):
        # Beyond the upper edge only discoveries are refused, so show which outcomes those are.
        nothing = np.full((1, len(edges)), -np.inf)
        above = at_s.outside(nothing, edges[None], solution.rule.threshold)[0]
        refused = np.maximum(-np.diff(above) * (edges[1:] > high), least / 10)
        note = "Discoveries beyond the edge"
        ax.stairs(refused, edges, baseline=least / 10, fill=True, color=style.DISCOVERY, label=note)
    for place, label in [(-fc, "Feldman-Cousins"), (fc, None)] if solution.rule.folded else []:
        ax.axvline(place, color=style.FC, linestyle="--", linewidth=1.8, label=label)
    if edges[0] < observed < edges[-1]:
        ax.axvline(observed, color=style.OBSERVED, linewidth=2.2, label="Observed")
    else:
        # The observed value is out of view, so an arrow at that edge points to it.
        side = float(observed > edges[0])
        marker, label = "<>"[int(side)], f"Observed: {observed:.3g}"
        look = {"color": style.OBSERVED, "markersize": 11, "clip_on": False}
        ax.plot(side, 0.5, marker, transform=ax.transAxes, label=label, **look)  # type: ignore[arg-type]
    ax.set(xlim=edges[[0, -1]], yscale="log", ylim=(least, 1.5))
    truth = f"{style.short(result.poi)} = {s:.6g}"
    title = f"Accepted for {truth} at {style.level(result.cl)}{style.caveat(result)}"
    return style.finish(ax, title, "Signed likelihood ratio R′", "Probability per bin")
