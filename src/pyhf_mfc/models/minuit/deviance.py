"""An iminuit cost function of one data set, as -2 ln L of a parameter point."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from iminuit import cost as costs
from iminuit.util import describe, gradient

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.minuit.builtin_costs import (
    SINGLE_PRECISION,
    check_observed,
    corrected,
    impossible_events,
)
from pyhf_mfc.models.minuit.constraints import NormalCost, NormalTerm

# What from_minuit calls the argument of a term if the Minuit passes all parameters as one array
ARRAY = "the array of parameters"


class CostTerm(NamedTuple):
    """One term of a sum of cost functions, or the whole of any other cost function."""

    cost: Any
    """As the user gave it."""
    function: Callable[..., Any]
    """What is called in its place, with the corrections that iminuit's own classes need."""
    indices: Integers | slice
    """The indices of its arguments in a parameter point."""
    takes_array: bool
    """Whether it takes them as one array."""
    errordef: float
    """The rise of its value that marks one standard deviation."""

    def arguments(self, point: Floats) -> tuple[Any, ...]:
        """Return what to call it with."""
        return (point[self.indices].copy(),) if self.takes_array else tuple(point[self.indices])


class Deviance:
    """-2 ln L of one data set, as a function of a parameter point in the order of ``names``.

    With ``constraints``, the data set is an ``Experiment``, and ``make_cost`` gets its main data.
    """

    def __init__(
        self,
        make_cost: Callable[[Any], Any],
        names: Sequence[str],
        constraints: Sequence[NormalTerm] | None,
        data: Any,
    ) -> None:
        try:
            cost = make_cost(data if constraints is None else data.data)
        except InputError:
            raise
        except Exception as error:
            raise user_error("cost(data)", error) from error
        if not callable(cost):
            raise InputError(
                f"cost(data) returned a value of type {type(cost).__name__}. It must return a "
                "function of the parameters, such as an iminuit.cost object, and not a Minuit."
            )
        self._names = list(names)
        self._constraints = constraints or ()
        parts = list(cost) if type(cost) is costs.CostSum else [cost]
        self.terms = split_cost(parts, self._names, self._constraints)
        for number, term in enumerate(self._constraints):
            added = NormalCost(term, data.measurements[number])
            self.terms.append(CostTerm(added, added, _compact(term.indices), True, 1.0))
        annotated = describe(cost, annotations=True)
        self.limits: dict[str, Any] = {name: annotated[name] for name in names if name in annotated}
        """The limits that the cost's annotations state."""

    def __call__(self, point: Floats) -> float:
        with np.errstate(all="ignore"):
            return self.evaluate(point)

    def evaluate(self, point: Floats) -> float:
        """Return -2 ln L. A caller with many points silences NumPy's warnings once for all."""
        total = 0.0
        for term in self.terms:
            try:
                value = term.function(*term.arguments(point))
                total += float(value) / term.errordef
            except Exception as error:
                raise user_error(f"The cost function at {self.as_text(point)}", error) from error
            # In single precision the cost is a staircase, and a fit takes any stair for a minimum.
            if type(value) is not np.float64 and getattr(value, "dtype", None) == np.float32:
                raise InputError(SINGLE_PRECISION)
        return total

    @property
    def has_gradient(self) -> bool:
        """Whether every term has a gradient of its own, in the way that iminuit looks for one."""
        return all(gradient(term.cost) is not None for term in self.terms)

    def gradient(self, point: Floats) -> Floats:
        """Return the terms' own gradient of -2 ln L. It is NaN if one of them fails."""
        total = np.zeros(len(point))
        try:
            for term in self.terms:
                own = np.asarray(term.cost.grad(*term.arguments(point)), dtype=float)
                total[term.indices] += own.reshape(total[term.indices].shape) / term.errordef
        except Exception:
            total[:] = np.nan
        return total

    def check_observed(self, point: Floats) -> list[Notice]:
        """Check the data in each of iminuit's own costs, and return any notices."""
        for own in (it.cost for it in self.terms if isinstance(it.cost, costs.NormalConstraint)):
            for added in self._constraints:
                if describe(own) == added.names and np.array_equal(own.value, added.stated):
                    raise InputError(
                        f"The constraint on {listing(added.names)} is in the cost and in "
                        "constraints=, and would count twice. Take it out of the cost."
                    )
        with np.errstate(all="ignore"):
            found = [check_observed(term.cost, term.arguments(point)) for term in self.terms]
        return [notice for notices in found for notice in notices]

    def impossible_events(self, point: Floats) -> str:
        """Say where events lie and none are expected, in the first term that has such a place."""
        with np.errstate(all="ignore"):
            found = [impossible_events(term.cost, term.arguments(point)) for term in self.terms]
        for number, place in enumerate(found, 1):
            if place:
                return f"{place} of term {number}" if len(found) > 1 else place
        return ""

    def check_possible(self, best: Floats | None, start: Floats) -> None:
        """Refuse data that are impossible at their best fit, or at ``start`` if there is none."""
        point = start if best is None else best
        if (place := self.impossible_events(point)) or best is None:
            raise InputError(
                f"The data are impossible at {self.as_text(point)}, and no fit finds values at "
                "which they are not. "
                + (f"Events are observed {place}, where none are expected. " if place else "")
                + "Correct the model, the data or init."
            )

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


