"""The method in pyhf's own forms: a test statistic, a calculator, and ``calctype="mfc"``."""

import inspect
import sys
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, wraps
from numbers import Number
from typing import Any, Literal

import numpy as np
import pyhf
from scipy.special import ndtr

from pyhf_mfc.arguments import flag, suggests_keywords
from pyhf_mfc.arrays import HUGE, Floats
from pyhf_mfc.construction.method import Folded, quantile_of_ratio
from pyhf_mfc.construction.solution import BAND_QUANTILES
from pyhf_mfc.construction.toys import TIE_TOLERANCE
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.belt import solution_of
from pyhf_mfc.inference.bounds import widened_problem, without_default_bounds
from pyhf_mfc.inference.intervals import compute_interval
from pyhf_mfc.inference.memory_needs import check_toys_fit
from pyhf_mfc.inference.options import DEFAULT_PRECISION, DEFAULT_SIGMA, DEFAULT_TOLERANCE, Options
from pyhf_mfc.inference.result import Result
from pyhf_mfc.models.problem import Problem, as_model
from pyhf_mfc.pyhf_cls import ClsCalculator, cls_upper_limits, tensor, warn
from pyhf_mfc.search import bisect
from pyhf_mfc.toys.collection import ToySource

_BAND_SIZE = len(BAND_QUANTILES)
# A limit is located to 1 / 4096 of a step of the user's scan.
_BISECTIONS = 12
# The calculators that ``hypotest`` asked for last. Each holds its toys, so only a few are kept.
_KEPT_CALCULATORS = 4
_RECENT: OrderedDict[Any, Any] = OrderedDict()


def signed_ratio(
    mu: float,
    data: Any,
    pdf: Any,
    init_pars: Sequence[float] | None = None,
    par_bounds: Sequence[Sequence[float]] | None = None,
    fixed_params: Sequence[bool] | None = None,
    return_fitted_pars: bool = False,
    *,
    null: float = 0.0,
    poi_max: float | None = None,
) -> Any:
    """Compute the signed profile likelihood ratio R'(mu), with the signature of pyhf's statistics.

    It is twice the log likelihood ratio: positive if the best fit is above ``mu``, and otherwise
    minus pyhf's ``qmu_tilde``. As in ``interval``, no bound that is merely pyhf's default holds a
    fit, so the two differ where one does in pyhf.

    Args:
        mu: The value of the POI to test.
        data: A data set. For a pyhf model, 2-D data give one value for each row. Rows are fitted
            as toys are, and a single data set from several starting points.
        pdf: A ``pyhf.Model`` or a ``pyhf_mfc.Model``.
        init_pars, par_bounds, fixed_params: As in pyhf.
        return_fitted_pars: Also return the conditional and the free fit, as pyhf does.
        null: The lower bound of the best fit.
        poi_max: Its upper bound, if it has one.

    Returns:
        R'(mu); or with ``return_fitted_pars``, R'(mu) and a pair of parameter points.

    Raises:
        InputError: ``mu`` is outside the range, or the model or the data cannot be used.
        ComputationError: A fit did not converge.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> [round(float(mfc.signed_ratio(mu, [30, 25], model)), 2) for mu in (0.0, 4.0)]
        [2.25, -2.03]
    """
    options = Options.among(locals())
    return_fitted_pars = flag("return_fitted_pars", return_fitted_pars)
    poi_range, mu = options.poi_range, options.in_range("mu", mu)
    model, knots = as_model(pdf, options.pyhf_overrides), np.array([mu])
    is_batch = model is not pdf and np.ndim(data) == 2
    model = without_default_bounds(Problem(model, data, poi_range)).model
    if is_batch:
        rows = model.prepare_rows(data)  # type: ignore[attr-defined]
        fits = model.profile(rows, knots, poi_range)
        if fits.failed.any():
            raise ComputationError(
                f"The fits of row {fits.failed.argmax()} did not converge, or its data are "
                "impossible."
            )
    else:
        rows = [model.prepare(data)]
        fits = Problem(model, rows[0], poi_range).profile(knots)

    # Adding zero turns -0.0 into 0.0.
    ratio = np.where(fits.best_fit < mu, -1, 1) * fits.ratio[:, 0].clip(0) + 0.0
    pick = slice(None) if is_batch else 0
    if not return_fitted_pars:
        return ratio[pick]
    problems = [Problem(model, row, poi_range) for row in rows]
    return ratio[pick], tuple(np.array([p.fit(s) for p in problems])[pick] for s in (mu, None))


