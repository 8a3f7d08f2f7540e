"""CLs of one model and data set, without an interval: what pyhf's functions and ``cls`` ask for."""

from functools import cached_property
from typing import Any

import numpy as np

from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.cls import Tails
from pyhf_mfc.inference.asymptotic import expected_far_from_null
from pyhf_mfc.inference.bounds import about_bounds, widened_problem
from pyhf_mfc.inference.cls.limits import COLUMNS, ClsLimits, throw_for_limits
from pyhf_mfc.inference.cls.toys import ThrownCls
from pyhf_mfc.inference.cls.value import ClsValue, cls_value, throw_for_value
from pyhf_mfc.inference.memory_needs import check_toys_fit
from pyhf_mfc.inference.on_grid import span_for
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.result.diagnostics import about_the_data
from pyhf_mfc.inference.rounds.checks import check_model_sampler
from pyhf_mfc.toys.generation import random_seed
from pyhf_mfc.toys.grid.build import build_grid


class ClsOfData:
    """Fits the data once, and throws toys for each question."""

    def __init__(self, data: Any, model: Any, options: Options) -> None:
        check_toys_fit(options, None)
        self._options, self._problem = options, widened_problem(data, model, options)
        self._seed = random_seed() if options.seed is None else options.seed
        self.grid = build_grid(self._problem, span_for(options.levels), reweight=options.reweight)
        check_model_sampler(self._problem, self.grid)

    def draw_new_seed(self) -> None:
        """Make the next toys differ from the last."""
        self._seed = random_seed()

    def toys_at(self, s: float) -> ThrownCls:
        """Throw the toys for one signal above the null."""
        return throw_for_value(self._problem, self._options, self.grid, s, self._seed)

    @cached_property
    def toys_for_limits(self) -> ThrownCls:
        """The toys for the limits at the options' ``cl``. They serve any signal on the grid."""
        return throw_for_limits(self._problem, self._options, self.grid, self._seed)

    def value(self, s: float, thrown: ThrownCls | None = None) -> ClsValue:
        """CLs at s, from these toys or from new ones."""
        poi = self._problem.model.poi
        if s == self.grid.null:
            # There q is 0 for all data.
            return ClsValue(poi, s, Tails(*np.ones((2, len(COLUMNS)))), 0.0, 0, self._seed, [])
        return cls_value(thrown or self.toys_at(s), s, poi, self._seed)

    def limits(self) -> tuple[dict[str, Any], list[Notice]]:
        """Return what is ``cls`` in a result, and the warnings about it."""
        thrown, levels, grid = self.toys_for_limits, self._options.levels, self.grid
        found = ClsLimits.of(thrown.cls, levels.alpha)
        entry, warnings = found.report(grid, self._problem.model.poi)
        if not grid.starts_at_null:
            *_, entry["expected_upper"] = expected_far_from_null(self._problem, grid, levels)
            warnings.append(
                Notice(
                    "p0-asymptotic",
                    "The best fit is far from the null, so the band is asymptotic, and has the "
                    "nuisance parameters of the best fit.",
                )
            )
        return entry, [*thrown.warnings, *warnings, *self.about_the_model(found.limits.max())]

    def about_the_model(self, highest: float) -> list[Notice]:
        """The warnings on the model and its data, for signals up to ``highest``."""
        problem, grid = self._problem, self.grid
        of_model = [*about_bounds(problem, grid, highest), *problem.model.traits.notices]
        return [*of_model, *about_the_data(problem, grid)]
