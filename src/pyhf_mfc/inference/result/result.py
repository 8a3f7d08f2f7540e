"""The result: its numbers, as attributes and as JSON."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyhf_mfc._util.arrays import HUGE, Flags, Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc._util.search import bisect
from pyhf_mfc._version import __version__
from pyhf_mfc.construction.solution import BAND_QUANTILES, Solution
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.result.belt import Belt
from pyhf_mfc.inference.result.curves import saved_curves
from pyhf_mfc.inference.result.summary import summary_rows

# These find an end of the best fit's range to 1e-12 of a step of the belt.
_BISECTIONS = 40


@dataclass(frozen=True, repr=False)
class Result:
    """An upper limit or a two-sided interval. Printing it says which, and why.

    Every attribute but ``belt`` is a key of ``to_dict()`` and of the commands' JSON.

    Attributes:
        lower: The lower limit; the null value unless the result is two-sided.
        upper: The upper limit; infinite if the data give none.
        segments: The accepted pieces of the interval. With few events there can be gaps.
        two_sided: Whether the excess passes the discovery threshold, so that the null is excluded.
        lower_error: The Monte Carlo standard error of ``lower``; 0 without toys.
        upper_error: The same for ``upper``.
        best_fit: The POI of the free fit.
        p0: The discovery p-value; 1 without an excess.
        significance: ``p0`` in standard deviations; 0 without an excess.
        p0_method: Where ``p0`` comes from: "toys", "exact" or "asymptotic".
        discovery_threshold: The largest R'(s0) that is no discovery.
        expected_upper: Background-only upper limits at -2, -1, 0, +1 and +2σ, before any power
            constraint.
        upper_unconstrained: The upper limit before the power constraint.
        fc: "lower", "upper" and the five "expected_upper" of plain Feldman-Cousins, from the same
            toys.
        cl: The confidence level.
        discovery_sigma: The threshold in standard deviations; None for plain Feldman-Cousins.
        method: "toys", "exact" or "asymptotic".
        poi: The name of the parameter of interest.
        ntoys: The number of toys.
        failed_toys: How many of them have a fit that failed.
        seed: The seed that repeats the result; None without toys.
        warnings: Sentences to read before quoting a number, the most serious first.
        belt: The confidence belt.
        version: The release of pyhf-mfc that computed the result.
        construction: "profile", "hybrid" or "conservative", as asked for.
        envelope: False for the envelope-free rule.
        nuisance_check: How the result fares if the nuisance parameters are spread as their
            constraints say. "discovery_rate" is how often background alone passes its threshold,
            and "coverage" how often its belt holds a true signal at the upper limit; each has its
            "_error". "parameters" names those that bias it most. None without toys or constraints.
        cls: The CLs limit at ``cl``: "upper", its "upper_error", and the five "expected_upper". A
            limit is infinite if there is none, and NaN if too few toys reach it.
        envelope_tolerance: As asked for: 0 is the paper's maximum, and 1 the envelope-free rule.
        p0_error: The Monte Carlo standard error of ``p0``; 0 without toys. It is None if the toys
            do not reach that number, or if it was saved without an error.
        discovery_threshold_error: The same for ``discovery_threshold``.
        expected_upper_error: The same for the five ``expected_upper``.
        warning_codes: A code for each of ``warnings``, such as "nuisance-dependence".
        fitted: Each parameter's value in the free fit, by name.
        best_fit_range: From the least to the largest signal with R(s) <= 1.
        options: The "null", "poi_max", "power_constraint" and "power_type" that were asked for.
        inputs: From a command: the "files" that it read, each with its "name" and "sha256", and
            the "patch" and the archive's "member" that it was told to take.
        curves: What the plots draw, at the signals "s"; None for a point of a scan.
        undefined: The numbers that are NaN, such as "cls.expected_upper[0]". JSON has null for
            those and for infinite ones alike.

    Example:
        >>> import pyhf_mfc as mfc
        >>> result = mfc.gaussian(4.0)
        >>> result.two_sided, round(result.lower, 2), result.to_dict()["cl"]
        (True, 2.36, 0.9)
    """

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
    fc: dict[str, Any]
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
    construction: str = "profile"
    envelope: bool = True
    nuisance_check: dict[str, Any] | None = None
    cls: dict[str, Any] | None = None
    envelope_tolerance: float = 0.0
    p0_error: float | None = None
    discovery_threshold_error: float | None = None
    expected_upper_error: list[float] | None = None
    warning_codes: list[str] = field(default_factory=list)
    fitted: dict[str, float] | None = None
    best_fit_range: list[float] | None = None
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
        rows = summary_rows(self)
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for label, text in summary_rows(self)
        )
        return f"<table>{rows}</table>"


def cls_entry(limits: Sequence[float], error: float, end: float, poi_max: float) -> dict[str, Any]:
    """Return a result's ``cls``, from the observed and expected limits of a scan up to ``end``."""
    # Python takes an object to equal itself in a list, so with this one NaN two results are equal.
    upper, *expected = (math.nan if math.isnan(it) else _limit(it, end, poi_max) for it in limits)
    return {
        "upper": upper,
        "upper_error": math.nan if math.isnan(upper) else error,
        "expected_upper": expected or [math.nan] * len(BAND_QUANTILES),
    }


