"""What took long to make, kept in memory and, between runs, in a folder of the user's own.

JAX's cache would need a global setting, and saves only the compiler's half of the wait: it still traces each time.
"""

import contextlib
import functools
import gc
import os
import pickle
import platform
import threading
import time
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs

import sweep_kernels
from sweep_kernels.tracing.deadline import clock_stopped

from ..inputs.plain_data import fingerprint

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


def _path(key: Any) -> Path | None:
    folder = _folder()
    return folder and folder / f"{fingerprint(repr(key), _environment())}.program"


def load(key: Any, unpack: Callable[[Any], Any] = lambda value: value) -> Any:
    """What was stored under this key, or None. The folder only saves time, so no fault in it may end a study."""
    with contextlib.suppress(Exception):
        if path := _path(key):
            value = unpack(pickle.loads(zlib.decompress(path.read_bytes())))
            path.touch()
            return value
    return None


def store(key: Any, pack: Callable[[], Any]) -> None:
    """The text of the key must determine the value, in every process."""
    with contextlib.suppress(Exception):
        if path := _path(key):
            _write(path, pack())


def discard(key: Any) -> None:
    with contextlib.suppress(OSError):
        if path := _path(key):
            path.unlink()


class Memory:
    """The values that this process used last."""

    def __init__(self, capacity: int = _IN_MEMORY) -> None:
        self._capacity = capacity
        self._values: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.RLock()
        self.seconds = 0.0
        """Spent on making and loading."""

    @contextlib.contextmanager
    def making(self) -> Iterator[None]:
        started, collecting = time.perf_counter(), gc.isenabled()
        with self._lock, clock_stopped():
            # Tracing makes so many objects that looking for garbage among them would take a quarter of its time.
            gc.disable()
            try:
                yield
            finally:
                if collecting:
                    gc.enable()
        self.seconds += time.perf_counter() - started

    def get(self, key: Any, make: Callable[[], Any]) -> Any:
        """Equal keys must mean equal values. Making one counts against no budget."""
        return self.recalled(key, self.making()(make))

    def recalled(self, key: Any, make: Callable[[], Any]) -> Any:
        """The same, for work that is part of an answer."""
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
                if len(self._values) > self._capacity:
                    self._values.popitem(last=False)
            self._values.move_to_end(key)
            return self._values[key]

    def forget(self, key: Any) -> None:
        with self._lock:
            self._values.pop(key, None)
