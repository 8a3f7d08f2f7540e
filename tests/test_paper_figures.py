"""CLs, the likelihood, the power, p0, cross sections and smoothed contours; also when saved."""

import json
import math
from dataclasses import replace
from itertools import product

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from scan_models import QUICK, Channel, channels
from scipy.stats import norm, poisson
from test_exclusion import GRID, coarser_mesh, marked, plot, scan_of  # noqa: F401 (a fixture)
from test_plot import AWKWARD, contour, draw, legend, line

import pyhf_mfc as mfc
from pyhf_mfc.cli import main

LINE = scan_of([[100], [200], [300]], [0.25, 0.5, 2.0], median=[0.125, 0.25, 2.0])
THEORY = {"p0": (8, 1), "p1": (4, 0.5), "p2": (2, 0.25)}


def sketch(function, result, **options):
    """Draw without rendering, which is quicker."""
    return function(result, ax=Figure(dpi=10).add_subplot(), **options)


def reloaded(result, folder):
    (folder / "result.json").write_text(json.dumps(result.to_dict(), allow_nan=False))
    return mfc.load_result(folder / "result.json")


def test_the_curves_have_their_closed_forms():
    result = mfc.gaussian(-0.5)
    ax = draw(mfc.plot.cls, result)
    s, cls = line(ax, "Observed")
    assert cls == pytest.approx(norm.cdf(-0.5 - s) / norm.cdf(-0.5))
    assert line(ax, "Expected median")[1] == pytest.approx(2 * norm.cdf(-s))
    s, ratio = line(draw(mfc.plot.likelihood, result), "Observed")
    assert ratio == pytest.approx(s**2 + s)
    s, power = line(draw(mfc.plot.power, result), "Power")
    assert power == pytest.approx(norm.cdf(s - 3))
    s, cls = line(sketch(mfc.plot.cls, mfc.counting(2, 3.0)), "Observed")
    assert cls == pytest.approx(poisson.cdf(2, 3 + s) / poisson.cdf(2, 3))


def test_a_saved_interval_is_drawn_as_it_was(tmp_path):
    result = mfc.interval(np.array([1.0, 0, 0]), Channel(0), **QUICK)
    saved = reloaded(result, tmp_path)
    assert saved.to_dict() == result.to_dict()
    for function in (mfc.plot.belt, mfc.plot.p_value, mfc.plot.cls, mfc.plot.likelihood):
        before, after = sketch(function, result), sketch(function, saved)
        assert (legend(after), after.get_title("left")) == (
            legend(before),
            before.get_title("left"),
        )
        assert after.get_xlim() == pytest.approx(before.get_xlim())
    s, observed = line(sketch(mfc.plot.belt, saved), "Observed")
    assert observed == pytest.approx((1 - s) * abs(1 - s), abs=0.005)
    s, cls = line(sketch(mfc.plot.cls, saved), "Observed")
    assert np.interp(result.cls["upper"], s, cls) == pytest.approx(0.1, abs=0.005)


def test_a_curve_of_cls_that_too_few_toys_reach_is_left_out():
    result = mfc.interval(np.array([-5.0, 0, 0]), Channel(0), **QUICK)
    assert "Observed" not in legend(sketch(mfc.plot.cls, result))


def test_a_sensitivity_and_a_blind_scan_are_drawn_again(tmp_path):
    study = mfc.sensitivity(Channel(0), method="asymptotic")
    saved = reloaded(study, tmp_path)
    assert (saved, saved.to_dict(), repr(saved)) == (study, study.to_dict(), repr(study))
    s, power = line(sketch(mfc.plot.power, saved), "Power")
    assert np.interp(study.discovery_signal, s, power) == pytest.approx(0.5, abs=0.005)
    assert "Observed" not in legend(sketch(mfc.plot.cls, saved))

    models = [pyhf.simplemodels.uncorrelated_background([it], [20.0], [4.0]) for it in (2, 40)]
    scan = mfc.scan(None, models, blind=True, method="asymptotic", jobs=1)
    # Each result serves two places of the plane.
    points = [
        replace(scan.points[a - 1], name=f"{a}{b}", values={"a": a, "b": b})
        for a, b in product((1, 2), repeat=2)
    ]
    scan = replace(scan, labels=["a", "b"], points=points)
    saved = reloaded(scan, tmp_path)
    assert saved.to_dict() == scan.to_dict()
    assert legend(plot(saved)) == ["Expected ±2σ", "Expected ±1σ", "Expected median"]
    assert marked(plot(saved, signal=1), "Excluded in the median") == [[2, 1], [2, 2]]
    _, p = line(sketch(mfc.plot.p0, saved, cut="b == 1"), "Expected median")
    assert p[0] == pytest.approx(norm.sf(scan.points[0].result.median_significance))


def test_the_local_p0_follows_the_scan_whose_points_save_no_curves():
    values = {AWKWARD: [3, 2, 1, 4]}
    data = np.array([0.5, 4.0, 20.0])
    scan = mfc.scan(data, [*channels(), None], values=values, method="asymptotic")
    ax = draw(mfc.plot.p0, scan)
    x, p = line(ax, "Observed")
    assert (x.tolist(), p) == ([2, 3], pytest.approx(norm.sf([4, 0.5])))
    assert (line(ax, "Beyond 8σ")[0], line(ax, "Failed")[0]) == (1, 4)
    assert [it["result"]["curves"] for it in scan.to_dict()["points"][:3]] == [None] * 3
    s, cls = line(sketch(mfc.plot.cls, scan.points[0].result), "Observed")
    assert np.interp(scan.points[0].result.cls["upper"], s, cls) == pytest.approx(0.1, abs=1e-3)


