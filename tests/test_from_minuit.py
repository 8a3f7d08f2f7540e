"""``from_minuit``: what it takes from a fit, what its samplers draw, and what it refuses.

``test_minuit_costs.py`` compares the likelihood of each cost with one that is written by hand.
"""

import pickle
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from iminuit import Minuit
from iminuit import cost as costs
from scipy import stats

import pyhf_mfc as mfc
from pyhf_mfc import InputError, MinuitModel
from pyhf_mfc.models.problem import build_problem
from pyhf_mfc.toys.storage.collection import pools_of
from pyhf_mfc.toys.storage.fingerprint import check_belongs

EDGES, COUNTS = np.linspace(0, 1, 4), np.array([3.0, 5.0, 9.0])
EVENTS = np.array([0.1, 0.4, 0.55, 0.7, 0.8, 0.85, 0.9, 0.97])
SIGNAL, FLAT = np.diff(EDGES**2), np.diff(EDGES)
# Each of these tests fails by chance this often.
CHANCE = 1e-4


def cdf(x, s, b):
    return s * x**2 + b * x


def scaled_pdf(x, s, b):
    return s + b, 2 * s * x + b


def fraction_pdf(x, s, b):
    return (2 * s * x + b) / (s + b)


def binned(counts=COUNTS):
    return costs.ExtendedBinnedNLL(counts, EDGES, cdf)


def unbinned(events=EVENTS):
    return costs.ExtendedUnbinnedNLL(events, scaled_pdf)


def masked(cost, mask):
    cost.mask = mask
    return cost


def converted(cost, ranges=None):
    minuit = Minuit(cost, s=1, b=8)
    minuit.limits["b"] = 0, None
    return mfc.from_minuit(minuit, "s", ranges)


def toys_of(cost, ranges=None, size=1000):
    """The main data of toys at s = 6 and b = 9."""
    model = converted(cost, ranges)[1]
    return [toy.data for toy in model.sample(np.random.default_rng(1), np.array([6.0, 9.0]), size)]


def assert_moments(values, mean, variance):
    values, z = np.array(values), stats.norm.isf(CHANCE / 12)
    squares = (values - mean) ** 2
    assert (np.abs(values.mean(0) - mean) <= z * np.sqrt(variance / len(values))).all()
    assert (np.abs(squares.mean(0) - variance) <= z * squares.std(0) / np.sqrt(len(values))).all()


def notices(data, model):
    return model.bind(model.prepare(data), (0, np.inf)).traits.notices


RATES = 6 * SIGNAL + 9 * FLAT


def test_poisson_counts_with_a_mask():
    cost = masked(binned([3, np.nan, 9]), [True, False, True])
    assert_moments(toys_of(cost), RATES * [1, 0, 1], RATES * [1, 0, 1])


@pytest.mark.slow
def test_multinomial_counts_with_a_mask():
    toys = toys_of(masked(costs.BinnedNLL(COUNTS, EDGES, cdf), [0, 2]))
    share = RATES * [1, 0, 1] / RATES[[0, 2]].sum()
    assert_moments(toys, 12 * share, 12 * share * (1 - share))


@pytest.mark.parametrize("method", ["da", "jsc", "asy"])
def test_templates_scatter_by_their_errors_too(method):
    templates = np.array([[1, 2, 3], [3, 3, 3]])
    cost = costs.Template(COUNTS, EDGES, templates, name=("s", "b"), method=method)
    # Each simulated event has a weight of 1. The prior of "asy" adds one to each bin.
    mean = templates.sum(axis=0) + (method == "asy")
    assert_moments(toys_of(cost), mean, 2 * mean)


def test_least_squares_in_two_dimensions_with_a_mask():
    x, errors = np.array([[0, 1, 2], [1, 1, 3]]), np.array([1.0, 2.0, 0.5])
    cost = costs.LeastSquares(x, COUNTS, errors, lambda x, s, b: s * x[0] + b * x[1])
    assert_moments(toys_of(masked(cost, [1, 2])), np.array([0, 15, 39]), errors**2 * [0, 1, 1])


