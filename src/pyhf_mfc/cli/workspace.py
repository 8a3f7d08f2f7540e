"""``pyhf-mfc workspace``: the histograms, trees or tables of one region to a pyhf workspace."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc._util.atomic import replacing
from pyhf_mfc.cli.inputs import group_by_name, sample_options
from pyhf_mfc.cli.report import check_output
from pyhf_mfc.errors import InputError

if TYPE_CHECKING:
    from pyhf_mfc.io.messages import Notices

# Given for one side of --histosys, this word asks for the mirror image of the other side.
_MIRROR = "mirror"


def _normsys(rows: Iterable[tuple[str, str, float, float]]) -> dict[str, dict[str, Any]]:
    """Turn repeated NAME SAMPLES DOWN UP options into ``{name: {samples: (down, up)}}``."""
    variations: dict[str, dict[str, Any]] = {}
    for name, samples, down, up in rows:
        if samples in variations.setdefault(name, {}):
            raise InputError(f"The normsys {name!r} is given twice for {samples!r}. Keep one.")
        variations[name][samples] = down, up
    return variations


def _histosys(rows: Iterable[tuple[str, str, str, str]]) -> dict[str, dict[str, Any]]:
    """As ``_normsys``, but the sources of a repeated NAME and SAMPLES add up, as nominals do."""
    variations: dict[str, dict[str, Any]] = {}
    for name, samples, *sides in rows:
        empty: list[Any] = [None if side == _MIRROR else [] for side in sides]
        pair = variations.setdefault(name, {}).setdefault(samples, empty)
        for sources, side in zip(pair, sides, strict=True):
            if (sources is None) != (side == _MIRROR):
                raise InputError(
                    f"The histosys {name!r} of {samples!r} is mirrored for some sources, and not "
                    "for others. Mirror the same side for all, or none."
                )
            if sources is not None:
                sources.append(side)
    return variations


def _backgrounds(arguments: Sequence[str]) -> dict[str, list[str]]:
    """The sources of each background. A table of events has no OBJECT, so its file names it."""
    from pyhf_mfc.io.files import expand, split_name

    def with_name(argument: str) -> str:
        name, source = split_name(argument)
        return argument if name else f"{Path(expand(source)[0].path).stem}={source}"

    return group_by_name([with_name(it) for it in arguments])


def _free(arguments: Iterable[str], samples: Iterable[str]) -> list[tuple[str | None, str]]:
    """Split each ``[NAME=]SAMPLES``, unless the sign is part of a sample's name."""
    parts = (("", "", it) if it in samples else it.rpartition("=") for it in arguments)
    return [(name if sign else None, given) for name, sign, given in parts]


def _note_unshared_factors(
    channel: str, free: Iterable[str], backgrounds: list[str], notices: "Notices"
) -> None:
    """Add a notice if a free factor is named after a histogram that only this region has."""
    from pyhf_mfc.io.messages import listing
    from pyhf_mfc.io.workspace.parameters import matching, split_samples

    patterns = (it for given in free for it in split_samples(given, backgrounds))
    if own := [it for it in matching(patterns, backgrounds) if "/" in it or channel in it]:
        notices.add(
            "input-suspect",
            f"The free normalisation of {listing(own)} is shared only with regions whose sample "
            "has the very same name. To share it, name the sample in each: --background "
            "NAME=SOURCE.",
        )


