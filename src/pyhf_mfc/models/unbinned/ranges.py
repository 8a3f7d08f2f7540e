"""The range of an unbinned likelihood: an interval on each axis, which may have gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.errors import InputError


@dataclass(frozen=True, eq=False)
class Range:
    """Where events count. An event on the edge of a piece is inside."""

    pieces: tuple[Floats, ...]
    """For each axis, a row (low, high) for each stretch between its gaps, in increasing order."""

    def __len__(self) -> int:
        """The number of dimensions."""
        return len(self.pieces)

    def __str__(self) -> str:
        axes = (" and ".join(f"[{low:g}, {high:g}]" for low, high in it) for it in self.pieces)
        return " × ".join(axes)

    @property
    def limits(self) -> Floats:
        """A row for each axis, with its two outermost edges."""
        return np.array([(pieces[0, 0], pieces[-1, 1]) for pieces in self.pieces])

    @property
    def has_gaps(self) -> bool:
        """Whether any axis has more than one piece."""
        return any(len(pieces) > 1 for pieces in self.pieces)

    def contains(self, points: Floats) -> Flags:
        """Flag the points that lie in the range. They have a row for each axis."""
        on_axes = [
            ((x >= pieces[:, :1]) & (x <= pieces[:, 1:])).any(axis=0)
            for x, pieces in zip(points, self.pieces, strict=True)
        ]
        return np.asarray(np.all(on_axes, axis=0))

    def gap_nodes(self, axis: int) -> Floats:
        """The numbers on both sides of each edge of a gap, between which a table drops to zero."""
        gaps = self.pieces[axis].ravel()[1:-1].reshape(-1, 2)
        return np.append(gaps, np.nextafter(gaps, gaps[:, ::-1]))


def checked_range(given: Any, *, is_one_axis: bool = False) -> Range:
    """Check the user's range. A list of pairs has one for each axis, unless ``is_one_axis``."""
    try:
        is_pair = not np.iterable(given[0])
        is_whole_axis = is_pair or (is_one_axis and len(given) > 1)
        axes = [np.array(it, dtype=float, ndmin=2) for it in ([given] if is_whole_axis else given)]
    except (TypeError, ValueError, LookupError):
        axes = [np.empty(0)]
    for pieces in axes:
        is_valid = pieces.shape[1:] == (2,) and np.isfinite(pieces).all()
        if not (is_valid and pieces.size and (np.diff(pieces.ravel()) > 0).all()):
            raise InputError(
                f"The range is {given!r}. Give finite (low, high) with low < high, or a list of "
                "such pairs, one for each dimension. For an axis with gaps, list its pieces in "
                "increasing order in place of its pair, as in [[(0, 4), (6, 10)]]."
            )
    return Range(tuple(axes))
