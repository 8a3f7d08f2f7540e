"""Finding the histograms that a channel names, in the files and folders where ROOT looks."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.files import Source
from pyhf_mfc.io.histograms import Histogram, from_root, without_flow
from pyhf_mfc.io.messages import Notices
from pyhf_mfc.io.root.files import find_object, is_tree, open_file, reading
from pyhf_mfc.io.xml.elements import describe, required
from pyhf_mfc.io.xml.paths import Paths


class Place(NamedTuple):
    """A ROOT file as the XML gives it, and a folder in it."""

    file: str = ""
    folder: str = ""

    def of(self, element: Element) -> "Place":
        """The place of an element, which takes what it does not state from this, its parent's."""
        return Place(element.get("InputFile", self.file), element.get("HistoPath", self.folder))


class XmlHistogram(NamedTuple):
    """A histogram that the XML names, and its ROOT class, such as TH1F."""

    histogram: Histogram
    class_name: str

    @property
    def values(self) -> Floats:
        """The contents in one flat array. In two dimensions, y runs fastest."""
        return self.histogram.contents.ravel()

    @property
    def errors(self) -> Floats:
        """The errors as ROOT gives them: without Sumw2, the square roots of the contents."""
        if self.histogram.error_notice:
            return np.sqrt(np.abs(self.values))
        return np.sqrt(without_flow(self.histogram.variances, fold=False).ravel())


class HistogramFiles(ExitStack):
    """Reads histograms, and keeps their files open until the ``with`` block ends."""

    def __init__(self, paths: Paths, notices: Notices) -> None:
        super().__init__()
        self._paths, self._notices = paths, notices
        # Each file's top directory, and the paths of all objects in it
        self._opened: dict[Path, tuple[Any, set[str]]] = {}

    def read(self, element: Element, place: Place, attribute: str = "HistoName") -> XmlHistogram:
        """Read the histogram that an attribute of the element names."""
        name = required(element, attribute)
        if not place.file:
            raise InputError(f"{describe(element)} names no file for {name!r}. Give it one.")
        path = self._paths.local(place.file)
        directory, objects = self._open(path)
        in_folder = "/".join(filter(None, f"{place.folder}/{name}".split("/")))
        if in_folder not in objects and name in objects:
            sentence = (
                f"ROOT would not find {in_folder!r}; the same name at the top of the file was read "
                "instead. Check HistoPath, which an element takes from its sample and channel "
                "unless it has its own."
            )
            self._notices.add("input-assumed", sentence, repr(in_folder), key="HistoPath")
            in_folder = name
        source = Source(str(path), in_folder)
        found = find_object(directory, source)
        if is_tree(found):
            raise InputError(
                f"{source} is a tree, and HistFactory XML names histograms. Bin it with "
                "`pyhf-mfc workspace`."
            )
        with reading(source):
            return XmlHistogram(from_root(found, str(source)), found.classname)

    def _open(self, path: Path) -> tuple[Any, set[str]]:
        if path not in self._opened:
            directory = self.enter_context(open_file(str(path)))
            with reading(path):
                self._opened[path] = directory, set(directory.keys(cycle=False))
        return self._opened[path]
