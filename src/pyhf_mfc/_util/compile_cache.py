"""The cache of compiled code, made safe for a folder that many jobs share.

numba keeps numbered files and an index to them. Jobs that compile at the same time take the same
number, so the index can lead to code for another processor, or for other argument types. numba also
runs whatever it finds, and stops if it cannot write. Here each file is named after what it holds,
so there is no index to disagree with it, and it starts with a checksum.

The cache only saves time. If it fails, the code is compiled again and the result is the same. So a
fault is logged, and is not among a result's warnings.
"""

import hashlib
import logging
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from pyhf_mfc._util.atomic import replacing
from pyhf_mfc.errors import MFCError

_log = logging.getLogger("pyhf_mfc.cache")
_VERSIONS = (numba.__version__, llvmlite.__version__, np.__version__)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_DAMAGED = "The cache of compiled code in %s is damaged or unreadable, so it is being rebuilt."
_UNWRITABLE = (
    "Compiled code cannot be kept in %s, which is full or not writable, so each run compiles it "
    "again. Set NUMBA_CACHE_DIR to a folder that has room."
)
# A fault usually hits all kernels alike, and is reported for the first only.
_reported: set[str] = set()


def cache_for(function: Callable[..., Any]) -> Any:
    """Return the cache for a function, in the folder that numba would choose."""
    try:
        return _Cache(function)
    except RuntimeError:
        return _NoFolder()


def _report(fault: str, place: object) -> None:
    if fault not in _reported:
        _reported.add(fault)
        _log.warning(fault, place)


class _Files:
    """Stands in for numba's index. A ``key`` holds the argument types and the processor."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def load(self, key: object) -> Any:
        try:
            content = self._path(key).read_bytes()
        except FileNotFoundError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != self._checksum(key, payload):
            raise ValueError("The checksum does not match.")
        return pickle.loads(payload)

    def save(self, key: object, compiled: Any) -> None:
        payload = dumps(compiled)
        with replacing(self._path(key)) as file:
            file.write(self._checksum(key, payload) + payload)

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._stem}.{self._checksum(key, b'').hex()[:20]}.nbc"

    def _checksum(self, key: object, payload: bytes) -> bytes:
        """It covers the key too, so that a sound file under another's name does not pass."""
        return hashlib.sha256(repr((self._stem, key, _VERSIONS)).encode() + payload).digest()


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache of one function, with our files, and without its errors."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling can raise nearly anything.
            _report(_DAMAGED, self.cache_path)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except (OSError, MFCError):
            _report(_UNWRITABLE, self.cache_path)


class _NoFolder(NullCache):  # type: ignore[misc]
    """For a machine on which none of numba's folders can be written to."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        _report(_UNWRITABLE, "the installation or the user's cache folder")
