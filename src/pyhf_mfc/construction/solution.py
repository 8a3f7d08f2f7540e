"""All that the method says about one observed data set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, Ensemble, side_by_side
from pyhf_mfc.construction.inversion import (
    Accepted,
    Rule,
    invert,
    limit_as_ranked,
    rough_upper_limits,
    signal_with_power,
)

# The expected band: -2σ to +2σ.
BAND_QUANTILES: Floats = ndtr(np.arange(-2.0, 3.0))
# The place of the median in it.
MEDIAN = 2


@dataclass(frozen=True)
class Levels:
    """The user's statistical choices."""

    alpha: float
    """1 - CL."""
    gamma: float
    """The p-value of the discovery threshold. It is at most α, and α for plain Feldman-Cousins."""
    tolerance: float
    """The envelope's: 0 for the paper's maximum, and 1 for the envelope-free rule."""
    power: float | None = None
    """The quantile or probability of the power constraint."""
    power_type: str = "rejection"

    @property
    def discovery_sigma(self) -> float:
        """γ in standard deviations."""
        return float(-ndtri(self.gamma))

    @property
    def interval_sigma(self) -> float:
        """Half the width of a two-sided Gaussian interval."""
        return float(-ndtri(self.alpha / 2))


@dataclass(frozen=True)
class Solution:
    """The construction's outcome for the modified belt and, beside it, plain Feldman-Cousins."""

    ensembles: Sequence[Ensemble]
    """One, or those of the conservative construction."""
    observed: Curves
    """R'(s) of the data."""
    best_fit: float
    poi_max: float
    rule: Rule
    fc_rule: Rule
    null_ratio: float
    """R'(s0) of the data."""
    p0: float
    accepted: Accepted
    fc: Accepted
    expected: list[float]
    """Background-only upper limits from -2σ to +2σ; empty if they were not asked for."""
    expected_outcomes: Curves | None
    """The outcomes that have those limits, in the first columns."""
    floor: float
    """The least upper limit that the power constraint allows; the null if there is none."""

    @property
    def ensemble(self) -> Ensemble:
        """The first ensemble, which gives the background-only outcomes of the expected limits."""
        return self.ensembles[0]

    @cached_property
    def fc_expected(self) -> list[float]:
        """``expected`` in the belt of plain Feldman-Cousins. Only a final result needs them."""
        if not (self.expected and self.rule.folded):
            return self.expected
        outcomes = expected_outcomes(self.ensembles, self.fc_rule, BAND_QUANTILES)
        rules = [self.fc_rule] * len(BAND_QUANTILES)
        accepted = invert(self.ensembles, outcomes, rules, self.best_fit)
        return sorted(limit_as_ranked(it, self.ensemble) for it in accepted)

    @property
    def two_sided(self) -> bool:
        """Whether the data are a discovery."""
        return self.null_ratio > self.rule.threshold

    @property
    def upper(self) -> float:
        """The upper limit, after the power constraint."""
        return max(self.accepted.upper, self.floor)

    def at_median(self) -> "Solution":
        """For data that only stand in for observed ones: the median limit in place of theirs."""
        accepted = Accepted([(self.ensemble.null, self.expected[MEDIAN])], np.empty(0))
        return replace(self, accepted=accepted, fc=accepted)


def make_rules(at_null: Sequence[method.Distribution], levels: Levels) -> tuple[Rule, Rule]:
    """Return the modified belt and the plain one, with the highest threshold of any ensemble."""

    def threshold(p0: float) -> float:
        return max(method.discovery_threshold(each, p0) for each in at_null)

    plain = Rule(levels.alpha, threshold(levels.alpha), folded=False)
    if levels.gamma >= levels.alpha:
        return plain, plain
    return Rule(levels.alpha, threshold(levels.gamma), True, levels.tolerance), plain


def expected_outcomes(ensembles: Sequence[Ensemble], rule: Rule, quantiles: Floats) -> Curves:
    """The background-only outcomes whose upper limits lie at these quantiles."""
    return ensembles[0].expected_outcomes(quantiles, partial(rough_upper_limits, ensembles, rule))


def solve(
    ensembles: Sequence[Ensemble],
    observed: Curves,
    best_fit: float,
    levels: Levels,
    poi_max: float,
    *,
    at_null: method.Distribution | None = None,
    with_expected: bool = True,
) -> Solution:
    """Run the construction. If the ensemble has no outcomes at the null, give ``at_null``."""
    ensemble, null = ensembles[0], np.array([ensembles[0].null])
    starts_at_null = at_null is None
    at_nulls = [it.at(null) for it in ensembles] if at_null is None else [at_null]
    rule, fc_rule = make_rules(at_nulls, levels)

    power = levels.power if starts_at_null else None
    quantiles = [*BAND_QUANTILES] if with_expected and starts_at_null else []
    band_size = len(quantiles)
    if power is not None and levels.power_type == "rejection":
        quantiles.append(power)
    # The weights are the costly part of p(s), so all intervals are found in one pass.
    outcomes = [expected_outcomes(ensembles, rule, np.array(quantiles))] if quantiles else []
    curves = side_by_side([observed, observed, *outcomes])
    rules = [fc_rule] + [rule] * (1 + len(quantiles))
    fc, accepted, *at_quantiles = invert(ensembles, curves, rules, best_fit)
    expected = [limit_as_ranked(it, ensemble) for it in at_quantiles]

    floor = ensemble.null
    if power is not None and levels.power_type == "rejection":
        floor = expected[-1]
    elif power is not None:
        floor = float(signal_with_power(ensembles, rule.threshold, np.array([power]))[0])
    null_ratio = observed(null)
    p0 = max(float(method.discovery_p(it, null_ratio)[0, 0]) for it in at_nulls)
    return Solution(
        ensembles=tuple(ensembles),
        observed=observed,
        best_fit=best_fit,
        poi_max=poi_max,
        rule=rule,
        fc_rule=fc_rule,
        null_ratio=float(null_ratio[0, 0]),
        p0=p0 if null_ratio > 0 else 1.0,
        accepted=accepted,
        fc=fc,
        expected=sorted(expected[:band_size]),
        expected_outcomes=outcomes[0] if band_size else None,
        floor=min(floor, float(ensemble.scan[-1])),
    )
