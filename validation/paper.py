"""Remake the six figures of arXiv:1809.02024 and check its numbers: python -m validation.paper"""

import argparse
import time
from pathlib import Path

import numpy as np
import pyhf
from scipy.stats import norm

import pyhf_mfc as mfc
from validation import paper_figures as figures
from validation.common import ROOT, Checks

SIGMAS = (None, 3, 4, 5)
# From an independent computation: thresholds at 3, 4 and 5σ, and median limits for SIGMAS.
REFERENCE = {
    5: ([8.88, 15.86, 24.87], [20.4, 20.4, 16.1, 15.8]),
    60: ([8.77, 15.73, 24.68], [6.54, 6.54, 5.17, 5.05]),
}
SIGNALS = {5: [0, 2, 5, 10, 15, 20, 30, 40, 50], 60: [0, 0.5, 1.5, 3, 5, 7, 10, 14, 20]}
TABLE_TOYS, BELT_TOYS, TRIALS = 60_000, 400_000, 20_000
# About 70 coverages are checked, so one beyond this many errors has a chance of 3 %.
PULL = 3.5


def draw(model, signal, seed):
    return model.sample(np.random.default_rng(seed), [signal], 1)[0].events


def line_search_table(checks, mass):
    print(f"\nLine search, mass {mass}")
    model = mfc.simplemodels.line_search(mass)
    data, start = draw(model, 0, seed=1), time.perf_counter()
    toys = mfc.throw_toys(data, model, ntoys=TABLE_TOYS, seed=1)
    results = [
        mfc.interval(data, model, toys=toys, ntoys=TABLE_TOYS, discovery_sigma=z) for z in SIGMAS
    ]
    print(f"  {time.perf_counter() - start:.1f} s")
    thresholds, medians = REFERENCE[mass]
    for z, result, reference in zip(SIGMAS[1:], results[1:], thresholds, strict=True):
        checks.near(f"threshold at {z}σ", result.discovery_threshold, reference, 0.03 * reference)
    for z, result, reference in zip(SIGMAS, results, medians, strict=True):
        label = f"median limit at {z}σ" if z else "median limit, plain FC"
        checks.near(label, result.expected_upper[2], reference, 0.03 * reference)
    return dict(zip(SIGMAS, results, strict=True))


def line_search_coverage(checks, mass):
    model = mfc.simplemodels.line_search(mass)
    data, studies = draw(model, 0, seed=1), {}
    toys = mfc.throw_toys(data, model, ntoys=1000, seed=1)
    for z in (3, 4):
        print(f"\nCoverage, mass {mass}, {z}σ")
        options = {"signals": SIGNALS[mass], "ntrials": TRIALS, "ntoys": BELT_TOYS, "toys": toys}
        study = studies[z] = mfc.coverage(data, model, discovery_sigma=z, seed=z, **options)
        gamma, (at_null, *others) = norm.sf(z), study.coverage["modified"]
        checks.near("s = 0", at_null, 1 - gamma, PULL * np.sqrt(max(gamma, 1 / TRIALS) / TRIALS))
        for s, value in zip(SIGNALS[mass][1:], others, strict=True):
            # About a quarter of the belt's toys count at any one signal.
            checks.near(f"s = {s}", value, 0.9, PULL * np.sqrt(0.09 * (1 / TRIALS + 4 / BELT_TOYS)))
        most = max(study.coverage["fc_upper_only"][1:])
        checks.holds("FC without its lower limit over-covers", most > 0.95, f"up to {most:.3f}")
    return studies


def gaussian_flip_flop(checks):
    print("\nGaussian")
    samples = [
        {
            "name": "s",
            "data": [1e4],
            "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
        },
        {"name": "b", "data": [1e8], "modifiers": []},
    ]
    model = pyhf.Model({"channels": [{"name": "x", "samples": samples}]}, poi_name="mu")
    study = mfc.coverage([1e8], model, method="asymptotic", signals=[2], ntrials=100_000, seed=1)
    for name, exact in [("flip_flop", 0.85), ("modified", 0.9)]:
        checks.near(f"{name} at s = 2", study.coverage[name][0], exact, PULL * study.error[name][0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "images")
    folder, checks, start = parser.parse_args().figures, Checks(), time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    gaussian_flip_flop(checks)
    results = {mass: line_search_table(checks, mass) for mass in REFERENCE}
    studies = {mass: line_search_coverage(checks, mass) for mass in REFERENCE}

    models = {mass: mfc.simplemodels.line_search(mass) for mass in REFERENCE}
    # As in the paper: an excess that is two-sided for plain FC only, and data without an excess.
    backgrounds = (draw(models[5], 0, seed) for seed in range(100))
    deficit = next(data for data in backgrounds if mfc.signed_ratio(0, data, models[5]) == 0)
    examples = [(60, draw(models[60], 8, seed=1)), (5, deficit)]
    drawn = [
        figures.gaussian_limits(),
        figures.distributions(results[5]),
        figures.envelope(results[5][3]),
        figures.spectrum(draw(models[5], 0, seed=1)),
        figures.constructions(
            {m: mfc.interval(x, models[m], ntoys=40_000, seed=1) for m, x in examples}
        ),
        figures.coverages(studies),
    ]
    for number, figure in enumerate(drawn, 1):
        figure.savefig(folder / f"paper_{number}.png", dpi=70)
    print(f"\n{time.perf_counter() - start:.0f} s in all; the figures are in {folder}")
    checks.finish()


if __name__ == "__main__":
    main()
