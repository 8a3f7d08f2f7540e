import errno
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from workspaces import DATA, EXAMPLE, load

import pyhf_mfc as mfc
from pyhf_mfc.toys.generation import ToyGenerator
from pyhf_mfc.toys.parallel import executors


@pytest.fixture(scope="module")
def example():
    return load("example")


@pytest.fixture
def fitted(monkeypatch):
    """The sizes of the batches that are thrown for the pool."""
    sizes, throw = [], ToyGenerator.__call__

    def counted(self, batch):
        sizes.extend([batch.size] if self.stream != "check" else [])
        return throw(self, batch)

    monkeypatch.setattr(ToyGenerator, "__call__", counted)
    return sizes


def test_saved_toys_give_the_same_result_without_new_toys(example, tmp_path, fitted):
    direct = mfc.interval(*example, seed=1)
    mfc.throw_toys(*example, seed=1).save(tmp_path / "toys.npz")
    fitted.clear()
    toys = mfc.load_toys(tmp_path / "toys.npz")
    assert mfc.interval(*example, toys=toys) == direct
    other = mfc.interval(*example, toys=toys, cl=0.95, discovery_sigma=5, power_constraint=0.16)
    assert (other.ntoys, len(toys), fitted) == (direct.ntoys, direct.ntoys, [])


def test_toys_are_added_only_if_they_must_be(example, tmp_path, fitted):
    path = tmp_path / "toys.npz"
    mfc.interval(*example, seed=1, ntoys=3000, toys=path)
    mfc.interval(*example, ntoys=4000, toys=path)
    assert sum(fitted) == len(mfc.load_toys(path)) == 4000


@pytest.mark.slow
def test_a_higher_threshold_than_the_grid_holds_keeps_the_toys(example, tmp_path):
    path = tmp_path / "toys.npz"
    before = mfc.interval(*example, seed=1, toys=path)
    high = mfc.interval(*example, toys=path, discovery_sigma=8)
    assert high.discovery_threshold == pytest.approx(64, rel=0.05)
    assert mfc.interval(*example, toys=path).upper == pytest.approx(
        before.upper, abs=3 * before.upper_error
    )


def test_a_version_1_file_opens_whole(fitted):
    toys = mfc.load_toys(DATA / "toys_format_1.npz")
    result = mfc.interval(*load("two_bin_low_count"), toys=toys, ntoys=1000)
    assert (len(toys), result.seed, fitted) == (1000, 1, [])
    assert [result.upper, result.p0, result.fc["lower"]] == pytest.approx(
        [3.3332, 0.029028, 0.35345], rel=1e-3
    )


def rewrite(path, change):
    with np.load(path) as archive:
        arrays = dict(archive)
    change(arrays)
    np.savez(path, **arrays)


