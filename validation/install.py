"""Install as users do, and run the main job outside the checkout: python -m validation.install

Each install is of the last commit, and goes into a new virtual environment.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from validation.common import ROOT, Checks


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def main_job(checks, what, python, folder, *prefix, **options):
    start = time.perf_counter()
    command = [*prefix, python, "-m", "pyhf_mfc", "interval", "workspace.json", "--seed", "1"]
    upper = json.loads(run(*command, cwd=folder, **options))["upper"]
    seconds = time.perf_counter() - start
    checks.near(f"{what} ({seconds:.1f} s)", upper, 2.85, 0.1)
    return seconds


def main():
    checks = Checks()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        shutil.copy(ROOT / "examples" / "workspace.json", folder)
        url = f"git+{ROOT.as_uri()}"
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, url)
        for kind, source in [("git", url), ("wheel", next(folder.glob("*.whl")))]:
            python = folder / kind / "bin" / "python"
            run(sys.executable, "-m", "venv", folder / kind)
            run(python, "-m", "pip", "install", source)
            first = main_job(checks, f"from {kind}, first call", python, folder)
            second = main_job(checks, f"from {kind}, second call", python, folder)
            checks.at_most("seconds of compiling", first - second, 40)

        for compiled in (folder / "wheel").rglob("*.nb[ic]"):
            compiled.unlink()
        run("chmod", "-R", "a-w", folder / "wheel")
        # Permissions do not bind root while it may override them.
        prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        for what, home in [
            ("read-only, no writable cache", folder / "wheel"),
            ("read-only, first call", folder),
            ("read-only, second call", folder),
        ]:
            environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
            main_job(checks, what, python, folder, *prefix, env=environment)
        checks.holds("nothing was written there", not any((folder / "wheel").rglob("*.nbi")))
        run("chmod", "-R", "u+w", folder / "wheel")
    checks.finish()


if __name__ == "__main__":
    main()
