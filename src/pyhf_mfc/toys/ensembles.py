"""The ensembles of toys that each construction takes, and the grids that they are thrown on.

* ``profile``: the nuisance parameters are as fitted to the data at s; auxiliary data fluctuate.
* ``hybrid``: each toy draws the constrained ones from their constraint terms.
* ``nominal``: as ``profile``, but the fit is to the data with the nominal auxiliary data.

All are fitted at the same knots, and compared with the same observed curve.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.hybrid.constraints import Constraints
from pyhf_mfc.models.hybrid.model import HybridModel, Shift, at_centres, responses
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import fit_with_retry
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.minima import trial_toys
from pyhf_mfc.toys.grid.steps import distance_between
from pyhf_mfc.toys.weights import INTERVALS_PER_PIECE

CONSTRUCTIONS = ("profile", "hybrid", "conservative")
ENSEMBLES = ("profile", "hybrid", "nominal")
HYBRID_NOT_REWEIGHTED = (
    "The hybrid toys are not reweighted: the data fix the nuisance parameters far better than "
    "their constraints do, so a toy thrown at one signal is all but impossible at the next."
)

# Hybrid toys can tell two signals apart better than profile toys do. Where their neighbouring nodes
# are more than this many σ apart, nodes are added so that the weights still carry over.
_WIDEST_HYBRID_GAP = 0.8
# A gap is divided into at most this many. If most need more, hybrid toys are not reweighted.
_MOST_PARTS = 4
# That is judged within this many σ, where the limits lie, and which every grid has.
_JUDGED_SPAN = 6.0
# Toys that are not reweighted are mixed from two nodes, which must then be twice as close.
_UNWEIGHTED_PARTS = 2
# A systematic counts as one-sided if both its variations fake a signal, the weaker at least this
# share of the stronger. That is judged at a signal of this many σ, amid the usual thresholds.
_ONE_SIDED_FRACTION, _ONE_SIDED_DISTANCE = 0.2, 4.0
# Second minima are looked for in toys from these distances, up to where the thresholds lie.
_TRIAL_DISTANCES = np.array([0.0, 2.5, 4.0, 5.5])
# The median of this many toys says whether the grid reaches the threshold.
_TOYS_AT_END = 24


@dataclass(frozen=True)
class ToySampler:
    """What the toys of one ensemble are drawn from. ``base`` is the profile construction's grid."""

    name: str
    problem: Problem
    """With the data whose conditional fits give the parameters at each node."""

    def model(self, base: Grid, knots: Floats | None = None) -> BaseModel:
        """The model that throws the toys. With ``knots``, it is made ready to fit them there."""
        problem = self.problem
        if self.name != "hybrid":
            return problem.model
        hybrid = hybrid_model(problem, shift_for(problem, base) if base.reweight else None)
        if knots is None or not hybrid.may_have_second_minima:
            return hybrid
        # Hybrid toys keep the observed auxiliary data, however far their true parameters lie from
        # them. Their fits can have a second minimum that profile toys hardly ever have.
        trials = trial_toys(hybrid, base.points[base.node_near(_TRIAL_DISTANCES)])
        return hybrid.learn_minima(trials, knots, base.poi_range)

    def grid(self, base: Grid) -> Grid:
        """The grid of this ensemble."""
        if self.name == "nominal":
            return replace(base, points=self.points_at(base.nodes, base))
        return _hybrid_grid(self, base) if self.name == "hybrid" and base.reweight else base

    def points_at(self, signals: Floats, base: Grid) -> Floats:
        """The parameters to throw with at each signal. Each fit starts from the nearest node's."""
        starts = zip(
            signals.tolist(), base.points[base.node_near(base.distance(signals))], strict=True
        )
        return np.array([self.problem.fit(s, start) for s, start in starts])


def samplers_for(problem: Problem, construction: str) -> list[ToySampler]:
    """The ensembles of a construction, without any that would be a copy of another."""
    profile, hybrid = ToySampler("profile", problem), ToySampler("hybrid", problem)
    if construction == "profile" or not len(terms := known_constraints(problem, construction)):
        return [profile]
    if construction == "hybrid":
        return [hybrid]
    nominal = replace(problem, data=problem.model.with_auxiliary(problem.data, None))
    # A workspace that went through a file may have lost the last digits of its auxiliary data.
    shift = known_constraints(nominal, construction).centre - terms.centre
    if (np.abs(shift) < 1e-6 * terms.sigma).all():
        return [profile, hybrid]
    return [profile, hybrid, ToySampler("nominal", nominal)]


