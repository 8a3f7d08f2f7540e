"""Combinations of models, whose likelihoods multiply.

``build.py`` sorts the parts by what they share. ``product.py`` has all but the fits, which are in
``independent.py`` for parts that share only the POI, and in ``joint.py`` for those that share more.
pyhf models that share parameters become one pyhf model instead, in ``merging.py``.
"""

from pyhf_mfc.models.combined.build import combine

__all__ = ["combine"]
