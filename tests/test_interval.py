"""Intervals from toys."""

import json

import numpy as np
import pyhf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2, norm
from workspaces import load, model_of

import pyhf_mfc as mfc
from pyhf_mfc.io.workspace.load import load_workspace
from pyhf_mfc.models.histfactory.compiled import CompiledModel

KEYS = """best_fit_range curves fitted inputs options
warning_codes undefined
lower upper segments two_sided lower_error upper_error best_fit p0 significance p0_method
discovery_threshold expected_upper upper_unconstrained fc cl discovery_sigma method poi ntoys
failed_toys seed version warnings construction envelope nuisance_check cls
envelope_tolerance p0_error discovery_threshold_error expected_upper_error"""


def assert_reference(result, p0, fc, upper, threshold):
    assert result.p0 == pytest.approx(p0, rel=0.1)
    assert [result.fc["lower"], result.fc["upper"]] == pytest.approx(
        fc, rel=0.05, abs=3 * result.upper_error
    )
    assert (result.lower, result.upper) == (0, pytest.approx(upper, rel=0.05))
    assert result.discovery_threshold == pytest.approx(threshold, rel=0.05)
    assert result.upper_error <= 0.02 * result.upper
    assert result.failed_toys == 0


def test_reference_workspaces():
    assert_reference(mfc.interval(*load("two_bin"), seed=1), 1, [0, 0.815], 0.80, 9.0)
    assert_reference(
        mfc.interval(*load("two_bin_low_count"), seed=1), 0.03, [0.33, 3.35], 3.35, 9.2
    )


def test_a_published_workspace_where_asymptotics_fail(public_data):
    folder = public_data / "atlas_sbottom_A"
    patches = [str(folder / "patch.sbottom_1300_205_60.json")]
    loaded = load_workspace(str(folder / "BkgOnly.json"), patches=patches)
    result = mfc.interval(loaded.data, loaded.model, seed=1)
    assert_reference(result, 1, [0, 1.21], 1.18, 4.3)
    assert "differs from this one by more than 10 %" in repr(result)


@pytest.mark.slow
def test_roostats_p_values():
    belt = mfc.interval(*load("two_bin_low_count"), seed=1, ntoys=100_000).belt
    theirs = np.array([0.078, 0.121, 0.077, 0.051])
    errors = np.sqrt(theirs * (1 - theirs) * (1 / 10_000 + 1 / 25_000))
    assert (np.abs(belt.p_value([0.3, 3.2, 3.5, 3.8], fc=True) - theirs) < 3 * errors).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "background", "sigma"),
    [
        (0, 0.0, 3),
        (1, 0.0, 3),
        (6, 0.5, 3),
        (6, 0.5, 5),
        (0, 3.0, 3),
        (1, 3.0, 3),
        (10, 3.0, 3),
        (15, 10.0, None),
    ],
)
def test_one_bin_agrees_with_the_exact_count(observed, background, sigma):
    exact = mfc.counting(observed, background, discovery_sigma=sigma)
    model = model_of([1.0], [background])
    result = mfc.interval([observed], model, discovery_sigma=sigma, seed=1, ntoys=40_000)
    assert result.two_sided == exact.two_sided
    assert result.lower == pytest.approx(exact.lower, abs=4 * result.lower_error + 0.01)
    assert result.upper == pytest.approx(exact.upper, abs=4 * result.upper_error + 0.01)
    assert result.p0 == pytest.approx(exact.p0, rel=0.1, abs=0)
    assert result.discovery_threshold == pytest.approx(
        exact.discovery_threshold, rel=1e-3, abs=1e-6
    )


def gaussian_like(x, **options):
    return mfc.interval([1e8 + 1e4 * x], model_of([1e4], [1e8]), seed=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["toys", "asymptotic"])
@pytest.mark.parametrize(
    ("x", "options"),
    [
        (-0.5, {}),
        (3.3, {}),
        (4.6, {"discovery_sigma": 5, "cl": 0.95}),
        (7.5, {"discovery_sigma": 7}),
        (11.0, {}),
        (40.0, {}),
        (2.0, {"null": 1.0}),
        (-1.0, {"null": -4.5}),
        (4.0, {"poi_max": 4.5}),
        (-2.0, {"power_constraint": 0.5}),
        (-2.0, {"power_constraint": 0.3, "power_type": "discovery"}),
    ],
)
def test_large_counts_agree_with_the_exact_gaussian(x, options, method):
    bounds = {"par_bounds": [(-10, 10)]}
    result, exact = gaussian_like(x, method=method, **options, **bounds), mfc.gaussian(x, **options)
    slack = 0.01
    assert result.two_sided == exact.two_sided
    assert result.lower == pytest.approx(exact.lower, abs=4 * result.lower_error + slack)
    assert result.upper == pytest.approx(exact.upper, abs=4 * result.upper_error + slack)
    assert result.significance == pytest.approx(exact.significance, abs=0.07)
    assert result.discovery_threshold == pytest.approx(exact.discovery_threshold, rel=0.03)
    assert result.expected_upper[2:] == pytest.approx(exact.expected_upper[2:], abs=0.15)
    assert result.p0_method == ("asymptotic" if x > 20 else method)