def about_cls(
    entry: dict[str, Any], allowed_again: Any, poi: str, end: float, poi_max: float
) -> list[Notice]:
    """The warnings for CLs limits that are infinite, or do not exclude all larger signals."""
    if entry["upper"] >= min(end, poi_max):
        where = "poi_max" if end >= poi_max else "the end of the belt"
        return [
            Notice(
                "no-cls-limit",
                f"There is no CLs limit: no signal up to {poi} = {end:.3g}, {where}, is excluded.",
            )
        ]
    warnings = []
    if len(allowed_again):
        warnings.append(
            Notice(
                "cls-not-monotonic",
                "The CLs limit is where CLs first excludes a signal. But larger ones, around "
                f"{poi} = {np.median(allowed_again):.3g} and up to {max(allowed_again):.3g}, are "
                "not excluded: nuisance parameters can cancel them.",
            )
        )
    if math.inf in entry["expected_upper"]:
        warnings.append(
            Notice(
                "expected-beyond-belt",
                "An expected CLs limit lies beyond the belt, and is given as infinite.",
            )
        )
    return warnings


def _limit(value: float, end: float, poi_max: float) -> float:
    """If the end of the belt is still accepted and is no physical bound, there is no limit."""
    return math.inf if end <= value < poi_max else value


def make_result(solution: Solution, options: Options, belt: Belt, poi: str, method: str) -> Result:
    """Return the numbers of a solution. The caller adds the toys' part, and the warnings."""
    null, poi_max = options.poi_range
    limit = partial(_limit, end=belt.s[-1], poi_max=poi_max)
    if belt.s[0] > null and solution.fc.lower <= belt.s[1]:
        raise ComputationError(
            f"The lower limit lies below {poi} = {belt.s[0]:g}, where no toys were thrown. The "
            "likelihood is far from Gaussian there; try a lower confidence level."
        )
    if max(solution.fc.lower, solution.accepted.lower) > belt.s[-1]:
        raise ComputationError(
            f"The lower limit lies above {poi} = {belt.s[-1]:g}, where the belt ends. Nuisance "
            "parameters far from their constraints explain much of the excess; check the model, or "
            "state bounds for them."
        )

    def band(limits: list[float]) -> list[float]:
        return [limit(it) for it in limits] or [math.nan] * len(BAND_QUANTILES)

    segments = [list(segment) for segment in solution.accepted.segments]
    segments[-1][1] = limit(solution.upper)
    return Result(
        lower=solution.accepted.lower,
        upper=limit(solution.upper),
        segments=segments,
        two_sided=solution.two_sided,
        lower_error=0.0,
        upper_error=0.0,
        best_fit=solution.best_fit,
        p0=solution.p0,
        significance=_significance(solution),
        p0_method=method,
        discovery_threshold=round(solution.rule.threshold, 8),
        expected_upper=band(solution.expected),
        upper_unconstrained=limit(solution.accepted.upper),
        fc={
            "lower": solution.fc.lower,
            "upper": limit(solution.fc.upper),
            "expected_upper": band(solution.fc_expected),
        },
        cl=options.cl,
        discovery_sigma=options.threshold_sigma,
        method=method,
        poi=poi,
        ntoys=0,
        failed_toys=0,
        seed=None,
        warnings=[],
        belt=belt,
        construction=options.construction,
        envelope=options.envelope,
        envelope_tolerance=options.envelope_tolerance,
        p0_error=0.0,
        discovery_threshold_error=0.0,
        expected_upper_error=[0.0] * len(BAND_QUANTILES),
        best_fit_range=[limit(it) for it in _best_fit_range(solution, belt)],
        options=options_entry(options),
    )


def options_entry(options: Options) -> dict[str, Any]:
    """Return a result's ``options``: those that define it, and have no key of their own."""
    null, poi_max = options.poi_range
    power = {"power_constraint": options.power_constraint, "power_type": options.power_type}
    return {"null": null, "poi_max": poi_max if poi_max < math.inf else None, **power}


def _best_fit_range(solution: Solution, belt: Belt) -> list[float]:
    """The ends of the signals with R(s) <= 1, which cannot lie beyond those of the belt."""

    def is_inside(s: Floats) -> Flags:
        return np.abs(solution.observed(s)[:, 0]) <= 1

    s = np.union1d(belt.s, solution.best_fit)
    ends = np.flatnonzero(is_inside(s) | (s == solution.best_fit))[[0, -1]]
    beyond = np.clip(ends + np.array([-1, 1]), 0, len(s) - 1)
    inner, _ = bisect(is_inside, s[ends], s[beyond], _BISECTIONS)
    return [float(it) for it in inner]


def _significance(solution: Solution) -> float:
    """p0 in standard deviations. Beyond 37σ p0 underflows, and the asymptotic value is given."""
    if solution.p0 < 1e-300 and solution.null_ratio < HUGE:
        return math.sqrt(solution.null_ratio)
    return max(0.0, float(-ndtri(solution.p0)))


def paths_of_nan(path: str, value: Any) -> list[str]:
    if isinstance(value, dict):
        return [it for key in value for it in paths_of_nan(f"{path}.{key}", value[key])]
    if isinstance(value, list):
        return [it for k, item in enumerate(value) for it in paths_of_nan(f"{path}[{k}]", item)]
    return [path] if isinstance(value, float) and math.isnan(value) else []


def json_safe(value: Any) -> Any:
    """Replace infinity and NaN, which JSON lacks, by None, at any depth."""
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [json_safe(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
