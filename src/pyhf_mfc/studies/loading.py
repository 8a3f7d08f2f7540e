"""Reading a saved interval, sensitivity, scan or coverage study back into its result.

That JSON has null for infinity and for NaN alike. An interval or a sensitivity lists its NaN under
"undefined", and elsewhere a key can hold only one of the two. Keys that the first release did not
write have defaults, and unknown keys are passed over.
"""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result.curves import SavedBelt, curve_names
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.io.files import display_name, read_json
from pyhf_mfc.io.messages import listing
from pyhf_mfc.io.records import Entry
from pyhf_mfc.studies.coverage.result import CoverageResult
from pyhf_mfc.studies.coverage.trials import METHODS
from pyhf_mfc.studies.scan.result import LookElsewhere, Point, ScanResult
from pyhf_mfc.studies.sensitivity.result import Sensitivity

# Results without the key "undefined" name their undefined CLs limits in a warning, in these words.
_UNDEFINED_CLS = re.compile(r"CLs limits are not given: ([^.]*)")
_BAND_NAMES = ("-2σ", "-1σ", "median", "+1σ", "+2σ")
# A key by which a user's other JSON files are known, and what such a file is.
_OTHER_FILES = {
    "channels": "a workspace",
    "patches": "a patchset",
    "CLs_obs": "the output of cls, which has only those numbers",
}