def test_asymptotic_p_values_are_pyhfs_where_the_methods_meet():
    data, model = load("two_bin")
    result = mfc.interval(data, model, method="asymptotic", discovery_sigma=9)
    # Far below so high a threshold, the belt is that of a pure upper limit.
    theirs = pyhf.infer.hypotest(0.7, data, model, return_tail_probs=True)[1][0]
    assert result.belt.p_value(0.7) == pytest.approx(theirs, rel=0.01)
    assert (result.ntoys, result.upper_error, result.seed) == (0, 0, None)
    assert "asymptotic approximation" in result.warnings[0]


def test_the_seed_alone_decides():
    data, model = load("example")
    one, three, other = (
        mfc.interval(data, model, seed=s, jobs=j) for s, j in [(5, 1), (5, 3), (6, 1)]
    )
    assert one.to_dict() == three.to_dict()
    assert one.upper != other.upper
    unseeded = mfc.interval(data, model, ntoys=1000)
    assert mfc.interval(data, model, ntoys=1000, seed=unseeded.seed) == unseeded


def test_pyhfs_and_numpys_global_state_is_untouched():
    backend, state = pyhf.get_backend(), np.random.get_state()[1].copy()  # noqa: NPY002
    mfc.interval(*load("two_bin"), ntoys=500)
    assert pyhf.get_backend() == backend
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.slow
def test_errors_match_the_scatter():
    data, model = load("example")
    data, count = [16, 19, 10, *data[3:]], 30
    results = [mfc.interval(data, model, seed=seed, ntoys=2000) for seed in range(count)]
    low, high = np.sqrt(chi2.ppf([0.001, 0.999], count - 1) / (count - 1))
    for name in ("lower", "upper"):
        scatter = np.std([getattr(result, name) for result in results], ddof=1)
        quoted = np.sqrt(np.mean([getattr(result, f"{name}_error") ** 2 for result in results]))
        assert low < scatter / quoted < high


@pytest.mark.slow
def test_precision_is_met_or_the_cap_is_reported(monkeypatch):
    precise = mfc.interval(*load("example"), seed=1, precision=0.003)
    assert precise.upper_error <= 0.003 * precise.upper
    assert precise.ntoys > 20_000
    monkeypatch.setattr("pyhf_mfc.inference.rounds.allocation._CAP_RANGE", (21_000, 21_000))
    capped = mfc.interval(*load("example"), seed=1, precision=0.001)
    assert capped.ntoys == 21_000
    assert any("cap of 21,000 toys" in sentence for sentence in capped.warnings)


def test_data_on_the_threshold_are_flagged():
    result = gaussian_like(3.0, ntoys=3000)
    assert any("could change whether the result is two-sided" in s for s in result.warnings)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.integers(0, 25), min_size=2, max_size=2), st.floats(2, 5))
def test_the_methods_guarantees_hold_for_toys(counts, sigma):
    data, model = load("two_bin_low_count")
    data, options = [*counts, *data[2:]], {"ntoys": 2000, "seed": 1}
    options["toys"] = mfc.throw_toys(data, model, **options)
    narrow, wide = (
        mfc.interval(data, model, cl=cl, discovery_sigma=sigma, **options) for cl in (0.8, 0.95)
    )
    plain = mfc.interval(data, model, cl=0.8, discovery_pvalue=0.2, **options)
    assert narrow.two_sided == (narrow.p0 <= norm.sf(sigma)) == (narrow.lower > 0)
    assert wide.lower <= narrow.lower <= narrow.upper <= wide.upper
    assert [narrow.fc["lower"], narrow.fc["upper"]] == pytest.approx(
        [plain.lower, plain.upper], abs=0.03
    )


