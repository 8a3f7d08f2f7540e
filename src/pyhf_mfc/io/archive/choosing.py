"""Choosing a workspace and its signal hypotheses from an archive, as HEPData serves them.

There is no standard layout. Published archives hold a background-only workspace with a patchset,
with several, or with a file for each patch; a folder of that kind for each region; several such
workspaces side by side; or a complete workspace for each signal. So a patchset is matched to its
workspace by its digest, and a patch file by its place. Any choice that is left is the user's.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import pyhf

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.archive.members import ArchiveFile, MemberPatch, read_members
from pyhf_mfc.io.archive.unpacking import JSON_SUFFIX, clean_path
from pyhf_mfc.io.messages import Notices, brief, nearest
from pyhf_mfc.io.workspace.patches import Patchset, modifier_names, patch_name, patchset_of

Wanted = Literal["none", "one", "all"]
"""How many of the archive's own signal hypotheses the caller is going to use."""

# A longer list of choices would scroll the start of the message off the screen.
_MOST_CHOICES = 40
# A number that stands alone in a name, as in sbottom_1300_205_60 or ERJR_110p0_20p5.
_NUMBER = re.compile(r"(?<![a-zA-Z\d])(\d{1,15}(?:[p.]\d+)?)(?![a-zA-Z\d])")


class Chosen(NamedTuple):
    """A workspace from an archive, what messages call it, and the hypotheses that go with it."""

    where: str
    workspace: dict[str, Any]
    patchset: Patchset | None
    notices: Notices


def read_archive(
    content: bytes, where: str, member: str | None, names: Sequence[str], wanted: Wanted
) -> Chosen:
    """Return the workspace that ``member`` points to, with hypotheses that include ``names``."""
    members, notices = read_members(content, where)
    archive = _Archive(members)
    if not archive.workspaces:
        hint = (
            "It has patches: unpack them, and give them beside their workspace."
            if members
            else "On HEPData that is among a record's resources, not its tables. HistFactory XML "
            "must be unpacked."
        )
        raise InputError(" ".join([f"{where} holds no pyhf workspace in JSON.", *notices, hint]))
    selected = set(members if member is None else _select(members, member, where))
    workspaces = [it for it in archive.workspaces if it in selected] or [
        it for it in archive.workspaces if selected.intersection(archive.signals_of(it))
    ]
    if not workspaces:
        raise InputError(
            f"No workspace in {where} is known to go with {member!r}. Give --member the "
            f"workspace:{_choices(_labels(archive.workspaces))}"
        )
    if len(workspaces) > 1:
        if (wanted == "all" or names) and archive.are_hypotheses(workspaces):
            place = f"{where}:{workspaces[0].folder}".removesuffix(":")
            return Chosen(place, {}, _as_patchset(workspaces, place), notices)
        raise InputError(
            f"{where} holds {len(workspaces)} workspaces{f' in {member!r}' if member else ''}. "
            f"Choose one with --member:{_choices(_labels(workspaces, archive.workspaces))}"
        )

    (workspace,) = workspaces
    signals = [] if wanted == "none" else archive.signals_of(workspace)
    if not signals and (names or wanted == "all"):
        fault = f"{where} has no patches that are known to go with {workspace.path!r}."
        remedy = "Give a patchset or patch files of your own; a complete workspace needs no --name."
        raise InputError(" ".join([fault, *notices, remedy]))
    signals = [it for it in signals if it in selected] or signals
    patchsets = [it for it in signals if it.kind == "patchset"]
    # If the workspace has a signal already, a patch beside it is applied only on request.
    is_unasked = wanted == "one" and not names and workspace in selected
    if signals and not patchsets and is_unasked and _has_signal(workspace):
        sentence = f"{workspace.where} has a signal, so no patch was applied; --name picks one."
        notices.add("input-assumed", sentence)
        signals = []
    patchset = _one_patchset(patchsets or signals, names, where) if signals else None
    return Chosen(workspace.where, workspace.document(), patchset, notices)


class _Archive:
    """Which patchsets and patches of an archive belong to which of its workspaces."""

    def __init__(self, members: list[ArchiveFile]) -> None:
        self.workspaces, self._patchsets, self._patches = (
            [it for it in members if it.kind == kind] for kind in ("workspace", "patchset", "patch")
        )
        self._digests: dict[tuple[str, str], str | None] = {}

    def signals_of(self, workspace: ArchiveFile) -> list[ArchiveFile]:
        """The patchsets and the patch files for a workspace."""
        return [*self._patchsets_of(workspace), *self._patches_of(workspace)]

    def are_hypotheses(self, workspaces: list[ArchiveFile]) -> bool:
        """Whether these are complete workspaces in one folder, one for each signal."""
        return (
            len({it.folder for it in workspaces}) == 1
            and not any(map(self.signals_of, workspaces))
            and any(map(_has_signal, workspaces))
        )

    def _patchsets_of(self, workspace: ArchiveFile) -> list[ArchiveFile]:
        """The patchsets with this workspace's digest, preferring those in its folder.

        One in its folder that matches no workspace comes before those elsewhere, so that the user
        is told of the wrong digest, and can give --ignore-digest.
        """
        is_sole = len(self.workspaces) == 1
        beside = [it for it in self._patchsets if is_sole or it.folder == workspace.folder]
        return (
            [it for it in beside if self._fits(it, workspace)]
            or [it for it in beside if not any(self._fits(it, ws) for ws in self.workspaces)]
            or [it for it in self._patchsets if self._fits(it, workspace)]
        )

    def _fits(self, patchset: ArchiveFile, workspace: ArchiveFile) -> bool:
        for algorithm, digest in patchset.digests:
            if (key := (workspace.path, algorithm)) not in self._digests:
                self._digests[key] = None
                with suppress(InputError):
                    self._digests[key] = pyhf.utils.digest(workspace.document(), algorithm)
            if self._digests[key] == digest:
                return True
        return False

    def _patches_of(self, workspace: ArchiveFile) -> list[ArchiveFile]:
        """The patch files in its folder, and in those below that have no workspace of their own.

        If a sole workspace has none there, those anywhere in the archive are its own.
        A patch does not name its workspace, and may apply to a wrong one without an error. So among
        several background-only workspaces, its path must have a word that only this one's name has.
        """
        if len(self.workspaces) == 1:
            inside = [it for it in self._patches if _is_within(it.path, workspace.folder)]
            return inside or self._patches
        folders = {it.folder for it in self.workspaces}
        patches = [
            patch
            for patch in self._patches
            if max((it for it in folders if _is_within(patch.path, it)), key=len, default=None)
            == workspace.folder
        ]
        beside = [it for it in self.workspaces if it.folder == workspace.folder and it != workspace]
        if not patches or not (others := [it for it in beside if not _has_signal(it)]):
            return patches
        words = _words(workspace.stem).difference(*(_words(it.stem) for it in others))
        return [it for it in patches if words & _words(it.path.removeprefix(workspace.folder))]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", name.lower()))


