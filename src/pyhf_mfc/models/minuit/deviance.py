"""An iminuit cost function of one data set, as -2 ln L of a parameter point."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from iminuit import cost as costs
from iminuit.util import describe

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError


class _CostTerm(NamedTuple):
    """One term of a sum of cost functions, or the whole of any other cost function."""

    function: Callable[..., Any]
    indices: list[int]
    """Where its arguments stand in a parameter point."""
    errordef: float
    """The rise of its value that marks one standard deviation."""


class Deviance:
    """-2 ln L of one data set, as a function of a parameter point in the order of ``names``.

    It remembers every value, because the fits of one data set return to the same points often.
    """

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

        # A cost of one array, f(par), or of *args does not name its parameters. It gets them all.
        takes_array = len(self.limits) == 1 < len(names) and not self.limits.keys() & set(names)
        if takes_array or not self.limits:
            spread = (lambda *args: cost(np.array(args))) if takes_array else cost
            self._terms = [_CostTerm(spread, list(range(len(names))), _errordef(cost))]
            self.limits = {}
        elif set(self.limits) != set(names):
            raise InputError(
                f"The cost function has the parameters {list(self.limits)}, but poi and init name "
                f"{self._names}. Give init a starting value for each parameter, and no others."
            )
        else:
            self._terms = [
                _CostTerm(
                    _with_impossible_counts(term),
                    [self._names.index(name) for name in describe(term)],
                    _errordef(term),
                )
                for term in (cost if type(cost) is costs.CostSum else [cost])
            ]

    def __call__(self, point: Floats) -> float:
        key = point.tobytes()
        if (total := self._known.get(key)) is None:
            total = self._known[key] = sum(self._evaluate(point, term) for term in self._terms)
        return total

    def _evaluate(self, point: Floats, term: _CostTerm) -> float:
        """Return one term's share of -2 ln L."""
        try:
            with np.errstate(all="ignore"):
                value = term.function(*point[term.indices])
            deviance = float(value) / term.errordef
        except Exception as error:
            raise user_error(f"The cost function at {self.as_text(point)}", error) from error
        # In single precision the cost is a staircase, and Migrad takes any stair for a minimum.
        if type(value) is not np.float64 and getattr(value, "dtype", None) == np.float32:
            raise InputError(
                "The cost function returns single precision, which is too coarse for the fits. "
                "Compute it in float64; in JAX, set jax_enable_x64."
            )
        return deviance

    def as_text(self, point: Floats) -> str:
        """Write a point for a message, as in "s=1, b=20"."""
        return ", ".join(f"{name}={x:g}" for name, x in zip(self._names, point, strict=True))


def user_error(source: str, error: Exception) -> InputError:
    """Return the error that reports an exception in one of the user's functions."""
    return InputError(
        f"{source} raised {type(error).__name__}: {error}. It must work for every data set, an "
        "empty one too, and for all parameter values within the limits."
    )


def _errordef(cost: Any) -> float:
    """Return the cost's errordef, which is 1 if it states none, as in iminuit."""
    errordef = float(getattr(cost, "errordef", 1.0))
    if not 0 < errordef < math.inf:
        raise InputError(f"The errordef is {errordef}. Set 1 for -2 ln L or χ², or 0.5 for -ln L.")
    return errordef


def _with_impossible_counts(term: Any) -> Any:
    """Wrap a binned cost, so that it is infinite if a bin that expects no event holds one.

    iminuit takes ln 0 to be 0 there, which puts a false minimum where a bin's prediction vanishes.
    """
    if not isinstance(term, costs.ExtendedBinnedNLL | costs.BinnedNLL):
        return term
    counts = term.data
    plain = type(term) is costs.ExtendedBinnedNLL and term.mask is None

    def guarded(*args: float) -> float:
        expected = term.prediction(args)
        # Weighted counts have a further axis, for the sum of weights and its variance.
        weighted = counts.shape != expected.shape
        if not expected.min() > 0:
            impossible = (expected <= 0) & ((counts[..., 0] if weighted else counts) > 0)
            if (impossible if term.mask is None else impossible[term.mask]).any():
                return math.inf
            if np.isnan(expected if term.mask is None else expected[term.mask]).any():
                return math.nan
        if plain and not weighted:
            # This equals term(*args), which would compute the prediction a second time.
            return float(costs.poisson_chi2(counts.ravel(), expected.ravel()))
        return float(term(*args))

    return guarded
