import json
import logging
import math
import re

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyhf.infer.intervals.upper_limits import upper_limit
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import norm, poisson
from test_cli import run
from workspaces import EXAMPLE, load, model_of, one_sided

import pyhf_mfc as mfc
from pyhf_mfc.construction.cls import cls_limits
from pyhf_mfc.inference.cls.limits import FEWEST_FOR_CLS, ClsLimits
from pyhf_mfc.inference.result.result import about_cls
from pyhf_mfc.toys.generation import ToyGenerator

OPTIONS = {"calctype": "mfc-cls", "seed": 1}
SIGMAS = np.arange(-2, 3)
LARGEST_PULL = 4


@pytest.fixture(autouse=True)
def _registered():
    mfc.register()


def gaussian_limit(x, cl=0.9):
    return brentq(lambda s: norm.logcdf(x - s) - norm.logcdf(x) - math.log(1 - cl), 0, abs(x) + 10)


def poisson_limit(n, b, cl=0.9):
    def log_cdf(mean):
        return logsumexp(poisson.logpmf(np.arange(n + 1), mean))

    return brentq(lambda s: log_cdf(s + b) - log_cdf(b) - math.log(1 - cl), 0, 3 * n + 30)


@settings(max_examples=10)
@given(st.floats(0, 1e6), st.sampled_from([0.68, 0.9, 0.95, 0.999]))
def test_without_events_the_background_does_not_matter(background, cl):
    assert mfc.counting(0, background, cl=cl).cls["upper"] == pytest.approx(-math.log(1 - cl))


@pytest.mark.parametrize(("n", "b"), [(3, 3.0), (50, 3.0), (2, 12.0), (10, 2000.0), (700, 2400.0)])
def test_counts(n, b):
    cls = mfc.counting(n, b).cls
    assert cls["upper"] == pytest.approx(poisson_limit(n, b), rel=1e-6)
    band = [poisson_limit(int(count), b) for count in poisson.ppf(norm.cdf(SIGMAS), b)]
    assert cls["expected_upper"] == pytest.approx(band, rel=1e-6)
    assert cls["upper_error"] == 0


@given(st.floats(-100, 100), st.floats(-5, 5))
def test_a_gaussian(x, null):
    cls = mfc.gaussian(null + 2 * x, 2.0, null=null, cl=0.95, power_constraint=0.5).cls
    assert (cls["upper"] - null) / 2 == pytest.approx(gaussian_limit(x, 0.95), rel=1e-6)
    band = [null + 2 * gaussian_limit(k, 0.95) for k in SIGMAS]
    assert cls["expected_upper"] == pytest.approx(band)


def test_a_physical_bound_ends_the_limits():
    cls = mfc.gaussian(0.0, poi_max=2.0).cls
    assert cls["expected_upper"] == pytest.approx([*map(gaussian_limit, (-2, -1, 0)), 2, 2])
    assert "There is no CLs limit" in mfc.counting(0, 3.0, cl=0.95, poi_max=2).warnings[-1]


@pytest.mark.parametrize("has_limit", [True, False])
def test_only_a_limit_that_exists_asks_for_toys_for_its_error(has_limit):
    limits = ClsLimits(np.ones(6), np.full(6, FEWEST_FOR_CLS + 1.0), 0.0, np.empty(0), has_limit)
    assert limits.lacks_toys.tolist() == [has_limit] + 5 * [False]


@pytest.mark.parametrize("name", ["two_bin", "example"])
def test_the_asymptotic_limits_are_those_of_pyhf(name):
    data, model = load(name)
    cls = mfc.interval(data, model, method="asymptotic", cl=0.95).cls
    for column, limit in enumerate([cls["upper"], *cls["expected_upper"]]):
        observed, band = pyhf.infer.hypotest(limit, data, model, return_expected_set=True)
        assert float([observed, *band][column]) == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize(("n", "b"), [(4, 3.0), (0, 3.0), (0, 40.0), (55, 100.0), (100, 3.0)])
