"""Coverage on pseudo-experiments that are independent of the belt."""

import difflib
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.construction.inversion import invert
from pyhf_mfc.construction.solution import Solution, typical_outcomes
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference import asymptotic, demands
from pyhf_mfc.inference.options import Options, Settings, number, read_options, whole_number
from pyhf_mfc.inference.toy_method import ToyMethod, ToySource
from pyhf_mfc.models.problem import Problem, pose
from pyhf_mfc.models.protocol import poi_index
from pyhf_mfc.studies.coverage_result import CoverageResult
from pyhf_mfc.studies.trials import METHODS, Fitter, Rebuilder, Trials, covered
from pyhf_mfc.toys import placement
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.layout import lay_out
from pyhf_mfc.toys.runner import Runner
from pyhf_mfc.toys.throwing import progress_bar

_DEFAULT_POWER = 0.16
_DEFAULT_DISTANCES = np.arange(0, 5.1, 0.5)
_FIXED_TRIALS, _REBUILT_TRIALS, _REBUILT_TOYS = 5_000, 200, 2_000
# A fixed belt gets this many toys for each pseudo-experiment at one signal.
_TOYS_PER_TRIAL = 10
_MOST_FAILED = 0.01


def coverage(
    data: Any,
    model: Any,
    *,
    signals: Sequence[float] | None = None,
    nuisance: Mapping[str, float] | None = None,
    ntrials: int | None = None,
    rebuild: bool = False,
    toys: ToySource = None,
    **options: Unpack[Options],
) -> CoverageResult:
    """Measure how often the interval, and its usual alternatives, hold the true signal.

    Options, beside those of ``interval``:
        signals: The true values of the POI; by default from the null to 5σ above it.
        nuisance: True values of nuisance parameters, by name. The others are as fitted to
            ``data`` at each signal.
        ntrials: Pseudo-experiments at each signal: 5,000, or 200 with ``rebuild``.
        rebuild: Give each pseudo-experiment its own belt, of ``ntoys`` toys (2,000), as the real
            data get. That is the true test of a profile construction. Otherwise all are held
            against the belt of ``data``.
    """
    settings = read_options(options)
    ntrials = whole_number("ntrials", ntrials, 10, 10**8) or (
        _REBUILT_TRIALS if rebuild else _FIXED_TRIALS
    )
    if rebuild and (toys is not None or settings.method != "toys" or options.get("precision")):
        raise InputError(
            "rebuild throws ntoys new toys for each pseudo-experiment. Leave out toys, method "
            "and precision."
        )
    power = settings.levels.power or _DEFAULT_POWER
    seed = secrets.randbits(48) if settings.seed is None else settings.seed
    settings = replace(settings, levels=replace(settings.levels, power=power), seed=seed)
    problem = pose(data, model, settings.poi_range, settings.overrides)

    warnings: list[str]
    if rebuild:
        settings = replace(settings, ntoys=settings.ntoys or _REBUILT_TOYS)
        grid = lay_out(problem, asymptotic.reach_for(settings.levels), reweight=settings.reweight)
        values = _signals(signals, grid, is_fixed=False)
        points = _true_points(problem, values, nuisance or {})
        rebuilder = Rebuilder(problem, points, settings, values)
        hits, causes = _with_rebuilt_belts(rebuilder, ntrials, seed)
        ntoys, medians, warnings = settings.ntoys or 0, dict.fromkeys(METHODS[:2], np.nan), []
    else:
        solution, grid, values, ntoys, warnings = _fixed_belt(
            problem, settings, toys, signals, ntrials, nuisance or {}
        )
        fitter = Fitter(problem, _true_points(problem, values, nuisance or {}), grid.knots)
        hits, causes = _with_fixed_belt(fitter, solution, grid, values, settings, ntrials, seed), []
        medians = _median_limits(solution, grid)

    counts = np.array([part.shape[1] for part in hits])
    failed = int(ntrials * len(values) - counts.sum())
    if failed:
        sentence = f"{failed:,} of {ntrials * len(values):,} pseudo-experiments failed"
        cause = causes[0] if causes else "Their fits did not converge."
        if counts.min() < (1 - _MOST_FAILED) * ntrials:
            raise ComputationError(f"{sentence}. {cause}")
        warnings.append(f"{sentence}; they are left out, and their share is in the errors.")
    rates = np.array([part.mean(axis=1) for part in hits]).T
    # One success and one failure more keep the error above zero where all or none are covered.
    smoothed = (rates * counts + 1) / (counts + 2)
    errors = np.hypot(np.sqrt(smoothed * (1 - smoothed) / counts), 1 - counts / ntrials)
    return CoverageResult(
        poi=problem.model.poi,
        signals=values.tolist(),
        coverage=dict(zip(METHODS, rates.tolist(), strict=True)),
        error=dict(zip(METHODS, errors.tolist(), strict=True)),
        median_upper=medians,
        cl=settings.cl,
        discovery_sigma=settings.discovery_sigma,
        power_constraint=power,
        rebuild=rebuild,
        ntrials=ntrials,
        failed_trials=failed,
        ntoys=ntoys,
        seed=seed,
        warnings=[*settings.notices, *warnings, *problem.model.traits.notices],
    )


