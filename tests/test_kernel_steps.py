"""Large models, clipped samples and huge normsys factors: the kernel's fits reach their minima."""

import copy
import time

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from scipy.optimize import minimize
from workspaces import load, model_of, seeds

import pyhf_mfc as mfc
from pyhf_mfc._util import progress
from pyhf_mfc.models.histfactory import repair
from pyhf_mfc.models.histfactory.adapter import adapt
from pyhf_mfc.models.histfactory.starts import usual_starts

KNOTS, ANY_SIGNAL = np.array([0.0, 1.0, 3.0]), (0.0, np.inf)


def in_kernel(model, toys):
    """The fits as the kernel leaves them, before any is repaired."""
    return model.run_kernel(toys, usual_starts(model, toys), KNOTS, ANY_SIGNAL)


def histosys(name, yields, up, down):
    data = {"hi_data": (yields + up).tolist(), "lo_data": (yields - down).tolist()}
    return {"name": name, "type": "histosys", "data": data}


def large_model(events, **options):
    """140 bins and 100 shared parameters, one of them a free normalisation."""
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 140)
    yields = events * np.exp(-3 * x)
    modifiers = [
        {"name": "k", "type": "normfactor", "data": None},
        {"name": "stat", "type": "staterror", "data": (0.05 * yields).tolist()},
    ]
    for n in range(98):
        shift = 0.03 * yields * np.cos(rng.uniform(0, 20) * x + rng.uniform(0, 6))
        modifiers.append(histosys(f"n{n}", yields, shift, 0.9 * shift))
    signal = np.sqrt(events) * np.exp(-0.5 * ((x - 0.6) / 0.03) ** 2) / 4
    return model_of(signal.tolist(), yields.tolist(), modifiers, **options)


@pytest.mark.parametrize(
    ("events", "clip"), [(500, None), (3, None), (3, 0)], ids=["full", "empty bins", "clipped"]
)
def test_conjugate_gradients_end_where_factorising_does(events, clip):
    model = adapt(large_model(events, clip_sample_data=clip))
    assert model.arrays.most_iterations
    direct = copy.copy(model)
    direct.arrays = model.arrays._replace(most_iterations=0)
    toys = model.sample(np.random.default_rng(1), model.table.init, 24)
    ours, theirs = in_kernel(model, toys), in_kernel(direct, toys)
    assert ours.converged.all()
    assert ours.value == pytest.approx(theirs.value, abs=1e-4)
    assert ours.slope[:, :-1] == pytest.approx(theirs.slope[:, :-1], abs=2e-3)


def test_a_large_model_with_a_second_minimum_is_still_searched_for_it():
    spec = copy.deepcopy(large_model(500).spec)
    signal, background = spec["channels"][0]["samples"]
    yields, bump = np.array(background["data"]), 4 * np.array(signal["data"])
    # Both variations add a bump like the signal, so α = 0 is a maximum for an excess.
    background["modifiers"].append(histosys("bump", yields, bump, -bump))
    pdf = pyhf.Model(spec, poi_name="mu")
    data = [*np.round(yields + bump), *pdf.config.auxdata]
    # At α = 1 the bump is explained without signal, at a cost of 1 in -2 ln L.
    result = mfc.interval(data, pdf, method="asymptotic")
    assert 0.5 < result.significance < 1.01


def small_samples(seed, floor):
    """Two bins, and three small samples that their histosys can make negative."""
    rng, samples = np.random.default_rng(seed), []
    for k in range(3):
        yields = rng.uniform(0.1, 2, 2)
        modifiers = [{"name": "n", "type": "normsys", "data": {"hi": 1.2, "lo": 0.85}}]
        for name in rng.choice(list("abc"), 2, replace=False):
            shift = rng.normal(0, 2, 2)
            modifiers.append(histosys(str(name), yields, shift, shift * rng.uniform(0.8, 1.2)))
        samples.append({"name": f"small{k}", "data": yields.tolist(), "modifiers": modifiers})
    spec = model_of([3.0, 1.0], [2.0, 0.0]).spec
    spec["channels"][0]["samples"] += samples
    return pyhf.Model(spec, poi_name="mu", clip_sample_data=floor)


@pytest.mark.parametrize("floor", [0.0, 1e-3])
@settings(max_examples=4)
@given(seeds)
def test_fits_end_on_the_kinks_of_clipped_samples(floor, seed):
    model = adapt(pdf := small_samples(seed, floor))
    toys = model.sample(np.random.default_rng(seed), model.table.init, 40)
    fits = in_kernel(model, toys)
    assert fits.converged.all()
    for toy, point in zip(toys[:3], fits.point[:3, 2, model.to_pyhf], strict=True):

        def cost(shift, toy=toy, point=point):
            return -pdf.logpdf(point + np.insert(shift, model.table.poi, 0), toy)[0]

        # A simplex needs no gradient, and so is not stopped by a kink.
        start = np.zeros(len(point) - 1)
        simplex = np.vstack([start, 0.01 * np.eye(len(start))])
        theirs = minimize(cost, start, method="Nelder-Mead", options={"initial_simplex": simplex})
        assert cost(start) < theirs.fun + 1e-3


