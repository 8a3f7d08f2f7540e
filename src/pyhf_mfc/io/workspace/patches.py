"""JSON patches and pyhf patchsets, which add a signal hypothesis to a background-only workspace."""

import pickle
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jsonpatch
import pyhf

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.files import Location, display_name, read_json
from pyhf_mfc.io.messages import brief, listing, nearest

_TO_LIST = "--list-patches prints all the names."


class Patch:
    """A JSON patch. In a patchset, ``values`` are its coordinates, such as masses."""

    def __init__(
        self, name: str, operations: list[Any], values: tuple[float | str, ...] = ()
    ) -> None:
        self.name, self.values = name, values
        # As Python objects, the patches of a published patchset would take five times the memory.
        self._pickled = pickle.dumps(operations)

    @property
    def operations(self) -> list[Any]:
        """A copy of the operations."""
        return list(pickle.loads(self._pickled))

    def apply(self, workspace: dict[str, Any], measurement_index: int) -> dict[str, Any]:
        """A patched copy of the workspace."""
        # Pickling copies several times faster than deepcopy.
        patched = pickle.loads(pickle.dumps(workspace))
        copied = 0
        for number, operation in enumerate(self.operations, start=1):
            try:
                _address_workspace(operation, measurement_index)
                if operation.get("op") == "copy":
                    copied += _count_values(
                        jsonpatch.JsonPointer(operation["from"]).resolve(patched)
                    )
                    limits.check_limit(
                        copied,
                        limits.COPIED_VALUES,
                        f"copied values by operation {number}",
                        where=f"The patch {self.name}",
                        remedy="Check that it does not copy a part into itself.",
                    )
                patched = jsonpatch.JsonPatch([operation]).apply(patched, in_place=True)
            except (
                jsonpatch.JsonPatchException,
                jsonpatch.JsonPointerException,
                AttributeError,
                LookupError,
                TypeError,
            ) as error:
                raise InputError(
                    f"Operation {number} of the patch {self.name} does not apply: {brief(error)}. "
                    "Check that the patch was made for this workspace."
                ) from error
        result: dict[str, Any] = patched
        return result


def _count_values(value: Any) -> int:
    """The numbers, texts, lists and objects in a JSON value. A patch may nest it to any depth."""
    values = [value]
    for it in values:
        if isinstance(it, dict | list):
            values.extend(it.values() if isinstance(it, dict) else it)
    return len(values)


def _address_workspace(operation: dict[str, Any], measurement_index: int) -> None:
    """Rewrite, in place, an operation that was written for ``pyhf cls -p``.

    That command patches a model and not a workspace. A model has the parameter settings at
    /parameters, whereas a workspace has them inside its measurement.
    """
    for key in ("path", "from"):
        if operation.get(key, "").startswith("/parameters"):
            operation[key] = f"/measurements/{measurement_index}/config{operation[key]}"


@dataclass(frozen=True)
class Patchset:
    """The signal hypotheses for one background-only workspace.

    ``labels`` name the ``values`` of each patch. ``digests`` are hashes, by algorithm, of the
    workspace that the patches were made for. ``modifiers`` are the names of those in any patch.
    """

    where: str
    labels: tuple[str, ...]
    patches: tuple[Patch, ...]
    digests: dict[str, str]
    modifiers: frozenset[str]

    def only(self, patch: Patch) -> "Patchset":
        """The part that one hypothesis needs, which is small enough to send to a worker."""
        return replace(self, patches=(patch,))

    def has(self, names: Iterable[str]) -> bool:
        """Whether ``find`` finds each of these."""
        own = {patch.name for patch in self.patches}
        return all(name in own or patch_name(name) in own for name in names)

    def find(self, name: str | None) -> Patch:
        """The patch of that name, or of a file of that name. A sole patch needs no name."""
        by_name = {patch.name: patch for patch in self.patches}
        if name is None and len(by_name) == 1:
            return self.patches[0]
        if name is None:
            raise InputError(
                f"Choose a patch of {self.where} with --name: {listing(by_name)}. {_TO_LIST}"
            )
        if not self.has([name]):
            raise InputError(
                f"{self.where} has no patch {name!r}. Give --name one of "
                f"{nearest(name, by_name)}. {_TO_LIST}"
            )
        return by_name.get(name) or by_name[patch_name(name)]

    def was_made_for(self, workspace: dict[str, Any]) -> bool:
        """Whether every digest is that of the workspace."""
        return all(
            pyhf.utils.digest(workspace, algorithm) == digest.lower()
            for algorithm, digest in self.digests.items()
        )


