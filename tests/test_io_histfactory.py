import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import histfactory_cases as cases
import numpy as np
import pyhf
import pyhf.readxml
import pytest
import uproot

import pyhf_mfc as mfc
from pyhf_mfc import InputError
from pyhf_mfc.io.workspace.load import load_workspace, read_workspace_files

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
    yields = {"data": [12, 19], "signal": [3, 4], "bkg": [10, 20], "sub/other": [7, 8]}
    with uproot.recreate(tmp_path / "data/in.root") as file:
        for name, values in yields.items():
            file[name] = np.array(values, float), np.arange(len(values) + 1.0)
        file.mktree("tree", {"x": np.ones(2)})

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
    assert expected(load_workspace(top)) == [13, 24]
    change_background(tmp_path / "copy/data/in.root")
    with pytest.raises(InputError, match=r"which differ\. Give --basedir"):
        load_workspace(top)


def change_background(path):
    with uproot.update(path) as file:
        file["bkg"] = np.array([1.0, 2.0]), np.arange(3.0)


@pytest.mark.parametrize(
    ("in_xml", "local"),
    [
        ("/afs/someone/job/RooStats/data.root", "config/data.root"),
        ("./job/RooStats/data.root", "config/data.root"),
        ("job/Histograms/job_histos.root", "Histograms/job_histos.root"),
    ],
)
def test_an_export_that_was_moved_finds_its_files(configure, tmp_path, in_xml, local):
    top = configure("data/in.root", in_xml)
    top.write_text(TOP.replace("config/", "./job/RooStats/"))
    (tmp_path / local).parent.mkdir(exist_ok=True)
    (tmp_path / "data/in.root").rename(tmp_path / local)
    loaded = load_workspace(top)
    assert expected(loaded) == [13, 24]
    [notice] = loaded.notices
    assert (notice.code, str(tmp_path / local) in notice) == ("input-assumed", True)


def test_a_file_beside_the_xml_must_be_the_one_that_it_names(configure, tmp_path):
    top = configure("data/in.root", str(tmp_path / "data/in.root"))
    change_background(shutil.copy(tmp_path / "data/in.root", top.parent))
    with pytest.raises(InputError, match=r"data/in.root', '.*config/in.root', which differ"):
        load_workspace(top)
    assert expected(load_workspace(top, basedir=tmp_path)) == [13, 24]
    mounts = [(top.parent, tmp_path / "data")]
    assert expected(load_workspace(top, mounts=mounts)) == [4, 6]


def test_one_file_does_not_stand_in_for_two(configure, tmp_path):
    top = configure('HistoName="bkg"', 'HistoName="bkg" InputFile="other/in.root"')
    (tmp_path / "data/in.root").rename(top.parent / "in.root")
    with pytest.raises(InputError, match=r"names both data/in\.root and other/in\.root"):
        load_workspace(top)


def test_poi_chooses_among_those_of_the_xml(configure):
    top = configure(RATE, '<NormFactor Name="k" Val="1" Low="0" High="9"/>')
    top.write_text(TOP.replace(">mu<", ">mu k<"))
    assert load_workspace(top, poi="k").model.config.poi_name == "k"


def test_swapped_axis_titles_are_refused(configure):
    path = Path(__file__).parent / "data/hard_inputs/metadata.root"
    channel = CHANNEL.replace("data/in.root", str(path)).replace('oName="bkg"', 'oName="nn_bdt"')
    top = configure()
    top.with_name("channel.xml").write_text(
        re.sub('oName="(data|signal)"', 'oName="bdt_nn"', channel)
    )
    with pytest.raises(InputError, match="'BDT' by 'NN', but"):
        load_workspace(top)


def test_a_rewritten_root_file_is_read_afresh(configure, tmp_path):
    load_workspace(top := configure())
    with uproot.update(tmp_path / "data/in.root") as file:
        file["bkg"] = np.array([1.0, 2.0]), np.arange(3.0)
    assert expected(load_workspace(top)) == [4, 6]


