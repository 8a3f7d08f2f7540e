"""The hybrid and conservative constructions."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from iminuit.cost import NormalConstraint
from quadrature import CASES, OneBin, histosys
from scan_models import Channel
from scipy.stats import gamma, kstest, norm, poisson, truncnorm
from workspaces import DATA, EXAMPLE, generated_model, load, model_of, one_sided, seeds

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.construction.ensemble import effective_size
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.io.workspace.load import load_workspace
from pyhf_mfc.models.checks.sampler import calibration_pull
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.problem import build_problem
from pyhf_mfc.toys.ensembles import hybrid_model, samplers_for
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.grid.build import build_grid

QUICK = {"seed": 1, "ntoys": 3000}


def problem_of(data, model):
    return build_problem(data, model, (0.0, np.inf), {})


def agree(first, second):
    """Whether two upper limits from independent toys agree within four errors, which are small."""
    error = np.hypot(first.upper_error, second.upper_error)
    return abs(first.upper - second.upper) < 4 * error < 0.15 * first.upper


@pytest.mark.parametrize(
    "case",
    [it if it == "one-sided up" else pytest.param(it, marks=pytest.mark.slow) for it in CASES],
)
def test_one_bin_agrees_with_quadrature(case):
    exact = OneBin(case)
    count = exact.count_at(4.7)
    result = exact.interval(count, discovery_sigma=5, seed=1, ntoys=40_000)
    toys = solution_of(result.belt).ensemble
    # The relative error of a weighted tail is 1 / sqrt(its effective toys).
    error = effective_size(toys.null_tail(result.belt.observed(0))) ** -0.5
    # One rare, heavy toy can make that error large, so the tolerance stops at a tenth of a σ.
    assert result.p0 == pytest.approx(exact.tail[count], rel=min(4 * error, 0.5))
    s = 0.97 * result.upper
    p = exact.fc_p_value(count, s)
    binomial = np.sqrt(p * (1 - p) / toys.effective_size(s))
    assert result.belt.p_value(s, fc=True) == pytest.approx(p, abs=4 * binomial)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["exponential", "one-sided up", "gamma"])
def test_a_five_sigma_threshold_for_data_without_an_excess(case):
    exact = OneBin(case)
    result = exact.interval(exact.background, discovery_sigma=5, seed=1, ntoys=40_000)
    # The threshold lies between the largest count that is no discovery, and the next.
    below, above = exact.ratios(0)[exact.count_at(5) + np.array([-1, 0])]
    # One rare, heavy toy can make the error large, so the tolerance stops at a tenth of a σ.
    tolerance = min(4 * result.discovery_threshold_error, 5.1**2 - 5**2)
    assert below - tolerance < result.discovery_threshold < above + tolerance


@pytest.mark.slow
@pytest.mark.parametrize("construction", ["hybrid", "conservative"])
def test_a_linear_gaussian_model_gives_the_gaussian_interval(construction):
    # The systematic is ten times the statistical error, and the auxiliary datum is not nominal.
    shift = {"hi_data": [1e8 + 1e5], "lo_data": [1e8 - 1e5]}
    model = model_of([1e5], [1e8], [{"name": "a", "type": "histosys", "data": shift}])
    options = {"par_bounds": [(-50, 50), (0, 100)], "construction": construction, "seed": 1}
    result = mfc.interval([1e8 + 4.2e5, 0.3], model, discovery_sigma=3.5, **options)
    exact = mfc.gaussian(3.9, np.hypot(1, 0.1), discovery_sigma=3.5)
    if construction == "conservative":
        assert len(solution_of(result.belt).ensembles) == 3
    assert result.significance == pytest.approx(exact.significance, abs=0.05)
    assert result.discovery_threshold == pytest.approx(3.5**2, rel=0.03)
    assert result.upper == pytest.approx(exact.upper, abs=min(4 * result.upper_error, 0.1) + 0.01)


def test_conservative_takes_the_highest_threshold_and_what_any_ensemble_accepts():
    data, model = one_sided()
    options = {"toys": mfc.throw_toys(data, model, construction="conservative", seed=1)}
    profile, hybrid = (
        mfc.interval(data, model, construction=c, **options) for c in ("profile", "hybrid")
    )
    both = mfc.interval(data, model, construction="conservative", **options)
    assert both.construction == "conservative"
    assert both.ntoys == len(options["toys"]) == profile.ntoys + hybrid.ntoys
    assert both.p0 == max(profile.p0, hybrid.p0)
    assert (
        both.discovery_threshold == hybrid.discovery_threshold > 1.3 * profile.discovery_threshold
    )
    s = np.linspace(0.1, 1.5, 8) * both.fc["upper"]
    apart = [result.belt.p_value(s, fc=True) for result in (profile, hybrid)]
    assert both.belt.p_value(s, fc=True) == pytest.approx(np.max(apart, axis=0), abs=1e-3)
    inside = (both.belt.lower_edge(s) <= both.belt.observed(s)) & (
        both.belt.observed(s) <= both.belt.upper_edge(s)
    )
    assert (inside == (s < both.upper)).all()
    assert "conservative construction" in repr(both)


def test_without_constraints_all_constructions_are_one():
    model = model_of([1.0], [3.0])
    profile, hybrid = (
        mfc.interval([5], model, construction=c, **QUICK) for c in ("profile", "hybrid")
    )
    assert hybrid.to_dict() == profile.to_dict() | {"construction": "hybrid"}


def test_draws_follow_the_truncated_densities():
    terms = Constraints(
        indices=np.arange(3),
        centre=np.array([0.5, -9.0, 1.0]),
        sigma=np.array([1.0, 1.0, 1.5]),
        tau=np.array([0.0, 0.0, 0.8]),
        lower=np.array([0.0, 0.0, 1e-10]),
        upper=np.array([1.5, np.inf, 3.0]),
    )
    values, full = terms.draw(np.random.default_rng(1), 4000), gamma(1.8, scale=1 / 0.8)
    expected = [
        truncnorm(-0.5, 1, 0.5).cdf,
        truncnorm(9, np.inf, -9).cdf,
        lambda x: full.cdf(x) / full.cdf(3),
    ]
    for column, cdf in zip(values.T, expected, strict=True):
        assert kstest(column, cdf).pvalue > 0.001


@pytest.mark.slow
@settings(max_examples=8)
@given(seeds)
def test_hybrid_toys_follow_their_own_density(seed):
    pdf = generated_model(seed)
    problem = problem_of(pdf.expected_data(pdf.config.suggested_init()), pdf)
    grid = build_grid(problem, 8, reweight=True)
    model, rng = samplers_for(problem, "hybrid")[0].model(grid), np.random.default_rng(seed)
    points = grid.points[grid.node_near(np.array([0.5, 1.5]))]
    density = np.vstack([model.log_density(model.sample(rng, it, 1500), points) for it in points])
    assert calibration_pull(density[:, 1] - density[:, 0], np.arange(3000) >= 1500) < 4.5


def share_that_miss(fitter, thorough, toys, grid):
    """The share of toys whose R(s0) is well above that from many starting points."""
    where = (toys, grid.knots, grid.poi_range)
    return np.mean(fitter.profile(*where).ratio[:, 0] > thorough.refit(*where).ratio[:, 0] + 0.1)


def test_a_minimum_that_needs_two_parameters_is_learnt():
    # A tiny sample can explain an excess only if its normsys and its factor both rise.
    steep = {"name": "a", "type": "normsys", "data": {"hi": 10.0, "lo": 0.1}}
    loose = {"name": "g", "type": "shapesys", "data": [0.12]}
    spec = model_of([6.0], [50.0]).spec
    rare = {"name": "rare", "data": [0.03], "modifiers": [steep, loose]}
    spec["channels"][0]["samples"].append(rare)
    pdf = pyhf.Model(spec, poi_name="mu")
    problem = problem_of([50, *pdf.config.auxdata], pdf)
    grid, model = build_grid(problem, 8, reweight=True), hybrid_model(problem)
    point, rng = grid.points[grid.node_near(3.5)], np.random.default_rng(1)
    trials, toys = (model.sample(rng, point, 200) for _ in range(2))
    learnt = model.learn_minima(trials, grid.knots, grid.poi_range)
    assert share_that_miss(model, model, toys, grid) > 0.03
    assert share_that_miss(learnt, model, toys, grid) == 0


def test_hybrid_toys_of_a_published_workspace_reach_their_lowest_minimum(public_data):
    files = {"patchset": str(public_data / "atlas_3l_erjr/patchset.json"), "name": "ERJR_500p0_0p0"}
    loaded = load_workspace(str(public_data / "atlas_3l_erjr/BkgOnly.json"), **files)
    problem = problem_of(loaded.data, loaded.model)
    grid, (sampler,) = build_grid(problem, 8, reweight=True), samplers_for(problem, "hybrid")
    plain, learnt = sampler.model(grid), sampler.model(grid, grid.knots)
    toys = plain.sample(np.random.default_rng(1), grid.points[grid.node_near(3.0)], 100)
    assert share_that_miss(plain, plain, toys, grid) > 0.3
    assert share_that_miss(learnt, plain, toys, grid) <= 0.01


def flat(x):
    return np.ones_like(x)


@pytest.mark.slow
def test_an_unbinned_model_of_equal_shapes_is_one_bin():
    model = mfc.UnbinnedModel(
        mfc.Component(flat, 1), mfc.Component(flat, 10, uncertainty=2), range=(0, 1)
    )
    exact = OneBin("linear")
    result = mfc.interval(np.linspace(0.1, 0.9, 19), model, construction="hybrid", seed=1)
    assert result.p0 == pytest.approx(exact.tail[19], rel=0.1)
    assert agree(result, exact.interval(19, seed=2))


def two_backgrounds(x, s, b, c):
    return (s + b + c) * x


def correlated(**options):
    constraint = NormalConstraint(["b", "c"], [6, 4], [[1.0, 0.5], [0.5, 2.0]])
    limits = {"b": (0, None), "c": (-10, None)}
    return mfc.MinuitModel.binned(
        two_backgrounds,
        [0, 1],
        init={"b": 6, "c": 4},
        limits=limits,
        constraints=constraint,
        **options,
    )


def test_correlated_and_fixed_parameters_of_an_iminuit_model():
    terms = correlated().constraints(correlated().prepare([12]))
    values = terms.draw(np.random.default_rng(1), 20_000)
    assert np.cov(values.T) == pytest.approx(np.array([[1, 0.5], [0.5, 2]]), abs=4 * 2 / 100)
    model = mfc.MinuitModel.binned(
        two_backgrounds,
        [0, 1],
        init={"b": 6, "c": 6},
        fixed="c",
        constraints=NormalConstraint(["b", "c"], [6, 4], [[1.0, 0.5], [0.5, 2.0]]),
    )
    given_c = model.constraints(model.prepare([12]))
    assert [*given_c.centre, *given_c.sigma**2] == pytest.approx([6.5, 0.875])


@pytest.mark.slow
def test_an_iminuit_model_agrees_with_the_same_workspace():
    # The sum of the two backgrounds is 10 ± 2.
    result = mfc.interval([17], correlated(), construction="hybrid", seed=1, ntoys=1000)
    assert agree(result, OneBin("linear").interval(17, seed=2))


def test_a_model_that_hides_its_constraints_is_refused():
    model = mfc.MinuitModel(
        lambda d: lambda s, b: (d[0] - s - b) ** 2 + (d[1] - b) ** 2,
        lambda rng, p: rng.normal([p["s"] + p["b"], p["b"]]),
        init={"b": 0},
    )
    for call in [
        lambda: mfc.interval([1, 0], model, construction="conservative"),
        lambda: mfc.coverage([1, 0], model, ensemble="hybrid"),
        lambda: mfc.coverage([1, 0], model, construction="hybrid", rebuild=True),
    ]:
        with pytest.raises(mfc.InputError, match="does not say which terms"):
            call()
    assert mfc.interval([1, 0, 0], Channel(0), construction="hybrid", **QUICK).upper > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"construction": "bayes"}, "'profile' or 'hybrid' or 'conservative'"),
        ({"construction": "hybrid", "method": "asymptotic"}, "Leave out one of the two"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.interval(*load("two_bin"), **options)


@pytest.mark.slow
def test_toys_without_reweighting_agree():
    options = {"construction": "hybrid", "discovery_sigma": 2, "seed": 1, "ntoys": 20_000}
    plain, weighted = (
        mfc.interval(*load("example"), reweight=it, **options) for it in (False, True)
    )
    assert agree(plain, weighted)


def test_a_toy_file_gains_the_ensembles_that_it_lacks(tmp_path):
    path, inputs = tmp_path / "toys.npz", load("example")
    profile = mfc.interval(*inputs, toys=path, **QUICK)
    assert json.loads(np.load(path)["header"].tobytes())["version"] == 1
    options = {"construction": "conservative", "ntoys": 6000}
    both = mfc.interval(*inputs, toys=path, **options)
    assert len(mfc.load_toys(path)) == both.ntoys == 6000
    assert mfc.interval(*inputs, toys=path, **options) == both
    assert mfc.interval(*inputs, toys=path, ntoys=3000) == profile


def test_a_version_2_file_opens_whole():
    toys, (data, model) = mfc.load_toys(DATA / "toys_format_2.npz"), load("two_bin_low_count")
    data[2] += 2
    result = mfc.interval(data, model, construction="conservative", toys=toys, ntoys=900)
    assert (len(toys), result.ntoys, result.seed) == (900, 900, 1)
    assert [result.upper, result.p0] == pytest.approx([3.3425, 0.079671], rel=1e-3)


@pytest.mark.slow
def test_jobs_merge_ensemble_by_ensemble():
    inputs, options = load("example"), {"construction": "conservative"}
    jobs = [mfc.throw_toys(*inputs, seed=seed, ntoys=4000, **options) for seed in (1, 2)]
    merged = mfc.interval(*inputs, toys=mfc.merge_toys(jobs), ntoys=8000, **options)
    assert merged.ntoys == 8000
    assert merged == mfc.interval(*inputs, toys=mfc.merge_toys(jobs[::-1]), ntoys=8000, **options)
    assert agree(merged, mfc.interval(*inputs, seed=3, ntoys=8000, **options))
    assert len(mfc.merge_toys([*jobs, mfc.throw_toys(*inputs, seed=3, ntoys=500)])) == 8500


@pytest.mark.slow
@pytest.mark.parametrize("calls", [5, 25, 45])
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch, calls):
    inputs, path = load("example"), tmp_path / "toys.npz"
    options = {"construction": "conservative", "jobs": 1, **QUICK}
    throw, countdown = ToyGenerator.__call__, iter(range(calls, -1000, -1))

    def interrupted(self, batch):
        if next(countdown) == 0:
            raise KeyboardInterrupt
        return throw(self, batch)

    unbroken = mfc.interval(*inputs, **options)
    monkeypatch.setattr(ToyGenerator, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mfc.interval(*inputs, toys=path, **options)
    assert mfc.interval(*inputs, toys=path, **options) == unbroken


@pytest.mark.slow
def test_a_higher_threshold_extends_every_ensemble(tmp_path):
    inputs, options = load("example"), {"construction": "conservative", "toys": tmp_path / "t.npz"}
    before = mfc.interval(*inputs, seed=1, **options)
    high = mfc.interval(*inputs, discovery_sigma=7, **options)
    assert high.discovery_threshold == pytest.approx(49, rel=0.05)
    assert agree(mfc.interval(*inputs, **options), before)


@pytest.mark.slow
def test_the_result_does_not_depend_on_where_toys_are_thrown():
    inputs, options = one_sided(), {"construction": "conservative", **QUICK}
    alone = mfc.interval(*inputs, jobs=1, **options)
    assert mfc.interval(*inputs, jobs=3, **options) == alone
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        assert mfc.interval(*inputs, executor=executor, **options) == alone


@pytest.mark.slow
def test_the_command_and_the_calculator():
    data, model = load("example")
    result = mfc.interval(data, model, construction="conservative", envelope=False, **QUICK)
    flags = ["--construction", "conservative", "--no-envelope", "--seed", "1", "--ntoys", "3000"]
    printed = json.loads(CliRunner().invoke(main, ["interval", str(EXAMPLE), *flags]).stdout)
    assert printed | {"inputs": None} == result.to_dict()
    mfc.register()
    options = {"calctype": "mfc", "construction": "conservative", "envelope": False, **QUICK}
    p, band = pyhf.infer.hypotest(
        result.expected_upper[3], data, model, return_expected_set=True, **options
    )
    assert p == result.belt.p_value(result.expected_upper[3])
    assert band[3] == pytest.approx(0.1, abs=0.005)


def separate_channels(case):
    """Three hypotheses, each a signal in its own bin, whose background has its own systematic."""
    background, modifier = CASES[case]
    strength = {"name": "mu", "type": "normfactor", "data": None}

    def model(place):
        channels = [
            {
                "name": f"c{k}",
                "samples": [
                    {
                        "name": "other",
                        "data": [background],
                        "modifiers": [{"name": f"a{k}", **modifier}],
                    }
                ],
            }
            for k in range(3)
        ]
        channels[place]["samples"].append(
            {"name": "signal", "data": [1.0], "modifiers": [strength]}
        )
        return pyhf.Model({"channels": channels}, poi_name="mu")

    return [model(place) for place in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("construction", ["hybrid", "conservative"])
def test_the_global_p_value_of_independent_channels(construction):
    exact = OneBin("one-sided up")
    count = exact.count_at(2.7)
    options = {"construction": construction, "look_elsewhere": "threshold", "discovery_sigma": 2}
    scan = mfc.scan(
        [100, count, 95], separate_channels("one-sided up"), seed=1, global_ntoys=60_000, **options
    )
    found, local = scan.look_elsewhere, exact.tail[count]
    assert scan.points[1].result.construction == construction
    # The same count in another channel ties with the data, and the toys' noise decides on which
    # side it falls. So the probability of that count is an error that more toys do not reduce.
    assert found.p0_error < np.hypot(0.06 * found.p0, exact.tail[count] - exact.tail[count + 1])
    assert found.p0 == pytest.approx(1 - (1 - local) ** 3, abs=4 * found.p0_error)
    # Counts are discrete, so the threshold lies between two of them.
    last = np.argmax(1 - (1 - exact.tail) ** 3 <= norm.sf(2))
    assert exact.tail[last + 1] < found.local_threshold < exact.tail[last - 2]


@pytest.mark.slow
def test_the_global_p_value_of_one_unbinned_hypothesis_twice_is_the_local_one():
    models = [
        mfc.UnbinnedModel(
            mfc.Component(flat, rate), mfc.Component(flat, 10, uncertainty=2), range=(0, 1)
        )
        for rate in (1, 2)
    ]
    scan = mfc.scan(
        np.linspace(0.1, 0.9, 21), models, construction="hybrid", look_elsewhere="report", seed=1
    )
    found = scan.look_elsewhere
    assert found.p0_error < 0.1 * found.p0
    assert found.p0 == pytest.approx(OneBin("linear").tail[21], abs=4 * found.p0_error)


def with_systematics(count, up, down, signal=10.0):
    modifiers = [{"name": f"a{k}", **histosys(up, down)} for k in range(count)]
    return model_of([signal], [100.0], modifiers)


@pytest.mark.slow
def test_stated_bounds_truncate_the_draws_without_biasing_the_far_tail():
    values = np.linspace(-1, 1, 201)
    density = norm.pdf(values) * np.r_[0.5, np.ones(199), 0.5]
    total = np.convolve(np.convolve(density, density), density)
    exact = poisson.sf(159, 100 + 5 * np.linspace(-3, 3, 601)) @ total / total.sum()
    options = {"par_bounds": [(-1, 1)] * 3 + [(0, 100)], "construction": "hybrid", "seed": 1}
    result = mfc.interval(
        [160, 0, 0, 0], with_systematics(3, 105, 95), discovery_sigma=5, **options
    )
    error = (
        effective_size(solution_of(result.belt).ensemble.null_tail(result.belt.observed(0))) ** -0.5
    )
    assert result.p0 == pytest.approx(exact, rel=min(4 * error, 0.3))


def test_default_bounds_do_not_cut_a_gaussian_tail_and_are_named_on_a_gamma():
    dominant = model_of([1000.0], [1e4], [{"name": "a", **histosys(11_000, 9_000)}])
    result = mfc.interval([14_970, 0], dominant, construction="hybrid", discovery_sigma=5, seed=1)
    assert result.significance == pytest.approx(4970 / np.hypot(1000, 122), abs=0.05)
    wide = model_of([3.0], [1.0], [{"name": "g", "type": "shapesys", "data": [2.0]}])
    warnings = mfc.interval([8, 0.25], wide, construction="hybrid", **QUICK).warnings
    assert any("cuts off up to 12 % of the constraint of 'g[0]'" in text for text in warnings)


def test_equal_variations_neither_hold_a_fit_at_zero_nor_derail_the_grid():
    model, data = with_systematics(3, 115, 115, signal=20.0), [200, 0, 0, 0]
    assert mfc.signed_ratio(0, [data], model) == pytest.approx(
        [mfc.signed_ratio(0, data, model)], abs=1e-3
    )
    problem = problem_of(data, model)
    grid = build_grid(problem, 8, reweight=True)
    assert grid.nodes[-1] > grid.observed.best_fit == pytest.approx(5, abs=1e-3)
    alphas = np.delete(grid.points, model.config.poi_index, axis=1)
    assert (alphas.round(1) * alphas[0] >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("down", [113, 115])
def test_the_global_p_value_of_one_hypothesis_twice_is_the_local_one(down):
    models = [with_systematics(1, 115, down, signal) for signal in (10.0, 20.0)]
    options = {"construction": "hybrid", "look_elsewhere": "report", "seed": 1, "ntoys": 40_000}
    found = mfc.scan([180], models, global_ntoys=20_000, **options).look_elsewhere
    assert found.p0_error < 0.1 * found.p0
    # The local p0 has an error of about the same size.
    assert found.p0 == pytest.approx(found.local_p0, abs=4 * np.sqrt(2) * found.p0_error)


def test_toys_of_different_ensembles_may_share_a_seed():
    jobs = [
        mfc.throw_toys(*load("two_bin"), construction=c, seed=1, ntoys=200)
        for c in ("profile", "hybrid")
    ]
    assert len(mfc.merge_toys(jobs)) == 400
