"""Corrections to iminuit's own cost classes, at the edges of the parameter space that toys reach.

iminuit keeps its costs finite, which suits a single fit: it takes ln 0 to be 0, and ``Template``
leaves out each bin that expects nothing. A count in a bin that only signal can fill then costs
nothing without signal, and the strongest evidence for a signal would read as none.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from iminuit import cost as costs
from scipy.special import betaln

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import bin_numbers

_BINNED = costs.ExtendedBinnedNLL | costs.BinnedNLL | costs.Template
_UNBINNED = costs.ExtendedUnbinnedNLL | costs.UnbinnedNLL

SINGLE_PRECISION = (
    "The cost function computes in single precision, which is too coarse for the fits. Compute "
    "it in float64; in JAX, set jax_enable_x64."
)


def corrected(term: Any) -> Callable[..., Any]:
    """Return ``term`` as a function that is infinite if an event lies where none is expected."""
    if isinstance(term, _BINNED):
        return _BinnedCost(term)
    if _takes_logarithm(term):
        return partial(_unbinned_cost, term)
    return cast(Callable[..., Any], term)


def check_observed(term: Any, args: Sequence[Any]) -> list[Notice]:
    """Check the observed data of a cost, and its model at ``args``. Return any notices.

    Toys are not checked, since it takes longer than an evaluation of the cost.
    """
    if isinstance(term, _BINNED):
        binned = _BinnedCost(term)
        output, notices = binned.expected(args), binned.check_counts()
    elif isinstance(term, costs.LeastSquares):
        if (_unmasked(term, term.yerror) == 0).any():
            raise InputError("A yerror of LeastSquares is 0. Mask that point, or give its error.")
        output, notices = term.prediction(args), []
    elif isinstance(term, _UNBINNED):
        output, notices = _density(term, args), []
    else:
        return []
    # iminuit sums in double precision, so the value of the cost does not show this.
    if np.asarray(output).dtype == np.float32:
        raise InputError(SINGLE_PRECISION)
    return notices


def impossible_events(term: Any, args: Sequence[Any]) -> str:
    """Say where a cost holds events and expects none at ``args``; "" if it does so nowhere."""
    if _takes_logarithm(term) and (impossible := _density(term, args) == 0).any():
        return f"at {_unmasked(term, term.data)[..., impossible.argmax()]}"
    if not isinstance(term, _BINNED):
        return ""
    binned = _BinnedCost(term)
    impossible = binned.impossible(binned.expected(args))
    return f"in {bin_numbers(impossible)}" if impossible.any() else ""


def is_weighted(term: Any) -> bool:
    """Whether the counts of a binned cost have a further axis, for weights and their variance."""
    return bool(term.data.ndim > (len(term.xe) if isinstance(term.xe, tuple) else 1))


def in_use(term: Any, shape: tuple[int, ...]) -> Flags:
    """Flag what a cost's mask selects, which may hold flags or indices."""
    used = np.zeros(shape, dtype=bool)
    used[... if term.mask is None else term.mask] = True
    return used


def effective_simulated(expected: Floats, errors: Floats) -> Floats:
    """Return the effective number of simulated events in bins of a ``Template``."""
    # A smaller relative error changes nothing, and its inverse could overflow.
    return np.asarray(np.maximum(errors / expected, np.finfo(float).eps) ** -2)


def _takes_logarithm(term: Any) -> bool:
    """Whether iminuit takes the logarithm of an unbinned density. With log=True, the user does."""
    return isinstance(term, _UNBINNED) and not getattr(term, "_log", True)


def _density(term: Any, args: Sequence[Any]) -> Floats:
    """Return the scaled density of an unbinned cost at each event that is in use."""
    return np.asarray(term.scaled_pdf(_unmasked(term, term.data), *args))


def _unmasked(term: Any, values: Floats) -> Floats:
    return values if term.mask is None else values[term.mask]


def _unbinned_cost(term: Any, *args: Any) -> Any:
    """Evaluate an unbinned cost, in which iminuit lets an impossible event count as 37.6σ.

    That is large enough for any fit, but would be quoted as the significance. The density is
    computed a second time only if a parameter is zero, as the signal is in the discovery test.
    """
    if not np.all(args) and (_density(term, args) == 0).any():
        return math.inf
    return term(*args)


