import io
import subprocess
import sys

import matplotlib
import numpy as np
import pyhf
import pytest
from matplotlib.figure import Figure
from scan_models import QUICK, STRENGTH, Channel, channels
from scipy.stats import poisson

import pyhf_mfc as mfc

AWKWARD = r"$\nonsense_{a$"


def one_bin(background, observed, *modifiers, **options):
    signal = {"name": "s", "data": [1.0], "modifiers": [STRENGTH | {"name": AWKWARD}, *modifiers]}
    samples = [signal, {"name": "b", "data": [background], "modifiers": []}]
    model = pyhf.Model({"channels": [{"name": "c", "samples": samples}]}, poi_name=AWKWARD)
    return mfc.interval([observed, *model.config.auxdata], model, **options)


def draw(function, *arguments, **options):
    """Draw and render, since text and layout fail only then."""
    figure = Figure(figsize=(8, 5.2), layout="constrained")
    ax, settings = figure.add_subplot(), dict(matplotlib.rcParams.copy())
    assert function(*arguments, ax=ax, **options) is ax
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert dict(matplotlib.rcParams.copy()) == settings
    return ax


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return np.asarray(found.get_xdata()), np.asarray(found.get_ydata())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def contour(ax, name):
    (found,) = (each for each in ax.collections if each.get_gid() == name)
    return found.get_paths()[0].vertices


def dots(ax):
    return [list(each.get_xdata()) for each in ax.lines if each.get_marker() == "o"]


VANISHING = {"name": "e", "type": "histosys", "data": {"hi_data": [1.8], "lo_data": [0.2]}}
CASES = {
    "toys": (lambda: one_bin(5.0, 8, **QUICK), f"{AWKWARD} < "),
    "far": (lambda: one_bin(100.0, 900, **QUICK), f" < {AWKWARD} < 8"),
    "asymptotic": (lambda: one_bin(100.0, 900, method="asymptotic"), "(asymptotic)"),
    "no background": (lambda: one_bin(0.0, 2, **QUICK), f" < {AWKWARD} < 5"),
    "no limit": (lambda: one_bin(5.0, 9, VANISHING, method="asymptotic"), "No upper limit"),
    "nothing at all": (lambda: mfc.counting(0, 0.0), "s < 2.44"),
    "null only": (lambda: mfc.counting(0, 3.0), "s = 0 at"),
    "bounded": (lambda: mfc.gaussian(1, poi_max=2), "No upper limit"),
    "plain": (lambda: mfc.gaussian(1e4, null=-3, discovery_sigma=None), "9998.36 < s < 10001.6"),
}


QUICK_CASES = ("toys", "null only")


@pytest.mark.parametrize(
    "case", [it if it in QUICK_CASES else pytest.param(it, marks=pytest.mark.slow) for it in CASES]
)
def test_every_kind_of_result_is_drawn(case):
    compute, title = CASES[case]
    result = compute()
    for function in (mfc.plot.belt, mfc.plot.p_value):
        ax = draw(function, result)
        assert title in ax.get_title("left")
        assert ax.get_xlim()[0] <= result.lower <= result.best_fit <= ax.get_xlim()[1]
    assert draw(mfc.plot.envelope, result).get_xlabel() == result.poi
    chance = draw(mfc.plot.distribution, result, result.best_fit).patches[0].get_data().values
    assert result.cl < chance.sum() < 1.001


def test_the_belt_shows_the_gaussian_closed_forms():
    result = mfc.gaussian(2.6)
    ax = draw(mfc.plot.belt, result)
    s, observed = line(ax, "Observed")
    assert observed == pytest.approx((2.6 - s) * abs(2.6 - s))
    assert line(ax, "Modified FC, 3σ")[1][[0, -1]] == pytest.approx([9, 2.7055], abs=1e-3)
    assert dots(ax) == [[result.upper], [result.fc["lower"], result.fc["upper"]]]
    assert list(line(ax, "Interval")[0]) == [0, result.upper]


def test_the_p_value_crosses_alpha_at_the_limits():
    result = mfc.gaussian(3.4)
    s, p = line(draw(mfc.plot.p_value, result), "Modified FC, 3σ")
    assert s[p > 0.1][[0, -1]] == pytest.approx([result.lower, result.upper], abs=0.01)


def test_the_power_constraint_is_told_from_the_limit():
    result = mfc.gaussian(-1, power_constraint=0.5)
    ax = draw(mfc.plot.belt, result)
    assert list(line(ax, "Power constraint")[0]) == [result.upper_unconstrained, result.upper]


def test_the_edge_rests_on_the_toys_that_are_no_discovery():
    result = mfc.interval(np.zeros(3), Channel(0), **QUICK)
    ax = draw(mfc.plot.envelope, result)
    others, discoveries = (np.array(it.get_segments())[:, :, 1] for it in ax.collections)
    edge = line(ax, "Modified FC, 3σ")[1]
    assert (others <= edge + 1e-9).all()
    assert others[:, 0].max() == pytest.approx(edge[0])
    assert discoveries[:, 0].min() > result.discovery_threshold - 0.01


