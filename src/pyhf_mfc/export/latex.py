"""A LaTeX table of the limits, which needs no package."""

import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import groupby

from pyhf_mfc.export import description
from pyhf_mfc.export.tables import (
    BAND,
    LOWER,
    UPPER,
    Column,
    discovery_test,
    hypotheses,
    limits_by_method,
    theory_column,
)
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.result.summary import extra_digits, printable, to_error
from pyhf_mfc.plot.theory import Theory
from pyhf_mfc.studies.scan.result import ScanResult

# A table cannot break across pages, so a longer one is continued in another.
_ROWS_PER_PAGE = 40
# With more columns, the table needs the smaller font to fit the width of an article.
_MOST_COLUMNS = 10
_STARRED = " A star marks an upper limit that the power constraint has raised."
_SPECIAL = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    # After the end of a row, LaTeX would take these for arguments of \\.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "µ": r"$\mu$",
}
# LaTeX has no command for the other Greek letters, which look like Latin ones.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
# The accents that LaTeX's default fonts have: all common ones but the ogonek.
_ACCENTS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"


def escaped(text: str) -> str:
    """Make LaTeX print a text as it is written. A sign that it lacks is given by its number."""

    def one(sign: str) -> str:
        if sign in _SPECIAL:
            return _SPECIAL[sign]
        if sign in _GREEK:
            name = unicodedata.name(sign).split()[-1].replace("LAMDA", "LAMBDA")
            return f"$\\{name.capitalize() if sign.isupper() else name.lower()}$"
        letter, *marks = list(unicodedata.normalize("NFD", sign))
        is_accented = sign < "\u0180" and letter.isascii() and set(marks) <= set(_ACCENTS)
        return sign if is_accented or sign in "ßæÆøØłŁ" else f"(U+{ord(sign):04X})"

    # Two hyphens would become a dash.
    return re.sub(r"-(?=-)", "-{}", "".join(map(one, printable(text))))


def latex_table(scan: ScanResult, theory: Theory | None, *, is_single: bool) -> str:
    """Return the table, with a row for each hypothesis; of a single result, for each method."""
    methods = limits_by_method(scan)
    caption = " ".join([description.method(scan), *description.largest_excess(scan)])
    if theory:
        methods = {name: [it.times(theory) for it in columns] for name, columns in methods.items()}
        unit = f" in {theory.unit}" if theory.unit else ""
        caption = f"Cross sections{unit}: each limit is multiplied by the theory's. {caption}"
    cells = {
        name: {it.name: _cells(scan, it) for it in columns} for name, columns in methods.items()
    }
    for row, point in enumerate(scan.points):
        if isinstance(it := point.result, Result) and it.upper_unconstrained < it.upper:
            next(iter(cells.values()))[UPPER][row] += r"\rlap{*}"
            caption += _STARRED * (_STARRED not in caption)
    tests = {it.name: it for it in discovery_test(scan)}
    if is_single:
        names = [it for it in (LOWER, UPPER, *BAND) if any(it in each for each in cells.values())]
        columns = [("", "Method", list(map(escaped, cells)))]
        columns += [
            (*_heading(it), [each.get(it, ["--"])[0] for each in cells.values()]) for it in names
        ]
        facts = [*tests.values(), *([theory_column(theory)] if theory else [])]
        more = "".join(
            f" {escaped(it.name)}: {_cells(scan, it)[0]}." for it in facts if "≤" not in it.name
        )
        return _environments(columns, escaped(caption) + more)

    columns = [("", escaped(it.name), _plain_cells(it, ".12g")) for it in hypotheses(scan)]
    interval, cls = next(iter(cells.values())), cells.get("CLs", {})
    is_two_sided = any(getattr(point.result, "two_sided", False) for point in scan.points)
    names = [*[LOWER] * is_two_sided, UPPER, *BAND[1:4]]
    columns += [(*_heading(it), interval[it]) for it in names if it in interval]
    columns += [
        ("CLs", word, cls[it]) for it, word in [(UPPER, "obs."), (BAND[2], "exp.")] if it in cls
    ]
    for name in tests.keys() & {"Local significance", "Median significance"}:
        columns.append((name.split()[0], "$Z$", _plain_cells(tests[name], ".2f")))
    if theory:
        columns.append(("", "Theory", _cells(scan, theory_column(theory))))
    return _environments(columns, escaped(caption))


def _heading(name: str) -> tuple[str, str]:
    """The two lines of a limit's heading."""
    group, word, *_ = name.split()
    return group, re.sub(r"(.*)σ", r"$\1\\sigma$", word)


def _cells(scan: ScanResult, column: Column) -> list[str]:
    """Three digits, and more for a narrow interval; but none that the error makes meaningless."""
    cells = []
    for point, value, error in zip(scan.points, column.values, column.errors, strict=True):
        digits = 3 + (extra_digits(point.result) if isinstance(point.result, Result) else 0)
        if 0 < abs(value) < math.inf:
            last = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
            # The factor keeps rounding from moving the error below its power of ten.
            error = max(1.5 * last, error if column.kind_of_error == "Monte Carlo" else 0)
        cells.append(_in_math(to_error(value, error)))
    return cells


def _plain_cells(column: Column, form: str) -> list[str]:
    return [
        escaped(it) if isinstance(it, str) else _in_math(f"{it:{form}}") for it in column.values
    ]


def _in_math(number: str) -> str:
    number = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", number).replace("inf", r"\infty")
    return "--" if number == "nan" else f"${number}$"


def _environments(columns: Sequence[tuple[str, str, list[str]]], caption: str) -> str:
    """Lay out columns, of which each has two lines of heading and its cells."""
    groups, words, cells = zip(*columns, strict=True)
    spans = [(name, len(list(run))) for name, run in groupby(groups)]
    top = [rf"\multicolumn{{{count}}}{{c}}{{{name}}}" for name, count in spans]
    rows, lines = list(zip(*cells, strict=True)), []
    for start in range(0, len(rows), _ROWS_PER_PAGE):
        lines += [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{'Continued.' if start else caption}}}",
            r"\smallskip\setlength{\tabcolsep}{2pt}",
            r"\scriptsize" if len(columns) > _MOST_COLUMNS else r"\footnotesize",
            rf"\begin{{tabular}}{{l{'c' * (len(columns) - 1)}}}",
            r"\hline",
            *(" & ".join(row) + r" \\" for row in (top, words)),
            r"\hline",
            *(" & ".join(row) + r" \\" for row in rows[start : start + _ROWS_PER_PAGE]),
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"
