"""From a solution to the result, with the warnings that every method shares."""

import math
from dataclasses import replace

from scipy.special import ndtri

from pyhf_mfc.arrays import HUGE
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.inference.belt import Belt, solution_of
from pyhf_mfc.inference.options import Settings
from pyhf_mfc.inference.result import Result
from pyhf_mfc.models.protocol import Model


def report(solution: Solution, settings: Settings, belt: Belt, poi: str, method: str) -> Result:
    """Return the result as for an exact method; the toys' part is the caller's to add."""
    null, poi_max = settings.poi_range
    end = float(solution.ensemble.scan[-1])

    def limit(value: float) -> float:
        return math.inf if end <= value < poi_max else value

    if belt.s[0] > null and solution.fc.lower <= belt.s[1]:
        raise ComputationError(
            f"The lower limit lies below {poi} = {belt.s[0]:g}, where no toys were thrown. The "
            "likelihood is far from Gaussian there; try a lower confidence level."
        )
    upper, unconstrained = limit(solution.upper), limit(solution.accepted.upper)
    segments = [list(segment) for segment in solution.accepted.segments]
    warnings = list(settings.notices)
    if len(segments) > 1:
        warnings.append(
            f"The accepted values of {poi} form {len(segments)} separate segments; the interval "
            "is their hull."
        )
    segments[-1][1] = upper
    if upper == null:
        warnings.append(
            f"Only {poi} = {null:g} is accepted: the data lie far below the background. That is "
            "the method's answer, but it excludes signals that the experiment cannot see; "
            "consider a power constraint (power_constraint=0.16)."
        )
    if unconstrained < upper:
        warnings.append(
            f"The power constraint raised the upper limit from {unconstrained:.4g} to {upper:.4g}."
        )
    if settings.levels.power is None and settings.levels.power_type != "rejection":
        warnings.append("power_type has no effect without power_constraint.")
    expected = [limit(value) for value in solution.expected]
    if upper < math.inf and math.inf in expected:
        warnings.append(
            f"An expected limit lies beyond the belt, which ends at {poi} = {end:.3g}, and is "
            "given as infinite."
        )
    if upper == poi_max < math.inf:
        warnings.append(
            f"The interval reaches poi_max = {poi_max:g}, so the data set no upper limit."
        )
    if upper == math.inf:
        warnings.append(
            f"There is no upper limit: {poi} = {end:.3g}, the end of the belt, is still accepted. "
            "Can a nuisance parameter remove the signal? If a negative signal makes larger values "
            "impossible, pass poi_max."
        )
    return Result(
        lower=solution.accepted.lower,
        upper=upper,
        segments=segments,
        two_sided=solution.two_sided,
        lower_error=0.0,
        upper_error=0.0,
        best_fit=solution.best_fit,
        p0=solution.p0,
        significance=significance(solution),
        p0_method=method,
        discovery_threshold=round(solution.rule.threshold, 8),
        expected_upper=expected or [math.nan] * 5,
        upper_unconstrained=unconstrained,
        fc={"lower": solution.fc.lower, "upper": limit(solution.fc.upper)},
        cl=settings.cl,
        discovery_sigma=settings.discovery_sigma,
        method=method,
        poi=poi,
        ntoys=0,
        failed_toys=0,
        seed=None,
        warnings=warnings,
        belt=belt,
    )


def significance(solution: Solution) -> float:
    """p0 in standard deviations, and 0 for no excess."""
    if solution.p0 < 1e-300 and solution.null_ratio < HUGE:
        return math.sqrt(solution.null_ratio)
    return max(0.0, float(-ndtri(solution.p0)))


def warn(result: Result, *sentences: str) -> Result:
    return replace(result, warnings=[*result.warnings, *sentences])


def with_model_notices(result: Result, model: Model) -> Result:
    bound = model.traits.poi_bounds[1]
    beyond = [result.upper, *(value for value in result.expected_upper if value < math.inf)]
    if max(beyond) > bound and solution_of(result.belt).poi_max == math.inf:
        result = warn(
            result,
            f"The stated upper bound {bound:g} of {result.poi} was widened, as the observed or an "
            "expected limit lies beyond it. If the bound is physical, pass it as poi_max.",
        )
    return warn(result, *model.traits.notices)
