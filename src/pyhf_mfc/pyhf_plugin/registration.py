"""Making pyhf's ``hypotest`` and ``upper_limit`` know our two values of ``calctype``."""

import inspect
import sys
from collections import OrderedDict
from collections.abc import Callable
from copy import deepcopy
from functools import cache, partial, wraps
from numbers import Number
from typing import Any

import numpy as np
import pyhf

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.search import bisect
from pyhf_mfc.construction.solution import BAND_QUANTILES
from pyhf_mfc.errors import InputError
from pyhf_mfc.pyhf_plugin.calculator import ModifiedFCCalculator
from pyhf_mfc.pyhf_plugin.cls_calculator import ClsCalculator, cls_upper_limits

_BAND_SIZE = len(BAND_QUANTILES)
# A limit is located to 1 / 4096 of a step of the user's scan.
_BISECTIONS = 12
# The calculators that ``hypotest`` asked for last. Each holds its toys, so only a few are kept.
_KEPT_CALCULATORS = 4
_RECENT: OrderedDict[Any, Any] = OrderedDict()


def _calculator_for(kind: type, data: Any, pdf: Any, *overrides: Any, **options: Any) -> Any:
    """Return the last calculator for these arguments, or a new one.

    pyhf asks for a new calculator at every point of a scan, which would throw new toys each time.
    """
    numbers = [
        it if it is None else np.asarray(it, dtype=float).tobytes() for it in (data, *overrides)
    ]
    values = [
        (key, type(it), it if isinstance(it, str | Number) else id(it))
        for key, it in sorted(options.items())
    ]
    key = (kind, id(pdf), *numbers, *values)
    if key not in _RECENT:
        # The options are kept too: a new object could take over the ``id`` of one that is freed.
        # The arrays are copied, so that the calculator stays that of its key.
        calculator = kind(np.array(data, dtype=float), pdf, *deepcopy(overrides), **options)
        _RECENT[key] = calculator, options
        while len(_RECENT) > _KEPT_CALCULATORS:
            _RECENT.popitem(last=False)
    return _RECENT[key][0]


def register() -> None:
    """Add two values of ``calctype`` to pyhf's ``hypotest`` and ``upper_limit``.

    ``"mfc"`` gives p(s) of the modified belt, and takes the options of ``interval`` as further
    keywords. ``"mfc-cls"`` gives CLs from toys, in place of ``"toybased"``.

    pyhf has no hook for this, so three of its functions are wrapped. They behave as before for
    every other ``calctype``. Calling this again changes nothing.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> mfc.register()
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> bool(pyhf.infer.hypotest(4.0, [24, 25], model, calctype="mfc", seed=1) < 0.1)
        True
        >>> print(f"{pyhf.infer.hypotest(1.0, [24, 25], model, calctype='mfc-cls', seed=1):.1f}")
        0.6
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
            return _calculator_for(ModifiedFCCalculator, *arguments, **options)
        if calctype == "mfc-cls":
            return _calculator_for(ClsCalculator, *arguments, **options)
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
        if options.get("calctype") == "mfc-cls":
            return cls_upper_limits(data, model, level, options, return_results, scan)
        if options.get("calctype") != "mfc":
            return grid_scan(data, model, scan, level, return_results, **options)
        scan = np.sort(np.asarray(scan, dtype=float))
        # Where the expected band stands among the values that ``hypotest`` returns.
        band = 1 + bool(options.get("return_tail_probs")) + bool(options.get("return_expected"))

        @cache
        def test(s: float) -> Any:
            return pyhf.infer.hypotest(s, data, model, return_expected_set=True, **options)

        def p_at(column: int, s: float) -> float:
            return float([test(s)[0], *test(s)[band]][column])

        results = [test(s) for s in scan]
        observed, *expected = (
            pyhf.tensorlib.astensor(_upper_limit(partial(p_at, column), scan, level))
            for column in range(1 + _BAND_SIZE)
        )
        if np.isnan(observed):
            raise InputError(f"p(s) does not fall through {level:g} within the scan. Widen it.")
        return (observed, expected, (scan, results)) if return_results else (observed, expected)

    @wraps(root_scan)
    def toms748_scan(*arguments: Any, **options: Any) -> Any:
        if options.get("calctype") == "mfc-cls":
            given = inspect.signature(root_scan).bind(*arguments, **options).arguments
            inputs, options = (given["data"], given["model"]), given["hypotest_kwargs"]
            if not given.get("from_upper_limit_fn"):
                return cls_upper_limits(*inputs, given.get("level"), options, False)
            # pyhf's upper_limit passes on neither of these two, so they are read where they stand.
            caller = sys._getframe(1).f_locals
            level = given.get("level", caller.get("level"))
            if caller.get("return_results", True):
                return cls_upper_limits(*inputs, level, options, True)
            return *cls_upper_limits(*inputs, level, options, False), None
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
    and at the jump of p next to the null. Further points cost no toys here, so we bisect.
    """
    p = np.array([p_at(s) for s in scan])
    if not p.max() > level >= p[-1]:
        return np.nan
    last = np.flatnonzero(p > level)[-1]
    low, _ = bisect(lambda s: p_at(float(s)) > level, scan[last], scan[last + 1], _BISECTIONS)
    return float(low)
