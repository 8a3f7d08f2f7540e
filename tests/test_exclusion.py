"""The exclusion plot says what the scan's points say, wherever they lie."""

import csv
import io
import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull
from test_plot import contour, draw, legend, line

import pyhf_mfc as mfc
from pyhf_mfc.inference.result.curves import SavedBelt
from pyhf_mfc.plot import surface
from pyhf_mfc.plot.spline import smooth
from pyhf_mfc.plot.surface import Mesh, spans_plane
from pyhf_mfc.studies.scan.result import Point, ScanResult

BAND = np.array([0.5, 0.7, 1, 1.4, 2])
GRID = np.array([*product(range(7), range(5))], dtype=float)
ANY_RESULT = replace(mfc.gaussian(0.0), belt=SavedBelt(None))


@pytest.fixture(autouse=True, scope="module")
def coarser_mesh():
    """Fewer fine triangles, which no tolerance here notices, saves most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(surface, "_FINE_TRIANGLES", surface._FINE_TRIANGLES // 4)
        yield


def scan_of(places, upper, median=None, lower=None):
    """A scan with these limits, and CLs limits twice as large. NaN is a failure."""
    points = []
    for row, place in enumerate(places):
        limit, least = float(upper[row]), 0.0 if lower is None else float(lower[row])
        band = BAND * (limit if median is None else median[row])
        result = replace(
            ANY_RESULT,
            lower=least,
            two_sided=least > 0,
            upper=limit,
            upper_unconstrained=limit,
            expected_upper=band.tolist(),
            cls={"upper": 2 * limit, "upper_error": 0.0, "expected_upper": (2 * band).tolist()},
        )
        outcome = (None, "It failed.") if math.isnan(limit) else (result, None)
        points.append(Point(f"p{row}", dict(zip("abc", map(float, place), strict=False)), *outcome))
    return ScanResult(list(points[0].values), points, None, 3.0, None, [])


def plot(scan, **options):
    """Draw without rendering, which is quicker."""
    return mfc.plot.exclusion(scan, ax=Figure(dpi=10).add_subplot(), **options)


def marked(ax, label):
    return np.column_stack(line(ax, label)).tolist()


@pytest.mark.parametrize(("limit", "shift"), [("mfc", 0), ("cls", -math.log(2))])
def test_contours_and_band_lie_where_the_limits_equal_the_signal(limit, shift):
    a = GRID[:, 0]
    ax = plot(scan_of(GRID, np.exp(a - 3.6), np.exp(a - 3)), limit=limit)
    assert contour(ax, "Observed")[:, 0] == pytest.approx(3.6 + shift, abs=1e-3)
    assert contour(ax, "Expected")[:, 0] == pytest.approx(3 + shift, abs=1e-3)
    band = contour(ax, "Expected ±1σ")[:, 0]
    assert [band.min(), band.max()] == pytest.approx(3 + shift - np.log([1.4, 0.7]), abs=1e-3)
    assert ax.get_title("left").startswith("CLs") == (limit == "cls")


@pytest.mark.slow
def test_a_curved_contour_is_found_on_log_spaced_points_of_any_unit():
    places = np.array([*product(np.geomspace(1, 1e4, 9), np.geomspace(1e-47, 1e-43, 7))])

    def limit(mass, coupling):
        return 1e-46 * (mass / 30 + 30 / mass) / coupling

    ax = draw(mfc.plot.exclusion, scan_of(places, limit(*places.T)))
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    # Straight lines between the points miss the minimum by 15 %.
    assert limit(*contour(ax, "Observed").T) == pytest.approx(1, rel=0.04)


def test_scatter_and_outliers_leave_the_contour_smooth():
    places = np.array([*product(range(10), range(10))], dtype=float)
    upper = np.exp((places[:, 0] - 4.5) / 2 + np.random.default_rng(0).normal(0, 0.1, 100))
    upper[[63, 77]] *= 10
    a, _ = contour(plot(scan_of(places, upper)), "Observed").T
    left, right = np.log(upper).reshape(10, 10)[4:6]
    between_neighbours = 4 + left / (left - right)
    assert np.mean((a - 4.5) ** 2) < np.mean((between_neighbours - 4.5) ** 2) / 2


@pytest.mark.parametrize("seed", range(3))
def test_each_point_is_predicted_by_the_others_within_their_scatter(seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(40, 2))
    truth = 2 * (places**2).sum(axis=1) - 1
    values = truth + rng.normal(0, 0.1, 40)
    # A corner of the hull lies outside that of the others, where nothing is drawn.
    tested = np.setdiff1d(np.flatnonzero(abs(truth) < 0.5), ConvexHull(places).vertices)
    misses = [
        smooth(np.delete(places, k, 0), np.delete(values, k), np.zeros(39, bool), places[[k]])
        - truth[k]
        for k in tested
    ]
    assert np.sqrt(np.mean(np.square(misses))) < 0.1


SPACINGS = [lambda k: k, lambda k: 1e-40 * k, lambda k: 10**k, lambda k: np.sinh(3 * k - 6)]
MARGINS = st.one_of(st.floats(-7, 7), st.sampled_from([np.inf, np.nan, 0.0, -7.0]))


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6), MARGINS), min_size=5, max_size=30),
    st.sampled_from(SPACINGS),
    st.sampled_from(SPACINGS),
)
def test_the_surface_keeps_each_verdict_and_stays_in_the_hull(rows, across, up):
    columns, heights, margins = np.array(rows).T
    x, y = across(columns), up(heights)
    if not spans_plane(x, y):
        return
    mesh = Mesh(x, y)
    found = mesh.interpolate(margins)
    size = [np.ptp(x), np.ptp(y)]
    corners, places = np.c_[mesh.x, mesh.y] / size, np.c_[x, y] / size
    sides = ConvexHull(places).equations
    assert (corners @ sides[:, :2].T + sides[:, 2]).max() < 1e-9
    for k in np.flatnonzero(~np.isnan(margins)):
        weakest = np.nanmax(margins[(x == x[k]) & (y == y[k])])
        corner = np.argmax(np.isclose(corners, places[k], rtol=1e-9, atol=1e-14).all(axis=1))
        assert (found[corner] < 0) == (weakest < 0)


def test_a_steep_step_makes_no_island():
    margins = np.where(GRID[:, 0] < 3, 0.01, 7.0)
    assert Mesh(*GRID.T).interpolate(margins).min() > 0
    margins[0] = -7
    mesh = Mesh(*GRID.T)
    excluded = mesh.interpolate(margins) < 0
    assert max(mesh.x[excluded].max(), mesh.y[excluded].max()) <= 1


def test_nothing_is_drawn_across_the_diagonal_or_a_gap():
    places = np.array([(a, b) for a in np.geomspace(1, 1e3, 7) for b in np.linspace(0, a, 4)])
    mesh = Mesh(*places.T)
    assert (mesh.y <= mesh.x * (1 + 1e-12)).all()
    mesh = Mesh(*np.array([it for it in product(range(12), repeat=2) if min(it) < 2], float).T)
    assert np.minimum(mesh.x, mesh.y).max() < 2.5


def test_infinite_zero_and_failed_limits_are_marked():
    upper = np.where(GRID[:, 0] < 3, 0.0, np.inf)
    upper[0] = np.nan
    ax = plot(scan_of(GRID, upper, np.full(len(GRID), 0.9)))
    assert marked(ax, "Failed") == [[0, 0]]
    assert marked(ax, "No upper limit") == GRID[15:].tolist()
    assert marked(ax, "Excluded") == GRID[1:15].tolist()
    a, _ = contour(ax, "Observed").T
    assert 2 < a.min() <= a.max() < 2.5


def test_a_signal_between_two_segments_is_excluded():
    scan = scan_of(GRID, np.full(len(GRID), 14.0))
    for row, segments in [(3, [[0, 0.4], [1.4, 14]]), (4, [[0, 0.4], [0.9, 14]])]:
        point = scan.points[row]
        scan.points[row] = replace(point, result=replace(point.result, segments=segments))
    assert marked(plot(scan), "Excluded") == [GRID[3].tolist()]


def test_nothing_is_drawn_beside_a_failed_point():
    upper = np.exp(GRID[:, 0] - 3.3)
    upper[(GRID == [3, 2]).all(axis=1)] = np.nan
    _, b = contour(plot(scan_of(GRID, upper)), "Observed").T
    assert (b.min(), b.max()) == (0, 4)
    assert abs(b - 2).min() > 0.6


def test_a_limit_at_the_physical_bound_is_no_limit():
    scan = scan_of(GRID, np.where(GRID[:, 0] < 3, 0.5, 1), np.where(GRID[:, 0] < 3, 0.3, 0.5))
    assert contour(plot(scan), "Observed")[:, 0].max() < 2.5


def test_a_lower_limit_excludes_a_region_of_its_own():
    lower = np.exp(GRID[:, 0] - 3.75)
    scan = scan_of(GRID, lower * math.exp(0.5), lower, lower)
    ax = plot(scan)
    assert len(marked(ax, "Excluded")) == len(marked(ax, "Two-sided interval")) == len(GRID)
    assert contour(ax, "Observed")[:, 0] == pytest.approx(3.25, abs=1e-3)
    assert contour(ax, "Observed lower limit")[:, 0] == pytest.approx(3.75, abs=1e-3)
    assert {"Discovery", "Observed lower limit"} & {*legend(plot(scan, limit="cls"))} == {
        "Discovery"
    }


def test_of_a_repeated_point_the_weaker_limit_counts():
    places = [(0, 0), (1, 0), (0, 1), (0, 0)]
    assert "Observed" not in legend(plot(scan_of(places, [0.5, 3, 3, 2]), signal=1))
    ax = plot(scan_of(places, [0.1, 2, 2, 0.5]), signal=1)
    assert contour(ax, "Observed").sum(axis=1) == pytest.approx(0.5)


def test_points_on_a_line_are_drawn_along_it():
    scan = scan_of([(a, round(a / 3)) for a in (300, 100, 200, 400)], [3, 1, 2, 4])
    ax = plot(scan, signal=1, limit="cls")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "s")
    assert marked(ax, "Observed") == [[100, 2], [200, 4], [300, 6], [400, 8]]
    assert legend(plot(scan, x="a", y="b", signal=2.5)) == ["Excluded", "Not excluded"]


@pytest.mark.parametrize(("texts", "label"), [(["10", "2e1"], "a"), (["200_50", "300_0"], "")])
def test_numbers_in_quotes_are_an_axis(texts, label):
    scan = scan_of([[1], [2]], [1, 2])
    for point, text in zip(scan.points, texts, strict=True):
        point.values["a"] = text
    assert plot(scan).get_xlabel() == label


@pytest.mark.slow
def test_a_scan_in_three_values_is_cut_into_planes():
    places = [(a, b, 60) for a, b in GRID] + [(a, b, b - 1) for a, b in GRID[5:]]
    scan = scan_of(places, np.exp(np.array(places)[:, 0] - np.r_[[2.5] * 35, [4.5] * 30]))
    ax = plot(scan)
    assert ax.get_title("left").endswith("for s = 1 and c == 60")
    assert contour(ax, "Observed")[:, 0] == pytest.approx(2.5, abs=1e-3)
    ax = plot(scan, cut="b - c == 1", x="c", y="2 * a")
    assert contour(ax, "Observed")[:, 1] == pytest.approx(9, abs=1e-3)
    assert plot(scan, cut="b - c == 1").get_ylabel() == "b"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limit": "CLs"}, "must be 'mfc' or 'cls'"),
        ({"x": "a"}, "'p0' and 'p1' have the same 'a'"),
        ({"y": "a"}, "y needs x"),
        ({"x": "mass"}, "'mass' is no numeric coordinate"),
        ({"x": "log(a)", "y": "b"}, "is -inf for 'p0'"),
        ({"cut": "a > 9"}, "No hypothesis"),
        ({"cut": 3}, "must be a formula"),
        ({"cut": "a = 3"}, "Cannot use"),
        ({"cut": "len(a) > 0"}, "Cannot use|not lists"),
        ({"cut": "a[0] > 0"}, "not lists"),
        ({"logx": "no"}, "True or False"),
        ({"signal": 0}, "above 0"),
    ],
    ids=str,
)
def test_a_choice_that_cannot_be_drawn_is_refused(options, message):
    with pytest.raises(mfc.InputError, match=message):
        mfc.plot.exclusion(scan_of(GRID, np.ones(len(GRID))), **options)


def test_an_inflated_band_does_not_squeeze_the_limits():
    scan = scan_of([[1], [2], [3]], [1, 1.2, 1.4])
    scan.points[1].result.expected_upper[3:] = 100, math.inf
    ax = plot(scan)
    assert ax.get_yscale() == "linear"
    assert ax.get_ylim()[1] < 10


def test_an_undefined_cls_limit_is_neither_a_failure_nor_a_limit():
    scan = scan_of([[1], [2], [3], [4]], [1, 2, math.nan, math.inf], median=[1, 2, 3, 4])
    scan.points[1].result.cls["upper"] = math.nan
    ax = plot(scan, limit="cls")
    labels = "Observed", "Undefined", "Failed", "No upper limit"
    assert [line(ax, label)[0].tolist() for label in labels] == [[1], [2], [3], [4]]

    header, *rows = csv.reader(io.StringIO(scan.to_csv()))
    assert header[25:29] == ["warnings", "error", "cls_upper", "cls_upper_error"]
    assert [row[27] for row in rows] == ["2.0", "", "", "inf"]
    assert rows[0][29:34] == ["1.0", "1.4", "2.0", "2.8", "4.0"]
    table = [row.split()[-2:] for row in repr(scan).splitlines()[1:6]]
    assert table == [["CLs", "exp."], ["2", "2"], ["?", "4"], ["p2", "failed"], ["inf", "8"]]
    assert "<th>CLs upper</th>" in scan._repr_html_()
