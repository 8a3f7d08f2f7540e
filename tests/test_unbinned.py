"""The unbinned model's likelihood, fits and toys, against plain NumPy and closed forms."""

import pickle

import hist
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.integrate import trapezoid

from pyhf_mfc import InputError
from pyhf_mfc.models.checks.model import check_model
from pyhf_mfc.models.unbinned import Component, UnbinnedModel
from pyhf_mfc.simplemodels import line_search

POSITIVE = (0.0, np.inf)
FLAT = ([1.0], [0.0, 1.0])
PEAK, FALL, BUMP = stats.norm(4, 0.5), stats.expon(0, 5), stats.norm(5, 1.5)


def in_range(distribution, x):
    return distribution.pdf(x) / (distribution.cdf(10) - distribution.cdf(0))


@pytest.fixture(scope="module")
def mixed():
    """One background of each kind."""
    backgrounds = [
        Component(FALL, 12, free=True, name="fall"),
        Component(BUMP, 4, uncertainty=3, name="bump"),
        Component(stats.uniform(0, 10), 2),
    ]
    return UnbinnedModel(Component(PEAK, 2.5), backgrounds, range=(0, 10), poi="mu")


def mixed_deviance(data):
    x = data.events
    densities = np.array([2.5 * in_range(PEAK, x), in_range(FALL, x), in_range(BUMP, x)])

    def deviance(point):
        expected = 2.5 * point[0] + point[1] + point[2]
        constraint = ((point[2] - data.measurements[0]) / 3) ** 2
        return 2 * expected - 2 * np.log(point @ densities + 0.2).sum() + constraint

    return deviance


def lowest(deviance, poi_bounds):
    options = {"ftol": 1e-15, "gtol": 1e-9}
    bounds = [poi_bounds, (0, None), (0, None)]
    start = [poi_bounds[0], 10, 4]
    return optimize.minimize(deviance, start, bounds=bounds, jac="3-point", options=options)


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), mu=st.floats(0, 8), fall=st.floats(0, 40), bump=st.floats(0, 9))
def test_profile_agrees_with_an_independent_fit(mixed, seed, mu, fall, bump):
    toys = mixed.sample(np.random.default_rng(seed), [mu, fall, bump], 2)
    knots = np.array([0.0, 0.7, 3.0])
    found = mixed.profile(toys, knots, POSITIVE)
    deviance = mixed_deviance(toys[1])
    free = lowest(deviance, (0, None))
    conditional = [lowest(deviance, (s, s)) for s in knots]
    step = np.array([1e-6, 0, 0])
    assert not found.failed.any()
    assert found.ratio[1] == pytest.approx([fit.fun - free.fun for fit in conditional], abs=3e-5)
    assert found.best_fit[1] == pytest.approx(free.x[0], abs=1e-3)
    slopes = [(deviance(fit.x + step) - deviance(fit.x - step)) / 2e-6 for fit in conditional]
    assert found.slope[1] == pytest.approx(slopes, abs=1e-3, rel=1e-4)


def test_log_density_is_the_same_for_a_batch_and_its_parts(mixed):
    toys = mixed.sample(np.random.default_rng(1), [1, 12, 4], 4)
    points = np.array([[0, 12, 4], [3, 0, 0], [1e5, 1e-3, 1e4]])
    values = mixed.log_density(toys, points)
    expected = np.array([[-mixed_deviance(toy)(point) / 2 for point in points] for toy in toys])
    assert values - values[:, :1] == pytest.approx(expected - expected[:, :1], abs=3e-5)
    assert np.array_equal(mixed.log_density(toys[1:3], points), values[1:3])
    assert np.array_equal(mixed.log_density(pickle.loads(pickle.dumps(toys)), points), values)


@pytest.mark.parametrize("mass", [5, 60])
def test_line_search_is_the_papers_likelihood(mass):
    model = line_search(mass)
    energies = model.sample(np.random.default_rng(2), [15.0], 1)[0].events
    line = stats.truncnorm((1 - mass) * 5 / mass, (100 - mass) * 5 / mass, mass, mass / 5)
    odds = line.pdf(energies) / (1000 * energies**-2 / 0.99)
    best = optimize.brentq(lambda s: np.sum(odds / (1 + s * odds)) - 1, 0, 200)
    knots = np.array([0, 5, 40, 1e7])
    curve = [2 * (s - np.log1p(s * odds).sum()) for s in (best, *knots)]
    found = model.profile([model.prepare(energies)], knots, POSITIVE)
    assert energies.ndim == 1
    assert found.best_fit[0] == pytest.approx(best, abs=1e-3)
    assert found.ratio[0] == pytest.approx(np.array(curve[1:]) - curve[0], abs=2e-5, rel=1e-8)


