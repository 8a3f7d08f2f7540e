import gzip
import json
from pathlib import Path

import pyhf
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyhf_mfc import InputError, interval
from pyhf_mfc.io import limits
from pyhf_mfc.io.workspace.checks import check_workspace
from pyhf_mfc.io.workspace.load import load_workspace, read_workspace_files


def signal(yields=(3.0, 4.0)):
    factor = {"name": "mu", "type": "normfactor", "data": None}
    return {"name": "signal", "data": list(yields), "modifiers": [factor]}


def add_signal(yields=(3.0, 4.0)):
    return [{"op": "add", "path": "/channels/0/samples/1", "value": signal(yields)}]


def background_only():
    modifiers = [
        {"name": "rate", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}},
        {"name": "shape", "type": "histosys", "data": {"hi_data": [11, 21], "lo_data": [9, 19]}},
    ]
    sample = {"name": "Morå", "data": [10.0, 20.0], "modifiers": modifiers}
    return {
        "channels": [{"name": "region", "samples": [sample]}],
        "observations": [{"name": "region", "data": [12, 19]}],
        "measurements": [{"name": "first", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }


def complete():
    workspace = background_only()
    workspace["channels"][0]["samples"].append(signal())
    return workspace


def patchset(digest=None):
    patches = {"m100": add_signal(), "m200": add_signal((1, 2)), "m300": add_signal((1, 2, 3))}
    digests = {"sha256": digest or pyhf.utils.digest(background_only())}
    return {
        "metadata": {"digests": digests, "labels": ["mass"]},
        "patches": [
            {"metadata": {"name": name, "values": [int(name[1:])]}, "patch": operations}
            for name, operations in patches.items()
        ],
    }


def save(document, name="workspace.json"):
    Path(name).write_text(json.dumps(document))
    return name


def expected(loaded):
    return loaded.model.expected_actualdata(loaded.model.config.suggested_init()).tolist()


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings_and_gzip(encoding, pack):
    text = json.dumps(complete(), indent=1, ensure_ascii=False).replace("\n", "\r\n")
    Path("w").write_bytes(pack(text.encode(encoding)))
    loaded = load_workspace("w")
    assert (loaded.data, expected(loaded), loaded.notices) == ([12, 19, 0, 0], [13, 24], ())
    assert loaded.model.config.samples == ["Morå", "signal"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b" \n", "is empty"),
        (b'{"channels": [', "not valid JSON.*line 1"),
        (b'{"channels": 1, "channels": 2}', "'channels' twice"),
        (b'{"a": "\xe5"}', "not UTF-8"),
        (b"3", "not a pyhf workspace"),
        (gzip.compress(b"{}" * 99)[:-9], "truncated gzip"),
        (b"PK\x03\x04", "archive"),
        (b"root\0\0\xf3\x00\0\0\0d", "ROOT file.*RooWorkspace"),
        (b"[" * 60 + b"]" * 60, "nested more than 50"),
        (b"[" * 100_000, "nested more than 50"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_content(content, cause):
    Path("w").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_workspace("w")


def edited(path, value):
    return save([{"op": "add", "path": path, "value": value}], "edit.json")


@pytest.mark.parametrize(
    ("path", "value", "cause"),
    [
        ("/channels/0/samples/0/data", [1.0], "bins is 1 in sample 'Morå'"),
        ("/channels/0/samples/0/data", [1, 2, "3"], "not of type 'number'.*samples/0/data/2"),
        ("/channels/0/samples/0/modifiers/0/data/hi", float("nan"), "nan stands in 'rate'"),
        ("/channels/0/samples/0/modifiers/1/data/hi_data", [1], "bins is 1 in 'shape'"),
        ("/channels/0/samples/0/modifiers/0/type", "normsis", "'normsis', must be one of"),
        ("/channels/0/samples/0/modifiers/0/data", None, "'rate' .* is not valid"),
        ("/channels/0/samples/-", signal(), "several samples named 'signal'"),
        ("/channels/0/samples/1/modifiers/-", signal()["modifiers"][0], "repeats 'mu'"),
        ("/observations/0/name", "other", "no observation for channel 'region'"),
        ("/observations/0/data", [10**400, 1], "stands in the observation"),
        ("/measurements/0/config/poi", "", "names no parameter of interest"),
        ("/measurements/0/config/poi", "Mu", "'Mu'.*factors: 'mu'"),
        ("/parameters/0", {"name": "mu", "bounds": [[5, 0]]}, r"as \[lower, upper\]"),
        ("/parameters/0", {"name": "mu", "inits": [1, 2]}, "'inits' of length 2, .* needs 1"),
        ("/channels/7/name", "x", "Operation 1 of the patch edit.json"),
        (
            "/channels/0/samples/0/modifiers/0",
            {"name": "lumi", "type": "lumi", "data": None},
            "Add 'auxdata'",
        ),
    ],
)
def test_malformed_workspaces(path, value, cause):
    with pytest.raises(InputError, match=cause):
        load_workspace(save(complete()), patches=[edited(path, value)])


def places(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*path, key))


@pytest.mark.slow
@given(
    st.lists(
        st.tuples(
            st.sampled_from(list(places(complete()))[1:]),
            st.sampled_from([None, True, "text", [], {}, [[1]], [1, None], {"name": 1}, 2.5]),
        ),
        min_size=8,
        max_size=8,
    )
)
def test_nothing_passes_that_pyhfs_schema_refuses(edits):
    for path, value in edits:
        parent = workspace = complete()
        for key in path[:-1]:
            parent = parent[key]
        parent[path[-1]] = value
        try:
            check_workspace(workspace, "it")
        except InputError:
            continue
        pyhf.schema.validate(workspace, "workspace.json")


def test_measurements():
    workspace = complete()
    settings = [{"name": "mu", "inits": [2.0]}]
    workspace["measurements"].append(
        {"name": "two", "config": {"poi": "mu", "parameters": settings}}
    )
    path = save(workspace)
    assert "first of the measurements" in load_workspace(path).notices[0]
    assert expected(load_workspace(path, measurement="two")) == [16, 28]
    as_for_pyhf_cls = edited("/parameters/0/inits", [3.0])
    assert expected(load_workspace(path, measurement="two", patches=[as_for_pyhf_cls])) == [19, 32]
    with pytest.raises(InputError, match="one of 'two', 'first'"):
        load_workspace(path, measurement="too")


def test_each_hypothesis_is_built_alone():
    files = read_workspace_files(save(background_only()), patchset=save(patchset(), "set.json"))
    assert files.patchset.labels == ("mass",)
    assert [it.values for it in files.patchset.patches] == [(100,), (200,), (300,)]
    with pytest.raises(InputError, match="bins is 3"):
        files.load("m300")
    assert [expected(files.load(it)) for it in ("m200", "m100")] == [[11, 22], [13, 24]]
    with pytest.raises(InputError, match=r"no patch 'm20'\. Give --name one of 'm200'"):
        files.load("m20")
    with pytest.raises(InputError, match="Choose a patch"):
        files.load()


def test_single_patches_follow_the_patchset():
    edit = edited("/channels/0/samples/1/data", [5, 6])
    options = {"patchset": save(patchset(), "set.json"), "name": "m100", "patches": [edit]}
    assert expected(load_workspace(save(background_only()), **options)) == [15, 26]


def test_digest():
    path, options = save(background_only()), {"patchset": save(patchset("0" * 64), "set.json")}
    with pytest.raises(InputError, match="--ignore-digest"):
        load_workspace(path, name="m100", **options)
    loaded = load_workspace(path, name="m100", ignore_digest=True, **options)
    assert expected(loaded) == [13, 24]
    assert "digest" in loaded.notices[0]


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("w", {}, "background-only, add a signal with -p"),
        ("w", {"patches": ["set"]}, "is a patchset, not a patch. Give it with --patchset"),
        ("w", {"patchset": "patch"}, "is a patch, not a patchset. Give it with -p"),
        ("patch", {}, "is a patch, not a workspace"),
        ("w", {"patches": ["patch", "patch"]}, "applied twice"),
        ("w", {"name": "m100"}, "Give --patchset too"),
        ("w", {"basedir": "."}, "are for XML"),
        ("-", {"patches": ["-"]}, "Only one file"),
        ("absent", {}, "Cannot read absent"),
    ],
)
def test_files_in_the_wrong_place(source, options, cause):
    save(background_only(), "w"), save(patchset(), "set"), save(add_signal(), "patch")
    with pytest.raises(InputError, match=cause):
        load_workspace(source, **options)


