"""Running a scan: an interval for each hypothesis, of which any may fail without the others."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from pyhf_mfc.atomic import replacing
from pyhf_mfc.errors import ComputationError, InputError, MFCError
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.intervals import compute_interval, toy_result
from pyhf_mfc.inference.memory_needs import check_toys_fit
from pyhf_mfc.inference.options import Options, without_toys
from pyhf_mfc.inference.result import Result, warn
from pyhf_mfc.inference.toy_rounds import ToyRounds
from pyhf_mfc.io.messages import brief, listing
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.studies.look_elsewhere import study as elsewhere
from pyhf_mfc.studies.scan.folder import derived_seed, digest, open_folder, toy_file
from pyhf_mfc.studies.scan.hypotheses import Hypothesis
from pyhf_mfc.studies.scan.result import Point, ScanResult
from pyhf_mfc.toys.collection import Toys, ToySource
from pyhf_mfc.toys.executors import progress_bar


def run_scan(
    hypotheses: Sequence[Hypothesis],
    options: Options,
    *,
    look_elsewhere: str | None = None,
    global_ntoys: int | None = None,
    toys: str | os.PathLike[str] | None = None,
) -> ScanResult:
    """Run the scan that ``api.scan`` describes."""
    request = elsewhere.read_request(look_elsewhere, global_ntoys, options)
    if options.method != "toys" and toys is not None:
        raise without_toys("toys")
    check_toys_fit(
        options, hypotheses=len(hypotheses), global_ntoys=request.ntoys if request else 0
    )
    run = _Run(options, *open_folder(toys, options.seed))
    run.build(hypotheses)
    if request:
        elsewhere.check_shared(run.problems)
    run.solve()

    overall, warnings = None, list[str]()
    if request:
        overall, warnings = elsewhere.look_elsewhere(
            run.solved, request, options, run.seed, run.folder
        )
        if run.errors:
            warnings.append(
                f"The look-elsewhere effect leaves out {listing(run.errors)}, which failed, so it "
                "overstates the significance for the whole scan."
            )
        if overall.local_threshold:
            local = replace(options, discovery_sigma=None, discovery_pvalue=overall.local_threshold)
            run.solve_again(local)
    return ScanResult(
        labels=list(hypotheses[0].values),
        points=[
            Point(each.name, each.values, run.results.get(each.name), run.error_of(each.name))
            for each in hypotheses
        ],
        look_elsewhere=overall,
        discovery_sigma=options.threshold_sigma,
        seed=run.seed if options.method == "toys" else None,
        warnings=warnings,
    )


class _Run:
    """The hypotheses of one scan, by name, as they pass its steps or drop out."""

    def __init__(self, options: Options, folder: Path | None, seed: int) -> None:
        self._settings, self.folder, self.seed = options, folder, seed
        self._notices: dict[str, Sequence[str]] = {}
        self.problems: dict[str, Problem] = {}
        self.solved: dict[str, elsewhere.Solved] = {}
        self.results: dict[str, Result] = {}
        self.errors: dict[str, Exception] = {}

    def build(self, hypotheses: Sequence[Hypothesis]) -> None:
        """Build and check every model before any toys are thrown."""
        by_name, options = {each.name: each for each in hypotheses}, self._settings
        for name in self._in_turn(by_name, "Models"):
            with self._failing_alone(name):
                data, model, self._notices[name] = by_name[name].build()
                self.problems[name] = widened_problem(data, model, options)

    def solve(self) -> None:
        """Compute the interval of each hypothesis."""
        for name in self._in_turn(self.problems, "Intervals"):
            with self._failing_alone(name):
                if self._settings.method == "toys":
                    self._with_toys(
                        name, self._settings, self.folder and toy_file(self.folder, name)
                    )
                else:
                    result = compute_interval(self.problems[name], self._settings)
                    self.results[name] = warn(result, *self._notices[name])
        self._require_a_result()

    def solve_again(self, options: Options) -> None:
        """Repeat the intervals with another threshold, starting from the same toys."""
        for name in self._in_turn(self.solved, "Intervals at the global threshold"):
            with self._failing_alone(name):
                pool = self.solved[name].found.pools
                if self.folder is None:
                    self._with_toys(name, options, Toys(pool))
                    continue
                # The global threshold was derived from the toys in the first file. If more were
                # added to that, a resumed scan would derive another. So they go into a copy.
                first, size = toy_file(self.folder, name), pool.size
                copy = first.with_suffix(f".{digest(f'{options.levels.gamma:.6e}', size)[:10]}.npz")
                if not copy.exists():
                    with first.open("rb") as source, replacing(copy) as target:
                        shutil.copyfileobj(source, target)
                self._with_toys(name, options, copy)
                now = self.solved[name].found.pools
                if (now.size, now.grid.span) == (size, pool.grid.span):
                    copy.unlink()
        self._require_a_result()

    def error_of(self, name: str) -> str | None:
        """Why a hypothesis has no result, if it has none."""
        if (error := self.errors.get(name)) is None:
            return None
        if isinstance(error, MFCError):
            return str(error)
        return f"{type(error).__name__}: {brief(error, 300)}."

    def _with_toys(self, name: str, options: Options, source: ToySource) -> None:
        problem = self.problems[name]
        options = replace(options, seed=derived_seed(self.seed, "hypothesis", name))
        found = ToyRounds(problem, options, source).run()
        result = toy_result(problem, options, found)
        self.results[name] = warn(result, *self._notices[name])
        self.solved[name] = elsewhere.Solved(problem, found, result)

    def _in_turn(self, names: Mapping[str, object], step: str) -> Iterator[str]:
        """Yield the names, with a progress bar for this step."""
        with progress_bar(len(names), self._settings.track_progress, "point", desc=step) as bar:
            for name in list(names):
                yield name
                bar.update()

    @contextmanager
    def _failing_alone(self, name: str) -> Iterator[None]:
        """Record an error of this hypothesis, and let the scan go on."""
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
