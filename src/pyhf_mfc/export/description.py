"""The method of a result and its options, in sentences of plain text."""

from collections import Counter
from typing import Any

from pyhf_mfc.inference.result.summary import is_modified
from pyhf_mfc.io.messages import listing
from pyhf_mfc.plot import style
from pyhf_mfc.studies.scan.result import ScanResult


def results_of(scan: ScanResult) -> list[Any]:
    """The intervals or sensitivities of the hypotheses that did not fail."""
    return [point.result for point in scan.points if point.result]


def method(scan: ScanResult) -> str:
    """What defines the limits: all that a reader needs to compare them with others."""
    results = results_of(scan)
    first, sigma = results[0], results[0].discovery_sigma
    pois = " and ".join(dict.fromkeys(it.poi for it in results))
    sentences = [f"The limits are at {style.level(first.cl)}, for the parameter {pois}."]
    if is_modified(first):
        threshold = f"a local significance of {sigma:.3g}σ"
        if scan.look_elsewhere and scan.look_elsewhere.local_threshold:
            threshold = f"a global significance of {scan.discovery_sigma:.3g}σ ({sigma:.3g}σ local)"
        sentences.append(
            "The modified Feldman-Cousins interval (arXiv:1809.02024) is an upper limit, unless "
            f"the excess passes {threshold}."
        )
        if first.method == "toys" or not first.envelope:
            sentences.append(f"The tolerance of its envelope is {first.envelope_tolerance:g}.")
    else:
        sentences.append("The interval is that of Feldman and Cousins, without modification.")
    options = first.options or {}
    if quantile := options.get("power_constraint"):
        floor = f"the {quantile:g} quantile of the background-only limits"
        if options["power_type"] == "discovery":
            floor = f"the signal that is discovered with a probability of {quantile:g}"
        sentences.append(f"A power constraint raises its observed upper limit to at least {floor}.")
    if options.get("null"):
        sentences.append(f"Without signal, {pois} is {options['null']:g}.")
    if options.get("poi_max") is not None:
        sentences.append(f"The physical bound of {pois} is {options['poi_max']:g}.")
    if first.cls:
        sentences.append("CLs uses the one-sided profile likelihood ratio, pyhf's qmu_tilde.")
    how = {
        "toys": f"toys ({first.construction} construction)",
        "asymptotic": "the asymptotic approximation",
        "exact": "the exact distribution",
    }
    sentences.append(f"All numbers come from {how.get(first.method, first.method)}.")
    sentences.append("Expected limits are quantiles of experiments without signal.")
    return " ".join(sentences)


def record(scan: ScanResult) -> str:
    """How the result was computed, and what it warns of: all that it takes to repeat it."""
    results = results_of(scan)
    first, sentences = results[0], [f"Computed with pyhf-mfc {scan.version}."]
    if first.method == "toys":
        total, failed = (
            sum(getattr(it, key) for it in results) for key in ("ntoys", "failed_toys")
        )
        sentences.append(f"The seed is {scan.seed}; of {total:,} toys, {failed:,} failed.")
    if first.options is None:
        sentences.append("That release did not record whether there is a power constraint.")
    if unblinded := getattr(first, "unblinded", None):
        sentences.append(f"The true nuisance parameters are fitted to {listing(unblinded)}.")
    sentences += largest_excess(scan)
    if inputs := scan.inputs:
        files = (f"{it['name']} (SHA-256 {it['sha256'] or 'unknown'})" for it in inputs["files"])
        sentences.append(f"The inputs are {', '.join(files)}.")
        sentences += [f"The {key} is {inputs[key]}." for key in ("member", "patch") if inputs[key]]
    if failures := [point.name for point in scan.points if not point.result]:
        sentences.append(f"There is no result for {listing(failures)}.")
    if warnings := warning_codes(scan):
        sentences.append(f"The warnings have the codes {warnings}.")
    return " ".join(sentences)


def largest_excess(scan: ScanResult) -> list[str]:
    """The sentence on the global p0, if the scan has one."""
    if not (overall := scan.look_elsewhere):
        return []
    start = f"The largest excess ({overall.name}) has a global p0 of"
    if overall.p0 is not None:
        return [f"{start} {overall.p0:.3g} ± {overall.p0_error:.2g}."]
    return [] if overall.p0_bound is None else [f"{start} at most {overall.p0_bound:.2g}."]


def warning_codes(scan: ScanResult) -> str:
    """List the codes of all warnings, each with the number of hypotheses that have it."""
    counts = Counter(code for it in results_of(scan) for code in dict.fromkeys(it.warning_codes))
    total = len(scan.points)
    each = [code + f" ({count} of {total})" * (total > 1) for code, count in counts.items()]
    return ", ".join([*dict.fromkeys(scan.warning_codes), *each])
