"""Likelihoods that are noisy, rise again or run wild give the right number, or name their fault."""

import numpy as np
import pyhf
import pytest
from scipy.special import xlogy
from scipy.stats import norm
from workspaces import load, model_of

import pyhf_mfc as mfc

FIRST_LOOK = {"method": "asymptotic", "jobs": 1}


def count_of(rate, **options):
    def cost(n):
        return lambda s: 2 * (rate(s) - xlogy(n, rate(s)))

    return mfc.MinuitModel(cost, lambda rng, p: rng.poisson(rate(p["s"])), **options)


@pytest.mark.parametrize(
    ("rate", "observed", "where"),
    [
        (lambda s: 200 - 60 * s + 10 * s**2, 280, "s = 7.12, -2 ln L is 28.4 lower"),
        # The yield turns over at s = 100, and is back at what was observed near 647.
        (lambda s: 100 + 10 * s * np.exp(-s / 100), 110, "s = 647, -2 ln L is only 0.0 higher"),
    ],
    ids=["interference", "turning over"],
)
def test_a_likelihood_that_rises_again_is_refused(rate, observed, where):
    with pytest.raises(mfc.InputError, match=f"rises again.*{where}"):
        mfc.interval(observed, count_of(rate), ntoys=200, jobs=1)


def test_poi_max_keeps_to_one_peak():
    model = count_of(lambda s: 100 + 10 * s * np.exp(-s / 100))
    result = mfc.interval(110, model, poi_max=20, **FIRST_LOOK)
    assert 10 * result.upper * np.exp(-result.upper / 100) == pytest.approx(28.3, rel=0.03)


def test_a_second_peak_that_the_data_exclude_does_no_harm():
    model = count_of(lambda s: 100 + 10 * s * np.exp(-s / 100) + 200 * s / (s + 200))
    assert mfc.interval(110, model, **FIRST_LOOK).upper == pytest.approx(2.6, rel=0.05)


def test_a_pyhf_yield_that_turns_over_is_refused():
    def sample(name, events, hi):
        factor = {"name": "mu", "type": "normsys", "data": {"hi": hi, "lo": 1 / hi}}
        return {"name": name, "data": [events], "modifiers": [factor]}

    # The POI shrinks one sample and lets another grow, so that 1,100 events are expected twice.
    samples = [sample("falling", 1100.0, 1e-3), sample("rising", 0.001, 1e3)]
    model = pyhf.Model({"channels": [{"name": "c", "samples": samples}]}, poi_name="mu")
    with pytest.raises(mfc.InputError, match=r"rises again.*mu = 2\.01"):
        mfc.interval([1100, 0], model, **FIRST_LOOK)


X = np.linspace(-3, 3, 13)
PEAK = np.exp(-2 * X**2)
TABLE = np.arange(-20, 40, 0.01)


def peak_with(chi2):
    def cost(data):
        return lambda s, b: chi2(lambda s, b: np.sum((data - s * PEAK - b) ** 2), s, b)

    model = mfc.MinuitModel(cost, lambda r, p: r.normal(p["s"] * PEAK + p["b"]), init={"b": 0.5})
    return PEAK + np.random.default_rng(5).normal(size=13), model


@pytest.mark.parametrize(
    "chi2",
    [
        lambda f, s, b: f(s, b) + 1e-3 * np.sin(1e7 * (s + 1.7 * b)),
        lambda f, s, b: f(s, b) + 2e-5 * np.sin(1e9 * b),
        lambda f, s, b: np.round(f(s, b), 2),
        lambda f, s, b: np.round(f(s, b), 3),
        lambda f, s, b: f(np.round(s, 2), b),
        lambda f, s, b: f(s, np.round(5 * b) / 5) + b**2,
    ],
    ids=["noise", "noise in b", "two decimals", "three decimals", "nearest template", "table of b"],
)
def test_a_noisy_cost_is_refused(chi2):
    with pytest.raises(mfc.InputError, match=r"not smooth.*noise or steps"):
        mfc.interval(*peak_with(chi2), **FIRST_LOOK)


