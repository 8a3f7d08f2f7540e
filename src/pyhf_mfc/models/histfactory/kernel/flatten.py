"""A pyhf model as the sparse arrays that the kernel reads.

A *group* is a sample in a channel, and a *row* is a group in a bin. The rate of a row is

    (nominal + its histosys shifts) x its linear factors x its group's normsys factors.

Variations without effect are dropped.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyhf

from pyhf_mfc.arrays import Floats, Integers
from pyhf_mfc.models.histfactory.parameters import Parameters

CODE0, CODE2, CODE4P = 0, 2, 4
_PER_BIN = ("shapesys", "staterror", "shapefactor")
_HISTOSYS_CODES = {"code0": CODE0, "code2": CODE2, "code4p": CODE4P}


class Flat(NamedTuple):
    """Parameters are in the kernel's order: the POI, the shared ones, the local ones, the fixed.

    A local parameter acts on one bin. Each ``*_start`` gives the entries of a group or a row.
    """

    n_bins: int
    n_shared: int
    n_free: int
    n_params: int
    n_groups: int
    n_interpolated: int
    local_bin: Integers
    lower: Floats
    upper: Floats
    precision: Floats
    tau: Floats
    kinked: Integers
    """1 where the interpolation has a corner at α = 0."""
    interpolated: Integers

    row_start: Integers
    row_bin: Integers
    nominal: Floats
    norm_start: Integers
    norm_param: Integers
    norm_terms: Floats
    """Six polynomial coefficients, ln hi and -ln lo."""
    norm_even: Floats
    norm_reach: float
    """The polynomial holds where |α| is below this: 1 for code4, 0 for code1."""
    shift_start: Integers
    shift_param: Integers
    shift_odd: Floats
    shift_even: Floats
    shift_code: int
    code2_intercepts: Floats
    factor_start: Integers
    factor_param: Integers

    sample_floor: float
    bin_floor: float
    bin_offset: Floats
    stiffness: Floats
    """The penalty's curvature where an empty bin's rate falls below its floor."""


@dataclass
class _Entries:
    start: list[int] = field(default_factory=lambda: [0])
    param: list[int] = field(default_factory=list)
    terms: list[tuple[float, float]] = field(default_factory=list)

    def close(self, entries: list[tuple[int, float, float]]) -> None:
        self.param += [entry[0] for entry in entries]
        self.terms += [entry[1:] for entry in entries]
        self.start.append(len(self.param))


def is_expressible(model: Any) -> bool:
    """Whether all modifiers of the model are pyhf's own."""
    own = pyhf.modifiers.histfactory_set
    appliers = model.main_model.modifiers_appliers
    return all(
        kind in own and type(appliers[kind]) is own[kind][1] for _, kind in model.config.modifiers
    )


