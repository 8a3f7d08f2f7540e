"""The compiled loops over toys, against the same quantities written out in NumPy and SciPy."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.interpolate import CubicHermiteSpline
from scipy.stats import norm, poisson
from workspaces import load, seeds

import pyhf_mfc as mfc
from pyhf_mfc.construction.band_errors import limits_in_halves
from pyhf_mfc.construction.ensemble import WeightedOutcomes
from pyhf_mfc.construction.inversion import Rule, invert
from pyhf_mfc.construction.toy_outcomes import HalfOutcomes, Halves, ToyOutcomes
from pyhf_mfc.construction.uncertainty import random_halves
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.toys.grid import curves as curves_module
from pyhf_mfc.toys.grid.curves import KnotCurves
from pyhf_mfc.toys.weights import MixtureWeights

seeded = settings(derandomize=True, deadline=None, max_examples=25)
RULES = [*(Rule(0.1, 1.0, True, q) for q in (0.0, 0.2, 0.5, 1.0)), Rule(0.1, 1.0, False)]


def random_toys(rng, rows):
    """The fields of ``WeightedOutcomes``, with many ties and some toys whose fits failed."""
    size = rng.integers(40, 200)
    weight, null_ratio = rng.random((rows, size)), rng.exponential(size=(1, size)).round(1)
    weight[:, :3], null_ratio[:, :3] = 0.0, np.inf
    ratio = rng.normal(0, 2, (rows, size)).round(1).clip(max=5)
    # Toys that tie have the same counts, so they are all discoveries or none is.
    ratio += 0.05 * (null_ratio > 1)
    return ratio, weight / weight.sum(axis=1, keepdims=True), null_ratio, 2e-4, np.ones((rows, 1))


class ByDefinition(WeightedOutcomes):
    """Finds the envelope by trying every level."""

    def envelope(self, threshold, tolerance):
        is_none, levels = self.null_ratio[0] <= threshold, []
        for ratio, weight in zip(self.ratio, self.weight, strict=True):
            trials = np.unique(np.r_[0, ratio.clip(0)])
            above = (ratio > trials[:, None]) * weight
            levels.append(trials[(above * is_none).sum(1) <= tolerance * above.sum(1)].min())
        return np.array(levels)[:, None]


@seeded
@given(seeds)
def test_toys_give_the_probabilities_of_any_weighted_outcomes(seed):
    rng = np.random.default_rng(seed)
    fields = random_toys(rng, rows=3)
    toys, plain = ToyOutcomes(*fields), ByDefinition(*fields)
    data = rng.normal(0, 3, (3, 5)).round(1), rng.exponential(size=5).round(1)
    assert (toys.envelope(1.0, 0.0) == WeightedOutcomes(*fields).envelope(1.0, 0.0)).all()
    assert not toys.envelope(-1.0, 0.2).any()
    assert not toys.envelope(1.0, 1.0).any()
    for rule in RULES:
        assert rule.fold(toys).p_value(*data) == pytest.approx(rule.fold(plain).p_value(*data))
        assert (rule.fold(toys).edge(0.1, 20) == rule.fold(plain).edge(0.1, 20)).all()


@seeded
@given(seeds)
def test_each_half_gives_what_its_toys_alone_would(seed):
    rng = np.random.default_rng(seed)
    ratio, weight, null_ratio, *ties = fields = random_toys(rng, rows=1)
    selected, thresholds = (
        random_halves(rng, 32, ratio.size),
        rng.choice([-1.0, 1.0, 99.0], (32, 1)),
    )
    halves = HalfOutcomes(ToyOutcomes(*fields), Halves.from_flags(selected))
    data = rng.normal(0, 3, (1, 5)).round(1), rng.exponential(size=5).round(1)
    p = [rule.fold(halves, thresholds).p_value(*data) for rule in RULES]
    envelope, power = halves.envelope(thresholds, 0.5), halves.power(thresholds)
    quantiles = halves.halves.quantiles(ratio, weight[0], np.array([0.7]))
    for k, (half, own) in enumerate(zip(selected, thresholds[:, 0], strict=True)):
        share = weight[:, half] / weight[:, half].sum()
        alone = ByDefinition(ratio[:, half], share, null_ratio[:, half], *ties)
        assert envelope[k] == alone.envelope(own, 0.5)[0]
        assert (
            share[alone.ratio > quantiles[k]].sum()
            <= 0.3
            < share[alone.ratio >= quantiles[k]].sum()
        )
        assert power[k] == pytest.approx(alone.power(own)[0])
        for rule, found in zip(RULES, p, strict=True):
            expected = Rule(0.1, own, rule.folded, rule.tolerance).fold(alone).p_value(*data)
            assert found[k] == pytest.approx(expected[0])


@pytest.mark.parametrize("name", ["example", "zero_observed_ties"])
@pytest.mark.parametrize("sigma", [3, None])
def test_the_limits_of_many_toys_are_those_of_each_by_itself(name, sigma):
    result = mfc.interval(*load(name), seed=1, ntoys=4000, discovery_sigma=sigma)
    solution = solution_of(result.belt)
    toys, rule = solution.ensemble, solution.rule
    data, whole = toys.curves.take(np.arange(0, 800, 20)), Halves(1, np.ones(toys.size, dtype=int))
    limits = limits_in_halves(toys, whole, rule, np.array([[rule.threshold]]), data)
    each = [it.upper for it in invert([toys], data, [rule] * len(limits), 0.0)]
    assert np.median(np.abs(limits[:, 0] - each)) < 0.01 * toys.sigma
    assert limits[:, 0] == pytest.approx(each, abs=0.2 * toys.sigma)


@seeded
@given(seeds)
def test_curves_are_hermite_cubics_through_the_knots_and_the_best_fit(seed):
    rng = np.random.default_rng(seed)
    knots, best = np.array([0.0, 1.0, 2.5, 4.0]), rng.uniform(0, 4, 6)
    away = knots - best[:, None]
    curves = KnotCurves.from_fits(knots, np.cosh(away) - 1, np.sinh(away), best)
    s = np.r_[rng.uniform(0, 4, 20), knots]
    for column, own in zip(curves(s).T, best, strict=True):
        points = np.sort(np.r_[knots, own])
        spline = CubicHermiteSpline(points, np.cosh(points - own) - 1, np.sinh(points - own))
        assert np.abs(column[:20]) == pytest.approx(spline(s[:20]).clip(0), abs=1e-9)
        assert (column * (own - s) >= 0).all()

    compiled = curves(s)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(curves_module, "compiled_if_worthwhile", lambda loop, turns: loop)
        assert (curves(s) == compiled).all()


def test_curves_with_too_few_fits_are_refused():
    with pytest.raises(ValueError, match=r"shape \(4, 2\)"):
        KnotCurves.from_fits(np.arange(4.0), np.ones((2, 3)), np.ones((2, 3)), np.zeros(2))


# The last piece has three, two or four nodes, and the toys fill more than one block.
@pytest.mark.parametrize("count", [3, 5, 7])
def test_the_weights_of_a_gaussian_are_exact_between_the_nodes(count):
    rng, nodes = np.random.default_rng(1), 0.5 * np.arange(count)
    node = rng.integers(0, count, 5000)
    x = rng.normal(nodes[node])
    log_density = norm.logpdf(x[:, None], nodes)
    weights = MixtureWeights.from_densities(nodes, log_density.astype(np.float32), node)
    # On a piece of two nodes the log weight is a line, and exact at the nodes only.
    s = np.r_[nodes[-1], 0.2, nodes[-2], 0.9 if count == 5 else nodes[-1] - 0.3]
    mixture = (np.exp(log_density) * np.bincount(node)).sum(axis=1)
    assert np.allclose(weights(s), norm.pdf(x, s[:, None]) / mixture, rtol=1e-5, atol=0)


def test_a_toy_that_is_impossible_at_a_node_has_a_linear_weight_there():
    nodes, n, node = np.arange(7.0), np.array([0, 2]), np.array([0, 2])
    weights = MixtureWeights.from_densities(
        nodes, poisson.logpmf(n[:, None], nodes).astype(np.float32), node
    )
    at_one = poisson.pmf(2, 1) / poisson.pmf(2, 2)
    assert weights(np.array([0, 0.25, 1]))[:, 1] == pytest.approx([0, at_one / 4, at_one], rel=1e-6)


def test_exact_intervals_and_single_curves_do_not_import_numba():
    script = """
import sys, numpy as np, pyhf_mfc as mfc
from pyhf_mfc.toys.grid.curves import KnotCurves
mfc.counting(2, 3.0).belt.upper_edge(1.0), mfc.gaussian(1.0)
s = np.arange(3.0)
assert KnotCurves.from_fits(s, s[None] ** 2, 2 * s[None], np.zeros(1))(np.array([1.5])) == -2.25
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
