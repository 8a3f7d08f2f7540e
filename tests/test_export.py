"""HEPData accepts an export, its numbers are those that were saved, and text stays text."""

import json
import math
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyhf
import pytest
import yaml
from click.testing import CliRunner
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from hypothesis import given
from hypothesis import strategies as st
from scan_models import QUICK, Channel
from test_exclusion import GRID, coarser_mesh, plot, scan_of  # noqa: F401 (a fixture)
from test_load_result import RELEASED
from test_plot import contour

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.export.latex import escaped

BAND = ["Expected -2σ", "Expected -1σ", "Expected median", "Expected +1σ", "Expected +2σ"]
AWKWARD = r"<b>a_1</b> & $50% \input{x}$: #'"
LINE = scan_of([[100], [200], [300], [400]], [0.25, 0.5, 2.0, math.nan])


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(result, words="--hepdata out"):
    if result is not None:
        Path("result.json").write_text(json.dumps(result.to_dict()))
    return CliRunner().invoke(main, ["export", "result.json", *words.split()])


def submitted(result, words=""):
    """Export, validate, and return the comment and each table's variables by their names."""
    done = export(result, f"--hepdata out {words}")
    assert done.exit_code == 0, done.output
    validator = FullSubmissionValidator()
    assert validator.validate(directory="out"), validator.get_messages()
    first, *entries = yaml.safe_load_all(Path("out/submission.yaml").read_text())
    tables = {}
    for entry in entries:
        table = yaml.safe_load(Path("out", entry["data_file"]).read_text())
        variables = table["independent_variables"] + table["dependent_variables"]
        tables[entry["name"]] = {it["header"]["name"]: it for it in variables}
    return first["comment"], tables


def values(variable):
    return [cell["value"] for cell in variable["values"]]


def band(table):
    return [values(table[name])[0] for name in BAND]


def test_an_interval_is_read_back_equal():
    result = mfc.interval(np.array([3.8, 0, 0]), Channel(0), power_constraint=0.16, **QUICK)
    comment, tables = submitted(result, "--latex table.tex")
    for name, limits in [("Modified FC", vars(result)), ("FC", result.fc), ("CLs", result.cls)]:
        table = tables[f"{name} limits"]
        assert values(table["Observed upper limit"]) == [limits["upper"]]
        assert band(table) == ["-" if math.isnan(it) else it for it in limits["expected_upper"]]
    [lower] = tables["Modified FC limits"]["Observed lower limit"]["values"]
    assert (lower["value"], lower["errors"][0]["symerror"]) == (result.lower, result.lower_error)
    assert values(tables["Significance"]["Local p0"]) == [result.p0]
    for fact in ("90 % CL", "3σ", "0.16 quantile", "profile construction", "seed is 1;"):
        assert fact in comment
    rows = re.findall(r"^(?:Modified F|Feldman|CLs).*", Path("table.tex").read_text(), re.M)
    uppers = [float(row.split("&")[2].strip(" $")) for row in rows]
    assert uppers == pytest.approx([result.upper, result.cls["upper"], result.fc["upper"]], abs=0.1)
    assert sorted(it.name for it in Path().iterdir()) == ["out", "result.json", "table.tex"]


def test_a_sensitivity_and_a_blind_scan_have_no_observed_limits():
    def model(rate):
        return pyhf.simplemodels.uncorrelated_background([rate], [20.0], [4.0])

    study = mfc.sensitivity(model(5.0), method="asymptotic")
    _, tables = submitted(study, "--latex -")
    assert band(tables["CLs limits"]) == study.cls["expected_upper"]
    assert values(tables["Significance"]["Discovery reach"]) == [study.discovery_signal]
    scan = mfc.scan(None, model, values={"rate": [5.0, 20.0]}, blind=True, method="asymptotic")
    _, tables = submitted(scan, "--signal 1 --latex table.tex")
    medians = [point.result.expected_upper[2] for point in scan.points]
    assert values(tables["Modified FC limits"]["Expected median"]) == medians
    assert values(tables["CLs crossings"]["Limit"]) == ["Expected"]
    assert "Observed" not in f"{tables}{Path('table.tex').read_text()}"


def test_limits_along_a_line_become_cross_sections():
    Path("theory.csv").write_text("name,xsec [fb],error\np0,8,1\np1,4,0.5\np2,2,0.25\nother,1,0\n")
    comment, tables = submitted(LINE, "--cross-sections theory.csv --latex table.tex")
    assert values(tables["CLs limits"]["Observed upper limit"]) == [0.5, 1, 4, "-"]
    table = tables["Modified FC cross sections"]
    assert values(table["a"]) == [100, 200, 300, 400]
    assert values(table["Observed upper limit"]) == [2, 2, 4, "-"]
    assert table["Observed upper limit"]["header"]["units"] == "fb"
    assert table["Theory"]["values"][1]["errors"][0]["symerror"] == 0.5
    assert values(tables["Modified FC crossings"]["a"]) == pytest.approx([250, 250])
    assert "no result for 'p3'" in comment
    assert (
        "p2 & $300$ & $4.00$ & $2.80$ & $4.00$ & $5.60$ & $8.00$" in Path("table.tex").read_text()
    )


def test_the_command_says_how_it_read_the_cross_sections():
    Path("theory.csv").write_text("name,xsec [fb],error,BR\np0,8,0.1,1\np1,4,0.1,1\np2,2,0.1,1\n")
    done = export(LINE, "--cross-sections theory.csv --latex -")
    assert "gives 'p0' as 8 ± 0.1 fb. Its columns 'BR' are not used." in done.stderr
    assert r"\caption{Cross sections in fb:" in done.stdout


