"""What the user's choices make of a scan, for its exclusion plot and for its export alike."""

from dataclasses import dataclass
from typing import Any

from pyhf_mfc._util.arguments import flag, number
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.plot.scan_axes import MOST_NAMES, arrange
from pyhf_mfc.plot.scan_limits import ScanLimits
from pyhf_mfc.plot.theory import Theory
from pyhf_mfc.studies.scan.result import ScanResult


@dataclass(frozen=True)
class ScanView:
    """The hypotheses that are shown, and what their limits are compared with."""

    scan: ScanResult
    axes: list[tuple[str, Floats]]
    """Two for a plane, one for a line, and none if the hypotheses go by their names."""
    cut: str | None
    signal: float | None
    """A plane always has one, and so do limits on cross sections."""
    theory: Theory | None
    smooth: bool

    @classmethod
    def of(
        cls,
        result: ScanResult,
        *,
        signal: float | None = None,
        x: str | None = None,
        y: str | None = None,
        cut: str | None = None,
        smooth: bool = False,
        cross_sections: Any = None,
        unit: str | None = None,
    ) -> "ScanView":
        """Check the keywords that ``exclusion`` describes, and fill in their defaults."""
        scan, axes, cut = arrange(result, x, y, cut)
        null = ScanLimits.of(scan, "mfc").null
        theory = Theory.of(cross_sections, unit, scan.points, null)
        is_plane = y is not None or smooth or (len(result.points) > MOST_NAMES and null < 1)
        if signal is None and (theory or (len(axes) == 2 and is_plane)):
            signal = 1.0
        if signal is not None:
            signal = number("signal", signal, low=null)
        elif len(axes) == 2:
            axes = []
        if flag("smooth", smooth) and len(axes) < 2:
            raise InputError("smooth is for the contours in a plane, and these limits have none.")
        return cls(scan, axes, cut, signal, theory, smooth)
