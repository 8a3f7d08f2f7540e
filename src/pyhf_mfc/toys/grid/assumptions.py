"""Tests of what a grid takes for granted: a smooth likelihood, with no peak that the grid misses.

Either fault would give a plausible and wrong limit.
"""

from contextlib import suppress

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import PoiRange, fit_with_retry, poi_index
from pyhf_mfc.toys.grid import Grid

# Slopes come from differences of -2 ln L over tiny steps. With noise of this size, limits are still
# right to 1 %; with ten times as much, the -1σ limit can double.
_MOST_NOISE = 1e-6
# Steps are looked for along this many lines. Each meets about half of those that lie 1σ apart.
_LINES = 6
# ln L is scanned out to this many times the signal at the grid's end, at this many points, which
# then lie some 5 % apart.
_REACH, _SCAN_POINTS = 1e4, 320
# The profile takes a fit for each point, so it only doubles the signal, and this many times.
_DOUBLINGS = 10
# A step, or the dip between two peaks, counts from this size on, which is well above any rounding.
_LEAST_CHANGE = 0.05
# A peak off the grid does no harm if it has this R, which is 4.5σ, as at the end of a grid.
_EXCLUDED = 20.0
# Only this many of the highest peaks are fitted, as a periodic likelihood has no end of them.
_MOST_PEAKS = 4


def check_smooth(problem: Problem, lower: Floats, upper: Floats) -> None:
    """Refuse a likelihood with noise or steps, between two fits that lie about 1σ apart.

    Fourth differences along a line show both (J. Moré and S. Wild, SIAM J. Sci. Comput. 33, 1292).
    Kinks, as in a table that is interpolated linearly, do no harm. They are told apart by looking
    ten times closer, which shows a tenth of a kink, but all of the noise or of a step.
    """
    model, index = problem.model, poi_index(problem.model)
    # Towards the fit of a toy, every free parameter moves, and not only those that follow the POI.
    toys = model.sample(np.random.default_rng(0), upper.copy(), _LINES)
    fits = [fit_with_retry(model, toy, (upper[index],) * 2, upper) for toy in toys]
    ends = [upper if fit is None else fit for fit in fits]
    sizes = _fourth_differences(problem, lower, ends[0], (0.6, 0.8), 0.0)
    # A fourth difference has √70 times the noise, and up to 3 times a step.
    noise = np.median(sizes, axis=1).max() / np.sqrt(70)
    if noise <= _MOST_NOISE or sizes[-2:].max() <= sizes[0].max() / 30:
        # A toy's fit may have no background where the data have events. That pole is no step.
        looks = [_fourth_differences(problem, lower, end, (0, 0.9), _LEAST_CHANGE) for end in ends]
        if (noise := max(it[-1].max() for it in looks) / 3) <= _LEAST_CHANGE:
            return
    raise InputError(
        f"The likelihood is not smooth: above {model.poi} = {lower[index]:.3g}, -2 ln L has noise "
        f"or steps of about {noise:.0e}, which mislead the fits. Compute it to {_MOST_NOISE:.0e} "
        "or better: do not round it, interpolate tables, tighten the tolerance of numerical "
        "integrals, and reuse the same random numbers in a Monte Carlo integral."
    )


def _fourth_differences(
    problem: Problem, start: Floats, end: Floats, part: tuple[float, float], least: float
) -> Floats:
    """Their sizes in -2 ln L along a part of a line; then, row by row, around the roughest place.

    The rows end early if none exceeds ``least``. They are zero if ln L is undefined on the way.
    """
    (first, last), sizes = part, []
    for _ in range(5):
        line = np.linspace(first, last, 41)
        values = _log_likelihood(problem, start + line[:, None] * (end - start))
        if not np.isfinite(values).all():
            return np.zeros((1, 1))
        sizes.append(np.abs(np.diff(2 * values, 4)))
        if sizes[-1].max() < least:
            break
        first, last = line[sizes[-1].argmax() + np.array([0, 4])]
    return np.array(sizes)


