"""Columns of numbers from a text or CSV table.

The user states no format, so it is worked out from the file. If a line near the top holds the names
of all wanted columns, that is the header, and it reveals the separator. Otherwise the table starts
at the first line that looks like numbers, and its columns are called ``column1``, ``column2`` and
so on. Whatever stands above the table is called a title, and is skipped, as is a row of units below
the header. If a column leaves it open whether a comma is decimal, as 1,234 does, the user must say.
"""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice, zip_longest

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.files import Location, decode, display_name, is_root, read_bytes
from pyhf_mfc.io.formulas.expressions import Chunk
from pyhf_mfc.io.messages import Notices, brief, listing, nearest
from pyhf_mfc.io.text.cells import are_known_units, is_number, may_be_units, parse_column

# The caller asks for this name to read a table that has only one column.
SOLE_COLUMN = "the only column"

_SEPARATORS = "\t;|, "
# Splitting at this leaves each line whole, since a file that holds it is refused.
_NO_SEPARATOR = "\0"
# The header is looked for in this many lines, since each is split at every separator to test it.
_MOST_TITLE_LINES = 200

# A row of data starts with a number, or with what programs write for a missing one.
_ROW_START = re.compile(
    r'[\s",;|]*[-+\u2212]?([.,]?\d|#|(nan|inf|n/?a|null|none)\b)', re.IGNORECASE
)
# A row that starts with a text label is recognised by a decimal number at its end.
_ENDS_IN_DECIMAL = re.compile(r"\d[.,]\d+\s*$")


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

    def places(self, name: str) -> list[int]:
        """The columns that have this name, or if none has, those that differ in letter case."""
        exact = [place for place, it in enumerate(self.names) if it == name]
        return exact or [place for place, it in enumerate(self.names) if it.lower() == name.lower()]

    def has_all(self, names: list[str]) -> bool:
        return all(map(self.places, names))


