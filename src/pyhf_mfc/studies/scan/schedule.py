"""Working on several hypotheses at once, with a progress bar."""

from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextlib import suppress
from typing import Any

import loky

from pyhf_mfc._util.progress import progress_bar
from pyhf_mfc.inference.memory_needs import can_throw
from pyhf_mfc.inference.options import Options
from pyhf_mfc.toys.parallel.executors import MOST_INTERVALS_AT_ONCE
from pyhf_mfc.toys.parallel.shared import SharedWorkers

Step = Callable[[str, SharedWorkers | None], None]
"""Does something for the hypothesis of that name; without ``SharedWorkers`` if it runs alone."""

# About the most toys that a hypothesis needs, in units of 1 / precision².
_TOYS_FACTOR = 20
_SECONDS_BETWEEN_REDRAWS = 1.0
_BAR = "{l_bar}{bar}| {n_fmt}/{total_fmt} hypotheses [{elapsed}, {remaining} left]"


def hypotheses_at_once(options: Options) -> int:
    """How many hypotheses keep the cores busy, as far as the memory holds their toys."""
    if options.executor is None:
        workers = options.jobs or loky.cpu_count()
        # With one to spare, there are toys to fit whenever another builds its model.
        count = workers + (workers > 1)
    else:
        # A cluster may still grow, so it is taken to be large.
        count = getattr(options.executor, "_max_workers", MOST_INTERVALS_AT_ONCE) + 1
    count = min(count, MOST_INTERVALS_AT_ONCE)
    toys = options.ntoys or round(_TOYS_FACTOR / options.precision**2)
    while count > 1 and not can_throw(count * toys):
        count -= 1
    return count


def for_each(
    names: Sequence[str], options: Options, title: str, *, first: Step, then: Step, at_once: int
) -> None:
    """Run two steps for each hypothesis, ``at_once`` hypotheses at a time.

    ``first`` runs in the caller's thread and in the order of ``names``, and ``then`` in any thread.
    If either raises, or on Ctrl-C, the others save their toys and stop.
    """
    # Hypotheses end in bursts, so the time left is taken from the mean pace and not the latest.
    style: dict[str, Any] = {"desc": title, "bar_format": _BAR, "smoothing": 0}
    with progress_bar(len(names), options.track_progress, **style) as bar:
        if min(at_once, len(names)) == 1:
            for name in names:
                first(name, None)
                then(name, None)
                bar.update()
            return
        if isinstance(options.executor, ProcessPoolExecutor):
            # It forks its workers at the first task. Later, they could inherit a lock that another
            # thread holds, and wait for ever. If it is broken, each hypothesis will say so.
            with suppress(RuntimeError):
                options.executor.submit(int)
        running: set[Future[None]] = set()
        workers = SharedWorkers(options.jobs or loky.cpu_count(), options.executor)
        with workers.toy_threads, ThreadPoolExecutor(at_once, "hypothesis") as threads:
            try:
                for name in names:
                    _wait_until_fewer(running, at_once, bar)
                    first(name, workers)
                    running.add(threads.submit(then, name, workers))
                _wait_until_fewer(running, 1, bar)
            finally:
                workers.is_stopped = True


def _wait_until_fewer(running: set[Future[None]], count: int, bar: Any) -> None:
    while len(running) >= count:
        for future in wait(running, _SECONDS_BETWEEN_REDRAWS, FIRST_COMPLETED).done:
            running.remove(future)
            future.result()
            bar.update()
        bar.refresh()
