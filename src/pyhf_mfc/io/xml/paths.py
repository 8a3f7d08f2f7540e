"""Finding the files that HistFactory XML names, also after its folder was moved or renamed."""

import filecmp
import os
from collections.abc import Sequence
from pathlib import Path

from pyhf import readxml

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Location
from pyhf_mfc.io.messages import Notices, listing

_REMEDY = (
    "Give --basedir the folder where its paths start, or replace a part of them with --mount "
    "LOCAL:IN_XML."
)


class Paths:
    """Turns the paths in the XML into local ones. Without ``basedir``, it searches for them."""

    def __init__(
        self,
        source: Location,
        basedir: Location | None,
        mounts: Sequence[tuple[Location, Location]],
        notices: Notices,
    ) -> None:
        mounted = [(Path(local).absolute(), Path(in_xml)) for local, in_xml in mounts]
        self._mount = readxml.resolver_factory(Path(), mounted)
        is_searched = basedir is None and os.fspath(source) != "-"
        self._above = list(Path(os.path.abspath(source)).parents) if is_searched else []  # noqa: PTH100
        self._bases = [*self._above, Path(basedir or Path.cwd())]
        self._notices = notices
        self._found: dict[Path, Path] = {}
        self._moved: set[Path] = set()

    def local(self, in_xml: str) -> Path:
        """The one file that a path can mean. Copies with the same bytes count as one."""
        if (path := Path(in_xml)) not in self._found:
            self._found[path] = self._find(path)
        return self._found[path]

    def _find(self, path: Path) -> Path:
        mounted: Path = self._mount(str(path))
        bases = [base for base in self._bases if (base / mounted).is_file()]
        stated = [base / mounted for base in bases]
        files = stated + (self._near_the_xml(path) if mounted == path else [])
        if not files:
            raise InputError(f"The XML refers to {mounted}, which is not there. {_REMEDY}")
        if not all(
            it.samefile(files[0]) or filecmp.cmp(it, files[0], shallow=False) for it in files
        ):
            raise InputError(
                f"The XML's {path} may be {listing(map(str, files))}, which differ. {_REMEDY}"
            )
        # All relative paths start in one folder, so those that lack this file are out.
        self._bases = bases or self._bases
        file = files[0]
        if not stated:
            self._moved.add(file)
            sentence = f"{path} is not there, so {file} was read in its place."
            self._notices.add("input-assumed", sentence, str(path), key="moved", detail=str(file))
        if file in self._moved and (same := [it for it, its in self._found.items() if its == file]):
            raise InputError(
                f"The XML names both {same[0]} and {path}, but only {file} is here. {_REMEDY}"
            )
        return file

    def _near_the_xml(self, path: Path) -> list[Path]:
        """The files that end like the path, in the XML's folder or in one beside that."""
        parts = [it for it in path.relative_to(path.anchor).parts if it != ".."]
        places = [
            folder.joinpath(*parts[start:])
            for level, folder in enumerate(self._above[:2])
            for start in range(len(parts) - level)
        ]
        return [it for it in places if it.is_file()]
