"""``check_model``: test a user's subclass of ``Model`` against what the toys need of it.

Nothing here knows the right answers. Each check asks the model for one thing in two ways, and
requires the two to agree.
"""

import math
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

from pyhf_mfc._util.arguments import number
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.search import StepSearch
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import BaseModel, as_base_model
from pyhf_mfc.models.checks.sampler import check_sampler
from pyhf_mfc.models.fitting.migrad import minimise
from pyhf_mfc.models.problem import refuse_iminuit
from pyhf_mfc.models.protocol import Datasets, Model, PoiRange, poi_index

# The fits are tested on the data and on this many toys, each of which takes dozens of fits.
_TOYS = 5
# Toys with few events can be equal by chance, so their dependence on the seed is tested this often.
_SEEDS = 10
# A fit may miss the minimum of -2 ln L by this much, which shifts a limit by about 0.002σ. R is
# the difference of two fits, so two ways to compute it may differ by twice this.
_TOLERANCE = 5e-3
# The POI counts as one standard deviation from its best fit where R lies in this range.
_ONE_SIGMA_RATIO = (0.7, 2.0)
# The search for that distance goes by factors of ten, so it finds scales from 1e-100 to 1e100.
_MOST_SCALE_TRIES = 120
# ``profile`` is tested at these distances from the null, in standard deviations of the POI.
_KNOTS = np.array([0.0, 1.0, 2.0, 4.0])
# Its slopes are compared with finite differences over this many standard deviations: enough to
# rise above the fits' noise. They must agree to this fraction, or to this much in R per σ.
_SLOPE_STEP = 0.03
_SLOPE_FRACTION, _SLOPE_TOLERANCE = 0.03, 0.1


def check_model(model: Model, data: Any, *, null: float = 0.0) -> None:
    """Test a ``Model`` against the protocol, and raise InputError with the first fault found.

    It tests the shapes of all results, that toys depend on ``rng`` alone, that the model can be
    sent to another process, that fits keep to their range and are maxima, that ``profile`` agrees
    with ``fit``, and that the sampler draws from the likelihood.

    Args:
        model: The adapter.
        data: A typical data set, as it would be passed to ``interval``.
        null: The POI's null value and lower bound.

    Returns:
        None, if the model passes.

    Raises:
        InputError: With the first fault, and how to fix it.

    Example:
        A Gaussian measurement whose ``fit`` forgets to keep to ``poi_range``:

        >>> import numpy as np
        >>> import pyhf_mfc as mfc
        >>> class Gaussian(mfc.Model):
        ...     poi, parameters = "s", ("s",)
        ...     def sample(self, rng, params, size):
        ...         return rng.normal(params[0], 1.0, size)
        ...     def log_density(self, datasets, points):
        ...         return -0.5 * np.subtract.outer(datasets, points[:, 0]) ** 2
        ...     def fit(self, data, poi_range, start):
        ...         return np.array([data])
        >>> try:
        ...     mfc.check_model(Gaussian(), -1.0)
        ... except mfc.InputError as fault:
        ...     print(fault)
        fit with the POI in [0, inf] returned s = -1. Keep the POI to poi_range.
    """
    null = number("null", null)
    _check_names(model)
    model, whole = as_base_model(model), (null, math.inf)
    with _blame("prepare"):
        data = model.prepare(data)
    model = model.bind(data, whole)
    best = _fit(model, data, whole)
    sigma = _poi_sigma(model, data, best)
    point = _fit(model, data, (null + sigma, null + sigma))
    toys = _check_sampling(model, point)
    _check_pickling(model, point, toys)

    datasets = [data, *toys]
    knots = null + sigma * _KNOTS
    for dataset in datasets:
        for poi_range in (whole, (knots[1], knots[1]), (knots[1], knots[2])):
            _check_maximum(model, dataset, poi_range, sigma)
    for method in ("profile", "refit"):
        _check_profile(model, method, datasets, knots, sigma)
    _check_asimov(model, point, whole)
    _check_constraints(model, data, toys[0], point)
    with _blame("sample or log_density"):
        check_sampler(model, point, whole)


