"""A <Channel> and its histograms as pyhf's samples, modifiers and observation."""

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from pyhf_mfc._util.arguments import rounded_counts
from pyhf_mfc._util.arrays import Flags, Floats
from pyhf_mfc.errors import InputError
from pyhf_mfc.io.axis_order import AxisOrder
from pyhf_mfc.io.messages import Notices
from pyhf_mfc.io.xml.clipping import note_clipping
from pyhf_mfc.io.xml.elements import describe, is_poisson, is_true, number, required
from pyhf_mfc.io.xml.lookup import HistogramFiles, Place, XmlHistogram
from pyhf_mfc.io.xml.parameters import XmlParameter, XmlParameters
from pyhf_mfc.io.xml.per_bin import BinFactors, ScaledSample

# Unless <StatErrorConfig> says otherwise, ROOT drops relative MC errors under this.
_DEFAULT_THRESHOLD = 0.05


class ChannelReader:
    """Converts one channel.

    Attributes:
        name: The channel's name.
        observed: The counts of its data.
        samples: Its samples, as in a pyhf workspace.
    """

    def __init__(
        self,
        channel: Element,
        files: HistogramFiles,
        parameters: XmlParameters,
        notices: Notices,
        lumi_matters: bool,
        clipped: bool,
    ) -> None:
        self._channel, self._files, self._parameters = channel, files, parameters
        self._notices, self._lumi_matters, self._clipped = notices, lumi_matters, clipped
        self.name = required(channel, "Name")
        # Of several <StatErrorConfig>, ROOT uses the last.
        self._config = [Element("StatErrorConfig"), *channel.findall("StatErrorConfig")][-1]
        self._stat_factors: BinFactors | None = None
        self._stat_errors: list[Floats] = []
        # For each <ShapeSys>, by name: its factors, and their relative errors
        self._shape_factors: dict[str, tuple[BinFactors, Floats]] = {}
        self._axis_order = AxisOrder()

        self._data = self._read_data()
        self.observed: list[float] = rounded_counts(self._data.values).tolist()
        self.samples = [self._sample(sample) for sample in channel.findall("Sample")]
        if not self.samples:
            raise InputError(f"Channel {self.name!r} has no <Sample>. Add one.")
        self._finish_stat_errors()
        self._finish_shape_systematics()

    def _read_data(self) -> XmlHistogram:
        data, *others = self._channel.findall("Data") or [Element("Data")]
        if not data.get("HistoName"):
            raise InputError(f"Channel {self.name!r} has no <Data> with a HistoName. Add it.")
        if others:
            subject = repr(self.name)
            sentence = f"Only the first <Data> of channel {subject} is fitted."
            self._notices.add("input-ignored", sentence, subject, key="several Data")
        template = self._files.read(data, Place().of(self._channel).of(data))
        self._check_axes(template)
        self._note_flow(template)
        return template

    def _read(self, element: Element, place: Place, attribute: str = "HistoName") -> XmlHistogram:
        """Read a histogram, which must be binned like the data."""
        template = self._files.read(element, place, attribute)
        self._check_axes(template)
        self._data.histogram.check_same_bins(template.histogram)
        return template

    def _check_axes(self, template: XmlHistogram) -> None:
        histogram = template.histogram
        self._axis_order.check([axis.called for axis in histogram.axes], histogram.where)
        histogram.note_zoom(self._notices)

    def _note_flow(self, template: XmlHistogram) -> None:
        histogram = template.histogram
        if np.count_nonzero(histogram.values) > np.count_nonzero(histogram.contents):
            sentence = (
                f"The underflow or overflow of {histogram.where} is filled and is left out, as in "
                "ROOT."
            )
            self._notices.add("input-ignored", sentence, histogram.where, key="flow")

    def _sample(self, sample: Element) -> dict[str, Any]:
        name, place = required(sample, "Name"), Place().of(self._channel).of(sample)
        nominal = self._read(sample, place)
        self._note_flow(nominal)
        modifiers = [
            modifier
            for element in sample
            if (modifier := self._modifier(element, sample, place, nominal))
        ]
        # ROOT scales every sample by the luminosity, whatever NormalizeByTheory says. The modifier
        # comes first only where pyhf's reader puts it, so that the others keep their positions.
        lumi = {"name": "lumi", "type": "lumi", "data": None}
        if sample.get("NormalizeByTheory") == "True":
            modifiers.insert(0, lumi)
        elif self._lumi_matters:
            modifiers.append(lumi)

        variations = [it["data"] for it in modifiers if it.get("type") == "histosys"]
        if variations and not self._clipped:
            note_clipping(f"{self.name}/{name}", nominal.values, variations, self._notices)
        if not variations and (nominal.values < 0).any():
            sentence = f"A negative bin of {nominal.histogram.where} is used as it is, as in ROOT."
            self._notices.add(
                "input-suspect", sentence, nominal.histogram.where, key="negative bin"
            )
        return {"name": name, "data": nominal.values.tolist(), "modifiers": modifiers}

    def _modifier(
        self, element: Element, sample: Element, place: Place, nominal: XmlHistogram
    ) -> dict[str, Any] | None:
        """The modifier for a child of the sample; None if it has no effect."""
        # Of several <StatError> in one sample, ROOT uses the last.
        if element.tag == "StatError" and not (
            element is sample.findall("StatError")[-1]
            and is_true(element, "Activate", default=False)
        ):
            return None
        if (parameter := self._parameters.of(element, self._channel)) is None:
            return None
        modifier: dict[str, Any] = {"name": parameter.name}
        match element.tag:
            case "OverallSys":
                factors = {"lo": number(element, "Low"), "hi": number(element, "High")}
                modifier.update(type="normsys", data=factors)
            case "HistoSys":
                modifier.update(type="histosys", data=self._variations(element, place))
            case "NormFactor":
                self._define_norm_factor(element, parameter)
                modifier.update(type="normfactor", data=None)
            case "ShapeFactor":
                self._define_shape_factor(element, parameter, place)
                modifier.update(type="shapefactor", data=None)
            case "StatError":
                self._add_stat_error(element, parameter, place, ScaledSample(nominal, modifier))
            case "ShapeSys":
                self._add_shape_systematic(
                    element, parameter, place, ScaledSample(nominal, modifier)
                )
        return modifier

    def _variations(self, element: Element, place: Place) -> dict[str, list[float]]:
        """The yields of a <HistoSys> at -1σ and +1σ."""
        # The DTD allows an InputFile here, but ROOT's parser refuses it.
        default_file = element.get("InputFile", place.file)
        variations = {}
        for key, end in (("lo_data", "Low"), ("hi_data", "High")):
            its_place = Place(
                element.get(f"HistoFile{end}", default_file),
                element.get(f"HistoPath{end}", place.folder),
            )
            variations[key] = self._read(element, its_place, f"HistoName{end}").values.tolist()
        return variations

    def _define_norm_factor(self, element: Element, parameter: XmlParameter) -> None:
        value, bounds = number(element, "Val"), (number(element, "Low"), number(element, "High"))
        name = repr(parameter.name)
        if not parameter.values:
            parameter.values, parameter.constant = [value], [False]
            parameter.bounds, parameter.is_stated = bounds, True
        elif ([value], bounds) != (parameter.values, parameter.bounds):
            sentence = (
                f"Val, Low or High differ between the places of the <NormFactor> {name}. As in "
                "ROOT, the first counts, with the channels in alphabetical order."
            )
            self._notices.add("input-assumed", sentence, name, key="NormFactor differs")
        if is_true(element, "Const", default=False):
            sentence = (
                f'ROOT ignores Const="True" in a <NormFactor>, so {name} is not fixed by it. To '
                'fix it, name it in a <ParamSetting Const="True">.'
            )
            self._notices.add("input-ignored", sentence, name, key="NormFactor Const")

    def _define_shape_factor(self, element: Element, parameter: XmlParameter, place: Place) -> None:
        if parameter.values:
            return  # In ROOT, the first place of a parameter defines it.
        has_shape = bool(element.get("HistoName"))
        bins = len(self.observed)
        shape = self._read(element, place.of(element)).values if has_shape else np.ones(bins)
        parameter.values, parameter.is_stated = shape.tolist(), has_shape
        parameter.constant = [is_true(element, "Const", default=False)] * bins
        parameter.bounds = (0.0, 1000.0)  # ROOT's range
        parameter.shape = self._data.histogram.contents.shape

    def _add_stat_error(
        self, element: Element, parameter: XmlParameter, place: Place, member: ScaledSample
    ) -> None:
        if self._stat_factors is None:
            self._stat_factors = BinFactors(parameter, is_poisson(self._config, default=True))
        self._stat_factors.members.append(member)
        nominal, where = member.nominal, member.nominal.histogram.where
        # ROOT's classes TH1C, TH1S, TH1I and TH1L hold integers.
        if nominal.class_name.endswith(tuple("CSIL")):
            sentence = (
                f"ROOT rounds the MC errors of the integer histogram {where} down, mostly to zero. "
                "They are kept here."
            )
            self._notices.add("input-changed", sentence, where, key="integer errors")
        if not element.get("HistoName"):
            self._stat_errors.append(nominal.errors)
            if nominal.histogram.error_notice:
                sentence = (
                    f"The histogram {where} has no Sumw2, so its <StatError> is the square root of "
                    "each yield, as in ROOT. That is right only for unweighted events."
                )
                self._notices.add("input-assumed", sentence, where, key="no Sumw2")
            return
        if "HistoFile" in element.attrib:
            sentence = (
                f"ROOT refuses HistoFile in a <StatError>, as in channel {self.name!r}. Call it "
                "InputFile."
            )
            self._notices.add("input-assumed", sentence, repr(self.name), key="HistoFile")
        # Here alone, ROOT takes an empty attribute for a missing one.
        file = element.get("InputFile") or element.get("HistoFile") or place.file
        relative = self._read(element, Place(file, element.get("HistoPath") or place.folder))
        self._stat_errors.append(np.abs(relative.values * nominal.values))

    def _finish_stat_errors(self) -> None:
        if (factors := self._stat_factors) is None:
            return
        is_stated = "RelErrorThreshold" in self._config.attrib
        threshold = number(self._config, "RelErrorThreshold") if is_stated else _DEFAULT_THRESHOLD
        if factors.set_sample_errors(self._stat_errors, threshold).any() and not is_stated:
            sentence = (
                "As in ROOT, MC statistical errors under 5 % were dropped in channel "
                f'{self.name!r}. To keep them, give its <StatErrorConfig> RelErrorThreshold="0".'
            )
            self._notices.add("input-ignored", sentence, repr(self.name), key="small MC errors")
        factors.note_constraint(self._notices)

    def _add_shape_systematic(
        self, element: Element, parameter: XmlParameter, place: Place, member: ScaledSample
    ) -> None:
        if parameter.values:
            raise InputError(
                f"{describe(element)} is in channel {self.name!r} and in another. ROOT gives both "
                "the same factors, which pyhf cannot do. Give each channel's its own name, which "
                "makes them independent."
            )
        poisson = is_poisson(element, default=False)
        relative = self._read(element, place.of(element)).values
        new = BinFactors(parameter, poisson), relative
        factors, first = self._shape_factors.get(parameter.name, new)
        if poisson != factors.is_poisson or not np.array_equal(relative, first):
            sentence = (
                "The errors or the ConstraintType differ between the samples of the <ShapeSys> "
                f"{parameter.name!r}. As in ROOT, the first sample's count; a bin is constant if "
                "one has no error."
            )
            self._notices.add("input-assumed", sentence, repr(parameter.name), key="ShapeSys")
        self._shape_factors[parameter.name] = factors, np.where(relative > 0, first, 0.0)
        factors.members.append(member)

    def _finish_shape_systematics(self) -> None:
        for factors, relative in self._shape_factors.values():
            factors.set_relative_errors(relative)
            factors.note_constraint(self._notices)
            if ((relative > 0) & (factors.total <= 0) & self._can_have_yield(factors)).any():
                name = repr(factors.parameter.name)
                sentence = (
                    f"Unlike in ROOT, the <ShapeSys> {name} has no effect in bins where the "
                    "nominal yield is not positive."
                )
                self._notices.add("input-changed", sentence, name, key="ShapeSys without yield")

    def _can_have_yield(self, factors: BinFactors) -> Flags:
        """The bins in which a sample with these factors is not zero at all parameter values."""
        yields = [
            values
            for sample in self.samples
            if any(it["name"] == factors.parameter.name for it in sample["modifiers"])
            for it in sample["modifiers"]
            for values in (it["data"].values() if it["type"] == "histosys" else [sample["data"]])
        ]
        return np.asarray(np.any(yields, axis=0))
