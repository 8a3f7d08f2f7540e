"""Combinations give the numbers of the same likelihood written as one model."""

import numpy as np
import pyhf
import pytest
from clusters import ANY_PORT
from combinations import LUMI, Gaussian, channel, events, modifier, split, workspace
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

import pyhf_mfc as mfc

FAST = {"ntoys": 400, "seed": 1, "jobs": 1}
SIGNALS = (0.0, 0.4, 3.0)
ALL = (0.0, np.inf)


def curve(data, model):
    return [float(mfc.signed_ratio(s, data, model)) for s in SIGNALS]


def assert_same_limit(ours, theirs):
    error = np.hypot(ours.upper_error, theirs.upper_error)
    assert ours.upper == pytest.approx(theirs.upper, abs=3.5 * error)


def mixed(**options):
    return mfc.combine({"bins": workspace(channel("a"), **options), "events": events()})


def minuit_count(n, signal, constraints, fixed=()):
    """A count of signal × s + b + c."""
    model = mfc.MinuitModel.binned(
        lambda x, s, b, c: x * (signal * s + b + c),
        [0, 1],
        init={"b": 8, "c": 0},
        limits={"b": (0, None)},
        fixed=fixed,
        constraints=constraints,
    )
    return [n], model


# --- Parts that share only the POI ---


@pytest.mark.parametrize(
    ("shared", "construction"), [([], "conservative"), (["lumi", "jes"], "profile")]
)
def test_a_split_workspace_gives_its_own_interval(shared, construction):
    whole, parts = split(shared)
    pair = mfc.combine(parts, shared=shared)
    assert curve(*pair) == pytest.approx(curve(*whole), abs=1e-4)
    options = FAST | {"construction": construction}
    ours, theirs = (mfc.interval(*it, **options) for it in (pair, whole))
    assert_same_limit(ours, theirs)
    error = np.hypot(ours.cls["upper_error"], theirs.cls["upper_error"])
    assert ours.cls["upper"] == pytest.approx(theirs.cls["upper"], abs=3.5 * error)
    assert {"mu", "a.stat_a[0]", "jes" if shared else "a.jes"} <= set(pair[1].parameters)


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.floats(-4, 30), st.floats(0.2, 20)), min_size=1, max_size=3),
    st.sampled_from([1e-45, 1.0, 1e20]),
    st.sampled_from([0.0, 0.5, 50.0]),
)
def test_gaussians_give_their_weighted_mean_in_any_unit(parts, unit, s):
    values, sigmas = np.transpose(parts)
    pairs = {f"p{k}": (x * unit, Gaussian(sigma * unit)) for k, (x, sigma) in enumerate(parts)}
    data, model = mfc.combine(pairs)
    weight, mean = (sigmas**-2).sum(), np.average(values, weights=sigmas**-2)
    best = max(mean, 0)
    expected = np.copysign(weight * ((s - mean) ** 2 - (best - mean) ** 2), best - s)
    assert mfc.signed_ratio(s * unit, data, model) == pytest.approx(expected, abs=2e-4, rel=1e-6)
    assert model.fit(data, ALL, None)[0] / unit == pytest.approx(best, abs=0.02 * weight**-0.5)


def count(n, signal, background):
    strength = [modifier("mu", "normfactor")]
    samples = [{"name": "s", "data": [signal], "modifiers": strength}]
    samples.append({"name": "b", "data": [background], "modifiers": []})
    return [n], pyhf.Model({"channels": [{"name": "c", "samples": samples}]}, validate=False)


@settings(max_examples=15)
@given(
    st.tuples(st.integers(0, 12), st.integers(0, 12)),
    st.sampled_from([(0.0, 3.0), (0.01, 0.0), (5.0, 0.3)]),
    st.sampled_from([[0.0], [2.0], [0.0, 0.1], [0.0, 3.0, 40.0], [20.0, 30.0]]),
)
def test_the_free_fit_of_few_events_is_exact_wherever_the_knots_lie(counts, backgrounds, knots):
    signals = np.array([1.0, 2.5])
    rows = zip("ab", counts, signals.tolist(), backgrounds, strict=True)
    data, model = mfc.combine({label: count(*row) for label, *row in rows})

    def deviance(s):
        rates = s * signals + backgrounds
        return 2 * (rates - xlogy(counts, rates)).sum()

    found = minimize_scalar(deviance, bounds=(0, 20), options={"xatol": 1e-10}, method="bounded")
    fits = model.profile([data], np.array(knots), ALL)
    assert not fits.failed[0]
    assert fits.ratio[0] == pytest.approx([deviance(s) - found.fun for s in knots], abs=1e-4)
    assert fits.best_fit[0] == pytest.approx(found.x, abs=0.02)


