"""Exclusion contours in the plane of two values, such as two masses."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.plot import style
from pyhf_mfc.plot.limits import Limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A limit at the null or at infinity has no logarithm; it counts as this factor from the signal.
_FARTHEST = 30.0


def draw_plane(ax: "Axes", x: Floats, y: Floats, limits: Limits, signal: float) -> None:
    """Draw where the limits equal ``signal``, interpolating their logarithms over triangles."""
    from matplotlib.tri import Triangulation

    # Triangles are chosen in units of the two ranges, which may differ by orders of magnitude.
    triangles = Triangulation((x - x.min()) / np.ptp(x), (y - y.min()) / np.ptp(y)).triangles

    def surface(values: Floats) -> tuple[Any, Floats] | None:
        share = (values - limits.null) / (signal - limits.null)
        # Nothing is drawn next to a point that failed.
        whole = triangles[~np.isnan(share)[triangles].any(axis=1)]
        height = np.log(np.nan_to_num(share, nan=1.0).clip(1 / _FARTHEST, _FARTHEST))
        return (Triangulation(x, y, whole), height) if len(whole) else None

    # Each region where a quantile's limit is under the signal is painted over the wider one.
    colours = [style.TWO_SIGMA, style.ONE_SIGMA, style.TWO_SIGMA, "white"]
    for column, colour in zip([0, 1, 3, 4], colours, strict=True):
        if (found := surface(limits.expected[:, column])) and found[1].min() < 0:
            ax.tricontourf(*found, levels=[-_FARTHEST, 0], colors=[colour])
    ax.fill([], [], color=style.TWO_SIGMA, label="Expected ±2σ")
    ax.fill([], [], color=style.ONE_SIGMA, label="Expected ±1σ")
    for values, dashes, width, label in [
        (limits.expected[:, 2], "--", 1.5, "Expected median"),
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
