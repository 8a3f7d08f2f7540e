"""The fits, through the test statistic."""

import sys

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from workspaces import MU, generated_model, load, model_of, seeds

import pyhf_mfc as mfc
from pyhf_mfc.models.histfactory.adapter import adapt
from pyhf_mfc.models.histfactory.compiled import CompiledModel
from pyhf_mfc.models.histfactory.generic import GenericModel


def test_a_count_has_the_textbook_ratio():
    model = model_of([1.0], [3.0])
    counts = np.array([[0.0], [2.0], [4.0], [9.0]])
    best = np.maximum(counts[:, 0], 3)
    ratio = 2 * (5 - best + counts[:, 0] * np.log(best / 5))
    assert mfc.signed_ratio(2.0, counts, model) == pytest.approx(
        np.sign(best - 5) * ratio, abs=1e-6
    )
    assert mfc.signed_ratio(2.0, [9], model) == pytest.approx(ratio[3], abs=1e-6)


def test_below_the_tested_signal_it_is_minus_pyhfs_statistic():
    data, model = load("two_bin")
    config = model.config
    arguments = (config.suggested_init(), config.suggested_bounds(), config.suggested_fixed())
    theirs, their_fits = pyhf.infer.test_statistics.qmu_tilde(1.0, data, model, *arguments, True)
    ours, our_fits = mfc.signed_ratio(1.0, data, model, *arguments, True)
    assert ours == pytest.approx(-theirs, abs=1e-4)
    assert np.array(our_fits) == pytest.approx(np.array(their_fits), abs=2e-3)


def test_fixed_parameters_and_bounds_are_obeyed():
    data, model = load("two_bin")
    fixed = mfc.signed_ratio(1.0, data, model, [1.0, 1.1, 0.9], None, [False, True, True])
    known = model_of([12.0, 11.0], [55.0, 46.8])
    assert fixed == pytest.approx(mfc.signed_ratio(1.0, data[:2], known), abs=1e-6)
    bounds = [(0, 10), (0.99, 2), (0.99, 2)]
    _, (conditional, _) = mfc.signed_ratio(1.0, data, model, None, bounds, None, True)
    assert conditional == pytest.approx([1.0, 0.99, 0.99])


def assert_scipy_finds_no_lower_minimum(seed, codes, clip):
    """Fit a toy of a generated model at two signals and freely, and let SciPy try to do better."""
    model = adapt(generated_model(seed, *codes, clip_sample_data=clip))
    rng = np.random.default_rng(seed)
    data = model.sample(rng, model.table.init, 1)[0]
    for poi_range in [(0.0, 0.0), (2.0, 2.0), (0.0, np.inf)]:

        def cost(point):
            value, _, gradient = model.evaluate(data[None], point[None])
            return value[0], gradient[0]

        ours = model.fit(data, poi_range, None)
        bounds = np.transpose(model.table.bounds(poi_range))
        for start in (ours, np.clip(model.table.init, *bounds.T)):
            theirs = minimize(cost, start, jac=True, bounds=bounds, tol=1e-12)
            assert cost(ours)[0] < theirs.fun + 1e-3


SMOOTH_AND_KINKED = [("code4p", "code4"), ("code0", "code1")]


@pytest.mark.parametrize("codes", SMOOTH_AND_KINKED)
def test_no_other_minimiser_improves_on_a_fit(codes):
    assert_scipy_finds_no_lower_minimum(0, codes, None)


@pytest.mark.slow
@settings(max_examples=20)
@given(seeds, st.sampled_from(SMOOTH_AND_KINKED), st.sampled_from([None, 0]))
def test_no_other_minimiser_improves_on_the_fits_of_many_models(seed, codes, clip):
    assert_scipy_finds_no_lower_minimum(seed, codes, clip)


