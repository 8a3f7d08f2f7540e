"""What the kernel returns for some toys, and how several attempts at the same toys are combined."""

from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI
from pyhf_mfc.models.protocol import Profiles

# The free fit's column in `ToyFits`
FREE = -1
NO_KNOTS = np.empty(0)
# An attempt that did not converge is chosen only if its -ln L is lower by this, since it must then
# be finished, at some cost.
_UNCONVERGED_HANDICAP = 1e-3


class ToyFits(NamedTuple):
    """Fit results with a row for each toy, a column for each knot, and a last for the free fit."""

    value: Floats
    """-ln L at the minimum."""
    slope: Floats
    """Its derivative in the POI."""
    converged: Flags
    amplified_cell: Integers
    """1 + the index of a negative cell that its normsys factors amplify; 0 if there is none."""
    point: Floats
    """The parameters along a third axis, in the kernel's order."""

    def overwrite(self, row: int, column: int, source: "ToyFits", source_column: int) -> None:
        """Replace one fit by a fit of the single toy in ``source``."""
        for ours, theirs in zip(self, source, strict=True):
            ours[row, column] = theirs[0, source_column]


def best_of(runs: list[ToyFits], starts: int) -> ToyFits:
    """Keep each fit's lowest result. In each run, a toy has ``starts`` consecutive rows."""
    grouped = ToyFits._make(
        np.stack(field, axis=1).reshape(-1, starts * len(runs), *field[0].shape[1:])
        for field in zip(*runs, strict=True)
    )
    # Infinity becomes the largest double, so an impossible attempt ranks before one that gave NaN.
    score = np.nan_to_num(grouped.value, nan=np.inf)
    best = (score + _UNCONVERGED_HANDICAP * ~grouped.converged).argmin(axis=1)
    toy, column = np.indices(best.shape)
    return ToyFits(*(field[toy, best, column] for field in grouped))


def as_profiles(fits: ToyFits) -> Profiles:
    """Turn fits into likelihood ratios. The best fit is the lowest of all, so none is negative."""
    rows, best = np.arange(len(fits.value)), fits.value.argmin(axis=1)
    lowest = fits.value[rows, best]
    failed = ~fits.converged.all(axis=1) | ~np.isfinite(lowest)
    ratio = 2 * (fits.value[:, :FREE] - np.where(failed, 0, lowest)[:, None])
    slope = np.where(np.isfinite(ratio), 2 * fits.slope[:, :FREE], 0.0)
    return Profiles(ratio, slope, fits.point[rows, best, POI], failed)
