"""Taking values of a known type out of a JSON object, with errors that say where one is wrong."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import brief

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Entry:
    """A value in a JSON document. Each method returns it as one type, or raises InputError.

    Attributes:
        value: As ``json.loads`` gives it.
        where: The file.
        path: The keys that lead to the value, as in "points[3].result.upper".
    """

    value: Any
    where: str
    path: str = ""

    def __getitem__(self, key: str) -> "Entry":
        path = f"{self.path}.{key}" if self.path else key
        if key not in self:
            raise InputError(f"{self.where} lacks {brief(path)!r}. Was it edited?")
        return Entry(self.value[key], self.where, path)

    def __contains__(self, key: str) -> bool:
        return key in self._of_type(dict, "an object")

    def get(self, key: str, default: Any = None) -> "Entry":
        """The member of this name, or ``default`` in its place."""
        return self[key] if key in self else Entry(default, self.where, key)

    def refusal(self, wanted: str) -> InputError:
        """The error for a value that is not what it must be."""
        found = brief(json.dumps(self.value), 40)
        return InputError(
            f"In {self.where}, {brief(self.path)!r} is {found}, but must be {wanted}."
        )

    def items(self, length: int | None = None) -> list["Entry"]:
        items = self._of_type(list, "a list")
        if length not in (None, len(items)):
            raise self.refusal(f"a list of length {length}")
        return [Entry(it, self.where, f"{self.path}[{index}]") for index, it in enumerate(items)]

    def number(self, null: float | None = None) -> float:
        """A number. JSON has no infinity and no NaN, so ``null`` says what its null stands for."""
        if self.value is None and null is not None:
            return null
        try:
            value = float(self._of_type(int | float, "a number"))
        except OverflowError:
            raise self.refusal("a number that a float can hold") from None
        if null is None and not math.isfinite(value):
            raise self.refusal("a finite number")
        return value

    def numbers(self, keys: Iterable[str], null: float | None = None) -> dict[str, float]:
        """These members of an object, each as a number."""
        return {key: self[key].number(null) for key in keys}

    def count(self) -> int:
        """A whole number from 0 on, with all its digits."""
        if self.number() < 0 or self.number() % 1:
            raise self.refusal("a whole number from 0 on")
        return int(self.value)

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.refusal("true or false")
        return self.value

    def text(self) -> str:
        return str(self._of_type(str, "text"))

    def texts(self) -> list[str]:
        return [item.text() for item in self.items()]

    def optional(self, read: Callable[["Entry"], _Value]) -> _Value | None:
        """None for null, and otherwise what ``read`` makes of the value."""
        return None if self.value is None else read(self)

    def _of_type(self, kind: Any, wanted: str) -> Any:
        # To Python, true and false are numbers.
        if not isinstance(self.value, kind) or isinstance(self.value, bool):
            raise self.refusal(wanted)
        return self.value
