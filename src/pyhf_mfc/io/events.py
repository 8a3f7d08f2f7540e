"""Selecting events from trees and text tables, by a variable, a weight and a cut."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import awkward as ak
import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.files import Location, Source, check_distinct, expand
from pyhf_mfc.io.formulas.expressions import Chunk, Expression, check_formula
from pyhf_mfc.io.formulas.operators import Values
from pyhf_mfc.io.messages import Notices, brief, listing, warn_caller
from pyhf_mfc.io.root.files import is_root_file, is_tree, open_object
from pyhf_mfc.io.root.trees import columns_of, own_weight, read_chunks, weight_columns
from pyhf_mfc.io.text.tables import SOLE_COLUMN, TextTable


def read_events(
    source: Location | Sequence[Location],
    variable: str | Sequence[str] | None = None,
    *,
    cut: str | None = None,
    decimal: str | None = None,
) -> Floats:
    """Read one or several numbers for each event from TTrees, RNTuples or text tables.

    Args:
        source: ``"FILE:TREE"``, the path of a text or CSV file, or a list of these. FILE may be a
            pattern such as ``"run_*.root"``.
        variable: A column, or a formula of columns such as ``"sqrt(px^2 + py^2)"``, or a list of
            these, one for each dimension. It may be left out for a table of one column.
        cut: A formula that is true for the events to keep. By default all are kept.
        decimal: ``"."`` or ``","``, for a table in which a number such as 1,234 is ambiguous. By
            default the decimal mark is detected.

    Returns:
        An array of floats, in the order of the files and of their entries. Its shape is
        ``(events,)``, or ``(events, variables)`` if ``variable`` is a list.

    Raises:
        InputError: If an argument has the wrong type, a file, tree or column is missing or cannot
            be read, or a selected value is NaN or infinite.

    Warns:
        MFCWarning: If lines or entries were skipped, a tree has weights, which are not used, or no
            event was selected.

    Example:
        >>> import pathlib, tempfile
        >>> import pyhf_mfc as mfc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "events.csv")
        ...     _ = path.write_text("mass,pt\\n124.5,40\\n91.2,8\\n126.0,35\\n")
        ...     mfc.read_events(path, "mass", cut="pt > 10").tolist()
        ...     mfc.read_events(path, ["mass", "pt"], cut="pt > 10").tolist()
        [124.5, 126.0]
        [[124.5, 40.0], [126.0, 35.0]]
    """
    variables = _listed_variables(variable)
    check_formula("cut", cut)
    notations = (
        list(source) if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    )
    if wrong := [it for it in notations if not isinstance(it, str | os.PathLike)]:
        raise InputError(
            f"source holds {brief(repr(wrong[0]), 40)}, but must be a path, 'FILE:TREE' or a list "
            "of these."
        )
    notices = Notices()
    events = collect_events(notations, variables, cut, decimal, notices)
    warn_caller(notices)
    return events[:, 0] if isinstance(variable, str | None) else events


def _listed_variables(variable: object) -> list[str]:
    """Check the argument ``variable``, and return its formulae as a list."""
    if variable is None or isinstance(variable, str):
        return [] if variable is None else [variable]
    # A set is not taken, because the order of the variables is that of the axes.
    variables = list(variable) if isinstance(variable, Sequence) else []
    if not variables or not all(isinstance(it, str) for it in variables):
        raise InputError(
            f"variable is {brief(repr(variable), 40)}, but must be a formula in quotes, or a list "
            "of one or more."
        )
    return variables


def collect_events(
    notations: Sequence[Location],
    variables: Sequence[str],
    cut: str | None,
    decimal: str | None,
    notices: Notices,
) -> Floats:
    """Do the work of ``read_events``, but add the warnings to ``notices``, for the commands.

    The result has a column for each variable, or with no variables, the sole column of a table.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if not notations:
        raise InputError("The list of files is empty. Give at least one.")
    sources = [source for notation in notations for source in expand(notation)]
    check_distinct(sources)
    parts, count = [np.empty((0, len(variables) or 1))], 0
    for source in sources:
        if source.weight:
            raise InputError(f"Unbinned events have no weights. Drop the weight from {source}.")
        if is_root_file(source.path):
            chunks = _read_tree(source, variables, cut, notices)
        else:
            chunks = _read_table(source, variables, cut, decimal, notices)
        for columns in chunks:
            parts.append(np.column_stack(columns))
            count += len(parts[-1])
            remedy = "Cut harder, or bin them with `pyhf-mfc workspace`."
            limits.check_limit(count, limits.EVENTS, "events", where="The data", remedy=remedy)
    if count == 0:
        notices.add("input-suspect", f"No event was selected from {listing(map(str, sources))}.")
    return np.concatenate(parts)


