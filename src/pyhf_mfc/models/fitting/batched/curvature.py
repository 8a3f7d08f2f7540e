"""Measuring the scales and the second derivatives, which a batch of toys can share.

Of hundreds of parameters, most are usually fixed by a constraint of their own, and hardly
correlated with any other. Only the *coupled* ones get a row of the Hessian, and the rest a diagonal
entry. A model with few parameters counts them all as coupled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.search import StepSearch
from pyhf_mfc.models.fitting.batched.objective import Objective, moved_one_by_one

# Starts are shifted by this many scales, so that none stays on a maximum, which has no gradient.
NUDGE = 0.02
# A scale may be extrapolated along a parabola from a change of the cost within this range.
_USABLE_CHANGE = (0.1, 10.0)
# With factors of up to a million, this many tries cross over a hundred powers of ten.
_MOST_SCALE_TRIES = 24
# The length of the differences that give a Hessian, in scales: of a gradient, and of the cost
_GRADIENT_DIFFERENCE, _COST_DIFFERENCE = 1e-4, 0.01
# Along a parabola the second derivative is 2 per scale squared. A cost that is straight, or does
# not depend on a parameter at all, is given this one.
_LEAST_CURVATURE = 0.01
# If all second derivatives lie in this range, the next fit does not measure its scales again.
_GOOD_CURVATURE = (0.05, 20.0)
# A data set whose curvature is over this many times the median is left out of the mean.
_OUTLIER = 10.0
# With a Hessian scaled to a unit diagonal, an eigenvalue below this marks a narrow valley. Second
# differences of the cost err by about as much, and so do the Hessians of other toys.
_NARROW = 0.01
# No eigenvalue is taken to be less than this, so that there is an inverse.
_FLATTEST = 1e-10
# With more free parameters than this, it pays to find out which of them are coupled.
MANY_PARAMETERS = 40
# That takes this many shifts of all parameters, with random signs. Two parameters have the same or
# opposite signs in all of them, and hide their correlation, once in 2,000 times.
_PROBES = 12
# A parameter is coupled if its correlations with all others add up, in quadrature, to more than
# this. Weaker ones cost a descent an update or two.
_COUPLING = 0.15


class Curvature(NamedTuple):
    """The shape of the cost in the free parameters. The first three have a row for each data set.

    An inverse Hessian is positive definite, and in units of the scales. It is diag(d) + FᵀF, where
    F has a row for each coupled parameter.
    """

    scales: Floats
    has_valley: Flags
    """Whether parameters are so correlated that a descent might stop far along their valley."""
    source: Integers
    """Which of the inverse Hessians is the data set's."""
    diagonals: Floats
    factors: Floats
    """Each inverse Hessian's d and F."""

    def take(self, rows: Integers) -> "Curvature":
        """Return that of some data sets."""
        own = self.scales[rows], self.has_valley[rows], self.source[rows]
        return Curvature(*own, self.diagonals, self.factors)


