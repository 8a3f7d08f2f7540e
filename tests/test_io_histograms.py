"""Reading histograms as ROOT does, rebinning them, and text tables in their place."""

import warnings
from pathlib import Path

import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from test_io_builder import histogram, modifiers, sample

from pyhf_mfc import InputError, MFCWarning, build_workspace
from pyhf_mfc.io.histograms import from_root, from_shape
from pyhf_mfc.io.samples import SampleReader

BY_ROOT = Path(__file__).parent / "data/hard_inputs/written_by_root.root"


def read(sample, **options):
    with warnings.catch_warnings(action="ignore", category=MFCWarning):
        return SampleReader(**options).simulated(sample, "it")


def by_root(name):
    with uproot.open(BY_ROOT) as file:
        return file[name]


def test_entries_in_the_buffer_are_filled_in():
    workspace = build_workspace(f"{BY_ROOT}:buffered", f"{BY_ROOT}:partbuf")
    assert workspace["observations"][0]["data"] == [10, 10, 10]
    assert sample(workspace, "signal")["data"] == [5, 5, 5]
    assert modifiers(workspace, "signal")["staterror_signal"] == pytest.approx([2.5**0.5] * 3)
    assert from_shape(by_root("buffered"), "it").contents.tolist() == [10, 10, 10]


def test_a_buffer_that_root_has_emptied_is_not_added_again():
    found = by_root("data")
    found.bases[0].members["fBuffer"] = np.array([-1, 1, 0.5])
    assert from_root(found, "it").contents.tolist() == [10, 10, 10]


def test_the_buffer_of_two_dimensions_adds_to_the_contents():
    found = by_root("h2")
    before = from_root(found, "it").values
    x, y = (axis.edges() for axis in found.axes)
    found.bases[0].bases[0].members["fBuffer"] = np.array(
        [2, 3, x[1], y[0], 4, x[0], y[-1], 9, 9, 9]
    )
    added = from_root(found, "it").values - before
    assert (added[2, 1], added[1, -1], added.sum()) == (3, 4, 7)


def test_a_buffer_without_a_range_is_refused():
    with pytest.raises(InputError, match="yet to choose its range"):
        read(f"{BY_ROOT}:auto")


@pytest.mark.parametrize("name", ["labels", "labels2", "labels3"])
def test_bins_are_matched_by_their_labels(name):
    data = hist.Hist.new.StrCat(["SRb", "SRc", "SRa"]).Double().fill(["SRa"])
    assert sample(build_workspace(data, f"{BY_ROOT}:{name}"), "signal")["data"] == [2, 3, 1]


def with_labels(values, labels):
    """A ROOT histogram in which only the bins with these numbers have a label."""
    found = by_root("labels2")
    found.values(flow=True)[1:-1] = values
    axis = found.axes[0]
    axis.members["fLabels"] = axis.member("fLabels")[: len(labels)]
    for label, number in zip(axis.member("fLabels"), labels, strict=True):
        label.bases[0].members["@fUniqueID"] = number
    return found


def test_an_axis_with_spare_bins_is_matched_by_its_labels():
    parts = [with_labels([1, 2, 0], [1, 2]), with_labels([20, 10, 0], [2, 1])]
    assert read(parts).values.tolist() == [11, 22, 0]


def test_a_single_label_is_compared_only_with_other_labels():
    parts = [by_root("data"), with_labels([1, 2, 3], [3])]
    assert read(parts).values.tolist() == [11, 12, 13]
    with pytest.raises(InputError, match="same labels"):
        read([*parts, with_labels([1, 2, 3], [1])])


def test_counts_that_are_whole_but_for_rounding():
    workspace = build_workspace(histogram([23.999998, -1e-9, 7.0000005]), histogram([1, 1, 1]))
    assert repr(workspace["observations"][0]["data"]) == "[24.0, 0.0, 7.0]"
    with pytest.warns(MFCWarning, match="not whole numbers in bin 1"):
        build_workspace(histogram([23.999]), histogram([1]))


def test_bins_count_from_one_on_each_axis():
    plane = hist.Hist.new.Reg(2, 0, 2).Reg(3, 0, 3).Weight()
    with pytest.raises(InputError, match=r"negative in bin \(2, 1\)"):
        build_workspace(plane.copy().fill([1], [0], weight=-1), plane)
    with pytest.raises(InputError, match=r"infinity in bin \(2, 1\)"):
        read(plane.copy().fill([1], [0], weight=np.nan))


EDGES = st.lists(st.sampled_from([-np.inf, *range(7), np.inf]), min_size=2, unique=True).map(sorted)


