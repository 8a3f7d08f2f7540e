"""The columns of a *tree*, which is a TTree or an RNTuple, and the weight of a whole TTree."""

from collections.abc import Iterator
from typing import Any

import awkward as ak
import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.formulas.expressions import Chunk
from pyhf_mfc.io.formulas.operators import Values
from pyhf_mfc.io.messages import listing, nearest
from pyhf_mfc.io.root.files import reading

# Trees are read this many entries at a time. More would take more memory, and fewer more calls.
_CHUNK_ENTRIES = 250_000


def read_chunks(tree: Any, names: list[str], where: str) -> Iterator[Chunk]:
    """Read the named columns a chunk at a time, so that a tree of any size fits in memory."""
    with reading(where):
        known = columns_of(tree)
        places = {name: known[_full_name(tree, name, list(known), where)] for name in names}
        columns = {name: (tree[path], leaf) for name, (path, leaf) in places.items()}
        entries = tree.num_entries
    for start in range(0, entries, _CHUNK_ENTRIES):
        stop = min(start + _CHUNK_ENTRIES, entries)
        chunk = {}
        for name, (column, leaf) in columns.items():
            with reading(f"{name!r} of {where}"):
                values = column.array(entry_start=start, entry_stop=stop, array_cache=None)
                values = values[leaf] if leaf else values
            chunk[name] = _as_floats(values, stop - start, f"The column {name!r} of {where}")
        yield Chunk(stop - start, chunk)


def columns_of(tree: Any) -> dict[str, tuple[str, str | None]]:
    """By its full name, each column's branch or field, and its leaf if the branch has several."""
    columns: dict[str, tuple[str, str | None]] = {path: (path, None) for path in tree.keys()}  # noqa: SIM118
    for path, branch in tree.items() if _is_ttree(tree) else ():
        if branch.classname == "TBranch":
            leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
            for leaf in leaves if leaves != [branch.name] else ():
                columns.setdefault(f"{path}.{leaf}", (path, leaf if len(leaves) > 1 else None))
    return columns


def _full_name(tree: Any, name: str, known: list[str], where: str) -> str:
    """The column that a formula means. Its leading parts, and its letter case, may be left open."""
    fitting = [name] if name in known else _ending_in(name, {it: it for it in known})
    has_friends = False
    if not fitting and _is_ttree(tree):
        # ROOT would take an alias or a friend's column, so one in another case must not stand in.
        if name in tree.aliases:
            raise InputError(
                f"{name!r} is an alias in {where}, and aliases are not followed. Write "
                f"({tree.aliases[name]}) in its place."
            )
        # uproot skips a tree's list of friends, but the file names every class that it holds.
        has_friends = "TFriendElement" in tree.file.streamers
    if not fitting and not has_friends:
        fitting = _ending_in(name.lower(), {it: it.lower() for it in known})
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise InputError(f"In {where}, {name!r} may be {listing(fitting)}. Write one in full.")
    friends = " Friend trees, which this file has, are not read: copy their columns into the tree."
    raise InputError(
        f"{where} has no column {name!r}. The nearest names: {nearest(name, known)}."
        + friends * has_friends
    )


def _ending_in(name: str, spellings: dict[str, str]) -> list[str]:
    """The columns that are spelt like this, or else end so. uproot's / is ROOT's dot."""
    name = name.replace("/", ".")
    dotted = {column: it.replace("/", ".") for column, it in spellings.items()}
    whole = [column for column, it in dotted.items() if it == name]
    return whole or [column for column, it in dotted.items() if it.endswith(f".{name}")]


def _is_ttree(tree: Any) -> bool:
    return bool(tree.has_member("fWeight"))


def own_weight(tree: Any) -> float:
    """The factor of ``TTree::SetWeight``, by which ``TTree::Draw`` multiplies every weight."""
    return float(tree.member("fWeight")) if _is_ttree(tree) else 1.0


def weight_columns(tree: Any) -> list[str]:
    """The columns whose names suggest that they are event weights."""
    return [name for name in columns_of(tree) if "weight" in name.lower() or "wgt" in name.lower()]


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
