"""Building a pyhf workspace of one channel from histograms and trees."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyhf
from numpy.typing import ArrayLike

from pyhf_mfc.arguments import flag
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.expressions import check_formula
from pyhf_mfc.io.messages import nearest, warn_caller
from pyhf_mfc.io.samples import SampleReader, Yields
from pyhf_mfc.io.workspace.checks import check_workspace

# The names that a built workspace gives to its own parts.
_SIGNAL = "signal"
_POI = "mu"
_CHANNEL = "channel"
_SIGNAL_ERRORS = "staterror_signal"
_BACKGROUND_ERRORS = "staterror_background"

# Systematic uncertainties, as {uncertainty's name: {sample's name: (down, up)}}.
Variations = Mapping[str, Mapping[str, tuple[Any, Any]]]


def build_workspace(
    data: Any,
    signal: Any,
    backgrounds: Mapping[str, Any],
    *,
    variable: str | Sequence[str] | None = None,
    bins: ArrayLike | Sequence[ArrayLike] | None = None,
    weight: str | None = None,
    cut: str | None = None,
    normsys: Variations | None = None,
    histosys: Variations | None = None,
    staterror: bool = True,
    fold_flow: bool = False,
) -> pyhf.Workspace:
    """Make a pyhf workspace of one channel from histograms or trees.

    A sample is ``"FILE:OBJECT"`` for a ROOT histogram, TTree or RNTuple; a histogram object of
    hist, boost-histogram or uproot; or a list of these, which are added. FILE may be a pattern, and
    ``"FILE:OBJECT:WEIGHT"`` gives a source its own weight.

    Args:
        data: The observed sample.
        signal: The sample that is expected for ``mu = 1``.
        backgrounds: The background samples, as ``{name: sample}``.
        variable: The formula to bin trees in, or a list with one for each dimension.
        bins: The bin edges for trees, or a list with the edges of each dimension.
        weight: The formula for the event weight in every tree but the data. By default it is 1.
        cut: A formula that is true for the events to keep, in every tree.
        normsys: Normalisation uncertainties, as ``{name: {sample name: (down, up)}}`` with factors
            such as ``(0.9, 1.1)``. Samples under one name share a nuisance parameter.
        histosys: Shape uncertainties, in the same form, with samples for ``down`` and ``up``. One
            of the two may be None, to mirror the other about the nominal yields.
        staterror: Whether to include the statistical errors of the simulated samples.
        fold_flow: Whether to add the underflow and overflow to the outermost bins. By default they
            are left out.

    Returns:
        A ``pyhf.Workspace`` whose parameter of interest, ``mu``, scales the sample ``signal``.

    Raises:
        InputError: If an argument has the wrong type, a sample cannot be read or is not finite,
            the samples are binned differently, or an uncertainty names an unknown sample.

    Warns:
        MFCWarning: For doubtful contents, such as filled flow bins, negative yields or missing
            sums of squared weights.

    Example:
        >>> import numpy as np
        >>> import pyhf_mfc as mfc
        >>> import uproot
        >>> def histogram(*contents):
        ...     return uproot.to_writable((np.array(contents), np.array([0.0, 1.0, 2.0])))
        >>> workspace = mfc.build_workspace(
        ...     data=histogram(12.0, 7.0),
        ...     signal=histogram(1.0, 4.0),
        ...     backgrounds={"top": histogram(11.0, 5.0)},
        ...     normsys={"top_rate": {"top": (0.9, 1.1)}},
        ...     staterror=False,
        ... )
        >>> workspace.model().config.parameters
        ['mu', 'top_rate']
    """
    if not isinstance(backgrounds, Mapping):
        raise InputError("Give the backgrounds as a dictionary, {name: sample}.")
    for name, variations in (("normsys", normsys), ("histosys", histosys)):
        if variations and not isinstance(variations, Mapping):
            raise InputError(f"Give {name} as a dictionary, {{name: {{sample: (down, up)}}}}.")
    staterror, fold_flow = flag("staterror", staterror), flag("fold_flow", fold_flow)
    check_formula("weight", weight)
    check_formula("cut", cut)
    reader = SampleReader(*_by_dimension(variable, bins), weight, cut, fold_flow)
    workspace = assemble(
        reader, data, signal, backgrounds, normsys or {}, histosys or {}, staterror=staterror
    )
    warn_caller(reader.notices)
    return pyhf.Workspace(workspace, validate=False)


def _by_dimension(variable: Any, bins: Any) -> tuple[list[str], list[Any]]:
    """Turn ``variable`` and ``bins`` into lists with an entry for each dimension."""
    if variable is None:
        return [], [] if bins is None else [bins]
    if isinstance(variable, str):
        return [variable], [] if bins is None else [bins]
    if not (isinstance(variable, Iterable) and all(isinstance(it, str) for it in variable)):
        raise InputError("Give variable as a formula in quotes, or as a list of such formulae.")
    if not isinstance(bins, Iterable | None):
        raise InputError("Give bins as a list that holds the edges for each variable.")
    return list(variable), [] if bins is None else list(bins)


def assemble(
    reader: SampleReader,
    data: Any,
    signal: Any,
    backgrounds: Mapping[str, Any],
    normsys: Variations,
    histosys: Variations,
    *,
    staterror: bool,
) -> dict[str, Any]:
    """Do the work of ``build_workspace``, but return plain JSON and leave notices in the reader."""
    if _SIGNAL in backgrounds:
        raise InputError(f"A background cannot be called {_SIGNAL!r}. Give it another name.")
    sources = {_SIGNAL: signal, **backgrounds}
    for variations in (normsys, histosys):
        _check_names(variations, list(sources))
    observed = reader.observed(data)
    samples = []
    for name, source in sources.items():
        nominal = reader.simulated(source, f"sample {name!r}")
        modifiers = [_modifier(_POI, "normfactor", None)] if name == _SIGNAL else []
        modifiers += [
            _normsys(key, *it[name], reader.notices) for key, it in normsys.items() if name in it
        ]
        modifiers += [
            _histosys(reader, key, name, nominal, it[name])
            for key, it in histosys.items()
            if name in it
        ]
        if staterror:
            reader.notices += nominal.error_notices
        if staterror and nominal.variances.any():
            # If the signal shared the backgrounds' parameters, its arbitrary scale would
            # dilute their relative error.
            shared = _SIGNAL_ERRORS if name == _SIGNAL else _BACKGROUND_ERRORS
            modifiers.append(_modifier(shared, "staterror", np.sqrt(nominal.variances).tolist()))
        samples.append({"name": name, "data": nominal.values.tolist(), "modifiers": modifiers})
    reader.check_options_were_used()
    workspace = {
        "channels": [{"name": _CHANNEL, "samples": samples}],
        "observations": [{"name": _CHANNEL, "data": observed.values.tolist()}],
        "measurements": [{"name": "measurement", "config": {"poi": _POI, "parameters": []}}],
        "version": "1.0.0",
    }
    check_workspace(workspace, "the workspace")
    return workspace


def _check_names(variations: Variations, samples: list[str]) -> None:
    """Refuse an uncertainty that has a reserved name, the wrong form or an unknown sample."""
    for name, by_sample in variations.items():
        if name in (_POI, _SIGNAL_ERRORS, _BACKGROUND_ERRORS):
            raise InputError(f"The name {name!r} is taken. Give the uncertainty another.")
        if not isinstance(by_sample, Mapping) or not all(
            isinstance(pair, tuple | list) and len(pair) == 2 for pair in by_sample.values()
        ):
            raise InputError(f"Give the uncertainty {name!r} as {{sample: (down, up)}}.")
        for sample in by_sample:
            if sample not in samples:
                raise InputError(
                    f"The uncertainty {name!r} is for {sample!r}, which is no sample. "
                    f"The samples: {nearest(sample, samples)}."
                )


def _modifier(name: str, kind: str, data: Any) -> dict[str, Any]:
    """A modifier in pyhf's JSON form."""
    return {"name": name, "type": kind, "data": data}


