"""The keyword options, their defaults and their checks."""

import difflib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

from scipy.special import ndtr

from pyhf_mfc.construction.solution import Levels
from pyhf_mfc.errors import InputError

_HIGHEST_CL, _HIGHEST_SIGMA = 0.999_999_9, 10.0
_FEWEST_TOYS, _MOST_TOYS = 100, 100_000_000


class ExactOptions(TypedDict, total=False):
    cl: float
    discovery_sigma: float | None
    discovery_pvalue: float | None
    null: float
    poi_max: float | None
    power_constraint: float | None
    power_type: Literal["rejection", "discovery"]


class RunOptions(ExactOptions, total=False):
    method: Literal["toys", "asymptotic"]
    precision: float | None
    ntoys: int | None
    reweight: bool
    seed: int | None
    jobs: int | None
    executor: Any
    track_progress: bool | None


class Options(RunOptions, total=False):
    init_pars: Sequence[float] | None
    par_bounds: Sequence[Sequence[float]] | None
    fixed_params: Sequence[bool] | None


@dataclass(frozen=True)
class Settings:
    """The options, checked and with their defaults."""

    cl: float
    discovery_sigma: float | None
    levels: Levels
    poi_range: tuple[float, float]
    method: str
    precision: float
    ntoys: int | None
    reweight: bool
    seed: int | None
    jobs: int | None
    executor: Any
    track_progress: bool | None
    overrides: dict[str, Any]
    notices: tuple[str, ...]


def read_options(given: Mapping[str, Any], known: Any = Options) -> Settings:
    for name in given.keys() - known.__optional_keys__:
        near = difflib.get_close_matches(name, known.__optional_keys__, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise TypeError(f"Unexpected option {name!r}.{hint}")

    cl = number("cl", given.get("cl", 0.9), 0, 1, "such as 0.9 for 90 %")
    if cl > _HIGHEST_CL:
        raise InputError(f"cl is {cl}, but at most {_HIGHEST_CL} is supported.")
    sigma, gamma = _discovery(given, 1 - cl)
    notices = []
    if gamma > (1 - cl) * (1 + 1e-9):
        notices.append(
            f"The discovery threshold (p = {gamma:.3g}) is weaker than 1 - CL = {1 - cl:.3g}, so "
            "it has no effect: this is plain Feldman-Cousins."
        )
    # Equal up to the rounding of 1 - cl counts as equal.
    gamma = gamma if gamma < (1 - cl) * (1 - 1e-9) else 1 - cl
    power = given.get("power_constraint")
    if power is not None:
        power = number("power_constraint", power, 0, 1, "such as 0.16 for -1σ")
    power_type = _choice("power_type", given.get("power_type"), ("rejection", "discovery"))

    null, poi_max = number("null", given.get("null", 0.0)), given.get("poi_max")
    poi_max = math.inf if poi_max in (None, math.inf) else number("poi_max", poi_max, low=null)
    precision, ntoys = given.get("precision"), given.get("ntoys")
    if precision is not None and ntoys is not None:
        raise InputError("Give precision or ntoys, not both.")
    executor = given.get("executor")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a concurrent.futures executor or a Dask client.")
    return Settings(
        cl=cl,
        discovery_sigma=sigma,
        levels=Levels(1 - cl, gamma, power, power_type),
        poi_range=(null, poi_max),
        method=_choice("method", given.get("method"), ("toys", "asymptotic")),
        precision=0.02
        if precision is None
        else number("precision", precision, 0, 1, "such as 0.02"),
        ntoys=whole_number("ntoys", ntoys, _FEWEST_TOYS, _MOST_TOYS),
        reweight=bool(given.get("reweight", True)),
        seed=whole_number("seed", given.get("seed"), 0, 2**63 - 1),
        jobs=whole_number("jobs", given.get("jobs"), 1, 4096),
        executor=executor,
        track_progress=given.get("track_progress"),
        overrides={key: given.get(key) for key in ("init_pars", "par_bounds", "fixed_params")},
        notices=tuple(notices),
    )


def _discovery(given: Mapping[str, Any], alpha: float) -> tuple[float | None, float]:
    """Return the threshold in standard deviations and as a p-value."""
    if (pvalue := given.get("discovery_pvalue")) is not None:
        if given.get("discovery_sigma") is not None:
            raise InputError("Give discovery_sigma or discovery_pvalue, not both.")
        gamma = number("discovery_pvalue", pvalue, float(ndtr(-_HIGHEST_SIGMA)), 1)
        return Levels(alpha, gamma).discovery_sigma, gamma
    if (sigma := given.get("discovery_sigma", 3.0)) is None:
        return None, alpha
    sigma = number("discovery_sigma", sigma, 0, _HIGHEST_SIGMA, "or none for plain Feldman-Cousins")
    return sigma, float(ndtr(-sigma))


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, hint: str = ""
) -> float:
    """Return ``value`` as a float strictly between ``low`` and ``high``."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        if math.isfinite(high - low):
            wanted = f"a number between {low:g} and {high:g}"
        else:
            wanted = "one finite number" + (f" above {low:g}" if low > -math.inf else "")
            wanted += f" below {high:g}" if high < math.inf else ""
        raise InputError(f"{name} is {value!r}, but must be {wanted}{hint and ', ' + hint}.")
    return float(value)


def whole_number(name: str, value: Any, low: int, high: int) -> int | None:
    if value is None:
        return None
    is_whole = isinstance(value, Integral) or (
        isinstance(value, Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not is_whole or not low <= value <= high:
        raise InputError(f"{name} is {value!r}, but must be a whole number from {low} to {high:,}.")
    return int(value)


def _choice(name: str, value: Any, choices: Collection[str]) -> str:
    if value is None:
        return next(iter(choices))
    if value not in choices:
        raise InputError(f"{name} is {value!r}, but must be {' or '.join(map(repr, choices))}.")
    return str(value)
