"""Export published scans, and read them back: python -m validation.export DATA [--scans FOLDER]

DATA/hepdata_archives holds atlas_1lbb.tar.gz and atlas_stau.tar.gz. Each is scanned with the
asymptotic formulae, unless FOLDER has its scan as atlas_1lbb.json or atlas_stau.json.
"""

import argparse
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import yaml
from hepdata_validator.full_submission_validator import FullSubmissionValidator
from matplotlib.figure import Figure

import pyhf_mfc as mfc
from pyhf_mfc.cli import main as command
from validation.verdicts import Checks, sized

ARCHIVES = sized(["atlas_1lbb", "atlas_stau"], ["atlas_stau"])
BAND = ["Expected -2σ", "Expected -1σ", "Expected median", "Expected +1σ", "Expected +2σ"]


def columns(path):
    """The columns of a HEPData table, by their names."""
    table = yaml.safe_load(path.read_text())
    variables = table["independent_variables"] + table["dependent_variables"]
    return {it["header"]["name"]: [cell["value"] for cell in it["values"]] for it in variables}


def check_limits(checks, scan, folder):
    for file, key in [("modified_fc_limits", None), ("fc_limits", "fc"), ("cls_limits", "cls")]:
        table = columns(folder / f"{file}.yaml")
        cells = zip(*(table[it] for it in ("Observed upper limit", *BAND)), strict=True)
        read = [[math.nan if it == "-" else float(it) for it in row] for row in cells]
        limits = [it.result and vars(it.result).get(key, vars(it.result)) for it in scan.points]
        saved = [[it["upper"], *it["expected_upper"]] if it else [math.nan] * 6 for it in limits]
        is_equal = np.array_equal(read, saved, equal_nan=True)
        is_equal &= table["Hypothesis"] == [point.name for point in scan.points]
        checks.holds(f"{file} are read back equal", is_equal, f"{np.size(saved)} numbers")


def check_contours(checks, scan, folder, smooth):
    for limit, method in [("mfc", "modified_fc"), ("cls", "cls")]:
        ax = mfc.plot.exclusion(scan, limit=limit, smooth=smooth, ax=Figure().add_subplot())
        for drawn in (it for it in ax.collections if it.get_gid() in ("Observed", "Expected")):
            name = f"{method}_contour_{drawn.get_gid().lower()}"
            table = columns(folder / f"{name}.yaml")
            read = np.c_[table[ax.get_xlabel()], table[ax.get_ylabel()]]
            is_equal = np.array_equal(read, drawn.get_paths()[0].vertices)
            checks.holds(f"{name} is the one drawn", is_equal, f"{len(read)} corners")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of published workspaces")
    parser.add_argument("--scans", type=Path, help="a folder of saved scans")
    arguments, checks = parser.parse_args(), Checks()
    for name in ARCHIVES:
        with checks.section(name), tempfile.TemporaryDirectory() as scratch:
            folder, saved = (
                Path(scratch, "hepdata"),
                Path(arguments.scans or scratch, f"{name}.json"),
            )
            if not arguments.scans:
                archive = arguments.data / "hepdata_archives" / f"{name}.tar.gz"
                scan = mfc.scan(archive, cl=0.95, method="asymptotic")
                saved.write_text(json.dumps(scan.to_dict()))
            scan = mfc.load_result(saved)
            for smooth in sized([False, True], [False]):
                words = ["export", str(saved), "--hepdata", str(folder), *["--smooth"] * smooth]
                checks.holds("the export succeeds", not command(words, standalone_mode=False))
                is_valid = FullSubmissionValidator().validate(directory=str(folder))
                checks.holds(f"hepdata-validator accepts it, with smooth={smooth}", is_valid)
                check_limits(checks, scan, folder)
                check_contours(checks, scan, folder, smooth)
    checks.finish()


if __name__ == "__main__":
    main()
