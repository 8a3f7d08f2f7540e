"""Keeping a command from writing over a file that it reads.

Readers and writers note their files, so it does not matter how the user has named one: by a
pattern, through a link, or inside another file. Whichever use comes second is refused.
"""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from pyhf_mfc.errors import InputError

# For each command that is running, the uses of each file, by its device and inode
_COMMANDS: list[dict[tuple[int, int], set[str]]] = []


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Take note of files for the time of one command."""
    _COMMANDS.append({})
    try:
        yield
    finally:
        _COMMANDS.pop()


def note_use(path: str | os.PathLike[str], use: Literal["input", "output"]) -> None:
    """Refuse a file that is both an input and an output of the running command, if there is one."""
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return
    if _COMMANDS and stat.S_ISREG(status.st_mode):
        uses = _COMMANDS[-1].setdefault((status.st_dev, status.st_ino), set())
        uses.add(use)
        if len(uses) > 1:
            raise InputError(f"{path} is an input, and would be overwritten. Name another output.")
