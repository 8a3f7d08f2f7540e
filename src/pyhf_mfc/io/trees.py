"""Columns of a TTree or an RNTuple, a chunk at a time."""

from collections.abc import Iterator
from typing import Any

import awkward as ak
import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.expressions import Values
from pyhf_mfc.io.messages import nearest
from pyhf_mfc.io.root import reading

_CHUNK_ENTRIES = 250_000

# The number of entries, and the columns' values.
Chunk = tuple[int, dict[str, Values]]


def read_chunks(tree: Any, names: list[str], where: str) -> Iterator[Chunk]:
    """The named columns only, as floats: flat in NumPy arrays and jagged in awkward ones."""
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
        yield stop - start, chunk


def _find_column(tree: Any, name: str, where: str) -> Any:
    try:
        return tree[name]
    except KeyError:
        names = nearest(name, tree.keys())
        raise InputError(f"{where} has no column {name!r}. The nearest names: {names}.") from None


def _as_floats(values: Any, entries: int, what: str) -> Values:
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
    # Lists of a fixed length would otherwise broadcast as NumPy does, across events.
    return ak.values_astype(ak.from_regular(values, axis=1), np.float64)


def weight_columns(tree: Any) -> list[str]:
    """The columns whose names suggest that they are event weights."""
    names: list[str] = tree.keys()
    return [name for name in names if "weight" in name.lower() or "wgt" in name.lower()]
