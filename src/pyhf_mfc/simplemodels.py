"""Ready-made models."""

import math
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.covariance import independent_shifts
from pyhf_mfc.io.messages import bin_numbers, warn_caller
from pyhf_mfc.models.unbinned import Component, UnbinnedModel

__all__ = ["correlated_background", "line_search"]


def correlated_background(signal: ArrayLike, background: ArrayLike, covariance: ArrayLike) -> Any:
    """Make the simplified likelihood: Poisson bins, whose backgrounds are multivariate normal.

    Args:
        signal: The signal's events in each bin, at a signal strength of 1.
        background: The background's events in each bin.
        covariance: The covariance matrix of the background, in events squared, and without the
            Poisson variance of the counts. It may be singular.

    Returns:
        A ``pyhf.Model`` with the POI ``mu``, and a linear histosys for each independent shift of
        the background. Its data are the counts, and then ``model.config.auxdata``.

    Raises:
        InputError: If the shapes do not match, a background is negative, or the matrix is not
            symmetric and positive semi-definite, beyond what rounding for print explains.

    Warns:
        MFCWarning: The matrix was mended for such rounding, or looks like a correlation matrix.

    Example:
        >>> import pyhf_mfc as mfc
        >>> model = mfc.simplemodels.correlated_background([5, 3], [20, 9], [[16, 3], [3, 4]])
        >>> print(f"{mfc.signed_ratio(0.0, [30, 14, *model.config.auxdata], model):.2f}")
        3.52
    """
    import pyhf  # Imported here, because it takes a second.

    signals, backgrounds = _yields("signal", signal), _yields("background", background)
    if len(signals) != len(backgrounds):
        raise InputError(f"signal has {len(signals)} bins, but background has {len(backgrounds)}.")
    if (backgrounds < 0).any():
        raise InputError(f"background is negative in {bin_numbers(backgrounds < 0)}.")
    shifts, notices = independent_shifts(covariance, len(backgrounds))
    warn_caller(notices)
    errors = [
        {
            "name": f"shift_{number:0{len(str(len(shifts)))}}",
            "type": "histosys",
            "data": {
                "hi_data": (backgrounds + shift).tolist(),
                "lo_data": (backgrounds - shift).tolist(),
            },
        }
        for number, shift in enumerate(shifts, start=1)
    ]
    strength = [{"name": "mu", "type": "normfactor", "data": None}]
    samples = [
        {"name": "signal", "data": signals.tolist(), "modifiers": strength},
        {"name": "background", "data": backgrounds.tolist(), "modifiers": errors},
    ]
    spec = {"channels": [{"name": "bins", "samples": samples}]}
    # Checking the schema would take longer than building the model.
    return pyhf.Model(spec, poi_name="mu", validate=False)


def _yields(name: str, given: Any) -> Floats:
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be a list of finite numbers of events, one for each bin.")
    return values


def line_search(mass: float = 60) -> UnbinnedModel:
    """Make the paper's model of a search for a Gaussian line over a power law.

    Energies run from 1 to 100. The background has a known rate of 1000 events and falls as 1/E²
    (arXiv:1809.02024).

    Args:
        mass: The energy of the line. Its width is ``mass / 5``.

    Returns:
        An ``UnbinnedModel`` whose only parameter, ``s``, is the number of signal events in the
        range. Its data are a one-dimensional array of energies.

    Raises:
        InputError: If ``mass`` is not a positive number, or puts the whole line outside the range.

    Example:
        >>> import numpy as np
        >>> import pyhf_mfc as mfc
        >>> model = mfc.simplemodels.line_search(mass=60)
        >>> [toy] = model.sample(np.random.default_rng(1), [5.0], 1)  # with s = 5
        >>> toy.events.ndim
        1
    """
    if isinstance(mass, bool) or not (isinstance(mass, Real) and 0 < float(mass) < math.inf):
        raise InputError(f"The mass is {mass!r}. Give a positive number; energies span 1 to 100.")
    line = Component(lambda energy: np.exp(-0.5 * ((energy - mass) / (mass / 5)) ** 2), 1.0)
    power_law = Component(lambda energy: energy**-2.0, 1000.0)
    return UnbinnedModel(line, power_law, range=(1.0, 100.0))
