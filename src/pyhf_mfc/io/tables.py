"""Columns of numbers from a text or CSV table.

The user states no format, so it is worked out from the file. If a line near the top holds the names
of all wanted columns, that is the header, and it reveals the separator. Otherwise the table starts
at the first line that looks like numbers, and its columns are called ``column1``, ``column2`` and
so on. Whatever stands above the table is called a title, and is skipped. If a column leaves it open
whether a comma is decimal, as 1,234 does, the user must say.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.expressions import Chunk
from pyhf_mfc.io.files import Location, decode, display_name, is_root, read_bytes
from pyhf_mfc.io.messages import brief, nearest

# The caller asks for this name to read a table that has only one column.
SOLE_COLUMN = "the only column"

_SEPARATORS = "\t;|, "
# Splitting at this leaves each line whole, since a file that holds it is refused.
_NO_SEPARATOR = "\0"
# The header is looked for in this many lines, which spares splitting every row in every way.
_MOST_TITLE_LINES = 200

# A row of data starts with a number, or with what programs write for a missing one.
_ROW_START = re.compile(
    r'[\s",;|]*[-+\u2212]?([.,]?\d|#|(nan|inf|n/?a|null|none)\b)', re.IGNORECASE
)
# A row that starts with a text label is recognised by a decimal number at its end.
_ENDS_IN_DECIMAL = re.compile(r"\d[.,]\d+\s*$")

# Spaces and apostrophes may group thousands, and so may the sign that is not the decimal mark.
_GROUPING_SIGNS = " \u00a0\u202f'\u2019"
_OTHER_SIGN = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """The pattern of a number that has this decimal mark, and may have grouped thousands."""
    grouping = _OTHER_SIGN[decimal] + _GROUPING_SIGNS
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212]?(?:{digits}(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)


_NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}


# The number of a line in the file, counting from 1, and its text. A table may have millions of
# lines, and plain tuples are quicker to make than named ones.
_Line = tuple[int, str]


@dataclass(frozen=True)
class _Layout:
    """One way to read a table.

    ``names`` has a name for each column, and ``first_row`` is an index into the lines that are not
    blank.
    """

    separator: str
    names: list[str]
    first_row: int


class TextTable:
    """A text file whose columns can be read. ``decimal`` is the user's decimal mark, if given."""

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
        # A spreadsheet writes an empty row as a line of nothing but separators and quotes.
        blank = _SEPARATORS + '"\u00a0'
        self._lines = [(number, line) for number, line in numbered if line.strip(blank)]
        self._decimal = decimal

    def has_column(self, name: str) -> bool:
        """Whether a header has exactly this name, which need not be a valid expression."""
        return any(name in layout.names for layout in self._possible_headers())

    def read(self, names: list[str], notices: list[str]) -> Chunk:
        """The named columns. Without a header they are ``column1``, ``column2`` and so on."""
        layout = self._layout_from_header(names) or self._layout_without_header(names, notices)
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
        # Semicolons suggest a language with decimal commas, in which 1.234 may mean 1234.
        usual = layout.separator != ";"
        columns = {
            name: _parse_column(column, numbers, self._where, self._decimal, point_is_usual=usual)
            for name, column in cells.items()
        }
        # Only an unnamed column is checked here: the user may cut away the NaNs of a named one.
        if (broken := np.flatnonzero(~np.isfinite(columns.get(SOLE_COLUMN, [])))).size:
            raise InputError(
                f"Line {numbers[broken[0]]} of {self._where} is NaN or infinite. Remove it."
            )
        return Chunk(len(numbers), columns)

    def _rows(self, lines: list[_Line], separator: str) -> Iterator[tuple[int, list[str]]]:
        """Split the lines into cells, skipping comments, and give each row with its line number."""
        lines = [(number, text) for number, text in lines if not _is_comment(text)]
        numbers = [number for number, _ in lines]
        texts = (_trim_spaces(text, separator) for _, text in lines)
        # Unless the reader is strict, an unclosed quote swallows the rows after it.
        reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            start = 0
            for row in reader:
                yield numbers[start], [cell.strip() for cell in row]
                start = reader.line_num
        except csv.Error as error:
            raise InputError(
                f"Cannot split line {numbers[start]} of {self._where}: {brief(error)}. "
                "Check its quotation marks."
            ) from error

    def _possible_headers(self) -> Iterator[_Layout]:
        """Each line near the top, split at each separator that it holds, as a possible header."""
        for index, (_, text) in enumerate(self._lines[:_MOST_TITLE_LINES]):
            # numpy.savetxt writes its header as a comment.
            for line in dict.fromkeys((text.lstrip("# "), text)):
                for separator in _SEPARATORS + _NO_SEPARATOR:
                    if separator in line or separator == _NO_SEPARATOR:
                        yield _Layout(separator, _split(line, separator), index + 1)

    def _layout_from_header(self, names: list[str]) -> _Layout | None:
        """The layout that a header with all of ``names`` gives; None if there is no such header."""

        def has_numbers_below(layout: _Layout) -> bool:
            below = self._next_row(layout.first_row)
            if below == len(self._lines):
                return False
            row = _split(self._text(below), layout.separator)
            return len(row) == len(layout.names) and _is_number(row[layout.names.index(names[0])])

        headers = [it for it in self._possible_headers() if set(names) <= set(it.names)]
        if not headers:
            return None
        # A title or a comment may mention the names too, so prefer lines with numbers below them.
        fitting = [it for it in headers if has_numbers_below(it)] or headers[-1:]
        # Joined files repeat their header, so start at its first copy in order to lose no rows. Of
        # several candidates that stand above the same first row, the lowest is the header.
        top = next(it for it in headers if it.names == fitting[0].names)
        above = [it for it in (*fitting, top) if it.first_row <= self._next_row(top.first_row)]
        header = max(above, key=lambda it: it.first_row)
        if twice := [name for name in names if header.names.count(name) > 1]:
            raise InputError(f"{self._where} has several columns {twice[0]!r}. Rename one.")
        return header

    def _text(self, index: int) -> str:
        """The text of the line at this index among those that are not blank."""
        _, text = self._lines[index]
        return text

    def _next_row(self, start: int) -> int:
        """The index of the first line from ``start`` on that is no comment, or else of the end."""
        rows = range(start, len(self._lines))
        return next((it for it in rows if not _is_comment(self._text(it))), len(self._lines))

    def _first_row(self) -> int:
        """The index of the first line below the titles.

        The test is generous, so that a broken first row is reported and not skipped as a title.
        """
        top = self._next_row(0)
        for index, (_, text) in enumerate(self._lines[top:], start=top):
            if not _is_comment(text) and (
                _ROW_START.match(text) or (index > top and _ENDS_IN_DECIMAL.search(text))
            ):
                return index
        return len(self._lines)

    def _layout_without_header(self, names: list[str], notices: list[str]) -> _Layout:
        """The layout that the first row of numbers gives, with columns named by their position."""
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
    """Whether the line starts with #, unless that is a spreadsheet's error such as #DIV/0!.

    Such a row must be reported as broken, not skipped.
    """
    return bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", text))


