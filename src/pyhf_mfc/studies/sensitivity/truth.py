"""The true nuisance parameters of a sensitivity, and the data that stand in for observed ones.

A belt follows the fits to its data along s. Without observed data, it follows those to the Asimov
data of the true background. At the null that is the truth itself. Above it, the nuisance parameters
give way to the signal as they will for real data, and toys from there fill the tail beyond the
threshold. Toys that kept the true values would not: on a background of 1000 ± 100, those with a 3σ
signal have ten Poisson errors too many events to count as background.

The stand-in only places the toys. No number of the result is read from its counts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import number
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.progress import showing_set_up
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.bounds import made_ready, widened_at_null
from pyhf_mfc.inference.options import Options
from pyhf_mfc.io.messages import listing, nearest
from pyhf_mfc.io.workspace.blinding import Unblinded
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.problem import Problem, as_model, build_problem
from pyhf_mfc.models.protocol import fit_with_retry, poi_index

# A model without Asimov data takes the most typical of this many background-only toys.
_TRIAL_TOYS = 24
# A fit gains about 1 in -2 ln L for each parameter. Twice that, and this much more, is no chance.
_MOST_EXCESS = 25.0


@dataclass(frozen=True, kw_only=True)
class BlindProblem(Problem):
    """A model with data that stand in for observed ones. Its fit without signal is the truth."""

    truth: Floats
    """All parameters, with the POI at the null."""
    unblinded: tuple[str, ...] = ()
    """The channels to which the truth was fitted."""
    assumed: tuple[str, ...] = ()
    """The free parameters that those channels leave at their starting values."""
    offset: Floats | None = None
    """If the data are a toy, what moves its fit without signal onto the truth."""
    allowed: Floats | None = None
    """Points that the model is known to take. The offset moves no parameter beyond them all."""

    def fit(self, s: float | None, start: Floats | None = None) -> Floats:
        point = super().fit(s, self.truth if start is None else start)
        if self.offset is None or self.allowed is None:
            return point
        known = np.vstack([point, self.allowed])
        return np.asarray(np.clip(point + self.offset, known.min(axis=0), known.max(axis=0)))

    def truth_at(self, s: float) -> Floats:
        """The true parameters, if the signal is s."""
        return np.where(np.arange(len(self.truth)) == poi_index(self.model), s, self.truth)


def blind_problem(
    given: Any, stated: Mapping[str, float] | None, options: Options, unblinded: Unblinded | None
) -> BlindProblem:
    """Check the user's model and true values, and make them ready as ``widened_problem`` does."""
    if not isinstance(stated, Mapping | None):
        raise InputError(f"truth is {stated!r}, but must be a dict of values by name.")
    with showing_set_up(options.track_progress):
        model = as_model(given, options.pyhf_overrides)
        fitted = _fitted_to(unblinded, given, options) if unblinded else {}
        known = {**fitted, **(stated or {})}
        truth = _true_point(model, known, options.null)
        # The model is checked with a toy, as it may refuse or remark on fractional counts.
        toy = model.sample(np.random.default_rng(0), truth.copy(), 1)[0]
        checked = build_problem(toy, given, options.poi_range, options.pyhf_overrides)
        model = checked.model
        if not np.isfinite(model.log_density([checked.data], truth[None])[0][0]):
            raise InputError(
                "The likelihood is zero or undefined at the true values, as with a negative rate. "
                "Correct truth, or the model's starting values."
            )
        problem = BlindProblem(
            model,
            model.asimov(truth),
            options.poi_range,
            truth=truth,
            unblinded=unblinded.channels if unblinded else (),
            assumed=tuple(it for it in _free(model, checked.data) if unblinded and it not in known),
        )
        if problem.data is None:
            problem = _with_typical_toy(problem)
        _check_without_excess(problem)
        return made_ready(problem, options)


