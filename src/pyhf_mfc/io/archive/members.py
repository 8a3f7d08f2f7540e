"""The workspaces, patchsets and patches in an archive, known by their content and not their names.

A published archive can unpack to gigabytes, of which one command needs a small part. So each file
is sorted by the keys that occur in its text, is kept compressed, and is parsed only when needed.
"""

import posixpath
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.archive.unpacking import JSON_SUFFIX, Link, json_files
from pyhf_mfc.io.files import decode, encoding_of, parse_json
from pyhf_mfc.io.messages import Notices, listing
from pyhf_mfc.io.workspace.patches import Patch, hs3_refusal, operations_of, require_kind

# A document is of the first kind whose keys all occur in it.
_KEYS = {
    "patchset": (b'"patches"', b'"op"'),
    "patch": (b'"op"', b'"path"'),
    "workspace": (b'"channels"', b'"samples"', b'"modifiers"'),
}
_DIGEST = re.compile(rb'"(md5|sha256)"\s*:\s*"([0-9a-fA-F]+)"')


@dataclass(frozen=True)
class ArchiveFile:
    """A workspace, patchset or patch, as ``kind`` says, at ``path`` in the file ``archive``."""

    archive: str
    path: str
    kind: str
    packed: bytes = field(repr=False)
    digests: tuple[tuple[str, str], ...] = ()
    """For a patchset, the algorithm and hash of the workspace that it was made for."""

    @property
    def where(self) -> str:
        return f"{self.archive}:{self.path}"

    @property
    def folder(self) -> str:
        return posixpath.dirname(self.path)

    @property
    def stem(self) -> str:
        return JSON_SUFFIX.sub("", posixpath.basename(self.path))

    def document(self) -> Any:
        document = parse_json(zlib.decompress(self.packed), self.where)
        require_kind(document, self.kind, self.where)
        return document


class MemberPatch(Patch):
    """A file as one hypothesis of many. It is parsed late, so that a broken one fails alone."""

    def __init__(self, name: str, member: ArchiveFile, values: tuple[float, ...]) -> None:
        super().__init__(name, [], values)
        self._member = member

    @property
    def operations(self) -> list[Any]:
        return operations_of(self._member.document(), self._member.where)

    def apply(self, workspace: dict[str, Any], measurement_index: int) -> dict[str, Any]:
        """A patched copy of the workspace; or the file itself, if that is a complete workspace."""
        if self._member.kind == "workspace":
            return dict(self._member.document())
        return super().apply(workspace, measurement_index)


def read_members(content: bytes, where: str) -> tuple[list[ArchiveFile], Notices]:
    """Return the members of an archive in the order of their paths, and notices of any left out."""
    members: dict[str, ArchiveFile] = {}
    links: dict[str, str] = {}
    broken, repeated, in_hs3, kept = [], [], [], 0
    for path, entry in json_files(content, where):
        if isinstance(entry, Link):
            links[path] = entry.target
        elif entry is None:
            broken.append(path)
            members = {key: it for key, it in members.items() if not key.startswith(f"{path}/")}
        elif member := _member(where, path, entry):
            if members.get(path, member) != member:
                repeated.append(path)
            members[path] = member
            if (kept := kept + len(member.packed)) > limits.TEXT_BYTES:
                raise InputError(
                    f"The JSON files of {where} take more than {limits.TEXT_BYTES // 2**20} MiB "
                    "even when compressed. Unpack only what the fit needs."
                )
        elif b'"hs3_version"' in entry:
            in_hs3.append(path)
        elif JSON_SUFFIX.search(path) and not _is_json(entry):
            broken.append(path)
    for path, target in links.items():
        end = target
        for _ in range(8):  # A link may lead to another link. A longer chain is taken for a loop.
            end = links.get(end, end)
        if end in members:
            members[path] = replace(members[end], path=path)
        elif JSON_SUFFIX.search(path):
            broken.append(path)
    notices = Notices()
    if broken:
        sentence = f"In {where}, {listing(broken)} could not be read, and had to be left out."
        notices.add("input-ignored", sentence)
    if in_hs3 and not any(it.kind == "workspace" for it in members.values()):
        raise hs3_refusal(f"{where}:{in_hs3[0]}")
    if repeated:
        sentence = f"{where} has several versions of {listing(repeated)}; the last was used."
        notices.add("input-assumed", sentence)
    return [members[path] for path in sorted(members)], notices


def _member(archive: str, path: str, content: bytes) -> ArchiveFile | None:
    """Sort a file by its keys; None if it is nothing of pyhf's."""
    text = content
    if not encoding_of(content).startswith("utf-8"):
        text = decode(content, path, errors="replace").encode()
    kind = next((kind for kind, keys in _KEYS.items() if all(key in text for key in keys)), None)
    if kind is None:
        return None
    found = _DIGEST.findall(text) if kind == "patchset" else []
    digests = tuple((algorithm.decode(), digest.decode().lower()) for algorithm, digest in found)
    return ArchiveFile(archive, path, kind, zlib.compress(content, level=1), digests)


def _is_json(content: bytes) -> bool:
    with suppress(InputError):
        parse_json(content, "")
        return True
    return False
