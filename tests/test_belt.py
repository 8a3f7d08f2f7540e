import pickle

import numpy as np
import pytest
from scipy.stats import norm
from workspaces import load

import pyhf_mfc as mfc


def test_the_gaussian_belt_in_closed_form():
    belt = mfc.gaussian(0.0).belt
    s = np.array([0.5, 1.0, 2.0, 5.0])
    assert belt.envelope(s) == pytest.approx([6.25, 4, 1, 0])
    assert belt.upper_edge(s) == pytest.approx([6.25, 4, 2.7055, 2.7055], abs=1e-4)
    assert (
        belt.fc_edge(5.0) == pytest.approx(-belt.lower_edge(5.0)) == pytest.approx(2.7055, abs=1e-4)
    )
    assert belt.power(s) == pytest.approx(norm.cdf(s - 3))
    assert belt.weight([0.0, 2.0]) == pytest.approx([1, 0], abs=1e-9)
    # At s = 1 the envelope leaves P(x > 3) above, and the rest of 10 % lies below.
    x = 1 + norm.ppf(0.1 - norm.sf(2))
    assert belt.lower_edge(1.0) == pytest.approx(2 * x - 1)


@pytest.fixture(scope="module")
def example():
    data, model = load("example")
    return data, model, mfc.interval(data, model, seed=1)


def test_the_interval_is_where_the_curve_is_inside_the_belt(example):
    result = example[2]
    belt = result.belt
    s = belt.s[np.abs(belt.s - result.upper) > 0.02]
    inside = (belt.lower_edge(s) <= belt.observed(s)) & (belt.observed(s) <= belt.upper_edge(s))
    assert (inside == (s < result.upper)).all()
    assert (inside == (belt.p_value(s) > 0.1)).all()
    assert belt.upper_edge(0) == pytest.approx(result.discovery_threshold, rel=1e-3)
    assert belt.p_value(result.fc["lower"], fc=True) == pytest.approx(0.1, abs=2e-3)


def test_the_interpolated_curve_is_the_fitted_one(example):
    data, model, result = example
    s = np.linspace(0, 5, 23)
    fitted = np.array([mfc.signed_ratio(value, data, model) for value in s])
    assert np.sqrt(np.abs(result.belt.observed(s))) == pytest.approx(
        np.sqrt(np.abs(fitted)), abs=0.01
    )


def test_a_belt_applies_to_new_data(example):
    data, _, result = example
    belt = pickle.loads(pickle.dumps(result)).belt
    assert belt.apply(data) == pytest.approx((result.lower, result.upper), abs=1e-3)
    assert belt.apply([16, 19, 10, *data[3:]])[0] > 0
    with pytest.raises(mfc.InputError, match="beyond the belt"):
        belt.apply([60, 200, 150, *data[3:]])
    assert mfc.counting(2, 3.0).belt.apply(10) == pytest.approx((2.634, 13.5), abs=5e-3)
    assert mfc.gaussian(0, power_constraint=0.5).belt.apply(-2) == pytest.approx(
        (0, 1.6449), abs=1e-4
    )


def test_a_belt_does_not_extrapolate(example):
    with pytest.raises(mfc.InputError, match="runs from 0 to"):
        example[2].belt.upper_edge(1e3)
