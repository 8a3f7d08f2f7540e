"""Compiling the loops over a pool's toys, in which the construction spends its time.

Importing numba takes a second. ``counting`` and ``gaussian`` load the modules that have these loops
but never run them, so each is compiled when it is first needed. It may call no other function of
the package.
"""

import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Loop = TypeVar("_Loop", bound=Callable[..., Any])

# Python takes about 30 ms for this many turns of a loop.
_FEW_TURNS = 10_000
# ``kernel`` renames the function that it is given, so two threads must not both call it.
_LOCK = threading.Lock()


def compiled(loop: _Loop, *, any_order: bool = False) -> _Loop:
    """Return the loop as machine code.

    With ``any_order``, the terms of a sum may be regrouped for vector instructions. The
    grouping is fixed at compile time, so the digits do not depend on the number of cores.
    """
    with _LOCK:
        return cast(_Loop, _compile(loop, any_order))


def compiled_if_worthwhile(loop: _Loop, turns: int) -> _Loop:
    """Leave a short loop to Python, which gives the same digits, unless numba is loaded anyway."""
    return compiled(loop) if turns > _FEW_TURNS or "numba" in sys.modules else loop


@functools.cache
def _compile(loop: Callable[..., Any], any_order: bool) -> Callable[..., Any]:
    from pyhf_mfc._util.compiling import kernel

    return kernel(fastmath={"reassoc", "nsz"} if any_order else False)(loop)
