"""Checks of the arguments that users pass. Each error names the argument and what it must be."""

import difflib
import inspect
import math
from collections.abc import Callable, Sequence
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

# A count that was scaled or summed in single precision, as in a TH1F, may be off by this fraction.
_COUNT_ROUNDING = 1e-5
# The least and the most events that count as rounding, so that 0 has room, and 1e6 + 0.5 has not.
_COUNT_ROUNDING_RANGE = (1e-6, 1e-2)


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, hint: str = ""
) -> float:
    """Return ``value`` as a float, which must lie strictly between ``low`` and ``high``."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        if math.isfinite(high - low):
            wanted = f"a number between {low:g} and {high:g}"
        else:
            wanted = "one finite number" + (f" above {low:g}" if low > -math.inf else "")
            wanted += f" below {high:g}" if high < math.inf else ""
        raise InputError(f"{name} is {value!r}, but must be {wanted}{hint and ', ' + hint}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    """Return ``value`` as a float from 0 to 1, both included."""
    if not 0 <= (checked := number(name, value)) <= 1:
        raise InputError(f"{name} is {value!r}, but must be a number from 0 to 1.")
    return checked + 0.0  # Adding zero turns -0.0 into 0.0.


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return ``value`` as an int from ``low`` to ``high``. A float such as 1e5 is accepted."""
    is_whole = isinstance(value, Integral) or (
        isinstance(value, Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole or not low <= value <= high:
        raise InputError(f"{name} is {value!r}, but must be a whole number from {low} to {high:,}.")
    return int(value)


def rounded_counts(counts: Any) -> Floats:
    """Round the counts that miss a whole number only by rounding errors, as 23.999998 does."""
    given: Floats = np.asarray(counts, dtype=float)
    whole: Floats = np.round(given) + 0.0  # Adding zero turns -0.0 into 0.0.
    allowed = np.clip(_COUNT_ROUNDING * whole, *_COUNT_ROUNDING_RANGE)
    with np.errstate(invalid="ignore"):  # An infinite count is for the caller to refuse.
        return np.where(np.abs(given - whole) <= allowed, whole, given)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool. Python's own ``bool`` would take "False" to be true."""
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} is {value!r}, but must be True or False.")
    return bool(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return ``value``, which must be one of ``choices``."""
    if not (isinstance(value, str) and value in choices):
        raise InputError(f"{name} is {value!r}, but must be {' or '.join(map(repr, choices))}.")
    return value


def suggests_keywords(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make the TypeError for a misspelt keyword name the nearest one that ``function`` takes."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        if unknown := [name for name in keywords if name not in known]:
            near = difflib.get_close_matches(unknown[0], known, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise TypeError(f"Unexpected option {unknown[0]!r}.{hint}")
        return function(*arguments, **keywords)

    return checked
