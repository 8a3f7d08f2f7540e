"""The compiled likelihood against pyhf's."""

import json
import re
from pathlib import Path

import numpy as np
import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st
from workspaces import MU, generated_model, seeds

from pyhf_mfc.io.workspace.load import load_workspace
from pyhf_mfc.models.histfactory import kernel
from pyhf_mfc.models.histfactory.adapter import adapt
from pyhf_mfc.models.histfactory.compiled import CompiledModel


def random_points(model, rng, count):
    """Return points around the initial values, inside the bounds and on both sides of α = ±1."""
    table = model.table
    widths = np.minimum(model.rough_widths(table.init), 1.0)
    points = table.init + rng.uniform(-1.6, 1.6, (count, len(widths))) * widths
    points = np.clip(points, table.lower + 1e-3, table.upper - 1e-3)
    return np.where(table.fixed, table.init, points)


def assert_agrees_with_pyhf(pdf, rng, rounding=1e-7):
    """Compare the rates, ln L and its gradient; ``rounding`` is the error allowed in ln L."""
    model = adapt(pdf)
    assert isinstance(model, CompiledModel)
    points = random_points(model, rng, 12)
    rates = np.array([pdf.expected_actualdata(point) for point in points])
    assert model.raw_rates(points) == pytest.approx(rates, rel=1e-11, abs=1e-11)

    points = points[(rates > 0).all(axis=1)]
    data = model.sample(rng, model.table.init, 1)[0]
    value, _, gradient = model.evaluate(np.tile(data, (len(points), 1)), points)
    theirs = np.array([pdf.logpdf(point, data)[0] for point in points])
    # Systematics that scale a sample by hundreds give a ln L whose last digit is above 1.
    rounding = max(rounding, 1e-14 * np.abs(theirs).max())
    assert np.ptp(value + theirs) < rounding
    assert np.ptp(model.log_density([data], points)[0] - theirs) < rounding

    # The derivative along a random direction, by pyhf's central difference
    direction = rng.normal(size=len(points[0])) * ~model.table.fixed
    step = 1e-5 * direction * np.minimum(model.rough_widths(model.table.init), 1.0)
    below, above = (pdf.logpdf(points[0] + sign * step, data)[0] for sign in (-1, 1))
    assert gradient[0] @ step == pytest.approx((below - above) / 2, rel=1e-4, abs=rounding * 1e-3)


@given(
    seeds,
    st.sampled_from(["code0", "code2", "code4p"]),
    st.sampled_from(["code1", "code4"]),
    st.sampled_from([None, 0.0, 8.0]),
    st.sampled_from([None, 0.0, 30.0]),
)
def test_generated_models(seed, histosys, normsys, sample_clip, bin_clip):
    pdf = generated_model(
        seed, histosys, normsys, clip_sample_data=sample_clip, clip_bin_data=bin_clip
    )
    assert_agrees_with_pyhf(pdf, np.random.default_rng(seed))


def test_a_staterror_and_a_shapefactor_shared_by_channels():
    def channel(name, yields):
        modifiers = [
            {"name": "stat", "type": "staterror", "data": [0.1 * y for y in yields]},
            {"name": "shape", "type": "shapefactor", "data": None},
        ]
        samples = [
            {"name": "s", "data": [1.0, 2.0], "modifiers": [MU]},
            {"name": "b", "data": yields, "modifiers": modifiers},
        ]
        return {"name": name, "samples": samples}

    spec = {"channels": [channel("z", [10.0, 20.0]), channel("a", [30.0, 5.0])]}
    assert_agrees_with_pyhf(pyhf.Model(spec, poi_name="mu"), np.random.default_rng(0))


def published_workspaces(folder):
    """Yield every published workspace in the folder, with each of its signals."""
    for path in sorted(folder.glob("atlas_*/workspace.json")):
        yield load_workspace(str(path))
    for path in sorted(folder.glob("atlas_*/patch.*.json")):
        if "1500_1495_60" not in path.name:  # It adds no signal, so it has no POI.
            yield load_workspace(str(path.with_name("BkgOnly.json")), patches=[str(path)])
    for path in sorted(folder.glob("atlas_*/patchset.json")):
        for patch in json.loads(path.read_text())["patches"]:
            source, name = str(path.with_name("BkgOnly.json")), patch["metadata"]["name"]
            yield load_workspace(source, patchset=str(path), name=name, ignore_digest=True)


@pytest.mark.slow
def test_published_workspaces(public_data):
    count = 0
    for loaded in published_workspaces(public_data):
        # pyhf's n ln(rate) - rate - ln n! rounds at this level, for its largest count.
        rounding = 1e-7 + 3e-13 * max(loaded.data)
        with np.errstate(invalid="ignore"):
            assert_agrees_with_pyhf(loaded.model, np.random.default_rng(1), rounding * 30)
        count += 1
    assert count >= 15


def test_the_kernel_takes_no_code_from_outside_its_folder():
    """Its cache would not notice an edit of such code, and would keep the old results."""
    sources = "".join(path.read_text() for path in Path(kernel.__file__).parent.glob("*.py"))
    imported = set(re.findall(r"^\s*(?:from|import) (pyhf_mfc[\w.]*)", sources, re.MULTILINE))
    outside = {name for name in imported if not name.startswith(kernel.__name__)}
    assert outside == {"pyhf_mfc._util.arrays", "pyhf_mfc._util.compiling"}


def test_toys_fluctuate_as_the_likelihood_says():
    pdf = generated_model(3)
    model, rng, size = adapt(pdf), np.random.default_rng(0), 20_000
    point = random_points(model, rng, 1)[0]
    toys, table = model.sample(rng, point, size), model.table
    floating = np.r_[np.arange(len(model.bins)), table.column[np.r_[table.gaussian, table.poisson]]]
    mean = np.array(pdf.expected_data(point))
    variance = mean.copy()
    variance[table.column[table.gaussian]] = table.sigma[table.gaussian] ** 2
    pulls = (toys - mean)[:, floating] / np.sqrt(variance[floating])
    assert len(table.gaussian) and len(table.poisson)  # noqa: PT018
    assert np.abs(pulls.mean(axis=0)).max() < 4.5 / np.sqrt(size)
    assert np.abs(pulls.std(axis=0) - 1).max() < 4.5 / np.sqrt(size)


def test_an_event_where_the_rate_is_zero_has_zero_density():
    signal = {"name": "s", "data": [1.0, 1.0, 1.0], "modifiers": [MU]}
    background = {"name": "b", "data": [2.0, 3.0, 0.0], "modifiers": []}
    spec = {"channels": [{"name": "c", "samples": [signal, background]}]}
    model = adapt(pyhf.Model(spec, poi_name="mu"))
    density = model.log_density(np.array([[1, 1, 1], [1, 1, 0]]), np.array([[1.0], [0.0]]))
    assert np.isfinite(density).tolist() == [[True, False], [True, True]]
