"""Test whether a model's sampler draws from its likelihood, as the weights of toys require.

Toys are thrown at two points. If sampler and likelihood agree, the odds that a toy came from the
second point are its likelihood ratio times the ratio of the numbers of toys. This needs no fit,
and no normalisation that depends on the data alone.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.progress import report
from pyhf_mfc._util.search import StepSearch
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.protocol import PoiRange, batch_sizes, poi_index

# The check has a seed of its own, the paper's arXiv number, so it changes no toy of a result.
_SEED = 1809_02024
# The chance that a correct model is refused, over all the comparisons of one check.
_FALSE_ALARM_RATE = 1e-6
# The toys at each point, for a first look and for a closer one. The first keeps the check cheap
# for a correct model; the second, which follows a suspicious pull, finds a width that is 7 % off.
_TOYS = (1500, 12000)
_SUSPICIOUS_PULL = 2.0
# Of more free nuisance parameters than the first number, the second are tested one by one, and the
# rest together. Each test takes thousands of toys.
_MOST_TESTED, _TESTED_ALONE = 12, 4

# The second point is chosen with this many toys from the first. Their mean |log ratio| must lie
# in this range, as it does for points 1 to 2σ apart. Nearer points show a mismatch only faintly,
# and the toys of more distant ones hardly overlap.
_PILOT_TOYS = 32
_SEPARATION = (0.9, 2.0)
# The search for that point ends after this many tries, or when a step that is too large is within
# this factor of one that is too small, as at a jump of the likelihood.
_MOST_STEP_TRIES = 40
_NARROWEST_BRACKET = 1.1
# A joint move that shows nothing at this many times its length has no effect on the weights.
_FURTHEST_MOVE = 100.0

# The residuals are tested against polynomials of the log ratio, up to this degree. The log ratio
# is clipped to this size in them, so that no single toy dominates a sum.
_DEGREE = 2
_LARGEST_LOG_RATIO = 4.0


def calibration_pull(log_ratio: Floats, from_second: Flags) -> float:
    """Return the largest |z| of tests that toys from two points follow their likelihood ratio.

    Args:
        log_ratio: ln L(second point) - ln L(first point) of each toy. It may be infinite.
        from_second: Whether each toy was thrown at the second point. The counts may differ.

    The tests are one for the least likely toy, and a two-sided one for each of three polynomials.
    Each of these seven tails is below exp(-z²/2) by an inequality, not by a normal approximation.
    So a correct sampler has P(pull > z) < 7 exp(-z²/2) with few toys or distant points too. The
    pull is infinite if a toy is impossible where it was thrown, or a ratio is NaN.
    """
    ratio, second = np.asarray(log_ratio, dtype=float), np.asarray(from_second, dtype=bool)
    if np.isnan(ratio).any():
        return math.inf
    if second.all() or not second.any():
        return 0.0
    log_odds = ratio + math.log(second.sum() / (~second).sum())
    # One toy that its own point could hardly have produced is evidence by itself. Its chance is
    # multiplied by the number of toys, since any of them could have been that one.
    surprise = -log_expit(np.where(second, log_odds, -log_odds)).min() - math.log(len(ratio))
    pull = math.sqrt(2 * max(surprise, 0.0))

    # A toy's residual is whether it came from the second point, less the probability of that.
    finite = np.isfinite(ratio)
    probability = expit(log_odds[finite])
    residual, variance = second[finite] - probability, probability * expit(-log_odds[finite])
    if not variance.sum() > 0:
        return pull
    # The constant finds a wrong normalisation, the slope a wrong width, the square a wrong skew.
    clipped = np.clip(ratio[finite], -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)
    for term in _orthonormal_polynomials(clipped, variance):
        total = abs(float(residual @ term))
        # Bernstein's inequality, for a sum of variance 1.
        pull = max(pull, total / math.sqrt(1 + np.abs(term).max() * total / 3))
    return pull


def check_sampler(
    model: BaseModel, point: Floats, poi_range: PoiRange, at_null: tuple[Any, Floats] | None = None
) -> None:
    """Raise InputError if toys near ``point`` do not follow the likelihood.

    Each free parameter is moved by 1 to 2σ in turn, and the POI in both directions. ``at_null`` is
    the data and their fit without signal. With it, a model that has many parameters moves most of
    them together, as the fits do between there and ``point``. The weights depend on no other move.
    """
    point = np.array(point, dtype=float)
    has_bounds = bool(model.traits.bounds)
    bounds = list(model.traits.bounds or [(-math.inf, math.inf)] * len(point))
    bounds[poi_index(model)] = poi_range
    # The pull that a correct model passes at the false alarm rate, by calibration_pull's bound,
    # with two looks in two directions for each parameter.
    comparisons = len(_TOYS) * 2 * len(point)
    limit = math.sqrt(2 * math.log((2 * _DEGREE + 3) * comparisons / _FALSE_ALARM_RATE))
    rng = np.random.default_rng(_SEED)
    pilot = model.sample(rng, point, _PILOT_TOYS)
    own = np.asarray(model.log_density(pilot, point[None]), dtype=float)[:, 0]
    if not np.isfinite(own).all():
        finding = f"it draws data whose ln L is {own[~np.isfinite(own)][0]} at that point"
        raise _mismatch(model, point[poi_index(model)], finding)
    # The largest signal at which toys disagreed with the likelihood.
    failing_signal = -math.inf

    def separation(other: Floats) -> float:
        """Return the pilot toys' mean |log ratio|, in which an impossible toy counts as large."""
        ratio = np.asarray(model.log_density(pilot, other[None]), dtype=float)[:, 0] - own
        return float(np.mean(np.minimum(np.abs(ratio), 2 * _LARGEST_LOG_RATIO)))

    def pull_of(second_point: Callable[[], Floats | None], trusted: bool) -> float | None:
        """Return the pull, or None if there is no such move or it makes no difference.

        ``trusted`` says that the model is known to work wherever the move may lead.
        """
        nonlocal failing_signal
        try:
            with np.errstate(all="ignore"):
                if (other := second_point()) is None:
                    return None
                found = _pull(model, rng, point, other, limit)
        except Exception:
            # With no bounds to go by, the step may have left the region where the model works.
            if trusted:
                raise
            return None
        if found > limit:
            failing_signal = max(failing_signal, *np.array([point, other])[:, poi_index(model)])
        return found

    def refuse_if_large(pull: float | None, moved: str) -> None:
        if pull is not None and pull > limit:
            size = f"by {pull:.0f}σ" if math.isfinite(pull) else "and some are impossible or NaN"
            finding = f"toys at two values of {moved} defy their likelihood ratio {size}"
            raise _mismatch(model, failing_signal, finding)

    alone, together = _plan_moves(model, point, np.array(bounds), at_null)
    for number, index in enumerate(alone, 1):
        report(f"checking the sampler, parameter {number} of {len(alone)}")
        name, trusted = model.parameters[index], has_bounds or index == poi_index(model)
        low, high = bounds[index]
        roomier, other_way = (
            partial(_moved_alone, separation, point, index, end)
            for end in ((high, low) if high - point[index] >= point[index] - low else (low, high))
        )
        pull = pull_of(roomier, trusted)
        if name == model.poi:
            pull = max(pull or 0.0, pull_of(other_way, trusted) or 0.0)
        elif pull is None or (pull > limit and not trusted):
            # A large pull may only mean that the step crossed a bound that is not stated.
            again = pull_of(other_way, trusted)
            pull = pull if again is None else again
        refuse_if_large(pull, repr(name))
    if together.any():
        report("checking the sampler, the other parameters")

        def moved(step: float) -> Floats:
            return np.asarray((point + step * together).clip(*np.transpose(bounds)))

        pull = pull_of(partial(_second_point, separation, moved, 1.0, _FURTHEST_MOVE), has_bounds)
        refuse_if_large(pull, "many parameters at once (check_model tests each by itself)")


