"""alea models give alea's likelihood, and toys that follow it."""

import json
import pickle

import alea_models as models
import numpy as np
import pytest
from alea_models import EVENTS, POINT, Search, log_likelihood
from click.testing import CliRunner
from clusters import ANY_PORT
from hypothesis import given
from hypothesis import strategies as st

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.models.alea import likelihood

# ln L at POINT from alea 0.3.5, for each change of the model.
FROM_ALEA = {
    id: -9.067597292,
    models.as_binned: -11.224111996,
    models.with_two_runs: -15.953752055,
    models.scaled: -28.209579827,
    models.sliced: -4.560849743,
    models.summed: -2.956342442,
    models.logarithmic: -16.332968189,
    models.conditional: -9.556302931,
    models.with_an_outlier: -35.350251789,
    models.with_many_bins: -11.966180172,
}
# alea's ln L of XENONnT's data at the nominal values, at OFF_ANCHORS and at the best fit.
XENONNT = {
    3: [-85.549448, -87.929389, -85.0427],
    6: [-86.289424, -89.166240, -85.4489],
    12: [-114.725721, -164.600385, -85.4489],
}
OFF_ANCHORS = [0.9, 2.5, 1.02, 1.1, 0.95, 0.5, 1.3, 0.4, -1.3]


@pytest.fixture
def search(tmp_path):
    return Search(tmp_path)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return Search(tmp_path_factory.mktemp("alea")).read()


def run(search, *arguments):
    table = search.folder / "events.csv"
    np.savetxt(table, EVENTS, delimiter=",", header="a,b", comments="")
    words = ["alea", search.write(), "--data", f"run={table}", *arguments]
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def light_wimp(folder, mass):
    folder = folder / "xenonnt_light_wimp"
    events = {"SR0": folder / "sr0.csv", "SR1": folder / "sr1.csv"}
    return mfc.read_alea(folder / "model.yaml", events, {"wimp_mass": mass})


@pytest.mark.parametrize("change", FROM_ALEA, ids=lambda change: change.__name__)
def test_the_likelihood_is_aleas(search, change):
    change(search)
    data, model = mfc.read_alea(search.write(), models.events_for(search))
    assert log_likelihood(data, model, days=0.6) == pytest.approx(FROM_ALEA[change], abs=1e-8)


@pytest.mark.parametrize("is_binned", [False, True])
def test_many_toys_at_once_have_the_likelihood_of_each_alone(search, is_binned):
    if is_binned:
        models.as_binned(search)
    _, model = search.read()
    rng = np.random.default_rng(1)
    low, high = np.transpose(model.traits.bounds)
    points = rng.uniform(low, np.minimum(high, 2), (4, len(low)))
    # Without any source, events are impossible in a binned term and outliers in an unbinned one.
    points[0] = low
    toys = model.sample(rng, points[1], 5)
    alone = [[-model.likelihood.cost(toy)(*at) / 2 for at in points[1:].tolist()] for toy in toys]
    together = model.log_density(toys, points)
    assert together[:, 1:] == pytest.approx(np.array(alone), abs=1e-10)
    assert together[0, 0] == pytest.approx(model.log_density(toys[:1], points[:1])[0, 0])
    assert np.isinf(together[0, 0]) == is_binned


