"""alea's templates: histograms of expected events per unit of live time, in HDF5 files.

A file holds the edges of its axes as ``bins/0``, ``bins/1`` and so on, and each histogram as
``templates/NAME``.
"""

import filecmp
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Formatter
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.overwriting import note_use
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.alea.document import block, entry, number, numbers, optional_module, shown
from pyhf_mfc.io.messages import Notices, bin_numbers, brief, listing, nearest

_SLICE_KEYS = ("slice_axis", "slice_axis_limits", "sum_axis")
# The formats that may follow a name in braces, such as ".1f". Two digits keep the result short.
_FORMAT = re.compile(r"[-+ ]?0?\d{0,2}(\.\d{1,2})?[deEfFgGs]?")
# alea lets a template's edges differ by this much from those of the term.
_ALEA_EDGE_TOLERANCE = 0.015
# Edges that differ by less than this fraction of a bin differ by rounding alone.
_EDGE_ROUNDING = 1e-3


class Template(NamedTuple):
    """A histogram, and what messages call it."""

    contents: Floats
    edges: list[Floats]
    axes: list[str]
    where: str


@dataclass
class Binning:
    """The bins of a term, which all its templates must have."""

    stated: dict[str, Floats]
    """The edges in its ``analysis_space``, by axis."""
    is_binned: bool
    _first: Template | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.stated.values())

    @property
    def edges(self) -> list[Floats]:
        """As in alea, a binned term uses its own edges, and an unbinned one its templates'."""
        return self._first.edges if self._first and not self.is_binned else [*self.stated.values()]

    def check(self, template: Template, notices: Notices) -> None:
        """Compare a template's axes with those of the term, and of the term's first template."""
        self._first = self._first or template
        theirs = "its term's 'analysis_space' has"
        if template.contents.shape != self.shape:
            raise InputError(
                f"{template.where} has {template.contents.shape} bins, but {theirs} {self.shape}."
            )
        if sorted(template.axes) == sorted(self.stated) and template.axes != list(self.stated):
            raise InputError(
                f"{template.where} has the axes {listing(template.axes)}, but {theirs} another "
                "order."
            )
        for own, stated, used in zip(template.edges, self.stated.values(), self.edges, strict=True):
            rounding = _EDGE_ROUNDING * np.gradient(stated)
            if (is_off := ~(np.abs(own - stated) <= rounding)).any():
                sentence = (
                    f"{template.where} has an edge at {own[is_off][0]:g}, where {theirs} "
                    f"{stated[is_off][0]:g}."
                )
                is_usable = self.is_binned or (np.abs(own - used) <= rounding).all()
                if not (is_usable and (np.abs(own - stated) < _ALEA_EDGE_TOLERANCE).all()):
                    raise InputError(sentence)
                notices.add("input-suspect", sentence, template.where, key="edges differ")
            if not (np.diff(own) > 0).all():
                raise InputError(f"{template.where} has edges that do not increase.")


def has_field(pattern: str, name: str) -> bool:
    """Whether a name such as "wimp_{mass:d}.h5" depends on this parameter."""
    return f"{{{name}}}" in pattern or f"{{{name}:" in pattern


def read_template(
    settings: Mapping[str, Any], values: Mapping[str, Any], folders: Sequence[Path], where: str
) -> Template:
    """Read a source's template at the ``values`` of its named parameters, sliced and scaled."""
    # A mass of 6.0 must find the file of the mass 6.
    whole = {
        name: int(x) if isinstance(x, float) and x % 1 == 0 else x for name, x in values.items()
    }
    pattern = entry(settings, "template_filename", str, where)
    names = list(dict.fromkeys(_filled(pattern, it, where) for it in (values, whole)))
    path = _find_file(names, folders, where)
    pattern = entry(settings, "histname", str, where)
    histnames = [_filled(pattern, it, where) for it in (values, whole)]
    contents, edges, axes, label = _read_file(path, histnames)
    if entry(settings, "normalise_template", bool, where, False):
        if not contents.any():
            raise InputError(f"{label} is empty, so 'normalise_template' cannot apply.")
        contents = contents / contents.sum()
    slices = settings.get("slice_args", [])
    for given in slices if isinstance(slices, list) else [slices]:
        if cut := block(given, _SLICE_KEYS, f"'slice_args' of {where}"):
            contents = _slice(contents, edges, axes, cut, f"'slice_args' for {label}")
    for axis in entry(settings, "log10_bins", list, where, []):
        if type(axis) is not int or not 0 <= axis < len(edges):
            raise InputError(f"'log10_bins' of {where} must list numbers of axes, from 0.")
        edges[axis] = 10 ** edges[axis]
    scale = number(
        settings.get("histogram_scale_factor", 1), f"'histogram_scale_factor' of {where}"
    )
    if scale < 0:
        raise InputError(f"'histogram_scale_factor' of {where} is negative.")
    return Template(contents * scale, edges, axes, label)


