"""The extended unbinned likelihood with fixed shapes, compiled with numba.

    model.py       UnbinnedModel, which implements the model protocol
    components.py  Component, and its shape as a normalised density
    ranges.py      the range of the events, with its gaps
    tabulate.py    turning a density function into a table
    table.py       evaluating and sampling such a table
    events.py      observed, toy and Asimov data sets
    likelihood.py  -ln L and its derivatives
    newton.py      the fit of the rates
    from_files.py  a model from ROOT histograms, for ``pyhf-mfc unbinned``

Users give *events* with a row for each event. Inside, *points* are the same numbers with a row for
each axis, so that the kernels read contiguous memory.
"""

from pyhf_mfc.models.unbinned.components import Component
from pyhf_mfc.models.unbinned.model import UnbinnedModel

__all__ = ["Component", "UnbinnedModel"]
