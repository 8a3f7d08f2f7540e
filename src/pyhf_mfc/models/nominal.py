"""What a model says of its parameters and auxiliary data before any data are seen."""

from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.models.base import BaseModel


def starting_values(model: BaseModel) -> tuple[Floats, Floats]:
    """Return each parameter's starting value, NaN if it has none, and a row with its bounds.

    The bounds are equal for a fixed parameter. Those that a fit would lift are left out.
    """
    count, own = len(model.parameters), vars(model)
    bounds = np.array(model.traits.bounds or [(-np.inf, np.inf)] * count)
    start = np.full(count, np.nan)
    if "table" in own:
        start, bounds = own["table"].init, np.transpose(own["table"].bounds((-np.inf, np.inf)))
        bounds = np.where(np.isfinite(model.traits.default_bounds), [-np.inf, np.inf], bounds)
    elif "_init" in own:
        start = own["_init"]
    elif "_rates" in own:
        start = own["_rates"][own["_fitted"]]
    return np.clip(start, *bounds.T), bounds


def with_auxiliary_at(model: BaseModel, data: Any, point: Floats) -> Any:
    """Return ``data`` with each Gaussian constraint measured at just its value in ``point``."""
    exact = model.sample(_WithoutNormalNoise(np.random.PCG64(0)), point.copy(), 1)[0]
    return model.with_auxiliary(data, exact)


class _WithoutNormalNoise(np.random.Generator):
    """The models draw a measured value as the true one plus a multiple of this number."""

    def standard_normal(self, size: Any = None, *_: Any, **__: Any) -> Any:
        return np.zeros(() if size is None else size)
