"""Python and JAX likelihoods with many parameters: their fits, their checks and their set-up."""

import time

import jax.numpy as jnp
import numpy as np
import pytest
from iminuit.cost import NormalConstraint

import pyhf_mfc as mfc
from pyhf_mfc._util.progress import showing_set_up


def linear_model(effects, backend, drawn=None):
    """Unit Gaussians around effects @ parameters. All but the first, the POI, are 0 ± 1."""
    names = ["s", *(f"p{k}" for k in range(1, effects.shape[1]))]

    def cost(data):
        def deviance(par):
            return ((data - effects @ par) ** 2).sum()

        if backend == "gradient":
            deviance.grad = lambda par: 2 * (effects @ par - data) @ effects
        return deviance

    def sample(rng, params):
        if drawn is not None:
            drawn.append(None)
        return rng.normal(effects @ np.fromiter(params.values(), float))

    return mfc.MinuitModel(
        cost,
        sample,
        init=dict.fromkeys(names, 0.0),
        constraints=NormalConstraint(names[1:], np.zeros(len(names) - 1), np.ones(len(names) - 1)),
        backend="jax" if backend == "jax" else "python",
    )


def exact_ratio(effects, toy, s):
    """R'(s), from the Gaussian that is left when the nuisance parameters are profiled."""
    signal, others = effects[:, 0], effects[:, 1:]
    weights = np.linalg.solve(np.eye(len(effects)) + others @ others.T, signal)
    best = weights @ (toy.data - others @ toy.measurements[0]) / (weights @ signal)
    return np.sign(best - s) * (weights @ signal) * ((s - best) ** 2 - min(best, 0) ** 2)


def effects_of(kind, size):
    rng = np.random.default_rng(1)
    own = np.c_[np.full(size - 1, 0.2), np.eye(size - 1)]
    if kind == "one for each measurement":
        return own
    if kind == "a few act on all":
        return np.c_[own[:, :1], rng.normal(0.3, 1, (size - 1, 4)), own[:, 5:]]
    if kind == "weak, and all alike":
        return np.r_[own, np.full((1, size), 0.3)]
    return rng.normal(0, 1, (size // 2, size))


KINDS = ["one for each measurement", "a few act on all", "weak, and all alike", "all act on all"]


@pytest.mark.parametrize(
    ("kind", "backend"), [*((it, "gradient") for it in KINDS), (KINDS[1], "python")]
)
def test_the_ratio_is_that_of_the_profiled_gaussian(kind, backend):
    effects = effects_of(kind, 60)
    model = linear_model(effects, backend)
    toys = model.sample(np.random.default_rng(2), np.eye(60)[0], 6)
    exact = [exact_ratio(effects, toy, 1.5) for toy in toys]
    assert [mfc.signed_ratio(1.5, toy, model) for toy in toys[:2]] == pytest.approx(
        exact[:2], abs=1e-4
    )
    fits = model.profile(toys, np.array([0.0, 1.5]), (0.0, np.inf))
    assert fits.ratio[:, 1] == pytest.approx(np.abs(exact), abs=1e-3)


def test_many_rates_may_end_on_their_bound():
    size, names = 50, ["s", *(f"b{k}" for k in range(50))]

    def cost(counts):
        return lambda par: (
            2
            * (
                (par[0] + 2 * par[1:]).sum()
                - (counts * jnp.log(jnp.stack([par[0] + par[1:], par[1:]]))).sum()
            )
        )

    def sample(rng, params):
        s, *b = params.values()
        return rng.poisson([s + np.array(b), b])

    limits = dict.fromkeys(names[1:], (0, None))
    model = mfc.MinuitModel(cost, sample, "s", dict.fromkeys(names, 1.0), limits, backend="jax")
    counts, s = np.random.default_rng(1).poisson(0.7, (2, size)), 0.3
    assert (counts.sum(axis=0) == 0).sum() > 5
    # Each background's fit is the root of a quadratic.
    half = counts.sum(axis=0) / 4 - s / 2
    exact = half + np.sqrt(half**2 + counts[1] * s / 2)
    assert model.fit(counts, (s, s), None)[1:] == pytest.approx(exact, abs=2e-3)


@pytest.mark.slow
def test_the_interval_is_the_gaussian_one_and_takes_few_data_sets():
    effects, drawn = effects_of(KINDS[1], 121), []
    model = linear_model(effects, "jax", drawn)
    result = mfc.interval(effects[:, 0], model, seed=1, ntoys=1000, jobs=1)
    signal, others = effects[:, 0], effects[:, 1:]
    sigma = (signal @ np.linalg.solve(np.eye(120) + others @ others.T, signal)) ** -0.5
    assert result.upper == pytest.approx(mfc.gaussian(1.0, sigma).upper, abs=4 * result.upper_error)
    check = result.nuisance_check
    assert check["coverage"] == pytest.approx(0.9, abs=4 * check["coverage_error"])
    # A test of each parameter would take over 360,000.
    assert len(drawn) < 150_000


class Sidebands(mfc.Model):
    """Each of 20 bins has a background that a sideband measures. Four have most of the signal."""

    poi, parameters = "s", ("s", *(f"b{k}" for k in range(20)))
    signal = np.r_[np.full(4, 0.6), np.full(16, 0.2)]

    def __init__(self, width_in_toys):
        self.widths = np.r_[np.ones(24), np.full(16, width_in_toys)]

    def means(self, points):
        return np.c_[points[:, :1] * self.signal + points[:, 1:], points[:, 1:]]

    def sample(self, rng, params, size):
        return rng.normal(self.means(params[None]), self.widths, (size, 40))

    def log_density(self, datasets, points):
        return -((np.asarray(datasets)[:, None] - self.means(points)) ** 2).sum(axis=2) / 2

    def fit(self, data, poi_range, start):
        on, off = np.split(data, 2)
        s = np.clip(self.signal @ (on - off) / (self.signal @ self.signal), *poi_range)
        return np.r_[s, (on + off - s * self.signal) / 2]


def test_a_mismatch_among_the_parameters_that_move_together_is_found():
    with pytest.raises(mfc.InputError, match="many parameters at once"):
        mfc.interval(np.zeros(40), Sidebands(1.2), seed=1, jobs=1)
    assert mfc.interval(np.zeros(40), Sidebands(1.0), seed=1, jobs=1, ntoys=200).upper > 0


def test_the_set_up_shows_during_one_long_step(capsys, monkeypatch):
    monkeypatch.setattr("pyhf_mfc._util.progress._DELAY", 0.02)
    shown, end = "", time.monotonic() + 30
    with showing_set_up(True):
        while "Set-up" not in shown and time.monotonic() < end:
            time.sleep(0.02)
            shown += capsys.readouterr().err
    assert "Set-up" in shown