@given(EDGES, EDGES, st.booleans())
def test_merging_bins_is_filling_coarser_ones(x_edges, y_edges, fold):
    x, y, weight = np.random.default_rng(1).uniform([[-1], [-1], [0]], 7, (3, 300))
    fine = hist.Hist.new.Reg(6, 0, 6).Reg(6, 0, 6).Weight().fill(x, y, weight=weight)
    merged = read(fine, bins=[x_edges, y_edges], fold_flow=fold)
    if fold:
        x_edges, y_edges = ([-np.inf, *it[1:-1], np.inf] for it in (x_edges, y_edges))
    for found, weights in [(merged.values, weight), (merged.variances, weight**2)]:
        right, *_ = np.histogram2d(x, y, [x_edges, y_edges], weights=weights)
        assert found == pytest.approx(right.ravel())


def test_bins_are_merged_before_negative_ones_are_clipped():
    fine = histogram([3, -1, 2, 5], [9, 16, 36, 64])
    workspace = build_workspace(histogram([1, 2, 3, 4]), fine, rebin=2)
    assert workspace["observations"][0]["data"] == [3, 7]
    assert sample(workspace, "signal")["data"] == [2, 7]
    assert modifiers(workspace, "signal")["staterror_signal"] == [5, 10]


def test_labelled_bins_are_sorted_before_they_are_merged():
    merged = read([f"{BY_ROOT}:labels", f"{BY_ROOT}:labels3"], bins=[[0, 2, 3]])
    assert (merged.values.tolist(), merged.axes[0].labels) == ([6, 6], ("SRa + SRb", "SRc"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rebin": 3}, "groups of 3. Give --rebin one of 1, 2, 4,"),
        ({"rebin": 0}, "rebin is 0"),
        ({"bins": [0, 1.5, 4]}, "no bin edge at 1.5.* 1 and 2"),
        ({"bins": [0, 5]}, "no bin edge at 5"),
        ({"bins": [0, 1, 1.00001]}, "the same edge"),
        ({"bins": [0, 4], "rebin": 2}, "one of the two"),
    ],
)
def test_bins_that_cannot_be_merged(options, cause):
    with pytest.raises(InputError, match=cause):
        build_workspace(histogram([1, 2, 3, 4]), histogram([1, 1, 1, 1]), **options)


@pytest.fixture
def table(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text)
        return path

    return write


def test_a_table_of_yields(table):
    path = table("bin,n,n_error,top,top_error\nlow,5,2.2,4.5,0.3\nhigh,7,2.6,1.5,0.4\n")
    workspace = build_workspace(f"{path}:n", histogram([1, 2]), {"top": f"{path}:top:2"})
    assert workspace["observations"][0]["data"] == [5, 7]
    assert sample(workspace, "top")["data"] == [9, 3]
    assert modifiers(workspace, "top") == {"staterror_background": pytest.approx([0.6, 0.8])}
    merged = read(f"{path}:top", rebin=[2])
    assert (*merged.values, *merged.variances) == pytest.approx([6, 0.25])


def test_a_table_of_events(table):
    path = table("mass [GeV],pt,weight\n1,50,0.5\n3,50,2\n3,50,1\n3,5,9\n")
    options = {"variable": "mass [GeV]", "bins": [0, 2, 4], "cut": "pt > 10"}
    workspace = build_workspace(path, path, {"b": f"{path}::3"}, weight="weight", **options)
    assert workspace["observations"][0]["data"] == [1, 2]
    assert [sample(workspace, it)["data"] for it in ("signal", "b")] == [[0.5, 3], [3, 6]]
    with pytest.warns(MFCWarning, match="although it has 'weight'"):
        build_workspace(path, path, **options)


def test_doubts_about_a_table_of_yields(table):
    path = table("bin,n,s\na,5,0.52\nb,7,1.04\nTotal,12,1.57\n")
    with pytest.warns(MFCWarning) as caught:
        build_workspace(f"{path}:n", f"{path}:s")
    errors, total = (str(it.message) for it in caught if it.category is MFCWarning)
    assert "column without errors" in errors
    assert "The last row" in total


def test_a_table_does_not_hide_unequal_edges(table):
    path = table("n\n1\n2\n")
    parts = [f"{path}:n", histogram([1, 1]), histogram([1, 1], edges=[0, 1, 3])]
    with pytest.raises(InputError, match="binning differs"):
        read(parts)


@pytest.mark.parametrize(
    ("ending", "options", "cause"),
    [
        ("", {}, "write FILE:COLUMN"),
        (":top", {}, "no column 'top'"),
        (":s", {}, "negative in bin 2"),
        (":n", {"bins": [[0, 1]]}, "has 2 rows and no edges"),
        (":n", {"common_bins": False}, "no bin edges"),
    ],
)
def test_tables_that_are_refused(table, ending, options, cause):
    path = table("n,s,s_error\n1,1,1\n2,1,-1\n")
    with pytest.raises(InputError, match=cause):
        read(f"{path}{ending}", **options)