@given(n=st.integers(0, 3000), b=st.floats(1e-3, 3000), scale=st.sampled_from([1e-40, 1.0, 1e30]))
def test_equal_shapes_give_the_counting_experiment_at_any_scale(n, b, scale):
    model = UnbinnedModel(Component(FLAT, scale), Component(FLAT, b))
    signals = np.array([0.0, 2.0])
    found = model.profile([model.prepare(np.full(n, 0.5))], signals / scale, POSITIVE)
    best = max(n, b)
    expected = 2 * (signals + b - best - n * np.log((signals + b) / best))
    assert found.ratio[0] == pytest.approx(expected, abs=1e-6)
    assert found.best_fit[0] * scale == pytest.approx(best - b, abs=1e-4 * np.sqrt(best))
    assert found.slope[0] / scale == pytest.approx(2 * (1 - n / (signals + b)), abs=1e-9)


@pytest.mark.parametrize("knots", [[0.0], [0.0, 1.0], [0.0, 1e9]])
def test_no_background_makes_the_null_impossible(knots):
    model = UnbinnedModel(Component(FLAT, 1))
    found = model.profile([model.prepare([0.1, 0.2, 0.3]), model.prepare([])], knots, POSITIVE)
    assert found.ratio[:, 0].tolist() == [np.inf, 0]
    assert found.best_fit == pytest.approx([3, 0], abs=1e-4)
    assert np.isfinite(found.slope).all()
    assert not found.failed.any()


def test_impossible_data_still_fit_their_background():
    left = ([1.0, 0.0], [0, 0.5, 1])
    model = UnbinnedModel(Component(FLAT, 1), Component(left, 7, free=True))
    data = model.prepare([0.1, 0.2, 0.9])
    assert model.fit(data, (0, 0), None) == pytest.approx([0, 2], abs=1e-4)
    assert model.fit(data, POSITIVE, None) == pytest.approx([2, 1], abs=1e-4)


def test_an_event_far_in_the_backgrounds_tail():
    background = Component(stats.norm(0, 1), 3, free=True)
    model = UnbinnedModel(Component(stats.uniform(0, 30), 1), background, range=(0, 30))
    found = model.profile([model.prepare([29.0])], np.array([0.0, 5.0]), POSITIVE)
    expected = 2 * (np.log(1 / 30) - stats.halfnorm.logpdf(29))
    assert found.ratio[0, 0] == pytest.approx(expected, abs=5e-3)


def test_a_free_background_of_the_signals_shape_absorbs_it():
    model = UnbinnedModel(Component(FLAT, 1), Component(FLAT, 9, free=True))
    found = model.profile([model.prepare(np.full(6, 0.5))], np.array([0, 3, 12.0]), POSITIVE)
    assert found.ratio[0] == pytest.approx([0, 0, 2 * (6 - 6 * np.log(2))], abs=1e-6)


def test_free_fit_keeps_to_its_range():
    model = UnbinnedModel(Component(FLAT, 3), Component(FLAT, 1))
    data = [model.prepare(np.full(n, 0.5)) for n in (0, 50)]
    assert model.profile(data, np.array([0.1, 1]), (0.1, 2.3)).best_fit.tolist() == [0.1, 2.3]


def test_toys_fluctuate_counts_and_measurements(mixed):
    size = 4000
    toys = mixed.sample(np.random.default_rng(3), [2, 20, 1], size)
    counts = np.array([len(toy.events) for toy in toys])
    assert counts.mean() == pytest.approx(28, abs=4 * np.sqrt(28 / size))
    assert counts.var() == pytest.approx(28, rel=4 * np.sqrt(2 / size))
    assert stats.kstest([toy.measurements[0] for toy in toys], stats.norm(1, 3).cdf).pvalue > 1e-4
    assert mixed.prepare(toys[0]).measurements == toys[0].measurements
    assert mixed.prepare(toys[0].events).measurements == [4]


def test_asimov_data_give_the_expected_ratio(mixed):
    point = np.array([2.0, 12.0, 4.0])
    assert mixed.fit(mixed.asimov(point), POSITIVE, None) == pytest.approx(point, abs=1e-3)
    model = line_search(60)
    energy = np.linspace(1, 100, 20001)
    line, background = stats.truncnorm(-59 / 12, 40 / 12, 60, 12).pdf(energy), 1010.101 / energy**2
    expected = 2 * trapezoid((7 * line + background) * np.log1p(7 * line / background), energy)
    found = model.profile([model.asimov([7.0])], np.array([0.0, 7.0]), POSITIVE)
    assert found.ratio[0] == pytest.approx([expected - 14, 0], abs=2e-3)


