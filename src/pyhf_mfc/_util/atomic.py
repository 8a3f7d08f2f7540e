"""Writing a file so that it is either whole or as it was."""

import errno
import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pyhf_mfc._util.overwriting import note_use
from pyhf_mfc.errors import ComputationError, InputError

# Standard output and standard error
_STANDARD_DESCRIPTORS = (1, 2)
# /dev/stdout is a link to /dev/fd/1 or its like. A chain of more links than this is a loop.
_MOST_LINKS = 40


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse now what could not be written after the work is done."""
    note_use(path, "output")
    path = Path(path)
    if (descriptor := _descriptor_of(path)) is not None:
        try:
            os.write(descriptor, b"")
        except OSError as error:
            if error.errno == errno.EBADF:
                raise InputError(f"{path} is not open for writing. Name a file.") from error
    if is_stream(path):
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    try:
        tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        # A full disk may have room by then, and is reported if the write fails.
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(
                f"Cannot write {path}: its folder does not exist or is not writable."
            ) from error


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether this is written to and not replaced: a terminal, a pipe, or a redirected output."""
    path = Path(path)
    return _descriptor_of(path) is not None or path.is_char_device() or path.is_fifo()


def _descriptor_of(path: Path) -> int | None:
    """The open file of this process that ``path`` names, as /dev/stdout or a job's log does."""
    link = path
    for _ in range(_MOST_LINKS):
        if link.name.isdecimal() and os.path.realpath(link.parent) == os.path.realpath("/dev/fd"):
            return int(link.name)
        if not os.path.islink(link):  # noqa: PTH114 (Path.is_symlink raises without permission)
            break
        link = link.parent / link.readlink()
    for descriptor in _STANDARD_DESCRIPTORS:
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _open_stream(path: Path) -> BinaryIO:
    if (descriptor := _descriptor_of(path)) is None:
        return path.open("wb")
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    # Opening a log again by its name would write over it from the start.
    return os.fdopen(descriptor, "wb", closefd=False)


def _copy_permissions(old: Path, new: Path) -> None:
    """Give ``new`` the owner, group and mode of ``old``, as far as this user and disk allow."""
    try:
        status = old.stat()
    except FileNotFoundError:
        return
    # Only root may change the owner, but any member of a group may give a file to it.
    for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(new, owner, status.st_gid)
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the place, and the mode, of ``path`` once it is safely on disk."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        if is_stream(path):
            with _open_stream(Path(path)) as file:
                yield file
            return
        with partial.open("xb") as file:
            _copy_permissions(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise ComputationError(
            f"Could not write {path}: {error.strerror or error}. Any earlier version of it is "
            "intact. Correct that, and run the same command again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