def test_xenonnts_likelihood_is_aleas(public_data):
    data, model = light_wimp(public_data, 6)
    found = log_likelihood(data, model, **dict(zip(model.parameters, OFF_ANCHORS, strict=True)))
    assert found == pytest.approx(XENONNT[6][1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mass", [3, 12])
def test_xenonnts_compiled_likelihood_and_fit_are_aleas(public_data, mass):
    data, model = light_wimp(public_data, mass)
    points = np.array([[1] * 7 + [0, 0], OFF_ANCHORS, model.fit(data, (0, np.inf), None)])
    assert model.log_density([data], points)[0] == pytest.approx(XENONNT[mass], abs=1e-4)


def test_aleas_own_example(public_data):
    def along_the_band(size):
        steps = np.arange(size)
        cs1 = 5 + 90 * (steps + 0.5) / size
        return {"cs1": cs1, "cs2": (900 + 55 * cs1) * (0.7 + 0.6 * (steps * 0.618 % 1))}

    events = {"sr0": along_the_band(40), "sr1": along_the_band(400)}
    data, model = mfc.read_alea(public_data / "alea_example" / "model.yaml", events)
    points = [1.0, 1.0, 1.0, 0.0], [0.0, 1.1, 0.9, -1.4], [2.5, 0.8, 1.2, 2.0]
    found = [-model.likelihood.cost(data)(*point) / 2 for point in points]
    assert found == pytest.approx([-3449.667068, -3796.092504, -3597.419877], abs=1e-4)


@given(x=st.floats(-1, 2), y=st.floats(0, 0.8))
def test_totals_and_shapes_are_interpolated_one_by_one(plain, x, y):
    total, shape = 0, 0
    for i, across in enumerate((-1, 0, 2)):
        for along, share in (0, 1 - y), (1, y):
            weight = np.interp(x, (-1, 0, 2), np.eye(3)[i]) * share
            contents = models.templates()[f"er_{across}_{along:.1f}"].ravel()
            total, shape = (
                total + weight * contents.sum(),
                shape + weight * contents / contents.sum(),
            )
    [expected] = plain[1].likelihood.expected([0.0, 1.5, 1.0, x, y])
    assert expected == pytest.approx(2 * 1.5 * total * shape)


def test_a_fixed_shape_parameter_may_lie_between_anchors(search):
    search.parameters["x"] |= {"fittable": False, "uncertainty": "stats.norm()"}
    data, model = search.read(values={"x": POINT["x"]})
    assert "x" not in model.parameters
    assert log_likelihood(data, model) == pytest.approx(FROM_ALEA[id], abs=1e-8)


def test_listing_the_bins_with_events_changes_nothing(search, monkeypatch):
    monkeypatch.setattr(likelihood, "_MOST_BINS_IN_FULL", 0)
    models.with_an_outlier(search)
    data, model = search.read()
    assert data["bins"]["run"].tolist() == [0, 2, 4, 5]
    assert log_likelihood(data, model) == pytest.approx(FROM_ALEA[models.with_an_outlier], abs=1e-8)


def test_limits_join_those_of_the_fit_the_anchors_and_the_constraint(plain):
    bounds = (0, np.inf), (0, np.inf), (0.5, 1.5), (-1, 2), (0, 0.8)
    assert (plain[1].poi, plain[1].traits.bounds) == ("wimp_rate_multiplier", bounds)


def test_values_move_the_constraint_and_choose_among_conditions(search):
    models.conditional(search)
    with pytest.warns(mfc.MFCWarning, match="'er_rate_multiplier' is still fitted"):
        data, model = search.read(values={"mass": np.float64(20), "er_rate_multiplier": 3})
    terms = model.constraints(data)
    assert (terms.centre[:2], terms.sigma[:2]) == (pytest.approx([3, 1]), pytest.approx([0.3, 0.3]))
    [signal] = model.likelihood.expected([1.0, 0.0, 1.0, 0.0, 0.0])
    assert signal == pytest.approx(2 * search.templates["wimp_20"].ravel())


def test_measured_values_come_from_aleas_ancillary_data(search):
    search.parameters["x"]["uncertainty"] = "stats.norm(0.5, scale=2)"
    measured = np.rec.fromrecords([(2.2, 0.7, 9.0)], names="er_rate_multiplier,eff,x")
    with pytest.warns(mfc.MFCWarning, match="measured value of 'x' fluctuates"):
        data, model = mfc.read_alea(search.write(), {"run": EVENTS, "ancillary": measured})
    assert data["measured"].tolist() == [2.2, 0.7, 0.5]
    assert model.with_auxiliary(data, None)["measured"].tolist() == [2, 1, 0.5]


def test_toys_follow_the_likelihood_also_beyond_the_limits(plain):
    model, size = plain[1], 2000
    point = np.array([1.5, 1.8, 0.5, 0.7, 0.25])
    toys = model.sample(np.random.default_rng(1), point, size)
    [expected] = model.asimov(point)["counts"]
    pulls = (np.mean([toy["counts"][0] for toy in toys], axis=0) - expected) / np.sqrt(expected)
    assert np.abs(pulls).max() < 4 / np.sqrt(size)
    # The efficiency is at its limit, so clipping would move half of its measurements.
    pulls = (np.array([toy["measured"] for toy in toys]) - point[1:4]) / [0.2, 0.2, 1]
    assert np.abs(pulls.mean(axis=0)).max() < 4 / np.sqrt(size)
    assert pulls.std(axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * size))


@pytest.mark.parametrize("rate", [1.0, 100.0], ids=["few events", "more events than bins"])
def test_lists_of_events_follow_the_likelihood(search, rate):
    models.with_many_bins(search)
    search.templates["er_0_0.0"][::2] = 0
    model, point, size = search.read()[1], np.array([0, rate, 1, 0, 0]), 1000
    counts = np.zeros((size, 300))
    for row, toy in enumerate(model.sample(np.random.default_rng(1), point, size)):
        counts[row, toy["bins"]["run"]] = toy["counts"][0]
    [expected] = model.likelihood.expected(point)
    assert not counts[:, expected == 0].any()
    observed, expected = counts.sum(axis=0)[expected > 0], size * expected[expected > 0]
    assert ((observed - expected) ** 2 / expected).sum() == pytest.approx(150, abs=4 * np.sqrt(300))
    totals = counts.sum(axis=1)
    assert totals.var() == pytest.approx(totals.mean(), rel=4 * np.sqrt(2 / size))


def test_hybrid_toys_draw_a_uniform_parameter_uniformly(plain):
    data, model = plain
    terms = model.constraints(data)
    values = terms.draw(np.random.default_rng(1), 4000)[:, list(terms.indices).index(4)]
    counts, _ = np.histogram(values, 4, (0, 0.8))
    assert counts == pytest.approx(1000, abs=4 * np.sqrt(750))


def test_a_model_can_be_sent_to_a_worker(plain):
    data, model = pickle.loads(pickle.dumps(plain))
    assert log_likelihood(data, model) == pytest.approx(FROM_ALEA[id], abs=1e-8)


def test_other_data_and_negative_signals_are_refused(plain):
    with pytest.raises(mfc.InputError, match="cannot be negative"):
        plain[1].fit(plain[0], (-1.0, np.inf), None)
    with pytest.raises(mfc.InputError, match="those that read_alea returns"):
        mfc.interval(EVENTS, plain[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "mass"], "must have the form NAME=VALUE"),
        (["--set", "mass=10,"], "must have the form NAME=VALUE"),
        (["--set", "mass=10", "--set", "mass=20"], "twice"),
        (["--set", "mas=10"], "no such parameter. It has 'mass'"),
        (["--set", "mass=15"], "no template 'wimp_15'"),
        (["--set", "years=long"], "must be a finite number"),
        (["--data", "events.csv"], "must have the form TERM=FILE"),
        (["--data", "SR0=events.csv"], "has the terms 'run', but data are given for 'run', 'SR0'"),
        (["--csv", "out.csv"], "--csv is for a scan"),
        (["--poi", "eff"], "'eff' is no POI"),
        (["--output-file", "events.csv"], "is an input"),
        (["--output-file", "model.yaml"], "is an input"),
        (["--output-file", "all.h5"], "is an input"),
        (["--set", "mass=10,20", "--csv", "all.h5"], "templates"),
        (["--set", "mass=10,20", "--csv", "events.csv"], "is an input"),
        (["--template-path", "nowhere"], "not a folder"),
    ],
    ids=str,
)
def test_the_command_refuses(search, monkeypatch, arguments, message):
    monkeypatch.chdir(search.folder)
    done = run(search, *arguments)
    assert done.exit_code == 2
    assert message in done.stderr


