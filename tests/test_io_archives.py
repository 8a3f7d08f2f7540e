"""Archives as workspaces, in the layouts that have been published, and damaged or hostile ones."""

import bz2
import gzip
import io
import json
import lzma
import stat
import tarfile
import time
import zipfile
from pathlib import Path

import pyhf
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import pyhf_mfc as mfc
from pyhf_mfc import InputError
from pyhf_mfc.cli import main
from pyhf_mfc.io import limits
from pyhf_mfc.io.archive.choosing import read_archive
from pyhf_mfc.io.workspace.load import load_workspace, read_workspace_files


def signal(events):
    modifiers = [{"name": "mu", "type": "normfactor", "data": None}]
    return {"name": "signal", "data": [events], "modifiers": modifiers}


def workspace(background, events=None):
    samples = [{"name": "background", "data": [background], "modifiers": []}]
    return {
        "channels": [{"name": "SR", "samples": samples + ([signal(events)] if events else [])}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
        "observations": [{"name": "SR", "data": [background]}],
        "version": "1.0.0",
    }


def patch(events):
    return [{"op": "add", "path": "/channels/0/samples/0", "value": signal(events)}]


def patchset(background, **events):
    digests = {"sha256": pyhf.utils.digest(workspace(background))}
    return {
        "metadata": {"digests": digests, "labels": ["events"]},
        "patches": [
            {"metadata": {"name": name, "values": [it]}, "patch": patch(it)}
            for name, it in events.items()
        ],
    }


def as_bytes(content):
    return content if isinstance(content, bytes) else json.dumps(content).encode()


def tar(files):
    """A string as a file's content is the target of a link; of a hard one, if it starts with =."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in files.items() if isinstance(files, dict) else files:
            info = tarfile.TarInfo(name)
            if isinstance(content, str):
                info.type = tarfile.LNKTYPE if content.startswith("=") else tarfile.SYMTYPE
                info.linkname = content.removeprefix("=")
            else:
                info.size = len(as_bytes(content))
            archive.addfile(info, io.BytesIO(as_bytes(content)))
    return packed.getvalue()


def tgz(files):
    return gzip.compress(tar(files), mtime=0)


def zipped(files, method=zipfile.ZIP_DEFLATED):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            info = zipfile.ZipInfo(name)
            if isinstance(content, str):
                info.external_attr = stat.S_IFLNK << 16
            archive.writestr(
                info, content if isinstance(content, str) else as_bytes(content), method
            )
    return packed.getvalue()


def save(content, name="archive"):
    Path(name).write_bytes(as_bytes(content))
    return name


def yields(loaded):
    """The background and the signal of the model."""
    background, total = (loaded.model.expected_actualdata([mu])[0] for mu in (0.0, 1.0))
    return background, total - background


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


PLAIN = {"BkgOnly.json": workspace(10), "patchset.json": patchset(10, light=5, heavy=2)}
STRAYS = {
    "README.md": b'[![badge](x)] Use {"op": "add", "path": "/channels"}',
    "._BkgOnly.json": b"\0\5\x16\7",
    "__MACOSX/patchset.json": b"\0\5\x16\7",
    ".ipynb_checkpoints/BkgOnly-checkpoint.json": workspace(99),
    "BkgOnly.json~": workspace(99),
    "SHA256SUMS": b"abc  BkgOnly.json",
    "metadata.json": {"channels": ["SR"], "samples": ["top"]},
    "example.ipynb": {"cells": [json.dumps(workspace(99))]},
    "plot.pdf.gz": gzip.compress(b"%PDF"),
    "tables.zip": zipped({"Table1.yaml": b"a: 1"}),
    "empty": b"",
}


@pytest.mark.parametrize(
    "pack",
    [
        tar,
        tgz,
        zipped,
        lambda files: bz2.compress(tar(files), 1),
        lambda files: lzma.compress(tar(files), preset=0),
        lambda files: gzip.compress(tgz(files)),
        lambda files: zipped({"submission.yaml": b"---", "record/models.tar.gz": tgz(files)}),
        lambda files: tgz({"models.zip": zipped(files)}),
        lambda files: tar({f"{name}.tgz": tgz({name: it}) for name, it in files.items()}),
    ],
)
def test_any_packing_with_stray_files(pack):
    loaded = load_workspace(save(pack(PLAIN | STRAYS), "wrong.json"), name="heavy")
    assert (yields(loaded), loaded.notices) == ((10, 2), ())


@pytest.mark.parametrize(
    "folder", ["./", "/etc/", "../../", "a b/é/", "a\\b\\", "x\x1b[2J\n/", "d" * 300]
)
@pytest.mark.parametrize("pack", [tgz, zipped])
def test_names_are_only_labels(pack, folder):
    files = read_workspace_files(save(pack({folder + name: it for name, it in PLAIN.items()})))
    assert yields(files.load("light")) == (10, 5)
    assert files.where.isprintable()
    assert [path.name for path in Path().iterdir()] == ["archive"]


def test_members_may_be_compressed_misnamed_or_in_utf16():
    files = {
        "b.json.gz": gzip.compress(as_bytes(workspace(10))),
        "signals.txt": json.dumps(patchset(10, only=4)).encode("utf-16"),
    }
    assert yields(load_workspace(save(zipped(files)))) == (10, 4)


REGIONS = {
    "top/A/BkgOnly.json": workspace(10),
    "top/A/patchset.json": patchset(10, x=1),
    "top/AB/BkgOnly.json": workspace(20),
    "top/AB/patchset.json": patchset(20, x=2),
    "top/twin/BkgOnly.json": workspace(20),
    "top/twin/patchset.json": patchset(20, x=3),
}
SIDE_BY_SIDE = {
    "bkg_on.json": workspace(10),
    "bkg_off.json": workspace(20),
    "wino.json": patchset(10, x=1, wino=2),
    "higgsino.json": patchset(10, x=3, higgsino=4),
    "signals/slepton.json": patchset(20, x=5),
}
FILES = {
    "A/BkgOnly.json": workspace(10),
    "A/patch.stop_1000_0p5.json": patch(1),
    "A/patch.stop_900_60.json": {"metadata": {}, "patch": patch(2)},
    "A/sub/BkgOnly.json": workspace(30),
    "A/sub/patch.stop_900_60.json": patch(4),
    "B/BkgOnly.json": workspace(20),
    "B/patches/stop_900_60.json": patch(3),
}
PREFIXED = {
    "SR1_BkgOnly.json": workspace(10),
    "SR11_BkgOnly.json": workspace(20),
    "SR1_patch_400.json": patch(1),
    "SR11_patch_400.json": patch(2),
}
COMPLETE = {"all/slepton_100.json": workspace(10, 5), "all/slepton_200.json": workspace(11, 2)}


@pytest.mark.parametrize(
    ("files", "member", "name", "expected"),
    [
        (REGIONS, "A", "x", (10, 1)),
        (REGIONS, "./top/AB/", None, (20, 2)),
        (REGIONS, "twin/BkgOnly.json", "x", (20, 3)),
        (REGIONS, "top\\twin\\patchset", "x", (20, 3)),
        (SIDE_BY_SIDE, "bkg_off", "x", (20, 5)),
        (SIDE_BY_SIDE, "bkg_on.json", "higgsino", (10, 4)),
        (SIDE_BY_SIDE, "wino.json", "x", (10, 1)),
        (SIDE_BY_SIDE, "signals", None, (20, 5)),
        (FILES, "A", "stop_900_60", (10, 2)),
        (FILES, "A", "patch.stop_1000_0p5.json", (10, 1)),
        (FILES, "A/patch.stop_900_60.json", None, (10, 2)),
        (FILES, "sub", "stop_900_60", (30, 4)),
        (FILES, "B", "stop_900_60", (20, 3)),
        (PREFIXED, "SR1_BkgOnly", None, (10, 1)),
        (PREFIXED, "SR11_patch_400", None, (20, 2)),
        (COMPLETE, "slepton_200", None, (11, 2)),
        (COMPLETE, None, "slepton_100", (10, 5)),
        (PLAIN | {"old/BkgOnly.json": workspace(20)}, ".", "light", (10, 5)),
        ({"bkg/b.json": workspace(10), "signals/s.json": patch(7)}, None, "s", (10, 7)),
    ],
)
def test_published_layouts(files, member, name, expected):
    loaded = load_workspace(save(tgz(files)), member=member, name=name)
    assert (yields(loaded), loaded.notices) == (expected, ())


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (REGIONS, {}, "3 workspaces. Choose one with --member:\n  top/A\n  top/AB\n  top/twin$"),
        (REGIONS, {"member": "twim"}, "no workspace or patch in 'twim'.* one of 'top/twin'"),
        (SIDE_BY_SIDE, {"name": "wino"}, "\n  bkg_off.json\n  bkg_on.json$"),
        (SIDE_BY_SIDE, {"member": "bkg_on"}, "2 sets of patches.*\n  higgsino.json\n  wino.json$"),
        (SIDE_BY_SIDE, {"member": "bkg_on", "name": "x"}, "2 of them have 'x'"),
        (SIDE_BY_SIDE, {"member": "bkg_on", "name": "y"}, "none of them have 'y'"),
        (COMPLETE, {}, "2 workspaces.*\n  all/slepton_100.json"),
        (PLAIN, {}, "Choose a patch of archive:patchset.json with --name: 'light', 'heavy'"),
        (PLAIN, {"basedir": "."}, "are for XML"),
        (PLAIN | {"BkgOnly.json": workspace(11)}, {"name": "light"}, "digest"),
        (PLAIN | {"BkgOnly.json": as_bytes(workspace(10))[:-9]}, {}, "BkgOnly.json is not valid"),
        (REGIONS | {"top/A/patchset.json": patchset(9, x=1)}, {"member": "A"}, "digest"),
        (PREFIXED | {"other.json": patch(9)}, {"member": "other"}, "No workspace .* is known"),
        ({"BkgOnly.json": workspace(10)}, {"name": "x"}, "has no patches"),
        (PLAIN | {"patchset.json": b""}, {"name": "x"}, "'patchset.json' could not be read"),
        ({"patchset.json": PLAIN["patchset.json"]}, {}, "no pyhf workspace.*has patches"),
        (STRAYS, {}, "holds no pyhf workspace"),
    ],
)
def test_what_is_unclear_is_refused(files, options, message):
    with pytest.raises(InputError, match=message):
        load_workspace(save(tgz(files)), **options)


HARD = Path(__file__).parent / "data/hard_inputs"


def hypotheses(content, member=None):
    chosen = read_archive(content, "a", member, (), "all")
    return {it.name: it.values for it in chosen.patchset.patches}, chosen.notices


def side_by_side(*names):
    return tgz({f"{it}.json": patch(1) if "patch" in it else workspace(10) for it in names})


@pytest.mark.parametrize(
    ("content", "member", "expected"),
    [
        ((HARD / "archives/regions.tar.gz").read_bytes(), "SR_1_BkgOnly", "SR_1_patch_400_100"),
        ((HARD / "archives/regions.tar.gz").read_bytes(), "SR_2_BkgOnly", "SR_2_patch_600_1"),
        *[
            (
                side_by_side(*(f"{it}_{end}" for it in regions for end in ("bkg", "patch"))),
                f"{own}_bkg",
                f"{own}_patch",
            )
            for regions in (("low_ee", "low_mm", "high_ee"), ("low", "low_tight", "high"))
            for own in regions
        ],
        (side_by_side("A/workspace/b", "A/patches/x", "B/workspace/b", "B/patches/y"), "B", "y"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_patch_goes_to_its_own_region(content, member, expected):
    found, notices = hypotheses(content, member)
    assert (list(found), notices) == ([expected], [])


@pytest.mark.parametrize(
    ("content", "member"),
    [
        ((HARD / "archives/no_workspace.tar.gz").read_bytes(), "RegionB"),
        ((HARD / "archives/no_workspace.tar.gz").read_bytes(), None),
        (side_by_side("SR1_bkg", "SR2_patch_400"), None),
        (side_by_side("SR_low_BkgOnly", "SR_high_patch_400"), None),
        (side_by_side("bkg_1", "bkg_2", "patch_600_1"), "bkg_1"),
        (side_by_side("low_bkg", "high_bkg", "low_patch_high_mass"), "high_bkg"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_patch_of_no_certain_workspace_is_refused(content, member):
    with pytest.raises(InputError, match=r"do not tell their workspace|No workspace .* is known"):
        load_workspace(save(content), member=member)


@pytest.mark.parametrize(("own", "other"), [("SR_low", "SR_high"), ("ee", "mumu"), ("W+", "W-")])
def test_a_patch_for_a_missing_workspace_is_left_out(own, other):
    content = side_by_side(f"{own}_BkgOnly", f"{own}_patch_400", f"{other}_patch_600")
    found, [notice] = hypotheses(content, None)
    assert (list(found), f"'{other}_patch_600.json'" in notice) == ([f"{own}_patch_400"], True)


@pytest.mark.parametrize(
    "names",
    [
        ("SR_BkgOnly", "SR_patch_400", "SR_patch_600"),
        ("SRlowBkgOnly", "SRlowpatch_400", "SRlowpatch_600"),
        ("workspace", "patch_400", "workspace_patch_600"),
    ],
)
def test_words_for_the_kind_of_file_name_no_region(names):
    found, notices = hypotheses(side_by_side(*names), None)
    assert (len(found), notices) == (2, [])


def test_such_a_patch_is_left_out_of_a_scan_with_a_warning():
    content = side_by_side("low_bkg", "high_bkg", "low_patch", "low_patch_high_mass")
    found, [notice] = hypotheses(content, "low_bkg")
    assert (list(found), "'low_patch_high_mass.json'" in notice) == (["low_patch"], True)
    with pytest.raises(InputError, match="do not tell their workspace"):
        load_workspace(save(content), member="low_bkg", name="low_patch_high_mass")


@pytest.mark.parametrize(
    ("given", "values", "doubt"),
    [
        ("neg.tgz", [(-3,), (-2,), (-1,)], None),
        ("exp.tgz", [(1e-4,), (1e-3,)], None),
        ("dots.tgz", [(), ()], "a dot may be"),
        ("lead0.tgz", [(), (), ()], "a leading zero may"),
        (["c=-0p5_m_2.5E+3", "c=1_m_100"], [(-0.5, 2500), (1, 100)], None),
        (["400.100", "600.200"], [(), ()], "a dot may be"),
        (["m_1.5TeV", "m_2.5TeV"], [(), ()], "do not stand alone"),
        (["g0.5", "g0.7"], [(), ()], "do not stand alone"),
        (["g1e-3", "g1e-4"], [(), ()], "do not stand alone"),
        (["x_0,5", "x_1,5"], [(), ()], "do not stand alone"),
        (["ctau_05", "ctau_1"], [(), ()], "a leading zero may"),
        (["m_0900", "m_1000"], [(900,), (1000,)], "assuming a leading zero"),
        (["stop-900-60", "stop-950-60"], [(900, 60), (950, 60)], "a dash is no minus"),
        (["wino", "higgsino"], [(), ()], None),
    ],
)
def test_coordinates_are_right_or_come_with_a_warning(given, values, doubt):
    if isinstance(given, str):
        content = (HARD / "archives" / given).read_bytes()
    else:
        content = side_by_side("bkg", *(f"patch.{it}" for it in given))
    found, notices = hypotheses(content)
    assert list(found.values()) == values
    assert [doubt in it for it in notices] == [True] * bool(doubt)


@pytest.mark.parametrize(
    "content",
    [(HARD / "archives/cut.tar.bz2").read_bytes(), lzma.compress(tar(PLAIN), preset=0)[:90]],
    ids=["bzip2", "xz"],
)
def test_an_archive_that_breaks_off_in_its_first_block(content):
    with pytest.raises(InputError, match="cut short"):
        load_workspace(save(content))


@pytest.mark.parametrize("signals", [patch, lambda n: patchset(n, x=n)], ids=["patch", "patchset"])
def test_thousands_of_folders_take_seconds(signals):
    files = {f"R{n}/b.json": workspace(n) for n in range(1, 2001)}
    content = tar(files | {f"R{n}/s.json": signals(n) for n in range(1, 2001)})
    start = time.process_time()
    assert yields(load_workspace(save(content), member="R1234/s.json")) == (1234, 1234)
    assert time.process_time() - start < 10


def test_hs3_is_named():
    document = json.loads((HARD / "hs3_not_named.json").read_text())
    for content in (document, {"distributions": []}, zipped({"model.json": document})):
        with pytest.raises(InputError, match=r"is in HS3.*HistFactory XML"):
            load_workspace(save(content))


def test_what_is_no_archive():
    with pytest.raises(InputError, match="--member is for an archive"):
        load_workspace(save(workspace(10, 1)), member="A")
    with pytest.raises(InputError, match="is a web page"):
        load_workspace(save(b"\n<!DOCTYPE html><html>", "models.tar.gz"))


def test_own_signals_replace_those_of_the_archive():
    archive = save(tgz(PLAIN))
    assert yields(load_workspace(archive, patches=[save(patch(8), "p")])) == (10, 8)
    assert yields(load_workspace(archive, patchset=save(patchset(10, light=9), "p"))) == (10, 9)
    assert yields(load_workspace(archive, patchset=archive, name="light")) == (10, 5)
    more = [{"op": "replace", "path": "/channels/0/samples/1/data", "value": [12]}]
    assert yields(load_workspace(archive, name="light", patches=[save(more, "p")])) == (12, 5)
    archive = save(tgz({"complete.json": workspace(10, 3), "variation.json": more}))
    loaded = load_workspace(archive)
    assert yields(loaded) == (10, 3)
    assert "no patch was applied" in loaded.notices[0]
    assert yields(load_workspace(archive, name="variation")) == (10, 12)


@pytest.mark.parametrize(
    ("pack", "target"), [(tgz, "../A/BkgOnly.json"), (zipped, "../link"), (tgz, "=A/BkgOnly.json")]
)
def test_links_are_followed_within_the_archive(pack, target):
    files = {"A/BkgOnly.json": workspace(10), "B/BkgOnly.json": target, "B/p.json": patch(3)}
    files |= {"link": "A/BkgOnly.json"}
    assert yields(load_workspace(save(pack(files)), member="B")) == (10, 3)


@pytest.mark.parametrize("pack", [tgz, zipped])
def test_links_do_not_leave_the_archive(pack):
    outside = Path(save(workspace(10, 1), "outside.json")).resolve()
    for target in (str(outside), "outside.json", "../outside.json", "w.json"):
        with pytest.raises(InputError, match=r"no pyhf workspace.*'w\.json' could not be read"):
            load_workspace(save(pack({"w.json": target})))


def test_what_is_left_out_or_repeated_gets_a_notice():
    files = [("BkgOnly.json", workspace(99)), *PLAIN.items(), ("empty.json", b"")]
    loaded = load_workspace(save(tgz([*files, ("more.tgz", tgz(REGIONS)[:-6])])), name="light")
    assert yields(loaded) == (10, 5)
    assert "'empty.json', 'more.tgz' could not be read" in loaded.notices[0]
    assert "several versions of 'BkgOnly.json'" in loaded.notices[1]


def names_in(content):
    return [it.name for it in read_archive(content, "a", "A", (), "all").patchset.patches]


@pytest.mark.parametrize("pack", [tar, tgz, zipped])
def test_a_truncated_archive_never_passes_for_a_smaller_one(pack):
    whole = pack(FILES)
    end = len(whole.rstrip(b"\0")) if pack is tar else len(whole)
    for size in {*range(512, end, 512), *range(300, end, 97), end - 1}:
        with pytest.raises(InputError, match="truncated"):
            names_in(whole[:size])


@pytest.mark.parametrize("pack", [tgz, zipped])
@given(place=st.floats(0, 1, exclude_max=True), change=st.integers(1, 255))
def test_a_changed_byte_is_harmless_or_refused(pack, place, change):
    content = bytearray(pack({"A/b.json": workspace(10), "A/p.json": patchset(10, x=1, y=2)}))
    content[int(place * len(content))] ^= change
    try:
        chosen = read_archive(bytes(content), "a", None, (), "all")
    except InputError:
        return
    assert chosen.workspace == workspace(10)
    assert [it.operations for it in chosen.patchset.patches] == [patch(1), patch(2)]


def nested(layers):
    return tgz(PLAIN) if layers == 1 else tgz({"inner": nested(layers - 1)})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: tgz({"p.json": b" " * 2**21}), "p.json in archive holds more than 1 MiB"),
        (lambda: zipped({"p.json.gz": gzip.compress(b" " * 2**21)}), "more than 1 MiB"),
        (lambda: tgz(PLAIN | {"zeros": bytes(2**23)}), "more than 4 MiB when unpacked"),
        (lambda: zipped({f"{n}.json": b" " * 2**19 for n in range(12)}), "4 MiB when unpacked"),
        (lambda: tgz({str(n): b"" for n in range(51)}), "more than 50 members"),
        (lambda: nested(5), "more than 8 layers"),
        (lambda: tgz({"n" * 2**22: b""}), "impossible length"),
        (lambda: zipped(PLAIN, zipfile.ZIP_BZIP2), "not packed with deflate"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_the_size_limits_hold(content, message, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 2**20)
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 2**22)
    monkeypatch.setattr(limits, "ARCHIVE_MEMBERS", 50)
    with pytest.raises(InputError, match=message):
        load_workspace(save(content()))


def run(*words, content=None):
    return CliRunner().invoke(main, words, input=content)


def test_the_commands_take_an_archive():
    look = ("--method", "asymptotic")
    alone = json.loads(run("interval", save(workspace(20, 2), "w"), *look).stdout)["upper"]
    done = run("interval", "-", "--member", "AB", "--name", "x", *look, content=zipped(REGIONS))
    assert json.loads(done.stdout)["upper"] == alone
    done = run("scan", save(tgz(REGIONS)), "--member", "AB", "--jobs", "1", *look)
    assert [it["result"]["upper"] for it in json.loads(done.stdout)["points"]] == [alone]
    done = run("scan", "archive", save(patch(2), "own"), "--member", "AB", "--jobs", "1", *look)
    assert [it["name"] for it in json.loads(done.stdout)["points"]] == ["own"]
    done = run("interval", save(tgz(FILES)), "--member", "A", "--list-patches")
    assert done.stdout.split() == ["stop_900_60", "stop_1000_0p5"]
    assert run("scan", "archive").exit_code == 2
    done = run("scan", "archive", "--member", "A", "--output-file", "archive")
    assert (done.exit_code, Path("archive").read_bytes()) == (2, tgz(FILES))


def test_scan_takes_an_archive():
    options = {"method": "asymptotic", "jobs": 1}
    broken = {"A/patch.stop_950_60.json": as_bytes(patch(1))[:-3]}
    strong, failed, weak = mfc.scan(save(tgz(FILES | broken)), member="A", **options).points
    assert (strong.values, weak.values["value2"]) == ({"value1": 900, "value2": 60}, 0.5)
    assert weak.result.upper == pytest.approx(2 * strong.result.upper, rel=0.01)
    assert "patch.stop_950_60.json is not valid JSON" in failed.error
    points = mfc.scan(Path(save(zipped(COMPLETE))), **options).points
    assert [it.values for it in points] == [{"value1": 100}, {"value1": 200}]
    alone = load_workspace(save(workspace(11, 2), "w"))
    assert points[1].result.upper == mfc.interval(alone.data, alone.model, **options).upper
    with pytest.raises(InputError, match="No patches come with w"):
        mfc.scan("w")


def test_a_published_archive_equals_its_files(public_data):
    path = public_data / "hepdata_archives" / "atlas_stau.tar.gz"
    with tarfile.open(path) as archive:
        background, hypotheses = (json.load(archive.extractfile(it)) for it in archive)
    expected = pyhf.PatchSet(hypotheses).apply(background, "DS_200_1_Staus")
    loaded = load_workspace(path, name="DS_200_1_Staus")
    assert loaded.model.spec["channels"] == expected["channels"]
