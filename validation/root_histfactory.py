"""Compare our reading of HistFactory XML with ROOT's own HistFactory.

    python -m validation.root_histfactory DATA [--only cases published]

For each configuration, ROOT's model and ours are compared at four points: the free parameters, the
data, the yield of every bin, and the constraint terms. They must agree, or a warning must name the
difference, or the file must be refused. Everything is skipped where ROOT cannot be imported.

ROOT's wheel (`pip install root`) has HistFactory but no XML parser. So the XML is handed to ROOT
through its C++ classes, by the rules of its ConfigParser. As a check of that step, ROOT then writes
the XML of its model, and that must give us the same likelihood again.

The tests hold ROOT's values for the cases. To record them anew, delete their file and run this.
"""

import json
import re
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from pyhf_mfc import InputError
from pyhf_mfc.io.workspace.load import load_workspace
from tests import histfactory_cases as reference
from validation.verdicts import run_sections

try:
    with warnings.catch_warnings(action="ignore"):
        import ROOT
except ImportError:
    ROOT = None

# The words of each warning, and the parts of the likelihood that it allows to differ
EXCUSES = {
    "here it is Gaussian": ["constraints"],
    "ROOT clips": ["yields"],
    "<ConstraintTerm>": ["free", "yields", "constraints"],
}


def is_true(element, attribute, default="False"):
    return element.get(attribute, default) in ("True", "true")


def constraint_type(element, default):
    kinds = ROOT.RooStats.HistFactory.Constraint
    is_poisson = element.get("ConstraintType", default).startswith("Pois")
    return kinds.Poisson if is_poisson else kinds.Gaussian


def place_of(element, parent):
    """The file and folder of an element, given those of its parent."""
    return element.get("InputFile", parent[0]), element.get("HistoPath", parent[1])


def locate(target, element, parent):
    """Tell one of ROOT's objects where its histogram is."""
    file, folder = place_of(element, parent)
    target.SetInputFile(file)
    target.SetHistoPath(folder)
    target.SetHistoName(element.get("HistoName", ""))
    return target


def root_sample(element, parent):
    factory, place = ROOT.RooStats.HistFactory, place_of(element, parent)
    sample = locate(factory.Sample(element.get("Name")), element, parent)
    sample.SetNormalizeByTheory(is_true(element, "NormalizeByTheory", "True"))
    for it in element:
        name = it.get("Name")
        if it.tag == "OverallSys":
            sample.AddOverallSys(name, float(it.get("Low")), float(it.get("High")))
        elif it.tag == "NormFactor":
            sample.AddNormFactor(name, *(float(it.get(key)) for key in ("Val", "Low", "High")))
        elif it.tag == "HistoSys":
            defaults = {"HistoName": "", "HistoFile": place[0], "HistoPath": place[1]}
            ends = [it.get(key + end, defaults[key]) for end in ("Low", "High") for key in defaults]
            sample.AddHistoSys(name, *ends)
        elif it.tag == "ShapeSys":
            kind = constraint_type(it, "Gaussian")
            sample.AddShapeSys(name, kind, it.get("HistoName"), *place_of(it, place))
        elif it.tag == "ShapeFactor":
            factor = factory.ShapeFactor()
            factor.SetName(name)
            factor.SetConstant(is_true(it, "Const"))
            sample.AddShapeFactor(locate(factor, it, place) if it.get("HistoName") else factor)
        elif it.tag == "StatError":
            error = factory.StatError()
            error.Activate(is_true(it, "Activate"))
            if it.get("HistoName"):
                locate(error, {key: value for key, value in it.items() if value}, place)
                error.SetUseHisto(True)
            sample.SetStatError(error)
    return sample


def root_channel(element):
    factory, place = ROOT.RooStats.HistFactory, place_of(element, ("", ""))
    channel = factory.Channel(element.get("Name"))
    channel.SetData(locate(factory.Data(), element.find("Data"), place))
    for config in element.findall("StatErrorConfig"):
        threshold = float(config.get("RelErrorThreshold", 0.05))
        channel.SetStatErrorConfig(threshold, constraint_type(config, "Poisson"))
    for sample in element.findall("Sample"):
        channel.AddSample(root_sample(sample, place))
    return channel


