"""The toys of an interval, which the user may keep: opening them, and extending their grid."""

from dataclasses import replace
from functools import partial

from pyhf_mfc._util.progress import showing_set_up
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.on_grid import span_for
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.rounds.checks import check_model_sampler
from pyhf_mfc.inference.rounds.growing import GrowingPools
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.ensembles import reaches_threshold, samplers_for
from pyhf_mfc.toys.generation import ToyGenerator, random_seed
from pyhf_mfc.toys.grid import Grid
from pyhf_mfc.toys.grid.assumptions import check_one_peak
from pyhf_mfc.toys.grid.build import build_grid, extend_grid
from pyhf_mfc.toys.pool import Pool, StoredPools
from pyhf_mfc.toys.storage.collection import Checkpoints
from pyhf_mfc.toys.storage.fingerprint import check_belongs, take_fingerprint

# A grid that is too short grows by this many standard deviations at a time. If the data accept the
# end of the longest one, there is taken to be no upper limit.
EXTENSION, LONGEST_SPAN = 4, 16


def open_pools(problem: Problem, options: Options, source: Checkpoints) -> StoredPools:
    """Return the user's toys, or else empty pools, on a grid that is as long as the levels need."""
    samplers, span = samplers_for(problem, options.construction), span_for(options.levels)
    if (stored := source.load()) is None:
        with showing_set_up(options.track_progress):
            grid = build_grid(problem, span, reweight=options.reweight)
            check_model_sampler(problem, grid)
        stored = StoredPools(take_fingerprint(problem, grid), {"profile": Pool(grid, {})})
    else:
        check_belongs(stored.fingerprint, stored.grid, problem, options.reweight)
        check_one_peak(problem, stored.grid)

    if stored.grid.span < span:
        if not stored.grid.starts_at_null:
            raise InputError(
                "These toys lie around the best fit only, and do not reach as far as these levels "
                "need. Throw new toys into another file."
            )
        extend_pools(stored, problem, span)
    if any(sampler.name == "hybrid" for sampler in samplers):
        while _lacks_hybrid_tail(problem, stored.grid, options.levels.discovery_sigma):
            extend_pools(stored, problem, stored.grid.span + EXTENSION)
    return stored


def growing_pools(
    problem: Problem, options: Options, stored: StoredPools, source: Checkpoints
) -> GrowingPools:
    """Make the pools of the options' construction ready to grow, and be saved to ``source``."""
    base, pools, generators = stored.grid, [], []
    seed = next(it for it in [options.seed, *stored.seeds, random_seed()] if it is not None)
    for sampler in samplers_for(problem, options.construction):
        if sampler.name not in stored.by_ensemble:
            stored.by_ensemble[sampler.name] = Pool(sampler.grid(base), {})
        pools.append(pool := stored.by_ensemble[sampler.name])
        generators.append(ToyGenerator(sampler.model(base, base.knots), pool.grid, sampler.name))
        if problem.model.traits.runs_user_code:
            _check_unchanged(generators[-1], pool)
    save = partial(source.save, stored)
    refit = base.starts_at_null and not problem.model.traits.single_minimum
    return GrowingPools(generators, base, options, seed, pools=pools, save=save, refit=refit)


def _check_unchanged(generator: ToyGenerator, pool: Pool) -> None:
    """Refuse toys that the model no longer gives from their seeds.

    A fingerprint sees a model only through the observed data, which may be few events or none.
    """
    for seed in pool.seeds:
        done = [it for it in pool.batches.items() if it[0].seed == seed and it[1] is not None]
        # The first batch of a job is at the null, and the one in the middle has some signal.
        chosen = done[:: len(done) // 2 + 1]
        if not pool.grid.reweight and seed == pool.seeds[0]:
            # The sampler then need not match the likelihood, and could differ at some signals only.
            by_size = sorted(done, key=lambda it: it[0].size)
            chosen = list({it[0].node: it for it in by_size}.values())
        for batch, fitted in chosen:
            if fitted and generator.has_changed(batch, fitted, with_fits=seed == pool.seeds[0]):
                raise InputError(
                    "These toys were thrown for another model: from the same seeds, this one draws "
                    "or fits other toys. Give the inputs that they were thrown for, with the same "
                    "sampler and NumPy, or throw new toys into another file."
                )


def extend_pools(stored: StoredPools, problem: Problem, span: float) -> None:
    """Extend the grids. The toys keep their seeds, but must be fitted again at the new knots."""
    base = extend_grid(problem, stored.grid, span)
    if len(base.knots) == len(stored.grid.knots):
        for each in stored.by_ensemble.values():
            each.grid = replace(each.grid, span=base.span)
        return
    construction = "profile" if len(stored.by_ensemble) == 1 else "conservative"
    extended = {
        sampler.name: Pool(sampler.grid(base), dict.fromkeys(pool.batches))
        for sampler in samplers_for(problem, construction)
        if (pool := stored.by_ensemble.get(sampler.name))
    }
    stored.fingerprint, stored.by_ensemble = take_fingerprint(problem, base), extended


def _lacks_hybrid_tail(problem: Problem, grid: Grid, sigmas: float) -> bool:
    """Whether the grid must grow before hybrid toys can fill the tail beyond the threshold."""
    can_grow = grid.signals_count_at_null and grid.span < LONGEST_SPAN
    return can_grow and not reaches_threshold(problem, grid, sigmas)
