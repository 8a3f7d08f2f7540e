"""``BaseModel``: all that the package asks of a model, beyond the public protocol.

Each method has a default that does nothing, or that serves any model slowly. A model type overrides
those that it can do better, and no code outside its folder needs to know the type.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.protocol import Datasets, Model, PoiRange, Profiles

Bounds = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Traits:
    """Facts about a model. The defaults assume the worst, and are right for any model."""

    compiled: bool = False
    """The work releases the GIL, so threads serve better than processes."""
    runs_user_code: bool = True
    """Then the likelihood may be noisy, and no hash can tell whether it has changed."""
    exact_slopes: bool = False
    """dR/ds comes from a gradient and not from finite differences, so a single knot will do."""
    exact_sampler: bool = False
    """The sampler draws from the likelihood by construction and needs no check."""
    single_minimum: bool = False
    """The likelihood has one maximum, so a second fit cannot improve on the first."""
    defined_below_null: bool = False
    """The sampler and the likelihood take any negative signal, and agree there too."""
    is_slow: bool = True
    """A toy takes some 0.1 ms or more, so the default precision is given up sooner."""
    batch_size: int = 64
    """Toys in one unit of work. It bounds the memory; changing it changes the toys of a seed."""
    bundle_size: int = 0
    """Batches go into one call of ``profile`` up to this many toys, if each call costs much."""
    digest: str = ""
    """A hash of the model's definition, the same on every machine; empty if there is none."""
    notices: tuple[Notice, ...] = ()
    """What every result must say about the model."""
    poi_bounds: PoiRange = (-np.inf, np.inf)
    """Bounds that the user stated for the POI. Fits ignore them; a result beyond them warns."""
    bounds: Bounds = ()
    """Each parameter's bounds, equal where it is fixed, for the checks; empty if not known."""
    stated_bounds: Bounds = ()
    """Each parameter's bounds if the user chose them, else infinite. A fit on one warns."""
    default_bounds: Bounds = ()
    """Each parameter's bounds if nobody chose them, else infinite. A fit on one lifts it."""
    lifted: tuple[str, ...] = ()
    """The names of the parameters that have lost a default bound."""


def as_bounds(rows: Floats) -> Bounds:
    """Convert an array with a row of (low, high) for each parameter."""
    return tuple((low, high) for low, high in rows.tolist())


class BaseModel(Model):
    """The base of the package's own models. No method changes the model: it returns a copy."""

    traits: Traits = Traits()

    def starting_values(self) -> Floats:
        """Return each parameter's starting value; NaN if it has none."""
        return np.full(len(self.parameters), np.nan)

    def fit_bounds(self) -> Bounds:
        """Return each parameter's bounds in a fit, equal where it is fixed; none if not known."""
        return self.traits.bounds

    # --- Before any toy is thrown ---

    def bind(self, data: Any, poi_range: PoiRange) -> Self:
        """Check the model against the prepared data; return it with the traits that follow."""
        return self

    def check_memory(self, data: Any, poi_range: PoiRange, at_once: int, *, hybrid: bool) -> None:
        """Refuse the model if ``at_once`` of its toys, ``hybrid`` ones too, exceed the memory."""

    def lift_bounds(self, which: Flags) -> Self:
        """Return the model without some ``default_bounds``; each parameter has two flags."""
        return self

    # --- Variants for one purpose ---

    def continued_below(self, null: float) -> Self:
        """Return the model for the toys of CLs, some of which are thrown below the null."""
        return self

    def roughly(self) -> Self:
        """Return the model for toys of which only the mean curve is wanted, if that is faster."""
        return self

    # --- Second minima ---

    @property
    def may_have_second_minima(self) -> bool:
        """Whether ``learn_minima`` is worth the time of its trial toys."""
        return False

    def learn_minima(self, trials: Datasets, knots: Floats, poi_range: PoiRange) -> Self:
        """Return a model whose fits find the second minima of these trial toys; itself if none."""
        return self

    def near(self, truth: Floats) -> Self:
        """Return the model for fitting toys that were thrown at ``truth``."""
        return self

    # --- Constraint terms: the first two give the nuisance check and the hybrid construction ---

    def constraints(self, data: Any) -> Constraints | None:
        """Return the constraint terms around the auxiliary data in ``data``.

        That is None if the model has nuisance parameters, and cannot name their terms.
        """
        bounds = self.traits.bounds or [(-np.inf, np.inf)] * len(self.parameters)
        floating = {name for name, (a, b) in zip(self.parameters, bounds, strict=True) if a < b}
        return None if floating - {self.poi} else Constraints.none()

    def with_auxiliary(self, data: Any, source: Any | None) -> Any:
        """Return ``data`` with the auxiliary data of the data set ``source``.

        None stands for the nominal ones: those that the model was built with, whatever is observed.
        """
        raise NotImplementedError("A model that has constraint terms needs with_auxiliary.")

    def measured_at(self, data: Any, point: Floats) -> Any:
        """Return ``data`` with each constrained parameter measured at its value in ``point``."""
        return self.with_auxiliary(data, self.asimov(point)) if self.constraints(data) else data

    def sample_main(self, rng: np.random.Generator, points: Floats, source: Any) -> Datasets:
        """Draw one main measurement at each point. The auxiliary data are those of ``source``."""
        return [self.with_auxiliary(self.sample(rng, point, 1)[0], source) for point in points]

    def log_density_each(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L of each data set at points of its own: ``points[i]`` has a row for each.

        All the data sets have the same auxiliary data.
        """
        pairs = zip(datasets, points, strict=True)
        return np.array([self.log_density([data], own)[0] for data, own in pairs])


class _UsersModel(BaseModel):
    """A user's subclass of ``Model``. It is wrapped, as its own names may be any of those above."""

    def __init__(self, model: Model) -> None:
        self._model, self.poi, self.parameters = model, model.poi, model.parameters

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> Datasets:
        return self._model.sample(rng, params, size)

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        return self._model.log_density(datasets, points)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        return self._model.fit(data, poi_range, start)

    def prepare(self, data: Any) -> Any:
        return self._model.prepare(data)

    def asimov(self, params: Floats) -> Any:
        return self._model.asimov(params)

    def profile(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        return self._model.profile(datasets, knots, poi_range)

    def refit(self, datasets: Datasets, knots: Floats, poi_range: PoiRange) -> Profiles:
        return self._model.refit(datasets, knots, poi_range)


def as_base_model(model: Model) -> BaseModel:
    """Give a user's model the defaults of ``BaseModel``."""
    if not isinstance(model, BaseModel):
        return _UsersModel(model)
    if not type(model).__module__.startswith("pyhf_mfc."):
        # The methods of a user's subclass may be unsafe on threads, and no digest covers them.
        model = copy.copy(model)
        model.traits = replace(model.traits, compiled=False, runs_user_code=True)
    return model
