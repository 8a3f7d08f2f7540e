"""Saved results are read back with their meaning, and drawn again."""

import json
import math
import shutil
from dataclasses import asdict, replace
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scan_models import QUICK, Channel, channels

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.inference.cls.limits import ClsLimits

# What the first release wrote.
RELEASED = Path(__file__).parent / "data" / "results_0.1.0"
KINDS = ("interval", "scan", "coverage")
EXCESS = mfc.gaussian(4.0)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "result.json"


def reloaded(result, file):
    file.write_text(json.dumps(result.to_dict(), allow_nan=False, sort_keys=True))
    return mfc.load_result(file)


def as_released(result):
    new = ("undefined", "warning_codes")
    return {key: value for key, value in result.to_dict().items() if key not in new}


def attributes(result):
    return {key: value for key, value in vars(result).items() if key != "belt"}


def holds(now, saved):
    """Whether every key that was saved has its value still."""
    if isinstance(saved, dict):
        return all(holds(now[key], value) for key, value in saved.items())
    if isinstance(saved, list):
        return all(holds(*pair) for pair in zip(now, saved, strict=True))
    return now == saved


@pytest.mark.parametrize("kind", KINDS)
def test_the_released_files_are_read(kind):
    path = RELEASED / f"{kind}.json"
    assert holds(mfc.load_result(path).to_dict(), json.loads(path.read_text()))


@pytest.mark.parametrize(("name", "tolerance"), [("interval", 0), ("envelope_free", 1)])
def test_the_files_of_the_second_release_are_read(name, tolerance):
    path = RELEASED.with_name("results_581ce58") / f"{name}.json"
    result = mfc.load_result(path)
    assert holds(result.to_dict(), json.loads(path.read_text()))
    assert result.envelope_tolerance == tolerance


def test_the_released_files_keep_their_meaning():
    interval, scan, study = (mfc.load_result(RELEASED / f"{kind}.json") for kind in KINDS)
    assert (interval.significance, interval.cls, interval.envelope) == (math.inf, None, True)
    assert "mass=20      2.29   5.64      1.67  0.358  2.61  3.45e-05     3.98\n" in repr(scan)
    assert scan.to_csv().splitlines()[1].startswith("mass=10,10,0.0,2.1")
    assert interval.envelope_tolerance == study.envelope_tolerance == 0
    assert (
        interval.p0_error is interval.expected_upper_error is interval.fc["expected_upper"] is None
    )
    assert math.isnan(study.false_discovery_rate)
    with pytest.raises(mfc.InputError, match="has no CLs limits"):
        mfc.plot.exclusion(scan, limit="cls")


NO_LIMIT = {"upper": math.inf, "upper_unconstrained": math.inf, "segments": [[0.0, math.inf]]}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"seed": 2**63 + 1, "significance": math.inf},
        {"expected_upper": [1.0, 2.0, 3.0, math.inf, math.inf]},
        {
            "expected_upper": [math.nan] * 5,
            "cls": {"upper": 5.0, "upper_error": 0.1, "expected_upper": [math.nan] * 5},
        },
        NO_LIMIT
        | {
            "expected_upper": [math.inf] * 5,
            "fc": {"lower": 1.0, "upper": math.inf, "expected_upper": [math.inf] * 5},
        },
        {"p0_error": None, "discovery_threshold_error": 0.1, "expected_upper_error": None},
        {
            "nuisance_check": {"discovery_rate": 0.1, "discovery_rate_error": 0.01}
            | {"coverage": math.nan, "coverage_error": math.nan, "parameters": ["jes"]}
        },
    ],
)
def test_infinity_and_nan_are_told_apart(changes, file):
    result = replace(EXCESS, **changes)
    np.testing.assert_equal(attributes(reloaded(result, file)), attributes(result))
    file.write_text(json.dumps(as_released(result)))
    np.testing.assert_equal(attributes(mfc.load_result(file)), attributes(result))


def test_warnings_keep_their_codes_or_get_unknown_ones(file):
    result = mfc.gaussian(-3.0, cl=0.1)
    assert reloaded(result, file).warning_codes == ["unusual-cl", "no-power"]
    file.write_text(json.dumps(as_released(result)))
    older = mfc.load_result(file)
    assert (older.warnings, older.warning_codes) == (result.warnings, ["unknown"] * 2)


@given(st.floats(1, 20), st.floats(1, 20), st.lists(st.booleans(), min_size=6, max_size=6))
def test_cls_limits_that_are_infinite_or_unsound_come_back_as_such(file, observed, median, is_thin):
    limits = np.r_[observed, median * np.array([0.5, 0.7, 1, 1.4, 2])]
    grid = SimpleNamespace(nodes=np.array([0.0, 10.0]), poi_max=math.inf, reweight=True)
    found = ClsLimits(limits, np.where(is_thin, 1, 100), 0.0, (), observed < 10)
    cls, warnings = found.report(grid, "s")
    result = replace(EXCESS, cls=cls)
    np.testing.assert_equal(reloaded(result, file).cls, cls)
    # Earlier releases wrote no key "undefined", but named those limits in a warning.
    file.write_text(json.dumps(as_released(result) | {"warnings": warnings}))
    np.testing.assert_equal(mfc.load_result(file).cls, cls)