@pytest.mark.slow
def test_one_bin_with_a_known_background_gives_the_exact_interval(search):
    for name in "er_rate_multiplier", "eff", "x", "y":
        search.parameters[name]["fittable"] = False
    search.edges = [0, 3], [0, 2]
    search.term["analysis_space"] = [{"a": [0, 3]}, {"b": [0, 2]}]
    search.templates = {"er_0_0.0": [[0.75]], "wimp_10": [[0.5]]}
    result = mfc.interval(*search.read(), ntoys=10_000, seed=1, jobs=1)
    exact = mfc.counting(len(EVENTS), 3)
    assert (result.upper, result.p0) == pytest.approx((exact.upper, exact.p0), rel=0.05)


@pytest.mark.slow
def test_all_constructions_apply_to_lists_of_events(search):
    models.with_many_bins(search)
    search.parameters["y"]["fittable"] = False
    data, model = search.read()
    results = {
        name: mfc.interval(data, model, construction=name, ntoys=500, seed=1, jobs=1)
        for name in ("profile", "hybrid", "conservative")
    }
    # Six events hardly feel constraints of 10 and 20 %, so the limits differ by their noise alone.
    for result in results.values():
        error = np.hypot(result.upper_error, results["profile"].upper_error)
        assert abs(result.upper - results["profile"].upper) <= 4 * error
        assert result.failed_toys == 0