class CurvatureMeter:
    """Measures the curvature for one fit of a batch after another.

    ``typical_scales`` are those of all parameters in some toy, if they are known. With many
    parameters, they stand for the scales of those that are not coupled.
    """

    def __init__(self, objective: Objective, typical_scales: Floats | None) -> None:
        self._objective, self._typical_scales, self._count = objective, typical_scales, 0
        self._last_scales: dict[bytes, Floats] = {}
        """For each set of free parameters, the scales of the last fit."""
        self._are_scales_good = False

    def measure(
        self,
        rows: Integers,
        points: Floats,
        values: Floats,
        free: Integers,
        bounds: tuple[Floats, Floats],
        cells: tuple[Floats, Floats],
        count: int,
    ) -> Curvature:
        """Measure it on these data sets. If ``count`` is larger, that many get their mean.

        ``cells`` are the bounds or kinks on either side of each point's free parameters.
        """
        objective, is_shared = self._objective, count > len(rows)
        last, sides = self._last_scales.get(free.tobytes()), towards_room(points[:, free], *cells)
        is_new, coupled, diagonals = last is None, np.arange(len(free)), np.empty(sides.shape)

        def inside(scales: Floats) -> Floats:
            """A point may lie on a kink or a bound, where a gradient is not that of its cell."""
            moved = points.copy()
            moved[:, free] += NUDGE * sides * scales
            return moved

        if has_many := len(free) > MANY_PARAMETERS and self._typical_scales is not None:
            last = np.asarray(self._typical_scales)[free] if last is None else last
            coupled, diagonals = _find_coupled(objective, rows, inside(last), free, sides * last)
        scales = np.tile(np.ones(len(free)) if last is None else last, (len(rows), 1))
        if is_new or has_many or not (is_shared and self._are_scales_good):
            scales[:, coupled] = measure_scales(
                lambda index, trials: objective.values(rows[index], trials) - values[index],
                *(points, free[coupled], bounds, None if last is None else last[coupled]),
            )
            self._last_scales = {free.tobytes(): np.median(scales, axis=0)}
            if is_shared:
                scales[:] = self._last_scales[free.tobytes()]
        at, signed = inside(scales), sides * scales
        self._count += 1
        if self._count.bit_count() == 1 or is_new:
            objective.check_gradient(rows[:1], at[:1], free, signed[:1])
        hessians = _hessians(objective, rows, at, free, signed, coupled)
        diagonals[:, coupled] = hessians[:, np.arange(len(coupled)), coupled]
        is_on_edge = (points[:, free] == cells[0]) | (points[:, free] == cells[1])
        *inverses, has_valley = _inverted(hessians, diagonals, coupled, is_on_edge)
        if not is_shared:
            self._are_scales_good = False
            return Curvature(scales, has_valley, np.arange(count), *inverses)
        is_typical = _are_typical(hessians, diagonals)
        hessian, diagonal = (it[is_typical].mean(0, keepdims=True) for it in (hessians, diagonals))
        self._are_scales_good = bool(_is_good(diagonal).all())
        *inverse, _ = _inverted(hessian, diagonal, coupled, is_on_edge.any(axis=0, keepdims=True))
        first = np.zeros(count, dtype=np.int64)
        return Curvature(scales[first], np.full(count, has_valley.mean() > 1 / 2), first, *inverse)


def measure_scales(
    change_at: Callable[[Integers, Floats], Floats],
    points: Floats,
    free: Integers,
    bounds: tuple[Floats, Floats],
    guess: Floats | None = None,
) -> Floats:
    """For each point and free parameter, find a shift that changes the cost by about 1.

    ``change_at(index, trials)`` is the cost at each trial less that at ``points[index]``.
    """
    here, low, high = points[:, free], bounds[0][free], bounds[1][free]
    room = np.maximum(here - low, high - here)
    scales = np.minimum(np.where(here, 0.1 * np.abs(here), 1.0) if guess is None else guess, room)
    searches = {at: StepSearch(scales.item(at), room.item(at)) for at in np.ndindex(scales.shape)}
    least, most = _USABLE_CHANGE
    for attempt in range(_MOST_SCALE_TRIES):
        index, column = np.array(list(searches)).T
        x, shift = here[index, column], np.array([search.step for search in searches.values()])
        is_upwards = high[column] - x >= np.minimum(shift, x - low[column])
        trials = points[index]
        trials[np.arange(len(x)), free[column]] = np.clip(
            np.where(is_upwards, x + shift, x - shift), low[column], high[column]
        )
        changes = np.abs(change_at(index, trials)).tolist()
        for (at, search), change in zip(list(searches.items()), changes, strict=True):
            if least < change < most:
                scales[at] = searches.pop(at).step / math.sqrt(change)
            elif change <= least and search.step >= search.longest:
                scales[at] = searches.pop(at).longest
            else:
                # A parabola suggests the factor. The limit on it starts at 100 and grows to a
                # million, so that a first guess is not overshot and a very wrong one is fixed.
                limit = 10.0 ** min(attempt + 2, 6)
                factor = 1 / limit if math.isnan(change) else 1 / math.sqrt(change or 1e-300)
                search.rescale(min(max(factor, 1 / limit), limit))
        if not searches:
            break
    # For those that are left, the cost jumps or does not depend on the parameter.
    for at, search in searches.items():
        scales[at] = search.too_large if search.too_large < math.inf else scales[at]
    return np.asarray(scales)


