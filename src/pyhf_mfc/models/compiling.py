"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


@overload
def kernel(function: _Function, /) -> _Function: ...
@overload
def kernel(**options: Any) -> Callable[[_Function], _Function]: ...
def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile with numba: without the GIL, with IEEE division, and cached on disk."""

    def decorate(function: _Function) -> _Function:
        settings = {"nogil": True, "error_model": "numpy", "cache": True, **options}
        try:
            return cast(_Function, numba.njit(**settings)(function))
        except RuntimeError:
            # Neither the installation nor the user's cache folder is writable.
            return cast(_Function, numba.njit(**settings | {"cache": False})(function))

    return decorate if function is None else decorate(function)
