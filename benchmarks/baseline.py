"""An earlier commit's source, for a benchmark to run in a process of its own."""

import io
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

from validation.verdicts import TINY

ROOT = Path(__file__).resolve().parents[1]


@contextmanager
def source_at(commit):
    """Yield the folder to put on PYTHONPATH. Tiny runs use ours, as a clone may be shallow."""
    if TINY:
        yield ROOT / "src"
        return
    archive = subprocess.run(
        ["git", "archive", commit, "src"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(folder, filter="data")
        yield Path(folder, "src")