def test_toys_give_the_exact_limit_from_a_deep_deficit_to_a_large_excess(n, b):
    result = mfc.interval([n], model_of([1.0], [b]), seed=1, ntoys=4000)
    cls = result.cls
    assert abs(cls["upper"] - poisson_limit(n, b)) < LARGEST_PULL * cls["upper_error"]
    assert cls["upper_error"] < 0.02 * cls["upper"]
    assert not any("CLs" in sentence for sentence in result.warnings)
    assert re.search(r"^CLs limit +mu < .*; expected", str(result), re.MULTILINE)


@pytest.mark.parametrize("construction", ["profile", "hybrid", "conservative"])
@pytest.mark.parametrize("x", [-4.5, 0.5])
def test_each_construction_gives_the_gaussian_limits(construction, x):
    # A background of 10,000 ± 100 is Gaussian, and its systematic equals its statistical error.
    shape = {"hi_data": [10_100.0], "lo_data": [9_900.0]}
    model = model_of([100 * 2**0.5], [1e4], [{"name": "a", "type": "histosys", "data": shape}])
    data = [round(1e4 + x * 100 * 2**0.5), 0.0]
    cls = mfc.interval(data, model, construction=construction, seed=1).cls
    # The counts are skewed by 1 %.
    error = math.hypot(cls["upper_error"], 0.01 * cls["upper"])
    assert abs(cls["upper"] - gaussian_limit(x)) < LARGEST_PULL * error
    # With 2,000 effective toys a quantile at 2σ has an error of 0.06σ, and its limit less.
    assert cls["expected_upper"] == pytest.approx([*map(gaussian_limit, SIGMAS)], abs=0.18)
    assert cls["expected_upper"][0] == pytest.approx(gaussian_limit(-2), rel=0.08)


def test_the_conservative_limit_is_the_larger_one():
    options = {"seed": 1, "ntoys": 4000}
    each = [mfc.interval(*one_sided(), construction=it, **options) for it in ("profile", "hybrid")]
    both = mfc.interval(*one_sided(), construction="conservative", seed=1, ntoys=8000).cls
    largest = max(result.cls["upper"] for result in each)
    assert abs(both["upper"] - largest) < LARGEST_PULL * 2**0.5 * both["upper_error"]


def test_a_limit_that_the_toys_do_not_reach_is_null():
    # This model has no negative signal, and an experiment in 10¹³ is as empty as the data.
    flat = mfc.Component(np.ones_like, 30.0)
    model = mfc.UnbinnedModel(mfc.Component(lambda x: x, 1.0), flat, range=(0, 1))
    result = mfc.interval(np.empty(0), model, seed=1, ntoys=3000)
    assert math.isnan(result.cls["upper"])
    assert result.to_dict()["cls"]["upper"] is result.to_dict()["cls"]["upper_error"] is None
    assert result.cls["expected_upper"][2] > 0
    assert any("CLs limits are not given: observed" in it for it in result.warnings)
    assert "unknown; expected" in str(result)


@pytest.mark.slow
def test_a_sampler_that_clips_negative_rates_does_not_bias_a_deficit():
    model = mfc.MinuitModel(
        lambda n: lambda s: 2 * (s + 12 - (n * math.log(s + 12) if n else 0)),
        lambda rng, params: rng.poisson(max(params["s"] + 12, 0)),
    )
    for n in (0, 1):
        cls = mfc.interval(n, model, seed=1, ntoys=1500, jobs=1).cls
        assert abs(cls["upper"] - poisson_limit(n, 12.0)) < LARGEST_PULL * cls["upper_error"]


