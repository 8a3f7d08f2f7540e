import gzip

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

from pyhf_mfc import InputError, MFCWarning
from pyhf_mfc.io import limits
from pyhf_mfc.io.events import read_events
from pyhf_mfc.io.root import trees as root


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "events.csv"

    def write(text, encoding="utf-8", pack=bytes):
        path.write_bytes(pack(text.encode(encoding)))
        return path

    return write


@pytest.fixture(params=["mktree", "mkrntuple"])
def tree(request, tmp_path, monkeypatch):
    monkeypatch.setattr(root, "_CHUNK_ENTRIES", 3)
    columns = {
        "mass": np.array([1.5, 2.5, 3.5, 4.5], np.float32),
        "good": np.array([True, False, True, True]),
        "broken": np.array([1, np.nan, 3, 4]),
        "pt": ak.Array([[50.0, 20.0], [], [10.0], [40.0, 30.0, 5.0]]),
        "pair": np.arange(8.0).reshape(4, 2),
    }
    with uproot.recreate(tmp_path / "a:b.root") as file:
        getattr(file, request.param)("events", columns)
    return f"{tmp_path}/a:b.root:events"


@pytest.mark.parametrize(
    ("variable", "cut", "values"),
    [
        ("mass", None, [1.5, 2.5, 3.5, 4.5]),
        ("2 * mass", "good && mass < 4", [3, 7]),
        ("pt[0]", "len(pt) > 0", [50, 10, 40]),
        ("mass", "sum(pt > 15) == 2", [1.5, 4.5]),
        ("pair[1]", None, [1, 3, 5, 7]),
        ("sum(pair * mass)", None, [1.5, 12.5, 31.5, 58.5]),
        ("broken", "isfinite(broken)", [1, 3, 4]),
    ],
)
def test_trees(tree, variable, cut, values):
    assert read_events(tree, variable, cut=cut).tolist() == values


@pytest.mark.parametrize(
    ("variable", "cut", "values", "warning"),
    [
        ("pt", "pt > 15 && mass > 2", [40, 30], "every object counts"),
        ("pt[1]", None, [20, 30], "2 entries .* undefined"),
        ("mass", "pt[0] < 45", [3.5, 4.5], "1 entries .* undefined"),
        ("mass", "mass > 9", [], "No event was selected"),
    ],
)
def test_tree_warnings(tree, variable, cut, values, warning):
    with pytest.warns(MFCWarning, match=warning):
        assert read_events(tree, variable, cut=cut).tolist() == values


@pytest.mark.parametrize(
    ("variable", "cut", "cause"),
    [
        ("mas", None, "nearest names: 'mass'"),
        (None, None, "Choose a column"),
        ("broken", None, "NaN"),
        ("mass", "pt > 15", "cut or weight is jagged"),
        ("pt", "pair > 1", "different lengths"),
        ("pt + pair", None, "different lengths"),
    ],
)
def test_tree_refusals(tree, variable, cut, cause):
    with pytest.raises(InputError, match=cause):
        read_events(tree, variable, cut=cut)


def test_several_variables_stay_together_event_by_event(tree):
    assert read_events(tree, ["mass", "len(pt)"], cut="good && mass < 4").tolist() == [
        [1.5, 2],
        [3.5, 1],
    ]
    assert read_events(tree, ("mass",)).shape == (4, 1)
    with pytest.warns(MFCWarning, match="2 entries .* undefined"):
        assert read_events(tree, ["mass", "pt[1]"]).tolist() == [[1.5, 20], [4.5, 30]]
    with pytest.warns(MFCWarning, match="every object counts"):
        assert read_events(tree, ["mass", "pt"], cut="pt > 35").tolist() == [[1.5, 50], [4.5, 40]]
    with pytest.warns(MFCWarning, match="No event"):
        assert read_events(tree, ["mass", "good"], cut="mass > 9").shape == (0, 2)