def _fitted_to(unblinded: Unblinded, given: Any, options: Options) -> dict[str, float]:
    """The parameters that act in the unblinded channels, as fitted to those without signal."""
    # This refuses counts that the model cannot explain, and names their bin.
    build_problem(unblinded.data, given, options.poi_range, options.pyhf_overrides)
    model = as_model(unblinded.model, options.pyhf_overrides)
    _, point = widened_at_null(Problem(model, model.prepare(unblinded.data), options.poi_range))
    acting = unblinded.parameters - {model.poi}
    return {name: x for name, x in zip(model.parameters, point, strict=True) if name in acting}


def _free(model: BaseModel, data: Any) -> list[str]:
    """The nuisance parameters that are neither constrained nor fixed."""
    terms = model.constraints(data)
    held = {poi_index(model), *(terms.indices if terms else ())}
    held |= {k for k, (low, high) in enumerate(model.fit_bounds()) if low == high}
    return [name for k, name in enumerate(model.parameters) if k not in held]


def _true_point(model: BaseModel, stated: Mapping[str, float], null: float) -> Floats:
    """The stated values, and the starting values of the other nuisance parameters."""
    none = np.tile([-np.inf, np.inf], (len(model.parameters), 1))
    # A default bound is no obstacle, as a fit would lift it.
    is_default = np.isfinite(model.traits.default_bounds or none)
    bounds = np.where(is_default, none, model.fit_bounds() or none)
    point = model.starting_values().clip(*bounds.T)
    point[poi_index(model)] = null
    for name, given in stated.items():
        index, value = nuisance_index(model, name), number(f"The true value of {name!r}", given)
        (low, high), point[index] = bounds[index], value
        if not low <= value <= high:
            fits = f"fixed at {low:g}" if low == high else f"between {low:g} and {high:g}"
            raise InputError(
                f"The true value of {name!r} is {value:g}, but the fits keep it {fits}. Change one "
                "of the two."
            )
    if missing := [it for it, x in zip(model.parameters, point, strict=True) if np.isnan(x)]:
        raise InputError(
            f"This model has no starting values, so truth must give a value for {listing(missing)}."
        )
    return point


def nuisance_index(model: BaseModel, name: str) -> int:
    """Where a nuisance parameter that the user has named stands in a parameter point."""
    if name == model.poi or name not in model.parameters:
        names = [other for other in model.parameters if other != model.poi]
        raise InputError(
            f"{name!r} is no nuisance parameter. The nearest are: {nearest(str(name), names)}."
        )
    return list(model.parameters).index(name)


def _check_without_excess(problem: BlindProblem) -> None:
    points = np.array([problem.truth, Problem.fit(problem, None, problem.truth)])
    at_truth, at_best = problem.model.log_density([problem.data], points)[0]
    if 2 * (at_best - at_truth) > _MOST_EXCESS + 2 * len(problem.truth):
        raise InputError(
            "The background-only data of this model do not fit their own true values, so its "
            "sampler or its Asimov data do not match its likelihood. Test it with check_model."
        )


def _with_typical_toy(problem: BlindProblem) -> BlindProblem:
    """Take as the data the toy that the truth fits most nearly as well as its own best fit."""
    model, truth = problem.model, problem.truth
    drawn = model.sample(np.random.default_rng(0), truth.copy(), _TRIAL_TOYS)
    toys = [model.measured_at(toy, truth) for toy in drawn]
    pairs = [(toy, fit_with_retry(model, toy, problem.poi_range, truth)) for toy in toys]
    fitted = [(toy, fit) for toy, fit in pairs if fit is not None]
    if not fitted:
        raise ComputationError(
            f"The fits of all {len(toys)} trial toys failed. Look for parameters that toys leave "
            "unconstrained, and bound or fix them."
        )
    gains = [np.diff(model.log_density([toy], np.array([truth, fit]))[0]) for toy, fit in fitted]
    problem = replace(problem, data=fitted[int(np.argmin(gains))][0])
    allowed = np.array([truth, *(fit for _, fit in fitted)])
    return replace(problem, offset=truth - problem.fit(problem.null), allowed=allowed)
