"""A new model type needs nothing but its own subclass of ``BaseModel``."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import pyhf_mfc as mfc
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.hybrid.constraints import Constraints

WIDTHS = np.array([1.0, 0.5])


class Offset(BaseModel):
    """A data set is a measurement of s + b, and an auxiliary one of b, which is nominally 0."""

    poi, parameters = "s", ("s", "b")

    def asimov(self, params):
        return np.array([params.sum(), params[1]])

    def sample(self, rng, params, size):
        return rng.normal(self.asimov(params), WIDTHS, (size, 2))

    def log_density(self, datasets, points):
        means = np.column_stack([points.sum(axis=1), points[:, 1]])
        return -(((np.asarray(datasets)[:, None] - means) / WIDTHS) ** 2).sum(axis=-1) / 2

    def fit(self, data, poi_range, start):
        s = np.clip(data[0] - data[1], *poi_range)
        return np.array([s, np.average([data[0] - s, data[1]], weights=WIDTHS**-2)])

    def constraints(self, data):
        return Constraints(
            indices=np.array([1]),
            centre=np.array([data[1]]),
            sigma=WIDTHS[1:],
            tau=np.zeros(1),
            lower=np.array([-np.inf]),
            upper=np.array([np.inf]),
        )

    def with_auxiliary(self, data, source):
        return np.array([data[0], 0.0 if source is None else source[1]])


def test_it_gets_an_interval_and_a_nuisance_check():
    data = np.array([1.5, 0.0])
    mfc.check_model(Offset(), data)
    result = mfc.interval(data, Offset(), ntoys=1000, seed=1, jobs=1)
    exact, check = mfc.gaussian(1.5, np.hypot(*WIDTHS)), result.nuisance_check
    assert result.upper == pytest.approx(exact.upper, abs=3.5 * result.upper_error)
    assert check["coverage"] == pytest.approx(0.9, abs=3.5 * np.sqrt(2) * check["coverage_error"])
    assert check["discovery_rate"] < 3 * norm.sf(3)


class WithVariance(Offset):
    def constraints(self, data):
        return replace(super().constraints(data), sigma=WIDTHS[1:] ** 2)


class WithoutSwap(Offset):
    def with_auxiliary(self, data, source):
        return data


@pytest.mark.parametrize(
    ("model", "message"),
    [(WithVariance(), "not those in log_density"), (WithoutSwap(), "auxiliary data of source")],
)
def test_wrong_constraints_are_found(model, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.check_model(model, np.array([1.5, 0.0]))


def test_a_users_model_may_have_the_names_of_the_base_class():
    class Own(mfc.Model):
        poi, parameters, traits, near, constraints = "s", ("s", "b"), "its own", 1, ()
        sample, log_density, fit, asimov = (
            Offset.sample,
            Offset.log_density,
            Offset.fit,
            Offset.asimov,
        )

    assert (
        mfc.interval(np.array([1.5, 0.0]), Own(), ntoys=200, seed=1, jobs=1).nuisance_check is None
    )
