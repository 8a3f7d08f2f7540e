"""The ``likelihood_config`` of an alea model, which has a term for each data set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.alea.document import block, entry, load_yaml, number, numbers, require_one_of
from pyhf_mfc.io.alea.parameters import Parameter, read_parameters
from pyhf_mfc.io.alea.sources import (
    IDLE_KEYS,
    INHERITED_KEYS,
    TEMPLATE_SOURCE,
    SourceReader,
    TemplateSource,
)
from pyhf_mfc.io.alea.templates import Binning
from pyhf_mfc.io.files import Location, display_name
from pyhf_mfc.io.messages import Notices, listing

_FILE_KEYS = (
    *("parameter_definition", "likelihood_config", "template_path", "confidence_level"),
    # This only steers alea's own fits.
    "fit_strategy",
)
_LIKELIHOOD_KEYS = ("likelihood_terms", "likelihood_weights", "template_folder")
_TERM_KEYS = (
    *("name", "likelihood_type", "default_source_class", "analysis_space", "livetime_parameter"),
    *("sources", *INHERITED_KEYS, *IDLE_KEYS),
)
# alea passes every parameter to every source as a setting, so these names would act as settings.
_RESERVED_NAMES = (*INHERITED_KEYS, "fraction_in_range", "convert_to_uniform")
_BINNED = "blueice.likelihood.BinnedLogLikelihood"
_UNBINNED = "blueice.likelihood.UnbinnedLogLikelihood"


@dataclass(frozen=True)
class Term:
    """One data set, such as a science run."""

    name: str
    is_binned: bool
    axes: tuple[str, ...]
    edges: list[Floats]
    sources: list[TemplateSource]

    @property
    def volumes(self) -> Floats:
        """The volume of each bin, flattened."""
        return np.ravel(reduce(np.multiply.outer, map(np.diff, self.edges)))


class Config(NamedTuple):
    """A model's YAML file. A scan reads it once for all its hypotheses."""

    path: Location
    document: dict[str, Any]
    cl: float | None
    """Its ``confidence_level``, if it has one."""


def load_config(path: Location, template_path: Location | None = None) -> Config:
    """Load a model's file. As in alea, ``template_path`` replaces the entry of that name."""
    where = display_name(path)
    document = block(load_yaml(path), _FILE_KEYS, where)
    if template_path is not None:
        if not Path(template_path).is_dir():
            raise InputError(f"The template path {template_path} is not a folder. Check it.")
        document["template_path"] = str(Path(template_path).absolute())
    if (cl := document.get("confidence_level")) is not None:
        cl = number(cl, f"'confidence_level' in {where}")
        if not 0 < cl < 1:
            raise InputError(f"'confidence_level' in {where} is {cl:g}, but must be as in 0.9.")
    return Config(path, document, cl)


def read_config(
    config: Config, values: Mapping[str, Any], notices: Notices
) -> tuple[dict[str, Parameter], list[Term]]:
    """Read a model's parameters and terms, with ``values`` as nominal values."""
    where, document = display_name(config.path), config.document
    definitions = entry(document, "parameter_definition", dict, where)
    parameters = read_parameters(definitions, values, where, notices)
    if reserved := [name for name in parameters if name in _RESERVED_NAMES]:
        raise InputError(f"{where} has a parameter {listing(reserved)}, the name of a setting.")

    here = f"'likelihood_config' in {where}"
    likelihood = block(entry(document, "likelihood_config", dict, where), _LIKELIHOOD_KEYS, here)
    listed = entry(likelihood, "likelihood_terms", list, here)
    ones = [1] * (len(listed) + 1)
    if likelihood.get("likelihood_weights", ones) != ones:
        raise InputError(
            f"'likelihood_weights' in {where} must be {ones}, for the terms and the constraints. "
            "Toys cannot be drawn from a weighted likelihood."
        )
    reader = SourceReader(where, parameters, _folders(likelihood, config), notices)
    terms = [_term(it, reader, where) for it in listed]
    _require_distinct([term.name for term in terms], "terms", where)

    # A mass that no template depends on would give the limit of another mass.
    used = reader.used | {it.condition for it in parameters.values()}
    for name, value in values.items():
        if name not in used and value != definitions[name].get("nominal_value"):
            raise InputError(
                f"A value is given for {name!r}, but nothing in {where} depends on it. To choose "
                f"templates by it, put {{{name}}} in their names and it in 'named_parameters'."
            )
    return parameters, terms


def _folders(likelihood: dict[str, Any], config: Config) -> list[Path]:
    """Where to look for templates: from the model's file, and from the working directory."""
    given, further = likelihood.get("template_folder", []), config.document.get("template_path", "")
    names = [*(given if isinstance(given, list) else [given]), further, ""]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"'template_folder' in {display_name(config.path)} must be a path or a list of them, "
            "and 'template_path' a path."
        )
    starts = Path(config.path).parent, Path()
    return list(dict.fromkeys(start / name for start in starts for name in names))


def _term(given: Any, reader: SourceReader, file: str) -> Term:
    name = entry(block(given, None, f"A term in {file}"), "name", str, f"A term in {file}")
    where = f"{name!r} (a term in {file})"
    # Other classes bring keys of their own, so the class is the better one to name.
    kind = given.get("default_source_class", TEMPLATE_SOURCE)
    require_one_of(kind, [TEMPLATE_SOURCE], f"'default_source_class' of {where}")
    settings = block(given, _TERM_KEYS, where)
    kind = entry(settings, "likelihood_type", str, where)
    require_one_of(kind, [_BINNED, _UNBINNED], f"'likelihood_type' of {where}")
    space = [
        (str(axis), np.array(numbers(edges, f"{axis!r} in {where}"), dtype=float))
        for it in entry(settings, "analysis_space", list, where)
        for axis, edges in block(it, None, f"An axis of {where}").items()
    ]
    _require_distinct([axis for axis, _ in space], "axes", where)
    if wrong := [axis for axis, edges in space if len(edges) < 2 or (np.diff(edges) <= 0).any()]:
        raise InputError(f"The edges of {listing(wrong)} in {where} do not increase.")
    binning = Binning(dict(space), kind == _BINNED)
    bins = math.prod(binning.shape)
    limits.check_limit(bins, limits.BINS, "bins", where=where, remedy="Merge bins.")
    listed = entry(settings, "sources", list, where)
    sources = [reader.read(it, given, binning, where) for it in listed]
    _require_distinct([source.name for source in sources], "sources", where)
    return Term(name, binning.is_binned, tuple(binning.stated), binning.edges, sources)


def _require_distinct(names: Sequence[str], what: str, where: str) -> None:
    if not names or len(set(names)) < len(names):
        raise InputError(f"{where} needs {what} of distinct names, but has {listing(names)}.")
