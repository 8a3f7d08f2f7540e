"""Inputs of the kinds that break other tools."""

import json

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from hypothesis import example, given
from mutations import mutated_workspace
from workspaces import load, model_of, path_of, seeds

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.io.workspace.load import WorkspaceFiles

FREE = {"name": "k", "type": "normfactor", "data": None}
BOTH_METHODS = [{"method": "asymptotic"}, {"ntoys": 2000, "seed": 1}]


def solve(name, edit=None, **options):
    return mfc.interval(*load(name, edit), seed=1, **options)


def test_a_tiny_signal():
    result = solve("tiny_signal_fit_stays_at_start")
    assert result.best_fit == pytest.approx(6e4, rel=1e-3)
    assert (result.lower, result.upper) == (0, pytest.approx(1.06e5, rel=0.05))
    assert result.fc["lower"] == pytest.approx(2.3e4, rel=0.05)


@pytest.mark.parametrize("factor", [1e-25, 3e-7, 7e3, 1e17])
def test_scaling_the_signal_scales_the_result(factor):
    def scale(spec):
        spec["channels"][0]["samples"][0]["data"][0] *= factor

    result = solve("tiny_signal_fit_stays_at_start", scale)
    assert result.best_fit * factor == pytest.approx(6e4, rel=1e-3)
    assert result.upper * factor == pytest.approx(1.06e5, rel=0.05)


def test_large_counts():
    assert mfc.signed_ratio(40, *load("large_counts_wrong_minimum")) == pytest.approx(
        -5.52, abs=0.005
    )


def test_a_default_poi_bound_is_widened():
    result = solve("poi_bound_below_best_fit")
    assert result.best_fit == pytest.approx(16, rel=1e-4)
    assert (result.lower, result.upper) == (0, pytest.approx(31.0, rel=0.05))
    assert not any("bound" in sentence for sentence in result.warnings)


def test_a_stated_poi_bound_is_widened_with_a_warning_and_poi_max_is_not():
    def state(spec):
        spec["measurements"][0]["config"]["parameters"] = [{"name": "mu", "bounds": [[0, 10]]}]

    result = solve("poi_bound_below_best_fit", state)
    assert result.upper == pytest.approx(31.0, rel=0.05)
    assert any("stated upper bound 10 of mu was widened" in s for s in result.warnings)
    bounded = solve("poi_bound_below_best_fit", poi_max=10)
    assert (bounded.best_fit, bounded.upper) == (10, 10)
    assert any("reaches poi_max" in sentence for sentence in bounded.warnings)


def test_toys_without_events_tie():
    data, model = load("zero_observed_ties")
    toys = np.column_stack([np.zeros(50), np.linspace(-3, 3, 50)])
    assert mfc.signed_ratio(1.5, toys, model) == pytest.approx(np.full(50, -3.0), abs=1e-5)
    assert mfc.interval(data, model, seed=1).upper == pytest.approx(1.87, rel=0.05)


@pytest.mark.parametrize("envelope", [True, False])
def test_a_yield_that_could_go_negative(envelope):
    """The limit is from enumerating the counts and the auxiliary datum, with fits on a grid.

    With the paper's maximum it moves from this value to 1.42, as rare outcomes lift the envelope.
    """
    result = solve("histosys_drives_yield_negative", ntoys=20_000, envelope=envelope)
    assert result.upper == pytest.approx(1.81, rel=0.03)
    assert result.discovery_threshold == pytest.approx(8.75, rel=0.03)
    assert result.failed_toys == 0


def test_events_without_background():
    result = solve("zero_background_with_events", envelope_tolerance=0)
    assert (result.p0, result.two_sided, result.significance) == (0, True, np.inf)
    # By enumerating the counts, with fits on a grid
    assert [result.lower, result.best_fit, result.upper, result.discovery_threshold] == (
        pytest.approx([0.0475, 0.644, 2.185, 3.816], rel=0.01)
    )
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["significance"] is None


def test_parameters_fixed_bin_by_bin():
    result = solve("zero_uncertainty_bins")
    assert (result.lower, result.upper) == (0, pytest.approx(1.79, rel=0.05))
    assert any("has no effect" in s and "'mcstat' in bin 1" in s for s in result.warnings)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("empty_bin_with_observed_event", "bin 3 of channel 'region'"),
        ("normsys_down_is_zero", "fake_rate"),
        ("shapefactor_on_unequal_channels", "'e' .* 1 in channel 'a', and 2 in channel 'b'"),
        ("poi_fixed_in_measurement", "'mu' is fixed.*\"fixed\": false"),
    ],
)
def test_refusals(name, message):
    with pytest.raises(mfc.InputError, match=message):
        solve(name)


