"""Install as users do, and test each installation: python -m validation.install

Each install is of the last commit, and goes into a new virtual environment. The main job runs
outside the checkout. The quick tests run at both ends of the range of supported versions.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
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


def as_users_do(checks, folder):
    """Run the main job from a git URL, from a wheel, and from a read-only installation."""
    shutil.copy(ROOT / "examples" / "workspace.json", folder)
    url = f"git+{ROOT.as_uri()}"
    with checks.section("From a git URL"):
        install(checks, url, folder / "git", folder)
    with checks.section("From a wheel"):
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, url)
        install(checks, next(folder.glob("*.whl")), folder / "wheel", folder)
    with checks.section("From a read-only installation"):
        read_only(checks, folder / "wheel", folder)


def find_pythons(given):
    """The interpreters that work, by version: those given, on the path, and of pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    on_path = [it for folder in os.get_exec_path() for it in Path(folder).glob("python3.*")]
    candidates = [*pyenv.glob("versions/3.*/bin/python"), *on_path, Path(sys.executable), *given]
    found = {}
    for python in candidates:
        if python in given or re.fullmatch(r"python[\d.]*", python.name):
            with suppress(OSError, subprocess.CalledProcessError):
                version = run(python, "-c", "import sys; print(*sys.version_info[:3])")
                found[tuple(map(int, version.split()))] = python
    return dict(sorted(found.items()))


def lowest_versions(project):
    """Pin each requirement that users can get to its lower bound, which it must have."""
    extras = [own for name, own in project["optional-dependencies"].items() if name != "test"]
    pins = []
    for requirement in [*project["dependencies"], *(it for own in extras for it in own)]:
        name = re.match(r"[\w.-]+", requirement)[0]
        if name != project["name"]:
            if not (bound := re.search(r">=\s*([\d.]+)", requirement)):
                sys.exit(f"{requirement} has no lower bound in pyproject.toml.")
            pins.append(f"{name}=={bound[1]}")
    return pins


def quick_tests(checks, python, checkout, environment, pins=()):
    """Install with these versions and otherwise the newest, and run the quick tests."""
    run(python, "-m", "venv", environment)
    python, constraints = environment / "bin" / "python", environment / "constraints.txt"
    constraints.write_text("\n".join(pins))
    # The examples in the docs call the command, which must be this installation's.
    variables = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    for what, arguments in [
        ("the installation", ["pip", "install", "--quiet", "--constraint", constraints, ".[test]"]),
        ("the quick tests", ["pytest", "--quiet", "--tb=short", "-m", "not slow"]),
    ]:
        try:
            lines = run(python, "-m", *arguments, cwd=checkout, env=variables).splitlines()
        except subprocess.CalledProcessError as error:
            checks.holds(what, False, f"\n{error.stdout}{error.stderr}")
            return
        checks.holds(what, True, "".join(lines[-1:]))


def at_both_ends(checks, folder, wanted, given_pythons):
    """Run the quick tests with the lowest declared versions, and on the newest Python."""
    checkout, pythons = folder / "checkout", find_pythons(given_pythons)
    run("git", "clone", ROOT, checkout)
    # The tests look for the published workspaces beside the checkout.
    (folder / "shared").symlink_to(ROOT.parent / "shared")
    project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    if "lowest" in wanted:
        oldest, pins = project["requires-python"].removeprefix(">="), lowest_versions(project)
        with checks.section(f"Python {oldest} with {', '.join(pins)}"):
            matching = [it for (x, y, _), it in pythons.items() if f"{x}.{y}" == oldest]
            checks.holds(f"Python {oldest} is found, or named by --python", bool(matching))
            for python in matching[:1]:
                quick_tests(checks, python, checkout, folder / "lowest", pins)
    if "newest" in wanted:
        version = max(pythons)
        with checks.section(f"Python {'.'.join(map(str, version))} with the newest packages"):
            quick_tests(checks, pythons[version], checkout, folder / "newest")


def main():
    parts = ["users", "lowest", "newest"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--python", nargs="+", type=Path, default=[], help="interpreters that are not on the path"
    )
    arguments, checks = parser.parse_args(), Checks()
    # Otherwise the new environments would import the checkout, and not what they have installed.
    os.environ.pop("PYTHONPATH", None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        if "users" in arguments.only:
            as_users_do(checks, folder)
        at_both_ends(checks, folder, arguments.only, arguments.python)
    checks.finish()


if __name__ == "__main__":
    main()
