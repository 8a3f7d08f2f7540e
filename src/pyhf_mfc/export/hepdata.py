"""A HEPData submission, which hepdata_lib writes and hepdata-validator checks."""

import contextlib
import html
import io
import math
import re
import tempfile
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from pyhf_mfc._util.atomic import check_writable, replacing
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.export.tables import Column, Table
from pyhf_mfc.inference.result.summary import printable
from pyhf_mfc.io.messages import brief, listing

_INDEX = "submission.yaml"
# The first line of each file, by which a later export knows what it may replace.
_MARK = b"# Written by pyhf-mfc export, which replaces this file if it is run again.\n"
# With this many digits, a number is read back as it was. hepdata_lib's default is 5.
_DIGITS = 17
# HEPData refuses a text such as "100-200" on an axis, which it takes for a bin.
_LIKE_A_BIN = re.compile(r"[-+\d.eE]+\s*-\s*[-+\d.eE]+")


def submission_files(
    tables: Sequence[Table], method: str, record: str, cl: float
) -> dict[str, bytes]:
    """Return the content of each file of the submission, by its name."""
    try:
        library = import_module("hepdata_lib")
    except ImportError as error:
        raise InputError(
            "--hepdata needs hepdata_lib: install pyhf-mfc with its [hepdata] extra."
        ) from error
    submission = library.Submission()
    submission.comment = _as_html(f"{method} {record}")
    for table in tables:
        submission.add_table(_table(library, table, method, cl))
    # hepdata_lib leaves an archive in the working folder, and prints what the validator finds.
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            submission.create_files("files")
        except AssertionError as error:
            cause = brief(printed.getvalue(), 400)
            raise ComputationError(f"HEPData would refuse this submission: {cause}.") from error
        return {it.name: _MARK + it.read_bytes() for it in sorted(Path("files").iterdir())}


def _table(library: Any, table: Table, method: str, cl: float) -> Any:
    # hepdata_lib names the file after the table, so the name keeps to what is safe in a shell.
    name = table.name.replace("+1σ", "plus 1 sigma").replace("-1σ", "minus 1 sigma")
    made = library.Table(name.replace(",", "").replace("Feldman-Cousins", "FC"))
    made.description, made.location = _as_html(f"{table.description} {method}"), ""
    # HEPData draws the table against its independent variables, so numbers serve best as those.
    numbers = [it for it in table.axes if not any(isinstance(cell, str) for cell in it.values)]
    texts = [it for it in table.axes if not any(_LIKE_A_BIN.fullmatch(str(c)) for c in it.values)]
    axes = numbers or texts or [Column("Row", range(1, len(table.axes[0].values) + 1))]
    for column in axes:
        made.add_variable(_variable(library, column, is_independent=True))
    for column in [*table.columns, *(it for it in table.axes if it not in axes)]:
        variable = _variable(library, column, is_independent=False)
        if table.name != "Significance":
            variable.add_qualifier("CL", float(f"{100 * cl:.10g}"), "%")
        made.add_variable(variable)
    return made


def _variable(library: Any, column: Column, *, is_independent: bool) -> Any:
    variable = library.Variable(
        printable(column.name),
        is_independent=is_independent,
        is_binned=False,
        units=printable(column.unit),
        values=list(map(_cell, column.values)),
        zero_uncertainties_warning=False,
    )
    variable.digits = _DIGITS
    # HEPData refuses an error of 0, and one of a value that is no number.
    pairs = zip(column.values, column.errors, strict=False)
    errors = [it if 0 < it < math.inf and math.isfinite(value) else None for value, it in pairs]
    if any(errors):
        uncertainty = library.Uncertainty(column.kind_of_error)
        uncertainty.values = errors
        variable.add_uncertainty(uncertainty)
    return variable


def _cell(value: Any) -> Any:
    """A number or a text. "-" is HEPData's sign for a missing value."""
    if isinstance(value, str):
        return printable(value)
    return value if math.isfinite(value) else "-" if math.isnan(value) else str(value)


def _as_html(text: str) -> str:
    """HEPData shows a description as HTML, and typesets it with MathJax. This one is plain text."""
    return re.sub(r"[\\$]", r"\\\g<0>", html.escape(printable(text), quote=False))


def earlier_export(folder: str) -> list[Path]:
    """Return the files that an export left in the folder. Refuse a folder with any others.

    HEPData refuses a submission with stray files, and a user's own submission must not be lost.
    """
    path = Path(folder)
    if not path.is_dir():
        if path.exists() or path.is_symlink():
            raise InputError(f"{folder} is a file. Give --hepdata a folder.")
        check_writable(path)
        return []
    files = [it for it in sorted(path.iterdir()) if not it.name.startswith(".")]
    if others := [it.name for it in files if not _is_ours(it)]:
        raise InputError(
            f"{folder} holds {listing(others)}, which no export wrote. Give --hepdata a new or "
            "empty folder."
        )
    check_writable(path / _INDEX)
    return files


def _is_ours(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK


def write_submission(folder: str, files: dict[str, bytes]) -> None:
    """Write the files, and remove the tables of an earlier export that this one does not have."""
    earlier = earlier_export(folder)
    Path(folder).mkdir(exist_ok=True)
    # No file takes its place until all are written, so a full disk leaves the earlier export whole.
    with contextlib.ExitStack() as stack:
        for name, content in files.items():
            file = stack.enter_context(replacing(Path(folder, name)))
            file.write(content)
            file.flush()
    for path in earlier:
        if path.name not in files:
            path.unlink()
