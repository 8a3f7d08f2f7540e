"""A pyhf model that the kernel cannot express: pyhf gives the rates, and iminuit fits."""

from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.migrad import minimise
from pyhf_mfc.models.protocol import PoiRange

# The price of a negative rate, in -2 ln L for each event squared. It keeps fits at rates >= 0.
_NEGATIVE_RATE_PENALTY = 1e5


def pyhf_rates(pdf: Any, points: Floats) -> Floats:
    def rates(point: Floats) -> Any:
        if pdf.batch_size is None:
            return pdf.main_model.expected_data(point)
        return pdf.main_model.expected_data(np.tile(point, (pdf.batch_size, 1)))[0]

    return np.array([np.asarray(rates(point), dtype=float) for point in points])


class GenericModel(BinnedModel):
    def __init__(self, pdf: Any, table: Parameters) -> None:
        super().__init__(pdf, table)
        self._pdf = pdf

    def raw_rates(self, points: Floats) -> Floats:
        return pyhf_rates(self._pdf, points)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        def deviance(point: Floats) -> float:
            rates = self.raw_rates(point[None])
            # A floor, so that Minuit sees a slope where an event has no rate.
            density = self.density_at_rates(data[None], point[None], np.maximum(rates, 1e-30))
            return float(
                _NEGATIVE_RATE_PENALTY * (rates.clip(max=0) ** 2).sum() - 2 * density[0, 0]
            )

        lower, upper = self.table.bounds(poi_range)
        if start is None:
            start = self.table.centres(data[None])[0]
            start[self.table.poi] = poi_range[0]
        start = np.clip(start, lower, upper)
        return minimise(deviance, start, lower, upper, steps=self.rough_widths(start))
