"""A cost that is written with jax.numpy, compiled once and evaluated for many data sets at a time.

Compiled code has fixed shapes, and the cost does not know of padding. But a likelihood of
independent events is a sum over them, so

    cost(events) = cost(no events) + Σ [cost(one event) - cost(no events)]

and that sum can be masked. Any number of events then runs through the same code. Whether the cost
is such a sum is checked against its value for whole lists.

JAX is imported at first use, and its precision is set for the calling thread and the call only.
"""

import hashlib
import math
import re
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from typing import Any, cast

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import brief
from pyhf_mfc.models.fitting.batched.objective import Objective
from pyhf_mfc.models.fitting.jax.data import (
    Flat,
    Layout,
    Stacked,
    find_layout,
    flatten,
    rebuild,
    unpack,
)

# Toys in one batch. The last descents of a batch run nearly alone, so it pays to have many.
BATCH_SIZE = 512
# One call evaluates at most this many chunks, and no more than hold this many numbers.
_BLOCK_ROWS, _BLOCK_NUMBERS = 1024, 2**18
# It takes this many of them side by side. More are no faster, and waste time on a single data set.
_LANES = 16
# Each kind of data set in a batch costs a compilation. More than this many is not going to end.
_MOST_KINDS = 8
# A process keeps the compiled code of this many layouts, which is enough for a scan's intervals.
_KEPT_PROGRAMS = 32
# The sum over events is checked anew on a list this many times as long as the last one checked, at
# this many points at a time, and to this absolute and relative precision.
_LONGER, _CHECKED_POINTS, _SUM_TOLERANCE = 4, 3, (1e-4, 1e-9)
# The first two keep XLA from handing sums to libraries with threads of their own, which would split
# them by the number of cores. With the third, they also save a third of a fit's time.
_COMPILER_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}

ONE_AT_A_TIME = threading.RLock()
"""Compiled code runs on several threads, but a user's Python code need not be ready for that."""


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
        with ONE_AT_A_TIME:
            # The new object keeps JAX from using an earlier trace of the same function.
            lowered = jax.jit(partial(function), **_in_calling_thread()[0]).lower(*arguments)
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
    return cast(Callable[..., Any], lowered.compile(_known_options()))


def jax_notices() -> tuple[Notice, ...]:
    """Return what a result must say about this release of JAX."""
    with double_precision():
        return _in_calling_thread()[1]


@cache
def _in_calling_thread() -> tuple[dict[str, Any], tuple[Notice, ...]]:
    """Return the options of ``jax.jit`` with which the code runs in the thread that calls it.

    JAX's own CPU client passes each call on to other threads, and waking those can take most of
    what a second core would gain. The switch for that is global, so we make a client of our own.
    JAX does not promise that interface; without it, the fits are slower, and a notice says so.
    """
    jax = import_jax()
    try:
        from jaxlib.xla_client import make_cpu_client

        device = make_cpu_client(asynchronous=False).devices()[0]
        # Newer releases deprecate the class in favour of the function, which older ones lack.
        on_device = getattr(jax.sharding, "make_single_device_sharding", None)
        options = {"out_shardings": (on_device or jax.sharding.SingleDeviceSharding)(device)}
        np.asarray(jax.jit(jax.numpy.negative, **options).lower(0.0).compile()(0.0))
    except Exception as error:
        sentence = (
            f"JAX {jax.__version__} cannot run the fits in their own threads ({brief(error)}). The "
            "results are the same, but further cores gain less. An earlier JAX may be faster."
        )
        return {}, (Notice("slow-model", sentence),)
    return options, ()


@cache
def _known_options() -> dict[str, Any]:
    """Return those of the compiler's options that this release of JAX has."""
    known = {}
    for name, value in _COMPILER_OPTIONS.items():
        with suppress(RuntimeError):
            import_jax().jit(lambda x: x).lower(0.0).compile({name: value})
            known[name] = value
    return known