@contextmanager
def _blame(method: str) -> Iterator[None]:
    """Report any exception of the user's code as an InputError that names their method."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{method} raised {type(error).__name__}: {error}") from error


def _check_names(model: Model) -> None:
    """Require a ``Model`` with distinct parameter names, the POI among them."""
    if not isinstance(model, Model):
        refuse_iminuit(model)
        raise InputError("The model must be an instance of a subclass of pyhf_mfc.Model.")
    names, poi = getattr(model, "parameters", None), getattr(model, "poi", None)
    if names is None or isinstance(names, str) or len(set(names)) != len(names) or poi not in names:
        raise InputError(
            f"The model's parameters are {names!r} and its poi is {poi!r}. Set parameters to a "
            "list of distinct names, and poi to one of them."
        )


def _log_density(model: BaseModel, datasets: Datasets, points: Floats) -> Floats:
    """Call the model's ``log_density``, and check the shape and the values of the result."""
    points = np.atleast_2d(points)
    with _blame("log_density"):
        values = np.asarray(model.log_density(datasets, points), dtype=float)
    if values.shape != (len(datasets), len(points)):
        raise InputError(
            f"log_density returned shape {values.shape} for {len(datasets)} data sets and "
            f"{len(points)} points. Return a row for each data set and a column for each point."
        )
    if not (values < np.inf).all():
        raise InputError(
            f"log_density returned NaN or +inf at one of {points.tolist()}. Return -inf for "
            "impossible data; scipy.special.xlogy handles 0 ln 0."
        )
    return values


def _deviance(model: BaseModel, data: Any, point: Floats) -> float:
    """Return -2 ln L of one data set at one point."""
    return -2 * float(_log_density(model, [data], point)[0, 0])


def _fit(model: BaseModel, data: Any, poi_range: PoiRange, start: Floats | None = None) -> Floats:
    """Call the model's ``fit``, and check that it gives a whole point with the POI in range."""
    call = f"fit with the POI in [{poi_range[0]:g}, {poi_range[1]:g}]"
    with _blame(call):
        found = model.fit(data, poi_range, None if start is None else start.copy())
        point = None if found is None else np.array(found, dtype=float)
    if point is None:
        raise InputError(f"{call} failed on typical data. Improve its start or its minimiser.")
    if point.shape != (len(model.parameters),) or not np.isfinite(point).all():
        raise InputError(f"{call} returned {point}. Return a finite value for each parameter.")
    if not poi_range[0] <= (poi := point[poi_index(model)]) <= poi_range[1]:
        raise InputError(f"{call} returned {model.poi} = {poi:g}. Keep the POI to poi_range.")
    return point


def _poi_sigma(model: BaseModel, data: Any, best: Floats) -> float:
    """A rough standard deviation of the POI: the distance above the fit at which R is about 1."""
    lowest, origin = _deviance(model, data, best), float(best[poi_index(model)])
    if lowest == math.inf:
        raise InputError("log_density is -inf at the best fit. Check the data, and the fit.")
    least, most = _ONE_SIGMA_RATIO
    search = StepSearch(1.0)
    for _ in range(_MOST_SCALE_TRIES):
        point = _fit(model, data, (origin + search.step, origin + search.step))
        ratio = _deviance(model, data, point) - lowest
        if least < ratio < most:
            return search.step
        if ratio < -_TOLERANCE:
            raise _no_maximum(best, point, -ratio)
        search.rescale(10.0 if ratio < 1 else 0.1)
    raise InputError(
        f"The profile likelihood does not fall smoothly as {model.poi} rises above its best fit. "
        "Check that log_density depends on the POI, and that the data can constrain it."
    )


