"""The bounds that a user states for the POI, which the fits do not keep."""

from pyhf_mfc._util.notices import Notice
from pyhf_mfc.models.base import BaseModel

# A lower bound below this fraction of the upper limit only keeps a logarithm finite.
_NEGLIGIBLE = 1e-3


def about_best_fit(model: BaseModel, best_fit: float, upper: float) -> list[Notice]:
    """Return a notice if alea, iminuit or pyhf would have stopped the best fit at a bound."""
    low, high = model.traits.poi_bounds
    if best_fit > high or low - best_fit > _NEGLIGIBLE * (upper - best_fit):
        sentence = (
            f"The best fit {model.poi} = {best_fit:.3g} lies beyond its stated bounds [{low:g}, "
            f"{high:g}]. A fit within them gives another significance and other limits."
        )
        return [Notice("poi-bound-widened", sentence)]
    return []
