"""Which hypotheses of a scan are drawn, and which of their coordinates serve as axes."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import brief, listing
from pyhf_mfc.plot import style
from pyhf_mfc.plot.surface import is_log_spaced, spans_plane
from pyhf_mfc.studies.scan.result import Point, ScanResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most names that fit along an axis. A larger scan in two values is drawn as a plane.
MOST_NAMES = 24


def arrange(
    scan: ScanResult, x: str | None, y: str | None, cut: str | None
) -> tuple[ScanResult, list[tuple[str, Floats]], str | None]:
    """Return the hypotheses to draw, their axes, and the cut that chose them."""
    if not isinstance(scan, ScanResult):
        raise InputError(f"This plot needs what scan returns, not a {type(scan).__name__}.")
    if len(scan.points) > MOST_NAMES and x is None and cut is None:
        scan, cut = main_plane(scan)
    else:
        scan = select(scan, cut)
    return scan, natural_axes(scan) if x is None and y is None else chosen_axes(scan, x, y), cut


def set_scales(
    ax: "Axes", axes: list[tuple[str, Floats]], logx: bool | None, logy: bool | None
) -> None:
    """Make the axes of the coordinates logarithmic, if they are told to be or spaced so."""
    if logx and not axes:
        raise InputError("The hypotheses are drawn by name, so logx has no effect. Choose an x.")
    for (_, values), log, set_scale in zip(
        axes, (logx, logy), (ax.set_xscale, ax.set_yscale), strict=False
    ):
        if is_log_spaced(values) if log is None else log:
            style.make_logarithmic(set_scale, values)


def places_by_name(ax: "Axes", scan: ScanResult) -> Floats:
    """Give each hypothesis a column, write as many names as fit, and return the columns' places."""
    places = np.arange(float(len(scan.points)))
    step = math.ceil(len(places) / MOST_NAMES)
    names = [style.short(point.name) for point in scan.points[::step]]
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    is_crowded = len(names) * max(map(len, names)) > 60  # Letters that fit side by side
    ax.set_xticks(places[::step], names, **style.PLAIN, **(slant if is_crowded else {}))
    return places


def select(scan: ScanResult, cut: str | None) -> ScanResult:
    """Return the scan with only the hypotheses for which the formula is true."""
    if cut is None:
        return scan
    passes = _evaluate(scan, "cut", cut)
    points = list(compress(scan.points, passes))
    if not any(point.result for point in points):
        raise InputError(f"No hypothesis with a result passes the cut {brief(cut)!r}.")
    return replace(scan, points=points)


def chosen_axes(scan: ScanResult, x: str | None, y: str | None) -> list[tuple[str, Floats]]:
    """Return the name and the values of each axis that the user chose."""
    if x is None:
        raise InputError("y needs x: give both for a plane, or x alone for limits along it.")
    axes = [(it, _evaluate(scan, name, it)) for name, it in [("x", x), ("y", y)] if it is not None]
    if clash := _different_at_one_place(scan, axes):
        raise InputError(
            f"The hypotheses {clash[0]!r} and {clash[1]!r} have the same "
            f"{' and '.join(repr(brief(name)) for name, _ in axes)}. Keep one of them with a cut, "
            f"or choose other axes. The scan's labels are {listing(scan.labels)}."
        )
    return axes


def natural_axes(scan: ScanResult) -> list[tuple[str, Floats]]:
    """Return the one or two coordinates that place each hypothesis; none if there are no such."""
    axes = independent_coordinates(scan)
    # A plane can hold a point twice, but along a line only their names would tell the two apart.
    is_repeated = len(axes) == 1 and len(set(axes[0][1])) < len(scan.points)
    return [] if len(axes) > 2 or is_repeated or _different_at_one_place(scan, axes) else axes


def independent_coordinates(scan: ScanResult) -> list[tuple[str, Floats]]:
    """Return the label and the values of each number in which the hypotheses differ.

    One that follows from those before it, as m1 does from m2 at a fixed mass difference, is none.
    """
    axes: list[tuple[str, Floats]] = []
    for label, values in _numeric(scan).items():
        if np.isfinite(values).all() and np.ptp(values) > 0 and not _follows(values, axes):
            axes.append((label, values))
    return axes


def main_plane(scan: ScanResult) -> tuple[ScanResult, str | None]:
    """If most of a scan in three coordinates has one value of one, return that plane and its cut.

    Any other scan is returned whole, with None.
    """
    coordinates = independent_coordinates(scan)
    for label, values in reversed(coordinates if len(coordinates) == 3 else []):
        [(value, count)] = Counter(values.tolist()).most_common(1)
        part = replace(scan, points=list(compress(scan.points, values == value)))
        is_most = count > len(values) / 2 and any(point.result for point in part.points)
        if is_most and len(natural_axes(part)) == 2:
            return part, f"{label} == {value:.12g}"
    return scan, None


def _follows(values: Floats, axes: list[tuple[str, Floats]]) -> bool:
    """Whether values are a linear function of the axes, or lie on a line with the only one."""
    if len(axes) < 2:
        return bool(axes) and not spans_plane(axes[0][1], values)
    columns = [(it - it.mean()) / np.ptp(it) for it in (*(axis for _, axis in axes), values)]
    known = np.column_stack(columns[:-1])
    fitted = known @ np.linalg.lstsq(known, columns[-1], rcond=None)[0]
    # Values that were rounded to a few digits may be off by 0.1 % of their range.
    return bool(np.abs(fitted - columns[-1]).max() < 1e-3)


def _different_at_one_place(scan: ScanResult, axes: list[tuple[str, Floats]]) -> list[str]:
    """The names of two hypotheses that the axes cannot tell apart, though their values can."""
    seen: dict[tuple[float, ...], Point] = {}
    for row, point in enumerate(scan.points):
        first = seen.setdefault(tuple(values[row] for _, values in axes), point)
        if first.values != point.values:
            return [first.name, point.name]
    return []


def _numeric(scan: ScanResult) -> dict[str, Floats]:
    """The values of each coordinate that is a number for all hypotheses, if only in quotes."""
    columns = {}
    for label in scan.labels:
        values = [point.values[label] for point in scan.points]
        # Python would read a name such as "200_50" as 20050.
        if not any("_" in str(value) for value in values):
            with suppress(ValueError, OverflowError):
                columns[label] = np.array([float(value) for value in values])
    return columns


def _evaluate(scan: ScanResult, name: str, formula: str) -> Floats:
    """The value of a label, or of a formula of labels, for each hypothesis."""
    columns = _numeric(scan)
    if isinstance(formula, str) and formula in columns:
        values = columns[formula]
    else:
        # Formulae need awkward, which is slow to import.
        from pyhf_mfc.io.formulas.expressions import Expression, check_formula

        check_formula(name, formula)
        expression = Expression(formula)
        if unknown := [column for column in expression.columns if column not in columns]:
            raise InputError(
                f"{name} is {brief(formula)!r}, but {unknown[0]!r} is no numeric coordinate of "
                f"the scan. Those are {listing(columns)}."
            )
        if expression.picks_element:
            raise InputError(f"{name} is {brief(formula)!r}, but coordinates are not lists.")
        values = np.broadcast_to(np.asarray(expression(columns), dtype=float), len(scan.points))
    for point, value in zip(scan.points, values, strict=True):
        if not math.isfinite(value):
            raise InputError(f"{name} is {brief(formula)!r}, which is {value} for {point.name!r}.")
    return values
