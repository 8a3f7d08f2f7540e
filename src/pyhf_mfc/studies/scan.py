"""One interval for each signal hypothesis."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack

from pyhf_mfc.atomic import replacing
from pyhf_mfc.errors import ComputationError, InputError, MFCError
from pyhf_mfc.inference.intervals import compute, report_toys
from pyhf_mfc.inference.options import RunOptions, Settings, read_options
from pyhf_mfc.inference.reporting import warn, with_model_notices
from pyhf_mfc.inference.result import Result
from pyhf_mfc.inference.toy_method import ToyMethod, ToySource
from pyhf_mfc.io.messages import brief, listing
from pyhf_mfc.models.problem import Problem, pose
from pyhf_mfc.studies import look_elsewhere as elsewhere
from pyhf_mfc.studies.hypotheses import Columns, Hypothesis, read_hypotheses
from pyhf_mfc.studies.scan_folder import derived_seed, digest, open_folder, toy_file
from pyhf_mfc.studies.scan_result import Point, ScanResult
from pyhf_mfc.toys.pool import Toys
from pyhf_mfc.toys.throwing import progress_bar


def scan(
    data: Any,
    hypotheses: Any,
    *,
    values: Columns | None = None,
    measurement: str | None = None,
    look_elsewhere: Literal["report", "threshold"] | None = None,
    global_ntoys: int | None = None,
    toys: str | os.PathLike[str] | None = None,
    **options: Unpack[RunOptions],
) -> ScanResult:
    """Return an interval for each hypothesis. One that fails is listed with its error.

    Args:
        data: A pyhf workspace or its file name, for patches; else the data that the models share.
        hypotheses: A ``pyhf.PatchSet`` or its file name; a list or dict of patches or of models; or
            a function that returns a model. With ``data=None``, each is a ``(data, model)`` pair.
        values: The hypotheses' coordinates, such as ``{"mass": [20, 40, 60]}``. A function is
            called with each row of them.
        measurement: The workspace's measurement; by default the first.
        look_elsewhere: "report" adds the global p-value of the largest excess. "threshold" also
            applies the discovery threshold to the global significance.
        global_ntoys: How many toys to fit under every hypothesis for that; 10,000.
        toys: A folder for the toy files, from which the same call carries on.
        options: As for ``interval``, but for ``init_pars``, ``par_bounds`` and ``fixed_params``.
    """
    return run_scan(
        read_hypotheses(data, hypotheses, values, measurement),
        look_elsewhere=look_elsewhere,
        global_ntoys=global_ntoys,
        toys=toys,
        **options,
    )


def run_scan(
    hypotheses: Sequence[Hypothesis],
    *,
    look_elsewhere: str | None = None,
    global_ntoys: int | None = None,
    toys: str | os.PathLike[str] | None = None,
    **options: Any,
) -> ScanResult:
    settings = read_options(options, RunOptions)
    request = elsewhere.read_request(look_elsewhere, global_ntoys, settings)
    if settings.method != "toys" and toys is not None:
        raise InputError("method='asymptotic' uses no toys. Leave out one of the two options.")
    run = _Run(settings, *open_folder(toys, settings.seed))
    run.pose(hypotheses)
    if request:
        elsewhere.check_shared(run.problems)
    run.solve()

    overall, warnings = None, list[str]()
    if request:
        overall, warnings = elsewhere.look_elsewhere(
            run.solved, request, settings, run.seed, run.folder
        )
        if run.errors:
            warnings.append(
                f"The look-elsewhere effect leaves out {listing(run.errors)}, which failed, so it "
                "overstates the significance for the whole scan."
            )
        if overall.local_threshold:
            local = {"discovery_sigma": None, "discovery_pvalue": overall.local_threshold}
            run.solve_again(read_options(options | local, RunOptions))
    return ScanResult(
        labels=list(hypotheses[0].values),
        points=[
            Point(each.name, each.values, run.results.get(each.name), run.error_of(each.name))
            for each in hypotheses
        ],
        look_elsewhere=overall,
        discovery_sigma=settings.discovery_sigma,
        seed=run.seed if settings.method == "toys" else None,
        warnings=warnings,
    )


class _Run:
    """The hypotheses of one scan, by name, as they pass its steps or drop out."""

    def __init__(self, settings: Settings, folder: Path | None, seed: int) -> None:
        self._settings, self.folder, self.seed = settings, folder, seed
        self._notices: dict[str, Sequence[str]] = {}
        self.problems: dict[str, Problem] = {}
        self.solved: dict[str, elsewhere.Solved] = {}
        self.results: dict[str, Result] = {}
        self.errors: dict[str, Exception] = {}

    def pose(self, hypotheses: Sequence[Hypothesis]) -> None:
        by_name, settings = {each.name: each for each in hypotheses}, self._settings
        for name in self._in_turn(by_name, "Models"):
            with self._failing_alone(name):
                data, model, self._notices[name] = by_name[name].build()
                self.problems[name] = pose(data, model, settings.poi_range, settings.overrides)

    def solve(self) -> None:
        for name in self._in_turn(self.problems, "Intervals"):
            with self._failing_alone(name):
                if self._settings.method == "toys":
                    self._with_toys(
                        name, self._settings, self.folder and toy_file(self.folder, name)
                    )
                else:
                    result = compute(self.problems[name], self._settings)
                    self.results[name] = warn(result, *self._notices[name])
        self._require_a_result()

    def solve_again(self, settings: Settings) -> None:
        """Repeat the intervals with another threshold, starting from the same toys."""
        for name in self._in_turn(self.solved, "Intervals at the global threshold"):
            with self._failing_alone(name):
                pool = self.solved[name].found.pool
                if self.folder is None:
                    self._with_toys(name, settings, Toys(pool))
                    continue
                # The threshold came from the first file. Toys that it calls for go into a copy,
                # or a resumed scan would find another threshold.
                first, size = toy_file(self.folder, name), pool.size
                copy = first.with_suffix(
                    f".{digest(f'{settings.levels.gamma:.6e}', size)[:10]}.npz"
                )
                if not copy.exists():
                    with first.open("rb") as source, replacing(copy) as target:
                        shutil.copyfileobj(source, target)
                self._with_toys(name, settings, copy)
                now = self.solved[name].found.pool
                if (now.size, now.grid.reach) == (size, pool.grid.reach):
                    copy.unlink()
        self._require_a_result()

    def error_of(self, name: str) -> str | None:
        if (error := self.errors.get(name)) is None:
            return None
        if isinstance(error, MFCError):
            return str(error)
        return f"{type(error).__name__}: {brief(error, 300)}."

    def _with_toys(self, name: str, settings: Settings, source: ToySource) -> None:
        problem = self.problems[name]
        settings = replace(settings, seed=derived_seed(self.seed, "hypothesis", name))
        found = ToyMethod(problem, settings, source).run()
        result = with_model_notices(report_toys(problem, settings, found), problem.model)
        self.results[name] = warn(result, *self._notices[name])
        self.solved[name] = elsewhere.Solved(problem, found, result)

    def _in_turn(self, names: Mapping[str, object], step: str) -> Iterator[str]:
        with progress_bar(len(names), self._settings.track_progress, "point", desc=step) as bar:
            for name in list(names):
                yield name
                bar.update()

    @contextmanager
    def _failing_alone(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A family of models is the user's code, and may raise anything.
            self.errors[name] = error
            self.results.pop(name, None)

    def _require_a_result(self) -> None:
        if not self.results:
            name, first = next(iter(self.errors.items()))
            is_input = all(isinstance(error, InputError) for error in self.errors.values())
            raise (InputError if is_input else ComputationError)(
                f"Every hypothesis failed. The first, {name!r}: {self.error_of(name)}"
            ) from first
