"""Families of models whose global p-values are known in closed form."""

import numpy as np
import pyhf

import pyhf_mfc as mfc
from pyhf_mfc.models.protocol import Profiles

QUICK = {"ntoys": 2000, "seed": 1, "jobs": 1}
STRENGTH = {"name": "mu", "type": "normfactor", "data": None}


class Channel(mfc.Model):
    """A signal in one of several independent unit Gaussians."""

    poi, parameters = "s", ("s",)

    def __init__(self, index, channels=3, background=0.0):
        self.index, self.channels, self.background = index, channels, background

    def sample(self, rng, params, size):
        data = rng.normal(self.background, 1, (size, self.channels))
        data[:, self.index] += params[0]
        return data

    def excess(self, datasets):
        return np.asarray(datasets)[:, self.index, None] - self.background

    def log_density(self, datasets, points):
        return -((self.excess(datasets) - points[:, 0]) ** 2) / 2

    def fit(self, data, poi_range, start):
        return self.excess([data])[0].clip(*poi_range)

    def profile(self, datasets, knots, poi_range):
        x = self.excess(datasets)
        best = x.clip(*poi_range)
        ratio = (x - knots) ** 2 - (x - best) ** 2
        return Profiles(ratio, 2 * (knots - x), best[:, 0], np.zeros(len(x), bool))

    refit = profile


def channels(count=3):
    return [Channel(index, count) for index in range(count)]


def workspace(background, observed, modifiers=()):
    sample = {"name": "background", "data": list(background), "modifiers": list(modifiers)}
    return {
        "version": "1.0.0",
        "channels": [{"name": "bins", "samples": [sample]}],
        "observations": [{"name": "bins", "data": list(observed)}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
    }


def signal_patch(yields, *modifiers):
    sample = {"name": "signal", "data": list(yields), "modifiers": [STRENGTH, *modifiers]}
    return [{"op": "add", "path": "/channels/0/samples/-", "value": sample}]


def patchset(background_only, patches):
    """The values are 10, 20 and so on."""
    metadata = {
        "description": "signals",
        "digests": {"sha256": pyhf.utils.digest(background_only)},
        "labels": ["mass"],
        "references": {"hepdata": "ins0000000"},
    }
    entries = [
        {"metadata": {"name": name, "values": [10 * number]}, "patch": patch}
        for number, (name, patch) in enumerate(patches.items(), start=1)
    ]
    return {"version": "1.0.0", "metadata": metadata, "patches": entries}
