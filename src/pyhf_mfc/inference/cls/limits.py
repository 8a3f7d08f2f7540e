"""CLs limits from toys: from those of an interval, or from toys of their own."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.construction.cls import ToyCls
from pyhf_mfc.construction.solution import BAND_QUANTILES, MEDIAN
from pyhf_mfc.errors import MFCError
from pyhf_mfc.inference.cls.toys import ClsToys, ThrownCls
from pyhf_mfc.inference.options import FEWEST_TOYS, Options
from pyhf_mfc.inference.result.result import about_cls, cls_entry
from pyhf_mfc.inference.rounds.allocation import toys_as_planned
from pyhf_mfc.inference.rounds.interval_toys import ToySolution
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.grid import Grid

# CLs is the mean weight of the toys in a tail, and those weights differ by about half. So this many
# effective toys fix it to 20 %, and a limit to 7 %. With fewer, no limit is given.
FEWEST_FOR_CLS = 6
# The observed limit has an error, which takes this many to be estimated well.
ENOUGH_IN_TAIL = 30
# If an interval has too few toys in a tail of CLs, this fraction of its first round is thrown for
# it. For the observed limit, that may grow to the interval's whole number of toys.
_FRACTION_FOR_TAILS = 0.25
COLUMNS = ("observed", "-2σ", "-1σ", "median", "+1σ", "+2σ")


@dataclass(frozen=True)
class ClsLimits:
    """The observed limit and those of the band, as far as some toys tell them."""

    limits: Floats
    sizes: Floats
    """For each limit, the effective toys in whichever of its two tails has fewer."""
    error: float
    """That of the observed limit."""
    allowed_again: Floats
    """Signals above the observed limit that are not excluded."""
    has_observed_limit: bool
    """False if no signal is excluded up to the end of the belt."""

    @classmethod
    def of(cls, toys: ToyCls, alpha: float) -> "ClsLimits":
        limits, again = toys.limits(alpha)
        sizes = [np.min(toys.tail_sizes(s), axis=0)[k] for k, s in enumerate(limits.tolist())]
        error, end = toys.limit_error(float(limits[0]), alpha), toys.ensembles[0].scan[-1]
        return cls(limits, np.array(sizes), error, again, bool(limits[0] < end))

    @property
    def shortfall(self) -> Floats:
        """For each limit, how many times as many toys its tail should hold."""
        wanted = np.full(len(self.sizes), FEWEST_FOR_CLS)
        wanted[0] = ENOUGH_IN_TAIL if self.has_observed_limit else FEWEST_FOR_CLS
        return np.asarray(wanted / self.sizes.clip(1))

    @property
    def lacks_toys(self) -> Flags:
        return self.shortfall > 1

    def improved_by(self, other: "ClsLimits") -> "ClsLimits":
        """Replace each limit that lacks toys by the other's, if that rests on more."""
        take = self.lacks_toys & (other.sizes > self.sizes)
        limits, sizes = np.where(take, [other.limits, other.sizes], [self.limits, self.sizes])
        return replace(other if take[0] else self, limits=limits, sizes=sizes)

    def report(self, grid: Grid, poi: str) -> tuple[dict[str, Any], list[Notice]]:
        """Return a result's ``cls``, and the warnings about it."""
        is_sound = self.sizes >= FEWEST_FOR_CLS
        limits = np.where(is_sound, self.limits, np.nan)
        # A limit of the band rises with its quantile. Noise must not show it otherwise.
        limits[1:][is_sound[1:]] = np.sort(limits[1:][is_sound[1:]])
        entry = cls_entry(limits.tolist(), self.error, grid.nodes[-1], grid.poi_max)
        warnings = []
        if missing := [COLUMNS[k] for k in np.flatnonzero(~is_sound)]:
            remedy = "Throw more toys" + ("" if grid.reweight else ", or keep reweighting on")
            warnings.append(
                Notice(
                    "no-cls-limit",
                    f"Too few toys are as deep a deficit as CLs needs, so these CLs limits are not "
                    f"given: {', '.join(missing)}. {remedy}.",
                )
            )
        again = self.allowed_again if is_sound[0] else ()
        return entry, warnings + about_cls(entry, again, poi, grid.nodes[-1], grid.poi_max)