def root_measurement(top, element):
    """ROOT's Measurement for one <Measurement>. The XML's paths start in the current folder."""
    measurement = ROOT.RooStats.HistFactory.Measurement(element.get("Name"), "")
    measurement.SetOutputFilePrefix("out")
    measurement.SetLumi(float(element.get("Lumi")))
    measurement.SetLumiRelErr(float(element.get("LumiRelErr")))
    measurement.SetBinLow(int(element.get("BinLow", 0)))
    measurement.SetBinHigh(int(element.get("BinHigh", 1)))
    for it in element:
        for name in it.text.split():
            if it.tag == "POI":
                measurement.AddPOI(name)
            elif it.tag == "ConstraintTerm":
                kind = {"LogNormal": "LogNorm", "NoConstraint": "No"}.get(it.get("Type"))
                terms = getattr(measurement, f"Get{kind or it.get('Type')}Syst")()
                terms[name] = float(it.get("RelativeUncertainty", 1))
            if it.get("Const") == "True":
                measurement.AddConstantParam(name)
            if "Val" in it.attrib:
                measurement.SetParamValue(name, float(it.get("Val")))
    for path in top.findall("Input"):
        measurement.AddChannel(root_channel(ElementTree.parse(path.text.strip()).getroot()))
    measurement.CollectHistograms()
    return measurement


class RootModel:
    """The workspace that ROOT makes of a Measurement."""

    def __init__(self, measurement):
        factory = ROOT.RooStats.HistFactory.HistoToWorkspaceFactoryFast
        self.workspace = factory.MakeCombinedModel(measurement)
        self.poi = measurement.GetPOI()
        self.channels = sorted(it.GetName() for it in measurement.GetChannels())

    def axes(self, channel):
        found = (self.workspace.var(f"obs_{axis}_{channel}") for axis in "xyz")
        return [axis for axis in found if axis]

    def shape(self, channel):
        return [axis.numBins() for axis in self.axes(channel)]

    def yields(self):
        values = []
        for channel in self.channels:
            axes, density = self.axes(channel), self.workspace.pdf(f"{channel}_model")
            for bins in np.ndindex(*self.shape(channel)):
                for axis, index in zip(axes, bins, strict=True):
                    axis.setBin(index)
                widths = [axis.getBinWidth(it) for axis, it in zip(axes, bins, strict=True)]
                values.append(density.getVal() * np.prod(widths))
        return values

    def observed(self):
        counts, data = {}, self.workspace.data("obsData")
        for entry in range(data.numEntries()):
            row = data.get(entry)
            channel = row.getCatLabel("channelCat")
            counts[channel, *(row[it.GetName()].getBin() for it in self.axes(channel))] = (
                data.weight()
            )
        return [count for _, count in sorted(counts.items())]

    def constraints(self):
        """-2 ln of the product of the constraint terms."""
        terms = [it for it in self.workspace.allPdfs() if it.GetName().lower().endswith("straint")]
        return -2 * sum(np.log(term.getVal()) for term in terms)

    def free_parameters(self):
        """The parameters that float and move a yield, by name, with bins in one flat row."""
        model, free = self.workspace.pdf("simPdf"), {}
        for it in model.getParameters(self.workspace.data("obsData")):
            if it.isConstant():
                continue
            before, value = self.yields(), it.getVal()
            it.setVal((value + it.getMax()) / 2)
            if self.yields() != before:
                name = it.GetName()
                if bins := re.fullmatch(r"(.*_bin)((?:_\d+){2,})", name):
                    indices = [int(index) for index in bins[2].split("_")[1:]]
                    name = (
                        f"{bins[1]}_{np.ravel_multi_index(indices, self.shape(self.channels[0]))}"
                    )
                free[name] = self.workspace.var(it.GetName())
            it.setVal(value)
        return free

    def likelihood(self):
        free, yields, constraints = self.free_parameters(), [], []
        for point in reference.trial_points(free):
            for name, value in point.items():
                free[name].setVal(value)
            yields.append(self.yields())
            constraints.append(self.constraints())
        return {
            "poi": self.poi,
            "free": sorted(free),
            "observed": self.observed(),
            "yields": yields,
            "constraints": [it - constraints[0] for it in constraints],
        }


