"""Pieces of wording that the readers' errors and notices share."""

import warnings
from collections.abc import Iterable
from difflib import SequenceMatcher

from pyhf_mfc.errors import MFCWarning

# A longer list of names would bury the rest of the message.
_MOST_NAMES = 8


def listing(names: Iterable[object]) -> str:
    """Quote the first few distinct names, and say how many more there are."""
    shown = [repr(name) for name in dict.fromkeys(names)]
    more = f" and {len(shown) - _MOST_NAMES} more" if len(shown) > _MOST_NAMES else ""
    return ", ".join(shown[:_MOST_NAMES]) + more if shown else "none"


def nearest(wanted: str, names: Iterable[str], most: int | None = None) -> str:
    """List the names, starting with those most like ``wanted``, which may be misspelt."""

    def likeness(name: str) -> float:
        return SequenceMatcher(None, wanted.lower(), name.lower()).ratio()

    return listing(sorted(names, key=likeness, reverse=True)[:most])


def brief(cause: object, length: int = 160) -> str:
    """Shorten an error or a value to one line. Some libraries' errors quote a whole document."""
    text = " ".join(str(cause).split()).rstrip(".") or type(cause).__name__
    return text if len(text) <= length else f"{text[: length // 2]} ... {text[-length // 2 :]}"


def warn_caller(notices: Iterable[str]) -> None:
    """Issue notices as warnings that point to the user's call of the public function."""
    for notice in dict.fromkeys(notices):
        warnings.warn(notice, MFCWarning, stacklevel=3)
