"""Write background.json and patchset.json: a peak of unknown mass on a falling spectrum.

The data have an excess near a mass of 140.
"""

import json
from pathlib import Path

import numpy as np
import pyhf
from scipy.stats import norm

EDGES = np.arange(100, 205, 5)
OBSERVED = [63, 49, 50, 38, 41, 30, 33, 41, 39, 23, 15, 18, 11, 13, 12, 7, 9, 6, 4, 7]


def sample(name, yields, *modifiers):
    """With a 4 % error from the size of the simulation, shared with the other samples of a bin."""
    error = {"name": "simulation", "type": "staterror", "data": (0.04 * yields).round(4).tolist()}
    return {"name": name, "data": yields.round(4).tolist(), "modifiers": [*modifiers, error]}


def normsys(name, size):
    return {"name": name, "type": "normsys", "data": {"hi": 1 + size, "lo": 1 - size}}


def signal_patch(mass):
    peak = 30 * (120 / mass) ** 4 * np.diff(norm.cdf(EDGES, mass, 0.03 * mass))
    strength = {"name": "mu", "type": "normfactor", "data": None}
    signal = sample("signal", peak, strength, normsys("efficiency", 0.08))
    return {
        "metadata": {"name": f"peak_{mass}", "values": [mass]},
        "patch": [{"op": "add", "path": "/channels/0/samples/-", "value": signal}],
    }


continuum = sample("continuum", 60 * np.exp(-(EDGES[:-1] - 100) / 38), normsys("rate", 0.1))
workspace = {
    "version": "1.0.0",
    "channels": [{"name": "spectrum", "samples": [continuum]}],
    "observations": [{"name": "spectrum", "data": OBSERVED}],
    "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
}
patchset = {
    "version": "1.0.0",
    "metadata": {
        "description": "A peak at each of nine masses",
        "digests": {"sha256": pyhf.utils.digest(workspace)},
        "labels": ["mass"],
        "references": {"hepdata": "ins0000000"},
    },
    "patches": [signal_patch(mass) for mass in range(110, 200, 10)],
}
Path("background.json").write_text(json.dumps(workspace))
Path("patchset.json").write_text(json.dumps(patchset))
