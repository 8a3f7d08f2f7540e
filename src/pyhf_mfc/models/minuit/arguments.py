"""Checks of the arguments that describe a model's parameters, its function and its bins."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from iminuit.cost import Cost
from iminuit.util import describe

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError


def model_function(function: Any) -> Callable[..., Any]:
    """Return a recipe's ``scaled_pdf`` or ``scaled_cdf`` in a form that iminuit's costs take."""
    if not callable(function) or isinstance(function, Cost):
        raise InputError(
            f"The model function is of type {type(function).__name__}. Give the function "
            "f(x, s, b) that iminuit's cost is built from, or pass the cost to from_minuit."
        )
    # iminuit needs a name for the first argument.
    return function if describe(function) else lambda x, *args: function(x, *args)


def checked_edges(edges: Any) -> list[Floats]:
    """Return the bin edges of each axis."""
    try:
        axes = [np.array(axis, float) for axis in (edges if np.iterable(edges[0]) else [edges])]
    except (TypeError, ValueError, IndexError):
        axes = [np.empty(0)]
    if not all(axis.ndim == 1 < len(axis) and (np.diff(axis) > 0).all() for axis in axes):
        raise InputError("Give the edges as an increasing array, or one such for each axis.")
    return axes


def require_dicts(init: Any, limits: Any) -> None:
    """Refuse ``init`` and ``limits`` unless each is a dict or None."""
    if not isinstance(init, Mapping | None) or not isinstance(limits, Mapping | None):
        raise InputError("init and limits must be dicts by parameter name, as init={'b': 5}.")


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
