"""The ``likelihood_config`` of an alea model: its terms, and the templates of their sources."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.alea.document import block, entry, load_yaml, numbers, require_one_of
from pyhf_mfc.io.alea.parameters import Parameter, read_parameters
from pyhf_mfc.io.alea.templates import Template, read_template
from pyhf_mfc.io.files import Location, display_name
from pyhf_mfc.io.messages import Notices, listing, nearest

# A term passes these on to those of its sources that do not give them.
_INHERITED_KEYS = (
    *("histname", "named_parameters", "slice_args", "log10_bins", "histogram_scale_factor"),
    *("normalise_template", "in_events_per_bin", "pdf_interpolation_method"),
)
# These concern alea's plots, cache and speed, and leave its likelihood as it is.
_IDLE_KEYS = (
    *("label", "color", "description", "n_cores", "source_wise_interpolation", "cache_dir"),
    *("task_dir", "force_recalculation", "never_save_to_cache", "extra_dont_hash_settings"),
)
_TERM_KEYS = (
    *("name", "likelihood_type", "default_source_class", "analysis_space", "livetime_parameter"),
    *("sources", *_INHERITED_KEYS, *_IDLE_KEYS),
)
_SOURCE_KEYS = (
    *("name", "class", "parameters", "template_filename", "efficiency_name", "apply_efficiency"),
    *_INHERITED_KEYS,
    *_IDLE_KEYS,
)
# alea passes every parameter to every source as a setting, so these names would act as settings.
_RESERVED_NAMES = (*_INHERITED_KEYS, "fraction_in_range", "convert_to_uniform", "livetime_days")
_BINNED, _UNBINNED = (f"blueice.likelihood.{it}LogLikelihood" for it in ("Binned", "Unbinned"))
_TEMPLATE_SOURCE = "alea.template_source.TemplateSource"
# alea lets a template's edges differ by this much from those of the term.
_ALEA_EDGE_TOLERANCE = 0.015
# Edges that differ by less than this share of a bin differ by rounding alone.
_EDGE_ROUNDING = 1e-3


@dataclass(frozen=True)
class TemplateSource:
    """The signal or one background, which expects factors × total × shape events in each bin.

    As in alea, the total and the shape are interpolated between the anchors one by one. Both
    arrays start with an axis for each of the parameters in ``morphs``.
    """

    name: str
    factors: tuple[str, ...]
    """The parameters that multiply it: its rate, the live time, and perhaps an efficiency."""
    morphs: tuple[str, ...]
    """Its fitted shape parameters."""
    totals: Floats
    shapes: Floats
    """Each bin's share of the total, with the bins flattened into the last axis."""


@dataclass(frozen=True)
class Term:
    """One data set, such as a science run."""

    name: str
    is_binned: bool
    axes: tuple[str, ...]
    edges: list[Floats]
    sources: list[TemplateSource]
    ranges: dict[str, tuple[float, float]]
    """The values of each parameter for which the term is defined."""

    @property
    def volumes(self) -> Floats:
        """The volume of each bin, flattened."""
        return np.ravel(reduce(np.multiply.outer, map(np.diff, self.edges)))


def read_config(
    config: Location, values: Mapping[str, Any], notices: Notices
) -> tuple[dict[str, Parameter], list[Term]]:
    """Read a model's parameters and terms, with ``values`` as nominal values."""
    where = display_name(config)
    keys = ("parameter_definition", "likelihood_config", "fit_strategy")
    document = block(load_yaml(config), keys, where)
    parameters = read_parameters(entry(document, keys[0], dict, where), values, where, notices)
    if reserved := [name for name in parameters if name in _RESERVED_NAMES]:
        raise InputError(f"{where} has a parameter {listing(reserved)}, the name of a setting.")
    keys = ("likelihood_terms", "likelihood_weights", "template_folder")
    here = f"'likelihood_config' in {where}"
    likelihood = block(entry(document, "likelihood_config", dict, where), keys, here)
    listed = entry(likelihood, "likelihood_terms", list, here)
    ones = [1] * (len(listed) + 1)
    if likelihood.get("likelihood_weights", ones) != ones:
        raise InputError(
            f"'likelihood_weights' in {where} must be {ones}, for the terms and the constraints. "
            "Toys cannot be drawn from a weighted likelihood."
        )
    given = likelihood.get("template_folder", [])
    given = given if isinstance(given, list) else [given]
    folders = [Path(entry({keys[2]: it}, keys[2], str, here)).expanduser() for it in given]
    # A relative path starts at the model's file, or failing that at the working directory.
    starts = Path(config).parent, Path()
    folders = list(dict.fromkeys(start / it for start in starts for it in (*folders, Path())))
    reader = _TermReader(parameters, folders, where, notices)
    terms = [reader.term(it) for it in listed]
    _require_distinct([term.name for term in terms], "terms", where)
    return parameters, terms


