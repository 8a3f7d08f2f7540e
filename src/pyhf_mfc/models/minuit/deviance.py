"""An iminuit cost function of one data set, as -2 ln L of a parameter point."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from iminuit import cost as costs
from iminuit.util import describe

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError


class Deviance:
    """Holds the cost object of one data set, and remembers what it has evaluated."""

    def __init__(self, make_cost: Callable[[Any], Any], data: Any, names: Sequence[str]) -> None:
        try:
            cost = make_cost(data)
        except InputError:
            raise
        except Exception as error:
            raise user_error("cost(data)", error) from error
        if not callable(cost):
            raise InputError(
                f"cost(data) returned a value of type {type(cost).__name__}. It must return a "
                "function of the parameters, such as an iminuit.cost object."
            )
        self._names = list(names)
        self._known: dict[bytes, float] = {}
        self.steps: dict[int, float] = {}
        """The rough standard deviations that fits have measured, by the parameter's index."""
        self.limits: dict[str, Any] = describe(cost, annotations=True)
        """The limits that the cost's annotations state."""

        takes_array = len(self.limits) == 1 < len(names) and not self.limits.keys() & set(names)
        if takes_array or not self.limits:
            spread = (lambda *args: cost(np.array(args))) if takes_array else cost
            self._terms = [(spread, list(range(len(names))), _errordef(cost))]
            self.limits = {}
        elif set(self.limits) != set(names):
            raise InputError(
                f"The cost function has the parameters {list(self.limits)}, but poi and init name "
                f"{self._names}. Give init a starting value for each parameter, and no others."
            )
        else:
            self._terms = [
                (_guarded(term), [self._names.index(n) for n in describe(term)], _errordef(term))
                for term in (cost if type(cost) is costs.CostSum else [cost])
            ]

    def __call__(self, point: Floats) -> float:
        key = point.tobytes()
        if (total := self._known.get(key)) is None:
            total = self._known[key] = sum(self._evaluate(point, *term) for term in self._terms)
        return total

    def _evaluate(self, point: Floats, term: Any, indices: list[int], errordef: float) -> float:
        try:
            with np.errstate(all="ignore"):
                value = term(*point[indices])
            deviance = float(value) / errordef
        except Exception as error:
            raise user_error(f"The cost function at {self.name(point)}", error) from error
        # Migrad would take the rounding steps for minima, and report success.
        if type(value) is not np.float64 and getattr(value, "dtype", None) == np.float32:
            raise InputError(
                "The cost function returns single precision, which is too coarse for the fits. "
                "Compute it in float64; in JAX, set jax_enable_x64."
            )
        return deviance

    def name(self, point: Floats) -> str:
        return ", ".join(f"{name}={x:g}" for name, x in zip(self._names, point, strict=True))


def user_error(source: str, error: Exception) -> InputError:
    return InputError(
        f"{source} raised {type(error).__name__}: {error}. It must work for every data set, an "
        "empty one too, and for all parameter values within the limits."
    )


def _errordef(cost: Any) -> float:
    errordef = float(getattr(cost, "errordef", 1.0))
    if not 0 < errordef < math.inf:
        raise InputError(f"The errordef is {errordef}. Set 1 for -2 ln L or χ², or 0.5 for -ln L.")
    return errordef


def _guarded(term: Any) -> Any:
    """Make a count in a bin that expects none impossible.

    iminuit takes ln 0 to be 0 there, which puts a false minimum where a bin's prediction vanishes.
    """
    if not isinstance(term, costs.ExtendedBinnedNLL | costs.BinnedNLL):
        return term
    counts = term.data
    plain = type(term) is costs.ExtendedBinnedNLL and term.mask is None

    def guarded(*args: float) -> float:
        expected = term.prediction(args)
        weighted = counts.shape != expected.shape
        if not expected.min() > 0:
            impossible = (expected <= 0) & ((counts[..., 0] if weighted else counts) > 0)
            if (impossible if term.mask is None else impossible[term.mask]).any():
                return math.inf
            if np.isnan(expected if term.mask is None else expected[term.mask]).any():
                return math.nan
        if plain and not weighted:
            # The same as term(*args), without a second prediction.
            return float(costs.poisson_chi2(counts.ravel(), expected.ravel()))
        return float(term(*args))

    return guarded
