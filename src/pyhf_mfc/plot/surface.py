"""A smooth surface over values at scattered points, which is negative only where they support it.

The points are joined into triangles, and each is cut into small ones, on which contours are drawn.
A spline gives the values at their corners. Whatever that does, three rules hold:

1. At each point, the surface has the sign of that point's own value.
2. In a triangle whose three points have one sign, so has the surface. A spline that overshoots can
   thus make no island and no hole.
3. There is no surface outside the points' convex hull, across a wide gap between them, or in a
   triangle of which a point has no value.

A surface that the user asked to ``smooth`` keeps only the third.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.plot import spline

if TYPE_CHECKING:
    from matplotlib.tri import Triangulation

# Values that span less than this factor are spaced much alike on a linear and a logarithmic axis.
LOGARITHMIC_SPAN = 20
# Points that agree to this many decimals of the plane's width and height are one point.
_DECIMALS = 6
# Points that stray from a line by less than 1 % of its length span no plane.
_LEAST_WIDTH = 0.01
# A side crosses a gap in the scan if it is this many times the points' spacing at both its ends.
_GAP = 4.0
# A triangle on the rim with a wider angle than this is a sliver, whose long side bypasses a
# point that lies almost on it. Slivers give contours spikes.
_WIDEST_ANGLE = np.radians(160)
# Triangles are quartered until there are this many, which makes each a few pixels wide.
_FINE_TRIANGLES = 8000
# The spline's time grows as the number of points cubed. More are dense enough to join linearly.
_MOST_FOR_SPLINE = 600
# An infinite value counts as at least this: for a margin, as a limit of 1.6 times the signal.
_LEAST_FOR_INFINITY = 0.5
# Where rule 1 or 2 overrides the sign of the spline, the surface is this far from 0.
_EPSILON = 1e-9


def is_log_spaced(values: Floats) -> bool:
    """Whether the values span a wide range, and lie more evenly on a logarithmic axis."""
    sizes = np.abs(values[values != 0])
    if not len(sizes) or sizes.max() < LOGARITHMIC_SPAN * sizes.min():
        return False

    def unevenness(places: Floats) -> float:
        return float(((np.diff(np.unique(places)) / np.ptp(places)) ** 2).sum())

    return len(set(values)) > 2 and (
        unevenness(np.arcsinh(values / sizes.min())) < unevenness(values)
    )


@dataclass(frozen=True)
class _Axis:
    """Maps a coordinate onto 0 to 1, so that neither its unit nor its spacing shapes triangles."""

    knee: float | None
    """The axis is logarithmic beyond this size, and linear within; None if it is linear."""
    start: float = 0.0
    length: float = 1.0

    @classmethod
    def of(cls, values: Floats) -> "_Axis":
        knee = None
        if is_log_spaced(values):
            # Values of one sign need no linear part, so the knee is put far below them all.
            least = np.abs(values[values != 0]).min()
            knee = least if values.min() <= 0 <= values.max() else 1e-6 * least
        places = cls(knee).to_unit(values)
        return cls(knee, places.min(), np.ptp(places) or 1.0)

    def to_unit(self, values: Floats) -> Floats:
        return (
            (np.arcsinh(values / self.knee) if self.knee else values) - self.start
        ) / self.length

    def from_unit(self, places: Floats) -> Floats:
        stretched = self.start + self.length * places
        return self.knee * np.sinh(stretched) if self.knee else stretched


def spans_plane(x: Floats, y: Floats) -> bool:
    """Whether the points lie on no line, be the axes linear or spaced as the points are."""
    evenly = _Axis.of(x).to_unit(x), _Axis.of(y).to_unit(y)
    linearly = (x - x.min()) / (np.ptp(x) or 1), (y - y.min()) / (np.ptp(y) or 1)
    return _is_wide(np.column_stack(evenly), _LEAST_WIDTH) and _is_wide(
        np.column_stack(linearly), 10.0**-_DECIMALS
    )


def _is_wide(places: Floats, least_width: float) -> bool:
    centred = places - places.mean(axis=0)
    directions = np.linalg.eigh(centred.T @ centred)[1]
    width, length = np.ptp(centred @ directions, axis=0)
    return bool(width > least_width * length)


class Mesh:
    """The fine triangles between points that span a plane.

    Attributes:
        x, y: The corners of the fine triangles, at which ``interpolate`` gives its values.
    """

    def __init__(self, x: Floats, y: Floats, *, smooth: bool = False) -> None:
        self._smooth = smooth
        across, up = _Axis.of(x), _Axis.of(y)
        places = np.column_stack([across.to_unit(x), up.to_unit(y)])
        _, first, owner = np.unique(
            places.round(_DECIMALS), axis=0, return_index=True, return_inverse=True
        )
        self._points, self._owner = places[first], owner.ravel()
        self._coarse = _supported_triangles(self._points)
        self._fine, self._parent = self._coarse, np.arange(len(self._coarse))
        # For each quartering, the two corners between which each new one lies.
        self._halved: list[Integers] = []
        while len(self._fine) < _FINE_TRIANGLES:
            self._quarter()
        self._corners = self._linear(self._points)
        self.x, self.y = across.from_unit(self._corners[:, 0]), up.from_unit(self._corners[:, 1])
        if across.knee or up.knee:
            self.y = _within_hull(self.x, self.y, x, y)

    def interpolate(self, values: Floats) -> Floats:
        """Return the surface at ``x`` and ``y``; NaN where there is none.

        Values may be NaN or +infinity. Of several at one point, the largest counts.
        """
        count = len(self._points)
        if np.isnan(values).all():
            return np.full(len(self.x), np.nan)
        own, lowest = np.full((2, count), np.nan)
        np.fmax.at(own, self._owner, values)
        known, is_infinite = ~np.isnan(own), own == np.inf
        # An infinite value lies at least twice as far above 0 as any neighbour below, which keeps
        # the contour on the neighbour's side.
        np.fmin.at(lowest, self._coarse, np.fmin.reduce(own[self._coarse], axis=1)[:, None])
        own[is_infinite] = np.fmax(-2 * lowest, _LEAST_FOR_INFINITY)[is_infinite]
        points = self._points[known]
        is_few = self._smooth or len(points) <= _MOST_FOR_SPLINE
        if len(points) >= 3 and is_few and _is_wide(points, _LEAST_WIDTH):
            fitted = points, own[known], is_infinite[known]
            surface = spline.smooth(*fitted, self._corners, keep_signs=not self._smooth)
        else:
            surface = self._linear(own)

        def corners_of(chosen: Flags) -> Flags:
            """Which corners lie in the triangles of which all three points are chosen."""
            inside = np.zeros(len(surface), dtype=bool)
            is_whole = np.asarray(chosen[self._coarse].all(axis=1))
            inside[self._fine[is_whole[self._parent]]] = True
            inside[:count] |= chosen
            return inside

        if not self._smooth:
            surface = np.where(corners_of(own >= 0), np.maximum(surface, _EPSILON), surface)
            surface = np.where(corners_of(own < 0), np.minimum(surface, -_EPSILON), surface)
        return np.where(corners_of(known), surface, np.nan)

    def at_points(self, surface: Floats) -> Floats:
        """The surface at each of the points that the mesh was made of."""
        return surface[self._owner]

    def contour(self, surface: Floats) -> list[Floats]:
        """The pieces of the line on which the surface is 0, each with a row of x, y per corner."""
        from matplotlib.figure import Figure

        triangles = self.triangulation(surface)
        if not (triangles and np.nanmin(surface) < 0 < np.nanmax(surface)):
            return []
        [pieces] = Figure().add_subplot().tricontour(triangles, surface, [0]).allsegs
        return [np.asarray(piece) for piece in pieces if len(piece) > 1]

    def triangulation(self, surface: Floats) -> "Triangulation | None":
        """The fine triangles on which the surface exists; None if there are none."""
        from matplotlib.tri import Triangulation

        is_known = ~np.isnan(surface)[self._fine].any(axis=1)
        return Triangulation(self.x, self.y, self._fine[is_known]) if is_known.any() else None

    def _quarter(self) -> None:
        """Cut each fine triangle into four, at the middles of its sides."""
        count = len(self._points) + sum(map(len, self._halved))
        ends, side = _sides(self._fine)
        (a, b, c), (ab, bc, ca) = self._fine.T, (count + side).T
        quarters = [(a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca)]
        self._fine = np.vstack([np.column_stack(quarter) for quarter in quarters])
        self._parent = np.tile(self._parent, 4)
        self._halved.append(ends)

    def _linear(self, values: Floats) -> Floats:
        """Interpolate linearly from the points to all corners, of which they are the first."""
        for ends in self._halved:
            values = np.concatenate([values, values[ends].mean(axis=1)])
        return values


def _sides(triangles: Integers) -> tuple[Integers, Integers]:
    """Return the two ends of each distinct side, and which three of those each triangle has."""
    following, count = np.roll(triangles, -1, axis=1), int(triangles.max()) + 1
    codes = np.minimum(triangles, following) * count + np.maximum(triangles, following)
    distinct, side = np.unique(codes, return_inverse=True)
    return np.column_stack(np.divmod(distinct, count)), side.reshape(-1, 3)


def _supported_triangles(points: Floats) -> Integers:
    """The Delaunay triangles, with slivers and those across gaps peeled off the rim."""
    from matplotlib.tri import Triangulation

    triangles = Triangulation(*points.T).triangles.astype(np.int64)
    ends, side = _sides(triangles)
    steps = points[ends[:, 0]] - points[ends[:, 1]]
    length = np.hypot(*steps.T)
    spacing = np.array([_spacing(steps[(ends == it).any(axis=1)]) for it in range(len(points))])
    side = np.take_along_axis(side, length[side].argsort(axis=1), axis=1)
    is_gap = (length > _GAP * spacing[ends].max(axis=1))[side]
    # The law of cosines gives the angle that faces each triangle's longest side.
    a, b, longest = length[side].T
    is_sliver = a**2 + b**2 - longest**2 < 2 * a * b * np.cos(_WIDEST_ANGLE)
    kept = np.ones(len(triangles), dtype=bool)
    while True:
        is_rim = np.bincount(side[kept].ravel(), minlength=len(ends))[side] == 1
        is_behind = is_sliver & is_rim[:, 2] & ~is_rim[:, :2].any(axis=1)
        left = kept & ~is_behind & ~(is_gap & is_rim).any(axis=1)
        if left.sum() in (0, kept.sum()):
            return np.asarray(triangles[kept])
        kept = left


def _spacing(steps: Floats) -> float:
    """How far apart the points are around one, from which these steps lead to its neighbours.

    A scan is often finer in one direction, so this is the shortest step at over 40° to the finest.
    """
    length = np.hypot(*steps.T)
    if not len(length):
        return 0.0
    cosine = np.abs(steps @ steps[length.argmin()]) / (length * length.min())
    return float(length[cosine < np.cos(np.radians(40))].min(initial=length.max()))


def _within_hull(x: Floats, y: Floats, points_x: Floats, points_y: Floats) -> Floats:
    """Move places up or down into the points' convex hull.

    A side that is straight on a logarithmic axis is bent on a linear one, and could bulge across a
    kinematic limit such as y < x.
    """
    from scipy.spatial import ConvexHull

    places = np.column_stack([points_x, points_y])
    corners = places[ConvexHull((places - places.min(axis=0)) / np.ptp(places, axis=0)).vertices]
    # The corners run anticlockwise: to the right along the bottom, and to the left along the top.
    sides = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    step = sides[:, 1, 0] - sides[:, 0, 0]
    bottom, top = (np.unique(sides[it].reshape(-1, 2), axis=0).T for it in (step > 0, step < 0))
    return np.clip(y, np.interp(x, *bottom), np.interp(x, *top))
