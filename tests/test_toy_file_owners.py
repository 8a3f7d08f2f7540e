"""A toy file serves one model, and one run at a time."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scan_models import Channel
from scipy.special import xlogy
from workspaces import load

import pyhf_mfc as mfc
from pyhf_mfc.toys.generation import ToyGenerator

FEW = {"ntoys": 300, "seed": 1, "jobs": 1}


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No event was selected")
@pytest.mark.parametrize(
    ("events", "config", "values"),
    [("none.csv", "lowb.yaml", {"b_rate_multiplier": 20}), ("two.csv", "new.yaml", {})],
)
def test_toys_of_a_changed_alea_model_are_refused(events, config, values):
    shutil.copytree(
        Path(__file__).parent / "data/hard_inputs/alea_stale_toys", ".", dirs_exist_ok=True
    )
    first = mfc.interval(*mfc.read_alea("lowb.yaml", {"r": events}), toys="t.npz", **FEW)
    assert mfc.interval(*mfc.read_alea("lowb.yaml", {"r": events}), toys="t.npz", **FEW) == first
    with pytest.raises(mfc.InputError, match="thrown for another model"):
        mfc.interval(*mfc.read_alea(config, {"r": events}, values=values), toys="t.npz", **FEW)


class Count(mfc.Model):
    """Without events, its ln L changes only by a constant with the background."""

    poi, parameters = "s", ("s",)

    def __init__(self, background):
        self.background = background

    def sample(self, rng, params, size):
        return rng.poisson(params[0] + self.background, size)

    def log_density(self, datasets, points):
        mean = points[:, 0] + self.background
        return xlogy(np.asarray(datasets)[:, None], mean) - mean

    def fit(self, data, poi_range, start):
        return np.array([np.clip(data - self.background, *poi_range)])


@pytest.mark.parametrize("background", [0.52, 3.0])
@pytest.mark.parametrize(
    "options", [{}, {"reweight": False, "discovery_sigma": None, "ntoys": 600}]
)
def test_a_change_that_the_data_do_not_show_is_found(background, options):
    options = FEW | options | {"toys": "t.npz"}
    first = mfc.interval(0, Count(0.5), **options)
    with pytest.raises(mfc.InputError, match="thrown for another model"):
        mfc.interval(0, Count(background), **options)
    assert mfc.interval(0, Count(0.5), **options) == first


def during_first_batch(monkeypatch, action):
    """Let ``action`` run while a run is throwing its toys. Return the list of its errors."""
    throw, errors, calls = ToyGenerator.__call__, [], []

    def interleaved(self, bundle):
        calls.append(bundle)
        if len(calls) == 1:
            try:
                action()
            except mfc.InputError as error:
                errors.append(str(error))
        return throw(self, bundle)

    monkeypatch.setattr(ToyGenerator, "__call__", interleaved)
    return errors


@pytest.mark.parametrize(
    "other",
    [
        lambda inputs: mfc.throw_toys(*inputs, toys="t.npz", ntoys=500, seed=2, jobs=1),
        lambda inputs: mfc.throw_toys(*inputs, **FEW).save("t.npz"),
    ],
    ids=["a run", "a save"],
)
def test_a_second_writer_is_refused_and_told_of_the_first(other, monkeypatch):
    inputs = load("two_bin")
    errors = during_first_batch(monkeypatch, lambda: other(inputs))
    mfc.throw_toys(*inputs, toys="t.npz", **FEW)
    assert f"t.npz is in use by another run (process {os.getpid()} on " in errors[0]
    assert (len(mfc.load_toys("t.npz")), [it.name for it in Path().iterdir()]) == (300, ["t.npz"])


def test_a_file_that_was_written_since_it_was_read_is_kept(monkeypatch):
    others, sample = mfc.throw_toys(0, Count(0.5), **FEW), Count.sample
    with monkeypatch.context() as patch:
        patch.setattr(Count, "sample", lambda *it: others.save("t.npz") or sample(*it))
        with pytest.raises(mfc.InputError, match="Another run has written"):
            mfc.throw_toys(0, Count(0.5), toys="t.npz", ntoys=500, seed=2, jobs=1)
    assert len(mfc.load_toys("t.npz")) == 300


def test_a_finished_file_may_be_read_by_many():
    inputs = load("two_bin")
    first = mfc.interval(*inputs, toys="t.npz", **FEW)
    with ThreadPoolExecutor(3) as threads:
        again = list(threads.map(lambda _: mfc.interval(*inputs, toys="t.npz", **FEW), range(3)))
    assert again == [first] * 3


@pytest.mark.parametrize(("name", "is_refused"), [("a", True), ("b", False)])
def test_scans_of_different_hypotheses_share_a_folder(name, is_refused, monkeypatch):
    def scan(name):
        return mfc.scan(np.zeros(3), {name: Channel(0)}, toys="toys", ntoys=200, jobs=1)

    errors = during_first_batch(monkeypatch, lambda: scan(name))
    assert scan("a").points[0].result
    assert ["folder toys is in use by another run" in it for it in errors] == [True] * is_refused
    assert len(list(Path("toys").glob("*.npz"))) == 2 - is_refused


def test_without_reweighting_a_sampler_that_changed_at_some_signals_is_found(tmp_path):
    def interval(width):
        def sample(rng, p):
            return rng.normal(p["s"], width if 1.5 < p["s"] < 5 else 1)

        model = mfc.MinuitModel(lambda x: lambda s: (x - s) ** 2, sample, "s", {"s": 1.0})
        options = {"seed": 1, "jobs": 1, "ntoys": 1200, "reweight": False, "discovery_sigma": 2}
        return mfc.interval(1.0, model, toys=tmp_path / "toys.npz", **options)

    assert interval(1).upper == interval(1).upper
    with pytest.raises(mfc.InputError, match="thrown for another model"):
        interval(1.6)


@pytest.mark.parametrize("highest", [0.55, 0.8])
def test_a_limit_that_only_some_toys_reach_is_found(highest, tmp_path):
    def interval(**limits):
        model = mfc.MinuitModel(
            lambda d: lambda s, b: (d[0] - s - b) ** 2 + (d[1] - b) ** 2,
            lambda rng, p: rng.normal([p["s"] + p["b"], p["b"]]),
            init={"b": 0.0},
            limits=limits,
        )
        options = {"seed": 1, "jobs": 1, "ntoys": 1000}
        return mfc.interval(np.array([1.0, 0.0]), model, toys=tmp_path / "toys.npz", **options)

    assert interval().p0 == interval().p0
    with pytest.raises(mfc.InputError, match="thrown for another model"):
        interval(b=(None, highest))
