"""Weighted events that stand for the expectation of a mixture."""

from collections.abc import Sequence

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.models.unbinned.shapes import Shape

_POINTS_LOG2 = 12


def quadrature(shapes: Sequence[Shape], rates: Floats, dimensions: int) -> tuple[Floats, Floats]:
    """Return points and weights whose sums approximate integrals over the mixture's intensity."""
    from scipy.stats import qmc  # Slow to import, and not needed before this.

    even = qmc.Sobol(dimensions, scramble=False).random_base2(_POINTS_LOG2)
    uniforms = np.ascontiguousarray(even.T) + 0.5 / len(even)
    # Every shape gets as many points, so that a weak signal is resolved as well as the background.
    points = np.hstack([shape.draw(uniforms) for shape in shapes])
    densities = np.array([shape.density(points) for shape in shapes])
    possible = rates @ densities > 0
    shares = densities / np.maximum(densities.sum(axis=0), np.finfo(float).tiny) / len(even)
    # The least change that makes each shape integrate to 1 exactly, so that a fit finds ``rates``.
    correction = 1 + np.linalg.lstsq(shares, 1 - shares.sum(axis=1), rcond=1e-6)[0]
    weights = (rates @ shares) * correction
    possible &= weights > 0
    return points[:, possible], weights[possible]