def split_cost(
    parts: list[Any], names: list[str], constraints: Sequence[NormalTerm]
) -> list[CostTerm]:
    """Find the arguments of each part of a cost among ``names``, all of which must be used."""
    signatures = [describe(part) for part in parts]
    stated = list(dict.fromkeys(name for signature in signatures for name in signature))
    array = _array_name(parts, signatures, names)
    # A term of one array, f(par), or of *args does not name its parameters. It gets them all.
    gets_all = [
        signature in ([], [array]) and not isinstance(part, costs.Constant)
        for part, signature in zip(parts, signatures, strict=True)
    ]
    used = set(names) if any(gets_all) else set(stated).union(*(it.names for it in constraints))
    if set(names) - used or set(stated) - {array, *names}:
        raise InputError(
            f"The cost function has the parameters {stated}, but poi and init name {names}. Name "
            "one of them as poi. Give init a starting value for each parameter, and no others."
            + _array_advice(stated, names)
        )
    places = {name: place for place, name in enumerate(names)}
    return [
        CostTerm(
            part,
            corrected(part),
            slice(None) if takes_all else _compact(np.array([places[it] for it in signature], int)),
            signature == [array],
            _errordef(part),
        )
        for part, signature, takes_all in zip(parts, signatures, gets_all, strict=True)
    ]


def _compact(indices: Integers) -> Integers | slice:
    """Return consecutive indices as a slice, whose gradient in JAX needs no scattered writes."""
    is_consecutive = len(indices) and (np.diff(indices) == 1).all()
    return slice(int(indices[0]), int(indices[-1]) + 1) if is_consecutive else indices


def _array_name(parts: list[Any], signatures: list[list[str]], names: list[str]) -> str | None:
    """Return the name under which the terms of a cost take all parameters as one array, if any.

    Beside such terms only constraints may name parameters. Otherwise a parameter that is missing
    from ``names``, or misspelt, could be taken for the array.
    """
    unknown = {name for signature in signatures for name in signature} - set(names)
    if not (unknown == {ARRAY} or len(unknown) == 1 < len(names)):
        return None
    (array,) = unknown
    for part, signature in zip(parts, signatures, strict=True):
        if not isinstance(part, costs.NormalConstraint):
            fits = signature == [array] or isinstance(part, costs.Constant)
        else:
            fits = array not in signature or (len(signature), len(part.value)) == (1, len(names))
        if not fits:
            return None
    return array


def _array_advice(stated: list[str], names: Sequence[str]) -> str:
    """Return a sentence for a function of one argument, if that is the model's only parameter."""
    if not len(stated) == len(names) == 1:
        return ""
    return (
        f" If {stated[0]!r} is a number, pass it as poi. If it is an array, let init name its "
        "elements in order; there must be two or more."
    )
