"""Background-only toys that are fitted under every hypothesis, and their file."""

import time
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pyhf_mfc.arrays import HUGE, Flags, Floats
from pyhf_mfc.atomic import replacing
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.inference.options import Settings
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.protocol import Datasets
from pyhf_mfc.studies.shared_bins import SharedBins
from pyhf_mfc.studies.shared_data import Member, SharedData, SharedObjects, not_shared
from pyhf_mfc.toys.runner import Runner
from pyhf_mfc.toys.throwing import progress_bar

# The share of toys without a signal. No weight can exceed its inverse.
_BACKGROUND_SHARE = 0.3
_LARGEST_BATCH = 256
_LEAST_SECONDS_BETWEEN_CHECKPOINTS, _WORK_PER_CHECKPOINT = 1.0, 20

Batch = tuple[int, int]
"""A serial number and a size."""


class GlobalToys(NamedTuple):
    weight: Floats
    null_ratio: Floats
    """R'(s0): a row for each toy, a column for each hypothesis; NaN where the fit failed."""


def share_data(members: Sequence[Member], reference: Member) -> SharedData:
    """Refuse hypotheses that are not about one and the same experiment."""
    is_binned = isinstance(reference.model, BinnedModel)
    for member in members:
        if isinstance(member.model, BinnedModel) != is_binned:
            raise not_shared(member, reference, "different kinds of data", "Use one kind of model")
    return SharedBins(members, reference) if is_binned else SharedObjects(members, reference)


@dataclass(frozen=True)
class GlobalThrower:
    """All that a worker needs."""

    members: Sequence[Member]
    shared: SharedData
    knots: Sequence[Floats]
    """Where each member is fitted, from the null on."""
    seed: int

    def __call__(self, batch: Batch) -> GlobalToys:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=batch[:1]))
        signals = sum(len(member.signals) for member in self.members)
        shares = np.r_[_BACKGROUND_SHARE, np.full(signals, 1 - _BACKGROUND_SHARE) / max(signals, 1)]
        shares /= shares.sum()
        log_ratio, views = self.shared.draw(rng, rng.multinomial(batch[1], shares))
        terms = np.hstack([np.zeros((batch[1], 1)), log_ratio]) + np.log(shares)
        weight = np.exp(-logsumexp(terms, axis=1))
        ratios = [
            _null_ratio(member, knots, toys, weight > 0)
            for member, knots, toys in zip(self.members, self.knots, views, strict=True)
        ]
        return GlobalToys(weight, np.column_stack(ratios).astype(np.float32))


def _null_ratio(member: Member, knots: Floats, toys: Datasets, wanted: Flags) -> Floats:
    """Toys that the background cannot give have no weight, and are not fitted."""
    ratio, rows = np.where(wanted, np.nan, 0.0), np.flatnonzero(wanted)
    for profile in (member.model.profile, member.model.refit):
        if len(rows):
            chosen = (
                toys[rows] if isinstance(toys, np.ndarray) else [toys[row] for row in rows.tolist()]
            )
            fits = profile(chosen, knots, member.problem.poi_range)
            ratio[rows] = np.where(fits.failed, np.nan, fits.ratio[:, 0].clip(0, HUGE))
            rows = np.flatnonzero(np.isnan(ratio))
    return ratio


def throw(thrower: GlobalThrower, ntoys: int, path: Path | None, settings: Settings) -> GlobalToys:
    """Return ``ntoys`` toys, throwing those that the file does not hold yet."""
    traits = [member.model.traits for member in thrower.members]
    size = min(_LARGEST_BATCH, *(each.batch_size for each in traits))
    plan = [(n, min(size, ntoys - first)) for n, first in enumerate(range(0, ntoys, size))]
    done = _read(path, len(traits)) if path and path.exists() else {}
    if pending := [batch for batch in plan if batch not in done]:
        threads = all(each.compiled for each in traits)
        runner = Runner(thrower, settings.jobs, settings.executor, threads=threads)
        so_far, due = ntoys - sum(batch[1] for batch in pending), 0.0
        try:
            with progress_bar(ntoys, settings.track_progress, initial=so_far, desc="Global") as bar:
                for batch, toys in runner.run(pending):
                    done[batch] = toys
                    bar.update(batch[1])
                    if time.monotonic() > due:
                        due = _checkpoint(path, done)
        except BaseException:
            with suppress(ComputationError):
                _checkpoint(path, done)
            raise
        _checkpoint(path, done)
    return _joined([done[batch] for batch in plan])


def _joined(parts: Sequence[GlobalToys]) -> GlobalToys:
    return GlobalToys(*map(np.concatenate, zip(*parts, strict=True)))


def _checkpoint(path: Path | None, done: dict[Batch, GlobalToys]) -> float:
    """Write the file, and return when to do so again."""
    start = time.monotonic()
    if path and done:
        toys = _joined(list(done.values()))
        with replacing(path) as file:
            np.savez(file, batches=np.array(list(done)), **toys._asdict())
    pause = _WORK_PER_CHECKPOINT * (time.monotonic() - start)
    return time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_CHECKPOINTS)


def _read(path: Path, columns: int) -> dict[Batch, GlobalToys]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            batches, weight, ratio = (archive[name] for name in ("batches", *GlobalToys._fields))
        ends = np.cumsum(batches[:, 1])
        if (weight.shape, ratio.shape) != ((ends[-1],), (ends[-1], columns)):
            raise ValueError("its arrays do not agree in size")
    except (zipfile.BadZipFile, EOFError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"The file of global toys {path} is truncated or damaged. Delete it, and they are "
            "thrown again."
        ) from error
    return {
        (serial, size): GlobalToys(weight[end - size : end], ratio[end - size : end])
        for (serial, size), end in zip(batches.tolist(), ends, strict=True)
    }
