"""Data sets of events: single ones, batches of toys, the Asimov set, and checks of user data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned.components import Shape
from pyhf_mfc.models.unbinned.ranges import Range


@dataclass(frozen=True, eq=False)
class Dataset:
    """The data of one experiment.

    Toy files hold a hash of these fields and their names, so neither may change.
    """

    events: Floats
    """(n,) in one dimension, otherwise (n, dimensions)."""
    measurements: Floats
    """The measured rate of each constrained background."""
    weights: Floats | None = None
    """The weight of each event of an Asimov data set."""


@dataclass(frozen=True, eq=False)
class EventBatch(Sequence[Dataset]):
    """Many data sets in shared arrays, with the shapes evaluated once for all later fits."""

    points: Floats
    """(dimensions, events)"""
    offsets: Integers
    """Data set i holds the events from offsets[i] up to offsets[i + 1]."""
    measurements: Floats
    """(data sets, constrained backgrounds)"""
    weights: Floats
    """(events,), or empty if every weight is 1."""
    terms: Floats = field(repr=False)
    """(fitted rates + 1, events): the densities t of the formula in likelihood.py."""
    model_id: str = field(repr=False)
    """The id of the model whose shapes gave ``terms``. Another model must evaluate its own."""

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @overload
    def __getitem__(self, index: int) -> Dataset: ...
    @overload
    def __getitem__(self, index: slice) -> list[Dataset]: ...
    def __getitem__(self, index: int | slice) -> Dataset | list[Dataset]:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        span = slice(self.offsets[row], self.offsets[row + 1])
        # Copies, so that one toy that is kept does not keep its whole batch in memory.
        return Dataset(
            as_events(self.points[:, span]).copy(),
            self.measurements[row].copy(),
            self.weights[span].copy() if self.weights.size else None,
        )


def as_events(points: Floats) -> Floats:
    """Turn points, which have a row for each axis, into events as the user sees them."""
    return points[0] if len(points) == 1 else points.T


def checked_points(data: Any, region: Range, *, axis_first: bool = False) -> Floats:
    """Check that the user's events are finite and in the range, and return them as points.

    ``axis_first`` says that the events already have a row for each axis, as in iminuit.
    """
    dimensions = len(region)
    layout = f"({dimensions}, n)" if axis_first else f"(n, {dimensions})"
    wanted = f"Give the events as an array of shape {'(n,)' if dimensions == 1 else layout}."
    if np.ma.isMaskedArray(data) and np.ma.is_masked(data):
        raise InputError("The data have masked entries. Remove those events from the array.")
    try:
        events = np.array(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The data are not an array of numbers ({error}). {wanted}") from error
    if events.ndim == 1 and (dimensions == 1 or not events.size):
        points = events.reshape(dimensions, -1)
    else:
        points = events if axis_first else events.T
    if points.ndim != 2 or len(points) != dimensions:
        raise InputError(f"The data have shape {events.shape}. {wanted}")
    refuse_events(
        points, ~np.isfinite(points).all(axis=0), "are NaN or infinite", "Remove or mend them."
    )
    refuse_events(
        points,
        ~region.contains(points),
        f"lie outside the range {region}",
        "Cut the data to the range, or widen it.",
    )
    return np.ascontiguousarray(points)


def refuse_events(points: Floats, bad: Any, fault: str, remedy: str) -> None:
    """Raise an ``InputError`` that names the first ``bad`` event, if there is one."""
    if (rows := np.flatnonzero(bad)).size:
        place = ", ".join(f"{x:g}" for x in points[:, rows[0]])
        raise InputError(
            f"{rows.size} of {points.shape[1]} events {fault}; the first is number {rows[0] + 1} "
            f"(counting from 1), at {place}. {remedy}"
        )


def asimov_events(shapes: Sequence[Shape], rates: Floats, dimensions: int) -> tuple[Floats, Floats]:
    """Return the points and weights of the Asimov data set for these rates.

    A weighted sum over the points approximates the expectation of the same sum over random events,
    so the likelihood needs no separate code for Asimov data.
    """
    from scipy.stats import qmc  # Imported here, because scipy.stats is slow to import.

    # Each component gets 2¹² points. More would give more exact integrals, but slower fits.
    sobol = qmc.Sobol(dimensions, scramble=False).random_base2(12)
    # Half a step moves the points off zero, to the middles of their intervals.
    uniforms = np.ascontiguousarray(sobol.T) + 0.5 / len(sobol)
    # Each shape gets equally many points, so that a weak signal is resolved as well as the rest.
    points = np.hstack([shape.draw(uniforms) for shape in shapes])
    densities = np.array([shape.density(points) for shape in shapes])
    possible = rates @ densities > 0
    # The points follow the sum of all shapes, so these are their weights in each shape's integral.
    integrands = densities / np.maximum(densities.sum(axis=0), np.finfo(float).tiny) / len(sobol)
    # Change the weights as little as possible to make each shape integrate to exactly 1. A fit of
    # the Asimov data then returns ``rates``. Without the cut-off on singular values, two components
    # of almost the same shape would make the correction huge.
    correction = 1 + np.linalg.lstsq(integrands, 1 - integrands.sum(axis=1), rcond=1e-6)[0]
    weights = (rates @ integrands) * correction
    possible &= weights > 0
    return points[:, possible], weights[possible]
