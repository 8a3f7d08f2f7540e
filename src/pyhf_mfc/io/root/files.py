"""ROOT files: opening them, finding a histogram or tree, and reading a tree's columns.

A *tree* is a TTree or an RNTuple. uproot does the reading, so ROOT need not be installed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
import uproot

from pyhf_mfc.errors import InputError, MFCError
from pyhf_mfc.io.files import ROOT_SIGNATURE_LENGTH, Source, is_root
from pyhf_mfc.io.formulas.expressions import Chunk
from pyhf_mfc.io.formulas.operators import Values
from pyhf_mfc.io.messages import brief, listing, nearest

TREE_CLASSES = {"TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple"}
HISTOGRAM_CLASSES = {f"TH{dimensions}{kind}" for dimensions in "123" for kind in "CSILFD"}
# Trees are read this many entries at a time. More would take more memory, and fewer more calls.
_CHUNK_ENTRIES = 250_000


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
        class_name = _class_of(directory, source.name)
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
    usable = [name for name, kind in classes.items() if kind in TREE_CLASSES | HISTOGRAM_CLASSES]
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


def read_chunks(tree: Any, names: list[str], where: str) -> Iterator[Chunk]:
    """Read the named columns a chunk at a time, so that a tree of any size fits in memory."""
    with reading(where):
        columns = {name: _find_column(tree, name, where) for name in names}
        entries = tree.num_entries
    for start in range(0, entries, _CHUNK_ENTRIES):
        stop = min(start + _CHUNK_ENTRIES, entries)
        chunk = {}
        for name, column in columns.items():
            with reading(f"{name!r} of {where}"):
                values = column.array(entry_start=start, entry_stop=stop, array_cache=None)
            chunk[name] = _as_floats(values, stop - start, f"The column {name!r} of {where}")
        yield Chunk(stop - start, chunk)


def _find_column(tree: Any, name: str, where: str) -> Any:
    """The branch of a TTree, or the field of an RNTuple, that has this name in any letter case."""
    try:
        return tree[name]
    except KeyError:
        fitting = [it for it in tree.keys() if it.lower() == name.lower()]  # noqa: SIM118
        if len(fitting) == 1:
            return tree[fitting[0]]
        names = nearest(name, tree.keys())
        raise InputError(f"{where} has no column {name!r}. The nearest names: {names}.") from None


def _as_floats(values: Any, entries: int, what: str) -> Values:
    """Convert a column to floats: a NumPy array if it is flat, an awkward array if jagged.

    Missing values become NaN. Strings, records and lists of lists are refused.
    """
    if len(values) != entries:
        raise InputError(f"{what} has fewer entries than its tree. Write the file again.")
    inner = values.type.content
    if values.ndim == 2:
        inner = inner.content
    if isinstance(inner, ak.types.OptionType):
        values, inner = ak.fill_none(values, np.nan, axis=-1), inner.content
    if values.ndim > 2 or not isinstance(inner, ak.types.NumpyType):
        raise InputError(
            f"{what} holds {values.type.content}. Use a number, or a list of numbers, per event."
        )
    if values.ndim == 1:
        return np.asarray(ak.to_numpy(values), dtype=float)
    # Lists of a fixed length are made jagged too. Otherwise awkward would follow NumPy's rules, and
    # match a column with one value an event with the lists' elements instead of with the events.
    return ak.values_astype(ak.from_regular(values, axis=1), np.float64)


def weight_columns(tree: Any) -> list[str]:
    """The columns whose names suggest that they are event weights."""
    names: list[str] = tree.keys()
    return [name for name in names if "weight" in name.lower() or "wgt" in name.lower()]
