"""HistFactory configurations that try each element and attribute of ROOT's DTD.

validation/root_histfactory.py builds each with ROOT, and records ROOT's yields and constraints in
data/reference/root_histfactory.json. The tests compare with that record, and so need no ROOT.
"""

import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x

from pyhf_mfc.models.histfactory.parameters import read_parameters

RECORD = Path(__file__).parent / "data" / "reference" / "root_histfactory.json"
# ROOT's factory rounds some numbers to six digits.
TOLERANCE = 2e-6


@dataclass(frozen=True)
class Case:
    """What a case adds to the plain configuration, and what must come of it.

    The likelihood must be ROOT's, unless ``differs`` or ``refused`` gives the pattern of a message.
    ``notice`` is the pattern of a warning that comes although the likelihood is ROOT's.
    """

    function: str = ""
    lumi: str = 'Lumi="1" LumiRelErr="0"'
    poi: str = "mu"
    settings: str = ""
    channel: str = 'InputFile="in.root"'
    data: str = '<Data HistoName="data"/>'
    config: str = ""
    signal: str = 'HistoName="signal"'
    first: str = 'HistoName="top"'
    in_first: str = ""
    second: str = 'HistoName="fakes"'
    in_second: str = ""
    in_control: str | None = None
    notice: str = ""
    differs: str = ""
    refused: str = ""

    def write(self, folder):
        """Write the XML beside the histograms in ``folder``, and return the top-level file."""
        inputs = ["search.xml"] + ["control.xml"] * (self.in_control is not None)
        (folder / "search.xml").write_text(
            f"""<Channel Name="search" {self.channel}>{self.data}{self.config}
            <Sample Name="signal" {self.signal}>
              <NormFactor Name="mu" Val="1" Low="0" High="20"/>
            </Sample>
            <Sample Name="top" {self.first}>{self.in_first}</Sample>
            <Sample Name="fakes" {self.second}>{self.in_second}</Sample></Channel>"""
        )
        (folder / "control.xml").write_text(
            f"""<Channel Name="control" InputFile="other.root"><Data HistoName="data"/>{self.config}
            <Sample Name="top" HistoName="top">{self.in_control}</Sample></Channel>"""
        )
        (folder / "top.xml").write_text(
            f"""<Combination OutputFilePrefix="out">{self.function}
            {"".join(f"<Input>{name}</Input>" for name in inputs)}
            <Measurement Name="main" {self.lumi}><POI>{self.poi}</POI>{self.settings}</Measurement>
            </Combination>"""
        )
        return folder / "top.xml"


def write_histograms(folder):
    """Write two files. Each of their folders has the same names with other contents."""
    yields = {
        "data": [31, 52, 14],
        "signal": [3, 4, 1],
        "top": [20, 40, 8],
        "fakes": [10, 9, 5],
        "down": [19, 38, 7.5],
        "up": [22, 41, 8.2],
        "steep": [2, 30, 7],
        "negative": [-1, 9, 5],
        "gap": [10, 0, 5],
        "relative": [0.1, 0.03, 0.2],
        "partial": [0.1, 0, 0.2],
    }
    errors = {"top": [2, 1, 1.5], "fakes": [3, 0.5, 1]}
    edges = np.array([0.0, 1, 3, 7])
    for name, factor in (("in.root", 1), ("other.root", 2)):
        with uproot.recreate(folder / name) as file:
            for prefix, scale in (("", factor), ("a/", 1.5 * factor), ("a/b/", 1.25 * factor)):
                for key, values in yields.items():
                    file[prefix + key] = _th1(
                        scale * np.array(values, float), errors.get(key), edges
                    )
            file["integers"] = _th1(np.array([20, 40, 8], np.int32), None, edges)
            file["only_on_top"] = _th1(np.array([0.2, 0.1, 0.3]), None, edges)
            file["wide"] = np.ones(4), np.arange(5.0)
            for step, key in enumerate(("data", "signal", "top", "fakes", "relative"), start=1):
                values = np.arange(1.0, 7).reshape(2, 3) * (0.04 if key == "relative" else step)
                file[f"plane/{key}"] = values, np.arange(3.0), np.arange(4.0)


