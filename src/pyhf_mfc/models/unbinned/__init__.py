"""The compiled extended unbinned model."""

from pyhf_mfc.models.unbinned.components import Component
from pyhf_mfc.models.unbinned.model import UnbinnedModel

__all__ = ["Component", "UnbinnedModel"]
