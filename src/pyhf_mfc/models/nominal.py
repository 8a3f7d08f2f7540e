"""What a model says of its parameters and its auxiliary data before any data are seen.

The types are told by their attributes, which spares importing pyhf and numba for those of iminuit.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.models.base import BaseModel


def starting_values(model: BaseModel) -> tuple[Floats, Floats]:
    """Return each parameter's starting value, NaN if it has none, and a row with its bounds.

    The bounds are equal for a fixed parameter. Those that a fit would lift are left out.
    """
    count, own = len(model.parameters), vars(model)
    start, none = np.full(count, np.nan), np.tile([-np.inf, np.inf], (count, 1))
    bounds = np.array(model.traits.bounds or none)
    if "table" in own:
        start, bounds = own["table"].init, np.transpose(own["table"].bounds((-np.inf, np.inf)))
    elif "_init" in own:
        start = own["_init"]
    elif "_rates" in own:
        start = own["_rates"][own["_fitted"]]
    for part, columns in zip(own.get("parts", ()), own.get("columns", ()), strict=True):
        of_part, limits = starting_values(part.model)
        start[columns] = np.where(np.isnan(start[columns]), of_part, start[columns])
        bounds[columns] = bounds[columns].clip(limits[:, :1], limits[:, 1:])
    bounds = np.where(np.isfinite(model.traits.default_bounds or none), none, bounds)
    return np.clip(start, *bounds.T), bounds


def with_auxiliary_at(model: BaseModel, data: Any, point: Floats) -> Any:
    """Return ``data`` with each constrained parameter measured at just its value in ``point``."""
    own = vars(model)
    if "parts" in own:
        parts = {
            part.label: with_auxiliary_at(part.model, data.parts[part.label], point[columns])
            for part, columns in zip(own["parts"], own["columns"], strict=True)
        }
        return replace(data, parts=parts)
    if not model.constraints(data):
        return data
    if (source := model.asimov(point)) is None and isinstance(own.get("_constraints"), list):
        source = replace(data, measurements=tuple(point[it.indices] for it in own["_constraints"]))
    return model.with_auxiliary(data, source)