def test_factors_of_hundreds_in_a_control_region_leave_the_limit():
    data, pdf = load("huge_normsys_stall")
    assert mfc.interval(data, pdf, method="asymptotic").cls["upper"] == pytest.approx(1.782, 0.005)
    model = adapt(pdf)
    toys = model.sample(np.random.default_rng(1), model.table.init, 500)
    assert in_kernel(model, toys).converged.all()


@pytest.mark.parametrize("background", [0.5, 8.0])
def test_a_bin_that_a_huge_normsys_can_fill_tells_nothing_of_the_signal(background):
    """The last factor passes through zero at α = 0.011, where the others multiply it by 1e20."""
    factors = [{"hi": 24.0, "lo": 23.0}] * 12 + [{"hi": 1.0, "lo": 230.0}]
    wild = [{"name": f"n{k:02}", "type": "normsys", "data": it} for k, it in enumerate(factors)]
    spec = model_of([2.0, 3.0], [background, 10.0]).spec
    spec["channels"][0]["samples"].append({"name": "rare", "data": [1e-3, 0], "modifiers": wild})
    model, rng = adapt(pyhf.Model(spec, poi_name="mu")), np.random.default_rng(1)
    counts = rng.poisson([background, 10.0], (40, 2))
    pulls = rng.choice([-1, 1], (40, 12)) * rng.uniform(0.8, 1.8, (40, 12))
    fits = in_kernel(model, np.hstack([counts, pulls, np.full((40, 1), 0.02)]))
    assert fits.converged.all()
    # So the profile is that of the second bin alone.
    rates = 10 + 3 * KNOTS
    expected = rates - counts[:, 1:] * np.log(rates)
    assert np.diff(fits.value[:, :-1]) == pytest.approx(np.diff(expected), abs=1e-3)


@pytest.fixture
def stalling_kernel(monkeypatch):
    """A model of which a slow kernel finishes no fit, so that all go to iminuit."""
    data, pdf = load("two_bin")
    run_kernel = type(model := adapt(pdf)).run_kernel

    def stalled(*arguments):
        fits = run_kernel(*arguments)
        time.sleep(0.002)
        return fits._replace(converged=np.zeros_like(fits.converged))

    monkeypatch.setattr(type(model), "run_kernel", stalled)
    return data, pdf, model


def test_iminuit_gives_up_a_batch_when_its_budget_is_spent(stalling_kernel, monkeypatch):
    *_, model = stalling_kernel
    monkeypatch.setattr(repair, "_MINUIT_BUDGET", 1000)
    toys = model.sample(np.random.default_rng(1), model.table.init, 30)
    is_done = model.fit_toys(toys, KNOTS, ANY_SIGNAL).converged.all(axis=1)
    assert is_done.tolist() == sorted(is_done, reverse=True)
    assert 0 < is_done.sum() < len(toys)


@pytest.mark.parametrize("is_shown", [True, False])
def test_a_slow_set_up_says_what_it_does(stalling_kernel, monkeypatch, capsys, is_shown):
    data, pdf, _ = stalling_kernel
    monkeypatch.setattr(progress, "_DELAY", 1e-3)
    mfc.interval(data, pdf, method="asymptotic", track_progress=is_shown)
    assert ("with iminuit" in capsys.readouterr().err) == is_shown


def test_a_clipped_sample_is_raised_from_its_floor_to_explain_an_excess():
    shifts = histosys("a", np.array([0.5]), 6.0, 6.0)
    spec = model_of([1.0], [5.0]).spec
    spec["channels"][0]["samples"].append({"name": "small", "data": [0.5], "modifiers": [shifts]})
    model = adapt(pyhf.Model(spec, poi_name="mu", clip_sample_data=0))
    # At its measured α = -0.5 the sample is clipped, so nothing leads the fit away from there.
    alpha = np.linspace(-2, 3, 50_001)
    rate = 5 + np.maximum(0.5 + 6 * alpha, 0)
    lowest = np.min(rate - 14 - 14 * np.log(rate / 14) + (alpha + 0.5) ** 2 / 2)
    assert in_kernel(model, np.array([[14, -0.5]])).value[0, 0] == pytest.approx(lowest, abs=1e-4)
