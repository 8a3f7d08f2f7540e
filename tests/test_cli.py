import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner
from workspaces import DATA, EXAMPLE, load, path_of

import pyhf_mfc as mfc
from pyhf_mfc.cli import main


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def test_interval_gives_json_and_words():
    done = run(
        "interval", "-", "--seed", 1, "--ntoys", 2000, "--track-progress", input=EXAMPLE.read_text()
    )
    assert json.loads(done.stdout) == mfc.interval(*load("example"), seed=1, ntoys=2000).to_dict()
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
        json.loads((tmp_path / "out.json").read_text())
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
    assert json.loads(run("interval", EXAMPLE, "--toys", "all.npz").stdout)["ntoys"] == 6000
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
