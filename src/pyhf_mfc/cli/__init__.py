"""The ``pyhf-mfc`` command. Its modules import only click at the top, to keep ``--help`` quick."""

import io
import sys
from typing import Any

import click

from pyhf_mfc._util.overwriting import protecting_inputs
from pyhf_mfc._version import __version__
from pyhf_mfc.cli import (
    alea,
    cls,
    coverage,
    export,
    intervals,
    plot,
    scan,
    sensitivity,
    toys,
    unbinned,
    workspace,
)
from pyhf_mfc.cli.citation import CITATION
from pyhf_mfc.cli.parsing import refuse_repeats
from pyhf_mfc.errors import InputError, MFCError


class _Commands(click.Group):
    """Refuses repeated options, and turns errors into a message and an exit status."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                # A terminal without σ gets a stand-in, not a traceback. The JSON is ASCII.
                stream.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **options)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            refuse_repeats(command, click.Context(command, ctx, info_name=name), words)
        return name, command, words

    def invoke(self, ctx: click.Context) -> object:
        ctx.with_resource(protecting_inputs())
        try:
            return super().invoke(ctx)
        except MFCError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except MemoryError as error:
            click.echo(f"Error: Out of memory. {error}".strip(), err=True)
            ctx.exit(1)
        except BrokenPipeError:
            raise
        except OSError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pyhf-mfc")
@click.version_option(
    __version__, "--cite", "cite", message=CITATION.replace("%", "%%"), help="Show what to cite."
)
def main() -> None:
    """An upper limit, or a two-sided interval if the excess passes your discovery threshold."""


for _command in (
    intervals.interval,
    cls.cls,
    sensitivity.sensitivity,
    intervals.counting,
    intervals.gaussian,
    workspace.workspace,
    unbinned.unbinned,
    alea.alea,
    coverage.coverage,
    toys.toys,
    toys.merge,
    scan.scan,
    plot.plot,
    export.export,
):
    main.add_command(_command)
