"""Choosing the knots. Each one costs a fit for every toy, so there are as few as will do.

Starting from a coarse set, the data and some trial toys are fitted half way between the knots.
Wherever the interpolated curves miss those fits, a knot is added.
"""

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Profiles
from pyhf_mfc.toys.grid.curves import IMPOSSIBLE_RATIO, KnotCurves
from pyhf_mfc.toys.grid.steps import (
    SATURATES_FROM,
    ConditionalFit,
    evenly_spaced,
    signals_and_distances,
)

# The error allowed in sqrt(R). It moves a limit by 0.3 %, well below the Monte Carlo error.
_TOLERANCE = 0.005
# The data must meet the tolerance, and so must half of the toys. The others need not. A curve has a
# kink where its fit changes to another minimum, and these lie at different s for each toy, so their
# errors average out. All but this fraction of toys must meet this wider tolerance.
_FRACTION_OF_ROUGH_TOYS, _WIDER_TOLERANCE = 0.2, 0.025
_TRIAL_TOYS_PER_SIGMA = 6
# The asymptotic formulae need the curve of the data and a smooth mean, for which one toy in this
# many will do.
_FIRST_LOOK_STRIDE = 12
# Beyond this R, a toy has no weight at s. Under a threshold above 6σ the envelope is then less
# exact next to the null; but the coverage holds for any envelope.
_RELEVANT_RATIO = 36.0
# In standard deviations. No spacing resolves the kink where a fit changes its minimum, so the
# division must stop somewhere.
_FIRST_SPACING, _LEAST_SPACING = 3.0, 0.4
# Where a rate nears zero, R goes like a logarithm and bends ever more sharply. That happens at the
# null if there is little background, and at the top of the grid if a negative signal uses up a
# rate. There the knots may crowd in a geometric series, with at least this ratio.
_LOGARITHMIC_SPACING = 1.5
# The series ends at these distances in σ. The null matters more, as the discovery test is there.
_CLOSEST_TO_NULL, _CLOSEST_TO_TOP = 1e-3, 0.02
# Where the significance may saturate, a gap whose ends differ by this factor in the signal is
# divided at their geometric mean.
_SATURATED_RATIO = 3.0
# Few toys count there, and the belt's edge has a Monte Carlo error of some 0.05 in sqrt(R). So the
# tolerances are this much wider, which spares the most costly fits.
_LEEWAY_IF_SATURATED = 4.0
# A gap is tested between these fractions of its width.
_CENTRAL_PART = (0.2, 0.8)
# Each round halves the gaps, and this many take the first spacing below the closest distance.
_MAX_ROUNDS = 14
# Trial toys are too few to hold them to the limit on failed toys; this only stops a hopeless run.
_MOST_FAILED_TRIALS = 0.3


def choose_knots(problem: Problem, path: list[ConditionalFit]) -> Floats:
    """Return the knots from the first to the last of ``path``, which is fits about 1σ apart."""
    signals, distances = signals_and_distances(path)
    count = int(np.ceil((distances[-1] - distances[0]) / _FIRST_SPACING))
    knots = evenly_spaced(signals, count + 1)

    rng, model = np.random.default_rng(0), problem.model
    size = min(_TRIAL_TOYS_PER_SIGMA, model.traits.batch_size)
    trials = [toy for fit in path for toy in model.sample(rng, fit.point, size)]
    if problem.is_first_look:
        trials = trials[::_FIRST_LOOK_STRIDE]
    unchecked = np.ones(len(knots) - 1, dtype=bool)
    for _ in range(_MAX_ROUNDS):
        left, right = knots[:-1][unchecked], knots[1:][unchecked]
        start, end = np.interp([left, right], signals, distances)
        above, below = right - problem.null, left - problem.null
        middles = np.interp((start + end) / 2, distances, signals)
        # Most of a gap's distance can lie in one jump of the fit. A test there would say nothing
        # about the rest.
        middles = middles.clip(*(left + fraction * (right - left) for fraction in _CENTRAL_PART))
        # Where the significance saturates, R rises with ln s.
        is_saturated = (end > SATURATES_FROM) & (below > 0) & (above > _SATURATED_RATIO * below)
        middles = np.where(is_saturated, problem.null + np.sqrt(above * below), middles)
        s = np.union1d(knots, middles)
        fits = model.profile([problem.data, *trials], s, problem.poi_range)
        if fits.failed[1:].mean() > _MOST_FAILED_TRIALS:
            raise ComputationError(
                f"The fits of {fits.failed[1:].sum()} of {len(trials)} trial toys did not "
                "converge. Look for parameters that toys leave unconstrained, and bound them."
            )
        near_null = above > _LOGARITHMIC_SPACING * below
        near_null &= end - distances[0] > _CLOSEST_TO_NULL
        near_top = knots[-1] - left > _LOGARITHMIC_SPACING * (knots[-1] - right)
        near_top &= (distances[-1] - start > _CLOSEST_TO_TOP) & _steepens_at_top(fits)
        divisible = near_null | near_top | (end - start > 2 * _LEAST_SPACING)
        # The significance also saturates if twice the signal is less than 1σ further.
        is_flat = (start > SATURATES_FROM) & (above > 2 ** (end - start) * below)
        leeway = np.where(is_saturated | is_flat, _LEEWAY_IF_SATURATED, 1.0)
        added = middles[divisible & _too_coarse(fits, s, np.isin(s, knots), leeway)]
        if not len(added):
            break
        knots = np.union1d(knots, added)
        unchecked = np.isin(knots[:-1], added) | np.isin(knots[1:], added)
    return np.asarray(knots)


def _steepens_at_top(fits: Profiles) -> bool:
    """Whether R bends upwards at the end of the grid, for the data or the typical trial toy."""
    steeper = (fits.slope[:, -1] > fits.slope[:, -2]) | ~np.isfinite(fits.ratio[:, -1])
    return bool(steeper[0] or steeper.mean() > 0.5)


def _too_coarse(fits: Profiles, s: Floats, is_knot: Flags, leeway: Floats) -> Flags:
    """For each s that is no knot, whether the curves through the knots miss the fits there.

    The first row of ``fits`` is the data, and the others are the trial toys. ``leeway`` multiplies
    the tolerances.
    """
    curves = KnotCurves.from_fits(
        s[is_knot], fits.ratio[:, is_knot], fits.slope[:, is_knot], fits.best_fit
    )
    fitted = fits.ratio[:, ~is_knot].clip(0, IMPOSSIBLE_RATIO)
    error = np.abs(np.abs(curves(s[~is_knot])).T - fitted) / (2 * np.sqrt(np.maximum(fitted, 1)))
    # Beyond 2σ the tolerance is relative: outcomes that far out matter little to a limit.
    error /= np.maximum(np.sqrt(fitted) / 2, 1) * leeway
    relevant = (fitted < _RELEVANT_RATIO) & ~fits.failed[:, None]
    rough = relevant & (error > _TOLERANCE)
    very_rough, count = relevant & (error > _WIDER_TOLERANCE), relevant[1:].sum(axis=0)
    return np.asarray(
        rough[0]
        | (rough[1:].sum(axis=0) > count / 2)
        | (very_rough[1:].sum(axis=0) > _FRACTION_OF_ROUGH_TOYS * count)
    )
