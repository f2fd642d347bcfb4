"""What took long to make, kept in memory and, between runs, in a folder of the user's own.

JAX's cache would need a global setting, and saves only the compiler's half of the wait: it still traces each time.
"""

import contextlib
import functools
import os
import pickle
import platform
import threading
import time
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

import sweep_kernels

from ..model.schema import fingerprint

_IN_MEMORY = 256
_ON_DISK_BYTES = 400_000_000


def _folder() -> Path | None:
    """SWEEP_CACHE_DIR chooses the folder; set to nothing, it switches the cache off."""
    chosen = os.environ.get("SWEEP_CACHE_DIR", platformdirs.user_cache_dir("gainsweep"))
    try:
        if not chosen:
            return None
        Path(chosen).mkdir(0o700, parents=True, exist_ok=True)
        status = Path(chosen).stat()
    except OSError:
        return None
    # What is loaded from here is run, so nobody else may be able to write here.
    return None if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022) else Path(chosen)


@functools.cache
def _environment() -> str:
    """Everything besides its key on which a program depends."""
    roots = Path(sweep_kernels.__file__).parent, Path(__file__).parents[1]
    sources = [
        path.read_bytes() for root in roots for path in sorted(root.rglob("*.py")) if path.parent.name != "report"
    ]
    features = getattr(np._core._multiarray_umath, "__cpu_features__", platform.node())  # type: ignore[attr-defined]
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return fingerprint(sources, features, platform.machine(), versions, os.environ.get("XLA_FLAGS"))


def _write(path: Path, data: Any) -> None:
    temporary = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        temporary.write_bytes(zlib.compress(pickle.dumps(data), 1))
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    entries = [(entry.stat(), entry) for entry in path.parent.glob("*.program")]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _ON_DISK_BYTES:
            entry.unlink()


class Cache:
    """`pack` turns a value into something that can be pickled, and unpack(key, packed) turns it back."""

    def __init__(self, pack: Callable[[Any], Any], unpack: Callable[[Any, Any], Any]) -> None:
        self._pack, self._unpack = pack, unpack
        self._values: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.RLock()
        self.seconds = 0.0
        """Spent on making and loading."""

    def get(self, key: tuple[Any, ...], make: Callable[[], Any], *, lasting: bool) -> Any:
        """Equal keys must mean equal values. If `lasting`, that holds for the text of the key, in every process."""
        with self._lock:
            if key not in self._values:
                started = time.perf_counter()
                folder = _folder() if lasting else None
                self._values[key] = make() if folder is None else self._through_disk(folder, key, make)
                self.seconds += time.perf_counter() - started
                if len(self._values) > _IN_MEMORY:
                    self._values.popitem(last=False)
            self._values.move_to_end(key)
            return self._values[key]

    def _through_disk(self, folder: Path, key: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        """The folder only saves time, so nothing that goes wrong with it may end a study."""
        path = folder / f"{fingerprint(repr(key), _environment())}.program"
        with contextlib.suppress(Exception):
            value = self._unpack(key, pickle.loads(zlib.decompress(path.read_bytes())))
            path.touch()
            return value
        value = make()
        with contextlib.suppress(Exception):
            _write(path, self._pack(value))
        return value
