"""Measure the peak memory of `pyhf-mfc workspace` on ten million entries, in both tree formats."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import uproot

# As in validation/verdicts.py, which a script that is run by its path cannot import.
TINY = "PYHF_MFC_TINY" in os.environ
ENTRIES, STEP = (1000, 500) if TINY else (10_000_000, 500_000)
COLUMNS = ("mass", "pt", "eta", "weight")
LIMIT_MB = 500


def write(path, kind):
    """Write the events, and return the sum of the weights that pass the cut."""
    rng, total = np.random.default_rng(1), 0.0
    with uproot.recreate(path) as file:
        create = file.mktree if kind == "TTree" else file.mkrntuple
        tree = create("events", dict.fromkeys(COLUMNS, "float64"))
        for _ in range(ENTRIES // STEP):
            chunk = {name: rng.random(STEP) for name in COLUMNS}
            tree.extend(chunk)
            total += chunk["weight"][(chunk["pt"] > 0.2) & (chunk["eta"] < 0.9)].sum()
    return total


def measure(path):
    """Bin the file as data and as signal. Return the signal's yield, seconds and peak megabytes."""
    command = [sys.executable, "-c", "from pyhf_mfc.cli import main; main()", "workspace"]
    command += ["--data", f"{path}:events", "--signal", f"{path}:events", "--weight", "weight"]
    command += ["--variable", "mass", "--bins", "100:0:1", "--cut", "pt > 0.2 && eta < 0.9"]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        workspace = json.load(process.stdout)
        peak = os.wait4(process.pid, 0)[2].ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    signal = sum(workspace["channels"][0]["samples"][0]["data"])
    return signal, time.perf_counter() - start, peak / 1e6


for kind in ("TTree", "RNTuple"):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.root")
        expected = write(path, kind)
        signal, seconds, megabytes = measure(path)
    print(f"{kind}: {ENTRIES:,} entries binned twice in {seconds:.1f} s, peak {megabytes:.0f} MB")
    if (megabytes > LIMIT_MB and not TINY) or not np.isclose(signal, expected, rtol=1e-10):
        sys.exit(f"Expected a yield of {expected} within {LIMIT_MB} MB; got {signal}.")
