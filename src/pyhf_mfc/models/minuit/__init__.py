"""Any iminuit cost function as a model."""

from pyhf_mfc.models.minuit.model import MinuitModel

__all__ = ["MinuitModel"]
