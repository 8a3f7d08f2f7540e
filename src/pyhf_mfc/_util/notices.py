"""Notices: the sentences that end up among a result's warnings, each with a code to act on."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self, TypeVar

_Result = TypeVar("_Result", bound=Any)

# The most serious come first, here and in a result. Programs rely on these codes, so none may be
# renamed. docs/results.md says what each one means.
CODES = (
    # The number may not be the one that the user wants.
    "unusual-cl",
    "nuisance-dependence",
    "asimov-data",
    "input-suspect",
    "signal-cancelled",
    "no-upper-limit",
    "no-power",
    "at-threshold",
    "bound-holds-fit",
    "hypotheses-left-out",
    "asymptotic-only",
    # The number is less certain than it looks.
    "nuisance-check-inconclusive",
    "constraint-truncated",
    "toys-not-refitted",
    "few-toys",
    "envelope-drift",
    "precision-not-reached",
    "global-p0-bound",
    "no-cls-limit",
    "cls-not-monotonic",
    "differs-from-asymptotic",
    # The inputs were not taken just as they were given.
    "input-changed",
    "input-ignored",
    "input-assumed",
    "bounds-lifted",
    "poi-bound-widened",
    "option-ignored",
    # How the result came about.
    "separate-segments",
    "limit-raised",
    "expected-beyond-belt",
    "p0-asymptotic",
    "failed-fits",
    "not-reweighted",
    "slow-model",
)


class Notice(str):
    """A sentence for the user. Programs go by its code, and never by its words.

    Attributes:
        code: One of ``CODES``.
        subject: What it is about, such as the name of a sample; empty if it is about the result.
    """

    code: str
    subject: str

    def __new__(cls, code: str, text: str, subject: str = "") -> Self:
        assert code in CODES, code
        notice = super().__new__(cls, text)
        notice.code, notice.subject = code, subject
        return notice

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        """What pickle needs to send a notice to a worker."""
        return self.code, str(self)


def most_serious_first(notices: Iterable[Notice]) -> list[Notice]:
    """Sort by the codes, and keep each sentence once."""
    return sorted(dict.fromkeys(notices), key=lambda notice: CODES.index(notice.code))


def warn(result: _Result, *notices: Notice) -> _Result:
    """Return an interval, a scan or a coverage study with these notices among its warnings."""
    merged = most_serious_first([*map(Notice, result.warning_codes, result.warnings), *notices])
    codes = [notice.code for notice in merged]
    return replace(result, warnings=list(map(str, merged)), warning_codes=codes)
