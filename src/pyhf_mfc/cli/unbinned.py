"""``pyhf-mfc unbinned``: an interval from single events and the shapes of their sources."""

from typing import Any

import click

from pyhf_mfc.cli.inputs import group_by_name, sample_options
from pyhf_mfc.cli.options import interval_options
from pyhf_mfc.errors import InputError


@click.command()
@sample_options
@click.option(
    "--variable",
    "variables",
    metavar="EXPR",
    multiple=True,
    help="The column, or an expression of columns; once for each axis of the shapes, x first.",
)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of a text file.")
@click.option(
    "--uncertainty",
    type=(str, float),
    metavar="BACKGROUND FRACTION",
    multiple=True,
    help="A Gaussian constraint on a background's rate, 0.1 for 10 %; repeats.",
)
@click.option(
    "--free", metavar="BACKGROUND", multiple=True, help="Fit a background's rate freely; repeats."
)
@interval_options
def unbinned(
    data: tuple[str, ...],
    signal: tuple[str, ...],
    background: tuple[str, ...],
    bins: list[list[float]],
    weight: str | None,
    cut: str | None,
    variables: tuple[str, ...],
    decimal: str | None,
    uncertainty: tuple[tuple[str, float], ...],
    free: tuple[str, ...],
    **options: Any,
) -> None:
    """An interval from single events, with shapes from histograms.

    The data are FILE:TREE, or a text or CSV file. The signal and each background are FILE:OBJECT
    or FILE:OBJECT:WEIGHT: a TH1, TH2 or TH3 of expected events, or a tree to be binned. The
    interval is on "mu", which scales the signal. A background's rate is fixed unless you say
    otherwise.

    \b
    pyhf-mfc unbinned --data events.csv --variable mass --signal f.root:peak \\
        --background continuum=f.root:smooth --free continuum
    """
    from pyhf_mfc.cli.report import report_interval
    from pyhf_mfc.io.events import collect_events
    from pyhf_mfc.io.files import expand
    from pyhf_mfc.io.root.files import is_root_file
    from pyhf_mfc.io.samples import SampleReader
    from pyhf_mfc.models.unbinned.from_files import model_from_files

    if len(dict(uncertainty)) < len(uncertainty):
        raise InputError("A background has two uncertainties. Add them in quadrature.")
    reader = SampleReader(variables, bins, weight, cut, common_bins=False, decimal=decimal)
    events, model = model_from_files(
        collect_events(data, variables, cut, decimal, reader.notices),
        reader,
        signal,
        group_by_name(background),
        uncertainties=dict(uncertainty),
        free=free,
    )
    if (bins or weight is not None) and not reader.has_read_tree:
        raise InputError(
            "--bins and --weight act on shapes from trees, and every shape is a histogram. "
            "Drop them; FILE:OBJECT:NUMBER scales a histogram."
        )
    data_files = (source.path for notation in data for source in expand(notation))
    if decimal and not reader.tables and all(map(is_root_file, data_files)):
        raise InputError("--decimal is for text tables, and every file is a ROOT file. Drop it.")
    report_interval(events, model, tuple(dict.fromkeys(reader.notices)), options)
