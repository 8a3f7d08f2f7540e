"""``pyhf-mfc workspace``: ROOT histograms or trees to a pyhf workspace."""

import json
from collections.abc import Iterable
from typing import Any

import click

from pyhf_mfc.atomic import replacing
from pyhf_mfc.cli.inputs import group_by_name, sample_options
from pyhf_mfc.cli.report import check_output
from pyhf_mfc.errors import InputError

# Given for one side of --histosys, this word asks for the mirror image of the other side.
_MIRROR = "mirror"


def _by_name_and_sample(rows: Iterable[tuple[str, str, Any, Any]]) -> dict[str, dict[str, Any]]:
    """Turn repeated NAME SAMPLE DOWN UP options into ``{name: {sample: (down, up)}}``."""
    variations: dict[str, dict[str, Any]] = {}
    for name, sample, *sides in rows:
        if sample in variations.setdefault(name, {}):
            raise InputError(f"The uncertainty {name!r} is given twice for {sample!r}. Keep one.")
        variations[name][sample] = tuple(None if side == _MIRROR else side for side in sides)
    return variations


@click.command()
@sample_options
@click.option(
    "--variable", metavar="EXPR", multiple=True, help="What to bin trees in; twice for two axes."
)
@click.option(
    "--normsys",
    type=(str, str, float, float),
    metavar="NAME SAMPLE DOWN UP",
    multiple=True,
    help="A normalisation uncertainty, as factors such as 0.9 1.1; repeats.",
)
@click.option(
    "--histosys",
    nargs=4,
    metavar="NAME SAMPLE DOWN UP",
    multiple=True,
    help=f"A shape uncertainty; DOWN and UP are sources, or one is '{_MIRROR}'; repeats.",
)
@click.option("--staterror/--no-staterror", default=True, help="Include MC statistical errors.")
@click.option("--fold-flow", is_flag=True, help="Add underflow and overflow to the outermost bins.")
@click.option("--output-file", metavar="FILE", help="Write here, not to standard output.")
def workspace(
    data: tuple[str, ...],
    signal: tuple[str, ...],
    background: tuple[str, ...],
    bins: list[list[float]],
    weight: str | None,
    cut: str | None,
    variable: tuple[str, ...],
    normsys: tuple[tuple[str, str, float, float], ...],
    histosys: tuple[tuple[str, str, str, str], ...],
    staterror: bool,
    fold_flow: bool,
    output_file: str | None,
) -> None:
    """Make a pyhf workspace from ROOT histograms or trees.

    A SOURCE is FILE:OBJECT, or FILE:OBJECT:WEIGHT to give it its own weight. FILE may be a quoted
    pattern. The signal sample is called "signal", and the parameter "mu" scales it.

    \b
    pyhf-mfc workspace --data f.root:data --signal f.root:sig \\
        --background top=f.root:ttbar --normsys xsec top 0.9 1.1 | pyhf-mfc interval -
    """
    from pyhf_mfc.io.samples import SampleReader
    from pyhf_mfc.io.workspace.build import assemble

    path = None if output_file == "-" else output_file
    if path is not None:
        check_output(path)
    reader = SampleReader(variable, bins, weight, cut, fold_flow)
    built = assemble(
        reader,
        data,
        signal,
        group_by_name(background),
        _by_name_and_sample(normsys),
        _by_name_and_sample(histosys),
        staterror=staterror,
    )
    for notice in dict.fromkeys(reader.notices):
        click.echo(f"Warning: {notice}", err=True)
    text = json.dumps(built, indent=2)
    if path is None:
        click.echo(text)
    else:
        with replacing(path) as file:
            file.write(text.encode() + b"\n")
