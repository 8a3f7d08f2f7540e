"""The workspaces that the validation scripts and the benchmarks share."""

from functools import cache
from pathlib import Path

import numpy as np

from pyhf_mfc.io.workspace.load import load_workspace, read_workspace_files

ROOT = Path(__file__).resolve().parents[1]
# The signal hypothesis that is used with each published background-only workspace.
PATCHES = {
    "atlas_sbottom_A": "sbottom_1300_205_60",
    "atlas_3l_erjr": "ERJR_500p0_0p0",
    "atlas_1lbb": "C1N2_Wh_hbb_700_400",
}


def load(name, data_folder=None):
    """Return (data, model) of a published workspace, or of one of the repository's."""
    if name == "example":
        loaded = load_workspace(str(ROOT / "examples" / "workspace.json"))
    elif not name.startswith("atlas"):
        loaded = load_workspace(str(next(ROOT.glob(f"tests/data/*/{name}.json"))))
    elif name not in PATCHES:
        loaded = load_workspace(str(data_folder / name / "workspace.json"))
    elif (patchset := data_folder / name / "patchset.json").exists():
        background = str(data_folder / name / "BkgOnly.json")
        loaded = load_workspace(background, patchset=str(patchset), name=PATCHES[name])
    else:
        patch = str(data_folder / name / f"patch.{PATCHES[name]}.json")
        loaded = load_workspace(str(data_folder / name / "BkgOnly.json"), patches=[patch])
    return np.array(loaded.data, dtype=float), loaded.model


def patch_names(data_folder, archive):
    """The signal hypotheses of a HEPData archive."""
    return [patch.name for patch in _read(data_folder, archive).patchset.patches]


def load_patch(data_folder, archive, name):
    """Return (data, model) of one of them."""
    loaded = _read(data_folder, archive).load(name)
    return np.array(loaded.data, dtype=float), loaded.model


@cache
def _read(data_folder, archive):
    return read_workspace_files(
        data_folder / "hepdata_archives" / f"{archive}.tar.gz", wanted="all"
    )
