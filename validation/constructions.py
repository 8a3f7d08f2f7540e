"""The constructions and the nuisance check.

python -m validation.constructions DATA
"""

import time

import numpy as np
from scipy.stats import norm

import pyhf_mfc as mfc
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.options import Options
from pyhf_mfc.models.problem import build_problem
from pyhf_mfc.toys.ensembles import hybrid_model, known_constraints, samplers_for
from pyhf_mfc.toys.grid.build import DEFAULT_SPAN, build_grid
from tests.quadrature import CASES, OneBin
from validation.common import load
from validation.verdicts import binomial_error, each, run_sections, sized

GAMMA, SEEDS = norm.sf(3), sized(30, 2)
FAILS = "depends on the true values of the nuisance parameters"
# The 3σ thresholds of the profile and the hybrid ensemble, and the share of hybrid toys above the
# first, from plain background-only toys. They are good to 10 % and 25 %.
REFERENCE = {
    "two_bin_low_count": (9.1, 9.6, 0.0017),
    "atlas_sbottom_A": (4.2, 9.3, 0.026),
    "atlas_1lbb": (11.9, 3.8, 0.0),
}
# The same for atlas_3l_erjr, from toys that were fitted once each. See ``second_minimum``.
ERJR_WITH_SINGLE_FITS = (8.6, 12.6, 0.0074)
# About the median expected limit, and signals to either side of it.
SIGNALS = {
    "two_bin_low_count": [0.5, 1.5, 3.0],
    "atlas_sbottom_A": [1.0, 2.0, 4.0],
    "atlas_3l_erjr": [1.0, 2.0, 4.0],
}


def problem_of(name, folder):
    return build_problem(*load(name, folder), (0.0, np.inf), {})


def table(checks, folder):
    """The thresholds of both ensembles, and the nuisance check's discovery rate"""
    for name, (threshold, hybrid_threshold, rate) in each(REFERENCE.items()):
        inputs, options = load(name, folder), {"seed": 1, "ntoys": sized(20_000, 1000)}
        profile = mfc.interval(*inputs, **options)
        hybrid = mfc.interval(*inputs, construction="hybrid", **options)
        checks.near(f"{name}, profile", profile.discovery_threshold, threshold, 0.1 * threshold)
        checks.near("hybrid", hybrid.discovery_threshold, hybrid_threshold, 0.1 * hybrid_threshold)
        # The reference saw none in 20,000 toys, which allows up to three.
        allowed = 0.25 * rate or 3 / 20_000
        checks.near("discovery rate", profile.nuisance_check["discovery_rate"], rate, allowed)


def second_minimum(checks, folder):
    """atlas_3l_erjr: 200,000 plain hybrid toys, fitted once each and at their lowest minimum"""
    (data, pdf), problem = load("atlas_3l_erjr", folder), problem_of("atlas_3l_erjr", folder)
    model, at_null = problem.model, (np.zeros(1), problem.poi_range)
    count = sized(200_000, 5000)
    toys = hybrid_model(problem).sample(np.random.default_rng(1), problem.fit(0), count).datasets
    once = model.profile(toys, *at_null).ratio[:, 0]
    # The free fit has second minima too, at large signals, so the lowest needs the whole curve.
    learnt = widened_problem(data, pdf, Options())
    grid = build_grid(learnt, DEFAULT_SPAN, reweight=True)
    fitter = samplers_for(learnt, "hybrid")[0].model(grid, grid.knots).fitter
    lowest = fitter.profile(toys, grid.knots, grid.poi_range).ratio[:, 0]
    high = np.flatnonzero((lowest > 6) | (once > 6))
    lowest[high] = fitter.refit(toys[high], grid.knots, grid.poi_range).ratio[:, 0]

    threshold, single_threshold, single_rate = ERJR_WITH_SINGLE_FITS
    found = np.quantile(once, 1 - GAMMA)
    checks.near("threshold with single fits", found, single_threshold, 0.1 * single_threshold)
    print(f"  their rate above {threshold}: {np.mean(once > threshold):.2g}, not {single_rate}")
    # pyhf's own likelihood is the judge of which minimum is the lower.
    passing = np.flatnonzero(once > threshold)[:100]
    gains = []
    for toy in toys[passing]:
        first = model.fit_toys(toy[None], *at_null).point[0, 0, model.to_pyhf]
        gains.append(2 * (pdf.logpdf(model.fit(toy, (0, 0), None), toy) - pdf.logpdf(first, toy)))
    missed = np.mean(np.ravel(gains) > 1)
    checks.at_least(
        f"share that miss the minimum (median gain {np.median(gains):.1f})", missed, 0.8
    )
    checks.at_most("rate at the lowest minima", np.mean(lowest > threshold), GAMMA)
    true = np.quantile(lowest, 1 - GAMMA)
    options = {"construction": "hybrid", "seed": 1, "ntoys": sized(60_000, 1000)}
    ours = mfc.interval(data, pdf, **options).discovery_threshold
    checks.near("our hybrid threshold, against those", ours, true, 0.1 * true)


