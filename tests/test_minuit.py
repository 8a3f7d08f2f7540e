"""MinuitModel, against closed forms and the compiled unbinned model."""

import pickle
from typing import Annotated

import cloudpickle
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit.cost import ExtendedBinnedNLL, LeastSquares, NormalConstraint
from scipy import special, stats

from pyhf_mfc import InputError
from pyhf_mfc.models.checks.model import check_model
from pyhf_mfc.models.fitting.migrad import minimise
from pyhf_mfc.models.minuit import MinuitModel
from pyhf_mfc.models.unbinned import Component, UnbinnedModel

POSITIVE = (0.0, np.inf)


def peak(x):
    return np.exp(-0.5 * ((x - 0.5) / 0.05) ** 2) / (0.05 * np.sqrt(2 * np.pi))


def scaled_pdf(x, s, b, c):
    return s + b + c, s * peak(x) + b + c * 2 * x


def scaled_cdf(x, s, b):
    return s * special.ndtr((x - 0.5) / 0.05) + b * x


def no_toys(rng, params):
    raise NotImplementedError


def on_off(scale=1.0, start=1.0):
    """n ~ Poisson(s / scale + b) and m ~ Poisson(b)."""

    def cost(data):
        def nll(s, b):
            rates = np.array([s / scale + b, b])
            return np.sum(rates - special.xlogy(data, rates))

        nll.errordef = 0.5
        return nll

    def sample(rng, params):
        return rng.poisson([params["s"] / scale + params["b"], params["b"]])

    return MinuitModel(cost, sample, init={"s": start, "b": 1.0}, limits={"b": (0, None)})


def on_off_deviance(n, m, s):
    b = (n + m - 2 * s + np.sqrt((n + m - 2 * s) ** 2 + 8 * m * s)) / 4
    return 2 * (s + 2 * b - special.xlogy(n, s + b) - special.xlogy(m, b))


@given(
    n=st.integers(0, 30) | st.integers(0, 10**5),
    m=st.integers(0, 30) | st.integers(0, 10**5),
    scale=st.sampled_from([1e-45, 1e-6, 1.0, 1e12]),
    start=st.sampled_from([0.0, 1.0, 1e9]),
)
def test_profile_at_any_scale_and_start(n, m, scale, start):
    model = on_off(scale, start)
    signals = np.array([0.0, 1.0, 4.0]) * np.sqrt(n + m + 1)
    lowest = on_off_deviance(n, m, max(n - m, 0))
    found = model.profile([np.array([n, m])], signals * scale, POSITIVE)
    assert not found.failed[0]
    assert found.ratio[0] == pytest.approx(on_off_deviance(n, m, signals) - lowest, abs=1e-4)
    cold = model.fit(np.array([n, m]), POSITIVE, None)
    assert -2 * model.log_density([np.array([n, m])], [cold]) == pytest.approx(lowest, abs=1e-4)


@pytest.mark.parametrize("s", [1e-60, 1e-9, 1e3, 1e9, 1e20, 1e60])
def test_conditional_fits_over_many_decades(s):
    model, data = on_off(), np.array([7, 4])
    point = model.fit(data, (s, s), None)
    b = 5.5 if s < 1 else 2.0
    reached, wanted = -2 * model.log_density([data], [point, [s, b]])[0]
    assert point[0] == s
    assert reached <= wanted + 1e-4 + 1e-12 * wanted


def test_fits_leave_a_bound_and_land_on_one():
    model = on_off()
    assert model.fit(np.array([9, 4]), POSITIVE, np.zeros(2)) == pytest.approx([5, 4], abs=0.01)
    assert model.fit(np.array([2, 4]), POSITIVE, np.array([3.0, 1.0]))[0] == 0
    assert model.fit(np.array([9, 0]), (0, 2), None)[0] == 2
    assert model.fit(np.array([3, 0]), POSITIVE, None)[1] == 0


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("top", [1e12, np.inf])
def test_minimise_does_not_depend_on_units_or_far_bounds(unit, top):
    def deviance(point):
        return np.sum((point / unit - [3.0, -1.0, 0.0]) ** 2)

    lower, upper = np.array([0, 0, 5.0]) * unit, np.array([top, top, 5.0]) * unit
    found = minimise(deviance, np.zeros(3), lower, upper, steps=np.full(3, unit))
    assert found / unit == pytest.approx([3, 0, 5], abs=3e-3)


def test_minimise_reaches_a_far_bound():
    bounds = np.array([[0.0], [1e6]])
    found = minimise(lambda x: (x[0] / 1e5 + 1) ** 2, np.array([5e5]), *bounds, steps=np.ones(1))
    assert found == pytest.approx([0], abs=0.1)


