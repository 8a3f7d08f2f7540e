"""Likelihoods with second minima, curved valleys and a significance that saturates."""

from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pyhf
import pytest
from scipy.optimize import minimize
from workspaces import load, model_of

import pyhf_mfc as mfc
from pyhf_mfc.construction.uncertainty import MonteCarloErrors
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.options import Options
from pyhf_mfc.models.histfactory import repair
from pyhf_mfc.models.histfactory.adapter import adapt
from pyhf_mfc.models.histfactory.kernel import fitter
from pyhf_mfc.models.problem import build_problem
from pyhf_mfc.toys.grid.build import build_grid

ANY = (0.0, np.inf)


def with_rare_sample(*, can_be_negative):
    """A sample of 0.05 events, which eight normsys can multiply without limit."""
    steep = [
        {"name": f"jet{k}", "type": "normsys", "data": {"hi": 0.1, "lo": 1.9}} for k in range(8)
    ]
    shift = {"name": "tau", "type": "histosys", "data": {"hi_data": [0.0], "lo_data": [0.1]}}
    spec = model_of([10.0], [10.0]).spec
    modifiers = [*steep, shift] if can_be_negative else steep
    spec["channels"][0]["samples"].append({"name": "rare", "data": [0.05], "modifiers": modifiers})
    pdf = pyhf.Model(spec, poi_name="mu")
    return [9.0, *pdf.config.auxdata], pdf


@pytest.fixture(scope="module")
def cancelling():
    problem = widened_problem(*with_rare_sample(can_be_negative=True), Options())
    return problem, build_grid(problem, 8.0, reweight=True)


def test_the_data_reach_the_minimum_in_which_a_sample_cancels_the_signal(cancelling):
    (_, grid), (data, pdf) = cancelling, with_rare_sample(can_be_negative=True)
    s, names = grid.knots[-1], pdf.config.par_names

    def deviance(x):
        # All normsys are alike, so they move together.
        point = [{"mu": s, "tau": x[0]}.get(name, x[1]) for name in names]
        return np.nan_to_num(-2 * pdf.logpdf(point, data)[0], nan=1e9)

    with np.errstate(invalid="ignore"):
        lowest = minimize(deviance, [2.0, -1.0], method="Nelder-Mead", options={"fatol": 1e-6}).fun
    best = -2 * pdf.logpdf(cancelling[0].fit(None), data)[0]
    assert grid.observed.ratio[-1] == pytest.approx(lowest - best, abs=0.01)
    assert grid.observed.ratio[-1] < 0.1 * 2 * 10 * s


def test_toys_reach_it_too_without_iminuit(cancelling, monkeypatch):
    problem, grid = cancelling
    monkeypatch.setattr("iminuit.Minuit.migrad", None)
    model, where = problem.model, (grid.knots, ANY)
    toys = model.sample(np.random.default_rng(1), grid.points[0], 100)
    ours, thorough = model.near(grid.points[0]).profile(toys, *where), model.refit(toys, *where)
    assert not ours.failed.any()
    assert (ours.ratio[:, -1] > thorough.ratio[:, -1] + 1).sum() <= 2


@pytest.mark.parametrize("s", [30.0, 300.0])
def test_the_valley_takes_few_steps_however_much_signal_is_cancelled(cancelling, s):
    problem, grid = cancelling
    toys = problem.model.sample(np.random.default_rng(1), grid.points[0], 200)
    starts = np.tile(problem.fit(s, grid.points[-1]), (len(toys), 1))
    with counted_evaluations() as counts:
        fits = problem.model.run_kernel(toys, starts, np.empty(0), (s, s))
    assert fits.converged.all()
    # Without second-order corrections, the larger signal takes 80.
    assert sum(counts) / len(toys) < 30


@contextmanager
def counted_evaluations():
    """Yield a list that receives the kernel's evaluations of -ln L, call by call."""
    counts, fit_toys = [], fitter.fit_toys

    def counting(*arguments):
        fit_toys(*arguments)
        counts.append(arguments[-2]["evaluations"].sum())

    with patch.object(fitter, "fit_toys", counting):
        yield counts


