"""The extended unbinned likelihood of components with fixed shapes, as a ``Model``."""

import hashlib
import math
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.compiling import kernel
from pyhf_mfc._util.memory import require_memory
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import Notices
from pyhf_mfc.models.base import BaseModel, Traits
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles
from pyhf_mfc.models.unbinned.components import (
    Component,
    build_shape,
    check_axis_order,
    common_span,
    is_one_dimensional,
)
from pyhf_mfc.models.unbinned.events import (
    Dataset,
    EventBatch,
    as_events,
    asimov_events,
    checked_points,
    refuse_events,
)
from pyhf_mfc.models.unbinned.likelihood import FitInput, divide_by_intensity, log_likelihoods
from pyhf_mfc.models.unbinned.newton import fit_rates, profile_rates
from pyhf_mfc.models.unbinned.ranges import checked_range

# A batch of toys holds about this many events, and at most this many toys. Larger batches spend
# less time in Python but need more memory. A change alters which toys a seed gives.
_EVENTS_IN_BATCH = 2**18
_MOST_TOYS_IN_BATCH = 512
# Toys are about as large as the data. Data so far above the stated rates that a batch would hold
# more events than this are refused, before they exhaust the memory.
_MOST_EVENTS_IN_BATCH = 2**24
# A signal of this many events makes any data possible, yet is too small to affect other rates.
_VANISHING_SIGNAL = 1e-12


