"""Steps of about one standard deviation along the POI, whatever its scale.

The distance between two parameter points is how well toys tell them apart (Bhattacharyya), in
units that are standard deviations for a Gaussian. It needs no bounds, no starting value and no
second derivative, and holds for few events too.
"""

from typing import NamedTuple

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Model

_TOYS = 48
_GOOD_STEP = (0.7, 1.4)
_LEAST_STEP, _LARGEST_JUMP = 0.1, 4.0
_MAX_TRIES = 60
# If a step this many times the way so far tells nothing apart, no larger one will.
_SATURATION = 1e4


class Mark(NamedTuple):
    s: float
    distance: float
    point: Floats


def step_from(problem: Problem, mark: Mark, guess: float) -> Mark | None:
    """Return the next mark in the direction of ``guess``; None at an end or a plateau."""
    low, high = problem.poi_range
    longest = _SATURATION * (mark.s - low) if mark.distance else np.inf
    size, short, long = abs(guess), 0.0, np.inf
    tried: list[Mark] = []
    for _ in range(_MAX_TRIES):
        # Two digits, so that the last bits of another machine's arithmetic change nothing.
        size = float(f"{size:.1e}")
        s = float(np.clip(mark.s + np.copysign(size, guess), low, high))
        if s == mark.s or size in (short, long) or short > longest:
            break
        try:
            point = problem.fit(s, mark.point)
            distance = _distance(problem.model, mark.point, point, upwards=guess > 0)
        except ComputationError:
            point, distance = mark.point, np.inf
        if distance <= _GOOD_STEP[1] and (distance >= _GOOD_STEP[0] or s in (low, high)):
            return Mark(s, mark.distance + max(distance, 1e-6), point)
        tried.append(Mark(s, distance, point))
        if distance < _GOOD_STEP[0]:
            short = size
        else:
            long = size = float(f"{abs(s - mark.s):.1e}")
        size *= float(np.clip(1 / max(distance, 1e-9), 0.02, 1e3 if mark.distance == 0 else 10))
        if not short < size < long:
            size = np.sqrt(short * long)
    return _best_compromise(mark, tried)


def _best_compromise(mark: Mark, tried: list[Mark]) -> Mark | None:
    """Step over a jump of the conditional fit, or most of the way to a plateau."""
    usable = [step for step in tried if _LEAST_STEP < step.distance < _LARGEST_JUMP]
    if not usable:
        return None
    furthest = max(step.distance for step in usable)
    nearly = [step for step in usable if step.distance > 0.6 * furthest]
    step = min(nearly, key=lambda step: abs(step.s - mark.s))
    return step._replace(distance=mark.distance + step.distance)


def _distance(model: Model, here: Floats, there: Floats, *, upwards: bool) -> float:
    points = np.array([here, there])
    log_ratio = _log_ratios(model, here, points)
    # Toys at a far too large signal could exhaust the memory, so look from here first.
    divergence = -np.median(log_ratio)
    if upwards and not divergence < 8:
        return float(np.sqrt(2 * divergence)) if divergence > 0 else np.inf
    log_ratio = np.r_[log_ratio, _log_ratios(model, there, points)]
    overlap = np.mean(1 / np.cosh(np.clip(log_ratio / 2, -300, 300)))
    if overlap > 0.99:
        return float(np.sqrt(np.mean(log_ratio**2)))
    return float(np.sqrt(-8 * np.log(overlap)))


def _log_ratios(model: Model, truth: Floats, points: Floats) -> Floats:
    rng, batch = np.random.default_rng(0), model.traits.batch_size
    sizes = [min(batch, _TOYS - done) for done in range(0, _TOYS, batch)]
    density = np.vstack([model.log_density(model.sample(rng, truth, n), points) for n in sizes])
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(
            density[:, 1] - density[:, 0], nan=-np.inf, neginf=-np.inf, posinf=np.inf
        )
