"""An extended unbinned likelihood of fixed shapes, behind the model protocol."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.compiling import kernel
from pyhf_mfc.models.protocol import Datasets, Model, PoiRange, Profiles, Traits
from pyhf_mfc.models.unbinned.components import Component, build_shape, common_span
from pyhf_mfc.models.unbinned.events import (
    Dataset,
    EventBatch,
    as_events,
    checked_points,
    checked_range,
    quadrature,
    refuse_events,
)
from pyhf_mfc.models.unbinned.likelihood import FitInput, log_likelihoods
from pyhf_mfc.models.unbinned.newton import fit_rates, profile_rates

_EVENTS_IN_BATCH = 2**18
_MOST_EVENTS_IN_BATCH = 2**24
_MOST_TOYS_IN_BATCH = 512
# A table that misplaces a larger share of its events is named in the result's warnings.
_NOTICEABLE_ERROR = 1e-3
# In events: stands for no signal where the data need some.
_VANISHING_SIGNAL = 1e-12


class UnbinnedModel(Model):
    """An extended unbinned likelihood: a signal, whose rate the POI scales, and backgrounds.

    The data are an array of events: (n,) in one dimension, otherwise (n, dimensions). The
    parameters are the POI and then, in events, the rate of each free or constrained background.

    Args:
        signal: The signal at a POI of 1.
        backgrounds: Any number of components.
        range: ``(low, high)``, or a list of such pairs, one for each dimension. It may be left out
            if the histograms among the shapes have one common span.
        poi: The name of the parameter of interest.
    """

    def __init__(
        self,
        signal: Component,
        backgrounds: Component | Sequence[Component] = (),
        *,
        range: Any = None,
        poi: str = "s",
    ) -> None:
        named = _named_components(signal, backgrounds, poi)
        components = list(named.values())
        labels = ["the signal", *(f"background {name!r}" for name in list(named)[1:])]
        shapes = {label: each.shape for label, each in zip(labels, components, strict=True)}
        self._limits = common_span(shapes) if range is None else checked_range(range)
        self._shapes = [build_shape(shape, self._limits, label) for label, shape in shapes.items()]

        self._rates = np.array([each.rate for each in components], dtype=float)
        errors = np.array([each.uncertainty or 0.0 for each in components], dtype=float)
        self._fitted = (errors > 0) | np.array([each.free for each in components], dtype=bool)
        self._fitted[0] = True
        self._errors = errors[self._fitted]
        self._constrained = self._errors > 0
        background = self._rates[1:].sum()
        self._reference = np.maximum(self._rates, 1.0)[self._fitted]
        self._reference[0] = 1 + np.sqrt(background)

        self.poi = poi
        self.parameters = [name for name, fitted in zip(named, self._fitted, strict=True) if fitted]
        largest_toy = background + 10 * np.sqrt(background + errors @ errors) + 1
        self.traits = Traits(
            compiled=True,
            exact_sampler=True,
            single_minimum=True,
            batch_size=int(np.clip(_EVENTS_IN_BATCH // largest_toy, 1, _MOST_TOYS_IN_BATCH)),
            digest=self._digest(),
            notices=tuple(
                f"The table of the shape of {label} misplaces {shape.error:.2%} of its events; a "
                "histogram, or a list of independent 1-D shapes, would be used as it is."
                for label, shape in zip(labels, self._shapes, strict=True)
                if shape.error > _NOTICEABLE_ERROR
            ),
            bounds=((0.0, np.inf),) * len(self.parameters),
        )

    def __repr__(self) -> str:
        return f"<UnbinnedModel in {len(self._limits)}-D with parameters {self.parameters}>"

    def prepare(self, data: Any) -> Dataset:
        """Check an array of events, or a data set from ``sample``."""
        given = data if isinstance(data, Dataset) else self._with_stated_rates(data)
        if len(given.measurements) != self._constrained.sum():
            raise InputError(
                "The data set was drawn from a model with other constraints. Pass its .events."
            )
        points = checked_points(given.events, self._limits)
        refuse_events(
            points,
            ~self._terms(points).any(axis=0),
            "lie where no component expects any",
            "Extend a shape to cover them, merge empty bins, or cut that region from the data.",
        )
        size = points.shape[1]
        if size * (self.traits.batch_size - 1) > _MOST_EVENTS_IN_BATCH and given.weights is None:
            raise InputError(
                f"The data hold {size} events, but the backgrounds' rates add up to "
                f"{self._rates[1:].sum():g}, so a batch of toys would not fit in memory. Give each "
                "background, free ones too, a rate near its number of events."
            )
        return Dataset(as_events(points), given.measurements, given.weights)

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> EventBatch:
        """Draw ``size`` data sets; the ``events`` of each are a plain array."""
        rates = self._all_rates(params)
        counts = rng.poisson(rates, (size, len(rates)))
        ends = np.cumsum(counts).reshape(counts.shape)
        points = np.empty((len(self._limits), counts.sum()))
        for shape, count, end in zip(self._shapes, counts.T.copy(), ends.T.copy(), strict=True):
            _deal(shape.draw(rng.random((len(points), count.sum()))), count, end, points)
        true, errors = rates[self._fitted][self._constrained], self._errors[self._constrained]
        measurements = rng.normal(true, errors, (size, len(true)))
        return self._batch(points, np.r_[0, ends[:, -1]], measurements, np.empty(0))

    def asimov(self, params: Floats) -> Dataset:
        rates = self._all_rates(params)
        points, weights = quadrature(self._shapes, rates, len(self._limits))
        return Dataset(as_events(points), rates[self._fitted][self._constrained], weights)

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        return log_likelihoods(self._problem(datasets), self._fitted_rates(points))

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        problem = self._problem([data])
        rates, value = fit_rates(problem, *self._signal_rates(poi_range))
        if value == np.inf:
            # No backgrounds make these data possible; take those that the least signal would give.
            rates, value = fit_rates(problem, _VANISHING_SIGNAL, _VANISHING_SIGNAL)
        rates[0] = np.clip(rates[0] / self._rates[0], *poi_range)
        return rates if np.isfinite(value) else None

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        low, high = self._signal_rates(poi_range)
        ratio, slope, best = profile_rates(
            self._problem(datasets), self._signal_rates(knots), low, high
        )
        failed = np.asarray(np.isnan(ratio).any(axis=1))
        ratio[failed] = slope[failed] = 0.0
        # Converting back from events must not lift a fit off the bound by a rounding error.
        best_fit = np.where(best == low, poi_range[0], np.clip(best / self._rates[0], *poi_range))
        return Profiles(ratio, np.nan_to_num(slope * self._rates[0]), best_fit, failed)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        return self.profile(datasets, knots, poi_range)

    def _signal_rates(self, values: Any) -> Floats:
        if not (np.asarray(values) >= 0).all():
            raise InputError(
                f"An unbinned model cannot have {self.poi} = {np.min(values):g}, a negative number "
                "of events. Keep the POI and its null value at zero or above."
            )
        return np.asarray(np.asarray(values, dtype=float) * self._rates[0])

    def _fitted_rates(self, points: Floats) -> Floats:
        rates = np.array(points, dtype=float, ndmin=2, order="C")
        if rates.shape[1:] != (len(self.parameters),) or not (rates[:, 1:] >= 0).all():
            raise InputError(
                f"The parameter point is {points}. Give one value, zero or more, for each of "
                f"{self.parameters}."
            )
        rates[:, 0] = self._signal_rates(rates[:, 0])
        return rates

    def _all_rates(self, params: Floats) -> Floats:
        rates = self._rates.copy()
        rates[self._fitted] = self._fitted_rates(params)[0]
        return rates

    def _with_stated_rates(self, events: Any) -> Dataset:
        return Dataset(events, self._rates[self._fitted][self._constrained])

    def _terms(self, points: Floats) -> Floats:
        terms = np.zeros((len(self.parameters) + 1, points.shape[1]))
        rows = iter(terms)
        for shape, rate, fitted in zip(self._shapes, self._rates, self._fitted, strict=True):
            if fitted:
                next(rows)[:] = shape.density(points)
            else:
                terms[-1] += rate * shape.density(points)
        _divide_by_intensity(terms, self._reference)
        return terms

    def _batch(
        self, points: Floats, offsets: Integers, measurements: Floats, weights: Floats
    ) -> EventBatch:
        terms = self._terms(points)
        return EventBatch(points, offsets, measurements, weights, terms, self.traits.digest)

    def _gather(self, datasets: Datasets) -> EventBatch:
        each = [data if isinstance(data, Dataset) else self.prepare(data) for data in datasets]
        sizes = [len(data.events) for data in each]
        dimensions = len(self._limits)
        events = [np.empty((0, dimensions)), *(d.events.reshape(-1, dimensions) for d in each)]
        weights = np.empty(0)
        if any(data.weights is not None for data in each):
            weights = np.concatenate(
                [np.ones(len(d.events)) if d.weights is None else d.weights for d in each]
            )
        measurements = np.reshape(
            [data.measurements for data in each], (len(each), self._constrained.sum())
        )
        points = checked_points(np.vstack(events), self._limits)
        return self._batch(points, np.cumsum([0, *sizes]), measurements, weights)

    def _problem(self, datasets: Datasets) -> FitInput:
        if isinstance(datasets, EventBatch) and datasets.owner == self.traits.digest:
            batch = datasets
        else:
            batch = self._gather(datasets)
        measured = np.zeros((len(batch), len(self.parameters)))
        measured[:, self._constrained] = batch.measurements
        precision = np.zeros(len(self.parameters))
        precision[self._constrained] = self._errors[self._constrained] ** -2
        return FitInput(
            batch.terms, batch.weights, batch.offsets, measured, precision, self._reference
        )

    def _digest(self) -> str:
        """Hash summaries, rounded, since the tables' last bits differ between machines."""
        numbers = [self._limits.ravel(), self._rates, self._fitted, self._errors]
        probes = np.random.default_rng(0).random((len(self._limits), 16))
        for shape in self._shapes:
            for table in shape.factors:
                if not table.linear:
                    numbers += [*table.nodes, table.values.ravel()]
            points = shape.draw(probes)
            numbers += [points.ravel(), *(other.density(points) for other in self._shapes)]
        text = " ".join(f"{number:.6g}" for number in np.concatenate(numbers))
        return hashlib.sha256(f"{self.parameters} {text}".encode()).hexdigest()