def _check_sampling(model: BaseModel, point: Floats) -> Datasets:
    """Require toys to depend on the seed alone, and ln L not on the batch. Return some toys."""

    def draw(seed: int) -> Datasets:
        given = point.copy()
        with _blame("sample"):
            toys = model.sample(np.random.default_rng(seed), given, _TOYS)
            if len(toys) != _TOYS:
                raise InputError(f"sample returned {len(toys)} data sets for size={_TOYS}.")
        if not np.array_equal(given, point):
            raise InputError("sample changed its params in place. Work on a copy.")
        return toys

    for seed in range(_SEEDS):
        first, again = (_log_density(model, draw(seed), point) for _ in range(2))
        if not np.array_equal(first, again):
            raise InputError(
                "sample gave different toys for equal generators. Draw every random number from "
                "rng, and none from numpy.random or a generator of the model's own."
            )
    toys = draw(0)
    points = np.array([point, _fit(model, toys[0], (point[poi_index(model)], math.inf))])
    together = _log_density(model, toys, points)
    singly = [[-_deviance(model, toy, each) / 2 for each in points] for toy in toys]
    if not np.allclose(together, singly, rtol=1e-9, atol=_TOLERANCE / 10):
        raise InputError(
            "log_density gives other values for a batch than for its data sets and points one at "
            "a time. Each entry must depend on its own data set and point alone."
        )
    return toys


def _check_pickling(model: BaseModel, point: Floats, toys: Datasets) -> None:
    """Require the model and its toys to work as before when sent to a worker process."""
    try:
        copy, copied_toys = pickle.loads(cloudpickle.dumps((model, list(toys))))
    except Exception as error:
        raise InputError(
            f"The model or its data sets cannot be sent to a worker process ({error}). Leave open "
            "files, locks and handles out in __getstate__, and rebuild them on first use."
        ) from error
    with _blame("sample, after pickling,"):
        redrawn = copy.sample(np.random.default_rng(0), point.copy(), _TOYS)
    expected = _log_density(model, toys, point)
    if not all(np.allclose(_log_density(copy, x, point), expected) for x in (copied_toys, redrawn)):
        raise InputError("The model behaves differently after pickling. Check its __getstate__.")


def _check_maximum(model: BaseModel, data: Any, poi_range: PoiRange, sigma: float) -> None:
    """Require that neither the model's fits from other starts, nor Migrad, find a better point."""
    point = _fit(model, data, poi_range)
    index = poi_index(model)
    others = [point]
    for shift in (-1.0, -0.1, 0.1, 1.0):
        poi = max(point[index] + shift * sigma, poi_range[0])
        if poi <= poi_range[1]:
            others.append(_fit(model, data, (poi, poi)))
        start = _fit(model, data, (poi, poi))
        start[index] = np.clip(poi, *poi_range)
        others.append(_fit(model, data, poi_range, start))
    values = np.array([_deviance(model, data, other) for other in others])
    if (claimed := values[0]) > values.min() + _TOLERANCE:
        raise _no_maximum(point, others[values.argmin()], claimed - values.min())

    lower, upper = _known_region(model, point, sigma).T
    lower[index], upper[index] = poi_range
    steps = 0.1 * np.where(point == 0, 1.0, np.abs(point))
    steps[index] = sigma

    def deviance(trial: Floats) -> float:
        return -2 * float(np.asarray(model.log_density([data], trial[None]))[0, 0]) - float(claimed)

    with _blame("log_density"):
        found = minimise(deviance, point, lower, upper, steps=steps)
        if found is not None and deviance(found) < -_TOLERANCE:
            raise _no_maximum(point, found, -deviance(found))


def _known_region(model: BaseModel, point: Floats, sigma: float) -> Floats:
    """Return a row of (low, high) for each parameter, within which it is known to be free.

    A model need not state its bounds, so the span of its fits to toys stands in for them.
    """
    if model.traits.bounds:
        return np.array(model.traits.bounds)
    poi = point[poi_index(model)]
    with _blame("sample"):
        toys = model.sample(np.random.default_rng(1), point.copy(), _TOYS)
    fits = [point, *(_fit(model, toy, (s, s)) for toy in toys for s in (poi, poi + sigma))]
    return np.column_stack([np.min(fits, axis=0), np.max(fits, axis=0)])


def _no_maximum(point: Floats, better: Floats, gain: float) -> InputError:
    """Return the error for a fit that another point beats by ``gain`` in -2 ln L."""
    return InputError(
        f"fit returned {point.tolist()}, which is not the maximum: -2 ln L is lower by {gain:.3g} "
        f"at {better.tolist()}. Tighten the minimiser's tolerance, and check that fit maximises "
        "the function that log_density returns."
    )


