"""What an alea model's files hold is read as it is meant, or refused by name."""

import gzip
import shutil
import sys
from functools import partial

import alea_models as models
import awkward as ak
import numpy as np
import pytest
import uproot
from alea_models import EVENTS, Search, log_likelihood
from hypothesis import given
from hypothesis import strategies as st

import pyhf_mfc as mfc
from pyhf_mfc.io.alea.document import numbers

COUNTS = [3, 0, 1, 0, 1, 1]
COLUMNS = {"b": EVENTS[:, 1], "a": EVENTS[:, 0]}


@pytest.fixture
def search(tmp_path):
    return Search(tmp_path)


def counts(search, events):
    return search.read(events)[0]["counts"][0].tolist()


@pytest.mark.parametrize(
    ("block", "change", "message"),
    [
        ("document", {"confidence_level": 95}, "'confidence_level' .* is 95"),
        ("document", {"confidence_interval_kind": "lower"}, "key 'confidence_interval_kind'"),
        ("document", {"template_path": 3}, "'template_path' a path"),
        ("likelihood", {"likelihood_weights": [1, 2]}, "'likelihood_weights'"),
        ("likelihood", {"likelihood_weights": [1]}, "'likelihood_weights'"),
        ("likelihood", {"likelihood_terms": []}, "needs terms"),
        ("term", {"likelihood_config": {"morpher": "IndexMorpher"}}, "key 'likelihood_config'"),
        ("term", {"likelihood_type": "os.system"}, "'likelihood_type' of 'run'"),
        ("term", {"default_source_class": "alea.ces_source.CESFlatSource"}, "CESFlatSource"),
        ("term", {"in_events_per_bin": False}, "'in_events_per_bin'"),
        ("term", {"in_events_per_bin": None}, "'in_events_per_bin'"),
        ("term", {"pdf_interpolation_method": "linear"}, "'pdf_interpolation_method'"),
        ("term", {"livetime_parameter": "year"}, "'year' .* not defined.*: 'years'"),
        ("term", {"analysis_space": [{"a": "0 1 3"}]}, r"\(2, 3\) bins, but"),
        ("term", {"analysis_space": [{"a": "0 1.1 3"}, {"b": "0 .5 1 2"}]}, "edge at 1, where"),
        ("term", {"analysis_space": [{"b": "0 1 3"}, {"a": "0 .5 1 2"}]}, "another order"),
        ("term", {"analysis_space": [{"a": "0 3 1"}]}, "do not increase"),
        ("term", {"analysis_space": [{it: "np.arange(999)"} for it in "ab"]}, "limit is 100,000"),
        ("term", {"slice_args": {"slice_axis": "c"}}, "'slice_axis' 'c'"),
        ("term", {"slice_args": {"slice_axis": 0, "collapse_axis": 1}}, "key 'collapse_axis'"),
        ("term", {"slice_args": {"slice_axis": 0, "slice_axis_limits": [0, 4]}}, "from 0.0 to 3"),
        ("er", {"class": "alea.template_source.CombinedSource"}, "CombinedSource"),
        ("er", {"histogram_scale_facter": 2}, "facter.*are: 'histogram_scale_factor'"),
        ("er", {"histogram_scale_factor": -2}, "negative"),
        ("er", {"convert_to_uniform": True}, "key 'convert_to_uniform'"),
        ("er", {"name": "ac"}, "named 'ac_rate_multiplier'"),
        ("er", {"named_parameters": ["x"]}, "must be one of 'named_parameters'"),
        ("er", {"histname": "er_{x}_{y.__class__}"}, "cannot be filled in"),
        ("er", {"histname": "er_{x}_{y:999999999}"}, "cannot be filled in"),
        ("er", {"template_filename": "er.h5"}, "needs the file 'er.h5'"),
        ("er", {"template_filename": "model.yaml"}, "not an HDF5 file"),
        ("er", {"apply_efficiency": True}, "disagree"),
        ("er", {"extra_dont_hash_settings": ["x"]}, "holds 'x', which can keep alea from morph"),
        ("er", {"extra_dont_hash_settings": ["eff", "y"]}, "holds 'y'"),
        ("er_rate_multiplier", {"nominal_value": None}, "'nominal_value' of 'er_rate"),
        ("wimp", {"efficiency_name": "mass"}, "'efficiency_name'"),
        ("wimp", {"named_parameters": ["mass", "eff"]}, "'eff' is among the 'named_parameters'"),
        ("x", {"ptype": "index"}, "'index'"),
        ("x", {"blueice_anchors": None}, "lacks 'blueice_anchors'"),
        ("x", {"fittable": False, "nominal_value": 3}, "outside the anchors"),
        ("x", {"fit_limits": [3, 4]}, "No value of 'x'"),
        ("x", {"uncertainty": "stats.gamma(2)"}, r"stats.gamma\(2\)', which is not supported"),
        ("x", {"relative_uncertainty": True}, "width of 0"),
        ("x", {"nominal_value": float("nan")}, "finite number"),
        ("x", {"fittable": "no"}, "true or false"),
        ("x", {"conditioning_parameter_name": "mass", "uncertainty": {5: 1}}, "for mass = 10"),
        ("mass", {"fittable": True}, "'mass' .* cannot be fitted"),
        ("years", {"nominal_value": -1}, "not negative"),
        ("wimp_rate_multiplier", {"fittable": False}, "which is the POI"),
        ("parameters", {"fraction_in_range": {"nominal_value": 1, "fittable": False}}, "a setting"),
        ("templates", {"wimp_10": -np.eye(2, 3)}, r"negative .* bins \(1, 1\), \(2, 2\)"),
        ("templates", {"wimp_10": np.ones((3, 2))}, "which its edges have not"),
        ("templates", {"er_2_1.0": np.zeros((2, 3))}, "empty at some anchors"),
    ],
    ids=lambda it: str(it)[:30],
)
def test_what_is_not_supported_is_refused_by_name(search, block, change, message):
    (search.parameters.get(block) or getattr(search, block)).update(change)
    with pytest.raises(mfc.InputError, match=message):
        search.read()