def _sample(spec, index):
    return spec["channels"][0]["samples"][index]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s: _sample(s, 0).update(data=[0.0, 0.0]), "the model has no signal"),
        (lambda s: _sample(s, 1).update(data=[5.0, -1.0]), "expects -1 events in bin 2"),
        (lambda s: _sample(s, 1).update(data=[5.0, np.nan]), "is NaN"),
        (lambda s: _sample(s, 1)["modifiers"][0].update(data=[1.0, -1.0]), "negative uncertainty"),
        (
            lambda s: s["measurements"][0]["config"]["parameters"][0].update(bounds=[[0.5, 2]]),
            "exclude the null value 0",
        ),
    ],
)
def test_other_faults_of_a_model(edit, message):
    with pytest.raises(mfc.InputError, match=message):
        solve("two_bin", edit)


def test_a_repeated_sample_is_refused():
    # Later versions of pyhf refuse it themselves.
    with pytest.raises((mfc.InputError, pyhf.exceptions.InvalidModel), match="Rename one"):
        solve("two_bin", lambda spec: spec["channels"][0]["samples"].append(_sample(spec, 0)))


def test_a_signal_that_a_nuisance_parameter_can_remove_has_no_upper_limit():
    def removable(spec):
        gone = {"hi_data": [24.0, 22.0], "lo_data": [0.0, 0.0]}
        _sample(spec, 0)["modifiers"].append({"name": "a", "type": "histosys", "data": gone})

    result = solve("two_bin", removable, ntoys=3000)
    assert result.upper == np.inf
    assert result.to_dict()["upper"] is None
    assert any("no upper limit" in sentence for sentence in result.warnings)


def test_a_free_fit_that_runs_to_infinity_is_followed_there():
    def removable(spec):
        gone = {"hi_data": [1.0], "lo_data": [0.0]}
        _sample(spec, 0)["modifiers"].append({"name": "a", "type": "histosys", "data": gone})

    # At a = -2 the signal is negative. The best fit has a -> -1, mu -> infinity, and costs 1.
    _, model = load("poi_bound_below_best_fit", removable)
    at_null = 2 * (6 - 14 + 14 * np.log(14 / 6))
    assert mfc.signed_ratio(0, [14, -2.0], model) == pytest.approx(at_null - 1, abs=1e-3)


def test_a_free_normalisation_is_not_fitted_to_an_impossible_zero():
    model = model_of([1.0, 0.0], [1.0, 1000.0], [{"name": "k", "type": "normfactor", "data": None}])
    exact = 2 * np.log(1001)
    assert mfc.signed_ratio(0, [[1, 0], [2, 0]], model) == pytest.approx(
        [exact, 2 * exact], abs=1e-3
    )
    result = mfc.interval([1, 0], model, discovery_sigma=5, seed=1)
    assert not result.two_sided
    # By enumeration
    assert [result.upper, result.p0] == pytest.approx([4.36, 3.7e-4], rel=0.1)


@pytest.mark.parametrize(
    ("counts", "signal", "background", "poi_max", "upper"),
    [
        ([3, 1], [1.0, -0.04], [3.0, 0.5], 12.49, 3.58),
        ([3, 1], [1.0, -0.04], [3.0, 0.5], None, 3.58),
        ([10], [-1.0], [10.0], None, 4.02),
        ([100, 10], [1.0, -0.2], [100.0, 10.0], None, 14.0),
    ],
)
def test_a_negative_signal_that_uses_up_a_rate(counts, signal, background, poi_max, upper):
    """The limits are from enumerating the outcomes."""
    result = mfc.interval(counts, model_of(signal, background), poi_max=poi_max, seed=1)
    assert result.upper == pytest.approx(upper, rel=0.05)
    assert result.failed_toys == 0


def test_a_negative_signal_in_an_empty_bin_leaves_the_best_fit_alone():
    model = model_of([1.0, -0.1], [5.0, 0.5])
    assert mfc.interval([5, 0], model, method="asymptotic").best_fit == pytest.approx(
        5 / 9, abs=1e-3
    )
    assert mfc.signed_ratio(6.0, [5, 0], model) == -np.inf


