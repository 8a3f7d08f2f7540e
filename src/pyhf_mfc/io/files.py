"""Finding the files that a user names, and reading them as bytes, text or JSON.

A user names a histogram or tree as ``FILE:OBJECT`` or ``FILE:OBJECT:WEIGHT``, in which FILE may be
a pattern. Every text file is opened here, so that all readers accept the same encodings and gzip.
"""

import codecs
import glob
import gzip
import json
import os
import sys
import zlib
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import IO, Any, TypeAlias

from pyhf_mfc._util.overwriting import note_content, note_use
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.messages import brief

# A path, or "-" for standard input.
Location: TypeAlias = str | os.PathLike[str]

# UTF-32 is tried first, because its little-endian byte-order mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The first bytes of zip (which includes Excel files), bzip2, xz and Zstandard.
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
# This many bytes tell a ROOT file from text: "root", then two binary integers.
ROOT_SIGNATURE_LENGTH = 12


@dataclass(frozen=True)
class Source:
    """One histogram or tree in a ROOT file, or a text file.

    Attributes:
        path: The file.
        name: The object in it, with its folders; empty for a text file.
        weight: The WEIGHT of ``FILE:OBJECT:WEIGHT``; empty if none was given.
    """

    path: str
    name: str = ""
    weight: str = ""

    def __post_init__(self) -> None:
        # uproot reads ROOT files, and not ``read_raw``, so they are noted when they are named.
        note_use(self.path, "input")

    @property
    def identity(self) -> object:
        """Equal for two spellings of one source, such as a relative and an absolute path."""
        return Path(self.path).resolve(), self.name, self.weight

    def __str__(self) -> str:
        return ":".join(filter(None, (display_name(self.path), self.name, self.weight)))


def expand(notation: Location) -> list[Source]:
    """Turn ``FILE:OBJECT:WEIGHT`` into one source for each file that matches FILE."""
    text = os.fspath(notation)
    if "://" in text:
        raise InputError(f"{text} is an address; only local files are read. Copy it here first.")
    # A path may contain colons too, so try one colon after another until a file matches.
    pieces = text.split(":")
    for end in range(1, len(pieces) + 1):
        if paths := _matching_files(":".join(pieces[:end])):
            name, _, weight = ":".join(pieces[end:]).partition(":")
            return [Source(path, name.strip("/"), weight) for path in paths]
    raise InputError(f"No file matches {text!r}. Write FILE:OBJECT, and check the path.")


def _matching_files(pattern: str) -> list[str]:
    """The file of exactly this name if there is one, or else those that match the pattern."""
    # The shell does not expand ~ in an argument such as NAME=~/file.root.
    pattern = os.path.expanduser(pattern)  # noqa: PTH111
    literal = pattern == "-" or os.path.exists(pattern)  # noqa: PTH110
    paths = [pattern] if literal else sorted(glob.glob(pattern))  # noqa: PTH207
    return [path for path in paths if not Path(path).is_dir()]


def split_name(argument: str) -> tuple[str, str]:
    """Split ``[NAME=]FILE:OBJECT`` into NAME, which defaults to OBJECT, and the rest."""
    file = argument.partition(":")[0]
    if "=" in file and not _matching_files(file):
        name, _, notation = argument.partition("=")
        return name, notation
    return expand(argument)[0].name, argument


def check_distinct(sources: list[Source]) -> None:
    """Refuse a source that would be counted twice, as when two patterns overlap."""
    seen = set()
    for source in sources:
        if source.identity in seen:
            raise InputError(f"{source} is given twice, so would be counted twice. Give it once.")
        seen.add(source.identity)


def display_name(source: Location) -> str:
    """The name of the file in messages."""
    return "standard input" if os.fspath(source) == "-" else os.fspath(source)


def is_root(content: bytes) -> bool:
    """Whether these are the first bytes of a ROOT file.

    Text may start with "root" too, but only a ROOT file has a zero byte just after it.
    """
    return content.startswith(b"root") and b"\0" in content[:ROOT_SIGNATURE_LENGTH]


