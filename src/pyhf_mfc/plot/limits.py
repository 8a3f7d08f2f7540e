"""A scan's numbers as arrays to draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.inference.belt import solution_of
from pyhf_mfc.inference.result import Result
from pyhf_mfc.studies.scan.result import ScanResult


@dataclass(frozen=True)
class Limits:
    """A row for each hypothesis, NaN for one that failed."""

    first: Result
    share_poi: bool
    lower: Floats
    upper: Floats
    expected: Floats
    two_sided: Flags
    constrained: Flags

    @classmethod
    def of(cls, scan: ScanResult) -> "Limits":
        results = [point.result for point in scan.points]
        done = [result for result in results if result]

        def column(name: str, missing: Any) -> Any:
            return np.array([getattr(result, name) if result else missing for result in results])

        upper = column("upper", np.nan)
        return cls(
            first=done[0],
            share_poi=len({result.poi for result in done}) == 1,
            lower=column("lower", np.nan),
            upper=upper,
            expected=column("expected_upper", [np.nan] * 5),
            two_sided=column("two_sided", False),
            constrained=column("upper_unconstrained", np.nan) < upper,
        )

    @property
    def null(self) -> float:
        return solution_of(self.first.belt).ensemble.null

    def take(self, rows: Integers) -> "Limits":
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)
