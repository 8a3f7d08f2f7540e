"""One source of events in an unbinned model."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from pyhf_mfc.errors import InputError


@dataclass(frozen=True, eq=False)
class Component:
    """A signal or a background of an ``UnbinnedModel``.

    Args:
        shape: A frozen ``scipy.stats`` distribution; a function of one array for each dimension;
            a histogram of event counts, as ``(values, edges)`` or as a ``hist`` object; or a list
            of independent 1-D shapes, one for each dimension. It is normalised to the range.
        rate: The expected number of events inside the range; for the signal, at a POI of 1.
        uncertainty: Makes ``rate`` a Gaussian measurement with this error, in events.
        free: Fits the rate with no constraint; ``rate`` is then a rough estimate.
        name: Names a background in messages, and its rate among the parameters.
    """

    shape: Any
    rate: float
    _: KW_ONLY
    uncertainty: float | None = None
    free: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        for option, value in (("rate", self.rate), ("uncertainty", self.uncertainty or 0.0)):
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(
                    f"A component's {option} is {value!r}. Give a finite number of events, "
                    "zero or more."
                )
        if self.free and self.uncertainty is not None:
            raise InputError(
                "A component is free and also has an uncertainty. Give free=True for a rate that "
                "only the events determine, or the uncertainty for one that was measured."
            )
