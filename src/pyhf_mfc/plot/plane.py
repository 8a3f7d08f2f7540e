"""The excluded region in a plane of two coordinates, drawn as ATLAS and CMS draw it.

A hypothesis is excluded if its upper limit is below the signal. Limits change by orders of
magnitude across a plane, much as cross sections do, but their logarithm changes evenly. So contours
are drawn where the interpolated *margin*, ln(limit / signal), is 0. It is negative where excluded.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.plot import style
from pyhf_mfc.plot.scan_limits import MEDIAN, MINUS_ONE, PLUS_ONE, PLUS_TWO, ScanLimits
from pyhf_mfc.plot.surface import Mesh, spans_plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A deficit can bring a limit down to the null, where its logarithm would outweigh all neighbours.
# So a limit counts as at least 10 % of the median expected one, which can only shrink the excluded
# region.
_LEAST_OF_MEDIAN = 0.1
# That floor is kept within 0.1 % to 50 % of the signal, so that the point itself stays excluded.
_FLOOR_RANGE = (1e-3, 0.5)
_OBSERVED_LINE: dict[str, Any] = {"color": style.EXCLUDED, "linewidth": 2.6, "linestyle": "-"}
_EXPECTED_LINE: dict[str, Any] = {"color": style.EXPECTED, "linewidth": 1.8, "linestyle": "--"}


def margin(limits: ScanLimits, upper: Floats, signal: float) -> Floats:
    """ln(upper / signal), with both counted from the null."""
    ratio, median = (
        (it - limits.null) / (signal - limits.null) for it in (upper, limits.expected[:, MEDIAN])
    )
    floor = np.clip(_LEAST_OF_MEDIAN * np.nan_to_num(median, nan=1.0), *_FLOOR_RANGE)
    # If the signal is the POI's physical bound, as a branching ratio of 1 is, limits stop there.
    is_at_bound = (upper == signal) & (limits.expected[:, PLUS_TWO] == signal)
    return np.where(is_at_bound, np.inf, np.log(np.maximum(ratio, floor)))


def draw_plane(ax: "Axes", x: Floats, y: Floats, limits: ScanLimits, signal: float) -> None:
    """Draw the observed and expected contours, the 1σ band, and a marker for each hypothesis."""
    if spans_plane(x, y):
        mesh = Mesh(x, y)
        _draw_observed(ax, mesh, limits, signal)
        _draw_expected(ax, mesh, limits, signal)
    _draw_points(ax, x, y, limits, signal)


def _draw_observed(ax: "Axes", mesh: Mesh, limits: ScanLimits, signal: float) -> None:
    above = mesh.interpolate(margin(limits, limits.upper, signal))
    if (triangles := mesh.triangulation(above)) is None:
        return
    # The rim shows where a contour ends for lack of points, and not because it closes.
    row, side = np.nonzero(triangles.neighbors < 0)
    ends = triangles.triangles[row, side], triangles.triangles[row, (side + 1) % 3]
    rim = (np.c_[it[ends[0]], it[ends[1]], np.full(len(row), np.nan)] for it in (mesh.x, mesh.y))
    ax.plot(*map(np.ravel, rim), color="0.7", linewidth=0.7, solid_capstyle="butt", zorder=1.5)

    _contour(ax, mesh, above, "Observed", _OBSERVED_LINE)
    if (limits.lower > signal).any():
        # A lower limit above the signal excludes it too. That region has a surface of its own,
        # since allowed hypotheses lie between the two, even if none was scanned.
        with np.errstate(divide="ignore"):
            margins = np.log((signal - limits.null) / (limits.lower - limits.null))
        below = np.maximum(mesh.interpolate(margins), -above)
        look = _OBSERVED_LINE | {"color": style.MODIFIED, "linestyle": "-."}
        _contour(ax, mesh, below, "Observed lower limit", look)


def _draw_expected(ax: "Axes", mesh: Mesh, limits: ScanLimits, signal: float) -> None:
    widest, median, narrowest = (
        mesh.interpolate(margin(limits, limits.expected[:, column], signal))
        for column in (MINUS_ONE, MEDIAN, PLUS_ONE)
    )
    # The three limits are in order at each point, and must stay so in between.
    widest = np.where(widest > median, median, widest)
    narrowest = np.where(narrowest < median, median, narrowest)
    _contour(ax, mesh, median, "Expected", _EXPECTED_LINE)
    # This is 0 on the band's inner edge and 1 on its outer one.
    across = narrowest / np.maximum(narrowest - widest, 1e-12)
    triangles, label = mesh.triangulation(across), "Expected ±1σ"
    if triangles and (across > 0).any() and (across < 1).any():
        band = ax.tricontourf(triangles, across, [0, 1], colors=[style.PLANE_BAND], zorder=1)
        band.set(gid=label, antialiased=True)
        ax.fill([], [], color=style.PLANE_BAND, label=label)


def _contour(ax: "Axes", mesh: Mesh, surface: Floats, label: str, look: dict[str, Any]) -> None:
    """Draw the edge of the excluded region, if the plane holds one."""
    triangles = mesh.triangulation(surface)
    if triangles and np.nanmin(surface) < 0 < np.nanmax(surface):
        plural = {f"{key}s": [value] for key, value in look.items()}
        ax.tricontour(triangles, surface, [0], **plural).set_gid(label)
        ax.plot([], [], label=label, **look)


def _draw_points(ax: "Axes", x: Floats, y: Floats, limits: ScanLimits, signal: float) -> None:
    excluded = (limits.upper < signal) | (limits.lower > signal)
    no_limit = limits.upper == np.inf
    expected = limits.expected[:, MINUS_ONE : PLUS_ONE + 1]
    is_undefined = np.isnan(np.c_[limits.upper, expected]).any(axis=1) & ~limits.failed
    no_expected = (expected == np.inf).any(axis=1) & ~no_limit
    discovery = "Two-sided interval" if limits.two_sided.any() else "Discovery"
    for chosen, marker, size, edge, face, label in [
        (excluded, "o", 3, "0.25", "0.25", "Excluded"),
        (~excluded & (limits.upper < np.inf), "o", 3, style.MUTED, "white", "Not excluded"),
        (no_limit, "^", 7, style.OBSERVED, style.OBSERVED, "No upper limit"),
        (no_expected, "^", 9, style.EXPECTED, "none", "An expected limit is infinite"),
        (limits.discovered, "s", 10, style.MODIFIED, "none", discovery),
        (is_undefined, "x", 7, style.MUTED, style.MUTED, "A limit is undefined"),
        (limits.failed, "X", 8, style.MUTED, style.MUTED, "Failed"),
    ]:
        if chosen.any():
            look: dict[str, Any] = {"markersize": size, "markerfacecolor": face, "zorder": 3}
            ax.plot(
                x[chosen], y[chosen], marker, color=edge, markeredgewidth=0.8, label=label, **look
            )
    ax.use_sticky_edges = False
    ax.margins(0.025)
