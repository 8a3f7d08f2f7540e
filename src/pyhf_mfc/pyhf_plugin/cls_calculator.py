"""``calctype="mfc-cls"``: toy CLs in the forms of pyhf's calculators and limits."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyhf
from scipy.special import ndtr

from pyhf_mfc._util.arguments import number, suggests_keywords
from pyhf_mfc._util.arrays import HUGE
from pyhf_mfc.construction.cls import Tails, ToyCls
from pyhf_mfc.construction.method import quantile_of_ratio
from pyhf_mfc.errors import InputError
from pyhf_mfc.inference.cls.alone import ClsOfData
from pyhf_mfc.inference.cls.value import ClsValue
from pyhf_mfc.inference.options import DEFAULT_PRECISION, Options
from pyhf_mfc.models.histfactory.adapter import mutable_state
from pyhf_mfc.toys.storage.fingerprint import digest_of

# Users select these messages by the name of the logger, so it does not follow that of a file.
_log = logging.getLogger("pyhf_mfc.calculator")

# pyhf's default for 1 - CL.
_DEFAULT_LEVEL = 0.05
# Without a scan of the user's, CLs is returned at this many signals.
_POINTS_OF_RESULTS = 20


def warn(*sentences: str) -> None:
    """Log warnings. pyhf's functions return bare numbers, so their user hears in no other way."""
    for sentence in sentences:
        _log.warning(sentence)


def state_of_inputs(data: Any, pdf: Any, overrides: Mapping[str, Any]) -> tuple[Any, ...]:
    """What a user may change in place between two calls. pyhf's calculators follow such changes."""
    of_model = mutable_state(pdf) if isinstance(pdf, pyhf.Model) else []
    return tuple(map(digest_of, [data, *overrides.values(), *of_model]))


def tensor(value: Any) -> Any:
    """Convert to the type of pyhf's active backend."""
    return pyhf.get_backend()[0].astensor(value)


@dataclass(frozen=True)
class _QDistribution:
    """q(s) under one hypothesis, with the two methods of pyhf's distributions."""

    value: ClsValue
    toys: ToyCls | None
    """None at the null, where q is always 0."""
    has_signal: bool

    @property
    def observed(self) -> float:
        """q of the data."""
        return max(0.0, -self.toys.observed(np.array([self.value.s])).item()) if self.toys else 0.0

    def pvalue(self, value: Any) -> Any:
        """P(q >= value)."""
        q = np.clip(np.asarray(value, dtype=float), 0, HUGE)
        if self.toys is None:
            return tensor(1.0 * (q == 0))
        tails = self.toys.tails(np.array([self.value.s]), -q.reshape(1, -1))
        return tensor((tails.with_signal if self.has_signal else tails.without).reshape(q.shape))

    def expected_value(self, nsigma: float) -> Any:
        """The quantile of q at this many standard deviations, in the first ensemble."""
        if self.toys is None:
            return tensor(0.0)
        first, s = self.toys.ensembles[0], np.array([self.value.s])
        outcomes = first.at(s) if self.has_signal else first.under_null(s)
        return tensor(max(0.0, -quantile_of_ratio(outcomes, float(ndtr(-nsigma))).item()))


