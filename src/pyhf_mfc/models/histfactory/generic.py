"""A pyhf model that the kernel cannot express: pyhf gives the rates, and iminuit fits."""

from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.models.fitting.migrad import minimise
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.protocol import PoiRange

# A negative rate adds its square times this to -2 ln L. That keeps fitted rates well within
# `rate_slack` of zero, and a larger penalty would make the minimum harder for Migrad to find.
NEGATIVE_RATE_PENALTY = 1e5
# Rates are raised to this, so that -2 ln L is finite where a bin has events but no rate. Minuit
# can then follow the penalty's slope back to positive rates.
LEAST_RATE = 1e-30


def pyhf_rates(pdf: Any, points: Floats) -> Floats:
    """Return the expected counts as pyhf computes them, a row for each point."""

    def rates(point: Floats) -> Any:
        if pdf.batch_size is None:
            return pdf.main_model.expected_data(point)
        return pdf.main_model.expected_data(np.tile(point, (pdf.batch_size, 1)))[0]

    return np.array([np.asarray(rates(point), dtype=float) for point in points])


class GenericModel(BinnedModel):
    """A pyhf model with any modifiers, at the speed of pyhf."""

    def __init__(self, pdf: Any, table: Parameters) -> None:
        super().__init__(pdf, table)
        self._pdf = pdf

    def raw_rates(self, points: Floats) -> Floats:
        """Return pyhf's expected counts, a row for each point. They may be negative."""
        return pyhf_rates(self._pdf, points)

    def fit(self, data: Any, poi_range: PoiRange, start: Floats | None) -> Floats | None:
        """Return iminuit's best fit of one data set, or None if it does not converge."""

        def deviance(point: Floats) -> float:
            rates = self.raw_rates(point[None])
            positive = np.maximum(rates, LEAST_RATE)
            density = self.density_at_rates(data[None], point[None], positive)
            return float(NEGATIVE_RATE_PENALTY * (rates.clip(max=0) ** 2).sum() - 2 * density[0, 0])

        lower, upper = self.table.bounds(poi_range)
        if start is None:
            start = self.table.centres(data[None])[0]
            start[self.table.poi] = poi_range[0]
        start = np.clip(start, lower, upper)
        return minimise(deviance, start, lower, upper, steps=self.rough_widths(start))
