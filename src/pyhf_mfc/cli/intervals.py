"""The commands that give one interval."""

from typing import Any

import click

from pyhf_mfc.cli.inputs import WorkspaceInput, workspace_options
from pyhf_mfc.cli.options import (
    LEVELS,
    OUTPUT,
    PYHF,
    interval_options,
    python_options,
    with_options,
)
from pyhf_mfc.cli.parsing import FRACTION
from pyhf_mfc.cli.report import Output, report_interval


@click.command()
@workspace_options
@interval_options
@with_options(PYHF)
def interval(workspace: WorkspaceInput, **flags: Any) -> None:
    """The interval for a workspace: JSON, HistFactory XML, an archive, or - for standard input."""
    loaded = workspace.load()
    report_interval(loaded.data, loaded.model, loaded.notices, flags)


@click.command()
@click.option("--observed", type=float, metavar="N", required=True, help="The observed count.")
@click.option("--background", type=float, required=True, help="The expected background.")
@click.option("--background-error", type=float, help="Its Gaussian error, in events.")
@click.option(
    "--efficiency-error", type=FRACTION, help="The signal efficiency's relative Gaussian error."
)
@click.option(
    "--monotonic",
    is_flag=True,
    help="Keep the upper limit from rising with the background, as the published tables do.",
)
@interval_options
def counting(**flags: Any) -> None:
    """The interval for a count: exact, or from toys if it has errors."""
    from pyhf_mfc import api

    output = Output.take(flags)
    with python_options(flags) as options:
        output.deliver(api.counting(**options), "belt")


@click.command()
@click.option("--value", type=float, required=True, help="The measured value.")
@click.option("--sigma", type=float, default=1.0, show_default=True, help="Its standard deviation.")
@with_options(LEVELS, OUTPUT)
def gaussian(**flags: Any) -> None:
    """The exact interval for a Gaussian measurement."""
    from pyhf_mfc import api

    output = Output.take(flags)
    with python_options(flags) as options:
        output.deliver(api.gaussian(**options), "belt")