def ask_root(path, index=0):
    """ROOT's Measurement and likelihood for one measurement of a top-level file."""
    top = ElementTree.parse(path).getroot()
    measurement = root_measurement(top, top.findall("Measurement")[index])
    return measurement, RootModel(measurement).likelihood()


def cases(checks, _):
    """Each element and attribute of the DTD."""
    record = {}
    with tempfile.TemporaryDirectory() as name, chdir(name):
        reference.write_histograms(folder := Path(name))
        for title, case in reference.CASES.items():
            path = case.write(folder)
            try:
                loaded = load_workspace(path)
            except InputError as error:
                is_meant = bool(case.refused and re.search(case.refused, str(error)))
                checks.holds(title, is_meant, "refused" if is_meant else str(error))
                continue
            measurement, record[title] = ask_root(path)
            found = reference.differences(reference.our_likelihood(loaded), record[title])
            if case.differs:
                is_told = any(re.search(case.differs, it) for it in loaded.notices)
                checks.holds(title, is_told and bool(found), f"warned that {found} differ")
                continue
            measurement.PrintXML("printed")
            printed = reference.our_likelihood(load_workspace("printed/main.xml", basedir="."))
            # The XML that ROOT writes lacks the values of parameters and a ShapeFactor's Const.
            if "Val=" not in case.settings and not title.startswith("ShapeFactor,"):
                found += [f"printed {it}" for it in reference.differences(printed, record[title])]
            checks.holds(title, not found and not case.refused, ", ".join(found) or "as ROOT")
    if not reference.RECORD.exists():
        rows = (f"{json.dumps(title)}: {json.dumps(_rounded(it))}" for title, it in record.items())
        reference.RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    stored = json.loads(reference.RECORD.read_text())
    stale = [
        it for it in record if it not in stored or reference.differences(stored[it], record[it])
    ]
    checks.holds("the values that the tests hold are ROOT's", not stale, ", ".join(stale))


def _rounded(likelihood):
    numbers = ("observed", "yields", "constraints")
    return likelihood | {key: np.round(likelihood[key], 8).tolist() for key in numbers}


def published(checks, data):
    """The configurations of pyhf's validation suite, and one that ROOT wrote."""
    written = Path(__file__).resolve().parents[1] / "tests/data/hard_inputs/xml_lumi"
    bases = sorted((data / "xml_pyhf_validation").resolve().iterdir())
    for base, path in (
        (it, path) for it in (written, *bases) for path in sorted(it.rglob("*.xml"))
    ):
        for index, element in enumerate(ElementTree.parse(path).findall("Measurement")):
            title = f"{base.name}/{path.name}, {element.get('Name')}"
            try:
                loaded = load_workspace(path, basedir=base, measurement=element.get("Name"))
            except InputError as error:
                checks.holds(title, "<Function>" in str(error), f"refused: {error}")
                continue
            with chdir(base):
                _, roots = ask_root(path, index)
            found = reference.differences(reference.our_likelihood(loaded), roots)
            told = " ".join(loaded.notices)
            excused = {part for words, parts in EXCUSES.items() if words in told for part in parts}
            detail = f"warned that {found} differ" if found else "as ROOT"
            checks.holds(title, set(found) <= excused, detail)


if __name__ == "__main__":
    obstacle = None
    if ROOT is None:
        obstacle = "ROOT cannot be imported; `pip install root` provides it"
    else:
        ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.FATAL)
    run_sections(__doc__, [cases, published], obstacle)
