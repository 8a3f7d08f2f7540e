"""The result: its numbers, as attributes and as JSON, and how it reads."""

import html
import math
from dataclasses import dataclass, field, fields
from typing import Any

from pyhf_mfc._version import __version__
from pyhf_mfc.inference.belt import Belt


@dataclass(frozen=True, repr=False)
class Result:
    """An interval. docs/results.md explains each attribute; all but ``belt`` are JSON keys."""

    lower: float
    upper: float
    segments: list[list[float]]
    two_sided: bool
    lower_error: float
    upper_error: float
    best_fit: float
    p0: float
    significance: float
    p0_method: str
    discovery_threshold: float
    expected_upper: list[float]
    upper_unconstrained: float
    fc: dict[str, float]
    cl: float
    discovery_sigma: float | None
    method: str
    poi: str
    ntoys: int
    failed_toys: int
    seed: int | None
    warnings: list[str]
    belt: Belt = field(compare=False)
    version: str = __version__

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON values: None where a number is infinite or undefined."""
        return {f.name: strict(getattr(self, f.name)) for f in fields(self) if f.name != "belt"}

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
        show, poi = self._format, printable(self.poi)
        level = f"at {100 * self.cl:.10g} % CL"
        if self.two_sided:
            head = (
                "Two-sided interval",
                f"{show(self.lower)} < {poi} < {show(self.upper)} {level}",
            )
        else:
            relation = "<" if self.upper > self.lower else "="
            head = ("Upper limit", f"{poi} {relation} {show(self.upper)} {level}")
        threshold = (
            f"the {self.discovery_sigma:.3g}σ discovery threshold" if self.discovery_sigma else ""
        )
        if not threshold or (self.discovery_sigma and _tail(self.discovery_sigma) > 1 - self.cl):
            threshold = f"plain Feldman-Cousins' threshold of p0 = {1 - self.cl:.3g}"
        if self.p0 >= 1:
            why = f"there is no excess (p0 = 1) to pass {threshold}"
        else:
            size = f"{self.significance:.2f}σ, " if self.significance < math.inf else ""
            verdict = "passes" if self.two_sided else "does not reach"
            why = f"the excess ({size}p0 = {self.p0:.3g}) {verdict} {threshold}"
        rows = [head, ("Because", why), ("Best fit", show(self.best_fit))]
        if self.upper_unconstrained < self.upper:
            rows.append(("Unconstrained", f"{poi} < {show(self.upper_unconstrained)}"))
        if not math.isnan(self.expected_upper[2]):
            low, median, high = (f"{value:.3g}" for value in self.expected_upper[1:4])
            rows.append(("Expected limit", f"{median} without signal, 68 % within [{low}, {high}]"))
        rows.append(("Plain FC", f"[{show(self.fc['lower'])}, {show(self.fc['upper'])}]"))
        rows.append(("Method", self._method()))
        return rows + [("Warning", printable(sentence)) for sentence in self.warnings]

    def _method(self) -> str:
        if self.method != "toys":
            return self.method
        errors = f"{self.lower_error:.2g} and " if self.two_sided else ""
        return (
            f"{self.ntoys:,} toys, seed {self.seed}; Monte Carlo error {errors}"
            f"{self.upper_error:.2g}"
        )

    def _format(self, value: float) -> str:
        """Enough digits to show the interval's width, however far it is from zero."""
        width = self.upper - self.lower
        extra = math.log10(abs(self.upper) / width) if 0 < width < abs(self.upper) else 0
        return f"{value:.{(4 if self.method == 'exact' else 3) + round(extra)}g}"


def _tail(sigma: float) -> float:
    return math.erfc(sigma / math.sqrt(2)) / 2


def printable(text: str) -> str:
    """Keep a name from a user's file from moving the cursor or starting a line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
