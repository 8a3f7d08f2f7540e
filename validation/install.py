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

from validation.common import ROOT
from validation.verdicts import Checks

# The upper limit of the example workspace, and how far from it an installation may come out.
EXAMPLE_LIMIT, ALLOWED = 2.85, 0.1
MOST_SECONDS_OF_COMPILING = 40


def run(*command, **options):
    """Return what a command prints, and raise if it fails."""
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def main_job(checks, what, python, folder, *prefix, **options):
    """Check the example's upper limit with one Python, and return the seconds that it took."""
    start = time.perf_counter()
    command = [*prefix, python, "-m", "pyhf_mfc", "interval", "workspace.json", "--seed", "1"]
    upper = json.loads(run(*command, cwd=folder, **options))["upper"]
    seconds = time.perf_counter() - start
    checks.near(f"{what} ({seconds:.1f} s)", upper, EXAMPLE_LIMIT, ALLOWED)
    return seconds


def compiled_files(folder):
    """The files in which numba keeps compiled code, anywhere under ``folder``."""
    return list(folder.rglob("*.nb[ic]"))


def install(checks, source, environment, folder):
    """Install into a new virtual environment, and run the main job twice."""
    python = environment / "bin" / "python"
    run(sys.executable, "-m", "venv", environment)
    run(python, "-m", "pip", "install", source)
    first = main_job(checks, "first call", python, folder)
    checks.holds("the compiled code is kept", bool(compiled_files(environment)))
    second = main_job(checks, "second call", python, folder)
    checks.at_most("seconds of compiling", first - second, MOST_SECONDS_OF_COMPILING)


def read_only(checks, environment, folder):
    """Run the main job from an installation that has no compiled code and cannot be written to."""
    for file in compiled_files(environment):
        file.unlink()
    run("chmod", "-R", "a-w", environment)
    # Permissions do not bind root while it may override them.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    for what, home in [
        ("no writable cache", environment),
        ("first call with the user's cache", folder),
        ("second call with the user's cache", folder),
    ]:
        variables = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
        main_job(checks, what, environment / "bin" / "python", folder, *prefix, env=variables)
    checks.holds("nothing was written to the installation", not compiled_files(environment))
    checks.holds("the compiled code is in the user's cache", bool(compiled_files(folder / "cache")))
    run("chmod", "-R", "u+w", environment)


def main():
    checks = Checks()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        shutil.copy(ROOT / "examples" / "workspace.json", folder)
        url = f"git+{ROOT.as_uri()}"
        with checks.section("From a git URL"):
            install(checks, url, folder / "git", folder)
        with checks.section("From a wheel"):
            run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, url)
            install(checks, next(folder.glob("*.whl")), folder / "wheel", folder)
        with checks.section("From a read-only installation"):
            read_only(checks, folder / "wheel", folder)
    checks.finish()


if __name__ == "__main__":
    main()