@pytest.mark.parametrize(
    "text",
    [
        "np.linspace(0, 1, __import__('pathlib').Path('ran').touch())",
        "np.save('ran', 1)",
        "np.linspace(0, 1, 4).tofile('ran')",
        "np.linspace(0, 1, 4, False)",
        "np.linspace(0, 1, 4, endpoint=False)",
        "np.linspace(0, 1, start=4)",
        "np.linspace(0, 1, 4) * 2",
        "np.linspace(0, 1, 9**9**9)",
        "np.linspace(0, 1, 10000000000)",
        "np.arange(0, 1, 1e-12)",
        "np.arange(0, 1, 0)",
        "np.geomspace(0, 1, 3)",
        "np.linspace(" * 900,
        "0,5 1,5",
    ],
    ids=lambda text: text[:40],
)
def test_strings_are_never_run(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(mfc.InputError, match="the edges"):
        numbers(text, "the edges")
    assert not list(tmp_path.iterdir())


@given(
    name=st.sampled_from(["linspace", "geomspace", "logspace", "arange"]),
    start=st.integers(1, 5) | st.floats(0.1, 5),
    stop=st.integers(6, 20),
    third=st.integers(1, 9),
)
def test_strings_give_what_numpy_gives(name, start, stop, third):
    expected = getattr(np, name)(start, stop, third).tolist()
    assert repr(numbers(f"np.{name}({start}, {stop}, {third})", "")) == repr(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: !!python/object/apply:os.mkdir [ran]", "not plain, valid YAML"),
        ("a: [1,", "not plain, valid YAML"),
        ("[" * 600, "not plain, valid YAML"),
        ("- a", "must be a block"),
        ("fit_strategy: {}", "lacks 'parameter_definition'"),
        (models.MODEL.replace("fittable: false", "ptype: rate, ptype: shape"), "'ptype' twice"),
        (
            "a0: &a0 {b: 1}\n"
            + "".join(f"a{i + 1}: &a{i + 1} {{<<: [*a{i}, *a{i}]}}\n" for i in range(40)),
            # Older releases of PyYAML double the keys at each of these steps.
            "keys; the limit|has the key",
        ),
    ],
    ids=lambda it: it[:20],
)
def test_bad_yaml_is_refused(search, monkeypatch, text, message):
    monkeypatch.chdir(search.folder)
    search.path.write_text(text)
    with pytest.raises(mfc.InputError, match=message):
        mfc.read_alea(search.path, {"run": EVENTS})
    assert not (search.folder / "ran").exists()


