"""Intervals that need no toys: a count over a known background, and a Gaussian measurement."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
from scipy.special import gammainc

from pyhf_mfc.arrays import Floats
from pyhf_mfc.construction.ensemble import Curves
from pyhf_mfc.construction.gaussian import GaussianEnsemble
from pyhf_mfc.construction.poisson import PoissonEnsemble
from pyhf_mfc.construction.solution import Levels, Solution, solve
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.belt import Belt
from pyhf_mfc.inference.options import ExactOptions, Settings, number, read_options, whole_number
from pyhf_mfc.inference.reporting import report, warn
from pyhf_mfc.inference.result import Result

_LARGEST_COUNT = 10**12
_COUNTING_STEPS_PER_SIGMA = 40
# The upper limit is a saw-tooth in b, with teeth about one event apart that only get lower.
_SAWTOOTH_SPAN, _SAWTOOTH_STEP = 2.5, 0.1


def gaussian(value: float, sigma: float = 1.0, **options: Unpack[ExactOptions]) -> Result:
    """Return the exact interval on s from one measurement ``value``, normal around s.

    The options are those of ``interval`` that do not concern toys.

    >>> round(gaussian(2.6).upper, 3), round(gaussian(2.6, discovery_sigma=None).lower, 3)
    (4.245, 1.025)
    """
    settings = read_options(options, ExactOptions)
    (null, poi_max), sigma = settings.poi_range, number("sigma", sigma, low=0)
    distance = partial(_in_sigmas, null, sigma)
    x = number("(value - null) / sigma", (number("value", value) - null) / sigma, -1e9, 1e9)
    ceiling = (poi_max - null) / sigma
    scan = np.minimum(
        null + sigma * _scan(min(max(x, 0), ceiling), ceiling, settings.levels, 10), poi_max
    )
    ensemble = GaussianEnsemble(null, np.unique(scan), distance, ceiling)
    read = partial(_read_value, ensemble, poi_max)
    solution = solve(ensemble, *read(value), settings.levels, poi_max)
    return report(solution, settings, Belt(solution, read, null), "s", "exact")


def _in_sigmas(null: float, sigma: float, s: Floats) -> Floats:
    return (s - null) / sigma


def _read_value(ensemble: GaussianEnsemble, poi_max: float, value: Any) -> tuple[Curves, float]:
    value = number("value", value)
    curve = ensemble.curves(ensemble.distance(np.array([value])))
    return curve, min(max(value, ensemble.null), poi_max)


def _scan(best: float, ceiling: float, levels: Levels, steps_per_sigma: int) -> Floats:
    """Distances from the null, in standard deviations, around the null and around the best fit."""
    reach = levels.interval_sigma + 6
    near = min(max(reach, levels.discovery_sigma + 5), ceiling)
    around_null = np.linspace(0, near, max(int(near * steps_per_sigma), 20))
    beyond = np.arange(max(near, best - reach), best + reach, 1 / steps_per_sigma)[1:]
    end = min(max(near, best + reach), ceiling)
    return np.unique(np.r_[around_null[1] * 1e-7, around_null[1:], beyond[beyond < end], end])


def counting(
    observed: int, background: float, *, monotonic: bool = False, **options: Unpack[ExactOptions]
) -> Result:
    """Return the exact interval on the expected signal s, from a count over a known background.

    ``monotonic=True`` raises the observed upper limits where a larger background would give a
    higher one, as the published Feldman-Cousins tables do. The other options are those of
    ``interval`` that do not concern toys.

    >>> round(counting(6, 3.0).upper, 2), counting(6, 3.0).two_sided
    (8.47, False)
    """
    settings = read_options(options, ExactOptions)
    background, null = (
        number("background", background, -math.inf, _LARGEST_COUNT),
        settings.poi_range[0],
    )
    if background < 0 or background + null < 0:
        raise InputError(
            f"background is {background:g}, but neither it nor background + null may be negative."
        )
    solution = _solve_count(observed, background, settings)
    read = partial(_read_count, solution.ensemble)
    result = report(solution, settings, Belt(solution, read, null), "s", "exact")
    return _made_monotonic(result, observed, background, settings) if monotonic else result


def _read_count(ensemble: Any, observed: Any) -> tuple[Curves, float]:
    n = np.array([_count(observed)], dtype=float)
    return ensemble.curves(n), float(ensemble.best_fit(n)[0])


def _count(observed: Any) -> int:
    return (
        whole_number("observed", math.nan if observed is None else observed, 0, _LARGEST_COUNT) or 0
    )


def _solve_count(
    observed: int, background: float, settings: Settings, *, with_expected: bool = True
) -> Solution:
    (null, poi_max), levels, n = settings.poi_range, settings.levels, _count(observed)
    # Twice the square root of a count has unit variance.
    root = math.sqrt(background + null)
    ceiling = 2 * (math.sqrt(background + poi_max) - root)
    best = min(max(2 * (math.sqrt(n) - root), 0), ceiling)
    steps = _COUNTING_STEPS_PER_SIGMA if max(n, background) < 1e3 else 4
    distance = _scan(best, ceiling, levels, steps)
    scan = np.minimum(null + distance * (root + distance / 4), poi_max)
    scan[-1] = poi_max if distance[-1] == ceiling else scan[-1]
    depth = max(levels.discovery_sigma, levels.interval_sigma) + 4
    ensemble = PoissonEnsemble(background, null, poi_max, np.unique(scan), depth)
    solution = solve(
        ensemble, *_read_count(ensemble, n), levels, poi_max, with_expected=with_expected
    )
    # The enumeration stops a few σ beyond the threshold; the tail itself is known.
    p0 = float(gammainc(n, background + null)) if solution.null_ratio > 0 else 1.0
    return replace(solution, p0=p0)


def _made_monotonic(result: Result, observed: int, background: float, settings: Settings) -> Result:
    def limits(b: float) -> Floats:
        solution = _solve_count(observed, b, settings, with_expected=False)
        return np.array([solution.accepted.upper, solution.fc.upper])

    settings = replace(settings, levels=replace(settings.levels, power=None))
    places = background + np.arange(0, _SAWTOOTH_SPAN, _SAWTOOTH_STEP)
    values = np.array([limits(b) for b in places])
    highest = values.max(axis=0)
    # A tooth is highest where it begins. Between teeth a limit falls about as fast as b rises.
    rising = (np.diff(values, axis=0) > 0) & (values[1:] + 2 * _SAWTOOTH_STEP > highest)
    for cell, column in np.argwhere(rising):
        low, high = places[cell : cell + 2]
        for _ in range(8):
            middle = (low + high) / 2
            highest = np.maximum(highest, there := limits(middle))
            low, high = (low, middle) if there[column] > values[cell, column] else (middle, high)

    unconstrained, fc_upper = map(float, highest)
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
        f"The upper limit was raised from {result.upper_unconstrained:.4g} to {unconstrained:.4g}, "
        "so that it does not rise with the background.",
    )
