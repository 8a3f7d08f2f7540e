"""The product of several likelihoods: its parameters, data sets, toys and densities."""

import copy
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import BaseModel, Bounds, Traits, as_bounds
from pyhf_mfc.models.combined.constraints import joined
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.protocol import Datasets, PoiRange

POI = 0
"""Where the POI stands in a combination's parameter point."""


@dataclass(frozen=True)
class Part:
    """One factor of a combined likelihood."""

    label: str
    model: BaseModel
    names: Sequence[str]
    """What the combination calls each of the model's parameters."""
    is_named_inside: bool = False
    """Whether it is a group of the user's parts, whose messages name those already."""

    @property
    def prefix(self) -> str:
        """What begins a message about this part."""
        return "" if self.is_named_inside else prefix_for(self.label)

    @property
    def states_bounds(self) -> bool:
        """Whether all its bounds are known. A user's model keeps them to itself."""
        model = self.model
        return bool(model.traits.bounds if isinstance(model, Product) else model.fit_bounds())


@dataclass(frozen=True, eq=False)
class CombinedData:
    """One data set of each part, by its label. Toy files hold a hash of this field and its name."""

    parts: dict[str, Any]


@dataclass(frozen=True, eq=False)
class CombinedToys(Sequence[Any]):
    """Many data sets, with those of each part in the batch form of its model."""

    parts: dict[str, Datasets]

    def __len__(self) -> int:
        return len(next(iter(self.parts.values())))

    def __getitem__(self, index: Any) -> Any:
        kind = CombinedToys if isinstance(index, slice) else CombinedData
        return kind({label: batch[index] for label, batch in self.parts.items()})


def take(datasets: Datasets, rows: Integers) -> Datasets:
    """Return some of the data sets of a batch."""
    if isinstance(datasets, CombinedToys):
        return CombinedToys({label: take(it, rows) for label, it in datasets.parts.items()})
    if isinstance(datasets, np.ndarray):
        return datasets[rows]
    return [datasets[row] for row in rows.tolist()]