def test_a_sum_draws_each_term_in_its_own_range():
    def log_pdf(x, s, b):
        return np.log(fraction_pdf(x - 2, s, b))

    cost = unbinned() + binned() + costs.UnbinnedNLL(EVENTS[:5] + 2, log_pdf, log=True)
    first, counts, second = zip(*toys_of(cost, [(0, 1), (2, 3)], 400), strict=True)
    assert_moments(list(map(len, first)), 15, 15)
    assert_moments(counts, RATES, RATES)
    assert set(map(len, second)) == {5}
    for events in (np.concatenate(first), np.concatenate(second) - 2):
        assert stats.kstest(events, lambda x: cdf(x, 6, 9) / 15).pvalue > CHANCE


def with_gap(x, s, b):
    """Normalised to [0, 0.5] and [0.75, 1], and undefined between them."""
    return s + b, np.where((x > 0.5) & (x < 0.75), np.nan, s * 2 * x / 0.6875 + b / 0.75)


GAP = [(0, 0.5), (0.75, 1)]


@pytest.mark.parametrize("ranges", [[GAP], [[GAP]], GAP])
def test_a_range_with_a_gap(ranges):
    cost = masked(costs.ExtendedUnbinnedNLL(EVENTS, with_gap), (EVENTS < 0.5) | (EVENTS > 0.75))
    assert not notices(*converted(cost, ranges))
    events = np.concatenate(toys_of(cost, ranges, 200))
    assert not ((events > 0.5) & (events < 0.75)).any()
    share = (6 * 0.25 / 0.6875 + 9 * 0.5 / 0.75) / 15
    assert stats.binomtest(np.sum(events < 0.6), len(events), share).pvalue > CHANCE


def test_it_equals_a_model_by_hand_with_the_minuits_settings():
    def control(x, b, tau):
        return tau * b * x

    cost = costs.NormalConstraint("b", 6, 2) + unbinned() + 3.0
    minuit = Minuit(cost + costs.ExtendedBinnedNLL([30], [0, 1], control), b=4, s=1, tau=2)
    minuit.limits["b"], minuit.fixed["tau"] = (0, 7), True
    # The scale of iminuit's own costs is known, so that of the Minuit is not needed.
    with pytest.warns(match="errordef"):
        minuit.errordef = 4
    data, model = mfc.from_minuit(minuit.migrad(), ranges=(0, 1))

    def deviance(s, b):
        events = s + b - np.log(2 * s * EVENTS + b).sum()
        return 2 * (events + 2 * b - 30 * np.log(b)) + (b - 6) ** 2 / 4

    by_hand = MinuitModel(lambda _: deviance, print, init={"b": 4}, limits={"b": (0, 7)})
    model = pickle.loads(cloudpickle.dumps(model))
    for s in (0.0, 2.0, 9.0):
        expected = mfc.signed_ratio(s, 0, by_hand)
        assert mfc.signed_ratio(s, data, model) == pytest.approx(expected, abs=1e-4)
    assert model.constraints(model.prepare(data)).centre == pytest.approx([6])


def test_the_fit_and_the_model_do_not_change_each_other():
    parts = binned(), unbinned(), costs.LeastSquares([0, 1], [2, 3], 1, cdf)
    constraint = costs.NormalConstraint("b", 6, 2)
    minuit = Minuit(costs.CostSum(*parts, constraint), s=1, b=8).migrad()
    before = cloudpickle.dumps(minuit)
    data, model = mfc.from_minuit(minuit, ranges=[(0, 1)], limits={"b": (0, None)})
    ratio = mfc.signed_ratio(1.0, data, model)
    toys = model.sample(np.random.default_rng(0), np.array([1.0, 8.0]), 3)
    model.profile(toys, np.array([0.0, 1.0]), (0, np.inf))
    assert cloudpickle.dumps(minuit) == before
    for part in parts:
        part.data, part.mask = 0.5, [0]
    constraint.value, minuit.fixed["b"] = 1, True
    assert mfc.signed_ratio(1.0, data, model) == ratio


