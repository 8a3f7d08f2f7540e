"""Remake the six figures of arXiv:1809.02024 and check its numbers: python -m validation.paper"""

import argparse
import time
from itertools import product
from pathlib import Path

import numpy as np
import pyhf
from scipy.stats import norm

import pyhf_mfc as mfc
from validation import paper_figures as figures
from validation.common import ROOT
from validation.verdicts import Checks, binomial_error, sized

SIGMAS = (None, 3, 4, 5)
# From an independent computation: thresholds at 3, 4 and 5σ, and median limits for SIGMAS.
REFERENCE = {
    5: ([8.88, 15.86, 24.87], [20.4, 20.4, 16.1, 15.8]),
    60: ([8.77, 15.73, 24.68], [6.54, 6.54, 5.17, 5.05]),
}
# The references are good to this share.
TOLERANCE = 0.03
# The true signals at which the coverage is measured, by mass.
SIGNALS = {5: [0, 2, 5, 10, 15, 20, 30, 40, 50], 60: [0, 0.5, 1.5, 3, 5, 7, 10, 14, 20]}
# The envelope's tolerance: the default, with which the figures are drawn, and the paper's maximum.
# The coverage is measured without an envelope too.
DEFAULT, MAXIMUM, ENVELOPE_FREE = 0.2, 0, 1
TABLE_TOYS, BELT_TOYS, TRIALS = sized((60_000, 400_000, 20_000), (1000, 1000, 10))
EXAMPLE_TOYS, GAUSSIAN_TRIALS = sized((40_000, 100_000), (1000, 100))


def draw(model, signal, seed):
    """Return the events of one data set."""
    return model.sample(np.random.default_rng(seed), [signal], 1)[0].events


def line_search_table(checks, mass, tolerance):
    """Check the thresholds and median limits, and return the result for each of SIGMAS."""
    model = mfc.simplemodels.line_search(mass)
    data, start = draw(model, 0, seed=1), time.perf_counter()
    toys = mfc.throw_toys(data, model, ntoys=TABLE_TOYS, seed=1)
    options = {"toys": toys, "ntoys": TABLE_TOYS, "envelope_tolerance": tolerance}
    results = [mfc.interval(data, model, discovery_sigma=z, **options) for z in SIGMAS]
    print(f"  {time.perf_counter() - start:.1f} s")
    thresholds, medians = REFERENCE[mass]
    for z, result, reference in zip(SIGMAS[1:], results[1:], thresholds, strict=True):
        checks.near(
            f"threshold at {z}σ", result.discovery_threshold, reference, TOLERANCE * reference
        )
    for z, result, reference in zip(SIGMAS, results, medians, strict=True):
        label = f"median limit at {z}σ" if z else "median limit, plain FC"
        checks.near(label, result.expected_upper[2], reference, TOLERANCE * reference)
    return dict(zip(SIGMAS, results, strict=True))


def line_search_coverage(checks, mass, z, tolerance):
    """Check the coverage with a threshold of z σ, and return the study."""
    model = mfc.simplemodels.line_search(mass)
    data = draw(model, 0, seed=1)
    toys = mfc.throw_toys(data, model, ntoys=1000, seed=1)
    options = {"signals": SIGNALS[mass], "ntrials": TRIALS, "ntoys": BELT_TOYS, "toys": toys}
    study = mfc.coverage(
        data, model, discovery_sigma=z, envelope_tolerance=tolerance, seed=z, **options
    )
    at_null, *others = study.coverage["modified"]
    checks.agrees("s = 0", at_null, norm.cdf(z), binomial_error(norm.cdf(z), TRIALS))
    # The belt has noise of its own: about a quarter of its toys count at any one signal.
    error = np.hypot(binomial_error(0.9, TRIALS), binomial_error(0.9, BELT_TOYS / 4))
    for s, value in zip(SIGNALS[mass][1:], others, strict=True):
        checks.agrees(f"s = {s}", value, 0.9, error)
    most = max(study.coverage["fc_upper_only"][1:])
    checks.holds("FC without its lower limit over-covers", most > 0.95, f"up to {most:.3f}")
    return study


def gaussian_flip_flop(checks):
    """Check the flip-flop's known under-coverage, on a count so large that it is Gaussian."""
    samples = [
        {
            "name": "s",
            "data": [1e4],
            "modifiers": [{"name": "mu", "type": "normfactor", "data": None}],
        },
        {"name": "b", "data": [1e8], "modifiers": []},
    ]
    model = pyhf.Model({"channels": [{"name": "x", "samples": samples}]}, poi_name="mu")
    study = mfc.coverage(
        [1e8], model, method="asymptotic", signals=[2], ntrials=GAUSSIAN_TRIALS, seed=1
    )
    for name, exact in [("flip_flop", 0.85), ("modified", 0.9)]:
        error = binomial_error(exact, study.ntrials)
        checks.agrees(f"{name} at s = 2", study.coverage[name][0], exact, error)


def two_examples(checks):
    """Return the two intervals of figure 5 by mass, and check that they show what it is about."""
    heavy, light = (mfc.simplemodels.line_search(mass) for mass in (60, 5))
    backgrounds = (draw(light, 0, seed) for seed in range(100))
    no_excess = next(data for data in backgrounds if mfc.signed_ratio(0, data, light) == 0)
    excess = mfc.interval(draw(heavy, 8, seed=1), heavy, ntoys=EXAMPLE_TOYS, seed=1)
    deficit = mfc.interval(no_excess, light, ntoys=EXAMPLE_TOYS, seed=1)
    checks.holds(
        "the excess is two-sided for plain FC only", excess.fc["lower"] > excess.lower == 0
    )
    checks.holds(
        "without an excess, the limit is at most FC's",
        deficit.lower == 0 and deficit.upper <= deficit.fc["upper"],
        f"{deficit.upper:.4g} and {deficit.fc['upper']:.4g}",
    )
    return {60: excess, 5: deficit}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=ROOT / "docs" / "images")
    folder, checks, start = parser.parse_args().figures, Checks(), time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    results, studies = {}, {mass: {} for mass in REFERENCE}
    with checks.section("Gaussian"):
        gaussian_flip_flop(checks)
    for mass in REFERENCE:
        for q in sized((MAXIMUM, DEFAULT), [DEFAULT]):
            with checks.section(f"Line search, mass {mass}, tolerance {q}"):
                results[mass] = line_search_table(checks, mass, q)
        for z, q in product((3, 4), sized((ENVELOPE_FREE, MAXIMUM, DEFAULT), [DEFAULT])):
            with checks.section(f"Coverage, mass {mass}, {z}σ, tolerance {q}"):
                studies[mass][z] = line_search_coverage(checks, mass, z, q)
    with checks.section("The two intervals of figure 5"):
        examples = two_examples(checks)

    drawn = [
        figures.gaussian_limits(),
        figures.distributions(results[5]),
        figures.envelope(results[5][3]),
        figures.spectrum(draw(mfc.simplemodels.line_search(5), 0, seed=1)),
        figures.constructions(examples),
        figures.coverages(studies),
    ]
    for number, figure in enumerate(drawn, 1):
        figure.savefig(folder / f"paper_{number}.png", dpi=70)
    print(f"\n{time.perf_counter() - start:.0f} s in all; the figures are in {folder}")
    checks.finish()


if __name__ == "__main__":
    main()