def _signals(given: Sequence[float] | None, grid: Grid, *, is_fixed: bool) -> Floats:
    if given is None:
        start = 0 if grid.reaches_null else grid.distance(grid.best_fit) - 2.5
        rounded = [
            float(f"{s - grid.nodes[0]:.3g}") for s in grid.position(start + _DEFAULT_DISTANCES)
        ]
        return np.unique(np.minimum(grid.nodes[0] + rounded, grid.nodes[-1]))
    values = np.array([number("A signal", s) for s in np.ravel(given)])
    low, high = grid.nodes[[0, -1]] if is_fixed else (grid.null, grid.poi_max)
    if not len(values) or values.min() < low or values.max() > high:
        remedy = " Beyond the belt, pass rebuild=True." if is_fixed else ""
        raise InputError(f"signals must be values from {low:g} to {high:g}.{remedy}")
    return values


def _true_points(problem: Problem, signals: Floats, nuisance: Mapping[str, float]) -> Floats:
    model = problem.model
    points = np.array([problem.fit(s) for s in signals])
    for name, value in nuisance.items():
        points[:, _nuisance_index(problem, name)] = number(f"The value of {name!r}", value)
    points[:, poi_index(model)] = signals
    return points


def _nuisance_index(problem: Problem, name: str) -> int:
    model = problem.model
    if name == model.poi or name not in model.parameters:
        names = [other for other in model.parameters if other != model.poi]
        near = difflib.get_close_matches(name, names, n=5, cutoff=0) or ["none"]
        raise InputError(f"{name!r} is no nuisance parameter. The nearest are: {', '.join(near)}.")
    return list(model.parameters).index(name)


