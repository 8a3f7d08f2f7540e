"""The look-elsewhere effect, against closed forms."""

import numpy as np
import pyhf
import pytest
from scan_models import QUICK, Channel, channels, signal_patch, workspace
from scipy.stats import norm, poisson

import pyhf_mfc as mfc
from pyhf_mfc.construction.method import discovery_p
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.models.problem import build_problem
from pyhf_mfc.studies.look_elsewhere.shared_bins import SharedBins
from pyhf_mfc.studies.look_elsewhere.shared_data import Member
from pyhf_mfc.studies.look_elsewhere.smallest_p import LocalTest

REPORT = QUICK | {"look_elsewhere": "report", "global_ntoys": 4000}
THRESHOLD = REPORT | {"look_elsewhere": "threshold"}

# A measured p-value must be as precise as a binomial count with this many toys in its tail, which
# is 3.5 %. It may be off by four of its errors, so one that is 15 % off always fails.
TOYS_IN_TAIL = 800


def with_toys(count):
    return {"ntoys": count, "global_ntoys": count}


def assert_measures(value, error, expected):
    assert error < expected / np.sqrt(TOYS_IN_TAIL)
    assert abs(value - expected) < 4 * error


def in_each_bin(count):
    return [signal_patch(row) for row in np.eye(count).tolist()]


@pytest.mark.parametrize(
    ("excess", "reweight", "count"),
    [
        (1.5, True, 12_000),
        pytest.param(1.5, False, 100_000, marks=pytest.mark.slow),
        pytest.param(5.5, True, 100_000, marks=pytest.mark.slow),
    ],
)
def test_independent_channels_multiply_the_p_value(excess, reweight, count):
    options = REPORT | with_toys(count) | {"reweight": reweight, "discovery_sigma": 1.7}
    found = mfc.scan(np.array([0.3, excess, -1]), channels(), **options).look_elsewhere
    assert (found.name, found.p0_bound, found.local_threshold) == ("#1", None, None)
    assert_measures(found.p0, found.p0_error, 1 - norm.cdf(excess) ** 3)
    assert found.significance == pytest.approx(norm.isf(found.p0))


@pytest.mark.slow
def test_copies_of_one_hypothesis_cost_nothing():
    found = mfc.scan(
        np.array([3.0, 0, 0]), [Channel(0)] * 3, **REPORT | with_toys(40_000)
    ).look_elsewhere
    assert_measures(found.p0, found.p0_error, norm.sf(3))


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "count"), [(2, 40_000), (5, 60_000)])
def test_the_global_threshold_turns_a_local_discovery_into_a_limit(sigma, count):
    local = 1 - norm.cdf(sigma) ** (1 / 3)
    data = np.array([(sigma + norm.isf(local)) / 2, norm.isf(local) + 0.5, 0.5])
    scan = mfc.scan(data, channels(), discovery_sigma=sigma, **THRESHOLD | with_toys(count))
    found = scan.look_elsewhere
    assert_measures(found.local_threshold, found.local_threshold_error, local)
    assert scan.points[0].result.significance > sigma
    assert [point.result.two_sided for point in scan.points] == [False, True, False]
    assert scan.discovery_sigma == sigma
    assert scan.points[2].result.discovery_sigma == pytest.approx(norm.isf(found.local_threshold))


@pytest.mark.slow
def test_counts_tie_with_the_observed_one():
    background, observed = np.array([0.5, 3.0, 8.0]), [1, 10, 9]
    scan = mfc.scan(
        workspace(background.tolist(), observed), in_each_bin(3), **THRESHOLD | with_toys(40_000)
    )
    tails = poisson.sf(np.arange(40)[:, None] - 1, background)

    def rate(local):
        return 1 - np.prod(1 - np.where(tails <= local * (1 + 1e-9), tails, 0).max(axis=0))

    found = scan.look_elsewhere
    assert_measures(found.p0, found.p0_error, rate(poisson.sf(9, 3.0)))
    assert norm.sf(3) / 3 < rate(found.local_threshold) <= norm.sf(3)


def test_the_sort_gives_the_constructions_own_p0():
    model = pyhf.Workspace(workspace([3.0], [6])).model(patches=in_each_bin(1))
    toys = solution_of(mfc.interval([6], model, **QUICK).belt).ensemble
    at_null = toys.at(np.zeros(1))
    ratio = np.array([mfc.signed_ratio(0, [count], model) for count in range(4, 14)])
    assert LocalTest(at_null, ratio).p0() == pytest.approx(discovery_p(at_null, ratio[None])[0])


def modifier(name, kind, data):
    return {"name": name, "type": kind, "data": data}


UNCERTAIN = workspace([30.0, 30.0], [52, 33], [modifier("stat", "staterror", [3.0, 3.0])])
DIFFERENT_CONSTRAINTS = {
    "first": signal_patch(
        [10.0, 0.0],
        modifier("stat", "staterror", [5.0, 0.0]),
        modifier("a", "normsys", {"hi": 1.1, "lo": 0.9}),
    ),
    "second": signal_patch([0.0, 10.0], modifier("own", "shapesys", [0.0, 2.0])),
}


@pytest.mark.slow
def test_patches_may_add_parameters_and_change_widths():
    scan = mfc.scan(UNCERTAIN, DIFFERENT_CONSTRAINTS, **REPORT | with_toys(40_000))
    found = scan.look_elsewhere
    assert_measures(found.p0, found.p0_error, 1 - (1 - found.local_p0) ** 2)


