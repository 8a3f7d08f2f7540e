"""Small batches that are fitted in one call."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from workspaces import load

from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.options import Options
from pyhf_mfc.toys.generation import Batch, Bundle, ToyGenerator
from pyhf_mfc.toys.grid.build import build_grid
from pyhf_mfc.toys.pool import Pool

BATCH_SIZE, BUNDLE_SIZE = 100, 150


@given(st.lists(st.integers(0, 250), max_size=12), st.randoms())
def test_bundles_hold_each_batch_once_and_survive_an_interruption(counts, random):
    pool = Pool(None, {})
    pool.plan(np.array(counts, dtype=int), 1, BATCH_SIZE)
    bundles = pool.pending_bundles(BUNDLE_SIZE)
    assert [batch for bundle in bundles for batch in bundle.batches] == list(pool.batches)
    assert all(bundle.size <= BUNDLE_SIZE for bundle in bundles)
    assert len(pool.pending_bundles(0)) == len(pool.batches)

    done = random.sample(bundles, len(bundles) // 2)
    for bundle in done:
        pool.keep(bundle, dict.fromkeys(bundle.batches, "fitted"))
    assert pool.pending_bundles(BUNDLE_SIZE) == [it for it in bundles if it not in done]


def test_a_batch_gets_the_same_toys_in_a_bundle_as_alone():
    problem = widened_problem(*load("two_bin"), Options())
    generator = ToyGenerator(problem.model, build_grid(problem, 8.0, reweight=True))
    batches = Batch(1, 0, 0, 7), Batch(1, 1, 3, 20), Batch(1, 2, 4, 1)
    together = generator(Bundle(batches))
    for batch in batches:
        for joined, alone in zip(together[batch], generator(Bundle((batch,)))[batch], strict=True):
            assert joined == pytest.approx(alone, abs=1e-3)
