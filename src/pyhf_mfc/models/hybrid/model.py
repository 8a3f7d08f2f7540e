"""The hybrid ensemble (Cousins and Highland, NIM A 320, 331) as a ``Model``.

A hybrid toy draws the constrained nuisance parameters θ from their constraint terms, and then the
main measurement at those values. Its auxiliary data stay as observed, and it is fitted like any
data set.

To count at another signal, a toy needs its density there. The obvious one holds its θ fixed. But
background alone gives a large excess partly through θ, which toys with a signal would then never
show; and when the systematics dominate, no weight carries over at all. So θ is shifted with the
signal. A toy keeps an *offset* u, and its density at s is taken at the θ whose normal score (see
``Constraints``) is u + origin(s). That is a change of variables, and so exact for any origin. The
weights are even if the shift of θ makes up for the change of the signal.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_expit

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.protocol import Datasets, PoiRange, Profiles, poi_index

# A one-sided parameter at z standard deviations is shifted upwards with the odds exp(this z).
# At 3σ that leaves 1 % on the wrong side. Steeper odds would make the weights less even.
_SIDE_STEEPNESS = 1.5


@dataclass(frozen=True)
class Shift:
    """The origin of the parameters' scores, interpolated linearly between some signals."""

    signals: Floats
    origins: Floats
    """A row for each signal."""
    one_sided: Flags
    """Which parameters fake a signal with either sign. Their origin is mirrored in some toys.

    At the null, a toy's excess may then come from a large positive or a large negative θ. So each
    toy draws the direction of its shift, with odds that favour the sign of its own θ, and those
    odds are a factor of its density.
    """

    def at(self, s: Floats) -> Floats:
        """The origin at each signal. Below the first, where CLs has toys, it goes straight on."""
        within = np.column_stack([np.interp(s, self.signals, column) for column in self.origins.T])
        if len(self.signals) == 1:
            return within
        below = np.minimum(s - self.signals[0], 0) / (self.signals[1] - self.signals[0])
        # A one-sided parameter cannot fake a deficit.
        first_move = np.where(self.one_sided, 0.0, self.origins[1] - self.origins[0])
        return np.asarray(within + below[:, None] * first_move)


@dataclass(frozen=True, eq=False)
class HybridToy:
    """A data set, and the nuisance parameters that it was drawn with."""

    data: Any
    offset: Floats
    sign: Floats
    """-1 for each parameter that is shifted the opposite way, and otherwise 1."""


@dataclass(frozen=True, eq=False)
class HybridToys(Sequence[Any]):
    """Many hybrid toys, with their data sets in the batch form of their model."""

    datasets: Datasets
    offsets: Floats
    signs: Floats

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, index: Any) -> Any:
        return HybridToy(self.datasets[index], self.offsets[index], self.signs[index])


def _as_batch(toys: Datasets) -> HybridToys:
    if isinstance(toys, HybridToys):
        return toys
    offsets, signs = np.array([toy.offset for toy in toys]), np.array([toy.sign for toy in toys])
    return HybridToys([toy.data for toy in toys], offsets, signs)