def test_other_spellings_and_idle_keys_change_nothing(search):
    expected = log_likelihood(*search.read())
    (search.folder / "h5").mkdir()
    (search.folder / "all.h5").rename(search.folder / "h5" / "all.h5")
    text = models.MODEL.replace("uncertainty: 0.2", "uncertainty: 2e-1, description: Größe")
    text = text.replace("[-1, 0, 2]", "[2, -1, 0]").replace("years: {", "years: &fixed {")
    text = text.replace("  wimp_rate", "  spare: {<<: *fixed, nominal_value: 5}\n  wimp_rate", 1)
    text += "      color: red\n  template_folder: [nowhere, h5]\nfit_strategy: {refit_invalid: 1}\n"
    search.path.write_bytes(gzip.compress(text.replace("\n", "\r\n").encode("utf-16")))
    assert log_likelihood(*mfc.read_alea(search.path, {"run": EVENTS})) == expected


def test_names_that_are_idle_in_alea_may_be_left_out_of_its_cache(search):
    expected = log_likelihood(*search.read())
    search.wimp["extra_dont_hash_settings"] = ["x", "eff"]
    search.term["extra_dont_hash_settings"] = ["x"]
    assert log_likelihood(*search.read()) == expected


@pytest.mark.parametrize("rival", ["cwd", "second"])
def test_template_files_of_one_name_must_agree(search, monkeypatch, rival):
    expected = log_likelihood(*search.read())
    search.likelihood["template_folder"] = [str(search.folder / it) for it in ("first", "second")]
    search.write()
    for name in ("cwd", "first", "second"):
        (search.folder / name).mkdir()
    monkeypatch.chdir(search.folder / "cwd")
    for name in ("first", rival):
        shutil.copy(search.folder / "all.h5", search.folder / name)
    assert log_likelihood(*mfc.read_alea(search.path, {"run": EVENTS})) == expected
    search.templates["wimp_10"] *= 100
    search.write()
    (search.folder / "all.h5").replace(search.folder / rival / "all.h5")
    with pytest.raises(mfc.InputError, match=rf"first.all.h5 or .*{rival}.all.h5, and these diff"):
        mfc.read_alea(search.path, {"run": EVENTS})


def test_a_template_path_in_the_call_or_in_the_file(search):
    expected = log_likelihood(*search.read())
    (folder := search.folder / "elsewhere").mkdir()
    (search.folder / "all.h5").rename(folder / "all.h5")
    read = partial(mfc.read_alea, search.path, {"run": EVENTS})
    assert log_likelihood(*read(template_path=folder)) == expected
    with pytest.raises(mfc.InputError, match="nowhere is not a folder"):
        read(template_path="nowhere")
    search.path.write_text(f"{search.path.read_text()}template_path: {folder}\n")
    assert log_likelihood(*read()) == expected


@pytest.mark.parametrize("form", [".2E", "G", "+.1F"])
def test_formats_in_capitals(search, form):
    expected = log_likelihood(*search.read())
    search.wimp["histname"] = f"wimp_{{mass:{form}}}"
    search.templates[f"wimp_{10:{form}}"] = search.templates.pop("wimp_10")
    assert log_likelihood(*search.read()) == expected


def test_a_term_names_the_parameters_of_all_its_sources(search):
    expected = log_likelihood(*search.read(values={"mass": 20}))
    del search.er["named_parameters"], search.wimp["named_parameters"]
    search.term["named_parameters"] = ["x", "y", "mass"]
    assert log_likelihood(*search.read(values={"mass": 20})) == expected
    search.wimp["parameters"].remove("mass")
    assert log_likelihood(*search.read(values={"mass": 20})) == expected
    # alea would not morph in it.
    search.er["parameters"].remove("x")
    with pytest.raises(mfc.InputError, match="'x' is among the 'named_parameters' of 'er'"):
        search.read()


@pytest.mark.parametrize("more", [{}, {"nominal_value": None, "fit_guess": 3}])
def test_a_poi_needs_no_nominal_value(search, more):
    expected = log_likelihood(*search.read())
    search.parameters["wimp_rate_multiplier"] = {"ptype": "rate"} | more
    assert log_likelihood(*search.read()) == expected


