"""The result of a coverage study."""

import html
import math
from dataclasses import dataclass, field, fields
from typing import Any

from pyhf_mfc._version import __version__
from pyhf_mfc.inference.result.result import json_safe
from pyhf_mfc.inference.result.summary import describe_variant, printable
from pyhf_mfc.studies.coverage.trials import METHODS


@dataclass(frozen=True, repr=False)
class CoverageResult:
    """Coverage against the true signal. Each attribute is a key of ``to_dict()``.

    Attributes:
        poi: The name of the parameter of interest.
        signals: The true signals.
        coverage: For each kind of interval, the fraction of trials that hold each signal. The kinds
            are "modified", "fc", "fc_upper_only", "flip_flop" and "power_constrained".
        error: The binomial errors of ``coverage``, with the fraction of failed trials added.
        median_upper: The median background-only limits of "modified" and "fc", for a fixed belt.
        cl, discovery_sigma, power_constraint, rebuild, ntrials, seed, construction, envelope,
            envelope_tolerance, ensemble: The options of the study.
        false_discovery_rate: The fraction of background-only trials that are a discovery; NaN if
            the belt lies far from the null.
        false_discovery_rate_error: Its error.
        failed_trials: How many trials failed, at all signals together.
        ntoys: The toys of each belt.
        warnings: Sentences to read before quoting a number, the most serious first.
        warning_codes: A code for each of ``warnings``.
        version: The release of pyhf-mfc that computed the result.
    """

    poi: str
    signals: list[float]
    coverage: dict[str, list[float]]
    error: dict[str, list[float]]
    median_upper: dict[str, float]
    cl: float
    discovery_sigma: float | None
    power_constraint: float
    rebuild: bool
    ntrials: int
    failed_trials: int
    ntoys: int
    seed: int
    warnings: list[str]
    version: str = __version__
    construction: str = "profile"
    envelope: bool = True
    ensemble: str = "fixed"
    false_discovery_rate: float = math.nan
    false_discovery_rate_error: float = math.nan
    envelope_tolerance: float = 0.0
    warning_codes: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON values."""
        return {it.name: json_safe(getattr(self, it.name)) for it in fields(self)}

    def __repr__(self) -> str:
        belt = "rebuilt for each" if self.rebuild else "fixed"
        drawn = "nuisance parameters drawn, " if self.ensemble == "hybrid" else ""
        variant = describe_variant(self.construction, self.envelope_tolerance)
        lines = [
            f"Coverage at {100 * self.cl:.10g} % CL: {self.ntrials:,} pseudo-experiments a signal, "
            f"{drawn}belt {belt}{variant}, seed {self.seed}",
            f"{printable(self.poi):>10}" + "".join(f"{name:>19}" for name in METHODS),
        ]
        for row, signal in enumerate(self.signals):
            cells = (f"{self.coverage[m][row]:.4f} ± {self.error[m][row]:.4f}" for m in METHODS)
            lines.append(f"{signal:>10.4g}" + "".join(f"{cell:>19}" for cell in cells))
        if not math.isnan(rate := self.false_discovery_rate):
            lines.append(f"False discovery rate {rate:.2g} ± {self.false_discovery_rate_error:.2g}")
        return "\n".join(lines + [f"Warning: {printable(text)}" for text in self.warnings])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
