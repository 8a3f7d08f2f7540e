"""What toys and the asymptotic formulae share: both read the observed curve from a grid."""

from collections.abc import Sequence

import numpy as np

from pyhf_mfc.construction.ensemble import Ensemble
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.solution import Levels, Solution, solve
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import DEFAULT_SPAN

# A grid goes 3σ beyond the threshold, as toys from there still fill its tail. It is a hair less, so
# that rounding cannot take a 5σ threshold beyond the default span.
_BEYOND_THRESHOLD = 2.99
# It also goes this far beyond the median expected limit, to hold the limits of upward fluctuations.
_BEYOND_MEDIAN_LIMIT = 4.5


def span_for(levels: Levels) -> float:
    """How many standard deviations a grid must span to hold the threshold and all limits."""
    needed = max(
        levels.discovery_sigma + _BEYOND_THRESHOLD, levels.interval_sigma + _BEYOND_MEDIAN_LIMIT
    )
    return max(DEFAULT_SPAN, float(np.ceil(needed)))


def solve_on_grid(
    ensembles: Sequence[Ensemble], grid: Grid, levels: Levels, *, with_expected: bool = True
) -> Solution:
    """Run the construction for the data of a grid. Far from the null, p0 is asymptotic."""
    gaussian_at_null = GaussianEnsemble(0.0, np.ones(1), np.asarray, np.inf).at(np.zeros(1))
    return solve(
        ensembles,
        grid.observed_curve(),
        grid.observed.best_fit,
        levels,
        grid.poi_max,
        at_null=None if grid.starts_at_null else gaussian_at_null,
        with_expected=with_expected,
    )
