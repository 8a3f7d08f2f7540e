"""iminuit's own costs, each with a sampler that draws from it, and their sum.

``from_minuit``, ``MinuitModel.binned`` and ``MinuitModel.unbinned`` are all built from these.
Toy files rely on the order in which the samplers draw their random numbers.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from iminuit import cost as costs

from pyhf_mfc._util.arguments import rounded_counts
from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.memory import require_memory
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import Traits
from pyhf_mfc.models.minuit.builtin_costs import effective_simulated, in_use
from pyhf_mfc.models.minuit.constraints import NormalTerm
from pyhf_mfc.models.minuit.deviance import CostTerm, split_cost
from pyhf_mfc.models.unbinned.events import checked_points
from pyhf_mfc.models.unbinned.ranges import Range
from pyhf_mfc.models.unbinned.table import DensityTable
from pyhf_mfc.models.unbinned.tabulate import tabulate

# The integral that a cost assumes may differ from that of its density by this fraction. Toys are
# drawn from the density, so a larger difference would make them disagree with the likelihood.
_INTEGRAL_TOLERANCE = 1e-3
# The same for the probabilities of BinnedNLL, which use_pdf="approximate" gives only roughly.
_SUM_TOLERANCE = 1e-2
# Each coordinate of the events in a batch of toys is held twice: drawn, and in its cost.
_BYTES_PER_COORDINATE = 2 * 8


def with_data(cost: Any, data: Floats, mask: Any) -> Any:
    """Return a copy of a cost for other data. iminuit's setter would overwrite the original's."""
    twin = copy.copy(cost)
    twin._data = data
    # Setting the mask makes iminuit derive all else from the new data.
    twin.mask = mask
    return twin


class Term(ABC):
    """One cost that holds data. ``label`` names it in messages."""

    exact_sampler: ClassVar[bool] = True
    """Whether toys come from the cost's own prediction, and so need no check."""
    place: CostTerm
    """Where its arguments stand in a parameter point."""

    def __init__(self, cost: Any, label: str) -> None:
        # The user may go on to change their cost, its data or its mask.
        self.cost = with_data(cost, np.array(cost.data, dtype=float), copy.copy(cost.mask))
        self.cost.verbose, self.label = 0, label
        self.clear_cache()

    def clear_cache(self) -> None:
        """Forget what the sampler has computed from the model function."""
        # Many toys in a row are thrown at one point, so the last one is kept with its expectation.
        self._last: tuple[list[float], Any] | None = None
        self._compiled: Any = None  # For JAX

    def __getstate__(self) -> dict[str, Any]:
        """Leave the expectation out of a pickle; a worker computes the one that it needs."""
        return self.__dict__ | {"_last": None}

    @property
    def observed(self) -> Floats:
        """The data that the cost was built with."""
        return self.checked(self.cost.data)

    @abstractmethod
    def checked(self, data: Any) -> Floats:
        """Return the user's data in the form of a toy's, or raise InputError."""

    def cost_of(self, data: Floats) -> Any:
        """Return the cost function of one data set."""
        return with_data(self.cost, data, self.cost.mask)

    def sample(self, rng: np.random.Generator, params: dict[str, float]) -> Floats:
        """Draw one data set."""
        point = np.array(list(params.values()))
        own, last = point[self.place.indices].tolist(), self._last
        if last is None or last[0] != own:
            where = ", ".join(f"{name}={x:g}" for name, x in params.items())
            last = self._last = own, self._expected(point, f"{self.label} with {where}")
        return self._draw(rng, last[1])

    @abstractmethod
    def _expected(self, point: Floats, subject: str) -> Any:
        """Return the expected values or a table of the density. Messages name ``subject``."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, expected: Any) -> Floats:
        """Draw a data set from what ``_expected`` returns."""

    def _require_size(self, size: float, fixed_size: float) -> None:
        if size != fixed_size:
            raise InputError(
                f"The data of {self.label} hold {size:g} events, but its toys have the "
                f"{fixed_size:g} of the cost that it was made from. Call from_minuit for each fit."
            )


class GaussianValues(Term):
    """``LeastSquares``. The data are its ``y``, with 0 where it is masked."""

    @property
    def observed(self) -> Floats:
        return self.checked(self.cost.y)

    def checked(self, data: Any) -> Floats:
        values = _in_use_only(self, data, in_use(self.cost, self.cost.y.shape), "values of y")
        if not np.isfinite(values).all():
            raise InputError(f"A y of {self.label} is NaN or infinite. Correct it, or mask it.")
        return values

    def cost_of(self, data: Floats) -> Any:
        twin = super().cost_of(np.array(self.cost.data))
        twin.y = data
        return twin

    def _expected(self, point: Floats, subject: str) -> tuple[Floats, Floats]:
        used = in_use(self.cost, self.cost.y.shape)
        means = self.cost.prediction(self.place.arguments(point))
        return np.where(used, means, 0.0), np.where(used, np.abs(self.cost.yerror), 0.0)

    def _draw(self, rng: np.random.Generator, expected: tuple[Floats, Floats]) -> Floats:
        return np.asarray(rng.normal(*expected))


class PoissonCounts(Term):
    """``ExtendedBinnedNLL``. The data are its counts, with 0 in masked bins."""

    def __init__(self, cost: Any, label: str) -> None:
        super().__init__(cost, label)
        self._in_use = in_use(cost, cost.data.shape)

    def checked(self, data: Any) -> Floats:
        counts = rounded_counts(_in_use_only(self, data, self._in_use, "unweighted counts"))
        if (bad := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.round(counts)))).any():
            raise InputError(
                f"The data of {self.label} hold {counts[bad][0]:g}, which is not a count. Give "
                "the unweighted counts."
            )
        return counts

    def _expected(self, point: Floats, subject: str) -> Any:
        return self._rates(self.cost.prediction(self.place.arguments(point)))

    def _rates(self, prediction: Floats) -> Floats:
        """With use_pdf a prediction can be negative. The fits take that for zero too."""
        return np.where(self._in_use, np.maximum(prediction, 0.0), 0.0)

    def _draw(self, rng: np.random.Generator, expected: Any) -> Floats:
        return np.asarray(rng.poisson(expected), dtype=float)


class MultinomialCounts(PoissonCounts):
    """``BinnedNLL``. Every toy has the observed number of events."""

    exact_sampler = False

    def __init__(self, cost: Any, label: str) -> None:
        super().__init__(cost, label)
        self._size = int(super().checked(cost.data).sum())

    def checked(self, data: Any) -> Floats:
        counts = super().checked(data)
        self._require_size(counts.sum(), self._size)
        return counts

    def _expected(self, point: Floats, subject: str) -> Floats:
        if not self._size:
            return np.zeros(self._in_use.shape)
        rates: Floats = super()._expected(point, subject)
        if not abs((total := rates.sum() / self._size) - 1) <= _SUM_TOLERANCE:
            raise InputError(
                f"The probabilities of the bins of {subject} add up to {total:g}, and not to 1. "
                "Normalise each shape to the histogram's range, as scipy.stats.truncnorm does."
            )
        return np.asarray(rates / rates.sum())

    def _draw(self, rng: np.random.Generator, expected: Floats) -> Floats:
        return rng.multinomial(self._size, expected.ravel()).reshape(expected.shape).astype(float)


class TemplateCounts(PoissonCounts):
    """``Template``. Each toy first draws the bins' means, within the errors of the simulation.

    That is exactly the likelihood of the method "asy". The other two profile those means where it
    integrates over them, which gives nearly the same.
    """

    exact_sampler = False

    def _expected(self, point: Floats, subject: str) -> tuple[Floats, Floats]:
        """Return the shape and the scale of each mean's gamma density."""
        prediction, errors = self.cost.prediction(self.place.arguments(point))
        rates = self._rates(prediction)
        simulated = np.ones_like(rates)
        simulated[rates > 0] = effective_simulated(rates[rates > 0], errors[rates > 0])
        is_marginal = self.cost._impl is costs.template_nll_asy
        return simulated + is_marginal, rates / simulated

    def _draw(self, rng: np.random.Generator, expected: tuple[Floats, Floats]) -> Floats:
        return super()._draw(rng, rng.gamma(*expected))


