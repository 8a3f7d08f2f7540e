"""The memory that a computation will need, so that one which cannot fit is refused at once.

The estimates are good to about a factor of 1.5. They count this process alone, which holds all the
fitted toys even if a cluster throws them.
"""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import loky

from pyhf_mfc._util.memory import available_memory, fits_in_memory, require_memory
from pyhf_mfc.inference.options import FEWEST_TOYS, MOST_TOYS, MOST_TOYS_FOR_PRECISION, Options
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.storage.collection import Toys

# What is kept of a toy is its curve at the knots and its density at the nodes, whose numbers vary
# little between models. Both sizes were measured on the example, which has 7 knots and 19 nodes,
# and on the ATLAS sbottom workspace, with 10 and 28.
# The rise of the peak memory for each further toy of an interval: 500 and 780 bytes
_BYTES_PER_TOY = 700
# What a scan keeps of each toy of a finished hypothesis: 350 and 500 bytes
_KEPT_BYTES_PER_TOY = 400
# The size of a toy in a file, from which the number of stored toys is guessed without reading it
_FILE_BYTES_PER_TOY = 170
# A coverage study's peak for each pseudo-experiment that it holds against a fixed belt
_BYTES_PER_TRIAL = 400
# A global toy of a scan, for each hypothesis: R at the null, its p-value, and their copies
_BYTES_PER_GLOBAL_FIT = 40
# Few data reach a precision with less than this / precision² toys.
_LEAST_TOYS_FACTOR = 2

# The grid is tried on toys from about this many signals at once, whatever the method.
_TRIAL_SIGNALS = 10
# The advised number of toys leaves this fraction of the memory free, as other jobs come and go.
_SPARE_FRACTION = 0.2


def check_toys_fit(
    options: Options, toys: Any = None, *, hypotheses: int = 1, global_ntoys: int = 0
) -> None:
    """Refuse more toys than the memory holds. ``toys`` are those that the user starts from."""
    if options.method != "toys":
        return
    per_toy = _BYTES_PER_TOY + (hypotheses - 1) * _KEPT_BYTES_PER_TOY
    each = f" for each of {hypotheses:,} hypotheses" if hypotheses > 1 else ""
    for_precision = min(_LEAST_TOYS_FACTOR / options.precision**2, MOST_TOYS_FOR_PRECISION)
    count = options.ntoys or round(for_precision)
    stored = _stored_toys(toys)
    require_memory(stored * per_toy, "The stored toys", "Merge fewer, or use a larger machine.")
    if not fits_in_memory(count * per_toy):
        require_memory(count * per_toy, f"{count:,} toys{each}", _fewer_toys(options, per_toy))
    if global_ntoys:
        require_memory(
            count * per_toy + global_ntoys * hypotheses * _BYTES_PER_GLOBAL_FIT,
            f"{global_ntoys:,} global toys{each}",
            "Lower global_ntoys, or use a larger machine.",
        )


def check_trials_fit(ntrials: int, signals: int, ntoys: int) -> None:
    """Refuse a coverage study that does not fit beside the ``ntoys`` toys of its fixed belt."""
    belt = f", with a belt of {ntoys:,} toys," if ntoys else ""
    require_memory(
        ntrials * signals * _BYTES_PER_TRIAL + ntoys * _BYTES_PER_TOY,
        f"{ntrials * signals:,} pseudo-experiments{belt}",
        "Lower ntrials, or use a larger machine.",
    )


def can_throw(ntoys: int) -> bool:
    """Whether this ``ntoys`` would be accepted, so that a message may advise it."""
    return ntoys <= MOST_TOYS and fits_in_memory(ntoys * _BYTES_PER_TOY)


def _stored_toys(toys: Any) -> int:
    if isinstance(toys, str | os.PathLike):
        with suppress(OSError):
            return Path(toys).stat().st_size // _FILE_BYTES_PER_TOY
    return len(toys) if isinstance(toys, Toys) else 0


def _fewer_toys(options: Options, per_toy: int) -> str:
    most = (1 - _SPARE_FRACTION) * available_memory()[0] / per_toy
    if most < FEWEST_TOYS:
        return "Use a larger machine."
    digit = 10 ** math.floor(math.log10(most))
    in_place = "" if options.ntoys else " in place of precision"
    return f"Pass ntoys={int(most // digit) * digit} or less{in_place}, or use a larger machine."


def check_data_sets_fit(problem: Problem, options: Options) -> None:
    """Refuse a model whose toys are so large that those in hand at one time exceed the memory."""
    at_once = max(_TRIAL_SIGNALS, 0 if options.executor else options.jobs or loky.cpu_count())
    hybrid = options.method == "toys"
    problem.model.check_memory(problem.data, problem.poi_range, at_once, hybrid=hybrid)
