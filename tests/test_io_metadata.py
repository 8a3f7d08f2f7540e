"""What ROOT and hist keep beside the numbers. write_metadata_root.py prints ROOT's own values."""

from pathlib import Path

import awkward as ak
import hist
import pytest
import uproot
from click.testing import CliRunner
from test_io_builder import sample

from pyhf_mfc import InputError, MFCWarning, build_workspace, read_events
from pyhf_mfc.cli import main
from pyhf_mfc.io.samples import SampleReader

HARD = Path(__file__).parent / "data/hard_inputs"
FILE = HARD / "metadata.root"
EDGES = [0, 1, 2, 3]


def binned(source, variable="x", **options):
    reader = SampleReader([variable], [EDGES], **options)
    return reader.simulated(str(source), "it"), reader.notices


def contents(name):
    return SampleReader().simulated(f"{FILE}:{name}", "it").values.tolist()


def test_the_weight_of_a_whole_tree_counts():
    data, signal, bkg = (f"{HARD}/tree_weight.root:{it}" for it in ("data", "signal", "bkg"))
    workspace = build_workspace(data, signal, {"bkg": bkg}, variable="x", bins=EDGES)
    assert sample(workspace, "bkg")["data"] == pytest.approx([20, 12, 8])


def test_it_multiplies_the_given_weight_and_the_errors():
    yields, notices = binned(f"{FILE}:weighted")
    assert (yields.values.tolist(), notices) == ([0.75, 0.5, 0.25], [])
    yields, [notice] = binned(f"{FILE}:weighted", weight="w")
    assert yields.values.tolist() == [1, 1, 1]
    assert yields.variances.tolist() == [6 / 16, 8 / 16, 1]
    assert "a weight of 0.25 (TTree::SetWeight)" in notice
    with pytest.warns(MFCWarning, match="counts once, whatever its 'TTree::SetWeight'"):
        read_events(f"{FILE}:weighted", "x")


def test_a_weight_of_zero_does_not_empty_the_tree():
    yields, [notice] = binned(f"{FILE}:weightless")
    assert (yields.values.tolist(), notice.code) == ([3, 2, 1], "input-suspect")


@pytest.mark.parametrize("variable", ["ev.x", "x", "EV.X"])
def test_a_leaf_list(variable):
    assert binned(f"{HARD}/leaf_list.root:data", variable)[0].values.tolist() == [22, 14, 9]


@pytest.mark.parametrize(
    ("tree", "variable", "drawn"),
    [
        *[("leaves", it, [3, 2, 1]) for it in ("mu.pt", "eta", "mu.iso[1]", "leaf", "single")],
        ("leaves", "el.pt", [1, 2, 3]),
        # A branch comes before an alias of its name.
        ("aliased", "z", [6, 0, 0]),
        # ROOT does not save a tree's selection with it.
        ("entry_list", "x", [3, 2, 1]),
        ("event_list", "x", [3, 2, 1]),
    ],
)
def test_columns_are_those_that_root_draws(tree, variable, drawn):
    assert binned(f"{FILE}:{tree}", variable)[0].values.tolist() == drawn


@pytest.mark.parametrize(
    ("tree", "variable", "cause"),
    [
        ("leaves", "pt", "may be 'mu.pt', 'el.pt'"),
        # Both trees have a branch Y, which must not stand in.
        ("aliased", "y", r"is an alias.*Write \(3 - x\)"),
        ("befriended", "y", "no column 'y'.*Friend trees"),
    ],
)
def test_an_unclear_column_is_refused(tree, variable, cause):
    with pytest.raises(InputError, match=cause):
        binned(f"{FILE}:{tree}", variable)


def test_a_field_of_two_records_needs_its_full_name(tmp_path):
    records = ak.Array([{"mu": {"pt": 1.0, "iso": 3.0}, "el": {"pt": 2.0}}])
    with uproot.recreate(path := tmp_path / "f.root") as file:
        file.mkrntuple("events", records)
    assert read_events(f"{path}:events", ["el.pt", "ISO"]).tolist() == [[2, 3]]
    with pytest.raises(InputError, match="Write one in full"):
        read_events(f"{path}:events", "pt")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("stack/top", [5, 3, 1]),
        ("stack/fakes:2", [4, 4, 4]),
        ("plain/signal", [0, 1, 4]),
        ("plots/canvas/canvas_1/stack/fakes", [2, 2, 2]),
        ("plots/canvas/top", [5, 3, 1]),
        ("plots/canvas/data", [8, 4, 3]),
    ],
)
def test_histograms_in_stacks_and_canvases(name, expected):
    assert contents(name) == expected


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("stack", "THStack 'stack'.*'stack/top', 'stack/fakes'"),
        ("plots/canvas/dta", "holds: 'plots/canvas/canvas_1/data'"),
        ("plots/canvas/twin", "fits 2 histograms"),
        ("normalised", "add up to 6, but SetNormFactor.* as 60"),
        ("averaged", "kIsAverage"),
        ("profile", "is a TProfile"),
    ],
)
def test_what_is_not_plainly_a_yield_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        contents(name)


def test_a_range_that_hides_events_gets_a_warning():
    with pytest.warns(MFCWarning, match="axis range .*zoomed was ignored"):
        workspace = build_workspace(f"{FILE}:zoomed", f"{FILE}:stack/top")
    assert workspace["observations"][0]["data"] == [3, 2, 1]


def plane(*names, key="name"):
    axes = [hist.axis.Regular(2, 0, 1, **{key: it}) for it in names]
    return hist.Hist(*axes, storage=hist.storage.Weight()).fill(0.25, *[0.75] * (len(names) - 1))


@pytest.mark.parametrize(
    "swapped",
    [
        plane("nn", "bdt"),
        plane("", "bdt"),
        plane("$NN$ [a.u.]", "other", key="label"),
        f"{FILE}:nn_bdt",
        uproot.to_writable(plane("nn", "bdt")).to_hist(),
    ],
)
def test_swapped_axes_are_refused(swapped):
    with pytest.raises(InputError, match=r"different orders.*'bdt' by 'nn', but"):
        build_workspace(plane("", ""), plane("bdt", "nn"), {"b": swapped})


def test_axes_in_one_order_pass():
    with uproot.open(FILE) as file:
        turned = file["nn_bdt"].to_hist().project(1, 0)
    backgrounds = {
        "turned": turned,
        "root": f"{FILE}:bdt_nn",
        "units": plane("a", "a", key="label"),
    }
    backgrounds["unnamed"] = plane("", "").project(1, 0)
    workspace = build_workspace(plane("", ""), plane("bdt", "nn"), backgrounds)
    assert sample(workspace, "turned")["data"] == sample(workspace, "signal")["data"]


def test_axes_of_other_names_get_a_warning():
    with pytest.warns(MFCWarning, match="different names.*'met', but .* 'mjj'"):
        build_workspace(plane("met"), plane("mjj"))


@pytest.mark.parametrize(
    "words", [["unbinned"], ["workspace", "--bins", "2:0:1", "--bins", "2:0:1"]]
)
def test_variables_in_another_order_than_the_axes_are_refused(words, tmp_path):
    (events := tmp_path / "events.csv").write_text("bdt,nn\n0.25,0.75\n")
    sources = ["--data", str(events), "--signal", f"{FILE}:bdt_nn"]
    done = CliRunner().invoke(main, [*words, *sources, "--variable", "nn", "--variable", "bdt"])
    assert done.exit_code == 2
    assert "'nn' by 'bdt', but" in done.stderr
