"""From a pyhf model to the ``ModelArrays`` that the kernel reads.

kernel/model_arrays.py defines the terms: sample, cell, and shared and local parameters.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pyhf

from pyhf_mfc._util.arrays import HUGE, Floats, Integers
from pyhf_mfc.models.histfactory.kernel.model_arrays import (
    CODE0,
    CODE2,
    CODE4P,
    NORMSYS_DEGREE,
    ModelArrays,
)
from pyhf_mfc.models.histfactory.parameters import Parameters

_PER_BIN_FACTORS = ("shapesys", "staterror", "shapefactor")
_HISTOSYS_CODES = {"code0": CODE0, "code2": CODE2, "code4p": CODE4P}
# The penalty κ of a bin's rate floor is this, divided by the variance that the histosys give the
# rate. Each update of the multiplier then cuts its error by about this factor. A larger penalty
# needs fewer updates, but makes the Newton steps worse. See "The rate floor" in docs/kernel.md.
_PENALTY_STRENGTH = 20
# That variance is kept in this range, so that κ is finite in a bin without histosys, and lets no
# rate end more than 0.01 events below its floor in a bin with large ones.
_VARIANCE_RANGE = (1e-8, 100.0)
# A normsys is strong if it changes a yield by more than this fraction. The Newton steps take
# the curvature of the others to first order only, which changes their path but not the minimum.
_STRONG_NORMSYS = 0.1
# The Newton steps of eight toys can heed the kinks of this many clipped cells at once.
_MOST_KINKS = 64
# Conjugate gradients take 2 or 3 iterations for a step. They are tried only if a new factorisation
# costs as much as this many.
_FEWEST_ITERATIONS = 12


class _Role(IntEnum):
    """The kinds of parameter, in the kernel's order."""

    POI = 0
    SHARED = 1
    LOCAL = 2
    FIXED = 3


class _Modifier(NamedTuple):
    """One modifier of a sample or a cell."""

    param: int
    """The index of its parameter in pyhf's order."""
    hi: float = 0.0
    lo: float = 0.0
    """At α = 1 and α = -1: the factor of a normsys, or the shift of a histosys."""


@dataclass
class _ModifierLists:
    """A list of modifiers for each sample or each cell, stored end to end."""

    start: list[int] = field(default_factory=lambda: [0])
    entries: list[_Modifier] = field(default_factory=list)

    def append(self, modifiers: list[_Modifier]) -> None:
        """Add the list of the next sample or cell."""
        self.entries += modifiers
        self.start.append(len(self.entries))

    def params(self) -> Integers:
        """Return each entry's parameter, in pyhf's order."""
        return np.array([entry.param for entry in self.entries], dtype=np.int64)

    def variations(self) -> Floats:
        """Return a row of hi and lo for each entry."""
        return np.array([(it.hi, it.lo) for it in self.entries], dtype=float).reshape(-1, 2)


