"""The data of an alea model: events counted in the bins of each term, and measured values."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io import limits
from pyhf_mfc.io.alea.document import number
from pyhf_mfc.io.alea.parameters import Normal, Parameter
from pyhf_mfc.io.alea.terms import Term
from pyhf_mfc.io.events import collect_events
from pyhf_mfc.io.messages import Notices, bin_numbers, brief, listing


def measured_values(data: Mapping[str, Any], parameters: Sequence[Parameter]) -> Floats:
    """The measured value of each normal constraint: those in the data, or else the stated ones."""
    values = []
    for it in parameters:
        assert isinstance(it.constraint, Normal)
        if "ancillary" not in data or it.constraint.is_frozen:
            values.append(it.constraint.measured)
            continue
        try:
            given = np.asarray(data["ancillary"][it.name]).item()
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"The data's 'ancillary' needs one value for {it.name!r}.") from error
        values.append(number(given, f"{it.name!r} in the data's 'ancillary'"))
    return np.array(values, dtype=float)


def count_events(
    terms: Sequence[Term], data: Any, decimal: str | None, notices: Notices
) -> list[Floats]:
    """The flattened counts of each term. ``data`` has files or arrays of events by term."""
    names = [term.name for term in terms]
    # Beside its terms, a data set of alea's may hold the measured values and a toy's true values.
    if not isinstance(data, Mapping) or set(data) - {"ancillary", "generate_values"} != set(names):
        given = listing(data) if isinstance(data, Mapping) else f"a {type(data).__name__}"
        raise InputError(
            f"The model has the terms {listing(names)}, but data are given for {given}. Give the "
            "events of each term under its name."
        )
    return [_counts(it, _events(it, data[it.name], decimal, notices), notices) for it in terms]


def _events(term: Term, given: Any, decimal: str | None, notices: Notices) -> Floats:
    """The events in files or in an array, with a column for each axis of the term."""
    files = given if isinstance(given, list | tuple) else [given]
    if files and all(isinstance(it, str | os.PathLike) for it in files):
        return collect_events(files, term.axes, None, decimal, notices)
    wanted = f"Give a file, a table with the columns {listing(term.axes)}, or an array of them."
    where = f"The data of {term.name!r}"
    if np.ma.isMaskedArray(given) and np.any(np.ma.getmaskarray(given).view(bool)):
        raise InputError(f"{where} have masked entries. Remove those events from the array.")
    # Dicts, data frames, structured arrays and awkward's records all name their columns.
    has_names = hasattr(given, "keys") or getattr(getattr(given, "dtype", given), "fields", None)
    try:
        if has_names:
            events = np.column_stack([np.asarray(given[axis], dtype=float) for axis in term.axes])
        else:
            events = np.array(given, dtype=float)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{where} cannot be read ({brief(error)}). {wanted}") from error
    if events.ndim == 1 and (len(term.axes) == 1 or not events.size):
        events = events.reshape(-1, len(term.axes))
    if events.shape[1:] != (len(term.axes),):
        raise InputError(f"{where} have the shape {events.shape}. {wanted}")
    remedy = "Check that these are the selected events."
    limits.check_limit(len(events), limits.EVENTS, "events", where=where, remedy=remedy)
    if not np.isfinite(events).all():
        raise InputError(f"{where} hold NaN or infinity. Remove or mend those events.")
    return events


def _counts(term: Term, events: Floats, notices: Notices) -> Floats:
    """Count the events, and look for those that the term cannot explain."""
    low, high = np.array([edges[[0, -1]] for edges in term.edges]).T
    # The ends may have been stored in single precision.
    slack = 0 if term.is_binned else np.finfo(np.float32).eps * np.maximum(abs(low), abs(high))
    is_outside = (events < low - slack) | (events > high + slack)
    if outside := int(is_outside.any(axis=1).sum()):
        sentence = (
            f"{outside:,} of the {len(events):,} events of {term.name!r} lie outside its "
            f"'analysis_space' in {listing(np.array(term.axes)[is_outside.any(axis=0)].tolist())}"
        )
        # alea drops them from a binned term, but moves them into the last bin of an unbinned one.
        if not term.is_binned or outside == len(events):
            raise InputError(
                f"{sentence}. Check the columns and their units, or remove those events."
            )
        notices.add("input-ignored", f"{sentence}, and are left out.")
    shape = tuple(len(edges) - 1 for edges in term.edges)
    # An event on an edge goes to the upper bin of a binned term, and else to the lower, as in alea.
    places = [
        np.searchsorted(edges, column, side="right" if term.is_binned else "left") - 1
        for edges, column in zip(term.edges, events[~is_outside.any(axis=1)].T, strict=True)
    ]
    bins = np.ravel_multi_index(places, shape, mode="clip")
    counts = np.bincount(bins, minlength=np.prod(shape)).astype(float)
    filled = [it.shapes.reshape(-1, len(counts)).any(axis=0) for it in term.sources]
    if (unexplained := (counts > 0) & ~np.any(filled, axis=0)).any():
        sentence = (
            f"The term {term.name!r} has events in {bin_numbers(unexplained.reshape(shape), 9)}, "
            "where every template is empty"
        )
        if term.is_binned:
            raise InputError(f"{sentence}. Add the background that they come from, or merge bins.")
        notices.add("input-ignored", f"{sentence}. As in alea, they have no effect on the result.")
    return counts
