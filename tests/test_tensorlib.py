"""The stand-in for pyhf's tensorlib does in JAX what pyhf's NumPy backend does."""

import inspect

import jax
import numpy as np
import pyhf
import pytest
from pyhf.tensor.numpy_backend import numpy_backend

import pyhf_mfc as mfc
from pyhf_mfc.models.fitting.jax.cost import double_precision
from pyhf_mfc.models.histfactory.adapter import adapt
from pyhf_mfc.models.histfactory.traced import TracedModel, _TensorLib

X = np.array([[0.1, 0.5, 0.7], [0.9, 0.3, 0.2]])
NAMES = [name for name in dir(numpy_backend) if not name.startswith("_")]
FUNCTIONS = [name for name in NAMES if inspect.isfunction(getattr(numpy_backend, name))]
# Their results are no traced arrays.
CONCRETE = ("tolist", "to_numpy", "shape")


def arguments(x):
    """A value for each name that pyhf gives to an argument."""
    return {
        **dict.fromkeys(["tensor", "tensor_in", "tensor_in_1", "x", "lam", "rate", "sigma"], x),
        "tensor_in_2": [1.0, 2.0, 3.0],
        "mu": 0.4,
        "n": np.array([0, 1, 4]),
        "q": 30.0,
        "min_value": None,
        "max_value": 0.6,
        "axis": 1,
        "dtype": "float",
        "mask": X > 0.4,
        "shape": [2, 1],
        "newshape": [3, 2],
        "repeats": [2, 1],
        "indices": np.array([1, 0]),
        "sequence": [x, 2 * x],
        "interpolation": "lower",
        "method": "lower",
        "predicate": x[0, 0] > 0.4,
        "true_callable": lambda: x,
        "false_callable": lambda: -x,
    }


def test_every_name_is_there():
    assert [name for name in NAMES if not hasattr(_TensorLib(), name)] == []


@pytest.mark.parametrize("with_defaults", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_by_its_keywords(name, with_defaults):
    parameters = inspect.signature(getattr(numpy_backend(), name)).parameters.values()
    keys = [it.name for it in parameters if it.default is it.empty or not with_defaults]

    def call(tensorlib, x):
        function = getattr(tensorlib, name)
        if name in ("einsum", "simple_broadcast"):
            return function(*["ij,j->i"] * (name == "einsum"), x, [1.0, 2.0, 3.0])
        result = function(**{key: arguments(x)[key] for key in keys})
        return result.log_prob(2.0) if name.endswith("_dist") else result

    def ours(x):
        return call(_TensorLib(), x)

    try:
        expected = call(numpy_backend(), X)
    except (TypeError, DeprecationWarning):
        # pyhf 0.7.6 gives NumPy's percentile a keyword that it has since dropped.
        assert name == "percentile"
        expected = (
            np.percentile(X, 30) if with_defaults else np.percentile(X, 30, 1, method="lower")
        )
    with double_precision():
        found = (ours if name in CONCRETE else jax.jit(ours))(X)
    np.testing.assert_allclose(np.array(found), np.array(expected), rtol=1e-12, strict=True)


def model_of(**options):
    mu = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "s", "data": [5.0], "modifiers": [mu]},
        {"name": "b", "data": [20.0], "modifiers": []},
    ]
    bounds = [{"name": "mu", "bounds": [options.pop("bounds", [0, 10])]}]
    spec = {"channels": [{"name": "c", "samples": samples}], "parameters": bounds}
    return pyhf.Model(spec, poi_name="mu", **options)


@pytest.mark.parametrize("clip", ["clip_sample_data", "clip_bin_data"])
def test_custom_modifiers_with_clipping_run_through_jax(clip):
    builder, applier = pyhf.modifiers.histfactory_set["normfactor"]
    own = {**pyhf.modifiers.histfactory_set, "normfactor": (builder, type("Own", (applier,), {}))}
    custom = model_of(modifier_set=own, **{clip: 0.0})
    assert type(adapt(custom)) is TracedModel
    assert mfc.signed_ratio(0.0, [30], custom) == pytest.approx(60 * np.log(1.5) - 20, abs=1e-4)


def test_a_negative_bound_of_the_poi_is_pointed_out():
    stated, plain = model_of(bounds=[-3, 10]), model_of()
    for model, options in (stated, {}), (plain, {"par_bounds": [(-3, 10)]}):
        with pytest.warns(mfc.MFCWarning, match="lower bound is -3"):
            ratio = mfc.signed_ratio(1.0, [14], model, **options)
        assert ratio == pytest.approx(28 * np.log(1.25) - 10)
    # With an excess, or a null at the bound, pyhf's statistic is ours.
    mfc.signed_ratio(1.0, [22], stated)
    mfc.signed_ratio(1.0, [4], stated, null=-3)
    for model, options in (stated, {}), (stated, {"null": -3}), (plain, {"null": 1}):
        result = mfc.interval([14], model, method="asymptotic", **options)
        assert any("qmu_tilde" in it for it in result.warnings) == (not options)
