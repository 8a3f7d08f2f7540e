"""The ``Model`` protocol: what throwing and fitting toys need of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats

Datasets: TypeAlias = Sequence[Any] | np.ndarray[Any, Any]
PoiRange: TypeAlias = tuple[float, float]

# Two fits have found different minima if their -2 ln L differs by more than this.
DISTINCT = 1e-4
# The finite-difference step of dR/ds, as a fraction of the distance to the nearest knot.
_SLOPE_STEP = 1e-4


class Profiles(NamedTuple):
    """The profile likelihood ratio of n data sets at k values of the POI, the knots."""

    ratio: Floats
    """(n, k): R(s) = 2 ln[L(best fit) / L(s, conditional fit)]. Infinite where L(s) is 0."""
    slope: Floats
    """(n, k): dR/ds. Any finite number where R is infinite."""
    best_fit: Floats
    """(n,): the POI of the free fit."""
    failed: Flags
    """(n,): whether a fit of this data set did not converge."""


class Model(ABC):
    """A likelihood and its sampler. Subclass it to connect a framework.

    A parameter point is a 1-D array in the order of ``parameters``. A data set is any object that
    the methods agree on, and includes the auxiliary measurements. ``sample``, ``log_density`` and
    ``fit`` are required, and ``check_model`` tests them.

    Example:
        >>> import numpy as np, pyhf_mfc as mfc
        >>> class Gaussian(mfc.Model):
        ...     poi, parameters = "s", ("s",)
        ...     def sample(self, rng, params, size):
        ...         return rng.normal(params[0], 1.0, size)
        ...     def log_density(self, datasets, points):
        ...         return -0.5 * np.subtract.outer(datasets, points[:, 0]) ** 2
        ...     def fit(self, data, poi_range, start):
        ...         return np.array([np.clip(data, *poi_range)])
        >>> round(float(mfc.signed_ratio(0.0, 2.5, Gaussian())), 2)
        6.25
    """

    poi: str
    """The name of the parameter of interest."""
    parameters: Sequence[str]
    """The names of all parameters, the POI among them."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> Datasets:
        """Draw ``size`` data sets at one parameter point, with ``rng`` as the only randomness."""

    @abstractmethod
    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L, with a row for each data set and a column for each row of ``points``.

        Terms that depend on the data alone may be left out. Impossible data give ``-inf``.
        """

    @abstractmethod
    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the point of highest likelihood with the POI in ``poi_range``; None on failure.

        Equal ends fix the POI, and the upper end may be infinite. ``start`` is a nearby fit of the
        same data, with the POI inside the range, or None.
        """

    def prepare(self, data: Any) -> Any:
        """Check the user's data, and return them in the form that ``sample`` gives."""
        return data

    def asimov(self, params: Floats) -> Any:
        """Return the Asimov data set at a point, or None to have toys averaged in its place."""
        return None

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile each data set at the ascending ``knots``; the free fit keeps to ``poi_range``."""
        return _profile_by_fits(self, datasets, knots, poi_range, both_ways=False)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Do what ``profile`` does, trying harder to escape local minima."""
        return _profile_by_fits(self, datasets, knots, poi_range, both_ways=True)


def batch_sizes(total: int, largest: int) -> list[int]:
    """Divide ``total`` toys into batches, all but the last of the largest size."""
    return [min(largest, total - done) for done in range(0, total, largest)]


def poi_index(model: Model) -> int:
    """Where the POI stands in a parameter point."""
    return list(model.parameters).index(model.poi)


def fit_with_retry(
    model: Model, data: Any, poi_range: PoiRange, start: Floats | None
) -> Floats | None:
    """Fit from ``start`` and, if that fails, from the model's own starting point."""
    if start is not None:
        start = np.array(start, dtype=float)
        index = poi_index(model)
        start[index] = np.clip(start[index], *poi_range)
        if (point := model.fit(data, poi_range, start)) is not None:
            return np.array(point, dtype=float)
    point = model.fit(data, poi_range, None)
    return None if point is None else np.array(point, dtype=float)


@np.errstate(invalid="ignore", divide="ignore")
def profile_slopes(
    deviance: Callable[[Floats], Floats], fits: Floats, poi: int, knots: Floats, poi_range: PoiRange
) -> Floats:
    """Return dR/ds at conditional fits, whose axes are the data set, the knot and the parameter.

    There the nuisance parameters do not change -2 ln L to first order, so they are held fixed.
    ``deviance`` is given equally many points for each data set, in their order.
    """
    gaps = np.diff(knots) if len(knots) > 1 else np.array([abs(knots[0]) or 1.0])
    nearest = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])[: len(knots)]
    signals = (knots + _SLOPE_STEP * np.outer([-1, 1], nearest)).clip(*poi_range)
    trials = fits[:, None].repeat(2, axis=1)
    trials[..., poi] = signals
    values = deviance(trials.reshape(-1, fits.shape[2])).reshape(len(fits), 2, -1)
    slopes = (values[:, 1] - values[:, 0]) / (signals[1] - signals[0])
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _profile_by_fits(
    model: Model, datasets: Datasets, knots: Floats, poi_range: PoiRange, *, both_ways: bool
) -> Profiles:
    """Profile with ``model.fit`` alone, one data set after another."""
    shape = (len(datasets), len(knots))
    out = Profiles(np.zeros(shape), np.zeros(shape), np.zeros(shape[0]), np.ones(shape[0], bool))
    for row, data in enumerate(datasets):
        if (curve := _profile_one(model, data, knots, poi_range, both_ways)) is not None:
            out.ratio[row], out.slope[row], out.best_fit[row] = curve
            out.failed[row] = False
    return out


def _profile_one(
    model: Model, data: Any, knots: Floats, poi_range: PoiRange, both_ways: bool
) -> tuple[Floats, Floats, float] | None:
    """Return R and dR/ds at the knots, and the best fit; None if a fit fails.

    Each fit starts from the one before. ``both_ways`` repeats them from the last knot down and
    keeps the better of each two, which escapes a local minimum that the first pass followed.
    """

    def deviance(points: Floats) -> Floats:
        return np.asarray(-2 * np.ravel(model.log_density([data], np.atleast_2d(points))), float)

    points = np.empty((len(knots), len(model.parameters)))
    point = None
    for k, s in enumerate(knots):
        if (point := fit_with_retry(model, data, (s, s), point)) is None:
            return None
        points[k] = point
    if both_ways:
        point = None
        for k, s in reversed(list(enumerate(knots))):
            other = fit_with_retry(model, data, (s, s), point)
            if other is not None and deviance(other)[0] < deviance(points[k])[0]:
                points[k] = other
            point = points[k]

    index, values = poi_index(model), deviance(points)
    if np.isnan(values).any():
        return None
    (slope,) = profile_slopes(deviance, points[None], index, knots, poi_range)

    # Starting from the best conditional fit, the free fit cannot end above it.
    nearest = int(np.argmin(values))
    best: Floats | None = points[nearest]
    # If R rises from the lower bound, the best fit is on it. With a single knot the step of the
    # finite difference was a guess, so the slope is not trusted with that.
    if not (len(knots) > 1 and knots[nearest] == poi_range[0] and slope[nearest] > 0):
        best = fit_with_retry(model, data, poi_range, best)
    if best is None or not (lowest := deviance(best)[0]) < values[nearest] + DISTINCT:
        return None
    if lowest > values[nearest]:
        best, lowest = points[nearest], values[nearest]
    return values - lowest, slope, float(best[index])
