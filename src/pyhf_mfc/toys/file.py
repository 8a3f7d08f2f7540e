"""The toy file: a NumPy .npz archive without pickles. docs/toy-files.md gives the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pyhf_mfc._version import __version__
from pyhf_mfc.atomic import replacing
from pyhf_mfc.errors import InputError
from pyhf_mfc.toys.fingerprint import Fingerprint
from pyhf_mfc.toys.generation import Batch, FittedToys
from pyhf_mfc.toys.grid import Grid, ObservedFits

FORMAT, VERSION = "pyhf-mfc toys", 1
_GRID_ARRAYS = ("knots", "nodes", "distances", "points")
# What zipfile, NumPy and our own parsing raise on a file that is truncated or has flipped bits.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, LookupError, MemoryError, OSError, RuntimeError,
    TypeError, ValueError,
)  # fmt: skip


def write_archive(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Replace the file with these arrays, in one step."""
    with replacing(path) as file:
        np.savez(file, **arrays)


@contextmanager
def reading_archive(
    path: str | os.PathLike[str], kind: str, remedy: str, if_foreign: str = "Name another file."
) -> Iterator[Any]:
    """Yield the arrays of a file. Any sign of damage while they are read is an InputError."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}.") from error
    with file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not a {kind}. {if_foreign}")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                yield archive
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"The {kind} {path} is truncated or damaged ({error}). {remedy}"
            ) from error


def write(
    path: str | os.PathLike[str],
    grid: Grid,
    fingerprint: Fingerprint,
    batches: dict[Batch, FittedToys | None],
) -> None:
    """Write a pool. Batches that are only planned are listed too, so that a run can resume."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "null": grid.null,
        "poi_max": grid.poi_max if grid.poi_max < np.inf else None,
        "reach": grid.span if grid.span < np.inf else None,
        "reweight": grid.reweight,
        "fingerprint": asdict(fingerprint),
    }
    done = [_no_toys(grid), *(fitted for fitted in batches.values() if fitted is not None)]
    table = [(*batch, fitted is not None) for batch, fitted in batches.items()]
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "batches": np.array(table, dtype=np.int64).reshape(-1, 5),
        **{name: getattr(grid, name) for name in _GRID_ARRAYS},
        "observed": grid.observed.to_array(),
        **dict(zip(FittedToys._fields, map(np.concatenate, zip(*done, strict=True)), strict=True)),
    }
    write_archive(path, arrays)


def read(path: str | os.PathLike[str]) -> tuple[Grid, Fingerprint, dict[Batch, FittedToys | None]]:
    """Return what ``write`` was given."""
    remedy = "Copy it again from where it was written, or throw new toys into another file."
    with reading_archive(path, "toy file", remedy) as archive:
        return _parse(archive, path)


def _parse(
    archive: Any, path: str | os.PathLike[str]
) -> tuple[Grid, Fingerprint, dict[Batch, FittedToys | None]]:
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
        span=np.inf if header["reach"] is None else header["reach"],
        reweight=header["reweight"],
        observed=ObservedFits.from_array(archive["observed"]),
        **{name: archive[name] for name in _GRID_ARRAYS},
    )
    table, toys = archive["batches"], FittedToys(*(archive[name] for name in FittedToys._fields))
    _, _, node, size, is_done = table.T
    count = int(size @ is_done)
    expected = [(count, *part.shape[1:]) for part in _no_toys(grid)]
    sizes_agree = len(grid.nodes) == len(grid.distances) == len(grid.points) > node.max(initial=0)
    if [part.shape for part in toys] != expected or not sizes_agree:
        raise ValueError("its arrays do not agree in size")

    batches: dict[Batch, FittedToys | None] = {}
    first = 0
    for *fields, is_done in table.tolist():
        batch = Batch(*fields)
        rows = slice(first, first + batch.size * is_done)
        batches[batch] = FittedToys._make(part[rows] for part in toys) if is_done else None
        first = rows.stop
    return grid, Fingerprint(**header["fingerprint"]), batches


def _no_toys(grid: Grid) -> FittedToys:
    """Arrays of the right shapes and types, without rows."""
    curves: Any = np.empty((0, len(grid.knots)), np.float32)
    density: Any = np.empty((0, len(grid.nodes) * grid.reweight), np.float32)
    return FittedToys(curves, curves, curves[:, 0], np.empty(0, bool), density)