@pytest.mark.parametrize(
    ("name", "status", "message"),
    [
        ("default_bound_holds_null_fit", 0, "mu < 23.9"),
        ("setting_for_unknown_parameter", 0, "The nearest is 'jes'"),
        ("lumi_without_error", 0, "Upper limit"),
        ("signal_degenerate_with_background", 0, '"p0": 1.0'),
        ("shapefactor_on_unequal_channels", 2, "1 in channel 'a', and 2 in channel 'b'"),
        ("poi_is_vector_element", 2, "an element of a vector cannot be the POI"),
    ],
)
def test_through_the_command(name, status, message):
    done = CliRunner().invoke(main, ["interval", str(path_of(name)), "--method", "asymptotic"])
    assert done.exit_code == status
    assert message in " ".join(done.output.split())


def _settings(spec):
    return spec["measurements"][0]["config"]["parameters"]


@pytest.mark.parametrize("name", ["alpha_jes", "JES", "jes[0]"])
def test_a_setting_for_no_parameter(name):
    def rename(spec):
        _settings(spec)[0]["name"] = name

    result = solve("setting_for_unknown_parameter", rename, method="asymptotic")
    assert any(f"{name!r} have no effect" in s and "is 'jes'" in s for s in result.warnings)


@pytest.mark.parametrize(
    ("setting", "warns"),
    [({}, False), ({"bounds": [[0, 2]]}, False), ({"bounds": [[0, 2]], "inits": [1.5]}, True)],
)
def test_a_constraint_without_width_fixes_its_parameter(setting, warns):
    result = solve("lumi_without_error", lambda spec: _settings(spec)[0].update(setting))
    assert (result.lower, result.upper) == (0, pytest.approx(5.74, rel=0.02))
    assert any("has no width" in sentence for sentence in result.warnings) == warns


@pytest.mark.parametrize("kind", ["staterror", "shapesys"])
def test_a_bin_without_uncertainty_cannot_be_freed(kind):
    model = model_of([2.0, 1.0], [10.0, 5.0], [{"name": "g", "type": kind, "data": [0.0, 1.0]}])
    data = [20, 5, *model.config.auxdata]
    freed = mfc.signed_ratio(0, data, model, fixed_params=[False] * 3)
    assert freed == mfc.signed_ratio(0, data, model)


@pytest.mark.parametrize("options", BOTH_METHODS)
@pytest.mark.parametrize(
    ("signal", "poi_max", "upper"),
    [
        # The background mimics a signal up to 7; up to poi_max; and of any size.
        (2.0, None, 10.3),
        (2.0, 3.0, 3.0),
        (-2.0, None, np.inf),
    ],
)
def test_a_signal_that_a_free_background_mimics(signal, poi_max, upper, options):
    result = mfc.interval([14], model_of([signal], [10.0], [FREE]), poi_max=poi_max, **options)
    assert (result.p0, result.best_fit, result.two_sided) == (1, 0, False)
    assert result.segments == [[0, pytest.approx(upper, rel=0.05)]]


def test_the_noise_of_toys_fits_is_no_discovery():
    data, model = load("signal_degenerate_with_background")
    assert mfc.interval(data, model, ntoys=2000, seed=1).belt.power(3.0) == 0


def test_a_systematic_that_removes_the_signal_on_both_sides():
    def removable(spec):
        gone = {"hi_data": [1.3, 3.0], "lo_data": [1.3, 3.0]}
        _sample(spec, 0).update(data=[1300.0, 3000.0])
        _sample(spec, 0)["modifiers"].append({"name": "a", "type": "histosys", "data": gone})

    result = solve("two_bin", removable, method="asymptotic")
    assert result.upper == np.inf
    assert result.belt.s[-1] < 1e4


@pytest.mark.slow
@given(seeds)
@example(478)
@example(794)
@example(1022)
def test_a_mutated_workspace_gives_a_result_or_a_message(seed):
    try:
        loaded = WorkspaceFiles("the file", mutated_workspace(seed), (), None, None, ()).load()
        result = mfc.interval(loaded.data, loaded.model, method="asymptotic")
    except mfc.MFCError as error:
        message = str(error)
    else:
        message = json.dumps(result.to_dict(), allow_nan=False)
        assert 0 <= result.lower <= result.upper
        assert result.two_sided == (result.significance > 3)
    assert "pyhf cannot build" not in message