def hybrid_model(problem: Problem, shift: Shift | None = None) -> HybridModel:
    """The hybrid ensemble of a problem that has constrained parameters."""
    terms = known_constraints(problem, "hybrid")
    return HybridModel(problem.model, problem.data, terms, shift)


def shift_for(problem: Problem, base: Grid) -> Shift | None:
    """How the nuisance parameters of hybrid toys shift with s; None without Asimov data.

    Background alone most likely fakes a signal with the nuisance parameters that a fit without
    signal finds in that signal's Asimov data. The shift gives a toy that was thrown with the signal
    just those values at the null, where it then has a large weight.
    """
    model, terms = problem.model, known_constraints(problem, "hybrid")
    node = max(int(base.node_near(_ONE_SIDED_DISTANCE)), 1)
    if model.asimov(base.points[node]) is None:
        return None
    knot = base.nodes[node : node + 1]
    faked = responses(model, problem.data, terms, base.points[node], knot, problem.poi_range)
    one_sided = faked.min(axis=1) > _ONE_SIDED_FRACTION * np.abs(faked).max(axis=1)

    # The weights are interpolated piece by piece, so the shift may bend at the ends of pieces.
    ends = slice(None, None, INTERVALS_PER_PIECE)
    moves = [np.zeros(len(terms))]
    for point in base.points[ends][1:]:
        true = at_centres(terms, point)
        asimov = model.with_auxiliary(model.asimov(true), problem.data)
        fake = fit_with_retry(model, asimov, (base.nodes[0], base.nodes[0]), None)
        moves.append(moves[-1] if fake is None else terms.score_shift(fake[terms.indices]))
    return Shift(base.nodes[ends], -np.where(one_sided, np.abs(moves), moves), one_sided)


def reaches_threshold(problem: Problem, base: Grid, sigmas: float) -> bool:
    """Whether hybrid toys from the end of the grid are, as a rule, an excess of this many σ.

    They need a larger signal for that than profile toys, whose auxiliary data move against it.
    """
    model, rng = hybrid_model(problem), np.random.default_rng(0)
    toys = model.sample(rng, base.points[-1].copy(), _TOYS_AT_END)
    return bool(
        np.median(model.refit(toys, base.knots[:2], base.poi_range).ratio[:, 0]) > sigmas**2
    )


def known_constraints(problem: Problem, purpose: str) -> Constraints:
    """The problem's constraint terms. Refuse a model that does not state them."""
    if (terms := problem.model.constraints(problem.data)) is None:
        raise InputError(
            f"{purpose!r} draws the nuisance parameters from their constraint terms, but this "
            "model does not say which terms of its likelihood those are, or has one on the POI "
            "itself. It takes a pyhf model, an UnbinnedModel, a model from from_minuit, or a "
            "MinuitModel with constraints=, on nuisance parameters only. Use one of those, or "
            "leave it out."
        )
    return terms


def _hybrid_grid(sampler: ToySampler, base: Grid) -> Grid:
    """Divide each piece of the base grid until the hybrid toys of neighbouring nodes overlap.

    Each piece is decided by itself, so that a grid that is extended keeps its earlier nodes.
    """
    model = sampler.model(base)
    gaps = [
        distance_between(model, here, there, upwards=False) for here, there in pairwise(base.points)
    ]
    needed = np.ceil(np.reshape(gaps, (-1, INTERVALS_PER_PIECE)).max(axis=1) / _WIDEST_HYBRID_GAP)
    ends = base.nodes[::INTERVALS_PER_PIECE]
    is_early = base.distance(ends[:-1]) < _JUDGED_SPAN
    widths = np.diff(base.distance(ends))
    reweight = widths[is_early & (needed > _MOST_PARTS)].sum() < widths[is_early].sum() / 2
    parts = needed.clip(1, _MOST_PARTS) if reweight else np.full(len(needed), _UNWEIGHTED_PARTS)

    counts = np.repeat(parts.astype(int), INTERVALS_PER_PIECE)
    steps = zip(pairwise(base.nodes), counts, strict=True)
    nodes = np.concatenate([base.nodes[:1], *(np.linspace(a, b, n + 1)[1:] for (a, b), n in steps)])
    is_new = ~np.isin(nodes, base.nodes)
    points = np.empty((len(nodes), base.points.shape[1]))
    points[~is_new] = base.points
    if is_new.any():
        points[is_new] = sampler.points_at(nodes[is_new], base)
    distances = base.distance(nodes)
    return replace(base, nodes=nodes, distances=distances, points=points, reweight=bool(reweight))
