"""Columns of a text or CSV table, whatever its separator and whatever stands above it."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.files import Location, decode, display_name, is_root, read_bytes
from pyhf_mfc.io.messages import brief, nearest
from pyhf_mfc.io.root import Chunk

# The name of the only column, where the caller names none.
SOLE_COLUMN = "the only column"

_SEPARATORS = "\t;|, "
_NO_SEPARATOR = "\0"
_MOST_TITLE_LINES = 200

_ROW_START = re.compile(
    r'[\s",;|]*[-+\u2212]?([.,]?\d|#|(nan|inf|n/?a|null|none)\b)', re.IGNORECASE
)
_FRACTION = re.compile(r"\d[.,]\d+\s*$")

_Line = tuple[int, str]


@dataclass(frozen=True)
class _Layout:
    separator: str
    names: list[str]
    first_row: int


class TextTable:
    """The lines of a text file that are not blank."""

    def __init__(self, source: Location, decimal: str | None) -> None:
        content, self._where = read_bytes(source), display_name(source)
        if is_root(content):
            raise InputError("A ROOT file cannot be read from a pipe. Give it as FILE:TREE.")
        # Numbers are ASCII in every code page, so what cannot be decoded does not matter.
        text = decode(content, self._where, errors="replace")
        if "\0" in text:
            raise InputError(f"{self._where} is neither text nor a ROOT file. Save it as CSV.")
        limits.check_limit(
            text.count("\n"), limits.EVENTS, "lines", where=self._where, remedy="Bin the events."
        )
        numbered = enumerate(text.split("\n"), start=1)
        self._lines = [it for it in numbered if it[1].strip(_SEPARATORS + '"\u00a0')]
        self._decimal = decimal

    def has_column(self, name: str) -> bool:
        """Whether a header has exactly this name, which need not be a valid expression."""
        return any(name in layout.names for layout in self._possible_headers())

    def read(self, names: list[str], notices: list[str]) -> Chunk:
        """The named columns. Without a header they are ``column1``, ``column2`` and so on."""
        layout = self._by_header(names) or self._by_position(names, notices)
        places = {name: layout.names.index(name) for name in names}
        cells: dict[str, list[str]] = {name: [] for name in names}
        numbers = []
        for number, row in self._rows(self._lines[layout.first_row :], layout.separator):
            if row == layout.names:
                continue  # Files that were joined repeat their header.
            if len(row) < len(layout.names) or any(row[len(layout.names) :]):
                raise InputError(
                    f"Line {number} of {self._where} has {len(row)} field(s), not "
                    f"{len(layout.names)}. Mend it; a decimal comma needs another separator."
                )
            numbers.append(number)
            for name, place in places.items():
                cells[name].append(row[place])
        # Semicolons mark a spreadsheet in which 1.234 may well be a thousand and more.
        usual = layout.separator != ";"
        columns = {
            name: parse_column(column, numbers, self._where, self._decimal, point_is_usual=usual)
            for name, column in cells.items()
        }
        # A named column may have NaNs that a cut removes.
        if (broken := np.flatnonzero(~np.isfinite(columns.get(SOLE_COLUMN, [])))).size:
            raise InputError(
                f"Line {numbers[broken[0]]} of {self._where} is NaN or infinite. Remove it."
            )
        return len(numbers), columns

    def _rows(self, lines: list[_Line], separator: str) -> Iterator[tuple[int, list[str]]]:
        lines = [it for it in lines if not _is_comment(it[1])]
        texts = (_prepare(text, separator) for _, text in lines)
        # Unless the reader is strict, an unclosed quote swallows the rows after it.
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            start = 0
            for row in reader:
                yield lines[start][0], [cell.strip() for cell in row]
                start = reader.line_num
        except csv.Error as error:
            raise InputError(
                f"Cannot split line {lines[start][0]} of {self._where}: {brief(error)}. "
                "Check its quotation marks."
            ) from error

    def _possible_headers(self) -> Iterator[_Layout]:
        for index, (_, text) in enumerate(self._lines[:_MOST_TITLE_LINES]):
            # numpy.savetxt writes its header as a comment.
            for line in dict.fromkeys((text.lstrip("# "), text)):
                for separator in _SEPARATORS + _NO_SEPARATOR:
                    if separator in line or separator == _NO_SEPARATOR:
                        yield _Layout(separator, _split(line, separator), index + 1)

    def _by_header(self, names: list[str]) -> _Layout | None:
        def heads_numbers(layout: _Layout) -> bool:
            below = self._next_row(layout.first_row)
            if below == len(self._lines):
                return False
            row = _split(self._lines[below][1], layout.separator)
            return len(row) == len(layout.names) and is_number(row[layout.names.index(names[0])])

        headers = [it for it in self._possible_headers() if set(names) <= set(it.names)]
        if not headers:
            return None
        # A title or a comment may mention the names too: the header is the last that fits the rows.
        fitting = [it for it in headers if heads_numbers(it)] or headers[-1:]
        # If the header is repeated further down, the rows above the repeat belong to the table.
        top = next(it for it in headers if it.names == fitting[0].names)
        above = [it for it in (*fitting, top) if it.first_row <= self._next_row(top.first_row)]
        header = max(above, key=lambda it: it.first_row)
        if twice := [name for name in names if header.names.count(name) > 1]:
            raise InputError(f"{self._where} has several columns {twice[0]!r}. Rename one.")
        return header

    def _next_row(self, start: int) -> int:
        rows = range(start, len(self._lines))
        return next((it for it in rows if not _is_comment(self._lines[it][1])), len(self._lines))

    def _first_row(self) -> int:
        """Where the titles end. A broken first row must be reported, not skipped as a title."""
        top = self._next_row(0)
        for index, (_, text) in enumerate(self._lines[top:], start=top):
            if not _is_comment(text) and (
                _ROW_START.match(text) or (index > top and _FRACTION.search(text))
            ):
                return index
        return len(self._lines)

    def _by_position(self, names: list[str], notices: list[str]) -> _Layout:
        first = self._first_row()
        titles = [text for _, text in self._lines[:first] if not _is_comment(text)]
        number, text = self._lines[first] if first < len(self._lines) else (0, "")
        separator = _separator_of(text, self._decimal)
        width = len(_split(text, separator))
        if names == [SOLE_COLUMN]:
            if not text:
                raise InputError(
                    f"No line of {self._where} starts with a number. Give --variable the name of "
                    "a column in its header."
                )
            if width > 1:
                raise InputError(
                    f"Line {number} of {self._where}, {brief(text, 40)!r}, has {width} columns. "
                    "Choose one with --variable, by its header or as column1; if it is one number "
                    "with a comma, give --decimal , or --decimal . for its decimal mark."
                )
            layout = _Layout(separator, names, first)
        else:
            layout = _Layout(separator, [f"column{it + 1}" for it in range(width)], first)
        if missing := [name for name in names if name not in layout.names]:
            known = [*_split(titles[-1], separator), *layout.names] if titles else layout.names
            wanted = next((name for name in missing if not self.has_column(name)), missing[0])
            raise InputError(
                f"{self._where} has no column {wanted!r}. "
                f"The nearest names: {nearest(wanted, known)}."
            )
        if titles:
            notices.append(
                f"{len(titles)} line(s) above the numbers in {self._where} were skipped; "
                f"the last is {brief(titles[-1], 40)!r}."
            )
        return layout


def _is_comment(text: str) -> bool:
    # A spreadsheet's errors, such as #N/A and #DIV/0!, are broken rows.
    return bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", text))


def _prepare(text: str, separator: str) -> str:
    return " ".join(text.split()) if separator == " " else text.strip(" ")


def _split(text: str, separator: str) -> list[str]:
    """The cells of one line, without the empty ones at its end."""
    line = _prepare(text[: csv.field_size_limit()], separator)
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator_of(text: str, decimal: str | None) -> str:
    """The separator in a row of numbers."""
    bare = re.sub(r'"[^"]*"', "0", text).strip()
    for separator in "\t;|":
        if separator in bare:
            return separator
    if re.search(r"[^,\s] +[^,\s]", bare) and re.fullmatch(r"[-+\d.,eE ]+", bare):
        return " "
    if decimal is not None and is_number(bare):
        return _NO_SEPARATOR
    return "," if "," in bare and decimal != "," else " "


_SPACES = " \u00a0\u202f'\u2019"


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212]?(?:{digits}(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)


_OTHER_MARK = {".": ",", ",": "."}
_GRAMMARS = {mark: _grammar(mark, other + _SPACES) for mark, other in _OTHER_MARK.items()}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(grammar.fullmatch(cell) for grammar in _GRAMMARS.values())


def parse_column(
    cells: list[str], lines: list[int], where: str, decimal: str | None, *, point_is_usual: bool
) -> Floats:
    """The numbers in the cells, which stand on ``lines``.

    Without ``decimal``, the mark is the one with which every cell is a number. If both fit, as for
    1.234, it is the point only where that is usual and no cell has a comma.
    """
    first_misfits = {
        mark: next((row for row, it in enumerate(cells) if not _GRAMMARS[mark].fullmatch(it)), None)
        for mark in decimal or ".,"
    }
    fitting = [mark for mark, row in first_misfits.items() if row is None]
    if not fitting:
        row = max(row for row in first_misfits.values() if row is not None)
        cause = "has another decimal mark" if is_number(cells[row]) else "is not a number"
        raise InputError(
            f"{brief(repr(cells[row]), 40)} on line {lines[row]} of {where} {cause}. "
            "Mend or remove it."
        )
    if len(fitting) > 1:
        for line, cell in zip(lines, cells, strict=True):
            if "," in cell or ("." in cell and not point_is_usual):
                raise InputError(
                    f"{cell!r} on line {line} of {where} may have a decimal mark or a thousands "
                    "separator. Give --decimal , or --decimal . to say which mark is decimal."
                )
    mark = fitting[0]
    plain = str.maketrans(f"{mark}\u2212", ".-", _OTHER_MARK[mark] + _SPACES)
    return np.array([float(cell.translate(plain)) for cell in cells])