def _is_within(path: str, folder: str) -> bool:
    return not folder or path.startswith(f"{folder}/")


def _has_signal(workspace: ArchiveFile) -> bool:
    """Whether some sample is scaled by a parameter of interest."""
    with suppress(InputError, LookupError, TypeError):
        document = workspace.document()
        pois = {measurement["config"]["poi"] for measurement in document["measurements"]}
        # Background-only workspaces sometimes name the luminosity, for want of anything else.
        return not (pois - {"lumi"}).isdisjoint(modifier_names(document["channels"]))
    return False


def _select(members: list[ArchiveFile], member: str, where: str) -> list[ArchiveFile]:
    """Return the files that ``member`` names: one, or a folder. Leading folders may be left out."""
    path = clean_path(member)
    directly_inside = [it for it in members if it.folder == path]
    if any(it.kind == "workspace" for it in directly_inside):
        # A folder's own workspace comes before those of its subfolders.
        inside = [it for it in members if it.kind != "workspace" and _is_within(it.path, path)]
        return [it for it in directly_inside if it.kind == "workspace"] + inside
    for start in ("^", "(^|/)"):
        pattern = re.compile(f"{start}{re.escape(path)}(/|$)" if path else "")
        if selected := [
            it
            for it in members
            if pattern.search(it.path) or pattern.search(JSON_SUFFIX.sub("", it.path))
        ]:
            return selected
    labels = _labels([it for it in members if it.kind == "workspace"])
    raise InputError(
        f"{where} has no workspace or patch in {member!r}. Give --member one of "
        f"{nearest(member, labels)}."
    )


def _labels(workspaces: list[ArchiveFile], among: list[ArchiveFile] | None = None) -> list[str]:
    """What to give as --member for each workspace: its folder, if no other is in there."""
    folders = Counter(it.folder for it in among or workspaces)
    return [it.folder if it.folder and folders[it.folder] == 1 else it.path for it in workspaces]


def _choices(labels: list[str]) -> str:
    lines = [brief(label) for label in labels[:_MOST_CHOICES]]
    lines += [f"and {len(labels) - _MOST_CHOICES} more"] * (len(labels) > _MOST_CHOICES)
    return "".join(f"\n  {line}" for line in lines)


def _one_patchset(signals: list[ArchiveFile], names: Sequence[str], where: str) -> Patchset:
    """Return the only patchset, or folder of patch files; or the only one that has ``names``."""
    groups: dict[str, list[ArchiveFile]] = {}
    for it in signals:
        groups.setdefault(it.path if it.kind == "patchset" else it.folder, []).append(it)

    def read(label: str) -> Patchset:
        first = groups[label][0]
        if first.kind == "patchset":
            return patchset_of(first.document(), first.where)
        return _as_patchset(groups[label], f"{where}:{label}".removesuffix(":"))

    if len(groups) == 1:
        return read(*groups)
    labels, fault = list(groups), f"{len(groups)} sets of patches for this workspace"
    if names:
        having = {label: found for label in groups if (found := read(label)).has(names)}
        if len(having) == 1:
            return having.popitem()[1]
        labels = list(having or groups)
        fault += f", and {len(having) or 'none'} of them have {' and '.join(map(repr, names))}"
    choices = _choices([label or "." for label in labels])
    raise InputError(f"{where} holds {fault}. Choose one with --member:{choices}")


def _as_patchset(files: list[ArchiveFile], where: str) -> Patchset:
    """Make a hypothesis of each file. If the names differ only in numbers, those are its values."""
    names = [patch_name(it.stem) for it in files]
    if len(set(names)) < len(names):
        names = [it.path for it in files]
    # Splitting leaves the numbers at the odd places, and the text around them at the even ones.
    pieces = [_NUMBER.split(name) for name in names]
    is_grid = len({tuple(it[::2]) for it in pieces}) == 1
    values = [tuple(map(_as_number, it[1::2])) if is_grid else () for it in pieces]
    patches = tuple(sorted(map(MemberPatch, names, files, values), key=lambda it: it.values))
    modifiers: set[str] = set()
    for patch in patches if files[0].kind == "patch" else ():
        with suppress(InputError):
            modifiers.update(modifier_names(patch.operations))
    labels = tuple(f"value{place}" for place in range(1, len(values[0]) + 1))
    return Patchset(where, labels, patches, {}, frozenset(modifiers))


def _as_number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text.replace("p", "."))
