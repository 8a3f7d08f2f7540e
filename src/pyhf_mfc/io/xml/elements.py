"""The elements and attributes that ROOT's parser knows, and reading their values as it does."""

import math
from xml.etree.ElementTree import Element

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import Notices, brief, listing

_HISTOGRAM = "InputFile HistoPath HistoName"
# The attributes of each element: those of the DTD, and a few more that ROOT's parser takes.
_ATTRIBUTES = {
    "Combination": "OutputFilePrefix Mode",
    "Input": "",
    "Measurement": "Name Lumi LumiRelErr BinLow BinHigh Mode ExportOnly",
    "POI": "",
    "ParamSetting": "Val Const",
    "ConstraintTerm": "Type RelativeUncertainty",
    "Asimov": "Name FixParams",
    "Channel": f"Name {_HISTOGRAM}",
    "Data": f"Name {_HISTOGRAM}",
    "StatErrorConfig": "RelErrorThreshold ConstraintType",
    "Sample": f"Name NormalizeByTheory {_HISTOGRAM}",
    # HistoFile is pyhf's spelling of InputFile here. It is read, with a notice of its own.
    "StatError": f"Activate HistoFile {_HISTOGRAM}",
    "HistoSys": "Name InputFile HistoFileLow HistoPathLow HistoNameLow HistoFileHigh "
    "HistoPathHigh HistoNameHigh",
    "OverallSys": "Name Low High",
    "ShapeSys": f"Name ConstraintType {_HISTOGRAM}",
    "NormFactor": "Name Val Low High Const",
    "ShapeFactor": f"Name Const {_HISTOGRAM}",
}
_CHILDREN = {
    "Combination": "Input Measurement",
    "Measurement": "POI ParamSetting ConstraintTerm Asimov",
    "Channel": "Data StatErrorConfig Sample",
    "Sample": "StatError HistoSys OverallSys ShapeSys NormFactor ShapeFactor",
}
_IS_POISSON = {"Gaussian": False, "Gauss": False, "Poisson": True, "Pois": True}
_IS_TRUE = {"True": True, "true": True, "False": False, "false": False}


def note_unknown(element: Element, notices: Notices) -> None:
    """Add notices on the attributes and elements, at any depth, that are not read."""
    for key in element.attrib:
        # A name in braces belongs to another XML namespace, such as that of a schema's location.
        if key not in _ATTRIBUTES[element.tag].split() and not key.startswith("{"):
            subject = repr(f"{element.tag} {key}")
            sentence = (
                f"The XML has the unknown attribute {subject}, which ROOT refuses. It is "
                "ignored here; check its spelling."
            )
            notices.add("input-ignored", sentence, subject, key="unknown attribute")
    for child in element:
        if child.tag in _CHILDREN.get(element.tag, "").split():
            note_unknown(child, notices)
        else:
            sentence = (
                f"The XML has the unknown or misplaced element {child.tag!r}, which ROOT does not "
                "use either. It is ignored."
            )
            notices.add("input-ignored", sentence, repr(child.tag), key="unknown element")


def describe(element: Element) -> str:
    """What messages call an element."""
    name = element.get("Name")
    return f"The <{element.tag}> {name!r}" if name else f"A <{element.tag}>"


def required(element: Element, attribute: str) -> str:
    """The value of an attribute that the element must have."""
    if not (value := element.get(attribute)):
        raise InputError(f"{describe(element)} has no {attribute}. Add it.")
    return value


def number(element: Element, attribute: str) -> float:
    """A number that the element must have. ROOT would read "1,5" as 1, and text as 0."""
    text = required(element, attribute)
    try:
        # Python would pass over an underscore, at which ROOT stops reading.
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(
            f"{describe(element)} has {attribute}={brief(repr(text), 40)}. Write a number, with a "
            "decimal point."
        )
    return value


def is_true(element: Element, attribute: str, *, default: bool) -> bool:
    return _choice(element, attribute, _IS_TRUE, default)


def is_poisson(element: Element, *, default: bool) -> bool:
    """Whether the element's ConstraintType is Poisson, and not Gaussian."""
    return _choice(element, "ConstraintType", _IS_POISSON, default)


def _choice(element: Element, attribute: str, meanings: dict[str, bool], default: bool) -> bool:
    if (text := element.get(attribute)) is None:
        return default
    if text not in meanings:
        raise InputError(
            f"{describe(element)} has {attribute}={brief(repr(text), 40)}. Write one of "
            f"{listing(meanings)}."
        )
    return meanings[text]