def _named_components(
    signal: Component, backgrounds: Component | Sequence[Component], poi: str
) -> dict[str, Component]:
    """All components by the name of their parameter, the signal first."""
    listed = list(backgrounds) if isinstance(backgrounds, Sequence) else [backgrounds]
    if not all(isinstance(each, Component) for each in (signal, *listed)):
        raise InputError("Give the signal and each background as Component(shape, rate).")
    if signal.free or signal.uncertainty:
        raise InputError(
            "The signal's rate cannot be free or uncertain, because the POI scales it. For an "
            "uncertain efficiency, use MinuitModel.unbinned with a constraint."
        )
    if not signal.rate > 0:
        raise InputError("The signal's rate is 0. Give its number of events at a POI of 1.")
    named = {poi: signal}
    for number, each in enumerate(listed, start=1):
        name = each.name or ("b" if len(listed) == 1 else f"b{number}")
        if name in named:
            raise InputError(f"The name {name!r} is used twice. Give each component its own.")
        named[name] = each
    return named


@kernel
def _deal(drawn: Floats, counts: Integers, ends: Integers, points: Floats) -> None:
    """Hand one component's events to the toys: ``counts[i]`` of them, ending at ``ends[i]``."""
    for axis in range(len(points)):
        taken = 0
        for toy in range(len(counts)):
            source = drawn[axis, taken : taken + counts[toy]]
            target = points[axis, ends[toy] - counts[toy] : ends[toy]]
            for i in range(len(source)):
                target[i] = source[i]
            taken += counts[toy]


@kernel
def _divide_by_intensity(terms: Floats, reference: Floats) -> None:
    intensity = terms[-1].copy()
    for c in range(len(reference)):
        for i in range(len(intensity)):
            intensity[i] += reference[c] * terms[c, i]
    for c in range(len(terms)):
        for i in range(len(intensity)):
            terms[c, i] /= intensity[i] if intensity[i] > 0 else 1.0
