"""As few knots as give every curve R'(s) to a stated accuracy, found with pilot toys."""

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Profiles
from pyhf_mfc.toys.curves import KnotCurves
from pyhf_mfc.toys.ruler import Mark

# The error allowed in sqrt(R), half way between knots, for the data and nine toys in ten.
_TOLERANCE = 0.005
_PILOT_TOYS_PER_MARK = 6
# Beyond this R, a toy has no weight at s and cannot be on an envelope of up to 6σ.
_RELEVANT_RATIO = 36.0
# In standard deviations. A kink, where a fit changes minimum, is not chased any closer.
_FIRST_SPACING, _LEAST_SPACING = 3.0, 0.4
_MAX_ROUNDS = 14


def choose_knots(problem: Problem, marks: list[Mark]) -> Floats:
    places, distances = np.array([mark[:2] for mark in marks]).T
    count = int(np.ceil((distances[-1] - distances[0]) / _FIRST_SPACING))
    knots = places[np.unique(np.linspace(0, len(marks) - 1, count + 1).round().astype(int))]

    rng, model = np.random.default_rng(0), problem.model
    per_mark = min(_PILOT_TOYS_PER_MARK, model.traits.batch_size)
    pilots = [toy for mark in marks for toy in model.sample(rng, mark.point, per_mark)]
    unchecked = np.ones(len(knots) - 1, dtype=bool)
    for _ in range(_MAX_ROUNDS):
        left, right = knots[:-1][unchecked], knots[1:][unchecked]
        ends = np.interp([left, right], places, distances)
        middles = np.interp(ends.mean(axis=0), distances, places)
        s = np.union1d(knots, middles)
        fits = model.profile([problem.data, *pilots], s, problem.poi_range)
        if fits.failed[1:].mean() > 0.3:
            raise ComputationError(
                f"The fits of {fits.failed[1:].sum()} of {len(pilots)} trial toys did not "
                "converge. Look for parameters that toys leave unconstrained, and bound them."
            )
        # With little background the curves bend ever more sharply towards the null.
        above_null = np.array([left, right]) - problem.null
        sharp = (above_null[1] > 1.5 * above_null[0]) & (ends[1] - distances[0] > 1e-3)
        # So they do at the top, if a negative signal uses up a rate there.
        sharp |= (knots[-1] - left > 1.5 * (knots[-1] - right)) & (distances[-1] - ends[0] > 0.02)
        divisible = sharp | (ends[1] - ends[0] > 2 * _LEAST_SPACING)
        added = middles[divisible & _too_coarse(fits, s, np.isin(s, knots))]
        if not len(added):
            break
        knots = np.union1d(knots, added)
        unchecked = np.isin(knots[:-1], added) | np.isin(knots[1:], added)
    return np.asarray(knots)


def _too_coarse(fits: Profiles, s: Floats, is_knot: Flags) -> Flags:
    """Compare the curves through the knots with the fits between them. Row 0 is the data."""
    curves = KnotCurves.from_fits(
        s[is_knot], fits.ratio[:, is_knot], fits.slope[:, is_knot], fits.best_fit
    )
    fitted = fits.ratio[:, ~is_knot].clip(0, 1e4)
    error = np.abs(np.abs(curves(s[~is_knot])).T - fitted) / (2 * np.sqrt(np.maximum(fitted, 1)))
    # Further out the tolerance grows, as the tails' probabilities matter in proportion only.
    error /= np.maximum(np.sqrt(fitted) / 2, 1)
    relevant = (fitted < _RELEVANT_RATIO) & ~fits.failed[:, None]
    bad = relevant & (error > _TOLERANCE)
    return np.asarray(bad[0] | (bad[1:].sum(axis=0) > 0.1 * relevant[1:].sum(axis=0)))
