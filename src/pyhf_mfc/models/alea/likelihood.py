"""alea's likelihood, in code that runs on NumPy's arrays and on JAX's.

A source expects (rate × efficiency × live time) × total × shape events in each bin. Its total and
its shape, which sums to 1, are each interpolated linearly between the anchors of every shape
parameter. That is not quite the same as interpolating the bins' contents.

A template's density is constant within a bin, so an unbinned term depends on its events only
through their number n in each bin. With the expectation ν, both kinds of term then have

    ln L = Σ (n ln ν - ν) + constant,

in which the constant is -Σ ln n! for a binned term, and -Σ n ln(volume) for an unbinned one.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
from scipy.special import gammaln

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.io.alea.parameters import Normal, Parameter, Uniform
from pyhf_mfc.io.alea.sources import TemplateSource
from pyhf_mfc.io.alea.terms import Term

# An unbinned term with more bins than this lists only those that hold events. Below it, a fit that
# goes through all bins is the faster.
_MOST_BINS_IN_FULL = 256
# alea gives this density to an unbinned event where no source expects any.
_OUTLIER_DENSITY = 1e-12
# In small units a bin's volume is huge, and even that density would give a sizeable rate. So the
# rate in a bin is capped at this many events.
_MOST_OUTLIERS = 1e-7


class Counts(TypedDict):
    """One data set. Toy files hold a hash of it with its keys, so they must not change."""

    counts: tuple[Floats, ...]
    """For each term, the number of events in each bin, or in each that ``bins`` lists."""
    bins: dict[str, Any]
    """The bins that hold events, by the name of each term that lists them."""
    measured: Floats
    """The measured value of each normal constraint."""
    constant: Any
    """The part of ln L that depends on the counts alone."""


class _Events(NamedTuple):
    """The counts of one term in the ``bins`` that hold events, or in all bins if that is None."""

    bins: Any
    counts: Any

    def pick(self, of_all_bins: Any) -> Any:
        """The entries that belong to the counts."""
        return of_all_bins if self.bins is None else of_all_bins[self.bins]


class _Sources:
    """The sources of a term that have the same shape parameters, and so are morphed together."""

    def __init__(self, sources: Sequence[TemplateSource], anchors: Mapping[str, Floats]) -> None:
        self.morphs = sources[0].morphs
        self.factors = [source.factors for source in sources]
        # Both have a row for each source at each point of the grid of anchors.
        self.totals = np.stack([source.totals for source in sources], axis=-1).ravel()
        self.shapes = np.stack([it.shapes for it in sources], axis=-2).reshape(len(self.totals), -1)
        rows = np.arange(len(self.totals)).reshape(*sources[0].totals.shape, len(sources))
        self.strides = [stride // rows.itemsize for stride in rows.strides[:-1]]
        # The rows at the corners of the grid's first cell; adding a number gives any other cell's.
        self.corners = rows[(slice(2),) * len(self.morphs)].reshape(-1, len(sources))

    def expected(
        self, xp: Any, values: Mapping[str, Any], cells: Mapping[str, Any], bins: Any
    ) -> tuple[Any, Any]:
        """The expected events in ``bins``, or in every bin if that is None; and their total."""
        scales = xp.asarray([math.prod(values[name] for name in it) for it in self.factors])
        if not self.morphs:
            totals = scales * self.totals
            shapes = self.shapes if bins is None else xp.asarray(self.shapes)[:, bins]
            return totals @ shapes, totals.sum()
        places = [cells[name] for name in self.morphs]
        sides = itertools.product(*((1 - fraction, fraction) for _, fraction in places))
        weights = xp.asarray([math.prod(side) for side in sides])[:, None]
        rows = self.corners + sum(i * it for (i, _), it in zip(places, self.strides, strict=True))
        totals = scales * (weights * xp.asarray(self.totals)[rows]).sum(axis=0)
        rows = rows.ravel()
        shapes = xp.asarray(self.shapes)[rows if bins is None else (rows[:, None], bins)]
        # One product over corners and sources together compiles to the fastest code by far.
        return (weights * totals).ravel() @ shapes, totals.sum()


class Likelihood:
    """The terms and the constraints, as a function of the parameters in ``names``."""

    def __init__(
        self, parameters: Mapping[str, Parameter], terms: Sequence[Term], names: Sequence[str]
    ) -> None:
        self.names = list(names)
        self._fixed = {key: it.nominal for key, it in parameters.items() if key not in names}
        morphs = {name for term in terms for source in term.sources for name in source.morphs}
        self._anchors = {it: np.array(parameters[it].anchors, float) for it in sorted(morphs)}
        self._terms = [_Term(term, self._anchors) for term in terms]
        normal = {it: c for it in names if isinstance(c := parameters[it].constraint, Normal)}
        self.constrained = [self.names.index(name) for name in normal]
        """The indices of the parameters that have a normal constraint."""
        self.stated = np.array([it.measured for it in normal.values()], dtype=float)
        self.sigma = np.array([it.sigma for it in normal.values()], dtype=float)
        self._constant = sum(_log_constraint(it, it.name in names) for it in parameters.values())

    def dataset(self, counts: Sequence[Floats], measured: Floats) -> Counts:
        """Make a data set of the counts in all bins of each term."""
        events = [term.events(n) for term, n in zip(self._terms, counts, strict=True)]
        return self._dataset(events, measured)

    def _dataset(self, events: Sequence[_Events], measured: Floats) -> Counts:
        pairs = list(zip(self._terms, events, strict=True))
        return {
            "counts": tuple(it.counts for it in events),
            "bins": {term.name: it.bins for term, it in pairs if it.bins is not None},
            "measured": measured,
            "constant": sum(term.constant(it) for term, it in pairs),
        }

    def expected(self, point: Sequence[float]) -> list[Floats]:
        """The expected events in all bins of each term."""
        values, cells = self._locate(np, point)
        return [term.expected(np, values, cells, None)[0] for term in self._terms]

    def sample(self, rng: np.random.Generator, params: Mapping[str, float]) -> Counts:
        return self.draw(rng, np.array([params[name] for name in self.names]), 1)[0]

    def draw(self, rng: np.random.Generator, point: Floats, size: int) -> list[Counts]:
        """Draw data sets. Unlike alea's, their measurements may lie beyond the fit's limits.

        Clipping them would make toys differ from the likelihood, by which they are weighted.
        """
        pairs = zip(self._terms, self.expected(point.tolist()), strict=True)
        events = [term.draw(rng, expected, size) for term, expected in pairs]
        measured = rng.normal(point[self.constrained], self.sigma, (size, len(self.sigma)))
        return [self._dataset([it[row] for it in events], measured[row]) for row in range(size)]

    def cost(self, data: Counts) -> Callable[..., Any]:
        """Return -2 ln L of a data set, as a function of the parameters in turn."""

        def cost(*point: Any) -> Any:
            # NumPy for plain numbers, and jax.numpy for what JAX traces.
            xp = np if isinstance(point[0], float) else point[0].__array_namespace__()
            values, cells = self._locate(xp, point)
            constrained = xp.asarray([point[i] for i in self.constrained])
            pulls = (constrained - data["measured"]) / self.sigma
            total = self._constant + data["constant"] - (pulls**2).sum() / 2
            for term, counts in zip(self._terms, data["counts"], strict=True):
                bins = data["bins"].get(term.name)
                expected, in_all_bins = term.expected(xp, values, cells, bins)
                total = total + term.sum_of_logs(xp, _Events(bins, counts), expected) - in_all_bins
            return -2 * total

        return cost

    def log_density(self, datasets: Sequence[Counts], points: Floats) -> Floats:
        """ln L, with a row for each data set and a column for each point. No term may list bins.

        It agrees with ``cost``, but takes each point's logarithms once for all data sets.
        """
        measured = np.array([data["measured"] for data in datasets])
        pulls = (points[:, self.constrained] - measured[:, None]) / self.sigma
        constants = np.array([[self._constant + data["constant"]] for data in datasets])
        counts = np.array([np.concatenate(data["counts"]) for data in datasets])
        expected = np.array([np.concatenate(self.expected(point)) for point in points.tolist()])
        outliers = np.concatenate([term.outliers for term in self._terms])
        rates = np.where(expected > 0, expected, outliers)
        # einsum, unlike BLAS, gives the same digits on any number of cores.
        logs = np.einsum("nk,mk->nm", counts, np.log(np.where(rates > 0, rates, 1.0)))
        logs[(counts > 0) @ (rates == 0).T] = -np.inf
        return np.asarray(constants + logs - expected.sum(axis=1) - (pulls**2).sum(axis=2) / 2)

    def _locate(self, xp: Any, point: Sequence[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return all values by name, and the cell of the grid that holds each shape parameter.

        A cell is the index of the anchor below, and the fraction of the way to the next.
        """
        values, cells = self._fixed | dict(zip(self.names, point, strict=True)), {}
        for name, anchors in self._anchors.items():
            index = (values[name] >= anchors[1:-1]).sum()
            low, high = xp.asarray(anchors)[index], xp.asarray(anchors)[index + 1]
            cells[name] = index, (values[name] - low) / (high - low)
        return values, cells


