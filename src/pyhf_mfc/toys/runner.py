"""Running one function over many items: here, on threads or processes, or on a cluster."""

import secrets
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any, TypeVar

import cloudpickle
import loky

from pyhf_mfc.errors import ComputationError, InputError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Each process has a core, so its libraries must not start threads of their own.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# In a worker: the functions that it was sent last, by token.
_RECEIVED: dict[str, Callable[[Any], Any]] = {}
_KEPT_FUNCTIONS = 4


class Runner:
    """Sends ``function``, which holds the model, to each worker once, for any number of calls."""

    def __init__(
        self, function: Callable[[Any], Any], jobs: int | None, executor: Any, *, threads: bool
    ) -> None:
        self._function, self._executor, self._threads = function, executor, threads
        self._jobs = jobs or loky.cpu_count()
        self._token = secrets.token_hex(8)
        self._shipped: Any = None
        self._carriers = 0

    def run(self, items: Iterable[_Item]) -> Iterator[tuple[_Item, Any]]:
        """Yield each item with its result, as they finish."""
        executor = self._executor
        if executor is None and self._jobs == 1:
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

    def _payload(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._function))
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to other processes ({error}). Keep open files and locks "
                "out of it, or pass jobs=1."
            ) from error

    def _on_executor(self, executor: Any, items: Iterable[_Item]) -> Iterator[tuple[_Item, Any]]:
        workers = getattr(executor, "_max_workers", None) or self._jobs
        shares_memory = isinstance(executor, ThreadPoolExecutor)
        if not shares_memory and self._shipped is None:
            self._shipped, self._carriers = self._payload(), workers
        running: dict[Future[Any], _Item] = {}

        def submit(item: _Item, *, resend: bool = False) -> None:
            if shares_memory:
                running[executor.submit(self._function, item)] = item
                return
            # Which worker gets a task is not ours to choose: one without the model asks for it.
            payload = self._shipped if resend or self._carriers > 0 else None
            self._carriers -= 1
            running[executor.submit(_call_in_worker, self._token, payload, item)] = item

        waiting = iter(items)
        try:
            while True:
                for item in islice(waiting, max(3 * workers - len(running), 0)):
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
        if self._shipped is None:
            # As a task's result, unlike scattered data, it is remade if its workers die.
            self._shipped = client.submit(cloudpickle.loads, self._payload(), pure=False)
        running = {client.submit(_apply, self._shipped, [item], pure=False): item for item in items}
        try:
            for future in distributed.as_completed(running, loop=client.loop):
                result = future.result()
                yield running.pop(future), result
        except (distributed.KilledWorker, distributed.client.FutureCancelledError) as error:
            raise _lost_workers(error) from error
        finally:
            if running and client.status == "running":
                client.cancel(list(running))


def _lost_workers(error: BaseException) -> ComputationError:
    cause = str(error).strip().splitlines() or [type(error).__name__]
    return ComputationError(
        f"The workers were lost ({cause[0]}). Check their memory and logs; with a toy file, the "
        "same command carries on."
    )


def _apply(function: Callable[[_Item], _Result], boxed: list[_Item]) -> _Result:
    return function(boxed[0])


def _call_in_worker(token: str, payload: bytes | None, item: Any) -> Any:
    if (function := _RECEIVED.get(token)) is None:
        if payload is None:
            return NotImplemented
        for old in list(_RECEIVED)[:-_KEPT_FUNCTIONS]:
            _RECEIVED.pop(old, None)
        function = _RECEIVED[token] = cloudpickle.loads(payload)
    return function(item)
