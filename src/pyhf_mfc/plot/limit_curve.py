"""A scan's limits along one axis, over their expected bands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.plot import style
from pyhf_mfc.plot.scan_limits import MEDIAN, MINUS_ONE, MINUS_TWO, PLUS_ONE, PLUS_TWO, ScanLimits
from pyhf_mfc.plot.surface import LOGARITHMIC_SPAN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The +2σ limit is usually under 4 times the median. A second minimum of the likelihood can put it
# far higher, so beyond this factor the bands run off the plot and do not squeeze it.
_HIGHEST_BAND = 6
# The -2σ limit can be 0, so a logarithmic axis follows it only to the median divided by this.
_LOWEST_BAND = 5


def draw_limits(
    ax: "Axes",
    x: Floats,
    limits: ScanLimits,
    marked: Floats,
    *,
    joined: bool,
    logy: bool | None,
) -> None:
    """Draw the limits against the ascending ``x``; with ``joined``, as lines and bands.

    The vertical range holds the ``marked`` values too.
    """
    bottom, top = _set_vertical_range(ax, limits, marked, logy)
    # Only what cannot be drawn is moved to the edges: a line to any other value keeps its slope.
    expected, upper, lower = (
        np.where(it == np.inf, top, np.maximum(it, bottom))
        for it in (limits.expected, limits.upper, limits.lower)
    )
    # Widths are taken along the axis as it is drawn, which may be logarithmic.
    scale = ax.xaxis.get_transform()
    places = scale.transform(x)
    steps = np.diff(np.unique(places))
    width = 0.6 * steps.min() if len(steps) else 0.6
    left, right = (scale.inverted().transform(places + it) for it in (-width / 2, width / 2))

    def alone(values: Floats) -> Any:
        """A band is drawn between neighbours. A point that has none gets a box instead."""
        known = ~np.isnan(values)
        return known & ~(joined & (np.r_[known[1:], False] | np.r_[False, known[:-1]]))

    for low, high, colour, label in [
        (MINUS_TWO, PLUS_TWO, style.TWO_SIGMA, "Expected ±2σ"),
        (MINUS_ONE, PLUS_ONE, style.ONE_SIGMA, "Expected ±1σ"),
    ]:
        below, above = expected[:, low], expected[:, high]
        box = alone(above - below)
        ax.fill_between(x, below, above, where=~box, color=colour, linewidth=0, label=label)
        sizes = (above - below)[box], (right - left)[box]
        ax.bar(left[box], *sizes, below[box], align="edge", color=colour)
    median = np.where(limits.expected[:, MEDIAN] < np.inf, expected[:, MEDIAN], np.nan)
    box, look = alone(median), {"color": style.OBSERVED, "linewidth": 1.5, "linestyle": "--"}
    ax.plot(x, np.where(box, np.nan, median), label="Expected median", **look)  # type: ignore[arg-type]
    ax.hlines(median[box], left[box], right[box], **look)  # type: ignore[arg-type]

    _draw_points(ax, x, limits, lower, upper, bottom)
    if joined and not limits.is_blind:
        # The line has the name of its ordinary points, and needs its own only if there are none.
        name = None if "Observed" in ax.get_legend_handles_labels()[1] else "Observed"
        ax.plot(x, np.where(limits.upper < np.inf, upper, np.nan), color=style.OBSERVED, label=name)
    has_boxes = alone(limits.expected[:, MEDIAN])[[0, -1]].any() or not (joined and len(steps))
    margin = width if has_boxes else 0.03 * np.ptp(places)
    xlim = scale.inverted().transform(places[[0, -1]] + [-margin, margin])
    ax.set(xlim=xlim, ylim=(bottom, top))


def _draw_points(
    ax: "Axes", x: Floats, limits: ScanLimits, lower: Floats, upper: Floats, bottom: float
) -> None:
    """Mark each observed limit by its kind. ``lower`` and ``upper`` are within the axes."""

    def draw(chosen: Any, y: Floats, marker: str, colour: str, label: str | None) -> None:
        if chosen.any():
            look: dict[str, Any] = {"markersize": 7, "clip_on": False, "zorder": 4}
            ax.plot(x[chosen], y[chosen], marker, color=colour, label=label, **look)

    known, both, floor = ~np.isnan(upper), limits.two_sided, np.full_like(x, bottom)
    is_open, at_null = limits.upper == np.inf, limits.upper == limits.null
    ordinary = known & ~is_open & ~at_null & ~limits.discovered
    draw(ordinary & ~limits.constrained, upper, "o", style.OBSERVED, "Observed")
    draw(ordinary & limits.constrained, upper, "D", style.POWER, "Power-constrained")
    draw(at_null, upper, "v", style.OBSERVED, "Only the null accepted")
    draw(is_open, upper, "^", style.OBSERVED, "No upper limit")
    draw(limits.failed, floor, "X", style.MUTED, "Failed")
    is_undefined = np.isnan(limits.expected[:, MEDIAN]) if limits.is_blind else ~known
    draw(is_undefined & ~limits.failed, floor, "x", style.MUTED, "Undefined")
    one_sided = limits.discovered & ~both & known & ~is_open
    draw(one_sided, upper, "s", style.MODIFIED, "Upper limit of a discovery")
    if both.any():
        ends = x[both], lower[both], upper[both]
        ax.vlines(*ends, style.MODIFIED, linewidth=3.5, label="Two-sided interval", zorder=4)
        draw(both & ~is_open, upper, "s", style.MODIFIED, None)
        draw(both, lower, "s", style.MODIFIED, None)


def _set_vertical_range(
    ax: "Axes", limits: ScanLimits, marked: Floats, logy: bool | None
) -> tuple[float, float]:
    """Return a range that holds all limits, and make the axis logarithmic if they differ much."""
    null, median = limits.null, limits.expected[:, MEDIAN]
    highest = null + _HIGHEST_BAND * (np.where(median > null, median, np.inf) - null)
    bands = np.minimum(limits.expected, highest[:, None]).ravel()
    observed = np.r_[limits.upper, limits.lower]
    values, observed, typical = (
        it[np.isfinite(it) & (it > null)] for it in (np.r_[observed, bands], observed, median)
    )
    if logy is None:
        logy = null >= 0 and len(typical) > 0 and values.max() > LOGARITHMIC_SPAN * typical.min()
    top = np.r_[values, marked].max(initial=null)
    top = top if top > null else null + 1
    if not logy:
        return null, float(top + 0.08 * (top - null))
    if null < 0:
        style.make_logarithmic(ax.set_yscale, np.r_[null, values])
        return null, float(top + abs(top))
    ax.set_yscale("log")
    lowest = np.maximum(limits.expected[:, MINUS_TWO], median / _LOWEST_BAND)
    return float(np.r_[observed, lowest[lowest > 0], marked, top].min() / 2), float(top * 2)
