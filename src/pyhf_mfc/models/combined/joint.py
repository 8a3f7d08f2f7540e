"""Parts of any kind that share nuisance parameters, and are fitted together.

Each part keeps its own term for a shared constraint, and draws a measurement for it in toys. All
but the first such term are subtracted again, so that only the first part's measurement counts.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.base import Traits
from pyhf_mfc.models.combined.constraints import (
    AGREEMENT,
    Term,
    check_agreement,
    covariance,
    no_common_range,
)
from pyhf_mfc.models.combined.objectives import ByDensity, ByKernel, Repeated, Sum, Summand
from pyhf_mfc.models.combined.product import POI, CombinedData, Part, Product
from pyhf_mfc.models.fitting.batched.fitter import (
    CAREFUL,
    ROUGH,
    SEARCHING,
    USUAL,
    BatchFitter,
    FitSettings,
)
from pyhf_mfc.models.fitting.batched.kinks import Survey, survey
from pyhf_mfc.models.fitting.batched.objective import Objective
from pyhf_mfc.models.histfactory.compiled import CompiledModel
from pyhf_mfc.models.histfactory.starts import fit_thoroughly
from pyhf_mfc.models.histfactory.toy_fits import FREE
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles, fit_with_retry


class _Repetition(NamedTuple):
    """Those constraint terms of one part that an earlier part has too."""

    part: int
    places: Integers
    """Where they stand among the part's terms."""
    columns: Integers
    """Where their parameters stand in a point."""
    precision: Floats


