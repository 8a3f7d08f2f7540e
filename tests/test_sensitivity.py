"""What an experiment can expect before unblinding. validation/sensitivity.py has longer studies."""

import json
import math
from bisect import bisect_left

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit.cost import NormalConstraint
from scipy.special import ndtr, xlogy
from scipy.stats import poisson
from workspaces import MU, model_of

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.inference.options import Options
from pyhf_mfc.io.workspace.load import WorkspaceFiles
from pyhf_mfc.studies.sensitivity.truth import blind_problem

FREE = {"name": "b", "type": "normfactor", "data": None}
QUICK = ["--method", "asymptotic"]


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def agrees(value, reference, error):
    return np.all(np.abs(np.subtract(value, reference)) <= 3.5 * np.array(error) + 1e-9)


def regions(signal_counts=(9,), control_counts=(30,)):
    def background(events):
        errors = {"name": "stat", "type": "staterror", "data": [0.1 * events]}
        return {"name": "top", "data": [events], "modifiers": [FREE, errors][: 1 + (events < 10)]}

    signal = {"name": "signal", "data": [6.0], "modifiers": [MU]}
    return {
        "channels": [
            {"name": "SR", "samples": [signal, background(5.0)]},
            {"name": "CR", "samples": [background(20.0)]},
        ],
        "observations": [
            {"name": "SR", "data": list(signal_counts)},
            {"name": "CR", "data": list(control_counts)},
        ],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def without_inputs(done):
    return json.loads(done.stdout) | {"inputs": None}


@pytest.mark.parametrize(
    ("background", "signal", "sigmas", "median", "reach"),
    [(0.5, 3, 3, 2.187, 4.171), (1.2, 6, 5, 3.480, 9.469)],
)
def test_a_count_has_its_exact_sensitivity(background, signal, sigmas, median, reach):
    model = model_of([1.0], [background])
    study = mfc.sensitivity(model, signal=signal, discovery_sigma=sigmas, ntoys=4000, seed=1)
    assert agrees(study.median_significance, median, study.median_significance_error)
    assert agrees(study.discovery_signal, reach, study.discovery_signal_error)
    assert 0 < study.discovery_signal_error < 0.03 * reach
    assert study.belt.power(study.discovery_signal) == pytest.approx(0.5)
    exact = mfc.counting(0, background, discovery_sigma=sigmas)
    for ours, theirs in [(vars(study), vars(exact)), (study.fc, exact.fc), (study.cls, exact.cls)]:
        limit, error = ours["expected_upper"][2], ours["expected_upper_error"][2]
        assert agrees(limit, theirs["expected_upper"][2], error)
    assert study.warnings == []


def test_high_counts_give_the_asimov_formulae():
    # The background's error is three times the Poisson error, and Gaussian.
    shift = {"name": "rate", "type": "histosys", "data": {"hi_data": [10300], "lo_data": [9700]}}
    model, sigma = model_of([100.0], [1e4], [shift]), math.sqrt(1e4 + 300**2) / 100
    study = mfc.sensitivity(model, signal=6, construction="hybrid", ntoys=3000, seed=1)
    assert agrees(study.median_significance, 6 / sigma, study.median_significance_error)
    assert agrees(study.discovery_signal, 3 * sigma, study.discovery_signal_error)
    exact = mfc.gaussian(0, sigma)
    assert agrees(
        study.fc["expected_upper"], exact.fc["expected_upper"], study.fc["expected_upper_error"]
    )
    assert agrees(
        study.cls["expected_upper"][2], 1.645 * sigma, study.cls["expected_upper_error"][2]
    )
    assert agrees(
        study.nuisance_check["coverage"], 0.9, study.nuisance_check["coverage_error"] * 1.5
    )

    quick = mfc.sensitivity(model, signal=6, method="asymptotic")
    assert quick.median_significance == pytest.approx(6 / sigma, rel=5e-3)
    assert quick.discovery_signal == pytest.approx(3 * sigma, rel=5e-3)
    assert "asymptotic-only" in quick.warning_codes


def test_the_reach_on_a_free_background_is_found_half_the_time():
    model = model_of([1.0, 0.0], [1.0, 1.0], [FREE])
    study = mfc.sensitivity(model, truth={"b": 13.0}, ntoys=3000, seed=1)
    assert study.truth == {"b": 13.0}
    on, off = np.meshgrid(np.arange(150), np.arange(150))
    ratio = 2 * (xlogy(on, on) + xlogy(off, off) - xlogy(on + off, (on + off) / 2)) * (on > off)

    def probability(s, selected):
        return (poisson.pmf(on, 13 + s) * poisson.pmf(off, 13))[selected].sum()

    levels = np.unique(ratio)
    place = bisect_left(levels, True, key=lambda it: probability(0, ratio > it) < ndtr(-3))
    threshold = levels[place]
    low, high = study.discovery_signal + 3.5 * study.discovery_signal_error * np.array([-1, 1])
    assert probability(low, ratio > threshold) < 0.5 < probability(high, ratio > threshold)


class OnOff(mfc.Model):
    """A user's own model, without Asimov data: s + b with a width of 1, and b with one of 10."""

    poi, parameters = "s", ("s", "b")

    def sample(self, rng, params, size):
        return rng.normal([params[0] + params[1], params[1]], [1, 10], (size, 2))

    def log_density(self, datasets, points):
        (on, off), (s, b) = np.transpose(datasets)[..., None], points.T
        return -((on - s - b) ** 2 + (off - b) ** 2 / 100) / 2

    def fit(self, data, poi_range, start):
        s = np.clip(data[0] - data[1], *poi_range)
        return np.array([s, (100 * (data[0] - s) + data[1]) / 101])


def test_a_model_without_asimov_data_or_starting_values():
    with pytest.raises(mfc.InputError, match="truth must give a value for 'b'"):
        mfc.sensitivity(OnOff())
    study = mfc.sensitivity(OnOff(), truth={"b": 50}, signal=20, ntoys=1000, seed=1, jobs=1)
    sigma = math.sqrt(101)
    assert agrees(study.median_significance, 20 / sigma, study.median_significance_error)
    assert agrees(study.discovery_signal, 3 * sigma, study.discovery_signal_error)
    assert agrees(study.expected_upper[2], 1.645 * sigma, study.expected_upper_error[2])
    assert study.discovery_threshold_error < 1


def test_each_model_type_has_its_truth_and_the_auxiliary_data_that_go_with_it():
    binned = mfc.MinuitModel.binned(
        lambda x, s, b: s * x**2 + b * x,
        [0, 0.5, 1],
        init={"b": 9},
        limits={"b": (0, 99)},
        constraints=NormalConstraint("b", 10, 2),
    )
    flat = mfc.Component(np.ones_like, 9, uncertainty=2, name="b")
    unbinned = mfc.UnbinnedModel(mfc.Component(lambda x: x, 1), flat, range=(0, 1))
    _, both = mfc.combine({"x": ([4, 5], binned), "y": ([0.5], unbinned)})
    for model, truth, expected in [
        (unbinned, None, [9]),
        (both, {"x.b": 13, "y.b": 7}, [13, 7]),
    ]:
        problem = blind_problem(model, truth, Options(method="asymptotic"), None)
        assert problem.fit(0.0)[1:] == pytest.approx(expected, rel=1e-6)
        assert problem.model.constraints(problem.data).centre == pytest.approx(expected)


def test_numbers_beyond_the_toys_are_said_to_be_so():
    model = model_of([1.0], [100.0])
    study = mfc.sensitivity(model, signal=20, poi_max=20, power_constraint=0.5, ntoys=1000, seed=1)
    assert (study.discovery_signal, study.to_dict()["discovery_signal"]) == (math.inf, None)
    assert {"expected-beyond-belt", "option-ignored"} <= set(study.warning_codes)
    study = mfc.sensitivity(model, signal=1000, ntoys=1000, seed=1)
    assert study.median_significance == pytest.approx(math.sqrt(2 * (1100 * math.log(11) - 1000)))
    assert "p0-asymptotic" in study.warning_codes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"c": 1}}, "'c' is no nuisance parameter"),
        ({"truth": {"mu": 1}}, "'mu' is no nuisance parameter"),
        ({"truth": [1.0]}, "must be a dict"),
        ({"truth": {"b": math.nan}}, "finite"),
        ({"truth": {"b": -1}}, "keep it between 0 and inf"),
        ({"truth": {"b": 2}, "fixed_params": [True, False]}, "keep it fixed at 1"),
        ({"signal": -1}, "signal is -1, outside the range"),
        ({"method": "asymptotic", "toys": "toys.npz"}, "uses no toys"),
    ],
    ids=str,
)
def test_what_cannot_be_true_is_refused(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.sensitivity(model_of([1.0, 0.0], [3.0, 9.0], [FREE]), **options)


def test_blinded_counts_change_no_digit():
    flags = ["sensitivity", "-", "--unblind", "CR", "--ntoys", 600, "--seed", 1]
    first, second = (without_inputs(run(*flags, input=json.dumps(regions([n])))) for n in (0, 77))
    assert first == second
    assert first["truth"] == pytest.approx({"b": 1.5, "stat[0]": 1.0}, rel=1e-4)
    assert first["unblinded"] == ["CR"]


def test_a_free_parameter_that_no_unblinded_channel_measures_has_a_warning():
    workspace = regions()
    flags = ["sensitivity", "-", "--unblind", "CR", *QUICK]
    assert "no unblinded channel" not in run(*flags, input=json.dumps(workspace)).stderr
    workspace["channels"][1]["samples"][0]["modifiers"] = [FREE | {"name": "other"}]
    workspace["channels"].append(regions()["channels"][1] | {"name": "VR"})
    assert "'b' act in no unblinded channel" in run(*flags, input=json.dumps(workspace)).stderr


@settings(max_examples=10)
@given(st.lists(st.one_of(st.none(), st.floats(), st.just("x")), max_size=3))
def test_blinded_counts_are_not_even_checked(counts):
    loaded = WorkspaceFiles("it", regions(counts), (), None, None, (), unblind=("CR",)).load()
    assert loaded.data == loaded.unblinded.data == [30, 0, 1.0]


def test_the_command_is_the_function_and_needs_no_observations():
    workspace = regions()
    model = pyhf.Workspace(workspace).model()
    del workspace["observations"]
    text = json.dumps(workspace)
    done = run("sensitivity", "-", "--signal", 2, "--truth", "b=12", *QUICK, input=text)
    study = mfc.sensitivity(model, truth={"b": 12}, signal=2, method="asymptotic")
    assert without_inputs(done) == study.to_dict()
    assert "Discovery reach" in done.stderr
    assert study.warning_codes == ["asymptotic-only", "bounds-lifted"]
    for channel, message in [("CR", "no observation for channel 'CR'"), ("VR", "no channel 'VR'")]:
        done = run("sensitivity", "-", "--unblind", channel, input=text)
        assert (done.exit_code, message in done.stderr) == (2, True), done.stderr


def test_a_workspace_without_data_serves_a_sensitivity_only(tmp_path):
    table = tmp_path / "yields.csv"
    table.write_text("signal,background\n4,10\n")
    text = run(
        "workspace", "--signal", f"{table}:signal", "--background", f"{table}:background"
    ).stdout
    assert pyhf.Workspace(json.loads(text)).channels == ["channel"]
    study = json.loads(run("sensitivity", "-", *QUICK, input=text).stdout)
    assert study["median_significance"] == pytest.approx(math.sqrt(2 * (14 * math.log(1.4) - 4)))
    refused = run("interval", "-", input=text)
    assert (refused.exit_code, "use sensitivity" in refused.stderr) == (2, True)


def test_a_blind_scan(tmp_path):
    patches = {
        n: [{"op": "replace", "path": "/channels/0/samples/0/data/0", "value": n}] for n in (4, 8)
    }
    scan = mfc.scan(regions([None]), patches, blind=True, method="asymptotic", jobs=1)
    reach = [point.result.discovery_signal for point in scan.points]
    assert reach[0] == pytest.approx(2 * reach[1], rel=1e-3)
    header, row, _ = (line.split(",") for line in scan.to_csv().splitlines())
    assert float(row[header.index("discovery_signal")]) == reach[0]
    assert "Median Z" in repr(scan)

    workspace = regions()
    workspace["channels"][0]["samples"][0]["data"] = [4]
    models = [pyhf.Workspace(workspace).model()]
    of_models = mfc.scan(None, models, blind=True, method="asymptotic", jobs=1)
    assert of_models.points[0].result == scan.points[0].result
    with pytest.raises(mfc.InputError, match="no observed excess"):
        mfc.scan(None, models, blind=True, look_elsewhere="report")

    (patch := tmp_path / "patch.json").write_text(json.dumps(patches[4]))
    flags = ["scan", "-", patch, "--blind", "--unblind", "CR", *QUICK]
    (point,) = json.loads(run(*flags, input=json.dumps(regions([None]))).stdout)["points"]
    assert point["result"]["truth"]["b"] == pytest.approx(1.5, rel=1e-4)
