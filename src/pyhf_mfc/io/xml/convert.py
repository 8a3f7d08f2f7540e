"""Finding and parsing the files of a HistFactory configuration, and making a workspace of them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pyhf import readxml

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Location, decode, display_name, encoding_of, read_bytes
from pyhf_mfc.io.messages import Notices, brief, listing
from pyhf_mfc.io.xml.channels import ChannelReader
from pyhf_mfc.io.xml.elements import is_true, note_unknown, required
from pyhf_mfc.io.xml.lookup import HistogramFiles, Resolver
from pyhf_mfc.io.xml.measurements import MeasurementReader
from pyhf_mfc.io.xml.parameters import XmlParameters


def read_histfactory(
    content: bytes,
    source: Location,
    basedir: Location | None,
    mounts: Sequence[tuple[Location, Location]],
    measurement: str | None,
    clipped: bool,
) -> tuple[dict[str, Any], Notices]:
    """Return the workspace of a top-level XML file, and notices for the chosen measurement.

    ``clipped`` says that the model will clip each sample at zero, as ROOT does.
    """
    where = display_name(source)
    top = _parse(content, where, "Combination")
    if functions := [it.get("Name") for it in top.findall("Function")]:
        raise InputError(
            f"{where} defines {listing(functions)} by a <Function>, which pyhf cannot express. "
            "Use plain NormFactors."
        )
    if top.find("Measurement") is None:
        raise InputError(f"{where} has no <Measurement>. Add one that names the <POI>.")
    inputs = [path for it in top.findall("Input") if (path := (it.text or "").strip())]
    if not inputs:
        raise InputError(f"{where} has no <Input>. Add one for each channel's XML file.")
    mounted = [(Path(local).absolute(), Path(in_xml)) for local, in_xml in mounts]
    base = Path(basedir) if basedir is not None else _find_base(source, inputs, mounted)
    resolve: Resolver = readxml.resolver_factory(base, mounted)
    if missing := [str(resolve(path)) for path in inputs if not resolve(path).is_file()]:
        raise InputError(
            f"{where} refers to {listing(missing)}, which is not there. Give --basedir the folder "
            "where its paths start, or replace a part of them with --mount LOCAL:IN_XML."
        )
    return _convert(top, _read_channels(inputs, resolve), resolve, measurement, clipped)


def _convert(
    top: Element, channels: list[Element], resolve: Resolver, measurement: str | None, clipped: bool
) -> tuple[dict[str, Any], Notices]:
    notices = Notices()
    for root in (top, *channels):
        note_unknown(root, notices)
    names = [required(it, "Name") for it in top.findall("Measurement")]
    # A name that is not here is refused later, since a patch may still add it.
    chosen = names.index(measurement) if measurement in names else 0
    measurements = [
        MeasurementReader(element, notices if index == chosen else Notices())
        for index, element in enumerate(top.findall("Measurement"))
    ]
    parameters = XmlParameters(channels)
    # All measurements share the channels, so one that needs the luminosity gives it to all.
    lumi_matters = any(it.lumi_matters for it in measurements)
    with HistogramFiles(resolve, notices) as files:
        # The first place of a parameter defines it, and ROOT joins the channels by their names.
        read = {
            channel: ChannelReader(channel, files, parameters, notices, lumi_matters, clipped)
            for channel in sorted(channels, key=lambda it: required(it, "Name"))
        }
    _note_data_driven_samples(channels, measurements[chosen], notices)
    readers = [read[channel] for channel in channels]
    workspace = {
        "measurements": [it.convert(parameters) for it in measurements],
        "channels": [{"name": it.name, "samples": it.samples} for it in readers],
        "observations": [{"name": it.name, "data": it.observed} for it in readers],
        "version": "1.0.0",
    }
    return workspace, notices


def _note_data_driven_samples(
    channels: list[Element], measurement: MeasurementReader, notices: Notices
) -> None:
    """Add a notice on samples with NormalizeByTheory="False", which the luminosity scales too."""
    for sample in (it for channel in channels for it in channel.findall("Sample")):
        if not is_true(sample, "NormalizeByTheory", default=True) and measurement.lumi_floats:
            subject = repr(sample.get("Name"))
            sentence = (
                f"As in ROOT 6.40, the luminosity and its uncertainty also scale {subject}, in "
                'spite of NormalizeByTheory="False". To spare a sample, set LumiRelErr="0" and '
                "give the others an <OverallSys>."
            )
            notices.add("input-ignored", sentence, subject, key="NormalizeByTheory")


def _parse(content: bytes, where: str, tag: str) -> Element:
    """Parse an XML document, whose outermost element must be ``tag``."""
    try:
        # Without a byte-order mark, the encoding is the one that the XML declares.
        text = content if encoding_of(content) == "utf-8" else decode(content, where)
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"{where} is not a well-formed XML document: {brief(error)}. Correct it there, or give "
            "the file with the <Combination>."
        ) from error
    if root.tag != tag:
        raise InputError(
            f"{where} holds a <{root.tag}>, not a <{tag}>. The workspace is the HistFactory file "
            "with the <Combination>, and each of its <Input> files has a <Channel>."
        )
    return root


def _read_channels(inputs: list[str], resolve: Resolver) -> list[Element]:
    return [_parse(read_bytes(path), str(path), "Channel") for path in map(resolve, inputs)]


def _find_base(source: Location, inputs: list[str], mounts: list[tuple[Path, Path]]) -> Path:
    """Find the folder from which the XML's relative paths lead to its channel and ROOT files.

    The XML's own folder, those above it and the current folder are tried. If two of them lead to
    different files, the user must choose.
    """
    above = [] if os.fspath(source) == "-" else Path(source).absolute().parents
    with_channels = []
    complete: dict[tuple[Path, ...], Path] = {}
    for base in (*above, Path.cwd()):
        resolve = readxml.resolver_factory(base, mounts)
        if not all(resolve(path).is_file() for path in inputs):
            continue
        with_channels.append(base)
        histogram_files = [
            path
            for channel in _read_channels(inputs, resolve)
            for element in channel.iter()
            for key, path in element.items()
            if "File" in key and path
        ]
        files = tuple(resolve(path).resolve() for path in dict.fromkeys(inputs + histogram_files))
        if all(file.is_file() for file in files):
            complete.setdefault(files, base)
    if len(complete) > 1:
        raise InputError(
            f"The paths in {display_name(source)} lead to different files from "
            f"{listing(map(str, complete.values()))}. Choose one folder with --basedir."
        )
    # If no folder has every file, prefer one with the channels: the error then names the ROOT file.
    return next(iter([*complete.values(), *with_channels]), Path())
