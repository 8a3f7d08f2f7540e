"""The look that the plots share."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyhf_mfc.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The paper's roles, in Okabe and Ito's colours, which colour-blind readers can tell apart.
MODIFIED, FC, DISCOVERY = "#d55e00", "#0072b2", "#009e73"
OBSERVED, MUTED, POWER, FLIP_FLOP = "#000000", "#7f7f7f", "#cc79a7", "#e69f00"
ONE_SIGMA, TWO_SIGMA = "#6fc276", "#ffe066"

# A name may hold $ or _, which mathtext and TeX would take for markup.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 40


def require_matplotlib() -> None:
    try:
        import_module("matplotlib.figure")
    except ImportError as error:
        raise InputError(
            "Plots need matplotlib: install pyhf-mfc with its [plot] extra."
        ) from error


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(8, 5.2), layout="constrained")[1]


def short(name: object) -> str:
    """A user's name, on one line and short enough to leave room for the plot."""
    from pyhf_mfc.inference.result import printable

    text, half = printable(str(name)), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def level(cl: float) -> str:
    return f"{100 * cl:.10g} % CL"


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    """Label the axes. The legend stands under them, where it can hide no curve."""
    from matplotlib.transforms import offset_copy

    ax.set_title(title, fontsize=14, loc="left", **PLAIN)
    ax.set_xlabel(xlabel, fontsize=14, **PLAIN)
    ax.set_ylabel(ylabel, fontsize=14, **PLAIN)
    ax.tick_params(labelsize=12)
    figure: Any = ax.figure
    # In points, so that the gap does not depend on the size of the axes.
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
    return ax
