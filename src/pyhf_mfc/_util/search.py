"""The two searches along one axis that several layers need: for a crossing, and for a step size."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_mfc._util.arrays import Floats


def bisect(
    is_before: Callable[[Floats], Any], low: ArrayLike, high: ArrayLike, steps: int
) -> tuple[Floats, Floats]:
    """Halve the brackets [low, high] ``steps`` times, all at once, and return their new ends.

    ``is_before(x)`` says, for each bracket, whether its crossing lies above x. Our functions have
    steps and plateaus, so root finders that interpolate would gain nothing.
    """
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    for _ in range(steps):
        middle = (low + high) / 2
        before = is_before(middle)
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return low, high


@dataclass
class StepSearch:
    """The search for a step of about one standard deviation, in a parameter of unknown scale.

    The caller measures the effect of ``step`` in its own way, and calls ``rescale`` until it is
    content. The search remembers which steps were too small and too large, and closes in between.
    """

    step: float
    """The step to try next."""
    longest: float = math.inf
    """The room that the parameter's bounds leave."""
    too_small: float = 0.0
    too_large: float = math.inf

    def rescale(self, factor: float, *, is_estimate: bool = False) -> None:
        """Record that ``step`` was too small (``factor`` above 1) or too large, and pick the next.

        Once there is a step of each kind, the next is their geometric mean. With ``is_estimate``,
        ``factor`` comes from the measured effect, and is followed as long as it stays between them.
        """
        if factor > 1:
            self.too_small = self.step
        else:
            self.too_large = self.step
        step = self.step * factor
        is_bracketed = self.too_small > 0 and self.too_large < math.inf
        if is_bracketed and not (is_estimate and self.too_small < step < self.too_large):
            step = math.sqrt(self.too_small * self.too_large)
        self.step = min(step, self.longest)
