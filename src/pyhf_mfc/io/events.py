"""The values of one variable, event by event, from trees and text tables."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.expressions import Expression, Values
from pyhf_mfc.io.files import Location, Source, check_distinct, expand
from pyhf_mfc.io.messages import listing, warn_caller
from pyhf_mfc.io.root import Chunk, is_root_file, is_tree, open_object, read_chunks, weight_columns
from pyhf_mfc.io.tables import SOLE_COLUMN, TextTable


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
    table = TextTable(source.path, decimal)
    if variable is None and cut is not None:
        raise InputError(f"To cut on {where}, name the column to read with --variable.")
    if variable is None or (not variable.isidentifier() and table.has_column(variable)):
        variable = f"`{variable or SOLE_COLUMN}`"
    selection = Selection.parse([variable], None, cut)
    chunk = table.read(selection.columns, notices)
    yield from (values for [values], _ in selection.apply([chunk], where, notices))


@dataclass(frozen=True)
class Selection:
    """What to take from each event."""

    variables: tuple[Expression, ...]
    weight: Expression
    cut: Expression

    @classmethod
    def parse(cls, variables: Sequence[str], weight: str | None, cut: str | None) -> "Selection":
        """Without a weight or a cut, every event counts once."""
        weighting, cutting = (Expression("1" if it is None else it) for it in (weight, cut))
        return cls(tuple(map(Expression, variables)), weighting, cutting)

    @property
    def columns(self) -> list[str]:
        """The columns that must be read."""
        expressions = (*self.variables, self.weight, self.cut)
        return list(dict.fromkeys(name for it in expressions for name in it.columns))

    def apply(
        self, chunks: Iterable[Chunk], where: str, notices: list[str]
    ) -> Iterator[tuple[list[Floats], Floats]]:
        """The variables and weights of the entries that pass. Notices are added at the end."""
        dropped: Counter[str] = Counter()
        flattened = False
        for entries, columns in chunks:
            values = [it(columns) for it in (*self.variables, self.weight, self.cut)]
            if any(it.ndim == 2 for it in values):
                values, flattened = self._per_object(values, entries, where), True
            else:
                values = [np.broadcast_to(it, entries) for it in values]
            *variables, weights, cut = values
            dropped[self.cut.text] += int(np.isnan(cut).sum())
            keep = (cut != 0) & ~np.isnan(cut)
            for expression, variable in zip(self.variables, variables, strict=True):
                if expression.picks:
                    dropped[expression.text] += int(np.isnan(variable[keep]).sum())
                    keep &= ~np.isnan(variable)
            kept = [it[keep] for it in (*variables, weights)]
            for expression, its_values in zip((*self.variables, self.weight), kept, strict=True):
                if not np.isfinite(its_values).all():
                    raise InputError(
                        f"{expression.text!r} is NaN or infinite in entries of {where}. Mend "
                        f"them, or drop them with the cut 'isfinite({expression.text})'."
                    )
            yield kept[:-1], kept[-1]
        notices += [
            f"{count:,} entries of {where} were dropped, because {text!r} is undefined in them."
            for text, count in dropped.items()
            if count
        ]
        if flattened:
            notices.append(
                f"The variable is jagged in {where}, so every object counts as an independent "
                "event. An index, as in 'pt[0]', takes one for each event."
            )

    def _per_object(self, values: list[Values], entries: int, where: str) -> list[Values]:
        if all(it.ndim < 2 for it in values[:-2]):
            raise InputError(
                f"The cut or weight is jagged in {where}, but the variable has one value for each "
                "event. Reduce it, as in 'pt[0] > 30' or 'sum(pt > 30) > 0'."
            )
        arrays = [it if it.ndim == 2 else np.broadcast_to(it, entries) for it in values]
        try:
            return [ak.to_numpy(ak.flatten(it)) for it in ak.broadcast_arrays(*arrays)]
        except ValueError as error:
            raise InputError(
                f"The variable, weight and cut are lists of different lengths in {where}. "
                "Reduce those of other collections, as in 'pt[0] > 30' or 'sum(pt > 30) > 0'."
            ) from error
