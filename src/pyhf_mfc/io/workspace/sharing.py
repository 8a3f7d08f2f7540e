"""Checks that modifiers of one name can share their parameters, and that the settings fit those.

pyhf answers most such faults with an assertion or a message that names nothing, and some with a
model that is silently wrong. These checks serve files and ``pyhf.Model`` objects alike.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing, nearest

ONE_PARAMETER_PER_BIN = {"shapefactor", "shapesys", "staterror"}
# The settings that each of pyhf's types of modifier takes, besides inits, bounds and fixed
_CONSTRAINT_SETTINGS = {
    "histosys": {"auxdata"},
    "lumi": {"auxdata", "sigmas"},
    "normfactor": set(),
    "normsys": {"auxdata"},
    "shapefactor": set(),
    "shapesys": {"auxdata", "factors"},
    "staterror": {"auxdata", "sigmas"},
}
# Both have one parameter α with a unit Gaussian constraint, so only these two types can share it.
INTERPOLATED = {"histosys", "normsys"}
# Tools write settings for these whether or not a sample uses them: pyhf's XML reader for the first,
# and HistFitter for the second.
_ROUTINE_SETTINGS = {"lumi", "mu_BG"}


class Use(NamedTuple):
    """One occurrence of a modifier in a sample."""

    kind: str
    channel: str
    sample: str
    bins: int


def uses_by_name(channels: list[dict[str, Any]]) -> dict[str, list[Use]]:
    """All occurrences of each modifier."""
    uses = defaultdict(list)
    for channel in channels:
        for sample in channel["samples"]:
            place = channel["name"], sample["name"], len(sample["data"])
            for modifier in sample["modifiers"]:
                uses[modifier["name"]].append(Use(modifier["type"], *place))
    return dict(uses)


def check_sharing(uses: dict[str, list[Use]], settings: list[dict[str, Any]], where: str) -> None:
    """Refuse a modifier whose places or settings do not agree on what its parameters are.

    Custom types of modifier have rules of their own, and are passed over.
    """
    by_name = {setting["name"]: setting for setting in settings}
    for name, places in uses.items():
        if not (places := [use for use in places if use.kind in _CONSTRAINT_SETTINGS]):
            continue
        if fault := _mixed_types(places) or _mixed_bins(places):
            raise InputError(f"The modifier {name!r} of {where} {fault}.")
        if fault := _unfit_setting(by_name.get(name, {}), places):
            raise InputError(f"The settings of {name!r} in {where} {fault}.")


def _mixed_types(places: list[Use]) -> str | None:
    kinds = sorted({use.kind for use in places})
    if len(kinds) == 1 or set(kinds) == INTERPOLATED:
        return None
    each = (f"a {kind} in {_channels(it for it in places if it.kind == kind)}" for kind in kinds)
    return (
        f"is {', and '.join(each)}. Only a normsys and a histosys can share a parameter, so "
        "rename one"
    )


def _mixed_bins(places: list[Use]) -> str | None:
    kind = places[0].kind
    if kind == "shapesys" and len(places) > 1:
        return (
            f"is a shapesys of {listing(use.sample for use in places)} in {_channels(places)}, "
            "but a shapesys cannot be shared. Give each its own name, or use a staterror"
        )
    # pyhf takes the number of factors from the channel whose name comes first in the alphabet. It
    # multiplies any further bins by whichever parameter happens to be the model's first.
    if kind == "shapefactor" and len(sizes := sorted({use.bins for use in places})) > 1:
        each = (f"{n} in {_channels(it for it in places if it.bins == n)}" for n in sizes)
        return (
            f"is a shapefactor on unequal numbers of bins: {', and '.join(each)}. Give the "
            "channels the same bins, or each its own shapefactor"
        )
    if kind == "staterror":
        # Each channel gets parameters of its own, so here the numbers of bins may differ.
        samples = defaultdict(set)
        for use in places:
            samples[use.channel].add(use.sample)
        first, *others = samples
        if other := next((it for it in others if samples[it] != samples[first]), None):
            each = (f"{listing(sorted(samples[it]))} in channel {it!r}" for it in (first, other))
            return (
                f"is a staterror of {', but of '.join(each)}. Give each channel's staterror its "
                "own name"
            )
    return None


def _unfit_setting(setting: dict[str, Any], places: list[Use]) -> str | None:
    kind = places[0].kind
    allowed = {"inits", "bounds"} | _CONSTRAINT_SETTINGS[kind]
    if unused := sorted(setting.keys() & {"auxdata", "factors", "sigmas"} - allowed):
        return f"have {listing(unused)}, which a {kind} does not take. Remove that"
    size = places[0].bins if kind in ONE_PARAMETER_PER_BIN else 1
    if kind == "staterror":
        size = sum({use.channel: use.bins for use in places}.values())
    if wrong := sorted(key for key in setting.keys() & allowed if len(setting[key]) != size):
        return (
            f"have {wrong[0]!r} of length {len(setting[wrong[0]])}, but this {kind} in "
            f"{_channels(places)} needs {size}, one entry for each of its parameters"
        )
    return None


def _channels(places: Iterable[Use]) -> str:
    names = {use.channel for use in places}
    return f"channel{'s' * (len(names) > 1)} {listing(sorted(names))}"


def unmatched_settings(settings: list[dict[str, Any]], parameters: list[str]) -> list[Notice]:
    """Return one notice for the settings that pyhf ignores, as no parameter has their name."""
    known = set(parameters)
    lower_case = {name.lower() for name in known}
    unmatched = [
        name
        for name in (setting["name"] for setting in settings if setting["name"] not in known)
        if name not in _ROUTINE_SETTINGS or name.lower() in lower_case
    ]
    if not unmatched:
        return []
    first, *others = unmatched
    # ROOT puts these prefixes before a modifier's name, and pyhf does not.
    bare = first.removeprefix("alpha_").removeprefix("gamma_")
    sentence = (
        f"The settings of {first!r} have no effect, because no parameter has that name. The "
        f"nearest is {nearest(bare, parameters, most=1)}."
    )
    sentence += f" The same holds for {listing(others)}." if others else ""
    return [Notice("input-ignored", sentence, repr(first))]
