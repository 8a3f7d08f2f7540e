"""Check scans and the look-elsewhere effect. The exit status is 1 on a mismatch.

    python validation/scans.py [DATA_FOLDER]

The folder holds atlas_3l_erjr and atlas_1lbb, each with BkgOnly.json and patchset.json.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pyhf
from scipy.special import ndtr

import pyhf_mfc as mfc
from pyhf_mfc.io.files import read_json

LARGEST_PULL = 3.5


def agrees(what, value, expected, error):
    pull = (value - expected) / error
    print(f"{what}: {value:.4g}, expected {expected:.4g} ± {error:.2g} ({pull:+.1f}σ)")
    return abs(pull) < LARGEST_PULL


def binomial_error(rate, trials):
    return np.sqrt(rate * (1 - rate) / trials)


def timed_scan(title, *arguments, **options):
    start = time.perf_counter()
    result = mfc.scan(*arguments, seed=1, **options)
    print(f"\n{title}, {time.perf_counter() - start:.0f} s\n{result}", flush=True)
    return result


def null_ratios(models, trials):
    """R'(0) under each model, of plain background toys that owe nothing to the scan."""
    rng, parts = np.random.default_rng(2), []
    for _ in range(trials // 200):
        toys = list(models[0].sample(rng, np.zeros(1), 200))
        fits = [model.profile(toys, np.zeros(1), (0, np.inf)) for model in models]
        assert not any(fit.failed.any() for fit in fits)
        parts.append(np.hstack([fit.ratio for fit in fits]))
    return np.vstack(parts)


def line_search(trials):
    masses = np.geomspace(3, 80, 20).round(1)
    models = [mfc.simplemodels.line_search(mass) for mass in masses]
    energies = models[0].sample(np.random.default_rng(1), [0.0], 1)[0].events
    ratios = null_ratios(models, trials)
    for sigma in (2, 3):
        result = timed_scan(
            f"The line search at a global {sigma}σ",
            energies,
            models,
            values={"mass": masses},
            look_elsewhere="threshold",
            discovery_sigma=sigma,
            ntoys=10_000,
        )
        found, gamma = result.look_elsewhere, ndtr(-sigma)
        yield all(point.result for point in result.points)
        thresholds = [point.result.discovery_threshold for point in result.points]
        own_error = gamma * found.local_threshold_error / found.local_threshold
        yield agrees(
            f"Share of {len(ratios):,} independent toys that pass",
            (ratios > thresholds).any(axis=1).mean(),
            gamma,
            np.hypot(binomial_error(gamma, len(ratios)), own_error),
        )
    # The same toys give the global p0 with no pool at all, if they rank each other.
    observed = [mfc.signed_ratio(0, energies, model) for model in models]
    local = np.column_stack(
        [1 - np.searchsorted(np.sort(column), column) / len(column) for column in ratios.T]
    )
    plain = (local.min(axis=1) <= (ratios >= observed).mean(axis=0).min()).mean()
    from_local = plain / np.sqrt(found.local_p0 * len(ratios))
    error = np.linalg.norm([found.p0_error, binomial_error(plain, len(ratios)), from_local])
    yield agrees("Global p0 against the independent toys", found.p0, plain, error)


def patchset(folder, ntoys):
    workspace, file = folder / "BkgOnly.json", folder / "patchset.json"
    options = {"look_elsewhere": "report", "ntoys": ntoys, "global_ntoys": ntoys, "cl": 0.95}
    result = timed_scan(folder.name, workspace, file, **options)
    found = result.look_elsewhere
    open_ended = [it.name for it in result.points if not it.result or it.result.upper == np.inf]
    print(f"Hypotheses without an upper limit: {open_ended or 'none'}, expected none")
    yield not open_ended
    slack = LARGEST_PULL * found.p0_error
    yield found.local_p0 - slack <= found.p0 <= len(result.points) * found.local_p0 + slack
    # With nowhere else to look, the global toys must give back the pool's own p0.
    patch = pyhf.PatchSet(read_json(file))[found.name]
    alone = mfc.scan(workspace, [patch], seed=1, **options).look_elsewhere
    yield agrees(f"Global p0 of {found.name} alone", alone.p0, alone.local_p0, alone.p0_error)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="without it, the line search only")
    parser.add_argument("--trials", type=int, default=40_000, help="independent toys; 0 for none")
    parser.add_argument("--ntoys", type=int, default=2000, help="toys for each patch")
    arguments = parser.parse_args()
    checks = [*line_search(arguments.trials)] if arguments.trials else []
    for name in ("atlas_3l_erjr", "atlas_1lbb") if arguments.data else ():
        checks += patchset(arguments.data / name, arguments.ntoys)
    print(f"\n{sum(checks)} of {len(checks)} checks passed.")
    return 0 if checks and all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
