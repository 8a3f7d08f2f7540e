import json
import os
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from workspaces import DATA, EXAMPLE, load, path_of

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.cli.parsing import FRACTION, WHOLE_NUMBER


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def test_interval_gives_json_and_words():
    done = run(
        "interval", "-", "--seed", 1, "--ntoys", 2000, "--track-progress", input=EXAMPLE.read_text()
    )
    expected = mfc.interval(*load("example"), seed=1, ntoys=2000).to_dict()
    assert json.loads(done.stdout) | {"inputs": None} == expected
    assert "toy/s" in done.stderr
    assert "Upper limit" in done.stderr


def test_each_flag_is_its_option(tmp_path):
    options = {
        "cl": 0.95,
        "discovery_pvalue": 0.01,
        "poi_max": 5.0,
        "power_constraint": 0.9,
        "power_type": "discovery",
        "precision": 0.05,
        "seed": 3,
        "jobs": 1,
        "init_pars": [1, 1.1, 1],
        "fixed_params": [0, 1, 0],
        "par_bounds": [[0, 9], [0, 2], [0, 2]],
    }
    flags = [
        text for key, value in options.items() for text in ("--" + key.replace("_", "-"), value)
    ]
    done = run("interval", path_of("two_bin"), *flags, "--output-file", tmp_path / "out.json")
    assert done.stdout == ""
    assert (
        json.loads((tmp_path / "out.json").read_text()) | {"inputs": None}
        == mfc.interval(*load("two_bin"), **options).to_dict()
    )


def test_exact_commands():
    done = run("counting", "--observed", 6, "--background", 3, "--discovery-sigma", "none")
    assert json.loads(done.stdout) == mfc.counting(6, 3.0, discovery_sigma=None).to_dict()
    done = run("gaussian", "--value", -0.5, "--sigma", 2, "--null", -1)
    assert json.loads(done.stdout) == mfc.gaussian(-0.5, 2, null=-1).to_dict()


@pytest.mark.parametrize(("name", "start"), [("belt.png", b"\x89PNG"), ("belt.PDF", b"%PDF")])
def test_plots(tmp_path, name, start):
    assert run("gaussian", "--value", 1, "--plot", tmp_path / name).exit_code == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_coverage(tmp_path):
    flags = ["--signals", "0,1", "--ntrials", 300, "--seed", 1, "--nuisance", "simulation[0]=1.1"]
    done = run("coverage", EXAMPLE, *flags, "--plot", tmp_path / "coverage.png")
    options = {"signals": [0, 1], "ntrials": 300, "seed": 1, "nuisance": {"simulation[0]": 1.1}}
    assert json.loads(done.stdout) == mfc.coverage(*load("example"), **options).to_dict()
    assert (tmp_path / "coverage.png").exists()


