"""All that the method says about one observed data set."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc.arrays import Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, Ensemble, side_by_side
from pyhf_mfc.construction.inversion import (
    Accepted,
    Rule,
    invert,
    rough_upper_limits,
    signal_with_power,
)

BAND_QUANTILES: Floats = ndtr(np.arange(-2.0, 3.0))


@dataclass(frozen=True)
class Levels:
    """The user's statistical choices."""

    alpha: float
    gamma: float
    """At most α; equal to it for plain Feldman-Cousins."""
    power: float | None = None
    power_type: str = "rejection"

    @property
    def discovery_sigma(self) -> float:
        return float(-ndtri(self.gamma))

    @property
    def interval_sigma(self) -> float:
        """Half the width of a two-sided Gaussian interval."""
        return float(-ndtri(self.alpha / 2))


@dataclass(frozen=True)
class Solution:
    ensemble: Ensemble
    observed: Curves
    best_fit: float
    poi_max: float
    rule: Rule
    fc_rule: Rule
    null_ratio: float
    p0: float
    accepted: Accepted
    fc: Accepted
    expected: list[float]
    """Background-only upper limits from -2σ to +2σ; empty if they were not asked for."""
    typical: Curves | None
    """The outcomes that have those limits, in the first columns."""
    floor: float
    """The power constraint; the null value if there is none."""

    @property
    def two_sided(self) -> bool:
        return self.null_ratio > self.rule.threshold

    @property
    def upper(self) -> float:
        return max(self.accepted.upper, self.floor)


def make_rules(at_null: method.Distribution, levels: Levels) -> tuple[Rule, Rule]:
    """Return the modified belt and the plain one."""
    plain = Rule(levels.alpha, method.discovery_threshold(at_null, levels.alpha), folded=False)
    if levels.gamma >= levels.alpha:
        return plain, plain
    return Rule(levels.alpha, method.discovery_threshold(at_null, levels.gamma), folded=True), plain


def typical_outcomes(ensemble: Ensemble, rule: Rule, quantiles: Floats) -> Curves:
    return ensemble.typical(quantiles, partial(rough_upper_limits, ensemble, rule))


def solve(
    ensemble: Ensemble,
    observed: Curves,
    best_fit: float,
    levels: Levels,
    poi_max: float,
    *,
    at_null: method.Distribution | None = None,
    with_expected: bool = True,
) -> Solution:
    """Run the construction. ``at_null`` stands in if the ensemble does not reach the null."""
    null = np.array([ensemble.null])
    reaches_null = at_null is None
    at_null = ensemble.at(null) if at_null is None else at_null
    rule, fc_rule = make_rules(at_null, levels)

    power = levels.power if reaches_null else None
    quantiles = [*BAND_QUANTILES] if with_expected and reaches_null else []
    band_size = len(quantiles)
    if power is not None and levels.power_type == "rejection":
        quantiles.append(power)
    parts = [observed, observed]
    if quantiles:
        parts.append(typical_outcomes(ensemble, rule, np.array(quantiles)))
    rules = [fc_rule] + [rule] * (1 + len(quantiles))
    fc, accepted, *typical = invert(ensemble, side_by_side(parts), rules, best_fit)

    floor = ensemble.null
    if power is not None and levels.power_type == "rejection":
        floor = typical[-1].upper
    elif power is not None:
        floor = float(signal_with_power(ensemble, rule.threshold, np.array([power]))[0])
    null_ratio = observed(null)
    return Solution(
        ensemble,
        observed,
        best_fit,
        poi_max,
        rule,
        fc_rule,
        float(null_ratio[0, 0]),
        float(method.discovery_p(at_null, null_ratio)[0, 0]) if null_ratio > 0 else 1.0,
        accepted,
        fc,
        sorted(outcome.upper for outcome in typical[:band_size]),
        parts[2] if band_size else None,
        min(floor, float(ensemble.scan[-1])),
    )
