"""The command for a scan over signal hypotheses."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc._util.atomic import replacing
from pyhf_mfc.cli.inputs import UNBLIND, WorkspaceInput, workspace_options
from pyhf_mfc.cli.options import LEVELS, METHOD, OUTPUT, TOYS, python_options, with_options
from pyhf_mfc.cli.parsing import WHOLE_NUMBER
from pyhf_mfc.cli.report import LIMIT, Output, note_further_planes
from pyhf_mfc.errors import ComputationError, InputError

if TYPE_CHECKING:
    from pyhf_mfc.studies.scan.hypotheses import Hypothesis


@click.command()
@workspace_options
@click.argument("signals", metavar="[PATCH]...", nargs=-1)
@with_options(LEVELS, METHOD, TOYS)
@click.option("--toys", metavar="DIR", help="A folder for the toy files, to resume from.")
@click.option(
    "--look-elsewhere",
    type=click.Choice(["report", "threshold"]),
    help="Report the largest excess' global p-value; or also make the discovery threshold global.",
)
@click.option(
    "--global-ntoys", type=WHOLE_NUMBER, help="Toys for --look-elsewhere.  [default: 10000]"
)
@click.option("--blind", is_flag=True, help="A sensitivity for each hypothesis, without its data.")
@UNBLIND
@click.option("--csv", metavar="FILE", help="Write the table here as CSV too.")
@with_options(OUTPUT)
@LIMIT
def scan(
    workspace: WorkspaceInput, signals: tuple[str, ...], unblind: tuple[str, ...], **flags: Any
) -> None:
    """An interval for each patch of --patchset or of an archive, or for each PATCH file.

    --name keeps only the patches that it names. A patch given with -p applies to every hypothesis.
    If some hypotheses fail, the results of the others are written, and the exit status is 1.
    """
    if unblind and not flags["blind"]:
        raise InputError("Without --blind a scan uses all channels' counts. Leave out --unblind.")
    report_scan(lambda: _hypotheses(workspace, signals, unblind if flags["blind"] else None), flags)


def report_scan(read: "Callable[[], list[Hypothesis]]", flags: dict[str, Any]) -> None:
    """Check a command's flags, scan the hypotheses from ``read``, and deliver the result."""
    from pyhf_mfc.inference.options import Options
    from pyhf_mfc.studies.scan.study import run_scan

    if (csv := flags.pop("csv")) == "-":
        raise InputError("Standard output is for the JSON. Give --csv a file name.")
    if (limit := flags.pop("limit")) and flags["plot"] is None:
        raise InputError("--limit chooses what --plot draws. The JSON and the tables have both.")
    hypotheses = read()
    output = Output.take(flags, table=csv)
    of_scan = {name: flags.pop(name) for name in ("look_elsewhere", "global_ntoys", "toys")}
    of_scan["blind"] = flags.pop("blind", False)
    with python_options(flags) as options:
        result = run_scan(hypotheses, Options(**options), **of_scan)
    try:
        output.deliver(result, "exclusion", limit=limit or "mfc")
    finally:
        if csv is not None:
            with replacing(csv) as file:
                file.write(result.to_csv().encode(errors="backslashreplace"))
    if output.plot is not None:
        note_further_planes(result)
    if failed := sum(point.result is None for point in result.points):
        raise ComputationError(
            f"{failed} of {len(result.points)} hypotheses failed, for the reasons above. The "
            "results of the others were written."
        )


def _hypotheses(
    workspace: WorkspaceInput, signals: tuple[str, ...], unblind: tuple[str, ...] | None
) -> "list[Hypothesis]":
    """The hypotheses that the command line names."""
    from pyhf_mfc.studies.scan.hypotheses import of_patches, of_patchset

    if signals and workspace.names:
        raise InputError("--name chooses a patch of a patchset. Leave it out.")
    files = workspace.read("none" if signals else "all", unblind)
    if bool(signals) == (files.patchset is not None):
        raise InputError(
            "Give the hypotheses either with --patchset FILE, or as patch files after the "
            "workspace, unless its archive holds them. A patch given with -p applies to all."
        )
    if files.patchset is None:
        return of_patches(files, signals)
    hypotheses = {each.name: each for each in of_patchset(files)}
    chosen = dict.fromkeys(files.patchset.find(name).name for name in workspace.names)
    return [hypotheses[name] for name in chosen or hypotheses]