@dataclass(frozen=True)
class _RatioDistribution:
    """R'(s) under one hypothesis, with the two methods of pyhf's distributions."""

    s: float
    folded: list[Folded]
    """The statistic in each ensemble of the construction."""
    null_ratio: Floats
    """R'(s0) of the data whose p-values are asked for, which says whether they are a discovery."""
    own_ratio: float
    """The data's R'(s). A larger value is of other data, and a discovery if above the envelope."""

    def pvalue(self, value: Any) -> Any:
        """The probability of an outcome that the belt ranks at least as extreme as R' = value."""
        ratio = np.clip(np.asarray(value, dtype=float), -HUGE, HUGE)
        row = ratio.reshape(1, -1)
        is_other = row > self.own_ratio + TIE_TOLERANCE * abs(self.own_ratio)
        null_ratio = np.where(is_other, np.inf, self.null_ratio)
        p = np.max([it.p_value(row, null_ratio) for it in self.folded], axis=0)
        return tensor(p.reshape(ratio.shape))

    def expected_value(self, nsigma: float) -> Any:
        """The quantile of R' at this many standard deviations, in the first ensemble."""
        return tensor(quantile_of_ratio(self.folded[0].distribution, float(ndtr(nsigma)))[0, 0])


class ModifiedFCCalculator:
    """A sibling of pyhf's ``AsymptoticCalculator`` and ``ToyCalculator``.

    Its p-value is p(s) of the modified Feldman-Cousins belt, **not CLs**: the interval is where it
    exceeds 1 - ``cl``. Toys are thrown once, on first use, and serve every value of the POI.

    Args:
        data: The observed data, with the auxiliary data.
        pdf: The model.
        init_pars, par_bounds, fixed_params: As in pyhf.
        cl, discovery_sigma, discovery_pvalue, null, poi_max, power_constraint, power_type,
            envelope, envelope_tolerance, method, construction, precision, ntoys, toys, reweight,
            seed, jobs, executor, track_progress: As for ``interval``.
        test_stat: pyhf's calculators take this. Here the statistic is fixed, so leave it out.

    Raises:
        InputError: An option cannot be used. Faults of the model show on first use.

    Example:
        >>> import pyhf, pyhf_mfc as mfc
        >>> model = pyhf.simplemodels.uncorrelated_background([5.0], [20.0], [4.0])
        >>> calculator = mfc.ModifiedFCCalculator([24, 25], model, method="asymptotic")
        >>> statistic = calculator.teststatistic(3.0)
        >>> p, *_ = calculator.pvalues(statistic, *calculator.distributions(3.0))
        >>> bool(p < 0.1), calculator.interval().upper < 3.0
        (True, True)
    """

    @suggests_keywords
    def __init__(
        self,
        data: Any,
        pdf: Any,
        init_pars: Sequence[float] | None = None,
        par_bounds: Sequence[Sequence[float]] | None = None,
        fixed_params: Sequence[bool] | None = None,
        *,
        cl: float = 0.9,
        discovery_sigma: float | None = DEFAULT_SIGMA,
        discovery_pvalue: float | None = None,
        null: float = 0.0,
        poi_max: float | None = None,
        power_constraint: float | None = None,
        power_type: Literal["rejection", "discovery"] = "rejection",
        envelope: bool = True,
        envelope_tolerance: float = DEFAULT_TOLERANCE,
        method: Literal["toys", "asymptotic"] = "toys",
        construction: Literal["profile", "hybrid", "conservative"] = "profile",
        precision: float | None = DEFAULT_PRECISION,
        ntoys: int | None = None,
        toys: ToySource = None,
        reweight: bool = True,
        seed: int | None = None,
        jobs: int | None = None,
        executor: Any = None,
        track_progress: bool | None = None,
        test_stat: None = None,
    ) -> None:
        if test_stat is not None:
            raise InputError(
                "This method has its own statistic, signed_ratio. Leave out test_stat; for the "
                "discovery p-value, take p0 of pyhf_mfc.interval."
            )
        self._options = Options.among(locals())
        self._data, self._pdf, self._toys = data, pdf, toys
        self._has_warned_of_range = False

    @cached_property
    def _result(self) -> Result:
        options = self._options
        check_toys_fit(options, self._toys)
        problem = widened_problem(self._data, self._pdf, options)
        result = compute_interval(problem, options, self._toys)
        warn(*result.warnings)
        return result

    def interval(self) -> Result:
        """Return the result of ``pyhf_mfc.interval``, from the same toys as the p-values."""
        return self._result

    def teststatistic(self, poi_test: float) -> Any:
        """Return R'(poi_test) of the data: positive if they prefer more signal."""
        s, belt = self._options.in_range("poi_test", poi_test), self._result.belt
        if belt.s[0] <= s <= belt.s[-1]:
            return tensor(belt.observed(s))
        (null, poi_max), overrides = self._options.poi_range, self._options.pyhf_overrides
        ratio = signed_ratio(s, self._data, self._pdf, **overrides, null=null, poi_max=poi_max)
        return tensor(ratio)

    def distributions(self, poi_test: float, track_progress: bool | None = None) -> tuple[Any, Any]:
        """Return the distributions of R'(poi_test) with that signal, and with none.

        Beyond the belt, those at its nearest end are used. There p is far below 1 - CL.
        """
        wanted, belt = self._options.in_range("poi_test", poi_test), self._result.belt
        solution, s = solution_of(belt), np.clip([wanted], belt.s[0], belt.s[-1])
        if s[0] != wanted and not self._has_warned_of_range:
            self._has_warned_of_range = True
            warn(
                f"The belt runs from {belt.s[0]:g} to {belt.s[-1]:g}. Beyond it, the distribution "
                "at its end is used."
            )
        folded = [solution.rule.fold(ensemble.at(s)) for ensemble in solution.ensembles]
        own = solution.observed(s).item() if self._options.envelope else np.inf
        with_signal = _RatioDistribution(s[0], folded, np.array([solution.null_ratio]), own)
        if belt.s[0] > solution.ensemble.null:
            return with_signal, None
        # The outcomes keep the order that they have under the signal; only their weights change.
        without = [
            replace(it, distribution=ensemble.under_null(s))  # type: ignore[attr-defined]
            for it, ensemble in zip(folded, solution.ensembles, strict=True)
        ]
        return with_signal, replace(with_signal, folded=without)

    def pvalues(
        self, teststat: Any, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> tuple[Any, Any, Any]:
        """Return p(s), the same tail's probability without signal, and p(s) again.

        The third is where pyhf has CLs, and what ``hypotest`` returns. The second is NaN for data
        so far from the null that no toys were thrown there.
        """
        p = sig_plus_bkg_distribution.pvalue(teststat)
        if bkg_only_distribution is None:
            return p, tensor(np.nan), p
        return p, bkg_only_distribution.pvalue(teststat), p

    def expected_pvalues(
        self, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> list[list[Any]]:
        """Return the three p-values for background-only data from -2σ to +2σ.

        They are those of the outcomes whose upper limits are ``expected_upper``.
        """
        outcomes = solution_of(self._result.belt).expected_outcomes
        if outcomes is None:
            return [[tensor(np.nan)] * _BAND_SIZE] * 3
        s = np.array([self._options.null, sig_plus_bkg_distribution.s])
        null_ratios, ratios = outcomes(s)[:, :_BAND_SIZE]
        both = (sig_plus_bkg_distribution, bkg_only_distribution)
        of_band = (replace(it, null_ratio=null_ratios, own_ratio=np.inf) for it in both)
        table = np.array(self.pvalues(ratios, *of_band))
        return [[tensor(p) for p in row] for row in table[:, np.argsort(table[0], kind="stable")]]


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
    key = (kind, id(pdf), pdf.config.poi_index, *numbers, *values)
    if key not in _RECENT:
        # The options are kept too: a new object could take over the ``id`` of one that is freed.
        _RECENT[key] = kind(np.array(data, dtype=float), pdf, *overrides, **options), options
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
