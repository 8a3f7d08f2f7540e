"""The hybrid ensemble (Cousins and Highland, NIM A 320, 331) as a ``Model``.

A hybrid toy draws the constrained nuisance parameters θ from their constraint terms, and then the
main measurement at those values. Its auxiliary data stay as observed, and it is fitted like any
data set.

To count at another signal, a toy needs its density there. The obvious one holds its θ fixed. But
when the systematics dominate, signals 1σ apart are then many σ apart, and no weight carries over.
So a toy keeps the *offset* u = θ - θ̂̂(s) from the fit to the data at its node, and at another signal
it stands for θ = u + θ̂̂(s). That is a mere change of variables, and exact. Its gain is that θ̂̂ moves
so as to make up for the signal; in a linear Gaussian model the weights are then those of profile
toys.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.models.constraints import ConstrainedModel, Constraints
from pyhf_mfc.models.protocol import (
    Datasets,
    Model,
    PoiRange,
    Profiles,
    StartsFromTruth,
    for_toys_at,
)


@dataclass(frozen=True, eq=False)
class HybridToy:
    """A data set, and the offsets of the nuisance parameters that it was drawn with."""

    data: Any
    offset: Floats


@dataclass(frozen=True, eq=False)
class HybridToys(Sequence[Any]):
    """Many hybrid toys, with their data sets in the batch form of their model."""

    datasets: Datasets
    offsets: Floats

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, index: Any) -> Any:
        return HybridToy(self.datasets[index], self.offsets[index])


def _as_batch(toys: Datasets) -> HybridToys:
    if isinstance(toys, HybridToys):
        return toys
    return HybridToys([toy.data for toy in toys], np.array([toy.offset for toy in toys]))


class HybridModel(Model, StartsFromTruth):
    """Throws the hybrid toys of ``model`` around the auxiliary data of ``observed``.

    A parameter point gives the POI and the unconstrained parameters. Its constrained ones do not
    change what is drawn: they are the origin of the offsets.
    """

    def __init__(self, model: ConstrainedModel, observed: Any, constraints: Constraints) -> None:
        self._model, self._observed, self._constraints = model, observed, constraints
        self._fitter: Model = model
        self.poi, self.parameters, self.traits = model.poi, model.parameters, model.traits

    def near(self, truth: Floats) -> "HybridModel":
        """Pass the second starting point on to the model that fits."""
        hybrid = copy.copy(self)
        hybrid._fitter = for_toys_at(self._fitter, truth)
        return hybrid

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> "HybridModel":
        """Pass the trial toys on to the model that fits."""
        hybrid = copy.copy(self)
        if isinstance(self._fitter, StartsFromTruth):
            hybrid._fitter = self._fitter.learn_minima(_as_batch(trials).datasets, knots, poi_range)
        return hybrid

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> HybridToys:
        """Draw nuisance parameters for each toy, and its main measurement at them."""
        indices, points = self._constraints.indices, np.tile(params, (size, 1))
        points[:, indices] = self._constraints.draw(rng, size)
        datasets = self._model.sample_main(rng, points, self._observed)
        return HybridToys(datasets, points[:, indices] - params[indices])

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """The joint log density of each toy's offsets and main measurement, at each point.

        That is the model's own ln L at the shifted point, since the density of the nuisance
        parameters is the constraint term itself.
        """
        toys, terms = _as_batch(datasets), self._constraints
        values = points[:, terms.indices] + toys.offsets[:, None]
        # Undoing the offset rounds, which must not put a toy beyond a bound at its own node.
        allowed = values.clip(terms.lower, terms.upper)
        is_possible = (np.abs(values - allowed) <= 1e-12 * terms.sigma).all(axis=-1)
        shifted = np.tile(points, (len(toys), 1, 1))
        shifted[:, :, terms.indices] = allowed
        return np.where(is_possible, self._model.log_density_each(toys.datasets, shifted), -np.inf)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Fit a toy's data set. The fit does not know its offsets."""
        return self._fitter.fit(data.data, poi_range, start)

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile the toys' data sets."""
        data = _as_batch(datasets).datasets
        if not isinstance(data, np.ndarray):
            return self._fitter.profile(data, knots, poi_range)
        # With the auxiliary data fixed, toys of a few small counts repeat. Fit each only once.
        distinct, rows = np.unique(data, axis=0, return_inverse=True)
        fits = self._fitter.profile(distinct, knots, poi_range)
        return Profiles._make(field[rows.ravel()] for field in fits)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile the toys' data sets from several starting points."""
        return self._fitter.refit(_as_batch(datasets).datasets, knots, poi_range)
