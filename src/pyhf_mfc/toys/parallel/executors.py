"""Running batches of work on threads, processes or a cluster, with checkpoints and progress."""

import secrets
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from contextlib import closing, nullcontext, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
import loky

from pyhf_mfc._version import __version__
from pyhf_mfc.errors import ComputationError, InputError, MFCError
from pyhf_mfc.toys.parallel.cluster import check_cluster, check_release, submit_by_name
from pyhf_mfc.toys.parallel.shared import USERS_CODE, SharedWorkers

_Item = TypeVar("_Item")

# Each process has a core, so its libraries must not start threads of their own.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# A scan works on no more hypotheses than this at once. Each holds its toys, and offers the workers
# some hundred batches at a time.
MOST_INTERVALS_AT_ONCE = 8
# A worker process keeps the last few functions that it used, so that a model travels only once.
_RECEIVED: dict[str, Callable[[Any], Any]] = {}
# Enough that no worker waits for its next task, and few enough that Ctrl-C takes effect soon.
_TASKS_PER_WORKER = 3
# A checkpoint rewrites the whole file. Working this many times as long as the last one took keeps
# checkpoints under 5 % of the time as the file grows.
_WORK_PER_CHECKPOINT = 20
_LEAST_SECONDS_BETWEEN_CHECKPOINTS = 1.0


class Runner:
    """Applies one function to many items, in parallel.

    The function holds the model, which can be large, so each worker is sent it only once. Without
    an ``executor``, ``jobs`` processes do the work; or threads, if ``threads`` says that the
    function releases the GIL. Any other function never runs on two threads of a process at once.
    If the ``executor`` is ``SharedWorkers``, other intervals use them too.
    """

    def __init__(
        self, function: Callable[[Any], Any], jobs: int | None, executor: Any, *, threads: bool
    ) -> None:
        self._shared = executor if isinstance(executor, SharedWorkers) else None
        if self._shared:
            executor = executor.executor or (executor.toy_threads if threads else None)
        self._executor = executor
        self._function, self._threads = function, threads
        self._jobs = jobs or loky.cpu_count()
        self._token = secrets.token_hex(8)
        self._pickled: bytes | None = None
        self._packed: Any = None
        self._tasks_with_function = 0

    def run(self, items: Iterable[_Item]) -> Generator[tuple[_Item, Any], None, None]:
        """Yield each item with its result, as they finish."""
        if (shared := self._shared) is None:
            yield from self._dispatch(items)
            return
        # A model in Python may have objects in common with those of other intervals. So they may go
        # on only if its toys are fitted by a copy, and only once that has been made.
        is_copied = not isinstance(self._executor, ThreadPoolExecutor)
        if is_copied:
            self._payload()
        pause = shared.letting_others_run() if is_copied else nullcontext()
        with pause, closing(self._dispatch(items)) as outcomes:
            for outcome in outcomes:
                yield outcome
                shared.check()

    def _dispatch(self, items: Iterable[_Item]) -> Generator[tuple[_Item, Any], None, None]:
        executor = self._executor
        must_take_turns = isinstance(executor, ThreadPoolExecutor) and not self._threads
        if must_take_turns or (executor is None and self._jobs == 1):
            yield from ((item, self._function(item)) for item in items)
        elif executor is None and self._threads:
            with ThreadPoolExecutor(self._jobs) as pool:
                yield from self._on_executor(pool, items)
        elif hasattr(executor, "scheduler_info"):
            yield from self._on_dask(items)
        else:
            executor = executor or loky.get_reusable_executor(
                self._jobs, timeout=60, env=_ONE_THREAD
            )
            try:
                yield from self._on_executor(executor, items)
            except BrokenExecutor as error:
                raise _lost_workers(error) from error

    def run_with_checkpoints(
        self,
        items: Iterable[Any],
        keep: Callable[[Any, Any], None],
        save: Callable[[], None],
        bar: Any,
    ) -> None:
        """Hand each item and its result to ``keep``, and advance ``bar`` by the item's size.

        ``save`` is called at the start, from time to time, and at the end, also after an error.
        """
        due = _checkpoint(save)
        try:
            with bar, closing(self.run(items)) as outcomes:
                for item, result in outcomes:
                    keep(item, result)
                    bar.update(item.size)
                    if time.monotonic() > due:
                        due = _checkpoint(save)
        except BaseException:
            # If saving fails too, the first error is the one to report.
            with suppress(MFCError):
                save()
            raise
        save()

    def _payload(self) -> bytes:
        function = self._function if self._threads else partial(_in_turn, self._function)
        try:
            self._pickled = self._pickled or bytes(cloudpickle.dumps(function))
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to other processes ({error}). Keep open files and locks "
                "out of it, or pass jobs=1."
            ) from error
        return self._pickled

    def _on_executor(self, executor: Any, items: Iterable[_Item]) -> Iterator[tuple[_Item, Any]]:
        workers = getattr(executor, "_max_workers", None) or self._jobs
        shares_memory = isinstance(executor, ThreadPoolExecutor)
        if not shares_memory and self._packed is None:
            self._packed, self._tasks_with_function = self._payload(), workers
        running: dict[Future[Any], _Item] = {}

        def submit(item: _Item, *, resend: bool = False) -> None:
            if shares_memory:
                running[executor.submit(self._function, item)] = item
                return
            # The executor chooses the worker. So the first tasks carry the function, and a worker
            # that still lacks it answers NotImplemented, and gets its task again with the function.
            payload = self._packed if resend or self._tasks_with_function > 0 else None
            self._tasks_with_function -= 1
            running[executor.submit(_call_in_worker, self._token, payload, item)] = item

        waiting = iter(items)
        try:
            while True:
                for item in islice(waiting, max(_TASKS_PER_WORKER * workers - len(running), 0)):
                    submit(item)
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    item, result = running.pop(future), future.result()
                    if result is NotImplemented:
                        submit(item, resend=True)
                    else:
                        yield item, result
        finally:
            # loky cannot cancel a task that it has queued; the few that are left just run out.
            for future in running if shares_memory else ():
                future.cancel()

    def _on_dask(self, items: Iterable[_Item]) -> Iterator[tuple[_Item, Any]]:
        import distributed

        client = self._executor
        if self._packed is None:
            check_cluster(client)
            # If workers die, Dask recomputes the result of a task, but scattered data are lost.
            self._packed = client.submit(bytes, self._payload(), pure=False)
        name, shared = f"{__name__}:_call_on_dask", [__version__, self._token, self._packed]
        running = {
            submit_by_name(client, name, [*shared, cloudpickle.dumps(item)]): item for item in items
        }
        try:
            finished = distributed.as_completed(running, loop=client.loop)
            while running:
                # An interval of a scan must be able to stop, even if the cluster has no workers.
                while self._shared and not finished.has_ready() and client.status == "running":
                    self._shared.check()
                    time.sleep(0.01)
                future = next(finished)
                result = future.result()
                yield running.pop(future), result
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise _lost_workers(error) from error
        except (AttributeError, ImportError) as error:
            # The worker may have joined after the first check, as those of a batch system do.
            check_cluster(client)
            if isinstance(error, AttributeError):
                raise
            raise ComputationError(
                f"A Dask worker lacks a module ({error}).\nInstall there what the model imports."
            ) from error
        finally:
            if running and client.status == "running":
                client.cancel(list(running))