def is_tar(content: bytes) -> bool:
    """Whether these are the first bytes of a tar file, whose signature is inside its header."""
    return content[257:263] in (b"ustar\0", b"ustar ")


def read_bytes(source: Location) -> bytes:
    """The content of a file, or of standard input for ``-``, with gzip undone."""
    return uncompressed(read_raw(source), display_name(source))


def read_raw(source: Location) -> bytes:
    """The bytes of a file, or of standard input for ``-``, as they are."""
    where = display_name(source)
    is_piped = os.fspath(source) == "-"
    note_use(path := "/dev/stdin" if is_piped else source, "input")
    try:
        with nullcontext(sys.stdin.buffer) if is_piped else Path(source).open("rb") as file:
            content = _read_limited(file, where)
    except OSError as error:
        raise InputError(f"Cannot read {where}: {error.strerror}. Check the path.") from error
    note_content(path, content)
    return content


def uncompressed(content: bytes, where: str) -> bytes:
    """Undo gzip, and refuse what is then empty or an archive."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = _read_limited(gzip.GzipFile(fileobj=BytesIO(content)), where)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{where} is a damaged or truncated gzip file ({brief(error)}). Copy it again."
            ) from error
    if content.startswith(_ARCHIVE_SIGNATURES) or is_tar(content):
        raise InputError(
            f"{where} is an archive or a spreadsheet. Unpack it, or save it as text; "
            "only gzip of a single file, and a tar or zip file as the WORKSPACE, are read directly."
        )
    if not content.strip():
        raise InputError(f"{where} is empty. Check the command that wrote it.")
    return content


def _read_limited(stream: IO[bytes] | gzip.GzipFile, where: str) -> bytes:
    """Read up to the size limit. Of a ROOT file, which callers refuse, read only the start."""
    content = stream.read(2**20)
    if is_root(content):
        return content
    content += stream.read(limits.TEXT_BYTES)
    if len(content) > limits.TEXT_BYTES:
        raise InputError(
            f"{where} holds more than {limits.TEXT_BYTES // 2**20} MiB, the limit for a text "
            "file or an archive. Keep only what the fit needs."
        )
    return content


def encoding_of(content: bytes) -> str:
    """The Unicode encoding that a byte-order mark, or the zero bytes of UTF-16, reveal."""
    for first_bytes, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(first_bytes):
            return encoding
    return json.detect_encoding(content)


def decode(content: bytes, where: str, *, errors: str = "strict") -> str:
    """Decode the bytes, and make all line ends alike.

    A legacy code page such as Latin-1 cannot be told from the bytes, so none is guessed.
    """
    try:
        text = content.decode(encoding_of(content), errors)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{where} is not UTF-8 or UTF-16 text (line {line}). Save it as UTF-8."
        ) from error
    # Ctrl-Z ends files written by some Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def parse_json(content: bytes, where: str) -> Any:
    """A JSON document, which is refused if a key is repeated or it is nested too deeply."""

    def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members = dict(pairs)
        if len(members) < len(pairs):
            [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{where} gives the key {key!r} twice in one object. Remove one.")
        return members

    too_deep = InputError(
        f"{where} is nested more than {limits.NESTING} levels deep, so it is no workspace or patch."
    )
    try:
        document = json.loads(decode(content, where), object_pairs_hook=unique_keys)
    except RecursionError:
        raise too_deep from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{where} is not valid JSON: {brief(error)}. Correct it there, or check that it is "
            "whole."
        ) from error
    if _is_deeper_than(document, limits.NESTING):
        raise too_deep
    return document


def _is_deeper_than(document: Any, depth: int) -> bool:
    """Whether lists and objects nest more than ``depth`` levels, found without recursion."""
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(depth):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if type(child) in (dict, list)
        ]
    return bool(level)


def read_json(source: Location) -> Any:
    """The JSON document in a file or on standard input."""
    return parse_json(read_bytes(source), display_name(source))
