"""Whole patchsets at 95 % CL, beside pyhf: python -m benchmarks.patchsets ARCHIVE_OR_FOLDER...

Each holds BkgOnly.json and patchset.json, at any depth. The scan runs once, with default options,
in a process of its own. The targets are for two cores.
"""

import argparse
import json
import multiprocessing
import shutil
import tarfile
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import pyhf

import pyhf_mfc as mfc
from pyhf_mfc.inference.options import Options
from pyhf_mfc.io.workspace.load import read_workspace_files
from pyhf_mfc.models.histfactory import repair
from pyhf_mfc.models.histfactory.compiled import CompiledModel
from pyhf_mfc.studies.scan import study
from pyhf_mfc.studies.scan.hypotheses import of_patchset
from pyhf_mfc.toys.generation import ToyGenerator
from validation.common import load
from validation.verdicts import Checks

CL = 0.95
PYHF_PATCHES = 5
SECONDS_BETWEEN_MEMORY_SAMPLES = 0.2
# The targets
MOST_HYPOTESTS, MOST_MEDIANS, MOST_MEGABYTES = 2, 4, 1000
MOST_FAILED_PERCENT, MOST_IMINUIT_IN_10_000 = 0.1, 1


class Measured(NamedTuple):
    """A scan's JSON, and what it cost."""

    scan: dict
    seconds: float
    processor_seconds: dict
    """By the name of the patch."""
    counts: Counter
    """The "fits" of toys, and the fits that went to "iminuit"."""
    crashed: list
    """The patches whose error is none of the package's own."""


def read(folder):
    return read_workspace_files(folder / "BkgOnly.json", patchset=folder / "patchset.json")


def watch(owner, method, record):
    """Call record(the thread's processor time, the result, *the arguments) after each call."""
    original, lock = getattr(owner, method), threading.Lock()

    def watched(*arguments):
        start, outcome = time.thread_time(), None
        try:
            outcome = original(*arguments)
            return outcome
        finally:
            with lock:
                record(time.thread_time() - start, outcome, *arguments)

    setattr(owner, method, watched)


def measure_scan(folder, every, seed, jobs):
    """Run the scan. Patches overlap in time, so each is charged the processor time of its work."""
    by_name, by_seed, counts, runs = Counter(), Counter(), Counter(), set()

    def count_patch(seconds, _, run, name, _workers):
        by_name[name] += seconds
        runs.add(run)
        total = by_name[name] + by_seed[study.derived_seed(run.seed, "hypothesis", name)]
        megabytes = psutil.Process().memory_info().rss / 1e6
        print(f"  {name}: {total:.1f} processor seconds; {megabytes:.0f} MB in use", flush=True)

    def count_batch(seconds, _, _generator, bundle):
        # On one core the toys are fitted in the main thread, whose time count_patch has.
        if threading.current_thread() is not threading.main_thread():
            by_seed[bundle.batches[0].seed] += seconds

    def count_fits(_, fits, *_arguments):
        counts["fits"] += 0 if fits is None else fits.value.size

    watch(study._Run, "_solve", count_patch)
    watch(ToyGenerator, "__call__", count_batch)
    watch(CompiledModel, "fit_toys", count_fits)
    watch(repair, "_fit_with_minuit", lambda *_: counts.update(["iminuit"]))
    start = time.perf_counter()
    scan = study.run_scan(of_patchset(read(folder))[::every], Options(cl=CL, seed=seed, jobs=jobs))
    seconds = time.perf_counter() - start
    for name in by_name:
        by_name[name] += by_seed[study.derived_seed(scan.seed, "hypothesis", name)]
    (run,) = runs
    crashed = [name for name, error in run._errors.items() if not isinstance(error, mfc.MFCError)]
    # The fields of Measured. A class of the main module may not survive the way between processes.
    return scan.to_dict(), seconds, dict(by_name), counts, crashed


def with_peak_memory(function, *arguments):
    """Call a function in a new process. Also return the peak MB of it and its children together."""
    peak = 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        future = executor.submit(function, *arguments)
        while wait([future], SECONDS_BETWEEN_MEMORY_SAMPLES).not_done:
            with suppress(psutil.NoSuchProcess):
                processes = psutil.Process().children(recursive=True)
                peak = max(peak, sum(process.memory_info().rss for process in processes))
    return future.result(), peak / 1e6


def hypotest_seconds(folder, names):
    """The processor time of pyhf's asymptotic test with NumPy, for a few of these patches."""
    files, seconds = read(folder), {}
    pyhf.set_backend("numpy", "scipy")
    for index in np.unique(np.linspace(0, len(names) - 1, PYHF_PATCHES).round().astype(int)):
        loaded = files.load(names[index])
        start = time.thread_time()
        try:
            pyhf.infer.hypotest(1.0, loaded.data, loaded.model, return_expected_set=True)
        except pyhf.exceptions.FailedMinimization:
            print(f"pyhf's fit fails on {names[index]}, which is left out of its time")
        else:
            seconds[names[index]] = time.thread_time() - start
    return seconds


