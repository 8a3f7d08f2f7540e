"""The decorators with which all of the package's numba code is compiled.

Compiled code is cached on disk. An edit of this file, or of any file in a kernel's folder, makes it
compile anew. So a kernel may call compiled functions, and read constants, from its own folder only.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba

from pyhf_mfc._util.compile_cache import cache_for

_Function = TypeVar("_Function", bound=Callable[..., Any])


@functools.cache
def _source_digest(folder: Path) -> str:
    """Return a short hash of a folder's Python files, and of this one, which sets the options."""
    sources = b"".join(path.read_bytes() for path in [*sorted(folder.glob("*.py")), Path(__file__)])
    return hashlib.sha256(sources).hexdigest()[:10]


@overload
def kernel(function: _Function, /) -> _Function: ...
@overload
def kernel(**options: Any) -> Callable[[_Function], _Function]: ...
def kernel(
    function: Callable[..., Any] | None = None, /, *, cache: bool = True, **options: Any
) -> Any:
    """Compile a function that Python calls. ``options`` are passed on to ``numba.njit``.

    It releases the GIL, so threads can run it in parallel, and a division by zero gives infinity
    or NaN, as in NumPy.
    """

    def decorate(function: _Function) -> _Function:
        # numba's cache notices a change to the function's own file, but not to the files of the
        # functions that it calls. The cache is keyed on the name, so the name gets their hash.
        function.__qualname__ += "_" + _source_digest(Path(function.__code__.co_filename).parent)
        compiled = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
        if cache:
            compiled._cache = cache_for(function)
        return cast(_Function, compiled)

    return decorate if function is None else decorate(function)


def inner(function: _Function) -> _Function:
    """Compile a function that only compiled code calls.

    It needs no wrapper for Python, which saves compile time, and is cached as part of its caller.
    """
    return kernel(cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inlined(function: _Function) -> _Function:
    """Compile a function into each of its callers, where results that go unused cost nothing."""
    return kernel(cache=False, inline="always")(function)
