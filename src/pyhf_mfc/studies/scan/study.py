"""Running a scan: an interval for each hypothesis, of which any may fail without the others."""

import operator
import os
import shutil
import traceback
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pyhf_mfc._util.atomic import replacing
from pyhf_mfc._util.notices import Notice, warn
from pyhf_mfc.errors import ComputationError, InputError, MFCError
from pyhf_mfc.inference.intervals import compute_interval, toy_result
from pyhf_mfc.inference.memory_needs import check_toys_fit
from pyhf_mfc.inference.options import Options, without_toys
from pyhf_mfc.inference.result.curves import SavedBelt
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.inference.rounds.interval_toys import solve_with_toys
from pyhf_mfc.io.messages import brief, listing
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.studies.look_elsewhere import study as elsewhere
from pyhf_mfc.studies.scan.belt import DeferredBelt, Recipe, only_planned
from pyhf_mfc.studies.scan.folder import derived_seed, digest, open_folder, reserved, toy_file
from pyhf_mfc.studies.scan.hypotheses import Hypothesis, Prepared, prepare, prepare_blind
from pyhf_mfc.studies.scan.result import Point, ScanResult
from pyhf_mfc.studies.scan.schedule import Step, for_each, hypotheses_at_once
from pyhf_mfc.studies.sensitivity.result import Sensitivity
from pyhf_mfc.studies.sensitivity.study import compute_sensitivity
from pyhf_mfc.studies.sensitivity.truth import BlindProblem
from pyhf_mfc.toys.parallel.executors import Runner
from pyhf_mfc.toys.parallel.shared import SharedWorkers
from pyhf_mfc.toys.pool import StoredPools
from pyhf_mfc.toys.storage.collection import Toys

# A blind scan gives the median significance of each hypothesis as its model has it.
_NOMINAL_SIGNAL = 1.0


def run_scan(
    hypotheses: Sequence[Hypothesis],
    options: Options,
    *,
    look_elsewhere: str | None = None,
    global_ntoys: int | None = None,
    blind: bool = False,
    toys: str | os.PathLike[str] | None = None,
) -> ScanResult:
    """Run the scan that ``api.scan`` describes."""
    request = elsewhere.read_request(look_elsewhere, global_ntoys, options)
    if blind and request:
        raise InputError("A blind scan has no observed excess. Leave out look_elsewhere.")
    if options.method != "toys" and toys is not None:
        raise without_toys("toys")
    if request:
        check_toys_fit(options, hypotheses=len(hypotheses), global_ntoys=request.ntoys)
    else:
        check_toys_fit(options)
    run = _Run(hypotheses, options, request, toys, blind=blind)
    with reserved(run.folder, (each.name for each in hypotheses)):
        if request:
            run.prepare_all()
            elsewhere.check_shared(run.problems)
        run.solve()

        overall, warnings = None, list[Notice]()
        if request:
            overall, warnings = elsewhere.look_elsewhere(
                run.solved, request, options, run.seed, run.folder
            )
            if run.failed:
                warnings.append(
                    Notice(
                        "hypotheses-left-out",
                        f"The look-elsewhere effect leaves out {listing(run.failed)}, which "
                        "failed, so it overstates the significance for the whole scan.",
                    )
                )
            if overall.local_threshold:
                local = replace(
                    options, discovery_sigma=None, discovery_pvalue=overall.local_threshold
                )
                run.solve_again(local)
    result = ScanResult(
        labels=list(hypotheses[0].values),
        points=[
            Point(each.name, each.values, run.results.get(each.name), run.error_of(each.name))
            for each in hypotheses
        ],
        look_elsewhere=overall,
        discovery_sigma=options.threshold_sigma,
        seed=run.seed if options.method == "toys" else None,
        warnings=[],
        blind=blind,
    )
    return warn(result, *warnings)


