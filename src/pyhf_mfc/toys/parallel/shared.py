"""The workers that the intervals of a scan have in common.

Each interval runs on a thread of its own. While one builds its grid or runs its construction, the
toys of the others keep the workers busy.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

USERS_CODE = threading.Lock()
"""Held while a model in Python runs, as it may write each data set into one and the same object.

There is one for the whole process: even copies of a model share the objects of an imported module,
and a Dask cluster's workers may be threads of the caller.
"""


class Stopped(BaseException):
    """Ends an interval's thread after Ctrl-C, which Python raises in the main thread only."""


class SharedWorkers:
    """Given to each interval as its ``executor``. It holds the user's own, if there is one."""

    def __init__(self, jobs: int, executor: Any) -> None:
        self.executor, self.toy_threads = executor, ThreadPoolExecutor(jobs, "toys")
        self.submit = self.toy_threads.submit
        self.is_stopped = False
        self._holder = 0

    def check(self) -> None:
        """Raise ``Stopped`` if the scan is ending."""
        if self.is_stopped:
            raise Stopped

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Run code that may not be thread-safe, while no other interval runs any."""
        with USERS_CODE:
            self.check()
            self._holder = threading.get_ident()
            try:
                yield
            finally:
                self._holder = 0

    @contextmanager
    def letting_others_run(self) -> Iterator[None]:
        """Interrupt ``alone``, if this thread is in it, while it waits for its toys."""
        if is_holder := self._holder == threading.get_ident():
            self._holder = 0
            USERS_CODE.release()
        try:
            yield
        finally:
            if is_holder:
                USERS_CODE.acquire()
                self._holder = threading.get_ident()