def test_a_combination_of_combinations_and_users_models_covers():
    inner = mfc.combine({"a": (1.0, Gaussian(2.0)), "b": (2.5, Gaussian(2.0))})
    data, model = mfc.combine({"inner": inner, "c": (0.5, Gaussian(2.0))})
    result = mfc.interval(data, model, **FAST | {"ntoys": 200})
    exact = mfc.gaussian(4 / 3, 2 / np.sqrt(3))
    assert result.upper == pytest.approx(exact.upper, abs=3.5 * result.upper_error)


# --- Shared nuisance parameters ---


def test_a_control_region_needs_no_poi_and_lumi_may_stay_apart():
    control = channel("b", poi=None, lumi=False)
    parts = {"control": workspace(control, poi=None), "signal": workspace(channel("a"))}
    expected = curve(*workspace(channel("a"), control))
    assert curve(*mfc.combine(parts, shared="jes")) == pytest.approx(expected, abs=1e-5)

    # Two lumi that stay apart, in one pyhf model and in the joint fit of two
    a, b = workspace(channel("a")), workspace(channel("b", poi="x"), poi="x")
    clipped = workspace(channel("b"), clip_bin_data=0.0)
    one, two = (mfc.combine({"a": a, "b": it}, shared=["jes"]) for it in (b, clipped))
    assert {"a.lumi", "b.lumi"} < set(one[1].parameters) == set(two[1].parameters)
    assert one[1].traits.compiled
    assert not two[1].traits.compiled
    assert curve(*one) == pytest.approx(curve(*two), abs=1e-4)


def test_a_shared_constraint_counts_once_across_kinds_of_model():
    term = NormalConstraint("b", 8.0, 1.0)
    observed, unbinned = events()
    data, model = mfc.combine(
        {"list": (observed, unbinned), "count": minuit_count(14, 2.0, term, ["c"])}, shared=["b"]
    )
    line = np.exp(-0.5 * ((np.array(observed) - 4) / 0.5) ** 2) / (0.5 * np.sqrt(2 * np.pi))

    def lowest(s):
        def deviance(s, b):
            main = 5 * s + 2 * b - np.log(3 * s * line + b / 10).sum() - 14 * np.log(2 * s + b)
            return 2 * main + (b - 8) ** 2

        fit = Minuit(deviance, s=1.0 if s is None else s, b=8.0)
        fit.fixed["s"], fit.limits, fit.tol = s is not None, (0, None), 1e-4
        return fit.migrad().fval

    expected = [lowest(s) - lowest(None) for s in SIGNALS]
    assert np.abs(curve(data, model)) == pytest.approx(expected, abs=1e-3)
    terms = model.constraints(data)
    assert ([model.parameters[it] for it in terms.indices], terms.sigma.tolist()) == (["b"], [1])


def test_the_toys_of_a_joint_fit_are_those_of_one_model():
    observed, single = events()
    _, model = mfc.combine({"x": events(), "y": events()}, shared=["b"])
    rng, point, knots = np.random.default_rng(1), np.array([1.0, 8.0]), np.array([0.0, 1.0, 3.0])
    toys = model.sample(rng, point, 20)
    # Two equal lists are one with twice the rates, and the first part's measurement.
    line = mfc.Component(lambda x: np.exp(-0.5 * ((x - 4) / 0.5) ** 2), 6.0)
    double = mfc.UnbinnedModel(line, mfc.Component(np.ones_like, 16, uncertainty=2), range=(0, 10))
    kind = type(single.prepare(observed))
    same = [
        kind(np.r_[x.events, y.events], 2 * x.measurements)
        for x, y in (toy.parts.values() for toy in toys)
    ]
    ours, theirs = model.profile(toys, knots, ALL), double.profile(same, knots, ALL)
    assert ours.ratio == pytest.approx(theirs.ratio, abs=1e-4)
    points = np.array([point, [2.0, 6.5]])
    expected = np.diff(double.log_density(same, points * [1, 2]))
    assert np.diff(model.log_density(toys, points)) == pytest.approx(expected, abs=1e-6)


