"""The nuisance check of a result, and the advice that depends on it."""

import json

import numpy as np
import pytest
from iminuit.cost import NormalConstraint
from quadrature import OneBin, histosys
from scipy.stats import norm
from workspaces import load, model_of, one_sided

import pyhf_mfc as mfc

FAILS = "depends on the true values of the nuisance parameters"


def said(result, words):
    return [sentence for sentence in result.warnings if words in sentence]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one-sided up", "gamma"])
def test_the_check_agrees_with_quadrature(case):
    exact = OneBin(case)
    count = exact.count_at(1)
    result = mfc.interval([count, exact.aux], exact.model, seed=1, ntoys=40_000)
    check, belt, s = result.nuisance_check, result.belt, result.upper
    rate = exact.probabilities(0)[exact.ratios(0) > result.discovery_threshold].sum()
    assert check["discovery_rate_error"] < 0.12 * rate
    assert check["discovery_rate"] == pytest.approx(rate, abs=4 * check["discovery_rate_error"])
    # The data's own count lies on the edge of the belt, and may fall on either side.
    ratios, probabilities = exact.ratios(s), exact.probabilities(s)
    inside = (exact.counts > count) & (ratios <= belt.upper_edge(s))
    least, most = probabilities[inside].sum() + np.array([0, probabilities[count]])
    assert check["coverage_error"] < 0.02
    assert (
        least - 4 * check["coverage_error"] < check["coverage"] < most + 4 * check["coverage_error"]
    )


def test_a_one_sided_systematic_is_named():
    result = mfc.interval(*one_sided(), seed=1)
    check = json.loads(json.dumps(result.to_dict()))["nuisance_check"]
    assert set(check) == {
        "discovery_rate",
        "discovery_rate_error",
        "coverage",
        "coverage_error",
        "parameters",
    }
    assert check["parameters"] == ["jets"]
    (warning,) = said(result, FAILS)
    assert f"{check['discovery_rate'] / norm.sf(3):.0f} times too often" in warning
    assert "'jets'" in warning
    assert "construction='conservative'" in warning
    assert not said(result, "Quote the toys")


def test_the_conservative_construction_passes_it():
    result = mfc.interval(*one_sided(), construction="conservative", seed=1)
    check = result.nuisance_check
    assert check["discovery_rate"] == pytest.approx(norm.sf(3), rel=0.4)
    assert not said(result, FAILS)


def four_one_sided(observed, varied):
    """One bin of 100 events, which both variations of four systematics move to ``varied``."""
    modifiers = [{"name": name, **histosys(varied, varied)} for name in "abcd"]
    return [observed, 0, 0, 0, 0], model_of([10.0], [100.0], modifiers)


def test_a_belt_that_misses_too_often_is_reported():
    result = mfc.interval(*four_one_sided(110, varied=92), seed=1, ntoys=4000)
    check = result.nuisance_check
    assert check["coverage"] + 3 * check["coverage_error"] < 0.85
    assert sorted(check["parameters"]) == list("abcd")
    assert said(result, "covers a true signal at the upper limit only")


def test_the_significances_are_compared():
    result = mfc.interval(*four_one_sided(130, varied=108), seed=1, ntoys=4000)
    asymptotic = np.sqrt(result.belt.observed(0))
    assert result.significance > asymptotic + 0.5
    (warning,) = said(result, "The significance from toys")
    assert f"asymptotic {asymptotic:.2f}σ" in warning
    assert "fail the nuisance check" in warning


@pytest.mark.parametrize("name", ["two_bin", "two_bin_low_count", "example"])
def test_an_ordinary_workspace_passes(name):
    result = mfc.interval(*load(name), seed=1)
    assert result.nuisance_check["discovery_rate"] < 2 * norm.sf(3)
    assert not said(result, FAILS) + said(result, "The significance from toys")


def test_toys_are_advised_where_there_is_nothing_to_check():
    result = mfc.interval([0], model_of([1.0], [0.1]), seed=1)
    assert result.nuisance_check is None
    assert said(result, "Quote the toys")
    assert mfc.interval(*load("two_bin"), method="asymptotic").nuisance_check is None
    assert mfc.counting(1, 1.0).to_dict()["nuisance_check"] is None


def test_far_from_the_null_only_the_coverage_is_checked():
    data, model = load("two_bin")
    check = mfc.interval([900, 800, *data[2:]], model, seed=1).to_dict()["nuisance_check"]
    assert check["discovery_rate"] is None
    assert check["coverage"] == pytest.approx(0.9, abs=4 * check["coverage_error"])


def test_a_model_that_fails_at_drawn_values_keeps_its_interval(monkeypatch):
    def refuse(*_):
        raise mfc.InputError("The rate is negative.")

    expected = mfc.interval(*load("example"), seed=1, ntoys=1000)
    monkeypatch.setattr("pyhf_mfc.models.hybrid.model.HybridModel.sample", refuse)
    result = mfc.interval(*load("example"), seed=1, ntoys=1000)
    assert (result.upper, result.nuisance_check) == (expected.upper, None)
    assert said(result, "could not be made. The rate is negative.")


@pytest.mark.slow
def test_a_model_without_asimov_data_names_its_systematic():
    def scaled_cdf(x, s, jets, rate):
        return (s + 100 + 10 * jets**2 + 2 * rate) * x

    constraints = [NormalConstraint(name, 0, 1) for name in ("jets", "rate")]
    model = mfc.MinuitModel.binned(
        scaled_cdf, [0, 1], init={"jets": 0.0, "rate": 0}, constraints=constraints
    )
    assert mfc.interval([110], model, seed=1, ntoys=1000).nuisance_check["parameters"] == ["jets"]


def test_a_discovery_is_told_of_a_check_that_saw_nothing(monkeypatch):
    blind = {"discovery_rate": 0.0, "discovery_rate_error": 0.01, "parameters": []}
    blind |= {"coverage": 0.9, "coverage_error": 0.01}
    monkeypatch.setattr("pyhf_mfc.inference.intervals.check_nuisances", lambda *_: blind)
    result = mfc.interval(*four_one_sided(145, varied=108), seed=1, ntoys=3000)
    assert result.two_sided
    assert said(result, "inconclusive")
    assert said(result, "No nuisance check decides")
    assert not said(result, "Quote the toys")