def newer(arrays):
    header = json.loads(arrays["header"].tobytes()) | {"version": 3}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated or damaged"),
        (flip_a_bit, "truncated or damaged"),
        (lambda path: path.write_text("{}"), "not a toy file"),
        (lambda path: path.write_text(""), "not a toy file"),
        (lambda path: np.savez(path, x=[1]), "not a toy file"),
        (lambda path: rewrite(path, newer), "format 3.*Upgrade"),
        (lambda path: rewrite(path, lambda a: a.update(ratio=a["ratio"][1:])), "do not agree"),
        (lambda path: rewrite(path, lambda a: a.update(ratio=np.array([None]))), "damaged"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(tmp_path, damage, message):
    path = tmp_path / "toys.npz"
    path.write_bytes((DATA / "toys_format_1.npz").read_bytes())
    damage(path)
    content = path.read_bytes()
    with pytest.raises(mfc.InputError, match=message):
        mfc.interval(*load("two_bin_low_count"), toys=path)
    assert path.read_bytes() == content


def test_toys_of_something_else_are_refused():
    toys, (data, model) = mfc.load_toys(DATA / "toys_format_1.npz"), load("two_bin_low_count")
    for arguments, options, message in [
        (load("two_bin"), {}, "another model"),
        (([5, *data[1:]], model), {}, "other observed data"),
        ((data, model), {"fixed_params": [False, True, False]}, "another model"),
        ((data, model), {"poi_max": 9}, "poi_max=inf"),
        ((data, model), {"reweight": False}, "reweight=True"),
    ]:
        with pytest.raises(mfc.InputError, match=message):
            mfc.interval(*arguments, toys=toys, **options)
    events = np.array([1.5, 2.0, 58.0])
    line = mfc.throw_toys(events, mfc.simplemodels.line_search(60), ntoys=200)
    with pytest.raises(mfc.InputError, match="another model"):
        mfc.interval(events, mfc.simplemodels.line_search(50), toys=line)


@pytest.mark.slow
@pytest.mark.parametrize("calls", [1, 9, 24, 30])
def test_an_interrupted_run_resumes_to_the_same_result(example, tmp_path, monkeypatch, calls):
    options, path = {"seed": 1, "precision": 0.0032, "jobs": 1}, tmp_path / "toys.npz"
    unbroken, throw, countdown = mfc.interval(*example, **options), ToyGenerator.__call__, [calls]

    def interrupted(self, batch):
        countdown[0] -= 1
        if countdown[0] == 0:
            raise KeyboardInterrupt
        return throw(self, batch)

    monkeypatch.setattr(ToyGenerator, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mfc.interval(*example, toys=path, **options)
    assert len(mfc.load_toys(path)) < unbroken.ntoys
    assert mfc.interval(*example, toys=path, **options) == unbroken


def test_a_full_disk_leaves_the_last_checkpoint(example, tmp_path, monkeypatch):
    options, path, save, writes = {"seed": 1, "ntoys": 5000}, tmp_path / "toys.npz", np.savez, []

    def filling(file, **arrays):
        writes.append(save(file, **arrays))
        if len(writes) > 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", filling)
        patch.setattr(executors, "_LEAST_SECONDS_BETWEEN_CHECKPOINTS", 0)
        patch.setattr(executors, "_WORK_PER_CHECKPOINT", 0)
        with pytest.raises(mfc.ComputationError, match="No space left"):
            mfc.interval(*example, toys=path, **options)
    assert list(tmp_path.iterdir()) == [path]
    assert 0 < len(mfc.load_toys(path)) < 5000
    assert mfc.interval(*example, toys=path, **options) == mfc.interval(*example, **options)


@pytest.mark.slow
def test_a_run_killed_at_random_moments_resumes_to_the_same_result(example, tmp_path):
    path = tmp_path / "toys.npz"
    command = [sys.executable, "-m", "pyhf_mfc", "interval", EXAMPLE, "--toys", path]
    command += ["--seed", "1", "--ntoys", "250000", "--jobs", "1"]
    endings = []
    for delay in np.random.default_rng(0).uniform(0.5, 2, 3):
        stamp = path.stat().st_mtime_ns if path.exists() else None
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and (
                not path.exists() or path.stat().st_mtime_ns == stamp
            ):
                time.sleep(0.01)
            time.sleep(delay)
            process.send_signal(signal.SIGKILL)
        endings.append(process.returncode)
    # On a fast machine a later run may find the file complete, and end by itself.
    assert endings[0] == -signal.SIGKILL
    resumed = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert resumed | {"inputs": None} == mfc.interval(*example, seed=1, ntoys=250_000).to_dict()


@pytest.mark.slow
def test_unequal_jobs_merge_into_one_run(example):
    sizes = [1000, 3000, 8000, 28_000]
    levels = [0.68, 0.99, 0.9, 0.9]
    jobs = [
        mfc.throw_toys(*example, seed=n, ntoys=n, cl=cl)
        for n, cl in zip(sizes, levels, strict=True)
    ]
    merged = mfc.interval(*example, toys=mfc.merge_toys(jobs), ntoys=40_000)
    single = mfc.interval(*example, seed=1, ntoys=40_000)
    assert merged.ntoys == 40_000
    assert merged.upper == pytest.approx(
        single.upper, abs=3 * np.hypot(merged.upper_error, single.upper_error)
    )
    assert merged.p0 == pytest.approx(single.p0, abs=3 * np.sqrt(2 * single.p0 / 40_000))
    assert mfc.interval(*example, toys=mfc.merge_toys(jobs[::-1]), ntoys=40_000) == merged


def test_merging_refuses_duplicates_and_strangers(example):
    first, again = (mfc.throw_toys(*example, seed=1, ntoys=n) for n in (200, 300))
    with pytest.raises(mfc.InputError, match="share the seed 1"):
        mfc.merge_toys([first, again])
    with pytest.raises(mfc.InputError, match="another model"):
        mfc.merge_toys([first, DATA / "toys_format_1.npz"])
