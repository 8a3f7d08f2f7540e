"""How many toys to throw next, and where they help."""

from dataclasses import dataclass

import numpy as np

from pyhf_mfc.arrays import HUGE, Floats, Integers
from pyhf_mfc.construction import method
from pyhf_mfc.construction.solution import Levels, Solution
from pyhf_mfc.construction.toy_ensemble import ToyEnsemble
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.options import Settings
from pyhf_mfc.toys import placement
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.weights import MixtureWeights

# Effective toys wanted in the tail of the belt at each limit, and beyond the threshold.
_IN_TAIL = 20
_BEYOND_THRESHOLD = 200
# The far tail may take this share of the cap. With nuisance parameters it can be costly.
_TAIL_BUDGET = 0.4
_LEAST_PLAIN_TOYS_PER_NODE = 0.004
_MOST_PLAIN_NULL_TOYS = 1_000_000


@dataclass(frozen=True)
class Demand:
    count: float
    shares: Floats
    warning: str
    """What the result must say if the toys are not thrown."""


@dataclass(frozen=True)
class Errors:
    lower: float
    upper: float
    p0: float


def toy_cap(settings: Settings) -> int:
    """The most toys that are thrown to reach ``precision``: 100,000 for 2 %."""
    return settings.ntoys or int(np.clip(round(40 / settings.precision**2), 50_000, 4_000_000))


def null_toys_needed(levels: Levels) -> int:
    """How many background-only toys the threshold needs if toys are not reweighted."""
    return int(np.ceil(_IN_TAIL / levels.gamma))


def plain_null_toys(grid: Grid, settings: Settings) -> int:
    """The background-only toys to throw for the threshold; refuse if they are too many."""
    if grid.reweight or not grid.reaches_null:
        return 0
    levels = settings.levels
    needed = null_toys_needed(levels)
    if needed > (0.8 * settings.ntoys if settings.ntoys else _MOST_PLAIN_NULL_TOYS):
        raise InputError(
            f"Without reweighting, a {levels.discovery_sigma:.3g}σ threshold needs {needed:,} "
            f"background-only toys to see {_IN_TAIL} beyond it. Pass ntoys={int(1.5 * needed)} or "
            "more, or lower the threshold."
        )
    return needed


def first_counts(grid: Grid, settings: Settings, *, is_only_round: bool = False) -> Integers:
    """The toys of the first round, placed by what the data's own curve suggests."""
    levels, null_toys = settings.levels, plain_null_toys(grid, settings)
    total = int(np.clip(round(4 / settings.precision**2), 2_000, 20_000))
    if settings.ntoys:
        # The rest is placed once the limits are known.
        total = int((1.0 if is_only_round else 0.7) * (settings.ntoys - null_toys))
    best, z = float(grid.distance(grid.best_fit)), levels.interval_sigma
    shares = 0.25 * placement.around(grid, best + z - 0.5 * grid.reweight)
    shares += 0.6 * placement.up_to(grid, max(z + 2.5, levels.discovery_sigma + 1, best + z + 1))
    if grid.reaches_null:
        shares += 0.1 * placement.at_null(grid)
    if best > levels.discovery_sigma - 1:
        shares += 0.15 * placement.around(grid, best - z + 0.5 * grid.reweight)
    if not grid.reweight:
        shares = np.maximum(shares, _LEAST_PLAIN_TOYS_PER_NODE)
    counts = placement.whole_numbers(shares, total)
    counts[0] += null_toys
    return counts


def open_demands(
    toys: ToyEnsemble, solution: Solution, errors: Errors, grid: Grid, settings: Settings
) -> list[Demand]:
    """What the result still lacks."""
    demands = _for_limits(toys, solution, grid, settings.levels)
    if grid.reaches_null:
        demands += _for_discovery(toys, solution, errors.p0, grid, settings)
    target = settings.precision * (solution.upper - solution.accepted.lower)
    if errors.upper > target > 0 and not settings.ntoys:
        effective = toys.at(np.array([solution.upper])).effective_size()[0]
        count = 1.5 * effective * (1.25 * (errors.upper / target) ** 2 - 1)
        reached, asked = 100 * settings.precision * errors.upper / target, 100 * settings.precision
        warning = (
            f"The Monte Carlo error of the upper limit is {reached:.2g} %, not the {asked:.2g} % "
            f"asked for: the cap of {toy_cap(settings):,} toys was reached. Pass ntoys for more."
        )
        demands.append(Demand(count, near_upper_limit(toys, solution, grid), warning))
    return demands


def near_upper_limit(toys: ToyEnsemble, solution: Solution, grid: Grid) -> Floats:
    """Shares for the toys that pin down the upper limit, and the envelope if that matters."""
    s, rule = np.array([max(solution.upper, toys.scan[0])]), solution.rule
    at_limit = toys.at(s)
    envelope = rule.envelope(at_limit)
    observed = method.fold(at_limit, envelope, solution.observed(s))
    in_tail = method.fold(at_limit, envelope, at_limit.ratio) >= observed
    shares = 0.5 * placement.around(grid, float(grid.distance(s[0])))
    shares += _quieting(toys, grid, (at_limit.weight * (in_tail - rule.alpha))[0], float(s[0]))
    if solution.accepted.upper < solution.fc.upper and grid.reweight:
        nearest = np.argsort(np.abs(toys.curves.null_ratio - rule.threshold), kind="stable")[:30]
        best_fit = np.median(toys.curves.best_fit[nearest])
        shares += 0.5 * placement.around(grid, float(grid.distance(best_fit)))
    if solution.floor > solution.accepted.upper:
        shares += 0.7 * placement.at_null(grid) + _for_null_tail(toys, grid, rule.threshold)
    return np.asarray(shares / shares.sum())


