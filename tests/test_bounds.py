"""Default bounds are lifted where they hold a fit to the data, and stated ones get a warning."""

from dataclasses import replace

import numpy as np
import pyhf
import pytest
from scipy.special import xlogy
from workspaces import MU, load, model_of

import pyhf_mfc as mfc
from pyhf_mfc.inference.bounds import about_bounds, widened, widened_for
from pyhf_mfc.models.problem import build_problem
from pyhf_mfc.toys.grid import build

ON_OFF = "default_bound_holds_null_fit"
# R(0) of 23 counts on and 9 off, whose background is 16 without signal
NULL_RATIO = 2 * (xlogy(23, 23 / 16) + xlogy(9, 9 / 16))
FREE = {"name": "k", "type": "normfactor", "data": None}


def normsys(size):
    return {"name": "a", "type": "normsys", "data": {"hi": 1 + size, "lo": 1 / (1 + size)}}


def stating(name, low, high):
    def edit(spec):
        spec["measurements"][0]["config"]["parameters"] = [{"name": name, "bounds": [[low, high]]}]

    return edit


def problem_of(data, model):
    return build_problem(data, model, (0.0, np.inf), {})


def on_bounds(result):
    return [sentence for sentence in result.warnings if "bound" in sentence]


def asymptotic(data, model, **options):
    return mfc.interval(data, model, method="asymptotic", **options)


def test_a_default_bound_makes_no_discovery():
    result = mfc.interval(*load(ON_OFF), seed=1)
    assert (result.lower, result.upper) == (0, pytest.approx(23.9, rel=0.05))
    assert result.p0 == pytest.approx(0.0064, rel=0.1)
    (sentence,) = on_bounds(result)
    assert "default bounds on 'b[0]'" in sentence


def test_every_entry_point_lifts_it():
    data, model = load(ON_OFF)
    config = model.config
    as_hypotest = config.suggested_init(), config.suggested_bounds(), config.suggested_fixed()
    calculator = mfc.ModifiedFCCalculator(data, model, *as_hypotest, method="asymptotic")
    scan = mfc.scan(data, [model], method="asymptotic")
    for result in (asymptotic(data, model), calculator.interval(), scan.points[0].result):
        assert result.significance**2 == pytest.approx(NULL_RATIO, abs=1e-3)
    assert mfc.signed_ratio(0, data, model, *as_hypotest) == pytest.approx(NULL_RATIO, abs=1e-3)
    assert mfc.signed_ratio(0, [data], model) == pytest.approx([NULL_RATIO], abs=1e-3)
    study = mfc.coverage(data, model, signals=[0], ntrials=50, method="asymptotic", seed=1)
    assert "were lifted" in on_bounds(study)[0]
    assert config.suggested_bounds() == as_hypotest[1]


@pytest.mark.parametrize(
    ("data", "model", "name"),
    [
        # The free fit; the fit without signal; and only fits with much signal
        ([5, 50], model_of([1.0, 0.0], [0.1, 1.0], [FREE]), "k"),
        ([2000, 0.0], model_of([10.0], [1000.0], [normsys(0.1)]), "a"),
        ([10000, 0.0], model_of([10.0], [10000.0], [normsys(0.1)]), "a"),
        ([50, 50], model_of([-1.0, -0.5], [10.0, 10.0], [FREE]), "k"),
    ],
)
def test_lifting_gives_the_result_without_bounds(data, model, name):
    names = model.config.par_names
    bounds = [(-1e3 if it == "a" else 0, 1e3) if it != "mu" else (0, 10) for it in names]
    result, wide = asymptotic(data, model), asymptotic(data, model, par_bounds=bounds)
    assert f"default bounds on {name!r}" in on_bounds(result)[0]
    assert not on_bounds(wide)
    ours, theirs = ([it.significance, it.upper, *it.expected_upper] for it in (result, wide))
    assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-3)


def test_a_bound_that_ends_the_grid_untouched_is_lifted(monkeypatch):
    fit = build.Problem.fit

    def failing_on_the_bound(problem, s, start=None):
        point = fit(problem, s, start)
        if point[problem.model.parameters.index("k")] == 10:
            raise mfc.ComputationError("on the bound")
        return point

    monkeypatch.setattr(build.Problem, "fit", failing_on_the_bound)
    # The first grid ends early, and the second cannot even be started.
    for counts in ([50, 50], [500, 500]):
        problem = widened(problem_of(counts, model_of([-1.0, -0.5], [10.0, 10.0], [FREE])))
        assert problem.model.traits.lifted == ("k",)


def test_a_factor_that_would_run_away_keeps_its_bound():
    # A signal drives k to zero in the first channel, while the second needs the product k j.
    other = {**FREE, "name": "j"}
    channels = [
        [("signal", 3.0, [MU]), ("background", 10.0, [FREE])],
        [("background", 10.0, [FREE, other])],
    ]
    spec = [
        {"name": f"c{n}", "samples": [{"name": a, "data": [b], "modifiers": c} for a, b, c in it]}
        for n, it in enumerate(channels)
    ]
    result = asymptotic([10, 10], pyhf.Model({"channels": spec}, poi_name="mu"))
    assert "The upper bound 10 of 'j' holds the fits from mu = " in on_bounds(result)[0]


