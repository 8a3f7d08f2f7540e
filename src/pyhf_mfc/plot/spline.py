"""A thin-plate smoothing spline that is accurate near 0, and can keep the sign of every value.

The limits of neighbouring hypotheses scatter, by 10 % where each has a small simulated sample of
its own. A surface through every value would turn that into wiggles of the contour. How much to
smooth is found by leaving each point out in turn, so values without scatter are hardly smoothed.
A fixed amount that suits ATLAS' 1lbb search can move a coarse scan's contour by half its spacing.
scipy's RBFInterpolator would need a new fit for each point that is left out.
"""

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats

# The smoothings to choose from, in units of the area per point. The first nearly interpolates.
# Beyond the last, the points of ATLAS' stau search are predicted no better.
_SMOOTHINGS = np.geomspace(1e-4, 8, 10)
# A value this far from 0 has half the weight of one at 0. Far values say little about the contour,
# and a limit that a second minimum inflates tenfold must not bend it.
_HALF_WEIGHT = 0.4
# At its own point, the spline keeps at least this fraction of each value, and so its sign.
_LEAST_FRACTION = 0.25
# An infinite value has this weight, until the spline proves too low there.
_WEIGHT_OF_INFINITY = 1e-7
# Each round doubles the weight of the points at which the spline is too near 0, or past it.
_TIGHTENING, _MOST_ROUNDS = 2.0, 60
# How a figure and a HEPData table state this method.
SMOOTHING = "Cross-validated thin-plate spline of ln(limit)"


def smooth(
    points: Floats, values: Floats, is_infinite: Flags, places: Floats, *, keep_signs: bool = True
) -> Floats:
    """Fit values at points that span a plane, and return the spline at other places.

    For a value that ``is_infinite``, ``values`` has the least that the spline should be there.
    Without ``keep_signs``, that least counts like any other value.
    """
    count, is_infinite = len(points), is_infinite & keep_signs
    basis = _basis(points, points)
    system = np.block([[basis], [basis[:, count:].T, np.zeros((3, 3))]])
    targets = np.r_[np.where(is_infinite, 2 * values, values), np.zeros(3)]
    least = np.where(is_infinite, 1.0, _LEAST_FRACTION) * np.abs(values)
    weights = np.where(is_infinite, _WEIGHT_OF_INFINITY, 1 / (1 + (values / _HALF_WEIGHT) ** 2))

    def smoothed(smoothing: float) -> Floats:
        return np.asarray(system + np.diag(np.r_[smoothing / count / weights, np.zeros(3)]))

    errors = np.array([_left_out_error(smoothed(it), targets, weights) for it in _SMOOTHINGS])
    # Take the strongest smoothing whose leave-one-out error is within 15 % of the smallest.
    smoothing = _SMOOTHINGS[errors <= 1.15 * errors.min()][-1] if errors.any() else _SMOOTHINGS[0]
    for _ in range(_MOST_ROUNDS):
        coefficients = np.linalg.solve(smoothed(smoothing), targets)
        is_missed = np.where(values < 0, -1, 1) * (basis @ coefficients) < least - 1e-9
        if not (keep_signs and is_missed.any()):
            break
        weights[is_missed] *= _TIGHTENING
    blocks = np.array_split(places, len(places) // 2000 + 1)  # Blocks bound the memory.
    return np.concatenate([_basis(block, points) @ coefficients for block in blocks])


def _basis(places: Floats, points: Floats) -> Floats:
    """A row for each place: r² ln r for its distance r from each point, and then 1, x and y."""
    squared = (places[:, :1] - points[:, 0]) ** 2 + (places[:, 1:] - points[:, 1]) ** 2
    radial = squared * np.log(np.maximum(squared, 1e-300)) / 2
    return np.column_stack([radial, np.ones(len(places)), places])


def _left_out_error(system: Floats, targets: Floats, weights: Floats) -> float:
    """The weighted sum of the errors with which each value is predicted from all the others.

    Each is its coefficient, divided by its element on the diagonal of the system's inverse.
    """
    inverse, count = np.linalg.inv(system), len(weights)
    coefficients, diagonal = (inverse @ targets)[:count], np.diag(inverse)[:count]
    # That element is 0 if the other points lie on a line, and so predict nothing.
    is_predicted = diagonal > 1e-12
    return float(
        weights[is_predicted] @ np.abs(coefficients[is_predicted] / diagonal[is_predicted])
    )
