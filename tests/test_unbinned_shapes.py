"""Every kind of shape is normalised to its range, and sampled as it is evaluated."""

import hist
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import trapezoid

from pyhf_mfc import InputError
from pyhf_mfc.models.unbinned import Component, UnbinnedModel
from pyhf_mfc.models.unbinned.components import build_shape
from pyhf_mfc.models.unbinned.ranges import checked_range
from pyhf_mfc.models.unbinned.table import DensityTable

DRAWS = 100_000


def shape_on(limits, shape):
    return build_shape(shape, checked_range(limits), "the signal")


def draw(shape, dimensions=1):
    return shape.draw(np.random.default_rng(1).random((dimensions, DRAWS)))


def assert_share(flags, expected):
    error = np.sqrt(expected * (1 - expected) / len(flags))
    assert flags.mean() == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(
    ("distribution", "limits"),
    [
        (stats.norm(60, 12), (1, 100)),
        (stats.norm(37.123, 1e-6), (0, 1000)),
        (stats.norm(0, 1), (6, 9)),
        (stats.pareto(1), (1, 1e9)),
        (stats.uniform(2, 3), (0, 10)),
        (stats.chi2(1), (0, 5)),
        (stats.beta(0.5, 0.5), (0, 1)),
        (stats.expon(0, 1e-30), (0, 1e-29)),
    ],
)
def test_distributions(distribution, limits):
    shape = shape_on(limits, distribution)
    top, bottom = distribution.sf(limits)
    x = draw(shape)
    assert stats.kstest((top - distribution.sf(x[0])) / (top - bottom), "uniform").pvalue > 1e-4
    expected = distribution.pdf(x[0, :500]) / (top - bottom)
    assert shape.density(x[:, :500]) == pytest.approx(expected, rel=3e-6)


def test_function_with_a_step_and_an_undefined_end():
    shape = shape_on((0, 2), lambda x: np.where(x < 0.7, 3, 1) * x / x)
    assert shape.density(np.array([[0, 0.69999, 0.70001, 2]])) * 3.4 == pytest.approx([3, 3, 1, 1])
    assert_share(draw(shape)[0] < 0.7, 2.1 / 3.4)


def test_histogram_holds_counts_and_is_cut_to_the_range():
    shape = shape_on((0.5, 9), ([2, 0, 8], [0, 1, 2, 6]))
    x = np.array([[0.5, 1.0, 2.0, 5.9, 7.0]])
    assert shape.density(x) * 9 == pytest.approx([2, 0, 2, 2, 0])
    assert (shape.density(draw(shape)) > 0).all()
    assert_share(draw(shape)[0] < 1, 1 / 9)


def test_all_forms_of_a_2d_histogram_agree():
    x, y = np.random.default_rng(2).random((2, 300)) ** 2
    edges = [np.array([0, 0.2, 1]), np.array([0, 0.1, 0.5, 1])]
    filled = hist.Hist(*map(hist.axis.Variable, edges), storage="weight").fill(x, y)
    forms = [np.histogram2d(x, y, edges), np.histogramdd((x, y), edges), filled]
    forms.append(uproot.to_writable(filled))
    share = np.mean((x < 0.2) & (y >= 0.5))
    for form in forms:
        shape = shape_on([(0, 1), (0, 1)], form)
        assert shape.density(np.array([[0.1], [1.0]])) == pytest.approx(share / 0.1)
        points = draw(shape, 2)
        assert_share((points[0] < 0.1) & (points[1] > 0.75), share / 4)


def test_list_of_shapes_is_their_product():
    shape = shape_on([(0, 1), (0, 2)], [lambda x: x, ([1, 3], [0, 1, 2])])
    assert shape.density(np.array([[0.3], [1.5]])) == pytest.approx(0.6 * 0.75)
    x, y = draw(shape, 2)
    assert_share((x < 0.5) & (y < 1), 1 / 16)


def test_correlated_2d_distribution():
    normal = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
    shape = shape_on([(-8, 30), (-7, 7)], normal)
    points = draw(shape, 2)
    assert shape.density(points[:, :500]) == pytest.approx(normal.pdf(points.T[:500]), rel=1e-3)
    assert_share((points > 0).all(axis=0), 0.25 + np.arcsin(0.6) / (2 * np.pi))
    assert shape.error < 1e-4


def test_model_in_two_dimensions():
    model = UnbinnedModel(
        Component(lambda x, y: x * y, 1), Component(([[1]], [0, 1], [0, 2]), 2, uncertainty=1)
    )
    values = model.log_density([model.prepare([[0.5, 1.5]])], np.array([[0, 2], [3, 2]]))
    assert np.diff(values[0]) == pytest.approx(np.log(1 + 3 * 0.75) - 3)
    assert model.sample(np.random.default_rng(0), [30, 2], 1)[0].events.shape[1] == 2
    assert model.fit(model.asimov([3, 2]), (0, np.inf), None) == pytest.approx([3, 2], abs=1e-3)
    assert model.fit(model.prepare([]), (0, np.inf), None) == pytest.approx([0, 1], abs=1e-4)


def test_a_rough_table_is_reported():
    def ripples(x, y):
        return 1 + np.sin(250 * x)

    model = UnbinnedModel(Component(ripples, 1), range=[(0, 1), (0, 1)])
    assert "misplaces 0." in model.traits.notices[0]


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(st.floats(1e-9, 1), st.sampled_from([0, 0.01, 1, 5])), min_size=1, max_size=40
    )
)
def test_a_broken_line_is_evaluated_and_sampled_exactly(pieces):
    widths, heights = np.transpose(pieces)
    nodes, values = np.r_[0, np.cumsum(widths)], np.r_[1, heights]
    table = DensityTable([nodes], values)
    size = 20_000
    x = table.draw((np.arange(size)[None] + 0.5) / size)[0]
    probes = np.r_[x, nodes]
    assert table.density(probes[None]) * table.integral == pytest.approx(
        np.interp(probes, nodes, values), abs=1e-9
    )
    cut = 0.37 * nodes[-1]
    below = np.r_[nodes[nodes < cut], cut]
    share = trapezoid(np.interp(below, nodes, values), below) / trapezoid(values, nodes)
    assert np.mean(x < cut) == pytest.approx(share, abs=3 / size)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (lambda x: x - 0.5, "is -0.5 at"),
        (lambda x: np.sqrt(x - 0.5), "is nan at"),
        (lambda x: float(x), "cannot be evaluated"),
        (lambda x: 1 / x, "varies too quickly"),
        (stats.uniform(5, 1), "integrates to 0"),
        (stats.poisson(3), "continuous"),
        (stats.gamma, "Freeze it"),
        (([1, -2], [0, 0.5, 1]), "holds -2 in bin 2"),
        (([1, 2], [0, 1]), "one more edge"),
        (([1, 2], [0, 1, 0.5]), "increasing"),
        (([[1]], [0, 1], [0, 1]), "2 axes where 1"),
        ([stats.norm(), stats.norm()], "2 factors for 1"),
        (hist.Hist(hist.axis.Regular(2, 0, 1), storage="mean"), "does not hold counts"),
    ],
)
def test_bad_shapes_are_refused(shape, message):
    with pytest.raises(InputError, match=message):
        shape_on((0, 1), shape)