def test_the_lower_minimum_of_a_one_sided_systematic_is_found():
    one_sided = {"name": "a", "type": "histosys", "data": {"hi_data": [30.0], "lo_data": [13.0]}}
    pdf = model_of([1.0], [10.0], [one_sided])
    data = np.array([[28.0, aux] for aux in np.linspace(-1.5, 0, 16)])
    alpha = np.linspace(-5, 5, 4001)
    rates = np.array([pdf.expected_actualdata([a, 0.0])[0] for a in alpha])
    exact = 2 * (rates - 28 - 28 * np.log(rates / 28)) + (alpha - data[:, 1:]) ** 2
    assert mfc.signed_ratio(0.0, data, pdf) == pytest.approx(exact.min(axis=1), abs=2e-3)


def test_the_fit_to_the_data_leaves_the_maximum_between_equal_variations():
    equal = {"name": "a", "type": "histosys", "data": {"hi_data": [20.0], "lo_data": [20.0]}}
    alpha = np.linspace(1, 3, 2001)
    rates = 10 + 10 * alpha
    exact = 2 * (rates - 28 - 28 * np.log(rates / 28)) + alpha**2
    found = mfc.signed_ratio(0.0, [28.0, 0.0], model_of([1.0], [10.0], [equal]))
    assert found == pytest.approx(exact.min(), abs=1e-4)


def test_a_rate_stays_at_zero_where_it_could_go_below():
    _, pdf = load("histosys_drives_yield_negative")
    data = [5.0, 0.0, -2.0]
    _, (conditional, _) = mfc.signed_ratio(0.0, data, pdf, return_fitted_pars=True)
    assert pdf.expected_actualdata(conditional)[1] == pytest.approx(0, abs=1e-4)


def test_iminuit_takes_over_a_fit_that_does_not_converge(monkeypatch):
    data, pdf = load("example")
    toys = adapt(pdf).sample(np.random.default_rng(0), np.array(pdf.config.suggested_init()), 5)
    expected, run = mfc.signed_ratio(1.0, toys, pdf), CompiledModel.run_kernel

    def give_up(self, data, starts, knots, poi_range):
        fits = run(self, data, starts, knots, poi_range)
        fits.converged[:], fits.value[:], fits.point[..., 1:] = False, 50.0, 0.9
        return fits

    monkeypatch.setattr(CompiledModel, "run_kernel", give_up)
    assert mfc.signed_ratio(1.0, toys, pdf) == pytest.approx(expected, abs=1e-3)
    assert mfc.signed_ratio(1.0, data, pdf) > 0


def custom_model():
    """Return a model whose normsys is a subclass that the kernel does not know, and its twin."""
    builder, applier = pyhf.modifiers.histfactory_set["normsys"]
    renamed = type("Applier", (applier,), {})
    modifier = {"name": "n", "type": "normsys", "data": {"hi": 1.2, "lo": 0.8}}
    own = {**pyhf.modifiers.histfactory_set, "normsys": (builder, renamed)}
    return [model_of([4.0, 2.0], [20.0, 9.0], [modifier], modifier_set=it) for it in (own, None)]


def test_a_custom_modifier_runs_through_jax_and_leaves_all_settings():
    custom, plain = custom_model()
    data, backend = [26.0, 12.0, 0.0], pyhf.get_backend()
    assert mfc.signed_ratio(3.0, data, custom) == pytest.approx(
        mfc.signed_ratio(3.0, data, plain), abs=1e-4
    )
    assert any("through JAX" in notice for notice in adapt(custom).traits.notices)
    assert pyhf.get_backend() == backend
    assert not sys.modules["jax"].config.jax_enable_x64
    assert type(custom.expected_data([1.0, 0.5])) is np.ndarray


@pytest.mark.parametrize("has_jax", [False, True])
def test_a_custom_modifier_runs_through_pyhf_if_jax_cannot_trace_it(has_jax, monkeypatch):
    custom, plain = custom_model()
    applier = type(custom.main_model.modifiers_appliers["normsys"])
    if has_jax:
        apply = applier.apply
        monkeypatch.setattr(applier, "apply", lambda self, pars: apply(self, np.asarray(pars)))
    else:
        monkeypatch.setitem(sys.modules, "jax", None)
    data = [26.0, 12.0, 0.0]
    assert type(adapt(custom)) is GenericModel
    assert mfc.signed_ratio(3.0, data, custom) == pytest.approx(
        mfc.signed_ratio(3.0, data, plain), abs=1e-3
    )
    assert any("through pyhf and iminuit" in notice for notice in adapt(custom).traits.notices)


