"""The exclusion plot of a scan: limits along one axis, or contours in a plane of two values."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arguments import choice, flag
from pyhf_mfc.inference.result.summary import describe_variant
from pyhf_mfc.plot import style
from pyhf_mfc.plot.limit_curve import draw_limits
from pyhf_mfc.plot.plane import draw_plane
from pyhf_mfc.plot.scan_axes import places_by_name, set_scales
from pyhf_mfc.plot.scan_limits import ScanLimits
from pyhf_mfc.plot.scan_view import ScanView
from pyhf_mfc.plot.theory import draw_theory
from pyhf_mfc.studies.scan.result import ScanResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    smooth: bool = False,
    cross_sections: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    unit: str | None = None,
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
        smooth: Whether a plane's contours may pass on the wrong side of points, which are marked.
        cross_sections: The cross section of each hypothesis at a POI of 1: a table's file, or a
            mapping of each name to a number, or to a number and its error. The limits are then
            cross sections, beside the theory's curve and the places where they cross it.
        unit: That of the cross sections, such as "fb".
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If ``signal`` is not a number above the null, the scan has no CLs limits, a
            formula cannot be used, ``x`` and ``y`` do not tell the hypotheses apart, a hypothesis
            has no cross section, an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> import pyhf
        >>> def model(rate):
        ...     return pyhf.simplemodels.uncorrelated_background([rate], [20.0], [4.0])
        >>> scan = mfc.scan([24], model, values={"rate": [5.0, 10.0]}, method="asymptotic")
        >>> mfc.plot.exclusion(scan, signal=1, limit="cls").get_title("left")
        'CLs limits at 90 % CL (asymptotic)'
    """
    logx = None if logx is None else flag("logx", logx)
    logy = None if logy is None else flag("logy", logy)
    choices: dict[str, Any] = {"signal": signal, "x": x, "y": y, "cut": cut, "smooth": smooth}
    view = ScanView.of(result, cross_sections=cross_sections, unit=unit, **choices)
    scan, axes, cut, signal, theory = view.scan, view.axes, view.cut, view.signal, view.theory
    limits = ScanLimits.of(scan, choice("limit", limit, ("mfc", "cls")))

    ax, title = style.axes(ax), _title(scan, limit)
    set_scales(ax, axes, logx, logy)
    pois = {point.result.poi for point in scan.points if point.result}
    poi = style.short(*pois) if len(pois) == 1 else "Parameter of interest"
    labels = [style.short(name) for name, _ in axes]
    conditions = [] if cut is None else [style.short(cut)]
    if len(axes) == 2:
        assert signal is not None
        limits = ScanLimits.of(scan, limit, signal)
        draw_plane(ax, axes[0][1], axes[1][1], limits, signal, theory, smooth=smooth)
        conditions.insert(0, f"{poi} = {signal:g}")
    else:
        places = axes[0][1] if axes else places_by_name(ax, scan)
        order, is_joined = np.argsort(places, kind="stable"), bool(axes)
        places, limits = places[order], limits.take(order)
        marked = np.array([] if signal is None else [signal])
        if theory and signal:
            theory, poi = theory.take(order), theory.label("Cross section")
            scaled, marked = limits.times(theory.values), signal * theory.values
            marked = marked[~np.isnan(marked)]
            draw_limits(ax, places, scaled, marked, joined=is_joined, logy=logy is not False)
            draw_theory(ax, places, limits, signal, theory, joined=is_joined)
        else:
            draw_limits(ax, places, limits, marked, joined=is_joined, logy=logy)
            if signal is not None:
                ax.axhline(signal, color=style.FC, linewidth=1.4, label=f"Signal: {signal:g}")
        labels = [*(labels or [""]), poi]
    title += f", for {' and '.join(conditions)}" if conditions else ""
    return style.finish(ax, title, *labels)


def _title(scan: ScanResult, limit: str) -> str:
    """State which limits these are, at what level, and for which threshold."""
    first = next(point.result for point in scan.points if point.result)
    ending = describe_variant(first.construction) + style.caveat(first)
    if limit == "cls":
        return "Expected " * scan.blind + f"CLs limits at {style.level(first.cl)}{ending}"
    rule = "plain FC"
    if scan.discovery_sigma is not None:
        is_global = scan.look_elsewhere and scan.look_elsewhere.local_threshold
        rule = f"{'global ' if is_global else ''}{scan.discovery_sigma:.3g}σ threshold"
    what = "Expected limits" if scan.blind else "Limits"
    return f"{what} at {style.level(first.cl)}, {rule}{ending}"
