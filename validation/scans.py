"""Check scans and the look-elsewhere effect: python -m validation.scans [DATA]

The folder holds atlas_3l_erjr and atlas_1lbb, each with BkgOnly.json and patchset.json.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pyhf
from scipy.special import ndtr

import pyhf_mfc as mfc
from pyhf_mfc.io.files import read_json
from validation.verdicts import LARGEST_PULL, Checks, binomial_error, each, sized

# Independent toys are fitted this many at a time, which bounds the memory.
BATCH = 200


def timed_scan(*arguments, **options):
    """Run a scan, and print it with its time."""
    start = time.perf_counter()
    result = mfc.scan(*arguments, seed=1, **options)
    print(f"{result}\n{time.perf_counter() - start:.0f} s", flush=True)
    return result


def null_ratios(models, trials):
    """R'(0) under each model, of plain background-only toys that the scan has not seen."""
    rng, parts = np.random.default_rng(2), []
    for _ in range(trials // BATCH):
        toys = list(models[0].sample(rng, np.zeros(1), BATCH))
        fits = [model.profile(toys, np.zeros(1), (0, np.inf)) for model in models]
        assert not any(fit.failed.any() for fit in fits)
        parts.append(np.hstack([fit.ratio for fit in fits]))
    return np.vstack(parts)


def check_threshold(checks, result, ratios):
    """Background alone must pass some hypothesis' threshold at the rate that was asked for."""
    found, gamma = result.look_elsewhere, ndtr(-result.discovery_sigma)
    failed = [point.name for point in result.points if not point.result]
    checks.holds("every hypothesis has a result", not failed, ", ".join(failed))
    if failed:
        return
    thresholds = [point.result.discovery_threshold for point in result.points]
    from_threshold = gamma * found.local_threshold_error / found.local_threshold
    checks.agrees(
        f"share of {len(ratios):,} independent toys that pass",
        (ratios > thresholds).any(axis=1).mean(),
        gamma,
        np.hypot(binomial_error(gamma, len(ratios)), from_threshold),
    )


def check_global_p0(checks, found, observed, ratios):
    """Compare with the global p0 of the plain toys, whose local p0 is their rank among the rest."""
    local = np.column_stack(
        [1 - np.searchsorted(np.sort(column), column) / len(column) for column in ratios.T]
    )
    plain = (local.min(axis=1) <= (ratios >= observed).mean(axis=0).min()).mean()
    from_local = plain / np.sqrt(found.local_p0 * len(ratios))
    error = np.linalg.norm([found.p0_error, binomial_error(plain, len(ratios)), from_local])
    checks.agrees("global p0 against the independent toys", found.p0, plain, error)


def line_search(checks, trials):
    """Check the paper's line search at 20 masses against ``trials`` independent toys."""
    masses = np.geomspace(3, 80, sized(20, 2)).round(1)
    models = [mfc.simplemodels.line_search(mass) for mass in masses]
    energies = models[0].sample(np.random.default_rng(1), [0.0], 1)[0].events
    ratios = null_ratios(models, trials)
    options = {"values": {"mass": masses}, "look_elsewhere": "threshold", "ntoys": 10_000}
    options |= sized({}, {"ntoys": 1000, "global_ntoys": 1000})
    for sigma in each([2, 3]):
        with checks.section(f"The line search at a global {sigma}σ"):
            result = timed_scan(energies, models, discovery_sigma=sigma, **options)
            check_threshold(checks, result, ratios)
    with checks.section("The line search's global p0"):
        observed = [mfc.signed_ratio(0, energies, model) for model in models]
        check_global_p0(checks, result.look_elsewhere, observed, ratios)


def patchset(checks, folder, ntoys):
    """Check the scan of a published patchset, for which no reference value exists."""
    workspace, file = folder / "BkgOnly.json", folder / "patchset.json"
    options = {"look_elsewhere": "report", "ntoys": ntoys, "global_ntoys": ntoys, "cl": 0.95}
    result = timed_scan(workspace, file, **options)
    found = result.look_elsewhere
    open_ended = [it.name for it in result.points if not it.result or it.result.upper == np.inf]
    checks.holds("every hypothesis has an upper limit", not open_ended, ", ".join(open_ended))
    least, most = found.local_p0, len(result.points) * found.local_p0
    slack = LARGEST_PULL * found.p0_error
    checks.holds(
        "the global p0 is between the local one and that times the number of hypotheses",
        least - slack <= found.p0 <= most + slack,
        f"{found.p0:.3g}, from {least:.3g} to {most:.3g}",
    )
    # With nowhere else to look, the global p0 must be the local one.
    patch = pyhf.PatchSet(read_json(file))[found.name]
    alone = mfc.scan(workspace, [patch], seed=1, **options).look_elsewhere
    checks.agrees(f"global p0 of {found.name} alone", alone.p0, alone.local_p0, alone.p0_error)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="without it, the line search only")
    parser.add_argument("--trials", type=int, default=40_000, help="independent toys; 0 for none")
    parser.add_argument("--ntoys", type=int, default=2000, help="toys for each patch")
    arguments, checks = parser.parse_args(), Checks()
    if arguments.trials:
        line_search(checks, arguments.trials)
    for name in ("atlas_3l_erjr", "atlas_1lbb") if arguments.data else ():
        with checks.section(name):
            patchset(checks, arguments.data / name, arguments.ntoys)
    checks.finish()


if __name__ == "__main__":
    main()
