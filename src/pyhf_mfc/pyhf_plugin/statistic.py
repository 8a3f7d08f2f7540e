"""The signed likelihood ratio, with the signature of pyhf's test statistics."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import flag
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.bounds import without_default_bounds
from pyhf_mfc.inference.options import Options
from pyhf_mfc.io.messages import warn_caller
from pyhf_mfc.models.problem import Problem, as_model
from pyhf_mfc.models.protocol import Model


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
    """Compute the signed profile likelihood ratio R'(mu), with the signature of pyhf's statistics.

    It is twice the log likelihood ratio: positive if the best fit is above ``mu``, and otherwise
    minus pyhf's ``qmu_tilde``. As in ``interval``, no bound that is merely pyhf's default holds a
    fit, so the two differ where one does in pyhf.

    Args:
        mu: The value of the POI to test.
        data: A data set. For a pyhf model, 2-D data give one value for each row. Rows are fitted
            as toys are, and a single data set from several starting points.
        pdf: A ``pyhf.Model`` or a ``pyhf_mfc.Model``.
        init_pars, par_bounds, fixed_params: As in pyhf.
        return_fitted_pars: Also return the conditional and the free fit, as pyhf does.
        null: The lower bound of the best fit.
        poi_max: Its upper bound, if it has one.

    Returns:
        R'(mu); or with ``return_fitted_pars``, R'(mu) and a pair of parameter points.

    Raises:
        InputError: ``mu`` is outside the range, or the model or the data cannot be used.
        ComputationError: A fit did not converge.

    Warns:
        MFCWarning: The best fit is at ``null``, where a negative bound lets pyhf's go lower.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> [round(float(mfc.signed_ratio(mu, [30, 25], model)), 2) for mu in (0.0, 4.0)]
        [2.25, -2.03]
    """
    options = Options.among(locals())
    return_fitted_pars = flag("return_fitted_pars", return_fitted_pars)
    poi_range, mu = options.poi_range, options.in_range("mu", mu)
    knots, is_batch = np.array([mu]), not isinstance(pdf, Model) and np.ndim(data) == 2
    model = as_model(pdf, options.pyhf_overrides)
    model = without_default_bounds(Problem(model, data, poi_range)).model
    if is_batch:
        rows = model.prepare_rows(data)  # type: ignore[attr-defined]
        if not len(rows):
            raise InputError("The data have no rows. Give one data set, or a row for each.")
        fits = model.profile(rows, knots, poi_range)
        if fits.failed.any():
            raise ComputationError(
                f"The fits of row {fits.failed.argmax()} did not converge, or its data are "
                "impossible."
            )
    else:
        rows = [model.prepare(data)]
        # A pyhf model is not bound, as pyhf's statistics take data that an interval would refuse.
        model = model.bind(rows[0], poi_range) if isinstance(pdf, Model) else model
        fits = Problem(model, rows[0], poi_range).profile(knots)

    if not isinstance(pdf, Model) and (fits.best_fit <= null).any():
        # Other models need not wait for the import of pyhf and numba.
        from pyhf_mfc.models.histfactory.checks import negative_bound_notices

        warn_caller(negative_bound_notices(model.table, null))  # type: ignore[attr-defined]
    # Adding zero turns -0.0 into 0.0.
    ratio = np.where(fits.best_fit < mu, -1, 1) * fits.ratio[:, 0].clip(0) + 0.0
    pick = slice(None) if is_batch else 0
    if not return_fitted_pars:
        return ratio[pick]
    problems = [Problem(model, row, poi_range) for row in rows]
    return ratio[pick], tuple(np.array([p.fit(s) for p in problems])[pick] for s in (mu, None))
