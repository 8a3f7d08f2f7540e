"""An unbinned model whose shapes are histograms or trees in files, for ``pyhf-mfc unbinned``."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyhf_mfc._util.arrays import Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.messages import Notices, nearest
from pyhf_mfc.io.samples import SampleReader
from pyhf_mfc.models.unbinned.components import Component
from pyhf_mfc.models.unbinned.events import as_events
from pyhf_mfc.models.unbinned.model import UnbinnedModel


class _BinnedShape(NamedTuple):
    """The expected events in each bin, and the edges of each axis, as ``Component`` takes them."""

    values: Floats
    edges: list[Floats]

    @property
    def limits(self) -> Floats:
        """A row (low, high) for each axis."""
        return np.array([edges[[0, -1]] for edges in self.edges])

    def at(self, events: Floats) -> Floats:
        """The content of the bin of each event, which must lie inside the range."""
        columns = zip(self.edges, events.T, strict=True)
        bins = tuple(np.searchsorted(edges, x, side="right") - 1 for edges, x in columns)
        return np.asarray(self.values[bins])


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

    ``events`` has a column for each axis of the shapes. A component's rate is the sum of its
    histogram. ``uncertainties`` are fractions of the rates, and ``free`` names the backgrounds that
    are fitted with no constraint. Notices are left in the reader.
    """
    for name in (*uncertainties, *free):
        if name not in backgrounds:
            raise InputError(
                f"There is no background {name!r}. The backgrounds: {nearest(name, backgrounds)}."
            )
        if name in uncertainties and name in free:
            raise InputError(f"{name!r} is both free and constrained. Give one of the two.")
        if not 0 <= uncertainties.get(name, 0) <= 1:
            raise InputError(
                f"Give the uncertainty of {name!r} as a fraction from 0 to 1: 0.1 for 10 %."
            )
    dimensions = events.shape[1]
    signal_shape = _read_shape(reader, signal, "the signal", dimensions)
    limits = signal_shape.limits
    components = []
    for name, sources in backgrounds.items():
        title = f"background {name!r}"
        shape = _with_limits(_read_shape(reader, sources, title, dimensions), limits, title)
        rate = float(shape.values.sum())
        components.append(
            Component(
                shape,
                rate,
                uncertainty=uncertainties[name] * rate if name in uncertainties else None,
                free=name in free,
                name=name,
            )
        )
    events = _inside(events, limits, reader.notices)
    model = UnbinnedModel(
        Component(signal_shape, float(signal_shape.values.sum())), components, poi="mu"
    )
    # Simulation runs out of events in some bins, and more readily the more axes there are.
    if components and (alone := ~np.any([it.shape.at(events) for it in components], axis=0)).any():
        reader.notices.add(
            "input-suspect",
            f"{alone.sum():,} event(s) lie in bins where every background is empty, the first at "
            f"{', '.join(f'{x:g}' for x in events[alone][0])}. That alone proves a signal; if the "
            "bins are empty only for want of simulated events, make them wider.",
        )
    return as_events(events.T), model


def _read_shape(
    reader: SampleReader, sources: Sequence[str], title: str, dimensions: int
) -> _BinnedShape:
    """Read a sample as a histogram with this many axes."""
    yields = reader.simulated(sources, title)
    if any(axis.labels for axis in yields.axes):
        raise InputError(f"The shape of {title} has labelled bins. Give it numeric axes.")
    if len(yields.axes) != dimensions:
        raise InputError(
            f"The shape of {title} has {len(yields.axes)} dimension(s), but the events have "
            f"{dimensions}. Give --variable once for each axis, in the order x, y, z, and give "
            "every shape those axes."
        )
    edges = [axis.edges for axis in yields.axes]
    if not np.isfinite(np.concatenate(edges)).all():
        raise InputError(f"The shape of {title} has an infinite bin. Give it finite edges.")
    return _BinnedShape(yields.values.reshape([len(it) - 1 for it in edges]), edges)


def _with_limits(shape: _BinnedShape, limits: Floats, title: str) -> _BinnedShape:
    """Move a shape's outermost edges onto the signal's. They may differ by rounding only."""
    # Edges that were stored in single precision may be off by 1e-6 of the range.
    if not (np.abs(shape.limits - limits) <= 1e-6 * np.diff(limits)).all():
        raise InputError(
            f"The {title} spans {_range_text(shape.limits)}, but the signal {_range_text(limits)}. "
            "Give every shape the same range; their bins may differ."
        )
    axes = zip(shape.edges, limits, strict=True)
    return _BinnedShape(shape.values, [np.r_[low, it[1:-1], high] for it, (low, high) in axes])


def _inside(events: Floats, limits: Floats, notices: Notices) -> Floats:
    """The events inside the range. As in ROOT, the upper edge is outside."""
    inside = ((events >= limits[:, 0]) & (events < limits[:, 1])).all(axis=1)
    if len(events) and not inside.any():
        spans = zip(events.min(axis=0), events.max(axis=0), strict=True)
        raise InputError(
            f"The events lie {' and '.join(f'from {low:g} to {high:g}' for low, high in spans)}, "
            f"all outside the range of the shapes, {_range_text(limits)}. Check each variable and "
            f"its unit{', and their order' if len(limits) > 1 else ''}."
        )
    if not inside.all():
        notices.add(
            "input-ignored",
            f"{np.sum(~inside):,} of {len(events):,} events lie outside the range of the shapes, "
            f"{_range_text(limits)}, and were left out.",
        )
    return events[inside]


def _range_text(limits: Floats) -> str:
    return " × ".join(f"[{low:g}, {high:g})" for low, high in limits)