def _th1(values, errors, edges):
    """A TH1 that has Sumw2 only if it is given errors."""
    squares = None if errors is None else np.pad(np.square(errors), 1).astype(float)
    axis = to_TAxis("xaxis", "", len(values), edges[0], edges[-1], edges)
    return to_TH1x(None, "", np.pad(values, 1), values.sum(), 0, 0, 0, 0, squares, axis)


def _fix(names, value=""):
    return f'<ParamSetting Const="True" {value and f"Val={value!r}"}>{names}</ParamSetting>'


def _config(kind, threshold):
    return f'<StatErrorConfig ConstraintType="{kind}" RelErrorThreshold="{threshold}"/>'


def _term(kind, uncertainty='RelativeUncertainty="0.2"'):
    return Case(
        in_first=RATE + RATE.replace("rate", "other"),
        settings=f'<ConstraintTerm Type="{kind}" {uncertainty}>rate</ConstraintTerm>',
        differs=f"{kind} <ConstraintTerm> on 'rate'",
    )


def _with(element, attributes):
    return element.replace("/>", f" {attributes}/>")


RATE = '<OverallSys Name="rate" Low="0.8" High="1.1"/>'
SHAPE = '<HistoSys Name="jes" HistoNameLow="down" HistoNameHigh="up"/>'
STAT = '<StatError Activate="True"/>'
RELATIVE_STAT = _with(STAT, 'HistoName="relative"')
BINS = '<ShapeSys Name="bins" HistoName="relative"/>'
POISSON_BINS = _with(BINS, 'ConstraintType="Poisson"')
FREE = '<NormFactor Name="k" Val="1.5" Low="0.5" High="4"/>'
FREE_BINS = '<ShapeFactor Name="free"/>'
GAUSSIAN = _config("Gaussian", 0)
UNCERTAIN_LUMI = 'Lumi="2.5" LumiRelErr="0.125"'
DATA_DRIVEN = 'HistoName="fakes" NormalizeByTheory="False"'