@pytest.mark.slow
def test_plain_toys_agree_with_reweighted_ones():
    data, model = load("two_bin_low_count")
    plain, weighted = (mfc.interval(data, model, seed=1, reweight=it) for it in (False, True))
    assert plain.upper == pytest.approx(
        weighted.upper, abs=4 * np.hypot(plain.upper_error, weighted.upper_error)
    )
    assert any("needs 14,816 background-only toys" in sentence for sentence in plain.warnings)
    with pytest.raises(mfc.InputError, match="needs 69,771,116 background-only toys"):
        mfc.interval(data, model, reweight=False, discovery_sigma=5)


def fail_a_share(monkeypatch, share):
    profile = CompiledModel.profile

    def unreliable(self, datasets, knots, poi_range):
        fits = profile(self, datasets, knots, poi_range)
        unlucky = np.asarray(datasets)[:, 3] * 1e6 % 1 < share
        return fits._replace(failed=unlucky, ratio=np.where(unlucky[:, None], np.nan, fits.ratio))

    monkeypatch.setattr(CompiledModel, "profile", unreliable)


def test_failed_toys_are_counted_and_enter_the_error(monkeypatch):
    clean = mfc.interval(*load("example"), seed=1, ntoys=20_000)
    fail_a_share(monkeypatch, 0.007)
    result = mfc.interval(*load("example"), seed=1, ntoys=20_000)
    assert result.failed_toys == pytest.approx(140, abs=4 * np.sqrt(140))
    assert result.upper_error > 1.3 * clean.upper_error
    assert any("toys failed" in sentence for sentence in result.warnings)


def test_many_failed_toys_are_an_error(monkeypatch):
    fail_a_share(monkeypatch, 0.03)
    with pytest.raises(mfc.ComputationError, match=r"fits of \d+ of 10,000 toys did not converge"):
        mfc.interval(*load("example"), seed=1)


@pytest.mark.parametrize("tolerance", [0, 0.2])
def test_a_bad_fit_does_not_move_the_envelope(monkeypatch, tolerance):
    inputs, options = load("example"), {"seed": 1, "ntoys": 5000, "envelope_tolerance": tolerance}
    clean, profile = mfc.interval(*inputs, **options), CompiledModel.profile

    def lying(self, datasets, knots, poi_range):
        fits = profile(self, datasets, knots, poi_range)
        if len(datasets) > 200:
            fits.ratio[np.argmin(np.abs(fits.ratio[:, 0] - 7)), 1:] += 8
        return fits

    monkeypatch.setattr(CompiledModel, "profile", lying)
    s = np.linspace(0.1, 1, 10)
    mended = mfc.interval(*inputs, **options)
    assert mended.belt.envelope(s) == pytest.approx(clean.belt.envelope(s), abs=0.4)


def test_the_result_is_strict_json_and_reads_well():
    result = mfc.interval(*load("example"), seed=1)
    values = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert sorted(values) == sorted(KEYS.split())
    assert all(getattr(result, key) == value for key, value in values.items())
    assert repr(result).startswith("Upper limit     mu < 2.")
    assert "does not reach the 3σ discovery threshold" in repr(result)
    assert repr(mfc.gaussian(4.01)).startswith("Two-sided interval  2.365 < s < 5.655 at 90 % CL")


def test_a_name_stays_text():
    def rename(spec):
        spec.update(json.loads(json.dumps(spec).replace('"mu"', '"<b>\\u001b[2J"')))

    result = mfc.interval(*load("two_bin", rename), method="asymptotic")
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    assert "\x1b" not in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ntoys": 1000, "precision": 0.1}, "not both"),
        ({"ntoys": 5}, "ntoys is 5"),
        ({"seed": -1}, "seed is -1"),
        ({"method": "cls"}, "'toys' or 'asymptotic'"),
        ({"toys": 1000}, "what throw_toys or load_toys returns"),
        ({"init_pars": [1.0]}, "3 parameters"),
        ({"executor": "dask"}, "concurrent.futures"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.interval(*load("two_bin"), **options)


def test_swapped_arguments_are_explained():
    with pytest.raises(mfc.InputError, match=r"arguments are \(data, model\)"):
        mfc.interval(*load("two_bin")[::-1])


def test_the_error_of_a_power_floor_includes_that_of_the_threshold():
    # P(n >= 10) is within 1 % of γ here, so the toys cannot tell whether 10 is a discovery.
    options = {"power_constraint": 0.5, "power_type": "discovery", "seed": 1, "ntoys": 10_000}
    assert mfc.interval([0], model_of([1.0], [3.08]), **options).upper_error > 0.25