def _check_profile(
    model: BaseModel, method: str, datasets: Datasets, knots: Floats, sigma: float
) -> None:
    """Require ``profile`` or ``refit``, as ``method`` says, to agree with single fits."""
    whole = (float(knots[0]), math.inf)
    with _blame(method):
        ratio, slope, best_fit, failed = map(
            np.asarray, getattr(model, method)(datasets, knots.copy(), whole)
        )
    shape = (len(datasets), len(knots))
    if [x.shape for x in (ratio, slope, best_fit, failed)] != [shape, shape, shape[:1], shape[:1]]:
        raise InputError(
            f"{method} must return ratio and slope of shape {shape}, and best_fit and failed of "
            f"shape {shape[:1]}: a row for each data set and a column for each knot."
        )
    if failed.any():
        raise InputError(f"{method} failed on {failed.sum()} of {len(failed)} typical data sets.")
    for row, data in enumerate(datasets):

        def curve(values: Any, data: Any = data) -> Floats:
            return np.array([_deviance(model, data, _fit(model, data, (s, s))) for s in values])

        lowest = _deviance(model, data, _fit(model, data, whole))
        expected = curve(knots) - lowest
        if not np.allclose(ratio[row], expected, rtol=1e-4, atol=2 * _TOLERANCE):
            raise InputError(
                f"{method} gives R = {ratio[row]} where fit and log_density give {expected}. R is "
                "2 ln[L(best fit) / L(conditional fit)], and a fit must not depend on its start."
            )
        if not (best_fit[row] >= whole[0] and curve([best_fit[row]])[0] < lowest + 2 * _TOLERANCE):
            raise InputError(f"{method} gives best_fit = {best_fit[row]:g}, which is no best fit.")
        # The first knot is left out: the POI cannot go below the null, and the curve may be
        # arbitrarily steep there.
        step = _SLOPE_STEP * sigma
        differences = (curve(knots[1:] + step) - curve(knots[1:] - step)) / (2 * step)
        agree = np.isclose(
            slope[row, 1:], differences, rtol=_SLOPE_FRACTION, atol=_SLOPE_TOLERANCE / sigma
        )
        if not (np.isfinite(slope[row]).all() and agree[np.isfinite(differences)].all()):
            raise InputError(
                f"{method} gives the slopes {slope[row, 1:]} where finite differences give "
                f"{differences}. The slope is dR/ds along the conditional fits, and finite."
            )


def _check_asimov(model: BaseModel, point: Floats, whole: PoiRange) -> None:
    """Require a point's Asimov data set, if there is one, to be fitted best by that point."""
    with _blame("asimov"):
        data = model.asimov(point.copy())
    if data is not None:
        best = _fit(model, data, whole)
        if _deviance(model, data, point) - _deviance(model, data, best) > 10 * _TOLERANCE:
            raise InputError(
                f"The Asimov data set of {point.tolist()} is fitted best by {best.tolist()}. "
                "Return the expected data, auxiliary measurements included, or None."
            )


def _check_constraints(model: BaseModel, data: Any, toy: Any, point: Floats) -> None:
    """Require the constraint terms, if the model states any, to be those of its likelihood."""
    if not (terms := model.constraints(data)):
        return
    with _blame("with_auxiliary"):
        swapped = model.with_auxiliary(data, toy)
    moved, of_toy = model.constraints(swapped), model.constraints(toy)
    if not (moved and of_toy and np.allclose(moved.centre, of_toy.centre)):
        raise InputError("with_auxiliary(data, source) must give the auxiliary data of source.")
    # The two data sets have one main measurement, so their ln L differ by the constraints alone.
    values = terms.draw(np.random.default_rng(0), 8)
    points = np.tile(point, (len(values), 1))
    points[:, terms.indices] = values
    with np.errstate(invalid="ignore"):
        change = np.diff(model.log_density([data, swapped], points), axis=0)[0]
        rest = change - (moved.log_density(values) - terms.log_density(values))
    if np.isfinite(rest).any() and np.ptp(rest[np.isfinite(rest)]) > _TOLERANCE:
        raise InputError(
            "The terms that constraints returns are not those in log_density. Check their indices, "
            "and that each sigma is a standard deviation."
        )