def modifier_names(value: Any) -> Iterator[str]:
    """The names of the modifiers that stand anywhere in a JSON value."""
    if isinstance(value, dict) and "type" in value:
        if isinstance(name := value.get("name"), str):
            yield name
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from modifier_names(item)


def _kind_of(document: Any) -> str:
    """What a JSON document is meant to be, to tell a user who has mixed files up."""
    if isinstance(document, list):
        return "patch"
    if isinstance(document, dict):
        for key, kind in (("patches", "patchset"), ("patch", "patch"), ("channels", "workspace")):
            if key in document:
                return kind
    return "other"


def require_kind(document: Any, kind: str, where: str) -> None:
    """Refuse a document of another kind, and say where it belongs."""
    remedies = {
        "patch": "Give it with -p, beside its workspace.",
        "patchset": "Give it with --patchset and choose a patch with --name, beside its workspace.",
        "workspace": "Give it as the WORKSPACE argument.",
    }
    found = _kind_of(document)
    if found == "other" and isinstance(document, dict) and "distributions" in document:
        raise hs3_refusal(where)
    if found == "other":
        raise InputError(
            f"{where} is JSON, but not a pyhf {kind}. Check that it is the right file."
        )
    if found != kind:
        raise InputError(f"{where} is a {found}, not a {kind}. {remedies[found]}")


def hs3_refusal(where: str) -> InputError:
    return InputError(
        f"{where} is in HS3, the JSON of RooFit, which pyhf cannot read. Give the pyhf JSON or the "
        "HistFactory XML that it was made from (Measurement::PrintXML writes it), or give its "
        "histograms to `pyhf-mfc workspace`."
    )


def read_patch(source: Location) -> Patch:
    """Read a bare JSON patch, or one from ``pyhf patchset extract --with-metadata``."""
    where = display_name(source)
    return Patch(where, operations_of(read_json(source), where))


def operations_of(document: Any, where: str) -> list[Any]:
    require_kind(document, "patch", where)
    operations = document["patch"] if isinstance(document, dict) else document
    if not isinstance(operations, list):
        raise InputError(f"{where} is not a JSON patch, which is a list of operations.")
    return operations


def patch_name(file_name: str) -> str:
    """The name of the patch in a file: sbottom_900_250_60 for patch.sbottom_900_250_60.json."""
    return re.sub(r"^patch[._-](?=.)", "", file_name.removesuffix(".json"))


def read_patchset(source: Location) -> Patchset:
    return patchset_of(read_json(source), display_name(source))


def patchset_of(document: Any, where: str) -> Patchset:
    """Check the document of a patchset.

    A patch's operations are checked only when it is applied, so that one broken patch does not stop
    a scan of the others.
    """
    require_kind(document, "patchset", where)
    try:
        metadata = document["metadata"]
        labels = tuple(map(str, metadata["labels"]))
        digests = {key: str(value) for key, value in metadata["digests"].items()}
        patches = tuple(
            Patch(str(it["metadata"]["name"]), list(it["patch"]), tuple(it["metadata"]["values"]))
            for it in document["patches"]
        )
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(
            f"{where} is not a valid patchset: it needs metadata with labels and digests, and "
            f"patches that each have a name, values and operations ({brief(error)})."
        ) from error
    if not patches or not digests or not digests.keys() <= {"md5", "sha256"}:
        raise InputError(f"{where} needs at least one patch, and an md5 or sha256 digest.")
    [(name, count)] = Counter(patch.name for patch in patches).most_common(1)
    if count > 1:
        raise InputError(f"{where} has {count} patches named {name!r}. Give each its own name.")
    if uneven := [patch.name for patch in patches if len(patch.values) != len(labels)]:
        raise InputError(
            f"In {where}, give {listing(uneven)} a value for each of {listing(labels)}."
        )
    modifiers = frozenset(modifier_names([it["patch"] for it in document["patches"]]))
    return Patchset(where, labels, patches, digests, modifiers)
