"""An unbinned model whose shapes are histograms or trees in files, for ``pyhf-mfc unbinned``."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pyhf_mfc.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import nearest
from pyhf_mfc.io.samples import SampleReader
from pyhf_mfc.models.unbinned.components import Component
from pyhf_mfc.models.unbinned.model import UnbinnedModel

# The ranges of two histograms count as equal if their ends differ by less than this share of the
# range, which allows for edges that were stored in single precision.
_RANGE_TOLERANCE = 1e-6


def model_from_files(
    events: Floats,
    reader: SampleReader,
    signal: Sequence[str],
    backgrounds: Mapping[str, Sequence[str]],
    *,
    uncertainties: Mapping[str, float],
    free: Collection[str],
) -> tuple[Floats, UnbinnedModel]:
    """Build the model, and return the events inside its range together with it.

    A component's rate is the sum of its histogram. ``uncertainties`` are fractions of the rates,
    and ``free`` names the backgrounds that are fitted with no constraint. Notices are left in the
    reader.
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
    signal_values, signal_edges = _read_shape(reader, signal, "the signal")
    low, high = signal_edges[[0, -1]]
    components = []
    for name, sources in backgrounds.items():
        values, edges = _read_shape(reader, sources, f"background {name!r}")
        if not np.allclose(
            edges[[0, -1]], (low, high), rtol=0, atol=_RANGE_TOLERANCE * (high - low)
        ):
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
    signal_component = Component((signal_values, signal_edges), float(signal_values.sum()))
    return events[inside], UnbinnedModel(signal_component, components, poi="mu")


def _read_shape(reader: SampleReader, sources: Sequence[str], title: str) -> tuple[Floats, Floats]:
    """Read a sample as the values and edges of a one-dimensional histogram."""
    yields = reader.simulated(sources, title)
    if len(yields.axes) != 1 or yields.axes[0].labels:
        raise InputError(f"The shape of {title} must be a histogram with one numeric axis.")
    return yields.values, yields.axes[0].edges
