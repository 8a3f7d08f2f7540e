"""The command that draws a saved result again."""

from typing import TYPE_CHECKING, Any

import click

from pyhf_mfc.cli.report import LIMIT, check_output, check_plot, note_further_planes, plotting
from pyhf_mfc.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@click.command()
@click.argument("source", metavar="RESULT")
@click.option(
    "--output-file", metavar="FILE", required=True, help="The .png, .pdf or .svg file to write."
)
@LIMIT
@click.option(
    "--signal",
    type=float,
    help="The value of the POI that a plane's contours exclude, or a line to mark.  "
    "[default: 1 in a plane]",
)
@click.option("--x", metavar="EXPR", help="The horizontal axis: a label, or a formula of labels.")
@click.option("--y", metavar="EXPR", help="The vertical axis of a plane, likewise.")
@click.option("--cut", metavar="EXPR", help="Keep the hypotheses for which this is true.")
@click.option("--logx/--no-logx", default=None, help="A logarithmic x axis.  [default: as fits]")
@click.option("--logy/--no-logy", default=None, help="A logarithmic y axis.  [default: as fits]")
@click.option("--xlabel", metavar="TEXT", help="The label of the x axis.")
@click.option("--ylabel", metavar="TEXT", help="The label of the y axis.")
@click.option("--title", metavar="TEXT", help="The title.  [default: the settings]")
@click.option("--math", is_flag=True, help="Typeset what stands between $ in those three texts.")
def plot(source: str, output_file: str, math: bool, **flags: Any) -> None:
    """Draw a saved scan or coverage study again, from its JSON."""
    import pyhf_mfc as mfc
    from pyhf_mfc.studies.coverage.result import CoverageResult

    result = mfc.load_result(source)
    check_output(output_file)
    check_plot("--output-file", output_file)
    texts = {name: flags.pop(name) for name in ("xlabel", "ylabel", "title")}
    options = {name: value for name, value in flags.items() if value is not None}
    if isinstance(result, mfc.Result):
        raise InputError(
            "This is one interval, whose plot needs its belt, and JSON holds no belt. Compute it "
            "again with --plot FILE. Only a scan or a coverage study can be drawn from its JSON."
        )
    with plotting(output_file) as ax:
        if not isinstance(result, CoverageResult):
            mfc.plot.exclusion(result, ax=ax, **options)
            if not options.keys() & {"cut", "x"}:
                note_further_planes(result)
        elif unused := [name for name in options if name not in ("logx", "logy")]:
            raise InputError(f"--{unused[0]} is for a scan, but this is a coverage study.")
        else:
            mfc.plot.coverage(result, ax=ax, **options)
        _relabel(ax, texts, math)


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
