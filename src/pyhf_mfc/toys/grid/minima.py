"""Finding the second minima that the toys of a model have in common, before its grid is built.

A published likelihood can have a lower minimum far from the obvious one, above all at large
signals: for instance where systematics turn a small sample negative, so that it cancels the signal.
A single fit finds such a minimum only by luck. Thorough fits of a few trial toys find it reliably,
and all later fits, of the data and of toys, then start from there too.
"""

from dataclasses import replace

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.progress import report
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.toys.grid.build import DEFAULT_SPAN, fits_along_poi
from pyhf_mfc.toys.grid.steps import evenly_spaced

# This many trial toys are thrown at each of this many signals, from the null to the grid's end.
# Second minima show at knots a few σ from a toy's own signal, where parameters are pulled far.
_TRIAL_TOYS, _TRIAL_SIGNALS = 6, 4
# They are fitted at this many knots: close enough for each fit to start from the last.
_TRIAL_KNOTS = 6
# The fit at the null decides a discovery, so it gets a search of its own, with this many times the
# trial toys, from signals of 1σ, 2σ and 3σ. Without it, 1 % more of atlas_3l_erjr's toys with a 3σ
# signal miss their minimum at the null.
_REPEATS_AT_NULL, _EXCESSES = 3, slice(1, 4)
# A new minimum can let the data accept larger signals, at which there may be further ones. So the
# search is repeated, this many times at most, if the grid would now end this much further out. On
# ATLAS's stau likelihood, that cuts the toys that miss a minimum at R < 30 from 23 % to 5 %.
_MOST_SEARCHES, _LONGER_GRID = 3, 1.5


def with_learnt_minima(problem: Problem) -> Problem:
    """Return the problem with a model that knows its second minima, if it can learn any.

    They follow from the model and the data alone, so a resumed run finds the same ones.
    """
    searched_up_to, near_null = 0.0, None
    for _ in range(_MOST_SEARCHES):
        model = problem.model
        if not model.may_have_second_minima:
            break
        try:
            path = fits_along_poi(problem, DEFAULT_SPAN)
        except ComputationError:
            break  # Building the grid will fail in the same way, and say why.
        if near_null is None and len(path) > 1 and path[0, poi_index(model)] == problem.null:
            near_null = path[_EXCESSES]
        signals = path[:, poi_index(model)]
        if not signals[-1] - signals[0] > _LONGER_GRID * searched_up_to:
            break
        searched_up_to = signals[-1] - signals[0]
        report("looking for second minima")
        trials = trial_toys(model, evenly_spaced(path, _TRIAL_SIGNALS))
        learnt = model.learn_minima(trials, evenly_spaced(signals, _TRIAL_KNOTS), problem.poi_range)
        if learnt is model:
            break
        problem = replace(problem, model=learnt)
    if near_null is None:
        return problem
    model = problem.model
    trials = trial_toys(model, np.repeat(near_null, _REPEATS_AT_NULL, axis=0))
    knots = np.array([problem.null, near_null[0, poi_index(model)]])
    learnt = model.learn_minima(trials, knots, problem.poi_range)
    return problem if learnt is model else replace(problem, model=learnt)


def trial_toys(model: BaseModel, points: Floats) -> list[object]:
    """A few toys from each of the points, the same ones every time."""
    rng = np.random.default_rng(0)
    return [toy for point in points for toy in model.sample(rng, point.copy(), _TRIAL_TOYS)]
