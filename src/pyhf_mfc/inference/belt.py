"""The confidence belt, to inspect and to apply to other data."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_mfc.arguments import flag
from pyhf_mfc.arrays import HUGE, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, in_blocks
from pyhf_mfc.construction.inversion import Rule, discovery_power, invert, p_values
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.grid import Grid

DataReader = Callable[[Any], tuple[Curves, float]]
"""Gives the curve R'(s) and the best fit of another data set."""

_MOST_POINTS_TO_DRAW = 400
# Bisections of an edge: to rounding if the ensemble is exact, and far below the noise of toys.
_EXACT_STEPS, _TOY_STEPS = 48, 24


class Belt:
    """The confidence belt of a result, in the signed likelihood ratio R'(s).

    Data with ``lower_edge(s) <= R'(s) <= upper_edge(s)`` accept the signal s. Each function of s
    takes a number or an array, returns the same, and raises InputError for an s outside the belt.

    Attributes:
        s: Ascending values of the POI that span the belt, close enough to draw it.

    Example:
        >>> import pyhf_mfc as mfc
        >>> belt = mfc.gaussian(0.0).belt
        >>> belt.upper_edge([1.0, 5.0]).round(2).tolist(), round(float(belt.power(3.0)), 2)
        ([4.0, 2.71], 0.5)
    """

    def __init__(self, solution: Solution, read_data: DataReader, start: float) -> None:
        self._solution, self._read_data, self._start = solution, read_data, start

    @cached_property
    def s(self) -> Floats:
        """Values of the POI that span the belt, close enough to draw it."""
        scan = self._solution.ensemble.scan
        return np.unique(
            np.r_[self._start, scan[:: len(scan) // _MOST_POINTS_TO_DRAW + 1], scan[-1]]
        )

    def upper_edge(self, s: ArrayLike) -> Any:
        """R+(s): the greater of the envelope and the Feldman-Cousins edge.

        Under the envelope-free rule it binds discoveries only; other data have no upper edge.
        """
        return self._along(s, lambda part: self._edges(part, self._solution.rule)[1])

    def lower_edge(self, s: ArrayLike) -> Any:
        """R-(s): it leaves the confidence level between itself and R+."""
        return -self._along(s, lambda part: -self._edges(part, self._solution.rule)[0])

    def fc_edge(self, s: ArrayLike) -> Any:
        """The edge of plain Feldman-Cousins, whose belt runs from minus this to this."""
        return self._along(s, lambda part: self._edges(part, self._solution.fc_rule)[1])

    def envelope(self, s: ArrayLike) -> Any:
        """The largest R'(s) of outcomes that are no discovery, or 0 if that is negative."""
        rule = replace(self._solution.rule, by_envelope=True)
        return self._along(s, lambda part: rule.fold(part).envelope)

    def weight(self, s: ArrayLike) -> Any:
        """The paper's w(s): 1 where R+ is the discovery threshold, 0 where it is the FC edge."""
        edges = np.atleast_1d(self.upper_edge(s), self.fc_edge(s))
        weight = method.interpolation_weight(*edges, self._solution.rule.threshold)  # type: ignore[call-arg]
        return weight.reshape(np.shape(s))[()]

    def power(self, s: ArrayLike) -> Any:
        """β(s): the probability that a true signal s is discovered."""
        solution = self._solution
        power = discovery_power(solution.ensembles, solution.rule.threshold, self._checked(s))
        return power.reshape(np.shape(s))[()]

    def observed(self, s: ArrayLike) -> Any:
        """R'(s) of the observed data."""
        ratio = self._solution.observed(self._checked(s))
        return np.where(ratio >= HUGE, np.inf, ratio).reshape(np.shape(s))[()]

    def p_value(self, s: ArrayLike, *, fc: bool = False) -> Any:
        """p(s) of the observed data: the interval is where it exceeds 1 - CL. It is not CLs.

        With ``fc=True`` it is the p-value in the belt of plain Feldman-Cousins.
        """
        solution, values = self._solution, self._checked(s)
        rules = [solution.fc_rule if flag("fc", fc) else solution.rule]
        data = solution.observed(values), np.array([solution.null_ratio])
        p = p_values(solution.ensembles, values, *data, rules)
        return p.reshape(np.shape(s))[()]

    def apply(self, data: Any) -> tuple[float, float]:
        """Find the interval of other data in this belt.

        The belt keeps the nuisance parameters that were fitted to the original data, so this
        serves for studies, not for a result.

        Args:
            data: A data set in the form of the original one.

        Returns:
            The lower and the upper limit, with the power constraint if the belt has one.

        Raises:
            InputError: The interval does not end within the belt.
        """
        solution = self._solution
        curve, best_fit = self._read_data(data)
        (accepted,) = invert(solution.ensembles, curve, [solution.rule], best_fit)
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
        """R- and R+."""
        folded = rule.fold(distribution)
        steps = _EXACT_STEPS if self._solution.ensemble.exact else _TOY_STEPS
        t = folded.edge(rule.alpha, steps)
        return -t, np.maximum(folded.envelope, t)

    def _along(self, s: ArrayLike, quantity: Callable[[method.Distribution], Floats]) -> Any:
        """A quantity of the distribution at each s, in the shape of ``s``.

        Of several ensembles the largest is taken, since the belt is the union of theirs.
        """
        values = self._checked(s)
        result = np.full((len(values), 1), -np.inf)
        for ensemble in self._solution.ensembles:
            for block, distribution in in_blocks(ensemble, values):
                result[block] = np.maximum(result[block], quantity(distribution))
        return result.reshape(np.shape(s))[()]

    def _checked(self, s: ArrayLike) -> Floats:
        values = np.asarray(s, dtype=float).ravel()
        if not ((values >= self.s[0]) & (values <= self.s[-1])).all():
            raise InputError(f"The belt runs from {self.s[0]:g} to {self.s[-1]:g} only.")
        return values


def fit_other_data(problem: Problem, grid: Grid, data: Any) -> tuple[Curves, float]:
    """The ``DataReader`` of a belt on a grid."""
    other = Problem(problem.model, problem.model.prepare(data), problem.poi_range)
    fits = other.profile(grid.knots)
    return grid.curves(fits.ratio, fits.slope, fits.best_fit), float(fits.best_fit[0])


def solution_of(belt: Belt) -> Solution:
    """The package's own access to the solution, which is not public."""
    return belt._solution
