"""Workspaces of several regions, and parameters that act on several samples."""

import hist
import numpy as np
import pytest
import uproot
from scipy import stats
from test_io_builder import histogram

from pyhf_mfc import InputError, MFCWarning, build_workspace

REGIONS = {
    "SR": {
        "data": histogram([12, 7]),
        "signal": histogram([1, 4], [0.09, 0.16]),
        "backgrounds": {"top": histogram([9, 4], [0.16, 0.09])},
    },
    "CR": {
        "data": histogram([130]),
        "backgrounds": {"top": histogram([100], [16]), "W": histogram([25], [9])},
    },
}


@pytest.fixture(autouse=True, scope="module")
def _files(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("regions"))
        with uproot.recreate("f.root") as file:
            for name, scale in [("a", 1), ("a_up", 1.5), ("b", 10), ("b_up", 11)]:
                file[name] = histogram(np.array([2, 4]) * scale)
            file.mktree("t", {"x": np.arange(6.0), "w": np.full(6, 2.0)})
        yield


def ln_likelihood(workspace, **values):
    model = workspace.model()
    point = np.array(model.config.suggested_init(), dtype=float)
    for name, value in values.items():
        point[model.config.par_slice(name)] = value
    return model.logpdf(point, workspace.data(model))[0]


def modifiers(workspace, kind):
    """The modifiers of one type, by their channel, sample and name."""
    return {
        (channel["name"], sample["name"], it["name"]): it["data"]
        for channel in workspace["channels"]
        for sample in channel["samples"]
        for it in sample["modifiers"]
        if it["type"] == kind
    }


def test_the_likelihood_of_two_regions():
    workspace = build_workspace(regions=REGIONS, free="top", normsys={"lumi": {"*": (0.9, 1.1)}})
    gammas = {
        "staterror_signal_SR": [1.2, 0.9],
        "staterror_background_SR": [1.05, 1.0],
        "staterror_background_CR": [0.98],
    }
    rates = [2 * 1.2 + 0.8 * 9 * 1.05, 2 * 4 * 0.9 + 0.8 * 4, (0.8 * 100 + 25) * 0.98]
    right = (
        stats.poisson.logpmf([12, 7, 130], 1.1 * np.array(rates)).sum()
        + stats.norm.logpdf(1)
        + stats.norm.logpdf(1, [1.2, 0.9, 1.05, 1, 0.98], [0.3, 0.1, 0.4 / 9, 0.075, 0.04]).sum()
    )
    assert ln_likelihood(workspace, mu=2, mu_top=0.8, lumi=1, **gammas) == pytest.approx(right)


def test_the_likelihood_with_cabinetrys_conventions():
    shapes = {"jes": {"top": (None, histogram([11.7, 3.9]))}}
    regions = {**REGIONS, "SR": {**REGIONS["SR"], "histosys": shapes}}
    workspace = build_workspace(regions=regions, like_cabinetry=True)
    # The up variation is 1.2 × [9.75, 3.25], so its mirror image is 0.8 × [8.25, 4.75].
    rates = [1.1 * (1 + 0.8**2 * 7.5), 4 + 0.8**2 * 5.5, 125]
    right = (
        stats.poisson.logpmf([12, 7, 130], rates).sum()
        + stats.norm.logpdf(-2)
        + stats.norm.logpdf(1, [1.1, 1, 1], [0.5 / 10, 0.5 / 8, 0.04]).sum()
    )
    assert ln_likelihood(workspace, jes=-2, staterror_SR=[1.1, 1]) == pytest.approx(right)


def test_a_variation_without_yield_is_not_split():
    with pytest.warns(MFCWarning, match="stays whole"):
        workspace = build_workspace(
            **REGIONS["SR"],
            histosys={"n": {"signal": (None, histogram([2, 8]))}},
            like_cabinetry=True,
        )
    assert list(modifiers(workspace, "histosys").values()) == [
        {"lo_data": [0, 0], "hi_data": [2, 8]}
    ]


@pytest.mark.parametrize(
    ("free", "factors"),
    [
        (["W"], {("CR", "W", "mu_W")}),
        ("*", {("SR", "top", "mu_top"), ("CR", "top", "mu_top"), ("CR", "W", "mu_W")}),
        ({"k": "top, W"}, {("SR", "top", "k"), ("CR", "top", "k"), ("CR", "W", "k")}),
    ],
)
def test_free_factors(free, factors):
    found = modifiers(build_workspace(regions=REGIONS, free=free), "normfactor")
    assert found.keys() == {("SR", "signal", "mu"), *factors}


def test_a_regions_own_uncertainty_replaces_the_common_one():
    regions = {**REGIONS, "CR": {**REGIONS["CR"], "normsys": {"n": {"top": (0.8, 1.2)}}}}
    workspace = build_workspace(regions=regions, normsys={"n": {("top", "W"): (0.9, 1.1)}})
    ups = {place[:2]: it["hi"] for place, it in modifiers(workspace, "normsys").items()}
    assert ups == {("SR", "top"): 1.1, ("CR", "top"): 1.2, ("CR", "W"): 1.1}


