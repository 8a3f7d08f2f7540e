"""A cost that is written with jax.numpy, compiled once and evaluated for many data sets at a time.

Compiled code has fixed shapes, and the cost does not know of padding. But a likelihood of
independent events is a sum over them, so

    cost(events) = cost(no events) + Σ [cost(one event) - cost(no events)]

and that sum can be masked. Any number of events then runs through the same code. Whether the cost
is such a sum is checked against its value for whole lists.

JAX is imported at first use, and its precision is set for the calling thread and the call only.
"""

import math
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.batched.jax_data import Flat, Layout, Stacked, find_layout, flatten, rebuild
from pyhf_mfc.models.batched.objective import Objective

# Toys in one batch. The last descents of a batch run nearly alone, so it pays to have many.
BATCH_SIZE = 256
# One call evaluates at most this many chunks, and no more than hold this many numbers. A larger
# block would spread the cost of the call further, but waste more on the fit of a single data set.
_BLOCK_ROWS, _BLOCK_NUMBERS = 32, 16384
# Each kind of data set in a batch costs a compilation. More than this many is not going to end.
_MOST_KINDS = 8
# A process keeps the compiled code of this many layouts, which is enough for a scan's intervals.
_KEPT_PROGRAMS = 32
# The sum over events is checked anew on a list this many times as long as the last one checked, at
# this many points at a time, and to this absolute and relative precision.
_LONGER, _CHECKED_POINTS, _SUM_TOLERANCE = 4, 3, (1e-6, 1e-9)
# With several threads, XLA would split sums in a way that depends on the number of cores.
_COMPILER_OPTIONS = {"xla_cpu_multi_thread_eigen": False}


def import_jax() -> Any:
    """Return the module ``jax``, or say how to get it."""
    try:
        import jax
    except ImportError as error:
        raise InputError(
            f"backend='jax' needs JAX, which cannot be imported ({error}). Install it with "
            "pip install 'pyhf-mfc[jax]', or use backend='python'."
        ) from error
    return jax


@contextmanager
def double_precision() -> Iterator[None]:
    """Let JAX compute in 64 bits and on the CPU, in this thread and for the time being."""
    jax = import_jax()
    enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
    with enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Compile a function for arguments like these. Call it within ``double_precision``."""
    jax = import_jax()
    try:
        lowered = jax.jit(function).lower(*arguments)
    except Exception as error:
        cause = error.__cause__ if isinstance(error, InputError) else error
        if cause is None:
            raise
        first_line = str(cause).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"JAX cannot trace the likelihood: {type(cause).__name__}: {first_line}. With "
            "backend='jax', the data and the parameters are traced arrays, and an event list may "
            "be empty. Use jax.numpy and jax.scipy in place of NumPy, SciPy, math and "
            "iminuit.cost, and jnp.where in place of `if` and of masks. Or use backend='python'."
        ) from cause
    return lowered.compile(_COMPILER_OPTIONS)  # type: ignore[no-any-return]


class JaxFunction:
    """A function for JAX to trace. Its copies in one process share their compiled code.

    That code is not part of the object, which can therefore be sent to a worker.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        import_jax()
        self.function, self._token = function, secrets.token_hex(16)

    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxFunction) and self._token == other._token

    def __call__(self, *arrays: Floats) -> Any:
        with double_precision():
            return _for_shapes(self, *(array.shape for array in arrays))(*arrays)


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _for_shapes(function: JaxFunction, *shapes: tuple[int, ...]) -> Callable[..., Any]:
    return compiled(function.function, *map(np.zeros, shapes))


class JaxCost(JaxFunction):
    """``function(data, point)`` is -2 ln L."""

    def objective(self, datasets: Any, examples: Sequence[Flat] = ()) -> Objective:
        """Return the cost of these data sets. ``examples`` show which arrays hold events."""
        return _JaxObjective(self, [flatten(data) for data in datasets], examples)


