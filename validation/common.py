"""What the validation scripts and the benchmarks share."""

import argparse
import sys
from pathlib import Path

import numpy as np

from pyhf_mfc.io.workspace.load import load_workspace

ROOT = Path(__file__).resolve().parents[1]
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


class Checks:
    """Prints each number beside what it should be, and remembers the misses."""

    def __init__(self):
        self.misses = []

    def holds(self, what, is_met, detail=""):
        print(f"  {'ok  ' if is_met else 'MISS'} {what}{detail and ': ' + detail}", flush=True)
        self.misses += [] if is_met else [what]

    def near(self, what, value, reference, allowed):
        detail = f"{value:.5g}, reference {reference:.5g} ± {allowed:.2g}"
        self.holds(what, abs(value - reference) <= allowed, detail)

    def at_least(self, what, value, target):
        self.holds(what, value >= target, f"{value:,.2f}, target at least {target:,g}")

    def at_most(self, what, value, target):
        self.holds(what, value <= target, f"{value:,.3g}, target at most {target:,g}")

    def finish(self):
        print(f"\n{len(self.misses)} missed" + "".join(f"\n  {miss}" for miss in self.misses))
        sys.exit(bool(self.misses))


def run_sections(description, sections):
    """Run those of ``sections`` that the command line names, each as section(checks, data)."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of published workspaces")
    parser.add_argument("--only", nargs="+", choices=by_name, default=list(by_name))
    arguments, checks = parser.parse_args(), Checks()
    for name in arguments.only:
        print(f"\n{by_name[name].__doc__.splitlines()[0]}", flush=True)
        by_name[name](checks, arguments.data)
    checks.finish()
