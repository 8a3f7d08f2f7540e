"""Workspaces for the tests: stored, written out, and generated."""

import json
from pathlib import Path

import numpy as np
import pyhf
from hypothesis import strategies as st

DATA = Path(__file__).parent / "data"
EXAMPLE = Path(__file__).parents[1] / "examples" / "workspace.json"
MU = {"name": "mu", "type": "normfactor", "data": None}


def path_of(name):
    return EXAMPLE if name == "example" else next(DATA.glob(f"*/{name}.json"))


def load(name, edit=None):
    spec = json.loads(path_of(name).read_text())
    if edit:
        edit(spec)
    workspace = pyhf.Workspace(spec)
    with np.errstate(all="ignore"):  # pyhf takes the logarithm of a normsys of 0.
        model = workspace.model()
    return workspace.data(model), model


def model_of(signal, background, modifiers=(), signal_modifiers=(), **options):
    samples = [
        {"name": "signal", "data": list(signal), "modifiers": [MU, *signal_modifiers]},
        {"name": "background", "data": list(background), "modifiers": list(modifiers)},
    ]
    return pyhf.Model({"channels": [{"name": "c", "samples": samples}]}, poi_name="mu", **options)


def generated_model(seed, histosys="code4p", normsys="code4", **clipping):
    """A model with all seven modifier types, shared across samples, channels and types."""
    rng = np.random.default_rng(seed)
    channels = []
    for c in range(rng.integers(1, 4)):
        bins = rng.integers(1, 6)
        samples = []
        for s in range(rng.integers(2, 5)):
            yields = rng.uniform(1, 40, bins) * (0.2 if s == 0 else 1)
            errors = (yields * rng.uniform(0.02, 0.3, bins) * (rng.random(bins) > 0.2)).tolist()

            def varied(yields=yields):
                return (yields * rng.uniform(0.8, 1.2, len(yields))).tolist()

            offered = [
                ("lumi", "lumi", None, 0.5),
                ("staterror", f"stat_{c}", errors, 0.6),
                ("shapesys", f"shape_{c}_{s}", errors, 0.3),
                ("normfactor", "free", None, 0.3 * (s == 1 and c > 0)),
                ("shapefactor", f"factor_{c}", None, 0.3 * (s == 2 and c > 0)),
            ]
            for name in "abc":
                hi, lo = rng.uniform(0.7, 1.4, 2).tolist()
                offered.append(("normsys", name, {"hi": hi, "lo": lo}, 0.4))
                offered.append(("histosys", name, {"hi_data": varied(), "lo_data": varied()}, 0.4))
            modifiers = [
                {"type": kind, "name": name, "data": data}
                for kind, name, data, chance in offered
                if rng.random() < chance
            ]
            modifiers += [MU] if s == 0 else []
            samples.append({"name": f"s{s}", "data": yields.tolist(), "modifiers": modifiers})
        channels.append({"name": f"c{9 - c}", "samples": samples})
    lumi = {
        "name": "lumi",
        "auxdata": [1.0],
        "sigmas": [0.03],
        "inits": [1.0],
        "bounds": [[0.5, 2]],
    }
    settings = {"histosys": {"interpcode": histosys}, "normsys": {"interpcode": normsys}}
    spec = {"channels": channels, "parameters": [lumi]}
    return pyhf.Model(spec, poi_name="mu", modifier_settings=settings, **clipping)


def count_with_efficiency(factor, observed=105, background=100.0):
    """A count whose signal has a log-normal error of this factor, and whose background has 3 %."""

    def normsys(name, size):
        return {"name": name, "type": "normsys", "data": {"hi": size, "lo": 1 / size}}

    model = model_of(
        [1.0], [background], [normsys("b", 1.03)], signal_modifiers=[normsys("e", factor)]
    )
    return [observed, *model.config.auxdata], model


seeds = st.integers(0, 2**32)


def one_sided(observed=(104, 52)):
    """Data and a model whose variations of `jets` both raise the background."""
    jets = {"hi_data": [115.0, 57.0], "lo_data": [113.0, 58.0]}
    modifiers = [
        {"name": "jets", "type": "histosys", "data": jets},
        {"name": "rate", "type": "normsys", "data": {"hi": 1.02, "lo": 0.98}},
    ]
    model = model_of([10.0, 5.0], [100.0, 50.0], modifiers)
    return [*observed, *model.config.auxdata], model