@pytest.mark.parametrize(
    ("name", "mu", "reference"),
    [
        ("two_bin", 1.0, (0.0238, 0.447, 0.0532, 0.0637)),
        ("two_bin_low_count", 3.5, (0.0448, 0.965, 0.0464, 0.0016)),
    ],
)
def test_hypotest_gives_the_values_of_plain_toys(name, mu, reference):
    flags = ["return_tail_probs", "return_expected", "return_expected_set", "return_calculator"]
    cls, tails, median, band, calculator = pyhf.infer.hypotest(
        mu, *load(name), **dict.fromkeys(flags, True), **OPTIONS
    )
    assert [*tails, cls] == pytest.approx(reference[:3], rel=0.07)
    assert median == band[2] == pytest.approx(reference[3], rel=0.1)
    assert np.all(np.diff(band) > 0)
    q, (with_signal, without) = calculator.teststatistic(mu), calculator.distributions(mu)
    assert q == pytest.approx(-mfc.signed_ratio(mu, *load(name)), abs=1e-4)
    assert [with_signal.pvalue(q), without.pvalue(q)] == tails
    assert without.pvalue(without.expected_value(1)) == pytest.approx(norm.sf(1), abs=0.03)


@pytest.mark.parametrize(("n", "b", "s"), [(3, 3.0, 4.0), (1, 20.0, 3.0), (0, 0.5, 3.0)])
def test_hypotest_gives_the_exact_value_of_a_count(n, b, s):
    found = pyhf.infer.hypotest(s, [n], model_of([1.0], [b]), **OPTIONS)
    assert found == pytest.approx(
        poisson.cdf(n, s + b) / poisson.cdf(n, b), rel=LARGEST_PULL * 0.02
    )


def test_cls_is_one_at_the_null_and_below_the_best_fit():
    for mu in (0.0, 0.5):
        assert pyhf.infer.hypotest(mu, *load("example"), ntoys=200, **OPTIONS) == 1


def test_one_value_takes_only_its_own_toys(monkeypatch):
    thrown, throw = [], ToyGenerator.__call__

    def counted(self, batch):
        thrown.append((batch.size, len(self.grid.knots)))
        return throw(self, batch)

    monkeypatch.setattr(ToyGenerator, "__call__", counted)
    options = {"ntoys": 2000, "test_stat": "qtilde", "track_progress": False}
    pyhf.infer.hypotest(2.0, *load("example"), return_expected_set=True, **options, **OPTIONS)
    sizes, knots = zip(*thrown, strict=True)
    assert (sum(sizes), set(knots)) == (2000, {2})


def test_a_value_beyond_the_toys_is_called_rough(caplog):
    with caplog.at_level(logging.WARNING, "pyhf_mfc.calculator"):
        assert pyhf.infer.hypotest(30.0, *load("two_bin"), ntoys=2000, **OPTIONS) < 1e-20
        assert pyhf.infer.hypotest(40.0, *load("two_bin"), ntoys=2000, **OPTIONS) < 1e-20
    assert re.findall(r"At mu = (\d+).*values are rough: observed", caplog.text) == ["30", "40"]


def test_hypotest_follows_its_options_and_its_seed():
    inputs, options = load("two_bin"), {"calctype": "mfc-cls", "ntoys": 300}
    values = [pyhf.infer.hypotest(0.5, *inputs, seed=seed, **options) for seed in np.arange(4) % 3]
    values += [pyhf.infer.hypotest(0.5, *inputs, **options) for _ in range(2)]
    assert values[0] == values[3]
    assert len(set(map(float, values))) == 5


def test_a_nearly_empty_bin_does_not_keep_toys_from_a_deficit():
    signal, background = np.array([10, 0.1]), np.array([100, 0.02])
    found = pyhf.infer.hypotest(1.0, [62, 0], model_of(signal, background), **OPTIONS)
    # With the best fit at 0, q is linear in the counts.
    counts = np.indices((100, 4)).reshape(2, -1).T
    score = counts @ np.log1p(signal / background)
    tail = counts[score <= score[62 * 4]]
    cl_sb, cl_b = (poisson.pmf(tail, background + s * signal).prod(axis=1).sum() for s in (1, 0))
    assert found == pytest.approx(cl_sb / cl_b, rel=LARGEST_PULL * 0.02)


