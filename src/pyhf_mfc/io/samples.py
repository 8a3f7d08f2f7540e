"""The binned yields of a sample, which are the sum of its histograms, trees and tables."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyhf_mfc._util.arguments import rounded_counts
from pyhf_mfc._util.arrays import Floats
from pyhf_mfc._util.notices import Notice
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.axis_order import AxisOrder
from pyhf_mfc.io.events import Selection
from pyhf_mfc.io.files import Source, check_distinct, expand
from pyhf_mfc.io.formulas.expressions import Chunk, Expression
from pyhf_mfc.io.histograms import (
    Axis,
    Histogram,
    check_bin_count,
    checked,
    from_object,
    from_root,
    without_flow,
)
from pyhf_mfc.io.messages import Notices, bin_numbers, listing
from pyhf_mfc.io.rebinning import CommonBins, in_label_order, merged_in_groups, merged_to_edges
from pyhf_mfc.io.root.files import is_root_file, is_tree, open_object, reading
from pyhf_mfc.io.root.trees import columns_of, own_weight, read_chunks, weight_columns
from pyhf_mfc.io.text.tables import TextTable
from pyhf_mfc.io.text.yield_tables import YieldTables


@dataclass(frozen=True)
class Yields:
    """A sample's bins in one flat array, without flow bins. In two dimensions, y runs fastest.

    Attributes:
        axes: The bins of each dimension.
        values: The sum of the weights in each bin.
        variances: The sum of the squared weights in each bin.
        error_notices: One for each part without squared weights, to show if the variances are used.
        part_totals: The yield of each histogram, tree or table that was added.
        flow: The yield in the underflow and overflow bins, before they were folded in or left out.
    """

    axes: tuple[Axis, ...]
    values: Floats
    variances: Floats
    error_notices: list[Notice]
    part_totals: tuple[float, ...]
    flow: float

    def name_bins(self, flags: Any) -> str:
        """Name the flagged bins by their number on each axis."""
        return bin_numbers(flags.reshape([len(axis.edges) - 1 for axis in self.axes]))


@dataclass
class SampleReader:
    """Reads one sample after another with the same settings.

    A sample is ``"FILE:OBJECT[:WEIGHT]"``, a histogram object, or a list of these, which are added.
    In a text file, OBJECT is a column of yields; without it, the rows are events, as in a tree.
    The methods' ``title`` is what messages call the sample.

    Attributes:
        variables: The formula to bin events in, for each dimension.
        bins: The bin edges for each dimension. With ``common_bins``, histograms are merged to them.
        weight: The event weight in simulated trees that have none of their own.
        cut: The cut on every tree.
        fold_flow: Whether the flow bins are added to the outermost bins, or left out.
        common_bins: Whether every sample must be binned like the first.
        rebin: How many neighbouring bins of a histogram to merge, for each dimension.
        decimal: The decimal mark of text tables, if the user gave one.
        notices: Those about the samples that have been read so far.
        has_read_tree: Whether any of those samples came from a tree or a table of events.
        tables: The text tables among them, by path. Standard input can be read only once.
        sources_read: The name of each source, by its file, object, cut, weight and range.
    """

    variables: Sequence[str] = ()
    bins: Sequence[Any] = ()
    weight: str | None = None
    cut: str | None = None
    fold_flow: bool = False
    common_bins: bool = True
    rebin: Sequence[int] = ()
    decimal: str | None = None
    notices: Notices = field(default_factory=Notices)
    has_read_tree: bool = False
    tables: dict[str, TextTable] = field(default_factory=dict)
    sources_read: dict[object, str] = field(default_factory=dict)
    yield_tables: YieldTables = field(default_factory=YieldTables)
    _common: CommonBins = field(default_factory=CommonBins)
    _label_orders: dict[int, tuple[str, ...]] = field(default_factory=dict)
    _axis_order: AxisOrder = field(default_factory=AxisOrder)

    def observed(self, sample: Any, title: str = "the data") -> Yields:
        """Read the observed counts. ``weight`` does not apply to them."""
        yields = self._sum(sample, title, simulated=False)
        self._note_flow(yields, title)
        counts, variances = rounded_counts(yields.values), yields.variances
        if np.any(counts < 0):
            raise InputError(
                f"The counts of {title} are negative in {yields.name_bins(counts < 0)}. Give the "
                "observed counts, with no background subtracted and no negative weights."
            )
        # Unweighted counts equal their variances, to single precision. The errors in a table, which
        # has no edges, are rounded square roots, and so cannot show weights.
        weighted = (variances > 0) & ~np.isclose(variances, counts, rtol=1e-5)
        weighted &= yields.axes[0].has_edges
        if np.any(odd := weighted | (counts != np.round(counts))):
            sentence = (
                f"The counts of {title} are weighted or not whole numbers in "
                f"{yields.name_bins(odd)}. They are used as Poisson counts, which is not right "
                "for weighted events. To work blind, leave the data out and use sensitivity."
            )
            self.notices.add("input-suspect", sentence, title, key="weighted data")
        return replace(yields, values=counts)

    def simulated(self, sample: Any, title: str, nominal: Yields | None = None) -> Yields:
        """Read expected yields. Negative bins, which negative weights can give, become zero.

        ``nominal`` is given if the sample is a variation of it.
        """
        yields = self._sum(sample, title, simulated=True)
        # What was said of the nominal's flow bins need not be repeated for each variation.
        if nominal is None or not nominal.flow:
            self._note_flow(yields, title)
        elif self.fold_flow and not yields.flow:
            sentence = (
                f"The flow bins of {title} are empty, unlike the nominal's. If they were not "
                "stored, folding them in fakes a shift in the outermost bins."
            )
            self.notices.add("input-suspect", sentence, title, key="no flow bins")
        if not yields.values.any():
            sentence = f"Every bin of {title} is empty. Check the cut and the range."
            self.notices.add("input-suspect", sentence, title, key="empty")
        return self.clip_negative(yields, title)

    def clip_negative(self, yields: Yields, title: str) -> Yields:
        """Set negative yields to zero, with a notice, since a Poisson mean cannot be negative."""
        if np.any(negative := yields.values < 0):
            added = f"{-yields.values[negative].sum():.4g} events"
            sentence = (
                f"The negative yield of {title} in {yields.name_bins(negative)} was set to zero, "
                f"which adds {added}. Merge bins to avoid this."
            )
            self.notices.add("input-changed", sentence, title, key="negative yield", detail=added)
        return replace(yields, values=np.maximum(yields.values, 0.0))

    def _sum(self, sample: Any, title: str, *, simulated: bool) -> Yields:
        """Add the parts of a sample, and fold its flow bins or leave them out."""
        if not self.common_bins:
            self._common, self._label_orders = CommonBins(), {}
            # These are the shapes for single events, whose columns the variables are.
            self._axis_order.check([("", it) for it in self.variables], "--variable")
        parts = list(self._histograms(sample, title, simulated))
        if not parts:
            raise InputError(f"The list for {title} is empty. Give a histogram or a tree.")
        for part in parts:
            self._axis_order.check([axis.called for axis in part.axes], part.where)
            self._common.check(part)
            part.note_zoom(self.notices)
        if unlike := self._axis_order.unlike_names():
            sentence = (
                f"The axes have different names: {unlike}. Check that they hold one variable."
            )
            self.notices.add("input-suspect", sentence, key=unlike)
        values = np.sum([part.values for part in parts], axis=0)
        variances = np.sum([part.variances for part in parts], axis=0)
        flow = values.copy()
        flow[(slice(1, -1),) * flow.ndim] = 0
        return Yields(
            parts[0].axes,
            without_flow(values, fold=self.fold_flow).ravel(),
            without_flow(variances, fold=self.fold_flow).ravel(),
            [part.error_notice for part in parts if part.error_notice],
            tuple(float(without_flow(part.values, fold=self.fold_flow).sum()) for part in parts),
            float(flow.sum()),
        )

    def _note_flow(self, yields: Yields, title: str) -> None:
        """Say what became of the yield outside the range, if there is any."""
        if not yields.flow:
            return
        code, fate = "input-ignored", "left out"
        if self.fold_flow:
            code, fate = "input-changed", "added to the outermost bins"
        total = yields.values.sum() + (0 if self.fold_flow else yields.flow)
        amount = f"{yields.flow:.4g} out of {total:.4g}"
        sentence = (
            f"A yield of {amount} in {title} lies outside the range, in the underflow or overflow, "
            f"and was {fate}."
        )
        self.notices.add(code, sentence, title, key="flow", detail=amount)

    def _histograms(self, sample: Any, title: str, simulated: bool) -> Iterator[Histogram]:
        """One histogram for each object and each matching file of a sample."""
        sources: list[Source] = []
        for part in sample if isinstance(sample, list | tuple) else [sample]:
            if isinstance(part, str | os.PathLike):
                sources += expand(part)
            else:
                histogram = from_object(part, f"the object given for {title}")
                yield self._adapt(histogram, id(part), "", simulated)
        check_distinct(sources)
        for source in sources:
            # A damaged ROOT file may lack its signature, and is better not reported as a table.
            is_root = is_root_file(source.path) or source.path.endswith(".root")
            yield (self._from_root if is_root else self._from_table)(source, simulated)

    def _from_root(self, source: Source, simulated: bool) -> Histogram:
        """Read a histogram, or fill one from a tree."""
        with open_object(source) as found:
            if is_tree(found):
                self._check_can_fill(
                    f"{source} is a tree", f"its columns are {listing(columns_of(found))}"
                )
                selection = self._selection(source, simulated, weight_columns(found))
                chunks = read_chunks(found, selection.columns, str(source))
                filled = self._fill(chunks, selection, source)
                return self._weighted(filled, own_weight(found), selection.weight.text != "1")
            with reading(source):
                histogram = from_root(found, str(source))
        return self._adapt(histogram, source.identity, source.weight, simulated)

    def _weighted(self, filled: Histogram, factor: float, has_weight: bool) -> Histogram:
        """Apply the weight of a whole tree. ``has_weight`` says that the user gave one too."""
        stated = f"The tree {filled.where} has a weight of {factor:g} (TTree::SetWeight)"
        # Some writers other than ROOT leave it at zero, which would pass for a count of no events.
        if factor == 0:
            sentence = f"{stated}, which was ignored. TTree::Draw would give no events."
            self.notices.add("input-suspect", sentence, filled.where, key="tree weight of 0")
            return filled
        # The user may have made up for it by hand, since uproot alone ignores it.
        if factor != 1 and has_weight:
            sentence = f"{stated}, which multiplies the given weight, as in TTree::Draw."
            self.notices.add("input-assumed", sentence, filled.where, key=("tree weight", factor))
        return checked(filled.scaled(factor))

    def _from_table(self, source: Source, simulated: bool) -> Histogram:
        """Read a column of yields, or fill a histogram from a table of events."""
        if source.path not in self.tables:
            self.tables[source.path] = TextTable(source.path, self.decimal)
        table = self.tables[source.path]
        if source.name and not self.common_bins:
            raise InputError(
                f"{source} is a column of a text file, so has no bin edges. Give a histogram, a "
                "tree or a table of events."
            )
        # Each table gets its own notices on the lines that were skipped.
        skipped = Notices()
        if source.name:
            histogram = self.yield_tables.read(table, source, skipped)
            self.notices += skipped
            return self._adapt(histogram, source.identity, source.weight, simulated)
        self._check_can_fill(
            f"{source} is a text file", "if its rows are bins and not events, write FILE:COLUMN"
        )
        weights = list(filter(table.has_column, ("weight", "weights", "wgt")))
        selection = self._selection(source, simulated, weights, table.quote_columns(self.variables))
        chunk = table.read(selection.columns, skipped)
        self.notices += skipped
        return self._fill([chunk], selection, source)

    def _adapt(
        self, histogram: Histogram, identity: object, scale: str, simulated: bool
    ) -> Histogram:
        """Rebin a ready-made histogram, and multiply it by the WEIGHT of its source, if any."""
        where = histogram.where
        if self.cut is not None or (simulated and self.weight is not None and not scale):
            sentence = f"The cut and weight do not apply to {where}, which is already binned."
            self.notices.add("input-ignored", sentence, where, key="already binned")
        if not simulated:
            # SetBinContent leaves a count without an error. That is no sign of weights, but would
            # look like one once the bin is merged with others.
            unset = histogram.variances == 0
            histogram = replace(histogram, variances=histogram.variances + unset * histogram.values)
        histogram = in_label_order(histogram, self._label_orders)
        if self.rebin:
            histogram = merged_in_groups(histogram, self.rebin)
        elif len(self.bins) and self.common_bins:
            histogram = merged_to_edges(histogram, list(map(_checked_edges, self.bins)))
        self._record(histogram, identity)
        if not scale:
            return histogram
        factor = Expression(scale)
        if factor.columns or not np.isfinite(factor({})):
            raise InputError(f"{where} is already binned, so its weight must be a number.")
        return histogram.scaled(float(factor({})))

    def _record(self, histogram: Histogram, identity: object) -> None:
        """Remember the source and its range, to find one that two regions both use."""
        ranges = tuple((axis.edges[0], axis.edges[-1]) for axis in histogram.axes)
        self.sources_read[identity, ranges] = histogram.where

    def _check_can_fill(self, what: str, hint: str) -> None:
        """Refuse events if it was not said how to bin them."""
        if not self.variables or len(self.variables) != len(self.bins):
            instead = ", in place of --rebin" if self.rebin else ""
            raise InputError(
                f"{what}. Give --variable and --bins{instead}, once each for every dimension; "
                f"{hint}."
            )

    def _selection(
        self, source: Source, simulated: bool, weights: list[str], variables: Sequence[str] = ()
    ) -> Selection:
        """What to take from a source's events. ``weights`` are its columns named like a weight."""
        weight = source.weight or (self.weight if simulated else None)
        if simulated and weight is None and weights:
            sentence = (
                f"Each event of {source} counts once, although it has {listing(weights)}. "
                "Give --weight, or --weight 1 if this is right."
            )
            self.notices.add("input-suspect", sentence, str(source), key=("weights", *weights))
        return Selection.parse(variables or self.variables, weight, self.cut)

    def _fill(self, chunks: Iterable[Chunk], selection: Selection, source: Source) -> Histogram:
        self.has_read_tree = True
        where = str(source)
        axes = tuple(
            Axis(_checked_edges(edges), called=("", variable))
            for edges, variable in zip(self.bins, self.variables, strict=True)
        )
        check_bin_count([len(axis.edges) - 1 for axis in axes], "The binning")
        shape = tuple(len(axis.edges) + 1 for axis in axes)
        values, variances = np.zeros(shape), np.zeros(shape)
        for coordinates, weights in selection.apply(chunks, where, self.notices):
            # As in ROOT, and unlike numpy.histogram, the last edge belongs to the overflow.
            places = [
                np.searchsorted(axis.edges, coordinate, side="right")
                for axis, coordinate in zip(axes, coordinates, strict=True)
            ]
            cells = np.ravel_multi_index(places, shape)
            values += np.bincount(cells, weights, values.size).reshape(shape)
            variances += np.bincount(cells, weights**2, values.size).reshape(shape)
        histogram = Histogram(where, axes, values, variances)
        self._record(histogram, (source.identity, self.cut, selection.weight.text))
        return histogram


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