@pytest.mark.parametrize(
    "chi2",
    [
        lambda f, s, b: f(s, b) + 1e-8 * np.sin(1e7 * (s + 1.7 * b)),
        lambda f, s, b: f(s, b) - s**2 + np.interp(s, TABLE, TABLE**2),
    ],
    ids=["slight noise", "a table"],
)
def test_slight_noise_and_kinks_give_the_right_limits(chi2):
    result = mfc.interval(*peak_with(chi2), **FIRST_LOOK)
    assert result.upper == pytest.approx(2.154, rel=0.01)
    assert result.expected_upper[1] == pytest.approx(0.266, rel=0.05)


def with_idle_channel(model):
    """The same model, beside a channel that has nothing in common with it."""
    rate = {"name": "other", "type": "normsys", "data": {"hi": 1.2, "lo": 0.8}}
    idle = {"name": "z", "samples": [{"name": "q", "data": [30.0], "modifiers": [rate]}]}
    return pyhf.Model({"channels": [*model.spec["channels"], idle]}, poi_name="mu")


def test_a_channel_without_signal_leaves_the_asymptotic_limit():
    data, model = load("asymptotic_alone")
    limit = mfc.interval(data, model, **FIRST_LOOK).upper
    beside = mfc.interval(*load("asymptotic_with_idle_channel"), **FIRST_LOOK)
    assert beside.upper == pytest.approx(limit, rel=0.01)
    # There the belt leaves out pyhf's CLs+b below, and the discoveries above.
    *_, (below, _), test = pyhf.infer.hypotest(
        limit, data, model, return_tail_probs=True, return_calculator=True
    )
    assert below + norm.cdf(test.sqrtqmuA_v - 3) == pytest.approx(0.1, abs=0.001)

    rate = {"name": "rate", "type": "normsys", "data": {"hi": 1.4, "lo": 0.7}}
    few = model_of([3.0], [1.5], [rate])
    limits = [
        mfc.interval([*counts, *it.config.auxdata], it, **FIRST_LOOK).upper
        for counts, it in [([0], few), ([0, 41], with_idle_channel(few))]
    ]
    assert limits[1] == pytest.approx(limits[0], rel=0.01)


def test_huge_normsys_give_a_limit_and_name_their_sample():
    result = mfc.interval(*load("huge_normsys_traceback"), ntoys=2000, seed=1)
    assert result.upper == pytest.approx(2.8, rel=0.05)
    assert "sample 'rare'" in result.warnings[result.warning_codes.index("input-suspect")]


def test_a_toy_that_cannot_be_drawn_is_an_error():
    wild = {"name": "k", "type": "normsys", "data": {"hi": 1e6, "lo": 0.5}}
    model = model_of([2.0], [7.0], [wild])
    with pytest.raises(mfc.ComputationError, match=r"cannot be drawn.*normsys"):
        mfc.coverage([7, 0], model, signals=[1.0], nuisance={"k": 4.0}, ntrials=10, **FIRST_LOOK)


def two_measurements(means, errors, **options):
    def cost(data):
        return lambda s, k: np.sum(((data - np.array(means(s, k))) / errors) ** 2)

    return mfc.MinuitModel(cost, lambda rng, p: rng.normal(means(**p), errors), **options)


@pytest.mark.parametrize(
    ("means", "data", "where"),
    [
        (lambda s, k: [k * (1 + s), s * (10 - s)], [100, -6], r"s = 10\.6"),
        (lambda s, k: [k - 40 * s, 9 * s * np.exp(-s / 30)], [100, 4], r"s = 180"),
    ],
    ids=["a normalisation follows s", "a background follows s"],
)
def test_a_second_peak_at_other_nuisance_parameters_is_refused(means, data, where):
    model = two_measurements(means, [5, 3], init={"k": 100})
    with pytest.raises(mfc.InputError, match=f"rises again.*{where}"):
        mfc.interval(np.array(data, float), model, **FIRST_LOOK)


def test_a_significance_that_saturates_is_no_second_peak():
    """With an efficiency of 1 ± 0.3, R stays below 11.1 however large the signal is."""
    model = two_measurements(lambda s, k: [s * k, k], [1, 0.3], init={"k": 1})
    result = mfc.interval(np.array([2.0, 1.0]), model, **FIRST_LOOK)
    assert 3 < result.upper < 6
