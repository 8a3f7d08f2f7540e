"""A numba number type that holds eight toys at once, so that every operation is a SIMD one.

A value of the type ``Lanes`` is a vector of eight floats, and each toy has its own *lane* in it.
Arithmetic and comparisons work as on floats, and mix with them. A comparison gives a ``Mask``, and
``where(mask, a, b)`` takes the place of a branch. LLVM splits the vectors on processors with
narrower registers. See "Eight toys in one vector" in docs/kernel.md.

Most of this file tells numba which LLVM instruction to *emit* for each operation. The rest of the
kernel needs only the names without a leading underscore.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.compiling import inner

# Eight doubles fill the widest vector registers, those of AVX-512.
WIDTH = 8

# These types exist in compiled code only. `Rows` is a pointer to consecutive `Lanes`.
Lanes: TypeAlias = Any
Mask: TypeAlias = Any
Rows: TypeAlias = Any

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(64), WIDTH)
# The layout of an IEEE double
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023


class _VectorType(types.Type):  # type: ignore[misc]
    """numba's type for ``Lanes`` and for ``Mask``."""


_lanes, _mask = _VectorType("Lanes"), _VectorType("Mask")
ROWS = types.CPointer(_lanes)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tells numba to hold such a value as one LLVM vector."""

    def __init__(self, manager: Any, vector_type: _VectorType) -> None:
        # Masks are stored as whole words: LLVM's layout of bit vectors in memory is not portable.
        super().__init__(manager, vector_type, _DOUBLES if vector_type == _lanes else _WORDS)


def _to_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Return an operand as an LLVM vector: a mask as bits, and a number copied to every lane."""
    if kind == _lanes:
        return value
    if kind == _mask:
        return builder.icmp_signed("<", value, _words(0))
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_DOUBLES(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _words(value: int) -> Any:
    """Return a constant vector with the same 64-bit integer in every lane."""
    return _WORDS([value] * WIDTH)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap ``emit(builder, *vectors)`` in the form in which numba asks for an implementation."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        value = emit(builder, *(_to_vector(context, builder, *pair) for pair in pairs))
        return builder.sext(value, _WORDS) if signature.return_type == _mask else value

    return lower


def _binary(operators: list[Any], operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Define binary operators for the case that at least one side has the type ``operand``."""

    def typer(left: Any, right: Any) -> Any:
        return result if operand in (left, right) else None

    for function in operators:
        type_callable(function)(lambda _: typer)
        for pair in [(_VectorType, types.Any), (types.Number, _VectorType)]:
            lower_builtin(function, *pair)(_lowering(emit))


def _unary(function: Any, operand: Any, emit: Callable[..., Any]) -> None:
    """Define a unary operator whose result has the type of its operand."""
    type_callable(function)(lambda _: lambda value: operand if value == operand else None)
    lower_builtin(function, _VectorType)(_lowering(emit))


def _instruction(name: str, *leading: str, **options: Any) -> Callable[..., Any]:
    """Return an emitter of the LLVM instruction ``name``."""
    return lambda builder, *values: getattr(builder, name)(*leading, *values, **options)


def _llvm_function(name: str) -> Callable[..., Any]:
    """Return an emitter of a call to one of LLVM's built-in functions of one vector."""

    def emit(builder: Any, value: Any) -> Any:
        signature = ir.FunctionType(_DOUBLES, [_DOUBLES])
        declared = cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{WIDTH}f64")
        return builder.call(declared, [value])

    return emit


def _choose(comparison: str) -> Callable[..., Any]:
    """Return an emitter of ``a if a <comparison> b else b``, lane by lane."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


# The flag "contract" lets LLVM fuse a product and a sum, which then round once. So the last digits
# can change when an expression is rearranged, or when a product gets a second use.
for _name, _code in [("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")]:
    _operators = [getattr(operator, _name), getattr(operator, "i" + _name)]
    _binary(_operators, _lanes, _lanes, _instruction(_code, flags=["contract"]))
for _name, _code in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")]:
    _binary([getattr(operator, _name)], _lanes, _mask, _instruction("fcmp_ordered", _code))
_binary([operator.and_, operator.iand], _mask, _mask, _instruction("and_"))
_binary([operator.or_, operator.ior], _mask, _mask, _instruction("or_"))
_unary(operator.invert, _mask, _instruction("not_"))
_unary(operator.neg, _lanes, _instruction("fneg"))
_unary(abs, _lanes, _llvm_function("llvm.fabs"))


def _primitive(result: Any, emit: Callable[..., Any], arity: int) -> Any:
    """Return a function of ``arity`` arguments, with the type ``result``, for compiled code."""
    definitions: list[Callable[..., Any]] = [
        lambda _, a: (result(a), _lowering(emit)),
        lambda _, a, b: (result(a, b), _lowering(emit)),
        lambda _, a, b, c: (result(a, b, c), _lowering(emit)),
    ]
    return intrinsic(definitions[arity - 1])


def _emit_any(builder: Any, mask: Any) -> Any:
    """Emit the test whether any lane of a mask is set."""
    packed = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", packed, packed.type(0))


def _emit_exponent(builder: Any, value: Any) -> Any:
    """Emit floor(log2(value)) for a positive value, read from its exponent bits."""
    biased = builder.lshr(builder.bitcast(value, _WORDS), _words(_MANTISSA_BITS))
    exponent = builder.sub(biased, _words(_EXPONENT_BIAS))
    narrow = builder.trunc(exponent, ir.VectorType(ir.IntType(32), WIDTH))
    return builder.sitofp(narrow, _DOUBLES)


def _emit_power_of_two(builder: Any, exponent: Any) -> Any:
    """Emit 2^exponent for a whole exponent, written into the exponent bits."""
    # Adding 2^52 puts the biased exponent in the lowest bits, from where it is shifted into place.
    biased = builder.fadd(exponent, _DOUBLES([2.0**_MANTISSA_BITS + _EXPONENT_BIAS] * WIDTH))
    bits = builder.shl(builder.bitcast(biased, _WORDS), _words(_MANTISSA_BITS))
    return builder.bitcast(bits, _DOUBLES)


# splat(x) has the float x in every lane.
splat = _primitive(_lanes, lambda _, value: value, 1)
# where(mask, a, b) has a in the lanes of the mask, and b in the others.
where = _primitive(_lanes, _instruction("select"), 3)
# minimum(a, b) and maximum(a, b) give b if either is NaN.
minimum = _primitive(_lanes, _choose("<"), 2)
maximum = _primitive(_lanes, _choose(">"), 2)
# any_lane(mask) is an ordinary bool, on which compiled code can branch.
any_lane = _primitive(types.boolean, _emit_any, 1)
_floor = _primitive(_lanes, _llvm_function("llvm.floor"), 1)
_exponent = _primitive(_lanes, _emit_exponent, 1)
_power_of_two = _primitive(_lanes, _emit_power_of_two, 1)


def _address(builder: Any, source: Any, row: Any, lane: Any) -> Any:
    """Emit the address of one lane's number in one row."""
    return builder.gep(
        builder.bitcast(builder.gep(source, [row]), _DOUBLES.element.as_pointer()), [lane]
    )


def _get(_: Any, source: Any, row: Any, lane: Any) -> Any:
    """In compiled code, ``get(rows, row, lane)`` returns one lane's number as a float."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(builder, *args))

    return types.float64(ROWS, types.int64, types.int64), lower


def _put(_: Any, target: Any, row: Any, lane: Any, value: Any) -> Any:
    """In compiled code, ``put(rows, row, lane, value)`` sets one lane's number."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
        *place, number = args
        builder.store(number, _address(builder, *place))

    return types.void(ROWS, types.int64, types.int64, types.float64), lower


get, put = intrinsic(_get), intrinsic(_put)


def allocate(count: int) -> Floats:
    """Return zeros of shape (count, WIDTH), aligned to a vector's size, as ``Rows`` must be."""
    raw = np.zeros((count + 1) * WIDTH)
    offset = -raw.ctypes.data % (raw.itemsize * WIDTH) // raw.itemsize
    return raw[offset : offset + count * WIDTH].reshape(count, WIDTH)


_LN2 = math.log(2)
# Taylor coefficients of 2 atanh(z) / z in z², and of exp, with the highest power first. They are
# enough for double precision at |z| <= 0.172 and |x| <= ln(2) / 2, the ranges used below.
_ATANH_SERIES = tuple(2 / n for n in range(21, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(13, -1, -1))
# exp of a larger argument would come close to overflowing a double.
_LARGEST_EXP_ARGUMENT = 700.0


@inner
def log(x: Lanes) -> Lanes:
    """Return ln x for positive x, with full relative precision near 1.

    With x = 2^k m and m between 1/√2 and √2, ln x = k ln 2 + 2 atanh((m - 1) / (m + 1)).
    """
    exponent = _exponent(x * math.sqrt(2.0))
    mantissa = x * _power_of_two(-exponent)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = z * z, splat(0.0)
    for coefficient in _ATANH_SERIES:
        series = series * square + coefficient
    return exponent * _LN2 + z * series


@inner
def exp(x: Lanes) -> Lanes:
    """Return e^x, as 2^k e^(x - k ln 2) with the whole number k nearest to x / ln 2."""
    x = minimum(maximum(x, -_LARGEST_EXP_ARGUMENT), _LARGEST_EXP_ARGUMENT)
    exponent = _floor(x * (1 / _LN2) + 0.5)
    rest, series = x - exponent * _LN2, splat(0.0)
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    return series * _power_of_two(exponent)
