"""The command for what an experiment can expect before unblinding."""

from typing import Any

import click

from pyhf_mfc._util.notices import warn
from pyhf_mfc.cli.inputs import UNBLIND, WorkspaceInput, workspace_options
from pyhf_mfc.cli.options import PYHF, interval_options, python_options, with_options
from pyhf_mfc.cli.parsing import assignments
from pyhf_mfc.cli.report import Output


@click.command()
@workspace_options
@click.option(
    "--signal",
    type=float,
    default=1.0,
    help="The true POI whose median significance is wanted.  [default: 1]",
)
@UNBLIND
@click.option(
    "--truth",
    metavar="NAME=VALUE",
    multiple=True,
    callback=assignments,
    help="A nuisance parameter's true value; repeats.  [default: as fitted, or its starting value]",
)
@interval_options
@with_options(PYHF)
def sensitivity(
    workspace: WorkspaceInput,
    signal: float,
    unblind: tuple[str, ...],
    truth: dict[str, float],
    **flags: Any,
) -> None:
    """Expected limits, the median significance and the discovery reach, without data.

    The workspace needs no observations. Only those of the channels named by --unblind are used.
    """
    from pyhf_mfc.inference.options import Options
    from pyhf_mfc.studies.sensitivity.study import measure_sensitivity

    output = Output.take(flags)
    loaded = workspace.load(unblind)
    toys = flags.pop("toys")
    with python_options(flags) as given:
        options = Options(**given)
        study = measure_sensitivity(loaded.model, truth, signal, options, toys, loaded.unblinded)
    output.deliver(warn(study, *loaded.notices), "power")
