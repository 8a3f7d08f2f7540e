"""Any iminuit cost function as a model."""

from pyhf_mfc.models.minuit.conversion import from_minuit
from pyhf_mfc.models.minuit.model import MinuitModel

__all__ = ["MinuitModel", "from_minuit"]
