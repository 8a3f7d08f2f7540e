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

from pyhf_mfc._util.atomic import is_stream, replacing
from pyhf_mfc._util.memory import require_memory
from pyhf_mfc._version import __version__
from pyhf_mfc.errors import InputError
from pyhf_mfc.toys.ensembles import ENSEMBLES
from pyhf_mfc.toys.generation import Batch, FittedToys
from pyhf_mfc.toys.grid import Grid, ObservedFits
from pyhf_mfc.toys.pool import Pool, StoredPools
from pyhf_mfc.toys.storage.fingerprint import Fingerprint

FORMAT, VERSION = "pyhf-mfc toys", 2
# What each ensemble has of its own. The knots and the observed fits are common to all.
_GRID_ARRAYS = ("nodes", "distances", "points")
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
    # Reading from one's own output, to see whether it holds toys already, would wait for ever.
    if is_stream(path) and not Path(path).is_file():
        raise InputError(f"{path} is a terminal or a pipe, and cannot be a {kind}. Name a file.")
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read the {kind} {path}: {error.strerror}.") from error
    with file:
        if file.read(2) != b"PK":
            raise InputError(f"{path} is not a {kind}. {if_foreign}")
        file.seek(0)
        size = os.fstat(file.fileno()).st_size
        require_memory(size, f"The {kind} {path}", "Use a larger machine.")
        try:
            with np.load(file, allow_pickle=False) as archive:
                yield archive
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"The {kind} {path} is truncated or damaged ({error}). {remedy}"
            ) from error


def write(path: str | os.PathLike[str], pools: StoredPools) -> None:
    """Write the toys. Batches that are only planned are listed too, so that a run can resume."""
    grid = pools.grid
    others = {name: it.grid.reweight for name, it in pools.by_ensemble.items() if name != "profile"}
    header = {
        "format": FORMAT,
        # Profile toys alone need no more than version 1, which every release can read.
        "version": VERSION if others else 1,
        "written_by": __version__,
        "null": grid.null,
        "poi_max": grid.poi_max if grid.poi_max < np.inf else None,
        "reach": grid.span if grid.span < np.inf else None,
        "reweight": grid.reweight,
        "fingerprint": asdict(pools.fingerprint),
    }
    if others:
        header["ensembles"] = {name: {"reweight": reweight} for name, reweight in others.items()}
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
        "knots": grid.knots,
        "observed": grid.observed.to_array(),
    }
    for name, pool in pools.by_ensemble.items():
        arrays |= {_prefix(name) + key: array for key, array in _arrays_of(pool).items()}
    write_archive(path, arrays)


def _prefix(ensemble: str) -> str:
    return "" if ensemble == "profile" else f"{ensemble}_"


def _arrays_of(pool: Pool) -> dict[str, Any]:
    done = [_no_toys(pool.grid), *(it for it in pool.batches.values() if it is not None)]
    table = [(*batch, fitted is not None) for batch, fitted in pool.batches.items()]
    return {
        "batches": np.array(table, dtype=np.int64).reshape(-1, 5),
        **{name: getattr(pool.grid, name) for name in _GRID_ARRAYS},
        **dict(zip(FittedToys._fields, map(np.concatenate, zip(*done, strict=True)), strict=True)),
    }


def read(path: str | os.PathLike[str]) -> StoredPools:
    """Return what ``write`` was given."""
    remedy = "Copy it again from where it was written, or throw new toys into another file."
    with reading_archive(path, "toy file", remedy) as archive:
        header = _read_header(archive, path)
        stored = {"profile": header, **header.get("ensembles", {})}
        pools = {
            name: _read_pool(archive, _prefix(name), header, stored[name]["reweight"])
            for name in sorted(stored, key=ENSEMBLES.index)
        }
        return StoredPools(Fingerprint(**header["fingerprint"]), pools)


def _read_header(archive: Any, path: str | os.PathLike[str]) -> dict[str, Any]:
    header = json.loads(archive["header"].tobytes()) if "header" in archive else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path} is an archive, but not a toy file. Name another file.")
    if header["version"] > VERSION:
        raise InputError(
            f"{path} has toy file format {header['version']}, and this release reads up to "
            f"{VERSION}. Upgrade pyhf-mfc to {header.get('written_by', 'a later release')}."
        )
    return header


def _read_pool(archive: Any, prefix: str, header: dict[str, Any], reweight: bool) -> Pool:
    grid = Grid(
        null=header["null"],
        poi_max=np.inf if header["poi_max"] is None else header["poi_max"],
        span=np.inf if header["reach"] is None else header["reach"],
        reweight=reweight,
        knots=archive["knots"],
        observed=ObservedFits.from_array(archive["observed"]),
        **{name: archive[prefix + name] for name in _GRID_ARRAYS},
    )
    table = archive[prefix + "batches"]
    toys = FittedToys(*(archive[prefix + name] for name in FittedToys._fields))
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
    return Pool(grid, batches)


def _no_toys(grid: Grid) -> FittedToys:
    """Arrays of the right shapes and types, without rows."""
    curves: Any = np.empty((0, len(grid.knots)), np.float32)
    density: Any = np.empty((0, len(grid.nodes) * grid.reweight), np.float32)
    return FittedToys(curves, curves, curves[:, 0], np.empty(0, bool), density)