def _fixed_belt(
    problem: Problem,
    settings: Settings,
    toys: ToySource,
    signals: Sequence[float] | None,
    ntrials: int,
    nuisance: Mapping[str, float],
) -> tuple[Solution, Grid, Floats, int, list[str]]:
    """Build a belt whose own noise, at every signal, is small beside that of the trials."""
    for name in nuisance:
        _nuisance_index(problem, name)
    if settings.method == "asymptotic":
        grid = lay_out(problem, asymptotic.reach_for(settings.levels), reweight=True)
        solution = asymptotic.solve_asymptotically(problem, grid, settings.levels)
        return solution, grid, _signals(signals, grid, is_fixed=True), 0, []

    wanted = settings.ntoys or _TOYS_PER_TRIAL * ntrials
    throwing = ToyMethod(problem, replace(settings, ntoys=wanted), toys)
    grid = throwing.pool.grid
    values = _signals(signals, grid, is_fixed=True)
    throwing.throw(np.zeros(len(grid.nodes), dtype=np.int64))
    if (missing := wanted - throwing.pool.size) > 0:
        reach = max(float(grid.distance(values.max())) + 1.5, settings.levels.discovery_sigma + 1)
        shares = 0.9 * placement.up_to(grid, reach) + 0.1 * placement.at_null(grid)
        counts = placement.whole_numbers(shares, missing)
        counts[0] += demands.plain_null_toys(grid, replace(settings, ntoys=None))
        throwing.throw(counts)
    ensemble, warnings = throwing.ensemble()
    effective = min(ensemble.at(values[k : k + 1]).effective_size()[0] for k in range(len(values)))
    if effective < ntrials:
        noise = np.sqrt(settings.cl * (1 - settings.cl) / max(effective, 1))
        warnings.append(
            f"The belt's own Monte Carlo noise, up to {noise:.2g} in coverage, exceeds the errors, "
            "which leave it out. Raise ntoys."
        )
    return throwing.solve(ensemble), grid, values, throwing.pool.size, warnings


def _median_limits(solution: Solution, grid: Grid) -> dict[str, float]:
    if not grid.reaches_null:
        return dict.fromkeys(METHODS[:2], np.nan)
    median = typical_outcomes(solution.ensemble, solution.fc_rule, np.array([0.5]))
    (fc,) = invert(solution.ensemble, median, [solution.fc_rule], solution.best_fit)
    return {"modified": solution.expected[2], "fc": fc.upper}


def _plan(signals: int, ntrials: int, size: int, seed: int) -> list[Trials]:
    return [
        Trials(seed, signal, serial, min(size, ntrials - first))
        for signal in range(signals)
        for serial, first in enumerate(range(0, ntrials, size))
    ]


def _run(runner: Runner, plan: list[Trials], track_progress: bool | None) -> list[list[Any]]:
    """Return each signal's results, in the order of the plan."""
    results = {}
    with progress_bar(sum(trials.size for trials in plan), track_progress, unit="trial") as bar:
        for trials, result in runner.run(plan):
            results[trials] = result
            bar.update(trials.size)
    return [[results[t] for t in plan if t.signal == k] for k in range(plan[-1].signal + 1)]


def _with_fixed_belt(
    fitter: Fitter,
    solution: Solution,
    grid: Grid,
    signals: Floats,
    settings: Settings,
    ntrials: int,
    seed: int,
) -> list[Flags]:
    traits = fitter.problem.model.traits
    runner = Runner(fitter, settings.jobs, settings.executor, threads=traits.compiled)
    plan = _plan(len(signals), ntrials, traits.batch_size, seed)
    curves = []
    for parts in _run(runner, plan, settings.track_progress):
        ratio, slope, best_fit, failed = map(np.concatenate, zip(*parts, strict=True))
        curves.append(grid.curves(ratio[~failed], slope[~failed], best_fit[~failed]))
    return covered(solution, curves, signals, solution.ensemble.scan[::2])


def _with_rebuilt_belts(
    rebuilder: Rebuilder, ntrials: int, seed: int
) -> tuple[list[Flags], list[str]]:
    settings = rebuilder.settings
    # Most of the work is Python's, so it needs processes even for a compiled model.
    shipped = replace(rebuilder, settings=replace(settings, executor=None))
    runner = Runner(shipped, settings.jobs, settings.executor, threads=False)
    hits, causes = [], []
    for parts in _run(
        runner, _plan(len(rebuilder.signals), ntrials, 5, seed), settings.track_progress
    ):
        outcomes = [outcome for part in parts for outcome in part]
        causes += [outcome for outcome in outcomes if isinstance(outcome, str)]
        done = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        hits.append(np.array(done, dtype=bool).reshape(-1, len(METHODS)).T)
    return hits, causes