class JaxFunction:
    """A function for JAX to trace. In one process, all with the same ``name`` share their code.

    That code is not part of the object, which can therefore be sent to a worker. By default, only
    copies of the object have its name.
    """

    def __init__(self, function: Callable[..., Any], name: Hashable = None) -> None:
        import_jax()
        self.function, self._name = function, name or secrets.token_hex(16)

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, JaxFunction) and self._name == other._name

    def __call__(self, *arrays: Floats) -> Any:
        with double_precision():
            results = _for_shapes(self, *(array.shape for array in arrays))(*arrays)
        return import_jax().device_get(results)


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _for_shapes(function: JaxFunction, *shapes: tuple[int, ...]) -> Callable[..., Any]:
    return compiled(function.function, *map(np.zeros, shapes))


class JaxCost(JaxFunction):
    """``function(data, point)`` is -2 ln L."""

    def objective(self, datasets: Any, examples: Sequence[Flat] = ()) -> Objective:
        """Return the cost of these data sets. ``examples`` show which arrays hold events."""
        return _JaxObjective(self, [flatten(data) for data in datasets], examples)

    def digest(self, data: Flat, point: Floats) -> bytes:
        """Trace the cost anew, and hash its operations and the constants that it has read."""

        def cost(point: Any, *leaves: Any) -> Any:
            return self.function(rebuild(data.skeleton, iter(leaves)), point)

        with ONE_AT_A_TIME, double_precision():
            trace = import_jax().make_jaxpr(cost)(point, *data.leaves)
        # Older releases of JAX print the addresses of functions, which differ in every trace.
        operations = re.sub(r"0x[0-9a-f]+", "", str(trace)).encode()
        constants = (np.asarray(constant).tobytes() for constant in trace.consts)
        return hashlib.sha256(b"".join([operations, *constants])).digest()


