"""Test whether a model's sampler draws from its likelihood, as the weights of toys require.

Toys are thrown at two points. If sampler and likelihood agree, the odds that a toy came from the
second point are its likelihood ratio times the ratio of the numbers of toys. This needs no fit,
and no normalisation that depends on the data alone.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit, log_expit

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.protocol import Model, PoiRange, poi_index

_SEED = 1809_02024
_FALSE_ALARM_RATE = 1e-6
# Toys at each point: a first look, and a closer one if its pull is above _SUSPICIOUS.
_TOYS = (1500, 12000)
_SUSPICIOUS = 2.0
_PILOT_TOYS = 32
_STEP_PROBES = 40
# The mean size of the log ratio that is sought: that of points 1 to 2σ apart.
_SEPARATION = (0.9, 2.0)
# Log ratios count up to this size as regressors, which keeps every term of a sum small.
_LARGEST_REGRESSOR = 4.0
_DEGREE = 2


def calibration_pull(log_ratio: Floats, from_second: Flags) -> float:
    """Return the largest |z| of tests that toys from two points follow their likelihood ratio.

    Args:
        log_ratio: ln L(second point) - ln L(first point) of each toy. It may be infinite.
        from_second: Whether each toy was thrown at the second point. The counts may differ.

    The pulls come from tail bounds and not from a normal approximation, so that for a correct
    sampler P(pull > z) is below 7 exp(-z²/2) with few toys or distant points too. The pull is
    infinite if a toy is impossible where it was thrown, or a ratio is NaN.
    """
    ratio, second = np.asarray(log_ratio, dtype=float), np.asarray(from_second, dtype=bool)
    if np.isnan(ratio).any():
        return math.inf
    if second.all() or not second.any():
        return 0.0
    log_odds = ratio + math.log(second.sum() / (~second).sum())
    # One toy that its own point could hardly have produced is evidence by itself.
    surprise = -log_expit(np.where(second, log_odds, -log_odds)).min() - math.log(len(ratio))
    pull = math.sqrt(2 * max(surprise, 0.0))

    finite = np.isfinite(ratio)
    probability = expit(log_odds[finite])
    residual, variance = second[finite] - probability, probability * expit(-log_odds[finite])
    if not variance.sum() > 0:
        return pull
    # The constant finds a wrong normalisation, the slope a wrong width, the square a wrong skew.
    regressor = np.clip(ratio[finite], -_LARGEST_REGRESSOR, _LARGEST_REGRESSOR)
    for term in _orthonormal_powers(regressor, variance):
        total = abs(float(residual @ term))
        # Bernstein's inequality, for a sum of variance 1.
        pull = max(pull, total / math.sqrt(1 + np.abs(term).max() * total / 3))
    return pull


def check_sampler(model: Model, point: Floats, poi_range: PoiRange) -> None:
    """Raise InputError if toys near ``point`` do not follow the likelihood.

    Each parameter that floats is moved by 1 to 2σ in turn. The toys have a seed of their own.
    """
    point = np.array(point, dtype=float)
    known = bool(model.traits.bounds)
    bounds = list(model.traits.bounds or [(-math.inf, math.inf)] * len(point))
    bounds[poi_index(model)] = poi_range
    comparisons = len(_TOYS) * 2 * len(point)
    limit = math.sqrt(2 * math.log((2 * _DEGREE + 3) * comparisons / _FALSE_ALARM_RATE))
    rng = np.random.default_rng(_SEED)
    pilot = model.sample(rng, point, _PILOT_TOYS)
    own = np.asarray(model.log_density(pilot, point[None]), dtype=float)[:, 0]
    if not np.isfinite(own).all():
        raise _mismatch(f"it draws data whose ln L is {own[~np.isfinite(own)][0]} at that point")

    def separation(other: Floats) -> float:
        ratio = np.asarray(model.log_density(pilot, other[None]), dtype=float)[:, 0] - own
        return float(np.mean(np.minimum(np.abs(ratio), 2 * _LARGEST_REGRESSOR)))

    def pull_towards(index: int, bound: float, trusted: bool) -> float | None:
        """None if the parameter cannot move that way, or makes no difference."""
        try:
            other = _step(separation, point, index, bound)
            return None if other is None else _pull(model, rng, point, other, limit)
        except Exception:
            # With no bounds to go by, the step may have left the region where the model works.
            if trusted:
                raise
            return None

    for index, (name, (low, high)) in enumerate(zip(model.parameters, bounds, strict=True)):
        roomier, other_way = sorted((high, low), key=lambda end: -abs(end - point[index]))
        trusted = known or name == model.poi
        with np.errstate(all="ignore"):
            pull = pull_towards(index, roomier, trusted)
            if name == model.poi:
                pull = max(pull or 0.0, pull_towards(index, other_way, trusted) or 0.0)
            elif pull is None or (pull > limit and not trusted):
                again = pull_towards(index, other_way, trusted)
                pull = pull if again is None else again
        if pull is not None and pull > limit:
            size = f"by {pull:.0f}σ" if math.isfinite(pull) else "and some are impossible or NaN"
            raise _mismatch(f"toys at two values of {name!r} defy their likelihood ratio {size}")


def _orthonormal_powers(x: Floats, weights: Floats) -> Iterator[Floats]:
    terms: list[Floats] = []
    for degree in range(_DEGREE + 1):
        term = x * terms[-1] if degree else np.ones_like(x)
        size = weights @ term**2
        for earlier in terms:
            term = term - earlier * (weights @ (term * earlier))
        # Discrete data may give too few distinct ratios for this degree.
        if not (norm := weights @ term**2) > 1e-12 * size:
            return
        terms.append(term / math.sqrt(norm))
        yield terms[-1]


def _step(
    separation: Callable[[Floats], float], point: Floats, index: int, bound: float
) -> Floats | None:
    """Move one parameter towards ``bound`` until the points are 1 to 2σ apart, or it is reached."""
    room = abs(bound - point[index])
    step = min(0.1 * abs(point[index]) or 1.0, room)
    too_small, too_large, best = 0.0, math.inf, None
    for probe in range(_STEP_PROBES if room else 0):
        other = point.copy()
        other[index] = (
            bound if step == room else point[index] + math.copysign(step, bound - point[index])
        )
        found = separation(other)
        if found <= _SEPARATION[1]:
            too_small, best = step, other if found > 0 else None
            if found >= _SEPARATION[0] or step == room:
                break
        else:
            too_large = step
        if too_large < 1.1 * too_small:
            break
        if too_small > 0 and too_large < math.inf:
            step = math.sqrt(too_small * too_large)
        else:
            step = min(step * (2.0 + probe**2) ** (1 if too_small else -1), room)
    return best


def _pull(
    model: Model, rng: np.random.Generator, first: Floats, second: Floats, limit: float
) -> float:
    points = np.array([first, second])
    batch = model.traits.batch_size
    for size in _TOYS:
        densities = np.vstack(
            [
                model.log_density(model.sample(rng, point, min(batch, size - done)), points)
                for point in points
                for done in range(0, size, batch)
            ]
        )
        pull = calibration_pull(densities[:, 1] - densities[:, 0], np.arange(2 * size) >= size)
        if not _SUSPICIOUS < pull <= limit:
            break
    return pull


def _mismatch(finding: str) -> InputError:
    return InputError(
        f"The sampler does not draw from the likelihood: {finding}. Likely causes: a constraint "
        "whose measured value is not fluctuated, a χ² cost on Poisson counts, a wrong errordef, "
        "width or normalisation, a parameter that the sampler ignores, or a full simulation. Make "
        "the two agree, or pass reweight=False to use plain toys at each point."
    )
