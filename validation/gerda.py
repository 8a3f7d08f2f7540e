"""GERDA's final limit on neutrinoless double-beta decay: python -m validation.gerda DATA

The model is that of examples/partitions.py, with a width and a bias for each of 412 partitions.
The POI is 1e26 yr over the half-life. The published values are of Phys. Rev. Lett. 125, 252502.
"""

import json

import numpy as np

import pyhf_mfc as mfc
from examples.partitions import line_model
from validation.verdicts import run_sections, sized

Q_VALUE = 2039.06
# Decays in a kg yr of germanium 76, at a half-life of 1e26 yr
DECAYS = 1e-26 * np.log(2) * 6.02214076e23 / 0.07592
PUBLISHED, TOLERANCE = 1.8, 0.07


def read(folder):
    """Return the table of partitions, the events and the energy ranges."""
    rows, found = [], []
    for phase in ("pI", "pII"):
        content = json.loads((folder / f"gerda/partitions_gerda_{phase}.json").read_text())
        found += json.loads((folder / f"gerda/events_gerda_{phase}.json").read_text())["events"]
        for group, partitions in content["partitions"].items():
            rows += [row | {"group": group} for row in partitions]
            ranges = content["fit_groups"][group]["range"]
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    table = {key: column[key] for key in ("group", "exposure", "width", "bias")}
    table |= {f"{key}_error": column[f"{key}_sigma"] for key in ("width", "bias")}
    table["signal"] = DECAYS * column["exposure"] * column["eff_tot"]
    table["signal_error"] = DECAYS * column["exposure"] * column["eff_tot_sigma"]

    def partition_of(event):
        is_then = (column["start_ts"] <= event["timestamp"]) & (
            event["timestamp"] <= column["end_ts"]
        )
        (place,) = np.flatnonzero(is_then & (column["detector"] == event["detector"]))
        return place

    events = {
        "partition": np.array([partition_of(event) for event in found]),
        "energy": np.array([event["energy"] for event in found]),
    }
    return table, events, ranges


def limit(checks, folder):
    """The limit and the median sensitivity of plain Feldman-Cousins at 90 % CL, in 1e26 yr"""
    if not (folder / "gerda").exists():
        checks.skip("there is no folder gerda")
        return
    table, events, ranges = read(folder)
    model = line_model(table, Q_VALUE, ranges)
    result = mfc.interval(events, model, seed=1, ntoys=sized(None, 200))
    print(f"{len(model.parameters)} parameters, {len(events['energy'])} events\n{result}")
    for name, s in [("limit", result.fc["upper"]), ("sensitivity", result.fc["expected_upper"][2])]:
        checks.near(name, 1 / s, PUBLISHED, TOLERANCE * PUBLISHED)
    checks.holds("there is a nuisance check", result.nuisance_check is not None)
    checks.holds("it does not fail", "nuisance-dependence" not in result.warning_codes)


if __name__ == "__main__":
    run_sections(__doc__, [limit])