class _JaxObjective(Objective):
    """Sorts the data sets by their kind, and hands each to the code for its layout."""

    has_gradient = True

    def __init__(self, cost: JaxCost, datasets: list[Flat], examples: Sequence[Flat]) -> None:
        kinds: dict[Any, list[int]] = {}
        for row, data in enumerate(datasets):
            kinds.setdefault(data.kind, []).append(row)
        if len(kinds) > _MOST_KINDS:
            raise InputError(
                f"{len(datasets)} data sets have {len(kinds)} different structures, and "
                "backend='jax' would compile the cost for each. Give every data set the same keys, "
                "with its events as arrays, or use backend='python'."
            )
        self._group, self._place = np.zeros((2, len(datasets)), dtype=np.int64)
        self._groups: list[tuple[_Program, Stacked]] = []
        self._calls = 0
        for number, rows in enumerate(kinds.values()):
            self._group[rows], self._place[rows] = number, np.arange(len(rows))
            members = [datasets[row] for row in rows]
            stacked = Stacked(members, find_layout(members, examples))
            program = _program(cost, stacked.layout)
            program.choose_witness(members, stacked.lengths)
            self._groups.append((program, stacked))

    def values(self, rows: Integers, points: Floats) -> Floats:
        return self._evaluate(rows, points, with_gradient=False)[:, 0]

    def stated_gradients(self, rows: Integers, points: Floats) -> tuple[Floats, Floats]:
        results = self._evaluate(rows, points, with_gradient=True)
        return results[:, 0], results[:, 1:]

    def _evaluate(self, rows: Integers, points: Floats, *, with_gradient: bool) -> Floats:
        """Return a row for each point, with its value and then any gradient."""
        results = np.empty((len(rows), 1 + with_gradient * points.shape[1]))
        self._calls += 1
        with double_precision():
            for number, (program, stacked) in enumerate(self._groups):
                if len(own := np.flatnonzero(self._group[rows] == number)):
                    places = self._place[rows[own]]
                    results[own] = program.run(stacked, places, points[own], with_gradient)
                    # Checking at the 1st, 2nd, 4th, ... call sees all stages of the fits.
                    if self._calls.bit_count() == 1:
                        program.check_sum(points[own[:: -(-len(own) // _CHECKED_POINTS)]])
        return results


class _Program:
    """The compiled code of one cost, for one layout of the data."""

    def __init__(self, cost: JaxCost, layout: Layout) -> None:
        self._function, self._layout = cost.function, layout
        pairs = zip(layout.shapes, layout.events, strict=True)
        numbers = sum(math.prod(shape) * (layout.chunk_length if at else 1) for shape, at in pairs)
        self._block = min(max(_BLOCK_NUMBERS // max(numbers, 1), 1), _BLOCK_ROWS)
        self._code: dict[bool, Callable[..., Any]] = {}
        self._witness: _Witness | None = None

    def run(self, data: Stacked, rows: Integers, points: Floats, with_gradient: bool) -> Floats:
        """Evaluate block by block, and add up the chunks of each data set."""
        places, chunks = data.chunks(rows)
        blocks = np.arange(-(-len(chunks) // self._block) * self._block).clip(max=len(chunks) - 1)
        results = []
        for block in blocks.reshape(-1, self._block):
            arguments = points[places[block]], *data.take(chunks[block])
            if with_gradient not in self._code:
                function = self._with_gradient if with_gradient else self._of_chunk
                self._code[with_gradient] = compiled(import_jax().vmap(function), *arguments)
            results.append(np.asarray(self._code[with_gradient](*arguments)))
        joined = np.concatenate(results)[: len(chunks)].reshape(len(chunks), -1)
        if len(chunks) == len(rows):
            return joined
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(joined, np.searchsorted(places, np.arange(len(rows))))

    def of_leaves(self, point: Any, *leaves: Any) -> Any:
        """Return the cost of the data set that has these leaves."""
        return self._function(rebuild(self._layout.skeleton, iter(leaves)), point)

    def _with_gradient(self, point: Any, *arrays: Any) -> Any:
        jax = import_jax()
        value, gradient = jax.value_and_grad(self._of_chunk)(point, *arrays)
        return jax.numpy.concatenate([value[None], gradient])

    def _of_chunk(self, point: Any, *arrays: Any) -> Any:
        """Return a chunk's share of the cost. The first has the part that needs no events."""
        jax, places = import_jax(), self._layout.events
        if not self._layout.lists:
            return self.of_leaves(point, *arrays)
        jnp, (*leaves, is_real, is_first) = jax.numpy, arrays

        def with_event(number: int, events: dict[int, Any]) -> Any:
            """Return the cost if list ``number`` holds one event, and the others none."""
            own = list(leaves)
            for k, place in enumerate(places):
                if place:
                    kept = events[k][None] if place[0] == number else leaves[k][:0]
                    own[k] = jnp.moveaxis(kept, 0, place[1])
            return self.of_leaves(point, *own)

        empty = with_event(-1, {})
        total = jnp.where(is_first, empty, 0.0)
        for number in range(self._layout.lists):
            events = {k: leaves[k] for k, at in enumerate(places) if at and at[0] == number}
            each = jax.vmap(partial(with_event, number))(events)
            total += jnp.where(is_real[number], each - empty, 0.0).sum()
        return jnp.where(jnp.isfinite(empty), total, empty)

    def choose_witness(self, datasets: list[Flat], lengths: Integers) -> None:
        """Take the longest lists of a batch for ``check_sum``, if far longer than those so far."""
        checked = self._witness.data.lengths[0] if self._witness else 0
        if self._layout.lists and (
            not self._witness or (lengths.max(axis=0) > np.maximum(_LONGER * checked, 1)).any()
        ):
            longest = lengths.argmax(axis=0)
            leaves = [
                datasets[longest[place[0] if place else 0]].leaves[k].astype(dtype)
                for k, (place, dtype) in enumerate(
                    zip(self._layout.events, self._layout.dtypes, strict=True)
                )
            ]
            self._witness = _Witness(Flat(self._layout.skeleton, leaves), self._layout)

    def check_sum(self, points: Floats) -> None:
        """Refuse a cost that is not a sum over its events, up to a term of the data alone."""
        if (witness := self._witness) is None:
            return
        witness.code = witness.code or compiled(self.of_leaves, points[0], *witness.leaves)
        sums = self.run(witness.data, np.zeros(len(points), np.int64), points, False)[:, 0]
        for point, summed in zip(points, sums.tolist(), strict=True):
            whole = float(witness.code(point, *witness.leaves))
            if not (math.isfinite(whole) or math.isfinite(summed)):
                continue
            if witness.first is None:
                witness.first = whole, summed
            absolute, relative = _SUM_TOLERANCE
            error = (whole - witness.first[0]) - (summed - witness.first[1])
            if not abs(error) <= absolute + relative * (abs(whole) + abs(witness.first[0])):
                raise InputError(
                    "The length of an array varies between data sets, so backend='jax' takes it "
                    "for a list of events, and evaluates the cost for no event and for each one "
                    "alone. But this cost is not the sum of such terms. Write it as a sum over "
                    "events, let sample reduce them to arrays of fixed size, or use "
                    "backend='python'."
                )


class _Witness:
    """A data set whose cost is computed both from whole lists and event by event."""

    def __init__(self, data: Flat, layout: Layout) -> None:
        self.leaves, self.data = data.leaves, Stacked([data], layout)
        self.code: Callable[..., Any] | None = None
        self.first: tuple[float, float] | None = None
        """Its two costs at the first point at which it was possible."""


_program = lru_cache(maxsize=_KEPT_PROGRAMS)(_Program)
