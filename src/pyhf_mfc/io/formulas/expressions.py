"""Formulae of columns, such as ``abs(eta) < 2.5 && pt[0] > 30``, for a variable, weight or cut.

They may be spelt as in C++ or in Python. The text is rewritten in Python's spelling and parsed, and
the syntax tree is translated into NumPy calls. It is never passed to ``eval``, so it can do nothing
but arithmetic.

An operator gives what it gives in C++, except that ``/`` never rounds and ``^`` is a power, both as
in ROOT's ``TTree::Draw``. That has a few rules of precedence of its own, and a formula whose value
depends on them must have parentheses.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.formulas import operators
from pyhf_mfc.io.formulas.operators import FUNCTIONS, Operator, Values
from pyhf_mfc.io.messages import brief

_Formula = Callable[[Mapping[str, Values]], Values]


class Chunk(NamedTuple):
    """Consecutive entries of a tree or table: their number, and their values by column name."""

    entries: int
    columns: dict[str, Values]


_UNARY: dict[type, Operator] = {
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: operators.logical_not,
}
_BINARY: dict[type, Operator] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: operators.remainder,
    ast.Pow: np.power,
    ast.BitOr: operators.bitwise_or,
    ast.LShift: operators.shift_left,
    ast.RShift: operators.shift_right,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Mod, ast.LShift, ast.RShift)
# For an operator, those that need parentheses when they are its operands. TTree::Draw reads
# a % b * c as a % (b * c), a ^ b ^ c as (a ^ b) ^ c, !a ^ b as (!a) ^ b, and a << b + c as
# (a << b) + c.
_UNCLEAR_OPERANDS: dict[type, tuple[type, ...]] = {
    ast.Mult: (ast.Mod,),
    ast.Div: (ast.Mod,),
    ast.Mod: (ast.Mod,),
    ast.Pow: (ast.Pow,),
    ast.Invert: (ast.Pow,),
    ast.LShift: _ARITHMETIC,
    ast.RShift: _ARITHMETIC,
}
# ! becomes ~ and not `not`, because ~ binds as tightly as ! does in C++.
_PYTHON_SPELLINGS = {"&&": " and ", "||": " or ", "!": "~", "^": "**", "and": " and ", "or": " or "}
_TOKEN = re.compile(
    r"""(?P<number> 0x[0-9a-fA-F]+ | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)? )
      | (?P<operator> && | \|\| | !(?!=) | ~ | \^ | (?:and|or|not)\b )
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
        # Python's spelling has ~ for both ! and ~. This lists which of them each one was.
        self._negations: list[str] = []
        self._python = _TOKEN.sub(self._respell, " ".join(text.splitlines())).strip().encode()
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
            cause = "it mixes jagged columns of different lengths" if uneven else brief(error, 200)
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
        if token[0] in ("!", "~"):
            self._negations.append(token[0])
        if token.lastgroup not in ("column", "quoted"):
            return _PYTHON_SPELLINGS.get(token[0], token[0])
        # Columns become _0, _1 and so on, because a name may hold dots or be a keyword (`pass`).
        name = token[token.lastgroup]
        if name not in self.columns:
            self.columns.append(name)
        return f" _{self.columns.index(name)}"

    def _apply(self, function: Operator, *nodes: ast.expr) -> _Formula:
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
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                self._check_order(node.op, operand)
                return self._apply(self._negation(node), operand)
            case ast.UnaryOp(op=operator, operand=operand):
                return self._apply(_UNARY[type(operator)], operand)
            case ast.BinOp(op=ast.BitAnd()):
                return self._mask(node)
            case ast.BinOp(left=left, op=ast.BitOr(), right=right) if any(
                map(self._is_condition, (left, right))
            ):
                return self._apply(operators.or_with_condition, left, right)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _BINARY:
                self._check_order(operator, left, right)
                return self._apply(_BINARY[type(operator)], left, right)
            case ast.BoolOp(op=operator, values=operands):
                is_and = isinstance(operator, ast.And)
                join = operators.logical_and if is_and else operators.logical_or
                return self._apply(lambda *values: reduce(join, values), *operands)
            case ast.Compare(ops=relations) if all(type(it) in _COMPARISONS for it in relations):
                return self._compare(node)
            case ast.Subscript(value=lists, slice=ast.Constant(value=int(index))) if index < 2**31:
                self.picks_element = True
                return self._apply(lambda values: operators.element(values, index), lists)
            case ast.Call(func=ast.Name(id=called), args=arguments, keywords=[]):
                signature = (called, len(arguments))
                if signature not in FUNCTIONS:
                    known = " ".join(dict.fromkeys(name for name, _ in FUNCTIONS))
                    raise self._refusal(
                        f"there is no function {called} of {len(arguments)} argument(s) "
                        f"(the functions are {known})"
                    )
                self.picks_element |= signature in (("min", 1), ("max", 1))
                return self._apply(FUNCTIONS[signature], *arguments)
        raise SyntaxError

    def _negation(self, node: ast.UnaryOp) -> Operator:
        """What ``!`` or ``~`` does, unless it is a ``~`` that ``_mask`` handles."""
        if not self._is_tilde(node) or self._is_condition(node.operand):
            return operators.logical_not
        return operators.boolean_not if _reads_columns(node) else operators.complement

    def _mask(self, node: ast.BinOp) -> _Formula:
        """Translate ``&``. A ``~`` on one side of it flips bits, as in ``flags & ~veto``."""
        sides = [node.left, node.right]
        # In ~a & ~b no side picks out bits, so both are taken for NumPy's logical not.
        flipped = [it for it in sides if self._is_tilde(it) and _reads_columns(it)]
        if len(flipped) == 1 and not all(map(self._is_condition, sides)):
            [tilde] = flipped
            assert isinstance(tilde, ast.UnaryOp)
            sides.remove(tilde)
            return self._apply(operators.clear_bits, *sides, tilde.operand)
        return self._apply(operators.bitwise_and, *sides)

    def _is_tilde(self, node: ast.expr) -> bool:
        """Whether the node is a ``~`` that the user wrote as such, and not as ``!``."""
        is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert)
        return is_negation and self._negations[self._python.count(b"~", 0, node.col_offset)] == "~"

    def _is_condition(self, node: ast.expr) -> bool:
        """Whether the node is true or false by its form, whatever the columns hold."""
        match node:
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return not self._is_tilde(node) or self._is_condition(operand)
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr(), right=right):
                return self._is_condition(left) and self._is_condition(right)
            case ast.UnaryOp(op=ast.Not()) | ast.Call(func=ast.Name(id="isfinite")):
                return True
        return isinstance(node, ast.Compare | ast.BoolOp)

    def _check_order(self, operator: ast.AST, *operands: ast.expr) -> None:
        """Refuse an operation whose value depends on whose rules of precedence are meant."""
        if self._has_bare(operands, _UNCLEAR_OPERANDS.get(type(operator), ())):
            raise self._refusal(
                "ROOT, C++ and Python differ on the order of its operators, so it needs "
                "parentheses around each %, power or shift, and around what is shifted"
            )

    def _has_bare(self, operands: Sequence[ast.expr], kinds: tuple[type, ...]) -> bool:
        """Whether an operand is an operation of one of these kinds, with no parentheses."""
        return any(
            not self._python[: it.col_offset].rstrip().endswith(b"(")
            or not self._python[it.end_col_offset :].lstrip().startswith(b")")
            for it in operands
            if isinstance(it, ast.BinOp) and isinstance(it.op, kinds)
        )

    def _compare(self, node: ast.Compare) -> _Formula:
        """Translate a comparison, or a range such as ``1 < x < 3``."""
        operands, kinds = [node.left, *node.comparators], set(map(type, node.ops))
        # `x > 1 & y` would mean `x > (1 & y)`, which nobody intends.
        if self._has_bare(operands, (ast.BitAnd, ast.BitOr)):
            raise self._refusal("& and | need parentheses beside a comparison")
        # In C++, `x > 0 == y > 0` compares two conditions, but in Python it is a chain of three.
        if len(node.ops) > 1 and not (kinds <= {ast.Lt, ast.LtE} or kinds <= {ast.Gt, ast.GtE}):
            raise self._refusal("comparisons in a row need parentheses, unless they make a range")
        relations = [_COMPARISONS[type(it)] for it in node.ops]

        def compare(*values: Values) -> Values:
            steps = zip(relations, pairwise(values), strict=True)
            return reduce(operators.logical_and, [operators.compare(op, *it) for op, it in steps])

        return self._apply(compare, *operands)


def _reads_columns(node: ast.expr) -> bool:
    return any(isinstance(it, ast.Name) and it.id.startswith("_") for it in ast.walk(node))
