"""The JSON files in a tar or zip archive, and in the archives within it.

Everything happens in memory. A member's name is only ever a label, and a link can only lead to
another member, so no archive can make us read or write a file on the disk. Files are told apart by
their first bytes, since a download often has the wrong extension or none.
"""

import bz2
import gzip
import lzma
import posixpath
import re
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any, NamedTuple

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.files import decode, is_tar
from pyhf_mfc.io.messages import brief

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
# A zip file starts with its first member or, if it has none, with the end of its directory.
_ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
# What the standard library raises for bytes that are not as their format says. A zip member that
# needs a password gives a RuntimeError.
_FORMAT_ERRORS = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError),
    *(zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile),
)
# This much of a file tells its format. It holds a tar header, or the white space before JSON.
_HEAD_BYTES = 4096
# What is skipped is read in pieces of this size.
_PIECE_BYTES = 2**20
# macOS, Jupyter, git and editors leave copies of files, or data about them, under these names.
_IGNORED_PATHS = re.compile(r"(^|/)(\._|(__MACOSX|\.ipynb_checkpoints|\.git)/)|(~|\.bak|\.orig)$")
# An archive such as BkgOnly.json.tgz only compresses one file, and does not count as a folder.
_WRAPPER = re.compile(r"\.json\.(tgz|tar(\.\w+)?|zip)$", re.IGNORECASE)
JSON_SUFFIX = re.compile(r"\.json(\.(gz|bz2|xz))?$", re.IGNORECASE)


class Link(NamedTuple):
    """A member that stands for the member at another path."""

    target: str


# A member's path and content. None stands for a damaged archive within the archive, and withdraws
# the members that have already come from it.
Entry = tuple[str, bytes | Link | None]


class _DamageError(Exception):
    """Bytes that break their format, ``depth`` layers of packing below the file itself."""

    def __init__(self, cause: object, depth: int) -> None:
        super().__init__(brief(cause))
        self.depth = depth


@contextmanager
def _unpacking(depth: int) -> Iterator[None]:
    """Turn a library's error into a ``_DamageError`` that knows its layer of packing."""
    try:
        yield
    except InputError:
        raise
    except _FORMAT_ERRORS as error:
        raise _DamageError(error, depth) from error


def is_archive(content: bytes) -> bool:
    """Whether these bytes are a zip or tar file, compressed or not, or what is left of one."""
    stream: Any = BytesIO(content)
    try:
        for _ in range(limits.ARCHIVE_LAYERS):
            head = stream.read(_HEAD_BYTES)
            if (decompressor := _decompressor(head)) is None:
                return is_tar(head) or head.startswith(_ZIP_SIGNATURES)
            stream.seek(0)
            stream = decompressor(stream)
    except _FORMAT_ERRORS:
        # bzip2 gives nothing of a block that is not whole. Only gzip may hold a single file.
        return _decompressor(content) is not gzip.open
    return False


def json_files(content: bytes, where: str) -> Iterator[Entry]:
    """Yield the path and content of each member that may be JSON, and of each link."""
    try:
        yield from _Unpacker(where).entries(BytesIO(content), "", 0)
    except _DamageError as error:
        if isinstance(error.__cause__, EOFError):
            raise InputError(f"{where} is cut short (truncated). Download it again.") from error
        raise InputError(
            f"{where} is a damaged, truncated or encrypted archive ({error}). Download it again, "
            "or unpack it yourself."
        ) from error


def clean_path(path: str) -> str:
    """Write a member's path with forward slashes, without a leading ./ or /, and fit to print."""
    path = posixpath.normpath("/" + path.replace("\\", "/")).lstrip("/")
    return "".join(it if it.isprintable() else ascii(it)[1:-1].replace("\\", "%") for it in path)


def _decompressor(head: bytes) -> Callable[[Any], Any] | None:
    return next((it for start, it in _DECOMPRESSORS.items() if head.startswith(start)), None)


class _Stream:
    """A file that is read once from start to end, and whose first bytes can be looked at."""

    def __init__(self, file: Any, depth: int, count: Callable[[int], None]) -> None:
        self._file, self._depth, self._count = file, depth, count
        self._position = 0
        self.head = self._fetch(_HEAD_BYTES)
        self.last_read = b""

    def _fetch(self, size: int) -> bytes:
        with _unpacking(self._depth):
            piece = bytes(self._file.read(size))
        self._count(len(piece))
        return piece

    def read(self, size: int) -> bytes:
        # tarfile reads an extended header whole, however long it claims to be.
        if not 0 <= size <= limits.TEXT_BYTES + _PIECE_BYTES:
            raise _DamageError("a header has an impossible length", self._depth)
        piece = self.head[self._position : self._position + size]
        self.last_read = piece + self._fetch(size - len(piece))
        self._position += len(self.last_read)
        return self.last_read

    def pieces(self) -> Iterator[bytes]:
        """Yield all that is left."""
        return iter(lambda: self.read(_PIECE_BYTES), b"")

    def seek(self, position: int) -> None:
        if position < self._position:
            raise _DamageError("its members overlap", self._depth)
        while position > self._position and self.read(min(position - self._position, _PIECE_BYTES)):
            pass

    def tell(self) -> int:
        return self._position

    def seekable(self) -> bool:
        return False


