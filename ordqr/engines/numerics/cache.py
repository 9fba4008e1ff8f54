"""The disk cache of compiled kernels.

A kernel's machine code includes that of its callees, but numba's own cache watches only the file
that defines it. This one is valid only for the engine sources that filled it. It keeps each
signature in a file of its own, with no index for two processes to race on.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize


@cache
def sources_digest() -> bytes:
    """Return a fingerprint of every engine source and of the compiler."""
    folder, digest = Path(__file__).parents[1], hashlib.sha256(numba.__version__.encode())
    for path in sorted(folder.rglob("*.py")):
        digest.update(path.relative_to(folder).as_posix().encode() + path.read_bytes())
    return digest.digest()


class _Files:
    """One kernel's files. Each starts with a checksum of the sources and of its own content."""

    def __init__(self, stem: Path, sources: bytes) -> None:
        self.stem, self.sources = stem, sources

    def _path(self, key: Any) -> Path:
        return Path(f"{self.stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self.sources + content).digest()

    def load(self, key: Any) -> Any:
        stored = self._path(key).read_bytes()
        if stored[:32] != self._checksum(stored[32:]):
            return None
        stored_key, data = pickle.loads(stored[32:])
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        content, draft = serialize.dumps((key, data)), Path(f"{self.stem}.{uuid.uuid4().hex}.part")
        try:
            draft.write_bytes(self._checksum(content) + content)
            os.replace(draft, self._path(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self.stem.parent.glob(f"{self.stem.name}.*.nbc"):
            path.unlink()


class KernelCache(caching.FunctionCache):
    """A cache whose every failure is a miss, so that the kernel is compiled instead."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__}.{function.__name__}"
        python = self._impl.filename_base.rpartition(".")[2]
        self._cache_file: Any = _Files(Path(self.cache_path, f"{name}.{python}"), sources_digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled code for this signature, or None."""
        with contextlib.suppress(Exception):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store compiled code, if the disk allows."""
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)
