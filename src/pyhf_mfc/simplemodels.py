"""Ready-made models for examples and validation."""

import math
from numbers import Real

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.models.unbinned import Component, UnbinnedModel

__all__ = ["line_search"]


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
