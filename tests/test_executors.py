"""The same seed gives the same result wherever the toys are thrown."""

import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from click.testing import CliRunner
from workspaces import EXAMPLE, load

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.toys.executors import Runner

OPTIONS = {"seed": 1, "ntoys": 6000}


def spawning(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def local():
    return mfc.interval(*load("example"), **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("make", [ThreadPoolExecutor, spawning])
def test_standard_executors(make, local):
    with make(2) as executor:
        assert mfc.interval(*load("example"), executor=executor, **OPTIONS) == local


def arrivals():
    """A function that reports which copy of it ran, and where."""

    class Copy:
        def __call__(self, _):
            self.mark = getattr(self, "mark", None) or os.urandom(8)
            time.sleep(0.005)
            return os.getpid(), self.mark

    return Copy()


def test_a_model_that_cannot_be_pickled_is_explained():
    lock = threading.Lock()
    with pytest.raises(mfc.InputError, match="jobs=1"):
        list(Runner(lambda _: lock, 2, None, threads=False).run([1]))


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers, each a process of its own, on loopback."""
    distributed = pytest.importorskip("distributed")
    shared = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        str(tmp_path / "address"),
        "--no-dashboard",
    ]
    shared += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *shared], stderr=subprocess.DEVNULL)
        for role in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        deadline = time.monotonic() + 60
        while not (tmp_path / "address").exists():
            assert time.monotonic() < deadline
            time.sleep(0.1)
        with distributed.Client(scheduler_file=str(tmp_path / "address")) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_dask(cluster, local, monkeypatch):
    client, workers = cluster
    runner = Runner(arrivals(), None, client, threads=False)
    copies = {result for _ in range(2) for _, result in runner.run(range(100))}
    assert len(copies) == len({pid for pid, _ in copies})

    assert mfc.interval(*load("example"), executor=client, **OPTIONS) == local
    flags = ["--seed", "1", "--ntoys", "6000", "--scheduler", client.scheduler.address]
    assert (
        json.loads(CliRunner().invoke(main, ["interval", str(EXAMPLE), *flags]).stdout)
        == local.to_dict()
    )

    run = Runner.run

    def losing_a_worker(self, items):
        for count, outcome in enumerate(run(self, items)):
            if count == 3:
                workers[0].kill()
            yield outcome

    large = {"seed": 2, "ntoys": 100_000}
    expected = mfc.interval(*load("example"), **large)
    monkeypatch.setattr(Runner, "run", losing_a_worker)
    assert mfc.interval(*load("example"), executor=client, **large) == expected
    assert len(client.nthreads()) == 1
