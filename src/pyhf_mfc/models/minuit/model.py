"""An iminuit cost function and a sampler, behind the model protocol."""

import copy
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from iminuit.cost import ExtendedBinnedNLL, ExtendedUnbinnedNLL

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import BaseModel, Bounds, Traits, as_bounds
from pyhf_mfc.models.checks.sampler import beyond_poi_limit
from pyhf_mfc.models.fitting.batched.curvature import MANY_PARAMETERS
from pyhf_mfc.models.fitting.batched.fitter import (
    CAREFUL,
    ROUGH,
    SEARCHING,
    USUAL,
    BatchFitter,
    FitSettings,
    profile_all,
)
from pyhf_mfc.models.fitting.batched.kinks import Survey, survey
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.minuit.arguments import (
    checked_edges,
    checked_limits,
    fixed_names,
    model_function,
    require_dicts,
    starting_value,
)
from pyhf_mfc.models.minuit.backends import Limits, backend_named
from pyhf_mfc.models.minuit.constraints import Experiment, joint_density, normal_terms
from pyhf_mfc.models.minuit.deviance import Deviance, user_error
from pyhf_mfc.models.minuit.terms import PoissonCounts, PoissonEvents, Terms
from pyhf_mfc.models.minuit.terms_jax import JaxCounts, JaxEvents
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles, poi_index
from pyhf_mfc.models.unbinned.ranges import checked_range

Backend: TypeAlias = Literal["python", "jax"]