def _trim_spaces(text: str, separator: str) -> str:
    """Strip the spaces around a line. Where spaces are the separator, a run counts as one."""
    return " ".join(text.split()) if separator == " " else text.strip(" ")


def _split(text: str, separator: str) -> list[str]:
    """The cells of one line, without the empty ones at its end."""
    line = _trim_spaces(text[: csv.field_size_limit()], separator)
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator_of(text: str, decimal: str | None) -> str:
    """Work out the separator from one row of numbers."""
    bare = re.sub(r'"[^"]*"', "0", text).strip()
    for separator in "\t;|":
        if separator in bare:
            return separator
    # Spaces between numbers, with no comma beside them, separate columns as in "1,5 2,5".
    if re.search(r"[^,\s] +[^,\s]", bare) and re.fullmatch(r"[-+\d.,eE ]+", bare):
        return " "
    if decimal is not None and _is_number(bare):
        return _NO_SEPARATOR
    return "," if "," in bare and decimal != "," else " "


def _is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER_PATTERNS.values())


def _parse_column(
    cells: list[str], lines: list[int], where: str, decimal: str | None, *, point_is_usual: bool
) -> Floats:
    """Convert the cells of a column to numbers. ``lines`` are their line numbers, for messages.

    Unless ``decimal`` is given, the decimal mark is the one with which every cell is a number. Both
    may fit, as they do for 1.234. The point is then taken if ``point_is_usual`` and no cell has a
    comma; otherwise the user must say which is meant.
    """
    # For each possible decimal mark, the first row that is not a number with it; None if all are.
    first_misfits = {
        sign: next(
            (row for row, it in enumerate(cells) if not _NUMBER_PATTERNS[sign].fullmatch(it)), None
        )
        for sign in decimal or ".,"
    }
    fitting = [sign for sign, row in first_misfits.items() if row is None]
    if not fitting:
        row = max(row for row in first_misfits.values() if row is not None)
        cause = "has another decimal mark" if _is_number(cells[row]) else "is not a number"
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
    sign = fitting[0]
    plain = str.maketrans(f"{sign}\u2212", ".-", _OTHER_SIGN[sign] + _GROUPING_SIGNS)
    return np.array([float(cell.translate(plain)) for cell in cells])
