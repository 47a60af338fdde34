"""Caches compiled loops on disk, so that a stale or damaged cache costs only a recompile.

numba's own cache watches only the file that defines a loop, although the loop's code includes that
of its callees. It also trusts what it reads, and raises when it cannot write.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching, serialize


def _sources_digest() -> bytes:
    """Hash this folder's files, and every other file of the package that defines a loop."""
    kernels, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(kernels.parent.rglob("*.py")):
        with contextlib.suppress(OSError):  # An editor's lock file, for example, may be unreadable.
            source = path.read_bytes()
            if path.parent == kernels or b"@compiled" in source:
                digest.update(hashlib.sha256(source).digest())
    return digest.digest()


# This is computed on import, as an upgrade may replace the files later.
_SOURCES = _sources_digest()


def _checksum(code: bytes) -> bytes:
    return hashlib.sha256(_SOURCES + code).digest()


class _CheckedFiles(caching.IndexDataCacheFile):
    """Stores each entry with its own key and checksum.

    The index is written before the entry. So after a failed write, or a race between processes, it
    can point to a file that holds another release or signature.
    """

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # Damaged data can make unpickling raise anything.
            checksum, code = super().load(key)
            if checksum == _checksum(code):
                its_key, data = pickle.loads(code)
                return data if its_key == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        code = serialize.dumps((key, data))
        super().save(key, (_checksum(code), code))

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # Damaged data can make unpickling raise anything.
            return {}


class LoopCache(caching.FunctionCache):
    """Caches beside the source, or else in the user's cache folder.

    The constructor raises RuntimeError if it can write to neither.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, _SOURCES)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