def _find_file(names: Sequence[str], folders: Sequence[Path], where: str) -> Path:
    """The file of the first name that is in any of the folders, which must agree on it."""
    for name in names:
        if paths := [it / name for it in folders if os.path.isfile(it / name)]:  # noqa: PTH113
            # alea may take any of them: the working directory first, and its folders in no order.
            first, *others = paths
            for other in others:
                if not (first.samefile(other) or filecmp.cmp(first, other, shallow=False)):
                    raise InputError(
                        f"{where} needs the file {name!r}, which could be {first.absolute()} or "
                        f"{other.absolute()}, and these differ. Move one away, or give the whole "
                        "path as 'template_filename'."
                    )
            return first
    raise InputError(
        f"{where} needs the file {names[0]!r}, which is not in {listing(map(str, folders))}. Check "
        "'template_folder' or give template_path (--template-path), and check the values of the "
        "parameters in the name."
    )


def _filled(pattern: str, values: Mapping[str, Any], where: str) -> str:
    """Put the values into a name such as "wimp_{mass:d}.h5". Only plain fields are followed."""
    try:
        text = ""
        for literal, name, spec, conversion in Formatter().parse(pattern):
            text += literal
            if name is not None:
                if name not in values or conversion or not _FORMAT.fullmatch(spec or ""):
                    raise ValueError("a field must be one of 'named_parameters', as in {mass:.1f}")
                value = values[name]
                if str(spec).endswith("d") and isinstance(value, float) and value % 1 == 0:
                    value = int(value)
                text += format(value, spec or "")
    except ValueError as error:
        given = ", ".join(f"{name} = {shown(value)}" for name, value in values.items())
        raise InputError(
            f"{where} has the name {pattern!r}, which cannot be filled in with {given or 'nothing'}"
            f": {brief(error)}."
        ) from error
    return text


def _read_file(path: Path, histnames: Sequence[str]) -> Template:
    """The first of these histograms that the file has."""
    h5py = optional_module("h5py")
    note_use(path, "input")
    try:
        with h5py.File(path, "r") as file:
            found = [name for name in histnames if f"templates/{name}" in file]
            if not found:
                raise InputError(
                    f"{path} has no template {histnames[0]!r}. It has "
                    f"{nearest(histnames[0], file['templates'])}."
                )
            where = f"The template {found[0]!r} in {path}"
            axes = [file[f"bins/{index}"] for index in range(len(file["bins"]))]
            stored = file[f"templates/{found[0]}"]
            # A slice may keep few bins of a large histogram, so this limit is not that on bins.
            size, remedy = stored.size, "Merge bins."
            limits.check_limit(size, limits.EVENTS, "bins", where=where, remedy=remedy)
            if [axis.shape for axis in axes] != [(length + 1,) for length in stored.shape]:
                raise InputError(f"{where} has the shape {stored.shape}, which its edges have not.")
            contents, *edges = (np.asarray(it[()], dtype=float) for it in (stored, *axes))
            names = [axis.attrs.get("name", f"axis{index}") for index, axis in enumerate(axes)]
    except InputError:
        raise
    except (OSError, KeyError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is not an HDF5 file of 'bins' and 'templates' ({brief(error)}). Check that it "
            "was copied whole."
        ) from error
    if (bad := ~(np.isfinite(contents) & (contents >= 0))).any():
        raise InputError(f"{where} is negative or not finite in {bin_numbers(bad, 9)}. Correct it.")
    labels = [name.decode() if isinstance(name, bytes) else str(name) for name in names]
    return Template(contents, edges, labels, where)


def _slice(
    contents: Floats, edges: list[Floats], axes: list[str], cut: Mapping[str, Any], where: str
) -> Floats:
    """Keep a range of one axis, and perhaps sum over it. ``edges`` and ``axes`` follow in place."""
    axis = cut.get("slice_axis")
    axis = axes.index(axis) if axis in axes else axis
    if type(axis) is not int or not 0 <= axis < len(axes):
        raise InputError(f"{where} has the 'slice_axis' {shown(axis)}; it has {listing(axes)}.")
    own = edges[axis]
    ends = numbers(cut.get("slice_axis_limits", [own[0], own[-1]]), where)
    if len(ends) != 2 or not own[0] <= ends[0] <= ends[1] <= own[-1]:
        raise InputError(f"{where} needs two 'slice_axis_limits' from {own[0]} to {own[-1]}.")
    # As in alea, the bin that holds the upper limit is kept, even if it only starts there.
    first, last = np.minimum(np.searchsorted(own, ends, side="right") - 1, len(own) - 2)
    contents, edges[axis] = contents.take(range(first, last + 1), axis), own[first : last + 2]
    if entry(cut, "sum_axis", bool, where, False):
        contents = contents.sum(axis)
        del edges[axis], axes[axis]
    return contents
