"""Checks of ``init``, ``limits`` and ``fixed``, the arguments that describe the parameters."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from pyhf_mfc.errors import InputError


def fixed_names(fixed: Any) -> set[str]:
    """Return the names in ``fixed``, which may be a single one."""
    if isinstance(fixed, str):
        return {fixed}
    # A dict would be read for its keys, so {"b": False} would fix b.
    if isinstance(fixed, Iterable) and (not isinstance(fixed, Mapping) or all(fixed.values())):
        names = list(fixed)
        if all(isinstance(name, str) for name in names):
            return set(names)
    raise InputError(f"fixed is {fixed!r}, but must list the names to fix, such as ['b'].")


def starting_value(name: str, value: Any) -> float:
    """Return an entry of ``init`` as a finite float."""
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise InputError(f"The starting value of {name!r} is {value!r}. Give one finite number.")


def checked_limits(name: str, limit: Any) -> tuple[float, float]:
    """Return an entry of ``limits`` as two floats, with infinity for an open end."""
    try:
        low, high = (None, None) if limit is None else limit
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if low <= high and not isinstance(low, str):
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The limits of {name!r} are {limit!r}. Give (low, high) with low ≤ high, and None for an "
        "open end."
    )
