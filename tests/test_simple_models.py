"""The simplified likelihood, and a count with errors."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from scipy.special import xlogy

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.models.histfactory.counting import counting_model

correlated_background = mfc.simplemodels.correlated_background


def covariance_of(model):
    rates = np.array([model.expected_actualdata(row) for row in np.eye(model.config.npars) * 2.5])
    shifts = (rates - model.expected_actualdata(np.zeros(len(rates)))) / 2.5
    shifts = np.delete(shifts, model.config.poi_index, axis=0)
    return shifts.T @ shifts


@settings(max_examples=8)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_the_fits_are_minuits_of_the_multivariate_normal_likelihood(size, seed):
    rng = np.random.default_rng(seed)
    signal, background = rng.uniform(1, 8, size), rng.uniform(20, 200, size)
    factor = rng.normal(0, 0.08, (size, size + 2)) * background[:, None]
    covariance, counts = factor @ factor.T, rng.poisson(background + signal)
    precision = np.linalg.inv(covariance)

    def deviance(x):
        rates = np.maximum(x[0] * signal + background + x[1:], 1e-9)
        return (
            2 * (rates - counts - xlogy(counts, rates / counts)).sum() + x[1:] @ precision @ x[1:]
        )

    def lowest(s):
        fit = Minuit(deviance, np.r_[1.0 if s is None else s, np.zeros(size)])
        fit.fixed[0], fit.limits[0], fit.errors, fit.tol = s is not None, (0, None), 1.0, 1e-4
        return fit.migrad().fval

    model = correlated_background(signal, background, covariance)
    for s in (0.0, 2.0, 8.0):
        ratio = mfc.signed_ratio(s, [*counts, *model.config.auxdata], model)
        assert abs(ratio) == pytest.approx(lowest(s) - lowest(None), abs=1e-3)


def test_an_interval_is_compiled_and_has_a_nuisance_check():
    model = correlated_background([100.0], [10_000.0], [[300.0**2]])
    result = mfc.interval([10_400, 0], model, ntoys=1000, seed=1, jobs=1)
    exact = mfc.gaussian(4.0, np.sqrt(10_400 + 300**2) / 100)
    assert result.upper == pytest.approx(exact.upper, abs=3.5 * result.upper_error)
    assert "slow-model" not in result.warning_codes
    assert result.nuisance_check is not None


@given(st.integers(0, 6), st.integers(0, 1000))
def test_a_singular_matrix_of_any_scales_is_kept(rank, seed):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.uniform(-3, 4, 6) * (np.arange(6) != 2)
    factor = rng.normal(size=(6, rank)) * scales[:, None]
    model = correlated_background(np.ones(6), scales + 1, covariance := factor @ factor.T)
    assert model.config.npars == 1 + min(rank, 5)
    assert (np.abs(covariance_of(model) - covariance) <= 1e-7 * np.outer(scales, scales)).all()


def test_a_matrix_that_was_rounded_for_print_is_mended():
    factor = np.random.default_rng(1).normal(0, 5, (12, 3))
    printed = np.vectorize(lambda x: float(f"{x:.3g}"))(factor @ factor.T)
    with pytest.warns(mfc.MFCWarning, match="rounded for print"):
        model = correlated_background(np.ones(12), np.full(12, 100), printed)
    errors = np.sqrt(printed.diagonal())
    assert (np.abs(covariance_of(model) - printed) < 0.004 * np.outer(errors, errors)).all()


def test_a_correlation_matrix_gets_a_warning():
    with pytest.warns(mfc.MFCWarning, match="correlation matrix"):
        correlated_background([1, 2], [30, 40], [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("background", "covariance", "message"),
    [
        ([3, 4], [[4, 5], [5, 4]], "not positive semi-definite"),
        ([3, 4], [[1e8, 11], [11, 1e-6]], "not positive semi-definite"),
        ([3, 4], [[0, 1], [1, 4]], "not positive semi-definite"),
        ([3, 4], [[4, 0], [0, -1e-6]], "bin 2 has a negative variance"),
        ([3, 4], [[4, np.nan], [1, 4]], "NaN"),
        ([3, 4], [[4, 1], [0, 4]], "not symmetric"),
        ([3, 4], [2, 2], "For uncorrelated errors"),
        ([3, 4], [[4], [1, 4]], "2 × 2 matrix"),
        ([3, -4], np.eye(2), "negative in bin 2"),
        ([3], [[1]], "signal has 2 bins"),
        ("many", [[1]], "background must be a list"),
    ],
)
def test_faulty_input_is_refused(background, covariance, message):
    with pytest.raises(mfc.InputError, match=message):
        correlated_background([1, 2], background, covariance)


@pytest.mark.parametrize(("background_error", "expected"), [(1, 5.89), (None, 5.63)])
def test_a_count_with_errors_has_the_reference_limit(background_error, expected):
    result = mfc.counting(
        4, 3, background_error=background_error, efficiency_error=0.2, ntoys=4000, seed=1, jobs=1
    )
    assert result.poi == "s"
    assert result.upper == pytest.approx(expected, abs=3.5 * result.upper_error)


def test_errors_of_zero_leave_the_count_exact():
    assert mfc.counting(4, 3, background_error=0, efficiency_error=0, seed=1) == mfc.counting(4, 3)
    with pytest.raises(mfc.InputError, match="monotonic is for a count without errors"):
        mfc.counting(4, 3, background_error=1, monotonic=True)
    with pytest.raises(mfc.InputError, match="needs no toys"):
        mfc.counting(4, 3, toys="toys.npz")


def test_the_command_takes_the_errors():
    flags = "--background-error 1 --efficiency-error 20% --method asymptotic"
    done = CliRunner().invoke(main, f"counting --observed 4 --background 3 {flags}")
    result = mfc.counting(4, 3, background_error=1, efficiency_error=0.2, method="asymptotic")
    assert json.loads(done.stdout)["upper"] == result.upper


def test_a_large_count_is_gaussian():
    data, model = counting_model(10**10 + 300_000, 1e10, background_error=1e5)
    assert mfc.signed_ratio(0.0, data, model) == pytest.approx(4.5, rel=1e-4)


def test_a_background_of_zero_may_have_an_error_but_is_never_negative():
    # With b² + b = 6, the fit without signal finds b = 2.
    expected = 2 * (2 - 6 + 6 * np.log(3)) + 2**2
    assert mfc.signed_ratio(0.0, *counting_model(6, 0, 1)) == pytest.approx(expected, abs=1e-4)
    assert mfc.signed_ratio(2.0, *counting_model(0, 0, 1)) == pytest.approx(-4, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2.5, 3, 1), "observed is 2.5"),
        ((4, -1, 1), "background is -1"),
        ((4, 3, -1), "background_error is -1"),
        ((4, 3, np.nan), "background_error is nan"),
        ((4, 3, None, 20), "0.2 for 20 %"),
        ((4, 3, None, "0.2"), "efficiency_error is '0.2'"),
    ],
)
def test_a_faulty_count_is_refused(arguments, message):
    errors = dict(zip(["background_error", "efficiency_error"], arguments[2:], strict=False))
    with pytest.raises(mfc.InputError, match=message):
        mfc.counting(*arguments[:2], **errors)
