"""pyhf's floor under each sample, from the command line and in a scan."""

import json

import histfactory_cases as cases
import pyhf
import pytest
from click.testing import CliRunner
from scan_models import signal_patch, workspace

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.io.workspace.load import read_workspace_files

# Pulled to -1σ, this sample would take 9 events away.
SMALL = {
    "name": "small",
    "data": [0.5],
    "modifiers": [{"name": "jes", "type": "histosys", "data": {"hi_data": [10], "lo_data": [-9]}}],
}
BACKGROUND = workspace([20.0], [20])
BACKGROUND["channels"][0]["samples"].append(SMALL)
PATCH = signal_patch([5.0])


def upper(**clip):
    model = pyhf.Workspace(BACKGROUND).model(patches=[PATCH], **clip)
    return mfc.interval([20, 0], model, method="asymptotic").upper


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, content in {"w": BACKGROUND, "p": PATCH}.items():
        (tmp_path / f"{name}.json").write_text(json.dumps(content))
    return lambda line: CliRunner().invoke(main, line)


def test_the_floor_reaches_the_model(command, caplog):
    clipped = upper(clip_sample_data=0.0)
    assert clipped < 0.7 * upper()
    caplog.clear()
    flags = "--method asymptotic --clip-sample-data 0"
    assert json.loads(command(f"interval w.json -p p.json {flags}").stdout)["upper"] == clipped
    (point,) = json.loads(command(f"scan w.json p.json {flags}").stdout)["points"]
    assert point["result"]["upper"] == clipped
    for source in (BACKGROUND, "w.json"):
        scan = mfc.scan(source, [PATCH], method="asymptotic", clip_sample_data=0)
        assert scan.points[0].result.upper == clipped
    assert not caplog.records


@pytest.mark.parametrize("name", ["interval", "toys --output-file t.npz", "coverage", "scan"])
def test_each_command_refuses_a_floor_that_is_no_number(command, name):
    patch = "p.json" if name == "scan" else "-p p.json"
    run = command(f"{name} w.json {patch} --clip-sample-data nan")
    assert run.exit_code == 2
    assert "clip_sample_data is nan" in run.stderr


def test_a_scan_refuses_a_floor_that_it_cannot_use():
    with pytest.raises(mfc.InputError, match="clip_sample_data is True"):
        mfc.scan(BACKGROUND, [PATCH], clip_sample_data=True)
    with pytest.raises(mfc.InputError, match="clip_sample_data is for a workspace"):
        mfc.scan([20], [None], clip_sample_data=0)


def test_a_floor_of_zero_gives_roots_model_and_ends_the_advice(tmp_path):
    title = "HistoSys, clipped at zero"
    cases.write_histograms(tmp_path)
    path = cases.CASES[title].write(tmp_path)
    (notice,) = read_workspace_files(path).load().notices
    assert "--clip-sample-data 0" in notice
    loaded = read_workspace_files(path, clip_sample_data=0).load()
    roots = json.loads(cases.RECORD.read_text())[title]
    assert not cases.differences(cases.our_likelihood(loaded), roots)
    assert not loaded.notices
