"""The result of a scan: its numbers, as attributes, JSON and CSV, and how it reads."""

import csv
import html
import io
import math
from dataclasses import asdict, dataclass, field
from typing import Any, cast

from scipy.special import ndtri

from pyhf_mfc._version import __version__
from pyhf_mfc.inference.result.result import Result, json_safe
from pyhf_mfc.inference.result.summary import format_limit, printable, variant_of
from pyhf_mfc.studies.sensitivity.result import Sensitivity

Values = dict[str, float | str]

_BANDS = ("minus2", "minus1", "median", "plus1", "plus2")
_CSV_COLUMNS = (
    *("lower", "upper", "two_sided", "lower_error", "upper_error", "upper_unconstrained"),
    *(f"expected_{band}" for band in _BANDS),
    *("best_fit", "p0", "significance", "p0_method", "fc_lower", "fc_upper"),
    *("cl", "discovery_sigma", "method", "ntoys", "failed_toys", "seed", "warnings"),
    "error",
    # Scripts may count columns, so new ones go at the end.
    *("cls_upper", "cls_upper_error"),
    *(f"cls_expected_{band}" for band in _BANDS),
    "p0_error",
    *(f"expected_{band}_error" for band in _BANDS),
    "warning_codes",
)
_BLIND_CSV_COLUMNS = (
    *(
        f"{limit}expected_{band}{error}"
        for limit in ("", "fc_", "cls_")
        for error in ("", "_error")
        for band in _BANDS
    ),
    *("signal", "median_significance", "median_significance_error"),
    *("discovery_signal", "discovery_signal_error"),
    *("cl", "discovery_sigma", "method", "ntoys", "failed_toys", "seed", "warnings"),
    *("warning_codes", "error"),
)


@dataclass(frozen=True)
class Point:
    """One hypothesis, with its result or the reason why it has none."""

    name: str
    values: Values
    result: Result | Sensitivity | None
    error: str | None


@dataclass(frozen=True)
class LookElsewhere:
    """The global significance of the largest excess.

    Attributes:
        name: The hypothesis with the smallest local p0.
        local_p0: That p-value.
        p0: How often background alone gives so small a one anywhere; None if toys cannot tell.
        p0_error: Its Monte Carlo error.
        significance: ``p0`` in standard deviations.
        p0_bound: Where ``p0`` is None, an upper bound on it.
        local_threshold: The local p0 that a global threshold amounts to, if one was asked for.
        local_threshold_error: Its Monte Carlo error.
        ntoys: The global toys.
        failed_toys: How many of them have a fit that failed.
    """

    name: str
    local_p0: float
    p0: float | None
    p0_error: float | None
    significance: float | None
    p0_bound: float | None
    local_threshold: float | None
    local_threshold_error: float | None
    ntoys: int
    failed_toys: int


@dataclass(frozen=True, repr=False)
class ScanResult:
    """An interval or a sensitivity for each hypothesis. Every attribute is a key of ``to_dict()``.

    Attributes:
        labels: The names of the hypotheses' coordinates.
        points: For each hypothesis its ``name``, ``values``, and ``result`` or ``error``.
        look_elsewhere: The global significance, if it was asked for.
        discovery_sigma: The threshold as it was given, whether local or global.
        seed: The seed that repeats the scan; None without toys.
        warnings: Sentences about the scan as a whole. Each result has its own too.
        version: The release of pyhf-mfc that computed the result.
        warning_codes: A code for each of ``warnings``.
        blind: Whether each ``result`` is a sensitivity.
        inputs: From a command, the files that it read.
    """

    labels: list[str]
    points: list[Point]
    look_elsewhere: LookElsewhere | None
    discovery_sigma: float | None
    seed: int | None
    warnings: list[str]
    version: str = __version__
    warning_codes: list[str] = field(default_factory=list)
    blind: bool = False
    inputs: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON values: None where a number is infinite or undefined."""
        points = [vars(it) | {"result": it.result and it.result.to_dict()} for it in self.points]
        overall = self.look_elsewhere and asdict(self.look_elsewhere)
        return dict(json_safe(vars(self) | {"points": points, "look_elsewhere": overall}))

    def to_csv(self) -> str:
        """Return the text of a CSV file with a row for each hypothesis."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        columns = _BLIND_CSV_COLUMNS if self.blind else _CSV_COLUMNS
        taken = {"name", *columns}
        labels = [f"values.{label}" if label in taken else label for label in self.labels]
        writer.writerow(map(_csv_cell, ["name", *labels, *columns]))
        for point in self.points:
            cells = _flattened(point.result) if point.result else {}
            cells["error"] = point.error
            row = [point.name, *point.values.values(), *map(cells.get, columns)]
            writer.writerow(map(_csv_cell, row))
        return text.getvalue()

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in table
        ]
        return "\n".join([self._caption(), *lines, *self._notes()])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for number, row in enumerate(self._table())
            for tag in ["td" if number else "th"]
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        body = f"<p>{html.escape(self._caption())}</p><table>{rows}</table>{notes}"
        # These classes keep a notebook from typesetting what stands between two $ of a name.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _caption(self) -> str:
        first = next(point.result for point in self.points if point.result)
        if self.discovery_sigma is None:
            rule = "plain Feldman-Cousins"
        else:
            is_global = self.look_elsewhere and self.look_elsewhere.local_threshold
            rule = (
                f"two-sided from a {'global' if is_global else 'local'} {self.discovery_sigma:.3g}σ"
            )
        method = f"toys, seed {self.seed}" if first.method == "toys" else first.method
        variant = variant_of(cast(Result, first))  # A sensitivity has the same options.
        kind = "Expected limits" if self.blind else "Intervals"
        return f"{kind} at {100 * first.cl:.10g} % CL, {rule} ({method}{variant})"

    def _table(self) -> list[list[str]]:
        # A scan that was saved by the first release has no CLs.
        has_cls = any(point.result and point.result.cls for point in self.points)
        heads = ["Lower", "Upper", "Expected", "-1σ", "+1σ", "Local p0", "Local Z"]
        heads += ["CLs upper", "CLs exp."] * has_cls
        if self.blind:
            heads = ["Expected", "-1σ", "+1σ", "Plain FC", "CLs", "Median Z", "Reach"]
        rows = [["Hypothesis", *heads]]
        for point in self.points:
            if (result := point.result) is None:
                cells = ["", "failed", *[""] * (len(heads) - 2)]
            elif isinstance(result, Sensitivity):
                cells = _sensitivity_cells(result)
            else:
                cells = [*_interval_cells(result), *(_cls_cells(result) if has_cls else ())]
            rows.append([printable(point.name), *cells])
        return rows

    def _notes(self) -> list[str]:
        """The lines below the table. A warning that many hypotheses share is given once."""
        notes = _global_notes(self.look_elsewhere) if self.look_elsewhere else []
        notes += [f"Failed ({point.name}): {point.error}" for point in self.points if point.error]
        notes += [f"Warning: {sentence}" for sentence in self.warnings]
        concerned: dict[str, list[str]] = {}
        for point in self.points:
            for sentence in point.result.warnings if point.result else ():
                concerned.setdefault(sentence, []).append(point.name)
        for sentence, names in concerned.items():
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            who = "all" if len(names) == len(self.points) > 1 else ", ".join(names[:3]) + more
            notes.append(f"Warning ({who}): {sentence}")
        return list(map(printable, notes))


