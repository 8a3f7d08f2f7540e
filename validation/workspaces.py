"""Published workspaces: python -m validation.workspaces DATA"""

from functools import lru_cache

import numpy as np
import pyhf
from iminuit import Minuit
from scipy.stats import norm

import pyhf_mfc as mfc
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.options import Options
from pyhf_mfc.models.histfactory.adapter import adapt
from pyhf_mfc.models.histfactory.compiled import CompiledModel
from pyhf_mfc.toys.ensembles import samplers_for
from pyhf_mfc.toys.grid.build import DEFAULT_SPAN, build_grid
from validation.common import load, load_patch, patch_names
from validation.verdicts import binomial_error, each, run_sections, sized

# p0, the FC interval, the modified upper limit and the threshold, from an independent computation.
# Its modified limits have the paper's maximum as their envelope. A tuple marks a value that rests
# on that or on few toys, and is held to 10 %, not 5 %.
REFERENCE = {
    "two_bin": (1, 0, 0.815, (0.80,), 9.0),
    "two_bin_low_count": (0.030, 0.33, 3.35, 3.35, 9.2),
    "atlas_displaced_leptons": (1, 0, 5.2, (4.45,), 8.6),
    "atlas_sbottom_A": (1, 0, 1.21, (1.18,), 4.3),
    "atlas_3l_erjr": ((0.23,), 0, (3.1,), (2.5,), 7.8),
    "atlas_1lbb": ((0.21,), 0, (3.0,), (2.5,), 12.0),
}
# With rebuilt belts, the profile construction under-covers on atlas_sbottom_A. This is its coverage
# by true signal as docs/validation.md states it, from this many trials; change both together.
STATED_COVERAGE = {"modified": {0: 1.0, 1: 0.81, 2: 0.86, 4: 0.88}, "fc": {1: 0.84}}
STATED_TRIALS = 400
# Where the fits are checked: about the upper limit of each workspace.
SIGNALS = {"atlas_sbottom_A": 1.2, "atlas_3l_erjr": 2.5, "atlas_1lbb": 2.5}


def table(checks, folder):
    """Intervals with default options"""
    labels = ("p0", "FC lower", "FC upper", "upper, with the maximum", "threshold")
    for name, references in each(REFERENCE.items()):
        inputs = load(name, folder)
        result, paper = (mfc.interval(*inputs, seed=1, envelope_tolerance=q) for q in (0.2, 0))
        print(f"{name}\n{result}\nThreshold {result.discovery_threshold:.3g}")
        fc = result.fc["lower"], result.fc["upper"]
        ours = (result.p0, *fc, paper.upper, result.discovery_threshold)
        for label, value, reference in zip(labels, ours, references, strict=True):
            share, centre = (0.1, *reference) if isinstance(reference, tuple) else (0.05, reference)
            checks.near(label, value, centre, share * centre)
        checks.at_most("failed toys, %", 100 * result.failed_toys / result.ntoys, 0.1)
    result = mfc.interval(*load("atlas_ttbar_ljets", folder), seed=1)
    detail = f"[{result.lower:.4f}, {result.upper:.4f}], best fit {result.best_fit:.4f}"
    checks.holds("atlas_ttbar_ljets holds 0.998", 0 < result.lower < 0.998 < result.upper, detail)


