"""Follow docs/tutorial.md, and draw its pictures: python docs/make_tutorial.py [FOLDER]

It runs every example of the page, also those that take too long for the tests, and prints their
output, which the page quotes. The files stay in FOLDER, if that is given.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent


def follow(page):
    namespace = {}
    for kind, code in re.findall(r"^```(python|sh)\n(.*?)^```$", page, re.DOTALL | re.MULTILINE):
        if kind == "python":
            exec(code, namespace)
        else:
            print(f"\n{code}", flush=True)
            subprocess.run(["bash", "-eo", "pipefail", "-c", code], check=True)


def main():
    page = (DOCS / "tutorial.md").read_text()
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(sys.argv[1] if sys.argv[1:] else temporary)
        shutil.copytree(DOCS.parent / "examples", folder / "examples", dirs_exist_ok=True)
        with contextlib.chdir(folder):
            follow(page)
        for name in re.findall(r"\(images/tutorial_(\w+\.png)\)", page):
            # Half the size, and a palette, keep the repository small.
            picture = Image.open(folder / name).convert("RGB").reduce(2)
            picture = picture.quantize(128, Image.Quantize.FASTOCTREE)
            picture.save(DOCS / "images" / f"tutorial_{name}", optimize=True)


if __name__ == "__main__":
    main()
