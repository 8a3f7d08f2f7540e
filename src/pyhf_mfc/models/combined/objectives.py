"""-2 ln L of each kind of part, and of their sum, in the form that the batched fits take."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.combined.product import take
from pyhf_mfc.models.fitting.batched.curvature import towards_room
from pyhf_mfc.models.fitting.batched.objective import Objective
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.compiled import CompiledModel
from pyhf_mfc.models.protocol import Datasets

# These fits have no Lagrange multipliers, so the kernel's penalty alone must keep rates at zero or
# above, and is made this much stronger.
_PENALTY_FACTOR = 500


class ByKernel(Objective):
    """The cost of a compiled pyhf model, with its gradient."""

    has_gradient = is_automatic = True

    def __init__(self, model: CompiledModel, datasets: Datasets) -> None:
        self._model, self._data = copy.copy(model), np.asarray(datasets, dtype=float)
        self._model.arrays = model.arrays._replace(penalty=_PENALTY_FACTOR * model.arrays.penalty)

    def values(self, rows: Integers, points: Floats) -> Floats:
        return self.stated_gradients(rows, points)[0]

    def stated_gradients(self, rows: Integers, points: Floats) -> tuple[Floats, Floats]:
        values, _, gradients = self._model.evaluate(self._data[rows], points)
        return 2 * values, 2 * gradients


class ByDensity(Objective):
    """The cost of any model, from its ln L."""

    def __init__(self, model: BaseModel, datasets: Datasets) -> None:
        self._model, self._datasets = model, list(datasets)

    def values(self, rows: Integers, points: Floats) -> Floats:
        # The fits ask for a data set at several points in a row, and a model is faster at that.
        ends = np.flatnonzero(np.diff(rows)) + 1
        repeats = max(int(np.gcd.reduce(np.r_[ends, len(rows)])), 1)
        return self._of_each(rows[::repeats], points.reshape(-1, repeats, points.shape[1])).ravel()

    def _of_each(self, rows: Integers, points: Floats) -> Floats:
        """Return the costs, with NaN at a point that the model refuses."""
        if not len(rows):
            return np.empty(points.shape[:2])
        # A pyhf model's own method takes the auxiliary data of the first data set for all.
        kind = BaseModel if isinstance(self._model, BinnedModel) else type(self._model)
        try:
            return -2 * kind.log_density_each(self._model, take(self._datasets, rows), points)
        except (InputError, ArithmeticError, ValueError):
            if points.shape[:2] == (1, 1):
                return np.full((1, 1), np.nan)
        pairs = [(row, point) for row, own in zip(rows, points, strict=True) for point in own]
        singly = [self._of_each(np.array([row]), point[None, None]) for row, point in pairs]
        return np.reshape(singly, points.shape[:2])


class Repeated(Objective):
    """Minus the cost of Gaussian constraints, which cancels those that another part has too."""

    has_gradient = is_automatic = True

    def __init__(self, centres: Floats, precision: Floats) -> None:
        self._centres, self._precision = centres, precision

    def values(self, rows: Integers, points: Floats) -> Floats:
        return self.stated_gradients(rows, points)[0]

    def stated_gradients(self, rows: Integers, points: Floats) -> tuple[Floats, Floats]:
        offsets = points - self._centres[rows]
        pulled = np.einsum("jk,nk->nj", self._precision, offsets)
        return -(offsets * pulled).sum(axis=1), -2 * pulled


class Summand(NamedTuple):
    """A cost, and where its parameters stand in the point of a sum."""

    cost: Objective
    columns: Integers


class Sum(Objective):
    """A sum of costs. Each takes its gradient in its own way, and in its own parameters only."""

    has_gradient = is_automatic = True

    def __init__(self, summands: Sequence[Summand], bounds: tuple[Floats, Floats]) -> None:
        self._summands, self._bounds = summands, bounds
        self._scales = np.zeros(len(bounds[0]))

    def values(self, rows: Integers, points: Floats) -> Floats:
        each = [cost.values(rows, points[:, columns]) for cost, columns in self._summands]
        return np.asarray(np.sum(each, axis=0))

    def gradients(
        self, rows: Integers, points: Floats, free: Integers, scales: Floats
    ) -> tuple[Floats, Floats]:
        self._scales[free] = np.abs(scales[0]) if len(rows) else self._scales[free]
        values, gradients = np.zeros(len(rows)), np.zeros(scales.shape)
        for cost, columns in self._summands:
            _, own, places = np.intersect1d(columns, free, return_indices=True)
            if len(own):
                value, gradient = cost.gradients(rows, points[:, columns], own, scales[:, places])
                gradients[:, places] += gradient
            else:
                value = cost.values(rows, points[:, columns])
            values += value
        return values, gradients

    def stated_gradients(self, rows: Integers, points: Floats) -> tuple[Floats, Floats]:
        """Serve iminuit, which takes over from a descent. Differences take that one's scales."""
        free, gradients = np.flatnonzero(self._scales), np.zeros(points.shape)
        sides = towards_room(points, *self._bounds)[:, free]
        values, changes = self.gradients(rows, points, free, sides * self._scales[free])
        gradients[:, free] = changes / self._scales[free]
        return values, gradients
