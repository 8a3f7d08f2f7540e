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
from scan_models import signal_patch, workspace
from workspaces import EXAMPLE, load

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.toys.parallel.executors import Runner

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
def start(tmp_path):
    """Starts a scheduler or a worker on loopback. ``package`` is source that replaces ours."""
    pytest.importorskip("distributed")
    address, processes = tmp_path / "address", []
    shared = ["--host", "127.0.0.1", "--scheduler-file", str(address), "--no-dashboard"]
    shared += ["--dashboard-address", "127.0.0.1:0"]
    roles = {
        "scheduler": ["--port", "0"],
        "worker": ["--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)],
    }

    def start(role, package=None):
        # python -m looks for modules in the working folder first.
        (folder := tmp_path / str(len(processes))).mkdir()
        if package is not None:
            (folder / "pyhf_mfc.py").write_text(package)
        command = [sys.executable, "-m", "dask", role, *roles[role], *shared]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
        deadline = time.monotonic() + 60
        while not address.exists():
            assert time.monotonic() < deadline
            time.sleep(0.1)
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def connect(tmp_path):
    from distributed import Client

    return Client(scheduler_file=str(tmp_path / "address"))


@pytest.fixture
def cluster(start, tmp_path):
    """A scheduler and two workers, each a process of its own."""
    _, *workers = map(start, ["scheduler", "worker", "worker"])
    with connect(tmp_path) as client:
        client.wait_for_workers(2, timeout=60)
        yield client, workers


ABSENT = "raise ModuleNotFoundError('pyhf_mfc')"
# The package itself, with another release number
OTHER_RELEASE = f"""
import sys, types
__path__, __version__ = {list(mfc.__path__)!r}, "0.0.1"
sys.modules["pyhf_mfc._version"] = types.SimpleNamespace(__version__=__version__)
"""


@pytest.mark.slow
def test_a_scheduler_without_the_package(start, tmp_path):
    start("scheduler", ABSENT)
    with connect(tmp_path) as client:
        address = client.scheduler.address
    done = CliRunner().invoke(main, ["interval", str(EXAMPLE), "--scheduler", address])
    assert done.exit_code == 1
    assert done.stderr.splitlines()[-2:] == [
        "Error: The Dask scheduler cannot import pyhf-mfc.",
        f"Install pyhf-mfc {mfc.__version__} there, as in this process, and restart it.",
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("package", "fault"),
    [(ABSENT, "cannot import pyhf-mfc"), (OTHER_RELEASE, "has pyhf-mfc 0.0.1")],
    ids=["absent", "other release"],
)
def test_a_worker_without_this_release(package, fault, start, tmp_path):
    def items():
        """The worker joins once the run has begun, as one from a batch system does."""
        start("worker", package)
        yield 1

    start("scheduler")
    with connect(tmp_path) as client:
        for batch in (items(), []):
            with pytest.raises(mfc.ComputationError, match=f"Dask worker.* {fault}.\n[^\n]*$"):
                list(Runner(abs, None, client, threads=False).run(batch))


@pytest.mark.slow
def test_dask(cluster, local, monkeypatch):
    client, workers = cluster
    runner = Runner(arrivals(), None, client, threads=False)
    copies = {result for _ in range(2) for _, result in runner.run(range(100))}
    assert len(copies) == len({pid for pid, _ in copies})

    assert mfc.interval(*load("example"), executor=client, **OPTIONS) == local
    flags = ["--seed", "1", "--ntoys", "6000", "--scheduler", client.scheduler.address]
    printed = json.loads(CliRunner().invoke(main, ["interval", str(EXAMPLE), *flags]).stdout)
    assert printed | {"inputs": None} == local.to_dict()

    patches = [signal_patch(yields) for yields in ([4.0, 1.0], [0.0, 0.0], [1.0, 3.0])]
    inputs, few = (workspace([20.0, 10.0], [22, 15]), patches), {"ntoys": 1000, "seed": 1}
    assert mfc.scan(*inputs, executor=client, **few) == mfc.scan(*inputs, jobs=1, **few)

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