def test_the_threshold_is_told_from_the_discoveries():
    ax = draw(mfc.plot.envelope, mfc.gaussian(1))
    assert [it.tolist() for it in line(ax, "Discovery threshold")] == [[0], [pytest.approx(9)]]
    colours = {each.get_label(): each.get_color() for each in ax.get_legend().legend_handles}
    assert len(set(colours.values())) == len(colours) == 5


def test_the_distribution_of_a_count_is_poisson():
    result = mfc.counting(6, 3.0)
    chance = draw(mfc.plot.distribution, result, 1.5).patches[0].get_data().values
    assert chance[chance > 1e-4][:4] == pytest.approx(poisson.pmf(range(4), 4.5))
    with pytest.raises(mfc.InputError, match="The belt runs from 0"):
        mfc.plot.distribution(result, -1)


def test_exclusion_shows_limits_intervals_and_failures():
    models = [*channels(), None, Channel(0)]
    values = {AWKWARD: [3, 2, 1, 4, 5], "fixed": [1] * 5}
    scan = mfc.scan(np.array([0.5, 4.0, -2.0]), models, values=values, method="asymptotic")
    ax = draw(mfc.plot.exclusion, scan)
    assert ax.get_xlabel() == AWKWARD
    assert ax.get_title("left") == "Limits at 90 % CL, 3σ threshold (asymptotic)"
    x, y = line(ax, "Observed")
    assert (list(x), list(y)) == ([3, 5], [scan.points[0].result.upper] * 2)
    assert list(line(ax, "Only the null accepted")[0]) == [1]
    assert list(line(ax, "Failed")[0]) == [4]
    (bars,) = (it for it in ax.collections if it.get_label() == "Two-sided interval")
    excess = scan.points[1].result
    assert bars.get_segments()[0].tolist() == [[2, excess.lower], [2, excess.upper]]


def test_exclusion_names_hypotheses_that_have_no_single_value():
    scan = mfc.scan(np.zeros(3), {AWKWARD: Channel(0), "b_c": Channel(1)}, method="asymptotic")
    ax = draw(mfc.plot.exclusion, scan, signal=1)
    assert [text.get_text() for text in ax.get_xticklabels()] == [AWKWARD, "b_c"]
    expected = scan.points[0].result.expected_upper
    assert ax.patches[-1].get_height() == pytest.approx(expected[3] - expected[1])


def test_exclusion_in_a_plane_follows_the_limit():
    values = {"x": [0, 1, 0, 1], "y": [0, 0, 5, 5]}
    models = [Channel(index, 2) for index in values["x"]]
    scan = mfc.scan(np.array([0.0, 2.0]), models, values=values, method="asymptotic")
    low, high = (point.result.upper for point in scan.points[:2])
    ax = draw(mfc.plot.exclusion, scan, signal=np.sqrt(low * high))
    assert contour(ax, "Observed")[:, 0] == pytest.approx(0.5)
    assert list(line(ax, "Excluded")[0]) == [0, 0]


def test_coverage_draws_the_chosen_curves():
    result = mfc.coverage(np.zeros(3), Channel(0), signals=[2, 0], ntrials=200, **QUICK)
    assert len(legend(draw(mfc.plot.coverage, result))) == 5
    # Curves that coincide can be told apart only if each has its own marker.
    curves = draw(mfc.plot.coverage, result, methods=list(result.coverage)).lines[1:6]
    assert len({it.get_marker() for it in curves}) == len({it.get_color() for it in curves}) == 5
    assert [it.get_markerfacecolor() == "none" for it in curves] == [False, *[True] * 4]
    ax = draw(mfc.plot.coverage, result, methods=["flip_flop", "fc"])
    assert legend(ax) == ["90 % CL", "Flip-flop", "Feldman-Cousins", "Median upper limit"]
    points = sorted(zip(result.signals, result.coverage["flip_flop"], strict=True))
    assert list(zip(*line(ax, "Flip-flop"), strict=True)) == points
    assert [result.median_upper["fc"]] * 2 in [list(each.get_xdata()) for each in ax.lines]
    with pytest.raises(mfc.InputError, match="Choose among"):
        mfc.plot.coverage(result, methods=["cls"])
    with pytest.raises(mfc.InputError, match="methods is True"):
        mfc.plot.coverage(result, methods=True)


def test_a_result_of_another_kind_is_refused():
    for function in (mfc.plot.belt, mfc.plot.exclusion, mfc.plot.coverage):
        with pytest.raises(mfc.InputError, match="not a dict"):
            function({})


def test_what_is_not_one_axes_is_refused():
    figure = Figure()
    for wrong in (figure, figure.subplots(1, 2)):
        with pytest.raises(mfc.InputError, match="must be one matplotlib Axes"):
            mfc.plot.belt(mfc.gaussian(1), ax=wrong)


def test_without_axes_a_figure_is_opened():
    from matplotlib import pyplot

    ax = mfc.plot.belt(mfc.gaussian(1))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


@pytest.mark.slow
def test_without_matplotlib_the_remedy_is_named():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "import pyhf_mfc as mfc; mfc.plot.belt(mfc.gaussian(1))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "InputError: Plots need matplotlib: install pyhf-mfc with its [plot]" in run.stderr
