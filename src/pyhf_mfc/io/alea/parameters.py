"""The ``parameter_definition`` of an alea model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.alea.document import (
    block,
    entry,
    number,
    numbers,
    parse_call,
    require_one_of,
    shown,
)
from pyhf_mfc.io.messages import Notices, listing, nearest

_KEYS = (
    *("nominal_value", "ptype", "fittable", "fit_limits", "fit_guess", "blueice_anchors"),
    *("uncertainty", "relative_uncertainty", "conditioning_parameter_name"),
    # These do not enter the likelihood. The second only brackets alea's search for a limit.
    *("description", "parameter_interval_bounds"),
)
_TYPES = ("rate", "shape", "efficiency", "livetime", "needs_reinit")
_DISTRIBUTIONS = {"stats.norm": ("loc", "scale"), "stats.uniform": ("loc", "scale")}


class Normal(NamedTuple):
    """A Gaussian constraint."""

    measured: float
    sigma: float
    is_frozen: bool
    """Whether it was given as "stats.norm(...)". alea then never varies its measured value."""


class Uniform(NamedTuple):
    """A flat constraint."""

    low: float
    high: float


@dataclass(frozen=True)
class Parameter:
    """One parameter. ``limits`` are alea's ``fit_limits``, with infinity for an open end."""

    name: str
    ptype: str
    nominal: float | str
    """Text only for a fixed parameter that is part of a template's name."""
    fitted: bool
    start: float
    limits: tuple[float, float]
    anchors: tuple[float, ...]
    constraint: Normal | Uniform | None
    condition: str | None
    """The parameter whose value has chosen some of these settings."""


def read_parameters(
    definitions: Any, values: Mapping[str, Any], where: str, notices: Notices
) -> dict[str, Parameter]:
    """Read the parameters. ``values`` replace nominal values, as alea's ``nominal_values`` do."""
    definitions = block(definitions, None, f"'parameter_definition' in {where}")
    remedy = "Check that it is an alea model."
    limits.check_limit(
        len(definitions), limits.PARAMETERS, "parameters", where=where, remedy=remedy
    )
    blocks = {
        name: block(it, _KEYS, f"The parameter {name!r} in {where}")
        for name, it in definitions.items()
    }
    if unnamed := [name for name in blocks if not isinstance(name, str)]:
        raise InputError(f"{where} has a parameter {listing(unnamed)}. Put its name in quotes.")
    for name, value in values.items():
        if name not in blocks:
            raise InputError(
                f"A value is given for {name!r}, but {where} has no such parameter. It has "
                f"{nearest(str(name), blocks)}."
            )
        blocks[name]["nominal_value"] = value
    parameters = {}
    for name, settings in blocks.items():
        here = f"{name!r} (a parameter in {where})"
        parameters[name] = _parameter(name, _conditioned(settings, blocks, here), here, notices)
        if name in values and parameters[name].fitted:
            notices.add(
                "input-suspect",
                f"{name!r} is still fitted: the value given is its nominal value. To fix it, set "
                f"'fittable: false' in {where}.",
            )
    return parameters


def _conditioned(
    settings: dict[str, Any], blocks: Mapping[str, dict[str, Any]], where: str
) -> dict[str, Any]:
    """Pick the entries that hold at the value of another parameter, such as the mass."""
    if (other := settings.get("conditioning_parameter_name")) is None:
        return settings
    fixed = [name for name, it in blocks.items() if it.get("fittable") is False]
    require_one_of(other, fixed, f"'conditioning_parameter_name' of {where}")
    value, picked = blocks[other].get("nominal_value"), {}
    for key, choices in settings.items():
        if isinstance(choices, dict) and value not in list(choices):
            raise InputError(
                f"{key!r} of {where} has no entry for {other} = {shown(value)}, but only for "
                f"{listing(choices)}."
            )
        picked[key] = choices[value] if isinstance(choices, dict) else choices
    return block(picked, None, where)


def _parameter(name: str, settings: dict[str, Any], where: str, notices: Notices) -> Parameter:
    ptype = settings.get("ptype", "needs_reinit")
    require_one_of(ptype, _TYPES, f"'ptype' of {where}")
    fitted = entry(settings, "fittable", bool, where, True)
    if fitted and ptype == "needs_reinit":
        raise InputError(f"{where} cannot be fitted. Give it a 'ptype', or 'fittable: false'.")
    # A free rate, such as the POI, only starts at its nominal value, and so can do without one.
    is_free_rate = fitted and ptype == "rate" and "uncertainty" not in settings
    nominal = settings.get("nominal_value", 1.0 if is_free_rate else None)
    if isinstance(nominal, str) and ptype == "needs_reinit" and "uncertainty" not in settings:
        start = math.nan
    else:
        start = nominal = number(nominal, f"'nominal_value' of {where}")
    if "fit_guess" in settings:
        start = number(settings["fit_guess"], f"'fit_guess' of {where}")
    ends = entry(settings, "fit_limits", list, where, [None, None])
    if len(ends) != 2:
        raise InputError(f"'fit_limits' of {where} must be [low, high], with null for an open end.")
    low, high = (
        open_end if end is None else number(end, f"One of 'fit_limits' of {where}", finite=False)
        for end, open_end in zip(ends, (-math.inf, math.inf), strict=True)
    )
    anchors: list[float] = []
    if "blueice_anchors" in settings:
        anchors = sorted(set(numbers(settings["blueice_anchors"], f"'blueice_anchors' of {where}")))
    constraint = _constraint(settings, nominal, fitted, where)
    if fitted and isinstance(constraint, Normal) and constraint.is_frozen:
        notices.add(
            "input-changed",
            f"The measured value of {name!r} fluctuates in toys, as that of every normal "
            "constraint does. alea keeps it fixed if the constraint is given as text.",
        )
    condition = settings.get("conditioning_parameter_name")
    return Parameter(
        name, ptype, nominal, fitted, start, (low, high), tuple(anchors), constraint, condition
    )


def _constraint(
    settings: dict[str, Any], nominal: Any, fitted: bool, where: str
) -> Normal | Uniform | None:
    if (given := settings.get("uncertainty")) is None:
        return None
    is_relative = entry(settings, "relative_uncertainty", bool, where, False)
    where = f"'uncertainty' of {where}"
    if isinstance(given, str) and "(" in given:
        if is_relative:
            raise InputError(f"{where} is a distribution, so 'relative_uncertainty' must be false.")
        function, arguments = parse_call(given, _DISTRIBUTIONS, where)
        centre, width = arguments.get("loc", 0.0), arguments.get("scale", 1.0)
    else:
        function, centre = None, nominal
        width = number(given, where) * (nominal if is_relative else 1)
    if width == 0 and not fitted:
        return None
    if not width > 0:
        raise InputError(
            f"{where} gives a width of {width:g}. Make it positive, or remove it and set "
            "'fittable: false'."
        )
    if function == "stats.uniform":
        return Uniform(centre, centre + width)
    return Normal(centre, width, is_frozen=function is not None)
