"""The parameters of a pyhf model as arrays: starting values, bounds and constraint terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Flags, Floats, Integers
from pyhf_mfc.errors import InputError


@dataclass(frozen=True)
class Parameters:
    """One entry for each parameter, in pyhf's order."""

    names: tuple[str, ...]
    poi: int
    """The index of the parameter of interest."""
    init: Floats
    lower: Floats
    upper: Floats
    fixed: Flags
    column: Integers
    """Where the auxiliary datum stands in a data vector; -1 if there is none."""
    sigma: Floats
    """The width of a Gaussian constraint, else 0."""
    tau: Floats
    """The count that a Poisson constraint expects when the parameter is 1, else 0."""

    @property
    def gaussian(self) -> Integers:
        """The indices of the free parameters that have a Gaussian constraint."""
        return np.flatnonzero((self.sigma > 0) & ~self.fixed)

    @property
    def poisson(self) -> Integers:
        """The indices of the free parameters that have a Poisson constraint."""
        return np.flatnonzero((self.tau > 0) & ~self.fixed)

    def bounds(self, poi_range: tuple[float, float]) -> tuple[Floats, Floats]:
        """Return the bounds of a fit, equal where a parameter is fixed."""
        lower = np.where(self.fixed, self.init, self.lower)
        upper = np.where(self.fixed, self.init, self.upper)
        lower[self.poi], upper[self.poi] = poi_range
        return lower, upper

    def centres(self, data: Floats) -> Floats:
        """Return, for each data vector, the point that its auxiliary data alone prefer."""
        points = np.tile(self.init, (len(data), 1))
        gaussian, poisson = self.gaussian, self.poisson
        points[:, gaussian] = data[:, self.column[gaussian]]
        points[:, poisson] = data[:, self.column[poisson]] / self.tau[poisson]
        return points


def read_parameters(
    config: Any,
    init_pars: Sequence[float] | None,
    par_bounds: Sequence[Sequence[float]] | None,
    fixed_params: Sequence[bool] | None,
) -> Parameters:
    """Read ``model.config``, with the user's overrides in the form that pyhf takes them."""
    if config.poi_index is None:
        raise InputError(
            "The model has no parameter of interest. Name one as 'poi' in the measurement, or "
            "pass poi_name to pyhf.Model."
        )
    count = config.npars
    try:
        own_init, own_bounds = config.suggested_init(), config.suggested_bounds()
        own_fixed = config.suggested_fixed()
    except TypeError as error:
        raise InputError(
            "A parameter has no starting value or bounds. 'lumi' needs inits, bounds, auxdata "
            "and sigmas in the measurement."
        ) from error
    init = _override("init_pars", init_pars, own_init, (count,))
    bounds = _override("par_bounds", par_bounds, own_bounds, (count, 2))
    fixed = _override("fixed_params", fixed_params, own_fixed, (count,)) != 0
    names = tuple(config.par_names)

    column, sigma, tau = np.full(count, -1), np.zeros(count), np.zeros(count)
    position = config.nmaindata
    for name in config.auxdata_order:
        paramset, place = config.param_set(name), config.par_slice(name)
        column[place] = position + np.arange(paramset.n_parameters)
        position += paramset.n_parameters
        widths = paramset.width() if paramset.pdf_type == "normal" else paramset.factors
        (sigma if paramset.pdf_type == "normal" else tau)[place] = widths

    unusable = (column >= 0) & ~fixed & ~(np.isfinite(sigma + tau) & (sigma + tau > 0))
    if without_width := np.flatnonzero(unusable).tolist():
        index = without_width[0]
        raise InputError(
            f"The constraint on {names[index]!r} has no positive, finite width. Give it one, or "
            "fix the parameter."
        )
    lower, upper = bounds.T.copy()
    if invalid := np.flatnonzero(~np.isfinite(init) | ~(lower <= upper)).tolist():
        index = invalid[0]
        raise InputError(
            f"{names[index]!r} has the starting value {init[index]:g} and the bounds "
            f"{bounds[index].tolist()}. Give a finite value, and the lower bound first."
        )
    init = np.where(fixed, init, np.clip(init, lower, upper))
    fixed |= lower == upper
    return Parameters(names, config.poi_index, init, lower, upper, fixed, column, sigma, tau)


def _override(name: str, given: Any, suggested: Any, shape: tuple[int, ...]) -> Floats:
    """Return the user's argument ``name`` as a checked array, or the model's if it is None."""
    try:
        values = np.array(suggested if given is None else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, in an array of shape {shape}.") from error
    if values.shape != shape:
        raise InputError(
            f"{name} has the shape {values.shape}, but the model's {shape[0]} parameters need "
            f"{shape}."
        )
    return values