class _Run:
    """The hypotheses of one scan, by name, as they pass its steps or drop out.

    Several are in hand at once, each on a thread. One that is done keeps neither its toys nor its
    model, unless the look-elsewhere effect needs them.
    """

    def __init__(
        self,
        hypotheses: Sequence[Hypothesis],
        options: Options,
        request: elsewhere.Request | None,
        toys: str | os.PathLike[str] | None,
        *,
        blind: bool,
    ) -> None:
        self._hypotheses = {each.name: each for each in hypotheses}
        self._settings, self._request, self._blind = options, request, blind
        self.folder, self.seed = open_folder(toys, options.seed)
        self._prepared: dict[str, Prepared] = {}
        self._errors: dict[str, Exception] = {}
        self.solved: dict[str, elsewhere.Solved] = {}
        self.results: dict[str, Result | Sensitivity] = {}

    @property
    def problems(self) -> dict[str, Problem]:
        """Those that ``prepare_all`` has built."""
        return {name: self._prepared[name].problem for name in self._remaining()}

    @property
    def failed(self) -> list[str]:
        """The names of the hypotheses that have dropped out."""
        return [name for name in self._hypotheses if name in self._errors]

    def prepare_all(self) -> None:
        """Build and check every model before any toys are thrown."""
        self._for_each("Models", self._prepare)

    def solve(self) -> None:
        """Compute the interval or the sensitivity of each hypothesis."""
        self._for_each("Sensitivities" if self._blind else "Intervals", self._solve)
        self._require_a_result()

    def solve_again(self, options: Options) -> None:
        """Repeat the intervals with another threshold, starting from the same toys."""
        self._for_each("Intervals at the global threshold", partial(self._solve_again, options))
        self._require_a_result()

    def error_of(self, name: str) -> str | None:
        """Why a hypothesis has no result, if it has none."""
        if (error := self._errors.get(name)) is None:
            return None
        if isinstance(error, MFCError):
            return str(error)
        return f"{type(error).__name__}: {brief(error, 300)}."

    def _remaining(self) -> list[str]:
        return [name for name in self._hypotheses if name not in self._errors]

    def _for_each(self, title: str, step: Step) -> None:
        """Take a step with each hypothesis that has not failed."""
        names, at_once = self._remaining(), hypotheses_at_once(self._settings)
        steps = {
            "first": partial(self._attempt, self._prepare_in_order),
            "then": partial(self._attempt, step),
        }
        for_each(names, self._settings, title, at_once=at_once, **steps)
        # A hypothesis that crashes a worker or fills the memory takes those beside it along.
        again = [name for name in names if _may_be_anothers_fault(self._errors.get(name))]
        if again and min(at_once, len(names)) > 1:
            for name in again:
                del self._errors[name]
            for_each(again, self._settings, f"{title}, one by one", at_once=1, **steps)

    def _attempt(self, step: Step, name: str, workers: SharedWorkers | None) -> None:
        """Take a step. If it fails, record the error, and let the scan go on."""
        if name in self._errors:
            return
        try:
            step(name, workers)
        except Exception as error:  # A family of models is the user's code, and may raise anything.
            _clear_variables(error)
            self._errors[name] = error
            self.results.pop(name, None)

    def _prepare_in_order(self, name: str, workers: SharedWorkers | None) -> None:
        """Run the user's function, which may rely on its thread and on the order of its calls."""
        if not self._hypotheses[name].is_of_workspace:
            self._prepare(name, workers)

    def _prepare(self, name: str, workers: SharedWorkers | None) -> None:
        if name in self._prepared:
            return
        each, options = self._hypotheses[name], self._settings
        options = replace(options, track_progress=False) if workers else options
        ready = prepare_blind if self._blind else prepare
        if workers and each.is_of_workspace and _has_processes(options.executor):
            # This work holds the GIL, so here it would bound the pace of a whole cluster.
            task = partial(ready, each.build, replace(options, executor=None, jobs=1))
            [(_, prepared)] = Runner(operator.call, None, workers, threads=False).run([task])
        elif each.is_of_workspace:
            # pyhf keeps a global list of its objects, and its models take much memory.
            with _alone(workers):
                built = each.build()
            prepared = ready(lambda: built, options)
        else:
            with _alone(workers):
                prepared = ready(each.build, options)
        self._prepared[name] = prepared

    def _solve(self, name: str, workers: SharedWorkers | None) -> None:
        try:
            self._prepare(name, workers)
            self._interval(
                name, self._settings, self.folder and toy_file(self.folder, name), workers
            )
        finally:
            if self._hypotheses[name].is_of_workspace and not self._request:
                self._prepared.pop(name, None)

    def _solve_again(self, options: Options, name: str, workers: SharedWorkers | None) -> None:
        pools = self.solved[name].pools
        if self.folder is None:
            self._interval(name, options, Toys(pools), workers)
            return
        # The global threshold was derived from this hypothesis' toy file as it stands. If that file
        # grew, a resumed scan would derive another threshold. So new toys go into a copy.
        first, size = toy_file(self.folder, name), _planned_size(pools)
        copy = first.with_suffix(f".{digest(f'{options.levels.gamma:.6e}', size)[:10]}.npz")
        if not copy.exists():
            with first.open("rb") as source, replacing(copy) as target:
                shutil.copyfileobj(source, target)
        self._interval(name, options, copy, workers)
        now = self.solved[name].pools
        if (_planned_size(now), now.grid.span) == (size, pools.grid.span):
            copy.unlink()

    def _interval(
        self, name: str, options: Options, toys: Toys | Path | None, workers: SharedWorkers | None
    ) -> None:
        """Compute one result, and keep what it takes to rebuild its belt."""
        each, (problem, notices) = self._hypotheses[name], self._prepared[name]
        options = replace(options, seed=derived_seed(self.seed, "hypothesis", name))
        # The bars of several hypotheses' toys would overwrite each other.
        shared = replace(options, executor=workers, track_progress=False) if workers else options
        planned = None
        # Only compiled models are known to be safe beside others. Models in Python may use one cost
        # function, whose data they overwrite.
        with _alone(None if problem.model.traits.compiled else workers):
            if isinstance(problem, BlindProblem):
                signal = min(max(_NOMINAL_SIGNAL, options.null), options.poi_range[1])
                study = compute_sensitivity(problem, shared, toys, signal)
                self.results[name] = warn(replace(study, belt=SavedBelt(None)), *notices)
                return
            if options.method == "toys":
                found = solve_with_toys(problem, shared, toys)
                result, planned = toy_result(problem, shared, found), only_planned(found.pools)
            else:
                result = compute_interval(problem, shared)
            files = [] if self.folder is None else [toy_file(self.folder, name), toys]
            recipe = Recipe(
                each.build if each.is_of_workspace else problem,
                options,
                planned,
                tuple(dict.fromkeys(it.absolute() for it in files if isinstance(it, Path))),
            )
            result = replace(result, belt=DeferredBelt(result, recipe))
            if self._request and planned:
                # A global threshold starts from these toys again.
                kept = found.pools if self._request.gamma and not self.folder else planned
                self.solved[name] = elsewhere.Solved.of(problem, result, found, kept)
        self.results[name] = warn(result, *notices)

    def _require_a_result(self) -> None:
        if not self.results:
            name = self.failed[0]
            is_input = all(isinstance(error, InputError) for error in self._errors.values())
            raise (InputError if is_input else ComputationError)(
                f"Every hypothesis failed. The first, {name!r}: {self.error_of(name)}"
            ) from self._errors[name]


def _alone(workers: SharedWorkers | None) -> AbstractContextManager[None]:
    return workers.alone() if workers else nullcontext()


def _has_processes(executor: Any) -> bool:
    return executor is not None and not isinstance(executor, ThreadPoolExecutor)


def _planned_size(pools: StoredPools) -> int:
    return sum(pool.planned_size for pool in pools.by_ensemble.values())


def _may_be_anothers_fault(error: Exception | None) -> bool:
    return isinstance(error, MemoryError) or isinstance(error and error.__cause__, BrokenExecutor)


def _clear_variables(error: BaseException | None) -> None:
    """Free the toys and the model, to which the frames of a traceback still refer."""
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