def test_counts_that_were_rounded_in_single_precision_are_whole(configure, tmp_path):
    with uproot.update(tmp_path / "data/in.root") as file:
        file["data"] = np.array([23.999998, 19.5]), np.arange(3.0)
    assert load_workspace(configure()).data[:2] == [24, 19.5]


def test_names_on_separate_lines_are_all_fixed(configure):
    loaded = load_workspace(configure(">Lumi<", ">Lumi\n  alpha_rate\n<"))
    assert loaded.model.config.param_set("rate").suggested_fixed == [True]
    [notice] = loaded.notices
    assert "beside 'Lumi'" in notice
    assert "holds for 'alpha_rate'" in notice


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    cases.write_histograms(path := tmp_path_factory.mktemp("histfactory"))
    return path


@pytest.mark.parametrize("title", cases.CASES)
def test_root_is_followed_or_the_difference_is_told(folder, title):
    case = cases.CASES[title]
    if case.refused:
        with pytest.raises(InputError, match=case.refused):
            load_workspace(case.write(folder))
        return
    loaded = load_workspace(case.write(folder))
    roots = json.loads(cases.RECORD.read_text())[title]
    assert bool(cases.differences(cases.our_likelihood(loaded), roots)) == bool(case.differs)
    assert re.search(case.differs or case.notice, "\n".join(loaded.notices))
    if not (case.differs or case.notice):
        assert loaded.notices == ()


def test_the_luminosity_scales_a_data_driven_sample():
    loaded = load_workspace(Path(__file__).parent / "data/hard_inputs/xml_lumi/m.xml")
    model = loaded.model
    point = model.config.suggested_init()
    point[model.config.poi_index] = 0
    assert model.expected_actualdata(point).tolist() == pytest.approx([60, 50])
    result = mfc.interval(loaded.data, model, method="asymptotic")
    assert (result.lower, result.upper) == (0, pytest.approx(1.61, rel=0.05))


def test_a_constant_bin_gives_the_interval_of_a_bin_without_error(folder):
    def upper(**parts):
        loaded = load_workspace(cases.Case(lumi='Lumi="0.9" LumiRelErr="0"', **parts).write(folder))
        return mfc.interval(loaded.data, loaded.model, method="asymptotic").upper

    constant = '<ParamSetting Const="True">gamma_bins_bin_1</ParamSetting>'
    bins = cases.BINS.replace("/>", ' InputFile="other.root" HistoPath="a"/>')  # 9 % in that bin
    without_error = upper(in_first=bins.replace("relative", "partial"))
    assert upper(in_first=bins, settings=constant) == pytest.approx(without_error, rel=1e-4)
    assert upper(in_first=bins) > 1.005 * without_error


def test_a_notice_is_given_once_for_all_samples(folder):
    negative = 'HistoPath="a" HistoName="negative"'
    [notice] = load_workspace(
        cases.Case(first=negative, second='HistoName="negative"').write(folder)
    ).notices
    assert re.search("in.root:a/negative is used .* holds for .*in.root:negative", notice)


def test_what_only_pyhf_reads_is_read_with_a_notice(folder):
    def loaded(in_first):
        case = cases.Case(config=cases.GAUSSIAN, first='HistoPath="a" HistoName="top"')
        return load_workspace(replace(case, in_first=in_first).write(folder))

    pyhfs = loaded('<StatError Activate="True" HistoName="relative" HistoFile="other.root"/>')
    roots = loaded('<StatError Activate="True" HistoName="relative" InputFile="other.root"/>')
    assert (pyhfs.model.spec, roots.notices) == (roots.model.spec, ())
    assert "Call it InputFile" in pyhfs.notices[0]
    on_top = loaded('<ShapeSys Name="bins" HistoName="only_on_top"/>')
    assert on_top.model.config.param_set("bins").sigmas == pytest.approx([0.2, 0.1, 0.3])
    assert "ROOT would not find 'a/only_on_top'" in on_top.notices[0]


