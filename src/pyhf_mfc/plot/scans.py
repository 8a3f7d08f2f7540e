"""The exclusion plot of a scan: limits along one axis, or contours in a plane of two values."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arguments import choice, flag, number
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result.summary import describe_variant
from pyhf_mfc.plot import style
from pyhf_mfc.plot.limit_curve import draw_limits
from pyhf_mfc.plot.plane import draw_plane
from pyhf_mfc.plot.scan_axes import chosen_axes, main_plane, natural_axes, select
from pyhf_mfc.plot.scan_limits import ScanLimits
from pyhf_mfc.plot.surface import is_log_spaced
from pyhf_mfc.studies.scan.result import ScanResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most names that fit along an axis. A larger scan in two values is drawn as a plane.
_MOST_NAMES = 24


def exclusion(
    result: ScanResult,
    *,
    signal: float | None = None,
    limit: str = "mfc",
    x: str | None = None,
    y: str | None = None,
    cut: str | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a scan's limits over their expected bands, or the region of a plane that they exclude.

    Args:
        result: What ``pyhf_mfc.scan`` returns, or ``load_result`` for a scan.
        signal: A value of the POI to compare the limits with, drawn as a horizontal line. For a
            scan in two values, such as masses, their plane is drawn instead, with the contours
            where the limits equal it. That is the default, at 1, for over 24 hypotheses.
        limit: "mfc" for the modified Feldman-Cousins intervals, or "cls" for the CLs limits.
        x, y: The axes, each a label of the scan or a formula of labels, such as "m1 - m2". ``x``
            alone gives the limits along it, and both give a plane. By default they are the labels
            in which the hypotheses differ.
        cut: A formula that keeps some of the hypotheses, such as "m3 == 60". That is the default
            for a large scan in three values, if most of it lies in such a plane.
        logx, logy: Whether that axis is logarithmic. By default it is if its values call for it.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If ``signal`` is not a number above the null, the scan has no CLs limits, a
            formula cannot be used, ``x`` and ``y`` do not tell the hypotheses apart, an argument
            is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> import pyhf
        >>> def model(rate):
        ...     return pyhf.simplemodels.uncorrelated_background([rate], [20.0], [4.0])
        >>> scan = mfc.scan([24], model, values={"rate": [5.0, 10.0]}, method="asymptotic")
        >>> mfc.plot.exclusion(scan, signal=1, limit="cls").get_title("left")
        'CLs limits at 90 % CL (asymptotic)'
    """
    if not isinstance(result, ScanResult):
        raise InputError(f"This plot needs what scan returns, not a {type(result).__name__}.")
    logx = None if logx is None else flag("logx", logx)
    logy = None if logy is None else flag("logy", logy)
    scan = select(result, cut)
    is_large = len(result.points) > _MOST_NAMES
    if is_large and x is None and cut is None:
        scan, cut = main_plane(scan)
    limits = ScanLimits.of(scan, choice("limit", limit, ("mfc", "cls")))
    axes = natural_axes(scan) if x is None and y is None else chosen_axes(scan, x, y)
    if signal is None and len(axes) == 2 and (y is not None or (is_large and limits.null < 1)):
        signal = 1.0
    if signal is not None:
        signal = number("signal", signal, low=limits.null)
    elif len(axes) == 2:
        axes = []
    if logx and not axes:
        raise InputError("The hypotheses are drawn by name, so logx has no effect. Choose an x.")

    ax, title = style.axes(ax), _title(scan, limit)
    pois = {point.result.poi for point in scan.points if point.result}
    poi = style.short(*pois) if len(pois) == 1 else "Parameter of interest"
    for (_, values), log, set_scale in zip(
        axes, (logx, logy), (ax.set_xscale, ax.set_yscale), strict=False
    ):
        if is_log_spaced(values) if log is None else log:
            style.make_logarithmic(set_scale, values)
    labels = [style.short(name) for name, _ in axes]
    conditions = [] if cut is None else [style.short(cut)]
    if len(axes) == 2:
        assert signal is not None
        draw_plane(ax, axes[0][1], axes[1][1], ScanLimits.of(scan, limit, signal), signal)
        conditions.insert(0, f"{poi} = {signal:g}")
    else:
        places = axes[0][1] if axes else _places_by_name(ax, scan)
        order = np.argsort(places, kind="stable")
        draw_limits(ax, places[order], limits.take(order), signal, joined=bool(axes), logy=logy)
        labels = [*(labels or [""]), poi]
    title += f", for {' and '.join(conditions)}" if conditions else ""
    return style.finish(ax, title, *labels)


def _title(scan: ScanResult, limit: str) -> str:
    """State which limits these are, at what level, and for which threshold."""
    first = next(point.result for point in scan.points if point.result)
    if limit == "cls":
        what = f"CLs limits at {style.level(first.cl)}{describe_variant(first.construction)}"
        return what + style.caveat(first)
    rule = "plain FC"
    if scan.discovery_sigma is not None:
        is_global = scan.look_elsewhere and scan.look_elsewhere.local_threshold
        rule = f"{'global ' if is_global else ''}{scan.discovery_sigma:.3g}σ threshold"
    return f"Limits at {style.level(first.cl)}, {rule}{style.caveat(first)}"


def _places_by_name(ax: "Axes", scan: ScanResult) -> Floats:
    """Give each hypothesis a column, write as many names as fit, and return the columns' places."""
    places = np.arange(float(len(scan.points)))
    step = math.ceil(len(places) / _MOST_NAMES)
    names = [style.short(point.name) for point in scan.points[::step]]
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    is_crowded = len(names) * max(map(len, names)) > 60  # Letters that fit side by side
    ax.set_xticks(places[::step], names, **style.PLAIN, **(slant if is_crowded else {}))
    return places
