"""Coverage against the true signal."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arguments import flag
from pyhf_mfc.errors import InputError
from pyhf_mfc.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_mfc.studies.coverage.result import CoverageResult

# The label, the colour, the marker, its size and the dashes of each method. Far from the null all
# methods agree, so the markers are hollow and nest, and the dashes let the lines below them show.
_LOOKS = {
    "modified": ("Modified FC", style.MODIFIED, "o", 5, "-"),
    "fc": ("Feldman-Cousins", style.FC, "s", 9, (0, (4, 4))),
    "fc_upper_only": ("FC, lower limit withheld", style.DISCOVERY, "D", 13, (0, (1, 2))),
    "flip_flop": ("Flip-flop", style.FLIP_FLOP, "v", 16, (0, (6, 3, 1, 3))),
    "power_constrained": ("Power-constrained", style.POWER, "^", 16, (0, (2, 5))),
}


def coverage(
    result: "CoverageResult",
    *,
    methods: Sequence[str] | None = None,
    logx: bool = False,
    logy: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the coverage against the true signal, with the median upper limits as vertical lines.

    Args:
        result: What ``pyhf_mfc.coverage`` returns, or ``load_result`` for a coverage study.
        methods: Keys of ``result.coverage``; by default "modified", "fc" and "fc_upper_only".
        logx, logy: Whether that axis is logarithmic.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If a method is unknown, an argument is of another kind, or matplotlib is
            missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> import pyhf
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> data = [24, *model.config.auxdata]
        >>> study = mfc.coverage(data, model, method="asymptotic", ntrials=100, seed=1)
        >>> mfc.plot.coverage(study, methods=["modified", "flip_flop"]).get_title("left")
        'Coverage in 100 trials a point, 3σ threshold'
    """
    if not hasattr(result, "coverage"):
        raise InputError(f"This plot needs what coverage returns, not a {type(result).__name__}.")
    if methods is None:
        methods = [name for name in ("modified", "fc", "fc_upper_only") if name in result.coverage]
    is_several = isinstance(methods, Iterable) and not isinstance(methods, str)
    chosen: list[Any] = list(methods) if is_several else [methods]
    if not chosen or not all(isinstance(name, str) and name in result.coverage for name in chosen):
        raise InputError(f"methods is {methods!r}. Choose among {list(result.coverage)}.")
    logx, logy = flag("logx", logx), flag("logy", logy)
    ax, order = style.axes(ax), np.argsort(result.signals)
    if logx:
        style.make_logarithmic(ax.set_xscale, np.array(result.signals))
    if logy:
        ax.set_yscale("log")
    ax.axhline(result.cl, color=style.OBSERVED, linewidth=1, label=style.level(result.cl))
    for name in chosen:
        label, colour, marker, size, dashes = _LOOKS[name]
        s, value, error = (
            np.array(column, dtype=float)[order]
            for column in (result.signals, result.coverage[name], result.error[name])
        )
        is_ours = name == "modified"
        if is_ours and s[0] == 0:
            # The coverage jumps from 1 - γ at the null to the CL just above it. A NaN breaks the
            # line there, which would otherwise suggest over-coverage up to the next point.
            s, value, error = (np.insert(column, 1, np.nan) for column in (s, value, error))
        ax.fill_between(s, value - error, value + error, color=colour, alpha=0.12, linewidth=0)
        ax.plot(
            s,
            value,
            color=colour,
            linestyle=dashes,
            linewidth=2.8 if is_ours else 1.8,
            marker=marker,
            markersize=size,
            markerfacecolor=colour if is_ours else "none",
            markeredgewidth=1.3,
            label=label,
            zorder=2 if is_ours else 3,
        )
    for name in chosen:
        label, colour, _, _, dashes = _LOOKS[name]
        if np.isfinite(median := result.median_upper.get(name, np.nan)):
            look: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.2}
            ax.axvline(median, zorder=1 if name == "modified" else 1.5, **look)
    if np.isfinite([result.median_upper.get(name, np.nan) for name in chosen]).any():
        look = {"color": style.MUTED, "markersize": 14, "markeredgewidth": 1.2}
        ax.plot([], [], "|", label="Median upper limit", **look)
    threshold = f", {result.discovery_sigma:.3g}σ threshold" if result.discovery_sigma else ""
    title = f"Coverage in {result.ntrials:,} trials a point{threshold}"
    return style.finish(ax, title, f"True {style.short(result.poi)}", "Coverage")