@pytest.mark.slow
def test_a_custom_modifier_keeps_rates_positive_as_the_kernel_does():
    builder, applier = pyhf.modifiers.histfactory_set["histosys"]
    own = {**pyhf.modifiers.histfactory_set, "histosys": (builder, type("Own", (applier,), {}))}
    shift = {"name": "h", "type": "histosys", "data": {"hi_data": [7, 1.5], "lo_data": [5, 0.05]}}
    custom, plain = (model_of([2, 0.1], [6, 0.6], [shift], modifier_set=it) for it in (own, None))
    toys = [[6.0, n, alpha] for n in (0.0, 1.0) for alpha in (-3.0, -1.5, 0.0, 1.0)]
    for s in 0.0, 2.0:
        expected = mfc.signed_ratio(s, toys, plain)
        assert mfc.signed_ratio(s, toys, custom) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_a_custom_modifier_gives_the_same_interval():
    custom, plain = custom_model()
    data = [26.0, 12.0, 0.0]
    slow, fast = (mfc.interval(data, pdf, ntoys=100, seed=1) for pdf in (custom, plain))
    assert slow.upper == pytest.approx(
        fast.upper, abs=4 * np.hypot(slow.upper_error, fast.upper_error)
    )
    assert any("through JAX" in sentence for sentence in slow.warnings)


def set_nominal_rate(pdf):
    pdf.main_model.nominal_rates[0, 0, 0, 0] = 12.0


CHANGES_IN_PLACE = {
    "clip": lambda pdf: setattr(pdf.main_model, "clip_bin_data", 23.0),
    "width": lambda pdf: setattr(pdf.config.param_set("n"), "sigmas", [0.1]),
    "nominal rate": set_nominal_rate,
}


@pytest.mark.parametrize(
    ("which", "change"), [(0, "width"), (1, "clip"), (1, "width"), (1, "nominal rate")]
)
def test_a_model_that_is_changed_in_place_gives_what_a_new_one_would(which, change):
    used, new, data = custom_model()[which], custom_model()[which], [26.0, 12.0, 0.0]
    before = mfc.signed_ratio(0.0, data, used)
    for pdf in used, new:
        CHANGES_IN_PLACE[change](pdf)
    assert mfc.signed_ratio(0.0, data, used) == mfc.signed_ratio(0.0, data, new) != before


def test_a_model_is_built_again_only_if_it_has_changed():
    _, pdf = custom_model()
    assert adapt(pdf) is adapt(pdf)
    pdf.config.auxdata[0] = 0.5
    assert adapt(pdf).with_auxiliary([26.0, 12.0, 0.0], None).tolist() == [26.0, 12.0, 0.5]


def test_a_subclass_with_its_own_likelihood_is_refused():
    class Tempered(pyhf.Model):
        def logpdf(self, pars, data):
            return 30 * super().logpdf(pars, data)

    spec = {
        "channels": [{"name": "c", "samples": [{"name": "s", "data": [99.0], "modifiers": [MU]}]}]
    }
    model = Tempered(spec, poi_name="mu")
    # Compiled models are kept, and a second call must not find this one among them.
    for _ in range(2):
        with pytest.raises(mfc.InputError, match="Tempered changes pyhf's likelihood"):
            mfc.signed_ratio(1.0, [90], model)


@pytest.mark.parametrize(
    ("mu", "data", "message"),
    [
        (-1.0, [3.0], "outside the range"),
        (1.0, [3.0, 1.0], "needs 1 bins"),
        (1.0, [-3.0], "bin 1 of channel 'c' is -3"),
        (1.0, [[3.0], [np.nan]], "is nan"),
        (1.0, np.empty((0, 1)), "no rows"),
        (1.0, "three", "array of numbers"),
    ],
)
def test_bad_input_names_its_cause(mu, data, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.signed_ratio(mu, data, model_of([1.0], [3.0]))
