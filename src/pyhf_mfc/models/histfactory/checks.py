"""Faults of a HistFactory model that would otherwise end in a wrong or an obscure result."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import Notices
from pyhf_mfc.io.workspace.sharing import check_sharing, unmatched_settings, uses_by_name
from pyhf_mfc.models.histfactory.kernel.likelihood import NO_EVENTS
from pyhf_mfc.models.histfactory.parameters import Parameters

if TYPE_CHECKING:
    from pyhf_mfc.models.histfactory.binned import BinnedModel

# Not far above this, a double can no longer hold every whole number.
_LARGEST_COUNT = 1e15
# No systematic is known so badly that it multiplies a sample by this much at 1σ.
_SUSPECT_FACTOR = 100.0
# The probe points lie within this many widths of the initial values, so that an α falls on either
# side of ±1 about equally often. A parameter without a Gaussian constraint gets the second width.
_PROBE_RANGE, _DEFAULT_PROBE_WIDTH = 1.8, 0.1


def _samples(pdf: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each sample's description, for messages, and its specification."""
    for channel in pdf.spec["channels"]:
        for sample in channel["samples"]:
            yield f"sample {sample['name']!r} in channel {channel['name']!r}", sample


def _first_of(places: list[str]) -> str:
    """Name the first of several places, and count the rest."""
    return places[0] + (f" and {len(places) - 1} more" if len(places) > 1 else "")


def check_poi_floats(table: Parameters) -> None:
    """Refuse a model whose parameter of interest is fixed."""
    if table.fixed[table.poi]:
        raise InputError(
            f"The parameter of interest {table.names[table.poi]!r} is fixed, so there is nothing "
            'to measure. Set "fixed": false for it in the measurement (or in fixed_params), and '
            "give it a range."
        )


def check_shared_names(pdf: Any) -> None:
    """Refuse samples, modifiers and settings that pyhf has joined by name, but that do not fit."""
    seen = set()
    for where, _ in _samples(pdf):
        if where in seen:
            raise InputError(
                f"There is more than one {where}, and pyhf would use only the last. Rename one; "
                "was a patch applied twice?"
            )
        seen.add(where)
    check_sharing(uses_by_name(pdf.spec["channels"]), pdf.spec.get("parameters", []), "the model")


def setting_notices(pdf: Any, table: Parameters) -> list[Notice]:
    """Return notices about the measurement's settings that have no effect."""
    config, settings = pdf.config, pdf.spec.get("parameters", [])
    notices = Notices()
    for setting in (it for it in settings if it["name"] in config.par_map):
        place = config.par_slice(setting["name"])
        wants_free = not setting.get("fixed", True)
        is_overruled = wants_free | (setting.get("inits", table.init[place]) != table.init[place])
        if overruled := np.flatnonzero(table.without_width[place] & is_overruled).tolist():
            index = place.start + overruled[0]
            name, value = repr(table.names[index]), f"{table.init[index]:g}"
            sentence = (
                f"The constraint on {name} has no width, which fixes it at {value}. Its settings "
                '"fixed" and "inits" have no effect.'
            )
            notices.add("input-ignored", sentence, name, key="no width", detail=f"at {value}")
    return [*unmatched_settings(settings, config.parameters), *notices]


def check_spec(pdf: Any) -> list[Notice]:
    """Refuse numbers that make the likelihood undefined; return notices about the rest."""
    without_effect, notices = [], Notices()
    for where, sample in _samples(pdf):
        yields = np.array(sample["data"], dtype=float)
        if not (np.abs(yields) < _LARGEST_COUNT).all():
            raise InputError(
                f"A yield of {where} is NaN, infinite or above {_LARGEST_COUNT:g}. Correct it."
            )
        for modifier in sample["modifiers"]:
            kind, name, data = modifier["type"], modifier["name"], modifier["data"]
            if kind == "normsys" and not all(0 < data[key] < np.inf for key in ("hi", "lo")):
                raise InputError(
                    f"The normsys {name!r} of {where} has hi = {data['hi']:g} and lo = "
                    f"{data['lo']:g}, but both must be positive. Use a small positive factor, "
                    "or a histosys."
                )
            if kind in ("histosys", "staterror", "shapesys"):
                values = np.array(list(data.values()) if kind == "histosys" else data, dtype=float)
                if not np.isfinite(values).all() or (kind != "histosys" and (values < 0).any()):
                    raise InputError(
                        f"The {kind} {name!r} of {where} holds NaN, infinity or a negative "
                        "uncertainty. Correct it."
                    )
            if kind in ("staterror", "shapesys") and ((yields <= 0) & (values > 0)).any():
                totals = yields if kind == "shapesys" else _staterror_totals(pdf, sample, name)
                ignored = np.flatnonzero((totals <= 0) & (values > 0))
                without_effect += [f"{name!r} in bin {index + 1} of {where}" for index in ignored]
        factors = [it["data"] for it in sample["modifiers"] if it["type"] == "normsys"]
        log_factor = np.linalg.norm([np.log(max(it["hi"], it["lo"], 1)) for it in factors])
        if log_factor > np.log(_SUSPECT_FACTOR) and yields.any():
            sentence = (
                f"At 1σ, the normsys of {where} together multiply it by {np.exp(log_factor):.2g}, "
                "so it can stand in for any signal. Such factors are mostly the noise of a few "
                "simulated events; smooth or remove them."
            )
            notices.add("input-suspect", sentence, where, key="huge normsys")

    if without_effect:
        notices.add(
            "input-ignored",
            "An error on a zero or negative yield has no effect, because it scales the yield: "
            f"{_first_of(without_effect)}.",
        )
    if getattr(pdf.main_model.modifiers_appliers.get("histosys"), "interpcode", "") == "code2":
        notices.add(
            "input-suspect",
            "pyhf's histosys interpolation code2 jumps at ±1σ, so fits may stop at a local "
            "minimum; code4p is smooth.",
        )
    return notices


