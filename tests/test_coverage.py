import json

import numpy as np
import pytest
from scipy.stats import norm
from workspaces import load, model_of

import pyhf_mfc as mfc


@pytest.mark.parametrize(("method", "belt_toys"), [("asymptotic", np.inf), ("toys", 40_000)])
def test_the_gaussian_case_in_closed_form(method, belt_toys):
    s, ntrials = np.array([0, 0.5, 1.0, 2.0, 5.0]), 20_000
    options = {"power_constraint": 0.5, "method": method, "seed": 1}
    result = mfc.coverage([1e8], model_of([1e4], [1e8]), signals=s, ntrials=ntrials, **options)
    missed, at_null = norm.cdf(3 - s), norm.cdf(3)
    expected = {
        "modified": [at_null, 0.9, 0.9, 0.9, 0.9],
        "fc": [0.9] * 5,
        "flip_flop": [at_null, missed[1] - 0.1, missed[2] - 0.1, 0.85, 0.9],
        "power_constrained": [at_null, missed[1], missed[2], 0.9, 0.9],
    }
    for name, values in expected.items():
        p = np.array(values)
        error = np.sqrt(p * (1 - p) * (1 / ntrials + 1 / belt_toys))
        assert (np.abs(result.coverage[name] - p) < 4 * error).all(), name
    assert result.coverage["fc_upper_only"][1] > 0.95
    assert result.error["fc"] == pytest.approx([np.sqrt(0.09 / ntrials)] * 5, rel=0.05)
    assert result.median_upper == pytest.approx({"modified": 1.645, "fc": 1.645}, rel=0.02)


def test_true_nuisance_values_can_be_chosen():
    data, model = load("example")
    options = {"signals": [1.0], "ntrials": 4000, "seed": 1}
    fitted = mfc.coverage(data, model, **options)
    shifted = mfc.coverage(data, model, nuisance={"background_rate": 2.0}, **options)
    assert shifted.coverage != fitted.coverage
    assert shifted.coverage["modified"] == pytest.approx([0.9], abs=4 * np.sqrt(0.09 / 3000))
    assert json.loads(json.dumps(shifted.to_dict(), allow_nan=False))["ntrials"] == 4000


def test_rebuilt_belts_cover_and_do_not_depend_on_the_cores():
    data, model = load("two_bin")
    options = {"signals": [0.0, 1.0], "rebuild": True, "ntoys": 500, "seed": 1}
    result = mfc.coverage(data, model, ntrials=50, **options)
    assert result.coverage["modified"][0] >= 0.96
    assert result.coverage["modified"][1] == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 50))
    one, two = (mfc.coverage(data, model, ntrials=10, jobs=jobs, **options) for jobs in (1, 2))
    assert one == two


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuisance": {"backgrund_rate": 1}}, "nearest are: background_rate"),
        ({"nuisance": {"mu": 1}}, "no nuisance parameter"),
        ({"signals": [-1]}, "signals must be values from 0"),
        ({"signals": [1e3]}, "rebuild=True"),
        ({"ntrials": 0}, "ntrials is 0"),
        ({"rebuild": True, "method": "asymptotic"}, "Leave out"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.coverage(*load("example"), **options)
