"""Connect a framework of your own, with neither pyhf nor iminuit: an on/off measurement.

A signal region counts n ~ Poisson(s + b), and a control region m ~ Poisson(tau * b). A data set is
the pair (n, m), and both fits have a closed form.
"""

import numpy as np
from scipy.special import xlogy

import pyhf_mfc as mfc


class OnOff(mfc.Model):
    poi = "s"
    parameters = ("s", "b")

    def __init__(self, tau):
        self.tau = tau

    def prepare(self, data):
        counts = np.asarray(data, dtype=float)
        if counts.shape != (2,) or not (counts >= 0).all():
            raise mfc.InputError(f"The data are {data!r}. Give the two counts (n, m).")
        return counts

    def sample(self, rng, params, size):
        # The control region is an auxiliary measurement, so it fluctuates too.
        return rng.poisson(self.asimov(params), (size, 2))

    def asimov(self, params):
        s, b = params
        return np.array([s + b, self.tau * b])

    def log_density(self, datasets, points):
        counts = np.asarray(datasets)[:, None, :]
        rates = self.asimov(points.T).T
        # The ln n! terms depend on the data alone, and are left out.
        return np.sum(xlogy(counts, rates) - rates, axis=-1)

    def fit(self, data, poi_range, start):
        n, m = data
        # The profile likelihood has one maximum, so the best s in a range is the one nearest to it.
        s = np.clip(n - m / self.tau, *poi_range)
        # At that s, d ln L / db = 0 is a quadratic equation in b.
        half = ((n + m) / (1 + self.tau) - s) / 2
        return np.array([s, half + np.sqrt(half**2 + m * s / (1 + self.tau))])


if __name__ == "__main__":
    model, data = OnOff(tau=3.0), (14, 9)
    mfc.check_model(model, data)
    print(mfc.interval(data, model, seed=1, precision=0.05))