@dataclass
class _GuidedFitter(BatchFitter):
    """A fitter that may also start from the kernel's fits, which know of second minima."""

    guesses: dict[float, Floats]
    """For each knot, a point for each data set. It is NaN where there is no guess."""
    is_own: Flags
    """Which parameters only one part has."""

    def _best_starts(
        self, rows: Integers, starts: list[Floats], bounds: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        if (guess := self.guesses.get(bounds[0][POI])) is not None:
            # The other parts may pull a shared parameter away, so it is also left where it is.
            known = ~np.isnan(guess[rows])
            more = [np.where(it, guess[rows], starts[-1]) for it in (known, known & self.is_own)]
            starts = [*starts, *more]
        return super()._best_starts(rows, starts, bounds)


class Joint(Product):
    """Parts that share nuisance parameters. It refuses those that disagree on one in ``data``."""

    def __init__(self, poi: str, parts: Sequence[Part], data: CombinedData) -> None:
        self._notices: list[Notice] = []
        super().__init__(poi, parts)
        terms = [model.constraints(own) for model, _, (own,) in self.each([data])]
        counts = np.bincount(np.concatenate(self.columns))
        shared = [self.parameters[it] for it in np.flatnonzero(counts > 1).tolist() if it != POI]
        for name in shared:
            self._check_shared(name, terms)
        self._repetitions = list(self._find_repetitions(terms))
        self._notices = list(self._assumptions(shared, terms))
        self.traits = self._traits()
        self._survey = Survey({})
        self._toy_settings = USUAL

    def bind(self, data: Any, poi_range: PoiRange) -> Self:
        """Check each part against its data, and look for kinks, as of templates that morph."""
        model = copy.copy(super().bind(data, poi_range))
        if (start := model._own_fits(data, poi_range[0])) is not None:
            toys = model.sample(np.random.default_rng(0), start, 2)
            model._survey = survey(model._objective(toys), start, POI, model._bounds())
        return model

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """Return the sum of the parts' ln L, with each constraint once."""
        each = np.broadcast_to(points, (len(datasets), *np.shape(points)))
        return super().log_density(datasets, points) - self._excess(datasets, each)

    def log_density_each(self, datasets: Datasets, points: Floats) -> Floats:
        """Return the same, of each data set at its own points."""
        return super().log_density_each(datasets, points) - self._excess(datasets, points)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Fit from ``start``, or from the parts' own fits."""
        first = self._own_fits(data, poi_range[0]) if start is None else start
        if first is None:
            return None
        return self._fitter([data], first, CAREFUL, np.array(poi_range[:1])).fit(
            0, poi_range, start
        )

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile the data sets side by side, from the parts' own fits to the first."""
        for data in datasets:
            if (start := self._own_fits(data, knots[0])) is not None:
                return self._fitter(datasets, start, self._toy_settings, knots).profile(
                    knots, poi_range
                )
        return self.refit(datasets, knots, poi_range)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile each data set from its parts' own fits, from the first knot and from the last."""
        fits = [self._own_fits(data, knots[0]) for data in datasets]
        unknown = np.full(len(self.parameters), np.nan)
        starts = np.reshape([unknown if it is None else it for it in fits], (-1, len(unknown)))
        return self._fitter(datasets, starts, CAREFUL, knots).profile(knots, poi_range)

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> Self:
        """Search behind kinks, if a part finds second minima in its share of the trial toys."""
        if (model := super().learn_minima(trials, knots, poi_range)) is not self:
            model._toy_settings = SEARCHING
        return model

    def _rough_copy(self) -> Self:
        model = copy.copy(self)
        model._toy_settings = ROUGH
        return model

    # --- The fits ---

    def _bounds(self) -> tuple[Floats, Floats]:
        lower, upper = np.transpose(self.fit_bounds())
        return lower, upper

    def _own_fits(self, data: Any, s: float) -> Floats | None:
        """Fit each part alone at the signal s. A shared parameter gets the first part's value."""
        point = np.empty(len(self.parameters))
        for model, columns, (own,) in reversed(list(self.each([data]))):
            if (fit := fit_with_retry(model, own, (s, s), None)) is None:
                return None
            point[columns] = fit
        point[1:] = point.clip(*self._bounds())[1:]
        return point

    def _fitter(
        self, datasets: Datasets, starts: Floats, settings: FitSettings, knots: Floats
    ) -> BatchFitter:
        starts = np.broadcast_to(starts, (len(datasets), len(self.parameters))).copy()
        objective = self._objective(datasets)
        is_own = np.bincount(np.concatenate(self.columns)) == 1
        guesses = self._kernel_fits(datasets, knots, is_thorough=settings.is_thorough)
        arguments = objective, starts, self._bounds(), POI, self._survey, settings
        return _GuidedFitter(*arguments, guesses, is_own)

    def _kernel_fits(
        self, datasets: Datasets, knots: Floats, *, is_thorough: bool
    ) -> dict[float, Floats]:
        """Fit each compiled pyhf model alone. Return points by knot, with NaN for other parts."""
        points = np.full((len(datasets), len(knots), len(self.parameters)), np.nan)
        fit = fit_thoroughly if is_thorough else CompiledModel.fit_toys
        for model, columns, own in self.each(datasets):
            if isinstance(model, CompiledModel) and len(own):
                fits = fit(model, np.asarray(own, dtype=float), knots, (knots[0], knots[-1]))
                points[..., columns] = fits.point[:, :FREE, model.to_pyhf]
        if np.isnan(points).all():
            return {}
        return dict(zip(np.asarray(knots).tolist(), points.swapaxes(0, 1), strict=True))

    def _objective(self, datasets: Datasets) -> Objective:
        return Sum(list(_summands(self, datasets)), self._bounds())

    def repeated_terms(self, datasets: Datasets) -> Iterator[Summand]:
        """Yield the costs that cancel the repeated constraints."""
        shares = list(self.each(datasets)) if self._repetitions else []
        for part, places, columns, precision in self._repetitions:
            model, _, own = shares[part]
            centres = [cast(Constraints, model.constraints(data)).centre[places] for data in own]
            yield Summand(Repeated(np.reshape(centres, (-1, len(places))), precision), columns)

    def _excess(self, datasets: Datasets, points: Floats) -> Floats:
        """Return what the repeated constraints add to ln L of each data set at its own points."""
        terms = self.repeated_terms(datasets)
        return np.asarray(sum(cost.values_of_each(points[..., own]) / 2 for cost, own in terms))

    def _traits(self) -> Traits:
        traits = super()._traits()
        return replace(
            traits,
            compiled=False,
            exact_slopes=False,
            single_minimum=False,
            is_slow=True,
            notices=(*traits.notices, *self._notices),
        )

    # --- What the parts say of their shared parameters ---

    def _check_shared(self, name: str, terms: Sequence[Constraints | None]) -> None:
        """Refuse a parameter whose constraint, fixed value or bounds do not agree."""
        stated, unstated = {}, {}
        for part, own in zip(self.parts, terms, strict=True):
            if name not in part.names:
                continue
            index = part.names.index(name)
            if (bounds := part.model.fit_bounds()) and bounds[index][0] == bounds[index][1]:
                stated[part.label] = Term(bounds[index][0], 0.0)
            elif own is None:
                unstated[part.label] = Term()
            elif index not in own.indices:
                stated[part.label] = Term()
            elif own.tau[place := own.indices.tolist().index(index)] == 0:
                stated[part.label] = Term(own.centre[place], own.sigma[place])
            else:
                raise InputError(
                    f"{name!r} has a Poisson constraint in {part.label!r}, as a shapesys does, "
                    "which cannot be shared. Leave it out of shared."
                )
        # Whatever its constraint, a parameter cannot float in one part and be fixed in another.
        is_fixed = any(term.sigma == 0 for term in stated.values())
        if stated:
            check_agreement(name, stated | unstated if is_fixed else stated)
        low, high = (it[self.parameters.index(name)] for it in self._bounds())
        if low > high:
            raise no_common_range(name)

    def _find_repetitions(self, terms: Sequence[Constraints | None]) -> Iterator[_Repetition]:
        """Yield the terms that an earlier part has too. Refuse those that are otherwise related."""
        first: dict[int, tuple[int, int]] = {}
        matrices = [covariance(own or Constraints.none()) for own in terms]
        for part, own in enumerate(terms):
            columns = self.columns[part][own.indices].tolist() if own else []
            owners = [first.setdefault(it, (part, place)) for place, it in enumerate(columns)]
            places = np.array([place for place, it in enumerate(owners) if it[0] != part])
            if not (own and len(places)):
                continue
            # Each repeated term must be correlated as the first is, and with no term that stays.
            expected = [
                [matrices[a][i, j] if a == b else 0.0 for b, j in owners]
                for a, i in (owners[place] for place in places)
            ]
            change = (matrices[part][places] - expected) / np.outer(own.sigma[places], own.sigma)
            if (rows := np.flatnonzero((np.abs(change) > 3 * AGREEMENT).any(axis=1))).size:
                raise InputError(
                    f"The constraint on {self.parameters[columns[places[rows[0]]]]!r} is "
                    f"correlated with others in {self.parts[part].label!r}, unlike in an earlier "
                    "part. Share all its parameters, with one covariance matrix."
                )
            precision = np.linalg.inv(matrices[part][np.ix_(places, places)])
            yield _Repetition(part, places, np.array(columns)[places], precision)

    def _assumptions(
        self, shared: Sequence[str], terms: Sequence[Constraints | None]
    ) -> Iterator[Notice]:
        """Yield a notice for all that the joint fit cannot know of a part."""
        for part, own in zip(self.parts, terms, strict=True):
            if own is None:
                yield Notice(
                    "input-assumed",
                    f"{part.label!r} does not state its constraint terms, so its likelihood is "
                    "taken as it is. If it has a constraint on "
                    f"{listing(it for it in shared if it in part.names)} that another part has "
                    "too, that counts twice: leave it out there.",
                    part.label,
                )
            if not part.states_bounds:
                yield Notice(
                    "input-assumed",
                    f"The joint fit does not know the bounds of {part.label!r}. It moves all its "
                    "parameters, wherever its log_density is finite.",
                    part.label,
                )
            if isinstance(part.model, CompiledModel) and part.model.may_have_second_minima:
                yield Notice(
                    "slow-model",
                    f"{part.label!r} shares parameters with a model that cannot join it in the "
                    "compiled kernel. So its fits are far slower, and may miss a second minimum "
                    "in a shared parameter.",
                    part.label,
                )


def _summands(model: Product, datasets: Datasets) -> Iterator[Summand]:
    """Yield the cost of each part, and of each part of a part."""
    for part, columns, own in model.each(datasets):
        if isinstance(part, Product):
            yield from (Summand(cost, columns[inner]) for cost, inner in _summands(part, own))
        elif isinstance(part, CompiledModel):
            yield Summand(ByKernel(part, own), columns)
        else:
            yield Summand(ByDensity(part, own), columns)
    if isinstance(model, Joint):
        yield from model.repeated_terms(datasets)
