"""Split published workspaces in two, combine them again, and compare intervals and times.

python -m benchmarks.combinations DATA

Times are processor seconds on one core, for 2,000 toys.
"""

import copy
import time

import numpy as np
import pyhf

import pyhf_mfc as mfc
from validation.common import load
from validation.verdicts import each, run_sections, sized

WORKSPACES = ("atlas_sbottom_A", "atlas_3l_erjr", "atlas_1lbb")
OPTIONS = {"ntoys": sized(2000, 100), "seed": 1, "jobs": 1}


def channels_of(name, folder):
    """Return the channels of a workspace, dealt out to two halves; their counts; and the rest."""
    data, model = load(name, folder)
    config, channels = model.config, copy.deepcopy(model.spec["channels"])
    counts = {it: data[config.channel_slices[it]].tolist() for it in config.channels}
    if len(channels) == 1:
        channels.append(copy.deepcopy(channels[0]) | {"name": "copy"})
        counts["copy"] = counts[channels[0]["name"]]
        rename(channels[1:], lambda it: it["type"] in ("shapesys", "staterror"))
    channels.sort(key=lambda channel: config.poi_name not in modifier_names([channel]))
    return channels[::2], channels[1::2], counts, model


def modifiers(channels):
    return [it for channel in channels for s in channel["samples"] for it in s["modifiers"]]


def modifier_names(channels):
    return {it["name"] for it in modifiers(channels)}


def rename(channels, is_chosen):
    for modifier in filter(is_chosen, modifiers(channels)):
        modifier["name"] += "_2"


def build(channels, counts, original):
    names, poi = modifier_names(channels), original.config.poi_name
    given = original.spec.get("parameters", [])
    given = given + [it | {"name": it["name"] + "_2"} for it in given]
    spec = {"channels": channels, "parameters": [it for it in given if it["name"] in names]}
    model = pyhf.Model(spec, poi_name=poi if poi in names else None, validate=False)
    return [n for it in model.config.channels for n in counts[it]] + model.config.auxdata, model


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


def compare(checks, name, first, second, counts, original):
    whole = build(first + second, counts, original)
    parts = {"a": build(first, counts, original), "b": build(second, counts, original)}
    shared = sorted(modifier_names(first) & modifier_names(second))
    own, own_time = timed(mfc.interval, *whole, **OPTIONS)
    pair, to_combine = timed(mfc.combine, parts, shared)
    ours, our_time = timed(mfc.interval, *pair, **OPTIONS)
    print(f"  {name}: {own_time:.1f} s whole; {to_combine:.1f} + {our_time:.1f} s combined")
    for s in (0.0, own.upper):
        checks.near(f"R'({s:.3g})", mfc.signed_ratio(s, *pair), mfc.signed_ratio(s, *whole), 1e-3)
    error = np.hypot(own.upper_error, ours.upper_error)
    checks.agrees("upper limit", ours.upper, own.upper, error)
    checks.at_most("ratio of the times", (to_combine + our_time) / own_time, 3)


def with_shared(checks, folder):
    """The halves share every parameter that they have in common"""
    for name in each(WORKSPACES):
        compare(checks, name, *channels_of(name, folder))


def without_shared(checks, folder):
    """The second half has nuisance parameters of its own, in the whole workspace too"""
    for name in each(WORKSPACES):
        first, second, counts, original = channels_of(name, folder)
        for sample in (it for channel in second for it in channel["samples"]):
            sample["modifiers"] = [it for it in sample["modifiers"] if it["type"] != "lumi"]
        rename(second, lambda it, poi=original.config.poi_name: it["name"] != poi)
        compare(checks, name, first, second, counts, original)


def line_search():
    """The paper's model, scaled to the sensitivity of the workspaces, with data without signal."""
    line = mfc.Component(lambda energy: np.exp(-0.5 * ((energy - 60) / 12) ** 2), 5.0)
    power_law = mfc.Component(lambda energy: energy**-2.0, 1000.0)
    model = mfc.UnbinnedModel(line, power_law, range=(1, 100))
    return model.sample(np.random.default_rng(0), [0.0], 1)[0].events, model


def with_events(checks, folder):
    """A workspace and the paper's line search"""
    for name in each(["example", "atlas_sbottom_A"]):
        parts = {name: load(name, folder), "line": line_search()}
        pair = mfc.combine(parts)
        apart = sum(timed(mfc.interval, *it, **OPTIONS)[1] for it in parts.values())
        _, together = timed(mfc.interval, *pair, **OPTIONS)
        print(f"  {name}: {apart:.2f} s apart, {together:.2f} s combined")
        checks.at_most("ratio of the times", together / apart, 3)


if __name__ == "__main__":
    # The first interval of each kind of model loads its compiled code.
    mfc.interval(*load("example"), **OPTIONS)
    mfc.interval(*line_search(), **OPTIONS)
    run_sections(__doc__, [with_shared, without_shared, with_events])