class Product(BaseModel):
    """Parts that have the POI in common, and any other parameter to which they give one name."""

    def __init__(self, poi: str, parts: Sequence[Part]) -> None:
        self.poi, self.parts = poi, tuple(parts)
        self.parameters = list(dict.fromkeys([poi, *(name for it in parts for name in it.names)]))
        place = {name: index for index, name in enumerate(self.parameters)}
        self.columns = [np.array([place[name] for name in part.names]) for part in parts]
        """For each part, where its parameters stand in a point of the combination."""
        self.traits = self._traits()

    def __repr__(self) -> str:
        return f"<Combination of {[part.label for part in self.parts]} with POI {self.poi!r}>"

    def each(self, datasets: Datasets) -> Iterator[tuple[BaseModel, Integers, Datasets]]:
        """Yield each part's model, its columns in a point, and its share of the data sets."""
        for part, columns in zip(self.parts, self.columns, strict=True):
            if isinstance(datasets, CombinedToys):
                yield part.model, columns, datasets.parts[part.label]
            else:
                yield part.model, columns, [data.parts[part.label] for data in datasets]

    def starting_values(self) -> Floats:
        """Return the parts' own. A shared parameter has that of the first part that knows one."""
        start = super().starting_values()
        for part, own in zip(self.parts, self.columns, strict=True):
            start[own] = np.where(np.isnan(start[own]), part.model.starting_values(), start[own])
        return start

    # --- Data and toys ---

    def prepare(self, data: Any) -> CombinedData:
        """Check that the data are those of this combination."""
        labels = {part.label for part in self.parts}
        if not isinstance(data, CombinedData) or data.parts.keys() != labels:
            raise InputError(
                "The data of a combination are those that combine returns with it. For other data, "
                "call combine again."
            )
        return CombinedData(self._by_label(lambda it, _: it.model.prepare(data.parts[it.label])))

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> CombinedToys:
        """Draw the toys of each part in turn."""
        point = np.asarray(params, dtype=float)
        return CombinedToys(self._by_label(lambda it, own: it.model.sample(rng, point[own], size)))

    def sample_main(self, rng: np.random.Generator, points: Floats, source: Any) -> CombinedToys:
        """Draw the main measurements of each part in turn."""

        def draw(part: Part, columns: Integers) -> Datasets:
            model, own, at = part.model, source.parts[part.label], points[:, columns]
            if model.constraints(own):
                return model.sample_main(rng, at, own)
            # Without constraint terms, a toy is its main measurement.
            if (at == at[0]).all():
                return model.sample(rng, at[0], len(at))
            return [model.sample(rng, point, 1)[0] for point in at]

        return CombinedToys(self._by_label(draw))

    def asimov(self, params: Floats) -> CombinedData | None:
        """Return the parts' Asimov data; None if one has none."""
        parts = self._by_label(lambda it, own: it.model.asimov(np.asarray(params, float)[own]))
        return None if any(data is None for data in parts.values()) else CombinedData(parts)

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """Return the sum of the parts' ln L."""
        points = np.asarray(points, dtype=float)
        terms = [it.log_density(data, points[:, own]) for it, own, data in self.each(datasets)]
        return np.asarray(np.sum(terms, axis=0))

    def log_density_each(self, datasets: Datasets, points: Floats) -> Floats:
        """Return the sum of the parts' ln L, of each data set at its own points."""
        each = self.each(datasets)
        terms = [it.log_density_each(data, points[..., own]) for it, own, data in each]
        return np.asarray(np.sum(terms, axis=0))

    def constraints(self, data: Any) -> Constraints | None:
        """Return the terms of all parts, each once; None if a part cannot name its own."""
        pieces = []
        for model, columns, (own,) in self.each([data]):
            if (terms := model.constraints(own)) is None:
                return None
            pieces.append(replace(terms, indices=columns[terms.indices]))
        return joined(pieces)

    def with_auxiliary(self, data: Any, source: Any | None) -> CombinedData:
        """Exchange the auxiliary data of the parts that have any."""
        parts = dict(data.parts)
        for part in self.parts:
            if part.model.constraints(own := parts[part.label]):
                theirs = None if source is None else source.parts[part.label]
                parts[part.label] = part.model.with_auxiliary(own, theirs)
        return CombinedData(parts)

    def measured_at(self, data: Any, point: Floats) -> CombinedData:
        """Set the auxiliary data of each part."""
        return CombinedData(
            self._by_label(lambda it, own: it.model.measured_at(data.parts[it.label], point[own]))
        )

    # --- What is passed on to each part ---

    def bind(self, data: Any, poi_range: PoiRange) -> Self:
        """Check each part against its data."""
        return self._changed(lambda it, _: it.model.bind(data.parts[it.label], poi_range))

    def check_memory(self, data: Any, poi_range: PoiRange, at_once: int, *, hybrid: bool) -> None:
        """Refuse a part whose toys exceed the memory."""
        for part in self.parts:
            with naming(part.prefix):
                part.model.check_memory(data.parts[part.label], poi_range, at_once, hybrid=hybrid)

    def lift_bounds(self, which: Flags) -> Self:
        """Lift the bounds in each part that has them."""

        def lift(part: Part, columns: Integers) -> BaseModel:
            defaults = part.model.traits.default_bounds
            own = which[columns] & np.isfinite(defaults or np.inf)
            return part.model.lift_bounds(own) if own.any() else part.model

        return self._changed(lift)

    def continued_below(self, null: float) -> Self:
        """Continue each part."""
        return self._changed(lambda it, _: it.model.continued_below(null))

    @property
    def may_have_second_minima(self) -> bool:
        """Whether any part may."""
        return any(part.model.may_have_second_minima for part in self.parts)

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> Self:
        """Let each part learn from its share of the trial toys."""
        return self._with_models(
            it.learn_minima(data, knots, poi_range) if it.may_have_second_minima else it
            for it, _, data in self.each(trials)
        )

    def roughly(self) -> Self:
        """Return a copy that fits roughly, unless a part needs its second minima in any case."""
        models = [part.model for part in self.parts]
        if any(it.may_have_second_minima and it.roughly() is it for it in models):
            return self
        return self._rough_copy()

    def _rough_copy(self) -> Self:
        return self._changed(lambda it, _: it.model.roughly())

    def near(self, truth: Floats) -> Self:
        """Give each part its share of ``truth``."""
        return self._changed(lambda part, columns: part.model.near(truth[columns]))

    def _by_label(self, ask: Callable[[Part, Integers], Any]) -> dict[str, Any]:
        """Call ``ask`` with each part and its columns. An InputError is told which part it was."""
        answers = {}
        for part, columns in zip(self.parts, self.columns, strict=True):
            with naming(part.prefix):
                answers[part.label] = ask(part, columns)
        return answers

    def _changed(self, change: Callable[[Part, Integers], BaseModel]) -> Self:
        return self._with_models(self._by_label(change).values())

    def _with_models(self, models: Iterable[BaseModel]) -> Self:
        """Return a copy with these models in its parts; or itself, if they are its own."""
        pairs = list(zip(self.parts, models, strict=True))
        if all(model is part.model for part, model in pairs):
            return self
        changed = copy.copy(self)
        changed.parts = tuple(replace(part, model=model) for part, model in pairs)
        if any(model.traits is not part.model.traits for part, model in pairs):
            changed.traits = changed._traits()
        return changed

    # --- Traits ---

    def _traits(self) -> Traits:
        each = [part.model.traits for part in self.parts]
        is_known = all(part.states_bounds for part in self.parts)
        stated = self._tightest([it.stated_bounds for it in each])
        default = self._tightest([it.default_bounds for it in each])
        # A default bound beyond another part's stated one never holds a fit.
        default = np.where(default * [-1, 1] < stated * [-1, 1], default, [-np.inf, np.inf])
        return Traits(
            compiled=all(it.compiled for it in each),
            runs_user_code=any(it.runs_user_code for it in each),
            exact_slopes=all(it.exact_slopes for it in each),
            exact_sampler=all(it.exact_sampler for it in each),
            single_minimum=all(it.single_minimum for it in each),
            defined_below_null=all(it.defined_below_null for it in each),
            is_slow=any(it.is_slow for it in each),
            batch_size=min(it.batch_size for it in each),
            bundle_size=min(it.bundle_size for it in each),
            digest=self._digest(),
            notices=tuple(
                Notice(notice.code, part.prefix + notice, notice.subject)
                for part in self.parts
                for notice in part.model.traits.notices
            ),
            poi_bounds=(max(it.poi_bounds[0] for it in each), min(it.poi_bounds[1] for it in each)),
            bounds=self.fit_bounds() if is_known else (),
            stated_bounds=as_bounds(stated),
            default_bounds=as_bounds(default),
            lifted=tuple(
                name
                for part in self.parts
                for name, own in zip(part.names, part.model.parameters, strict=True)
                if own in part.model.traits.lifted
            ),
        )

    def fit_bounds(self) -> Bounds:
        """Return the bounds within those of all parts; infinite where they are not known."""
        return as_bounds(self._tightest([part.model.fit_bounds() for part in self.parts]))

    def _tightest(self, bounds: Sequence[Bounds]) -> Floats:
        """Return a row of (low, high) for each parameter, within the ``bounds`` of every part."""
        lower, upper = np.outer([-np.inf, np.inf], np.ones(len(self.parameters)))
        for own, columns in zip(bounds, self.columns, strict=True):
            if own:
                low, high = np.transpose(own)
                lower[columns] = np.maximum(lower[columns], low)
                upper[columns] = np.minimum(upper[columns], high)
        return np.column_stack([lower, upper])

    def _digest(self) -> str:
        """Hash the parts' hashes. Toy files hold this, so it must never change."""
        split = [part.model.traits.digest.partition("+") for part in self.parts]
        definitions, _, lifted = zip(*split, strict=True)
        if not all(definitions):
            return ""
        names = [name for part in self.parts for name in (part.label, *part.names)]
        # As in a part's own hash, what follows a "+" stands for the lifted bounds.
        return _hash([*names, *definitions]) + (f"+{_hash(lifted)[:16]}" if any(lifted) else "")


def prefix_for(label: str) -> str:
    """What begins a message about the part with this label."""
    return f"In {label!r}: "


@contextmanager
def naming(prefix: str) -> Iterator[None]:
    """Begin the message of an InputError with ``prefix``."""
    try:
        yield
    except InputError as error:
        error.args = (f"{prefix}{error}",)
        raise


def _hash(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()