class MinuitModel(BaseModel):
    """Any iminuit cost function, and a sampler that draws from the same likelihood.

    Args:
        cost: ``cost(data)`` returns the cost function of one data set: an ``iminuit.cost`` object,
            a sum of them, or a plain function. As in iminuit, a function's ``errordef`` attribute
            is 1 by default (-2 ln L); set it to 0.5 for -ln L.
        sample: ``sample(rng, params)`` returns one data set, given a NumPy generator and a dict
            of parameter values. It draws all the data that ``cost`` reads.
        poi: The name of the parameter of interest.
        init: A starting value for each parameter. The POI's is not used, and may be left out.
        limits: ``(low, high)`` by name, with None for an open end. They override the limits in
            the cost function's annotations. A limit on the POI does not restrict the fits; a
            result beyond it comes with a warning.
        fixed: The names of parameters that keep their starting value.
        constraints: A ``NormalConstraint`` or a list of them, which ``cost`` and ``sample`` leave
            out. Their terms are added, and their values fluctuate in toys. They give the model the
            nuisance check, and the hybrid and conservative constructions.
        backend: ``"jax"`` compiles the cost and fits many toys at once, in double precision. Both
            ``cost`` and the function that it returns are then traced, so write them with
            ``jax.numpy``. A data set is arrays and numbers, in any nest of dicts, tuples, lists and
            dataclasses. Give event lists at their true length, without padding. The cost must be a
            sum over their events, as it is called with no event and with each event alone.

    Attributes:
        poi: The name of the parameter of interest.
        parameters: The names of all parameters in the order of ``init``, an omitted POI first.

    Raises:
        InputError: If an argument has the wrong type or names an unknown parameter. An exception
            in ``cost`` or ``sample`` is reported as an InputError too, when they are called; and
            so is a cost that JAX cannot trace, or a missing JAX.

    Example:
        A measurement of s + b with unit width, and one of b with a width of 0.75:

        >>> import pyhf_mfc as mfc
        >>> def cost(data):
        ...     return lambda s, b: (data[0] - s - b) ** 2 + ((data[1] - b) / 0.75) ** 2
        >>> def sample(rng, params):
        ...     return rng.normal([params["s"] + params["b"], params["b"]], [1.0, 0.75])
        >>> model = mfc.MinuitModel(cost, sample, poi="s", init={"b": 5.0})
        >>> print(f"{mfc.signed_ratio(0.0, [7.5, 5.0], model):.2f}")
        4.00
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
        constraints: Any = (),
        backend: Backend = "python",
    ) -> None:
        if not (callable(cost) and callable(sample)) or hasattr(cost, "errordef"):
            raise InputError(
                "Give two functions: cost(data), which builds the cost function of a data set, "
                "and sample(rng, params), which draws one. For a Minuit or a cost of iminuit's own "
                "classes, from_minuit supplies both."
            )
        self._sample = sample
        self._terms = cost if isinstance(cost, Terms) else None
        if not isinstance(poi, str):
            raise InputError(f"poi is {poi!r}, but must be the name of a parameter, such as 's'.")
        require_dicts(init, limits)
        starts = dict(init) if init and poi in init else {poi: 0.0, **(init or {})}
        self.poi, self.parameters = poi, list(starts)
        self._init = np.array([starting_value(name, x) for name, x in starts.items()])
        self._limits = dict(limits or {})
        self._fixed = fixed_names(fixed)
        if unknown := sorted((self._limits.keys() | self._fixed) - starts.keys(), key=str):
            raise InputError(
                f"limits or fixed names {unknown}, but the parameters in poi and init are "
                f"{self.parameters}. Correct the name, or give it a starting value."
            )
        if poi in self._fixed:
            raise InputError(f"The POI {poi!r} cannot be fixed. Remove it from fixed.")
        added = normal_terms(constraints, self.parameters)
        # Data sets are Experiments unless this is None. Toy files hold a hash of that form.
        self._constraints = added if added or self._terms else None
        build = partial(Deviance, cost, self.parameters, self._constraints)
        self._backend = backend_named(backend, build)
        # Copies of the model use the same dict, so the cost within some bounds is surveyed once.
        self._surveys: dict[Bounds, Survey] = {}
        self._toy_settings, self._start = USUAL, self._init
        self.traits = self._with_bounds(self._backend.traits, {})
        if self._terms:
            self._terms.name_parameters(self.parameters, added)
            is_exact = all(term.exact_sampler for term in self._terms.terms)
            self.traits = replace(self.traits, exact_sampler=is_exact)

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
        backend: Backend = "python",
    ) -> Self:
        """An ``ExtendedUnbinnedNLL`` with its sampler. The data are the events, as in iminuit.

        Args:
            scaled_pdf: ``scaled_pdf(x, *params)`` returns the expected number of events in the
                range, and their density at ``x``.
            range: ``(low, high)``, or a list of such pairs, one for each dimension. An axis with
                gaps has the list of its pieces in place of its pair: ``[[(0, 4), (6, 10)]]``.
            poi: The name of the parameter of interest.
            init: A starting value for each parameter. The POI's is not used, and may be left out.
            limits: ``(low, high)`` by name, with None for an open end. Keep rates at zero or above.
            fixed: The names of parameters that keep their starting value.
            constraints: A ``NormalConstraint`` or a list of them; their values fluctuate in toys.
            backend: ``"jax"`` compiles a function that is written with ``jax.numpy``.

        Returns:
            A model for ``interval`` and the other functions that take one.

        Raises:
            InputError: If an argument has the wrong type, or if ``poi`` and ``init`` do not name
                the parameters of ``scaled_pdf``. Throwing toys raises it if the expected number
                of events is not the integral of the density.

        Example:
            A rising signal over a flat background of 2 ± 0.5 events:

            >>> import pyhf_mfc as mfc
            >>> from iminuit.cost import NormalConstraint
            >>> def scaled_pdf(x, s, b):
            ...     return s + b, s * 2 * x + b
            >>> model = mfc.MinuitModel.unbinned(
            ...     scaled_pdf,
            ...     (0, 1),
            ...     init={"b": 2},
            ...     limits={"b": (0, None)},
            ...     constraints=NormalConstraint("b", 2, 0.5),
            ... )
            >>> print(f"{mfc.signed_ratio(0.0, [0.3, 0.7, 0.8, 0.9, 0.95], model):.1f}")
            4.9
        """
        region, kind = checked_range(range), JaxEvents if backend == "jax" else PoissonEvents
        empty = np.empty((len(region), 0) if len(region) > 1 else 0)
        cost = ExtendedUnbinnedNLL(empty, model_function(scaled_pdf))
        terms = Terms([kind(cost, "scaled_pdf", region)])
        options = {"fixed": fixed, "constraints": constraints, "backend": backend}
        return cls(terms, terms.sample, poi, init, limits, **options)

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
        backend: Backend = "python",
    ) -> Self:
        """An ``ExtendedBinnedNLL`` with its sampler. The data are the counts in the bins.

        Args:
            scaled_cdf: ``scaled_cdf(edges, *params)`` returns the expected number of events
                below each edge.
            edges: The bin edges, or a list of them, one for each dimension.
            poi: The name of the parameter of interest.
            init: A starting value for each parameter. The POI's is not used, and may be left out.
            limits: ``(low, high)`` by name, with None for an open end. Keep rates at zero or above.
            fixed: The names of parameters that keep their starting value.
            constraints: A ``NormalConstraint`` or a list of them; their values fluctuate in toys.
            backend: ``"jax"`` compiles a function that is written with ``jax.numpy``.

        Returns:
            A model for ``interval`` and the other functions that take one.

        Raises:
            InputError: If an argument has the wrong type, if the edges do not increase, or if
                ``poi`` and ``init`` do not name the parameters of ``scaled_cdf``.

        Example:
            A rising signal over a flat background of unknown size, in two bins:

            >>> import pyhf_mfc as mfc
            >>> def scaled_cdf(x, s, b):
            ...     return s * x**2 + b * x
            >>> model = mfc.MinuitModel.binned(
            ...     scaled_cdf, [0, 0.5, 1], init={"b": 10}, limits={"b": (0, None)}
            ... )
            >>> print(f"{mfc.signed_ratio(0.0, [6, 12], model):.2f}")
            2.04
        """
        axes, kind = checked_edges(edges), JaxCounts if backend == "jax" else PoissonCounts
        empty = np.zeros([len(axis) - 1 for axis in axes])
        cost = ExtendedBinnedNLL(
            empty, axes if len(axes) > 1 else axes[0], model_function(scaled_cdf)
        )
        terms = Terms([kind(cost, "the binned model")])
        options = {"fixed": fixed, "constraints": constraints, "backend": backend}
        return cls(terms, terms.sample, poi, init, limits, **options)

    def __repr__(self) -> str:
        return f"<MinuitModel with POI {self.poi!r} and parameters {self.parameters}>"

    def starting_values(self) -> Floats:
        """Return ``init``."""
        return self._init

    def prepare(self, data: Any) -> Any:
        """Check that the data give a usable cost function, and return them in the toys' form."""
        data = self._as_experiment(data)
        # Since the last call, the user may have changed a variable that their functions read.
        if self._backend.refresh(data, self._init):
            self._surveys.clear()
            for term in self._terms.terms if self._terms else ():
                term.clear_cache()
        self.bind(data, (0.0, math.inf))
        return data

    def bind(self, data: Any, poi_range: PoiRange) -> Self:
        """Check the data's cost function; return a copy with the limits in its annotations."""
        deviance, model = self._backend.deviance(data), copy.copy(self)
        model.traits = self._with_bounds(self.traits, deviance.limits)
        start = np.clip(self._init, *np.transpose(model.traits.bounds))
        # The POI's starting value is not used in fits, so a NaN there alone is no fault.
        trials = [start, model.start_at(0.0), model.start_at(1.0)]
        values = model.log_density([data], np.array(trials))[0]
        usable = int(np.isfinite(values).argmax())
        notices = [*deviance.check_observed(trials[usable]), *self._backend.notices()]
        model.traits = replace(
            model.traits,
            notices=(*(self._terms.notices if self._terms else ()), *notices),
            bundle_size=self._backend.bundle_size(data),
            is_slow=self.traits.is_slow or len(self.parameters) > MANY_PARAMETERS,
        )
        if np.isnan(values).all():
            raise InputError(
                f"The cost function is NaN at {deviance.as_text(start)}. Check the data for NaN, "
                "and give init values at which the likelihood is positive."
            )
        if values[usable] == -math.inf or deviance.impossible_events(trials[usable]):
            deviance.check_possible(model.fit(data, (0.0, math.inf), None), trials[-1])
        return model

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> list[Any]:
        """Draw ``size`` data sets at one parameter point, by the user's ``sample``."""
        values = dict(zip(self.parameters, map(float, params), strict=True))
        point = np.asarray(params, dtype=float)

        def draw() -> Any:
            data = _own_copy(self._sample(rng, dict(values)))
            if self._constraints is None:
                return data
            return Experiment(data, tuple(term.draw(rng, point) for term in self._constraints))

        try:
            with self._backend.calling():
                return [draw() for _ in range(size)]
        except Exception as error:
            advice = beyond_poi_limit(self, values[self.poi])
            if isinstance(error, InputError):
                raise InputError(f"{advice}{error}") from error
            raise InputError(f"{advice}{user_error(f'sample(rng, {values})', error)}") from error

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L, with a row for each data set and a column for each point."""
        points = np.asarray(points, dtype=float)
        return self.log_density_each(datasets, np.tile(points, (len(datasets), 1, 1)))

    def log_density_each(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L of each data set at points of its own: ``points[i]`` has a row for each."""
        return -self._backend.values(self._in_toy_form(datasets), points) / 2

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the best point with the POI in ``poi_range``, or None if the fit fails."""
        (fitter,) = self._fitters([data], CAREFUL, poi_range)
        return fitter.fit(0, poi_range, start)

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile the data sets side by side, with a curvature that they share."""
        return profile_all(self._fitters(datasets, self._toy_settings, knots), knots, poi_range)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile each data set with its own curvature, from the first knot and from the last."""
        return profile_all(self._fitters(datasets, CAREFUL, knots), knots, poi_range)

    @property
    def may_have_second_minima(self) -> bool:
        """Whether there are kinks, behind which the fits of toys do not yet search."""
        return bool(self._survey().kinks) and self._toy_settings != SEARCHING

    def roughly(self) -> Self:
        """Return a copy that fits toys to a wider tolerance. Its fits to the data are as exact."""
        model = copy.copy(self)
        model._toy_settings = ROUGH
        return model

    def near(self, truth: Floats) -> Self:
        """With many parameters, start the toys' fits from ``truth``. That spares Migrad."""
        if len(self.parameters) <= MANY_PARAMETERS:
            return self
        model = copy.copy(self)
        model._start = truth
        return model

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> Self:
        """Return a copy that searches behind strong kinks, if ``trials`` have minima there."""
        if not self.may_have_second_minima:
            return self
        fitters = list(self._fitters(trials, SEARCHING._replace(repeats_up_to=math.inf), knots))
        profile_all(fitters, knots, poi_range)
        if not any(fitter.second_minima for fitter in fitters):
            return self
        model = copy.copy(self)
        model._toy_settings = SEARCHING
        return model

    def constraints(self, data: Any) -> Constraints | None:
        """Return the terms of ``constraints=``. Those inside a cost function are not known."""
        terms = self._constraints
        if terms is None or any(poi_index(self) in term.indices for term in terms):
            return super().constraints(data)
        return joint_density(terms, self._as_experiment(data), np.array(self.traits.bounds))

    def with_auxiliary(self, data: Any, source: Any | None) -> Any:
        """Return ``data`` with the constraints' values of ``source``, or with the stated ones."""
        return Experiment(data.data, self._stated() if source is None else source.measurements)

    def measured_at(self, data: Any, point: Floats) -> Any:
        """Return ``data`` with each of the ``constraints`` measured at its value in ``point``."""
        if not self._constraints:
            return super().measured_at(data, point)
        return Experiment(data.data, tuple(point[term.indices] for term in self._constraints))

    def _stated(self) -> tuple[Floats, ...]:
        """Return the measured values that the constraints state."""
        return tuple(term.stated for term in self._constraints or ())

    def _as_experiment(self, data: Any) -> Any:
        """Check the user's data or a toy, and add the stated values if it has none of its own."""
        if self._constraints is None:
            return data
        given = data if isinstance(data, Experiment) else Experiment(data, self._stated())
        if list(map(len, given.measurements)) != list(map(len, self._stated())):
            raise InputError(
                "The data set was drawn from a model with other constraints. Pass its .data."
            )
        main = self._terms.checked(given.data) if self._terms else given.data
        return Experiment(main, given.measurements)

    def _in_toy_form(self, datasets: Datasets) -> Datasets:
        """Return the data sets as ``sample`` gives them, once the backend has seen what that is."""
        if self._backend.needs_trial_toys:
            self._trials()
        if self._constraints is None:
            return datasets
        return [it if isinstance(it, Experiment) else self._as_experiment(it) for it in datasets]

    def _trials(self) -> Datasets:
        """Return a few toys without signal, the same for any data; none if the sampler fails."""
        toys: Datasets = []
        # A statistic needs no sampler, and toys will report its fault in their turn.
        with suppress(Exception):
            rng, size = np.random.default_rng(0), self._backend.trial_toys
            toys = self.sample(rng, self._without_signal(), size)
        self._backend.learn_from(toys)
        return toys

    def start_at(self, s: float) -> Floats:
        """Return the starting point within the limits, with the POI at ``s``."""
        point = self._init.clip(*np.transpose(self.traits.bounds))
        return np.where(np.equal(self.parameters, self.poi), s, point)

    def _without_signal(self) -> Floats:
        """Return the starting point, with the POI as near to zero as its limits allow."""
        return self.start_at(float(np.clip(0.0, *self.traits.poi_bounds)))

    def _fitters(self, datasets: Datasets, settings: FitSettings, at: Any) -> Iterator[BatchFitter]:
        """Yield one fitter for fits ``at`` these signals; or one per data set, if limits differ."""
        if not len(datasets):
            return
        known = self._survey()
        probes = np.array([self.start_at(at[0]), self.start_at(at[-1])])
        objective, limits = self._backend.objective(self._in_toy_form(datasets), probes)
        if any(own != limits[0] for own in limits):
            for data in datasets:
                yield from self._fitters([data], settings, at)
        else:
            lower, upper = self._bounds(limits[0]).T
            starts = np.tile(self._start, (len(datasets), 1))
            yield BatchFitter(objective, starts, (lower, upper), poi_index(self), known, settings)

    def _survey(self) -> Survey:
        """Return what the trial toys show, which is kept until the cost may have changed."""
        if (found := self._surveys.get(self.traits.bounds)) is None:
            found = Survey({})
            if len(toys := self._trials()):
                with suppress(InputError):
                    objective, limits = self._backend.objective(toys, self._without_signal()[None])
                    lower, upper = self._bounds(limits[0]).T
                    start = self._without_signal().clip(lower, upper)
                    found = survey(objective, start, poi_index(self), (lower, upper))
            self._surveys[self.traits.bounds] = found
        return found

    def _bounds(self, annotated: Limits) -> Floats:
        """Return a row of (low, high) for each parameter; they are equal for a fixed one."""
        limits = {**annotated, **self._limits}
        return np.array(
            [
                (start, start) if name in self._fixed else checked_limits(name, limits.get(name))
                for name, start in zip(self.parameters, self._init, strict=True)
            ]
        )

    def _with_bounds(self, traits: Traits, annotated: Limits) -> Traits:
        """Return ``traits`` with the bounds, given the limits in the cost's annotations."""
        bounds = as_bounds(self._bounds(annotated))
        poi_bounds = bounds[poi_index(self)]
        return replace(traits, bounds=bounds, stated_bounds=bounds, poi_bounds=poi_bounds)


def _own_copy(data: Any) -> Any:
    """A sampler may refill one array or histogram, which would make all toys the last one drawn."""
    try:
        return copy.deepcopy(data)
    except TypeError:
        # Python cannot copy what holds a lock or an open file.
        return data
