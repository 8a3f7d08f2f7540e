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
        self, rows: Integers, points: Floats, free: Integers, scales: Floats
    ) -> None:
        """Stop using the stated gradient if it is wrong here, as it would misplace the minimum."""
        if self.has_gradient:
            values, stated = self.gradients(rows, points, free, scales)
            errors = np.abs(self._differences(rows, points, values, free, scales) - stated)
            self.has_gradient = not (errors > _GRADIENT_TOLERANCE * (1 + np.abs(stated))).any()

    def misled(
        self,
        rows: Integers,
        points: Floats,
        known: tuple[Floats, Floats],
        free: Integers,
        scales: Floats,
    ) -> Integers:
        """Return which descents a wrong gradient has ended at ``points``, and stop using it.

        ``known`` are the values and gradients there. A user's gradient may be wrong for a few toys
        only, as iminuit's is without events. One difference along a diagonal finds the suspects.
        """
        values, gradients = known
        if self.is_automatic or not self.has_gradient:
            return rows[:0]
        # The weights differ, so that the errors of two components do not cancel.
        shifts = _length(values)[:, None] * np.geomspace(1.0, 0.4, len(free)) * scales
        moved = points.copy()
        moved[:, free] += shifts
        stated = (gradients * (moved - points)[:, free] / np.abs(scales)).sum(axis=1)
        errors = np.abs(self.values(rows, moved) - values - stated) / _length(values)
        suspects = np.flatnonzero(np.isfinite(values) & ~(errors <= _GRADIENT_TOLERANCE))
        if len(suspects):
            self.check_gradient(rows[suspects], points[suspects], free, scales[suspects])
        return suspects[:0] if self.has_gradient else suspects

    def _differences(
        self, rows: Integers, points: Floats, values: Floats, free: Integers, scales: Floats
    ) -> Floats:
        """Return the change per scale by forward differences."""
        moved = moved_one_by_one(points, free, _length(values)[:, None] * scales)
        # The shift that rounding has left is not quite the one that was asked for.
        shifts = (moved[:, np.arange(len(free)), free] - points[:, free]) / np.abs(scales)
        there = self.values(rows.repeat(len(free)), moved.reshape(-1, points.shape[1]))
        return np.asarray((there.reshape(scales.shape) - values[:, None]) / shifts)


def _length(values: Floats) -> Floats:
    """Return the length of a forward difference in scales, which is longer for a large cost."""
    return np.asarray(np.fmax(np.sqrt(np.spacing(np.abs(values))), _DIFFERENCE))


def moved_one_by_one(points: Floats, free: Integers, shifts: Floats) -> Floats:
    """Return a copy of each point for each free parameter, with that one shifted."""
    moved = points[:, None].repeat(len(free), axis=1)
    moved[:, np.arange(len(free)), free] += shifts
    return moved
