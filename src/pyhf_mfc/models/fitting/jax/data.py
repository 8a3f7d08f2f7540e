"""Data sets as arrays of fixed shapes, which compiled code needs.

A data set is a nest of dicts, lists, tuples and dataclasses. Its arrays and numbers are its
*leaves*, and the rest is its *skeleton*. An axis whose length differs between data sets runs over
events, and all such axes that always have the same length belong to one *event list*.
"""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError

Array = np.ndarray[Any, Any]

# Events are cut into chunks of the first length, or of the second if the lists are longer than that
# on average. Each costs a compilation; but short chunks repeat the work that all events share.
_CHUNK_LENGTHS = (32, 512)
# A short chunk has this length instead if all events share more numbers than that, as they do the
# measured values of hundreds of constraints.
_CHUNK_IF_MUCH_SHARED = 128
# JAX copies an array unless its address is a multiple of this.
_ALIGNMENT = 64


class Flat(NamedTuple):
    """A data set, taken apart."""

    skeleton: Any
    leaves: list[Array]

    @property
    def kind(self) -> tuple[Any, ...]:
        """What data sets must have in common to share compiled code."""
        return self.skeleton, *(leaf.ndim for leaf in self.leaves)


def flatten(data: Any) -> Flat:
    """Take a data set apart. Its skeleton can be a key of a dict."""
    leaves: list[Array] = []

    def walk(part: Any) -> Any:
        # Most parts are plain arrays, and this runs for every toy.
        if type(part) is np.ndarray and part.dtype.kind in "biuf":
            leaves.append(part)
            return "leaf", None
        if isinstance(part, np.ndarray) and part.dtype.names:
            part = {name: part[name] for name in part.dtype.names}
        if part is None or isinstance(part, str):
            return "constant", part
        if type(part) not in (dict, tuple) and (array := _as_array(part)) is not None:
            leaves.append(array)
            return "leaf", None
        if isinstance(part, Mapping):
            return dict, tuple((key, walk(item)) for key, item in part.items())
        if is_dataclass(part):
            return type(part), tuple((it.name, walk(getattr(part, it.name))) for it in fields(part))
        if isinstance(part, list | tuple):
            return type(part), tuple(enumerate(map(walk, part)))
        raise InputError(
            f"A data set holds a {type(part).__name__}, which backend='jax' cannot pass to the "
            "cost. Give arrays of numbers, alone or in dicts, tuples, lists or dataclasses."
        )

    return Flat(walk(data), leaves)


def _as_array(part: Any) -> Array | None:
    """Return a number, an array or a list of numbers as an array, and None for anything else."""
    if isinstance(part, list):
        if not all(isinstance(item, Number | list | tuple) for item in part):
            return None
    elif not isinstance(part, float | Number | np.ndarray | np.generic) and not (
        hasattr(part, "dtype") and hasattr(part, "__array__")
    ):
        return None
    # A masked array would lose its mask, and give another likelihood without a word.
    if np.ma.isMaskedArray(part):
        return None
    try:
        array = np.asarray(part)
    except ValueError:
        return None
    return array if array.dtype.kind in "biuf" else None


def rebuild(skeleton: Any, leaves: Iterator[Any]) -> Any:
    """Put a data set together again, from these leaves."""
    kind, content = skeleton
    if isinstance(kind, str):
        return next(leaves) if kind == "leaf" else content
    parts = {key: rebuild(item, leaves) for key, item in content}
    if kind is dict:
        return parts
    if is_dataclass(kind):
        # Its own __init__ may check or convert the values, which traced arrays do not allow.
        instance = object.__new__(kind)  # type: ignore[arg-type]
        for name, value in parts.items():
            object.__setattr__(instance, name, value)
        return instance
    return kind(*parts.values()) if hasattr(kind, "_fields") else kind(parts.values())


class Layout(NamedTuple):
    """All that compiled code depends on."""

    skeleton: Any
    dtypes: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    """Of each leaf, without its axis of events."""
    events: tuple[tuple[int, int] | None, ...]
    """For each leaf that holds events, the number of their list and their axis."""
    chunk_length: int

    @property
    def lists(self) -> int:
        """The number of event lists."""
        return len({place[0] for place in self.events if place})