class PoissonEvents(Term):
    """``ExtendedUnbinnedNLL``. The data are its events without the masked ones."""

    exact_sampler = False
    _batch_size = Traits.batch_size

    def __init__(self, cost: Any, label: str, region: Range) -> None:
        super().__init__(cost, label)
        self._region = region
        used = self.cost.data[... if cost.mask is None else cost.mask]
        self.cost = with_data(self.cost, used, None)

    def checked(self, data: Any) -> Floats:
        return self._as_iminuit(checked_points(data, self._region, axis_first=True))

    def _draw(self, rng: np.random.Generator, expected: DensityTable) -> Floats:
        uniforms = rng.random((len(self._region), self._size(rng, expected)))
        return self._as_iminuit(expected.draw(uniforms))

    def _size(self, rng: np.random.Generator, table: DensityTable) -> int:
        return int(rng.poisson(table.integral))

    def _scaled_pdf(self, events: Floats, point: Floats) -> Any:
        """Return the integral that the cost assumes, and the density at the events."""
        total, values = self.cost._model(events, *self.place.arguments(point))
        return total, np.exp(values) if self.cost._log else values

    def _expected(self, point: Floats, subject: str) -> DensityTable:
        """Tabulate the density, and check it against the integral that the cost assumes."""

        def scaled_pdf(points: Floats) -> Any:
            return self._scaled_pdf(self._as_iminuit(points), point)

        table, error = tabulate(lambda points: scaled_pdf(points)[1], self._region, subject)
        with np.errstate(all="ignore"):
            stated = float(scaled_pdf(np.array([[it[0].mean()] for it in self._region.pieces]))[0])
        if not abs(stated - table.integral) <= (_INTEGRAL_TOLERANCE + 2 * error) * stated:
            raise InputError(
                f"The density of {subject} integrates to {table.integral:g} over the range "
                f"{self._region}, but the likelihood takes it to be {stated:g}. Give the range "
                "that the fit uses, and normalise each shape to it, as scipy.stats.truncnorm does."
            )
        require_memory(
            stated * len(self._region) * self._batch_size * _BYTES_PER_COORDINATE,
            f"Toys of {stated:.3g} events each, for {subject},",
            "Check the rates, which are numbers of events. If they are right, use a binned model.",
        )
        return table

    def _as_iminuit(self, points: Floats) -> Floats:
        """iminuit takes an array of (dimensions, events), but usually a flat one in 1-D."""
        return points[0] if self.cost.data.ndim == 1 else points