def test_a_joint_fit_has_the_hybrid_interval_of_the_whole():
    whole, parts = split(["lumi", "jes"])
    # Unequal clipping keeps two pyhf models from becoming one.
    parts["b"] = workspace(channel("b"), clip_bin_data=0.0)
    options = FAST | {"ntoys": 100, "construction": "hybrid"}
    result = mfc.interval(*mfc.combine(parts, shared=["lumi", "jes"]), **options)
    assert_same_limit(result, mfc.interval(*whole, **options))
    assert "slow-model" in result.warning_codes


def test_correlated_constraints_count_once_and_mix_with_poisson_ones():
    term = NormalConstraint(["b", "c"], [8.0, 0.0], [[1.0, 0.3], [0.3, 0.25]])
    poisson = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
    parts = {"x": minuit_count(9, 2.0, term), "y": minuit_count(12, 1.0, term)}
    data, model = mfc.combine(parts | {"z": ([22, 25], poisson)}, shared=["b", "c"])
    terms, size = model.constraints(data), 20_000
    values = terms.draw(np.random.default_rng(1), size)
    assert np.corrcoef(values.T)[0, 1] == pytest.approx(0.6, abs=3.5 * 0.64 / np.sqrt(size))
    assert values[:, 2].mean() == pytest.approx(26 / 25, abs=3.5 * 0.21 / np.sqrt(size))
    # Moving b and c in opposite ways leaves the counts' rates as they are.
    pair = np.array([[1.0, 8.0, 0.0, 1.0], [1.0, 8.5, -0.5, 1.0]])
    expected = np.diff(terms.log_density(pair[:, 1:]))
    assert np.diff(model.log_density([data], pair)[0]) == pytest.approx(expected)

    parts["y"] = minuit_count(12, 1.0, NormalConstraint("b", 8.0, 1.0))
    with pytest.raises(mfc.InputError, match="'b' is correlated with others in 'x'"):
        mfc.combine({"y": parts["y"], "x": parts["x"]}, shared=["b"])


class Sideband(mfc.Model):
    """A user's model that measures b, and does not depend on the signal."""

    poi, parameters = "s", ("s", "b")

    def sample(self, rng, params, size):
        return rng.normal(params[1], 1.0, size)

    def log_density(self, datasets, points):
        return -0.5 * np.subtract.outer(datasets, points[:, 1]) ** 2

    def fit(self, data, poi_range, start):
        return np.array([poi_range[0], data])


def test_a_users_model_can_share_with_notices_of_what_is_assumed():
    pair = mfc.combine({"main": events(free=True), "side": (8.0, Sideband())}, shared=["b"])
    assert curve(*pair) == pytest.approx(curve(*events()), abs=1e-4)
    data, model = pair
    assert sum("'side'" in notice for notice in model.traits.notices) == 2
    assert model.constraints(data) is None


def test_a_nested_part_keeps_its_fixed_parameters_in_a_joint_fit():
    fixed = workspace(channel("a"), settings=[{"name": "jes", "fixed": True}])
    rest = {"fixed": fixed, "user": (1.0, Gaussian())}
    inner = mfc.combine(rest | {"x": events(), "y": events()}, shared=["b"])
    nested = mfc.combine({"inner": inner, "z": events()}, shared=["b"])
    alone = {"x": events(), "y": events(), "z": events()}
    expected = mfc.signed_ratio(3.0, *mfc.combine(rest | alone, ["b"]))
    assert mfc.signed_ratio(3.0, *nested) == pytest.approx(expected, abs=1e-3)


def other(*changes, lumi=LUMI):
    return workspace(channel("b"), settings=[lumi, *changes])


def shifted():
    data, model = other()
    return [*data[:2], *np.add(data[2:], 0.5)], model


