"""Coverage against the true signal."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.plot import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_mfc.studies.coverage.result import CoverageResult

# The label, the colour and the marker of each method.
_LOOKS = {
    "modified": ("Modified FC", style.MODIFIED, "o"),
    "fc": ("Feldman-Cousins", style.FC, "s"),
    "fc_upper_only": ("FC, lower limit withheld", style.DISCOVERY, "^"),
    "flip_flop": ("Flip-flop", style.FLIP_FLOP, "v"),
    "power_constrained": ("Power-constrained", style.POWER, "D"),
}
# The methods that the paper's coverage figure compares.
_AS_IN_PAPER = ("modified", "fc", "fc_upper_only")


def coverage(
    result: "CoverageResult", *, methods: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the coverage against the true signal, with the median upper limits as dashed lines.

    Args:
        result: What ``pyhf_mfc.coverage`` returns.
        methods: Keys of ``result.coverage``; by default "modified", "fc" and "fc_upper_only".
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
        methods = [name for name in _AS_IN_PAPER if name in result.coverage]
    is_several = isinstance(methods, Iterable) and not isinstance(methods, str)
    chosen: list[Any] = list(methods) if is_several else [methods]
    if not chosen or not all(isinstance(name, str) and name in result.coverage for name in chosen):
        raise InputError(f"methods is {methods!r}. Choose among {list(result.coverage)}.")
    ax, order = style.axes(ax), np.argsort(result.signals)
    ax.axhline(result.cl, color=style.OBSERVED, linewidth=1, label=style.level(result.cl))
    for name in chosen:
        label, colour, marker = _LOOKS[name]
        s, value, error = (
            np.array(column, dtype=float)[order]
            for column in (result.signals, result.coverage[name], result.error[name])
        )
        on_top = name == "modified"
        if on_top and s[0] == 0:
            # The coverage jumps from 1 - γ at the null to the CL just above it. A NaN breaks the
            # line there, which would otherwise suggest over-coverage up to the next point.
            s, value, error = (np.insert(column, 1, np.nan) for column in (s, value, error))
        ax.fill_between(s, value - error, value + error, color=colour, alpha=0.2, linewidth=0)
        ax.plot(s, value, marker=marker, color=colour, linewidth=2, label=label, zorder=2 + on_top)
    medians = {name: result.median_upper.get(name, np.nan) for name in chosen}
    for name, median in medians.items():
        if np.isfinite(median):
            ax.axvline(median, color=_LOOKS[name][1], linestyle="--", linewidth=1.4)
    if np.isfinite(list(medians.values())).any():
        ax.plot([], [], "--", color=style.MUTED, linewidth=1.4, label="Median upper limit")
    threshold = f", {result.discovery_sigma:.3g}σ threshold" if result.discovery_sigma else ""
    title = f"Coverage in {result.ntrials:,} trials a point{threshold}"
    return style.finish(ax, title, f"True {style.short(result.poi)}", "Coverage")