def test_each_model_sees_weighted_auxiliary_data_of_its_own_width():
    members = []
    for name, patch in DIFFERENT_CONSTRAINTS.items():
        model = pyhf.Workspace(UNCERTAIN).model(patches=[patch])
        problem = build_problem([52, 33, *model.config.auxdata], model, (0, np.inf), {})
        members.append(Member(name, problem, problem.fit(0), (problem.fit(1),)))
    size = 30_000
    log_ratio, views = SharedBins(members, members[0]).draw(
        np.random.default_rng(1), np.full(3, size)
    )
    weight = 3 / (1 + np.exp(log_ratio).sum(axis=1))
    for member, toys in zip(members, views, strict=True):
        point = member.background_of(members[0])
        own = member.model.sample(np.random.default_rng(2), point, size)
        # No weight is over 3, so the weighted toys are at least as good as the plain ones.
        error = own.std(axis=0) * np.sqrt(2 / size) + 1e-9
        mean = np.average(toys, axis=0, weights=weight)
        spread = np.sqrt(np.average((toys - mean) ** 2, axis=0, weights=weight))
        assert (np.abs(mean - own.mean(axis=0)) < 4 * error).all()
        assert (np.abs(spread - own.std(axis=0)) < 4 * error).all()


def test_no_excess_has_a_global_p_value_of_one():
    found = mfc.scan(np.array([-0.5, -0.1]), channels(2), **REPORT).look_elsewhere
    assert (found.p0, found.p0_error, found.significance) == (1, 0, 0)


@pytest.mark.parametrize(
    ("excess", "options"),
    [(25, THRESHOLD | with_toys(16_000)), (3.6, REPORT | {"reweight": False})],
)
def test_an_excess_beyond_the_toys_gives_a_bound_and_no_value(excess, options):
    scan = mfc.scan(np.array([excess, 0]), channels(2), discovery_sigma=2, **options)
    found = scan.look_elsewhere
    assert (found.p0, found.p0_error, found.significance) == (None, None, None)
    assert found.p0_bound == 2 * found.local_p0 > 0
    assert "a bound only" in repr(scan)
    if found.local_threshold:
        assert_measures(found.local_threshold, found.local_threshold_error, 1 - norm.cdf(2) ** 0.5)


def test_events_that_the_background_cannot_give_are_a_bound():
    scan = mfc.scan(workspace([0.0, 5.0], [2, 5]), in_each_bin(2)[:1], **REPORT)
    assert (scan.look_elsewhere.p0, scan.look_elsewhere.p0_bound) == (None, 1e-300)


def test_a_threshold_that_too_few_toys_fix_is_an_error():
    with pytest.raises(mfc.ComputationError, match="Raise global_ntoys"):
        mfc.scan(np.zeros(2), channels(2), discovery_sigma=5, **THRESHOLD | {"global_ntoys": 100})


class Fragile(Channel):
    """Its fits fail for an excess in another channel, which only the global toys have."""

    def profile(self, datasets, knots, poi_range):
        fits = super().profile(datasets, knots, poi_range)
        return fits._replace(failed=np.asarray(datasets)[:, 1] > 4)

    refit = profile


def test_failing_global_toys_leave_the_intervals_and_a_bound():
    scan = mfc.scan(np.array([2.0, 0, 0]), [Fragile(0), Channel(1)], **REPORT)
    assert scan.look_elsewhere.p0 is None
    assert "Under '#0', the fits of" in scan.warnings[0]
    assert all(point.result for point in scan.points)


def replaced(path, value):
    return [*signal_patch([1.0, 1.0]), {"op": "replace", "path": path, "value": value}]


def with_auxiliary_datum(value):
    model = pyhf.simplemodels.correlated_background([3], [9], [10], [8])
    return [9, value], model


@pytest.mark.parametrize(
    ("data", "hypotheses", "cause"),
    [
        (
            UNCERTAIN,
            [signal_patch([1.0, 0.0]), replaced("/observations/0/data/1", 34)],
            "different observed counts in bin 2",
        ),
        (
            UNCERTAIN,
            [signal_patch([1.0, 0.0]), replaced("/channels/0/samples/0/data/1", 31.0)],
            "different backgrounds",
        ),
        (None, [with_auxiliary_datum(0), with_auxiliary_datum(1)], "different auxiliary data"),
        (None, [with_auxiliary_datum(0), (np.zeros(3), Channel(0))], "different kinds"),
        (None, [(np.zeros(3), Channel(0)), (np.ones(3), Channel(1))], "different observed data"),
        (np.zeros(3), [Channel(0), Channel(1, background=0.01)], "different background-only"),
    ],
)
def test_hypotheses_that_do_not_share_their_data_are_refused(data, hypotheses, cause, tmp_path):
    with pytest.raises(mfc.InputError, match=cause):
        mfc.scan(data, hypotheses, toys=tmp_path, **REPORT)
    assert not list(tmp_path.glob("*.npz"))


@pytest.mark.slow
def test_two_distant_lines_are_independent():
    energies = (
        mfc.simplemodels.line_search(60).sample(np.random.default_rng(1), [12.0], 1)[0].events
    )
    family, options = mfc.simplemodels.line_search, REPORT | with_toys(20_000)
    found = mfc.scan(energies, family, values={"mass": [5, 60]}, **options).look_elsewhere
    assert found.name == "mass=60"
    assert_measures(found.p0, found.p0_error, 1 - (1 - found.local_p0) ** 2)
