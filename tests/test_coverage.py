"""Coverage studies. Each tolerance follows from the binomial error of the trials."""

import json

import numpy as np
import pyhf
import pytest
from quadrature import OneBin
from scipy.stats import binom, norm, poisson
from workspaces import MU, load, model_of, one_sided

import pyhf_mfc as mfc


@pytest.mark.parametrize(
    ("method", "belt_toys"),
    [("asymptotic", np.inf), pytest.param("toys", 40_000, marks=pytest.mark.slow)],
)
def test_the_gaussian_case_in_closed_form(method, belt_toys):
    s, ntrials = np.array([0, 0.5, 1.0, 2.0, 5.0]), 20_000
    options = {"power_constraint": 0.5, "method": method, "seed": 1}
    result = mfc.coverage([1e8], model_of([1e4], [1e8]), signals=s, ntrials=ntrials, **options)
    missed, at_null = norm.cdf(3 - s), norm.cdf(3)
    # Without its lower limit, FC also covers for the excesses between its edge and the threshold.
    above_fc_edge = norm.sf(np.sqrt(mfc.gaussian(0).belt.fc_edge(s[1:])))
    withheld = (above_fc_edge - norm.sf(3 - s[1:])).clip(0)
    expected = {
        "modified": [at_null, 0.9, 0.9, 0.9, 0.9],
        "fc": [0.9] * 5,
        "fc_upper_only": [at_null, *(0.9 + withheld)],
        "flip_flop": [at_null, missed[1] - 0.1, missed[2] - 0.1, 0.85, 0.9],
        "power_constrained": [at_null, missed[1], missed[2], 0.9, 0.9],
    }
    for name, values in expected.items():
        p = np.array(values)
        error = np.sqrt(p * (1 - p) * (1 / ntrials + 1 / belt_toys))
        assert (np.abs(result.coverage[name] - p) < 4 * error).all(), name
    assert result.coverage["fc_upper_only"][1] > 0.95
    assert result.error["fc"] == pytest.approx([np.sqrt(0.09 / ntrials)] * 5, rel=0.05)
    assert result.median_upper == pytest.approx({"modified": 1.645, "fc": 1.645}, rel=0.02)


@pytest.mark.slow
def test_true_nuisance_values_can_be_chosen():
    data, model = load("example")
    options = {"signals": [1.0], "ntrials": 4000, "seed": 1}
    fitted = mfc.coverage(data, model, **options)
    shifted = mfc.coverage(data, model, nuisance={"background_rate": 2.0}, **options)
    assert shifted.coverage != fitted.coverage
    assert shifted.coverage["modified"] == pytest.approx([0.9], abs=4 * np.sqrt(0.09 / 3000))
    assert json.loads(json.dumps(shifted.to_dict(), allow_nan=False))["ntrials"] == 4000


def with_rebuilt_belts(signals, ntrials, **options):
    options |= {"rebuild": True, "ntoys": 500, "seed": 1}
    return mfc.coverage(*load("two_bin"), signals=signals, ntrials=ntrials, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("signal", "nominal", "ntrials"), [(0, norm.cdf(3), 200), (1, 0.9, 400)])
def test_rebuilt_belts_cover(signal, nominal, ntrials):
    # The range that holds 99.7 % of binomial outcomes: 0.985 up at the null, else 0.85 to 0.94.
    fewest, most = binom.interval(0.997, ntrials, nominal)
    result = with_rebuilt_belts([signal], ntrials)
    assert result.failed_trials == 0
    assert fewest <= round(result.coverage["modified"][0] * ntrials) <= most


@pytest.mark.slow
def test_rebuilt_belts_do_not_depend_on_the_cores():
    one, two = (with_rebuilt_belts([0.0, 1.0], 10, jobs=jobs) for jobs in (1, 2))
    assert one == two


