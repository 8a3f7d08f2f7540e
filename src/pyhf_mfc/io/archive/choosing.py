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

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.archive.matching import Archive, has_signal
from pyhf_mfc.io.archive.members import ArchiveFile, MemberPatch, read_members
from pyhf_mfc.io.archive.names import coordinates
from pyhf_mfc.io.archive.unpacking import JSON_SUFFIX, clean_path
from pyhf_mfc.io.messages import Notices, brief, listing, nearest
from pyhf_mfc.io.workspace.patches import Patchset, modifier_names, patch_name, patchset_of

Wanted = Literal["none", "one", "all"]
"""How many of the archive's own signal hypotheses the caller is going to use."""

# A longer list of choices would scroll the start of the message off the screen.
_MOST_CHOICES = 40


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
    archive = Archive(members)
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
            f"No workspace in {where} is known to go with {member!r}. Unpack it and give it beside "
            f"its workspace, or give --member one of:{_choices(_labels(archive.workspaces))}"
        )
    # Only a scan uses the coordinates of the hypotheses.
    on_names = notices if wanted == "all" else Notices()
    if len(workspaces) > 1:
        if (wanted == "all" or names) and archive.are_hypotheses(workspaces):
            place = f"{where}:{workspaces[0].folder}".removesuffix(":")
            return Chosen(place, {}, _as_patchset(workspaces, place, on_names), notices)
        raise InputError(
            f"{where} holds {len(workspaces)} workspaces{f' in {member!r}' if member else ''}. "
            f"Choose one with --member:{_choices(_labels(workspaces, archive.workspaces))}"
        )

    (workspace,) = workspaces
    signals = [] if wanted == "none" else archive.signals_of(workspace)
    if wanted != "none" and (strays := archive.stray_patches):
        unclear = listing(it.path for it in strays)
        fault = f"In {where}, the names and folders of {unclear} do not tell their workspace"
        remedy = "Unpack those that you need, and give them beside it."
        asked = {*map(patch_name, names)}.difference(patch_name(it.stem) for it in signals)
        is_asked = any(patch_name(it.stem) in asked for it in strays)
        if is_asked or not (signals or has_signal(workspace)):
            raise InputError(f"{fault}. {remedy}")
        notices.add("input-ignored", f"{fault}, so they were left out. {remedy}")
    if not signals and (names or wanted == "all"):
        fault = f"{where} has no patches that are known to go with {workspace.path!r}."
        remedy = "Give a patchset or patch files of your own; a complete workspace needs no --name."
        raise InputError(" ".join([fault, *notices, remedy]))
    signals = [it for it in signals if it in selected] or signals
    patchsets = [it for it in signals if it.kind == "patchset"]
    # If the workspace has a signal already, a patch beside it is applied only on request.
    is_unasked = wanted == "one" and not names and workspace in selected
    if signals and not patchsets and is_unasked and has_signal(workspace):
        sentence = f"{workspace.where} has a signal, so no patch was applied; --name picks one."
        notices.add("input-assumed", sentence)
        signals = []
    patchset = _one_patchset(patchsets or signals, names, where, on_names) if signals else None
    return Chosen(workspace.where, workspace.document(), patchset, notices)


def _is_within(path: str, folder: str) -> bool:
    return not folder or path.startswith(f"{folder}/")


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


def _one_patchset(
    signals: list[ArchiveFile], names: Sequence[str], where: str, notices: Notices
) -> Patchset:
    """Return the only patchset, or folder of patch files; or the only one that has ``names``."""
    groups: dict[str, list[ArchiveFile]] = {}
    for it in signals:
        groups.setdefault(it.path if it.kind == "patchset" else it.folder, []).append(it)

    def read(label: str, notices: Notices) -> Patchset:
        first = groups[label][0]
        if first.kind == "patchset":
            return patchset_of(first.document(), first.where)
        return _as_patchset(groups[label], f"{where}:{label}".removesuffix(":"), notices)

    if len(groups) == 1:
        return read(next(iter(groups)), notices)
    labels, fault = list(groups), f"{len(groups)} sets of patches for this workspace"
    if names:
        having = [label for label in groups if read(label, Notices()).has(names)]
        if len(having) == 1:
            return read(having[0], notices)
        labels = having or labels
        fault += f", and {len(having) or 'none'} of them have {' and '.join(map(repr, names))}"
    choices = _choices([label or "." for label in labels])
    raise InputError(f"{where} holds {fault}. Choose one with --member:{choices}")


def _as_patchset(files: list[ArchiveFile], where: str, notices: Notices) -> Patchset:
    """Make a hypothesis of each file. If the names differ only in numbers, those are its values."""
    names = [patch_name(it.stem) for it in files]
    if len(set(names)) < len(names):
        names = [it.path for it in files]
    values, doubt = coordinates(names, [it.stem for it in files])
    if doubt:
        code = "input-assumed" if values[0] else "input-ignored"
        notices.add(code, f"The names {listing(names)} in {where} {doubt}.")
    patches = tuple(sorted(map(MemberPatch, names, files, values), key=lambda it: it.values))
    modifiers: set[str] = set()
    for patch in patches if files[0].kind == "patch" else ():
        with suppress(InputError):
            modifiers.update(modifier_names(patch.operations))
    labels = tuple(f"value{place}" for place in range(1, len(values[0]) + 1))
    return Patchset(where, labels, patches, {}, frozenset(modifiers))
