"""The command that turns a saved result into a HEPData submission or a LaTeX table."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc._util.atomic import replacing
from pyhf_mfc.cli.plot import given_flags, read_table, scan_options
from pyhf_mfc.cli.report import check_output
from pyhf_mfc.errors import InputError

if TYPE_CHECKING:
    from pyhf_mfc.studies.scan.result import ScanResult


@click.command()
@click.argument("source", metavar="RESULT")
@click.option("--hepdata", metavar="FOLDER", help="The folder for a HEPData submission.")
@click.option("--latex", metavar="FILE", help="The file for a LaTeX table; - is standard output.")
@scan_options
def export(source: str, hepdata: str | None, latex: str | None, **flags: Any) -> None:
    """A saved interval, sensitivity or scan as a HEPData submission, or as a LaTeX table.

    --cut chooses the hypotheses. --signal, --x, --y and --smooth shape the contours, as for plot.
    """
    from pyhf_mfc.export import description, tables
    from pyhf_mfc.export.hepdata import earlier_export, submission_files, write_submission
    from pyhf_mfc.export.latex import latex_table
    from pyhf_mfc.plot.scan_axes import select
    from pyhf_mfc.plot.scan_limits import ScanLimits
    from pyhf_mfc.plot.scan_view import ScanView
    from pyhf_mfc.plot.theory import Theory
    from pyhf_mfc.studies.loading import load_result
    from pyhf_mfc.studies.scan.result import ScanResult

    if hepdata is None and latex is None:
        raise InputError("Give --hepdata FOLDER, --latex FILE, or both.")
    result, options = load_result(source), given_flags(flags)
    is_single = not isinstance(result, ScanResult)
    of_contours = [name for name in ("signal", "x", "y", "smooth") if name in options]
    if is_single and (unused := [*of_contours, *options.keys() & {"cut"}]):
        raise InputError(f"--{unused[0]} is for a scan, but this is one result.")
    if of_contours and hepdata is None:
        raise InputError(f"--{of_contours[0]} is for the contours, which only --hepdata has.")
    whole = result if isinstance(result, ScanResult) else _as_scan(result)
    scan = select(whole, options.get("cut"))
    is_named = not is_single or (whole.inputs and whole.inputs["patch"])
    read_table(options, scan.points if is_named else [])
    if not is_named and (table := options.get("cross_sections")):
        if len(table) > 1:
            raise InputError("This result names no patch, so give its cross section in one row.")
        whole = scan = replace(scan, points=[replace(scan.points[0], name=next(iter(table)))])
    null = ScanLimits.of(scan, "mfc").null
    theory = Theory.of(options.get("cross_sections"), options.get("unit"), scan.points, null)

    # All is checked and composed before the first file is written.
    if latex not in (None, "-"):
        check_output(latex)
        if hepdata is not None and Path(hepdata).resolve() in (
            path := Path(latex).resolve(),
            path.parent,
        ):
            raise InputError("HEPData refuses stray files. Put --latex outside of its folder.")
    text = latex_table(scan, theory, is_single=is_single)
    if hepdata is not None:
        earlier_export(hepdata)
        view = ScanView.of(whole, **options)
        made = [*tables.limit_tables(scan, theory), *tables.exclusion_tables(view)]
        texts, cl = (
            (description.method(scan), description.record(scan)),
            description.results_of(scan)[0].cl,
        )
        write_submission(hepdata, submission_files(made, *texts, cl))
        click.echo(f"Wrote {len(made)} tables to {hepdata}.", err=True)
    if latex == "-":
        click.echo(text, nl=False)
    elif latex is not None:
        with replacing(latex) as file:
            file.write(text.encode())
    if codes := description.warning_codes(scan):
        click.echo(f"Note: Read the result's warnings before you publish it: {codes}.", err=True)


def _as_scan(result: Any) -> "ScanResult":
    """One interval or sensitivity, as a scan of one hypothesis."""
    from pyhf_mfc.studies.scan.result import Point, ScanResult

    if not hasattr(result, "expected_upper"):
        raise InputError("A coverage study has no limits to export. pyhf-mfc plot draws it.")
    name = (result.inputs or {}).get("patch") or result.poi
    shared = {key: getattr(result, key) for key in ("discovery_sigma", "seed", "version", "inputs")}
    return ScanResult(
        [],
        [Point(name, {}, result, None)],
        None,
        warnings=[],
        blind=not hasattr(result, "upper"),
        **shared,
    )
