"""The folder from which a scan resumes, and the seeds that follow from the scan's own."""

import hashlib
import json
import os
import re
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from pyhf_mfc._util.atomic import replacing
from pyhf_mfc._util.locking import locked
from pyhf_mfc.errors import InputError
from pyhf_mfc.toys.generation import random_seed

_FORMAT, _VERSION = "pyhf-mfc scan", 1


def digest(*parts: object) -> str:
    """Hash JSON values. Stored file names and seeds come from this, so it must never change."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def derived_seed(seed: int, *purpose: str) -> int:
    """The seed for one part of a scan.

    It depends on names, not on places, so a hypothesis keeps its toys as others come and go.
    """
    return int(digest(seed, *purpose)[:12], 16)


def toy_file(folder: Path, name: str) -> Path:
    """The file of a hypothesis. Its name is made safe, and a hash keeps similar names apart."""
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60] or "hypothesis"
    return folder / f"{readable}-{digest(name)[:10]}.npz"


def open_folder(path: str | os.PathLike[str] | None, seed: int | None) -> tuple[Path | None, int]:
    """Create the folder if need be, and return it with the seed of the scan that it holds."""
    new_seed = random_seed() if seed is None else seed
    if path is None:
        return None, new_seed
    if not isinstance(path, str | os.PathLike):
        raise InputError("For a scan, toys is the name of a folder.")
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot use {folder} as the folder for the toy files: {error.strerror}. Name a folder."
        ) from error
    # Not "scan.json", which a user may well choose for the result.
    record = folder / "seed.json"
    # Batch jobs may start at the same moment, and must all get the seed of the first.
    with locked(record, str(record), wait=True):
        if not record.exists():
            with replacing(record) as file:
                content = {"format": _FORMAT, "version": _VERSION, "seed": new_seed}
                file.write(json.dumps(content).encode() + b"\n")
    stored = _read_seed(record)
    if seed not in (None, stored):
        raise InputError(
            f"{folder} holds the toys of a scan with the seed {stored}, not {seed}. Leave out the "
            "seed to carry on with them, or name another folder."
        )
    return folder, stored


def reserved(folder: Path | None, names: Iterable[str]) -> AbstractContextManager[None]:
    """Refuse a second scan of the same hypotheses in this folder. Scans of others may run."""
    if folder is None:
        return nullcontext()
    return locked(
        folder / digest(*sorted(names))[:16], f"For these hypotheses, the folder {folder}"
    )


def _read_seed(record: Path) -> int:
    try:
        content = json.loads(record.read_bytes())
        if (content["format"], content["version"]) == (_FORMAT, _VERSION):
            return int(content["seed"])
    except (OSError, KeyError, TypeError, ValueError):
        pass
    raise InputError(
        f"{record} is damaged, or not from this release's scan. Delete it and give the scan's seed "
        "again, or name another folder."
    )
