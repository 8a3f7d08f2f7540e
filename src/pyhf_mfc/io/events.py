"""The values of one variable, event by event, from trees and text tables."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.messages import listing, warn_caller
from pyhf_mfc.io.root import is_root_file, is_tree, open_object
from pyhf_mfc.io.selection import Selection
from pyhf_mfc.io.sources import Source, check_distinct, expand
from pyhf_mfc.io.tables import SOLE_COLUMN, Table
from pyhf_mfc.io.text import Location
from pyhf_mfc.io.trees import read_chunks, weight_columns


def read_events(
    source: Location | Sequence[Location],
    variable: str | None = None,
    *,
    cut: str | None = None,
    decimal: str | None = None,
) -> Floats:
    """Read one number for each event from TTrees, RNTuples or text tables.

    Args:
        source: ``"FILE:TREE"``, a text file, or a list of these. FILE may be a pattern.
        variable: A column, or an expression of columns. A table of one column needs none.
        cut: An expression that is true for the events to keep.
        decimal: ``"."`` or ``","``, for a table whose decimal mark is ambiguous.

    Returns:
        A one-dimensional array, in the order of the files.
    """
    notices: list[str] = []
    notations = [source] if isinstance(source, str | os.PathLike) else source
    events = collect_events(notations, variable, cut, decimal, notices)
    warn_caller(notices)
    return events


def collect_events(
    notations: Sequence[Location],
    variable: str | None,
    cut: str | None,
    decimal: str | None,
    notices: list[str],
) -> Floats:
    """``read_events``, with its warnings added to ``notices``."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if not notations:
        raise InputError("The list of files is empty. Give at least one.")
    sources = [source for notation in notations for source in expand(notation)]
    check_distinct(sources)
    parts, count = [np.empty(0)], 0
    for source in sources:
        if source.weight:
            raise InputError(f"Unbinned events have no weights. Drop the weight from {source}.")
        for part in _read(source, variable, cut, decimal, notices):
            parts.append(part)
            count += len(part)
            remedy = "Cut harder, or bin them with `pyhf-mfc workspace`."
            limits.check_limit(count, limits.EVENTS, "events", where="The data", remedy=remedy)
    if count == 0:
        notices.append(f"No event was selected from {listing(map(str, sources))}.")
    return np.concatenate(parts)


def _read(
    source: Source, variable: str | None, cut: str | None, decimal: str | None, notices: list[str]
) -> Iterator[Floats]:
    where = str(source)
    if is_root_file(source.path):
        with open_object(source) as tree:
            if not is_tree(tree):
                raise InputError(
                    f"{where} is a histogram, not events. Bins go to `pyhf-mfc workspace`."
                )
            if variable is None:
                raise InputError(
                    f"Choose a column of {where} with --variable: {listing(tree.keys())}."
                )
            selection = Selection.parse([variable], None, cut)
            chunks = read_chunks(tree, selection.columns, where)
            yield from (values for [values], _ in selection.apply(chunks, where, notices))
            if weights := weight_columns(tree):
                notices.append(
                    f"Each event of {where} counts once, whatever its {listing(weights)}."
                )
        return
    if source.name:
        raise InputError(
            f"{source.path} is not a ROOT file, so has no object {source.name!r}. "
            "Choose a column of a text file with --variable."
        )
    table = Table(source.path, decimal)
    if variable is None and cut is not None:
        raise InputError(f"To cut on {where}, name the column to read with --variable.")
    if variable is None or (not variable.isidentifier() and table.has_column(variable)):
        variable = f"`{variable or SOLE_COLUMN}`"
    selection = Selection.parse([variable], None, cut)
    chunk = table.read(selection.columns, notices)
    yield from (values for [values], _ in selection.apply([chunk], where, notices))