@dataclass(frozen=True)
class LabelledRows:
    """Rows that are known by a label, such as a name, and whose other cells may be numbers."""

    labels: list[str]
    label_place: int
    width: int
    headings: list[str]
    """For each column its header, and its unit if a row has those; empty without a header."""
    column: Callable[[int], Floats]
    """Gives the numbers at one place of the rows."""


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
        """Whether a header has this name, which need not be a valid expression."""
        return any(layout.places(name) for layout in self._possible_headers())

    def quote_columns(self, formulae: Sequence[str]) -> list[str]:
        """Put backticks around each that is a column's name but no formula, as "mass [GeV]" is."""
        return [
            f"`{it}`" if not it.isidentifier() and self.has_column(it) else it for it in formulae
        ]

    def read(self, names: list[str], notices: Notices) -> Chunk:
        """The named columns. Without a header they are ``column1``, ``column2`` and so on."""
        header = self._layout_from_header(names)
        layout = header or self._layout_without_header(names, notices)
        units = self._units_below(header, names) if header else None
        if units and not are_known_units(units):
            sentence = (
                f"The row {listing(units)} below the header of {self._where} was taken for units, "
                "and skipped."
            )
            notices.add("input-assumed", sentence, self._where, key=("units", *units))
        places = {name: layout.places(name)[0] for name in names}
        cells: dict[str, list[str]] = {name: [] for name in names}
        numbers, follows_header = [], True
        for number, row in self._rows(self._lines[layout.first_row :], layout.separator):
            # Files that were joined repeat their header and its units.
            is_units = follows_header and units and _without_empty_end(row) == units
            if (follows_header := row == layout.names) or is_units:
                continue
            if len(row) < len(layout.names) or any(row[len(layout.names) :]):
                raise InputError(
                    f"Line {number} of {self._where} has {len(row)} field(s), not "
                    f"{len(layout.names)}. Correct it; a decimal comma needs another separator."
                )
            numbers.append(number)
            for name, place in places.items():
                cells[name].append(row[place])
        # Semicolons suggest a language with decimal commas, in which 1.234 may mean 1234.
        usual = layout.separator != ";"
        columns = {
            name: parse_column(column, numbers, self._where, self._decimal, point_is_usual=usual)
            for name, column in cells.items()
        }
        # Only an unnamed column is checked here: the user may cut away the NaNs of a named one.
        if (broken := np.flatnonzero(~np.isfinite(columns.get(SOLE_COLUMN, [])))).size:
            raise InputError(
                f"Line {numbers[broken[0]]} of {self._where} is NaN or infinite. Remove it."
            )
        return Chunk(len(numbers), columns)

    def labelled_rows(self, labels: Collection[str]) -> LabelledRows:
        """The rows that have one of these labels; without labels, all that have text and numbers.

        The first such row reveals the separator and the column of labels.
        """
        index, separator, place = self._first_labelled(labels)
        first = _split(self._text(index), separator)
        rows = [
            (number, _without_empty_end(row))
            for number, row in self._rows(self._lines[index:], separator)
            if not labels or (len(row) > place and row[place] in labels)
        ]
        # The header and its units are the rows of words above the rows that have numbers.
        above = (_split(text.lstrip("# "), separator) for _, text in self._lines[:index][::-1])
        words = [*islice(dropwhile(lambda row: any(map(is_number, row)), above), 2)]
        has_units = words and (are_known_units(words[0]) or not "".join(words[0]).strip("-"))
        header = words[::-1] if has_units else words[:1]
        if separator == " ":
            header = [_with_units_attached(row) for row in header]
        width = max(len(row) for _, row in rows)
        headings = [" ".join(it).strip() for it in zip_longest(*header, fillvalue="")]
        if separator == " " and len(headings) > width:
            raise InputError(
                f"The line above the numbers in {self._where} has {len(headings)} words for "
                f"{width} columns. Give each column a heading of one word, or use commas."
            )
        # A line above that has one cell is a title.
        headings = headings if len(headings) > 1 else []
        expected = min(len(first), len(headings) or width)
        for number, row in rows:
            if len(row) != expected:
                raise InputError(
                    f"Line {number} of {self._where} has {len(row)} field(s), not {expected}. "
                    "Correct it; a decimal comma needs another separator."
                )

        def column(at: int) -> Floats:
            cells, numbers = [row[at] for _, row in rows], [number for number, _ in rows]
            usual = separator != ";"
            return parse_column(cells, numbers, self._where, self._decimal, point_is_usual=usual)

        return LabelledRows([row[place] for _, row in rows], place, width, headings, column)

    def _first_labelled(self, labels: Collection[str]) -> tuple[int, str, int]:
        """The index of the first line with a label and a number, its separator, and that place."""
        for index, (_, text) in enumerate(self._lines):
            for separator in () if _is_comment(text) else _SEPARATORS:
                row = _split(text, separator)
                for place, cell in enumerate(row if labels else row[:1]):
                    others = map(is_number, row[:place] + row[place + 1 :])
                    if (cell in labels and any(others)) if labels else (row[1:] and all(others)):
                        return index, separator, place
        wanted = f"one of the names {listing(labels)}" if labels else "a name"
        raise InputError(f"No row of {self._where} has {wanted} and a number. Add those rows.")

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
            if self._units_below(layout, names):
                below = self._next_row(below + 1)
            if below == len(self._lines):
                return False
            row = _split(self._text(below), layout.separator)
            return len(row) == len(layout.names) and is_number(row[layout.places(names[0])[0]])

        headers = [it for it in self._possible_headers() if it.has_all(names)]
        if not headers:
            return None
        # A title or a comment may mention the names too, so prefer lines with numbers below them.
        fitting = [it for it in headers if has_numbers_below(it)] or headers[-1:]
        # Joined files repeat their header, so start at its first copy in order to lose no rows. Of
        # several candidates that stand above the same first row, the lowest is the header.
        top = next(it for it in headers if it.names == fitting[0].names)
        above = [it for it in (*fitting, top) if it.first_row <= self._next_row(top.first_row)]
        header = max(above, key=lambda it: it.first_row)
        for name in names:
            if len(places := header.places(name)) > 1:
                fitting_names = [header.names[place] for place in places]
                is_repeated = len(set(fitting_names)) < len(places)
                raise InputError(
                    f"{self._where} has several columns that fit {name!r}: "
                    f"{listing(fitting_names)}. "
                    + ("Rename one." if is_repeated else "Write the one that is meant exactly.")
                )
        return header

    def _units_below(self, header: _Layout, names: list[str]) -> list[str] | None:
        """The cells of the row below the header, if they are units and not data."""
        if (below := self._next_row(header.first_row)) == len(self._lines):
            return None
        row = _split(self._text(below), header.separator)
        # Where the row has the wanted names too, the line above it may be a title.
        is_header = _Layout(header.separator, row, below + 1).has_all(names)
        is_units = are_known_units(row) or (may_be_units(row) and not is_header)
        return row if is_units and len(row) <= len(header.names) else None

    def _text(self, index: int) -> str:
        _, text = self._lines[index]
        return text

    def _next_row(self, start: int) -> int:
        """The index of the first line from ``start`` on that is no comment, or else of the end."""
        rows = range(start, len(self._lines))
        return next((it for it in rows if not _is_comment(self._text(it))), len(self._lines))

    def _first_row(self) -> int:
        """The index of the first line below the titles.

        Any line that looks like data counts, so that a broken first row is reported, not skipped.
        """
        top = self._next_row(0)
        for index, (_, text) in enumerate(self._lines[top:], start=top):
            if not _is_comment(text) and (
                _ROW_START.match(text) or (index > top and _ENDS_IN_DECIMAL.search(text))
            ):
                return index
        return len(self._lines)

    def _layout_without_header(self, names: list[str], notices: Notices) -> _Layout:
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
        if missing := [name for name in names if not layout.places(name)]:
            # The header is the last line above the numbers, or the one before a row of units.
            known = [cell for it in titles[-2:] for cell in _split(it, separator)] + layout.names
            wanted = next((name for name in missing if not self.has_column(name)), missing[0])
            raise InputError(
                f"{self._where} has no column {wanted!r}. "
                f"The nearest names: {nearest(wanted, known)}."
            )
        if titles:
            # Titles that differ only in a number, such as that of the run, get one notice.
            title = re.sub(r"[-+]?\d[\d.,]*", "", titles[-1])
            sentence = (
                f"{len(titles)} line(s) above the numbers in {self._where} were skipped; "
                f"the last is {brief(titles[-1], 40)!r}."
            )
            notices.add("input-ignored", sentence, self._where, key=("title", title))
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
    return _without_empty_end([cell.strip() for cell in next(reader, [])])


def _with_units_attached(words: list[str]) -> list[str]:
    """Join a word in brackets to the one before it, as in "mass [GeV]"."""
    return re.split(r" (?![\[(])", " ".join(words))


def _without_empty_end(cells: list[str]) -> list[str]:
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _separator_of(text: str, decimal: str | None) -> str:
    """Work out the separator from one row of numbers."""
    bare = re.sub(r'"[^"]*"', "0", text).strip()
    for separator in "\t;|":
        if separator in bare:
            return separator
    # Spaces between numbers, with no comma beside them, separate columns as in "1,5 2,5".
    if re.search(r"[^,\s] +[^,\s]", bare) and re.fullmatch(r"[-+\d.,eE ]+", bare):
        return " "
    if decimal is not None and is_number(bare):
        return _NO_SEPARATOR
    return "," if "," in bare and decimal != "," else " "
