"""The options, the signatures, the docstrings, the flags and the reference page stay in step."""

import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from workspaces import load

import pyhf_mfc as mfc
from pyhf_mfc._util.notices import CODES
from pyhf_mfc.cli import main
from pyhf_mfc.inference.options import Options

DOCS = Path(__file__).parents[1] / "docs"
DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)} | {"toys": None}
PYHF = {"init_pars", "par_bounds", "fixed_params"}
OF_TOYS = {
    "method",
    "construction",
    "precision",
    "ntoys",
    "toys",
    "reweight",
    "seed",
    "jobs",
    "executor",
}
EXACT = DEFAULTS.keys() - PYHF - OF_TOYS - {"track_progress"}
TAKES = {
    mfc.interval: DEFAULTS.keys(),
    mfc.throw_toys: DEFAULTS.keys(),
    mfc.coverage: DEFAULTS.keys(),
    mfc.sensitivity: DEFAULTS.keys(),
    mfc.ModifiedFCCalculator: DEFAULTS.keys(),
    mfc.scan: DEFAULTS.keys() - PYHF,
    mfc.counting: DEFAULTS.keys() - PYHF,
    mfc.gaussian: EXACT,
}
FUNCTIONS = [it for name in mfc.__all__ if inspect.isfunction(it := getattr(mfc, name))]
FUNCTIONS += [getattr(mfc.simplemodels, name) for name in mfc.simplemodels.__all__]
FUNCTIONS += [mfc.MinuitModel.binned, mfc.MinuitModel.unbinned]
FUNCTIONS += [getattr(mfc.plot, name) for name in mfc.plot.__all__]
CLASSES = [mfc.ModifiedFCCalculator, mfc.MinuitModel, mfc.UnbinnedModel, mfc.Component]


def name_of(function):
    return function.__qualname__


def section(function, title):
    found = re.search(rf"^{title}:\n((?: .*\n*)+)", inspect.getdoc(function), re.MULTILINE)
    return found[1] if found else ""


def first_column(page, heading):
    """The names in the first column of the table under a heading."""
    text = (DOCS / page).read_text().split(heading)[1].split("\n#")[0]
    return set(re.findall(r"`(\w+)", " ".join(re.findall(r"^\|([^|]*)", text, re.MULTILINE))))


@pytest.mark.parametrize("function", TAKES, ids=name_of)
def test_each_option_is_spelt_out_with_its_default(function):
    parameters = inspect.signature(function).parameters
    given = {name: it.default for name, it in parameters.items() if name in DEFAULTS}
    assert given == {name: DEFAULTS[name] for name in TAKES[function]}


@pytest.mark.parametrize("function", FUNCTIONS + CLASSES, ids=name_of)
def test_signatures_and_docstrings_are_whole(function):
    signature = inspect.signature(function)
    for name, parameter in signature.parameters.items():
        assert parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL), name
        assert parameter.annotation is not parameter.empty, name
        assert re.search(rf"\b{name}[,:]", section(function, "Args")), name
    if function not in CLASSES and signature.return_annotation is not None:
        assert section(function, "Returns")
    assert section(function, "Raises") or not signature.parameters
    assert ">>>" in section(function, "Example")


@pytest.mark.parametrize(
    ("command", "function", "without"),
    [
        ("interval", mfc.interval, set()),
        ("unbinned", mfc.interval, PYHF),
        ("alea", mfc.interval, PYHF),
        ("toys", mfc.throw_toys, {"method", "toys"}),
        ("coverage", mfc.coverage, set()),
        ("sensitivity", mfc.sensitivity, set()),
        ("scan", mfc.scan, {"values"}),
        ("counting", mfc.counting, set()),
        ("gaussian", mfc.gaussian, set()),
    ],
)
def test_each_keyword_is_a_flag(command, function, without):
    parameters = inspect.signature(function).parameters.values()
    keywords = {it.name for it in parameters if it.kind is it.KEYWORD_ONLY} - without
    flags = {it.name.replace("scheduler", "executor"): it for it in main.commands[command].params}
    assert keywords <= flags.keys()
    assert flags.keys() & DEFAULTS.keys() <= keywords
    for name in keywords & DEFAULTS.keys():
        if isinstance(default := DEFAULTS[name], float | str):
            shown = default if isinstance(default, str) else f"{default:g}"
            assert f"[default: {shown}]" in flags[name].help


def test_the_reference_names_every_option_and_public_name():
    assert first_column("reference.md", "## Options") == DEFAULTS.keys()
    assert first_column("reference.md", "## Commands\n") == main.commands.keys()
    assert first_column("reference.md", "## Functions") - {"pyhf_mfc"} == set(mfc.__all__) - {
        "__version__",
        "Result",
        "Belt",
    }


def test_every_attribute_of_a_result_is_documented():
    names = {field.name for field in dataclasses.fields(mfc.Result)} | {"curves"}
    assert set(re.findall(r"^    (\w+):", section(mfc.Result, "Attributes"), re.MULTILINE)) == names
    assert first_column("results.md", "# Reading a result") == names - {"belt"}


def test_the_manual_lists_the_codes_of_warnings_in_their_order():
    table = (DOCS / "results.md").read_text().split("## Warnings")[1].split("## The belt")[0]
    assert tuple(re.findall(r"^\| `([\w-]+)` \|", table, re.MULTILINE)) == CODES
    source = "".join(path.read_text() for path in Path(mfc.__file__).parent.rglob("*.py"))
    used = re.findall(r'(?:Notice|otices\.add)\(\s*"([\w-]+)",', source)
    assert set(used) == set(CODES)


@pytest.mark.parametrize(
    "options",
    [
        {"reweight": None},
        {"reweight": "False"},
        {"track_progress": "no"},
        {"cl": "0.9"},
        {"cl": None},
        {"discovery_sigma": True},
        {"poi_max": [1, 2]},
        {"poi_max": np.array([1.0, 2.0])},
        {"method": ["toys"]},
        {"power_type": 1},
        {"seed": "1"},
        {"ntoys": 1000.5},
    ],
    ids=str,
)
def test_a_wrong_type_is_refused(options):
    with pytest.raises(mfc.InputError, match=f"^{next(iter(options))} is "):
        mfc.interval(*load("two_bin"), **options)


def test_the_other_switches_refuse_a_wrong_type():
    data, model = load("two_bin")
    for call in [
        lambda: mfc.counting(1, 2.0, monotonic="False"),
        lambda: mfc.coverage(data, model, rebuild="False"),
        lambda: mfc.signed_ratio(1.0, data, model, return_fitted_pars="False"),
        lambda: mfc.gaussian(1.0).belt.p_value(1.0, fc="False"),
    ]:
        with pytest.raises(mfc.InputError, match="must be True or False"):
            call()


def test_a_default_that_is_given_counts_as_given():
    assert mfc.gaussian(1, discovery_pvalue=0.01).discovery_sigma == pytest.approx(2.326, abs=1e-3)
    with pytest.raises(mfc.InputError, match="not both"):
        mfc.gaussian(1, discovery_sigma=3.0, discovery_pvalue=0.01)
    with pytest.raises(mfc.InputError, match="not both"):
        mfc.interval(*load("two_bin"), precision=0.02, ntoys=1000)


def test_none_stands_for_the_default_where_a_choice_is_expected():
    assert Options(method=None, power_type=None, precision=None) == Options()
