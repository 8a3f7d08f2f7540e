"""A user's ``Minuit`` or cost, taken apart into data and a ``MinuitModel``."""

import copy
import math
from collections.abc import Collection, Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
from iminuit import Minuit
from iminuit import cost as costs
from iminuit.util import describe

from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.minuit import terms as samplers
from pyhf_mfc.models.minuit.arguments import checked_limits, fixed_names, require_dicts
from pyhf_mfc.models.minuit.backends import Limits
from pyhf_mfc.models.minuit.builtin_costs import in_use, is_weighted
from pyhf_mfc.models.minuit.deviance import ARRAY
from pyhf_mfc.models.minuit.model import MinuitModel
from pyhf_mfc.models.problem import refuse_zfit
from pyhf_mfc.models.unbinned.ranges import Range, checked_range

# These go by the exact class, as a subclass may compute anything, such as a weighted sum.
_SAMPLERS: dict[type, Any] = {
    costs.ExtendedUnbinnedNLL: samplers.PoissonEvents,
    costs.UnbinnedNLL: samplers.FixedEvents,
    costs.ExtendedBinnedNLL: samplers.PoissonCounts,
    costs.BinnedNLL: samplers.MultinomialCounts,
    costs.Template: samplers.TemplateCounts,
    costs.LeastSquares: samplers.GaussianValues,
}
_UNBINNED = costs.ExtendedUnbinnedNLL | costs.UnbinnedNLL
# A parameter is moved by this fraction of its value, to see whether the likelihood depends on it.
_SMALL_STEP = 1e-3
_BY_HAND = "MinuitModel(cost, sample) with a sampler of your own"


def from_minuit(
    minuit: Any,
    poi: str = "s",
    ranges: Any = None,
    *,
    init: Mapping[str, float] | None = None,
    limits: Limits | None = None,
    fixed: Collection[str] = (),
) -> tuple[Any, MinuitModel]:
    """Take the data and the model from an iminuit fit, and supply the sampler for its toys.

    The result is a copy: the fit is not changed, and later changes to it have no effect.

    Args:
        minuit: A ``Minuit`` with its values, limits and fixed flags, or a cost alone. The cost is
            one of ``iminuit.cost``'s classes, or a sum of them with independent data. The values
            of its ``NormalConstraint``s fluctuate in toys.
        poi: The name of the parameter of interest. Its limits do not restrict the fits.
        ranges: The range of each unbinned term, in their order: the one that its density is
            normalised to. A range is ``(low, high)``, or a list of such pairs, one for each
            dimension. An axis with gaps has the list of its pieces in place of its pair.
        init: Starting values by name, in place of the ``Minuit``'s. A cost alone has none.
        limits: ``(low, high)`` by name, in place of the ``Minuit``'s or the annotations'.
        fixed: The names of further parameters that keep their starting value.

    Returns:
        The data and the model, for ``interval`` and the other functions that take them. The data
        are the events, counts or ``y`` of a single term, or a tuple with those of each.

    Raises:
        InputError: If a term cannot be sampled or is there twice, if the POI is unknown or fixed,
            or if a range is missing, leaves out events or is not that of the density.

    Example:
        A rising signal over a flat background of 2 ± 0.5 events:

        >>> import pyhf_mfc as mfc
        >>> from iminuit import Minuit, cost
        >>> def scaled_pdf(x, s, b):
        ...     return s + b, s * 2 * x + b
        >>> nll = cost.ExtendedUnbinnedNLL([0.3, 0.7, 0.8, 0.9, 0.95], scaled_pdf)
        >>> minuit = Minuit(nll + cost.NormalConstraint("b", 2, 0.5), s=1, b=2)
        >>> data, model = mfc.from_minuit(minuit, poi="s", ranges=[(0, 1)])
        >>> print(f"{mfc.signed_ratio(0.0, data, model):.1f}")
        4.9
    """
    require_dicts(init, limits)
    is_fit = isinstance(minuit, Minuit)
    cost = minuit.fcn._fcn if is_fit else minuit
    refuse_zfit(cost)
    parts = list(cost) if type(cost) is costs.CostSum else [cost]
    parts = [part for part in parts if type(part) is not costs.Constant]
    labels = [
        type(part).__name__ if len(parts) == 1 else f"term {number} ({type(part).__name__})"
        for number, part in enumerate(parts, 1)
    ]
    for part, label in zip(parts, labels, strict=True):
        _require_sampler(part, label)
    notices = list(_about_repeats(parts, labels))
    if is_fit:
        parts = _renamed(parts, describe(cost), minuit)
    named = dict(zip(labels, parts, strict=True))
    constraints = [part for part in parts if type(part) is costs.NormalConstraint]
    regions = _regions({k: it for k, it in named.items() if isinstance(it, _UNBINNED)}, ranges)
    terms = []
    for label, part in named.items():
        if label in regions:
            terms.append(_SAMPLERS[type(part)](part, label, regions[label]))
            notices += _about_mask(part, label, regions[label])
        elif type(part) in _SAMPLERS:
            terms.append(_SAMPLERS[type(part)](part, label))

    held = fixed_names(fixed)
    if is_fit:
        _require_free(poi, minuit)
        starts = {**minuit.values.to_dict(), **(init or {})}
        limits = {**minuit.limits.to_dict(), **(limits or {})}
        held |= {name for name in minuit.parameters if minuit.fixed[name]}
    else:
        starts, guessed = _starting_values(cost, constraints, poi, init or {}, limits or {})
        if guessed:
            sentence = (
                f"A cost has no starting values, so those of {listing(guessed)} were guessed, and "
                "a fit may end in a local minimum. Give from_minuit init=, or the fitted Minuit."
            )
            notices.append(Notice("input-assumed", sentence))
    likelihood = samplers.Terms(terms)
    model = MinuitModel(
        likelihood, likelihood.sample, poi, starts, limits, fixed=held, constraints=constraints
    )
    data = likelihood.observed
    # One toy shows a wrong normalisation, which would spoil results that need no toys as well.
    bound = model.bind(model.prepare(data), (0.0, math.inf))
    signal = max(starts.get(poi, 0.0), 0.0)
    bound.sample(np.random.default_rng(0), bound.start_at(signal), 1)
    likelihood.notices = [*notices, *_about_signal_shape(bound, data, max(signal, 1.0))]
    return data, model


