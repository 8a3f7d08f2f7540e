"""What a statistics committee asks for: the fit, the inputs, CLs+b and CLb, and the citations."""

import gzip
import hashlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scan_models import patchset, signal_patch, workspace
from scipy.stats import poisson

import pyhf_mfc as mfc
from pyhf_mfc.cli import main

MODEL = pyhf.simplemodels.uncorrelated_background([3.0], [0.5], [0.2])


def run(words, **options):
    done = CliRunner().invoke(main, words.split(), **options)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def described(*names):
    return [
        {"name": Path(it).name, "sha256": hashlib.sha256(Path(it).read_bytes()).hexdigest()}
        for it in names
    ]


@settings(max_examples=10)
@given(st.floats(-5, 20), st.floats(0.1, 10))
def test_the_range_of_a_gaussians_best_fit(x, sigma):
    result, best = mfc.gaussian(x * sigma, sigma), max(x, 0)
    expected = np.array([max(x - 1, 0), x + np.hypot(1, best - x)]) * sigma
    assert result.best_fit_range == pytest.approx(expected, abs=1e-8)
    assert result.fitted == {"s": result.best_fit}


def test_the_fit_and_its_range_are_those_of_the_likelihood():
    data = [7, *MODEL.config.auxdata]
    result = mfc.interval(data, MODEL, method="asymptotic")
    assert result.fitted == pytest.approx({"mu": 6.5 / 3, "uncorr_bkguncrt[0]": 1}, abs=1e-3)
    ratios = [float(mfc.signed_ratio(s, data, MODEL)) for s in result.best_fit_range]
    assert ratios == pytest.approx([1, -1], abs=0.02)


@pytest.mark.parametrize(("count", "is_warned"), [(3.5, True), (3, False), (3.0000001, False)])
def test_asimov_counts_are_pointed_to_sensitivity(count, is_warned):
    result = mfc.interval([count, *MODEL.config.auxdata], MODEL, method="asymptotic")
    warnings = dict(zip(result.warning_codes, result.warnings, strict=True))
    assert ("sensitivity" in warnings.get("asimov-data", "")) == is_warned


def test_a_command_names_its_inputs_and_cls_its_two_tails(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    background = workspace([3.0], [2])
    Path("in").mkdir()
    Path("in/b.json.gz").write_bytes(gzip.compress(json.dumps(background).encode()))
    Path("set.json").write_text(json.dumps(patchset(background, {"one": signal_patch([2.0])})))
    files = described("in/b.json.gz", "set.json")
    words = "in/b.json.gz --patchset set.json"
    found = run(f"cls {words} --name one --ntoys 4000 --seed 1 --jobs 1")
    assert found["inputs"] == {"files": files, "patch": "one", "member": None}
    assert found["CLsb_obs"] / found["CLb_obs"] == pytest.approx(found["CLs_obs"])
    # At least a quarter of the toys count for each tail.
    for key, p in zip(("CLsb_obs", "CLb_obs"), poisson.cdf(2, [5, 3]), strict=True):
        assert found[key] == pytest.approx(p, abs=3.5 * np.sqrt(p * (1 - p) / 1000))

    Path("scan.json").write_text(json.dumps(run(f"scan {words} --method asymptotic --jobs 1")))
    assert mfc.load_result("scan.json").inputs == {"files": files, "patch": None, "member": None}
    piped = run(
        "interval - --patchset set.json --name one --method asymptotic",
        input=Path("in/b.json.gz").read_bytes(),
    )
    assert piped["inputs"]["files"] == [files[1], files[0] | {"name": "stdin"}]
    assert run("gaussian --value 1")["inputs"] is None


def test_the_root_files_behind_an_xml_file_are_inputs(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parent / "data/hard_inputs/xml_lumi", tmp_path / "xml")
    monkeypatch.chdir(tmp_path / "xml")
    found = run("interval m.xml --method asymptotic")
    assert found["inputs"]["files"] == described("h.root", "m.xml", "m_ch.xml")


def test_the_citations_are_those_of_the_citation_file():
    text = CliRunner().invoke(main, ["--cite"]).output
    assert text.count("{") == text.count("}")
    assert f"Version {mfc.__version__}" in text
    listed = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    identifiers = re.findall(r"(?:doi: |arXiv:)([^\s\"]+)", listed)
    assert len(identifiers) == text.count("@article") == 5
    assert all(identifier in text for identifier in identifiers)
