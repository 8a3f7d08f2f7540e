"""An iminuit cost function and a sampler, behind the model protocol."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.minuit import fitting
from pyhf_mfc.models.minuit.deviance import Deviance, user_error
from pyhf_mfc.models.minuit.recipes import Binned, Recipe, Unbinned
from pyhf_mfc.models.protocol import Datasets, Model, PoiRange, Profiles, Traits, poi_index

Limits: TypeAlias = Mapping[str, tuple[float | None, float | None] | None]


class MinuitModel(Model):
    """Any iminuit cost function, and a sampler that draws from the same likelihood.

    Args:
        cost: ``cost(data)`` returns the cost function of one data set: an ``iminuit.cost`` object,
            a sum of them, or a plain function. As in iminuit, a function's ``errordef`` attribute
            is 1 by default (-2 ln L); set it to 0.5 for -ln L.
        sample: ``sample(rng, params)`` returns one data set, given a NumPy generator and a dict
            of parameter values. The data set includes the measured value of each constraint.
        poi: The name of the parameter of interest.
        init: A starting value for each parameter. The POI's is not used, and may be left out.
        limits: ``(low, high)`` by name, with None for an open end. They override the limits in
            the cost function's annotations. A limit on the POI does not restrict the fits; a
            result beyond it comes with a warning.
        fixed: The names of parameters that keep their starting value.
    """

    def __init__(
        self,
        cost: Callable[[Any], Any],
        sample: Callable[[np.random.Generator, dict[str, float]], Any],
        poi: str = "s",
        init: Mapping[str, float] | None = None,
        limits: Limits | None = None,
        *,
        fixed: Collection[str] = (),
    ) -> None:
        if not (callable(cost) and callable(sample)) or hasattr(cost, "errordef"):
            raise InputError(
                "Give two functions: cost(data), which builds the cost function of a data set, "
                "and sample(rng, params), which draws one."
            )
        self._cost, self._sample = cost, sample
        self._recipe: Recipe | None = None
        if not isinstance(init, Mapping | None) or not isinstance(limits, Mapping | None):
            raise InputError("init and limits must be dicts by parameter name, as init={'b': 5}.")
        starts = dict(init) if init and poi in init else {poi: 0.0, **(init or {})}
        self.poi, self.parameters = poi, list(starts)
        self._init = np.array([_starting_value(name, x) for name, x in starts.items()])
        self._limits = dict(limits or {})
        self._fixed = {fixed} if isinstance(fixed, str) else set(fixed)
        if unknown := sorted((self._limits.keys() | self._fixed) - starts.keys()):
            raise InputError(
                f"limits or fixed names {unknown}, but the parameters in poi and init are "
                f"{self.parameters}. Correct the name, or give it a starting value."
            )
        if poi in self._fixed:
            raise InputError(f"The POI {poi!r} cannot be fixed. Remove it from fixed.")
        self.traits = self._with_bounds(Traits(), {})

    @classmethod
    def unbinned(
        cls,
        scaled_pdf: Callable[..., Any],
        range: Any,
        *,
        poi: str = "s",
        init: Mapping[str, float] | None = None,
        limits: Limits | None = None,
        fixed: Collection[str] = (),
        constraints: Any = (),
    ) -> Self:
        """An ``ExtendedUnbinnedNLL`` with its sampler. The data are the events, as in iminuit.

        Args:
            scaled_pdf: ``scaled_pdf(x, *params)`` returns the expected number of events in the
                range, and their density at ``x``.
            range: ``(low, high)``, or a list of such pairs, one for each dimension.
            constraints: A ``NormalConstraint`` or a list of them; their values fluctuate in toys.
        """
        return cls._from_recipe(Unbinned(scaled_pdf, range, constraints), poi, init, limits, fixed)

    @classmethod
    def binned(
        cls,
        scaled_cdf: Callable[..., Any],
        edges: Any,
        *,
        poi: str = "s",
        init: Mapping[str, float] | None = None,
        limits: Limits | None = None,
        fixed: Collection[str] = (),
        constraints: Any = (),
    ) -> Self:
        """An ``ExtendedBinnedNLL`` with its sampler. The data are the counts in the bins.

        Args:
            scaled_cdf: ``scaled_cdf(edges, *params)`` returns the expected number of events
                below each edge.
            edges: The bin edges, or a list of them, one for each dimension.
            constraints: A ``NormalConstraint`` or a list of them; their values fluctuate in toys.
        """
        model = cls._from_recipe(Binned(scaled_cdf, edges, constraints), poi, init, limits, fixed)
        model.traits = replace(model.traits, exact_sampler=True)
        return model

    def __repr__(self) -> str:
        return f"<MinuitModel with POI {self.poi!r} and parameters {self.parameters}>"

    def prepare(self, data: Any) -> Any:
        if self._recipe is not None:
            data = self._recipe.prepare(data)
        deviance = self._deviance(data)
        # Limits in annotations are known only once a cost function has been built.
        self.traits = self._with_bounds(self.traits, deviance.limits)
        start = np.clip(self._init, *np.transpose(self.traits.bounds))
        # The POI's starting value may be far off, so other values are given their chance.
        trials = [start, *(np.where(np.equal(self.parameters, self.poi), s, start) for s in (0, 1))]
        if all(math.isnan(deviance(trial)) for trial in trials):
            raise InputError(
                f"The cost function is NaN at {deviance.name(start)}. Check the data for NaN, and "
                "give init values at which the likelihood is positive."
            )
        return data

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> list[Any]:
        values = dict(zip(self.parameters, map(float, params), strict=True))
        try:
            return [self._sample(rng, dict(values)) for _ in range(size)]
        except InputError:
            raise
        except Exception as error:
            raise user_error(f"sample(rng, {values})", error) from error

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        points = np.asarray(points, dtype=float)
        values = np.empty((len(datasets), len(points)))
        for row, data in enumerate(datasets):
            deviance = self._deviance(data)
            values[row] = [deviance(point) for point in points]
        return -values / 2

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        deviance = self._deviance(data)
        lower, upper = self._bounds(deviance.limits).T
        index = poi_index(self)
        low, high = lower[index], upper[index] = poi_range
        point = self._init.copy() if start is None else np.array(start, dtype=float)
        if start is None:
            point[index] = low if math.isfinite(low) else 0.0
        point = np.clip(point, lower, upper)
        if low < high and (start is None or not math.isfinite(deviance(point))):
            point = fitting.scan_decades(deviance, point, index, point[index], high)
        found = fitting.fit(deviance, point, lower, upper)
        # Impossible data are an answer at one value of the POI, and a failure over a range.
        if found is not None and low < high and deviance(found) == math.inf:
            return None
        return found

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        return super().profile(_Deviances(self, datasets), knots, poi_range)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        return super().refit(_Deviances(self, datasets), knots, poi_range)

    @classmethod
    def _from_recipe(
        cls,
        recipe: Recipe,
        poi: str,
        init: Mapping[str, float] | None,
        limits: Limits | None,
        fixed: Collection[str],
    ) -> Self:
        model = cls(recipe.cost, recipe.sample, poi, init, limits, fixed=fixed)
        if poi not in recipe.arguments or not set(recipe.arguments) <= set(model.parameters):
            raise InputError(
                f"The model function has the parameters {recipe.arguments}, but the POI is {poi!r} "
                f"and init names {list(init or ())}. Name one of them as poi, and give init a "
                "starting value for each of the others."
            )
        model._recipe = recipe
        return model

    def _deviance(self, data: Any) -> Deviance:
        return data if isinstance(data, Deviance) else Deviance(self._cost, data, self.parameters)

    def _bounds(self, annotated: Limits) -> Floats:
        """(parameters, 2); equal for a fixed parameter."""
        limits = {**annotated, **self._limits}
        return np.array(
            [
                (start, start) if name in self._fixed else _interval(name, limits.get(name))
                for name, start in zip(self.parameters, self._init, strict=True)
            ]
        )

    def _with_bounds(self, traits: Traits, annotated: Limits) -> Traits:
        bounds = tuple((low, high) for low, high in self._bounds(annotated).tolist())
        return replace(traits, bounds=bounds, poi_bounds=bounds[poi_index(self)])


class _Deviances(Sequence[Any]):
    """Builds each data set's cost function when its turn comes, once for all of its fits."""

    def __init__(self, model: MinuitModel, datasets: Datasets) -> None:
        self._model, self._datasets = model, datasets

    def __len__(self) -> int:
        return len(self._datasets)

    def __getitem__(self, index: Any) -> Any:
        return self._model._deviance(self._datasets[index])

    def __iter__(self) -> Iterator[Deviance]:
        return map(self._model._deviance, self._datasets)


def _starting_value(name: str, value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except TypeError:
        pass
    raise InputError(f"The starting value of {name!r} is {value!r}. Give one finite number.")


def _interval(name: str, limit: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if limit is None else limit
        low, high = -math.inf if low is None else low, math.inf if high is None else high
        if low <= high:
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The limits of {name!r} are {limit!r}. Give (low, high) with low ≤ high, and None for an "
        "open end."
    )
