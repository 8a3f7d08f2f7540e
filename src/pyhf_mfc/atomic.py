"""Writing a file so that it is either whole or as it was."""

import errno
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pyhf_mfc.errors import ComputationError, InputError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse now what could not be written after the work is done."""
    path = Path(path)
    if _is_stream(path):
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        # A full disk may have room by then, and is reported if the write fails.
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise InputError(
                f"Cannot write {path}: its folder does not exist or is not writable."
            ) from error


def _is_stream(path: Path) -> bool:
    """Whether this is a terminal or a pipe, which is written to and cannot be replaced."""
    return path.is_char_device() or path.is_fifo()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of ``path`` once it is safely on the disk."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        if _is_stream(Path(path)):
            with Path(path).open("wb") as file:
                yield file
            return
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise ComputationError(
            f"Could not write {path}: {error.strerror or error}. Any earlier version of it is "
            "intact. Mend that, and run the same command again."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