def _staterror_totals(pdf: Any, sample: dict[str, Any], name: str) -> Floats:
    """Return the summed yields of the samples in this one's channel that share a staterror."""
    samples = next(c["samples"] for c in pdf.spec["channels"] if sample in c["samples"])
    sharing = [s["data"] for s in samples if any(m["name"] == name for m in s["modifiers"])]
    return np.asarray(np.sum(sharing, axis=0), dtype=float)


def probe_points(table: Parameters) -> Floats:
    """Return four points at which to check a model, the same in every run.

    They come in opposite pairs, so that every α is tried with both signs.
    """
    width = np.where(table.sigma > 0, table.sigma, _DEFAULT_PROBE_WIDTH)
    offsets = np.random.default_rng(0).uniform(-_PROBE_RANGE, _PROBE_RANGE, (2, len(width))) * width
    points = table.init + np.vstack([offsets, -offsets])
    points[:, table.poi] = np.abs(points[:, table.poi])
    return np.asarray(np.clip(points, *table.bounds((-np.inf, np.inf))))


def check_poi_range(model: "BinnedModel", null: float) -> None:
    """Refuse a null value that lies outside the POI's bounds."""
    table = model.table
    low, high = table.lower[table.poi], table.upper[table.poi]
    if not low <= null < high:
        # The advice has all the digits of the bound, since a rounded one could lie outside.
        other = f", or test another null value (null={float(low)}, --null {float(low)})"
        raise InputError(
            f"The bounds [{low:g}, {high:g}] of {model.poi!r} exclude the null value {null:g}. "
            f"Widen the bounds{other if -np.inf < low < high else ''}."
        )


def negative_bound_notices(table: Parameters, null: float) -> list[Notice]:
    """Return a notice if pyhf would let the POI fall to negative values that our fits leave out."""
    if not (low := float(table.lower[table.poi])) < min(null, 0.0):
        return []
    sentence = (
        f"The best fit of {table.names[table.poi]!r} is kept at {null:g} or above, although its "
        f"lower bound is {low:g}. pyhf's fits go down to that bound, so its qmu_tilde and CLs "
        f"differ for a deficit. With a bound of {null:g} they agree."
    )
    return [Notice("input-changed", sentence)]


def check_data(model: "BinnedModel", data: Floats, null: float) -> list[Notice]:
    """Refuse a model that cannot explain or use the data; return notices about the data."""
    table, counts = model.table, data[: len(model.bins)]
    # The rates without signal, with a small one and with a large one, each at several points
    points = np.vstack([table.init, probe_points(table)])
    points[:, table.poi] = null
    without = model.raw_rates(points)
    points[:, table.poi] = null + max(abs(null), 1.0)
    small = model.raw_rates(points)
    points[:, table.poi] *= 1e30  # Even a tiny signal then shows above the background's rounding.
    with np.errstate(all="ignore"):
        large = model.raw_rates(points)

    nominal = without[0]
    if negative := np.flatnonzero(~(nominal >= 0)).tolist():
        index = negative[0]
        raise InputError(
            f"Without signal the model expects {nominal[index]:g} events in "
            f"{model.describe_bin(index)}. Merge or drop the bin, or correct the yields."
        )
    never = (without <= 0).all(axis=0) & (small <= 0).all(axis=0)
    if unexplained := np.flatnonzero(never & (counts >= NO_EVENTS)).tolist():
        index = unexplained[0]
        raise InputError(
            f"{counts[index]:g} observed in {model.describe_bin(index)}, where the model expects "
            "no event at any parameter value. Merge or drop the bin, or give it a background."
        )
    if np.array_equal(without, small) and np.array_equal(without, large):
        raise InputError(
            f"No yield depends on {model.poi!r}: the model has no signal. Apply a signal patch, "
            "or check the signal's yields."
        )

    notices = negative_bound_notices(table, null)
    if not (fractional := np.flatnonzero(np.abs(counts - np.round(counts)) >= NO_EVENTS)).size:
        return notices
    bins = _first_of([model.describe_bin(index) for index in fractional])
    sentence = (
        f"The observed counts are not whole numbers in {bins}; they are compared with toys that "
        "are."
    )
    return [*notices, Notice("input-suspect", sentence)]
