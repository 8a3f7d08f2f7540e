"""Small workspaces with the faults and oddities that users' files have, each from a seed."""

import numpy as np

PER_BIN = ("shapefactor", "shapesys", "staterror")
KINDS = (*PER_BIN, "normfactor", "normsys", "histosys", "lumi")


def mutated_workspace(seed):
    """A sound workspace of one or two channels, after one to four random changes."""
    rng = np.random.default_rng(seed)
    channels, observations = [], []
    for name in ["sr", "cr"][: rng.integers(1, 3)]:
        background = rng.uniform(1, 30, rng.integers(1, 4)).round(1)
        signal = rng.uniform(0.5, 4, len(background)).round(1)
        mu = {"name": "mu", "type": "normfactor", "data": None}
        samples = [
            {"name": "signal", "data": signal.tolist(), "modifiers": [mu]},
            {"name": "background", "data": background.tolist(), "modifiers": []},
        ]
        channels.append({"name": name, "samples": samples[name == "cr" and rng.random() < 0.7 :]})
        observations.append({"name": name, "data": rng.poisson(background).tolist()})
    spec = {
        "channels": channels,
        "observations": observations,
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    _add_modifier(rng, spec)
    changes = [_add_modifier, _add_modifier, _add_setting, _add_setting, _change_numbers]
    for _ in range(rng.integers(4)):
        _pick(rng, changes)(rng, spec)
    if rng.random() < 0.08:
        _config(spec)["poi"] = _pick(rng, _modifiers(spec))["name"] + _pick(rng, ["", "[0]"])
    return spec


def _pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _config(spec):
    return spec["measurements"][0]["config"]


def _samples(spec):
    return [sample for channel in spec["channels"] for sample in channel["samples"]]


def _modifiers(spec):
    return [modifier for sample in _samples(spec) for modifier in sample["modifiers"]]


def _add_modifier(rng, spec):
    """Give one or two samples a modifier, whose name another type may already have."""
    kind, size = _pick(rng, KINDS), _pick(rng, [0.0, 1e-9, 0.1, 0.1, 0.3, 0.3, 0.9])
    name = "lumi" if kind == "lumi" else _pick(rng, [kind, kind, kind, "x"])
    for sample in (_pick(rng, _samples(spec)) for _ in range(rng.integers(1, 3))):
        yields = np.array(sample["data"])
        up, down = ((yields * factor).tolist() for factor in (1 + size, 1 - size))
        data = {
            "normsys": {"hi": 1 + size, "lo": 1 - size},
            "histosys": {"hi_data": up, "lo_data": down},
            "shapesys": np.abs(size * yields).tolist(),
            "staterror": np.abs(size * yields).tolist(),
        }
        if not any((it["name"], it["type"]) == (name, kind) for it in sample["modifiers"]):
            sample["modifiers"].append({"name": name, "type": kind, "data": data.get(kind)})
    if kind == "lumi":
        _setting(spec, name).update(auxdata=[1.0], sigmas=[size], inits=[1.0], bounds=[[0, 2]])


def _setting(spec, name):
    settings = _config(spec)["parameters"]
    if not any(it["name"] == name for it in settings):
        settings.append({"name": name})
    return next(it for it in settings if it["name"] == name)


def _add_setting(rng, spec):
    """Set something, perhaps for no parameter, in the wrong length or to an extreme value."""
    sample = _pick(rng, [it for it in _samples(spec) if it["modifiers"]])
    modifier = _pick(rng, sample["modifiers"])
    length = (len(sample["data"]) if modifier["type"] in PER_BIN else 1) + (rng.random() < 0.1)
    bounds = [[0, 0], [1, 1], [0, 0.5], [0.9, 1.1], [2, 3], [-1e3, 1e3], [-np.inf, np.inf]]
    key = _pick(rng, ["fixed", "bounds", "bounds", "inits", "auxdata", "sigmas", "factors"])
    value = _pick(rng, bounds if key == "bounds" else [-1.0, 0.0, 0.0, 0.5, 20.0])
    setting = _setting(spec, _pick(rng, [""] * 9 + ["alpha_"]) + modifier["name"])
    setting[key] = bool(rng.integers(2)) if key == "fixed" else [value] * length


def _change_numbers(rng, spec):
    """Scale a sample or an observation, or make the signal a multiple of the background."""
    first, *_, last = spec["channels"][0]["samples"]
    if rng.random() < 0.2:
        first["data"] = (_pick(rng, [-0.1, 0.2]) * np.array(last["data"])).tolist()
        return
    entry = _pick(rng, _samples(spec) + spec["observations"])
    factor = _pick(rng, [0, 0, 20, 1000] if "modifiers" not in entry else [0, -1, 1e-3, 1e3])
    entry["data"] = [factor * value for value in entry["data"]]
