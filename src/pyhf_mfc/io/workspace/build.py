"""Histograms and trees to a pyhf workspace of one channel."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyhf

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import nearest, warn_caller
from pyhf_mfc.io.samples import SampleReader, Yields
from pyhf_mfc.io.workspace.checks import check_workspace

_SIGNAL = "signal"
_POI = "mu"
_CHANNEL = "channel"
_SIGNAL_ERRORS = "staterror_signal"
_BACKGROUND_ERRORS = "staterror_background"

# For each uncertainty's name, the (down, up) of each sample that it acts on.
Variations = Mapping[str, Mapping[str, tuple[Any, Any]]]


def build_workspace(
    data: Any,
    signal: Any,
    backgrounds: Mapping[str, Any],
    *,
    variable: str | Sequence[str] | None = None,
    bins: Any = None,
    weight: str | None = None,
    cut: str | None = None,
    normsys: Variations | None = None,
    histosys: Variations | None = None,
    staterror: bool = True,
    fold_flow: bool = False,
) -> Any:
    """Make a ``pyhf.Workspace`` of one channel, in which ``mu`` scales the sample ``signal``.

    A sample is ``"FILE:OBJECT"`` for a ROOT histogram, TTree or RNTuple; a hist or boost-histogram
    object; or a list of these, which are added. FILE may be a pattern, and
    ``"FILE:OBJECT:WEIGHT"`` gives a source its own weight.

    Args:
        data: The observed sample.
        signal: The sample expected for ``mu = 1``.
        backgrounds: The other samples, by name.
        variable: The expression to bin trees in, or a list with one for each dimension.
        bins: Its bin edges, or a list with the edges of each dimension.
        weight: The event weight in every tree but the data.
        cut: An expression that is true for the events to keep, in every tree.
        normsys: ``{name: {sample: (down, up)}}``, as factors such as ``(0.9, 1.1)``.
        histosys: The same with varied samples. A ``None`` mirrors the other side.
        staterror: Whether to include the MC statistical errors.
        fold_flow: Add the underflow and overflow to the outermost bins, not leave them out.
    """
    if not isinstance(backgrounds, Mapping):
        raise InputError("Give the backgrounds as a dictionary, {name: sample}.")
    if isinstance(variable, str) or variable is None:
        variable, bins = ([] if it is None else [it] for it in (variable, bins))
    reader = SampleReader(variable, () if bins is None else bins, weight, cut, fold_flow)
    workspace = assemble(
        reader, data, signal, backgrounds, normsys or {}, histosys or {}, staterror=staterror
    )
    warn_caller(reader.notices)
    return pyhf.Workspace(workspace, validate=False)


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
    """The workspace of ``build_workspace`` as plain JSON, with its warnings left in the reader."""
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
    return {"name": name, "type": kind, "data": data}


def _normsys(name: str, down: Any, up: Any, notices: list[str]) -> dict[str, Any]:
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
    titles = [f"the {side} variation {name!r} of {sample!r}" for side in ("down", "up")]
    given = {
        title: reader.simulated(source, title).values
        for title, source in zip(titles, pair, strict=True)
        if source is not None
    }
    if not given:
        raise InputError(f"The histosys {name!r} mirrors both sides. Give a sample for one.")
    mirror = 2 * nominal.values - next(iter(given.values()))
    down, up = (given[it] if it in given else reader.clip(mirror, it) for it in titles)
    return _modifier(name, "histosys", {"lo_data": down.tolist(), "hi_data": up.tolist()})