def find_layout(datasets: Sequence[Flat], examples: Sequence[Flat]) -> Layout:
    """Return the layout of data sets of one kind. ``examples`` help to tell which axes vary."""
    known = [*datasets, *(it for it in examples if it.kind == datasets[0].kind)]
    lists: dict[bytes, int] = {}
    events: list[tuple[int, int] | None] = []
    dtypes, shapes, longest = [], [], 0.0
    for leaves in zip(*(data.leaves for data in known), strict=True):
        # An empty list is an array of floats, even if the others hold integers.
        types = {leaf.dtype for leaf in leaves if leaf.size} or {leaves[0].dtype}
        dtypes.append({"b": "?", "f": "f8"}.get(np.result_type(*types).kind, "i8"))
        sizes = np.array([leaf.shape for leaf in leaves]).reshape(len(leaves), -1)
        axes = np.flatnonzero((sizes != sizes[0]).any(axis=0)).tolist()
        if len(axes) > 1:
            raise InputError(
                f"An array of the data has shapes from {min(leaves, key=np.size).shape} to "
                f"{max(leaves, key=np.size).shape}. With backend='jax' only one axis of an array "
                "may vary, that of its events. Give each the same layout, or use backend='python'."
            )
        shapes.append(tuple(np.delete(sizes[0], axes).tolist()))
        if axes:
            lengths = sizes[:, axes[0]]
            events.append((lists.setdefault(lengths.tobytes(), len(lists)), axes[0]))
            longest = max(longest, lengths[: len(datasets)].mean())
        else:
            events.append(None)
    short, long = _CHUNK_LENGTHS
    shared = sum(math.prod(shape) for shape, place in zip(shapes, events, strict=True) if not place)
    short = _CHUNK_IF_MUCH_SHARED if shared > _CHUNK_IF_MUCH_SHARED else short
    parts = tuple(dtypes), tuple(shapes), tuple(events)
    return Layout(datasets[0].skeleton, *parts, long if longest > long else short)


class Stacked:
    """Data sets of one layout, as rows of numbers with a row for each *chunk*.

    A data set has as many chunks as its longest event list fills, and at least one. The rest of a
    chunk is filled with copies of a real event, which the cost can take and a mask leaves out.
    A row holds the leaves without events, those with events, the mask, and whether it is the first.
    """

    def __init__(self, datasets: Sequence[Flat], layout: Layout) -> None:
        self.layout = layout
        columns = list(zip(*(data.leaves for data in datasets), strict=True))
        self.lengths = np.zeros((len(datasets), layout.lists), dtype=np.int64)
        """The number of events, by data set and list."""
        for leaves, place in zip(columns, layout.events, strict=True):
            if place:
                self.lengths[:, place[0]] = [leaf.shape[place[1]] for leaf in leaves]
        size = layout.chunk_length
        self._counts = -(-self.lengths.max(axis=1, initial=1) // size)
        self._firsts = np.cumsum(self._counts) - self._counts
        self._owners, serial = self._serials(np.arange(len(datasets)))
        numbers = (serial[:, None] * size + np.arange(size))[:, None]
        is_real = numbers < self.lengths[self._owners, :, None]
        starts = (np.cumsum(self.lengths, axis=0) - self.lengths)[self._owners, :, None]
        picks = starts + np.where(is_real, numbers, 0)

        fixed, events = [np.empty((len(datasets), 0))], []
        for leaves, place in zip(columns, layout.events, strict=True):
            if place is None:
                fixed.append(np.array(leaves))
                continue
            joined = np.moveaxis(np.concatenate(leaves, axis=place[1]), place[1], 0)
            joined = joined if len(joined) else np.ones((1, *joined.shape[1:]))
            events.append(joined.take(picks[:, place[0]], axis=0, mode="clip"))
        self._fixed, self._events = (
            np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1, dtype=float)
            for parts in (fixed, [*events, is_real, serial == 0])
        )
        self.width = self._fixed.shape[1] + self._events.shape[1]
        self._workspaces: dict[tuple[int, ...], Floats] = {}

    def _serials(self, rows: Integers) -> tuple[Integers, Integers]:
        """For each chunk of these data sets, its place in ``rows`` and its number within it."""
        counts = self._counts[rows]
        places = np.arange(len(rows)).repeat(counts)
        return places, np.arange(len(places)) - (np.cumsum(counts) - counts)[places]

    def chunks(self, rows: Integers) -> tuple[Integers, Integers]:
        """For each chunk of these data sets, its place in ``rows`` and its own number."""
        if not self.layout.lists:
            return np.arange(len(rows)), rows
        places, serial = self._serials(rows)
        return places, self._firsts[rows][places] + serial

    def workspace(self, count: int, extra: int) -> Floats:
        """Return this thread's array of ``count`` rows, with ``extra`` columns before the data."""
        key = threading.get_ident(), count, extra
        if key not in self._workspaces:
            memory = np.empty(count * (extra + self.width) + _ALIGNMENT)
            start = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
            self._workspaces[key] = memory[start : start - _ALIGNMENT].reshape(count, -1)
        return self._workspaces[key]

    def fill(self, rows: Floats, chunks: Integers) -> None:
        """Write these chunks into ``rows``."""
        rows[:, : self._fixed.shape[1]] = self._fixed[self._owners[chunks]]
        rows[:, self._fixed.shape[1] :] = self._events[chunks]


def unpack(row: Any, layout: Layout) -> tuple[list[Any], Any, Any]:
    """Return a row's leaves, with any events along the first axis; its mask; and if it is first."""
    leaves, start = {}, 0
    for k in sorted(range(len(layout.shapes)), key=lambda k: layout.events[k] is not None):
        shape = (layout.chunk_length,) * bool(layout.events[k]) + layout.shapes[k]
        leaves[k] = row[start : start + math.prod(shape)].reshape(shape).astype(layout.dtypes[k])
        start += math.prod(shape)
    is_real = row[start:-1].reshape(layout.lists, layout.chunk_length) > 0
    return [leaves[k] for k in sorted(leaves)], is_real, row[-1] > 0