class FixedEvents(PoissonEvents):
    """``UnbinnedNLL``. Every toy has the observed number of events."""

    def checked(self, data: Any) -> Floats:
        events = super().checked(data)
        self._require_size(events.shape[-1], self.cost.data.shape[-1])
        return events

    def _size(self, rng: np.random.Generator, table: DensityTable) -> int:
        return int(self.cost.data.shape[-1])

    def _scaled_pdf(self, events: Floats, point: Floats) -> Any:
        return 1.0, self.cost.pdf(events, *self.place.arguments(point))


class Terms:
    """A sum of independent terms, as the two functions that ``MinuitModel`` takes.

    A data set is a tuple with the data of each term. Those of a single term stand alone.
    """

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.notices: Sequence[Notice] = ()
        """What every result must say about the fit that they were taken from."""

    def __call__(self, data: Any) -> Any:
        """Return the cost function of one data set."""
        if len(self.terms) == 1:
            return self.terms[0].cost_of(data)
        parts = (term.cost_of(own) for term, own in zip(self.terms, data, strict=True))
        # A cost may consist of constraints alone, and iminuit has no empty sum.
        return costs.CostSum(*parts) if self.terms else costs.Constant(0.0)

    def name_parameters(self, names: list[str], constraints: Sequence[NormalTerm]) -> None:
        """Find each term's arguments among the model's parameters, or refuse them."""
        places = split_cost([term.cost for term in self.terms], names, constraints)
        for term, place in zip(self.terms, places, strict=True):
            term.place = place

    def sample(self, rng: np.random.Generator, params: dict[str, float]) -> Any:
        """Draw one data set."""
        return self._joined([term.sample(rng, params) for term in self.terms])

    @property
    def observed(self) -> Any:
        """The data set that the costs were built with."""
        return self._joined([term.observed for term in self.terms])

    def checked(self, data: Any) -> Any:
        """Return the user's data set in the form of a toy, or raise InputError."""
        parts = [data] if len(self.terms) == 1 else data
        if not isinstance(parts, list | tuple) or len(parts) != len(self.terms):
            raise InputError(
                f"The model has {len(self.terms)} terms with data. Give a tuple with the data of "
                "each, as from_minuit returns it."
            )
        return self._joined([it.checked(own) for it, own in zip(self.terms, parts, strict=True)])

    @staticmethod
    def _joined(parts: list[Floats]) -> Any:
        return parts[0] if len(parts) == 1 else tuple(parts)


def _in_use_only(term: Term, data: Any, used: Flags, what: str) -> Floats:
    """Return the data as an array of the shape of ``used``, with 0 where they are masked."""
    remedy = f"Give the {what} as an array of shape {used.shape}."
    try:
        values = np.array(data, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data of {term.label} are no array of numbers. {remedy}") from error
    if values.shape != used.shape:
        raise InputError(f"The data of {term.label} have shape {values.shape}. {remedy}")
    return np.where(used, values, 0.0)
