"""Each of iminuit's cost classes, alone and summed, against likelihoods written out by hand."""

from typing import Annotated

import numpy as np
import pytest
from iminuit import Minuit
from iminuit import cost as costs
from scipy import optimize, stats
from scipy.special import xlogy

import pyhf_mfc as mfc
from pyhf_mfc import InputError, MinuitModel
from pyhf_mfc.inference.bounds import about_bounds
from pyhf_mfc.models.checks.sampler import check_sampler
from pyhf_mfc.models.problem import build_problem

OPTIONS = {"init": {"b": 8.0}, "limits": {"b": (0, None)}}
EDGES, COUNTS = np.linspace(0, 1, 4), np.array([3.0, 5.0, 9.0])
EVENTS = np.array([0.1, 0.4, 0.55, 0.7, 0.8, 0.85, 0.9, 0.97])
PAIRS = np.array([EVENTS, EVENTS[::-1]])
# The shares of a rising signal and of a flat background in each bin.
SIGNAL, FLAT = np.diff(EDGES**2), np.diff(EDGES)
WEIGHTED = np.column_stack([COUNTS, 2 * COUNTS])


def cdf(x, s, b):
    return s * x**2 + b * x


def pdf(x, s, b):
    return 2 * s * x + b


def poisson(counts, rates):
    return 2 * np.sum(rates - xlogy(counts, rates))


def binned(s, b, used=slice(None)):
    return poisson(COUNTS[used], (s * SIGNAL + b * FLAT)[used])


def shape_only(s, b, used=slice(None)):
    rates = (s * SIGNAL + b * FLAT)[used]
    return -2 * COUNTS[used] @ np.log(rates / rates.sum())


def unbinned(s, b):
    return 2 * (s + b - np.log(pdf(EVENTS, s, b)).sum())


def unbinned_shape(s, b):
    return -2 * np.log(pdf(EVENTS, s, b) / (s + b)).sum()


def masked(cost, mask):
    cost.mask = mask
    return cost


def as_array(function):
    return lambda x, par: function(x, par[0], par[1])


def as_star(function):
    return lambda x, *args: function(x, *args)


def no_toys(rng, params):
    raise NotImplementedError


# For each: the cost, given what adapts its model function, and -2 ln L by hand.
CASES = {
    "extended binned": (lambda f: costs.ExtendedBinnedNLL(COUNTS, EDGES, f(cdf)), binned),
    "approximate": (
        lambda f: costs.ExtendedBinnedNLL(COUNTS, EDGES, f(pdf), use_pdf="approximate"),
        binned,
    ),
    "numerical": (
        lambda f: costs.ExtendedBinnedNLL(COUNTS, EDGES, f(pdf), use_pdf="numerical"),
        binned,
    ),
    "weighted": (
        lambda f: costs.ExtendedBinnedNLL(WEIGHTED, EDGES, f(cdf)),
        lambda s, b: binned(s, b) / 2,
    ),
    "masked by flags": (
        lambda f: masked(costs.ExtendedBinnedNLL(COUNTS, EDGES, f(cdf)), [True, False, True]),
        lambda s, b: binned(s, b, [0, 2]),
    ),
    "binned in 2-D": (
        lambda f: costs.ExtendedBinnedNLL(
            np.outer(COUNTS, [1, 0]),
            (EDGES, [0, 0.5, 1]),
            f(lambda xy, s, b: cdf(xy[0], s, b) * xy[1]),
        ),
        binned,
    ),
    "multinomial": (
        lambda f: costs.BinnedNLL(COUNTS, EDGES, f(lambda x, s, b: cdf(x, s, b) / (s + b))),
        shape_only,
    ),
    "multinomial, masked by index": (
        lambda f: masked(costs.BinnedNLL(COUNTS, EDGES, f(cdf)), [0, 2]),
        lambda s, b: shape_only(s, b, [0, 2]),
    ),
    "extended unbinned": (
        lambda f: costs.ExtendedUnbinnedNLL(EVENTS, f(lambda x, s, b: (s + b, pdf(x, s, b)))),
        unbinned,
    ),
    "extended log": (
        lambda f: costs.ExtendedUnbinnedNLL(
            EVENTS, f(lambda x, s, b: (s + b, np.log(pdf(x, s, b)))), log=True
        ),
        unbinned,
    ),
    "unbinned in 2-D": (
        lambda f: costs.ExtendedUnbinnedNLL(PAIRS, f(lambda xy, s, b: (s + b, pdf(xy[0], s, b)))),
        unbinned,
    ),
    "unbinned, masked": (
        lambda f: masked(
            costs.UnbinnedNLL(np.r_[EVENTS, np.nan], f(lambda x, s, b: pdf(x, s, b) / (s + b))),
            np.arange(len(EVENTS)),
        ),
        unbinned_shape,
    ),
    "unbinned log": (
        lambda f: costs.UnbinnedNLL(
            EVENTS, f(lambda x, s, b: np.log(pdf(x, s, b) / (s + b))), log=True
        ),
        unbinned_shape,
    ),
    "least squares": (
        lambda f: costs.LeastSquares(EDGES[1:], COUNTS, 2.0, f(pdf)),
        lambda s, b: np.sum((COUNTS - pdf(EDGES[1:], s, b)) ** 2) / 4,
    ),
}