class _JaxObjective(Objective):
    """Sorts the data sets by their kind, and hands each to the code for its layout."""

    has_gradient = is_automatic = True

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
            program.choose_test_data(members, stacked.lengths)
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
        self._code: dict[bool, Callable[..., Any]] = {}
        self._test: _SumTest | None = None

    def run(self, data: Stacked, rows: Integers, points: Floats, with_gradient: bool) -> Floats:
        """Evaluate block by block, and add up the chunks of each data set."""
        places, chunks = data.chunks(rows)
        size = points.shape[1]
        capacity = min(_BLOCK_NUMBERS // (size + data.width), _BLOCK_ROWS)
        # Rows so long that few fit into a block keep the vector units busy one at a time.
        lanes = _LANES if capacity >= 4 * _LANES else 1
        capacity = max(capacity // lanes, 1) * lanes
        block = data.workspace(capacity, size)
        if with_gradient not in self._code:
            with ONE_AT_A_TIME:
                if with_gradient not in self._code:
                    self._code[with_gradient] = self._compile(block, size, lanes, with_gradient)
        joined = np.empty((len(chunks), 1 + with_gradient * size))
        for start in range(0, len(chunks), capacity):
            count = min(capacity, len(chunks) - start)
            block[:count, :size] = points[places[start : start + count]]
            data.fill(block[:count, size:], chunks[start : start + count])
            # Leftovers in the unused lanes could keep a loop in the user's cost from ending.
            block[count : count + lanes] = block[0]
            results = self._code[with_gradient](block, np.int64(count))
            joined[start : start + count] = np.asarray(results)[:count]
        if len(chunks) == len(rows):
            return joined
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(joined, np.searchsorted(places, np.arange(len(rows))))

    def _compile(self, block: Floats, size: int, lanes: int, with_gradient: bool) -> Any:
        loop = partial(self._of_block, size, lanes, with_gradient)
        with suppress(InputError):
            return compiled(partial(loop, self._layout), block, np.int64(0))
        # JAX cannot differentiate xlogy(n, rate) if n is an integer. So each array of integers
        # becomes one of floats, unless the cost needs integers there, as for an index.
        layout = self._layout
        for k in [k for k, dtype in enumerate(layout.dtypes) if dtype == "i8"]:
            trial = layout._replace(dtypes=(*layout.dtypes[:k], "f8", *layout.dtypes[k + 1 :]))
            with suppress(Exception):
                import_jax().eval_shape(
                    partial(self._of_chunk, trial), block[0, :size], block[0, size:]
                )
                layout = trial
        return compiled(partial(loop, layout), block, np.int64(0))

    def of_leaves(self, point: Any, *leaves: Any) -> Any:
        """Return the cost of the data set that has these leaves."""
        return self._function(rebuild(self._layout.skeleton, iter(leaves)), point)

    def _of_block(
        self, size: int, lanes: int, with_gradient: bool, layout: Layout, block: Any, count: Any
    ) -> Any:
        """Evaluate the first ``count`` rows, each of which starts with a point of this size.

        It goes through them a few at a time, so that the unused rows cost nothing.
        """
        jax = import_jax()

        def of_row(row: Any) -> Any:
            if not with_gradient:
                return self._of_chunk(layout, row[:size], row[size:])[None]
            value, gradient = jax.value_and_grad(self._of_chunk, 1)(layout, row[:size], row[size:])
            return jax.numpy.concatenate([value[None], gradient])

        def evaluate(turn: Any, results: Any) -> Any:
            found = jax.vmap(of_row)(jax.lax.dynamic_slice_in_dim(block, turn * lanes, lanes))
            return jax.lax.dynamic_update_slice_in_dim(results, found, turn * lanes, 0)

        empty = jax.numpy.zeros((len(block), 1 + with_gradient * size))
        return jax.lax.fori_loop(0, (count + lanes - 1) // lanes, evaluate, empty)

    def _of_chunk(self, layout: Layout, point: Any, row: Any) -> Any:
        """Return a chunk's part of the cost. The first also has the terms that need no events."""
        jax, places = import_jax(), self._layout.events
        jnp, (leaves, is_real, is_first) = jax.numpy, unpack(row, layout)
        if not self._layout.lists:
            return self.of_leaves(point, *leaves)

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

    def choose_test_data(self, datasets: list[Flat], lengths: Integers) -> None:
        """Take the longest lists of a batch for ``check_sum``, if far longer than those so far."""
        checked = self._test.data.lengths[0] if self._test else 0
        if self._layout.lists and (
            not self._test or (lengths.max(axis=0) > np.maximum(_LONGER * checked, 1)).any()
        ):
            longest = lengths.argmax(axis=0)
            leaves = [
                datasets[longest[place[0] if place else 0]].leaves[k].astype(dtype)
                for k, (place, dtype) in enumerate(
                    zip(self._layout.events, self._layout.dtypes, strict=True)
                )
            ]
            self._test = _SumTest(Flat(self._layout.skeleton, leaves), self._layout)

    def check_sum(self, points: Floats) -> None:
        """Refuse a cost that is not a sum over its events, up to a term of the data alone."""
        if (test := self._test) is None:
            return
        test.code = test.code or compiled(self.of_leaves, points[0], *test.leaves)
        sums = self.run(test.data, np.zeros(len(points), np.int64), points, False)[:, 0]
        for point, summed in zip(points, sums.tolist(), strict=True):
            whole = float(test.code(point, *test.leaves))
            if not (math.isfinite(whole) or math.isfinite(summed)):
                continue
            if test.first is None:
                test.first = whole, summed
            absolute, relative = _SUM_TOLERANCE
            error = (whole - test.first[0]) - (summed - test.first[1])
            if not abs(error) <= absolute + relative * (abs(whole) + abs(test.first[0])):
                raise InputError(
                    "The length of an array varies between data sets, so backend='jax' takes it "
                    "for a list of events, and evaluates the cost for no event and for each one "
                    "alone. But this cost is not the sum of such terms. Write it as a sum over "
                    "events, let sample reduce them to arrays of fixed size, or use "
                    "backend='python'."
                )


class _SumTest:
    """A data set whose cost is computed both from whole lists and event by event."""

    def __init__(self, data: Flat, layout: Layout) -> None:
        self.leaves, self.data = data.leaves, Stacked([data], layout)
        self.code: Callable[..., Any] | None = None
        self.first: tuple[float, float] | None = None
        """Its two costs at the first point at which it was possible."""


_program = lru_cache(maxsize=_KEPT_PROGRAMS)(_Program)
