import subprocess
import sys

import numpy as np
import pyhf
import pytest
from pyhf.infer.intervals.upper_limits import upper_limit
from workspaces import load

import pyhf_mfc as mfc
from pyhf_mfc.toys.generation import ToyGenerator

OPTIONS = {"calctype": "mfc", "seed": 1, "ntoys": 5000}


@pytest.fixture(params=["numpy", pytest.param("jax", marks=pytest.mark.slow)])
def backend(request):
    pytest.importorskip(request.param)
    mfc.register()
    pyhf.set_backend(request.param)
    yield pyhf.get_backend()[0]
    pyhf.set_backend("numpy")


def test_a_scan_reuses_its_toys_and_crosses_at_the_limit(backend, monkeypatch):
    data, model = load("example")
    result = mfc.interval(data, model, seed=1, ntoys=5000)
    thrown, throw = [], ToyGenerator.__call__

    def counted(self, batch):
        thrown.extend([batch.size] if self.stream != "check" else [])
        return throw(self, batch)

    monkeypatch.setattr(ToyGenerator, "__call__", counted)
    observed, expected = upper_limit(data, model, np.linspace(0, 5, 6), level=0.1, **OPTIONS)
    assert sum(thrown) == 5000
    assert float(observed) == pytest.approx(result.upper, abs=0.01)
    assert np.array(expected, dtype=float) == pytest.approx(result.expected_upper, abs=0.01)


def test_hypotest_with_every_flag(backend):
    data, model = load("example")
    flags = dict.fromkeys(
        ["return_tail_probs", "return_expected", "return_expected_set", "return_calculator"], True
    )
    p, tails, median, band, calculator = pyhf.infer.hypotest(2.0, data, model, **flags, **OPTIONS)
    assert type(p) is type(backend.astensor(0.5))
    assert p == tails[0] == calculator.interval().belt.p_value(2.0)
    assert p < tails[1] <= 1
    assert median == band[2]
    assert np.all(np.diff(np.array(band)) >= 0)
    assert pyhf.infer.hypotest(2.0, data, model, **OPTIONS) == p
    assert pyhf.infer.hypotest(40.0, data, model, **OPTIONS) < 1e-4


def test_the_upper_limit_of_a_two_sided_interval():
    mfc.register()
    data, model = load("example")
    data = [16, 19, 10, *data[3:]]
    result = mfc.interval(data, model, seed=1, ntoys=5000)
    assert result.two_sided
    limit = upper_limit(data, model, np.linspace(0, 8, 81), level=0.1, **OPTIONS)[0]
    assert limit == pytest.approx(result.upper, abs=0.02)
    assert pyhf.infer.hypotest(0.0, data, model, **OPTIONS) == pytest.approx(result.p0, rel=1e-6)
    with pytest.raises(mfc.InputError, match="Widen it"):
        upper_limit(data, model, np.linspace(0, 3, 4), level=0.1, **OPTIONS)
    with pytest.raises(mfc.InputError, match="Pass scan="):
        upper_limit(data, model, **OPTIONS)


@pytest.mark.parametrize("options", [{"seed": 1}, {"method": "asymptotic"}])
def test_the_four_methods(options):
    data, model = load("two_bin")
    calculator = mfc.ModifiedFCCalculator(data, model, None, None, None, **options)
    statistic = calculator.teststatistic(1.0)
    with_signal, without = calculator.distributions(1.0)
    assert statistic == pytest.approx(mfc.signed_ratio(1.0, data, model), abs=0.01)
    assert with_signal.expected_value(0) == pytest.approx(0, abs=0.01)
    asimov = mfc.signed_ratio(1.0, model.expected_data([0, 1.003, 0.963]), model)
    assert without.expected_value(0) == pytest.approx(asimov, rel=0.1)
    assert len(calculator.pvalues(statistic, with_signal, without)) == 3
    assert np.shape(calculator.expected_pvalues(with_signal, without)) == (3, 5)
    assert calculator.interval() == mfc.interval(data, model, **options)


def test_other_data_or_options_get_other_toys():
    mfc.register()
    data, model = load("two_bin")
    first = pyhf.infer.hypotest(0.3, data, model, **OPTIONS)
    assert pyhf.infer.hypotest(0.3, data, model, test_stat="qtilde", **OPTIONS) == first
    assert pyhf.infer.hypotest(0.3, data, model, discovery_sigma=None, **OPTIONS) != first
    data[0] += 10
    assert pyhf.infer.hypotest(0.3, data, model, **OPTIONS) > first
    with pytest.raises(mfc.InputError, match="Leave out test_stat"):
        pyhf.infer.hypotest(0.3, data, model, test_stat="q0", **OPTIONS)


def test_importing_changes_nothing_and_registering_leaves_the_others():
    script = """
import numpy, pyhf
model = pyhf.simplemodels.uncorrelated_background([5.0], [9.0], [1.0])
data = [10] + model.config.auxdata
def others():
    return pyhf.infer.intervals.upper_limits.upper_limit(data, model, numpy.arange(1.0, 4))[0]
original, before = pyhf.infer.utils.create_calculator, others()
from pyhf_mfc import ModifiedFCCalculator, register
assert pyhf.infer.utils.create_calculator is original
register()
wrapped = pyhf.infer.utils.create_calculator
register()
assert pyhf.infer.utils.create_calculator is wrapped is not original
assert others() == before
assert type(wrapped("toybased", data, model)) is pyhf.infer.calculators.ToyCalculator
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("calctype", ["mfc", "mfc-cls"])
@pytest.mark.parametrize("by_keyword", [True, False])
def test_a_calculator_follows_settings_that_are_changed_in_place(calctype, by_keyword):
    mfc.register()
    data, model = load("two_bin")
    fixed, options = model.config.suggested_fixed(), {"ntoys": 500, "seed": 1}

    def calculator(fixed):
        create = pyhf.infer.utils.create_calculator
        if by_keyword:
            return create(calctype, data, model, fixed_params=fixed, **options)
        return create(calctype, data, model, None, None, fixed, **options)

    as_at_first, floating = list(fixed), calculator(fixed).teststatistic(1.0)
    fixed[1:] = [True, True]
    expected = mfc.signed_ratio(1.0, data, model, fixed_params=fixed)
    assert abs(calculator(fixed).teststatistic(1.0)) == pytest.approx(abs(expected), rel=0.02)
    assert abs(expected) != pytest.approx(abs(floating), rel=0.1)
    assert calculator(as_at_first).teststatistic(1.0) == floating