def test_the_result_names_a_sample_that_cancels_the_signal():
    for can_be_negative in (True, False):
        inputs = with_rare_sample(can_be_negative=can_be_negative)
        warnings = " ".join(mfc.interval(*inputs, method="asymptotic").warnings)
        assert ("the sample 'rare' negative in bin 1" in warnings) == can_be_negative


def test_a_grid_ends_soon_after_the_data_exclude_a_signal_that_saturates(cancelling):
    problem, grid = cancelling
    halved = problem.profile(np.array([0.0, grid.knots[-1] / 3])).ratio[0, 1]
    assert halved < 4.5**2 < grid.observed.ratio[-1]
    assert len(grid.knots) <= 12


def stalled_free_fit(pdf, data, s, poi_range=ANY):
    model = adapt(pdf)
    start = model.fit(data, (s, s), None)[model.to_kernel]
    return repair.finish_free_fit(model, data, start, poi_range)


@pytest.mark.parametrize("s", [0.05, 1.0, 40.0])
def test_a_stalled_free_fit_is_finished_from_either_side(s):
    data, pdf = load("example")
    problem = build_problem(data, pdf, ANY, {})
    best = problem.model.evaluate(problem.data[None], problem.fit(None)[None])[0][0]
    assert stalled_free_fit(pdf, problem.data, s).value[0, 0] == pytest.approx(best, abs=1e-3)


def test_a_stalled_free_fit_keeps_to_the_range_of_the_signal():
    data, pdf = load("example")
    assert stalled_free_fit(pdf, np.array(data), 0.1, (0.0, 0.5)).point[0, 0, 0] == 0.5


@pytest.mark.parametrize("aux", [-1.1645435, -1.12, -1.3, -2.0])
def test_a_fit_along_a_valley_without_end_returns_a_minimum(aux):
    """At α = -1/0.9 the signal vanishes, so any large one explains the three events."""
    spec = model_of([10.0], [100.0]).spec
    removes = {"name": "e", "type": "histosys", "data": {"hi_data": [19.0], "lo_data": [1.0]}}
    spec["channels"][0]["samples"][0]["modifiers"].append(removes)
    model, data = adapt(pyhf.Model(spec, poi_name="mu")), np.array([103.0, aux])
    value = model.evaluate(data[None], model.fit(data, ANY, None)[None])[0][0]
    # The other local minimum has no signal. Which of the two a fit finds is not tested here.
    in_valley, without_signal = (aux + 1 / 0.9) ** 2 / 2, 103 * np.log(1.03) - 3
    assert min(abs(value - in_valley), abs(value - without_signal)) < 1e-3


def test_precision_next_to_the_null_is_a_fraction_of_the_expected_limit():
    pdf = pyhf.simplemodels.uncorrelated_background([10.0], [100.0], [3.0])
    result = mfc.interval([87, *pdf.config.auxdata], pdf, seed=1)
    half_median = result.expected_upper[2] / 2
    assert 0 < result.upper < half_median / 2
    assert 0.02 * result.upper < result.upper_error <= 0.02 * half_median
    assert not any("cap" in sentence for sentence in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("is_slow", [False, True])
def test_only_a_slow_model_gives_up_the_default_precision_early(monkeypatch, is_slow):
    """The error is made to be that of a limit which needs 45,000 toys."""

    def error(self):
        return 0.02 * self.solution.upper * np.sqrt(45_000 / self.ensembles[0].size)

    monkeypatch.setattr(MonteCarloErrors, "upper", property(error))
    data, pdf = load("two_bin")
    model = copy(adapt(pdf))
    model.traits = replace(model.traits, is_slow=is_slow)
    result = mfc.interval(data, model, seed=1)
    assert ("precision-not-reached" in result.warning_codes) == is_slow == (result.ntoys < 45_000)
    assert mfc.interval(data, model, seed=1, precision=0.02).ntoys >= 45_000


def test_rounds_end_at_a_limit_where_no_toy_counts(monkeypatch):
    """So it is where systematics cancel a huge signal, and each toy does so in its own way."""
    monkeypatch.setattr("pyhf_mfc.construction.toys.ToyEnsemble.effective_size", lambda *_: 10.0)
    data, pdf = load("two_bin")
    model = copy(adapt(pdf))
    model.traits = replace(model.traits, is_slow=True)
    result = mfc.interval(data, model, seed=1)
    assert result.ntoys < 25_000
    assert "few-toys" in result.warning_codes