def test_a_name_that_looks_like_a_pattern_is_a_name():
    backgrounds = {"Z[ee],jets": "f.root:a", "Z*": "f.root:b", "Zmm": "f.root:a_up"}
    workspace = build_workspace("f.root:a", None, backgrounds, free=["Z[ee],jets", "Z*"])
    assert [name for *_, name in modifiers(workspace, "normfactor")] == ["mu_Z[ee],jets", "mu_Z*"]


@pytest.mark.parametrize(
    ("nominal", "variation", "up"),
    [
        (["f.root:a", "f.root:b;1"], "{file}:{object}_up", [25, 50]),
        ("f.root:a:2", "{file}:{object}_up", [6, 12]),
        ("f.root:a:1+1", "{file}:{object}:{weight}*1.25", [5, 10]),
        ("f.root:a", "f.root:{sample}_up", [3, 6]),
    ],
)
def test_variations_that_are_derived_from_the_nominal(nominal, variation, up):
    workspace = build_workspace(
        "f.root:a", None, {"a": nominal}, histosys={"n": {"a": (None, variation)}}
    )
    assert modifiers(workspace, "histosys")["channel", "a", "n"]["hi_data"] == up


TREES = {"data": "f.root:t", "signal": "f.root:t:w", "variable": "x", "bins": [0, 3, 6]}


def test_regions_of_trees_apply_both_cuts():
    regions = {"odd": {"cut": "x % 2 == 1"}, "even": {"cut": "x == 0 || x == 4", "bins": [0, 6]}}
    workspace = build_workspace(**TREES, cut="x > 0", regions=regions)
    assert [it["data"] for it in workspace["observations"]] == [[1, 2], [1]]
    assert [it["samples"][0]["data"] for it in workspace["channels"]] == [[2, 4], [2]]


def with_flow(*values):
    made = hist.Hist.new.Reg(2, 0, 2).Weight()
    return made.fill([0, 1, 2], weight=values)


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ({**TREES, "regions": {"A": {}, "B": {}}}, "'A' and 'B' both take the same bins"),
        ({"regions": {**REGIONS, "SR": {**REGIONS["SR"], "free": "top"}}}, "not in 'CR'"),
        (
            {**REGIONS["SR"], "histosys": {"n": {"top": [histogram([10, 3])] * 2}}},
            "one side of the nominal",
        ),
        (
            {
                "data": histogram([5, 5]),
                "signal": with_flow(5, 5, 1),
                "histosys": {"n": {"signal": (with_flow(4, 4, 0), with_flow(6, 6, 1))}},
                "fold_flow": True,
            },
            "flow bins of the down variation 'n' of 'signal' are empty",
        ),
    ],
)
def test_warnings(arguments, warning):
    with pytest.warns(MFCWarning) as caught:
        build_workspace(**arguments)
    assert sum(warning in str(it.message) for it in caught) == 1


def test_a_change_of_shape_is_not_one_sided():
    shapes = {"n": {"top": (histogram([8, 5.01]), histogram([10, 3.01]))}}
    assert len(modifiers(build_workspace(**REGIONS["SR"], histosys=shapes), "histosys")) == 1


def test_repeated_warnings_are_folded():
    backgrounds = {f"b{it}": histogram([-it, 1], [1, 1]) for it in range(1, 12)}
    with pytest.warns(MFCWarning) as caught:
        build_workspace(histogram([1, 1]), histogram([-1, -2], [1, 1]), backgrounds)
    [said] = (str(it.message) for it in caught if it.category is MFCWarning)
    assert said.startswith("The negative yield of sample 'signal' in bins 1, 2 was set to zero")
    assert said.endswith("sample 'b7' (7 events), sample 'b8' (8 events) and 3 more.")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"channel": "SR"}, "Give one"),
        ({"regions": ["SR"]}, "Give regions as a dictionary"),
        ({"regions": {"SR": "f.root"}}, "Give the region 'SR' as"),
        ({"regions": {"SR": {"background": {}}}}, "'background'.*nearest: 'backgrounds'"),
        ({"regions": {"SR": {**REGIONS["SR"], "free": "W"}, "CR": REGIONS["CR"]}}, "no background"),
        ({"free": "top,Z"}, "'Z', which is no background"),
        ({"free": True}, "Give free as"),
        ({"free": {"mu": "top"}}, "is taken"),
        ({"free": "top", "normsys": {"mu_top": {"W": (0.9, 1.1)}}}, "rename one"),
        ({"normsys": {"n": {"*": (0.9, 1.1), "W": (0.8, 1.2)}}}, "twice for 'W'"),
        ({"histosys": {"n": {"*": (None, "f.root:a_up")}}}, "by the same source"),
        ({"histosys": {"n": {"W": (None, "{file}:up")}}}, "is a histogram object"),
        ({"decimal": ";"}, "decimal is ';'"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(InputError, match=cause):
        build_workspace(**{"regions": REGIONS, **change})
