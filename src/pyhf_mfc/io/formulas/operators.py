"""What the operators and functions of a formula compute; ``expressions.py`` parses them.

Every value is a float. A condition is 1 or 0, or NaN where it cannot be decided, as for ``pt[1] >
30`` in an event with one jet. A *jagged* column holds a list of numbers for each event. A value
that an operator cannot take raises ``ValueError``, with a clause that says why.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import awkward as ak
import numpy as np

# A number, a NumPy array with one value for each event, or a jagged awkward array.
Values = Any
Operator = Callable[..., Values]

# A double holds every integer only up to 2⁵³, so a column's larger values have lost low bits.
_EXACT_LIMIT = 2**53
# No integer column exceeds 2⁶⁴. A larger value, such as 1e30 for "missing", was stored as a float.
_LARGEST_INTEGER = 2.0**64
_LOST_BITS = (
    "it needs every digit of a whole number of 2^53 or more, and columns are read as floats, which "
    "round such numbers. Store the bits in use as a column of their own"
)


def condition(holds: Values, *operands: Values) -> Values:
    """1 where the condition holds and 0 where it does not, but NaN where an operand is NaN."""
    undefined = reduce(np.logical_or, map(np.isnan, operands))
    return np.where(undefined, np.nan, holds * 1.0)


def compare(relation: np.ufunc, left: Values, right: Values) -> Values:
    """A comparison. Whole numbers that may be equal only through rounding are refused."""
    if np.any((left == right) & (abs(left) >= _EXACT_LIMIT) & (abs(left) <= _LARGEST_INTEGER)):
        raise ValueError(_LOST_BITS)
    return condition(relation(left, right), left, right)


def logical_not(value: Values) -> Values:
    """Logical not. What is undefined stays undefined."""
    return condition(value == 0, value)


def logical_and(left: Values, right: Values) -> Values:
    """Logical and, which is false if one side is false, even if the other is undefined.

    So ``n > 0 && pt[0] > 20`` is defined in events that have no ``pt[0]``.
    """
    return np.where((left == 0) | (right == 0), 0.0, condition(True, left, right))


def logical_or(left: Values, right: Values) -> Values:
    """Logical or, which is true if one side is true, even if the other is undefined."""
    return logical_not(logical_and(logical_not(left), logical_not(right)))


def boolean_not(value: Values) -> Values:
    """``~`` on a column of true and false, which NumPy's users write for logical not."""
    if np.any((value != 0) & (value != 1) & ~np.isnan(value)):
        raise ValueError(
            "~ of a number may mean its bits or logical not. Use ! for not, and a mask for bits, "
            "as in (flags & ~4) != 0"
        )
    return logical_not(value)


def _integers(values: Values) -> Values:
    """Whole numbers as 64-bit integers, with 0 in the place of NaN."""
    if np.any(abs(values) >= _EXACT_LIMIT):
        raise ValueError(_LOST_BITS)
    if np.any(values % 1 > 0):
        raise ValueError("&, |, ~, <<, >> and % need whole numbers; fmod(x, y) takes any")
    known = np.nan_to_num(values)
    if isinstance(known, ak.Array):
        return ak.values_astype(known, np.int64)
    return known.astype(np.int64)


def _on_integers(operation: Operator, undefined: Operator | None = None) -> Operator:
    """Make an operator of whole numbers. Where a side is NaN it gives NaN, or ``undefined``."""

    def operate(*sides: Values) -> Values:
        known = operation(*map(_integers, sides)) * 1.0
        return np.where(np.isnan(sum(sides)), undefined(*sides) if undefined else np.nan, known)

    return operate


def _shift(direction: int) -> Operator:
    """Make ``<<`` or ``>>``. Multiplying by a power of two, unlike shifting, cannot overflow."""

    def shift(value: Values, places: Values) -> Values:
        if np.any(places < 0):
            raise ValueError("<< and >> cannot shift by a negative number of bits")
        return np.floor(value * 2.0 ** (direction * places))

    return _on_integers(shift)


complement = _on_integers(np.invert)
# With a zero on one side, & is zero whatever the other side is.
bitwise_and = _on_integers(np.bitwise_and, logical_and)
bitwise_or = _on_integers(np.bitwise_or)
# Beside a condition, | is a logical or: true on one side gives true, even with NaN on the other.
or_with_condition = _on_integers(np.bitwise_or, logical_or)
shift_left, shift_right = _shift(1), _shift(-1)
# As in C++, the result has the sign of the left side. As floats, a divisor of zero gives NaN.
remainder = _on_integers(lambda left, right: np.fmod(left * 1.0, right))


def clear_bits(flags: Values, bits: Values) -> Values:
    """``flags & ~bits``."""
    return bitwise_and(flags, complement(bits))


def _require_jagged(values: Values) -> Values:
    if getattr(values, "ndim", 0) != 2:
        raise ValueError("an index, len, sum and one-argument min and max need a jagged column")
    return values


def _per_event(reducer: Operator) -> Operator:
    """Make a function that reduces each event's list to a number, or to NaN if it has none."""
    return lambda values: (
        ak.to_numpy(ak.fill_none(reducer(_require_jagged(values), axis=1), np.nan)) * 1.0
    )


def element(values: Values, index: int) -> Values:
    """Element ``index`` of each event's list, or NaN where the list is too short."""
    return _per_event(ak.firsts)(_require_jagged(values)[:, index:])


_PLAIN_FUNCTIONS = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh")
# The key is the name and the number of arguments: min(a, b) and min(jagged) are different jobs.
FUNCTIONS: dict[tuple[str, int], Operator] = {
    **{(name, 1): getattr(np, name) for name in _PLAIN_FUNCTIONS},
    ("atan2", 2): np.arctan2,
    ("fmod", 2): np.fmod,
    ("hypot", 2): np.hypot,
    ("pow", 2): np.power,
    ("isfinite", 1): lambda values: np.isfinite(values) * 1.0,
    ("min", 2): np.minimum,
    ("max", 2): np.maximum,
    ("min", 1): _per_event(ak.min),
    ("max", 1): _per_event(ak.max),
    ("sum", 1): _per_event(ak.sum),
    ("len", 1): _per_event(ak.num),
}
