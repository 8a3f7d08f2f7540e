"""The ways in which files reach ``pyhf-mfc interval``."""

import gzip
import json
from pathlib import Path

import pyhf
import pyhf.cli
import pytest
from click.testing import CliRunner

from pyhf_mfc.cli import main

TWO_BIN = Path(__file__).parent / "data/reference/two_bin.json"


def run(*arguments, content=None):
    words = ["interval", *map(str, arguments), "--method", "asymptotic"]
    return CliRunner().invoke(main, words, input=content, catch_exceptions=False)


def upper(*arguments, content=None):
    result = run(*arguments, content=content)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["upper"]


@pytest.fixture(scope="module")
def plain():
    return upper(TWO_BIN)


def test_compressed_utf16_on_standard_input(plain):
    assert upper("-", content=gzip.compress(TWO_BIN.read_text().encode("utf-16"))) == plain


def test_a_patch_and_a_patchset_that_double_the_signal(plain, tmp_path):
    signal = json.loads(TWO_BIN.read_text())["channels"][0]["samples"][0]["data"]
    patch = [
        {"op": "add", "path": "/channels/0/samples/0/data", "value": [2 * it for it in signal]}
    ]
    patched = upper(TWO_BIN, "-p", "-", content=json.dumps(patch))
    assert patched == pytest.approx(plain / 2, rel=1e-3)

    patchset = {
        "metadata": {"digests": {"md5": "0" * 32}, "labels": ["mass"]},
        "patches": [{"metadata": {"name": "twice", "values": [1]}, "patch": patch}],
    }
    (tmp_path / "set.json").write_text(json.dumps(patchset))
    arguments = (TWO_BIN, "--patchset", tmp_path / "set.json", "--name", "twice")
    assert run(*arguments).exit_code == 2
    result = json.loads(run(*arguments, "--ignore-digest").stdout)
    assert result["upper"] == patched
    assert any("digest" in it for it in result["warnings"])


def test_the_names_of_a_patchset_are_listed_and_chosen(tmp_path):
    signal = json.loads(TWO_BIN.read_text())["channels"][0]["samples"][0]["data"]
    place = {"op": "add", "path": "/channels/0/samples/0/data"}
    patches = [
        {
            "metadata": {"name": f"times_{n}", "values": [n]},
            "patch": [place | {"value": [n * it for it in signal]}],
        }
        for n in range(1, 13)
    ]
    patchset = {"metadata": {"digests": {"md5": "0" * 32}, "labels": ["n"]}, "patches": patches}
    (tmp_path / "set.json").write_text(json.dumps(patchset))
    arguments = [str(TWO_BIN), "--patchset", str(tmp_path / "set.json"), "--ignore-digest"]
    assert "--list-patches" in run(*arguments).stderr
    assert run(*arguments, "--list-patches").stdout.split() == [f"times_{n}" for n in range(1, 13)]

    names = ["--name", "times_4", "--name", "times_2", "--name", "times_4"]
    done = CliRunner().invoke(main, ["scan", *arguments, *names, "--method", "asymptotic"])
    limits = [(it["name"], it["result"]["upper"]) for it in json.loads(done.stdout)["points"]]
    assert limits == [(it, upper(*arguments, "--name", it)) for it in ("times_4", "times_2")]


def test_counts_that_single_precision_has_rounded_are_whole():
    workspace = json.loads(TWO_BIN.read_text())
    results = []
    for counts in ([24, 0], [23.999998, -1e-9], [23.9, 0]):
        workspace["observations"][0]["data"] = counts
        results.append(
            json.loads(run("-", content=json.dumps(workspace)).stdout) | {"inputs": None}
        )
    assert results[1] == results[0]
    assert any("not whole numbers" in it for it in results[2]["warnings"])


def test_xml_that_has_moved(public_data):
    folder = public_data / "xml_pyhf_validation/multibin_histfactory"
    top = folder / "config/example.xml"
    converted = CliRunner().invoke(
        pyhf.cli.cli, ["xml2json", str(top), "--basedir", str(folder), "--hide-progress"]
    )
    reference = upper("-", content=converted.stdout)
    assert upper(top) == reference
    moved = top.read_text().replace("./config", "/elsewhere")
    mount = ("--mount", f"{folder}/config:/elsewhere")
    assert upper("-", "--basedir", folder, *mount, content=moved) == reference


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.json"], "Cannot read absent.json"),
        ([TWO_BIN.parent], "Cannot read"),
        (["-"], "standard input is empty"),
        ([TWO_BIN, "-p", TWO_BIN], "is a workspace, not a patch"),
        ([TWO_BIN, "--measurement", "other"], "no measurement 'other'"),
        ([TWO_BIN, "--mount", "folder"], "LOCAL_PATH:PATH_IN_XML"),
    ],
)
def test_refusals(arguments, cause):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_poi_chooses_the_parameter(plain, tmp_path):
    workspace = json.loads(TWO_BIN.read_text())
    config = workspace["measurements"][0]["config"]
    chosen, config["poi"] = config["poi"], "other"
    config["parameters"].append({"name": "other", "fixed": True, "inits": [1.0]})
    other = {"name": "other", "type": "normfactor", "data": None}
    workspace["channels"][0]["samples"][1]["modifiers"].append(other)
    (path := tmp_path / "w.json").write_text(json.dumps(workspace))
    result = json.loads(run(path, "--poi", chosen).stdout)
    assert result["upper"] == pytest.approx(plain, rel=1e-4)
    assert any("own POI 'other' stays fixed" in it for it in result["warnings"])
    assert "normalisation factors: 'other'" in run(path, "--poi", "otter").stderr

    (patch := tmp_path / "p.json").write_text("[]")
    words = [
        "scan",
        str(path),
        str(patch),
        "--poi",
        chosen,
        "--method",
        "asymptotic",
        "--jobs",
        "1",
    ]
    [point] = json.loads(CliRunner().invoke(main, words).stdout)["points"]
    assert point["result"]["upper"] == pytest.approx(plain, rel=1e-4)


def test_every_command_with_a_workspace_takes_poi():
    for command in main.commands.values():
        if any(it.metavar == "WORKSPACE" for it in command.params):
            assert any("--poi" in it.opts for it in command.params)
