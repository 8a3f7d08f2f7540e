"""Making the calculator known to pyhf."""

from collections import OrderedDict
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any

import numpy as np
import pyhf

from pyhf_mfc.arrays import Floats
from pyhf_mfc.calculator import ModifiedFCCalculator
from pyhf_mfc.errors import InputError

_KEPT_CALCULATORS = 4
_BISECTIONS = 12
_RECENT: OrderedDict[Any, ModifiedFCCalculator] = OrderedDict()


def _calculator_for(data: Any, pdf: Any, *overrides: Any, **options: Any) -> ModifiedFCCalculator:
    """pyhf asks for a new calculator at every point of a scan; the same question gets the same."""
    numbers = [
        it if it is None else np.asarray(it, dtype=float).tobytes() for it in (data, *overrides)
    ]
    # The calculator holds the model and the options, so their identities cannot be reused.
    values = [
        (key, it if isinstance(it, str | float | int) else id(it)) for key, it in options.items()
    ]
    key = (id(pdf), pdf.config.poi_index, *numbers, *sorted(values))
    if key not in _RECENT:
        _RECENT[key] = ModifiedFCCalculator(np.array(data, dtype=float), pdf, *overrides, **options)
        while len(_RECENT) > _KEPT_CALCULATORS:
            _RECENT.popitem(last=False)
    return _RECENT[key]


def register() -> None:
    """Make ``calctype="mfc"`` work in pyhf's ``hypotest``, and in ``upper_limit`` over a scan.

    pyhf has no hook for this, so three of its functions are wrapped. They behave as before for
    every other ``calctype``. Calling this again changes nothing.
    """
    utils, limits = pyhf.infer.utils, pyhf.infer.intervals.upper_limits
    create, grid_scan, root_scan = (
        utils.create_calculator,
        limits.linear_grid_scan,
        limits.toms748_scan,
    )
    if getattr(create, "knows_mfc", False):
        return

    @wraps(create)
    def create_calculator(calctype: str, *arguments: Any, **options: Any) -> Any:
        if calctype == "mfc":
            return _calculator_for(*arguments, **options)
        return create(calctype, *arguments, **options)

    @wraps(grid_scan)
    def linear_grid_scan(
        data: Any,
        model: Any,
        scan: Any,
        level: float = 0.05,
        return_results: bool = False,
        **options: Any,
    ) -> Any:
        if options.get("calctype") != "mfc":
            return grid_scan(data, model, scan, level, return_results, **options)
        scan = np.sort(np.asarray(scan, dtype=float))
        band = 1 + bool(options.get("return_tail_probs")) + bool(options.get("return_expected"))

        @cache
        def test(s: float) -> Any:
            return pyhf.infer.hypotest(s, data, model, return_expected_set=True, **options)

        def p_at(column: int, s: float) -> float:
            return float([test(s)[0], *test(s)[band]][column])

        results = [test(s) for s in scan]
        observed, *expected = (
            pyhf.tensorlib.astensor(_upper_limit(partial(p_at, column), scan, level))
            for column in range(6)
        )
        if np.isnan(observed):
            raise InputError(f"p(s) does not fall through {level:g} within the scan. Widen it.")
        return (observed, expected, (scan, results)) if return_results else (observed, expected)

    @wraps(root_scan)
    def toms748_scan(*arguments: Any, **options: Any) -> Any:
        if options.get("calctype") == "mfc":
            raise InputError(
                "pyhf's automatic scan assumes that p falls with the signal, which p(s) does not. "
                "Pass scan=, or call pyhf_mfc.interval."
            )
        return root_scan(*arguments, **options)

    create_calculator.knows_mfc = True  # type: ignore[attr-defined]
    utils.create_calculator = create_calculator
    limits.linear_grid_scan, limits.toms748_scan = linear_grid_scan, toms748_scan


def _upper_limit(p_at: Callable[[float], float], scan: Floats, level: float) -> float:
    """Where p last falls through the level; NaN if the scan does not show that.

    pyhf interpolates, taking p to fall smoothly throughout. That is wrong for a two-sided interval,
    and at the step that p has next to the null. More points cost no toys, so bisect.
    """
    p = np.array([p_at(s) for s in scan])
    if not p.max() > level >= p[-1]:
        return np.nan
    last = np.flatnonzero(p > level)[-1]
    low, high = scan[last : last + 2]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if p_at(middle) > level else (low, middle)
    return float(low)
