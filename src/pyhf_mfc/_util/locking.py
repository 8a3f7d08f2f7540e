"""Keeping two runs from writing the same files."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from pyhf_mfc.errors import InputError


@contextmanager
def locked(path: Path, what: str, *, wait: bool = False) -> Iterator[None]:
    """Hold the lock of ``path``. If another run has it, ``wait``, or say that ``what`` is in use.

    The system drops the lock of a run that is killed, so none is ever stale.
    """
    path = Path(os.path.realpath(path))
    marker = path.with_name(f".{path.name[-100:]}.lock")
    file = None
    # Without locks, as on Windows or some cluster file systems, the run goes on. So it does in a
    # folder that is read-only or full, where only writing can fail, with a message of its own.
    with suppress(OSError):
        file = _acquire(marker, what, wait)
    try:
        yield
    finally:
        if file:
            with suppress(OSError), file:
                marker.unlink()


def _acquire(marker: Path, what: str, wait: bool) -> TextIO | None:
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        file = marker.open("a+", errors="replace")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            # The run that held the lock may have deleted its marker since we opened it.
            if marker.exists() and os.path.samestat(marker.stat(), os.fstat(file.fileno())):
                file.truncate(0)
                print(f"process {os.getpid()} on {socket.gethostname()}", file=file, flush=True)
                return file
        except BlockingIOError:
            with file:
                file.seek(0)
                other = file.readline(200).strip() or "which has just started"
            raise InputError(
                f"{what} is in use by another run ({other}). Wait for it to end; or give each run "
                "toys and a seed of its own, and merge them."
            ) from None
        except OSError:
            file.close()
            raise
        file.close()
