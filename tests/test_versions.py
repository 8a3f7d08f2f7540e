"""Releases of dependencies that behave differently. validation/install.py runs the real ones."""

import numpy as np
import pyhf

import pyhf_mfc as mfc


def test_the_inverse_of_unique_may_be_a_column(monkeypatch):
    """So it is in NumPy 2.0.0."""
    signal = {"name": "s", "data": [1.0], "modifiers": []}
    signal["modifiers"].append({"name": "mu", "type": "normfactor", "data": None})
    samples = [signal, {"name": "b", "data": [3.0], "modifiers": []}]
    model = pyhf.Model({"channels": [{"name": "c", "samples": samples}]}, poi_name="mu")
    unique = np.unique

    def of_numpy_2_0_0(values, **options):
        found = unique(values, **options)
        is_affected = options == {"axis": 0, "return_inverse": True}
        return (found[0], found[1].reshape(-1, 1)) if is_affected else found

    monkeypatch.setattr(np, "unique", of_numpy_2_0_0)
    counts = np.array([6.0, 4.0, 6.0])
    expected = 2 * (counts * np.log(counts / 3) - counts + 3)
    np.testing.assert_allclose(mfc.signed_ratio(0.0, counts[:, None], model), expected, atol=1e-5)
