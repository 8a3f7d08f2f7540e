"""What all pyhf models share: Poisson bins and constraint terms, given the bins' rates."""

import copy
import hashlib
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self, SupportsIndex

import numpy as np

from pyhf_mfc._util.arguments import rounded_counts
from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.errors import ComputationError, InputError
from pyhf_mfc.models.base import BaseModel, Bounds, as_bounds
from pyhf_mfc.models.histfactory import checks
from pyhf_mfc.models.histfactory.kernel.likelihood import NO_EVENTS
from pyhf_mfc.models.histfactory.parameters import Parameters
from pyhf_mfc.models.hybrid.constraints import Constraints, log_poisson
from pyhf_mfc.models.protocol import Datasets, PoiRange

# A parameter without a constraint gets this fraction of its value as its rough width, or the square
# of it near zero. Minuit needs only the order of magnitude.
_UNCONSTRAINED_WIDTH = 0.1


class BinnedModel(BaseModel):
    """A pyhf model, apart from how its rates are computed and how it is fitted.

    A data set is pyhf's data vector: the bins' counts, and then the auxiliary data.
    """

    rate_slack: Floats | float = 1e-3
    """How far below zero a fit may leave a rate, since a penalty cannot hold it at exactly zero.

    A point with a lower rate is impossible.
    """

    def __init__(self, pdf: Any, table: Parameters) -> None:
        config = pdf.config
        self.table = table
        self.parameters = table.names
        self.poi = table.names[table.poi]
        self.bins = [
            (channel, index)
            for channel in config.channels
            for index in range(config.channel_nbins[channel])
        ]
        self.nominal_aux = np.array(config.auxdata, dtype=float)
        # pyhf's axes are the modifier, the sample, the batch and the bin.
        totals = np.asarray(pdf.main_model.nominal_rates, dtype=float)[0, :, 0].sum(axis=0)
        self._typical_counts = np.maximum(totals, 1.0)
        self._added_rates: Floats | float = 0.0
        self._clipped_below = -np.inf

    @abstractmethod
    def raw_rates(self, points: Floats) -> Floats:
        """Return pyhf's expected counts, a row for each point. They may be negative."""

    def starting_values(self) -> Floats:
        """Return pyhf's initial values."""
        return self.table.init

    def fit_bounds(self) -> Bounds:
        """Return pyhf's bounds, but for those that were lifted."""
        return as_bounds(np.transpose(self.table.bounds((-np.inf, np.inf))))

    def prepare(self, data: Any) -> Floats:
        """Check one data vector, and return it as an array."""
        return np.asarray(self.prepare_rows([data])[0])

    def prepare_rows(self, data: Any) -> Floats:
        """Check several data vectors, and return them as the rows of an array."""
        try:
            values = np.array(data, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(
                "The data must be an array of numbers, as workspace.data(model) returns."
            ) from error
        n_bins, n_aux = len(self.bins), len(self.nominal_aux)
        if values.shape[1:] != (n_bins + n_aux,):
            raise InputError(
                f"The data have the shape {values.shape[1:]}, but the model needs {n_bins} bins "
                f"and then {n_aux} auxiliary data. Pass workspace.data(model), or the counts + "
                "model.config.auxdata."
            )
        values[:, :n_bins] = rounded_counts(values[:, :n_bins])
        is_count = np.arange(n_bins + n_aux) < n_bins
        is_count[self.table.column[self.table.poisson]] = True
        if invalid := np.argwhere(~np.isfinite(values) | (is_count & (values < 0))).tolist():
            row, index = invalid[0]
            place = self.describe_bin(index) if index < n_bins else f"auxiliary position {index}"
            raise InputError(
                f"The observed value in {place} is {values[row, index]:g}. Counts must be "
                "finite and not negative."
            )
        return values

    def bind(self, data: Floats, poi_range: PoiRange) -> Self:
        """Check the model against the observed data; return a copy with the resulting notices."""
        null, _ = poi_range
        checks.check_poi_range(self, null)
        notices, model = checks.check_data(self, data, null), copy.copy(self)
        model.traits = replace(self.traits, notices=(*self.traits.notices, *notices))
        return model

    def lift_bounds(self, which: Flags) -> Self:
        """Return a copy without some of pyhf's default bounds; each parameter has two flags."""
        lower = np.where(which[:, 0], -np.inf, self.table.lower)
        upper = np.where(which[:, 1], np.inf, self.table.upper)
        model = copy.copy(self)
        model.table = table = replace(self.table, lower=lower, upper=upper)
        # No default bound is infinite, so these are all that this and earlier calls have lifted.
        lifted = np.isinf([lower, upper]) & ~table.is_stated
        # Toy files hold this hash. Its first part stays, so that a refusal can name its cause.
        original, _, _ = self.traits.digest.partition("+")
        model.traits = replace(
            self.traits,
            digest=f"{original}+{hashlib.sha256(lifted.tobytes()).hexdigest()[:16]}",
            default_bounds=table.unphysical_bounds(stated=False),
            lifted=tuple(table.names[index] for index in np.flatnonzero(lifted.any(axis=0))),
        )
        return model

    def describe_bin(self, index: SupportsIndex) -> str:
        """Name a bin and its channel, for a message. As in ROOT, the first bin is 1."""
        channel, place = self.bins[index]
        return f"bin {place + 1} of channel {channel!r}"

    def asimov(self, params: Floats) -> Floats:
        """Return the expected counts and auxiliary data at a point; a negative rate gives 0."""
        table = self.table
        data = np.r_[np.maximum(self.raw_rates(params[None])[0], 0), self.nominal_aux]
        data[table.column[table.gaussian]] = params[table.gaussian]
        data[table.column[table.poisson]] = (params * table.tau)[table.poisson]
        return np.asarray(data)

    def sample(self, rng: np.random.Generator, params: Floats, size: int) -> Floats:
        """Draw toys, in which the counts and the auxiliary data of free parameters fluctuate."""
        table, expected = self.table, self.asimov(params)
        counted = np.r_[np.arange(len(self.bins)), table.column[table.poisson]]
        noise = rng.standard_normal((size, len(table.gaussian))) * table.sigma[table.gaussian]
        data = np.tile(expected, (size, 1))
        data[:, counted] = _poisson(rng, np.tile(expected[counted], (size, 1)))
        data[:, table.column[table.gaussian]] += noise
        return data

    def log_density(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L, with a row for each data set and a column for each point."""
        return self.density_at_rates(datasets, points, self.raw_rates(points))

    def density_at_rates(self, datasets: Datasets, points: Floats, rates: Floats) -> Floats:
        """Return ``log_density``, given the bins' rates at each point.

        Apart from terms of the data alone, ln L is linear in the data, so all pairs of a data set
        and a point take one matrix product. Data and rates are measured from typical values, which
        keeps the precision that n ln(rate) - rate loses at large counts.
        """
        table, data, n_bins = self.table, np.asarray(datasets, dtype=float), len(self.bins)
        gaussian, poisson = table.gaussian, table.poisson
        # A Poisson constraint is treated as one more bin.
        rates = np.hstack([rates, points[:, poisson] * table.tau[poisson]])
        counts = data[:, np.r_[np.arange(n_bins), table.column[poisson]]]
        counts[counts < NO_EVENTS] = 0.0
        typical = np.r_[self._typical_counts, table.tau[poisson]]
        ratio = np.maximum(rates, 0) / typical
        log_ratio = np.log(np.where(ratio > 0, ratio, 1.0))
        centre, sigma = table.init[gaussian], table.sigma[gaussian]
        shifts = (points[:, gaussian] - centre) / sigma

        offsets = np.hstack([counts - typical, (data[:, table.column[gaussian]] - centre) / sigma])
        # einsum, unlike BLAS, gives the same digits on any number of cores.
        density: Floats = np.einsum("nk,mk->nm", offsets, np.hstack([log_ratio, shifts]))
        density += (typical * (log_ratio - (ratio - 1))).sum(axis=1) - (shifts**2).sum(axis=1) / 2
        # Events without a rate are impossible, and so is a negative rate.
        for column in np.flatnonzero((ratio <= 0).any(axis=0)):
            density[np.ix_(counts[:, column] > 0, ratio[:, column] <= 0)] = -np.inf
        is_negative = (rates[:, :n_bins] < -self.rate_slack).any(axis=1)
        density[:, is_negative & (points[:, table.poi] >= self._clipped_below)] = -np.inf
        return density

    def constraints(self, data: Any) -> Constraints | None:
        """Return the terms of the free parameters; None if one of them measures the POI itself."""
        return None if self.table.column[self.table.poi] >= 0 else self._constraints(data)

    def _constraints(self, data: Floats) -> Constraints:
        table = self.table
        indices = np.union1d(table.gaussian, table.poisson)
        centre, tau = table.centres(data[None])[0, indices], table.tau[indices]
        gamma_sigma = np.sqrt(centre * tau + 1) / np.where(tau > 0, tau, 1.0)
        sigma = np.where(tau > 0, gamma_sigma, table.sigma[indices])
        bounds = np.column_stack([table.lower, table.upper])[indices]
        # pyhf's default of ±5 is not physical, and would cut off the very tail that 5σ is about.
        is_default = (
            np.isfinite(np.array(self.traits.default_bounds)[indices]) & (tau == 0)[:, None]
        )
        lower, upper = np.where(is_default, [-np.inf, np.inf], bounds).T
        return Constraints(indices, centre, sigma, tau, lower, upper)

    def with_auxiliary(self, data: Any, source: Any | None) -> Floats:
        """Return the counts of ``data``, and the auxiliary data of ``source`` or of the model."""
        n_bins = len(self.bins)
        return np.concatenate(
            [data[:n_bins], self.nominal_aux if source is None else source[n_bins:]]
        )

    def with_added_rates(self, added: Floats) -> "BinnedModel":
        """Return a copy whose hybrid toys expect this many more events in each bin."""
        model = copy.copy(self)
        model._added_rates = added
        return model

    def continued_below(self, null: float) -> Self:
        """Return a copy in which, below the null, a negative rate is 0 and not impossible."""
        model = copy.copy(self)
        model._clipped_below = null
        return model

    def sample_main(self, rng: np.random.Generator, points: Floats, source: Any) -> Floats:
        """Draw the counts of one toy at each point. A negative rate gives no events."""
        data, rates = np.tile(source, (len(points), 1)), self.raw_rates(points) + self._added_rates
        data[:, : len(self.bins)] = _poisson(rng, np.maximum(rates, 0))
        return data

    def log_density_each(self, datasets: Datasets, points: Floats) -> Floats:
        """Return ln L of each data set at its own points, for the rates of ``sample_main``."""
        data, terms = np.asarray(datasets, dtype=float), self._constraints(datasets[0])
        rates = self.raw_rates(points.reshape(-1, points.shape[-1])) + self._added_rates
        main = log_poisson(data[:, None, : len(self.bins)], rates.reshape(*points.shape[:2], -1))
        return np.asarray(main.sum(axis=-1) + terms.log_density(points[..., terms.indices]))

    def rough_widths(self, point: Floats) -> Floats:
        """Return the parameters' standard deviations, good enough as Minuit's first steps."""
        table = self.table
        unconstrained = _UNCONSTRAINED_WIDTH * np.maximum(np.abs(point), _UNCONSTRAINED_WIDTH)
        widths = np.where(table.sigma > 0, table.sigma, unconstrained)
        widths[table.poisson] = table.tau[table.poisson] ** -0.5
        # The POI's width follows from the Fisher information of the bins, with all else fixed.
        shifted = point.copy()
        shifted[table.poi] += 1
        rates, moved = self.raw_rates(np.array([point, shifted]))
        information = ((moved - rates) ** 2 / np.maximum(rates, 1.0)).sum()
        widths[table.poi] = information**-0.5 if information > 0 else 1.0
        return widths


def _poisson(rng: np.random.Generator, rates: Floats) -> Any:
    try:
        return rng.poisson(rates)
    except ValueError as error:
        raise ComputationError(
            f"Systematics take the rate of a toy's bin to {rates.max():.2g} events, which cannot "
            "be drawn. Look for a sample with huge normsys factors."
        ) from error
