"""The Monte Carlo errors of a result, how its summary rounds to them, and limits without power."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2
from workspaces import count_with_efficiency, load, model_of

import pyhf_mfc as mfc
from pyhf_mfc.construction.inversion import Accepted, limit_as_ranked
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.inference.result.summary import to_error


def numbers_and_errors(result):
    """The -2σ limit is left out, as it is the null for every seed."""
    names = "upper", "p0", "discovery_threshold"
    return [
        [*(getattr(result, name + suffix) for name in names), *band[1:]]
        for suffix, band in [("", result.expected_upper), ("_error", result.expected_upper_error)]
    ]


@pytest.mark.slow
def test_each_number_scatters_by_its_error():
    inputs, count = count_with_efficiency(1.35), 60
    results = [mfc.interval(*inputs, seed=seed, ntoys=4000) for seed in range(count)]
    values, errors = np.transpose([numbers_and_errors(it) for it in results], (1, 0, 2))
    ratios = values.var(axis=0, ddof=1) / np.mean(errors**2, axis=0)
    low, high = chi2.interval(0.9995, count - 1)
    assert ((low < ratios * (count - 1)) & (ratios * (count - 1) < high)).all(), np.sqrt(ratios)


def test_the_bands_of_a_gaussian_lie_within_their_errors():
    result, exact = mfc.interval([1e8 + 1e4], model_of([1e4], [1e8]), seed=1), mfc.gaussian(1.0)
    (values, errors), (truth, no_errors) = map(numbers_and_errors, (result, exact))
    assert (np.abs(np.subtract(values, truth)) < 4 * np.array(errors)).all()
    assert not any(no_errors)
    assert result.fc["expected_upper"] == pytest.approx(
        mfc.gaussian(1.0, discovery_sigma=None).expected_upper, abs=4 * max(errors[3:])
    )


def test_precision_bounds_the_median_expected_limit():
    # The observed limit of this excess is wide, and meets the precision from the first round.
    result = mfc.interval(*count_with_efficiency(1.5, observed=120), seed=1, precision=0.012)
    assert result.expected_upper_error[2] <= 0.012 * result.expected_upper[2]
    assert result.upper_error <= 0.012 * result.upper


def test_numbers_that_toys_do_not_reach_have_no_error():
    result = mfc.interval([100], model_of([1.0], [3.0]), seed=1, ntoys=2000)
    assert result.p0_error is result.discovery_threshold_error is None
    assert result.expected_upper_error is None
    assert result.fc["expected_upper"][0] > result.expected_upper[0]


def test_a_far_island_of_one_toy_is_no_expected_limit():
    toys = solution_of(mfc.interval(*load("two_bin"), seed=1, ntoys=1000).belt).ensemble
    s, none = toys.scan, np.empty(0)

    def island(step):
        return tuple(np.interp([0.3, 0.6], [0, 1], s[step : step + 2]))

    assert limit_as_ranked(Accepted([(0, s[20]), island(40)], none), toys) == s[20]
    assert limit_as_ranked(Accepted([(0, s[20]), island(22)], none), toys) > s[22]
    assert limit_as_ranked(Accepted([(0, s[20]), (s[40], s[45])], none), toys) == s[45]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (23.349, 0.11, "23.3"),
        (2.5, 0.03, "2.50"),
        (5068.0, 47.0, "5070"),
        (0.017, 0.3, "0.02"),
        (2.864e-7, 3e-8, "2.9e-07"),
        (1.23456, 0.0, "1.23"),
        (math.inf, 0.0, "inf"),
    ],
)
def test_a_number_is_rounded_to_its_error(value, error, text):
    assert to_error(value, error) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-12, 10))
def test_rounding_moves_a_number_by_less_than_its_error(value, relative):
    error = relative * abs(value)
    if error > 1e-200:
        assert float(to_error(value, error)) == pytest.approx(value, abs=0.51 * error)


def test_fewer_toys_give_fewer_digits():
    few, many = (mfc.interval(*load("example"), seed=1, ntoys=n) for n in (100, 60_000))
    assert [len(repr(it).split()[4]) for it in (few, many)] == [len("2.9"), len("2.856")]


@pytest.mark.parametrize(("value", "is_weak"), [(-2, True), (-1.25, True), (-0.5, False)])
def test_a_limit_without_power_is_warned_of(value, is_weak):
    assert any("no power" in it for it in mfc.gaussian(value).warnings) == is_weak
    assert not any("no power" in it for it in mfc.gaussian(value, power_constraint=0.16).warnings)


def test_a_nuisance_check_with_too_few_toys_is_called_inconclusive():
    result = mfc.interval(*load("two_bin"), seed=1, ntoys=100)
    assert any("nuisance check is inconclusive" in it for it in result.warnings)
    assert not any("Quote the toys" in it for it in result.warnings)
