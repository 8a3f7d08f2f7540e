"""Background-only toys that are fitted under every hypothesis, and their file."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pyhf_mfc._util.arrays import HUGE, Flags, Floats
from pyhf_mfc._util.progress import progress_bar
from pyhf_mfc.inference.options import Options
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.protocol import Datasets, batch_sizes
from pyhf_mfc.studies.look_elsewhere.shared_bins import SharedBins
from pyhf_mfc.studies.look_elsewhere.shared_data import (
    Member,
    SharedData,
    SharedObjects,
    not_shared,
)
from pyhf_mfc.studies.look_elsewhere.shared_hybrid import HybridBins, HybridObjects
from pyhf_mfc.toys.parallel.executors import Runner
from pyhf_mfc.toys.storage.file import reading_archive, write_archive

# The fraction of toys that are thrown without a signal. No weight can exceed its inverse, so a
# large global p-value costs at most three times the toys that it would without reweighting.
_BACKGROUND_FRACTION = 0.3
# A batch is fitted under every hypothesis, so it is kept small for the sake of checkpoints.
_LARGEST_BATCH = 256


class GlobalBatch(NamedTuple):
    """Some global toys, which the serial number and the scan's seed determine."""

    serial: int
    size: int


class GlobalToys(NamedTuple):
    """What is kept of global toys."""

    weight: Floats
    """Of each toy, for background alone."""
    null_ratio: Floats
    """R'(s0): a row for each toy, a column for each hypothesis; NaN where the fit failed."""


def share_data(members: Sequence[Member], reference: Member, *, hybrid: bool = False) -> SharedData:
    """Return the source of toys for all members; refuse them if they are not of one experiment."""
    is_binned = isinstance(reference.model, BinnedModel)
    for member in members:
        if isinstance(member.model, BinnedModel) != is_binned:
            raise not_shared(member, reference, "different kinds of data", "Use one kind of model")
    # Making it is also the check that the members share their background and data.
    shared = SharedBins(members, reference) if is_binned else SharedObjects(members, reference)
    if not hybrid:
        return shared
    return HybridBins(members, reference) if is_binned else HybridObjects(members, reference)


@dataclass(frozen=True)
class GlobalGenerator:
    """Turns a ``GlobalBatch`` into ``GlobalToys``. It holds all that a worker needs to be sent."""

    members: Sequence[Member]
    shared: SharedData
    knots: Sequence[Floats]
    """Where each member is fitted, from the null on."""
    seed: int

    def __call__(self, batch: GlobalBatch) -> GlobalToys:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(batch.serial,)))
        signals = sum(len(member.signals) for member in self.members)
        fractions = np.r_[
            _BACKGROUND_FRACTION, np.full(signals, 1 - _BACKGROUND_FRACTION) / max(signals, 1)
        ]
        fractions /= fractions.sum()
        log_ratio, views = self.shared.draw(rng, rng.multinomial(batch.size, fractions))
        # The weight is p(toy | background) over the density of the mixture that it came from.
        terms = np.hstack([np.zeros((batch.size, 1)), log_ratio]) + np.log(fractions)
        weight = np.exp(-logsumexp(terms, axis=1))
        ratios = [
            _null_ratio(member, knots, toys, weight > 0)
            for member, knots, toys in zip(self.members, self.knots, views, strict=True)
        ]
        return GlobalToys(weight, np.column_stack(ratios).astype(np.float32))


def _null_ratio(member: Member, knots: Floats, toys: Datasets, wanted: Flags) -> Floats:
    """R'(s0) of the ``wanted`` toys, which are those with a weight. Failed fits are tried again."""
    ratio, rows = np.where(wanted, np.nan, 0.0), np.flatnonzero(wanted)
    model = member.fitter or member.model
    for profile in (model.profile, model.refit):
        if len(rows):
            chosen = (
                toys[rows] if isinstance(toys, np.ndarray) else [toys[row] for row in rows.tolist()]
            )
            fits = profile(chosen, knots, member.problem.poi_range)
            ratio[rows] = np.where(fits.failed, np.nan, fits.ratio[:, 0].clip(0, HUGE))
            rows = np.flatnonzero(np.isnan(ratio))
    return ratio


def throw(
    generator: GlobalGenerator, ntoys: int, path: Path | None, options: Options
) -> GlobalToys:
    """Return ``ntoys`` toys, throwing those that the file does not hold yet."""
    traits = [member.model.traits for member in generator.members]
    size = min(_LARGEST_BATCH, *(each.batch_size for each in traits))
    plan = [GlobalBatch(*numbered) for numbered in enumerate(batch_sizes(ntoys, size))]
    done = _read(path, len(traits)) if path and path.exists() else {}
    if pending := [batch for batch in plan if batch not in done]:
        threads = all(each.compiled for each in traits)
        runner = Runner(generator, options.jobs, options.executor, threads=threads)
        so_far = ntoys - sum(batch.size for batch in pending)
        bar = progress_bar(ntoys, options.track_progress, initial=so_far, desc="Global")
        runner.run_with_checkpoints(pending, done.__setitem__, partial(_write, path, done), bar)
    return _joined([done[batch] for batch in plan])


def _joined(parts: Sequence[GlobalToys]) -> GlobalToys:
    return GlobalToys(*map(np.concatenate, zip(*parts, strict=True)))


def _write(path: Path | None, done: dict[GlobalBatch, GlobalToys]) -> None:
    if path and done:
        toys = _joined(list(done.values()))
        write_archive(path, {"batches": np.array(list(done)), **toys._asdict()})


def _read(path: Path, columns: int) -> dict[GlobalBatch, GlobalToys]:
    remedy = "Delete it, and they are thrown again."
    with reading_archive(path, "file of global toys", remedy, if_foreign=remedy) as archive:
        batches = [GlobalBatch(*row) for row in archive["batches"].tolist()]
        weight, ratio = archive["weight"], archive["null_ratio"]
        ends = np.cumsum([batch.size for batch in batches])
        if (weight.shape, ratio.shape) != ((ends[-1],), (ends[-1], columns)):
            raise ValueError("its arrays do not agree in size")
    return {
        batch: GlobalToys(weight[end - batch.size : end], ratio[end - batch.size : end])
        for batch, end in zip(batches, ends, strict=True)
    }
