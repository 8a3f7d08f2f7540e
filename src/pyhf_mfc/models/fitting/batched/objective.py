"""The cost of each data set of a batch: all that the fits need of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers

# A forward difference errs by about its length, in scales. This one still leaves five digits of a
# cost that is itself good to ten.
_DIFFERENCE = 1e-5
# A stated gradient is wrong if it misses the differences by this, per scale or as a fraction.
_GRADIENT_TOLERANCE = 2e-3
# Square matrices of the parameters, one for each data set, may together have this many entries.
_MOST_ENTRIES = 2**22


class Objective(ABC):
    """-2 ln L of some data sets.

    ``rows`` picks a data set for each row of ``points``, and may pick one many times.
    """

    has_gradient: bool = False
    """Whether ``stated_gradients`` is to be used."""
    is_automatic: bool = False
    """Whether those come from the cost's own code, and so are as right for one toy as for all."""

    @abstractmethod
    def values(self, rows: Integers, points: Floats) -> Floats:
        """Return the cost at each point; NaN where the user's function raises an exception."""

    def values_of_each(self, points: Floats) -> Floats:
        """Return the cost of every data set at its own points: ``points[i]`` has a row for each."""
        rows = np.arange(len(points)).repeat(points.shape[1])
        values = self.values(rows, points.reshape(len(rows), points.shape[2]))
        return values.reshape(points.shape[:2])

    def stated_gradients(self, rows: Integers, points: Floats) -> tuple[Floats, Floats]:
        """Return the values, and the likelihood's own gradients in all parameters."""
        raise NotImplementedError

    def of_row(self, row: int) -> Callable[[Floats], float]:
        """Return the cost of one data set as a function, which reports the user's exceptions."""
        return lambda point: float(self.values(np.array([row]), point[None])[0])

    def gradients(
        self, rows: Integers, points: Floats, free: Integers, scales: Floats
    ) -> tuple[Floats, Floats]:
        """Return the values, and the change of each per scale of the ``free`` parameters.

        ``scales`` has a row for each point. Its signs point to where differences may be taken.
        """
        if self.has_gradient:
            values, stated = self.stated_gradients(rows, points)
            gradients = stated[:, free] * np.abs(scales)
        else:
            values, gradients = self.values(rows, points), np.full(scales.shape, np.nan)
        # A stated gradient can be 0/0 where the cost is fine, as in an empty bin without a rate.
        lacking = np.flatnonzero(np.isfinite(values) & ~np.isfinite(gradients.sum(axis=1)))
        if len(lacking):
            gradients[lacking] = self._differences(
                rows[lacking], points[lacking], values[lacking], free, scales[lacking]
            )
        return values, gradients

    def check_gradient(
        self,
        rows: Integers,
        points: Floats,
        free: Integers,
        scales: Floats,
        known: tuple[Floats, Floats] | None = None,
    ) -> Integers:
        """Stop using the stated gradient if it is wrong here, as it would misplace the minimum.

        Return where it is wrong. ``known`` are the values and gradients at the points, if at hand.
        """
        if not self.has_gradient:
            return rows[:0]
        values, stated = known or self.gradients(rows, points, free, scales)
        # One difference along a diagonal finds the suspects. Its weights differ, so that the errors
        # of two components do not cancel. The curvature of each parameter adds to its own error.
        length, moved = _length(values), points.copy()
        moved[:, free] += length[:, None] * np.geomspace(1.0, 0.4, len(free)) * scales
        promised = (stated * (moved - points)[:, free] / np.abs(scales)).sum(axis=1)
        errors = np.abs(self.values(rows, moved) - values - promised) / length
        is_fine = errors <= _GRADIENT_TOLERANCE + _DIFFERENCE * len(free)
        if not len(at := np.flatnonzero(np.isfinite(values) & ~is_fine)):
            return at
        found = self._differences(rows[at], points[at], values[at], free, scales[at])
        is_wrong = np.abs(found - stated[at]) > _GRADIENT_TOLERANCE * (1 + np.abs(stated[at]))
        self.has_gradient = not is_wrong.any()
        return at[:0] if self.has_gradient else at

    def _differences(
        self, rows: Integers, points: Floats, values: Floats, free: Integers, scales: Floats
    ) -> Floats:
        """Return the change per scale by forward differences."""
        slopes, at_once = np.empty(scales.shape), points_at_once(points.shape[1])
        for first in range(0, len(rows), at_once):
            at = slice(first, first + at_once)
            here = points[at]
            moved = moved_one_by_one(here, free, _length(values[at])[:, None] * scales[at])
            # The shift that rounding has left is not quite the one that was asked for.
            shifts = (moved[:, np.arange(len(free)), free] - here[:, free]) / np.abs(scales[at])
            there = self.values(rows[at].repeat(len(free)), moved.reshape(-1, points.shape[1]))
            slopes[at] = (there.reshape(shifts.shape) - values[at, None]) / shifts
        return slopes


def points_at_once(n_parameters: int) -> int:
    """Return for how many points a square matrix of the parameters may be held at a time."""
    return max(_MOST_ENTRIES // n_parameters**2, 1)


def _length(values: Floats) -> Floats:
    """Return the length of a forward difference in scales, which is longer for a large cost."""
    return np.asarray(np.fmax(np.sqrt(np.spacing(np.abs(values))), _DIFFERENCE))


def moved_one_by_one(points: Floats, free: Integers, shifts: Floats) -> Floats:
    """Return a copy of each point for each free parameter, with that one shifted."""
    moved = points[:, None].repeat(len(free), axis=1)
    moved[:, np.arange(len(free)), free] += shifts
    return moved