class UnbinnedModel(BaseModel):
    """An extended unbinned likelihood of one signal and any number of backgrounds.

    The parameter of interest (POI) scales the signal's rate, and the shapes are fixed. Pass the
    model to ``interval`` with an array of events as the data: of shape (n,) in one dimension, and
    otherwise (n, dimensions).

    Args:
        signal: The signal at a POI of 1. Its rate cannot be free or uncertain.
        backgrounds: One component or a list of them. By default there is no background.
        range: ``(low, high)``, or a list of such pairs, one for each dimension. An axis with gaps
            has the list of its pieces in place of its pair: ``[[(0, 4), (6, 10)]]``. By default it
            is the range of the histograms among the shapes, which must then all have the same.
        poi: The name of the parameter of interest.

    Attributes:
        poi: The name of the parameter of interest.
        parameters: The POI, and then the name of each free or constrained background. The value
            of such a parameter is the background's rate in events.

    Raises:
        InputError: If an argument has the wrong type, the range is not known, a name is used
            twice, or a shape is negative, is zero all over the range or cannot be tabulated.

    Example:
        >>> import numpy as np
        >>> import pyhf_mfc as mfc
        >>> peak = mfc.Component(lambda x: np.exp(-0.5 * ((x - 4) / 0.3) ** 2), 1.0)
        >>> continuum = mfc.Component(lambda x: np.exp(-x / 3), 40, free=True, name="continuum")
        >>> model = mfc.UnbinnedModel(peak, [continuum], range=(0, 10))
        >>> model.parameters
        ['s', 'continuum']
    """

    def __init__(
        self,
        signal: Component,
        backgrounds: Component | Sequence[Component] = (),
        *,
        range: Any = None,
        poi: str = "s",
    ) -> None:
        if not isinstance(poi, str):
            raise InputError(f"poi is {poi!r}, but must be a name in quotes.")
        named = _named_components(signal, backgrounds, poi)
        components = list(named.values())
        labels = ["the signal", *(f"background {name!r}" for name in list(named)[1:])]
        shapes = {label: each.shape for label, each in zip(labels, components, strict=True)}
        check_axis_order(shapes)
        if range is None:
            self._region = common_span(shapes)
        else:
            is_one_axis = any(is_one_dimensional(it, label) for label, it in shapes.items())
            self._region = checked_range(range, is_one_axis=is_one_axis)
        self._shapes = [build_shape(shape, self._region, label) for label, shape in shapes.items()]

        # _rates and _fitted have an entry for each component. _errors, _constrained and _reference
        # have one for each fitted component, which is to say for each parameter.
        self._rates = np.array([each.rate for each in components], dtype=float)
        errors = np.array([each.uncertainty or 0.0 for each in components], dtype=float)
        self._fitted = (errors > 0) | np.array([each.free for each in components], dtype=bool)
        self._fitted[0] = True
        self._errors = errors[self._fitted]
        self._constrained = self._errors > 0
        background = self._rates[1:].sum()
        self._reference = np.maximum(self._rates, 1.0)[self._fitted]
        # The signal's own rate has an arbitrary scale, so take one near the sensitivity.
        self._reference[0] = 1 + np.sqrt(background)

        # The digest is rounded, so two models may have the same. Only copies of one have this id.
        self._id = uuid.uuid4().hex
        self.poi = poi
        self.parameters = [name for name, fitted in zip(named, self._fitted, strict=True) if fitted]
        # The batch size allows for toys with 10σ more events than the expected background.
        largest_toy = background + 10 * np.sqrt(background + errors @ errors) + 1
        notices = Notices()
        for label, shape in zip(labels, self._shapes, strict=True):
            if shape.error > 1e-3:
                error = f"{shape.error:.2%}"
                sentence = (
                    f"The table of the shape of {label} misplaces {error} of its events; a "
                    "histogram, or a list of independent 1-D shapes, would be used as it is."
                )
                notices.add("input-changed", sentence, label, key="table error", detail=error)
        self.traits = Traits(
            compiled=True,
            runs_user_code=False,
            exact_slopes=True,
            exact_sampler=True,
            single_minimum=True,
            is_slow=largest_toy > 1000,  # Each event takes about 0.1 µs of a toy.
            batch_size=int(np.clip(_EVENTS_IN_BATCH // largest_toy, 1, _MOST_TOYS_IN_BATCH)),
            digest=self._digest(),
            notices=tuple(notices),
            bounds=((0.0, np.inf),) * len(self.parameters),
        )

    def __repr__(self) -> str:
        return f"<UnbinnedModel in {len(self._region)}-D with parameters {self.parameters}>"

    def starting_values(self) -> Floats:
        """Return the stated rates."""
        return np.asarray(self._rates[self._fitted])

    def prepare(self, data: Any) -> Dataset:
        """Check an array of events, or a data set from ``sample``, and return it as a data set."""
        given = data if isinstance(data, Dataset) else self._with_stated_rates(data)
        if len(given.measurements) != self._constrained.sum():
            raise InputError(
                "The data set was drawn from a model with other constraints. Pass its .events."
            )
        points = checked_points(given.events, self._region)
        refuse_events(
            points,
            ~self._event_terms(points).any(axis=0),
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

    def check_memory(self, data: Any, poi_range: PoiRange, at_once: int, *, hybrid: bool) -> None:
        """Refuse rates at which ``at_once`` toys have more events than the memory holds."""
        if (point := self.fit(data, poi_range, None)) is None:
            return  # The interval's own fit will fail too, and say so.
        if hybrid:
            # Most toys have the fitted rates, but hybrid ones have the measured rates.
            terms = self.constraints(data)
            point[terms.indices] = np.maximum(point[terms.indices], terms.centre)
        expected = self.asimov(point)
        events = float(np.sum(np.asarray(expected.weights)))
        # An event takes a double for each axis and each parameter, and three more for the fit.
        doubles = math.prod(expected.events.shape[1:]) + len(self.parameters) + 3
        require_memory(
            events * 8 * doubles * at_once,
            f"Toys of {events:.3g} events each, beside the {len(data.events):,} observed,",
            "Check the rates, which are numbers of events. If they are right, use a binned model.",
        )

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> EventBatch:
        """Draw toy data sets.

        Args:
            rng: The source of random numbers.
            params: A value for each of ``parameters``.
            size: The number of data sets.

        Returns:
            A sequence of data sets. Each has its ``events`` as a plain array, and the
            ``measurements`` of the constrained rates.

        Raises:
            InputError: If ``params`` has the wrong length or a negative value.
        """
        rates = self._all_rates(params)
        points, offsets = self._draw_events(rng, np.tile(rates, (size, 1)))
        true, errors = rates[self._fitted][self._constrained], self._errors[self._constrained]
        measurements = rng.normal(true, errors, (size, len(true)))
        return self._batch(points, offsets, measurements, np.empty(0))

    def asimov(self, params: Floats) -> Dataset:
        """Return weighted events that stand for the expectation at ``params``."""
        rates = self._all_rates(params)
        points, weights = asimov_events(self._shapes, rates, len(self._region))
        return Dataset(as_events(points), rates[self._fitted][self._constrained], weights)

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L, with a row for each data set and a column for each parameter point."""
        return log_likelihoods(self._fit_input(datasets), self._fitted_rates(points))

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return the best fit with the POI in ``poi_range``. A convex fit needs no ``start``."""
        inputs = self._fit_input([data])
        rates, value = fit_rates(inputs, *self._signal_rates(poi_range))
        if value == np.inf:
            # Without signal, these data are impossible for any background rates. Return the rates
            # that the fit tends to as the signal goes to zero.
            rates, value = fit_rates(inputs, _VANISHING_SIGNAL, _VANISHING_SIGNAL)
        rates[0] = np.clip(rates[0] / self._rates[0], *poi_range)
        return rates if np.isfinite(value) else None

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Return the profile likelihood ratio of each data set at the POI values ``knots``."""
        low, high = self._signal_rates(poi_range)
        ratio, slope, best = profile_rates(
            self._fit_input(datasets), self._signal_rates(knots), low, high
        )
        failed = np.asarray(np.isnan(ratio).any(axis=1))
        ratio[failed] = slope[failed] = 0.0
        # A fit on the lower bound must stay exactly on it when events are converted to the POI.
        best_fit = np.where(best == low, poi_range[0], np.clip(best / self._rates[0], *poi_range))
        return Profiles(ratio, np.nan_to_num(slope * self._rates[0]), best_fit, failed)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Do the same as ``profile``: there is no second minimum to look for."""
        return self.profile(datasets, knots, poi_range)

    def constraints(self, data: Any) -> Constraints:
        """Return the Gaussian terms of the uncertain rates."""
        indices = np.flatnonzero(self._constrained)
        zeros = np.zeros(len(indices))
        errors = self._errors[indices]
        return Constraints(indices, data.measurements, errors, zeros, zeros, zeros + np.inf)

    def with_auxiliary(self, data: Any, source: Any | None) -> Dataset:
        """Return the events of ``data``, with the measured rates of ``source`` or the stated."""
        measurements = (source or self._with_stated_rates(data.events)).measurements
        return Dataset(data.events, measurements, data.weights)

    def sample_main(self, rng: np.random.Generator, points: Floats, source: Any) -> EventBatch:
        """Draw the events of one toy at each point. The measured rates are those of ``source``."""
        rates = np.tile(self._rates, (len(points), 1))
        rates[:, self._fitted] = self._fitted_rates(points)
        measurements = np.tile(source.measurements, (len(points), 1))
        return self._batch(*self._draw_events(rng, rates), measurements, np.empty(0))

    def log_density_each(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L of each data set at points of its own, without evaluating shapes again."""
        inputs = self._fit_input(datasets)
        rows = []
        for row, own in enumerate(points):
            one = inputs._replace(
                offsets=inputs.offsets[row:][:2], measured=inputs.measured[row:][:1]
            )
            rows.append(log_likelihoods(one, self._fitted_rates(own))[0])
        return np.array(rows)

    def _draw_events(self, rng: np.random.Generator, rates: Floats) -> tuple[Floats, Integers]:
        """Draw a toy for each row of rates. Return all events, and where each toy's start."""
        counts = rng.poisson(rates)
        ends = np.cumsum(counts).reshape(counts.shape)
        points = np.empty((len(self._region), counts.sum()))
        for shape, count, end in zip(self._shapes, counts.T.copy(), ends.T.copy(), strict=True):
            _distribute_events(
                shape.draw(rng.random((len(points), count.sum()))), count, end, points
            )
        return points, np.r_[0, ends[:, -1]]

    def _signal_rates(self, values: Any) -> Floats:
        """Convert values of the POI to numbers of signal events."""
        if not (np.asarray(values) >= 0).all():
            raise InputError(
                f"An unbinned model cannot have {self.poi} = {np.min(values):g}, a negative number "
                "of events. Keep the POI and its null value at zero or above."
            )
        return np.asarray(np.asarray(values, dtype=float) * self._rates[0])

    def _fitted_rates(self, points: Floats) -> Floats:
        """Check parameter points, and convert them to rates in events, with a row for each."""
        rates = np.array(points, dtype=float, ndmin=2, order="C")
        if rates.shape[1:] != (len(self.parameters),) or not (rates[:, 1:] >= 0).all():
            raise InputError(
                f"The parameter point is {points}. Give one value, zero or more, for each of "
                f"{self.parameters}."
            )
        rates[:, 0] = self._signal_rates(rates[:, 0])
        return rates

    def _all_rates(self, params: Floats) -> Floats:
        """The rate of every component at one parameter point, the fixed ones included."""
        rates = self._rates.copy()
        rates[self._fitted] = self._fitted_rates(params)[0]
        return rates

    def _with_stated_rates(self, events: Any) -> Dataset:
        """A data set whose auxiliary measurements are the rates that the components state."""
        return Dataset(events, self._rates[self._fitted][self._constrained])

    def _event_terms(self, points: Floats) -> Floats:
        """Evaluate the shapes at the points, giving the array t that likelihood.py defines."""
        terms = np.zeros((len(self.parameters) + 1, points.shape[1]))
        rows = iter(terms)
        for shape, rate, fitted in zip(self._shapes, self._rates, self._fitted, strict=True):
            if fitted:
                next(rows)[:] = shape.density(points)
            else:
                terms[-1] += rate * shape.density(points)
        divide_by_intensity(terms, self._reference)
        return terms

    def _batch(
        self, points: Floats, offsets: Integers, measurements: Floats, weights: Floats
    ) -> EventBatch:
        """Make a batch from the points of its data sets, laid end to end."""
        terms = self._event_terms(points)
        return EventBatch(points, offsets, measurements, weights, terms, self._id)

    def _join(self, datasets: Datasets) -> EventBatch:
        """Make a batch from separate data sets, or from the batch of another model."""
        each = [data if isinstance(data, Dataset) else self.prepare(data) for data in datasets]
        sizes = [len(data.events) for data in each]
        dimensions = len(self._region)
        events = [np.empty((0, dimensions)), *(d.events.reshape(-1, dimensions) for d in each)]
        weights = np.empty(0)
        if any(data.weights is not None for data in each):
            weights = np.concatenate(
                [np.ones(len(d.events)) if d.weights is None else d.weights for d in each]
            )
        measurements = np.reshape(
            [data.measurements for data in each], (len(each), self._constrained.sum())
        )
        points = checked_points(np.vstack(events), self._region)
        return self._batch(points, np.cumsum([0, *sizes]), measurements, weights)

    def _fit_input(self, datasets: Datasets) -> FitInput:
        """Arrange data sets for the kernels, reusing the densities in a batch of this model."""
        if isinstance(datasets, EventBatch) and datasets.model_id == self._id:
            batch = datasets
        else:
            batch = self._join(datasets)
        measured = np.zeros((len(batch), len(self.parameters)))
        measured[:, self._constrained] = batch.measurements
        precision = np.zeros(len(self.parameters))
        precision[self._constrained] = self._errors[self._constrained] ** -2
        return FitInput(
            batch.terms, batch.weights, batch.offsets, measured, precision, self._reference
        )

    def _digest(self) -> str:
        """A hash of the model's definition, by which toy files recognise it. It must not change.

        The last bits of a tabulated function differ between machines, and so may its nodes. So the
        hash takes rounded samples of each shape, and whole tables only for histograms.
        """
        numbers = [
            *(it.ravel() for it in self._region.pieces),
            self._rates,
            self._fitted,
            self._errors,
        ]
        probes = np.random.default_rng(0).random((len(self._region), 16))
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
    """Check the components, and return them by the name of their parameter, the signal first."""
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
def _distribute_events(drawn: Floats, counts: Integers, ends: Integers, points: Floats) -> None:
    """Copy one component's ``drawn`` events into the toys' shared array ``points``.

    Toy i takes the next ``counts[i]`` of them, into the columns that end at ``ends[i]``.
    """
    for axis in range(len(points)):
        taken = 0
        for toy in range(len(counts)):
            source = drawn[axis, taken : taken + counts[toy]]
            target = points[axis, ends[toy] - counts[toy] : ends[toy]]
            for i in range(len(source)):
                target[i] = source[i]
            taken += counts[toy]