class _Unpacker:
    """Walks through one archive, and keeps count of all that it unpacks."""

    def __init__(self, where: str) -> None:
        self._where, self._bytes, self._members = where, 0, 0

    def entries(
        self, file: Any, path: str, depth: int, *, size: int = 0, is_copy: bool = False
    ) -> Iterator[Entry]:
        """Yield what is found in one file, whose ``size`` may be known.

        ``is_copy`` says that its bytes have been counted as those of the tar file around it.
        """
        self._check(depth, limits.ARCHIVE_LAYERS, "layers of packing")
        stream = _Stream(file, depth, (lambda _: None) if is_copy else self._count_bytes)
        folder = posixpath.dirname(path) if _WRAPPER.search(path) else path
        with _unpacking(depth + 1):
            if decompressor := _decompressor(stream.head):
                yield from self.entries(decompressor(stream), path, depth + 1)
            elif is_tar(stream.head):
                yield from self._of_tar(stream, folder, depth + 1)
            elif stream.head.startswith(_ZIP_SIGNATURES):
                yield from self._of_zip(self._whole(stream, path, size), folder, depth + 1)
            elif JSON_SUFFIX.search(path) or _starts_as_json(stream.head):
                yield path, self._whole(stream, path, size)

    def _of_tar(self, stream: _Stream, folder: str, depth: int) -> Iterator[Entry]:
        with tarfile.open(fileobj=stream, mode="r:") as archive:  # type: ignore[call-overload]
            for info in archive:
                if (path := self._path(folder, info.name)) is None:
                    continue
                if info.issym() or info.islnk():
                    start = posixpath.dirname(path) if info.issym() else folder
                    yield path, _link(start, info.linkname)
                elif info.isfile() and not info.issparse():
                    file = archive.extractfile(info)
                    yield from self._of_member(file, path, depth, info.size, is_copy=True)
        # tarfile takes a missing or garbled header for the end, which would lose members silently.
        if stream.last_read != bytes(tarfile.BLOCKSIZE):
            raise _DamageError("it breaks off before its end", depth)
        # The checksum of the compression is tested only when the last byte is read.
        for _ in stream.pieces():
            pass

    def _of_zip(self, content: bytes, folder: str, depth: int) -> Iterator[Entry]:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            for info in archive.infolist():
                if (path := self._path(folder, info.filename)) is None or info.is_dir():
                    continue
                # zipfile undoes the rarer methods in one go, beyond the reach of any size limit.
                if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError(
                        f"{self._where} has a zip member that is not packed with deflate, the "
                        "usual method. Unpack it yourself."
                    )
                with archive.open(info) as file:
                    # The upper half of these attributes is the file's mode on Unix.
                    if stat.S_ISLNK(info.external_attr >> 16):
                        target = file.read(_HEAD_BYTES).decode(errors="replace")
                        yield path, _link(posixpath.dirname(path), target)
                    else:
                        yield from self._of_member(file, path, depth, info.file_size, is_copy=False)

    def _of_member(
        self, file: Any, path: str, depth: int, size: int, *, is_copy: bool
    ) -> Iterator[Entry]:
        """Yield what is in a member. If it is a damaged archive, the other members are kept."""
        try:
            yield from self.entries(file, path, depth, size=size, is_copy=is_copy)
        except _DamageError as error:
            if error.depth <= depth:
                raise
            yield path, None

    def _path(self, folder: str, name: str) -> str | None:
        """Count a member, and return its path; None if it is of no interest."""
        self._members += 1
        self._check(self._members, limits.ARCHIVE_MEMBERS, "members")
        path = posixpath.join(folder, clean_path(name))
        return None if _IGNORED_PATHS.search(path) else path

    def _whole(self, stream: _Stream, path: str, size: int) -> bytes:
        """Read all of a file. One whose stated ``size`` is too large is refused unread."""
        content = BytesIO()
        for piece in stream.pieces():
            content.write(piece)
            if max(size, content.tell()) > limits.TEXT_BYTES:
                raise InputError(
                    f"{brief(path)} in {self._where} holds more than {limits.TEXT_BYTES // 2**20} "
                    "MiB, the limit for one file. Unpack only what the fit needs."
                )
        return content.getvalue()

    def _count_bytes(self, size: int) -> None:
        self._bytes += size
        self._check(self._bytes // 2**20, limits.ARCHIVE_BYTES // 2**20, "MiB when unpacked")

    def _check(self, count: int, limit: int, what: str) -> None:
        if count > limit:
            raise InputError(
                f"{self._where} has more than {limit:,} {what}, the limit for an archive. Unpack "
                "only what the fit needs."
            )


def _link(folder: str, target: str) -> Link:
    """A link from ``folder``. One that leaves the archive gets a path that no member has."""
    path = posixpath.normpath(posixpath.join(folder, target))
    return Link("/" if path.startswith(("/", "../")) else clean_path(path))


def _starts_as_json(head: bytes) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', decode(head, "", errors="replace")))