def _read_tree(
    source: Source, variables: Sequence[str], cut: str | None, notices: Notices
) -> Iterator[list[Floats]]:
    """The selected values of each variable in one tree, a chunk at a time."""
    where = str(source)
    with open_object(source) as tree:
        if not is_tree(tree):
            raise InputError(
                f"{where} is a histogram, not events. Bins go to `pyhf-mfc workspace`."
            )
        if not variables:
            columns = listing(columns_of(tree))
            raise InputError(f"Choose a column of {where} with --variable: {columns}.")
        selection = Selection.parse(variables, None, cut)
        chunks = read_chunks(tree, selection.columns, where)
        yield from (values for values, _ in selection.apply(chunks, where, notices))
        if weights := weight_columns(tree) + ["TTree::SetWeight"] * (own_weight(tree) != 1):
            sentence = f"Each event of {where} counts once, whatever its {listing(weights)}."
            notices.add("input-ignored", sentence, where, key=("weights", *weights))


def _read_table(
    source: Source,
    variables: Sequence[str],
    cut: str | None,
    decimal: str | None,
    notices: Notices,
) -> Iterator[list[Floats]]:
    """The selected values of each variable in one text table."""
    where = str(source)
    if source.name:
        raise InputError(
            f"{source.path} is not a ROOT file, so has no object {source.name!r}. "
            "Give a table of events by its file name alone."
        )
    table = TextTable(source.path, decimal)
    if not variables and cut is not None:
        raise InputError(f"To cut on {where}, name the column to read with --variable.")
    selection = Selection.parse(table.quote_columns(variables) or [f"`{SOLE_COLUMN}`"], None, cut)
    chunk = table.read(selection.columns, notices)
    yield from (values for values, _ in selection.apply([chunk], where, notices))


@dataclass(frozen=True)
class Selection:
    """The variables and the weight to take from each event, and the cut that it must pass."""

    variables: tuple[Expression, ...]
    weight: Expression
    cut: Expression

    @classmethod
    def parse(cls, variables: Sequence[str], weight: str | None, cut: str | None) -> "Selection":
        """Parse the user's formulae. With no weight and no cut, every event counts once."""
        weighting, cutting = (Expression("1" if it is None else it) for it in (weight, cut))
        return cls(tuple(map(Expression, variables)), weighting, cutting)

    @property
    def columns(self) -> list[str]:
        """The columns that must be read."""
        expressions = (*self.variables, self.weight, self.cut)
        return list(dict.fromkeys(name for it in expressions for name in it.columns))

    def apply(
        self, chunks: Iterable[Chunk], where: str, notices: Notices
    ) -> Iterator[tuple[list[Floats], Floats]]:
        """For each chunk, give the variables and the weights of the entries that pass the cut.

        The notices are added only after the last chunk, so the caller must take them all.
        """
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
            # An event with no pt[1] is dropped. Any other NaN is a fault, and is refused below.
            for expression, variable in zip(self.variables, variables, strict=True):
                if expression.picks_element:
                    dropped[expression.text] += int(np.isnan(variable[keep]).sum())
                    keep &= ~np.isnan(variable)
            kept = [it[keep] for it in (*variables, weights)]
            for expression, its_values in zip((*self.variables, self.weight), kept, strict=True):
                if not np.isfinite(its_values).all():
                    raise InputError(
                        f"{expression.text!r} is NaN or infinite in entries of {where}. Correct "
                        f"them, or drop them with the cut 'isfinite({expression.text})'."
                    )
            *kept_variables, kept_weights = kept
            yield kept_variables, kept_weights
        for text, count in dropped.items():
            sentence = (
                f"{count:,} entries of {where} were dropped, because {text!r} is undefined in them."
            )
            if count:
                notices.add("input-ignored", sentence, where, key=("undefined", text))
        if flattened:
            sentence = (
                f"The variable is jagged in {where}, so every object counts as an independent "
                "event. An index, as in 'pt[0]', takes one for each event."
            )
            notices.add("input-assumed", sentence, where, key="jagged")

    def _per_object(self, values: list[Values], entries: int, where: str) -> list[Values]:
        """Flatten the variables, weight and cut to one entry for each object, such as a jet.

        A value that belongs to the whole event is repeated for each of its objects.
        """
        *variables, _weight, _cut = values
        if all(it.ndim < 2 for it in variables):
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
