"""Modified Feldman-Cousins intervals (K. D. Morå, arXiv:1809.02024) for pyhf and iminuit.

The names in ``__all__`` are the public interface. They are imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pyhf_mfc._version import __version__
from pyhf_mfc.errors import ComputationError, InputError, MFCError, MFCWarning

if TYPE_CHECKING:
    from pyhf_mfc import plot, simplemodels
    from pyhf_mfc.api import counting, coverage, gaussian, interval, scan, sensitivity, throw_toys
    from pyhf_mfc.inference.result.belt import Belt
    from pyhf_mfc.inference.result.result import Result
    from pyhf_mfc.io.events import read_events
    from pyhf_mfc.io.workspace.build import build_workspace
    from pyhf_mfc.models.alea import read_alea
    from pyhf_mfc.models.checks.model import check_model
    from pyhf_mfc.models.combined import combine
    from pyhf_mfc.models.minuit import MinuitModel, from_minuit
    from pyhf_mfc.models.protocol import Model
    from pyhf_mfc.models.unbinned import Component, UnbinnedModel
    from pyhf_mfc.pyhf_plugin.calculator import ModifiedFCCalculator
    from pyhf_mfc.pyhf_plugin.registration import register
    from pyhf_mfc.pyhf_plugin.statistic import signed_ratio
    from pyhf_mfc.studies.loading import load_result
    from pyhf_mfc.toys.storage.collection import Toys, load_toys, merge_toys

# The module of each public name, which for some is the name itself.
_HOMES = {
    "Belt": "inference.result.belt",
    "Component": "models.unbinned",
    "MinuitModel": "models.minuit",
    "Model": "models.protocol",
    "ModifiedFCCalculator": "pyhf_plugin.calculator",
    "Result": "inference.result.result",
    "Toys": "toys.storage.collection",
    "UnbinnedModel": "models.unbinned",
    "build_workspace": "io.workspace.build",
    "check_model": "models.checks.model",
    "combine": "models.combined",
    "counting": "api",
    "coverage": "api",
    "from_minuit": "models.minuit",
    "gaussian": "api",
    "interval": "api",
    "load_result": "studies.loading",
    "load_toys": "toys.storage.collection",
    "merge_toys": "toys.storage.collection",
    "plot": "plot",
    "read_alea": "models.alea",
    "read_events": "io.events",
    "register": "pyhf_plugin.registration",
    "scan": "api",
    "sensitivity": "api",
    "signed_ratio": "pyhf_plugin.statistic",
    "simplemodels": "simplemodels",
    "throw_toys": "api",
}

__all__ = [
    "Belt",
    "Component",
    "ComputationError",
    "InputError",
    "MFCError",
    "MFCWarning",
    "MinuitModel",
    "Model",
    "ModifiedFCCalculator",
    "Result",
    "Toys",
    "UnbinnedModel",
    "__version__",
    "build_workspace",
    "check_model",
    "combine",
    "counting",
    "coverage",
    "from_minuit",
    "gaussian",
    "interval",
    "load_result",
    "load_toys",
    "merge_toys",
    "plot",
    "read_alea",
    "read_events",
    "register",
    "scan",
    "sensitivity",
    "signed_ratio",
    "simplemodels",
    "throw_toys",
]


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    return module if _HOMES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
