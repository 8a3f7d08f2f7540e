"""A <Measurement> as pyhf's parameter of interest and parameter settings."""

import re
from collections import defaultdict
from typing import Any
from xml.etree.ElementTree import Element

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import Notices, listing, nearest
from pyhf_mfc.io.xml.elements import describe, number, required
from pyhf_mfc.io.xml.parameters import XmlParameter, XmlParameters

# The luminosity's bounds lie this many σ from its value, as pyhf's own XML reader has them.
_LUMI_SIGMAS = 5.0


class MeasurementReader:
    """Converts one measurement. Its settings name the parameters as ROOT does."""

    def __init__(self, measurement: Element, notices: Notices) -> None:
        self._measurement, self._notices = measurement, notices
        self._lumi = number(measurement, "Lumi")
        self._lumi_error = self._lumi * number(measurement, "LumiRelErr")
        if self._lumi <= 0 or self._lumi_error < 0:
            raise InputError(
                f"{describe(measurement)} needs a positive Lumi, and a LumiRelErr of zero or more."
            )
        self._constant: dict[str, None] = {}
        self._values: dict[str, float] = {}
        for setting in measurement.findall("ParamSetting"):
            self._read_setting(setting)
        self._note_ignored()

    @property
    def lumi_floats(self) -> bool:
        """Whether the luminosity is fitted."""
        return self._lumi_error > 0 and "Lumi" not in self._constant

    @property
    def lumi_matters(self) -> bool:
        """Whether the luminosity is anything but a constant factor of 1."""
        return self.lumi_floats or self._values.get("Lumi", self._lumi) != 1

    def convert(self, parameters: XmlParameters, chosen: str | None) -> dict[str, Any]:
        """The measurement as in a pyhf workspace. The channels must have been read."""
        known = {name: (parameter, index) for name, parameter, index in parameters.elements()}
        # For each parameter or vector that needs a setting, ROOT's names of those to be set
        changed: defaultdict[str, list[str]] = defaultdict(list)
        by_name = {it.name: it for it in parameters.by_root_name.values() if it.values}
        # pyhf's reader lists the factors that no <ParamSetting> names first.
        named = [*dict.fromkeys([*self._constant, *self._values])]
        for root_name, parameter in parameters.by_root_name.items():
            is_fixed_shape = parameter.tag == "ShapeFactor" and any(parameter.constant)
            if (parameter.is_stated or is_fixed_shape) and root_name not in named:
                changed[parameter.name] = []
        for name in named:
            if name in known:
                changed[known[name][0].name].append(name)
        settings = [self._lumi_setting()]
        for name, root_names in changed.items():
            settings.append(self._setting(by_name[name], {it: known[it][1] for it in root_names}))
        unmatched = [name for name in named if name not in known and name != "Lumi"]
        settings += self._unmatched_settings(unmatched, list(known), {"lumi", *by_name})

        poi = self._poi(chosen)
        if poi in known:
            parameter, index = known[poi]
            poi = f"{parameter.name}[{index}]" if parameter.shape else parameter.name
        config = {"poi": "lumi" if poi == "Lumi" else poi, "parameters": settings}
        return {"name": required(self._measurement, "Name"), "config": config}

    def _read_setting(self, setting: Element) -> None:
        text = setting.text or ""
        names = text.replace("\\", " ").split()
        # ROOT splits only at spaces and backslashes, and takes a line break as part of a name.
        seen_by_root = set(re.split(r"[ \\]", text))
        for name in (it for it in names if it not in seen_by_root):
            sentence = (
                f"A <ParamSetting> has a line break or tab directly beside {name!r}. The setting "
                "is used here, but ROOT passes over it; put a space between them."
            )
            self._notices.add("input-assumed", sentence, repr(name), key="line break")
        if (constant := setting.get("Const", "False")) == "True":
            self._constant |= dict.fromkeys(names)
        elif constant.lower() != "false":
            for name in names:
                sentence = (
                    f'ROOT reads Const="{constant}" in a <ParamSetting> as false, so {name!r} is '
                    'not fixed by it. Write "True" if that is meant.'
                )
                self._notices.add("input-ignored", sentence, repr(name), key=("Const", constant))
        if "Val" in setting.attrib:
            self._values |= dict.fromkeys(names, number(setting, "Val"))

    def _note_ignored(self) -> None:
        for term in self._measurement.findall("ConstraintTerm"):
            if (kind := required(term, "Type")) != "Gaussian":
                for name in (term.text or "").split():
                    sentence = (
                        f"The {kind} <ConstraintTerm> on {name!r} is ignored, unlike in ROOT: the "
                        "constraint stays a unit Gaussian."
                    )
                    self._notices.add("input-changed", sentence, repr(name), key=("term", kind))
        if {"BinLow", "BinHigh"} & set(self._measurement.attrib):
            subject = repr(self._measurement.get("Name"))
            sentence = (
                f"BinLow and BinHigh of measurement {subject} are ignored, as in ROOT, which fits "
                "every bin."
            )
            self._notices.add("input-ignored", sentence, subject, key="BinLow")

    def _poi(self, chosen: str | None) -> str:
        names = [
            name for it in self._measurement.findall("POI") for name in (it.text or "").split()
        ]
        if chosen in names:
            return chosen
        if len(names) > 1 and chosen is None:
            raise InputError(
                f"{describe(self._measurement)} has the parameters of interest {listing(names)}. "
                "Choose one with --poi; the others are then profiled."
            )
        if self._measurement.find("POI") is None:
            raise InputError(f"{describe(self._measurement)} has no <POI>. Add one.")
        return names[0] if names else ""

    def _lumi_setting(self) -> dict[str, Any]:
        lumi, error = self._lumi, self._lumi_error
        setting: dict[str, Any] = {
            "name": "lumi",
            "auxdata": [lumi],
            "bounds": [[max(lumi - _LUMI_SIGMAS * error, 0.0), lumi + _LUMI_SIGMAS * error]],
            "inits": [self._values.get("Lumi", lumi)],
            "sigmas": [error],
        }
        if "Lumi" in self._constant or ("Lumi" in self._values and not error):
            _check_in_range("Lumi", setting["inits"][0], (0.0, 10 * lumi))  # ROOT's range
            setting["fixed"] = True
        return setting

    def _setting(self, parameter: XmlParameter, indices: dict[str, int]) -> dict[str, Any]:
        """The setting of a parameter or vector. ``indices`` has those that the XML sets."""
        values, constant = list(parameter.values), list(parameter.constant)
        for name, index in indices.items():
            values[index] = self._values.get(name, values[index])
            constant[index] |= name in self._constant
            if constant[index]:
                _check_in_range(name, values[index], parameter.bounds)
        setting: dict[str, Any] = {"name": parameter.name}
        if parameter.is_stated or (any(constant) and not all(constant)):
            # pyhf's "fixed" holds for a whole vector, so equal bounds fix a part of one.
            setting["bounds"] = [
                [value, value] if is_constant and not all(constant) else list(parameter.bounds)
                for value, is_constant in zip(values, constant, strict=True)
            ]
        if parameter.is_stated or any(name in self._values for name in indices):
            setting["inits"] = values
        if all(constant):
            setting["fixed"] = True
        return setting

    def _unmatched_settings(
        self, names: list[str], root_names: list[str], pyhf_names: set[str]
    ) -> list[dict[str, Any]]:
        """Pass on the settings that match no parameter, in case a patch adds it.

        The model warns of those that are still unused. One that would act on a parameter in pyhf,
        although it does not in ROOT, is left out with a notice.
        """
        settings = {}
        for name in names:
            bare = name.removeprefix("alpha_")
            if bare in pyhf_names or bare in settings or name.startswith("gamma_"):
                sentence = (
                    f"As in ROOT, the <ParamSetting> of {name!r} has no effect, because no "
                    "parameter has that name. ROOT's names are such as "
                    f"{nearest(names[0], ['Lumi', *root_names], most=3)}."
                )
                self._notices.add("input-ignored", sentence, repr(name), key="unmatched setting")
                continue
            setting: dict[str, Any] = {"name": bare}
            if name in self._constant:
                setting["fixed"] = True
            if name in self._values:
                setting["inits"] = [self._values[name]]
            settings[bare] = setting
        return list(settings.values())


def _check_in_range(name: str, value: float, bounds: tuple[float, float]) -> None:
    """Refuse to hold a parameter outside its range, where ROOT would not leave it."""
    # pyhf's lower bound on a bin's factor is 1e-10, but a value of 0 is allowed too.
    low, high = round(bounds[0], 9), bounds[1]
    if not min(low, bounds[0]) <= value <= high:
        raise InputError(
            f"{name!r} is constant at {value:g}, outside its range of [{low:g}, {high:g}]. Give it "
            "a Val inside."
        )
