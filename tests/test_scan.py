import csv
import io
import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from clusters import ANY_PORT
from scan_models import QUICK, Channel, channels, patchset, signal_patch, workspace

import pyhf_mfc as mfc
from pyhf_mfc.cli import main

DATA = np.array([0.5, 3.2, 1.0])
BACKGROUND = workspace([20.0, 10.0], [22, 25])
PATCHES = {"low": signal_patch([4.0, 0.0]), "high": signal_patch([0.0, 2.0])}
GLOBAL = {"look_elsewhere": "threshold", "global_ntoys": 2000}


def uppers(scan):
    return [point.result.upper for point in scan.points]


def test_each_point_is_the_interval_of_its_own_seed():
    scan = mfc.scan(DATA, Channel, values={"index": np.arange(3)}, **QUICK)
    assert [point.name for point in scan.points] == ["index=0", "index=1", "index=2"]
    assert [point.result.two_sided for point in scan.points] == [False, True, False]
    assert len({point.result.seed for point in scan.points}) == 3
    for point, value in zip(scan.points, DATA, strict=True):
        # A 95 % quantile of n Gaussian toys errs by 2.1 / √n, and over 300 toys count at a limit.
        assert point.result.upper_error < 2.1 / np.sqrt(300)
        assert abs(point.result.upper - mfc.gaussian(value).upper) < 4 * point.result.upper_error
    last = scan.points[2].result
    assert last == mfc.interval(DATA, Channel(2), **QUICK | {"seed": last.seed})
    assert mfc.scan(DATA, Channel, values={"index": [2]}, **QUICK).points[0].result == last


def test_every_form_of_the_hypotheses_gives_the_same_limits(tmp_path):
    document = patchset(BACKGROUND, PATCHES)
    for name, content in {"workspace": BACKGROUND, "set": document, **PATCHES}.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    space = pyhf.Workspace(BACKGROUND)
    models = {name: space.model(patches=[patch]) for name, patch in PATCHES.items()}
    expected = [mfc.interval([22, 25], it, method="asymptotic").upper for it in models.values()]
    for arguments in [
        (space, pyhf.PatchSet(document)),
        (space, pyhf.PatchSet(document).patches),
        (BACKGROUND, PATCHES),
        (tmp_path / "workspace.json", tmp_path / "set.json"),
        (BACKGROUND, [tmp_path / "low.json", tmp_path / "high.json"]),
        ([22, 25], models),
        (None, {name: ([22, 25], model) for name, model in models.items()}),
    ]:
        scan = mfc.scan(*arguments, method="asymptotic")
        assert [point.name for point in scan.points] == ["low", "high"]
        assert uppers(scan) == pytest.approx(expected)


def test_counts_get_each_models_own_auxiliary_data():
    models = {
        error: pyhf.simplemodels.uncorrelated_background([3], [9], [error]) for error in (1, 3)
    }
    scan = mfc.scan([11], models, method="asymptotic")
    assert [point.values for point in scan.points] == [{"value": 1}, {"value": 3}]
    assert uppers(scan)[1] == mfc.interval([11, 9.0], models[3], method="asymptotic").upper


def test_a_bad_point_does_not_lose_the_others():
    def family(index):
        return channels()[index]

    scan = mfc.scan(DATA, family, values={"index": [0, 7]}, look_elsewhere="report", **QUICK)
    good, bad = scan.to_dict()["points"]
    assert good["error"] is None
    assert good["result"]["upper"] == pytest.approx(mfc.gaussian(0.5).upper, rel=0.1)
    assert (bad["result"], bad["error"]) == (None, "IndexError: list index out of range.")
    assert "Failed (index=7): IndexError" in repr(scan)
    assert "leaves out 'index=7'" in scan.warnings[-1]


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((DATA, []), {}, "no hypotheses"),
        ((DATA, Channel(0)), {}, "are a Channel"),
        ((DATA, Channel), {}, "needs the arguments"),
        ((DATA, Channel), {"values": {"mass": [1]}}, "cannot be called with 'mass'"),
        ((DATA, Channel), {"values": [1, 2]}, "not a table"),
        ((DATA, Channel), {"values": {"index": [1, 1]}}, "2 hypotheses are named"),
        ((DATA, channels()), {"values": {"mass": [1]}}, "1 entries for 3"),
        ((DATA, channels()), {"measurement": "a"}, "is for a workspace"),
        ((DATA, channels()), {"look_elsewhere": True}, "'report' or 'threshold'"),
        ((DATA, channels()), {"global_ntoys": 500}, "Give look_elsewhere"),
        ((DATA, channels()), GLOBAL | {"method": "asymptotic"}, "needs toys"),
        ((DATA, channels()), GLOBAL | {"discovery_sigma": None}, "no discovery threshold"),
        ((DATA, channels()), GLOBAL | {"reweight": False}, "needs 16,298 toys"),
        ((None, channels()), {}, "Every hypothesis failed.*data are None"),
        ((BACKGROUND, channels()), {}, "is no JSON patch"),
        ((workspace([1, 1], [1, 1]), pyhf.PatchSet(patchset(BACKGROUND, PATCHES))), {}, "digest"),
    ],
)
def test_bad_input_is_refused(arguments, options, cause):
    with pytest.raises(mfc.InputError, match=cause):
        mfc.scan(*arguments, **options)


