"""Where a command's results go: JSON to standard output or a file, words to standard error."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from pyhf_mfc.atomic import check_writable, is_stream, replacing
from pyhf_mfc.cli.options import python_options
from pyhf_mfc.errors import InputError, MFCError

_PLOT_FORMATS = ("png", "pdf", "svg")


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
        paths += [Path(flags["toys"])] if flags.get("toys") else []
        files = [path.resolve() for path in paths if not is_stream(path)]
        if len(set(files)) < len(files):
            raise InputError("Two outputs have the same file name. Give each its own.")
        if plot is not None:
            if _format(plot) not in _PLOT_FORMATS:
                raise InputError(f"--plot {plot} must end in .png, .pdf or .svg.")
            from pyhf_mfc.plot.style import require_matplotlib

            require_matplotlib()
        return output

    def deliver(self, result: Any, draw: str) -> None:
        """Write the JSON, the summary and the plot, which ``pyhf_mfc.plot.<draw>`` draws."""
        text = json.dumps(result.to_dict(), indent=2, allow_nan=False)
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
            from matplotlib.figure import Figure

            from pyhf_mfc import plot

            figure = Figure(figsize=(8, 5.2), layout="constrained")
            function: Callable[..., Any] = getattr(plot, draw)
            function(result, ax=figure.add_subplot())
            with replacing(self.plot) as file:
                figure.savefig(file, format=_format(self.plot), dpi=160)


def check_output(path: str | Path) -> None:
    """Refuse an output that cannot be written, or that would destroy an input or toys."""
    check_writable(path)
    path = Path(path)
    if not path.is_file():
        return
    given = click.get_current_context().params
    names = [given.get(key) for key in ("source", "patchset")]
    names += [name for key, value in given.items() if isinstance(value, tuple) for name in value]
    # FILE:OBJECT names a file too.
    files = [
        it for name in names if isinstance(name, str) for it in (name, name.rpartition(":")[0])
    ]
    if any(Path(file).resolve() == path.resolve() for file in files):
        raise InputError(f"{path} is an input, and would be overwritten. Name another output.")
    if is_stream(path):
        return
    with path.open("rb") as file:
        if file.read(4) in (b"root", b"PK\x03\x04"):
            raise InputError(f"{path} holds ROOT data or toys. Name another output.")


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()


def report_interval(data: Any, model: Any, notices: Sequence[str], flags: dict[str, Any]) -> None:
    """Compute an interval with a command's flags, and deliver it with the reader's notices."""
    from pyhf_mfc.api import interval

    output = Output.take(flags)
    with python_options(flags) as options:
        result = interval(data, model, **options)
    output.deliver(replace(result, warnings=[*result.warnings, *notices]), "belt")
