"""Telling whether stored toys belong to a model and its data.

Toys of another model would give a plausible and wrong interval, so every toy file holds a
fingerprint. A pyhf model has a definition that can be hashed. A model that is given as code has
none, and is recognised by what it does: its ln L at the nodes, and its fits to the data.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import listing
from pyhf_mfc.models.problem import Problem
from pyhf_mfc.toys.grid import Grid

_ANOTHER_MODEL = "another model (other yields, parameters, bounds or fixed values)"


@dataclass(frozen=True)
class Fingerprint:
    """What identifies a model with its data. Toy files hold these fields by name."""

    poi: str
    parameters: list[str]
    model: str
    """A hash of the model's definition; empty for a model that is given as code."""
    data: str
    """A hash of the observed data."""
    likelihood: list[float | None]
    """The data's ln L at each node, less its largest value; None for minus infinity."""


def take_fingerprint(problem: Problem, grid: Grid) -> Fingerprint:
    """Return the fingerprint of a model with its data, for toys on this grid."""
    model = problem.model
    density = model.log_density([problem.data], grid.points)[0]
    likelihood = [float(value) if value > -np.inf else None for value in density - density.max()]
    data = digest_of(problem.data)
    return Fingerprint(model.poi, list(model.parameters), model.traits.digest, data, likelihood)


def digest_of(data: Any) -> str:
    """A hash of the values in a data set of any form."""
    return hashlib.sha256(_as_text(data).encode()).hexdigest()


def _as_text(data: Any) -> str:
    """Spell out a data set of any form. Toy files hold a hash of this, so it must never change."""
    if is_dataclass(data):
        data = {field.name: getattr(data, field.name) for field in fields(data)}
    if isinstance(data, Mapping):
        return ";".join(sorted(f"{key}={_as_text(value)}" for key, value in data.items()))
    if isinstance(data, str):
        return data
    try:
        # Computed auxiliary data may differ between machines in their last bits, which single
        # precision drops. Adding zero turns -0.0 into 0.0.
        with np.errstate(over="ignore"):
            values = np.asarray(data, dtype=float).astype("<f4") + np.float32(0)
        return hashlib.sha256(values.tobytes()).hexdigest()
    except (TypeError, ValueError):
        return ",".join(map(_as_text, data)) if isinstance(data, list | tuple) else ""


def difference(ours: Fingerprint, theirs: Fingerprint) -> str | None:
    """Say in what two fingerprints differ, if they do."""
    if (ours.poi, ours.parameters, ours.model) != (theirs.poi, theirs.parameters, theirs.model):
        return _ANOTHER_MODEL
    if ours.data != theirs.data:
        return "other observed data"
    first, second = (np.array(f.likelihood, dtype=float) for f in (ours, theirs))
    # The tolerance allows for the fits of another machine, and is far below what moves a limit.
    if first.shape != second.shape or not np.allclose(first, second, 1e-4, 1e-3, equal_nan=True):
        return "another model, or another range of the POI"
    return None


def _differ_in_lifted_bounds(ours: str, theirs: str) -> bool:
    """Whether two hashes are of one model. What follows a "+" stands for its lifted bounds."""
    return ours != theirs and ours.partition("+")[0] == theirs.partition("+")[0]


def _other_lifted_bounds(lifted: tuple[str, ...]) -> str:
    """The message for toys of the same model and data, whose fits had other default bounds."""
    if not lifted:
        return (
            "These toys were fitted with some of pyhf's default bounds lifted, which this model "
            "keeps. Remove the bounds that you stated, or throw new toys into another file."
        )
    return (
        f"These toys were fitted within pyhf's default bounds, but those on {listing(lifted)} hold "
        "a fit to the data and are now lifted. Throw new toys into another file; or, if the bounds "
        "are physical, state them in the measurement."
    )


def check_belongs(fingerprint: Fingerprint, grid: Grid, problem: Problem, reweight: bool) -> None:
    """Refuse toys that were thrown for something else."""
    model = problem.model
    if grid.poi_range != problem.poi_range:
        cause: str | None = f"null={grid.null:g} and poi_max={grid.poi_max:g}"
    elif grid.reweight != reweight:
        cause = f"reweight={grid.reweight}"
    elif _differ_in_lifted_bounds(fingerprint.model, model.traits.digest):
        if fingerprint.data == digest_of(problem.data):
            raise InputError(_other_lifted_bounds(model.traits.lifted))
        cause = "other observed data"
    elif (fingerprint.parameters, fingerprint.model) != (
        list(model.parameters),
        model.traits.digest,
    ):
        cause = _ANOTHER_MODEL
    else:
        cause = difference(fingerprint, take_fingerprint(problem, grid))
    if not cause and not model.traits.digest:
        # Other bounds or fixed values leave the likelihood at the nodes as it is, but not the fits.
        ratio = problem.profile(grid.knots).ratio[0]
        if not np.allclose(ratio, grid.observed.ratio, 1e-3, 1e-2):
            cause = "a model with other bounds or fixed values"
    if cause:
        raise InputError(
            f"These toys were thrown for {cause}. Give the inputs that they were thrown for, or "
            "throw new toys into another file."
        )
