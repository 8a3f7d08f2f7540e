"""The wording of lists and bins in errors and notices, and the folding of repeated notices."""

import warnings
from collections.abc import Hashable, Iterable
from difflib import SequenceMatcher

import numpy as np

from pyhf_mfc._util.arrays import Flags
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import MFCWarning

# A longer list of names would bury the rest of the message.
_MOST_NAMES = 8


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


class Notices(list[Notice]):
    """A list of notices, in which those that say the same of several subjects become one."""

    def __init__(self) -> None:
        super().__init__()
        # By code and key: the position in the list, the first sentence, and all subjects so far.
        self._folded: dict[Hashable, tuple[int, str, dict[str, str]]] = {}

    def add(
        self, code: str, text: str, subject: str = "", *, key: Hashable = None, detail: str = ""
    ) -> None:
        """Add a notice, unless there is one with this code and ``key``.

        That one then ends in "The same holds for ``subject`` (``detail``)." So a key must hold all
        in which two sentences can differ, apart from their subjects and numbers.
        """
        if key is None or (code, key) not in self._folded:
            self._folded[code, key] = len(self), text, {}
            self.append(Notice(code, text, subject))
        position, first, subjects = self._folded[code, key]
        subjects.setdefault(subject, f"{subject} ({detail})" if detail else subject)
        if others := list(subjects.values())[1:]:
            text = f"{first} The same holds for {_first_few(others)}."
            self[position] = Notice(code, text, self[position].subject)


def warn_caller(notices: Iterable[Notice]) -> None:
    """Issue notices as warnings that point to the user's call of the public function."""
    for notice in dict.fromkeys(notices):
        warnings.warn(str(notice), MFCWarning, stacklevel=3)
