"""Coverage, measured on pseudo-experiments (*trials*) that are independent of the belt's toys.

A *fixed* belt is that of the real data, and every trial is held against it. A *rebuilt* belt is a
trial's own, made from its own fits and toys as that of the real data is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import number, whole_number
from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.notices import Notice, warn
from pyhf_mfc._util.progress import progress_bar
from pyhf_mfc.construction.solution import MEDIAN, Solution
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference import asymptotic
from pyhf_mfc.inference.bounds import about_bounds
from pyhf_mfc.inference.memory_needs import check_trials_fit
from pyhf_mfc.inference.on_grid import solve_on_grid, span_for
from pyhf_mfc.inference.options import DEFAULT_PRECISION, MOST_TOYS, Options, is_given, without_toys
from pyhf_mfc.inference.rounds import allocation
from pyhf_mfc.inference.rounds.stored import growing_pools, open_pools
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.models.protocol import batch_sizes, poi_index
from pyhf_mfc.studies.coverage.rebuilt import Rebuilder
from pyhf_mfc.studies.coverage.result import CoverageResult
from pyhf_mfc.studies.coverage.trials import METHODS, Experimenter, Fitter, Trials, covered
from pyhf_mfc.studies.sensitivity.truth import nuisance_index
from pyhf_mfc.toys.ensembles import hybrid_model, known_constraints, samplers_for
from pyhf_mfc.toys.generation import MOST_FAILED, random_seed
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.build import build_grid
from pyhf_mfc.toys.parallel.executors import Runner
from pyhf_mfc.toys.storage.collection import Checkpoints, ToySource

# The power constraint to compare with, if the user has none: the -1σ convention.
_DEFAULT_POWER = 0.16
# The default signals, in σ. Beyond them a 3σ belt is plain Feldman-Cousins.
_DEFAULT_DISTANCES = np.arange(0, 5.1, 0.5)
# These trials give a coverage of 0.9 to 0.004, and to 0.02 where each needs toys of its own.
_FIXED_TRIALS, _REBUILT_TRIALS, _REBUILT_TOYS = 5_000, 200, 2_000
_FEWEST_TRIALS = 10
# A fixed belt gets this many toys for each trial at one signal, so that at every signal its own
# noise is below that of the trials.
_TOYS_PER_TRIAL = 10
_REBUILT_TRIALS_PER_TASK = 5

UNUSED_PRECISION = Notice(
    "option-ignored",
    "precision has no effect on a coverage study. Leave it out: ntrials sets the errors, and ntoys "
    "the precision of the belt.",
)


def measure_coverage(
    problem: Problem,
    options: Options,
    toys: ToySource,
    *,
    signals: Sequence[float] | None,
    nuisance: Mapping[str, float] | None,
    ensemble: str,
    ntrials: int | None,
    rebuild: bool,
) -> CoverageResult:
    """Run the study that ``api.coverage`` describes."""
    if ntrials is None:
        ntrials = _REBUILT_TRIALS if rebuild else _FIXED_TRIALS
    ntrials = whole_number("ntrials", ntrials, _FEWEST_TRIALS, MOST_TOYS)
    if not isinstance(nuisance, Mapping | None):
        raise InputError(f"nuisance is {nuisance!r}, but must be a dict of values by name.")
    _refuse_unused(options, toys, rebuild=rebuild)
    power = options.power_constraint or _DEFAULT_POWER
    seed = random_seed() if options.seed is None else options.seed
    options = replace(options, power_constraint=power, seed=seed)

    nuisance = nuisance or {}
    truth = _true_model(problem, ensemble, nuisance)

    warnings = [*options.warnings, *[UNUSED_PRECISION] * is_given(options.precision)]
    if rebuild:
        options = replace(
            options, ntoys=options.ntoys or _REBUILT_TOYS, precision=DEFAULT_PRECISION
        )
        # This refuses a model that the construction cannot serve, before every trial does.
        samplers_for(problem, options.construction)
        grid = build_grid(problem, span_for(options.levels), reweight=options.reweight)
        # Likewise a threshold that needs more toys than each trial has.
        allocation.extra_null_toys(grid, options, options.ntoys)
        wanted, ntoys = _signals(signals, grid, is_fixed=False), options.ntoys or 0
    else:
        with Checkpoints(toys) as file:
            belt = _fixed_belt(problem, options, file, signals, ntrials)
        solution, grid, wanted, ntoys, of_belt = belt
        warnings += of_belt
    # The false discovery rate needs trials at the null, whether or not the user asked for them.
    lacks_null = grid.starts_at_null and grid.null not in wanted
    values = np.r_[wanted, [grid.null] * lacks_null]
    source = Experimenter(problem, truth, _true_points(problem, values, nuisance))
    if rebuild:
        hits, causes = _with_rebuilt_belts(Rebuilder(source, options, values, grid), ntrials, seed)
        medians = dict.fromkeys(METHODS[:2], np.nan)
    else:
        fitter = Fitter(source, grid.knots)
        hits, causes = _with_fixed_belt(fitter, solution, grid, values, options, ntrials, seed), []
        medians = _median_limits(solution, grid)

    counts = np.array([part.shape[1] for part in hits])
    failed = int(ntrials * len(values) - counts.sum())
    if failed:
        sentence = f"{failed:,} of {ntrials * len(values):,} pseudo-experiments failed"
        cause = causes[0] if causes else "Their fits did not converge."
        if counts.min() < (1 - MOST_FAILED) * ntrials:
            raise ComputationError(f"{sentence}. {cause}")
        warnings.append(
            Notice(
                "failed-fits",
                f"{sentence}; they are left out, and their fraction is in the errors.",
            )
        )
    rates = np.array([part.mean(axis=1) for part in hits]).T
    # Adding one hit and one miss (Laplace's rule) keeps the error above zero if all trials cover.
    smoothed = (rates * counts + 1) / (counts + 2)
    errors = np.hypot(np.sqrt(smoothed * (1 - smoothed) / counts), 1 - counts / ntrials)
    # The modified interval misses the null exactly when the data are a discovery.
    at_null = np.flatnonzero(values == grid.null)
    covers_null, error_at_null = (
        it[0, at_null[0]] if len(at_null) else np.nan for it in (rates, errors)
    )
    result = CoverageResult(
        poi=problem.model.poi,
        signals=wanted.tolist(),
        coverage=dict(zip(METHODS, rates[:, : len(wanted)].tolist(), strict=True)),
        error=dict(zip(METHODS, errors[:, : len(wanted)].tolist(), strict=True)),
        median_upper=medians,
        cl=options.cl,
        discovery_sigma=options.threshold_sigma,
        power_constraint=power,
        rebuild=rebuild,
        ntrials=ntrials,
        failed_trials=failed,
        ntoys=ntoys,
        seed=seed,
        warnings=[],
        construction=options.construction,
        envelope=options.envelope,
        envelope_tolerance=options.envelope_tolerance,
        ensemble=ensemble,
        false_discovery_rate=float(1 - covers_null),
        false_discovery_rate_error=float(error_at_null),
    )
    return warn(result, *warnings, *about_bounds(problem), *problem.model.traits.notices)


def _refuse_unused(options: Options, toys: ToySource, *, rebuild: bool) -> None:
    """Refuse the options of ``interval`` that this study would ignore."""
    if rebuild and (toys is not None or options.method != "toys"):
        raise InputError(
            "rebuild throws ntoys new toys for each pseudo-experiment. Leave out toys and method."
        )
    if toys is not None and options.method != "toys":
        raise without_toys("toys")


def _signals(given: Sequence[float] | None, grid: Grid, *, is_fixed: bool) -> Floats:
    """The true signals: the user's, checked, or round values that span 5σ."""
    if given is None:
        centred = grid.distance(grid.observed.best_fit) - _DEFAULT_DISTANCES.mean()
        start = 0 if grid.starts_at_null else centred
        rounded = [
            float(f"{s - grid.nodes[0]:.3g}") for s in grid.signal_at(start + _DEFAULT_DISTANCES)
        ]
        return np.unique(np.minimum(grid.nodes[0] + rounded, grid.nodes[-1]))
    values = np.array([number("A signal", s) for s in np.ravel(given)])
    low, high = grid.nodes[[0, -1]] if is_fixed else (grid.null, grid.poi_max)
    if not len(values) or values.min() < low or values.max() > high:
        is_physical = len(values) and grid.null <= values.min() and values.max() <= grid.poi_max
        remedy = " Beyond the belt, pass rebuild=True, without toys and method."
        # The ends have all their digits, since a rounded one could lie outside.
        raise InputError(
            f"signals must be values from {float(low)} to {float(high)}."
            f"{remedy if is_physical else ''}"
        )
    return values