def report(checks, measured, megabytes, hypotests):
    """Print the figures of one patchset, and hold them against the targets."""
    points, own = measured.scan["points"], measured.processor_seconds
    results = [point["result"] for point in points if point["result"]]
    toys = [result["ntoys"] for result in results]
    refused = defaultdict(list)
    for point in points:
        if point["error"]:
            refused[point["error"]].append(point["name"])
    # A refusal takes next to no time, and would flatter the mean and the median.
    each = measured.seconds / len(results)
    times = [own[point["name"]] for point in points if point["result"]]
    slowest, median = max(own, key=own.get), np.median(times)
    peer = np.mean(list(hypotests.values())) if hypotests else np.nan
    print(
        f"{len(results)} results of {len(points)} patches in {measured.seconds:,.0f} s: "
        f"{each:.2f} s a result, with {sum(own.values()) / measured.seconds:.2f} cores busy\n"
        f"Processor time of a patch: mean {np.mean(times):.2f} s, median {median:.2f} s, slowest "
        f"{own[slowest]:.2f} s ({slowest})\n"
        f"Toys of a patch: mean {np.mean(toys):,.0f}, median {np.median(toys):,.0f}, most "
        f"{max(toys):,}\n"
        f"pyhf.infer.hypotest: {peer:.2f} s, the mean of "
        + ", ".join(f"{seconds:.2f} ({name})" for name, seconds in hypotests.items())
    )
    for reason, names in refused.items():
        print(f"Refused: {', '.join(names)}: {reason}")
    failed, counts = [result["failed_toys"] for result in results], measured.counts
    checks.holds(
        "each patch has a result or a named refusal",
        not measured.crashed,
        ", ".join(measured.crashed),
    )
    checks.at_most(
        f"failed toys of the worst patch ({100 * sum(failed) / sum(toys):.2g} % of all), %",
        100 * np.divide(failed, toys).max(),
        MOST_FAILED_PERCENT,
    )
    checks.at_most(
        f"fits that went to iminuit ({counts['iminuit']:,} of {counts['fits']:,}), in 10,000",
        1e4 * counts["iminuit"] / max(counts["fits"], 1),
        MOST_IMINUIT_IN_10_000,
    )
    checks.at_most("an interval, in calls of hypotest", each / peer, MOST_HYPOTESTS)
    # Other jobs on the machine lengthen the scan, but hardly its processor time.
    print(f"       in processor time, halved for two cores: {np.mean(times) / 2 / peer:.2f}")
    checks.at_most("the slowest patch, in medians", own[slowest] / median, MOST_MEDIANS)
    checks.at_most("the peak memory of all processes, MB", round(megabytes), MOST_MEGABYTES)


def patchsets_in(source, scratch):
    """The title and the folder of each patchset in a folder or an archive."""
    root = source
    if source.is_file():
        root = Path(tempfile.mkdtemp(dir=scratch))
        safely = {"filter": "data"} if tarfile.is_tarfile(source) else {}
        shutil.unpack_archive(source, root, **safely)
    folders = [path.parent for path in sorted(root.rglob("patchset.json"))]
    name = source.resolve().name.removesuffix(".gz").removesuffix(".tar").removesuffix(".zip")
    return [
        ("-".join([name, *folder.relative_to(root).parts]), folder)
        for folder in folders
        if (folder / "BkgOnly.json").exists()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs="+", metavar="ARCHIVE_OR_FOLDER")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take each Nth patch")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2, help="the cores to use; by default 2")
    parser.add_argument("--save", type=Path, metavar="FOLDER", help="keep each scan's JSON here")
    arguments, checks = parser.parse_args(), Checks()
    if arguments.every < 1:
        parser.error("--every must be at least 1")
    with tempfile.TemporaryDirectory() as scratch:
        patchsets = []
        for source in arguments.sources:
            if not (found := patchsets_in(source, scratch)):
                parser.error(f"{source} holds no BkgOnly.json beside a patchset.json")
            patchsets += found
        if arguments.save:
            arguments.save.mkdir(parents=True, exist_ok=True)
        # The kernel is compiled once for all, and that is not what is being timed.
        mfc.interval(*load("example"), ntoys=1000, seed=1)
        for title, folder in patchsets:
            with checks.section(title):
                fields, megabytes = with_peak_memory(
                    measure_scan, folder, arguments.every, arguments.seed, arguments.jobs
                )
                measured = Measured(*fields)
                if arguments.save:
                    for ending, content in [
                        ("json", measured.scan),
                        ("seconds.json", measured.processor_seconds),
                    ]:
                        (arguments.save / f"{title}.{ending}").write_text(json.dumps(content))
                solved = [point["name"] for point in measured.scan["points"] if point["result"]]
                report(checks, measured, megabytes, hypotest_seconds(folder, solved))
    checks.finish()


if __name__ == "__main__":
    main()