def check_one_peak(problem: Problem, grid: Grid) -> None:
    """Refuse a likelihood with a second peak that the grid misses, and the data do not exclude."""
    model, null, index = problem.model, grid.null, poi_index(problem.model)
    # Beyond a limit that the user has stated, a model may well repeat itself or be undefined.
    limit = min(grid.poi_max, max(model.traits.poi_bounds[1], grid.nodes[-1]))
    farthest = min(_REACH * (grid.nodes[-1] - null), limit - null)
    s = null + np.r_[0, np.geomspace(min(grid.sigma, farthest) / 50, farthest, _SCAN_POINTS)]
    best = grid.points[grid.node_near(grid.distance(grid.observed.best_fit))]
    for point in (best, grid.points[0], grid.points[-1]):
        points = np.tile(point, (len(s), 1))
        points[:, index] = s
        _check_peaks(problem, grid, points, _EXCLUDED)
    # In code, a nuisance parameter may have to move far with s before a second peak shows.
    if model.traits.runs_user_code and len(model.parameters) > 1:
        # A fit that stops short looks like a dip. So a peak must also be above the grid's end.
        bar = min(_EXCLUDED, grid.observed.ratio[-1] - _LEAST_CHANGE)
        _check_peaks(problem, grid, _profile_beyond(problem, grid, null + farthest), bar)


def _profile_beyond(problem: Problem, grid: Grid, last: float) -> Floats:
    """The grid's fits, and more from its end to the signal ``last``, for as long as they work."""
    fits, end = list(grid.points), grid.nodes[-1] - grid.null
    signals = grid.null + end * 2.0 ** np.arange(1, _DOUBLINGS + 1)
    for s in np.unique(signals.clip(max=last)):
        if s <= grid.nodes[-1] or (fit := _fit_far_out(problem, (s, s), fits[-1])) is None:
            break
        fits.append(fit)
    return np.array(fits)


def _fit_far_out(problem: Problem, poi_range: PoiRange, start: Floats) -> Floats | None:
    """Fit the data where a user's code may fail in any way."""
    with suppress(Exception), np.errstate(all="ignore"):
        return fit_with_retry(problem.model, problem.data, poi_range, start)
    return None


def _check_peaks(problem: Problem, grid: Grid, points: Floats, excluded: float) -> None:
    """Fit each peak of ln L along ``points``. One off the grid must have R above ``excluded``."""
    model, index = problem.model, poi_index(problem.model)
    s, values = points[:, index], _log_likelihood(problem, points)
    if len(peaks := _peaks(values)) < 2:
        return
    (at_best,) = _log_likelihood(problem, problem.fit(None)[None])
    # The grid's own fits may have found a higher maximum than that one.
    at_best = max(at_best, _log_likelihood(problem, grid.points[:1])[0] + _half_ratio(grid))
    for k in peaks[np.argsort(-values[peaks], kind="stable")][:_MOST_PEAKS]:
        around = s[max(k - 1, 0)], s[min(k + 1, len(s) - 1)]
        fit = _fit_far_out(problem, around, points[k])
        fit = points[k] if fit is None else fit
        ratio = 2 * (at_best - _log_likelihood(problem, fit[None])[0])
        is_on_grid = grid.nodes[0] <= fit[index] <= grid.nodes[-1]
        if ratio < (-_LEAST_CHANGE if is_on_grid else excluded):
            how = (
                f"{-ratio:.1f} lower" if ratio < -_LEAST_CHANGE else f"only {abs(ratio):.1f} higher"
            )
            raise InputError(
                f"The likelihood rises again, away from its peak at {model.poi} = "
                f"{grid.observed.best_fit:.3g}: at {model.poi} = {fit[index]:.3g}, -2 ln L is "
                f"{how}. "
                "That happens with interference, or a yield that turns over. Take a parameter of "
                "interest in which the yield only grows, or keep to one peak with null and poi_max."
            )


def _half_ratio(grid: Grid) -> float:
    """ln L of the best fit, less that of the fit at the first node; 0 if that is impossible."""
    return float(np.nan_to_num(grid.observed.ratio[0], posinf=0.0)) / 2


def _log_likelihood(problem: Problem, points: Floats) -> Floats:
    """ln L of the data at each point; -inf where the model is undefined."""
    values = np.full(len(points), -np.inf)
    # A user's code can fail in any way so far out. Small blocks keep what lies before that.
    for block in np.array_split(np.arange(len(points)), len(points) // 32 + 1):
        with suppress(Exception), np.errstate(all="ignore"):
            values[block] = problem.model.log_density([problem.data], points[block])[0]
    return np.where(np.isfinite(values), values, -np.inf)


def _peaks(values: Floats) -> Integers:
    """The highest point of each stretch between dips. Either end may be one."""
    peaks, lowest = [int(np.isfinite(values).argmax())], np.inf
    for k in np.flatnonzero(np.isfinite(values)).tolist():
        lowest = min(lowest, values[k])
        if min(values[k], values[peaks[-1]]) - lowest > _LEAST_CHANGE + 1e-9 * abs(lowest):
            peaks.append(k)
        if values[k] >= values[peaks[-1]]:
            peaks[-1], lowest = k, values[k]
    return np.array(peaks)
