"""Ready-made models for examples and validation."""

import math
from numbers import Real

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned import Component, UnbinnedModel

__all__ = ["line_search"]


def line_search(mass: float = 60) -> UnbinnedModel:
    """The paper's search for a Gaussian line over a power law.

    Energies run from 1 to 100. The background has a known rate of 1000 events and falls as 1/E².
    The line lies at ``mass`` with a width of ``mass / 5``, and the POI "s" is its number of events
    in the range. The data are a 1-D array of energies. To draw some with s = 5:

    >>> import numpy as np
    >>> model = line_search(mass=60)
    >>> energies = model.sample(np.random.default_rng(1), [5.0], 1)[0].events
    >>> energies.ndim
    1
    """
    if not (isinstance(mass, Real) and 0 < float(mass) < math.inf):
        raise InputError(f"The mass is {mass!r}. Give a positive number; energies span 1 to 100.")
    line = Component(lambda energy: np.exp(-0.5 * ((energy - mass) / (mass / 5)) ** 2), 1.0)
    power_law = Component(lambda energy: energy**-2.0, 1000.0)
    return UnbinnedModel(line, power_law, range=(1.0, 100.0))
