"""How a result reads: its summary, and the rounding of its numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from pyhf_mfc.construction.solution import BAND_QUANTILES, MEDIAN
from pyhf_mfc.inference.options import DEFAULT_TOLERANCE, is_weaker_than_fc

if TYPE_CHECKING:
    from pyhf_mfc.inference.result.result import Result


def summary_rows(result: Result) -> list[tuple[str, str]]:
    """The summary, as pairs of a label and a text."""

    def show(value: float, error: float = result.upper_error) -> str:
        digits = 4 if result.method == "exact" else 3
        return to_error(value, error, format_limit(value, result, digits))

    poi = printable(result.poi)
    level = f"at {100 * result.cl:.10g} % CL"
    if result.two_sided:
        head = (
            "Two-sided interval",
            f"{show(result.lower, result.lower_error)} < {poi} < {show(result.upper)} {level}",
        )
    else:
        relation = "<" if result.upper > result.lower else "="
        head = ("Upper limit", f"{poi} {relation} {show(result.upper)} {level}")
    if not result.discovery_sigma or is_weaker_than_fc(ndtr(-result.discovery_sigma), result.cl):
        threshold = f"plain Feldman-Cousins' threshold of p0 = {1 - result.cl:.3g}"
    else:
        threshold = f"the {result.discovery_sigma:.3g}σ discovery threshold"
    if result.p0 >= 1:
        why = f"there is no excess (p0 = 1) to pass {threshold}"
    else:
        verdict = "passes" if result.two_sided else "does not reach"
        why = f"the excess ({_excess(result)}) {verdict} {threshold}"
    rows = [head, ("Because", why), ("Best fit", show(result.best_fit, 0.0))]
    if result.upper_unconstrained < result.upper:
        rows.append(("Unconstrained", f"{poi} < {show(result.upper_unconstrained)}"))
    errors = result.expected_upper_error or [0.0] * len(BAND_QUANTILES)
    if not math.isnan(result.expected_upper[MEDIAN]):
        _, low, median, high, _ = map(to_error, result.expected_upper, errors)
        rows.append(("Expected limit", f"{median} without signal, 68 % within [{low}, {high}]"))
    rows.append(("Plain FC", f"[{show(result.fc['lower'])}, {show(result.fc['upper'])}]"))
    if result.cls:
        rows.append(("CLs limit", _describe_cls(result.cls, poi, show, errors[MEDIAN])))
    if result.nuisance_check and (found := describe_check(result.nuisance_check)):
        rows.append(("Nuisance check", found))
    rows.append(("Method", _method(result)))
    return rows + [("Warning", printable(sentence)) for sentence in result.warnings]


def _excess(result: Result) -> str:
    """The significance and p0."""
    error, sigmas = result.p0_error or 0.0, result.significance
    p0 = f"p0 = {to_error(result.p0, error)}"
    if sigmas == math.inf:
        return p0
    # An error of p0 moves the significance by that error over the normal density.
    moved = error and error * math.sqrt(2 * math.pi) * math.exp(min(sigmas**2 / 2, 700))
    return f"{to_error(sigmas, moved, f'{sigmas:.2f}')}σ, {p0}"


def _method(result: Result) -> str:
    variant = variant_of(result)
    if result.method != "toys":
        return result.method + variant
    errors = f"{result.lower_error:.2g} and " if result.two_sided else ""
    return (
        f"{result.ntoys:,} toys{variant}, seed {result.seed}; Monte Carlo error {errors}"
        f"{result.upper_error:.2g}"
    )


def is_modified(result: Result) -> bool:
    """Whether the threshold is stricter than that of plain Feldman-Cousins, and shapes the belt."""
    sigma = result.discovery_sigma
    # That is so if 1 - CL would be too weak a threshold for a level of 1 - γ.
    return sigma is not None and is_weaker_than_fc(1 - result.cl, float(ndtr(sigma)))


def describe_variant(construction: str, tolerance: float = DEFAULT_TOLERANCE) -> str:
    """Name what differs from the default construction, to follow a noun; empty if nothing does."""
    named = f", {construction} construction" if construction != "profile" else ""
    if tolerance == DEFAULT_TOLERANCE:
        return named
    return named + (", envelope-free" if tolerance == 1 else f", envelope tolerance {tolerance:g}")


def variant_of(result: Result) -> str:
    """The same for a result. Without toys, all tolerances below 1 have one belt."""
    if result.method != "toys" and result.envelope:
        return describe_variant(result.construction)
    return describe_variant(result.construction, result.envelope_tolerance)


def to_error(value: float, error: float, otherwise: str = "") -> str:
    """Write a number down to the first digit of its error, and with one digit at the least.

    Without an error it has three digits, or is written as ``otherwise``.
    """
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return otherwise or f"{value:.3g}"
    first_of_value, first_of_error = (math.floor(math.log10(abs(it))) for it in (value, error))
    place = min(first_of_error, first_of_value)
    if -5 < first_of_value < 6:
        return f"{round(value, -place):.{max(-place, 0)}f}"
    return f"{value:.{first_of_value - place}e}"


def percent(fraction: float, error: float) -> str:
    """Write a probability and its error in per cent, to the error's second digit."""
    decimals = max(1 - math.floor(math.log10(100 * error)), 0) if error > 0 else 0
    return f"{100 * fraction:.{decimals}f} ± {100 * error:.{decimals}f} %"


def describe_check(check: dict[str, Any]) -> str:
    """The numbers of a nuisance check. A rate that is within its error of 0 is only a bound."""
    rate, error, parts = check["discovery_rate"], check["discovery_rate_error"], []
    if rate < error:
        parts.append(f"false discoveries below about {100 * (rate + error):.2g} %")
    elif not math.isnan(rate):
        parts.append(f"false discoveries {percent(rate, error)}")
    if not math.isnan(check["coverage"]):
        parts.append(f"coverage {percent(check['coverage'], check['coverage_error'])}")
    return ", ".join(parts)


def _describe_cls(
    cls: dict[str, Any], poi: str, show: Callable[[float, float], str], band_error: float
) -> str:
    """The CLs limits. Their band has no errors, so it is rounded as the modified median is."""
    upper, error, band = cls["upper"], cls["upper_error"], cls["expected_upper"][1:4]
    found = "unknown" if math.isnan(upper) else f"{poi} < {show(upper, error)}"
    if np.isnan(band).any():
        return found
    low, median, high = (to_error(limit, band_error) for limit in band)
    return f"{found}; expected {median}, 68 % within [{low}, {high}]"


def format_limit(value: float, result: Result, digits: int) -> str:
    """Write a limit with ``digits`` digits, and more if the interval is narrow beside its place."""
    return f"{value:.{digits + extra_digits(result)}g}"


def extra_digits(result: Result) -> int:
    """How many leading digits the two ends of the interval have in common."""
    width = result.upper - result.lower
    return round(math.log10(abs(result.upper) / width)) if 0 < width < abs(result.upper) else 0


def printable(text: str) -> str:
    """Escape control characters, so that a name from a user's file cannot move the cursor."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
