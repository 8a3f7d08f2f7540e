"""The toy file: a NumPy .npz archive without pickles. docs/toy-files.md gives the format."""

import json
import os
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_mfc._version import __version__
from pyhf_mfc.atomic import replacing
from pyhf_mfc.errors import InputError
from pyhf_mfc.toys.batches import Batch, Thrown
from pyhf_mfc.toys.fingerprint import Fingerprint
from pyhf_mfc.toys.grid import Grid

FORMAT, VERSION = "pyhf-mfc toys", 1
_GRID_ARRAYS = ("knots", "nodes", "distances", "points", "observed")


def write(
    path: str | os.PathLike[str],
    grid: Grid,
    fingerprint: Fingerprint,
    batches: dict[Batch, Thrown | None],
) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "null": grid.null,
        "poi_max": grid.poi_max if grid.poi_max < np.inf else None,
        "reach": grid.reach if grid.reach < np.inf else None,
        "reweight": grid.reweight,
        "fingerprint": asdict(fingerprint),
    }
    done = [_no_toys(grid), *(thrown for thrown in batches.values() if thrown is not None)]
    table = [(*batch, thrown is not None) for batch, thrown in batches.items()]
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "batches": np.array(table, dtype=np.int64).reshape(-1, 5),
        **{name: getattr(grid, name) for name in _GRID_ARRAYS},
        **dict(zip(Thrown._fields, map(np.concatenate, zip(*done, strict=True)), strict=True)),
    }
    with replacing(path) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> tuple[Grid, Fingerprint, dict[Batch, Thrown | None]]:
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read the toy file {path}: {error.strerror}.") from error
    with file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not a toy file. Name another file.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                return _parse(archive, path)
        except InputError:
            raise
        except (
            zipfile.BadZipFile, zlib.error, EOFError, KeyError, MemoryError, OSError,
            RuntimeError, TypeError, ValueError,
        ) as error:  # fmt: skip
            raise InputError(
                f"The toy file {path} is truncated or damaged ({error}). Copy it again from where "
                "it was written, or throw new toys into another file."
            ) from error


def _parse(
    archive: Any, path: str | os.PathLike[str]
) -> tuple[Grid, Fingerprint, dict[Batch, Thrown | None]]:
    header = json.loads(archive["header"].tobytes()) if "header" in archive else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path} is an archive, but not a toy file. Name another file.")
    if header["version"] > VERSION:
        raise InputError(
            f"{path} has toy file format {header['version']}, and this release reads up to "
            f"{VERSION}. Upgrade pyhf-mfc to {header.get('written_by', 'a later release')}."
        )
    grid = Grid(
        null=header["null"],
        poi_max=np.inf if header["poi_max"] is None else header["poi_max"],
        reach=np.inf if header["reach"] is None else header["reach"],
        reweight=header["reweight"],
        **{name: archive[name] for name in _GRID_ARRAYS},
    )
    table, toys = archive["batches"], Thrown(*(archive[name] for name in Thrown._fields))
    count = int(table[:, 3] @ table[:, 4])
    expected = [(count, *part.shape[1:]) for part in _no_toys(grid)]
    sizes_agree = (
        len(grid.nodes) == len(grid.distances) == len(grid.points) > table[:, 2].max(initial=0)
    )
    if [part.shape for part in toys] != expected or not sizes_agree:
        raise ValueError("its arrays do not agree in size")

    batches: dict[Batch, Thrown | None] = {}
    first = 0
    for *fields, is_done in table.tolist():
        batch = Batch(*fields)
        rows = slice(first, first + batch.size * is_done)
        batches[batch] = Thrown._make(part[rows] for part in toys) if is_done else None
        first = rows.stop
    return grid, Fingerprint(**header["fingerprint"]), batches


def _no_toys(grid: Grid) -> Thrown:
    curves: Any = np.empty((0, len(grid.knots)), np.float32)
    density: Any = np.empty((0, len(grid.nodes) * grid.reweight), np.float32)
    return Thrown(curves, curves, curves[:, 0], np.empty(0, bool), density)