class _Term:
    """One term's sources, in groups."""

    def __init__(self, term: Term, anchors: Mapping[str, Floats]) -> None:
        self.name, self._is_binned = term.name, term.is_binned
        self._lists_bins = not term.is_binned and len(term.volumes) > _MOST_BINS_IN_FULL
        self._log_volumes = np.log(term.volumes)
        density = 0.0 if term.is_binned else _OUTLIER_DENSITY
        self.outliers = np.minimum(density * term.volumes, _MOST_OUTLIERS)
        """The rate of each bin if no source expects anything there."""
        self._groups = [
            _Sources([source for source in term.sources if source.morphs == morphs], anchors)
            for morphs in dict.fromkeys(source.morphs for source in term.sources)
        ]

    def expected(
        self, xp: Any, values: Mapping[str, Any], cells: Mapping[str, Any], bins: Any
    ) -> tuple[Any, Any]:
        """The expected events in ``bins``, or in every bin if that is None; and in all bins."""
        parts = [group.expected(xp, values, cells, bins) for group in self._groups]
        expected = sum((part for part, _ in parts[1:]), parts[0][0])
        return expected, expected.sum() if bins is None else sum(total for _, total in parts)

    def sum_of_logs(self, xp: Any, events: _Events, expected: Any) -> Any:
        """Σ n ln ν."""
        if not self._is_binned:
            outliers = events.pick(xp.asarray(self.outliers))
            # Adding keeps the gradient, which tells a fit which way such an event becomes likely.
            expected = expected + xp.where(expected > 0, 0.0, outliers)
        return (events.counts * xp.log(xp.where(events.counts > 0, expected, 1.0))).sum()

    def constant(self, events: _Events) -> float:
        """The part of ln L that depends on the counts alone."""
        if self._is_binned:
            return -float(gammaln(events.counts + 1).sum())
        return -float((events.counts * events.pick(self._log_volumes)).sum())

    def events(self, counts: Floats) -> _Events:
        """Put the counts of all bins into the form that this term takes."""
        if not self._lists_bins:
            return _Events(None, counts)
        return _Events(np.flatnonzero(counts), counts[counts > 0])

    def draw(self, rng: np.random.Generator, expected: Floats, size: int) -> list[_Events]:
        """Draw the events of ``size`` toys: bin by bin, or one by one if they are the fewer."""
        if not self._lists_bins or expected.sum() > len(expected):
            return [self.events(n * 1.0) for n in rng.poisson(expected, (size, len(expected)))]
        below, toys = expected.cumsum(), []
        for number in rng.poisson(below[-1], size):
            places = below.searchsorted(below[-1] * rng.random(number), side="right")
            bins, counts = np.unique(places, return_counts=True)
            toys.append(_Events(bins, counts * 1.0))
        return toys


def _log_constraint(parameter: Parameter, is_fitted: bool) -> float:
    """The part of the logarithm of a parameter's constraint that never changes."""
    match parameter.constraint:
        case Normal(measured, sigma, _):
            pull = 0.0 if is_fitted else (float(parameter.nominal) - measured) / sigma
            return -(pull**2) / 2 - math.log(sigma * math.sqrt(2 * math.pi))
        case Uniform(low, high):
            return -math.log(high - low)
    return 0.0
