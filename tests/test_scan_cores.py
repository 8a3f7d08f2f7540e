"""A scan works on several hypotheses at once, and keeps only what it still needs."""

import copy
import gc
import json
import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import numpy as np
import pyhf
import pytest
import scan_models
from clusters import ANY_PORT
from scan_models import Channel, channels, patchset, signal_patch, workspace

import pyhf_mfc as mfc
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.io.workspace import checks
from pyhf_mfc.studies.scan import study
from pyhf_mfc.toys.generation import FittedToys, ToyGenerator

DATA = np.array([0.5, 3.2, 1.0])
RATE = {"name": "rate", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}}
BACKGROUND = workspace([20.0, 10.0], [22, 15], [RATE])
PATCHES = {f"p{n}": signal_patch([4.0 - n, 1.0 + n]) for n in range(3)}
FEW = {"ntoys": 1000, "seed": 1}


@pytest.fixture(scope="module")
def in_turn():
    return mfc.scan(BACKGROUND, PATCHES, jobs=1, **FEW)


def alone(point, **options):
    model = pyhf.Workspace(BACKGROUND).model(patches=[PATCHES[point.name]])
    return mfc.interval([22, 15, 0], model, seed=point.result.seed, **options)


def assert_same_belt(ours, theirs):
    assert isinstance(ours, mfc.Belt)
    assert np.array_equal(ours.s, theirs.s)
    s = ours.s[::40]
    assert np.array_equal(ours.upper_edge(s), theirs.upper_edge(s))
    assert ours.apply([25, 12, 0]) == theirs.apply([25, 12, 0])


def forbid_toys(monkeypatch):
    """Only the nuisance check may throw any, since no file has those."""
    throw = ToyGenerator.__call__

    def guarded(self, batch):
        assert self.stream == "check"
        return throw(self, batch)

    monkeypatch.setattr(ToyGenerator, "__call__", guarded)


def test_hypotheses_overlap_and_give_the_same_result(in_turn, monkeypatch, capsys):
    finish, all_in_hand = study.toy_result, threading.Barrier(2, timeout=60)
    waits = iter([all_in_hand.wait] * 2)

    def meeting(*arguments):
        next(waits, int)()
        return finish(*arguments)

    monkeypatch.setattr(study, "toy_result", meeting)
    before = threading.enumerate()
    assert mfc.scan(BACKGROUND, PATCHES, jobs=2, track_progress=True, **FEW) == in_turn
    assert not [it for it in threading.enumerate() if it not in before and not it.daemon]
    assert "3/3 hypotheses [" in (bar := capsys.readouterr().err)
    assert " left]" in bar


@pytest.mark.parametrize("jobs", [2, 3])
def test_no_more_batches_are_fitted_at_once_than_there_are_jobs(jobs, monkeypatch):
    throw, busy, seen = ToyGenerator.__call__, [], []

    def counted(self, bundle):
        busy.append(bundle)
        seen.append(len(busy))
        time.sleep(0.002)
        busy.remove(bundle)
        return throw(self, bundle)

    monkeypatch.setattr(ToyGenerator, "__call__", counted)
    mfc.scan(BACKGROUND, PATCHES, jobs=jobs, **FEW)
    assert 1 < max(seen) <= jobs


def test_a_family_is_called_in_order_and_its_models_take_turns():
    calls, in_use, overlaps = [], [], []

    class Jealous(Channel):
        def excess(self, datasets):
            in_use.append(self.index)
            time.sleep(1e-4)
            overlaps.append(len(set(in_use)))
            in_use.remove(self.index)
            return super().excess(datasets)

    def family(index):
        calls.append((index, threading.current_thread()))
        return Jealous(index)

    with ThreadPoolExecutor(2) as threads:
        scan = mfc.scan(DATA, family, values={"index": [2, 0, 7, 1]}, executor=threads, **FEW)
    assert calls == [(index, threading.current_thread()) for index in (2, 0, 7, 1)]
    assert max(overlaps) == 1
    assert [bool(point.error) for point in scan.points] == [False, False, True, False]
    # The executor is closed by now.
    result = scan.points[0].result
    assert result.belt.p_value(result.upper) == pytest.approx(0.1, abs=0.01)


@pytest.mark.slow
def test_a_finished_scan_holds_no_toys_and_no_models(monkeypatch):
    def alive():
        gc.collect()
        return sum(type(it) in (FittedToys, pyhf.Model) for it in gc.get_objects())

    finish, calls = study.toy_result, iter([False, True])

    def failing_once(*arguments):
        if next(calls):
            raise mfc.ComputationError("Its traceback must not keep the toys either.")
        return finish(*arguments)

    monkeypatch.setattr(study, "toy_result", failing_once)
    monkeypatch.setattr(study._Run, "_require_a_result", lambda _: counts.append(alive()))
    counts = [alive()]
    scan = mfc.scan(BACKGROUND, [PATCHES["p0"], PATCHES["p1"]], jobs=1, **FEW)
    assert [bool(point.error) for point in scan.points] == [False, True]
    assert counts[1] == counts[0]