def test_a_limit_that_the_power_constraint_raised_has_a_star():
    for observed, stars in [(0, 1), (6, 0)]:
        text = export(mfc.counting(observed, 5, power_constraint=0.5), "--latex -").stdout
        assert text.count(r"\rlap{*}") == text.count("A star marks") == stars


def test_the_contours_are_those_of_the_plot():
    scan = scan_of(GRID, np.exp(GRID[:, 0] - 3.6 + GRID[:, 1] / 9), np.exp(GRID[:, 0] - 3))
    _, tables = submitted(scan)
    table = tables["CLs contour observed"]
    corners = np.c_[values(table["a"]), values(table["b"])]
    assert np.array_equal(corners, contour(plot(scan, limit="cls"), "Observed"))
    edge = values(tables["Modified FC contour expected plus 1 sigma"]["a"])
    assert edge == pytest.approx([3 - math.log(1.4)] * len(edge), abs=1e-3)


@pytest.mark.parametrize("kind", ["interval", "scan"])
def test_the_results_of_the_first_release_are_exported(kind):
    shutil.copy(RELEASED / f"{kind}.json", "result.json")
    comment, tables = submitted(None, "--latex table.tex")
    assert "CLs limits" not in tables
    assert "did not record whether there is a power constraint" in comment


def test_text_stays_text_and_infinity_is_told_from_nan():
    names = [AWKWARD, "100-200", "1e3", "[null]"]
    scan = scan_of([[]] * 4, [1, math.inf, 2, 3])
    scan.points[2].result.cls["upper"] = math.nan
    for k, (name, point) in enumerate(zip(names, scan.points, strict=True)):
        scan.points[k] = replace(point, name=name, result=replace(point.result, poi=AWKWARD))
    comment, tables = submitted(scan, "--latex table.tex")
    assert values(tables["CLs limits"]["Hypothesis"]) == names
    assert values(tables["CLs limits"]["Observed upper limit"]) == [2, "inf", "-", 6]
    assert r"&lt;b&gt;a_1&lt;/b&gt; &amp; \$50% \\input{x}\$" in comment
    text = Path("table.tex").read_text()
    assert r"\& \$50\% \textbackslash{}input\{x\}\$: \#" in text
    assert r"\input" not in text
    assert r"100-200 & $\infty$" in text


@given(st.text(st.one_of(st.characters(), st.sampled_from("\\{}$&#^_%~μé\n"))))
def test_no_text_leaves_a_command_or_a_special_sign(text):
    ours = r"\\[#$%&_{}]|\\text[a-z]+\{(\\char34)?\}|\$\\[A-Za-z]+\$|\{[][*]?\}"
    assert not re.search(r"[\\{}$&#^_%~\n\u0180-\U0010ffff]", re.sub(ours, "", escaped(text)))


def test_a_narrow_interval_keeps_its_digits():
    assert "& $9998.36$ & $10001.6$ &" in export(mfc.gaussian(1e4), "--latex -").stdout


def test_a_long_table_is_continued():
    done = export(scan_of([[k] for k in range(45)], np.full(45, 1.5e-7)), "--latex -")
    assert done.stdout.count(r"\begin{table}") == 2
    assert done.stdout.count(r"& $1.50\times 10^{-7}$ & $1.05\times 10^{-7}$") == 45


def test_an_export_replaces_only_an_earlier_one():
    assert "Modified FC crossings" in submitted(LINE, "--signal 1")[1]
    assert "Modified FC crossings" not in submitted(LINE)[1]
    Path("out/submission.yaml").write_text("comment: my own")
    before = {it: it.read_bytes() for it in Path("out").iterdir()}
    done = export(LINE, "--hepdata out --latex table.tex")
    assert (done.exit_code, "holds 'submission.yaml'" in done.stderr) == (2, True)
    assert {it: it.read_bytes() for it in Path("out").iterdir()} == before
    assert not Path("table.tex").exists()


@pytest.mark.parametrize(
    ("result", "words", "message"),
    [
        (LINE, "", "Give --hepdata"),
        (LINE, "--hepdata .", "which no export wrote"),
        (LINE, "--hepdata result.json", "is a file"),
        (LINE, "--hepdata no/out", "does not exist"),
        (LINE, "--hepdata out --latex out", "outside of its folder"),
        (LINE, "--latex result.json", "is an input"),
        (LINE, "--latex theory.csv --cross-sections theory.csv --cut a<250", "is an input"),
        (LINE, "--hepdata out --cross-sections theory.csv", "lack 'p2'"),
        (LINE, "--hepdata out --unit fb", "none are given"),
        (LINE, "--hepdata out --smooth", "contours in a plane"),
        (LINE, "--latex out --signal 1", "only --hepdata"),
        (LINE.points[0].result, "--latex out --cut a>1", "is for a scan"),
        (LINE.points[0].result, "--latex out --cross-sections theory.csv", "in one row"),
        (mfc.load_result(RELEASED / "coverage.json"), "--latex out", "no limits to export"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_what_cannot_be_exported_is_refused(result, words, message):
    Path("theory.csv").write_text("p0,8\np1,4\n")
    done = export(result, words)
    assert (done.exit_code, message in done.stderr) == (2, True), done.output
    assert sorted(it.name for it in Path().iterdir()) == ["result.json", "theory.csv"]


def test_only_hepdata_needs_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "hepdata_lib", None)
    assert "[hepdata] extra" in export(LINE).stderr
    assert export(LINE, "--latex -").exit_code == 0
