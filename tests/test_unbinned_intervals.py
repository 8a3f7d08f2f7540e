"""Whole intervals from the unbinned and iminuit models."""

import numpy as np
import pytest

import pyhf_mfc as mfc


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mass", "sigma", "threshold", "median"), [(5, 4, 15.86, 16.1), (60, 5, 24.68, 5.05)]
)
def test_line_search_gives_the_reference_values(mass, sigma, threshold, median):
    model = mfc.simplemodels.line_search(mass)
    energies = model.sample(np.random.default_rng(1), [0.0], 1)[0].events
    result = mfc.interval(energies, model, discovery_sigma=sigma, ntoys=30_000, seed=1)
    assert result.discovery_threshold == pytest.approx(threshold, rel=0.03)
    assert result.expected_upper[2] == pytest.approx(median, rel=0.03)


@pytest.mark.slow
def test_a_chi2_cost_on_counts_is_not_reweighted():
    model = mfc.MinuitModel(
        lambda n: lambda s: (n - s - 3) ** 2 / (s + 3), lambda rng, p: rng.poisson(p["s"] + 3)
    )
    with pytest.raises(mfc.InputError, match="reweight=False"):
        mfc.interval(6, model, seed=1, jobs=1)