def log_likelihoods(model, data):
    points = np.array([[0.0, 7.0], [2.0, 9.0], [11.0, 0.5]])
    return points, model.log_density([model.prepare(data)], points)[0]


def assert_same_likelihood(model, data, by_hand):
    points, found = log_likelihoods(model, data)
    assert np.diff(-2 * found) == pytest.approx(np.diff([by_hand(*x) for x in points]), abs=1e-6)


@pytest.mark.parametrize("style", [lambda f: f, as_array, as_star], ids=["named", "array", "star"])
@pytest.mark.parametrize(
    # iminuit compiles the multinomial cost at first use, which takes seconds.
    "case",
    [pytest.param(it, marks=[pytest.mark.slow] * ("multi" in it)) for it in CASES],
)
def test_each_cost_alone_and_summed(case, style):
    build, by_hand = CASES[case]
    assert_same_likelihood(MinuitModel(lambda _: build(style), no_toys, **OPTIONS), 0, by_hand)

    def summed(measured):
        other = costs.ExtendedBinnedNLL(COUNTS, EDGES, style(cdf))
        return build(style) + other + costs.NormalConstraint("b", measured, 2) + 1.5

    assert_same_likelihood(
        MinuitModel(summed, no_toys, **OPTIONS),
        6.0,
        lambda s, b: by_hand(s, b) + binned(s, b) + (b - 6) ** 2 / 4,
    )


@pytest.mark.parametrize("style", [lambda f: f, as_array, as_star], ids=["named", "array", "star"])
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(it, marks=[pytest.mark.slow] * ("multi" in it))
        for it in CASES
        if it != "weighted"
    ],
)
def test_each_cost_from_a_minuit(case, style):
    build, by_hand = CASES[case]
    if "2-D" in case and "unbinned" in case:
        ranges = [[(0, 1), (0, 1)]]
    else:
        ranges = [(0, 1)] * ("unbinned" in case or "log" in case)
    minuit = Minuit(build(style), *([[1, 8]] if style is as_array else [1, 8]), name=("mu", "bkg"))
    data, model = mfc.from_minuit(minuit, "mu", ranges)
    assert model.parameters == ["mu", "bkg"]
    assert_same_likelihood(model, data, by_hand)


@pytest.mark.parametrize("style", [as_array, as_star])
def test_the_recipes_take_unnamed_parameters(style):
    constraint = costs.NormalConstraint("b", 6, 2)
    model = MinuitModel.binned(style(cdf), EDGES, constraints=constraint, **OPTIONS)
    assert_same_likelihood(model, COUNTS, lambda s, b: binned(s, b) + (b - 6) ** 2 / 4)
    (toy,) = model.sample(np.random.default_rng(1), [1e6, 3e6], 1)
    assert toy.data == pytest.approx(1e6 * SIGNAL + 3e6 * FLAT, rel=0.005)
    model = MinuitModel.unbinned(style(lambda x, s, b: (s + b, pdf(x, s, b))), (0, 1), **OPTIONS)
    assert_same_likelihood(model, EVENTS, unbinned)
    (toy,) = model.sample(np.random.default_rng(1), [3000.0, 0.0], 1)
    assert stats.kstest(toy.data, lambda x: x**2).pvalue > 1e-4


