"""The theory's cross sections, which turn limits on a signal strength into limits on those."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_mfc._util.arguments import number
from pyhf_mfc._util.arrays import Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.result.summary import to_error
from pyhf_mfc.io.messages import listing
from pyhf_mfc.plot import style
from pyhf_mfc.plot.scan_limits import MEDIAN, ScanLimits, margin
from pyhf_mfc.studies.scan.result import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A legend has room for this many crossings of one curve.
_MOST_CROSSINGS = 3


@dataclass(frozen=True)
class Theory:
    """The cross section of each hypothesis at a POI of 1, and its error."""

    values: Floats
    errors: Floats
    unit: str

    @classmethod
    def of(
        cls, given: Any, unit: str | None, points: Sequence[Point], null: float
    ) -> "Theory | None":
        """Check the user's table or mapping, if there is one. A failed point needs no value."""
        if given is None:
            if unit is not None:
                raise InputError("The unit is that of the cross sections, but none are given.")
            return None
        if null != 0:
            raise InputError(
                f"Cross sections need a signal strength, whose null is 0, not {null:g}."
            )
        if not isinstance(unit, str | None):
            raise InputError(f"unit is {unit!r}, but must be a text such as 'fb'.")
        coordinates = {point.name: point.values for point in points if point.result}
        if isinstance(given, str | os.PathLike):
            # The readers of tables need awkward, which is slow to import.
            from pyhf_mfc.io.text.cross_sections import read_cross_sections

            given, unit, _ = read_cross_sections(given, coordinates, unit)
        if not isinstance(given, Mapping):
            raise InputError("cross_sections must be a table's file, or a mapping of names.")
        if missing := [name for name in coordinates if name not in given]:
            raise InputError(
                f"The cross sections lack {listing(missing)}. Add a row for each, or leave them "
                "out with a cut."
            )
        rows = [
            _checked(it.name, given[it.name]) if it.result else (math.nan,) * 2 for it in points
        ]
        values, errors = np.array(rows).T
        return cls(values, errors, unit or "")

    def take(self, rows: Integers) -> "Theory":
        """Return the cross sections of these hypotheses, in this order."""
        return replace(self, values=self.values[rows], errors=self.errors[rows])

    def label(self, quantity: str) -> str:
        """The name of an axis, with the unit."""
        return f"{quantity} [{style.short(self.unit)}]" if self.unit else quantity


def _checked(name: str, row: Any) -> tuple[float, float]:
    value, error = row if isinstance(row, tuple | list) and len(row) == 2 else (row, 0.0)
    value = number(f"The cross section of {name!r}", value, low=0)
    if not 0 <= (error := number(f"The error of {name!r}", error)) < value:
        raise InputError(
            f"The error of {name!r} is {error:g}, but must lie from 0 to below its cross section "
            f"of {value:g}. Give it in the same unit, and not in per cent."
        )
    return value, error


def crossings(
    x: Floats, limits: ScanLimits, signal: float, *, logx: bool
) -> dict[str, list[float]]:
    """Where the observed and the median expected limit equal the signal, along the ascending x.

    The logarithm of the limit is interpolated linearly between neighbours. Next to an infinite
    limit, the crossing is at the last excluded hypothesis.
    """
    found, places = {}, np.log(x) if logx else x
    for name, upper in [("Observed", limits.upper), ("Expected", limits.expected[:, MEDIAN])]:
        margins = margin(limits, upper, signal).clip(max=1e300)
        left, right = margins[:-1], margins[1:]
        k = np.flatnonzero(((left < 0) != (right < 0)) & ~np.isnan(left + right))
        at = places[k] + np.diff(places)[k] * left[k] / (left[k] - right[k])
        found[name] = (np.exp(at) if logx else at).tolist()
    return found


def draw_theory(
    ax: "Axes", x: Floats, limits: ScanLimits, signal: float, theory: Theory, *, joined: bool
) -> None:
    """Draw the theory's curve with its band, and where the limits on the POI cross it."""
    known = ~np.isnan(theory.values)
    at, values, errors = x[known], signal * theory.values[known], signal * theory.errors[known]
    label = "Theory" + f" × {signal:g}" * (signal != 1) + " ±1σ" * bool(errors.any())
    look: dict[str, Any] = {"color": style.EXCLUDED, "zorder": 3}
    if not joined or len(at) < 2:
        ax.errorbar(at, values, errors, fmt="_", markersize=22, mew=2, label=label, **look)
        return
    ax.plot(at, values, linewidth=2, label=label, **look)
    ax.fill_between(at, values - errors, values + errors, alpha=0.3, linewidth=0, **look)
    logx = ax.get_xscale() == "log"
    for name, places in crossings(x, limits, signal, logx=logx).items():
        # Interpolation places a crossing no better than to a twentieth of the spacing.
        step = np.diff(x)[np.searchsorted(x[1:-1], places)] / 20
        listed = ", ".join(map(to_error, places[:_MOST_CROSSINGS], step))
        text = f"{name} crossing: {listed}{', …' * (len(places) > _MOST_CROSSINGS)}"
        line = "-." if name == "Observed" else ":"
        for k, place in enumerate(places):
            ax.axvline(place, color="0.3", linestyle=line, linewidth=1.2, label=None if k else text)