def _plan_moves(
    model: BaseModel, point: Floats, bounds: Floats, at_null: tuple[Any, Floats] | None
) -> tuple[list[int], Floats]:
    """Return the parameters that move by themselves, and the joint move of the others."""
    poi, free = poi_index(model), np.flatnonzero(bounds[:, 0] < bounds[:, 1])
    if at_null is None or len(nuisance := free[free != poi]) <= _MOST_TESTED:
        return free.tolist(), np.zeros(len(point))
    # Those matter most whose value without signal fits the data worst at this signal.
    data, fit = at_null
    reverted = np.tile(point, (len(nuisance), 1))
    reverted[np.arange(len(nuisance)), nuisance] = fit[nuisance]
    order = np.argsort(model.log_density([data], reverted)[0], kind="stable")
    alone, together = sorted([poi, *nuisance[order[:_TESTED_ALONE]].tolist()]), fit - point
    together[alone] = 0.0
    return alone, together


def _orthonormal_polynomials(x: Floats, weights: Floats) -> Iterator[Floats]:
    """Yield polynomials of x up to _DEGREE that are orthonormal under ``weights``."""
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


def _moved_alone(
    separation: Callable[[Floats], float], point: Floats, index: int, bound: float
) -> Floats | None:
    """Move one parameter towards ``bound``."""
    room = abs(bound - point[index])

    def moved(step: float) -> Floats:
        other, move = point.copy(), math.copysign(step, bound - point[index])
        other[index] = bound if step == room else point[index] + move
        return other

    return _second_point(separation, moved, min(0.1 * abs(point[index]) or 1.0, room), room)


