"""A table of cross sections: a row for each hypothesis, with its name, its value, and its error.

Without a header the columns stand in that order. With one they are known by their headings, so
that a column of masses or of relative errors is never taken for another.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Location, display_name
from pyhf_mfc.io.messages import listing
from pyhf_mfc.io.text.tables import LabelledRows, TextTable

_VALUE = re.compile(r"cross.?sec|x.?sec|^xs|sigma|σ", re.IGNORECASE)
_ERROR = re.compile(r"err|unc|delta|Δ|±|\+/?-|^d_?(?:xs|sigma|σ)|^up\b|^down\b", re.IGNORECASE)
_RELATIVE = re.compile(r"%|rel|per.?cent|frac", re.IGNORECASE)
_UNIT = re.compile(r"(?<![a-z])(?:[zafpnµμm]b|cm\^?[2²])(?![a-z])")


class CrossSections(NamedTuple):
    """What a table says."""

    by_name: dict[str, tuple[float, float]]
    """Each hypothesis' cross section and its error, which is 0 if none is given."""
    unit: str | None
    unused: list[str]
    """The headings of the other columns."""


def read_cross_sections(
    source: Location,
    coordinates: Mapping[str, Mapping[str, Any]],
    unit: str | None,
    decimal: str | None = None,
) -> CrossSections:
    """Read the rows of the hypotheses that ``coordinates`` has; if it is empty, all rows."""
    where, rows = display_name(source), TextTable(source, decimal).labelled_rows(coordinates)
    value, error = _columns(rows, where)
    stated = {
        found
        for place in {value, error or value}
        for found in _UNIT.findall(rows.headings[place] if rows.headings else "")
    }
    if len(units := stated | ({unit} if unit and _UNIT.fullmatch(unit) else set())) > 1:
        raise InputError(
            f"The header of {where} and the unit that was given name {listing(sorted(units))}. "
            "Nothing is converted, so give all in one unit."
        )
    errors = [0.0] * len(rows.labels) if error is None else rows.column(error).tolist()
    pairs = zip(rows.column(value).tolist(), errors, strict=True)
    by_name: dict[str, tuple[float, float]] = {}
    for name, pair in zip(rows.labels, pairs, strict=True):
        if by_name.setdefault(name, pair) != pair:
            raise InputError(f"{where} has two different rows for {name!r}. Remove one.")
    if not rows.headings and len(coordinates) > 1:
        _check_not_a_coordinate(by_name, coordinates, where)
    unused = [it for k, it in enumerate(rows.headings) if k not in (rows.label_place, value, error)]
    return CrossSections(by_name, unit or next(iter(stated), None), unused)


def _check_not_a_coordinate(
    by_name: dict[str, tuple[float, float]],
    coordinates: Mapping[str, Mapping[str, Any]],
    where: str,
) -> None:
    for label in next(iter(coordinates.values())):
        if all(coordinates[name][label] == value for name, (value, _) in by_name.items()):
            raise InputError(
                f"The first numbers in {where} are the values of {label!r}, and would be taken for "
                "cross sections. Remove that column, or add a header."
            )


def _columns(rows: LabelledRows, where: str) -> tuple[int, int | None]:
    """The place of the cross section, and that of its error if there is one."""
    places = [place for place in range(rows.width) if place != rows.label_place]
    if not rows.headings:
        if len(places) > 2:
            raise InputError(
                f"{where} has {rows.width} columns and no header. Keep only the name, the cross "
                "section and its error, or add a header; a decimal comma needs another separator."
            )
        return places[0], places[1] if len(places) > 1 else None
    errors = [it for it in places if _ERROR.search(rows.headings[it])]
    others = [it for it in places if it not in errors]
    values = [it for it in others if _VALUE.search(rows.headings[it])] or others
    if len(values) != 1 or len(errors) > 1:
        raise InputError(
            f"The columns of {where} are {listing(rows.headings)}. Call one of them 'cross "
            "section', and at most one 'error'."
        )
    if errors and _RELATIVE.search(heading := rows.headings[errors[0]]):
        raise InputError(
            f"The column {heading!r} of {where} looks like a relative error. Give the error in "
            "the unit of the cross section."
        )
    return values[0], errors[0] if errors else None