def test_the_limit_is_the_first_crossing_and_a_later_one_is_named():
    def cls_at(s):
        return np.where((s > 5) & (s < 7), 0.2, np.exp(-s))[:, None]

    (limit,), again = cls_limits(cls_at, 0.0, np.linspace(0.1, 10, 100), 0.1, exact=True)
    assert limit == pytest.approx(math.log(10))
    entry = {"upper": limit, "expected_upper": [1, 2, 3, 4, math.inf]}
    first, second = about_cls(entry, again, "mu", 10.0, math.inf)
    assert "up to 6.8, are not excluded" in first
    assert "An expected CLs limit lies beyond" in second


@pytest.mark.parametrize("scan", [None, np.linspace(0, 8, 3)], ids=["automatic", "scan"])
def test_upper_limit_follows_its_level(scan):
    data, model = [4], model_of([1.0], [3.0])
    observed, band, (points, results) = upper_limit(
        data, model, scan, level=0.2, return_results=True, **OPTIONS
    )
    assert observed == pytest.approx(poisson_limit(4, 3.0, 0.8), rel=LARGEST_PULL * 0.02)
    assert band[2] == pytest.approx(poisson_limit(3, 3.0, 0.8), rel=LARGEST_PULL * 0.02)
    assert [cls > 0.2 for cls, _ in results] == [s < observed for s in points]
    assert len(upper_limit(data, model, scan, level=0.2, **OPTIONS)) == 2


def test_limits_far_from_the_null():
    observed, band = upper_limit([100], model_of([1.0], [3.0]), ntoys=3000, **OPTIONS)
    assert observed == pytest.approx(poisson_limit(100, 3.0, 0.95), rel=0.02)
    assert band[2] == pytest.approx(poisson_limit(3, 3.0, 0.95), rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"test_stat": "q0"}, "'qtilde' only"), ({"null": 2.0}, "outside the range")],
)
def test_hypotest_refuses(options, message):
    with pytest.raises(mfc.InputError, match=message):
        pyhf.infer.hypotest(1.0, *load("two_bin"), **options, **OPTIONS)


def test_the_command_takes_the_words_of_pyhf():
    words = ["--test-poi", 3, "--calctype", "toybased", "--test-stat", "qtilde", "--backend", "jax"]
    done = run("cls", *words, "--seed", 1, "--ntoys", 4000, input=EXAMPLE.read_text())
    found = json.loads(done.stdout)
    cls, band = pyhf.infer.hypotest(
        3.0, *load("example"), return_expected_set=True, ntoys=4000, **OPTIONS
    )
    assert [found["CLs_obs"], *found["CLs_exp"]] == [cls, *band]
    assert (found["ntoys"], found["seed"], found["warnings"]) == (4000, 1, [])
    assert f"± {found['CLs_obs_error']:.2g} at mu = 3" in done.stderr
    for bad in (["--test-poi", -1], ["--test-stat", "q"], ["--calctype", "asymptotics"]):
        assert run("cls", EXAMPLE, *bad).exit_code == 2


@pytest.mark.slow
def test_the_scatter_over_seeds_matches_the_errors():
    data, model = load("two_bin")
    limits = [mfc.interval(data, model, seed=seed, ntoys=2000).cls for seed in range(40)]
    values = [
        json.loads(run("cls", EXAMPLE, "--test-poi", 3, "--ntoys", 1000, "--seed", seed).stdout)
        for seed in range(40)
    ]
    for results, key in [(limits, "upper"), (values, "CLs_obs")]:
        quoted = np.sqrt(np.mean([it[f"{key}_error"] ** 2 for it in results]))
        ratio = np.std([it[key] for it in results], ddof=1) / quoted
        assert abs(ratio - 1) < 3.5 / math.sqrt(2 * 39)