def thresholds(checks, folder):
    """The reweighted 3σ threshold against plain background-only toys"""
    gamma = norm.sf(3)
    for name, count in [
        ("atlas_displaced_leptons", 2_000_000),
        ("atlas_sbottom_A", 400_000),
        ("atlas_1lbb", 200_000),
    ]:
        data, pdf = load(name, folder)
        threshold = mfc.interval(data, pdf, seed=1, ntoys=sized(60_000, 1000)).discovery_threshold
        model, rng = adapt(pdf), np.random.default_rng(2)
        null = model.fit(data, (0.0, 0.0), None)
        ratios = [
            mfc.signed_ratio(0, model.sample(rng, null, count // 20), pdf) for _ in each(range(20))
        ]
        # The plain threshold, and its range within three binomial errors.
        shares = gamma + np.array([3, 0, -3]) * np.sqrt(gamma / count)
        low, plain, high = np.quantile(ratios, 1 - shares)
        checks.near(name, threshold, plain, np.hypot((high - low) / 2, 0.02 * plain))


def missed_minima(checks, folder):
    """atlas_3l_erjr: the 3σ threshold of 200,000 plain toys, fitted once each and thoroughly"""
    data, pdf = load("atlas_3l_erjr", folder)
    problem, share = widened_problem(data, pdf, Options()), 1 - norm.sf(3)
    grid, model = build_grid(problem, DEFAULT_SPAN, reweight=True), problem.model
    toys = model.sample(np.random.default_rng(2), grid.points[0], sized(200_000, 5000))
    once = mfc.signed_ratio(0, toys, pdf)
    checks.near("fitted once", np.quantile(once, share), 9.2, 0.92)
    lowest, high = once.copy(), np.flatnonzero(once > 6)
    lowest[high] = model.refit(toys[high], grid.knots, grid.poi_range).ratio[:, 0]
    ours = mfc.interval(data, pdf, seed=1).discovery_threshold
    true = np.quantile(lowest, share)
    checks.near("ours, against their lowest minima", ours, true, 0.1 * true)


def fits(checks, folder):
    """The statistic of 200 profile toys against Minuit on pyhf's own likelihood"""
    _compare_with_minuit(checks, _published(folder), "profile")


def hybrid_fits(checks, folder):
    """The same for hybrid toys; 50 of atlas_1lbb, where Minuit takes 15 s for each"""
    _compare_with_minuit(checks, _published(folder), "hybrid")


def clipped_fits(checks, folder):
    """The same for profile toys of two stau patches, with clip_sample_data=0"""
    cases = {}
    for name in each(patch_names(folder, "atlas_stau")[:40:20]):
        data, pdf = load_patch(folder, "atlas_stau", name)
        options = {"poi_name": pdf.config.poi_name, "clip_sample_data": 0, "validate": False}
        clipped = pyhf.Model(pdf.spec, **options)
        cases[name] = data, clipped, mfc.interval(data, clipped, method="asymptotic").upper
    _compare_with_minuit(checks, cases, "profile")


def _published(folder):
    return {name: (*load(name, folder), s) for name, s in each(SIGNALS.items())}


def _compare_with_minuit(checks, cases, construction):
    """``cases`` has the data, the model and the signal to test, by name."""
    import jax

    pyhf.set_backend("jax")
    for name, (data, pdf, s) in cases.items():
        problem = widened_problem(data, pdf, Options())
        grid = build_grid(problem, DEFAULT_SPAN, reweight=True)
        model = samplers_for(problem, construction)[0].model(grid, grid.knots)
        count = 50 if (name, construction) == ("atlas_1lbb", "hybrid") else 200
        toys = model.sample(np.random.default_rng(1), problem.fit(s), sized(count, 2))
        if construction == "hybrid":
            # The model that fits them, with the second minima that it has learnt.
            toys, model = toys.datasets, model.fitter
        assert isinstance(model, CompiledModel)
        cost = jax.jit(jax.value_and_grad(lambda x, toy, pdf=pdf: -2 * pdf.logpdf(x, toy)[0]))
        ours = 2 * model.fit_toys(toys, np.array([s]), (0.0, np.inf)).value
        theirs = np.empty_like(ours)
        for row, column in np.ndindex(ours.shape):
            point = _minuit(cost, model.table, toys[row], [(s, s), (0.0, np.inf)][column])
            # Evaluate their minimum with our likelihood, as pyhf's is rounded at large counts.
            theirs[row, column] = 2 * model.evaluate(toys[row, None], point[None])[0][0]
        agrees = np.abs(np.diff(ours - theirs)[:, 0]) < 2e-3
        is_lower = ~agrees & (ours < theirs + 2e-3).all(axis=1)
        detail = f"{agrees.sum()} agree, ours is lower in {is_lower.sum()}"
        checks.holds(name, (agrees | is_lower).all(), detail)
    pyhf.set_backend("numpy")


def minima(checks, folder):
    """The share of 3,000 toys for which thorough fits change R by over 0.02 at their own signal"""
    for name, s in each(SIGNALS.items()):
        problem = widened_problem(*load(name, folder), Options())
        grid, point = build_grid(problem, DEFAULT_SPAN, reweight=True), problem.fit(s)
        knots, model = np.union1d(grid.knots, s), problem.model.near(point)
        toys = model.sample(np.random.default_rng(1), point, 3000)
        ours, thorough = (fit(toys, knots, grid.poi_range) for fit in (model.profile, model.refit))
        differs = np.abs(ours.ratio - thorough.ratio)[:, knots == s] > 0.02
        checks.at_most(f"{name}, %", 100 * differs.mean(), 0.2)


def _minuit(cost, table, toy, poi_range):
    """Fit one toy with Minuit; ``cost`` returns -2 ln L and its gradient."""

    @lru_cache(maxsize=4)
    def both(x):
        value, gradient = cost(np.array(x), toy)
        return np.nan_to_num(float(value), nan=1e9), np.nan_to_num(gradient)

    lower, upper = table.bounds(poi_range)
    start = np.clip(table.init, lower, upper)
    minuit = Minuit(lambda x: both(tuple(x))[0], start, grad=lambda x: both(tuple(x))[1])
    minuit.errordef, minuit.strategy, minuit.tol = 1, 0, 1e-3
    minuit.limits = list(zip(lower, upper, strict=True))
    minuit.errors = np.where(table.sigma > 0, table.sigma, np.maximum(table.tau, 10) ** -0.5)
    return np.array(minuit.migrad(iterate=1, ncall=3000).values)


def coverage(checks, folder):
    """Coverage of the profile construction: nominal, or as low as docs/validation.md states"""
    low_count, sbottom = load("two_bin_low_count"), load("atlas_sbottom_A", folder)
    rebuilt = {"rebuild": True, "seed": 1, "ntoys": sized(None, 100)}
    few, many, as_stated = sized((1000, 20_000, STATED_TRIALS), (10, 100, 10))
    study = mfc.coverage(*low_count, signals=[0, 0.25, 0.5, 1, 2, 4], ntrials=few, **rebuilt)
    _check_nominal(checks, "two_bin_low_count, rebuilt belts", study)
    study = mfc.coverage(*sbottom, signals=[0, 0.5, 1, 2, 4, 6], ntrials=many, seed=1)
    _check_nominal(checks, "atlas_sbottom_A, fixed belt", study)

    signals = list(STATED_COVERAGE["modified"])
    study = mfc.coverage(*sbottom, signals=signals, ntrials=as_stated, **rebuilt)
    print(study)
    for method, by_signal in STATED_COVERAGE.items():
        for s, stated in by_signal.items():
            # Both numbers are measurements, so both errors count.
            error = np.hypot(*(binomial_error(stated, n) for n in (STATED_TRIALS, study.ntrials)))
            value = study.coverage[method][signals.index(s)]
            checks.agrees(
                f"atlas_sbottom_A, rebuilt belts, {method}, s = {s}", value, stated, error
            )
    # That agreement is too loose to tell 0.81 from 0.9, so the claim itself is checked too.
    clearly_below = study.cl - 2 * binomial_error(study.cl, study.ntrials)
    at_one = study.coverage["modified"][signals.index(1)]
    checks.at_most("atlas_sbottom_A under-covers at s = 1", at_one, clearly_below)


def _check_nominal(checks, what, study):
    """The modified interval must cover with 1 - γ at the null, and with the CL above it."""
    print(study)
    for s, value in zip(study.signals, study.coverage["modified"], strict=True):
        nominal = study.cl if s > 0 else norm.cdf(study.discovery_sigma)
        error = binomial_error(nominal, study.ntrials)
        if not study.rebuild:
            # All trials share the noise of a fixed belt, of whose toys about a quarter count here.
            error = np.hypot(error, binomial_error(nominal, study.ntoys / 4))
        checks.agrees(f"{what}, s = {s:g}", value, nominal, error)


if __name__ == "__main__":
    of_fits = [missed_minima, fits, hybrid_fits, clipped_fits, minima]
    run_sections(__doc__, [table, thresholds, *of_fits, coverage])