def scales_by_curvature(
    objective: Objective,
    point: Floats,
    free: Integers,
    scales: Floats,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Correct the first data set's scales, which away from a minimum follow from the slope."""
    shifts = scales * towards_room(point[free], bounds[0][free], bounds[1][free])
    moved = moved_one_by_one(np.tile(point, (3, 1)), free, np.outer([0, 0.5, 1], shifts))
    costs = objective.values_of_each(moved.reshape(1, -1, len(point))).reshape(3, -1)
    curvatures = 4 * np.diff(costs, 2, axis=0)[0]
    return np.where(curvatures > _FLATTEST, scales * np.sqrt(2 / curvatures), scales)


def towards_room(here: Floats, low: Floats, high: Floats) -> Floats:
    """Return -1 where there is more room below, and otherwise 1."""
    return np.where(high - here < here - low, -1.0, 1.0)


def _is_good(diagonals: Floats) -> Flags:
    """Whether second derivatives show that their scales are about right."""
    return (_GOOD_CURVATURE[0] < diagonals) & (diagonals < _GOOD_CURVATURE[1])


def _find_coupled(
    objective: Objective, rows: Integers, points: Floats, free: Integers, scales: Floats
) -> tuple[Integers, Floats]:
    """Return where the coupled parameters stand in ``free``, and the diagonals of the Hessians.

    If all parameters move at once, the slope in an uncoupled one follows its own move alone.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(free)))
    moves = signs * np.abs(scales)[:, None]
    estimates = signs * _changes_of_slope(objective, rows, points, free, scales, moves)
    diagonals, is_finite = estimates.mean(axis=1), np.isfinite(estimates).all(axis=(1, 2))
    if not is_finite.any():
        return np.arange(len(free)), diagonals
    # The others add to the estimates' variance, each its correlation squared times both diagonals.
    diagonal = np.median(diagonals[is_finite], axis=0)
    variance = estimates[is_finite].var(axis=1, ddof=1).mean(axis=0)
    is_coupled = ~_is_good(diagonal) | (variance > _COUPLING**2 * 2 * diagonal)
    is_coupled[variance.argmax()] = True
    return np.flatnonzero(is_coupled), diagonals


def _changes_of_slope(
    objective: Objective,
    rows: Integers,
    points: Floats,
    free: Integers,
    scales: Floats,
    moves: Floats,
) -> Floats:
    """Multiply each data set's Hessian by some moves of a scale's length, which are its rows."""
    length = _GRADIENT_DIFFERENCE if objective.has_gradient else _COST_DIFFERENCE
    count = 1 + moves.shape[1]
    trials = points[:, None].repeat(count, axis=1)
    trials[:, 1:, free] += length * moves
    _, gradients = objective.gradients(
        rows.repeat(count), trials.reshape(-1, points.shape[1]), free, scales.repeat(count, axis=0)
    )
    gradients = gradients.reshape(len(rows), count, len(free))
    return np.asarray((gradients[:, 1:] - gradients[:, :1]) / length)


def _hessians(
    objective: Objective,
    rows: Integers,
    points: Floats,
    free: Integers,
    scales: Floats,
    coupled: Integers,
) -> Floats:
    """Return the Hessians' ``coupled`` rows. The scales' signs say which way there is room."""
    count, size = scales.shape
    if objective.has_gradient or len(coupled) < size:
        moves = (np.arange(size) == coupled[:, None]) * scales[:, None]
        changes = _changes_of_slope(objective, rows, points, free, scales, moves)
        return np.asarray(changes * np.sign(scales)[:, coupled, None])
    # A whole Hessian is symmetric, which spares half of the differences.
    shifts = _COST_DIFFERENCE * scales
    moved = moved_one_by_one(points, free, shifts)
    i, j = np.triu_indices(size)
    twice = moved[:, i]
    twice[:, np.arange(len(j)), free[j]] += shifts[:, j]
    trials = np.concatenate([points[:, None], moved, twice], axis=1)
    values = objective.values(rows.repeat(trials.shape[1]), trials.reshape(-1, points.shape[1]))
    level, once, both = np.split(values.reshape(count, -1), [1, size + 1], axis=1)
    hessians = np.empty((count, size, size))
    second = ((both - once[:, i]) - (once[:, j] - level)) * np.sign(scales[:, i] * scales[:, j])
    hessians[:, i, j] = hessians[:, j, i] = second / _COST_DIFFERENCE**2
    return hessians


def _are_typical(hessians: Floats, diagonals: Floats) -> Integers:
    """Return the Hessians that are finite and not far steeper than the rest; or else the first."""
    finite = np.flatnonzero(np.isfinite(hessians.sum(axis=(1, 2)) + diagonals.sum(axis=1)))
    if not len(finite):
        return np.zeros(1, dtype=np.int64)
    sizes = np.maximum(np.abs(diagonals[finite]), _LEAST_CURVATURE)
    excess = (sizes / np.median(sizes, axis=0)).max(axis=1)
    return np.asarray(finite[excess <= max(excess.min(), _OUTLIER)])


def _inverted(
    hessians: Floats, diagonals: Floats, coupled: Integers, is_on_edge: Flags
) -> tuple[Floats, Floats, Flags]:
    """Return d and F of positive definite inverses, and which Hessians have a narrow valley."""
    is_finite = np.isfinite(hessians.sum(axis=(1, 2)) + diagonals.sum(axis=1))
    hessians = np.where(is_finite[:, None, None], hessians, 0.0)
    sizes = np.where(is_finite[:, None], np.maximum(np.abs(diagonals), _LEAST_CURVATURE), 2.0)
    variances = 1 / sizes
    variances[:, coupled] = 0.0
    # The uncoupled parameters follow a move of a coupled one, and so take from its curvature.
    follows = -hessians * variances[:, None]
    identity, roots = np.eye(len(coupled)), np.sqrt(sizes[:, coupled])
    products, block = roots[:, :, None] * roots[:, None], hessians[:, :, coupled]
    scaled = np.where(identity, 1.0, (block + block.swapaxes(1, 2)) / (2 * products))
    if variances.any():
        scaled += np.einsum("nik,njk->nij", follows, hessians) / products
    curvatures, axes = np.linalg.eigh(scaled)
    # On a bound, the Hessian of a minimum can have a negative eigenvalue. The parameters there
    # are then taken to be uncorrelated, so that it does not distort the curvature of the others.
    is_cut = is_on_edge[:, coupled] & (curvatures[:, :1] < -_NARROW)
    if is_cut.any():
        curvatures, axes = np.linalg.eigh(
            np.where(is_cut[:, :, None] | is_cut[:, None], identity, scaled)
        )
    curvatures = np.maximum(np.abs(curvatures), _FLATTEST)
    factors = axes.swapaxes(1, 2) / np.sqrt(curvatures)[:, :, None] / roots[:, None]
    if variances.any():
        follows[:, np.arange(len(coupled)), coupled] = 1.0
        factors = np.einsum("nij,njk->nik", factors, follows)
    return variances, factors, curvatures.min(axis=1) < _NARROW
