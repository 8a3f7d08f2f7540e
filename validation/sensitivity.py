"""Sensitivities before unblinding: python -m validation.sensitivity DATA"""

import math
from dataclasses import replace

import numpy as np
import pyhf
from scipy.special import ndtr, ndtri, xlogy

import pyhf_mfc as mfc
from pyhf_mfc.inference.options import Options
from pyhf_mfc.io.workspace.load import read_workspace_files
from pyhf_mfc.studies.sensitivity.study import measure_sensitivity
from validation.common import load
from validation.verdicts import binomial_error, each, run_sections, sized

# The background, the signal, its exact median significance, and the exact reach at 3σ and at 5σ
COUNTS = [(0.5, 3, 2.187, {3: 4.171, 5: 7.169}), (1.2, 6, 3.480, {3: 5.470, 5: 9.469})]
SEEDS = sized(24, 3)
TOYS = sized({}, {"ntoys": 300})


def _model(signal, background, modifiers=()):
    mu = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "signal", "data": signal, "modifiers": [mu]},
        {"name": "background", "data": background, "modifiers": list(modifiers)},
    ]
    return pyhf.Model({"channels": [{"name": "c", "samples": samples}]}, poi_name="mu")


def _numbers(study):
    """Each number of a sensitivity by name, with its error."""
    found = {
        name: (getattr(study, name), getattr(study, f"{name}_error"))
        for name in ("median_significance", "discovery_signal", "discovery_threshold")
    }
    for kind, band in (("modified", vars(study)), ("FC", study.fc), ("CLs", study.cls)):
        pairs = zip(band["expected_upper"], band["expected_upper_error"], strict=True)
        found |= {f"{kind} {k:+}σ": pair for k, pair in enumerate(pairs, -2)}
    return found


def counts(checks, folder):
    """A count on a known background, against the exact values"""
    for background, signal, median, reaches in each(COUNTS):
        for sigmas, reach in each(reaches.items()):
            model, label = _model([1.0], [background]), f"b = {background}, {sigmas}σ"
            found = _numbers(
                mfc.sensitivity(model, signal=signal, discovery_sigma=sigmas, seed=1, **TOYS)
            )
            exact = mfc.counting(0, background, discovery_sigma=sigmas)
            references = {
                "median_significance": median,
                "discovery_signal": reach,
                "modified +0σ": exact.expected_upper[2],
                "FC +0σ": exact.fc["expected_upper"][2],
                "CLs +0σ": exact.cls["expected_upper"][2],
            }
            for name, reference in references.items():
                checks.agrees(f"{label}, {name}", found[name][0], reference, found[name][1])


def high_counts(checks, folder):
    """10⁶ events with a Gaussian error of ten Poisson errors, against the Asimov formulae"""
    shift = {"hi_data": [1.01e6], "lo_data": [0.99e6]}
    model = _model([1e4], [1e6], [{"name": "rate", "type": "histosys", "data": shift}])
    sigma = math.sqrt(1e6 + 1e8) / 1e4
    exact = mfc.gaussian(0, sigma)
    references = {"median_significance": 2 / sigma, "discovery_signal": 3 * sigma}
    for kind, band in (("modified", vars(exact)), ("FC", exact.fc), ("CLs", exact.cls)):
        references |= {f"{kind} {k:+}σ": band["expected_upper"][2 + k] for k in (-1, 0, 1)}
    for construction in each(["profile", "hybrid", "conservative"]):
        study = mfc.sensitivity(model, signal=2, construction=construction, seed=1, **TOYS)
        for name, (value, error) in _numbers(study).items():
            if name in references:
                checks.agrees(f"{construction}, {name}", value, references[name], error)


def free_background(checks, folder):
    """A free background of 13 events with a control bin: independent experiments at the reach"""
    model = _model([1.0, 0.0], [13.0, 13.0], [{"name": "b", "type": "normfactor", "data": None}])
    study, rng = mfc.sensitivity(model, signal=12, seed=1, **TOYS), np.random.default_rng(2)

    def ratios(s, size):
        on, off = rng.poisson(13 + s, size), rng.poisson(13, size)
        halved = xlogy(on, on) + xlogy(off, off) - xlogy(on + off, (on + off) / 2)
        return 2 * halved * (on > off)

    size = sized(4_000_000, 10_000)
    at_null = np.sort(ratios(0, size))
    threshold = at_null[-int(ndtr(-3) * size)]
    reach, error = study.discovery_signal, study.discovery_signal_error
    low, power, high = ((ratios(s, size) > threshold).mean() for s in reach + error * np.r_[-1:2])
    checks.agrees(f"power at the reach {reach:.4g}, one threshold", power, 0.5, (high - low) / 2)
    median = -ndtri((at_null >= np.median(ratios(12, size)) - 1e-9).mean())
    checks.agrees(
        "median significance", study.median_significance, median, study.median_significance_error
    )
    trials = sized(200, 2)
    experiments = rng.poisson([13 + reach, 13], (trials, 2))
    found = np.mean(
        [mfc.interval(it, model, ntoys=1000, seed=k).two_sided for k, it in enumerate(experiments)]
    )
    error = math.hypot(binomial_error(0.5, trials), (high - low) / 2)
    checks.agrees("power at the reach, each with an interval of its own", found, 0.5, error)


def errors(checks, folder):
    """The scatter over seeds, as a multiple of the stated errors, on two_bin_low_count"""
    _, model = load("two_bin_low_count")
    runs = [
        _numbers(mfc.sensitivity(model, ntoys=sized(4000, 300), seed=seed)) for seed in range(SEEDS)
    ]
    for name in runs[0]:
        values, stated = np.transpose([run[name] for run in runs])
        if (typical := math.sqrt(np.mean(stated**2))) > 0:
            ratio = values.std(ddof=1) / typical
            checks.agrees(name, ratio, 1, 1 / math.sqrt(2 * (SEEDS - 1)))


def published(checks, folder):
    """atlas_sbottom_A at the background-only fit to all its data, against its interval"""
    path = folder / "atlas_sbottom_A"
    files = read_workspace_files(
        path / "BkgOnly.json", patches=[path / "patch.sbottom_1300_205_60.json"]
    )
    loaded = replace(files, unblind=tuple(files.load().model.config.channels)).load()
    options = Options(seed=1, **TOYS)
    study = measure_sensitivity(loaded.model, None, 1.0, options, None, loaded.unblinded)
    result = mfc.interval(loaded.data, loaded.model, seed=2, **TOYS)
    for k in (1, 2, 3):
        error = math.hypot(study.expected_upper_error[k], result.expected_upper_error[k])
        checks.agrees(
            f"expected limit at {k - 2:+}σ",
            study.expected_upper[k],
            result.expected_upper[k],
            error,
        )
    checks.holds("the nuisance check fails", "nuisance-dependence" in study.warning_codes)


if __name__ == "__main__":
    run_sections(__doc__, [counts, high_counts, free_background, errors, published])
