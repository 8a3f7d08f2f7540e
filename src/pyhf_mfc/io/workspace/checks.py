"""Checking a workspace against pyhf's schema, and for the mistakes that the schema lets through.

On a large workspace, the schema spends nearly all of its time on thousands of modifiers that differ
only in their names and numbers. So it is given the workspace without them, and then one modifier of
each form.
"""

import hashlib
import pickle
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pyhf

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.messages import brief, listing
from pyhf_mfc.io.workspace.sharing import ONE_PARAMETER_PER_BIN, uses_by_name

# What each type of modifier must have as its data, in the words of the error message.
_MODIFIER_DATA = {
    "histosys": '{"hi_data": [numbers], "lo_data": [numbers]}',
    "lumi": 'null, and the name "lumi"',
    "normfactor": "null",
    "normsys": '{"hi": number, "lo": number}',
    "shapefactor": "null",
    "shapesys": "[numbers]",
    "staterror": "[numbers]",
}


def check_workspace(workspace: Any, where: str, passed: set[object] | None = None) -> None:
    """Refuse a workspace that is malformed or too large.

    ``passed`` gathers the samples and the forms of modifiers that are sound. Give the same set for
    each patch of one background, and those are not checked again.
    """
    passed = set() if passed is None else passed
    _check_schema(_outline(workspace), where)
    for part in ("channels", "observations", "measurements"):
        _check_unique(workspace[part], part, where)
    observed = {entry["name"]: entry["data"] for entry in workspace["observations"]}
    for channel in workspace["channels"]:
        in_channel = f"channel {channel['name']!r} of {where}"
        if channel["name"] not in observed:
            raise InputError(
                f"There is no observation for {in_channel}, only for {listing(observed)}. Add one. "
                "To leave this channel blind, use sensitivity, or pyhf-mfc scan --blind."
            )
        bins = len(observed[channel["name"]])
        _check_numbers(observed[channel["name"]], bins, f"the observation of {in_channel}")
        _check_unique(channel["samples"], "samples", in_channel)
        for sample in channel["samples"]:
            key = bins, hashlib.sha256(pickle.dumps(sample)).digest()
            if key not in passed:
                _check_sample(sample, bins, passed, f"sample {sample['name']!r} in {in_channel}")
                passed.add(key)
    for measurement in workspace["measurements"]:
        _check_settings(measurement["config"]["parameters"], where)
    _check_size(workspace["channels"], where)


def _check_sample(sample: Any, bins: int, valid_forms: set[object], in_sample: str) -> None:
    _check_numbers(sample["data"], bins, in_sample)
    for modifier in sample["modifiers"]:
        _check_modifier_form(modifier, valid_forms, in_sample)
        _check_numbers(modifier["data"], bins, f"{modifier['name']!r} of {in_sample}")
    if repeated := _repeated((it["name"], it["type"]) for it in sample["modifiers"]):
        raise InputError(
            f"The {in_sample} repeats {listing(name for name, _ in repeated)}, and pyhf "
            "would apply only the last. Rename or remove the others."
        )


def _outline(value: Any) -> Any:
    """A copy that is quick to validate: no modifiers, and lists of numbers cut to two entries."""
    if isinstance(value, dict):
        return {
            key: [] if key == "modifiers" and isinstance(member, list) else _outline(member)
            for key, member in value.items()
        }
    if isinstance(value, list):
        only_numbers = set(map(type, value)) <= {int, float}
        return value[:2] if only_numbers else [_outline(item) for item in value]
    return value


def _check_schema(workspace: Any, where: str) -> None:
    """Validate with pyhf's schema, and say where in the document the fault lies."""
    try:
        pyhf.schema.validate(workspace, "workspace.json")
    except pyhf.exceptions.InvalidSpecification as error:
        path = "/".join(map(str, error.parent.absolute_path))
        raise InputError(
            f"{where} is not a valid pyhf workspace: {brief(error.parent.message)}. "
            f"Correct it at {'/' + path if path else 'the top level'}."
        ) from error