CASES = {
    "plain": Case(),
    "Function": Case(
        function='<Function Name="k" Expression="mu*mu" Dependents="mu[1,0,20]"/>',
        in_first=FREE,
        refused="<Function>",
    ),
    # The measurement
    "Lumi, with no NormalizeByTheory": Case(lumi=UNCERTAIN_LUMI),
    "Lumi, with LumiRelErr 0": Case(lumi='Lumi="2.5" LumiRelErr="0"', second=DATA_DRIVEN),
    "Lumi, constant": Case(lumi=UNCERTAIN_LUMI, settings=_fix("Lumi"), second=DATA_DRIVEN),
    "Lumi, constant at Val": Case(lumi=UNCERTAIN_LUMI, settings=_fix("Lumi", "5")),
    "Lumi, exact and moved by Val": Case(settings='<ParamSetting Val="3">Lumi</ParamSetting>'),
    "NormalizeByTheory": Case(
        lumi=UNCERTAIN_LUMI,
        signal='HistoName="signal" NormalizeByTheory="True"',
        first='HistoName="top" NormalizeByTheory="true"',
        second=DATA_DRIVEN,
        notice="uncertainty also scale 'fakes'",
    ),
    "BinLow and BinHigh": Case(
        lumi='Lumi="1" LumiRelErr="0" BinLow="1" BinHigh="2"', notice="fits every bin"
    ),
    "Mode and ExportOnly": Case(lumi='Lumi="1" LumiRelErr="0" Mode="comb" ExportOnly="True"'),
    "POI, a systematic": Case(poi="alpha_rate", in_first=RATE),
    "POI, two": Case(poi="mu k", in_first=FREE, refused="Choose one with --poi"),
    "ParamSetting, Const": Case(in_first=RATE + FREE + SHAPE, settings=_fix("alpha_rate k")),
    "ParamSetting, Const and Val": Case(in_first=RATE + FREE, settings=_fix("alpha_rate k", "2")),
    "ParamSetting, Val alone": Case(
        in_first=RATE, settings='<ParamSetting Val="1" Const="False">alpha_rate</ParamSetting>'
    ),
    "ParamSetting, False after True": Case(
        in_first=FREE, settings=_fix("k") + '<ParamSetting Const="False">k</ParamSetting>'
    ),
    "ParamSetting, Val out of range": Case(
        in_first=FREE, settings=_fix("k", "7"), refused="outside its range"
    ),
    "ParamSetting, lower-case true": Case(
        in_first=FREE, settings=_fix("k").replace("True", "true"), notice="'k' is not fixed"
    ),
    "ParamSetting, pyhf's names": Case(
        lumi=UNCERTAIN_LUMI, in_first=RATE, settings=_fix("rate lumi"), notice="'alpha_rate'"
    ),
    "ParamSetting, a gamma": Case(
        config=GAUSSIAN,
        in_first=STAT + FREE_BINS,
        in_second=POISSON_BINS,
        settings=_fix("gamma_stat_search_bin_1 gamma_bins_bin_0 gamma_free_bin_2"),
    ),
    "ParamSetting, a gamma at Val": Case(
        config=_config("Gaussian", 0.05),
        in_first=STAT,
        settings=_fix("gamma_stat_search_bin_0", "1.25")
        + '<ParamSetting Val="1.0625">gamma_stat_search_bin_1</ParamSetting>',
    ),
    "ParamSetting, every gamma": Case(
        config=GAUSSIAN,
        in_first=STAT,
        settings=_fix(" ".join(f"gamma_stat_search_bin_{index}" for index in range(3))),
    ),
    "ParamSetting, a pattern": Case(
        config=GAUSSIAN, in_first=STAT, settings=_fix("gamma_stat_*"), notice="has no effect"
    ),
    "ConstraintTerm, Gamma": _term("Gamma"),
    "ConstraintTerm, LogNormal": _term("LogNormal"),
    "ConstraintTerm, Uniform": _term("Uniform"),
    "ConstraintTerm, NoConstraint": _term("NoConstraint", ""),
    # Where histograms are found
    "Channel, HistoPath": Case(channel='InputFile="in.root" HistoPath="a/"', in_first=SHAPE + BINS),
    "Channel, HistoName": Case(channel='InputFile="in.root" HistoName="top"'),
    "Channel, HistoName for a sample": Case(
        channel='InputFile="in.root" HistoName="top"', first="", refused="has no HistoName"
    ),
    "Data, its own place": Case(
        data='<Data InputFile="other.root" HistoPath="a" HistoName="data"/>'
    ),
    "Data, none": Case(data="", refused="no <Data>"),
    "Data, two": Case(
        data='<Data HistoName="data"/><Data Name="more" HistoName="top"/>', notice="the first"
    ),
    "Sample, its own place": Case(
        channel='InputFile="in.root" HistoPath="a"',
        config=GAUSSIAN,
        first='InputFile="other.root" HistoPath="/a/b" HistoName="top"',
        in_first=SHAPE + BINS + RELATIVE_STAT,
        second='HistoPath="" HistoName="fakes"',
    ),
    "Sample, a negative bin": Case(second='HistoName="negative"', notice="negative bin"),
    "Sample, other bins": Case(second='HistoName="wide"', refused="binning differs"),
    "Sample, two dimensions": Case(
        channel='InputFile="in.root" HistoPath="plane"',
        config=_config("Poisson", 0),
        in_first=BINS + FREE_BINS,
        in_second=RELATIVE_STAT,
        settings=_fix("gamma_bins_bin_1_0", "1.25"),
    ),
    # MC statistical errors
    "StatError, Gaussian": Case(config=GAUSSIAN, in_first=STAT, in_second=STAT, in_control=STAT),
    "StatError, Poisson": Case(config=_config("Pois", 0), in_first=STAT),
    "StatError, Poisson and shared": Case(
        config=_config("Poisson", 0), in_first=STAT, in_second=STAT, differs="here it is Gaussian"
    ),
    "StatError, ROOT's defaults": Case(in_first=STAT, notice="under 5 % were dropped"),
    "StatError, a threshold": Case(config=_config("Gauss", 0.125), in_first=STAT, in_second=STAT),
    "StatError, two StatErrorConfig": Case(config=_config("Pois", 0.15) + GAUSSIAN, in_first=STAT),
    "StatError, Activate": Case(
        config=GAUSSIAN,
        in_first=STAT + STAT.replace("True", "False"),
        in_second=STAT.replace("True", "true"),
    ),
    "StatError, its own place": Case(
        config=GAUSSIAN,
        in_first=_with(RELATIVE_STAT, 'InputFile="other.root" HistoPath="a"'),
        second='HistoPath="a" HistoName="fakes"',
        in_second=_with(RELATIVE_STAT, 'InputFile="" HistoPath=""'),
    ),
    "StatError, no Sumw2": Case(
        config=GAUSSIAN,
        in_first=STAT,
        second='HistoName="negative"',
        in_second=STAT,
        notice="has no Sumw2",
    ),
    "StatError, an empty bin": Case(
        config=GAUSSIAN, second='HistoName="gap"', in_second=RELATIVE_STAT
    ),
    "StatError, a TH1I": Case(
        config=GAUSSIAN, first='HistoName="integers"', in_first=STAT, differs="integer histogram"
    ),
    # Systematics
    "OverallSys": Case(in_first=RATE, in_second=RATE.replace("0.8", "1.3"), in_control=RATE),
    "OverallSys, named lumi": Case(lumi=UNCERTAIN_LUMI, in_first=RATE.replace("rate", "lumi")),
    "OverallSys, twice in a sample": Case(in_first=RATE + RATE, refused="repeats 'rate'"),
    "HistoSys": Case(in_first=SHAPE + RATE.replace("rate", "jes"), in_control=SHAPE),
    "HistoSys, its own places": Case(
        in_first=_with(SHAPE, 'HistoFileHigh="other.root" HistoPathLow="a/b"'),
        in_second=_with(SHAPE, 'HistoFileLow="other.root" HistoPathHigh="a"'),
    ),
    "HistoSys, clipped at zero": Case(
        in_first=SHAPE.replace("down", "steep"), differs="between 1σ and 5σ in sample 'search/top'"
    ),
    "HistoSys, on a negative bin": Case(
        second='HistoName="negative"',
        in_second=SHAPE.replace("down", "negative"),
        differs="within 1σ",
    ),
    "HistoSys, only upwards from an empty bin": Case(
        second='HistoName="gap"', in_second=SHAPE.replace("down", "gap"), differs="within 1σ"
    ),
    "ShapeSys, Gaussian": Case(in_first=BINS),
    "ShapeSys, Poisson": Case(in_first=POISSON_BINS),
    "ShapeSys, beside a StatError": Case(config=GAUSSIAN, in_first=BINS + STAT, in_second=STAT),
    "ShapeSys, its own place": Case(in_first=_with(BINS, 'InputFile="other.root" HistoPath="a"')),
    "ShapeSys, no error in a bin": Case(in_first=POISSON_BINS.replace("relative", "partial")),
    "ShapeSys, on a negative bin": Case(
        second='HistoName="negative"', in_second=BINS, differs="no effect in bins"
    ),
    "ShapeSys, shared": Case(in_first=BINS, in_second=BINS),
    "ShapeSys, shared and Poisson": Case(
        in_first=POISSON_BINS, in_second=POISSON_BINS, differs="here it is Gaussian"
    ),
    "ShapeSys, shared with other errors": Case(
        in_first=_with(BINS, 'HistoPath="a"'),
        in_second=POISSON_BINS.replace("relative", "partial"),
        notice="the first sample's count",
    ),
    "ShapeSys, shared by channels": Case(in_first=BINS, in_control=BINS, refused="and in another"),
    "NormFactor": Case(in_first=FREE, in_second=FREE, in_control=FREE),
    "NormFactor, Const": Case(in_first=_with(FREE, 'Const="True"'), notice="ROOT ignores Const"),
    "NormFactor, unlike in two samples": Case(
        in_first=FREE,
        in_second=FREE.replace("1.5", "2"),
        settings=_fix("k"),
        notice="the first counts",
    ),
    "NormFactor, unlike in two channels": Case(
        in_first=FREE,
        in_control=FREE.replace("1.5", "2"),
        settings=_fix("k"),
        notice="the first counts",
    ),
    "NormFactor, named as a systematic": Case(in_first=FREE + RATE.replace("rate", "k")),
    "NormFactor, named Lumi": Case(in_first=FREE.replace('"k"', '"Lumi"'), refused="Rename"),
    "ShapeFactor": Case(in_first=FREE_BINS, in_control=FREE_BINS),
    "ShapeFactor, Const": Case(in_first=_with(FREE_BINS, 'Const="True"')),
    "ShapeFactor, a constant shape": Case(
        in_first=_with(FREE_BINS, 'Const="True" HistoName="fakes" HistoPath="a"')
    ),
}