def test_names_stay_text_in_tables_and_file_names(tmp_path):
    names = ["=1+1", "../<b>x\n;@y", "../<B>x\n;@y"]
    models, values = dict(zip(names, channels(), strict=True)), {"upper": [-1, 2, "-cmd"]}
    scan = mfc.scan(DATA, models, values=values, toys=tmp_path / "toys", **QUICK)
    rows = list(csv.DictReader(io.StringIO(scan.to_csv())))
    assert [row["name"] for row in rows[:2]] == ["'=1+1", "../<b>x\\n;'@y"]
    assert [row["values.upper"] for row in rows] == ["-1", "2", "'-cmd"]
    assert [float(row["upper"]) for row in rows] == uppers(scan)
    assert float(rows[0]["expected_median"]) == scan.points[0].result.expected_upper[2]
    assert "<b>" not in scan._repr_html_()
    assert "x\n" not in repr(scan)
    assert [path.name for path in tmp_path.iterdir()] == ["toys"]
    assert len({path.name.lower() for path in tmp_path.glob("toys/*.npz")}) == 3


class Watched(Channel):
    """Calls ``watch`` before it fits a batch of toys."""

    def profile(self, datasets, knots, poi_range):
        self.watch()
        return super().profile(datasets, knots, poi_range)


@pytest.mark.slow
def test_a_scan_resumes_to_the_result_of_an_unbroken_one(tmp_path):
    def run(watch=lambda: None, **more):
        models = [Watched(0), Watched(1)]
        for model in models:
            model.watch = watch
        # A global 5σ lies beyond the range of the first toys, so the last step has work to do.
        options = {"discovery_sigma": 5, "precision": 0.05, "jobs": 1}
        return mfc.scan(DATA, models, **GLOBAL, **options, **more).to_dict()

    def break_off(once_there_is):
        batches = itertools.count()

        def watch():
            if any(tmp_path.glob(once_there_is)) and next(batches) == 8:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            run(watch, seed=5, toys=tmp_path)

    unbroken = run(seed=5)
    # In the first hypothesis' toys, in the global toys, and in the last step.
    for file in ("0-*.npz", "global.*.npz", "1-*.*.npz"):
        break_off(file)
    assert run(toys=tmp_path) == unbroken
    files = {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert run(toys=tmp_path) == unbroken
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == files

    with pytest.raises(mfc.InputError, match="seed 5, not 6"):
        run(seed=6, toys=tmp_path)
    (file,) = tmp_path.glob("global.*")
    file.write_bytes(files[file][:500])
    with pytest.raises(mfc.InputError, match="truncated or damaged"):
        run(toys=tmp_path)


@pytest.mark.slow
def test_executors_and_order_do_not_change_the_result():
    from distributed import Client

    def run(patches, **more):
        scan = mfc.scan(BACKGROUND, patches, look_elsewhere="report", **QUICK, **more)
        return scan.look_elsewhere, {point.name: point.result for point in scan.points}

    expected = run(PATCHES)
    with ThreadPoolExecutor(2) as threads:
        assert run(dict(reversed(PATCHES.items())), executor=threads) == expected
    with Client(processes=False, n_workers=1, **ANY_PORT) as client:
        assert run(PATCHES, executor=client) == expected


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    broken = PATCHES | {"empty": signal_patch([0.0, 0.0])}
    files = {"w": BACKGROUND, "set": patchset(BACKGROUND, broken), **PATCHES}
    for name, content in files.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    return lambda line: CliRunner().invoke(main, f"scan w.json --ntoys 2000 --seed 1 {line}")


def test_the_command_writes_everything_and_then_reports_a_bad_point(command, tmp_path):
    run = command(
        "--patchset set.json --csv t.csv --plot t.png --toys pool --look-elsewhere report"
    )
    assert run.exit_code == 1
    assert "1 of 3 hypotheses failed" in run.stderr
    result = json.loads(run.stdout)
    assert [point["values"] for point in result["points"]] == [{"mass": m} for m in (10, 20, 30)]
    assert result["look_elsewhere"]["name"] == "high"
    assert "no signal" in (tmp_path / "t.csv").read_text().splitlines()[3]
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")

    for line in ("high.json", "--patchset set.json --name high"):
        alone = command(line)
        assert alone.exit_code == 0
        assert json.loads(alone.stdout)["points"][0]["result"] == result["points"][1]["result"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("-p low.json -p high.json", "applies to all"),
        ("low.json --patchset set.json", "either"),
        ("low.json --csv a --output-file a", "same file name"),
        ("low.json --toys w.json", "Name a folder"),
        ("--patchset set.json --name empty", "Every hypothesis failed"),
    ],
)
def test_the_command_refuses_bad_input(command, line, cause):
    run = command(line)
    assert (run.exit_code, run.stdout) == (2, "")
    assert cause in run.stderr