def _form(value: Any) -> object:
    """The keys and types in a JSON value, without its numbers and strings."""
    if isinstance(value, dict):
        return tuple((key, _form(member)) for key, member in value.items())
    return frozenset(map(type, value)) if isinstance(value, list) else type(value)


def _check_modifier_form(modifier: Any, valid_forms: set[object], where: str) -> None:
    """Validate a modifier with pyhf's schema, unless one of the same form has already passed."""
    members = modifier if isinstance(modifier, dict) else {}
    name, kind = members.get("name"), str(members.get("type"))
    form = (kind, name == "lumi", _form(modifier))
    if form in valid_forms:
        return
    sample = {"name": "", "data": [0], "modifiers": [modifier]}
    try:
        pyhf.schema.validate({"channels": [{"name": "", "samples": [sample]}]}, "model.json")
    except pyhf.exceptions.InvalidSpecification as error:
        need = (
            f"A {kind} has exactly a name, a type and data, which is {_MODIFIER_DATA[kind]}"
            if kind in _MODIFIER_DATA
            else f"Its type, {kind!r}, must be one of {listing(_MODIFIER_DATA)}"
        )
        raise InputError(f"The modifier {name!r} of {where} is not valid. {need}.") from error
    valid_forms.add(form)


def _check_numbers(data: Any, bins: int, where: str) -> None:
    """Refuse a number that is not finite, or a list that does not have ``bins`` entries."""
    if isinstance(data, dict):
        for member in data.values():
            _check_numbers(member, bins, where)
    elif isinstance(data, list) and len(data) != bins:
        raise InputError(
            f"The number of bins is {len(data)} in {where}, but {bins} in the channel's "
            "observation. Give them the same binning."
        )
    elif data is not None:
        for number in data if isinstance(data, list) else [data]:
            # math.isfinite would raise on a JSON integer that is too long for a float.
            if not abs(number) < 1e300:
                raise InputError(
                    f"The value {brief(number, 20)} stands in {where}. Use a finite number."
                )


def _check_settings(settings: list[dict[str, Any]], where: str) -> None:
    """Check a measurement's parameter settings. Only a bound may be infinite."""
    _check_unique(settings, "parameter settings", f"a measurement of {where}")
    for setting in settings:
        place = f"the settings of {setting['name']!r} in {where}"
        for key in setting.keys() & {"inits", "auxdata", "sigmas", "factors"}:
            _check_numbers(setting[key], len(setting[key]), place)
        for bounds in setting.get("bounds", []):
            if len(bounds) != 2 or not bounds[0] <= bounds[1]:
                raise InputError(f"Write the bounds {brief(bounds)} in {place} as [lower, upper].")


def _repeated(keys: Iterable[Any]) -> list[Any]:
    return [key for key, count in Counter(keys).items() if count > 1]


def _check_unique(entries: list[dict[str, Any]], what: str, where: str) -> None:
    if names := _repeated(entry["name"] for entry in entries):
        raise InputError(
            f"There are several {what} named {listing(names)} in {where}. Rename or remove "
            "one, and check that no patch is applied twice."
        )


def _check_size(channels: list[dict[str, Any]], where: str) -> None:
    """Refuse a workspace that is over the limits, before pyhf allocates its arrays."""
    bins = sum(len(channel["samples"][0]["data"]) for channel in channels)
    samples = {sample["name"] for channel in channels for sample in channel["samples"]}
    sizes = {
        name: uses[-1].bins if uses[-1].kind in ONE_PARAMETER_PER_BIN else 1
        for name, uses in uses_by_name(channels).items()
    }
    for count, limit, what in (
        (bins, limits.BINS, "bins"),
        (sum(sizes.values()), limits.PARAMETERS, "parameters"),
        (len(sizes) * len(samples) * bins, limits.MODIFIER_CELLS, "modifiers × samples × bins"),
    ):
        limits.check_limit(count, limit, what, where=where, remedy="Merge bins or prune modifiers.")
