import json

import numpy as np
import pytest
import uproot
from click.testing import CliRunner
from scipy.optimize import brentq

import pyhf_mfc as mfc
from pyhf_mfc.cli import main
from pyhf_mfc.models.unbinned import Component, UnbinnedModel

EVENTS = np.array([0.2, 0.7, 1.1, 1.2, 1.4, 1.6, 2.5, 2.9])
SHAPES = {
    "peak": (np.array([0.0, 2.0, 0.5]), np.arange(4.0)),
    "flat": (np.array([6.0]), np.array([0.0, 3.0])),
    "short": (np.array([6.0]), np.array([0.0, 2.0])),
    "peak2": (np.array([[0.0, 1, 3], [0.5, 0, 0]]), np.arange(3.0), np.array([0.0, 10, 20, 40])),
    "flat2": (np.array([[2.0], [4.0]]), np.arange(3.0), np.array([0.0, 40])),
    "hole2": (np.array([[0.0], [4.0]]), np.arange(3.0), np.array([0.0, 40])),
    "short2": (np.array([[6.0]]), np.array([0.0, 2]), np.array([0.0, 30])),
    "peak3": (
        np.arange(6.0).reshape(2, 1, 3),
        (np.arange(3.0), np.array([0.0, 40]), np.arange(4.0)),
    ),
    "flat3": (
        np.full((1, 1, 1), 3.0),
        (np.array([0.0, 2]), np.array([0.0, 40]), np.array([0.0, 3])),
    ),
}
POINTS = np.array([[0.5, 25, 2.5], [0.2, 35, 1.5], [0.9, 15, 2.2], [1.5, 5, 0.1], [1.1, 30, 2.9]])
PLANE = "--data points.csv --variable x --variable y"
MODEL = "--signal f.root:peak --background f.root:flat"


@pytest.fixture(autouse=True, scope="module")
def _files(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("unbinned"))
        np.savetxt("events.txt", EVENTS)
        np.savetxt("points.csv", [*POINTS, (1, 40, 1)], delimiter=",", header="x,y,z")
        with uproot.recreate("f.root") as file:
            file.update(SHAPES)
            file.mkrntuple("events", {"x": np.r_[EVENTS, 3.0, -1.0]})
            file.mktree("plane", {"x": [0.5, 0.5, 1.5], "y": [15.0, 25, 5], "w": [1, 3, 0.5]})
            file.mktree("simulated", {"x": np.array([1.5, 2.5]), "w": np.array([4.0, 1.0])})
        yield


def run(arguments, text=None):
    command = f"unbinned {arguments} --ntoys 2000 --seed 1 --jobs 1"
    return CliRunner().invoke(main, command, input=text, catch_exceptions=False)


def result_of(arguments, text=None):
    result = run(arguments, text)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize(
    ("flags", "rate"),
    [("", {}), ("--free flat", {"free": True}), ("--uncertainty flat 0.25", {"uncertainty": 1.5})],
)
def test_the_command_fits_the_model_that_python_would(flags, rate):
    model = UnbinnedModel(Component(SHAPES["peak"], 2.5), Component(SHAPES["flat"], 6, **rate))
    reference = mfc.interval(EVENTS, model, ntoys=2000, seed=1, jobs=1)
    result = result_of(f"--data events.txt {MODEL} {flags}")
    assert (result["poi"], result["upper"]) == ("mu", pytest.approx(reference.upper))


def test_equal_shapes_make_a_counting_experiment():
    result = result_of("--data - --signal f.root:flat:1/6 --background f.root:flat:0.5", "1\n" * 6)
    assert result["best_fit"] == pytest.approx(3, rel=1e-4)


def test_trees_as_data_and_as_a_shape():
    result = result_of(
        "--data f.root:events --variable x --signal f.root:simulated:w/2 --bins 3:0:3 "
        "--background f.root:flat"
    )
    assert result["upper"] == pytest.approx(result_of(f"--data events.txt {MODEL}")["upper"])
    assert any("2 of 10 events lie outside" in it for it in result["warnings"])


@pytest.mark.parametrize(
    ("arguments", "densities", "signal_rate", "background_densities"),
    [
        ("--signal f.root:peak2", [3 / 20, 3 / 20, 1 / 10, 0.5 / 10, 0], 4.5, [2, 2, 2, 4, 4]),
        (
            "--signal f.root:plane:w --bins 2:0:2 --bins 0,10,20,40",
            [3 / 20, 3 / 20, 1 / 10, 0.5 / 10, 0],
            4.5,
            [2, 2, 2, 4, 4],
        ),
        ("--variable z --signal f.root:peak3:0.1", np.array([2, 1, 2, 3, 5]) / 400, 1.5, [0.5] * 5),
    ],
)
def test_several_variables(arguments, densities, signal_rate, background_densities):
    background = "flat3" if "peak3" in arguments else "flat2"
    result = result_of(f"{PLANE} {arguments} --background f.root:{background}")

    def slope(mu):
        """The derivative of the extended log-likelihood, whose root is the best fit."""
        signal = np.array(densities)
        return (signal / (mu * signal + np.array(background_densities) / 40)).sum() - signal_rate

    wanted = brentq(slope, 0, 10)
    assert result["best_fit"] == pytest.approx(wanted, rel=1e-4)
    assert any("1 of 6 events lie outside" in it for it in result["warnings"])


def test_an_event_in_a_bin_without_background_is_pointed_out():
    result = result_of(f"{PLANE} --signal f.root:peak2 --background f.root:hole2")
    assert any("3 event(s) lie in bins where every background" in it for it in result["warnings"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"--data events.txt {MODEL} --background f.root:short", "the same range"),
        (f"--data events.txt {MODEL} --free flt", "no background 'flt'"),
        (f"--data events.txt {MODEL} --free flat --uncertainty flat 0.1", "both free and"),
        (f"--data events.txt {MODEL} --uncertainty flat 10", "as a fraction"),
        (f"--data events.txt {MODEL} --weight w", "every shape is a histogram"),
        (f"--data f.root:events --variable 1000*x {MODEL}", "its unit"),
        (f"--data f.root:events:x --variable x {MODEL}", "no weights"),
        (f"--data f.root:flat {MODEL}", "a histogram, not events"),
        (f"{PLANE} {MODEL}", "has 1 dimension(s), but the events have 2"),
        ("--data events.txt --signal f.root:peak2", "--variable once for each axis"),
        (f"{PLANE} --signal f.root:peak2 --background f.root:short2", "[0, 2) × [0, 30)"),
        ("--data points.csv --variable y --variable x --signal f.root:peak2", "their order"),
        (f"--data f.root:events --variable x {MODEL} --decimal ,", "every file is a ROOT file"),
        ("--data events.txt --variable column1 --signal events.txt --bins 0,inf", "finite edges"),
        ("--data events.txt --signal f.root:peak", "no component expects"),
    ],
)
def test_refusals(arguments, cause):
    result = run(arguments)
    assert result.exit_code == 2
    assert cause in result.stderr
