"""backend="jax", against the same likelihoods called from Python."""

import pickle
import sys
from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pyhf
import pytest
from clusters import ANY_PORT
from hypothesis import given
from hypothesis import strategies as st
from iminuit.cost import ExtendedUnbinnedNLL, NormalConstraint

import pyhf_mfc as mfc
from pyhf_mfc.models.fitting.jax.cost import _in_calling_thread
from pyhf_mfc.models.fitting.jax.data import flatten, rebuild

POSITIVE, KNOTS = (0.0, np.inf), np.array([0.0, 1.0, 3.0, 7.0])


def both(build):
    """The model that ``build(xp, backend)`` gives, for Python and for JAX."""
    return build(np, "python"), build(jnp, "jax")


def assert_same_fits(plain, compiled, toys):
    expected, found = (model.profile(toys, KNOTS, POSITIVE) for model in (plain, compiled))
    assert not found.failed.any()
    assert found.ratio == pytest.approx(expected.ratio, abs=1e-4)
    assert found.slope == pytest.approx(expected.slope, abs=5e-3)


def two_runs(xp, backend):
    """A list of energies with their weights, and a list of positions in two dimensions."""

    def cost(data):
        def nll(s, b):
            first = data["weight"] * xp.log(2 * s * data["energy"] + b)
            second = xp.log(4 * s * data["place"][0] * data["place"][1] + b / 4)
            return 2 * s + 1.25 * b - first.sum() - second.sum() + (b - data["b"]) ** 2 / 2

        nll.errordef = 0.5
        return nll

    def sample(rng, params):
        s, b = params["s"], params["b"]
        energy = np.r_[np.sqrt(rng.random(rng.poisson(s))), rng.random(rng.poisson(b))]
        place = [np.sqrt(rng.random((2, rng.poisson(s)))), rng.random((2, rng.poisson(b / 4)))]
        weight, measured = np.ones(len(energy), int), rng.normal(b)
        return {"energy": energy, "weight": weight, "place": np.hstack(place), "b": measured}

    return mfc.MinuitModel(cost, sample, init={"b": 2}, limits={"b": (0, None)}, backend=backend)


PLAIN, COMPILED = both(two_runs)


def test_event_lists_of_any_length_are_compiled_once(monkeypatch):
    rng = np.random.default_rng(1)
    toys = [toy for b in (0.3, 3, 70) for toy in PLAIN.sample(rng, [b / 3, b], 4)]
    assert {0} < {len(toy["energy"]) for toy in toys}
    assert_same_fits(PLAIN, COMPILED, toys)
    monkeypatch.setattr("pyhf_mfc.models.fitting.jax.cost.compiled", None)
    copy = pickle.loads(cloudpickle.dumps(COMPILED))
    assert_same_fits(PLAIN, copy, PLAIN.sample(rng, [4.0, 30], 5))
    assert_same_fits(PLAIN, copy, PLAIN.sample(rng, [4.0, 9], 1))


@given(
    lengths=st.lists(st.tuples(st.integers(0, 100), st.integers(0, 100)), min_size=1, max_size=3)
)
def test_padding_leaves_the_likelihood_as_it_is(lengths):
    rng = np.random.default_rng(0)
    toys = [
        {
            "energy": rng.random(n),
            "weight": rng.integers(1, 3, n),
            "place": rng.random((2, m)),
            "b": 1.0,
        }
        for n, m in lengths
    ]
    points = np.array([[1.0, 2.0], [3.0, 0.0], [0.0, 0.0]])
    expected = PLAIN.log_density(toys, points)
    assert COMPILED.log_density(toys, points) == pytest.approx(expected, rel=1e-12)


def test_fits_are_the_same_without_a_client_of_our_own(monkeypatch):
    def ratio():
        model = mfc.MinuitModel.unbinned(lambda x, s: (s + 2, 2 * s * x + 2), (0, 1), backend="jax")
        return mfc.signed_ratio(1.0, [0.2, 0.8, 0.9], model)

    expected = ratio()
    monkeypatch.setitem(sys.modules, "jaxlib.xla_client", None)
    fallback = _in_calling_thread.__wrapped__()
    assert fallback[0] == {}
    monkeypatch.setattr("pyhf_mfc.models.fitting.jax.cost._in_calling_thread", lambda: fallback)
    assert ratio() == expected
    model = mfc.MinuitModel.binned(lambda x, s: (s + 2) * x, [0, 1], backend="jax")
    [notice] = model.bind(model.prepare([3]), POSITIVE).traits.notices
    assert (notice.code, "jaxlib.xla_client" in notice) == ("slow-model", True)


