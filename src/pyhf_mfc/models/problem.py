"""A model of any kind with its observed data."""

from dataclasses import dataclass, field
from typing import Any

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.models.protocol import Model, PoiRange, Profiles, fit_with_retry


@dataclass(frozen=True)
class Problem:
    """What an interval is computed for. Unlike a toy's, a fit to its data must not fail."""

    model: Model
    data: Any
    """The observed data set, as ``model.prepare`` returns it."""
    poi_range: PoiRange
    """From the null value to the physical bound."""
    grids: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)
    """What ``build_grid`` has built for it. ``replace`` starts anew, as the fits would differ."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the grids, which a worker does not need."""
        return Problem, (self.model, self.data, self.poi_range)

    @property
    def null(self) -> float:
        """The value of the POI that stands for no signal."""
        return self.poi_range[0]

    def fit(self, s: float | None, start: Floats | None = None) -> Floats:
        """Fit the data with the POI at ``s``, or free."""
        fit_range = self.poi_range if s is None else (s, s)
        point = fit_with_retry(self.model, self.data, fit_range, start)
        if point is None:
            raise self._failure("" if s is None else f" at {self.model.poi} = {s:g}")
        return point

    def profile(self, knots: Floats) -> Profiles:
        """Fit the data at each knot, from as many starting points as the model offers."""
        profiles = self.model.refit([self.data], knots, self.poi_range)
        if profiles.failed[0]:
            raise self._failure(f" for {self.model.poi} from {knots[0]:g} to {knots[-1]:g}")
        return profiles

    def _failure(self, where: str) -> ComputationError:
        return ComputationError(
            f"The fit to the data did not converge{where}. Look for parameters that the data do "
            "not constrain, and for bounds or starting values that are far off."
        )


def as_model(model: Any, overrides: dict[str, Any]) -> Model:
    """Return ``model`` behind the protocol; ``overrides`` are pyhf's init_pars and its kin."""
    if isinstance(model, Model):
        if given := [name for name, value in overrides.items() if value is not None]:
            raise InputError(f"{given[0]} is for pyhf models. Set it on the model itself.")
        if model.poi not in model.parameters:
            raise InputError(f"The POI {model.poi!r} is not among {list(model.parameters)}.")
        return model
    if not hasattr(model, "main_model"):
        raise InputError(
            f"The model is a {type(model).__name__}, not a pyhf.Model or a pyhf_mfc.Model. The "
            "arguments are (data, model); a workspace gives them as workspace.data(model) and "
            "workspace.model()."
        )
    # Importing pyhf and numba takes a second, which other models need not wait for.
    from pyhf_mfc.models.histfactory.adapter import adapt

    return adapt(model, **overrides)


def build_problem(data: Any, model: Any, poi_range: PoiRange, overrides: dict[str, Any]) -> Problem:
    """Take the user's data and model, and check them alone and together."""
    ours = as_model(model, overrides)
    data = ours.prepare(data)
    if ours is not model:
        from pyhf_mfc.models.histfactory.adapter import with_data

        ours = with_data(ours, data, poi_range)  # type: ignore[arg-type]
    return Problem(ours, data, poi_range)