class _Cells:
    """The cells of a pyhf model, with their modifiers. Variations without effect are dropped."""

    def __init__(self, pdf: Any) -> None:
        config = pdf.config
        self.normsys, self.histosys, self.factors = (_ModifierLists() for _ in range(3))
        self.start = [0]
        self.weak_start: list[int] = []
        self.bin: list[int] = []
        self.nominal: list[float] = []
        self.sample_names: list[str] = []
        self.bins_of_param: defaultdict[int, set[int]] = defaultdict(set)
        # For each bin, the number of the model's samples that its channel does not have
        self.absent_samples = np.full(config.nmaindata, len(config.samples))

        channels = {channel["name"]: channel for channel in pdf.spec["channels"]}
        # A staterror that several channels share numbers its parameters through all their bins.
        earlier_bins: defaultdict[str, int] = defaultdict(int)
        for name in config.channels:
            bins = range(config.nmaindata)[config.channel_slices[name]]
            staterrors = set()
            for sample in channels[name]["samples"]:
                by_type = defaultdict(list)
                # Like pyhf, use only the last of modifiers with the same type and name.
                for modifier in {(m["type"], m["name"]): m for m in sample["modifiers"]}.values():
                    param = config.par_slice(modifier["name"]).start
                    if modifier["type"] == "staterror":
                        staterrors.add(modifier["name"])
                        param += earlier_bins[modifier["name"]]
                    by_type[modifier["type"]].append((param, modifier["data"]))
                self._add_sample(bins, sample["data"], by_type)
                self.sample_names += [sample["name"]] * len(bins)
            for staterror in staterrors:
                earlier_bins[staterror] += len(bins)

    def _add_sample(
        self, bins: range, yields: list[float], by_type: dict[str, list[tuple[int, Any]]]
    ) -> None:
        """Add a sample's cells. ``by_type`` has the first parameter and data of each modifier."""
        self.absent_samples[bins] -= 1
        normsys = [_Modifier(param, data["hi"], data["lo"]) for param, data in by_type["normsys"]]
        normsys = [it for it in normsys if (it.hi, it.lo) != (1, 1)]
        strong = [it for it in normsys if max(abs(it.hi - 1), abs(it.lo - 1)) > _STRONG_NORMSYS]
        self.weak_start.append(len(self.normsys.entries) + len(strong))
        self.normsys.append(strong + [it for it in normsys if it not in strong])
        for place, (bin_index, nominal) in enumerate(zip(bins, yields, strict=True)):
            histosys = [
                _Modifier(param, data["hi_data"][place] - nominal, data["lo_data"][place] - nominal)
                for param, data in by_type["histosys"]
                if data["hi_data"][place] != nominal or data["lo_data"][place] != nominal
            ]
            factors = [_Modifier(param) for param, _ in by_type["normfactor"] + by_type["lumi"]]
            factors += [
                _Modifier(param + place) for kind in _PER_BIN_FACTORS for param, _ in by_type[kind]
            ]
            self.histosys.append(histosys)
            self.factors.append(factors)
            self.bin.append(bin_index)
            self.nominal.append(nominal)
            for modifier in normsys + histosys + factors:
                self.bins_of_param[modifier.param].add(bin_index)
        self.start.append(len(self.bin))


def is_expressible(pdf: Any) -> bool:
    """Whether all modifiers of the model are pyhf's own, which are those that the kernel knows."""
    own = {kind: applier for kind, (_, applier) in pyhf.modifiers.histfactory_set.items()}
    appliers = pdf.main_model.modifiers_appliers
    return all(type(appliers[kind]) is own.get(kind) for _, kind in pdf.config.modifiers)


def flatten(pdf: Any, table: Parameters) -> tuple[ModelArrays, Integers, list[str]]:
    """Return the arrays, each kernel parameter's index in pyhf's order, and each cell's sample."""
    main, cells = pdf.main_model, _Cells(pdf)
    n_bins, n_params = pdf.config.nmaindata, len(table.names)

    is_shared = np.array([len(cells.bins_of_param[param]) > 1 for param in range(n_params)])
    n_kinks = 0
    if main.clip_sample_data is not None:
        # A histosys then acts on its bin, and on the row of its cell's kink.
        is_shared[cells.histosys.params()] = True
        n_kinks = min(int(np.count_nonzero(np.diff(cells.histosys.start))), _MOST_KINKS)
    role = np.where(table.fixed, _Role.FIXED, np.where(is_shared, _Role.SHARED, _Role.LOCAL))
    role[table.poi] = _Role.POI
    order = np.argsort(role, kind="stable")
    position = np.argsort(order)
    normsys_param = position[cells.normsys.params()]
    histosys_param = position[cells.histosys.params()]
    interpolated = np.union1d(normsys_param, histosys_param)

    appliers = main.modifiers_appliers
    normsys_is_smooth = not len(normsys_param) or appliers["normsys"].interpcode == "code4"
    histosys_code = (
        _HISTOSYS_CODES[appliers["histosys"].interpcode] if len(histosys_param) else CODE4P
    )
    kinked = np.zeros(n_params, dtype=bool)
    kinked[normsys_param] |= not normsys_is_smooth
    kinked[histosys_param] |= histosys_code == CODE0

    factor_hi, factor_lo = cells.normsys.variations().T
    log_slope_above, log_slope_below = np.log(factor_hi), -np.log(factor_lo)
    polynomial = _normsys_polynomial(factor_hi, factor_lo, log_slope_above, log_slope_below)
    shift_hi, shift_lo = cells.histosys.variations().T
    odd, even = (shift_hi - shift_lo) / 2, (shift_hi + shift_lo) / 2
    histosys_bin = np.repeat(cells.bin, np.diff(cells.histosys.start))
    histosys_variance = np.bincount(histosys_bin, odd**2 + even**2, n_bins)

    sigma = table.sigma[order]
    lower, upper = table.bounds((-np.inf, np.inf))
    sample_floor = -np.inf if main.clip_sample_data is None else float(main.clip_sample_data)
    bin_floor = -np.inf if main.clip_bin_data is None else float(main.clip_bin_data)
    n_shared = int((role <= _Role.SHARED).sum())
    iterations = _most_iterations(n_bins, n_shared)
    arrays = ModelArrays(
        n_bins=n_bins,
        n_shared=n_shared,
        n_free=int((role != _Role.FIXED).sum()),
        n_params=n_params,
        n_samples=len(cells.start) - 1,
        most_rows=n_bins + n_kinks,
        solves_among_bins=n_bins < n_shared and not iterations,
        most_iterations=iterations,
        n_interpolated=len(interpolated),
        interpolated=interpolated,
        local_bin=np.array([min(cells.bins_of_param[param], default=0) for param in order]),
        lower=lower[order],
        upper=upper[order],
        precision=np.divide(1, sigma**2, out=np.zeros(n_params), where=sigma > 0),
        tau=table.tau[order],
        kinked=kinked.astype(np.int64),
        cell_start=np.array(cells.start),
        cell_bin=np.array(cells.bin),
        nominal=np.array(cells.nominal, dtype=float),
        normsys_start=np.array(cells.normsys.start),
        normsys_weak_start=np.array(cells.weak_start),
        normsys_param=normsys_param,
        normsys_polynomial=polynomial.flatten(),
        normsys_log_slope_above=log_slope_above,
        normsys_log_slope_below=log_slope_below,
        normsys_even=(factor_hi + factor_lo) / 2 - 1,
        normsys_polynomial_range=float(normsys_is_smooth),
        histosys_start=np.array(cells.histosys.start),
        histosys_param=histosys_param,
        histosys_odd=odd,
        histosys_even=even,
        histosys_code=histosys_code,
        code2_intercepts=_code2_intercepts() if histosys_code == CODE2 else np.empty(0),
        factor_start=np.array(cells.factors.start),
        factor_param=position[cells.factors.params()],
        sample_floor=sample_floor,
        bin_floor=bin_floor,
        empty_bin_floor=-HUGE if sample_floor >= max(bin_floor, 0.0) else max(bin_floor, 0.0),
        # pyhf also raises the samples that a channel does not have from 0 to the floor.
        bin_offset=cells.absent_samples * max(sample_floor, 0.0),
        penalty=_PENALTY_STRENGTH / np.clip(histosys_variance, *_VARIANCE_RANGE),
    )
    return arrays, order, cells.sample_names


