"""The ways to give a scan its hypotheses, brought to one form."""

import copy
import inspect
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.options import Options
from pyhf_mfc.io.messages import listing
from pyhf_mfc.io.workspace.blinding import Unblinded
from pyhf_mfc.models.problem import Problem, refuse_iminuit
from pyhf_mfc.studies.scan.result import Values
from pyhf_mfc.studies.sensitivity.truth import blind_problem

if TYPE_CHECKING:
    from pyhf_mfc.io.workspace.load import WorkspaceFiles

Built = tuple[Any, Any, Sequence[Notice]]
"""The data, the model, and notices about the files they came from.

In a blind scan the data are not read, unless they are the ``Unblinded`` channels of a workspace.
"""
Columns = Mapping[str, Iterable[Any]]


@dataclass(frozen=True)
class Hypothesis:
    name: str
    values: Values
    build: Callable[[], Built]
    """Building is left until later, so that a hypothesis that cannot be built fails alone."""
    is_of_workspace: bool = False
    """If so, ``build`` runs none of the user's code, and gives the same at any time and place."""


class Prepared(NamedTuple):
    """A hypothesis that is ready for its toys."""

    problem: Problem
    notices: Sequence[Notice]


def prepare(build: Callable[[], Built], options: Options) -> Prepared:
    """Build a hypothesis, check it, and fit it to the data."""
    data, model, notices = build()
    return Prepared(widened_problem(data, model, options), notices)


def prepare_blind(build: Callable[[], Built], options: Options) -> Prepared:
    """The same for a sensitivity."""
    data, model, notices = build()
    unblinded = data if isinstance(data, Unblinded) else None
    return Prepared(blind_problem(model, None, options, unblinded), notices)


def read_hypotheses(
    data: Any,
    given: Any,
    values: Columns | None,
    measurement: str | None,
    clip: float | None,
    member: str | None = None,
    blind: bool = False,
) -> list[Hypothesis]:
    """Interpret the arguments of ``api.scan``; ``given`` is its ``hypotheses``."""
    if member is not None and not (_is_path(data) and _is_path(member)):
        raise InputError("member names a folder in an archive, whose path is the first argument.")
    if _is_path(data) or (isinstance(data, Mapping) and "channels" in data):
        if _is_path(data) and _is_path(given) and os.fspath(given) == os.fspath(data):
            given = None
        files = _files_of(data, given, measurement, clip, member and os.fspath(member))
        return _of_workspace(replace(files, unblind=() if blind else None), given, values)
    if measurement is not None:
        raise InputError("measurement is for a workspace, but the first argument is none.")
    if clip is not None:
        raise InputError(
            "clip_sample_data is for a workspace, but the first argument is none. Pass it to "
            "pyhf.Model where the models are built."
        )
    if hasattr(given, "errordef") or given is None:
        refuse_iminuit(given, data)
    pair = _without_data if blind else partial(_with_data, data)
    if callable(given):
        return _of_function(pair, given, values)
    return _checked(
        [Hypothesis(name, row, partial(pair, it)) for name, row, it in _named(given, values)]
    )


def of_patchset(files: "WorkspaceFiles") -> list[Hypothesis]:
    """One hypothesis for each patch of the files' patchset."""
    patchset = files.patchset
    assert patchset is not None
    return [
        Hypothesis(
            patch.name,
            dict(zip(patchset.labels, map(_plain, patch.values), strict=True)),
            partial(_load, replace(files, patchset=patchset.only(patch)), patch.name),
            is_of_workspace=True,
        )
        for patch in patchset.patches
    ]


def of_patches(
    files: "WorkspaceFiles", patches: Any, values: Columns | None = None
) -> list[Hypothesis]:
    """One hypothesis for each of a list or dict of patches, or of their file names."""
    hypotheses = []
    for name, row, given in _named(patches, values):
        # Each patch is read now, since its file may be gone when a belt is rebuilt.
        try:
            hypotheses.append(
                Hypothesis(name, row, _with_patch(files, given), is_of_workspace=True)
            )
        except Exception as error:  # It is reported as the failure of this hypothesis alone.
            hypotheses.append(Hypothesis(name, row, partial(_raise, error)))
    return _checked(hypotheses)


