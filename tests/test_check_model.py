"""check_model passes the worked adapter, and names each fault that is put into it."""

import runpy
import threading
from pathlib import Path

import numpy as np
import pytest

from pyhf_mfc import InputError
from pyhf_mfc.models.checks.model import check_model

OnOff = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_framework.py"))["OnOff"]


@pytest.mark.parametrize("data", [(14, 9), (0, 0), (3, 0), (0, 12), (100_000, 290_000)])
def test_the_worked_adapter_passes(data):
    check_model(OnOff(3.0), data)


def test_a_null_value_other_than_zero():
    check_model(OnOff(3.0), (14, 9), null=2.0)
    with pytest.raises(InputError, match="null is '2'"):
        check_model(OnOff(3.0), (14, 9), null="2")


class WrongPoi(OnOff):
    poi = "mu"


class Transposed(OnOff):
    def log_density(self, datasets, points):
        return super().log_density(datasets, points).T


class NormalisedByBatch(OnOff):
    def log_density(self, datasets, points):
        values = super().log_density(datasets, points)
        return values + len(datasets)


class NotANumber(OnOff):
    def log_density(self, datasets, points):
        return np.where(points[:, 0] == 0, np.nan, super().log_density(datasets, points))


class OneToy(OnOff):
    def sample(self, rng, params, size):
        return super().sample(rng, params, 1)


class OwnGenerator(OnOff):
    generator = np.random.default_rng(1)

    def sample(self, rng, params, size):
        return super().sample(self.generator, params, size)


class FixedControlRegion(OnOff):
    def sample(self, rng, params, size):
        toys = super().sample(rng, params, size)
        toys[:, 1] = 9
        return toys


class HoldsALock(OnOff):
    def __init__(self, tau):
        super().__init__(tau)
        self.lock = threading.Lock()


class IgnoresRange(OnOff):
    def fit(self, data, poi_range, start):
        return super().fit(data, (0, np.inf), start)


class StaysAtStart(OnOff):
    def fit(self, data, poi_range, start):
        return super().fit(data, poi_range, None) if start is None else start


class ShortOfThePoi(OnOff):
    def fit(self, data, poi_range, start):
        s = np.clip(0.8 * super().fit(data, poi_range, start)[0], *poi_range)
        return super().fit(data, (s, s), start)


class UnprofiledBackground(OnOff):
    def fit(self, data, poi_range, start):
        return np.array([super().fit(data, poi_range, start)[0], data[1] / self.tau])


class Fails(OnOff):
    def fit(self, data, poi_range, start):
        return None


class Raises(OnOff):
    def fit(self, data, poi_range, start):
        return {}["workspace"]


class WrongAsimov(OnOff):
    def asimov(self, params):
        return super().asimov(params) + 4

    def sample(self, rng, params, size):
        return OnOff(self.tau).sample(rng, params, size)

    def log_density(self, datasets, points):
        return OnOff(self.tau).log_density(datasets, points)


def halving(field):
    class Halved(OnOff):
        def profile(self, datasets, knots, poi_range):
            found = super().profile(datasets, knots, poi_range)
            return found._replace(**{field: getattr(found, field) / 2})

    return Halved


@pytest.mark.parametrize(
    ("adapter", "message"),
    [
        (WrongPoi, "poi is 'mu'"),
        (Transposed, "log_density returned shape"),
        (NormalisedByBatch, "other values for a batch"),
        (NotANumber, "NaN"),
        (OneToy, "returned 1 data sets"),
        (OwnGenerator, "different toys for equal generators"),
        (FixedControlRegion, "does not draw from the likelihood"),
        (HoldsALock, "worker process"),
        (IgnoresRange, "Keep the POI to poi_range"),
        (StaysAtStart, "must not depend on its start"),
        (ShortOfThePoi, "not the maximum"),
        (UnprofiledBackground, "not the maximum"),
        (Fails, "failed on typical data"),
        (Raises, "fit with the POI in .* raised KeyError: 'workspace'"),
        (WrongAsimov, "Asimov"),
        (halving("ratio"), "profile gives R"),
        (halving("slope"), "profile gives the slopes"),
        (halving("best_fit"), "profile gives best_fit"),
    ],
)
def test_faults_are_named(adapter, message):
    with pytest.raises(InputError, match=message):
        check_model(adapter(3.0), (14, 9))