def _most_iterations(n_bins: int, n_shared: int) -> int:
    """Return how many iterations of conjugate gradients cost as much as a factorisation, or 0."""
    size = min(n_bins, n_shared)
    count = (n_bins * n_shared * size / 2 + size**3 / 6) // (2 * n_bins * n_shared + n_shared**2)
    return int(count) if count >= _FEWEST_ITERATIONS else 0


def _normsys_polynomial(hi: Floats, lo: Floats, above: Floats, below: Floats) -> Floats:
    """Return code4's coefficients, a row for each normsys, from the constant 1 upwards.

    The polynomial meets hi^α = exp(above α) at α = 1 and lo^-α = exp(below α) at α = -1, in its
    value and its first two derivatives.
    """
    n = np.arange(1, NORMSYS_DEGREE + 1)
    # The value and the two derivatives of each α^n, at α = 1 and at α = -1
    at_plus = np.array([n**0, n, n * (n - 1)])
    at_minus = at_plus * (-1.0) ** (n - np.arange(len(at_plus))[:, None])
    targets = np.array([hi - 1, hi * above, hi * above**2, lo - 1, lo * below, lo * below**2])
    coefficients = np.einsum("ij,jk", np.linalg.inv(np.vstack([at_plus, at_minus])), targets)
    return np.vstack([np.ones(len(hi)), coefficients]).T


def _code2_intercepts() -> Floats:
    """Ask pyhf for the intercepts of code2's straight lines, because its versions differ there."""
    # Two bins with the nominal value 0: the first varies oddly in α, and the second evenly.
    lo, nominal, hi = [-1.0, 1.0], [0.0, 0.0], [1.0, 1.0]
    interpolator = pyhf.interpolators.code2([[[lo, nominal, hi]]], subscribe=False)
    values = np.asarray(interpolator(pyhf.tensorlib.astensor([[2.0, -2.0]])), dtype=float)
    # Without their intercepts, the lines are α for the odd part and 2 |α| for the even part.
    return np.asarray(values.ravel() - [2.0, 4.0, -2.0, 4.0])