def test_a_confidence_level_that_the_model_cannot_carry_is_pointed_out(search):
    search.document["confidence_level"] = 0.9
    search.read()
    search.document["confidence_level"] = 0.95
    with pytest.warns(mfc.MFCWarning, match="Pass cl=0.95"):
        search.read()


def test_a_decimal_mark(search):
    (table := search.folder / "events.csv").write_text("a;b\n2,500;1,100\n")
    assert search.read(table, decimal=",")[0]["counts"][0].tolist() == [0, 0, 0, 0, 0, 1]


def test_a_value_without_effect_is_refused(search):
    search.wimp["histname"] = "wimp_10"
    search.read(values={"mass": 10})
    with pytest.raises(mfc.InputError, match=r"'mass', but nothing .* depends on it"):
        search.read(values={"mass": 20})


def test_an_efficiency_that_is_not_applied_is_pointed_out(search):
    del search.wimp["efficiency_name"]
    with pytest.warns(mfc.MFCWarning, match="'eff' has no effect on 'wimp'"):
        assert "eff" not in search.read()[1].parameters


def test_the_poi_is_guessed_only_if_it_is_plain(search):
    del search.parameters["er_rate_multiplier"]["uncertainty"]
    assert search.read()[1].poi == "wimp_rate_multiplier"
    search.path.write_text(
        search.path.read_text().replace("wimp_r", "nu_r").replace(": wimp\n", ": nu\n")
    )
    with pytest.raises(mfc.InputError, match="'nu_rate_multiplier', 'er_rate_multiplier'"):
        mfc.read_alea(search.path, {"run": EVENTS})
    _, model = mfc.read_alea(search.path, {"run": EVENTS}, poi="er_rate_multiplier")
    assert model.poi == "er_rate_multiplier"


@pytest.mark.parametrize("module", ["yaml", "h5py"])
def test_a_missing_extra_is_named(search, monkeypatch, module):
    path = search.write()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(mfc.InputError, match=rf"{module}: .* \[alea\] extra"):
        mfc.read_alea(path, {"run": EVENTS})


@pytest.mark.parametrize(
    "events",
    [EVENTS.tolist(), COLUMNS, ak.zip(COLUMNS), np.rec.fromarrays(COLUMNS.values(), names="b,a")],
    ids=["list", "dict", "awkward", "structured"],
)
def test_events_in_arrays(search, events):
    assert counts(search, events) == COUNTS


def test_events_in_tables_and_trees_are_joined(search):
    table, tree = search.folder / "events.csv", search.folder / "events.root"
    table.write_text("id;b;a\n" + "".join(f"7;{b};{a}\n".replace(".", ",") for a, b in EVENTS[:4]))
    with uproot.recreate(tree) as file:
        file["events"] = {name: column[4:] for name, column in COLUMNS.items()}
    assert counts(search, [table, f"{tree}:events"]) == COUNTS


def test_no_events(search):
    assert counts(search, []) == [0] * 6


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (EVENTS.T, r"shape \(2, 6\)"),
        ({"a": [1.0]}, "columns 'a', 'b'"),
        ([[np.nan, 1]], "NaN"),
        (np.ma.masked_less(EVENTS, 0.3), "masked"),
        ([[1, 1], [1, 2.1]], "1 of the 2 events of 'run' lie outside its 'analysis_space' in 'b'"),
        (None, "shape"),
    ],
)
def test_bad_events_are_refused(search, events, message):
    with pytest.raises(mfc.InputError, match=message):
        search.read(events)


def test_a_binned_term_leaves_out_events_outside(search):
    models.as_binned(search)
    with pytest.warns(mfc.MFCWarning, match="1 of the 3 events .* left out"):
        assert counts(search, [[0, 0], [3, 2], [3.1, 2]]) == [1, 0, 0, 0, 0, 1]
    with pytest.raises(mfc.InputError, match="Check the columns and their units"):
        search.read(EVENTS + 100)


def test_an_event_where_all_templates_are_empty(search):
    for contents in search.templates.values():
        contents[0, 2] = 0
    with pytest.warns(mfc.MFCWarning, match=r"bin \(1, 3\), where every template is empty"):
        assert np.isfinite(log_likelihood(*search.read()))
    models.as_binned(search)
    with pytest.raises(mfc.InputError, match=r"'run' has events in bin \(1, 3\)"):
        search.read()