def _require_free(poi: str, minuit: Minuit) -> None:
    if poi not in minuit.parameters:
        raise InputError(
            f"The POI {poi!r} is not among {listing(minuit.parameters)}. Name one of them as poi."
        )
    if minuit.fixed[poi]:
        raise InputError(
            f"The POI {poi!r} is fixed in the Minuit, as for a fit without signal. Set "
            f"fixed[{poi!r}] = False on it, and remove any mask that hides the signal."
        )


def _require_sampler(cost: Any, label: str) -> None:
    """Refuse a term whose data we cannot draw."""
    if type(cost) is costs.NormalConstraint:
        return
    if type(cost) not in _SAMPLERS:
        label += f" {cost.__name__!r}" if hasattr(cost, "__name__") else ""
        cause = (
            "it is none of iminuit.cost's own classes, so its data are not known. Give a Minuit "
            f"of those classes, joined with +, or use {_BY_HAND}"
        )
    elif isinstance(cost, _UNBINNED):
        return
    elif getattr(cost, "loss", "linear") != "linear":
        cause = (
            "a robust loss does not say how the outliers are distributed. Mask them and set "
            f"loss='linear', or use {_BY_HAND} and reweight=False"
        )
    elif hasattr(cost, "xe") and is_weighted(cost):
        cause = (
            "its counts are weighted, and the distribution of the weights is not known. If all "
            f"are 1, give the counts alone. Otherwise use {_BY_HAND} and reweight=False"
        )
    elif cost.mask is not None and in_use(cost, cost.data.shape).sum() != cost.data[cost.mask].size:
        cause = "its mask selects some of the data twice. Give each index once"
    else:
        return
    raise InputError(f"No toys can be drawn for {label}: {cause}.")


def _about_repeats(parts: list[Any], labels: list[str]) -> Iterator[Notice]:
    """Look for data that count twice. Toys would draw them as two independent measurements."""
    objects: dict[int, str] = {}
    contents: dict[Any, str] = {}
    for part, label in zip(parts, labels, strict=True):
        if (first := objects.setdefault(id(part), label)) != label:
            raise InputError(
                f"The same object is {first} and {label}, so its data would count twice. Add it "
                "to the sum once."
            )
        if type(part) is costs.NormalConstraint:
            content = (*describe(part), part.value.tobytes(), part.covariance.tobytes())
        elif (used := part.data[... if part.mask is None else part.mask]).any():
            content = (used.tobytes(),)
        else:
            continue  # Two data sets may well both be empty.
        if (first := contents.setdefault(content, label)) != label:
            yield Notice(
                "input-suspect",
                f"The data of {first} equal those of {label}. If they are one measurement, it "
                "counts twice, and the interval is too narrow.",
            )