def test_a_constraint_on_the_whole_array():
    constraint = costs.NormalConstraint("par", [1, 6], [3, 2])

    def by_hand(s, b):
        return binned(s, b) + (s - 1) ** 2 / 9 + (b - 6) ** 2 / 4

    def cost(counts):
        return costs.ExtendedBinnedNLL(counts, EDGES, as_array(cdf)) + constraint

    assert_same_likelihood(MinuitModel(cost, no_toys, **OPTIONS), COUNTS, by_hand)
    recipe = MinuitModel.binned(as_array(cdf), EDGES, constraints=constraint, **OPTIONS)
    assert_same_likelihood(recipe, COUNTS, by_hand)


@pytest.mark.parametrize("style", [lambda f: f, as_array])
@pytest.mark.parametrize(
    "other",
    [costs.NormalConstraint("typo", 6, 2), costs.LeastSquares([0, 1], [1, 1], 1, lambda x, c: c)],
)
def test_a_missing_parameter_is_not_taken_for_the_array(style, other):
    cost = costs.ExtendedBinnedNLL(COUNTS, EDGES, style(cdf)) + other
    with pytest.raises(InputError, match="Give init a starting value for each"):
        MinuitModel(lambda _: cost, no_toys, **OPTIONS).prepare(0)


def template(method, components, counts=COUNTS, edges=EDGES):
    return costs.Template(counts, edges, components, name=("s", "b"), method=method)


def flat(x, b):
    return b * x


@pytest.mark.parametrize("method", ["da", "jsc", "asy"])
@pytest.mark.parametrize("background", [1e10 * FLAT, flat], ids=["template", "function"])
def test_templates_without_mc_errors_are_poisson(method, background):
    def cost(measured):
        main = template(method, [1e10 * SIGNAL, background])
        return main + costs.NormalConstraint("b", measured, 2)

    model = MinuitModel(cost, no_toys, **OPTIONS)
    assert_same_likelihood(model, 6.0, lambda s, b: binned(s, b) + (b - 6) ** 2 / 4)


@pytest.mark.parametrize("method", ["da", "jsc", "asy"])
def test_templates_with_mc_errors_are_as_in_iminuit(method):
    cost = template(method, [[2, 5, 11], [7, 4, 6]])
    model = MinuitModel(lambda _: cost, no_toys, **OPTIONS)
    assert_same_likelihood(model, 0, lambda s, b: cost(s, b) / cost.errordef)


# Only signal reaches the last bin.
SIGNAL_ONLY = [np.array([3e8, 6e8, 3e7]), np.array([2e8, 1e8, 0.0])]


def signal_only_cdf(x, s, b):
    signal, background = (each / each.sum() for each in SIGNAL_ONLY)
    return np.r_[0, np.cumsum(s * signal + b * background)]


@pytest.mark.parametrize(
    "build",
    [
        *(lambda n, method=m: template(method, SIGNAL_ONLY, n) for m in ("da", "jsc", "asy")),
        lambda n: template("da", SIGNAL_ONLY, np.column_stack([n, n])),
        lambda n: template("da", [x[:, None] for x in SIGNAL_ONLY], n[:, None], (EDGES, [0, 1])),
        lambda n: costs.ExtendedBinnedNLL(n, EDGES, as_array(signal_only_cdf)),
        lambda n: costs.ExtendedBinnedNLL(n, EDGES, as_star(signal_only_cdf)) + 1.0,
    ],
)
def test_an_event_that_only_signal_explains_excludes_the_null(build):
    counts, model = np.array([14.0, 7.0, 1.0]), MinuitModel(build, no_toys, **OPTIONS)
    found = model.profile([model.prepare(counts)], np.array([0.0, 10.0]), (0, np.inf))
    best = optimize.minimize(
        lambda x: poisson(counts, np.diff(signal_only_cdf(0, *x))), [5, 15], tol=1e-9
    )
    assert found.ratio[0, 0] == np.inf
    assert found.best_fit[0] == pytest.approx(best.x[0], abs=0.02)