def _true_model(problem: Problem, ensemble: str, nuisance: Mapping[str, float]) -> BaseModel:
    """What the trials are drawn from. The names of the chosen true values are checked here."""
    chosen = {name: nuisance_index(problem.model, name) for name in nuisance}
    if ensemble == "fixed":
        return problem.model
    drawn = known_constraints(problem, "hybrid").indices
    if both := [name for name, index in chosen.items() if index in drawn]:
        raise InputError(
            f"ensemble='hybrid' draws {both[0]!r} from its constraint, so it can have no fixed "
            "true value. Leave out one of the two."
        )
    return hybrid_model(problem) if len(drawn) else problem.model


def _true_points(problem: Problem, signals: Floats, nuisance: Mapping[str, float]) -> Floats:
    """The true parameters at each signal: the fit to the data there, but for the chosen values."""
    model = problem.model
    points = np.array([problem.fit(s) for s in signals])
    for name, value in nuisance.items():
        points[:, nuisance_index(problem.model, name)] = number(f"The value of {name!r}", value)
    points[:, poi_index(model)] = signals
    return points


def _fixed_belt(
    problem: Problem,
    options: Options,
    toys: Checkpoints,
    signals: Sequence[float] | None,
    ntrials: int,
) -> tuple[Solution, Grid, Floats, int, list[Notice]]:
    """Build a belt whose own noise, at every signal, is small beside that of the trials."""
    nsignals = len(_DEFAULT_DISTANCES) if signals is None else np.size(signals)
    if options.method == "asymptotic":
        check_trials_fit(ntrials, nsignals, ntoys=0)
        grid = build_grid(problem, span_for(options.levels), reweight=True)
        solution = asymptotic.solve_asymptotically(problem, grid, options.levels)
        return solution, grid, _signals(signals, grid, is_fixed=True), 0, []

    stored = open_pools(problem, options, toys)
    rounds = growing_pools(problem, options, stored, toys)
    grid, count = stored.grid, len(rounds.pools)
    values = _signals(signals, grid, is_fixed=True)
    ntoys = options.ntoys or min(count * _TOYS_PER_TRIAL * ntrials, MOST_TOYS)
    check_trials_fit(ntrials, nsignals, ntoys)
    pools = zip(rounds.pools, allocation.divide_toys(ntoys, count), strict=True)
    ensembles = rounds.add(
        [allocation.even_round(pool, options, n, values.max()) for pool, n in pools]
    )
    warnings = rounds.warnings
    effective = min(ensemble.effective_size(s) for ensemble in ensembles for s in values)
    if effective < ntrials:
        noise = np.sqrt(options.cl * (1 - options.cl) / max(effective, 1))
        warnings.append(
            Notice(
                "few-toys",
                f"The belt's own Monte Carlo noise, up to {noise:.2g} in coverage, exceeds the "
                "errors, which leave it out. Raise ntoys.",
            )
        )
    solution = solve_on_grid(ensembles, grid, options.levels)
    return solution, grid, values, sum(pool.size for pool in rounds.pools), warnings


