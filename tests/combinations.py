"""Invented workspaces in two halves, and other small parts for combinations."""

import numpy as np
import pyhf

import pyhf_mfc as mfc

LUMI = {"name": "lumi", "inits": [1], "auxdata": [1], "sigmas": [0.05], "bounds": [[0.5, 1.5]]}
COUNTS = {"a": [26, 11], "b": [7, 15]}


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def channel(name, jes="jes", poi="mu", lumi=True):
    signal, background = {"a": ([5, 3], [20, 9]), "b": ([2, 4], [8, 12])}[name]
    common = [modifier("lumi", "lumi")] * lumi
    signals = [modifier(poi, "normfactor"), *common]
    errors = [
        modifier(jes, "normsys", {"hi": 1.15, "lo": 0.9}),
        modifier(f"stat_{name}", "staterror", [0.1 * it for it in background]),
    ]
    samples = [{"name": "signal", "data": signal, "modifiers": signals}] * bool(poi)
    samples.append({"name": "background", "data": background, "modifiers": errors + common})
    return {"name": name, "samples": samples}


def workspace(*channels, poi="mu", settings=(), **options):
    """Return (data, model)."""
    has_lumi = "lumi" in str(channels) and "lumi" not in str(settings)
    spec = {"channels": list(channels), "parameters": [*settings, *[LUMI] * has_lumi]}
    model = pyhf.Model(spec, poi_name=poi, **options)
    return [n for it in model.config.channels for n in COUNTS[it]] + model.config.auxdata, model


def split(shared):
    """Return a workspace, and its halves, which have lumi and jes in common if they are shared."""
    a, b = channel("a"), channel("b") if shared else channel("b", "other", lumi=False)
    return workspace(a, b), {"a": workspace(a), "b": workspace(b)}


def events(uncertainty=1.0, free=False):
    """Return (data, model) of a line over a flat background, whose parameter is called b."""
    line = mfc.Component(lambda x: np.exp(-0.5 * ((x - 4) / 0.5) ** 2), 3.0)
    flat = mfc.Component(np.ones_like, 8.0, uncertainty=None if free else uncertainty, free=free)
    observed = [0.4, 1.9, 3.7, 4.1, 4.4, 6.0, 7.7, 8.2, 9.5]
    return observed, mfc.UnbinnedModel(line, flat, range=(0, 10))


class Gaussian(mfc.Model):
    """A user's model: one measurement of the POI."""

    poi, parameters = "x", ("x",)

    def __init__(self, sigma=1.0):
        self.sigma = sigma

    def sample(self, rng, params, size):
        return rng.normal(params[0], self.sigma, size)

    def log_density(self, datasets, points):
        return -0.5 * (np.subtract.outer(datasets, points[:, 0]) / self.sigma) ** 2

    def fit(self, data, poi_range, start):
        return np.array([np.clip(data, *poi_range)])