def _checkpoint(save: Callable[[], None]) -> float:
    """Save, and return the time at which to do so again."""
    start = time.monotonic()
    save()
    pause = _WORK_PER_CHECKPOINT * (time.monotonic() - start)
    return time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_CHECKPOINTS)


def _lost_workers(error: BaseException) -> ComputationError:
    cause = str(error).strip().splitlines() or [type(error).__name__]
    return ComputationError(
        f"The workers were lost ({cause[0]}). Check their memory and logs; with a toy file, the "
        "same command carries on."
    )


def _in_turn(function: Callable[[Any], Any], item: Any) -> Any:
    """Call a function that is not safe on threads, of which a worker may have several."""
    with USERS_CODE:
        return function(item)


def _call_on_dask(arguments: list[Any]) -> Any:
    """Do one task on a Dask worker. In every release, the first argument names the caller's."""
    check_release("A Dask worker", __version__, wanted=arguments[0])
    token, payload, item = arguments[1:]
    return _call_in_worker(token, payload, cloudpickle.loads(item))


def _call_in_worker(token: str, payload: bytes | None, item: Any) -> Any:
    """Apply the function that ``token`` stands for; NotImplemented if this worker lacks it."""
    if (function := _RECEIVED.get(token)) is None:
        if payload is None:
            return NotImplemented
        for old in list(_RECEIVED)[:-MOST_INTERVALS_AT_ONCE]:
            _RECEIVED.pop(old, None)
        function = cloudpickle.loads(payload)
    # A dict keeps its order, so this makes the function the last to be dropped.
    _RECEIVED.pop(token, None)
    _RECEIVED[token] = function
    return function(item)
