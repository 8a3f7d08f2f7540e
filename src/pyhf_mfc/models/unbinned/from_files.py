"""Events and component shapes in files to an unbinned model and its data."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import nearest
from pyhf_mfc.io.samples import SampleReader
from pyhf_mfc.models.unbinned import Component, UnbinnedModel


def model_from_files(
    events: Floats,
    reader: SampleReader,
    signal: Sequence[str],
    backgrounds: Mapping[str, Sequence[str]],
    *,
    uncertainties: Mapping[str, float],
    free: Collection[str],
) -> tuple[Floats, UnbinnedModel]:
    """The events inside the histograms' range, and the model. Notices are left in the reader.

    A component's rate is the sum of its histogram. ``uncertainties`` are fractions of the rates.
    """
    for name in (*uncertainties, *free):
        if name not in backgrounds:
            raise InputError(
                f"There is no background {name!r}. The backgrounds: {nearest(name, backgrounds)}."
            )
        if name in uncertainties and name in free:
            raise InputError(f"{name!r} is both free and constrained. Give one of the two.")
        if not 0 <= uncertainties.get(name, 0) <= 1:
            raise InputError(f"Give the uncertainty of {name!r} as a fraction: 0.1 for 10 %.")
    signal_shape = _read_shape(reader, signal, "the signal")
    low, high = signal_shape[1][[0, -1]]
    components = []
    for name, sources in backgrounds.items():
        values, edges = _read_shape(reader, sources, f"background {name!r}")
        if not np.allclose(edges[[0, -1]], (low, high), rtol=0, atol=1e-6 * (high - low)):
            raise InputError(
                f"The background {name!r} spans [{edges[0]:g}, {edges[-1]:g}], but the signal "
                f"[{low:g}, {high:g}]. Give every shape the same range; their bins may differ."
            )
        rate = float(values.sum())
        components.append(
            Component(
                (values, np.r_[low, edges[1:-1], high]),
                rate,
                uncertainty=uncertainties[name] * rate if name in uncertainties else None,
                free=name in free,
                name=name,
            )
        )
    inside = (events >= low) & (events < high)
    if not inside.all():
        reader.notices.append(
            f"{np.sum(~inside):,} of {len(events):,} events lie outside the range of the shapes, "
            f"[{low:g}, {high:g}), and were left out."
        )
    if len(events) and not inside.any():
        raise InputError(
            f"The events lie from {events.min():g} to {events.max():g}, all outside the range of "
            f"the shapes, [{low:g}, {high:g}). Check the variable and its unit."
        )
    signal_component = Component(signal_shape, float(signal_shape[0].sum()))
    return events[inside], UnbinnedModel(signal_component, components, poi="mu")


def _read_shape(reader: SampleReader, sources: Sequence[str], title: str) -> tuple[Floats, Floats]:
    yields = reader.simulated(sources, title)
    if len(yields.axes) != 1 or yields.axes[0].labels:
        raise InputError(f"The shape of {title} must be a histogram with one numeric axis.")
    return yields.values, yields.axes[0].edges
