"""Intervals that need no toys: a count over a known background, and a Gaussian measurement."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammainc

from pyhf_mfc._util.arguments import number, rounded_counts, whole_number
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice, warn
from pyhf_mfc._util.search import bisect
from pyhf_mfc.construction.cls import cls_limits
from pyhf_mfc.construction.ensemble import Curves
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.poisson import PoissonEnsemble
from pyhf_mfc.construction.solution import BAND_QUANTILES, Levels, Solution, solve
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.result.belt import Belt, DataReader
from pyhf_mfc.inference.result.curves import gaussian_cls_curves
from pyhf_mfc.inference.result.diagnostics import about_any_result
from pyhf_mfc.inference.result.result import Result, about_cls, cls_entry, make_result

# Beyond these, double precision no longer resolves an interval.
_LARGEST_COUNT, _LARGEST_PULL = 10**12, 1e9
# Points of the scan in each standard deviation. Small counts need many, since their accepted set
# has narrow islands; from a thousand events on, those lie within the last step.
_GAUSSIAN_STEPS, _SMALL_COUNT_STEPS, _LARGE_COUNT_STEPS = 10, 40, 4
_LARGE_COUNT = 1e3
# How many σ the scan goes beyond a limit and the threshold, so that ``Belt.apply`` has room for
# other data; and how many σ beyond either the counts are enumerated.
_SCAN_BEYOND_LIMIT, _SCAN_BEYOND_THRESHOLD, _ENUMERATED_BEYOND = 6, 5, 4
# As the background rises, the upper limit falls like a saw-tooth. The teeth are about one event
# apart and each is lower than the last, so the highest one lies within this span.
_SAWTOOTH_SPAN, _SAWTOOTH_STEP = 2.5, 0.1
_SAWTOOTH_BISECTIONS = 8


def gaussian_interval(value: float, sigma: float, options: Options) -> Result:
    """The interval from one normally distributed measurement."""
    (null, poi_max), sigma = options.poi_range, number("sigma", sigma, low=0)
    pull = (number("value", value) - null) / sigma
    pull = number("(value - null) / sigma", pull, -_LARGEST_PULL, _LARGEST_PULL)
    ceiling = (poi_max - null) / sigma
    distances = _scan(min(max(pull, 0), ceiling), ceiling, options.levels, _GAUSSIAN_STEPS)
    scan = np.unique(np.minimum(null + sigma * distances, poi_max))
    ensemble = GaussianEnsemble(null, scan, partial(_in_sigmas, null, sigma), ceiling)
    read = partial(_read_value, ensemble, poi_max)
    solution = solve([ensemble], *read(value), options.levels, poi_max)
    return _exact_result(solution, options, read, *gaussian_cls(solution))


def counting_interval(
    observed: int, background: float, options: Options, *, monotonic: bool
) -> Result:
    """The interval from a count over a known background."""
    background = number("background", background, -math.inf, _LARGEST_COUNT)
    if background < 0 or background + options.null < 0:
        raise InputError(
            f"background is {background:g}, but neither it nor background + null may be negative."
        )
    solution = _solve_count(observed, background, options)
    ensemble = solution.ensemble
    assert isinstance(ensemble, PoissonEnsemble)
    counts = np.r_[_count(observed), ensemble.expected_counts(BAND_QUANTILES)]
    cls_at = partial(ensemble.cls, counts)
    cls = _exact_cls(cls_at, solution)
    result = _exact_result(solution, options, partial(_read_count, ensemble), *cls)
    result.belt._cls_of_count = cls_at
    return _made_monotonic(result, observed, background, options) if monotonic else result


def gaussian_cls(solution: Solution, poi: str = "s") -> tuple[dict[str, Any], list[Notice]]:
    """The ``cls`` of a result whose ensemble is Gaussian, and the warnings about it."""
    return _exact_cls(gaussian_cls_curves(solution), solution, poi)


def _exact_cls(
    cls_at: Callable[[Floats], Floats], solution: Solution, poi: str = "s"
) -> tuple[dict[str, Any], list[Notice]]:
    null, scan = solution.ensemble.null, solution.ensemble.scan
    limits, again = cls_limits(cls_at, null, scan, solution.rule.alpha, exact=True)
    entry = cls_entry(limits.tolist(), 0.0, scan[-1], solution.poi_max)
    return entry, about_cls(entry, again, poi, scan[-1], solution.poi_max)


def _exact_result(
    solution: Solution,
    options: Options,
    read: DataReader,
    cls: dict[str, Any],
    of_cls: list[Notice],
) -> Result:
    result = make_result(solution, options, Belt(solution, read, options.null), "s", "exact")
    result = replace(result, cls=cls, fitted={"s": result.best_fit})
    return warn(result, *about_any_result(result, options), *of_cls)


def _in_sigmas(null: float, sigma: float, s: Floats) -> Floats:
    return (s - null) / sigma


def _read_value(ensemble: GaussianEnsemble, poi_max: float, value: Any) -> tuple[Curves, float]:
    value = number("value", value)
    curve = ensemble.curves(ensemble.distance(np.array([value])))
    return curve, min(max(value, ensemble.null), poi_max)


def _scan(best: float, ceiling: float, levels: Levels, steps_per_sigma: int) -> Floats:
    """Distances from the null, in standard deviations, around the null and around the best fit."""
    half_width = levels.interval_sigma + _SCAN_BEYOND_LIMIT
    near = min(max(half_width, levels.discovery_sigma + _SCAN_BEYOND_THRESHOLD), ceiling)
    around_null = np.linspace(0, near, max(int(near * steps_per_sigma), 20))
    beyond = np.arange(max(near, best - half_width), best + half_width, 1 / steps_per_sigma)[1:]
    end = min(max(near, best + half_width), ceiling)
    # p(s) jumps at the null, so the first point lies just above it.
    return np.unique(np.r_[around_null[1] * 1e-7, around_null[1:], beyond[beyond < end], end])


def _count(observed: Any) -> int:
    if isinstance(observed, float | np.floating):
        observed = float(rounded_counts(observed))
    return whole_number("observed", observed, 0, _LARGEST_COUNT)


def _read_count(ensemble: Any, observed: Any) -> tuple[Curves, float]:
    n = np.array([_count(observed)], dtype=float)
    return ensemble.curves(n), float(ensemble.best_fit(n)[0])


def _solve_count(
    observed: int, background: float, options: Options, *, with_expected: bool = True
) -> Solution:
    (null, poi_max), levels = options.poi_range, options.levels
    n = _count(observed)
    # Distances are in 2 sqrt(s + background), in which a count has a standard deviation of 1.
    root = math.sqrt(background + null)
    ceiling = 2 * (math.sqrt(background + poi_max) - root)
    best = min(max(2 * (math.sqrt(n) - root), 0), ceiling)
    steps = _SMALL_COUNT_STEPS if max(n, background) < _LARGE_COUNT else _LARGE_COUNT_STEPS
    distance = _scan(best, ceiling, levels, steps)
    scan = np.minimum(null + distance * (root + distance / 4), poi_max)
    scan[-1] = poi_max if distance[-1] == ceiling else scan[-1]
    depth = max(levels.discovery_sigma, levels.interval_sigma) + _ENUMERATED_BEYOND
    ensemble = PoissonEnsemble(background, null, poi_max, np.unique(scan), depth)
    solution = solve(
        [ensemble], *_read_count(ensemble, n), levels, poi_max, with_expected=with_expected
    )
    # The data may lie beyond the enumerated counts, so p0 is taken from the Poisson tail itself.
    p0 = float(gammainc(n, background + null)) if solution.null_ratio > 0 else 1.0
    return replace(solution, p0=p0)


def _made_monotonic(result: Result, observed: int, background: float, options: Options) -> Result:
    """Raise the upper limits to the highest that any larger background gives."""
    options, found = replace(options, power_constraint=None), []

    def limits(b: float) -> Floats:
        """The modified and the plain upper limit, which are also noted in ``found``."""
        solution = _solve_count(observed, b, options, with_expected=False)
        found.append(np.array([solution.accepted.upper, solution.fc.upper]))
        return found[-1]

    def is_before_jump(column: int, level: float, b: Floats) -> bool:
        return not limits(float(b))[column] > level

    places = background + np.arange(0, _SAWTOOTH_SPAN, _SAWTOOTH_STEP)
    values = np.array([limits(b) for b in places])
    # A tooth is highest where it begins, so find each jump that could reach a new height. After a
    # jump, a limit falls about as fast as the background rises.
    could_be_highest = values[1:] + 2 * _SAWTOOTH_STEP > values.max(axis=0)
    for step, column in np.argwhere((np.diff(values, axis=0) > 0) & could_be_highest):
        is_before = partial(is_before_jump, column, values[step, column])
        bisect(is_before, places[step], places[step + 1], _SAWTOOTH_BISECTIONS)

    unconstrained, fc_upper = map(float, np.max(found, axis=0))
    result = replace(result, fc=result.fc | {"upper": fc_upper})
    if unconstrained <= result.upper_unconstrained:
        return result
    upper = max(result.upper, unconstrained)
    return warn(
        replace(
            result,
            upper=upper,
            upper_unconstrained=unconstrained,
            segments=[*result.segments[:-1], [result.segments[-1][0], upper]],
        ),
        Notice(
            "limit-raised",
            f"The upper limit was raised from {result.upper_unconstrained:.4g} to "
            f"{unconstrained:.4g}, so that it does not rise with the background.",
        ),
    )
