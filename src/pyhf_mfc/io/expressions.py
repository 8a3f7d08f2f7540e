"""Formulae of columns, such as ``abs(eta) < 2.5 && pt[0] > 30``, for a variable, weight or cut.

They may be spelt as in C++ or in Python. The text is rewritten in Python's spelling and parsed, and
the syntax tree is translated into NumPy calls. It is never passed to ``eval``, so it can do nothing
but arithmetic.

Every value is a float. A condition is 1 or 0, or NaN where it cannot be decided, as for ``pt[1] >
30`` in an event with one jet. A *jagged* column holds a list of numbers for each event.
"""

import ast
import re
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.messages import brief

# A number, a NumPy array with one value for each event, or a jagged awkward array.
Values = Any
_Formula = Callable[[Mapping[str, Values]], Values]

# An index into a list must fit in a 32-bit integer, which is far longer than any event's list.
_INDEX_LIMIT = 2**31


class Chunk(NamedTuple):
    """Consecutive entries of a tree or table: their number, and their values by column name."""

    entries: int
    columns: dict[str, Values]


def _condition(holds: Values, *operands: Values) -> Values:
    """1 where the condition holds and 0 where it does not, but NaN where an operand is NaN."""
    undefined = reduce(np.logical_or, map(np.isnan, operands))
    return np.where(undefined, np.nan, holds * 1.0)


def _not(value: Values) -> Values:
    """Logical not. What is undefined stays undefined."""
    return _condition(value == 0, value)


def _and(left: Values, right: Values) -> Values:
    """Logical and, which is false if one side is false, even if the other is undefined.

    So ``n > 0 && pt[0] > 20`` is defined in events that have no ``pt[0]``.
    """
    return np.where((left == 0) | (right == 0), 0.0, _condition(True, left, right))


def _or(left: Values, right: Values) -> Values:
    """Logical or, which is true if one side is true, even if the other is undefined."""
    return _not(_and(_not(left), _not(right)))


def _bitwise(on_integers: np.ufunc, on_conditions: Callable[..., Values]) -> Callable[..., Values]:
    """Make ``&`` or ``|``. It acts on bits, but as logic where one side is undefined."""

    def operate(left: Values, right: Values) -> Values:
        if np.any((left % 1 > 0) | (right % 1 > 0)):
            raise ValueError("& and | need whole numbers or conditions")
        known = [np.nan_to_num(side) for side in (left, right)]
        integers = [
            ak.values_astype(it, np.int64) if isinstance(it, ak.Array) else it.astype(np.int64)
            for it in known
        ]
        undefined = np.isnan(left + right)
        return np.where(undefined, on_conditions(left, right), on_integers(*integers) * 1.0)

    return operate


def _require_jagged(values: Values) -> Values:
    """Return the values if they hold a list for each event, and refuse them otherwise."""
    if getattr(values, "ndim", 0) != 2:
        raise ValueError("an index, len, sum and one-argument min and max need a jagged column")
    return values


def _per_event(reducer: Callable[..., Values]) -> Callable[[Values], Values]:
    """Make a function that reduces each event's list to a number, or to NaN if it has none."""
    return lambda values: (
        ak.to_numpy(ak.fill_none(reducer(_require_jagged(values), axis=1), np.nan)) * 1.0
    )


def _element(values: Values, index: int) -> Values:
    """Element ``index`` of each event's list, or NaN where the list is too short."""
    return _per_event(ak.firsts)(_require_jagged(values)[:, index:])