def _files_of(
    workspace: Any, given: Any, measurement: str | None, clip: float | None, member: str | None
) -> "WorkspaceFiles":
    """Read a workspace, with the patches of its archive unless others are given."""
    from pyhf_mfc.io.workspace.load import WorkspaceFiles, read_workspace_files

    if not _is_path(workspace):
        # Belts are rebuilt from this, so later changes by the caller must not reach it.
        document = copy.deepcopy(dict(workspace))
        return WorkspaceFiles("the workspace", document, (), None, measurement, (), clip)
    return read_workspace_files(
        workspace,
        measurement=measurement,
        clip_sample_data=clip,
        member=member,
        wanted="all" if given is None else "none",
    )


def _of_workspace(files: "WorkspaceFiles", given: Any, values: Columns | None) -> list[Hypothesis]:
    """The hypotheses for a workspace, with a patchset or with single patches."""
    import pyhf

    from pyhf_mfc.io.workspace.patches import Patch, Patchset, modifier_names, read_patchset

    if files.patchset is not None:
        patchset = files.patchset
    elif given is None:
        raise InputError(f"No patches come with {files.where}. Give a patchset or a list of them.")
    elif _is_path(given):
        patchset = read_patchset(given)
    elif isinstance(given, pyhf.PatchSet):
        patches = tuple(Patch(it.name, list(it.patch), tuple(it.values)) for it in given.patches)
        modifiers = frozenset(modifier_names([list(it.patch) for it in given.patches]))
        labels, digests = tuple(given.labels), dict(given.digests)
        patchset = Patchset("the patchset", labels, patches, digests, modifiers)
    elif isinstance(given, Mapping) and {"metadata", "patches"} <= given.keys():
        raise InputError("Give the patchset as pyhf.PatchSet(document), or as its file name.")
    else:
        return of_patches(files, given, values)
    if values is not None:
        raise InputError("A patchset has its own values. Leave out values.")
    if not patchset.was_made_for(files.workspace):
        raise InputError(
            f"The digest in {patchset.where} is not that of {files.where}, so its patches may put "
            "the signal in the wrong place. Use the workspace it was made for, or go on with the "
            "list pyhf.PatchSet(...).patches."
        )
    return of_patchset(replace(files, patchset=patchset))


def _of_function(
    pair: Callable[[Any], Built], family: Callable[..., Any], values: Columns | None
) -> list[Hypothesis]:
    """One hypothesis for each row of ``values``, whose model ``family`` returns."""
    if not values:
        raise InputError(
            "A function needs the arguments to call it with, as in values={'mass': [20, 40, 60]}."
        )
    rows = _rows(values)
    try:
        inspect.signature(family).bind(**rows[0])
    except TypeError as error:
        raise InputError(
            f"The function cannot be called with {listing(values)} ({error}). Name the keys of "
            "values after its arguments."
        ) from error

    def build(row: dict[str, Any]) -> Built:
        return pair(family(**row))

    return _checked(
        [Hypothesis(_name_of(row), _plain_row(row), partial(build, row)) for row in rows]
    )


def _named(given: Any, values: Columns | None) -> list[tuple[str, Values, Any]]:
    """Give each of a list or a dict of models or patches its name and its values."""
    if _is_path(given) or not isinstance(given, Iterable):
        raise InputError(
            f"The hypotheses are a {type(given).__name__}. Give (data, models) with a list, dict "
            "or function, or (workspace, patches) with a patchset, list or dict."
        )
    items = list(given.values() if isinstance(given, Mapping) else given)
    rows = _rows(values) if values is not None else [{} for _ in items]
    if len(rows) != len(items):
        raise InputError(
            f"values has {len(rows)} entries for {len(items)} hypotheses. Give one for each."
        )
    if isinstance(given, Mapping):
        names = [str(_plain(key)) for key in given]
        if values is None and all(isinstance(key, Real) for key in given):
            rows = [{"value": key} for key in given]
    else:
        names = _names_in_list(items, rows)
    return list(zip(names, map(_plain_row, rows), items, strict=True))


