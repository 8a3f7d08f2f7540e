"""Quasi-Newton descents to a local minimum within bounds, for many data sets side by side."""

from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.models.fitting.batched.curvature import Curvature, towards_room
from pyhf_mfc.models.fitting.batched.objective import Objective

# Most descents take three to five evaluations. One that takes this many needs a better curvature.
_MOST_EVALUATIONS = 25
# The last step is kept unless the cost rises by more than this fraction of the tolerance.
_ROUNDING = 1e-6


class Descents(NamedTuple):
    """Where the descents ended, with a row for each."""

    points: Floats
    values: Floats
    converged: Flags
    covariances: Floats
    """The rows of the inverse Hessian that were asked for, with zeros where a bound holds."""


def descend(
    objective: Objective,
    rows: Integers,
    starts: Floats,
    free: Integers,
    bounds: tuple[Floats, Floats],
    curvature: Curvature,
    tolerance: float,
    watched: Integers,
) -> Descents:
    """Descend until less than ``tolerance`` is to gain.

    ``bounds`` are each row's, for ``free``. The covariances of the free parameters at the places
    ``watched`` are returned.
    """
    # Importing numba takes a second, which a script that fits nothing need not wait for.
    from pyhf_mfc.models.fitting.batched.bfgs import FIRST_RADIUS, MARGIN, State, advance

    # Arrays of one memory layout need only one compilation.
    lower, upper, scales = map(np.ascontiguousarray, (*bounds, curvature.scales))
    (count, size), margins = scales.shape, np.minimum(MARGIN * scales, (upper - lower) / 4)
    trials = starts.copy()
    trials[:, free] = trials[:, free].clip(lower + margins, upper - margins)
    state = State(
        *(lower, upper, margins, scales),
        source=curvature.source,
        diagonals=np.ascontiguousarray(curvature.diagonals),
        factors=np.ascontiguousarray(curvature.factors),
        # Memory that stays untouched costs nothing, and few descents get far.
        updates=np.empty((2 * _MOST_EVALUATIONS, count, size)),
        weights=np.empty((2 * _MOST_EVALUATIONS, count)),
        n_updates=np.zeros(count, dtype=np.int64),
        watched=watched,
        covariances=np.zeros((count, len(watched), size)),
        points=trials.copy(),
        values=np.full(count, np.inf),
        gradients=np.zeros(scales.shape),
        trials=trials,
        steps=np.zeros(scales.shape),
        fractions=np.ones(count),
        radii=np.full(count, FIRST_RADIUS),
        is_running=np.ones(count, dtype=bool),
        converged=np.zeros(count, dtype=bool),
        held_terms=np.empty((size, size)),
        held_variances=np.empty(size),
        scratch=np.empty((6, size)),
        is_held=np.empty(size, dtype=bool),
    )
    for _ in range(_MOST_EVALUATIONS):
        if not len(active := state.is_running.nonzero()[0]):
            break
        here = trials[active]
        signed = scales[active] * towards_room(here[:, free], lower[active], upper[active])
        values, gradients = objective.gradients(rows[active], here, free, signed)
        advance(state, free, active, values.copy(), gradients.copy(), tolerance)

    if not objective.is_automatic:
        # A user's gradient may be wrong for a few toys only, as iminuit's is without events.
        signed = scales * towards_room(state.points[:, free], lower, upper)
        known = state.values, state.gradients
        state.converged[objective.check_gradient(rows, state.points, free, signed, known)] = False
    done = state.converged.nonzero()[0]
    values = objective.values(rows[done], trials[done])
    is_lower = values <= state.values[done] + _ROUNDING * tolerance
    done = done[is_lower]
    state.points[done], state.values[done] = trials[done], values[is_lower]
    return Descents(state.points, state.values, state.converged, state.covariances)
