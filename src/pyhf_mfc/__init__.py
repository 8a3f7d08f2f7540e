"""Modified Feldman-Cousins intervals (K. D. Morå, arXiv:1809.02024) for pyhf and iminuit.

The names in ``__all__`` are the public interface. They are imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pyhf_mfc._version import __version__
from pyhf_mfc.errors import ComputationError, InputError, MFCError, MFCWarning

if TYPE_CHECKING:
    from pyhf_mfc.models.protocol import Model

# Public name: its module. A name that ends its module's path is that module.
_HOMES = {
    "Model": "models.protocol",
}

__all__ = [
    "ComputationError",
    "InputError",
    "MFCError",
    "MFCWarning",
    "Model",
    "__version__",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
