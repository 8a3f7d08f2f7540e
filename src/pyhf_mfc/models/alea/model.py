"""alea's likelihood behind the model protocol."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.alea.parameters import Parameter, Uniform
from pyhf_mfc.io.alea.terms import Term
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.alea.likelihood import Counts, Likelihood
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.minuit import MinuitModel
from pyhf_mfc.models.protocol import Datasets, PoiRange

# Hybrid toys draw a uniform parameter from a normal density that its limits cut off. With a σ of
# 100 times the range, that density is flat to one part in 100,000.
_FLAT_SIGMA = 100.0


class AleaModel(MinuitModel):
    """What ``read_alea`` returns. Its parameters are those that are fitted and have an effect."""

    def __init__(
        self, parameters: Mapping[str, Parameter], terms: Sequence[Term], poi: str
    ) -> None:
        sources = [source for term in terms for source in term.sources]
        morphs = {name for source in sources for name in source.morphs}
        used = morphs.union(*(source.factors for source in sources))
        fitted = [it for it in parameters.values() if it.fitted and it.name in used]
        limits = {it.name: _limits(it, it.name not in morphs) for it in fitted}
        init = {it.name: float(np.clip(it.start, *limits[it.name])) for it in fitted}
        self.likelihood = Likelihood(parameters, terms, list(init))
        self._uniform = [i for i, it in enumerate(fitted) if isinstance(it.constraint, Uniform)]
        cost, sample = self.likelihood.cost, self.likelihood.sample
        super().__init__(cost, sample, poi, init, limits, backend="jax")
        self.traits = replace(self.traits, exact_sampler=True)

    def prepare(self, data: Any) -> Any:
        """Check that the data are what ``read_alea`` returns."""
        if not isinstance(data, dict) or data.keys() != Counts.__annotations__.keys():
            raise InputError("The data of an alea model are those that read_alea returns with it.")
        return super().prepare(data)

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> list[Any]:
        """Draw ``size`` data sets at one parameter point."""
        return self.likelihood.draw(rng, np.asarray(params, dtype=float), size)

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L, with a row for each data set and a column for each point."""
        points, (low, high) = np.asarray(points, dtype=float), np.transpose(self.traits.bounds)
        # One matrix product gives ln L of all toys, but needs rates ≥ 0, which the limits ensure.
        is_inside = ((low <= points) & (points <= high)).all()
        if len(datasets) > 1 and not datasets[0]["bins"] and is_inside:
            return self.likelihood.log_density(list(datasets), points)
        return super().log_density(datasets, points)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Fit as any ``MinuitModel`` does, but refuse a negative POI."""
        if poi_range[0] < 0:
            raise InputError(
                f"{self.poi} = {poi_range[0]:g} is asked for, but alea's rates cannot be negative."
            )
        return super().fit(data, poi_range, start)

    def asimov(self, params: Floats) -> Counts:
        """Return the expected counts, with each constraint's measurement at its parameter."""
        point = np.asarray(params, dtype=float)
        counts = self.likelihood.expected(point.tolist())
        return self.likelihood.dataset(counts, point[self.likelihood.constrained])

    def constraints(self, data: Any) -> Constraints:
        """Return the normal and the uniform constraints, within the parameters' limits."""
        indices = np.array(self.likelihood.constrained + self._uniform, dtype=np.int64)
        lower, upper = np.array(self.traits.bounds)[indices].T
        flat = slice(len(self.likelihood.constrained), None)
        centre = np.r_[data["measured"], (lower[flat] + upper[flat]) / 2]
        sigma = np.r_[self.likelihood.sigma, _FLAT_SIGMA * (upper[flat] - lower[flat])]
        columns = indices, centre, sigma, np.zeros(len(indices)), lower, upper
        return Constraints(*(column[lower < upper] for column in columns))

    def with_auxiliary(self, data: Any, source: Any | None) -> Any:
        """Return ``data`` with the measurements of ``source``, or with the stated ones."""
        return data | {"measured": self.likelihood.stated if source is None else source["measured"]}


def _limits(parameter: Parameter, is_factor: bool) -> tuple[float, float]:
    """The values that the fit's limits, the anchors and a uniform constraint all allow."""
    anchors = parameter.anchors
    ranges = [parameter.limits, (0, math.inf) if is_factor else (anchors[0], anchors[-1])]
    ranges += [parameter.constraint] if isinstance(parameter.constraint, Uniform) else []
    low, high = max(low for low, _ in ranges), min(high for _, high in ranges)
    if not low <= high or math.isinf(low):
        raise InputError(
            f"No value of {parameter.name!r} lies in all of {listing(map(tuple, ranges))}: its "
            "'fit_limits', and the range of its anchors, its constraint or a rate."
        )
    return low, high