def test_cross_sections_cross_the_theory_where_the_limit_is_one():
    ax = draw(mfc.plot.exclusion, LINE, cross_sections=THEORY, unit=AWKWARD)
    assert marked(ax, "Observed") == [[100, 2], [200, 2], [300, 4]]
    assert marked(ax, "Theory ±1σ") == [[100, 8], [200, 4], [300, 2]]
    assert {"Observed crossing: 250", "Expected crossing: 267"} < {*legend(ax)}
    assert ax.get_ylabel() == f"Cross section [{AWKWARD}]"


def test_the_theorys_error_moves_the_observed_contour():
    scan = scan_of(GRID, np.exp(GRID[:, 0] - 3))
    ax = plot(scan, cross_sections={point.name: (10, 2) for point in scan.points})
    lines = [it for it in ax.collections if it.get_gid() == "Observed, theory ±1σ"]
    places = [it.get_paths()[0].vertices[:, 0].mean() for it in lines]
    assert places == pytest.approx(3 + np.log([1.2, 0.8]), abs=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "p0,8,1\np1,4.0,0.5\np2,2,0.25\n",
        "| name | error | xsec |\n|---|---|---|\n| p0 | 1 | 8 |\n| p1 | .5 | 4 |\n| p2 | .25 | 2 |",
        "NLO\n\nname;error;mass;xsec\n;fb;GeV;fb\nq;1;5;9\np0;1;1;8\np1;0,5;2;4\np2;0,25;3;2",
        "# name sigma [fb] unc [fb]\nother 1 1\np2   2 .25\np1 4e0 0.5\np0 8 1\n",
        '\ufeffmass\tname\tcross section\t±\r\n1\t"p0"\t8\t1\r\n2\tp1\t4\t0.5\t\r\n3\tp2\t2\t0.25',
    ],
)
def test_a_table_of_cross_sections_is_read_in_any_form(text, tmp_path):
    (tmp_path / "table").write_text(text)
    ax = plot(LINE, cross_sections=tmp_path / "table", unit="fb")
    assert marked(ax, "Theory ±1σ") == [[100, 8], [200, 4], [300, 2]]
    corners = {*map(tuple, ax.collections[-1].get_paths()[0].vertices)}
    assert {(100, 7), (200, 4.5), (300, 2.25)} < corners


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p0,8\np2,2", "lack 'p1'"),
        ("100,8\n200,4", "one of the names 'p0', 'p1', 'p2'"),
        ("p0,8\np1,4\np2,2\np1,5", "two different rows for 'p1'"),
        ("p0,8\np1,\np2,2", "Line 2"),
        ("p0,8\np1,n/a\np2,2", "line 2 .* not a number"),
        ("p0,8\np1,-4\np2,2", "cross section of 'p1'"),
        ("p0,8,10\np1,4,10\np2,2,10", "not in per cent"),
        ("name,xsec,error %\np0,8,1\np1,4,1\np2,2,1", "relative error"),
        ("name,xsec\np0,8,1\np1,4,1\np2,2,1", "decimal comma"),
        ("name,a,b\np0,8,1\np1,4,1\np2,2,1", "Call one of them"),
        ("p0 100 8\np1 200 4\np2 300 2", "are the values of 'a'"),
        ("name,xsec,up,down\np0,8,1,2\np1,4,1,2\np2,2,1,1", "at most one 'error'"),
        ("p0,1,8,1\np1,2,4,1\np2,3,2,1", "4 columns and no header"),
        ("name,xsec [pb]\np0,8\np1,4\np2,2", "'fb', 'pb'"),
        ("p0;8.000\np1;4.000\np2;2.000", "thousands"),
    ],
)
def test_a_doubtful_table_is_refused(text, message, tmp_path):
    (tmp_path / "table").write_text(text)
    with pytest.raises(mfc.InputError, match=message):
        plot(LINE, cross_sections=tmp_path / "table", unit="fb")


def test_smoothing_removes_an_island_and_marks_it():
    places = np.array([*product(range(10), range(10))], dtype=float)
    upper = np.exp((places[:, 0] - 5.5) / 2)
    upper[[25, 82]] = 3.0, 0.8
    scan = scan_of(places, upper)
    assert contour(plot(scan), "Observed")[:, 0].min() < 2
    ax = plot(scan, smooth=True)
    assert contour(ax, "Observed")[:, 0] == pytest.approx(5.5, abs=0.25)
    assert marked(ax, "Overruled by the smoothing") == [[2, 5], [8, 2]]
    assert [8, 2] in marked(ax, "Excluded")
    assert "thin-plate spline" in ax.texts[0].get_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--kind likelihood", ""),
        ("--limit cls", ""),
        ("--kind p0", "an interval, whose plots are --kind belt"),
        ("--smooth", "--smooth is for a scan"),
    ],
)
def test_the_command_draws_a_saved_interval(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reloaded(replace(mfc.gaussian(math.pi), poi=AWKWARD), tmp_path)
    done = CliRunner().invoke(main, f"plot result.json --output-file a.svg {words}".split())
    assert message in done.output
    assert (done.exit_code, (tmp_path / "a.svg").exists()) == ((2, False) if message else (0, True))
