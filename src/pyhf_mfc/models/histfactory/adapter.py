"""From a ``pyhf.Model`` to a checked model of ours, compiled if it can be.

In this folder, ``pdf`` is pyhf's model, and ``table`` holds its ``Parameters``. A *notice* is a
sentence that ends up among a result's warnings.
"""

import hashlib
import json
import pickle
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyhf

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import Traits
from pyhf_mfc.models.fitting.jax.cost import jax_notices
from pyhf_mfc.models.histfactory import checks
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.compiled import CompiledModel
from pyhf_mfc.models.histfactory.flatten import is_expressible
from pyhf_mfc.models.histfactory.generic import GenericModel, pyhf_rates
from pyhf_mfc.models.histfactory.parameters import Parameters, read_parameters
from pyhf_mfc.models.histfactory.traced import TracedModel
from pyhf_mfc.models.protocol import PoiRange

_JAX_NOTICE = Notice(
    "slow-model",
    "The compiled kernel cannot express this model (custom modifiers?), so the fits run through "
    "JAX, which is slower.",
)
_SLOW_NOTICE = Notice(
    "slow-model",
    "The compiled kernel cannot express this model (custom modifiers?), so the fits run through "
    "pyhf and iminuit, which is far slower. JAX would speed them up, if it is installed and the "
    "modifiers compute with pyhf's tensorlib alone.",
)
# The kernel's rates must match pyhf's to this relative precision, which allows for the rounding
# of a backend with 64-bit or with 32-bit floats.
_RATE_TOLERANCE_64, _RATE_TOLERANCE_32 = 1e-9, 1e-3
# A subclass's ln L is compared with ours at this fraction of the probe points' distance from the
# first one. That keeps ln L small enough for rounding not to matter.
_COMPARISON_DISTANCE = 0.1
# The difference between the two may vary by this much, which allows for 32-bit floats.
_LIKELIHOOD_TOLERANCE = 0.01
# Toys in one batch. Cheap toys come in large batches to spread the cost of a call, and costly ones
# in small batches to keep all cores busy. These numbers are part of what a seed means.
_SMALL_MODEL_BATCH, _MEDIUM_MODEL_BATCH, _LARGE_MODEL_BATCH, _GENERIC_BATCH = 2048, 256, 128, 16
# The number of parameters, normsys and histosys entries from which a model is medium or large
_MEDIUM_MODEL, _LARGE_MODEL = 100, 5000

# Each pyhf model's last state and compiled model, so that repeated calls do not build it again
_LAST_COMPILED: WeakKeyDictionary[Any, tuple[bytes, CompiledModel]] = WeakKeyDictionary()


def adapt(
    pdf: Any, init_pars: Any = None, par_bounds: Any = None, fixed_params: Any = None
) -> BinnedModel:
    """Check a pyhf model, and return it as a ``Model``: for the kernel, else for JAX, else generic.

    The optional arguments override the model's own settings, as they do in pyhf.
    """
    if pdf not in _LAST_COMPILED:
        checks.check_shared_names(pdf)
    table = read_parameters(pdf, init_pars, par_bounds, fixed_params)
    state = pickle.dumps((table, mutable_state(pdf)))
    if (known := _LAST_COMPILED.get(pdf)) and known[0] == state:
        return known[1]

    checks.check_poi_floats(table)
    notices = checks.check_spec(pdf) + checks.setting_notices(pdf, table)
    points = checks.probe_points(table)
    model: BinnedModel
    if compiled := _compile(pdf, table, points):
        model, batch_size = compiled, _batch_size(compiled)
    elif traced := _trace(pdf, table, points, state):
        model, batch_size = traced, _MEDIUM_MODEL_BATCH
        notices += [_JAX_NOTICE, *jax_notices()]
    else:
        model, batch_size = GenericModel(pdf, table), _GENERIC_BATCH
        notices.append(_SLOW_NOTICE)
    if type(pdf) is not pyhf.Model:
        _check_own_likelihood(pdf, model, points)
    model.traits = Traits(
        compiled=type(model) is not GenericModel,
        runs_user_code=compiled is None,
        exact_slopes=compiled is not None,
        exact_sampler=True,
        defined_below_null=True,
        is_slow=batch_size != _SMALL_MODEL_BATCH,
        batch_size=batch_size,
        digest=_digest(pdf, table),
        notices=tuple(notices),
        poi_bounds=_stated_poi_bounds(table),
        stated_bounds=table.unphysical_bounds(stated=True),
        default_bounds=table.unphysical_bounds(stated=False),
    )
    # Only now has the model passed every check. One that was refused must be refused again.
    if compiled:
        _LAST_COMPILED[pdf] = state, compiled
    return model