def test_a_cost_alone():
    expected = mfc.signed_ratio(1.0, *converted(binned()))
    for init, codes in (({"b": 8}, []), (None, ["input-assumed"])):
        data, model = mfc.from_minuit(binned(), init=init, limits={"b": (0, None)})
        assert mfc.signed_ratio(1.0, data, model) == pytest.approx(expected, abs=1e-4)
        assert [notice.code for notice in notices(data, model)] == codes
    array = costs.ExtendedBinnedNLL(COUNTS, EDGES, lambda x, par: cdf(x, *par))
    data, model = mfc.from_minuit(array, init={"b": 8}, limits={"b": (0, None)})
    assert mfc.signed_ratio(1.0, data, model) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "minuit",
    [
        Minuit(costs.NormalConstraint("s", 3, 2), s=0),
        Minuit(costs.LeastSquares([0], [3], 2, lambda x, par: x + par[0]), [0], name="s"),
    ],
)
def test_one_gaussian(minuit):
    assert mfc.signed_ratio(1.0, *mfc.from_minuit(minuit)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("cost", "ranges", "text"),
    [
        (binned() + binned(), None, "counts twice"),
        (binned() + sum(costs.NormalConstraint("b", 6, 2) for _ in "ab"), None, "counts twice"),
        (masked(unbinned(), EVENTS != 0.55), (0, 1), "hides 1 of the events"),
    ],
)
def test_doubtful_fits_have_a_warning(cost, ranges, text):
    (notice,) = notices(*converted(cost, ranges))
    assert notice.code == "input-suspect"
    assert text in notice


def test_a_free_signal_shape_has_a_warning():
    cost = costs.ExtendedBinnedNLL(COUNTS, EDGES, lambda x, s, b, power: s * x**power + b * x)
    minuit = Minuit(cost, s=1, b=8, power=2)
    (notice,) = notices(*mfc.from_minuit(minuit))
    assert "nothing determines 'power'" in notice
    assert not notices(*mfc.from_minuit(minuit, fixed=["power"]))


def test_empty_data_sets_and_disjoint_masks_have_none():
    halves = masked(binned(), [0]) + masked(binned(), [1, 2])
    assert not notices(*converted(unbinned([]) + unbinned([]) + halves, [(0, 1)] * 2))


class Weighted(costs.ExtendedUnbinnedNLL):
    def _value(self, args):
        return 0.5 * super()._value(args)


def with_fixed_poi():
    minuit = Minuit(binned(), s=0, b=8)
    minuit.fixed["s"] = True
    return mfc.from_minuit(minuit)


def beyond_a_fraction():
    cost = costs.UnbinnedNLL(EVENTS, lambda x, s: fraction_pdf(x, s, 1 - s))
    model = mfc.from_minuit(cost, ranges=(0, 1), limits={"s": (0, 1)})[1]
    model.sample(np.random.default_rng(0), np.array([1.2]), 1)


