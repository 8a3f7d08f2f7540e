"""The binned yields of a sample, which are the sum of its histograms and trees."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyhf_mfc.arrays import Flags, Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.events import Selection
from pyhf_mfc.io.expressions import Expression
from pyhf_mfc.io.files import Source, check_distinct, expand
from pyhf_mfc.io.histograms import (
    Axis,
    Histogram,
    check_bin_count,
    from_object,
    from_root,
    without_flow,
)
from pyhf_mfc.io.messages import listing
from pyhf_mfc.io.root import is_tree, open_object, read_chunks, reading, weight_columns

# Unweighted counts equal their variances. This relative tolerance allows for single precision.
_UNWEIGHTED_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Yields:
    """A sample's bins in one flat array, without flow bins. In two dimensions, y runs fastest.

    ``error_notices`` matter only if the variances are used, so the caller decides whether to show
    them.
    """

    axes: tuple[Axis, ...]
    values: Floats
    variances: Floats
    error_notices: tuple[str, ...]


@dataclass
class SampleReader:
    """Reads one sample after another with the same settings.

    A sample is ``"FILE:OBJECT[:WEIGHT]"``, a histogram object, or a list of these, which are added.
    The methods' ``title`` is what messages call the sample.

    Attributes:
        variables: The formula to bin trees in, for each dimension.
        bins: The bin edges for trees, for each dimension.
        weight: The event weight in simulated trees that have none of their own.
        cut: The cut on every tree.
        fold_flow: Whether the flow bins are added to the outermost bins, or left out.
        common_bins: Whether every sample must be binned like the first.
        notices: The doubts about the samples that have been read so far.
        has_read_tree: Whether any of those samples came from a tree.
    """

    variables: Sequence[str] = ()
    bins: Sequence[Any] = ()
    weight: str | None = None
    cut: str | None = None
    fold_flow: bool = False
    common_bins: bool = True
    notices: list[str] = field(default_factory=list)
    has_read_tree: bool = False
    _first: Histogram | None = None

    def observed(self, sample: Any) -> Yields:
        """Read the observed counts. ``weight`` does not apply to them."""
        yields = self._sum(sample, "the data", simulated=False)
        counts, variances = yields.values, yields.variances
        if np.any(counts < 0):
            raise InputError(
                f"The data are negative in bin {_bins(counts < 0)}. Give the observed counts, "
                "with no background subtracted and no negative weights."
            )
        weighted = (variances > 0) & ~np.isclose(variances, counts, rtol=_UNWEIGHTED_TOLERANCE)
        if np.any(odd := weighted | (counts != np.round(counts))):
            self.notices.append(
                f"The data are weighted or not whole numbers in bin {_bins(odd)}. They are used as "
                "Poisson counts, which is right for expected data, but not for weighted events."
            )
        return yields

    def simulated(self, sample: Any, title: str) -> Yields:
        """Read expected yields. Negative bins, which negative weights can give, become zero."""
        yields = self._sum(sample, title, simulated=True)
        if not yields.values.any():
            self.notices.append(f"Every bin of {title} is empty. Check the cut and the range.")
        return replace(yields, values=self.clip_negative(yields.values, title))

    def clip_negative(self, values: Floats, title: str) -> Floats:
        """Set negative yields to zero, with a notice, since a Poisson mean cannot be negative."""
        if np.any(negative := values < 0):
            self.notices.append(
                f"The negative yield of {title} in bin {_bins(negative)} was set to zero, which "
                f"adds {-values[negative].sum():.4g} events. Merge bins to avoid this."
            )
        return np.maximum(values, 0.0)

    def check_options_were_used(self) -> None:
        """Refuse options for trees if every sample was a histogram."""
        given = self.variables or len(self.bins) or (self.weight, self.cut) != (None, None)
        if given and not self.has_read_tree:
            raise InputError(
                "--variable, --bins, --weight and --cut act on trees, and every sample is a "
                "histogram. Drop them; FILE:OBJECT:NUMBER scales a histogram."
            )

    def _sum(self, sample: Any, title: str, *, simulated: bool) -> Yields:
        """Add the parts of a sample, and fold its flow bins or leave them out."""
        parts = list(self._histograms(sample, title, simulated))
        if not parts:
            raise InputError(f"The list for {title} is empty. Give a histogram or a tree.")
        if self._first is None or not self.common_bins:
            self._first = parts[0]
        for part in parts:
            self._first.check_same_bins(part)
        values = np.sum([part.values for part in parts], axis=0)
        variances = np.sum([part.variances for part in parts], axis=0)
        flow = values.copy()
        flow[(slice(1, -1),) * flow.ndim] = 0
        if flow.any():
            fate = "added to the outermost bins" if self.fold_flow else "left out"
            self.notices.append(
                f"A yield of {flow.sum():.4g} out of {values.sum():.4g} in {title} lies outside "
                f"the range, in the underflow or overflow, and was {fate}."
            )
        return Yields(
            parts[0].axes,
            without_flow(values, fold=self.fold_flow).ravel(),
            without_flow(variances, fold=self.fold_flow).ravel(),
            tuple(part.error_notice for part in parts if part.error_notice),
        )

    def _histograms(self, sample: Any, title: str, simulated: bool) -> Iterator[Histogram]:
        """One histogram for each object and each matching file of a sample."""
        sources: list[Source] = []
        for part in sample if isinstance(sample, list | tuple) else [sample]:
            if isinstance(part, str | os.PathLike):
                sources += expand(part)
            else:
                histogram = from_object(part, f"The object given for {title}")
                yield self._scale(histogram, "", simulated)
        check_distinct(sources)
        for source in sources:
            with open_object(source) as found:
                if is_tree(found):
                    yield self._fill(found, source, simulated)
                else:
                    with reading(source):
                        histogram = from_root(found, str(source))
                    yield self._scale(histogram, source.weight, simulated)

    def _scale(self, histogram: Histogram, scale: str, simulated: bool) -> Histogram:
        """Multiply a ready-made histogram by the WEIGHT of its source, if it has one."""
        if self.cut is not None or (simulated and self.weight is not None and not scale):
            self.notices.append(
                f"{histogram.where} is a histogram, so the cut and weight do not apply to it."
            )
        if not scale:
            return histogram
        factor = Expression(scale)
        if factor.columns or not np.isfinite(factor({})):
            raise InputError(f"{histogram.where} is a histogram, so its weight must be a number.")
        return histogram.scaled(float(factor({})))

    def _fill(self, tree: Any, source: Source, simulated: bool) -> Histogram:
        """Fill a histogram from a tree."""
        self.has_read_tree = True
        where = str(source)
        if not self.variables or len(self.variables) != len(self.bins):
            raise InputError(
                f"{where} is a tree. Give --variable and --bins, once each for every dimension; "
                f"its columns are {listing(tree.keys())}."
            )
        axes = tuple(Axis(_checked_edges(edges)) for edges in self.bins)
        check_bin_count([len(axis.edges) - 1 for axis in axes], "The binning")
        weight = source.weight or (self.weight if simulated else None)
        if simulated and weight is None and (unused := weight_columns(tree)):
            self.notices.append(
                f"Each event of {where} counts once, although it has {listing(unused)}. "
                "Give --weight, or the weight 1 if this is right."
            )
        selection = Selection.parse(self.variables, weight, self.cut)
        shape = tuple(len(axis.edges) + 1 for axis in axes)
        values, variances = np.zeros(shape), np.zeros(shape)
        chunks = read_chunks(tree, selection.columns, where)
        for coordinates, weights in selection.apply(chunks, where, self.notices):
            # As in ROOT, and unlike numpy.histogram, the last edge belongs to the overflow.
            places = [
                np.searchsorted(axis.edges, coordinate, side="right")
                for axis, coordinate in zip(axes, coordinates, strict=True)
            ]
            cells = np.ravel_multi_index(places, shape)
            values += np.bincount(cells, weights, values.size).reshape(shape)
            variances += np.bincount(cells, weights**2, values.size).reshape(shape)
        return Histogram(where, axes, values, variances)


def _checked_edges(given: Any) -> Floats:
    """The user's bin edges for one axis, as an array."""
    refusal = InputError("The bins must be two or more edges, in rising order.")
    try:
        edges = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    if edges.ndim != 1 or len(edges) < 2 or not np.all(edges[1:] > edges[:-1]):
        raise refusal
    return edges


def _bins(flags: Flags) -> str:
    """List the flagged bins for a message."""
    return f"{listing((np.flatnonzero(flags) + 1).tolist())} (counting from 1)"