def _renamed(parts: list[Any], stated: list[str], minuit: Minuit) -> list[Any]:
    """Return copies of the terms with the Minuit's names, which replace theirs by position."""
    if minuit.fcn._array_call:
        names = dict.fromkeys(stated, ARRAY)
    else:
        names = dict(zip(stated, minuit.parameters, strict=False))
    twins = list(map(copy.copy, parts))
    for twin in twins:
        # This attribute is iminuit's documented way to state a signature.
        twin._parameters = dict.fromkeys(names[name] for name in describe(twin))
    return twins


def _regions(unbinned: dict[str, Any], ranges: Any) -> dict[str, Range]:
    """Return the range of each unbinned term, by its label."""
    given = [] if ranges is None else list(ranges) if np.iterable(ranges) else [ranges]
    # The range of a single term needs no list around it.
    given = [given] if len(unbinned) == 1 < len(given) else given
    if len(given) != len(unbinned):
        raise InputError(
            f"ranges has {len(given)} entries, but needs one for each unbinned term, in their "
            f"order: {', '.join(unbinned) or 'there is none'}. Give the range that each density is "
            "normalised to, as in ranges=[(5.0, 5.6)]; iminuit does not know it."
        )
    regions = {}
    for (label, cost), own in zip(unbinned.items(), given, strict=True):
        dimensions = len(np.atleast_2d(cost.data))
        regions[label] = checked_range(own, is_one_axis=dimensions == 1)
        if len(regions[label]) != dimensions:
            raise InputError(
                f"The events of {label} have {dimensions} dimensions, but its range is "
                f"{regions[label]}. Give one (low, high) for each."
            )
    return regions


def _about_mask(cost: Any, label: str, region: Range) -> Iterator[Notice]:
    """A mask takes events out of the fit, but iminuit leaves the density as it is."""
    if cost.mask is not None and cost.data.ndim == 1:
        masked = cost.data[~in_use(cost, cost.data.shape)]
        if count := region.contains(masked[None]).sum():
            yield Notice(
                "input-suspect",
                f"The mask of {label} hides {count} of the events in its range {region}, all of "
                "which toys fill. If it cuts out a window, make that a gap in the range, and "
                "normalise the density to the rest.",
            )


def _about_signal_shape(model: MinuitModel, data: Any, signal: float) -> Iterator[Notice]:
    """Mass fits tend to leave the peak's position and width free, which a search cannot afford."""

    def without_effect(s: float) -> set[str]:
        point, (lower, upper) = model.start_at(s), np.transpose(model.traits.bounds)
        is_free = (lower < upper) & np.not_equal(model.parameters, model.poi)
        steps = np.diag(_SMALL_STEP * np.where(point == 0, 1.0, point))
        moved = np.where(is_free, np.clip(point + np.r_[steps, -steps], lower, upper), point)
        here, *values = model.log_density([data], np.vstack([point, moved]))[0]
        is_same = (np.reshape(values, (2, -1)) == here).all(axis=0) & np.isfinite(here)
        return set(compress(model.parameters, is_same & is_free))

    if names := sorted(without_effect(0.0) - without_effect(signal)):
        yield Notice(
            "input-suspect",
            f"Without signal, nothing determines {listing(names)}, and fits end on chance "
            "fluctuations. That spoils the expected limits, and unless the signal is strong, p0 "
            "and the interval too. Fix or constrain the signal's shape.",
        )


def _starting_values(
    cost: Any, constraints: list[Any], poi: str, init: Mapping[str, float], limits: Limits
) -> tuple[dict[str, float], list[str]]:
    """Return the starting values for a cost alone, and the names of those that are a guess."""
    stated = describe(cost, annotations=True)
    if not {poi, *init} <= stated.keys():
        # The model function takes an array or *args, whose elements init names in their order.
        return dict(init), []
    known = {k: x for it in constraints for k, x in zip(describe(it), it.value, strict=False)}
    known |= init
    starts = {}
    for name, annotated in stated.items():
        low, high = checked_limits(name, limits.get(name, annotated))
        guess = (low + high) / 2 if math.isfinite(high - low) else min(max(1.0, low), high)
        starts[name] = known.get(name, guess)
    return starts, [name for name in stated if name != poi and name not in known]
