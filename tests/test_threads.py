"""A user's objects are never used by two threads at once."""

import threading
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from clusters import ANY_PORT
from iminuit.cost import LeastSquares
from workspaces import load

import pyhf_mfc as mfc
from pyhf_mfc.models.base import as_base_model
from pyhf_mfc.toys.parallel.executors import Runner

# Pickling leaves the objects of a module where they are, so all copies of a model share these.
REUSED = LeastSquares([1.0], [0.0], 1.0, lambda x, s: s * x)
SCRATCH = np.zeros(1)


def cost(data):
    REUSED.y = data
    time.sleep(1e-5)
    return REUSED


def sample(rng, params):
    return rng.normal([params["s"]])


class Gaussian(mfc.Model):
    """Its sampler keeps the mean in an array of the module."""

    poi, parameters = "s", ("s",)

    def sample(self, rng, params, size):
        SCRATCH[:] = params
        time.sleep(1e-3)
        return rng.normal(SCRATCH[0], 1, size)

    def log_density(self, datasets, points):
        SCRATCH[:] = np.nan
        return -((np.asarray(datasets)[:, None] - points[:, 0]) ** 2) / 2

    def fit(self, data, poi_range, start):
        return np.clip([data], *poi_range)


class OwnThreads(Executor):
    """Threads behind an executor of an unknown class."""

    def __init__(self):
        pool = ThreadPoolExecutor(2)
        self.submit, self.shutdown = pool.submit, pool.shutdown


@contextmanager
def dask_threads():
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    with pytest.importorskip("distributed").Client(protocol="tcp", **options, **ANY_PORT) as client:
        yield client


EXECUTORS = [
    lambda: ThreadPoolExecutor(2),
    OwnThreads,
    pytest.param(dask_threads, marks=pytest.mark.slow),
]


@pytest.mark.parametrize("make", EXECUTORS)
@pytest.mark.parametrize("inputs", [([1.0], mfc.MinuitModel(cost, sample)), (1.0, Gaussian())])
def test_threads_give_the_result_of_one(make, inputs):
    alone = mfc.interval(*inputs, ntoys=200, seed=1, jobs=1)
    with make() as executor:
        assert mfc.interval(*inputs, ntoys=200, seed=1, executor=executor) == alone


@pytest.mark.parametrize("make", EXECUTORS)
def test_the_hypotheses_of_a_scan_take_turns_with_the_toys_of_others(make):
    def scan(**where):
        values = {"x": [0.0, 1.0, 2.0]}
        return mfc.scan(None, lambda x: (x, Gaussian()), values=values, ntoys=200, seed=1, **where)

    with make() as executor:
        assert scan(executor=executor) == scan(jobs=1)


def test_a_subclass_of_a_compiled_model_is_kept_off_threads():
    class Own(mfc.MinuitModel):
        pass

    models = [as_base_model(kind(cost, sample, backend="jax")) for kind in (mfc.MinuitModel, Own)]
    assert [model.traits.compiled for model in models] == [True, False]


def test_compiled_models_still_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as executor:
        runner = Runner(lambda _: both.wait(), None, executor, threads=True)
        assert {place for _, place in runner.run("ab")} == {0, 1}


def test_a_sampler_may_refill_one_array():
    def refill(rng, params):
        SCRATCH[:] = rng.normal(params["s"], size=1)
        return SCRATCH

    def interval(sampler):
        model = mfc.MinuitModel(lambda x: lambda s: (x[0] - s) ** 2, sampler)
        return mfc.interval(np.ones(1), model, ntoys=200, seed=1, jobs=1)

    assert interval(refill) == interval(lambda rng, params: rng.normal(params["s"], size=1))


def test_threads_that_share_toys_take_turns_in_adding_to_them():
    inputs = load("example")
    toys, levels = mfc.throw_toys(*inputs, seed=1, ntoys=2000), [0.68, 0.9, 0.95, 0.99]

    def at(cl):
        return mfc.interval(*inputs, toys=toys, cl=cl, jobs=1, precision=0.01)

    with ThreadPoolExecutor(len(levels)) as threads:
        together = list(threads.map(at, levels))
    assert len(toys) == max(it.ntoys for it in together) > 2000
    for result in together:
        assert result.upper == pytest.approx(at(result.cl).upper, abs=3.5 * result.upper_error)