@pytest.mark.parametrize("lacking", ["SingleDeviceSharding", "make_single_device_sharding"])
def test_our_own_client_serves_with_either_name_of_a_device(lacking, monkeypatch):
    import jax

    kind = type(jnp.zeros(1).sharding)
    monkeypatch.setattr(jax.sharding, "make_single_device_sharding", kind, raising=False)
    monkeypatch.delattr(jax.sharding, lacking, raising=False)
    if lacking != "SingleDeviceSharding":
        monkeypatch.setitem(vars(jax.sharding), "SingleDeviceSharding", kind)
    options, notices = _in_calling_thread.__wrapped__()
    assert (list(options), notices) == (["out_shardings"], ())


@pytest.mark.parametrize("backend", ["python", "jax"])
@pytest.mark.parametrize("changed", ["number", "array"])
def test_a_variable_that_the_cost_reads_may_change_between_calls(backend, changed):
    read = {"number": 1.0, "array": np.ones(2001)}

    def scaled_cdf(x, s):
        return (s + 2 * read["number"]) * x * read["array"]

    def results(model):
        ratio = mfc.signed_ratio(0.0, np.arange(2000) < 30, model)
        return ratio, model.sample(np.random.default_rng(0), [0.0], 1)[0].data.sum()

    used, new = (
        mfc.MinuitModel.binned(scaled_cdf, np.linspace(0, 1, 2001), backend=backend) for _ in "ab"
    )
    before = results(used)
    read[changed] *= 10
    assert results(used) == results(new) != before


def test_an_unchanged_cost_is_not_compiled_again(monkeypatch):
    model = mfc.MinuitModel.unbinned(lambda x, s: (s + 2, 2 * s * x + 2), (0, 1), backend="jax")
    mfc.signed_ratio(1.0, [0.2, 0.8, 0.9], model)
    monkeypatch.setattr("pyhf_mfc.models.fitting.jax.cost.compiled", None)
    assert mfc.signed_ratio(0.0, [0.7, 0.8, 0.9, 0.95], model) > 0


def test_the_users_precision_setting_stays():
    assert not jax.config.jax_enable_x64
    toy = PLAIN.sample(np.random.default_rng(2), [1.0, 2.0], 1)
    first, second = COMPILED.log_density(toy, np.array([[1.0, 2.0], [1.0, 2.0 + 1e-12]]))[0]
    assert first != second
    assert jnp.ones(1).dtype == np.float32


class Run(NamedTuple):
    counts: list
    name: str


@dataclass(frozen=True)
class Data:
    runs: tuple
    extra: dict


def test_a_data_set_keeps_its_structure():
    table = np.array([(1.0, 2)], dtype=[("x", float), ("n", int)])
    flat = flatten(Data((Run([1, 2], "first"), None), {"table": table}))
    rebuilt = rebuild(flat.skeleton, (leaf.tolist() for leaf in flat.leaves))
    assert rebuilt == Data((Run([1, 2], "first"), None), {"table": {"x": [1.0], "n": [2]}})


def with_cost(cost, sample=lambda rng, params: rng.random(rng.poisson(4)), backend="jax"):
    return mfc.MinuitModel(cost, sample, init={"b": 1}, backend=backend)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x: lambda s, b: np.log(s + b * x).sum(), "cannot trace.*TracerArrayConversion"),
        (lambda x: lambda s, b: s if s > b else b, "cannot trace.*TracerBoolConversion"),
        (lambda x: lambda s, b: x[x > 0.5].sum() * s, "cannot trace.*NonConcreteBooleanIndex"),
        (lambda x: ExtendedUnbinnedNLL(x, lambda x, s, b: (s + b, s + b + x)), "iminuit.cost"),
        (lambda x: lambda s, b: (s + b - x.sum()) ** 4, "not the sum of such terms"),
        (lambda x: lambda s, b: (s + b).astype("float32"), "single precision"),
        (lambda x: lambda s, b: jnp.stack([s, b]), "Return its sum"),
        (lambda x: lambda s, c: s + c, "has the parameters"),
    ],
)
def test_a_cost_that_cannot_be_compiled_is_refused(cost, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.signed_ratio(1.0, [0.2, 0.7, 0.9], with_cost(cost))


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (lambda rng, params: np.eye(rng.poisson(4)), "only one axis"),
        (lambda rng, params: {"events": {1.0, 2.0}}, "holds a set"),
        (lambda rng, params: np.ma.masked_less(rng.random(3), 0.5), "holds a MaskedArray"),
        (lambda rng, params: (1.0,) * rng.poisson(40), "different structures"),
    ],
)
def test_data_that_cannot_be_stacked_are_refused(sample, message):
    model = with_cost(lambda data: lambda s, b: s + b, sample)
    with pytest.raises(mfc.InputError, match=message):
        model.log_density(model.sample(np.random.default_rng(0), [1.0, 1.0], 40), np.ones((1, 2)))


def test_an_unknown_or_missing_backend(monkeypatch):
    with pytest.raises(mfc.InputError, match="backend is 'numba', but must be"):
        with_cost(print, backend="numba")
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(mfc.InputError, match=r"pip install 'pyhf-mfc\[jax\]'"):
        with_cost(print)


