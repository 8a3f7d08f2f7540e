"""One background-only experiment, as each of several hypotheses sees it.

A rare excess is reached by importance sampling: toys come from a mixture of the background and of
signals of every hypothesis, and their likelihood ratios weight them back to the background.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.hybrid.model import Shift
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import Datasets, poi_index

# Two samplers are taken to draw the same background if they agree on this many toys.
_PROBES = 64


@dataclass(frozen=True)
class Member:
    """A hypothesis, with its fits to the data at the null and at the signals to mix in."""

    name: str
    problem: Problem
    null_point: Floats
    signals: tuple[Floats, ...] = ()
    shift: Shift | None = None
    """For hybrid toys: how its nuisance parameters shift with its signal."""
    fitter: BaseModel | None = None
    """For hybrid toys: its model, with the second minima that those have."""

    @property
    def model(self) -> BaseModel:
        return self.problem.model

    def background_of(self, reference: "Member") -> Floats:
        """Its parameters when the reference's background is true, matched by name."""
        known = dict(zip(reference.model.parameters, reference.null_point, strict=True))
        own = zip(self.model.parameters, self.null_point, strict=True)
        point = np.array([known.get(name, value) for name, value in own])
        point[poi_index(self.model)] = self.problem.null
        return point


class Drawn(NamedTuple):
    """Global toys before they are fitted."""

    log_ratio: Floats
    """ln p(toy | signal) / p(toy | background): a row for each toy, a column for each signal."""
    views: Iterator[Datasets]
    """The toys in the form that each member takes, in turn."""


class SharedData(Protocol):
    """A source of toys that every hypothesis can fit."""

    def draw(self, rng: np.random.Generator, counts: Integers) -> Drawn:
        """Draw this many toys from the background, and then from each signal of each member."""


def not_shared(member: Member, reference: Member, what: str, remedy: str) -> InputError:
    """The error for two hypotheses that do not describe one experiment."""
    return InputError(
        f"The hypotheses {reference.name!r} and {member.name!r} have {what}, so no background-only "
        f"toy can serve both, and there is no global p-value. {remedy}, or scan without the "
        "look-elsewhere effect."
    )


class SharedObjects:
    """The ``SharedData`` of models that are given as code. All must take the same data sets."""

    def __init__(self, members: Sequence[Member], reference: Member) -> None:
        self._members, self._reference = members, reference
        self._nulls = [member.background_of(reference) for member in members]
        expected = _probes(reference.model, reference.null_point)
        for member, null in zip(members, self._nulls, strict=True):
            if not _same(member.problem.data, reference.problem.data):
                what = "different observed data or constraints"
                raise not_shared(member, reference, what, "Give all the same")
            # Toys are compared and not densities, since each model may drop other constant terms.
            if not _same(_probes(member.model, null), expected):
                what = "samplers that draw different background-only data from the same seed"
                remedy = "Give all one background, and draw it before the signal"
                raise not_shared(member, reference, what, remedy)

    def draw(self, rng: np.random.Generator, counts: Integers) -> Drawn:
        sources = [(self._reference.model, self._reference.null_point)]
        sources += [(member.model, point) for member in self._members for point in member.signals]
        toys = [
            toy
            for (model, point), count in zip(sources, counts.tolist(), strict=True)
            if count
            for toy in model.sample(rng, point.copy(), count)
        ]
        columns = [np.empty((len(toys), 0))]
        for member, null in zip(self._members, self._nulls, strict=True):
            if member.signals:
                density = member.model.log_density(toys, np.array([null, *member.signals]))
                columns.append(log_ratio_to_first(np.asarray(density)))
        return Drawn(np.hstack(columns), (toys for _ in self._members))


def log_ratio_to_first(density: Floats) -> Floats:
    """Subtract the first column, the background's. A toy that it cannot give gets infinity."""
    is_possible = density[:, :1] > -np.inf
    return np.where(is_possible, density[:, 1:] - np.where(is_possible, density[:, :1], 0), np.inf)


def _probes(model: BaseModel, point: Floats) -> list[Any]:
    """Toys with a seed each, so that a signal's random numbers in one do not shift the next."""
    rngs = map(np.random.default_rng, range(_PROBES))
    return [model.sample(rng, point.copy(), 1)[0] for rng in rngs]


def _same(a: Any, b: Any) -> bool:
    """Whether two data sets of any form are equal."""
    if a is b:
        return True
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if hasattr(a, "__dict__") and not hasattr(a, "__array__"):
        return type(a) is type(b) and _same(vars(a), vars(b))
    first, second = np.asarray(a), np.asarray(b)
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
    return np.array_equal(first, second)
