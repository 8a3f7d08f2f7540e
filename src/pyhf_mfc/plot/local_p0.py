"""The local p0 of each hypothesis of a scan."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from pyhf_mfc._util.arguments import flag
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.inference.result.summary import describe_variant
from pyhf_mfc.plot import style
from pyhf_mfc.plot.scan_axes import arrange, places_by_name, set_scales
from pyhf_mfc.studies.scan.result import ScanResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A p0 beyond this many σ is drawn at the bottom, so that it does not squeeze the others.
_MOST_SIGMAS = 8


def p0(
    result: ScanResult,
    *,
    x: str | None = None,
    y: str | None = None,
    cut: str | None = None,
    logx: bool | None = None,
    logy: bool | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the local p0 along a scan, or the local significance in its plane.

    A blind scan has the median that is expected with its signal.

    Args:
        result: What ``pyhf_mfc.scan`` returns, or ``load_result`` for a scan.
        x, y, cut, logx, logy: As for ``exclusion``. The axis of p0 is always logarithmic.
        ax: The axes to draw on. By default a new pyplot figure is opened.

    Returns:
        The axes.

    Raises:
        InputError: If a formula cannot be used, ``x`` and ``y`` do not tell the hypotheses apart,
            an argument is of another kind, or matplotlib is missing.

    Example:
        >>> import pyhf_mfc as mfc
        >>> import pyhf
        >>> def model(rate):
        ...     return pyhf.simplemodels.uncorrelated_background([rate], [20.0], [4.0])
        >>> scan = mfc.scan([30], model, values={"rate": [5.0, 10.0]}, method="asymptotic")
        >>> mfc.plot.p0(scan).get_ylabel()
        'Local p0'
    """
    logx = None if logx is None else flag("logx", logx)
    logy = None if logy is None else flag("logy", logy)
    scan, axes, cut = arrange(result, x, y, cut)
    results: list[Any] = [point.result for point in scan.points]
    first, ax = next(filter(None, results)), style.axes(ax)
    key = "median_significance" if scan.blind else "significance"
    sigmas = np.array([getattr(it, key, np.nan) for it in results])
    set_scales(ax, axes, logx, logy)
    labels = [style.short(name) for name, _ in axes]
    if len(axes) == 2:
        across, up = axes[0][1], axes[1][1]
        style.colour_points(ax, across, up, sigmas.clip(max=_MOST_SIGMAS), "Local significance [σ]")
        k = np.nanargmax(sigmas)
        label = f"Largest: {style.short(scan.points[k].name)}, {sigmas[k]:.2f}σ"
        ax.plot(across[k], up[k], "s", color=style.MODIFIED, mfc="none", ms=15, label=label)
        if (failed := np.isnan(sigmas)).any():
            ax.plot(across[failed], up[failed], "X", color=style.MUTED, label="Failed")
    else:
        places = axes[0][1] if axes else places_by_name(ax, scan)
        _draw_along(ax, places, scan, sigmas, joined=bool(axes))
        labels = [*(labels or [""]), "Local p0"]
    title = "Local significance" if len(axes) == 2 else "Local p0"
    if scan.blind:
        title = f"Median {title.lower()} if {style.short(first.poi)} = {first.signal:g}"
    elif (overall := scan.look_elsewhere) and overall.significance is not None:
        title += f"; globally {overall.significance:.2f}σ"
    elif overall and overall.p0_bound is not None:
        title += f"; global p0 ≤ {overall.p0_bound:.2g}"
    title += describe_variant(first.construction) + style.caveat(first)
    return style.finish(ax, title + (f", for {style.short(cut)}" if cut else ""), *labels)


def _draw_along(
    ax: "Axes", places: Floats, scan: ScanResult, sigmas: Floats, *, joined: bool
) -> None:
    order = np.argsort(places, kind="stable")
    x, sigmas, results = places[order], sigmas[order], [scan.points[k].result for k in order]
    p = np.array([getattr(it, "p0", ndtr(-z)) for it, z in zip(results, sigmas, strict=True)])
    errors = np.array([getattr(it, "p0_error", None) or 0.0 for it in results])
    first: Any = next(filter(None, results))
    deepest = min(max(np.nanmax(sigmas), first.discovery_sigma or 0, 3) + 0.4, _MOST_SIGMAS)
    bottom = float(ndtr(-deepest))
    ax.set(yscale="log", ylim=(bottom, 1.5))
    for level in range(1, int(np.ceil(deepest))):
        ax.axhline(ndtr(-level), color=style.MUTED, linewidth=0.8, linestyle=":")
        right: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center"}
        ax.text(1.01, ndtr(-level), f"{level}σ", color="0.3", fontsize=12, **right)

    is_off, p = p < bottom, np.maximum(p, bottom)
    is_asymptotic = np.array([getattr(it, "p0_method", "") == "asymptotic" for it in results])
    is_asymptotic &= first.method == "toys"
    if joined:
        ax.plot(x, p, "--" if scan.blind else "-", color=style.OBSERVED)
    ax.vlines(x, np.maximum(p - errors, bottom), p + errors, color=style.OBSERVED)
    kind = "Expected median" if scan.blind else "Observed"
    for chosen, marker, colour, face, label in [
        (~np.isnan(p) & ~is_off & ~is_asymptotic, "o", "k", "k", kind),
        (is_asymptotic & ~is_off, "o", "k", "white", "Asymptotic, beyond the toys"),
        (is_off, "v", "k", "k", f"Beyond {_MOST_SIGMAS}σ"),
        (np.isnan(p), "X", style.MUTED, style.MUTED, "Failed"),
    ]:
        if chosen.any():
            look: dict[str, Any] = {"color": colour, "mfc": face, "clip_on": False, "zorder": 4}
            ax.plot(x[chosen], np.fmax(p, bottom)[chosen], marker, label=label, **look)
    if first.discovery_sigma is not None:
        # After a global threshold, the points have the local one that it amounts to.
        is_global = scan.look_elsewhere and scan.look_elsewhere.local_threshold
        label = f"{'Global' if is_global else 'Discovery'} threshold, {scan.discovery_sigma:.3g}σ"
        ax.axhline(ndtr(-first.discovery_sigma), color=style.MODIFIED, linewidth=1.4, label=label)
