"""The confidence belt, to inspect and to apply to other data."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_mfc._util.arguments import flag
from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.construction.ensemble import Curves, in_blocks
from pyhf_mfc.construction.inversion import Rule, discovery_power, invert, p_values
from pyhf_mfc.construction.solution import Solution
from pyhf_mfc.construction.toy_outcomes import ToyOutcomes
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

    # CLs follows from the solution, except for a count: its curve R'(s) does not say which it is.
    _cls_of_count: Curves | None = None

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

        It binds discoveries only. So where observed data that are none lie higher, it follows
        them; except under the envelope-free rule, whose belt is open upwards for such data.
        """
        solution = self._solution
        rule = solution.rule
        edge = self._along(s, lambda part, _: self._edge(part, rule))
        if not rule.folded or rule.tolerance == 1:
            return np.maximum(edge, 0.0)
        edge = np.maximum(edge, self.envelope(s))
        return edge if solution.two_sided else np.maximum(edge, self.observed(s))

    def lower_edge(self, s: ArrayLike) -> Any:
        """R-(s): it leaves the confidence level between itself and R+."""
        return -self._along(s, lambda part, _: self._edge(part, self._solution.rule))

    def fc_edge(self, s: ArrayLike) -> Any:
        """The edge of plain Feldman-Cousins, whose belt runs from minus this to this."""
        edge = self._along(s, lambda part, _: self._edge(part, self._solution.fc_rule))
        return np.maximum(edge, 0.0)

    def envelope(self, s: ArrayLike) -> Any:
        """E(s): the R'(s) above which outcomes are discoveries, but for the tolerance; or 0.

        The envelope-free rule has none of its own, and gives the paper's maximum to compare with.
        """
        solution = self._solution
        rule = solution.rule if solution.rule.tolerance < 1 else replace(solution.rule, tolerance=0)

        def at(distribution: method.Distribution, values: Floats) -> Floats:
            level = rule.fold(distribution).envelope
            if not (rule.folded and isinstance(distribution, ToyOutcomes)):
                return level
            # Observed data that are a discovery must stay on their side of the envelope.
            data = solution.observed(values)
            ceiling = np.where(solution.two_sided & (data > level), data, np.inf)
            return distribution.raised(level, rule.threshold, ceiling)

        return self._along(s, at)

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

    def _edge(self, distribution: method.Distribution, rule: Rule) -> Floats:
        """t, the quantile of the folded statistic."""
        steps = _EXACT_STEPS if self._solution.ensemble.exact else _TOY_STEPS
        return rule.fold(distribution).edge(rule.alpha, steps)

    def _along(
        self, s: ArrayLike, quantity: Callable[[method.Distribution, Floats], Floats]
    ) -> Any:
        """A quantity of the distribution at each s, in the shape of ``s``.

        Of several ensembles the largest is taken, since the belt is the union of theirs.
        """
        values = self._checked(s)
        result = np.full((len(values), 1), -np.inf)
        for ensemble in self._solution.ensembles:
            for block, distribution in in_blocks(ensemble, values):
                result[block] = np.maximum(result[block], quantity(distribution, values[block]))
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
