"""The envelope-free rule."""

import csv
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from workspaces import DATA, load, model_of

import pyhf_mfc as mfc


def numbers(result):
    return [result.lower, result.upper, result.p0, *result.expected_upper]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tolerance"), [("gaussian", 0.001), ("poisson", 0.005)])
def test_the_exact_references(name, tolerance):
    for row in csv.DictReader((DATA / "reference" / f"{name}.csv").read_text().splitlines()):
        values = {key: None if text == "none" else float(text) for key, text in row.items()}
        lower, upper = values.pop("lower"), values.pop("upper")
        values.pop("p0", None)
        result = (mfc.gaussian if name == "gaussian" else mfc.counting)(**values, envelope=False)
        assert [result.lower, result.upper] == pytest.approx([lower, upper], abs=tolerance), row
        assert result.to_dict()["envelope"] is False


@settings(max_examples=15)
@given(st.integers(0, 30), st.floats(0, 12), st.floats(1.5, 5))
def test_for_a_count_it_is_the_papers_belt(observed, background, sigma):
    paper, free = (
        mfc.counting(observed, background, discovery_sigma=sigma, envelope=it)
        for it in (True, False)
    )
    assert numbers(free) == pytest.approx(numbers(paper), abs=1e-6)


@pytest.mark.parametrize("method", ["toys", "asymptotic"])
def test_large_counts_just_above_the_threshold(method):
    options = {"method": method, "envelope": False, "seed": 1}
    result, exact = (
        mfc.interval([1e8 + 3.15e4], model_of([1e4], [1e8]), **options),
        mfc.gaussian(3.15),
    )
    assert result.lower_error < 0.04
    assert result.lower == pytest.approx(exact.lower, abs=4 * result.lower_error + 0.01)


def test_the_warning_gives_the_envelope_free_limit_of_the_same_toys():
    data, model = load("two_bin_low_count")
    data[:2] = 7, 6
    options = {"ntoys": 10_000, "toys": mfc.throw_toys(data, model, seed=1, ntoys=10_000)}
    paper, free = (mfc.interval(data, model, envelope=it, **options) for it in (True, False))
    assert free.lower == pytest.approx(1.15, abs=0.05)
    assert free.lower_error < 0.03 < paper.lower_error
    assert not any("envelope" in sentence for sentence in free.warnings)
    (quoted,) = re.findall(r"does not drift, and gives ([\d.]+) ", " ".join(paper.warnings))
    assert float(quoted) == pytest.approx(free.lower, abs=0.006)
    assert "envelope-free" in repr(free)


def warns_of_a_falling_limit(result):
    return any("upper limit depends on the envelope" in sentence for sentence in result.warnings)


def test_an_upper_limit_that_drifts_has_an_error_for_that_or_a_warning():
    inputs = load("histosys_drives_yield_negative")
    later = mfc.interval(*inputs, seed=0, ntoys=100_000).upper
    results = [mfc.interval(*inputs, seed=seed, ntoys=10_000) for seed in range(1, 7)]
    assert any(map(warns_of_a_falling_limit, results))
    for result in results:
        assert warns_of_a_falling_limit(result) or result.upper - later < 3 * result.upper_error


@pytest.mark.parametrize("name", ["example", "two_bin", "two_bin_low_count"])
def test_an_upper_limit_that_stays_has_no_such_warning(name):
    assert not warns_of_a_falling_limit(mfc.interval(*load(name), seed=1))


@pytest.mark.slow
def test_it_covers_with_a_nuisance_parameter():
    ntrials, signals = 8000, [0.3, 1.0, 2.0]
    study = mfc.coverage(*load("example"), signals=signals, ntrials=ntrials, envelope=False, seed=1)
    # The belt has about twice as many effective toys at each signal as there are trials.
    assert study.coverage["modified"] == pytest.approx(
        [0.9] * 3, abs=4 * np.sqrt(0.09 * 1.5 / ntrials)
    )


@pytest.mark.parametrize(("value", "is_open"), [(2.0, True), (4.0, False)])
def test_the_belt_is_drawn_open_for_data_that_are_no_discovery(value, is_open):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result = mfc.gaussian(value, envelope=False)
    ax = mfc.plot.belt(result, ax=figure.add_subplot())
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert (top == ax.get_ylim()[1]) == is_open
    assert ("Edge for discoveries only" in ax.get_legend_handles_labels()[1]) == is_open
    ax = mfc.plot.distribution(result, 1.0, ax=figure.add_subplot())
    assert "Discoveries beyond the edge" in ax.get_legend_handles_labels()[1]
