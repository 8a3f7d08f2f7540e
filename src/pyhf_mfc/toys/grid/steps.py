"""Steps of about one standard deviation along the POI, whatever its unit.

The distance between two parameter points says how well toys tell them apart. It is the
Bhattacharyya distance, scaled so that for a Gaussian it counts standard deviations. Unlike the
error of a fit it needs no starting value and no second derivative, and it holds for few events too.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.search import StepSearch
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import batch_sizes, poi_index
from pyhf_mfc.toys.grid import NO_DISTANCE

# These toys at each point measure a distance to some 15 %, and a step need not be any more exact.
_TOYS = 48
_SHORTEST_GOOD_STEP, _LONGEST_GOOD_STEP = 0.7, 1.4
# If there is no good step, as where the fit jumps to another minimum, one in this range will do.
_SHORTEST_STEP, _LONGEST_STEP = 0.1, 4.0
# Among those, a step goes nearly as far as the longest if it goes this fraction of the way.
_NEARLY_AS_FAR = 0.6
# Enough tries to find the scale of a POI that is off by 1e±30, with as many to spare.
_MAX_TRIES = 60
# Limits on how much one try rescales the step. The first step may have to cross many decades.
_MOST_SHRINKING, _MOST_GROWTH, _MOST_FIRST_GROWTH = 0.02, 10.0, 1e3
# If a step of this many times the signal so far cannot be told from it, no larger step can. That
# happens when a nuisance parameter can scale the signal away.
_SATURATION = 1e4
# Beyond this many σ, the significance is taken to saturate if a step of 1σ doubles the signal. A
# nuisance parameter, such as the signal's MC error, then makes up for most of any increase.
SATURATES_FROM = 3.0
# A median log likelihood ratio of this size is a distance of 4σ, which is plainly too far.
_FAR_APART = 8.0
# Above this overlap its logarithm is mostly noise, and the spread of the log ratio serves better.
_NEARLY_SAME = 0.99
# Distances must rise strictly, to be interpolated, so no step counts for less than this.
_LEAST_DISTANCE = 1e-6
# If the nuisance parameters make up for a signal that would change ln L by this much, they
# are taken to do so for any signal. Not far beyond it, rounding would begin to fake a distance.
_ANY_SIGNAL = 1e11
# The grid then ends at a signal that would change ln L by this much, which is 10σ. It is looked for
# among the powers of ten in this range.
_PLAIN_SIGNAL, _DECADES = 50.0, range(-30, 31)
# Over half of a true step, ln L changes by about 0.1 even around the best fit.
_SAME_LIKELIHOOD = 0.01


class ConditionalFit(NamedTuple):
    """The fit to the data with the POI fixed."""

    s: float
    distance: float
    """In standard deviations, summed over the steps that led here."""
    point: Floats
    """The values of all parameters."""


def next_fit_along_poi(
    problem: Problem, start: ConditionalFit, guess: float
) -> ConditionalFit | None:
    """Return the fit about 1σ from ``start``. ``guess`` is a first step, and gives the direction.

    Return None at an end of the POI's range, and where no other signal differs from this one.
    """
    low, high = problem.poi_range
    saturated_beyond = _SATURATION * (start.s - low) if start.distance else np.inf
    most_growth = _MOST_GROWTH if start.distance else _MOST_FIRST_GROWTH
    search = StepSearch(abs(guess))
    tried: list[ConditionalFit] = []
    for _ in range(_MAX_TRIES):
        search.step = _two_digits(search.step)
        s = float(np.clip(start.s + np.copysign(search.step, guess), low, high))
        is_repeat = s == start.s or search.step in (search.too_small, search.too_large)
        if is_repeat or search.too_small > saturated_beyond:
            break
        try:
            point = problem.fit(s, start.point)
            distance = distance_between(problem.model, start.point, point, upwards=guess > 0)
            if distance >= _SHORTEST_GOOD_STEP and _is_twin_minimum(problem, start, s, point):
                distance = 0.0
        except ComputationError:
            point, distance = start.point, np.inf
        is_short = distance < _SHORTEST_GOOD_STEP
        if distance <= _LONGEST_GOOD_STEP and (not is_short or s in (low, high)):
            return ConditionalFit(s, start.distance + max(distance, _LEAST_DISTANCE), point)
        tried.append(ConditionalFit(s, start.distance + distance, point))
        is_first = not start.distance
        if is_first and is_short and _effect_of_poi(problem, start.point, point) > _ANY_SIGNAL:
            break
        if not is_short:
            # The end of the range may have cut the step short.
            search.step = _two_digits(abs(s - start.s))
        factor = float(np.clip(1 / max(distance, 1e-9), _MOST_SHRINKING, most_growth))
        search.rescale(factor, is_estimate=True)
    return _best_compromise(start, tried)


def _is_twin_minimum(problem: Problem, start: ConditionalFit, s: float, point: Floats) -> bool:
    """Whether ``point`` differs from ``start`` only by lying in another, equally good minimum.

    A systematic that removes the signal at both α = 1 and α = -1 has two. Changing between them
    looks like a step of 2σ, and the walk would go on to signals that no fit can handle.
    """

    def is_as_likely(other: Floats) -> bool:
        first, second = problem.model.log_density([problem.data], np.array([start.point, other]))[0]
        return bool(np.isfinite(first) and abs(first - second) < _SAME_LIKELIHOOD)

    return (
        is_as_likely(point)
        and _effect_of_poi(problem, problem.fit(problem.null), point) > _PLAIN_SIGNAL
        # The two might also lie on either side of the best fit.
        and is_as_likely(problem.fit((start.s + s) / 2, start.point))
    )


def mimicked_signal(problem: Problem, null: ConditionalFit) -> ConditionalFit | None:
    """Return the fit at a signal that would be plain to see, did a background not mimic it.

    Return None if there is no such signal, as for a likelihood that does not depend on the POI.
    """
    _, high = problem.poi_range
    for s in np.unique([min(null.s + 10.0**decade, high) for decade in _DECADES]):
        with suppress(ComputationError):
            point = problem.fit(s, null.point)
            if distance_between(problem.model, null.point, point, upwards=True) > NO_DISTANCE:
                return None
            if _effect_of_poi(problem, null.point, point) > _PLAIN_SIGNAL:
                return ConditionalFit(float(s), _LEAST_DISTANCE, point)
    return None


def _effect_of_poi(problem: Problem, here: Floats, there: Floats) -> float:
    """How much the data's ln L changes if two fits exchange their POI and nothing else.

    A new point may have a negative rate, so the largest finite change counts.
    """
    model, index = problem.model, poi_index(problem.model)
    fits, signals = [here, there], [there[index], here[index]]
    if model.traits.defined_below_null:
        # A large negative signal shows its size only in a step backwards.
        fits, signals = [*fits, here], [*signals, 2 * here[index] - there[index]]
    points = np.array(fits * 2)
    points[len(fits) :, index] = signals
    with np.errstate(all="ignore"):
        before, after = model.log_density([problem.data], points)[0].reshape(2, -1)
        change = np.abs(after - before)
    return float(change[np.isfinite(change)].max(initial=0.0))


def _two_digits(step: float) -> float:
    """Round, so that the last bits of another machine's arithmetic do not change the grid."""
    return float(f"{step:.1e}")