def far_tail(checks, folder):
    """atlas_sbottom_A: the hybrid 4σ threshold against two million plain toys"""
    problem, count, gamma = problem_of("atlas_sbottom_A", folder), 2_000_000, norm.sf(4)
    model, rng, null = hybrid_model(problem), np.random.default_rng(1), problem.fit(0)
    batches = (model.sample(rng, null, count // 100) for _ in each(range(100)))
    ratios = [model.profile(it, np.zeros(1), problem.poi_range).ratio[:, 0] for it in batches]
    shares = gamma + np.array([3, 0, -3]) * np.sqrt(gamma / count)
    low, plain, high = np.quantile(ratios, 1 - shares)
    options = {
        "construction": "hybrid",
        "discovery_sigma": 4,
        "seed": 1,
        "ntoys": sized(40_000, 1000),
    }
    ours = mfc.interval(*load("atlas_sbottom_A", folder), **options).discovery_threshold
    checks.near("threshold", ours, plain, (high - low) / 2)


def quadrature(checks, _):
    """One-bin hybrid p0 over the value from quadrature: the mean of five runs of 20,000 toys"""
    for case in each(CASES):
        exact = OneBin(case)
        for sigma in (3, 5):
            count, options = (
                exact.count_at(sigma),
                {"discovery_sigma": sigma, "ntoys": sized(20_000, 1000)},
            )
            p0 = np.mean(
                [exact.interval(count, seed=seed, **options).p0 for seed in each(range(5))]
            )
            # At 3σ and beyond, 10 % of p0 is at most 0.03σ.
            checks.near(f"{case}, {sigma}σ", p0 / exact.tail[count], 1, 0.1)


def warnings(checks, folder):
    """In how many of 30 seeds the nuisance check warns"""
    for name, wanted in each([("two_bin", 0), ("two_bin_low_count", 0), ("atlas_sbottom_A", 30)]):
        inputs = load(name, folder)
        results = [mfc.interval(*inputs, seed=seed) for seed in range(SEEDS)]
        warned = sum(any(FAILS in text for text in result.warnings) for result in results)
        checks.near(name, warned, wanted, 0)
        for key in ("discovery_rate", "coverage"):
            values, errors = np.transpose(
                [(it.nuisance_check[key], it.nuisance_check[f"{key}_error"]) for it in results]
            )
            scatter = values.std(ddof=1) / errors.mean()
            print(f"    {key} {values.mean():.4g} scatters by {scatter:.2f} of its errors")


def errors(checks, folder):
    """The scatter of upper limits over 30 seeds, as a multiple of the quoted error"""
    for name, construction in [
        ("example", "hybrid"),
        ("example", "conservative"),
        ("atlas_sbottom_A", "conservative"),
    ]:
        inputs, options = (
            load(name, folder),
            {"construction": construction, "ntoys": sized(8000, 1000)},
        )
        results = [mfc.interval(*inputs, seed=seed, **options) for seed in range(SEEDS)]
        quoted = np.sqrt(np.mean([result.upper_error**2 for result in results]))
        ratio = np.std([result.upper for result in results], ddof=1) / quoted
        checks.holds(f"{name}, {construction}", 1 / 1.5 < ratio < 1.5, f"{ratio:.2f}")


def kinds_of_truth(name, folder):
    """The options of ``coverage`` for the three kinds of true nuisance parameters."""
    problem = problem_of(name, folder)
    terms = known_constraints(problem, "hybrid")
    shifts = terms.sigma * np.random.default_rng(1).standard_normal(len(terms))
    values = np.clip(terms.centre + shifts, terms.lower, terms.upper)
    names = [problem.model.parameters[index] for index in terms.indices]
    return {
        "fitted": {},
        "shifted": {"nuisance": dict(zip(names, values, strict=True))},
        "drawn": {"ensemble": "hybrid"},
    }


def rebuilt(name, folder, construction, **options):
    """Yield a coverage study with rebuilt belts for each kind of truth."""
    for kind, truth in kinds_of_truth(name, folder).items():
        options |= {"construction": construction, "rebuild": True, "ntoys": 1000, "seed": 1}
        options |= sized({}, {"ntoys": 100, "ntrials": 10})
        start, study = time.perf_counter(), mfc.coverage(*load(name, folder), **truth, **options)
        print(f"    {kind}: {time.perf_counter() - start:.0f} s, {study.failed_trials} failed")
        yield kind, study


def coverage(checks, folder):
    """Conservative, rebuilt belts, 900 trials: at least 0.90 within two errors"""
    for name, signals in each(SIGNALS.items()):
        for kind, study in rebuilt(name, folder, "conservative", signals=signals, ntrials=900):
            for s, value in zip(signals, study.coverage["modified"], strict=True):
                least = 0.9 - 2 * binomial_error(0.9, study.ntrials)
                checks.holds(f"{name}, {kind}, s = {s:g}", value >= least, f"{value:.3f}")


def false_discoveries(checks, folder):
    """Conservative, rebuilt belts, 1,500 trials at 2σ: at most 0.0228 within two errors"""
    options = {"signals": [0.0], "discovery_sigma": 2, "ntrials": 1500}
    most = norm.sf(2) + 2 * binomial_error(norm.sf(2), options["ntrials"])
    for name in each(SIGNALS):
        for kind, study in rebuilt(name, folder, "conservative", **options):
            checks.at_most(f"{name}, {kind}", study.false_discovery_rate, most)


def others(checks, folder):
    """atlas_sbottom_A, rebuilt belts, 2,000 trials at s = 1: where the other two under-cover"""
    least = 0.9 - 2 * binomial_error(0.9, 2000)
    for construction in ("profile", "hybrid"):
        studies = dict(
            rebuilt("atlas_sbottom_A", folder, construction, signals=[1.0], ntrials=2000)
        )
        for kind, study in studies.items():
            rate, covered = study.false_discovery_rate, study.coverage["modified"][0]
            print(f"  {construction}, {kind}: coverage {covered:.3f}, false discoveries {rate:.4f}")
        checks.at_most(f"{construction}, fitted", studies["fitted"].coverage["modified"][0], least)


if __name__ == "__main__":
    sections = [table, second_minimum, far_tail, quadrature, warnings, errors]
    run_sections(__doc__, [*sections, coverage, false_discoveries, others])
