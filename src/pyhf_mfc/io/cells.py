"""The cells of a text column to numbers, with a decimal point or a decimal comma."""

import re

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import brief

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
