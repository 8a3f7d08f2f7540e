"""The sampler check finds samplers that do not match their likelihood, and passes the rest."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pyhf_mfc import InputError, Model
from pyhf_mfc.models.base import as_base_model
from pyhf_mfc.models.checks.sampler import calibration_pull, check_sampler
from pyhf_mfc.models.minuit import MinuitModel

POSITIVE = (0.0, np.inf)


def model_of(deviance, sample, **options):
    def cost(data):
        return lambda s, b: deviance(data, s, b)

    return MinuitModel(cost, lambda rng, p: sample(rng, **p), init={"b": 2.0}, **options)


def poisson(n, mean):
    return 2 * (mean - special.xlogy(n, mean))


def constrained(data, s, b):
    return poisson(data[0], s + b) + (data[1] - b) ** 2


def count(rng, s, b):
    return rng.poisson(s + b)


def count_and_measurement(rng, s, b):
    return rng.poisson(s + b), rng.normal(b, 1)


FAULTS = {
    "constraint not fluctuated": (constrained, lambda rng, s, b: (count(rng, s, b), 2.0), "b"),
    "constraint follows b": (constrained, lambda rng, s, b: (count(rng, s, b), b), "b"),
    "constraint ignores b": (constrained, lambda r, s, b: (count(r, s, b), r.normal(2, 1)), "b"),
    "signal ignored": (constrained, lambda rng, s, b: count_and_measurement(rng, 0, b), "s"),
    "Pearson's chi2": (lambda n, s, b: (n - s - b) ** 2 / (s + b), count, "s"),
    "Neyman's chi2": (lambda n, s, b: (n - s - b) ** 2 / max(n, 1), count, "s"),
    "wrong errordef": (lambda n, s, b: poisson(n, s + b) / 2, count, "s"),
    "7 % too wide": (lambda x, s, b: (x - s) ** 2, lambda rng, s, b: rng.normal(s, 1.07), "s"),
    "7 % too narrow": (lambda x, s, b: (x - s) ** 2, lambda rng, s, b: rng.normal(s, 0.93), "s"),
}


# These show only in the closer look, which takes many more toys.
SUBTLE_FAULTS = ("constraint ignores b", "Pearson's chi2", "7 % too wide", "7 % too narrow")


@pytest.mark.parametrize(
    "fault",
    [pytest.param(it, marks=pytest.mark.slow) if it in SUBTLE_FAULTS else it for it in FAULTS],
)
def test_mismatches_are_refused(fault):
    deviance, sample, name = FAULTS[fault]
    model = model_of(deviance, sample, limits={"b": (0, None)})
    with pytest.raises(InputError, match=f"values of '{name}'.*Likely causes.*reweight=False"):
        check_sampler(model, np.array([2.0, 2.0]), POSITIVE)


def test_impossible_toys_are_refused():
    model = model_of(lambda x, s, b: 0 if x < s else np.inf, lambda rng, s, b: rng.normal(s))
    with pytest.raises(InputError, match="ln L is -inf"):
        check_sampler(model, np.array([2.0, 2.0]), POSITIVE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "point"),
    [
        (model_of(constrained, count_and_measurement, limits={"b": (0, None)}), [2, 2]),
        (model_of(constrained, count_and_measurement, limits={"b": (0, None)}), [0.5, 0]),
        (model_of(constrained, count_and_measurement, limits={"b": (1.9, 2)}), [2, 2]),
        (model_of(constrained, lambda rng, s, b: (count(rng, s, 2), 2.0), fixed=["b"]), [2, 2]),
        (model_of(lambda n, s, b: poisson(n, s), lambda rng, s, b: rng.poisson(s)), [0.5, 2]),
        (
            model_of(lambda n, s, b: poisson(n, s * 1e40), lambda r, s, b: r.poisson(s * 1e40)),
            [1e-40, 2],
        ),
    ],
    ids=["constrained", "on a bound", "narrow bounds", "fixed", "no background", "tiny scale"],
)
def test_matching_samplers_pass(model, point):
    check_sampler(model, np.array(point, dtype=float), POSITIVE)


class Efficiency(Model):
    """States no bounds, and its sampler raises for an efficiency above 1."""

    poi, parameters = "s", ("s", "efficiency")

    def __init__(self, trials):
        self.trials = trials

    def sample(self, rng, params, size):
        s, efficiency = params
        passed = rng.binomial(self.trials, efficiency, size)
        return np.column_stack([rng.poisson(s * efficiency + 1, size), passed])

    def log_density(self, datasets, points):
        (n, passed), (s, efficiency) = datasets.T[:, :, None], points.T
        return stats.poisson.logpmf(n, s * efficiency + 1) + stats.binom.logpmf(
            passed, 20, efficiency
        )

    def fit(self, data, poi_range, start):
        raise AssertionError("the check needs no fits")


def test_bounds_need_not_be_known():
    check_sampler(as_base_model(Efficiency(20)), np.array([2.0, 1.0]), POSITIVE)
    with pytest.raises(InputError, match="'efficiency'"):
        check_sampler(as_base_model(Efficiency(18)), np.array([2.0, 0.97]), POSITIVE)


def gaussian_ratios(rng, counts, distance, width=1.0):
    second = np.repeat([False, True], counts)
    return distance * (rng.normal(distance * second, width) - distance / 2), second


@pytest.mark.parametrize("counts", [(500, 500), (2000, 30), (3, 3)])
@pytest.mark.parametrize("distance", [0.05, 1.5, 7.0])
def test_false_alarms_keep_to_the_stated_bound(counts, distance):
    rng, repeats, z = np.random.default_rng(1), 500, 3.5
    pulls = [calibration_pull(*gaussian_ratios(rng, counts, distance)) for _ in range(repeats)]
    bound = 7 * np.exp(-(z**2) / 2)
    assert np.mean(np.greater(pulls, z)) < bound + 3 * np.sqrt(bound / repeats)


def test_pull_sees_a_wrong_width_and_a_wrong_normalisation():
    rng = np.random.default_rng(2)
    assert calibration_pull(*gaussian_ratios(rng, (5000, 5000), 1.0, width=1.2)) > 8
    ratio, second = gaussian_ratios(rng, (2000, 8000), 1.0)
    assert calibration_pull(ratio + 0.3, second) > 8


def test_pull_of_a_constant_ratio_is_bernsteins():
    # Each toy has probability 3/4 of the second point, but only half of them are from there.
    excess, variance = 100, 400 * 3 / 16
    pull = calibration_pull(np.full(400, np.log(3)), np.arange(400) < 200)
    assert pull == pytest.approx(excess / np.sqrt(variance + excess / 3))


def test_pull_with_infinite_ratios():
    second = np.array([False, True])
    assert calibration_pull(np.array([-np.inf, np.inf]), second) == 0
    assert calibration_pull(np.array([np.inf, 0.0]), second) == np.inf
    assert calibration_pull(np.array([np.nan, 0.0]), second) == np.inf
    assert calibration_pull(np.empty(0), second[:0]) == 0


@given(st.lists(st.tuples(st.floats(-800, 800) | st.just(np.inf), st.booleans()), min_size=1))
def test_pull_does_not_depend_on_which_point_is_first(toys):
    ratio, second = map(np.array, zip(*toys, strict=True))
    pull = calibration_pull(ratio, second)
    assert pull >= 0
    assert calibration_pull(-ratio, ~second) == pytest.approx(pull, rel=1e-4, abs=1e-4)
