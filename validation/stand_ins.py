"""Small invented inputs under the names of the published ones, for ``tiny.py``."""

import json
import shutil
from itertools import product

import h5py
import numpy as np
import pyhf
import yaml

from benchmarks.xenonnt_cost import SIGMA
from validation.common import PATCHES, ROOT
from validation.envelope import REFERENCE
from validation.xenonnt import BAND


def write_atlas(folder):
    """The example workspace: whole, as a background with patches, and as a HEPData archive."""
    whole = (ROOT / "examples" / "workspace.json").read_text()
    background = json.loads(whole)
    signal = background["channels"][0]["samples"].pop(0)
    patch = [{"op": "add", "path": "/channels/0/samples/0", "value": signal}]

    def write(name, patches):
        metadata = {"description": "", "labels": ["x"], "references": {"hepdata": "ins0000000"}}
        metadata["digests"] = {"sha256": pyhf.utils.digest(background)}
        entries = [
            {"metadata": {"name": it, "values": [x]}, "patch": patch}
            for x, it in enumerate(patches)
        ]
        patchset = {"version": "1.0.0", "metadata": metadata, "patches": entries}
        (folder / name).mkdir(parents=True)
        (folder / name / "BkgOnly.json").write_text(json.dumps(background))
        (folder / name / "patchset.json").write_text(json.dumps(patchset))
        return folder / name

    for name, hypothesis in PATCHES.items():
        (write(name, [hypothesis]) / f"patch.{hypothesis}.json").write_text(json.dumps(patch))
    (folder / "atlas_sbottom_A" / "patchset.json").unlink()
    for name in ("atlas_displaced_leptons", "atlas_ttbar_ljets"):
        (folder / name).mkdir()
        (folder / name / "workspace.json").write_text(whole)
    for name in ("atlas_1lbb", "atlas_stau"):
        patches = [it.split()[1] for it in REFERENCE if it.startswith(f"{name} ")]
        unpacked = write(f"hepdata_archives/{name}", patches)
        shutil.make_archive(unpacked, "gztar", unpacked)


def write_xenonnt(folder):
    """A model with XENONnT's parameters, sources and number of bins, as ``xenonnt_cost`` needs."""
    folder.mkdir()
    x, anchors, yields = (np.arange(81) + 0.5) / 81, list(range(-3, 4)), ["t_ly", "t_qy"]
    slopes = {"wimp": -6, "b8": -3, "ac_sr0": 0, "ac_sr1": 0, "er": 1, "nr": -1}
    with h5py.File(folder / "3.h5", "w") as file:
        file["bins/0"] = np.linspace(0, 1, 82)
        file["bins/0"].attrs["name"] = "x"
        for (name, slope), i, j in product(slopes.items(), anchors, anchors):
            file[f"templates/{name}_{i}_{j}"] = 0.2 * np.exp((slope + 0.1 * i) * x + 0.05 * j)

    rate = {"nominal_value": 1, "ptype": "rate", "fit_limits": [0, 100]}
    shape = {"nominal_value": 0, "ptype": "shape", "blueice_anchors": anchors}
    parameters = {"signal_efficiency": rate | {"ptype": "efficiency", "fit_limits": [0.5, 1.5]}}
    parameters |= {f"{name}_rate_multiplier": dict(rate) for name in slopes}
    parameters |= {name: shape | {"fit_limits": [-3, 3]} for name in yields}
    for name, sigma in zip([it for it in parameters if "wimp" not in it], SIGMA, strict=True):
        parameters[name]["uncertainty"] = float(sigma)
    for name, value in [("wimp_mass", 3), ("livetime_sr0", 1), ("livetime_sr1", 1)]:
        parameters[name] = {"nominal_value": value, "fittable": False}

    def source(name):
        morphs = yields if name in ("wimp", "b8", "nr") else []
        efficiency = ["signal_efficiency"] if name in ("wimp", "b8") else []
        return {
            "name": name,
            "template_filename": "{wimp_mass:d}.h5",
            "histname": name + ("_{t_ly:.0f}_{t_qy:.0f}" if morphs else "_0_0"),
            "parameters": [f"{name}_rate_multiplier", "wimp_mass", *morphs, *efficiency],
            "named_parameters": ["wimp_mass", *morphs],
        } | dict(zip(["efficiency_name"], efficiency, strict=False))

    terms = [
        {
            "name": f"SR{run}",
            "default_source_class": "alea.template_source.TemplateSource",
            "likelihood_type": "blueice.likelihood.BinnedLogLikelihood",
            "analysis_space": [{"x": "np.linspace(0, 1, 82)"}],
            "livetime_parameter": f"livetime_sr{run}",
            "sources": [source(it) for it in ("wimp", "b8", f"ac_sr{run}", "er", "nr")],
        }
        for run in (0, 1)
    ]
    model = {"parameter_definition": parameters, "likelihood_config": {"likelihood_terms": terms}}
    (folder / "model.yaml").write_text(yaml.safe_dump(model, sort_keys=False))
    for run in (0, 1):
        np.savetxt(folder / f"sr{run}.csv", x[5:65], header="x", comments="")
    columns = ["upper_limit_cm2", "unconstrained_upper_limit_cm2", *BAND]
    limits = f"dm_mass_gev,{','.join(columns)}\n3{',2e-45' * len(columns)}\n"
    (folder / "published_limits.csv").write_text(limits)
