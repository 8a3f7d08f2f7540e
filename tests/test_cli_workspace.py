import json
import re
import runpy
from pathlib import Path

import numpy as np
import pyhf.cli
import pytest
import uproot
from click.testing import CliRunner

import pyhf_mfc as mfc
from pyhf_mfc.cli import main

TWO_SIGNALS = Path(__file__).parent / "data/hard_inputs/two_signals.root"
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
    [warning] = result.stderr.splitlines()
    assert warning.startswith("Warning: A yield of 171 out of 186 in the data")
    assert warning.endswith("The same holds for sample 'signal' (6.127 out of 10).")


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
        (f"{HISTOGRAMS} --channel SR --channel CR", "pyhf combine"),
        (f"{HISTOGRAMS} --channel ''", "cannot name a region"),
        (f"{HISTOGRAMS} --rebin 100,130,160", "Edges go to --bins"),
        (f"{HISTOGRAMS} --rebin 2 --rebin 3", "1 dimension(s), but --rebin is given for 2"),
        (f"{HISTOGRAMS} --decimal ,", "no sample is one"),
        (f"{HISTOGRAMS} --free signal", "free already"),
        (f"{HISTOGRAMS} --histosys a signal mirror x --histosys a signal y z", "not for others"),
        ("--data histograms.root:data", "expects nothing"),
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


def region(name, more=""):
    """The arguments for one region of the example."""
    samples = (f"--background {it}=regions.root:{name}/{it}" for it in ("continuum", "fakes"))
    return (
        f"--channel {name} --data regions.root:{name}/data {' '.join(samples)} --free fakes "
        f"--histosys slope * {{file}}:{{object}}_slopeDown {{file}}:{{object}}_slopeUp {more}"
    )


def joined(*regions):
    """Build each region, and join them with pyhf's own command."""
    for index, arguments in enumerate(regions):
        result = run(f"{arguments} --output-file region{index}.json")
        assert result.exit_code == 0, result.stderr
    result = CliRunner().invoke(pyhf.cli.cli, "combine -j outer region0.json region1.json")
    assert result.exit_code == 0, result.output
    return result.stdout


def test_joined_regions_are_what_one_call_builds():
    text = joined(region("SR", "--signal regions.root:SR/signal"), region("CR", "--rebin 4"))
    regions = {
        name: {
            "data": f"regions.root:{name}/data",
            "backgrounds": {it: f"regions.root:{name}/{it}" for it in ("continuum", "fakes")},
            **own,
        }
        for name, own in [("SR", {"signal": "regions.root:SR/signal"}), ("CR", {"rebin": 4})]
    }
    slope = {"*": ("{file}:{object}_slopeDown", "{file}:{object}_slopeUp")}
    workspace = mfc.build_workspace(regions=regions, free="fakes", histosys={"slope": slope})
    assert json.loads(text) == dict(workspace)
    config = workspace.model().config
    assert {name: config.param_set(name).n_parameters for name in config.parameters} == {
        "mu": 1,
        "mu_fakes": 1,
        "slope": 1,
        "staterror_background_CR": 3,
        "staterror_background_SR": 12,
        "staterror_signal_SR": 12,
    }


@pytest.mark.slow
def test_joined_regions_give_an_interval_without_warnings():
    text = joined(region("SR", "--signal regions.root:SR/signal"), region("CR"))
    result = CliRunner().invoke(main, "interval - --seed 1 --precision 0.1 --jobs 1", input=text)
    assert result.exit_code == 0, result.stderr
    found = json.loads(result.stdout)
    assert found["warnings"] == []
    assert found["lower"] < 1 < found["upper"]  # The example's data hold the nominal signal.


def test_public_shapes_split_into_two_regions(public_data):
    folder = public_data / "root_cms_combine/datacard_part2.shapes.root:signal_region"
    common = f"--data {folder}/data_obs --background top={folder}/ttbar --free top"
    text = joined(
        f"{common} --channel SR --signal {folder}/bbHtautau800 --bins 300,400,inf",
        f"{common} --channel CR --bins 0,100,200",
    )
    assert [it["data"] for it in json.loads(text)["observations"]] == [[46, 10], [837, 2168]]


