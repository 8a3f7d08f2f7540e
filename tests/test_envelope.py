"""The envelope: its tolerance, the paper's maximum, and the envelope-free rule."""

import csv
import json
import re
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from workspaces import DATA, count_with_efficiency, load, model_of, seeds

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


def just_above_the_threshold():
    data, model = load("two_bin_low_count")
    return [7, 6, *data[2:]], model


def warns(result, words):
    return any(words in sentence for sentence in result.warnings)


@pytest.mark.parametrize(
    ("inputs", "side", "reference"),
    [
        (lambda: count_with_efficiency(1.2), "upper", 24.7),
        (lambda: count_with_efficiency(1.5), "upper", 28.4),
        (lambda: load("high_counts"), "upper", 2.84),
        (just_above_the_threshold, "lower", 1.14),
    ],
)
def test_the_default_gives_the_reference_from_few_toys_and_from_many(inputs, side, reference):
    for ntoys in (3000, 48_000):
        result = mfc.interval(*inputs(), seed=1, ntoys=ntoys)
        # The reference is good to 1 %.
        error = np.hypot(getattr(result, f"{side}_error"), 0.01 * reference)
        assert getattr(result, side) == pytest.approx(reference, abs=3 * error)
        assert not warns(result, "drift")


@settings(max_examples=4, derandomize=True, deadline=None)
@given(
    st.floats(5, 200),
    st.floats(0.1, 2.5),
    st.lists(st.floats(1.05, 1.5), min_size=2, max_size=2),
    seeds,
)
def test_a_larger_efficiency_error_never_lowers_the_limit_of_an_excess(
    background, sigmas, factors, seed
):
    observed = np.ceil(background + sigmas * np.sqrt(background))
    results = [
        mfc.interval(*count_with_efficiency(factor, observed, background), seed=seed)
        for factor in [1.05, *sorted(factors), 1.5]
    ]
    for smaller, larger in pairwise(results):
        error = np.hypot(smaller.upper_error, larger.upper_error)
        assert larger.upper > smaller.upper - 3.5 * error


def test_the_maximum_and_the_envelope_free_rule_are_the_two_ends():
    inputs = just_above_the_threshold()
    options = {"ntoys": 10_000, "toys": mfc.throw_toys(*inputs, seed=1, ntoys=10_000)}
    results = [
        mfc.interval(*inputs, envelope_tolerance=tolerance, **options)
        for tolerance in (0, 1e-12, 0.01, 0.2, 1)
    ]
    assert numbers(results[0])[:3] == pytest.approx(numbers(results[1])[:3], abs=1e-3)
    # At 0 the background-only toys are ranked more coarsely, so a neighbour may give a quantile.
    shifts = np.subtract(results[0].expected_upper, results[1].expected_upper)
    assert (np.abs(shifts) <= results[1].expected_upper_error).all()
    assert results[0].lower < results[2].lower < results[3].lower
    assert results[-1] == mfc.interval(*inputs, envelope=False, **options)
    assert [warns(it, "drift") for it in results] == [True, False, False, False, False]
    assert [it.envelope for it in results] == [True, True, True, True, False]
    assert "envelope tolerance 0," in repr(results[0])
    assert "envelope-free" in repr(results[-1])


def test_a_tolerance_of_0_gives_the_released_limits_from_the_released_toys():
    saved = json.loads((DATA / "results_581ce58" / "interval.json").read_text())
    data, model = load("two_bin_low_count")
    data[2] += 2
    options = {"toys": mfc.load_toys(DATA / "toys_format_2.npz"), "ntoys": 900}
    result = mfc.interval(data, model, construction="conservative", envelope_tolerance=0, **options)
    assert [result.upper, *result.expected_upper] == pytest.approx(
        [saved["upper"], *saved["expected_upper"]], rel=1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"envelope_tolerance": -0.1}, "from 0 to 1"),
        ({"envelope_tolerance": 20}, "from 0 to 1"),
        ({"envelope_tolerance": False}, "finite number"),
        ({"envelope_tolerance": 0.2, "envelope": False}, "not both"),
    ],
)
def test_bad_tolerances(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.gaussian(1.0, **options)


@pytest.mark.parametrize("tolerance", [0, 0.2, 0.9])
@pytest.mark.parametrize("counts", [(7, 6), (6, 6), (5, 7), (2, 3)])
def test_the_belt_meets_the_threshold_and_holds_the_data_where_they_accept(counts, tolerance):
    data, model = load("two_bin_low_count")
    result = mfc.interval([*counts, *data[2:]], model, seed=1, envelope_tolerance=tolerance)
    belt = result.belt
    assert belt.upper_edge(0) == pytest.approx(result.discovery_threshold, rel=0.01)
    s = belt.s[1:]
    observed, is_accepted = belt.observed(s), belt.p_value(s) > 0.1
    # Ties with the edge count as accepted.
    slack = 1e-3 * (1 + np.abs(observed))
    is_inside = (belt.lower_edge(s) - slack <= observed) & (observed <= belt.upper_edge(s) + slack)
    is_clear = np.abs(belt.p_value(s) - 0.1) > 1e-3
    assert (is_inside == is_accepted)[is_clear].all()


def test_toys_of_a_gaussian_have_the_papers_envelope():
    belt = mfc.interval([1e8], model_of([1e4], [1e8]), seed=1, ntoys=40_000).belt
    s = np.array([0.01, 0.5, 1, 2])
    assert np.sqrt(belt.envelope(s)) == pytest.approx(3 - s, abs=0.03)


def test_a_difference_that_the_envelope_causes_is_named_with_the_envelope_free_value():
    inputs = count_with_efficiency(1.35)
    options = {"ntoys": 10_000, "toys": mfc.throw_toys(*inputs, seed=1, ntoys=10_000)}
    paper, free = (mfc.interval(*inputs, envelope_tolerance=it, **options) for it in (0, 1))
    (quoted,) = re.findall(r"gives \[0, ([\d.]+)\] from the same toys", " ".join(paper.warnings))
    assert float(quoted) == pytest.approx(free.upper, abs=0.06)
    assert not warns(free, "envelope")


def test_the_calculator_takes_a_value_above_the_envelope_for_a_discovery():
    calculator = mfc.ModifiedFCCalculator(*load("example"), seed=1, ntoys=4000)
    with_signal, _ = calculator.distributions(0.5)
    own = calculator.teststatistic(0.5)
    assert with_signal.pvalue(own) == pytest.approx(calculator.interval().belt.p_value(0.5))
    assert with_signal.pvalue(25.0) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0.2, 1])
def test_it_covers_with_a_nuisance_parameter(tolerance):
    ntrials, signals = 8000, [0.3, 1.0, 2.0]
    study = mfc.coverage(
        *load("example"), signals=signals, ntrials=ntrials, envelope_tolerance=tolerance, seed=1
    )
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
