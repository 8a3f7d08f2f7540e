"""Ranges with gaps, for every kind of shape of an UnbinnedModel."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pyhf_mfc import Component, InputError, UnbinnedModel

PIECES = [(0, 1), (2.5, 4)]
STEPS = ([1.0, 3.0], [0, 2, 4])


def assert_draws_and_fits(model, density, share_below_gap):
    """The toys and the likelihood of a signal alone, whose shape is ``density`` on the edges."""
    (toy,) = model.sample(np.random.default_rng(1), [5000.0], 1)
    x = toy.events.reshape(len(toy.events), -1)[:, 0]
    assert not ((x > 1) & (x < 2.5)).any()
    assert stats.binomtest(np.sum(x < 2), len(x), share_below_gap).pvalue > 1e-4
    edges = np.array([1, 2.5])
    events = edges if toy.events.ndim == 1 else np.c_[edges, [0.5, 0.5]]
    assert np.isfinite(model.log_density([model.prepare(events)], [[1.0]])).all()
    points = events.reshape(2, -1).T
    assert model._shapes[0].density(points) == pytest.approx(density, rel=1e-5)


@pytest.mark.parametrize("region", [PIECES, [PIECES]])
@pytest.mark.parametrize(
    ("shape", "density", "share"),
    [
        (stats.uniform(0, 4), [0.4, 0.4], 0.4),
        (lambda x: np.where((x > 1) & (x < 2.5), np.nan, x), np.array([8, 20]) / 43, 4 / 43),
        (STEPS, np.array([2, 6]) / 11, 2 / 11),
    ],
)
def test_a_gap_in_one_dimension(shape, density, share, region):
    assert_draws_and_fits(UnbinnedModel(Component(shape, 1), range=region), density, share)


@pytest.mark.parametrize(
    ("shape", "density", "share"),
    [
        (lambda x, y: x, np.array([8, 20]) / 43, 4 / 43),
        ([STEPS, stats.uniform(0, 1)], np.array([2, 6]) / 11, 2 / 11),
        (([[1.0], [3.0]], [0, 2, 4], [0, 1]), np.array([2, 6]) / 11, 2 / 11),
    ],
)
def test_a_gap_in_two_dimensions(shape, density, share):
    model = UnbinnedModel(Component(shape, 1), range=[PIECES, (0, 1)])
    assert_draws_and_fits(model, density, share)


@settings(max_examples=10)
@given(st.lists(st.integers(-20, 20), min_size=4, max_size=8, unique=True))
def test_any_pieces_share_a_flat_shape_by_their_widths(edges):
    pieces = np.sort(edges[: len(edges) // 2 * 2]).reshape(-1, 2) / 3
    model = UnbinnedModel(Component(lambda x: 1, 1), range=pieces)
    expected = model.asimov([1.0])
    shares = np.histogram(expected.events, pieces.ravel(), weights=expected.weights)[0]
    widths = np.diff(pieces).ravel()
    assert shares[::2] == pytest.approx(widths / widths.sum(), abs=1e-3)
    assert not shares[1::2].any()


def test_events_in_a_gap_and_pieces_that_overlap_are_refused():
    with pytest.raises(InputError, match=r"outside the range \[0, 1\] and \[2.5, 4\]"):
        UnbinnedModel(Component(STEPS, 1), range=PIECES).prepare([0.5, 2.0])
    with pytest.raises(InputError, match="increasing order"):
        UnbinnedModel(Component(STEPS, 1), range=[[(0, 2), (1, 4)]])


def test_toy_files_tell_gaps_apart():
    regions = (0, 4), PIECES, [(0, 1), (2.501, 4)]
    assert len({UnbinnedModel(Component(STEPS, 1), range=it).traits.digest for it in regions}) == 3
