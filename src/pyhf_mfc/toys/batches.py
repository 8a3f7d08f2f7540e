"""The unit of work: some toys at one node, which their seed determines entirely."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc.arrays import HUGE, Flags, Floats
from pyhf_mfc.errors import ComputationError
from pyhf_mfc.models.protocol import Datasets, Model, Profiles, for_toys_at
from pyhf_mfc.toys.grid import Grid


class Batch(NamedTuple):
    seed: int
    serial: int
    """Counts the batches of one seed."""
    node: int
    size: int


class Thrown(NamedTuple):
    """What is kept of toys: a row for each, in single precision."""

    ratio: Floats
    slope: Floats
    offset: Floats
    """The best fit: 0 at the first knot and 1 at the last. ``slope`` has the same unit."""
    failed: Flags
    log_density: Floats
    """At each node, less that at the toy's own."""


@dataclass(frozen=True)
class Thrower:
    """All that a worker needs."""

    model: Model
    grid: Grid

    def datasets(self, batch: Batch) -> Datasets:
        rng = np.random.default_rng(np.random.SeedSequence(batch.seed, spawn_key=(batch.serial,)))
        return self.model.sample(rng, self.grid.points[batch.node].copy(), batch.size)

    def model_for(self, batch: Batch) -> Model:
        return for_toys_at(self.model, self.grid.points[batch.node])

    def __call__(self, batch: Batch) -> Thrown:
        datasets, grid = self.datasets(batch), self.grid
        fits = self.model_for(batch).profile(datasets, grid.knots, (grid.null, grid.poi_max))
        return self.keep(fits, self.log_densities(datasets, batch.node))

    def log_densities(self, datasets: Datasets, node: int) -> Floats:
        grid = self.grid
        if not grid.reweight:
            return np.empty((len(datasets), 0))
        density = np.asarray(self.model.log_density(datasets, grid.points), dtype=float)
        if not (np.isfinite(density[:, node]).all() and (density < np.inf).all()):
            raise ComputationError(
                f"The likelihood is zero or undefined for a toy thrown at {self.model.poi} = "
                f"{grid.nodes[node]:g}, so the sampler does not match it. Correct one of them, or "
                "pass reweight=False."
            )
        return np.asarray(density - density[:, node, None])

    def keep(self, fits: Profiles, log_density: Floats) -> Thrown:
        undefined = np.isnan(fits.ratio + fits.slope).any(axis=1) | np.isnan(fits.best_fit)
        failed = fits.failed | undefined
        ratio, slope = (np.where(failed[:, None], 0.0, part) for part in fits[:2])
        offset = np.where(failed, 0.0, fits.best_fit - self.grid.knots[0])
        span = self.grid.knots[-1] - self.grid.knots[0]
        slope = (slope * span).clip(-HUGE, HUGE)
        return Thrown(
            _single(ratio), _single(slope), _single(offset / span), failed, _single(log_density)
        )


def _single(values: Floats) -> Any:
    return values.astype(np.float32)
