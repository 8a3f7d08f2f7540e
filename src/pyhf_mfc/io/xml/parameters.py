"""The parameters of a model, by ROOT's names and by pyhf's.

ROOT calls the parameter of a systematic ``alpha_NAME``, and the factor of a bin
``gamma_NAME_bin_0``. pyhf calls both NAME, and so cannot have two of one NAME. The second of them
then keeps ROOT's prefix.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.xml.elements import required

# ROOT's prefix for the parameters of each element. NormFactor is first, because it has no prefix
# to fall back on, and so must be the first to choose its name.
_PREFIXES = {
    "NormFactor": "",
    "OverallSys": "alpha_",
    "HistoSys": "alpha_",
    "ShapeFactor": "gamma_",
    "ShapeSys": "gamma_",
    "StatError": "gamma_",
}


@dataclass
class XmlParameter:
    """A parameter, or a vector of them with one for each bin, as the channels define it.

    Attributes:
        name: Its name in pyhf.
        tag: The element that defines it. A HistoSys counts as an OverallSys: both use an α.
        values: The starting values; empty until the parameter is defined.
        constant: For each value, whether it is constant whatever the measurement says.
        bounds: The range of each value; by default that which ROOT gives a systematic.
        shape: For a vector, the number of bins on each axis.
        is_stated: Whether pyhf must be told the values and bounds, which are not its defaults.
    """

    name: str
    tag: str
    values: list[float] = field(default_factory=list)
    constant: list[bool] = field(default_factory=list)
    bounds: tuple[float, float] = (-5.0, 5.0)
    shape: tuple[int, ...] = ()
    is_stated: bool = False


class XmlParameters:
    """All parameters of the channels. ``by_root_name`` has a vector without its ``_bin_0``."""

    def __init__(self, channels: list[Element]) -> None:
        self.by_root_name: dict[str, XmlParameter] = {}
        # pyhf's name for the luminosity is always taken.
        self._pyhf_names = {"lumi"}
        for tag in _PREFIXES:
            for channel in channels:
                for element in channel.findall(f"Sample/{tag}"):
                    self._name(element, channel)

    def of(self, element: Element, channel: Element) -> XmlParameter | None:
        """The parameter of a modifier in this channel; None if the element is no modifier."""
        if element.tag not in _PREFIXES:
            return None
        return self.by_root_name[_names(element, channel)[0]]

    def elements(self) -> Iterator[tuple[str, XmlParameter, int]]:
        """For each scalar parameter: its name in ROOT, the vector that holds it, and its index."""
        for root_name, parameter in self.by_root_name.items():
            if not parameter.values:
                continue  # A <StatError> that is not activated has no parameters.
            for index, bins in enumerate(np.ndindex(*parameter.shape)):
                suffix = "_".join(("_bin", *map(str, bins))) if bins else ""
                yield root_name + suffix, parameter, index

    def _name(self, element: Element, channel: Element) -> None:
        """Give the element's parameter its name, unless it is shared and has one."""
        root_name, name = _names(element, channel)
        tag = "OverallSys" if element.tag == "HistoSys" else element.tag
        if (known := self.by_root_name.get(root_name)) and known.tag == tag:
            return
        name = root_name if name in self._pyhf_names else name
        if known or root_name == "Lumi" or name in self._pyhf_names:
            raise InputError(
                f"The parameter {root_name!r} of a <{element.tag}> has the name of the luminosity "
                "or of another kind of modifier. Rename it."
            )
        self._pyhf_names.add(name)
        parameter = self.by_root_name[root_name] = XmlParameter(name, tag)
        if tag == "OverallSys":
            parameter.values, parameter.constant = [0.0], [False]


def _names(element: Element, channel: Element) -> tuple[str, str]:
    """ROOT's name for the parameter of a modifier, and the one that pyhf's XML reader gives it."""
    if element.tag == "StatError":
        channel_name = required(channel, "Name")
        return f"gamma_stat_{channel_name}", f"staterror_{channel_name}"
    name = required(element, "Name")
    return _PREFIXES[element.tag] + name, name