def mutable_state(pdf: Any) -> list[Any]:
    """What a user can change in a pyhf model in place. pyhf itself reads its ``spec`` only once."""
    config, main = pdf.config, pdf.main_model
    settings = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
    clips, nominal = (main.clip_sample_data, main.clip_bin_data), np.asarray(main.nominal_rates)
    return [config.poi_index, *settings, config.auxdata, clips, nominal]


def _batch_size(model: CompiledModel) -> int:
    """Return the number of toys in a batch, from a rough measure of the cost of one toy."""
    arrays = model.arrays
    size = len(arrays.normsys_param) + len(arrays.histosys_param) + arrays.n_params
    if size < _MEDIUM_MODEL:
        return _SMALL_MODEL_BATCH
    return _MEDIUM_MODEL_BATCH if size < _LARGE_MODEL else _LARGE_MODEL_BATCH


def _compile(pdf: Any, table: Parameters, points: Floats) -> CompiledModel | None:
    """Return the compiled model, or None if the kernel does not give pyhf's rates at ``points``.

    The comparison guards against a later version of pyhf that defines a modifier differently.
    """
    if not is_expressible(pdf):
        return None
    model = CompiledModel(pdf, table)
    return model if _gives_pyhf_rates(model, pdf, points) else None


def _trace(pdf: Any, table: Parameters, points: Floats, state: bytes) -> TracedModel | None:
    """Return the model compiled by JAX; None without JAX, or if it does not give pyhf's rates."""
    # A custom modifier can fail in any way on traced arrays, and pyhf itself can still run it.
    with suppress(Exception):
        model = TracedModel(pdf, table, state + pyhf_rates(pdf, points).tobytes())
        if _gives_pyhf_rates(model, pdf, points):
            model.compile_gradient()
            return model
    return None


def _gives_pyhf_rates(model: BinnedModel, pdf: Any, points: Floats) -> bool:
    expected = pyhf_rates(pdf, points)
    tolerance = _RATE_TOLERANCE_64 if pyhf.tensorlib.precision == "64b" else _RATE_TOLERANCE_32
    allowed = tolerance * (np.abs(expected) + np.abs(expected).max(axis=0))
    return bool((np.abs(model.raw_rates(points) - expected) <= allowed).all())


def _check_own_likelihood(pdf: Any, model: BinnedModel, points: Floats) -> None:
    """Refuse a subclass of ``pyhf.Model`` whose ln L differs from ours by more than a constant."""
    data = model.asimov(points[0])
    points = points[0] + _COMPARISON_DISTANCE * (points - points[0])
    shape = (pdf.batch_size, 1) if pdf.batch_size else 1
    theirs = np.array([np.asarray(pdf.logpdf(np.tile(p, shape), data))[0] for p in points])
    if np.ptp(theirs - model.log_density(data[None], points)[0]) > _LIKELIHOOD_TOLERANCE:
        raise InputError(
            f"{type(pdf).__name__} changes pyhf's likelihood, so pyhf's toys would not match it. "
            "Subclass pyhf_mfc.Model, which takes a sampler of your own."
        )


def _stated_poi_bounds(table: Parameters) -> PoiRange:
    """Return the POI's bounds if the user chose them, and infinite ones for pyhf's default."""
    if not table.is_stated[table.poi]:
        return -np.inf, np.inf
    return float(table.lower[table.poi]), float(table.upper[table.poi])


def _digest(pdf: Any, table: Parameters) -> str:
    """Hash what defines the likelihood. Toy files hold this, so it must never change."""

    def canonical(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: canonical(item) for key, item in value.items()}
        if isinstance(value, float | str | None):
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
        kind: getattr(main.modifiers_appliers[kind], "interpcode", "")
        for _, kind in pdf.config.modifiers
    }
    # Widths are computed by pyhf, so their last digits may differ between machines.
    widths = [f"{width:.6g}" for width in table.sigma + table.tau]
    clips = [main.clip_sample_data, main.clip_bin_data]
    parts = [samples, table.names, table.poi, lower, upper, widths, codes, clips]
    return hashlib.sha256(json.dumps(canonical(parts), sort_keys=True).encode()).hexdigest()
