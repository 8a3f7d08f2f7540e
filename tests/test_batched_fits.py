"""The minimiser that both backends share, on costs that are called from Python."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit.cost import ExtendedUnbinnedNLL, LeastSquares, NormalConstraint
from scipy.optimize import lsq_linear

import pyhf_mfc as mfc
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.options import Options
from pyhf_mfc.models.fitting.batched import minuit_fallback

POSITIVE, KNOTS = (0.0, np.inf), np.array([0.0, 1.0, 2.5, 4.0])


@pytest.fixture
def taken_over(monkeypatch):
    """The list of the fits that go to iminuit."""
    calls, fit = [], minuit_fallback.fit
    monkeypatch.setattr(minuit_fallback, "fit", lambda *args: calls.append(args) or fit(*args))
    return calls


def least_chi2(design, data, lower, upper):
    """The minimum of |design @ point - data|² within bounds. Equal ones fix a parameter."""
    lower, upper = np.array(lower, float), np.array(upper, float)
    free = lower < upper
    rest = data - design[:, ~free] @ lower[~free]
    return 2 * lsq_linear(design[:, free], rest, (lower[free], upper[free]), "bvls").cost


def linear_model(design, limits=None, cost=None, **init):
    def chi2(data):
        return lambda par: np.sum((design @ par - data) ** 2)

    def sample(rng, params):
        return rng.normal(design @ list(params.values()))

    names = "sabcdef"[: design.shape[1]]
    return mfc.MinuitModel(
        cost or chi2, sample, init=dict.fromkeys(names, 0.1) | init, limits=limits
    )


def linear_ratios(design, toys, lower, upper):
    def lowest(toy, low, high):
        return least_chi2(design, toy, [low, *lower], [high, *upper])

    return np.array([[lowest(it, s, s) - lowest(it, *POSITIVE) for s in KNOTS] for it in toys])


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), common=st.sampled_from([0.0, 3.0, 30.0]))
def test_correlated_parameters_within_bounds(seed, common):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(7, 5)) + common * rng.normal(size=(7, 1))
    lower, upper = [0, -0.2, -np.inf, -np.inf], [np.inf, 0.2, 0.1, np.inf]
    model = linear_model(design, dict(zip("abcd", zip(lower, upper, strict=True), strict=True)))
    toys = model.sample(rng, np.array([1.0, 0.1, 0, 0, 0]), 6)
    found = model.profile(toys, KNOTS, POSITIVE)
    assert found.ratio == pytest.approx(linear_ratios(design, toys, lower, upper), abs=2e-4)


def test_minima_on_and_beside_the_anchors_of_morphing(taken_over):
    anchors, rng = np.array([-2.0, -0.7, 0.0, 1 / 3, 2.0]), np.random.default_rng(1)
    # Piecewise linear shapes, whose slopes jump up at some anchors and down at others
    shapes = 0.5 * anchors[:, None] + 0.1 * rng.normal(size=(2, 5, 4))
    signal = np.array([1.0, 0.5, 0.0, 0.0, 0.0, 0.0])

    def mean(s, a, b):
        morphed = [
            np.interp(a, anchors, x) + np.interp(b, anchors, y)
            for x, y in zip(*shapes.swapaxes(1, 2), strict=True)
        ]
        return s * signal + np.array([*morphed, a, b])

    def exact(toy, low, high):
        """The lowest of the minima in all cells, within each of which the model is linear."""
        values = []
        for (a, a_end), (b, b_end) in itertools.product(itertools.pairwise(anchors), repeat=2):
            corner = mean(0, a, b)
            slopes = (mean(0, a_end, b) - corner), (mean(0, a, b_end) - corner)
            design = np.column_stack([signal, *slopes])
            values.append(least_chi2(design, toy - corner, [low, 0, 0], [high, 1, 1]))
        return min(values)

    model = mfc.MinuitModel(
        lambda data: lambda s, a, b: np.sum((mean(s, a, b) - data) ** 2),
        lambda rng, params: rng.normal(mean(**params)),
        init={"a": 0, "b": 0},
        limits=dict.fromkeys("ab", (-2, 2)),
    )
    toys = model.sample(rng, np.array([1.0, 0, 0]), 12)
    expected = [[exact(it, s, s) for s in KNOTS] - np.float64(exact(it, *POSITIVE)) for it in toys]
    # One of these minima lies behind a higher cell, and other toys show that there are such.
    learnt = widened_problem(toys[0], model, Options()).model
    taken_over.clear()
    expected = pytest.approx(np.array(expected), abs=1e-4)
    assert learnt.profile(toys, KNOTS, POSITIVE).ratio == expected
    assert model._survey().kinks[1] == pytest.approx(anchors[1:-1], abs=1e-5)
    assert np.isin([model.fit(toy, (0, 0), None)[1:] for toy in toys], [-0.7, 0.0]).any()
    assert not taken_over
    assert model.refit(toys, KNOTS, POSITIVE).ratio == expected


def test_kinks_are_found_many_steps_from_the_start():
    anchors, values = [-3, -2, -0.1, 3], [-90, -50, -3, 60]
    model = mfc.MinuitModel(
        lambda x: lambda s, a: (s + np.interp(a, anchors, values) - x) ** 2 + a**2,
        lambda rng, params: rng.normal(params["s"] + np.interp(params["a"], anchors, values)),
        init={"a": 0},
        limits={"a": (-3, 3)},
    )
    model.prepare(0.0)
    assert model._survey().kinks[1] == pytest.approx([-2, -0.1], abs=1e-5)


def test_the_lower_of_the_minima_on_both_sides_of_a_kink():
    def cost(data):
        return lambda s, a: (s + 0.8 * abs(a) - data[0]) ** 2 + (a - data[1]) ** 2

    model = mfc.MinuitModel(cost, lambda rng, params: rng.normal(size=2), init={"a": 1.0})
    assert model.fit([2.0, -0.1], (0, 0), None)[1] == pytest.approx(-1.7 / 1.64, abs=1e-4)


def test_a_kink_may_move_between_calls():
    kink = [-3.0]

    def cost(data):
        return lambda s, a: (s + 0.8 * abs(a - kink[0]) - data[0]) ** 2 + (a - data[1]) ** 2

    model = mfc.MinuitModel(cost, lambda rng, params: rng.normal(size=2), init={"a": 1.0})
    mfc.signed_ratio(0.0, [2.0, -0.1], model)
    kink[0] = 0.0
    # The minimum on the side of the start, a > 0, has 2.08² in place of 1.92².
    assert mfc.signed_ratio(0.0, [2.0, -0.1], model) == pytest.approx(1.92**2 / 1.64, abs=1e-4)


def test_iminuit_takes_over_at_kinks_that_follow_the_data(taken_over):
    def cost(data):
        return lambda s, m: 2 * np.abs(data - m).sum() + (s + m - 2) ** 2

    model = mfc.MinuitModel(cost, lambda rng, params: rng.laplace(size=3), init={"m": 0})
    toys = np.array([[-3.0, 1.2, 4.0], [-1.0, 1.7, 9.0], [-2.0, 1.5, 3.0], [-5.0, 1.9, 5.0]])
    found = model.profile(toys, np.array([0.0, 1.0]), POSITIVE)
    # The median holds m, as the parabola's slope there is less than the jump.
    assert found.ratio == pytest.approx((toys[:, 1:2] + [0, 1] - 2) ** 2, abs=2e-3)
    assert taken_over


def test_a_start_on_a_maximum_is_left():
    def cost(data):
        return lambda s, root: (s + root**2 - data) ** 2 + (root**2 - 1) ** 2

    model = mfc.MinuitModel(cost, lambda rng, params: 1.0, init={"root": 0})
    toys = np.linspace(4, 5, 8)
    found = model.profile(toys, KNOTS, POSITIVE)
    assert found.ratio == pytest.approx((toys[:, None] - 1 - KNOTS) ** 2 / 2, abs=1e-4)


@pytest.mark.parametrize("error", [1.0, 0.5, math.nan])
def test_a_gradient_is_used_if_it_is_right(error):
    design, calls = np.random.default_rng(2).normal(size=(9, 7)), []

    def cost(data):
        def nll(par):
            calls.append(None)
            return np.sum((design @ par - data) ** 2) / 2

        nll.errordef, nll.grad = 0.5, lambda par: (error * design @ par - data) @ design
        return nll

    model = linear_model(design, cost=cost)
    toys = model.sample(np.random.default_rng(3), np.ones(7), 16)
    model.fit(toys[0], POSITIVE, None)
    calls.clear()
    expected = linear_ratios(design, toys, [-np.inf] * 6, [np.inf] * 6)
    assert model.profile(toys, KNOTS, POSITIVE).ratio == pytest.approx(expected, abs=1e-4)
    assert (len(calls) / len(toys) / (len(KNOTS) + 1) < 14) == (error == 1)


def test_iminuits_gradient_without_events():
    def model(grad):
        def cost(data):
            nll = ExtendedUnbinnedNLL(data[0], lambda x, s, b: (s + b, s * 2 * x + b), grad=grad)
            return nll + NormalConstraint("b", data[1], 0.5)

        return mfc.MinuitModel(cost, lambda *_: toys[0], "s", {"b": 1.0}, {"b": (1e-3, None)})

    toys = [(np.array([0.4, 0.1 * k]), 1.0) for k in range(9)]
    toys += [(np.array([]), measured) for measured in (0.1, 0.3, 0.5, 0.7, 0.9, 1.5, 2)]
    found = model(lambda x, s, b: (np.ones(2), np.array([2 * x, 0 * x + 1])))
    ratio = found.profile(toys, KNOTS, POSITIVE).ratio
    assert ratio[11] == pytest.approx(2 * KNOTS, abs=1e-4)
    assert ratio == pytest.approx(model(None).profile(toys, KNOTS, POSITIVE).ratio, abs=1e-4)


@pytest.mark.parametrize("wrong_from", [-np.inf, 3.0], ids=["always", "at a large signal"])
@pytest.mark.parametrize("factors", [(0, 0, 0), (1, 0, 1)], ids=["zero", "lacks a part"])
def test_a_gradient_that_is_wrong_for_one_toy(factors, wrong_from):
    design = np.random.default_rng(2).normal(size=(5, 3))

    def cost(data):
        def chi2(par):
            return np.sum((design @ par - data) ** 2)

        def grad(par):
            is_wrong = data is toys[7] and par[0] > wrong_from
            return 2 * (design @ par - data) @ design * (factors if is_wrong else 1)

        chi2.grad = grad
        return chi2

    model = linear_model(design, cost=cost)
    toys = model.sample(np.random.default_rng(3), np.array([5.0, 1, 1]), 16)
    expected = linear_ratios(design, toys, [-np.inf] * 2, [np.inf] * 2)
    assert model.profile(toys, KNOTS, POSITIVE).ratio == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("is_summed", [False, True])
def test_a_cost_object_whose_data_are_overwritten(is_summed):
    x = np.linspace(0, 1, 4)
    shared = LeastSquares(x, np.zeros(4), 1.0, lambda x, s, a: s * x + a)

    def cost(y):
        shared.y = y
        return shared + NormalConstraint("a", 0, 1e9) if is_summed else shared

    design = np.column_stack([x, np.ones(4)])
    model = linear_model(design, cost=cost)
    toys = model.sample(np.random.default_rng(4), np.array([2.0, 1.0]), 5)
    expected = linear_ratios(design, toys, [-np.inf], [np.inf])
    assert model.profile(toys, KNOTS, POSITIVE).ratio == pytest.approx(expected, abs=1e-4)


def test_limits_that_follow_the_data():
    def cost(top):
        def chi2(s, a):
            return (s + a - 5) ** 2

        chi2._parameters = {"s": None, "a": (0, top)}
        return chi2

    model = mfc.MinuitModel(cost, lambda rng, params: 1.0, init={"a": 0.5})
    found = model.profile([1.0, 3.0], np.array([0.0, 1.0]), POSITIVE)
    assert found.ratio == pytest.approx(np.array([[16, 9], [4, 1]]), abs=1e-4)


def test_an_exception_stops_only_the_fits_that_need_its_region():
    def cost(n):
        return lambda s, b: 2 * (s + 2 * b - n * math.log(s + b) - math.log(b))

    model = mfc.MinuitModel(cost, lambda rng, params: 3, init={"b": 20.0})
    assert model.fit(3, (0, 0), None)[1] == pytest.approx(2, abs=1e-3)
    with pytest.raises(mfc.InputError, match="raised ValueError: math domain error"):
        model.profile([0, 0, 0, 0], np.array([-30.0]), (-30, -30))


def test_the_asymptotic_look_takes_few_calls():
    design, calls = np.vstack([np.ones(6), np.eye(6)[1:]]), []

    def cost(data):
        return lambda par: calls.append(None) or np.sum((design @ par - data) ** 2)

    data = np.array([1.0, 0, 0, 0, 0, 0])
    found = mfc.interval(data, linear_model(design, cost=cost), method="asymptotic")
    expected = mfc.gaussian(1.0, sigma=math.sqrt(6))
    assert found.upper == pytest.approx(expected.upper, rel=2e-3)
    assert len(calls) < 30_000


def test_a_valley_that_differences_cannot_follow():
    x = np.linspace(10, 11, 20)
    design = np.column_stack([np.exp(-((x - 10.5) ** 2) / 0.02), x**0, x, x**2])
    # Rounding in so large a mean blurs the cost as much as large counts do.
    mean = design @ [1.0, 1e6, 0, 0]
    model = linear_model(design, a=1e6)
    toys = np.random.default_rng(5).normal(mean, size=(5, 20))
    expected = linear_ratios(design, toys, [-np.inf] * 3, [np.inf] * 3)
    assert model.profile(toys, KNOTS, POSITIVE).ratio == pytest.approx(expected, abs=2e-3)
