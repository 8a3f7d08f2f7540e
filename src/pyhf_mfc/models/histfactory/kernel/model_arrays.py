"""A HistFactory model as the sparse arrays that the kernel reads. ``flatten`` builds them.

A *sample* here belongs to one channel, and a *cell* is one sample in one bin. A bin's rate is the
sum of its cells' rates, and the rate of a cell is

    (nominal + its histosys shifts) x its linear factors x its sample's normsys factors.

The linear factors are normfactor, lumi, staterror, shapesys and shapefactor.

Parameters are in the *kernel's order*: the POI, the other *shared* parameters, which act on several
bins, the *local* ones, which act on one bin at most, and last the fixed ones.
"""

from typing import NamedTuple

from pyhf_mfc._util.arrays import Floats, Integers

# The index of the parameter of interest
POI = 0
# pyhf's histosys interpolations: two straight lines, a parabola, and a polynomial of degree 6
CODE0, CODE2, CODE4P = 0, 2, 4
# The degree of the polynomial with which pyhf's code4 interpolates a normsys
NORMSYS_DEGREE = 6


class ModelArrays(NamedTuple):
    """The model. Lists of unequal length are stored end to end, with an array of their starts.

    For example, the normsys of sample i are the *entries* from ``normsys_start[i]`` up to
    ``normsys_start[i + 1]`` of the other ``normsys_*`` arrays.
    """

    n_bins: int
    n_shared: int
    """The number of shared parameters, the POI included."""
    n_free: int
    """The number of shared and local parameters."""
    n_params: int
    n_samples: int
    most_rows: int
    """The rows of the Jacobian: one for each bin, and some for the kinks of clipped cells."""
    solves_among_bins: bool
    """Whether the Newton step's linear system has an unknown for each row, or each parameter."""
    most_iterations: int
    """Of conjugate gradients, before that system is factorised anew; 0 if it always is."""
    n_interpolated: int
    interpolated: Integers
    """The parameters α of the normsys and histosys modifiers."""

    # For each parameter
    local_bin: Integers
    """The bin on which a local parameter acts."""
    lower: Floats
    upper: Floats
    precision: Floats
    """1 / σ² of a Gaussian constraint, else 0."""
    tau: Floats
    """The count that a Poisson constraint expects when the parameter is 1, else 0."""
    kinked: Integers
    """1 where the interpolation has a kink at α = 0, as code0 and code1 do."""

    # The cells of each sample
    cell_start: Integers
    cell_bin: Integers
    nominal: Floats

    # The normsys of each sample
    normsys_start: Integers
    normsys_weak_start: Integers
    """A sample's *strong* normsys come first. From here on they are *weak*: 10 % or less."""
    normsys_param: Integers
    normsys_polynomial: Floats
    """For each entry, the coefficients of α^0 to α^NORMSYS_DEGREE."""
    normsys_log_slope_above: Floats
    """ln hi: above the polynomial's range, the factor is exp(α ln hi)."""
    normsys_log_slope_below: Floats
    """-ln lo: below the polynomial's range, the factor is exp(-α ln lo)."""
    normsys_even: Floats
    """(hi + lo) / 2 - 1, the part of the variation that is the same at α = 1 and α = -1."""
    normsys_polynomial_range: float
    """The polynomial holds where |α| is below this: 1 for code4, 0 for code1."""

    # The histosys of each cell
    histosys_start: Integers
    histosys_param: Integers
    histosys_odd: Floats
    """(hi - lo) / 2."""
    histosys_even: Floats
    """(hi + lo) / 2 - nominal."""
    histosys_code: int
    code2_intercepts: Floats
    """Where code2's lines meet α = 0: the odd and even one above α = 1, then those below α = -1."""

    # The linear factors of each cell
    factor_start: Integers
    factor_param: Integers

    sample_floor: float
    """pyhf's ``clip_sample_data``, or -infinity."""
    bin_floor: float
    """pyhf's ``clip_bin_data``, or -infinity."""
    empty_bin_floor: float
    """The least rate of a bin without events; far below 0 if clipping leaves none negative."""
    bin_offset: Floats
    """The rate that each bin has apart from its cells."""
    penalty: Floats
    """For each bin, the curvature κ of the penalty that keeps its rate from going negative."""