def _second_point(
    separation: Callable[[Floats], float],
    moved: Callable[[float], Floats],
    step: float,
    room: float,
) -> Floats | None:
    """Change ``step`` until ``moved(step)`` is 1 to 2σ from the first point, or has no more room.

    Return None if no such move changes the likelihood.
    """
    least, most = _SEPARATION
    search, best = StepSearch(step, longest=room), None
    for attempt in range(_MOST_STEP_TRIES if room else 0):
        other, is_at_bound = moved(search.step), search.step == room
        found = separation(other)
        if found <= most:
            best = other if found > 0 else None
            if found >= least or is_at_bound:
                break
        # The factor starts small, as the first guess is often near, and grows to cross any scale.
        factor = 2.0 + attempt**2
        search.rescale(factor if found <= most else 1 / factor)
        if search.too_large < _NARROWEST_BRACKET * search.too_small:
            break
    return best


def _pull(
    model: BaseModel, rng: np.random.Generator, first: Floats, second: Floats, limit: float
) -> float:
    """Return the pull of toys at two points, from more toys if it is suspicious but not clear."""
    points = np.array([first, second])
    batch = model.traits.batch_size
    for size in _TOYS:
        densities = np.vstack(
            [
                model.log_density(model.sample(rng, point, count), points)
                for point in points
                for count in batch_sizes(size, batch)
            ]
        )
        pull = calibration_pull(densities[:, 1] - densities[:, 0], np.arange(2 * size) >= size)
        if not _SUSPICIOUS_PULL < pull <= limit:
            break
    return pull


def beyond_poi_limit(model: BaseModel, s: float) -> str:
    """Return the opening of an error about toys at ``s``, if that is above the POI's stated limit.

    A fraction's likelihood and sampler agree only up to 1, and neither is at fault beyond it.
    """
    if not s > (limit := model.traits.poi_bounds[1]):
        return ""
    return (
        f"The model fails at {model.poi} = {s:g}, as the stated limit of {limit:g} on the POI does "
        f"not restrict fits and toys. If that limit is physical, pass poi_max={limit:g}. If it is "
        "not, this is the fault: "
    )


def _mismatch(model: BaseModel, s: float, finding: str) -> InputError:
    """Return the error for a sampler that fails the check up to ``s``, with the usual causes."""
    return InputError(
        f"{beyond_poi_limit(model, s)}The sampler does not draw from the likelihood: {finding}. "
        "Likely causes: a constraint whose measured value is not fluctuated, a wrong errordef, "
        "width or normalisation, a parameter that the sampler ignores, a full simulation, or a "
        "cost that is only close to a likelihood, as with a χ² on Poisson counts, a robust loss, "
        "weighted counts or templates with MC errors. Make the two agree, or pass reweight=False "
        "to use plain toys at each point."
    )
