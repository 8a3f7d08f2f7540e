"""Work that cannot fit is refused before it starts."""

import re
import subprocess
import sys
import tracemalloc

import numpy as np
import psutil
import pytest
from workspaces import DATA, EXAMPLE, load

import pyhf_mfc as mfc
from pyhf_mfc._util import memory
from pyhf_mfc.inference import memory_needs
from pyhf_mfc.inference.options import Options


@pytest.fixture
def confine(tmp_path, monkeypatch):
    """Puts this process into a mock control group that leaves it so many bytes."""

    def confine(room, own="0::/batch/job", file="batch/job/memory.max"):
        (tmp_path / "own").write_text(f"3:cpu:/other\n{own}\n")
        (tmp_path / file).parent.mkdir(parents=True)
        (tmp_path / file).write_text(f"{psutil.Process().memory_info().rss + int(room)}\n")
        (tmp_path / "memory.max").write_text("max\n")
        monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
        monkeypatch.setattr(memory, "_GROUP_FOLDER", tmp_path)

    return confine


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/batch/job", "batch/job/memory.max"),
        ("0::/batch/job/step", "batch/memory.max"),
        ("4:memory:/batch/job", "memory/batch/job/memory.limit_in_bytes"),
        ("4:memory:/seen/from/the/host", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_control_group(confine, own, file):
    confine(2e8, own, file)
    room, limit = memory.available_memory()
    assert room == pytest.approx(2e8, abs=1e7)
    assert "cgroup" in limit


@pytest.mark.parametrize(
    ("function", "options", "what"),
    [
        (mfc.interval, {"ntoys": 1e8}, "100,000,000 toys"),
        (mfc.throw_toys, {"precision": 1e-4}, "4,000,000 toys"),
        (mfc.coverage, {"ntrials": 1e6}, "11,000,000 pseudo-experiments, with a belt"),
        (mfc.coverage, {"ntrials": 1e7, "method": "asymptotic"}, "110,000,000 pseudo"),
    ],
)
def test_too_many_toys(confine, function, options, what):
    confine(3e8)
    with pytest.raises(mfc.InputError, match=rf"^{what}.* would need about [\d.,]+ GB"):
        function(*load("example"), **options)


def test_a_scan_holds_the_toys_of_all_hypotheses_only_to_look_elsewhere(confine):
    confine(3e8)
    data, model = load("example")
    with pytest.raises(mfc.InputError, match="100,000 toys for each of 200 hypotheses"):
        mfc.scan(data, [model] * 200, ntoys=1e5, look_elsewhere="report")
    with pytest.raises(mfc.InputError, match=r"^100,000,000 toys would"):
        mfc.scan(data, [model] * 200, ntoys=1e8)
    with pytest.raises(mfc.InputError, match="100,000,000 global toys"):
        mfc.scan(data, [model] * 2, look_elsewhere="report", global_ntoys=1e8)


def test_the_advised_number_of_toys_is_accepted(confine):
    confine(3e8)
    with pytest.raises(mfc.InputError) as refusal:
        memory_needs.check_toys_fit(Options(ntoys=10**8))
    advised = int(re.search(r"ntoys=(\d+)", str(refusal.value))[1])
    memory_needs.check_toys_fit(Options(ntoys=advised))
    with pytest.raises(mfc.InputError):
        memory_needs.check_toys_fit(Options(ntoys=3 * advised))


def test_a_toy_file_that_is_too_large_is_not_called_damaged(confine, tmp_path):
    confine(1e8)
    with (tmp_path / "toys.npz").open("wb") as file:
        file.write((DATA / "toys_format_1.npz").read_bytes())
        file.truncate(2 * 10**8)
    with pytest.raises(mfc.InputError, match=r"would need about 0\.2 GB"):
        mfc.load_toys(tmp_path / "toys.npz")


def test_a_background_far_above_the_events(confine):
    def interval(**kind):
        background = mfc.Component(np.ones_like, 1e9, **kind)
        model = mfc.UnbinnedModel(mfc.Component(np.exp, 1.0), background, range=(0, 1))
        return mfc.interval(np.linspace(0.05, 0.95, 12), model, ntoys=100, seed=1)

    confine(3e8)
    for kind in ({}, {"uncertainty": 1e8}):
        with pytest.raises(mfc.InputError, match=r"1e\+09 events each, beside the 12 .* \d+ GB"):
            interval(**kind)
    # A free rate is fitted to the 12 events, and its toys are as small.
    assert interval(free=True).ntoys == 100


def test_an_iminuit_background_far_above_the_events(confine):
    def scaled_pdf(x, s):
        return s + 1e9, np.full_like(x, s + 1e9)

    confine(3e8)
    model = mfc.MinuitModel.unbinned(scaled_pdf, (0, 1), poi="s", init={"s": 1})
    with pytest.raises(mfc.InputError, match=r"1e\+09 events each.* [\d,]+ GB"):
        mfc.interval(np.linspace(0.05, 0.95, 12), model, ntoys=100, seed=1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_under_a_cap_of_4_gb():
    command = [sys.executable, "-m", "pyhf_mfc", "interval", EXAMPLE, "--ntoys", "3e7"]
    capped = ["sh", "-c", 'ulimit -v 4000000 && OPENBLAS_NUM_THREADS=1 exec "$@"', "sh", *command]
    done = subprocess.run(capped, capture_output=True, text=True, check=False, timeout=60)
    assert done.returncode == 2
    assert re.search(r"about [\d.]+ GB of memory, but only [0-3]\.\d GB is left", done.stderr)


@pytest.mark.slow
def test_the_bytes_of_a_toy_are_as_estimated():
    """If this fails after a change of the construction, measure the constant again."""

    def peak(ntoys):
        tracemalloc.start()
        mfc.interval(*load("example"), ntoys=ntoys, seed=1, jobs=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    mfc.interval(*load("example"), ntoys=100)
    measured = (peak(100_000) - peak(40_000)) / 60_000
    assert 0.5 < measured / memory_needs._BYTES_PER_TOY < 1.5
