"""The excluded region in a plane of two coordinates, drawn as ATLAS and CMS draw it.

A hypothesis is excluded if its upper limit is below the signal. Limits change by orders of
magnitude across a plane, much as cross sections do, but their logarithm changes evenly. So contours
are drawn where the interpolated *margin*, ln(limit / signal), is 0. It is negative where excluded.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.plot import style
from pyhf_mfc.plot.scan_limits import MEDIAN, MINUS_ONE, PLUS_ONE, ScanLimits, margin
from pyhf_mfc.plot.spline import SMOOTHING
from pyhf_mfc.plot.surface import Mesh, spans_plane
from pyhf_mfc.plot.theory import Theory

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OBSERVED: dict[str, Any] = {"color": style.EXCLUDED, "linewidth": 2.6, "linestyle": "-"}
_SHIFTED = "Observed, theory ±1σ", _OBSERVED | {"linewidth": 1.4, "linestyle": ":"}
# For each contour that is drawn as a line, its label and its look.
_LINES: dict[str, tuple[str, dict[str, Any]]] = {
    "Observed": ("Observed", _OBSERVED),
    "Observed, theory +1σ": _SHIFTED,
    "Observed, theory -1σ": _SHIFTED,
    "Observed lower limit": (
        "Observed lower limit",
        _OBSERVED | {"color": style.MODIFIED, "linestyle": "-."},
    ),
    "Expected": ("Expected", {"color": style.EXPECTED, "linewidth": 1.8, "linestyle": "--"}),
}


def surfaces(
    mesh: Mesh, limits: ScanLimits, signal: float, theory: Theory | None
) -> dict[str, Floats]:
    """For each contour, by its name, the surface that is negative where hypotheses are excluded."""
    observed, widest, median, narrowest = (
        mesh.interpolate(margin(limits, upper, signal))
        for upper in (limits.upper, *limits.expected[:, MINUS_ONE : PLUS_ONE + 1].T)
    )
    # The three limits are in order at each point, and must stay so in between.
    found = {
        "Observed": observed,
        "Expected": median,
        "Expected -1σ": np.where(widest > median, median, widest),
        "Expected +1σ": np.where(narrowest < median, median, narrowest),
    }
    if (limits.lower > signal).any():
        # A lower limit above the signal excludes it too. That region has a surface of its own,
        # since allowed hypotheses lie between the two, even if none was scanned.
        below = mesh.interpolate(_margin_of_lower(limits, signal))
        found["Observed lower limit"] = np.maximum(below, -observed)
    if theory and (theory.errors > 0).any():
        for name, sign in [("Observed, theory +1σ", 1), ("Observed, theory -1σ", -1)]:
            shift = np.log1p(sign * theory.errors / theory.values)
            shifted = mesh.interpolate(margin(limits, limits.upper, signal) - shift)
            found[name] = np.where(sign * shifted > sign * observed, observed, shifted)
    return found


def _margin_of_lower(limits: ScanLimits, signal: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log((signal - limits.null) / (limits.lower - limits.null))


def is_excluded(limits: ScanLimits, signal: float) -> Flags:
    """Each hypothesis' own verdict; in a blind scan, that of its median expected limit."""
    return (_main_limit(limits) < signal) | (limits.lower > signal)


def _main_limit(limits: ScanLimits) -> Floats:
    return limits.expected[:, MEDIAN] if limits.is_blind else limits.upper


def overruled(mesh: Mesh, found: dict[str, Floats], limits: ScanLimits, signal: float) -> Flags:
    """The hypotheses that the observed contours put on the wrong side; if blind, the expected."""
    names = ["Expected"] if limits.is_blind else ["Observed", "Observed lower limit"]
    drawn = np.fmin.reduce([mesh.at_points(found[name]) for name in names if name in found])
    is_wrong = np.where(is_excluded(limits, signal), drawn >= 0, drawn < 0)
    return np.asarray(is_wrong & ~np.isnan(_main_limit(limits)))


def draw_plane(
    ax: "Axes",
    x: Floats,
    y: Floats,
    limits: ScanLimits,
    signal: float,
    theory: Theory | None,
    *,
    smooth: bool,
) -> None:
    """Draw the observed and expected contours, the 1σ band, and a marker for each hypothesis."""
    wrong = np.zeros(len(x), dtype=bool)
    if spans_plane(x, y):
        mesh = Mesh(x, y, smooth=smooth)
        found = surfaces(mesh, limits, signal, theory)
        _draw_rim(ax, mesh, found["Expected" if limits.is_blind else "Observed"])
        for name, (label, look) in _LINES.items():
            if name in found:
                _contour(ax, mesh, found[name], label, look)
        _draw_band(ax, mesh, found["Expected -1σ"], found["Expected +1σ"])
        if smooth:
            wrong = overruled(mesh, found, limits, signal)
            style.note(ax, SMOOTHING)
    if theory:
        label = theory.label(f"{'Expected u' if limits.is_blind else 'U'}pper limit")
        style.colour_points(ax, x, y, _main_limit(limits) * theory.values, label, log=True)
    _draw_points(ax, x, y, limits, signal, wrong)


def _draw_rim(ax: "Axes", mesh: Mesh, surface: Floats) -> None:
    """The rim shows where a contour ends for lack of points, and not because it closes."""
    if (triangles := mesh.triangulation(surface)) is None:
        return
    row, side = np.nonzero(triangles.neighbors < 0)
    ends = triangles.triangles[row, side], triangles.triangles[row, (side + 1) % 3]
    rim = (np.c_[it[ends[0]], it[ends[1]], np.full(len(row), np.nan)] for it in (mesh.x, mesh.y))
    ax.plot(*map(np.ravel, rim), color="0.7", linewidth=0.7, solid_capstyle="butt", zorder=1.5)


def _draw_band(ax: "Axes", mesh: Mesh, widest: Floats, narrowest: Floats) -> None:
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
        if label not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], label=label, **look)


def _draw_points(
    ax: "Axes", x: Floats, y: Floats, limits: ScanLimits, signal: float, wrong: Flags
) -> None:
    excluded, upper = is_excluded(limits, signal), _main_limit(limits)
    no_limit = limits.upper == np.inf
    expected = limits.expected[:, MINUS_ONE : PLUS_ONE + 1]
    is_undefined = np.isnan(np.c_[upper, expected]).any(axis=1) & ~limits.failed
    no_expected = (expected == np.inf).any(axis=1) & ~no_limit
    discovery = "Two-sided interval" if limits.two_sided.any() else "Discovery"
    whose = " in the median" if limits.is_blind else ""
    yes, no = f"Excluded{whose}", f"Not excluded{whose}"
    for chosen, marker, size, edge, face, label in [
        (excluded, "o", 3, "0.25", "0.25", yes),
        (~excluded & (upper < np.inf), "o", 3, style.MUTED, "white", no),
        (wrong, "D", 8, style.FC, "none", "Overruled by the smoothing"),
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
