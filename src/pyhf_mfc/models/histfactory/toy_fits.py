"""What the kernel returns for some toys, and how several attempts at the same toys are combined."""

from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.models.histfactory.kernel.model_arrays import POI
from pyhf_mfc.models.protocol import Profiles

# The free fit's column in `ToyFits`
FREE = -1
# An attempt that did not converge is chosen only if its -ln L is lower by this, since it must then
# be finished, at some cost.
_UNCONVERGED_HANDICAP = 1e-3
# Finite scores that rank an impossible attempt after all possible ones, and NaN last
_INFINITE_SCORE, _NAN_SCORE = 1e200, 1e300


class ToyFits(NamedTuple):
    """Fit results with a row for each toy, a column for each knot, and a last for the free fit."""

    value: Floats
    """-ln L at the minimum."""
    slope: Floats
    """Its derivative in the POI."""
    converged: Flags
    amplified_cell: Integers
    """1 + a negative cell that its normsys factors amplify; 0 if there is none."""
    point: Floats
    """The parameters along a third axis, in the kernel's order."""

    def replace_free_fit(self, row: int, source: "ToyFits", column: int) -> None:
        """Overwrite one toy's free fit with a fit of the single toy in ``source``."""
        for ours, theirs in zip(self, source, strict=True):
            ours[row, FREE] = theirs[0, column]


def interleaved(attempts: list[ToyFits]) -> ToyFits:
    """Join several attempts at the same toys, so that those at one toy are consecutive rows."""
    fields = zip(*attempts, strict=True)
    return ToyFits._make(np.stack(it, axis=1).reshape(-1, *it[0].shape[1:]) for it in fields)


def best_of(fits: ToyFits, attempts: int) -> ToyFits:
    """Keep each fit's lowest result, where each toy has ``attempts`` consecutive rows."""
    fields: list[Any] = [field.reshape(-1, attempts, *field.shape[1:]) for field in fits]
    grouped = ToyFits(*fields)
    score = np.nan_to_num(grouped.value, nan=_NAN_SCORE, posinf=_INFINITE_SCORE)
    best = (score + _UNCONVERGED_HANDICAP * ~grouped.converged).argmin(axis=1)
    toy, column = np.indices(best.shape)
    return ToyFits(*(field[toy, best, column] for field in fields))


def as_profiles(fits: ToyFits) -> Profiles:
    """Turn fits into likelihood ratios. The best fit is the lowest of all, so none is negative."""
    rows, best = np.arange(len(fits.value)), fits.value.argmin(axis=1)
    lowest = fits.value[rows, best]
    failed = ~fits.converged.all(axis=1) | ~np.isfinite(lowest)
    ratio = 2 * (fits.value[:, :FREE] - np.where(failed, 0, lowest)[:, None])
    slope = np.where(np.isfinite(ratio), 2 * fits.slope[:, :FREE], 0.0)
    return Profiles(ratio, slope, fits.point[rows, best, POI], failed)