class HybridModel(BaseModel):
    """Throws the hybrid toys of ``model`` around the auxiliary data of ``observed``.

    A parameter point gives the POI and the unconstrained parameters. Its constrained ones do not
    change what is drawn. Without a ``shift`` they give the origin, which suits points that are
    conditional fits to the data.
    """

    def __init__(
        self,
        model: BaseModel,
        observed: Any,
        constraints: Constraints,
        shift: Shift | None = None,
    ) -> None:
        self._model, self._observed, self._constraints = model, observed, constraints
        self.shift = shift
        self._one_sided = shift.one_sided if shift else np.zeros(len(constraints), dtype=bool)
        self.fitter = model
        """What fits the toys' data sets."""
        self.poi, self.parameters, self.traits = model.poi, model.parameters, model.traits

    @property
    def may_have_second_minima(self) -> bool:
        """As for the model that fits."""
        return self.fitter.may_have_second_minima

    def near(self, truth: Floats) -> "HybridModel":
        """Pass the second starting point on to the model that fits."""
        hybrid = copy.copy(self)
        hybrid.fitter = self.fitter.near(truth)
        return hybrid

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> "HybridModel":
        """Pass the trial toys on to the model that fits."""
        hybrid = copy.copy(self)
        hybrid.fitter = self.fitter.learn_minima(_as_batch(trials).datasets, knots, poi_range)
        return hybrid

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> HybridToys:
        """Draw nuisance parameters for each toy, and its main measurement at them."""
        indices, points = self._constraints.indices, np.tile(params, (size, 1))
        points[:, indices] = self._constraints.draw(rng, size)
        datasets = self._model.sample_main(rng, points, self._observed)
        signs, sided = np.ones((size, len(indices))), self._one_sided
        log_odds = self._side_log_odds(points[:, indices])
        signs[:, sided] = np.where(rng.logistic(size=log_odds.shape) < log_odds, 1.0, -1.0)
        scores = self._constraints.to_scores(points[:, indices])
        return HybridToys(datasets, scores - signs * self._origin(params[None]), signs)

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """The joint log density of each toy's offsets and main measurement, at each point.

        That is the model's own ln L at the shifted point, since the density of the nuisance
        parameters is the constraint term itself; times the Jacobian of the scores, and the
        probability of the toy's signs.
        """
        toys, terms = _as_batch(datasets), self._constraints
        scores = toys.offsets[:, None] + toys.signs[:, None] * self._origin(points)
        values, jacobian = terms.from_scores(scores)
        # Undoing the offset rounds, which must not put a toy beyond a bound at its own node.
        allowed = values.clip(terms.lower, terms.upper)
        is_possible = (np.abs(values - allowed) <= 1e-9 * terms.sigma).all(axis=-1)
        shifted = np.tile(points, (len(toys), 1, 1))
        shifted[:, :, terms.indices] = allowed
        density = self._model.log_density_each(toys.datasets, shifted) + jacobian
        sides = toys.signs[:, None, self._one_sided] * self._side_log_odds(values)
        return np.where(is_possible, density + log_expit(sides).sum(axis=-1), -np.inf)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Fit a toy's data set. The fit does not know its offsets."""
        return self.fitter.fit(data.data, poi_range, start)

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile the toys' data sets."""
        data = _as_batch(datasets).datasets
        if not isinstance(data, np.ndarray):
            return self.fitter.profile(data, knots, poi_range)
        # With the auxiliary data fixed, toys of a few small counts repeat. Fit each only once.
        distinct, rows = np.unique(data, axis=0, return_inverse=True)
        fits = self.fitter.profile(distinct, knots, poi_range)
        return Profiles._make(field[rows.ravel()] for field in fits)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        """Profile the toys' data sets from several starting points."""
        return self.fitter.refit(_as_batch(datasets).datasets, knots, poi_range)

    def _origin(self, points: Floats) -> Floats:
        if self.shift is None:
            return self._constraints.score_shift(points[:, self._constraints.indices])
        return self.shift.at(points[:, poi_index(self)])

    def _side_log_odds(self, values: Floats) -> Floats:
        """For each one-sided parameter, the log odds that it is shifted upwards."""
        terms, sided = self._constraints, self._one_sided
        pulls = (values[..., sided] - terms.centre[sided]) / terms.sigma[sided]
        return np.asarray(_SIDE_STEEPNESS * pulls)


def responses(
    model: BaseModel,
    observed: Any,
    terms: Constraints,
    point: Floats,
    knots: Floats,
    poi_range: PoiRange,
    ntoys: int = 0,
) -> Floats:
    """How much signal each constrained parameter fakes, at -1σ and at +1σ: a row for each.

    The Asimov data with that parameter moved are fitted with the auxiliary data unmoved. The result
    is the signed root of R' at the signal of ``point``, which must be the last of ``knots``. For a
    model without Asimov data, it is the mean of ``ntoys`` toys each.
    """
    points = np.tile(at_centres(terms, point), (len(terms), 2, 1))
    moved = terms.centre[:, None] + terms.sigma[:, None] * np.array([-1, 1])
    bounded = moved.clip(terms.lower[:, None], terms.upper[:, None])
    points[np.arange(len(terms)), :, terms.indices] = bounded
    points = points.reshape(-1, len(point))
    datasets: Datasets
    if ntoys:
        repeated = np.repeat(points, ntoys, axis=0)
        datasets = model.sample_main(np.random.default_rng(0), repeated, observed)
    else:
        datasets = [model.with_auxiliary(model.asimov(it), observed) for it in points]
    fits = model.profile(datasets, knots, poi_range)
    ratio = np.where(fits.failed | ~np.isfinite(fits.ratio[:, -1]), 0.0, fits.ratio[:, -1])
    roots = np.sign(fits.best_fit - knots[-1]) * np.sqrt(ratio.clip(0))
    return np.asarray(roots.reshape(len(terms), 2, -1).mean(axis=2))


def at_centres(terms: Constraints, point: Floats) -> Floats:
    """Return ``point`` with the constrained parameters where their auxiliary data put them."""
    centred = point.copy()
    centred[terms.indices] = terms.centre.clip(terms.lower, terms.upper)
    return centred
