"""Plots. Each takes ``ax=`` and returns the axes; without it, it opens a pyplot figure.

matplotlib is imported when a plot is drawn, and none of its settings is changed.
"""

from pyhf_mfc.plot.construction import distribution, envelope
from pyhf_mfc.plot.coverage_curves import coverage
from pyhf_mfc.plot.intervals import belt, p_value
from pyhf_mfc.plot.scans import exclusion

__all__ = ["belt", "coverage", "distribution", "envelope", "exclusion", "p_value"]