@pytest.mark.parametrize(
    ("second", "shared", "message"),
    [
        (lambda: other(lumi=LUMI | {"sigmas": [0.02]}), ["lumi"], "1 ± 0.05 in 'a', but 1 ± 0.02"),
        (shifted, ["jes"], "0 ± 1 in 'a', but 0.5 ± 1 in 'b'"),
        (lambda: other({"name": "jes", "fixed": True}), ["jes"], "but fixed at 0 in 'b'"),
        (lambda: other(lumi=LUMI | {"bounds": [[2, 3]]}), ["lumi"], "within every part's bounds"),
        (other, ["jse"], "No part has the shared parameter 'jse'. They have 'jes'"),
        (other, ["stat_a"], r"Only 'a' has the shared parameter 'stat_a\[0\]'"),
        (other, [1], "must be a list of names"),
        (lambda: workspace(channel("b", jes="mu", poi="x"), poi="x"), ["mu"], "of interest of 'a'"),
        (lambda: ([1], other()[1]), ["jes"], "In 'b': The data must be 2 counts and then 4"),
        (lambda: ([1], other()[1]), [], "In 'b': The data have the shape"),
        (lambda: other()[::-1], [], "In 'b': The model is a list"),
        (lambda: other()[1], [], r"'b' is not \(data, model\)"),
    ],
)
def test_faulty_parts_are_refused(second, shared, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.combine({"a": workspace(channel("a")), "b": second()}, shared=shared)


@pytest.mark.parametrize(
    ("options", "message"), [({"uncertainty": 2.0}, "8 ± 2 in 'y'"), ({"free": True}, "free in")]
)
def test_a_joint_fit_refuses_parts_that_disagree(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.combine({"x": events(), "y": events(**options)}, shared=["b"])


def test_other_data_are_refused():
    with pytest.raises(mfc.InputError, match="those that combine returns"):
        mfc.interval(events()[0], mixed()[1])


# --- What applies to any model ---


def test_each_part_gets_its_nominal_auxiliary_data_back():
    data, model = mixed()
    (toy,) = model.sample(np.random.default_rng(1), model.fit(data, ALL, None), 1)
    nominal = model.constraints(data).centre
    assert (model.constraints(toy).centre != nominal).all()
    assert (model.constraints(model.with_auxiliary(toy, None)).centre == nominal).all()


def test_default_bounds_are_lifted_and_notices_name_their_part():
    on_off = channel("a", lumi=False)
    on_off["samples"][1] |= {"data": [1.0, 0.5], "modifiers": [modifier("norm", "normfactor")]}
    _, model = workspace(on_off)
    pair = mfc.combine({"x": ([26.5, 11], model), "events": events()})
    result = mfc.interval(*pair, method="asymptotic")
    assert any("bounds on 'x.norm'" in it for it in result.warnings)
    assert any(it.startswith("In 'x': The observed counts") for it in result.warnings)
    assert result.significance**2 == pytest.approx(mfc.signed_ratio(0.0, *pair), abs=1e-3)


def test_a_part_that_exceeds_the_memory_is_refused():
    flat = mfc.Component(np.ones_like, 1e13)
    huge = mfc.UnbinnedModel(mfc.Component(np.ones_like, 1.0), flat, range=(0, 1))
    with pytest.raises(mfc.MFCError, match=r"In .huge.: Toys of 1e\+13 events"):
        mfc.interval(*mfc.combine({"a": events(), "huge": ([0.5], huge)}), **FAST)


def test_a_clusters_toys_go_into_a_file_that_knows_its_combination(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"ntoys": 200, "seed": 1, "toys": tmp_path / "toys.npz"}
    with distributed.Client(processes=False, n_workers=1, **ANY_PORT) as client:
        result = mfc.interval(*mixed(), executor=client, **options)
    assert mfc.interval(*mixed(), jobs=1, **options).upper == result.upper
    check = result.nuisance_check
    assert check["coverage"] == pytest.approx(0.9, abs=3.5 * np.sqrt(2) * check["coverage_error"])
    with pytest.raises(mfc.InputError, match="another model"):
        mfc.interval(*mixed(settings=[LUMI | {"sigmas": [0.06]}]), jobs=1, **options)


def test_coverage():
    ntrials, ntoys = 500, 2000
    study = mfc.coverage(*mixed(), signals=[1.0], ntrials=ntrials, **FAST | {"ntoys": ntoys})
    error = np.sqrt(0.09 / ntrials + 0.09 / (ntoys / 5))
    assert study.coverage["modified"][0] == pytest.approx(0.9, abs=3.5 * error)


def test_a_scan_has_a_global_p_value():
    def hypothesis(mass):
        observed, _ = events()
        line = mfc.Component(lambda x: np.exp(-0.5 * ((x - mass) / 0.5) ** 2), 3.0)
        model = mfc.UnbinnedModel(line, mfc.Component(np.ones_like, 8.0), range=(0, 10))
        return mfc.combine({"count": count(6, 1.0, 4.0), "events": (observed, model)})

    options = FAST | {"ntoys": 200, "look_elsewhere": "report", "global_ntoys": 300}
    scan = mfc.scan(None, {"low": hypothesis(4), "high": hypothesis(8)}, **options)
    found, local = scan.look_elsewhere, scan.points[0].result
    error = 3.5 * np.hypot(found.p0_error, 2 * local.p0_error)
    assert found.name == "low"
    assert local.p0 - error < found.p0 < 2 * local.p0 + error
