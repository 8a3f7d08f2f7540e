"""The objects inside a THStack, a canvas or a list, which a ROOT file stores under one key."""

from collections.abc import Iterator
from typing import Any

import uproot

# For each class, the member that lists what it holds; None if it is that list itself.
CONTAINERS = {
    "THStack": "fHists",
    "TCanvas": "fPrimitives",
    "TPad": "fPrimitives",
    "TList": None,
    "TObjArray": None,
}


class _Skipped(uproot.model.Model):  # type: ignore[misc]
    """A part of a pad that holds no histogram, and whose layout uproot cannot work out."""

    def read_members(self, _chunk: Any, cursor: Any, _context: Any, _file: Any) -> None:
        cursor.skip_after(self)


class _Canvas(uproot.model.Model):  # type: ignore[misc]
    """A file does not describe a canvas's layout. It is a pad, followed by its window's size."""

    def read_members(self, chunk: Any, cursor: Any, context: Any, file: Any) -> None:
        pad = file.class_named("TPad").read(chunk, cursor, context, file, self.file, self.parent)
        self.bases.append(pad)
        cursor.skip_after(self)


# uproot takes a model's ROOT class from its name.
_MODELS = {
    name: type(f"Model_{name}", (model,), {})
    for name, model in {"TCanvas": _Canvas, "TVirtualPad": _Skipped, "TAttBBox2D": _Skipped}.items()
}


def contents(directory: Any, path: str) -> list[tuple[str, Any]]:
    """Each object in a container at any depth, with a path that continues the container's own."""
    # uproot edits these classes to suit a file, so no two files may share them.
    directory.file.custom_classes = uproot.classes | _MODELS
    return list(_walk(directory[path], path))


def _walk(container: Any, path: str) -> Iterator[tuple[str, Any]]:
    member = CONTAINERS[container.classname]
    for item in (container.member(member) if member else container) or ():
        if isinstance(item, uproot.model.Model) and item.has_member("fName"):
            inner = f"{path}/{item.member('fName')}"
            yield inner, item
            if item.classname in CONTAINERS:
                yield from _walk(item, inner)