def _median_limits(solution: Solution, grid: Grid) -> dict[str, float]:
    """The median background-only limits of the modified and the plain belt."""
    if not grid.starts_at_null:
        return dict.fromkeys(METHODS[:2], np.nan)
    return {"modified": solution.expected[MEDIAN], "fc": solution.fc_expected[MEDIAN]}


def _plan(signals: int, ntrials: int, size: int, seed: int) -> list[Trials]:
    """Divide the trials at each signal into tasks of ``size``."""
    return [
        Trials(seed, signal, serial, count)
        for signal in range(signals)
        for serial, count in enumerate(batch_sizes(ntrials, size))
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
    options: Options,
    ntrials: int,
    seed: int,
) -> list[Flags]:
    """For each signal, which trials cover it: a row for each of METHODS."""
    traits = fitter.source.problem.model.traits
    runner = Runner(fitter, options.jobs, options.executor, threads=traits.compiled)
    plan = _plan(len(signals), ntrials, traits.batch_size, seed)
    curves = []
    for parts in _run(runner, plan, options.track_progress):
        ratio, slope, best_fit, failed = map(np.concatenate, zip(*parts, strict=True))
        curves.append(grid.curves(ratio[~failed], slope[~failed], best_fit[~failed]))
    # The scan only looks for accepted values beyond a gap, so every second point will do.
    return covered(solution, curves, signals, solution.ensemble.scan[::2])


def _with_rebuilt_belts(
    rebuilder: Rebuilder, ntrials: int, seed: int
) -> tuple[list[Flags], list[str]]:
    """For each signal, which trials cover it; and the reasons why some failed."""
    options = rebuilder.options
    # Most of the work is Python's, so it needs processes even for a compiled model.
    shipped = replace(rebuilder, options=replace(options, executor=None))
    runner = Runner(shipped, options.jobs, options.executor, threads=False)
    hits, causes = [], []
    for parts in _run(
        runner,
        _plan(len(rebuilder.signals), ntrials, _REBUILT_TRIALS_PER_TASK, seed),
        options.track_progress,
    ):
        outcomes = [outcome for part in parts for outcome in part]
        causes += [outcome for outcome in outcomes if isinstance(outcome, str)]
        done = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        hits.append(np.array(done, dtype=bool).reshape(-1, len(METHODS)).T)
    return hits, causes