TWICE = binned()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: converted(unbinned()), "needs one for each unbinned term"),
        (lambda: converted(unbinned() + unbinned(), [(0, 1)]), r"term 1 \(Ext.*, term 2"),
        (lambda: converted(binned(), [(0, 1)]), "there is none"),
        (lambda: converted(unbinned(), [(0, 0.9)]), "1 of 8 events lie outside"),
        (lambda: converted(unbinned(), [GAP]), r"outside the range \[0, 0.5\] and \[0.75, 1\]"),
        (lambda: converted(unbinned(), [GAP[::-1]]), "increasing order"),
        (lambda: converted(unbinned(), [(0, np.inf)]), "Give finite"),
        (lambda: converted(unbinned(), [(0.1, 0.97)]), "integrates to 7.89"),
        (lambda: converted(unbinned([EVENTS, EVENTS]), [(0, 1)]), "have 2 dimensions"),
        (lambda: converted(costs.UnbinnedNLL(EVENTS, fraction_pdf), [(0, 2)]), "to be 1\\."),
        (lambda: converted(binned([1, 2.5, 3])), "2.5, which is not a count"),
        (lambda: converted(binned(np.c_[COUNTS, COUNTS])), "ExtendedBinnedNLL: its counts are w"),
        (lambda: converted(masked(binned(), [0, 0, 2])), "twice"),
        (lambda: converted(TWICE + TWICE), "same object is term 1"),
        (
            lambda: converted(binned() + Weighted(EVENTS, scaled_pdf), [(0, 1)]),
            r"term 2 \(Weighted\).*MinuitModel\(cost, sample\)",
        ),
        (lambda: converted(lambda s, b: 0.5 * TWICE(s, b)), "for function '<lambda>'"),
        (lambda: converted(costs.LeastSquares([0], [1], 1, cdf, loss="soft_l1")), "robust loss"),
        (lambda: converted(costs.LeastSquares([0], [np.nan], 1, cdf)), "NaN or infinite"),
        (lambda: mfc.from_minuit(Minuit(binned(), 1, 8), "mu"), "not among 's', 'b'"),
        (lambda: mfc.from_minuit(binned(), "mu"), "Name one of them as poi"),
        (lambda: mfc.from_minuit(Minuit(binned(), 1, 8), init={"c": 1}), "and no others"),
        (with_fixed_poi, "'s' is fixed in the Minuit"),
        (beyond_a_fraction, "pass poi_max=1"),
        (lambda: converted(binned() + unbinned(), [(0, 1)])[1].prepare(COUNTS), "Give a tuple"),
        (
            lambda: converted(costs.UnbinnedNLL(EVENTS, fraction_pdf), [(0, 1)])[1].prepare([0.5]),
            "hold 1 events, but its toys have the 8",
        ),
        pytest.param(
            lambda: converted(costs.BinnedNLL(COUNTS, EDGES, cdf)),
            "add up to 9",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_bad_input_is_refused(action, message):
    with pytest.raises(InputError, match=message):
        action()


def recipe(kind):
    def with_efficiency(function):
        return lambda x, s, b, e: function(x, e * s, b)

    constraints = [
        costs.NormalConstraint(["e", "b"], [1, 8], [[0.01, 0.05], [0.05, 4]]),
        costs.NormalConstraint("b", 7, 3),
    ]
    options = {"init": {"b": 8, "e": 1}, "limits": {"b": (0, None)}, "constraints": constraints}
    if kind == "binned":
        return COUNTS, MinuitModel.binned(with_efficiency(cdf), EDGES, **options)
    return EVENTS, MinuitModel.unbinned(with_efficiency(scaled_pdf), (0, 1), **options)


@pytest.mark.parametrize(
    ("kind", "last", "measured"),
    [
        ("binned", [1, 4, 3], [1.18958831, 6.77943419, 2.55454518]),
        ("unbinned", [0.64151837, 0.86722654, 0.76896639], [0.85337708, 6.96146596, 14.64369345]),
    ],
)
def test_the_recipes_keep_their_toys_and_open_their_files(kind, last, measured):
    """The numbers and the files, of 100 toys with the seed 1, are from commit 2276cdc."""
    data, model = recipe(kind)
    toy = model.sample(np.random.default_rng(1), np.array([2, 7, 1.1]), 5)[-1]
    assert toy.data[-3:] == pytest.approx(last)
    assert np.concatenate(toy.measurements) == pytest.approx(measured)
    stored = pools_of(mfc.load_toys(Path(__file__).parent / f"data/toys_minuit_{kind}.npz"))
    problem = build_problem(data, model, (0.0, np.inf), {})
    check_belongs(stored.fingerprint, stored.grid, problem, reweight=True)
