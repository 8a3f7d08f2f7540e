"""The parameters of a pyhf model as arrays: starting values, bounds and constraint terms."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Flags, Floats, Integers
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.workspace.sharing import INTERPOLATED
from pyhf_mfc.models.histfactory.kernel.second_minima import ZERO_FACTOR

# The bounds that pyhf gives each type of modifier. Those of lumi always come from the user.
_PYHF_BOUNDS = {
    "histosys": (-5.0, 5.0),
    "normsys": (-5.0, 5.0),
    "normfactor": (0.0, 10.0),
    "shapefactor": (0.0, 10.0),
    "shapesys": (1e-10, 10.0),
    "staterror": (1e-10, 10.0),
}
# A Gaussian constraint this narrow is lost in the rounding of its parameter, and a Poisson one with
# this count is beyond NumPy's random numbers. Both are taken to have no width.
_NARROWEST_SIGMA, _LARGEST_TAU = 1e-15, 1e18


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
    is_stated: Flags
    """Whether the bounds are the user's choice, and not pyhf's default."""
    is_factor: Flags
    """Whether the parameter multiplies a yield, so that a lower bound of zero is physical."""
    without_width: Flags
    """Whether it is fixed only because its constraint has no width."""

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

    def unphysical_bounds(self, *, stated: bool) -> tuple[tuple[float, float], ...]:
        """Return the stated or the default bounds of free nuisance parameters, others infinite."""
        counts = (self.is_stated == stated) & ~self.fixed
        counts[self.poi] = False
        is_zero = self.is_factor & (np.abs(self.lower) <= ZERO_FACTOR)
        lower = np.where(counts & ~is_zero, self.lower, -np.inf)
        return tuple(
            zip(lower.tolist(), np.where(counts, self.upper, np.inf).tolist(), strict=True)
        )

    def centres(self, data: Floats) -> Floats:
        """Return, for each data vector, the point that its auxiliary data alone prefer."""
        points = np.tile(self.init, (len(data), 1))
        gaussian, poisson = self.gaussian, self.poisson
        points[:, gaussian] = data[:, self.column[gaussian]]
        points[:, poisson] = data[:, self.column[poisson]] / self.tau[poisson]
        return points


def read_parameters(
    pdf: Any,
    init_pars: Sequence[float] | None,
    par_bounds: Sequence[Sequence[float]] | None,
    fixed_params: Sequence[bool] | None,
    *,
    needs_poi: bool = True,
) -> Parameters:
    """Read a pyhf model, with the user's overrides in the form that pyhf takes them."""
    config = pdf.config
    if config.poi_index is None and needs_poi:
        raise InputError(
            "The model has no parameter of interest. Name one as 'poi' in the measurement, or "
            "pass poi_name to pyhf.Model. An element of a vector cannot be the POI."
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
    measured, is_exact = np.zeros(count), _without_uncertainty(pdf)
    position = config.nmaindata
    for name in config.auxdata_order:
        paramset, place = config.param_set(name), config.par_slice(name)
        column[place] = position + np.arange(paramset.n_parameters)
        position += paramset.n_parameters
        if paramset.pdf_type == "normal":
            sigma[place], measured[place] = paramset.width(), paramset.auxdata
            is_exact[place] |= np.abs(sigma[place]) < _NARROWEST_SIGMA
        else:
            tau[place] = paramset.factors
            is_exact[place] |= tau[place] > _LARGEST_TAU
            measured[place] = np.divide(paramset.auxdata, np.where(tau[place] > 0, tau[place], 1))

    lower, upper = bounds.T.copy()
    if invalid := np.flatnonzero(~np.isfinite(init) | ~(lower <= upper)).tolist():
        index = invalid[0]
        raise InputError(
            f"{names[index]!r} has the starting value {init[index]:g} and the bounds "
            f"{bounds[index].tolist()}. Give a finite value, and the lower bound first."
        )
    init = np.where(fixed, init, np.clip(init, lower, upper))
    fixed |= lower == upper
    # A constraint without width allows the measured value only.
    without_width = is_exact & ~fixed
    init, fixed = np.where(without_width, measured, init), fixed | without_width
    has_width = np.isfinite(sigma + tau) & (sigma + tau > 0)
    if unusable := np.flatnonzero((column >= 0) & ~fixed & ~has_width).tolist():
        raise InputError(
            f"The constraint on {names[unusable[0]]!r} has a negative or infinite width. Correct "
            "it, or fix the parameter."
        )
    is_stated, is_factor = _kinds_of_bounds(pdf, bounds)
    return Parameters(
        *(names, config.poi_index, init, lower, upper, fixed, column, sigma, tau),
        is_stated=is_stated,
        is_factor=is_factor,
        without_width=without_width,
    )


def _settings_with(pdf: Any, *keys: str) -> set[str]:
    """Return the names of the modifiers for which the measurement sets one of these keys."""
    return {it["name"] for it in pdf.spec.get("parameters", []) if it.keys() & set(keys)}


def _kinds_of_bounds(pdf: Any, bounds: Floats) -> tuple[Flags, Flags]:
    """Return ``is_stated`` and ``is_factor``.

    pyhf's ``hypotest`` always passes ``par_bounds``, so it is their values that tell whether they
    are a choice. The bounds of a custom modifier are its author's choice.
    """
    config, in_measurement = pdf.config, _settings_with(pdf, "bounds")
    is_stated, is_factor = np.ones(config.npars, bool), np.zeros(config.npars, bool)
    for name, kind in config.modifiers:
        if kind in (*_PYHF_BOUNDS, "lumi") and name in config.par_map:
            place = config.par_slice(name)
            is_factor[place] = kind not in INTERPOLATED
            if kind != "lumi" and name not in in_measurement:
                is_stated[place] = (bounds[place] != _PYHF_BOUNDS[kind]).any(axis=1)
    return is_stated, is_factor


def _without_uncertainty(pdf: Any) -> Flags:
    """Return which parameters are of a staterror or shapesys bin with a yield but no uncertainty.

    pyhf gives those a width of 100 % as a placeholder, and fixes them. A setting of "fixed": false,
    or ``fixed_params``, would let the parameter float with that width.
    """
    config, own_widths = pdf.config, _settings_with(pdf, "sigmas", "factors")
    has_yield, has_error = np.zeros((2, config.npars), bool)
    channels = {channel["name"]: channel["samples"] for channel in pdf.spec["channels"]}
    # A staterror that several channels share numbers its parameters through all their bins.
    earlier_bins: Counter[str] = Counter()
    for channel in config.channels:
        bins, seen = config.channel_nbins[channel], set()
        for sample in channels[channel]:
            for modifier in sample["modifiers"]:
                name = modifier["name"]
                if modifier["type"] in ("staterror", "shapesys") and name not in own_widths:
                    start = config.par_slice(name).start + earlier_bins[name]
                    has_yield[start : start + bins] |= np.greater(sample["data"], 0)
                    has_error[start : start + bins] |= np.not_equal(modifier["data"], 0)
                    seen.add(name)
        earlier_bins.update(dict.fromkeys(seen, bins))
    return np.asarray(has_yield & ~has_error)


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
