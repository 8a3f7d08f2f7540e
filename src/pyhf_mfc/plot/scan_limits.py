"""The limits of a scan as arrays: those of the modified Feldman-Cousins intervals, or of CLs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.studies.scan.result import ScanResult

# The columns of the expected limits.
MINUS_TWO, MINUS_ONE, MEDIAN, PLUS_ONE, PLUS_TWO = range(5)
# A deficit can bring a limit down to the null, where its logarithm would outweigh all neighbours.
# So a limit counts as at least 10 % of the median expected one, which can only shrink the excluded
# region.
_LEAST_OF_MEDIAN = 0.1
# That floor is kept within 0.1 % to 50 % of the signal, so that the point itself stays excluded.
_FLOOR_RANGE = (1e-3, 0.5)


@dataclass(frozen=True)
class ScanLimits:
    """A row for each hypothesis, with NaN for a limit that failed or is undefined."""

    null: float
    """The POI's null value."""
    lower: Floats
    """The lower limit of a two-sided interval, and the null otherwise. CLs has none."""
    upper: Floats
    expected: Floats
    discovered: Flags
    """Whether the excess passes the discovery threshold."""
    constrained: Flags
    """Whether a power constraint raised the upper limit."""
    failed: Flags
    """Whether the hypothesis has no result at all."""
    is_blind: bool
    """Whether the results are sensitivities, which have only expected limits."""

    @classmethod
    def of(cls, scan: ScanResult, kind: str, tested: float = np.inf) -> "ScanLimits":
        """Collect the limits of the ``kind`` "mfc" or "cls".

        Segments of an interval that begin above the ``tested`` signal say nothing about it, and are
        left out.
        """
        results: list[Any] = [point.result for point in scan.points]

        def column(name: str, missing: Any) -> Any:
            return np.array([getattr(result, name, missing) for result in results])

        lower, upper = column("lower", np.nan), column("upper", np.nan)
        discovered = column("two_sided", False)
        constrained = column("upper_unconstrained", np.nan) < upper
        for row, result in enumerate(results):
            if lower[row] <= tested and tested < result.segments[-1][0] and not constrained[row]:
                upper[row] = max(high for low, high in result.segments if low <= tested)
        options = next(filter(None, results)).options
        limits = cls(
            null=options["null"] if options else _null(lower, discovered),
            lower=lower,
            upper=upper,
            expected=column("expected_upper", [np.nan] * 5),
            discovered=discovered,
            constrained=constrained,
            failed=np.array([result is None for result in results]),
            is_blind=scan.blind,
        )
        if kind == "mfc":
            return limits
        if not any(found := [result and result.cls for result in results]):
            raise InputError(
                "This scan has no CLs limits: the release that saved it did not compute them. Run "
                "the scan again, or draw its modified Feldman-Cousins limits."
            )
        return replace(
            limits,
            lower=np.where(np.isnan(lower), np.nan, limits.null),
            upper=np.array([(it or {}).get("upper", np.nan) for it in found]),
            expected=np.array([it["expected_upper"] if it else [np.nan] * 5 for it in found]),
            constrained=np.zeros_like(discovered),
        )

    @property
    def two_sided(self) -> Flags:
        """Which limits are two-sided intervals."""
        return self.discovered & (self.lower > self.null)

    def times(self, factors: Floats) -> "ScanLimits":
        """Return the limits in another unit, with a factor for each hypothesis."""
        lower, upper = self.lower * factors, self.upper * factors
        return replace(self, lower=lower, upper=upper, expected=self.expected * factors[:, None])

    def take(self, rows: Integers) -> "ScanLimits":
        """Return the limits of these hypotheses, in this order."""
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


def margin(limits: ScanLimits, upper: Floats, signal: float) -> Floats:
    """ln(upper / signal), with both counted from the null."""
    ratio, median = (
        (it - limits.null) / (signal - limits.null) for it in (upper, limits.expected[:, MEDIAN])
    )
    floor = np.clip(_LEAST_OF_MEDIAN * np.nan_to_num(median, nan=1.0), *_FLOOR_RANGE)
    # If the signal is the POI's physical bound, as a branching ratio of 1 is, limits stop there.
    is_at_bound = (upper == signal) & (limits.expected[:, PLUS_TWO] == signal)
    return np.where(is_at_bound, np.inf, np.log(np.maximum(ratio, floor)))


def _null(lower: Floats, discovered: Flags) -> float:
    """The null value, which earlier releases saved only as the lower end of upper limits."""
    if len(stated := lower[~discovered & ~np.isnan(lower)]):
        return float(stated.min())
    # All intervals are two-sided, so any value below them serves to draw them.
    least = float(np.nanmin(lower))
    return 0.0 if least > 0 else 2 * least - 1
