"""Plots. Each takes ``ax=`` and returns the axes; without it, it opens a pyplot figure.

matplotlib is imported when a plot is drawn, and none of its settings is changed.
"""

from pyhf_mfc.plot.construction import distribution, envelope
from pyhf_mfc.plot.coverage_curves import coverage
from pyhf_mfc.plot.intervals import belt, p_value
from pyhf_mfc.plot.local_p0 import p0
from pyhf_mfc.plot.scans import exclusion
from pyhf_mfc.plot.signal_curves import cls, likelihood, power

__all__ = [
    "belt",
    "cls",
    "coverage",
    "distribution",
    "envelope",
    "exclusion",
    "likelihood",
    "p0",
    "p_value",
    "power",
]
