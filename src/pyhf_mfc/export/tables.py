"""The numbers of a scan as tables. One interval or sensitivity is a scan of one hypothesis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc.export.description import results_of
from pyhf_mfc.inference.result.summary import is_modified
from pyhf_mfc.plot.plane import overruled, surfaces
from pyhf_mfc.plot.scan_limits import ScanLimits
from pyhf_mfc.plot.scan_view import ScanView
from pyhf_mfc.plot.spline import SMOOTHING
from pyhf_mfc.plot.surface import Mesh, is_log_spaced, spans_plane
from pyhf_mfc.plot.theory import Theory, crossings
from pyhf_mfc.studies.scan.result import ScanResult

BAND = ("Expected -2σ", "Expected -1σ", "Expected median", "Expected +1σ", "Expected +2σ")
LOWER, UPPER = "Observed lower limit", "Observed upper limit"


@dataclass(frozen=True)
class Column:
    """One quantity. Its values are texts, or numbers that are NaN where there is none."""

    name: str
    values: Sequence[Any]
    errors: Sequence[float] = ()
    unit: str = ""
    kind_of_error: str = "Monte Carlo"

    def times(self, theory: Theory) -> "Column":
        """Turn limits on the signal strength into cross sections."""
        values, errors = (
            (theory.values * it).tolist() if it else () for it in (self.values, self.errors)
        )
        return replace(self, values=values, errors=errors, unit=theory.unit)


@dataclass(frozen=True)
class Table:
    """The ``columns`` against the ``axes``."""

    name: str
    description: str
    axes: list[Column]
    columns: list[Column]


def _columns(scan: ScanResult, paths: dict[str, tuple[str | int, ...]]) -> list[Column]:
    """A column for each path, such as ("cls", "expected_upper", 2), that the results have."""

    def find(result: Any, path: Sequence[str | int]) -> Any:
        value: Any = result and vars(result)
        for key in path:
            if value is not None:
                value = value[key] if isinstance(key, int) else value.get(key)
        return value

    columns = []
    for name, path in paths.items():
        last = max(place for place, key in enumerate(path) if isinstance(key, str))
        of_error = [f"{key}_error" if place == last else key for place, key in enumerate(path)]
        values, errors = (
            [find(it.result, keys) for it in scan.points] for keys in (path, of_error)
        )
        if any(it is not None for it in values):
            # This turns None into NaN.
            columns.append(Column(name, *np.array([values, errors], dtype=float).tolist()))
    return columns


def limits_by_method(scan: ScanResult) -> dict[str, list[Column]]:
    """The observed and expected limits of each method, as far as the results have them."""
    results = results_of(scan)
    methods: dict[str, tuple[str, ...]] = {"Feldman-Cousins": (), "CLs": ("cls",)}
    if is_modified(results[0]):
        methods = {"Modified Feldman-Cousins": (), "CLs": ("cls",), "Feldman-Cousins": ("fc",)}
    paths: dict[str, tuple[str | int, ...]] = {LOWER: ("lower",), UPPER: ("upper",)}
    if not scan.blind and any(it.upper_unconstrained < it.upper for it in results):
        paths["Before the power constraint"] = ("upper_unconstrained",)
    paths |= {name: ("expected_upper", k) for k, name in enumerate(BAND)}
    found = {
        method: _columns(scan, {name: (*within, *path) for name, path in paths.items()})
        for method, within in methods.items()
    }
    return {method: columns for method, columns in found.items() if columns}


def discovery_test(scan: ScanResult) -> list[Column]:
    """The best fit and the significance; of a sensitivity, the median one and the reach."""
    return _columns(
        scan,
        {
            "Best fit": ("best_fit",),
            "Lower end of -2Δ ln L ≤ 1": ("best_fit_range", 0),
            "Upper end of -2Δ ln L ≤ 1": ("best_fit_range", 1),
            "Local p0": ("p0",),
            "Local significance": ("significance",),
            "True signal": ("signal",),
            "Median significance": ("median_significance",),
            "Discovery reach": ("discovery_signal",),
        },
    )


def hypotheses(scan: ScanResult) -> list[Column]:
    """The names of the hypotheses, and their coordinates."""
    coordinates = [Column(it, [point.values[it] for point in scan.points]) for it in scan.labels]
    return [Column("Hypothesis", [point.name for point in scan.points]), *coordinates]


def theory_column(theory: Theory) -> Column:
    """The cross sections that the user gave."""
    return Column("Theory", theory.values.tolist(), theory.errors.tolist(), theory.unit, "theory")


def limit_tables(scan: ScanResult, theory: Theory | None) -> Iterator[Table]:
    """The tables that have a row for each hypothesis."""
    axes, results = hypotheses(scan), results_of(scan)
    for number, (name, columns) in enumerate(limits_by_method(scan).items()):
        gaps = []
        if not number and any(len(getattr(it, "segments", ())) > 1 for it in results):
            segments = (getattr(point.result, "segments", ()) for point in scan.points)
            gaps = [Column("Accepted segments", [", ".join(map(str, it)) for it in segments])]
        yield Table(f"{name} limits", f"{name} limits.", axes, columns + gaps)
        if theory:
            scaled = [*(it.times(theory) for it in columns), theory_column(theory)]
            text = f"{name} limits, multiplied by the theory's cross section."
            yield Table(f"{name} cross sections", text, axes, scaled)
    text = "The best fit, and the test of the background-only hypothesis."
    if scan.blind:
        text = "The median significance of the true signal, and the signal that passes the "
        text += "discovery threshold half the time."
    yield Table("Significance", text, axes, discovery_test(scan))


def exclusion_tables(view: ScanView) -> Iterator[Table]:
    """Where the limits equal the signal: the contours in a plane, or the places on a line."""
    if view.signal is None or not view.axes:
        return
    methods = list(limits_by_method(view.scan))
    for method, kind in [(methods[0], "mfc"), *[("CLs", "cls")] * ("CLs" in methods)]:
        condition = f"{method} limit equals {view.signal:g}"
        condition += f", for {view.cut}" if view.cut else ""
        tables = _contours if len(view.axes) == 2 else _crossings
        for table in tables(view, view.signal, kind, condition):
            yield replace(table, name=f"{method} {table.name}")


def _contours(view: ScanView, signal: float, kind: str, condition: str) -> Iterator[Table]:
    (across, x), (up, y) = view.axes
    if not spans_plane(x, y):
        return
    mesh, limits = Mesh(x, y, smooth=view.smooth), ScanLimits.of(view.scan, kind, signal)
    found = surfaces(mesh, limits, signal, view.theory)
    how = "The contour keeps each hypothesis on the side that its own limit puts it on."
    if view.smooth:
        wrong = overruled(mesh, found, limits, signal)
        names = ", ".join(it.name for it, bad in zip(view.scan.points, wrong, strict=True) if bad)
        main = "expected" if limits.is_blind else "observed"
        how = f"{SMOOTHING}. The {main} contour overrules {names or 'no hypothesis'}."
    for name, surface in found.items():
        if pieces := mesh.contour(surface):
            corners = np.vstack(pieces).T.tolist()
            numbers = [k for k, piece in enumerate(pieces, start=1) for _ in piece]
            text = f"{name}: the contour on which the {condition}. {how}"
            columns = [Column(up, corners[1]), Column("Piece of the contour", numbers)]
            yield Table(f"contour, {name.lower()}", text, [Column(across, corners[0])], columns)


def _crossings(view: ScanView, signal: float, kind: str, condition: str) -> Iterator[Table]:
    [(label, x)] = view.axes
    order, logx = np.argsort(x, kind="stable"), is_log_spaced(x) and x.min() > 0
    found = crossings(x[order], ScanLimits.of(view.scan, kind).take(order), signal, logx=logx)
    if rows := [(name, place) for name, places in found.items() for place in places]:
        names, places = zip(*rows, strict=True)
        text = f"Where the {condition}. Its logarithm is interpolated between the hypotheses."
        yield Table("crossings", text, [Column("Limit", names)], [Column(label, places)])