def _names_in_list(items: list[Any], rows: list[dict[str, Any]]) -> list[str]:
    """Name the items of a list by their files, their own names, their values or their places."""
    if all(map(_is_path, items)):
        stems = [Path(item).stem for item in items]
        return stems if len(set(stems)) == len(stems) else list(map(os.fspath, items))
    return [
        str(getattr(item, "name", None) or _name_of(row) or f"#{index}")
        for index, (item, row) in enumerate(zip(items, rows, strict=True))
    ]


def _rows(values: Columns) -> list[dict[str, Any]]:
    """Turn a dict of columns into a list of rows."""
    remedy = "Give values as a dict of lists of one length, such as {'mass': [20, 40, 60]}."
    try:
        if any(isinstance(column, str) for column in values.values()):
            raise TypeError
        labels = list(map(str, values))
        rows = [dict(zip(labels, row, strict=True)) for row in zip(*values.values(), strict=True)]
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"values is not a table. {remedy}") from error
    if not rows:
        raise InputError(f"values is empty. {remedy}")
    return rows


def _checked(hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    if not hypotheses:
        raise InputError("There are no hypotheses to scan. Give at least one.")
    [(name, count)] = Counter(each.name for each in hypotheses).most_common(1)
    if count > 1:
        raise InputError(f"{count} hypotheses are named {name!r}. Give each of them once.")
    return hypotheses


def _with_data(data: Any, model: Any) -> Built:
    """Pair a model with its own data, or with those of the scan."""
    if isinstance(model, tuple) and len(model) == 2:
        if data is not None:
            raise InputError("A (data, model) pair has its own data. Pass None as the scan's data.")
        data, model = model
    elif data is None:
        raise InputError("The scan's data are None, so give each hypothesis as (data, model).")
    # The pyhf models of a family share their counts, but each has its own auxiliary data.
    if hasattr(model, "main_model") and np.shape(data) == (model.config.nmaindata,):
        data = [*data, *model.config.auxdata]
    return data, model, ()


def _without_data(model: Any) -> Built:
    return None, model[1] if isinstance(model, tuple) and len(model) == 2 else model, ()


def _load(files: "WorkspaceFiles", name: str | None) -> Built:
    loaded = files.load(name)
    return loaded.unblinded or loaded.data, loaded.model, loaded.notices


def _raise(error: Exception) -> Built:
    raise error


def _with_patch(files: "WorkspaceFiles", given: Any) -> Callable[[], Built]:
    """Read a patch, and return what builds the workspace with it."""
    from pyhf_mfc.io.workspace.patches import Patch, read_patch

    if _is_path(given):
        patch = read_patch(given)
    elif isinstance(operations := getattr(given, "patch", given), list):
        patch = Patch("of this hypothesis", operations)
    else:
        raise InputError(
            f"A {type(given).__name__} is no JSON patch. Give a list of operations, or a file name."
        )
    return partial(_load, replace(files, patches=(patch, *files.patches)), None)


def _is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def _plain(value: Any) -> float | str:
    """A value as JSON can hold it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, Integral) else float(value)
    return str(value)


def _plain_row(row: dict[str, Any]) -> Values:
    return {label: _plain(value) for label, value in row.items()}


def _name_of(row: dict[str, Any]) -> str:
    """Name a hypothesis by its values. 60 and 60.0 get one name, and so one seed and toy file."""
    return ",".join(
        f"{label}={value:.9g}" if isinstance(value, float) else f"{label}={value}"
        for label, value in _plain_row(row).items()
    )
