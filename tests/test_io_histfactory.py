import re
import shutil
from pathlib import Path

import numpy as np
import pyhf
import pyhf.readxml
import pytest
import uproot

from pyhf_mfc import InputError
from pyhf_mfc.io.workspace.load import load_workspace

TOP = """<Combination OutputFilePrefix="out">
  <Input>config/channel.xml</Input>
  <Measurement Name="main" Lumi="1" LumiRelErr="0.1">
    <POI>mu</POI><ParamSetting Const="True">Lumi</ParamSetting>
  </Measurement>
</Combination>"""
CHANNEL = """<Channel Name="region" InputFile="data/in.root">
  <Data HistoName="data"/>
  <Sample Name="signal" HistoName="signal"><NormFactor Name="mu" Val="1" Low="0" High="9"/></Sample>
  <Sample Name="bkg" HistoName="bkg"><OverallSys Name="rate" Low="0.9" High="1.1"/></Sample>
</Channel>"""
RATE = '<OverallSys Name="rate" Low="0.9" High="1.1"/>'


@pytest.fixture
def configure(tmp_path):
    """Write the configuration with one piece of text replaced, and return its path."""
    for folder in ("config", "data"):
        (tmp_path / folder).mkdir()
    yields = {"data": [12, 19], "signal": [3, 4], "bkg": [10, 20], "negative": [-1, 20]}
    yields |= {"sub/bkg": [5, 6], "sub/other": [7, 8], "sub/up": [8, 9], "wide": [1, 2, 3]}
    with uproot.recreate(tmp_path / "data/in.root") as file:
        for name, values in yields.items():
            file[name] = np.array(values, float), np.arange(len(values) + 1.0)
        file["plane"] = np.ones((2, 2)), np.arange(3.0), np.arange(3.0)

    def write(old="", new="", encoding="utf-8"):
        for name, text in (("top", TOP), ("channel", CHANNEL)):
            (tmp_path / f"config/{name}.xml").write_text(text.replace(old, new), encoding)
        return tmp_path / "config/top.xml"

    return write


def expected(loaded):
    return loaded.model.expected_actualdata(loaded.model.config.suggested_init()).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_base_directory_is_found(configure, encoding):
    loaded = load_workspace(configure(encoding=encoding))
    assert (loaded.data, expected(loaded), loaded.notices) == ([12, 19, 0], [13, 24], ())


def test_basedir_and_mount(configure, tmp_path):
    top = configure("data/in.root", "/gone/in.root")
    with pytest.raises(InputError, match="--mount"):
        load_workspace(top)
    assert expected(load_workspace(top, mounts=[(tmp_path / "data", "/gone")])) == [13, 24]
    with pytest.raises(InputError, match="--basedir"):
        load_workspace(configure(), basedir=tmp_path / "data")
    assert expected(load_workspace(top, basedir=tmp_path)) == [13, 24]


def test_two_possible_base_directories_are_refused(configure, tmp_path, monkeypatch):
    top = configure()
    for folder in ("config", "data"):
        shutil.copytree(tmp_path / folder, tmp_path / "copy" / folder)
    monkeypatch.chdir(tmp_path / "copy")
    with pytest.raises(InputError, match="Choose one folder with --basedir"):
        load_workspace(top)


def test_a_rewritten_root_file_is_read_afresh(configure, tmp_path):
    load_workspace(top := configure())
    with uproot.update(tmp_path / "data/in.root") as file:
        file["bkg"] = np.array([1.0, 2.0]), np.arange(3.0)
    assert expected(load_workspace(top)) == [4, 6]


def test_names_on_separate_lines_are_all_fixed(configure):
    model = load_workspace(configure(">Lumi<", ">Lumi\n  alpha_rate\n<")).model
    assert model.config.param_set("rate").suggested_fixed == [True]


@pytest.mark.parametrize(
    ("old", "new", "notice"),
    [
        ("</POI>", '</POI><ConstraintTerm Type="Gamma">rate</ConstraintTerm>', "Gamma.*'rate'"),
        ("</POI>", '</POI><ConstraintTerm Type="LogNormal">rate</ConstraintTerm>', "LogNormal"),
        ('Lumi="1"', 'Lumi="2"', "ROOT scales 'signal', 'bkg' by the luminosity"),
        ('Lumi="1"', 'Lumi="1" BinLow="1"', "fits every bin"),
        ('Const="True"', 'Const="true"', 'reads Const="true"'),
        (RATE, '<StatError Activate="True"/>', "ROOT uses a Poisson"),
        (RATE, '<StatError Activate="True"/>', "has no Sumw2"),
        (RATE, '<ShapeSys Name="s" HistoName="signal"/>', "ROOT uses a Gaussian"),
        (RATE, '<ShapeFactor Name="s" HistoName="signal"/>', "initial shape"),
        (RATE, '<HistoFactor Name="s"/>', "ignores the elements 'HistoFactor'"),
        ('HistoName="bkg"', 'HistoName="negative"', "negative bin"),
    ],
)
def test_notices(configure, old, new, notice):
    assert re.search(notice, "\n".join(load_workspace(configure(old, new)).notices))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('HistoName="bkg"', 'HistoName="bgk"', "nearest names: 'bkg'"),
        ('HistoName="bkg"', 'HistoName="wide"', "binning differs"),
        ('HistoName="bkg"', 'HistoName="plane"', "TH2D"),
        ('HistoName="bkg"', 'HistoName="bkg" HistoPath="sub"', "would not read 'sub/bkg'"),
        (
            'HistoName="bkg">',
            'HistoName="other" HistoPath="sub"><ShapeSys Name="s" HistoName="up"/>',
            "would not read 'sub/up'",
        ),
        (RATE, '<StatError Activate="True" HistoName="bkg" InputFile="b"/>', "as HistoFile"),
        ("<Input>", '<Function Name="f"/><Input>', "<Function>"),
        ("<POI>mu", "<POI>mu nu", "Keep one"),
        ('<Data HistoName="data"/>', "", "no <Data>"),
        (' High="1.1"', "", "lacks 'High'"),
        ('High="1.1"', 'High="1,1"', "'1,1'"),
        ("</Channel>", "", "not a well-formed XML"),
    ],
)
def test_refusals(configure, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load_workspace(configure(old, new))


@pytest.mark.slow
def test_public_configurations_equal_pyhfs_conversion(public_data):
    refusals = {"example_Expression.xml": "<Function>", "example_ShapeSys2D.xml": "TH2F"}
    folder = public_data / "xml_pyhf_validation"
    tops = [it for it in folder.rglob("*.xml") if "<Combination" in it.read_text()]
    assert len(tops) == 13
    for top in tops:
        if top.name in refusals:
            with pytest.raises(InputError, match=refusals[top.name]):
                load_workspace(top)
            continue
        base = Path(folder, top.relative_to(folder).parts[0])
        reference = pyhf.Workspace(pyhf.readxml.parse(top, base))
        loaded, model = load_workspace(top), reference.model()
        assert (loaded.model.spec, loaded.data) == (model.spec, reference.data(model))
