import warnings
from pathlib import Path

import hist
import numpy as np
import pyhf
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

from pyhf_mfc import InputError, MFCWarning
from pyhf_mfc.io.workspace.build import build_workspace

HARD = Path(__file__).parent / "data/hard_inputs/flow_no_sumw2.root"


def histogram(values, variances=None, edges=None):
    axis = hist.axis.Variable(range(len(values) + 1) if edges is None else edges)
    made = hist.Hist(axis, storage=hist.storage.Weight())
    made[...] = np.column_stack([values, values if variances is None else variances])
    return made


DATA, SIGNAL = histogram([5, 7]), histogram([1, 2], [0.01, 0.04])


def sample(workspace, name):
    return next(it for it in workspace["channels"][0]["samples"] if it["name"] == name)


def modifiers(workspace, name):
    return {it["name"]: it["data"] for it in sample(workspace, name)["modifiers"]}


@pytest.fixture(autouse=True, scope="module")
def _files(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("root"))
        for name in ("one.root", "two.root"):
            with uproot.recreate(name) as file:
                file["dir/top"] = histogram([3, 4], [0.09, 0.16])
                file.mkdir("dir/inner")
                file["note"] = "text"
                columns = {"x": [0, 0.5, 1, 1.5], "y": [0, 1, 1, 1], "weight": [1, 2, 3, -1.0]}
                file.mktree("events", {key: np.array(it) for key, it in columns.items()})
        yield


def test_the_likelihood_of_a_built_workspace():
    workspace = build_workspace(
        DATA,
        SIGNAL,
        {"top": "one.root:dir/top", "fakes": histogram([1, 1], [0.16, 0.09])},
        normsys={"xsec": {"top": (0.8, 1.2)}},
        histosys={"scale": {"top": (None, histogram([4, 4.5]))}},
    )
    pyhf.schema.validate(workspace, "workspace.json")
    model = workspace.model()
    assert workspace.data(model, include_auxdata=False) == [5, 7]

    def expected(**values):
        parameters = model.config.suggested_init()
        for name, value in values.items():
            parameters[model.config.par_slice(name).start] = value
        return pytest.approx(model.expected_actualdata(parameters).tolist())

    assert expected(mu=2) == [6, 9]
    assert expected(xsec=1) == [5.6, 7.8]
    assert expected(scale=-1) == [4, 6.5]
    widths = {
        it: model.config.param_set(f"staterror_{it}").width() for it in ("signal", "background")
    }
    assert widths["background"] == pytest.approx([0.5 / 4, 0.5 / 5])
    assert widths["signal"] == pytest.approx([0.1, 0.1])


def test_several_files_and_scale_factors():
    workspace = build_workspace(DATA, SIGNAL, {"b": ["[ot]*.root:dir/top", "one.root:dir/top:1/2"]})
    assert sample(workspace, "b")["data"] == [7.5, 10]
    assert modifiers(workspace, "b")["staterror_background"] == pytest.approx([0.45, 0.6])


def test_trees_with_weights_and_a_cut():
    workspace = build_workspace(
        "one.root:events",
        "one.root:events",
        {"b": "one.root:events:abs(weight) * 2"},
        variable="x",
        bins=[0, 1, 2],
        weight="weight",
        cut="y > 0",
    )
    assert workspace["observations"][0]["data"] == [1, 2]
    assert sample(workspace, "signal")["data"] == [2, 2]
    assert modifiers(workspace, "signal")["staterror_signal"] == [2, np.sqrt(10)]
    assert sample(workspace, "b")["data"] == [4, 8]


def test_two_dimensions_agree_between_trees_root_and_hist():
    plane = hist.Hist.new.Reg(2, 0, 2).Reg(3, 0, 3).Weight().fill([0, 0.5, 1, 1.5], [0, 1, 1, 1])
    with uproot.recreate("plane.root") as file:
        file["plane"] = plane
    workspace = build_workspace(
        "one.root:events",
        "plane.root:plane",
        {"b": plane},
        variable=["x", "y"],
        bins=[range(3), range(4)],
    )
    yields = [sample(workspace, it)["data"] for it in ("signal", "b")]
    assert [workspace["observations"][0]["data"], *yields] == [[1, 1, 0, 0, 2, 0]] * 3


@given(
    st.lists(st.tuples(st.integers(-4, 12), st.integers(1, 9)), min_size=1, max_size=30),
    st.booleans(),
)
def test_trees_bin_as_hist_does(events, fold):
    x, weight = np.array(events).T / 4
    with uproot.recreate("drawn.root") as file:
        file.mktree("events", {"x": x, "w": weight})
    reference = hist.Hist.new.Var([0, 1, 2]).Weight()
    reference.fill(np.clip(x, 0, 1.5) if fold else x, weight=weight)
    with warnings.catch_warnings(action="ignore", category=MFCWarning):
        workspace = build_workspace(
            DATA, "drawn.root:events:w", {}, variable="x", bins=[0, 1, 2], fold_flow=fold
        )
    assert sample(workspace, "signal")["data"] == reference.values().tolist()
    errors = modifiers(workspace, "signal").get("staterror_signal", [0, 0])
    assert errors == np.sqrt(reference.variances()).tolist()


@pytest.mark.parametrize(("fold", "signal"), [(False, [1, 0.25]), (True, [1, 1])])
def test_flow_missing_sumw2_and_a_negative_bin(fold, signal):
    with pytest.warns(MFCWarning) as caught:
        workspace = build_workspace(DATA, f"{HARD}:h", {"b": f"{HARD}:neg"}, fold_flow=fold)
    said = "\n".join(str(it.message) for it in caught)
    for part in ("0.75 out of 2 in sample 'signal'", ":h has no Sumw2", "'b' in bin 2", "adds 0.4"):
        assert part in said
    assert (sample(workspace, "signal")["data"], sample(workspace, "b")["data"]) == (signal, [3, 0])
    assert modifiers(workspace, "signal") == {"mu": None}


