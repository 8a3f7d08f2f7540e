"""From a ``pyhf.Model`` to a checked model of ours, compiled if it can be."""

import copy
import hashlib
import json
from dataclasses import astuple, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyhf

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.histfactory import checks
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.compiled import CompiledModel
from pyhf_mfc.models.histfactory.generic import GenericModel, pyhf_rates
from pyhf_mfc.models.histfactory.kernel.flatten import is_expressible
from pyhf_mfc.models.histfactory.parameters import Parameters, read_parameters
from pyhf_mfc.models.protocol import PoiRange, Traits

_SLOW_NOTICE = (
    "The compiled kernel cannot express this model (custom modifiers?), so the fits run through "
    "pyhf and iminuit, which is far slower."
)
_LAST_COMPILED: WeakKeyDictionary[Any, CompiledModel] = WeakKeyDictionary()


def adapt(
    pdf: Any, init_pars: Any = None, par_bounds: Any = None, fixed_params: Any = None
) -> BinnedModel:
    """Return the model behind the protocol. Compiled ones are kept while ``pdf`` lives."""
    table = read_parameters(pdf.config, init_pars, par_bounds, fixed_params)
    known = _LAST_COMPILED.get(pdf)
    if known and all(map(np.array_equal, astuple(known.table), astuple(table))):
        return known

    checks.check_poi_floats(table)
    notices = checks.check_spec(pdf)
    points = checks.probe_points(table)
    model: BinnedModel
    if compiled := _compile(pdf, table, points):
        model = _LAST_COMPILED[pdf] = compiled
        work = len(compiled.flat.norm_param) + len(compiled.flat.shift_param) + len(table.names)
        batch_size = 2048 if work < 100 else 256 if work < 5000 else 128
    else:
        model, batch_size = GenericModel(pdf, table), 16
        notices.append(_SLOW_NOTICE)
    if type(pdf) is not pyhf.Model:
        _check_own_likelihood(pdf, model, points)
    model.traits = Traits(
        compiled=compiled is not None,
        exact_sampler=True,
        batch_size=batch_size,
        digest=_digest(pdf, table),
        notices=tuple(notices),
        poi_bounds=_stated_poi_bounds(pdf, table),
    )
    return model


def with_data(model: BinnedModel, data: Floats, poi_range: PoiRange) -> BinnedModel:
    """Check the model against the observed data, and return it with the notices of that."""
    checks.check_poi_range(model, poi_range[0])
    notices = checks.check_data(model, data, poi_range[0])
    if (best := model.fit(data, poi_range, None)) is not None:
        notices += checks.bound_notices(model, best)
    model = copy.copy(model)
    model.traits = replace(model.traits, notices=(*model.traits.notices, *notices))
    return model


def _tolerance() -> float:
    return 1e-9 if pyhf.tensorlib.precision == "64b" else 1e-3


def _compile(pdf: Any, table: Parameters, points: Floats) -> CompiledModel | None:
    """Use the kernel only if it gives pyhf's rates: a later pyhf may change their definition."""
    if not is_expressible(pdf):
        return None
    model, expected = CompiledModel(pdf, table), pyhf_rates(pdf, points)
    allowed = _tolerance() * (np.abs(expected) + np.abs(expected).max(axis=0))
    return model if (np.abs(model.raw_rates(points) - expected) <= allowed).all() else None


def _check_own_likelihood(pdf: Any, model: BinnedModel, points: Floats) -> None:
    data = model.asimov(points[0])
    points = points[0] + 0.1 * (points - points[0])
    shape = (pdf.batch_size, 1) if pdf.batch_size else 1
    theirs = np.array([np.asarray(pdf.logpdf(np.tile(p, shape), data))[0] for p in points])
    if np.ptp(theirs - model.log_density(data[None], points)[0]) > 0.01:
        raise InputError(
            f"{type(pdf).__name__} changes pyhf's likelihood, so pyhf's toys would not match it. "
            "Subclass pyhf_mfc.Model, which takes a sampler of your own."
        )


def _stated_poi_bounds(pdf: Any, table: Parameters) -> PoiRange:
    name, bounds = table.names[table.poi], (table.lower[table.poi], table.upper[table.poi])
    in_spec = any(p["name"] == name and "bounds" in p for p in pdf.spec.get("parameters", []))
    overridden = bounds != tuple(pdf.config.suggested_bounds()[table.poi])
    return (float(bounds[0]), float(bounds[1])) if in_spec or overridden else (-np.inf, np.inf)


def _digest(pdf: Any, table: Parameters) -> str:
    """Hash what defines the likelihood. Toy files hold this, so it must never change."""

    def canonical(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: canonical(item) for key, item in value.items()}
        if isinstance(value, str | None):
            return value
        return [canonical(item) for item in value] if np.iterable(value) else float(value)

    samples = {
        f"{channel['name']}/{sample['name']}": [
            sample["data"],
            {f"{m['type']}/{m['name']}": m["data"] for m in sample["modifiers"]},
        ]
        for channel in pdf.spec["channels"]
        for sample in channel["samples"]
    }
    lower, upper = table.bounds((0.0, 0.0))
    main = pdf.main_model
    codes = {
        k: getattr(main.modifiers_appliers[k], "interpcode", "") for _, k in pdf.config.modifiers
    }
    # Widths are computed by pyhf, so their last digits may differ between machines.
    widths = [f"{width:.6g}" for width in table.sigma + table.tau]
    clips = [main.clip_sample_data, main.clip_bin_data]
    parts = [samples, table.names, table.poi, lower, upper, widths, codes, clips]
    return hashlib.sha256(json.dumps(canonical(parts), sort_keys=True).encode()).hexdigest()
