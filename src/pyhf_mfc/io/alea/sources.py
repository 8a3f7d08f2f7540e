"""The sources of an alea model's term: what scales each, and its templates at all anchors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.alea.document import block, entry, require_one_of, shown
from pyhf_mfc.io.alea.parameters import Parameter
from pyhf_mfc.io.alea.templates import Binning, has_field, read_template
from pyhf_mfc.io.messages import Notices, listing, nearest

TEMPLATE_SOURCE = "alea.template_source.TemplateSource"
# A term passes these on to those of its sources that do not give them.
INHERITED_KEYS = (
    *("histname", "named_parameters", "slice_args", "log10_bins", "histogram_scale_factor"),
    *("normalise_template", "in_events_per_bin", "pdf_interpolation_method"),
)
# These concern alea's plots, cache and speed, and leave its likelihood as it is. The exception,
# a shape parameter in a source's extra_dont_hash_settings, is refused.
IDLE_KEYS = (
    *("label", "color", "description", "n_cores", "source_wise_interpolation", "cache_dir"),
    *("task_dir", "force_recalculation", "never_save_to_cache", "extra_dont_hash_settings"),
)
_KEYS = (
    *("name", "class", "parameters", "template_filename", "efficiency_name", "apply_efficiency"),
    *INHERITED_KEYS,
    *IDLE_KEYS,
)


@dataclass(frozen=True)
class TemplateSource:
    """The signal or one background, which expects factors × total × shape events in each bin.

    As in alea, the total and the shape are interpolated between the anchors one by one. Both
    arrays start with an axis for each of the parameters in ``morphs``.
    """

    name: str
    factors: tuple[str, ...]
    """The parameters that multiply it: its rate first, perhaps an efficiency, and the live time."""
    morphs: tuple[str, ...]
    """Its fitted shape parameters."""
    totals: Floats
    shapes: Floats
    """Each bin's fraction of the total, with the bins flattened into the last axis."""