def _quieting(toys: ToyEnsemble, grid: Grid, terms: Floats, s: float) -> Floats:
    """Shares for the toys that most reduce the noise of a weighted sum at ``s`` with these terms.

    A toy's weight falls with each new toy that could have been like it.
    """
    if not isinstance(toys.weights, MixtureWeights):
        return (
            placement.at_null(grid)
            if s == grid.null
            else placement.around(grid, float(grid.distance(s)))
        )
    loudest = np.argsort(-np.abs(terms), kind="stable")[:5000]
    noise = (terms[loudest] / max(np.abs(terms).max(), 1e-300)) ** 2
    gain = (np.exp(toys.weights.log_weight[:, loudest]) * noise).sum(axis=1)
    return placement.spread(grid, (gain / max(gain.max(), 1e-300)) ** 2)


def _for_null_tail(toys: ToyEnsemble, grid: Grid, ratio: float) -> Floats:
    return _quieting(toys, grid, _null_tail(toys, ratio), grid.null)


def _null_tail(toys: ToyEnsemble, ratio: float) -> Floats:
    """The background-only weights of toys with R'(s0) at or above ``ratio``; 0 for the others."""
    at_null = toys.at(np.array([toys.null]))
    return np.asarray((at_null.weight * (at_null.ratio >= ratio * 0.999 - 1e-9))[0])


def _for_limits(toys: ToyEnsemble, solution: Solution, grid: Grid, levels: Levels) -> list[Demand]:
    limits = [solution.accepted.lower, solution.accepted.upper, solution.upper, *solution.expected]
    limits += [solution.fc.lower, solution.fc.upper]
    s = np.unique([limit for limit in limits if grid.nodes[0] < limit < grid.nodes[-1]])
    # Reweighted toys from either side fill the tails, so those need no more than 1 in 100.
    wanted = _IN_TAIL / (max(levels.alpha, 0.01) if grid.reweight else levels.alpha)
    sizes = [toys.at(s[k : k + 1]).effective_size()[0] for k in range(len(s))]
    return [
        Demand(
            3 * (wanted - size),
            placement.around(grid, float(grid.distance(place))),
            "Few toys count at some of the observed and expected limits, so these and their errors "
            "are rough. Throw more toys.",
        )
        for place, size in zip(s, sizes, strict=True)
        if size < wanted
    ]


def tail_size(toys: ToyEnsemble, ratio: float) -> float:
    """The effective number of background-only toys with R'(s0) at or above ``ratio``."""
    weights = _null_tail(toys, ratio)
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.max() > 1e-150 else 0.0


def _for_discovery(
    toys: ToyEnsemble, solution: Solution, p0_error: float, grid: Grid, settings: Settings
) -> list[Demand]:
    demands, gamma, threshold = [], settings.levels.gamma, solution.rule.threshold
    tails = [(threshold, settings.levels.discovery_sigma**2, "The discovery threshold")]
    if grid.reweight and solution.null_ratio < HUGE:
        tails.append((solution.null_ratio, solution.null_ratio, "p0"))
    for ratio, sigma_squared, name in tails:
        # Beyond 3σ, ever fewer toys fix R'(s0) to the same 1.6 %.
        wanted = max(_BEYOND_THRESHOLD * (9 / max(sigma_squared, 9)) ** 2, _IN_TAIL)
        wanted = wanted if grid.reweight else _IN_TAIL / 2
        if 0 < (size := tail_size(toys, ratio)) < wanted:
            count = toys.size * min(wanted / size - 1, 3) / 2 if grid.reweight else wanted / gamma
            warning = f"{name} rests on few effective toys ({size:.0f}). Throw more toys."
            # Short of the aim is no cause for a warning; far short of it is.
            warning = warning if size < max(wanted / 4, _IN_TAIL / 2) else ""
            count *= toys.size < _TAIL_BUDGET * toy_cap(settings) or not grid.reweight
            demands.append(Demand(count, _for_null_tail(toys, grid, ratio), warning))
    if is_undecided(solution, p0_error, gamma) and p0_error > settings.precision * gamma:
        shares = _for_null_tail(toys, grid, threshold)
        demands.append(Demand(toys.size / 2, shares, ""))
    return demands


def is_undecided(solution: Solution, p0_error: float, gamma: float) -> bool:
    """Whether other toys could well turn the upper limit into a two-sided interval, or back."""
    return abs(solution.p0 - gamma) < 2.5 * p0_error


def combine(demands: list[Demand], size: int, cap: int) -> Integers:
    """Meet the demands, in rounds that are large enough to be few."""
    total = sum(demand.count for demand in demands)
    shares = np.sum([demand.count * demand.shares for demand in demands], axis=0)
    return placement.whole_numbers(shares, int(min(np.clip(total, size / 4, 3 * size), cap - size)))
