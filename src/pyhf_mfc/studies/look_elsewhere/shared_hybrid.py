"""Global toys of the hybrid ensemble.

Each draws the background's nuisance parameters from the constraints of the reference hypothesis.
Every hypothesis then sees its main measurement beside that hypothesis' own observed auxiliary data.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.hybrid.model import HybridModel, HybridToys, Shift
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.studies.look_elsewhere.shared_data import (
    Drawn,
    Member,
    SharedObjects,
    log_ratio_to_first,
)
from pyhf_mfc.toys.ensembles import hybrid_model, known_constraints


class HybridBins:
    """The hybrid ``SharedData`` of pyhf models.

    A signal is mixed in as extra events on the reference's background, whose nuisance parameters
    shift as they do for that hypothesis' own toys (see models/hybrid/model.py).
    """

    def __init__(self, members: Sequence[Member], reference: Member) -> None:
        model, observed = cast(BinnedModel, reference.model), reference.problem.data
        terms, null = known_constraints(reference.problem, "hybrid"), reference.problem.null
        names = [model.parameters[index] for index in terms.indices]
        sided = [_by_name(it, it.shift.one_sided, names) for it in members if it.shift]
        one_sided = np.any([np.zeros(len(names)), *sided], axis=0)

        def source(added: Floats, origin: Floats) -> HybridModel:
            shift = Shift(np.array([null]), origin[None], one_sided)
            return HybridModel(model.with_added_rates(added), observed, terms, shift)

        self._members, self._n_bins = members, len(model.bins)
        still = np.zeros(len(names))
        self._sources = [(source(np.zeros(self._n_bins), still), reference.null_point)]
        for member in members:
            for point in member.signals:
                s = point[poi_index(member.model), None]
                origin = _by_name(member, member.shift.at(s)[0], names) if member.shift else still
                # The unconstrained parameters move as they do in the fit with this signal.
                moves = dict(zip(member.model.parameters, point - member.null_point, strict=True))
                moved = reference.null_point + [moves.get(name, 0.0) for name in model.parameters]
                moved = np.clip(moved, *model.table.bounds((null, null)))
                self._sources.append((source(_signal_rates(member, point), origin), moved))

    def draw(self, rng: np.random.Generator, counts: Integers) -> Drawn:
        drawn = [
            model.sample(rng, point, count)
            for (model, point), count in zip(self._sources, counts.tolist(), strict=True)
            if count
        ]
        data = np.vstack([np.asarray(part.datasets) for part in drawn])
        offsets = np.vstack([part.offsets for part in drawn])
        toys = HybridToys(data, offsets, np.vstack([part.signs for part in drawn]))
        density = [model.log_density(toys, point[None]) for model, point in self._sources]
        views = (self._view(member, data) for member in self._members)
        return Drawn(log_ratio_to_first(np.hstack(density)), views)

    def _view(self, member: Member, data: Floats) -> Floats:
        own = np.tile(member.problem.data, (len(data), 1))
        own[:, : self._n_bins] = data[:, : self._n_bins]
        return own


def _by_name(member: Member, values: Any, names: list[str]) -> Floats:
    """Pick ``names`` from values for the member's constrained parameters; 0 for one it lacks."""
    indices = known_constraints(member.problem, "hybrid").indices
    own = dict(zip((member.model.parameters[index] for index in indices), values, strict=True))
    return np.array([own.get(name, 0.0) for name in names], dtype=float)


def _signal_rates(member: Member, point: Floats) -> Floats:
    """What the signal at this point adds to each bin."""
    without = point.copy()
    without[poi_index(member.model)] = member.problem.null
    with_signal, background = cast(BinnedModel, member.model).raw_rates(np.array([point, without]))
    return np.asarray(with_signal - background)


class HybridObjects(SharedObjects):
    """The hybrid ``SharedData`` of other models, which all have the same constraints."""

    def __init__(self, members: Sequence[Member], reference: Member) -> None:
        super().__init__([_as_hybrid(member) for member in members], _as_hybrid(reference))

    def draw(self, rng: np.random.Generator, counts: Integers) -> Drawn:
        log_ratio, views = super().draw(rng, counts)
        return Drawn(log_ratio, ([toy.data for toy in toys] for toys in views))


def _as_hybrid(member: Member) -> Member:
    model = hybrid_model(member.problem, member.shift)
    return replace(member, problem=replace(member.problem, model=model))
