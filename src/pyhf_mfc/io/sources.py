"""The notation ``FILE:OBJECT:WEIGHT``, in which FILE may be a pattern."""

import glob
import os
from dataclasses import dataclass
from pathlib import Path

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.text import Location, display_name


@dataclass(frozen=True)
class Source:
    """One object in one file. A text file has no ``name``."""

    path: str
    name: str = ""
    weight: str = ""

    def __str__(self) -> str:
        return ":".join(filter(None, (display_name(self.path), self.name, self.weight)))


def expand(notation: Location) -> list[Source]:
    """One source for each file that the notation names."""
    text = os.fspath(notation)
    if "://" in text:
        raise InputError(f"{text} is an address; only local files are read. Copy it here first.")
    # Paths may hold colons too, so the file is the shortest start that exists.
    pieces = text.split(":")
    for end in range(1, len(pieces) + 1):
        if paths := _matching_files(":".join(pieces[:end])):
            name, _, weight = ":".join(pieces[end:]).partition(":")
            return [Source(path, name.strip("/"), weight) for path in paths]
    raise InputError(f"No file matches {text!r}. Write FILE:OBJECT, and check the path.")


def _matching_files(pattern: str) -> list[str]:
    # The shell leaves ~ alone after NAME=.
    pattern = os.path.expanduser(pattern)  # noqa: PTH111
    literal = pattern == "-" or os.path.exists(pattern)  # noqa: PTH110
    paths = [pattern] if literal else sorted(glob.glob(pattern))  # noqa: PTH207
    return [path for path in paths if not Path(path).is_dir()]


def split_name(argument: str) -> tuple[str, str]:
    """The name and the notation in ``[NAME=]FILE:OBJECT``. The name defaults to OBJECT."""
    file = argument.partition(":")[0]
    if "=" in file and not _matching_files(file):
        name, _, notation = argument.partition("=")
        return name, notation
    return expand(argument)[0].name, argument


def check_distinct(sources: list[Source]) -> None:
    """Refuse a source that would be counted twice, as overlapping patterns bring about."""
    seen = set()
    for source in sources:
        identity = (Path(source.path).resolve(), source.name, source.weight)
        if identity in seen:
            raise InputError(f"{source} is given twice, so would be counted twice. Give it once.")
        seen.add(identity)
