"""The result of a sensitivity study: its numbers, as attributes and as JSON, and how it reads."""

import html
import math
from dataclasses import dataclass, field, fields
from typing import Any

from pyhf_mfc._version import __version__
from pyhf_mfc.construction.solution import MEDIAN
from pyhf_mfc.inference.result.belt import Belt
from pyhf_mfc.inference.result.curves import saved_curves
from pyhf_mfc.inference.result.result import json_safe, paths_of_nan
from pyhf_mfc.inference.result.summary import describe_check, describe_variant, printable, to_error
from pyhf_mfc.io.messages import listing

# The summary gives the true values of this many nuisance parameters at most.
_MOST_SHOWN = 4


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """What an experiment can expect, before it looks at its data.

    Every attribute but ``belt`` is a key of ``to_dict()`` and of the command's JSON. Each that ends
    in ``_error`` is a Monte Carlo standard error.

    Attributes:
        expected_upper, expected_upper_error: Background-only upper limits at -2, -1, 0, +1 and +2σ,
            before any power constraint.
        fc, cls: "expected_upper" and "expected_upper_error" of plain Feldman-Cousins, and of CLs.
        signal: The true value of the POI that ``median_significance`` is for.
        median_significance, median_significance_error: Half of the experiments with that signal
            reach this significance.
        discovery_signal, discovery_signal_error: The signal that passes the discovery threshold
            half the time; infinite if none does.
        discovery_threshold, discovery_threshold_error: The largest R'(s0) that is no discovery.
        nuisance_check: As for an interval, with the coverage at the median expected limit.
        truth: The true value of each nuisance parameter.
        unblinded: The channels whose counts the truth was fitted to.
        belt: The confidence belt. Its ``power`` is that for the true nuisance parameters. The
            points of a scan keep none.
        poi, cl, discovery_sigma, method, construction, envelope, envelope_tolerance, ntoys,
            failed_toys, seed, warnings, warning_codes, version, options, inputs, curves,
            undefined: As for an interval.
    """

    expected_upper: list[float]
    expected_upper_error: list[float]
    fc: dict[str, Any]
    cls: dict[str, Any]
    signal: float
    median_significance: float
    median_significance_error: float
    discovery_signal: float
    discovery_signal_error: float
    discovery_threshold: float
    discovery_threshold_error: float
    nuisance_check: dict[str, Any] | None
    truth: dict[str, float]
    unblinded: list[str]
    poi: str
    cl: float
    discovery_sigma: float | None
    method: str
    construction: str
    envelope: bool
    envelope_tolerance: float
    ntoys: int
    failed_toys: int
    seed: int | None
    warnings: list[str]
    warning_codes: list[str]
    belt: Belt = field(compare=False)
    version: str = __version__
    options: dict[str, Any] | None = None
    inputs: dict[str, Any] | None = None
    undefined: list[str] = field(init=False)

    def __post_init__(self) -> None:
        paths = [path for key, value in vars(self).items() for path in paths_of_nan(key, value)]
        object.__setattr__(self, "undefined", paths)

    @property
    def curves(self) -> dict[str, list[Any]] | None:
        """What the plots draw, at the signals "s"; None for a point of a scan."""
        return saved_curves(self)

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON values: None where a number is infinite or undefined."""
        keys = [*(it.name for it in fields(self) if it.name != "belt"), "curves"]
        return {key: json_safe(getattr(self, key)) for key in keys}

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for label, text in self._rows()
        )
        return f"<table>{rows}</table>"

    def _rows(self) -> list[tuple[str, str]]:
        poi, sigmas = self.poi, self.discovery_sigma
        threshold = "plain Feldman-Cousins' threshold" if sigmas is None else f"{sigmas:.3g}σ"
        reach = f"{poi} = {_with_error(self.discovery_signal, self.discovery_signal_error)}"
        reach = reach if self.discovery_signal < math.inf else "no signal"
        median = _with_error(self.median_significance, self.median_significance_error)
        rows = [
            ("Expected limit", f"{_band(poi, vars(self))} at {100 * self.cl:.10g} % CL"),
            ("Plain FC", _band(poi, self.fc)),
            ("CLs limit", _band(poi, self.cls)),
            ("Significance", f"{median}σ in the median, if {poi} = {self.signal:g}"),
            ("Discovery reach", f"{reach} passes {threshold} half the time"),
        ]
        if self.nuisance_check and (found := describe_check(self.nuisance_check)):
            rows.append(("Nuisance check", found))
        if self.unblinded:
            rows.append(("Truth", f"as fitted to {listing(self.unblinded)} without signal"))
        elif 0 < len(self.truth) <= _MOST_SHOWN:
            rows.append(("Truth", ", ".join(f"{key} = {x:.4g}" for key, x in self.truth.items())))
        method = self.method
        if method == "toys":
            variant = describe_variant(self.construction, self.envelope_tolerance)
            method = f"{self.ntoys:,} toys{variant}, seed {self.seed}"
        rows += [("Method", method), *(("Warning", sentence) for sentence in self.warnings)]
        return [(label, printable(text)) for label, text in rows]


def _with_error(value: float, error: float) -> str:
    return to_error(value, error) + (f" ± {to_error(error, error)}" if error > 0 else "")


def _band(poi: str, limits: dict[str, Any]) -> str:
    """The median limit with its error, and the range of 68 % of the limits."""
    values, errors = limits["expected_upper"], limits["expected_upper_error"]
    _, low, _, high, _ = map(to_error, values, errors)
    return f"{poi} < {_with_error(values[MEDIAN], errors[MEDIAN])}, 68 % within [{low}, {high}]"
