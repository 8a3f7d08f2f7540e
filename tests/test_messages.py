"""Warnings are not repeated, and the advice of an error is itself accepted."""

import json
import re

import pyhf
import pytest
from workspaces import EXAMPLE, load

import pyhf_mfc as mfc


def test_many_settings_without_a_parameter_give_one_warning():
    workspace = json.loads(EXAMPLE.read_text())
    settings = workspace["measurements"][0]["config"]["parameters"]
    settings += [{"name": f"alpha_{n}", "fixed": True} for n in range(30)]
    model = pyhf.Workspace(workspace).model()
    result = mfc.interval(pyhf.Workspace(workspace).data(model), model, method="asymptotic")
    (warning,) = [it for it in result.warnings if "no effect" in it]
    assert re.search("'alpha_0' have no effect.*'alpha_8'.*and 21 more", warning)


def test_many_constraints_without_a_width_give_one_warning():
    mu = {"name": "mu", "type": "normfactor", "data": None}
    samples = [{"name": "signal", "data": [5.0], "modifiers": [mu]}]
    for name in "abc":
        exact = {"name": name, "type": "shapesys", "data": [0.0]}
        samples.append({"name": name, "data": [7.0], "modifiers": [exact]})
    settings = [{"name": name, "fixed": False} for name in "abc"]
    spec = {"channels": [{"name": "region", "samples": samples}], "parameters": settings}
    model = pyhf.Model(spec, poi_name="mu")
    result = mfc.interval([24, *model.config.auxdata], model, method="asymptotic")
    (warning,) = [it for it in result.warnings if "no width" in it]
    assert re.findall(r"'(\w)\[0]'", warning) == ["a", "b", "c"]


def test_an_advised_null_is_accepted():
    data, model = load("example")
    bounds = model.config.suggested_bounds()
    bounds[model.config.poi_index] = (0.1234564, 10)
    options = {"par_bounds": bounds, "method": "asymptotic"}
    with pytest.raises(mfc.InputError) as refusal:
        mfc.interval(data, model, **options)
    null = float(re.search(r"null=([\d.]+)", str(refusal.value))[1])
    assert mfc.interval(data, model, null=null, **options).lower == 0.1234564


def test_advised_signals_are_accepted():
    options = {"method": "asymptotic", "ntrials": 10, "seed": 1}
    with pytest.raises(mfc.InputError, match="signals must be") as refusal:
        mfc.coverage(*load("example"), signals=[-1], **options)
    assert "rebuild" not in str(refusal.value)
    ends = [float(it) for it in re.findall(r"\d+\.\d+", str(refusal.value))]
    assert mfc.coverage(*load("example"), signals=ends, **options).signals == ends


def test_python_warns_of_a_number_of_toys_that_has_no_effect():
    for option in ({"ntoys": 500}, {"precision": 0.05}):
        result = mfc.interval(*load("example"), method="asymptotic", **option)
        assert any(f"so {next(iter(option))} would have no effect" in it for it in result.warnings)
    study = mfc.coverage(*load("example"), signals=[1], ntrials=20, precision=0.05)
    assert any("precision has no effect" in sentence for sentence in study.warnings)


def test_options_that_promise_nothing_may_stay_without_toys():
    harmless = {"seed": 1, "jobs": 1, "track_progress": False, "reweight": False}
    plain = mfc.interval(*load("example"), method="asymptotic")
    assert mfc.interval(*load("example"), method="asymptotic", **harmless).upper == plain.upper


def test_a_count_is_whole_within_rounding_only():
    assert mfc.counting(23.999998, 20.0) == mfc.counting(24, 20.0)
    for count in (23.99, 1_000_000.5, float("nan"), float("inf")):
        with pytest.raises(mfc.InputError, match="whole number"):
            mfc.counting(count, 20.0)


def test_rounded_counts_are_whole_for_every_binned_model():
    model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
    results = [mfc.interval([n, 25], model, method="asymptotic") for n in (23.999998, 24)]
    assert results[0] == results[1]
    binned = mfc.MinuitModel.binned(lambda x, s: (s + 20) * x, [0, 1], poi="s", init={"s": 1})
    assert mfc.signed_ratio(0.0, [23.999998], binned) == mfc.signed_ratio(0.0, [24], binned)


def test_no_more_toys_are_advised_than_are_accepted():
    options = {"reweight": False, "discovery_sigma": 5.2}
    data, model = load("example")
    with pytest.raises(mfc.InputError, match="Keep reweighting on"):
        mfc.interval(data, model, **options)
    with pytest.raises(mfc.InputError, match="Keep reweighting on"):
        mfc.scan(data, [model], look_elsewhere="threshold", **options)
