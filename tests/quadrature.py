"""One-bin models, whose hybrid ensemble can be integrated numerically."""

import numpy as np
import pyhf
from scipy.stats import gamma, norm, poisson

import pyhf_mfc as mfc


def histosys(up, down):
    return {"type": "histosys", "data": {"hi_data": [up], "lo_data": [down]}}


# The background, and its one systematic.
CASES = {
    "linear": (10, histosys(12, 8)),
    "linear and dominant": (10_000, histosys(10_500, 9_500)),
    "nearly empty": (1, histosys(1.8, 0.2)),
    "asymmetric": (100, histosys(125, 98)),
    "exponential": (20, {"type": "normsys", "data": {"hi": 1.5, "lo": 0.7}}),
    "gamma": (5, {"type": "shapesys", "data": [3.0]}),
    "one-sided up": (100, histosys(106, 105)),
    "one-sided up and dominant": (400, histosys(460, 450)),
    "one-sided down": (100, histosys(90, 88)),
}


class OneBin:
    """The distribution of the count, from pyhf's own rates on a fine grid of the parameter."""

    def __init__(self, case):
        self.background, modifier = CASES[case]
        strength = {"name": "mu", "type": "normfactor", "data": None}
        samples = [
            {"name": "signal", "data": [1.0], "modifiers": [strength]},
            {"name": "other", "data": [self.background], "modifiers": [{"name": "a", **modifier}]},
        ]
        spec = {"channels": [{"name": "c", "samples": samples}]}
        self.model = pyhf.Model(spec, poi_name="mu")
        (self.aux,) = self.model.config.auxdata
        if modifier["type"] == "shapesys":
            values = np.linspace(1e-4, 10, 2001)
            prior = gamma.pdf(values, self.aux + 1, scale=1 / self.aux)
        else:
            # A 5σ excess may be due to the parameter alone, so the range goes well beyond that.
            values = np.linspace(-7, 7, 2801)
            prior = norm.pdf(values)
        points = np.zeros((len(values), 2))
        points[:, 1 - self.model.config.poi_index] = values
        batched = pyhf.Model(spec, poi_name="mu", batch_size=len(values))
        self._rates, self._prior = batched.expected_actualdata(points)[:, 0], prior / prior.sum()
        self.counts = np.arange(int(1.3 * self._rates.max() + 8 * self._rates.max() ** 0.5 + 30))
        self.tail = self.probabilities(0)[::-1].cumsum()[::-1]

    def probabilities(self, s):
        return poisson.pmf(self.counts[:, None], (self._rates + s).clip(0)) @ self._prior

    def ratios(self, s):
        data = np.column_stack([self.counts, np.full(len(self.counts), self.aux)])
        return mfc.signed_ratio(s, data, self.model)

    def count_at(self, sigma):
        """The least count whose p0 is below this significance."""
        return int(np.argmax(self.tail < norm.sf(sigma)))

    def fc_p_value(self, count, s):
        ratios = np.abs(self.ratios(s))
        return self.probabilities(s)[ratios >= ratios[count] - 1e-4].sum()

    def interval(self, count, **options):
        return mfc.interval([count, self.aux], self.model, construction="hybrid", **options)