def test_agrees_with_the_compiled_model_in_few_evaluations():
    calls = []

    def counted(x, s, b, c):
        calls.append(None)
        return scaled_pdf(x, s, b, c)

    model = MinuitModel.unbinned(
        counted,
        (0, 1),
        init={"b": 30, "c": 10},
        limits={"b": (0, None), "c": (0, None)},
        constraints=NormalConstraint("c", 10, 6),
    )
    backgrounds = [Component(lambda x: 1, 30, free=True), Component(lambda x: x, 10, uncertainty=6)]
    compiled = UnbinnedModel(Component(peak, 1), backgrounds, range=(0, 1))
    events = [toy.events for toy in compiled.sample(np.random.default_rng(1), [3, 30, 10], 40)]
    knots = np.linspace(0, 15, 6)
    found, expected = (
        each.profile([each.prepare(x) for x in events], knots, POSITIVE)
        for each in (model, compiled)
    )
    assert not found.failed.any()
    assert found.ratio == pytest.approx(expected.ratio, abs=1e-4)
    assert found.slope == pytest.approx(expected.slope, abs=2e-3)
    assert len(calls) / len(events) < 50 * (len(knots) + 1)


def test_strongly_correlated_least_squares():
    x = np.linspace(10, 11, 12)
    design = np.column_stack([peak(x - 10), np.ones_like(x), x])

    def cost(y):
        return LeastSquares(x, y, 1.0, lambda x, s, a, b: design @ [s, a, b])

    def chi2(y, columns):
        return np.linalg.lstsq(design[:, columns], y, rcond=None)[1][0]

    model = MinuitModel(cost, no_toys, init={"a": 0, "b": 0})
    toys = design @ [2, 1, 1] + np.random.default_rng(2).normal(size=(20, len(x)))
    knots = np.array([0, 1.9, 2, 2.1])
    expected = [
        [chi2(y - s * design[:, 0], [1, 2]) - chi2(y, [0, 1, 2]) for s in knots] for y in toys
    ]
    assert model.profile(toys, knots, POSITIVE).ratio == pytest.approx(np.array(expected), abs=1e-4)


def test_a_count_where_none_is_expected_is_impossible():
    def cost(counts):
        return ExtendedBinnedNLL(counts, [0, 1], lambda x, s: s * x)

    found = MinuitModel(cost, no_toys).profile([[1], [0]], np.array([0.0, 5.0]), POSITIVE)
    assert found.ratio == pytest.approx(np.array([[np.inf, 8 - 2 * np.log(5)], [0, 10]]), abs=1e-4)
    assert found.best_fit == pytest.approx([1, 0], abs=3e-3)


def test_parameters_are_matched_by_name_fixed_and_limited():
    def cost(data):
        def chi2(a: Annotated[float, 0:1], c, mu: Annotated[float, :2], d):
            return (a - 5) ** 2 + (mu - data - c) ** 2 + (d - 9) ** 2

        return chi2

    init = {"mu": 0, "d": 0, "c": 1, "a": 0.5}
    model = MinuitModel(cost, no_toys, "mu", init, {"d": (4, 4)}, fixed=["c"])
    assert model.fit(model.prepare(6), POSITIVE, None) == pytest.approx([7, 4, 1, 1], abs=3e-3)
    # The annotations are those of one data set's cost, so the user's model does not keep them.
    assert model.traits.poi_bounds == (-np.inf, np.inf)
    model = model.bind(6, POSITIVE)
    assert model.traits.poi_bounds == (-np.inf, 2)
    assert model.traits.bounds[1:] == ((4, 4), (1, 1), (0, 1))


@pytest.mark.parametrize(
    "cost",
    [
        lambda data: lambda par: np.sum((par - data) ** 2),
        lambda data: lambda *args: np.sum((args - data) ** 2),
    ],
)
def test_unnamed_parameters_follow_init(cost):
    model = MinuitModel(cost, no_toys, init={"b": 0, "s": 0})
    assert model.fit(np.array([-2, 3]), POSITIVE, None) == pytest.approx([-2, 3], abs=3e-3)


def test_one_cost_object_serves_all_fits_of_a_data_set():
    built = []

    def cost(data):
        built.append(data)
        return lambda s, b: (s + b - data) ** 2 + b**2

    MinuitModel(cost, no_toys, init={"b": 0}).profile([1, 2], np.arange(4.0), POSITIVE)
    assert built == [1, 2]


@pytest.mark.slow
def test_binned_helper_meets_the_protocol():
    model = MinuitModel.binned(
        scaled_cdf,
        np.linspace(0, 1, 6),
        init={"b": 8},
        limits={"b": (0, None)},
        constraints=NormalConstraint("b", 8, 2),
    )
    check_model(model, [1, 2, 4, 0, 2])


def test_unbinned_helper_meets_the_protocol():
    model = MinuitModel.unbinned(
        scaled_pdf, (0, 1), init={"b": 3, "c": 0}, limits={"b": (0, None)}, fixed="c"
    )
    check_model(model, [0.1, 0.52, 0.8])