@pytest.mark.slow
def test_dask_gives_the_same_interval(search):
    from distributed import Client

    data, model = search.read()
    expected = mfc.interval(data, model, ntoys=400, seed=1, jobs=1)
    with Client(n_workers=1, threads_per_worker=2, **ANY_PORT) as client:
        found = mfc.interval(data, model, ntoys=400, seed=1, executor=client)
    assert found.to_dict() == expected.to_dict()


@pytest.mark.slow
def test_signals_of_one_shape_have_no_look_elsewhere_effect(search):
    options = "--ntoys", 3000, "--look-elsewhere", "report", "--global-ntoys", 3000, "--seed", 1
    search.parameters["er_rate_multiplier"]["nominal_value"] = 0.5
    found = json.loads(run(search, "--set", "mass=10,20", *options).stdout)["look_elsewhere"]
    assert 0.005 < found["local_p0"] < 0.4
    assert found["p0"] == pytest.approx(found["local_p0"], abs=4 * found["p0_error"])


@pytest.mark.slow
def test_the_command_scans_over_the_mass(search):
    table = search.folder / "scan.csv"
    done = run(search, "--set", "mass=10,20,30", "--method", "asymptotic", "--csv", table)
    light, heavy, missing = json.loads(done.stdout)["points"]
    assert (done.exit_code, heavy["values"]) == (1, {"mass": 20})
    assert "no template 'wimp_30'" in missing["error"]
    # The heavier signal is the same but for a factor of 2.
    assert heavy["result"]["upper"] == pytest.approx(2 * light["result"]["upper"], rel=0.01)
    assert len(table.read_text().splitlines()) == 4
    single = json.loads(run(search, "--set", "mass=20", "--method", "asymptotic").stdout)
    assert single | {"inputs": None, "curves": None} == heavy["result"]


def as_one_count(search):
    """Leave a count of 2 x s + 2 events, which compiles quickly."""
    search.templates = {"er": np.full((2, 3), 1 / 12), "wimp_10": np.full((2, 3), 1 / 6)}
    search.er |= {"histname": "er", "parameters": ["er_rate_multiplier"], "named_parameters": []}
    for name in ("er_rate_multiplier", "eff"):
        search.parameters[name]["fittable"] = False


def test_the_command_follows_the_level_and_the_decimal_mark(search):
    as_one_count(search)
    search.document["confidence_level"] = 0.95
    (table := search.folder / "events.csv").write_text("a;b\n" + "2,500;1,100\n" * 7)
    words = ["alea", str(search.write()), "--method", "asymptotic", "--data", f"run={table}"]
    assert "--decimal" in CliRunner().invoke(main, words).stderr
    for flags, cl in ([], 0.95), (["--cl", "0.9"], 0.9):
        result = json.loads(CliRunner().invoke(main, [*words, "--decimal", ",", *flags]).stdout)
        assert (result["cl"], result["best_fit"]) == (cl, pytest.approx(2.5, abs=1e-3))


@pytest.mark.parametrize(("limits", "warns"), [([0, 1], True), ([3, 99], True), ([1, 99], False)])
def test_a_best_fit_beyond_the_limits_of_the_poi(search, limits, warns):
    as_one_count(search)
    search.parameters["wimp_rate_multiplier"]["fit_limits"] = limits
    result = mfc.interval(*search.read(), method="asymptotic")
    assert result.best_fit == pytest.approx(2, abs=1e-3)
    assert any("= 2 lies beyond its stated bounds" in it for it in result.warnings) == warns