def load_result(path: str | os.PathLike[str]) -> Result | Sensitivity | ScanResult | CoverageResult:
    """Read an interval, a sensitivity, a scan or a coverage study that any release saved as JSON.

    The result has all its numbers, prints as before, and can be drawn again. Only the curves of a
    belt are saved, so using the ``belt`` itself raises InputError.

    Args:
        path: The JSON of a command, or of a result's ``to_dict()``. It may be compressed with
            gzip, and "-" is standard input.

    Returns:
        What ``interval``, ``sensitivity``, ``scan`` or ``coverage`` returned, with infinity or NaN
        for each null that stands for one.

    Raises:
        InputError: If the file cannot be read, or holds no such result.

    Example:
        >>> import json, pathlib
        >>> import pyhf_mfc as mfc
        >>> result = mfc.gaussian(4.0)
        >>> _ = pathlib.Path("result.json").write_text(json.dumps(result.to_dict()))
        >>> mfc.load_result("result.json") == result
        True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}, but must be the name of a JSON file.")
    if os.fspath(path) != "-" and Path(path).is_dir():
        raise InputError(
            f"{path} is a folder. Name the JSON file that --output-file wrote. A scan's folder "
            "holds only its toys, from which the same scan gives its result again."
        )
    document, where = read_json(path), display_name(path)
    keys = document if isinstance(document, dict) else {}
    if "points" in keys and "labels" in keys:
        return _scan(Entry(document, where))
    if "coverage" in keys and "signals" in keys:
        return _coverage(Entry(document, where))
    if "upper" in keys and "two_sided" in keys:
        return _interval(Entry(document, where))
    if "median_significance" in keys:
        return _sensitivity(Entry(document, where))
    kinds = [f"It is {kind}." for key, kind in _OTHER_FILES.items() if key in keys]
    found = kinds[0] if kinds else f"Its keys are {listing(keys)}."
    raise InputError(
        f"{where} is no interval, sensitivity, scan or coverage study of pyhf-mfc. {found} Name "
        "the JSON that one of those commands wrote."
    )


def _interval(saved: Entry) -> Result:
    numbers: dict[str, Any] = {
        **saved.numbers(("lower", "best_fit", "p0")),
        **saved.numbers(("upper", "upper_unconstrained"), math.inf),
        **saved.numbers(("significance", "discovery_threshold"), math.inf),
        **saved.numbers(("lower_error", "upper_error"), math.nan),
    }
    if not numbers["upper"] >= numbers["lower"]:
        raise saved["upper"].refusal("no less than the lower limit")
    undefined = saved["undefined"].texts() if "undefined" in saved else _infer_undefined(saved)
    limit, band = partial(_limit, saved, undefined), partial(_band, saved, undefined)

    def cls(entry: Entry) -> dict[str, Any]:
        upper, error = limit(entry["upper"]), entry["upper_error"].number(math.nan)
        return {
            "upper": upper,
            "upper_error": error,
            "expected_upper": band(entry["expected_upper"]),
        }

    fc: dict[str, Any] = saved["fc"].numbers(["lower"]) | saved["fc"].numbers(["upper"], math.inf)
    return Result(
        **numbers,
        **_settings(saved),
        segments=list(map(_range, saved["segments"].items())),
        two_sided=saved["two_sided"].flag(),
        p0_method=saved["p0_method"].text(),
        expected_upper=band(saved["expected_upper"]),
        fc=fc | {"expected_upper": saved["fc"].get("expected_upper").optional(band)},
        p0_error=saved.get("p0_error").optional(Entry.number),
        discovery_threshold_error=saved.get("discovery_threshold_error").optional(Entry.number),
        expected_upper_error=saved.get("expected_upper_error").optional(band),
        **_computation(saved, has_data=True),
        fitted=saved.get("fitted").optional(_by_name),
        best_fit_range=saved.get("best_fit_range").optional(_range),
        cls=saved.get("cls").optional(cls),
    )


def _sensitivity(saved: Entry) -> Sensitivity:
    undefined = saved["undefined"].texts()

    def bands(entry: Entry) -> dict[str, Any]:
        keys = "expected_upper", "expected_upper_error"
        return {key: _band(saved, undefined, entry[key]) for key in keys}

    keys = "median_significance", "discovery_signal", "discovery_threshold"
    numbers: dict[str, Any] = {
        key: _limit(saved, undefined, saved[key])
        for key in (*keys, *(f"{it}_error" for it in keys))
    }
    return Sensitivity(
        **numbers,
        **bands(saved),
        **_settings(saved),
        **_computation(saved, has_data=False),
        fc=bands(saved["fc"]),
        cls=bands(saved["cls"]),
        signal=saved["signal"].number(),
        truth=_by_name(saved["truth"]),
        unblinded=saved["unblinded"].texts(),
    )


def _limit(result: Entry, undefined: list[str], entry: Entry) -> float:
    """A number of the result, whose null is NaN if it is ``undefined``, and else infinite."""
    is_undefined = entry.path.removeprefix(result.path).lstrip(".") in undefined
    return entry.number(math.nan if is_undefined else math.inf)


def _band(result: Entry, undefined: list[str], limits: Entry) -> list[float]:
    return [_limit(result, undefined, it) for it in limits.items(len(_BAND_NAMES))]


def _computation(saved: Entry, *, has_data: bool) -> dict[str, Any]:
    """The keys that an interval and a sensitivity share, besides their ``_settings``."""
    return {
        "method": saved["method"].text(),
        "failed_toys": saved["failed_toys"].count(),
        "seed": saved["seed"].optional(Entry.count),
        "belt": _belt(saved, has_data=has_data),
        "options": saved.get("options").optional(_options),
        "inputs": saved.get("inputs").optional(_inputs),
        "nuisance_check": saved.get("nuisance_check").optional(_nuisance_check),
    }


def _range(saved: Entry) -> list[float]:
    low, high = saved.items(2)
    return [low.number(), high.number(math.inf)]


def _by_name(saved: Entry) -> dict[str, float]:
    if not isinstance(saved.value, dict):
        raise saved.refusal("an object")
    return saved.numbers(saved.value, math.nan)


def _belt(saved: Entry, *, has_data: bool) -> SavedBelt:
    if (curves := saved.get("curves")).value is None:
        return SavedBelt(None)
    s = np.array([it.number() for it in curves["s"].items()])
    if len(s) < 2 or (np.diff(s) < 0).any():
        raise curves["s"].refusal("a list of ascending signals")

    def row(name: str, entry: Entry) -> Any:
        if name == "cls":
            return [it.number(math.nan) for it in entry.items(1 + len(_BAND_NAMES))]
        return entry.number(math.nan)

    table = {
        name: np.array([row(name, it) for it in curves[name].items(len(s))])
        for name in curve_names(has_data=has_data)
    }
    return SavedBelt({"s": s, **table})


def _options(saved: Entry) -> dict[str, Any]:
    return {
        "null": saved["null"].number(),
        "poi_max": saved["poi_max"].optional(Entry.number),
        "power_constraint": saved["power_constraint"].optional(Entry.number),
        "power_type": saved["power_type"].text(),
    }


def _inputs(saved: Entry) -> dict[str, Any]:
    files = [
        {"name": it["name"].text(), "sha256": it["sha256"].optional(Entry.text)}
        for it in saved["files"].items()
    ]
    return {"files": files, **{key: saved[key].optional(Entry.text) for key in ("patch", "member")}}


def _settings(saved: Entry) -> dict[str, Any]:
    """The keys that an interval, a sensitivity and a coverage study share."""
    if not 0 < saved["cl"].number() < 1:
        raise saved["cl"].refusal("between 0 and 1")
    has_envelope = saved.get("envelope", True).flag()
    return {
        "poi": saved["poi"].text(),
        "cl": saved["cl"].number(),
        "discovery_sigma": saved["discovery_sigma"].optional(Entry.number),
        "construction": saved.get("construction", "profile").text(),
        "envelope": has_envelope,
        # Results without this key have the paper's maximum, or no envelope.
        "envelope_tolerance": saved.get("envelope_tolerance", 0 if has_envelope else 1).number(),
        "ntoys": saved["ntoys"].count(),
        **_warnings(saved),
        "version": saved["version"].text(),
    }


def _warnings(saved: Entry) -> dict[str, Any]:
    """The warnings and their codes, which are "unknown" unless there is one for each."""
    warnings, codes = saved["warnings"].texts(), saved.get("warning_codes", []).texts()
    codes = codes if len(codes) == len(warnings) else ["unknown"] * len(warnings)
    return {"warnings": warnings, "warning_codes": codes}


def _infer_undefined(saved: Entry) -> list[str]:
    """The key "undefined" of an interval that was saved without it."""
    places = range(len(_BAND_NAMES))
    # The expected limits are undefined only all at once, for data far above the null. Background
    # alone has lower limits than such data, so if theirs is finite, five nulls are not infinite.
    has_no_band = saved["two_sided"].flag() and saved["upper"].value is not None
    has_no_band &= saved["expected_upper"].value == [None] * len(places)
    keys = ("", "fc.", "cls.") if has_no_band else ()
    undefined = [f"{key}expected_upper[{k}]" for key in keys for k in places]
    if (cls := saved.get("cls")).value is None:
        return undefined
    named = " ".join(_UNDEFINED_CLS.findall(" ".join(saved["warnings"].texts())))
    band = cls["expected_upper"].items(len(places))
    for k, name in enumerate(_BAND_NAMES):
        # The band rises, so a limit below a finite one is not infinite.
        if name in named or any(it.value is not None for it in band[k:]):
            undefined.append(f"cls.expected_upper[{k}]")
    # An infinite limit has an error of 0, and an undefined one has none.
    return undefined + ["cls.upper"] * (cls["upper_error"].value is None)


def _nuisance_check(saved: Entry) -> dict[str, Any]:
    keys = "discovery_rate", "discovery_rate_error", "coverage", "coverage_error"
    return {**saved.numbers(keys, math.nan), "parameters": saved["parameters"].texts()}


def _scan(saved: Entry) -> ScanResult:
    labels, blind = saved["labels"].texts(), saved.get("blind", False).flag()
    points = [_point(point, labels, blind=blind) for point in saved["points"].items()]
    results = [point.result for point in points if point.result]
    if not results:
        raise saved["points"].refusal("a list in which some hypothesis has a result")
    # A table or a figure states these once for all points, which joining two files could falsify.
    for key in ("cl", "method", "construction", "envelope", "envelope_tolerance", "signal"):
        if len(values := dict.fromkeys(getattr(result, key, None) for result in results)) > 1:
            raise InputError(
                f"The points of {saved.where} differ in {key!r} ({listing(values)}), so they are "
                "not of one scan."
            )
    return ScanResult(
        labels=labels,
        points=points,
        look_elsewhere=saved["look_elsewhere"].optional(_look_elsewhere),
        discovery_sigma=saved["discovery_sigma"].optional(Entry.number),
        seed=saved["seed"].optional(Entry.count),
        **_warnings(saved),
        version=saved["version"].text(),
        blind=blind,
        inputs=saved.get("inputs").optional(_inputs),
    )


def _point(saved: Entry, labels: list[str], *, blind: bool) -> Point:
    def coordinate(entry: Entry) -> float | str:
        if isinstance(entry.value, str):
            return entry.value
        number = entry.number(math.inf)
        # A whole number stays one, so that the tables are written as before.
        return entry.value if isinstance(entry.value, int) else number

    outcome: Callable[[Entry], Result | Sensitivity] = _sensitivity if blind else _interval
    return Point(
        name=saved["name"].text(),
        values={label: coordinate(saved["values"][label]) for label in labels},
        result=saved["result"].optional(outcome),
        error=saved["error"].optional(Entry.text),
    )


def _look_elsewhere(saved: Entry) -> LookElsewhere:
    def if_given(key: str, *companions: str) -> dict[str, Any]:
        """A number with those that belong to it; None for each if it does not apply."""
        if saved[key].value is None:
            return dict.fromkeys([key, *companions])
        return saved.numbers([key]) | saved.numbers(companions, math.inf)

    return LookElsewhere(
        name=saved["name"].text(),
        local_p0=saved["local_p0"].number(),
        p0_bound=saved["p0_bound"].number() if saved["p0"].value is None else None,
        ntoys=saved["ntoys"].count(),
        failed_toys=saved["failed_toys"].count(),
        **if_given("p0", "p0_error", "significance"),
        **if_given("local_threshold", "local_threshold_error"),
    )


def _coverage(saved: Entry) -> CoverageResult:
    signals = [signal.number() for signal in saved["signals"].items()]
    if not signals:
        raise saved["signals"].refusal("a list of one signal or more")

    def curves(key: str) -> dict[str, list[float]]:
        return {
            name: [it.number() for it in saved[key][name].items(len(signals))] for name in METHODS
        }

    return CoverageResult(
        **_settings(saved),
        signals=signals,
        coverage=curves("coverage"),
        error=curves("error"),
        median_upper=saved["median_upper"].numbers(METHODS[:2], math.nan),
        power_constraint=saved["power_constraint"].number(),
        rebuild=saved["rebuild"].flag(),
        ntrials=saved["ntrials"].count(),
        failed_trials=saved["failed_trials"].count(),
        seed=saved["seed"].count(),
        ensemble=saved.get("ensemble", "fixed").text(),
        false_discovery_rate=saved.get("false_discovery_rate").number(math.nan),
        false_discovery_rate_error=saved.get("false_discovery_rate_error").number(math.nan),
    )
