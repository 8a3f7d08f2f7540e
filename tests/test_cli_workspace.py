import json
import runpy
from pathlib import Path

import numpy as np
import pyhf.cli
import pytest
import uproot
from click.testing import CliRunner

from pyhf_mfc.cli import main

HISTOGRAMS = "--data histograms.root:data --signal histograms.root:signal"
TREES = "--data trees.root:data --signal trees.root:signal --variable mass --weight weight"


@pytest.fixture(autouse=True, scope="module")
def _example_files(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("examples"))
        runpy.run_path(str(Path(__file__).parents[1] / "examples/make_root_files.py"))
        yield


def run(arguments):
    return CliRunner().invoke(main, f"workspace {arguments}", catch_exceptions=False)


def yields(result):
    assert result.exit_code == 0, result.stderr
    workspace = json.loads(result.stdout)
    samples = {it["name"]: it["data"] for it in workspace["channels"][0]["samples"]}
    return {"data": workspace["observations"][0]["data"], **samples}


def test_trees_and_histograms_give_the_same_yields():
    backgrounds = "--background b={0}.root:continuum --background b={0}.root:fakes"
    from_histograms = run(f"{HISTOGRAMS} {backgrounds.format('histograms')}")
    from_trees = yields(run(f"{TREES} --bins 12:100:160 {backgrounds.format('trees')}"))
    assert from_histograms.stderr == ""
    assert sum(from_trees["b"]) == pytest.approx(180)
    for name, values in yields(from_histograms).items():
        assert from_trees[name] == pytest.approx(values)


@pytest.mark.slow
def test_pyhf_cls_reads_the_output():
    built = run(
        f"{HISTOGRAMS} --background histograms.root:continuum --normsys rate continuum 0.9 1.1 "
        "--histosys scale signal histograms.root:signal_down histograms.root:signal_up"
    )
    result = CliRunner().invoke(pyhf.cli.cli, "cls --test-poi 5", input=built.stdout)
    assert 0 < json.loads(result.stdout)["CLs_obs"] < 0.05


def test_variations_and_output_file():
    result = run(
        f"{TREES} --bins 100,160 --histosys w signal mirror trees.root:signal:1.2*weight "
        "--normsys w signal 0.9 1.1 --no-staterror --output-file out.json"
    )
    [signal] = json.loads(Path("out.json").read_text())["channels"][0]["samples"]
    assert result.output == ""
    assert [it["data"] for it in signal["modifiers"]] == [
        None,
        {"lo": 0.9, "hi": 1.1},
        {"lo_data": pytest.approx([8]), "hi_data": pytest.approx([12])},
    ]


def test_warnings_go_to_standard_error():
    result = run(f"{TREES} --bins 1:124:126 --fold-flow")
    assert yields(result)["signal"] == pytest.approx([10])
    assert result.stderr.count("Warning: ") == 2


def test_a_value_on_a_regular_edge_is_in_the_bin_above():
    with uproot.recreate("m=1.root") as file:
        file.mktree("t", {"x": np.arange(10) / 10})
    result = run(
        "--data m=1.root:t --signal m=1.root:t --background m=1.root:t --variable x --bins 10:0:1"
    )
    assert yields(result)["t"] == [1] * 10


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"{TREES} --bins 10:0", "N:LOW:HIGH"),
        (f"{TREES} --bins 10:0:inf", "N:LOW:HIGH"),
        (f"{TREES} --bins 1000000000:0:1", "from 1 to 100,000"),
        (f"{TREES} --variable pt --bins 999:0:1 --bins 999:0:1", "998,001 bins"),
        (f"{HISTOGRAMS} --normsys a signal 0.9 1.1 --normsys a signal 0.8 1.2", "given twice"),
        (f"{HISTOGRAMS} --output-file absent/out.json", "Cannot write"),
    ],
)
def test_refusals(arguments, cause):
    result = run(arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_public_trees_give_their_published_histograms(public_data):
    folder = public_data / "root_cabinetry"
    built = yields(
        run(
            f"--data {folder}/data.root:pseudodata --signal {folder}/prediction.root:signal "
            f"--background Background={folder}/prediction.root:background --variable jet_pt "
            "--bins 4:200:600 --weight weight --cut lep_charge>0"
        )
    )
    with uproot.open(folder / "histograms.root") as file:
        for name, values in built.items():
            assert values == pytest.approx(file[f"SR/{name.title()}/Nominal"].values(), rel=1e-9)
