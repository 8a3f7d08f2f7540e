"""The method as a calculator of pyhf's."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pyhf
from scipy.special import ndtr

from pyhf_mfc.arrays import HUGE, Floats
from pyhf_mfc.construction import method
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.belt import solution_of
from pyhf_mfc.inference.intervals import interval
from pyhf_mfc.inference.options import RunOptions, number, read_options
from pyhf_mfc.inference.result import Result
from pyhf_mfc.inference.statistic import signed_ratio
from pyhf_mfc.inference.toy_method import ToySource

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _RatioDistribution:
    """R'(s) under one hypothesis, with the two methods of pyhf's distributions."""

    s: float
    distribution: method.Distribution
    envelope: Floats

    def pvalue(self, value: Any) -> Any:
        """The probability of an outcome that the belt ranks at least as extreme as R' = value."""
        ratio = np.clip(np.asarray(value, dtype=float), -HUGE, HUGE)
        p = method.p_value(self.distribution, self.envelope, ratio.reshape(1, -1))
        return _tensor(p.reshape(ratio.shape))

    def expected_value(self, nsigma: float) -> Any:
        """The quantile of R' at this many standard deviations."""
        return _tensor(method.quantile_of_ratio(self.distribution, float(ndtr(nsigma)))[0, 0])


class ModifiedFCCalculator:
    """A sibling of pyhf's ``AsymptoticCalculator`` and ``ToyCalculator``.

    Its p-value is p(s) of the modified Feldman-Cousins belt, **not CLs**: the interval is where it
    exceeds 1 - ``cl``. The keyword options are those of ``interval``. Toys are thrown once, on
    first use, and serve every value of the POI.
    """

    def __init__(
        self,
        data: Any,
        pdf: Any,
        init_pars: Sequence[float] | None = None,
        par_bounds: Sequence[Sequence[float]] | None = None,
        fixed_params: Sequence[bool] | None = None,
        *,
        toys: ToySource = None,
        **options: Unpack[RunOptions],
    ) -> None:
        if "test_stat" in options:
            raise InputError(
                "This method has its own statistic, signed_ratio. Leave out test_stat; for the "
                "discovery p-value, take p0 of pyhf_mfc.interval."
            )
        self._poi_range = read_options(options, RunOptions).poi_range
        self._inputs = (data, pdf, init_pars, par_bounds, fixed_params)
        self._toys, self._options = toys, options
        self._has_warned_of_range = False

    @cached_property
    def _result(self) -> Result:
        data, pdf, init, bounds, fixed = self._inputs
        result = interval(
            data,
            pdf,
            toys=self._toys,
            init_pars=init,
            par_bounds=bounds,
            fixed_params=fixed,
            **self._options,
        )
        # hypotest returns bare numbers, so this is the only way in which its user hears of them.
        for sentence in result.warnings:
            _log.warning(sentence)
        return result

    def interval(self) -> Result:
        """Return the result of ``pyhf_mfc.interval``, from the same toys as the p-values."""
        return self._result

    def teststatistic(self, poi_test: float) -> Any:
        """Return R'(poi_test) of the data: positive if they prefer more signal."""
        s, belt = self._checked(poi_test), self._result.belt
        if belt.s[0] <= s <= belt.s[-1]:
            return _tensor(belt.observed(s))
        null, poi_max = self._poi_range
        return _tensor(signed_ratio(s, *self._inputs, null=null, poi_max=poi_max))

    def distributions(self, poi_test: float, track_progress: bool | None = None) -> tuple[Any, Any]:
        """Return the distributions of R'(poi_test) with that signal, and with none.

        Beyond the belt, its nearest end stands in; the p-values there are far below any 1 - CL.
        """
        wanted, belt = self._checked(poi_test), self._result.belt
        solution, s = solution_of(belt), np.clip([wanted], belt.s[0], belt.s[-1])
        if s[0] != wanted and not self._has_warned_of_range:
            self._has_warned_of_range = True
            _log.warning(
                "The belt runs from %g to %g. Beyond it, the distribution at its end is used.",
                *belt.s[[0, -1]],
            )
        with_signal = solution.ensemble.at(s)
        envelope = solution.rule.envelope(with_signal)
        without: Any = None
        if belt.s[0] == solution.ensemble.null:
            without = _RatioDistribution(s[0], solution.ensemble.under_null(s), envelope)  # type: ignore[attr-defined]
        return _RatioDistribution(s[0], with_signal, envelope), without

    def pvalues(
        self, teststat: Any, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> tuple[Any, Any, Any]:
        """Return p(s), the same tail's probability without signal, and p(s) again.

        The third is where pyhf has CLs, and what ``hypotest`` returns. The second is NaN for data
        so far from the null that no toys were thrown there.
        """
        p = sig_plus_bkg_distribution.pvalue(teststat)
        if bkg_only_distribution is None:
            return p, _tensor(np.nan), p
        return p, bkg_only_distribution.pvalue(teststat), p

    def expected_pvalues(
        self, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> list[list[Any]]:
        """Return the three p-values for background-only data from -2σ to +2σ.

        They are those of the outcomes whose upper limits are ``expected_upper``.
        """
        typical = solution_of(self._result.belt).typical
        if typical is None:
            return [[_tensor(np.nan)] * 5] * 3
        ratios = typical(np.array([sig_plus_bkg_distribution.s]))[0, :5]
        table = np.array(self.pvalues(ratios, sig_plus_bkg_distribution, bkg_only_distribution))
        return [[_tensor(p) for p in row] for row in table[:, np.argsort(table[0], kind="stable")]]

    def _checked(self, poi_test: Any) -> float:
        s, (low, high) = number("poi_test", poi_test), self._poi_range
        if not low <= s <= high:
            raise InputError(f"poi_test is {s:g}, outside the range from {low:g} to {high:g}.")
        return s


def _tensor(value: Any) -> Any:
    return pyhf.get_backend()[0].astensor(value)
