"""CLs at one signal, from toys that are thrown for that question alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Flags
from pyhf_mfc._util.notices import Notice, most_serious_first
from pyhf_mfc.construction.cls import Tails, ToyCls
from pyhf_mfc.inference.cls.limits import COLUMNS, ENOUGH_IN_TAIL, FEWEST_FOR_CLS
from pyhf_mfc.inference.cls.toys import ClsToys, ThrownCls
from pyhf_mfc.inference.options import Options
from pyhf_mfc.inference.result.result import json_safe
from pyhf_mfc.inference.result.summary import printable
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.grid import Grid

# ``precision`` is a fraction of CLs, or of this if CLs is smaller. No usual level needs more.
_SMALLEST_PRECISE = 1e-3
# It bounds the errors of these columns: the observed value, and the median expected one.
_PRECISE_COLUMNS = [COLUMNS.index("observed"), COLUMNS.index("median")]


@dataclass(frozen=True, repr=False)
class ClsValue:
    """CLs at one signal. Arrays have the observed value, and then the five of the band."""

    poi: str
    s: float
    tails: Tails
    """NaN where too few toys tell."""
    error: float
    """That of the observed CLs."""
    ntoys: int
    seed: int
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON of ``pyhf-mfc cls``, which fills in the inputs."""
        observed, *expected = self.tails.cls.tolist()
        found = {"CLs_obs": observed, "CLs_exp": expected, "CLs_obs_error": self.error}
        found |= {"CLsb_obs": float(self.tails.with_signal[0])}
        found |= {"CLb_obs": float(self.tails.without[0])}
        notices = most_serious_first(self.warnings)
        run = {"ntoys": self.ntoys, "seed": self.seed, "warnings": list(map(str, notices))}
        run["warning_codes"] = [notice.code for notice in notices]
        return dict(json_safe(found | run | {"inputs": None}))

    def __repr__(self) -> str:
        observed, _, low, median, high, _ = (f"{value:.3g}" for value in self.tails.cls)
        return "\n".join(
            [
                f"CLs       {observed} ± {self.error:.2g} at {printable(self.poi)} = {self.s:g}",
                f"CLs+b     {self.tails.with_signal[0]:.3g}",
                f"CLb       {self.tails.without[0]:.3g}",
                f"Expected  {median} without signal, 68 % within [{low}, {high}]",
                f"Method    {self.ntoys:,} toys, seed {self.seed}",
                *(
                    f"Warning   {printable(sentence)}"
                    for sentence in most_serious_first(self.warnings)
                ),
            ]
        )


def throw_for_value(
    problem: Problem, options: Options, grid: Grid, s: float, seed: int
) -> ThrownCls:
    """Throw toys until CLs at s has the precision that the options ask for."""

    def shortfall(toys: ToyCls) -> float:
        fewest = max(float(toys.tail_sizes(s).without.min()), 1.0)
        return max(ENOUGH_IN_TAIL / fewest, _excess_error(toys, s, options) ** 2)

    return ClsToys(problem, options, grid, s).throw_as_asked(seed, shortfall)


def cls_value(thrown: ThrownCls, s: float, poi: str, seed: int) -> ClsValue:
    """Read CLs at s from toys, and say what they cannot tell."""
    toys, warnings = thrown.cls, [*thrown.warnings]
    tails, sizes = Tails(*np.array(toys.tails(np.array([s])))[:, 0]), toys.tail_sizes(s)
    is_unknown = sizes.without < FEWEST_FOR_CLS
    place = f"At {poi} = {s:g}"
    if is_unknown.any():
        warnings.append(
            Notice(
                "no-cls-limit",
                f"{place}, too few toys are as deep a deficit as CLs needs, so these values are "
                f"not given: {_names(is_unknown)}. Throw more toys.",
            )
        )
    if (is_rough := ~is_unknown & (sizes.with_signal < FEWEST_FOR_CLS)).any():
        # Had the tail held that many of the toys at s, they would have shown.
        unseen, first = FEWEST_FOR_CLS / toys.ensembles[0].effective_size(s), is_rough.argmax()
        bound = min(tails.cls[first] + unseen / tails.without[first], 1)
        warnings.append(
            Notice(
                "few-toys",
                f"{place}, few toys lie in the tail of CLs+b, so these values are rough: "
                f"{_names(is_rough)}. They show only that the first is below about {bound:.1g}.",
            )
        )
    error = np.nan if is_unknown[0] else float(toys.errors(s)[0])
    known = Tails(*np.where(is_unknown, np.nan, tails))
    return ClsValue(poi, s, known, error, thrown.ntoys, seed, warnings)


def _excess_error(toys: ToyCls, s: float, options: Options) -> float:
    """The largest error that ``precision`` bounds, in multiples of that bound."""
    target = options.precision * np.maximum(toys(np.array([s]))[0], _SMALLEST_PRECISE)
    return float((toys.errors(s) / target)[_PRECISE_COLUMNS].max())


def _names(selected: Flags) -> str:
    return ", ".join(COLUMNS[k] for k in np.flatnonzero(selected))
