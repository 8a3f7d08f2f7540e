"""The options of ``interval`` and its kin: their defaults, their checks, and what follows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from scipy.special import ndtr, ndtri

from pyhf_mfc._util.arguments import choice, flag, fraction, number, whole_number
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.solution import Levels
from pyhf_mfc.errors import InputError
from pyhf_mfc.toys.ensembles import CONSTRUCTIONS

# The grid and the enumeration of counts are made to hold these, and no more.
_HIGHEST_CL, _HIGHEST_SIGMA = 0.999_999_9, 10.0
FEWEST_TOYS, MOST_TOYS = 100, 100_000_000
# No precision gets more toys than this; only ntoys does.
MOST_TOYS_FOR_PRECISION = 4_000_000
# Toy files hold seeds as 64-bit integers.
_LARGEST_SEED = 2**63 - 1
_MOST_JOBS = 4096
# No one quotes a lower confidence level. It is likely to be 1 - CL, which pyhf calls the level.
_LOWEST_USUAL_CL = 0.5
# 1 - cl is rounded, so a threshold within this fraction of it counts as equal to it.
_ROUNDING = 1e-9


class _Default(float):
    """A default that reads as a number in a signature, yet can be told from a given number.

    Three options have an alternative that replaces them. Giving both is an error, even if the given
    value happens to be the default.
    """


DEFAULT_SIGMA: float = _Default(3.0)
DEFAULT_PRECISION: float = _Default(0.02)
DEFAULT_TOLERANCE: float = _Default(0.2)


def is_given(value: float | None) -> bool:
    """Whether the user chose this ``discovery_sigma``, ``precision`` or ``envelope_tolerance``."""
    return value is not None and not isinstance(value, _Default)


@dataclass(frozen=True)
class Options:
    """The checked options. ``api.interval`` says what each one means."""

    cl: float = 0.9
    discovery_sigma: float | None = DEFAULT_SIGMA
    discovery_pvalue: float | None = None
    null: float = 0.0
    poi_max: float | None = None
    power_constraint: float | None = None
    power_type: str = "rejection"
    envelope: bool = True
    envelope_tolerance: float = DEFAULT_TOLERANCE
    method: str = "toys"
    construction: str = "profile"
    precision: float = DEFAULT_PRECISION
    ntoys: int | None = None
    reweight: bool = True
    seed: int | None = None
    jobs: int | None = None
    executor: Any = None
    track_progress: bool | None = None
    init_pars: Sequence[float] | None = None
    par_bounds: Sequence[Sequence[float]] | None = None
    fixed_params: Sequence[bool] | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options from the arguments of an entry point, which passes its ``locals()``."""
        return cls(**{it.name: arguments[it.name] for it in fields(cls) if it.name in arguments})

    def __post_init__(self) -> None:
        for name, value in (self._checked_levels() | self._checked_computation()).items():
            object.__setattr__(self, name, value)

    def _checked_levels(self) -> dict[str, Any]:
        """The options that define the interval, as plain Python values."""
        checked: dict[str, Any] = {"cl": number("cl", self.cl, 0, 1, "such as 0.9 for 90 %")}
        if checked["cl"] > _HIGHEST_CL:
            raise InputError(f"cl is {self.cl}, but at most {_HIGHEST_CL} is supported.")
        if self.discovery_pvalue is not None:
            if is_given(self.discovery_sigma):
                raise InputError("Give discovery_sigma or discovery_pvalue, not both.")
            least = float(ndtr(-_HIGHEST_SIGMA))
            checked["discovery_pvalue"] = number(
                "discovery_pvalue", self.discovery_pvalue, least, 1
            )
        elif is_given(self.discovery_sigma):
            hint = "or None for plain Feldman-Cousins"
            checked["discovery_sigma"] = number(
                "discovery_sigma", self.discovery_sigma, 0, _HIGHEST_SIGMA, hint
            )
        tolerance = self._checked_tolerance()
        checked |= {"envelope": tolerance < 1, "envelope_tolerance": tolerance}
        checked["null"] = number("null", self.null)
        is_unbounded = isinstance(self.poi_max, float) and self.poi_max == math.inf
        if self.poi_max is not None and not is_unbounded:
            checked["poi_max"] = number("poi_max", self.poi_max, low=checked["null"])
        if self.power_constraint is not None:
            checked["power_constraint"] = number(
                "power_constraint", self.power_constraint, 0, 1, "such as 0.16 for -1σ"
            )
        power_type = self._or_default("power_type")
        return checked | {
            "power_type": choice("power_type", power_type, ("rejection", "discovery"))
        }

    def _checked_tolerance(self) -> float:
        """The envelope's tolerance, of which ``envelope=False`` is the value 1."""
        tolerance = fraction("envelope_tolerance", self._or_default("envelope_tolerance"))
        if flag("envelope", self.envelope):
            return tolerance
        if is_given(self.envelope_tolerance) and tolerance < 1:
            raise InputError("Give envelope_tolerance or envelope=False, not both.")
        return 1.0

    def _checked_computation(self) -> dict[str, Any]:
        """The options that say how it is computed. The model checks pyhf's three itself."""
        checked = {
            "method": choice("method", self._or_default("method"), ("toys", "asymptotic")),
            "construction": choice("construction", self.construction, CONSTRUCTIONS),
            "precision": self._or_default("precision"),
            "reweight": flag("reweight", self.reweight),
        }
        if checked["method"] == "asymptotic" and self.construction != "profile":
            raise without_toys(f"construction={self.construction!r}")
        if is_given(self.precision):
            if self.ntoys is not None:
                raise InputError("Give precision or ntoys, not both.")
            checked["precision"] = number("precision", self.precision, 0, 1, "such as 0.02")
        ranges = {
            "ntoys": (FEWEST_TOYS, MOST_TOYS),
            "seed": (0, _LARGEST_SEED),
            "jobs": (1, _MOST_JOBS),
        }
        for name, (low, high) in ranges.items():
            if (value := getattr(self, name)) is not None:
                checked[name] = whole_number(name, value, low, high)
        if self.track_progress is not None:
            checked["track_progress"] = flag("track_progress", self.track_progress)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("executor must be a concurrent.futures executor or a Dask client.")
        return checked

    def _or_default(self, name: str) -> Any:
        """For the options where None stands for the default."""
        return getattr(Options if getattr(self, name) is None else self, name)

    @property
    def poi_range(self) -> tuple[float, float]:
        """From the null value to the physical bound, which may be infinite."""
        return self.null, math.inf if self.poi_max is None else self.poi_max

    def in_range(self, name: str, value: Any) -> float:
        """Check a value of the POI that is to be tested."""
        s, (low, high) = number(name, value), self.poi_range
        if not low <= s <= high:
            raise InputError(
                f"{name} is {s:g}, outside the range of the POI from {low:g} to {high:g}."
            )
        return s

    @property
    def threshold_sigma(self) -> float | None:
        """The discovery threshold in standard deviations, in whichever form it was given."""
        if self.discovery_pvalue is not None:
            return float(-ndtri(self.discovery_pvalue))
        return None if self.discovery_sigma is None else float(self.discovery_sigma)

    @property
    def threshold_pvalue(self) -> float:
        """The discovery threshold as a one-sided p-value; 1 - cl for plain Feldman-Cousins."""
        if self.discovery_pvalue is not None:
            return self.discovery_pvalue
        return 1 - self.cl if self.discovery_sigma is None else float(ndtr(-self.discovery_sigma))

    @property
    def levels(self) -> Levels:
        """What the construction needs of the options."""
        alpha, gamma = 1 - self.cl, self.threshold_pvalue
        gamma = gamma if gamma < alpha * (1 - _ROUNDING) else alpha
        return Levels(alpha, gamma, self.envelope_tolerance, self.power_constraint, self.power_type)

    @property
    def pyhf_overrides(self) -> dict[str, Any]:
        """The options that replace a pyhf model's own settings."""
        return {name: getattr(self, name) for name in ("init_pars", "par_bounds", "fixed_params")}

    @property
    def warnings(self) -> list[Notice]:
        """What every result must say about these options."""
        notices = []
        # Programs switch the method and keep these two, so only the commands refuse them.
        if self.method == "asymptotic" and (self.ntoys is not None or is_given(self.precision)):
            unused = without_toys("ntoys" if self.ntoys else "precision")
            notices.append(Notice("option-ignored", str(unused)))
        if meant := meant_cl(self.cl):
            notices.append(
                Notice(
                    "unusual-cl",
                    f"With cl = {self.cl:g}, the interval holds the true signal only "
                    f"{100 * self.cl:g} % of the time. Did you mean cl = {meant}?",
                )
            )
        if is_weaker_than_fc(self.threshold_pvalue, self.cl):
            notices.append(
                Notice(
                    "option-ignored",
                    f"The discovery threshold (p = {self.threshold_pvalue:.3g}) is weaker than 1 - "
                    f"CL = {1 - self.cl:.3g}, so it has no effect: this is plain Feldman-Cousins.",
                )
            )
        return notices


def without_toys(option: str) -> InputError:
    """The error for an option that is about toys, beside the asymptotic method."""
    return InputError(
        f"method='asymptotic' uses no toys, so {option} would have no effect. Leave out one of the "
        "two options."
    )


def meant_cl(cl: float) -> float | None:
    """The confidence level that was probably meant, if ``cl`` looks like 1 - CL; else None."""
    return min(round(1 - cl, 9), _HIGHEST_CL) if 0 < cl < _LOWEST_USUAL_CL else None


def is_weaker_than_fc(threshold_pvalue: float, cl: float) -> bool:
    """Whether γ > 1 - CL, so that the threshold has no effect."""
    return threshold_pvalue > (1 - cl) * (1 + _ROUNDING)