def _one_channel(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> Any:
    """Refuse several regions in one command, whose samples would otherwise be added."""
    if len(given) > 1:
        raise click.BadParameter(
            "give it once: make each region with a command of its own, and join the outputs with "
            "`pyhf combine -j outer`."
        )
    return given[0] if given else None


def _group_sizes(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> Any:
    if not all(it.isdecimal() and int(it) > 0 for it in given):
        raise click.BadParameter("give the number of bins to merge, such as 2. Edges go to --bins.")
    return [int(it) for it in given]


@click.command()
@click.option(
    "--channel",
    metavar="NAME",
    multiple=True,
    callback=_one_channel,
    help="The name of this region.  [default: channel]",
)
@sample_options
@click.option(
    "--variable", metavar="EXPR", multiple=True, help="What to bin events in; twice for two axes."
)
@click.option(
    "--rebin",
    metavar="N",
    multiple=True,
    callback=_group_sizes,
    help="Merge every N bins of the histograms; twice for two axes.",
)
@click.option(
    "--free",
    metavar="[NAME=]SAMPLES",
    multiple=True,
    help="Fit a background's normalisation; repeats.  [default NAME: mu_SAMPLE]",
)
@click.option(
    "--normsys",
    type=(str, str, float, float),
    metavar="NAME SAMPLES DOWN UP",
    multiple=True,
    help="A normalisation uncertainty, as factors such as 0.9 1.1; repeats.",
)
@click.option(
    "--histosys",
    nargs=4,
    metavar="NAME SAMPLES DOWN UP",
    multiple=True,
    help=f"A shape uncertainty; DOWN and UP are sources, or one is '{_MIRROR}'; repeats.",
)
@click.option("--staterror/--no-staterror", default=True, help="Include MC statistical errors.")
@click.option("--fold-flow", is_flag=True, help="Add underflow and overflow to the outermost bins.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of text tables.")
@click.option(
    "--like-cabinetry", is_flag=True, help="Use cabinetry's conventions for MC errors and shapes."
)
@click.option("--output-file", metavar="FILE", help="Write here, not to standard output.")
def workspace(
    channel: str | None,
    data: tuple[str, ...],
    signal: tuple[str, ...],
    background: tuple[str, ...],
    variable: tuple[str, ...],
    free: tuple[str, ...],
    normsys: tuple[tuple[str, str, float, float], ...],
    histosys: tuple[tuple[str, str, str, str], ...],
    decimal: str | None,
    like_cabinetry: bool,
    output_file: str | None,
    **of_region: Any,
) -> None:
    """Make a pyhf workspace of one region from histograms, trees or tables.

    A SOURCE is FILE:OBJECT, or FILE:OBJECT:WEIGHT to give it its own weight. A text table is FILE
    if its rows are events, and FILE:COLUMN if they are bins. FILE may be a quoted pattern. The
    signal sample is called "signal", and the parameter "mu" scales it.

    SAMPLES is a name, several with commas, or a quoted pattern such as '*'. In the sources of
    --histosys, {file} and {object} stand for those of the nominal: '{file}:{object}_up'.

    Parameters of one name are shared between regions, once `pyhf combine` has joined them.

    \b
    pyhf-mfc workspace --channel SR --data f.root:SR/data --signal f.root:SR/sig \\
        --background top=f.root:SR/ttbar --free top --output-file SR.json
    pyhf-mfc workspace --channel CR --data f.root:CR/data \\
        --background top=f.root:CR/ttbar --free top --output-file CR.json
    pyhf combine -j outer SR.json CR.json | pyhf-mfc interval -
    """
    from pyhf_mfc.io.workspace.parameters import NuisanceParameters
    from pyhf_mfc.io.workspace.regions import DEFAULT_CHANNEL, Region, WorkspaceBuilder

    path = None if output_file == "-" else output_file
    if path is not None:
        check_output(path)
    backgrounds = _backgrounds(background)
    factors = _free(free, backgrounds)
    region = Region(
        DEFAULT_CHANNEL if channel is None else channel,
        data=data or None,
        signal=signal or None,
        backgrounds=backgrounds,
        variables=variable,
        parameters=NuisanceParameters(_normsys(normsys), _histosys(histosys), factors),
        **of_region,
    )
    builder = WorkspaceBuilder([region], decimal=decimal, like_cabinetry=like_cabinetry)
    text = json.dumps(builder.build(), indent=2)
    if channel is not None:
        # A sample that the user named has the name that was meant.
        unnamed = [name for name, sources in backgrounds.items() if set(sources) <= set(background)]
        by_sample = [given for name, given in factors if name is None]
        _note_unshared_factors(channel, by_sample, unnamed, builder.notices)
    for notice in dict.fromkeys(builder.notices):
        click.echo(f"Warning: {notice}", err=True)
    if path is None:
        click.echo(text)
    else:
        with replacing(path) as file:
            file.write(text.encode() + b"\n")


# `unbinned` shares these options, but cannot do without data or a signal, and rebins nothing.
_OPTIONS = {it.name: it for it in workspace.params if isinstance(it, click.Option)}
_OPTIONS["data"].required = _OPTIONS["signal"].required = False
_OPTIONS["data"].help = "The observed data; repeats. Without any, the region is blind."
_OPTIONS["signal"].help = "The signal, if this region has any; repeats."
_OPTIONS["bins"].help = "20:0:100, or edges such as 0,50,100,200; histograms are merged to them."