def test_array_jobs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2, 3):
        run("toys", EXAMPLE, "--seed", seed, "--ntoys", 1000 * seed, "--output-file", f"{seed}.npz")
    merged = json.loads(run("merge", "1.npz", "2.npz", "--output-file", "all.npz").stdout)
    assert merged == {"ntoys": 3000, "failed_toys": 0, "seeds": [1, 2]}
    assert run("merge", "all.npz", "3.npz", "--output-file", "all.npz").exit_code == 0
    done = run("interval", EXAMPLE, "--toys", "all.npz", "--precision", 0.05)
    assert json.loads(done.stdout)["ntoys"] == 6000
    for arguments, message in [
        (("merge", "1.npz", "2.npz", "--output-file", "3.npz"), "would be lost"),
        (("merge", "1.npz", "all.npz", "--output-file", "new.npz"), "share the seed 1"),
        (("toys", EXAMPLE, "--seed", 2, "--output-file", "1.npz"), "another job"),
    ]:
        done = run(*arguments)
        assert (done.exit_code, message in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("interval", EXAMPLE, "--cl", 90), "between 0 and 1"),
        (("interval", EXAMPLE, "--cl", 0.05), "did you mean 0.95?"),
        (("interval", EXAMPLE, "--cl", "%"), "neither a number nor a percentage"),
        (("interval", EXAMPLE, "--ntoys", "1.2345e3"), "not a whole number"),
        (("interval", EXAMPLE, "--ntoys", "1e999999999"), "too large"),
        (("interval", EXAMPLE, "--init-pars", "null"), "JSON list"),
        (("interval", EXAMPLE, "--name", "a", "--name", "b"), "scan takes several"),
        (("interval", EXAMPLE, "--mount", "a:c", "--mount", "b:c"), "two local paths"),
        (("interval", EXAMPLE, "--list-patches"), "needs --patchset"),
        (
            ("interval", EXAMPLE, "--method", "asymptotic", "--ntoys", 500),
            "ntoys=500 would have no",
        ),
        (("interval", EXAMPLE, "--method", "asymptotic", "--precision", "1%"), "precision=0.01"),
        (("coverage", EXAMPLE, "--method", "asymptotic", "--toys", "a.npz"), "toys would have no"),
        (("coverage", EXAMPLE, "--precision", 0.01), "no effect on a coverage study"),
        (("coverage", EXAMPLE, "--nuisance", "a=1", "--nuisance", "a=2"), "two values"),
        (("toys", EXAMPLE, "--output-file", os.devnull), "cannot be a toy file"),
        (("interval", EXAMPLE, "--discovery-sigma", "high"), "not a valid float"),
        (("interval", EXAMPLE, "--output-file", "no/such/folder.json"), "folder does not exist"),
        (("interval", EXAMPLE, "--plot", "belt.doc"), ".png, .pdf or .svg"),
        (("interval", EXAMPLE, "--toys", "a.npz", "--output-file", "a.npz"), "same file name"),
        (("interval", EXAMPLE, "--toys", EXAMPLE), "not a toy file"),
        (("interval", path_of("normsys_down_is_zero")), "fake_rate"),
        (("counting", "--observed", 1.5, "--background", 1), "whole number"),
        (("merge", "absent.npz", "--output-file", "all.npz"), "No such file"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    done = run(*arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


@pytest.mark.parametrize("command", main.commands)
def test_no_option_of_any_command_drops_a_value(command):
    options = [it for it in main.commands[command].params if it.param_type_name == "option"]
    single = [it for it in options if not it.multiple and (it.secondary_opts or not it.is_flag)]
    assert single
    for option in single:
        flag = option.opts[-1]
        words = [flag, *"1" * option.nargs, flag, *"2" * option.nargs]
        done = run(command, *([flag, *option.secondary_opts] if option.is_flag else words))
        assert done.exit_code == 2
        assert re.search(f"Error: {flag} (is both|contradicts)", done.stderr)


def test_a_repeat_that_drops_nothing_is_used():
    done = run("counting", "--observed=6", "--background", 3, "--observed", 6, *["--envelope"] * 2)
    assert json.loads(done.stdout) == mfc.counting(6, 3.0).to_dict()
    flags = ["--signals", "0,1", "--signals", 2, "--ntrials", "1e1", "--method", "asymptotic"]
    study = json.loads(run("coverage", EXAMPLE, *flags).stdout)
    assert (study["signals"], study["ntrials"]) == ([0, 1, 2], 10)


@given(st.integers(0, 2**63), st.integers(0, 5), st.integers(1, 9999))
def test_the_forms_of_numbers_are_exact(digits, exponent, fraction):
    assert WHOLE_NUMBER(f"{digits}e{exponent}") == digits * 10**exponent
    assert WHOLE_NUMBER(f"{digits}.0") == WHOLE_NUMBER(f"{digits:_}") == digits
    assert (
        FRACTION(f"{fraction / 100}%")
        == FRACTION(f"{fraction / 100} %")
        == float(f"0.{fraction:04}")
    )


def test_a_level_that_looks_like_one_minus_cl_is_questioned():
    def result(cl):
        return json.loads(run("gaussian", "--value", 1, "--cl", cl).stdout)

    assert result("95%") == result("0.95") == mfc.gaussian(1, cl=0.95).to_dict()
    assert result("95%")["warnings"] == []
    assert result("5%") == mfc.gaussian(1, cl=0.05).to_dict()
    assert "Did you mean cl = 0.95?" in result("5%")["warnings"][0]


def test_a_failed_computation_exits_with_1(monkeypatch):
    monkeypatch.setattr("pyhf_mfc.models.histfactory.compiled.CompiledModel.fit", lambda *_: None)
    done = run("interval", EXAMPLE)
    assert done.exit_code == 1
    assert "did not converge" in done.stderr


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pyhf_mfc", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "interval" in done.stdout
    assert "numpy" not in done.stderr


def test_an_output_never_replaces_an_input_or_toys(tmp_path):
    workspace, toys = tmp_path / "workspace.json", tmp_path / "toys.npz"
    workspace.write_bytes(EXAMPLE.read_bytes())
    toys.write_bytes((DATA / "toys_format_1.npz").read_bytes())
    for path in (workspace, toys):
        content, done = path.read_bytes(), run("interval", workspace, "--output-file", path)
        assert (done.exit_code, path.read_bytes()) == (2, content)
    histograms = tmp_path / "histograms.root"
    histograms.write_bytes((DATA / "hard_inputs" / "flow_no_sumw2.root").read_bytes())
    sources = [text for flag in ("--data", "--signal") for text in (flag, f"{histograms}:h")]
    assert "overwritten" in run("workspace", *sources, "--output-file", histograms).stderr
    assert "give it once" in run("workspace", *sources, "--cut", "a", "--cut", "b").stderr


def test_a_terminal_without_greek_letters():
    command = [sys.executable, "-m", "pyhf_mfc", "interval", "--help"]
    environment = os.environ | {"PYTHONIOENCODING": "latin-1"}
    assert b"--power-constraint" in subprocess.check_output(command, env=environment)
