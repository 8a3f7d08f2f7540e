"""alea's YAML file: loading it, checking its keys, and parsing the Python in its strings."""

import ast
import math
from collections import Counter
from collections.abc import Collection, Mapping
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.files import Location, decode, display_name, read_bytes
from pyhf_mfc.io.messages import brief, listing, nearest

# The NumPy functions that may give bin edges or anchors, and the names of their arguments.
_SPACINGS = {
    "linspace": ("start", "stop", "num"),
    "geomspace": ("start", "stop", "num"),
    "logspace": ("start", "stop", "num"),
    "arange": ("start", "stop", "step"),
}


def optional_module(name: str) -> Any:
    """Import one of the packages of the ``alea`` extra."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"An alea model needs the module {name}: install pyhf-mfc with its [alea] extra."
        ) from error


def load_yaml(source: Location) -> Any:
    """The document in a YAML file, of plain values only. A repeated key is refused."""
    yaml, where = optional_module("yaml"), display_name(source)

    class Loader(yaml.SafeLoader):  # type: ignore[misc, name-defined]
        def compose_mapping_node(self, anchor: Any) -> Any:
            node = super().compose_mapping_node(anchor)
            keys = Counter(key.value for key, _ in node.value if isinstance(key.value, str))
            if repeated := [key for key, count in keys.items() if count > 1 and key != "<<"]:
                raise InputError(
                    f"{where} gives the key {listing(repeated)} twice in the block at line "
                    f"{node.start_mark.line + 1}. Remove one."
                )
            return node

        def flatten_mapping(self, node: Any) -> None:
            # Blocks that merge each other with "<<" can double in size at every step.
            super().flatten_mapping(node)
            size, remedy = len(node.value), "Check that it is an alea model."
            limits.check_limit(size, limits.PARAMETERS, "keys", where=where, remedy=remedy)

    text = decode(read_bytes(source), where)
    try:
        return Loader(text).get_single_data()
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{where} is not plain, valid YAML: {brief(error, 300)}.") from error


def shown(value: Any) -> str:
    """Quote a value in a message. A block is not spelt out: YAML's aliases can make it huge."""
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else brief(repr(value), 80)


def block(value: Any, known: Collection[str] | None, where: str) -> dict[Any, Any]:
    """The entries of a block that are not null. A key that is not ``known`` is refused."""
    if not isinstance(value, Mapping):
        raise InputError(f"{where} is {shown(value)}, but must be a block of keys and values.")
    if known is not None and (unknown := [key for key in value if key not in known]):
        raise InputError(
            f"{where} has the key {listing(unknown)}, which is not supported. The nearest that "
            f"are: {nearest(str(unknown[0]), known, 3)}."
        )
    # alea takes a null for a missing key, except that these two are then false, and not true.
    unset = dict.fromkeys({"fittable", "in_events_per_bin"}.intersection(value), False)
    return unset | {key: entry for key, entry in value.items() if entry is not None}


def entry(
    settings: Mapping[str, Any], key: str, kind: type, where: str, default: Any = None
) -> Any:
    """An entry of the type ``kind``, which is required unless it has a default."""
    value = settings.get(key, default)
    if value is None:
        raise InputError(f"{where} lacks {key!r}.")
    if not isinstance(value, kind):
        wanted = {str: "text", bool: "true or false", list: "a list", dict: "a block"}[kind]
        raise InputError(f"{where} has {shown(value)} as {key!r}, which must be {wanted}.")
    return value


def require_one_of(value: Any, supported: Collection[Any], where: str) -> None:
    """Refuse a setting that is not among those ``supported``."""
    if value not in list(supported):
        raise InputError(f"{where} is {shown(value)}; only {listing(supported)} can be read.")


def number(value: Any, where: str, *, finite: bool = True) -> float:
    """A number. An integer stays one, since it is spelt differently in the name of a file."""
    try:
        # YAML takes 1e5 for text, as it has no decimal point.
        found = float(value) if isinstance(value, str) else value
        if isinstance(found, Real) and not isinstance(found, bool):
            size = float(found)
            if math.isfinite(size) or (math.isinf(size) and not finite):
                return int(found) if isinstance(found, int | np.integer) else size
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{where} is {shown(value)}, but must be a finite number.")


def numbers(value: Any, where: str) -> list[float]:
    """Numbers in a list, in text with spaces or commas between, or as ``np.linspace(0, 1, 4)``."""
    if isinstance(value, str) and "(" in value:
        value = _spaced(value, where)
    elif isinstance(value, str):
        value = value.split("," if "," in value else None)
    if not isinstance(value, list) or not value:
        raise InputError(f"{where} is {shown(value)}, but must list one or more numbers.")
    return [number(each, f"An entry of {where}") for each in value]


def _spaced(text: str, where: str) -> Any:
    """The values of a call such as ``np.linspace(0, 1, 4)``, as a list."""
    functions = {f"{np_}.{name}": it for np_ in ("np", "numpy") for name, it in _SPACINGS.items()}
    function, given = parse_call(text, functions, where)
    name = function.partition(".")[2]
    if name == "arange" and "stop" not in given:
        given = given | {"start": 0, "stop": given.get("start", 0)}
    try:
        count = given.get("num", 0)
        if name == "arange":
            count = (given["stop"] - given.get("start", 0)) / given.get("step", 1)
        if count > limits.BINS + 1:
            raise ValueError(f"the limit is {limits.BINS:,} bins")
        with np.errstate(all="ignore"):
            return getattr(np, name)(**given).tolist()
    except (ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"{where} is {shown(text)}, which fails: {brief(error)}.") from error


def parse_call(
    text: str, functions: Mapping[str, tuple[str, ...]], where: str
) -> tuple[str, dict[str, float]]:
    """Split the call of one of ``functions`` into its name and its arguments. Nothing is run."""
    try:
        call = ast.parse(text[: limits.EXPRESSION_LENGTH].strip(), mode="eval").body
        if isinstance(call, ast.Call) and len(text) <= limits.EXPRESSION_LENGTH:
            names = functions[name := ast.unparse(call.func)]
            given = dict(zip(names, call.args, strict=False))
            given |= {str(it.arg): it.value for it in call.keywords if it.arg in names}
            if len(given) == len(call.args) + len(call.keywords):
                return name, {key: number(ast.literal_eval(it), key) for key, it in given.items()}
    except (SyntaxError, KeyError, TypeError, ValueError, RecursionError, MemoryError):
        pass
    calls = [f"{name}({', '.join(it)})" for name, it in functions.items() if "numpy" not in name]
    raise InputError(
        f"{where} is {shown(text)}, which is not supported. Strings are parsed, never run: use "
        f"{', '.join(calls)} with plain numbers, or write the values out."
    )
