"""``calctype="mfc"``: the modified belt in the form of pyhf's calculators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr

from pyhf_mfc._util.arguments import suggests_keywords
from pyhf_mfc._util.arrays import HUGE, Floats
from pyhf_mfc.construction.method import Folded, quantile_of_ratio
from pyhf_mfc.construction.solution import BAND_QUANTILES
from pyhf_mfc.construction.toys import TIE_TOLERANCE
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.bounds import widened_problem
from pyhf_mfc.inference.intervals import compute_interval
from pyhf_mfc.inference.memory_needs import check_toys_fit
from pyhf_mfc.inference.options import DEFAULT_PRECISION, DEFAULT_SIGMA, DEFAULT_TOLERANCE, Options
from pyhf_mfc.inference.result.belt import solution_of
from pyhf_mfc.inference.result.result import Result
from pyhf_mfc.pyhf_plugin.cls_calculator import state_of_inputs, tensor, warn
from pyhf_mfc.pyhf_plugin.statistic import signed_ratio
from pyhf_mfc.toys.storage.collection import ToySource

_BAND_SIZE = len(BAND_QUANTILES)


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
        test_stat: pyhf's calculators take this. Only their default ``"qtilde"`` is accepted, of
            which ``signed_ratio`` is the two-sided form.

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
        test_stat: Literal["qtilde"] | None = None,
    ) -> None:
        if test_stat not in (None, "qtilde"):
            raise InputError(
                f"The test statistic is {test_stat!r}, but this method has the two-sided form of "
                "'qtilde' only. Leave out test_stat; for the discovery p-value, take p0 of "
                "pyhf_mfc.interval."
            )
        self._options = Options.among(locals())
        self._data, self._pdf, self._toys = data, pdf, toys
        self._has_warned_of_range = False
        self._kept: tuple[Any, Result] | None = None

    @property
    def _result(self) -> Result:
        options = self._options
        state = state_of_inputs(self._data, self._pdf, options.pyhf_overrides)
        if self._kept is None or self._kept[0] != state:
            check_toys_fit(options, self._toys)
            problem = widened_problem(self._data, self._pdf, options)
            self._kept = state, compute_interval(problem, options, self._toys)
            warn(*self._kept[1].warnings)
        return self._kept[1]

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
