"""No output of a command replaces a file that it reads, or from which it resumes."""

import json
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from scan_models import signal_patch, workspace

from pyhf_mfc.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("b.json").write_text(json.dumps(workspace([20.0, 10.0], [22, 15])))
    for name, yields in ("p.json", [4.0, 1.0]), ("q.json", [1.0, 3.0]):
        Path(name).write_text(json.dumps(signal_patch(yields)))


def assert_refused(words, message):
    def contents():
        return {it: it.read_bytes() for it in Path().rglob("*") if it.is_file()}

    before, done = contents(), CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert (done.exit_code, message in done.stderr) == (2, True), done.stderr
    assert contents() == before


@pytest.mark.parametrize(
    "words",
    [
        "interval b.json -p p.json --output-file p.json",
        "interval b.json -p p.json --output-file link.json",
        "cls b.json -p p.json --output-file b.json",
        "coverage b.json -p p.json --signals 1 --output-file p.json",
        "scan b.json p.json q.json --method asymptotic --csv q.json",
    ],
)
def test_a_file_that_is_named(words):
    Path("link.json").symlink_to("b.json")
    assert_refused(words, "is an input")


def test_a_file_that_an_xml_file_includes():
    shutil.copytree(next(Path(__file__).parent.rglob("m_ch.xml")).parent, "xml")
    assert_refused("interval xml/m.xml --output-file xml/m_ch.xml", "is an input")


def test_a_variation_that_is_named_after_its_nominal():
    for name in ("d.csv", "b.csv", "b.csv.up"):
        Path(name).write_text("n\n5\n")
    words = "workspace --data d.csv:n --signal d.csv:n --background b=b.csv:n"
    assert_refused(
        f"{words} --histosys h b {{file}}.up:n mirror --output-file b.csv.up", "is an in"
    )


@pytest.mark.parametrize("output", ["--output-file t/seed.json", "--csv t/../t/p-0123456789.npz"])
def test_the_files_of_a_scans_folder(output):
    Path("t").mkdir()
    assert_refused(f"scan b.json p.json q.json --toys t {output}", "from which the scan resumes")


def test_the_input_of_one_command_may_be_the_output_of_the_next():
    CliRunner().invoke(main, ["interval", "p.json"])
    assert CliRunner().invoke(main, "gaussian --value 1 --output-file p.json").exit_code == 0
    assert "upper" in json.loads(Path("p.json").read_text())