def test_a_rebuilt_study_states_how_it_was_made():
    result = with_rebuilt_belts([1.0], 10, jobs=1)
    assert (result.rebuild, result.ntrials, result.failed_trials, result.ntoys) == (
        True,
        10,
        0,
        500,
    )
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["median_upper"]["fc"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuisance": {"backgrund_rate": 1}}, "nearest are: 'background_rate'"),
        ({"nuisance": {"mu": 1}}, "no nuisance parameter"),
        ({"signals": [-1]}, "signals must be values from 0"),
        ({"signals": [1e3]}, "rebuild=True"),
        ({"ntrials": 0}, "ntrials is 0"),
        ({"rebuild": True, "method": "asymptotic"}, "Leave out"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.coverage(*load("example"), **options)


@pytest.mark.slow
def test_the_hybrid_ensemble_and_the_false_discovery_rate():
    exact, ntrials = OneBin("one-sided up"), 20_000
    inputs, options = ([100, exact.aux], exact.model), {"seed": 1, "discovery_sigma": 2}
    options["toys"] = mfc.throw_toys(*inputs, ntoys=50_000, **options)
    threshold = mfc.interval(*inputs, ntoys=50_000, **options).discovery_threshold
    rate = exact.probabilities(0)[exact.ratios(0) > threshold].sum()
    options |= {"signals": [10.0], "ntrials": ntrials, "ntoys": 50_000}
    drawn, fixed = (mfc.coverage(*inputs, ensemble=it, **options) for it in ("hybrid", "fixed"))
    assert (drawn.ensemble, drawn.signals, len(drawn.coverage["fc"])) == ("hybrid", [10.0], 1)
    assert drawn.false_discovery_rate_error == pytest.approx(np.sqrt(rate / ntrials), rel=0.1)
    assert drawn.false_discovery_rate == pytest.approx(rate, abs=4 * np.sqrt(rate / ntrials))
    assert fixed.false_discovery_rate == pytest.approx(norm.sf(2), abs=6 * np.sqrt(0.023 / ntrials))
    with pytest.raises(mfc.InputError, match="draws 'a' from its constraint"):
        mfc.coverage(*inputs, ensemble="hybrid", nuisance={"a": 1.0})


@pytest.mark.slow
@pytest.mark.parametrize("power_type", ["rejection", "discovery"])
def test_rebuilt_belts_of_a_count_cover_as_the_exact_intervals_do(power_type):
    # n = 3 refuses the signal 1.0 under plain FC, but it lies in a gap of the accepted set.
    background, signals, ntrials = 10.0, [1.0, 4.0], 600
    levels = {"discovery_sigma": 2, "power_constraint": 0.4, "power_type": power_type}
    counts = np.arange(40)
    exact = [mfc.counting(n, background, **levels) for n in counts]
    study = mfc.coverage(
        [10],
        model_of([1.0], [background]),
        signals=signals,
        ntrials=ntrials,
        rebuild=True,
        ntoys=4000,
        seed=1,
        **levels,
    )
    for name, ends in {
        "modified": [(it.lower, it.upper_unconstrained) for it in exact],
        "fc": [(it.fc["lower"], it.fc["upper"]) for it in exact],
        "power_constrained": [(it.lower, it.upper) for it in exact],
    }.items():
        lower, upper = np.transpose(ends)
        for s, measured in zip(signals, study.coverage[name], strict=True):
            p = poisson.pmf(counts, s + background)[(lower <= s) & (s <= upper)].sum()
            assert measured == pytest.approx(p, abs=3.5 * np.sqrt(p * (1 - p) / ntrials)), (name, s)


@pytest.mark.slow
def test_only_the_conservative_construction_keeps_the_false_discovery_rate():
    ntrials = 1000
    options = {"signals": [0.0], "ensemble": "hybrid", "rebuild": True, "discovery_sigma": 2}
    options |= {"ntrials": ntrials, "ntoys": 1000, "seed": 1}
    most = binom.ppf(0.999, ntrials, norm.sf(2)) / ntrials
    assert mfc.coverage(*one_sided(), **options).false_discovery_rate > most
    assert (
        mfc.coverage(*one_sided(), construction="conservative", **options).false_discovery_rate
        <= most
    )


@pytest.mark.slow
def test_an_interval_without_an_upper_limit_covers_a_signal_beyond_its_grid():
    spec = model_of([10.0], [100.0]).spec
    removes = {"name": "e", "type": "histosys", "data": {"hi_data": [19.0], "lo_data": [1.0]}}
    spec["channels"][0]["samples"][0]["modifiers"] = [MU, removes]
    model, options = pyhf.Model(spec, poi_name="mu"), {"ntrials": 10, "ntoys": 300, "seed": 1}
    study = mfc.coverage([105, 0], model, signals=[700.0], rebuild=True, **options)
    assert study.coverage["modified"][0] >= binom.ppf(0.001, 10, 0.9) / 10


def test_a_precision_is_named_as_unused_also_with_rebuilt_belts():
    options = {"signals": [1.0], "ntrials": 10, "seed": 1, "jobs": 1}
    study = mfc.coverage(*load("two_bin"), rebuild=True, precision=0.05, **options)
    assert (study.ntoys, study.warning_codes) == (2000, ["option-ignored"])
