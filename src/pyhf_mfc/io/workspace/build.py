"""``build_workspace``: checking its arguments, and turning them into regions."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import pyhf
from numpy.typing import ArrayLike

from pyhf_mfc._util.arguments import choice, flag, whole_number
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.formulas.expressions import Expression, check_formula
from pyhf_mfc.io.messages import nearest, warn_caller
from pyhf_mfc.io.workspace.parameters import NuisanceParameters, Variations
from pyhf_mfc.io.workspace.regions import DEFAULT_CHANNEL, Region, WorkspaceBuilder

# A region may give these besides its settings. They add to those outside the regions.
_PARAMETERS = ("normsys", "histosys", "free")


def build_workspace(
    data: Any = None,
    signal: Any = None,
    backgrounds: Mapping[str, Any] | None = None,
    *,
    channel: str | None = None,
    regions: Mapping[str, Mapping[str, Any]] | None = None,
    variable: str | Sequence[str] | None = None,
    bins: ArrayLike | Sequence[ArrayLike] | None = None,
    rebin: int | Sequence[int] | None = None,
    weight: str | None = None,
    cut: str | None = None,
    free: str | Sequence[str] | Mapping[str, Any] | None = None,
    normsys: Variations | None = None,
    histosys: Variations | None = None,
    staterror: bool = True,
    fold_flow: bool = False,
    decimal: str | None = None,
    like_cabinetry: bool = False,
) -> pyhf.Workspace:
    """Make a pyhf workspace of one or more regions from histograms, trees or text tables.

    A sample is ``"FILE:OBJECT"`` for a ROOT histogram, TTree or RNTuple; ``"FILE"`` for a text
    table of events; ``"FILE:COLUMN"`` for one of yields; a histogram object of hist,
    boost-histogram or uproot; or a list of these, which are added. FILE may be a pattern, and
    ``"FILE:OBJECT:WEIGHT"`` gives a source its own weight.

    Where a parameter names its samples, several may be given as ``"top,wjets"``, as a tuple, or by
    a pattern such as ``"*"``. Parameters of one name are one parameter, in all samples and regions.

    Args:
        data: The observed sample. Without one the region is blind, and serves ``sensitivity`` only.
        signal: The sample that is expected for ``mu = 1``; None for a region without signal.
        backgrounds: The background samples, as ``{name: sample}``.
        channel: The name of the only region. By default it is ``"channel"``.
        regions: Several regions, as ``{name: {argument: value}}``, with any of the arguments but
            ``channel``, ``regions``, ``decimal`` and ``like_cabinetry``. Those given outside hold
            for every region that does not replace them. Both cuts apply, and ``free``, ``normsys``
            and ``histosys`` add to those outside.
        variable: The formula to bin events in, or a list with one for each dimension.
        bins: The bin edges, or a list with the edges of each dimension. The bins of a histogram
            are merged to these.
        rebin: How many neighbouring bins of each histogram to merge, or a list with a number for
            each dimension.
        weight: The formula for the event weight in every tree but the data. By default it is 1.
        cut: A formula that is true for the events to keep, in every tree.
        free: The backgrounds whose normalisation is fitted, each with a factor ``mu_NAME``; or
            ``{factor's name: samples}``.
        normsys: Normalisation uncertainties, as ``{name: {samples: (down, up)}}`` with factors
            such as ``(0.9, 1.1)``.
        histosys: Shape uncertainties, in the same form, with samples for ``down`` and ``up``. One
            of the two may be None, to mirror the other about the nominal yields. In their sources,
            ``{sample}`` is the sample's name, and ``{file}``, ``{object}`` and ``{weight}`` are
            the parts of its nominal source.
        staterror: Whether to include the statistical errors of the simulated samples.
        fold_flow: Whether to add the underflow and overflow to the outermost bins. By default they
            are left out.
        decimal: ``"."`` or ``","``, for a table in which a number such as 1,234 is ambiguous.
        like_cabinetry: Whether to write cabinetry's likelihood. The signal then shares the
            backgrounds' MC errors, and the rate of each shape uncertainty becomes a normsys.

    Returns:
        A ``pyhf.Workspace`` whose parameter of interest, ``mu``, scales the sample ``signal``.

    Raises:
        InputError: If an argument has the wrong type, a sample cannot be read or is not finite,
            a region's samples are binned differently, or a parameter names an unknown sample.

    Warns:
        MFCWarning: For suspect contents, such as filled flow bins, negative yields, missing sums
            of squared weights, or two variations on one side of the nominal.

    Example:
        >>> import numpy as np
        >>> import pyhf_mfc as mfc
        >>> import uproot
        >>> def histogram(*contents):
        ...     return uproot.to_writable((np.array(contents), np.array([0.0, 1.0, 2.0])))
        >>> workspace = mfc.build_workspace(
        ...     regions={
        ...         "SR": {
        ...             "data": histogram(12.0, 7.0),
        ...             "signal": histogram(1.0, 4.0),
        ...             "backgrounds": {"top": histogram(11.0, 5.0)},
        ...         },
        ...         "CR": {
        ...             "data": histogram(95.0, 58.0),
        ...             "backgrounds": {"top": histogram(100.0, 60.0)},
        ...         },
        ...     },
        ...     free="top",
        ...     normsys={"lumi": {"*": (0.98, 1.02)}},
        ...     staterror=False,
        ... )
        >>> workspace.channels, workspace.model().config.parameters
        (['CR', 'SR'], ['lumi', 'mu', 'mu_top'])
    """
    settings = {
        "data": data,
        "signal": signal,
        "backgrounds": backgrounds,
        "variable": variable,
        "bins": bins,
        "rebin": rebin,
        "weight": weight,
        "cut": cut,
        "staterror": staterror,
        "fold_flow": fold_flow,
    }
    if regions is None:
        regions = {DEFAULT_CHANNEL if channel is None else channel: {}}
    elif channel is not None:
        raise InputError("channel names the only region, and regions names several. Give one.")
    if not (isinstance(regions, Mapping) and regions):
        raise InputError("Give regions as a dictionary, {name: {'data': sample, ...}}.")
    builder = WorkspaceBuilder(
        [_region(name, own, settings) for name, own in regions.items()],
        _parameters({"normsys": normsys, "histosys": histosys, "free": free}),
        None if decimal is None else choice("decimal", decimal, (".", ",")),
        flag("like_cabinetry", like_cabinetry),
    )
    workspace = builder.build()
    warn_caller(builder.notices)
    return pyhf.Workspace(workspace, validate=False)


def _region(name: str, own: Any, common: dict[str, Any]) -> Region:
    """A region, from its own arguments and from those that were given for all."""
    if not isinstance(own, Mapping):
        raise InputError(f"Give the region {name!r} as a dictionary, {{'data': sample, ...}}.")
    known = [*common, *_PARAMETERS]
    if unknown := [key for key in own if key not in known]:
        raise InputError(
            f"The region {name!r} has the key {unknown[0]!r}, which a region does not take. "
            f"The nearest: {nearest(str(unknown[0]), known)}."
        )
    given = {**common, **own}
    # A region's way to choose its bins replaces either of the two common ways.
    if own.get("bins") is not None or own.get("rebin") is not None:
        given |= {key: own.get(key) for key in ("bins", "rebin")}
    if not isinstance(given["backgrounds"], Mapping | None):
        raise InputError("Give the backgrounds as a dictionary, {name: sample}.")
    check_formula("weight", given["weight"])
    return Region(
        name,
        given["data"],
        given["signal"],
        given["backgrounds"] or {},
        *_by_dimension(given["variable"], given["bins"]),
        _group_sizes(given["rebin"]),
        given["weight"],
        _both_cuts(common["cut"], own.get("cut")),
        flag("fold_flow", given["fold_flow"]),
        flag("staterror", given["staterror"]),
        _parameters(own),
    )


def _both_cuts(common: Any, own: Any) -> str | None:
    """The cut that keeps the events that pass both."""
    check_formula("cut", common)
    check_formula("cut", own)
    # Each is parsed alone first, so that an error quotes what the user wrote.
    cuts = [Expression(it).text for it in (common, own) if it is not None]
    return " && ".join(f"({it})" for it in cuts) if len(cuts) > 1 else next(iter(cuts), None)


def _by_dimension(variable: Any, bins: Any) -> tuple[list[str], list[Any]]:
    """Turn ``variable`` and ``bins`` into lists with an entry for each dimension."""
    variables = [variable] if isinstance(variable, str) else [] if variable is None else variable
    if not (isinstance(variables, Iterable) and all(isinstance(it, str) for it in variables)):
        raise InputError("Give variable as a formula in quotes, or as a list of such formulae.")
    if not isinstance(bins, Iterable | None):
        raise InputError("Give bins as a list of edges, or as one such list for each dimension.")
    edges = [] if bins is None else list(bins)
    is_one_axis = bins is not None and all(isinstance(it, Real) for it in edges)
    return list(variables), [edges] if is_one_axis else edges


def _group_sizes(rebin: Any) -> list[int]:
    """Turn ``rebin`` into a list with a number for each dimension."""
    sizes = [] if rebin is None else rebin if isinstance(rebin, list | tuple) else [rebin]
    return [whole_number("rebin", it, 1, limits.BINS) for it in sizes]


def _parameters(given: Mapping[str, Any]) -> NuisanceParameters:
    """The nuisance parameters among some arguments."""
    normsys, histosys, free = map(given.get, _PARAMETERS)
    for name, variations in (("normsys", normsys), ("histosys", histosys)):
        if variations and not isinstance(variations, Mapping):
            raise InputError(f"Give {name} as a dictionary, {{name: {{sample: (down, up)}}}}.")
    free = [] if free is None else free
    if not isinstance(free, Iterable):
        raise InputError("Give free as the name of a background, or as a list of names.")
    if isinstance(free, Mapping):
        factors = list(free.items())
    else:
        factors = [(None, it) for it in ([free] if isinstance(free, str) else free)]
    return NuisanceParameters(normsys or {}, histosys or {}, factors)