@dataclass
class SourceReader:
    """Reads the sources of one model."""

    file: str
    parameters: Mapping[str, Parameter]
    folders: Sequence[Path]
    notices: Notices
    used: set[str] = field(default_factory=set)
    """The parameters that have had an effect on a source."""
    cells: int = 0
    """The number of bins in all templates so far, which is limited."""

    def read(
        self, given: Any, term: Mapping[str, Any], binning: Binning, of_term: str
    ) -> TemplateSource:
        """Read one of the sources of the ``term`` that messages call ``of_term``."""
        unnamed = f"A source of {of_term}"
        name = entry(block(given, None, unnamed), "name", str, unnamed)
        where = f"{name!r} (a source of {term['name']!r} in {self.file})"
        require_one_of(
            given.get("class", TEMPLATE_SOURCE), [TEMPLATE_SOURCE], f"'class' of {where}"
        )
        inherited = {key: term[key] for key in INHERITED_KEYS if key in term}
        settings = block(inherited | given, _KEYS, where)
        # With densities for contents, alea's pdf is not normalised, so toys cannot follow it.
        for key, only in ("in_events_per_bin", True), ("pdf_interpolation_method", "piecewise"):
            require_one_of(settings.get(key, only), [only], f"{key!r} of {where}")

        listed = self._find(entry(settings, "parameters", list, where), where)
        [livetime] = self._find([entry(term, "livetime_parameter", str, of_term)], of_term)
        factors = [*_rate_and_efficiency(name, settings, listed, where), livetime]
        if wrong := [it for it in factors if isinstance(it.nominal, str) or it.nominal < 0]:
            raise InputError(
                f"{wrong[0].name} = {shown(wrong[0].nominal)} multiplies {where}, so it must be a "
                "number that is not negative."
            )
        named = self._named(settings, listed, "named_parameters" not in given, where)
        self.used |= {it.name for it in (*factors, *named)}
        for it in listed:
            if it not in (*factors, *named) and (it.fitted or it.ptype == "efficiency"):
                sentence = (
                    f"{it.name!r} has no effect on {where}, as it is neither its "
                    "'efficiency_name' nor part of its template's name."
                )
                self.notices.add("input-ignored", sentence, where, key=("no effect", it.name))
        morphs = [it for it in named if it.fitted and len(it.anchors) > 1]
        fixed = {it.name: _neighbours(it, where) for it in named if it not in morphs}
        totals, shapes = self._anchor_grid(settings, morphs, fixed, binning, where)
        names = (tuple(it.name for it in each) for each in (factors, morphs))
        return TemplateSource(name, next(names), next(names), totals, shapes)

    def _find(self, names: list[Any], where: str) -> list[Parameter]:
        """The parameters of these names, in the order of their definitions."""
        if unknown := [it for it in names if not isinstance(it, str) or it not in self.parameters]:
            raise InputError(
                f"The parameter {shown(unknown[0])} of {where} is not defined. The nearest that "
                f"are: {nearest(shown(unknown[0]), self.parameters, 3)}."
            )
        return [it for name, it in self.parameters.items() if name in names]

    def _named(
        self, settings: dict[str, Any], listed: list[Parameter], is_inherited: bool, where: str
    ) -> list[Parameter]:
        """The parameters whose values choose the template."""
        named = self._find(entry(settings, "named_parameters", list, where, []), where)
        patterns = [entry(settings, key, str, where) for key in ("template_filename", "histname")]
        in_name = [it for it in named if any(has_field(text, it.name) for text in patterns)]
        # A term's list serves all its sources, of which each may use a part.
        for it in in_name if is_inherited else named:
            is_setting = it.ptype in ("needs_reinit", "livetime") and not it.fitted
            is_listed = it in listed or (is_inherited and is_setting)
            if not is_listed or not (it.ptype == "shape" or is_setting):
                raise InputError(
                    f"{it.name!r} is among the 'named_parameters' of {where}, so it must be among "
                    "its 'parameters', and be a shape parameter or a setting that is not fittable."
                )
            if it.ptype == "shape" and not it.anchors:
                raise InputError(f"The shape parameter {it.name!r} lacks 'blueice_anchors'.")
        unhashed = entry(settings, "extra_dont_hash_settings", list, where, [])
        if frozen := [it.name for it in in_name if it.ptype == "shape" and it.name in unhashed]:
            raise InputError(
                f"'extra_dont_hash_settings' of {where} holds {listing(frozen)}, which can keep "
                "alea from morphing its template. Remove it there to morph; or else write the "
                "nominal value into the template's name."
            )
        return in_name

    def _anchor_grid(
        self,
        settings: dict[str, Any],
        morphs: list[Parameter],
        fixed: dict[str, list[tuple[float | str, float]]],
        binning: Binning,
        where: str,
    ) -> tuple[Floats, Floats]:
        """Read the templates at all anchors, and interpolate in the parameters that are fixed."""
        grid, bins = tuple(len(it.anchors) for it in morphs), math.prod(binning.shape)
        self.cells += math.prod(grid) * bins * math.prod(map(len, fixed.values()))
        what, remedy = "bins in all its templates", "Use fewer anchors or bins."
        limits.check_limit(self.cells, limits.MODIFIER_CELLS, what, where=self.file, remedy=remedy)
        totals, shapes = np.zeros(grid), np.zeros((*grid, bins))
        for index in np.ndindex(grid):
            for corner in itertools.product(*fixed.values()):
                values = {name: value for name, (value, _) in zip(fixed, corner, strict=True)}
                values |= {it.name: it.anchors[i] for it, i in zip(morphs, index, strict=True)}
                template = read_template(settings, values, self.folders, where)
                binning.check(template, self.notices)
                weight, total = math.prod(factor for _, factor in corner), template.contents.sum()
                totals[index] += weight * total
                shapes[index] += weight * template.contents.ravel() / (total or 1)
        if not binning.is_binned and totals.any() and not np.allclose(shapes.sum(axis=-1), 1):
            raise InputError(
                f"The templates of {where} are empty at some anchors, next to which alea's "
                "unbinned pdf is not normalised. Give them a tiny content."
            )
        return totals, shapes


def _rate_and_efficiency(
    name: str, settings: dict[str, Any], listed: list[Parameter], where: str
) -> list[Parameter]:
    rates = [it for it in listed if it.ptype == "rate"]
    # alea matches a rate to its source by name, whichever source lists it.
    if [it.name for it in rates] != [f"{name}_rate_multiplier"]:
        raise InputError(
            f"The 'parameters' of {where} must hold one of the ptype 'rate', named "
            f"'{name}_rate_multiplier', but hold {listing(it.name for it in rates)}."
        )
    efficiency = settings.get("efficiency_name")
    if entry(settings, "apply_efficiency", bool, where, bool(efficiency)) != bool(efficiency):
        raise InputError(f"'apply_efficiency' and 'efficiency_name' of {where} disagree.")
    applied = [it for it in listed if it.ptype == "efficiency" and it.name == efficiency]
    if efficiency and not applied:
        raise InputError(
            f"'efficiency_name' of {where} is {shown(efficiency)}, but must be one of its "
            "'parameters' with the ptype 'efficiency'."
        )
    return rates + applied


def _neighbours(parameter: Parameter, where: str) -> list[tuple[float | str, float]]:
    """The values at which a fixed parameter needs templates, each with its weight."""
    if parameter.ptype != "shape":
        return [(parameter.nominal, 1.0)]
    anchors, value = parameter.anchors, float(parameter.nominal)
    if not anchors[0] <= value <= anchors[-1]:
        raise InputError(
            f"{parameter.name} = {value:g} is outside the anchors of {where}, which run from "
            f"{anchors[0]:g} to {anchors[-1]:g}."
        )
    place = np.interp(value, anchors, np.arange(len(anchors)))
    weights = (1 - np.abs(np.arange(len(anchors)) - place)).tolist()
    return [(anchor, weight) for anchor, weight in zip(anchors, weights, strict=True) if weight > 0]
