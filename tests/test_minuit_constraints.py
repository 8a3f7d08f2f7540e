"""``constraints=`` of the general MinuitModel, against the same terms written by hand."""

import tracemalloc

import numpy as np
import pytest
from iminuit.cost import LeastSquares, NormalConstraint
from scipy import stats

import pyhf_mfc as mfc
from pyhf_mfc import InputError, MinuitModel

COVARIANCE = np.array([[4.0, 1.5], [1.5, 1.0]])
CONSTRAINTS = [NormalConstraint(["c", "a"], [1, 2], COVARIANCE), NormalConstraint("b", 3, 0.5)]
INIT = {"a": 2, "b": 3, "c": 1}


def cost(x):
    # Only a constraint has c.
    return lambda s, a, b: (x - s - a - b) ** 2


def sample(rng, params):
    return rng.normal(params["s"] + params["a"] + params["b"])


def gaussian(constraints=CONSTRAINTS, **options):
    return MinuitModel(cost, sample, init=INIT, constraints=constraints, **options)


@pytest.mark.parametrize("backend", ["python", "jax"])
def test_the_terms_are_added(backend):
    ratio = mfc.signed_ratio(1.0, 9.0, gaussian(backend=backend))
    assert ratio == pytest.approx((9 - 1 - 5) ** 2 / (1 + 1 + 0.25), abs=1e-4)


def test_the_values_are_drawn():
    toys = gaussian().sample(np.random.default_rng(1), np.array([0.0, 5.0, 6.0, 7.0]), 1000)
    pair = np.array([toy.measurements[0] for toy in toys]) - [7, 5]
    single = np.array([toy.measurements[1][0] for toy in toys]) - 6
    chi2 = np.sum(pair @ np.linalg.inv(COVARIANCE) * pair, axis=1) + (single / 0.5) ** 2
    assert stats.kstest(chi2, stats.chi2(3).cdf).pvalue > 1e-4


@pytest.mark.slow
def test_the_nuisance_check_and_the_conservative_construction():
    # In a linear Gaussian model, every construction gives the interval of one Gaussian.
    model = MinuitModel(
        lambda x: lambda s, b: (x - s - b) ** 2,
        lambda rng, params: rng.normal(params["s"] + params["b"]),
        init={"b": 3},
        constraints=NormalConstraint("b", 3, 0.75),
    )
    result = mfc.interval(5.0, model, seed=1, jobs=1, ntoys=400, construction="conservative")
    exact = mfc.gaussian(2.0, sigma=1.25)
    assert result.upper == pytest.approx(exact.upper, abs=4 * result.upper_error)
    assert result.nuisance_check["coverage"] > 0.9 - 4 * result.nuisance_check["coverage_error"]


def test_two_measurements_of_a_parameter_and_a_fixed_one():
    model = gaussian([*CONSTRAINTS, NormalConstraint("b", 4, 0.5)], fixed=["c"])
    terms = model.constraints(model.prepare(0.0))
    assert terms.indices.tolist() == [1, 2]
    assert terms.centre == pytest.approx([2, 3.5])
    assert terms.sigma**2 == pytest.approx([1 - 1.5**2 / 4, 0.125])


def test_uncorrelated_errors_need_no_matrix():
    names = [f"p{k}" for k in range(2000)]
    constraint = NormalConstraint(names, np.zeros(2000), np.full(2000, 2.0))
    tracemalloc.start()
    model = MinuitModel(
        lambda x: lambda par: (x - par[0]) ** 2,
        lambda rng, params: rng.normal(params["s"]),
        init=dict.fromkeys(names, 0.0),
        constraints=constraint,
    )
    (toy,) = model.sample(np.random.default_rng(0), np.ones(2001), 1)
    density = model.log_density([toy], np.ones((1, 2001)))
    terms = model.constraints(toy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert -2 * density == pytest.approx((toy.data - 1) ** 2 + np.sum((terms.centre - 1) ** 2) / 4)
    # One matrix would take 32 MB.
    assert peak < 4e6


def with_own_constraint(y):
    return LeastSquares([0], y, 1, lambda x, s, a, b, c: x + s + a + b + c) + CONSTRAINTS[1]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: gaussian({"b": (3, 1)}), "Give constraints as"),
        (lambda: gaussian(NormalConstraint("d", 0, 1)), "names 'd'"),
        (lambda: gaussian(NormalConstraint("b", np.nan, 1)), "one finite value"),
        (lambda: gaussian(NormalConstraint("b", [1, 2], [1, 1])), "one finite value"),
        (lambda: gaussian(CONSTRAINTS[1]).prepare(0.0), "poi and init name"),
        (
            lambda: gaussian().prepare(
                gaussian(CONSTRAINTS[:1]).sample(np.random.default_rng(0), np.ones(4), 1)[0]
            ),
            "other constraints",
        ),
        (
            lambda: MinuitModel(
                with_own_constraint, sample, init=INIT, constraints=CONSTRAINTS
            ).prepare([1.0]),
            "would count twice",
        ),
    ],
)
def test_bad_constraints_are_refused(action, message):
    with pytest.raises(InputError, match=message):
        action()