class ClsCalculator:
    """A sibling of pyhf's ``ToyCalculator``. docs/cls.md describes its options.

    ``_limits_at`` is the confidence level of an ``upper_limit``, whose toys then serve all signals.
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
        test_stat: Literal["qtilde"] = "qtilde",
        null: float = 0.0,
        poi_max: float | None = None,
        construction: Literal["profile", "hybrid", "conservative"] = "profile",
        precision: float | None = DEFAULT_PRECISION,
        ntoys: int | None = None,
        reweight: bool = True,
        seed: int | None = None,
        jobs: int | None = None,
        executor: Any = None,
        track_progress: bool | None = None,
        _limits_at: float | None = None,
    ) -> None:
        _check_test_statistic(test_stat)
        self._options = Options.among(locals() | {"cl": _limits_at or 1 - _DEFAULT_LEVEL})
        self._data, self._pdf, self._has_one_pool = data, pdf, _limits_at is not None
        self._last: _QDistribution | None = None
        self._said: set[str] = set()
        self._kept: tuple[Any, ClsOfData] | None = None

    @property
    def _test(self) -> ClsOfData:
        state = state_of_inputs(self._data, self._pdf, self._options.pyhf_overrides)
        if self._kept is None or self._kept[0] != state:
            self._kept, self._last = (state, ClsOfData(self._data, self._pdf, self._options)), None
        return self._kept[1]

    def teststatistic(self, poi_test: float) -> Any:
        """Return q(poi_test) of the data, which is pyhf's ``qmu_tilde``."""
        # Each ``hypotest`` starts here. As in pyhf, repeating it without a seed shows its scatter.
        if not self._has_one_pool and self._options.seed is None:
            self._test.draw_new_seed()
            self._last = None
        return tensor(self._with_signal(poi_test).observed)

    def distributions(self, poi_test: float, track_progress: bool | None = None) -> tuple[Any, Any]:
        """Return the distributions of q(poi_test) with that signal, and with none."""
        with_signal = self._with_signal(poi_test)
        return with_signal, _QDistribution(with_signal.value, with_signal.toys, has_signal=False)

    def pvalues(
        self, teststat: Any, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> tuple[Any, Any, Any]:
        """Return CLs+b, CLb and CLs. Those of the data are NaN if too few toys tell them."""
        both = sig_plus_bkg_distribution, bkg_only_distribution
        tails = Tails(*(np.asarray(it.pvalue(teststat)) for it in both))
        if np.ndim(teststat) == 0 and teststat == tensor(sig_plus_bkg_distribution.observed):
            tails = Tails(*np.array(sig_plus_bkg_distribution.value.tails)[:, 0])
        return tensor(tails.with_signal), tensor(tails.without), tensor(tails.cls)

    def expected_pvalues(
        self, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> list[list[Any]]:
        """Return CLs+b, CLb and CLs for background-only data from -2σ to +2σ."""
        tails = sig_plus_bkg_distribution.value.tails
        return [[tensor(p) for p in row[1:]] for row in (*tails, tails.cls)]

    def _with_signal(self, poi_test: float) -> _QDistribution:
        """``hypotest`` asks about one signal several times, so the last toys are kept."""
        s, test = self._options.in_range("poi_test", poi_test), self._test
        if self._last is None or self._last.value.s != s:
            thrown = None
            if s > test.grid.null:
                is_served = test.grid.starts_at_null and s <= test.grid.nodes[-1]
                is_served &= self._has_one_pool
                thrown = test.toys_for_limits if is_served else test.toys_at(s)
            value = test.value(s, thrown)
            self._last = _QDistribution(value, thrown.cls if thrown else None, has_signal=True)
            # The values of an ``upper_limit`` only serve to draw it, and its limits have warnings.
            if not self._has_one_pool:
                about_model = [it for it in test.about_the_model(s) if it not in self._said]
                self._said.update(about_model)
                warn(*value.warnings, *about_model)
        return self._last

    def _limits(self) -> dict[str, Any]:
        entry, warnings = self._test.limits()
        warn(*warnings)
        return entry


def _check_test_statistic(name: str) -> None:
    """Refuse the statistics of pyhf's that we do not have."""
    if name != "qtilde":
        raise InputError(
            f"The test statistic is {name!r}, but this CLs has 'qtilde' only. For the discovery "
            "p-value, take p0 of an interval."
        )


def cls_upper_limits(
    data: Any,
    model: Any,
    level: float | None,
    options: dict[str, Any],
    return_results: bool,
    scan: Any = None,
) -> Any:
    """Return what pyhf's ``upper_limit`` does. The limits do not depend on ``scan``."""
    level = _DEFAULT_LEVEL if level is None else number("level", level, 0, 1, "such as 0.05")
    options = options | {"_limits_at": 1 - level}
    # At the null no toys are thrown, so this only fetches the calculator.
    asking = options | {"return_calculator": True}
    calculator = pyhf.infer.hypotest(options.get("null", 0.0), data, model, **asking)[-1]
    entry = calculator._limits()
    limits = tensor(entry["upper"]), [tensor(limit) for limit in entry["expected_upper"]]
    if not return_results:
        return limits
    if scan is None:
        grid = calculator._test.grid
        end = np.nanmin([np.fmax(entry["upper"], entry["expected_upper"][-1]), grid.nodes[-1]])
        scan = np.linspace(grid.null, end, _POINTS_OF_RESULTS).tolist()
    asking = options | {"return_expected_set": True}
    return *limits, (scan, [pyhf.infer.hypotest(s, data, model, **asking) for s in scan])
