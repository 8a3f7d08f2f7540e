"""pyhf models that share parameters, as one pyhf model for the compiled kernel."""

import copy
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyhf

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.workspace.sharing import unmatched_settings
from pyhf_mfc.models.combined.constraints import Term, check_agreement, no_common_range
from pyhf_mfc.models.combined.product import prefix_for
from pyhf_mfc.models.histfactory import checks
from pyhf_mfc.models.histfactory.adapter import adapt
from pyhf_mfc.models.histfactory.binned import BinnedModel
from pyhf_mfc.models.histfactory.flatten import is_expressible
from pyhf_mfc.models.histfactory.gaussian_factors import model_with_gaussian_factors
from pyhf_mfc.models.histfactory.generic import pyhf_rates
from pyhf_mfc.models.histfactory.parameters import read_parameters

# pyhf shares the parameters of these modifiers between channels.
_SHAREABLE = {"histosys", "lumi", "normfactor", "normsys", "shapefactor"}


def can_merge(pdf: Any, shared: Collection[str]) -> bool:
    """Whether this is a plain pyhf model, and pyhf can share these parameters and its POI."""
    if type(pdf) is not pyhf.Model or not is_expressible(pdf):
        return False
    config = pdf.config
    is_shared = np.array([name in shared for name in config.par_names])
    for name, kind in config.modifiers:
        own = is_shared[config.par_slice(name)]
        if name == config.poi_name and kind != "normfactor":
            return False
        if own.any() and not (own.all() and kind in _SHAREABLE):
            return False
    return True


class PyhfPart:
    """A pyhf model with its data, and the combination's ``names`` for its parameters."""

    def __init__(self, label: str, data: Any, pdf: Any, names: Sequence[str]) -> None:
        config = pdf.config
        checks.check_shared_names(pdf)
        self.label, self.pdf, self.names = label, pdf, names
        # A control region has no POI, and needs none of its own here.
        self.table = read_parameters(pdf, None, None, None, needs_poi=False)
        if config.poi_name is not None:
            checks.check_poi_floats(self.table)
        try:
            self.data = np.array(data, dtype=float)
        except (TypeError, ValueError):
            self.data = np.empty(0)
        if self.data.shape != (config.nmaindata + config.nauxdata,):
            raise InputError(
                f"The data must be {config.nmaindata} counts and then {config.nauxdata} auxiliary "
                "data. Pass workspace.data(model), or the counts + model.config.auxdata."
            )

    def renamed(self, modifier: str) -> str:
        """The combination's name for a modifier, whose parameters may have an index behind it."""
        first: int = self.pdf.config.par_slice(modifier).start
        return self.names[first].removesuffix(self.table.names[first].removeprefix(modifier))

    def channels(self) -> list[dict[str, Any]]:
        """The channels under their new names, with a normfactor in the place of ``lumi``."""
        names = {name: self.renamed(name) for name in self.pdf.config.par_order}

        def modifier(old: dict[str, Any]) -> dict[str, Any]:
            kind = "normfactor" if old["type"] == "lumi" else old["type"]
            return old | {"name": names[old["name"]], "type": kind}

        def sample(old: dict[str, Any]) -> dict[str, Any]:
            return old | {"modifiers": list(map(modifier, old["modifiers"]))}

        return [
            {"name": f"{self.label}.{old['name']}", "samples": list(map(sample, old["samples"]))}
            for old in self.pdf.spec["channels"]
        ]

    def term(self, index: int) -> Term:
        """What the model and its data know of one parameter."""
        table = self.table
        if table.fixed[index]:
            return Term(table.init[index], 0.0)
        if table.sigma[index] > 0:
            return Term(self.data[table.column[index]], table.sigma[index])
        return Term()

    def notices(self) -> list[Notice]:
        """Those about settings that have no parameter, which the merged model leaves out."""
        found = unmatched_settings(self.pdf.spec.get("parameters", []), self.pdf.config.parameters)
        return [Notice(it.code, prefix_for(self.label) + it, it.subject) for it in found]