def _interval_cells(result: Result) -> list[str]:
    lower, upper = (format_limit(x, result, 3) for x in (result.lower, result.upper))
    return [
        lower if result.two_sided else "-",
        upper,
        *(f"{result.expected_upper[band]:.3g}" for band in (2, 1, 3)),
        f"{result.p0:.3g}" if result.p0 else "<1e-300",
        f"{result.significance:.2f}",
    ]


def _sensitivity_cells(study: Sensitivity) -> list[str]:
    limits = [study.expected_upper[band] for band in (2, 1, 3)]
    limits += [study.fc["expected_upper"][2], study.cls["expected_upper"][2]]
    cells = ["?" if math.isnan(it) else f"{it:.3g}" for it in limits]
    return [*cells, f"{study.median_significance:.2f}", f"{study.discovery_signal:.3g}"]


def _cls_cells(result: Result) -> list[str]:
    """The observed and the median expected CLs limit, with "?" for one that is undefined."""
    if result.cls is None:
        return ["?", "?"]
    upper, median = result.cls["upper"], result.cls["expected_upper"][2]
    cells = format_limit(upper, result, 3), f"{median:.3g}"
    return ["?" if cell == "nan" else cell for cell in cells]


def _global_notes(found: LookElsewhere) -> list[str]:
    if found.local_p0 >= 1:
        notes = ["No hypothesis has an excess: global p0 = 1."]
    elif found.p0 is None:
        notes = [f"Largest excess ({found.name}): global p0 < {found.p0_bound:.3g}, a bound only."]
    else:
        notes = [
            f"Largest excess ({found.name}): global p0 = {found.p0:.3g} ± {found.p0_error:.2g} "
            f"({found.significance:.2f}σ), from {found.ntoys:,} toys."
        ]
    if threshold := found.local_threshold:
        notes.append(
            f"The global threshold is a local p0 of {threshold:.3g} ± "
            f"{found.local_threshold_error:.2g} ({-ndtri(threshold):.2f}σ)."
        )
    return notes


def _flattened(result: Result | Sensitivity) -> dict[str, Any]:
    """The result by the names of the CSV columns."""
    cells: dict[str, Any] = {}
    for prefix, numbers in (("", vars(result)), ("fc_", result.fc), ("cls_", result.cls or {})):
        cells |= {prefix + key: value for key, value in numbers.items()}
        for error in ("", "_error"):
            bands = zip(_BANDS, numbers.get(f"expected_upper{error}") or (), strict=False)
            cells |= {f"{prefix}expected_{band}{error}": value for band, value in bands}
    texts = {"warnings": result.warnings, "warning_codes": result.warning_codes}
    return cells | {key: " ".join(each) for key, each in texts.items()}


def _csv_cell(value: Any) -> Any:
    if not isinstance(value, str):
        return None if isinstance(value, float) and math.isnan(value) else value
    # A spreadsheet runs text that starts like a formula. Some split cells at a semicolon too.
    parts = printable(value).split(";")
    return ";".join(f"'{it}" if it.lstrip(' "').startswith(tuple("=+-@")) else it for it in parts)
