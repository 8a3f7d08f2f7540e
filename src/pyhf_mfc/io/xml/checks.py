"""Finding where pyhf would read HistFactory XML differently from ROOT.

pyhf passes over several things that change the likelihood, and looks histograms up by rules of its
own. Where it would read the wrong histogram or build an unrelated model, the file is refused.
Smaller differences become notices. docs/files.md has the list.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Source
from pyhf_mfc.io.histograms import Histogram, from_root
from pyhf_mfc.io.messages import listing
from pyhf_mfc.io.root import find_object, is_tree, open_file, reading

# The elements of a <Sample> that pyhf understands.
_MODIFIERS = {"OverallSys", "NormFactor", "HistoSys", "StatError", "ShapeSys", "ShapeFactor"}
# What ROOT assumes for a channel that has no <StatErrorConfig>.
_ROOT_STAT_ERROR_CONFIG = {"ConstraintType": "Poisson", "RelErrorThreshold": "0.05"}
# The attributes that pyhf takes as true only if they are exactly "True".
_SWITCHES = ("Activate", "Const", "NormalizeByTheory")


@dataclass(frozen=True)
class _Reference:
    """One histogram that the XML names.

    Attributes:
        file: The ROOT file, as the XML gives it.
        pyhf_folder: The folder in that file where pyhf looks. For a modifier, pyhf does not fall
            back on the folder of the sample.
        name: The histogram's name.
        root_folder: The folder where ROOT looks, which does fall back on that of the sample.
        has_yields: Whether it holds the data or a sample's nominal yields, and not a modifier's.
        supplies_errors: Whether its own errors are used as the sample's MC statistical errors.
    """

    file: str
    pyhf_folder: str
    name: str
    root_folder: str
    has_yields: bool = False
    supplies_errors: bool = False


def check_histograms(channel: Element, resolve: Callable[[str], Path]) -> list[str]:
    """Check that a channel's histograms exist, are binned alike, and are those that ROOT reads.

    Returns notices about their contents.
    """
    notices, with_flow = [], []
    first: Histogram | None = None
    with ExitStack() as stack:
        opened: dict[Path, tuple[Any, set[str]]] = {}
        for reference in _references(channel):
            path = resolve(reference.file)
            if not path.is_file():
                raise InputError(
                    f"Channel {channel.get('Name')!r} reads {reference.name!r} from {path}, which "
                    "is not there. Check InputFile, or give --basedir or --mount LOCAL:IN_XML."
                )
            if path not in opened:
                directory = stack.enter_context(open_file(str(path)))
                with reading(path):
                    opened[path] = directory, set(directory.keys(cycle=False))
            histogram = _read(reference, str(path), *opened[path])
            first = first or histogram
            first.check_same_bins(histogram)
            if not reference.has_yields:
                continue
            if histogram.values[[0, -1]].any():
                with_flow.append(reference.name)
            if (histogram.contents < 0).any():
                notices.append(f"{histogram.where} has a negative bin, which is used as it is.")
            if reference.supplies_errors and histogram.error_notice:
                notices.append(
                    f"{histogram.where} has no Sumw2, so its <StatError> is the square root of "
                    "each yield, which is right only for unweighted events."
                )
    if with_flow:
        notices.append(
            f"In channel {channel.get('Name')!r}, the underflow or overflow of "
            f"{listing(with_flow)} is filled and is left out, as in ROOT."
        )
    return notices


def _read(reference: _Reference, path: str, directory: Any, names: set[str]) -> Histogram:
    """Read a histogram, unless pyhf would read another than ROOT. ``names`` lists the file."""
    by_root = f"{reference.root_folder.strip('/')}/{reference.name}".lstrip("/")
    # pyhf looks for the name at the top of the file first, and only then in the folder.
    by_pyhf = (
        reference.name
        if reference.name in names
        else f"{reference.pyhf_folder.strip('/')}/{reference.name}"
    )
    if by_root in names and by_pyhf != by_root:
        remedy = "Write that whole path as its histogram name in the XML"
        raise InputError(
            f"pyhf would not read {by_root!r} in {path}, but {by_pyhf.lstrip('/')!r}. {remedy}."
        )
    source = Source(path, by_pyhf if by_pyhf in names else by_root)
    found = find_object(directory, source)
    if is_tree(found) or len(found.axes) != 1:
        raise InputError(
            f"{source} is a {found.classname}, and pyhf reads only one-dimensional histograms "
            "from XML. Unroll it to a TH1, or use `pyhf-mfc workspace`."
        )
    with reading(source):
        return from_root(found, str(source))


def _references(channel: Element) -> Iterator[_Reference]:
    """Every histogram that a channel names, for its data, its samples and their modifiers."""
    data = channel.find("Data")
    if data is None or not data.get("HistoName"):
        raise InputError(f"Channel {channel.get('Name')!r} has no <Data> with a HistoName. Add it.")
    for sample in (data, *channel.findall("Sample")):
        file = sample.get("InputFile", channel.get("InputFile", ""))
        folder = sample.get("HistoPath", channel.get("HistoPath", ""))
        errors = [it for it in sample.findall("StatError") if it.get("Activate") == "True"]
        own_errors = any(not it.get("HistoName") for it in errors)
        yield _Reference(
            file,
            folder,
            _required_attribute(sample, "HistoName"),
            folder,
            has_yields=True,
            supplies_errors=own_errors,
        )
        # For each histogram that a modifier names: the modifier, the attribute that gives its file,
        # and the suffix of its attributes, as in HistoNameLow.
        lookups = [
            *((it, "HistoFile", "") for it in errors if it.get("HistoName")),
            *((it, "InputFile", "") for it in sample.findall("ShapeSys")),
            *(
                (it, "HistoFile", end)
                for it in sample.findall("HistoSys")
                for end in ("Low", "High")
            ),
        ]
        for modifier, file_key, end in lookups:
            its_file = modifier.get(file_key + end, file)
            if file_key + end not in modifier.attrib and modifier.get("InputFile", file) != file:
                raise InputError(
                    f"pyhf ignores the InputFile of a <{modifier.tag}> in sample "
                    f"{sample.get('Name')!r}. Give that file as {file_key + end}."
                )
            yield _Reference(
                its_file,
                modifier.get(f"HistoPath{end}", ""),
                _required_attribute(modifier, f"HistoName{end}"),
                modifier.get(f"HistoPath{end}", folder),
            )


def _required_attribute(element: Element, attribute: str) -> str:
    """The value of an attribute that the element must have."""
    if not (name := element.get(attribute)):
        raise InputError(f"The <{element.tag}> {element.get('Name')!r} has no {attribute}. Add it.")
    return name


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
    """Notices on where pyhf's model for the chosen measurement differs from ROOT's."""
    chosen = [it for it in top.findall("Measurement") if measurement in (None, it.get("Name"))][:1]
    notices = [notice for it in chosen for notice in _measurement_notices(it, channels)]
    notices += [*_statistical_error_notices(channels), *_modifier_notices(channels)]
    notices += [
        f'pyhf reads {key}="{value}" in a <{element.tag}> as false; write "True" if that is meant.'
        for root in (*chosen, *channels)
        for element in root.iter()
        for key, value in element.items()
        if key in _SWITCHES and value != "True" and value.lower() != "false"
    ]
    return list(dict.fromkeys(notices))


def _measurement_notices(measurement: Element, channels: list[Element]) -> Iterator[str]:
    """Notices on a measurement's constraint terms, bin range and luminosity."""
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


def _statistical_error_notices(channels: list[Element]) -> Iterator[str]:
    """Notices on <StatErrorConfig>, which pyhf ignores."""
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


def _modifier_notices(channels: list[Element]) -> Iterator[str]:
    """Notices on the modifiers that pyhf ignores, or treats differently from ROOT."""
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