def flatten(model: Any, parameters: Parameters) -> tuple[Flat, Integers]:
    """Return the arrays, and for each of the kernel's parameters its index in pyhf's order."""
    config, main = model.config, model.main_model
    norms, shifts, factors = _Entries(), _Entries(), _Entries()
    row_start, row_bin, nominal = [0], [], []
    bins_of: defaultdict[int, set[int]] = defaultdict(set)
    absent = np.full(config.nmaindata, len(config.samples))
    first_bin_of: dict[str, int] = {}

    channels = {channel["name"]: channel for channel in model.spec["channels"]}
    for name in config.channels:
        bins = range(config.nmaindata)[config.channel_slices[name]]
        placed: dict[str, int] = {}
        for sample in channels[name]["samples"]:
            absent[bins] -= 1
            by_type = defaultdict(list)
            for modifier in {(m["type"], m["name"]): m for m in sample["modifiers"]}.values():
                index = config.par_slice(modifier["name"]).start
                if modifier["type"] == "staterror":
                    # One staterror over several channels numbers its bins through them.
                    placed[modifier["name"]] = len(bins)
                    index += first_bin_of.get(modifier["name"], 0)
                by_type[modifier["type"]].append((index, modifier["data"]))
            group = [(i, d["hi"], d["lo"]) for i, d in by_type["normsys"]]
            group = [entry for entry in group if entry[1:] != (1, 1)]
            norms.close(group)
            for place, (bin_index, value) in enumerate(zip(bins, sample["data"], strict=True)):
                varied = [
                    (i, d["hi_data"][place] - value, d["lo_data"][place] - value)
                    for i, d in by_type["histosys"]
                ]
                varied = [(i, (hi - lo) / 2, (hi + lo) / 2) for i, hi, lo in varied if hi or lo]
                linear = [(i, 0.0, 0.0) for i, _ in by_type["normfactor"] + by_type["lumi"]]
                linear += [(i + place, 0.0, 0.0) for kind in _PER_BIN for i, _ in by_type[kind]]
                shifts.close(varied)
                factors.close(linear)
                row_bin.append(bin_index)
                nominal.append(value)
                for entry in group + varied + linear:
                    bins_of[entry[0]].add(bin_index)
            row_start.append(len(row_bin))
        for modifier_name, count in placed.items():
            first_bin_of[modifier_name] = first_bin_of.get(modifier_name, 0) + count

    count = len(parameters.names)
    reach = np.array([len(bins_of[index]) for index in range(count)])
    rank = np.where(parameters.fixed, 3, np.where(reach > 1, 1, 2))
    rank[parameters.poi] = 0
    order = np.argsort(rank, kind="stable")
    position = np.argsort(order)

    def renumbered(entries: _Entries) -> Integers:
        return position[np.array(entries.param, dtype=np.int64)]

    appliers = main.modifiers_appliers
    smooth_norms = not norms.param or appliers["normsys"].interpcode == "code4"
    shift_code = _HISTOSYS_CODES[appliers["histosys"].interpcode] if shifts.param else CODE4P
    kinked = np.zeros(count, dtype=bool)
    kinked[renumbered(norms)] |= not smooth_norms
    kinked[renumbered(shifts)] |= shift_code == CODE0
    sigma = parameters.sigma[order]
    sample_floor = -np.inf if main.clip_sample_data is None else float(main.clip_sample_data)
    shift_terms = np.array(shifts.terms, dtype=float).reshape(-1, 2)
    shift_bin = np.repeat(row_bin, np.diff(shifts.start))
    shift_variance = np.bincount(shift_bin, (shift_terms**2).sum(axis=1), config.nmaindata)
    lower, upper = parameters.bounds((-np.inf, np.inf))
    variations = np.array(norms.terms, dtype=float).reshape(-1, 2)
    interpolated = np.union1d(renumbered(norms), renumbered(shifts))
    flat = Flat(
        n_bins=config.nmaindata,
        n_shared=int((rank < 2).sum()),
        n_free=int((rank < 3).sum()),
        n_params=count,
        n_groups=len(row_start) - 1,
        n_interpolated=len(interpolated),
        local_bin=np.array([min(bins_of[index], default=0) for index in order]),
        lower=lower[order],
        upper=upper[order],
        precision=np.divide(1, sigma**2, out=np.zeros(count), where=sigma > 0),
        tau=parameters.tau[order],
        kinked=kinked.astype(np.int64),
        interpolated=interpolated,
        row_start=np.array(row_start),
        row_bin=np.array(row_bin),
        nominal=np.array(nominal, dtype=float),
        norm_start=np.array(norms.start),
        norm_param=renumbered(norms),
        norm_terms=_normsys_terms(variations),
        norm_even=variations.mean(axis=1) - 1,
        norm_reach=float(smooth_norms),
        shift_start=np.array(shifts.start),
        shift_param=renumbered(shifts),
        shift_odd=shift_terms[:, 0].copy(),
        shift_even=shift_terms[:, 1].copy(),
        shift_code=shift_code,
        code2_intercepts=_code2_intercepts() if shift_code == CODE2 else np.zeros(4),
        factor_start=np.array(factors.start),
        factor_param=renumbered(factors),
        sample_floor=sample_floor,
        bin_floor=-np.inf if main.clip_bin_data is None else float(main.clip_bin_data),
        # pyhf also clips the samples that a channel does not have.
        bin_offset=absent * max(sample_floor, 0.0),
        stiffness=20 / np.clip(shift_variance, 1e-8, 1.0),
    )
    return flat, order


def _normsys_terms(variations: Floats) -> Floats:
    """Match 1 + a polynomial to hi^α and lo^-α at α = ±1, up to the second derivative."""
    hi, lo = variations.T
    up, down = np.log(hi), -np.log(lo)
    n = np.arange(1, 7)
    at_plus = np.array([n**0, n, n * (n - 1)])
    at_minus = at_plus * (-1.0) ** (n - np.arange(3)[:, None])
    targets = np.array([hi - 1, hi * up, hi * up**2, lo - 1, lo * down, lo * down**2])
    coefficients = np.einsum("ij,jk", np.linalg.inv(np.vstack([at_plus, at_minus])), targets)
    return np.vstack([coefficients, up, down]).T.flatten()


def _code2_intercepts() -> Floats:
    """Ask pyhf where code2's straight lines start, because its versions differ there.

    The odd and the even part for α > 1, then both for α < -1.
    """
    odd_and_even = [[[[-1.0, 1.0], [0.0, 0.0], [1.0, 1.0]]]]
    interpolator = pyhf.interpolators.code2(odd_and_even, subscribe=False)
    values = np.asarray(interpolator(pyhf.tensorlib.astensor([[2.0, -2.0]])), dtype=float)
    return np.asarray(values.ravel() - np.array([2.0, 4.0, -2.0, 4.0]))
