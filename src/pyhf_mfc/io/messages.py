"""Pieces of wording that the readers' errors and notices share."""

import re
import warnings
from collections.abc import Iterable
from difflib import SequenceMatcher

import numpy as np

from pyhf_mfc._util.arrays import Flags
from pyhf_mfc.errors import MFCWarning

# A longer list of names would bury the rest of the message.
_MOST_NAMES = 8
# The numbers in a notice, and its lists of bins
_NUMBERS = re.compile(r"(bins? )?[-+(]?\d([\d.,e+() -]| and \d+ more)*")


def listing(names: Iterable[object]) -> str:
    """Quote the first few distinct names, and say how many more there are."""
    return _first_few([repr(name) for name in dict.fromkeys(names)])


def _first_few(items: list[str]) -> str:
    more = f" and {len(items) - _MOST_NAMES} more" if len(items) > _MOST_NAMES else ""
    return ", ".join(items[:_MOST_NAMES]) + more if items else "none"


def bin_numbers(flags: Flags, most: int | None = None) -> str:
    """Name the flagged bins, as "bin 2" or "bins (1, 3), (2, 3)". As in ROOT, the first is 1."""
    places = (np.argwhere(flags)[:most] + 1).tolist()
    numbers = listing(tuple(place) if len(place) > 1 else place[0] for place in places)
    return f"bin{'s' * (len(places) > 1)} {numbers}"


def nearest(wanted: str, names: Iterable[str], most: int | None = None) -> str:
    """List the names, starting with those most like ``wanted``, which may be misspelt."""

    def likeness(name: str) -> float:
        return SequenceMatcher(None, wanted.lower(), name.lower()).ratio()

    return listing(sorted(names, key=likeness, reverse=True)[:most])


def brief(cause: object, length: int = 160) -> str:
    """Shorten an error or a value to one line. Some libraries' errors quote a whole document."""
    text = " ".join(str(cause).split()).rstrip(".") or type(cause).__name__
    return text if len(text) <= length else f"{text[: length // 2]} ... {text[-length // 2 :]}"


class Notices(list[str]):
    """A list of notices in which those that say the same of several things are folded into one."""

    def __init__(self) -> None:
        super().__init__()
        # For each wording: the position of its notice, the first sentence, and all its subjects.
        self._folded: dict[str, tuple[int, str, dict[str, str]]] = {}

    def add(self, subject: str, sentence: str, detail: str = "") -> None:
        """Add a sentence about ``subject``, unless one differs only in its subject and numbers.

        That one then names this subject too, with ``detail``, such as the size of the effect.
        """
        wording = _NUMBERS.sub("", sentence.replace(subject, ""))
        if wording not in self._folded:
            self._folded[wording] = len(self), sentence, {}
            self.append(sentence)
        position, first, subjects = self._folded[wording]
        subjects.setdefault(subject, f"{subject} ({detail})" if detail else subject)
        if others := list(subjects.values())[1:]:
            self[position] = f"{first} The same holds for {_first_few(others)}."


def warn_caller(notices: Iterable[str]) -> None:
    """Issue notices as warnings that point to the user's call of the public function."""
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, MFCWarning, stacklevel=3)
