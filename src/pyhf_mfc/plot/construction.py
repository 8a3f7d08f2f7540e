"""How the belt is made: the envelope over the outcomes' curves, and one slice of the belt."""

from typing import TYPE_CHECKING

import numpy as np

from pyhf_mfc.arguments import number
from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction.ensemble import Curves
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.poisson import PoissonEnsemble
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toys import ToyEnsemble
from pyhf_mfc.inference.result import Result
from pyhf_mfc.plot import style, view

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOY_CURVES, _EXACT_CURVES, _BINS = 220, 60, 70


def envelope(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Draw R'(s) of some outcomes, coloured by discovery, and the belt's edge over the others."""
    solution, ax = view.solution_behind(result), style.axes(ax)
    from matplotlib.collections import LineCollection

    belt, threshold = result.belt, solution.rule.threshold
    start, end = _around_envelope(result, solution)
    s = view.along(result, start, end)
    curves, discovered = _outcomes(solution, s)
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
    ax.plot(s, high, color=style.MODIFIED, linewidth=3.2, label=view.belt_name(result))
    if solution.rule.folded:
        ax.plot(s, fc, "--", color=style.FC, linewidth=2.2, label="Feldman-Cousins")
    top = max(high.max(), 1.0)
    if start == solution.ensemble.null:
        ax.axhline(threshold, color=style.DISCOVERY, linestyle="--", label="Discovery threshold")
        top = max(top, threshold)
    ax.set(xlim=(start, end), ylim=(-0.5 * top, 1.6 * top))
    kind = "toys" if result.method == "toys" else "outcomes"
    title = f"The belt's upper edge over some {kind}, {style.level(result.cl)}{view.caveat(result)}"
    return style.finish(ax, title, style.short(result.poi), "Signed likelihood ratio R′")


def _around_envelope(result: Result, solution: Solution) -> tuple[float, float]:
    s = result.belt.s
    if s[0] > solution.ensemble.null:
        return view.around_interval(result)
    ends = [s[1], *s[result.belt.envelope(s) > 0], result.expected_upper[3]]
    reach = max(end for end in ends if np.isfinite(end)) - s[0]
    if reach == s[1] - s[0]:
        return view.around_interval(result)
    return float(s[0]), float(min(s[0] + 1.2 * reach, s[-1]))


def _outcomes(solution: Solution, s: Floats) -> tuple[Curves, Flags]:
    """A choice of the outcomes that pass through the picture, and which are discoveries."""
    ensemble, threshold = solution.ensemble, solution.rule.threshold
    curves: Curves
    if isinstance(ensemble, ToyEnsemble):
        toys, usable = ensemble.curves, np.flatnonzero(~ensemble.failed)
        chosen = np.random.default_rng(0).permutation(usable)[:_TOY_CURVES]
        # Without the few toys that define it, the envelope would float above the rest.
        inside = usable[toys.null_ratio[usable] <= threshold]
        if len(inside):
            chosen = np.union1d(chosen, inside[toys.take(inside)(s[::16]).argmax(axis=1)])
        curves = toys.take(chosen)
    elif isinstance(ensemble, GaussianEnsemble):
        low, high = ensemble.distance(s[[0, -1]])
        curves = ensemble.curves(np.linspace(low - 2, high + 3, _EXACT_CURVES))
    else:
        assert isinstance(ensemble, PoissonEnsemble)
        low, high = ensemble.background + s[[0, -1]]
        counts = np.linspace(max(low - 2 * low**0.5, 0), high + 3 * high**0.5 + 3, _EXACT_CURVES)
        curves = ensemble.curves(np.unique(counts.round()))
    return curves, curves(np.array([ensemble.null]))[0] > threshold


def distribution(result: Result, s: float, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the distribution of R'(s) when ``s`` is true, and what each belt accepts of it."""
    solution, belt, s = view.solution_behind(result), result.belt, number("s", s)
    low, high, fc, observed = (
        float(edge(s)) for edge in (belt.lower_edge, belt.upper_edge, belt.fc_edge, belt.observed)
    )
    ax = style.axes(ax)
    span = max(high, fc) - min(low, -fc) or 1.0
    # Zero is the middle of a bin, so that the outcomes that are fitted at s stay together.
    step = 2.2 * span / _BINS
    edges = step * (np.arange(_BINS + 1) + np.floor((min(low, -fc) - 0.5 * span) / step) + 0.5)
    at_s = solution.ensemble.at(np.array([s]))
    chance = np.diff(at_s.outside(edges[None], np.full((1, len(edges)), np.inf))[0]).clip(0)
    least = min(solution.rule.alpha / 300, 1e-4)
    ax.stairs(np.maximum(chance, least / 10), edges, baseline=least / 10, fill=True, color="0.72")

    name = view.belt_name(result)
    ax.axvspan(low, high, color=style.MODIFIED, alpha=0.14, linewidth=0)
    for place, label in [(low, name), (high, None)]:
        ax.axvline(place, color=style.MODIFIED, linewidth=2.2, label=label)
    for place, label in [(-fc, "Feldman-Cousins"), (fc, None)] if solution.rule.folded else []:
        ax.axvline(place, color=style.FC, linestyle="--", linewidth=1.8, label=label)
    if edges[0] < observed < edges[-1]:
        ax.axvline(observed, color=style.OBSERVED, linewidth=2.2, label="Observed")
    else:
        side = float(observed > edges[0])
        marker, label = "<>"[int(side)], f"Observed: {observed:.3g}"
        look = {"color": style.OBSERVED, "markersize": 11, "clip_on": False}
        ax.plot(side, 0.5, marker, transform=ax.transAxes, label=label, **look)  # type: ignore[arg-type]
    ax.set(xlim=edges[[0, -1]], yscale="log", ylim=(least, 1.5))
    truth = f"{style.short(result.poi)} = {s:.6g}"
    title = f"Accepted for {truth} at {style.level(result.cl)}{view.caveat(result)}"
    return style.finish(ax, title, "Signed likelihood ratio R′", "Probability per bin")
