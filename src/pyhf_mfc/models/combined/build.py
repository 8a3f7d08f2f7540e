"""``combine``: check the parts, name their parameters, and group them by what they share."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import brief, listing, nearest
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.combined.independent import Independent
from pyhf_mfc.models.combined.joint import Joint
from pyhf_mfc.models.combined.merging import PyhfPart, can_merge, merged
from pyhf_mfc.models.combined.product import CombinedData, Part, naming, prefix_for
from pyhf_mfc.models.problem import as_model
from pyhf_mfc.models.protocol import Model


def combine(
    parts: Mapping[str, tuple[Any, Any]], shared: Collection[str] = ()
) -> tuple[Any, Model]:
    """Combine independent measurements of one signal, by multiplying their likelihoods.

    The parameters of interest (POI) become one, under the name of the first, so they must have one
    unit. Any other parameter of the part "atlas" becomes ``atlas.NAME``, unless it is shared.

    Args:
        parts: ``(data, model)`` by name, each as ``interval`` takes them. The models may be of any
            kind, combinations too.
        shared: The names of the nuisance parameters that are one in all parts that have them. The
            constraint of each counts once. The name of a pyhf modifier stands for all its bins.

    Returns:
        The data and the model, for ``interval`` and the other functions that take them.

    Raises:
        InputError: If a part is at fault, if fewer than two parts have a shared name, or if they
            disagree on its constraint or its fixed value.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> counts = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> line = mfc.simplemodels.line_search()
        >>> data, model = mfc.combine({"a": ([30, 25], counts), "b": ([2.0, 61.0], line)})
        >>> model.parameters
        ['mu', 'a.uncorr_bkguncrt[0]']
    """
    _check_form(parts)
    own = {label: _parameters(label, model) for label, (_, model) in parts.items()}
    pois = {label: _poi(model) for label, (_, model) in parts.items()}
    if not (poi := next(filter(None, pois.values()), None)):
        raise InputError("No part has a parameter of interest. Name one as poi_name of its model.")
    common = _shared_parameters(shared, own, pois)
    names = _new_names(own, pois, poi, common)

    # Each step puts a group in the place of its first member, and drops the others.
    pieces: dict[str, _Piece | None] = dict.fromkeys(parts)
    mergeable = {label: names[label] for label in parts if can_merge(parts[label][1], common)}
    for group in _groups(mergeable, common):
        if any(poi in names[label] for label in group):
            members = [_for_merging(label, *parts[label], names[label]) for label in group]
            if both := merged(members, poi):
                _replace(pieces, group, *both)
    ready = {it: piece or _single(it, *parts[it], names[it]) for it, piece in pieces.items()}
    for group in _groups({label: piece.part.names for label, piece in ready.items()}, common):
        data, factors = _together([ready[label] for label in group])
        _replace(ready, group, data, Joint(poi, factors, data))
    data, factors = _together(list(ready.values()))
    if len(factors) == 1 and factors[0].is_named_inside:
        return data.parts[factors[0].label], factors[0].model
    return data, Independent(poi, factors)


class _Piece(NamedTuple):
    """A part, or a group of parts, with its prepared data."""

    data: Any
    part: Part


def _single(label: str, data: Any, model: Any, names: Sequence[str]) -> _Piece:
    with naming(prefix_for(label)):
        ours = as_model(model, {})
        return _Piece(ours.prepare(data), Part(label, ours, names))


def _for_merging(label: str, data: Any, model: Any, names: Sequence[str]) -> PyhfPart:
    with naming(prefix_for(label)):
        return PyhfPart(label, data, model, names)


def _together(pieces: Sequence[_Piece]) -> tuple[CombinedData, list[Part]]:
    return CombinedData({it.part.label: it.data for it in pieces}), [it.part for it in pieces]


def _replace(pieces: dict[str, Any], group: Sequence[str], data: Any, model: BaseModel) -> None:
    first, *others = group
    part = Part(" + ".join(group), model, model.parameters, is_named_inside=True)
    pieces[first] = _Piece(data, part)
    for label in others:
        del pieces[label]


def _groups(names: Mapping[str, Sequence[str]], shared: set[str]) -> list[list[str]]:
    """Return the groups of two or more parts that shared parameters link, each in its order."""
    groups = [[label] for label in names]
    for name in shared:
        linked = [group for group in groups if any(name in names[label] for label in group)]
        joined = [label for label in names if any(label in group for group in linked)]
        groups = [joined, *(group for group in groups if group not in linked)]
    return [group for group in groups if len(group) > 1]


def _check_form(parts: Any) -> None:
    form = 'Give a dict of pairs, as {"atlas": (data1, model1), "gerda": (data2, model2)}.'
    if not isinstance(parts, Mapping) or not parts:
        raise InputError(f"The parts are {brief(repr(parts), 60)}. {form}")
    for label, pair in parts.items():
        if not (isinstance(label, str) and label):
            raise InputError(f"A part is called {label!r}, which is no name. {form}")
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f"The part {label!r} is not (data, model). {form}")


def _parameters(label: str, model: Any) -> list[str]:
    """The names of a model's parameters. What is no model is refused."""
    if hasattr(model, "main_model"):
        return list(model.config.par_names)
    with naming(prefix_for(label)):
        return list(as_model(model, {}).parameters)


def _poi(model: Any) -> str | None:
    name: str | None = model.config.poi_name if hasattr(model, "main_model") else model.poi
    return name


def _shared_parameters(
    shared: Any, own: Mapping[str, list[str]], pois: Mapping[str, str | None]
) -> set[str]:
    """Return the nuisance parameters that ``shared`` stands for. Two parts must have each."""
    wanted = [shared] if isinstance(shared, str) else shared
    if isinstance(wanted, Mapping) or not (
        isinstance(wanted, Collection) and all(isinstance(name, str) for name in wanted)
    ):
        raise InputError(f'shared is {shared!r}, but must be a list of names, as ["lumi"].')
    known = list(dict.fromkeys(name for names in own.values() for name in names))
    found = set()
    for given in wanted:
        matches = [name for name in known if given in (name, name.rpartition("[")[0] or name)]
        if not matches:
            raise InputError(
                f"No part has the shared parameter {given!r}. They have {nearest(given, known)}."
            )
        for name in matches:
            having = [label for label in own if name in own[label]]
            as_poi = [label for label in having if pois[label] == name]
            if as_poi == having:
                continue  # The POIs are joined in any case.
            if as_poi:
                raise InputError(
                    f"{name!r} is the parameter of interest of {listing(as_poi)}, so it cannot be "
                    "a shared nuisance parameter. Give all parts the same parameter of interest."
                )
            if len(having) == 1:
                others = (it for label in own if label not in having for it in own[label])
                raise InputError(
                    f"Only {having[0]!r} has the shared parameter {name!r}. Give it one name in "
                    f"all parts; the others have {nearest(name, others)}."
                )
            found.add(name)
    return found


def _new_names(
    own: Mapping[str, list[str]], pois: Mapping[str, str | None], poi: str, shared: set[str]
) -> dict[str, list[str]]:
    """Return what the combination calls the parameters of each part."""
    names, counts = {}, Counter([poi, *shared])
    for label, parameters in own.items():
        joined = {name: name for name in shared} | {pois[label]: poi}
        names[label] = [joined.get(name, f"{label}.{name}") for name in parameters]
        counts.update(f"{label}.{name}" for name in parameters if name not in joined)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"Two parameters would be called {twice[0]!r}. Rename one, or its part.")
    return names
