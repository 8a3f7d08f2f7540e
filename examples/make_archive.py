"""Write search.tar.gz, an invented search in the form in which HEPData serves a likelihood.

A heavy particle decays to a light one that escapes. Its cross section falls with its mass, and the
larger the two masses' difference, the more events pass the cuts and fill the higher bins.
"""

import io
import json
import tarfile

import numpy as np
import pyhf

BACKGROUND, OBSERVED = [48.0, 14.0, 4.0], [51, 12, 3]
MASSES = [(heavy, light) for heavy in range(200, 1000, 100) for light in range(0, 600, 100)]


def normsys(name, size):
    return {"name": name, "type": "normsys", "data": {"hi": 1 + size, "lo": 1 - size}}


def signal_patch(heavy, light):
    difference = heavy - light
    events = 1500 * (200 / heavy) ** 3.7 / (1 + (350 / difference) ** 5)
    shape = (difference / 450) ** np.arange(3)
    strength = {"name": "mu", "type": "normfactor", "data": None}
    signal = {
        "name": "signal",
        "data": (events * shape / shape.sum()).round(4).tolist(),
        "modifiers": [strength, normsys("efficiency", 0.1)],
    }
    return {
        "metadata": {"name": f"signal_{heavy}_{light}", "values": [heavy, light]},
        "patch": [{"op": "add", "path": "/channels/0/samples/-", "value": signal}],
    }


background = {"name": "background", "data": BACKGROUND, "modifiers": [normsys("rate", 0.15)]}
workspace = {
    "version": "1.0.0",
    "channels": [{"name": "missing_energy", "samples": [background]}],
    "observations": [{"name": "missing_energy", "data": OBSERVED}],
    "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
}
patchset = {
    "version": "1.0.0",
    "metadata": {
        "description": "A signal for each pair of masses",
        "digests": {"sha256": pyhf.utils.digest(workspace)},
        "labels": ["heavy", "light"],
        "references": {"hepdata": "ins0000000"},
    },
    "patches": [signal_patch(heavy, light) for heavy, light in MASSES if light < heavy],
}
with tarfile.open("search.tar.gz", "w:gz") as archive:
    for name, document in [("BkgOnly.json", workspace), ("patchset.json", patchset)]:
        content, member = json.dumps(document).encode(), tarfile.TarInfo(f"RegionA/{name}")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