def test_a_count_without_an_error_is_not_taken_for_weighted(public_data):
    path = public_data / "root_cms_combine/simple-shapes-TH1_input.root"
    result = run(f"--data {path}:data_obs --signal {path}:signal --rebin 2 --no-staterror")
    assert (yields(result)["data"], result.stderr) == ([36, 29, 10, 8, 2], "")


@pytest.mark.parametrize(
    ("arguments", "factor", "warns"),
    [
        ("--background regions.root:CR/fakes --free CR/fakes", "mu_CR/fakes", True),
        ("--background regions.root:CR/fakes --free rate=CR/fakes", "rate", False),
        ("--background fakes_CR=regions.root:CR/fakes --free fakes_CR", "mu_fakes_CR", False),
        ("--background events.csv --variable mass --bins 1:100:160 --free *", "mu_events", False),
    ],
)
def test_the_name_of_a_free_factor(arguments, factor, warns):
    result = run(f"--channel CR --data regions.root:CR/data {arguments}")
    [sample] = json.loads(result.stdout)["channels"][0]["samples"]
    assert sample["modifiers"][0] == {"name": factor, "type": "normfactor", "data": None}
    assert ("the very same name" in result.stderr) == warns


def two_signals(variations):
    samples = "--data @data --signal @ggH --signal @VBF --background @bkg --no-staterror"
    return run(f"{samples} {variations}".replace("@", f"{TWO_SIGNALS}:"))


@pytest.mark.parametrize(
    "variations",
    [
        "--histosys n signal @ggH_down @ggH_up --histosys n signal @VBF_down @VBF_up",
        "--histosys n signal mirror @ggH_up --histosys n signal mirror @VBF_up",
        "--histosys n signal {file}:{object}_down {file}:{object}_up",
        "--histosys n signal @ggH_down:2 @ggH_up:2",
        "--normsys n signal 0.95 1.05",
    ],
)
def test_repeated_variations_add_up(variations):
    result = two_signals(variations)
    model = pyhf.Workspace(json.loads(result.stdout)).model()
    assert result.stderr == ""
    for alpha, factor in [(-1, 0.95), (1, 1.05)]:
        point = [{"mu": 1, "n": alpha}[name] for name in model.config.par_names]
        assert model.expected_actualdata(point) == pytest.approx([20 + 4 * factor, 10 + 8 * factor])


@pytest.mark.parametrize(
    ("sides", "warning"),
    [
        ("@ggH_down @ggH_up", "one side of the nominal, with totals of 5.7 and 6.3 against 12"),
        ("mirror @ggH_up", "fewer sources than the nominal, and less yield: 6.3 against 12"),
    ],
)
def test_variations_of_a_part_of_the_signal_get_a_warning(sides, warning):
    assert warning in two_signals(f"--histosys n signal {sides}").stderr


def test_a_table_on_standard_input_gives_several_samples():
    arguments = "workspace --data -:n --signal -:s --background -:b --decimal , --no-staterror"
    result = CliRunner().invoke(main, arguments, input="n;s;b\n1.200;1,5;1,250\n3;2;4\n")
    assert yields(result) == {"data": [1200, 3], "signal": [1.5, 2], "b": [1.25, 4]}


def test_the_values_that_a_refusal_advises_are_accepted():
    groups = re.search(r"one of ([\d, ]+),", run(f"{HISTOGRAMS} --rebin 5").stderr)[1].split(", ")
    counts = [len(yields(run(f"{HISTOGRAMS} --rebin {it}"))["data"]) for it in groups]
    assert counts == [12, 6, 4, 3, 2, 1]
    edges = re.search(r"such as (\d+) and (\d+)", run(f"{HISTOGRAMS} --bins 100,123").stderr)
    assert edges.groups() == ("120", "125")
    assert len(yields(run(f"{HISTOGRAMS} --bins {','.join(edges.groups())}"))["data"]) == 1


@pytest.mark.parametrize(
    "words",
    [
        "--background top=kept.csv:b",
        "--background top=kep*.csv:b",
        "--background kept.csv:b:w",
        "--background top=histograms.root:fakes --histosys jes top kept.csv:b mirror",
    ],
)
def test_the_output_replaces_no_source(words):
    Path("kept.csv").write_text("b\n1\n")
    done = run(f"{HISTOGRAMS} {words} --output-file kept.csv")
    assert (done.exit_code, "is an input" in done.stderr) == (2, True)
    assert Path("kept.csv").read_text() == "b\n1\n"
