"""Run each script of validation/ and benchmarks/ at a tiny size: python -m validation.tiny

This shows that the scripts still fit the source. It fails on an exception, and never on a missed
check or a slow time. A script says what its tiny size is with ``sized`` and ``each`` of
``verdicts.py``. DATA is a temporary folder of stand-ins, so no published workspace is needed.
"""

import argparse
import io
import os
import re
import runpy
import sys
import tempfile
import traceback
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The arguments of the scripts that take others than DATA, or that have no size to reduce.
ARGUMENTS = {
    "benchmarks.patchsets": "DATA/hepdata_archives/atlas_1lbb.tar.gz --save DATA/scans",
    "benchmarks.peers": "nextstat two_bin DATA",
    "validation.install": "--help",
    "validation.paper": "--figures DATA/figures",
    "validation.references": "--write DATA/tables",
    "validation.regions": "DATA",
    "validation.root_histfactory": "DATA",
    "validation.scans": "DATA --trials 200 --ntoys 1000",
}
# Other benchmarks start these and give them their input, so they are only imported here.
CHILDREN = ("benchmarks.one_job", "benchmarks.xenonnt_cost")
# The peers are hidden: they need the real DATA, and ROOT cannot share a process with numba.
PEERS = ("ROOT", "alea", "cabinetry", "nextstat")


def run(name, path, data):
    """Run one script in this process, which saves the imports, and raise if it fails."""
    source = path.read_text()
    has_size = name in (*ARGUMENTS, *CHILDREN) or re.search(r"\bsized\(", source)
    if "__main__" in source and not has_size:
        raise ValueError("It has no tiny size. Use sized() in it, or name it in ARGUMENTS.")
    sys.argv[1:] = [it.replace("DATA", str(data)) for it in ARGUMENTS.get(name, "DATA").split()]
    try:
        runpy.run_module(name, run_name=name if name in CHILDREN else "__main__", alter_sys=True)
    except SystemExit as end:
        if end.code:
            raise RuntimeError(f"It exits with {end.code!r}.") from end


def main():
    paths = [it for folder in ("validation", "benchmarks") for it in (ROOT / folder).rglob("*.py")]
    scripts = {".".join(it.relative_to(ROOT).with_suffix("").parts): it for it in sorted(paths)}
    del scripts[__spec__.name]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=scripts, default=list(scripts))
    wanted, failed = parser.parse_args().only, []
    # The scripts read their size when they are imported, so none may be imported before this.
    os.environ["PYHF_MFC_TINY"] = "1"
    sys.modules.update(dict.fromkeys(PEERS))
    print(f"What needs any of {', '.join(PEERS)} is skipped, even where that is installed.")
    from validation import stand_ins

    with tempfile.TemporaryDirectory() as data:
        stand_ins.write_atlas(Path(data))
        stand_ins.write_xenonnt(Path(data, "xenonnt_light_wimp"))
        for name in wanted:
            print(name, ARGUMENTS.get(name, ""), flush=True)
            start, printed = sum(os.times()[:4]), io.StringIO()
            try:
                with redirect_stdout(printed), redirect_stderr(printed):
                    run(name, scripts[name], data)
            except Exception as error:
                failed.append(name)
                print(f"FAILED\n{printed.getvalue()}{traceback.format_exc()}")
                # A child process that failed has its own traceback.
                print(os.fsdecode(getattr(error, "stderr", None) or ""))
                continue
            print(f"  {sum(os.times()[:4]) - start:.1f} processor seconds")
            for line in re.findall(r"^  skip .*|^Verdict: not run, .*", printed.getvalue(), re.M):
                print(f"  {line.strip()}")
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