def test_one_step_of_widening():
    problem = problem_of(*load(ON_OFF))
    assert widened_for(problem, problem.fit(None)[None]) is problem
    wider = widened_for(problem, problem.fit(0.0)[None])
    assert [max(it.fit(0.0)) for it in (problem, wider)] == pytest.approx([10, 16], abs=0.01)
    assert widened_for(wider, wider.fit(0.0)[None]) is wider


def test_the_grid_is_built_once_and_stays_with_its_problem(monkeypatch):
    calls, choose = [], build.choose_knots
    monkeypatch.setattr(build, "choose_knots", lambda *it: calls.append(1) or choose(*it))
    data, model = [12, 0.0], model_of([2.0], [10.0], [normsys(0.3)])
    asymptotic(data, model)
    assert len(calls) == 1
    problem = widened(problem_of(data, model))
    assert problem.grids
    assert not replace(problem, data=problem.data).grids


def test_one_toy_file_serves_all_levels(tmp_path):
    options = {"toys": tmp_path / "toys.npz", "ntoys": 1000, "seed": 1}
    mfc.throw_toys(*load(ON_OFF), **options)
    assert mfc.interval(*load(ON_OFF), cl=0.99, discovery_sigma=6, **options).ntoys == 1000


def test_toys_within_the_default_bounds_are_refused_with_the_cause(tmp_path):
    # Stating pyhf's bounds gives the toy file of a version that kept them.
    path, stated = tmp_path / "toys.npz", load(ON_OFF, stating("b", 0, 10))
    assert problem_of(*stated).model.traits.digest == problem_of(*load(ON_OFF)).model.traits.digest
    mfc.throw_toys(*stated, ntoys=500, toys=path)
    assert len(mfc.load_toys(path)) == 500
    with pytest.raises(mfc.InputError, match=r"'b\[0\]' hold .* now lifted. Throw new toys"):
        mfc.interval(*load(ON_OFF), toys=path)
    with pytest.raises(mfc.InputError, match="other observed data"):
        mfc.interval([24, 9], load(ON_OFF)[1], toys=path)


def test_hypotheses_with_different_lifted_bounds_share_global_toys():
    models = [model_of(it, [10.0, 10.0], [FREE]) for it in ([3.0, 0.0], [-1.0, -0.5])]
    options = {"ntoys": 1000, "global_ntoys": 1000, "seed": 1}
    scan = mfc.scan([62, 45], models, look_elsewhere="report", **options)
    assert [len(on_bounds(point.result)) for point in scan.points] == [0, 1]
    assert scan.look_elsewhere.p0 > scan.look_elsewhere.local_p0


@pytest.mark.parametrize(
    ("low", "high", "held"),
    [
        (
            0,
            10,
            "10 of 'b[0]' holds the fit without signal and the fits from mu = 0 to",
        ),
        (0, 5, "upper bound 5 of 'b[0]' holds the best fit, the fit without signal and the fits"),
        (8, 50, "lower bound 8 of 'b[0]' holds the fits from mu = 21"),
        # Only fits far beyond the limits reach this one.
        (6, 50, None),
    ],
)
def test_a_stated_bound_is_kept_and_named(low, high, held):
    data, model = load(ON_OFF)
    bounds = [(low, high) if name == "b[0]" else (0, 10) for name in model.config.par_names]
    results = [asymptotic(*load(ON_OFF, stating("b", low, high)))]
    if high != 10:
        results.append(asymptotic(data, model, par_bounds=bounds))
    for result in results:
        assert [held in sentence for sentence in on_bounds(result)] == ([True] if held else [])
        assert (result.significance**2 > NULL_RATIO + 1) == (high < 16)


def test_coverage_names_a_stated_bound():
    options = {"signals": [0], "ntrials": 50, "method": "asymptotic", "seed": 1}
    study = mfc.coverage(*load(ON_OFF, stating("b", 0, 10)), **options)
    assert "holds the fit without signal, so" in on_bounds(study)[0]


def test_zero_is_physical_for_a_factor_only():
    _, model = load(ON_OFF, stating("b", 0, 50))
    assert not on_bounds(asymptotic([3, 0], model))
    model = model_of([2.0], [10.0], [normsys(0.2)])
    bounds = [(0, 5) if name == "a" else (0, 10) for name in model.config.par_names]
    result = asymptotic([6, 0.0], model, par_bounds=bounds)
    assert "lower bound 0 of 'a' holds the best fit" in on_bounds(result)[0]


def on_off_with_minuit(limit):
    def cost(counts):
        return lambda s, b: 2 * (s + 2 * b - xlogy(counts[0], s + b) - xlogy(counts[1], b))

    def sample(rng, params):
        return rng.poisson([params["s"] + params["b"], params["b"]])

    return mfc.MinuitModel(cost, sample, init={"b": 10}, limits={"b": (0, limit)})


@pytest.mark.parametrize("short_of_it", [0.0, 1e-6])
def test_a_limit_of_a_minuit_model_is_named(short_of_it, monkeypatch):
    fit = build.Problem.fit
    monkeypatch.setattr(build.Problem, "fit", lambda *it: fit(*it) - [0, short_of_it])
    (sentence,) = about_bounds(problem_of((45, 40), on_off_with_minuit(20)))
    assert "upper bound 20 of 'b' holds the best fit and the fit without signal" in sentence
    # The fit without signal has b = 42.5, which is near this limit but not held by it.
    assert not about_bounds(problem_of((45, 40), on_off_with_minuit(42.54)))