def trial_points(names):
    """Values of the named parameters: small and large pulls to both sides, inside ROOT's ranges."""
    # The parameters move by different amounts, so that two that were swapped would show.
    shares = {name: 0.6 + 0.4 * (zlib.crc32(name.encode()) % 97) / 97 for name in names}
    return [
        {
            name: pull * share if name.startswith("alpha_") else 1 + 0.03 * pull * share
            for name, share in shares.items()
        }
        for pull in (0.5, -0.8, 1.9, -2.4)
    ]


def our_likelihood(loaded):
    """The parts of a loaded workspace's likelihood, in the form in which ROOT's are recorded."""
    model, table = loaded.model, read_parameters(loaded.model, None, None, None)
    kinds = dict(model.config.modifiers)
    names = [_root_name(name, kinds) for name in table.names]
    free = {name: index for index, name in enumerate(names) if not table.fixed[index]}
    points = np.tile(table.init, (len(trial_points([])), 1))
    for point, values in zip(points, trial_points(free), strict=True):
        point[list(free.values())] = list(values.values())
    data = np.array(loaded.data, dtype=float)
    gaussian, poisson = table.gaussian, table.poisson
    pulls = (points[:, gaussian] - data[table.column[gaussian]]) / table.sigma[gaussian]
    means = points[:, poisson] * table.tau[poisson]
    terms = (pulls**2).sum(axis=1) + 2 * (means - data[table.column[poisson]] * np.log(means)).sum(
        1
    )
    return {
        "poi": names[table.poi],
        "free": sorted(free),
        "observed": data[: model.config.nmaindata].tolist(),
        "yields": [model.expected_actualdata(point).tolist() for point in points],
        "constraints": (terms - terms[0]).tolist(),
    }


def _root_name(name, kinds):
    """ROOT's name for one of pyhf's parameters, with the bins of a vector in one flat row."""
    name, index = re.fullmatch(r"(.*?)(?:\[(\d+)\])?", name).groups()
    if index is not None:
        return f"gamma_{re.sub('^staterror_', 'stat_', name)}_bin_{index}"
    if kinds[name] in ("normsys", "histosys"):
        return "alpha_" + name.removeprefix("alpha_")
    return "Lumi" if name == "lumi" else name


def differences(ours, roots):
    """The parts of two likelihoods that are not the same."""

    def same(key):
        if key in ("poi", "free"):
            return ours[key] == roots[key]
        return np.allclose(ours[key], roots[key], rtol=TOLERANCE, atol=TOLERANCE)

    return [key for key in ours if not same(key)]