def cls_of_interval(
    problem: Problem, options: Options, found: ToySolution
) -> tuple[dict[str, Any], list[Notice]]:
    """Return the ``cls`` of an interval from toys, and the warnings about it."""
    grid, alpha = found.grid, options.levels.alpha
    toys = ToyCls([*found.ensembles.values()], found.solution.observed)
    limits = ClsLimits.of(toys, alpha)
    # A fixed number of toys is exceeded only if there would be no observed limit at all.
    is_lacking = limits.sizes[0] < FEWEST_FOR_CLS if options.ntoys else limits.lacks_toys.any()
    if is_lacking and grid.signals_count_at_null:
        # The interval stands even if these toys fail, and the warning then says what is missing.
        with suppress(MFCError):
            limits = _with_deficit_toys(limits, problem, options, found)
    return limits.report(grid, problem.model.poi)


def expected_cls(
    problem: Problem, options: Options, found: ToySolution
) -> tuple[dict[str, Any], list[Notice]]:
    """Return the ``cls`` of a sensitivity, which is the band with its errors, and the warnings."""
    alpha = options.levels.alpha

    def band_of(toys: ToyCls) -> ClsLimits:
        limits = ClsLimits.of(toys, alpha)
        # The median stands in for the observed limit, and needs no more toys than it has as that.
        limits.limits[0], limits.sizes[0] = limits.limits[1 + MEDIAN], np.inf
        return limits

    toys = ToyCls([*found.ensembles.values()], found.solution.observed)
    limits, sources = band_of(toys), [toys] * len(COLUMNS)
    if limits.lacks_toys.any() and not options.ntoys and found.grid.signals_count_at_null:
        with suppress(MFCError):
            if (source := ClsToys(problem, options, found.grid)).reaches_deficits:
                thrown = source.throw(found.seed, _toys_for_tails(options), 0, lambda _: 0.0)
                better = limits.improved_by(band_of(thrown.cls))
                sources = [thrown.cls if it else toys for it in better.sizes > limits.sizes]
                limits = better
    entry, warnings = limits.report(found.grid, problem.model.poi)
    errors = [
        math.nan if math.isnan(limit) else own.limit_error(limit, alpha, quantile)
        for own, limit, quantile in zip(
            sources[1:], entry["expected_upper"], BAND_QUANTILES, strict=True
        )
    ]
    return {"expected_upper": entry["expected_upper"], "expected_upper_error": errors}, warnings


def _toys_for_tails(options: Options) -> int:
    return max(int(_FRACTION_FOR_TAILS * toys_as_planned(options)), FEWEST_TOYS)


def throw_for_limits(problem: Problem, options: Options, grid: Grid, seed: int) -> ThrownCls:
    """Throw toys until the CLs limit has the precision that the options ask for."""

    def shortfall(toys: ToyCls) -> float:
        found = ClsLimits.of(toys, options.levels.alpha)
        target = options.precision * (found.limits[0] - grid.null)
        return float(max(found.shortfall.max(), (found.error / target) ** 2))

    return ClsToys(problem, options, grid).throw_as_asked(seed, shortfall)


def _with_deficit_toys(
    limits: ClsLimits, problem: Problem, options: Options, found: ToySolution
) -> ClsLimits:
    source, alpha = ClsToys(problem, options, found.grid), options.levels.alpha
    if not (source.reaches_deficits or limits.lacks_toys[0]):
        return limits

    def shortfall(toys: ToyCls) -> float:
        return float(ClsLimits.of(toys, alpha).shortfall[0])

    most = found.ntoys if limits.lacks_toys[0] else 0
    thrown = source.throw(found.seed, _toys_for_tails(options), most, shortfall)
    return limits.improved_by(ClsLimits.of(thrown.cls, alpha))
