"""ROOT files: opening them, and finding a histogram or tree.

A *tree* is a TTree or an RNTuple. uproot does the reading, so ROOT need not be installed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import uproot

from pyhf_mfc.errors import InputError, MFCError
from pyhf_mfc.io.files import ROOT_SIGNATURE_LENGTH, Source, is_root
from pyhf_mfc.io.messages import brief, listing, nearest
from pyhf_mfc.io.root.drawings import CONTAINERS, contents

TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}
HISTOGRAM_CLASSES = {f"TH{dimensions}{kind}" for dimensions in "123" for kind in "CSILFD"}


@contextmanager
def reading(where: object) -> Iterator[None]:
    """Turn any failure inside the block into an ``InputError``.

    A damaged file can make uproot raise nearly any kind of exception.
    """
    try:
        yield
    except (MFCError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {where}: {brief(error)}. If the file is damaged or was not closed, "
            "copy or write it again."
        ) from error


def is_root_file(path: str) -> bool:
    """Whether this is a ROOT file on disk. A pipe is left unread, as it can be read only once."""
    if path == "-" or not Path(path).is_file():
        return False
    with reading(path), Path(path).open("rb") as file:
        return is_root(file.read(ROOT_SIGNATURE_LENGTH))


@contextmanager
def open_file(path: str) -> Iterator[Any]:
    """Open a ROOT file and give its top directory. A truncated file is refused."""
    if not is_root_file(path):
        raise InputError(f"{path} is not a ROOT file on disk. Check the path, and unpack it.")
    # uproot is given an open file, since it would split a path at its colons or take it for a URL.
    with Path(path).open("rb") as stream:
        size = Path(path).stat().st_size
        with reading(path):
            file = uproot.ReadOnlyFile(stream, object_cache=None, array_cache=None)
        with file:
            if size < file.fEND:
                raise InputError(
                    f"{path} is truncated: it has {size:,} of {file.fEND:,} bytes. Copy it again."
                )
            with reading(path):
                directory = file.root_directory
            yield directory


def find_object(directory: Any, source: Source) -> Any:
    """The histogram or tree that the source names. If it has several cycles, the last is used."""
    with reading(source):
        parts = source.name.split("/")
        for path in ("/".join(parts[:end]) for end in range(1, len(parts) + 1)):
            if (class_name := _class_of(directory, path)) in CONTAINERS:
                return _drawn_histogram(directory, path, source)
        if class_name in TREE_CLASSES | HISTOGRAM_CLASSES:
            found = directory[source.name]
            if is_tree(found):
                # An RNTuple reads its header on first use. Do so now, to report any damage here.
                found.keys()
            return found
        if class_name is None or class_name.startswith("TDirectory"):
            raise _not_found(directory, source)
    if class_name.startswith("Roo"):
        raise InputError(
            f"{source} is a {class_name}, which only ROOT can read. Give `pyhf-mfc interval` the "
            "HistFactory XML it was made from (Measurement::PrintXML writes it), or save its "
            "histograms as TH1 objects."
        )
    raise InputError(f"{source} is a {class_name}. Give a TH1, TH2, TH3, TTree or RNTuple.")


def _drawn_histogram(directory: Any, path: str, source: Source) -> Any:
    """A histogram in a stack or canvas. The pads and stacks on the way to it may be left out."""
    inside = [it for it in contents(directory, path) if it[1].classname in HISTOGRAM_CLASSES]
    ending = source.name.removeprefix(path)
    fitting = [it for it in inside if it[0] == source.name] or [
        it for it in inside if ending and it[0].endswith(ending)
    ]
    # One histogram may be drawn twice, as for its error band.
    if len({id(histogram) for _, histogram in fitting}) == 1:
        return fitting[0][1]
    if fitting:
        raise InputError(
            f"{source} fits {len(fitting)} histograms, at {listing(it for it, _ in fitting)}. Give "
            "the whole path, or save each under a name of its own."
        )
    raise InputError(
        f"{source} names no histogram of counts in the {_class_of(directory, path)} {path!r}. "
        f"Choose among those that it holds: {nearest(source.name, [it for it, _ in inside])}."
    )


def _class_of(directory: Any, path: str) -> str | None:
    """The ROOT class of an object, found without reading it; None if there is no such object."""
    folder, _, name = path.rpartition("/")
    try:
        class_name: str = (directory[folder] if folder else directory).key(name).fClassName
    except (AttributeError, KeyError):
        return None
    return class_name


def _not_found(directory: Any, source: Source) -> InputError:
    """The error for a missing object, which lists the usable objects in the file."""
    classes = directory.classnames(cycle=False)
    kinds = {*TREE_CLASSES, *HISTOGRAM_CLASSES, *CONTAINERS}
    usable = [name for name, kind in classes.items() if kind in kinds]
    note = " Its RooWorkspace needs ROOT." if "RooWorkspace" in classes.values() else ""
    if not source.name:
        return InputError(f"Write {source.path}:OBJECT, with one of {listing(usable)}.{note}")
    return InputError(
        f"{source.path} has no histogram or tree {source.name!r}. "
        f"The nearest names: {nearest(source.name, usable)}.{note}"
    )


@contextmanager
def open_object(source: Source) -> Iterator[Any]:
    """Open the source's file and give the histogram or tree that it names."""
    with open_file(source.path) as directory:
        yield find_object(directory, source)


def is_tree(found: Any) -> bool:
    """Whether an object from ``open_object`` is a tree and not a histogram."""
    return hasattr(found, "num_entries")
