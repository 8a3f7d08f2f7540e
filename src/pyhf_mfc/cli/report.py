"""Where a command's results go: JSON to standard output or a file, words to standard error."""

import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc._util.atomic import check_writable, is_stream, replacing
from pyhf_mfc._util.notices import Notice, warn
from pyhf_mfc._util.overwriting import files_read
from pyhf_mfc.cli.options import python_options
from pyhf_mfc.errors import InputError, MFCError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_mfc.studies.scan.result import ScanResult

LIMIT = click.option(
    "--limit",
    type=click.Choice(["mfc", "cls"]),
    help="The limits that a scan's plot shows: modified Feldman-Cousins, or CLs.  [default: mfc]",
)


@dataclass(frozen=True)
class Output:
    """The files that a command is to write."""

    output_file: str | None
    plot: str | None

    @classmethod
    def take(cls, flags: dict[str, Any], table: str | None = None) -> "Output":
        """Remove the output flags from ``flags``, and check them before any work is done.

        ``table`` is a further file that the command writes itself.
        """
        output_file, plot = flags.pop("output_file"), flags.pop("plot")
        output = cls(None if output_file == "-" else output_file, plot)
        paths = [Path(path) for path in (output.output_file, plot, table) if path is not None]
        for path in paths:
            check_output(path)
        if toys := flags.get("toys"):
            for path in paths:
                _check_outside_toys(path, Path(toys))
            paths.append(Path(toys))
        files = [path.resolve() for path in paths if not is_stream(path)]
        if len(set(files)) < len(files):
            raise InputError("Two outputs have the same file name. Give each its own.")
        if plot is not None:
            check_plot("--plot", plot)
        return output

    def deliver(self, result: Any, draw: str, **options: Any) -> None:
        """Write the JSON, the summary and the plot, which ``pyhf_mfc.plot.<draw>`` draws."""
        if "inputs" in (document := result.to_dict()):
            document["inputs"] = _inputs()
        if self.output_file is None and sys.stdout.isatty() and "curves" in document:
            # They would push all else off the screen, from which nothing is drawn again.
            document["curves"] = None
        text = _json_text(document)
        if self.output_file is None:
            click.echo(text)
        else:
            try:
                with replacing(self.output_file) as file:
                    file.write(text.encode() + b"\n")
            except MFCError:
                # The result may have taken hours, so it is printed if it cannot be written.
                click.echo(text)
                raise
        click.echo(result, err=True)
        if self.plot is not None:
            from pyhf_mfc import plot

            with plotting(self.plot) as ax:
                getattr(plot, draw)(result, ax=ax, **options)


def _inputs() -> dict[str, Any] | None:
    """The key "inputs": what the running command has read."""
    if not (files := files_read()):
        return None
    flags = click.get_current_context().params
    names = set(flags.get("names", ()))
    patch = names.pop() if len(names) == 1 else None
    return {"files": files, "patch": patch, "member": flags.get("member")}


def _json_text(document: dict[str, Any]) -> str:
    """Indented JSON, in which each of the curves takes one line, and not hundreds."""
    write = partial(json.dumps, allow_nan=False)
    if not (curves := document.get("curves")):
        return write(document, indent=2)
    rest = write({key: it for key, it in document.items() if key != "curves"}, indent=2)
    lines = ",\n".join(f"    {write(name)}: {write(values)}" for name, values in curves.items())
    return rest.removesuffix("\n}") + f',\n  "curves": {{\n{lines}\n  }}\n}}'


def note_further_planes(scan: "ScanResult") -> None:
    """Say how to choose a plane, if a scan has more coordinates than its plot can show."""
    from pyhf_mfc.io.messages import listing
    from pyhf_mfc.plot.scan_axes import independent_coordinates

    if len(labels := [label for label, _ in independent_coordinates(scan)]) > 2:
        click.echo(
            f"Note: The hypotheses differ in {listing(labels)}, and no plane shows them all. To "
            "choose one, draw the JSON with pyhf-mfc plot and --cut.",
            err=True,
        )


def check_plot(flag: str, path: str) -> None:
    """Refuse a plot that could not be drawn into this file."""
    from pyhf_mfc.plot.style import require_matplotlib

    if _format(path) not in ("png", "pdf", "svg"):
        raise InputError(f"{flag} {path} must end in .png, .pdf or .svg.")
    require_matplotlib()


@contextmanager
def plotting(path: str) -> Iterator["Axes"]:
    """Yield the axes of a new figure, and then write that to the file."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.2), layout="constrained")
    yield figure.add_subplot()
    # Many journals refuse the Type 3 fonts that matplotlib embeds by default.
    with rc_context({"pdf.fonttype": 42}), replacing(path) as file:
        figure.savefig(file, format=_format(path), dpi=160)


def check_output(path: str | Path) -> None:
    """Refuse an output that cannot be written, or that would destroy an input or toys."""
    check_writable(path)
    path = Path(path)
    if path.is_file() and not is_stream(path):
        with path.open("rb") as file:
            # No result is in these formats, so such a file is precious even if it is not read now.
            if file.read(4) in (b"root", b"\x89HDF", b"PK\x03\x04"):
                raise InputError(
                    f"{path} holds ROOT data or toys, or HDF5 templates, and would be overwritten. "
                    "Name another output."
                )


def _check_outside_toys(path: Path, folder: Path) -> None:
    """Refuse a name that a scan uses in its folder, whether or not the file is there yet."""
    real = path.resolve()
    if real.parent == folder.resolve() and (real.name == "seed.json" or real.suffix == ".npz"):
        raise InputError(
            f"{path} would replace a file from which the scan resumes: seed.json and *.npz in "
            f"{folder} are its own. Name another output."
        )


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()


def report_interval(
    data: Any, model: Any, notices: Sequence[Notice], flags: dict[str, Any]
) -> None:
    """Compute an interval with a command's flags, and deliver it with the reader's notices."""
    from pyhf_mfc.api import interval

    output = Output.take(flags)
    with python_options(flags) as options:
        result = interval(data, model, **options)
    output.deliver(warn(result, *notices), "belt")