def test_an_unbinned_event_that_only_signal_explains_excludes_the_null():
    model = MinuitModel.unbinned(lambda x, s, b: (s + b, np.where(x > 1, s, b)), (0, 2), **OPTIONS)
    assert mfc.signed_ratio(0.0, [0.1, 0.5, 1.5], model) == np.inf
    assert mfc.signed_ratio(0.0, [0.1, 0.5], model) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("start", [0.1, 500.0])
def test_toys_at_an_excluded_null_do_not_depend_on_init(start):
    model = MinuitModel.binned(signal_only_cdf, EDGES, init={"b": start}, limits=OPTIONS["limits"])
    problem = build_problem([14, 7, 1], model, (0.0, np.inf), {})
    assert problem.fit(0.0) == pytest.approx([0, 21], abs=0.02)


@pytest.mark.parametrize("method", ["da", "jsc", "asy"])
def test_a_vanishing_template_beside_a_function_is_not_lost_in_rounding(method):
    model = MinuitModel(lambda n: template(method, [[2, 5, 11], flat], n), no_toys, **OPTIONS)
    values = model.log_density([COUNTS], [[s, 9.0] for s in (0, 1e-12, 1e-9, 1e-7, 1e-6)])[0]
    assert values == pytest.approx(values[0], abs=1e-5)


def test_a_masked_bin_excludes_nothing():
    cost = masked(template("da", SIGNAL_ONLY, [14, 7, 1]), [0, 1])
    ratio = mfc.signed_ratio(0.0, 0, MinuitModel(lambda _: cost, no_toys, **OPTIONS))
    assert ratio == pytest.approx(0, abs=1e-4)


def test_a_bin_without_simulated_events_is_left_out_with_a_notice():
    components = [1e10 * shares * [1, 0, 1] for shares in (SIGNAL, FLAT)]
    model = MinuitModel(lambda n: template("da", components, n), no_toys, **OPTIONS)
    assert_same_likelihood(model, COUNTS, lambda s, b: binned(1.5 * s, 1.5 * b, [0, 2]))
    assert "Every template is empty in bin 2" in model.bind(COUNTS, (0, np.inf)).traits.notices[0]
    assert not model.bind([3, 0, 9], (0, np.inf)).traits.notices
    assert not model.traits.notices


def test_a_negative_prediction_earns_nothing():
    def cost(counts):
        return costs.ExtendedBinnedNLL(
            counts, [0, 1], lambda x, s: 0 * x + s, use_pdf="approximate"
        )

    assert MinuitModel(cost, no_toys).log_density([[0]], [[0.0], [-5.0]]).tolist() == [[0, 0]]


def single(function):
    return lambda x, s, b: function(x, s, b).astype(np.float32)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (costs.ExtendedBinnedNLL([3, -1, 2], EDGES, cdf), "-1 in bin 2, which is not a count"),
        (template("da", [SIGNAL, FLAT], [3, 1, np.nan]), "nan in bin 3, which is not a count"),
        (costs.LeastSquares([0, 1], [1, 2], [1, 0], pdf), "yerror of LeastSquares is 0"),
        *(
            pytest.param(cost, "single precision", marks=pytest.mark.slow)
            for cost in (
                costs.ExtendedBinnedNLL(COUNTS, EDGES, single(cdf)),
                costs.UnbinnedNLL(EVENTS, single(pdf)),
                costs.LeastSquares(EDGES[1:], COUNTS, 1, single(pdf)),
            )
        ),
        (
            costs.ExtendedBinnedNLL(COUNTS, EDGES, lambda x, s, b: cdf(x.clip(0, 0.6), s, b)),
            "observed in bin 3, where none are expected",
        ),
        (
            costs.ExtendedUnbinnedNLL(EVENTS, lambda x, s, b: (s + b, (s + b) * (x < 0.95))),
            "observed at 0.97, where none are expected",
        ),
        (Minuit(lambda s, b: s + b, 0, 0), "not a Minuit"),
    ],
)
def test_unusable_costs_are_refused(cost, message):
    with pytest.raises(InputError, match=message):
        MinuitModel(lambda _: cost, no_toys, **OPTIONS).prepare(0)