@pytest.mark.parametrize(
    ("bins", "kinds", "cause"),
    [
        (100_001, [], "100,001 bins"),
        (20_001, ["shapefactor"], "20,002 parameters"),
        (50_000, ["normfactor"] * 4_000, "modifiers × samples × bins"),
    ],
)
def test_limits_on_the_model(bins, kinds, cause):
    workspace, sample = complete(), signal([1] * bins)
    sample["modifiers"] += [
        {"name": f"p{i}", "type": it, "data": None} for i, it in enumerate(kinds)
    ]
    workspace["channels"][0]["samples"] = [sample]
    workspace["observations"][0]["data"] = [1] * bins
    with pytest.raises(InputError, match=cause):
        load_workspace(save(workspace))


def test_the_size_limit_applies_after_unpacking(monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 2**20)
    Path("w").write_bytes(gzip.compress(b" " * 2**22))
    with pytest.raises(InputError, match="more than 1 MiB"):
        load_workspace("w")


def test_a_published_patchset_gives_pyhfs_model(public_data):
    paths = [public_data / "atlas_3l_erjr" / it for it in ("BkgOnly.json", "patchset.json")]
    background, hypotheses = (json.loads(path.read_text()) for path in paths)
    reference = pyhf.PatchSet(hypotheses).apply(background, "ERJR_110p0_20p0")
    loaded = load_workspace(paths[0], patchset=paths[1], name="ERJR_110p0_20p0")
    model = reference.model()
    assert (loaded.model.spec, loaded.data) == (model.spec, reference.data(model))


