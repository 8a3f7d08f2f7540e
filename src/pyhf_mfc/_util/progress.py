"""Progress bars: one for the toys, and one for the fits that come before them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

# Most models are set up in less than this many seconds, and their bar would only flicker.
_DELAY = 1.0
_SET_UP: ContextVar[Any] = ContextVar("set_up", default=None)


def progress_bar(
    total: int | None, track_progress: bool | None, unit: str = "toy", **more: Any
) -> Any:
    """A bar on standard error. If ``track_progress`` is None, it shows on a terminal only."""
    disable = None if track_progress is None else not track_progress
    return tqdm(total=total, unit=unit, leave=False, disable=disable, **more)


@contextmanager
def showing_set_up(track_progress: bool | None) -> Iterator[None]:
    """Show what this thread passes to ``report``, once that has gone on for a while."""
    layout = "Set-up: {elapsed}{postfix}"
    with progress_bar(None, track_progress, delay=_DELAY, miniters=0, bar_format=layout) as bar:
        token, is_done = _SET_UP.set(bar), threading.Event()

        def keep_time() -> None:
            # A single step, such as compiling the likelihood, can take many seconds.
            while not is_done.wait(_DELAY / 2):
                bar.update(0)

        clock = threading.Thread(target=keep_time, daemon=True)
        if not bar.disable:
            clock.start()
        try:
            yield
        finally:
            _SET_UP.reset(token)
            is_done.set()
            if clock.is_alive():
                clock.join()


def report(activity: str) -> None:
    """Say what the set-up is doing. At any other time, this does nothing."""
    if (bar := _SET_UP.get()) is not None:
        bar.set_postfix_str(activity, refresh=False)
        bar.update()
