"""The one way in which kernels are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


@cache
def _source_digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:10]


@overload
def kernel(function: _Function, /) -> _Function: ...
@overload
def kernel(**options: Any) -> Callable[[_Function], _Function]: ...
def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile with numba: without the GIL, with IEEE division, and cached on disk."""

    def decorate(function: _Function) -> _Function:
        # numba notices a change to a kernel's own file only, not to the kernels that it calls.
        function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename).parent)
        settings = {"nogil": True, "error_model": "numpy", "cache": True, **options}
        try:
            return cast(_Function, numba.njit(**settings)(function))
        except RuntimeError:
            # Neither the installation nor the user's cache folder is writable.
            return cast(_Function, numba.njit(**settings | {"cache": False})(function))

    return decorate if function is None else decorate(function)


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call, without the costly entry for Python."""
    return kernel(cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