def with_modifiers(placed, settings=()):
    """Channel "region" of two bins and "other" of one, with a modifier at each (place, type)."""
    workspace = complete()
    samples = [{"name": name, "data": [5.0], "modifiers": []} for name in ("Morå", "extra")]
    workspace["channels"].append({"name": "other", "samples": samples})
    workspace["observations"].append({"name": "other", "data": [9]})
    workspace["measurements"][0]["config"]["parameters"] += settings
    every = [sample for channel in workspace["channels"] for sample in channel["samples"]]
    for place, kind in placed:
        data = None if "factor" in kind else [1.0] * len(every[place]["data"])
        every[place]["modifiers"].append({"name": "x", "type": kind, "data": data})
    return workspace


@pytest.mark.parametrize(
    ("placed", "setting", "cause"),
    [
        ([(0, "shapefactor"), (2, "shapefactor")], {}, "1 in channel 'other', and 2 in .*'region'"),
        ([(0, "shapesys"), (2, "shapesys")], {}, "channels 'other', 'region', but a shapesys"),
        ([(0, "staterror"), (3, "staterror")], {}, "'Morå' in channel 'region', but of 'extra'"),
        ([(0, "staterror"), (2, "normfactor")], {}, "normfactor in channel 'other', and a stat"),
        ([(0, "staterror"), (2, "staterror")], {"inits": [1, 1]}, "of length 2, .* needs 3"),
        ([(0, "normfactor")], {"sigmas": [0.1]}, "'sigmas', which a normfactor does not take"),
    ],
)
def test_a_modifier_that_is_shared_inconsistently_is_named(placed, setting, cause):
    with pytest.raises(InputError, match=f"'x' .*{cause}"):
        load_workspace(save(with_modifiers(placed, [{"name": "x", **setting}])))


def test_a_staterror_of_the_same_samples_may_span_channels():
    loaded = load_workspace(save(with_modifiers([(0, "staterror"), (2, "staterror")])))
    assert loaded.model.config.param_set("x").n_parameters == 3
    assert len(interval(loaded.data, loaded.model, method="asymptotic").warnings) == 1


def test_routine_settings_and_those_for_other_patches_are_no_mistake():
    workspace = background_only()
    names = ["mu", "lumi", "mu_BG", "theory", "rates"]
    workspace["measurements"][0]["config"]["parameters"] = [{"name": it} for it in names]
    patches = patchset(pyhf.utils.digest(workspace))
    theory = {"name": "theory", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}}
    patches["patches"][1]["patch"][0]["value"]["modifiers"].append(theory)
    loaded = load_workspace(save(workspace), patchset=save(patches, "set.json"), name="m100")
    _, notice = interval(loaded.data, loaded.model, method="asymptotic").warnings
    assert "'rates' have no effect" in notice


def test_a_patch_that_keeps_doubling_the_workspace_is_refused():
    doubling = Path(__file__).parent / "data/hard_inputs/patch_that_doubles.json"
    whole = [{"op": "copy", "from": "/channels", "path": f"/channels/0/{n}"} for n in range(60)]
    for patch in (doubling, save(whole, "patch")):
        with pytest.raises(InputError, match=r"copied values.*the limit is 200,000"):
            load_workspace(save(background_only(), "w"), patches=[patch])
