"""Counting and Gaussian intervals: the references, and the method's own guarantees."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, poisson
from workspaces import DATA

import pyhf_mfc as mfc


def rows(name):
    with (DATA / "reference" / name).open() as file:
        return [
            {key: None if text == "none" else float(text) for key, text in row.items()}
            for row in csv.DictReader(file)
        ]


def test_gaussian_reference():
    for row in rows("gaussian.csv"):
        result = mfc.gaussian(
            row["value"], 1.0, cl=row["cl"], discovery_sigma=row["discovery_sigma"]
        )
        assert [result.lower, result.upper] == pytest.approx(
            [row["lower"], row["upper"]], abs=1e-3
        ), row


def test_poisson_reference():
    for row in rows("poisson.csv"):
        result = mfc.counting(
            row["observed"], row["background"], discovery_sigma=row["discovery_sigma"]
        )
        assert [result.lower, result.upper] == pytest.approx(
            [row["lower"], row["upper"]], abs=5e-3
        ), row
        assert result.p0 == pytest.approx(row["p0"], rel=1e-3, abs=0), row


@pytest.mark.slow
def test_root_reference():
    for row in rows("root_tfeldmancousins.csv"):
        result = mfc.counting(
            row["observed"], row["background"], cl=row["cl"], discovery_sigma=None
        )
        # Where the accepted set has a gap, ROOT may stop at it.
        ends = np.array(result.segments)[:, 1]
        assert result.lower == pytest.approx(row["lower"], abs=0.011), row
        assert np.abs(ends[[0, -1]] - row["upper"]).min() <= 0.011, row


def test_islands_are_listed():
    result = mfc.counting(3, 10.0, discovery_sigma=None)
    assert np.array(result.segments) == pytest.approx(
        np.array([[0, 0.945], [1.05, 1.245]]), abs=0.006
    )
    assert "2 separate segments" in result.warnings[result.warning_codes.index("separate-segments")]


@pytest.mark.parametrize(
    ("observed", "background", "published"), [(0, 2.0, 1.26), (0, 3.0, 1.08), (6, 3.0, 8.47)]
)
def test_the_published_tables_adjustment(observed, background, published):
    result = mfc.counting(observed, background, discovery_sigma=None, monotonic=True)
    assert [result.upper, result.fc["upper"]] == pytest.approx([published] * 2, abs=0.01)


def test_a_strong_deficit_accepts_the_null_alone_and_says_so():
    for result in (mfc.gaussian(-1.3), mfc.counting(0, 3.0)):
        assert (result.upper, result.segments, result.two_sided) == (0, [[0, 0]], False)
        assert "power constraint" in result.warnings[0]


levels = st.sampled_from([0.68, 0.9, 0.95, 0.99])
sigmas = st.floats(2.4, 6)
experiments = st.one_of(
    st.tuples(st.just(mfc.gaussian), st.floats(-4, 9), st.just(1.0)),
    st.tuples(st.just(mfc.counting), st.integers(0, 40), st.floats(0.001, 20) | st.just(0.0)),
)


@given(experiments, levels, sigmas)
def test_two_sided_exactly_when_discovered(experiment, cl, sigma):
    result = experiment[0](*experiment[1:], cl=cl, discovery_sigma=sigma)
    assert result.two_sided == (result.p0 <= norm.sf(sigma)) == (result.lower > 0)


@given(experiments, levels)
def test_gamma_equal_to_alpha_is_plain_fc(experiment, cl):
    result = experiment[0](*experiment[1:], cl=cl, discovery_pvalue=1 - cl)
    plain = experiment[0](*experiment[1:], cl=cl, discovery_sigma=None)
    other = experiment[0](*experiment[1:], cl=cl, discovery_sigma=4)
    assert [result.lower, result.upper] == [plain.lower, plain.upper]
    assert [other.fc["lower"], other.fc["upper"], *other.fc["expected_upper"]] == pytest.approx(
        [plain.lower, plain.upper, *plain.expected_upper], abs=2e-3
    )


@pytest.mark.slow
@given(experiments, sigmas)
def test_intervals_nest_in_the_confidence_level(experiment, sigma):
    found = [
        experiment[0](*experiment[1:], cl=cl, discovery_sigma=sigma) for cl in (0.68, 0.9, 0.99)
    ]
    assert (np.diff([result.lower for result in found]) <= 1e-9).all()
    assert (np.diff([result.upper for result in found]) >= -1e-9).all()


@pytest.mark.slow
@settings(max_examples=6)
@given(st.floats(0.01, 8) | st.just(0.0), levels, sigmas)
def test_poisson_never_under_covers(background, cl, sigma):
    counts = np.arange(50)
    results = [mfc.counting(n, background, cl=cl, discovery_sigma=sigma) for n in counts]
    lower, upper = np.array([[result.lower, result.upper] for result in results]).T
    s = np.linspace(0, 10, 2001)[:, None]
    coverage = (poisson.pmf(counts, s + background) * ((lower <= s) & (s <= upper))).sum(axis=1)
    assert coverage[0] >= 1 - norm.sf(sigma) - 1e-12
    assert coverage.min() >= cl - 1e-8


@given(st.floats(-4, 9), st.floats(1e-6, 1e6), st.floats(-100, 100))
def test_the_gaussian_moves_with_its_null_and_width(x, sigma, shift):
    unit, moved = mfc.gaussian(x), mfc.gaussian((shift + x) * sigma, sigma, null=shift * sigma)
    if abs(x - 3) > 1e-6:
        assert np.array([moved.lower, moved.upper]) / sigma - shift == pytest.approx(
            [unit.lower, unit.upper], abs=1e-5
        )


@pytest.mark.slow
@pytest.mark.parametrize("background", [1e4, 1e8, 1e11])
def test_large_counts_are_gaussian(background):
    width = np.sqrt(background)
    result, limit = mfc.counting(round(background + 4 * width), background), mfc.gaussian(4.0)
    assert np.array([result.lower, result.upper]) / width == pytest.approx(
        [limit.lower, limit.upper], rel=0.02
    )


def test_far_from_the_null():
    assert [mfc.gaussian(500).lower, mfc.gaussian(500).significance] == pytest.approx(
        [498.3551, 500]
    )
    result = mfc.counting(10_000, 1.0)
    assert [result.lower, result.upper] == pytest.approx([9999 - 164.5, 9999 + 164.5], abs=2)


def test_a_physical_upper_bound_mirrors_the_lower():
    low, high = (mfc.gaussian(x, poi_max=20, discovery_sigma=None) for x in (-0.5, 20.5))
    assert [high.lower, high.upper, high.best_fit] == pytest.approx([20 - low.upper, 20, 20])
    assert mfc.counting(30, 3.0, poi_max=5).upper == 5


def test_expected_limits_are_those_of_typical_outcomes():
    assert mfc.gaussian(5).expected_upper == pytest.approx(
        [mfc.gaussian(x).upper for x in range(-2, 3)]
    )
    counts = poisson.ppf(norm.cdf(range(-2, 3)), 6.5)
    assert mfc.counting(1, 6.5).expected_upper == pytest.approx(
        [mfc.counting(n, 6.5).upper for n in counts], abs=1e-6
    )


def test_power_constraints():
    rejection = mfc.gaussian(-2.0, power_constraint=norm.cdf(-1))
    assert [rejection.upper, rejection.upper_unconstrained] == pytest.approx([0.3017, 0], abs=1e-4)
    assert rejection.expected_upper[0] == 0
    discovery = mfc.gaussian(-2.0, power_constraint=0.16, power_type="discovery")
    assert discovery.upper == pytest.approx(3 + norm.ppf(0.16))
    assert mfc.gaussian(2.0, power_constraint=0.5).upper == pytest.approx(3.6449, abs=1e-4)
    count = mfc.counting(0, 3.0, power_constraint=0.5, power_type="discovery")
    assert poisson.sf(9, 3 + count.upper) == pytest.approx(0.5)
    assert mfc.counting(0, 3.0, power_constraint=0.5).upper == pytest.approx(4.424, abs=5e-3)


def test_a_threshold_weaker_than_the_level_gives_plain_fc_and_says_so():
    result = mfc.gaussian(3.05, cl=0.999)
    assert result.upper == mfc.gaussian(3.05, cl=0.999, discovery_sigma=None).upper
    assert "plain Feldman-Cousins" in result.warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfc.counting(-1, 3), "observed is -1"),
        (lambda: mfc.counting(2.5, 3), "whole number"),
        (lambda: mfc.counting(2, -3), "negative"),
        (lambda: mfc.counting(2, np.nan), "background is nan"),
        (lambda: mfc.gaussian(1, 0), "sigma is 0"),
        (lambda: mfc.gaussian(np.inf), "value is inf"),
        (lambda: mfc.gaussian(1, cl=90), "between 0 and 1, such as 0.9"),
        (lambda: mfc.gaussian(1, discovery_sigma=3, discovery_pvalue=0.01), "not both"),
        (lambda: mfc.gaussian(1, poi_max=0), "above 0"),
        (lambda: mfc.gaussian(1, power_constraint=1), "between 0 and 1"),
        (lambda: mfc.gaussian(1, power_type="cls"), "'rejection' or 'discovery'"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(mfc.InputError, match=message):
        call()


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="Did you mean 'discovery_sigma'"):
        mfc.gaussian(1, discovery_sigmas=3)