@pytest.mark.parametrize(("weight", "errors"), [(None, [1, 2]), (2, None)])
def test_hist_objects_without_variances(weight, errors):
    counts = hist.Hist.new.Reg(2, 0, 2, flow=False).Double().fill([0, 1, 1, 1, 1], weight=weight)
    with pytest.warns(MFCWarning, match="no Sumw2"):
        workspace = build_workspace(DATA, counts, {})
    assert modifiers(workspace, "signal").get("staterror_signal") == errors
    assert modifiers(build_workspace(DATA, counts, {}, staterror=False), "signal") == {"mu": None}


TREE = {"variable": "x", "bins": [0, 1, 2]}


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"data": histogram([5.5, 7])}, "not whole numbers in bin 1"),
        ({"data": histogram([5, 8], [5, 16])}, "weighted .* in bin 2"),
        ({"signal": "one.root:events", **TREE}, "although it has 'weight'"),
        ({"data": "one.root:events", "cut": "y > 0", **TREE}, "cut and weight do not apply"),
        ({"signal": histogram([0, 0])}, "Every bin of sample 'signal' is empty"),
        ({"normsys": {"n": {"signal": (0.1, 0.1)}}}, "one side of 1"),
        ({"histosys": {"n": {"signal": (None, histogram([3, 2]))}}}, "down variation"),
    ],
)
def test_warnings(change, warning):
    with pytest.warns(MFCWarning, match=warning):
        build_workspace(**{"data": DATA, "signal": SIGNAL, "backgrounds": {}, **change})


def labelled(*labels):
    return hist.Hist.new.StrCat(labels).Weight().fill(labels)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"signal": histogram([1, 2, 3])}, "binning differs"),
        ({"data": labelled("ee", "mm")}, "same labels"),
        ({"signal": histogram([1, 2], edges=[0, 1.1, 2])}, "binning differs.*1.1"),
        ({"data": labelled("ee", "mm"), "signal": labelled("mm", "em")}, "same labels"),
        ({"signal": histogram([1, np.nan])}, "NaN .* in bin 2"),
        ({"data": histogram([1, -1], [1, 1])}, "negative in bin 2"),
        ({"signal": hist.Hist.new.Reg(2, 0, 2).Mean()}, "not a histogram of counts"),
        ({"signal": [1, 2]}, "not a histogram of counts"),
        ({"signal": "one.root:top"}, "nearest names: 'dir/top'"),
        ({"signal": "one.root:dir"}, "nearest names: 'dir/top'"),
        ({"signal": "one.root:dir/inner"}, "nearest names: 'dir/top'"),
        ({"signal": "one.root:dir/top/more"}, "nearest names: 'dir/top'"),
        ({"signal": "one.root"}, "Write one.root:OBJECT"),
        ({"signal": "one.root:note"}, "is a TObjString"),
        ({"signal": "three.root:top"}, "No file matches"),
        ({"signal": ["one.root:dir/top", "o*.root:dir/top"]}, "counted twice"),
        ({"signal": "one.root:dir/top:weight"}, "must be a number"),
        ({"signal": "one.root:events"}, "Give --variable and --bins"),
        ({"signal": "one.root:events", "variable": "x", "bins": [2, 1]}, "rising order"),
        ({"signal": "one.root:events:1/y", **TREE}, "'1/y' is NaN or infinite"),
        ({"weight": "weight"}, "every sample is a histogram"),
        ({"backgrounds": {"signal": SIGNAL}}, "cannot be called"),
        ({"normsys": {"n": {"sig": (0.9, 1.1)}}}, "'sig', which is no sample"),
        ({"normsys": {"n": {"signal": (-0.1, 0.1)}}}, "positive factors"),
        ({"normsys": {"n": {"signal": 0.1}}}, r"\(down, up\)"),
        ({"normsys": {"mu": {"signal": (0.9, 1.1)}}}, "is taken"),
        ({"histosys": {"n": {"signal": (None, None)}}}, "mirrors both"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(InputError, match=cause):
        build_workspace(**{"data": DATA, "signal": SIGNAL, "backgrounds": {}, **change})


@given(st.floats(0, 1, exclude_max=True))
def test_a_file_cut_anywhere_is_refused(share):
    content = Path("one.root").read_bytes()
    Path("cut.root").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"truncated|not a ROOT file|damaged"):
        build_workspace(DATA, "cut.root:dir/top", {})


def test_a_rooworkspace_is_refused(public_data):
    [path] = (public_data / "root_pyhf_rooworkspace").iterdir()
    with pytest.raises(InputError, match=r"RooWorkspace.*PrintXML"):
        build_workspace(f"{path}:combined", SIGNAL, {})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"staterror": "False"}, "staterror is 'False'"),
        ({"fold_flow": None}, "fold_flow is None"),
        ({"weight": 2.0}, "weight is 2.0"),
        ({"cut": True}, "cut is True"),
        ({"variable": 3}, "Give variable as"),
        ({"variable": ["x", "y"], "bins": 10}, "Give bins as"),
        ({"normsys": [("top", 0.9, 1.1)]}, "Give normsys as"),
    ],
)
def test_arguments_of_the_wrong_type_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        build_workspace("f.root:data", "f.root:signal", {}, **options)