def binned(xp, backend):
    def scaled_cdf(x, s, b: Annotated[float, 0:], slope):
        return s * xp.clip(2 * x - 1, 0, 1) ** 2 + b * (x + 0.2 * slope * x * (x - 1))

    constraint = NormalConstraint(["slope", "b"], [0, 8], [[1, 0.5], [0.5, 4]])
    options = {"init": {"b": 8, "slope": 0}, "constraints": constraint, "backend": backend}
    return mfc.MinuitModel.binned(
        scaled_cdf, np.linspace(0, 1, 5), limits={"slope": (-4, 4)}, **options
    )


def unbinned(xp, backend):
    def scaled_pdf(x, par):
        s, b, width = par
        # The signal is a parabola with ends, so it is normalised at every width.
        peak = 0.75 / width * xp.maximum(1 - ((x - 0.5) / width) ** 2, 0)
        return s + b, s * peak + b

    limits, constraint = {"b": (0, None), "width": (0.2, 0.2)}, NormalConstraint("b", 5, 1)
    options = {"limits": limits, "constraints": constraint, "backend": backend}
    return mfc.MinuitModel.unbinned(scaled_pdf, (0, 1), init={"b": 5, "width": 0.2}, **options)


def in_two_dimensions(xp, backend, is_binned):
    options = {"init": {"b": 3}, "limits": {"b": (0, None)}, "backend": backend}
    if is_binned:
        edges = [[0, 0.5, 1], [0, 0.2, 0.6, 1]]
        return mfc.MinuitModel.binned(
            lambda x, s, b: x[0] * x[1] * (s * x[1] + b), edges, **options
        )
    return mfc.MinuitModel.unbinned(
        lambda x, s, b: (s + b, 2 * s * x[1] + b), [(0, 1)] * 2, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "build", [binned, unbinned, *(partial(in_two_dimensions, is_binned=it) for it in (True, False))]
)
def test_the_recipes_draw_and_fit_as_iminuit_does(build):
    plain, compiled = both(build)
    point = np.array([2.0, *plain._init[1:]])
    toys, others = (model.sample(np.random.default_rng(3), point, 8) for model in (plain, compiled))
    for toy, other in zip(toys, others, strict=True):
        assert toy.data == pytest.approx(other.data, abs=1e-9)
    plain, compiled = (model.bind(toys[0], (0, np.inf)) for model in (plain, compiled))
    assert compiled.traits.bounds == plain.traits.bounds
    assert_same_fits(plain, compiled, toys)


@pytest.mark.slow
def test_empty_bins_and_impossible_counts():
    def cost(n):
        return lambda s, b: (
            2 * (s + 2 * b - jax.scipy.special.xlogy(n, jnp.array([s + b, b])).sum())
        )

    model = mfc.MinuitModel(
        cost,
        lambda rng, params: rng.poisson([1, 1]),
        init={"b": 1},
        limits={"b": (0, None)},
        backend="jax",
    )
    found = model.profile(np.array([[0, 0], [2, 0]]), np.array([0.0, 3.0]), POSITIVE)
    expected = [[0, 6], [4 * np.log(2), 2 + 4 * np.log(2 / 3)]]
    assert found.ratio == pytest.approx(np.array(expected), abs=1e-4)
    alone = mfc.MinuitModel.binned(lambda x, s: s * x, [0, 1], backend="jax")
    assert mfc.signed_ratio(0.0, [1], alone) == np.inf


@pytest.mark.slow
def test_the_constructions_agree_with_the_kernel():
    """The conservative construction takes the toys of the other two."""
    pdf = pyhf.simplemodels.correlated_background([1.0], [9.0], [11.0], [7.0])
    constraint = NormalConstraint("b", 9, 2)
    model = mfc.MinuitModel.binned(
        lambda x, s, b: (s + b) * x,
        [0, 1],
        init={"b": 9},
        limits={"b": (0, None)},
        constraints=constraint,
        backend="jax",
    )
    options = {"seed": 1, "ntoys": 4000, "jobs": 1, "construction": "conservative"}
    found, expected = mfc.interval([14], model, **options), mfc.interval([14, 0], pdf, **options)
    error = np.hypot(found.upper_error, expected.upper_error)
    assert found.upper == pytest.approx(expected.upper, abs=4 * error)
    assert found.failed_toys == 0


@pytest.mark.slow
def test_the_result_is_the_same_on_any_cores_and_on_dask():
    from distributed import Client

    model = mfc.MinuitModel.unbinned(lambda x, s: (s + 2, 2 * s * x + 2), (0, 1), backend="jax")
    run = partial(mfc.interval, [0.2, 0.8, 0.9], model, seed=1, ntoys=400)
    expected = run(jobs=1).to_dict()
    assert run(jobs=3).to_dict() == expected
    with Client(n_workers=1, threads_per_worker=2, **ANY_PORT) as client:
        assert run(executor=client).to_dict() == expected
