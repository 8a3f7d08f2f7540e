"""Which patchsets and patch files of an archive belong to which of its workspaces."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, cached_property

import pyhf

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.archive.members import ArchiveFile
from pyhf_mfc.io.archive.names import KIND, name_other_regions, words
from pyhf_mfc.io.workspace.patches import modifier_names

# A folder that is named after the kind of file in it, unlike RegionA, marks no region of its own.
_FOLDER_OF_WORKSPACES = re.compile(rf"(^|/){KIND}$", re.IGNORECASE)


class Archive:
    """The files of an archive, indexed so that thousands of folders take no longer than reading."""

    def __init__(self, members: list[ArchiveFile]) -> None:
        self.workspaces, self._patchsets, self._patches = (
            [it for it in members if it.kind == kind] for kind in ("workspace", "patchset", "patch")
        )
        self._patchsets_in = _grouped(self._patchsets, lambda it: [it.folder])
        self._patchsets_for = _grouped(self._patchsets, lambda it: it.digests)
        self._algorithms = {algorithm for it in self._patchsets for algorithm, _ in it.digests}
        self._made_for = cache(self._with_digest_of)

    def signals_of(self, workspace: ArchiveFile) -> list[ArchiveFile]:
        """The patchsets and the patch files for a workspace."""
        return [*self._patchsets_of(workspace), *self._patches_by_owner.get(workspace, [])]

    @property
    def stray_patches(self) -> list[ArchiveFile]:
        """The patch files that are known to go with no workspace."""
        return self._patches_by_owner.get(None, [])

    def are_hypotheses(self, workspaces: list[ArchiveFile]) -> bool:
        """Whether these are complete workspaces in one folder, one for each signal."""
        return (
            len({it.folder for it in workspaces}) == 1
            and not any(map(self.signals_of, workspaces))
            and any(map(has_signal, workspaces))
        )

    def _patchsets_of(self, workspace: ArchiveFile) -> list[ArchiveFile]:
        """The patchsets with this workspace's digest, preferring those in its folder.

        One in its folder that matches no workspace comes before those elsewhere, so that the user
        is told of the wrong digest, and can give --ignore-digest.
        """
        is_sole = len(self.workspaces) == 1
        beside = self._patchsets if is_sole else self._patchsets_in.get(workspace.folder, [])
        fitting = self._made_for(workspace)
        return (
            [it for it in beside if it in fitting]
            or [it for it in beside if it not in self._matched_patchsets]
            or list(fitting)
        )

    def _with_digest_of(self, workspace: ArchiveFile) -> dict[ArchiveFile, None]:
        """The patchsets that were made for a workspace, as an ordered set."""
        digests = []
        with suppress(InputError):
            digests = [(it, pyhf.utils.digest(workspace.document(), it)) for it in self._algorithms]
        return {it: None for key in sorted(digests) for it in self._patchsets_for.get(key, [])}

    @cached_property
    def _matched_patchsets(self) -> set[ArchiveFile]:
        return {it for workspace in self.workspaces for it in self._made_for(workspace)}

    @cached_property
    def _patches_by_owner(self) -> dict[object, list[ArchiveFile]]:
        """A patch belongs to a workspace in the nearest folder at or above it that has any."""
        homes = _grouped(self.workspaces, lambda it: [it.folder])
        homes = _grouped(self.workspaces, lambda it: [_home(it.folder)]) | homes
        rivals = cache(lambda folder: _Rivals(homes[folder]))

        def owners(patch: ArchiveFile) -> Iterable[ArchiveFile | None]:
            folder = patch.folder
            while folder and folder not in homes:
                folder = posixpath.dirname(folder)
            found = (
                rivals(folder).owners(patch.path.removeprefix(folder)) if folder in homes else []
            )
            return found or [None]

        found = _grouped(self._patches, owners)
        for workspace in self.workspaces:
            if unlike := _named_for_another(workspace, found.get(workspace, [])):
                found[workspace] = [it for it in found[workspace] if it not in unlike]
                found.setdefault(None, []).extend(unlike)
        return found


def _named_for_another(workspace: ArchiveFile, patches: list[ArchiveFile]) -> list[ArchiveFile]:
    """The patches that lack words of a workspace's name, although its other patches have them.

    Beside ee_BkgOnly and ee_patch_400, the file mumu_patch_600 is for a workspace that is missing.
    """
    own = words(re.sub(KIND, " ", workspace.stem.lower()))
    shared = {it: frozenset(own & words(it.path)) for it in patches}
    kinds = set(shared.values())
    return [it for it in patches if any(shared[it] < other for other in kinds)]


class _Rivals:
    """The workspaces in one folder.

    A patch does not name its workspace, and may apply to a wrong one without an error. So its path
    must have all the words that tell that workspace's name from the others.
    """

    def __init__(self, workspaces: list[ArchiveFile]) -> None:
        bare = [it for it in workspaces if len(workspaces) == 1 or not has_signal(it)]
        self._are_complete = not bare
        names = {it: words(it.stem) for it in bare or workspaces}
        common = set.intersection(*names.values())
        self._marks = {workspace: its - common for workspace, its in names.items()}

    def owners(self, path: str) -> list[ArchiveFile]:
        """The workspace for the patch at this path below the folder; none if that is unclear."""
        if len(self._marks) == 1:
            return [it for it in self._marks if not name_other_regions(it.stem, path)]
        given = words(path)
        named = {it: marks for it, marks in self._marks.items() if marks and marks <= given}
        if not named and self._are_complete:
            # It varies any of them, and is applied only on request.
            return list(self._marks)
        # SR_low_tight_patch is for SR_low_tight, although it has the words of SR_low too.
        fullest = [it for it in named if all(marks <= named[it] for marks in named.values())]
        return fullest if len(fullest) == 1 else []


def _home(folder: str) -> str:
    return _FOLDER_OF_WORKSPACES.sub("", folder)


def _grouped(
    files: list[ArchiveFile], keys: Callable[[ArchiveFile], Iterable[object]]
) -> dict[object, list[ArchiveFile]]:
    groups = defaultdict(list)
    for file in files:
        for key in keys(file):
            groups[key].append(file)
    return dict(groups)


def has_signal(workspace: ArchiveFile) -> bool:
    """Whether some sample is scaled by a parameter of interest."""
    with suppress(InputError, LookupError, TypeError):
        document = workspace.document()
        pois = {measurement["config"]["poi"] for measurement in document["measurements"]}
        # Background-only workspaces sometimes name the luminosity, for want of anything else.
        return not (pois - {"lumi"}).isdisjoint(modifier_names(document["channels"]))
    return False