def _require_distinct(names: Sequence[str], what: str, where: str) -> None:
    if not names or len(set(names)) < len(names):
        raise InputError(f"{where} needs {what} of distinct names, but has {listing(names)}.")


class _TermReader:
    """Reads terms, and keeps count of the memory that their templates take."""

    def __init__(
        self, parameters: dict[str, Parameter], folders: list[Path], file: str, notices: Notices
    ) -> None:
        self._parameters, self._folders, self._file = parameters, folders, file
        self._notices, self._cells = notices, 0
        self._edges: list[Floats] = []
        self._first: Template | None = None
        self._ranges: dict[str, tuple[float, float]] = {}

    def term(self, given: Any) -> Term:
        name = entry(block(given, None, f"A term in {self._file}"), "name", str, "A term")
        where = f"the term {name!r} in {self._file}"
        if "default_source_class" in given:
            here = f"'default_source_class' of {where}"
            require_one_of(given["default_source_class"], [_TEMPLATE_SOURCE], here)
        settings = block(given, _TERM_KEYS, where)
        kind = settings.get("likelihood_type")
        require_one_of(kind, [_BINNED, _UNBINNED], f"'likelihood_type' of {where}")
        space = [
            (str(axis), np.array(numbers(edges, f"the axis {axis!r} of {where}"), dtype=float))
            for it in entry(settings, "analysis_space", list, where)
            for axis, edges in block(it, None, f"An axis of {where}").items()
        ]
        _require_distinct([axis for axis, _ in space], "axes", where)
        if bad := [axis for axis, it in space if len(it) < 2 or (np.diff(it) <= 0).any()]:
            raise InputError(f"The edges of {listing(bad)} in {where} do not increase.")
        self._edges, self._first, self._ranges = [edges for _, edges in space], None, {}
        bins = math.prod(len(edges) - 1 for edges in self._edges)
        limits.check_limit(bins, limits.BINS, "bins", where=where, remedy="Merge bins.")
        livetime = self._parameter(entry(settings, "livetime_parameter", str, where), where)
        inherited = {key: settings[key] for key in _INHERITED_KEYS if key in settings}
        sources = [
            self._source(it, inherited, livetime, kind == _BINNED, where)
            for it in entry(settings, "sources", list, where)
        ]
        _require_distinct([source.name for source in sources], "sources", where)
        # alea counts binned events in the term's bins, and looks others up in the templates'.
        edges = self._edges if kind == _BINNED or not self._first else self._first.edges
        return Term(name, kind == _BINNED, tuple(dict(space)), edges, sources, self._ranges)

    def _parameter(self, name: Any, where: str) -> Parameter:
        if not isinstance(name, str) or name not in self._parameters:
            name = entry({"name": name}, "name", str, f"A parameter of {where}")
            raise InputError(
                f"{where} uses the parameter {name!r}, which is not defined. Those nearest are "
                f"{nearest(name, self._parameters, 3)}."
            )
        return self._parameters[name]

    def _source(
        self, given: Any, inherited: dict[str, Any], livetime: Parameter, is_binned: bool, term: str
    ) -> TemplateSource:
        name = entry(block(given, None, f"A source of {term}"), "name", str, f"A source of {term}")
        where = f"the source {name!r} of {term}"
        require_one_of(
            given.get("class", _TEMPLATE_SOURCE), [_TEMPLATE_SOURCE], f"'class' of {where}"
        )
        settings = inherited | block(given, _SOURCE_KEYS, where)
        # With densities for contents, alea's pdf does not integrate to 1, and no toy follows it.
        for key, only in ("in_events_per_bin", True), ("pdf_interpolation_method", "piecewise"):
            require_one_of(settings.get(key, only), [only], f"{key!r} of {where}")
        listed = [self._parameter(it, where) for it in entry(settings, "parameters", list, where)]
        named = [
            self._parameter(it, where)
            for it in entry(settings, "named_parameters", list, where, [])
        ]
        factors = [*self._rate_and_efficiency(name, settings, listed, where), livetime]
        for it in factors:
            self._ranges.setdefault(it.name, (0, math.inf))
        for it in listed:
            if it.ptype == "shape":
                if not it.anchors:
                    raise InputError(f"The shape parameter {it.name!r} lacks 'blueice_anchors'.")
                self._ranges[it.name] = it.anchors[0], it.anchors[-1]
            if it not in factors and it not in named and (it.fitted or it.ptype == "efficiency"):
                self._notices.add(
                    where,
                    f"{it.name!r} has no effect on {where}, as it is neither its "
                    "'efficiency_name' nor among its 'named_parameters'.",
                )
        for it in named:
            if (
                it not in listed
                or it.ptype in ("rate", "efficiency")
                or it.fitted > (it.ptype == "shape")
            ):
                raise InputError(
                    f"{it.name!r} is among the 'named_parameters' of {where}, so it must be among "
                    "its 'parameters', and be a shape parameter or a setting that is not fittable."
                )
        morphs, totals, shapes = self._anchor_grid(settings, named, is_binned, where)
        return TemplateSource(name, tuple(it.name for it in factors), morphs, totals, shapes)

    def _rate_and_efficiency(
        self, name: str, settings: dict[str, Any], listed: list[Parameter], where: str
    ) -> list[Parameter]:
        factors = [it for it in listed if it.ptype == "rate"]
        # alea matches a rate to its source by name, whichever source lists it.
        if [it.name for it in factors] != [f"{name}_rate_multiplier"]:
            raise InputError(
                f"{where} must list one parameter of the ptype 'rate', named "
                f"'{name}_rate_multiplier', but lists {listing(it.name for it in factors)}."
            )
        efficiency = settings.get("efficiency_name")
        if entry(settings, "apply_efficiency", bool, where, bool(efficiency)) != bool(efficiency):
            raise InputError(f"'apply_efficiency' and 'efficiency_name' of {where} disagree.")
        if efficiency:
            choices = [it.name for it in listed if it.ptype == "efficiency"]
            require_one_of(efficiency, choices, f"'efficiency_name' of {where}")
            factors.append(self._parameters[efficiency])
        return factors

    def _anchor_grid(
        self, settings: dict[str, Any], named: list[Parameter], is_binned: bool, where: str
    ) -> tuple[tuple[str, ...], Floats, Floats]:
        """Read the templates at all anchors, and interpolate in the parameters that are fixed."""
        named = [it for it in self._parameters.values() if it in named]
        morphs = [it for it in named if it.fitted and len(it.anchors) > 1]
        fixed = {it.name: _neighbours(it, where) for it in named if it not in morphs}
        grid = tuple(len(it.anchors) for it in morphs)
        bins = math.prod(len(edges) - 1 for edges in self._edges)
        self._cells += math.prod(grid) * bins * math.prod(map(len, fixed.values()))
        what, remedy = "bins at all anchors together", "Use fewer anchors or bins."
        limits.check_limit(
            self._cells, limits.MODIFIER_CELLS, what, where=self._file, remedy=remedy
        )
        totals, shapes = np.zeros(grid), np.zeros((*grid, bins))
        for index, corner in itertools.product(
            np.ndindex(grid), itertools.product(*fixed.values())
        ):
            values = {it.name: it.anchors[i] for it, i in zip(morphs, index, strict=True)}
            values |= {name: value for name, (value, _) in zip(fixed, corner, strict=True)}
            template = read_template(settings, values, self._folders, where)
            self._check_edges(template, is_binned)
            weight, total = math.prod(share for _, share in corner), template.contents.sum()
            totals[index] += weight * total
            shapes[index] += weight * template.contents.ravel() / (total or 1)
        if not is_binned and totals.any() and not np.allclose(shapes.sum(axis=-1), 1):
            raise InputError(
                f"The templates of {where} are empty at some anchors, next to which alea's "
                "unbinned pdf is not normalised. Give them a tiny content."
            )
        return tuple(it.name for it in morphs), totals, shapes

    def _check_edges(self, template: Template, is_binned: bool) -> None:
        """Compare a template's edges with those of its term, and of the term's first template."""
        self._first = self._first or template
        if template.contents.shape != (shape := tuple(len(it) - 1 for it in self._edges)):
            raise InputError(
                f"{template.where} has {template.contents.shape} bins, but its term's "
                f"'analysis_space' has {shape}."
            )
        for own, stated, first in zip(template.edges, self._edges, self._first.edges, strict=True):
            widths = np.diff(stated)
            rounding = _EDGE_ROUNDING * np.minimum(
                np.r_[widths[0], widths], np.r_[widths, widths[-1]]
            )
            if (is_off := ~(np.abs(own - stated) <= rounding)).any():
                sentence = (
                    f"{template.where} has an edge at {own[is_off][0]:g}, where its term's "
                    f"'analysis_space' has {stated[is_off][0]:g}."
                )
                is_tolerated = (np.abs(own - stated) < _ALEA_EDGE_TOLERANCE).all()
                if not (is_tolerated and (is_binned or (np.abs(own - first) <= rounding).all())):
                    raise InputError(sentence)
                self._notices.add(template.where, sentence)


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
    weights = [float(np.interp(value, anchors, np.equal(anchors, it))) for it in anchors]
    return [(anchor, weight) for anchor, weight in zip(anchors, weights, strict=True) if weight]
