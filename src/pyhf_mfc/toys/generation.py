"""Throwing and fitting batches of toys, which is the work that a core or worker gets."""

import secrets
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import HUGE, Flags, Floats, Integers
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.base import BaseModel
from pyhf_mfc.models.checks.sampler import beyond_poi_limit
from pyhf_mfc.models.protocol import Datasets, Profiles
from pyhf_mfc.toys.grid import Grid

# If a larger fraction of fits fails, the toys that are left no longer tell a 10 % tail from an 11 %
# one, and the run is an error.
MOST_FAILED = 0.01

# To tell whether a model has changed, this many toys of a batch are drawn again. A rare fit differs
# between machines or releases, so this many of them may, but no more than a quarter.
_TOYS_TO_COMPARE, _MOST_CHANGED = 64, 3

# Each purpose has random numbers of its own. These keys follow a batch's serial number in the seed
# sequence, and are part of what a toy file means. Those of coverage trials end in 1 or are shorter.
_STREAMS = {"profile": (), "hybrid": (0, 2), "nominal": (0, 3), "check": (0, 4), "cls": (0, 5)}


def random_seed() -> int:
    """A seed for a user who gave none. 48 bits survive a JSON reader that knows only floats."""
    return secrets.randbits(48)


class Batch(NamedTuple):
    """Some toys at one node. These four numbers determine them, on any core and in any order."""

    seed: int
    serial: int
    """Counts the batches of one seed."""
    node: int
    size: int


class Bundle(NamedTuple):
    """The batches that one task fits together."""

    batches: tuple[Batch, ...]

    @property
    def size(self) -> int:
        return sum(batch.size for batch in self.batches)


class FittedToys(NamedTuple):
    """What is kept of toys: a row for each, in single precision to halve the memory.

    So that single precision suffices for any unit and range of the POI, s is replaced by u, which
    runs from 0 at the first knot to 1 at the last.
    """

    ratio: Floats
    """R at each knot."""
    slope: Floats
    """dR/du at each knot."""
    offset: Floats
    """The best fit, as u."""
    failed: Flags
    log_density: Floats
    """ln L at each node, less that at the node where the toy was thrown."""


@dataclass(frozen=True)
class ToyGenerator:
    """Turns each batch of a bundle into ``FittedToys``. It holds all that a worker needs."""

    model: BaseModel
    grid: Grid
    stream: str = "profile"
    """The ensemble that the toys are for, "check" for the nuisance check, or "cls"."""

    def __call__(self, bundle: Bundle) -> dict[Batch, FittedToys]:
        drawn = [self._draw(batch) for batch in bundle.batches]
        joined = drawn[0] if len(drawn) == 1 else [data for part in drawn for data in part]
        model = self._model_for(bundle.batches[0])
        fits, start, fitted = model.profile(joined, self.grid.knots, self.grid.poi_range), 0, {}
        for batch, datasets in zip(bundle.batches, drawn, strict=True):
            own = Profiles._make(part[start : start + batch.size] for part in fits)
            fitted[batch] = self._compress(own, self._log_densities(datasets, batch.node))
            start += batch.size
        return fitted

    def refit(self, batch: Batch, rows: Integers, stored: FittedToys) -> FittedToys | None:
        """Draw some toys of a batch again from its seed, and fit them from several starts.

        Return None if they are not the ``stored`` ones, as after a change of NumPy's generators.
        """
        grid, model, everything = self.grid, self._model_for(batch), self._draw(batch)
        datasets = [everything[row] for row in rows]
        log_density = self._log_densities(datasets, batch.node)
        if grid.reweight:
            now, before = log_density, stored.log_density[rows]
        else:
            now = model.profile(datasets, grid.knots, grid.poi_range).ratio
            before = stored.ratio[rows]
        # The tolerance allows for single precision. Another toy would differ by about 1.
        if not np.allclose(now, before, rtol=1e-3, atol=1e-2):
            return None
        return self._compress(model.refit(datasets, grid.knots, grid.poi_range), log_density)

    def has_changed(self, batch: Batch, stored: FittedToys, *, with_fits: bool) -> bool:
        """Whether a batch that is drawn again differs from the ``stored`` one in many of its toys.

        That cannot be told of a sampler that draws from more than its rng, so it is taken on trust.
        """
        grid, count = self.grid, min(batch.size, _TOYS_TO_COMPARE)

        def again() -> Floats:
            datasets = list(islice(self._draw(batch), count))
            parts = [self._log_densities(datasets, batch.node)]
            if with_fits or not grid.reweight:
                parts.append(
                    self._model_for(batch).profile(datasets, grid.knots, grid.poi_range).ratio
                )
            return np.hstack(parts)

        def differs(a: Floats, b: Floats) -> bool:
            # Beyond R = 10 a fit may well end in another minimum, and that changes no result.
            is_same = np.isclose(a, b, rtol=1e-3, atol=1e-2) | (np.minimum(a, b) > 10)
            return bool((~is_same).any(axis=1).sum() > min(_MOST_CHANGED, count / 4))

        now = again()
        before = np.hstack([stored.log_density, stored.ratio])[:count, : now.shape[1]]
        return differs(now, before) and not differs(now, again())

    def _draw(self, batch: Batch) -> Datasets:
        key = (batch.serial, *_STREAMS[self.stream])
        rng = np.random.default_rng(np.random.SeedSequence(batch.seed, spawn_key=key))
        return self.model.sample(rng, self.grid.points[batch.node].copy(), batch.size)

    def _model_for(self, batch: Batch) -> BaseModel:
        return self.model.near(self.grid.points[batch.node])

    def _log_densities(self, datasets: Datasets, node: int) -> Floats:
        grid = self.grid
        if not grid.reweight:
            return np.empty((len(datasets), 0))
        density = np.asarray(self.model.log_density(datasets, grid.points), dtype=float)
        poi, s = self.model.poi, grid.nodes[node]
        if not np.isfinite(density[:, node]).all():
            raise ComputationError(
                f"{beyond_poi_limit(self.model, s)}The likelihood is zero or undefined for a toy "
                f"thrown at {poi} = {s:g}, so the sampler does not match it. Correct one of them, "
                "or pass reweight=False."
            )
        if len(undefined := grid.nodes[~(density < np.inf).all(axis=0)]):
            raise ComputationError(
                f"{beyond_poi_limit(self.model, undefined[0])}The likelihood is undefined at {poi} "
                f"= {undefined[0]:g} for a toy thrown at {poi} = {s:g}, as with a negative "
                "density. Correct the model, end the POI's range with poi_max, or pass "
                "reweight=False."
            )
        return np.asarray(density - density[:, node, None])

    def _compress(self, fits: Profiles, log_density: Floats) -> FittedToys:
        undefined = np.isnan(fits.ratio + fits.slope).any(axis=1) | np.isnan(fits.best_fit)
        failed = fits.failed | undefined
        ratio, slope = (np.where(failed[:, None], 0.0, it) for it in (fits.ratio, fits.slope))
        offset = np.where(failed, 0.0, fits.best_fit - self.grid.knots[0])
        width = self.grid.knots[-1] - self.grid.knots[0]
        slope = (slope * width).clip(-HUGE, HUGE)
        return FittedToys(
            _single(ratio), _single(slope), _single(offset / width), failed, _single(log_density)
        )


def _single(values: Floats) -> Any:
    return values.astype(np.float32)
