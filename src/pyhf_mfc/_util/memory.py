"""How much memory this process may still take, and the refusal of work that needs more."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from pyhf_mfc.errors import InputError

_GB = 1e9
# Less than this is taken to fit, which spares small jobs the look at the limits.
_SURELY_FITS = 0.1 * _GB
# Batch systems and containers confine a job by a Linux control group.
_OWN_GROUPS, _GROUP_FOLDER = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def fits_in_memory(size: float) -> bool:
    """Whether this process can get ``size`` more bytes."""
    return size < _SURELY_FITS or size <= available_memory()[0]


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse ``what`` if its ``size`` in bytes is more than this process can get."""
    if not fits_in_memory(size):
        room, limit = available_memory()
        raise InputError(
            f"{what} would need about {_gigabytes(size)} of memory, but only {_gigabytes(room)} "
            f"is left {limit}. {remedy}"
        )


def available_memory() -> tuple[float, str]:
    """Return the bytes that are left under the tightest limit, and words that name this limit."""
    used = psutil.Process().memory_info()
    limits = [
        (psutil.virtual_memory().available + _free_swap(), "on this machine"),
        (min(_group_limits(), default=math.inf) - used.rss, "under this job's limit (cgroup)"),
    ]
    # Only Linux enforces these.
    if sys.platform == "linux":
        import resource

        for kind, taken, words in [
            (resource.RLIMIT_AS, used.vms, "under this process's limit (ulimit -v)"),
            (resource.RLIMIT_DATA, used.data, "under this process's limit (ulimit -d)"),
        ]:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append((limit - taken, words))
    room, words = min(limits)
    return max(room, 0), words


def _free_swap() -> int:
    """Linux's free swap. psutil's own function warns in containers that hide the statistics."""
    with suppress(OSError, IndexError, ValueError):
        return 1024 * int(Path("/proc/meminfo").read_text().split("SwapFree:")[1].split()[0])
    return 0


def _group_limits() -> Iterator[int]:
    """The memory limits of this process's control group, and of those that contain it."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        # Version 2 has one tree of groups. Version 1 has one for each controller.
        if not controllers:
            tree, file = _GROUP_FOLDER, "memory.max"
        elif "memory" in controllers.split(","):
            tree, file = _GROUP_FOLDER / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            # A container sees only some of the groups, and one without a limit says "max".
            with suppress(OSError, ValueError):
                yield int((tree / folder / file).read_text())


def _gigabytes(size: float) -> str:
    return f"{size / _GB:,.{1 if size < 100 * _GB else 0}f} GB"
