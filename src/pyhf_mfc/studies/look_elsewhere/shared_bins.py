"""One background-only experiment for pyhf models, whose constraint terms may differ.

Patches add nuisance parameters and change the widths of shared ones. So a toy is its counts and
one standard normal *pull* for each parameter name, from which each model makes the auxiliary datum
that lies at the same quantile of its own constraint.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.special import ndtr, pdtr

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.studies.look_elsewhere.shared_data import Drawn, Member, not_shared

# Above this mean, a Poisson quantile is a normal one, corrected for its skew.
_LARGE_MEAN = 1e4
# To keep weights finite, a negative signal leaves at least this fraction of the background.
_LEAST_FRACTION_OF_BACKGROUND = 0.1


class SharedBins:
    """The ``SharedData`` of pyhf models."""

    def __init__(self, members: Sequence[Member], reference: Member) -> None:
        self._models = [_binned(member) for member in members]
        self._nulls = [member.background_of(reference) for member in members]
        background = _rates(_binned(reference), reference.null_point)
        measured: dict[str, tuple[Member, float]] = {}
        for member, null in zip(members, self._nulls, strict=True):
            _check_counts(member, reference)
            _check_background(member, null, reference, background)
            _check_measurements(member, measured)

        place = {name: index for index, name in enumerate(sorted(measured))}
        self._places = [
            np.array([place.get(name, -1) for name in model.parameters]) for model in self._models
        ]
        rates, shifts = [background], [np.zeros(len(place))]
        for member, model, places in zip(members, self._models, self._places, strict=True):
            constrained, start = _constrained(model), member.null_point
            widths = _widths(model, start)
            # Each signal adds its rates to the background and shifts the pulls, as its fit does.
            # That need not be exact: the weights are right for whatever is mixed in.
            for point in member.signals:
                rise = _rates(model, point) - _rates(model, start)
                rates.append(
                    np.maximum(background + rise, _LEAST_FRACTION_OF_BACKGROUND * background)
                )
                shifts.append(np.zeros(len(place)))
                shifts[-1][places[constrained]] = (point - start)[constrained] / widths
        self._rates, self._shifts = np.array(rates), np.array(shifts)

    def draw(self, rng: np.random.Generator, counts: Integers) -> Drawn:
        component = np.repeat(np.arange(len(counts)), counts)
        events = rng.poisson(self._rates[component]).astype(float)
        pulls = rng.normal(self._shifts[component])
        views = (
            _data_vectors(model, null, events, pulls, places)
            for model, null, places in zip(self._models, self._nulls, self._places, strict=True)
        )
        return Drawn(self._log_ratio(events, pulls), views)

    def _log_ratio(self, events: Floats, pulls: Floats) -> Floats:
        background, rates, shifts = self._rates[0], self._rates[1:], self._shifts[1:]
        filled = background > 0
        log_rise = np.log(rates[:, filled] / background[filled])
        # einsum, unlike BLAS, gives the same digits on any number of cores.
        ratio: Floats = np.einsum("nb,cb->nc", events[:, filled], log_rise)
        ratio += np.einsum("np,cp->nc", pulls, shifts)
        ratio -= (rates - background).sum(axis=1) + (shifts**2).sum(axis=1) / 2
        ratio[events[:, ~filled].any(axis=1)] = np.inf
        return ratio


def _binned(member: Member) -> BinnedModel:
    return cast(BinnedModel, member.model)


def _rates(model: BinnedModel, point: Floats) -> Floats:
    return model.asimov(point)[: len(model.bins)]


def _constrained(model: BinnedModel) -> Integers:
    return np.concatenate([model.table.gaussian, model.table.poisson])


def _widths(model: BinnedModel, point: Floats) -> Floats:
    """The standard deviations of the constraint terms, in the order of ``_constrained``."""
    table = model.table
    tau = table.tau[table.poisson]
    mean = np.maximum(point[table.poisson] * tau, 1.0)
    return np.concatenate([table.sigma[table.gaussian], np.sqrt(mean) / tau])


def _data_vectors(
    model: BinnedModel, null: Floats, events: Floats, pulls: Floats, places: Integers
) -> Floats:
    """The toys as one model's data vectors. ``places`` has the pull of each of its parameters."""
    table, expected = model.table, model.asimov(null)
    data = np.tile(expected, (len(events), 1))
    data[:, : len(model.bins)] = events
    gaussian = table.gaussian
    data[:, table.column[gaussian]] += pulls[:, places[gaussian]] * table.sigma[gaussian]
    for index in table.poisson:
        column = table.column[index]
        data[:, column] = _poisson_quantile(expected[column], pulls[:, places[index]])
    return data


def _poisson_quantile(mean: float, pull: Floats) -> Floats:
    """The count at each pull's quantile, from a table: SciPy's ppf costs more than the fits."""
    if mean > _LARGE_MEAN:
        return np.round(mean + math.sqrt(mean) * pull + (pull**2 - 1) / 6)
    counts = np.arange(np.floor(max(mean - 9 * mean**0.5, 0)), mean + 9 * mean**0.5 + 20)
    return np.asarray(counts[np.searchsorted(pdtr(counts[:-1], mean), ndtr(pull))])


def _check_counts(member: Member, reference: Member) -> None:
    model = _binned(member)
    if model.bins != _binned(reference).bins:
        raise not_shared(member, reference, "different channels or bins", "Give all the same bins")
    ours, theirs = (it.problem.data[: len(model.bins)] for it in (member, reference))
    for index in np.flatnonzero(ours != theirs).tolist():
        what = f"different observed counts in {model.describe_bin(index)}"
        raise not_shared(member, reference, what, "Give all the same data")


def _check_background(member: Member, null: Floats, reference: Member, expected: Floats) -> None:
    model = _binned(member)
    table = model.table
    rates = _rates(model, np.where(table.fixed, table.init, null))
    for index in np.flatnonzero(~np.isclose(rates, expected, rtol=1e-6, atol=1e-9)).tolist():
        what = (
            f"different backgrounds ({expected[index]:.7g} and {rates[index]:.7g} events in "
            f"{model.describe_bin(index)})"
        )
        raise not_shared(member, reference, what, "Let the hypotheses differ in the signal only")


def _check_measurements(member: Member, measured: dict[str, tuple[Member, float]]) -> None:
    """Compare a member's auxiliary data with those in ``measured``, and add the new ones to it."""
    model = _binned(member)
    centres = model.table.centres(member.problem.data[None])[0]
    for index in _constrained(model):
        name = model.parameters[index]
        other, value = measured.setdefault(name, (member, centres[index]))
        if not np.isclose(value, centres[index], rtol=1e-6, atol=1e-9):
            what = f"different auxiliary data for {name!r} ({value:.7g} and {centres[index]:.7g})"
            raise not_shared(member, other, what, "Give all the same")
