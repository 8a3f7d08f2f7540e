"""Converting HistFactory XML and its ROOT files to a workspace.

``pyhf.readxml`` does the conversion. This module finds the files for it, has them checked first,
and turns its failures into messages that name the cause.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pyhf import readxml

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Location, decode, display_name, encoding_of, read_bytes
from pyhf_mfc.io.messages import brief, listing
from pyhf_mfc.io.xml.checks import check_histograms, check_supported, ignored_by_pyhf

# Turns a path in the XML into a local one, using the base folder and the mounts.
Resolver = Callable[[str], Path]


def read_histfactory(
    content: bytes,
    source: Location,
    basedir: Location | None,
    mounts: Sequence[tuple[Location, Location]],
    measurement: str | None,
) -> tuple[dict[str, Any], list[str]]:
    """Return the workspace of a top-level XML file, and notices on where pyhf differs from ROOT."""
    where = display_name(source)
    top = _parse(content, where, "Combination")
    check_supported(top, where)
    # pyhf would read a line break around a path, or between two names, as part of the name.
    for element in (*top.iter("Input"), *top.iter("ParamSetting")):
        text = element.text or ""
        element.text = text.strip() if element.tag == "Input" else " ".join(text.split())
    inputs = [element.text for element in top.findall("Input") if element.text]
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
    channels = _read_channels(inputs, resolve)
    notices = [notice for channel in channels for notice in check_histograms(channel, resolve)]
    with _quiet_reader(where):
        document = BytesIO(ElementTree.tostring(top))
        workspace = readxml.parse(document, base, mounted, validation_as_error=False)
    return workspace, notices + ignored_by_pyhf(top, channels, measurement)


def _parse(content: bytes, where: str, tag: str) -> Element:
    """Parse an XML document, whose outermost element must be ``tag``."""
    try:
        # Without a byte-order mark, the encoding is the one that the XML declares.
        text = content if encoding_of(content) == "utf-8" else decode(content, where)
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"{where} is not a well-formed XML document: {brief(error)}. Mend it there, or give "
            "the file with the <Combination>."
        ) from error
    if root.tag != tag:
        raise InputError(
            f"{where} holds a <{root.tag}>, not a <{tag}>. The workspace is the HistFactory file "
            "with the <Combination>, and each of its <Input> files has a <Channel>."
        )
    return root


def _read_channels(inputs: list[str], resolve: Resolver) -> list[Element]:
    """The <Channel> element of each input file."""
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


@contextmanager
def _quiet_reader(where: str) -> Iterator[None]:
    """Prepare for a call of pyhf's reader, and turn its failures into ``InputError``.

    Its log is switched off, since our notices say the same. Its cache of open files is emptied
    before and after, so that a file that has changed is read afresh and none stays open.
    """
    log = logging.getLogger(readxml.__name__)
    was_disabled, log.disabled = log.disabled, True
    readxml.clear_filecache()
    try:
        # Without Sumw2, pyhf takes the square root of every bin, even a negative one whose error
        # it does not need.
        with np.errstate(invalid="ignore"):
            yield
    except KeyError as error:
        raise InputError(
            f"An element of {where} or its channels lacks {brief(error)}. Add it."
        ) from error
    except Exception as error:  # pyhf's errors have no common base.
        raise InputError(f"pyhf cannot convert {where}: {brief(error, 300)}.") from error
    finally:
        log.disabled = was_disabled
        for file, _ in vars(readxml)["__FILECACHE__"].values():
            file.close()
        readxml.clear_filecache()