def test_several_variables_of_a_table(table):
    path = table("S1 [PE];S2\n1,5;100\n2,5;1000\n")
    assert read_events(path, ["log10(s2)", "S1 [PE]"]).tolist() == [[2, 1.5], [3, 2.5]]


def test_a_warning_is_given_once_for_all_files(tmp_path):
    for name in "abc":
        (tmp_path / f"{name}.txt").write_text("mass\n1\n")
    with pytest.warns(MFCWarning, match="a.txt were skipped.* holds for .*b.txt, .*c.txt") as given:
        assert read_events(tmp_path / "*.txt").tolist() == [1, 1, 1]
    assert len(given) == 1


def test_the_limit_on_events(tree, monkeypatch):
    monkeypatch.setattr(limits, "EVENTS", 3)
    with pytest.raises(InputError, match="the limit is 3"):
        read_events(tree, "mass")


@given(
    masses=st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=6),
    separator=st.sampled_from([",", ", ", ";", "\t", "   ", "|"]),
    decimal=st.sampled_from(".,"),
    title=st.sampled_from(["", "Run 2024, mass and pt\n\n", "# mass in GeV\n", "sep=;\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_table_reads_the_same_however_saved(
    table, masses, separator, decimal, title, line_end, encoding, pack
):
    quote = '"' if decimal in separator else ""
    rows = [("Morå", f"{quote}{mass:.17e}{quote}".replace(".", decimal), "1") for mass in masses]
    text = title + line_end.join(map(separator.join, [("name", "mass", "pt"), *rows]))
    assert read_events(table(text, encoding, pack), "mass", cut="pt > 0").tolist() == masses


@pytest.mark.parametrize(
    ("text", "variable", "decimal", "values"),
    [
        ("1.5\n\n# note\n2.5\n", None, None, [1.5, 2.5]),
        ("# m pt\n1.5 7\n2.5 8\n", "m", None, [1.5, 2.5]),
        ("1,5 7\n2,5 8\n", "column1", None, [1.5, 2.5]),
        ("1,5\n2,5\n", None, ",", [1.5, 2.5]),
        ("1,5\n2,6\n", "column2", None, [5, 6]),
        ("m\n1,5\n2\n", "m", None, [1.5, 2]),
        ("m;n\n1.234;1\n", "m", ",", [1234]),
        ("m;n\n1.234;1\n", "m", ".", [1.234]),
        ("m;n\n1.234,5;1\n;\n", "m", None, [1234.5]),
        (",m (GeV),n\n0,1.5,\n1,2.5,\n", "m (GeV)", None, [1.5, 2.5]),
        ("m,n\n1,1\nm,n\n2,1\n", "m", None, [1, 2]),
        ("Mass,PT\n1.5,2\n", "mass * pt", None, [3]),
        ("Mass (GeV),n\n1.5,2\n", "mass (gev)", None, [1.5]),
        ("M,m\n1,2\n", "m", None, [2]),
        ("pt mass\nMass PT\n1 2\n", "mass", None, [1]),
        ("1 2\n", "Column2", None, [2]),
        ("m\nGeV\n1.5\n", "m", None, [1.5]),
        ("m;lumi;n\nGeV/c^2;1/fb;\n1,5;2;3\n", "m", None, [1.5]),
        ("n\tm\n-\t[solar masses]\n1\t2\n", "m", None, [2]),
        ("x,m,t\nm,kg,s\n1,2,3\n", "m", None, [2]),
        ("m,n\nkeV,%\n1,1\nm,n\nkeV,%\n2,1\n", "m", None, [1, 2]),
        ('m,n\n1,"two\nlines"\n2,x\n', "m", None, [1, 2]),
    ],
)
def test_tables(table, text, variable, decimal, values):
    assert read_events(table(text), variable, decimal=decimal).tolist() == values


def test_unusual_units_are_skipped_with_a_warning(table):
    with pytest.warns(MFCWarning, match="'furlong', 'fortnight' .* taken for units"):
        assert read_events(table("x,t\nfurlong,fortnight\n1,2\n"), "t").tolist() == [2]


def test_skipped_lines_are_reported(table):
    with pytest.warns(MFCWarning, match="2 line.*the last is 'mass'"):
        assert read_events(table("Run 13.6\nmass\n1.5\n")).tolist() == [1.5]


@pytest.mark.parametrize(
    ("text", "variable", "cause"),
    [
        ("1,5\n2,5\n", None, "has 2 columns.*--decimal"),
        ("m\n1,234\n", "m", "line 2 .* thousands"),
        ("m;n\n1.234;1\n", "m", "thousands"),
        ("m;n\n1.5;1\n2,5;1\n", "m", "line 3 .* another decimal mark"),
        ("m,n\n1,5,2\n", "m", "Line 2 .* 3 field"),
        ("m,n\n1,2\n3\n", "m", "Line 3 .* 1 field"),
        ("m,n\nx,2\nm,n\n3,4\n", "m", "'x' on line 2"),
        ("m\nn/a\n1\n", None, "'n/a' on line 2"),
        ("m\n1\n#DIV/0!\n", "m", "line 3"),
        ("1\nnan\n", None, "Line 2 .* NaN"),
        ("MASS,Mass\n1,2\n", "mass", "several columns that fit 'mass': 'MASS', 'Mass'"),
        ("m\nGeV\n1\nGeV\n", "m", "'GeV' on line 4"),
        ("m\nn/a\n1\n", "m", "'n/a' on line 2"),
        ("m\nl2.5\n1\n", "m", "'l2.5' on line 2"),
        ("m\n(2.5)\n1\n", "m", "on line 2"),
        ("m,n\n-,-\n1,2\n", "m", "'-' on line 2"),
        ("m,m\n1,2\n", "m", "several columns"),
        ('m,n\n1,"open\n2,x\n', "m", "quotation marks"),
        ("mass,n\n1,2\n", "mas", "nearest names: 'mass'"),
        ("mass,n\nGeV,\n1,2\n", "mas", "nearest names: 'mass'"),
    ],
)
def test_table_refusals(table, text, variable, cause):
    with pytest.raises(InputError, match=cause):
        read_events(table(text), variable)


def test_several_files(tmp_path):
    for name, text in (("b.txt", "2\n"), ("a.txt", "1\n")):
        (tmp_path / name).write_text(text)
    assert read_events(tmp_path / "*.txt").tolist() == [1, 2]
    with pytest.raises(InputError, match="counted twice"):
        read_events([tmp_path / "*.txt", tmp_path / "a.txt"])


def test_a_public_rntuple(public_data):
    [path] = (public_data / "root_skhep_testdata").glob("Run2012BC*")
    with uproot.open(path) as file:
        muons = file["Events"].arrays(["Muon_pt", "nMuon"])
    events = read_events(f"{path}:Events", "Muon_pt[1]", cut="nMuon >= 2")
    assert events.tolist() == muons.Muon_pt[muons.nMuon >= 2][:, 1].tolist()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"source": 3}, "source holds 3"),
        ({"source": ["events.csv", None]}, "source holds None"),
        ({"source": "events.csv", "variable": 1}, "variable is 1"),
        ({"source": "events.csv", "variable": []}, "a list of one or more"),
        ({"source": "events.csv", "variable": ["x", 2]}, "a list of one or more"),
        ({"source": "events.csv", "variable": {"x", "y"}}, "a list of one or more"),
        ({"source": "events.csv", "cut": True}, "cut is True"),
    ],
)
def test_arguments_of_the_wrong_type_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        read_events(**arguments)


def test_a_trees_column_matches_in_another_letter_case(tree):
    assert read_events(tree, "MASS").tolist() == read_events(tree, "mass").tolist()
