"""A model of any kind with its observed data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.progress import report
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.models.base import BaseModel, as_base_model
from pyhf_mfc.models.protocol import Model, PoiRange, Profiles, fit_with_retry, poi_index

# At this fraction of the best-fit signal, nuisance parameters are all but those without signal.
_NEARLY_NULL = 1e-6

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Problem:
    """What an interval is computed for. Unlike a toy's, a fit to its data must not fail."""

    model: BaseModel
    data: Any
    """The observed data set, as ``model.prepare`` returns it."""
    poi_range: PoiRange
    """From the null value to the physical bound."""
    is_first_look: bool = False
    """Whether only the asymptotic formulae are wanted, and the model can save time on them."""
    grids: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)
    """What ``build_grid`` has built for it. ``replace`` starts anew, as the fits would differ."""
    steps: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)
    """Likewise the steps along the POI, which the search for minima and the grid both take."""

    @property
    def null(self) -> float:
        """The value of the POI that stands for no signal."""
        return self.poi_range[0]

    def fit(self, s: float | None, start: Floats | None = None) -> Floats:
        """Fit the data with the POI at ``s``, or free."""
        report("fitting the data")
        fit_range = self.poi_range if s is None else (s, s)
        point = fit_with_retry(self.model, self.data, fit_range, start)
        if point is None:
            raise self._failure("" if s is None else f" at {self.model.poi} = {s:g}")
        if s == self.null and not self.model.traits.compiled and self._is_impossible(point):
            return self._approach_null(point)
        return point

    def profile(self, knots: Floats) -> Profiles:
        """Fit the data at each knot, from as many starting points as the model offers."""
        profiles = self.model.refit([self.data], knots, self.poi_range)
        if profiles.failed[0]:
            raise self._failure(f" for {self.model.poi} from {knots[0]:g} to {knots[-1]:g}")
        return profiles

    def _is_impossible(self, point: Floats) -> bool:
        return bool(self.model.log_density([self.data], point[None])[0][0] == -math.inf)

    def _approach_null(self, fallback: Floats) -> Floats:
        """Return the limit of the fits as the signal vanishes, for data that rule out the null.

        There the likelihood is zero everywhere, and a fit stays where it starts. Toys without
        signal would be thrown at starting values, which the data have had no say in.
        """
        index, point = poi_index(self.model), None
        best = fit_with_retry(self.model, self.data, self.poi_range, None)
        if best is not None:
            s = self.null + _NEARLY_NULL * (best[index] - self.null)
            point = fit_with_retry(self.model, self.data, (s, s), best)
        if point is None:
            return fallback
        point[index] = self.null
        return point

    def _failure(self, where: str) -> ComputationError:
        return ComputationError(
            f"The fit to the data did not converge{where}. Look for parameters that the data do "
            "not constrain, and for bounds or starting values that are far off."
        )


def refuse_zfit(given: Any) -> None:
    """Say how to use a zfit model, if ``given`` is one of zfit's objects."""
    if any(kind.__module__.partition(".")[0] == "zfit" for kind in type(given).__mro__):
        raise InputError(
            f"zfit's {type(given).__name__} cannot be used as it is, since it is tied to its own "
            "data, parameters and random numbers. Use its pdfs. If only yields are fitted, make "
            "each a pyhf_mfc.Component(lambda x: np.asarray(pdf.pdf(x)), rate) of an "
            "UnbinnedModel. Otherwise give MinuitModel.unbinned a function scaled_pdf(x, s, b) "
            "that returns the total yield and np.asarray(pdf.ext_pdf(x, params={'s': s, 'b': b})), "
            "and run with jobs=1."
        )


def refuse_iminuit(*given: Any) -> None:
    """Say how to wrap a ``Minuit``, a cost or a function, if one is given in a model's place."""
    for each in given:
        refuse_zfit(each)
        if not isinstance(each, type) and (callable(each) or hasattr(each, "migrad")):
            raise InputError(
                f"A bare {type(each).__name__} is no model, since toys must draw new data sets "
                "and fit them. For a Minuit or a cost of iminuit's own classes, call data, model "
                "= pyhf_mfc.from_minuit(minuit, poi='s'), with ranges=[(low, high)] if it is "
                "unbinned, and pass (data, model). Any other likelihood needs MinuitModel(cost, "
                "sample, poi='s', init={'b': 5}), where cost(data) builds the cost function of a "
                "data set and sample(rng, params) draws one."
            )


def explains_iminuit(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a function of (data, model) answer a lone ``Minuit`` or cost, which holds its data."""

    @wraps(function)
    def explaining(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if len(args) == 1 and "model" not in kwargs:
            refuse_iminuit(*args)
        return function(*args, **kwargs)

    return explaining


def as_model(model: Any, overrides: dict[str, Any]) -> BaseModel:
    """Return ``model`` behind the protocol; ``overrides`` are pyhf's init_pars and its kin."""
    if isinstance(model, Model):
        if given := [name for name, value in overrides.items() if value is not None]:
            raise InputError(f"{given[0]} is for pyhf models. Set it on the model itself.")
        if model.poi not in model.parameters:
            raise InputError(f"The POI {model.poi!r} is not among {list(model.parameters)}.")
        return as_base_model(model)
    if not hasattr(model, "main_model"):
        refuse_iminuit(model)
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
    if not (isinstance(model, Model) or hasattr(model, "main_model")):
        refuse_iminuit(data)
    ours = as_model(model, overrides)
    data = ours.prepare(data)
    return Problem(ours.bind(data, poi_range), data, poi_range)
