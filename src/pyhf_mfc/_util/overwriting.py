"""The files of a command: keeping it from writing over one that it reads, and listing those.

Readers and writers note their files, so it does not matter how the user has named one: by a
pattern, through a link, or inside another file. Whichever use comes second is refused.
"""

import hashlib
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from pyhf_mfc.errors import InputError


@dataclass
class _Files:
    """The files of one command."""

    uses: dict[tuple[int, int], set[str]] = field(default_factory=dict)
    """By device and inode."""
    digests: dict[str, str] = field(default_factory=dict)
    """The SHA-256 of each input that was read whole, by its path."""
    modified: dict[str, int] = field(default_factory=dict)
    """When each input on disk was last changed, by its path."""


_COMMANDS: list[_Files] = []


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Take note of files for the time of one command."""
    _COMMANDS.append(_Files())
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
        uses = _COMMANDS[-1].uses.setdefault((status.st_dev, status.st_ino), set())
        uses.add(use)
        if len(uses) > 1:
            raise InputError(f"{path} is an input, and would be overwritten. Name another output.")
        if use == "input":
            _COMMANDS[-1].modified.setdefault(_absolute(path), status.st_mtime_ns)


def note_content(path: str | os.PathLike[str], content: bytes) -> None:
    """Take note of what was read from an input, which may be a pipe, or change later."""
    if _COMMANDS:
        _COMMANDS[-1].digests[_absolute(path)] = hashlib.sha256(content).hexdigest()


def files_read() -> list[dict[str, str | None]]:
    """The base name and the SHA-256 of each input of the running command, sorted by name."""
    files = _COMMANDS[-1] if _COMMANDS else _Files()
    paths = sorted({*files.digests, *files.modified}, key=lambda it: (Path(it).name, it))
    return [
        {"name": Path(it).name, "sha256": files.digests.get(it) or _digest(it, files.modified[it])}
        for it in paths
    ]


def _absolute(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(path)  # noqa: PTH100 (Path.resolve would rename a link)


def _digest(path: str, modified: int) -> str | None:
    """The SHA-256 of a file of which only parts were read; None if it has changed since."""
    with suppress(OSError), Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_mtime_ns == modified:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return None