def merged(parts: Sequence[PyhfPart], poi: str) -> tuple[Floats, BinnedModel] | None:
    """Return the data and the model of all together; None if one pyhf model cannot hold them."""
    if (options := _common_options([part.pdf for part in parts])) is None:
        return None
    # For each of the combination's parameters, the parts that have it, and its index in each
    owners: dict[str, list[tuple[PyhfPart, int]]] = defaultdict(list)
    for part in parts:
        for index, name in enumerate(part.names):
            owners[name].append((part, index))
    for name, own in owners.items():
        if len(own) > 1:
            check_agreement(name, {part.label: part.term(index) for part, index in own})

    settings, factors = _settings(parts, owners)
    spec = {"channels": [it for part in parts for it in part.channels()], "parameters": settings}
    pdf = model_with_gaussian_factors(spec, factors, poi_name=poi, **options)
    first = [owners[name][0] for name in pdf.config.par_names]
    model = copy.copy(adapt(pdf, fixed_params=[part.table.fixed[index] for part, index in first]))
    notices = [notice for part in parts for notice in part.notices()]
    model.traits = replace(model.traits, notices=(*model.traits.notices, *notices))

    data = np.empty(pdf.config.nmaindata + pdf.config.nauxdata)
    for column, (part, index) in zip(model.table.column, first, strict=True):
        if column >= 0:
            data[column] = part.data[part.table.column[index]]
    points = checks.probe_points(model.table)
    rates, place = pyhf_rates(pdf, points), {name: k for k, name in enumerate(model.parameters)}
    for part in parts:
        config, slices = part.pdf.config, pdf.config.channel_slices
        bins = np.r_[tuple(slices[f"{part.label}.{channel}"] for channel in config.channels)]
        data[bins] = part.data[: config.nmaindata]
        # A model that was changed in place no longer has the rates of its spec.
        own_rates = pyhf_rates(part.pdf, points[:, [place[name] for name in part.names]])
        if not np.allclose(rates[:, bins], own_rates, rtol=1e-6, atol=1e-12):
            return None
    return model.prepare(data), model


def _common_options(pdfs: Sequence[Any]) -> dict[str, Any] | None:
    """Return the interpolation codes and the clipping, as pyhf takes them; None if they differ."""
    clips = {(pdf.main_model.clip_sample_data, pdf.main_model.clip_bin_data) for pdf in pdfs}
    codes = {
        (kind, pdf.main_model.modifiers_appliers[kind].interpcode)
        for pdf in pdfs
        for kind in {"histosys", "normsys"} & {kind for _, kind in pdf.config.modifiers}
    }
    if len(clips) > 1 or len(codes) > len(dict(codes)):
        return None
    options = dict(zip(("clip_sample_data", "clip_bin_data"), clips.pop(), strict=True))
    return options | {"modifier_settings": {kind: {"interpcode": code} for kind, code in codes}}


def _settings(
    parts: Sequence[PyhfPart], owners: dict[str, list[tuple[PyhfPart, int]]]
) -> tuple[list[dict[str, Any]], dict[str, tuple[float, float]]]:
    """Return the settings of the measurement, and the constraint of each ``lumi``.

    The first part that has a modifier gives them. Its bounds are within all that a part states.
    """
    settings, factors = {}, {}
    for part in parts:
        config = part.pdf.config
        given = {it["name"]: it for it in part.pdf.spec.get("parameters", [])}
        for modifier, kind in config.modifiers:
            if (name := part.renamed(modifier)) in settings:
                continue
            place, paramset = config.par_slice(modifier), config.param_set(modifier)
            setting = given.get(modifier, {}) | {"name": name}
            setting["inits"] = part.table.init[place].tolist()
            ranges = [_common_range(it, owners[it]) for it in part.names[place]]
            if any(is_stated for _, is_stated in ranges):
                setting["bounds"] = [bounds for bounds, _ in ranges]
            if kind in ("lumi", "normfactor") and paramset.constrained:
                factors[name] = paramset.auxdata[0], paramset.sigmas[0]
                setting = {k: v for k, v in setting.items() if k not in ("auxdata", "sigmas")}
            settings[name] = setting
    return list(settings.values()), factors


def _common_range(name: str, owners: list[tuple[PyhfPart, int]]) -> tuple[list[float], bool]:
    """Return the bounds of a parameter, and whether a part states them."""
    stated = [(part, index) for part, index in owners if part.table.is_stated[index]]
    low = max(float(part.table.lower[index]) for part, index in stated or owners)
    high = min(float(part.table.upper[index]) for part, index in stated or owners)
    if low > high:
        raise no_common_range(name)
    return [low, high], bool(stated)
