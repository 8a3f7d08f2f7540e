"""Parsing the files of a HistFactory configuration, and making a workspace of them."""

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Location, decode, display_name, encoding_of, read_bytes
from pyhf_mfc.io.messages import Notices, brief, listing
from pyhf_mfc.io.xml.channels import ChannelReader
from pyhf_mfc.io.xml.elements import is_true, note_unknown, required
from pyhf_mfc.io.xml.lookup import HistogramFiles
from pyhf_mfc.io.xml.measurements import MeasurementReader
from pyhf_mfc.io.xml.parameters import XmlParameters
from pyhf_mfc.io.xml.paths import Paths


def read_histfactory(
    content: bytes,
    source: Location,
    basedir: Location | None,
    mounts: Sequence[tuple[Location, Location]],
    measurement: str | None,
    poi: str | None,
    clipped: bool,
) -> tuple[dict[str, Any], Notices]:
    """Return the workspace of a top-level XML file, and notices for the chosen measurement.

    ``poi`` settles which of several in a <POI> is meant. ``clipped`` says that the model will clip
    each sample at zero, as ROOT does.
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
    notices = Notices()
    paths = Paths(source, basedir, mounts, notices)
    channels = [_parse(read_bytes(it), str(it), "Channel") for it in map(paths.local, inputs)]
    return _convert(top, channels, paths, notices, measurement, poi, clipped), notices


def _convert(
    top: Element,
    channels: list[Element],
    paths: Paths,
    notices: Notices,
    measurement: str | None,
    poi: str | None,
    clipped: bool,
) -> dict[str, Any]:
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
    with HistogramFiles(paths, notices) as files:
        # The first place of a parameter defines it, and ROOT joins the channels by their names.
        read = {
            channel: ChannelReader(channel, files, parameters, notices, lumi_matters, clipped)
            for channel in sorted(channels, key=lambda it: required(it, "Name"))
        }
    _note_data_driven_samples(channels, measurements[chosen], notices)
    readers = [read[channel] for channel in channels]
    return {
        "measurements": [it.convert(parameters, poi) for it in measurements],
        "channels": [{"name": it.name, "samples": it.samples} for it in readers],
        "observations": [{"name": it.name, "data": it.observed} for it in readers],
        "version": "1.0.0",
    }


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