def _best_compromise(start: ConditionalFit, tried: list[ConditionalFit]) -> ConditionalFit | None:
    """Of the usable steps, take the smallest in s that goes nearly as far as any.

    This crosses a jump of the conditional fit, or goes most of the way to where the distance
    saturates.
    """
    usable = [it for it in tried if _SHORTEST_STEP < it.distance - start.distance < _LONGEST_STEP]
    if not usable:
        # The fit may jump to a minimum that is further away than toys can measure.
        across = [it for it in tried if _LONGEST_STEP <= it.distance - start.distance < np.inf]
        nearest = min(across, key=lambda it: abs(it.s - start.s), default=None)
        return nearest and nearest._replace(distance=start.distance + _LONGEST_STEP)
    enough = _NEARLY_AS_FAR * (max(it.distance for it in usable) - start.distance)
    far_enough = [it for it in usable if it.distance - start.distance > enough]
    return min(far_enough, key=lambda it: abs(it.s - start.s))


def distance_between(model: BaseModel, here: Floats, there: Floats, *, upwards: bool) -> float:
    """How many standard deviations apart two parameter points are."""
    points = np.array([here, there])
    log_ratio = _log_ratios(model, here, points)
    # Toys at a far too large signal could exhaust the memory, so those from here are asked first.
    divergence = -np.median(log_ratio)
    if upwards and not divergence < _FAR_APART:
        return float(np.sqrt(2 * divergence)) if divergence > 0 else np.inf
    log_ratio = np.r_[log_ratio, _log_ratios(model, there, points)]
    # The overlap is the integral of sqrt(p q). For Gaussians d apart it is exp(-d²/8).
    overlap = np.mean(1 / np.cosh(np.clip(log_ratio / 2, -300, 300)))
    if overlap > _NEARLY_SAME:
        return float(np.sqrt(np.mean(log_ratio**2)))
    return float(np.sqrt(-8 * np.log(overlap)))


def _log_ratios(model: BaseModel, truth: Floats, points: Floats) -> Floats:
    """ln L(second point) - ln L(first point), for toys thrown at ``truth``."""
    rng, sizes = np.random.default_rng(0), batch_sizes(_TOYS, model.traits.batch_size)
    density = np.vstack([model.log_density(model.sample(rng, truth, n), points) for n in sizes])
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(
            density[:, 1] - density[:, 0], nan=-np.inf, neginf=-np.inf, posinf=np.inf
        )


def signals_and_distances(fits: list[ConditionalFit]) -> tuple[Floats, Floats]:
    """The two columns between which a distance is converted to a signal, and back."""
    return np.array([fit.s for fit in fits]), np.array([fit.distance for fit in fits])


def evenly_spaced(rows: Floats, count: int) -> Floats:
    """Up to ``count`` of the rows, evenly spaced from the first to the last."""
    return rows.take(np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int)), axis=0)
