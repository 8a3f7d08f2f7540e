"""What HistFactory XML can say and pyhf passes over, although it changes the likelihood."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing

_MODIFIERS = {"OverallSys", "NormFactor", "HistoSys", "StatError", "ShapeSys", "ShapeFactor"}
_ROOT_STAT_ERROR_CONFIG = {"ConstraintType": "Poisson", "RelErrorThreshold": "0.05"}
_SWITCHES = ("Activate", "Const", "NormalizeByTheory")


def check_supported(top: Element, where: str) -> None:
    """Refuse a configuration whose model pyhf would replace by an unrelated one."""
    if functions := [it.get("Name") for it in top.findall("Function")]:
        raise InputError(
            f"{where} defines {listing(functions)} by a <Function>, which pyhf would turn into "
            "free factors that do not depend on the parameter of interest. Use plain NormFactors."
        )
    if top.find("Measurement") is None:
        raise InputError(f"{where} has no <Measurement>. Add one that names the <POI>.")
    for poi in top.iter("POI"):
        if len(names := (poi.text or "").split()) > 1:
            raise InputError(f"A <POI> of {where} names {listing(names)}. Keep one.")


def ignored_by_pyhf(top: Element, channels: list[Element], measurement: str | None) -> list[str]:
    """Sentences on where the model of the chosen measurement differs from ROOT's."""
    chosen = [it for it in top.findall("Measurement") if measurement in (None, it.get("Name"))][:1]
    notices = [notice for it in chosen for notice in _in_measurement(it, channels)]
    notices += [*_in_statistical_errors(channels), *_in_modifiers(channels)]
    notices += [
        f'pyhf reads {key}="{value}" in a <{element.tag}> as false; write "True" if that is meant.'
        for root in (*chosen, *channels)
        for element in root.iter()
        for key, value in element.items()
        if key in _SWITCHES and value != "True" and value.lower() != "false"
    ]
    return list(dict.fromkeys(notices))


def _in_measurement(measurement: Element, channels: list[Element]) -> Iterator[str]:
    for term in measurement.findall("ConstraintTerm"):
        if term.get("Type") != "Gaussian":
            yield (
                f"pyhf ignores the {term.get('Type')} <ConstraintTerm> on "
                f"{listing((term.text or '').split())} and keeps a Gaussian constraint."
            )
    if {"BinLow", "BinHigh"} & set(measurement.attrib):
        yield "pyhf ignores BinLow and BinHigh of the measurement and fits every bin."
    lumi_settings = [
        it for it in measurement.findall("ParamSetting") if "Lumi" in (it.text or "").split()
    ]
    lumi_is_one = float(measurement.attrib["Lumi"]) == 1 and (
        any(it.get("Const") == "True" for it in lumi_settings)
        and all(float(it.get("Val") or 1) == 1 for it in lumi_settings)
    )
    unstated = [
        sample.get("Name")
        for channel in channels
        for sample in channel.findall("Sample")
        if "NormalizeByTheory" not in sample.attrib
    ]
    if unstated and not lumi_is_one:
        yield (
            f"ROOT scales {listing(unstated)} by the luminosity and its uncertainty, but pyhf "
            'does so only for samples that state NormalizeByTheory="True".'
        )


def _in_statistical_errors(channels: list[Element]) -> Iterator[str]:
    poisson, pruned = [], []
    for channel in channels:
        if any(it.get("Activate") == "True" for it in channel.iter("StatError")):
            settings = dict(_ROOT_STAT_ERROR_CONFIG)
            for config in channel.findall("StatErrorConfig"):
                settings |= config.attrib
            if settings["ConstraintType"].startswith("Pois"):
                poisson.append(channel.get("Name"))
            if settings["RelErrorThreshold"].strip("0. "):
                pruned.append(channel.get("Name"))
    if poisson:
        yield (
            f"pyhf constrains the MC statistical errors of {listing(poisson)} with a Gaussian, "
            'where ROOT uses a Poisson unless ConstraintType="Gaussian".'
        )
    if pruned:
        yield (
            f"pyhf keeps every MC statistical error of {listing(pruned)}, where ROOT drops those "
            "under RelErrorThreshold."
        )


def _in_modifiers(channels: list[Element]) -> Iterator[str]:
    modifiers = [modifier for channel in channels for modifier in channel.findall("Sample/*")]
    if unknown := [it.tag for it in modifiers if it.tag not in _MODIFIERS]:
        yield f"pyhf ignores the elements {listing(unknown)} of a sample."
    shapes = [it for it in modifiers if it.tag == "ShapeSys"]
    if gaussian := [
        it.get("Name") for it in shapes if it.get("ConstraintType") not in ("Poisson", "Pois")
    ]:
        yield (
            f"pyhf constrains the <ShapeSys> {listing(gaussian)} with a Poisson, where ROOT uses "
            'a Gaussian unless ConstraintType="Poisson".'
        )
    factors = [it for it in modifiers if it.tag == "ShapeFactor"]
    if shaped := [
        it.get("Name") for it in factors if it.get("HistoName") or it.get("Const") == "True"
    ]:
        yield f"pyhf ignores the initial shape and Const of the <ShapeFactor> {listing(shaped)}."
