"""A count with errors on its background and its efficiency, as a pyhf model."""

import math
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import number, rounded_counts, whole_number
from pyhf_mfc.errors import InputError
from pyhf_mfc.models.histfactory.gaussian_factors import model_with_gaussian_factors

# As for a count without errors
_LARGEST_COUNT = 10**12


def counting_model(
    observed: float,
    background: float,
    background_error: float | None = None,
    efficiency_error: float | None = None,
    null: float = 0.0,
) -> tuple[list[float], Any]:
    """Return the data and the pyhf model of a count that expects efficiency × s + background.

    The background is measured in events, and the efficiency as 1, each with a Gaussian error. Both
    stay at zero or above. One without an error, or with an error of 0, is known exactly.
    """
    if isinstance(observed, float | np.floating):
        observed = float(rounded_counts(observed))
    count = whole_number("observed", observed, 0, _LARGEST_COUNT)
    background = _not_negative("background", background)
    terms = {}
    if background_error is not None and _not_negative("background_error", background_error):
        terms["background"] = background, float(background_error)
    if efficiency_error is not None and _not_negative("efficiency_error", efficiency_error):
        if efficiency_error >= 1:
            raise InputError(
                f"efficiency_error is {efficiency_error:g}, but must be a fraction of the "
                "efficiency below 1, such as 0.2 for 20 %."
            )
        terms["efficiency"] = 1.0, float(efficiency_error)

    def sample(name: str, events: float, factors: list[str]) -> dict[str, Any]:
        modifiers = [{"name": it, "type": "normfactor", "data": None} for it in factors]
        return {"name": name, "data": [events], "modifiers": modifiers}

    samples = [
        sample("signal", 1.0, ["s", "efficiency"] if "efficiency" in terms else ["s"]),
        sample("background", 1.0, ["background"])
        if "background" in terms
        else sample("background", background, []),
    ]
    settings = [{"name": "s", "bounds": [[null, math.inf]]}] + [
        {"name": name, "inits": [measured], "bounds": [[0.0, math.inf]]}
        for name, (measured, _) in terms.items()
    ]
    spec = {"channels": [{"name": "count", "samples": samples}], "parameters": settings}
    model = model_with_gaussian_factors(spec, terms, poi_name="s")
    return [float(count), *model.config.auxdata], model


def _not_negative(name: str, value: Any) -> float:
    if not 0 <= (checked := number(name, value)) <= _LARGEST_COUNT:
        raise InputError(f"{name} is {value!r}, but must be from 0 to {_LARGEST_COUNT:.0e}.")
    return checked