@pytest.mark.slow
def test_a_scan_and_a_coverage_study_come_back_whole(file):
    values = {"z": [1, 2.5, math.inf, 4], "a": ["$x$", "=b", "c", "d"]}
    options = {"look_elsewhere": "report", "global_ntoys": 1000, **QUICK, "ntoys": 500}
    scan = mfc.scan(np.array([0.5, 4.0, -2.0]), [*channels(), None], values=values, **options)
    again = reloaded(scan, file)
    assert (again.to_dict(), again.look_elsewhere) == (scan.to_dict(), scan.look_elsewhere)
    assert (repr(again), again.to_csv()) == (repr(scan), scan.to_csv())
    study = mfc.coverage(np.zeros(3), Channel(0), signals=[1], ntrials=50, method="asymptotic")
    np.testing.assert_equal(asdict(reloaded(study, file)), asdict(study))


def test_a_loaded_interval_says_that_it_has_no_belt(file):
    result = reloaded(EXCESS, file)
    belt = result.belt
    for use in (lambda: belt.s, lambda: belt.power(1), lambda: belt.apply(1)):
        with pytest.raises(mfc.InputError, match="but no belt"):
            use()
    with pytest.raises(mfc.InputError, match="but no belt"):
        mfc.plot.envelope(result)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"points"', '"patches"', "It is a patchset"),
        ('"labels"', '"tags"', "Its keys are 'tags', 'points'"),
        ('"best_fit"', '"best"', r"lacks 'points\[0\].result.best_fit'"),
        ('"lower": 0.0', '"lower": "0"', r"'points\[0\].result.lower' is \"0\", but must be a num"),
        ('"lower": 0.0', '"lower": 9', "no less than the lower limit"),
        ('"expected_upper": [', '"expected_upper": [1,', "a list of length 5"),
        ('"cl": 0.9', '"cl": 90', "between 0 and 1"),
        ('"cl": 0.9', '"cl": 0.95', "differ in 'cl'"),
        ("{", "", "not valid JSON"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(old, new, message, file):
    file.write_text((RELEASED / "scan.json").read_text().replace(old, new, 1))
    with pytest.raises(mfc.InputError, match=message):
        mfc.load_result(file)


def members(value):
    """Each container at any depth, with each of its keys."""
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from members(value[key])


@given(st.sampled_from(KINDS), st.data())
def test_any_wrong_value_gives_a_result_that_prints_or_a_clear_error(file, kind, data):
    document = json.loads((RELEASED / f"{kind}.json").read_text())
    container, key = data.draw(st.sampled_from(list(members(document))))
    container[key] = data.draw(st.sampled_from([None, True, -1, 10**400, "x", [], {}, math.nan]))
    file.write_text(json.dumps(document))
    try:
        text = repr(mfc.load_result(file))
    except mfc.InputError as error:
        text = str(error)
    assert "% CL" in text or str(file) in text


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return lambda words: CliRunner().invoke(main, words.split())


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_command_draws_labels_as_they_are_written(kind, run):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        done = run(rf"plot {kind}.json --output-file a.svg --logx --xlabel $\no_$ --title a<b")
    assert (done.exit_code, done.output) == (0, "")
    picture = Path("a.svg").read_text()
    assert r">$\no_$</text>" in picture
    assert ">a&lt;b</text>" in picture
    assert r"10^{" in picture


@pytest.mark.slow
def test_the_command_typesets_labels_if_asked(run):
    assert run(r"plot scan.json --output-file a.pdf --math --xlabel $\tilde\tau$").exit_code == 0
    assert b"/Type3" not in Path("a.pdf").read_bytes()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plot interval.json --output-file a.png", "JSON holds no belt"),
        ("plot . --output-file a.png", "is a folder"),
        ("plot none.json --output-file a.png", "Cannot read"),
        ("plot scan.json --output-file scan.json", "is an input"),
        ("plot scan.json --output-file a.jpg", "must end in"),
        ("plot scan.json --output-file a.png --limit cls", "has no CLs limits"),
        (r"plot scan.json --output-file a.png --math --ylabel $\no$", "cannot be typeset"),
        ("plot coverage.json --output-file a.png --signal 1", "--signal is for a scan"),
        ("scan scan.json --limit cls", "what --plot draws"),
    ],
)
def test_the_command_refuses_what_it_cannot_draw(words, message, run):
    done = run(words)
    assert (done.exit_code, message in done.stderr) == (2, True)
    assert not list(Path().glob("a.*"))