COST = costs.ExtendedBinnedNLL(COUNTS, EDGES, cdf)


@pytest.mark.parametrize("given", [COST, COST + COST, Minuit(COST, 1, 1)], ids=type)
@pytest.mark.parametrize(
    "action",
    [
        mfc.interval,
        mfc.throw_toys,
        mfc.coverage,
        lambda it: mfc.interval(COUNTS, it),
        lambda it: mfc.interval(it, COUNTS),
        lambda it: mfc.scan(COUNTS, it),
        lambda it: mfc.signed_ratio(1.0, COUNTS, it),
        lambda it: mfc.check_model(it, COUNTS),
    ],
)
def test_a_bare_minuit_or_cost_gets_the_way_to_wrap_it(action, given):
    with pytest.raises(InputError, match=r"from_minuit\(minuit.*MinuitModel\(cost, sample"):
        action(given)


def test_a_zfit_loss_gets_advice_for_zfit():
    base = type("BaseLoss", (), {"__module__": "zfit.core.loss", "__call__": lambda self, x: 0.0})
    loss = type("OwnLoss", (base,), {})()
    for action in (mfc.interval, mfc.from_minuit, lambda it: mfc.from_minuit(Minuit(it, [1.0]))):
        with pytest.raises(InputError, match=r"zfit's OwnLoss.*ext_pdf"):
            action(loss)


def test_a_recipe_refuses_the_cost_in_place_of_its_function():
    with pytest.raises(InputError, match="Give the function"):
        MinuitModel.binned(COST, EDGES, **OPTIONS)


def annotated_cdf(x, s, b: Annotated[float, 0:4]):
    return cdf(x, s, b)


@pytest.mark.parametrize(
    ("data", "build"),
    [
        (COUNTS, lambda **it: MinuitModel.binned(as_array(cdf), EDGES, **it)),
        (COUNTS, lambda **it: MinuitModel.binned(annotated_cdf, EDGES, init=it["init"])),
        (COUNTS, lambda **it: MinuitModel(lambda n: template("da", SIGNAL_ONLY, n), no_toys, **it)),
        (
            EVENTS,
            lambda **it: MinuitModel.unbinned(lambda x, s, b: (s + b, pdf(x, s, b)), (0, 1), **it),
        ),
    ],
)
def test_a_limit_that_holds_a_fit_is_named(data, build):
    model = build(init={"b": 2}, limits={"b": (None, 4)})
    warnings = about_bounds(build_problem(data, model, (0.0, np.inf), {}))
    assert "upper bound 4 of 'b' holds" in warnings[-1]


def fraction(sample):
    def cost(events):
        return costs.UnbinnedNLL(events, lambda x, f: f * 2 * x + 1 - f)

    return MinuitModel(cost, sample, poi="f", limits={"f": (0, 1)})


def by_choice(rng, params):
    return np.where(rng.random(50) < params["f"], np.sqrt(rng.random(50)), rng.random(50))


def by_binomial(rng, params):
    signal = rng.binomial(50, params["f"])
    return np.r_[np.sqrt(rng.random(signal)), rng.random(50 - signal)]


@pytest.mark.parametrize("sample", [pytest.param(by_choice, marks=pytest.mark.slow), by_binomial])
def test_a_model_that_ends_at_the_limit_of_its_poi_asks_for_poi_max(sample):
    events = np.random.default_rng(3).random(50)
    with pytest.raises(mfc.MFCError, match=r"^The model fails at f = 1.* pass poi_max=1\."):
        mfc.interval(events, fraction(sample), seed=1, jobs=1, ntoys=600)


@pytest.mark.slow
def test_a_wrong_sampler_within_the_limit_is_still_blamed():
    model = fraction(lambda rng, params: rng.random(50))
    model.prepare(EVENTS)
    with pytest.raises(InputError, match=r"^The sampler does not draw"):
        check_sampler(model, np.array([0.3]), (0, 1))


@pytest.mark.slow
def test_a_fraction_with_poi_max():
    events = np.random.default_rng(3).random(50)
    result = mfc.interval(events, fraction(by_choice), seed=1, jobs=1, ntoys=1000, poi_max=1)
    assert result.upper == pytest.approx(0.476, abs=3 * result.upper_error)
