"""The command that draws a saved result again."""

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc.cli.options import with_options
from pyhf_mfc.cli.report import LIMIT, check_output, check_plot, note_further_planes, plotting
from pyhf_mfc.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyhf_mfc.studies.scan.result import Point

# For each class of result, what it is called, and its plots. The first is the default.
_PLOTS = {
    "Result": ("an interval", ["belt", "p-value", "cls", "likelihood", "power"]),
    "Sensitivity": ("a sensitivity", ["power", "cls"]),
    "ScanResult": ("a scan", ["exclusion", "p0"]),
    "CoverageResult": ("a coverage study", ["coverage"]),
}

scan_options = with_options(
    (
        click.option(
            "--signal",
            type=float,
            help="The value of the POI that a plane's contours exclude, or a line to mark.  "
            "[default: 1 in a plane]",
        ),
        click.option(
            "--x", metavar="EXPR", help="The horizontal axis: a label, or a formula of labels."
        ),
        click.option("--y", metavar="EXPR", help="The vertical axis of a plane, likewise."),
        click.option("--cut", metavar="EXPR", help="Keep the hypotheses for which this is true."),
        click.option(
            "--smooth", is_flag=True, help="Smooth a plane's contours, even past some hypotheses."
        ),
        click.option(
            "--cross-sections",
            metavar="TABLE",
            help="A row for each hypothesis: its name, cross section and, optionally, error.",
        ),
        click.option("--unit", metavar="TEXT", help="The unit of the cross sections, such as fb."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of TABLE."),
    )
)


@click.command()
@click.argument("source", metavar="RESULT")
@click.option(
    "--output-file", metavar="FILE", required=True, help="The .png, .pdf or .svg file to write."
)
@click.option(
    "--kind",
    type=click.Choice([*dict.fromkeys(kind for _, kinds in _PLOTS.values() for kind in kinds)]),
    help="The plot.  [default: as --plot draws it]",
)
@LIMIT
@scan_options
@click.option("--logx/--no-logx", default=None, help="A logarithmic x axis.  [default: as fits]")
@click.option("--logy/--no-logy", default=None, help="A logarithmic y axis.  [default: as fits]")
@click.option("--xlabel", metavar="TEXT", help="The label of the x axis.")
@click.option("--ylabel", metavar="TEXT", help="The label of the y axis.")
@click.option("--title", metavar="TEXT", help="The title.  [default: the settings]")
@click.option("--math", is_flag=True, help="Typeset what stands between $ in those three texts.")
def plot(source: str, output_file: str, kind: str | None, math: bool, **flags: Any) -> None:
    """Draw a saved interval, sensitivity, scan or coverage study again, from its JSON."""
    import pyhf_mfc as mfc

    result: Any = mfc.load_result(source)
    check_output(output_file)
    check_plot("--output-file", output_file)
    texts = {name: flags.pop(name) for name in ("xlabel", "ylabel", "title")}
    options, (what, kinds) = given_flags(flags), _PLOTS[type(result).__name__]
    # For one result, --limit cls can only mean the plot of CLs.
    if kind is None and "cls" in kinds and options.get("limit") == "cls":
        kind = options.pop("limit")
    if (kind := kind or kinds[0]) not in kinds:
        raise InputError(f"This is {what}, whose plots are --kind {', '.join(kinds)}.")
    draw = getattr(mfc.plot, kind.replace("-", "_"))
    for name in options.keys() - {"decimal", *inspect.signature(draw).parameters}:
        meant = "--kind exclusion" if kind == "p0" else f"a scan, but this is {what}"
        raise InputError(f"--{name.replace('_', '-')} is for {meant}.")
    read_table(options, [point for point in getattr(result, "points", ()) if point.result])
    with plotting(output_file) as ax:
        draw(result, ax=ax, **options)
        if hasattr(result, "points") and not options.keys() & {"cut", "x"}:
            note_further_planes(result)
        _relabel(ax, texts, math)


def given_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given."""
    flags = flags | {"smooth": flags["smooth"] or None}
    return {name: value for name, value in flags.items() if value is not None}


def read_table(options: dict[str, Any], points: "Sequence[Point]") -> None:
    """Replace the file of ``--cross-sections`` in the options by its rows for these hypotheses."""
    decimal = options.pop("decimal", None)
    if "cross_sections" in options:
        from pyhf_mfc.inference.result.summary import printable
        from pyhf_mfc.io.messages import listing
        from pyhf_mfc.io.text.cross_sections import read_cross_sections

        source, unit = options["cross_sections"], options.get("unit")
        table = read_cross_sections(source, {it.name: it.values for it in points}, unit, decimal)
        options["cross_sections"], options["unit"] = table.by_name, table.unit
        # No check can tell a fraction from a small error, or knows of a branching ratio.
        name, (value, error) = next(iter(table.by_name.items()))
        read = f"{value:g}{f' ± {error:g}' if error else ''} {table.unit or ''}".strip()
        unused = f" Its columns {listing(table.unused)} are not used." if table.unused else ""
        click.echo(printable(f"Note: The table gives {name!r} as {read}.{unused}"), err=True)
    elif decimal:
        raise InputError("--decimal is for the table of --cross-sections, and none is given.")


def _relabel(ax: "Axes", texts: dict[str, str | None], math: bool) -> None:
    """Replace the labels and the title by those of the texts that were given."""
    from pyhf_mfc.inference.result.summary import printable
    from pyhf_mfc.io.messages import brief
    from pyhf_mfc.plot import style

    for name, text in texts.items():
        if text is None:
            continue
        lines = "\n".join(map(printable, text.split("\n")))
        drawn = style.set_text(ax, name, lines)
        if math:
            drawn.set_parse_math(True)
            try:
                drawn.get_window_extent()
            except (ValueError, RecursionError) as error:
                cause = brief(str(error).strip().splitlines()[-1])
                raise InputError(f"--{name} {text!r} cannot be typeset: {cause}.") from error
    style.place_legend(ax)
