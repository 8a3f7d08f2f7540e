"""What all plots share: their colours, their axes, and the wording of their labels."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.result.summary import printable
from pyhf_mfc.studies.sensitivity.result import Sensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text


# Each kind of curve has one colour in all plots. They are from the palette of Okabe and Ito, which
# colour-blind readers can tell apart. The expected bands have the customary green and yellow.
MODIFIED, FC, DISCOVERY = "#d55e00", "#0072b2", "#009e73"
OBSERVED, MUTED, POWER, FLIP_FLOP = "#000000", "#7f7f7f", "#cc79a7", "#e69f00"
ONE_SIGMA, TWO_SIGMA = "#6fc276", "#ffe066"
# A plane has the colours of ATLAS' exclusion plots: dark red, dark blue, and a yellow band.
EXCLUDED, EXPECTED, PLANE_BAND = "#a50f15", "#1c2f6b", "#ffe066"

# Options that make matplotlib draw a text as it is written. A user's name for a parameter may hold
# $ or _, which would otherwise be taken for markup.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# A longer name would squeeze the plot, so its middle is left out.
_LONGEST_NAME = 40


def require_matplotlib() -> None:
    """Raise an InputError that names the remedy if matplotlib is not installed."""
    try:
        import_module("matplotlib.figure")
    except ImportError as error:
        raise InputError(
            "Plots need matplotlib: install pyhf-mfc with its [plot] extra."
        ) from error


def axes(ax: "Axes | None") -> "Axes":
    """Return the axes that the user gave, or those of a new pyplot figure."""
    if ax is not None:
        if not hasattr(ax, "get_xlim"):
            raise InputError(f"ax is a {type(ax).__name__}, but must be one matplotlib Axes.")
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 5.2), layout="constrained")[1]


def short(name: object) -> str:
    """A user's name, on one line and short enough to leave room for the plot."""

    text, half = printable(str(name)), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def level(cl: float) -> str:
    """Write a confidence level, as in "90 % CL"."""
    return f"{100 * cl:.10g} % CL"


def caveat(result: Result | Sensitivity) -> str:
    """The end of a title, which keeps an asymptotic result from passing for one from toys."""
    return " (asymptotic)" if result.method == "asymptotic" else ""


def make_logarithmic(set_scale: Callable[..., None], values: Floats) -> None:
    """Make an axis logarithmic. To hold 0, it is linear up to the smallest of the other values."""
    if (values > 0).all():
        set_scale("log")
    else:
        sizes = np.abs(values[values != 0])
        set_scale("symlog", linthresh=sizes.min() if len(sizes) else 1.0, linscale=0.5)


def note(ax: "Axes", text: str) -> None:
    """State a method in small print, up the right side of the axes."""
    place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
    look: dict[str, Any] = {"rotation": 90, "va": "bottom", "fontsize": 8, "color": "0.3"}
    ax.annotate(text, (1, 0), (4, 0), **place, **look, **PLAIN)


def colour_points(
    ax: "Axes", x: Floats, y: Floats, values: Floats, label: str, *, log: bool = False
) -> None:
    """Show a value of each hypothesis in a plane as a colour, with its scale beside the axes."""
    from matplotlib import colormaps, colors

    shown = np.isfinite(values) & ((values > 0) | (not log))
    if shown.any():
        # The darkest blues are left out, as they would hide the dot that gives the verdict.
        blues = colors.ListedColormap(colormaps["GnBu"](np.linspace(0, 0.75, 192)))
        look: dict[str, Any] = {"norm": "log" if log else None, "cmap": blues, "zorder": 1.7}
        dots = ax.scatter(x[shown], y[shown], 90, values[shown], edgecolors="0.7", lw=0.4, **look)
        bar = ax.figure.colorbar(dots, cax=ax.inset_axes((1.045, 0, 0.03, 1)))
        bar.set_label(label, fontsize=14, **PLAIN)
        bar.ax.tick_params(labelsize=12)


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    for name, text in [("title", title), ("xlabel", xlabel), ("ylabel", ylabel)]:
        set_text(ax, name, text)
    ax.tick_params(labelsize=12)
    place_legend(ax)
    return ax


def set_text(ax: "Axes", name: str, text: str) -> "Text":
    """Set the "title", "xlabel" or "ylabel" to a text, which is drawn as it is written."""
    size = 14.0
    if name == "title":
        # A title of over 66 letters gets a smaller font, so that it fits above the axes.
        size *= max(min(66 / (max(map(len, text.split("\n"))) or 1), 1), 0.7)
        return ax.set_title(text, fontsize=size, loc="left", **PLAIN)
    return (ax.set_xlabel if name == "xlabel" else ax.set_ylabel)(text, fontsize=size, **PLAIN)


def place_legend(ax: "Axes") -> None:
    """Put the legend under the axes, where it can hide no curve."""
    from matplotlib.transforms import offset_copy

    figure: Any = ax.figure
    # How far the x axis' labels extend below the axes. It is in points, 72 to the inch, so that it
    # still holds when the layout resizes the axes.
    depth = (ax.bbox.y0 - ax.xaxis.get_tightbbox().y0) * 72 / figure.dpi  # type: ignore[union-attr]
    labels = ax.get_legend_handles_labels()[1]
    legend = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, figure, y=-depth, units="points"),
        ncols=4 if len(labels) == 4 and len("".join(labels)) < 52 else 3,
        fontsize=11,
        frameon=False,
        columnspacing=1.4,
    )
    for text in legend.get_texts():
        text.set(**PLAIN)
