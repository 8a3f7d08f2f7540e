"""Logs, file modes, the compile cache and the warning filters belong to others too."""

import errno
import json
import os
import runpy
import stat
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import pyhf_mfc as mfc
from pyhf_mfc._util import compile_cache, compiling
from pyhf_mfc._util.atomic import replacing
from pyhf_mfc.models.fitting.migrad import minimise

posix = pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd and file modes")


def write(path, content):
    with replacing(path) as file:
        file.write(content)


@posix
@pytest.mark.parametrize("mode", ["w", "a"])
def test_an_open_log_is_continued(tmp_path, mode):
    with (tmp_path / "log").open(f"{mode}b", buffering=0) as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        log.write(b"before ")
        write(tmp_path / "link", b"result ")
        log.write(b"after")
    assert (tmp_path / "log").read_text() == "before result after"


@posix
def test_an_input_is_not_replaced_through_its_descriptor(tmp_path):
    (tmp_path / "input").write_text("kept")
    with (tmp_path / "input").open() as file, pytest.raises(mfc.InputError, match="not open for"):
        write(f"/dev/fd/{file.fileno()}", b"result")
    assert (tmp_path / "input").read_text() == "kept"


@posix
@pytest.mark.parametrize("name", ["/dev/stdout", "log"])
def test_a_command_keeps_its_redirected_log(tmp_path, name):
    command = [sys.executable, "-m", "pyhf_mfc", "gaussian", "--value", "1", "--output-file", name]
    script = '{ echo root job; "$@"; echo done; } > log'
    subprocess.run(["sh", "-c", script, "sh", *command], cwd=tmp_path, check=True)
    first, *result, last = (tmp_path / "log").read_text().splitlines()
    assert (first, last) == ("root job", "done")
    assert json.loads("".join(result)) == mfc.gaussian(1).to_dict()


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "result.json"
    path.write_text("old")
    path.chmod(mode)
    write(path, b"new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


def test_fits_leave_the_warning_filters_alone():
    """The filters are shared, so other threads would see any that a fit sets, or restore them."""
    filters, seen = list(warnings.filters), []

    def deviance(point):
        seen.append(warnings.filters == filters)
        return float((point[0] - 2) ** 2)

    best = minimise(deviance, np.zeros(1), np.array([-9.0]), np.array([9.0]), steps=np.ones(1))
    assert best == pytest.approx([2], abs=1e-2)
    assert all(seen)


KERNEL = """
from pyhf_mfc._util.compiling import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.fixture
def new_job(tmp_path, monkeypatch):
    """Returns a kernel as a new process would have it, with a cache in ``tmp_path``."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compile_cache, "_reported", set())
    (tmp_path / "doubling.py").write_text(KERNEL)
    return lambda: runpy.run_path(str(tmp_path / "doubling.py"), run_name=__name__)["double"]


def is_from_cache(function):
    assert function(21) == 42
    return bool(function.stats.cache_hits)


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda it: it[:-100], flip_a_bit])
def test_a_damaged_cache_is_rebuilt(new_job, tmp_path, caplog, damage):
    assert [is_from_cache(new_job()) for _ in range(2)] == [False, True]
    assert not caplog.messages
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [is_from_cache(new_job()) for _ in range(2)] == [False, True]
    assert ["being rebuilt" in it for it in caplog.messages] == [True]


@pytest.mark.parametrize("call", ["os.fsync", "os.makedirs"])
def test_a_full_cache_is_passed_over(new_job, tmp_path, caplog, monkeypatch, call):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(call, full)
    assert [is_from_cache(new_job()) for _ in range(2)] == [False, False]
    assert ["NUMBA_CACHE_DIR" in it for it in caplog.messages] == [True]
    assert not list(tmp_path.rglob("*.nbc*"))


def test_code_for_other_types_is_never_run(new_job, tmp_path):
    """Jobs that race for numba's own cache can leave its files exchanged like this."""
    assert (new_job()(21), new_job()(0.25)) == (42, 0.5)
    first, second = tmp_path.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert (new_job()(21), new_job()(0.25)) == (42, 0.5)


def test_each_processor_has_files_of_its_own(new_job, tmp_path, monkeypatch):
    assert not is_from_cache(new_job())
    with monkeypatch.context() as patch:
        codegen = type(new_job().targetctx.codegen())
        patch.setattr(codegen, "magic_tuple", lambda _: ("triple", "another processor", "+avx"))
        assert not is_from_cache(new_job())
    assert is_from_cache(new_job())
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


def test_the_compiler_options_are_part_of_the_key(new_job, tmp_path, monkeypatch):
    assert not is_from_cache(new_job())
    edited = tmp_path / "cache" / "compiling.py"
    edited.write_text(Path(compiling.__file__).read_text().replace('"numpy"', '"python"'))
    monkeypatch.setattr(compiling, "__file__", str(edited))
    compiling._source_digest.cache_clear()
    assert not is_from_cache(new_job())