_UNARY: dict[type, Callable[..., Values]] = {
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: _not,
    ast.Invert: _not,
}
_BINARY: dict[type, Callable[..., Values]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.fmod,
    ast.Pow: np.power,
    ast.BitAnd: _bitwise(np.bitwise_and, _and),
    ast.BitOr: _bitwise(np.bitwise_or, _or),
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_PLAIN_FUNCTIONS = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh")
# The key is the name and the number of arguments: min(a, b) and min(jagged) are different jobs.
_FUNCTIONS: dict[tuple[str, int], Callable[..., Values]] = {
    **{(name, 1): getattr(np, name) for name in _PLAIN_FUNCTIONS},
    ("atan2", 2): np.arctan2,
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
# ! becomes ~ and not `not`, because ~ binds as tightly as ! does in C++.
_PYTHON_SPELLINGS = {"&&": " and ", "||": " or ", "!": "~", "^": "**", "and": " and ", "or": " or "}
_TOKEN = re.compile(
    r"""(?P<number> 0x[0-9a-fA-F]+ | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? )
      | (?P<operator> && | \|\| | !(?!=) | \^ | (?:and|or|not)\b )
      | (?P<function> [^\W\d]\w*(?=\s*\() )
      | (?P<column> [^\W\d][\w.]* ) | `(?P<quoted> [^`]+ )` | (?P<comment> \# | // )""",
    re.VERBOSE,
)


def check_formula(name: str, formula: object) -> None:
    """Refuse an optional argument that should be the text of a formula, but has another type."""
    if not isinstance(formula, str | None):
        raise InputError(f"{name} is {brief(repr(formula), 40)}, but must be a formula in quotes.")


class Expression:
    """A parsed formula. Call it with the columns' values, by name, to evaluate it.

    Attributes:
        text: The formula as the user wrote it.
        columns: The names of the columns that it reads.
        picks_element: Whether it takes one element of a list, by an index, min or max. It is then
            NaN in events whose list is too short, and that is no fault of the file.
    """

    def __init__(self, text: str) -> None:
        limits.check_limit(
            len(text), limits.EXPRESSION_LENGTH, "characters", where="An expression", remedy=""
        )
        self.text = text
        self.columns: list[str] = []
        self.picks_element = False
        self._python = _TOKEN.sub(self._respell, text.replace("\n", " ")).strip()
        try:
            self._formula = self._translate(ast.parse(self._python, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError, OverflowError) as error:
            raise self._refusal("it is not a formula of numbers and columns") from error

    def __call__(self, columns: Mapping[str, Values]) -> Values:
        """The value for each event, or for each object of each event."""
        try:
            with np.errstate(all="ignore"):
                return self._formula(columns)
        except (ValueError, RecursionError) as error:
            uneven = "broadcast" in str(error)
            cause = "it mixes jagged columns of different lengths" if uneven else brief(error)
            raise self._refusal(cause) from error

    def _refusal(self, cause: str) -> InputError:
        """The error for a formula that cannot be used, with an example of one that can."""
        return InputError(
            f"Cannot use {brief(self.text, 80)!r}: {cause}. Write it like "
            "'abs(eta) < 2.5 && pt[0] > 30', with `backticks` around an unusual column name."
        )

    def _respell(self, token: re.Match[str]) -> str:
        """Rewrite one token as Python, and record the column if it names one."""
        if token.lastgroup == "comment":
            raise self._refusal(f"{token[0]} is not an operator")
        if token.lastgroup not in ("column", "quoted"):
            return _PYTHON_SPELLINGS.get(token[0], token[0])
        # Columns become _0, _1 and so on, because a name may hold dots or be a keyword (`pass`).
        name = token[token.lastgroup]
        if name not in self.columns:
            self.columns.append(name)
        return f" _{self.columns.index(name)}"

    def _apply(self, function: Callable[..., Values], *nodes: ast.expr) -> _Formula:
        """The formula that calls ``function`` on the values of ``nodes``."""
        operands = [self._translate(node) for node in nodes]
        return lambda columns: function(*(operand(columns) for operand in operands))

    def _translate(self, node: ast.expr) -> _Formula:
        """Turn a syntax tree into a function of the columns. Any syntax not listed is refused."""
        match node:
            case ast.Constant(value=int(number) | float(number)):
                constant = np.float64(number)
                return lambda _: constant
            case ast.Name(id=placeholder) if re.fullmatch(r"_\d+", placeholder):
                name = self.columns[int(placeholder[1:])]
                return lambda columns: columns[name]
            case ast.UnaryOp(op=operator, operand=operand):
                return self._apply(_UNARY[type(operator)], operand)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _BINARY:
                return self._apply(_BINARY[type(operator)], left, right)
            case ast.BoolOp(op=operator, values=operands):
                join = _and if isinstance(operator, ast.And) else _or
                return self._apply(lambda *values: reduce(join, values), *operands)
            case ast.Compare(ops=operators) if all(type(it) in _COMPARISONS for it in operators):
                return self._compare(node)
            case ast.Subscript(value=lists, slice=ast.Constant(value=int(index))) if (
                index < _INDEX_LIMIT
            ):
                self.picks_element = True
                return self._apply(lambda values: _element(values, index), lists)
            case ast.Call(func=ast.Name(id=called), args=arguments, keywords=[]):
                signature = (called, len(arguments))
                if signature not in _FUNCTIONS:
                    known = " ".join(dict.fromkeys(name for name, _ in _FUNCTIONS))
                    raise self._refusal(
                        f"there is no function {called} of {len(arguments)} argument(s) "
                        f"(the functions are {known})"
                    )
                self.picks_element |= signature in (("min", 1), ("max", 1))
                return self._apply(_FUNCTIONS[signature], *arguments)
        raise SyntaxError

    def _compare(self, node: ast.Compare) -> _Formula:
        """Translate a comparison, or a chain of them such as ``1 < x < 3``."""
        operands = [node.left, *node.comparators]
        source = self._python.encode()
        for operand in operands:
            # `x > 1 & y` would mean `x > (1 & y)`, which nobody intends.
            if isinstance(operand, ast.BinOp) and isinstance(operand.op, ast.BitAnd | ast.BitOr):
                before = source[: operand.col_offset].rstrip()
                after = source[operand.end_col_offset :].lstrip()
                if not (before.endswith(b"(") and after.startswith(b")")):
                    raise self._refusal("& and | need parentheses beside a comparison")

        def compare(*values: Values) -> Values:
            steps = zip(node.ops, pairwise(values), strict=True)
            return reduce(_and, [_condition(_COMPARISONS[type(op)](*it), *it) for op, it in steps])

        return self._apply(compare, *operands)