class _BinnedCost:
    """One of iminuit's binned costs, made infinite if a bin has events but expects none."""

    def __init__(self, term: Any) -> None:
        self._term = term
        self._is_weighted = is_weighted(term)
        self._counts: Floats = term.data[..., 0] if self._is_weighted else term.data
        self._in_use = in_use(term, self._counts.shape)

    def __call__(self, *args: Any) -> float:
        term, used = self._term, self._in_use
        prediction = term.prediction(args)
        expected = prediction[0] if isinstance(term, costs.Template) else prediction
        if not expected.min() > 0:
            if self.impossible(expected).any():
                return math.inf
            if np.isnan(expected[used]).any():
                return math.nan
            # With use_pdf a prediction can be negative, and an empty bin would reward that.
            expected = np.maximum(expected, 0.0)
        if not self._is_weighted:
            if type(term) is costs.ExtendedBinnedNLL:
                # This equals term(*args), which would compute the prediction a second time.
                return float(costs.poisson_chi2(self._counts[used], expected[used]))
            if type(term) is costs.Template and (
                formula := _TEMPLATE_FORMULAE.get(getattr(term, "_impl", None))
            ):
                used = used & (expected > 0)
                simulated = effective_simulated(expected[used], prediction[1][used])
                return formula(self._counts[used], expected[used], simulated)
        return float(term(*args))

    def expected(self, args: Sequence[Any]) -> Floats:
        """Return the expected count in each bin."""
        prediction = self._term.prediction(args)
        return np.asarray(prediction[0] if isinstance(self._term, costs.Template) else prediction)

    def impossible(self, expected: Floats) -> Flags:
        """Flag the bins that hold events and expect none."""
        impossible: Flags = self._in_use & (expected <= 0) & (self._counts > 0)
        return impossible & ~self._without_simulation() if impossible.any() else impossible

    def check_counts(self) -> list[Notice]:
        """Refuse counts that no experiment gives, and return a notice of those that are ignored."""
        kind, counts = type(self._term).__name__, self._counts
        is_valid = np.isfinite(counts) & ((counts >= 0) | self._is_weighted)
        if (bad := self._in_use & ~is_valid).any():
            raise InputError(
                f"The data of {kind} hold {counts[bad][0]:g} in {bin_numbers(bad, 1)}, which is "
                "not a count. Correct it, or mask the bin."
            )
        if not (ignored := self._in_use & (counts > 0) & self._without_simulation()).any():
            return []
        sentence = (
            f"Every template is empty in {bin_numbers(ignored)}, so the events observed there are "
            "left out, as in iminuit. Merge bins, or simulate more events."
        )
        return [Notice("input-ignored", sentence)]

    def _without_simulation(self) -> Flags:
        """Flag the bins that are empty in every template, and so say nothing of any parameter."""
        if isinstance(self._term, costs.Template):
            # A component that is a function may fail at these values. Where it does not, iminuit
            # gives it a tiny variance in every bin. Either way, no bin is flagged.
            with suppress(Exception):
                return np.asarray(self._term.prediction(np.ones(self._term.npar))[1] == 0)
        return np.zeros_like(self._in_use)


def _profiled_chi2(counts: Floats, expected: Floats, simulated: Floats) -> float:
    """Return Template's cost "da", in which each bin's mean is fitted to data and simulation."""
    pull = (counts - expected) / (expected + simulated)
    constraint = 2 * np.sum(simulated * (pull - np.log1p(pull)))
    return float(costs.poisson_chi2(counts, expected * (1 + pull)) + constraint)


def _marginal_nll(counts: Floats, expected: Floats, simulated: Floats) -> float:
    """Return Template's cost "asy": -ln L of Poisson counts with gamma-distributed means."""
    shape, rate = simulated + 1, simulated / expected
    combinations = -betaln(counts + 1, shape) - np.log(counts + shape)
    return float(np.sum(shape * np.log1p(1 / rate) + counts * np.log1p(rate) - combinations))


# iminuit's formulae for these two methods subtract terms of the size of ``simulated``, a bin's
# effective number of simulated events. That has no bound where a function fills the bin and the
# yield of a template goes to zero, and only rounding is then left. The forms above avoid this.
_TEMPLATE_FORMULAE: dict[Any, Callable[[Floats, Floats, Floats], float]] = {
    costs.template_chi2_da: _profiled_chi2,
    costs.template_nll_asy: _marginal_nll,
}