def test_correlated_constraints_fluctuate():
    covariance = np.array([[4.0, 1.5], [1.5, 1.0]])
    constraint = NormalConstraint(["c", "b"], [1, 2], covariance)
    model = MinuitModel.unbinned(scaled_pdf, (0, 1), init={"b": 2, "c": 1}, constraints=constraint)
    toys = model.sample(np.random.default_rng(3), np.array([0.0, 3.0, 5.0]), 2000)
    residuals = np.array([toy.measurements[0] for toy in toys]) - [5, 3]
    chi2 = np.sum(residuals @ np.linalg.inv(covariance) * residuals, axis=1)
    assert stats.kstest(chi2, stats.chi2(2).cdf).pvalue > 1e-4


def test_helpers_in_two_dimensions():
    rng, edges = np.random.default_rng(4), [[0, 1, 2], [0, 1, 2, 4]]
    binned = MinuitModel.binned(lambda xy, s: s * xy[0] * xy[1], edges)
    assert binned.fit(binned.prepare([[1, 2, 3], [4, 5, 1]]), POSITIVE, None) == pytest.approx(
        [2], abs=2e-3
    )
    assert binned.sample(rng, [2.0], 1)[0].data.shape == (2, 3)
    unbinned = MinuitModel.unbinned(lambda xy, s: (s, s * xy[0] * xy[1]), [(0, 1), (0, 2)])
    toy = unbinned.sample(rng, [2000.0], 1)[0].data
    assert stats.kstest(toy[1], lambda y: y**2 / 4).pvalue > 1e-4
    assert unbinned.fit(toy, POSITIVE, None) == pytest.approx([toy.shape[1]], abs=0.1)


def test_closures_survive_pickling():
    model = on_off(scale=2.0)
    copy = pickle.loads(cloudpickle.dumps(model))
    data = np.array([9, 4])
    assert np.array_equal(copy.fit(data, POSITIVE, None), model.fit(data, POSITIVE, None))


def test_the_users_exceptions_arrive_with_their_cause():
    model = MinuitModel(lambda data: lambda s: data["n"] * s + data["missing"], no_toys)
    with pytest.raises(InputError, match="at s=2 raised KeyError: 'missing'") as caught:
        model.fit({"n": 1}, (2, 2), None)
    assert isinstance(caught.value.__cause__, KeyError)
    with pytest.raises(InputError, match=r"sample.* raised NotImplementedError"):
        model.sample(np.random.default_rng(0), [1.0], 1)
    with pytest.raises(InputError, match=r"cost\(data\) raised ZeroDivisionError"):
        MinuitModel(lambda data: 1 / data, no_toys).prepare(0)


def plain(**options):
    return MinuitModel(lambda data: lambda s, b: s + b, no_toys, **options)


def binned(edges=(0, 0.5, 1), **options):
    return MinuitModel.binned(scaled_cdf, edges, init={"b": 1}, **options)


def unbinned(limits=(0, 1)):
    return MinuitModel.unbinned(scaled_pdf, limits, init={"b": 1, "c": 1})


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: plain().prepare(0), r"has the parameters \['s', 'b'\]"),
        (lambda: plain(poi="mu", init={"s": 1, "b": 1}).prepare(0), "poi and init name"),
        (lambda: plain(init={"b": np.nan}), "starting value of 'b'"),
        (lambda: plain(init={"b": 1}, limits={"B": (0, 1)}), r"names \['B'\]"),
        (lambda: plain(init={"b": 1}, limits={"b": (1, 0)}), "limits of 'b'"),
        (lambda: plain(init={"b": 1}, limits={"b": ("10", "5")}), "limits of 'b'"),
        (lambda: plain(init={"b": 1}, fixed=["s"]), "cannot be fixed"),
        (lambda: plain(init={"b": 1}, fixed=True), "fixed is True"),
        (lambda: plain(init={"b": 1}, fixed=[False, True]), "must list the names"),
        (lambda: plain(init={"b": 1}, fixed={"b": False}), "must list the names"),
        (lambda: plain(poi=0), "poi is 0"),
        (lambda: MinuitModel(NormalConstraint("s", 0, 1), no_toys), "two functions"),
        (lambda: MinuitModel(lambda data: 1.0, no_toys).prepare(0), "of type float"),
        (lambda: MinuitModel(lambda x: lambda s: s - x, no_toys).prepare(np.nan), "NaN at s=0"),
        (lambda: MinuitModel(lambda x: lambda s: np.float32(s), no_toys).prepare(0), "float64"),
        (lambda: binned().prepare([1]), r"shape \(2,\)"),
        (lambda: binned().prepare([1, 2.5]), "not a count"),
        (lambda: binned(edges=5), "increasing array"),
        (lambda: binned(poi="mu"), "Name one of them"),
        (lambda: binned(constraints={"b": (1, 1)}), "NormalConstraint"),
        (lambda: binned(constraints=NormalConstraint("x", 0, 1)).prepare([1, 1]), "'x'"),
        (lambda: unbinned().prepare([1.5]), "outside the range"),
        (lambda: unbinned((0, 2)).sample(np.random.default_rng(0), [1, 1, 1], 1), "integrates to"),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises(InputError, match=message):
        action()
