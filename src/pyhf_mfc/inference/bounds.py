"""The bounds of nuisance parameters, where they and not the data decide a fit.

A bound that holds the fit without signal inflates the significance, and one that holds the fits
along s lowers the upper limit. pyhf gives every parameter bounds, which nobody chose for the
analysis at hand, so those are lifted once a fit to the data touches them. A bound that the user
stated may be physical. It is kept, and named in a warning.

Arrays of bounds have a row for each parameter, with the lower and the upper one.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc._util.progress import showing_set_up
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.inference.memory_needs import check_data_sets_fit
from pyhf_mfc.inference.options import Options
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.problem import Problem, build_problem
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import DEFAULT_SPAN, build_grid, fits_along_poi
from pyhf_mfc.toys.grid.minima import with_learnt_minima

_Problem = TypeVar("_Problem", bound=Problem)

# Minuit only ever approaches a bound. So a fit also touches one that is within this fraction of its
# value (or of 1), provided that moving there lowers ln L by less than the precision of a fit.
_NEAR_BOUND, _NO_LOSS = 1e-3, 1e-5
# A factor that was within its default bound at the best fit and at the null has run away, if a
# signal of a few standard deviations takes it to this many times that bound.
_RUNAWAY = 1e3
# Each of this many stated bounds gets a warning of its own, and one more names the rest.
_MOST_WARNINGS = 4
_SIDES = ("lower", "upper")


def widened_problem(data: Any, model: Any, options: Options) -> Problem:
    """Check the data and the model, lift the bounds that hold a fit, and find second minima."""
    with showing_set_up(options.track_progress):
        problem = build_problem(data, model, options.poi_range, options.pyhf_overrides)
        return made_ready(problem, options)


def made_ready(problem: _Problem, options: Options) -> _Problem:
    """The steps of ``widened_problem`` that follow the checks."""
    check_data_sets_fit(problem, options)
    wider = widened(problem, reweight=options.reweight or options.method != "toys")
    if options.method != "toys" and wider.model.roughly() is not wider.model:
        # Such a model's second minima serve only toys, and finding them would double the time.
        return cast(_Problem, replace(wider, is_first_look=True))
    # The minima come last. Far out they can rest on a factor at its bound, which would run away
    # if it were lifted for them. Such a bound stays, and ``about_bounds`` names it.
    return cast(_Problem, with_learnt_minima(wider))


def widened(problem: Problem, *, reweight: bool = True) -> Problem:
    """Lift default bounds until no fit to the data touches one.

    The fits along s are those of the default grid, whatever the levels, so that one toy file serves
    all levels. The problem that is returned keeps that grid for the next ``build_grid``.
    """
    while np.isfinite(problem.model.traits.default_bounds).any():
        # These two fits often settle it, and save building a grid that would be thrown away.
        wider = widened_for(problem, _free_and_null_fits(problem))
        if wider is problem:
            wider = _widened_for_grid(problem, reweight)
        if wider is problem:
            break
        problem = wider
    return problem


def widened_for(problem: Problem, points: Floats) -> Problem:
    """Lift the default bounds that these fits touch; return ``problem`` itself if there is none.

    ``points`` has a row for each fit to the problem's data. Fit again with the result, and repeat.
    """
    bounds = problem.model.traits.default_bounds
    return _lifted(problem, np.asarray(_touches(problem, points, bounds).any(axis=0)))


def widened_at_null(problem: Problem) -> tuple[Problem, Floats]:
    """Lift the default bounds that hold the fit without signal, and return that fit too."""
    point = problem.fit(problem.null)
    wider = widened_for(problem, point[None])
    return (problem, point) if wider is problem else widened_at_null(wider)


def without_default_bounds(problem: Problem) -> Problem:
    """Lift all default bounds, whether or not a fit touches them."""
    return _lifted(problem, np.isfinite(problem.model.traits.default_bounds))


def _lifted(problem: Problem, which: Flags) -> Problem:
    return replace(problem, model=problem.model.lift_bounds(which)) if which.any() else problem


def _free_and_null_fits(problem: Problem) -> Floats:
    """Those of the two fits that converge."""
    points = []
    for s in (None, problem.null):
        with suppress(ComputationError):
            points.append(problem.fit(s))
    return np.array(points)


def _widened_for_grid(problem: Problem, reweight: bool) -> Problem:
    """Lift the default bounds that the fits along s touch, or that keep them from going on."""
    try:
        grid = build_grid(problem, DEFAULT_SPAN, reweight=reweight)
    except ComputationError as error:
        if (wider := _widened_for_unbounded_fits(problem)) is not problem:
            return wider
        if sentences := _lifted_bounds(problem):
            raise ComputationError(" ".join([str(error), *sentences])) from error
        raise
    wider = widened_for(problem, grid.points)
    ends_early = grid.span == np.inf and grid.nodes[-1] < grid.poi_max
    if wider is problem and ends_early:
        wider = _widened_for_unbounded_fits(problem)
    return problem if wider is problem or _runs_away(problem, wider, grid) else wider


def _runs_away(problem: Problem, wider: Problem, grid: Grid) -> bool:
    """Whether the fit at the end of the grid has no minimum once the bounds are lifted.

    In a product of two factors, one may grow for ever while the other shrinks. Toys' fits would
    then fail or crawl, so the bounds are kept, and get the warning that stated ones do.
    """
    try:
        point = wider.fit(grid.nodes[-1], grid.points[-1])
    except ComputationError:
        return True
    _, upper = np.transpose(problem.model.traits.default_bounds)
    return bool((point > _RUNAWAY * upper).any())


def _widened_for_unbounded_fits(problem: Problem) -> Problem:
    """Lift the default bounds that the fits along s would cross if there were none.

    A grid fails or ends where no further fit can be made. If a bound is the cause, then no fit of
    that grid need have touched it.
    """
    try:
        points = fits_along_poi(without_default_bounds(problem), DEFAULT_SPAN)
    except ComputationError:
        return problem
    return widened_for(problem, points)


def _touches(problem: Problem, points: Floats, bounds: Any) -> Flags:
    """For each point, parameter and side, whether the point is on that bound or beyond it."""
    bounds = np.reshape(bounds, (-1, 2))
    if not (len(points) and len(bounds)):
        return np.zeros((len(points), *bounds.shape), dtype=bool)
    points = np.atleast_2d(points)
    room = (bounds - points[:, :, None]) * [-1, 1]
    touches: Flags = room <= 0
    is_near = ~touches & (room < _NEAR_BOUND * np.maximum(np.abs(bounds), 1.0))
    for row, index, side in np.argwhere(is_near):
        pair = points[[row, row]]
        pair[1, index] = bounds[index, side]
        as_fitted, on_bound = problem.model.log_density([problem.data], pair)[0]
        touches[row, index, side] = on_bound > as_fitted - _NO_LOSS
    return touches


def about_bounds(problem: Problem, grid: Grid | None = None, limit: float = np.inf) -> list[Notice]:
    """The warnings on bounds that were lifted, and on stated ones that hold a fit.

    The free fit and the fit without signal are always looked at, and with ``grid`` also those along
    s that matter to limits up to ``limit``.
    """
    return [*_lifted_bounds(problem), *_kept_bounds(problem, grid, limit)]


def _lifted_bounds(problem: Problem) -> list[Notice]:
    if not (names := problem.model.traits.lifted):
        return []
    return [
        Notice(
            "bounds-lifted",
            f"pyhf's default bounds on {listing(names)} held a fit to the data and were lifted, so "
            "pyhf's own fits can differ; state a bound in the measurement to keep it.",
        )
    ]


def _kept_bounds(problem: Problem, grid: Grid | None, limit: float) -> list[Notice]:
    model = problem.model
    if not model.traits.stated_bounds:
        return []
    bounds = np.array(model.traits.stated_bounds)
    if model.traits.default_bounds:
        # A grid that was extended beyond the default span may still meet one of these.
        bounds = np.where(np.isfinite(bounds), bounds, model.traits.default_bounds)
    # The POI's bounds do not restrict a fit, and equal bounds are a way to fix a parameter.
    bounds[poi_index(model)] = bounds[bounds[:, 0] == bounds[:, 1]] = -np.inf, np.inf
    if not np.isfinite(bounds).any():
        return []
    nodes, points = np.empty(0), np.empty((0, len(bounds)))
    if grid is not None:
        # The first node beyond the limit still shapes the curves below it.
        end = np.searchsorted(grid.nodes, limit) + 1
        nodes, points = grid.nodes[:end], grid.points[:end]
    at_null = points[0] if problem.null in nodes else problem.fit(problem.null)
    touches = _touches(problem, np.vstack([problem.fit(None), at_null, points]), bounds)

    held = np.argwhere(touches.any(axis=0)).tolist()
    warnings = [
        Notice(
            "bound-holds-fit",
            f"The {_SIDES[side]} bound {bounds[index, side]:g} of {model.parameters[index]!r} "
            f"holds {_name_fits(problem, touches[:, index, side], nodes)}, so the result depends "
            "on it. Widen it, unless it is physical.",
            model.parameters[index],
        )
        for index, side in held[:_MOST_WARNINGS]
    ]
    if others := [model.parameters[index] for index, _ in held[_MOST_WARNINGS:]]:
        warnings.append(
            Notice("bound-holds-fit", f"Bounds also hold fits to the data for {listing(others)}.")
        )
    return warnings


def _name_fits(problem: Problem, is_held: Flags, nodes: Floats) -> str:
    """Say which fits are held. The flags are of the best fit, the null fit and then the nodes."""
    (best, null), at_nodes = np.split(is_held, [2])
    fits = ["the best fit"] * int(best) + ["the fit without signal"] * int(null)
    if (signals := nodes[at_nodes]).max(initial=-np.inf) > problem.null:
        poi, first, last = problem.model.poi, f"{signals[0]:.3g}", f"{signals[-1]:.3g}"
        if at_nodes[-1]:
            fits.append(f"the fits from {poi} = {first} on")
        elif first == last:
            fits.append(f"the fit at {poi} = {first}")
        else:
            fits.append(f"the fits from {poi} = {first} to {last}")
    *others, final = fits
    return f"{', '.join(others)} and {final}" if others else final
