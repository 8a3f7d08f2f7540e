"""Checking that a Dask cluster runs the same release of the package as the caller.

Another release could fit the toys differently without any sign of it. A process without the package
cannot even unpack a task that mentions it, and Dask then reports a lost connection, or waits for
ever. So whatever is sent to the cluster names the package's functions in plain text only.
"""

import operator
import secrets
from functools import reduce
from pkgutil import resolve_name
from typing import Any

from pyhf_mfc._version import __version__
from pyhf_mfc.errors import ComputationError

_VERSION = "pyhf_mfc:__version__"


def check_cluster(client: Any) -> None:
    """Refuse a cluster if its scheduler, or a worker that it has now, lacks this release."""
    try:
        answer = client.run_on_scheduler(resolve_name, _VERSION)
    except (AttributeError, ImportError):
        answer = None
    check_release("The Dask scheduler", answer, __version__)
    for address, answer in client.run(resolve_name, _VERSION, on_error="return").items():
        # A worker that cannot be reached has died, and Dask gives its tasks to the others.
        if not isinstance(answer, OSError):
            release = answer if isinstance(answer, str) else None
            check_release(f"The Dask worker {address}", release, __version__)


def check_release(who: str, found: str | None, wanted: str) -> None:
    """Refuse a process that has the release ``found``, which is None if it has no package."""
    if found != wanted:
        fault = "cannot import pyhf-mfc" if found is None else f"has pyhf-mfc {found}"
        raise ComputationError(
            f"{who} {fault}.\nInstall pyhf-mfc {wanted} there, as in this process, and restart it."
        )


def submit_by_name(client: Any, function: str, arguments: list[Any]) -> Any:
    """Return the future of ``function(arguments)``, for a function written as "module:name".

    The worker imports it while the task runs, so that a failure comes back as that task's error.
    """
    # This is resolve_name(function)(arguments), spelt with the standard library alone.
    call = reduce, operator.call, [function, arguments], resolve_name
    return client.submit(*call, key=f"toys-{secrets.token_hex(16)}")
