"""What the cells of a text table hold: numbers with either decimal mark, or units."""

import re

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import brief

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

# A common unit with its prefix and power, such as GeV, cm^2 or fb-1. The character U+FFFD stands
# for a µ or ° that was saved in another code page.
_UNIT = (
    r"(?:[afpnuµμ\ufffdmckMGT]?(?:eV(?:ee|nr)?|[mgsbVAKT]|Hz|rad|Bq)|c|PE|pe|ph[de]|ADC|deg|h|d|yr?"
    r"|[Ee]vents?|[Cc]ounts?|bin|a\.u\.|[%°\ufffd])(?:\^?-?\d|[²³]|⁻¹)?"
)
# Such units joined by / or *, or any words in brackets, or a sign for no unit.
_KNOWN_UNIT = re.compile(rf"(?:1/)?{_UNIT}(?:[/* ]{_UNIT})*|[\[(](?:-?|.*[^\W\d].*|%|1)[\])]|-?")
# Other words may be units too, unless they are or hold a number, or stand for a missing one.
_POSSIBLE_UNIT = re.compile(
    r"(?!(?:nan|inf(?:inity)?|n/?a|null|none|true|false)$)(?!.*\d[.,\d])(?:1/)?[^\W\d].*",
    re.IGNORECASE,
)


def are_known_units(cells: list[str]) -> bool:
    """Whether a row holds only known units, such as GeV or [cm]."""
    return all(map(_KNOWN_UNIT.fullmatch, cells)) and any(cell.strip("-") for cell in cells)


def may_be_units(cells: list[str]) -> bool:
    """Whether a row has words and no data, so that it may be one of units."""
    return any(map(_POSSIBLE_UNIT.fullmatch, cells)) and all(
        _KNOWN_UNIT.fullmatch(cell) or _POSSIBLE_UNIT.fullmatch(cell) for cell in cells
    )


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER_PATTERNS.values())


def parse_column(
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
        cause = "has another decimal mark" if is_number(cells[row]) else "is not a number"
        raise InputError(
            f"{brief(repr(cells[row]), 40)} on line {lines[row]} of {where} {cause}. "
            "Correct or remove it."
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
