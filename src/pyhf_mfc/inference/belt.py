"""The confidence belt, to inspect and to apply to other data."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_mfc.arrays import HUGE, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, in_blocks
from pyhf_mfc.construction.inversion import Rule, invert, p_values
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.errors import InputError

DataReader = Callable[[Any], tuple[Curves, float]]
"""Gives the curve and the best fit of another data set."""


class Belt:
    """The belt in R'(s), the signed likelihood ratio. Data with R- <= R'(s) <= R+ accept s.

    Each function of s takes a number or an array, from ``s[0]`` to ``s[-1]``.
    """

    def __init__(self, solution: Solution, read_data: DataReader, start: float) -> None:
        self._solution, self._read_data, self._start = solution, read_data, start

    @cached_property
    def s(self) -> Floats:
        """Values of the POI that span the belt, close enough to draw it."""
        scan = self._solution.ensemble.scan
        return np.unique(np.r_[self._start, scan[:: len(scan) // 400 + 1], scan[-1]])

    def upper_edge(self, s: ArrayLike) -> Any:
        """R+(s): the greater of the envelope and the Feldman-Cousins edge."""
        return self._along(s, lambda part: self._edges(part, self._solution.rule)[1])

    def lower_edge(self, s: ArrayLike) -> Any:
        """R-(s): it leaves the confidence level between itself and R+."""
        return self._along(s, lambda part: self._edges(part, self._solution.rule)[0])

    def fc_edge(self, s: ArrayLike) -> Any:
        """The edge of plain Feldman-Cousins, whose belt runs from minus this to this."""
        return self._along(s, lambda part: self._edges(part, self._solution.fc_rule)[1])

    def envelope(self, s: ArrayLike) -> Any:
        """The largest R'(s) of outcomes that are no discovery, or 0 if that is negative."""
        return self._along(s, self._solution.rule.envelope)

    def weight(self, s: ArrayLike) -> Any:
        """The paper's w(s): 1 where R+ is the discovery threshold, 0 where it is the FC edge."""
        edges = np.atleast_1d(self.upper_edge(s), self.fc_edge(s))
        weight = method.interpolation_weight(*edges, self._solution.rule.threshold)  # type: ignore[call-arg]
        return weight.reshape(np.shape(s))[()]

    def power(self, s: ArrayLike) -> Any:
        """β(s): the probability that a true signal s is discovered."""
        return self._along(s, lambda part: part.power(self._solution.rule.threshold))

    def observed(self, s: ArrayLike) -> Any:
        """R'(s) of the observed data."""
        ratio = self._solution.observed(self._checked(s))
        return np.where(ratio >= HUGE, np.inf, ratio).reshape(np.shape(s))[()]

    def p_value(self, s: ArrayLike, *, fc: bool = False) -> Any:
        """p(s) of the observed data: the interval is where it exceeds 1 - CL. It is not CLs."""
        solution, values = self._solution, self._checked(s)
        rules = [solution.fc_rule if fc else solution.rule]
        p = p_values(solution.ensemble, values, solution.observed(values), rules)
        return p.reshape(np.shape(s))[()]

    def apply(self, data: Any) -> tuple[float, float]:
        """Return the interval of other data in this belt, with the power constraint if it has one.

        The belt keeps the nuisance parameters that were fitted to the original data.
        """
        solution = self._solution
        curve, best_fit = self._read_data(data)
        (accepted,) = invert(solution.ensemble, curve, [solution.rule], best_fit)
        is_open_above = self.s[-1] < solution.poi_max
        if (is_open_above and max(accepted.upper, best_fit) >= self.s[-1]) or (
            self._start > solution.ensemble.null and min(accepted.lower, best_fit) <= self.s[1]
        ):
            raise InputError(
                f"The interval of these data reaches beyond the belt, which runs from "
                f"{self.s[0]:g} to {self.s[-1]:g}. Compute their own interval."
            )
        return accepted.lower, max(accepted.upper, solution.floor)

    def _edges(self, distribution: method.Distribution, rule: Rule) -> tuple[Floats, Floats]:
        envelope = rule.envelope(distribution)
        steps = 48 if self._solution.ensemble.exact else 24
        t = method.edge(distribution, envelope, rule.alpha, steps)
        return -t, np.maximum(envelope, t)

    def _along(self, s: ArrayLike, quantity: Callable[[method.Distribution], Floats]) -> Any:
        values = self._checked(s)
        result = np.empty((len(values), 1))
        for block, distribution in in_blocks(self._solution.ensemble, values):
            result[block] = quantity(distribution)
        return result.reshape(np.shape(s))[()]

    def _checked(self, s: ArrayLike) -> Floats:
        values = np.asarray(s, dtype=float).ravel()
        if not ((values >= self.s[0]) & (values <= self.s[-1])).all():
            raise InputError(f"The belt runs from {self.s[0]:g} to {self.s[-1]:g} only.")
        return values


def solution_of(belt: Belt) -> Solution:
    """For the package's own plots and tools."""
    return belt._solution
