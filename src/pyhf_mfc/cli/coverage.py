"""The coverage command."""

from typing import Any

import click

from pyhf_mfc._util.notices import warn
from pyhf_mfc.cli.inputs import WorkspaceInput, workspace_options
from pyhf_mfc.cli.options import PYHF, interval_options, python_options, with_options
from pyhf_mfc.cli.parsing import WHOLE_NUMBER, assignments
from pyhf_mfc.cli.report import Output
from pyhf_mfc.errors import InputError


def _numbers(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> Any:
    return [click.FLOAT(part) for text in texts for part in text.split(",")] or None


@click.command()
@workspace_options
@click.option(
    "--signals",
    metavar="S,S,...",
    multiple=True,
    callback=_numbers,
    help="The true signals; repeats.  [default: from the null to 5σ above it]",
)
@click.option(
    "--nuisance",
    metavar="NAME=VALUE",
    multiple=True,
    callback=assignments,
    help="A nuisance parameter's true value; repeats.  [default: as fitted at each signal]",
)
@click.option(
    "--ensemble",
    type=click.Choice(["fixed", "hybrid"]),
    help="True nuisance parameters that are fixed, or drawn from their constraints for each "
    "pseudo-experiment.  [default: fixed]",
)
@click.option(
    "--ntrials",
    type=WHOLE_NUMBER,
    help="Pseudo-experiments a signal.  [default: 5000; 200 with --rebuild]",
)
@click.option("--rebuild", is_flag=True, help="Give each pseudo-experiment a belt of its own.")
@interval_options
@with_options(PYHF)
def coverage(workspace: WorkspaceInput, **flags: Any) -> None:
    """How often the interval holds the true signal, on independent toys."""
    from pyhf_mfc.api import coverage
    from pyhf_mfc.studies.coverage.study import UNUSED_PRECISION

    if flags["precision"] is not None:
        raise InputError(UNUSED_PRECISION)
    output = Output.take(flags)
    loaded = workspace.load()
    with python_options(flags) as options:
        result = coverage(loaded.data, loaded.model, **options)
    output.deliver(warn(result, *loaded.notices), "coverage")