def test_a_belt_is_rebuilt_from_its_seed(in_turn):
    point = pickle.loads(pickle.dumps(in_turn)).points[1]
    assert_same_belt(point.result.belt, alone(point, ntoys=1000).belt)
    point = mfc.scan(BACKGROUND, {"p0": PATCHES["p0"]}, method="asymptotic").points[0]
    assert_same_belt(point.result.belt, alone(point, method="asymptotic").belt)


@pytest.mark.slow
def test_a_belt_is_that_of_the_scan_whatever_becomes_of_the_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (patch := tmp_path / "p0.json").write_text(json.dumps(PATCHES["p0"]))
    background = copy.deepcopy(BACKGROUND)
    (point,) = mfc.scan(background, [patch], toys="toys", **FEW).points
    expected, spare = alone(point, ntoys=1000).belt, copy.deepcopy(point)
    mfc.scan(background, [patch], toys="toys", ntoys=1500)
    patch.unlink()
    background["observations"][0]["data"][0] = 99
    with monkeypatch.context() as context:
        context.chdir(tmp_path / "toys")
        forbid_toys(context)
        assert_same_belt(point.result.belt, expected)
    next(tmp_path.glob("toys/*.npz")).unlink()
    assert_same_belt(spare.result.belt, expected)


@pytest.mark.slow
def test_a_belt_has_the_global_threshold():
    options = {"look_elsewhere": "threshold", "global_ntoys": 2000, "ntoys": 2000, "seed": 1}
    scan = mfc.scan(DATA, channels(), jobs=1, **options)
    result = scan.points[1].result
    assert result.discovery_sigma > 3.2
    assert round(solution_of(result.belt).rule.threshold, 8) == result.discovery_threshold


def test_the_belt_of_a_changed_model_is_refused():
    model = Channel(0)
    (point,) = mfc.scan(DATA, [model], jobs=1, **FEW).points
    sample = model.sample
    model.sample = lambda rng, params, size: sample(np.random.default_rng(size), params, size)
    with pytest.raises(mfc.ComputationError, match="cannot be rebuilt"):
        point.result.belt.upper_edge(1.0)


def test_the_background_is_checked_once_and_each_signal_still_is(monkeypatch):
    checked, check = [], checks._check_sample
    monkeypatch.setattr(
        checks, "_check_sample", lambda it, *more: (checked.append(it["name"]), check(it, *more))
    )
    spoil = {"op": "replace", "path": "/channels/0/samples/0/data/0", "value": float("inf")}
    patches = PATCHES | {"short": signal_patch([1.0]), "spoilt": [*PATCHES["p0"], spoil]}
    document = pyhf.PatchSet(patchset(BACKGROUND, patches))
    scan = mfc.scan(BACKGROUND, document, method="asymptotic", jobs=1)
    assert checked == ["background", *["signal"] * 4, "background"]
    assert "number of bins is 1" in scan.points[3].error
    assert "value inf" in scan.points[4].error


@pytest.mark.slow
def test_ctrl_c_stops_all_hypotheses_and_keeps_their_toys(in_turn, tmp_path, monkeypatch):
    throw, calls = ToyGenerator.__call__, []

    def interrupted(self, batch):
        calls.append(batch)
        if len(calls) == 9:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.02 * (len(calls) >= 9))
        return throw(self, batch)

    with monkeypatch.context() as context:
        context.setattr(ToyGenerator, "__call__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            mfc.scan(BACKGROUND, PATCHES, jobs=2, toys=tmp_path, **FEW)
    assert not [it for it in threading.enumerate() if it.name.startswith(("toys", "hypothesis"))]
    assert 0 < sum(len(mfc.load_toys(file)) for file in tmp_path.glob("*.npz")) < 3000
    assert mfc.scan(BACKGROUND, PATCHES, jobs=2, toys=tmp_path, ntoys=1000) == in_turn


@pytest.mark.slow
def test_processes_also_build_the_models(in_turn, monkeypatch):
    monkeypatch.setattr(pyhf, "Model", None)
    patches = PATCHES | {"empty": signal_patch([0.0, 0.0])}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        *points, empty = mfc.scan(BACKGROUND, patches, executor=executor, **FEW).points
    assert points == in_turn.points
    assert "no signal" in empty.error


@pytest.mark.slow
def test_a_crash_fails_only_its_own_hypothesis():
    class Fatal(Channel):
        caller = os.getpid()

        def sample(self, *arguments):
            if self.index == 1 and os.getpid() != self.caller:
                os._exit(1)
            return super().sample(*arguments)

    cloudpickle.register_pickle_by_value(scan_models)
    try:
        scan = mfc.scan(DATA, [Fatal(0), Fatal(1)], jobs=2, **FEW)
    finally:
        cloudpickle.unregister_pickle_by_value(scan_models)
    assert scan.points[0] == mfc.scan(DATA, [Channel(0)], jobs=1, **FEW).points[0]
    assert "workers were lost" in scan.points[1].error


@pytest.mark.slow
def test_ctrl_c_ends_the_wait_for_a_cluster_without_workers():
    from distributed import Client

    main = threading.main_thread().ident
    with Client(processes=False, n_workers=0, **ANY_PORT) as client:
        threading.Timer(1, signal.pthread_kill, [main, signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            mfc.scan(BACKGROUND, PATCHES, executor=client, **FEW)
    assert not [it for it in threading.enumerate() if it.name.startswith("hypothesis")]