def test_the_input_file_of_a_histosys_is_that_of_both_variations(folder):
    shape = cases.SHAPE.replace("/>", ' InputFile="other.root"/>')
    model = load_workspace(cases.Case(in_first=shape).write(folder)).model
    [modifier] = model.spec["channels"][0]["samples"][1]["modifiers"]
    assert modifier["data"] == {"lo_data": [38, 76, 15], "hi_data": [44, 82, 16.4]}


@pytest.mark.parametrize(
    ("old", "new", "notice"),
    [
        (RATE, '<HistoFactor Name="s"/>', "misplaced element 'HistoFactor'"),
        ('HistoName="bkg"', 'HistoName="bkg" HistoPth="sub"', "attribute 'Sample HistoPth'"),
    ],
)
def test_notices(configure, old, new, notice):
    assert re.search(notice, "\n".join(load_workspace(configure(old, new)).notices))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('HistoName="bkg"', 'HistoName="bgk"', "nearest names: 'bkg'"),
        ('HistoName="bkg"', 'HistoName="other"', "nearest names: 'sub/other'"),
        ('HistoName="bkg"', 'HistoName="tree"', "is a tree"),
        ('HistoName="bkg"', 'HistoName="bkg" InputFile=""', "names no file"),
        ('HistoName="bkg"', 'HistoName="bkg" NormalizeByTheory="no"', "one of 'True'"),
        (RATE, '<ShapeSys Name="s" HistoName="bkg" ConstraintType="Gamma"/>', "one of 'Gaussian'"),
        (RATE, RATE + '<NormFactor Name="alpha_rate" Val="1" Low="0" High="2"/>', "Rename"),
        ("<POI>mu</POI>", "", "no <POI>"),
        ('Lumi="1"', 'Lumi="0"', "positive Lumi"),
        (' High="1.1"', "", "'rate' has no High"),
        ('High="1.1"', 'High="1,1"', "'1,1'"),
        ("</Channel>", "", "not a well-formed XML"),
    ],
)
def test_refusals(configure, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load_workspace(configure(old, new))


def test_the_workspace_is_pyhfs_where_pyhf_agrees_with_root(folder):
    """A patchset's digest, and a toy file's, then still fit."""
    path = cases.Case(
        lumi='Lumi="1" LumiRelErr="0.1"',
        settings='<ParamSetting Const="True">Lumi alpha_rate k alpha_of_a_patch</ParamSetting>',
        config=cases.GAUSSIAN,
        first='HistoName="top" NormalizeByTheory="True"',
        in_first=cases.FREE + cases.RATE + cases.SHAPE + cases.STAT,
        in_second=cases.POISSON_BINS + cases.RELATIVE_STAT,
        in_control=cases.FREE_BINS + cases.FREE,
    ).write(folder)
    try:
        assert read_workspace_files(path).workspace == pyhf.readxml.parse(path, folder)
    finally:
        for file, _ in vars(pyhf.readxml)["__FILECACHE__"].values():
            file.close()
        pyhf.readxml.clear_filecache()


@pytest.mark.slow
def test_public_configurations_have_pyhfs_nominal_yields(public_data):
    folder = public_data / "xml_pyhf_validation"
    tops = [it for it in folder.rglob("*.xml") if "<Combination" in it.read_text()]
    assert len(tops) == 13
    for top in tops:
        if top.name == "example_Expression.xml":
            with pytest.raises(InputError, match="<Function>"):
                load_workspace(top)
        elif top.name == "example_ShapeSys2D.xml":
            assert load_workspace(top).model.config.nmaindata == 4
        else:
            base = Path(folder, top.relative_to(folder).parts[0])
            reference = pyhf.Workspace(pyhf.readxml.parse(top, base))
            loaded, model = load_workspace(top), reference.model()
            nominal = model.expected_actualdata(model.config.suggested_init())
            assert expected(loaded) == pytest.approx(nominal.tolist())
            assert loaded.data[: len(nominal)] == reference.data(model, include_auxdata=False)