def _normsys(name: str, down: Any, up: Any, notices: list[str]) -> dict[str, Any]:
    """A normalisation uncertainty, from the factors on the yield at -1σ and +1σ."""
    if not all(isinstance(it, Real) and 0 < float(it) < math.inf for it in (down, up)):
        raise InputError(
            f"The normsys {name!r} is ({down}, {up}). Give positive factors: 0.9 and 1.1 for 10 %."
        )
    if max(down, up) < 1 or min(down, up) > 1:
        notices.append(
            f"Both factors of the normsys {name!r}, {down:g} and {up:g}, lie on one side of 1. "
            "They multiply the yield: 0.9 and 1.1 mean 10 %."
        )
    return _modifier(name, "normsys", {"lo": float(down), "hi": float(up)})


def _histosys(
    reader: SampleReader, name: str, sample: str, nominal: Yields, pair: tuple[Any, Any]
) -> dict[str, Any]:
    """A shape uncertainty, from the samples at -1σ and +1σ.

    A side that is None is the mirror image of the other about the nominal yields.
    """
    titles = [f"the {side} variation {name!r} of {sample!r}" for side in ("down", "up")]
    given = {
        title: reader.simulated(source, title).values
        for title, source in zip(titles, pair, strict=True)
        if source is not None
    }
    if not given:
        raise InputError(f"The histosys {name!r} mirrors both sides. Give a sample for one.")
    mirror = 2 * nominal.values - next(iter(given.values()))
    down, up = (given[it] if it in given else reader.clip_negative(mirror, it) for it in titles)
    return _modifier(name, "histosys", {"lo_data": down.tolist(), "hi_data": up.tolist()})
