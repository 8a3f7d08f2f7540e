"""Telling from the names of their axes that two histograms have them in different orders.

Equal edges do not show that, as when both axes are scores from 0 to 1.
"""

import re
from collections.abc import Sequence
from itertools import permutations

from pyhf_mfc.errors import InputError

# What one axis is called: by its name in hist, and by its title or the formula that filled it.
# Either may be empty.
Called = tuple[str, str]

_UNIT = re.compile(r"\s[\[(].*[\])]$")
# Without these, m_{jj} and $m_{jj}$ are the column mjj.
_TYPESETTING = re.compile(r"[\s_{}$#\\]")


class AxisOrder:
    """Checks that the histograms of one region or model have their axes in one order."""

    def __init__(self) -> None:
        self._seen: dict[tuple[Called, ...], str] = {}

    def check(self, axes: Sequence[Called], where: str) -> None:
        """Refuse axes of which one is named like another axis of an earlier histogram."""
        for earlier, its_place in self._seen.items():
            if len(earlier) == len(axes) and _are_crossed(earlier, axes):
                raise InputError(
                    f"The axes are in different orders: {its_place} has {_shown(earlier)}, but "
                    f"{where} has {_shown(axes)}. Give them one order, as hist's project does, or "
                    "correct their names."
                )
        self._seen.setdefault(tuple(axes), where)

    def unlike_names(self) -> str:
        """Two histograms that hist would not add, as it names an axis differently; or ""."""
        for (one, here), (other, there) in permutations(self._seen.items(), 2):
            if any(a and b and a != b for (a, _), (b, _) in zip(one, other, strict=False)):
                return f"{here} has {_shown(one)}, but {there} has {_shown(other)}"
        return ""


def _are_crossed(first: Sequence[Called], second: Sequence[Called]) -> bool:
    ours, theirs = _spellings(first), _spellings(second)
    return any(ours[i] & theirs[j] for i, j in permutations(range(len(ours)), 2))


def _spellings(axes: Sequence[Called]) -> list[set[str]]:
    """For each axis, the forms of its names that tell it from the other axes."""
    forms = [
        {_TYPESETTING.sub("", it).lower() for name in axis for it in (name, _UNIT.sub("", name))}
        for axis in axes
    ]
    return [own.difference([""], *(it for it in forms if it is not own)) for own in forms]


def _shown(axes: Sequence[Called]) -> str:
    return " by ".join(repr(name or title) for name, title in axes)
