"""Sharing the cores among several intervals, each of which runs on a thread of its own.

An interval alternates between *serial work*, such as its grid or its construction, and waiting for
its toys. While one interval does serial work, the toys of the others fill the other cores.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any


class Stopped(BaseException):
    """Ends an interval's thread after Ctrl-C, which Python raises in the main thread only."""


class Cores:
    """The cores of this process. A thread takes one for serial work, or for a batch of toys.

    Serial work goes first, since it leads to more toys. But much of it holds the GIL, so it gets
    more than half of the cores only if no toys are waiting.
    """

    def __init__(self, count: int) -> None:
        self.toy_threads = ThreadPoolExecutor(count, "toys")
        self._count, self._change = count, threading.Condition()
        self._serial = self._serial_waiting = self._toys = self._toys_waiting = 0
        self._is_exclusive = self._is_stopped = False
        self._exclusive_waiting = 0

    def stop(self) -> None:
        """Make every interval raise ``Stopped`` at its next chance."""
        with self._change:
            self._is_stopped = True
            self._change.notify_all()

    def check(self) -> None:
        """Raise ``Stopped`` if ``stop`` was called."""
        if self._is_stopped:
            raise Stopped

    def run_batch(self, function: Callable[[Any], Any], batch: Any) -> Any:
        """Return ``function(batch)``, once a core is free."""
        with self._change:
            self._toys_waiting += 1
            self._change.wait_for(self._toys_may_start)
            self._toys_waiting, self._toys = self._toys_waiting - 1, self._toys + 1
            self._change.notify_all()
        try:
            self.check()
            return function(batch)
        finally:
            with self._change:
                self._toys -= 1
                self._change.notify_all()

    def take(self, *, exclusive: bool) -> None:
        """Wait for a core for serial work. No two pieces of ``exclusive`` work run at once."""
        with self._change:
            self._serial_waiting += 1
            self._exclusive_waiting += exclusive
            try:
                self._change.wait_for(lambda: self._serial_may_start(exclusive))
            finally:
                self._serial_waiting -= 1
                self._exclusive_waiting -= exclusive
                self._change.notify_all()
            self.check()
            self._serial += 1
            self._is_exclusive |= exclusive

    def give_back(self, *, exclusive: bool) -> None:
        """Undo ``take``."""
        with self._change:
            self._serial -= 1
            self._is_exclusive &= not exclusive
            self._change.notify_all()

    def _has_free_core(self) -> bool:
        return self._serial + self._toys < self._count

    def _serial_goes_first(self) -> bool:
        return 2 * self._serial < self._count

    def _serial_may_start(self, exclusive: bool) -> bool:
        is_next = self._serial_goes_first() or not self._toys_waiting
        is_barred = exclusive and self._is_exclusive
        return self._is_stopped or (self._has_free_core() and is_next and not is_barred)

    def _toys_may_start(self) -> bool:
        ready = self._serial_waiting - self._is_exclusive * self._exclusive_waiting
        must_yield = ready > 0 and self._serial_goes_first()
        return self._is_stopped or (self._has_free_core() and not must_yield)


class Share:
    """One interval's use of the ``Cores``. It is given to that interval as its ``executor``.

    Attributes:
        executor: The user's executor or Dask client, if any.
    """

    def __init__(self, cores: Cores, executor: Any) -> None:
        self.cores, self.executor = cores, executor
        self._exclusive = self._has_core = False

    def submit(self, function: Callable[[Any], Any], batch: Any) -> Any:
        """Return the future of a batch on the threads that all intervals share."""
        return self.cores.toy_threads.submit(self.cores.run_batch, function, batch)

    @contextmanager
    def working(self, *, exclusive: bool) -> Iterator[None]:
        """Hold a core for serial work. Code that may not be thread-safe must be ``exclusive``."""
        self._exclusive = exclusive
        self._take()
        try:
            yield
        finally:
            self._give_back()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Leave the core to others while toys are being fitted."""
        had_core = self._has_core
        self._give_back()
        try:
            yield
        finally:
            if had_core:
                self._take()

    def _take(self) -> None:
        self.cores.take(exclusive=self._exclusive)
        self._has_core = True

    def _give_back(self) -> None:
        if self._has_core:
            self._has_core = False
            self.cores.give_back(exclusive=self._exclusive)