def test_meets_the_protocol(mixed):
    check_model(mixed, mixed.sample(np.random.default_rng(4), [1, 12, 4], 1)[0].events)


def test_batches_shrink_as_toys_grow():
    rates = np.array([1e3, 1e5, 1e7])
    models = [UnbinnedModel(Component(FLAT, 1), Component(FLAT, rate)) for rate in rates]
    assert [model.traits.batch_size for model in models] == [199, 2, 1]


def test_digest_follows_the_definition():
    digests = [line_search(mass).traits.digest for mass in (60, 60, 60.01)]
    assert digests[0] == digests[1] != digests[2]


def flare(delay):
    """A peak in time, whose place differs from another's only beyond the sixth digit."""
    start = 1.7e9
    peak = Component(([1.0], [start + delay, start + delay + 1]), 1)
    return UnbinnedModel(
        peak, Component(stats.uniform(start, 1000), 5), range=(start, start + 1000)
    )


@pytest.mark.parametrize(("family", "one", "other"), [(line_search, 5, 60), (flare, 200, 700)])
def test_toys_of_another_model_are_evaluated_with_this_ones_shapes(family, one, other):
    toys, model = family(one).sample(np.random.default_rng(5), [9.0], 1), family(other)
    points = np.array([[0.0], [4.0]])
    assert np.array_equal(model.log_density(toys, points), model.log_density([toys[0]], points))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([0.5, np.nan], "1 of 2 events are NaN or infinite; the first is number 2"),
        ([0.5, 2.5], r"outside the range \[0, 2\]"),
        ([1.5], "no component expects any"),
        (np.zeros((3, 2)), r"shape \(3, 2\)"),
        (0.5, r"shape \(\)"),
        (["a"], "not an array of numbers"),
        (np.ma.array([0.1, 0.2], mask=[0, 1]), "masked"),
        (np.full(50000, 0.5), "would not fit in memory"),
    ],
)
def test_bad_data_are_refused(data, message):
    model = UnbinnedModel(Component(FLAT, 1), Component(FLAT, 1, free=True), range=(0, 2))
    with pytest.raises(InputError, match=message):
        model.prepare(data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Component(FLAT, -1), "rate is -1"),
        (lambda: Component(FLAT, 1, uncertainty=np.nan), "uncertainty is nan"),
        (lambda: Component(FLAT, 1, uncertainty=1, free=True), "free and also"),
        (lambda: UnbinnedModel(Component(FLAT, 0)), "signal's rate is 0"),
        (lambda: UnbinnedModel(Component(FLAT, 1, uncertainty=0.1)), "POI scales it"),
        (lambda: UnbinnedModel(PEAK, range=(0, 1)), r"Component\(shape, rate\)"),
        (lambda: UnbinnedModel(Component(FLAT, 1), Component(FLAT, 1, name="s")), "used twice"),
        (lambda: UnbinnedModel(Component(PEAK, 1)), "Give range="),
        (lambda: UnbinnedModel(Component(FLAT, 1), Component(([1], [0, 2]), 1)), "different"),
        (lambda: UnbinnedModel(Component(PEAK, 1), range=(0, np.inf)), "Give finite"),
        (lambda: line_search().fit([5.0], (-1, 1), None), "negative number of events"),
        (lambda: line_search().sample(np.random.default_rng(0), [1, 2], 1), "one value"),
        (lambda: line_search(-1), "positive number"),
        (lambda: line_search(True), "positive number"),
        (lambda: Component(FLAT, 1, free="False"), "True or False"),
        (lambda: Component(FLAT, 1, uncertainty=True), "uncertainty is True"),
        (lambda: Component(FLAT, 1, name=3), "name is 3"),
        (lambda: UnbinnedModel(Component(FLAT, 1), poi=None), "poi is None"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_shapes_with_their_axes_in_different_orders_are_refused():
    def shape(*names):
        axes = (hist.axis.Regular(2, 0, 1, name=name) for name in names)
        return hist.Hist(*axes, data=np.array([[1.0, 2.0], [3.0, 4.0]]))

    signal = Component(shape("x", "y"), 1)
    with pytest.raises(InputError, match=r"the signal has 'x' by 'y', but .* has 'y' by 'x'"):
        UnbinnedModel(signal, Component(shape("y", "x"), 5))
    UnbinnedModel(signal, Component(shape("x", "y"), 5))
