"""The test statistic, with pyhf's signature."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.options import number, read_options
from pyhf_mfc.models.problem import Problem, as_model


def signed_ratio(
    mu: float,
    data: Any,
    pdf: Any,
    init_pars: Sequence[float] | None = None,
    par_bounds: Sequence[Sequence[float]] | None = None,
    fixed_params: Sequence[bool] | None = None,
    return_fitted_pars: bool = False,
    *,
    null: float = 0.0,
    poi_max: float | None = None,
) -> Any:
    """Return R'(mu): twice the log profile likelihood ratio, positive if the best fit is above mu.

    The best fit lies between ``null`` and ``poi_max``. For a pyhf model, 2-D data give one value
    a row; rows are fitted as toys are, and a single data set from several starting points.
    ``return_fitted_pars`` adds the conditional and the free fit, as in pyhf.
    """
    low, high = poi_range = read_options({"null": null, "poi_max": poi_max}).poi_range
    if not low <= (mu := number("mu", mu)) <= high:
        raise InputError(f"mu is {mu:g}, outside the range of the POI from {low:g} to {high:g}.")
    overrides = {"init_pars": init_pars, "par_bounds": par_bounds, "fixed_params": fixed_params}
    model, knots = as_model(pdf, overrides), np.array([mu])
    is_batch = model is not pdf and np.ndim(data) == 2
    if is_batch:
        rows = model.prepare_rows(data)  # type: ignore[attr-defined]
        fits = model.profile(rows, knots, poi_range)
        for row in np.flatnonzero(fits.failed):
            raise ComputationError(
                f"The fits of row {row} did not converge, or its data are impossible."
            )
    else:
        rows = [model.prepare(data)]
        fits = Problem(model, rows[0], poi_range).profile(knots)

    ratio = np.where(fits.best_fit < mu, -1, 1) * fits.ratio[:, 0].clip(0) + 0.0
    pick = slice(None) if is_batch else 0
    if not return_fitted_pars:
        return ratio[pick]
    problems = [Problem(model, row, poi_range) for row in rows]
    return ratio[pick], tuple(np.array([p.fit(s) for p in problems])[pick] for s in (mu, None))
