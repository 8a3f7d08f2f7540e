"""alea's likelihood as a ``MinuitModel``. ``io/alea`` reads its files."""

from pyhf_mfc.models.alea.from_files import read_alea

__all__ = ["read_alea"]
